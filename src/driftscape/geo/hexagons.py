"""A grid of hexagons on the plane, with their points up, and the pieces into which it cuts an area."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
import shapely
from scipy import sparse
from scipy.spatial import KDTree

AREA = np.sqrt(3) / 2
"""Of a hexagon whose neighbours' centres are one unit away."""

_ANGLES = np.radians(30 + 60 * np.arange(6))
CORNERS = np.column_stack([np.cos(_ANGLES), np.sin(_ANGLES)]) / np.sqrt(3)


def covering(low: np.ndarray, high: np.ndarray, spacing: float) -> np.ndarray:
    """The centres of hexagons that cover a box, with one in its middle."""
    across, up = np.ceil((high - low) / 2 / spacing / [1, AREA]).astype(int) + 1
    columns, rows = np.mgrid[-across : across + 1, -up : up + 1].reshape(2, -1)
    return (low + high) / 2 + spacing * np.column_stack([columns + rows % 2 / 2, AREA * rows])


def inner_points(per_side: int) -> np.ndarray:
    """Points spread evenly over the unit hexagon, starting with its centre."""
    points = covering(np.full(2, -0.6), np.full(2, 0.6), 1 / (2 * per_side + 1))
    sides = np.column_stack([np.cos(_ANGLES + np.pi / 6), np.sin(_ANGLES + np.pi / 6)])
    points = points[(points @ sides.T).max(axis=1) < 0.5]
    return points[np.argsort((points**2).sum(axis=1).round(9), kind="stable")]


def pairs_within(centres: np.ndarray, reach: float) -> np.ndarray:
    """The pairs of cells whose centres are no further apart than ``reach``, in order; shape (pairs, 2)."""
    pairs = KDTree(centres).query_pairs(1.001 * reach, output_type="ndarray")
    return pairs[np.lexsort(pairs.T[::-1])]


def tent(offsets: np.ndarray) -> np.ndarray:
    """A cell's weight in linear interpolation at offsets (..., 2) from its centre: 1 there, and 0 at its neighbours."""
    return (1 - (offsets @ CORNERS.T).max(axis=-1) * 2).clip(0)


def polygons_in(shapes: Any) -> np.ndarray:
    """The single polygons of one or more shapes, without the points and lines that cutting leaves."""
    parts = shapely.get_parts(shapely.get_parts(np.array(shapes, object, ndmin=1)))
    return parts[shapely.area(parts) > 0]


class Pieces(NamedTuple):
    """The connected ``shapes`` that hexagons cut from an area.

    Each has the ``centres`` of its hexagon, and its ``shares`` of that. ``steps`` has the distances between those that
    touch, however little, so every way through the area is a way through them.
    """

    shapes: np.ndarray
    centres: np.ndarray
    shares: np.ndarray
    steps: sparse.csr_array


def pieces_of(area: shapely.Geometry, spacing: float) -> Pieces:
    low, high = np.reshape(area.bounds, (2, 2))
    shapes, centres = map(np.concatenate, zip(*_cut(area, covering(low, high, spacing), spacing), strict=True))
    first, second = shapely.STRtree(shapes).query(shapes, "intersects")
    middles = shapely.get_coordinates(shapely.centroid(shapes))
    lengths = np.linalg.norm(middles[first] - middles[second], axis=1)
    steps = sparse.csr_array((lengths, (first, second)), shape=(len(shapes),) * 2)
    return Pieces(shapes, centres, shapely.area(shapes) / (AREA * spacing**2), steps)


def _cut(area: shapely.Geometry, centres: np.ndarray, spacing: float) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """Half by half, so that no hexagon is set against a whole coast."""
    low, high = centres.min(axis=0) - spacing, centres.max(axis=0) + spacing
    area = shapely.multipolygons(polygons_in(area & shapely.box(*low, *high)))
    if area is None or area.is_empty:
        return
    if len(centres) > 100:
        for half in np.array_split(centres[centres[:, (high - low).argmax()].argsort(kind="stable")], 2):
            yield from _cut(area, half, spacing)
        return
    shapes = shapely.polygons(centres[:, None] + (1 + 1e-6) * spacing * CORNERS)  # neighbours just overlap
    shapely.prepare(area)
    on_rim = ~shapely.contains(area, shapes)
    shapes[on_rim] = shapely.intersection(shapes[on_rim], area)
    parts, index = shapely.get_parts(shapes, return_index=True)
    yield parts[shapely.area(parts) > 0], centres[index[shapely.area(parts) > 0]]
