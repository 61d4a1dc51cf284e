"""The default prior on ancestry as a PyMC distribution."""

from typing import Any

import numpy as np
import pytensor.tensor as pt
from pymc.distributions.multivariate import SimplexContinuous
from pytensor.link.numba.dispatch.basic import numba_njit
from pytensor.link.numba.dispatch.random import numba_core_rv_funcify
from pytensor.tensor.random.op import RandomVariable
from pytensor.tensor.random.utils import broadcast_params

from driftscape.models.admixture.priors import AncestryPrior

_DRAW_VERSION = 1  # raise it when ``_draw`` changes


def _draw(rng: np.random.Generator, purity: np.ndarray, nearness: np.ndarray) -> np.ndarray:
    """Draw all shares but the largest independently, and accept the rest by its own factor."""
    clusters, width = len(purity), nearness[0]
    heap = purity[0] / (1 + width)
    highest = 1 + purity[0] * width / (1 / clusters + width) ** 2
    w = np.zeros(clusters)
    while True:
        largest = int(rng.random() * clusters)
        for k in range(clusters):
            u = rng.random()
            w[k] = width * u / (1 + width - u) if rng.random() * (1 + heap) < heap else u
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
    """Shares of ancestry under ``AncestryPrior``: flat, plus a narrow heap where a cluster is absent.

    Values have shape (..., clusters), and sum to one. The log-density leaves out its normalising constant, so the
    parameters must be numbers.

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
        prior = AncestryPrior(float(purity), float(nearness))
        return super().dist([pt.as_tensor(np.full(clusters, x)) for x in (prior.purity, prior.nearness)], **options)

    def support_point(rv: Any, size: Any, purity: Any, nearness: Any) -> Any:
        return pt.ones_like(rv) / purity.shape[-1]

    def logp(value: Any, purity: Any, nearness: Any) -> Any:
        density = pt.log1p(purity * nearness / (value + nearness) ** 2).sum(axis=-1)
        inside = (value >= 0).all(axis=-1) & (pt.abs(value.sum(axis=-1) - 1) < 1e-6)
        return pt.switch(inside, density, -np.inf)
