import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from examples import finite_differences
from scipy import stats
from slow_demes import contrast_density, lattice_covariance, script

import driftscape as ds
from driftscape.distributions import LatticeField

CASES = [
    ("bounded", (5,), 3.0, None),
    ("torus", (2, 3), [3.0, 1.0], None),
    ("torus", (4, 3), [3.0, 1.0, 2.0], [(1, 0), (0, 1), (1, 1)]),
    ("bounded", (2, 3, 2), [3.0, 1.0, 2.0], None),
    ("bounded", (4, 1), 3.0, None),
    ("window", (3, 2), [3.0, 1.0], None),
    ("island", (5,), 3.0, None),
]


def evaluated(graph, given=None):
    return graph.eval(given, mode="FAST_COMPILE")


@pytest.mark.parametrize(("kind", "shape", "theta1", "offsets"), CASES)
def test_the_density_and_draws_are_those_of_the_dense_normal(kind, shape, theta1, offsets):
    habitat, rng = ds.Habitat(kind, shape, offsets), np.random.default_rng(0)
    covariance = lattice_covariance(kind, shape, theta1, 2.0, offsets) + 0.1 * np.eye(habitat.demes)
    mu, values = rng.normal(size=habitat.demes), rng.normal(size=(3, habitat.demes))
    field = LatticeField.dist(habitat, theta1, 2.0, mu, 0.1, size=4000)
    expected = stats.multivariate_normal(mu, covariance).logpdf(values)
    assert evaluated(pm.logp(LatticeField.dist(habitat, theta1, 2.0, mu, 0.1), values)) == pytest.approx(expected)
    free = LatticeField.dist(habitat, theta1, 2.0, noise=0.1, free_mean=True)
    assert evaluated(pm.logp(free, values)).sum() == pytest.approx(contrast_density(values, covariance, 0))
    draws = pm.draw(field, random_seed=1, mode="FAST_COMPILE")
    np.testing.assert_allclose(np.cov(draws.T), covariance, atol=0.08 * covariance.max())
    np.testing.assert_allclose(draws.mean(axis=0), mu, atol=0.05)


def test_a_graph_of_unequal_demes():
    weights, sizes = np.array([[0, 1, 0.5], [1, 0, 2], [0.5, 2, 0]]), np.array([0.5, 1, 1.5])
    precision = 3 * (np.diag(weights.sum(axis=1)) - weights) / 2 + 2 * np.diag(sizes)
    field = LatticeField.dist(ds.Habitat.graph(weights, sizes=sizes), 3, 2)
    expected = stats.multivariate_normal(cov=np.linalg.inv(precision)).logpdf([0.1, 0.4, -0.2])
    assert evaluated(pm.logp(field, [0.1, 0.4, -0.2])) == pytest.approx(expected)


@pytest.mark.parametrize("kind", ["torus", "bounded", "window"])
def test_gradients_as_a_latent_field(kind):
    with pm.Model() as model:
        theta1, theta2 = pm.LogNormal("theta1", shape=2), pm.LogNormal("theta2")
        field = LatticeField("field", ds.Habitat(kind, (2, 3)), theta1, theta2, pm.Normal("mu"))
        pm.Poisson("y", pt.exp(field), observed=np.arange(6))
    logp, dlogp = model.compile_logp(mode="FAST_COMPILE"), model.compile_dlogp(mode="FAST_COMPILE")
    assert model.initial_point()["field"].shape == (6,)

    def named(x):
        return {"theta1_log__": x[:2], "theta2_log__": x[2], "mu": x[3], "field": x[4:]}

    point = np.random.default_rng(0).normal(size=10)
    assert dlogp(named(point)) == pytest.approx(finite_differences(lambda x: logp(named(x)), point), abs=1e-5)


def test_the_script_has_the_packages_density_and_compiles():
    data = ds.simulate.lattice(shape=(3, 4), loci=30, m_inf=0.1, random_seed=1).data
    model = ds.Lattice(data, habitat="bounded", effective_loci=30)
    values, noise, _ = model.frequencies.all_rows()
    own = script("lattice")(values, noise[0, 0], model.habitat)
    logp = own.compile_logp()
    for linked in np.log([[3, 2, 0.1], [9, 0.5, 0.02]]):
        priors = sum(stats.norm(p.mean, p.sd).logpdf(x) for p, x in zip(model.priors.values(), linked, strict=True))
        point = {f"{name}_log__": value for name, value in zip(model.priors, linked, strict=True)}
        assert logp(point) == pytest.approx(model.likelihood(model.rates(linked))[0] + priors)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: ds.Habitat("flat", (3,)), "must be one of"),
        (lambda: ds.Habitat("torus", (1, 1)), "at least 2 demes"),
        (lambda: ds.Habitat("torus", (1000, 1000)), "past the limit"),
        (lambda: ds.Habitat("bounded", (3, 3), [(1, 1)]), "torus or a window"),
        (lambda: ds.Habitat.graph([[0, 1], [2, 0]]), "both directions"),
        (lambda: ds.Habitat.graph(np.kron(np.eye(2), [[0, 1], [1, 0]])), "2 pieces"),
        (lambda: ds.lattice.estimate(np.ones(7), ds.Habitat("torus", (2, 3))), "must end with"),
        (lambda: ds.lattice.estimate(np.ones(6), ds.Habitat("torus", (2, 3))), "does not vary"),
    ],
)
def test_bad_arguments_are_refused(make, message):
    with pytest.raises(ds.InputError, match=message):
        make()
