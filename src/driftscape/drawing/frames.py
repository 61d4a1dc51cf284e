"""The part of the world that a map shows, and how it is laid flat."""

from dataclasses import dataclass
from functools import cached_property
from typing import Literal, Self

import numpy as np

from driftscape.data.places import EARTH_RADIUS_KM, Places, unwrap_longitudes
from driftscape.errors import InputError
from driftscape.landscape.coasts import lines, shores
from driftscape.landscape.projection import Projection

MARGIN = 0.12
_KM_PER_DEGREE = np.radians(EARTH_RADIUS_KM)
_SMALLEST_COASTED_KM = 25  # the coastlines are good to about a kilometre
_FINE_COAST_KM = 2800


def require_coordinates(places: Places | None) -> np.ndarray:
    if places is None or places.coordinates is None:
        raise InputError("A map needs coordinates, and this fit has none. Give them with --samples.")
    return places.coordinates


def _lies_about_a_pole(longitudes: np.ndarray, latitudes: np.ndarray) -> bool:
    """Whether a grid of degrees would tear the places apart."""
    around, middle = np.ptp(longitudes), abs(latitudes.min() + latitudes.max()) / 2
    one_side = np.abs(latitudes).min() > 45 and latitudes.min() * latitudes.max() > 0
    return bool(one_side and ((around > 40 and middle > 70) or around > 180))


@dataclass(frozen=True, eq=False)
class Frame:
    """A box from ``low`` to ``high`` in a map's coordinates: x and y, degrees, or near a pole km of a ``projection``.

    ``squeeze`` is the length of a unit across over that of one up.
    """

    low: np.ndarray
    high: np.ndarray
    geographic: bool
    squeeze: float = 1.0
    projection: Projection | None = None

    @classmethod
    def about(cls, places: Places | None, margin: float = MARGIN) -> Self:
        points, squeeze, projection = require_coordinates(places).copy(), 1.0, None
        assert places is not None
        if places.geographic:
            points[:, 0] = unwrap_longitudes(points[:, 0])
            if _lies_about_a_pole(*points.T):
                middle = (points[:, 0].min() + points[:, 0].max()) / 2
                projection = Projection(((middle + 180) % 360 - 180, 90 * np.sign(points[0, 1])))
                points = projection.flatten(points)
            else:
                squeeze = max(np.cos(np.radians((points[:, 1].min() + points[:, 1].max()) / 2)), 0.15)
        spans = np.ptp(points, axis=0) * [squeeze, 1]
        longest = spans.max() or 1.0
        half = np.maximum(spans + 2 * margin * longest, 0.5 * longest) / [squeeze, 1] / 2
        middle = (points.min(axis=0) + points.max(axis=0)) / 2
        low, high = middle - half, middle + half
        if places.geographic and projection is None:
            low[1], high[1] = max(low[1], -90), min(high[1], 90)
        return cls(low, high, places.geographic, squeeze, projection)

    @property
    def in_degrees(self) -> bool:
        return self.geographic and self.projection is None

    @property
    def sides(self) -> np.ndarray:
        """The width and the height, in km or map units."""
        return (self.high - self.low) * [self.squeeze, 1] * (_KM_PER_DEGREE if self.in_degrees else 1)

    def project(self, coordinates: np.ndarray) -> np.ndarray:
        """From the data's coordinates, on the last axis, to the map's."""
        if not self.in_degrees:
            return self.projection.flatten(coordinates) if self.projection else coordinates.copy()
        turns = np.round(((self.low[0] + self.high[0]) / 2 - coordinates[..., 0]) / 360)
        return np.stack([coordinates[..., 0] + 360 * turns, coordinates[..., 1]], axis=-1)

    def restore(self, points: np.ndarray) -> np.ndarray:
        return self.projection.restore(points) if self.projection else points

    @property
    def has_coasts(self) -> bool:
        return self.geographic and self.sides.max() > _SMALLEST_COASTED_KM

    @property
    def _window(self) -> tuple[str, np.ndarray, np.ndarray]:
        """The resolution that suits the map, and a box of degrees that holds it."""
        resolution = "l" if self.sides.max() > _FINE_COAST_KM else "i"
        if self.projection is None:
            return resolution, self.low, self.high
        farthest = np.hypot(*np.maximum(np.abs(self.low), np.abs(self.high))) / _KM_PER_DEGREE
        assert self.projection.centre is not None
        south, north = np.sort(np.sign(self.projection.centre[1]) * np.array([90, 89 - 1.1 * farthest]))
        return resolution, np.array([-179.999, south]), np.array([179.999, north])

    def _seen(self, shape: np.ndarray) -> np.ndarray | None:
        flat = self.projection.flatten(shape) if self.projection else shape
        inside = (flat.max(axis=0) > self.low).all() and (flat.min(axis=0) < self.high).all()
        return flat if inside and np.isfinite(flat).all() else None

    @cached_property
    def shores(self) -> list[tuple[bool, np.ndarray]]:
        """The rings of coast in the map's coordinates, outermost first, each with whether it encloses land."""
        if not self.has_coasts:
            return []
        rings = sorted(shores(*self._window, (self.sides.max() / 400) ** 2), key=lambda shore: shore[0] % 4)
        return [(level % 2 == 1, flat) for level, ring in rings if (flat := self._seen(ring)) is not None]

    def lines(self, kind: Literal["rivers", "countries"]) -> list[np.ndarray]:
        """Rivers or borders in the map's coordinates."""
        return [flat for line in lines(kind, *self._window) if (flat := self._seen(line)) is not None]
