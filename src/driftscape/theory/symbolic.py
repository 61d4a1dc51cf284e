"""Infinite-lattice covariances as PyTensor graphs, with gradients in the rates.

Units and shapes are those of ``driftscape.theory.covariance``. Lags are constants; rates are scalars above zero,
symbolic or not. Each function fixes its quadrature from ``longest``, the largest correlation length in demes that
the prior allows, and gives NaN beyond it.
"""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
import pytensor.tensor as pt
from numpy.typing import ArrayLike

from driftscape.errors import InputError
from driftscape.theory.rates import whole_lags
from driftscape.theory.stationary import LOG_STEP, scaled_bessel

MAX_LENGTH = 100_000


type _Green = Callable[[pt.TensorVariable], pt.TensorVariable]


def isotropic_covariance(
    lag: ArrayLike, m_axis: Any, m_inf: Any, *, axes: int, longest: float = 1000.0, normalised: bool = False
) -> pt.TensorVariable:
    """``driftscape.theory.covariance`` with the same rate ``m_axis`` along each of ``axes`` axes.

    It is a constant table of Bessel functions times a vector of exponentials, whose length grows as ``log(longest)``.
    With ``normalised`` it is the correlation.
    """
    lags, shape = _zero_and_lags(lag, axes, longest)
    m_axis, m_inf = _double(m_axis, m_inf)
    last = np.log(90 * longest**2 + 3 * lags.sum(axis=1).max() * longest)
    x = np.exp(np.arange(-45, last + LOG_STEP, LOG_STEP))
    table = LOG_STEP / 2 * x * scaled_bessel(lags[..., None], x).prod(axis=1)

    def green(decay: pt.TensorVariable) -> pt.TensorVariable:
        return pt.dot(table, pt.exp(-decay / m_axis * x)) / m_axis

    return _both_terms(green, lags, axes * m_axis, m_inf, m_axis / longest**2, normalised).reshape(shape)


def planar_covariance(
    lag: ArrayLike, m_x: Any, m_y: Any, m_inf: Any, *, longest: float = 100.0, normalised: bool = False
) -> pt.TensorVariable:
    """``driftscape.theory.covariance`` on a plane with its own rate along each axis.

    The x axis is integrated in closed form and the y axis by ``10 * longest`` midpoints, so only y is limited.
    With ``normalised`` it is the correlation.
    """
    lags, shape = _zero_and_lags(lag, 2, longest)
    m_x, m_y, m_inf = _double(m_x, m_y, m_inf)
    nodes = math.ceil(10 * longest) + lags[:, 1].max() + 8
    waves = (np.arange(nodes) + 0.5) * np.pi / nodes

    def green(decay: pt.TensorVariable) -> pt.TensorVariable:
        loss = decay + 2 * m_y * np.sin(waves / 2) ** 2
        root = pt.sqrt(loss * (loss + 2 * m_x))
        along_x = pt.exp(-pt.log1p((loss + root) / m_x) * lags[:, :1].astype(float)) / root
        return pt.sum(along_x * (np.cos(lags[:, 1:] * waves) / (2 * nodes)), axis=1)

    return _both_terms(green, lags, m_x + m_y, m_inf, m_y / longest**2, normalised).reshape(shape)


def _zero_and_lags(lag: ArrayLike, axes: int, longest: float) -> tuple[np.ndarray, tuple[int, ...]]:
    """The lags as rows, after a row of zeros, and the shape in which they came."""
    lags = np.abs(whole_lags(lag, axes))
    if not (0 < longest <= MAX_LENGTH and lags.max(initial=0) <= MAX_LENGTH):
        raise InputError(f"longest must be above 0, and it and every lag {MAX_LENGTH:,} demes at most; got {longest}.")
    return np.pad(lags.reshape(-1, axes), ((1, 0), (0, 0))), lags.shape[:-1]


def _double(*rates: Any) -> list[pt.TensorVariable]:
    return [pt.as_tensor(np.asarray(rate, float) if np.isscalar(rate) else rate).astype("float64") for rate in rates]


def _both_terms(green: _Green, lags: np.ndarray, m: Any, m_inf: Any, least: Any, normalised: bool) -> pt.TensorVariable:
    values = green(m_inf) + (-1.0) ** lags.sum(axis=1) * green(2 - m_inf - 2 * m)
    # The guard comes last, since PyTensor would cancel it from a ratio.
    return pt.switch(
        pt.le(least, 2 * m_inf) & pt.le(m + m_inf, 1), values[1:] / (values[0] if normalised else 1), np.nan
    )
