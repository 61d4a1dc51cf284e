"""Writing a fit's files: the fit first, so that nothing later can lose it."""

import re
from collections.abc import Callable, Mapping
from functools import partial
from io import BytesIO
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from matplotlib import rc_context

from driftscape.files import write_bytes, write_json, write_netcdf, write_table, write_text
from driftscape.report.folder import FolderContents
from driftscape.report.page import Drawn, render, render_basics
from driftscape.report.parts import Figure
from driftscape.report.style import key_to, named_regions, numbering, off_screen
from driftscape.results.basics import Basics
from driftscape.results.fit import Fit

FIGURE_FORMATS = ("png", "pdf", "svg")
_REWRITTEN = re.compile(r"(figures|findings)/.+|[^/]+\.csv")


class _Writer:
    """Writes into an output folder, never over someone else's file, and gathers what went wrong."""

    def __init__(self, folder: Path) -> None:
        self.folder, self.contents = folder, FolderContents.of(folder)
        self.failures: list[str] = []
        self.written: set[str] = set()

    def write(self, name: str, writer: Callable[[Path], None]) -> None:
        if self.contents.foreign([name]):
            self.failures.append(f"{name} was left as it is, since no run of driftscape is known to have written it.")
            return
        self.contents.enter(name)
        self.written.add(name)
        (self.folder / name).parent.mkdir(exist_ok=True)
        writer(self.folder / name)

    def remove_outdated(self) -> None:
        """Remove what an earlier run of this analysis wrote and this one did not, such as a table of other groups."""
        outdated = {name for name in self.contents.files - self.written if _REWRITTEN.fullmatch(name)}
        for name in outdated:
            (self.folder / name).unlink(missing_ok=True)
        self.contents.files -= outdated
        self.contents.enter()

    def tables(self, tables: Mapping[str, pd.DataFrame]) -> None:
        for name, table in tables.items():
            self.write(name, partial(write_table, table=table))

    def figures(self, figures: list[Figure]) -> list[Drawn]:
        drawn = []
        with numbering() as numbered:
            for figure in figures:
                try:
                    images, regions = _draw(figure)
                except Exception as error:  # whatever it is, the results are worth more than one figure
                    reason = f"{type(error).__name__}: {error}"
                    self.failures.append(f'The figure "{figure.name}" could not be drawn ({reason}).')
                    continue
                for suffix, image in images.items():
                    self.write(f"figures/{figure.name}.{suffix}", partial(write_bytes, content=image))
                drawn.append(Drawn(figure, images["png"], regions))
        if numbered:
            self.failures.append(key_to(numbered))
        return drawn


def write_results(fit: Fit, folder: Path, *, save: bool = True) -> list[str]:
    """Write the fit, tables, figures, summary and report; return warnings about those that were not written."""
    writer, basics = _Writer(folder), fit.basics
    if save:
        writer.write("fit.nc", fit.save)
    writer.tables(fit.tables() | (basics.tables() if basics else {}))
    for name, text in _lists_of_findings(fit).items():
        writer.write(name, partial(write_text, text=text))
    for name, raster in fit.rasters().items():
        writer.write(name, partial(write_netcdf, content=raster))
    for name, content in fit.files().items():
        writer.write(name, partial(write_bytes, content=content))
    drawn = writer.figures(fit.figures() + (basics.figures() if basics else []))
    facts = fit.facts()
    facts |= {"warnings": facts["warnings"] + writer.failures, "figures": [one.figure.name for one in drawn]}
    writer.write("summary.json", partial(write_json, value=facts))
    writer.write("report.html", partial(write_text, text=render(fit, drawn, writer.failures)))
    writer.remove_outdated()
    return writer.failures


def write_basics(basics: Basics, folder: Path) -> list[str]:
    """Like ``write_results``, for the statistics that come before any model."""
    writer = _Writer(folder)
    writer.tables(basics.tables())
    drawn = writer.figures(basics.figures())
    writer.write("report.html", partial(write_text, text=render_basics(basics, drawn, writer.failures)))
    writer.remove_outdated()
    return writer.failures


def _lists_of_findings(fit: Fit) -> dict[str, str]:
    """For each kind of finding, a file of names that ``--drop-samples`` or ``--drop-loci`` can take."""
    lists: dict[str, str] = {}
    for finding in fit.findings:
        if finding.kind != "relatives":  # one of each family should stay
            name = f"findings/{finding.kind}.txt"
            lists[name] = lists.get(name, "") + "".join(f"{one}\n" for one in finding.loci or finding.samples)
    return lists


def _draw(figure: Figure) -> tuple[dict[str, bytes], list[list[Any]]]:
    images = {suffix: BytesIO() for suffix in FIGURE_FORMATS}
    with off_screen(), rc_context({"svg.fonttype": "none"}):  # so that labels can be edited
        canvas = np.ravel(figure.draw())[0].figure
        for suffix, image in images.items():
            canvas.savefig(image, format=suffix, dpi=170)
            canvas.set_layout_engine("none")  # laid out once is enough
    return {suffix: image.getvalue() for suffix, image in images.items()}, named_regions(canvas)
