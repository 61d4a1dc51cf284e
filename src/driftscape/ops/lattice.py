"""The lattice field as a PyMC distribution."""

from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.distributions.dist_math import check_parameters
from pymc.distributions.shape_utils import rv_size_is_none

from driftscape.errors import InputError
from driftscape.geo.habitat import MAX_GRAPH, Habitat
from driftscape.ops.habitat import covariance_between, transform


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
        The pull towards the mean, in the same unit; on the arcsine scale, ``16 N m_inf``.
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
