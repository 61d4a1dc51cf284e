"""Patterns of migration, and how covariances across space and time follow from their rates."""

import itertools
from abc import ABC, abstractmethod
from collections import defaultdict
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from driftscape.errors import InputError
from driftscape.geo.habitat import Habitat
from driftscape.geo.lags import LagTable, Pairs, migration_eigenvalues
from driftscape.geo.layout import DemeLayout

MIGRATIONS = ("isotropic", "axes", "directional")
_MOST_CLASSES = 16  # each is a parameter, and the curvature costs two gradients for each

_MOST_DOUBLINGS = 40  # a pattern that lasts 10^12 generations has no equilibrium to speak of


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
        if habitat is None or habitat.sizes is not None or (self.offsets is None and habitat.kind != "graph"):
            return None
        classes = self.offsets or []
        mirrored = all(np.abs(own).sum(axis=1).max() == 1 and not own.sum(axis=0).any() for own in classes)
        return migration_eigenvalues(habitat, classes) if mirrored or habitat.kind in ("torus", "window") else None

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
        raise InputError(f"`--lag-classes` must be rising distances above 0; got {list(bounds)}.")
    classes = {}
    for low, high in itertools.pairwise([0, *bounds]):
        classes[f"within_{high:g}"] = members = (distances > low * (1 + 1e-9)) & (distances <= high * (1 + 1e-9))
        if not members.any():
            raise InputError(f"`--lag-classes`: no two demes of {source} are between {low:g} and {high:g} apart.")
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
        raise InputError(f"{source}: irregular sites need places. Give a table with `--samples`, or `--distances`.")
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


class Rates(NamedTuple):
    """One generation's drift variance and shares; or a gradient in them. ``length`` is that of a kernel."""

    drift: Any
    stay: Any
    moves: Any
    dormancy: Any = 0.0
    length: Any = 0.0
    nugget: Any = 0.0

    @classmethod
    def of(cls, flat: np.ndarray) -> "Rates":
        return cls(flat[0], flat[1], flat[5:], *flat[2:5])

    def flat(self, xp: Any = np) -> Any:
        return xp.concatenate([xp.stack([self.drift, self.stay, *self[3:]]), self.moves])


class Lagged(NamedTuple):
    """Pairs of demes at two times, and the gaps between those times: a layer of the table for each."""

    gaps: np.ndarray
    pairs: Pairs


type PullBack = Callable[[np.ndarray], Rates]


class NotStationary(ArithmeticError):
    """Some pattern of frequencies grows from one generation to the next."""


class Dynamics(ABC):
    layer_size: int

    @abstractmethod
    def images(self, later: np.ndarray, earlier: np.ndarray) -> list[tuple[np.ndarray, int]]:
        """As ``LagTable.images``."""

    @abstractmethod
    def table(self, rates: Rates, gaps: np.ndarray) -> tuple[np.ndarray, PullBack]:
        """Covariances at each gap, and how a gradient in them goes back to the rates."""

    def lagged(self, demes: np.ndarray, times: np.ndarray, other_demes: np.ndarray, other_times: np.ndarray) -> Lagged:
        """Pairs from arrays that broadcast together."""
        ahead, apart = times >= other_times, np.abs(times - other_times)
        gaps = np.unique(np.abs(np.subtract.outer(np.unique(times), np.unique(other_times))))
        gaps = gaps[gaps <= apart.max()]
        images = self.images(np.where(ahead, demes, other_demes), np.where(ahead, other_demes, demes))
        return Lagged(gaps, Pairs(images, self.layer_size, np.searchsorted(gaps, apart)))

    def covariance(self, rates: Rates, lagged: Lagged) -> np.ndarray:
        return lagged.pairs(self.table(rates, lagged.gaps)[0])


class Modal(Dynamics):
    """Each mode is multiplied by its own factor in a generation."""

    def __init__(self, habitat: Habitat, eigenvalues: np.ndarray) -> None:
        self.habitat, self.eigenvalues, self.lags = habitat, eigenvalues, LagTable(habitat)
        self.layer_size = int(np.prod(self.lags.shape))

    def images(self, later: np.ndarray, earlier: np.ndarray) -> list[tuple[np.ndarray, int]]:
        return self.lags.images(later, earlier)

    def modes(self, rates: Rates) -> tuple[np.ndarray, np.ndarray]:
        """Each mode's factor, and its stationary variance."""
        factors = rates.stay + rates.moves @ self.eigenvalues
        loss = 1 - np.abs(factors) ** 2
        if not loss.min() > 0:
            raise NotStationary
        return factors, rates.drift / loss

    def pull_back(self, rates: Rates, by_factors: np.ndarray, by_variances: np.ndarray) -> Rates:
        factors, variances = self.modes(rates)
        by_factors = by_factors + by_variances * 2 * factors * variances**2 / rates.drift
        by_moves = (self.eigenvalues @ by_factors.conj()).real
        return Rates(by_variances @ variances / rates.drift, by_factors.real.sum(), by_moves)

    def table(self, rates: Rates, gaps: np.ndarray) -> tuple[np.ndarray, PullBack]:
        factors, variances = self.modes(rates)
        before = np.cumprod([factors**step for step in np.diff((gaps - 1).clip(0), prepend=0).tolist()], axis=0)
        powers = np.where(gaps[:, None] > 0, before * factors, 1)

        def pull_back(gradient: np.ndarray) -> Rates:
            by_values = self.lags.pull_back(gradient)
            by_factors = gaps @ (by_values * before.conj()) * variances
            return self.pull_back(rates, by_factors, (by_values * powers.conj()).real.sum(axis=0))

        return self.lags(powers * variances), pull_back


class Evolution:
    """A transition matrix with its powers and its stationary covariance, and their gradients."""

    def __init__(self, step: np.ndarray, drift: np.ndarray) -> None:
        self.step, self._powers = step, {1: step}
        self.stationary = self._settled(np.diag(drift), transposed=False)

    def power(self, gap: int) -> np.ndarray:
        if gap not in self._powers:
            self._powers[gap] = self.power(gap // 2) @ self.power(gap - gap // 2)
        return self._powers[gap]

    def _settled(self, matrix: np.ndarray, transposed: bool) -> np.ndarray:
        """The sum over all generations of a matrix carried forward, by doubling."""
        for doubling in range(_MOST_DOUBLINGS):
            power = self.power(2**doubling)
            if (size := np.abs(power).sum(axis=1).max()) < 1e-7:
                return matrix
            if not size < 1e6:
                break
            matrix = matrix + (power.T @ matrix @ power if transposed else power @ matrix @ power.T)
        raise NotStationary

    def pull_back(self, by_powers: dict[int, np.ndarray], by_stationary: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The gradients in the step and in each deme's drift variance."""
        pending: dict[int, np.ndarray] = defaultdict(lambda: np.zeros_like(self.step), by_powers)
        while (gap := max(pending, default=1)) > 1:
            gradient, first, second = pending.pop(gap), gap // 2, gap - gap // 2
            pending[first] = pending[first] + gradient @ self.power(second).T
            pending[second] = pending[second] + self.power(first).T @ gradient
        total = self._settled((by_stationary + by_stationary.T) / 2, transposed=True)
        return pending[1] + 2 * total @ self.step @ self.stationary, total.diagonal()


class DenseDynamics(Dynamics):
    """Any pattern, deme sizes and order. At order 2 the state holds this generation and the one before."""

    def __init__(self, pattern: Pattern, habitat: Habitat | None, sizes: np.ndarray | None, order: int) -> None:
        self.mixing, self.distances, self.order = pattern.mixing(habitat), pattern.distances, order
        self.demes = count = self.mixing.shape[1]
        self.layer_size = count**2
        self.drift = np.pad(np.ones(count) if sizes is None else 1 / sizes, (0, count * (order - 1)))
        if self.distances is not None:  # from the nearest source, so that no row underflows
            nearest = np.where(self.mixing.any(axis=0), self.distances, np.inf).min(axis=1, keepdims=True)
            self.beyond = (self.distances - nearest).clip(0)

    def images(self, later: np.ndarray, earlier: np.ndarray) -> list[tuple[np.ndarray, int]]:
        return [(later * self.demes + earlier, 1)]

    def arrivals(self, rates: Rates) -> np.ndarray:
        """The share of each deme (row) that comes from each other in a generation."""
        moved = np.tensordot(rates.moves, self.mixing, 1)
        if self.distances is not None:
            moved = moved * np.exp(-self.beyond / rates.length)
            moved *= rates.moves.sum() / moved.sum(axis=1, keepdims=True)
        return moved

    def evolution(self, rates: Rates) -> Evolution:
        eye = np.eye(self.demes)
        step = self.arrivals(rates) + rates.stay * eye
        if self.order == 2:
            step = np.block([[step, rates.dormancy * eye], [eye, 0 * eye]])
        return Evolution(step, rates.drift * self.drift)

    def pull_back(self, rates: Rates, by_step: np.ndarray, by_drift: np.ndarray) -> Rates:
        by_moved, by_length = by_step[: self.demes, : self.demes], 0.0
        by_stay, by_dormancy = by_moved.trace(), by_step[: self.demes, self.demes :].trace()
        if self.distances is None:
            by_moves = np.tensordot(self.mixing, by_moved)
        else:
            moved, total = self.arrivals(rates), rates.moves.sum()
            by_rows = np.vecdot(by_moved, moved)
            by_logs = (by_moved - by_rows[:, None] / total) * moved
            by_moves = np.tensordot(self.mixing, by_logs) / rates.moves + by_rows.sum() / total
            by_length = np.vdot(by_logs, self.beyond) / rates.length**2
        return Rates(by_drift @ self.drift, by_stay, by_moves, by_dormancy, by_length)

    def table(self, rates: Rates, gaps: np.ndarray) -> tuple[np.ndarray, PullBack]:
        evolution, now = self.evolution(rates), slice(self.demes)
        carried = [evolution.stationary[:, now]]
        steps = np.diff(gaps, prepend=0).tolist()
        for step in steps:
            carried.append(evolution.power(step) @ carried[-1] if step else carried[-1])

        def pull_back(gradient: np.ndarray) -> Rates:
            by_carried = np.zeros_like(carried[0])
            by_powers: dict[int, np.ndarray] = defaultdict(lambda: np.zeros_like(evolution.step))
            layers = gradient.reshape(-1, self.demes, self.demes)
            for step, layer, before in reversed(list(zip(steps, layers, carried, strict=False))):
                by_carried[now] += layer
                if step:
                    by_powers[step] += by_carried @ before.T
                    by_carried = evolution.power(step).T @ by_carried
            by_stationary = np.pad(by_carried, ((0, 0), (0, len(by_carried) - self.demes)))
            return self.pull_back(rates, *evolution.pull_back(by_powers, by_stationary))

        return np.array([layer[now] for layer in carried[1:]]), pull_back
