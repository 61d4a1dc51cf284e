"""The lattice model, written plainly in PyMC."""

from typing import TYPE_CHECKING

import numpy as np
import pymc as pm
import pytensor.tensor as pt

from driftscape.demes.direct import Direct
from driftscape.demes.tensors import covariance_between, observe
from driftscape.lattice.spectral_graph import field_variances, power_parameters

if TYPE_CHECKING:
    from driftscape.lattice.model import Lattice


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
