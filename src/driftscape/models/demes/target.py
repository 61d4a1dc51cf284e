"""The posterior of a few rates: its coordinates, its mode, its effective loci, and its scores on held-out loci."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping
from copy import copy
from typing import Any, Self

import numpy as np
from scipy import stats

from driftscape.clock import Clock
from driftscape.inference.priors import Prior
from driftscape.inference.target import Target
from driftscape.results.scores import FOLDS
from driftscape.stats.frequencies import Frequencies
from driftscape.stats.information import MIN_BLOCKS

STEP = 1e-4
_FARTHEST = 45.0

_LONGEST, _MARGIN = 1.5, 20 * STEP
_INFORMED = 0.3  # the data's share of a quantity's precision, below which its spread says nothing of linkage


class Likelihood(ABC):
    """A log-likelihood in the linked parameters, counting every locus. ``route`` holds the data."""

    route: Any

    @abstractmethod
    def __call__(self, linked: np.ndarray) -> tuple[float, np.ndarray]:
        """The value and its gradient."""

    @abstractmethod
    def by_block(self, linked: np.ndarray) -> np.ndarray:
        """The two parts of each block's deviance, shape (2, blocks): its determinant's, and its sum of squares."""

    def select(self, blocks: np.ndarray) -> Self:
        """The likelihood of the blocks in a mask."""
        some = copy(self)
        some.route = self.route.select(blocks)
        return some


class RateTarget(Target):
    """The posterior of the linked parameters, with each locus counted ``weight`` times.

    Data often cannot tell a small rate from zero. The other rates then follow it linearly, which on a log scale
    is a thin, bent ridge. Such a rate is given a knee, below which its coordinate is linear, with a wall at zero.

    Attributes
    ----------
    jacobian
        Whether the density is that of the coordinates. Without it, the mode is that of the linked parameters.
    """

    jacobian = nearly_gaussian = True

    def __init__(
        self, likelihood: Likelihood, priors: Mapping[str, Prior], weight: float, knees: Mapping[str, float]
    ) -> None:
        self.likelihood, self.priors, self.weight = likelihood, list(priors.values()), weight
        self.lower, self.upper = np.transpose([prior.walls for prior in self.priors]).copy()
        self.bent = np.array([name in knees and prior.own is None for name, prior in priors.items()])
        self.knees = np.log([knees[name] for name, bent in zip(priors, self.bent, strict=True) if bent])
        self.lower[self.bent] = 0

    def unmixed(self, mixed: np.ndarray) -> tuple[np.ndarray, Callable[[np.ndarray], np.ndarray]]:
        """The linked parameters from a family's own mixture of them, and how a gradient goes back. It keeps volumes."""
        return mixed, np.array

    def mixed(self, linked: np.ndarray) -> np.ndarray:
        """The inverse of ``unmixed``."""
        return linked

    def _straight(self, point: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The mixed parameters, and their slopes in the coordinates."""
        mixed, slopes, bent = point.copy(), np.ones(len(point)), point[self.bent].clip(1e-300)
        slopes[self.bent] = -1 / np.expm1(-bent)
        mixed[self.bent] = self.knees + bent - np.log(slopes[self.bent])
        return mixed, slopes

    def decode(self, point: np.ndarray) -> np.ndarray:
        return self.unmixed(self._straight(point)[0])[0]

    def encode(self, parameters: np.ndarray) -> np.ndarray:
        point = self.mixed(parameters).copy()
        point[self.bent] = np.logaddexp(0, point[self.bent] - self.knees)
        return point

    def density(self, point: np.ndarray, priors: bool = True) -> tuple[float, np.ndarray]:
        mixed, slopes = self._straight(point)
        if not np.abs(mixed).max() < _FARTHEST:
            return -np.inf, np.zeros(len(point))
        with np.errstate(all="ignore"):
            linked, pull_back = self.unmixed(mixed)
            value, gradient = self.likelihood(linked)
            value, gradient = self.weight * value, self.weight * gradient
            for index, prior in enumerate(self.priors if priors else ()):
                own, slope = prior.density(linked[index])
                value, gradient[index] = value + own, gradient[index] + slope
            gradient = pull_back(gradient) * slopes
        if priors and self.jacobian:
            value, gradient = value + np.log(slopes).sum(), gradient + 1 - slopes
        return (value, gradient) if np.isfinite(value + gradient.sum()) else (-np.inf, np.zeros(len(point)))

    def information(self, point: np.ndarray) -> np.ndarray:
        """Minus the log-likelihood's Hessian, by differences of its gradient, with each eigenvalue made positive."""
        point = self.inside(point, 10 * STEP)
        steps = STEP * np.diag(np.minimum(self.upper - self.lower, 1))
        rows = [(self.density(point - h, False)[1] - self.density(point + h, False)[1]) / (2 * h.max()) for h in steps]
        values, vectors = np.linalg.eigh((rows + np.transpose(rows)) / 2)
        return (vectors * np.abs(values)) @ vectors.T

    def prior_precision(self, point: np.ndarray) -> np.ndarray:
        """Roughly, in the coordinates. The sampler allows for walls itself, so it is not told how steep they are."""
        slopes = 1 if self.jacobian else self._straight(point)[1]
        return np.diag((slopes / np.array([prior.sd for prior in self.priors])) ** 2)

    def curvature(self, point: np.ndarray) -> np.ndarray:
        return self.information(point) + self.prior_precision(point)

    def changed(self, **changes: Any) -> Self:
        """The same target with another ``likelihood``, ``weight`` or ``jacobian``."""
        other = copy(self)
        vars(other).update(changes)
        return other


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
    block_loci, pulls = frequencies.block_weights, frequencies.influences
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
