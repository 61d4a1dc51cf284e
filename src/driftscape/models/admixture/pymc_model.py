"""The admixture model in PyMC, and the step that is compiled from it."""

from collections.abc import Collection, Mapping
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.distributions.shape_utils import change_dist_size
from pytensor.link.c.type import generic

from driftscape.inference.priors import OwnPrior
from driftscape.inference.step import Step, compiled_once, log_terms
from driftscape.kernels import admixture_coordinates
from driftscape.kernels.admixture import score_of_variables
from driftscape.models.admixture.estimates import IMPURITY, LEAST_PURITY
from driftscape.models.admixture.problem import FREE_NAMES, LAYER_NAMES, AdmixtureProblem
from driftscape.ops import Kernel
from driftscape.ops.admixture import Ancestry, admixture_covariance
from driftscape.ops.wishart import ProjectedWishart

VARIABLES = ("w", *LAYER_NAMES, "eta")
POTENTIALS = ("references_are_pure", "drift_below_one")

_NO_DILUTION = np.empty((0, 0))
_BOUNDED_START = 0.2  # PyMC's own, one each for alpha0 and mu, would lie beyond the bound on their sum


def mean_weights(references: np.ndarray) -> np.ndarray:
    """The weights (samples, clusters) that average each cluster's ancestry over its reference samples."""
    return references / references.sum(axis=0).clip(1)


def stiffness(samples: int, loci: float) -> float:
    """The precision of a shortfall. It outgrows both the likelihood and the volume that admixed samples have."""
    return samples * (500 + loci / 4)


def _penalty(w: Any, weights: Any, precision: Any) -> Any:
    return -precision * (pt.maximum(LEAST_PURITY - (w * weights).sum(axis=0), 0) ** 2).sum() / 2


def reference_penalty(w: Any, references: np.ndarray, loci: float) -> Any:
    """The log-density that keeps each cluster's reference samples nearly pure, for a ``pm.Potential``.

    Parameters
    ----------
    w, references
        Ancestry, and whether each sample is a reference of each cluster; both of shape (samples, clusters).
    loci
        The effective number of loci.
    """
    return _penalty(w, mean_weights(references), stiffness(len(references), loci))


def diluted(relative: Any, impurity: Any, towards: np.ndarray) -> Any:
    """Ancestry (samples, clusters) from that ``relative`` to the purest samples, in NumPy or PyTensor."""
    directions = towards / -towards.min(axis=1, keepdims=True)
    return relative + (relative[..., towards.argmin(axis=1)] * impurity[..., None, :]) @ directions


def parts_of(problem: AdmixtureProblem) -> list[str]:
    """The variables and potentials that a form of the model has."""
    return problem.variables + [POTENTIALS[0]] * problem.has_references + [POTENTIALS[1]] * problem.bounded


def model_data(problem: AdmixtureProblem, loci: float, references: np.ndarray) -> dict[str, Any]:
    """The numbers in the priors, by the names that they have as inputs of the step."""
    return {
        "purity": problem.priors.ancestry.purity,
        "nearness": problem.priors.ancestry.nearness,
        "max_alpha2": problem.priors.top_alpha2,
        "reference_weights": mean_weights(references.T) if len(references) else np.zeros((problem.n, problem.clusters)),
        "stiffness": stiffness(problem.n, loci),
    }


def _priors(
    parts: Collection[str],
    own: Mapping[str, OwnPrior],
    data: Mapping[str, Any],
    w_name: str = "w",
    nugget_dims: tuple[str, ...] = ("sample",),
) -> dict[str, Any]:
    """Add the variables and potentials to the model in context, and return the variables."""
    model, made = pm.modelcontext(None), {}

    for name in (name for name in VARIABLES if name in parts):
        if name in own:
            prior = own[name].distribution
        elif name == "w":
            prior = Ancestry.dist(model.dim_lengths["cluster"], data["purity"], data["nearness"])
        else:
            prior = pm.Uniform.dist(0, data["max_alpha2"]) if name == "alpha2" else pm.HalfNormal.dist(1)
        dims = {"w": ("sample", "cluster"), "eta": nugget_dims}.get(name, ("cluster",))
        sized = change_dist_size(prior, tuple(model.dim_lengths[dim] for dim in dims[:1]))
        made[name] = model.register_rv(sized, {**FREE_NAMES, "w": w_name}.get(name, name), dims=dims or None)
        if name in FREE_NAMES:
            pm.Deterministic(name, made[name], dims=dims)
    if "references_are_pure" in parts:
        pm.Potential("references_are_pure", _penalty(made["w"], data["reference_weights"], data["stiffness"]))
    if "drift_below_one" in parts:
        pm.Potential("drift_below_one", pt.switch(made.get("alpha0", 0.0) + made["mu"] < 1, 0.0, -np.inf).sum())
    return made


def pymc_model(
    problem: AdmixtureProblem,
    data: Mapping[str, Any],
    loci: float,
    shared: np.ndarray,
    towards: np.ndarray = _NO_DILUTION,
) -> pm.Model:
    """The model, with the exact distances and not neighbourhoods.

    ``shared`` is the covariance between clusters. ``towards`` has a row for each cluster that may have no pure sample;
    see ``purity.dilution``.
    """
    names, own = list(problem.sums.names), problem.priors.own
    with pm.Model(coords={"sample": names, "other_sample": names, "cluster": range(1, problem.clusters + 1)}) as model:
        nugget_dims = () if problem.nugget == "shared" else ("sample",)
        layers = _priors(parts_of(problem), own, data, "w_relative" if len(towards) else "w", nugget_dims)
        w, nugget = layers.pop("w", np.ones((problem.n, 1))), layers.pop("eta", 0.0)
        if len(towards):
            model.add_coord("unsure_cluster", towards.argmin(axis=1) + 1)
            impurity = pm.Beta("impurity", -towards.min(axis=1), IMPURITY, dims="unsure_cluster")
            pm.Deterministic("w", diluted(w, impurity, towards), dims=("sample", "cluster"))
        drift = admixture_covariance(w, **layers, distances=problem.distances, lags=problem.lags)
        if problem.shares_drift:
            drift = drift + w @ shared @ w.T
        if problem.bounded:
            nugget = (1 - pt.diag(drift)) * (nugget + problem.sums.noise)
            for name in {"alpha0", "mu"} & set(layers) - set(own):
                model.set_initval(layers[name], np.full(problem.clusters, _BOUNDED_START))
        observed = problem.sums.observed.matrix
        ProjectedWishart(
            "covariance", drift + pt.diag(nugget), loci, observed=observed, dims=("sample", "other_sample")
        )
    return model


def _likelihood() -> tuple[dict[str, Any], Any]:
    """Values for all variables, and the observed term up to a constant. Its kernel forms no matrix for each cluster."""
    values = {name: pt.matrix() if name == "w" else pt.vector() for name in VARIABLES}
    scoring = Kernel(score_of_variables, [pt.dscalar, *(value.type for value in values.values())])
    return values, pt.scalar("_loci") * scoring.make_node(*values.values(), generic("_geometry")).outputs[0]


def extended_step(model: pm.Model) -> Step:
    """For one model from ``pymc_model``, with any terms that were added to it."""
    values, density = _likelihood()
    named = {FREE_NAMES.get(name, name): value for name, value in values.items()}
    terms = log_terms(model, {rv.name: named[rv.name] if rv.ndim else named[rv.name][0] for rv in model.free_RVs})
    del terms["covariance"]
    return Step(list(values.values()), density + sum(terms.values()), ends=admixture_coordinates)


@compiled_once
def admixture_step(own: frozenset[tuple[str, OwnPrior]]) -> Step:
    """One step for every K, form and data set, since each graph costs every process seconds.

    So it has every part, and counts each ``NAME_weight`` times: not at all where a form lacks it.
    ``volume`` is for the search alone.
    """
    numbers = dict.fromkeys(("purity", "nearness", "max_alpha2", "stiffness"), 0.5)
    with pm.Model(coords={"sample": range(2), "cluster": range(2)}) as model:
        data = {name: pm.Data(name, value) for name, value in {**numbers, "reference_weights": np.eye(2)}.items()}
        made = _priors(VARIABLES + POTENTIALS, dict(own), data)
    values, density = _likelihood()
    terms = log_terms(model, {made[name].name: values[name] for name in made})
    for name in VARIABLES + POTENTIALS:
        weight = pt.scalar(f"{name}_weight")
        density += pt.switch(weight > 0, weight * terms[FREE_NAMES.get(name, name)], 0)
    density -= pt.scalar("volume") * pt.log((values["alpha0"] + values["mu"]).sum() + 1e-12)
    return Step(list(values.values()), density, ends=admixture_coordinates)
