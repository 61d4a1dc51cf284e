"""Stepping-stone theory, after Kimura and Weiss (1964).

Throughout, ``m`` is the share of a deme replaced from its neighbours in each generation: one number
for each axis, half from either side. ``m_inf`` is the share replaced from a pool of constant frequency,
which stands for long-range migration and mutation. ``deme_size`` counts diploids; lags are in demes.
"""

from driftscape.theory import approximate
from driftscape.theory.finite import exact_covariance, island_covariance, torus_covariance
from driftscape.theory.infinite import correlation, correlation_length, covariance, window_variance
from driftscape.theory.variation import fst, marginal

__all__ = [
    "approximate",
    "correlation",
    "correlation_length",
    "covariance",
    "exact_covariance",
    "fst",
    "island_covariance",
    "marginal",
    "torus_covariance",
    "window_variance",
]
