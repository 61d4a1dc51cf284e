"""The fits of a comparison, as functions of block sums that any worker can run."""

import time
from typing import Any

import numpy as np
from scipy.special import logsumexp

from driftscape.admixture.centre import count_loci
from driftscape.admixture.neighbourhoods import anchored
from driftscape.admixture.problem import AdmixtureProblem
from driftscape.admixture.purity import purified, with_heap, with_learnt_purity
from driftscape.admixture.search import Mode, ascend, find_modes, fresh_start
from driftscape.files import plain
from driftscape.modelling.held_out import HeldOut, added_noise, with_noise
from driftscape.sampling.clock import Clock, single_threaded_blas
from driftscape.wishart.blocks import BlockSums

_KEPT_MODES = 5
_STARTS_WITH_DECAY, _STARTS_WITHOUT_DECAY = 6, 3
_REFIT = ((1.0, 8, 1.0), (0.3, 8, 0.5))
_POSTERIOR_DRAWS = 100  # in each of two chains


def modes_of(found: dict[str, Any]) -> list[Mode]:
    """The modes in the result of ``search``."""
    return [Mode(np.array(mode["parameters"]), mode["score"], mode["found"]) for mode in found["modes"]]


def _until(deadline: float) -> Clock:
    return Clock(max(deadline - time.time(), 1e-9) / 60, cores=1)


def search(sums: BlockSums, form: dict[str, Any], noisy: bool, seed: int, deadline: float) -> dict[str, Any] | None:
    """On all loci: the best modes, the effective loci, the prior's purity, and the ``peak`` of the posterior.

    ``form`` is a problem less its sums; for ``noisy``, see ``HeldOut``. Like ``score_fold``,
    it gives None if it was stopped by the ``deadline``.
    """
    problem, clock = AdmixtureProblem(with_noise(sums, added_noise(sums)) if noisy else sums, **form), _until(deadline)
    starts = None if problem.clusters == 1 else _STARTS_WITH_DECAY if problem.decay_rows else _STARTS_WITHOUT_DECAY
    with single_threaded_blas():
        modes = find_modes(problem, np.random.default_rng(seed), clock, starts)[:_KEPT_MODES]
        problem, modes[0], _ = anchored(problem, modes[0], clock)
        loci = count_loci(problem, modes[0].parameters)
        problem = with_learnt_purity(problem, modes[0].parameters, loci, clock)
        peak = purified(problem, modes[0].parameters, loci, clock)
    if clock.stopped:
        return None
    purity = problem.priors.ancestry.purity
    return plain({"modes": [vars(mode) for mode in modes], "loci": loci, "purity": purity, "peak": peak})


def score_fold(
    sums: BlockSums,
    form: dict[str, Any],
    noisy: bool,
    seed: int,
    deadline: float,
    found: dict[str, Any],
    held: np.ndarray,
    worth: float,
) -> list[float] | None:
    """Fit without the ``held`` blocks, and score each of them at its nominal number of loci.

    Given ``worth``, the effective share of loci, the score is averaged over the posterior; at zero, the peak's.
    """
    held_out = HeldOut(sums, held, noisy)
    training = held_out.training
    problem, clock = with_heap(AdmixtureProblem(training, **form), purity=found["purity"]), _until(deadline)
    with single_threaded_blas():
        mode = _refitted(problem, modes_of(found)[0], np.random.default_rng(seed), clock)
        problem, mode, _ = anchored(problem, mode, clock)
        covariance = problem.without_approximation().covariance
        if not worth:
            peak = purified(problem, mode.parameters, found["loci"] * training.loci / sums.loci, clock)
            return None if clock.stopped else held_out(covariance(peak)).tolist()
        from driftscape.admixture.fitting import unchecked_draws  # slow to import, and rarely needed

        draws = unchecked_draws(problem, [mode], worth * training.loci, _POSTERIOR_DRAWS, seed, clock)
        if clock.stopped:
            return None
        scores = np.array([held_out(covariance(draw)) for draw in draws])
        return (logsumexp(worth * scores, axis=0, b=1 / len(draws)) / worth).tolist()


def _refitted(problem: AdmixtureProblem, mode: Mode, rng: np.random.Generator, clock: Clock) -> Mode:
    """The mode of the training loci.

    A cluster that is only noise remembers the held-out loci if it starts from the mode of all loci, and then seems to
    predict them. So a start from the training loci alone is preferred, unless it clearly missed the mode.
    """
    if not problem.has_references:
        return ascend(problem, mode.parameters, clock)
    known, fresh = (ascend(problem, start, clock, _REFIT) for start in (mode.parameters, fresh_start(problem, rng)))
    return known if (known.score - fresh.score) * problem.sums.loci > problem.n else fresh
