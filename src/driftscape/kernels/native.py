"""Hands a compiled log-density to nutpie as a C function, so that no step passes through Python.

A Python callback costs about as much as a whole gradient of 35 samples, and holds the GIL.
"""

from typing import Any

import numba
import numpy as np
from numba.extending import intrinsic

from driftscape.compiled import kernel

_DOUBLES = numba.types.CPointer(numba.float64)
DENSITY_SIGNATURE = numba.int64(numba.uint64, _DOUBLES, _DOUBLES, _DOUBLES, numba.types.voidptr)
EXPAND_SIGNATURE = numba.int64(numba.uint64, numba.uint64, _DOUBLES, _DOUBLES, numba.types.voidptr)


def _words(value: Any) -> list[int]:
    if isinstance(value, tuple):
        return [word for item in value for word in _words(item)]
    if isinstance(value, np.ndarray):
        # Numba's array: no owner, no parent, then size, item size, data, shape and strides.
        return [0, 0, value.size, value.itemsize, value.ctypes.data, *value.shape, *value.strides]
    if isinstance(value, float):
        return [int(np.float64(value).view(np.int64))]
    if type(value) is int:
        return [value]
    raise TypeError(f"only arrays, floats, ints and tuples of them can be packed, not {value!r}")


def pack(arguments: tuple, kind: Any) -> np.ndarray:
    """Lay out nested tuples of Numba type ``kind`` for ``unpack``. The caller keeps them alive."""
    if numba.typeof(arguments) != kind:
        raise TypeError(f"the kernel takes {kind}, not {numba.typeof(arguments)}")
    return np.array(_words(arguments), np.int64)


@intrinsic
def unpack(context: Any, address: Any, kind: Any) -> Any:
    """Inside a kernel, the tuple that ``pack`` laid out at ``address``."""

    def build(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        layout = context.get_value_type(signature.return_type)
        return builder.load(builder.bitcast(arguments[0], layout.as_pointer()))

    return kind.instance_type(address, kind), build


def copy_draw(size: int, _: int, draw: Any, out: Any, data: Any) -> int:
    """The C function by which nutpie stores a draw."""
    for i in range(size):
        out[i] = draw[i]
    return 0


@kernel
def answer(value: float, gradient: np.ndarray, value_out: Any, gradient_out: Any) -> int:
    """Hand a log-density to nutpie, which takes a positive status as a divergence."""
    value_out[0] = check = value
    for i in range(len(gradient)):
        gradient_out[i] = gradient[i]
        check += gradient[i]
    return 0 if np.isfinite(check) else 1
