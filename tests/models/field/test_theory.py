import itertools

import numpy as np
import pytest
from scipy import integrate, special, stats
from scipy.spatial.distance import pdist, squareform

import driftscape as ds
from driftscape.theory import beta

THREE = np.array([[0, 0], [10, 0], [0, 20.0]])


def near(value, tolerance=1e-8):
    return pytest.approx(value, abs=tolerance, rel=0)


def test_moments_are_those_of_the_beta_binomial():
    a, b = beta.shapes(0.4, 1 / 6)
    assert (a, b) == near((2, 3))
    assert beta.mean_and_F(a, b) == near((0.4, 1 / 6))
    assert beta.copy_covariance(0.4, 1 / 6) == near(stats.beta(2, 3).var())
    pair = stats.betabinom(2, 2, 3).pmf([0, 1, 2])
    assert beta.genotype_probabilities(0.4, F=1 / 6) == near(pair)
    assert beta.copy_correlation(1 / 6) == near((pair[2] - 0.16) / 0.24)
    assert beta.copy_correlation(0.1, 0.5, other_F=0.4) == near(0.1)
    inbred = stats.beta(2, 3).expect(lambda p: p * p + 0.3 * p * (1 - p))
    assert beta.genotype_probabilities(0.4, 0.3, 1 / 6)[2] == near(inbred)


def test_selection():
    found = beta.stationary(250, towards=0.002, away=0.003, selection=0.004)
    assert found == near((2, 3, 4))
    assert (found.mean, found.variance) == near((0.5652064626, 0.0392400390))
    assert integrate.quad(found.density, 0, 1)[0] == near(1)
    assert stats.beta(*found.matched).stats() == near((found.mean, found.variance))
    assert beta.Stationary(3, 2, -4).mean == near(1 - found.mean)
    assert beta.Stationary(2, 3, 2000).mean == near(1 - 3 / 2000, 1e-5)
    assert beta.stationary(100, m_inf=0.0125, pool=0.4).matched == near((2, 3))


@pytest.mark.parametrize(
    ("shapes", "expected"),
    [((1, 1), 0.4825837395), ((2, 3), 0.4942565988), ((0.5, 0.5), 0.4597393097), ((0.5, 4.5), 0.4428526561)],
)
def test_correlation_of_frequencies(shapes, expected):
    assert beta.frequency_correlation([0, 0.5, 1], *shapes) == near([0, expected, 1])


def test_unlike_marginals_cap_the_correlation():
    assert beta.frequency_correlation(1, 2, 8, 8, 2) == near(0.905, 5e-4)


@pytest.mark.parametrize(
    ("smoothness", "overlap", "at_ten"), [(0.5, 0.6859943406, 0.3309609495), (1.5, 0.3829017867, 0.2691018834)]
)
def test_cross_matern(smoothness, overlap, at_ten):
    assert beta.cross_matern([0, 10], 10, 40, 0.5, smoothness) == near([overlap, at_ten])


def test_cross_matern_is_valid_where_the_shorter_range_is_not():
    distances = squareform(pdist(np.random.default_rng(0).uniform(0, 100, (100, 2))))
    first, second = beta.matern(distances, 10), beta.matern(distances, 40)
    valid, printed = beta.cross_matern(distances, 10, 40), 0.9 * first
    lowest = [np.linalg.eigvalsh(np.block([[first, cross], [cross, second]]))[0] for cross in (valid, printed)]
    assert lowest[0] > 0 > lowest[1]


def test_dispersal_against_exact_lattices():
    lags, sigma, pull, size = np.array([5, 10, 20]), 0.1**0.5, 0.001, 1e6
    for dimensions, lag in ((1, lags), (2, np.column_stack([lags, 0 * lags]))):
        m = [0.1] * dimensions
        exact = ds.theory.fst(size, m, pull) * ds.theory.correlation(lag, m, pull)
        assert beta.drift_covariance(lags, sigma, pull, size, dimensions) == pytest.approx(exact, rel=0.02)
    line = ds.theory.correlation(lags, [0.1], pull)
    assert beta.matern(lags, *beta.range_from_dispersal(sigma, pull)) == pytest.approx(line, rel=0.02)
    waves = 0.1 * (1 - np.cos(2 * np.pi * np.arange(256) / 256))
    selected = np.fft.ifft2((pull + waves[:, None] + waves) ** -2).real[0]
    found = beta.matern(lags, *beta.range_from_dispersal(sigma, pull, "selection in a plane"))
    assert found == pytest.approx(selected[lags] / selected[0], rel=0.02)


@pytest.mark.parametrize(
    "call",
    [
        lambda: beta.shapes(0, 0.1),
        lambda: beta.shapes(0.5, 1),
        lambda: beta.matern(-1, 2),
        lambda: beta.genotype_probabilities(0.5, -0.1),
        lambda: beta.stationary(100, towards=0.01),
        lambda: beta.range_from_dispersal(1, 0.01, "drift in a plane"),
        lambda: beta.frequency_correlation(1.1, 1, 1),
    ],
)
def test_impossible_values_are_refused(call):
    with pytest.raises(ds.InputError):
        call()


def test_subset_dirichlet_has_the_moments_asked_for():
    kappa, mean = beta.matern(squareform(pdist(THREE)), 25), np.array([0.4, 0.45, 0.35])
    found = ds.field.subset_dirichlet(mean, 1 / 6, kappa)
    sd = np.sqrt(mean * (1 - mean) / 6)
    assert found.mean == near(mean)
    assert found.covariance == near(kappa * np.outer(sd, sd))
    draws = found.draw(40_000, 1)
    assert np.corrcoef(draws.T) == near(kappa, 0.015)
    assert stats.kstest(draws[:, 0], stats.beta(2, 3).cdf).pvalue > 0.001


def test_subset_dirichlet_says_when_there_is_none():
    line = squareform(pdist([[0], [5], [10]]))
    with pytest.raises(ds.field.InfeasibleError, match="copula"):
        ds.field.subset_dirichlet(0.5, 0.2, beta.matern(line, 25, 1.5))
    with pytest.raises(ds.InputError, match="at most 14 sites"):
        ds.field.subset_dirichlet(0.5, 0.2, np.eye(15))
    scattered = squareform(pdist(np.random.default_rng(0).uniform(0, 100, (10, 2))))
    assert len(ds.field.subset_dirichlet(0.3, 0.2, beta.matern(scattered, 25)).weights) <= 1 + 10 * 11 // 2


@pytest.mark.parametrize("construction", ["copula", "dirichlet", "mosaic"])
def test_each_construction_has_beta_marginals_and_its_correlation(construction):
    make = getattr(ds.simulate, f"{construction}_surfaces")
    p = make(THREE, mean=np.full(6000, 0.4), F=1 / 6, range=25, random_seed=1)
    expected = beta.matern(squareform(pdist(THREE)), 25)
    if construction == "copula":
        expected = beta.frequency_correlation(expected, 2, 3)
    assert np.corrcoef(p) == near(expected, 0.035)
    assert stats.kstest(p[1], stats.beta(2, 3).cdf).pvalue > 0.001


def test_correlated_surfaces_follow_the_cross_matern():
    rng, omega = np.random.default_rng(2), [[1, 0.9], [0.9, 1]]
    far_apart = (THREE[:2] + 1e4 * np.arange(100)[:, None, None]).reshape(-1, 2)
    p = [
        ds.simulate.copula_surfaces(far_apart, mean=[0.4, 0.4], F=1 / 6, range=[10, 40], omega=omega, random_seed=rng)
        for _ in range(25)
    ]
    found = np.corrcoef(special.ndtri(stats.beta(2, 3).cdf(np.reshape(p, (-1, 4)))).T)
    for i, j in itertools.combinations(range(4), 2):
        ranges = [(10, 40)[cell % 2] for cell in (i, j)]
        assert found[i, j] == near(omega[i % 2][j % 2] * beta.cross_matern(10 * (j // 2 - i // 2), *ranges), 0.06)


def test_simulated_individuals_have_their_inbreeding():
    simulation = ds.simulate.field(sites=10, loci=20, copies=60, inbreeding=0.4, random_seed=1)
    p, counts = simulation.truth["frequencies"], simulation.data.to_frame()["count"]
    assert (counts == 1).mean() == near(np.mean(2 * p * (1 - p)) * 0.6, 0.02)


@pytest.mark.parametrize(
    "options",
    [
        {"F": 1.2},
        {"range": 0},
        {"sites": 15, "construction": "dirichlet"},
        {"correlation": -0.9},
        {"construction": "mosaic", "nugget": 0.1},
        {"sites": 10**6},
        {"F": [0.1, 0.2]},
    ],
)
def test_impossible_simulations_are_refused(options):
    with pytest.raises(ds.InputError):
        ds.simulate.field(**options)
