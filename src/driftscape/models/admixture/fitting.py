"""The admixture model's steps of a fit: search for modes, count loci, sample."""

from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np
import xarray as xr

from driftscape.clock import Clock
from driftscape.inference.forecast import Forecast
from driftscape.inference.outcome import Outcome, approximated
from driftscape.inference.run import Plan
from driftscape.inference.sampler import Sampler
from driftscape.inference.target import Target
from driftscape.kernels.admixture import ALPHA2, ALPHAD, ALPHAT
from driftscape.models.admixture.cost import fit_forecast
from driftscape.models.admixture.describing import Quantities, describe, differing
from driftscape.models.admixture.grouping import Grouping, group_samples
from driftscape.models.admixture.problem import AdmixtureProblem
from driftscape.models.admixture.purity import (
    count_loci,
    dilution,
    find_centre,
    lacking_pure_samples,
    purified,
    refit_given_ancestry,
    with_heap,
    with_learnt_purity,
)
from driftscape.models.admixture.reported import reported_groups
from driftscape.models.admixture.result import AdmixtureFit
from driftscape.models.admixture.search import Mode, adjusted_at, anchored, ascend, find_modes, first_guess
from driftscape.models.admixture.target import LEAST_PURITY, AdmixtureTarget, references_of
from driftscape.models.base import Fitting, Found
from driftscape.models.describing import Description
from driftscape.progress import Progress
from driftscape.words import listing

if TYPE_CHECKING:
    from driftscape.models.admixture.model import Admixture


_MOST_SEARCHED_SINGLY = 150


def from_groups(
    model: "Admixture", coarse: "Admixture", mode: Mode, grouping: Grouping, rng: np.random.Generator, clock: Clock
) -> tuple[AdmixtureProblem, np.ndarray]:
    """The model's problem with the members of pure groups as references, and a start for it.

    With few loci, single samples would otherwise sort themselves between two clusters by their noise, wherever they
    live, and leave the solution that the groups show.
    """
    loci = count_loci(coarse.problem, mode.parameters)
    learnt = with_learnt_purity(coarse.problem, mode.parameters, loci, clock)
    of_groups = coarse.problem.split(purified(learnt, mode.parameters, loci, clock))
    w, problem = of_groups.w[:, grouping.groups], model.problem
    if problem.has_references:
        problem = problem.changed(known_pure=w >= LEAST_PURITY)
    start = first_guess(problem, 0.97 * w + 0.03 / problem.clusters, rng)
    if not (problem.bounded or problem.priors.own):  # whose walls the groups' values might cross
        layers, _, _, shared = problem.split(start)
        layers[:], shared[:] = of_groups.layers, of_groups.shared
        layers[ALPHAD] *= model.distance_scale / coarse.distance_scale
        layers[ALPHAT] *= model.time_scale / coarse.time_scale
        layers[problem.rows] = layers[problem.rows].clip(1e-3)
        layers[ALPHA2] = layers[ALPHA2].clip(max=0.98 * problem.priors.top_alpha2)
    return problem, start


class AdmixtureFitting(Fitting[AdmixtureFit]):
    kernels = "driftscape.kernels.admixture_posterior"
    result = AdmixtureFit

    def __init__(self, model: "Admixture") -> None:
        self.model, self.problem = model, model.problem
        self._quantities = Quantities(model.problem, model.distance_scale, model.time_scale)
        self.local = self._quantities.local
        self._adjusted: AdmixtureProblem | None = None

    def trial(self) -> tuple[Target, np.ndarray]:
        problem = self.problem
        even = np.full((problem.clusters, problem.n), 1 / problem.clusters)
        start = first_guess(problem, even, np.random.default_rng(0))
        target = AdmixtureTarget(problem, start, 1.0, "sample")
        return target, target.encode(start)

    def forecast(self, cores: int, quick: bool) -> Forecast:
        model = self.model
        whole = fit_forecast(
            model.data, model.clusters, spatial=model.spatial, exact=model.exact, cores=cores, quick=quick
        )
        return replace(whole, seconds=whole.seconds - whole.opening_seconds)  # the sums are made

    def search(self, seed: int, clock: Clock, progress: Progress) -> Found:
        problem, modes = self._modes(np.random.default_rng(seed), clock, progress)
        problem, modes[0], anchor = anchored(problem, modes[0], clock)
        self._adjusted = self.problem.changed(adjusted=problem.adjusted)
        if problem.approximate and not clock.stopped:
            modes = [replace(mode, score=problem.without_approximation().score(mode.parameters)) for mode in modes]
        loci = self.model.effective_loci or count_loci(problem, modes[0].parameters)
        counting = f"{problem.sums.loci:,} loci count as {loci:,.0f}"
        with progress.working(f"Best score {modes[0].score:.4f} a locus; {counting}"):
            problem = with_learnt_purity(problem, modes[0].parameters, loci, clock)
            centre = find_centre(problem, modes, loci, clock)
        columns = zip(*((mode.parameters, mode.score, mode.found) for mode in modes), strict=True)
        listed = dict(zip(("modes", "scores", "found"), map(np.array, columns), strict=True))
        learnt = {"loci": np.array(loci), "purity": np.array(problem.priors.ancestry.purity)}
        learnt["references"] = references_of(problem, problem.split(centre).w)
        unsure = lacking_pure_samples(problem, centre, loci) & (not clock.stopped)
        learnt["towards"] = dilution(problem.split(centre).w, unsure) if unsure.any() else np.empty((0, 0))
        return {"mode": modes[0].parameters, "centre": centre, "anchor": anchor, **learnt, **listed}

    def _modes(self, rng: np.random.Generator, clock: Clock, progress: Progress) -> tuple[AdmixtureProblem, list[Mode]]:
        """Search, unless that was done. Many samples at few places are searched as groups, which is far quicker."""
        model, modes, grouping = self.model, self.model.known_modes, self.model.known_grouping
        if modes is not None and grouping is None:
            return self.problem, list(modes)
        with progress.working(f"Searching for the best mode ({model.label})"):
            if modes is None and self.problem.n > _MOST_SEARCHED_SINGLY and not model.original:
                grouping = group_samples(model.shaping)
            if grouping is None or len(grouping.data.samples) < model.clusters:
                return self.problem, find_modes(self.problem, rng, clock)
            coarse = model.of(grouping.data)
            best = (modes or find_modes(coarse.problem, rng, clock))[0]
            problem, start = from_groups(model, coarse, best, grouping, rng, clock)
            return problem, [replace(ascend(problem, start, clock), found=best.found)]

    def target(self, found: Found) -> AdmixtureTarget:
        if self._adjusted is None:
            self._adjusted = adjusted_at(self.problem, found.get("anchor", np.empty(0)))
        problem = with_heap(self._adjusted, purity=float(found["purity"]))
        return AdmixtureTarget(problem, found["centre"], float(found["loci"]), "sample", found["references"])

    def quantities(self, parameters: np.ndarray) -> dict[str, np.ndarray]:
        return self._quantities(parameters)

    def quick_outcome(self, target: Target, found: Found, seed: int, clock: Clock) -> Outcome:
        assert isinstance(target, AdmixtureTarget)
        return approximated(target, refit_given_ancestry(target, found["centre"], clock), seed)

    def describe(self, found: Found, outcome: Outcome, seed: int, clock: Clock) -> Description:
        columns = zip(found["modes"], found["scores"].tolist(), found["found"].tolist(), strict=True)
        modes = [Mode(*parts) for parts in columns]
        return describe(self.model, self.target(found), self._quantities, outcome, modes, found["towards"], seed, clock)

    def completed(self, tree: xr.DataTree, found: Found, outcome: Outcome, seed: int) -> xr.DataTree:
        for name, group in reported_groups(
            tree, self.model, self.target(found), outcome, found["towards"], seed
        ).items():
            tree[name] = xr.DataTree(group)
        return tree

    def rival_difference(self, rival: np.ndarray, outcome: Outcome) -> str:
        if self.problem.clusters == 1:
            return super().rival_difference(rival, outcome)
        main = self.problem.split(outcome.draws.parameters.mean(axis=(0, 1))).w
        names = differing(self.problem.split(rival).w, main, list(self.problem.sums.names), 0)
        return f"It differs most in {listing(names, 3)}."


def unchecked_draws(
    problem: AdmixtureProblem, modes: list[Mode], loci: float, draws: int, seed: int, clock: Clock | None = None
) -> np.ndarray:
    """Flat parameters from two chains of a set length, on one core: enough to average over, not diagnosed."""
    clock = clock or Clock(cores=1)
    problem = with_learnt_purity(problem, modes[0].parameters, loci, clock)
    centre = find_centre(problem, modes, loci, clock)
    target = AdmixtureTarget(problem, centre, loci, "sample")
    sampler = Sampler(target, lambda draws: {}, frozenset(), Plan(seed, 2, draws), clock, Progress(False))
    run = sampler.start(centre)
    sampler.warm_up(run)
    sampler.draw_to_check(run)
    return run.kept.parameters.reshape(-1, len(centre))
