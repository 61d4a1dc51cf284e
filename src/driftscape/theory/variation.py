"""How much a deme's allele frequency varies."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy import stats

from driftscape.errors import InputError, require_choice
from driftscape.theory.infinite import covariance


def fst(deme_size: float, m: ArrayLike, m_inf: float, *, order: str = "wright-fisher") -> float:
    """Variance of a deme's frequency on an infinite lattice, over ``p (1 - p)`` in the pool.

    With ``order="wright-fisher"`` drift acts on the frequency after migration. Kimura and Weiss take its
    variance before migration (``"kimura-weiss"``), which gives about 2% less with 25 diploids.
    """
    require_choice("order", order, ("wright-fisher", "kimura-weiss"))
    if not deme_size >= 1:
        raise InputError(f"deme_size must be at least 1; got {deme_size}.")
    copies = 2 * deme_size - (order == "wright-fisher")
    return 1 / (1 + copies / covariance(np.zeros(np.size(m)), m, m_inf).item())


def marginal(pool: float, deme_size: float, m: ArrayLike, m_inf: float) -> Any:
    """An approximate distribution of a deme's frequency: the SciPy Beta with its exact mean and variance.

    It is U-shaped, which means strong local differentiation, when both of its parameters are below one.
    """
    if not 0 < pool < 1:
        raise InputError(f"pool must be a frequency between 0 and 1; got {pool}.")
    strength = 1 / fst(deme_size, m, m_inf) - 1
    return stats.beta(strength * pool, strength * (1 - pool))
