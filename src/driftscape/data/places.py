"""Sampling places and the distances between them."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from scipy.spatial.distance import cdist, pdist, squareform

from driftscape.notes import Finding
from driftscape.words import listing

EARTH_RADIUS_KM = 6371.0  # the mean radius
KM_PER_DEGREE = float(np.radians(EARTH_RADIUS_KM))
OWN_UNIT = "distance units"
ONE_SITE = 0.02
"""The share of the map's width within which samples count as one site, as when each has its own GPS reading."""

_FAR = 10
"""How many times the usual distance from the middle is too far."""


def km_per_degree_east(latitude: Any) -> Any:
    return KM_PER_DEGREE * np.cos(np.radians(latitude))


def unit_vectors(degrees: np.ndarray) -> np.ndarray:
    """Longitudes and latitudes as points on a sphere of radius one."""
    longitude, latitude = np.radians(degrees[:, 0] % 360), np.radians(degrees[:, 1])
    ring = np.cos(latitude)
    return np.column_stack([ring * np.cos(longitude), ring * np.sin(longitude), np.sin(latitude)])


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

    def unwrapped(self) -> np.ndarray:
        """A copy of the coordinates in which no jump of longitude parts neighbours."""
        assert self.coordinates is not None
        east, north = self.coordinates.T
        return np.column_stack([unwrap_longitudes(east) if self.geographic else east, north])

    @property
    def scale(self) -> np.ndarray:
        """The length of a unit of each coordinate: for degrees, in km at the middle latitude."""
        assert self.coordinates is not None
        middle = (self.coordinates[:, 1].min() + self.coordinates[:, 1].max()) / 2
        return np.array([km_per_degree_east(middle), KM_PER_DEGREE]) if self.geographic else np.ones(2)

    def flat(self) -> np.ndarray:
        """Coordinates on a plane: degrees become km east and north."""
        assert self.coordinates is not None
        return self.unwrapped() * self.scale if self.geographic else self.coordinates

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
        return EARTH_RADIUS_KM * unit_vectors(points) if self.geographic else points


def sites_among(distances: np.ndarray) -> np.ndarray:
    """Number the sites. Each sample that has none yet starts one, with all the free samples that are close to it."""
    first, reach = np.full(len(distances), -1), ONE_SITE * distances.max()
    for i, row in enumerate(distances):
        if first[i] < 0:
            first[(row <= reach) & (first < 0)] = i
    return np.unique(first, return_inverse=True)[1]


def doubtful_places(samples: pd.DataFrame) -> list[Finding]:
    """The samples whose coordinates look like a slip. Pooling would hide them in a mean."""
    places = Places.from_samples(samples)
    if places is None or places.coordinates is None:
        return []
    points = places.coordinates
    far = far_out(places.flat())
    if places.geographic:
        gap = ~points.any(axis=1)
        doubts = [(gap, "Longitude 0, latitude 0 is in the ocean, and often stands for a gap: {}.")]
        far |= _mirrored(points)
    else:
        gap = np.isin(points, (-999, -9999)).all(axis=1)
        doubts = [(gap, "x and y look like a code for a gap: {}. If so, give it with `--missing`.")]
    doubts.append((far & ~gap, "Far from all the others: {}. Is a sign lost, or are the coordinates swapped?"))
    return [
        Finding("place", text.format(listing(samples.index[odd])), tuple(samples.index[odd]))
        for odd, text in doubts
        if odd.any()
    ]


def far_out(points: np.ndarray) -> np.ndarray:
    """Mark the points that are far further from the middle than four in five are."""
    away = np.linalg.norm(points - np.median(points, axis=0), axis=1)
    usual = np.quantile(away, 0.8)
    return (away > _FAR * usual) & (usual > 0) & (len(points) >= 8)


def _mirrored(degrees: np.ndarray) -> np.ndarray:
    """Mark far points that another sign or a swap would put among the rest. A few sites are enough to show that."""
    sites = np.unique(degrees, axis=0)
    middle = np.median(sites, axis=0)

    def away(points: np.ndarray) -> np.ndarray:
        return np.linalg.norm((points - middle + 180) % 360 - 180, axis=1)

    usual = np.median(away(sites))
    mended = np.min([away(points) for points in (degrees * [-1, 1], degrees * [1, -1], degrees[:, ::-1])], axis=0)
    return (away(degrees) > _FAR * np.maximum(usual, mended)) & (len(sites) >= 3)
