"""The Beta field's posterior as the shared sampler sees it, and the way to its middle.

The joint mode of a field and its parameters is far from their mass. So the density is averaged over a
Gaussian spread of the field, and that is maximised: a small variational fit.
"""

import threading
from collections.abc import Mapping
from typing import Any, Self

import numpy as np
from scipy import linalg, optimize
from scipy.special import expit, log_expit, logit, logsumexp

from driftscape.clock import Clock
from driftscape.inference.step import Step, StepTarget
from driftscape.inference.target import Leading
from driftscape.kernels.beta import transform
from driftscape.kernels.field_cells import Anchors, make_cells
from driftscape.models.field.problem import FieldProblem, SurfaceValues

# These choose coordinates and a start, so they change the chains' speed and a quick fit, and not the posterior.
_RAREST = 25.0  # as a logit; a rarer allele tells nothing, wherever its anchor is

_MOST_LEADING = 12
_CENTRING_DRAWS = 60
_NUDGE = 1e-4

_MOST_ROUNDS, _STEPS, _SETTLED = 8, 25, 0.1
_STRIDE = 1.5  # of a linked parameter in one round, beyond which the coordinates no longer suit
_TYPICAL_PAIRS = 16


class CellCoordinates:
    """Coordinates in which the field is nearly independent of its parameters, near some typical draws.

    Attributes
    ----------
    anchors
        For each cell, what its own counts and those of all later cells say of it.
    roots
        For each row of cells, a root of the approximate posterior covariance of its coordinates.
    """

    def __init__(self, problem: FieldProblem, typical: np.ndarray) -> None:
        self.problem, self.top = problem, typical[:, : problem.top].mean(axis=0)
        draws = problem.logits(typical)
        # The mean frequency, not the mean logit: with a count of zero it lies where the likelihood bends.
        logit = (logsumexp(log_expit(draws), axis=0) - logsumexp(log_expit(-draws), axis=0)).clip(-_RAREST, _RAREST)
        values, p = problem.values(self.top), expit(logit)
        factor = problem.layout.factor(values)
        scores, slopes = self._scores(logit, values)
        weight = slopes / (1 + values.inbreeding[problem.layout.groups[problem.layout.loci]])
        own_precision = problem.sizes * p * (1 - p) * slopes * weight
        own_force = own_precision * scores + (problem.tallies.ones - problem.sizes * p) * weight
        sd, identity = factor.diagonal(), np.eye(len(factor))
        precision, slope, self.roots = np.empty_like(p), np.empty_like(p), []
        for r in range(len(p)):
            # Factorised from the last cell back, the diagonal holds each one's precision given those before.
            information = identity + factor.T * own_precision[r] @ factor
            root = linalg.solve_triangular(linalg.cholesky(information[::-1, ::-1])[::-1, ::-1], identity, lower=True)
            middle, narrowing = root @ (root.T @ (own_force[r] @ factor)), 1 / root.diagonal()
            precision[r] = np.maximum(narrowing**2 - 1, 0) / sd**2
            slope[r] = precision[r] * (factor @ middle - scores[r]) + middle / sd
            self.roots.append((identity + (sd * precision[r])[:, None] * factor) @ root / narrowing[:, None])
        self.anchors = Anchors(logit, precision / slopes**2, slope / slopes)

    def _scores(self, logit: np.ndarray, values: SurfaceValues) -> tuple[np.ndarray, np.ndarray]:
        """The normal score of each cell's logit, and the logit's slope in it."""
        alpha, beta = self.problem.layout.cell_shapes(values)
        found = transform(logit.ravel(), alpha.ravel(), beta.ravel(), False).reshape(4, *logit.shape)
        return found[0], 1 / found[1]

    def coordinates(self, parameters: np.ndarray) -> np.ndarray:
        """The coordinates of the cells, flat: the inverse of ``make_cells``."""
        problem, anchors = self.problem, self.anchors
        values = problem.values(parameters[: problem.top])
        factor = problem.layout.factor(values)
        latent, (scores, slopes) = (
            self._scores(problem.logits(parameters), values)[0],
            self._scores(anchors.logit, values),
        )
        made = linalg.solve_triangular(factor, latent.T, lower=True, check_finite=False).T
        precision, sd = anchors.precision * slopes**2, factor.diagonal()
        force = precision * (scores - latent) + anchors.slope * slopes
        return ((made - sd * force) / np.sqrt(1 + sd**2 * precision)).ravel()

    def spread(self, normals: np.ndarray, transposed: bool = False) -> np.ndarray:
        """Give flat standard normals the approximate posterior covariance; or take a gradient back to them."""
        rows = zip(self.roots, normals.reshape(len(self.roots), -1), strict=True)
        return np.concatenate([row @ root if transposed else root @ row for root, row in rows])


class FieldTarget(StepTarget):
    """A point is the linked parameters of the surfaces, and then the cells in the coordinates of a ``CellCoordinates``.

    ``typical`` holds flat parameters, one row a draw, to which those coordinates are fitted.
    """

    def __init__(self, problem: FieldProblem, step: Step, data: Mapping[str, Any], typical: np.ndarray) -> None:
        self.problem, self.step, self.cell_coordinates = problem, step, CellCoordinates(problem, typical)
        self.data = {
            **data,
            **{f"anchor_{name}": part for name, part in self.cell_coordinates.anchors._asdict().items()},
        }
        free = np.full(problem.sizes.size, np.inf)
        self.lower, self.upper = np.concatenate([problem.lower, -free]), np.concatenate([problem.upper, free])
        self.leading = Leading(
            others=problem.top if problem.top <= _MOST_LEADING else min(problem.spans["mean"].start, _MOST_LEADING)
        )
        some = typical[:: -(-len(typical) // _CENTRING_DRAWS)]
        self.centre = np.concatenate(
            [self.cell_coordinates.top, np.mean([self.cell_coordinates.coordinates(row) for row in some], axis=0)]
        )
        self._curvature: np.ndarray | None = None
        self._lock = threading.Lock()

    def decode(self, point: np.ndarray) -> np.ndarray:
        problem, (top, cells) = self.problem, np.split(np.array(point), [self.problem.top])
        values = problem.values(top)
        field = problem.layout.mixture.matrix(values, lower_only=True), *problem.layout.cell_shapes(values)
        return problem.flat(
            top, make_cells(cells.reshape(problem.sizes.shape), *field, *self.cell_coordinates.anchors)[0]
        )

    def encode(self, parameters: np.ndarray) -> np.ndarray:
        return np.concatenate([parameters[: self.problem.top], self.cell_coordinates.coordinates(parameters)])

    def adapted(self, draws: np.ndarray) -> Self:
        return self if len(draws) == 1 else self.near(draws)

    def near(self, typical: np.ndarray) -> Self:
        """The same posterior, in coordinates that are fitted to other draws."""
        return type(self)(self.problem, self.step, self.data, typical)

    def scatter(self, pairs: int, rng: np.random.Generator) -> np.ndarray:
        """Offsets of a point, in opposite pairs, with about the spread that the cells have given the top."""
        offsets = np.zeros((pairs, len(self.lower)))
        for offset in offsets:
            offset[self.problem.top :] = self.cell_coordinates.spread(rng.normal(size=self.problem.sizes.size))
        return np.vstack([offsets, -offsets])

    def averaged(self, point: np.ndarray, offsets: np.ndarray) -> tuple[float, np.ndarray]:
        """The mean of the density, and of its gradient, over offsets of a point."""
        values, gradients = zip(*(self.density(point + offset) for offset in offsets), strict=True)
        return float(np.mean(values)), np.mean(gradients, axis=0)

    @property
    def pairs(self) -> int:
        """How many pairs of offsets make a steady average: the more cells, the fewer."""
        return int(np.clip(600 // self.problem.sizes.size, 1, 6))

    def curvature(self, point: np.ndarray) -> np.ndarray:
        """The curvature about the typical draws, whatever the point: the coordinates keep it nearly constant."""
        with self._lock:
            if self._curvature is None:
                self._curvature = self._mean_curvature()
        return self._curvature

    def _mean_curvature(self) -> np.ndarray:
        top, cell_coordinates, scale = self.problem.top, self.cell_coordinates, self.problem.prior_sd
        offsets = self.scatter(self.pairs, np.random.default_rng(0))
        centre = self.inside(self.centre, 10 * _NUDGE)
        here = self.averaged(centre, offsets)[1]
        rows = np.array([here - self.averaged(centre + step, offsets)[1] for step in _NUDGE * np.eye(top, len(here))])
        rows /= _NUDGE
        white = np.array([cell_coordinates.spread(row[top:], transposed=True) for row in rows])
        # What is known of the top once the cells are integrated out is at least about what its prior says.
        marginal = (rows[:, :top] + rows[:, :top].T) / 2 - white @ white.T
        sizes, axes = np.linalg.eigh(marginal * np.outer(scale, scale))
        marginal = (axes * np.maximum(np.abs(sizes), 0.7)) @ axes.T / np.outer(scale, scale)
        inverses = [linalg.solve_triangular(root, np.eye(len(root)), lower=True) for root in cell_coordinates.roots]
        matrix = linalg.block_diag(marginal + white @ white.T, *(inverse.T @ inverse for inverse in inverses))
        matrix[:top, top:], matrix[top:, :top] = rows[:, top:], rows[:, top:].T
        return matrix


def first_guess(problem: FieldProblem) -> np.ndarray:
    """Flat parameters from the moments of the counts."""
    layout, ones, sizes = problem.layout, problem.tallies.ones, problem.sizes
    typed, loci = sizes > 0, layout.loci
    observed = ones / np.maximum(sizes, 1e-9)
    mean = (np.bincount(loci[typed], observed[typed]) + 0.5) / (np.bincount(loci[typed]) + 1)
    spread = ((observed - mean[loci]) ** 2 / (mean * (1 - mean))[loci])[typed].mean()
    noise = np.mean(1 / np.maximum(sizes[typed], 1.1))
    fixation = np.clip((spread - noise) / (1 - noise), 0.01, 0.7)
    top = np.zeros(problem.top)
    if problem.between and problem.between.factors:  # all-zero loadings are a saddle
        top[problem.spans["correlation"]] = np.random.default_rng(0).normal(0, 0.3, problem.between.size)
    guesses = {"F": logit(fixation), "mean": logit(mean)}
    for name, prior in problem.priors.items():
        top[problem.spans[name]] = prior.start if prior.own else guesses.get(name, prior.start)
    alpha, beta = layout.cell_shapes(problem.values(top))
    return problem.flat(top, np.log((alpha + ones) / (beta + problem.tallies.zeros)))


def find_typical(target: FieldTarget, rng: np.random.Generator, clock: Clock) -> tuple[np.ndarray, np.ndarray]:
    """Flat parameters at the middle of the posterior, and some draws of the field about it."""
    problem, centre = target.problem, first_guess(target.problem)
    typical, seed = centre[None], rng.integers(2**32)
    for round_ in range(_MOST_ROUNDS):
        if clock.stopped:
            break
        target = target.near(typical)
        start = target.centre.copy()
        start[problem.top :] *= round_ > 0  # the first guess ignores space, and the coordinates' own middle does not
        point = _ascend(target, start, target.scatter(target.pairs, np.random.default_rng(seed)), clock)
        draws = np.array([target.decode(point + offset) for offset in target.scatter(_TYPICAL_PAIRS, rng)])
        if not np.isfinite(draws).all():
            break
        centre, typical = target.decode(point), draws
        if round_ and np.abs(point - start)[: problem.top].max() < _SETTLED:
            break
    return centre, typical


def _ascend(target: FieldTarget, start: np.ndarray, offsets: np.ndarray, clock: Clock) -> np.ndarray:
    problem, top = target.problem, target.problem.top
    # Rough posterior widths: what all loci share is known the better, the more of them there are.
    scale = np.full(top, 0.3)
    scale[: problem.spans["correlation"].start] /= np.sqrt(problem.loci / problem.groups)

    def point_at(x: np.ndarray) -> np.ndarray:
        return start + np.concatenate([scale * x[:top], target.cell_coordinates.spread(x[top:])])

    def loss(x: np.ndarray) -> tuple[float, np.ndarray]:
        value, gradient = target.averaged(point_at(x), offsets)
        return min(-value, 1e12), -np.concatenate(
            [scale * gradient[:top], target.cell_coordinates.spread(gradient[top:], True)]
        )

    def watch(_: np.ndarray) -> None:
        if clock.stopped:
            raise StopIteration

    bounds = np.full((2, len(start)), [[-np.inf], [np.inf]])
    for bound, stride in zip(bounds, (-_STRIDE, _STRIDE), strict=True):
        bound[:top] = (target.inside(start + stride, 0.1) - start)[:top] / scale
    found = optimize.minimize(
        loss,
        np.zeros(len(start)),
        jac=True,
        method="L-BFGS-B",
        bounds=optimize.Bounds(*bounds),
        callback=watch,
        options={"maxiter": _STEPS, "gtol": 0.02},
    )
    return point_at(found.x)
