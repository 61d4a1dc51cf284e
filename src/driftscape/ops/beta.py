"""The Beta random field as a PyMC distribution, on the frequencies and on their logits; and its correlations."""

from collections.abc import Sequence
from numbers import Real
from typing import Any

import numpy as np
import pytensor.tensor as pt
from pymc.distributions import transforms
from pymc.distributions.dist_math import betaln, check_parameters
from pymc.distributions.distribution import Continuous, SymbolicRandomVariable
from pymc.distributions.shape_utils import implicit_size_from_params, rv_size_is_none
from pymc.logprob.transforms import LogOddsTransform
from pymc.pytensorf import normalize_rng_param
from pytensor.gradient import disconnected_type
from pytensor.graph import Apply, Op
from pytensor.link.numba.dispatch.basic import numba_njit, register_funcify_default_op_cache_key
from pytensor.tensor.random.utils import normalize_size_param

from driftscape.compiled import source_hash
from driftscape.errors import InputError
from driftscape.kernels.beta import transform
from driftscape.kernels.correlation import JITTER, correlation_slopes, correlations
from driftscape.kernels.field_cells import cell_slopes, make_cells
from driftscape.ops import Kernel
from driftscape.ops.wishart import HAS_JAX, first_order_only

_STEP = 0.25  # of the trapezoid rule in a logarithm, whose error falls exponentially
_NODES = np.arange(-40, 4.5, _STEP)  # beyond these, the Gamma weight is under 1e-4 for any allowed smoothness
_POLYNOMIALS = {0.5: (0, 0), 1.5: (1, 0), 2.5: (1, 1 / 3)}


def _floats(*values: Any) -> list[Any]:
    return [pt.as_tensor(value).astype("float64") for value in values]


def matern(distances: Any, range: Any, smoothness: Any = 0.5) -> Any:
    """The Matern correlation, elementwise. ``range`` has the unit of the distances; keep smoothness in 0.25 to 5.

    Unless the smoothness is the number 0.5, 1.5 or 2.5, it is a Gamma mixture of Gaussian kernels, which
    unlike the Bessel function has a gradient in its order.
    """
    h, xi, nu = _floats(distances, range, smoothness)
    if isinstance(smoothness, Real) and float(smoothness) in _POLYNOMIALS:
        x, (linear, square) = pt.sqrt(2 * nu) * h / xi, _POLYNOMIALS[float(smoothness)]
        return (1 + linear * x + square * x**2) * pt.exp(-x)
    squares = (nu * h**2 / (2 * xi**2))[..., None]
    logs = nu[..., None] * _NODES - np.exp(_NODES) - pt.gammaln(nu)[..., None] - squares * np.exp(-_NODES)
    return pt.switch(h > 0, _STEP * pt.exp(logs).sum(axis=-1), 1.0)


def cross_matern(distances: Any, omega: Any, range: Any, smoothness: Any = 0.5, nugget: Any = 0.0) -> Any:
    """The latent correlation matrix of cells that belong to several surfaces. It is valid at any ranges.

    Parameters
    ----------
    distances
        Between the cells, shape (cells, cells), which is the result's too. A cell is one surface at one site.
    omega
        For each pair of cells, the entry for their surfaces in some correlation matrix, shape (cells, cells).
    range, smoothness, nugget
        One value, or one for each cell: that of its surface. The range has the unit of the distances, and the
        nugget is a share of the latent variance.
    """
    h, xi, nu, eta = _floats(distances, range, smoothness, nugget)
    xi, nu, eta = (pt.broadcast_to(value, h.shape[:1]) for value in (xi, nu, eta))
    rates = 2 * nu / xi**2
    shared_nu, shared_rates = (nu[:, None] + nu) / 2, (rates[:, None] + rates) / 2
    own = (nu * pt.log(rates) - pt.gammaln(nu) + pt.log1p(-eta)) / 2
    overlap = pt.exp(own[:, None] + own + pt.gammaln(shared_nu) - shared_nu * pt.log(shared_rates))
    order = smoothness if isinstance(smoothness, Real) else shared_nu
    smooth = overlap * matern(h, pt.sqrt(2 * shared_nu / shared_rates), order)
    return omega * (smooth + pt.eq(h, 0) * pt.sqrt(eta[:, None] * eta))


_WRAPPER_VERSION = 1  # raise it when the Numba wrapper below changes


class BetaTransform(Op):
    """Takes rows of values, alpha and beta. Gives the result, and its derivatives in each row."""

    __props__ = ("to_logit",)

    def __init__(self, to_logit: bool) -> None:
        self.to_logit = to_logit

    def make_node(self, *inputs: Any) -> Apply:
        return Apply(self, [pt.as_tensor(inputs[0], ndim=2).astype("float64")], [pt.dvector(), pt.dmatrix()])

    def perform(self, node: Apply, inputs: Sequence[Any], output_storage: Any) -> None:
        found = transform(*np.array(inputs[0], order="C"), self.to_logit)
        output_storage[0][0], output_storage[1][0] = found[0], found[1:]

    def infer_shape(self, node: Apply, shapes: Any) -> Any:
        return [shapes[0][1:], shapes[0]]

    def pullback(self, inputs: Any, outputs: Any, cotangents: Any) -> Any:
        return first_order_only(self, inputs, cotangents, outputs[1:])


@register_funcify_default_op_cache_key(BetaTransform)
def _compile(op: BetaTransform, node: Apply, **options: Any) -> Any:
    to_logit = op.to_logit

    @numba_njit
    def transformed(rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        found = transform(rows[0].copy(), rows[1].copy(), rows[2].copy(), to_logit)
        return found[0].copy(), found[1:].copy()

    return transformed, source_hash(transform.__module__) + _WRAPPER_VERSION


if HAS_JAX:
    from pytensor.link.jax.dispatch import jax_funcify

    @jax_funcify.register(BetaTransform)
    def _for_jax(op: BetaTransform, **options: Any) -> Any:
        """JAX has no Beta quantile, and no derivative of that distribution in its shapes, so it calls the kernel."""
        import jax

        def on_host(rows: Any) -> np.ndarray:
            return transform(*np.array(rows, float, order="C"), op.to_logit)

        @jax.custom_jvp
        def stacked(rows: Any) -> Any:
            shape = jax.ShapeDtypeStruct((4, rows.shape[1]), rows.dtype)
            return jax.pure_callback(on_host, shape, rows, vmap_method="sequential")

        @stacked.defjvp
        def _(primals: Any, tangents: Any) -> Any:
            found = stacked(*primals)
            return found, jax.numpy.zeros_like(found).at[0].set((found[1:] * tangents[0]).sum(axis=0))

        def transformed(rows: Any) -> tuple[Any, Any]:
            found = stacked(rows)
            return found[0], found[1:]

        return transformed


def _applied(to_logit: bool, *inputs: Any) -> Any:
    arrays = pt.broadcast_arrays(*(pt.as_tensor(array).astype("float64") for array in inputs))
    outputs: Any = BetaTransform(to_logit)(pt.stack([array.ravel() for array in arrays]))
    return outputs[0].reshape(arrays[0].shape)


def beta_logit(latent: Any, alpha: Any, beta: Any) -> Any:
    """The logit of the Beta quantile at a standard normal score, with first derivatives in all three inputs.

    The inputs broadcast. It builds the non-centred field: ``beta_logit(cholesky(correlation) @ normals, alpha, beta)``.
    """
    return _applied(True, latent, alpha, beta)


def beta_score(logit: Any, alpha: Any, beta: Any) -> Any:
    """The inverse of ``beta_logit``: the standard normal score of a frequency, given as a logit."""
    return _applied(False, logit, alpha, beta)


class _Reversed(Kernel):
    """A kernel whose first ``results`` have a gradient in its first four inputs, by the kernel ``back``.

    That takes the inputs, the other outputs, and the gradient in each result.
    """

    def __init__(self, kernel: Any, outputs: list[Any], results: int, back: Any) -> None:
        super().__init__(kernel, outputs)
        self.results, self.back = results, back

    def connection_pattern(self, node: Apply) -> list[list[bool]]:
        return [[index < 4] * len(self.outputs) for index in range(len(node.inputs))]

    def pullback(self, inputs: Any, outputs: Any, cotangents: Any) -> Any:
        back = Kernel(self.back, [value.type for value in inputs[:4]])
        slopes = back.make_node(*inputs, *outputs[self.results :], *cotangents[: self.results]).outputs
        return [*slopes, *(disconnected_type() for _ in inputs[4:])]


def tabulated_matern(*inputs: Any) -> Any:
    """``cross_matern`` by the quick way of ``kernels.correlation.correlations``, whose inputs it takes."""
    op = _Reversed(correlations, [pt.dmatrix, pt.dtensor3], 1, correlation_slopes)
    return op.make_node(*map(pt.as_tensor, inputs)).outputs[0]


def partly_centred(*inputs: Any) -> list[Any]:
    """The logits of a ``LogitBetaField`` and their log-density, in the coordinates of ``kernels.field_cells``."""
    op = _Reversed(
        make_cells, [pt.dmatrix, pt.dvector, pt.dmatrix, pt.dmatrix, pt.dmatrix, pt.dtensor3], 2, cell_slopes
    )
    return op.make_node(*inputs).outputs[:2]


def beta_shapes(mean: Any, F: Any) -> list[Any]:
    """Alpha and beta."""
    return [(1 / F - 1) * mean, (1 / F - 1) * (1 - mean)]


class _FieldRV(SymbolicRandomVariable):
    extended_signature = "[rng],[size],(n),(n),(n,n)->[rng],(n)"
    link: Any

    @classmethod
    def rv_op(cls, alpha: Any, beta: Any, factor: Any, *, size: Any = None, rng: Any = None) -> Any:
        alpha, beta, factor = map(pt.as_tensor, (alpha, beta, factor))
        rng, size = normalize_rng_param(rng), normalize_size_param(size)
        if rv_size_is_none(size):
            size = implicit_size_from_params(alpha, beta, factor, ndims_params=cls.ndims_params)
        next_rng, normals = pt.random.normal(size=(*size, factor.shape[-1]), rng=rng, return_next_rng=True)
        draws = cls.link(beta_logit((factor @ normals[..., None])[..., 0], alpha, beta))
        inputs = [rng, size, alpha, beta, factor]
        return cls(inputs=inputs, outputs=[next_rng, draws])(*inputs)


class LogitBetaFieldRV(_FieldRV):
    name = "logit_beta_field"
    _print_name = ("LogitBetaField", "\\operatorname{LogitBetaField}")
    link = staticmethod(lambda logit: logit)


class BetaFieldRV(_FieldRV):
    name = "beta_field"
    _print_name = ("BetaField", "\\operatorname{BetaField}")
    link = staticmethod(lambda logit: pt.sigmoid(logit))


def _logit_density(logit: Any, alpha: Any, beta: Any, factor: Any) -> Any:
    latent = beta_score(logit, alpha, beta)
    made = pt.linalg.solve_triangular(factor, latent, lower=True, b_ndim=1)
    marginals = -alpha * pt.softplus(-logit) - beta * pt.softplus(logit) - betaln(alpha, beta)
    total = (marginals + (latent**2 - made**2) / 2 - pt.log(pt.diagonal(factor, axis1=-2, axis2=-1))).sum(axis=-1)
    total = pt.switch(pt.isnan(total), -np.inf, total)
    return check_parameters(total, alpha > 0, beta > 0, msg="0 < mean < 1 and 0 < F < 1")


class _Field(Continuous):
    @classmethod
    def dist(  # type: ignore[override]
        cls,
        mean: Any,
        F: Any,
        *,
        distances: Any = None,
        range: Any = None,
        smoothness: Any = 0.5,
        nugget: Any = 0.0,
        correlation: Any = None,
        jitter: float = JITTER,
        **options: Any,
    ) -> Any:
        """The unnamed distribution, for ``pm.draw`` and ``pm.logp``."""
        if (distances is None) != (range is None) or (distances is None) == (correlation is None):
            raise InputError("Give either distances and a range, or a latent correlation matrix.")
        mean, F, nugget = (pt.as_tensor(value).astype("float64") for value in (mean, F, nugget))
        if correlation is None:
            smooth = matern(distances, range, smoothness)
            correlation = (1 - nugget) * smooth + nugget * pt.eye(smooth.shape[-1])
        correlation = pt.as_tensor(correlation).astype("float64")
        n = correlation.type.shape[-1] or correlation.shape[-1]
        factor = pt.linalg.cholesky(correlation + jitter * pt.eye(n))
        return super().dist([*beta_shapes(mean, F * pt.ones(n)), factor], **options)


class BetaField(_Field):
    """Allele frequencies at some sites: Beta marginals, joined by a Gaussian copula.

    Values have shape (..., sites); leading axes are independent loci. The density has first derivatives in the
    value and in every parameter.

    Parameters
    ----------
    mean, F
        The mean frequency, and the variance over ``mean (1 - mean)``. They broadcast against the value, so a
        mean for each locus has shape (loci, 1).
    distances, range
        Between the sites, shape (sites, sites), and the Matern's range in the same unit. On the globe use chords.
    smoothness
        The Matern's, from 0.25 to 5; a number or a random variable.
    nugget
        The share of latent variance that is a site's own.
    correlation
        Your own latent correlation, shape (sites, sites), such as ``cross_matern`` makes, in place of the last four.
    jitter
        Added to that matrix's diagonal.

    Examples
    --------
    >>> import pymc as pm
    >>> distances = np.abs(np.subtract.outer([0.0, 10, 30], [0.0, 10, 30]))
    >>> with pm.Model() as model:
    ...     p = BetaField("p", 0.3, pm.Beta("F", 1, 9), distances=distances, range=pm.LogNormal("range", 3))
    ...     count = pm.Binomial("count", 20, p, observed=[4, 6, 11])
    >>> model.free_RVs
    [F, range, p]
    """

    rv_type = BetaFieldRV
    rv_op = BetaFieldRV.rv_op

    def support_point(rv: Any, size: Any, alpha: Any, beta: Any, factor: Any) -> Any:
        return pt.broadcast_to(alpha / (alpha + beta), rv.shape)

    def logp(value: Any, alpha: Any, beta: Any, factor: Any) -> Any:
        log_p, log_q = pt.log(value), pt.log1p(-value)
        total = _logit_density(log_p - log_q, alpha, beta, factor) - (log_p + log_q).sum(axis=-1)
        return pt.switch(((value > 0) & (value < 1)).all(axis=-1), total, -np.inf)


class LogitBetaField(_Field):
    """The logits of a ``BetaField``, whose parameters it takes. Use it where frequencies come very near 0 or 1."""

    rv_type = LogitBetaFieldRV
    rv_op = LogitBetaFieldRV.rv_op

    def support_point(rv: Any, size: Any, alpha: Any, beta: Any, factor: Any) -> Any:
        return pt.broadcast_to(pt.log(alpha / beta), rv.shape)

    def logp(value: Any, alpha: Any, beta: Any, factor: Any) -> Any:
        return _logit_density(value, alpha, beta, factor)


class _FieldLogOdds(LogOddsTransform):
    """A field has one density, so the Jacobians of its sites are summed."""

    ndim_supp = 1

    def log_jac_det(self, value: Any, *inputs: Any) -> Any:
        return -(pt.softplus(value) + pt.softplus(-value)).sum(axis=-1)


@transforms._default_transform.register(BetaField)
def _transform(op: Any, rv: Any) -> Any:
    return _FieldLogOdds()
