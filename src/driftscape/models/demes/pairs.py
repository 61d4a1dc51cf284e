"""Covariances between chosen demes, and their heterozygosity, from the variance of each mode.

Grids go through a table by lag, so the cost does not grow with the demes that were not sampled.

A deme with few neighbours is less diverse, so it drifts less and its samples are less noisy. Where Nm is near one,
leaving that out raises the lattice's Nm by about a tenth, and lowers the STAR model's m by a twentieth.
"""

import itertools
from functools import cached_property

import numpy as np
from scipy import sparse

from driftscape.geo.habitat import Habitat
from driftscape.stats.frequencies import Frequencies

_FEWEST_DEMES, _LEAST = 6, 0.25


class LagTable:
    """Turns values by mode, shape (layers, modes), into a table from which ``Pairs`` reads covariances."""

    def __init__(self, habitat: Habitat) -> None:
        self.habitat = habitat

    @cached_property
    def factors(self) -> list[np.ndarray]:
        """For each axis, what each mode (column) adds at each lag (row)."""
        habitat, factors = self.habitat, []
        if habitat.kind == "island":
            count = habitat.demes
            return [np.array([np.ones(count), np.r_[1, np.full(count - 1, -1 / (count - 1))]]) / count]
        for side, (waves, weights) in zip(habitat.full_shape, habitat.axis_waves, strict=True):
            if habitat.kind in ("torus", "window"):
                lags = np.arange(side) if habitat.kind == "torus" else np.arange(1 - side, side)
                factors.append(np.exp(1j * np.outer(lags, waves)) * weights)
            else:
                share = 1 / (side + 1) if habitat.kind == "open" else np.where(waves > 0, 1, 0.5) / side
                factors.append(np.cos(np.outer(np.arange(2 * side + 1), waves)) * share)
        return factors

    @property
    def shape(self) -> tuple[int, ...]:
        """Of one layer of the table."""
        if self.habitat.is_network:
            return (self.habitat.demes,) * 2
        return tuple(len(factor) for factor in self.factors)

    def __call__(self, values: np.ndarray) -> np.ndarray:
        if self.habitat.is_network:
            modes = self.habitat.eigenmodes[1]
            return (modes * values.real[:, None]) @ modes.T
        table = values.reshape(len(values), *(factor.shape[1] for factor in self.factors))
        for factor in self.factors:
            table = np.moveaxis(table, 1, -1) @ factor.T
        return table.real

    def pull_back(self, gradient: np.ndarray) -> np.ndarray:
        """The gradient in the values: that in the real part, plus i times that in the imaginary part."""
        gradient = gradient.reshape(-1, *self.shape)
        if self.habitat.is_network:
            modes = self.habitat.eigenmodes[1]
            return ((gradient @ modes) * modes).sum(axis=1)
        for factor in self.factors:
            gradient = np.moveaxis(gradient, 1, -1) @ factor.conj()
        return gradient.reshape(len(gradient), -1)

    def images(self, first: np.ndarray, second: np.ndarray) -> list[tuple[np.ndarray, int]]:
        """The entries, with their signs, that sum to the covariance of two demes. An edge acts as a mirror."""
        kind, shape = self.habitat.kind, self.habitat.shape
        if self.habitat.is_network:
            return [(first * self.habitat.demes + second, 1)]
        if kind == "island":
            return [((first != second).astype(int), 1)]
        by_axis, margins = [], self.habitat.margins or [(0, 0)] * len(shape)
        places = np.unravel_index(first, shape), np.unravel_index(second, shape)
        for side, (before, _), a, b in zip(shape, margins, *places, strict=True):
            if kind in ("torus", "window"):
                by_axis.append([((a - b) % side if kind == "torus" else a - b + side - 1, 1)])
            else:
                by_axis.append([(np.abs(a - b), 1), (a + b + 2, -1) if kind == "open" else (a + b + 1 + 2 * before, 1)])
        return [
            (np.ravel_multi_index([lag for lag, _ in image], self.shape), int(np.prod([sign for _, sign in image])))
            for image in itertools.product(*by_axis)
        ]


class Pairs:
    """Reads the covariances of some pairs of demes from a table, and passes gradients back to it.

    ``images`` come from ``LagTable.images``, and ``layers`` says in which layer of the table each pair lies.
    """

    def __init__(self, images: list[tuple[np.ndarray, int]], layer_size: int, layers: np.ndarray | int = 0) -> None:
        self.shape = np.broadcast_shapes(images[0][0].shape, np.shape(layers))
        columns = np.stack([(index + layer_size * layers).ravel() for index, _ in images], axis=1)
        signs = np.tile([float(sign) for _, sign in images], len(columns))
        starts = np.arange(0, columns.size + 1, len(images))
        size = layer_size * (int(np.max(layers)) + 1)
        self.matrix = sparse.csr_array((signs, columns.ravel(), starts), shape=(len(columns), size))

    @classmethod
    def of(cls, table: LagTable, first: np.ndarray, second: np.ndarray) -> "Pairs":
        """Pairs of demes at one time. The two arrays broadcast together."""
        return cls(table.images(first, second), int(np.prod(table.shape)))

    def __call__(self, table: np.ndarray) -> np.ndarray:
        return (self.matrix @ table.ravel()).reshape(self.shape)

    @cached_property
    def _transposed(self) -> sparse.csc_array:
        return self.matrix.T

    def pull_back(self, gradient: np.ndarray) -> np.ndarray:
        """The gradient in the table, flat."""
        return self._transposed @ gradient.ravel()


def relative_diversity(
    frequencies: Frequencies, habitat: Habitat, demes: np.ndarray, variances: np.ndarray | None = None
) -> np.ndarray:
    """Every deme's heterozygosity over that of the samples, which lie in ``demes``.

    The habitat gives the shape, a deme's variance under migration alone, and the samples give one slope on it. So
    an inbred or badly typed individual moves it little. Unless they clearly differ, the slope is that which theory
    gives for these ``variances`` of the modes, or else zero.
    """
    level, weights = np.ones(habitat.demes), frequencies.unit_pooled
    known = weights > 0
    if habitat.kind not in ("bounded", "graph") or known.sum() < _FEWEST_DEMES:
        return level
    table, everywhere, roughness = LagTable(habitat), np.arange(habitat.demes), habitat.roughness.sum(axis=0)
    own, varies = Pairs.of(table, everywhere, everywhere), roughness > 0
    remoteness = own(table(np.divide(1, roughness, out=np.zeros(len(roughness)), where=varies)[None]))
    remoteness = remoteness / np.average(remoteness[demes], weights=weights) - 1
    weights, sampled = weights[known], remoteness[demes[known]]
    if np.ptp(sampled) < 1e-6:
        return level
    lost = 1 - frequencies.unit_within[known] / weights / frequencies.heterozygosity
    leverage = weights * sampled / (weights @ sampled**2)
    slope, expected = leverage @ lost, 0.0
    error = np.linalg.norm(leverage * (lost - slope * sampled)) * np.sqrt(len(lost) / (len(lost) - 2))
    if variances is not None:  # a deme loses the heterozygosity that it gains in variance, and then drifts less
        expected = 4 * leverage @ own(table((variances * varies)[None]))[demes[known]]
        expected /= 1 + 4 * np.exp(np.log(variances[varies]).mean())
    gap = slope - expected
    slope = expected + (gap - (2 * error) ** 2 / gap if abs(gap) > 2 * error else 0)
    return (level - max(slope, 0) * remoteness).clip(_LEAST)


def added_covariance(habitat: Habitat, diversity: np.ndarray, precisions: np.ndarray, demes: np.ndarray) -> np.ndarray:
    """What uneven diversity adds to the covariance of some demes, of which ``by_mode`` keeps the part within modes.

    It is the extra drift of each deme, spread by migration for every length of time.
    """
    table, varies = LagTable(habitat), habitat.roughness.sum(axis=0) > 0
    pairs, added = Pairs.of(table, demes[:, None], np.arange(habitat.demes)), np.zeros((len(demes),) * 2)
    extra = (diversity - 1) * (1 if habitat.land is None else habitat.land)
    for time in np.exp(np.arange(np.log(0.01 / precisions.max()), np.log(5 / precisions[varies].min()))):
        spread = pairs(table((np.exp(-time * precisions) * varies)[None]))
        added += 2 * time * (spread * extra) @ spread.T
    return added


def by_mode(habitat: Habitat, diversity: np.ndarray) -> np.ndarray:
    """The mean diversity of the demes that each mode moves, by which its variance is multiplied."""
    if not np.ptp(diversity):
        return np.ones(habitat.roughness.shape[1])
    table, everywhere = LagTable(habitat), np.arange(habitat.demes)
    own = Pairs.of(table, everywhere, everywhere)
    total, count = (table.pull_back(own.pull_back(values))[0].real for values in (diversity, np.ones(len(diversity))))
    moved = count > 1e-9  # a mode may have its nodes just where a thin grid lies within its margins
    return np.divide(total, count, out=np.ones(len(count)), where=moved)
