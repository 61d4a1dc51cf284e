"""The one way from a PyMC model to the optimiser and the sampler: one compiled call for each step.

A model that needs nothing of its own goes through ``graph_target.GraphTarget``. A family with coordinates of its own
writes them in PyTensor, which then supplies the chain rule::

    point = pt.vector("point")
    values, log_jacobian = coordinates(point)  # each free variable by name, on its own scale
    terms = log_terms(model, values)  # to sum, or for a search to weigh
    step = Step([point], sum(terms.values()) + log_jacobian)

Its target is a ``StepTarget`` that holds the ``step`` and its ``data``, and adds bounds and a curvature. Every named
input of the graph is an argument, such as a ``pm.Data`` or the length of a dimension, so a step that is built once
(see ``compiled_once``) serves every data set. The constants become arguments too, once the graph has been simplified
with their help, since PyTensor's disk cache tells graphs apart by them.
"""

import threading
from collections.abc import Callable, Mapping, Sequence
from copy import copy
from functools import cache, cached_property, wraps
from types import ModuleType
from typing import Any, Self

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
from pymc.logprob.utils import replace_rvs_by_values
from pymc.pytensorf import rewrite_pregrad
from pytensor.compile import SharedVariable
from pytensor.compile.mode import Mode
from pytensor.graph import Constant
from pytensor.graph.replace import clone_replace
from pytensor.graph.traversal import graph_inputs
from pytensor.link.c.type import generic
from pytensor.scalar import ScalarConstant
from pytensor.tensor import TensorConstant, TensorType

from driftscape.inference.target import Target
from driftscape.kernels import sticks
from driftscape.kernels.whitening import NO_WHITENING, Whitening
from driftscape.ops import Kernel

_compiling = threading.RLock()


def log_terms(model: pm.Model, values: Mapping[str, Any]) -> dict[str, Any]:
    """The summed log-density of each variable and potential, given the free variables on their own scales."""
    given = {rv: model.rvs_to_values[rv] for rv in model.observed_RVs}
    given |= {rv: rv.type.filter_variable(values[rv.name]) for rv in model.free_RVs}
    terms = {rv.name: pm.logp(rv, given[rv]).sum() for rv in model.basic_RVs}
    terms |= {potential.name: potential.sum() for potential in model.potentials}
    return dict(zip(terms, replace_rvs_by_values(list(terms.values()), rvs_to_values=given), strict=True))


class Step:
    """From the sampler's coordinates to a ``density`` of some ``parameters``, its gradient, and any ``more`` outputs.

    ``ends`` is a module of kernels: its ``enter`` whitens and makes the parameters, and its ``leave`` goes back.
    By default there is one parameter, which is the point itself unless sticks are given.
    """

    def __init__(
        self, parameters: list[Any], density: Any, more: Sequence[Any] = (), ends: ModuleType = sticks
    ) -> None:
        density = rewrite_pregrad(density)
        slopes: Any = pt.grad(density, parameters, disconnected_inputs="ignore")
        outputs, count = [density, *slopes, *more], len(parameters)
        free = [node for node in graph_inputs(outputs) if not isinstance(node, Constant | SharedVariable)]
        inputs, outputs, self._data = _simplified([*parameters, *(n for n in free if n not in parameters)], outputs)
        x, map_, coordinates, jacobian = pt.vector("x"), generic(), generic(), generic()
        kinds = [*(parameter.type for parameter in parameters), generic]
        *made, entered = Kernel(ends.enter, kinds).make_node(x, map_, coordinates).outputs
        outputs = clone_replace(outputs, dict(zip(inputs[:count], made, strict=True)))
        left = Kernel(ends.leave, [generic, x.type]).make_node(
            entered, map_, coordinates, jacobian, *outputs[: 1 + count]
        )
        self._data = self._data[count:]
        self._call = _jitted([x, map_, coordinates, jacobian, *inputs[count:]], [*left.outputs, *outputs[1 + count :]])

    def given(
        self,
        data: Mapping[str, Any],
        map_: Whitening = NO_WHITENING,
        coordinates: Any = sticks.NO_STICKS,
        jacobian: float = 1.0,
    ) -> Callable[[np.ndarray], tuple]:
        """A function of the sampler's coordinates, or without a map of a point. Threads can share it.

        Inputs that ``data`` does not name keep the values that they hold now. The log-Jacobian of the ``coordinates``
        counts ``jacobian`` times.
        """
        call, arguments = self._call, (map_, coordinates, float(jacobian), *(_value(n, data) for n in self._data))
        return lambda x: call(x, *arguments)


class StepTarget(Target):
    """A target whose density is a ``step``, given its ``data``. To change those, use ``changed``."""

    step: Step
    data: Mapping[str, Any]
    coordinates: Any = sticks.NO_STICKS
    jacobian = 1.0

    def changed(self, **changes: Any) -> Self:
        """The same target with other attributes."""
        other = copy(self)
        vars(other).pop("_at_point", None)
        vars(other).update(changes)
        return other

    @cached_property
    def _at_point(self) -> Callable[[np.ndarray], tuple[float, np.ndarray]]:
        return self.step_function(NO_WHITENING)

    def density(self, point: np.ndarray) -> tuple[float, np.ndarray]:
        return self._at_point(np.array(point))

    def step_function(self, map_: Whitening) -> Callable[[np.ndarray], tuple[float, np.ndarray]]:
        return guarded(self.step.given(self.data, map_, self.coordinates, self.jacobian))


def guarded(step: Callable[[np.ndarray], tuple]) -> Callable[[np.ndarray], tuple[float, np.ndarray]]:
    """The density and gradient alone. Some of PyTensor's Ops raise where a density is zero."""

    def density(x: np.ndarray) -> tuple[float, np.ndarray]:
        try:
            return step(x)[:2]
        except (ArithmeticError, np.linalg.LinAlgError):
            return -np.inf, np.zeros(len(x))

    return density


def reusable_function(inputs: list[Any], outputs: list[Any]) -> Callable[..., Any]:
    """A function that keeps no state and frees the interpreter, so threads can share it. Shared data are held fixed."""
    arguments, outputs, sources = _simplified(inputs, outputs)
    call, constants = _jitted(arguments, outputs), [_value(node, {}) for node in sources[len(inputs) :]]
    return lambda *given: call(*given, *constants)


def _simplified(inputs: list[Any], outputs: list[Any]) -> tuple[list[Any], list[Any], list[Any]]:
    """The rewritten graph's arguments, its outputs, and what each argument stands for: an input, or a constant."""
    graph = pm.compile(inputs, outputs, mode="NUMBA", on_unused_input="ignore").maker.fgraph
    fixed = [node for node in graph_inputs(graph.outputs) if isinstance(node, SharedVariable) or _may_vary(node)]
    arguments = [node.type() for node in fixed]
    general = clone_replace(graph.outputs, dict(zip(fixed, arguments, strict=True)))
    return [*graph.inputs[: len(inputs)], *arguments], general, [*inputs, *fixed]


def _jitted(inputs: list[Any], outputs: list[Any]) -> Callable[..., Any]:
    mode = Mode("numba", "None")
    bare = pytensor.function(inputs, outputs, mode=mode, accept_inplace=True, on_unused_input="ignore").vm.jit_fn
    bare.targetoptions["nogil"] = True  # a wrapper would do the same, but could not be cached
    return bare


def _may_vary(node: Any) -> bool:
    """Zeros and ones are mostly the graph's own, and some Ops must know them to be constant."""
    if not isinstance(node, TensorConstant | ScalarConstant):
        return False
    return np.size(node.data) != 1 or np.ravel(node.data)[0] not in (-1, 0, 1)


def _value(node: Any, data: Mapping[str, Any]) -> Any:
    if isinstance(node, Constant):
        value = node.data
    elif isinstance(node, SharedVariable) and node.name not in data:
        value = node.get_value(borrow=True)
    else:
        value = data[node.name]
    # Numba would compile anew for another layout, or for an array that is read-only.
    return np.require(np.asarray(value), node.dtype, ("C", "W")) if isinstance(node.type, TensorType) else value


def compiled_once[**Form, Function](compiling: Callable[Form, Function]) -> Callable[Form, Function]:
    """Keeps what a function compiles. Threads that ask meanwhile wait, since PyTensor cannot compile in two."""
    remembered: Any = cache(compiling)

    @wraps(compiling)
    def waiting(*form: Form.args, **options: Form.kwargs) -> Function:
        with _compiling:
            return remembered(*form, **options)

    return waiting
