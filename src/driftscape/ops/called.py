"""NumPy code that has its own gradient, as a step of a PyTensor graph.

Compiled code can hold no Python object, so it is given a number by which to call one. Since that number is data, one
compilation serves every function, and the disk cache keeps it.
"""

import secrets
from collections.abc import Callable, Sequence
from typing import Any
from weakref import WeakValueDictionary

import numba
import numpy as np
import pytensor
import pytensor.tensor as pt
from pytensor.gradient import disconnected_type
from pytensor.graph import Apply, Op
from pytensor.link.numba.dispatch.basic import numba_njit, register_funcify_default_op_cache_key

from driftscape.ops.wishart import first_order_only

_WRAPPER_VERSION = 1  # raise it when the Numba wrapper below changes


class Handle[Function: Callable[[np.ndarray], tuple[float, np.ndarray]]]:
    """While it lives, ``Called`` can reach its function, which maps a vector to a number and a vector."""

    def __init__(self, function: Function, number: int | None = None) -> None:
        self.function, self.number = function, number or secrets.randbits(62)
        _HANDLES[self.number] = self

    def __reduce__(self) -> tuple[Any, ...]:
        return _restored, (self.function, self.number)

    def variable(self) -> Any:
        """Its number in a graph, which keeps it alive and takes it along to other processes."""
        variable = pytensor.shared(np.array(self.number, np.int64), f"function_{self.number}")
        variable.tag.handle = self
        return variable


_HANDLES: WeakValueDictionary[int, Handle[Any]] = WeakValueDictionary()


def _restored(function: Any, number: int) -> Handle[Any]:
    return _HANDLES.get(number) or Handle(function, number)


def _call(values: np.ndarray, number: np.ndarray) -> tuple[float, np.ndarray]:
    try:
        with np.errstate(all="ignore"):
            value, vector = _HANDLES[int(number)].function(values)
    except (ArithmeticError, np.linalg.LinAlgError):
        return -np.inf, np.zeros(len(values))
    return float(value), np.array(vector, float)


class Called(Op):
    """Takes a vector and a handle's number. To differentiate the first output, the second must be its gradient."""

    __props__ = ()

    def make_node(self, *inputs: Any) -> Apply:
        return Apply(self, list(inputs), [pt.dscalar(), pt.dvector()])

    def perform(self, node: Apply, inputs: Sequence[Any], output_storage: Any) -> None:
        output_storage[0][0], output_storage[1][0] = map(np.asarray, _call(*inputs))

    def connection_pattern(self, node: Apply) -> list[list[bool]]:
        return [[True, True], [False, False]]

    def pullback(self, inputs: Any, outputs: Any, cotangents: Any) -> Any:
        return [*first_order_only(self, inputs[:1], cotangents, outputs[1:]), disconnected_type()]


@register_funcify_default_op_cache_key(Called)
def _compile(op: Called, node: Apply, **options: Any) -> Any:
    @numba_njit
    def called(values: np.ndarray, number: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        with numba.objmode(value="float64", vector="float64[::1]"):
            value, vector = _call(values, number)
        return np.asarray(value), vector

    return called, _WRAPPER_VERSION
