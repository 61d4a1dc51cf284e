"""Progress messages on standard error."""

import sys
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager

_QUIET_SECONDS = 5.0


class Progress:
    """Prints steps at once and status lines every few seconds, each with the time since it began."""

    def __init__(self, enabled: bool = True) -> None:
        self.enabled = enabled
        self._start = self._last = time.monotonic()

    @classmethod
    def of(cls, given: "bool | Progress") -> "Progress":
        return given if isinstance(given, Progress) else cls(given)

    def step(self, message: str) -> None:
        self._last = time.monotonic()
        if self.enabled:
            minutes, seconds = divmod(int(self._last - self._start), 60)
            print(f"[{minutes}:{seconds:02}] {message}", file=sys.stderr, flush=True)

    def status(self, message: str) -> None:
        if time.monotonic() - self._last > _QUIET_SECONDS:
            self.step(f"  {message}")

    @contextmanager
    def working(self, message: str) -> Iterator[None]:
        """Announce a step that cannot report on itself, and show signs of life until it ends."""
        self.step(message)
        done = threading.Event()

        def beat() -> None:
            while not done.wait(2 * _QUIET_SECONDS):
                self.status("still working")

        threading.Thread(target=beat, daemon=True).start()
        try:
            yield
        finally:
            done.set()
