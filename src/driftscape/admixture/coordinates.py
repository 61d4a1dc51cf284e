"""Choosing the coordinates of ``coordinate_kernels`` to suit a posterior, and their inverse."""

import numpy as np

from driftscape.admixture import coordinate_kernels as kernels
from driftscape.admixture.coordinate_kernels import PLAIN_LEVELS, SHARES_OF_ROOM, SUM_AND_SHARE, Coordinates
from driftscape.admixture.covariance_kernels import ALPHA0, LOG_ZERO, MU
from driftscape.admixture.problem import LAYER_NAMES, AdmixtureProblem, Parameters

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
