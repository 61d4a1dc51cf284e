"""The precision and the Fisher information of samples at few sites, with no matrix as large as the covariance.

The symbols are those of ``places_kernels``. With ``E = I - M B``, the precision gives ``P U = Y E``. So
``P U G = Y A`` with ``A = E G``, and ``G U' P U G = H`` with ``H = G B A``.
"""

from functools import cached_property

import numpy as np
from scipy import linalg, sparse

from driftscape.inference.curvature import BySample
from driftscape.kernels import admixture_coordinates as coordinate_kernels
from driftscape.kernels.admixture import ALPHA0, MU
from driftscape.kernels.admixture_coordinates import Coordinates
from driftscape.models.admixture.coordinates import ancestry_slopes, layer_derivatives, passed_on
from driftscape.models.admixture.problem import AdmixtureProblem, Parameters


class PlacePrecision:
    """One covariance, ``D + U G U'``. Arrays by sample have the samples last.

    Attributes
    ----------
    kept_back
        Of each cluster's covariance, the part that two samples of one neighbourhood do not share; it is in ``D``.
    room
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
        self.room, nugget = np.ones(problem.n), eta
        if problem.bounded:
            self.room = 1 - (layers[ALPHA0] + layers[MU]) @ self.w**2
            nugget = self.room * (eta + problem.sums.noise)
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
    w, layers, eta, _, nugget_scale = coordinate_kernels.decode(point, coordinates)
    precision = PlacePrecision(problem, Parameters(layers, eta, w, shared))
    absorbed = 1 - passed_on(problem, coordinates, eta)
    clusters, n = w.shape

    # How each of a sample's own coordinates moves its ancestries and its D.
    by_break = ancestry_slopes(point, coordinates, w)
    own_by_w = 2 * w * (precision.kept_back - absorbed * (layers[ALPHA0] + layers[MU])[:, None])
    moves = np.concatenate([by_break, (by_break * own_by_w).sum(axis=1, keepdims=True)], axis=1)
    by_nugget = np.vstack([np.zeros(w.shape), precision.room / (nugget_scale if coordinates.nuggets else 1.0)])
    if coordinates.nuggets == n:
        moves = np.concatenate([by_nugget[None], moves])

    # How each shared coordinate moves G and D.
    slopes, eta_slopes = coordinate_kernels.layer_slopes(point, coordinates)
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
        own_slopes[:, -1] += np.outer(eta_slopes, precision.room)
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
