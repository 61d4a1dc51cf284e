"""Sampling places and the distances between them."""

from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy.spatial.distance import cdist, pdist, squareform

EARTH_RADIUS_KM = 6371.0
OWN_UNIT = "distance units"
ONE_SITE = 0.02
"""The share of the map's width within which samples count as one site, as when each has its own GPS reading."""


def unwrap_longitudes(longitudes: np.ndarray) -> np.ndarray:
    """Add 360 to some longitudes, so that the widest empty arc is at the edge of their range."""
    wrapped = np.where((longitudes < -180) | (longitudes >= 180), (longitudes + 180) % 360 - 180, longitudes)
    ordered = np.sort(wrapped)
    west = ordered[np.diff(ordered, prepend=ordered[-1] - 360).argmax()]
    return np.where(wrapped < west, wrapped + 360, wrapped)


@dataclass(frozen=True, eq=False)
class Places:
    """Coordinates of samples, the user's own distances between them, or both.

    Attributes
    ----------
    coordinates
        Longitude and latitude in degrees, or x and y; shape (samples, 2).
    geographic
        Whether the coordinates are degrees.
    own_distances, own_unit
        A matrix that overrides the distances between coordinates, and its unit.
    """

    coordinates: np.ndarray | None
    geographic: bool = False
    own_distances: np.ndarray | None = None
    own_unit: str = OWN_UNIT

    @classmethod
    def from_samples(
        cls, samples: pd.DataFrame, distances: np.ndarray | None = None, unit: str = OWN_UNIT
    ) -> "Places | None":
        """Take the places from a samples table; None if it has none."""
        for columns, geographic in ((["longitude", "latitude"], True), (["x", "y"], False)):
            if set(columns) <= set(samples.columns):
                return cls(samples[columns].to_numpy(float), geographic, distances, unit)
        return None if distances is None else cls(None, False, distances)

    @property
    def unit(self) -> str:
        """The unit of ``distances()``."""
        if self.own_distances is not None:
            return self.own_unit
        return self.coordinate_unit

    @property
    def coordinate_unit(self) -> str:
        """The unit of distances between coordinates."""
        return "km" if self.geographic else "map units"

    def flat(self) -> np.ndarray:
        """Coordinates on a plane: degrees become km east and north, true at the middle latitude."""
        assert self.coordinates is not None
        if not self.geographic:
            return self.coordinates
        east, north = np.radians(unwrap_longitudes(self.coordinates[:, 0])), np.radians(self.coordinates[:, 1])
        return EARTH_RADIUS_KM * np.column_stack([east * np.cos((north.min() + north.max()) / 2), north])

    def distances(self) -> np.ndarray:
        """Distances between all samples: on the globe the chord, which keeps covariances valid."""
        if self.own_distances is not None:
            return self.own_distances
        assert self.coordinates is not None
        # To the micrometre, so that one place written two ways is at distance zero.
        distances = squareform(pdist(self._in_space(self.coordinates)))
        return distances.round(9) if self.geographic else distances

    def distances_from(self, points: np.ndarray) -> np.ndarray:
        """The straight distance from each of some other coordinates to each sample."""
        assert self.coordinates is not None
        distances = cdist(self._in_space(points), self._in_space(self.coordinates))
        return distances.round(9) if self.geographic else distances

    def _in_space(self, points: np.ndarray) -> np.ndarray:
        if not self.geographic:
            return points
        longitude, latitude = np.radians(points[:, 0] % 360), np.radians(points[:, 1])
        ring = np.cos(latitude)
        return EARTH_RADIUS_KM * np.column_stack([ring * np.cos(longitude), ring * np.sin(longitude), np.sin(latitude)])


def sites_among(distances: np.ndarray) -> np.ndarray:
    """Number the sites. Each sample that has none yet starts one, with all the free samples that are close to it."""
    first, reach = np.full(len(distances), -1), ONE_SITE * distances.max()
    for i, row in enumerate(distances):
        if first[i] < 0:
            first[(row <= reach) & (first < 0)] = i
    return np.unique(first, return_inverse=True)[1]
