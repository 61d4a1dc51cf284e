"""The map from the coordinates that we optimise and sample to the admixture model's parameters.

A point holds, in order:

* the decay, one entry a cluster for each of: an amplitude, alphaD, alpha2 and alphaT (those in use).
  The data fix a cluster's *features*: how far its covariance falls between a few distances, and what
  is left beyond them. The amplitude is the length of that vector in units of its posterior spread.
  It stays of one size where alpha0 does not, as on the ridges that lead to alpha2 = 0 or alphaD = 0;
* the levels, which give mu. Where the data fix alpha0 + mu but not its parts, the level is that total. What the
  amplitude would make alpha0 is then bent so that it never passes the total, which would be a cliff in its way;
* the nuggets, which give eta;
* for each sample, the breaks of a stick, which give w. Its largest cluster takes what is left.
"""

from typing import NamedTuple

import numpy as np

from driftscape.compiled import kernel
from driftscape.kernels.admixture import ALPHA0, ALPHA2, ALPHAD, ALPHAT, LOG_ZERO, MU, stacked, unstacked
from driftscape.kernels.sticks import finite
from driftscape.kernels.whitening import Whitening, bound, new_trail, pull_back

# How levels give mu: as they are; as a sum and a share; or as shares of 1 - alpha0.
PLAIN_LEVELS, SUM_AND_SHARE, SHARES_OF_REST = range(3)


class Coordinates(NamedTuple):
    """The constants of the map."""

    rows: np.ndarray  # the rows of ``layers`` that the decay sets
    knots: np.ndarray  # (clusters, knots, 2): log distance and time lag
    metric: np.ndarray  # (clusters, features, features); all zero where the amplitude is alpha0 itself
    totals: np.ndarray  # the typical alpha0 + mu of each cluster whose level is that; otherwise zero
    order: np.ndarray  # (clusters, samples): the cluster that each break gives to
    levels: int
    level_form: int
    nuggets: int
    scaled_nuggets: int  # a nugget is eta (1 - A_ii), which the data fix, not eta


class Decoded(NamedTuple):
    """The parameters at a point, and what their gradient needs."""

    w: np.ndarray
    layers: np.ndarray
    eta: np.ndarray
    log_jacobian: float
    nugget_scale: np.ndarray


@kernel
def unit_features(layers: np.ndarray, k: int, coordinates: Coordinates) -> np.ndarray:
    """A cluster's features at alpha0 = 1 (row ALPHA0), and their slopes in its other parameters."""
    knots = coordinates.knots[k]
    out = np.zeros((4, len(knots) + 1))
    out[ALPHA0, 0] = 1.0
    for m in range(len(knots)):
        log_reach = knots[m, 0] + np.log(layers[ALPHAD, k]) if knots[m, 0] > LOG_ZERO else 0.0
        power = np.exp(min(layers[ALPHA2, k] * log_reach, 300.0)) if knots[m, 0] > LOG_ZERO else 0.0
        decay = np.exp(-power - layers[ALPHAT, k] * knots[m, 1])
        out[ALPHA0, m + 1] = decay
        out[ALPHAD, m + 1] = -decay * power * layers[ALPHA2, k] / layers[ALPHAD, k]
        out[ALPHA2, m + 1] = -decay * power * log_reach
        out[ALPHAT, m + 1] = -decay * knots[m, 1]
        for row in range(4):
            out[row, m] -= out[row, m + 1]
    return out


@kernel
def unit_length(features: np.ndarray, metric: np.ndarray) -> tuple[float, np.ndarray]:
    """The length of the unit features, and the slopes of its logarithm."""
    products = np.zeros(4)
    if metric[0, 0] == 0:
        return 1.0, products
    for row in range(4):
        for a in range(len(metric)):
            for b in range(len(metric)):
                products[row] += features[row, a] * metric[a, b] * features[ALPHA0, b]
    square = products[ALPHA0]
    for row in range(4):
        products[row] /= square
    return np.sqrt(square), products


@kernel
def decay_layers(point: np.ndarray, coordinates: Coordinates) -> np.ndarray:
    """``layers`` with the amplitude in place of alpha0, and no mu."""
    clusters = len(coordinates.order)
    layers = np.zeros((5, clusters))
    for k in range(clusters):
        layers[ALPHAD, k] = layers[ALPHA2, k] = 1.0
        for r in range(len(coordinates.rows)):
            layers[coordinates.rows[r], k] = point[r * clusters + k]
    return layers


@kernel
def features(point: np.ndarray, coordinates: Coordinates) -> tuple[np.ndarray, np.ndarray]:
    """Every cluster's features, and their slopes in the decay and the levels.

    After them comes ``(alpha0 + mu) ** -0.5`` for each cluster, or for the sum of two. A cluster can
    trade its covariance against the size of its ancestries, which are proportional to that.
    """
    clusters, size = len(coordinates.order), len(coordinates.rows)
    first_level, summed = clusters * size, coordinates.level_form == SUM_AND_SHARE
    layers = decay_layers(point, coordinates)
    values = np.zeros(first_level + (0 if clusters == 1 else 1 if summed else clusters))
    slopes = np.zeros((first_level + coordinates.levels, len(values)))
    for k in range(clusters if size else 0):
        unit = unit_features(layers, k, coordinates)
        length, log_slopes = unit_length(unit, coordinates.metric[k])
        layers[ALPHA0, k] /= length
        for m in range(size):
            values[k * size + m] = layers[ALPHA0, k] * unit[ALPHA0, m]
            slopes[k, k * size + m] = unit[ALPHA0, m] / length
            for r in range(1, size):
                change = unit[coordinates.rows[r], m] - unit[ALPHA0, m] * log_slopes[coordinates.rows[r]]
                slopes[r * clusters + k, k * size + m] = layers[ALPHA0, k] * change
    for k in range(clusters if clusters > 1 else 0):
        column, level = first_level + (0 if summed else k), point[first_level + k]
        by_alpha0, by_level = 1.0, 0.0 if summed and k else 1.0
        if coordinates.level_form == SHARES_OF_REST:
            by_alpha0, by_level = 1 - level, 1 - layers[ALPHA0, k]
        if coordinates.totals[k]:
            by_alpha0, layers[ALPHA0, k] = 0.0, 0.0
        values[column] += layers[ALPHA0, k] + by_level * level
        slopes[first_level + k, column] = by_level
        for r in range(size):
            for m in range(size):  # a cluster's features sum to its alpha0
                slopes[r * clusters + k, column] += by_alpha0 * slopes[r * clusters + k, k * size + m]
    for column in range(first_level, len(values)):
        values[column] = 1 / np.sqrt(values[column] + 0.02)  # finite for a cluster with no covariance
        for row in range(len(slopes)):
            slopes[row, column] *= -0.5 * values[column] ** 3
    return values, slopes


@kernel
def decode(point: np.ndarray, coordinates: Coordinates) -> Decoded:
    """The parameters at a point."""
    clusters, n = coordinates.order.shape
    layers, log_jacobian = decay_layers(point, coordinates), 0.0
    first_level = len(coordinates.rows) * clusters
    for k in range(clusters if first_level else 0):
        length = unit_length(unit_features(layers, k, coordinates), coordinates.metric[k])[0]
        layers[ALPHA0, k] /= length
        log_jacobian -= np.log(length)
    if coordinates.level_form == SUM_AND_SHARE:
        total, share = point[first_level], point[first_level + 1]
        layers[MU, 0], layers[MU, 1] = total * share, total * (1 - share)
        log_jacobian += np.log(total)
    else:
        for k in range(coordinates.levels):
            remaining = 1 - layers[ALPHA0, k] if coordinates.level_form == SHARES_OF_REST else 1.0
            layers[MU, k] = remaining * point[first_level + k]
            log_jacobian += np.log(remaining)
            if coordinates.totals[k]:
                total, bent = point[first_level + k], layers[ALPHA0, k] / coordinates.totals[k]
                layers[ALPHA0, k], layers[MU, k] = -total * np.expm1(-bent), total * np.exp(-bent)
                log_jacobian += np.log(total / coordinates.totals[k]) - bent

    first_nugget = first_level + coordinates.levels
    first_break = first_nugget + coordinates.nuggets
    w, eta, scale = np.empty((clusters, n)), np.zeros(n), np.ones(coordinates.nuggets)
    for i in range(n):
        left = 1.0
        for a in range(clusters - 1):
            if a:
                log_jacobian += np.log(left)
            w[coordinates.order[a, i], i] = left * point[first_break + a * n + i]
            left *= 1 - point[first_break + a * n + i]
        w[coordinates.order[clusters - 1, i], i] = left
    if coordinates.scaled_nuggets:
        for i in range(n):
            for k in range(clusters):
                own = w[k, i] ** 2 * (layers[ALPHA0, k] + layers[MU, k])
                scale[min(i, coordinates.nuggets - 1)] -= own * coordinates.nuggets / n
        for value in scale:
            log_jacobian -= np.log(value)
    for i in range(n if coordinates.nuggets else 0):
        eta[i] = point[first_nugget + min(i, coordinates.nuggets - 1)] / scale[min(i, coordinates.nuggets - 1)]
    return Decoded(w, layers, eta, log_jacobian, scale)


@kernel
def point_gradient(
    point: np.ndarray,
    coordinates: Coordinates,
    values: Decoded,
    d_w: np.ndarray,
    d_layers: np.ndarray,
    d_eta: np.ndarray,
    jacobian: float,
) -> np.ndarray:
    """The gradient at a point, from that in the parameters (which it overwrites).

    ``jacobian`` times the gradient of the log-Jacobian is added.
    """
    clusters, n = coordinates.order.shape
    w, layers, scale = values.w, values.layers, values.nugget_scale
    first_level = len(coordinates.rows) * clusters
    first_nugget = first_level + coordinates.levels
    first_break = first_nugget + coordinates.nuggets
    out = np.zeros(len(point))
    for i in range(n if coordinates.nuggets else 0):
        out[first_nugget + min(i, coordinates.nuggets - 1)] += d_eta[i] / scale[min(i, coordinates.nuggets - 1)]
    for i in range(n if coordinates.scaled_nuggets else 0):
        own = min(i, coordinates.nuggets - 1)
        by_own = (out[first_nugget + own] * point[first_nugget + own] + jacobian) / scale[own] * coordinates.nuggets / n
        for k in range(clusters):
            d_w[k, i] += by_own * 2 * w[k, i] * (layers[ALPHA0, k] + layers[MU, k])
            d_layers[ALPHA0, k] += by_own * w[k, i] ** 2
            d_layers[MU, k] += by_own * w[k, i] ** 2

    for i in range(n):
        k = coordinates.order[clusters - 1, i]
        later, left = d_w[k, i], w[k, i]
        for a in range(clusters - 2, -1, -1):
            k, share = coordinates.order[a, i], point[first_break + a * n + i]
            left += w[k, i]
            out[first_break + a * n + i] = left * (d_w[k, i] - later)
            if a < clusters - 2:
                out[first_break + a * n + i] -= jacobian * (clusters - 2 - a) / (1 - share)
            later = share * d_w[k, i] + (1 - share) * later

    if coordinates.level_form == SUM_AND_SHARE:
        total, share = point[first_level], point[first_level + 1]
        out[first_level] = d_layers[MU, 0] * share + d_layers[MU, 1] * (1 - share) + jacobian / total
        out[first_level + 1] = (d_layers[MU, 0] - d_layers[MU, 1]) * total
    else:
        for k in range(coordinates.levels):
            out[first_level + k] = d_layers[MU, k]
            if coordinates.totals[k]:
                by_parts = d_layers[ALPHA0, k] * layers[ALPHA0, k] + d_layers[MU, k] * layers[MU, k]
                out[first_level + k] = (by_parts + jacobian) / point[first_level + k]
                by_bent = (d_layers[ALPHA0, k] - d_layers[MU, k]) * layers[MU, k] - jacobian
                d_layers[ALPHA0, k] = by_bent / coordinates.totals[k]
            if coordinates.level_form == SHARES_OF_REST:
                out[first_level + k] *= 1 - layers[ALPHA0, k]
                d_layers[ALPHA0, k] -= d_layers[MU, k] * point[first_level + k] + jacobian / (1 - layers[ALPHA0, k])
    for k in range(clusters if first_level else 0):
        length, log_slopes = unit_length(unit_features(layers, k, coordinates), coordinates.metric[k])
        out[k] = d_layers[ALPHA0, k] / length
        for r in range(1, len(coordinates.rows)):
            row = coordinates.rows[r]
            by_length = out[k] * point[k] + jacobian
            out[r * clusters + k] = d_layers[row, k] - by_length * log_slopes[row]
    return out


@kernel
def layer_slopes(point: np.ndarray, coordinates: Coordinates) -> tuple[np.ndarray, np.ndarray]:
    """Slopes, in the decay and the levels, of ``layers`` (5, clusters, coordinates) and of the first eta."""
    values, (clusters, n) = decode(point, coordinates), coordinates.order.shape
    size = len(coordinates.rows) * clusters + coordinates.levels
    slopes = np.empty((5 * clusters + 1, size))
    for entry in range(len(slopes)):
        d_layers, d_eta = np.zeros((5, clusters)), np.zeros(n)
        if entry < 5 * clusters:
            d_layers[entry // clusters, entry % clusters] = 1.0
        else:
            d_eta[0] = 1.0
        gradient = point_gradient(point, coordinates, values, np.zeros((clusters, n)), d_layers, d_eta, 0.0)
        for j in range(size):
            slopes[entry, j] = gradient[j]
    return slopes[:-1].reshape(5, clusters, size), slopes[-1]


@kernel
def enter(x: np.ndarray, map_: Whitening, coordinates: Coordinates) -> tuple:
    """The PyMC model's variables at the sampler's ``x``, and then what ``leave`` needs."""
    trail, whitening, known, slopes = new_trail(map_), 0.0, np.empty(0), np.empty((0, 0))
    for phase in range(3 if len(map_.order) else 0):
        if phase:
            known, slopes = features(trail.point, coordinates)
        whitening += bound(x, known, map_, trail, phase)
    point = trail.point if len(map_.order) else x
    values = decode(point, coordinates)
    return (*unstacked(values.w, values.layers, values.eta), (point, values, trail, slopes, whitening))


@kernel
def leave(
    entered: tuple,
    map_: Whitening,
    coordinates: Coordinates,
    jacobian: float,
    value: np.ndarray,
    by_w: np.ndarray,
    by_alpha0: np.ndarray,
    by_alphaD: np.ndarray,
    by_alpha2: np.ndarray,
    by_alphaT: np.ndarray,
    by_mu: np.ndarray,
    by_eta: np.ndarray,
) -> tuple[float, np.ndarray]:
    """The log-density and gradient in ``x``, from those in the variables."""
    point, values, trail, slopes, whitening = entered
    d_w, d_layers, d_eta = stacked(by_w, (by_alpha0, by_alphaD, by_alpha2, by_alphaT, by_mu), by_eta)
    gradient = point_gradient(point, coordinates, values, d_w, d_layers, d_eta, jacobian)
    if len(map_.order):
        gradient = pull_back(gradient, slopes, map_, trail)
    return finite(value.item() + whitening + jacobian * values.log_jacobian, gradient)
