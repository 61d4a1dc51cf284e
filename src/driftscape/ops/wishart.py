"""The projected Wishart as a PyTensor Op and a PyMC distribution."""

from collections.abc import Sequence
from importlib.util import find_spec
from typing import Any

import numpy as np
import pytensor.tensor as pt
from pymc.distributions.dist_math import check_parameters
from pymc.distributions.distribution import Continuous, SymbolicRandomVariable
from pymc.distributions.shape_utils import implicit_size_from_params, rv_size_is_none
from pymc.pytensorf import normalize_rng_param
from pytensor.gradient import DisconnectedType, grad_not_implemented
from pytensor.graph import Apply, Op
from pytensor.link.numba.dispatch.basic import numba_njit, register_funcify_default_op_cache_key
from pytensor.tensor.random.utils import normalize_size_param

from driftscape.compiled import source_hash
from driftscape.kernels.wishart import centred, score_and_gradient

HAS_JAX = find_spec("jax") is not None

_WRAPPER_VERSION = 1  # raise it when the Numba wrapper below changes


def first_order_only(op: Any, inputs: Sequence[Any], cotangents: Sequence[Any], slopes: Sequence[Any]) -> list[Any]:
    """The pullback through the first output. Through the others it would give second derivatives, and is refused."""
    if any(not isinstance(cotangent.type, DisconnectedType) for cotangent in cotangents[1:]):
        why = "driftscape's distributions have first derivatives only. Take differences of the gradient."
        return [grad_not_implemented(op, index, value, why) for index, value in enumerate(inputs)]
    return [cotangents[0] * slope for slope in slopes]


class ProjectedScore(Op):
    """Outputs the score per locus, and its gradients in both inputs from the same factorisation."""

    __props__ = ()
    gufunc_signature = "(n,n),(n,n)->(),(n,n),(n,n)"

    def make_node(self, *inputs: Any) -> Apply:
        matrices = [pt.as_tensor(matrix).astype("float64") for matrix in inputs]
        if [matrix.ndim for matrix in matrices] != [2, 2]:
            raise TypeError("the score takes two matrices: the model's covariance, and the observed one")
        return Apply(self, matrices, [pt.dscalar(), *(matrix.type() for matrix in matrices)])

    def perform(self, node: Apply, inputs: Sequence[Any], output_storage: Any) -> None:
        for slot, value in zip(output_storage, score_and_gradient(*inputs), strict=True):
            slot[0] = np.asarray(value)

    def infer_shape(self, node: Apply, shapes: Any) -> Any:
        return [(), *shapes]

    def pullback(self, inputs: Any, outputs: Any, cotangents: Any) -> Any:
        return first_order_only(self, inputs, cotangents, outputs[1:])


@register_funcify_default_op_cache_key(ProjectedScore)
def _compile(op: ProjectedScore, node: Apply, **options: Any) -> Any:
    @numba_njit
    def score(covariance: np.ndarray, observed: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        value, by_covariance, by_observed = score_and_gradient(covariance, observed)
        return np.asarray(value), by_covariance, by_observed

    return score, source_hash(score_and_gradient.__module__) + _WRAPPER_VERSION


if HAS_JAX:
    from pytensor.link.jax.dispatch import jax_funcify

    @jax_funcify.register(ProjectedScore)
    def _for_jax(op: ProjectedScore, **options: Any) -> Any:
        import jax.numpy as jnp
        from jax.scipy.linalg import cho_solve

        def score(covariance: Any, observed: Any) -> tuple[Any, Any, Any]:
            n, observed = len(covariance), (observed + observed.T) / 2
            factor = jnp.linalg.cholesky((covariance + covariance.T) / 2 + 1)
            inverse = cho_solve((factor, True), jnp.eye(n))
            sums = inverse.sum(axis=1)
            precision = inverse - jnp.outer(sums, sums) / sums.sum()
            log_determinant = 2 * jnp.log(jnp.diag(factor)).sum() + jnp.log(sums.sum() / n)
            value = -(log_determinant + (precision * observed).sum()) / 2
            slopes = (precision @ observed @ precision - precision) / 2, -precision / 2
            valid = jnp.isfinite(value)
            return jnp.where(valid, value, -jnp.inf), jnp.where(valid, slopes[0], 0), jnp.where(valid, slopes[1], 0)

        return score


def projected_score(covariance: Any, observed: Any) -> Any:
    """Log-likelihood per locus of a covariance, in nats and up to a constant; minus infinity if it is not valid.

    The model's ``covariance`` and the ``observed`` one have shape (..., samples, samples), and the result (...).
    It has first derivatives only.
    """
    matrices = pt.as_tensor(covariance), pt.as_tensor(observed)
    return pt.vectorize(lambda a, b: ProjectedScore()(a, b)[0], "(n,n),(n,n)->()")(*matrices)  # type: ignore[index]


class ProjectedWishartRV(SymbolicRandomVariable):
    name = "projected_wishart"
    extended_signature = "[rng],[size],(n,n),()->[rng],(n,n)"
    _print_name = ("ProjectedWishart", "\\operatorname{ProjectedWishart}")

    @classmethod
    def rv_op(cls, covariance: Any, loci: Any, *, size: Any = None, rng: Any = None) -> Any:
        covariance, loci = pt.as_tensor(covariance), pt.as_tensor(loci)
        rng, size = normalize_rng_param(rng), normalize_size_param(size)
        if rv_size_is_none(size):
            size = implicit_size_from_params(covariance, loci, ndims_params=cls.ndims_params)
        # Bartlett's decomposition, whose columns past the number of loci are zero.
        n = covariance.shape[-1]
        freedom = loci[..., None] - pt.arange(n)
        next_rng, normals = pt.random.normal(size=(*size, n, n), rng=rng, return_next_rng=True)
        next_rng, halves = pt.random.gamma(
            pt.maximum(freedom, 1e-9) / 2, scale=1.0, size=(*size, n), rng=next_rng, return_next_rng=True
        )
        factor = normals * pt.tri(n, k=-1) * pt.clip(freedom, 0, 1)[..., None, :] ** 0.5
        factor = factor + pt.eye(n) * pt.sqrt(2 * halves * (freedom > 0))[..., None, :]
        spread = pt.linalg.cholesky(centred(covariance) + 1) @ factor
        draws = centred(spread @ spread.mT) / loci[..., None, None]
        return cls(inputs=[rng, size, covariance, loci], outputs=[next_rng, draws])(rng, size, covariance, loci)


class ProjectedWishart(Continuous):
    """The covariance between samples over many loci, each of which has its own unknown mean.

    With ``Psi`` an orthonormal basis of the contrasts between the N samples, the log-density is that of
    ``loci * Psi' value Psi`` under ``Wishart(loci, Psi' covariance Psi)`` (Bradburd, Ralph and Coop).
    Where that has no density, with fewer than N - 1 loci or a singular value, it is the loci's joint
    normal log-density instead. The two differ by a term that ``covariance`` does not enter.
    Use it as an observed variable, shape (..., N, N). Draws have rows and columns that sum to zero.

    Parameters
    ----------
    covariance
        The model's covariance at one locus, shape (N, N), in the value's unit. Its row and column means have no effect.
    loci
        The number of independent loci; it need not be whole.

    Examples
    --------
    >>> import pymc as pm
    >>> with pm.Model() as model:
    ...     variance = pm.HalfNormal("variance")
    ...     observed = ProjectedWishart("covariance", variance * np.eye(4), loci=500, observed=0.3 * np.eye(4))
    >>> model.free_RVs
    [variance]
    """

    rv_type = ProjectedWishartRV
    rv_op = ProjectedWishartRV.rv_op

    @classmethod
    def dist(cls, covariance: Any, loci: Any, **options: Any) -> Any:  # type: ignore[override]
        """The unnamed distribution, for ``pm.draw`` and ``pm.logp``."""
        return super().dist([pt.as_tensor(covariance), pt.as_tensor(loci).astype("float64")], **options)

    def support_point(rv: Any, size: Any, covariance: Any, loci: Any) -> Any:
        return pt.broadcast_to(centred(covariance), rv.shape)

    def logp(value: Any, covariance: Any, loci: Any) -> Any:
        rank = value.shape[-1] - 1
        log_determinant = -2 * projected_score(centred(value) - 1e-12 * pt.eye(rank + 1), pt.zeros_like(value))
        gammas = pt.gammaln(pt.maximum(loci[..., None] - pt.arange(rank), 1e-9) / 2).sum(axis=-1)
        wishart = (
            (loci - rank - 1) * (log_determinant + rank * pt.log(loci)) / 2
            - loci * rank * np.log(2) / 2
            - rank * (rank - 1) * np.log(np.pi) / 4
            - gammas
        )
        exists = (loci >= rank) & ~pt.isinf(log_determinant)
        constant = pt.switch(exists, wishart, -loci * rank * np.log(2 * np.pi) / 2)
        return check_parameters(loci * projected_score(covariance, value) + constant, loci > 0, msg="loci > 0")
