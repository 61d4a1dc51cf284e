"""Spatial population genetics from allele counts."""

from driftscape.lazy import exports

__version__ = "0.1.0"

__all__, __getattr__, __dir__ = exports(
    __name__,
    {
        ".admixture.model": ["Admixture"],
        ".admixture.priors": ["AncestryPrior"],
        ".admixture.result": ["AdmixtureFit"],
        ".comparison.comparing": ["compare"],
        ".comparison.result": ["Comparison"],
        ".data.counts": ["AlleleCounts"],
        ".data.reading": ["read"],
        ".demes.habitat": ["Habitat"],
        ".errors": ["InputError"],
        ".field.model": ["BetaField"],
        ".field.result": ["BetaFieldFit"],
        ".lattice.model": ["Lattice"],
        ".lattice.result": ["LatticeFit"],
        ".loading": ["load"],
        ".modelling.model": ["Model"],
        ".results.fit": ["Fit"],
        ".star.model": ["STAR"],
        ".star.result": ["STARFit"],
    },
    modules=("distributions", "field", "lattice", "plots", "simulate", "star", "theory"),
)
