"""The cross-Matern as a mixture of Gaussian kernels, and its Cholesky factor, with their gradients.

The kernels' scales are fixed and the parameters set only their weights, so one matrix product gives the
correlation at any smoothness and any pair of ranges. Tables are good to about 1e-10.

Work is done in blocks, by triangular products. At a few hundred rows those run at twice the speed of
LAPACK's own factor and inverse. BLAS reads a C-ordered matrix as its transpose, so "upper" is our lower.
"""

import math
from typing import NamedTuple

import numpy as np

from driftscape.compiled import fortran, kernel, vector_exp
from driftscape.kernels.beta import digamma

SCALE_STEP = 0.25  # between the kernels' log scales, which makes their sum good to 1e-10
SCALE_MARGIN = 5.0  # in log scale, beyond the shortest distance and the longest range

dpotrf, dtrtri = fortran("lapack", "dpotrf", 5), fortran("lapack", "dtrtri", 6)
dtrmm, dsyrk = fortran("blas", "dtrmm", 11), fortran("blas", "dsyrk", 10)

JITTER = 1e-8  # a hundred times the error of the tables
_BLOCK = 32
_LETTERS = np.frombuffer(b"LRUNT", np.uint8).copy()
_LEFT, _RIGHT, _UPPER, _PLAIN, _TRANSPOSED = range(5)


class MaternValues(NamedTuple):
    """Each has an entry for each group of loci."""

    range: np.ndarray
    nugget: np.ndarray
    smoothness: np.ndarray


class Basis(NamedTuple):
    """Gaussian kernels ``exp(-distance ** 2 / (4 v))``."""

    scales: np.ndarray  # log v
    kernels: np.ndarray  # (scales, knots)


class CellPairs(NamedTuple):
    """Where each pair of cells lies in a table of correlations, whose last entry is for distance zero."""

    knots: np.ndarray  # (rows, columns), fractional; negative at distance zero
    row_loci: np.ndarray
    column_loci: np.ndarray
    groups: np.ndarray  # of each locus


@kernel
def _weights(values: MaternValues, scales: np.ndarray, a: int, b: int) -> tuple[np.ndarray, float, float, float]:
    """For two groups: each kernel's weight; all the weights' sum, to the smallest scale; and the groups' rates."""
    nu_a, nu_b = values.smoothness[a], values.smoothness[b]
    rate_a, rate_b = 2 * nu_a / values.range[a] ** 2, 2 * nu_b / values.range[b] ** 2
    nu, rate = (nu_a + nu_b) / 2, (rate_a + rate_b) / 2
    level = nu_a * np.log(rate_a) - math.lgamma(nu_a) + nu_b * np.log(rate_b) - math.lgamma(nu_b)
    level = (level + np.log1p(-values.nugget[a]) + np.log1p(-values.nugget[b])) / 2
    weights = np.empty(len(scales))
    for j in range(len(scales)):
        weights[j] = SCALE_STEP * vector_exp(level + nu * scales[j] - rate * vector_exp(scales[j]))
    return weights, np.exp(level + math.lgamma(nu) - nu * np.log(rate)), rate_a, rate_b


@kernel
def tabulate(values: MaternValues, basis: Basis) -> np.ndarray:
    """Correlation by group, group and knot; the last entry is for distance zero."""
    groups, knots = len(values.range), basis.kernels.shape[1]
    table = np.zeros((groups, groups, knots + 1))
    for a in range(groups):
        for b in range(groups):
            weights, whole, _, _ = _weights(values, basis.scales, a, b)
            row = table[a, b]
            for j in range(len(weights)):
                if weights[j] > 1e-30:
                    for k in range(knots):
                        row[k] += weights[j] * basis.kernels[j, k]
            row[knots] = whole + np.sqrt(values.nugget[a] * values.nugget[b])
    return table


@kernel
def table_slopes(values: MaternValues, basis: Basis, by_table: np.ndarray) -> np.ndarray:
    """Turn a gradient in the table into those in each group's range, nugget and smoothness."""
    groups, knots = len(values.range), basis.kernels.shape[1]
    out = np.zeros((3, groups))
    for a in range(groups):
        for b in range(groups):
            weights, whole, rate_a, rate_b = _weights(values, basis.scales, a, b)
            nu, rate = (values.smoothness[a] + values.smoothness[b]) / 2, (rate_a + rate_b) / 2
            row = by_table[a, b]
            by_level = row[knots] * whole
            by_nu, by_rate = by_level * (digamma(nu) - np.log(rate)), -by_level * nu / rate
            for j in range(len(weights)):
                if weights[j] > 1e-30:
                    part = 0.0
                    for k in range(knots):
                        part += row[k] * basis.kernels[j, k]
                    part *= weights[j]
                    by_level += part
                    by_nu += part * basis.scales[j]
                    by_rate -= part * vector_exp(basis.scales[j])
            by_shared = row[knots] * np.sqrt(values.nugget[a] * values.nugget[b])
            for g, own_rate in ((a, rate_a), (b, rate_b)):
                own_nu, nugget = values.smoothness[g], values.nugget[g]
                by_log_rate = (by_level * own_nu + by_rate * own_rate) / 2
                out[0, g] -= 2 * by_log_rate / values.range[g]
                out[1, g] += (by_shared / max(nugget, 1e-300) - by_level / (1 - nugget)) / 2
                out[2, g] += by_log_rate / own_nu + (by_level * (np.log(own_rate) - digamma(own_nu)) + by_nu) / 2
    return out


@kernel
def _lagrange(knot: float) -> tuple[int, tuple[float, float, float, float, float, float]]:
    """The first of the six entries about a fractional one, and their weights."""
    whole = int(knot)
    x = knot - whole
    left, middle, right = (x + 2) * (x + 1), x * (x - 1), (x - 2) * (x - 3)
    a, b, c = middle * right, left * right, left * middle
    return whole - 2, (
        -a * (x + 1) / 120,
        a * (x + 2) / 24,
        -b * (x - 1) / 12,
        b * x / 12,
        -c * (x - 3) / 24,
        c * (x - 2) / 120,
    )


@kernel
def fill(pairs: CellPairs, table: np.ndarray, omega: np.ndarray, lower_only: bool) -> np.ndarray:
    """The correlation of each pair, from a table (group, group, knot) and the matrix between loci."""
    out = np.zeros(pairs.knots.shape)
    for i in range(len(out)):
        locus = pairs.row_loci[i]
        own = table[pairs.groups[locus]]
        for j in range(i + 1 if lower_only else out.shape[1]):
            other = pairs.column_loci[j]
            group = pairs.groups[other]
            value = own[group, -1]
            if pairs.knots[i, j] >= 0:
                first, weights = _lagrange(pairs.knots[i, j])
                value = 0.0
                for k in range(6):
                    value += weights[k] * own[group, np.uint64(first + k)]
            out[i, j] = omega[locus, other] * value
    return out


@kernel
def gather(
    pairs: CellPairs, table: np.ndarray, omega: np.ndarray, by_entry: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The gradients in the inputs of ``fill``, from that in each entry of a square matrix with a fixed diagonal."""
    by_table, by_omega = np.zeros(table.shape), np.zeros(omega.shape)
    for i in range(len(by_entry)):
        locus = pairs.row_loci[i]
        own, by_own = table[pairs.groups[locus]], by_table[pairs.groups[locus]]
        for j in range(i):
            other, slope = pairs.column_loci[j], by_entry[i, j] + by_entry[j, i]
            group, scaled = pairs.groups[other], slope * omega[locus, other]
            if pairs.knots[i, j] < 0:
                by_own[group, -1] += scaled
                by_omega[locus, other] += slope * own[group, -1]
                continue
            first, weights = _lagrange(pairs.knots[i, j])
            for k in range(6):
                by_own[group, np.uint64(first + k)] += scaled * weights[k]
            if locus != other:
                for k in range(6):
                    by_omega[locus, other] += slope * weights[k] * own[group, first + k]
    return by_table, by_omega


@kernel
def correlations(*given: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The correlation among some cells, which is NaN at a range that is too long for the basis; and its table."""
    range_, nugget, smoothness, omega, scales, kernels, knots, loci, groups = given
    table = tabulate(MaternValues(range_, nugget, smoothness), Basis(scales, kernels))
    if not 2 * np.log(range_.max()) + SCALE_MARGIN < scales[-1]:
        table[:] = np.nan
    matrix = fill(CellPairs(knots, loci, loci, groups), table, omega, np.bool_(True))
    for i in range(len(matrix)):
        for j in range(i):
            matrix[j, i] = matrix[i, j]
    return matrix, table


@kernel
def correlation_slopes(*given: np.ndarray) -> tuple:
    """The gradients in the first four inputs of ``correlations``."""
    range_, nugget, smoothness, omega, scales, kernels, knots, loci, groups, table, by_matrix = given
    by_table, by_omega = gather(CellPairs(knots, loci, loci, groups), table, omega, by_matrix)
    by_group = table_slopes(MaternValues(range_, nugget, smoothness), Basis(scales, kernels), by_table)
    return by_group[0].copy(), by_group[1].copy(), by_group[2].copy(), by_omega


@kernel
def _multiply(triangle: np.ndarray, block: np.ndarray, before: bool, transposed: bool, scale: float) -> None:
    """Multiply a block in place by a lower triangle, ``before`` it or after. Both are parts of C-ordered matrices."""
    sizes, factor = np.empty(4, np.int32), np.full(1, scale)
    sizes[0], sizes[1], sizes[2], sizes[3] = block.shape[1], len(block), triangle.strides[0] // 8, block.strides[0] // 8
    dtrmm(
        _LETTERS[_RIGHT if before else _LEFT :].ctypes,
        _LETTERS[_UPPER:].ctypes,
        _LETTERS[_TRANSPOSED if transposed else _PLAIN :].ctypes,
        _LETTERS[_PLAIN:].ctypes,
        sizes.ctypes,
        sizes[1:].ctypes,
        factor.ctypes,
        triangle.ctypes,
        sizes[2:].ctypes,
        block.ctypes,
        sizes[3:].ctypes,
    )


@kernel
def factorise(matrix: np.ndarray, inverse: np.ndarray) -> bool:
    """Replace a lower triangle by its Cholesky factor, after a jitter; false if there is none.

    The diagonal blocks of ``inverse`` become those of the factor's inverse.
    """
    n, upper, plain = len(matrix), _LETTERS[_UPPER:], _LETTERS[_PLAIN:]
    sizes, info, signs = np.full(3, n, np.int32), np.zeros(1, np.int32), np.ones(2)
    signs[0] = -1
    for i in range(n):
        matrix[i, i] = 1 + JITTER
    for start in range(0, n, _BLOCK):
        end = min(start + _BLOCK, n)
        corner, inverted, below = matrix[start:end, start:end], inverse[start:end, start:end], matrix[end:, start:end]
        sizes[1], sizes[2] = end - start, n - end
        dpotrf(upper.ctypes, sizes[1:].ctypes, corner.ctypes, sizes.ctypes, info.ctypes)
        if info[0] != 0:
            return False
        for i in range(end - start):
            for j in range(end - start):
                inverted[i, j] = corner[i, j] if j <= i else 0.0
        dtrtri(upper.ctypes, plain.ctypes, sizes[1:].ctypes, inverted.ctypes, sizes.ctypes, info.ctypes)
        if end < n:
            _multiply(inverted, below, False, True, 1.0)
            dsyrk(
                upper.ctypes,
                _LETTERS[_TRANSPOSED:].ctypes,
                sizes[2:].ctypes,
                sizes[1:].ctypes,
                signs.ctypes,
                below.ctypes,
                sizes.ctypes,
                signs[1:].ctypes,
                matrix[end:, end:].ctypes,
                sizes.ctypes,
            )
    return True


@kernel
def through_factor(
    factor: np.ndarray, inverse: np.ndarray, left: np.ndarray, right: np.ndarray, diagonal: np.ndarray
) -> None:
    """Replace L by ``inv(L)' P inv(L)``, where P has this diagonal and ``left' right`` below it (Murray 2016).

    ``inverse`` is as ``factorise`` left it, and is completed.
    """
    n = len(factor)
    for start in range(_BLOCK, n, _BLOCK):
        end = min(start + _BLOCK, n)
        for i in range(start, end):
            for j in range(start):
                inverse[i, j] = factor[i, j]
        _multiply(inverse[:start, :start], inverse[start:end, :start], False, False, 1.0)
        _multiply(inverse[start:end, start:end], inverse[start:end, :start], True, False, -1.0)
    running = np.zeros(left.shape)
    for i in range(n):
        row, source, own = factor[i], inverse[i], diagonal[i]
        for j in range(i + 1):
            row[j] = own * source[j]
        for r in range(len(left)):
            so_far, a, b = running[r], left[r, i], right[r, i]
            for j in range(i + 1):
                row[j] += a * so_far[j]
                so_far[j] += b * source[j]
    _multiply(inverse[:n, :n], factor[:n, :n], True, True, 1.0)
