"""Saying what some work will cost before it is done, and refusing work that cannot be done."""

from dataclasses import dataclass

from driftscape.errors import InputError
from driftscape.machine import available_memory, memory_in_use
from driftscape.progress import Progress
from driftscape.words import duration, gigabytes

_LONG_SECONDS, _MUCH_MEMORY = 120, 2e9
_GRACE_SECONDS, _GRACE_SHARE = 20, 0.1


@dataclass(frozen=True)
class Forecast:
    """A rough cost.

    Attributes
    ----------
    seconds, memory
        The whole time, compiling aside; and the bytes that are needed beside those already in use.
    cheaper
        Ways to do with less.
    opening_seconds, closing_seconds
        The parts of the time that cannot be cut short: before the search, and after the last draw.
    """

    seconds: float
    memory: float
    cheaper: str
    opening_seconds: float = 0.0
    closing_seconds: float = 0.0

    def require_memory(self, source: str) -> None:
        if self.memory > (free := available_memory()):
            raise InputError(
                f"{source}: there is not enough memory. This needs about {gigabytes(self.memory)} more, and "
                f"{gigabytes(free)} is free. Ask for more, or make fewer samples with `--pool-by`."
            )

    def require_time(self, source: str, minutes: float) -> None:
        least = self.opening_seconds + self.closing_seconds
        if least > 60 * minutes + max(_GRACE_SECONDS, _GRACE_SHARE * 60 * minutes):
            raise InputError(
                f"{source}: preparing these data and writing any result takes about {duration(least)}, which is more "
                f"than `--max-minutes {minutes:g}`. Allow more time, or make fewer samples with `--pool-by`."
            )

    def announce(self, progress: Progress, minutes: float) -> None:
        """Say it, unless a forecast that includes this work was given."""
        if progress.forecast_given:
            return
        progress.forecast_given = True
        memory = memory_in_use() + self.memory
        sentences = [f"Expect about {duration(self.seconds)} and {gigabytes(memory)} of memory."]
        if self.seconds > 60 * minutes:
            sentences.append(f"It will stop after {duration(60 * minutes)} (`--max-minutes`), and can be carried on.")
        if self.seconds > min(_LONG_SECONDS, 60 * minutes) or memory > _MUCH_MEMORY:
            sentences.append(self.cheaper)
        progress.step(" ".join(sentences))
