"""A sample covariance made ready for the likelihood."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import linalg
from scipy.sparse.linalg import eigsh

from driftscape.kernels.wishart import centred, project_in_place

_ROUNDING = 1e-13  # of the trace
_MOST_DECOMPOSED = 300


def contrast_precision(covariance: np.ndarray) -> tuple[np.ndarray, float]:
    """The precision and the log-determinant of a covariance on the contrasts between samples."""
    precision = np.array(covariance, float, order="C")
    return precision, project_in_place(precision)


def leading_eigenvectors(matrix: np.ndarray, count: int) -> tuple[np.ndarray, np.ndarray]:
    """The largest eigenvalues of a symmetric matrix, in rising order, and their vectors."""
    if len(matrix) <= _MOST_DECOMPOSED:
        values, vectors = np.linalg.eigh(matrix)
        return values[-count:], vectors[:, -count:]
    return eigsh(matrix, count, which="LA", tol=1e-3, v0=np.random.default_rng(0).normal(size=len(matrix)))


@dataclass(frozen=True, eq=False)
class Observed:
    """A centred sample covariance with no negative eigenvalue.

    Attributes
    ----------
    matrix
        The covariance, shape (samples, samples).
    factor
        As few columns as give ``factor @ factor.T == matrix``.
    clipped, clipped_share
        How many negative eigenvalues were set to zero, and their sum as a share of the trace.
        Pairwise means over missing data can give such eigenvalues.
    """

    matrix: np.ndarray
    factor: np.ndarray
    clipped: int = 0
    clipped_share: float = 0.0

    @classmethod
    def from_covariance(cls, covariance: np.ndarray, rounding: float = 1e-10) -> "Observed":
        """``rounding`` is the error of an entry, as a share of the largest, that is put down to arithmetic."""
        matrix = centred(covariance)
        tolerance = rounding * matrix.diagonal().max()
        # Cholesky's method is far quicker than eigenvalues, and leaves nothing over unless some are negative.
        packed, pivots, rank, _ = linalg.lapack.dpstrf(matrix, tol=tolerance, lower=1)
        factor = np.tril(packed[:, :rank])[np.argsort(pivots)]
        del packed
        left = pivots[rank:] - 1
        if np.abs(matrix[np.ix_(left, left)] - factor[left] @ factor[left].T).max(initial=0) <= 10 * tolerance:
            return cls.of_factor(factor)
        values, vectors = linalg.eigh(matrix, driver="evd", overwrite_a=True)
        negative, kept = values[values < -rounding * values[-1]], values > 0
        factor = vectors[:, kept] * np.sqrt(values[kept])
        return cls(factor @ factor.T, factor, len(negative), float(-negative.sum() / values[kept].sum()))

    @classmethod
    def of_factor(cls, factor: np.ndarray) -> "Observed":
        factor = np.ascontiguousarray(factor - factor.mean(axis=0))
        return cls(factor @ factor.T, factor)

    @cached_property
    def root(self) -> np.ndarray:
        """Lower triangular, with ``root @ root.T == matrix``."""
        lifted = self.matrix + (_ROUNDING * np.trace(self.matrix) + 1e-300) * np.eye(len(self.matrix))
        return np.ascontiguousarray(linalg.cholesky(lifted, lower=True, overwrite_a=True))

    def transformed(self, source: np.ndarray, destination: np.ndarray) -> "Observed":
        """What these data would be if their true covariance were ``destination`` in place of ``source``."""

        def root_of_differences(covariance: np.ndarray) -> np.ndarray:
            from_first = covariance[1:, 1:] - covariance[1:, :1]
            from_first -= covariance[:1, 1:] - covariance[0, 0]
            return linalg.cholesky(from_first, lower=True, overwrite_a=True)

        white = linalg.solve_triangular(root_of_differences(source), self.factor[1:] - self.factor[0], lower=True)
        moved = linalg.blas.dtrmm(1.0, root_of_differences(destination), white, lower=1, overwrite_b=1)
        return Observed.of_factor(np.pad(moved, ((1, 0), (0, 0))))
