"""A stretch of one nutpie chain, at a given step size, on a whitened density."""

import inspect
from collections.abc import Callable
from functools import cache
from typing import Any, NamedTuple

import numpy as np
import nutpie
import pyarrow
from nutpie.compiled_pyfunc import from_pyfunc

from driftscape.clock import Clock
from driftscape.compiled import c_function
from driftscape.inference.run import STATISTICS
from driftscape.inference.target import Target
from driftscape.kernels.native import EXPAND_SIGNATURE, copy_draw, pack
from driftscape.kernels.whitening import Whitening

_STEP_JITTER = 0.3  # an occasional short step frees a chain from a narrow place

_NATIVE_FIELDS = {
    "dims",
    "compiled_logp_func",
    "compiled_expand_func",
    "initial_point_func",
    "shared_data",
    "shared_var_keys",
    "user_data",
    "n_expanded",
    "shape_info",
    "logp_func",
    "expand_func",
    "_n_dim",
    "_shapes",
    "_coords",
}
NO_NATIVE_ROUTE = (
    "This version of nutpie does not take compiled code as expected, so each step went through Python. That is slower, "
    "and samples the same posterior."
)


class Stretch(NamedTuple):
    """Whitened draws, and a column for each of ``STATISTICS``."""

    draws: np.ndarray
    statistics: np.ndarray


@cache
def native_route_works() -> bool:
    """Whether nutpie's private class for compiled models is as we expect. It has changed in a patch release."""
    try:
        from nutpie.compile_pymc import CompiledPyMCModel

        inspect.signature(CompiledPyMCModel).bind(**dict.fromkeys(_NATIVE_FIELDS))
    except (ImportError, TypeError, ValueError):
        return False
    return True


def _model(target: Target, map_: Whitening, start: np.ndarray) -> Any:
    # nutpie takes no mass matrix. It sets one from the gradient of a first call, which is no part of
    # the chain; answering that call with ones leaves it the identity, as a whitened density needs.
    first_call, size = np.ones(1), len(start)
    if target.has_native and native_route_works():
        from nutpie.compile_pymc import CompiledPyMCModel

        function, arguments, kind = target.native(map_)
        arguments = (first_call, *arguments)
        return CompiledPyMCModel(
            dims={},
            compiled_logp_func=function,
            compiled_expand_func=c_function(copy_draw, EXPAND_SIGNATURE),
            initial_point_func=lambda seed: start,
            shared_data={"alive": arguments},
            shared_var_keys={},  # type: ignore[dict-item]
            user_data=pack(arguments, kind),
            n_expanded=size,
            shape_info=(["x"], None, [(size,)]),
            logp_func=None,
            expand_func=None,
            _n_dim=size,
            _shapes={"x": (size,)},
            _coords={},
        )

    step = target.step_function(map_)

    def density(x: np.ndarray) -> tuple[float, np.ndarray]:
        if first_call[0]:
            first_call[0] = 0
            return 0.0, np.ones(size)
        return step(np.array(x))

    def make_expand(*seeds: int) -> Callable[[np.ndarray], dict[str, np.ndarray]]:
        return lambda x: {"x": x}

    return from_pyfunc(
        size,
        lambda: density,
        make_expand,
        [np.dtype(float)],
        [(size,)],
        ["x"],
        make_initial_point_fn=lambda seed: start,
    )


def run_stretch(
    target: Target,
    map_: Whitening,
    start: np.ndarray,
    *,
    draws: int,
    step: float,
    depth: int,
    seed: int,
    clock: Clock,
) -> Stretch | None:
    """Continue a chain from ``start``; None if the clock stopped it."""
    if clock.stopped:
        return None
    # One tuning draw is the least that nutpie allows, and too few for it to adapt anything.
    running = nutpie.sample(
        _model(target, map_, start.copy()),
        chains=1,
        cores=1,
        seed=seed,
        tune=1,
        draws=draws - 1,
        maxdepth=depth,
        step_size_adapt_method=str(step),
        step_size_jitter=_STEP_JITTER,
        progress_bar=False,
        return_raw_trace=True,
        blocking=False,
    )
    while not clock.stopped:
        try:
            trace, statistics = (pyarrow.record_batch(part[0]) for part in running.wait(timeout=0.25).get_arrow_trace())
        except TimeoutError:
            continue
        columns = [statistics.column(name).to_numpy(zero_copy_only=False) for name in STATISTICS]
        return Stretch(np.array(trace.column("x").flatten()).reshape(draws, -1), np.array(columns, float).T)
    running.cancel()
    return None
