"""Coordinate systems: those of GIS files, and planes about some sites, in km."""

import os
from dataclasses import dataclass
from functools import cached_property
from importlib import import_module
from pathlib import Path
from typing import Any, Literal, Self

import numpy as np
from pyproj import CRS, Proj, Transformer

from driftscape.data.places import EARTH_RADIUS_KM, Places, unit_vectors
from driftscape.errors import InputError

DEGREES = "EPSG:4326"
_NARROW_BAND, _POLAR = 8.0, 70.0  # degrees; within both, a cylinder stretches east-west distances by under a fifth


def optional(library: str, path: Path) -> Any:
    try:
        return import_module(library)
    except ImportError:
        raise InputError(
            f'Reading {path.name} needs {library}. Install it with: pip install "driftscape[gis]". '
            "A table of coordinates needs nothing more."
        ) from None


def existing_file(source: str | os.PathLike[str], what: str) -> Path:
    """A file on this machine. GDAL would also open addresses, and files that only point to others."""
    path = Path(source)
    if not path.is_file():
        raise InputError(f"There is no file {path}. {what}")
    if path.suffix.lower() == ".vrt":
        raise InputError(f"{path.name} only points to other files. Give one of those.")
    return path


def assumed_system(name: str, bounds: Any, samples_crs: str | None, notices: list[str]) -> CRS | None:
    """That of a file which names none: degrees if its bounds could be, and otherwise the one that the samples had."""
    if samples_crs is None or (np.abs(bounds) <= [361, 91, 361, 91]).all():
        return None
    notices.append(f"{name} names no coordinate system, and was taken to be in {samples_crs}, as the samples were.")
    return CRS.from_user_input(samples_crs)


def transformed(points: np.ndarray, source: CRS | str, target: CRS | str) -> np.ndarray:
    """Points, on the last axis and with longitude first, from one system into another."""
    change = Transformer.from_crs(source, target, always_xy=True)
    return np.stack(change.transform(points[..., 0], points[..., 1]), axis=-1)


def _middle(places: Places, decimals: int) -> tuple[float, float]:
    assert places.coordinates is not None
    x, y, z = unit_vectors(np.unique(places.coordinates, axis=0)).mean(axis=0)
    east, north = np.degrees([np.arctan2(y, x), np.arctan2(z, np.hypot(x, y))]).tolist()
    return round(east, decimals), round(north, decimals)


@dataclass(frozen=True)
class Projection:
    """A plane in km about a ``centre`` in degrees. Planar places have none, and stay as they are.

    The ``kind`` is PROJ's name: azimuthal equal-area, azimuthal equidistant, or equidistant cylindrical.
    """

    centre: tuple[float, float] | None = None
    kind: Literal["laea", "aeqd", "eqc"] = "laea"

    @classmethod
    def about(cls, places: Places) -> Self:
        """The equal-area projection about the middle of some places."""
        return cls(_middle(places, 4)) if places.geographic else cls()

    @classmethod
    def for_grid(cls, places: Places) -> Self:
        """One that keeps distances. In a narrow band of latitudes, a survey laid out in degrees also stays a grid."""
        if not places.geographic:
            return cls()
        points = places.unwrapped()
        if np.ptp(points[:, 1]) < _NARROW_BAND and np.abs(points[:, 1]).max() < _POLAR:
            return cls(tuple(((points.min(axis=0) + points.max(axis=0)) / 2).tolist()), "eqc")
        return cls(_middle(places, 9), "aeqd")

    @cached_property
    def _projected(self) -> Proj:
        assert self.centre is not None
        east, north = self.centre
        return Proj(proj=self.kind, lon_0=east, lat_0=north, R=1000 * EARTH_RADIUS_KM, units="km", lat_ts=north)

    def flatten(self, coordinates: np.ndarray) -> np.ndarray:
        """From the data's coordinates, on the last axis, to the plane."""
        if self.centre is None:
            return coordinates
        return np.stack(self._projected(coordinates[..., 0], coordinates[..., 1]), axis=-1).round(7)

    def restore(self, points: np.ndarray) -> np.ndarray:
        """The inverse of ``flatten``. Points that lie off the globe become NaN."""
        if self.centre is None:
            return points
        degrees = np.stack(self._projected(points[..., 0], points[..., 1], inverse=True), axis=-1)
        return np.where(np.isfinite(degrees), degrees, np.nan)
