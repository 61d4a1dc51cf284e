"""The pixels of a raster, cell by cell: from a GIS file, or from a table of coordinates and named columns."""

import os
import re
import shutil
import warnings
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, field
from functools import partial
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import numpy as np
import pandas as pd
from pyproj import CRS
from scipy.spatial import KDTree

from driftscape.data.counts import AlleleCounts
from driftscape.data.request import BLANKS, Request
from driftscape.data.table import numbers
from driftscape.data.values import is_number
from driftscape.errors import InputError
from driftscape.geo import hexagons
from driftscape.geo.cells import HabitatCells
from driftscape.geo.projection import DEGREES, assumed_system, existing_file, optional, transformed
from driftscape.geo.regions import sites_of
from driftscape.io.any_table import load_table
from driftscape.words import counted, listing

_GIS_SUFFIXES = (".tif", ".tiff", ".asc", ".img", ".grd", ".bil", ".nc", ".gpkg", ".sdat", ".rst", ".jp2")
_MOST_BANDS = 40
_FEWEST_ACROSS = 8  # pixels to a cell: coarser ones are split, so that each counts by its area in the cell
_MOST_PIXELS, _AT_ONCE = 400_000_000, 4_000_000  # about ten seconds a band, and what is held in memory
_UNNAMED = re.compile(r"(layer|lyr|band|b|x|z|value|last)?[ ._]?\d*", re.IGNORECASE)  # as R and GDAL leave a band
_WHAT = "--raster takes a GeoTIFF or another GIS raster, or a table of coordinates and named columns."


@dataclass(frozen=True, eq=False)
class Band:
    """One layer of a ``source``. Its true values are ``scale`` times the stored ones, plus ``offset``.

    Attributes
    ----------
    pixels
        Gives the cell and the stored value of every pixel that has one, some rows at a time, from left to right.
    copies
        How many times ``pixels`` gives each of the source's own, since coarse ones are split.
    labels
        If it holds text, what each value stands for.
    fallback
        What to call it if another band has its name.
    """

    name: str
    source: str
    pixels: Callable[[], Iterator[tuple[np.ndarray, np.ndarray]]]
    fallback: str
    scale: float = 1.0
    offset: float = 0.0
    copies: float = 1.0
    labels: list[str] = field(default_factory=list)


def read_bands(source: Any, cells: HabitatCells, data: AlleleCounts, notices: list[str]) -> list[Band]:
    if isinstance(source, pd.DataFrame):
        return _from_table(source, cells, data, notices)
    if not isinstance(source, str | os.PathLike):
        raise InputError(f"{_WHAT} Got {type(source).__name__}.")
    path = existing_file(source, _WHAT)
    return (_from_gis if path.suffix.lower() in _GIS_SUFFIXES else _from_table)(path, cells, data, notices)


def _require_cover(covered: np.ndarray, name: str, data: AlleleCounts) -> None:
    if not covered.all():
        raise InputError(
            f"{name} does not cover {counted(int((~covered).sum()), 'sample')}: "
            f"{listing(data.samples.index[~covered], 3)}. Check its coordinate system, or use a wider raster."
        )


@contextmanager
def _opened(path: Path) -> Iterator[Any]:
    rasterio, readable = optional("rasterio", path), path.resolve()
    with ExitStack() as stack, warnings.catch_warnings(action="ignore"):
        if path.suffix.lower() == ".grd" and path.with_suffix(".gri").is_file():
            # Old versions of R's raster put spaces round the header's values, which GDAL takes for part of them.
            readable = Path(stack.enter_context(TemporaryDirectory())) / path.name
            lines = (re.sub(rb"\s*=\s*", b"=", line.strip(), count=1) for line in path.read_bytes().splitlines())
            readable.write_bytes(b"\n".join(lines) + b"\n")
            shutil.copyfile(path.with_suffix(".gri"), readable.with_suffix(".gri"))
        try:
            yield stack.enter_context(rasterio.open(readable))
        except rasterio.errors.RasterioError as error:
            raise InputError(f"{path.name} cannot be read as a raster, or is damaged. Save it as a GeoTIFF.") from error


def _from_gis(path: Path, cells: HabitatCells, data: AlleleCounts, notices: list[str]) -> list[Band]:
    places = sites_of(data)
    assert places.coordinates is not None
    with _opened(path) as raster:
        if raster.transform.is_identity or not 0 < raster.count <= _MOST_BANDS:
            raise InputError(f"{path.name} must say where it lies, and have 1 to {_MOST_BANDS} bands. Save it so.")
        crs, bounds = CRS(raster.crs.to_wkt()) if raster.crs else None, raster.bounds
        inverse = np.reshape(tuple(~raster.transform), (3, 3))
        size, about = np.array(raster.shape[::-1]), zip(raster.descriptions, raster.scales, raster.offsets, strict=True)
    if places.geographic:
        crs = crs if crs and (crs.is_projected or crs.is_geographic) else None
        crs = crs or assumed_system(path.name, bounds, data.crs, notices)
    if crs is None or not places.geographic:
        notices.append(f"{path.name} was taken to be in the same coordinates as the samples.")

    def in_pixels(rings: np.ndarray) -> np.ndarray:
        """Columns and rows, shape (copies, rings, corners, 2). In degrees, a ring has a copy a turn to each side."""
        if places.geographic and crs is not None and crs.is_projected:
            copies = transformed(rings, DEGREES, crs)[None]
        elif places.geographic:
            whole = np.stack([np.unwrap(rings[..., 0], period=360), rings[..., 1]], axis=-1)
            copies = whole + np.reshape([[-360, 0], [0, 0], [360, 0]], (3, 1, 1, 2))
        else:
            copies = rings[None]
        with np.errstate(invalid="ignore"):
            return copies @ inverse[:2, :2].T + inverse[:2, 2]

    at = in_pixels(places.coordinates[:, None])
    _require_cover(((at >= -1e-6) & (at <= size + 1e-6)).all(axis=(2, 3)).any(axis=0), path.name, data)
    rings = in_pixels(cells.projection.restore(cells.centres[:, None] + cells.spacing * hexagons.CORNERS))
    window = _Window.holding(rings, size)
    if (thinned := 1 / window.zoom.prod()) > 1:
        notices.append(f"{path.name} is very fine, so one pixel in {thinned:.2g} was read.")
    bands, described = [], list(about)
    for number, (given, scale, offset) in enumerate(described, 1):
        plain = path.stem if len(described) == 1 else f"{path.stem}_{number}"
        name = plain if _UNNAMED.fullmatch(given or "") else given
        pixels = partial(window.pixels, path, number)
        bands.append(Band(name, path.name, pixels, plain, scale, offset, float(window.zoom.prod())))
    return bands


@dataclass(frozen=True, eq=False)
class _Window:
    """The part of a raster from ``low`` to ``high``, read at a ``zoom``; with the ``rings`` of the ``cells`` in it."""

    low: np.ndarray
    high: np.ndarray
    zoom: np.ndarray
    rings: np.ndarray
    cells: np.ndarray

    @classmethod
    def holding(cls, copies: np.ndarray, size: np.ndarray) -> "_Window":
        rings, cells = copies.reshape(-1, 6, 2), np.tile(np.arange(copies.shape[1]), len(copies))
        finite = np.isfinite(rings).all(axis=(1, 2))
        rings, cells = rings[finite], cells[finite]
        usual = np.median(np.ptp(rings, axis=1), axis=0)
        # A cell on the seam of a map of the world would be drawn right across it.
        kept = ((rings.max(axis=1) > 0) & (rings.min(axis=1) < size) & (np.ptp(rings, axis=1) < 20 * usual)).all(axis=1)
        low = np.floor(rings[kept].min(axis=(0, 1), initial=size.max())).clip(0, size - 1)
        high = np.ceil(rings[kept].max(axis=(0, 1), initial=0)).clip(low + 1, size)
        zoom = np.ceil(_FEWEST_ACROSS / usual) * min(1, np.sqrt(_MOST_PIXELS / (high - low).prod()))
        return cls(low.astype(int), high.astype(int), zoom, rings[kept], cells[kept])

    def pixels(self, path: Path, band: int) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        from rasterio.features import rasterize

        (left, right), rings = (int(self.low[0]), int(self.high[0])), self.rings
        rows = max(1, int(_AT_ONCE / (right - left) / self.zoom.prod()))
        with _opened(path) as raster:
            for top in range(self.low[1], self.high[1], rows):
                bottom = min(top + rows, int(self.high[1]))
                if not (near := (rings[..., 1].max(axis=1) > top) & (rings[..., 1].min(axis=1) < bottom)).any():
                    continue
                size = np.array([right - left, bottom - top])
                shape = np.ceil(size * self.zoom).astype(int)
                placed = ((rings[near] - [left, top]) * shape / size).tolist()
                shapes = [{"type": "Polygon", "coordinates": [[*ring, ring[0]]]} for ring in placed]
                out_shape = tuple(shape[::-1].tolist())
                cells = rasterize(zip(shapes, self.cells[near].tolist(), strict=True), out_shape, -1, dtype="int32")
                values = raster.read(band, window=((top, bottom), (left, right)), out_shape=out_shape, masked=True)
                known = (cells >= 0) & ~np.ma.getmaskarray(values)
                cells, values = cells[known], values.data[known].astype(float)
                real = np.abs(values) < 1e30  # the lowest float is a usual mark for no data
                yield cells[real], values[real]


def _from_table(source: Any, cells: HabitatCells, data: AlleleCounts, notices: list[str]) -> list[Band]:
    sites = sites_of(data)
    assert sites.coordinates is not None
    table = load_table(source, "the raster", Request(planar=not sites.geographic))
    pairs = [("longitude", "latitude"), ("x", "y")] if sites.geographic else [("x", "y")]
    axes = next(([table.roles[role] for role in pair] for pair in pairs if set(pair) <= set(table.roles)), [])
    names = [name for name, written in zip(table.headings, table.written, strict=True) if written and name not in axes]
    if not axes or not names or len(table) < 3:
        raise InputError(f"{table.name} needs the headings {', '.join(pairs[0])} and at least one more. {_WHAT}")
    places = numbers(table, axes)
    if crs := sites.geographic and assumed_system(
        table.name, np.tile(np.fmax.reduce(abs(places)), 2), data.crs, notices
    ):
        places = transformed(places, crs, DEGREES)
    for row in np.flatnonzero(~np.isfinite(places).all(axis=1) | (sites.geographic & (np.abs(places[:, 1]) > 90)))[:1]:
        raise table.error(row, f"this is no {' and '.join(pairs[0])}, as the samples have.")
    tree = KDTree(np.nan_to_num(cells.projection.flatten(places), posinf=1e9))

    def rows_at(points: np.ndarray) -> np.ndarray:
        gaps, nearest = tree.query(points)
        reach = tree.query(tree.data[nearest], min(5, len(table)))[0][:, -1]  # about one step of the table's own grid
        return np.where(gaps <= reach, nearest, -1)

    _require_cover(rows_at(cells.projection.flatten(sites.coordinates)) >= 0, table.name, data)
    # A cell takes the rows that lie in it or, where those are few, the nearest to each of some points all over it.
    probes, (gaps, nearest) = cells.spacing * hexagons.inner_points(3), KDTree(cells.centres).query(tree.data)
    inside = np.flatnonzero(gaps <= cells.spacing / np.sqrt(3))
    few = np.bincount(nearest[inside], minlength=len(cells)) < len(probes)
    inside, probes = inside[~few[nearest[inside]]], probes[np.lexsort(probes.T)]
    rows = np.concatenate([inside, rows_at((cells.centres[few, None] + probes).reshape(-1, 2))])
    owners = np.concatenate([nearest[inside], np.flatnonzero(few).repeat(len(probes))])

    def band(name: str) -> Band:
        text = pd.Series([cell if cell.lower() not in BLANKS else None for cell in table.column(name)], dtype=object)
        if text.dropna()[:200].map(is_number).mean() < 0.5:
            codes, labels = pd.factorize(text, sort=True)
            column, kinds = np.where(codes < 0, np.nan, codes), list(labels)
        else:
            column, kinds = numbers(table, [name])[:, 0], []
        known = (rows >= 0) & np.isfinite(column[rows])
        fallback = Path(table.name).stem if len(names) == 1 and not isinstance(source, pd.DataFrame) else name
        own = fallback if _UNNAMED.fullmatch(name) else name
        pixels, copies = [(owners[known], column[rows[known]])], len(rows) / len(np.unique(rows))
        return Band(own, table.name, lambda: iter(pixels), fallback, copies=copies, labels=kinds)

    return [band(name) for name in names]
