"""The STAR model's tools for exploration. ``driftscape.STAR`` fits allele counts."""

from driftscape.lazy import exports

__all__, __getattr__, __dir__ = exports(
    __name__,
    {
        "driftscape.demes.model": ["compare"],
        ".moments": ["correlogram", "partial_correlations", "yule_walker", "yule_walker_classes"],
    },
)
