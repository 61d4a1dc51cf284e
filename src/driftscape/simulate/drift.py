"""Wright-Fisher drift and migration among demes."""

import math

import numpy as np
from scipy import sparse

from driftscape.errors import InputError


def grid_neighbours(shape: tuple[int, ...]) -> sparse.csr_array:
    """Where each deme of a bounded grid draws its migrants from; rows sum to one.

    Demes are numbered row by row. A migrant with no deme to come from is one that stayed at home.
    """
    cells = np.arange(math.prod(shape)).reshape(shape)
    sources = [
        np.take(cells, np.clip(np.arange(side) + step, 0, side - 1), axis=axis).ravel()
        for axis, side in enumerate(shape)
        for step in (-1, 1)
    ]
    targets = np.tile(cells.ravel(), len(sources))
    shares = np.full(len(targets), 1 / len(sources))
    return sparse.csr_array((shares, (targets, np.concatenate(sources))), shape=(cells.size,) * 2)


def wright_fisher(
    pool: np.ndarray,
    neighbours: np.ndarray | sparse.sparray,
    *,
    deme_size: int,
    m: float,
    m_inf: float,
    generations: int | None = None,
    random_seed: int | np.random.Generator | None = None,
) -> np.ndarray:
    """Allele frequencies after migration and binomial drift, shape (demes, loci).

    Parameters
    ----------
    pool
        Frequency at each locus in the outside pool, and in every deme at the start.
    neighbours
        Share of each deme's migrants (row) that comes from each other deme (column).
    deme_size
        Diploid individuals in a deme.
    m, m_inf
        Shares of a deme replaced in each generation from its neighbours, and from the pool.
    generations
        By default ``3 / m_inf``, which leaves the variance within 0.3% of its equilibrium.
    """
    if min(m, m_inf) < 0 or m + m_inf > 1 or deme_size < 1:
        raise InputError(
            f"m and m_inf must be at least 0 and sum to at most 1, and deme_size at least 1; "
            f"got {m}, {m_inf} and {deme_size}."
        )
    if generations is None:
        if m_inf == 0:
            raise InputError("With m_inf = 0 there is no equilibrium to wait for: give generations.")
        generations = math.ceil(3 / m_inf)
    rng = np.random.default_rng(random_seed)
    frequencies = np.tile(np.asarray(pool, float), (neighbours.shape[0], 1))
    for _ in range(generations):
        expected = (1 - m - m_inf) * frequencies + m * (neighbours @ frequencies) + m_inf * pool
        frequencies = rng.binomial(2 * deme_size, expected.clip(0, 1)) / (2 * deme_size)
    return frequencies
