"""Drawing every sample's ancestry anew, given the others'.

With few loci, one individual may well be purely of one cluster or purely of another. Trajectories seldom pass between
such corners, and among hundreds of individuals some would never do so.
"""

import numpy as np

from driftscape.admixture.places_precision import PlacePrecision
from driftscape.admixture.posterior_kernels import Terms
from driftscape.admixture.problem import AdmixtureProblem
from driftscape.admixture.redrawing_kernels import redraw_site

_MOST_LOCI, _FEWEST_SAMPLES, _MOST_FREQUENCIES = 1000, 100, 900
_MOVES_A_PAIR = 4


def worth_redrawing(problem: AdmixtureProblem, loci: float) -> bool:
    """Whether the model is one that can be redrawn, and the data weak and many enough to repay it."""
    usual = problem.has_references and not problem.bounded and "w" not in problem.priors.own
    affordable = problem.clusters * problem.sites.count <= _MOST_FREQUENCIES
    return usual and affordable and loci <= _MOST_LOCI and problem.n >= _FEWEST_SAMPLES


def redrawn(problem: AdmixtureProblem, terms: Terms, flat: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """The parameters after one sweep, which takes sites and their samples in random order so as to be reversible."""
    parameters, clusters = problem.split(flat), problem.clusters
    before, root = PlacePrecision(problem, parameters), np.ascontiguousarray(problem.observed.factor)
    # The posterior of each cluster's frequency at each site, given all samples.
    covariance = before.m
    means = covariance @ before.summed_by_site(root)
    w, shortfalls = parameters.w.T.copy(), terms.least_purity - (terms.references * parameters.w).sum(axis=1)
    uniforms = rng.random((problem.n, _MOVES_A_PAIR * clusters * (clusters - 1) // 2, 4))
    for site in rng.permutation(problem.sites.count):
        samples = rng.permutation(np.flatnonzero(problem.sites.index == site))
        here, kept_back = slice(site * clusters, (site + 1) * clusters), before.kept_back[:, samples[0]].copy()
        local = covariance[here, here].copy(), means[here].copy()
        redraw_site(samples, w, parameters.eta.copy(), kept_back, root, *local, terms, shortfalls, uniforms)

        # The other sites learn what changed here.
        old, new = before.y[:, samples], w[samples].T / (parameters.eta[samples] + w[samples] ** 2 @ kept_back)
        added = new @ w[samples] - old @ parameters.w[:, samples].T
        pull = (new - old) @ root[samples] - added @ means[here]
        ties = covariance[:, here].copy()
        damping = np.linalg.inv(np.eye(clusters) + added @ ties[here])
        covariance -= ties @ (damping @ added) @ ties.T
        means += ties @ (damping @ pull)
    return parameters._replace(w=w.T).flat()
