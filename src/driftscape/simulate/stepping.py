"""Stepping-stone populations on a grid: with even or uneven migration, sampled once or repeatedly, or admixed."""

from collections.abc import Sequence

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from scipy import linalg, sparse
from scipy.ndimage import gaussian_filter

from driftscape.data.counts import AlleleCounts
from driftscape.errors import InputError, require_at_most, require_choice
from driftscape.simulate.drift import MAX_FREQUENCIES, grid_neighbours, grid_shape, sample_grid, wright_fisher
from driftscape.simulate.simulation import Simulation, site_names
from driftscape.theory.rates import Stencil, nearest_neighbours

_DEFAULT_M = 0.1

PATTERNS = ("barrier", "corridor", "smooth", "uniform")
_MOST_DEMES, _GENERATIONS = 2500, 60  # the start is already near equilibrium

_SPLIT_GENERATIONS = 20
_LINKED_SHARE = 0.9


def lattice(
    *,
    shape: Sequence[int] = (10, 10),
    habitat: str = "bounded",
    deme_size: float = 100,
    m: ArrayLike = _DEFAULT_M,
    m_inf: float = 0.02,
    loci: int = 1000,
    copies: int | Sequence[int] = 40,
    missing: float = 0.0,
    pool: float | Sequence[float] = (0.1, 0.9),
    random_seed: int | None = None,
) -> Simulation:
    """Simulate one map of a Wright-Fisher stepping-stone population at equilibrium.

    Parameters
    ----------
    shape
        Demes along x, y and z: one to three axes. Demes are one map unit apart.
    habitat
        ``"bounded"``, ``"torus"`` or ``"island"``, as in ``grid_neighbours``; or ``"window"``, the middle of a
        habitat so wide that its edges do not matter. A window of shape (20, 1) is a transect across a plane.
    deme_size
        Diploids in a deme.
    m
        Share of a deme from its neighbours in each generation: the total, or one rate for each axis.
    m_inf
        Share of a deme from the outside pool in each generation.
    loci
        Number of loci, all unlinked.
    copies
        Gene copies sampled in a cell, or the range (low, high) from which each cell's number is drawn.
    missing
        Share of the cells left unsampled. They have no row in the data.
    pool
        Every locus's frequency in the pool, or the range (low, high) from which each is drawn.

    Returns
    -------
    Simulation
        ``truth`` holds the settings, ``N``, the total ``m``, ``m_by_axis``, ``Nm``, ``Nm_inf``, the ``stencil``
        as a list of offsets and shares, and ``flow``, the net movement of genes along each axis in demes a
        generation. ``frequencies`` has shape (loci, *shape).
    """
    settings = {"model": "lattice", **locals()}
    require_choice("habitat", habitat, ("bounded", "torus", "island", "window"))
    shape = grid_shape(shape, most_axes=3)
    return sample_grid({**settings, "shape": shape}, nearest_neighbours(_axis_rates(m, shape, habitat)))


def star(
    *,
    shape: Sequence[int] = (8, 8),
    habitat: str = "bounded",
    times: Sequence[int] = (0, 1, 3, 4, 7, 10),
    deme_size: float = 100,
    m: ArrayLike | None = None,
    stencil: Stencil | None = None,
    flow: ArrayLike | None = None,
    dormancy: float = 0.0,
    m_inf: float = 0.02,
    loci: int = 1000,
    copies: int | Sequence[int] = 40,
    missing: float = 0.0,
    pool: float | Sequence[float] = (0.1, 0.9),
    random_seed: int | None = None,
) -> Simulation:
    """Simulate a Wright-Fisher stepping-stone population at equilibrium, sampled at several times.

    Parameters not listed here are those of ``lattice``, with one or two axes. ``copies`` and ``missing``
    apply to each cell at each time.

    Parameters
    ----------
    habitat
        May also be ``"open"``: a missing neighbour's share comes from the pool.
    times
        The generations sampled, rising.
    m
        The total rate, 0.1 by default, or one rate for each axis.
    flow
        How lopsided migration is along x and y, from -1 to 1. At 1 all migrants along that axis move up it.
    stencil
        In place of ``m`` and ``flow``, the share of a deme that arrives from each offset in a generation.
        With ``{(-1,): 0.1}`` genes come from x - 1, and so move towards +x.
    dormancy
        Share of a deme that comes from the same deme two generations back.

    Returns
    -------
    Simulation
        As from ``lattice``: ``truth["flow"]`` is in demes a generation, and the argument ``flow`` is kept as
        ``truth["lopsidedness"]``. Samples have a ``time``. ``frequencies`` has shape (loci, times, *shape).
    """
    settings = {"model": "star", **locals()}
    require_choice("habitat", habitat, ("bounded", "torus", "open", "island", "window"))
    shape = grid_shape(shape, most_axes=2)
    if habitat == "island" and not (stencil is None and flow is None):
        raise InputError("Islands have no directions: give a total m, and neither stencil nor flow.")
    if stencil is None:
        rates = _axis_rates(_DEFAULT_M if m is None else m, shape, habitat)
        stencil = nearest_neighbours(rates, _lopsidedness(flow, len(shape)))
    elif not (m is None and flow is None):
        raise InputError("A stencil already says how much migration there is, and which way: leave out m and flow.")
    return sample_grid({**settings, "shape": shape, "lopsidedness": flow}, stencil)


def _axis_rates(m: ArrayLike, shape: tuple[int, ...], habitat: str) -> np.ndarray:
    rates = np.atleast_1d(np.asarray(m, float))
    if rates.shape not in ((1,), (1 if habitat == "island" else len(shape),)) or not (
        0 <= rates.min() <= rates.max() <= 1
    ):
        raise InputError(
            f"m must be a total rate from 0 to 1 or, except for islands, one for each axis of {shape}; got {m!r}."
        )
    if len(rates) == len(shape):
        return rates
    # Along an axis one deme long nothing moves, unless there is something beyond the edge.
    moving = (np.array(shape) > 1) | (habitat in ("window", "open"))
    return rates * moving / moving.sum()


def _lopsidedness(flow: ArrayLike | None, axes: int) -> np.ndarray:
    given = np.atleast_1d(np.asarray(0 if flow is None else flow, float))
    if given.ndim > 1 or given[axes:].any() or not (np.abs(given) <= 1).all():
        raise InputError(f"flow must be a number from -1 to 1 for x and, on a plane, one for y; got {flow!r}.")
    return np.pad(given, (0, axes))[:axes]


def migration_pattern(name: str, shape: tuple[int, ...], rng: np.random.Generator) -> np.ndarray:
    """The natural log of each deme's migration, less its mean."""
    require_choice("pattern", name, PATTERNS)
    x, y = (np.indices(shape).T - (np.array(shape) - 1) / 2).T
    if name == "smooth":
        noise = gaussian_filter(rng.normal(size=np.add(shape, 20)), min(shape) / 5)[10:-10, 10:-10]
        return 0.8 * (noise - noise.mean()) / noise.std()
    bands = {
        "barrier": np.log(0.1) * (np.abs(x) <= 1),
        "corridor": np.log(5) * (np.abs(y) <= 1),
        "uniform": np.zeros(shape),
    }
    return bands[name] - bands[name].mean()


def migration_rates(log_migration: np.ndarray, m: float) -> np.ndarray:
    """The share of each deme (row) that comes from each neighbour in a generation."""
    places, root = np.indices(log_migration.shape).reshape(2, -1).T, np.exp(log_migration.ravel() / 2)
    rates = (np.abs(places[:, None] - places).sum(axis=-1) == 1) * np.outer(root, root) * m / 4
    if rates.sum(axis=1).max() > 0.95:
        raise InputError(f"With m = {m:g}, the best-connected deme would be all migrants. Use a smaller m.")
    return rates


def migration(
    *,
    pattern: str | ArrayLike = "barrier",
    shape: Sequence[int] = (16, 12),
    sites: int = 60,
    clumped: bool = False,
    deme_size: int = 100,
    m: float = 0.06,
    m_inf: float = 0.002,
    loci: int = 3000,
    copies: int = 20,
    random_seed: int | None = None,
) -> Simulation:
    """Simulate a Wright-Fisher stepping-stone population whose migration varies over the map.

    Frequencies start from the Gaussian approximation to their equilibrium, and then drift for 60 generations.

    Parameters
    ----------
    pattern
        ``"barrier"`` (a strip with a tenth of the migration), ``"corridor"`` (one with five times as much),
        ``"smooth"``, ``"uniform"``; or the natural log of each deme's relative migration, with the grid's shape.
    shape
        Demes along x and y, one map unit apart.
    sites, clumped, copies
        How many demes are sampled; whether they gather in clumps; and the gene copies taken from each.
    deme_size, m, m_inf, loci
        As for ``lattice``. ``m`` is the rate of a deme with the map's average migration.

    Returns
    -------
    Simulation
        ``truth["log10_migration"]`` has the grid's shape, and is relative to the map's average.
    """
    rng = np.random.default_rng(random_seed)
    shape = grid_shape(shape if isinstance(pattern, str) else np.shape(pattern), most_axes=2)
    demes = int(np.prod(shape))
    require_at_most(demes, _MOST_DEMES, "demes", "Simulation", "Use a smaller shape.")
    require_at_most(demes * loci, MAX_FREQUENCIES, "frequencies", "Simulation", "Use fewer demes or loci.")
    if len(shape) != 2 or not 2 <= sites <= demes or min(loci, copies) < 1 or not (m > 0 and 0 < m_inf < 0.05):
        raise InputError(f"Give a shape with two axes, 2 to {demes} sites, m above 0, and m_inf from 0 to 0.05.")
    field = migration_pattern(pattern, shape, rng) if isinstance(pattern, str) else np.asarray(pattern, float)
    field = field - field.mean()
    rates = migration_rates(field, m)
    pool, step = rng.uniform(0.15, 0.85, loci), rates + np.diag(1 - m_inf - rates.sum(axis=1))
    spread = linalg.cholesky(linalg.inv(np.eye(demes) - step @ step) / (8 * deme_size), lower=True)
    start = np.sin((np.arcsin(np.sqrt(pool)) + spread @ rng.normal(size=(demes, loci))).clip(0, np.pi / 2)) ** 2
    neighbours = sparse.csr_array((rates + np.diag(0.95 - rates.sum(axis=1))) / 0.95)
    frequencies = wright_fisher(
        pool,
        neighbours,
        deme_size=deme_size,
        m=0.95,
        m_inf=m_inf,
        generations=_GENERATIONS,
        start=start,
        random_seed=rng,
    )
    taken = sampled_demes(shape, sites, clumped, rng)
    x, y = np.unravel_index(taken, shape)
    samples = pd.DataFrame({"sample": np.array(site_names(demes))[taken], "x": x.astype(float), "y": y.astype(float)})
    data = AlleleCounts.from_arrays(rng.binomial(copies, frequencies[taken]), copies, samples=samples)
    truth = {
        "model": "migration",
        "pattern": pattern if isinstance(pattern, str) else "given",
        "shape": shape,
        "N": deme_size,
        "m": m,
        "Nm": deme_size * m,
        "m_inf": m_inf,
        "loci": loci,
        "copies": copies,
        "random_seed": random_seed,
        "log10_migration": field / np.log(10),
    }
    return Simulation(data, truth, frequencies.T.reshape(loci, *shape), pool)


def sampled_demes(shape: tuple[int, ...], sites: int, clumped: bool, rng: np.random.Generator) -> np.ndarray:
    """Demes taken at random, or mostly from around eight centres."""
    places = np.indices(shape).reshape(2, -1).T
    chances = np.ones(len(places))
    if clumped:
        gaps = np.linalg.norm(places[:, None] - rng.uniform(0, np.subtract(shape, 1), (8, 2)), axis=-1).min(axis=1)
        chances = 0.03 + np.exp(-((7 * gaps / min(shape)) ** 2) / 2)
    return np.sort(rng.choice(len(places), sites, replace=False, p=chances / chances.sum()))


def admixture(
    *,
    clusters: int = 2,
    side: int = 6,
    loci: int = 4000,
    copies: int = 20,
    deme_size: int = 50,
    m: float = 0.2,
    m_inf: float = 0.03,
    divergence: float = 0.15,
    sharpness: float = 12.0,
    linkage: int = 1,
    missing: float = 0.0,
    random_seed: int | None = None,
) -> Simulation:
    """Simulate clusters that split, drift on their own grids of demes, and then mix.

    Parameters
    ----------
    clusters
        Number of populations. One gives pure isolation by distance.
    side
        The grid has ``side`` by ``side`` sites, one map unit apart, each sampled once.
    loci, copies
        Number of loci, and gene copies sampled at a site (2 for one diploid).
    deme_size, m, m_inf
        Diploids in a deme, and its shares from neighbours and from its cluster's pool in each
        generation. ``m = 0`` gives islands; ``m = 0, m_inf = 1`` with a large deme, random mating.
    divergence
        Fst of each cluster's pool from their common ancestor.
    sharpness
        How fast ancestry turns over across the grid. At 12 most sites are nearly pure; at 3 none is.
    linkage
        Mean length of a run of linked loci. Those of a run share their frequencies, and at each of
        them a sample has the run's own gene copies nine times in ten.
    missing
        Share of the counts, one for each site and locus, left untyped at random.

    Returns
    -------
    Simulation
        ``truth`` holds the settings, the names of the ``samples``, and their ``ancestry``, shape (samples, clusters).
    """
    truth = {"model": "admixture", **locals()}
    if min(clusters, loci, copies, linkage) < 1 or side < 2 or not (0 <= missing < 1 and 0 < divergence < 1):
        raise InputError(
            "clusters, loci, copies and linkage must be at least 1 and side at least 2; "
            "missing and divergence lie between 0 and 1."
        )
    rng = np.random.default_rng(random_seed)
    places = np.indices((side, side)).reshape(2, -1).T.astype(float)
    ancestry = _ancestry(places / (side - 1), clusters, sharpness, rng)
    run = np.cumsum(np.concatenate([[0], rng.random(loci - 1) < 1 / linkage]))
    ancestor = rng.uniform(0.1, 0.9, run[-1] + 1)
    founders = max(1, round(0.5 / (1 - (1 - divergence) ** (1 / _SPLIT_GENERATIONS))))
    frequencies = np.zeros((len(places), len(ancestor)))
    for share in ancestry.T:
        pool = wright_fisher(
            ancestor,
            np.ones((1, 1)),
            deme_size=founders,
            m=0,
            m_inf=0,
            generations=_SPLIT_GENERATIONS,
            random_seed=rng,
        )[0]
        demes = wright_fisher(
            pool, grid_neighbours((side, side)), deme_size=deme_size, m=m, m_inf=m_inf, random_seed=rng
        )
        frequencies += share[:, None] * demes
    frequencies = frequencies.clip(0, 1)
    counts = rng.binomial(copies, frequencies)[:, run]
    if linkage > 1:
        recombined = rng.random(counts.shape) > _LINKED_SHARE
        counts = np.where(recombined, rng.binomial(copies, frequencies[:, run]), counts)
    sizes = copies * (rng.random(counts.shape) >= missing)
    names = site_names(len(places))
    samples = pd.DataFrame({"sample": names, "x": places[:, 0], "y": places[:, 1]})
    data = AlleleCounts.from_arrays(counts * (sizes > 0), sizes, samples=samples)
    return Simulation(data, {**truth, "samples": names, "ancestry": ancestry})


def _ancestry(places: np.ndarray, clusters: int, sharpness: float, rng: np.random.Generator) -> np.ndarray:
    """Each cluster is strongest towards its own point on the rim of the unit square."""
    angles = 2 * np.pi * (rng.random() + np.arange(clusters) / clusters)
    height = (places - 0.5) @ np.array([np.cos(angles), np.sin(angles)])
    weights = np.exp(sharpness * (height - height.max(axis=1, keepdims=True)))
    return weights / weights.sum(axis=1, keepdims=True)
