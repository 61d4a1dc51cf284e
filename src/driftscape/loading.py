"""Opening saved fits, of this format or an earlier one."""

import json
from importlib import import_module
from pathlib import Path

import numpy as np
import xarray as xr

from driftscape.errors import InputError
from driftscape.results.fit import Fit
from driftscape.results.scores import STANDARD_ERRORS, margin
from driftscape.results.tree import FORMAT_VERSION, RECORD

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


def upgrade(tree: xr.DataTree, version: int, label: str) -> None:
    """Change the tree in place. ``label`` names the model that was fitted."""
    if version < 3 and "comparison" in tree.children:
        tree["comparison"] = xr.DataTree(_with_answer(tree["comparison"].to_dataset(), label))


def _with_answer(scores: xr.Dataset, label: str) -> xr.Dataset:
    """Formats 1 and 2 saved no answer. It follows from the model that was fitted, and from what tied with that."""
    scores = scores.assign(kind=("model", ["admixture"] * scores.sizes["model"]))
    scores.attrs = {"rule": "share", **scores.attrs}
    if scores.attrs["rule"] == "share":
        return scores
    table = scores[["clusters", "spatial", "temporal"]].assign(elpd=scores["elpd"].sum("block")).to_dataframe()
    table["decays"] = table["spatial"] | table["temporal"]
    best, chosen = table["elpd"].idxmax(), table.loc[label]
    pool = table.query("clusters == 1 and not decays")["elpd"].max()
    share = (table["elpd"] - pool) / (table["elpd"].max() - pool)

    def beats(name: str, other: str) -> bool:
        lead, error = margin(scores["elpd"], name, other)
        return lead > STANDARD_ERRORS * max(error, 1)

    structure, tie = "populations" if chosen["clusters"] > 1 else "gradient" if chosen["decays"] else "none", []
    adequate = table[(share >= 0.99) | np.array([not beats(best, name) for name in table.index])]
    gradients, discrete = adequate.query("clusters == 1 and decays"), adequate.query("clusters > 1 and not decays")
    if structure != "none" and len(gradients):
        gradient = gradients["elpd"].idxmax()
        clustered = label if structure == "populations" else next(iter(discrete.index), best)
        weak = structure == "gradient" and share[label] < 0.97
        if (weak or clustered in discrete.query("clusters < 4").index) and not beats(clustered, gradient):
            structure, tie = "undecided", [gradient, clustered]
    curve = table[table["decays"] == chosen["decays"]].sort_values("clusters").index
    rising = len(curve) > 1 and beats(curve[-1], curve[-2]) and share[curve[-1]] - share[curve[-2]] >= 0.01
    rising &= structure in ("populations", "undecided")
    return scores.assign_attrs(structure=structure, chosen=label, rivals="|".join(tie), still_rising=int(rising))
