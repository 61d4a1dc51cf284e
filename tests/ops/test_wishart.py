import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
import pytest
from examples import slow_score, wishart_log_density
from pytensor.gradient import verify_grad

from driftscape.distributions import ProjectedWishart, projected_score
from driftscape.kernels.wishart import score_in_place
from driftscape.stats.adequacy import replicate
from driftscape.stats.blocks import Observed, centred


def matrices(n, loci=20):
    rng = np.random.default_rng(n)
    a, x = rng.normal(size=(n, n)), rng.normal(size=(n, loci))
    return a @ a.T / n + np.eye(n), centred(x @ x.T / loci)


@pytest.mark.parametrize("n", [3, 40, 70])
def test_the_kernel_matches_dense_algebra(n):
    covariance, observed = matrices(n)
    work, direction = covariance.copy(), matrices(n, 5)[1]
    value = score_in_place(work, Observed.from_covariance(observed).root, np.empty((n, n)))
    assert value == pytest.approx(slow_score(covariance, observed), abs=1e-9)
    gradient = np.tril(work) + np.tril(work, -1).T
    change = slow_score(covariance + 1e-6 * direction, observed) - slow_score(covariance - 1e-6 * direction, observed)
    assert np.vdot(gradient, direction) == pytest.approx(change / 2e-6, rel=1e-6)


@pytest.mark.slow
def test_the_op_under_numba_has_the_right_value_and_gradients():
    covariance, observed = matrices(5)
    a, b = pt.dmatrices("a", "b")
    score = pytensor.function([a, b], projected_score(a, b), mode="NUMBA")
    assert score(covariance, observed) == pytest.approx(slow_score(covariance, observed))
    assert score(-covariance, observed) == -np.inf
    verify_grad(projected_score, [covariance, observed], rng=np.random.default_rng(0))


def test_log_density_is_scipys_wishart_and_the_normal_with_few_loci():
    covariance, observed = matrices(5)
    value, loci = pt.dmatrix(), pt.dscalar()
    density = pytensor.function([value, loci], pm.logp(ProjectedWishart.dist(covariance, loci), value))
    assert density(observed, 12.5) == pytest.approx(wishart_log_density(covariance, observed, 12.5), abs=1e-8)
    few = matrices(5, 2)[1]
    for count in (2, 9):
        assert density(few, count) == pytest.approx(count * (slow_score(covariance, few) - 2 * np.log(2 * np.pi)))


@pytest.mark.parametrize("loci", [2, 30])
@pytest.mark.slow
def test_draws_have_the_wisharts_moments(loci):
    covariance = matrices(4)[0]
    mean, rng = centred(covariance), np.random.default_rng(0)
    variance = (mean**2 + np.outer(mean.diagonal(), mean.diagonal())) / loci
    symbolic = pm.draw(ProjectedWishart.dist(covariance, loci, size=6000), random_seed=1)
    for draws in (symbolic, np.array([replicate(covariance, loci, rng) for _ in range(6000)])):
        assert np.abs((draws.mean(axis=0) - mean) / np.sqrt(variance / 6000)).max() < 4
        np.testing.assert_allclose(draws.var(axis=0), variance, rtol=0.15)


@pytest.mark.slow
def test_it_can_be_observed_sampled_and_predicted_in_a_users_model():
    observed = replicate(0.3 * np.eye(6), 400, np.random.default_rng(0))
    with pm.Model():
        variance = pm.HalfNormal("variance")
        ProjectedWishart("covariance", variance * np.eye(6), 400, observed=observed)
        tree = pm.sample(200, tune=200, chains=1, random_seed=1, progressbar=False)
        predicted = pm.sample_posterior_predictive(tree, random_seed=1, progressbar=False)
    assert float(tree["posterior"]["variance"].mean()) == pytest.approx(0.3, abs=0.03)
    assert predicted["posterior_predictive"]["covariance"].shape == (1, 200, 6, 6)
