"""Mutation and selection, which in these models only change ``m_inf`` and the pool."""

from typing import NamedTuple

from driftscape.errors import InputError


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
