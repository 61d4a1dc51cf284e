"""Where the habitat ends, whether it is a line or a plane, and what its edges do to diversity.

Demes at an edge have few neighbours and stray further, so the wrong edges move Nm by a quarter or more. Many habitats
are fitted. The likeliest is used, and how much the others disagree with it goes into the interval.

A deme with few neighbours is less diverse, so it drifts less and its samples are less noisy. Where Nm is near one,
leaving that out raises the lattice's Nm by about a tenth, and lowers the STAR model's m by a twentieth.
"""

import itertools
import math
from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import shapely
from scipy import ndimage
from scipy.special import softmax

from driftscape.clock import Clock
from driftscape.geo.habitat import Habitat
from driftscape.geo.lags import LagTable, Pairs
from driftscape.geo.layout import DemeLayout
from driftscape.models.demes.estimates import DOUBT, Extent
from driftscape.models.demes.model import DemeModel
from driftscape.models.demes.search import Climber
from driftscape.stats.frequencies import Frequencies

MOST_SEARCHED = 600
"""Sampled cells. With more, edges matter little and trying them is slow."""

_MARGINS = (1, 3, 9)  # beyond the last, in twelfths of the map but at least in cells, a margin is as good as endless
_OUTLINES = (0.5, 1.5)  # cells beyond the samples' convex hull
_MOST_PAIRS, _MOST_LAND = 1_000_000, 1000  # for speed: sampled cells times all, and the cells in an outline
_RESAMPLES = 400  # which give a probability to within 0.025
_FEWEST_DEMES = 6  # a convention: fewer give no usable error for the slope of diversity
_LEAST = 0.25  # relative diversity; it only keeps the straight line positive at remote demes


class _Candidate(NamedTuple):
    layout: DemeLayout
    habitat: Habitat
    prior: float


def searchable(layout: DemeLayout) -> bool:
    """Whether the grid is small enough to try many habitats on."""
    assert layout.grid is not None
    sampled = len(np.unique(layout.demes))
    return max(sampled, *layout.grid.shape) <= MOST_SEARCHED and sampled * len(layout.names) <= _MOST_PAIRS


def unsought_error(sampled: int) -> float:
    """The error in log Nm if edges are assumed: the share of the sampled demes that lie along one side."""
    return sampled**-0.5


def _outlines(layout: DemeLayout, shape: tuple[int, ...]) -> Iterator[Habitat]:
    """The cells in or near the convex hull of the sampled ones, if that leaves some out."""
    cells = np.indices(shape).reshape(2, -1).T
    gaps = shapely.distance(shapely.multipoints(cells[layout.demes]).convex_hull, shapely.points(cells))
    for land in (gaps < reach for reach in _OUTLINES):
        if land.sum() < min(len(land), _MOST_LAND) and ndimage.label(land.reshape(shape))[1] == 1:
            yield Habitat("bounded", shape, land=land)


def _candidates(layout: DemeLayout, outlines: bool) -> list[_Candidate]:
    """Habitats that end at the grid, end at the samples' outline, go on all round, and go on at some sides.

    The four kinds are equally likely. Where the samples fill the grid, the first two are one.
    """
    assert layout.grid is not None
    shape = layout.grid.shape
    grid, around, partly = [Habitat("bounded", shape)], [], []
    outlined = list(_outlines(layout, shape)) if outlines and len(shape) == 2 else []
    for margin, sides in itertools.product(_MARGINS, itertools.product((0, 1), repeat=2 * len(shape))):
        margins = np.reshape(sides, (-1, 2)) * margin * math.ceil(max(shape) / 12)
        if all(sides):
            around.append(Habitat("bounded", shape, margins=margins.tolist()))
        elif any(sides) and len(shape) < 3:
            partly.append(Habitat("bounded", shape, margins=margins.tolist()))
    # A plane that is one cell wide is a line.
    kinds = [[one for one in kind if min(one.full_shape) > 1] for kind in (grid, outlined or grid, around, partly)]
    share, priors = 1 / sum(map(bool, kinds)), defaultdict[Habitat, float](float)
    for kind in kinds:
        for habitat in kind:
            priors[habitat] += share / len(kind)
    return [_Candidate(layout, habitat, own) for habitat, own in priors.items()]


def weigh(
    models: Iterable[DemeModel[Any]], priors: np.ndarray, start: np.ndarray, weight: float
) -> tuple[np.ndarray, ...]:
    """The probability of each of some models of the same values and parameters, and its mode.

    Probabilities are averaged over resampled blocks of loci (Bühlmann 2014), so that a few odd ones cannot settle it.
    """
    clock, climber, scores, modes, heights = Clock(cores=1), Climber(), [], [], []
    for model in models:
        target = model.target(weight).given(jacobian=0)
        start = climber.mode(target, start, clock)
        scores.append(-weight * target.by_block(start).sum(axis=0) / 2)
        heights.append(target.density(target.encode(start))[0] - scores[-1].sum())
        modes.append(start)
    blocks = len(scores[0])
    resampled = blocks * np.random.default_rng(0).dirichlet(np.ones(blocks), _RESAMPLES)
    chances = softmax(resampled @ np.transpose(scores) + heights + np.log(priors), axis=1)
    return chances.mean(axis=0), np.array(modes)


def find_extent(
    trial: DemeModel[Any],
    moved: Callable[[Habitat, np.ndarray], DemeModel[Any]],
    layouts: list[DemeLayout],
    units: np.ndarray,
) -> tuple[DemeLayout, Habitat, np.ndarray, Extent]:
    """The likeliest habitat on one of the ``layouts``, and its mode.

    ``units`` has the trial's unit of each sample. All layouts are scored on those, so that none wins by finer cells.
    """
    outlines = "weight_x" not in trial.priors  # an outline's modes have no axes
    candidates = [candidate for layout in layouts for candidate in _candidates(layout, outlines)]
    demes = {layout: pd.Series(layout.demes).groupby(units).quantile(0.5, "lower").to_numpy() for layout in layouts}
    models = (moved(habitat, demes[layout]) for layout, habitat, _ in candidates)
    chances, modes = weigh(models, np.array([one.prior for one in candidates]), *trial.mode(Clock(cores=1)))
    first = np.array([one.layout is layouts[0] for one in candidates])
    alike = first if chances @ first > 0.45 else ~first  # data that say nothing leave the first
    best, other = (chances * alike).argmax(), np.where(alike, -1, chances).argmax()
    layout, habitat, _ = candidates[best]
    rival, gaps = None, modes[:, 0] - modes[best, 0]
    if not alike.all():
        own, grid = layout.grid, candidates[other].layout.grid
        assert own is not None and grid is not None
        rival = {"probability": float(chances @ ~alike), "Nm": float(np.exp(modes[other, 0])), "spacing": grid.spacing}
        if len(grid.shape) == 1:  # on a line, Nm goes with the spacing
            gaps[~alike] += np.log(grid.spacing / own.spacing)
        if rival["probability"] <= DOUBT:  # a remote chance of a very different Nm is no part of a 90% interval
            chances = chances * alike / (chances @ alike)
    extent = Extent(
        margins=[list(pair) for pair in habitat.margins or [(0, 0)] * len(habitat.shape)],
        outline=habitat.land is not None,
        goes_on=float(chances @ [one.habitat.margins is not None for one in candidates]),
        shift=float(chances @ gaps),
        error=float(np.sqrt(chances @ (gaps - chances @ gaps) ** 2)),
        rival=rival,
    )
    return layout, habitat, modes[best], extent


def relative_diversity(
    frequencies: Frequencies, habitat: Habitat, demes: np.ndarray, variances: np.ndarray | None = None
) -> np.ndarray:
    """Every deme's heterozygosity over that of the samples, which lie in ``demes``.

    The habitat gives the shape, a deme's variance under migration alone, and the samples give one slope on it. So
    an inbred or badly typed individual moves it little. Unless they clearly differ, the slope is that which theory
    gives for these ``variances`` of the modes, or else zero.
    """
    level, weights = np.ones(habitat.demes), frequencies.unit_pooled
    known = weights > 0
    if habitat.kind not in ("bounded", "graph") or known.sum() < _FEWEST_DEMES:
        return level
    table, everywhere, roughness = LagTable(habitat), np.arange(habitat.demes), habitat.roughness.sum(axis=0)
    own, varies = Pairs.of(table, everywhere, everywhere), roughness > 0
    remoteness = own(table(np.divide(1, roughness, out=np.zeros(len(roughness)), where=varies)[None]))
    remoteness = remoteness / np.average(remoteness[demes], weights=weights) - 1
    weights, sampled = weights[known], remoteness[demes[known]]
    if np.ptp(sampled) < 1e-6:
        return level
    lost = 1 - frequencies.unit_within[known] / weights / frequencies.heterozygosity
    leverage = weights * sampled / (weights @ sampled**2)
    slope, expected = leverage @ lost, 0.0
    error = np.linalg.norm(leverage * (lost - slope * sampled)) * np.sqrt(len(lost) / (len(lost) - 2))
    if variances is not None:  # a deme loses the heterozygosity that it gains in variance, and then drifts less
        expected = 4 * leverage @ own(table((variances * varies)[None]))[demes[known]]
        expected /= 1 + 4 * np.exp(np.log(variances[varies]).mean())
    gap = slope - expected
    slope = expected + (gap - (2 * error) ** 2 / gap if abs(gap) > 2 * error else 0)
    return (level - max(slope, 0) * remoteness).clip(_LEAST)


def added_covariance(habitat: Habitat, diversity: np.ndarray, precisions: np.ndarray, demes: np.ndarray) -> np.ndarray:
    """What uneven diversity adds to the covariance of some demes, of which ``by_mode`` keeps the part within modes.

    It is the extra drift of each deme, spread by migration for every length of time.
    """
    table, varies = LagTable(habitat), habitat.roughness.sum(axis=0) > 0
    pairs, added = Pairs.of(table, demes[:, None], np.arange(habitat.demes)), np.zeros((len(demes),) * 2)
    extra = (diversity - 1) * (1 if habitat.land is None else habitat.land)
    for time in np.exp(np.arange(np.log(0.01 / precisions.max()), np.log(5 / precisions[varies].min()))):
        spread = pairs(table((np.exp(-time * precisions) * varies)[None]))
        added += 2 * time * (spread * extra) @ spread.T
    return added
