"""A habitat's transforms and covariances in PyTensor.

Its gradients fail on complex numbers and it compiles no FFT, so these carry two real parts through small matrices.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pytensor.tensor as pt

from driftscape.geo.habitat import Habitat
from driftscape.geo.lags import LagTable


def along_axes(real: Any, imaginary: Any, matrices: Sequence[np.ndarray]) -> tuple[Any, Any]:
    """Apply a matrix along each axis of grids that lie flat on the last axis. None is an imaginary part of zero."""
    leading, sides = [real.shape[axis] for axis in range(real.ndim - 1)], [matrix.shape[1] for matrix in matrices]

    def times(values: Any, matrix: np.ndarray) -> Any:
        return pt.tensordot(values, pt.constant(np.ascontiguousarray(matrix.T)), axes=[[1], [0]])

    real, imaginary = (None if part is None else part.reshape((-1, *sides)) for part in (real, imaginary))
    for matrix in matrices:
        parts = [times(real, matrix.real), None if imaginary is None else times(imaginary, matrix.real)]
        if np.iscomplexobj(matrix):
            turned = times(real, matrix.imag)
            parts[1] = turned if imaginary is None else parts[1] + turned
            parts[0] = parts[0] if imaginary is None else parts[0] - times(imaginary, matrix.imag)
        real, imaginary = parts
    shape = (*leading, int(np.prod([len(matrix) for matrix in matrices])))
    return real.reshape(shape), None if imaginary is None else imaginary.reshape(shape)


def axis_bases(habitat: Habitat) -> list[np.ndarray]:
    """For each axis, the matrix (modes, demes) of ``Habitat.fourier``."""
    if habitat.kind == "graph":
        return [habitat.eigenmodes[1].T]
    return [Habitat(habitat.kind, (n,)).fourier(np.eye(n)).T if n > 1 else np.ones((1, 1)) for n in habitat.shape]


def transform(habitat: Habitat, fields: Any, inverse: bool = False) -> Any:
    """``Habitat.transform``, or ``Habitat.restore``."""
    real, imaginary = along_axes(fields, None, [basis.T if inverse else basis for basis in axis_bases(habitat)])
    return real if imaginary is None else real - imaginary


def covariance_between(
    habitat: Habitat, real: Any, imaginary: Any, first: np.ndarray, second: np.ndarray, layers: np.ndarray | int = 0
) -> Any:
    """The covariance of pairs of demes, from values by mode of shape (layers, modes), as ``Pairs`` gives it."""
    table = LagTable(habitat)
    if habitat.is_network:
        modes = habitat.eigenmodes[1]
        flat = ((modes * real[:, None]) @ modes.T).ravel()
    else:
        flat = along_axes(real, imaginary, table.factors)[0].ravel()
    return sum(sign * flat[index + layers * int(np.prod(table.shape))] for index, sign in table.images(first, second))
