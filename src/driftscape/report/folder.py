"""Writing a fit's files: the fit first, so that nothing later can lose it."""

import warnings
from pathlib import Path

import numpy as np

from driftscape.files import atomic, write_json, write_table, write_text
from driftscape.plots.style import off_screen
from driftscape.report.claim import require_writable
from driftscape.report.page import render
from driftscape.results.fit import Figure, Fit


def write_results(fit: Fit, folder: Path, *, save: bool = True) -> list[str]:
    """Write the fit, tables, figures, summary and report; return warnings about figures that failed."""
    require_writable(folder)
    if save:
        fit.save(folder / "fit.nc")
    for name, table in fit.tables().items():
        write_table(folder / name, table)
    for name, raster in fit.rasters().items():
        with atomic(folder / name) as partial:
            raster.to_netcdf(partial, engine="h5netcdf")
    drawn, failures = [], []
    for figure in fit.figures():
        try:
            drawn.append((figure, _draw(figure, folder / "figures")))
        except Exception as error:  # whatever it is, the results are worth more than one figure
            failures.append(f'The figure "{figure.name}" could not be drawn ({type(error).__name__}: {error}).')
    facts = fit.facts()
    facts |= {"warnings": facts["warnings"] + failures, "figures": [figure.name for figure, _ in drawn]}
    write_json(folder / "summary.json", facts)
    write_text(folder / "report.html", render(fit, drawn, failures))
    return failures


def _draw(figure: Figure, folder: Path) -> bytes:
    folder.mkdir(exist_ok=True)
    with off_screen(), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing from")  # a name in a script that the font lacks
        canvas = np.ravel(figure.draw())[0].figure
        for suffix in ("png", "pdf"):
            with atomic(folder / f"{figure.name}.{suffix}") as partial:
                canvas.savefig(partial, dpi=170)
            canvas.set_layout_engine("none")  # laid out once is enough
    return (folder / f"{figure.name}.png").read_bytes()
