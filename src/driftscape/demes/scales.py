"""The scales on which allele frequencies are nearly Gaussian."""

from dataclasses import dataclass

import numpy as np
from scipy import special

from driftscape.errors import InputError, require_choice

SCALES = ("standardised", "arcsine", "logit", "probit")


@dataclass(frozen=True)
class Transform:
    """A function of a frequency ``p``: ``asin(sqrt(p))``, or the logit or probit of ``p ** power``.

    Examples
    --------
    >>> float(Transform("probit", power=1.5)(0.5 ** (2 / 3)).round(9))
    0.0
    """

    name: str
    power: float = 1.0

    def __post_init__(self) -> None:
        require_choice("The transform", self.name, SCALES[1:])
        if not 0 < self.power < np.inf or (self.name == "arcsine" and self.power != 1):
            raise InputError(f"--power must be above 0, and goes with logit or probit only; got {self.power}.")

    def __call__(self, p: np.ndarray) -> np.ndarray:
        if self.name == "arcsine":
            return np.arcsin(np.sqrt(p))
        return (special.logit if self.name == "logit" else special.ndtri)(p**self.power)

    def inverse(self, x: np.ndarray) -> np.ndarray:
        """The frequency at a value."""
        if self.name == "arcsine":
            return np.sin(np.clip(x, 0, np.pi / 2)) ** 2
        return (special.expit if self.name == "logit" else special.ndtr)(x) ** (1 / self.power)

    def slope(self, p: np.ndarray) -> np.ndarray:
        """The derivative in ``p``. Add the sum of its logarithms before comparing likelihoods across transforms."""
        if self.name == "arcsine":
            return 0.5 / np.sqrt(p * (1 - p))
        if self.name == "logit":
            return self.power / (p * (1 - p**self.power))
        return self.power * p ** (self.power - 1) * np.sqrt(2 * np.pi) * np.exp(self(p) ** 2 / 2)

    def of_counts(self, counts: np.ndarray, sizes: np.ndarray) -> np.ndarray:
        """Sample frequencies on this scale: with Anscombe's (1948) correction, or kept half a copy from 0 and 1."""
        if self.name == "arcsine":
            return self((counts + 3 / 8) / (sizes + 3 / 4))
        edge = np.minimum(0.5 / sizes, 0.25)
        return self(np.clip(counts / sizes, edge, 1 - edge))

    def stretch(self, mean: np.ndarray) -> np.ndarray:
        """How many times larger than on the arcsine scale small deviations from a mean frequency are."""
        return 2 * np.sqrt(mean * (1 - mean)) * self.slope(mean)
