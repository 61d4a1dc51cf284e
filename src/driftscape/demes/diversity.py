"""How heterozygosity falls towards the edges of a habitat.

A deme with few neighbours is less diverse, so it drifts less and its samples are less noisy. Where Nm is near one,
leaving that out raises the lattice's Nm by about a tenth, and lowers the STAR model's m by a twentieth.
"""

import numpy as np

from driftscape.demes.frequencies import Frequencies
from driftscape.demes.habitat import Habitat
from driftscape.demes.pairs import LagTable, Pairs

_FEWEST_DEMES, _LEAST = 6, 0.25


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


def by_mode(habitat: Habitat, diversity: np.ndarray) -> np.ndarray:
    """The mean diversity of the demes that each mode moves, by which its variance is multiplied."""
    if not np.ptp(diversity):
        return np.ones(habitat.roughness.shape[1])
    table, everywhere = LagTable(habitat), np.arange(habitat.demes)
    own = Pairs.of(table, everywhere, everywhere)
    total, count = (table.pull_back(own.pull_back(values))[0].real for values in (diversity, np.ones(len(diversity))))
    moved = count > 1e-9  # a mode may have its nodes just where a thin grid lies within its margins
    return np.divide(total, count, out=np.ones(len(count)), where=moved)
