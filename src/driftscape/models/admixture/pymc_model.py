"""The admixture model, written plainly in PyMC."""

from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.distributions.shape_utils import change_dist_size

from driftscape.models.admixture.describing import FREE_NAMES
from driftscape.models.admixture.problem import LAYER_NAMES
from driftscape.models.admixture.purity import IMPURITY, diluted
from driftscape.models.admixture.target import LEAST_PURITY, AdmixtureTarget, mean_weights, stiffness
from driftscape.ops.admixture import Ancestry
from driftscape.ops.wishart import ProjectedWishart

_NO_DILUTION = np.empty((0, 0))


def admixture_covariance(
    w: Any,
    *,
    mu: Any = 0.0,
    alpha0: Any = None,
    alphaD: Any = None,
    alpha2: Any = None,
    distances: np.ndarray | None = None,
    alphaT: Any = None,
    lags: np.ndarray | None = None,
) -> Any:
    """The covariance between samples before any nugget, as a PyTensor matrix.

    It is the sum over clusters of ``w_i w_j (alpha0 exp(-(alphaD D_ij) ** alpha2 - alphaT T_ij) + mu)``.

    Parameters
    ----------
    w
        Ancestry, shape (samples, clusters). The parameters have one entry a cluster.
    distances, lags
        ``D`` and ``T``, shape (samples, samples), in the inverse units of alphaD and alphaT.
        Leave both out for the nonspatial model.
    """

    def each(values: Any) -> Any:
        return pt.atleast_1d(values)[:, None, None]

    exponents = []
    if distances is not None:
        apart = distances > 0
        log_reach = pt.log(each(alphaD)) + np.log(np.where(apart, distances, 1.0))
        exponents.append(pt.exp(each(alpha2) * log_reach) * apart)
    if lags is not None:
        exponents.append(each(alphaT) * lags)
    within = each(mu) + each(alpha0) * pt.exp(-sum(exponents)) if exponents else each(mu)
    shares = pt.as_tensor(w).T
    return (shares[:, :, None] * shares[:, None, :] * within).sum(axis=0)


def reference_penalty(w: Any, references: np.ndarray, loci: float) -> Any:
    """The log-density that keeps each cluster's reference samples nearly pure, for a ``pm.Potential``.

    Parameters
    ----------
    w, references
        Ancestry, and whether each sample is a reference of each cluster; both of shape (samples, clusters).
    loci
        The effective number of loci.
    """
    shortfall = pt.maximum(LEAST_PURITY - (w * mean_weights(references.T).T).sum(axis=0), 0)
    return -stiffness(len(references), loci) * (shortfall**2).sum() / 2


def pymc_model(target: AdmixtureTarget, towards: np.ndarray = _NO_DILUTION) -> pm.Model:
    """The model of which the tuned density is a faster form. It has the exact distances, not neighbourhoods.

    ``towards`` has a row for each cluster that may have no pure sample; see ``purity.dilution``.
    """
    problem, loci = target.problem, target.loci
    priors, n, clusters = problem.priors, problem.n, problem.clusters
    names = list(problem.sums.names)
    with pm.Model(coords={"sample": names, "other_sample": names, "cluster": range(1, clusters + 1)}) as model:

        def prior(name: str, size: tuple[int, ...], dims: tuple[str, ...]) -> Any:
            if name in priors.own:
                chosen = priors.own[name].distribution
            elif name == "w":
                chosen = Ancestry.dist(clusters, priors.ancestry.purity, priors.ancestry.nearness)
            else:
                chosen = priors.default(name).distribution
            free_name = "w_relative" if name == "w" and len(towards) else FREE_NAMES.get(name, name)
            variable = model.register_rv(change_dist_size(chosen, size), free_name, dims=dims or None)
            if name in FREE_NAMES:
                pm.Deterministic(name, variable, dims=dims)
            return variable

        w = prior("w", (n,), ("sample", "cluster")) if clusters > 1 else np.ones((n, 1))
        if len(towards):
            model.add_coord("unsure_cluster", towards.argmin(axis=1) + 1)
            impurity = pm.Beta("impurity", *IMPURITY, dims="unsure_cluster")
            pm.Deterministic("w", diluted(w, impurity, towards), dims=("sample", "cluster"))
        layers = {LAYER_NAMES[row]: prior(LAYER_NAMES[row], (clusters,), ("cluster",)) for row in problem.rows}
        drift = admixture_covariance(w, **layers, distances=problem.distances, lags=problem.lags)
        if problem.has_references:
            pm.Potential("references_are_pure", reference_penalty(w, target.references.T, loci))
        if problem.shares_drift:
            drift = drift + w @ target.geometry.shared @ w.T
        nugget: Any = 0.0
        if problem.nuggets:
            nugget = prior("eta", (), ()) if problem.nugget == "shared" else prior("eta", (n,), ("sample",))
        if problem.bounded:
            nugget = (1 - pt.diag(drift)) * (nugget + problem.sums.noise)
            below_one = pt.all(layers.get("alpha0", 0.0) + layers["mu"] < 1)
            pm.Potential("drift_below_one", pt.switch(below_one, 0.0, -np.inf))
            for name in {"alpha0", "mu"} & set(layers) - set(priors.own):
                model.set_initval(layers[name], np.full(clusters, 0.2))
        ProjectedWishart(
            "covariance",
            drift + pt.diag(nugget),
            loci,
            observed=problem.sums.observed.matrix,
            dims=("sample", "other_sample"),
        )
    return model
