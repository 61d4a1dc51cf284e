"""Turning the draws of a STAR fit into its result: maps, forecasts, checks, and rival patterns of migration."""

from dataclasses import replace
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np
import xarray as xr

from driftscape.demes.comparing import block_scores
from driftscape.demes.correlations import correlations, distance_classes, some_pairs
from driftscape.demes.describing import deme_description, described_misfit, some_draws
from driftscape.demes.habitat import Habitat
from driftscape.demes.misfit import worst_pattern
from driftscape.results.tree import Description
from driftscape.sampling.clock import Clock
from driftscape.sampling.outcome import Outcome
from driftscape.star import wording
from driftscape.star.dynamics import DenseDynamics, Rates
from driftscape.star.forecasting import frequencies_through_time, last_time_check
from driftscape.star.patterns import MIGRATIONS
from driftscape.star.result import STARFacts
from driftscape.star.routes import SLOW
from driftscape.wishart.information import MIN_BLOCKS

if TYPE_CHECKING:
    from driftscape.star.model import STAR

_PAIRS, _DISTANCE_CLASSES, _LAG_CLASSES, _DRAWS = 16_000, 7, 3, 20
_POOR_COVERAGE, _FEWEST_FORECAST = 0.82, 100


def describe(model: "STAR", outcome: Outcome, seed: int, clock: Clock) -> Description:
    draws = some_draws(outcome, 1000)
    # A Laplace approximation may reach rates that have no equilibrium.
    valid = [p for p in (np.median(draws, axis=0), *some_draws(outcome, _DRAWS)) if np.isfinite(model.likelihood(p)[0])]
    mapped = np.array(valid or [model.mode(clock)[0]])
    typical, groups = model.parameters(mapped[0]), frequencies_through_time(model, mapped)
    groups["correlogram"] = _correlogram(model, typical, np.random.default_rng([seed, 3]))
    if (stencil := _stencil(model, typical, draws)) is not None:
        groups["stencil"] = stencil
    check, forecast, rival_habitat, rival_flow = None, None, None, None
    if outcome.source != "mode":
        between = partial(model.drift_between, mapped[0])
        misfit = worst_pattern(model.frequencies, between, np.random.default_rng([seed, 4]))
        check, mapped_misfit = described_misfit(model, misfit, model.panel.demes)
        groups |= mapped_misfit
    if outcome.finished and not model.panel.one_time:
        forecast = last_time_check(model, clock)
        missed = forecast and forecast["coverage"] < _POOR_COVERAGE and forecast["values"] >= _FEWEST_FORECAST
        if forecast and missed and (check is None or check["passed"]):
            check = (check or {}) | {"passed": False, "coverage": forecast["coverage"]}
        if rivals := _rivals(model):
            groups["held_out"] = block_scores(rivals, clock, model.locus_weight).to_dataset(name="elpd")
            fullest = rivals[MIGRATIONS[-1]]
            flow = fullest.parameters(fullest.mode(clock, model.locus_weight)[0]).moves @ fullest.pattern.movements
            rival_habitat, rival_flow = fullest.kind, flow.tolist()
    own = STARFacts(
        route=model.likelihood.route.name,
        unit=model.layout.unit,
        check=check,
        times=(model.first_time + model.panel.distinct_times).tolist(),
        revisited=float(np.mean(np.bincount(model.panel.demes)[model.panel.demes] > 1)),
        last_time_check=forecast,
        rival_habitat=rival_habitat,
        rival_flow=rival_flow,
        goes_on=model.goes_on,
    )
    hubs = []
    if model.kind == "graph" and not model.panel.one_time:
        kept = typical.stay + typical.moves[0] * model.pattern.mixing(model.habitat)[0].diagonal().min()
        hubs = [wording.HUBS] if kept < 0 else []
    return deme_description("star", model, model.habitat, outcome, groups, own, hubs, seed, clock)


def _rivals(model: "STAR") -> dict[str, "STAR"]:
    """The standard patterns: in the model's habitat or, where direction is slow there, on a torus in its place."""
    if not (
        model.structure.has_directions and isinstance(model.migration, str) and model.frequencies.blocks >= MIN_BLOCKS
    ):
        return {}
    grid, names = model.layout.grid, MIGRATIONS[:: 2 if len(model.structure.pattern("axes").names) == 1 else 1]
    for habitat in [model.habitat] + ([Habitat("torus", grid.shape)] if grid else []):
        if replace(model.structure, habitat=habitat).cost(names[-1]) <= max(SLOW, 20 * model.cost):
            own = habitat is model.habitat
            return {
                name: model if own and name == model.migration else model.variant(name, habitat=habitat)
                for name in names
            }
    return {}


def _correlogram(model: "STAR", rates: Rates, rng: np.random.Generator) -> xr.Dataset:
    """Correlation by time lag and distance. Distance is negative where the later sample lies upstream."""
    layout, demes, times, wrapped = model.layout, model.panel.demes, model.panel.times, model.kind == "torus"
    earlier, later = np.sort(
        some_pairs(len(demes), _PAIRS, lambda unit: layout.apart(demes[[unit]], demes, wrapped), rng), 0
    )
    apart, lag = layout.apart(demes[later], demes[earlier], wrapped), times[later] - times[earlier]
    flow, side = rates.moves @ model.pattern.movements if model.pattern.sources else np.zeros(2), np.ones(len(lag), int)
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
    earlier, later, dynamics = earlier[kept], later[kept], model.dynamics
    between, *own = (
        dynamics.covariance(rates, dynamics.lagged(demes[a], times[a] * moving, demes[b], times[b] * moving))
        for a, b, moving in ((later, earlier, 1), (later, later, 0), (earlier, earlier, 0))
    )
    columns = correlations(
        model.frequencies.sample,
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


def _stencil(model: "STAR", typical: Rates, draws: np.ndarray) -> xr.Dataset | None:
    """The share from each source of a deme, or from the three main sources of each irregular site."""
    pattern = model.pattern
    if model.panel.one_time or model.layout.points is None:
        return None
    if model.layout.grid is None:
        arrivals = DenseDynamics(pattern, model.habitat, model.structure.sizes, 1).arrivals(typical)
        np.fill_diagonal(arrivals, 0)
        ends = np.argwhere(arrivals >= np.sort(arrivals, axis=1)[:, [-min(3, len(arrivals))]].clip(1e-9))
        return xr.Dataset({"ends": (("arrow", "end"), ends[:, ::-1]), "share": ("arrow", arrivals[tuple(ends.T)])})
    sizes = np.array([len(own) for own in pattern.sources])
    shares = np.repeat(np.quantile(model.parameters(draws).moves / sizes, [0.05, 0.5, 0.95], axis=0), sizes, axis=1)
    columns = {name: ("arrow", values) for name, values in zip(("lower", "share", "upper"), shares, strict=True)}
    return xr.Dataset({"source": (("arrow", "plane"), np.concatenate(pattern.sources)), **columns})
