"""Values worked out with SciPy's Wishart and normal densities."""

import numpy as np
import pytest
from examples import SITES, four_samples, wishart_log_density
from scipy.spatial.distance import cdist

from driftscape.compiled import vector_exp
from driftscape.kernels.admixture import new_workspace, score
from driftscape.models.admixture.problem import AdmixtureProblem, Parameters
from driftscape.stats.blocks import block_sums

LAYERS = np.array([[0.3, 0.2], [0.5, 1.2], [1, 1.5], [0.1, 0.3], [0.1, 0.25]])
FIRST = np.array([0.9, 0.7, 0.4, 0.05])
ETA = {"shared": np.full(4, 0.05), "none": np.zeros(4)}


def evaluate(spatial, clusters, nugget, temporal=False):
    times = np.array([0, 0, 2, 5.0])
    lags = np.abs(times[:, None] - times) if temporal else None
    problem = AdmixtureProblem(
        block_sums(four_samples()), clusters, cdist(SITES, SITES) if spatial else None, lags, nugget
    )
    layers = LAYERS[:, :clusters] * [[spatial], [1], [1], [temporal], [1]]
    w = np.array([FIRST, 1 - FIRST]) if clusters == 2 else np.ones((1, 4))
    eta = ETA.get(nugget, np.array([0.05, 0.02, 0.1, 0.03]))
    space = new_workspace(problem.geometry, clusters)
    return problem, Parameters(layers, eta, w).flat(), score(w, layers, eta, problem.geometry, space)


@pytest.mark.parametrize(
    ("model", "expected"),
    [
        ((True, 2, "sampling"), (0.429225, 0.1867458912, -8.6982543814, -14.2043647336)),
        ((False, 2, "sampling"), (0.220975, 0.0705, -10.4804257350, -15.9865360872)),
        ((True, 1, "sampling"), (0.49, 0.2819591979, -10.5819997847, -16.0881101369)),
        ((False, 1, "sampling"), (0.235, 0.1, -22.0651917942, -27.5713021464)),
        ((True, 2, "none"), (0.39565, 0.1867458912, -8.6172221545, -14.1233325067)),
        ((True, 2, "shared"), (0.429225, 0.1867458912, -8.7391367006, -14.2452470528)),
        ((True, 2, "free"), (0.3785, 0.1867458912, -8.6950080714, -14.2011184236)),
        ((True, 2, "sampling", True), (0.429225, 0.1867458912, -8.6056816847, -14.1117920369)),
    ],
)
def test_covariance_and_likelihood(model, expected):
    problem, flat, (fast, *_) = evaluate(*model)
    covariance = problem.covariance(flat)
    wishart = wishart_log_density(covariance, problem.sums.covariance, 6)
    assert (*covariance[0, :2], wishart, 6 * fast - 9 * np.log(2 * np.pi)) == pytest.approx(expected, abs=1e-8)
    assert problem.score(flat) == pytest.approx(fast, abs=1e-10)


def test_gradients():
    _, _, (_, d_w, d_layers, _) = evaluate(True, 2, "sampling")
    assert (6 * d_layers[0, 0], 6 * (d_w[0, 1] - d_w[1, 1])) == pytest.approx((1.885254, 5.350064), abs=1e-6)


def test_the_vectorised_exponential():
    x = np.linspace(-299, 299, 2001)
    np.testing.assert_allclose([vector_exp(value) for value in x], np.exp(x), rtol=1e-13)
