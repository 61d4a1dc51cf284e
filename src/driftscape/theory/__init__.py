"""Stepping-stone theory, after Kimura and Weiss (1964).

Throughout, ``m`` is the share of a deme replaced from its neighbours in each generation: one number
for each axis, half from either side, or for longer steps a stencil that maps offsets to shares. ``m_inf`` is the
share replaced from a pool of constant frequency, which stands for long-range migration and mutation.
A single ``m`` therefore means a line. ``deme_size`` counts diploids. Lags are in demes, with shape (..., axes) or,
on a line, as plain numbers; results have shape (...).

``spacetime`` adds lags in time and one-way flow, and ``beta`` has the correlations of Beta fields. ``symbolic`` has
PyTensor versions, and loads on first use.
"""

import lazy_loader

from driftscape.theory import approximate, beta, spacetime
from driftscape.theory.rates import linear_pressure
from driftscape.theory.stationary import (
    correlation,
    correlation_length,
    covariance,
    covariance_terms,
    differentiation_threshold,
    dispersal_variance,
    exact_covariance,
    fst,
    island_covariance,
    marginal,
    marginal_strength,
    scattered_variance,
    torus_covariance,
    variance,
    window_variance,
)

__all__ = [
    "approximate",
    "beta",
    "correlation",
    "correlation_length",
    "covariance",
    "covariance_terms",
    "differentiation_threshold",
    "dispersal_variance",
    "exact_covariance",
    "fst",
    "island_covariance",
    "linear_pressure",
    "marginal",
    "marginal_strength",
    "scattered_variance",
    "spacetime",
    "torus_covariance",
    "variance",
    "window_variance",
]

__getattr__ = lazy_loader.attach(__name__, submodules=["symbolic"])[0]
