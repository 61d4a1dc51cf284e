"""Wright-Fisher drift and migration among demes, and sampling them on a grid."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from scipy import sparse
from scipy.sparse.linalg import LinearOperator

from driftscape.data.counts import AlleleCounts
from driftscape.data.limits import MAX_COUNT, MAX_SAMPLES
from driftscape.errors import InputError, require_at_most, require_choice
from driftscape.simulate.simulation import Simulation, site_names
from driftscape.theory.rates import Stencil, nearest_neighbours, stencil_arrays

type Neighbours = np.ndarray | sparse.sparray | LinearOperator

MAX_ISLANDS = 4_000
"""In a matrix of neighbours, which for islands has no zeros to leave out."""
MAX_SIMULATED_GENERATIONS = 10_000_000
MAX_DRAWS = 100_000_000_000
"""Demes times loci times generations: a few hours of computing."""

MAX_FREQUENCIES = 50_000_000
"""Demes times loci times sampling times, all held in memory."""

# A window's opposite edges are twice this many correlation lengths apart round the back of the torus.
_MARGIN = 2.5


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


def grid_shape(shape: Sequence[int], most_axes: int) -> tuple[int, ...]:
    """The number of demes along each axis, checked."""
    sides = np.atleast_1d(shape)
    if not (
        sides.dtype.kind in "iu" and sides.ndim == 1 and len(sides) <= most_axes and sides.min() >= 1 < sides.max()
    ):
        raise InputError(
            f"shape must be whole numbers of demes along 1 to {most_axes} axes, 2 demes or more in all; got {shape!r}."
        )
    return tuple(sides.tolist())


def sample_grid(settings: dict[str, Any], stencil: Stencil) -> Simulation:
    """Simulate and sample; ``settings`` holds the arguments of ``lattice`` or of ``star``."""
    shape, loci, dated = settings["shape"], settings["loci"], "times" in settings
    times = _times(settings.get("times", [0]))
    offsets, shares = stencil_arrays(stencil, len(shape))
    _check(settings, shares)
    copies = _range("copies", settings["copies"], 1, MAX_COUNT, whole=True)
    rng = np.random.default_rng(settings["random_seed"])
    require_at_most(math.prod(shape) * len(times), MAX_SAMPLES, "samples", "Simulation", "Use fewer demes or times.")
    taken = _taken(math.prod(shape) * len(times), settings["missing"], rng)
    margins = _margins(offsets, shares, settings["m_inf"], times[-1] - times[0]) * (settings["habitat"] == "window")
    whole = tuple(side + 2 * int(margin) for side, margin in zip(shape, margins, strict=True))
    cure = "Use fewer demes or loci. A window also simulates a margin, which a larger m_inf narrows."
    require_at_most(math.prod(whole) * len(times) * loci, MAX_FREQUENCIES, "frequencies", "Simulation", cure)

    pool = rng.uniform(*_range("pool", settings["pool"], 0, 1), loci)
    history = wright_fisher(
        pool,
        _neighbours(whole, settings["habitat"], stencil),
        deme_size=settings["deme_size"],
        m=shares.sum(),
        m_inf=settings["m_inf"],
        dormancy=settings.get("dormancy", 0),
        times=(times - times[0]).tolist(),
        random_seed=rng,
    ).reshape(len(times), *whole, loci)
    middle = [slice(int(margin), int(margin) + side) for side, margin in zip(shape, margins, strict=True)]
    history = np.ascontiguousarray(history[:, *middle])

    sizes = rng.integers(*map(int, copies), size=len(taken), endpoint=True)
    counts = rng.binomial(sizes[:, None], history.reshape(-1, loci)[taken])
    data = AlleleCounts.from_arrays(counts, sizes, samples=_samples(shape, times, taken, dated))
    frequencies = np.moveaxis(history if dated else history[0], -1, 0)
    return Simulation(data, _truth(settings, offsets, shares), frequencies, pool)


def _check(settings: dict[str, Any], shares: np.ndarray) -> None:
    if not (shares.min() >= 0 and settings["m_inf"] > 0 and shares.sum() + settings["m_inf"] <= 1 + 1e-12):
        raise InputError(
            "Migration rates must be at least 0 and m_inf above 0, and they must sum to at most 1; "
            f"got m = {shares.sum():g} and m_inf = {settings['m_inf']}."
        )
    if not (isinstance(settings["loci"], int | np.integer) and settings["loci"] >= 1):
        raise InputError(f"loci must be a whole number, at least 1; got {settings['loci']!r}.")
    if np.ndim(settings["deme_size"]):
        raise InputError("deme_size must be one number here. For unequal demes use driftscape.simulate.wright_fisher.")


def _times(times: Sequence[int]) -> np.ndarray:
    given = np.atleast_1d(times)
    if given.dtype.kind not in "iu" or given.ndim > 1 or (given[1:] <= given[:-1]).any():
        raise InputError(f"times must be whole numbers of generations, rising, such as 0, 1, 3; got {times!r}.")
    return given


def _range(name: str, given: Any, least: float, most: float, whole: bool = False) -> tuple[float, float]:
    ends = np.asarray(given, float).ravel()
    if len(ends) not in (1, 2) or not least <= ends[0] <= ends[-1] <= most or (whole and (ends % 1).any()):
        raise InputError(
            f"{name} must be a {'whole ' if whole else ''}number from {least} to {most:,}, or two of them, "
            f"low and high; got {given!r}."
        )
    return ends[0], ends[-1]


def _taken(possible: int, missing: float, rng: np.random.Generator) -> np.ndarray:
    """Which of the possible samples are taken."""
    if not (0 <= missing < 1 and possible - round(missing * possible) >= 2):
        raise InputError(f"missing must be a share from 0 that leaves 2 or more of {possible} samples; got {missing}.")
    return np.sort(rng.permutation(possible)[round(missing * possible) :])


def _margins(offsets: np.ndarray, shares: np.ndarray, m_inf: float, span: int) -> np.ndarray:
    """Demes to add on each side of a window, so that genes neither diffuse nor flow round into it again."""
    reach = _MARGIN * np.sqrt(shares @ offsets**2 * max(1 / (2 * m_inf), span / 4))
    return np.ceil(np.minimum(reach + np.abs(shares @ offsets) * span / 2, MAX_FREQUENCIES))


def _neighbours(shape: tuple[int, ...], habitat: str, stencil: Stencil) -> Neighbours:
    if habitat != "island":
        return grid_neighbours(shape, habitat.replace("window", "torus"), stencil if any(stencil.values()) else None)
    demes = math.prod(shape)

    def others(frequencies: np.ndarray) -> np.ndarray:  # the matrix would cost demes squared
        return (frequencies.sum(axis=0) - frequencies) / (demes - 1)

    return LinearOperator((demes, demes), matvec=others, matmat=others, dtype=float)


def _samples(shape: tuple[int, ...], times: np.ndarray, taken: np.ndarray, dated: bool) -> pd.DataFrame:
    when, cells = np.divmod(taken, math.prod(shape))
    places = dict(zip("xyz", np.array(np.unravel_index(cells, shape), float), strict=False))
    sites = site_names(math.prod(shape))
    names = [sites[cell] + (f"_t{time}" if dated else "") for cell, time in zip(cells, times[when], strict=True)]
    return pd.DataFrame({"sample": names, "x": 0.0, "y": 0.0, **places, **({"time": times[when]} if dated else {})})


def _truth(settings: dict[str, Any], offsets: np.ndarray, shares: np.ndarray) -> dict[str, Any]:
    size, m, spatial = settings["deme_size"], math.fsum(shares), settings["habitat"] != "island"
    entries = [{"offset": b, "share": share} for b, share in zip(offsets.tolist(), shares.tolist(), strict=True)]
    return {
        **settings,
        "N": size,
        "m": m,
        "m_by_axis": (shares @ (offsets != 0)).tolist() if spatial else None,
        "Nm": size * m,
        "Nm_inf": size * settings["m_inf"],
        "stencil": entries if spatial else None,
        "flow": [math.fsum(-shares * steps) + 0.0 for steps in offsets.T],
    }
