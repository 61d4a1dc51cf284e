"""The optional libraries that read GIS files, and the coordinate systems of those files."""

import os
from importlib import import_module
from pathlib import Path
from typing import Any

import numpy as np
from pyproj import CRS, Transformer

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
