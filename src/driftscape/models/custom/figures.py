"""The estimates of a user's own model."""

from typing import TYPE_CHECKING

import numpy as np
from matplotlib.axes import Axes

from driftscape.report.style import COLOURS, axes_for, literal

if TYPE_CHECKING:
    from driftscape.models.custom.result import CustomFit

_MOST_ROWS = 30


def estimates(fit: "CustomFit", *, ax: Axes | None = None) -> Axes:
    """The mean and 90% interval of each parameter, on a log scale if all are positive."""
    table = fit.estimates().head(_MOST_ROWS)
    ax, rows = axes_for(ax, 6.5, 1.0 + 0.3 * len(table)), -np.arange(len(table))
    ax.hlines(rows, table["lower"], table["upper"], color=COLOURS[0], lw=2)
    ax.plot(table["mean"], rows, "o", color=COLOURS[0])
    ax.set_yticks(rows, [literal(name, 30) for name in table.index])
    ax.set(
        xlabel="Value",
        ylim=(0.4 - len(table), 0.6),
        xscale="log" if table[["mean", "lower"]].min(axis=None) > 0 else "linear",
    )
    return ax
