"""Predicting true frequencies from noisy ones, and choosing the alleles to map."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import xarray as xr
from scipy import linalg, special

from driftscape.data.request import split_names
from driftscape.errors import InputError
from driftscape.results.estimates import INTERVAL
from driftscape.stats.frequencies import Frequencies
from driftscape.words import listing

_MOST_ALLELES, _MOST_VALUES = 12, 200_000
_QUANTILES = special.ndtri((np.arange(40) + 0.5) / 40)


class Prediction(NamedTuple):
    """The mean (columns, targets) and variance (targets) of predictions, and the design's coefficients."""

    mean: np.ndarray
    variance: np.ndarray
    coefficients: np.ndarray
    coefficient_variance: np.ndarray


def krige(
    covariance: np.ndarray,
    cross: np.ndarray,
    variance: np.ndarray,
    values: np.ndarray,
    design: np.ndarray | None = None,
    target_design: np.ndarray | None = None,
) -> Prediction:
    """Condition targets on rows of ``values``, each with its own unknown coefficients; by default, its own mean.

    ``covariance`` is that of the values, ``variance`` that of the targets, and ``cross`` (values, targets) between.
    """
    if design is None or target_design is None:
        design, target_design = np.ones((len(covariance), 1)), np.ones((len(variance), 1))
    factor = linalg.cholesky(covariance, lower=True)
    white_cross, white_design, white = (
        linalg.solve_triangular(factor, matrix, lower=True) for matrix in (cross, design, values.T)
    )
    solver = np.linalg.pinv(white_design, 1e-14)
    coefficients = solver @ white
    unexplained = target_design - white_cross.T @ white_design
    mean = unexplained @ coefficients + white_cross.T @ white
    variance = variance - (white_cross**2).sum(axis=0) + ((unexplained @ solver) ** 2).sum(axis=1)
    return Prediction(mean.T, variance.clip(0), coefficients.T, (solver**2).sum(axis=1))


def mixed(means: Iterable[np.ndarray], variances: Iterable[np.ndarray]) -> tuple[np.ndarray, np.ndarray]:
    """The mean and standard deviation over several posterior draws of a prediction."""
    stacked = np.array(list(means))
    return stacked.mean(axis=0), np.sqrt(stacked.var(axis=0) + np.mean(list(variances), axis=0))


@dataclass(frozen=True)
class Mapped:
    """The alleles that a fit maps. ``values``, ``noise`` and ``observed`` have shape (alleles, units)."""

    loci: list[str]
    alleles: list[str]
    means: np.ndarray
    observed: np.ndarray
    values: np.ndarray
    noise: np.ndarray

    def groups(self) -> list[tuple[np.ndarray, np.ndarray]]:
        """Alleles that share their sample sizes, and so a factorisation; and the units where they are typed."""
        kinds = np.unique(np.nan_to_num(self.noise, nan=-1), axis=0, return_inverse=True)[1].ravel()
        members = [np.flatnonzero(kinds == kind) for kind in range(kinds.max() + 1)]
        return [(rows, np.flatnonzero(np.isfinite(self.values[rows[0]]))) for rows in members]

    def to_dataset(self, frequencies: Frequencies, mean: np.ndarray, sd: np.ndarray, dims: Sequence[str]) -> xr.Dataset:
        """Predictions on the model's scale, with the alleles first, as frequencies with 90% intervals."""
        reach, columns = special.ndtri((1 + INTERVAL) / 2), []
        for middle, spread, pooled in zip(mean, sd, self.means, strict=True):
            points = np.r_[-reach, reach, _QUANTILES]
            lower, upper, *spread_out = frequencies.restored(middle + np.multiply.outer(points, spread), pooled)
            columns.append([np.mean(spread_out, axis=0), lower, upper])
        parts = zip(("mean", "lower", "upper"), np.swapaxes(columns, 0, 1).astype(np.float32), strict=True)
        return xr.Dataset(
            {name: (("locus", *dims), part) for name, part in parts},
            {"locus": self.loci, "allele": ("locus", self.alleles)},
        )


def choose_alleles(frequencies: Frequencies, loci: Any, targets: int) -> Mapped:
    """One allele of each named locus, or else of the loci whose frequencies vary most."""
    wanted = None if loci is None else list(dict.fromkeys(split_names(loci)))
    most = len(wanted) if wanted else int(np.clip(_MOST_VALUES // targets, 1, _MOST_ALLELES))
    best: dict[str, tuple[Any, ...]] = {}
    for chunk, alleles in frequencies.alleles():
        squares = np.nansum((alleles.frequencies - alleles.means[:, None]) ** 2 * alleles.sizes, axis=1)
        varied, names = (squares / np.nansum(alleles.sizes, axis=1)).round(12), chunk.loci[alleles.locus]
        order = np.argsort(-varied, kind="stable")
        for row in order[np.isin(names[order], wanted)] if wanted else order[: 20 * most]:
            parts = chunk.alleles[alleles.source[row]], alleles.means[row], alleles.frequencies[row], alleles.sizes[row]
            best.setdefault(str(names[row]), (varied[row], *map(np.copy, parts)))
        best = dict(sorted(best.items(), key=lambda item: -item[1][0])[:most])
    if absent := [name for name in wanted or () if name not in best]:
        raise InputError(f"--map-loci: {frequencies.data.name} has no variable locus {listing(absent)}.")
    _, labels, means, observed, sizes = map(np.array, zip(*(best[name] for name in wanted or best), strict=True))
    return Mapped(
        wanted or list(best),
        labels.astype(str).tolist(),
        means,
        observed,
        *frequencies.against_rest(observed, sizes, means),
    )
