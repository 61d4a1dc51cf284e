"""Kimura and Weiss's approximations, for ``m_inf`` much below ``m``, itself much below one.

They show how things scale. For numbers, use the exact functions of ``driftscape.theory``.
"""

import numpy as np
from numpy.typing import ArrayLike
from scipy import special

from driftscape.errors import InputError
from driftscape.theory import infinite
from driftscape.theory.rates import axis_rates, lag_vectors


def _moving(m: ArrayLike, m_inf: float) -> np.ndarray:
    rates = axis_rates(m, m_inf)
    if len(rates) > 3 or not rates.all():
        raise InputError(f"The approximations need 1 to 3 axes, each with some migration; got m = {m!r}.")
    return rates


def _isotropic_total(m: ArrayLike, m_inf: float) -> tuple[int, float]:
    rates = _moving(m, m_inf)
    if not np.allclose(rates, rates[0]):
        raise InputError(f"This approximation needs the same rate along every axis; got m = {m!r}.")
    return len(rates), float(rates.sum())


def correlation(lag: ArrayLike, m: ArrayLike, m_inf: float) -> np.ndarray:
    """Approximate correlation at any distance. In two and three dimensions it is infinite at zero."""
    rates = _moving(m, m_inf)
    distance = np.sqrt((lag_vectors(lag, len(rates)) ** 2 / rates).sum(axis=-1))
    z = np.sqrt(2 * m_inf) * distance
    if len(rates) == 1:
        return np.exp(-z)
    scale = 2 * np.pi * np.sqrt(rates.prod()) * infinite.covariance(np.zeros(len(rates)), rates, m_inf)
    with np.errstate(divide="ignore"):
        return (special.k0(z) if len(rates) == 2 else np.exp(-z) / (2 * distance)) / scale


def variance(m: ArrayLike, m_inf: float) -> float:
    """Approximate variance of a deme, in units of one generation's drift variance (``1 / C0``)."""
    axes, total = _isotropic_total(m, m_inf)
    if axes == 1:
        return float(1 / (2 * np.sqrt(2 * total * m_inf)))
    return float(np.log(4 / np.sqrt(2 * m_inf / total)) / (np.pi * total)) if axes == 2 else 3 / (4 * total)


def neighbour_correlation(m: ArrayLike, m_inf: float) -> float:
    """Approximate correlation of adjacent demes."""
    return 1 - 1 / (2 * _isotropic_total(m, m_inf)[1] * variance(m, m_inf))
