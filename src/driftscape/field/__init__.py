"""Beta random fields of allele frequencies. The model is ``driftscape.BetaField``; these are its other tools."""

from importlib import import_module
from typing import Any

__all__ = ["InfeasibleError", "SubsetDirichlet", "subset_dirichlet"]


def __getattr__(name: str) -> Any:
    if name in __all__:
        return getattr(import_module(f"{__name__}.dirichlet"), name)
    raise AttributeError(f"driftscape.field has no {name!r}; it has {', '.join(__all__)}")
