"""The steps of an admixture fit: compile, search, count loci, sample."""

import json
from contextlib import nullcontext, suppress
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from driftscape.admixture.centre import count_loci, find_centre, refit_given_ancestry
from driftscape.admixture.describing import describe
from driftscape.admixture.problem import Problem
from driftscape.admixture.quantities import Quantities
from driftscape.admixture.result import AdmixtureFit
from driftscape.admixture.search import Mode, find_modes, first_guess
from driftscape.admixture.target import AdmixtureTarget
from driftscape.compiled import CACHE, c_function
from driftscape.progress import Progress
from driftscape.sampling.clock import Clock, single_threaded_blas
from driftscape.sampling.kernels import copy_draw
from driftscape.sampling.native import EXPAND_SIGNATURE
from driftscape.sampling.outcome import approximated, sampled
from driftscape.sampling.run import Plan, Run, load_checkpoint, save_checkpoint
from driftscape.sampling.sampler import Sampler
from driftscape.sampling.whitening import fit_whitening, whitened_density

if TYPE_CHECKING:
    from driftscape.admixture.model import Admixture

_CUT_SHORT = "The search for modes was cut short: a better mode may exist, and a new run starts the search again."


def compile_kernels(problem: Problem, progress: Progress) -> None:
    """Call every kernel once, so that compiling is announced and takes nothing of the time budget."""
    marker = CACHE / "admixture-compiled"
    first = not marker.exists()
    if not (first or problem.priors.own):
        return
    with progress.working("Compiling, once for this installation (under a minute)") if first else nullcontext():
        even = np.full((problem.clusters, problem.n), 1 / problem.clusters)
        start = first_guess(problem, even, np.random.default_rng(0))
        target = AdmixtureTarget(problem, start, 1.0, "sample")
        point = target.encode(start)
        map_ = fit_whitening(target, point[None], target.prior_precision(point))
        whitened_density(target, map_, np.zeros(len(point)))
        if target.native(map_):
            c_function(copy_draw, EXPAND_SIGNATURE)
            with suppress(OSError):
                marker.touch()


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


def fit_model(
    model: "Admixture", plan: Plan, clock: Clock, progress: Progress,
    quick: bool, checkpoint: Path | None, modes: list[Mode] | None,
) -> AdmixtureFit:  # fmt: skip
    """Do what ``Admixture.fit`` describes."""
    problem = model.problem
    quantities = Quantities(problem, model.distance_scale, model.time_scale)
    key = json.dumps([model.identity, vars(plan)])
    compile_kernels(problem, progress)
    with clock.running():
        if saved := checkpoint and not quick and load_checkpoint(checkpoint, key):
            progress.step("Carrying on from where this fit was stopped")
            run, found = saved
            modes = [Mode(*parts) for parts in zip(found["modes"], found["scores"], found["found"], strict=True)]
            loci, centre = float(found["loci"]), run.reference
        else:
            if modes is None:
                with progress.working(f"Searching for the best mode ({model.label})"):
                    modes = find_modes(problem, np.random.default_rng(plan.seed), clock)
            loci = model.effective_loci or count_loci(problem, modes[0].parameters)
            with progress.working(
                f"Best score {modes[0].score:.4f} a locus; {problem.sums.loci:,} loci count as {loci:,.0f}"
            ):
                centre = find_centre(problem, modes, loci, clock)
        target = AdmixtureTarget(problem, centre, loci, "sample")
        searched = not clock.stopped

        def keep(run: Run) -> None:
            if checkpoint and searched:
                columns = zip(*((mode.parameters, mode.score, mode.found) for mode in modes), strict=True)
                found = dict(zip(("modes", "scores", "found"), map(np.array, columns), strict=True))
                save_checkpoint(checkpoint, key, run, {**found, "loci": np.array(loci)})

        if quick and searched:
            outcome = approximated(target, refit_given_ancestry(target, centre, clock), plan.seed)
        else:
            sampler = Sampler(target, quantities, quantities.local, plan, clock, progress)
            run = saved[0] if saved else sampler.start(centre)
            sampler.finish(run, keep)
            outcome = sampled(sampler, run, modes[0].parameters)
            keep(run)
    with single_threaded_blas(), progress.working("Checking the fit against the data"):
        fit = describe(model, quantities, outcome, modes, loci, plan.seed)
    cut_short = [_CUT_SHORT] * (not searched)
    fit.amend(seconds=round(clock.elapsed, 1), warnings=cut_short + fit.record["warnings"])
    return fit
