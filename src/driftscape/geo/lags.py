"""Covariances between chosen demes, from the variance of each mode.

Grids go through a table by lag, so the cost does not grow with the demes that were not sampled.
"""

import itertools
from functools import cached_property

import numpy as np
from scipy import sparse

from driftscape.geo.habitat import Habitat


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


def by_mode(habitat: Habitat, diversity: np.ndarray) -> np.ndarray:
    """The mean diversity of the demes that each mode moves, by which its variance is multiplied."""
    if not np.ptp(diversity):
        return np.ones(habitat.roughness.shape[1])
    table, everywhere = LagTable(habitat), np.arange(habitat.demes)
    own = Pairs.of(table, everywhere, everywhere)
    total, count = (table.pull_back(own.pull_back(values))[0].real for values in (diversity, np.ones(len(diversity))))
    moved = count > 1e-9  # a mode may have its nodes just where a thin grid lies within its margins
    return np.divide(total, count, out=np.ones(len(count)), where=moved)


def migration_eigenvalues(habitat: Habitat, classes: list[np.ndarray]) -> np.ndarray:
    """What migrants from each class of offsets multiply each mode by. Within edges, classes must be symmetric."""
    if habitat.kind == "graph":
        return 1 - 2 * habitat.roughness / habitat.degree
    turns = np.array([np.exp(1j * habitat.phases(own)).mean(axis=0) for own in classes])
    return turns if habitat.kind in ("torus", "window") else turns.real
