"""A sample covariance made ready for the likelihood."""

from dataclasses import dataclass

import numpy as np
from scipy import linalg

from driftscape.wishart.centring import centred
from driftscape.wishart.kernels import project_in_place


def contrast_precision(covariance: np.ndarray) -> tuple[np.ndarray, float]:
    """The precision and the log-determinant of a covariance on the contrasts between samples."""
    precision = np.array(covariance, float, order="C")
    return precision, project_in_place(precision)


@dataclass(frozen=True, eq=False)
class Observed:
    """A centred sample covariance with no negative eigenvalue.

    Attributes
    ----------
    matrix
        The covariance, shape (samples, samples).
    root
        Lower triangular, with ``root @ root.T == matrix``.
    clipped, clipped_share
        How many negative eigenvalues were set to zero, and their sum as a share of the trace.
        Pairwise means over missing data can give such eigenvalues.
    """

    matrix: np.ndarray
    root: np.ndarray
    clipped: int
    clipped_share: float

    @classmethod
    def from_covariance(cls, covariance: np.ndarray) -> "Observed":
        values, vectors = linalg.eigh(centred(covariance))
        negative = values[values < -1e-10 * values[-1]]
        factor = vectors * np.sqrt(values.clip(0))
        root = np.ascontiguousarray(linalg.qr(factor.T, mode="r")[0].T)
        return cls(root @ root.T, root, len(negative), float(-negative.sum() / values.clip(0).sum()))
