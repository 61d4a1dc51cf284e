"""Opening saved fits."""

import json
from importlib import import_module
from pathlib import Path

import xarray as xr

from driftscape.errors import InputError
from driftscape.results.fit import Fit
from driftscape.results.tree import FORMAT_VERSION, RECORD
from driftscape.results.upgrade import upgrade

FAMILIES = {
    "admixture": "AdmixtureFit",
    "lattice": "LatticeFit",
    "star": "STARFit",
    "field": "BetaFieldFit",
    "migration": "MigrationFit",
    "custom": "CustomFit",
}


def load(path: str | Path) -> Fit:
    """Open a fit saved by ``fit.save``, or the ``fit.nc`` of an output folder."""
    path = Path(path) / "fit.nc" if Path(path).is_dir() else Path(path)
    if not path.is_file():
        raise InputError(f"{path} does not exist. Give a saved fit, or the folder that a run wrote.")
    try:
        with xr.open_datatree(path, engine="h5netcdf") as opened:
            tree = opened.load()
        record = json.loads(tree.attrs[RECORD])
        version, family = int(record["format_version"]), record["family"]
    except (OSError, ValueError, KeyError, TypeError, RuntimeError) as error:
        raise InputError(f"{path} is not a saved driftscape fit, or is damaged. Run the fit again.") from error
    if version > FORMAT_VERSION or family not in FAMILIES:
        raise InputError(f"{path} was saved by a newer driftscape (format {version}). Upgrade to open it.")
    upgrade(tree, version, record["label"])
    if "comparison" in tree.children:
        from driftscape.comparison.result import ChosenFit

        return ChosenFit(tree)
    return getattr(import_module(f"driftscape.models.{family}.result"), FAMILIES[family])(tree)
