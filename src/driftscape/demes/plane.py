"""Flattening sampling places onto a plane, in km, and back."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from driftscape.data.places import EARTH_RADIUS_KM, unwrap_longitudes

_FLAT_SPAN, _FLAT_LATITUDE = 8.0, 70.0


def _unit_vectors(degrees: np.ndarray) -> np.ndarray:
    longitude, latitude = np.radians(np.moveaxis(degrees, -1, 0))
    return np.stack([np.cos(latitude) * np.cos(longitude), np.cos(latitude) * np.sin(longitude), np.sin(latitude)], -1)


@dataclass(frozen=True, eq=False)
class Plane:
    """A map projection about some places; x runs east and y north at its ``centre``.

    A narrow band of latitudes keeps its meridians and parallels straight, so that a survey laid out in degrees
    stays a grid. Wider or polar regions take the azimuthal equidistant projection. Planar places have no centre.
    """

    centre: np.ndarray | None = None
    azimuthal: bool = False

    @classmethod
    def about(cls, coordinates: np.ndarray, geographic: bool) -> Self:
        if not geographic:
            return cls()
        longitudes, latitudes = unwrap_longitudes(coordinates[:, 0]), coordinates[:, 1]
        if np.ptp(latitudes) < _FLAT_SPAN and np.abs(latitudes).max() < _FLAT_LATITUDE:
            return cls(np.array([longitudes.min() + longitudes.max(), latitudes.min() + latitudes.max()]) / 2)
        x, y, z = _unit_vectors(coordinates).mean(axis=0)
        return cls(np.degrees([np.arctan2(y, x), np.arctan2(z, np.hypot(x, y))]).round(9), True)

    @property
    def _km_per_degree(self) -> np.ndarray:
        assert self.centre is not None
        return np.radians(EARTH_RADIUS_KM) * np.array([np.cos(np.radians(self.centre[1])), 1])

    @property
    def _frame(self) -> np.ndarray:
        """East, north and up at the centre."""
        assert self.centre is not None
        longitude, latitude = self.centre
        return _unit_vectors(np.array([[longitude + 90, 0], [longitude, latitude + 90], self.centre]))

    def flatten(self, coordinates: np.ndarray) -> np.ndarray:
        if self.centre is None:
            return coordinates
        if not self.azimuthal:
            return ((coordinates - self.centre + 180) % 360 - 180) * self._km_per_degree
        local = _unit_vectors(coordinates) @ self._frame.T
        sideways = np.linalg.norm(local[..., :2], axis=-1, keepdims=True)
        return EARTH_RADIUS_KM * local[..., :2] * np.arctan2(sideways, local[..., 2:]) / sideways.clip(1e-300)

    def restore(self, points: np.ndarray) -> np.ndarray:
        """The inverse of ``flatten``, with longitudes from -180 to 180."""
        if self.centre is None:
            return points
        if not self.azimuthal:
            return (points / self._km_per_degree + self.centre + 180) % 360 - 180
        angle = np.linalg.norm(points, axis=-1, keepdims=True) / EARTH_RADIUS_KM
        local = np.concatenate([points / EARTH_RADIUS_KM * np.sinc(angle / np.pi), np.cos(angle)], axis=-1)
        x, y, z = np.moveaxis(local @ self._frame, -1, 0)
        return np.degrees(np.stack([np.arctan2(y, x), np.arctan2(z, np.hypot(x, y))], axis=-1))
