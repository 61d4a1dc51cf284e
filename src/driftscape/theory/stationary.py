"""Exact stationary covariances and variances, in finite habitats and on an infinite lattice."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy import linalg, sparse, special, stats
from scipy.sparse.linalg import LinearOperator, gmres

from driftscape.errors import InputError, require_at_most, require_choice
from driftscape.theory.rates import Modes, Stencil, axis_rates, require_deme_size, symmetric_steps, whole_lags

MAX_SITES = 2_000
MAX_WINDOW = 300_000
LOG_STEP = 0.25
_LARGEST_BESSEL = 1e8  # SciPy's ive is NaN from about 1e9


def torus_covariance(shape: Sequence[int], m: ArrayLike | Stencil, m_inf: float) -> np.ndarray:
    """Covariance at every lag of a ring or torus, in units of one generation's drift variance.

    ``shape`` gives the demes along each axis; the result has that shape, and is indexed by the lag. For longer steps,
    ``m`` maps each offset, and its opposite, to the share that arrives from it.
    A torus whose side is 20 correlation lengths stands in for the infinite lattice.
    """
    offsets, shares = symmetric_steps(m, m_inf)
    if offsets.shape[1] != len(shape):
        raise InputError(f"m must describe the {len(shape)} axes of the habitat.")
    waves = np.meshgrid(*(2 * np.pi * np.fft.fftfreq(side) for side in shape), indexing="ij", sparse=True)
    loss = np.full(shape, float(m_inf))  # one less each mode's eigenvalue, formed so that it does not cancel
    for offset, share in zip(offsets, shares, strict=True):
        loss += 2 * share * np.sin(sum(j * wave for j, wave in zip(offset, waves, strict=True)) / 2) ** 2
    return np.fft.ifftn(1 / (loss * (2 - loss))).real


def island_covariance(demes: int, m: float, m_inf: float) -> tuple[float, float]:
    """Variance of one of several islands, and covariance of two, in units of one generation's drift variance.

    ``m`` is the share of an island that comes from all the others together in a generation.
    """
    axis_rates(m, m_inf)
    if demes < 2:
        raise InputError(f"An island model needs at least 2 demes; got {demes}.")
    together, apart = (1 / (loss * (2 - loss)) for loss in (m_inf, m_inf + m * demes / (demes - 1)))
    return (together + (demes - 1) * apart) / demes, (together - apart) / demes


def exact_covariance(
    neighbours: np.ndarray | sparse.sparray, *, deme_size: ArrayLike, m: float, m_inf: float
) -> np.ndarray:
    """Wright-Fisher covariance between the demes of any habitat, in units of ``p (1 - p)`` in the pool.

    The arguments are those of ``driftscape.simulate.wright_fisher``: ``m`` is the total rate. Migration
    may be one-sided, edges open, and demes unequal. The result has shape (demes, demes), like ``neighbours``, and
    its diagonal is each deme's Fst against the pool.
    """
    axis_rates(m, m_inf)
    shares = sparse.csr_array(neighbours).toarray()
    if shares.shape != shares.T.shape or shares.sum(axis=1).max() > 1 + 1e-9 or np.min(np.asarray(deme_size)) < 1:
        raise InputError("neighbours must be square with rows that sum to at most one, and deme_size at least 1.")
    step = (1 - m - m_inf) * np.eye(len(shares)) + m * shares
    copies = 2 * np.broadcast_to(np.asarray(deme_size, float), len(shares))

    def covariance_from(drift: np.ndarray) -> np.ndarray:
        return linalg.solve_discrete_lyapunov(step, np.diag(drift))

    # A deme's drift variance d satisfies (2N - 1) d = 1 - Var(p), and Var(p) is linear in all the d.
    system = LinearOperator(step.shape, lambda drift: (copies - 1) * drift + covariance_from(drift).diagonal())
    drift, failed = gmres(system, np.ones(len(step)), rtol=1e-13, restart=60, maxiter=20)
    if failed:
        raise InputError(f"The covariance did not settle: m_inf = {m_inf} is too small for this habitat.")
    return covariance_from(drift)


def scaled_bessel(orders: np.ndarray, x: np.ndarray) -> np.ndarray:
    """SciPy's ``ive``, continued to any large ``x``."""
    far = np.maximum(x, _LARGEST_BESSEL)
    asymptotic = np.exp(-(4.0 * orders**2 - 1) / (8 * far)) / np.sqrt(2 * np.pi * far)
    return np.where(x < _LARGEST_BESSEL, special.ive(orders, np.minimum(x, _LARGEST_BESSEL)), asymptotic)


def _green(lags: np.ndarray, rates: np.ndarray, decay: float) -> np.ndarray:
    """Half the integral over s of ``exp(-decay s)`` times each axis's ``ive(lag, rate s)``.

    The integral over wave numbers has a sharp peak; this one is smooth in ``log s``.
    """
    slowest = rates[rates > 0].min(initial=1.0)
    last = np.log(45 / decay + 2 * lags.sum(axis=-1).max() / np.sqrt(decay * slowest))
    s = np.exp(np.arange(-32, last + LOG_STEP, LOG_STEP))
    integrand = s * np.exp(-decay * s)
    for axis, rate in enumerate(rates):
        orders, index = np.unique(lags[..., axis], return_inverse=True)
        integrand = integrand * scaled_bessel(orders[:, None], rate * s)[index]
    return LOG_STEP / 2 * integrand.sum(axis=-1)


def covariance_terms(lag: ArrayLike, m: ArrayLike, m_inf: float) -> tuple[np.ndarray, np.ndarray]:
    """Kimura and Weiss's A1 and A2, whose sum is ``covariance``, with its units and shape.

    A1 is the smooth part, which the Gaussian lattice field has. A2 alternates in sign; at low rates it is
    about 1/4 at lag zero and nothing elsewhere, the nugget left by the last round of drift.
    """
    rates = axis_rates(m, m_inf)
    lags = np.abs(whole_lags(lag, len(rates)))
    alternating = (-1.0) ** lags.sum(axis=-1) * _green(lags, rates, 2 - m_inf - 2 * rates.sum())
    return _green(lags, rates, m_inf), alternating


def covariance(lag: ArrayLike, m: ArrayLike | Stencil, m_inf: float) -> np.ndarray:
    """Covariance of demes a lag apart, in units of one generation's drift variance.

    Its value at lag zero is Kimura and Weiss's ``1 / C0``. Lags are whole numbers of demes, shape (..., axes) or plain
    numbers on a line; the result has shape (...). ``m`` and ``m_inf`` are shares of a deme a generation. For longer
    steps, ``m`` maps each offset, and its opposite, to the share that arrives from it.
    """
    if not isinstance(m, Mapping):
        return np.add(*covariance_terms(lag, m, m_inf))
    lags, modes = whole_lags(lag, _axes(m, m_inf)), Modes.of(m, m_inf)
    return modes.at_lags(modes.covariances, lags, np.zeros(lags.shape[:-1], int), None)


def _axes(m: ArrayLike | Stencil, m_inf: float) -> int:
    return symmetric_steps(m, m_inf)[0].shape[1]


def variance(m: ArrayLike | Stencil, m_inf: float) -> float:
    """Variance of a deme, in units of one generation's drift variance: Kimura and Weiss's ``1 / C0``."""
    return covariance(np.zeros(_axes(m, m_inf)), m, m_inf).item()


def correlation(lag: ArrayLike, m: ArrayLike | Stencil, m_inf: float) -> np.ndarray:
    """Correlation of allele frequencies a lag apart. It depends on neither deme size nor mean frequency.

    Arguments and shapes are those of ``covariance``.

    Examples
    --------
    >>> round(float(correlation([1, 0], m=[0.05, 0.05], m_inf=0.01)), 4)
    0.3419
    """
    return covariance(lag, m, m_inf) / variance(m, m_inf)


def dispersal_variance(m: ArrayLike | Stencil, m_inf: float) -> np.ndarray:
    """The mean squared step along each axis, in squared demes a generation. For nearest neighbours it is ``m``."""
    offsets, shares = symmetric_steps(m, m_inf)
    return shares @ offsets**2


def correlation_length(m: ArrayLike | Stencil, m_inf: float) -> np.ndarray:
    """The distance along each axis, in demes, over which correlation at long range falls by a factor e."""
    return np.sqrt(dispersal_variance(m, m_inf) / (2 * m_inf))


def window_variance(shape: Sequence[int], m: ArrayLike | Stencil, m_inf: float) -> float:
    """Variance among a block of demes about their own mean, as a share of the variance about the pool.

    ``shape`` gives the block's demes along each axis. Fst measured in a sample relates to this share, which is small
    where the block is shorter than the correlation length.
    """
    axes = _axes(m, m_inf)
    sides = whole_lags(shape, axes).ravel()
    if len(sides) != axes or sides.min() < 1:
        raise InputError(f"shape must give at least 1 deme along each of the {axes} axes; got {shape!r}.")
    require_at_most(int(sides.prod(dtype=float)), MAX_WINDOW, "demes", "Window", "Use a smaller one.")
    # Opposite lags are alike. Only a stencil with diagonal steps can tell (1, 1) from (1, -1).
    signed = (np.arange(axes) > 0) & isinstance(m, Mapping)
    lags = np.indices(tuple(sides + signed * (sides - 1))).reshape(axes, -1).T - signed * (sides - 1)
    pairs = np.prod(np.where(signed | (lags == 0), 1, 2) * (sides - np.abs(lags)) / sides**2, axis=-1)
    return float(1 - pairs @ correlation(lags, m, m_inf).ravel())


def scattered_variance(sites: ArrayLike, m: ArrayLike | Stencil, m_inf: float) -> float:
    """``window_variance`` for scattered demes. ``sites`` holds their places in whole demes, shape (sites, axes)."""
    axes = _axes(m, m_inf)
    places = whole_lags(sites, axes).reshape(-1, axes)
    if not len(places):
        raise InputError("sites is empty: give the coordinates of at least one deme.")
    require_at_most(len(places), MAX_SITES, "sites", "Scattered variance", "For a full block use window_variance.")
    lags, pairs = np.unique((places[:, None] - places).reshape(-1, axes), axis=0, return_counts=True)
    parts = np.array_split(lags, 1 + len(lags) // MAX_WINDOW)
    return float(1 - pairs @ np.concatenate([correlation(part, m, m_inf).ravel() for part in parts]) / pairs.sum())


def fst(
    deme_size: float,
    m: ArrayLike | Stencil,
    m_inf: float,
    *,
    order: str = "wright-fisher",
    shape: Sequence[int] | None = None,
) -> float:
    """Variance of a deme's frequency over ``p (1 - p)`` in the pool, on an infinite lattice or a torus of ``shape``.

    ``deme_size`` counts diploids; ``m``, one for each axis, and ``m_inf`` are shares of a deme a generation.
    With ``order="wright-fisher"`` drift acts on the frequency after migration. Kimura and Weiss take its
    variance before migration (``"kimura-weiss"``), which gives about 2% less with 25 diploids.
    """
    require_choice("order", order, ("wright-fisher", "kimura-weiss"))
    require_deme_size(deme_size)
    copies = 2 * deme_size - (order == "wright-fisher")
    return float(
        1 / (1 + copies / (variance(m, m_inf) if shape is None else torus_covariance(shape, m, m_inf).flat[0]))
    )


def _effective_migration(m: ArrayLike | Stencil, m_inf: float) -> float:
    """Migration from neighbours, discounted by their likeness to the deme: ``m (1 - r(1))``."""
    offsets, shares = symmetric_steps(m, m_inf)
    return float(shares @ (1 - correlation(offsets, m, m_inf).ravel()))


def marginal_strength(deme_size: float, m: ArrayLike | Stencil, m_inf: float, *, form: str = "exact") -> float:
    """The sum of the two parameters of ``marginal``, for ``deme_size`` diploids.

    ``form="exact"`` gives ``1 / Fst - 1``, which matches the variance. ``"kimura-weiss"`` gives their
    ``4 N (m_inf + m (1 - r(1)))``, which is 8% higher for 25 diploids on a line with m = 0.1, m_inf = 0.01.
    """
    require_choice("form", form, ("exact", "kimura-weiss"))
    require_deme_size(deme_size)
    if form == "exact":
        return 1 / fst(deme_size, m, m_inf) - 1
    return 4 * deme_size * (m_inf + _effective_migration(m, m_inf))


def marginal(pool: float, deme_size: float, m: ArrayLike | Stencil, m_inf: float, *, form: str = "exact") -> Any:
    """An approximate distribution of a deme's frequency: a SciPy Beta, by default with the exact mean and variance.

    ``pool`` is the allele's frequency in the pool; the other arguments are those of ``marginal_strength``.
    It is U-shaped, which means strong local differentiation, when both of its parameters are below one.
    """
    if not 0 < pool < 1:
        raise InputError(f"pool must be a frequency between 0 and 1; got {pool}.")
    strength = marginal_strength(deme_size, m, m_inf, form=form)
    return stats.beta(strength * pool, strength * (1 - pool))


def differentiation_threshold(m: ArrayLike | Stencil, m_inf: float) -> float:
    """The deme size, in diploids, below which Kimura and Weiss expect marked local differentiation.

    It solves ``4 N m (1 - r(1)) = 1``, and so leaves out the direct pull of ``m_inf``.
    """
    effective = _effective_migration(m, m_inf)
    return 1 / (4 * effective) if effective else np.inf
