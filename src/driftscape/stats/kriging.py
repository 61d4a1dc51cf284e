"""Predicting true frequencies from noisy ones by universal kriging."""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np
from scipy import linalg


class Prediction(NamedTuple):
    """The mean (columns, targets) and variance (targets) of predictions, and the design's coefficients."""

    mean: np.ndarray
    variance: np.ndarray
    coefficients: np.ndarray
    coefficient_variance: np.ndarray


def krige(
    covariance: np.ndarray,
    cross: np.ndarray,
    variance: np.ndarray,
    values: np.ndarray,
    design: np.ndarray | None = None,
    target_design: np.ndarray | None = None,
) -> Prediction:
    """Condition targets on rows of ``values``, each with its own unknown coefficients; by default, its own mean.

    ``covariance`` is that of the values, ``variance`` that of the targets, and ``cross`` (values, targets) between.
    """
    if design is None or target_design is None:
        design, target_design = np.ones((len(covariance), 1)), np.ones((len(variance), 1))
    factor = linalg.cholesky(covariance, lower=True)
    white_cross, white_design, white = (
        linalg.solve_triangular(factor, matrix, lower=True) for matrix in (cross, design, values.T)
    )
    solver = np.linalg.pinv(white_design, 1e-14)
    coefficients = solver @ white
    unexplained = target_design - white_cross.T @ white_design
    mean = unexplained @ coefficients + white_cross.T @ white
    variance = variance - (white_cross**2).sum(axis=0) + ((unexplained @ solver) ** 2).sum(axis=1)
    return Prediction(mean.T, variance.clip(0), coefficients.T, (solver**2).sum(axis=1))


def mixed(means: Iterable[np.ndarray], variances: Iterable[np.ndarray]) -> tuple[np.ndarray, np.ndarray]:
    """The mean and standard deviation over several posterior draws of a prediction."""
    stacked = np.array(list(means))
    return stacked.mean(axis=0), np.sqrt(stacked.var(axis=0) + np.mean(list(variances), axis=0))
