"""The output folder of a run, the report in it, and what a report is made of."""

from collections.abc import Callable
from typing import TYPE_CHECKING, Any, NamedTuple

if TYPE_CHECKING:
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
    frame: "pd.DataFrame"


class Drawn(NamedTuple):
    """A figure with its PNG image, and what to say of its parts under the pointer."""

    figure: Figure
    image: bytes
    regions: list[list[Any]]


class Section(NamedTuple):
    """A part of the report that another result brings: its words, figures and tables."""

    answer: list[str]
    notices: list[str]
    drawn: list[Drawn]
    tables: list[ReportTable]
