"""A direction in which the map changes slowly, as it does along a river or a mountain range."""

from typing import NamedTuple

import numpy as np
from scipy import linalg, sparse

from driftscape.landscape.cells import HabitatCells
from driftscape.migration.patterns import SmoothPatterns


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
