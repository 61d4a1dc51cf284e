"""Migration rates and lags: checking them, and what mutation and selection add."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from driftscape.errors import InputError
from driftscape.words import counted

type Stencil = Mapping[tuple[int, ...], float]
"""The share of a deme that arrives from each offset in a generation. The deme's own offset is left out."""


def require_deme_size(deme_size: float) -> None:
    """Refuse a deme of less than one diploid."""
    if not deme_size >= 1:
        raise InputError(f"deme_size must be at least 1; got {deme_size}.")


def axis_rates(m: ArrayLike, m_inf: float, axes: int | None = None) -> np.ndarray:
    """The rate along each axis, as an array."""
    if isinstance(m, Mapping):
        raise InputError("This function is for nearest neighbours: give one rate for each axis, not a stencil.")
    rates = np.atleast_1d(np.asarray(m, float))
    if axes not in (None, len(rates)):
        raise InputError(f"m must have {counted(axes or 0, 'rate')} here, one for each axis; got {m!r}.")
    if not (rates.ndim == 1 and (rates >= 0).all() and m_inf > 0 and rates.sum() + m_inf <= 1 + 1e-12):
        raise InputError(
            "m must be one rate of at least 0 for each axis, m_inf above 0, and all together at most 1; "
            f"got m = {m!r} and m_inf = {m_inf}."
        )
    return rates


def lag_vectors(lag: ArrayLike, axes: int) -> np.ndarray:
    """Lags with their axes last. On a line they are plain numbers."""
    lags = np.asarray(lag, float)
    lags = lags[..., None] if axes == 1 else lags
    if lags.shape[-1:] != (axes,):
        raise InputError(f"A lag needs one number for each of the {axes} axes; got shape {lags.shape}.")
    return lags


def whole_lags(lag: ArrayLike, axes: int) -> np.ndarray:
    """Lags as integers, with their axes last."""
    lags = lag_vectors(lag, axes)
    if not ((lags == lags.round()) & (np.abs(lags) < 1e15)).all():
        raise InputError("Lags must be whole numbers of demes; driftscape.theory.approximate takes any distance.")
    return lags.astype(int)


def nearest_neighbours(m: ArrayLike, lopsidedness: ArrayLike = 0.0) -> dict[tuple[int, ...], float]:
    """The stencil with rate ``m`` along each axis, in shares of a deme a generation.

    With ``lopsidedness`` 0, half comes from either side. At 1 all genes move up the axis, and at -1 down it.
    """
    rates = np.atleast_1d(np.asarray(m, float))
    leanings = np.broadcast_to(np.asarray(lopsidedness, float), rates.shape)
    return {
        tuple((step * unit).tolist()): float(rate * (1 - step * leaning) / 2)
        for unit, rate, leaning in zip(np.eye(len(rates), dtype=int), rates, leanings, strict=True)
        for step in (-1, 1)
    }


def stencil_arrays(stencil: Stencil, axes: int | None = None) -> tuple[np.ndarray, np.ndarray]:
    """A stencil's offsets, shape (entries, axes), and its shares."""
    try:
        offsets, shares = np.array(list(stencil), float), np.array(list(stencil.values()), float)
    except (AttributeError, TypeError, ValueError):
        offsets = shares = np.zeros(0)
    if offsets.ndim != 2 or shares.ndim != 1 or not np.isfinite(offsets.sum() + shares.sum()) or (offsets % 1).any():
        raise InputError(
            "A stencil maps offsets, tuples of whole numbers of one length, to shares, "
            f"as in {{(-1,): 0.04, (1,): 0.08}}; got {stencil!r}."
        )
    if axes not in (None, offsets.shape[1]):
        raise InputError(f"Each offset needs one number for each of the {axes} axes; got {offsets.shape[1]}.")
    if not offsets.any(axis=1).all():
        raise InputError("Leave the offset zero out of the stencil: what stays at home is whatever is left over.")
    return offsets.astype(int), shares


def symmetric_steps(m: ArrayLike | Stencil, m_inf: float) -> tuple[np.ndarray, np.ndarray]:
    """The offsets and shares of migration that is the same both ways, given by axis or as a stencil."""
    if not isinstance(m, Mapping):
        return stencil_arrays(nearest_neighbours(axis_rates(m, m_inf)))
    offsets, shares = stencil_arrays(m)
    axis_rates(shares, m_inf)
    if any(m.get(tuple(-offset), 0) != share for offset, share in zip(offsets, shares, strict=True)):
        raise InputError(
            "Each offset in m needs its opposite, with the same share. For one-way flow use theory.spacetime."
        )
    return offsets, shares


class Pressure(NamedTuple):
    """The share of a deme pulled back in each generation, and the frequency that it is pulled towards."""

    m_inf: float
    pool: float


def linear_pressure(
    m_inf: float = 0.0,
    pool: float = 0.5,
    *,
    mutation: tuple[float, float] = (0.0, 0.0),
    overdominance: tuple[float, float] = (0.0, 0.0),
    selection: float = 0.0,
) -> Pressure:
    """Fold mutation and selection into ``m_inf`` and ``pool``. Spatial data cannot tell these forces apart.

    Parameters
    ----------
    m_inf, pool
        Long-range migration alone, as a share a generation, and the allele's frequency in those migrants.
    mutation
        Rates a generation away from the allele, and towards it.
    overdominance
        Loss of fitness in the allele's homozygote, and in the other one. Linearised about the equilibrium.
    selection
        Loss of fitness for each copy of the allele, if it is rare and harmful. Linearised about zero.
    """
    (away, towards), (own, other) = mutation, overdominance
    if not all(0 <= value <= 1 for value in (m_inf, pool, away, towards, own, other, selection)):
        raise InputError("Rates, frequencies and selection coefficients must each lie from 0 to 1.")
    balance, equilibrium = (own * other / (own + other), other / (own + other)) if own + other else (0.0, 0.0)
    total = m_inf + away + towards + balance + selection
    if not 0 < total <= 1:
        raise InputError(f"Together these forces must give an m_inf above 0 and at most 1; got {total:g}.")
    return Pressure(total, (m_inf * pool + towards + balance * equilibrium) / total)
