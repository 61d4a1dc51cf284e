"""Stick-breaking. ``places`` has a row for each stick: where its shares lie, in the order in which they break off."""

import numpy as np

from driftscape.compiled import kernel


@kernel
def shares_of(breaks: np.ndarray, places: np.ndarray) -> np.ndarray:
    shares, last = np.empty(places.size), places.shape[1] - 1
    for row in range(len(places)):
        left = 1.0
        for k in range(last):
            shares[places[row, k]] = left * breaks[row * last + k]
            left *= 1 - breaks[row * last + k]
        shares[places[row, last]] = left
    return shares


@kernel
def by_breaks(breaks: np.ndarray, places: np.ndarray, by_share: np.ndarray) -> np.ndarray:
    """From the gradient in the shares, that in the breaks."""
    slopes, last = np.empty(len(breaks)), places.shape[1] - 1
    for row in range(len(places)):
        left = 1.0
        for k in range(last):
            slopes[row * last + k] = left
            left *= 1 - breaks[row * last + k]
        by_rest = by_share[places[row, last]]
        for k in range(last - 1, -1, -1):
            gain = by_share[places[row, k]] - by_rest
            slopes[row * last + k] *= gain
            by_rest += breaks[row * last + k] * gain
    return slopes


@kernel
def log_jacobian(breaks: np.ndarray, places: np.ndarray) -> tuple[float, np.ndarray]:
    total, slopes, last = 0.0, np.empty(len(breaks)), places.shape[1] - 1
    for i in range(len(breaks)):
        later = last - 1 - i % last
        total += later * np.log(1 - breaks[i])
        slopes[i] = -later / (1 - breaks[i])
    return total, slopes
