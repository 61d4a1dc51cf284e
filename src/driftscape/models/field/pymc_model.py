"""The Beta field, written plainly in PyMC."""

from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt

from driftscape.kernels.field_posterior import LKJ_SHAPE
from driftscape.models.field.problem import BY_GROUP, BetweenLoci, FieldProblem
from driftscape.ops.beta import LogitBetaField
from driftscape.ops.matern import cross_matern


def _omega(between: BetweenLoci) -> Any:
    if between.factors:
        loadings = pm.Normal("loadings", dims=("locus", "factor"))
        rows = pt.concatenate([loadings, pt.eye(between.loci)], axis=1)
        rows = rows / pt.sqrt((rows**2).sum(axis=1, keepdims=True))
    else:
        rows = pm.LKJCorr("omega_factor", n=between.loci, eta=LKJ_SHAPE, dims=("locus", "other_locus"))
    return pm.Deterministic("omega", rows @ rows.T)


def pymc_model(problem: FieldProblem, coords: dict[str, Any]) -> pm.Model:
    """The model of which the tuned density is a faster form."""
    layout, priors, tallies = problem.layout, problem.priors, problem.tallies
    groups, distances = layout.groups[layout.loci[0]], layout.distances[np.ix_(layout.sites, layout.sites)]
    with pm.Model(coords={name: labels for name, labels in coords.items() if len(labels)}) as model:
        own: dict[str, Any] = dict(problem.fixed)
        for name in BY_GROUP:
            if name in priors:
                shared = problem.groups == 1
                own[name] = (
                    priors[name].to_pymc(name)
                    if shared
                    else priors[name].to_pymc(name, (problem.groups,), ("group",))[groups]
                )
        mean = priors["mean"].to_pymc("mean", (problem.loci,), ("locus",))[layout.loci]
        if "coefficient" in priors:
            shape, dims = (problem.loci, layout.covariates.shape[1]), ("locus", "covariate")
            coefficient = priors["coefficient"].to_pymc("coefficient_scaled", shape, dims)
            pm.Deterministic("coefficient", coefficient, dims=dims)
            mean = pt.sigmoid(pm.math.logit(mean) + (coefficient @ layout.covariates.T)[layout.loci, layout.sites])
        form = {name: own[name] for name in ("range", "smoothness", "nugget")}
        if problem.between:
            omega = _omega(problem.between)[layout.loci.T, layout.loci]
            form = {"correlation": cross_matern(distances, omega, **form)}
        else:
            form["distances"] = distances
        logit = LogitBetaField(
            "surface_logit", mean, own["F"], **form, shape=layout.loci.shape, dims=("surface", "point")
        )
        pm.Deterministic("logit_frequency", logit, dims=("surface", "point"))
        ones, zeros = tallies.ones, tallies.zeros
        if problem.fixed.get("inbreeding") != 0:
            p, f = pt.sigmoid(logit), own["inbreeding"]
            half = p * (1 - p) * (1 - f)
            genotypes = np.stack([tallies.neither, tallies.mixed, tallies.both], axis=-1).astype(int)
            chances = pt.stack([1 - p - half, 2 * half, p - half], axis=-1)
            pm.Multinomial("genotypes", genotypes.sum(axis=-1), chances, observed=genotypes)
            ones, zeros = ones - 2 * tallies.both - tallies.mixed, zeros - 2 * tallies.neither - tallies.mixed
        if (ones % 1).any() or (zeros % 1).any():  # reads, or frequencies that make no whole count
            pm.Potential("count", -(ones * pt.softplus(-logit) + zeros * pt.softplus(logit)).sum())
        else:
            pm.Binomial("count", (ones + zeros).astype(int), logit_p=logit, observed=ones.astype(int))
    return model
