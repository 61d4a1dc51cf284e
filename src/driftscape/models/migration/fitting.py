"""The migration map's steps of a fit, from the search to its result."""

from dataclasses import replace
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
import shapely
import xarray as xr
from scipy import stats
from scipy.spatial.distance import cdist

from driftscape.clock import Clock
from driftscape.geo.cells import HabitatCells
from driftscape.geo.regions import sites_of
from driftscape.inference.forecast import Forecast
from driftscape.inference.graph_target import CompiledModel, Evidence, GraphTarget
from driftscape.inference.outcome import Outcome
from driftscape.inference.target import Target
from driftscape.models.base import Fitting, Found
from driftscape.models.checking import against_data
from driftscape.models.describing import Description
from driftscape.models.migration.model import DriftCovariance
from driftscape.models.migration.patterns import Grain
from driftscape.models.migration.pymc_model import habitat_of, pymc_model
from driftscape.models.migration.result import MigrationFacts, MigrationFit
from driftscape.models.migration.search import MapSearch, Middle
from driftscape.progress import Progress
from driftscape.results.tree import DataSize, places_group
from driftscape.stats.blocks import BlockSums
from driftscape.stats.information import MIN_BLOCKS
from driftscape.stats.observed import contrast_precision

if TYPE_CHECKING:
    from driftscape.models.migration.model import MigrationMap

_FIRST_VARIATION = 0.5
_USUAL_CURVATURES, _USUAL_GRADIENTS = 10, 170_000  # of a search, and of the chains with their whitening

_CHANCE, _LEAST_CORRELATION = 0.05, 0.08  # of naming any pair under a true model; and an excess worth naming
_NEAR_CELLS, _NEIGHBOURS, _MOST_PAIRS = 2.5, 3, 50

_ADVICE = "Strong barriers are slow to sample. A larger `--spacing` gives fewer cells, and `--quick` does not sample."
_DIMS = {
    "effect": ("band",),
    "resemblance": ("band",),
    "edge": ("edge_part",),
    "environment": ("environment_column",),
    "nugget": ("sample",),
    "variance": ("sample",),
    "local_drift": ("shared_cell",),
    "pattern_weight": ("pattern",),
    "log10_migration": ("cell",),
}


class MigrationFitting(Fitting[MigrationFit]):
    kernels = "driftscape.kernels.migration"
    result = MigrationFit
    local = frozenset({"log10_migration", "nugget", "variance"})

    def __init__(self, model: "MigrationMap") -> None:
        self.model = model

    @cached_property
    def compiled(self) -> CompiledModel:
        plain = pymc_model(self.model, self.model.summed.loci)
        changing = [name for name in ("patterns", "roughness", "allowances") if name in plain.named_vars]
        return CompiledModel(
            plain, plain["covariance"], local=(self.model.own_variable, "local_drift"), changing=changing
        )

    @cached_property
    def _start(self) -> np.ndarray:
        """A flat map, with as much drift as the samples show."""
        model, variances = self.model, self.model.summed.matrix.diagonal()
        total = variances.mean()
        drift = np.clip(total - model.summed.noise.mean(), 0.05 * total, 0.7 * total)
        guesses = {"Nm": 0.1 / drift, "Nm_inf_total": 0.3 / drift, "variation": _FIRST_VARIATION, "extra_length": 2.0}
        start: dict[str, np.ndarray | float] = {}
        for name, prior in model.priors.items():
            if name in guesses:
                start[name] = prior.own.median if prior.own else guesses[name]
        if len(shared := model.coords["shared_cell"]):
            start["local_drift"] = np.full(len(shared), 0.3 * drift)
        if model.own_variable == "nugget":
            return self.compiled.flat(start | {"nugget": (variances - drift).clip(0.3 * drift) + 0.2 * drift})
        flat = self.compiled.flat(start)
        flat[self._own] = np.maximum(variances, self._explained(flat) + 0.3 * drift)
        return flat

    @property
    def _own(self) -> slice:
        return next(variable.span for variable in self.compiled.variables if variable.name == self.model.own_variable)

    def _explained(self, point: np.ndarray) -> np.ndarray | float:
        """How much of each sample's own variable the map accounts for. The rest is its nugget."""
        if self.model.own_variable == "nugget":
            return 0.0
        others = {name: values for name, values in self.compiled.values(point).items() if name != "variance"}
        # PyMC starts at the mean of the prior.
        return self.compiled.flat(others)[self._own] - np.sqrt(2 / np.pi) * self.model.own_scale

    def _follow(self, grain: Grain) -> None:
        if grain != self.model.grain:
            self.model = self.model.with_grain(grain)
            self.compiled.model["patterns"].set_value(self.model.patterns.vectors.astype(np.float32))
            self.compiled.model.set_data("roughness", self.model.patterns.roughness)

    def _middle(self, clock: Clock) -> Middle:
        loci = self.model.summed.loci
        search = MapSearch(self.model, self._target(loci), clock)
        middle = search.run(self._start)
        if clock.stopped or (found := search.grain(middle)) is None:
            return middle
        grain, start = found
        nuggets = middle.point[self._own] - self._explained(middle.point)
        self._follow(grain)
        start[self._own] = self._explained(start) + nuggets  # the old variances may be too small for the new map
        return MapSearch(self.model, self._target(loci), clock).run(start, middle.loci)

    def _target(self, loci: float) -> GraphTarget:
        target = GraphTarget(self.compiled, Evidence(self.model.summed.matrix, np.array([float(loci)])), self._start)
        # That a patch of the map may lie either way is part of the answer, and is no rival mode.
        return target.changed(telling=slice(target.leading.others), leading=target.leading._replace(stretched=False))

    def trial(self) -> tuple[GraphTarget, np.ndarray]:
        return self._target(self.model.summed.loci), self._start

    def compile(self, progress: Progress) -> None:
        with progress.working("Compiling the model (up to a minute, the first time)"):
            super().compile(Progress(False))

    def forecast(self, cores: int, quick: bool) -> Forecast:
        cheaper = "Cheaper: `--quick`, which does not sample; or a larger `--spacing`."
        return replace(super().forecast(cores, quick), cheaper=cheaper)

    def usual_gradients(self, target: Target, cores: int) -> tuple[float, float]:
        return _USUAL_CURVATURES * len(target.lower) / cores, _USUAL_GRADIENTS

    def search(self, seed: int, clock: Clock, progress: Progress) -> Found:
        loci = self.model.summed.loci
        with progress.working(f"Searching for the map ({self.model.label})"):
            middle = self._middle(clock)
        progress.step(f"{loci:,} loci count as {middle.loci:,.0f}")
        found = {"mode": middle.point, "centre": middle.point, "loci": np.array(middle.loci)}
        search = MapSearch(self.model, self._target(loci), clock)
        allowances = search.allowances(middle) if self.model.covariates.values else np.empty(0)
        return found | {"grain": np.array(self.model.grain), "allowances": allowances}

    def target(self, found: Found) -> GraphTarget:
        self._follow(Grain(*found["grain"].tolist()))
        if len(found["allowances"]):
            self.model.allowances = found["allowances"]
            self.compiled.model.set_data("allowances", found["allowances"])
        return self._target(float(found["loci"]))

    def quick_outcome(self, target: Target, found: Found, seed: int, clock: Clock) -> Outcome:
        return MapSearch(self.model, self.target(found), clock).approximated(found["centre"], seed)

    def free_variables(self, parameters: np.ndarray) -> dict[str, np.ndarray]:
        return self.compiled.values(parameters)

    def quantities(self, parameters: np.ndarray) -> dict[str, np.ndarray]:
        return self._reported(self.free_variables(parameters))

    def _reported(self, free: dict[str, np.ndarray]) -> dict[str, np.ndarray]:
        reported = {
            name: free[name]
            for name in ("Nm", "variation", "effect", "environment", self.model.own_variable)
            if name in free
        }
        return reported | {"log10_migration": self.model.log_migration(free)}

    def describe(self, found: Found, outcome: Outcome, seed: int, clock: Clock) -> Description:
        free = self.free_variables(outcome.draws.parameters)
        return describe(self.model, self.target(found), self._reported(free), free, outcome, seed, clock)


def unexplained_pairs(
    fitted: np.ndarray, sums: BlockSums, sample_cells: np.ndarray, cells: HabitatCells, distances: np.ndarray
) -> list[dict[str, Any]]:
    """Worst first. The ``excess`` is the correlation between what all other samples leave unexplained of two cells."""
    blocks = len(sums.block_loci)
    if blocks < MIN_BLOCKS:
        return []
    sampled, index = np.unique(sample_cells, return_inverse=True)
    members, precision = index == np.arange(len(sampled))[:, None], contrast_precision(fitted)[0]
    weights = members @ precision
    spreads = np.sqrt((weights * members).sum(axis=1))
    excess = weights @ (sums.covariance - fitted) @ weights.T / np.outer(spreads, spreads)
    variances = sum((weights @ pull @ weights.T / np.outer(spreads, spreads)) ** 2 for pull in sums.pulls())
    errors = np.sqrt(np.maximum(variances * blocks / (blocks - 1), 1 / sums.loci))
    apart = cdist(*[cells.centres[sampled]] * 2)
    near = np.maximum(np.sort(apart, axis=1)[:, min(_NEIGHBOURS, len(apart) - 2)], _NEAR_CELLS * cells.spacing)
    far = np.triu(apart > np.minimum(near[:, None], near))
    clear = excess > stats.t.isf(_CHANCE / max(far.sum(), 1), blocks - 1) * errors
    found = np.argwhere(far & clear & (excess > _LEAST_CORRELATION))
    by_sample, pairs = precision @ (sums.covariance - fitted) @ precision, []
    for first, second in found[np.argsort(-excess[tuple(found.T)], kind="stable")][:_MOST_PAIRS]:
        one, other = np.unravel_index(
            np.where(np.outer(members[first], members[second]), by_sample, -np.inf).argmax(), fitted.shape
        )
        names = {"sample": sums.names[one], "other_sample": sums.names[other]}
        pairs.append(
            names | {"distance": distances[one, other], "excess": excess[first, second], "se": errors[first, second]}
        )
    return pairs


def describe(
    model: "MigrationMap",
    target: GraphTarget,
    quantities: dict[str, np.ndarray],
    free: dict[str, np.ndarray],
    outcome: Outcome,
    seed: int,
    clock: Clock,
) -> Description:
    summed, cells, places = model.summed, model.cells, sites_of(model.summed.data)
    assert isinstance(summed, DriftCovariance)
    groups, checked, odd = against_data(
        target, outcome, summed.data.relabelled(distances=None), summed.blocks, seed, clock
    )
    fitted = groups["fitted"]["covariance"].to_numpy()
    groups["observed_data"]["heterozygosity"] = "sample", summed.heterozygosity
    groups["observed_data"]["noise"] = "sample", summed.noise
    groups["cells"] = _cells_group(model, free)
    pairs = (
        unexplained_pairs(fitted, summed.blocks, model.sample_cells, cells, places.distances())
        if outcome.finished
        else []
    )
    own = MigrationFacts(
        **checked,
        habitat=cells.habitat,
        projection=cells.projection.centre and list(cells.projection.centre),
        band_spreads=model.covariates.spreads,
        environment_spreads=dict(zip(model.environment, model.environment_spreads, strict=True)),
        unexplained_pairs=pairs,
    )
    return Description(
        family="migration",
        label=model.label,
        data=DataSize(
            name=model.data.name,
            samples=len(model.data.samples),
            loci=summed.loci,
            blocks=len(summed.blocks.block_loci),
            demes=len(np.unique(model.sample_cells)),
        ),
        settings=model.settings,
        samples=summed.data.samples,
        effective_loci=float(target.evidence.weights[0]),
        notices=[*model.notices, *model.grain.notices(cells)],
        warnings=[*model.warnings, *odd],
        own_record=own,
        quantities=quantities,
        unreported={name: values for name, values in free.items() if name not in quantities},
        dims={name: _DIMS.get(name, ()) for name in (*quantities, *free)},
        coords=model.coords,
        advice=dict.fromkeys(quantities, _ADVICE),
        groups={**groups, **places_group(places, summed.names)},
        engine="pymc",
    )


def _cells_group(model: "MigrationMap", free: dict[str, np.ndarray]) -> xr.Dataset:
    cells, sampled = model.cells, np.unique(model.sample_cells)
    around = shapely.MultiPoint(cells.centres[sampled]).convex_hull.buffer(0.3 * cells.spacing)
    edge = np.median(free["edge"], axis=(0, 1)) if "edge" in free else np.empty(0)
    return xr.Dataset(
        {
            "centre": (("cell", "axis"), cells.centres),
            "edges": (("edge", "end"), cells.edges),
            "among_samples": ("cell", shapely.intersects_xy(around, *cells.centres.T).astype(np.int8)),
            "habitat": ("cell", habitat_of(model.margin @ edge).clip(max=1)),
            "cell_of_sample": ("sample", model.sample_cells),
        },
        {"cell": np.arange(len(cells)), "sample": model.summed.names},
    )
