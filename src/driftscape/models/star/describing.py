"""What a STAR fit holds beside its draws: maps, forecasts and their check, the correlogram and the stencil."""

from typing import Any

import numpy as np
import xarray as xr
from scipy import special

from driftscape.models.demes.describing import (
    Mapped,
    correlations,
    distance_classes,
    some_pairs,
)
from driftscape.models.star.dynamics import DenseDynamics, Dynamics, Pattern, Rates
from driftscape.models.star.likelihood import DemeTimes
from driftscape.models.star.structure import Structure
from driftscape.results.estimates import INTERVAL
from driftscape.stats.kriging import Prediction, krige, mixed

_MOST_UNITS, _MOST_CHECKED, _WORK = 1100, 500, 1e10  # for speed: units, loci, and operations
_COMMON = 0.36  # of the greatest heterozygosity: for SNPs, a frequency of 0.1

_PAIRS, _DISTANCE_CLASSES, _LAG_CLASSES = 16_000, 7, 3  # enough for the figure


class Forecaster:
    """Predicts true frequencies at target demes and times, from the values at other demes and times."""

    def __init__(
        self, dynamics: Dynamics, demes: np.ndarray, times: np.ndarray, targets: np.ndarray, when: np.ndarray
    ) -> None:
        self.dynamics = dynamics
        self.lagged = [
            dynamics.lagged(demes[:, None], times[:, None], demes, times),
            dynamics.lagged(demes[:, None], times[:, None], targets, when),
            dynamics.lagged(targets, 0 * when, targets, 0 * when),
        ]

    def covariances(self, rates: Rates) -> list[np.ndarray]:
        """Among the values, between them and the targets, and each target's variance."""
        among, cross, own = (self.dynamics.covariance(rates, lagged) for lagged in self.lagged)
        return [among + rates.nugget * np.eye(len(among)), cross, own]


def predict(covariances: list[np.ndarray], values: np.ndarray, noise: np.ndarray) -> Prediction:
    """From rows of values that share their noise; NaN is missing."""
    (among, cross, own), typed = covariances, np.isfinite(noise)
    return krige(among[np.ix_(typed, typed)] + np.diag(noise[typed]), cross[typed], own, values[:, typed])


def _nearest(times: np.ndarray, time: int) -> np.ndarray:
    """The units to condition on: all, or if they are many, those of the nearest times."""
    apart = np.abs(times - time)
    return apart <= max(apart.min(), np.sort(apart)[_MOST_UNITS] - 1) if len(times) > _MOST_UNITS else apart >= 0


def frequencies_through_time(
    structure: Structure,
    dynamics: Dynamics,
    draws: list[Rates],
    mapped: Mapped,
    first_time: float,
    horizons: np.ndarray,
) -> dict[str, xr.Dataset]:
    """The mapped alleles in every deme: at the sampling times, and in the forecasts."""
    panel, count = structure.panel, len(structure.layout.names)
    past = panel.distinct_times
    times = np.concatenate([past, past[-1] + horizons.astype(int)[: 0 if panel.one_time else None]])
    mean, sd, observed = np.full((3, len(mapped.loci), len(times), count), np.nan)
    observed[:, np.searchsorted(past, panel.times), panel.demes] = mapped.observed
    sets, which = np.unique([_nearest(panel.times, time) for time in times], axis=0, return_inverse=True)
    groups = [rows for rows, _ in mapped.groups()]
    work = len(groups) * sets.sum(axis=1).max() ** 2 * (len(times) * count + sets.sum())
    chosen = np.unique(np.linspace(0, len(draws) - 1, int(np.clip(_WORK / work, 3, len(draws)))).astype(int))
    for index, units in enumerate(sets):
        own = np.flatnonzero(which.ravel() == index)
        targets = np.tile(np.arange(count), len(own)), np.repeat(times[own], count)
        forecaster = Forecaster(dynamics, panel.demes[units], panel.times[units], *targets)
        seen = [rows for rows in groups if np.isfinite(mapped.noise[rows[0], units]).any()]
        found = [
            [predict(covariances, mapped.values[np.ix_(rows, units)], mapped.noise[rows[0], units]) for rows in seen]
            for covariances in (forecaster.covariances(draws[draw]) for draw in chosen)
        ]
        for rows, predictions in zip(seen, zip(*found, strict=True), strict=True):
            parts = mixed((one.mean for one in predictions), (one.variance for one in predictions))
            mean[np.ix_(rows, own)], sd[np.ix_(rows, own)] = (part.reshape(len(rows), -1, count) for part in parts)
    group = mapped.to_dataset(panel.frequencies, mean, sd, ["time", "deme"])
    group = group.assign_coords(time=first_time + times, deme=structure.layout.names)
    group["observed"] = ("locus", "time", "deme"), observed.astype(np.float32)
    future = {} if panel.one_time else {"forecasts": group.isel(time=slice(len(past), None)).drop_vars("observed")}
    return {"frequencies": group.isel(time=slice(len(past))), **future}


def last_time_check(panel: DemeTimes, dynamics: Dynamics, rates: Rates, refitted: bool) -> dict[str, Any] | None:
    """Forecast the last samples from the earlier ones, by rates that may have been ``refitted`` without them."""
    last = panel.times == panel.times[-1]
    earlier = np.flatnonzero(~last)
    earlier = earlier[_nearest(panel.times[earlier], panel.times[-1])]
    forecaster = Forecaster(dynamics, panel.demes[earlier], panel.times[earlier], panel.demes[last], panel.times[last])
    covariances, sample = forecaster.covariances(rates), panel.frequencies.sample
    # A Gaussian interval means little for a rare allele.
    common = np.flatnonzero(sample.weights >= _COMMON * sample.weights.max())
    checked = sample.take(common[:: -(-len(common) // _MOST_CHECKED)])
    values, noise = checked.values / np.sqrt(checked.weights)[:, None], checked.noise
    patterns = np.unique(np.nan_to_num(noise[:, earlier]), axis=0, return_inverse=True)[1].ravel()
    errors = []
    for pattern in range(min(int(patterns.max()) + 1, int(max(1, _WORK / len(earlier) ** 3)))):
        rows = np.flatnonzero(patterns == pattern)
        before, later = values[np.ix_(rows, earlier)], values[np.ix_(rows, last)]
        if np.isfinite(before).any():
            found = predict(covariances, before, noise[rows[0], earlier])
            spread = np.sqrt(found.variance + rates.nugget + noise[np.ix_(rows, last)])
            plain = later - np.nanmean(before, axis=1, keepdims=True)
            errors.append(np.array([later - found.mean, plain, spread])[:, np.isfinite(later)])
    if not errors or not (errors := np.concatenate(errors, axis=1)).size:  # type: ignore[assignment]
        return None
    error, plain, spread = errors
    return {
        "values": len(error),
        "refitted": refitted,
        "generations_ahead": int(np.diff(panel.distinct_times)[-1]),
        "coverage": float(np.mean(np.abs(error) < special.ndtri((1 + INTERVAL) / 2) * spread)),
        "error_over_locus_mean": float(np.sqrt(np.mean(error**2) / np.mean(plain**2))),
    }


def correlogram_group(
    structure: Structure, pattern: Pattern, dynamics: Dynamics, rates: Rates, rng: np.random.Generator
) -> xr.Dataset:
    """Correlation by time lag and distance. Distance is negative where the later sample lies upstream."""
    layout, demes, times, wrapped = (
        structure.layout,
        structure.panel.demes,
        structure.panel.times,
        structure.kind == "torus",
    )
    earlier, later = np.sort(
        some_pairs(len(demes), _PAIRS, lambda unit: layout.apart(demes[[unit]], demes, wrapped), rng), 0
    )
    apart, lag = layout.apart(demes[later], demes[earlier], wrapped), times[later] - times[earlier]
    flow, side = rates.moves @ pattern.movements if pattern.sources else np.zeros(2), np.ones(len(lag), int)
    if signed := bool(np.abs(flow).max() > 1e-9 and layout.points is not None):
        moved = layout.displacement(demes[later], demes[earlier], wrapped)
        along, straight = moved @ flow / np.linalg.norm(flow), np.linalg.norm(moved, axis=1)
        side = np.where(lag > 0, np.where(np.abs(along) >= 0.7 * straight, np.where(along < 0, -1, 1), 0), 1)
    edges: Any = (
        np.unique(np.quantile(lag[lag > 0], np.linspace(0, 0.6, _LAG_CLASSES)[:-1], method="lower"))
        if lag.any()
        else []
    )
    lag_class = np.searchsorted([0, *edges], lag)
    rings = np.where(apart > 0, 1 + distance_classes(apart.clip(apart[apart > 0].min()), _DISTANCE_CLASSES), 0)
    kept = side != 0
    classes = np.unique(np.column_stack([lag_class, rings * side])[kept], axis=0, return_inverse=True)[1].ravel()
    earlier, later = earlier[kept], later[kept]
    between, *own = (
        dynamics.covariance(rates, dynamics.lagged(demes[a], times[a] * moving, demes[b], times[b] * moving))
        for a, b, moving in ((later, earlier, 1), (later, later, 0), (earlier, earlier, 0))
    )
    columns = correlations(
        structure.panel.frequencies.sample,
        later,
        earlier,
        classes,
        between,
        np.mean(own, axis=0) + rates.nugget,
        distance=(apart * side)[kept],
        lag=lag[kept],
        lag_class=lag_class[kept],
    )
    return xr.Dataset({name: ("pair_class", column) for name, column in columns.items()}, attrs={"signed": int(signed)})


def stencil_group(structure: Structure, pattern: Pattern, typical: Rates, draws: Rates) -> xr.Dataset | None:
    """The share from each source of a deme, or from the three main sources of each irregular site."""
    if structure.panel.one_time or structure.layout.points is None:
        return None
    if structure.layout.grid is None:
        arrivals = DenseDynamics(pattern, structure.habitat, structure.sizes, 1).arrivals(typical)
        np.fill_diagonal(arrivals, 0)
        ends = np.argwhere(arrivals >= np.sort(arrivals, axis=1)[:, [-min(3, len(arrivals))]].clip(1e-9))
        return xr.Dataset({"ends": (("arrow", "end"), ends[:, ::-1]), "share": ("arrow", arrivals[tuple(ends.T)])})
    sizes = np.array([len(own) for own in pattern.sources])
    shares = np.repeat(np.quantile(draws.moves / sizes, [0.05, 0.5, 0.95], axis=0), sizes, axis=1)
    columns = {name: ("arrow", values) for name, values in zip(("lower", "share", "upper"), shares, strict=True)}
    return xr.Dataset({"source": (("arrow", "plane"), np.concatenate(pattern.sources)), **columns})
