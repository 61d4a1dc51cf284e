"""The map as files that a GIS places correctly."""

import json
from io import BytesIO
from typing import TYPE_CHECKING, Any

import numpy as np
import shapely
from PIL import Image
from PIL.TiffImagePlugin import ImageFileDirectory_v2
from PIL.TiffTags import ASCII, DOUBLE, SHORT
from scipy.spatial import KDTree
from shapely.affinity import translate
from shapely.geometry import mapping
from shapely.geometry.polygon import orient

from driftscape.data.places import unwrap_longitudes
from driftscape.files import plain

if TYPE_CHECKING:
    from driftscape.models.migration.result import MigrationFit

_PIXELS, _NO_DATA = 600, -9999.0
_PIXEL_SCALE, _TIE_POINT, _GEO_KEYS, _GDAL_NO_DATA = 33550, 33922, 34735, 42113
_IN_WGS84 = (1, 1, 0, 3, 1024, 0, 1, 2, 1025, 0, 1, 1, 2048, 0, 1, 4326)


def geojson(fit: "MigrationFit") -> bytes:
    """A hexagon for each cell, with the columns of migration.csv and the ``feature`` that it is part of."""
    table = fit.migration().drop(columns=fit.axis_names).round(4).assign(feature=None)
    for feature in fit.features:
        table.loc[feature.cells, "feature"] = feature.kind
    on_globe = fit.projection.centre is not None
    features = [
        {
            "type": "Feature",
            "properties": row,
            "geometry": mapping(_on_globe(ring) if on_globe else shapely.Polygon(ring)),
        }
        for row, ring in zip(table.to_dict("records"), fit.corners().round(7), strict=True)
    ]
    return json.dumps(plain({"type": "FeatureCollection", "features": features})).encode()


def _on_globe(ring: np.ndarray) -> Any:
    """A cell in degrees. RFC 7946 wants it anticlockwise, cut at the date line, and closed through a pole in it."""
    closed = np.vstack([ring, ring[:1]])
    closed[:, 0] = np.unwrap(closed[:, 0], period=360)
    if abs(closed[-1, 0] - closed[0, 0]) > 180:
        pole = 90 * np.sign(ring[0, 1])
        closed = np.vstack([closed, [closed[-1, 0], pole], [closed[0, 0], pole]])
    polygon = shapely.Polygon(closed)
    world = shapely.box(-180, -90, 180, 90)
    whole = shapely.union_all([translate(polygon, turn) & world for turn in (-360, 0, 360)])
    parts = shapely.get_parts(whole)
    wound = [orient(part) for part in parts if part.area > 0]
    return wound[0] if len(wound) == 1 else shapely.MultiPolygon(wound)


def geotiff(fit: "MigrationFit") -> bytes:
    """The mean of log10 migration, in longitude and latitude or in the data's x and y."""
    corners, spacing = fit.corners().reshape(-1, 2), fit.record["settings"]["spacing"]
    on_globe, tree = fit.projection.centre is not None, KDTree(fit.centres)
    if on_globe:
        corners[:, 0] = unwrap_longitudes(corners[:, 0])
    low, high = corners.min(axis=0), corners.max(axis=0)
    for pole in (-90.0, 90.0) if on_globe else ():
        point = fit.projection.flatten(np.array([0.0, pole]))
        if np.isfinite(point).all() and tree.query(point)[0] < spacing:
            low, high = np.array([-180, min(low[1], pole)]), np.array([180, max(high[1], pole)])
    columns, rows = np.ceil(_PIXELS * np.sqrt((high - low) / (high - low).max())).astype(int)
    step = (high - low) / [columns, rows]
    across, up = low[0] + step[0] * (np.arange(columns) + 0.5), high[1] - step[1] * (np.arange(rows) + 0.5)
    gaps, nearest = tree.query(
        np.nan_to_num(fit.projection.flatten(np.stack(np.meshgrid(across, up), axis=-1)), posinf=1e9)
    )
    values = np.where(gaps <= spacing / np.sqrt(3), fit.migration()["mean"].to_numpy()[nearest], _NO_DATA)
    entries: list[tuple[int, int, Any]] = [
        (_PIXEL_SCALE, DOUBLE, (*step.tolist(), 0.0)),
        (_TIE_POINT, DOUBLE, (0.0, 0.0, 0.0, float(low[0]), float(high[1]), 0.0)),
        (_GDAL_NO_DATA, ASCII, f"{_NO_DATA:g}"),
    ]
    if on_globe:
        entries.append((_GEO_KEYS, SHORT, _IN_WGS84))
    tags, file = ImageFileDirectory_v2(), BytesIO()
    for tag, kind, value in entries:
        tags.tagtype[tag], tags[tag] = kind, value
    Image.fromarray(values.astype(np.float32)).save(file, "TIFF", tiffinfo=tags)
    return file.getvalue()
