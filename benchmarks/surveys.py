"""Field surveys of stepping stones, drawn at random: where the habitat ends, where the sites lie, and who selfs."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from genealogies import snp_counts

import driftscape as ds
from driftscape.simulate.drift import grid_neighbours

TREES, SNPS = 800, 2400


class Survey(NamedTuple):
    """Genotypes (individuals, SNPs), their places and generations, and the truth, for demes one unit apart."""

    genotypes: np.ndarray
    places: np.ndarray
    times: np.ndarray
    truth: dict[str, float]

    def data(self) -> ds.AlleleCounts:
        times = self.times if self.times.any() else None
        sizes = np.full(self.genotypes.shape, 2)
        return ds.AlleleCounts.from_arrays(self.genotypes, sizes, coordinates=self.places, planar=True, times=times)


def survey(rng, shape, sites, individuals, nm=None, deme_size=50, inbreeding=0.0, times=(0,), land=None) -> Survey:
    """Individuals from each of the ``sites``, which are cells of a habitat of this ``shape``, at each time.

    With ``inbreeding``, each has been selfed for a geometric number of generations, and ``deme_size`` is effective.
    If only some cells are ``land``, the others are no part of the habitat.
    """
    nm = nm or float(np.exp(rng.uniform(np.log(1.5), np.log(6))))
    cells = np.tile(np.repeat(sites, individuals, axis=0), (len(times), 1))
    when, demes = np.repeat(times, len(cells) // len(times)), np.ravel_multi_index(cells.T, shape)
    rates = nm / deme_size * grid_neighbours(shape).toarray()
    if land is not None:
        rates *= np.outer(land, land)
    copies = snp_counts(
        rates, deme_size, demes.repeat(2), when.repeat(2), np.ones(2 * len(demes), int), rng, TREES, SNPS
    )
    selfed = rng.geometric((1 - inbreeding) / (1 + inbreeding), (len(demes), 1)) - 1
    identical = rng.random((len(demes), SNPS)) > 0.5**selfed
    genotypes = np.where(identical, 2 * copies[::2], copies[::2] + copies[1::2])
    places = np.pad(cells, ((0, 0), (0, 2 - len(shape)))).astype(float)
    truth = {"Nm": nm, "N": deme_size, "m": nm / deme_size, "dimensions": len(shape)}
    return Survey(genotypes, places, when, truth)


def block(shape, corner=(0, 0)) -> np.ndarray:
    """The cells of a rectangle."""
    return np.indices(shape).reshape(2, -1).T + corner


def some(rng, cells, count) -> np.ndarray:
    return cells[np.sort(rng.permutation(len(cells))[: round(count)])]


def whole(rng, **options) -> Survey:
    shape = tuple(rng.integers(5, 9, 2))
    return survey(
        rng, shape, some(rng, block(shape), np.prod(shape) * rng.uniform(0.6, 1.2)), rng.integers(1, 4), **options
    )


def window(rng, **options) -> Survey:
    """A block of 5 or 6 demes a side, with 2 to 4 more beyond each."""
    seen, margins = rng.integers(5, 7, 2), rng.integers(2, 5, (2, 2))
    return survey(rng, tuple(seen + margins.sum(axis=0)), block(seen, margins[0]), rng.integers(1, 5), **options)


def corner(rng, **options) -> Survey:
    """The habitat ends at two sides of the samples, and goes on at the others."""
    return survey(rng, (12, 11), block((6, 5)), rng.integers(1, 5), **options)


def clumped(rng, **options) -> Survey:
    """Four to six clumps of five sites, anywhere in 13 x 13 demes."""
    corners = rng.integers(11, size=(rng.integers(4, 7), 2))
    sites = np.unique(np.vstack([some(rng, block((3, 3), own), 5) for own in corners]), axis=0)
    return survey(rng, (13, 13), sites, rng.integers(2, 4), **options)


def turned(found: Survey, rng) -> Survey:
    """At an angle to the map, so that no cell of the model is a deme."""
    angle = rng.uniform(0, np.pi)
    return found._replace(places=found.places @ [[np.cos(angle), np.sin(angle)], [-np.sin(angle), np.cos(angle)]])


def scattered(rng, **options) -> Survey:
    """Seventy lone individuals in 20 x 20 small demes."""
    return turned(survey(rng, (20, 20), some(rng, block((20, 20)), 70), 1, rng.uniform(2, 4), 15, **options), rng)


def island(rng, **options) -> Survey:
    """Forty sites of two on a triangle or a disc, which leaves corners of the map empty."""
    x, y = block((13, 13)).T
    land = x + y < 13 if rng.random() < 0.5 else np.hypot(x - 6, y - 6) < 6.3
    return survey(rng, (13, 13), some(rng, block((13, 13))[land], 40), 2, land=land, **options)


def coast(rng, **options) -> Survey:
    """Ten to fourteen sites on a line of 30 demes, which turns by 30 to 120 degrees."""
    sites = some(rng, np.arange(30)[:, None], rng.integers(10, 15))
    found, radius = survey(rng, (30,), sites, 5, rng.uniform(8, 20), 100, **options), 30 / rng.uniform(0.5, 2.1)
    angles = found.places[:, 0] / radius
    return turned(found._replace(places=radius * np.column_stack([np.sin(angles), np.cos(angles)])), rng)


def transect(rng, **options) -> Survey:
    """A straight row of 12 sites across a plane of 14 x 11."""
    return survey(rng, (14, 11), block((12, 1), (1, 5)), 5, **options)


def selfer(rng, **options) -> Survey:
    """Sixteen sites of four in 7 x 7 demes, with an inbreeding coefficient of 0.3 to 0.95."""
    return survey(rng, (7, 7), some(rng, block((7, 7)), 16), 4, inbreeding=rng.uniform(0.3, 0.95), **options)


def lone_selfers(rng, **options) -> Survey:
    """One plant from each of 7 x 7 demes, so that inbreeding cannot be read from any site."""
    return survey(rng, (7, 7), block((7, 7)), 1, inbreeding=rng.uniform(0.3, 0.95), **options)


DESIGNS: dict[str, Callable[..., Survey]] = {
    "whole habitat": whole,
    "window": window,
    "clumped sites": clumped,
    "coast": coast,
    "selfer": selfer,
    "corner": corner,
    "clumped, off the grid": lambda rng: turned(clumped(rng), rng),
    "scattered individuals": scattered,
    "transect": transect,
    "lone selfers": lone_selfers,
    "island": island,
}
