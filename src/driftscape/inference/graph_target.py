"""Any PyMC model, in the form that the shared optimiser and sampler take."""

import threading
from collections.abc import Callable, Collection, Mapping, Sequence
from copy import copy
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import takewhile
from typing import Any, Literal, NamedTuple, Self

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
from pymc.initial_point import make_initial_point_fn
from pymc.logprob.transforms import SimplexTransform
from pymc.pytensorf import rvs_in_graph
from pytensor.compile import SharedVariable
from pytensor.graph.replace import graph_replace, vectorize_graph
from pytensor.graph.traversal import graph_inputs

from driftscape.clock import Clock
from driftscape.errors import InputError
from driftscape.inference.step import Step, guarded
from driftscape.inference.target import Leading, Target, matching
from driftscape.kernels import sticks as kernels
from driftscape.kernels.sticks import NO_STICKS, Sticks
from driftscape.kernels.whitening import NO_WHITENING, Whitening
from driftscape.ops.wishart import ProjectedWishart, projected_score
from driftscape.words import listing

MAX_PARAMETERS = 4000
"""The curvature is a dense matrix."""

_FEW = 12  # entries: such a variable usually acts on all samples, and a larger one has an entry for each
_FLAT_AT_ZERO = {"HalfNormal", "HalfCauchy", "HalfStudentT", "Exponential", "Uniform"}

_MOST_REPORTED = 20_000  # entries of a deterministic

type OwnCurvature = Callable[[np.ndarray, float], np.ndarray]
"""From flat parameters and the number of loci, the Fisher information of the likelihood."""

_NUDGE = 1e-5  # near the root of the rounding error in a gradient, where forward differences do best
_MOST_LEADING, _FEW_COORDINATES = 24, 12  # each leading one costs a regression; with few, the curvature alone whitens
_FEWEST_GRADIENTS, _GRADIENTS_A_DRAW, _MOST_GRADIENTS = 2000, 20, 8000  # spent on an averaged curvature


@dataclass(frozen=True, eq=False)
class FreeVariable:
    """One variable and its place in the vector.

    Most are ``transformed`` as PyMC does it. But a logarithm gives a long tail to a value that may well be zero, so
    some are left as they are, ``bounded``. So are ``shares``, which sum to one.
    One that ``is_local`` has an entry for each sample or place, and a prior that is wide beside what the data say.
    """

    rv: Any
    kind: Literal["transformed", "bounded", "shares"]
    shape: tuple[int, ...]
    span: slice
    bounds: tuple[float, float]
    is_local: bool = False

    @property
    def name(self) -> str:
        return self.rv.name

    @property
    def size(self) -> int:
        return self.span.stop - self.span.start

    @cached_property
    def is_standard_normal(self) -> bool:
        """Whether it is a large variable whose prior has a curvature of one, as non-centred weights have."""
        node = self.rv.owner
        if self.is_leading or node.op._print_name[0] != "Normal" or rvs_in_graph(list(node.op.dist_params(node))):
            return False
        return bool((node.op.dist_params(node)[1].eval(mode="FAST_COMPILE") == 1).all())

    @property
    def is_leading(self) -> bool:
        return self.size <= _FEW and self.kind == "transformed" and not self.is_local


def free_variables(model: pm.Model, as_pymc: bool, local: Collection[str] = ()) -> list[FreeVariable]:
    """The small variables first, except those named as ``local``. With ``as_pymc``, PyMC's transforms and order."""
    if discrete := [value.name for value in model.discrete_value_vars]:
        raise InputError(f"The sampler needs gradients, and {listing(discrete)} is discrete. Sum it out of the model.")
    if not model.free_RVs:
        raise InputError("The model has no free variables, so there is nothing to fit.")
    point, listed = initial_point(model), []
    for rv in model.free_RVs:
        shape, transform = point[model.rvs_to_values[rv].name].shape, model.rvs_to_transforms[rv]
        if not as_pymc and isinstance(transform, SimplexTransform):
            listed.append(FreeVariable(rv, "shares", (*shape[:-1], shape[-1] + 1), slice(0, 0), (0.0, 1.0)))
        elif not as_pymc and transform is not None and (np.prod(shape) > _FEW or rv.name in local) and _may_be_zero(rv):
            listed.append(FreeVariable(rv, "bounded", shape, slice(0, 0), _bounds(rv)))
        else:
            listed.append(FreeVariable(rv, "transformed", shape, slice(0, 0), (-np.inf, np.inf)))
    listed = [replace(variable, is_local=variable.name in local) for variable in listed]
    if not as_pymc:
        listed.sort(
            key=lambda variable: (
                variable.kind == "shares",
                np.prod(variable.shape) > _FEW or variable.kind == "bounded" or variable.is_local,
            )
        )
    ends = np.cumsum([0, *(int(np.prod(variable.shape)) for variable in listed)]).tolist()
    if ends[-1] > MAX_PARAMETERS:
        raise InputError(
            f"The model has {ends[-1]:,} parameters, and the limit is {MAX_PARAMETERS:,}. Make fewer samples with "
            "`--pool-by`, or use pm.sample."
        )
    return [replace(variable, span=slice(*ends[i : i + 2])) for i, variable in enumerate(listed)]


def initial_point(model: pm.Model, given: dict[str, np.ndarray] | None = None) -> dict[str, np.ndarray]:
    """PyMC's own start but for what is ``given``, on its transformed scales, without compiling anything."""
    overrides: Any = given
    with pytensor.config.change_flags(mode="FAST_COMPILE"), np.errstate(all="ignore"):
        return make_initial_point_fn(model=model, overrides=overrides, return_transformed=True)(0)


def _may_be_zero(rv: Any) -> bool:
    family = rv.owner.op._print_name[0]
    if family == "Uniform":
        ends = list(rv.owner.op.dist_params(rv.owner))
        return not rvs_in_graph(ends) and all(np.ptp(end.eval(mode="FAST_COMPILE")) == 0 for end in ends)
    return family in _FLAT_AT_ZERO


def _bounds(rv: Any) -> tuple[float, float]:
    if rv.owner.op._print_name[0] != "Uniform":
        return 0.0, np.inf
    lower, upper = (float(end.eval(mode="FAST_COMPILE").flat[0]) for end in rv.owner.op.dist_params(rv.owner))
    return lower, upper


class Evidence(NamedTuple):
    """The observed value, and the weight of each of its loci; of a covariance, the one number of loci."""

    observed: np.ndarray
    weights: np.ndarray


NO_EVIDENCE = Evidence(np.zeros(1), np.zeros(1))


class Evaluation(NamedTuple):
    value: float
    gradient: np.ndarray
    covariance: np.ndarray  # of a projected Wishart, and otherwise nothing of use
    scores: np.ndarray  # what the weights multiply


class CompiledModel:
    """The log prior plus the weighted log-likelihood of ``observed``, as a function of flat parameters.

    Potentials and any other observed variables count with the prior. The model's arrays of data are held fixed, but
    for those named as ``changing``, which may be set to others of the same shape.
    """

    def __init__(
        self,
        model: pm.Model,
        observed: Any | None,
        as_pymc: bool = False,
        local: Collection[str] = (),
        changing: Collection[str] = (),
    ) -> None:
        self._changing: list[Any] = [model[name] for name in changing]
        self.model, self.observed = model, observed
        self.variables = free_variables(model, as_pymc, local)
        self.size = self.variables[-1].span.stop
        self.is_wishart = observed is not None and isinstance(observed.owner.op, ProjectedWishart)
        self._flat, self._lock = pt.vector("parameters", shape=(self.size,)), threading.Lock()
        self._values: dict[Any, Any] = {}
        for variable in self.variables:
            value = self._flat[variable.span].reshape(variable.shape)
            if variable.kind != "transformed":
                transform, inputs = model.rvs_to_transforms[variable.rv], variable.rv.owner.inputs
                value = transform.forward(value, *inputs)
            own = model.rvs_to_values[variable.rv]
            self._values[own] = own.type.filter_variable(value)

    def _of_parameters(self, graphs: list[Any], more: Mapping[Any, Any] | None = None) -> list[Any]:
        """Graphs in the model's value variables as graphs in the flat parameters, with its arrays held fixed."""
        graphs = graph_replace(graphs, {**self._values, **(more or {})}, strict=False)
        shared = [node for node in graph_inputs(graphs) if isinstance(node, SharedVariable)]
        # A single real number stays a variable, so that the compiled code does not depend on it.
        tensors: list[Any] = [node for node in shared if hasattr(node, "dtype") and node not in self._changing]
        fixed = {
            node: pt.constant(node.get_value(), dtype=node.dtype)
            for node in tensors
            if node.ndim or not node.dtype.startswith("float")
        }
        return graph_replace(
            graphs, {node: node.type.filter_variable(value) for node, value in fixed.items()}, strict=False
        )

    @cached_property
    def _step(self) -> Step:
        model, observed = self.model, self.observed
        local = [variable.rv for variable in self.variables if variable.is_local and variable.kind == "transformed"]
        transformed = [own.rv for own in self.variables if own.kind == "transformed" and not own.is_local]
        others = [rv for rv in (*model.basic_RVs, *model.potentials) if rv not in (observed, *local, *transformed)]
        prior = sum(model.logp(some, jacobian=some is transformed) for some in (transformed, others) if some)
        data = pt.vector("_observed") if observed is None else pt.tensor("_observed", shape=(None,) * observed.ndim)
        weights, prior_weight = pt.vector("_weights"), pt.scalar("_prior_weight")
        if local:
            # With no weight on the data, the priors' curvature is being asked for. That of a local variable's edge
            # would seem to fix whatever the edge depends on.
            prior += (weights.sum() > 0) * model.logp(local)
        covariance, scores = pt.zeros((1, 1)), pt.zeros(1)
        if observed is not None and self.is_wishart:
            (covariance,) = model.replace_rvs_by_values([observed.owner.op.dist_params(observed.owner)[0]])
            scores = projected_score(covariance, data)[None]
        elif observed is not None:
            (scores,) = model.replace_rvs_by_values([pm.logp(observed, data)])
            scores = scores.reshape((scores.shape[0], -1)).sum(axis=1)
        total = prior_weight * prior + (weights * scores).sum()
        arrays = [pt.tensor(node.name, dtype=node.dtype, shape=node.get_value().shape) for node in self._changing]
        given = {node: node.type.filter_variable(array) for node, array in zip(self._changing, arrays, strict=True)}
        total, covariance, scores = self._of_parameters([total, covariance, scores], given)
        return Step([self._flat], total, [covariance, scores])

    def given(
        self, evidence: Evidence, prior_weight: float = 1.0, sticks: Sticks = NO_STICKS, map_: Whitening = NO_WHITENING
    ) -> Callable[[np.ndarray], tuple]:
        """The parts of an ``Evaluation``, as a function of the sampler's coordinates, or else of a point."""
        data = {node.name: node.get_value(borrow=True) for node in self._changing}
        data |= {"_observed": evidence.observed, "_weights": evidence.weights, "_prior_weight": prior_weight}
        return self._step.given(data, map_, sticks, prior_weight)

    def __call__(self, flat: np.ndarray, evidence: Evidence, prior_weight: float = 1.0) -> Evaluation:
        return Evaluation(*self.given(evidence, prior_weight)(flat))

    @cached_property
    def named(self) -> list[Any]:
        """The free variables, and the deterministics that depend on them and are not huge."""
        start = self.flat({})
        values = self._evaluator(self.model.deterministics)(np.array([start, 0.9 * start + 0.01]))
        sized = zip(self.model.deterministics, values, strict=True)
        kept = [rv for rv, both in sized if both[0].size <= _MOST_REPORTED and not np.array_equal(*both)]
        return [*self.model.free_RVs, *kept]

    def _evaluator(self, variables: list[Any]) -> Any:
        if not variables:
            return lambda draws: []
        draws = pt.matrix("draws", shape=(None, self.size))
        outputs: list[Any] = vectorize_graph(
            self._of_parameters(self.model.replace_rvs_by_values(variables)), {self._flat: draws}
        )
        spread = [
            pt.broadcast_to(out, (draws.shape[0], *tuple(out.shape)[out.ndim - rv.ndim :]))
            for out, rv in zip(outputs, variables, strict=True)
        ]
        return pytensor.function([draws], spread, mode="FAST_COMPILE", on_unused_input="ignore")

    @cached_property
    def _named_values(self) -> Any:
        return self._evaluator(self.named)

    def values(self, parameters: np.ndarray) -> dict[str, np.ndarray]:
        """The ``named`` variables on their own scales, from flat parameters on the last axis."""
        flat = parameters.reshape(-1, self.size)
        with self._lock, np.errstate(all="ignore"):
            parts = [self._named_values(some) for some in np.array_split(flat, 1 + len(flat) // 500)]
        joined = map(np.concatenate, zip(*parts, strict=True))
        return {
            rv.name: values.reshape(parameters.shape[:-1] + values.shape[1:])
            for rv, values in zip(self.named, joined, strict=True)
        }

    def flat_draws(self, values: Mapping[str, np.ndarray], steps: tuple[int, ...]) -> np.ndarray:
        """The inverse of ``values``, for draws whose first axes have the lengths ``steps``."""
        parts = []
        for variable in self.variables:
            draws, transform = values[variable.name], self.model.rvs_to_transforms[variable.rv]
            if variable.kind == "transformed" and transform:
                draws = transform.forward(pt.constant(draws), *variable.rv.owner.inputs).eval(mode="FAST_COMPILE")
            parts.append(draws.reshape(*steps, -1))
        return np.concatenate(parts, axis=-1)

    def flat(self, given: Mapping[str, Any]) -> np.ndarray:
        """Flat parameters from values on their own scales. PyMC's initial point fills in the rest."""
        model, flat = self.model, np.empty(self.size)
        if unknown := set(given) - {variable.name for variable in self.variables}:
            raise InputError(f"A start names {listing(sorted(unknown))}, which is no free variable of the model.")
        point = initial_point(model, {name: np.asarray(value, float) for name, value in given.items()})
        for variable in self.variables:
            value = point[model.rvs_to_values[variable.rv].name]
            if variable.kind != "transformed":
                transform = model.rvs_to_transforms[variable.rv]
                value = transform.backward(pt.constant(value), *variable.rv.owner.inputs).eval(mode="FAST_COMPILE")
            flat[variable.span] = value.ravel()
        if not np.isfinite(flat).all():
            raise InputError("A start lies outside the values that its prior allows, or on their edge.")
        return flat


def sticks_for(shares: Sequence[FreeVariable], typical: np.ndarray) -> Sticks:
    """Each row's shares are broken off from the smallest up, as they are in ``typical``. The largest is the rest."""
    rows = [row for own in shares for row in np.arange(len(typical))[own.span].reshape(-1, own.shape[-1])]
    places = [place for row in rows for place in row[np.argsort(typical[row], kind="stable")]]
    return Sticks(np.array(places, np.int64), np.cumsum([0, *map(len, rows)], dtype=np.int64))


class GraphTarget(Target):
    """Parameters are those of the compiled model. A point is the same, but with shares as the breaks of sticks.

    Attributes
    ----------
    clusters
        Variables whose last axis is a cluster with an arbitrary label. Draws are matched on the first.
    """

    def __init__(
        self,
        compiled: CompiledModel,
        evidence: Evidence,
        typical: np.ndarray,
        clusters: Sequence[str] = (),
        own_curvature: OwnCurvature | None = None,
    ) -> None:
        self.compiled, self.evidence, self.clusters, self.own_curvature = compiled, evidence, clusters, own_curvature
        self.shares = [variable for variable in compiled.variables if variable.kind == "shares"]
        self._sticks = sticks_for(self.shares, typical)
        plain = [variable for variable in compiled.variables if variable.kind != "shares"]
        self._plain = sum(variable.size for variable in plain)
        bounds = [variable.bounds for variable in plain for _ in range(variable.size)]
        bounds += [(0.0, 1.0)] * (len(self._sticks.places) - len(self._sticks.starts) + 1)
        self.lower, self.upper = np.transpose(bounds).copy()
        leading = sum(variable.size for variable in takewhile(lambda variable: variable.is_leading, plain))
        self.nearly_gaussian = len(bounds) <= _FEW_COORDINATES
        self.leading = Leading(others=0 if self.nearly_gaussian else min(leading, _MOST_LEADING))
        if self.shares:
            self.telling = slice(self._plain, None)

    def changed(self, **changes: Any) -> Self:
        """The same target with other attributes, such as its ``evidence``."""
        other = copy(self)
        vars(other).update(changes)
        return other

    def adapted(self, draws: np.ndarray) -> Self:
        return self.changed(_sticks=sticks_for(self.shares, draws.mean(axis=0)))

    def decode(self, point: np.ndarray) -> np.ndarray:
        return kernels.decode(point, self._sticks)[0] if self.shares else point

    def encode(self, parameters: np.ndarray) -> np.ndarray:
        parts = [parameters[: self._plain]]
        for own in self.shares:
            places = self._sticks.places[own.span.start - self._plain : own.span.stop - self._plain]
            ordered = parameters[places].reshape(-1, own.shape[-1])
            parts.append((ordered / (np.cumsum(ordered[:, ::-1], axis=1)[:, ::-1] + 1e-300))[:, :-1].ravel())
        return self.inside(np.concatenate(parts), 1e-13)

    def density(self, point: np.ndarray, prior_weight: float = 1.0) -> tuple[float, np.ndarray]:
        return guarded(self.compiled.given(self.evidence, prior_weight, self._sticks))(np.array(point))

    def step_function(self, map_: Whitening) -> Callable[[np.ndarray], tuple[float, np.ndarray]]:
        return guarded(self.compiled.given(self.evidence, 1.0, self._sticks, map_))

    def covariance(self, parameters: np.ndarray) -> np.ndarray:
        """That of the projected Wishart."""
        return self.compiled(np.array(parameters), self.evidence).covariance

    def nudges(self, point: np.ndarray) -> np.ndarray:
        """For each coordinate, a small step that stays inside the bounds."""
        return np.where(self.upper - point > 2 * _NUDGE, _NUDGE, -_NUDGE)

    def _hessian(
        self, point: np.ndarray, prior_weight: float, coordinates: np.ndarray, clock: Clock | None = None
    ) -> np.ndarray:
        """Minus the Hessian in some coordinates, by differences of the gradient, with each eigenvalue made positive."""
        here, nudges = self.density(point, prior_weight)[1], self.nudges(point)

        def row(index: int) -> np.ndarray:
            moved = point.copy()
            moved[index] += nudges[index]
            value, there = self.density(moved, prior_weight)
            return (here - there)[coordinates] / nudges[index] if np.isfinite(value) else np.zeros(len(coordinates))

        rows = clock.map(row, coordinates) if clock else list(map(row, coordinates))
        matrix = (np.array(rows) + np.transpose(rows)) / 2
        scale = np.sqrt(np.abs(matrix.diagonal()) + 1e-3)
        values, vectors = np.linalg.eigh(matrix / np.outer(scale, scale))
        return (vectors * np.abs(values)) @ vectors.T * np.outer(scale, scale)

    def information(self, point: np.ndarray, clock: Clock | None = None) -> np.ndarray:
        """Of the weighted likelihood. A Wishart's is its Hessian had the data been just as the model expects."""
        if self.own_curvature:
            return self.own_curvature(point, float(self.evidence.weights.sum()))
        expected = self
        if self.compiled.is_wishart:
            observed = np.ascontiguousarray(self.covariance(self.decode(point)))
            expected = self.changed(evidence=self.evidence._replace(observed=observed))
        return expected._hessian(point, 0.0, np.arange(len(point)), clock)

    def prior_curvature(self, point: np.ndarray) -> np.ndarray:
        """Of the coordinates without bounds. The sampler allows for bounds itself."""
        standard, wide = np.zeros((2, len(point)), bool)
        for variable in self.compiled.variables:
            wide[variable.span] = variable.is_local
            if variable.is_standard_normal and not self.compiled.model.potentials:
                standard[variable.span] = True
        matrix, others = np.diag(1e-3 + standard), np.flatnonzero(np.isinf(self.lower) & ~standard & ~wide)
        if len(others):
            alone = self.changed(evidence=self.evidence._replace(weights=0 * self.evidence.weights))
            matrix[np.ix_(others, others)] += alone._hessian(point, 1.0, others)
        return matrix

    def curvature(self, point: np.ndarray) -> np.ndarray:
        if self.compiled.is_wishart or self.own_curvature:
            return self.information(point) + self.prior_curvature(point)
        return self._hessian(point, 1.0, np.arange(len(point))) + 1e-3 * np.eye(len(point))

    def curvature_over(self, points: np.ndarray, clock: Clock) -> np.ndarray:
        gradients = np.clip(_GRADIENTS_A_DRAW * len(points), _FEWEST_GRADIENTS, _MOST_GRADIENTS)
        count = int(np.clip(gradients / points.shape[1], 2, 12))
        chosen = points[np.unique(np.linspace(0, len(points) - 1, count).astype(int))]
        return np.mean(clock.map(self.curvature, chosen), axis=0)

    def aligned(self, draws: np.ndarray, reference: np.ndarray) -> np.ndarray:
        if not self.clusters:
            return draws
        by_name = {variable.name: variable for variable in self.compiled.variables}
        guide, draws = by_name[self.clusters[0]], draws.copy()
        count = guide.shape[-1]
        orders = matching(
            draws[:, guide.span].reshape(len(draws), -1, count).mT, reference[guide.span].reshape(-1, count).T
        )
        for name in self.clusters:
            own = draws[:, by_name[name].span].reshape(len(draws), -1, count)
            draws[:, by_name[name].span] = np.take_along_axis(own, orders[:, None], axis=-1).reshape(len(draws), -1)
        return draws
