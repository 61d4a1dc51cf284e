"""The Gaussian lattice field's tools for maps of any quantity. ``driftscape.Lattice`` fits allele counts."""

from driftscape.lazy import exports

__all__, __getattr__, __dir__ = exports(
    __name__,
    {
        "driftscape.demes.model": ["compare"],
        "driftscape.demes.scales": ["Transform"],
        ".divergence": ["total_variation"],
        ".estimation": ["AutocorrelationTest", "Estimate", "autocorrelation_test", "estimate"],
        ".normality": ["box_cox", "deme_tests", "mahalanobis_quantiles", "normality_tests"],
    },
)
