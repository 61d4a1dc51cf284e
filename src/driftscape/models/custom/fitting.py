"""The steps of a fit of a user's own PyMC model, from the search to its result."""

import logging
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cached_property
from typing import TYPE_CHECKING, Any
from warnings import catch_warnings

import numpy as np
import pymc as pm
import xarray as xr

from driftscape.clock import Clock
from driftscape.errors import InputError
from driftscape.inference.compiling import Evidence
from driftscape.inference.graph_search import TO_MODE, best_of, loci_of_covariance, loci_of_maps, scattered, settled
from driftscape.inference.graph_target import GraphTarget
from driftscape.inference.held_out import cross_validated
from driftscape.inference.outcome import Outcome
from driftscape.models.base import Fitting, Found
from driftscape.models.checking import against_data
from driftscape.models.custom.result import CustomFit
from driftscape.models.describing import Description, log_likelihood_group
from driftscape.progress import Progress
from driftscape.results.tree import Checked, DataSize, places_group
from driftscape.stats.blocks import BlockSums
from driftscape.stats.covariance import Covariance
from driftscape.stats.frequencies import Maps
from driftscape.stats.information import MIN_BLOCKS

if TYPE_CHECKING:
    from driftscape.models.custom.model import CustomModel

_STARTS, _STARTS_WITH_SHARES = 4, 8
_FEW_ENTRIES = 12

_ADVICE = (
    "If two parameters can stand in for each other, give one a narrower prior, or reparametrise. "
    "If it has clusters, name their variables in clusters=."
)
_SAME_HEIGHT, _SCORED_DRAWS, _REPLICAS, _REPLICATED_VALUES = 5.0, 400, 50, 20_000


class CustomFitting(Fitting[CustomFit]):
    kernels = "driftscape.kernels.whitening"
    result = CustomFit

    def __init__(self, model: "CustomModel") -> None:
        self.model, self.compiled = model, model.compiled
        sizes = {name: values.size for name, values in self.compiled.values(self._start).items()}
        self.local = frozenset(name for name, size in sizes.items() if size > _FEW_ENTRIES)

    @cached_property
    def _start(self) -> np.ndarray:
        guide = self.model.guide
        return self.model.starts[0] if self.model.starts else self.compiled.flat(guide.typical if guide else {})

    def _target(self, typical: np.ndarray, loci: float) -> GraphTarget:
        own = self._own_curvature if self.model.curvature else None
        return GraphTarget(self.compiled, self.model.evidence(loci), typical, self.model.clusters, own)

    def _own_curvature(self, point: np.ndarray, loci: float) -> np.ndarray:
        assert self.model.curvature is not None
        matrix = np.asarray(self.model.curvature(point), float)
        if matrix.shape != (len(point), len(point)):
            raise InputError(f"curvature must return a matrix of shape {(len(point),) * 2}; got {matrix.shape}.")
        return loci * matrix

    def trial(self) -> tuple[GraphTarget, np.ndarray]:
        target = self._target(self._start, self.model.summed.loci)
        return target, target.encode(self._start)

    def compile(self, progress: Progress) -> None:
        with progress.working("Compiling your model (up to a minute)"):
            super().compile(Progress(False))

    def search(self, seed: int, clock: Clock, progress: Progress) -> Found:
        model, summed = self.model, self.model.summed
        if model.guide and not model.starts:
            loci = model.effective_loci or model.guide.effective_loci
            return {"mode": self._start, "centre": self._start, "loci": np.array(loci), "heights": np.zeros(1)}
        target = self._target(self._start, model.effective_loci or summed.loci)
        count = _STARTS_WITH_SHARES if target.shares else _STARTS
        starts = model.starts or scattered(target, self._start, count, np.random.default_rng(seed))
        with progress.working(f"Searching for the best mode ({model.label})"):
            centre, heights = best_of(target, starts, clock)
            loci = model.effective_loci or (model.guide.effective_loci if model.guide else self._count(target, centre))
            if loci != summed.loci:
                centre = settled(self._target(centre, loci), centre, clock)
        progress.step(f"{summed.loci:,} loci count as {loci:,.0f}")
        return {"mode": centre, "centre": centre, "loci": np.array(loci), "heights": heights}

    def _count(self, target: GraphTarget, centre: np.ndarray) -> float:
        summed = self.model.summed
        if isinstance(summed, Covariance):
            return loci_of_covariance(target, centre, summed.blocks)
        return loci_of_maps(target, centre, summed) if isinstance(summed, Maps) else summed.loci

    def target(self, found: Found) -> GraphTarget:
        return self._target(found["centre"], float(found["loci"]))

    def quantities(self, parameters: np.ndarray) -> dict[str, np.ndarray]:
        values, units = self.compiled.values(parameters), self.model.guide.units if self.model.guide else {}
        return {name: draws / units.get(name, 1) for name, draws in values.items()}

    def describe(self, found: Found, outcome: Outcome, seed: int, clock: Clock) -> Description:
        quantities = self.quantities(outcome.draws.parameters)
        return describe(self.model, self.target(found), quantities, found, outcome, seed, clock)

    def held_out(self, dealt: np.ndarray, seed: int, clock: Clock) -> np.ndarray:
        assert isinstance(self.model.summed, Covariance)
        found, sums = self.search(seed, clock, Progress(False)), self.model.summed.blocks

        def fitted_to(training: BlockSums) -> np.ndarray:
            evidence = Evidence(training.observed.matrix, np.array([found["loci"] * training.loci / sums.loci]))
            target = self.target(found).changed(evidence=evidence)
            return target.covariance(settled(target, found["centre"], clock, TO_MODE))

        return cross_validated(sums, dealt, fitted_to, False, clock)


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
    record = Checked(odd_samples=[], predictive_check=None)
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
