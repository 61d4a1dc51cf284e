"""The barriers and corridors that a posterior supports, and those that a range expansion could have left."""

from dataclasses import dataclass
from typing import Literal, Self

import numpy as np
import shapely
from scipy import sparse
from scipy.sparse.csgraph import connected_components
from scipy.spatial.distance import cdist

_CELL_CHANCE, _FEATURE_CHANCE = 0.95, 0.99
_CELL_SIZE, _FEATURE_SIZE = np.log10(1.5), np.log10(1.3)
_STEADY = 0.4  # the share of the variance in diversity that distance from a source must explain
_STEP = 0.6  # one step that leaves less than this share of a slope's misfit is a meeting of two populations
_UNEXPLAINED = (
    0.05  # of the fall: in simulated planes, maps left none at equilibrium, and 0.13 or more after expansions
)
_MOST_PAIRS = 20_000


@dataclass(frozen=True, eq=False)
class Feature:
    """Neighbouring ``cells`` whose migration is ``factor`` times that of a typical cell (5%, 50% and 95% points)."""

    kind: Literal["barrier", "corridor"]
    cells: np.ndarray
    factor: tuple[float, float, float]


def features_of(draws: np.ndarray, edges: np.ndarray, among_samples: np.ndarray) -> list[Feature]:
    """From draws of log10 migration (draws, cells), the largest first.

    Only cells among the samples count. Beyond them, low migration and the habitat's end look alike.
    """
    relative, found = draws - np.median(draws[:, among_samples], axis=1, keepdims=True), []
    kinds: dict[Literal["barrier", "corridor"], int] = {"barrier": -1, "corridor": 1}
    for kind, sign in kinds.items():
        signed = sign * relative
        clear = among_samples & ((signed > 0).mean(axis=0) >= _CELL_CHANCE) & (signed.mean(axis=0) > _CELL_SIZE)
        joined = edges[clear[edges].all(axis=1)]
        labels = connected_components(sparse.csr_array((np.ones(len(joined)), tuple(joined.T)), (len(clear),) * 2))[1]
        for cells in (np.flatnonzero(labels == label) for label in np.unique(labels[clear])):
            level = signed[:, cells].mean(axis=1)
            if len(cells) > 1 and (level > _FEATURE_SIZE).mean() >= _FEATURE_CHANCE:
                lower, middle, upper = np.quantile(10 ** (sign * level), [0.05, 0.5, 0.95]).tolist()
                found.append(Feature(kind, cells, (lower, middle, upper)))
    return sorted(found, key=lambda feature: -len(feature.cells) * abs(np.log(feature.factor[1])))


@dataclass(frozen=True, eq=False)
class Expansion:
    """A steady fall in diversity away from the site ``richest``. Each site's ``loss`` is a share of the mean diversity.

    The founders of neighbouring places may come by different ways, and the seams between their descendants look just
    like barriers (Hallatschek and others 2007). No number of loci tells the two apart. But founders can make two places
    differ only by as much as these have lost in diversity, so a stronger barrier is still one.
    """

    sites: np.ndarray
    loss: np.ndarray
    richest: int

    @classmethod
    def shown_by(cls, sites: np.ndarray, diversity: np.ndarray, unexplained: np.ndarray) -> Self | None:
        """None unless a steady fall is also in what the map leaves ``unexplained`` of diversity."""
        if len(sites) < 6 or not np.ptp(diversity) > 0:
            return None
        middle = (sites.min(axis=0) + sites.max(axis=0)) / 2
        steps = np.sinh(np.linspace(-2.5, 2.5, 25)) / 2  # out to three radii, from where a front is nearly straight
        sources = np.stack(np.meshgrid(steps, steps), axis=-1).reshape(-1, 2) * cdist([middle], sites).max()
        ways, rise = cdist(middle + sources, sites), diversity - diversity.mean()
        ways -= ways.mean(axis=1, keepdims=True)
        way = ways[(ways @ rise / np.linalg.norm(ways, axis=1).clip(1e-300)).argmin()]
        slope, count = -way @ rise / (way @ way), np.arange(1, len(sites))
        misfit = ((rise + slope * way) ** 2).sum()
        before_step = rise[ways.argsort(axis=1)].cumsum(axis=1)[:, :-1]
        of_step = rise @ rise - (before_step**2 * len(sites) / count / count[::-1]).max()
        if misfit > (1 - _STEADY) * rise @ rise or of_step < _STEP * misfit:
            return None
        if -way @ unexplained / (way @ way) < _UNEXPLAINED * slope:
            return None
        return cls(sites, slope * (way - way.min()), int(way.argmin()))

    @property
    def fall(self) -> float:
        """From the richest site to the poorest, as a share of the first."""
        return float(min(self.loss.max() / (1 + self.loss.mean()), 1))

    def could_leave(self, patch: shapely.Geometry, differences: np.ndarray) -> bool:
        """Whether the sites' genetic ``differences``, in units of diversity, change across a patch by no more."""
        pairs = np.random.default_rng(0).permutation(np.transpose(np.tril_indices(len(self.sites), -1)))[:_MOST_PAIRS]
        lines = shapely.linestrings(self.sites[pairs])
        shapely.prepare(patch)
        if not (across := shapely.intersects(patch, lines)).any():
            return True
        design = np.column_stack([across, np.ones(len(lines)), np.log(shapely.length(lines))])
        change = np.linalg.lstsq(design, differences[tuple(pairs.T)])[0][0]
        return bool(abs(change) <= self.loss[pairs[across]].sum(axis=1).mean())
