"""Spatial population genetics from allele counts.

Public names load on first use, so that importing the package is quick.
"""

from importlib import import_module
from typing import Any

__version__ = "0.1.0"

_HOMES = {
    "Admixture": "admixture.model",
    "AdmixtureFit": "admixture.result",
    "AncestryPrior": "admixture.priors",
    "BetaField": "field.model",
    "BetaFieldFit": "field.result",
    "Lattice": "lattice.model",
    "LatticeFit": "lattice.result",
    "STAR": "star.model",
    "STARFit": "star.result",
    "Habitat": "demes.habitat",
    "Comparison": "comparison.result",
    "Fit": "results.fit",
    "compare": "comparison.comparing",
    "load": "loading",
    "AlleleCounts": "data.counts",
    "InputError": "errors",
    "read": "data.reading",
}
_MODULES = ("distributions", "field", "lattice", "plots", "simulate", "star", "theory")

__all__ = [*_HOMES, *_MODULES]


def __getattr__(name: str) -> Any:
    if name in _HOMES:
        return getattr(import_module(f"{__name__}.{_HOMES[name]}"), name)
    if name in _MODULES:
        return import_module(f"{__name__}.{name}")
    raise AttributeError(f"driftscape has no {name!r}; it has {', '.join(sorted(__all__))}")


def __dir__() -> list[str]:
    return sorted(__all__)
