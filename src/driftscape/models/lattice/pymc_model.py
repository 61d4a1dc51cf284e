"""The lattice model in PyMC."""

from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt

from driftscape.inference.step import compiled_once, reusable_function
from driftscape.ops.habitat import covariance_between, observe
from driftscape.stats.direct import Direct

if TYPE_CHECKING:
    from driftscape.models.lattice.model import Lattice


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


def pymc_model(lattice: "Lattice") -> pm.Model:
    habitat, data, weight, likelihood = lattice.habitat, lattice.route.data, lattice.locus_weight, lattice.likelihood
    with pm.Model() as model:
        given = pt.stack([prior.to_pymc(name) for name, prior in lattice.priors.items()])
        if likelihood.uncertain:
            given = given[:-1] / given[-1] ** (np.arange(len(lattice.priors) - 1) < 2)
        unused, slots = likelihood.slots(len(lattice.priors))
        rates = pt.as_tensor(unused)[slots].set(given)
        variances, nugget = field_variances(rates, habitat.roughness, likelihood.per_migrant, likelihood.mode_weights)
        variances = variances * lattice.route.scales
        if isinstance(data, Direct):
            drift = covariance_between(habitat, variances[None], None, lattice.demes[:, None], lattice.demes)
            observe(data, drift + nugget * np.eye(len(lattice.demes)), weight)
        else:
            pm.Gamma(
                "power", *power_parameters(variances, nugget, data.noise, weight * data.loci), observed=data.mean_power
            )
    return model
