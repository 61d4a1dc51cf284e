"""Climbing to a mode inside a box: damped Fisher scoring behind a shrinking logarithmic barrier."""

from collections.abc import Sequence

import numpy as np
from scipy import linalg

from driftscape.clock import Clock
from driftscape.inference.curvature import Curvature, first_coordinates, log_determinant, newton_step, plus_diagonal
from driftscape.inference.target import Target

_STRIDES = (1.0, 0.4)  # a second gradient is far cheaper than a second factorisation with more damping


def _with_barrier(target: Target, point: np.ndarray, weight: float) -> tuple[float, np.ndarray]:
    value, gradient = target.density(point)
    below, above = point - target.lower, target.upper - point
    gaps = np.concatenate([below, above])
    if gaps.min() <= 0:
        return -np.inf, gradient
    return value + weight * np.log(gaps[np.isfinite(gaps)]).sum(), gradient + weight * (1 / below - 1 / above)


def climb(target: Target, point: np.ndarray, stages: Sequence[tuple[float, int, float]], clock: Clock) -> np.ndarray:
    """Maximise the density plus a barrier that keeps off the bounds.

    Each stage is (barrier weight, most steps, gain in log-density at which to stop). A weight of one
    leads to the middle of the posterior; a weight near zero, to its mode.
    """
    damping = 1e-2
    for weight, steps, enough in stages if len(point) else ():
        value, gradient = _with_barrier(target, point, weight)
        for _ in range(steps):
            if clock.stopped or not np.isfinite(value):
                return point
            found = _step(target, point, value, gradient, weight, damping)
            if found is None:
                damping = 1e-2
                break
            before = value
            point, value, gradient, damping = found
            if value - before < enough:
                break
    return point


def _step(
    target: Target, point: np.ndarray, value: float, gradient: np.ndarray, weight: float, damping: float
) -> tuple[np.ndarray, float, np.ndarray, float] | None:
    below, above = point - target.lower, target.upper - point
    curvature = target.curvature(point)
    # Coleman and Li's scaling: a coordinate pushed towards a near bound takes a short step.
    barrier = (-gradient).clip(0) / below + gradient.clip(0) / above + weight * (below**-2 + above**-2)
    for _ in range(10):
        try:
            direction = newton_step(plus_diagonal(curvature, damping * curvature.diagonal() + barrier), gradient)
        except linalg.LinAlgError:
            damping *= 8
            continue
        for stride in _STRIDES:
            trial = point + np.clip(stride * direction, -0.9 * below, 0.9 * above)
            trial_value, trial_gradient = _with_barrier(target, trial, weight)
            if trial_value > value:
                return trial, trial_value, trial_gradient, max(damping / 5, 1e-9) if stride == 1 else damping
        damping *= 8
    return None


class Conditional(Target):
    """A target in its first ``free`` coordinates, with the rest held as they are at ``point``."""

    def __init__(self, target: Target, point: np.ndarray, free: int) -> None:
        self._target, self._held, self._free = target, point[free:], slice(free)
        self.lower, self.upper = target.lower[:free], target.upper[:free]

    def density(self, point: np.ndarray) -> tuple[float, np.ndarray]:
        value, gradient = self._target.density(np.concatenate([point, self._held]))
        return value, gradient[self._free]

    def curvature(self, point: np.ndarray) -> Curvature:
        return first_coordinates(self._target.curvature(np.concatenate([point, self._held])), len(point))


def log_mass(target: Target, point: np.ndarray) -> float:
    """Laplace's estimate, up to a constant, of the log of the mass about a typical point."""
    barrier = (point - target.lower) ** -2 + (target.upper - point) ** -2
    return float(target.density(point)[0] - log_determinant(plus_diagonal(target.curvature(point), barrier)) / 2)
