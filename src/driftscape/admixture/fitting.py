"""The admixture model's steps of a fit: search for modes, count loci, sample."""

from typing import TYPE_CHECKING

import numpy as np

from driftscape.admixture.centre import count_loci, find_centre, refit_given_ancestry
from driftscape.admixture.describing import describe
from driftscape.admixture.problem import Problem
from driftscape.admixture.quantities import Quantities
from driftscape.admixture.result import AdmixtureFit
from driftscape.admixture.search import Mode, find_modes, first_guess
from driftscape.admixture.target import AdmixtureTarget
from driftscape.modelling.fitting import Fitting, Found
from driftscape.progress import Progress
from driftscape.sampling.clock import Clock
from driftscape.sampling.outcome import Outcome
from driftscape.sampling.run import Plan
from driftscape.sampling.sampler import Sampler
from driftscape.sampling.target import Target

if TYPE_CHECKING:
    from driftscape.admixture.model import Admixture


class AdmixtureFitting(Fitting[AdmixtureFit]):
    kernels = "driftscape.admixture.posterior_kernels"

    def __init__(self, model: "Admixture") -> None:
        self.model, self.problem = model, model.problem
        self._quantities = Quantities(model.problem, model.distance_scale, model.time_scale)
        self.local = self._quantities.local

    def trial(self) -> tuple[Target, np.ndarray]:
        problem = self.problem
        even = np.full((problem.clusters, problem.n), 1 / problem.clusters)
        start = first_guess(problem, even, np.random.default_rng(0))
        target = AdmixtureTarget(problem, start, 1.0, "sample")
        return target, target.encode(start)

    def search(self, seed: int, clock: Clock, progress: Progress) -> Found:
        problem, modes = self.problem, self.model.known_modes
        if modes is None:
            with progress.working(f"Searching for the best mode ({self.model.label})"):
                modes = find_modes(problem, np.random.default_rng(seed), clock)
        loci = self.model.effective_loci or count_loci(problem, modes[0].parameters)
        counting = f"{problem.sums.loci:,} loci count as {loci:,.0f}"
        with progress.working(f"Best score {modes[0].score:.4f} a locus; {counting}"):
            centre = find_centre(problem, modes, loci, clock)
        columns = zip(*((mode.parameters, mode.score, mode.found) for mode in modes), strict=True)
        listed = dict(zip(("modes", "scores", "found"), map(np.array, columns), strict=True))
        return {"mode": modes[0].parameters, "centre": centre, "loci": np.array(loci), **listed}

    def target(self, found: Found) -> Target:
        return AdmixtureTarget(self.problem, found["centre"], float(found["loci"]), "sample")

    def quantities(self, parameters: np.ndarray) -> dict[str, np.ndarray]:
        return self._quantities(parameters)

    def quick_centre(self, target: Target, found: Found, clock: Clock) -> np.ndarray:
        assert isinstance(target, AdmixtureTarget)
        return refit_given_ancestry(target, found["centre"], clock)

    def describe(self, found: Found, outcome: Outcome, seed: int) -> AdmixtureFit:
        columns = zip(found["modes"], found["scores"].tolist(), found["found"].tolist(), strict=True)
        self.model.loci_used = loci = float(found["loci"])
        return describe(self.model, self._quantities, outcome, [Mode(*parts) for parts in columns], loci, seed)


def unchecked_draws(problem: Problem, modes: list[Mode], loci: float, draws: int, seed: int) -> np.ndarray:
    """Flat parameters from two chains of a set length, on one core: enough to average over, not diagnosed."""
    clock = Clock(cores=1)
    centre = find_centre(problem, modes, loci, clock)
    target = AdmixtureTarget(problem, centre, loci, "sample")
    sampler = Sampler(target, lambda draws: {}, frozenset(), Plan(seed, 2, draws), clock, Progress(False))
    run = sampler.start(centre)
    sampler.warm_up(run)
    sampler.draw_to_check(run)
    return run.kept.parameters.reshape(-1, len(centre))
