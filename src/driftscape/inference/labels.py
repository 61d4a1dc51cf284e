"""Matching the arbitrary labels of clusters."""

import numpy as np
from scipy.optimize import linear_sum_assignment


def matching(w: np.ndarray, reference: np.ndarray) -> np.ndarray:
    """For each draw of ``w`` (draws, clusters, samples), the order of its clusters closest to ``reference``."""
    overlap = reference @ w.transpose(0, 2, 1)
    distance = (w**2).sum(axis=2)[:, None, :] - 2 * overlap
    orders = distance.argmin(axis=2)
    for draw in np.flatnonzero((np.sort(orders, axis=1) != np.arange(w.shape[1])).any(axis=1)):
        orders[draw] = linear_sum_assignment(distance[draw])[1]
    return orders
