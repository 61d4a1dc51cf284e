"""Covariance in space and time under drift and migration, after Epperson (1993).

A ``stencil`` maps each offset to the share of a deme that arrives from it in a generation, so with
``{(1,): 0.1}`` genes move towards -x. ``m_inf`` is the share from a constant pool. ``dormancy`` is the share from
the same deme two generations back, or a stencil for that generation, which may hold the offset zero.

A ``lag`` b, in demes with its axes last, and a ``time_lag`` n, in generations, pair the cell (x, t) with the cell
(x - b, t - n); arrays of them broadcast. ``shape`` gives the sides of a torus; without it the lattice is infinite.
"""

from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import ArrayLike

from driftscape.errors import InputError
from driftscape.theory.rates import (
    MAX_TIME_LAG,
    Modes,
    Stencil,
    axis_rates,
    earlier_cells,
    nearest_neighbours,
    partials,
    require_deme_size,
    whole_lags,
)

if TYPE_CHECKING:
    import xarray as xr

__all__ = [
    "correlation",
    "correlogram",
    "covariance",
    "fst",
    "line_covariance",
    "nearest_neighbours",
    "partial_correlation",
    "require_stationary",
    "spectral_radius",
    "variance_ratio",
    "weights",
]

type Dormancy = float | Stencil
type Shape = Sequence[int] | None


def spectral_radius(stencil: Stencil, m_inf: float, *, dormancy: Dormancy = 0.0) -> float:
    """The factor by which the slowest spatial pattern shrinks in a generation. Stationarity needs it below one.

    Rates may be negative, as moment estimates can be; the largest factor is then sought on a fine grid of waves.
    """
    return Modes.of(stencil, m_inf, dormancy).radius()


def require_stationary(stencil: Stencil, m_inf: float, *, dormancy: Dormancy = 0.0) -> None:
    """Raise ``InputError`` unless these rates have an equilibrium."""
    Modes.of(stencil, m_inf, dormancy).require_stationary()


def _paired(lag: ArrayLike, time_lag: ArrayLike, axes: int) -> tuple[np.ndarray, np.ndarray]:
    lags, steps = whole_lags(lag, axes), np.asarray(time_lag, float)
    if not ((np.abs(steps) <= MAX_TIME_LAG) & (steps == steps.round())).all():
        raise InputError(f"Time lags must be whole numbers of generations, {MAX_TIME_LAG:,} at most; got {time_lag!r}.")
    try:
        both = np.broadcast_shapes(lags.shape[:-1], steps.shape)
    except ValueError:
        raise InputError(f"{lags.shape[:-1]} lags and {steps.shape} time lags do not broadcast together.") from None
    return np.broadcast_to(lags, (*both, axes)), np.broadcast_to(steps.astype(int), both)


def weights(
    lag: ArrayLike,
    time_lag: ArrayLike,
    stencil: Stencil,
    m_inf: float,
    *,
    dormancy: Dormancy = 0.0,
    shape: Shape = None,
) -> np.ndarray:
    """Epperson's psi: the share of the drift in cell (x - lag, t - time_lag) that reaches cell (x, t)."""
    modes = Modes.of(stencil, m_inf, dormancy)
    lags, steps = _paired(lag, time_lag, modes.axes)
    return modes.at_lags(modes.responses, lags, np.abs(steps), shape) * (steps >= 0)


def covariance(
    lag: ArrayLike,
    time_lag: ArrayLike,
    stencil: Stencil,
    m_inf: float,
    *,
    dormancy: Dormancy = 0.0,
    shape: Shape = None,
) -> np.ndarray:
    """Covariance of two cells, in units of one generation's drift variance: 1 / (8N) on the arcsine scale."""
    modes = Modes.of(stencil, m_inf, dormancy)
    modes.require_stationary()
    lags, steps = _paired(lag, time_lag, modes.axes)
    return modes.at_lags(modes.covariances, np.where(steps[..., None] < 0, -lags, lags), np.abs(steps), shape)


def variance_ratio(stencil: Stencil, m_inf: float, *, dormancy: Dormancy = 0.0, shape: Shape = None) -> float:
    """A deme's stationary variance over the variance that drift adds in one generation."""
    home = np.zeros(Modes.of(stencil, m_inf).axes)
    return covariance(home, 0, stencil, m_inf, dormancy=dormancy, shape=shape).item()


def correlation(
    lag: ArrayLike,
    time_lag: ArrayLike,
    stencil: Stencil,
    m_inf: float,
    *,
    dormancy: Dormancy = 0.0,
    shape: Shape = None,
) -> np.ndarray:
    """Correlation of two cells' allele frequencies. It is highest where ``lag`` points the way genes move.

    Examples
    --------
    >>> correlation([-1, 1], 1, {(-1,): 0.0405, (1,): 0.081}, m_inf=0.01).round(3).tolist()
    [0.663, 0.64]
    """
    variance = variance_ratio(stencil, m_inf, dormancy=dormancy, shape=shape)
    return covariance(lag, time_lag, stencil, m_inf, dormancy=dormancy, shape=shape) / variance


def fst(deme_size: float, stencil: Stencil, m_inf: float, *, dormancy: Dormancy = 0.0, shape: Shape = None) -> float:
    """Wright-Fisher variance of a deme of ``deme_size`` diploids, over ``p (1 - p)`` in the pool.

    Epperson's ``variance_ratio / (2N)`` is its limit where Fst is small.
    """
    require_deme_size(deme_size)
    ratio = variance_ratio(stencil, m_inf, dormancy=dormancy, shape=shape)
    return ratio / (2 * deme_size + ratio - 1)


def correlogram(
    stencil: Stencil,
    m_inf: float,
    *,
    deme_size: float,
    reach: int = 3,
    max_lag: int = 5,
    dormancy: Dormancy = 0.0,
    shape: Shape = None,
) -> "xr.DataArray":
    """Covariances on the arcsine scale, in squared radians, laid out like ``driftscape.star.moments.correlogram``.

    They run to ``reach`` demes each way along ``dx`` and ``dy``, and to ``max_lag`` generations along ``lag``.
    """
    import xarray as xr

    require_deme_size(deme_size)
    axes = Modes.of(stencil, m_inf).axes
    if axes > 3 or min(reach, max_lag) < 0:
        raise InputError(f"A correlogram has 1 to 3 axes, and reach and max_lag from 0; got {reach} and {max_lag}.")
    coords = {"lag": np.arange(max_lag + 1), **{f"d{axis}": np.arange(-reach, reach + 1) for axis in "xyz"[:axes]}}
    steps, *lags = np.meshgrid(*coords.values(), indexing="ij")
    lag = lags[0] if axes == 1 else np.stack(lags, axis=-1)
    found = covariance(lag, steps, stencil, m_inf, dormancy=dormancy, shape=shape)
    return xr.DataArray(found / (8 * deme_size), coords, tuple(coords), name="covariance")


def partial_correlation(
    offset: ArrayLike,
    time_lag: int,
    stencil: Stencil,
    m_inf: float,
    *,
    reach: int | None = None,
    conditioning: str = "parents",
    dormancy: Dormancy = 0.0,
    shape: Shape = None,
) -> float:
    """Partial correlation of the cell (x, t) with (x + offset, t - time_lag). The sign is a stencil's, not a lag's.

    With ``conditioning="parents"`` it is given every other cell within ``reach`` demes and 1 to ``time_lag``
    generations back, and is zero outside the stencil. ``reach`` defaults to the wider of the offset and the
    stencil. ``"epperson"`` conditions only on offsets from 0 to ``offset``, which gives no such cut-off.
    """
    modes = Modes.of(stencil, m_inf, dormancy)
    source = whole_lags(offset, modes.axes).ravel()
    if reach is None:
        reach = max(np.abs(source).max(), np.abs(modes.offsets).max())
    if len(source) != modes.axes or time_lag < 1 or time_lag % 1 or reach % 1 or reach < np.abs(source).max():
        raise InputError(
            f"Give one offset within a whole reach, and a whole time_lag from 1; got {offset!r}, {reach}, {time_lag}."
        )

    def between(lags: np.ndarray, steps: np.ndarray) -> np.ndarray:
        return modes.at_lags(modes.covariances, lags, steps, shape)

    modes.require_stationary()
    cells = earlier_cells(source, int(time_lag), np.full(modes.axes, int(reach)), conditioning)
    found = partials(between, cells)[(cells == [time_lag, *source]).all(axis=1)].item()
    if np.isnan(found):
        raise InputError(f"Cells within a reach of {reach} repeat one another: use a shorter reach or a wider torus.")
    return found


def line_covariance(lag: ArrayLike, m: float, m_inf: float) -> np.ndarray:
    """``covariance`` at one time on an infinite line with ``m / 2`` from either side, in closed form."""
    rate, steps = axis_rates(m, m_inf, axes=1).item(), np.abs(whole_lags(lag, 1)[..., 0])
    slow, fast = np.sqrt(m_inf * (m_inf + 2 * rate)), np.sqrt((2 - m_inf) * (2 - m_inf - 2 * rate))
    smooth = (rate / (rate + m_inf + slow)) ** steps / slow
    return (smooth + (-rate / (2 - m_inf - rate + fast)) ** steps / fast) / 2
