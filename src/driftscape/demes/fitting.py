"""The steps of a lattice or STAR fit."""

import numpy as np

from driftscape.demes.model import DemeModel
from driftscape.modelling.fitting import Fitting, Found
from driftscape.progress import Progress
from driftscape.results.fit import Fit
from driftscape.results.tree import Description
from driftscape.sampling.climb import climb
from driftscape.sampling.clock import Clock
from driftscape.sampling.outcome import Outcome
from driftscape.sampling.target import Target
from driftscape.words import rounded


class DemeFitting[Result: Fit](Fitting[Result]):
    kernels = "driftscape.wishart.kernels"

    def __init__(self, model: DemeModel[Result]) -> None:
        self.model, self.result = model, model.result
        if model.engine == "pymc":
            self.compiled_note = f"compiled {type(model).__name__}"

    def trial(self) -> tuple[Target, np.ndarray]:
        target = self.model.target()
        return target, target.inside(target.encode(self.model.starts()[0]), 1e-2)

    def search(self, seed: int, clock: Clock, progress: Progress) -> Found:
        with progress.working(f"Searching for the mode ({self.model.label}; {self.model.likelihood.route.name} route)"):
            mode, weight = self.model.mode(clock)
        loci = self.model.frequencies.loci
        progress.step(f"{loci:,} loci count as {weight * loci:,.0f}")
        target, centre = self.model.target(weight), mode
        if any(prior.own for prior in target.priors):  # the mode may lie on the wall of a user's prior
            centre = target.decode(climb(target, target.encode(mode), ((1.0, 20, 0.05),), clock))
        return {"mode": mode, "centre": centre, "weight": np.array(weight)}

    def target(self, found: Found) -> Target:
        return self.model.target(float(found["weight"]))

    def quantities(self, parameters: np.ndarray) -> dict[str, np.ndarray]:
        return self.model.quantities(parameters)

    def rival_difference(self, rival: np.ndarray, outcome: Outcome) -> str:
        """Name the quantities whose value in the rival lies outside the draws' 99% interval."""
        there, here = self.quantities(rival), self.quantities(outcome.draws.parameters)
        differences = []
        for name, draws in here.items():
            lower, middle, upper = np.quantile(draws, [0.005, 0.5, 0.995])
            if not lower <= there[name] <= upper:
                differences.append(f"{name} is {rounded(float(there[name]))} against {rounded(middle)}")
        if not differences:
            return super().rival_difference(rival, outcome)
        return f"In it, {'; '.join(differences)}."

    def describe(self, found: Found, outcome: Outcome, seed: int, clock: Clock) -> Description:
        self.model.resume(found["mode"], float(found["weight"]))
        return self.model.describe(outcome, seed, clock)
