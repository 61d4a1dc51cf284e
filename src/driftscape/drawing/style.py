"""What all figures share: colours, axes, and safe text."""

from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.patches import Patch

from driftscape.data.files import CONTROLS
from driftscape.drawing.fonts import FigureOfAnyScript, drawable

# Okabe and Ito's colours for colour-blind readers, then four of Paul Tol's.
COLOURS = (
    "#0072B2",
    "#E69F00",
    "#009E73",
    "#CC79A7",
    "#56B4E9",
    "#D55E00",
    "#F0E442",
    "#555555",
    "#332288",
    "#999933",
    "#882255",
    "#DDDDDD",
)
INK, FAINT = "#222222", "#999999"

_off_screen = ContextVar("off_screen", default=False)


@contextmanager
def off_screen() -> Iterator[None]:
    """Make new figures without pyplot, so that no window opens and none is kept."""
    token = _off_screen.set(True)
    try:
        yield
    finally:
        _off_screen.reset(token)


def new_figure(width: float, height: float) -> Figure:
    if _off_screen.get():
        return FigureOfAnyScript((width, height), layout="constrained")
    import matplotlib.pyplot as plt

    return plt.figure(figsize=(width, height), layout="constrained", FigureClass=FigureOfAnyScript)


def axes_for(ax: Axes | None, width: float = 7.0, height: float = 4.2) -> Axes:
    ax = new_figure(width, height).subplots() if ax is None else ax
    ax.spines[["top", "right"]].set_visible(False)
    return ax


def as_list(ax: Axes | Sequence[Axes]) -> list[Axes]:
    """The user's axes, whether one, a list or a grid."""
    return np.ravel(np.array(ax, object)).tolist()


def literal(text: object, most: int = 24) -> str:
    """Users' text, shortened, in characters that can be drawn, and safe from being read as mathematics."""
    text = drawable(str(text).translate(CONTROLS))
    return (text if len(text) <= most else f"{text[: most - 1]}…").replace("$", r"\$")


def legend_above(
    ax: Axes, handles: Sequence[Any] | None = None, markers: float | None = None, columns: int = 4
) -> None:
    """``markers`` is one size for the markers of the key, where those of the plot are too small to tell apart."""
    handles = ax.get_legend_handles_labels()[0] if handles is None else handles
    placed: dict[str, Any] = {
        "loc": "lower left",
        "bbox_to_anchor": (0, 1),
        "ncols": min(len(handles), columns),
        "frameon": False,
    }
    for key in ax.legend(handles=handles, **placed).legend_handles:
        if markers and isinstance(key, Line2D):
            key.set_markersize(markers)


def cluster_keys(clusters: Iterable[int]) -> list[Patch]:
    return [Patch(color=COLOURS[k], label=f"Cluster {k + 1}") for k in clusters]
