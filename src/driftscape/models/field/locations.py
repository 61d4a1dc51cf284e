"""Where to predict: the user's own places, or a regular grid that a GIS can place."""

import os
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from driftscape.data.join import read_sheet
from driftscape.data.places import Places
from driftscape.data.request import Request
from driftscape.data.roles import find_column
from driftscape.errors import InputError
from driftscape.io.any_table import load_table
from driftscape.models.field.survey import numbers_in
from driftscape.words import listing

MAX_PREDICTIONS = 1_000_000
"""Places times loci."""
PLACE_OPTIONS = ("columns", "crs", "encoding", "decimal")
"""The reading options that hold for a table of new places too."""
_MARGIN = 0.06
_WGS84 = {
    "grid_mapping_name": "latitude_longitude",
    "semi_major_axis": 6378137.0,
    "inverse_flattening": 298.257223563,
    "longitude_of_prime_meridian": 0.0,
    "crs_wkt": 'GEOGCS["WGS 84",DATUM["WGS_1984",SPHEROID["WGS 84",6378137,298.257223563]],PRIMEM["Greenwich",0],'
    'UNIT["degree",0.0174532925199433],AUTHORITY["EPSG","4326"]]',
}


def axis_names(places: Places) -> list[str]:
    return ["longitude", "latitude"] if places.geographic else ["x", "y"]


def read_places(given: Any, sites: Places, covariates: Sequence[str], loci: int, **reading: Any) -> pd.DataFrame:
    """A table of new places, indexed by name, with the coordinates and covariates that the fit had.

    ``reading`` holds the options of ``PLACE_OPTIONS`` with which the data were read.
    """
    axes = axis_names(sites)
    if not isinstance(given, str | os.PathLike | pd.DataFrame):
        if np.ndim(given) != 2 or np.shape(given)[1] != 2:
            raise InputError(f"places must be a table, or {' and '.join(axes)} of shape (places, 2).")
        given = pd.DataFrame(given, columns=axes)
    request = Request(planar=not sites.geographic, **reading)
    # A column's number means nothing in another table.
    request.roles = {role: name for role, name in request.roles.items() if not name.isdecimal()}
    written = load_table(given, "the places to predict", request)
    if "longitude" in written.roles and "x" not in written.roles:
        request.crs = None  # these are degrees already
    sheet = read_sheet(written)
    table = sheet.frame.set_axis(np.arange(1, len(sheet.frame) + 1).astype(str))
    wanted = [find_column(name, list(table.columns)) for name in (*axes, *covariates)]
    if None in wanted or table.empty:
        raise InputError(
            f"{sheet.name} needs a row for each place, with the columns {listing([*axes, *covariates], 25)} as in "
            f"the samples table; it has {listing(table.columns, 25) or 'none'}."
        )
    if names := [column for heading, column in sheet.keys.items() if heading not in wanted]:
        table = table.set_axis(names[0])
    _require_few(len(table), loci, f"Split {sheet.name}, or choose fewer loci.")
    columns = zip((*axes, *covariates), wanted, strict=True)
    numbers = {name: numbers_in(table, str(column), sheet.name) for name, column in columns}
    return pd.DataFrame(numbers, table.index.rename("place"))


def _require_few(places: float, loci: int, cure: str) -> None:
    if places * loci > MAX_PREDICTIONS:
        raise InputError(f"{places:,.0f} places times {loci:,} loci pass the limit of {MAX_PREDICTIONS:,}. {cure}")


@dataclass(frozen=True)
class Raster:
    """The centres of equal cells that cover some sites. In degrees, they are square at the middle latitude."""

    sites: Places
    across: np.ndarray
    up: np.ndarray

    @classmethod
    def over(cls, sites: Places, resolution: float | None, loci: int) -> "Raster":
        """``resolution`` is a cell's side in km or map units. By default, the more loci the coarser."""
        points, unit = sites.unwrapped(), sites.scale.clip(0.15 * sites.scale[1])  # or cells at a pole have no width
        margin = _MARGIN * (np.ptp(points, axis=0) * unit).max() / unit
        low, high = points.min(axis=0) - margin, points.max(axis=0) + margin
        if sites.geographic:
            low[1], high[1], high[0] = max(low[1], -90), min(high[1], 90), min(high[0], low[0] + 360)
        spans = (high - low) * unit
        if resolution is None:
            resolution = float(np.sqrt(spans.prod() / np.clip(30_000 / loci, 400, 5000)))
        if not 0 < resolution <= spans.min() / 2:
            raise InputError(
                f"`--resolution` must be above 0 and at most {spans.min() / 2:.3g} {sites.unit}; got {resolution:g}."
            )
        counts = np.floor(spans / resolution)
        _require_few(counts.prod(), loci, "Use a larger `--resolution`.")
        offsets = [(np.arange(count) - (count - 1) / 2) * resolution for count in counts]
        return cls(sites, *((low[k] + high[k]) / 2 + offsets[k] / unit[k] for k in range(2)))

    def table(self, covariates: pd.DataFrame) -> pd.DataFrame:
        """The cells, row by row, with covariates other than the coordinates at their mean over the sites."""
        axes = dict(zip(axis_names(self.sites), map(np.ravel, np.meshgrid(self.across, self.up)), strict=True))
        if "longitude" in covariates:  # as the user wrote it: to 180, or to 360
            west = 0 if covariates["longitude"].max() > 180 else -180
            axes["longitude"] = (axes["longitude"] - west) % 360 + west
        return pd.DataFrame(axes | {name: covariates[name].mean() for name in covariates if name not in axes})

    def dataset(self, layers: dict[str, tuple[np.ndarray, str]], loci: Sequence[str]) -> xr.Dataset:
        """Described layers of shape (loci, cells), by the CF conventions."""
        across, up = axis_names(self.sites)
        if self.sites.geographic:
            marks = [
                {"standard_name": across, "units": "degrees_east"},
                {"standard_name": up, "units": "degrees_north"},
            ]
        else:
            marks = [{"standard_name": f"projection_{axis}_coordinate"} for axis in (across, up)]
        mapped = {"grid_mapping": "crs"} if self.sites.geographic else {}
        shape = len(loci), len(self.up), len(self.across)
        raster = xr.Dataset(
            {
                name: (("locus", up, across), values.reshape(shape).astype(np.float32), {"long_name": text, **mapped})
                for name, (values, text) in layers.items()
            },
            {
                "locus": list(loci),
                across: (across, self.across, {"axis": "X", **marks[0]}),
                up: (up, self.up, {"axis": "Y", **marks[1]}),
            },
            {"Conventions": "CF-1.8"},
        )
        return raster.assign(crs=((), np.int32(0), _WGS84)) if mapped else raster


def for_gis(raster: xr.Dataset) -> xr.Dataset:
    """Number the loci, since a GIS takes bands by number; and write text attributes as the characters it expects."""
    names = raster["locus"].to_numpy()
    raster = raster.assign_coords(locus=np.arange(1, len(names) + 1, dtype=np.int32)).assign(
        locus_name=("locus", names)
    )
    raster = raster.copy()
    for name, variable in raster.variables.items():
        variable.attrs = {
            key: np.bytes_(text) if isinstance(text, str) else text for key, text in variable.attrs.items()
        }
        if name in raster.coords:
            variable.encoding["_FillValue"] = None
    return raster
