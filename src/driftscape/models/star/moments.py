"""Moments of repeated samples: correlograms, Yule-Walker estimates and partial correlations."""

import math
from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike
from scipy import fft, optimize, signal, sparse

from driftscape.data.chunk import as_numbers
from driftscape.errors import InputError, require_at_most, require_choice
from driftscape.theory.rates import Modes, Stencil, earlier_cells, nearest_neighbours, partials, stencil_arrays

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


METHODS = ("subtracted", "shifted", "plain")
MAX_GAP = 200
"""Generations between the two closest sampling times."""

_FOLLOWED_STEPS = 8

MAX_CLASSED_SITES = 2_000

MAX_BOOTSTRAP = 100_000


class YuleWalker(NamedTuple):
    """Moment estimates: the share of a deme from each offset in a generation, their sum ``m``, and diploids."""

    stencil: dict[tuple[int, ...], float]
    m: float
    m_inf: float
    deme_size: float
    warnings: tuple[str, ...]

    def __repr__(self) -> str:
        return estimates_text(_by_offset(self.stencil), self.m, self.m_inf, self.deme_size, self.warnings)


def yule_walker(
    values: ArrayLike | xr.DataArray,
    times: ArrayLike | None = None,
    *,
    noise: ArrayLike | None = None,
    offsets: Sequence[tuple[int, ...]] | None = None,
    method: str = "subtracted",
    periodic: bool = False,
    centre: bool = True,
) -> YuleWalker:
    """Estimate migration and deme size from covariances one generation apart, for exploration and starting values.

    Parameters
    ----------
    values, times, noise, periodic, centre
        As for ``correlogram``; or ``values`` is a ready correlogram, and needs no times. ``deme_size`` is
        ``1 / (8 s2)``, with ``s2`` the variance added in a generation, which supposes the arcsine scale.
    offsets
        Where migrants may come from, in cells along each axis, as in ``[(-1, 0), (1, 0)]``; by default
        the nearest neighbours.
    method
        Sampling noise inflates the variance, and with it every ``"plain"`` rate. ``"subtracted"`` takes ``noise``
        off. ``"shifted"`` avoids the variance altogether, at a cost in precision: it needs three times, but no noise.

    Returns
    -------
    YuleWalker
        Nothing is clipped: ``warnings`` says when a rate is impossible. If no two times are one generation apart,
        the rates are still those of one generation, found by carrying them across the shortest gap.
    """
    require_choice("method", method, METHODS)
    sources = None if offsets is None else _with_home(offsets)
    if ready := ready_correlogram(values, noise):
        (table, variance), warnings = ready, []
        gap, base = equation_lags(table["lag"].values, method)
        long = np.isfinite(look_up(table, np.eye(table.ndim - 1, dtype=int), 0))
    else:
        series, warnings = Series.of(values, times, noise, centre), noise_warnings(noise, method)
        gap, base = equation_lags(series.lags, method)
        reach = (1 if sources is None else int(np.abs(sources).max())) * (1 + min(gap, _FOLLOWED_STEPS))
        table = tabulate(series, np.unique([0, gap, base, base + gap]), reach, periodic)
        variance, long = table.attrs["noise"], np.array(series.values.shape[2:]) > 1
    if sources is None:
        if not long.any():
            raise InputError("Migration needs a grid with more than one cell, and a correlogram with some reach.")
        sources = _with_home([offset for offset, share in nearest_neighbours(long).items() if share])
    if sources.shape[1] != len(long):
        raise InputError(f"Each offset needs one number for each of the grid's {len(long)} axes; got {offsets!r}.")
    if method == "plain":
        table.loc[dict.fromkeys(table.dims, 0)] += variance
    shares, drift, lost = _fit(table, sources, gap, base)
    if lost > 0.01:
        warnings.append(
            f"Across that gap {lost:.0%} of genes go beyond the correlogram's reach, so the rates are rough."
        )
    stencil = dict(zip(map(tuple, sources[1:].tolist()), shares[1:].tolist(), strict=True))
    warnings = rate_warnings(_by_offset(stencil), shares, drift, gap) + warnings
    if shares.min() < 0:
        warnings += growth_warnings(Modes(sources, np.array([shares, 0 * shares])).radius())
    return YuleWalker(stencil, float(shares[1:].sum()), float(1 - shares.sum()), size_from(drift), tuple(warnings))


def _by_offset(stencil: Stencil) -> dict[str, float]:
    return {f"from {offset}": share for offset, share in stencil.items()}


def _with_home(offsets: Sequence[tuple[int, ...]]) -> np.ndarray:
    try:
        given = dict.fromkeys(map(tuple, offsets), 0.0)
    except TypeError:
        raise InputError(f"offsets must be a list of tuples, as in [(-1,), (1,)]; got {offsets!r}.") from None
    return np.pad(stencil_arrays(given)[0], ((1, 0), (0, 0)))


def _fit(table: xr.DataArray, sources: np.ndarray, gap: int, base: int) -> tuple[np.ndarray, float, float]:
    """The shares, the variance that drift adds, and the share of genes that the correlogram cannot follow."""
    matrix, target = look_up(table, sources - sources[:, None], base), look_up(table, -sources, base + gap)
    if np.isnan(matrix).any() or np.isnan(target).any():
        raise InputError(
            f"These offsets need pairs of observed cells up to {np.ptp(sources, axis=0).tolist()} apart, at time lags "
            f"{base} and {base + gap}, and some have none. Use fewer offsets, a finer grid or a longer reach."
        )
    width = np.abs(sources).max(axis=0)
    extent = np.minimum(width * gap, [np.abs(table[dim].values).max() for dim in table.dims[1:]])
    origins = np.indices(tuple(2 * extent + 1)).reshape(len(width), -1).T - extent

    def spreads(shares: np.ndarray) -> list[np.ndarray]:
        """Where a deme's genes were 0 to ``gap`` generations back."""
        step, history = np.zeros(2 * width + 1), [1.0 * ~origins.any(axis=1).reshape(2 * extent + 1)]
        step[*(sources + width).T] = shares
        for _ in range(gap):
            history.append(signal.convolve(history[-1], step, "same", "direct"))
        return [one.ravel() for one in history]

    carried = look_up(table, origins - sources[:, None], base)
    shares = solve_rates(matrix, target, gap, lambda shares: np.nan_to_num(carried) @ spreads(shares)[-1] - target)
    *earlier, spread = spreads(shares)
    now, later = np.nan_to_num(look_up(table, origins, 0)), np.nan_to_num(look_up(table, -origins, gap))
    home = len(origins) // 2
    if base:  # the unshifted equation at offset zero then gives the variance free of noise
        now[home] += (later[home] - spread @ now) / spread[home]
    drift = (now[home] - spread @ later) / np.sum(np.square(earlier))
    return shares, float(drift), float(shares.sum() ** gap - (np.isfinite(carried) @ spread).min())


def equation_lags(lags: np.ndarray, method: str) -> tuple[int, int]:
    """The shortest gap between times, and the time lag at which the equations start."""
    gaps = np.sort(lags[lags > 0])
    if not len(gaps):
        raise InputError("One sampling time cannot separate migration from deme size: give two or more times.")
    require_at_most(int(gaps[0]), MAX_GAP, "generations between samples", "Yule-Walker", "Are times in generations?")
    bases = gaps[np.isin(gaps + gaps[0], gaps)] if method == "shifted" else [0]
    if not len(bases):
        raise InputError('method="shifted" needs three or more sampling times. With two, use "subtracted".')
    return int(gaps[0]), int(bases[0])


def solve_rates(
    matrix: np.ndarray, target: np.ndarray, gap: int, residual: Callable[[np.ndarray], np.ndarray]
) -> np.ndarray:
    """Shares for one generation, home first. The linear system is exact for a gap of one, and otherwise a start."""
    if np.linalg.matrix_rank(matrix, rtol=1e-11) < len(matrix):
        raise InputError(
            "The values cannot tell these rates apart: they do not vary, or two sources are the same cells."
        )
    shares = np.linalg.solve(matrix, target)
    if gap == 1:
        return shares
    start = shares / gap + (1 - 1 / gap) * np.eye(len(shares))[0]
    with np.errstate(over="ignore", invalid="ignore"):
        found = optimize.root(lambda trial: np.linalg.solve(matrix, residual(trial)), start, tol=1e-12)
    if not np.abs(found.fun).max() < 1e-8:
        raise InputError(
            f"No rates reproduce the covariances {gap} generations apart, the shortest gap: too little of one "
            "time is left in the next. Use fewer rates, a coarser grid or closer times."
        )
    return found.x


def size_from(drift: float) -> float:
    """Diploids in a deme, from the variance added in a generation on the arcsine scale."""
    return 1 / (8 * drift) if drift else np.inf


def noise_warnings(noise: ArrayLike | None, method: str) -> list[str]:
    """Say so if there was no noise to subtract."""
    lacking = noise is None and method == "subtracted"
    return ["No noise was given, so none was subtracted: any sampling noise inflates these rates."] if lacking else []


def growth_warnings(radius: float) -> list[str]:
    """Say so if the largest factor by which a generation multiplies any pattern is not below one."""
    growing = f"These rates are not stationary: some pattern is multiplied by {radius:.4g} a generation."
    return [growing] if radius >= 1 else []


def rate_warnings(named: dict[str, float], shares: np.ndarray, drift: float, gap: int) -> list[str]:
    """What is impossible about some estimates, and whether they had to bridge a gap."""
    named = {**named, "that stays at home": shares[0], "from the pool, m_inf,": 1 - shares.sum()}
    warnings = [
        f"The share {name} is {share:.3g}, below 0: it is too small to measure, or the model does not fit."
        for name, share in named.items()
        if share < -1e-10
    ]
    if drift <= 0:
        warnings.append("The variance added by drift is not above 0, so deme_size has no meaning. Is noise too large?")
    if gap > 1:
        warnings.append(f"No two times are one generation apart: the shortest gap, {gap} generations, was used.")
    return warnings


def estimates_text(named: dict[str, float], m: float, m_inf: float, deme_size: float, warnings: Sequence[str]) -> str:
    """Estimates as they are printed, with a line for each rate and each warning."""
    head = f"Yule-Walker estimate: m = {m:.3g}, m_inf = {m_inf:.3g}, deme_size = {deme_size:.4g}"
    return "\n  ".join([head, *(f"{name}: {share:.3g}" for name, share in named.items()), *warnings])


class ClassRates(NamedTuple):
    """Moment estimates: the share of a deme from each class in a generation, their sum ``m``, and diploids."""

    rates: tuple[float, ...]
    m: float
    m_inf: float
    deme_size: float
    warnings: tuple[str, ...]

    def __repr__(self) -> str:
        return estimates_text(_by_class(self.rates), self.m, self.m_inf, self.deme_size, self.warnings)


def yule_walker_classes(
    values: ArrayLike,
    times: ArrayLike,
    classes: Sequence[np.ndarray | sparse.sparray],
    *,
    noise: ArrayLike | None = None,
    method: str = "subtracted",
    centre: bool = True,
) -> ClassRates:
    """``yule_walker`` for migration that is a weighted sum of given matrices, with edges and irregular sites exact.

    ``values`` has shape (loci, times, sites), or (loci, times, *grid) with cells numbered in C order. Each matrix in
    ``classes`` has shape (sites, sites): row i gives the shares of site i's migrants of that class that come from
    each site. Leave out the identity. A site counts only if it has been observed together with all its sources.
    """
    require_choice("method", method, METHODS)
    series = Series.of(values, times, noise, centre)
    mixing = _with_identity(classes, math.prod(series.values.shape[2:]))
    gap, base = equation_lags(series.lags, method)
    later, earlier = series.pairs(gap)
    clean = method == "subtracted"
    # Variances come from the very times that are paired, so that chance cancels as it does in a regression.
    now, before = _moments(series, later, later, clean), _moments(series, earlier, earlier, clean)
    step = _moments(series, later, earlier)
    start, end = (_moments(series, *series.pairs(lag)) for lag in (base, base + gap)) if base else (before, step)

    used = 1.0 * (mixing != 0).any(axis=0)
    unknown = (used @ np.isnan(start + before) + np.isnan(end + step)) * used
    rows = ~unknown.any(axis=1)
    if not rows.any():
        raise InputError(
            f"No site was observed together with all its sources, at times {gap} generations apart. "
            "Leave out sites that are seldom sampled, or use narrower classes."
        )
    now, before, step, start, end = np.nan_to_num([now, before, step, start, end])

    def against_classes(moments: np.ndarray) -> np.ndarray:
        return np.tensordot(mixing[:, rows], moments[rows], 2)

    def carried(shares: np.ndarray) -> np.ndarray:
        return np.linalg.matrix_power(np.tensordot(shares, mixing, 1), gap)

    matrix, target = np.array([against_classes(one @ start) for one in mixing]).T, against_classes(end)
    shares = solve_rates(matrix, target, gap, lambda trial: against_classes(carried(trial) @ start) - target)
    one_step, power, shocks = np.tensordot(shares, mixing, 1), np.eye(len(rows))[rows], 0.0
    for _ in range(gap):
        shocks, power = shocks + np.sum(power**2), power @ one_step
    added = now.diagonal()[rows].sum() - np.sum(power * step[rows])
    if base:  # the unshifted equation for the identity then measures the noise
        excess = np.sum(power * before[rows]) - step.diagonal()[rows].sum()
        added -= excess / power[:, rows].diagonal().mean()

    drift, rates = float(added / shocks), tuple(shares[1:].tolist())
    warnings = rate_warnings(_by_class(rates), shares, drift, gap) + noise_warnings(noise, method)
    if shares.min() < 0:
        warnings += growth_warnings(np.abs(np.linalg.eigvals(one_step)).max())
    return ClassRates(rates, sum(rates), float(1 - shares.sum()), size_from(drift), tuple(warnings))


def _by_class(rates: Sequence[float]) -> dict[str, float]:
    return {f"from class {number}": rate for number, rate in enumerate(rates, 1)}


def _with_identity(classes: Sequence[np.ndarray | sparse.sparray], sites: int) -> np.ndarray:
    require_at_most(sites, MAX_CLASSED_SITES, "sites", "Lag classes", "On a grid use yule_walker.")
    if not len(classes) or any(np.shape(one) != (sites, sites) for one in classes):
        raise InputError(f"classes must be a list of matrices of shape ({sites}, {sites}), a row for each site.")
    mixing = np.array([np.eye(sites), *(sparse.csr_array(one).toarray() for one in classes)])
    if not ((mixing >= 0).all() and (mixing.sum(axis=2) < 1 + 1e-9).all()):
        raise InputError("A class holds shares, at least 0, whose rows sum to at most 1: divide each row by its sum.")
    return mixing


def _moments(series: Series, later: np.ndarray, earlier: np.ndarray, clean: bool = False) -> np.ndarray:
    """The mean product of each site at the later times (row) with each at the earlier ones; NaN if never paired."""
    sites = math.prod(series.values.shape[2:])
    first, second = (series.values[:, when].reshape(-1, sites) for when in (later, earlier))
    sums = np.nan_to_num(first).T @ np.nan_to_num(second)
    if clean:
        sums -= np.diag(series.noise[:, later].reshape(-1, sites).sum(axis=0))
    return mean_of(sums, np.isfinite(first).T.astype(float) @ np.isfinite(second).astype(float))


def partial_correlations(
    values: ArrayLike | xr.DataArray,
    times: ArrayLike | None = None,
    *,
    reach: int = 2,
    order: int = 2,
    noise: ArrayLike | None = None,
    conditioning: str = "parents",
    periodic: bool = False,
    centre: bool = True,
    bootstrap: int = 200,
    ci_prob: float = 0.9,
    random_seed: int | np.random.Generator | None = None,
) -> xr.Dataset:
    """Partial correlations of the cell (x, y, t) with the cells (x + from_x, y + from_y, t - lag).

    They vanish outside the true stencil and beyond the true temporal order, provided that ``noise`` is given.
    Offsets have a stencil's sign, which is the opposite of a correlogram's.

    Parameters
    ----------
    values, times, noise, periodic, centre
        As for ``correlogram``; or ``values`` is a ready correlogram of twice the reach, which gives no bands.
    reach, order
        The longest offset along an axis, in cells, and the number of time lags: multiples of the shortest gap.
    conditioning
        As for ``driftscape.theory.spacetime.partial_correlation``.
    bootstrap, ci_prob
        The number of times that loci are resampled, taking them as unlinked, and the probability in the bands.

    Returns
    -------
    xarray.Dataset
        ``partial``, ``lower`` and ``upper``, along ``lag`` in generations and ``from_x``, ``from_y`` in cells.
        They are NaN where the data lack a lag or offset that is needed, or where the sample covariances are not
        positive definite, as happens with few loci and much noise.
    """
    require_choice("conditioning", conditioning, ("parents", "epperson"))
    if not (all(isinstance(one, int | np.integer) for one in (reach, order, bootstrap)) and 0 < ci_prob < 1) or (
        min(reach, order - 1, bootstrap) < 0
    ):
        raise InputError("reach and bootstrap must be whole numbers from 0, order from 1, and ci_prob between 0 and 1.")
    require_at_most(bootstrap, MAX_BOOTSTRAP, "resamples", "bootstrap", "A few hundred are enough.")
    if ready := ready_correlogram(values, noise):
        table = ready[0]
        axes, gap = table.ndim - 1, equation_lags(table["lag"].values, "plain")[0]
        reaches = reach * np.isfinite(look_up(table, np.eye(axes, dtype=int), 0))
        estimate = _estimator(reaches, order, conditioning)
        everywhere = np.moveaxis(np.indices((4 * reach + 1,) * axes), 0, -1) - 2 * reach
        tables = [np.array([look_up(table, everywhere, gap * step) for step in range(order + 1)])]
    else:
        series = Series.of(values, times, noise, centre)
        gap, reaches = equation_lags(series.lags, "plain")[0], reach * (np.array(series.values.shape[2:]) > 1)
        estimate = _estimator(reaches, order, conditioning)
        by_locus = np.concatenate(list(locus_sums(series, gap * np.arange(order + 1), 2 * reach, periodic)), axis=1)
        loci, rng = by_locus.shape[1], np.random.default_rng(random_seed)
        tables = [mean_of(*by_locus.sum(axis=1))]
        for _ in range(bootstrap if loci > 1 else 0):
            weights = np.bincount(rng.integers(loci, size=loci), minlength=loci).astype(float)
            tables.append(mean_of(*(np.tensordot(weights, one, 1) for one in by_locus)))
    found = np.array([estimate(one) for one in tables])

    coords = {"lag": gap * np.arange(1, order + 1)}
    coords |= {f"from_{axis}": np.arange(-far, far + 1) for axis, far in zip("xyz", reaches, strict=False)}
    bands = np.full((2, *found.shape[1:]), np.nan)
    if len(found) > 1:  # a resample with no answer could lie anywhere, and so widens both bands
        bands[0] = np.quantile(np.nan_to_num(found[1:], nan=-1), (1 - ci_prob) / 2, axis=0)
        bands[1] = np.quantile(np.nan_to_num(found[1:], nan=1), (1 + ci_prob) / 2, axis=0)
    lower, upper = np.where(np.isnan(found[0]), np.nan, bands)
    parts = {"partial": found[0], "lower": lower, "upper": upper}
    return xr.Dataset({name: (tuple(coords), part) for name, part in parts.items()}, coords, {"ci_prob": ci_prob})


def _estimator(reaches: np.ndarray, order: int, conditioning: str) -> Callable[[np.ndarray], np.ndarray]:
    """A function from covariances, shape (time lags from 0, *offsets), to partial correlations."""
    targets = earlier_cells(reaches, order, reaches, "parents")[1:]
    if conditioning == "parents":  # one inverse serves every offset of a time lag
        sets = [earlier_cells(reaches, step, reaches, conditioning) for step in range(1, order + 1)]
        picks = [cells[:, 0] == cells[-1, 0] for cells in sets]
    else:
        sets = [earlier_cells(target[1:], target[0], reaches, conditioning) for target in targets]
        picks = [(cells == target).all(axis=1) for cells, target in zip(sets, targets, strict=True)]

    def estimate(table: np.ndarray) -> np.ndarray:
        def covariance(lags: np.ndarray, steps: np.ndarray) -> np.ndarray:
            return table[steps, *np.moveaxis(lags + table.shape[1] // 2, -1, 0)]

        found = [partials(covariance, cells)[pick] for cells, pick in zip(sets, picks, strict=True)]
        return np.concatenate(found).reshape(order, *(2 * reaches + 1))

    return estimate
