"""The lattice field's likelihood in its own terms, by whichever route the data allow."""

from collections.abc import Iterable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np

from driftscape.demes.direct import MAX_UNITS, Direct
from driftscape.demes.diversity import by_mode
from driftscape.demes.habitat import Habitat
from driftscape.demes.pairs import LagTable, Pairs
from driftscape.demes.rows import Rows
from driftscape.errors import InputError
from driftscape.lattice.periodogram import Periodogram

MAX_RAGGED_CELLS = 10_000


@dataclass(frozen=True, eq=False)
class FieldRoute:
    """Scores the variance of each mode of a habitat, and a nugget, against the values at its sampled ``demes``.

    ``scales`` multiplies each mode's variance, for the heterozygosity of the demes that it moves.
    ``excess`` is a fixed covariance, added on the direct route.
    """

    habitat: Habitat
    demes: np.ndarray
    data: Periodogram | Direct
    pairs: Pairs | None
    scales: np.ndarray
    excess: np.ndarray | float = 0.0

    @classmethod
    def of(
        cls,
        pieces: Iterable[Rows],
        blocks: int,
        habitat: Habitat,
        demes: np.ndarray,
        names: list[str],
        *,
        design: np.ndarray | None = None,
        in_memory: bool = True,
        source: str = "the data",
        diversity: np.ndarray | None = None,
        spectral: bool = True,
    ) -> Self:
        """Take the spectral route if the map is complete and evenly sampled, or complete and too large for another.

        ``diversity`` is the relative heterozygosity of every deme, which the rows' noise already allows for.
        """
        diversity = np.ones(habitat.demes) if diversity is None else diversity
        scales = by_mode(habitat, diversity)
        if habitat.kind == "open":
            raise InputError("Open edges belong to the STAR model. For a lattice field use a window.")
        if spectral and habitat.has_transform and design is None and len(demes) == habitat.demes:
            noises = (rows.noise / diversity for rows in pieces)
            spans = np.array([[noise.min(), noise.max()] for noise in noises])
            if np.isfinite(spans).all() and (np.ptp(spans) < 1e-12 or len(demes) > MAX_UNITS):
                return cls(habitat, demes, Periodogram.of(pieces, blocks, habitat), None, scales)
        if len(demes) > MAX_UNITS or habitat.demes > MAX_RAGGED_CELLS:
            raise InputError(
                f"{source}: {len(demes):,} sampled of {habitat.demes:,} cells are too many. With empty cells, missing "
                f"loci, covariates or a window, the limits are {MAX_UNITS:,} and {MAX_RAGGED_CELLS:,}. Use a larger "
                "--spacing or, if every cell is sampled, --max-locus-missing 0."
            )
        direct = Direct.of(pieces, blocks, names, design=design, in_memory=in_memory, source=source)
        return cls(habitat, demes, direct, Pairs.of(LagTable(habitat), demes[:, None], demes), scales)

    @property
    def name(self) -> str:
        return self.data.name

    @cached_property
    def table(self) -> LagTable:
        return LagTable(self.habitat)

    @cached_property
    def _sampled_modes(self) -> np.ndarray:
        return self.habitat.eigenmodes[1][self.demes]

    def drift(self, variances: np.ndarray, nugget: float = 0.0) -> np.ndarray:
        """The covariance of the true frequencies, as the route takes it: by mode, or between the sampled demes."""
        variances = variances * self.scales
        if self.pairs is None:
            return variances[1:] + nugget
        if self.habitat.is_network:  # whose table has every pair of demes, sampled or not
            matrix = (self._sampled_modes * variances) @ self._sampled_modes.T
        else:
            matrix = self.pairs(self.table(variances[None]))
        matrix.flat[:: len(matrix) + 1] += nugget
        return matrix + self.excess

    def pull_back(self, gradient: np.ndarray) -> tuple[np.ndarray, float]:
        """Turn a gradient in the direct route's ``drift`` into one in the modes' variances, and one in the nugget."""
        assert self.pairs is not None
        if self.habitat.is_network:
            return ((gradient @ self._sampled_modes) * self._sampled_modes).sum(axis=0) * self.scales, gradient.trace()
        return self.table.pull_back(self.pairs.pull_back(gradient))[0].real * self.scales, gradient.trace()

    def select(self, blocks: np.ndarray) -> "FieldRoute":
        """The loci of the blocks in a mask."""
        return replace(self, data=self.data.select(blocks))
