"""The coordinates that we optimise and sample, and how the covariance changes with each.

At few sites, the precision and the Fisher information need no matrix as large as the covariance.
The symbols are those of ``kernels.admixture``. With ``E = I - M B``, the precision gives ``P U = Y E``. So
``P U G = Y A`` with ``A = E G``, and ``G U' P U G = H`` with ``H = G B A``.
"""

from functools import cached_property

import numpy as np
from scipy import linalg, sparse

from driftscape.inference.curvature import BySample
from driftscape.kernels import admixture_coordinates as kernels
from driftscape.kernels.admixture import ALPHA0, ALPHA2, ALPHAD, ALPHAT, LOG_ZERO, MU, mixed
from driftscape.kernels.admixture_coordinates import PLAIN_LEVELS, SHARES_OF_REST, SUM_AND_SHARE, Coordinates
from driftscape.models.admixture.problem import LAYER_NAMES, AdmixtureProblem, Parameters
from driftscape.stats.information import Tangents

_UNLIMITED = (0.0, np.inf)
_STEADIER = 1.5  # times, in standard deviation: a margin, so that chance in the draws does not change the coordinates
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
        form = SHARES_OF_REST if problem.bounded else SUM_AND_SHARE if clusters == 2 else PLAIN_LEVELS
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
        # A bound on alpha0 is flat only if alpha0 is itself the coordinate.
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
    """The lower and upper bounds of the coordinates."""
    clusters, priors = problem.clusters, problem.priors
    bounds = [_UNLIMITED if metric.any() else alpha0_limits(problem) for metric in coordinates.metric if metric.size]
    for row in problem.decay_rows[1:]:
        bounds += [priors.support(LAYER_NAMES[row])] * clusters
    if coordinates.level_form == SUM_AND_SHARE:
        bounds += [_UNLIMITED, (0.0, 1.0)]
    else:
        bounds += [
            (0.0, 1.0) if coordinates.level_form == SHARES_OF_REST else priors.support("mu")
        ] * coordinates.levels
    lower, upper = priors.support("eta")
    bounds += [(lower if problem.bounded else max(lower, _NUGGET_FLOOR), upper)] * coordinates.nuggets
    bounds += [(0.0, 1.0)] * (problem.n * (clusters - 1))
    lowers, uppers = np.array(bounds, float).T.copy()
    return lowers, uppers


def encode(coordinates: Coordinates, parameters: Parameters) -> np.ndarray:
    """The inverse of ``kernels.decode``."""
    layers, eta, w = np.array(parameters.layers), parameters.eta, parameters.w
    decay = layers[coordinates.rows]
    decay[:1] = _unbent(layers, coordinates.totals)
    for k in range(len(w) if len(decay) else 0):
        decay[0, k] *= kernels.unit_length(kernels.unit_features(layers, k, coordinates), coordinates.metric[k])[0]
    levels = (layers[MU] + np.where(coordinates.totals > 0, layers[ALPHA0], 0))[: coordinates.levels]
    if coordinates.level_form == SUM_AND_SHARE:
        levels = np.array([levels.sum(), levels[0] / (levels.sum() + 1e-300)])
    elif coordinates.level_form == SHARES_OF_REST:
        levels = levels / (1 - layers[ALPHA0])
    nuggets = eta[: coordinates.nuggets]
    if coordinates.scaled_nuggets:
        remaining = 1 - (layers[ALPHA0] + layers[MU]) @ w**2
        nuggets = nuggets * (remaining if coordinates.nuggets > 1 else remaining.mean())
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
    w, layers, eta, _, nugget_scale = kernels.decode(point, coordinates)
    slopes, eta_slopes = kernels.layer_slopes(point, coordinates)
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

    remaining = 1 - drift.diagonal() if problem.bounded else np.ones(n)
    for derivatives in (dense, by_share):
        derivatives[:, each, each] *= passed_on(problem, coordinates, eta)
    rows = [np.diag(remaining / nugget_scale / 2)] if coordinates.nuggets == n else []
    if coordinates.nuggets == 1:
        # The slight effect of each w on a scaled shared nugget is left out.
        dense[:, each, each] += np.outer(eta_slopes, remaining)
        dense = np.concatenate([dense, np.diag(remaining / nugget_scale)[None]])
    rows += [np.einsum("ki,kij->ij", slope, by_share) for slope in ancestry_slopes(point, coordinates, w)]
    return Tangents(problem.with_nugget(drift, eta), dense, rows)


class PlacePrecision:
    """One covariance, ``D + U G U'``. Arrays by sample have the samples last.

    Attributes
    ----------
    kept_back
        Of each cluster's covariance, the part that two samples of one neighbourhood do not share; it is in ``D``.
    remaining
        ``1 - A_ii`` under a bounded nugget, and otherwise one.
    """

    def __init__(self, problem: AdmixtureProblem, parameters: Parameters) -> None:
        layers, eta, self.w, shared = parameters
        self.sites, clusters, count = problem.sites, problem.clusters, problem.sites.count
        between = np.zeros((count, clusters, count, clusters))
        self.kept_back = np.empty(self.w.shape)
        for k, layer in enumerate(layers.T):
            decay = problem.decay(layer)[1]
            between[:, k, :, k] = layer[ALPHA0] * decay + layer[MU]
            self.kept_back[k] = layer[ALPHA0] * (1 - decay.diagonal())[self.sites.index]
        if shared.size:
            between += shared[:, None, :]
        self.remaining, nugget = np.ones(problem.n), eta
        if problem.bounded:
            self.remaining = 1 - (layers[ALPHA0] + layers[MU]) @ self.w**2
            nugget = self.remaining * (eta + problem.sums.noise)
        self.own = nugget + (self.kept_back * self.w**2).sum(axis=0)
        self.y = self.w / self.own
        self._shape, size = between.shape, count * clusters

        g, b = between.reshape(size, size), self._by_site(self.y, self.w)
        solved = linalg.lu_solve(
            linalg.lu_factor(np.eye(size) + _by_blocks(b, g + 1).T, check_finite=False),
            np.column_stack([g + 1, np.ones(size)]),
            check_finite=False,
        )
        left = solved[:, -1]
        self.m = solved[:, :-1] + np.outer(left, left) / (b.sum(axis=1).ravel() @ left)
        self.e = np.eye(size) - _by_blocks(b, self.m).T
        self.a = self.e @ g
        self._b, self._g = b, g

    def _by_site(self, first: np.ndarray, second: np.ndarray) -> np.ndarray:
        """The sum over each site's samples of the outer product of two vectors, shape (sites, clusters, clusters)."""
        clusters = len(first)
        products = (first[:, None] * second).reshape(clusters**2, -1)
        return (self.sites.members @ products.T).reshape(-1, clusters, clusters)

    def _at_samples(self, blocks: np.ndarray) -> np.ndarray:
        """Each sample's own block, from shape (clusters, clusters, sites)."""
        return blocks.take(self.sites.index, axis=2)

    def _own_blocks(self, matrix: np.ndarray) -> np.ndarray:
        return self._at_samples(matrix.reshape(self._shape).diagonal(axis1=0, axis2=2))

    def _along_y(self, blocks: np.ndarray) -> np.ndarray:
        return np.einsum("ki,kli->li", self.y, blocks)

    @cached_property
    def diagonal(self) -> np.ndarray:
        """Of the precision."""
        return 1 / self.own - (self._along_y(self._own_blocks(self.m)) * self.y).sum(axis=0)

    def _sparse_y(self, dtype: np.dtype) -> sparse.csr_array:
        clusters, samples = self.y.shape
        columns = self.sites.index * clusters + np.arange(clusters)[:, None]
        entries = self.y.ravel().astype(dtype), (np.tile(np.arange(samples), clusters), columns.ravel())
        return sparse.csr_array(entries, shape=(samples, len(self.m)))

    def summed_by_site(self, matrix: np.ndarray) -> np.ndarray:
        """``Y'`` times a matrix with a row for each sample."""
        return self._sparse_y(matrix.dtype).T @ matrix

    def times(self, matrix: np.ndarray) -> np.ndarray:
        """The precision times a matrix with a row for each sample, in that matrix's own precision."""
        y = self._sparse_y(matrix.dtype)
        product = matrix / self.own.astype(matrix.dtype)[:, None]
        product -= y @ (self.m.astype(matrix.dtype) @ (y.T @ matrix))
        return product

    @cached_property
    def _factors(self) -> tuple[list[np.ndarray], np.ndarray, np.ndarray]:
        """``A``, ``A'``, ``H`` and ``M`` with their columns sorted by cluster; each sample's ``H`` and ``y' A``."""
        h = self._g @ _by_blocks(self._b, self.a)
        by_cluster = [
            matrix.reshape(self._shape).swapaxes(2, 3).reshape(matrix.shape) for matrix in (self.a, self.a.T, h, self.m)
        ]
        return by_cluster, self._own_blocks(h), self._along_y(self._own_blocks(self.a))

    def information_blocks(self) -> np.ndarray:
        """Each sample's information in its ancestries and then its ``D``, shape (clusters + 1, the same, samples)."""
        _, h, ya = self._factors
        reach = np.vstack([ya, self.diagonal / 2])
        blocks = np.zeros((len(reach), *reach.shape))
        blocks[:-1, :-1] = h
        blocks[-1], blocks[:, -1] = reach / 2, reach / 2
        return self.diagonal * blocks + reach[:, None] * reach

    def information_times(self, change: np.ndarray) -> np.ndarray:
        """The information times a change in the ancestries and in ``D``, shape (clusters + 1, samples)."""
        (a, a_transposed, h, m), own_h, ya = self._factors
        d_w, d_own = change[:-1], change[-1]
        moved, widened = self._by_site(d_w, self.y), self._by_site(d_own * self.y, self.y)

        def diagonal_blocks(left_transposed: np.ndarray, right: np.ndarray) -> np.ndarray:
            shape = (len(right), len(d_w), -1)
            return np.einsum("akp,alp->klp", left_transposed.reshape(shape), right.reshape(shape))

        for_w = diagonal_blocks(a_transposed, _by_blocks(moved, a))
        for_w -= diagonal_blocks(m, _by_blocks(moved.mT, h) + _by_blocks(widened, a))
        for_own = diagonal_blocks(m, _by_blocks(widened / 2, m) - _by_blocks(moved.mT, a_transposed))
        by_w = (np.einsum("ki,kli->li", d_w, own_h) + d_own * ya) / self.own + self._along_y(self._at_samples(for_w))
        by_own = ((d_w * ya).sum(axis=0) + d_own * (self.diagonal - 0.5 / self.own)) / self.own
        return np.vstack([by_w, by_own + (self._along_y(self._at_samples(for_own)) * self.y).sum(axis=0)])

    def information_between_sites(self, changes: list[tuple[int, np.ndarray]]) -> tuple[np.ndarray, np.ndarray]:
        """For changes in ``G``, each a cluster and a matrix of sites: their information, and that with the samples."""
        count, clusters = self._shape[:2]
        e, q = self.e.reshape(self._shape), _by_blocks(self._b, self.e).reshape(self._shape)
        ba = _by_blocks(self._b, self.a).reshape(self._shape)
        with_samples, through = np.empty((len(changes), clusters + 1, len(self.own))), []
        for index, (k, change) in enumerate(changes):
            reached = (e[..., k].reshape(-1, count) @ change).reshape(count, clusters, count)
            with_samples[index, :-1] = self._along_y(self._at_samples(np.einsum("pms,spl->mlp", reached, ba[:, k])))
            widening = self._at_samples(np.einsum("pms,pls->mlp", reached, e[..., k]))
            with_samples[index, -1] = (self._along_y(widening) * self.y).sum(axis=0) / 2
            through.append((change @ q[:, k].reshape(count, -1)).reshape(count, count, clusters))
        among = [
            [
                np.vdot(first[..., other], second[..., k].T) / 2
                for (other, _), second in zip(changes, through, strict=True)
            ]
            for (k, _), first in zip(changes, through, strict=True)
        ]
        return np.reshape(among, (len(changes),) * 2), with_samples


def _by_blocks(blocks: np.ndarray, matrix: np.ndarray) -> np.ndarray:
    """A block-diagonal matrix (sites, clusters, clusters) times a full one."""
    return (blocks @ matrix.reshape(*blocks.shape[:2], -1)).reshape(matrix.shape)


def information_by_place(
    problem: AdmixtureProblem, coordinates: Coordinates, shared: np.ndarray, point: np.ndarray, loci: float
) -> BySample:
    """The information of so many loci: what ``dense_tangents`` give, without the dense matrix."""
    w, layers, eta, _, nugget_scale = kernels.decode(point, coordinates)
    precision = PlacePrecision(problem, Parameters(layers, eta, w, shared))
    absorbed = 1 - passed_on(problem, coordinates, eta)
    clusters, n = w.shape

    # How each of a sample's own coordinates moves its ancestries and its D.
    by_break = ancestry_slopes(point, coordinates, w)
    own_by_w = 2 * w * (precision.kept_back - absorbed * (layers[ALPHA0] + layers[MU])[:, None])
    moves = np.concatenate([by_break, (by_break * own_by_w).sum(axis=1, keepdims=True)], axis=1)
    by_nugget = np.vstack([np.zeros(w.shape), precision.remaining / (nugget_scale if coordinates.nuggets else 1.0)])
    if coordinates.nuggets == n:
        moves = np.concatenate([by_nugget[None], moves])

    # How each shared coordinate moves G and D.
    slopes, eta_slopes = kernels.layer_slopes(point, coordinates)
    changes, change_slopes, own_slopes = [], [], np.zeros((slopes.shape[-1], clusters + 1, n))
    for k, layer in enumerate(layers.T):
        for row, change in layer_derivatives(problem, layer).items():
            if row in problem.rows:
                changes.append((k, change))
                change_slopes.append(slopes[row, k])
                beyond_g = (row in (ALPHA0, MU)) * (1 - absorbed) - change.diagonal()[problem.sites.index]
                own_slopes[:, -1] += np.outer(slopes[row, k], w[k] ** 2 * beyond_g)
    by_change = np.reshape(change_slopes, (len(changes), slopes.shape[-1]))
    if coordinates.nuggets == 1:
        own_slopes[:, -1] += np.outer(eta_slopes, precision.remaining)
        own_slopes, by_change = np.concatenate([own_slopes, by_nugget[None]]), np.pad(by_change, ((0, 0), (0, 1)))

    among_changes, with_samples = precision.information_between_sites(changes)
    through_g = np.tensordot(by_change, with_samples, (0, 0))
    through_own = np.reshape([precision.information_times(slope) for slope in own_slopes], own_slopes.shape)
    between = own_slopes[:, -1] @ (through_g + through_own / 2)[:, -1].T

    def among_samples(direction: np.ndarray) -> np.ndarray:
        change = np.einsum("ai,aki->ki", direction.reshape(len(moves), n), moves)
        return loci * np.einsum("aki,ki->ai", moves, precision.information_times(change)).ravel()

    return BySample(
        loci * (by_change.T @ among_changes @ by_change + between + between.T),
        loci * np.einsum("aki,ski->sai", moves, through_g + through_own).reshape(len(own_slopes), len(moves) * n),
        loci * moves.transpose(2, 0, 1) @ precision.information_blocks().transpose(2, 0, 1) @ moves.transpose(2, 1, 0),
        among_samples,
    )
