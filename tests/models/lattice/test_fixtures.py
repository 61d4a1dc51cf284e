"""Expected values come from dense matrices and finite differences, and from Burr and Kurien (1991)."""

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
import pytest
from examples import data_of
from slow_demes import lattice_covariance

import driftscape as ds
from driftscape.lattice import Transform, autocorrelation_test, estimate
from driftscape.models.lattice.tools import Scoring, _route
from driftscape.stats.kriging import krige

X = np.array([[0.9, 0.8, 0.6, 0.7], [1.0, 0.8, 0.5, 0.6], [1.1, 0.9, 0.7, 0.4]])
THETA = np.array([3, 0.5])
HABITATS = {kind: ds.Habitat(kind, (12,) if kind == "island" else (3, 4)) for kind in ("torus", "bounded", "island")}
EXPECTED = {
    "torus": (
        -2.1489556632,
        1.3477422577,
        1.6535464535,
        -0.8759435397,
        0.3172577423,
        0.1720279720,
        0.5155221006,
        0.2723519119,
        2.1729814354,
    ),
    "bounded": (
        -3.6746752099,
        1.4607789556,
        2.2353262666,
        -2.4016630864,
        0.4916183537,
        0.2361337306,
        0.4622429211,
        0.3981003847,
        2.5820502249,
    ),
    "island": (
        -2.2989131573,
        1.1904985337,
        1.5306451613,
        -1.0259010338,
        0.2967741935,
        0.1548387097,
        0.5274505723,
        0.2417481790,
        2.1108012487,
    ),
}


def scored(values, habitat, theta=THETA, method="reml", covariates=None, noise=0.0):
    return Scoring(_route(values, habitat, covariates, noise)[0], method)(np.array(theta, float))


@pytest.mark.parametrize("kind", EXPECTED)
def test_the_density_its_gradient_and_information(kind):
    habitat, theta = HABITATS[kind], pt.dvector()
    logp, reml = (
        pm.logp(ds.distributions.LatticeField.dist(habitat, *(theta[i] for i in range(3)), free_mean=free), X.ravel())
        for free in (False, True)
    )
    outputs = [logp, pt.grad(logp, theta), reml, ds.distributions.lattice_covariance(habitat, theta[0], theta[1])]
    logp, gradient, reml, covariance = pytensor.function([theta], outputs, mode="FAST_COMPILE")([3, 0.5, 0.7])
    fisher = scored(X.ravel(), habitat, method="ml")[2]
    found = [logp, *gradient[:2], reml, *covariance[0, :2], *fisher[np.triu_indices(2)]]
    assert found == pytest.approx(EXPECTED[kind], abs=1e-8)
    assert (gradient[2], scored(X.ravel(), habitat)[0]) == pytest.approx((0.3, float(reml)), abs=1e-8)


def test_covariates_lines_and_graphs():
    column = np.tile(np.arange(4.0), 3)
    assert scored(X, HABITATS["bounded"], covariates=column)[0] == pytest.approx(-1.4221511477, abs=1e-8)
    design, covariance = np.column_stack([np.ones(12), column]), lattice_covariance("bounded", (3, 4), *THETA)
    found = krige(covariance, covariance, covariance.diagonal(), X.reshape(1, -1), design, design)
    assert found.coefficients[0] == pytest.approx([0.9714285714, -0.1476190476], abs=1e-8)
    assert scored(X[0], ds.Habitat("bounded", (4,)))[0] == pytest.approx(-1.1640876937, abs=1e-8)
    weights = np.array([[0, 1, 0.5, 0], [1, 0, 2, 0], [0.5, 2, 0, 1], [0, 0, 1, 0]])
    assert scored(X[0], ds.Habitat.graph(weights))[0] == pytest.approx(-0.7159992715, abs=1e-8)


@pytest.mark.parametrize(
    ("kind", "method", "theta"),
    [
        ("torus", "ml", (4.32754851, 23.33971388)),
        ("torus", "reml", (14.47774888, 1.88443999)),
        ("bounded", "ml", (14.22164567, 16.12843209)),
        ("bounded", "reml", (23.04101343, 4.06061306)),
    ],
)
def test_fits_by_both_routes(kind, method, theta):
    field = [[0.9, 0.8, 0.6, 0.9], [1.0, 0.6, 0.5, 0.6], [0.8, 0.9, 0.7, 0.4]]
    spectral = estimate(field, HABITATS[kind], method=method)
    direct = estimate(field, HABITATS[kind], method=method, noise=np.linspace(0, 1e-10, 12))
    for found in (spectral, direct):
        assert found.theta == pytest.approx(theta, rel=1e-5)
        assert not found.on_boundary
    assert direct.log_likelihood == pytest.approx(spectral.log_likelihood, abs=1e-6)
    assert direct.standard_errors == pytest.approx(spectral.standard_errors, rel=1e-4)
    assert direct.coefficients == pytest.approx(spectral.coefficients)


def test_optima_on_the_boundary_are_reported():
    found = estimate(X, HABITATS["bounded"])
    assert found.theta == pytest.approx([44, 0], rel=1e-5)
    assert "on the boundary" in repr(found)
    assert estimate(X.ravel(), HABITATS["island"]).theta == pytest.approx([0, 1 / X.var(ddof=1)])


def test_ragged_counts():
    sizes = np.array([20, 10, 0, 40, 8, 20, 30, 12, 0, 16, 24, 50])
    counts, sampled = np.array([12, 5, 0, 14, 6, 11, 9, 0, 0, 10, 11, 13]), sizes > 0
    places = np.indices((3, 4)).reshape(2, -1).T[sampled]
    data = data_of(counts[sampled, None], sizes[sampled, None], places)
    model = ds.Lattice(data, habitat="bounded", scale="arcsine", nugget="none")
    rates = model.rates(np.log([30 / 8, 5 / 16]))
    value, by_rates = model.likelihood(rates)
    gradient = -np.array([30 * model.habitat.roughness.sum(axis=0), np.full(12, 5)]) @ (by_rates * rates**2)[1:]
    assert [value, *gradient / [30, 5]] == pytest.approx([2.1790312354, 0.0105651842, -0.0481281188], abs=1e-8)
    covariance, (values, noise, _) = lattice_covariance("bounded", (3, 4), 30, 5), model.frequencies.all_rows()
    among = covariance[np.ix_(sampled, sampled)] + np.diag(noise[0])
    found = krige(among, covariance[sampled], covariance.diagonal(), values)
    expected = [0.7206237447, 0.6759776786, 0.0227054860]
    assert [found.coefficients.item(), found.mean[0, 2], found.variance[2]] == pytest.approx(expected, abs=1e-8)


def test_the_infinite_grid():
    habitat = ds.Habitat("window", (2, 2))
    w, precisions = habitat.roughness.sum(axis=0), habitat.precisions(*THETA)
    found = np.array([w**2 / 2 / precisions**2, w / 2 / precisions**2, 0.5 / precisions**2, 1 / precisions])
    expected = [0.0441369288, 0.0294096107, 0.0581552342, 0.2346128987]
    assert found @ habitat.mode_weights == pytest.approx(expected, abs=1e-8)


@pytest.mark.slow
def test_burr_and_kuriens_experiment():
    # Their variances of probit(p ** 1.5): with four neighbours, predicted for islands, and simulated for islands.
    published = np.array(
        [[1.39, 0.99, 1.0], [1.06, 0.73, 0.73], [0.85, 0.57, 0.57], [0.71, 0.47, 0.45], [0.63, 0.41, 0.39]]
    )
    found = []
    for migrants in (1, 1.5, 2, 2.5, 3):
        rates = {"deme_size": 12.5, "m": migrants / 25, "m_inf": 0.1 / 25, "generations": 750, "random_seed": 1}
        torus, island = (
            Transform("probit", 1.5)(
                ds.simulate.wright_fisher(
                    np.full(100, 0.7), ds.simulate.grid_neighbours((10, 10), edges), **rates
                ).T.clip(0.02, 0.98)
            )
            for edges in ("torus", "island")
        )
        theta1, theta2 = estimate(torus, ds.Habitat("torus", (10, 10))).theta
        found.append([torus.var(axis=1).mean(), 0.99 / (theta2 + theta1 * 200 / 99), island.var(axis=1).mean()])
    found = np.array(found)
    assert (np.abs(found / published - 1) < [0.12, 0.12, 0.2]).all()
    assert (np.diff(found, axis=0) < 0).all() and (found[:, 2] < found[:, 0]).all()


def test_the_autocorrelation_test_holds_its_size_and_has_power():
    rng, habitat = np.random.default_rng(0), ds.Habitat("bounded", (7, 7))
    slope = np.repeat(np.arange(7.0), 7)
    null = [autocorrelation_test(slope + rng.normal(size=49), habitat, covariates=slope).p_value for _ in range(100)]
    assert np.mean(np.array(null) < 0.05) <= 0.08
    assert autocorrelation_test(slope + rng.normal(size=49), habitat).p_value < 1e-4


def test_anisotropy_is_recovered_within_its_standard_errors():
    covariance = lattice_covariance("bounded", (6, 5), [8, 2], 1)
    fields = np.random.default_rng(0).multivariate_normal(np.zeros(30), covariance + 0.05 * np.eye(30), 300)
    found = estimate(fields, ds.Habitat("bounded", (6, 5)), noise=0.05, anisotropic=True)
    assert (np.abs(found.theta - [8, 2, 1]) < 3 * found.standard_errors).all()
    assert (found.standard_errors < 0.5).all()
    assert found.migrants["Nm"][0] == pytest.approx(found.theta[:2].sum() / 16)


@pytest.mark.parametrize("transform", [Transform("arcsine"), Transform("logit", 1.5), Transform("probit", 2)])
def test_transforms(transform):
    p = np.array([0.1, 0.5, 0.93])
    assert transform.inverse(transform(p)) == pytest.approx(p)
    assert transform.slope(p) == pytest.approx((transform(p + 1e-6) - transform(p - 1e-6)) / 2e-6)
