"""The map between a Beta frequency and its normal score, with derivatives.

Frequencies are logits throughout, so that the tails of a Beta with small shapes keep their precision.
"""

import math
from typing import Any, NamedTuple

import llvmlite.binding
import numba
import numpy as np
from numba.extending import get_cython_function_address

from driftscape.compiled import kernel

llvmlite.binding.add_symbol(
    "driftscape_ndtri_exp", get_cython_function_address("scipy.special.cython_special", "ndtri_exp")
)
ndtri_exp: Any = numba.types.ExternalFunction("driftscape_ndtri_exp", numba.float64(numba.float64, numba.intc))

_LOG_ROOT_TWO_PI = 0.9189385332046727
_MOST_TERMS, _MOST_STEPS = 20_000, 100
_CLOSE = 5e-4  # a last Taylor step this short leaves 1e-13 in the logit and 1e-7 in its derivatives


class Shapes(NamedTuple):
    """A Beta's shapes, its log normaliser, and that one's derivatives."""

    a: float
    b: float
    log_beta: float
    by_a: float
    by_b: float


class Score(NamedTuple):
    """A logit ``t``, its normal score ``w``, and how they move together."""

    t: float
    w: float
    slope: float  # dt/dw
    w_by_a: float  # at a fixed logit
    w_by_b: float
    p: float
    log_p: float


@kernel
def digamma(x: float) -> float:
    total = 0.0
    while x < 12:
        total -= 1 / x
        x += 1
    y = 1 / (x * x)
    return total + np.log(x) - 0.5 / x - y * (1 / 12 - y * (1 / 120 - y * (1 / 252 - y * (1 / 240 - y / 132))))


@kernel
def shapes_of(a: float, b: float) -> Shapes:
    if not (0 < a < 1e12 and 0 < b < 1e12):
        return Shapes(np.nan, np.nan, np.nan, np.nan, np.nan)
    both = digamma(a + b)
    return Shapes(a, b, math.lgamma(a) + math.lgamma(b) - math.lgamma(a + b), digamma(a) - both, digamma(b) - both)


@kernel
def log_expit(t: float) -> float:
    return min(t, 0.0) - np.log1p(np.exp(-abs(t)))


@kernel
def _log_normal_cdf(w: float) -> float:
    if w > -35:
        return np.log(math.erfc(-w / np.sqrt(2.0)) / 2)
    y = 1 / (w * w)
    return -w * w / 2 - np.log(-w) - _LOG_ROOT_TWO_PI + np.log1p(y * (y * (3 - 15 * y) - 1))


@kernel
def _fraction(a: float, b: float, x: float) -> tuple[float, float, float]:
    """The incomplete beta's continued fraction (DLMF 8.17.22), and its logarithm's slopes in ``a`` and ``b``."""
    # Numerators n and denominators d of two successive convergents, with their derivatives.
    n0, n0a, n0b, d0, d0a, d0b = 0.0, 0.0, 0.0, 1.0, 0.0, 0.0
    n1, n1a, n1b, d1, d1a, d1b = 1.0, 0.0, 0.0, 1.0, 0.0, 0.0
    gap, over0 = 1.0, 1 / a
    for m in range(_MOST_TERMS):
        over1, over2 = 1 / (a + 2 * m + 1), 1 / (a + 2 * m + 2)
        odd_b = -(a + m) * over0 * over1 * x
        odd = odd_b * (a + b + m)
        odd_a = odd_b + (a + b + m) * over0 * over1 * x * ((a + m) * over1 - m * over0)
        even_b = (m + 1) * over1 * over2 * x
        even = even_b * (b - m - 1)
        even_a = -even * (over1 + over2)
        n0, n0a, n0b = n1 + odd * n0, n1a + odd * n0a + odd_a * n0, n1b + odd * n0b + odd_b * n0
        d0, d0a, d0b = d1 + odd * d0, d1a + odd * d0a + odd_a * d0, d1b + odd * d0b + odd_b * d0
        n1, n1a, n1b = n0 + even * n1, n0a + even * n1a + even_a * n1, n0b + even * n1b + even_b * n1
        d1, d1a, d1b = d0 + even * d1, d0a + even * d1a + even_a * d1, d0b + even * d1b + even_b * d1
        # A whole b ends the fraction, but not its derivative.
        gap *= abs(odd) * max(abs(even), even_b)
        if not gap > 1e-14 * abs(n1 * d0):
            return n1 / d1, n1a / n1 - d1a / d1, n1b / n1 - d1b / d1
        if abs(d1) < 1e-60:
            n0, n0a, n0b, d0, d0a, d0b = 1e60 * n0, 1e60 * n0a, 1e60 * n0b, 1e60 * d0, 1e60 * d0a, 1e60 * d0b
            n1, n1a, n1b, d1, d1a, d1b = 1e60 * n1, 1e60 * n1a, 1e60 * n1b, 1e60 * d1, 1e60 * d1a, 1e60 * d1b
            gap *= 1e120
        over0 = over2
    return np.nan, np.nan, np.nan


@kernel
def score(t: float, shapes: Shapes) -> Score:
    """The normal score of a logit."""
    a, b = shapes.a, shapes.b
    small = np.exp(-abs(t))
    log_sum = np.log1p(small)
    log_p, log_q = min(t, 0.0) - log_sum, min(-t, 0.0) - log_sum
    p, q = (1 / (1 + small), small / (1 + small)) if t > 0 else (small / (1 + small), 1 / (1 + small))
    log_density = a * log_p + b * log_q - shapes.log_beta
    if p * (a + b + 2) < a + 1:
        fraction, by_a, by_b = _fraction(a, b, p)
        sign, ratio, by_a = 1.0, fraction / a, by_a - 1 / a
    else:
        fraction, by_b, by_a = _fraction(b, a, q)
        sign, ratio, by_b = -1.0, fraction / b, by_b - 1 / b
    w = sign * ndtri_exp(log_density + np.log(ratio), 0)
    slope = np.exp(-w * w / 2 - _LOG_ROOT_TWO_PI - log_density)
    scale = sign * ratio / slope
    return Score(t, w, slope, scale * (by_a + log_p - shapes.by_a), scale * (by_b + log_q - shapes.by_b), p, log_p)


@kernel
def _tail_step(w: float, at: Score, shapes: Shapes) -> float:
    """Newton's step on the log of the nearer tail, which is concave in the logit and so cannot cycle."""
    sign = 1.0 if w < 0 else -1.0
    wanted, here = _log_normal_cdf(sign * w), _log_normal_cdf(sign * at.w)
    shape = shapes.a if w < 0 else shapes.b
    furthest = (wanted + np.log(shape) + shapes.log_beta) / shape
    stride = at.slope * np.exp(min(here + at.w * at.w / 2 + _LOG_ROOT_TWO_PI, 300.0))
    return sign * max(sign * at.t + (wanted - here) * stride, furthest)


@kernel
def quantile(w: float, at: Score, shapes: Shapes) -> tuple[float, float, float, float]:
    """The logit with normal score ``w``, searched for from ``at``; and its derivatives in w, a and b."""
    both = shapes.a + shapes.b
    for step in range(_MOST_STEPS):
        gap, slope, tilt = w - at.w, at.slope, shapes.a - both * at.p
        if not np.isfinite(gap):
            break
        # The logit obeys t' = normal density / its own density, which gives the higher derivatives over t'.
        second = -at.w - tilt * slope
        change = both * at.p * (1 - at.p) * slope * slope - tilt * slope * second - 1
        third = second * second + change
        reach = abs(gap) * (1 + abs(second) + np.sqrt(abs(change)) + 0.1 * slope / (1 + abs(at.t)))
        t = at.t + slope * gap * (1 + gap * (second / 2 + gap * third / 6))
        if reach < _CLOSE:
            by_a, by_b = -slope * at.w_by_a, -slope * at.w_by_b
            by_a -= gap * slope * (at.log_p - shapes.by_a + tilt * by_a)
            by_b -= gap * slope * (at.log_p - at.t - shapes.by_b + tilt * by_b)
            return t, slope * (1 + gap * (second + gap * third / 2)), by_a, by_b
        trusted = step < 4 and abs(gap) * (abs(second) + np.sqrt(abs(change))) < 1.5
        at = score(t if trusted else _tail_step(w, at, shapes), shapes)
    return np.nan, np.nan, np.nan, np.nan


@kernel
def transform(values: np.ndarray, a: np.ndarray, b: np.ndarray, to_logit: bool) -> np.ndarray:
    """Logits from normal scores, or the reverse. The rows are the result and its derivatives in each input."""
    out = np.empty((4, len(values)))
    shapes = shapes_of(1.0, 1.0)
    middle = score(0.0, shapes)
    for i in range(len(values)):
        if a[i] != shapes.a or b[i] != shapes.b:
            shapes = shapes_of(a[i], b[i])
            middle = score(np.log(a[i] / b[i]), shapes) if to_logit else middle
        if to_logit:
            out[0, i], out[1, i], out[2, i], out[3, i] = quantile(values[i], middle, shapes)
        else:
            at = score(values[i], shapes)
            out[0, i], out[1, i], out[2, i], out[3, i] = at.w, 1 / at.slope, at.w_by_a, at.w_by_b
    return out
