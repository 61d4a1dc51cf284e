"""Allele-frequency surfaces with Beta marginals, by three constructions, and counts drawn from them."""

from collections.abc import Sequence

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from scipy import special
from scipy.spatial.distance import pdist, squareform

from driftscape.data.counts import AlleleCounts
from driftscape.errors import InputError, require_choice
from driftscape.simulate.simulation import Simulation, site_names
from driftscape.theory.beta import cross_matern, genotype_probabilities, matern, shapes
from driftscape.theory.dirichlet import subset_dirichlet

type Seed = int | np.random.Generator | None

CONSTRUCTIONS = ("copula", "dirichlet", "mosaic")
MAX_JOINT_CELLS, MAX_CUTS, MAX_ROWS = 5000, 5e7, 2e7


def _points(coordinates: ArrayLike) -> np.ndarray:
    points = np.asarray(coordinates, float)
    if points.ndim != 2 or points.shape[1] != 2 or not np.isfinite(points).all():
        raise InputError(f"coordinates must be finite x and y, shape (sites, 2); got shape {points.shape}.")
    return points


def _root(matrix: np.ndarray) -> np.ndarray:
    if len(matrix) > MAX_JOINT_CELLS:
        raise InputError(f"At most {MAX_JOINT_CELLS:,} frequencies can be drawn jointly. Use fewer sites or loci.")
    return np.linalg.cholesky(matrix + 1e-8 * np.eye(len(matrix)))


def copula_surfaces(
    coordinates: ArrayLike,
    *,
    mean: ArrayLike,
    F: ArrayLike,
    range: ArrayLike,
    smoothness: ArrayLike = 0.5,
    nugget: float = 0.0,
    omega: ArrayLike | None = None,
    random_seed: Seed = None,
) -> np.ndarray:
    """Frequencies from the Gaussian copula, shape (sites, loci).

    Parameters
    ----------
    coordinates
        x and y, shape (sites, 2).
    mean
        The mean frequency, shape (loci,) or (sites, loci).
    F, range, smoothness
        One for all loci, or one a locus. F is the variance over ``mean (1 - mean)``. The range is that of the
        latent Matern, in the unit of x and y.
    nugget
        The share of latent variance that is a site's own.
    omega
        A correlation matrix between loci, shape (loci, loci); without it they are independent. Where their ranges
        or smoothness differ, their latent correlation is less: see ``driftscape.theory.beta.cross_matern``.
    """
    distances, rng = squareform(pdist(_points(coordinates))), np.random.default_rng(random_seed)
    alpha, beta = shapes(np.atleast_1d(mean), F)
    n, loci = len(distances), alpha.shape[-1]
    if not 0 <= nugget <= 1:
        raise InputError(f"nugget must be between 0 and 1; got {nugget}.")
    forms = np.column_stack([np.broadcast_to(np.asarray(value, float), loci) for value in (range, smoothness)])
    latent = rng.normal(size=(loci, n))
    if omega is None:
        for form in np.unique(forms, axis=0):
            alike = (forms == form).all(axis=1)
            latent[alike] = latent[alike] @ _root((1 - nugget) * matern(distances, *form) + nugget * np.eye(n)).T
    else:
        omega = np.asarray(omega, float)
        valid = omega.shape == (loci, loci) and np.allclose(omega, omega.T) and np.allclose(omega.diagonal(), 1)
        if not valid or np.linalg.eigvalsh(omega)[0] < -1e-10:
            raise InputError(f"The correlations between the {loci} loci do not make a valid correlation matrix.")
        if loci * n > MAX_JOINT_CELLS:
            raise InputError(f"At most {MAX_JOINT_CELLS:,} correlated frequencies can be drawn. Use fewer.")
        blocks = np.block([[cross_matern(distances, a[0], b[0], a[1], b[1]) for b in forms] for a in forms])
        joint = np.kron(omega, np.ones((n, n))) * (1 - nugget) * blocks + nugget * np.kron(omega, np.eye(n))
        latent = (_root(joint) @ latent.ravel()).reshape(loci, n)
    return special.betaincinv(alpha, beta, special.ndtr(latent.T))


def dirichlet_surfaces(
    coordinates: ArrayLike,
    *,
    mean: ArrayLike,
    F: float,
    range: float,
    smoothness: float = 0.5,
    random_seed: Seed = None,
) -> np.ndarray:
    """Frequencies from the 2^n-Dirichlet at up to 14 sites, shape (sites, loci); ``mean`` has one entry a locus.

    Units are those of ``copula_surfaces``, but the Matern is the correlation of the frequencies themselves.
    One that cannot be had raises ``driftscape.field.InfeasibleError``.
    """
    rng, means = np.random.default_rng(random_seed), np.atleast_1d(np.asarray(mean, float))
    correlation = matern(squareform(pdist(_points(coordinates))), range, smoothness)
    frequencies = np.empty((len(correlation), len(means)))
    for m in np.unique(means):
        frequencies[:, means == m] = subset_dirichlet(m, F, correlation).draw(int((means == m).sum()), rng).T
    return frequencies


def mosaic_surfaces(
    coordinates: ArrayLike, *, mean: ArrayLike, F: float, range: float, random_seed: Seed = None
) -> np.ndarray:
    """Frequencies that are constant between random lines, shape (sites, loci); ``mean`` has one entry a locus.

    Units are those of ``copula_surfaces``. The correlation of the frequencies is exactly ``exp(-distance / range)``.
    """
    points, rng = _points(coordinates), np.random.default_rng(random_seed)
    points = points - points.mean(axis=0)
    radius = np.hypot(*points.T).max()
    if not (range > 0 and np.pi * radius / range * len(points) < MAX_CUTS):
        raise InputError(f"range must be above 0, and not far below the spacing of the sites; got {range}.")
    columns = []
    for alpha, beta in zip(*shapes(np.atleast_1d(mean), F), strict=True):
        angles = rng.uniform(0, np.pi, rng.poisson(np.pi * radius / range))
        sides = points @ [np.cos(angles), np.sin(angles)] > rng.uniform(-radius, radius, len(angles))
        pieces = pd.factorize(np.array([row.tobytes() for row in sides], object))[0]
        columns.append(rng.beta(alpha, beta, pieces.max() + 1)[pieces])
    return np.column_stack(columns)


def field(
    *,
    sites: int = 30,
    loci: int = 10,
    copies: int = 40,
    side: float = 100.0,
    mean: float | None = None,
    F: float | Sequence[float] = 0.15,
    range: float | Sequence[float] = 25.0,
    smoothness: float = 0.5,
    nugget: float = 0.0,
    correlation: float = 0.0,
    species: int = 1,
    inbreeding: float | None = None,
    missing: float = 0.0,
    construction: str = "copula",
    random_seed: int | None = None,
) -> Simulation:
    """Simulate counts from Beta surfaces at sites scattered over a square.

    Parameters
    ----------
    sites, loci, copies
        Sites and loci of each species, and gene copies sampled at a site.
    side
        Of the square, in map units.
    mean
        The mean frequency of every locus. By default each has its own, between 0.1 and 0.9.
    F, range
        The variance over ``mean (1 - mean)``, and the Matern's range in map units: one value, or one for each species.
    smoothness, nugget
        Of the Matern, and the share of latent variance that is a site's own.
    correlation
        The latent correlation between the smooth parts of any two surfaces, at one place.
    species
        Each has its own sites and loci, and is named in the column ``species``.
    inbreeding
        If given, samples are diploid individuals with this inbreeding, ``copies / 2`` at a site.
    missing
        Share of the counts, one for each sample and locus, left untyped at random.
    construction
        ``"copula"``, ``"dirichlet"`` or ``"mosaic"``. Only the first has correlation, species or a nugget.

    Returns
    -------
    Simulation
        ``truth`` holds the settings, each locus's ``mean``, the ``site_names``, and the true ``frequencies``,
        shape (all sites, all loci).
    """
    truth = {"model": "field", **locals()}
    require_choice("construction", construction, CONSTRUCTIONS)
    each = 1 if inbreeding is None else copies // 2
    if min(sites, loci, copies, species, each) < 1 or not (0 < side < np.inf and 0 <= missing < 1):
        raise InputError(
            "sites, loci, copies and species must be at least 1 (copies 2 with inbreeding), side above 0, "
            "and missing from 0 to below 1."
        )
    if sites * species > MAX_JOINT_CELLS or sites * each * loci * species**2 > MAX_ROWS:
        raise InputError(f"At most {MAX_JOINT_CELLS:,} sites and {MAX_ROWS:,.0f} counts can be simulated.")
    if {np.size(F), np.size(range)} - {1, species}:
        raise InputError(f"Give one F and one range, or one of each for all {species} species.")
    rng = np.random.default_rng(random_seed)
    points, kind = rng.uniform(0, side, (sites * species, 2)), np.arange(species).repeat(loci)
    means = rng.uniform(0.1, 0.9, len(kind)) if mean is None else np.full(len(kind), mean)
    fixation, ranges = (np.broadcast_to(np.asarray(value, float), species)[kind] for value in (F, range))
    if construction == "copula":
        omega = None
        if correlation:
            omega = correlation / cross_matern(0, ranges[:, None], ranges, smoothness, smoothness)
            np.fill_diagonal(omega, 1)
            if (excess := np.abs(omega).max()) > 1:
                raise InputError(f"With these ranges the correlation can be at most {abs(correlation) / excess:.2f}.")
        frequencies = copula_surfaces(
            points,
            mean=means,
            F=fixation,
            range=ranges,
            smoothness=smoothness,
            nugget=nugget,
            omega=omega,
            random_seed=rng,
        )
    elif correlation or nugget or species > 1 or (construction == "mosaic" and smoothness != 0.5):
        raise InputError("Only the copula has correlation, species or a nugget; and a mosaic has smoothness 0.5.")
    elif construction == "mosaic":
        frequencies = mosaic_surfaces(points, mean=means, F=fixation[0], range=ranges[0], random_seed=rng)
    else:
        frequencies = dirichlet_surfaces(
            points, mean=means, F=fixation[0], range=ranges[0], smoothness=smoothness, random_seed=rng
        )
    site = np.arange(len(points)).repeat(each)
    if inbreeding is None:
        counts = rng.binomial(copies, frequencies)
    else:
        counts = rng.multinomial(1, genotype_probabilities(frequencies[site], inbreeding).clip(0)).argmax(axis=-1)
    typed = (site[:, None] // sites == kind) & (rng.random(counts.shape) >= missing)
    names = np.array(site_names(len(points)))
    labels = names if inbreeding is None else [f"{names[at]}_{index % each + 1}" for index, at in enumerate(site)]
    samples = pd.DataFrame({"sample": labels, "x": points[site, 0], "y": points[site, 1]})
    if species > 1:
        samples["species"] = [f"species{at // sites + 1}" for at in site]
    if inbreeding is not None:
        samples["site"] = names[site]
    data = AlleleCounts.from_arrays(counts * typed, (copies if inbreeding is None else 2) * typed, samples=samples)
    return Simulation(data, {**truth, "mean": means, "site_names": names, "frequencies": frequencies})
