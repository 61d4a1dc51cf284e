"""Beta random fields of allele frequencies. The model is ``driftscape.BetaField``; these are its other tools."""

from driftscape.models.field.survey import SiteCounts, site_counts
from driftscape.theory.dirichlet import InfeasibleError, SubsetDirichlet, subset_dirichlet

__all__ = ["InfeasibleError", "SiteCounts", "SubsetDirichlet", "site_counts", "subset_dirichlet"]
