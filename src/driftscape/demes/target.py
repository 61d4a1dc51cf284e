"""The posterior of a few rates, in coordinates that suit the sampler."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping
from copy import copy
from typing import Any, Self

import numpy as np

from driftscape.modelling.priors import Prior
from driftscape.sampling.target import Target

STEP = 1e-4
_FARTHEST = 45.0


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
