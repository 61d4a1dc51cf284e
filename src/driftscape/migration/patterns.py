"""The smooth patterns of a graph of cells, from which the map of migration is built."""

from dataclasses import dataclass
from typing import Any, Self

import numpy as np
from scipy import linalg, sparse
from scipy.sparse.csgraph import laplacian
from scipy.sparse.linalg import eigsh

_MOST_DECOMPOSED = 2500
_MOST_ENTRIES, _FEWEST_PATTERNS = 1_100_000, 400  # so that a map of the usual size has every pattern


@dataclass(frozen=True, eq=False)
class SmoothPatterns:
    """Eigenvectors of the graph's Laplacian, less the constant one, each with a mean square of one over the cells."""

    vectors: np.ndarray
    roughness: np.ndarray

    @classmethod
    def of(cls, adjacency: sparse.csr_array) -> Self:
        size, matrix = adjacency.shape[0], laplacian(adjacency)
        count = min(max(_MOST_ENTRIES // size, _FEWEST_PATTERNS), size - 1)
        if size <= _MOST_DECOMPOSED:
            values, vectors = (part[..., : count + 1] for part in linalg.eigh(matrix.toarray(), driver="evd"))
        else:
            values, vectors = eigsh(matrix.tocsc(), count + 1, sigma=-1e-3, v0=np.cos(np.arange(size)))
        return cls(np.ascontiguousarray(vectors[:, 1:] * np.sqrt(size)), values[1:])

    def spreads(self, variation: Any, length: Any) -> Any:
        """Each pattern's standard deviation in a Matern field, from that of a cell and a length in cells."""
        return matern_spreads(self.roughness, variation, length)


def matern_spreads(roughness: Any, variation: Any, length: Any) -> Any:
    shape = 1 / (2 / length**2 + roughness)
    return variation * shape / (shape**2).sum(axis=-1, keepdims=True) ** 0.5
