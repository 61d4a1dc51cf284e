"""Finding the middle of any PyMC model's posterior, and its effective number of loci."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
from scipy import linalg
from scipy.optimize import minimize
from scipy.special import expit, logit

from driftscape.clock import Clock
from driftscape.errors import InputError
from driftscape.inference.climb import climb
from driftscape.inference.curvature import ALLOWANCE, effective_loci
from driftscape.inference.graph_target import Evidence, GraphTarget
from driftscape.stats.blocks import BlockSums
from driftscape.stats.frequencies import Maps
from driftscape.stats.information import MIN_BLOCKS

_ROUGH_STEPS = 300  # enough to rank the starts; Fisher scoring finishes the best
# The stages of ``climb``, to the middle of the posterior and to its mode.
SETTLE = ((1.0, 25, 0.05),)
TO_MODE = ((0.3, 8, 0.3), (0.03, 15, 0.05))


def scattered(target: GraphTarget, start: np.ndarray, count: int, rng: np.random.Generator) -> list[np.ndarray]:
    """Flat parameters: the start, and others around it."""
    point = target.encode(start)
    moved = _unbounded(target, point) + rng.uniform(-1, 1, (count - 1, len(point)))
    return [start, *(target.decode(_bounded(target, row)[0]) for row in moved)]


def best_of(target: GraphTarget, starts: list[np.ndarray], clock: Clock) -> tuple[np.ndarray, np.ndarray]:
    """Climb from each start. Returns the flat parameters of the highest end, and the heights of all."""
    ends = clock.map(lambda start: _roughly_climbed(target, target.encode(start), clock), starts)
    heights = np.array([height for height, _ in ends])
    if not np.isfinite(heights).any():
        raise InputError(
            "The model's log-density is not finite at any start. Check that its covariance is positive definite "
            "there (model.debug() may help), or give starts of your own."
        )
    return settled(target, target.decode(ends[heights.argmax()][1]), clock), heights


def settled(target: GraphTarget, parameters: np.ndarray, clock: Clock, stages: tuple = SETTLE) -> np.ndarray:
    """Climb by Fisher scoring, by default to the middle of the posterior."""
    target = target.adapted(parameters[None])
    return target.decode(climb(target, target.inside(target.encode(parameters), 1e-6), stages, clock))


def _roughly_climbed(target: GraphTarget, point: np.ndarray, clock: Clock) -> tuple[float, np.ndarray]:
    """Far from the mode, steps that need no curvature are the cheaper."""
    if not np.isfinite(target.density(point)[0]):
        return -np.inf, point
    found = _minimised(partial(_loss, target), _unbounded(target, point), _ROUGH_STEPS, 1e-5, clock)
    return -found.fun, _bounded(target, found.x)[0]


def _unbounded(target: GraphTarget, point: np.ndarray) -> np.ndarray:
    with np.errstate(all="ignore"):
        gap = point - target.lower
        bounded = np.where(np.isinf(target.upper), np.log(gap), logit(gap / (target.upper - target.lower)))
    return np.where(np.isinf(target.lower), point, bounded)


def _bounded(target: GraphTarget, free: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The inverse of ``_unbounded``, its slopes, and the slopes of their logarithms."""
    point, slopes, bends = free.copy(), np.ones(len(free)), np.zeros(len(free))
    one, two = np.isfinite(target.lower) & np.isinf(target.upper), np.isfinite(target.upper)
    slopes[one], bends[one] = np.exp(free[one].clip(-25, 25)), 1.0
    point[one] = target.lower[one] + slopes[one]
    share, width = expit(free[two].clip(-25, 25)), (target.upper - target.lower)[two]
    point[two], slopes[two], bends[two] = target.lower[two] + width * share, width * share * (1 - share), 1 - 2 * share
    return point, slopes, bends


def guided(
    target: GraphTarget, point: np.ndarray, curvature: np.ndarray, free: np.ndarray, steps: int, clock: Clock
) -> np.ndarray:
    """Climb in the ``free`` coordinates, in the units of one curvature from nearby. A new one each step costs more."""
    start = _unbounded(target, point)
    slopes = _bounded(target, start)[1]
    matrix = curvature * np.outer(slopes, slopes) + np.diag(np.where(np.isfinite(target.lower), 1.0, 1e-6))
    factor = linalg.cholesky(matrix[np.ix_(free, free)], lower=True)
    unit = np.ascontiguousarray(linalg.solve_triangular(factor, np.eye(len(factor)), lower=True))

    def moved(whitened: np.ndarray) -> np.ndarray:
        values = start.copy()
        values[free] += whitened @ unit
        return values

    def loss(whitened: np.ndarray) -> tuple[float, np.ndarray]:
        value, gradient = _loss(target, moved(whitened))
        return value, unit @ gradient[free]

    return _bounded(target, moved(_minimised(loss, np.zeros(len(factor)), steps, 0.02, clock).x))[0]


def _loss(target: GraphTarget, free: np.ndarray) -> tuple[float, np.ndarray]:
    at, slopes, bends = _bounded(target, free)
    value, gradient = target.density(at)
    return min(-value - np.log(slopes).sum(), 1e12), -gradient * slopes - bends


def _minimised(loss: Callable[[np.ndarray], tuple], start: np.ndarray, steps: int, flat: float, clock: Clock) -> Any:
    def watch(_: np.ndarray) -> None:
        if clock.stopped:
            raise StopIteration

    with np.errstate(all="ignore"):
        options = {"maxiter": steps, "ftol": 1e-12, "gtol": flat, "maxcor": 20}
        return minimize(loss, start, jac=True, method="L-BFGS-B", callback=watch, options=options)


def _gradient(target: GraphTarget, point: np.ndarray, observed: np.ndarray, weights: np.ndarray) -> np.ndarray:
    return target.changed(evidence=Evidence(np.ascontiguousarray(observed, float), weights)).density(point, 0.0)[1]


def loci_of_covariance(
    target: GraphTarget,
    parameters: np.ndarray,
    sums: BlockSums,
    nuggets: slice | None = None,
    information: np.ndarray | None = None,
) -> float:
    """For a projected Wishart. Its gradient is linear in the observed value, so a block's is a difference of two.

    Rare alleles make each sample's own variance noisier than its covariances. So the ``nuggets`` are left out of the
    count: by default, in a model of ancestry, the first variable with an entry for each sample. ``information`` is
    that of one locus, if it is at hand.
    """
    loci = float(sums.loci)
    if len(sums.block_loci) < MIN_BLOCKS:
        return loci
    nominal = np.array([loci])
    target = target.adapted(parameters[None]).changed(evidence=Evidence(sums.observed.matrix, nominal))
    point = target.encode(parameters)
    overall = _gradient(target, point, sums.observed.matrix, nominal)
    gradients = np.array(
        [_gradient(target, point, sums.observed.matrix + own, nominal) - overall for own in sums.influences()]
    )
    if nuggets is None:
        by_sample = (variable.span for variable in target.compiled.variables if variable.shape == (len(sums.names),))
        nuggets = next(by_sample, slice(0)) if target.shares else slice(0)
    fisher = target.information(point) if information is None else information * loci
    counted = effective_loci(sums.loci, fisher, fisher + target.prior_curvature(point), gradients, nuggets)
    return ALLOWANCE * counted if target.shares else counted


def loci_of_maps(target: GraphTarget, parameters: np.ndarray, maps: Maps) -> float:
    """For a field with a row for each locus. Only the parameters that most blocks share can show their spread."""
    blocks, every = np.unique(maps.blocks), np.ones(maps.loci)
    if len(blocks) < MIN_BLOCKS:
        return float(maps.loci)
    target = target.changed(evidence=Evidence(maps.values, every))
    point, zeros = target.encode(parameters), np.zeros_like(maps.values)
    gradients = np.array([_gradient(target, point, maps.values, (maps.blocks == block) * 1.0) for block in blocks])
    shared = (gradients != 0).mean(axis=0) > 0.5
    if not shared.any():
        return float(maps.loci)
    # A locus that varies more counts for more loci, and the blocks also move the heterozygosity that scales all.
    of_squares = gradients.sum(axis=0) - _gradient(target, point, zeros, every)
    for own, block in zip(gradients, blocks, strict=True):
        own += _gradient(target, point, zeros, (maps.blocks == block) * (maps.weights - 1))
        own -= maps.influences[block] * of_squares
    gradients = gradients[:, shared] - gradients[:, shared].mean(axis=0)
    fisher, square = target.information(point), np.ix_(shared, shared)
    return effective_loci(maps.loci, fisher[square], (fisher + target.prior_curvature(point))[square], gradients)
