"""A base map: coasts, rivers and borders, a frame, and a scale bar."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection, PolyCollection
from matplotlib.ticker import FuncFormatter, MaxNLocator

from driftscape.data.places import Places
from driftscape.drawing.frames import MARGIN, Frame, require_coordinates
from driftscape.drawing.style import INK, axes_for, new_figure
from driftscape.words import degrees, with_unit

_SEA, _LAND, _SHORE, _RIVER, _BORDER, _GRID = "#EEF4F8", "#F7F5EF", "#A9B2B8", "#C3D9E8", "#B9AFA5", "#8D979E"
_LINED_FROM_KM, _RIVERS_UP_TO_KM = 150, 3500  # finer than that they are in the wrong place, and coarser they clutter


def map_panels(places: Places | None, count: int, columns: int, beside: float, below: float) -> list[Axes]:
    """Axes for several maps, in a figure that suits their shape, with inches left beside all and below each row."""
    across, up = Frame.about(places).sides
    rows, width = -(-count // columns), min((8.5 if columns < 3 else 11) / columns, 6 * across / up, 7.5)
    figure = new_figure(columns * width + beside, rows * (width * up / across + below) + 0.5)
    return [figure.add_subplot(rows, columns, index + 1) for index in range(count)]


def base_map(places: Places | None, ax: Axes | None, margin: float = MARGIN) -> tuple[Axes, np.ndarray, Frame]:
    """Draw the map around some places; return the axes, the places in the axes' coordinates, and the frame."""
    frame = Frame.about(places, margin)
    ax = axes_for(ax, *(6.5 * frame.sides / frame.sides.max() + 1.0))
    ax.spines[:].set_visible(True)
    unit = "km" if frame.geographic else "map units"
    if frame.has_coasts:
        _landscape(ax, frame)
    if frame.projection:
        _polar_grid(ax, frame)
    elif frame.geographic:
        ax.xaxis.set_major_formatter(FuncFormatter(lambda x, _: degrees((x + 180) % 360 - 180, "WE")))
        ax.yaxis.set_major_formatter(FuncFormatter(lambda y, _: degrees(y, "SN")))
        ax.locator_params(nbins=6)
        if frame.high[1] - frame.low[1] > 10:
            true_at = np.degrees(np.arccos(frame.squeeze)) * np.sign(frame.low[1] + frame.high[1])
            unit += f" at {degrees(round(float(true_at)), 'SN')}"
    else:
        ax.set(xlabel="x", ylabel="y")
    ax.set(xlim=(frame.low[0], frame.high[0]), ylim=(frame.low[1], frame.high[1]), aspect=1 / frame.squeeze)
    _scale_bar(ax, frame.sides[0], unit)
    return ax, frame.project(require_coordinates(places)), frame


def _scale_bar(ax: Axes, width: float, unit: str) -> None:
    magnitude = 10 ** np.floor(np.log10(width / 4))
    length = max(step * magnitude for step in (1, 2, 5) if step * magnitude <= width / 4)
    ends, height = (0.03, 0.03 + length / width), 0.03
    ax.plot(ends, [height] * 2, color=INK, lw=2.5, solid_capstyle="butt", zorder=5, transform=ax.transAxes)
    ax.annotate(
        with_unit(f"{length:,g}", unit),
        (ends[1], height),
        (4, 0),
        "axes fraction",
        "offset points",
        va="center",
        fontsize=8,
        bbox={"facecolor": "white", "alpha": 0.8, "edgecolor": "none", "pad": 0.5},
        zorder=5,
    )


def _landscape(ax: Axes, frame: Frame) -> None:
    """Surfaces are drawn at a ``zorder`` of 0.5: over the land and the sea, and under their lines."""
    rings = [ring for _, ring in frame.shores]
    colours = [_LAND if land else _SEA for land, _ in frame.shores]
    ax.set_facecolor(_SEA)
    ax.add_collection(PolyCollection(rings, facecolors=colours, linewidths=0, zorder=0))
    ax.add_collection(PolyCollection(rings, facecolors="none", edgecolors=_SHORE, linewidths=0.4, zorder=0.9))
    if frame.sides.max() > _LINED_FROM_KM:
        ax.add_collection(LineCollection(frame.lines("countries"), colors=_BORDER, linewidths=0.5, zorder=0.8))
        if frame.sides.max() < _RIVERS_UP_TO_KM:
            ax.add_collection(LineCollection(frame.lines("rivers"), colors=_RIVER, linewidths=0.5, zorder=0.7))


def _polar_grid(ax: Axes, frame: Frame) -> None:
    """Parallels and meridians, each named where it leaves the map."""
    edge = np.linspace(0, 1, 40)[:, None]
    across = frame.restore(
        frame.low + np.stack(np.meshgrid(edge, edge), axis=-1).reshape(-1, 2) * (frame.high - frame.low)
    )
    south, north = np.nanmin(across[:, 1]), np.nanmax(across[:, 1])
    along, around = np.linspace(south, north, 200)[:: 1 if north > 0 else -1], np.linspace(-180, 180, 721)
    parallels = [value for value in MaxNLocator(4, steps=[1, 2, 5, 10]).tick_values(south, north) if abs(value) < 90]
    curves = {degrees(value, "SN"): np.broadcast_arrays(around, value) for value in parallels}
    curves |= {degrees(value, "WE"): np.broadcast_arrays(value, along) for value in range(-150, 181, 30)}
    margin = 0.04 * (frame.high - frame.low)
    for label, coordinates in curves.items():
        points = frame.project(np.column_stack(coordinates).astype(float))
        ax.plot(*points.T, color=_GRID, lw=0.3, zorder=0.95)
        if len(inside := points[((points > frame.low + margin) & (points < frame.high - margin)).all(axis=1)]):
            x, y = inside[len(inside) * 5 // 24 if label[-1] in "SN" else 0]
            ax.text(x, y, label, fontsize=7, color="#555555", ha="center", va="center", zorder=1)
    ax.set(xticks=[], yticks=[])
