"""What the data and the clusters of each model are like: FST, gaps, levels, and a fall in diversity."""

from dataclasses import dataclass
from itertools import combinations
from typing import Any

import numpy as np
from scipy import stats
from scipy.cluster.hierarchy import cut_tree, linkage
from scipy.spatial.distance import squareform

from driftscape.data.counts import AlleleCounts
from driftscape.data.panel import Panel
from driftscape.data.places import sites_among, unwrap_longitudes
from driftscape.stats.basics import Differences, holds_individuals
from driftscape.stats.blocks import BLOCKS
from driftscape.stats.drifted import site_frequencies
from driftscape.stats.information import MIN_BLOCKS

_TYPICAL = 0.8  # of the cluster's highest ancestry
_ASSIGNED = 0.75  # midway between a pure sample and a first-generation hybrid
_DISTINCT_LEVEL = 1.4  # how many times the next division's FST a division must have to be a level of its own

# A fall is named if a plane explains half of the variation among places, is far beyond chance (neighbours are not
# independent), and falls by more than the edges of a habitat at equilibrium do.
_FEWEST_PLACES, _LEAST_EXPLAINED, _LEAST_FALL, _LEVEL = 8, 0.5, 0.15, 0.001
_DIRECTIONS = ("east", "north-east", "north", "north-west", "west", "south-west", "south", "south-east")


@dataclass(frozen=True)
class Level:
    """A division of the chosen clusters (numbered from 1) into groups, and the mean FST of the splits that it adds."""

    groups: list[list[int]]
    fst: float

    def is_blurred(self, w: np.ndarray) -> bool:
        """Whether most samples lie between the groups; ``w`` is their ancestry, shape (samples, clusters)."""
        shares = [w[:, np.array(group) - 1].sum(axis=1) for group in self.groups]
        return bool(np.mean(np.max(shares, axis=0) < _ASSIGNED) > 0.5)


def pairwise_fst(data: AlleleCounts, members: np.ndarray) -> np.ndarray:
    """Hudson's FST, as a ratio of averages, between all groups; ``members`` is boolean, shape (groups, samples)."""
    fst = np.nan_to_num(Differences.of(data, members).fst().value)
    np.fill_diagonal(fst, 0)
    return fst


def fst_between_sites(data: AlleleCounts) -> dict[str, float]:
    """Hudson's FST between the sites that have two individuals or a pool, and its standard error."""
    assert data.places is not None
    panel, site = Panel.of(data), sites_among(data.places.distances())
    frequencies, within, known = site_frequencies(panel, site, data.samples)
    known &= (np.bincount(site) > 1) | (not holds_individuals(data))  # one individual's inbreeding would pass for FST
    count, total = known.sum(axis=1), (frequencies * known).sum(axis=1)
    between = (count - 1) * total - total**2 + (frequencies**2 * known).sum(axis=1)
    sums = panel.by_locus(np.column_stack([between - (count - 1) * (within * known).sum(axis=1), between]))
    above, below = np.add.reduceat(sums, np.unique(np.arange(BLOCKS) * len(sums) // BLOCKS)).T.astype(float)
    if (below > 1e-6).sum() < MIN_BLOCKS:
        return {}
    fst = above.sum() / below.sum()
    error = np.sqrt(((above - fst * below) ** 2).sum() * len(above) / (len(above) - 1)) / below.sum()
    return {"fst_between_sites": float(fst), "fst_error": float(error)}


def cluster_fst(data: AlleleCounts, w: np.ndarray) -> np.ndarray:
    """Between the typical members of every two clusters. ``w`` is (samples, clusters)."""
    return pairwise_fst(data, (w >= _TYPICAL * w.max(axis=0)).T)


def narrowest_gap(w: np.ndarray, sizes: np.ndarray) -> float:
    """How many standard deviations of ancestry part the members of the two clusters that are least apart.

    ``w`` is (clusters, groups), and ``sizes`` has the samples in each group. A cluster of one sample shows no gap.
    """
    main, gaps = w.argmax(axis=0), []
    if len(w) == 1 or np.bincount(main, sizes, len(w)).min() < 2:
        return 0.0
    for first, second in combinations(range(len(w)), 2):
        one, other = ((w[first] - w[second])[main == k] for k in (first, second))
        gaps.append((one.mean() - other.mean()) / np.sqrt((one.var() + other.var()) / 2 + 1e-4))
    return float(min(gaps))


def local_clusters(w: np.ndarray, sites: np.ndarray) -> int:
    """How many clusters have all their members at one site."""
    return sum(len(set(sites[w.argmax(axis=0) == k])) < 2 for k in range(len(w)))


def nested_levels(fst: np.ndarray) -> list[Level]:
    """The divisions of some clusters, deepest first. Splits of about equal depth make one level."""
    clusters = len(fst)
    tree = linkage(squareform(fst.clip(0), checks=False), "average")
    depths, levels, split = tree[::-1, 2], [], 0
    for count in range(2, clusters + 1):
        if count == clusters or depths[count - 2] > _DISTINCT_LEVEL * depths[count - 1]:
            labels = np.arange(clusters) if count == clusters else cut_tree(tree, count).ravel()
            groups = [(np.flatnonzero(labels == label) + 1).tolist() for label in np.unique(labels)]
            levels.append(Level(groups, float(depths[split : count - 1].mean())))
            split = count - 1
    return levels


def diversity_fall(data: AlleleCounts) -> dict[str, Any]:
    """The ``fall`` in heterozygosity from one side of the map to the other, and ``towards`` where; empty if unclear."""
    places = data.places
    if places is None or places.coordinates is None:
        return {}
    total, typed = np.zeros((2, len(data.samples)))
    for chunk in data.chunks():
        sizes = chunk.sizes.astype(np.float32)
        alike = np.add.reduceat(chunk.counts.astype(np.float32) ** 2, chunk.offsets[:-1])
        total += np.where(sizes > 1, (sizes**2 - alike) / (sizes * (sizes - 1)).clip(1e-9), 0).sum(axis=0)
        typed += (sizes > 1).sum(axis=0)
    points = places.coordinates[typed > 0].copy()
    if places.geographic and len(points):
        points[:, 0] = unwrap_longitudes(points[:, 0]) * np.cos(np.radians(points[:, 1].mean()))
    points, place = np.unique(points, axis=0, return_inverse=True)
    if len(points) < _FEWEST_PLACES:
        return {}
    heterozygosity = np.bincount(place, total[typed > 0]) / np.bincount(place, typed[typed > 0])
    points = points - points.mean(axis=0)
    slope = np.linalg.lstsq(points, heterozygosity - heterozygosity.mean())[0]
    trend = heterozygosity.mean() + points @ slope
    if not heterozygosity.var() > 0:
        return {}
    explained, fall = (
        min(trend.var() / heterozygosity.var(), 1 - 1e-12),
        1 - max(trend.min(), heterozygosity.min()) / trend.max(),
    )
    chance = stats.f.sf(explained / 2 / ((1 - explained) / (len(points) - 3)), 2, len(points) - 3)
    if explained < _LEAST_EXPLAINED or fall < _LEAST_FALL or chance > _LEVEL:
        return {}
    eighths = round(np.arctan2(-slope[1], -slope[0]) / (np.pi / 4))
    return {"diversity_fall": float(fall), "diversity_falls_towards": _DIRECTIONS[eighths % 8]}
