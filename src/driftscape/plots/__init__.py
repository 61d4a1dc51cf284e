"""Figures. Each takes a result and, optionally, Matplotlib axes; each returns the axes."""

from driftscape.plots.ancestry import ancestry_bars, ancestry_by_k
from driftscape.plots.checks import covariance, predictive, residuals, traces
from driftscape.plots.pies import ancestry_map
from driftscape.plots.shares import comparison

__all__ = [
    "ancestry_bars",
    "ancestry_by_k",
    "ancestry_map",
    "comparison",
    "covariance",
    "predictive",
    "residuals",
    "traces",
]
