"""A fall in diversity across the map: the mark of a range expansion, whose sectors look like populations."""

from typing import Any

import numpy as np
from scipy import stats

from driftscape.data.counts import AlleleCounts
from driftscape.data.places import unwrap_longitudes

_FEWEST_PLACES, _LEAST_EXPLAINED, _LEAST_FALL, _LEVEL = 8, 0.5, 0.15, 0.001
_DIRECTIONS = ("east", "north-east", "north", "north-west", "west", "south-west", "south", "south-east")


def diversity_fall(data: AlleleCounts) -> dict[str, Any]:
    """The ``fall`` in heterozygosity from one side of the map to the other, and ``towards`` where; empty if unclear."""
    places = data.places
    if places is None or places.coordinates is None:
        return {}
    total, typed = np.zeros((2, len(data.samples)))
    for chunk in data.chunks():
        sizes = chunk.sizes.astype(np.float32)
        alike = np.add.reduceat(chunk.counts.astype(np.float32) ** 2, chunk.offsets[:-1])
        total += np.where(sizes > 1, (sizes**2 - alike) / (sizes * (sizes - 1)).clip(1e-9), 0).sum(axis=0)
        typed += (sizes > 1).sum(axis=0)
    points = places.coordinates[typed > 0].copy()
    if places.geographic and len(points):
        points[:, 0] = unwrap_longitudes(points[:, 0]) * np.cos(np.radians(points[:, 1].mean()))
    points, place = np.unique(points, axis=0, return_inverse=True)
    if len(points) < _FEWEST_PLACES:
        return {}
    heterozygosity = np.bincount(place, total[typed > 0]) / np.bincount(place, typed[typed > 0])
    points = points - points.mean(axis=0)
    slope = np.linalg.lstsq(points, heterozygosity - heterozygosity.mean())[0]
    trend = heterozygosity.mean() + points @ slope
    if not heterozygosity.var() > 0:
        return {}
    explained, fall = (
        min(trend.var() / heterozygosity.var(), 1 - 1e-12),
        1 - max(trend.min(), heterozygosity.min()) / trend.max(),
    )
    chance = stats.f.sf(explained / 2 / ((1 - explained) / (len(points) - 3)), 2, len(points) - 3)
    if explained < _LEAST_EXPLAINED or fall < _LEAST_FALL or chance > _LEVEL:
        return {}
    eighths = round(np.arctan2(-slope[1], -slope[0]) / (np.pi / 4))
    return {"diversity_fall": float(fall), "diversity_falls_towards": _DIRECTIONS[eighths % 8]}
