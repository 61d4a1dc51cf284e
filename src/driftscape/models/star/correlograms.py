"""Sample covariances by time lag and offset."""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike
from scipy import fft

from driftscape.data.chunk import as_numbers
from driftscape.errors import InputError, require_at_most

MAX_TIMES = 2_000
MAX_ENTRIES = 5_000_000
"""In a correlogram: time lags times offsets."""

_CHUNK_VALUES = 1_000_000


class Series(NamedTuple):
    """Checked values (loci, times, *grid), NaN where missing, in order of time, with their noise variances."""

    values: np.ndarray
    times: np.ndarray
    noise: np.ndarray

    @classmethod
    def of(cls, values: ArrayLike, times: ArrayLike | None, noise: ArrayLike | None, centre: bool) -> "Series":
        """Check the arguments, and centre each locus on its own mean if asked."""
        found = as_numbers(values, "values")
        if not 3 <= found.ndim <= 5 or np.isinf(found).any() or np.isnan(found).all():
            raise InputError(
                "values must be finite numbers of shape (loci, times, *grid), with 1 to 3 grid axes and NaN only "
                f"where a cell is missing; got shape {found.shape}."
            )
        when = as_numbers(times, "times")
        if when.shape != found.shape[1:2] or not ((when == when.round()) & (np.abs(when) < 1e15)).all():
            raise InputError(
                f"times must be {found.shape[1]} whole numbers of generations, one for each time in values; "
                f"got {times!r}."
            )
        if len(np.unique(when)) < len(when):
            raise InputError("times holds a generation twice: pool the samples of one cell and generation.")
        require_at_most(len(when), MAX_TIMES, "sampling times", "values", "Pool or thin the times.")
        seen, order = ~np.isnan(found), np.argsort(when)
        variances = as_numbers(0 if noise is None else noise, "noise")
        try:
            variances = np.where(seen, np.broadcast_to(variances, seen.shape), 0)
        except ValueError:
            raise InputError(f"noise must broadcast to values, shape {seen.shape}; got {variances.shape}.") from None
        if not (np.isfinite(variances) & (variances >= 0)).all():
            raise InputError("noise must be a finite variance, at least 0, in every cell that has a value.")
        if centre:
            cells = tuple(range(1, found.ndim))
            found = found - np.nansum(found, cells, keepdims=True) / seen.sum(cells, keepdims=True).clip(1)
        return cls(found[:, order], when[order].astype(int), variances[:, order])

    @property
    def lags(self) -> np.ndarray:
        """Zero, and every gap between two sampling times."""
        return np.unique(np.abs(self.times[:, None] - self.times))

    def pairs(self, lag: int) -> tuple[np.ndarray, np.ndarray]:
        """The indices of the later and of the earlier time, for all pairs of times this far apart."""
        return np.intersect1d(self.times, self.times + lag, return_indices=True)[1:]


def locus_sums(series: Series, lags: np.ndarray, reach: int, periodic: bool) -> Iterator[np.ndarray]:
    """For a batch of loci at a time, sums of products less noise, and their numbers: (2, loci, lags, *offsets)."""
    grid = series.values.shape[2:]
    if reach < 0 or reach % 1:
        raise InputError(f"reach must be a whole number of cells, at least 0; got {reach}.")
    entries = len(lags) * (2 * reach + 1) ** len(grid)
    require_at_most(entries, MAX_ENTRIES, "entries", "Correlogram", "Use a shorter reach or max_lag.")
    # The padding keeps the FFT's circular sums from joining opposite edges.
    sides = grid if periodic else [fft.next_fast_len(side + reach, real=True) for side in grid]
    space, offsets = range(-len(grid), 0), np.ix_(*(np.arange(-reach, reach + 1) % side for side in sides))
    pairs = [series.pairs(lag) for lag in lags]

    def cross(fields: np.ndarray) -> np.ndarray:
        spectra = fft.rfftn(fields, sides, space)
        products = [(spectra[:, later] * spectra[:, earlier].conj()).sum(axis=1) for later, earlier in pairs]
        return fft.irfftn(np.stack(products, axis=1), sides, space)[..., *offsets]

    size = 1 + _CHUNK_VALUES // max(entries, max(len(lags), len(series.times)) * math.prod(sides))
    origin = np.zeros(sides)
    origin.flat[0] = 1
    for start in range(0, len(series.values), size):
        values, noise = series.values[start : start + size], series.noise[start : start + size]
        seen = ~np.isnan(values)
        sums = cross(np.where(seen, values, 0))
        sums[:, 0] -= np.multiply.outer(noise.reshape(len(noise), -1).sum(axis=1), origin[offsets])
        counts = cross((seen[:1] if (seen == seen[0]).all() else seen).astype(float)).round()
        yield np.stack(np.broadcast_arrays(sums, counts))


def mean_of(sums: np.ndarray, counts: np.ndarray) -> np.ndarray:
    """Sums over counts, and NaN where there was nothing to count."""
    return sums / np.where(counts > 0, counts, np.nan)


def tabulate(series: Series, lags: np.ndarray, reach: int, periodic: bool) -> xr.DataArray:
    """The correlogram at these time lags, of which the first is zero."""
    sums, counts = np.sum([batch.sum(axis=1) for batch in locus_sums(series, lags, reach, periodic)], axis=0)
    coords = {"lag": lags, **{f"d{axis}": np.arange(-reach, reach + 1) for axis in "xyz"[: sums.ndim - 1]}}
    noise = float(series.noise.sum() / np.sum(~np.isnan(series.values)))
    table = xr.DataArray(mean_of(sums, counts), coords, tuple(coords), name="covariance", attrs={"noise": noise})
    return table.assign_coords(pairs=(table.dims, counts.astype(int)))


def correlogram(
    values: ArrayLike,
    times: ArrayLike,
    *,
    reach: int = 3,
    max_lag: int | None = None,
    noise: ArrayLike | None = None,
    periodic: bool = False,
    centre: bool = True,
) -> xr.DataArray:
    """Sample covariances by time lag and offset, in the squared units of ``values``.

    The entry (lag, dx, dy) is the mean product of the cells (x, y, t) and (x - dx, y - dy, t - lag), over loci and
    all pairs with both observed. So at a positive lag it is highest in the direction that genes move.

    Parameters
    ----------
    values
        Transformed allele frequencies, shape (loci, times, *grid), with NaN where a cell is missing.
    times
        The generation of each sampling time, shape (times,).
    reach, max_lag
        The longest offset along an axis, in cells, and the longest time lag, in generations; by default all.
    noise
        Sampling variances, in the squared units of ``values`` and broadcasting to them. Their mean is subtracted at
        lag and offset zero.
    periodic
        Whether the grid is a torus.
    centre
        Whether to subtract each locus's mean. That lowers every covariance by about the variance of the mean,
        so turn it off where the true means are known and already subtracted.

    Returns
    -------
    xarray.DataArray
        ``lag`` holds only the gaps that occur between times. The coordinate ``pairs`` counts the products, and an
        entry with none is NaN. The attribute ``noise`` is the variance subtracted.
    """
    series = Series.of(values, times, noise, centre)
    if max_lag is not None and not max_lag >= 0:
        raise InputError(f"max_lag must be a number of generations, at least 0; got {max_lag}.")
    return tabulate(series, series.lags[series.lags <= (np.inf if max_lag is None else max_lag)], reach, periodic)


def ready_correlogram(values: object, noise: ArrayLike | None) -> tuple[xr.DataArray, float] | None:
    """If ``values`` is a correlogram: a copy in standard order, less any ``noise``, and the noise that it lacks."""
    if not (isinstance(values, xr.DataArray) and "lag" in values.dims):
        return None
    dims = ("lag", "dx", "dy", "dz")[: values.ndim]
    if values.ndim < 2 or set(values.dims) != set(dims) or not all(0 in values.indexes.get(dim, ()) for dim in dims):
        raise InputError(f'A correlogram has coordinates "lag", "dx" and perhaps "dy", each with 0; got {values.dims}.')
    table = values.reset_coords(drop=True).transpose(*dims).astype(float)
    before = float(values.attrs.get("noise", 0))
    after = before if noise is None else float(np.nanmean(np.asarray(noise, float)))
    if not 0 <= after < np.inf:
        raise InputError("With a ready correlogram, noise must be the mean sampling variance: finite, and at least 0.")
    table.loc[dict.fromkeys(dims, 0)] += before - after
    return table, after


def look_up(table: xr.DataArray, offsets: np.ndarray, lags: ArrayLike) -> np.ndarray:
    """A correlogram's entries at offsets (axes last) and time lags; NaN where it has none."""
    wanted = np.broadcast_arrays(np.asarray(lags), *np.moveaxis(offsets, -1, 0))
    places = np.array(
        [table.indexes[dim].get_indexer(one.ravel()) for dim, one in zip(table.dims, wanted, strict=True)]
    )
    return np.where((places >= 0).all(axis=0), table.values[*places], np.nan).reshape(wanted[0].shape)
