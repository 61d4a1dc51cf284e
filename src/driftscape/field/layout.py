"""Which locus and site each latent cell belongs to, and the Beta's shapes there."""

from dataclasses import dataclass
from functools import cached_property
from typing import Self

import numpy as np
from scipy.special import expit

from driftscape.field.correlation_kernels import SurfaceValues
from driftscape.field.factor_kernels import factorise
from driftscape.field.mixture import Mixture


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
