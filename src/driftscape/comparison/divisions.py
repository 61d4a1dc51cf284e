"""What the clusters of each model are like: how far they have diverged, how far apart they live, and how they nest."""

from dataclasses import dataclass

import numpy as np
import xarray as xr
from scipy.cluster.hierarchy import cut_tree, linkage
from scipy.sparse.csgraph import connected_components
from scipy.spatial.distance import squareform

from driftscape.data.counts import AlleleCounts
from driftscape.descriptive.differences import Differences

_TYPICAL = 0.8  # of the cluster's highest ancestry
_ASSIGNED = 0.75
_MOST_COPIES_OF_ONE, _MOST_POOLS = 4, 100
_LEAST_PART, _UNRELATED = 0.2, 0.7
_DISTINCT_LEVEL = 1.4  # how many times the next division's FST a division must have to be a level of its own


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


def fst_between_pools(data: AlleleCounts) -> float:
    """The mean FST between samples that are pools; zero for individuals, whose inbreeding would pass for it."""
    census, count = data.census, len(data.samples)
    if np.median(census.called_copies / census.typed_loci) <= _MOST_COPIES_OF_ONE:
        return 0.0
    some = np.eye(count, dtype=bool)[:: -(-count // _MOST_POOLS)]
    return float(pairwise_fst(data, some)[np.triu_indices(len(some), 1)].mean())


def describe_clusters(data: AlleleCounts, scores: xr.Dataset) -> dict[str, xr.DataArray]:
    """For each model: ``fst`` and the distance ``apart`` of every two clusters, and any that is ``scattered``.

    A cluster is scattered if it serves two unrelated groups with others between them; its value is their FST.
    """
    distances = None if data.places is None else data.places.distances()
    neighbours = None if distances is None else _neighbours(distances)
    members: list[np.ndarray] = []
    first_of_model, parts_of_cluster = [], {}
    ancestries = [w.dropna("cluster").to_numpy().T for w in scores["w"]]
    for w in ancestries:
        first_of_model.append(len(members))
        members += list(w >= _TYPICAL * w.max(axis=1, keepdims=True))
    for index, w in enumerate(ancestries):
        if neighbours is None or not scores["spatial"][index] or len(w) == 1:
            continue
        for k in range(len(w)):
            if parts := _two_ranges(w.argmax(axis=0) == k, neighbours):
                parts_of_cluster[index, k] = len(members)
                members += parts
    all_fst, shares = pairwise_fst(data, np.array(members)), np.array([own / own.sum() for own in members])

    most = scores.sizes["cluster"]
    fst, apart = np.full((2, len(ancestries), most, most), np.nan)
    scattered = np.full((len(ancestries), most), np.nan)
    for index, (first, w) in enumerate(zip(first_of_model, ancestries, strict=True)):
        own = slice(first, first + len(w))
        fst[index, : len(w), : len(w)] = all_fst[own, own]
        if distances is not None:
            apart[index, : len(w), : len(w)] = shares[own] @ distances @ shares[own].T
    for (index, k), first in parts_of_cluster.items():
        if all_fst[first, first + 1] >= _UNRELATED * np.nanmin(np.delete(fst[index, k], k)):
            scattered[index, k] = all_fst[first, first + 1]
    pairs = ("model", "cluster", "other_cluster")
    found = {"fst": xr.DataArray(fst, dims=pairs), "scattered": xr.DataArray(scattered, dims=pairs[:2])}
    return found if distances is None else {**found, "apart": xr.DataArray(apart, dims=pairs)}


def _neighbours(distances: np.ndarray) -> np.ndarray:
    """Gabriel's graph: two samples are neighbours if no other lies in the circle that they span."""
    _, first, place = np.unique((distances == 0).argmax(axis=1), return_index=True, return_inverse=True)
    squares = distances[np.ix_(first, first)] ** 2
    joined = np.array([(row + squares).min(axis=1) >= row * (1 - 1e-9) for row in squares])
    return joined[np.ix_(place, place)]


def _two_ranges(members: np.ndarray, neighbours: np.ndarray) -> list[np.ndarray]:
    """The two largest connected parts of some samples, if both are sizeable."""
    parts = np.full(len(members), -1)
    parts[members] = connected_components(neighbours[np.ix_(members, members)], directed=False)[1]
    sizes = np.bincount(parts[members])
    largest = np.argsort(-sizes, kind="stable")[:2]
    if len(sizes) < 2 or sizes[largest[1]] < max(3, _LEAST_PART * members.sum()):
        return []
    return [parts == part for part in largest]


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
