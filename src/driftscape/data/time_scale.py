"""Times as the user gave them. Models work in generations."""

from dataclasses import dataclass


@dataclass(frozen=True)
class TimeScale:
    """The ``heading`` of the user's times, and how many of their unit a generation is; negative if they count back."""

    heading: str = "time"
    per_generation: float = 1.0

    def number(self, generations: float) -> str:
        return f"{generations * self.per_generation + 0.0:.7g}"

    def label(self, generations: float) -> str:
        """A time with its heading.

        >>> TimeScale("year", 0.5).label(4042)
        'year 2021'
        """
        return f"{self.heading} {self.number(generations)}"
