"""Figures. Each takes a result and, optionally, Matplotlib axes; each returns the axes."""

from driftscape.admixture.bar_figures import ancestry_bars
from driftscape.admixture.decay_figure import covariance
from driftscape.admixture.pie_map import ancestry_map
from driftscape.comparison.figures import ancestry_by_k, comparison
from driftscape.custom.figures import estimates
from driftscape.demes.figures import deme_map, frequency_map, misfit_map
from driftscape.field.figures import field_correlation, field_map, field_predictive
from driftscape.lattice.figures import lattice_correlation, normality, spectrum
from driftscape.migration.figures import diversity_map, fitted_distances, migration_effects, migration_map
from driftscape.results.basic_figures import components, fst, heterozygosity
from driftscape.results.figures import pair_covariances, predictive, residuals, traces
from driftscape.star.figures import correlogram, forecast, stencil

__all__ = [
    "ancestry_bars",
    "ancestry_by_k",
    "ancestry_map",
    "comparison",
    "components",
    "correlogram",
    "covariance",
    "deme_map",
    "diversity_map",
    "estimates",
    "field_correlation",
    "field_map",
    "field_predictive",
    "fitted_distances",
    "forecast",
    "frequency_map",
    "fst",
    "heterozygosity",
    "lattice_correlation",
    "migration_effects",
    "migration_map",
    "misfit_map",
    "normality",
    "pair_covariances",
    "predictive",
    "residuals",
    "spectrum",
    "stencil",
    "traces",
]
