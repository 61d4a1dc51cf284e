"""Covering a habitat with equal cells, joining them to their neighbours, and placing the samples in them."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import shapely
from scipy import sparse
from scipy.sparse.csgraph import connected_components
from scipy.spatial import KDTree

from driftscape.data.counts import AlleleCounts
from driftscape.data.places import Places
from driftscape.errors import InputError
from driftscape.landscape import hexagons
from driftscape.landscape.projection import Projection
from driftscape.landscape.regions import Region, Within, region_of
from driftscape.words import counted, listing, rounded, with_unit

_MOST_TRIED, _PROBED = 400_000, 150  # cells of a box; and along each side of the box that measures an area
_WIDER_COASTS = (1, 2.5, 6)
_FAR_OUTSIDE, _COAST_ERROR_KM = 2.0, 10.0  # in cells; and how far a shore may be misplaced or a sample rounded
_SMALLEST_COASTED_KM = 5.0
_GAPS_OUTSIDE, _NARROWEST, _WIDEST = 1.25, 0.04, 0.15  # the margin: in gaps between sites, and as shares of their span


@dataclass(frozen=True, eq=False)
class HabitatCells:
    """Hexagons on an equal-area plane.

    Attributes
    ----------
    centres
        On the plane, shape (cells, 2).
    edges
        The pairs of cells that exchange migrants. Any ``bridges`` between pieces of the habitat come last.
    of_samples
        The cell of each sample.
    habitat
        In words.
    """

    projection: Projection
    spacing: float
    centres: np.ndarray
    edges: np.ndarray
    bridges: int
    of_samples: np.ndarray
    region: Region | None
    habitat: str
    notices: list[str]
    warnings: list[str]

    def __len__(self) -> int:
        return len(self.centres)

    @cached_property
    def coordinates(self) -> np.ndarray:
        """The centres, in the data's coordinates."""
        return self.projection.restore(self.centres)

    @cached_property
    def adjacency(self) -> sparse.csr_array:
        return _adjacency(self.edges, len(self))

    def shares(self, points: np.ndarray, own_cells: np.ndarray) -> np.ndarray:
        """Each point of the plane as a blend of its own cell and up to two open neighbours; shape (points, cells)."""
        own = sparse.csr_array((np.ones(len(points)), (np.arange(len(points)), own_cells)), (len(points), len(self)))
        rows, near = (own + own @ self.adjacency).nonzero()
        shares = np.zeros(own.shape)
        shares[rows, near] = hexagons.tent((points[rows] - self.centres[near]) / self.spacing).round(9)
        lost = np.flatnonzero(shares.sum(axis=1) == 0)
        shares[lost, own_cells[lost]] = 1
        return shares / shares.sum(axis=1, keepdims=True)


def sites_of(data: AlleleCounts) -> Places:
    places = data.places
    if places is None or places.coordinates is None:
        raise InputError(f"{data.name}: a habitat needs coordinates. Give a table of them with --samples.")
    return Places(places.coordinates, places.geographic)


def lay_cells(
    data: AlleleCounts, within: Within | None, spacing: float | None, usual: int, most: int, wide: bool = False
) -> HabitatCells:
    """About the ``usual`` number of cells, unless a ``spacing`` is given.

    Without an outline, they cover the area around the sites. ``wide`` leaves more room there, to go round obstacles.
    """
    if spacing is not None and not 0 < spacing < np.inf:
        raise InputError(f"--spacing must be above 0; got {spacing}.")
    places = sites_of(data)
    assert places.coordinates is not None
    projection, region = Projection.about(places), None if within is None else region_of(within, places, data.name)
    points = projection.flatten(places.coordinates)
    sites = np.unique(points, axis=0)
    if len(sites) < 3:
        raise InputError(f"{data.name}: the samples are at only {counted(len(sites), 'place')}. Check the coordinates.")
    if not np.isfinite(points).all() or (places.geographic and np.linalg.norm(points, axis=1).max() > 12_000):
        raise InputError(
            f"{data.name}: the places span the whole globe, which no flat map shows. Take a part with --where."
        )
    builder = _Builder(data, projection, region, points, spacing, usual, most)
    if region is not None and region.border is not None:
        border = projection.flatten(region.border)
        return builder.cells(shapely.MultiPoint(border[np.isfinite(border).all(axis=1)]).convex_hull)
    span = float(np.ptp(sites, axis=0).max())
    if region is not None and span < _SMALLEST_COASTED_KM:
        raise InputError(
            f"{data.name}: the sites span {rounded(span)} km, and our coastlines are good only to about 1 km. "
            "Give an outline to --within, or leave it out."
        )
    gap = float(np.median(KDTree(sites).query(sites, 2)[0][:, 1]))
    # Genes also travel outside the outermost sites. With no room for that, a map's rim would look like a corridor.
    room = _WIDEST * span if wide else float(np.clip(_GAPS_OUTSIDE * gap, _NARROWEST * span, _WIDEST * span))
    margin = max(0.5 * gap, room, 0.6 * (spacing or 0))
    for factor in _WIDER_COASTS if region else (1,):
        cells = builder.cells(shapely.MultiPoint(sites).convex_hull.buffer(factor * margin))
        if not cells.warnings:
            return cells
    return builder.cells(shapely.MultiPoint(sites).convex_hull.buffer(margin))  # more room did not join the pieces


def _adjacency(edges: np.ndarray, size: int) -> sparse.csr_array:
    one_way = sparse.csr_array((np.ones(len(edges)), tuple(edges.T)), shape=(size, size))
    return one_way + one_way.T


@dataclass
class _Builder:
    data: AlleleCounts
    projection: Projection
    region: Region | None
    points: np.ndarray
    spacing: float | None
    usual: int
    most: int

    @property
    def unit(self) -> str:
        return "map units" if self.projection.centre is None else "km"

    def _inside(self, points: np.ndarray) -> np.ndarray:
        coordinates = self.projection.restore(points)
        on_globe = np.isfinite(coordinates).all(axis=-1)
        return on_globe & self.region.contains(coordinates) if self.region and points.size else on_globe

    def _spacing(self, area: shapely.Geometry) -> float:
        low, high = np.reshape(area.bounds, (2, 2))
        step = np.sqrt(area.area) / _PROBED
        step = max(step, np.sqrt(np.prod(high - low) / _MOST_TRIED))
        probes = hexagons.covering(low, high, step)
        held = self._inside(probes[shapely.intersects_xy(area, *probes.T)]).sum()
        if not held:
            raise self._missed(np.arange(len(self.points)))
        suitable = float(f"{step * np.sqrt(held / self.usual):.2g}")
        spacing = self.spacing or suitable
        if (count := held * (step / spacing) ** 2) > self.most or np.prod((high - low) / spacing) > 10 * _MOST_TRIED:
            raise InputError(
                f"{self.data.name}: a spacing of {spacing:g} {self.unit} gives about {count:,.0f} cells, past the "
                f"limit of {self.most:,}. Try --spacing {suitable:g}."
            )
        return spacing

    def cells(self, area: shapely.Geometry) -> HabitatCells:
        shapely.prepare(area)
        spacing = self._spacing(area)
        centres = hexagons.covering(np.array(area.bounds[:2]), np.array(area.bounds[2:]), spacing)
        sampled = np.isin(np.arange(len(centres)), KDTree(centres).query(self.points)[1])
        centres = centres[shapely.intersects_xy(area, *centres.T) | sampled]
        centres, edges = self._in_region(centres, spacing)
        of_samples, notices = self._placed(centres, spacing)
        pieces = connected_components(_adjacency(edges, len(centres)))[1]
        kept = np.isin(pieces, pieces[of_samples])
        numbers = np.cumsum(kept) - 1
        centres, edges, of_samples = centres[kept], numbers[edges[kept[edges[:, 0]]]], numbers[of_samples]
        bridges, joining, warnings = self._bridges(centres, pieces[kept], of_samples, spacing)
        if not kept.all():
            notices.append(f"Left out {counted(int((~kept).sum()), 'cell')} of the habitat that no sample can reach.")
        if self.region is None:
            habitat = "the area around the sites"
        else:
            habitat = self.region.name + (" around the sites" if self.region.border is None else "")
        edges, told = np.vstack([edges, bridges]), (notices + joining, warnings)
        return HabitatCells(
            self.projection, spacing, centres, edges, len(bridges), of_samples, self.region, habitat, *told
        )

    def _in_region(self, centres: np.ndarray, spacing: float) -> tuple[np.ndarray, np.ndarray]:
        """The cells that have a part in the region, and the pairs of them with an open way between."""
        probes = centres[:, None] + spacing * hexagons.inner_points(1)
        inside = self._inside(probes)
        anchors = probes[np.arange(len(probes)), inside.argmax(axis=1)]
        kept = inside.mean(axis=1) > 0.25
        centres, anchors = centres[kept], anchors[kept]
        if len(centres) < 3:
            raise InputError(f"{self.data.name}: the habitat holds fewer than 3 cells. Use a smaller --spacing.")
        edges = hexagons.pairs_within(centres, spacing)
        steps = np.linspace(0, 1, 7)[1:-1, None, None]
        between = (1 - steps) * anchors[edges[:, 0]] + steps * anchors[edges[:, 1]]
        return centres, edges[self._inside(between).all(axis=0)]

    def _placed(self, centres: np.ndarray, spacing: float) -> tuple[np.ndarray, list[str]]:
        """Each sample's cell, and a notice of those that had to be moved into the habitat."""
        gaps, cells = KDTree(centres).query(self.points)
        outside, moved = ~self._inside(self.points), gaps > spacing / np.sqrt(3) * 1.001
        is_coast = self.region is not None and self.region.border is None
        if (far := outside & (gaps > max(_FAR_OUTSIDE * spacing, _COAST_ERROR_KM if is_coast else 0))).any():
            raise self._missed(np.flatnonzero(far))
        if not (shifted := outside | moved).any():
            return cells, []
        assert self.region is not None
        return cells, [
            f"{counted(int(shifted.sum()), 'sample')} just outside {self.region.name}, or on a part too small for a "
            f"cell, went to the nearest cell, at most {with_unit(rounded(gaps[shifted].max(), 2), self.unit)} away: "
            f"{listing(self.data.samples.index[shifted], 3)}."
        ]

    def _missed(self, samples: np.ndarray) -> InputError:
        assert self.region is not None
        cure = "Check their coordinates, leave them out with --drop-samples, or give another --within."
        if len(samples) == len(self.points) and self.region.border is not None:
            cure = "Check that both have longitude (or x) first, and the same units."
        return InputError(
            f"{self.data.name}: {counted(len(samples), 'sample lies', 'samples lie')} well outside {self.region.name}: "
            f"{listing(self.data.samples.index[samples], 3)}. {cure}"
        )

    def _bridges(
        self, centres: np.ndarray, pieces: np.ndarray, of_samples: np.ndarray, spacing: float
    ) -> tuple[np.ndarray, list[str], list[str]]:
        """Edges that join the sampled pieces where they are closest, with a notice or a warning."""
        main = np.bincount(pieces[of_samples]).argmax()
        joined, bridges, gaps = pieces == main, [], []
        if joined.all():
            return np.empty((0, 2), int), [], []
        names = self.data.samples.index[~joined[of_samples]]
        name = self.region.name if self.region else "the habitat"
        drawn = self.region.piece_of(self.projection.restore(self.points)) if self.region else np.zeros(1, int)
        if len(np.unique(drawn)) > 1:
            apart = self.data.samples.index[drawn != np.bincount(drawn).argmax()]
            raise InputError(
                f"{name} is in pieces, and the samples lie in {len(np.unique(drawn))} of them, with no way between: "
                f"{listing(apart, 3)} are cut off. Join the pieces where migrants could cross, or leave out --within."
            )
        while not joined.all():
            lengths, nearest = KDTree(centres[joined]).query(centres[~joined])
            best = lengths.argmin()
            bridges.append([np.flatnonzero(joined)[nearest[best]], np.flatnonzero(~joined)[best]])
            gaps.append(lengths[best])
            joined |= pieces == pieces[bridges[-1][1]]
        text = (
            f"The cells of {name} fall into {len(bridges) + 1} pieces with samples, which were joined where they are "
            f"closest, across at most {with_unit(rounded(max(gaps), 2), self.unit)}. Otherwise {listing(names, 3)} "
            "would be cut off."
        )
        is_wide = max(gaps) > 1.01 * spacing and self.region is not None and self.region.border is None
        return np.array(bridges), [] if is_wide else [text], [text] if is_wide else []
