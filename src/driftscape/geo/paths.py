"""Distances between samples by the shortest way through their habitat."""

from weakref import WeakKeyDictionary

import numpy as np
from scipy import linalg, sparse
from scipy.sparse.csgraph import dijkstra
from scipy.spatial.distance import pdist, squareform

from driftscape.data.counts import AlleleCounts
from driftscape.errors import InputError
from driftscape.geo import hexagons
from driftscape.geo.cells import HabitatCells, lay_cells
from driftscape.geo.regions import Within, region_of, sites_of

MAX_PLACES_WITHIN = 1500
_CELLS, _DIMENSIONS, _ROUNDS = 20_000, 8, 100
_LONGEST_STEP = np.sqrt(7)  # in cells: paths then run in 24 directions, and are under 2% too long
_GRID_ERROR = 1.02  # a path through cells is a little longer than the straight line

_measured: WeakKeyDictionary[AlleleCounts, dict[str, AlleleCounts]] = WeakKeyDictionary()


def with_distances_within(data: AlleleCounts, within: Within | None) -> AlleleCounts:
    """The same data, with distances that stay inside a habitat. They are straight where nothing is in the way."""
    if within is None:
        return data
    if data.distances is not None:
        raise InputError(f"{data.name} already has distances of its own. Give `--distances` or `--within`, not both.")
    known = _measured.setdefault(data, {})  # so that several models of these data share their sums
    if (identity := region_of(within, data).identity) not in known:
        known[identity] = _measure(data, within)
    return known[identity]


def _measure(data: AlleleCounts, within: Within) -> AlleleCounts:
    places = sites_of(data)
    assert places.coordinates is not None
    _, first, site = np.unique(places.coordinates, axis=0, return_index=True, return_inverse=True)
    if len(first) > MAX_PLACES_WITHIN:
        raise InputError(
            f"{data.name}: `--within` takes at most {MAX_PLACES_WITHIN:,} places, and there are {len(first):,}. "
            "Pool near ones with `--cell-size`."
        )
    cells = lay_cells(data, within, None, _CELLS, 4 * _CELLS, wide=True)
    straight = type(places)(places.coordinates[first], places.geographic).distances()
    detoured = straight + _detours(cells, cells.of_samples[first])
    distances = embedded(detoured) if (detoured > straight).any() else straight
    apart = straight > 0
    notice = (
        f"Distances are within {cells.habitat}: on average {np.mean(detoured[apart] / straight[apart]):.2f} times the "
        f"straight ones. To give a valid covariance they were then changed by "
        f"{np.mean(np.abs(distances[apart] / detoured[apart] - 1)):.1%} on average."
    )
    return data.relabelled(
        *cells.notices,
        notice,
        warnings=(*data.warnings, *cells.warnings),
        distances=distances[np.ix_(site.ravel(), site.ravel())],
        distance_unit=places.coordinate_unit,
    )


def _detours(cells: HabitatCells, sampled: np.ndarray) -> np.ndarray:
    """How much longer the way between two cells is than a straight line."""
    centres, adjacency = cells.centres, cells.adjacency
    # A longer step is open if some way of two or three neighbours leads there.
    two_steps = adjacency @ adjacency
    steps = hexagons.pairs_within(centres, _LONGEST_STEP * cells.spacing)
    is_open = np.asarray((adjacency + two_steps + two_steps @ adjacency)[steps[:, 0], steps[:, 1]]) > 0
    steps = np.unique(np.sort(np.vstack([steps[is_open], cells.edges]), axis=1), axis=0)
    lengths = np.linalg.norm(centres[steps[:, 0]] - centres[steps[:, 1]], axis=1)
    graph = sparse.csr_array((lengths, tuple(steps.T)), shape=(len(cells),) * 2)
    distinct, index = np.unique(sampled, return_inverse=True)
    paths = np.array([dijkstra(graph, directed=False, indices=cell)[distinct] for cell in distinct])
    extra = (paths + paths.T) / 2 - _GRID_ERROR * squareform(pdist(centres[distinct]))
    return extra.clip(0)[np.ix_(index, index)]


def embedded(distances: np.ndarray) -> np.ndarray:
    """The Euclidean distances with the least relative error from these, so that every curve of decay stays valid."""
    size, squares = len(distances), distances**2
    inner = (squares.mean(axis=0) + squares.mean(axis=1)[:, None] - squares.mean() - squares) / 2
    values, vectors = linalg.eigh(inner, subset_by_index=[max(size - _DIMENSIONS, 0), size - 1])
    points = vectors * np.sqrt(values.clip(0))
    weights = np.divide(1, distances.clip(1e-3 * distances.max()) ** 2, where=distances > 0, out=np.zeros((size, size)))
    inverse = linalg.inv(np.diag(weights.sum(axis=1)) - weights + weights.mean())
    for _ in range(_ROUNDS):  # de Leeuw's majorisation of the stress
        ratios = weights * distances / squareform(pdist(points)).clip(1e-12)
        points = inverse @ (ratios.sum(axis=1)[:, None] * points - ratios @ points)
    return squareform(pdist(points))
