"""The mode of a posterior of rates, the effective number of loci there, and scores on held-out loci."""

from collections.abc import Callable

import numpy as np
from scipy import stats

from driftscape.demes.frequencies import Frequencies
from driftscape.demes.target import STEP, RateTarget
from driftscape.results.scores import FOLDS
from driftscape.sampling.clock import Clock
from driftscape.wishart.information import MIN_BLOCKS

_LONGEST, _MARGIN = 1.5, 20 * STEP
_INFORMED = 0.3  # the data's share of a quantity's precision, below which its spread says nothing of linkage


def ascend(
    target: RateTarget, point: np.ndarray, clock: Clock, information: np.ndarray | None = None
) -> tuple[np.ndarray, np.ndarray | None]:
    """Newton's method; returns the last information too. One that is given is kept while its steps do well."""
    point = target.inside(point, _MARGIN)
    value, gradient = target.density(point)
    for _ in range(60):
        if clock.stopped:
            break
        information = target.information(point) if information is None else information
        matrix, step = information + target.prior_precision(point), np.zeros(len(point))
        free = np.abs(target.inside(point + STEP * np.sign(gradient), _MARGIN) - point) > 1e-9  # not held by a wall
        step[free] = np.linalg.solve(matrix[np.ix_(free, free)], gradient[free])
        if (promised := gradient @ step / 2) < 2e-3:
            break
        room = np.where(step < 0, point - target.lower, target.upper - point)
        step /= max(1, np.abs(step).max() / _LONGEST, np.max(np.abs(step) / (0.9 * room)))
        for stride in 0.4 ** np.arange(10):
            trial = target.inside(point + stride * step, _MARGIN)
            if (found := target.density(trial))[0] > value:
                break
        else:
            break
        if promised > 0.1 and not 0.7 < (found[0] - value) / promised < 1.3:
            information = None
        point, (value, gradient) = trial, found
    return point, information


def locus_weight(
    target: RateTarget, point: np.ndarray, headline: Callable[[np.ndarray], np.ndarray], frequencies: Frequencies
) -> float:
    """How much a locus should count, so that no ``headline`` quantity is surer than the blocks of loci agree.

    Linkage and rare alleles make the blocks' gradients vary more than the Gaussian model expects (Ribatet, Cooley
    and Davison 2012). The blocks also pull on the heterozygosity, by which every sum of squares is divided.
    """
    block_loci, pulls = frequencies.block_weights, frequencies.pulls
    blocks = np.count_nonzero(block_loci)
    if blocks < MIN_BLOCKS:
        return frequencies.evenness

    def moved(function: Callable[[np.ndarray], np.ndarray], direction: np.ndarray) -> np.ndarray:
        ahead, behind = (function(target.decode(point + sign * STEP * direction)) for sign in (1, -1))
        return (ahead - behind) / (2 * STEP)

    information, inflations = target.information(point), [1 / frequencies.evenness]
    curvature = information + target.prior_precision(point)
    directions = np.linalg.solve(curvature, np.array([moved(headline, axis) for axis in np.eye(len(point))])).T
    for direction in directions / np.linalg.norm(directions, axis=1, keepdims=True).clip(1e-300):
        expected = direction @ information @ direction
        if expected > _INFORMED * direction @ curvature @ direction:
            fixed, squares = moved(target.likelihood.by_block, direction)
            slopes = (pulls * squares.sum() - fixed - squares) / 2
            slopes -= slopes.sum() * block_loci / block_loci.sum()
            inflations.append(np.sum(slopes**2) * blocks / (blocks - 1) / expected)
    # The spread is itself estimated from the blocks, so intervals take Student's width and not the Gaussian's.
    return float(stats.norm.ppf(0.95) / stats.t.ppf(0.95, blocks - 1)) ** 2 / max(inflations)


def log_variances(
    target: RateTarget, point: np.ndarray, rates: Callable[[np.ndarray], np.ndarray]
) -> Callable[[float], np.ndarray]:
    """The posterior variance of the logarithm of each of ``rates``, as a function of the share of the loci counted."""
    steps = STEP * np.eye(len(point))
    slopes = [np.log(rates(target.decode(point + h)) / rates(target.decode(point - h))) / (2 * STEP) for h in steps]
    # Without the Jacobian, a rate near zero would pass for one that the prior has fixed.
    information, prior = target.information(point), target.changed(jacobian=True).prior_precision(point)
    return lambda share: np.sum(slopes * np.linalg.solve(share * information + prior, slopes), axis=0)


def with_model_error(
    target: RateTarget, point: np.ndarray, rates: Callable[[np.ndarray], np.ndarray], error: float
) -> float:
    """The target's weight, lowered until the variance of the logarithm of each of ``rates`` gains ``error`` squared.

    The model is an approximation, so enough loci would otherwise give intervals narrower than its own bias.
    """
    variances = log_variances(target, point, rates)
    informed = variances(0.5) > (1 + _INFORMED) * variances(1)
    for share in 0.95 ** np.arange(300):
        if (variances(share) >= variances(1) + error**2)[informed].all():
            break
    return float(target.weight * share)


def held_out(target: RateTarget, point: np.ndarray, blocks: int, clock: Clock) -> np.ndarray:
    """Each block's log-likelihood at the mode of the other folds, starting from the mode of all."""
    dealt, information = np.arange(blocks) % FOLDS, target.information(point) * (1 - 1 / FOLDS)

    def scores(fold: int) -> np.ndarray:
        training = target.changed(likelihood=target.likelihood.select(dealt != fold))
        fitted = target.decode(ascend(training, point, clock, information)[0])
        return np.where(dealt == fold, -target.likelihood.by_block(fitted).sum(axis=0) / 2, 0)

    return np.sum(clock.map(scores, range(FOLDS)), axis=0)
