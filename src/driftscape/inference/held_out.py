"""Dealing blocks of loci into folds, and the one score by which every model is judged on the blocks held out.

A normal log-density has no floor: where a model expects no variance, one odd locus costs more than all the rest gain.
So the data and every model get the same extra noise. The true model still scores best, and no locus can cost much.
"""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from driftscape.clock import Clock
from driftscape.errors import InputError
from driftscape.stats.blocks import BlockScores, BlockSums
from driftscape.stats.information import MIN_BLOCKS

ADDED_NOISE = 0.2
"""As a share of the samples' mean variance. From 0.1 to 0.3, weak structure is found about as often as with none."""


def added_noise(sums: BlockSums) -> float:
    return ADDED_NOISE * float(sums.covariance.diagonal().mean())


def with_noise(sums: BlockSums, noise: float) -> BlockSums:
    """The sums that would be expected, were each sample's variance greater by so much."""
    products, each = sums.products.copy(), np.arange(len(sums.names))
    products[:, each, each] += noise * sums.pairs[:, each, each]
    return replace(sums, products=products)


class HeldOut:
    """Scores covariances on the ``held`` blocks, at their nominal numbers of loci and up to a constant.

    Models are fitted to ``training``. If ``noisy``, that has the added noise, for free nuggets to take up: models are
    then fitted to just what they are scored on.
    """

    def __init__(self, sums: BlockSums, held: np.ndarray, noisy: bool) -> None:
        noise, training = added_noise(sums), sums.select(~held)
        if (unshared := training.pair_loci == 0).any():  # such a pair borrows one locus's worth from those held out
            training = replace(training, pairs=np.array(training.pairs))
            training.products[0, unshared], training.pairs[0, unshared] = sums.covariance[unshared], 1
        with_it = with_noise(training, noise)
        self._scores = BlockScores(with_noise(sums.select(held), noise), with_it)
        self.training, self._lacking = (with_it, 0.0) if noisy else (training, noise)

    def __call__(self, covariance: np.ndarray) -> np.ndarray:
        return self._scores(covariance + self._lacking * np.eye(len(covariance)))


def cross_validated(
    sums: BlockSums, dealt: np.ndarray, fitted_to: Callable[[BlockSums], np.ndarray], noisy: bool, clock: Clock
) -> np.ndarray:
    """Each block's score under the covariance that is ``fitted_to`` the folds that it was not dealt to."""

    def scores(held: np.ndarray) -> np.ndarray:
        held_out = HeldOut(sums, held, noisy)
        return held_out(fitted_to(held_out.training))

    return over_folds(dealt, scores, clock)


def over_folds(dealt: np.ndarray, scores: Callable[[np.ndarray], np.ndarray], clock: Clock) -> np.ndarray:
    """Each block's score, from a function that fits to the others and ``scores`` the blocks in a mask."""
    by_block, folds = np.empty(len(dealt)), [dealt == fold for fold in range(dealt.max() + 1)]
    for held, own in zip(folds, clock.map(scores, folds), strict=True):
        by_block[held] = own
    return by_block


def deal_folds(sums: BlockSums, folds: int, source: str) -> np.ndarray:
    """The fold of each block."""
    blocks = len(sums.block_loci)
    if blocks < MIN_BLOCKS:
        raise InputError(
            f"{source}: comparing models needs at least {MIN_BLOCKS} variable loci, or blocks of linked loci, "
            f"to hold out; there are {blocks}. Fit one model with driftscape fit."
        )
    if not 2 <= folds <= blocks:
        raise InputError(f"`--folds` must be from 2 to the {blocks} blocks of loci in {source}; got {folds}.")
    return np.arange(blocks) % folds


def untested_pairs(sums: BlockSums, dealt: np.ndarray) -> int:
    """Pairs of samples that share no locus within some fold."""
    return len({pair for fold in np.unique(dealt) for pair in sums.select(dealt == fold).unshared_pairs()})


def lead(scores: np.ndarray, over: np.ndarray) -> tuple[float, float]:
    """How much better one model predicts the blocks than another, and the standard error of that, as ArviZ has it."""
    differences = scores - over
    return float(differences.sum()), float(np.sqrt(len(differences)) * differences.std())
