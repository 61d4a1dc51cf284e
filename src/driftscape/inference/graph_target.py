"""A compiled PyMC model, in the form that the shared optimiser and sampler take."""

from collections.abc import Callable, Sequence
from copy import copy
from itertools import accumulate, pairwise, takewhile
from typing import Any, Self

import numpy as np

from driftscape.clock import Clock
from driftscape.inference.compiling import CompiledModel, Evidence, FreeVariable
from driftscape.inference.labels import matching
from driftscape.inference.target import Leading, Target
from driftscape.kernels import sticks as kernels

type OwnCurvature = Callable[[np.ndarray, float], np.ndarray]
"""From flat parameters and the number of loci, the Fisher information of the likelihood."""

_NUDGE = 1e-5
_MOST_LEADING, _FEW_COORDINATES = 24, 12
_FEWEST_GRADIENTS, _GRADIENTS_A_DRAW, _MOST_GRADIENTS = 2000, 20, 8000  # spent on an averaged curvature


class Sticks:
    """Each row's shares are broken off from the smallest up, as they are in ``typical``. The largest is the rest."""

    def __init__(self, variable: FreeVariable, typical: np.ndarray) -> None:
        self.variable, count = variable, variable.shape[-1]
        order = np.argsort(typical[variable.span].reshape(-1, count), axis=1, kind="stable")
        self._places = order + count * np.arange(len(order))[:, None]
        self.size = len(order) * (count - 1)

    def shares(self, breaks: np.ndarray) -> np.ndarray:
        return kernels.shares_of(breaks, self._places)

    def breaks(self, shares: np.ndarray) -> np.ndarray:
        ordered = shares[self._places]
        return (ordered / (np.cumsum(ordered[:, ::-1], axis=1)[:, ::-1] + 1e-300))[:, :-1].ravel()

    def pull_back(self, breaks: np.ndarray, by_share: np.ndarray) -> np.ndarray:
        return kernels.by_breaks(breaks, self._places, by_share)

    def log_jacobian(self, breaks: np.ndarray) -> tuple[float, np.ndarray]:
        return kernels.log_jacobian(breaks, self._places)


class GraphTarget(Target):
    """Parameters are those of the compiled model. A point is the same, but with shares as the breaks of sticks.

    Attributes
    ----------
    clusters
        Variables whose last axis is a cluster with an arbitrary label. Draws are matched on the first.
    """

    def __init__(
        self,
        compiled: CompiledModel,
        evidence: Evidence,
        typical: np.ndarray,
        clusters: Sequence[str] = (),
        own_curvature: OwnCurvature | None = None,
    ) -> None:
        self.compiled, self.evidence, self.clusters, self.own_curvature = compiled, evidence, clusters, own_curvature
        self.sticks = [Sticks(variable, typical) for variable in compiled.variables if variable.kind == "shares"]
        plain = [variable for variable in compiled.variables if variable.kind != "shares"]
        self._plain = sum(variable.size for variable in plain)
        bounds = [variable.bounds for variable in plain for _ in range(variable.size)]
        bounds += [(0.0, 1.0)] * sum(sticks.size for sticks in self.sticks)
        self.lower, self.upper = np.transpose(bounds).copy()
        ends = accumulate((sticks.size for sticks in self.sticks), initial=self._plain)
        self._breaks = [slice(start, stop) for start, stop in pairwise(ends)]
        leading = sum(variable.size for variable in takewhile(lambda variable: variable.is_leading, plain))
        self.nearly_gaussian = len(bounds) <= _FEW_COORDINATES
        self.leading = Leading(others=0 if self.nearly_gaussian else min(leading, _MOST_LEADING))
        if self.sticks:
            self.telling = slice(self._plain, None)

    def changed(self, **changes: Any) -> Self:
        """The same target with other attributes, such as its ``evidence``."""
        other = copy(self)
        vars(other).update(changes)
        return other

    def adapted(self, draws: np.ndarray) -> Self:
        return self.changed(sticks=[Sticks(sticks.variable, draws.mean(axis=0)) for sticks in self.sticks])

    def decode(self, point: np.ndarray) -> np.ndarray:
        if not self.sticks:
            return point
        shares = [sticks.shares(point[own]) for sticks, own in zip(self.sticks, self._breaks, strict=True)]
        return np.concatenate([point[: self._plain], *shares])

    def encode(self, parameters: np.ndarray) -> np.ndarray:
        breaks = (sticks.breaks(parameters[sticks.variable.span]) for sticks in self.sticks)
        return self.inside(np.concatenate([parameters[: self._plain], *breaks]), 1e-13)

    def density(self, point: np.ndarray, prior_weight: float = 1.0) -> tuple[float, np.ndarray]:
        parameters = np.array(self.decode(point))
        try:
            value, gradient, *_ = self.compiled(parameters, self.evidence, prior_weight)
        except (ArithmeticError, np.linalg.LinAlgError):
            return -np.inf, np.zeros(len(point))
        if self.sticks:
            parts = [gradient[: self._plain]]
            for sticks, own in zip(self.sticks, self._breaks, strict=True):
                breaks = point[own]
                log_jacobian, slopes = sticks.log_jacobian(breaks)
                value += prior_weight * log_jacobian
                parts.append(sticks.pull_back(breaks, gradient[sticks.variable.span]) + prior_weight * slopes)
            gradient = np.concatenate(parts)
        return (value, gradient) if np.isfinite(value + gradient.sum()) else (-np.inf, np.zeros(len(point)))

    def covariance(self, parameters: np.ndarray) -> np.ndarray:
        """That of the projected Wishart."""
        return self.compiled(np.array(parameters), self.evidence).covariance

    def nudges(self, point: np.ndarray) -> np.ndarray:
        """For each coordinate, a small step that stays inside the walls."""
        return np.where(self.upper - point > 2 * _NUDGE, _NUDGE, -_NUDGE)

    def _hessian(
        self, point: np.ndarray, prior_weight: float, coordinates: np.ndarray, clock: Clock | None = None
    ) -> np.ndarray:
        """Minus the Hessian in some coordinates, by differences of the gradient, with each eigenvalue made positive."""
        here, nudges = self.density(point, prior_weight)[1], self.nudges(point)

        def row(index: int) -> np.ndarray:
            moved = point.copy()
            moved[index] += nudges[index]
            value, there = self.density(moved, prior_weight)
            return (here - there)[coordinates] / nudges[index] if np.isfinite(value) else np.zeros(len(coordinates))

        rows = clock.map(row, coordinates) if clock else list(map(row, coordinates))
        matrix = (np.array(rows) + np.transpose(rows)) / 2
        scale = np.sqrt(np.abs(matrix.diagonal()) + 1e-3)
        values, vectors = np.linalg.eigh(matrix / np.outer(scale, scale))
        return (vectors * np.abs(values)) @ vectors.T * np.outer(scale, scale)

    def information(self, point: np.ndarray, clock: Clock | None = None) -> np.ndarray:
        """Of the weighted likelihood. A Wishart's is its Hessian had the data been just as the model expects."""
        if self.own_curvature:
            return self.own_curvature(point, float(self.evidence.weights.sum()))
        expected = self
        if self.compiled.is_wishart:
            observed = np.ascontiguousarray(self.covariance(self.decode(point)))
            expected = self.changed(evidence=self.evidence._replace(observed=observed))
        return expected._hessian(point, 0.0, np.arange(len(point)), clock)

    def prior_curvature(self, point: np.ndarray) -> np.ndarray:
        """Of the coordinates without walls. The sampler allows for walls itself."""
        standard, wide = np.zeros((2, len(point)), bool)
        for variable in self.compiled.variables:
            wide[variable.span] = variable.is_local
            if variable.is_standard_normal and not self.compiled.model.potentials:
                standard[variable.span] = True
        matrix, others = np.diag(1e-3 + standard), np.flatnonzero(np.isinf(self.lower) & ~standard & ~wide)
        if len(others):
            alone = self.changed(evidence=self.evidence._replace(weights=0 * self.evidence.weights))
            matrix[np.ix_(others, others)] += alone._hessian(point, 1.0, others)
        return matrix

    def curvature(self, point: np.ndarray) -> np.ndarray:
        if self.compiled.is_wishart or self.own_curvature:
            return self.information(point) + self.prior_curvature(point)
        return self._hessian(point, 1.0, np.arange(len(point))) + 1e-3 * np.eye(len(point))

    def curvature_over(self, points: np.ndarray, clock: Clock) -> np.ndarray:
        gradients = np.clip(_GRADIENTS_A_DRAW * len(points), _FEWEST_GRADIENTS, _MOST_GRADIENTS)
        count = int(np.clip(gradients / points.shape[1], 2, 12))
        chosen = points[np.unique(np.linspace(0, len(points) - 1, count).astype(int))]
        return np.mean(clock.map(self.curvature, chosen), axis=0)

    def aligned(self, draws: np.ndarray, reference: np.ndarray) -> np.ndarray:
        if not self.clusters:
            return draws
        by_name = {variable.name: variable for variable in self.compiled.variables}
        guide, draws = by_name[self.clusters[0]], draws.copy()
        count = guide.shape[-1]
        orders = matching(
            draws[:, guide.span].reshape(len(draws), -1, count).mT, reference[guide.span].reshape(-1, count).T
        )
        for name in self.clusters:
            own = draws[:, by_name[name].span].reshape(len(draws), -1, count)
            draws[:, by_name[name].span] = np.take_along_axis(own, orders[:, None], axis=-1).reshape(len(draws), -1)
        return draws
