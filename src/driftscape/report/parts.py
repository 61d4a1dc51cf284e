"""What a report is made of."""

from collections.abc import Callable
from typing import Any, NamedTuple

import pandas as pd


class Figure(NamedTuple):
    """A figure of the report. ``draw`` makes it anew and returns its axes."""

    name: str
    title: str
    caption: str
    draw: Callable[[], Any]


class ReportTable(NamedTuple):
    """A table of the report."""

    title: str
    caption: str
    frame: pd.DataFrame
