"""Comparing models through ArviZ, by their scores on held-out blocks of loci (dimensions model and block)."""

import warnings
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

FOLDS = 5  # each fit then has four fifths of the loci
STANDARD_ERRORS = 2.0
"""By which one model must lead to beat another."""


def elpd_data(scores: xr.DataArray, relative: bool = False) -> dict[str, Any]:
    """Each model's scores as an ArviZ ``ELPDData``.

    ``relative`` takes each block's best score away. That changes no difference or weight, and it keeps the
    stacking in ``az.compare`` from overflowing.
    """
    from arviz_stats.utils import ELPDData

    return {
        str(own["model"].item()): ELPDData(
            elpd=float(own.sum()),
            se=float(np.sqrt(own.size) * own.std()),
            p=np.nan,
            n_samples=1,
            n_data_points=own.size,
            scale="log",
            warning=False,
            good_k=np.nan,
            elpd_i=own.drop_vars("model"),
        )
        for own in scores - (scores.max("model") if relative else 0)
    }


def compared(scores: xr.DataArray, reference: str) -> pd.DataFrame:
    """``az.compare`` of every model with one of them."""
    from arviz_stats import compare

    with np.errstate(all="ignore"), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Difference in performance")  # our rules ask for two standard errors
        return compare(elpd_data(scores, relative=True), reference=reference, round_to="none")


def margin(scores: xr.DataArray, model: str, over: str) -> tuple[float, float]:
    """How much better one model predicts than another, and the standard error of that."""
    row = compared(scores, over).loc[model]
    return float(row["elpd_diff"]), float(row["dse"])


def ranking(scores: xr.DataArray) -> pd.DataFrame:
    """A row a model: its ``elpd``, its ``difference`` from the best, that one's standard error, and its weight."""
    totals = scores.sum("block").to_series()
    ranked = compared(scores, str(totals.idxmax())).loc[totals.index]
    columns = {"difference": ranked["elpd_diff"], "difference_se": ranked["dse"], "weight": ranked["weight"].clip(0)}
    return pd.DataFrame({"elpd": totals, **columns}).round({"weight": 6}).rename_axis("model")
