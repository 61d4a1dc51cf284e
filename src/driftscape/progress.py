"""Telling the user how work is going: bars on a terminal and in Jupyter, plain lines in a log."""

import logging
import sys
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, field
from typing import Any

from driftscape.notes import for_caller
from driftscape.words import duration

logger = logging.getLogger("driftscape")

_QUIET_SECONDS, _REDRAW_SECONDS = 5.0, 0.25


@dataclass
class _Activity:
    title: str
    began: float = field(default_factory=time.monotonic)
    note: str = ""
    done: float | None = None
    seconds_left: float | None = None

    @property
    def timing(self) -> str:
        if self.seconds_left is None:
            return f"{duration(time.monotonic() - self.began)} so far"
        return f"about {duration(self.seconds_left)} left"


class Progress:
    """Reports on standard error if ``enabled``, and to the logger ``driftscape`` in any case."""

    def __init__(self, enabled: bool = True) -> None:
        self.enabled = enabled
        self.forecast_given = False
        self._start = self._last = time.monotonic()
        self._activities: list[_Activity] = []
        self._console: Any = None
        self._drawing = False

    @classmethod
    def of(cls, given: "bool | Progress") -> "Progress":
        return given if isinstance(given, Progress) else cls(given)

    def step(self, message: str) -> None:
        """Write a line that stays."""
        message = for_caller(message)
        logger.info(message)
        self._last = time.monotonic()
        if not self.enabled:
            return
        minutes, seconds = divmod(int(self._last - self._start), 60)
        line = f"[{minutes}:{seconds:02}] {message}"
        if self._console is None:
            print(line, file=sys.stderr, flush=True)
        else:
            self._console.print(line, markup=False, highlight=False, emoji=False)

    def status(self, note: str, done: float | None = None, seconds_left: float | None = None) -> None:
        """Say how far the present work is. Unless given, the time left follows from the share that is ``done``."""
        if not self._activities:
            return
        activity = self._activities[-1]
        if seconds_left is None and done:
            seconds_left = (time.monotonic() - activity.began) * (1 / done - 1)
        activity.note, activity.done, activity.seconds_left = note, done, seconds_left
        self._log_status(_QUIET_SECONDS)

    @contextmanager
    def working(self, title: str) -> Iterator[None]:
        """Announce a piece of work, and show signs of life until it ends."""
        self.step(title)
        with ExitStack() as stack:
            self._activities.append(_Activity(title))
            stack.callback(self._activities.pop)
            if len(self._activities) == 1:
                stack.enter_context(_repeating(self._display(stack)))
            yield

    def _log_status(self, after_seconds: float) -> None:
        if not self._drawing and time.monotonic() - self._last > after_seconds:
            for activity in self._activities[-1:]:
                self.step(f"  {activity.note or activity.title}: {activity.timing}")

    def _display(self, stack: ExitStack) -> Callable[[], None]:
        """Open whatever display suits, and return the function that refreshes it."""
        in_jupyter = _in_jupyter()
        if not (self.enabled and (in_jupyter or sys.stderr.isatty())):
            return lambda: self._log_status(2 * _QUIET_SECONDS)
        self._drawing = True
        stack.callback(vars(self).update, _drawing=False, _console=None)
        if in_jupyter:  # rich's own live display would need widgets there
            from IPython.display import HTML, display

            handle = display(self._bars(), display_id=True)
            stack.callback(handle.update, HTML(""))
            return lambda: handle.update(self._bars())
        from rich.console import Console
        from rich.live import Live

        self._console = Console(stderr=True)
        live = Live(get_renderable=self._bars, console=self._console, auto_refresh=False, transient=True)
        return stack.enter_context(live).refresh

    def _bars(self) -> Any:
        from rich.progress_bar import ProgressBar
        from rich.table import Table
        from rich.text import Text

        table = Table.grid(padding=(0, 2))
        for activity in self._activities[-1:]:
            bar = ProgressBar(None if activity.done is None else 1, activity.done or 0, width=24)
            table.add_row(bar, Text(activity.timing), Text(activity.note or activity.title))
        return table


def _in_jupyter() -> bool:
    shell = sys.modules["IPython"].get_ipython() if "IPython" in sys.modules else None
    return getattr(shell, "kernel", None) is not None


@contextmanager
def _repeating(action: Callable[[], None]) -> Iterator[None]:
    done = threading.Event()

    def repeat() -> None:
        while not done.wait(_REDRAW_SECONDS):
            action()

    thread = threading.Thread(target=repeat, daemon=True)
    thread.start()
    try:
        yield
    finally:
        done.set()
        thread.join()
