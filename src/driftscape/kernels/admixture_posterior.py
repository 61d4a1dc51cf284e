"""The admixture posterior and its gradient, as the optimiser and the sampler call them."""

from typing import Any, NamedTuple

import numba
import numpy as np

from driftscape.compiled import kernel
from driftscape.kernels.admixture import ALPHA0, MU, Geometry, Workspace, score
from driftscape.kernels.admixture_by_place import score_by_place
from driftscape.kernels.admixture_coordinates import Coordinates, Decoded, decode, features, pull
from driftscape.kernels.native import answer, unpack
from driftscape.kernels.whitening import NO_WHITENING, bound, new_trail, pull_back


class Terms(NamedTuple):
    """The weight of each term of the density."""

    loci: float
    jacobian: float
    volume: float  # stands in, at a mode, for the width of the posterior of w
    half_normal: np.ndarray  # the precision of this prior, or zero, for each row of ``layers`` and then for eta
    purity: float  # of the default prior on w; zero leaves it flat
    nearness: float
    references: np.ndarray  # weights that average w over each cluster's reference samples; no rows if there are none
    least_purity: float
    stiffness: float


@kernel
def density(
    point: np.ndarray,
    values: Decoded,
    extra: np.ndarray,
    coordinates: Coordinates,
    terms: Terms,
    geometry: Geometry,
    space: Workspace,
) -> tuple[float, np.ndarray]:
    """The log-density at a point, with its gradient.

    ``extra`` is empty, or the gradient of further priors in the flat parameters (layers, eta, w).
    """
    w, layers, eta = values.w, values.layers, values.eta
    clusters, n = w.shape
    if len(geometry.place):
        total, d_w, d_layers, d_eta = score_by_place(w, layers, eta, geometry, space)
    else:
        total, d_w, d_layers, d_eta = score(w, layers, eta, geometry, space)
    total = terms.loci * total + terms.jacobian * values.log_jacobian
    height = 1e-12
    for k in range(clusters):
        height += layers[ALPHA0, k] + layers[MU, k]
        if geometry.bounded and layers[ALPHA0, k] + layers[MU, k] >= 1:
            total = -np.inf
        for row in range(5):
            total -= terms.half_normal[row] * layers[row, k] ** 2 / 2
            d_layers[row, k] = terms.loci * d_layers[row, k] - terms.half_normal[row] * layers[row, k]
            if len(extra):
                d_layers[row, k] += extra[row * clusters + k]
    total -= terms.volume * np.log(height)
    for k in range(clusters):
        d_layers[ALPHA0, k] -= terms.volume / height
        d_layers[MU, k] -= terms.volume / height
    for i in range(n):
        precision = terms.half_normal[5] if i < coordinates.nuggets else 0.0
        total -= precision * eta[i] ** 2 / 2
        d_eta[i] = terms.loci * d_eta[i] - precision * eta[i] + (extra[5 * clusters + i] if len(extra) else 0.0)
        prior = 1.0
        for k in range(clusters):
            gap = w[k, i] + terms.nearness
            spike = terms.purity * terms.nearness / (gap * gap)
            prior *= 1 + spike
            d_w[k, i] = terms.loci * d_w[k, i] - 2 * spike / (gap * (1 + spike))
            if len(extra):
                d_w[k, i] += extra[5 * clusters + (k + 1) * n + i]
        total += np.log(prior)
    for k in range(len(terms.references)):
        shortfall = terms.least_purity
        for i in range(n):
            shortfall -= terms.references[k, i] * w[k, i]
        shortfall = max(shortfall, 0.0)
        total -= terms.stiffness * shortfall**2 / 2
        for i in range(n):
            d_w[k, i] += terms.stiffness * shortfall * terms.references[k, i]
    return total, pull(point, coordinates, values, d_w, d_layers, d_eta, terms.jacobian)


_VECTOR, _MATRIX, _CUBE = np.zeros(2), np.zeros((2, 2)), np.zeros((2, 2, 2))
_INDEX = np.empty(2, np.int64)
ARGUMENTS = numba.typeof(
    (
        _VECTOR,
        NO_WHITENING,
        Coordinates(_INDEX, _CUBE, _CUBE, _VECTOR, _MATRIX.astype(np.int64), 0, 0, 0, 0),
        Terms(0.0, 0.0, 0.0, _VECTOR, 0.0, 0.0, _MATRIX, 0.0, 0.0),
        Geometry(_VECTOR, _VECTOR, _VECTOR, _MATRIX, _MATRIX.astype(np.float32), _VECTOR, 0, _MATRIX, _INDEX, _INDEX),
        Workspace(_MATRIX, _MATRIX, _MATRIX, _MATRIX, _VECTOR, _CUBE),
    )
)


def whitened(size: int, position: Any, gradient_out: Any, value_out: Any, data: Any) -> int:
    """``sampling.whitening.whitened_density`` as the C function that nutpie calls."""
    first_call, map_, coordinates, terms, geometry, space = unpack(data, ARGUMENTS)  # type: ignore[call-arg, var-annotated]
    x = numba.carray(position, len(map_.order))
    if first_call[0]:
        first_call[0] = 0
        return answer(0.0, np.ones(len(x)), value_out, gradient_out)
    trail = new_trail(map_)
    log_jacobian, known, slopes = 0.0, np.empty(0), np.empty((0, 0))
    for phase in range(3):
        if phase:
            known, slopes = features(trail.point, coordinates)
        log_jacobian += bound(x, known, map_, trail, phase)
    value, gradient = density(
        trail.point, decode(trail.point, coordinates), np.empty(0), coordinates, terms, geometry, space
    )
    return answer(value + log_jacobian, pull_back(gradient, slopes, map_, trail), value_out, gradient_out)
