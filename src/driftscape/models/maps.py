"""Frequencies as maps, a locus at a time, for models of your own."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from driftscape.data.counts import AlleleCounts
from driftscape.stats.covariance import Reduction


@dataclass(eq=False, repr=False)
class Maps(Reduction):
    """Standardised frequencies in demes, from ``driftscape.lattice.maps`` or ``driftscape.star.maps``.

    Attributes
    ----------
    values, noise
        The frequencies and their sampling variances, shape (loci, demes) or (loci, times, demes); NaN where a deme
        was not sampled. ``values`` is the observed value of a ``LatticeField`` or a ``STARField``.
    habitat
        The demes and their neighbours, as a ``driftscape.Habitat``.
    times
        The generations that were sampled, if there is such an axis.
    blocks, weights
        For each locus: its block of neighbouring loci; and how much it varies, as a multiple of the average.
    pulls
        How far each block pulls the heterozygosity by which all values are divided, as a share of it.
    """

    data: AlleleCounts
    values: np.ndarray
    noise: np.ndarray
    habitat: Any
    times: np.ndarray | None
    blocks: np.ndarray
    weights: np.ndarray
    pulls: np.ndarray
    notices: list[str]
    warnings: list[str]

    @property
    def loci(self) -> int:
        """The nominal number of loci."""
        return len(self.values)
