"""Comparing lattice or STAR models on held-out loci."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from driftscape.demes.model import DemeModel
from driftscape.errors import InputError
from driftscape.modelling.model import by_name
from driftscape.results.scores import ranking
from driftscape.sampling.clock import Clock, single_threaded_blas
from driftscape.wishart.information import MIN_BLOCKS


def block_scores(models: Mapping[str, DemeModel[Any]], clock: Clock, weight: float | None = None) -> xr.DataArray:
    """The held-out score of every model at every block."""
    scores = [model.held_out(clock, weight) for model in models.values()]
    return xr.DataArray(scores, {"model": list(models), "block": np.arange(len(scores[0]))})


def compare(
    models: Sequence[DemeModel[Any]] | Mapping[str, DemeModel[Any]], *, cores: int | None = None
) -> pd.DataFrame:
    """Compare habitats, or patterns of migration, by how well they predict held-out loci.

    Parameters
    ----------
    models
        ``Lattice`` or ``STAR`` models of the same demes, on one scale; a dict gives them names.

    Returns
    -------
    pandas.DataFrame
        From ``arviz.compare``, a row a model: its ``elpd`` over five folds of loci, the ``difference`` from the
        best and its standard error, and the stacking ``weight``.
    """
    named = by_name(models, DemeModel, "Lattice or STAR")  # type: ignore[type-abstract]
    listed = list(named.values())
    if len(listed) < 2:
        raise InputError("compare needs at least two models.")
    inbreeding = max(model.frequencies.inbreeding for model in listed)
    named = {name: model.with_inbreeding(inbreeding) for name, model in named.items()}
    listed = list(named.values())
    kinds = {(m.frequencies.fingerprint, m.frequencies.transform, str(m.settings.get("covariates"))) for m in listed}
    if len(kinds) > 1:
        raise InputError(
            "Likelihoods compare only on the same values. Give the models one spacing, scale and covariates."
        )
    if listed[0].frequencies.blocks < MIN_BLOCKS:
        raise InputError(f"{listed[0].data.name}: holding loci out needs at least {MIN_BLOCKS} variable loci.")
    with single_threaded_blas():
        return ranking(block_scores(named, Clock(cores=cores)))
