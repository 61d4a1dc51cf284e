"""The field with uneven migration as a PyTensor Op, for PyMC models."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pytensor.tensor as pt
from numpy import ascontiguousarray as packed
from pytensor.gradient import DisconnectedType, disconnected_type, grad_not_implemented
from pytensor.graph import Apply, Op
from pytensor.link.numba.dispatch.basic import numba_njit, register_funcify_default_op_cache_key

from driftscape.compiled import source_hash
from driftscape.errors import InputError
from driftscape.kernels.migration import compact_product, covariance_of_places, pull_back
from driftscape.ops.dissection import dissection
from driftscape.ops.wishart import ProjectedWishart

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


def migration_covariance(edges: np.ndarray, log_conductance: Any, leak: Any, cells: np.ndarray) -> Any:
    """The covariance between samples when migration varies over a graph of cells, as a PyTensor matrix.

    It is the inverse of ``Laplacian(conductance) + diag(leak)``, at the samples' cells. An edge's conductance is the
    geometric mean of those of its two cells. It has first derivatives only, and no form for JAX.

    Parameters
    ----------
    edges
        The pairs of cells that exchange migrants, shape (edges, 2). Cells are numbered from zero.
    log_conductance
        One value for each cell. On the scale of ``driftscape.Lattice``, an edge carries ``conductance / 16`` migrants.
    leak
        The pull towards the mean; on that scale, ``16 Nm_inf``. One value, or one for each cell.
    cells
        The cell of each sample. Or, for samples that lie between cells, their shares in each: shape (samples, cells).
    """
    edges, cells = np.asarray(edges), np.asarray(cells)
    if edges.ndim != 2 or edges.shape[1] != 2 or (edges[:, 0] == edges[:, 1]).any() or edges.min() < 0:
        raise InputError("edges must have shape (edges, 2), and each must join two different cells.")
    size = int(edges.max()) + 1
    if cells.shape[1] != size if cells.ndim == 2 else cells.min() < 0 or cells.max() >= size:
        raise InputError(f"Every sample must lie in one of the {size:,} cells that the edges join.")
    blends = (cells if cells.ndim == 2 else cells[:, None] == np.arange(size)).astype(float)
    if (blends < 0).any() or not np.allclose(blends.sum(axis=1), 1):
        raise InputError("Each sample's shares in the cells must be positive and sum to one.")
    places, index = np.unique(blends, axis=0, return_inverse=True)
    root = pt.exp(pt.as_tensor(log_conductance) / 2)
    terms = pt.concatenate([root[edges[:, 0]] * root[edges[:, 1]], leak * np.ones(size), np.ones(1)])
    between: Any = GraphCovariance()(terms, *dissection(edges, places))
    return between[0].ravel()[(index[:, None] * len(places) + index).ravel()].reshape((len(index), len(index)))


class MigrationField:
    """The covariance between samples over many loci, when migration varies over a graph of cells.

    It is a ``ProjectedWishart`` about ``migration_covariance``, whose arguments it takes, plus ``local``.

    Parameters
    ----------
    local
        What else the samples share, shape (samples, samples), with each sample's own variance on the diagonal.
    loci
        The number of independent loci.

    Examples
    --------
    >>> import pymc as pm
    >>> with pm.Model() as model:
    ...     u = pm.Normal("u", 3, 1, shape=3)
    ...     y = MigrationField("y", [[0, 1], [1, 2]], u, 0.1, [0, 1, 2], 0.01 * np.eye(3), 500, observed=np.eye(3) / 20)
    >>> model.free_RVs
    [u]
    """

    def __new__(
        cls, name: str, edges: Any, log_conductance: Any, leak: Any, cells: Any, local: Any, loci: Any, **options: Any
    ) -> Any:
        return ProjectedWishart(
            name, migration_covariance(edges, log_conductance, leak, cells) + local, loci, **options
        )

    @classmethod
    def dist(
        cls, edges: Any, log_conductance: Any, leak: Any, cells: Any, local: Any, loci: Any, **options: Any
    ) -> Any:
        """The unnamed distribution, for ``pm.draw`` and ``pm.logp``."""
        return ProjectedWishart.dist(migration_covariance(edges, log_conductance, leak, cells) + local, loci, **options)
