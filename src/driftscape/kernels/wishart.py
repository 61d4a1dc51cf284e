"""Compiled numerics of the projected Wishart: arrays in, arrays out.

LAPACK reads a C-ordered matrix as its transpose, so its "upper" triangle is our lower one.
"""

from typing import Any

import numpy as np

from driftscape.compiled import fortran, kernel

dpotrf, dpotri = fortran("lapack", "dpotrf", 5), fortran("lapack", "dpotri", 5)
dtrmm, dsyrk = fortran("blas", "dtrmm", 11), fortran("blas", "dsyrk", 10)


def centred(matrix: Any) -> Any:
    """A NumPy or PyTensor matrix less its row and column means, which the likelihood does not see."""
    matrix = matrix - matrix.mean(axis=-1, keepdims=True)
    return matrix - matrix.mean(axis=-2, keepdims=True)


@kernel
def project_in_place(matrix: np.ndarray) -> float:
    """Replace a covariance (its lower triangle is read) by its precision on the contrasts.

    Returns the log-determinant on the contrasts, or NaN if the matrix is not positive definite.
    """
    n = len(matrix)
    for i in range(n):
        row = matrix[i]
        for j in range(i + 1):
            row[j] += 1.0
    upper, size, info = np.full(1, 85, np.uint8), np.full(1, n, np.int32), np.zeros(1, np.int32)
    dpotrf(upper.ctypes, size.ctypes, matrix.ctypes, size.ctypes, info.ctypes)
    if info[0] != 0:
        return np.nan
    log_determinant = 0.0
    for i in range(n):
        log_determinant += 2 * np.log(matrix[i, i])
    dpotri(upper.ctypes, size.ctypes, matrix.ctypes, size.ctypes, info.ctypes)
    for start in range(0, n, 32):  # mirror in strips that stay in the cache
        for i in range(start + 1, n):
            for j in range(start, min(start + 32, i)):
                matrix[j, i] = matrix[i, j]
    sums, total = np.empty(n), 0.0
    for i in range(n):
        row, row_sum = matrix[i], 0.0
        for j in range(n):
            row_sum += row[j]
        sums[i] = row_sum
        total += row_sum
    for i in range(n):
        row, share = matrix[i], sums[i] / total
        for j in range(n):
            row[j] -= share * sums[j]
    return log_determinant + np.log(total / n)


@kernel
def score_in_place(matrix: np.ndarray, root: np.ndarray, work: np.ndarray) -> float:
    """Score per locus of the covariance ``matrix``, given a lower-triangular root of the observed one.

    The lower triangle of ``matrix`` becomes the score's gradient, ``(P Ohat P - P) / 2``.
    """
    n = len(matrix)
    log_determinant = project_in_place(matrix)
    if np.isnan(log_determinant):
        return np.nan
    flat_work, flat_matrix, flat_root = work.reshape(n * n), matrix.reshape(n * n), root.reshape(n * n)
    for i in range(n * n):
        flat_work[i] = flat_matrix[i]
    left, upper = np.full(1, 76, np.uint8), np.full(1, 85, np.uint8)
    plain, transposed = np.full(1, 78, np.uint8), np.full(1, 84, np.uint8)
    size, one, half, minus_half = np.full(1, n, np.int32), np.ones(1), np.full(1, 0.5), np.full(1, -0.5)
    dtrmm(
        left.ctypes,
        upper.ctypes,
        plain.ctypes,
        plain.ctypes,
        size.ctypes,
        size.ctypes,
        one.ctypes,
        root.ctypes,
        size.ctypes,
        work.ctypes,
        size.ctypes,
    )
    trace = 0.0
    for i in range(n * n):
        trace += flat_work[i] * flat_root[i]
    dsyrk(
        upper.ctypes,
        transposed.ctypes,
        size.ctypes,
        size.ctypes,
        half.ctypes,
        work.ctypes,
        size.ctypes,
        minus_half.ctypes,
        matrix.ctypes,
        size.ctypes,
    )
    return -(log_determinant + trace) / 2


@kernel
def score_and_gradient(covariance: np.ndarray, observed: np.ndarray) -> tuple[float, np.ndarray, np.ndarray]:
    """Score per locus, and its gradients in the model's covariance and in the observed one."""
    if covariance.shape != observed.shape or len(covariance) != covariance.shape[1]:
        raise ValueError("the model's covariance and the observed one must be square, and of one size")
    precision = np.ascontiguousarray((covariance + covariance.T) / 2)
    observed = np.ascontiguousarray((observed + observed.T) / 2)
    log_determinant = project_in_place(precision)
    if np.isnan(log_determinant):
        return -np.inf, np.zeros(precision.shape), np.zeros(precision.shape)
    product = precision @ observed
    return -(log_determinant + np.trace(product)) / 2, (product @ precision - precision) / 2, -precision / 2


@kernel
def standardise(counts: np.ndarray, sizes: np.ndarray, offsets: np.ndarray, loci: np.ndarray, rows: int) -> np.ndarray:
    """Standardised frequencies of the given variable loci; zero where a cell is missing.

    A locus with two alleles gives one row, and one with more gives a row for each allele seen.
    """
    n = counts.shape[1]
    out, inverse, row = np.empty((rows, n)), np.empty(n), 0
    for locus in loci:
        typed, seen = 0, 0
        for i in range(n):
            size = sizes[locus, i]
            inverse[i] = 1.0 / size if size > 0 else 0.0
            typed += size > 0
        for allele in range(offsets[locus], offsets[locus + 1]):
            seen += counts[allele].any()
        for allele in range(offsets[locus], offsets[locus + 1]):
            total = 0.0
            for i in range(n):
                total += counts[allele, i] * inverse[i]
            if total == 0:
                continue
            mean, shrunk = total / typed, (1 / seen + total) / (typed + 1)
            scale = 1 / np.sqrt(shrunk * (1 - shrunk) if seen == 2 else shrunk)
            for i in range(n):
                out[row, i] = (counts[allele, i] * inverse[i] - mean) * scale if inverse[i] > 0 else 0.0
            row += 1
            if seen == 2:
                break
    return out
