"""Keeping a mapped surface to where it means something: inside the habitat, and near the data."""

import numpy as np
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.path import Path
from scipy.spatial import KDTree

from driftscape.drawing.frames import Frame

_LEAST_REACH, _FADED_AT = 0.04, 2.5  # of the map's longer side; and in reaches
_ON_LAND, _INLAND, _AT_SEA, _SHORE_WIDTH = 0.75, 0.4, 0.6, 0.01  # shares of the sites, and of the map


def nearness(frame: Frame, points: np.ndarray, sites: np.ndarray) -> np.ndarray:
    """An opacity for points on the last axis: one as far from a site as sites are from each other, and then fading."""
    stretch = np.array([frame.squeeze, 1.0])
    tree = KDTree(np.unique(sites, axis=0) * stretch)
    reach = _LEAST_REACH * ((frame.high - frame.low) * stretch).max()
    if tree.n > 1:
        reach = max(reach, np.quantile(tree.query(tree.data, 2)[0][:, 1], 0.75))
    return np.interp(tree.query(points * stretch)[0], [reach, _FADED_AT * reach], [1.0, 0.0])


def keep_to_habitat(ax: Axes, surface: Artist, frame: Frame, sites: np.ndarray) -> None:
    """Cut a surface at the coast if the sites are plainly of the land, or of the sea. Those of a shore are neither."""
    if not frame.shores:
        return
    sites = np.unique(sites, axis=0)
    around = (
        sites + _SHORE_WIDTH * (frame.high - frame.low) * np.array([[0, 0], [1, 0], [-1, 0], [0, 1], [0, -1]])[:, None]
    )
    on_land = np.zeros(around.shape[:2], bool)
    for land, ring in frame.shores:
        on_land[Path(ring).contains_points(around.reshape(-1, 2)).reshape(on_land.shape)] = land
    if on_land[0].mean() >= _ON_LAND and on_land.all(axis=0).mean() >= _INLAND:
        rings = [_wound(ring, land) for land, ring in frame.shores]
    elif 1 - on_land[0].mean() >= _AT_SEA:
        corners = np.array([frame.low, [frame.high[0], frame.low[1]], frame.high, [frame.low[0], frame.high[1]]])
        rings = [_wound(corners, True), *(_wound(ring, not land) for land, ring in frame.shores)]
    else:
        return
    surface.set_clip_path(Path.make_compound_path(*rings), ax.transData)


def _wound(ring: np.ndarray, anticlockwise: bool) -> Path:
    """A ring that is wound the other way cuts a hole."""
    x, y = ring.T.astype(float)
    is_anticlockwise = x @ np.roll(y, -1) > y @ np.roll(x, -1)
    ring = ring if is_anticlockwise == anticlockwise else ring[::-1]
    return Path(np.vstack([ring, ring[:1]]), closed=True)
