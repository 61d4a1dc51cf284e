"""Beta random fields of allele frequencies. The model is ``driftscape.BetaField``; these are its other tools."""

from driftscape.lazy import exports

__all__, __getattr__, __dir__ = exports(
    __name__, {".dirichlet": ["InfeasibleError", "SubsetDirichlet", "subset_dirichlet"]}
)
