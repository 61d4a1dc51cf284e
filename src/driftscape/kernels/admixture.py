"""The admixture covariance, its score and the score's gradient, in the model's own parameters.

``w`` has shape (clusters, samples). ``layers`` has one column a cluster, and the rows named below.
Values for pairs of samples are packed row by row, below the diagonal.
"""

from typing import NamedTuple

import numpy as np

from driftscape.compiled import kernel, vector_exp
from driftscape.kernels.wishart import score_in_place

ALPHA0, ALPHAD, ALPHA2, ALPHAT, MU = range(5)
LOG_ZERO = -1e300
"""Stands for the logarithm of a zero distance."""


class Geometry(NamedTuple):
    """What the likelihood needs of the data. ``log_distances`` and ``lags`` are empty where unused.

    If ``place`` is not empty, ``places_kernels`` works out the score. Pairs are then of places, each also with itself,
    and the observed covariance is given in whichever form is cheaper: as a ``root`` of any shape, or as it is.
    """

    log_distances: np.ndarray
    lags: np.ndarray
    noise: np.ndarray
    root: np.ndarray  # of the observed covariance; lower-triangular if there are no places
    observed: np.ndarray  # in single precision, since reading it from memory is most of the work
    variances: np.ndarray
    bounded: int  # the nugget is (1 - A_ii) (eta_i + noise_i), not plain eta_i
    shared: np.ndarray  # the covariance between clusters, or empty; never with a bounded nugget
    place: np.ndarray  # of each sample
    by_place: np.ndarray  # the samples, sorted by place


class Workspace(NamedTuple):
    """Scratch arrays of one thread; large ones are slow to allocate at each call."""

    matrix: np.ndarray
    work: np.ndarray
    powers: np.ndarray
    decays: np.ndarray
    pair_gradient: np.ndarray
    squares: np.ndarray


def new_workspace(geometry: Geometry, clusters: int) -> Workspace:
    n = len(geometry.noise)
    if len(geometry.place):
        places = int(geometry.place.max()) + 1
        side, pairs = places * clusters, places * (places + 1) // 2
        work, squares = (2, side * (geometry.root.shape[1] or n)), (4, side, side)
    else:
        side, pairs, work, squares = n, n * (n - 1) // 2, (n, n), (0, 0, 0)
    matrix, by_pair = np.zeros((side, side)), np.zeros((clusters, pairs))
    return Workspace(matrix, np.zeros(work), by_pair, by_pair.copy(), np.zeros(pairs), np.zeros(squares))


@kernel
def fill_decays(layers: np.ndarray, geometry: Geometry, space: Workspace) -> None:
    """Each cluster's ``(alphaD D) ** alpha2`` and its decay with distance and time, for every pair."""
    log_distances, lags = geometry.log_distances, geometry.lags
    for k in range(layers.shape[1]):
        powers, decays = space.powers[k], space.decays[k]
        if len(log_distances):
            shape, log_rate = layers[ALPHA2, k], np.log(layers[ALPHAD, k])
            for p in range(len(powers)):
                power = vector_exp(shape * (log_distances[p] + log_rate))
                powers[p] = power if log_distances[p] > LOG_ZERO else 0.0
        if len(lags):
            rate = layers[ALPHAT, k]
            for p in range(len(powers)):
                decays[p] = vector_exp(-powers[p] - rate * lags[p])
        elif len(log_distances):
            for p in range(len(powers)):
                decays[p] = vector_exp(-powers[p])


@kernel
def mixed(shared: np.ndarray, by_cluster: np.ndarray) -> np.ndarray:
    """``shared @ by_cluster``, or zeros if ``shared`` is empty."""
    out = np.zeros(by_cluster.shape)
    for k in range(len(shared)):
        for other in range(len(shared)):
            for i in range(by_cluster.shape[1]):
                out[k, i] += shared[k, other] * by_cluster[other, i]
    return out


@kernel
def fill_covariance(
    w: np.ndarray, layers: np.ndarray, eta: np.ndarray, geometry: Geometry, space: Workspace
) -> np.ndarray:
    """Write the lower triangle of the covariance to ``space.matrix``; return ``1 - A_ii``."""
    clusters, n = w.shape
    fill_decays(layers, geometry, space)
    room, matrix, decays = np.ones(n), space.matrix, space.decays
    related = mixed(geometry.shared, w)
    for i in range(n):
        start = np.uint64(i * (i - 1) // 2)
        for j in range(i):
            matrix[i, j] = 0.0
        for k in range(clusters):
            sill, level = w[k, i] * layers[ALPHA0, k], w[k, i] * layers[MU, k] + related[k, i]
            for j in range(i):
                matrix[i, j] += w[k, j] * (sill * decays[k, start + np.uint64(j)] + level)
            room[i] -= w[k, i] * (sill + level)
        matrix[i, i] = 1 - room[i] + (room[i] * (eta[i] + geometry.noise[i]) if geometry.bounded else eta[i])
    return room


@kernel
def score(
    w: np.ndarray, layers: np.ndarray, eta: np.ndarray, geometry: Geometry, space: Workspace
) -> tuple[float, np.ndarray, np.ndarray, np.ndarray]:
    """The score per locus, and its gradients in ``w``, ``layers`` and ``eta``."""
    clusters, n = w.shape
    d_w, d_layers, d_eta = np.zeros(w.shape), np.zeros(layers.shape), np.zeros(n)
    room = fill_covariance(w, layers, eta, geometry, space)
    value = score_in_place(space.matrix, geometry.root, space.work)
    if np.isnan(value):
        return -np.inf, d_w, d_layers, d_eta
    gradient, decays, weighted = space.matrix, space.decays, space.pair_gradient
    related = mixed(geometry.shared, w)
    for k in range(clusters):
        alpha0, mu = layers[ALPHA0, k], layers[MU, k]
        d_alpha0, d_mu = 0.0, 0.0
        for i in range(n):
            start, own = np.uint64(i * (i - 1) // 2), 2 * w[k, i]
            near, flat = 0.0, 0.0
            for j in range(i):
                entry, decay = gradient[i, j], decays[k, start + np.uint64(j)]
                pull = entry * w[k, j]
                near += pull * decay
                flat += pull
                weighted[start + np.uint64(j)] = own * pull * decay
                d_w[k, j] += own * entry * (alpha0 * decay + mu)
            diagonal = gradient[i, i] * (1 - eta[i] - geometry.noise[i] if geometry.bounded else 1.0)
            d_w[k, i] += 2 * (alpha0 * near + mu * flat) + diagonal * own * (alpha0 + mu)
            d_alpha0 += own * near + diagonal * w[k, i] ** 2
            d_mu += own * flat + diagonal * w[k, i] ** 2
        d_layers[ALPHA0, k], d_layers[MU, k] = d_alpha0, d_mu
        decay_gradients(k, layers, d_layers, geometry, space)
        for i in range(n if len(geometry.shared) else 0):
            along = gradient[i, i] * related[k, i]
            for j in range(i):
                along += gradient[i, j] * related[k, j]
                d_w[k, j] += 2 * gradient[i, j] * related[k, i]
            d_w[k, i] += 2 * along
    for i in range(n):
        d_eta[i] = gradient[i, i] * (room[i] if geometry.bounded else 1.0)
    return value, d_w, d_layers, d_eta


@kernel
def decay_gradients(k: int, layers: np.ndarray, d_layers: np.ndarray, geometry: Geometry, space: Workspace) -> None:
    """Fill in a cluster's gradients in its rates of decay, from ``space.pair_gradient``."""
    weighted, powers = space.pair_gradient, space.powers[k]
    log_distances, lags = geometry.log_distances, geometry.lags
    by_power, by_log, by_lag = 0.0, 0.0, 0.0
    for p in range(len(log_distances)):
        term = weighted[p] * powers[p]
        by_power += term
        by_log += term * max(log_distances[p], -1e3)
    for p in range(len(lags)):
        by_lag += weighted[p] * lags[p]
    alpha0, rate = layers[ALPHA0, k], layers[ALPHAD, k]
    d_layers[ALPHAD, k] = -alpha0 * by_power * layers[ALPHA2, k] / rate
    d_layers[ALPHA2, k] = -alpha0 * (by_log + by_power * np.log(rate))
    d_layers[ALPHAT, k] = -alpha0 * by_lag
