"""Scoring a PyMC model of a covariance on held-out loci."""

from collections.abc import Callable

import numpy as np

from driftscape.sampling.clock import Clock
from driftscape.wishart.block_scores import BlockScores
from driftscape.wishart.blocks import BlockSums


def held_out_scores(
    sums: BlockSums, dealt: np.ndarray, fitted_to: Callable[[BlockSums], np.ndarray], clock: Clock
) -> np.ndarray:
    """Each block's log-likelihood under the covariance that is ``fitted_to`` the folds that it was not dealt to."""

    def scores(fold: int) -> np.ndarray:
        training = sums.select(dealt != fold)
        return BlockScores(sums.select(dealt == fold), training)(fitted_to(training))

    by_block = np.empty(len(dealt))
    for fold, own in enumerate(clock.map(scores, range(dealt.max() + 1))):
        by_block[dealt == fold] = own
    return by_block
