"""Turning the draws of a lattice fit into its result: maps, checks, and the contest with islands."""

from functools import partial
from typing import TYPE_CHECKING

import numpy as np
import xarray as xr

from driftscape.demes.comparing import block_scores
from driftscape.demes.describing import deme_description, described_misfit, some_draws
from driftscape.demes.kriging import Prediction, krige, mixed
from driftscape.demes.misfit import worst_pattern
from driftscape.demes.pairs import Pairs
from driftscape.lattice import checks, wording
from driftscape.lattice.likelihood import Spectrum
from driftscape.lattice.result import LatticeFacts
from driftscape.results.tree import Description
from driftscape.sampling.clock import Clock
from driftscape.sampling.outcome import Outcome
from driftscape.wishart.information import MIN_BLOCKS

if TYPE_CHECKING:
    from driftscape.lattice.model import Lattice


def describe(model: "Lattice", outcome: Outcome, seed: int, clock: Clock) -> Description:
    weight, flat = model.locus_weight, outcome.draws.parameters.reshape(-1, len(model.priors))
    target = model.target(weight)
    typical = model.likelihood.spectrum(target.decode(np.median([target.encode(p) for p in flat[::5]], axis=0)))
    groups = {"frequencies": smoothed(model, outcome), "spectrum": checks.by_mode(model, typical)}
    if model.layout.places:
        groups["correlation"] = checks.by_distance(model, typical, np.random.default_rng([seed, 3]))
    if (tests := checks.normality(model, seed)) is not None:
        groups["normality"] = tests
    check, test = None, None
    if outcome.source != "mode":
        misfit = worst_pattern(
            model.frequencies,
            partial(checks.between_units, model, typical),
            np.random.default_rng([seed, 4]),
            model.design,
        )
        check, mapped = described_misfit(model, misfit, model.demes)
        groups |= mapped
    if check and check["passed"] and (ratio := checks.worst_scale(groups["spectrum"])):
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
