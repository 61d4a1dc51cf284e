"""The coordinates that we optimise and sample, and how the covariance changes with each."""

import numpy as np

from driftscape.kernels import admixture_coordinates as coordinate_kernels
from driftscape.kernels import admixture_coordinates as kernels
from driftscape.kernels.admixture import ALPHA0, ALPHA2, ALPHAD, ALPHAT, LOG_ZERO, MU, mixed
from driftscape.kernels.admixture_coordinates import PLAIN_LEVELS, SHARES_OF_ROOM, SUM_AND_SHARE, Coordinates
from driftscape.models.admixture.problem import LAYER_NAMES, AdmixtureProblem, Parameters
from driftscape.stats.information import Tangents

_UNLIMITED = (0.0, np.inf)
_STEADIER = 1.5
_NUGGET_FLOOR = 1e-6
"""Keeps the covariance invertible when samples are duplicated, or outnumber the loci."""


def _quantiles(values: np.ndarray, weights: np.ndarray, levels: tuple[float, ...]) -> np.ndarray:
    apart = values > 0
    return np.quantile(values[apart], levels, weights=weights[apart] + 1e-12, method="inverted_cdf")


def _knots(problem: AdmixtureProblem, share: np.ndarray) -> list[tuple[float, float]]:
    """A short and a typical distance, and a typical lag, between samples of one cluster."""
    sites, knots = problem.sites, []
    by_site = sites.members @ share**2
    weights = np.outer(by_site, by_site)
    if sites.distances is not None:
        near, far = _quantiles(sites.distances, weights, (0.05, 0.5))
        knots = [(np.log(min(near, far / 1.5)), 0.0), (np.log(far), 0.0)]
    if sites.lags is not None:
        knots.append((knots[-1][0] if knots else LOG_ZERO, _quantiles(sites.lags, weights, (0.5,))[0]))
    return knots


def alpha0_limits(problem: AdmixtureProblem) -> tuple[float, float]:
    lower, upper = problem.priors.support("alpha0")
    return lower, min(upper, 1.0 - problem.priors.support("mu")[0]) if problem.bounded else upper


def _known_totals(problem: AdmixtureProblem, layers: np.ndarray) -> np.ndarray:
    """The mean alpha0 + mu of each cluster in whose draws that is far steadier than mu; otherwise zero."""
    unlimited = alpha0_limits(problem) == problem.priors.support("mu") == _UNLIMITED
    if not (unlimited and problem.decay_rows and problem.clusters > 2):
        return np.zeros(problem.clusters)
    total, mu = layers[:, ALPHA0] + layers[:, MU], layers[:, MU]
    return total.mean(axis=0) * (mu.std(axis=0) > _STEADIER * total.std(axis=0))


def _unbent(layers: np.ndarray, totals: np.ndarray) -> np.ndarray:
    """What the amplitude gives each cluster: alpha0, or else what is bent into it."""
    alpha0, mu = layers[..., ALPHA0, :], layers[..., MU, :]
    return np.where(totals > 0, totals * np.log1p(alpha0 / mu.clip(1e-300)), alpha0)


def coordinates_for(problem: AdmixtureProblem, draws: Parameters) -> tuple[Coordinates, np.ndarray]:
    """Coordinates for one set of parameters or for many draws, and the spread of each feature."""
    clusters, size, priors = problem.clusters, len(problem.decay_rows), problem.priors
    w = draws.w.mean(axis=0)
    form = PLAIN_LEVELS
    if priors.support("mu") == _UNLIMITED:
        form = SHARES_OF_ROOM if problem.bounded else SUM_AND_SHARE if clusters == 2 else PLAIN_LEVELS
    coordinates = Coordinates(
        np.array(problem.decay_rows, np.int64),
        np.array([_knots(problem, share) for share in w]).reshape(clusters, max(size - 1, 0), 2),
        np.zeros((clusters, size, size)),
        _known_totals(problem, draws.layers),
        np.ascontiguousarray(np.argsort(w, axis=0, kind="stable")),
        clusters * (MU in problem.rows),
        form,
        problem.nuggets,
        int(problem.bounded and problem.nuggets > 0 and priors.support("eta") == _UNLIMITED),
    )
    lower, upper = alpha0_limits(problem)
    spreads = np.empty((clusters, size))
    for k in range(clusters if size else 0):
        alpha0 = _unbent(draws.layers, coordinates.totals)[:, k]
        units = [kernels.unit_features(np.ascontiguousarray(layers), k, coordinates)[ALPHA0] for layers in draws.layers]
        covariance = _feature_covariance(alpha0[:, None] * np.array(units))
        spreads[k] = np.sqrt(covariance.diagonal())
        # A wall on alpha0 is flat only if alpha0 is itself the coordinate.
        reach = alpha0.max() + alpha0.std() if len(alpha0) > 1 else np.inf
        if lower == 0 and reach <= 0.9 * upper:
            coordinates.metric[k] = np.linalg.inv(covariance)
    return coordinates, spreads.ravel()


def _feature_covariance(features: np.ndarray) -> np.ndarray:
    if len(features) == 1:
        # Falls of the covariance are known to a few percent; what is left beyond them hardly at all.
        spread = np.full(features.shape[1], 0.03 * features[0, :-1].sum() + 1e-4)
        spread[0], spread[-1] = 3 * spread[0], 30 * spread[-1]
        return np.diag(spread**2)
    covariance = np.cov(features.T)
    # A feature that the draws happen to leave near zero is not thereby known well. The first fall is
    # confounded with the nugget and the last feature with mu, so neither is known better than the rest.
    variance = covariance.diagonal().clip((0.02 * features[:, :-1].mean(axis=0).sum()) ** 2 + 1e-16)
    variance[0], variance[-1] = max(variance[0], variance[1:-1].max(initial=0) / 4), variance.max()
    np.fill_diagonal(covariance, 1.05 * variance)
    return covariance


def box(problem: AdmixtureProblem, coordinates: Coordinates) -> tuple[np.ndarray, np.ndarray]:
    """The lower and upper walls of the coordinates."""
    clusters, priors = problem.clusters, problem.priors
    walls = [_UNLIMITED if metric.any() else alpha0_limits(problem) for metric in coordinates.metric if metric.size]
    for row in problem.decay_rows[1:]:
        walls += [priors.support(LAYER_NAMES[row])] * clusters
    if coordinates.level_form == SUM_AND_SHARE:
        walls += [_UNLIMITED, (0.0, 1.0)]
    else:
        walls += [(0.0, 1.0) if coordinates.level_form == SHARES_OF_ROOM else priors.support("mu")] * coordinates.levels
    lower, upper = priors.support("eta")
    walls += [(lower if problem.bounded else max(lower, _NUGGET_FLOOR), upper)] * coordinates.nuggets
    walls += [(0.0, 1.0)] * (problem.n * (clusters - 1))
    lowers, uppers = np.array(walls, float).T.copy()
    return lowers, uppers


def encode(coordinates: Coordinates, parameters: Parameters) -> np.ndarray:
    """The inverse of ``coordinate_kernels.decode``."""
    layers, eta, w = np.array(parameters.layers), parameters.eta, parameters.w
    decay = layers[coordinates.rows]
    decay[:1] = _unbent(layers, coordinates.totals)
    for k in range(len(w) if len(decay) else 0):
        decay[0, k] *= kernels.unit_length(kernels.unit_features(layers, k, coordinates), coordinates.metric[k])[0]
    levels = (layers[MU] + np.where(coordinates.totals > 0, layers[ALPHA0], 0))[: coordinates.levels]
    if coordinates.level_form == SUM_AND_SHARE:
        levels = np.array([levels.sum(), levels[0] / (levels.sum() + 1e-300)])
    elif coordinates.level_form == SHARES_OF_ROOM:
        levels = levels / (1 - layers[ALPHA0])
    nuggets = eta[: coordinates.nuggets]
    if coordinates.scaled_nuggets:
        room = 1 - (layers[ALPHA0] + layers[MU]) @ w**2
        nuggets = nuggets * (room if coordinates.nuggets > 1 else room.mean())
    shares = np.take_along_axis(w, coordinates.order, axis=0)
    breaks = shares / (np.cumsum(shares[::-1], axis=0)[::-1] + 1e-300)
    return np.concatenate([decay.ravel(), levels, nuggets, breaks[:-1].ravel()])


def layer_derivatives(problem: AdmixtureProblem, layer: np.ndarray) -> dict[int, np.ndarray]:
    """The derivatives of one cluster's covariance between sites, by row of ``layers``."""
    sites, (power, decay) = problem.sites, problem.decay(layer)
    by_row = {ALPHA0: decay, MU: np.ones_like(decay)}
    if sites.distances is not None:
        falling = -layer[ALPHA0] * decay * power
        by_row[ALPHAD] = falling * (layer[ALPHA2] / layer[ALPHAD])
        by_row[ALPHA2] = falling * (sites.log_distances + np.log(layer[ALPHAD]))
    if sites.lags is not None:
        by_row[ALPHAT] = -layer[ALPHA0] * decay * sites.lags
    return by_row


def ancestry_slopes(point: np.ndarray, coordinates: Coordinates, w: np.ndarray) -> np.ndarray:
    """The change in each sample's ancestry with each of its breaks, shape (breaks, clusters, samples)."""
    order, each = coordinates.order, np.arange(w.shape[1])
    breaks, pure = point[len(point) - order[1:].size :].reshape(order[1:].shape), np.eye(len(w))
    later, left, slopes = pure[:, order[-1]], w[order[-1], each], np.empty((len(breaks), *w.shape))
    for row in reversed(range(len(breaks))):
        step = pure[:, order[row]] - later
        left = left + w[order[row], each]
        slopes[row] = left * step
        later = later + breaks[row] * step
    return slopes


def passed_on(problem: AdmixtureProblem, coordinates: Coordinates, eta: np.ndarray) -> np.ndarray:
    """The share of a change in a sample's drift variance that reaches its total, past a bounded nugget."""
    if not problem.bounded:
        return np.ones(problem.n)
    absorbed = coordinates.scaled_nuggets and coordinates.nuggets == problem.n
    return 1 - problem.sums.noise - (0 if absorbed else eta)


def dense_tangents(
    problem: AdmixtureProblem, coordinates: Coordinates, shared: np.ndarray, point: np.ndarray
) -> Tangents:
    """The covariance, and its derivative in each coordinate."""
    n, each = problem.n, np.arange(problem.n)
    w, layers, eta, _, nugget_scale = coordinate_kernels.decode(point, coordinates)
    slopes, eta_slopes = coordinate_kernels.layer_slopes(point, coordinates)
    dense, drift = np.zeros((slopes.shape[-1], n, n)), np.zeros((n, n))
    by_share, related = np.empty((problem.clusters, n, n)), mixed(shared, w)
    for k, layer in enumerate(layers.T):
        both = np.outer(w[k], w[k])
        for row, between_sites in layer_derivatives(problem, layer).items():
            derivative = problem.sites.between_samples(between_sites)
            np.fill_diagonal(derivative, row in (ALPHA0, MU))  # no distance parts a sample from itself
            if row == ALPHA0:
                by_share[k] = (layer[ALPHA0] * derivative + layer[MU]) * w[k] + related[k]
            derivative *= both
            for index in np.flatnonzero(slopes[row, k]):
                dense[index] += slopes[row, k, index] * derivative
        drift += by_share[k] * w[k][:, None]

    room = 1 - drift.diagonal() if problem.bounded else np.ones(n)
    for derivatives in (dense, by_share):
        derivatives[:, each, each] *= passed_on(problem, coordinates, eta)
    rows = [np.diag(room / nugget_scale / 2)] if coordinates.nuggets == n else []
    if coordinates.nuggets == 1:
        # The slight effect of each w on a scaled shared nugget is left out.
        dense[:, each, each] += np.outer(eta_slopes, room)
        dense = np.concatenate([dense, np.diag(room / nugget_scale)[None]])
    rows += [np.einsum("ki,kij->ij", slope, by_share) for slope in ancestry_slopes(point, coordinates, w)]
    return Tangents(problem.with_nugget(drift, eta), dense, rows)
