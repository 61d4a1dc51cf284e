"""A compiled PyMC model, in the form that the shared optimiser and sampler take."""

from collections.abc import Callable, Sequence
from copy import copy
from itertools import takewhile
from typing import Any, Self

import numpy as np

from driftscape.clock import Clock
from driftscape.inference.compiling import CompiledModel, Evidence, FreeVariable
from driftscape.inference.labels import matching
from driftscape.inference.step import guarded
from driftscape.inference.target import Leading, Target
from driftscape.kernels import sticks as kernels
from driftscape.kernels.sticks import Sticks
from driftscape.kernels.whitening import Whitening

type OwnCurvature = Callable[[np.ndarray, float], np.ndarray]
"""From flat parameters and the number of loci, the Fisher information of the likelihood."""

_NUDGE = 1e-5
_MOST_LEADING, _FEW_COORDINATES = 24, 12
_FEWEST_GRADIENTS, _GRADIENTS_A_DRAW, _MOST_GRADIENTS = 2000, 20, 8000  # spent on an averaged curvature


def sticks_for(shares: Sequence[FreeVariable], typical: np.ndarray) -> Sticks:
    """Each row's shares are broken off from the smallest up, as they are in ``typical``. The largest is the rest."""
    rows = [row for own in shares for row in np.arange(len(typical))[own.span].reshape(-1, own.shape[-1])]
    places = [place for row in rows for place in row[np.argsort(typical[row], kind="stable")]]
    return Sticks(np.array(places, np.int64), np.cumsum([0, *map(len, rows)], dtype=np.int64))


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
        self.shares = [variable for variable in compiled.variables if variable.kind == "shares"]
        self._sticks = sticks_for(self.shares, typical)
        plain = [variable for variable in compiled.variables if variable.kind != "shares"]
        self._plain = sum(variable.size for variable in plain)
        bounds = [variable.bounds for variable in plain for _ in range(variable.size)]
        bounds += [(0.0, 1.0)] * (len(self._sticks.places) - len(self._sticks.starts) + 1)
        self.lower, self.upper = np.transpose(bounds).copy()
        leading = sum(variable.size for variable in takewhile(lambda variable: variable.is_leading, plain))
        self.nearly_gaussian = len(bounds) <= _FEW_COORDINATES
        self.leading = Leading(others=0 if self.nearly_gaussian else min(leading, _MOST_LEADING))
        if self.shares:
            self.telling = slice(self._plain, None)

    def changed(self, **changes: Any) -> Self:
        """The same target with other attributes, such as its ``evidence``."""
        other = copy(self)
        vars(other).update(changes)
        return other

    def adapted(self, draws: np.ndarray) -> Self:
        return self.changed(_sticks=sticks_for(self.shares, draws.mean(axis=0)))

    def decode(self, point: np.ndarray) -> np.ndarray:
        return kernels.decode(point, self._sticks)[0] if self.shares else point

    def encode(self, parameters: np.ndarray) -> np.ndarray:
        parts = [parameters[: self._plain]]
        for own in self.shares:
            places = self._sticks.places[own.span.start - self._plain : own.span.stop - self._plain]
            ordered = parameters[places].reshape(-1, own.shape[-1])
            parts.append((ordered / (np.cumsum(ordered[:, ::-1], axis=1)[:, ::-1] + 1e-300))[:, :-1].ravel())
        return self.inside(np.concatenate(parts), 1e-13)

    def density(self, point: np.ndarray, prior_weight: float = 1.0) -> tuple[float, np.ndarray]:
        return guarded(self.compiled.given(self.evidence, prior_weight, self._sticks))(np.array(point))

    def step_function(self, map_: Whitening) -> Callable[[np.ndarray], tuple[float, np.ndarray]]:
        return guarded(self.compiled.given(self.evidence, 1.0, self._sticks, map_))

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
