"""Moment statistics of repeated samples on a grid: correlograms, partial correlations and Yule-Walker estimates.

They serve for exploration and as starting values; the likelihood makes better use of the same data.
"""

from driftscape.star.moments.classes import ClassRates, yule_walker_classes
from driftscape.star.moments.partial import partial_correlations
from driftscape.star.moments.rates import YuleWalker, yule_walker
from driftscape.star.moments.sums import correlogram

__all__ = ["ClassRates", "YuleWalker", "correlogram", "partial_correlations", "yule_walker", "yule_walker_classes"]
