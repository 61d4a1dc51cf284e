"""The covariance of a graph with uneven conductance as a PyTensor Op. The mathematics is in ``kernels``."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pytensor.tensor as pt
from numpy import ascontiguousarray as packed
from pytensor.gradient import DisconnectedType, disconnected_type, grad_not_implemented
from pytensor.graph import Apply, Op
from pytensor.link.numba.dispatch.basic import numba_njit, register_funcify_default_op_cache_key

from driftscape.compiled import source_hash
from driftscape.migration.kernels import compact_product, covariance_of_places, pull_back

_WRAPPER_VERSION = 3  # raise it when a Numba wrapper below changes


def _covariance(terms: Any, patches: Any, rims: Any, entries: Any, factors: Any) -> Any:
    return covariance_of_places(packed(terms), packed(patches), packed(rims), packed(entries), packed(factors))


def _gradient(by_covariance: Any, solutions: Any, patches: Any, rims: Any, entries: Any, factors: Any) -> Any:
    return pull_back(
        packed(by_covariance), packed(solutions), packed(patches), packed(rims), packed(entries), packed(factors)
    )


class GraphCovariance(Op):
    """Takes the terms and a ``Dissection``. Gives the covariance, and the solutions that its gradient needs."""

    __props__ = ()

    def make_node(self, *inputs: Any) -> Apply:
        kinds = ["float64", "int64", "uint32", "uint32", "float64"]
        tensors = [pt.as_tensor(value).astype(kind) for value, kind in zip(inputs, kinds, strict=True)]
        return Apply(self, tensors, [pt.dmatrix(), pt.dvector()])

    def perform(self, node: Apply, inputs: Sequence[Any], output_storage: Any) -> None:
        output_storage[0][0], output_storage[1][0] = _covariance(*inputs)

    def connection_pattern(self, node: Apply) -> list[list[bool]]:
        return [[index == 0] * 2 for index in range(len(node.inputs))]

    def pullback(self, inputs: Any, outputs: Any, cotangents: Any) -> Any:
        terms, *graph = inputs
        if isinstance(cotangents[1].type, DisconnectedType):
            slopes = GraphCovarianceGradient()(cotangents[0], outputs[1], *graph)
        else:
            slopes = grad_not_implemented(self, 0, terms, "It has first derivatives only.")
        return [slopes, *(disconnected_type() for _ in graph)]


class GraphCovarianceGradient(Op):
    __props__ = ()

    def make_node(self, *inputs: Any) -> Apply:
        return Apply(self, list(inputs), [pt.dvector()])

    def perform(self, node: Apply, inputs: Sequence[Any], output_storage: Any) -> None:
        output_storage[0][0] = _gradient(*inputs)


class CompactProduct(Op):
    """A fixed matrix in single precision, or its transpose, times a vector. ``pt.dot`` would copy it to double."""

    __props__ = ("transposed",)

    def __init__(self, transposed: bool = False) -> None:
        self.transposed = transposed

    def make_node(self, *inputs: Any) -> Apply:
        matrix, vector = map(pt.as_tensor, inputs)
        return Apply(self, [matrix, vector], [pt.dvector()])

    def perform(self, node: Apply, inputs: Sequence[Any], output_storage: Any) -> None:
        output_storage[0][0] = compact_product(*map(packed, inputs), self.transposed)

    def connection_pattern(self, node: Apply) -> list[list[bool]]:
        return [[False], [True]]

    def pullback(self, inputs: Any, outputs: Any, cotangents: Any) -> Any:
        return [disconnected_type(), CompactProduct(not self.transposed)(inputs[0], cotangents[0])]


@register_funcify_default_op_cache_key(CompactProduct)
def _compile_product(op: CompactProduct, node: Apply, **options: Any) -> Any:
    transposed = op.transposed

    @numba_njit
    def product(matrix: np.ndarray, vector: np.ndarray) -> np.ndarray:
        return compact_product(packed(matrix), packed(vector), transposed)

    return product, source_hash(compact_product.__module__) + _WRAPPER_VERSION


@register_funcify_default_op_cache_key(GraphCovariance)
def _compile_covariance(op: GraphCovariance, node: Apply, **options: Any) -> Any:
    return numba_njit(_covariance), source_hash(pull_back.__module__) + _WRAPPER_VERSION


@register_funcify_default_op_cache_key(GraphCovarianceGradient)
def _compile_gradient(op: GraphCovarianceGradient, node: Apply, **options: Any) -> Any:
    return numba_njit(_gradient), source_hash(pull_back.__module__) + _WRAPPER_VERSION
