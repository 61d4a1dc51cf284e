"""The Beta field's cells, priors and parameters, as one flat vector and as PyMC and ArviZ know them.

It holds the linked value of each parameter of the surfaces (the *top*), and then the asinh of each cell's
logit, whose tails are tame enough to average.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple, Self

import numpy as np
from scipy.special import expit

from driftscape.errors import InputError
from driftscape.inference.priors import Prior, chosen_priors
from driftscape.kernels.correlation import (
    SCALE_MARGIN,
    SCALE_STEP,
    Basis,
    CellPairs,
    MaternValues,
    factorise,
    fill,
    tabulate,
)
from driftscape.theory.beta import SMOOTHNESS_LIMITS

_KNOT_STEP = 0.02  # in log distance; interpolation between six such knots is good to 1e-10
_LONGEST_RANGE = 1e5  # as a multiple of the largest distance; the default prior has no mass there
LKJ_SHAPE = 2.0  # which leans a little away from correlations of 1 or -1

BY_GROUP = ("F", "range", "nugget", "smoothness", "inbreeding")


class Tallies(NamedTuple):
    """Copies of the allele and of the others; and, among them, diploid homozygotes and heterozygotes."""

    ones: np.ndarray
    zeros: np.ndarray
    both: np.ndarray
    neither: np.ndarray
    mixed: np.ndarray

    @property
    def genotypes(self) -> np.ndarray:
        """The diploids with no, one and two copies, on the last axis."""
        return np.stack([self.neither, self.mixed, self.both], axis=-1)

    @property
    def unpaired(self) -> tuple[np.ndarray, np.ndarray]:
        """The ones and zeros that are in no genotype."""
        return self.ones - 2 * self.both - self.mixed, self.zeros - 2 * self.neither - self.mixed


class SurfaceValues(NamedTuple):
    """The parameters of the surfaces. The first five have an entry for each group of loci."""

    F: np.ndarray
    range: np.ndarray
    nugget: np.ndarray
    smoothness: np.ndarray
    inbreeding: np.ndarray
    omega: np.ndarray  # between loci; 1 by 1 if they are independent
    logit_mean: np.ndarray
    coefficient: np.ndarray  # (loci, covariates), for each standard deviation


class Mixture:
    """Correlations between two sets of cells, given their distances, their loci, and each locus's group."""

    def __init__(
        self, distances: np.ndarray, row_loci: np.ndarray, column_loci: np.ndarray, groups: np.ndarray
    ) -> None:
        apart = distances > 0
        logs = np.log(distances[apart]) if apart.any() else np.zeros(1)
        first = logs.min() - 3 * _KNOT_STEP
        knots = np.full(distances.shape, -1.0)
        knots[apart] = (logs - first) / _KNOT_STEP
        self.pairs = CellPairs(knots, *(np.array(part, np.int64) for part in (row_loci, column_loci, groups)))
        scales = np.arange(
            2 * first - SCALE_MARGIN, 2 * (np.log(_LONGEST_RANGE) + logs.max()) + SCALE_MARGIN, SCALE_STEP
        )
        squares = 2 * np.arange(first, logs.max() + 5 * _KNOT_STEP, _KNOT_STEP)
        self.basis = Basis(scales, np.exp(-np.exp(squares - scales[:, None]).clip(max=400) / 4))

    def matrix(self, values: SurfaceValues, lower_only: bool = False) -> np.ndarray:
        """The latent correlation of each pair of cells."""
        return fill(self.pairs, tabulate(MaternValues(*values[1:4]), self.basis), values.omega, lower_only)


@dataclass(frozen=True, eq=False)
class CellLayout:
    """Cells, in an array with one row for each independent copy of the field.

    Independent loci take a row each, with a cell at every site. Correlated loci share a single row.

    Attributes
    ----------
    loci, sites
        The locus of each cell, shape (rows, cells); and the site of each column.
    groups
        For each locus, the group whose F, range, nugget, smoothness and inbreeding it has.
    distances
        Between sites.
    covariates
        Standardised; shape (sites, covariates).
    """

    loci: np.ndarray
    sites: np.ndarray
    groups: np.ndarray
    distances: np.ndarray
    covariates: np.ndarray

    @classmethod
    def of(
        cls, typed: np.ndarray, correlated: bool, groups: np.ndarray, distances: np.ndarray, covariates: np.ndarray
    ) -> Self:
        """Lay out loci that are ``typed`` at these sites, shape (loci, sites)."""
        order = _coarse_to_fine(distances)
        if correlated:
            columns, loci = np.nonzero(typed.T[order])
            return cls(loci[None], order[columns], groups, distances, covariates)
        return cls(np.arange(len(typed))[:, None].repeat(len(order), axis=1), order, groups, distances, covariates)

    @cached_property
    def mixture(self) -> Mixture:
        return Mixture(self.distances[np.ix_(self.sites, self.sites)], self.loci[0], self.loci[0], self.groups)

    def at_cells(self, array: np.ndarray) -> np.ndarray:
        """Rearrange an array of shape (loci, sites)."""
        return np.ascontiguousarray(array[self.loci, self.sites])

    def factor(self, values: SurfaceValues) -> np.ndarray:
        """The Cholesky factor of the latent correlation of a row; NaN if there is none."""
        matrix = self.mixture.matrix(values, lower_only=True)
        return matrix if factorise(matrix, np.empty_like(matrix)) else matrix * np.nan

    def shapes(self, values: SurfaceValues, covariates: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Alpha and beta of every locus at places with these standardised covariates, shape (loci, places)."""
        logit = values.logit_mean[:, None] + values.coefficient @ covariates.T
        strength = (1 / values.F - 1)[self.groups, None]
        return strength * expit(logit), strength * expit(-logit)

    def cell_shapes(self, values: SurfaceValues) -> tuple[np.ndarray, np.ndarray]:
        alpha, beta = self.shapes(values, self.covariates)
        return self.at_cells(alpha), self.at_cells(beta)


def _coarse_to_fine(distances: np.ndarray) -> np.ndarray:
    """Sites in maximin order: each is the furthest from all before it, so that early ones carry the large scales."""
    order = [int(distances.sum(axis=1).argmin())]
    nearest = distances[order[0]].copy()
    while len(order) < len(distances):
        nearest[order[-1]] = -1
        order.append(int(nearest.argmax()))
        nearest = np.minimum(nearest, distances[order[-1]])
    return np.array(order)


def standardised(covariates: np.ndarray, at_sites: np.ndarray, spreads: np.ndarray) -> np.ndarray:
    """Covariates less their mean over the sites, in units of their ``spreads``."""
    return (covariates - at_sites.mean(axis=0)) / spreads


def visits_apart(distances: np.ndarray) -> np.ndarray:
    """Set the visits to one site a hair apart, so that they share the surface but each has its own nugget."""
    hair = 1e-3 * distances[distances > 0].min()
    return np.where((distances == 0) & ~np.eye(len(distances), dtype=bool), hair, distances)


class UniformPrior(Prior):
    """Beta(1, 1), seen through a logit."""

    @property
    def text(self) -> str:
        return super().text if self.own else "Beta(1, 1)"

    def to_pymc(self, name: str, shape: tuple[int, ...] = (), dims: tuple[str, ...] | None = None) -> Any:
        import pymc as pm

        return super().to_pymc(name, shape, dims) if self.own else pm.Beta(name, 1, 1, shape=shape, dims=dims)


class _Smoothness(Prior):
    """A log-normal, cut to the smoothness that the package allows."""

    @property
    def bounds(self) -> tuple[float, float]:
        return super().bounds if self.own else (np.log(SMOOTHNESS_LIMITS[0]), np.log(SMOOTHNESS_LIMITS[1]))

    @property
    def text(self) -> str:
        return super().text + ("" if self.own else " between {:g} and {:g}".format(*SMOOTHNESS_LIMITS))

    def to_pymc(self, name: str, shape: tuple[int, ...] = (), dims: tuple[str, ...] | None = None) -> Any:
        import pymc as pm

        if self.own:
            return super().to_pymc(name, shape, dims)
        return pm.Truncated(name, pm.LogNormal.dist(self.mean, self.sd), *SMOOTHNESS_LIMITS, shape=shape, dims=dims)


def field_priors(names: list[str], median_distance: float, given: Mapping[str, Any] | None) -> dict[str, Prior]:
    """The priors of these parameters: the defaults, less those ``given``."""
    defaults = {
        "F": Prior("logit", -2.5, 1.5),
        "range": Prior("log", float(np.log(median_distance / 2)), 1.0),
        "nugget": Prior("logit", -3.0, 1.5),
        "smoothness": _Smoothness("log", 0.0, 0.7),
        "inbreeding": UniformPrior("logit", -2.0, 1.8),
        "mean": UniformPrior("logit", 0.0, 1.8),
        "coefficient": Prior("identity", 0.0, 1.0),
    }
    priors = chosen_priors({name: defaults[name] for name in names}, given)
    low, high = SMOOTHNESS_LIMITS
    if "smoothness" in priors and (own := priors["smoothness"].own) and (own.lower < low or own.upper > high):
        raise InputError(
            f"The prior {own.text} on smoothness reaches outside {low:g} to {high:g}. "
            f"Cut it with pm.Truncated.dist(..., lower={low:g}, upper={high:g})."
        )
    return priors


@dataclass(frozen=True)
class BetweenLoci:
    """The prior on the correlation matrix of so many loci: LKJ, or with ``factors`` normal loadings on those."""

    loci: int
    factors: int = 0

    @property
    def size(self) -> int:
        return self.loci * self.factors or self.loci * (self.loci - 1) // 2

    @property
    def text(self) -> str:
        return f"{self.factors} factors with Normal(0, 1) loadings" if self.factors else f"LKJ({LKJ_SHAPE:g})"


class FieldProblem:
    """Counts in cells, with the ``priors`` of the free parameters and the values of the ``fixed`` ones."""

    def __init__(
        self,
        layout: CellLayout,
        tallies: Tallies,
        priors: Mapping[str, Prior],
        fixed: Mapping[str, float],
        between: BetweenLoci | None,
    ) -> None:
        self.layout, self.priors, self.fixed, self.between = layout, priors, fixed, between
        self.tallies = Tallies(*map(layout.at_cells, tallies))
        self.sizes = self.tallies.ones + self.tallies.zeros
        self.loci, self.groups = len(layout.groups), int(layout.groups.max()) + 1
        lengths = {name: self.groups * (name in priors) for name in BY_GROUP}
        lengths |= {"correlation": between.size if between else 0, "mean": self.loci}
        lengths["coefficient"] = self.loci * layout.covariates.shape[1]
        ends = np.cumsum(list(lengths.values())).tolist()
        self.spans = {name: slice(end - lengths[name], end) for name, end in zip(lengths, ends, strict=True)}
        self.top: int = ends[-1]
        self.lower, self.upper = np.full((2, self.top), [[-np.inf], [np.inf]])
        self.prior_sd = np.full(self.top, 0.7)  # about that of a correlation's coordinate
        for name, prior in priors.items():
            span = self.spans[name]
            self.lower[span], self.upper[span], self.prior_sd[span] = *prior.bounds, prior.sd

    def surface_variables(self, parameters: np.ndarray) -> dict[str, np.ndarray]:
        """The PyMC model's free variables but for the cells, from flat parameters or their top on the last axis."""
        lead, entries = parameters.shape[:-1], parameters[..., self.spans["correlation"]]
        free = {name: prior.value(parameters[..., self.spans[name]]) for name, prior in self.priors.items()}
        if self.groups == 1:
            free |= {name: free[name][..., 0] for name in BY_GROUP if name in free}
        if "coefficient" in free:
            free["coefficient_scaled"] = free.pop("coefficient").reshape(*lead, self.loci, -1)
        if self.between and self.between.factors:
            free["loadings"] = entries.reshape(*lead, self.loci, -1)
        elif self.between:
            rows = np.tile(np.eye(self.loci), (*lead, 1, 1))
            rows[..., *np.tril_indices(self.loci, -1)] = np.sinh(entries)
            free["omega_factor"] = rows / np.linalg.norm(rows, axis=-1, keepdims=True)
        return free

    def free_variables(self, parameters: np.ndarray) -> dict[str, np.ndarray]:
        return self.surface_variables(parameters) | {"surface_logit": self.logits(parameters)}

    def values(self, top: np.ndarray) -> SurfaceValues:
        free = {**self.fixed, **self.surface_variables(top)}
        by_group = [np.full(self.groups, free[name], float) for name in BY_GROUP]
        coefficient = top[self.spans["coefficient"]].reshape(self.loci, -1)
        return SurfaceValues._make([*by_group, omega_of(free), top[self.spans["mean"]], coefficient])

    def logits(self, parameters: np.ndarray) -> np.ndarray:
        """The logit of each cell, in the layout's shape after any leading axes."""
        return np.sinh(parameters[..., self.top :]).reshape(*parameters.shape[:-1], *self.sizes.shape)

    def flat(self, top: np.ndarray, logits: np.ndarray) -> np.ndarray:
        return np.concatenate([top, np.arcsinh(logits).ravel()])


def omega_of(free: Mapping[str, Any], xp: Any = np) -> Any:
    """The correlation between loci, in NumPy or PyTensor. Each locus has a factor of its own beside any shared."""
    if "loadings" not in free:
        return free["omega_factor"] @ free["omega_factor"].T if "omega_factor" in free else xp.ones((1, 1))
    loadings = free["loadings"]
    lengths = xp.sqrt(1 + (loadings**2).sum(axis=1))
    return (loadings @ loadings.T + xp.eye(loadings.shape[0])) / lengths[:, None] / lengths


def dims_of(problem: FieldProblem) -> dict[str, tuple[str, ...]]:
    return dict.fromkeys(BY_GROUP, ("group",) if problem.groups > 1 else ()) | {
        "mean": ("locus",),
        "coefficient": ("locus", "covariate"),
        "coefficient_scaled": ("locus", "covariate"),
        "correlation": ("pair",),
        "loadings": ("locus", "factor"),
        "omega_factor": ("locus", "other_locus"),
        "logit_frequency": ("cell",),
        "surface_logit": ("surface", "point"),  # ArviZ keeps the name "column" for itself
    }
