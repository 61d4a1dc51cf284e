"""The parts of an admixture model in PyTensor: the prior on ancestry, and the covariance."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pytensor.tensor as pt
from pymc.distributions.multivariate import SimplexContinuous
from pymc.pytensorf import rvs_in_graph
from pytensor.link.numba.dispatch.basic import numba_njit
from pytensor.link.numba.dispatch.random import numba_core_rv_funcify
from pytensor.tensor.random.op import RandomVariable
from pytensor.tensor.random.utils import broadcast_params

from driftscape.errors import InputError

_DRAW_VERSION = 1  # raise it when ``_draw`` changes


@dataclass(frozen=True)
class AncestryPrior:
    """A flat prior on ancestry, plus a narrow spike where a cluster is absent.

    The density is proportional to the product over clusters of
    ``1 + purity * nearness / (w + nearness) ** 2``.

    Attributes
    ----------
    purity
        Mass of each spike, against one for the flat part. Zero gives Dirichlet(1).
    nearness
        Width of the spike: the ancestry that counts as none.
    """

    purity: float = 1.0
    nearness: float = 0.005

    def __post_init__(self) -> None:
        if not (0 <= self.purity < 1e6 and 0 < self.nearness < 1):
            raise InputError(f"{self}: purity must be at least 0, and nearness between 0 and 1.")


def _draw(rng: np.random.Generator, purity: np.ndarray, nearness: np.ndarray) -> np.ndarray:
    """Draw all shares but the largest independently, and accept the rest by its own factor."""
    clusters, width = len(purity), nearness[0]
    spike = purity[0] / (1 + width)
    highest = 1 + purity[0] * width / (1 / clusters + width) ** 2
    w = np.zeros(clusters)
    while True:
        largest = int(rng.random() * clusters)
        for k in range(clusters):
            u = rng.random()
            w[k] = width * u / (1 + width - u) if rng.random() * (1 + spike) < spike else u
        w[largest] = 0.0
        rest = 1 - w.sum()
        if rest > w.max() and rng.random() * highest < 1 + purity[0] * width / (rest + width) ** 2:
            w[largest] = rest
            return w


class AncestryRV(RandomVariable):
    name = "ancestry"
    signature = "(k),(k)->(k)"
    dtype = "float64"
    _print_name = ("Ancestry", "\\operatorname{Ancestry}")

    @classmethod
    def rng_fn(cls, rng: np.random.Generator, purity: Any, nearness: Any, size: Any) -> np.ndarray:  # type: ignore[override]
        purity, nearness = broadcast_params([purity, nearness], [1, 1])
        shape = (*(purity.shape[:-1] if size is None else size), purity.shape[-1])
        purity, nearness = (np.broadcast_to(part, shape).reshape(-1, shape[-1]) for part in (purity, nearness))
        return np.reshape([_draw(rng, *pair) for pair in zip(purity, nearness, strict=True)], shape)


@numba_core_rv_funcify.register(AncestryRV)
def _compile(op: AncestryRV, node: Any) -> Any:
    return numba_njit(_draw), _DRAW_VERSION


class Ancestry(SimplexContinuous):
    """Shares of ancestry under ``AncestryPrior``: flat, plus a narrow spike where a cluster is absent.

    Values have shape (..., clusters), and sum to one. The log-density leaves out its normalising constant, so the
    parameters must be numbers or data.

    Parameters
    ----------
    clusters
        The number of shares.
    purity, nearness
        As in ``AncestryPrior``.
    """

    rv_op = AncestryRV()

    @classmethod
    def dist(  # type: ignore[override]
        cls,
        clusters: int,
        purity: float = AncestryPrior.purity,
        nearness: float = AncestryPrior.nearness,
        **options: Any,
    ) -> Any:
        """The unnamed distribution, for ``pm.draw`` and ``pm.logp``."""
        if rvs_in_graph(parameters := [pt.as_tensor(value).astype("float64") for value in (purity, nearness)]):
            raise InputError("The purity and nearness of Ancestry must be numbers or data, and not random.")
        AncestryPrior(*(float(value.eval(mode="FAST_COMPILE")) for value in parameters))  # checks them
        return super().dist([pt.full((clusters,), value) for value in parameters], **options)

    def support_point(rv: Any, size: Any, purity: Any, nearness: Any) -> Any:
        return pt.ones_like(rv) / purity.shape[-1]

    def logp(value: Any, purity: Any, nearness: Any) -> Any:
        density = pt.log1p(purity * nearness / (value + nearness) ** 2).sum(axis=-1)
        inside = (value >= 0).all(axis=-1) & (pt.abs(value.sum(axis=-1) - 1) < 1e-6)
        return pt.switch(inside, density, -np.inf)


def admixture_covariance(
    w: Any,
    *,
    mu: Any = 0.0,
    alpha0: Any = None,
    alphaD: Any = None,
    alpha2: Any = None,
    distances: np.ndarray | None = None,
    alphaT: Any = None,
    lags: np.ndarray | None = None,
) -> Any:
    """The covariance between samples before any nugget, as a PyTensor matrix.

    It is the sum over clusters of ``w_i w_j (alpha0 exp(-(alphaD D_ij) ** alpha2 - alphaT T_ij) + mu)``.

    Parameters
    ----------
    w
        Ancestry, shape (samples, clusters). The parameters have one entry a cluster.
    distances, lags
        ``D`` and ``T``, shape (samples, samples), in the inverse units of alphaD and alphaT.
        Leave both out for the nonspatial model.
    """

    def each(values: Any) -> Any:
        return pt.atleast_1d(values)[:, None, None]

    exponents = []
    if distances is not None:
        apart = distances > 0
        log_reach = pt.log(each(alphaD)) + np.log(np.where(apart, distances, 1.0))
        exponents.append(pt.exp(each(alpha2) * log_reach) * apart)
    if lags is not None:
        exponents.append(each(alphaT) * lags)
    within = each(mu) + each(alpha0) * pt.exp(-sum(exponents)) if exponents else each(mu)
    shares = pt.as_tensor(w).T
    return (shares[:, :, None] * shares[:, None, :] * within).sum(axis=0)
