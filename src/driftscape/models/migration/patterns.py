"""The smooth patterns of a graph of cells, from which the map is built, and the grain that they may follow."""

from dataclasses import dataclass
from typing import Any, NamedTuple, Self

import numpy as np
from scipy import linalg, sparse
from scipy.sparse.csgraph import laplacian
from scipy.sparse.linalg import eigsh

from driftscape.geo.cells import HabitatCells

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


class Grain(NamedTuple):
    """Features are ``stretch`` times as long as they are wide, along an ``angle`` in radians from the x axis."""

    stretch: float = 1.0
    angle: float = 0.0

    def notices(self, cells: HabitatCells) -> list[str]:
        if self.stretch == 1:
            return []
        degrees = np.degrees(self.angle)
        if cells.projection.centre is None:
            line = f"{round(degrees) % 180} degrees from the x axis"
        else:
            line = f"{round(90 - degrees) % 180} degrees east of north"
        return [
            f"The data favour features that run one way, at {line}. So the map is smoothed {self.stretch:.0f} times "
            "as far along that line as across it, and may carry a barrier on past the samples, or across a gap."
        ]


class Grains:
    """The patterns of one habitat under any grain. They are mixtures of those without one."""

    def __init__(self, plain: SmoothPatterns, cells: HabitatCells) -> None:
        self.plain = plain
        slopes = [matrix @ plain.vectors for matrix in _slope_matrices(cells)]
        self._products = np.array([[a.T @ b for b in slopes] for a in slopes]) / len(cells)

    def mixtures(self, grain: Grain) -> tuple[np.ndarray, np.ndarray]:
        """Each pattern's roughness, and as a column its shares of the plain ones."""
        along = np.array([np.cos(grain.angle), np.sin(grain.angle)])
        # On hexagons, a plain pattern's roughness is 1.5 times its mean squared slope.
        added = 1.5 * (grain.stretch**2 - 1) * np.tensordot(np.outer(along, along), self._products)
        return linalg.eigh(np.diag(self.plain.roughness) + added, driver="evd", check_finite=False)

    def patterns(self, grain: Grain) -> SmoothPatterns:
        roughness, mixtures = self.mixtures(grain)
        return SmoothPatterns(self.plain.vectors @ mixtures, roughness)


def _slope_matrices(cells: HabitatCells) -> list[sparse.csr_array]:
    """What gives a map's slopes along x and y at each cell, by least squares over its neighbours."""
    own, other = cells.adjacency.nonzero()
    steps = (cells.centres[other] - cells.centres[own]) / cells.spacing
    spread = np.zeros((len(cells), 2, 2))
    np.add.at(spread, own, steps[:, :, None] * steps[:, None])
    weights = np.einsum("eij,ej->ie", np.linalg.pinv(spread, 1e-6, hermitian=True)[own], steps)
    matrices = [sparse.csr_array((row, (own, other)), shape=cells.adjacency.shape) for row in weights]
    return [matrix - sparse.diags_array(matrix.sum(axis=1)) for matrix in matrices]
