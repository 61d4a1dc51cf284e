"""The Gaussian lattice field's tools for maps of any quantity. ``driftscape.Lattice`` fits allele counts."""

from driftscape.models.demes.model import compare
from driftscape.models.lattice.estimation import AutocorrelationTest, Estimate, autocorrelation_test, estimate
from driftscape.models.lattice.model import maps
from driftscape.models.lattice.tools import (
    BoxCox,
    Divergence,
    box_cox,
    deme_quantiles,
    deme_tests,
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
