"""The STAR model, written plainly in PyMC."""

from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt

from driftscape.inference.step import compiled_once, reusable_function
from driftscape.models.star.dynamics import DenseDynamics, Modal
from driftscape.ops.habitat import covariance_between, observe
from driftscape.ops.star import STARField, complex_power, deviance_parts, modes_of
from driftscape.stats.direct import Direct

if TYPE_CHECKING:
    from driftscape.models.star.model import STAR


def pymc_model(star: "STAR") -> pm.Model:
    """The model of which the tuned density is a faster form."""
    weight, panel, route = star.locus_weight, star.panel, star.likelihood.route
    with pm.Model() as model:
        given = {name: prior.to_pymc(name) for name, prior in star.priors.items()}
        m = given["m"]
        m_inf = pm.Deterministic("m_inf", (1 - m) * given["m_inf_share"])
        weights = pt.stack([value for name, value in given.items() if name.startswith("weight_")] or [1.0])
        moves, size = m * weights / weights.sum(), given["N"] - star.parameters.offset / 8
        nugget = given.get("nugget_ratio", 0.0) * star.parameters.noise
        if route.name == "spectral":
            assert star.habitat is not None
            values = panel.frequencies.all_rows().values.reshape(-1, len(panel.distinct_times), star.habitat.demes)
            field = STARField(
                "values",
                star.habitat,
                panel.distinct_times.tolist(),
                size,
                _stencil(star, moves),
                m_inf,
                mean_sd=np.inf,
                noise=route.noise + nugget,
                observed=values,
            )
            pm.Potential("effective_loci", (weight - 1) * pm.logp(field, values).sum())
        else:
            drift = _covariance(star, moves, 1 - m - m_inf, given) / (8 * size) + nugget * np.eye(len(panel.demes))
            observe(route if route.name == "direct" else Direct(route.batches), drift, weight)
    return model


def _stencil(star: "STAR", moves: Any) -> Any:
    """The rates as ``STARField`` takes them."""
    if star.pattern.offsets is None:
        return moves.sum()
    shares: dict[tuple[int, ...], Any] = {}
    for index, offsets in enumerate(star.pattern.offsets):
        for offset in map(tuple, offsets.tolist()):
            shares[offset] = shares.get(offset, 0) + moves[index] / len(offsets)
    if star.kind == "torus":
        return shares
    axes = np.eye(len(next(iter(shares))), dtype=int).tolist()
    return pt.stack([2 * shares.get(tuple(axis), 0.0) for axis in axes])


def _covariance(star: "STAR", moves: Any, home: Any, given: dict[str, Any]) -> Any:
    """Between all units, for a drift variance of one."""
    demes, times, dynamics = star.panel.demes, star.panel.times, star.dynamics
    ahead = times[:, None] >= times
    later, earlier = np.where(ahead, demes[:, None], demes), np.where(ahead, demes, demes[:, None])
    gaps, layers = np.unique(np.abs(times[:, None] - times), return_inverse=True)
    layers = layers.reshape(ahead.shape)
    if isinstance(dynamics, Modal):
        real, imaginary = home + moves @ dynamics.eigenvalues.real, moves @ dynamics.eigenvalues.imag
        parts = zip(*(complex_power(real, imaginary, gap) for gap in gaps.tolist()), strict=True)
        values = [pt.stack(part) / (1 - real**2 - imaginary**2) for part in parts]
        return covariance_between(dynamics.habitat, values[0], values[1], later, earlier, layers)
    assert isinstance(dynamics, DenseDynamics)
    moved, eye = pt.tensordot(moves, pt.constant(dynamics.mixing), 1), np.eye(dynamics.demes)
    if "kernel_length" in given:
        moved = moved * pt.exp(-dynamics.beyond / given["kernel_length"])
        moved = moves.sum() * moved / moved.sum(axis=1, keepdims=True)
    asleep = home * given.get("dormancy_share", 0.0)
    step = moved + (home - asleep) * eye
    if star.structure.order == 2:
        step = pt.concatenate([pt.concatenate([step, asleep * eye], axis=1), np.eye(len(eye), 2 * len(eye))])
    stationary = pt.linalg.solve_discrete_lyapunov(step, np.diag(dynamics.drift), method="bilinear")
    return pt.stack([pt.linalg.matrix_power(step, gap) @ stationary for gap in gaps.tolist()])[layers, later, earlier]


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
