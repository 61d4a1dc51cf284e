"""Patterns of migration: classes of source demes, each with a rate of its own."""

import itertools
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from driftscape.errors import InputError
from driftscape.geo.habitat import Habitat
from driftscape.geo.layout import DemeLayout

MIGRATIONS = ("isotropic", "axes", "directional")
_MOST_CLASSES = 16


@dataclass(frozen=True, eq=False)
class Pattern:
    """Where migrants come from.

    Attributes
    ----------
    offsets
        On a grid, the offsets of each class; they share its rate equally.
    matrices
        Elsewhere, each class's share of every deme (row) from every other (column). With ``distances`` they are
        only masks, on a kernel that falls with distance and is normalised over all classes together.
    sources
        For each class, where its migrants come from on the plane, seen from their new deme; shape (sources, 2).
    """

    names: list[str]
    offsets: list[np.ndarray] | None = None
    matrices: np.ndarray | None = None
    distances: np.ndarray | None = None
    sources: list[np.ndarray] = field(default_factory=list)

    @property
    def movements(self) -> np.ndarray:
        """How far, on average, the migrants of each class move along x and y."""
        return -np.array([own.mean(axis=0) for own in self.sources]).reshape(-1, 2).round(9)

    def eigenvalues(self, habitat: Habitat | None) -> np.ndarray | None:
        """What each class multiplies each mode by; None if the habitat's modes do not stay apart."""
        if habitat is None or habitat.sizes is not None:
            return None
        if habitat.kind == "graph":
            return 1 - 2 * habitat.roughness / habitat.degree
        if self.offsets is None:
            return None
        turns = np.array([np.exp(1j * habitat.phases(own)).mean(axis=0) for own in self.offsets])
        if habitat.kind in ("torus", "window"):
            return turns
        mirrored = all(np.abs(own).sum(axis=1).max() == 1 and not own.sum(axis=0).any() for own in self.offsets)
        return turns.real if mirrored else None

    def mixing(self, habitat: Habitat | None) -> np.ndarray:
        """The matrix of each class."""
        if self.matrices is not None:
            return self.matrices
        assert habitat is not None
        if habitat.weights is not None:
            laplacian = np.diag(habitat.weights.sum(axis=1)) - habitat.weights
            sizes = np.ones(habitat.demes) if habitat.sizes is None else habitat.sizes
            return (np.eye(habitat.demes) - laplacian / habitat.degree / sizes[:, None])[None]
        return np.array([np.mean([habitat.arrivals(one) for one in own], axis=0) for own in self.offsets or ()])


def _side(vectors: np.ndarray, migration: str) -> np.ndarray:
    """The name of the class of sources that lie at some vectors."""
    vertical = np.abs(vectors[..., 1]) > np.abs(vectors[..., 0])
    if migration == "directional":
        ahead = np.where(vertical, vectors[..., 1], vectors[..., 0]) > 0
        return np.array(["from_west", "from_east", "from_south", "from_north"])[2 * vertical + ahead]
    return np.array(["x", "y"] if migration == "axes" else ["near", "near"])[vertical.astype(int)]


def _distance_classes(distances: np.ndarray, bounds: Sequence[float], source: str) -> dict[str, np.ndarray]:
    if not (len(bounds) and bounds[0] > 0 and (np.diff(bounds) > 0).all()):
        raise InputError(f"--lag-classes must be rising distances above 0; got {list(bounds)}.")
    classes = {}
    for low, high in itertools.pairwise([0, *bounds]):
        classes[f"within_{high:g}"] = members = (distances > low * (1 + 1e-9)) & (distances <= high * (1 + 1e-9))
        if not members.any():
            raise InputError(f"--lag-classes: no two demes of {source} are between {low:g} and {high:g} apart.")
    return classes


def _averaging(members: np.ndarray) -> np.ndarray:
    """Rows that sum to one. A deme with an empty class keeps that share."""
    totals = members.sum(axis=1, keepdims=True)
    return np.where(totals > 0, members / np.where(totals > 0, totals, 1), np.eye(len(members)))


def grid_pattern(
    layout: DemeLayout, migration: Any, reach: int, lag_classes: Sequence[float] | None, source: str
) -> Pattern:
    """Nearest neighbours by ``migration``, and a class for each longer step; or classes of distance; or the user's."""
    grid = layout.grid
    assert grid is not None
    steps = grid.steps[:, None] * grid.directions
    far = reach if lag_classes is None else int(min(max(lag_classes) / grid.steps.min() + 1e-9, max(grid.shape)))
    near = np.array([b for b in itertools.product(range(-far, far + 1), repeat=len(steps)) if any(b)], int)
    near = near.reshape(-1, len(steps))
    if isinstance(migration, Mapping):
        classes = {str(name): np.array(offsets) for name, offsets in migration.items()}
        if not all(own.ndim == 2 and own.shape[1] == len(steps) and own.dtype.kind == "i" for own in classes.values()):
            raise InputError(f"Each class of migration needs a list of offsets, each of {len(steps)} whole numbers.")
    elif lag_classes is not None:
        masks = _distance_classes(np.linalg.norm(near @ steps, axis=1), lag_classes, source)
        classes = {name: near[mask] for name, mask in masks.items()}
    else:
        squares = (near**2).sum(axis=1)
        names = np.where(squares == 1, _side(near @ steps, migration), [f"step_{s**0.5:.2g}" for s in squares])
        classes = {str(name): near[names == name] for name in dict.fromkeys(names[np.argsort(squares, kind="stable")])}
        classes = {name: own for name, own in classes.items() if (own[0] ** 2).sum() <= reach**2}
    _require_few(classes)
    return Pattern(list(classes), list(classes.values()), sources=[own @ steps for own in classes.values()])


def site_pattern(layout: DemeLayout, migration: Any, lag_classes: Sequence[float] | None, source: str) -> Pattern:
    """Irregular sites: a kernel that falls with distance, tilted by direction; classes of distance; or the user's."""
    count = len(layout.names)
    if isinstance(migration, Mapping):
        classes = {str(name): np.asarray(matrix, float) for name, matrix in migration.items()}
        if not all(own.shape == (count, count) and (own >= 0).all() for own in classes.values()):
            raise InputError(f"Each class of migration needs a {count} x {count} matrix of weights, at least 0.")
    elif layout.places is None:
        raise InputError(f"{source}: irregular sites need places. Give a table with --samples, or --distances.")
    elif lag_classes is not None:
        classes = _distance_classes(layout.places.distances(), lag_classes, source)
    else:
        distances, others = layout.places.distances(), ~np.eye(count, dtype=bool)
        if layout.points is None:
            return Pattern(["near"], None, others[None] * 1.0, distances)
        sides = _side(layout.points - layout.points[:, None], migration)
        names = [str(name) for name in np.unique(sides[others])]
        masks = np.array([(sides == name) & others for name in names], float)
        # Each class's typical step. The kernel is made symmetric, so that equal weights mean no net flow.
        beyond = np.where(others, distances, np.inf)
        kernel = _averaging(np.exp((beyond.min(axis=1, keepdims=True) - beyond) / typical_step(layout)))
        weights = (kernel + kernel.T + 1e-12) * masks
        steps = np.tensordot(weights, layout.points - layout.points[:, None], 2) / weights.sum(axis=(1, 2))[:, None]
        return Pattern(names, None, masks, distances, list(steps[:, None]))
    _require_few(classes)
    return Pattern(list(classes), None, np.array([_averaging(members) for members in classes.values()]))


def typical_step(layout: DemeLayout) -> float:
    """The median distance from a deme to the nearest other."""
    if layout.grid or layout.places is None:
        return layout.grid.spacing if layout.grid else 1.0
    distances = layout.places.distances()
    return float(np.median(np.where(distances > 0, distances, np.inf).min(axis=1)))


def _require_few(classes: Mapping[str, Any]) -> None:
    if not 1 <= len(classes) <= _MOST_CLASSES:
        raise InputError(f"Migration needs 1 to {_MOST_CLASSES} classes; got {len(classes)}.")
