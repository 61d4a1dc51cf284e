"""What a lattice fit holds beside its draws: smoothed maps, and checks by distance, by scale and of normality."""

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import xarray as xr
from scipy import linalg, stats

from driftscape import theory
from driftscape.geo.lags import Pairs
from driftscape.geo.layout import DemeLayout
from driftscape.inference.sampler import Outcome
from driftscape.models.demes.describing import (
    TOLERATED,
    Mapped,
    correlations,
    distance_classes,
    some_draws,
    some_pairs,
)
from driftscape.models.lattice.likelihood import FieldRoute, Spectrum
from driftscape.models.lattice.tools import deme_tests, mahalanobis_quantiles, normality_tests
from driftscape.stats.direct import Direct
from driftscape.stats.frequencies import Frequencies, Rows
from driftscape.stats.kriging import Prediction, krige, mixed

_PAIRS, _DISTANCE_CLASSES, _MODE_CLASSES = 6000, 14, 20  # enough for the figures
_TEST_ROWS, _TEST_DEMES = 300, 16  # for the speed of the simulated p-values


class SampledField(NamedTuple):
    """Frequencies in demes, with their likelihood and the ``design`` of any covariates."""

    layout: DemeLayout
    frequencies: Frequencies
    route: FieldRoute
    design: np.ndarray | None


def _residuals(field: SampledField) -> Rows:
    """Some rows, less their own regression on any covariates."""
    rows = field.frequencies.sample
    values = rows.values
    if field.design is not None:
        values = values.copy()
        for row, typed in zip(values, np.isfinite(values), strict=True):
            row[typed] -= field.design[typed] @ np.linalg.lstsq(field.design[typed], row[typed])[0]
    return replace(rows, values=values)


def by_distance(field: SampledField, at: Spectrum, step: float | None, rng: np.random.Generator) -> xr.Dataset:
    """Observed and fitted correlation in classes of distance, and given a grid's ``step``, the theory's."""
    layout, demes, wrapped = field.layout, field.route.demes, field.route.habitat.kind == "torus"
    first, second = some_pairs(len(demes), _PAIRS, lambda unit: layout.apart(demes[[unit]], demes, wrapped), rng)
    table = field.route.table(at.variances[None] * field.route.scales)
    apart = layout.apart(demes[first], demes[second], wrapped)
    ends = (first, second), (first, first), (second, second)
    between, *own = (Pairs.of(field.route.table, demes[a], demes[b])(table) for a, b in ends)
    classes, variance = distance_classes(apart, _DISTANCE_CLASSES), np.mean(own, axis=0) + at.nugget
    columns = correlations(_residuals(field), first, second, classes, between, variance, distance=apart)
    group = xr.Dataset({name: ("distance", column) for name, column in columns.items()})
    if step:
        lags = np.unique(np.linspace(0, apart.max() / step + 1, 60).astype(int))
        # For small rates only their ratios matter.
        m, m_inf = (0.02 * part / (at.theta1.sum() + at.theta2) for part in (at.theta1, at.theta2))
        curves = [theory.correlation(np.outer(lags, axis).squeeze(), m, m_inf) for axis in np.eye(len(m))]
        group["theory"] = xr.DataArray(np.mean(curves, axis=0), {"theory_distance": lags * step})
    return group


def by_mode(field: SampledField, at: Spectrum, weight: float) -> xr.Dataset:
    """Observed over fitted power, in classes of modes from the smoothest to the roughest."""
    route, data = field.route, field.route.data
    drift = route.drift(at.variances, at.nugget)
    if isinstance(data, Direct):
        # On a ragged map, the patterns that are to its demes what the modes are to a whole one.
        reference, parts = route.drift(1 / (1e-3 + field.route.habitat.roughness.sum(axis=0))), []
        for batch in data.batches:
            centring = np.eye(batch.freedom + 1) - 1 / (batch.freedom + 1)
            own = centring @ batch.projected(reference[np.ix_(batch.units, batch.units)]) @ centring
            variances, patterns = (part[..., 1:] for part in linalg.eigh(own))
            seen, fitted = (
                np.sum(batch.projected(matrix) @ patterns * patterns, axis=0)
                for matrix in (batch.observed, batch.covariance(drift))
            )
            parts.append([1 / variances - 1e-3, seen / fitted, np.full(batch.freedom, batch.loci)])
        roughness, ratio, loci = np.concatenate(parts, axis=1)
    else:
        roughness, ratio = field.route.habitat.roughness.sum(axis=0)[1:], data.mean_power / (drift + data.noise)
        loci = np.full(len(ratio), data.loci)
    shares = np.linspace(0, 1, _MODE_CLASSES + 1)[1:-1] ** 2
    edges = np.quantile(roughness.round(9), shares, method="lower")
    classes = np.unique(np.searchsorted(edges, roughness.round(9)), return_inverse=True)[1]
    count = np.bincount(classes, loci)
    freedom = count * weight
    columns = {
        "ratio": np.bincount(classes, loci * ratio) / count,
        **{name: stats.chi2.ppf(share, freedom) / freedom for name, share in (("lower", 0.05), ("upper", 0.95))},
        "freedom": freedom,
    }
    coords = {"roughness": np.bincount(classes, loci * roughness) / count}
    return xr.Dataset({name: ("roughness", column) for name, column in columns.items()}, coords)


def worst_scale(spectrum: xr.Dataset) -> float | None:
    """The ratio that lies farthest from one in the result of ``by_mode``, if it is beyond chance and tolerance."""
    ratio, freedom = spectrum["ratio"].to_numpy(), spectrum["freedom"].to_numpy()
    chance = np.minimum(stats.chi2.sf(ratio * freedom, freedom), stats.chi2.cdf(ratio * freedom, freedom))
    off = np.abs(np.log(ratio.clip(1e-9))) * (chance < 1e-3 / len(ratio))
    return float(ratio[off.argmax()]) if off.max() > np.log(TOLERATED) else None


def normality(field: SampledField, seed: int) -> xr.Dataset | None:
    """Tests on the best-sampled demes, with loci as replicates; None if there are too few loci for them."""
    rows = _residuals(field)
    values, noise = rows.values / np.sqrt(rows.weights)[:, None], rows.noise
    count = min(
        _TEST_DEMES, len(values) // 4, len(field.route.demes) - (1 if field.design is None else field.design.shape[1])
    )
    units = np.argsort(-np.nansum(1 / noise, axis=0), kind="stable")[: max(count, 0)]
    fields = (values - np.nanmean(values, axis=1, keepdims=True))[:, units]
    fields = fields[np.isfinite(fields).all(axis=1)]
    fields = fields[:: max(1, -(-len(fields) // _TEST_ROWS))]
    if count < 2 or len(fields) < max(8, 2 * count + 2) or np.linalg.matrix_rank(fields - fields.mean(axis=0)) < count:
        return None
    joint = normality_tests(fields, random_seed=seed).set_index("test").to_xarray()
    single = deme_tests(fields, random_seed=seed).select_dtypes("number").drop(columns="deme", errors="ignore")
    names = [field.layout.names[deme] for deme in field.route.demes[units]]
    expected, observed = mahalanobis_quantiles(fields)
    joint["by_deme"] = xr.DataArray(single.to_numpy(), {"tested_deme": names, "column": list(single.columns)})
    return joint.assign(expected=("replicate", expected), observed=("replicate", observed))


def smoothed(
    field: SampledField,
    mapped: Mapped,
    covariates: list[str],
    outcome: Outcome,
    spectrum: Callable[[np.ndarray], Spectrum],
) -> xr.Dataset:
    """The true frequencies of the mapped alleles in every deme. With covariates, in the sampled ones."""
    demes, table = field.route.habitat.demes, field.route.table
    targets = np.arange(demes) if field.design is None else field.route.demes
    own, groups = Pairs.of(table, targets, targets), mapped.groups()
    cross = None if field.route.pairs is None else Pairs.of(table, field.route.demes[:, None], targets)
    cost = len(groups) * len(field.route.demes) ** 2 * len(targets) if cross else 0
    spectra = [spectrum(p) for p in some_draws(outcome, int(np.clip(5e9 / (cost + 1), 3, 20)))]

    def predict(at: Spectrum, rows: np.ndarray, typed: np.ndarray) -> Prediction:
        values, noise = mapped.values[np.ix_(rows, typed)], mapped.noise[rows[0], typed]
        if cross is None:
            kept = (at.variances + at.nugget) / (at.variances + at.nugget + noise.mean())
            kept[0] = 1
            mean = field.route.habitat.restore(kept * field.route.habitat.transform(values))
            return Prediction(mean, own(table(kept[None] * noise.mean())), np.empty((len(rows), 1)), np.empty(1))
        lags = table(at.variances[None])
        between = cross(lags)[typed] + at.nugget * (field.route.demes[typed, None] == targets)
        covariance = between[:, np.searchsorted(targets, field.route.demes[typed])] + np.diag(noise)
        designs = (None, None) if field.design is None else (field.design[typed], field.design)
        return krige(covariance, between, own(lags) + at.nugget, values, *designs)

    mean, sd, observed = np.full((3, len(mapped.loci), demes), np.nan)
    effect, effect_sd = np.empty((2, len(mapped.loci), 1 + len(covariates)))
    for rows, typed in groups:
        means, variances, *coefficients = zip(*(predict(at, rows, typed) for at in spectra), strict=True)
        mean[np.ix_(rows, targets)], sd[np.ix_(rows, targets)] = mixed(means, variances)
        if covariates:
            effect[rows], effect_sd[rows] = mixed(*coefficients)
    observed[:, field.route.demes] = mapped.observed
    group = mapped.to_dataset(field.frequencies, mean, sd, ["deme"]).assign_coords(deme=field.layout.names)
    group["observed"] = ("locus", "deme"), observed.astype(np.float32)
    for name, values in {"effect": effect, "effect_sd": effect_sd}.items() if covariates else ():
        group[name] = xr.DataArray(values[:, 1:], {"locus": mapped.loci, "covariate": covariates})
    return group
