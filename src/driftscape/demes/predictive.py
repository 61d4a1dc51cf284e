"""ArviZ's groups for a lattice or STAR fit: observed and replicated differences, and the log-likelihood by block."""

from typing import Any

import numpy as np
import xarray as xr

from driftscape.data.panel import spread_out
from driftscape.demes.frequencies import Frequencies
from driftscape.demes.model import DemeModel
from driftscape.results.tree import log_likelihood_group
from driftscape.sampling.clock import Clock
from driftscape.sampling.outcome import Outcome
from driftscape.wishart.predictive import replicate

_MOST_REPLICATED, _REPLICAS = 30, 50
_FEWEST_SCORED, _MOST_SCORED, _SCORING_WORK = 160, 400, 5e9


def predictive_groups(model: DemeModel[Any], outcome: Outcome, rng: np.random.Generator) -> dict[str, xr.Dataset]:
    """The mean squared difference in frequency between pairs of up to 30 sampled demes, as seen and as replicated."""
    rows = model.frequencies.sample
    units = spread_out(rows.values.shape[1], _MOST_REPLICATED)
    values, (first, second) = rows.values[:, units], np.triu_indices(len(units), 1)
    squares = (values[:, first] - values[:, second]) ** 2
    weights = rows.weights @ np.isfinite(squares)
    first, second, typed = first[weights > 0], second[weights > 0], weights > 0
    observed = np.nansum(squares[:, typed], axis=0) / weights[typed]
    noise = np.nansum(rows.noise[:, units], axis=0) / np.isfinite(values).sum(axis=0).clip(1)
    loci, replicas = len(values) * model.frequencies.evenness, []
    for linked in rng.choice(outcome.draws.parameters.reshape(-1, len(model.priors)), _REPLICAS):
        # A Laplace approximation may reach rates that have no equilibrium.
        if outcome.source == "chains" or np.isfinite(model.likelihood(linked)[0]):
            drawn = replicate(model.drift_between(linked, units) + np.diag(noise), loci, rng)
            replicas.append(drawn[first, first] + drawn[second, second] - 2 * drawn[first, second])
    if not (replicas and len(observed)):
        return {}
    steps = {"chain": [0], "draw": np.arange(len(replicas))}
    return {
        "observed_data": xr.Dataset({"squared_difference": ("pair", observed)}),
        "posterior_predictive": xr.Dataset({"squared_difference": (("chain", "draw", "pair"), [replicas])}, steps),
    }


def log_likelihood(model: DemeModel[Any], outcome: Outcome, clock: Clock) -> dict[str, xr.Dataset]:
    """Each block's gain over independent demes, on a scale that the data alone set.

    The fit's own effective loci would not do: ``az.compare`` would then favour the model that counts the most.
    """
    weight, unstructured = model.frequencies.evenness, _unstructured(model.frequencies)

    def gains(linked: np.ndarray) -> np.ndarray:
        if outcome.source != "chains" and not np.isfinite(model.likelihood(linked)[0]):
            return np.full(len(unstructured), np.nan)
        return weight * (-model.likelihood.by_block(linked).sum(axis=0) / 2 - unstructured)

    units = len(model.frequencies.units)
    most = np.clip(_SCORING_WORK / units**3, _FEWEST_SCORED, _MOST_SCORED)
    return log_likelihood_group(outcome, most, "values", gains, clock)


def _unstructured(frequencies: Frequencies) -> np.ndarray:
    """Each block's log-likelihood if all values were independent, with one variance."""
    freedom, squares = np.zeros((2, frequencies.blocks))
    for rows in frequencies:
        deviations = rows.values - np.nanmean(rows.values, axis=1, keepdims=True)
        freedom += np.bincount(rows.blocks, rows.weights * (np.isfinite(deviations).sum(axis=1) - 1), len(freedom))
        squares += np.bincount(rows.blocks, np.nansum(deviations**2, axis=1), len(squares))
    variance = max(squares.sum() / freedom.sum(), 1e-12)
    return -(freedom * np.log(2 * np.pi * variance) + squares / variance) / 2
