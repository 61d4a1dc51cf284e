"""Predicting from a saved fit: where, at the user's places or on a grid that a GIS can place; and what."""

import os
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import ArrayLike
from scipy import linalg, special

from driftscape.data.join import read_sheet
from driftscape.data.places import Places
from driftscape.data.request import Request
from driftscape.data.roles import find_column
from driftscape.errors import InputError
from driftscape.io.any_table import load_table
from driftscape.kernels.beta import transform
from driftscape.models.field.problem import BY_GROUP, CellLayout, Mixture, SurfaceValues, standardised, visits_apart
from driftscape.models.field.survey import numbers_in
from driftscape.theory.beta import cross_matern, hermite_terms
from driftscape.words import listing

MAX_PREDICTIONS = 1_000_000
"""Places times loci."""
PLACE_OPTIONS = ("columns", "crs", "encoding", "decimal")
"""The reading options that hold for a table of new places too."""
_MARGIN = 0.06  # of a map's longer side, to show the outer sites whole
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


if TYPE_CHECKING:
    from driftscape.results.fit import Fit


SUMMARIES = ("mean", "sd", "lower", "upper", "exceedance")
_MOST_VALUES = 12_000_000  # held at once
_SAME_PLACE = 1e-7  # of the largest distance: the rounding of single precision
_SCORES = np.linspace(-8, 8, 321)  # at which quantiles are tabulated for maps
_STEEP = 0.5  # with shapes that sum to less, the quantile is too near a step to interpolate


def _transformed(values: ArrayLike, alpha: ArrayLike, beta: ArrayLike, to_logit: bool) -> np.ndarray:
    arrays = np.broadcast_arrays(values, alpha, beta)
    return transform(*(np.array(array, float).ravel() for array in arrays), to_logit)[0].reshape(arrays[0].shape)


def logits(latent: ArrayLike, alpha: ArrayLike, beta: ArrayLike) -> np.ndarray:
    """The logit of the Beta quantile at each normal score."""
    return _transformed(latent, alpha, beta, True)


def scores(logit: ArrayLike, alpha: ArrayLike, beta: ArrayLike) -> np.ndarray:
    """The normal score of each frequency, which is given as a logit."""
    return _transformed(logit, alpha, beta, False)


def evenly(available: int, wanted: int) -> np.ndarray:
    """So many indices of draws, evenly spread; repeated if there are fewer draws."""
    return np.arange(wanted) * available // wanted


def overlaps(values: SurfaceValues, groups: np.ndarray, distances: float | np.ndarray = 0.0) -> np.ndarray:
    """The cross-Matern between each pair of loci, after the axes of ``distances``."""
    ranges, nu = values.range, values.smoothness
    by_group = cross_matern(np.asarray(distances)[..., None, None], ranges[:, None], ranges, nu[:, None], nu)
    return by_group[..., groups[:, None], groups]


class Surfaces:
    """So many ``draws`` from the posterior of a fit."""

    def __init__(self, fit: "Fit", draws: int) -> None:
        cells, posterior, settings = fit.idata["cells"], fit.idata["posterior"], fit.record["settings"]
        assert fit.places is not None
        self.places, self.correlated = fit.places, settings["correlated"]
        self.at_sites = cells["covariates"].to_numpy() if "covariates" in cells else np.empty((len(fit.samples), 0))
        self.spreads = cells["spreads"].to_numpy() if "spreads" in cells else self.at_sites.std(axis=0)
        loci, sites, groups = (cells[f"{name}_index"].to_numpy() for name in ("locus", "site", "group"))
        distances = visits_apart(self.places.distances())
        self.layout = CellLayout(loci, sites, groups, distances, self._standardised(self.at_sites))
        chosen = evenly(posterior.sizes["chain"] * posterior.sizes["draw"], draws)
        flat = {
            name: array.to_numpy().reshape(-1, int(np.prod(array.shape[2:])))[chosen]
            for name, array in posterior.data_vars.items()
        }
        self.logits = flat["logit_frequency"].reshape(draws, *self.layout.loci.shape)
        self.values = []
        for k in range(draws):
            by_group = [
                flat[name][k] if name in flat else np.full(groups.max() + 1, float(settings[name])) for name in BY_GROUP
            ]
            coefficient = flat["coefficient"][k] if "coefficient" in flat else np.empty(0)
            coefficient = coefficient.reshape(len(groups), -1) * self.spreads
            values = SurfaceValues._make([*by_group, np.ones((1, 1)), special.logit(flat["mean"][k]), coefficient])
            if self.correlated:
                upper = np.zeros((len(groups),) * 2)
                upper[np.triu_indices(len(groups), 1)] = flat["correlation"][k]
                values = values._replace(omega=(upper + upper.T) / overlaps(values, groups) + np.eye(len(groups)))
            self.values.append(values)

    def _standardised(self, covariates: np.ndarray) -> np.ndarray:
        return standardised(covariates, self.at_sites, self.spreads)

    def _mixture(self, distances: np.ndarray, columns: bool = False) -> Mixture:
        """Between new places, once for each correlated locus, and the fitted cells; or themselves, as ``columns``."""
        layout = self.layout
        copies = len(layout.groups) if self.correlated else 1
        loci = np.arange(copies).repeat(len(distances))
        if columns:
            return Mixture(np.tile(distances, (copies, copies)), loci, loci, layout.groups)
        return Mixture(np.tile(distances[:, layout.sites], (copies, 1)), loci, layout.loci[0], layout.groups)

    def _conditioned(
        self, points: np.ndarray, covariates: np.ndarray
    ) -> Iterator[tuple[SurfaceValues, np.ndarray, np.ndarray]]:
        """For each draw, the mean latent field at some points; and A, where its covariance is less by ``A' A``."""
        layout, distances = self.layout, self.places.distances_from(points)
        # A site whose coordinates were rounded is still that site, with its own nugget.
        there = distances < _SAME_PLACE * layout.distances.max()
        same = there.any(axis=1)
        # Of several visits to it, that with the nearest time and covariates.
        unlike = np.abs(self._standardised(covariates[same])[:, None] - layout.covariates).sum(axis=2)
        distances[same] = layout.distances[np.where(there[same], unlike, np.inf).argmin(axis=1)]
        mixture = self._mixture(distances)
        for values, logits in zip(self.values, self.logits, strict=True):
            factor, latent = layout.factor(values), scores(logits, *layout.cell_shapes(values))
            made, reach = (
                linalg.solve_triangular(factor, matrix.T, lower=True, overwrite_b=True, check_finite=False)
                for matrix in (latent, mixture.matrix(values))
            )
            yield values, made.T @ reach, reach

    def joint_draws(self, points: np.ndarray, covariates: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        """Frequencies of shape (draws, loci, points)."""
        among, out = self._mixture(Places(points, self.places.geographic).distances(), columns=True), []
        for values, mean, reach in self._conditioned(points, covariates):
            sizes, axes = np.linalg.eigh(among.matrix(values) - reach.T @ reach)
            latent = mean + rng.normal(size=mean.shape) * np.sqrt(sizes.clip(0)) @ axes.T
            shapes = self.layout.shapes(values, self._standardised(covariates))
            out.append(special.expit(logits(latent.reshape(-1, len(points)), *shapes)))
        return np.array(out)

    def summaries(self, points: np.ndarray, covariates: np.ndarray, threshold: float) -> np.ndarray:
        """Each of ``SUMMARIES`` of the frequency, shape (summaries, loci, points)."""
        cost = len(self.layout.groups) * max(len(self.values), self.layout.sites.size * self.correlated)
        parts = np.array_split(
            np.arange(len(points)), 1 + len(points) * max(cost, self.layout.sites.size) // _MOST_VALUES
        )
        return np.concatenate([self._summaries(points[part], covariates[part], threshold) for part in parts], axis=-1)

    def _summaries(self, points: np.ndarray, covariates: np.ndarray, threshold: float) -> np.ndarray:
        count, shape = len(self.values), (len(self.layout.groups), len(points))
        standard = self._standardised(covariates)
        standard = standard if np.ptp(standard, axis=0).any() else standard[:1]
        # All places share a draw's normal deviate, and those are stratified, so that maps have no speckle.
        deviates = special.ndtri((np.random.default_rng(0).permutation(count) + 0.5) / count)
        frequencies, exceedance = np.empty((count, *shape), np.float32), np.zeros(shape)
        for k, (values, mean, reach) in enumerate(self._conditioned(points, covariates)):
            sd = np.sqrt((1 - np.einsum("ij,ij->j", reach, reach)).clip(1e-12)).reshape(-1, len(points))
            mean, (alpha, beta) = mean.reshape(shape), self.layout.shapes(values, standard)
            exceedance += special.ndtr((mean - scores(special.logit(threshold), alpha, beta)) / sd) / count
            frequencies[k] = special.expit(_logits(mean + deviates[k] * sd, alpha, beta))
        middle = frequencies.mean(axis=0, dtype=float), frequencies.std(axis=0, dtype=float)
        return np.array([*middle, *np.quantile(frequencies, [0.05, 0.95], axis=0, method="hazen"), exceedance])

    def correlations(self, distances: np.ndarray, first: np.ndarray, second: np.ndarray) -> np.ndarray:
        """The latent correlation of pairs of loci, and that of their frequencies; shape (2, draws, pairs, distances).

        Distance zero includes the nugget. Covariates are at their means.
        """
        groups, out = self.layout.groups, []
        for values in self.values:
            one, other = values.nugget[groups[first]], values.nugget[groups[second]]
            latent = overlaps(values, np.arange(len(values.F)), distances)[:, groups[first], groups[second]]
            latent = latent * np.sqrt((1 - one) * (1 - other)) + (distances == 0)[:, None] * np.sqrt(one * other)
            latent = (latent * (values.omega[first, second] if self.correlated else 1)).T
            terms = hermite_terms(*self.layout.shapes(values, np.zeros((1, self.at_sites.shape[1]))))
            powers = latent[..., None] ** np.arange(1, terms.shape[-1] + 1)
            out.append([latent, (terms[first] * terms[second] * powers).sum(axis=-1)])
        return np.swapaxes(out, 0, 1)


def _logits(latent: np.ndarray, alpha: np.ndarray, beta: np.ndarray) -> np.ndarray:
    """``logits``, by interpolation where a locus has the same shapes at many places."""
    if alpha.shape[1] > 1 or latent.shape[1] < len(_SCORES) or (alpha + beta).min() < _STEEP:
        return logits(latent, alpha, beta)
    table = logits(_SCORES, alpha, beta)
    steps = ((latent - _SCORES[0]) / (_SCORES[1] - _SCORES[0])).clip(0, len(_SCORES) - 1.001)
    below = steps.astype(int)
    return np.take_along_axis(table, below, 1) + (steps - below) * np.take_along_axis(np.diff(table), below, 1)
