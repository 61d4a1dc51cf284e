"""Matern and cross-Matern correlations in PyTensor, with gradients in the range and the smoothness."""

from numbers import Real
from typing import Any

import numpy as np
import pytensor.tensor as pt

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
