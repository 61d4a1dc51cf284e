"""Setting the draws of an admixture fit against its data. What grows as the cube of the samples takes only some."""

from dataclasses import replace

import numpy as np
import xarray as xr
from scipy import linalg

from driftscape.admixture.covariance_kernels import ALPHA0, MU
from driftscape.admixture.places_precision import PlacePrecision
from driftscape.admixture.problem import AdmixtureProblem, Parameters
from driftscape.admixture.target import AdmixtureTarget
from driftscape.data.panel import spread_out
from driftscape.data.places import sites_among
from driftscape.data.relatives import Family
from driftscape.results.covariance_fit import scored_by_block
from driftscape.sampling.clock import Clock
from driftscape.sampling.outcome import Outcome
from driftscape.wishart.adequacy import Check, check_fit
from driftscape.wishart.information import MIN_BLOCKS
from driftscape.wishart.predictive import DensePrecision, observed_group, predictive_groups, sample_misfit

MOST_CHECKED = 500
_PROJECTIONS = 40


def against_data(
    problem: AdmixtureProblem, draws: np.ndarray, distances: np.ndarray | None, rng: np.random.Generator
) -> tuple[np.ndarray, np.ndarray, dict[str, xr.Dataset]]:
    """The mean covariance of some draws, each sample's misfit, and ArviZ's groups for predictive checks."""
    kept, exact = spread_out(problem.n, MOST_CHECKED), problem.without_approximation()
    part, some = _of_samples(exact, evenly(draws, int(np.clip(2e7 / len(kept) ** 2, 20, 200))), kept)
    apart = None if distances is None else distances[np.ix_(kept, kept)]
    fitted, groups = predictive_groups(map(part.covariance, some), part.sums, apart, rng)
    groups["observed_data"] = groups["observed_data"].merge(observed_group(problem.sums))
    if len(kept) == problem.n:
        return fitted, sample_misfit(DensePrecision(fitted), fitted, problem.sums), groups
    fitted, mean = _mean_covariance(exact, draws), problem.split(draws.mean(axis=0))
    precision = PlacePrecision(problem, mean) if problem.by_place else DensePrecision(fitted)
    return fitted, sample_misfit(precision, fitted, problem.sums), groups


def predictive_check(problem: AdmixtureProblem, draws: np.ndarray, loci: float, families: list[Family]) -> Check | None:
    """The check at the best of some draws, on one sample of each family. Relatives are spoken of elsewhere."""
    kept = np.setdiff1d(np.arange(problem.n), [other for family in families for other in family.members[1:]])
    kept = kept[spread_out(len(kept), MOST_CHECKED)]
    some = evenly(draws, int(np.clip(4e6 / len(kept) ** 2, 20, 200)))
    part, some = _of_samples(problem.without_approximation(), some, kept)
    best = max(some, key=part.score)
    target = AdmixtureTarget(part, best, loci, "sample")
    return check_fit(target.tangents(target.encode(best)), part.sums)


def decay_evidence(problem: AdmixtureProblem, w: np.ndarray) -> np.ndarray:
    """For each cluster, how many standard errors more alike its near sites are than its distant ones.

    The contrast is blind to all that a model without decay could give: ancestry, nuggets, and each site's own drift.
    """
    kept = spread_out(problem.n, MOST_CHECKED)
    part, w = _problem_of(problem.without_approximation(), kept), w[:, kept]
    assert part.distances is not None
    sites = sites_among(part.distances)
    elsewhere, basis = sites[:, None] != sites, linalg.orth(w.T)
    nearness = -np.log(np.where(elsewhere, part.distances, 1.0)) * elsewhere
    contrasts = whole = w[:, :, None] * w[:, None] * nearness
    for _ in range(_PROJECTIONS):
        contrasts = contrasts - basis @ (basis.T @ contrasts)
        contrasts = (contrasts - contrasts @ basis @ basis.T) * elsewhere
    pulls = np.array([np.tensordot(contrasts, pull) for pull in part.sums.pulls()])
    errors = np.sqrt((pulls**2).sum(axis=0) * len(pulls) / max(len(pulls) - 1, 1))
    testable = (np.linalg.norm(contrasts, axis=(1, 2)) > 1e-3 * np.linalg.norm(whole, axis=(1, 2))) & (errors > 0)
    evidence = np.tensordot(contrasts, part.sums.covariance) / np.where(testable, errors, np.inf)
    return evidence * (len(pulls) >= MIN_BLOCKS)


def log_likelihood(problem: AdmixtureProblem, outcome: Outcome, clock: Clock) -> dict[str, xr.Dataset]:
    kept, exact = spread_out(problem.n, MOST_CHECKED), problem.without_approximation()
    part = _problem_of(exact, kept)
    return scored_by_block(outcome, part.sums, lambda draw: part.covariance(_draws_of(exact, draw, kept)), clock)


def evenly(draws: np.ndarray, count: int) -> np.ndarray:
    return draws[np.linspace(0, len(draws) - 1, count).astype(int)] if len(draws) > 1 else draws.repeat(2, axis=0)


def _of_samples(problem: AdmixtureProblem, draws: np.ndarray, kept: np.ndarray) -> tuple[AdmixtureProblem, np.ndarray]:
    return _problem_of(problem, kept), _draws_of(problem, draws, kept)


def _problem_of(problem: AdmixtureProblem, kept: np.ndarray) -> AdmixtureProblem:
    if len(kept) == problem.n:
        return problem
    distances, lags = (
        None if apart is None else apart[np.ix_(kept, kept)] for apart in (problem.distances, problem.lags)
    )
    return replace(problem, sums=problem.sums.of_samples(kept), distances=distances, lags=lags, known_pure=None)


def _draws_of(problem: AdmixtureProblem, draws: np.ndarray, kept: np.ndarray) -> np.ndarray:
    if len(kept) == problem.n:
        return draws
    layers, eta, w, shared = problem.split(draws)
    return Parameters(layers, eta[..., kept], w[..., kept], shared).flat()


def _mean_covariance(problem: AdmixtureProblem, draws: np.ndarray) -> np.ndarray:
    """From the mean ancestries and the mean of each cluster's curve, which are all but independent in a large study."""
    sites, (_, eta, w, shared) = problem.sites, problem.split(draws.mean(axis=0))
    layers = problem.split(evenly(draws, int(np.clip(2e7 / sites.count**2, 4, 200)))).layers
    total = w.T @ shared @ w if shared.size else np.zeros((problem.n, problem.n))
    for k, share in enumerate(w):
        curve = np.zeros((sites.count, sites.count))
        for layer in layers[..., k]:
            curve += (layer[ALPHA0] * problem.decay(layer)[1] + layer[MU]) / len(layers)
        total += share[:, None] * sites.between_samples(curve) * share
    return problem.with_nugget(total, eta)
