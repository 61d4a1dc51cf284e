"""The map of migration, as users meet it."""

import os
import zlib
from collections.abc import Mapping, Sequence
from copy import copy
from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING, Any, Self

import numpy as np
import pandas as pd
import shapely

from driftscape.clock import Clock, single_threaded_blas
from driftscape.data.counts import AlleleCounts, require_counts
from driftscape.data.groups import after_first_samples, names_of_sets
from driftscape.data.request import BLANKS, split_names
from driftscape.data.roles import require_column
from driftscape.data.rows import cell_text
from driftscape.data.values import is_number
from driftscape.errors import InputError
from driftscape.geo.cells import FEWEST_SAMPLED, lay_cells
from driftscape.geo.rasters import covariates_of
from driftscape.geo.regions import Within, sites_of
from driftscape.inference.priors import CappedPrior, Prior, chosen_priors
from driftscape.models.base import Model, require_effective_loci
from driftscape.models.guide import Guide
from driftscape.models.migration.patterns import Grain, Grains, SmoothPatterns
from driftscape.models.migration.result import MigrationFit
from driftscape.progress import Progress
from driftscape.stats.aside import one_of_each_family
from driftscape.stats.blocks import require_shared_loci
from driftscape.stats.covariance import Covariance, data_warnings
from driftscape.stats.direct import pair_sums
from driftscape.stats.frequencies import Frequencies
from driftscape.words import counted, listing, with_unit

if TYPE_CHECKING:
    import pymc as pm

    from driftscape.models.migration.fitting import MigrationFitting

MAX_SAMPLED_CELLS = 500
_MOST_APART, _LOCI_EACH = 200, 2
_MOST_ENVIRONMENTS, _DECAY = 20, 2.0  # in standard deviations of an environment

MAX_MAP_CELLS = 6000
MOST_VARIATION = 1.6
"""Left free, it grows on real data until single cells are cut off to fit single samples."""

_CELLS_A_SITE, _FEWEST_CELLS, _MOST_CELLS = 9, 250, 1000
_ERRORS_FROM_ZERO = 10
_SIDES, _SURELY_HABITAT = 12, 0.3  # of the rim; and how far round the sites, in cells, which their blends reach
_ALL_ROUND, _ONE_SIDE = 3.0, 2.0  # prior standard deviations at the rim: a twentieth of the habitat is as good as none


def as_fitted(data: AlleleCounts, cells: np.ndarray, environment: Sequence[str]) -> tuple[AlleleCounts, np.ndarray]:
    """The samples as they are or, if they are many or hold little, summed by cell; and the cell of each."""
    count, sampled = len(data.samples), len(np.unique(cells))
    if sampled < FEWEST_SAMPLED:
        raise InputError(
            f"{data.name}: the samples fall in only {counted(sampled, 'cell')}, and a map needs at least "
            f"{FEWEST_SAMPLED}. Check the coordinates, or use a smaller `--spacing`."
        )
    single_copies = (data.census.called_copies <= data.census.typed_loci).all()
    if sampled == count or (count <= min(_MOST_APART, data.census.free_alleles / _LOCI_EACH) and not single_copies):
        return data, cells
    pooled = data.relabelled(samples=data.samples.assign(**{"map cell": cells}), group_column=None).pool_by(
        ["map cell"]
    )
    groups = pd.factorize(cells)[0]
    names = names_of_sets(data.samples, groups) or after_first_samples(data.samples, groups)
    samples = pooled.samples.drop(columns="map cell").set_axis(pd.Index(names, name="sample"))
    for name in environment:
        column = _environment(data.samples, name).groupby(groups)
        samples[name] = (
            column.mean() if pd.api.types.is_numeric_dtype(column.obj) else column.agg(_commonest)
        ).to_numpy()
    notice = f"The {count:,} samples were summed within the {sampled:,} cells that they lie in."
    return pooled.relabelled(samples=samples, notices=(*data.notices, notice)), pd.unique(cells)


def _commonest(values: pd.Series) -> str:
    return values.mode().iloc[0]


@dataclass(eq=False, repr=False)
class DriftCovariance(Covariance):
    """The covariance on the lattice's scale, on which rare alleles do not bias migration.

    Attributes
    ----------
    heterozygosity
        Each sample's, over that of all samples together; NaN for a single gene copy.
    """

    heterozygosity: np.ndarray


def drift_covariance(data: AlleleCounts) -> DriftCovariance:
    frequencies = Frequencies(data, np.arange(len(data.samples)))
    sums = pair_sums(frequencies, frequencies.blocks, list(data.samples.index))
    require_shared_loci(sums, data.name)
    each = np.arange(len(sums.names))
    sums.products[:, each, each] = sums.inverse_sizes  # the sampling noise, which was taken out of the differences
    with np.errstate(invalid="ignore", divide="ignore"):
        heterozygosity = np.where(
            frequencies.unit_pooled > 0, frequencies.unit_within / frequencies.unit_pooled, np.nan
        )
    return DriftCovariance(data, sums, [*data.notices, *frequencies.notices], frequencies.warnings, heterozygosity)


def environment_columns(data: AlleleCounts, names: Sequence[str]) -> list[str]:
    """The headings that the user means, checked."""
    columns = [require_column(name, list(data.samples.columns), "`--environment`") for name in names]
    if len(set(columns)) < len(columns) or len(columns) > _MOST_ENVIRONMENTS:
        raise InputError(f"`--environment` takes up to {_MOST_ENVIRONMENTS} different columns; got {listing(columns)}.")
    return columns


def _environment(samples: pd.DataFrame, name: str) -> pd.Series:
    """A column as numbers, or else as the names of classes."""
    text = samples[name].map(cell_text)
    if (blank := text.str.lower().isin(BLANKS)).any():
        raise InputError(
            f'`--environment`: "{name}" is blank for {listing(samples.index[blank], 3)}. Fill it in, or leave those '
            "samples out with `--drop-samples`."
        )
    numeric = pd.to_numeric(text, errors="coerce").notna()
    if text.map(is_number).mean() > 0.5 and not numeric.all():
        raise InputError(
            f'`--environment`: "{name}" is not a number for {listing(samples.index[~numeric], 3)}. Correct it.'
        )
    return pd.to_numeric(samples[name]).astype(float) if numeric.all() else text


def likeness(samples: pd.DataFrame, name: str) -> tuple[np.ndarray, float | None]:
    """How alike the samples' environments are, and the standard deviation of a numeric one.

    The likeness is one less between samples that differ by that much, or that are in different classes.
    """
    column = _environment(samples, name)
    if column.nunique() < 2:
        raise InputError(
            f'`--environment`: "{name}" is the same for every sample, so it can explain nothing. Leave it out.'
        )
    values = column.to_numpy()
    if not pd.api.types.is_numeric_dtype(column):
        return (values[:, None] == values).astype(float), None
    return np.exp(-np.abs(values[:, None] - values) / values.std() / _DECAY) / -np.expm1(-1 / _DECAY), float(
        values.std()
    )


class MigrationMap(Model[MigrationFit]):
    """Migration that varies over the map: barriers, corridors, and the landscape features that make them.

    Parameters
    ----------
    data
        Allele counts with coordinates, from ``driftscape.read``.
    within
        The habitat: ``"land"``, ``"sea"``, or an outline (a file, a shapely polygon, or an array of corners). By
        default it is the area around the sites, and the fit learns how far that goes on.
    spacing
        Between the centres of cells, in km or the unit of x and y. By default there are 250 to 1,000 cells.
    rasters
        Files, or tables of coordinates and named columns, whose effect on migration is estimated.
    classes, quantities
        Bands of the rasters whose numbers stand for classes, or are amounts. By default their values tell.
    no_data
        Values that mark gaps in the rasters, beside those that the files declare and the usual codes.
    environment
        Columns of the samples table. For each, the model estimates how much a difference in it adds to FST.
    priors
        Unnamed PyMC distributions by parameter, such as ``{"variation": pm.HalfNormal.dist(0.5)}``.
    effective_loci
        How many independent loci the data are worth. By default it is estimated.

    Examples
    --------
    >>> import driftscape as ds
    >>> model = ds.MigrationMap(ds.simulate.migration(loci=100, random_seed=1).data, spacing=2)
    >>> list(model.settings["priors"])[:2]
    ['Nm', 'Nm_inf_total']
    """

    title = "Migration map"
    outputs = MigrationFit.outputs
    grain = Grain()
    """A fit looks for one, in its own copy of the model."""

    def __init__(
        self,
        data: AlleleCounts,
        *,
        within: Within | None = None,
        spacing: float | None = None,
        rasters: Any = (),
        classes: Sequence[str] | str | None = None,
        quantities: Sequence[str] | str | None = None,
        no_data: Sequence[float] | float = (),
        environment: Sequence[str] | str | None = None,
        priors: Mapping[str, Any] | None = None,
        effective_loci: float | None = None,
    ) -> None:
        require_counts(data)
        counting, self.effective_loci = require_effective_loci(effective_loci), effective_loci
        self.data, self.environment = data, environment_columns(data, split_names(environment or ()))
        self._lay_out(within, spacing)
        sources = [rasters] if isinstance(rasters, str | os.PathLike | pd.DataFrame) else list(rasters or ())
        self.covariates = covariates_of(
            sources, self.cells, data, split_names(classes or ()), split_names(quantities or ()), np.ravel(no_data)
        )
        unrelated = one_of_each_family(data)
        their_cells = self.cells.of_samples[data.samples.index.isin(unrelated.samples.index)]
        fitted, self.sample_cells = as_fitted(unrelated, their_cells, self.environment)
        alike = [likeness(fitted.samples, name) for name in self.environment]
        self.likeness, self.environment_spreads = np.array([matrix for matrix, _ in alike]), [sd for _, sd in alike]
        with single_threaded_blas():
            self.summed: Covariance = drift_covariance(fitted)
            self._choose_priors(priors)
        self.notices = [*self.summed.notices, *self._layout_notices(spacing), *self.covariates.notices, *counting]
        self.warnings = [*self.cells.warnings, *self.covariates.warnings, *data_warnings(self.summed.blocks)]

    def _lay_out(self, within: Within | None, spacing: float | None) -> None:
        sites = len(np.unique(sites_of(self.data).coordinates, axis=0))  # type: ignore[arg-type]
        usual = int(np.clip(_CELLS_A_SITE * sites, _FEWEST_CELLS, _MOST_CELLS))
        self.cells = lay_cells(
            self.data, within, spacing, usual, MAX_MAP_CELLS, finest=_MOST_CELLS, most_sampled=MAX_SAMPLED_CELLS
        )

    def _layout_notices(self, spacing: float | None) -> list[str]:
        cells, samples = self.cells, self.data.samples
        apart = with_unit(f"{cells.spacing:g}", sites_of(self.data).unit)
        notices = [
            f"The habitat is {cells.habitat}, in {len(cells):,} hexagonal cells {apart} apart "
            f"({'as you asked' if spacing else 'chosen from the number of sites'}); "
            f"{len(np.unique(cells.of_samples)):,} of them hold samples.",
            *cells.notices,
        ]
        if cells.region is None and cells.projection.centre is not None:
            notices.append("Land and sea both count as habitat. `--within land` or `--within sea` keeps to one.")
        if "time" in samples and samples["time"].nunique() > 1:
            notices.append("The sampling times are not used.")
        if self.data.distances is not None:
            notices.append("The map uses the coordinates, not your own distances.")
        return notices

    def _choose_priors(self, given: Mapping[str, Any] | None) -> None:
        matrix = self.summed.matrix
        self.own_scale = float(f"{2 * matrix.diagonal().mean():.2g}")
        defaults = {
            "Nm": Prior("log", 1.0, 2.5),
            "Nm_inf_total": Prior("log", 2.0, 2.5),
            "variation": CappedPrior("log", 0.0, 1.0, cap=MOST_VARIATION),
            "extra_length": Prior("log", 0.7, 1.0),
        }
        if self.covariates.values:
            defaults["effect"] = Prior("identity", 0.0, 1.0)
        if self.environment:
            structure = np.sqrt(np.mean(matrix[np.triu_indices(len(matrix), 1)] ** 2))
            defaults["environment"] = Prior("identity", 0.0, float(f"{4 * structure:.2g}"))
        self.priors = chosen_priors(defaults, given)

    @cached_property
    def patterns(self) -> SmoothPatterns:
        """The smooth patterns of the cells, whose weighted sum is the unexplained part of the map."""
        with single_threaded_blas():
            return SmoothPatterns.of(self.cells.adjacency)

    @cached_property
    def allowances(self) -> np.ndarray:
        """For each raster, how far something unmapped may pass for its effect. A fit sets them in its own copy."""
        return np.zeros(len(self.covariates.values))

    def with_grain(self, grain: Grain) -> Self:
        """The model whose patterns follow a grain. This one has none."""
        other = copy(self)
        with single_threaded_blas():
            other.grain, other.patterns = grain, Grains(self.patterns, self.cells).patterns(grain)
        return other

    @property
    def points(self) -> np.ndarray:
        """The samples on the plane of the cells."""
        return self.cells.projection.flatten(sites_of(self.summed.data).coordinates)  # type: ignore[arg-type]

    @cached_property
    def margin(self) -> np.ndarray:
        """What each weight in ``edge`` adds to the log of how much habitat a cell stands for; shape (cells, weights).

        Beyond the sites, the habitat may end at once or go on past the last cell. One weight acts all round, and each
        of the others on one side. With an outline there are none.
        """
        cells = self.cells
        depth = (cells.beyond - _SURELY_HABITAT * cells.spacing).clip(0)
        if not depth.any():
            return np.empty((len(cells), 0))
        rim = shapely.MultiPoint(cells.centres).convex_hull.buffer(cells.spacing).exterior
        side = _SIDES * shapely.line_locate_point(rim, shapely.points(cells.centres), normalized=True)
        tents = (1 - np.abs((side[:, None] - np.arange(_SIDES) + 1) % _SIDES - 1)).clip(0)
        return (depth / depth.max())[:, None] * np.column_stack([np.full(len(cells), _ALL_ROUND), _ONE_SIDE * tents])

    @property
    def shares(self) -> np.ndarray:
        """Each sample as a blend of the cells around it. Moving it to the nearest centre would invent barriers."""
        points = self.points
        if len(np.unique(points, axis=0)) > MAX_SAMPLED_CELLS:
            points = pd.DataFrame(points).groupby(self.sample_cells).transform("mean").to_numpy()
        return self.cells.shares(points, self.sample_cells)

    @property
    def own_variable(self) -> str:
        """What is free for each sample: its ``nugget``, or its whole ``variance``.

        Many loci fix the variance closely, and a nugget would have to follow every change of the map around its
        sample, along a thin, bent ridge. With few, a nugget may be near zero, and that wall would be the bent one.
        """
        errors = self.summed.matrix.diagonal().clip(1e-9) * np.sqrt(2 / self.summed.loci)
        return "variance" if np.median(self.summed.noise / errors) > _ERRORS_FROM_ZERO else "nugget"

    @property
    def design(self) -> np.ndarray:
        """The standardised rasters, shape (cells, effects)."""
        return np.reshape(list(self.covariates.values.values()), (-1, len(self.cells))).T.copy()

    @property
    def coords(self) -> dict[str, Any]:
        """The labels of each dimension of the model's variables."""
        sampled, sizes = np.unique(self.sample_cells, return_counts=True)
        return {
            "sample": self.summed.names,
            "other_sample": self.summed.names,
            "cell": np.arange(len(self.cells)),
            "shared_cell": sampled[sizes > 1],
            "pattern": np.arange(len(self.patterns.roughness)),
            "edge_part": np.arange(self.margin.shape[1]),
            "band": list(self.covariates.values),
            "environment_column": self.environment,
        }

    def axes(self, name: str) -> tuple[tuple[int, ...], tuple[str, ...] | None]:
        """The shape and the dimensions of a parameter that has a prior."""
        dim = {"effect": "band", "environment": "environment_column"}.get(name)
        return ((len(self.coords[dim]),), (dim,)) if dim else ((), None)

    def log_migration(self, free: Mapping[str, np.ndarray]) -> np.ndarray:
        """Each cell's log10 migration over the map's average, from values of the free variables with leading axes."""
        spreads = self.patterns.spreads(free["variation"][..., None], 1 + free["extra_length"][..., None])
        field = (spreads * free["pattern_weight"]) @ self.patterns.vectors.T
        if "effect" in free:
            field = field + (free["effect"] + self.allowances * free["resemblance"]) @ self.design.T
        return field / np.log(10)

    @property
    def label(self) -> str:
        """A short name, such as ``540 cells``."""
        return counted(len(self.cells), "cell")

    @property
    def settings(self) -> dict[str, Any]:
        """All that defines the model, beside its data."""
        priors = {name: prior.text for name, prior in self.priors.items()}
        wide = f"HalfNormal({self.own_scale:g})"
        priors["pattern_weight"] = "Normal(0, 1)"
        priors[self.own_variable] = wide if self.own_variable == "nugget" else f"that of drift + {wide}"
        if self.margin.size:
            priors["edge"] = "Normal(0, 1)"
        if "effect" in priors:
            priors["resemblance"] = "Normal(0, 1)"
        if len(set(self.sample_cells)) < len(self.sample_cells):
            priors["local_drift"] = wide
        return {
            "within": self.cells.region and self.cells.region.identity,
            "spacing": self.cells.spacing,
            "cells": len(self.cells),
            "rasters": {
                name: f"{zlib.crc32(values.round(6) + 0.0):08x}" for name, values in self.covariates.values.items()
            },
            "environment": self.environment,
            "effective_loci": self.effective_loci,
            "priors": priors,
        }

    def to_pymc(self) -> "pm.Model":
        """The PyMC model that ``fit`` samples. A search for its mode gives the effective loci and the grain."""
        from driftscape.models.migration.pymc_model import pymc_model

        fitting = self._fitting()
        with single_threaded_blas():
            found = fitting.search(0, Clock(), Progress(False))
        loci, typical = float(fitting.target(found).evidence.weights[0]), fitting.free_variables(found["centre"])
        return Guide(self.summed, typical, loci).attached_to(pymc_model(fitting.model, loci))

    @property
    def _size(self) -> str:
        return f"{counted(len(self.data.samples), 'sample')} and {counted(self.summed.loci, 'locus', 'loci')}"

    @property
    def _fingerprint(self) -> str:
        return self.summed.blocks.fingerprint

    def _fitting(self) -> "MigrationFitting":
        from driftscape.models.migration.fitting import MigrationFitting

        return MigrationFitting(copy(self))  # it keeps the patterns on the model
