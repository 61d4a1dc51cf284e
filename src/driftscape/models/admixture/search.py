"""Searching for the best modes of the admixture likelihood.

With a level ``mu`` for each cluster alone, clusters are the rays of a star. Any three populations are, but four in two
pairs are not, and would have to be written as mixtures. So from four clusters on, the covariance gains
``w' shared w``. The search estimates ``shared``, and the sampler holds it there.

Near places are joined into neighbourhoods, and each distance is replaced by the typical one between its two
neighbourhoods. Alone, that would mistake a sample's place in its neighbourhood for ancestry. So the data are moved as
well: from the exact covariance at the mode, to the approximate one there.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy import linalg
from scipy.cluster.hierarchy import cut_tree, linkage

from driftscape.clock import Clock
from driftscape.errors import InputError
from driftscape.inference.climb import climb
from driftscape.inference.curvature import newton_step, plus_diagonal
from driftscape.inference.target import matching
from driftscape.kernels.admixture import ALPHA0, MU
from driftscape.models.admixture.coordinates import PlacePrecision, alpha0_limits
from driftscape.models.admixture.problem import LAYER_NAMES, AdmixtureProblem, Parameters, reordered
from driftscape.models.admixture.target import AdmixtureTarget
from driftscape.stats.adequacy import DensePrecision
from driftscape.stats.blocks import contrast_precision, leading_eigenvectors

_LEAST_VARIANCE = 1e-3  # of the largest: it keeps every mu off its bound

DIFFERENT_ANCESTRY = 0.15
"""Two optima are different modes if some sample's ancestry differs by this much."""

# The stages of ``climb``: enough to rank the starts, and then to a gain far below any that parts two modes.
ROUGH = ((3.0, 14, 1.0),)
_FINE = ((1.0, 10, 0.3), (0.2, 10, 0.1), (0.02, 30, 0.03))
_MOST_ROUNDS = 4  # of rearranging; they end sooner once one gains under 2 in log-likelihood
_MOST_INVERTED = 400  # samples

TOLERATED_SHIFT = 0.02
"""The error in an ancestry beyond which a fit warns of the approximation."""

_ROUNDS = 2  # the second adjusts the data at the mode of adjusted data; ``largest_shift`` measures what is left
_RETURN = ((0.02, 15, 0.1),)


def with_best_shared_drift(problem: AdmixtureProblem, flat: np.ndarray) -> np.ndarray:
    """The same parameters, with the covariance between clusters that is best given all the others."""
    flat = flat.copy()
    layers, _, w, shared = problem.split(flat)
    contrasts = linalg.null_space(np.ones((1, problem.clusters)))
    loadings = w.T @ contrasts
    precision = (
        PlacePrecision(problem, problem.split(flat)) if problem.by_place else DensePrecision(problem.covariance(flat))
    )
    weighted = precision.times(loadings)
    expected = linalg.pinvh(loadings.T @ weighted)
    solver = weighted @ expected
    change = solver.T @ problem.observed.matrix @ solver - expected
    values, vectors = linalg.eigh(contrasts.T @ (np.diag(layers[MU]) + shared) @ contrasts + change)
    if not values[-1] > 0:
        return flat
    between = (vectors * values.clip(_LEAST_VARIANCE * values[-1])) @ vectors.T
    layers[MU] = _own_drift(between, contrasts)
    shared[:] = contrasts @ (between - (contrasts.T * layers[MU]) @ contrasts) @ contrasts.T
    return flat


def _own_drift(between: np.ndarray, contrasts: np.ndarray) -> np.ndarray:
    """As much of the covariance as each cluster can have for itself, with the rest still a covariance."""
    full = contrasts @ between @ contrasts.T
    apart = full.diagonal()[:, None] + full.diagonal() - 2 * full
    np.fill_diagonal(apart, np.inf)
    own = apart.min(axis=1) / 2
    return own * linalg.eigh(between, (contrasts.T * own) @ contrasts, eigvals_only=True)[0]


@dataclass(frozen=True, eq=False)
class Mode:
    """A local optimum: flat parameters, score per locus, and how many climbs ended there."""

    parameters: np.ndarray
    score: float
    found: int = 1


def ascend(problem: AdmixtureProblem, start: np.ndarray, clock: Clock, stages: Sequence = _FINE) -> Mode:
    """Climb from flat parameters to the nearest optimum. Each stage renews the references and the shared drift."""
    parameters = start
    for stage in stages:
        if problem.shares_drift and not clock.stopped:
            parameters = with_best_shared_drift(problem, parameters)
        target = AdmixtureTarget(problem, parameters, problem.sums.loci, "mode")
        parameters = target.decode(climb(target, target.encode(parameters), [stage], clock))
    return Mode(parameters, target.score(parameters))


def find_modes(
    problem: AdmixtureProblem, rng: np.random.Generator, clock: Clock, starts: int | None = None
) -> list[Mode]:
    """Distinct optima, best first, with the labels of all matched to the best's.

    Starts cluster the samples on their principal components. The better half is climbed to the top,
    and then the best optima are rearranged and climbed again for as long as that helps.
    """
    if starts is None:
        starts = 2 if problem.clusters == 1 else int(np.clip(2e6 / problem.n**2, 4, 10 * problem.clusters - 6))
    components = _components(problem)

    def explore(guesses: list[np.ndarray]) -> list[Mode]:
        firsts = [first_guess(problem, w, rng) for w in guesses]
        rough = clock.map(lambda start: ascend(problem, start, clock, ROUGH), firsts)
        promising = sorted(rough, key=lambda mode: -mode.score)[: (len(rough) + 2) // 2]
        return clock.map(lambda mode: ascend(problem, mode.parameters, clock), promising)

    guesses = [_by_ward(components, problem.clusters)]
    guesses += [_clustered(components, problem.clusters, rng) for _ in range(starts - 1)]
    modes = distinct(problem, explore(guesses))
    for _ in range(_MOST_ROUNDS if problem.clusters > 1 and starts > 4 else 0):
        best = modes[0].score
        parents = [problem.split(modes[i % min(len(modes), 3)].parameters).w for i in range(starts // 2)]
        modes = distinct(problem, modes + explore([_rearranged(problem, w, components, rng) for w in parents]))
        if clock.stopped or (modes[0].score - best) * problem.sums.loci < 2:
            break
    return modes


def fresh_start(problem: AdmixtureProblem, rng: np.random.Generator) -> np.ndarray:
    """Flat parameters that owe nothing to any other data."""
    return first_guess(problem, _by_ward(_components(problem), problem.clusters), rng)


def _components(problem: AdmixtureProblem) -> np.ndarray:
    values, vectors = leading_eigenvectors(problem.observed.matrix, problem.clusters + 6)
    return (vectors * np.sqrt(values.clip(0)))[:, ::-1]


def distinct(problem: AdmixtureProblem, optima: list[Mode]) -> list[Mode]:
    """Merge the optima that are one mode, and number the clusters of the best by size."""
    optima = sorted((mode for mode in optima if np.isfinite(mode.score)), key=lambda mode: -mode.score)
    if not optima:
        raise InputError(
            "No start gave a valid covariance. If the priors or the distances are your own, check them; "
            "otherwise try `--nugget free`."
        )
    stacked = problem.split(np.array([mode.parameters for mode in optima]))
    reference = stacked.w[0][np.argsort(-stacked.w[0].sum(axis=1), kind="stable")]
    stacked = reordered(stacked, matching(stacked.w, reference))
    kept: dict[int, Mode] = {}
    for index, (mode, parameters) in enumerate(zip(optima, stacked.flat(), strict=True)):
        for other, twin in kept.items():
            w = stacked.w[index][matching(stacked.w[index][None], stacked.w[other])[0]]
            if np.abs(w - stacked.w[other]).max() < DIFFERENT_ANCESTRY:
                kept[other] = replace(twin, found=twin.found + mode.found)
                break
        else:
            kept[index] = replace(mode, parameters=parameters)
    return list(kept.values())


def _memberships(points: np.ndarray, centres: np.ndarray) -> np.ndarray:
    distances = ((points[None] - centres[:, None]) ** 2).sum(axis=-1)
    weights = 1 / (distances + 0.02 * distances.mean() + 1e-300)
    return weights / weights.sum(axis=0)


def _by_ward(components: np.ndarray, clusters: int) -> np.ndarray:
    """Ward's clustering on the leading principal components, which does not miss groups that are well apart."""
    points = components[:, : max(clusters - 1, 1)]
    groups = cut_tree(linkage(points, "ward"), clusters).ravel()
    return _memberships(points, np.array([points[groups == k].mean(axis=0) for k in range(clusters)]))


def _clustered(components: np.ndarray, clusters: int, rng: np.random.Generator) -> np.ndarray:
    """Soft k-means on a few principal components, weighted at random."""
    points = components[:, : rng.integers(max(clusters - 1, 1), clusters + 4)]
    points = points * np.exp(0.5 * rng.normal(size=points.shape[1]))
    centres = points[[rng.integers(len(points))]]
    while len(centres) < clusters:
        gaps = ((points[None] - centres[:, None]) ** 2).sum(axis=-1).min(axis=0) + 1e-300
        centres = np.vstack([centres, points[rng.choice(len(points), p=gaps / gaps.sum())]])
    for _ in range(rng.integers(1, 5)):
        weights = _memberships(points, centres) ** 4
        centres = weights @ points / weights.sum(axis=1, keepdims=True)
    return _memberships(points, centres)


def _rearranged(
    problem: AdmixtureProblem, w: np.ndarray, components: np.ndarray, rng: np.random.Generator
) -> np.ndarray:
    """Hand a group of related samples to another cluster, which may first give away its own."""
    w = w.copy()
    points = components[:, : problem.clusters + rng.integers(1, 6)]
    seed = rng.integers(problem.n)
    size = max(1, int(problem.n * rng.uniform(0.03, 0.35)))
    group = np.argsort(((points - points[seed]) ** 2).sum(axis=1))[:size]
    taker = rng.choice(np.delete(np.arange(problem.clusters), w[:, seed].argmax()))
    if rng.random() < 0.4:
        heir = rng.choice(np.delete(np.arange(problem.clusters), taker))
        w[heir], w[taker] = w[heir] + w[taker], 0
    w[:, group] *= 0.1
    w[taker, group] += 0.9
    return 0.94 * w + 0.06 / problem.clusters


def first_guess(problem: AdmixtureProblem, w: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Flat parameters with this ancestry, and the rest on the scale of the data."""
    observed = problem.observed.matrix
    scale = observed.diagonal().mean()
    layers = np.outer([0.0, 1.0, 1.0, 0.0, 0.0], np.ones(problem.clusters))
    guesses = (
        min(0.3 * scale, 0.5),
        0.5,
        min(1.0, problem.priors.top_alpha2 / 2),
        0.5,
        min(0.1 * scale, 0.2),
    )
    for row in problem.rows:
        support = alpha0_limits(problem) if row == ALPHA0 else problem.priors.support(LAYER_NAMES[row])
        layers[row] = _within(guesses[row] * np.exp(0.3 * rng.normal(size=problem.clusters)), *support)
    if problem.bounded:
        layers[MU] = np.minimum(layers[MU], 0.9 * (1 - layers[ALPHA0]))
    if problem.bounded:
        eta = np.full(problem.n, 0.05 * scale)
    elif problem.n > _MOST_INVERTED:
        eta = 0.7 * observed.diagonal() + 0.01 * scale
    else:
        eta = 0.5 / contrast_precision(observed + 0.05 * scale * np.eye(problem.n))[0].diagonal()
    eta = _within(eta, *problem.priors.support("eta")) * (problem.nuggets > 0)
    return Parameters(layers, eta, w, problem.no_shared_drift).flat()


def _within(values: np.ndarray, lower: float, upper: float) -> np.ndarray:
    margin = 0.05 * (upper - lower if np.isfinite(upper) else lower)
    return np.clip(values, lower + margin * (lower > 0), upper - margin)


def adjusted_at(problem: AdmixtureProblem, anchor: np.ndarray) -> AdmixtureProblem:
    """The problem with its data adjusted to the neighbourhoods at these parameters."""
    if not (problem.approximate and anchor.size):
        return problem
    exact = problem.without_approximation()
    return problem.changed(adjusted=exact.observed.transformed(exact.covariance(anchor), problem.covariance(anchor)))


def anchored(problem: AdmixtureProblem, mode: Mode, clock: Clock) -> tuple[AdmixtureProblem, Mode, np.ndarray]:
    """Adjust the data and climb again, in turn. Returns the problem, its mode, and the anchor (empty if none)."""
    anchor = np.empty(0)
    for _ in range(_ROUNDS if problem.approximate else 0):
        if clock.stopped:
            break
        anchor = mode.parameters
        problem = adjusted_at(problem, anchor)
        mode = replace(ascend(problem, anchor, clock, _RETURN), found=mode.found)
    return problem, mode, anchor


def largest_shift(target: AdmixtureTarget, draws: np.ndarray) -> float:
    """How far the exact likelihood would move any mean ancestry: one Newton step from the middle of some draws."""
    points = np.array([target.encode(draw) for draw in draws])
    point = points.mean(axis=0)
    exact = target.with_geometry(target.problem.without_approximation().geometry)
    gaps = np.array([point - target.lower, target.upper - point])
    curvature = plus_diagonal(target.curvature(point), (gaps**-2).sum(axis=0))
    step = newton_step(curvature, exact.density(point)[1] - target.density(point)[1])
    before, after = (target.problem.split(target.decode(at)).w for at in (point, target.inside(point + step)))
    return float(np.abs(after - before).max())
