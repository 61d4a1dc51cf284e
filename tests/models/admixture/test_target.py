"""The density that is sampled: its gradient, its curvature, and that it is the PyMC model's posterior."""

import runpy
from pathlib import Path

import numpy as np
import pymc as pm
import pytest
from examples import contrasts, data_of, finite_differences
from scipy import integrate, stats

import driftscape as ds
from driftscape.inference.target import to_point, whitened_density
from driftscape.inference.whitening import fit_whitening, to_whitened
from driftscape.models.admixture.problem import FREE_NAMES, LAYER_NAMES
from driftscape.models.admixture.pymc_model import pymc_model, stiffness
from driftscape.models.admixture.search import first_guess
from driftscape.models.admixture.target import AdmixtureTarget
from driftscape.stats.information import information

LOCI = 40.0
FORMS = [
    {"clusters": clusters, "spatial": spatial, "nugget": nugget}
    for clusters in (1, 2, 3)
    for spatial in (True, False)
    for nugget in ("free", "sampling", "shared", "none")
]
FORMS += [
    {"clusters": 2, "temporal": True},
    {"clusters": 1, "spatial": False, "temporal": True},
    {"clusters": 4},
    {"clusters": 4, "original": True},
]
OWN_PRIORS = {
    "alpha0": pm.Gamma.dist(2, 8),
    "alphaD": pm.LogNormal.dist(0, 0.5),
    "alpha2": pm.Uniform.dist(0.5, 1.5),
    "mu": pm.Uniform.dist(0, 0.3),
    "eta": pm.Exponential.dist(3),
    "w": pm.Dirichlet.dist([0.5] * 3),
}


def whitened(form):
    """A model of five samples (two at one place), its target, and a map fitted to some draws."""
    rng = np.random.default_rng(0)
    sites = [[0, 0], [0, 0], [1, 2], [3, 1], [2, 5]]
    data = data_of(rng.integers(1, 6, (5, 60)), np.arange(6, 11)[:, None], sites, times=[0, 1, 1, 4, 2])
    model = ds.Admixture(data, effective_loci=LOCI, **form)
    shares = rng.dirichlet(np.full(model.clusters, 4), (60, 5))
    draws = np.array([first_guess(model.problem, w.T, rng) for w in shares])
    model.problem.split(draws).shared[:] = 0.02 + 0.01 * np.eye(len(model.problem.no_shared_drift))[::-1]
    if model.clusters > 2 and model.spatial:  # the first cluster trades alpha0 against mu
        layers = model.problem.split(draws).layers
        layers[:, LAYER_NAMES.index("mu"), 0] = rng.uniform(0.02, 0.2, 60)
        layers[:, 0, 0] = 0.22 - layers[:, LAYER_NAMES.index("mu"), 0] + rng.uniform(0, 0.01, 60)
    target = AdmixtureTarget(model.problem, draws, LOCI, "sample")
    target.data["stiffness"] = 1.0  # or its size would hide errors in the other terms
    points = np.array([target.encode(draw) for draw in draws]) * rng.uniform(0.9, 1, (60, len(target.lower)))
    map_ = fit_whitening(target, points, target.curvature(points[0]))
    return model, target, map_, to_whitened(target, map_, points), points


@pytest.mark.parametrize("form", FORMS, ids=str)
def test_gradient_compiled_step_and_inverses(form):
    _, target, map_, xs, points = whitened(form)
    np.testing.assert_allclose(to_point(target, map_, xs[0])[0].point, points[0], rtol=1e-8)
    np.testing.assert_allclose(target.encode(target.decode(points[0])), points[0], rtol=1e-10)
    value, gradient = whitened_density(target, map_, xs[0])
    expected = finite_differences(lambda x: whitened_density(target, map_, x)[0], xs[0], 1e-5)
    np.testing.assert_allclose(gradient, expected, rtol=1e-5, atol=1e-6)

    found, slopes = target.step_function(map_)(xs[0])
    np.testing.assert_allclose([*slopes, found], [*gradient, value], rtol=1e-9, atol=1e-10)


def test_a_cluster_that_trades_alpha0_against_mu_has_their_total_as_its_level():
    totals = whitened({"clusters": 3})[1].coordinates.totals
    np.testing.assert_allclose(totals, [0.225, 0, 0], atol=0.002)


@pytest.mark.parametrize("purpose", ["mode", "peak", "centre"])
def test_gradient_of_the_densities_that_are_climbed(purpose):
    model, target, _, _, points = whitened({"clusters": 3})
    draw = target.decode(points[0])
    target = AdmixtureTarget(model.problem, draw, LOCI, purpose)
    point = target.encode(draw)
    expected = finite_differences(lambda p: target.density(p)[0], point)
    np.testing.assert_allclose(target.density(point)[1], expected, rtol=1e-5, atol=1e-6)


@pytest.mark.parametrize("form", [form for form in FORMS if form.get("nugget") != "shared"], ids=str)
def test_fisher_information_matches_its_definition(form):
    model, target, _, _, points = whitened(form)
    basis = contrasts(5)

    def projected(point):
        return basis.T @ model.problem.covariance(target.decode(point)) @ basis

    slopes = np.linalg.solve(projected(points[0]), finite_differences(projected, points[0]))
    expected = np.einsum("aij,bji->ab", slopes, slopes) / 2
    np.testing.assert_allclose(information(target.tangents(points[0])), expected, rtol=1e-5, atol=1e-7)


def named(model, flat):
    layers, eta, w, _ = model.problem.split(flat)
    values = {
        "w": w.T,
        "eta": eta[0] if model.nugget == "shared" else eta,
        **dict(zip(LAYER_NAMES, layers, strict=True)),
    }
    return {FREE_NAMES.get(name, name): values[name] for name in model.parameter_names}


def model_of(target):
    return pymc_model(target.problem, target.data, target.loci, target.geometry.shared)


def log_density_of(plain):
    plain.rvs_to_initial_values.update(dict.fromkeys(plain.free_RVs))
    return pm.model.transform.conditioning.remove_value_transforms(plain).compile_logp(mode="FAST_COMPILE")


@pytest.mark.parametrize(
    "form",
    [
        *FORMS,
        pytest.param({"clusters": 3, "priors": OWN_PRIORS}, marks=pytest.mark.slow),  # it has a graph of its own
        pytest.param({"clusters": 3, "priors": OWN_PRIORS, "nugget": "sampling"}, marks=pytest.mark.slow),
        {"clusters": 2, "spatial": False, "max_alpha2": 0.5},
        {"clusters": 2, "priors": {"w": ds.AncestryPrior(3, 0.02)}},
    ],
    ids=lambda form: str({**form, "priors": list(form.get("priors", ()))}),
)
def test_the_sampled_density_is_the_pymc_models_posterior(form):
    model, target, map_, xs, _ = whitened(form)
    plain = log_density_of(model_of(target))

    def values(x):
        return named(model, target.decode(to_point(target, map_, x)[0].point))

    def free(x):
        return np.concatenate([np.ravel(v[:, :-1] if name == "w" else v) for name, v in values(x).items()])

    gaps = [
        whitened_density(target, map_, x)[0] - plain(values(x)) - np.linalg.slogdet(finite_differences(free, x))[1]
        for x in xs[:4]
    ]
    np.testing.assert_allclose(gaps, gaps[0], atol=1e-5)
    assert np.isfinite(gaps[0])
    expected = finite_differences(lambda x: whitened_density(target, map_, x)[0], xs[0], 1e-5)
    np.testing.assert_allclose(whitened_density(target, map_, xs[0])[1], expected, rtol=1e-5, atol=1e-6)


def test_the_script_in_models_is_the_same_model():
    model, target, _, _, points = whitened({"clusters": 2})
    target.data["stiffness"] = stiffness(5, LOCI)
    build = runpy.run_path(str(Path(__file__).parents[3] / "models" / "admixture.py"))["build"]
    script = build(model.problem.sums.observed.matrix, model.problem.distances, LOCI, 2, target.references.T)
    values = named(model, target.decode(points[0]))
    in_script = {name.removesuffix("_scaled"): value for name, value in values.items()}
    assert log_density_of(script)(in_script) == pytest.approx(log_density_of(model_of(target))(values))


@pytest.mark.parametrize("mode", ["NUMBA", "FAST_COMPILE"])
def test_draws_of_the_ancestry_prior_follow_its_density(mode):
    prior = ds.distributions.Ancestry.dist(2, 2.0, 0.02)
    grid = np.linspace(0, 1, 5001)
    density = np.exp(pm.logp(prior, np.column_stack([grid, 1 - grid])).eval(mode="FAST_COMPILE"))
    cumulative = integrate.cumulative_trapezoid(density, grid, initial=0)
    draws = pm.draw(ds.distributions.Ancestry.dist(2, 2.0, 0.02, size=4000), random_seed=1, mode=mode)[:, 0]
    assert stats.kstest(draws, lambda w: np.interp(w, grid, cumulative / cumulative[-1])).pvalue > 0.01
