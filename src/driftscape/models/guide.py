"""What a family knows of its own PyMC model. It travels with that model, so that ``driftscape.fit`` need not search."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import TYPE_CHECKING

import numpy as np

from driftscape.data.counts import AlleleCounts
from driftscape.stats.covariance import Reduction

if TYPE_CHECKING:
    import pymc as pm

_ATTRIBUTE = "_driftscape_guide"


@dataclass(frozen=True, eq=False)
class Guide:
    """The model's data, a typical value of each free variable, and the effective loci that it already counts.

    ``units`` holds what to divide a named variable by, to report it in the user's units.
    """

    summed: Reduction
    typical: dict[str, np.ndarray]
    effective_loci: float
    units: Mapping[str, float | np.ndarray] = field(default_factory=dict)

    def attached_to(self, model: "pm.Model") -> "pm.Model":
        setattr(model, _ATTRIBUTE, self)
        return model

    @staticmethod
    def of(model: "pm.Model") -> "Guide | None":
        return vars(model).get(_ATTRIBUTE)


@dataclass(eq=False, repr=False)
class AlreadyReduced(Reduction):
    """Data that a family's PyMC model holds in a form of its own."""

    data: AlleleCounts
    nominal_loci: int
    notices: list[str]
    warnings: list[str]

    @property
    def loci(self) -> int:
        return self.nominal_loci
