"""Exact stationary covariances on an infinite lattice, in any number of dimensions."""

from collections.abc import Sequence

import numpy as np
from numpy.typing import ArrayLike
from scipy import special

from driftscape.errors import InputError
from driftscape.theory.rates import axis_rates, lag_vectors

_STEP = 0.25
_LARGEST_BESSEL = 1e8  # SciPy's ive is NaN from about 1e9


def _scaled_bessel(orders: np.ndarray, x: np.ndarray) -> np.ndarray:
    far = np.maximum(x, _LARGEST_BESSEL)
    asymptotic = np.exp(-(4 * orders**2 - 1) / (8 * far)) / np.sqrt(2 * np.pi * far)
    return np.where(x < _LARGEST_BESSEL, special.ive(orders, np.minimum(x, _LARGEST_BESSEL)), asymptotic)


def _green(lags: np.ndarray, rates: np.ndarray, decay: float) -> np.ndarray:
    """Half the integral over s of ``exp(-decay s)`` times each axis's ``ive(lag, rate s)``.

    The integral over wave numbers has a sharp peak; this one is smooth in ``log s``.
    """
    slowest = rates[rates > 0].min(initial=1.0)
    last = np.log(45 / decay + 2 * lags.sum(axis=-1).max() / np.sqrt(decay * slowest))
    s = np.exp(np.arange(-32, last + _STEP, _STEP))
    integrand = s * np.exp(-decay * s)
    for axis, rate in enumerate(rates):
        orders, index = np.unique(lags[..., axis], return_inverse=True)
        integrand = integrand * _scaled_bessel(orders[:, None], rate * s)[index]
    return _STEP / 2 * integrand.sum(axis=-1)


def covariance(lag: ArrayLike, m: ArrayLike, m_inf: float) -> np.ndarray:
    """Covariance of demes a lag apart, in units of one generation's drift variance.

    Its value at lag zero is Kimura and Weiss's ``1 / C0``. Lags are whole numbers, with their axes last.
    """
    rates = axis_rates(m, m_inf)
    lags = np.abs(lag_vectors(lag, len(rates)))
    if (lags != lags.round()).any():
        raise InputError("Lags must be whole numbers of demes; driftscape.theory.approximate takes any distance.")
    alternating = (-1.0) ** lags.sum(axis=-1) * _green(lags, rates, 2 - m_inf - 2 * rates.sum())
    return _green(lags, rates, m_inf) + alternating


def correlation(lag: ArrayLike, m: ArrayLike, m_inf: float) -> np.ndarray:
    """Correlation of allele frequencies a lag apart. It depends on neither deme size nor mean frequency.

    Examples
    --------
    >>> round(float(correlation([1, 0], m=[0.05, 0.05], m_inf=0.01)), 4)
    0.3419
    """
    return covariance(lag, m, m_inf) / covariance(np.zeros(np.size(m)), m, m_inf).item()


def correlation_length(m: ArrayLike, m_inf: float) -> np.ndarray:
    """The distance along each axis, in demes, over which correlation at long range falls by a factor e."""
    return np.sqrt(axis_rates(m, m_inf) / (2 * m_inf))


def window_variance(shape: Sequence[int], m: ArrayLike, m_inf: float) -> float:
    """Variance among a block of demes about their own mean, as a share of the variance about the pool.

    Fst measured in a sample relates to this. It is small where the block is shorter than the correlation length.
    """
    sides = lag_vectors(shape, len(axis_rates(m, m_inf))).ravel().astype(int)
    lags = np.moveaxis(np.indices(tuple(sides)), 0, -1)
    pairs = np.prod(np.where(lags > 0, 2, 1) * (sides - lags) / sides**2, axis=-1)
    return float(1 - np.sum(pairs * correlation(lags[..., 0] if len(sides) == 1 else lags, m, m_inf)))
