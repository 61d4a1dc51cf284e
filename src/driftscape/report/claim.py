"""Making sure, before any fitting, that an output folder can and may be written."""

import json
import shutil
from pathlib import Path
from typing import Any

from driftscape.errors import InputError
from driftscape.files import plain, write_json

ANALYSIS = "analysis.json"
WORK = "unfinished"
"""The subfolder from which a stopped run carries on."""
RESULTS = (
    "fit.nc", "report.html", "summary.json", "parameters.csv", "ancestry.csv", "comparison.csv",
    "comparison_details.csv", "frequencies.csv", "forecasts.csv", "fit_tests.csv", "predictions.csv",
    "predictions.nc", "outliers.csv", "correlations.csv",
)  # fmt: skip


def require_writable(folder: Path) -> None:
    """Create the folder if need be, and prove that a file can be written in it."""
    probe = folder / ".writable"
    try:
        folder.mkdir(parents=True, exist_ok=True)
        probe.write_bytes(b"\n")
        probe.unlink()
    except OSError as error:
        raise InputError(
            f"Cannot write to the folder {folder} ({error.strerror}). Choose another with --out."
        ) from error


def claim(folder: Path, analysis: dict[str, Any], overwrite: bool) -> bool:
    """Take a folder for an analysis; true if it already holds this same one."""
    require_writable(folder)
    try:
        held = json.loads((folder / ANALYSIS).read_text(encoding="utf-8"))
    except (OSError, ValueError):
        held = None
    analysis = plain(analysis)
    if held == analysis:
        return True
    if not overwrite and (any((folder / name).exists() for name in RESULTS) or any((folder / WORK).glob("*"))):
        changed = [key for key in analysis if isinstance(held, dict) and held.get(key) != analysis[key]]
        raise InputError(
            f"{folder} holds a different analysis{f' (other {", ".join(changed)})' if changed else ''}. "
            "Choose another folder with --out, or add --overwrite to replace it."
        )
    _clear(folder)
    write_json(folder / ANALYSIS, analysis)
    return False


def _clear(folder: Path) -> None:
    """Remove what an earlier run wrote, and nothing else."""
    try:
        figures = json.loads((folder / "summary.json").read_text(encoding="utf-8"))["figures"]
    except (OSError, ValueError, KeyError, TypeError):
        figures = []
    for path in (folder / "figures").glob("*.p[nd][gf]"):
        if path.stem in figures:
            path.unlink()
    for name in RESULTS:
        (folder / name).unlink(missing_ok=True)
    shutil.rmtree(folder / WORK, ignore_errors=True)
