"""Coarsening places. It is done before any analysis: a fitted covariance would give true distances away."""

import re
from collections.abc import Iterable
from typing import TYPE_CHECKING

import numpy as np

from driftscape.data.groups import site_columns
from driftscape.data.places import EARTH_RADIUS_KM
from driftscape.data.roles import PLACE_ROLES, find_column, role_of
from driftscape.errors import InputError

if TYPE_CHECKING:
    from driftscape.data.counts import AlleleCounts

_EQUATOR_KM = 2 * np.pi * EARTH_RADIUS_KM


def cell_middles(points: np.ndarray, geographic: bool, side: float) -> np.ndarray:
    """The middle of each point's cell, in a grid that does not depend on the points."""
    if not geographic:
        return (np.floor(points / side) + 0.5) * side
    # Bands of latitude, each cut into a whole number of cells that are at least as wide as the band is tall.
    bands = max(np.floor(_EQUATOR_KM / 2 / side), 1)
    north = (np.floor((points[:, 1] + 90) / 180 * bands).clip(max=bands - 1) + 0.5) * 180 / bands - 90
    width = 360 / np.floor(_EQUATOR_KM * np.cos(np.radians(north)) / side).clip(1)
    east = (np.floor((points[:, 0] + 180) % 360 / width) + 0.5) * width - 180
    return np.column_stack([east, north]).round(7)


def _spells_out(name: str, point: np.ndarray) -> bool:
    numbers = [float(number) for number in re.findall(r"\d+(?:\.\d+)?", name)]
    return len(numbers) > 1 and all(np.isclose(numbers, abs(value), rtol=1e-8).any() for value in point)


def blurred(data: "AlleleCounts", km: float, named: Iterable[str] = ()) -> "AlleleCounts":
    """See ``AlleleCounts.blurred``. The ``named`` columns stay, even if they name sites."""
    places, samples = data.places, data.samples
    if not 0 < km < np.inf:
        raise InputError(f"--blur must be a distance above 0; got {km}.")
    if data.distances is not None:
        raise InputError(
            f"--blur cannot hide places that the distances of {data.name} give away. Give coordinates alone, and "
            "--within for the way through a habitat."
        )
    if places is None or places.coordinates is None:
        raise InputError(f"--blur needs coordinates, and {data.name} has none. Give --samples TABLE.")
    side, size, axes = km, f"{km:g} km", ["longitude", "latitude"] if places.geographic else ["x", "y"]
    if not places.geographic and np.abs(places.coordinates).max() > _EQUATOR_KM:  # so they are not km
        side, size = 1000 * km, f"{km:g} km, taking x and y as metres"
    elif not places.geographic:
        size = f"{km:g} in the unit of x and y"
    middles = cell_middles(places.coordinates, places.geographic, side)
    before, after = (len(np.unique(points, axis=0)) for points in (places.coordinates, middles))
    if 2 * sum(map(_spells_out, samples.index, places.coordinates)) > before:
        raise InputError(
            f'--blur: names such as "{samples.index[-1]}" in {data.name} give the places away. Rename the samples or, '
            "if the file has no names, give --blur when it is read."
        )
    if before > after == 1:
        raise InputError(f"--blur: cells of {size} put all samples of {data.name} at one place. Give a smaller one.")
    kept = {
        "population",
        *axes,
        *(find_column(name, list(samples.columns)) for name in (*named, data.group_column or "")),
    }
    telling = [*site_columns(samples), *(name for name in samples if role_of(str(name)) in PLACE_ROLES)]
    samples = samples.drop(columns=[name for name in telling if name not in kept])
    notice = (
        f"Places were moved to the middles of square cells of {size} before any analysis, which left {after:,} of "
        f"{before:,}. The names of samples and groups are shown as you gave them."
    )
    return data.relabelled(notice, samples=samples.assign(**dict(zip(axes, middles.T, strict=True))), blur=side)
