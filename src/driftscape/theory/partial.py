"""Partial correlations from any space-time covariance, theoretical or sampled."""

from collections.abc import Callable

import numpy as np

from driftscape.data.limits import require_at_most
from driftscape.errors import require_choice

MAX_CONDITIONING_CELLS = 1_500


def earlier_cells(offset: np.ndarray, time_lag: int, reach: np.ndarray, conditioning: str) -> np.ndarray:
    """The cells that enter a partial correlation, as rows of (generations back, offset on each axis).

    The present cell is first. ``"parents"`` adds all within ``reach``; ``"epperson"`` those from 0 to ``offset``.
    """
    require_choice("conditioning", conditioning, ("parents", "epperson"))
    low, high = (-reach, reach) if conditioning == "parents" else (np.minimum(offset, 0), np.maximum(offset, 0))
    sides = (time_lag, *(high - low + 1).tolist())
    count = int(np.prod(sides, dtype=float))
    require_at_most(count, MAX_CONDITIONING_CELLS, "cells", "Partial correlation", "Use a shorter reach or time lag.")
    block = np.indices(sides).reshape(len(sides), -1).T + np.array([1, *low])
    return np.vstack([np.zeros(len(sides), int), block])


def partials(covariance: Callable[[np.ndarray, np.ndarray], np.ndarray], cells: np.ndarray) -> np.ndarray:
    """The partial correlation of the first cell with each cell, given all the others.

    ``covariance`` takes lags, axes last, and time lags from 0. The result is NaN unless it is positive definite.
    """
    later_by = cells[None, :, 0] - cells[:, None, 0]
    lags = (cells[:, None, 1:] - cells[None, :, 1:]) * np.where(later_by < 0, -1, 1)[..., None]
    matrix = covariance(lags, np.abs(later_by))
    if np.isfinite(matrix).all():
        values, vectors = np.linalg.eigh(matrix)
        if values[0] > 1e-13 * values[-1]:
            scaled = vectors / np.sqrt(values)
            lengths = np.linalg.norm(scaled, axis=1)
            return -(scaled @ scaled[0]) / (lengths * lengths[0])
    return np.full(len(cells), np.nan)
