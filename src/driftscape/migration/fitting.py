"""The migration map's steps of a fit."""

from dataclasses import replace
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np

from driftscape.graph.compiling import CompiledModel, Evidence
from driftscape.graph.target import GraphTarget
from driftscape.migration.describing import describe
from driftscape.migration.grain import Grain
from driftscape.migration.pymc_model import pymc_model
from driftscape.migration.result import MigrationFit
from driftscape.migration.search import MapSearch, Middle
from driftscape.modelling.fitting import Fitting, Found
from driftscape.modelling.forecast import Forecast
from driftscape.progress import Progress
from driftscape.results.tree import Description
from driftscape.sampling.clock import Clock
from driftscape.sampling.outcome import Outcome
from driftscape.sampling.target import Target

if TYPE_CHECKING:
    from driftscape.migration.model import MigrationMap

_FIRST_VARIATION = 0.5
_USUAL_CURVATURES, _USUAL_GRADIENTS = 10, 170_000  # of a search, and of the chains with their whitening


class MigrationFitting(Fitting[MigrationFit]):
    kernels = "driftscape.migration.kernels"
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
        cheaper = "Cheaper: --quick, which does not sample; or a larger --spacing."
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
