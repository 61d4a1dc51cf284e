"""The two ends of a step of any PyMC model: whitening, and the stick-breaking that makes shares sum to one."""

from typing import NamedTuple

import numpy as np

from driftscape.compiled import kernel
from driftscape.kernels.whitening import Whitening, bound, new_trail, pull_back


class Sticks(NamedTuple):
    """The last parameters are shares. A point has, in their place, the breaks of one stick after another."""

    places: np.ndarray  # of the shares among the parameters, in the order in which they break off
    starts: np.ndarray  # of each stick in ``places``, and then their end


NO_STICKS = Sticks(np.empty(0, np.int64), np.zeros(1, np.int64))


@kernel
def decode(point: np.ndarray, sticks: Sticks) -> tuple[np.ndarray, float]:
    """The parameters at a point, and the log-Jacobian."""
    places, starts = sticks
    parameters, log_jacobian = np.empty(len(point) + len(starts) - 1), 0.0
    at = len(parameters) - len(places)
    for i in range(at):
        parameters[i] = point[i]
    for stick in range(len(starts) - 1):
        left, last = 1.0, starts[stick + 1] - 1
        for k in range(starts[stick], last):
            log_jacobian += np.log(left)
            parameters[places[k]] = left * point[at]
            left, at = left * (1 - point[at]), at + 1
        parameters[places[last]] = left
    return parameters, log_jacobian


@kernel
def enter(x: np.ndarray, map_: Whitening, sticks: Sticks) -> tuple:
    """The parameters at the sampler's ``x``, and then what ``leave`` needs."""
    trail, whitening = new_trail(map_), 0.0
    for phase in range(3):
        whitening += bound(x, x[:0], map_, trail, phase)
    point = trail.point if len(map_.order) else x
    parameters, log_jacobian = decode(point, sticks)
    return parameters, (point, parameters, trail, whitening, log_jacobian)


@kernel
def leave(
    entered: tuple, map_: Whitening, sticks: Sticks, jacobian: float, value: np.ndarray, by_parameter: np.ndarray
) -> tuple[float, np.ndarray]:
    """The log-density and gradient in ``x``, from those in the parameters. The sticks count ``jacobian`` times."""
    (point, parameters, trail, whitening, log_jacobian), (places, starts) = entered, sticks
    gradient, at = np.empty(len(point)), len(point)
    for stick in range(len(starts) - 2, -1, -1):
        last = starts[stick + 1] - 1
        by_rest, left = by_parameter[places[last]], parameters[places[last]]
        for k in range(last - 1, starts[stick] - 1, -1):
            at, left, gain = at - 1, left + parameters[places[k]], by_parameter[places[k]] - by_rest
            gradient[at] = left * gain - jacobian * (last - 1 - k) / (1 - point[at])
            by_rest += point[at] * gain
    for i in range(at):
        gradient[i] = by_parameter[i]
    if len(map_.order):
        gradient = pull_back(gradient, np.empty((0, 0)), map_, trail)
    return finite(value.item() + whitening + jacobian * log_jacobian, gradient)


@kernel
def finite(value: float, gradient: np.ndarray) -> tuple[float, np.ndarray]:
    """A log-density and its gradient; or if any of that is not finite, a density of zero."""
    total = value
    for slope in gradient:
        total += slope
    return (value, gradient) if np.isfinite(total) else (-np.inf, np.zeros(len(gradient)))
