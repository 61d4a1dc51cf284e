"""The lattice field as a PyTensor graph: a part of the PyMC model, and on a complete map what a fit runs."""

from collections.abc import Callable
from typing import Any

import pymc as pm
import pytensor.tensor as pt

from driftscape.graph.reusing import compiled_once, reusable_function


def field_variances(rates: Any, roughness: Any, per_migrant: Any, mode_weights: Any) -> tuple[Any, Any]:
    """The variance of each mode, and the nugget.

    ``rates`` are Nm between neighbours, Nm_inf, the nugget's ratio, and a weight for each axis.
    """
    theta1, theta2 = per_migrant * rates[0] * rates[3:] / rates[3:].sum(), 16 * rates[1]
    variances = 1 / (theta2 + (theta1[:, None] * roughness).sum(axis=0))
    return variances, rates[2] * pt.exp((pt.log(variances) * mode_weights).sum())


def power_parameters(variances: Any, nugget: Any, noise: Any, loci: Any) -> tuple[Any, Any]:
    """Of the gamma distribution of each mode's mean power, which holds all that ``LatticeField`` would see."""
    return loci / 2, loci / 2 / (variances[1:] + nugget + noise)


@compiled_once
def compiled_density() -> Callable[..., Any]:
    """The log-density of the power, and its gradient in the rates. One compilation serves every map."""
    rates, mode_weights, scales, noise, power = pt.dvectors("rates", "mode_weights", "scales", "noise", "power")
    roughness, per_migrant, loci = pt.dmatrix("roughness"), pt.dscalar("per_migrant"), pt.dscalar("loci")
    variances, nugget = field_variances(rates, roughness, per_migrant, mode_weights)
    total = pm.logp(pm.Gamma.dist(*power_parameters(variances * scales, nugget, noise, loci)), power).sum()
    inputs = [rates, roughness, per_migrant, mode_weights, scales, noise, power, loci]
    return reusable_function(inputs, [total, pt.grad(total, rates)])
