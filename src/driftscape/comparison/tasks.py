"""The fits of a comparison, as functions of block sums that any worker can run."""

from typing import Any

import numpy as np
from scipy.special import logsumexp

from driftscape.admixture.centre import count_loci
from driftscape.admixture.problem import Problem
from driftscape.admixture.search import Mode, ascend, find_modes
from driftscape.comparison.folds import held_out_scores
from driftscape.files import plain
from driftscape.sampling.clock import Clock, single_threaded_blas
from driftscape.wishart.blocks import BlockSums

_KEPT_MODES, _FOLD_STARTS = 5, 3
_POSTERIOR_DRAWS = 100  # in each of two chains


def modes_of(found: dict[str, Any]) -> list[Mode]:
    """The modes in the result of ``search``."""
    return [Mode(np.array(mode["parameters"]), mode["score"], mode["found"]) for mode in found["modes"]]


def search(sums: BlockSums, form: dict[str, Any], seed: int) -> dict[str, Any]:
    """The best modes on all loci, and the effective number of loci. ``form`` is a problem less its sums."""
    problem = Problem(sums, **form)
    with single_threaded_blas():
        modes = find_modes(problem, np.random.default_rng(seed), Clock(cores=1))[:_KEPT_MODES]
        return plain({"modes": [vars(mode) for mode in modes], "loci": count_loci(problem, modes[0].parameters)})


def score_fold(
    sums: BlockSums, form: dict[str, Any], seed: int, found: dict[str, Any], held: np.ndarray, worth: float
) -> list[float]:
    """Fit without the ``held`` blocks, and score each of them at its nominal number of loci.

    Given ``worth``, the effective share of loci, the score is averaged over the posterior; at zero, the mode's.
    """
    training, held_out = sums.select(~held), sums.select(held)
    problem, clock = Problem(training, **form), Clock(cores=1)
    with single_threaded_blas():
        optima = [ascend(problem, mode.parameters, clock) for mode in modes_of(found)[:_FOLD_STARTS]]
        optima.sort(key=lambda mode: -mode.score)
        if not worth:
            return held_out_scores(problem.covariance(optima[0].parameters), training, held_out).tolist()
        from driftscape.admixture.fitting import unchecked_draws  # slow to import, and rarely needed

        draws = unchecked_draws(problem, optima, worth * training.loci, _POSTERIOR_DRAWS, seed)
        scores = np.array([held_out_scores(problem.covariance(draw), training, held_out) for draw in draws])
        return (logsumexp(worth * scores, axis=0, b=1 / len(draws)) / worth).tolist()
