"""The lattice field and the STAR model as PyMC distributions, and a habitat's transforms in PyTensor.

PyTensor's gradients fail on complex numbers and it compiles no FFT, so two real parts go through small matrices.
"""

from collections.abc import Mapping, Sequence
from numbers import Real
from typing import Any, NamedTuple

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
from pymc.distributions.dist_math import check_parameters
from pymc.distributions.shape_utils import rv_size_is_none

from driftscape.errors import InputError
from driftscape.geo.habitat import MAX_GRAPH, Habitat
from driftscape.geo.lags import LagTable, migration_eigenvalues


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


def _precisions(habitat: Habitat, theta1: Any, theta2: Any) -> Any:
    return theta2[..., None] + (theta1[..., None] * habitat.roughness).sum(axis=-2)


def _by_class(habitat: Habitat, theta1: Any) -> Any:
    return pt.as_tensor(theta1).astype("float64") * np.ones(len(habitat.roughness))


def lattice_covariance(habitat: Habitat, theta1: Any, theta2: Any, demes: Any = None) -> Any:
    """The covariance of a lattice field between some demes (by default all), as a PyTensor matrix (demes, demes).

    ``demes`` holds their numbers, in C order; those left out still carry migrants. The other arguments, and the
    units, are those of ``LatticeField``.
    """
    demes = np.arange(habitat.demes) if demes is None else np.asarray(demes)
    if len(demes) > MAX_GRAPH:
        raise InputError(f"A dense covariance is limited to {MAX_GRAPH:,} demes; got {len(demes):,}.")
    variances = 1 / _precisions(habitat, _by_class(habitat, theta1), pt.as_tensor(theta2))
    return covariance_between(habitat, variances[None], None, demes[:, None], demes)


class LatticeField:
    """A Gaussian field with precision ``theta2 * I + theta1 * Laplacian / 2`` (Burr and Kurien 1991).

    Use it observed, or as a latent field. Values have shape (..., demes), in C order. The density is spectral, at a
    cost of about ``demes ** 1.5`` on a square grid; a window, or a graph of unequal demes, takes a dense one.

    Parameters
    ----------
    habitat
        A ``driftscape.Habitat`` of any kind but open.
    theta1
        How alike neighbours are: one number, or one for each axis or offset of the habitat, in the inverse square of
        the values' unit. On a grid and the arcsine scale it is ``16 N m`` times the axis's share of the migrants.
    theta2
        How near each deme keeps to the mean, in the same unit; on the arcsine scale, ``16 N m_inf``.
    mu
        The mean: one number, or one for each deme.
    noise
        The variance of independent noise, the same in every deme.
    free_mean
        Score only the contrasts between demes (REML), so that every field has an unknown mean of its own.

    Examples
    --------
    >>> x = np.arange(64) / 64
    >>> with pm.Model() as model:
    ...     theta1, theta2 = pm.LogNormal("theta1"), pm.LogNormal("theta2")
    ...     y = LatticeField("y", Habitat("bounded", (8, 8)), theta1, theta2, mu=pm.Normal("b") * x, observed=x**2)
    >>> model.free_RVs
    [theta1, theta2, b]
    """

    def __new__(
        cls,
        name: str,
        habitat: Habitat,
        theta1: Any,
        theta2: Any,
        mu: Any = 0.0,
        noise: Any = 0.0,
        *,
        free_mean: bool = False,
        **options: Any,
    ) -> Any:
        parameters, functions = _definition(habitat, theta1, theta2, mu, noise, free_mean)
        return pm.CustomDist(name, *parameters, **functions, **options)

    @classmethod
    def dist(
        cls,
        habitat: Habitat,
        theta1: Any,
        theta2: Any,
        mu: Any = 0.0,
        noise: Any = 0.0,
        *,
        free_mean: bool = False,
        **options: Any,
    ) -> Any:
        """The unnamed distribution, for ``pm.draw`` and ``pm.logp``."""
        parameters, functions = _definition(habitat, theta1, theta2, mu, noise, free_mean)
        return pm.CustomDist.dist(*parameters, **functions, **options)


def _definition(
    habitat: Habitat, theta1: Any, theta2: Any, mu: Any, noise: Any, free_mean: bool
) -> tuple[list[Any], dict[str, Any]]:
    if habitat.kind == "open":
        raise InputError("Open edges belong to the STAR model. For a lattice field use a window.")
    demes, spectral = habitat.demes, habitat.has_transform

    def covariance(theta1: Any, theta2: Any, noise: Any) -> Any:
        def one(theta1: Any, theta2: Any, noise: Any) -> Any:
            return lattice_covariance(habitat, theta1, theta2) + noise * np.eye(demes)

        return pt.vectorize(one, "(c),(),()->(k,k)")(theta1, theta2, noise)

    def draw(theta1: Any, theta2: Any, mu: Any, noise: Any, size: Any) -> Any:
        size = None if rv_size_is_none(size) else tuple(size)
        if not spectral:
            return pm.MvNormal.dist(mu, covariance(theta1, theta2, noise), size=size)
        spread = pt.sqrt(1 / _precisions(habitat, theta1, theta2) + noise[..., None])
        modes = pm.Normal.dist(pt.zeros_like(mu), spread, size=None if size is None else (*size, demes))
        return pt.specify_shape(mu + transform(habitat, modes, inverse=True), (*[None] * (modes.ndim - 1), demes))

    def logp(value: Any, theta1: Any, theta2: Any, mu: Any, noise: Any) -> Any:
        if spectral:
            variances = 1 / _precisions(habitat, theta1, theta2) + noise[..., None]
            terms = pt.log(2 * np.pi * variances) + transform(habitat, value - mu) ** 2 / variances
            density = -terms[..., int(free_mean) :].sum(axis=-1) / 2
        else:
            basis = np.linalg.svd(np.ones((1, demes)))[2][1:] if free_mean else np.eye(demes)
            normal = pm.MvNormal.dist(mu @ basis.T, basis @ covariance(theta1, theta2, noise) @ basis.T)
            density = pm.logp(normal, value @ basis.T)
        return check_parameters(density, theta1 >= 0, theta2 > 0, noise >= 0, msg="theta1, noise >= 0; theta2 > 0")

    def support_point(rv: Any, size: Any, theta1: Any, theta2: Any, mu: Any, noise: Any) -> Any:
        return pt.broadcast_to(mu, rv.shape)

    scalars = [pt.as_tensor(value).astype("float64") for value in (theta2, noise)]
    parameters = [_by_class(habitat, theta1), scalars[0], pt.as_tensor(mu) * np.ones(demes), scalars[1]]
    functions = {"dist": draw, "logp": logp, "support_point": support_point, "signature": "(c),(),(k),()->(k)"}
    return parameters, functions


_STATIONARY = "the rates are at least 0, sum to at most 1, and m_inf > 0, so that the process is stationary"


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


def complex_power(real: Any, imaginary: Any, exponent: int) -> tuple[Any, Any]:
    """A complex number, in its two parts, to a whole power."""
    if exponent < 2:
        return (real, imaginary) if exponent else (pt.ones_like(real), pt.zeros_like(real))
    a, b = complex_power(real, imaginary, exponent // 2)
    a, b = a * a - b * b, 2 * a * b
    return (a * real - b * imaginary, a * imaginary + b * real) if exponent % 2 else (a, b)


class STARField:
    """Transformed allele frequencies under drift and migration, at equilibrium (Epperson 1993).

    Values have shape (..., times, demes), with demes in C order. The density is exact, and its cost is linear in
    the times. Every cell must be observed; for ragged data use ``driftscape.STAR``.

    Parameters
    ----------
    habitat
        A ``driftscape.Habitat``: a torus, a bounded or an open grid, or a graph.
    times
        The generations sampled: whole numbers, rising.
    deme_size
        Diploids in a deme. One generation's drift has variance ``1 / (8 deme_size)``, as on the arcsine scale.
    m
        The share of a deme from its neighbours in a generation: the total, or one rate for each axis. On a torus,
        also a dict of the share that arrives from each offset: with ``{(-1,): 0.1}`` genes move towards +x.
    m_inf
        The share from the outside pool in a generation.
    mu, mean_sd
        Each locus's mean is normal with this mean and standard deviation, in the values' unit. ``mean_sd`` is a
        plain number; infinity is a flat prior.
    noise
        The sampling variance in every cell, in the square of that unit: one number, or one for each time.

    Examples
    --------
    >>> values = np.zeros((100, 3, 64))  # loci, times, demes
    >>> with pm.Model() as model:
    ...     size, m = pm.LogNormal("N", 5, 1), pm.Beta("m", 1, 9)
    ...     y = STARField("y", Habitat("torus", (8, 8)), [0, 1, 4], size, m, 0.02, noise=0.006, observed=values)
    >>> model.free_RVs
    [N, m]
    """

    def __new__(
        cls,
        name: str,
        habitat: Habitat,
        times: Sequence[int],
        deme_size: Any,
        m: Any,
        m_inf: Any,
        *,
        mu: Any = 0.0,
        mean_sd: float = 0.0,
        noise: Any = 0.0,
        **options: Any,
    ) -> Any:
        process = _Process(habitat, times, m, mean_sd)
        return pm.CustomDist(name, *process.parameters(deme_size, m_inf, mu, noise), **process.functions, **options)

    @classmethod
    def dist(
        cls,
        habitat: Habitat,
        times: Sequence[int],
        deme_size: Any,
        m: Any,
        m_inf: Any,
        *,
        mu: Any = 0.0,
        mean_sd: float = 0.0,
        noise: Any = 0.0,
        **options: Any,
    ) -> Any:
        """The unnamed distribution, for ``pm.draw`` and ``pm.logp``."""
        process = _Process(habitat, times, m, mean_sd)
        return pm.CustomDist.dist(*process.parameters(deme_size, m_inf, mu, noise), **process.functions, **options)


class _Process:
    """Works on real (Hartley) modes, where a complex factor mixes each mode with its mirror image."""

    def __init__(self, habitat: Habitat, times: Sequence[int], m: Any, mean_sd: float) -> None:
        given = np.asarray(times, float)
        if given.ndim != 1 or not len(given) or (given != given.round()).any() or (np.diff(given) < 1).any():
            raise InputError(f"times must be whole generations, rising; got {times!r}.")
        if (
            not habitat.has_transform
            or habitat.kind == "island"
            or (isinstance(m, Mapping) and habitat.kind != "torus")
        ):
            raise InputError(
                "STARField takes a torus or, with no direction to the flow, a bounded or open grid or a graph. "
                "driftscape.STAR takes every habitat."
            )
        self.habitat, self.gaps, self.mean_sd = habitat, np.diff(given).astype(int).tolist(), float(mean_sd)
        axes = np.eye(len(habitat.shape), dtype=int)
        self.given_rates = list(m.values()) if isinstance(m, Mapping) else list(m) if isinstance(m, Sequence) else [m]
        if isinstance(m, Mapping):
            classes, self.moves = [np.array([offset]) for offset in m], pt.stack(list(m.values()), axis=-1)
        else:
            classes, rates = [np.array([axis, -axis]) for axis in axes], pt.as_tensor(m)
            self.moves = rates * np.ones(len(axes)) / (1 if rates.ndim else len(axes))
        self.eigenvalues, self.mirror = migration_eigenvalues(habitat, classes), np.arange(habitat.demes)
        if habitat.kind == "torus":
            self.mirror = np.ravel_multi_index(tuple(-np.indices(habitat.shape)), habitat.shape, mode="wrap").ravel()
        self.functions = {
            "dist": self.draw,
            "logp": self.logp,
            "support_point": lambda rv, size, *parameters: pt.broadcast_to(parameters[3], rv.shape),
            "signature": "(),(c),(),(t,k),(t)->(t,k)",
        }

    def parameters(self, deme_size: Any, m_inf: Any, mu: Any, noise: Any) -> list[Any]:
        times = len(self.gaps) + 1
        given = deme_size, self.moves, m_inf, mu * np.ones((times, self.habitat.demes)), noise * np.ones(times)
        parameters = [pt.as_tensor(value).astype("float64") for value in given]
        rates = [m_inf, *self.given_rates]
        if all(isinstance(rate, Real) for rate in rates) and not (m_inf > 0 and min(rates) >= 0 and sum(rates) <= 1):
            raise InputError(f"It is required that {_STATIONARY}; got m_inf = {m_inf} and m = {self.given_rates}.")
        return parameters

    def _modes(self, deme_size: Any, moves: Any, m_inf: Any) -> ModeDynamics:
        stay = 1 - m_inf - moves.sum(axis=-1)
        return modes_of(1 / (8 * deme_size), stay, moves, self.eigenvalues.real, self.eigenvalues.imag)

    def _carried(self, state: Any, real: Any, imaginary: Any, gap: int) -> tuple[Any, Any]:
        """The state after a gap, and the share of its variance that is kept."""
        real, imaginary = complex_power(real, imaginary, gap)
        turned = imaginary * state[..., self.mirror] if self.eigenvalues.imag.any() else 0
        return real * state - turned, real**2 + imaginary**2

    def draw(self, deme_size: Any, moves: Any, m_inf: Any, mu: Any, noise: Any, size: Any) -> Any:
        real, imaginary, variance = self._modes(deme_size, moves, m_inf)
        whole = pt.broadcast_arrays(mu, variance[..., None, :], noise[..., None])[0].shape
        shape = (*(tuple(whole)[:-2] if rv_size_is_none(size) else size), len(self.gaps) + 1, self.habitat.demes)
        shocks = pm.Normal.dist(size=shape)
        states = [shocks[..., 0, :] * pt.sqrt(variance)]
        for index, gap in enumerate(self.gaps, 1):
            state, kept = self._carried(states[-1], real, imaginary, gap)
            states.append(state + shocks[..., index, :] * pt.sqrt(variance * (1 - kept)))
        values = mu + transform(self.habitat, pt.stack(states, axis=-2), inverse=True)
        values += pm.Normal.dist(size=shape) * pt.sqrt(noise)[..., None]
        if 0 < self.mean_sd < np.inf:
            values += pm.Normal.dist(0, self.mean_sd, size=(*shape[:-2], 1, 1))
        return pt.specify_shape(values, (*[None] * (values.ndim - 2), *shape[-2:]))

    def logp(self, value: Any, deme_size: Any, moves: Any, m_inf: Any, mu: Any, noise: Any) -> Any:
        values, ones = transform(self.habitat, value - mu), self.habitat.transform(np.ones(self.habitat.demes))
        if self.mean_sd == 0:  # the mean is known
            ones, mean_precision, constant = 0 * ones, 1.0, 0.0
        elif self.mean_sd == np.inf:
            mean_precision, constant = 0.0, -np.log(2 * np.pi)
        else:
            mean_precision, constant = self.mean_sd**-2, 2 * np.log(self.mean_sd)
        partners = values[..., self.mirror] if self.eigenvalues.imag.any() else 0.0
        modes, times = self._modes(deme_size, moves, m_inf), pt.constant(np.cumsum([0.0, *self.gaps]))
        log_determinant, squares = deviance_parts(values, partners, ones, modes, noise, times, mean_precision)
        deviance = log_determinant + squares + constant + (len(self.gaps) + 1) * len(ones) * np.log(2 * np.pi)
        valid = deme_size > 0, moves >= 0, m_inf > 0, moves.sum(axis=-1) + m_inf <= 1 + 1e-12, noise >= 0
        return check_parameters(-deviance / 2, *valid, msg=_STATIONARY)
