"""Laying a grid of demes over sampling places."""

import math
from dataclasses import dataclass

import numpy as np
import shapely
from scipy.cluster import hierarchy
from scipy.interpolate import make_interp_spline
from scipy.sparse import csgraph
from scipy.spatial import KDTree
from scipy.spatial.distance import cdist

_OFF_LATTICE = 0.2  # of a step, at which a site no longer counts as on a node
_FEW_SITES = 10  # fewer lie near some lattice by chance, so they must lie on it
_JUMP, _MOST_LINKED = 20, 5000  # a ratio of gaps that few sampling designs give; and sites, for memory
_SPARSEST = 25  # cells for each site, in a lattice that the sites are found to lie on
_THIN = 0.02  # width over length, below which sites form a straight line
_FEWEST_ON_CURVE = 6  # fewer sites lie along some curve by chance
_WIDEST, _LONGEST = 0.05, 2.0  # of a curve: a site's distance from it over its length; and that over its span


@dataclass(frozen=True, eq=False)
class Grid:
    """Cells about the nodes ``origin + (index * steps) @ directions``, on the plane."""

    origin: np.ndarray
    directions: np.ndarray
    steps: np.ndarray
    shape: tuple[int, ...]

    @property
    def spacing(self) -> float:
        """The side of a square cell of the same size."""
        return float(np.prod(self.steps) ** (1 / len(self.steps)))

    def cells(self, points: np.ndarray) -> np.ndarray:
        """The cell of each point."""
        index = np.floor((points - self.origin) @ self.directions.T / self.steps + 0.5 + 1e-9).astype(int)
        return np.ravel_multi_index(tuple(index.T), self.shape, mode="clip")

    def nodes(self) -> np.ndarray:
        """The middle of every cell."""
        return self.origin + (np.indices(self.shape).reshape(len(self.shape), -1).T * self.steps) @ self.directions

    def corners(self) -> np.ndarray:
        """The corners of the cells as seen from above, shape (columns + 1, rows + 1, 2). A line is one row."""
        sides = self.directions[:2, :2] * self.steps[:2, None]
        if len(sides) == 1:
            sides = np.array([sides[0], [-sides[0, 1], sides[0, 0]]])
        index = np.moveaxis(np.indices(np.array([*self.shape, 1][:2]) + 1), 0, -1) - 0.5
        return self.origin[:2] + index @ sides


@dataclass(frozen=True, eq=False)
class CurvedGrid(Grid):
    """A line of cells that follows a ``course``. Its origin is a distance along that."""

    course: shapely.LineString

    def _at(self, index: np.ndarray) -> np.ndarray:
        """The places at some numbers of steps from the first node. Past its ends the course runs straight on."""
        bends = shapely.get_coordinates(self.course)
        along = np.r_[0, np.cumsum(np.linalg.norm(np.diff(bends, axis=0), axis=1))]
        return make_interp_spline(along, bends, k=1)(self.origin[0] + index * self.steps[0])

    def cells(self, points: np.ndarray) -> np.ndarray:
        return super().cells(shapely.line_locate_point(self.course, shapely.points(points))[:, None])

    def nodes(self) -> np.ndarray:
        return self._at(np.arange(self.shape[0]))

    def corners(self) -> np.ndarray:
        ends = np.arange(self.shape[0] + 1) - 0.5
        across = (self._at(ends + 0.5) - self._at(ends - 0.5)) @ [[0, 0.5], [-0.5, 0]]
        return self._at(ends)[:, None] + across[:, None] * [[-1], [1]]


def curve_through(sites: np.ndarray) -> shapely.LineString | None:
    """The bent line that distinct sites follow, if they do: the longest path in the shortest tree that links them."""
    if not _FEWEST_ON_CURVE <= len(sites) <= _MOST_LINKED or len(_directions(sites, None)) != 2:
        return None
    distances = cdist(sites, sites)
    tree = csgraph.minimum_spanning_tree(distances / distances.max())
    start = csgraph.dijkstra(tree, directed=False, indices=0).argmax()
    lengths, previous = csgraph.dijkstra(tree, directed=False, indices=start, return_predecessors=True)
    path = [lengths.argmax()]
    while path[-1] != start:
        path.append(previous[path[-1]])
    course = shapely.LineString(sites[path])
    width = shapely.distance(course, shapely.points(sites)).max()
    # Zigzags within the width of the habitat are no part of its length.
    course = course.simplify(max(2 * width, _THIN * course.length / 4)).normalize()
    width = shapely.distance(course, shapely.points(sites)).max()
    return course if width <= _WIDEST * course.length <= _WIDEST * _LONGEST * distances.max() else None


def merge_repeats(points: np.ndarray, farthest: float) -> tuple[np.ndarray, float]:
    """Move readings of one site to their mean; also give the longest gap so closed, or zero.

    They are told by a twentyfold jump, from a gap of at most ``farthest``, in the gaps that link all the points.
    """
    sites, site = np.unique(points.round(9), axis=0, return_inverse=True)
    if not 3 < len(sites) <= _MOST_LINKED:
        return points, 0.0
    links = hierarchy.linkage(sites, "single")
    gaps = links[:-1, 2]  # at least three sites stay
    closed = gaps[:-1][(gaps[1:] >= _JUMP * gaps[:-1]) & (gaps[:-1] <= farthest)]
    if not len(closed):
        return points, 0.0
    groups = hierarchy.fcluster(links, closed[0], "distance") - 1
    means = np.column_stack([np.bincount(groups, column) / np.bincount(groups) for column in sites.T])
    return means[groups[site.ravel()]], float(closed[0])


def _directions(sites: np.ndarray, dimensions: int | None) -> np.ndarray:
    """The grid's axes: along the sites if they form a line, and otherwise those of the map."""
    if sites.shape[1] == 3:
        return np.eye(3)
    centred = sites - sites.mean(axis=0)
    along = np.linalg.eigh(centred.T @ centred)[1][:, -1]
    along = along * np.sign(along[np.abs(along).argmax()])
    turned = np.array([along, [-along[1], along[0]]])
    length, width = np.ptp(centred @ turned.T, axis=0)
    if width <= _THIN * length:
        return turned[: dimensions or 1]
    return turned[:1] if dimensions == 1 else np.eye(2)


def _lattice(values: np.ndarray, step: float) -> tuple[float, float] | None:
    """The first node and the step of evenly spaced nodes that some values lie near, given the step roughly."""
    ordered, off = np.unique(values), _OFF_LATTICE if len(values) >= _FEW_SITES else 0.005
    index = np.r_[0, np.cumsum(np.round(np.diff(ordered) / step))]
    if not index[-1]:
        return (float(ordered.mean()), step) if np.ptp(ordered) < 2 * off * step else None
    step, first = np.polyfit(index, ordered, 1)
    return (first, step) if np.abs(ordered - first - step * index).max() < off * step else None


def _regular(positions: np.ndarray, nearest: np.ndarray) -> tuple[np.ndarray, np.ndarray] | None:
    """The first node and the steps of a lattice that the sites were laid out on, if there is one."""
    for guess in (np.median(nearest), np.quantile(nearest, 0.1), nearest.min()):
        found = []
        for values in positions.T:
            gaps = np.diff(np.unique(values))
            # Cells laid out in degrees are not square.
            own = [gap for gap in [gaps[gaps > guess / 2].min(initial=np.inf)] if gap < 1.9 * guess]
            found.append(next(filter(None, (_lattice(values, step) for step in [*own, guess])), None))
        if all(found):
            first, steps = np.array(found).T
            distinct = len(np.unique(((positions - first) / steps).round(), axis=0)) == len(positions)
            if distinct and np.prod(np.ptp(positions, axis=0) / steps + 1) <= _SPARSEST * len(positions):
                return first, steps
    return None


def _rounded_up(value: float) -> float:
    unit = 10.0 ** (math.floor(math.log10(value)) - 1)
    return math.ceil(value / unit - 1e-6) * unit


def lay_curved_grid(
    sites: np.ndarray, course: shapely.LineString, spacing: float | None, usual_cells: int
) -> tuple[Grid, bool]:
    """As ``lay_grid``, along a course."""
    along = shapely.line_locate_point(course, shapely.points(sites))
    grid, regular = lay_grid(np.outer(along, [1, 0]), spacing, 1, usual_cells)
    return CurvedGrid(grid.origin[:1], np.eye(1), grid.steps, grid.shape, course), regular


def lay_grid(sites: np.ndarray, spacing: float | None, dimensions: int | None, usual_cells: int) -> tuple[Grid, bool]:
    """A grid over distinct sites, and whether they lie on its nodes.

    Without a ``spacing``, it is that of the lattice which the sites lie on. Failing one, it is the median
    distance to a site's nearest neighbour, widened until there are at most ``usual_cells``.
    """
    directions, middle = _directions(sites, dimensions), sites.mean(axis=0)
    positions = np.unique(((sites - middle) @ directions.T).round(9), axis=0)
    low, spans = positions.min(axis=0), np.ptp(positions, axis=0)
    nearest = KDTree(positions).query(positions, 2)[0][:, 1]
    regular = _regular(positions, nearest) if len(positions) > 1 else None
    if regular and (spacing is None or np.allclose(regular[1], spacing, rtol=0.02)):
        first, steps = regular
        shape = np.round((low + spans - first) / steps) + 1
        return Grid(middle + first @ directions, directions, steps, tuple(map(int, shape))), True
    if spacing is None:
        spacing = _rounded_up(float(np.median(nearest))) if len(positions) > 1 else 1.0
        while np.prod(np.floor(spans / spacing) + 1) > usual_cells:
            spacing = _rounded_up(1.05 * spacing)
    shape = np.floor(spans / spacing + 1e-9) + 1
    first = low + (spans - (shape - 1) * spacing) / 2
    return Grid(middle + first @ directions, directions, np.full(len(shape), spacing), tuple(map(int, shape))), False
