"""The spectral route of the lattice field: on a complete map each mode is independent."""

from collections.abc import Iterable
from dataclasses import dataclass
from functools import cached_property
from typing import Self

import numpy as np
from scipy.special import gammaln

from driftscape.demes.habitat import Habitat
from driftscape.demes.pairs import LagTable, Pairs
from driftscape.demes.rows import Rows


@dataclass(frozen=True, eq=False)
class Periodogram:
    """Each block's summed power in each mode, and the sampling noise there. The mean, mode 0, is left out."""

    power: np.ndarray
    noise: np.ndarray
    block_loci: np.ndarray
    name = "spectral"

    @classmethod
    def of(cls, pieces: Iterable[Rows], blocks: int, habitat: Habitat) -> Self:
        power, noise, block_loci = np.zeros((blocks, habitat.demes)), np.zeros(habitat.demes), np.zeros(blocks)
        for rows in pieces:
            power += (rows.blocks == np.arange(blocks)[:, None]) @ habitat.transform(rows.values) ** 2
            noise += rows.weights @ rows.noise
            block_loci += np.bincount(rows.blocks, rows.weights, blocks)
        noise /= block_loci.sum()
        if np.ptp(noise) > 1e-12 and habitat.kind != "island":
            table, demes = LagTable(habitat), np.arange(habitat.demes)
            noise = table.pull_back(Pairs.of(table, demes, demes).pull_back(noise))[0].real
        else:
            noise[:] = noise.mean()
        return cls(power[:, 1:], noise[1:], block_loci)

    @cached_property
    def loci(self) -> float:
        return float(self.block_loci.sum())

    @cached_property
    def mean_power(self) -> np.ndarray:
        return (self.power.sum(axis=0) / self.loci).clip(1e-300)

    @cached_property
    def gamma_excess(self) -> float:
        """By how much the log-density of the mean power exceeds that of the contrasts, whatever the variances."""
        half = self.loci / 2
        return float(np.sum(half * np.log(2 * np.pi * half) - gammaln(half) + (half - 1) * np.log(self.mean_power)))

    def by_block(self, drift: np.ndarray) -> np.ndarray:
        """The two parts of each block's deviance: its determinant's, and its sum of squares."""
        variance = drift + self.noise
        return np.array([self.block_loci * np.log(2 * np.pi * variance).sum(), self.power @ (1 / variance)])

    def select(self, blocks: np.ndarray) -> "Periodogram":
        """The loci of the blocks in a mask."""
        return Periodogram(self.power * blocks[:, None], self.noise, self.block_loci * blocks)
