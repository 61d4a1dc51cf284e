"""Telling the user's groups apart in a figure."""

import numpy as np
import pandas as pd
from matplotlib.axes import Axes

from driftscape.drawing.style import INK, literal

# Mostly Paul Tol's muted colours. They are not those of the clusters, with which groups must not be confused.
_HUES = ("#332288", "#CC6677", "#999933", "#44AA99", "#AA4499", "#661100", "#88CCEE", "#117733", "#DDCC77", "#EE3377")
_MARKERS = "o^sDv"
_MOST_KEYED, _MOST_NAMED = 40, 80


def scatter_by_group(
    ax: Axes, x: np.ndarray, y: np.ndarray, labels: pd.Series, order: pd.Index, size: float, keyed: bool = True
) -> None:
    """Points in the colour and shape that their group has in every figure, given the ``order`` of all groups."""
    codes = order.get_indexer(labels)
    styles = len(_HUES) * len(_MARKERS)
    for style in np.unique(codes[codes >= 0] % styles):
        own = (codes >= 0) & (codes % styles == style)
        label = f" {literal(order[style])}" if keyed and len(order) <= _MOST_KEYED else None
        look = {"color": _HUES[style % len(_HUES)], "ms": size, "mew": 0, "alpha": 0.85, "label": label, "zorder": 3}
        ax.plot(x[own], y[own], _MARKERS[style // len(_HUES)], rasterized=len(x) > 2000, **look)  # type: ignore[arg-type]


def legend_beside(ax: Axes) -> None:
    """A key to all that is labelled, which may be dozens of groups."""
    if count := len(ax.get_legend_handles_labels()[0]):
        place = {"loc": "upper left", "bbox_to_anchor": (1, 1), "ncols": 1 + (count - 1) // 21}
        key = ax.legend(**place, frameon=False, fontsize=8 if count > 12 else 9, handletextpad=0.1, labelspacing=0.3)  # type: ignore[call-overload]
        for handle in key.legend_handles:
            handle.set(markersize=6, alpha=1)


def label_runs(ax: Axes, labels: np.ndarray, bottom: float, top: float) -> None:
    """Under bars at 0, 1, 2 and so on, name each run of one label, and part the runs by lines."""
    count, starts = len(labels), np.flatnonzero(np.r_[True, labels[1:] != labels[:-1]])
    ax.vlines(starts[1:] - 0.5, bottom, top, color="white" if count <= 200 else INK, lw=np.clip(250 / count, 0.4, 2.5))
    middles, shown = (starts + np.r_[starts[1:], count] - 1) / 2, [0]
    for index in range(1, len(starts)):  # names that would overlap are left to the pointer
        if middles[index] - middles[shown[-1]] >= count / _MOST_NAMED:
            shown.append(index)
    names = [literal(label) for label in labels[starts[shown]]]
    upright = len(names) > 1 and np.diff(middles[shown]).min() < count * max(map(len, names)) / 70
    ax.set_xticks(middles[shown], names, rotation=90 * upright, fontsize=np.clip(400 / len(names), 7, 10))
