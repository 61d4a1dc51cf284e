"""Kimura and Weiss's approximations, for ``m_inf`` much below ``m``, itself much below one.

They show how things scale. For numbers, use the exact functions of ``driftscape.theory``, whose arguments,
units and shapes these share.
"""

from typing import cast

import numpy as np
from numpy.typing import ArrayLike
from scipy import special

from driftscape.errors import InputError
from driftscape.theory import stationary as infinite
from driftscape.theory.rates import Stencil, axis_rates, lag_vectors, symmetric_steps


def _isotropic_total(m: ArrayLike, m_inf: float) -> tuple[int, float]:
    rates = axis_rates(m, m_inf)
    if len(rates) > 3 or not rates.all() or not np.allclose(rates, rates[0]):
        raise InputError(f"This approximation needs the same rate, above 0, along each of 1 to 3 axes; got m = {m!r}.")
    return len(rates), float(rates.sum())


def correlation(lag: ArrayLike, m: ArrayLike | Stencil, m_inf: float, *, exact_variance: bool = True) -> np.ndarray:
    """Approximate correlation at any lag in demes, whole or not. Off a line it is infinite at zero.

    Longer steps, given as a stencil, enter through their dispersal variance, which is right at long range.
    Off a line the covariance is divided by the exact variance or, with ``exact_variance=False``, by ``variance``.
    In three dimensions the latter gives Kimura and Weiss's ``exp(-distance / length) / (pi distance)``.
    """
    offsets, shares = symmetric_steps(m, m_inf)
    dispersal, axes = (offsets.T * shares) @ offsets, offsets.shape[1]
    if axes > 3 or np.linalg.matrix_rank(dispersal) < axes:
        raise InputError(f"The approximations need 1 to 3 axes, each with some migration; got m = {m!r}.")
    lags = lag_vectors(lag, axes)
    distance = np.sqrt((lags @ np.linalg.inv(dispersal) * lags).sum(axis=-1))
    z = np.sqrt(2 * m_inf) * distance
    if axes == 1:
        return np.exp(-z)
    own = infinite.variance(m, m_inf) if exact_variance else variance(cast(ArrayLike, m), m_inf)
    scale = 2 * np.pi * np.sqrt(np.linalg.det(dispersal)) * own
    with np.errstate(divide="ignore"):
        return (special.k0(z) if axes == 2 else np.exp(-z) / (2 * distance)) / scale


def variance(m: ArrayLike, m_inf: float) -> float:
    """Approximate variance of a deme, in units of one generation's drift variance (``1 / C0``)."""
    axes, total = _isotropic_total(m, m_inf)
    if axes == 1:
        return float(1 / (2 * np.sqrt(2 * total * m_inf)))
    return float(np.log(4 / np.sqrt(2 * m_inf / total)) / (np.pi * total)) if axes == 2 else 3 / (4 * total)


def neighbour_correlation(m: ArrayLike, m_inf: float) -> float:
    """Approximate correlation of adjacent demes."""
    return 1 - 1 / (2 * _isotropic_total(m, m_inf)[1] * variance(m, m_inf))
