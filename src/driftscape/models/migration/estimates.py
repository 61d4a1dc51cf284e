"""The numbers of a migration map: its barriers and corridors, and what a range expansion could have left."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any, Literal, Self

import numpy as np
import pandas as pd
import shapely
from scipy import sparse, stats
from scipy.sparse.csgraph import connected_components
from scipy.spatial.distance import cdist

from driftscape.geo import hexagons
from driftscape.geo.cells import HabitatCells
from driftscape.geo.projection import Projection
from driftscape.results.estimates import Checked, CovarianceRecord
from driftscape.results.fit import CovarianceFit
from driftscape.stats.blocks import BlockSums, contrast_precision
from driftscape.stats.information import MIN_BLOCKS

# A cell, and then its whole patch, must differ from the typical this surely and this much. Hundreds of cells are
# looked at, so the chance is set high; and with many loci even a trifle is sure, so a least factor is set too.
_CELL_CHANCE, _FEATURE_CHANCE = 0.95, 0.99
_CELL_SIZE, _FEATURE_SIZE = np.log10(1.5), np.log10(1.3)
_STEADY = 0.4  # the share of the variance in diversity that distance from a source must explain
_STEP = 0.6  # one step that leaves less than this share of a slope's misfit is a meeting of two populations
_UNEXPLAINED = 0.05  # of the fall: simulated maps left none at equilibrium, and 0.13 or more after expansions
_MOST_PAIRS = 20_000

_EVEN = np.log10(1.5)  # a standard deviation in log10
_CHANCE, _LEAST_CORRELATION = 0.05, 0.08  # of naming any pair under a true model; and an excess large enough to name
_NEAR_CELLS, _NEIGHBOURS, _MOST_NAMED = 2.5, 3, 50  # near pairs are left to the map, which cannot resolve them
_PAIR_COLUMNS = ["sample", "other_sample", "distance", "excess", "se"]


@dataclass(frozen=True, eq=False)
class Feature:
    """Neighbouring ``cells`` whose migration is ``factor`` times that of a typical cell (5%, 50% and 95% points)."""

    kind: Literal["barrier", "corridor"]
    cells: np.ndarray
    factor: tuple[float, float, float]


def features_of(draws: np.ndarray, edges: np.ndarray, among_samples: np.ndarray) -> list[Feature]:
    """From draws of log10 migration (draws, cells), the largest first.

    Only cells among the samples count. Beyond them, low migration and the habitat's end look alike.
    """
    relative, found = draws - np.median(draws[:, among_samples], axis=1, keepdims=True), []
    kinds: dict[Literal["barrier", "corridor"], int] = {"barrier": -1, "corridor": 1}
    for kind, sign in kinds.items():
        signed = sign * relative
        clear = among_samples & ((signed > 0).mean(axis=0) >= _CELL_CHANCE) & (signed.mean(axis=0) > _CELL_SIZE)
        joined = edges[clear[edges].all(axis=1)]
        labels = connected_components(sparse.csr_array((np.ones(len(joined)), tuple(joined.T)), (len(clear),) * 2))[1]
        for cells in (np.flatnonzero(labels == label) for label in np.unique(labels[clear])):
            level = signed[:, cells].mean(axis=1)
            if len(cells) > 1 and (level > _FEATURE_SIZE).mean() >= _FEATURE_CHANCE:
                lower, middle, upper = np.quantile(10 ** (sign * level), [0.05, 0.5, 0.95]).tolist()
                found.append(Feature(kind, cells, (lower, middle, upper)))
    return sorted(found, key=lambda feature: -len(feature.cells) * abs(np.log(feature.factor[1])))


@dataclass(frozen=True, eq=False)
class Expansion:
    """A steady fall in diversity away from the site ``richest``. Each site's ``loss`` is a share of the mean diversity.

    The founders of neighbouring places may come by different ways, and the seams between their descendants look just
    like barriers (Hallatschek and others 2007). No number of loci tells the two apart. But founders can make two places
    differ only by as much as these have lost in diversity, so a stronger barrier is still one.
    """

    sites: np.ndarray
    loss: np.ndarray
    richest: int

    @classmethod
    def shown_by(cls, sites: np.ndarray, diversity: np.ndarray, unexplained: np.ndarray) -> Self | None:
        """None unless a steady fall is also in what the map leaves ``unexplained`` of diversity."""
        if len(sites) < 6 or not np.ptp(diversity) > 0:
            return None
        middle = (sites.min(axis=0) + sites.max(axis=0)) / 2
        steps = np.sinh(np.linspace(-2.5, 2.5, 25)) / 2  # out to three radii, from where a front is nearly straight
        sources = np.stack(np.meshgrid(steps, steps), axis=-1).reshape(-1, 2) * cdist([middle], sites).max()
        ways, rise = cdist(middle + sources, sites), diversity - diversity.mean()
        ways -= ways.mean(axis=1, keepdims=True)
        way = ways[(ways @ rise / np.linalg.norm(ways, axis=1).clip(1e-300)).argmin()]
        slope, count = -way @ rise / (way @ way), np.arange(1, len(sites))
        misfit = ((rise + slope * way) ** 2).sum()
        before_step = rise[ways.argsort(axis=1)].cumsum(axis=1)[:, :-1]
        of_step = rise @ rise - (before_step**2 * len(sites) / count / count[::-1]).max()
        if misfit > (1 - _STEADY) * rise @ rise or of_step < _STEP * misfit:
            return None
        if -way @ unexplained / (way @ way) < _UNEXPLAINED * slope:
            return None
        return cls(sites, slope * (way - way.min()), int(way.argmin()))

    @property
    def fall(self) -> float:
        """From the richest site to the poorest, as a share of the first."""
        return float(min(self.loss.max() / (1 + self.loss.mean()), 1))

    def could_leave(self, patch: shapely.Geometry, differences: np.ndarray) -> bool:
        """Whether the sites' genetic ``differences``, in units of diversity, change across a patch by no more."""
        pairs = np.random.default_rng(0).permutation(np.transpose(np.tril_indices(len(self.sites), -1)))[:_MOST_PAIRS]
        lines = shapely.linestrings(self.sites[pairs])
        shapely.prepare(patch)
        if not (across := shapely.intersects(patch, lines)).any():
            return True
        design = np.column_stack([across, np.ones(len(lines)), np.log(shapely.length(lines))])
        change = np.linalg.lstsq(design, differences[tuple(pairs.T)])[0][0]
        return bool(abs(change) <= self.loss[pairs[across]].sum(axis=1).mean())


def unexplained_pairs(
    fitted: np.ndarray, sums: BlockSums, sample_cells: np.ndarray, cells: HabitatCells, distances: np.ndarray
) -> list[dict[str, Any]]:
    """Worst first. The ``excess`` is the correlation between what all other samples leave unexplained of two cells."""
    blocks = len(sums.block_loci)
    if blocks < MIN_BLOCKS:
        return []
    sampled, index = np.unique(sample_cells, return_inverse=True)
    members, precision = index == np.arange(len(sampled))[:, None], contrast_precision(fitted)[0]
    weights = members @ precision
    spreads = np.sqrt((weights * members).sum(axis=1))
    excess = weights @ (sums.covariance - fitted) @ weights.T / np.outer(spreads, spreads)
    variances = sum((weights @ part @ weights.T / np.outer(spreads, spreads)) ** 2 for part in sums.influences())
    errors = np.sqrt(np.maximum(variances * blocks / (blocks - 1), 1 / sums.loci))
    apart = cdist(*[cells.centres[sampled]] * 2)
    near = np.maximum(np.sort(apart, axis=1)[:, min(_NEIGHBOURS, len(apart) - 2)], _NEAR_CELLS * cells.spacing)
    far = np.triu(apart > np.minimum(near[:, None], near))
    clear = excess > stats.t.isf(_CHANCE / max(far.sum(), 1), blocks - 1) * errors
    found = np.argwhere(far & clear & (excess > _LEAST_CORRELATION))
    by_sample, pairs = precision @ (sums.covariance - fitted) @ precision, []
    for first, second in found[np.argsort(-excess[tuple(found.T)], kind="stable")][:_MOST_NAMED]:
        one, other = np.unravel_index(
            np.where(np.outer(members[first], members[second]), by_sample, -np.inf).argmax(), fitted.shape
        )
        names = {"sample": sums.names[one], "other_sample": sums.names[other]}
        pairs.append(
            names | {"distance": distances[one, other], "excess": excess[first, second], "se": errors[first, second]}
        )
    return pairs


class MigrationFacts(Checked):
    habitat: str
    projection: list[float] | None
    band_spreads: dict[str, float]
    environment_spreads: dict[str, float | None]
    unexplained_pairs: list[dict[str, Any]]


class MigrationRecord(CovarianceRecord, MigrationFacts):
    pass


class MigrationEstimates(CovarianceFit):
    """The map as numbers: its cells, its barriers and corridors, and the effects on it."""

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
        return [patch for patch in self._patches if patch not in self.seams]

    @cached_property
    def _patches(self) -> list[Feature]:
        if not self.has_intervals:
            return []
        return features_of(self._draws, self.idata["cells"]["edges"].to_numpy(), self._among_samples)

    @cached_property
    def seams(self) -> list[Feature]:
        """The patches that a range expansion could have left."""
        if self.expansion is None:
            return []
        members, reach = self.members, 0.55 * self.record["settings"]["spacing"]
        differences = 2 * members @ self.genetic_distances("observed_data") @ members.T
        return [
            patch
            for patch in self._patches
            if self.expansion.could_leave(shapely.MultiPoint(self.centres[patch.cells]).buffer(reach), differences)
        ]

    @cached_property
    def members(self) -> np.ndarray:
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
    def expansion(self) -> Expansion | None:
        """The fall in diversity that a range expansion would have left, if the samples show one."""
        diversity, noise = np.nan_to_num(self._heterozygosity), self.idata["observed_data"]["noise"].to_numpy()
        # At equilibrium, a sample lacks in diversity just what the map gives it in drift.
        unexplained = diversity + 4 * (self.idata["fitted"]["covariance"].to_numpy().diagonal() - noise * diversity)
        sites = self.members @ self.centres[self.idata["cells"]["cell_of_sample"].to_numpy()]
        return Expansion.shown_by(sites, self.members @ diversity, self.members @ unexplained)

    def genetic_distances(self, group: str) -> np.ndarray:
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
        return "even" if not self.seams and self.typical_factor[2] < 10**_EVEN else "undecided"

    def unexplained_pairs(self) -> pd.DataFrame:
        """Distant samples that are more alike than the map allows, with the ``excess`` correlation and its error."""
        return pd.DataFrame(self.record["unexplained_pairs"], columns=_PAIR_COLUMNS)
