"""Rasters as standardised covariates of the cells of a habitat."""

from collections import Counter
from collections.abc import Collection, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd
from scipy.spatial import KDTree

from driftscape.data.counts import AlleleCounts
from driftscape.errors import InputError
from driftscape.geo.cells import HabitatCells
from driftscape.geo.raster_files import Band, read_bands
from driftscape.words import counted, listing

MAX_COVARIATES = 40
_ALIKE = 0.9  # a correlation at which an effect's interval is over twice as wide
_GAP_CODES = (-99999, -32768, -32767, -9999, -9998, -999, -128, -99, 255, 9999, 32767, 65535, -(2**31), 2**31 - 1)
_CODE_APART, _STRAY_APART = 0.5, 3.0  # from all other values, as multiples of their range
_FEW_CODES, _MOST_CODES = 16, 100  # the legends in common use have from 10 classes to 44 (CORINE)
_RARE, _CROSSED = 0.03, (0.05, 0.5)  # a share of the area; and the shares of the cells that a road or river may cross
_MOST_CLASSES = 12  # with an effect of their own, in one band
_TALLIED = 100_000  # pixels of each part read, whose values show what a band holds


@dataclass(eq=False)
class Covariates:
    """A column for each band, or each class of one, with a mean of zero. ``values`` are in units of ``spreads``."""

    values: dict[str, np.ndarray] = field(default_factory=dict)
    spreads: dict[str, float] = field(default_factory=dict)
    notices: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)


def covariates_of(
    sources: Sequence[Any],
    cells: HabitatCells,
    data: AlleleCounts,
    classes: Collection[str] = (),
    quantities: Collection[str] = (),
    no_data: Collection[float] = (),
) -> Covariates:
    """Each cell's mean of each band. Those named as ``classes`` or ``quantities`` are taken to be so."""
    found = Covariates()
    bands = [band for source in sources for band in read_bands(source, cells, data, found.notices)]
    uses = Counter(band.name for band in bands)
    bands = [replace(band, name=band.fallback) if uses[band.name] > 1 else band for band in bands]
    names = [band.name for band in bands]
    for band in (band for number, band in enumerate(bands) if band.name in names[:number]):
        raise InputError(f'Two rasters have a band called "{band.name}". Rename one, or give {band.source} only once.')
    if wrong := (set(classes) ^ set(quantities)) - set(names) | (set(classes) & set(quantities)):
        raise InputError(
            f"--classes or --quantities, but not both, can name the bands {listing(names, 12) or 'of a raster'}; "
            f"got {listing(sorted(wrong))}."
        )
    for band in bands:
        declared = True if band.name in classes else False if band.name in quantities else None
        _add_band(found, band, declared, no_data, cells)
    if len(found.values) > MAX_COVARIATES:
        raise InputError(
            f"The rasters give {len(found.values)} effects, past the limit of {MAX_COVARIATES}. Use fewer."
        )
    alike = pd.DataFrame(found.values).corr().abs()
    found.warnings += [
        f'The rasters "{first}" and "{second}" are nearly the same (r = {alike.loc[first, second]:.2f}), so the data '
        "can hardly tell their effects apart."
        for index, first in enumerate(alike)
        for second in alike.columns[index + 1 :]
        if alike.loc[first, second] > _ALIKE
    ]
    return found


def _add_band(
    found: Covariates, band: Band, has_classes: bool | None, no_data: Collection[float], cells: HabitatCells
) -> None:
    tally, neighbours = _tally(band)
    if not band.labels:
        tally = _without_gaps(tally, band, no_data, found.notices)
    if has_classes is None or band.labels:
        has_classes = bool(band.labels) or _holds_classes(tally, neighbours, band)
    codes = tally.nlargest(_MOST_CODES).index.sort_values().to_numpy() if has_classes else np.empty(0)
    # For each cell: the sum of its values, and its pixels of each code and of any other.
    sums, counts = np.zeros(len(cells)), np.zeros((len(cells), len(codes) + 1))
    for owners, values in band.pixels() if len(tally) else ():
        known = (values >= tally.index[0]) & (values <= tally.index[-1]) & ~_among(values, no_data, band)
        owners, values = owners[known], values[known]
        sums += np.bincount(owners, values, len(cells))
        kinds = pd.Index(codes).get_indexer(values) % counts.shape[1] if has_classes else 0
        counts += np.bincount(owners * counts.shape[1] + kinds, minlength=counts.size).reshape(counts.shape)
    totals = counts.sum(axis=1)
    if len(tally) == 1 and totals.mean() < totals.max() / 2:  # as a GIS draws a road: on no data
        found.notices.append(
            f'{band.source}: "{band.name}" has one value, and was taken to be absent where it has none.'
        )
        layers, empty = {band.name: totals / totals.max()}, np.zeros(len(cells), bool)
    else:
        if (empty := totals == 0)[cells.of_samples].mean() > 0.5:
            raise InputError(
                f'{band.source}: "{band.name}" has no data where most samples lie. Check it, or leave it out.'
            )
        if has_classes:
            layers = _class_shares(band, codes, counts / totals.clip(1)[:, None], found.notices)
        else:
            layers = {band.name: band.scale * sums / totals.clip(1) + band.offset}
            _tell_of_quantity(found, band, tally)
    if empty.any():
        found.notices.append(
            f'{band.source}: {counted(int(empty.sum()), "cell")} without "{band.name}" took the nearest value.'
        )
    nearest = np.flatnonzero(~empty)[KDTree(cells.centres[~empty]).query(cells.centres)[1]]
    for label, layer in layers.items():
        means = layer[nearest]
        # The margin round the sites may be no habitat, so it does not set the unit, unless only it varies.
        spread = max(means[cells.beyond <= cells.spacing / 2].std(), means.std() / 2)
        if spread <= 1e-9 * np.abs(means).max():
            found.warnings.append(f'{band.source}: "{label}" is the same all over the habitat, and was left out.')
        else:
            found.values[label], found.spreads[label] = (means - means.mean()) / spread, float(spread)


def _tally(band: Band) -> tuple[pd.Series, np.ndarray]:
    """How common each value is, in order and with the extremes; and the values of some pixels side by side."""
    rng, tallies, pairs = np.random.default_rng(0), [pd.Series([], pd.Index([], float), float)], [np.empty((0, 2))]
    for _, values in band.pixels():
        if len(values) > 1:
            some = (
                np.arange(len(values) - 1) if len(values) <= _TALLIED else rng.integers(len(values) - 1, size=_TALLIED)
            )
            tallies.append(pd.Series(values[some]).value_counts() * len(values) / len(some))
            tallies.append(pd.Series(0.0, _extremes(values)))
            pairs.append(values[np.column_stack([some, some + 1])])
    return pd.concat(tallies).groupby(level=0).sum(), np.vstack(pairs)


def _extremes(values: np.ndarray) -> list[float]:
    """Every gap code that is there, and the least and the greatest of the other values."""
    is_code = np.isin(values, _GAP_CODES)
    others = values[~is_code]
    return [*pd.unique(values[is_code]), *([others.min(), others.max()] if len(others) else [])]


def _among(values: np.ndarray, given: Collection[float], band: Band) -> np.ndarray:
    """Whether stored values are among those given, as they are stored or as a GIS shows them."""
    found = np.zeros(len(values), bool)
    for code in given:
        found |= np.isclose(values, code, 1e-6, 0) | np.isclose(band.scale * values + band.offset, code, 1e-6, 0)
    return found


def _apart(values: np.ndarray, end: int, factor: float) -> bool:
    """Whether the first (0) or last (-1) of some sorted values lies far from the rest."""
    rest = np.delete(values, end)
    rest = rest[~np.isin(rest, _GAP_CODES)]
    return len(rest) > 1 and abs(values[end] - rest[end]) > factor * np.ptp(rest)


def _without_gaps(tally: pd.Series, band: Band, no_data: Collection[float], notices: list[str]) -> pd.Series:
    tally = tally[~_among(tally.index.to_numpy(), no_data, band)]
    for end in (0, -1):
        while len(tally) and tally.index[end] in _GAP_CODES and _apart(tally.index.to_numpy(), end, _CODE_APART):
            notices.append(
                f'{band.source}: {tally.index[end]:.0f} lies far from the other values of "{band.name}", and was '
                "taken for no data."
            )
            tally = tally.drop(tally.index[end])
    return tally


def _holds_classes(tally: pd.Series, neighbours: np.ndarray, band: Band) -> bool:
    """Classes are a few whole numbers, in patches. Between pixels a quantity takes small steps, and classes jump."""
    whole = tally[tally.index % 1 == 0]
    if band.scale != 1 or not 2 < len(whole) <= _MOST_CODES or whole.sum() < 0.9 * tally.sum():
        return False
    if len(whole) ** 2 > 4 * whole.sum() / band.copies:  # a few coarse pixels, of which hardly two are alike
        return False
    if len(whole) <= _FEW_CODES:
        return True
    ranks = whole.index.get_indexer(pd.Index(neighbours.ravel())).reshape(-1, 2)
    steps, gaps = np.abs(np.diff(ranks[(ranks >= 0).all(axis=1)])).ravel(), np.diff(whole.index)
    # Between values taken at random, the mean step is a third of their number.
    in_patches, jumps = (steps == 0).mean() > 1 / 3, steps.sum() > (steps > 0).sum() * len(whole) / 9
    if not (in_patches and jumps):
        return False
    if (gaps > 1).mean() > 0.5:  # a legend's codes, such as 10, 11, 20, 30
        return True
    raise InputError(
        f'{band.source}: "{band.name}" has {len(whole)} whole values from {whole.index[0]:g} to {whole.index[-1]:g}, '
        f'which could be classes or a quantity. Give --classes "{band.name}" or --quantities "{band.name}".'
    )


def _tell_of_quantity(found: Covariates, band: Band, tally: pd.Series) -> None:
    values = band.scale * tally.index.to_numpy() + band.offset
    found.notices.append(f'"{band.name}" was taken as a quantity, from {values.min():.4g} to {values.max():.4g}.')
    found.warnings += [
        f'{band.source}: {values[end]:g} lies far from the other values of "{band.name}". If it marks gaps, give '
        f"--no-data {values[end]:g}."
        for end in (0, -1)
        if _apart(tally.index.to_numpy(), end, _STRAY_APART)
    ]


def _class_shares(band: Band, codes: np.ndarray, shares: np.ndarray, notices: list[str]) -> dict[str, np.ndarray]:
    """A layer for each class but the commonest. The last column of ``shares`` is of codes too rare to be listed."""
    labels = np.array([band.labels[int(code)] if band.labels else f"{code:g}" for code in codes] + ["others"])
    area, crossed = shares.mean(axis=0), (shares > 0).mean(axis=0)
    order = np.argsort(-area[:-1], kind="stable")
    is_line = (crossed > _CROSSED[0]) & (crossed < _CROSSED[1]) & (area < crossed / 5)
    own = sorted([kind for kind in order[1:] if area[kind] >= _RARE or is_line[kind]][:_MOST_CLASSES])
    rare = np.setdiff1d(np.flatnonzero(area), [order[0], *own])
    layers = {f"{band.name}={labels[kind]}": shares[:, kind] for kind in own}
    notice = f'"{band.name}" was taken to hold classes. Each effect is against the commonest, {labels[order[0]]}.'
    if area[rare].sum() >= _RARE or (len(rare) and not own):
        layers[f"{band.name}=other"] = shares[:, rare].sum(axis=1)
        notice += f' The rare classes {listing(labels[rare])} were merged as "other".'
    elif len(rare):
        notice += f" The rare classes {listing(labels[rare])} were counted with it."
    notices.append(notice)
    return layers or {band.name: shares[:, order[0]]}
