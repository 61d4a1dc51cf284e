"""What looks wrong in data that were read without fault. ``inspect`` and every fit warn of it."""

from collections.abc import Iterator
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from driftscape.data.places import Places
from driftscape.errors import InputError
from driftscape.notes import Finding
from driftscape.words import counted, listing

if TYPE_CHECKING:
    from driftscape.data.counts import AlleleCounts, Census

_FAR = 10
"""How many times the usual distance from the middle is too far."""


def doubtful_places(samples: pd.DataFrame) -> list[Finding]:
    """The samples whose coordinates look like a slip. Pooling would hide them in a mean."""
    places = Places.from_samples(samples)
    if places is None or places.coordinates is None:
        return []
    points = places.coordinates
    far = _far_out(places.flat())
    if places.geographic:
        gap = ~points.any(axis=1)
        doubts = [(gap, "Longitude 0, latitude 0 is in the ocean, and often stands for a gap: {}.")]
        far |= _mirrored(points)
    else:
        gap = np.isin(points, (-999, -9999)).all(axis=1)
        doubts = [(gap, "x and y look like a code for a gap: {}. If so, give it with --missing.")]
    doubts.append((far & ~gap, "Far from all the others: {}. Is a sign lost, or are the coordinates swapped?"))
    return [
        Finding("place", text.format(listing(samples.index[odd])), tuple(samples.index[odd]))
        for odd, text in doubts
        if odd.any()
    ]


def sample_warnings(data: "AlleleCounts", planar: bool) -> Iterator[str]:
    """Faults of single samples and loci. ``planar`` says that the user has vouched for x and y."""
    census, samples, places = data.census, data.samples, data.places
    if not planar and places is not None and _could_be_degrees(places):
        yield "x and y are taken as planar, which --planar confirms. If degrees, give --columns longitude=x,latitude=y."
    if "time" in samples:
        times = samples["time"].to_numpy()
        if (far := _far_out(times[:, None])).any():
            yield (
                f"Times far from all the others: {listing(f'{time:g}' for time in np.unique(times[far]))}, "
                f"of {listing(samples.index[far])}. See --where."
            )
    missing = 1 - census.typed_loci / census.loci
    # Only samples that stand out: sparse data as a whole already show in the missing fraction.
    order = np.argsort(-missing, kind="stable")
    worst = order[missing[order] > max(0.3, np.median(missing) + 0.2)]
    if len(worst):
        yield (
            f"{counted(len(worst), 'sample')} with far more missing than the rest (up to {missing.max():.0%}): "
            f"{listing(samples.index[worst])}. See --max-sample-missing."
        )


def fitting_warnings(data: "AlleleCounts") -> Iterator[str]:
    """What the data lack for a fit, as a model gets them."""
    places = data.places
    if places is None:
        yield "There are no places, so only nonspatial models can be fitted. Give --samples TABLE or --distances."
    elif places.coordinates is not None and len(data.samples) > 1 and not np.ptp(places.flat(), axis=0).any():
        yield "All samples are at one place."
    try:
        data.require_pool_sizes()
    except InputError as error:
        yield str(error)
    yield from too_few_loci(data.census, len(data.samples))


def too_few_loci(census: "Census", samples: int) -> list[str]:
    """The warning, if any, that these loci say little about so many samples."""
    if not census.variable_loci:
        return ["No locus is variable, so there is nothing to fit."]
    if census.free_alleles >= samples:
        return []
    return [
        f"There is little information for {samples:,} samples: "
        f"{counted(census.variable_loci, 'variable locus', 'variable loci')}. "
        "Pooling (--pool-by, --cell-size) gives steadier estimates."
    ]


def _could_be_degrees(places: Places) -> bool:
    """Whether x and y have fractions and the range of degrees. A plot's own axes start near zero."""
    points = places.coordinates
    if points is None or places.geographic:
        return False
    from_zero = (np.abs(points.min(axis=0)) <= np.ptp(points, axis=0) / 2).all()
    return bool((np.abs(points) <= [180, 90]).all() and (points % 1).any(axis=0).all() and not from_zero)


def _far_out(points: np.ndarray) -> np.ndarray:
    """Mark the points that are far further from the middle than four in five are."""
    away = np.linalg.norm(points - np.median(points, axis=0), axis=1)
    usual = np.quantile(away, 0.8)
    return (away > _FAR * usual) & (usual > 0) & (len(points) >= 8)


def _mirrored(degrees: np.ndarray) -> np.ndarray:
    """Mark far points that another sign or a swap would put among the rest. A few sites are enough to show that."""
    sites = np.unique(degrees, axis=0)
    middle = np.median(sites, axis=0)

    def away(points: np.ndarray) -> np.ndarray:
        return np.linalg.norm((points - middle + 180) % 360 - 180, axis=1)

    usual = np.median(away(sites))
    mended = np.min([away(points) for points in (degrees * [-1, 1], degrees * [1, -1], degrees[:, ::-1])], axis=0)
    return (away(degrees) > _FAR * np.maximum(usual, mended)) & (len(sites) >= 3)
