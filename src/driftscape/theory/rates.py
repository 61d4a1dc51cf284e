"""Checking migration rates and lags."""

import numpy as np
from numpy.typing import ArrayLike

from driftscape.errors import InputError


def axis_rates(m: ArrayLike, m_inf: float) -> np.ndarray:
    """The rate along each axis, as an array."""
    rates = np.atleast_1d(np.asarray(m, float))
    if not (rates.ndim == 1 and (rates >= 0).all() and m_inf > 0 and rates.sum() + m_inf <= 1 + 1e-12):
        raise InputError(
            "m must be one rate of at least 0 for each axis, m_inf above 0, and all together at most 1; "
            f"got m = {m!r} and m_inf = {m_inf}."
        )
    return rates


def lag_vectors(lag: ArrayLike, axes: int) -> np.ndarray:
    """Lags with their axes last. On a line they are plain numbers."""
    lags = np.asarray(lag, float)
    lags = lags[..., None] if axes == 1 else lags
    if lags.shape[-1:] != (axes,):
        raise InputError(f"A lag needs one number for each of the {axes} rates in m; got shape {lags.shape}.")
    return lags
