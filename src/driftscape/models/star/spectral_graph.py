"""The STAR density as a PyTensor graph: a part of the PyMC model, and on a complete grid what a fit runs."""

from collections.abc import Callable
from typing import Any, NamedTuple

import pytensor
import pytensor.tensor as pt

from driftscape.inference.compiling import compiled_once, reusable_function


class ModeDynamics(NamedTuple):
    """The two parts of the factor that multiplies each mode in a generation, and the mode's stationary variance."""

    real: Any
    imaginary: Any
    variance: Any


def modes_of(drift: Any, stay: Any, moves: Any, real_eigenvalues: Any, imaginary_eigenvalues: Any) -> ModeDynamics:
    real, imaginary = stay[..., None] + moves @ real_eigenvalues, moves @ imaginary_eigenvalues
    return ModeDynamics(real, imaginary, drift[..., None] / (1 - real**2 - imaginary**2))


def _filter_step(
    value: Any, one: Any, carry: Any, noise: Any, state: Any, one_state: Any, spread: Any, variance: Any
) -> tuple[Any, ...]:
    ahead = variance + carry**2 * (spread - variance)
    total, error, one_error = ahead + noise, value - carry * state, one - carry * one_state
    missed = noise / total
    return value - missed * error, one - missed * one_error, ahead * missed, error, one_error, total


def deviance_parts(
    values: Any, partners: Any, ones: Any, modes: ModeDynamics, noise: Any, times: Any, mean_precision: Any
) -> tuple[Any, Any]:
    """The log-determinant and the sum of squares of ``values`` (..., times, modes), by a Kalman filter for each mode.

    A complex factor turns each value towards its partner. That turn is undone first, which leaves a real filter.
    ``ones`` are the modes of a level map: each locus's mean is integrated out, under a prior of ``mean_precision``.
    """
    real, imaginary = modes.real[..., None, :] + 1e-100, modes.imaginary[..., None, :]  # zero has no angle
    angles = times[:, None] * pt.arctan2(imaginary, real)
    carries = (real**2 + imaginary**2) ** (pt.diff(times)[:, None] / 2)
    carries = pt.concatenate([pt.zeros_like(real), carries], axis=-2)
    ones, carries, variance, _ = pt.broadcast_arrays(
        pt.cos(angles) * ones, carries, modes.variance[..., None, :], noise[..., None]
    )
    values = (pt.cos(angles) * values + pt.sin(angles) * partners) * pt.ones_like(ones)
    values, ones, carries, noise = (pt.moveaxis(part, -2, 0) for part in (values, ones, carries, noise[..., None]))
    variance = variance[..., 0, :]
    *_, errors, one_errors, totals = pytensor.scan(
        _filter_step,
        sequences=[values, ones, carries, noise],
        outputs_info=[pt.zeros_like(values[0]), pt.zeros_like(variance), variance, None, None, None],
        non_sequences=[variance],
        return_updates=False,
    )
    errors, one_errors, totals = (pt.moveaxis(part, 0, -2) for part in (errors, one_errors, totals))
    precision = (one_errors**2 / totals).sum(axis=(-2, -1)) + mean_precision
    explained = (errors * (one_errors / totals)).sum(axis=(-2, -1)) ** 2 / precision
    return pt.log(totals).sum(axis=(-2, -1)) + pt.log(precision), (errors**2 / totals).sum(axis=(-2, -1)) - explained


@compiled_once
def compiled_density() -> Callable[..., Any]:
    """The log-density of loci whose products are those of some columns, but for a constant; and its gradient.

    The rates are the drift, the share that stays, the nugget and the moves. One compilation serves every grid.
    """
    rates, ones, noise, times = pt.dvectors("rates", "ones", "noise", "times")
    eigenvalues, (values, partners) = pt.dmatrices("real", "imaginary"), pt.dtensor3s("values", "partners")
    mean_precision, loci = pt.dscalars("mean_precision", "loci")
    modes = modes_of(rates[0], rates[1], rates[3:], *eigenvalues)
    log_determinant, squares = deviance_parts(values, partners, ones, modes, noise + rates[2], times, mean_precision)
    total = -(loci * log_determinant + squares.sum()) / 2
    inputs = [rates, *eigenvalues, values, partners, ones, mean_precision, noise, times, loci]
    return reusable_function(inputs, [total, pt.grad(total, rates)])
