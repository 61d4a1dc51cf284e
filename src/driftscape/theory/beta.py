"""Beta-distributed allele frequencies in space: moments, where the Beta comes from, and Matern correlation.

``mean`` is the frequency averaged over places, and ``F`` its variance over ``mean (1 - mean)``. Rates are
for one generation, and ``range`` is in the unit of the distances. Array arguments broadcast.
"""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike
from scipy import special

from driftscape.errors import InputError, require_choice

SMOOTHNESS_LIMITS = (0.25, 5.0)  # rougher is like a nugget, and smoother like the Gaussian limit
_HERMITE_TERMS = 40
_NODES = np.linspace(-9, 9, 241)


def _within(name: str, value: ArrayLike, low: float, high: float = np.inf, closed: bool = False) -> Any:
    array = np.asarray(value, float)
    if not (((array >= low) & (array <= high)) if closed else ((array > low) & (array < high))).all():
        span = f"{'at least' if closed else 'above'} {low:g}" if np.isinf(high) else f"between {low:g} and {high:g}"
        raise InputError(f"{name} must be {span}; got {value!s}.")
    return array


def shapes(mean: ArrayLike, F: ArrayLike) -> tuple[Any, Any]:
    """Alpha and beta of the Beta with this mean and F."""
    m, strength = _within("mean", mean, 0, 1), 1 / _within("F", F, 0, 1) - 1
    return m * strength, (1 - m) * strength


def mean_and_F(alpha: ArrayLike, beta: ArrayLike) -> tuple[Any, Any]:
    """The inverse of ``shapes``."""
    a, b = _within("alpha", alpha, 0), _within("beta", beta, 0)
    return a / (a + b), 1 / (a + b + 1)


def copy_correlation(F: ArrayLike, correlation: ArrayLike = 1.0, other_F: ArrayLike | None = None) -> Any:
    """The correlation of two distinct gene copies, given that of their frequencies.

    Give ``other_F`` if the second copy is of another locus or species.
    """
    first, second = (_within("F", value, 0, 1, closed=True) for value in (F, F if other_F is None else other_F))
    return np.sqrt(first * second) * _within("correlation", correlation, -1, 1, closed=True)


def copy_covariance(mean: ArrayLike, F: ArrayLike, correlation: ArrayLike = 1.0) -> Any:
    """The covariance of two distinct copies at one locus, and of their frequencies: at one place, its variance."""
    m = _within("mean", mean, 0, 1, closed=True)
    return m * (1 - m) * copy_correlation(F, correlation)


def genotype_probabilities(frequency: ArrayLike, inbreeding: ArrayLike = 0.0, F: ArrayLike = 0.0) -> np.ndarray:
    """The chances of 0, 1 and 2 copies in a diploid, along a last axis.

    With ``F``, ``frequency`` is the mean and the chances are averaged over places.
    """
    p = _within("frequency", frequency, 0, 1, closed=True)
    outbred = (1 - _within("inbreeding", inbreeding, 0, 1, closed=True)) * (1 - _within("F", F, 0, 1, closed=True))
    half = p * (1 - p) * outbred
    return np.stack([1 - p - half, 2 * half, p - half], axis=-1)


class Stationary(NamedTuple):
    """Wright's density ``p^(alpha - 1) (1 - p)^(beta - 1) exp(gamma p)``, which is a Beta only if gamma is 0.

    The three are 4N times the rates a generation of gain, of loss and of selection, for N diploids.
    """

    alpha: float
    beta: float
    gamma: float = 0.0

    def _log_mass(self, power: int) -> float:
        """The log of the integral of ``p ** power`` times the density. Kummer's transformation keeps it finite."""
        a, b, gamma = self.alpha + power, self.beta, self.gamma
        series = special.hyp1f1(b if gamma > 0 else a, a + b, -abs(gamma))
        if not series > 0:
            raise InputError(f"{self}: selection is too strong for its moments to be worked out.")
        return special.betaln(a, b) + max(gamma, 0) + np.log(series)

    @property
    def mean(self) -> float:
        """The mean frequency."""
        return float(np.exp(self._log_mass(1) - self._log_mass(0)))

    @property
    def variance(self) -> float:
        """The variance of the frequency."""
        return float(np.exp(self._log_mass(2) - self._log_mass(0))) - self.mean**2

    @property
    def matched(self) -> tuple[float, float]:
        """The shapes of the Beta with the same mean and variance: with selection, an approximation."""
        return shapes(self.mean, self.variance / (self.mean * (1 - self.mean)))

    def density(self, frequency: ArrayLike) -> Any:
        """The normalised density."""
        p = _within("frequency", frequency, 0, 1, closed=True)
        powers = special.xlogy(self.alpha - 1, p) + special.xlog1py(self.beta - 1, -p)
        return np.exp(powers + self.gamma * p - self._log_mass(0))


def stationary(
    deme_size: float,
    *,
    towards: float = 0.0,
    away: float = 0.0,
    m_inf: float = 0.0,
    pool: float = 0.5,
    selection: float = 0.0,
) -> Stationary:
    """The equilibrium of a deme's frequency (Wright 1931).

    Parameters
    ----------
    deme_size
        Diploid individuals.
    towards, away
        Mutation rates to the allele, and from it.
    m_inf, pool
        The share replaced from an outside pool, and the allele's frequency there.
    selection
        Fitnesses are 1, ``1 + selection`` and ``1 + 2 selection``.
    """
    _within("deme_size", deme_size, 0)
    _within("Each of towards, away, m_inf and pool", [towards, away, m_inf, pool], 0, 1, closed=True)
    gain, loss = towards + m_inf * pool, away + m_inf * (1 - pool)
    if min(gain, loss) == 0:
        raise InputError("There is no equilibrium unless mutation or migration brings back both alleles.")
    return Stationary(4 * deme_size * gain, 4 * deme_size * loss, 4 * deme_size * selection)


def matern(distance: ArrayLike, range: ArrayLike, smoothness: ArrayLike = 0.5) -> Any:
    """The Matern correlation, with ``range`` in the distances' unit. At smoothness 1/2, ``exp(-distance / range)``."""
    nu = _within("smoothness", smoothness, 0)
    x = np.sqrt(2 * nu) * _within("distance", distance, 0, closed=True) / _within("range", range, 0)
    safe = np.where(x > 1e-30, x, 1.0)
    return np.where(x > 1e-30, 2 ** (1 - nu) / special.gamma(nu) * safe**nu * special.kv(nu, safe), 1.0)[()]


def cross_matern(
    distance: ArrayLike,
    range: ArrayLike,
    other_range: ArrayLike,
    smoothness: ArrayLike = 0.5,
    other_smoothness: ArrayLike = 0.5,
) -> Any:
    """The largest latent correlation between two Matern fields, which at distance zero is at most one.

    Multiplied by the entries of any correlation matrix, it is valid for any number of fields.
    """
    nu, other_nu = _within("smoothness", smoothness, 0), _within("smoothness", other_smoothness, 0)
    rate, other_rate = 2 * nu / _within("range", range, 0) ** 2, 2 * other_nu / _within("range", other_range, 0) ** 2
    shared_nu, shared_rate = (nu + other_nu) / 2, (rate + other_rate) / 2
    logs = [n * np.log(r / shared_rate) - special.gammaln(n) for n, r in ((nu, rate), (other_nu, other_rate))]
    overlap = np.exp(sum(logs) / 2 + special.gammaln(shared_nu))
    return overlap * matern(distance, np.sqrt(2 * shared_nu / shared_rate), shared_nu)


def hermite_terms(alpha: ArrayLike, beta: ArrayLike) -> np.ndarray:
    """A standardised Beta frequency in orthonormal Hermite polynomials of its normal score, along a last axis.

    Two frequencies whose scores have correlation K have correlation ``sum(e_j e'_j K ** j)``, from j = 1.
    The last term holds all the variance that the others leave.
    """
    a, b = _within("alpha", alpha, 0)[..., None], _within("beta", beta, 0)[..., None]
    low, tail = _NODES < 0, special.ndtr(-np.abs(_NODES))
    near = special.betaincinv(np.where(low, a, b), np.where(low, b, a), tail)
    p = np.nan_to_num(near)  # SciPy may give up in the furthest tails, where there is no weight
    weights = special.softmax(-(_NODES**2) / 2)
    p = np.where(low, p, 1 - p)
    p -= (p @ weights)[..., None]
    orders = np.arange(1, _HERMITE_TERMS + 1)
    basis = special.eval_hermitenorm(orders, _NODES[:, None]) / np.sqrt(special.factorial(orders))
    terms = (p * weights) @ basis / np.sqrt(p**2 @ weights)[..., None]
    return np.concatenate([terms, np.sqrt((1 - (terms**2).sum(axis=-1, keepdims=True)).clip(0))], axis=-1)


def frequency_correlation(
    latent: ArrayLike,
    alpha: ArrayLike,
    beta: ArrayLike,
    other_alpha: ArrayLike | None = None,
    other_beta: ArrayLike | None = None,
) -> Any:
    """The correlation of two Beta frequencies whose normal scores have the correlation ``latent``."""
    if (other_alpha is None) != (other_beta is None):
        raise InputError("Give both other_alpha and other_beta, or neither.")
    terms = hermite_terms(alpha, beta)
    others = terms if other_alpha is None or other_beta is None else hermite_terms(other_alpha, other_beta)
    powers = _within("latent", latent, -1, 1, closed=True)[..., None] ** np.arange(1, terms.shape[-1] + 1)
    return (terms * others * powers).sum(axis=-1)


def range_from_dispersal(sigma: float, pull: float, case: str = "drift on a line") -> tuple[float, float]:
    """The range and smoothness of the Matern that dispersal gives, for small F.

    Parameters
    ----------
    sigma
        The standard deviation of dispersal along one axis in one generation, in the unit wanted for the range.
    pull
        The rate of return to the mean, a generation: mutation both ways, plus ``m_inf``.
    case
        ``"drift on a line"``, or ``"selection in a plane"`` for fixed selection that is white in space.
        Drift in a plane gives no Matern; see ``drift_covariance``.
    """
    require_choice("case", case, ("drift on a line", "selection in a plane"))
    length = float(_within("sigma", sigma, 0) / np.sqrt(2 * _within("pull", pull, 0)))
    return (length, 0.5) if case == "drift on a line" else (length * 2**0.5, 1.0)


def drift_covariance(distance: ArrayLike, sigma: float, pull: float, density: float, dimensions: int = 2) -> Any:
    """The covariance of frequencies over ``mean (1 - mean)`` under drift, for small F (Malecot 1948).

    ``sigma``, in the unit of ``distance``, and ``pull`` are as in ``range_from_dispersal``. ``density`` is in diploids
    for a unit of length or area. In a plane it holds beyond about ``sigma``, and is infinite at zero.
    """
    require_choice("dimensions", str(dimensions), ("1", "2"))
    length, _ = range_from_dispersal(sigma, pull)
    x, scale = _within("distance", distance, 0, closed=True) / length, 4 * _within("density", density, 0) * sigma**2
    return np.exp(-x) * length / scale if dimensions == 1 else special.k0(x) / (np.pi * scale)
