"""The STAR model's tools for exploration. ``driftscape.STAR`` fits allele counts."""

from driftscape.models.demes.model import compare
from driftscape.models.star.model import maps
from driftscape.models.star.moments import (
    ClassRates,
    YuleWalker,
    correlogram,
    partial_correlations,
    yule_walker,
    yule_walker_classes,
)
from driftscape.stats.frequencies import Maps

__all__ = [
    "ClassRates",
    "Maps",
    "YuleWalker",
    "compare",
    "correlogram",
    "maps",
    "partial_correlations",
    "yule_walker",
    "yule_walker_classes",
]
