"""The steps of a fit of a user's own PyMC model."""

from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np

from driftscape.custom.describing import describe
from driftscape.custom.result import CustomFit
from driftscape.errors import InputError
from driftscape.graph.compiling import Evidence
from driftscape.graph.counting import loci_of_covariance, loci_of_maps
from driftscape.graph.search import TO_MODE, best_of, scattered, settled
from driftscape.graph.target import GraphTarget
from driftscape.modelling.covariance import Covariance
from driftscape.modelling.fitting import Fitting, Found
from driftscape.modelling.held_out import cross_validated
from driftscape.modelling.maps import Maps
from driftscape.progress import Progress
from driftscape.results.tree import Description
from driftscape.sampling.clock import Clock
from driftscape.sampling.outcome import Outcome
from driftscape.wishart.blocks import BlockSums

if TYPE_CHECKING:
    from driftscape.custom.model import CustomModel

_STARTS, _STARTS_WITH_SHARES = 4, 8
_FEW_ENTRIES = 12


class CustomFitting(Fitting[CustomFit]):
    kernels = "driftscape.sampling.kernels"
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
        count = _STARTS_WITH_SHARES if target.sticks else _STARTS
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
