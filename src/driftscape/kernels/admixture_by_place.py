"""The admixture score and its gradient for many samples at few places, exactly and without the dense covariance.

There ``Omega = D + U G U'``: ``D`` is the diagonal nugget, ``G`` the covariance between all clusters at all places, and
row i of ``U`` holds the sample's ancestry in the columns of its place. A column is ``place * clusters + cluster``.
With ``Y = U / D`` and ``B = U' Y``, the precision on the contrasts is ``1 / D - Y M Y'``, where ``M`` is only as large
as ``G``. Since ancestries sum to one, adding one to all of ``G`` changes nothing but makes it easy to project.

A place may be a neighbourhood, whose samples are some way apart. What they then do not share of a cluster joins ``D``.
"""

import numpy as np

from driftscape.compiled import fortran, kernel
from driftscape.kernels.admixture import ALPHA0, MU, Geometry, Workspace, decay_gradients, fill_decays

dgetrf, dgetrs, dgemm = fortran("lapack", "dgetrf", 6), fortran("lapack", "dgetrs", 9), fortran("blas", "dgemm", 13)


@kernel
def _pair(place: int, near: int) -> int:
    return place * (place + 1) // 2 + near


@kernel
def _product(first: np.ndarray, second: np.ndarray, out: np.ndarray, transposed: bool) -> None:
    """``first @ second``, or ``first @ second.T``."""
    letters, one, zero = np.full(2, 78, np.uint8), np.ones(1), np.zeros(1)
    letters[0] = 84 if transposed else 78
    rows, columns = np.full(1, out.shape[0], np.int32), np.full(1, out.shape[1], np.int32)
    inner, stride = np.full(1, first.shape[1], np.int32), np.full(1, second.shape[1], np.int32)
    dgemm(
        letters.ctypes,
        letters[1:].ctypes,
        columns.ctypes,
        rows.ctypes,
        inner.ctypes,
        one.ctypes,
        second.ctypes,
        stride.ctypes,
        first.ctypes,
        inner.ctypes,
        zero.ctypes,
        out.ctypes,
        columns.ctypes,
    )


@kernel
def _by_blocks(blocks: np.ndarray, matrix: np.ndarray, out: np.ndarray) -> None:
    """``B @ matrix``, where ``blocks`` (places, clusters, clusters) are the diagonal blocks of ``B``."""
    places, clusters, _ = blocks.shape
    for place in range(places):
        for k in range(clusters):
            row = out[place * clusters + k]
            for j in range(len(row)):
                row[j] = 0.0
            for other in range(clusters):
                factor, source = blocks[place, k, other], matrix[place * clusters + other]
                for j in range(len(row)):
                    row[j] += factor * source[j]


@kernel
def _fill_between_places(layers: np.ndarray, geometry: Geometry, space: Workspace, between: np.ndarray) -> None:
    """``G``, plus one."""
    clusters, shared = layers.shape[1], geometry.shared
    for place in range(len(between) // clusters):
        for near in range(place + 1):
            for k in range(clusters):
                for other in range(clusters):
                    value = 1 + (shared[k, other] if len(shared) else 0.0)
                    if k == other:
                        value += layers[ALPHA0, k] * space.decays[k, _pair(place, near)] + layers[MU, k]
                    between[place * clusters + k, near * clusters + other] = value
                    between[near * clusters + other, place * clusters + k] = value


@kernel
def _solve_in_place(between: np.ndarray, blocks: np.ndarray, factors: np.ndarray, samples: int) -> float:
    """Replace ``G`` by ``M``. Returns the log-determinant on the contrasts, less that of ``D``; NaN if it has none."""
    size, clusters = len(between), blocks.shape[1]
    _by_blocks(blocks, between, factors)  # LAPACK reads this as its transpose, G B
    for a in range(size):
        factors[a, a] += 1.0
    plain, count = np.full(1, 78, np.uint8), np.full(1, size, np.int32)
    pivots, info, n = np.empty(size, np.int32), np.zeros(1, np.int32), count.ctypes
    dgetrf(n, n, factors.ctypes, n, pivots.ctypes, info.ctypes)
    log_determinant, negative = 0.0, False
    for a in range(size):
        log_determinant += np.log(abs(factors[a, a]))
        negative ^= (factors[a, a] < 0) ^ (pivots[a] != a + 1)
    if info[0] != 0 or negative:
        return np.nan
    left, single = np.ones(size), np.ones(1, np.int32)
    dgetrs(plain.ctypes, n, n, factors.ctypes, n, pivots.ctypes, between.ctypes, n, info.ctypes)
    dgetrs(plain.ctypes, n, single.ctypes, factors.ctypes, n, pivots.ctypes, left.ctypes, n, info.ctypes)
    total = 0.0
    for a in range(size):
        for k in range(clusters):
            total += blocks[a // clusters, a % clusters, k] * left[a]
    for a in range(size):
        for b in range(size):
            between[a, b] += left[a] * left[b] / total
    return log_determinant + np.log(total / samples)


@kernel
def _sum_by_place(y: np.ndarray, rows: np.ndarray, geometry: Geometry, out: np.ndarray) -> None:
    """``Y' rows``. Four samples of a place are taken at once, which saves most of the writing."""
    (clusters, n), members, place = y.shape, geometry.by_place, geometry.place
    out[:] = 0.0
    at = 0
    while at < n:
        i, first = members[at], place[members[at]] * clusters
        if at + 3 < n and place[members[at + 3]] == place[i]:
            i1, i2, i3 = members[at + 1], members[at + 2], members[at + 3]
            for k in range(clusters):
                y0, y1, y2, y3, a = y[k, i], y[k, i1], y[k, i2], y[k, i3], first + k
                for j in range(out.shape[1]):
                    out[a, j] += y0 * rows[i, j] + y1 * rows[i1, j] + y2 * rows[i2, j] + y3 * rows[i3, j]
            at += 4
        else:
            for k in range(clusters):
                y0, a = y[k, i], first + k
                for j in range(out.shape[1]):
                    out[a, j] += y0 * rows[i, j]
            at += 1


@kernel
def _rows_by_own_place(matrix: np.ndarray, by_sample: np.ndarray, clusters: int, geometry: Geometry) -> np.ndarray:
    """The entries of ``matrix @ by_sample.T`` that are at each sample's own place, shape (clusters, samples)."""
    out = np.empty((clusters, len(by_sample)))
    for i in geometry.by_place:
        for k in range(clusters):
            total, a = 0.0, geometry.place[i] * clusters + k
            for j in range(matrix.shape[1]):
                total += matrix[a, j] * by_sample[i, j]
            out[k, i] = total
    return out


@kernel
def _data_terms(y: np.ndarray, geometry: Geometry, space: Workspace) -> tuple[float, np.ndarray]:
    """Return ``tr(M T)`` and each sample's own entries of ``M Y' Ohat``, where ``T = Y' Ohat Y``.

    Given ``M`` in the first of ``space.squares``, it writes ``T``, ``M T`` and ``M T M`` to the others.
    """
    middle, twice, single, double = space.squares[0], space.squares[1], space.squares[2], space.squares[3]
    (clusters, n), size, rank = y.shape, len(middle), geometry.root.shape[1]
    summed = space.work[0].reshape(size, rank if rank else n)
    if rank:
        solved = space.work[1].reshape(size, rank)
        _sum_by_place(y, geometry.root, geometry, summed)
        _product(middle, summed, solved, False)
        _product(summed, summed, twice, True)
        _product(solved, summed, single, True)
        _product(solved, solved, double, True)
        direct = _rows_by_own_place(solved, geometry.root, clusters, geometry)
    else:
        transposed = space.work[1].reshape(n, size)
        _sum_by_place(y, geometry.observed, geometry, summed)
        for i in range(n):
            for a in range(size):
                transposed[i, a] = summed[a, i]
        _sum_by_place(y, transposed, geometry, twice)
        _product(middle, twice, single, False)
        _product(single, middle, double, False)
        direct = _rows_by_own_place(middle, transposed, clusters, geometry)
    trace = 0.0
    for a in range(size):
        trace += single[a, a]
    return trace, direct


@kernel
def score_by_place(
    w: np.ndarray, layers: np.ndarray, eta: np.ndarray, geometry: Geometry, space: Workspace
) -> tuple[float, np.ndarray, np.ndarray, np.ndarray]:
    """As ``covariance_kernels.score``. A sample's gradients in ``w`` may all differ from those by one constant."""
    (clusters, n), place = w.shape, geometry.place
    middle, single, double, spare = space.squares[0], space.squares[2], space.squares[3], space.matrix
    size = len(middle)
    d_w, d_layers, d_eta = np.zeros(w.shape), np.zeros(layers.shape), np.zeros(n)
    room, own, y = np.ones(n), np.empty(n), np.empty(w.shape)
    blocks, total = np.zeros((size // clusters, clusters, clusters)), 0.0
    fill_decays(layers, geometry, space)
    for i in range(n):
        unshared = 0.0
        for k in range(clusters):
            unshared += w[k, i] ** 2 * layers[ALPHA0, k] * (1 - space.decays[k, _pair(place[i], place[i])])
            if geometry.bounded:
                room[i] -= w[k, i] ** 2 * (layers[ALPHA0, k] + layers[MU, k])
        own[i] = unshared + (room[i] * (eta[i] + geometry.noise[i]) if geometry.bounded else eta[i])
        total += np.log(own[i]) + geometry.variances[i] / own[i]
        for k in range(clusters):
            y[k, i] = w[k, i] / own[i]
            for other in range(clusters):
                blocks[place[i], k, other] += y[k, i] * w[other, i]
    _fill_between_places(layers, geometry, space, middle)
    total += _solve_in_place(middle, blocks, spare, n)
    if not np.isfinite(total):
        return -np.inf, d_w, d_layers, d_eta
    trace, direct = _data_terms(y, geometry, space)
    for a in range(size):
        for b in range(size):
            double[a, b] += middle[a, b]

    by_unshared = np.zeros((size // clusters, clusters))
    for i in range(n):
        first, by_own = place[i] * clusters, (geometry.variances[i] / own[i] - 1) / own[i] / 2
        for k in range(clusters):
            indirect = 0.0
            for other in range(clusters):
                indirect += double[first + k, first + other] * y[other, i]
            d_w[k, i] = direct[k, i] / own[i] - indirect
            by_own += y[k, i] * (indirect / 2 - direct[k, i] / own[i])
        d_eta[i] = room[i] * by_own
        for k in range(clusters):
            d_w[k, i] += by_own * 2 * w[k, i] * layers[ALPHA0, k] * (1 - space.decays[k, _pair(place[i], place[i])])
            by_unshared[place[i], k] += by_own * w[k, i] ** 2
            if geometry.bounded:
                by_drift = -(eta[i] + geometry.noise[i]) * by_own
                d_w[k, i] += by_drift * 2 * w[k, i] * (layers[ALPHA0, k] + layers[MU, k])
                d_layers[ALPHA0, k] += by_drift * w[k, i] ** 2
                d_layers[MU, k] += by_drift * w[k, i] ** 2

    _by_blocks(blocks, single, spare)
    _by_blocks(blocks, double, middle)
    _add_layer_gradients(layers, d_layers, blocks, by_unshared, geometry, space)
    return (trace - total) / 2, d_w, d_layers, d_eta


@kernel
def _add_layer_gradients(
    layers: np.ndarray,
    d_layers: np.ndarray,
    blocks: np.ndarray,
    by_unshared: np.ndarray,
    geometry: Geometry,
    space: Workspace,
) -> None:
    """The gradient in ``G`` is ``(T - B - single - single' + double B) / 2``; only entries within a cluster count.

    By now ``single`` is ``B M T``, and ``double`` is ``B (M T M + M)``.
    """
    twice, single, double = space.squares[1], space.matrix, space.squares[0]
    places, clusters, _ = blocks.shape
    for k in range(clusters):
        for place in range(places):
            for near in range(place + 1):
                a, b = place * clusters + k, near * clusters + k
                entry = twice[a, b] - single[a, b] - single[b, a]
                for other in range(clusters):
                    entry += double[a, near * clusters + other] * blocks[near, other, k]
                unshared = 0.0
                if near == place:
                    entry, unshared = (entry - blocks[place, k, k]) / 2, by_unshared[place, k]
                by_log_decay = (entry - unshared) * space.decays[k, _pair(place, near)]
                space.pair_gradient[_pair(place, near)] = by_log_decay
                d_layers[ALPHA0, k] += by_log_decay + unshared
                d_layers[MU, k] += entry
        decay_gradients(k, layers, d_layers, geometry, space)
