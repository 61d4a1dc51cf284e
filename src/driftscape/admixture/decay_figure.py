"""Covariance against distance, with each cluster's curve."""

from typing import TYPE_CHECKING

import numpy as np
from matplotlib.axes import Axes

from driftscape.drawing.style import COLOURS, legend_above
from driftscape.results.figures import pair_covariances

if TYPE_CHECKING:
    from driftscape.admixture.result import AdmixtureFit


def covariance(fit: "AdmixtureFit", *, ax: Axes | None = None) -> Axes:
    """Observed and fitted covariance of each pair against their distance, with each cluster's curve.

    Observed values get back the row and column means of the fitted ones, which centring removed.
    """
    ax = pair_covariances(fit, ax=ax, show_fitted=fit.clusters > 1)  # of one cluster, they are the curve
    assert fit.places is not None
    distances = fit.places.distances()
    observed = next(line for line in ax.lines[::-1] if str(line.get_label()).startswith("Observed"))
    limits = ax.get_ylim()
    grid = np.linspace(0.07, 1, 120) ** 2 * distances.max()
    for k, level in enumerate(fit.idata["fitted"]["level"].to_numpy()):
        curves = fit.decay(k + 1, grid) if fit.record["settings"]["spatial"] else np.zeros((1, len(grid)))
        # The band is that of the shape: a draw's height trades off against its mu.
        heights = curves.mean(axis=1, keepdims=True)
        lower, middle, upper = np.quantile(curves - heights, [0.05, 0.5, 0.95], axis=0) + heights.mean() + level
        if fit.clusters == 1:  # centring hides the height, so it is set to that of the points
            gap = np.median(observed.get_ydata() - np.interp(np.asarray(observed.get_xdata()), grid, middle))
            lower, middle, upper = lower + gap, middle + gap, upper + gap
        ax.fill_between(grid, lower, upper, color=COLOURS[k], alpha=0.25, lw=0, zorder=3)
        ax.plot(
            grid,
            middle,
            color=COLOURS[k],
            lw=2,
            ls=("-", "--", ":", "-.")[k % 4],
            label=f"Cluster {k + 1}" if fit.clusters > 1 else "Fitted",
            zorder=4,
        )
        limits = min(limits[0], middle.min()), max(limits[1], 1.05 * middle[10])
    ax.set(ylim=limits)
    legend_above(ax, markers=5)
    return ax
