"""Finding the middle of the map's posterior, how smooth the map is, and whether it has a grain."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
import pymc as pm
from scipy import linalg
from scipy.optimize import minimize

from driftscape.clock import Clock
from driftscape.inference.graph_search import guided, loci_of_covariance
from driftscape.inference.graph_target import CompiledModel, Evidence, GraphTarget
from driftscape.inference.priors import Prior
from driftscape.inference.sampler import Outcome, approximated
from driftscape.models.migration.problem import Grain, Grains, MapProblem, matern_spreads

_DIRECTIONS, _FIRST_STRETCH, _STRETCHES = 6, 2.0, (3.0, 5.0)  # 30 degrees apart; a wave is fitted through them
_EVIDENCE_FOR_GRAIN = 4.0  # in log evidence, which also pays for the choice among directions

_MOST_ROUNDS, _SETTLED = 6, 0.12  # in logarithms; the search only has to start the chains
_STEPS_A_ROUND, _STEPS_TO_MODE = 60, 400
_FIRST_VARIATION = 0.5
_SMOOTHING = ("variation", "extra_length")
_ALLOWANCE = 0.75
"""It widens an effect's interval by a quarter. Without it, those of smooth rasters miss 17% of the time, not 10%."""


class Smoothing(NamedTuple):
    """The logarithms of the variation and of the extra length, and minus the log of their evidence and prior."""

    linked: np.ndarray
    loss: float


def spreads_at(roughness: np.ndarray, linked: np.ndarray) -> np.ndarray:
    return matern_spreads(roughness, np.exp(linked[..., :1]), 1 + np.exp(linked[..., 1:]))


@dataclass(frozen=True, eq=False)
class PatternEvidence:
    """The log-likelihood of the patterns' coefficients ``c`` is ``gradient @ c - c @ precision @ c / 2``."""

    precision: np.ndarray
    gradient: np.ndarray
    roughness: np.ndarray
    priors: Sequence[Prior]

    def _factor(self, spreads: np.ndarray) -> np.ndarray:
        matrix = self.precision * np.outer(spreads, spreads) + 1.000001 * np.eye(len(spreads))
        return linalg.cholesky(matrix, lower=True, check_finite=False)

    def loss(self, linked: np.ndarray) -> float:
        factor = self._factor(spreads := spreads_at(self.roughness, linked))
        explained = linalg.solve_triangular(factor, spreads * self.gradient, lower=True, check_finite=False)
        prior = sum(prior.log_density(value) for prior, value in zip(self.priors, linked, strict=True))
        return float(np.log(factor.diagonal()).sum() - explained @ explained / 2 - prior)

    def weights(self, linked: np.ndarray) -> np.ndarray:
        """The likeliest coefficients, each over its spread."""
        spreads = spreads_at(self.roughness, linked)
        return linalg.cho_solve((self._factor(spreads), True), spreads * self.gradient)

    def best_smoothing(self, near: np.ndarray) -> Smoothing:
        bounds = [
            (max(value - 1.5, prior.bounds[0] + 0.01), min(value + 1.0, prior.bounds[1] - 0.01))
            for value, prior in zip(near, self.priors, strict=True)
        ]
        options = {"eps": 1e-4, "gtol": 0.1, "maxiter": 8}
        found = minimize(self.loss, near, method="L-BFGS-B", bounds=bounds, options=options)
        return Smoothing(found.x, float(found.fun))

    def along(self, grains: Grains, grain: Grain) -> "PatternEvidence":
        """The same, for the patterns of a grain."""
        roughness, mixtures = grains.mixtures(grain)
        return PatternEvidence(mixtures.T @ self.precision @ mixtures, self.gradient @ mixtures, roughness, self.priors)

    def best_grain(self, grains: Grains, near: np.ndarray, clock: Clock) -> tuple[Grain, Smoothing] | None:
        """None unless one is far likelier than no grain."""
        plain = self.best_smoothing(near)
        angles = np.pi * np.arange(_DIRECTIONS) / _DIRECTIONS
        losses = clock.map(lambda angle: self.along(grains, Grain(_FIRST_STRETCH, angle)).loss(plain.linked), angles)
        angle = float(np.angle(-np.exp(2j * angles) @ losses) / 2)  # where the wave through them is lowest
        best = Grain(), plain
        for stretch in (_FIRST_STRETCH, *_STRETCHES):
            found = self.along(grains, Grain(stretch, angle)).best_smoothing(best[1].linked)
            if found.loss > best[1].loss - 1:
                break
            best = Grain(stretch, angle), found
        return best if plain.loss - best[1].loss > _EVIDENCE_FOR_GRAIN else None


class Middle(NamedTuple):
    """Flat parameters, the effective loci, and there the Fisher information of one locus."""

    point: np.ndarray
    loci: float
    information: np.ndarray


class MapSearch:
    """A joint mode would take the roughest map it could, so the evidence sets the smoothing between climbs."""

    def __init__(self, problem: MapProblem, target: GraphTarget, clock: Clock) -> None:
        self.problem, self.target, self.clock = problem, target, clock
        self.spans = {variable.name: variable.span for variable in target.compiled.variables}
        self.smoothing = np.array([self.spans[name].start for name in _SMOOTHING])
        self.free = np.setdiff1d(np.arange(len(target.lower)), self.smoothing)

    def _counted_as(self, loci: float, observed: np.ndarray | None = None) -> GraphTarget:
        return self.target.changed(
            evidence=Evidence(self.target.evidence.observed if observed is None else observed, np.array([loci]))
        )

    def climbed(self, middle: Middle, observed: np.ndarray | None = None, steps: int = _STEPS_TO_MODE) -> np.ndarray:
        """The mode at the same smoothing, perhaps of other data."""
        target = self._counted_as(middle.loci, observed)
        curvature = middle.loci * middle.information + target.prior_curvature(middle.point)
        return guided(target, middle.point, curvature, self.free, steps, self.clock)

    def run(self, start: np.ndarray, loci: float | None = None) -> Middle:
        sums = self.problem.summed.blocks
        # Few at first, so that the first climb is gentle.
        loci = loci or self.problem.effective_loci or min(sums.loci, 1000.0)
        middle = Middle(start, loci, self._counted_as(1.0).information(start, self.clock))
        for _ in range(_MOST_ROUNDS):
            point = self.climbed(middle, steps=_STEPS_A_ROUND)
            if self.clock.stopped:
                return middle._replace(point=point)
            information = self._counted_as(1.0).information(point, self.clock)
            loci = self.problem.effective_loci or loci_of_covariance(
                self.target, point, sums, self.spans[self.problem.own_variable], information
            )
            before, middle = middle, self._resmoothed(Middle(point, loci, information))
            if np.abs(self._watched(middle) - self._watched(before)).max() < _SETTLED:
                break
        return middle._replace(point=self.climbed(middle))

    def _watched(self, middle: Middle) -> np.ndarray:
        """What must settle, on scales at which equal changes matter about equally."""
        variation, extra_length = np.exp(self._linked(middle.point))
        return np.log([variation, np.sqrt(1 + extra_length), np.sqrt(middle.loci)])

    def _spreads(self, linked: np.ndarray) -> np.ndarray:
        return spreads_at(self.problem.patterns.roughness, linked)

    def _linked(self, point: np.ndarray) -> np.ndarray:
        values = self.target.compiled.values(point)
        return np.log(np.stack([values[name] for name in _SMOOTHING], axis=-1))

    def approximated(self, centre: np.ndarray, seed: int) -> Outcome:
        """The Laplace approximation. Beside its cap, the variation has a curvature that Fisher's leaves out."""
        information = self.target.information(centre, self.clock)
        information[self.smoothing, self.smoothing] += 1
        outcome = approximated(self.target.changed(own_curvature=lambda *_: information), centre, seed)
        outcome.draws.parameters[:] = self._straightened(outcome.draws.parameters, centre)
        return outcome

    def _straightened(self, draws: np.ndarray, centre: np.ndarray) -> np.ndarray:
        """Laplace draws, with a map that is linear in them. As it is, it is a product, and would spread too far."""
        weights = self.spans["pattern_weight"]
        spreads, middle = self._spreads(self._linked(draws)), self._spreads(self._linked(centre))
        coefficients = middle * (draws[..., weights] - centre[weights]) + spreads * centre[weights]
        draws = draws.copy()
        draws[..., weights] = coefficients / spreads
        return draws

    def _precision(self, middle: Middle) -> np.ndarray:
        lower = self.target.lower
        bounds = np.where(np.isfinite(lower), (middle.point - lower) ** -2.0, 0)
        return middle.loci * middle.information + self.target.prior_curvature(middle.point) + np.diag(bounds)

    def _evidence(self, middle: Middle) -> PatternEvidence:
        point, weights = middle.point, self.spans["pattern_weight"]
        linked, information = self._linked(point), middle.loci * middle.information
        others = np.setdiff1d(self.free, np.arange(weights.start, weights.stop))
        rest = self._precision(middle)[np.ix_(others, others)]
        cross, spreads = information[others, weights], self._spreads(linked)
        precision = information[weights, weights] - cross.T @ linalg.solve(rest, cross, assume_a="sym")
        # At the mode the likelihood's slope cancels the prior's. Its own gradient would mislead, short of the mode.
        gradient = (precision @ point[weights] + point[weights]) / spreads
        priors = [self.problem.priors[name] for name in _SMOOTHING]
        return PatternEvidence(
            precision / np.outer(spreads, spreads), gradient, self.problem.patterns.roughness, priors
        )

    def _smoothed_as(self, point: np.ndarray, linked: np.ndarray) -> np.ndarray:
        given, moved = dict(zip(_SMOOTHING, np.exp(linked), strict=True)), point.copy()
        moved[self.smoothing] = self.target.compiled.flat(self.target.compiled.values(point) | given)[self.smoothing]
        return moved

    def _resmoothed(self, middle: Middle) -> Middle:
        """The same map, written with the smoothing of most evidence."""
        linked, scale = self._linked(middle.point), np.ones(len(middle.point))
        best = self._evidence(middle).best_smoothing(linked).linked
        scale[self.spans["pattern_weight"]] = self._spreads(best) / self._spreads(linked)
        moved = self._smoothed_as(middle.point, best)
        return Middle(moved / scale, middle.loci, middle.information * np.outer(scale, scale))

    def allowances(self, middle: Middle) -> np.ndarray:
        """For each raster, a share of its effect's standard deviation."""
        effects, precision = self.spans["effect"], self._precision(middle)
        precision[self.smoothing, self.smoothing] += 1  # as in the Laplace approximation
        columns = linalg.solve(precision, np.eye(len(precision))[:, effects], assume_a="sym")
        return _ALLOWANCE * np.sqrt(columns[effects].diagonal())

    def grain(self, middle: Middle) -> tuple[Grain, np.ndarray] | None:
        """A grain that the data call for, and a start for the model that has it."""
        grains, evidence = Grains(self.problem.patterns, self.problem.cells), self._evidence(middle)
        if (found := evidence.best_grain(grains, self._linked(middle.point), self.clock)) is None:
            return None
        grain, smoothing = found
        start = self._smoothed_as(middle.point, smoothing.linked)
        start[self.spans["pattern_weight"]] = evidence.along(grains, grain).weights(smoothing.linked)
        return grain, start


class MapPosterior:
    """The compiled model of a map, whose patterns and allowances a search sets as it goes."""

    def __init__(self, problem: MapProblem, model: pm.Model) -> None:
        self.problem = problem
        changing = [name for name in ("patterns", "roughness", "allowances") if name in model.named_vars]
        local = (problem.own_variable, "local_drift")
        self.compiled = CompiledModel(model, model["covariance"], local=local, changing=changing)

    @cached_property
    def start(self) -> np.ndarray:
        """A flat map, with as much drift as the samples show."""
        problem, variances = self.problem, self.problem.summed.matrix.diagonal()
        total = variances.mean()
        drift = np.clip(total - problem.summed.noise.mean(), 0.05 * total, 0.7 * total)
        guesses = {"Nm": 0.1 / drift, "Nm_inf_total": 0.3 / drift, "variation": _FIRST_VARIATION, "extra_length": 2.0}
        start: dict[str, np.ndarray | float] = {}
        for name, prior in problem.priors.items():
            if name in guesses:
                start[name] = prior.own.median if prior.own else guesses[name]
        if len(shared := problem.coords["shared_cell"]):
            start["local_drift"] = np.full(len(shared), 0.3 * drift)
        if problem.own_variable == "nugget":
            return self.compiled.flat(start | {"nugget": (variances - drift).clip(0.3 * drift) + 0.2 * drift})
        flat = self.compiled.flat(start)
        flat[self._own] = np.maximum(variances, self._explained(flat) + 0.3 * drift)
        return flat

    @property
    def _own(self) -> slice:
        return next(variable.span for variable in self.compiled.variables if variable.name == self.problem.own_variable)

    def _explained(self, point: np.ndarray) -> np.ndarray | float:
        """How much of each sample's own variable the map accounts for. The rest is its nugget."""
        if self.problem.own_variable == "nugget":
            return 0.0
        others = {name: values for name, values in self.compiled.values(point).items() if name != "variance"}
        # PyMC starts at the mean of the prior.
        return self.compiled.flat(others)[self._own] - np.sqrt(2 / np.pi) * self.problem.own_scale

    def follow(self, grain: Grain) -> None:
        if grain != self.problem.grain:
            self.problem = self.problem.with_grain(grain)
            self.compiled.model["patterns"].set_value(self.problem.patterns.vectors.astype(np.float32))
            self.compiled.model.set_data("roughness", self.problem.patterns.roughness)

    def middle(self, clock: Clock) -> Middle:
        loci = self.problem.summed.loci
        search = MapSearch(self.problem, self.target(loci), clock)
        middle = search.run(self.start)
        if clock.stopped or (found := search.grain(middle)) is None:
            return middle
        grain, start = found
        nuggets = middle.point[self._own] - self._explained(middle.point)
        self.follow(grain)
        start[self._own] = self._explained(start) + nuggets  # the old variances may be too small for the new map
        return MapSearch(self.problem, self.target(loci), clock).run(start, middle.loci)

    def target(self, loci: float) -> GraphTarget:
        target = GraphTarget(self.compiled, Evidence(self.problem.summed.matrix, np.array([float(loci)])), self.start)
        # That a patch of the map may lie either way is part of the answer, and is no rival mode.
        return target.changed(telling=slice(target.leading.others), leading=target.leading._replace(stretched=False))

    def allow(self, allowances: np.ndarray) -> None:
        if len(allowances):
            self.problem.allowances = allowances
            self.compiled.model.set_data("allowances", allowances)
