"""The numbers of a Beta field fit."""

from functools import cached_property
from typing import Any, TypedDict

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import ArrayLike
from scipy import stats
from scipy.special import expit

from driftscape.data.places import Places
from driftscape.data.pooling import cell_middles
from driftscape.errors import InputError
from driftscape.models.field.prediction import SUMMARIES, Raster, Surfaces, axis_names, read_places
from driftscape.results.estimates import Record
from driftscape.results.fit import Fit

FALSE_DISCOVERIES = 0.05
"""The share of the outliers, effects or correlations that are named which may be due to chance."""

THRESHOLD = 0.5

_PLACE_DRAWS, _GRID_DRAWS, _CURVE_DRAWS = 1000, 200, 200  # 200 give a mean to 7% of its sd, which a map hides

_MOST_JOINT = 2000  # each draw decomposes a matrix of this side

BACKGROUND_LOCI = 20
"""With so many loci, their median effect shows what shared history alone does."""

MOST_MAPS = 12

LAYERS = {
    "mean": "Mean frequency",
    "sd": "Standard deviation of the frequency",
    "lower": "Lower end of the 90% interval",
    "upper": "Upper end of the 90% interval",
    "exceedance": "Probability that the frequency is above {:g}",
}


def checked_mapping(
    sites: Places,
    covariates: list[str],
    loci: int,
    threshold: float,
    resolution: float | None,
    places: Any,
    blur: float | None,
    **reading: Any,
) -> dict[str, Any]:
    """What a run maps, as the record holds it. It needs no fit, so a mistake can be refused before one."""
    _require_threshold(threshold)
    Raster.over(sites, resolution, loci)
    table = None if places is None else read_places(places, sites, covariates, loci, **reading)
    if table is not None and blur:
        axes = axis_names(sites)
        table[axes] = cell_middles(table[axes].to_numpy(), sites.geographic, blur)
    return {
        "threshold": threshold,
        "resolution": resolution,
        "places": None if table is None else table.to_dict("split"),
    }


def _require_threshold(threshold: float) -> None:
    if not 0 < threshold < 1:
        raise InputError(f"threshold must be a frequency between 0 and 1; got {threshold}.")


def discoveries(scores: np.ndarray) -> dict[str, np.ndarray]:
    """Benjamini and Hochberg's rule, for estimates in units of their standard deviation."""
    q = stats.false_discovery_control(2 * stats.norm.sf(np.abs(scores.ravel())))
    return {"q_value": q, "clear": q <= FALSE_DISCOVERIES}


class FieldFacts(TypedDict):
    mapping: dict[str, Any]


class FieldRecord(Record, FieldFacts):
    pass


class BetaFieldEstimates(Fit):
    """Frequencies at the sites and between them, their correlations, outliers and effects."""

    record: FieldRecord

    @property
    def loci(self) -> list[str]:
        """The names of the surfaces; with species, ``species: locus``."""
        return self.idata["cells"]["locus"].to_numpy().tolist()

    @property
    def sites(self) -> Places:
        """Where the frequencies were fitted."""
        assert self.places is not None
        return self.places

    @property
    def threshold(self) -> float:
        """The frequency whose exceedance is mapped; see ``set_mapping``."""
        return self.record["mapping"].get("threshold", THRESHOLD)

    @property
    def parameter_names(self) -> list[str]:
        return [name for name in super().parameter_names if name != "logit_frequency"]

    @property
    def _has_intervals(self) -> bool:
        return self.record["source"] != "mode"

    @property
    def _covariates(self) -> list[str]:
        return self.record["settings"]["covariates"]

    @property
    def last_time(self) -> float | None:
        """The time of the maps and predictions, in generations; None if the fit has no trend in time."""
        return float(self.samples["time"].max()) if self.record["settings"]["trend"] else None

    def _points_and_covariates(self, places: pd.DataFrame) -> tuple[np.ndarray, np.ndarray]:
        covariates = places[self._covariates]
        covariates = covariates if self.last_time is None else covariates.assign(time=self.last_time)
        return places[axis_names(self.sites)].to_numpy(float), covariates.to_numpy(float)

    def _rows(self, places: pd.DataFrame, columns: dict[str, np.ndarray]) -> pd.DataFrame:
        """A row for each locus and place, from arrays of shape (loci, places)."""
        loci = pd.DataFrame({"locus": self.loci, "allele": self.idata["cells"]["allele"].to_numpy()})
        return loci.merge(places, how="cross").assign(**{name: values.ravel() for name, values in columns.items()})

    def frequencies(self) -> pd.DataFrame:
        """Each locus at each fitted site: the count and size, and the frequency's mean, sd and 90% interval."""
        cells, observed = self.idata["cells"], self.idata["observed_data"]
        draws = expit(self.idata["posterior"]["logit_frequency"].to_numpy())
        draws = draws.reshape(-1, *cells["locus_index"].shape)
        where = cells["locus_index"].to_numpy(), cells["site_index"].to_numpy()
        found = np.full((4, *observed["size"].shape), np.nan)
        found[0][where] = draws.mean(axis=0)
        if len(draws) > 1:
            found[1:, *where] = draws.std(axis=0, ddof=1), *np.quantile(draws, [0.05, 0.95], axis=0)
        columns = {name: observed[name].to_numpy() for name in ("count", "size")} | dict(
            zip(SUMMARIES, found, strict=False)
        )
        visits = self.samples.filter([*axis_names(self.sites), "time"])
        if "time" in visits and self.time_scale.heading != "time":
            visits[self.time_scale.heading] = visits["time"] * self.time_scale.per_generation
        table = self._rows(visits.reset_index(), columns)
        return table.dropna(subset="mean").reset_index(drop=True)

    def _summaries(self, places: pd.DataFrame, threshold: float, draws: int) -> dict[str, np.ndarray]:
        _require_threshold(threshold)
        points, covariates = self._points_and_covariates(places)
        found = Surfaces(self, draws).summaries(points, covariates, threshold)
        if not self._has_intervals:
            found[1:] = np.nan
        return dict(zip(SUMMARIES, found, strict=True))

    def predict(self, places: Any, *, threshold: float | None = None) -> pd.DataFrame:
        """The frequency of each locus in a population at each of some places, at the last time of sampling.

        Parameters
        ----------
        places
            A table or its file, with the coordinates and covariates that the samples had; or coordinates
            of shape (places, 2).
        threshold
            ``exceedance`` is the probability that the frequency is above this; by default ``fit.threshold``.

        Returns
        -------
        DataFrame
            locus, allele, place, its coordinates, mean, sd, lower and upper (90%), exceedance, threshold.
        """
        table = read_places(places, self.sites, self._covariates, len(self.loci))
        threshold = self.threshold if threshold is None else threshold
        columns = self._summaries(table, threshold, _PLACE_DRAWS)
        return self._rows(table[axis_names(self.sites)].reset_index(), columns).assign(threshold=threshold)

    def predictive_draws(self, places: Any, *, draws: int = 400, random_seed: int | None = None) -> xr.DataArray:
        """Joint draws of the frequencies at some places, given as to ``predict``; dimensions draw, locus, place."""
        table = read_places(places, self.sites, self._covariates, len(self.loci))
        if len(table) * (len(self.loci) if self.record["settings"]["correlated"] else 1) > _MOST_JOINT or draws < 1:
            raise InputError(f"Ask for at least one draw, of at most {_MOST_JOINT:,} correlated frequencies.")
        points, covariates = self._points_and_covariates(table)
        values = Surfaces(self, draws).joint_draws(points, covariates, np.random.default_rng(random_seed))
        return xr.DataArray(values, {"draw": np.arange(draws), "locus": self.loci, "place": list(table.index)})

    def predict_grid(self, *, resolution: float | None = None, threshold: float | None = None) -> xr.Dataset:
        """What ``predict`` gives, on a grid over the sites whose cells have the side ``resolution`` (km or map units).

        Covariates other than the coordinates are held at their mean over the sites.
        """
        threshold = self.threshold if threshold is None else threshold
        grid = Raster.over(self.sites, resolution, len(self.loci))
        at_sites = (
            self.idata["cells"]["covariates"].to_numpy()[:, : len(self._covariates)] if self._covariates else None
        )
        columns = self._summaries(grid.table(pd.DataFrame(at_sites, columns=self._covariates)), threshold, _GRID_DRAWS)
        layers = {name: (values, LAYERS[name].format(threshold)) for name, values in columns.items()}
        return grid.dataset(layers, self.loci).assign_attrs(threshold=threshold)

    def set_mapping(self, *, threshold: float = THRESHOLD, resolution: float | None = None, places: Any = None) -> None:
        """Choose the threshold and grid of the maps that are drawn and written, and the places of predictions.csv."""
        chosen = threshold, resolution, places, self.record["blur"]
        self.amend(mapping=checked_mapping(self.sites, self._covariates, len(self.loci), *chosen))
        vars(self).pop("grid", None)

    @cached_property
    def grid(self) -> xr.Dataset:
        """``predict_grid`` as ``set_mapping`` chose it, worked out once."""
        return self.predict_grid(resolution=self.record["mapping"].get("resolution"))

    def correlations(self, distances: ArrayLike | None = None) -> pd.DataFrame:
        """Each locus's correlation with itself and, if they were fitted as correlated, with each other locus.

        There is a row for each distance (km or map units; by default 0 to the largest between sites), with the
        mean and 90% interval of the ``latent`` correlation and of that of the ``frequency``.
        """
        if distances is None:
            return self._correlations.copy()
        steps, loci = np.atleast_1d(np.asarray(distances, float)), np.array(self.loci)
        first, second = (
            np.triu_indices(len(loci)) if self.record["settings"]["correlated"] else np.diag_indices(len(loci))
        )
        curves = Surfaces(self, _CURVE_DRAWS).correlations(steps, first, second)
        table = pd.DataFrame({"locus": loci[first], "other_locus": loci[second]})
        table = table.merge(pd.DataFrame({"distance": steps}), how="cross")
        for name, draws in zip(("latent", "frequency"), curves, strict=True):
            table[name] = draws.mean(axis=0).ravel()
            bounds = np.quantile(draws, [0.05, 0.95], axis=0).reshape(2, -1).T
            table[[f"{name}_lower", f"{name}_upper"]] = bounds if self._has_intervals else np.nan
        return table

    @cached_property
    def _correlations(self) -> pd.DataFrame:
        return self.correlations(np.linspace(0, 1, 26) ** 2 * self.sites.distances().max())

    def outliers(self) -> pd.DataFrame:
        """Each locus against new surfaces simulated from the fit; an ``outlier`` has a ``q_value`` of at most 0.05.

        ``differentiation`` is the variance of its sample frequencies over ``p (1 - p)``, and ``roughness`` the
        share of that which lies between nearest neighbours. A ``tail`` is the share of simulations that are higher.
        """
        return self.idata["screen"].to_dataset().to_dataframe().astype({"outlier": bool}).reset_index()

    def effects(self) -> pd.DataFrame:
        """The change in the logit of each locus's mean for a unit of each covariate, or a generation.

        An effect is ``clear`` if its ``q_value``, the false discovery rate at which it would be named, is at most 0.05.
        """
        posterior = self.idata["posterior"]
        if "coefficient" not in posterior or posterior.sizes["draw"] < 2:
            return pd.DataFrame()
        table = self.summary("coefficient")[["mean", "sd", "lower", "upper"]]
        table.index = pd.MultiIndex.from_product([posterior[dim].to_index() for dim in ("locus", "covariate")])
        scores = (table["mean"] / table["sd"]).to_numpy().reshape(len(self.loci), -1)
        if len(scores) >= BACKGROUND_LOCI:  # genomic control (Devlin and Roeder 1999)
            scores = scores / (np.median(np.abs(scores), axis=0) / stats.norm.ppf(0.75)).clip(1)
        return table.assign(**discoveries(scores)).reset_index()
