"""Turning the draws of a user's own model into its result."""

import logging
from collections.abc import Iterator
from contextlib import contextmanager
from typing import TYPE_CHECKING, Any
from warnings import catch_warnings

import numpy as np
import pymc as pm
import xarray as xr

from driftscape.graph.checking import against_data
from driftscape.graph.target import GraphTarget
from driftscape.modelling.covariance import Covariance
from driftscape.modelling.fitting import Found
from driftscape.modelling.maps import Maps
from driftscape.results.covariance_fit import Checked
from driftscape.results.record import DataSize
from driftscape.results.tree import Description, log_likelihood_group, places_group
from driftscape.sampling.clock import Clock
from driftscape.sampling.outcome import Outcome
from driftscape.wishart.information import MIN_BLOCKS

if TYPE_CHECKING:
    from driftscape.custom.model import CustomModel

_ADVICE = (
    "If two parameters can stand in for each other, give one a narrower prior, or reparametrise. "
    "If it has clusters, name their variables in clusters=."
)
_SAME_HEIGHT, _SCORED_DRAWS, _REPLICAS, _REPLICATED_VALUES = 5.0, 400, 50, 20_000


def describe(
    model: "CustomModel",
    target: GraphTarget,
    quantities: dict[str, np.ndarray],
    found: Found,
    outcome: Outcome,
    seed: int,
    clock: Clock,
) -> Description:
    summed, data, warnings = model.summed, model.data, list(model.warnings)
    dims, coords = _dimensions(model, quantities)
    size = DataSize(name=data.name, samples=len(data.samples), loci=summed.loci)
    record = Checked(odd_samples=[])
    if isinstance(summed, Covariance):
        size["blocks"] = len(summed.blocks.block_loci)
        groups, record, odd = against_data(target, outcome, data, summed.blocks, seed, clock)
        warnings += odd
    else:
        groups = _through_pymc(model, quantities, dims, seed) if outcome.finished else {}
    if isinstance(summed, Maps):
        size["blocks"] = len(np.unique(summed.blocks))
        groups |= _by_block(target, summed, outcome, clock)
        if size["blocks"] < MIN_BLOCKS:
            warnings.append("There are too few loci to estimate how many are independent: intervals may be too narrow.")
    heights = np.sort(found["heights"])
    if len(heights) > 1 and heights[-1] - heights[-2] > max(_SAME_HEIGHT, target.compiled.size / 10):
        warnings.append(
            f"Only one of {len(heights)} starts reached the best mode, so a better one may exist. Try other seeds, or "
            "give starts of your own."
        )
    return Description(
        family="custom",
        label=model.label,
        data=size,
        settings=model.settings,
        samples=data.samples,
        effective_loci=float(found["loci"]),
        notices=model.notices,
        warnings=warnings,
        own_record=record,
        quantities=quantities,
        unreported={},
        dims=dims,
        coords=coords,
        advice=dict.fromkeys(quantities, _ADVICE),
        groups={**groups, **places_group(data.places, list(data.samples.index))},
        engine="pymc",
    )


def _dimensions(model: "CustomModel", quantities: dict[str, np.ndarray]) -> tuple[dict[str, Any], dict[str, Any]]:
    """The model's own dimensions, and for the other axes the names that PyMC gives them."""
    dims, coords, plain = {}, {}, model.model
    for name, values in quantities.items():
        given = plain.named_vars_to_dims.get(name) or [None] * (values.ndim - 2)
        dims[name] = tuple(dim or f"{name}_dim_{axis}" for axis, dim in enumerate(given))
        for dim, length in zip(dims[name], values.shape[2:], strict=True):
            labels = plain.coords.get(dim)
            coords[dim] = np.arange(length) if labels is None else list(labels)
    return dims, coords


def _by_block(target: GraphTarget, maps: Maps, outcome: Outcome, clock: Clock) -> dict[str, xr.Dataset]:
    """Each block's gain over independent demes, on a scale that the data alone set, as ``az.compare`` needs."""
    flat = maps.values.reshape(maps.loci, -1)
    squares, freedom = flat.var(axis=1) * flat.shape[1], flat.shape[1] - 1
    variance, evenness = squares.mean() / freedom, maps.weights.mean() ** 2 / np.mean(maps.weights**2)
    unstructured = -(freedom * np.log(2 * np.pi * variance) + squares / variance) / 2

    def gains(parameters: np.ndarray) -> np.ndarray:
        scores = target.compiled(np.array(parameters), target.evidence).scores
        return np.bincount(maps.blocks, evenness * (scores - unstructured))

    assert target.compiled.observed is not None
    return log_likelihood_group(outcome, _SCORED_DRAWS, target.compiled.observed.name, gains, clock)


def _through_pymc(
    model: "CustomModel", quantities: dict[str, np.ndarray], dims: dict[str, Any], seed: int
) -> dict[str, xr.Dataset]:
    """Replicas of the observed variables, and their log-likelihood if the model takes them as they are."""
    plain = model.model
    if not plain.observed_RVs:
        return {}
    free = xr.Dataset({rv.name: (("chain", "draw", *dims[rv.name]), quantities[rv.name]) for rv in plain.free_RVs})
    free = free.assign_coords(chain=np.arange(free.sizes["chain"]), draw=np.arange(free.sizes["draw"]))

    def some(count: int) -> xr.DataTree:
        step = max(1, free.sizes["chain"] * free.sizes["draw"] // count)
        return xr.DataTree.from_dict({"posterior": free.isel(draw=slice(None, None, step))})

    quietly: dict[str, Any] = {"progressbar": False, "compile_kwargs": {"mode": "FAST_COMPILE"}}
    values = sum(plain.rvs_to_values[rv].eval(mode="FAST_COMPILE").size for rv in plain.observed_RVs)
    groups = {}
    with _without_messages():
        if values <= _REPLICATED_VALUES:
            replicas = pm.sample_posterior_predictive(some(_REPLICAS), plain, random_seed=seed, **quietly)
            groups = {name: replicas[name].to_dataset() for name in ("observed_data", "posterior_predictive")}
        if model.compiled.observed is None and not plain.potentials:
            scored = pm.compute_log_likelihood(some(_SCORED_DRAWS), model=plain, **quietly)
            groups["log_likelihood"] = scored["log_likelihood"].to_dataset()
    return {name: group.drop_attrs() for name, group in groups.items()}


@contextmanager
def _without_messages() -> Iterator[None]:
    logger = logging.getLogger("pymc")
    level = logger.level
    logger.setLevel(logging.ERROR)
    try:
        with catch_warnings(action="ignore"):
            yield
    finally:
        logger.setLevel(level)
