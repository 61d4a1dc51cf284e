"""The result of a migration map."""

from functools import cached_property
from typing import TYPE_CHECKING, Any, Literal

import numpy as np
import pandas as pd
import shapely

from driftscape.geo import hexagons
from driftscape.geo.projection import Projection
from driftscape.models.migration import wording
from driftscape.models.migration.features import Expansion, Feature, features_of
from driftscape.report.parts import Figure, ReportTable
from driftscape.results.fit import CHECK_CAPTIONS, CovarianceFit, Fit
from driftscape.results.tree import Checked, CovarianceRecord

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_EVEN = np.log10(1.5)  # a standard deviation in log10
_PAIR_COLUMNS = ["sample", "other_sample", "distance", "excess", "se"]


class MigrationFacts(Checked):
    habitat: str
    projection: list[float] | None
    band_spreads: dict[str, float]
    environment_spreads: dict[str, float | None]
    unexplained_pairs: list[dict[str, Any]]


class MigrationRecord(CovarianceRecord, MigrationFacts):
    pass


class MigrationFit(CovarianceFit):
    """The map, its barriers and corridors, and what makes them, from ``MigrationMap.fit``."""

    outputs = (
        *Fit.outputs,
        "migration.csv",
        "barriers.csv",
        "unexplained_pairs.csv",
        "migration.geojson",
        "migration.tif",
    )
    record: MigrationRecord

    @property
    def parameter_names(self) -> list[str]:
        return [name for name in super().parameter_names if name != "log10_migration"]

    @property
    def projection(self) -> Projection:
        """The equal-area plane on which the cells lie."""
        centre = self.record["projection"]
        return Projection((centre[0], centre[1]) if centre else None)

    @property
    def axis_names(self) -> list[str]:
        """The headings of the coordinates."""
        return ["longitude", "latitude"] if self.record["projection"] else ["x", "y"]

    @property
    def centres(self) -> np.ndarray:
        """The centres of the cells on the plane, shape (cells, 2)."""
        return self.idata["cells"]["centre"].to_numpy()

    def corners(self) -> np.ndarray:
        """The corners of the cells in the data's coordinates, shape (cells, 6, 2)."""
        return self.projection.restore(self.centres[:, None] + self.record["settings"]["spacing"] * hexagons.CORNERS)

    @property
    def _draws(self) -> np.ndarray:
        return self.idata["posterior"]["log10_migration"].to_numpy().reshape(-1, len(self.centres))

    @property
    def _among_samples(self) -> np.ndarray:
        return self.idata["cells"]["among_samples"].to_numpy() > 0

    @property
    def has_intervals(self) -> bool:
        """False if the run was stopped before it had any draws."""
        return self.record["source"] != "mode"

    def migration(self) -> pd.DataFrame:
        """A row a cell: its centre; the mean and 90% interval of log10 migration over the map's average; the
        probability that it is below that average; and how far it counts as ``habitat``, from 0 to 1."""
        draws, table = self._draws, pd.DataFrame(self.projection.restore(self.centres), columns=self.axis_names)
        spread = np.vstack([np.quantile(draws, [0.05, 0.95], axis=0), (draws < 0).mean(axis=0)])
        lower, upper, below = spread if self.has_intervals else spread * np.nan
        habitat = self.idata["cells"]["habitat"].to_numpy()
        return table.assign(mean=draws.mean(axis=0), lower=lower, upper=upper, below_average=below, habitat=habitat)

    @cached_property
    def features(self) -> list[Feature]:
        """The barriers and corridors that the data support, largest first, each with its ``kind`` and ``cells``."""
        return [patch for patch in self._patches if patch not in self._seams]

    @cached_property
    def _patches(self) -> list[Feature]:
        if not self.has_intervals:
            return []
        return features_of(self._draws, self.idata["cells"]["edges"].to_numpy(), self._among_samples)

    @cached_property
    def _seams(self) -> list[Feature]:
        """The patches that a range expansion could have left."""
        if self._expansion is None:
            return []
        members, reach = self._members, 0.55 * self.record["settings"]["spacing"]
        differences = 2 * members @ self._genetic_distances("observed_data") @ members.T
        return [
            patch
            for patch in self._patches
            if self._expansion.could_leave(shapely.MultiPoint(self.centres[patch.cells]).buffer(reach), differences)
        ]

    @cached_property
    def _members(self) -> np.ndarray:
        """What averages over the samples of each cell. Single gene copies have no diversity, and take no part."""
        cells, known = self.idata["cells"]["cell_of_sample"].to_numpy(), np.isfinite(self._heterozygosity)
        members = (np.unique(cells[known])[:, None] == cells) & known
        return members / members.sum(axis=1, keepdims=True)

    @property
    def _heterozygosity(self) -> np.ndarray:
        """Each sample's, over the mean."""
        own, noise = (self.idata["observed_data"][name].to_numpy() for name in ("heterozygosity", "noise"))
        known = np.isfinite(own)
        return own / np.average(own[known], weights=1 / noise[known]) if known.any() else own

    @cached_property
    def _expansion(self) -> Expansion | None:
        diversity, noise = np.nan_to_num(self._heterozygosity), self.idata["observed_data"]["noise"].to_numpy()
        # At equilibrium, a sample lacks in diversity just what the map gives it in drift.
        unexplained = diversity + 4 * (self.idata["fitted"]["covariance"].to_numpy().diagonal() - noise * diversity)
        sites = self._members @ self.centres[self.idata["cells"]["cell_of_sample"].to_numpy()]
        return Expansion.shown_by(sites, self._members @ diversity, self._members @ unexplained)

    def _genetic_distances(self, group: str) -> np.ndarray:
        """Between samples, as observed or as fitted. One with little diversity has that much less sampling noise."""
        covariance, noise = self.idata[group]["covariance"].to_numpy(), self.idata["observed_data"]["noise"].to_numpy()
        own = covariance.diagonal() - noise * np.nan_to_num(self._heterozygosity, nan=1)
        return 2 * (own[:, None] + own - 2 * covariance)

    def barriers(self) -> pd.DataFrame:
        """A row for each barrier or corridor: its middle, its length, the nearest sample, and its migration as a
        ``factor`` of a typical cell's, with the 90% interval."""
        assert self.places is not None and self.places.coordinates is not None
        samples, spacing, rows = (
            self.projection.flatten(self.places.coordinates),
            self.record["settings"]["spacing"],
            [],
        )
        for feature in self.features:
            points = self.centres[feature.cells]
            middle = points[np.linalg.norm(points - points.mean(axis=0), axis=1).argmin()]
            along = np.linalg.svd(points - points.mean(axis=0), full_matrices=False)[2][0]
            nearest = self.samples.index[np.linalg.norm(samples - middle, axis=1).argmin()]
            lower, factor, upper = feature.factor
            place, length = self.projection.restore(middle), np.ptp(points @ along) + spacing
            rows.append([feature.kind, *place, len(points), length, nearest, factor, lower, upper])
        columns = ["kind", *self.axis_names, "cells", "length", "nearest_sample", "factor", "lower", "upper"]
        return pd.DataFrame(rows, columns=columns)

    def effects(self, name: Literal["effect", "environment"] = "effect") -> pd.DataFrame:
        """By raster or by environment: the mean, the 90% interval, and whether that is ``clear`` of zero."""
        if name not in self.parameter_names:
            return pd.DataFrame(columns=["mean", "lower", "upper", "clear"])
        labels = self.record["band_spreads"] if name == "effect" else self.record["environment_spreads"]
        table = self.summary(name)[["mean", "lower", "upper"]].set_axis(list(labels))
        return table.assign(clear=(table["lower"] > 0) | ((table["upper"] < 0) & (name == "effect")))

    def interval(self, name: str) -> tuple[float, float, float]:
        """The 5%, 50% and 95% points of a quantity."""
        lower, middle, upper = np.quantile(self.idata["posterior"][name], [0.05, 0.5, 0.95]).tolist()
        return lower, middle, upper

    @cached_property
    def typical_factor(self) -> tuple[float, float, float]:
        """The factor by which migration in a cell among the samples typically differs from their average."""
        lower, middle, upper = np.quantile(
            10 ** self._draws[:, self._among_samples].std(axis=1), [0.05, 0.5, 0.95]
        ).tolist()
        return lower, middle, upper

    @property
    def evenness(self) -> Literal["uneven", "even", "undecided"]:
        """Whether migration varies among the samples. Even: a typical cell is surely within 1.5 times the average."""
        if not self.has_intervals:
            return "undecided"
        if self.features or self.effects()["clear"].any():
            return "uneven"
        return "even" if not self._seams and self.typical_factor[2] < 10**_EVEN else "undecided"

    def unexplained_pairs(self) -> pd.DataFrame:
        """Distant samples that are more alike than the map allows, with the ``excess`` correlation and its error."""
        return pd.DataFrame(self.record["unexplained_pairs"], columns=_PAIR_COLUMNS)

    def tables(self) -> dict[str, pd.DataFrame]:
        own = {
            "migration": self.migration(),
            "barriers": self.barriers(),
            "unexplained_pairs": self.unexplained_pairs(),
        }
        return super().tables() | {f"{name}.csv": table for name, table in own.items()}

    def files(self) -> dict[str, bytes]:
        from driftscape.models.migration.export import geojson, geotiff

        return {"migration.geojson": geojson(self), "migration.tif": geotiff(self)}

    def report_tables(self) -> list[ReportTable]:
        frames = {"Barriers and corridors": self.barriers(), "Pairs that no map explains": self.unexplained_pairs()}
        own = [
            ReportTable(title, wording.NOTES[title], frame.rename(columns=lambda name: name.replace("_", " ")))
            for title, frame in frames.items()
            if len(frame)
        ]
        return own + super().report_tables()

    def facts(self) -> dict[str, Any]:
        found = self.barriers()
        own = {
            f"{kind}s": found[found["kind"] == kind].drop(columns="kind").to_dict("records")
            for kind in ("barrier", "corridor")
        }
        return super().facts() | {
            "evenness": self.evenness,
            **own,
            "possible_expansion": bool(self._seams),
            "unexplained_pairs": self.record["unexplained_pairs"],
        }

    def _paragraphs(self) -> list[str]:
        headline, *rest = wording.answer(self)
        return [f"{headline} {self.failed_check}".strip(), *rest, self._adequacy]

    def _doubts(self) -> list[str]:
        return wording.doubts(self)

    def methods(self) -> tuple[str, list[str]]:
        return wording.methods(self)

    def figures(self) -> list[Figure]:
        drawn = {
            "migration": self.plot_map,
            "diversity": self.plot_diversity,
            "effects": {"effect", "environment"} & set(self.parameter_names) and self.plot_effects,
            "distances": self.plot_distances,
            "residuals": self.plot_residuals,
        }
        return self._figures(drawn, CHECK_CAPTIONS | wording.CAPTIONS)

    def plot_map(self, **options: Any) -> "Axes":
        """The map; see ``driftscape.plots.migration_map``."""
        from driftscape.models.migration.figures import migration_map

        return migration_map(self, **options)

    def plot_diversity(self, **options: Any) -> "Axes":
        """Heterozygosity by place; see ``driftscape.plots.diversity_map``."""
        from driftscape.models.migration.figures import diversity_map

        return diversity_map(self, **options)

    def plot_effects(self, **options: Any) -> np.ndarray:
        """The effects of rasters and environments; see ``driftscape.plots.migration_effects``."""
        from driftscape.models.migration.figures import migration_effects

        return migration_effects(self, **options)

    def plot_distances(self, **options: Any) -> "Axes":
        """Observed against fitted genetic distances; see ``driftscape.plots.fitted_distances``."""
        from driftscape.models.migration.figures import fitted_distances

        return fitted_distances(self, **options)
