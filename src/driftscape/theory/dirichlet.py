"""The 2^n-Dirichlet: Beta marginals with given correlations, from a Dirichlet over the subsets of the sites."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike
from scipy import optimize, sparse

from driftscape.errors import InputError
from driftscape.theory.beta import shapes
from driftscape.words import counted

MAX_SUBSET_SITES = 14  # 16,384 subsets


class InfeasibleError(InputError):
    """No 2^n-Dirichlet has the means and correlations that were asked for."""


@dataclass(frozen=True, eq=False)
class SubsetDirichlet:
    """Each site's frequency is the total share of the subsets that hold it. It has no closed-form density.

    Attributes
    ----------
    members
        Which sites each subset holds, shape (sites, subsets). Subsets of no weight are left out.
    weights
        The Dirichlet's parameter for each subset, shape (subsets,).
    """

    members: np.ndarray
    weights: np.ndarray

    @property
    def mean(self) -> np.ndarray:
        """The mean frequency, shape (sites,)."""
        return self.members @ self.weights / self.weights.sum()

    @property
    def covariance(self) -> np.ndarray:
        """The covariance of the frequencies, shape (sites, sites)."""
        total = self.weights.sum()
        return (self.members * self.weights @ self.members.T / total - np.outer(self.mean, self.mean)) / (total + 1)

    def draw(self, draws: int, random_seed: int | np.random.Generator | None = None) -> np.ndarray:
        """Independent sets of frequencies, shape (draws, sites)."""
        return (np.random.default_rng(random_seed).dirichlet(self.weights, draws) @ self.members.T).clip(0, 1)

    def __repr__(self) -> str:
        sites, subsets = self.members.shape
        fixation = 1 / (1 + self.weights.sum())
        return f"SubsetDirichlet({counted(sites, 'site')}, {counted(subsets, 'subset')}, F = {fixation:.3g})"


def subset_dirichlet(mean: ArrayLike, F: float, correlation: ArrayLike) -> SubsetDirichlet:
    """Find, by linear programming, a 2^n-Dirichlet with these moments. With three sites or more it is not unique.

    Parameters
    ----------
    mean
        One frequency, or one for each site.
    F
        The variance over ``mean (1 - mean)``, which all sites share.
    correlation
        Of the frequencies themselves, shape (sites, sites); at most 14 sites.

    Raises
    ------
    InfeasibleError
        If variables that are 0 or 1 cannot have these means and correlations.

    Examples
    --------
    >>> subset_dirichlet(0.4, 0.2, [[1, 0.5], [0.5, 1]]).mean.round(6).tolist()
    [0.4, 0.4]
    """
    kappa = np.asarray(correlation, float)
    n = len(kappa) if kappa.ndim == 2 else 0
    if not n or kappa.shape != (n, n) or not (np.allclose(kappa, kappa.T) and np.allclose(kappa.diagonal(), 1)):
        raise InputError(f"correlation must be a symmetric matrix with ones on its diagonal; got shape {kappa.shape}.")
    if n > MAX_SUBSET_SITES:
        raise InputError(
            f"The 2^n-Dirichlet takes at most {MAX_SUBSET_SITES} sites, since it weighs every subset of them; got {n}. "
            "Use the Gaussian copula."
        )
    if np.shape(mean) not in ((), (n,)) or np.ndim(F):
        raise InputError(f"Give one F, and one mean or one for each of the {n} sites.")
    shapes(mean, F)
    m = np.broadcast_to(np.asarray(mean, float), n)
    members = (np.arange(2**n) >> np.arange(n)[:, None] & 1).astype(bool)
    i, j = np.triu_indices(n)
    moments = m[i] * m[j] + kappa[i, j] * np.sqrt(m[i] * (1 - m[i]) * m[j] * (1 - m[j]))
    conditions = sparse.csr_array(np.vstack([members[i] & members[j], np.ones(2**n, bool)]), dtype=float)
    found = optimize.linprog(np.zeros(2**n), A_eq=conditions, b_eq=np.append(moments, 1), method="highs-ipm")
    if found.status == 2:
        raise InfeasibleError(
            "No 2^n-Dirichlet has these means and correlations, because no variables that are 0 or 1 have them. "
            "With equal means, a smoothness of at most 0.5 always works; the Gaussian copula takes any."
        )
    if not found.success:
        raise InputError(f"The search for a 2^n-Dirichlet failed ({found.message}). Use the Gaussian copula.")
    used = found.x > 1e-12
    return SubsetDirichlet(members[:, used].astype(float), found.x[used] * (1 / F - 1))
