"""Compiling a graph with Numba so that other data can reuse the machine code.

PyTensor's cache tells graphs apart by their constants, so each data set would cost a compilation of its own. Here
the constants become arguments, once the graph has been simplified with their help.
"""

import threading
from collections.abc import Callable
from functools import cache, wraps
from typing import Any

import numpy as np
import pymc as pm
import pytensor
from pytensor.compile import SharedVariable
from pytensor.compile.mode import Mode
from pytensor.graph.replace import clone_replace
from pytensor.graph.traversal import graph_inputs
from pytensor.scalar import ScalarConstant
from pytensor.tensor import TensorConstant

_compiling = threading.Lock()


def reusable_function(inputs: list[Any], outputs: list[Any]) -> Callable[..., Any]:
    """A function that keeps no state and frees the interpreter, so threads can share it. Shared data are held fixed."""
    graph = pm.compile(inputs, outputs, mode="NUMBA", on_unused_input="ignore").maker.fgraph
    fixed = [node for node in graph_inputs(graph.outputs) if isinstance(node, SharedVariable) or _may_vary(node)]
    arguments = [node.type() for node in fixed]
    values = tuple(_value(node) for node in fixed)
    general = clone_replace(graph.outputs, dict(zip(fixed, arguments, strict=True)))
    bare = pytensor.function(
        [*graph.inputs[: len(inputs)], *arguments],
        general,
        mode=Mode("numba", "None"),
        accept_inplace=True,
        on_unused_input="ignore",
    ).vm.jit_fn
    bare.targetoptions["nogil"] = True  # a wrapper would do the same, but could not be cached
    return lambda *given: bare(*given, *values)


def compiled_once[Function](compiling: Callable[[], Function]) -> Callable[[], Function]:
    """Keeps what a function compiles. Threads that ask meanwhile wait, since PyTensor cannot compile in two."""
    remembered = cache(compiling)

    @wraps(compiling)
    def waiting() -> Function:
        with _compiling:
            return remembered()

    return waiting


def _may_vary(node: Any) -> bool:
    """Zeros and ones are mostly the graph's own, and some Ops must know them to be constant."""
    if not isinstance(node, TensorConstant | ScalarConstant):
        return False
    return np.size(node.data) != 1 or np.ravel(node.data)[0] not in (-1, 0, 1)


def _value(node: Any) -> Any:
    if isinstance(node, ScalarConstant):
        return node.data
    return np.array(node.get_value() if isinstance(node, SharedVariable) else node.data, order="C")
