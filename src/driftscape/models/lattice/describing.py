"""Turning the draws of a lattice fit into its result: maps, checks, and the contest with islands."""

from dataclasses import replace
from functools import partial
from typing import TYPE_CHECKING

import numpy as np
import xarray as xr
from scipy import linalg, stats

from driftscape import theory
from driftscape.clock import Clock
from driftscape.geo.lags import Pairs
from driftscape.inference.outcome import Outcome
from driftscape.models.demes.describing import (
    TOLERATED,
    correlations,
    deme_description,
    described_misfit,
    distance_classes,
    some_draws,
    some_pairs,
    worst_pattern,
)
from driftscape.models.demes.model import block_scores
from driftscape.models.describing import Description
from driftscape.models.lattice import result as wording
from driftscape.models.lattice.likelihood import Spectrum
from driftscape.models.lattice.result import LatticeFacts
from driftscape.models.lattice.tools import deme_tests, mahalanobis_quantiles, normality_tests
from driftscape.stats.direct import Direct
from driftscape.stats.frequencies import Rows
from driftscape.stats.information import MIN_BLOCKS
from driftscape.stats.kriging import Prediction, krige, mixed

if TYPE_CHECKING:
    from driftscape.models.lattice.model import Lattice

_PAIRS, _DISTANCE_CLASSES, _MODE_CLASSES = 6000, 14, 20
_TEST_ROWS, _TEST_DEMES = 300, 16


def _residuals(model: "Lattice") -> Rows:
    """Some rows, less their own regression on any covariates."""
    rows = model.frequencies.sample
    values = rows.values
    if model.design is not None:
        values = values.copy()
        for row, typed in zip(values, np.isfinite(values), strict=True):
            row[typed] -= model.design[typed] @ np.linalg.lstsq(model.design[typed], row[typed])[0]
    return replace(rows, values=values)


def by_distance(model: "Lattice", at: Spectrum, rng: np.random.Generator) -> xr.Dataset:
    """Observed and fitted correlation in classes of distance, and the theory's for an endless habitat."""
    layout, demes, wrapped = model.layout, model.demes, model.kind == "torus"
    first, second = some_pairs(len(demes), _PAIRS, lambda unit: layout.apart(demes[[unit]], demes, wrapped), rng)
    table = model.route.table(at.variances[None] * model.route.scales)
    apart = layout.apart(demes[first], demes[second], wrapped)
    ends = (first, second), (first, first), (second, second)
    between, *own = (Pairs.of(model.route.table, demes[a], demes[b])(table) for a, b in ends)
    classes, variance = distance_classes(apart, _DISTANCE_CLASSES), np.mean(own, axis=0) + at.nugget
    columns = correlations(_residuals(model), first, second, classes, between, variance, distance=apart)
    group = xr.Dataset({name: ("distance", column) for name, column in columns.items()})
    if model.kind not in ("graph", "island"):
        lags = np.unique(np.linspace(0, apart.max() / model.step_length + 1, 60).astype(int))
        # For small rates only their ratios matter.
        m, m_inf = (0.02 * part / (at.theta1.sum() + at.theta2) for part in (at.theta1, at.theta2))
        curves = [theory.correlation(np.outer(lags, axis).squeeze(), m, m_inf) for axis in np.eye(len(m))]
        group["theory"] = xr.DataArray(np.mean(curves, axis=0), {"theory_distance": lags * model.step_length})
    return group


def by_mode(model: "Lattice", at: Spectrum) -> xr.Dataset:
    """Observed over fitted power, in classes of modes from the smoothest to the roughest."""
    route, data = model.route, model.route.data
    drift = route.drift(at.variances, at.nugget)
    if isinstance(data, Direct):
        # On a ragged map, the patterns that are to its demes what the modes are to a whole one.
        reference, parts = route.drift(1 / (1e-3 + model.habitat.roughness.sum(axis=0))), []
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
        roughness, ratio = model.habitat.roughness.sum(axis=0)[1:], data.mean_power / (drift + data.noise)
        loci = np.full(len(ratio), data.loci)
    shares = np.linspace(0, 1, _MODE_CLASSES + 1)[1:-1] ** 2
    edges = np.quantile(roughness.round(9), shares, method="lower")
    classes = np.unique(np.searchsorted(edges, roughness.round(9)), return_inverse=True)[1]
    count = np.bincount(classes, loci)
    freedom = count * model.locus_weight
    columns = {
        "ratio": np.bincount(classes, loci * ratio) / count,
        **{name: stats.chi2.ppf(share, freedom) / freedom for name, share in (("lower", 0.05), ("upper", 0.95))},
        "freedom": freedom,
    }
    coords = {"roughness": np.bincount(classes, loci * roughness) / count}
    return xr.Dataset({name: ("roughness", column) for name, column in columns.items()}, coords)


def between_units(model: "Lattice", at: Spectrum, units: np.ndarray) -> np.ndarray:
    """The fitted covariance of the true frequencies at some units."""
    demes, table = model.demes[units], model.route.table
    smooth = Pairs.of(table, demes[:, None], demes)(table(at.variances[None] * model.route.scales))
    return smooth + at.nugget * np.eye(len(units))


def worst_scale(spectrum: xr.Dataset) -> float | None:
    """The ratio that lies farthest from one in the result of ``by_mode``, if it is beyond chance and tolerance."""
    ratio, freedom = spectrum["ratio"].to_numpy(), spectrum["freedom"].to_numpy()
    chance = np.minimum(stats.chi2.sf(ratio * freedom, freedom), stats.chi2.cdf(ratio * freedom, freedom))
    off = np.abs(np.log(ratio.clip(1e-9))) * (chance < 1e-3 / len(ratio))
    return float(ratio[off.argmax()]) if off.max() > np.log(TOLERATED) else None


def normality(model: "Lattice", seed: int) -> xr.Dataset | None:
    """Tests on the best-sampled demes, with loci as replicates; None if there are too few loci for them."""
    rows = _residuals(model)
    values, noise = rows.values / np.sqrt(rows.weights)[:, None], rows.noise
    count = min(
        _TEST_DEMES, len(values) // 4, len(model.demes) - (1 if model.design is None else model.design.shape[1])
    )
    units = np.argsort(-np.nansum(1 / noise, axis=0), kind="stable")[: max(count, 0)]
    fields = (values - np.nanmean(values, axis=1, keepdims=True))[:, units]
    fields = fields[np.isfinite(fields).all(axis=1)]
    fields = fields[:: max(1, -(-len(fields) // _TEST_ROWS))]
    if count < 2 or len(fields) < max(8, 2 * count + 2) or np.linalg.matrix_rank(fields - fields.mean(axis=0)) < count:
        return None
    joint = normality_tests(fields, random_seed=seed).set_index("test").to_xarray()
    single = deme_tests(fields, random_seed=seed).select_dtypes("number").drop(columns="deme", errors="ignore")
    names = [model.layout.names[deme] for deme in model.demes[units]]
    expected, observed = mahalanobis_quantiles(fields)
    joint["by_deme"] = xr.DataArray(single.to_numpy(), {"tested_deme": names, "column": list(single.columns)})
    return joint.assign(expected=("replicate", expected), observed=("replicate", observed))


def describe(model: "Lattice", outcome: Outcome, seed: int, clock: Clock) -> Description:
    weight, flat = model.locus_weight, outcome.draws.parameters.reshape(-1, len(model.priors))
    target = model.target(weight)
    typical = model.likelihood.spectrum(target.decode(np.median([target.encode(p) for p in flat[::5]], axis=0)))
    groups = {"frequencies": smoothed(model, outcome), "spectrum": by_mode(model, typical)}
    if model.layout.places:
        groups["correlation"] = by_distance(model, typical, np.random.default_rng([seed, 3]))
    if (tests := normality(model, seed)) is not None:
        groups["normality"] = tests
    check, test = None, None
    if outcome.source != "mode":
        misfit = worst_pattern(
            model.frequencies,
            partial(between_units, model, typical),
            np.random.default_rng([seed, 4]),
            model.design,
        )
        check, mapped = described_misfit(model, misfit, model.demes)
        groups |= mapped
    if check and check["passed"] and (ratio := worst_scale(groups["spectrum"])):
        check |= {"passed": False, "scale_ratio": ratio}
    if rival := model.rival():
        test = model.autocorrelation_test()._asdict()
        if outcome.finished and model.frequencies.blocks >= MIN_BLOCKS:
            pair = (rival, model) if model.kind == "island" else (model, rival)
            scores = block_scores(dict(zip(wording.RIVALS, pair, strict=True)), clock, weight)
            groups["held_out"] = scores.to_dataset(name="elpd")
    points = model.layout.points
    own = LatticeFacts(
        route=model.route.name,
        unit=model.layout.unit,
        check=check,
        island_test=test,
        habitat=model.extent,
        step=model.step_length,
        extent=None if points is None else float(np.linalg.norm(np.ptp(points, axis=0))),
    )
    return deme_description("lattice", model, model.habitat, outcome, groups, own, [], seed, clock)


def smoothed(model: "Lattice", outcome: Outcome) -> xr.Dataset:
    """The true frequencies of the mapped alleles in every deme. With covariates, in the sampled ones."""
    mapped, demes, table = model.mapped, model.habitat.demes, model.route.table
    targets = np.arange(demes) if model.design is None else model.demes
    own, groups = Pairs.of(table, targets, targets), mapped.groups()
    cross = None if model.route.pairs is None else Pairs.of(table, model.demes[:, None], targets)
    cost = len(groups) * len(model.demes) ** 2 * len(targets) if cross else 0
    spectra = [model.likelihood.spectrum(p) for p in some_draws(outcome, int(np.clip(5e9 / (cost + 1), 3, 20)))]

    def predict(at: Spectrum, rows: np.ndarray, typed: np.ndarray) -> Prediction:
        values, noise = mapped.values[np.ix_(rows, typed)], mapped.noise[rows[0], typed]
        if cross is None:
            kept = (at.variances + at.nugget) / (at.variances + at.nugget + noise.mean())
            kept[0] = 1
            mean = model.habitat.restore(kept * model.habitat.transform(values))
            return Prediction(mean, own(table(kept[None] * noise.mean())), np.empty((len(rows), 1)), np.empty(1))
        lags = table(at.variances[None])
        between = cross(lags)[typed] + at.nugget * (model.demes[typed, None] == targets)
        covariance = between[:, np.searchsorted(targets, model.demes[typed])] + np.diag(noise)
        designs = (None, None) if model.design is None else (model.design[typed], model.design)
        return krige(covariance, between, own(lags) + at.nugget, values, *designs)

    mean, sd, observed = np.full((3, len(mapped.loci), demes), np.nan)
    effect, effect_sd = np.empty((2, len(mapped.loci), 1 + len(model.covariates)))
    for rows, typed in groups:
        means, variances, *coefficients = zip(*(predict(at, rows, typed) for at in spectra), strict=True)
        mean[np.ix_(rows, targets)], sd[np.ix_(rows, targets)] = mixed(means, variances)
        if model.covariates:
            effect[rows], effect_sd[rows] = mixed(*coefficients)
    observed[:, model.demes] = mapped.observed
    group = mapped.to_dataset(model.frequencies, mean, sd, ["deme"]).assign_coords(deme=model.layout.names)
    group["observed"] = ("locus", "deme"), observed.astype(np.float32)
    for name, values in {"effect": effect, "effect_sd": effect_sd}.items() if model.covariates else ():
        group[name] = xr.DataArray(values[:, 1:], {"locus": mapped.loci, "covariate": model.covariates})
    return group
