"""Wright-Fisher drift and migration among demes."""

import math
from collections.abc import Sequence

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse
from scipy.sparse.linalg import LinearOperator

from driftscape.data.limits import require_at_most
from driftscape.errors import InputError, require_choice
from driftscape.theory.rates import Stencil, nearest_neighbours, stencil_arrays

type Neighbours = np.ndarray | sparse.sparray | LinearOperator

MAX_ISLANDS = 4_000
"""In a matrix of neighbours, which for islands has no zeros to leave out."""
MAX_SIMULATED_GENERATIONS = 10_000_000
MAX_DRAWS = 100_000_000_000
"""Demes times loci times generations: a few hours of computing."""


def grid_neighbours(shape: Sequence[int], edges: str = "bounded", stencil: Stencil | None = None) -> sparse.csr_array:
    """The share of each deme's migrants (row) that comes from each deme of a grid (column), shape (demes, demes).

    Parameters
    ----------
    shape
        Demes along each axis. They are numbered in C order: the last axis varies fastest.
    edges
        What becomes of a migrant with no deme to come from. ``"bounded"``: it is one that stayed at home.
        ``"torus"``: it comes from the far side. ``"open"``: it comes from the pool, so that row sums to less
        than one. With ``"island"`` all other demes contribute equally.
    stencil
        The share arriving from each offset, such as ``{(-1, 0): 0.08, (1, 0): 0.02}``. Only the ratios count
        here; the sum is ``wright_fisher``'s ``m``. By default the nearest neighbours contribute equally.
    """
    require_choice("edges", edges, ("bounded", "torus", "open", "island"))
    if not len(shape) or not all(side >= 1 and side % 1 == 0 for side in shape):
        raise InputError(f"shape must give a whole number of demes, at least 1, for each axis; got {shape!r}.")
    sides = np.array(shape, int)[:, None]
    demes = math.prod(map(int, shape))
    if edges == "island":
        if stencil is not None or demes < 2:
            raise InputError("Islands have no offsets: leave out the stencil, and give at least 2 demes.")
        require_at_most(demes, MAX_ISLANDS, "islands", "shape", "Use fewer.")
        return sparse.csr_array((1 - np.eye(demes)) / (demes - 1))
    offsets, shares = stencil_arrays(
        nearest_neighbours(np.ones(len(shape))) if stencil is None else stencil, len(shape)
    )
    if (shares < 0).any() or not shares.any():
        raise InputError(f"The stencil's shares must be at least 0, and one above 0; got {stencil!r}.")
    home = np.tile(np.indices(tuple(sides[:, 0])).reshape(len(shape), -1), len(offsets))
    source = home + np.repeat(offsets.T, demes, axis=1)
    weights = np.repeat(shares / shares.sum(), demes)
    if edges != "torus":
        inside = ((source >= 0) & (source < sides)).all(axis=0)
        source = np.where(inside, source, home)
        weights = weights * (inside | (edges == "bounded"))
    rows, columns = (np.ravel_multi_index(tuple(cells), tuple(sides[:, 0]), mode="wrap") for cells in (home, source))
    return sparse.csr_array((weights, (rows, columns)), shape=(demes, demes))


def wright_fisher(
    pool: np.ndarray,
    neighbours: Neighbours,
    *,
    deme_size: ArrayLike,
    m: float,
    m_inf: float,
    dormancy: float = 0.0,
    generations: int | None = None,
    times: Sequence[int] | None = None,
    start: ArrayLike | None = None,
    random_seed: int | np.random.Generator | None = None,
) -> np.ndarray:
    """Allele frequencies after migration and binomial drift, shape (demes, loci).

    Parameters
    ----------
    pool
        Frequency at each locus in the outside pool, shape (loci,).
    neighbours
        Share of each deme's migrants (row) that comes from each deme (column), shape (demes, demes), as from
        ``grid_neighbours``. What a row lacks of one comes from the pool.
    deme_size
        Diploid individuals in a deme: one number, or one for each deme. A half gives an odd number of copies.
    m, m_inf
        Shares of a deme replaced in each generation from its neighbours, and from the pool.
    dormancy
        Share of a deme that comes from the same deme two generations back, as from a seed bank.
    generations
        By default ``3 (1 + dormancy) / m_inf``, which leaves the variance within 0.3% of its equilibrium.
    times
        Go on after ``generations``, and return the frequencies this many generations later, shape
        (times, demes, loci).
    start
        Frequencies to begin with, shape (demes, loci); by default the pool's. With dormancy it may be
        (2, demes, loci), the older generation first.
    """
    pool = np.asarray(pool, float)
    shape = (neighbours.shape[0], pool.size)
    copies = _gene_copies(deme_size, shape[0])
    if not (min(m, m_inf, dormancy) >= 0 and m + m_inf + dormancy <= 1 + 1e-12):
        raise InputError(
            f"m, m_inf and dormancy must be at least 0 and sum to at most 1; got {m}, {m_inf} and {dormancy}."
        )
    wanted = _generations_wanted(generations, times, m_inf / (1 + dormancy))
    require_at_most(
        math.prod(shape) * wanted[-1], MAX_DRAWS, "draws", "Simulation", "Use fewer demes or loci, or a larger m_inf."
    )
    older, frequencies = _start(pool, start, shape)
    inflow = (m_inf + m * _from_outside(neighbours)[:, None]) * pool
    rng = np.random.default_rng(random_seed)
    history = []
    for gap in np.diff(wanted, prepend=0):
        for _ in range(gap):
            expected = (1 - m - m_inf - dormancy) * frequencies + m * (neighbours @ frequencies) + inflow
            if dormancy:
                expected += dormancy * older
            older, frequencies = frequencies, rng.binomial(copies, expected.clip(0, 1)) / copies
        history.append(frequencies)
    return history[0] if times is None else np.stack(history)


def _gene_copies(deme_size: ArrayLike, demes: int) -> np.ndarray:
    copies = 2 * np.asarray(deme_size, float)
    if copies.size not in (1, demes) or not ((copies >= 2) & (copies < 1e15) & (copies == copies.round())).all():
        raise InputError(
            f"deme_size must be one number of diploids, or one for each of the {demes} demes: "
            f"at least 1, and whole or half. Got {deme_size!r}."
        )
    return copies.astype(np.int64).reshape((-1, 1) if copies.size > 1 else ())


def _generations_wanted(generations: int | None, times: Sequence[int] | None, decay: float) -> list[int]:
    if generations is None:
        if decay == 0:
            raise InputError("With m_inf = 0 there is no equilibrium to wait for: give generations.")
        generations = math.ceil(min(3 / decay, 1e18))
    wanted = generations + np.asarray([0] if times is None else times, float)
    if (
        not (0 <= generations <= wanted.min(initial=np.inf) and wanted.size and (np.diff(wanted) > 0).all())
        or (wanted != wanted.round()).any()
    ):
        raise InputError(
            f"generations and times must be whole numbers from 0, with times rising; got {generations} and {times}."
        )
    last = int(min(wanted[-1], 1e18))
    require_at_most(
        last, MAX_SIMULATED_GENERATIONS, "generations", "Simulation", "Raise m_inf, or bring the times closer."
    )
    return wanted.astype(int).tolist()


def _start(pool: np.ndarray, start: ArrayLike | None, shape: tuple[int, int]) -> np.ndarray:
    """The last two generations."""
    state = pool if start is None else np.asarray(start, float)
    if start is not None and state.shape not in (shape, (2, *shape)):
        raise InputError(f"start must have shape (demes, loci), which is {shape}; got {state.shape}.")
    if not all(((given >= 0) & (given <= 1)).all() for given in (pool, state)):
        raise InputError("pool and start must hold frequencies, from 0 to 1.")
    return np.broadcast_to(state, (2, *shape)).copy()


def _from_outside(neighbours: Neighbours) -> np.ndarray:
    """The share of each deme's migrants that no deme supplies."""
    square = neighbours.shape[0] == neighbours.shape[1]
    lacking = 1 - neighbours @ np.ones(neighbours.shape[1])
    if not (square and (lacking > -1e-9).all()):
        raise InputError("neighbours must be square, with rows that sum to at most one: divide each by its sum.")
    return np.where(lacking > 1e-9, lacking, 0)
