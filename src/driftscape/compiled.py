"""How kernels are compiled and cached, and the BLAS, LAPACK and exponential that they call."""

import os
import re
import zlib
from collections.abc import Callable
from functools import cache
from pathlib import Path
from typing import Any

import llvmlite.binding
import numba
import numpy as np
from llvmlite import ir
from numba.extending import get_cython_function_address, intrinsic

from driftscape.machine import settle_caches

settle_caches()
_CACHE = Path(os.getenv("NUMBA_CACHE_DIR") or os.getenv("XDG_CACHE_HOME") or Path.home() / ".cache") / "driftscape"

# Enough freedom to vectorise sums, while NaN and infinity keep their meaning.
_FAST_MATH = {"reassoc", "contract", "nsz", "arcp"}


@cache
def source_hash(module: str) -> int:
    """Changes with a file of kernels, or any that it imports. Numba watches only the first, and PyTensor none."""
    source = Path(__file__).parent.joinpath(*module.split(".")[1:]).with_suffix(".py").read_bytes()
    imported = re.findall(rb"^from (driftscape\.(?:kernels\.\w+|compiled)) import", source, re.MULTILINE)
    return zlib.crc32(source + repr([source_hash(name.decode()) for name in imported]).encode())


def cache_folder(module: str) -> Path:
    """Where the compiled code of a file of kernels is kept."""
    return _CACHE / f"{source_hash(module):08x}"


def kernel(function: Callable[..., Any]) -> Any:
    """Compile on first use, release the GIL, and cache on disk. Use it only in ``kernels``."""
    config: Any = numba.config
    before, config.CACHE_DIR = config.CACHE_DIR, str(cache_folder(function.__module__))
    try:
        # Inlined, or a kernel would call whichever copy of another was loaded first, and copies round differently.
        return numba.njit(function, nogil=True, cache=True, forceinline=True, fastmath=_FAST_MATH, error_model="numpy")
    finally:
        config.CACHE_DIR = before


def fortran(library: str, name: str, arguments: int) -> Any:
    """SciPy's BLAS or LAPACK routine as a named symbol, which unlike a pointer can be cached."""
    address = get_cython_function_address(f"scipy.linalg.cython_{library}", name)
    llvmlite.binding.add_symbol(f"driftscape_{name}", address)
    return numba.types.ExternalFunction(f"driftscape_{name}", numba.void(*[numba.types.voidptr] * arguments))


@intrinsic
def _power_of_two(context: Any, exponent: Any) -> Any:
    def build(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        word = ir.IntType(64)
        whole = builder.sext(builder.fptosi(arguments[0], ir.IntType(32)), word)
        return builder.bitcast(builder.shl(builder.add(whole, word(1023)), word(52)), ir.DoubleType())

    return numba.float64(numba.float64), build


@numba.njit(inline="always")
def vector_exp(x: float) -> float:
    """``exp`` without a library call, so that loops over it vectorise. Saturates beyond 300 either way."""
    x = min(max(x, -300.0), 300.0)
    twos = np.floor(x * 1.4426950408889634 + 0.5)
    r = x - twos * 0.6931471805599453
    series = 1 / 479001600
    series = series * r + 1 / 39916800
    series = series * r + 1 / 3628800
    series = series * r + 1 / 362880
    series = series * r + 1 / 40320
    series = series * r + 1 / 5040
    series = series * r + 1 / 720
    series = series * r + 1 / 120
    series = series * r + 1 / 24
    series = series * r + 1 / 6
    series = series * r + 0.5
    series = series * r + 1.0
    return (series * r + 1.0) * _power_of_two(twos)  # type: ignore[call-arg]
