"""The Gaussian lattice field's tools for maps of any quantity. ``driftscape.Lattice`` fits allele counts."""

from driftscape.models.demes.model import compare
from driftscape.models.lattice.model import maps
from driftscape.models.lattice.tools import (
    AutocorrelationTest,
    BoxCox,
    Divergence,
    Estimate,
    autocorrelation_test,
    box_cox,
    deme_quantiles,
    deme_tests,
    estimate,
    mahalanobis_quantiles,
    normality_tests,
    total_variation,
)
from driftscape.stats.frequencies import Maps, Transform

__all__ = [
    "AutocorrelationTest",
    "BoxCox",
    "Divergence",
    "Estimate",
    "Maps",
    "Transform",
    "autocorrelation_test",
    "box_cox",
    "compare",
    "deme_quantiles",
    "deme_tests",
    "estimate",
    "mahalanobis_quantiles",
    "maps",
    "normality_tests",
    "total_variation",
]
