"""The direct route: one dense covariance between all units, scored as a projected Wishart."""

from abc import ABC, abstractmethod
from collections.abc import Iterable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np
from scipy import linalg

from driftscape.errors import InputError
from driftscape.kernels.wishart import score_and_gradient, score_in_place
from driftscape.stats.blocks import BlockSums, Observed, contrast_precision
from driftscape.stats.frequencies import Rows
from driftscape.words import counted

MAX_UNITS = 2000
"""The samples of one dense covariance. Time grows as their cube."""

_CALL, _AFFORDABLE = 60**3, 250**3  # the cost of a batch is the cube of its units, and that of a call
_MOST_PATTERNS = 300  # each needs a factorisation of its own at every step
_UNEVEN = 1.5  # loci whose sample sizes differ by less lose next to nothing by sharing their mean noise


@dataclass(frozen=True, eq=False)
class Batch(ABC):
    """Loci that are scored with one covariance: at ``units``, with their mean ``noise`` and ``design`` there."""

    units: np.ndarray
    noise: np.ndarray
    design: np.ndarray | None

    @property
    @abstractmethod
    def block_loci(self) -> np.ndarray:
        """The number of loci in each block, each counted by its weight."""

    @property
    @abstractmethod
    def observed(self) -> np.ndarray:
        """The mean product of values, up to what locus means add."""

    @abstractmethod
    def squares(self, precision: np.ndarray) -> np.ndarray:
        """Each block's sum of squared, whitened contrasts."""

    @abstractmethod
    def select(self, blocks: np.ndarray) -> Self:
        """The loci of the blocks in a mask."""

    @cached_property
    def loci(self) -> float:
        return float(self.block_loci.sum())

    @cached_property
    def basis(self) -> np.ndarray | None:
        """Turns what the covariates leave into contrasts of fewer units, which is what the Wishart scores."""
        if self.design is None:
            return None
        left = linalg.null_space(self.design.T)
        return left @ linalg.null_space(np.ones((1, left.shape[1] + 1))).T

    @property
    def freedom(self) -> int:
        """The number of contrasts at a locus."""
        return (len(self.units) if self.basis is None else self.basis.shape[1]) - 1

    def projected(self, matrix: np.ndarray) -> np.ndarray:
        return matrix if self.basis is None else self.basis.T @ matrix @ self.basis

    def covariance(self, drift: np.ndarray) -> np.ndarray:
        """The covariance of the batch's values, given that of the true frequencies of all units."""
        matrix = drift.copy() if len(self.units) == len(drift) else drift[np.ix_(self.units, self.units)]
        matrix.flat[:: len(matrix) + 1] += self.noise
        return matrix

    def precision(self, drift: np.ndarray) -> tuple[np.ndarray, float]:
        """The precision on the contrasts, and the log-determinant there."""
        precision, log_determinant = contrast_precision(self.projected(self.covariance(drift)))
        return precision if self.basis is None else self.basis @ precision @ self.basis.T, log_determinant

    @cached_property
    def _prepared(self) -> tuple[np.ndarray, Observed, np.ndarray]:
        matrix = self.projected(self.observed)
        return matrix, Observed.from_covariance(matrix), 2 * np.tri(len(matrix)) - np.eye(len(matrix))

    def score(self, drift: np.ndarray) -> tuple[float, np.ndarray]:
        """The log-likelihood, and a gradient in the covariance that holds for symmetric changes."""
        matrix, observed, triangle = self._prepared
        gradient = self.projected(self.covariance(drift))
        if observed.clipped:  # clipping would add variance, and so take away migrants
            value, gradient, _ = score_and_gradient(gradient, matrix)
        else:
            value = score_in_place(gradient, observed.root, np.empty_like(gradient))
            gradient *= triangle
        gradient *= self.loci
        value = self.loci * (value - self.freedom * np.log(2 * np.pi) / 2)
        return value, gradient if self.basis is None else self.basis @ gradient @ self.basis.T


@dataclass(frozen=True, eq=False)
class RowBatch(Batch):
    """Loci that are typed in the same units."""

    values: np.ndarray
    blocks: np.ndarray
    weights: np.ndarray
    count: int

    @property
    def block_loci(self) -> np.ndarray:
        return np.bincount(self.blocks, self.weights, self.count)

    @property
    def observed(self) -> np.ndarray:
        return self.values.T @ self.values / self.loci

    def squares(self, precision: np.ndarray) -> np.ndarray:
        return np.bincount(self.blocks, np.vecdot(self.values @ precision, self.values), self.count)

    def select(self, blocks: np.ndarray) -> Self:
        kept = blocks[self.blocks]
        return replace(self, values=self.values[kept], blocks=self.blocks[kept], weights=self.weights[kept])


@dataclass(frozen=True, eq=False)
class PooledBatch(Batch):
    """All loci, with each pair of units compared at those typed in both.

    ``sums`` holds minus half the squared differences, less their noise, which no locus mean enters.
    """

    sums: BlockSums
    kept: np.ndarray

    @property
    def block_loci(self) -> np.ndarray:
        return self.sums.block_loci * self.kept

    @cached_property
    def observed(self) -> np.ndarray:
        pairs = self.sums.pairs.sum(axis=0, dtype=float, where=self.kept[:, None, None])
        products = self.sums.products.sum(axis=0, where=self.kept[:, None, None])
        return np.where(pairs > 0, products / pairs.clip(1e-300), self.sums.covariance) + np.diag(self.noise)

    def squares(self, precision: np.ndarray) -> np.ndarray:
        sums, weights = self.sums, precision / self.sums.pair_loci
        departures = np.tensordot(sums.products, weights) - np.tensordot(sums.pairs, weights * sums.covariance)
        mean = np.vdot(precision, sums.covariance) + precision.diagonal() @ self.noise
        return (sums.block_loci * mean + sums.block_loci.sum() * departures) * self.kept

    def select(self, blocks: np.ndarray) -> Self:
        return replace(self, kept=self.kept & blocks)


def pair_sums(pieces: Iterable[Rows], blocks: int, names: list[str]) -> BlockSums:
    """The sums of a ``PooledBatch``, in one pass."""
    n = len(names)
    products, pairs = np.zeros((blocks, n, n)), np.zeros((blocks, n, n), np.float32)
    sums = BlockSums(tuple(names), products, pairs, np.zeros((blocks, n)), np.zeros(blocks))
    for rows in pieces:
        for block in np.unique(rows.blocks):
            some = rows.take(rows.blocks == block)
            typed, values, weights = np.isfinite(some.values) * 1.0, np.nan_to_num(some.values), some.weights[:, None]
            noise = np.nan_to_num(some.noise) * weights
            own = (values**2 - noise).T @ typed
            sums.products[block] += (values.T @ values - (own + own.T) / 2) * (1 - np.eye(n))
            sums.pairs[block] += typed.T @ (typed * weights)
            sums.inverse_sizes[block] += noise.sum(axis=0)
            sums.block_loci[block] += weights.sum()
    return sums


def row_batches(rows: Rows, blocks: int, design: np.ndarray | None, *, exact: bool) -> list[RowBatch] | None:
    """Loci grouped by where they are typed and, if ``exact``, by their noise; None if there are too many groups."""
    typed = np.isfinite(rows.values)
    groups: dict[bytes, list[int]] = {}
    for row, key in enumerate(np.where(typed, rows.noise, -1) if exact else typed):
        groups.setdefault(key.tobytes(), []).append(row)
        if len(groups) > _MOST_PATTERNS:
            return None
    batches = []
    for members in groups.values():
        units, some = np.flatnonzero(typed[members[0]]), rows.take(np.array(members))
        if len(units) > (1 if design is None else design.shape[1]):
            own = None if design is None else design[units]
            noise = np.average(some.noise[:, units], axis=0, weights=some.weights)
            batches.append(RowBatch(units, noise, own, some.values[:, units], some.blocks, some.weights, blocks))
    return batches


@dataclass(frozen=True, eq=False)
class Direct:
    """Scores a covariance between the true frequencies of all units."""

    batches: tuple[Batch, ...]
    name = "direct"

    @classmethod
    def of(
        cls,
        pieces: Iterable[Rows],
        blocks: int,
        names: list[str],
        *,
        design: np.ndarray | None = None,
        in_memory: bool = True,
        source: str = "the data",
    ) -> Self:
        """Take each pattern of sample sizes, or of missing cells, on its own where that is quick; otherwise pool."""
        batches = None
        if in_memory:
            rows = Rows.joined(pieces)
            uneven = (np.fmax.reduce(rows.noise) > _UNEVEN * np.fmin.reduce(rows.noise)).mean() > 0.1
            for exact in (True, False) if uneven else (False,):
                batches = row_batches(rows, blocks, design, exact=exact)
                cost = sum(len(batch.units) ** 3 + _CALL for batch in batches or ())
                if batches and cost <= max(_AFFORDABLE, len(names) ** 3 + _CALL):
                    return cls(tuple(batches))
        sums = pair_sums(pieces, blocks, names)
        units = np.flatnonzero(sums.pair_loci.diagonal())
        if len(units) < len(names):
            square = np.ix_(range(blocks), units, units)
            arrays = sums.products[square], sums.pairs[square], sums.inverse_sizes[:, units], sums.block_loci
            sums = BlockSums(tuple(names[unit] for unit in units), *arrays)
        if not (unshared := sums.unshared_pairs()):
            own = None if design is None else design[units]
            return cls((PooledBatch(units, sums.noise, own, sums, np.ones(blocks, bool)),))
        if batches:
            return cls(tuple(batches))
        raise InputError(
            f'{source}: demes "{unshared[0][0]}" and "{unshared[0][1]}" have no variable locus typed in common '
            f"({counted(len(unshared), 'such pair')}). Use `--max-sample-missing`, or a larger `--spacing`."
        )

    def score(self, drift: np.ndarray) -> tuple[float, np.ndarray]:
        """The log-likelihood of the contrasts, and a gradient in ``drift`` that holds for symmetric changes."""
        if len(self.batches) == 1 and len(self.batches[0].units) == len(drift):
            return self.batches[0].score(drift)
        total, gradient = 0.0, np.zeros_like(drift)
        for batch in self.batches:
            value, own = batch.score(drift)
            total += value
            gradient[np.ix_(batch.units, batch.units)] += own
        return total, gradient

    def by_block(self, drift: np.ndarray) -> np.ndarray:
        """The two parts of each block's deviance: its determinant's, and its sum of squares."""
        parts = []
        for batch in self.batches:
            precision, log_determinant = batch.precision(drift)
            fixed = log_determinant + batch.freedom * np.log(2 * np.pi)
            parts.append([batch.block_loci * fixed, batch.squares(precision)])
        return np.sum(parts, axis=0)

    def select(self, blocks: np.ndarray) -> "Direct":
        """The loci of the blocks in a mask."""
        return Direct(tuple(some for batch in self.batches if (some := batch.select(blocks)).loci))
