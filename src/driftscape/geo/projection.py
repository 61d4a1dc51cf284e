"""Coordinate systems: those of GIS files, and an equal-area plane about some sites, in km."""

import os
from dataclasses import dataclass
from functools import cached_property
from importlib import import_module
from pathlib import Path
from typing import Any, Self

import numpy as np
from pyproj import CRS, Transformer

from driftscape.data.places import EARTH_RADIUS_KM, Places
from driftscape.errors import InputError

DEGREES = "EPSG:4326"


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


@dataclass(frozen=True)
class Projection:
    """Lambert's azimuthal projection about a ``centre`` in degrees. Planar places have none, and stay as they are."""

    centre: tuple[float, float] | None = None

    @classmethod
    def about(cls, places: Places) -> Self:
        if not places.geographic:
            return cls()
        assert places.coordinates is not None
        longitude, latitude = np.radians(np.unique(places.coordinates, axis=0)).T
        ring = np.cos(latitude)
        x, y, z = np.mean([ring * np.cos(longitude), ring * np.sin(longitude), np.sin(latitude)], axis=1)
        return cls(
            (round(float(np.degrees(np.arctan2(y, x))), 4), round(float(np.degrees(np.arctan2(z, np.hypot(x, y)))), 4))
        )

    @cached_property
    def _projected(self) -> Any:
        from pyproj import Proj

        assert self.centre is not None
        return Proj(proj="laea", lon_0=self.centre[0], lat_0=self.centre[1], R=1000 * EARTH_RADIUS_KM, units="km")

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
