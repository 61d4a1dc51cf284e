"""The route for samples that share places, against the dense one."""

import numpy as np
import pytest
from examples import data_of, finite_differences
from landscapes import individuals

import driftscape as ds
from driftscape.inference.curvature import log_determinant, newton_step, plus_diagonal
from driftscape.inference.target import to_point, whitened_density
from driftscape.inference.whitening import fit_whitening, to_whitened
from driftscape.kernels.admixture import new_workspace, score, score_by_place
from driftscape.models.admixture.search import first_guess
from driftscape.models.admixture.target import AdmixtureTarget
from driftscape.stats.information import information

FORMS = [
    {"clusters": 1},
    {"clusters": 2, "temporal": True},
    {"clusters": 3, "spatial": False},
    {"clusters": 4},
    *({"clusters": 2, "nugget": nugget} for nugget in ("sampling", "shared", "none")),
]


def at_few_places(form, places=5):
    rng = np.random.default_rng(0)
    place = rng.permutation(np.r_[rng.integers(4, size=39), 4] if places == 5 else places)
    data = data_of(rng.binomial(6, 0.4, (40, 25)), 6, rng.random((places, 2))[place], times=rng.integers(2, size=40))
    problem = ds.Admixture(data, **form).problem
    flat = first_guess(problem, rng.dirichlet(np.ones(problem.clusters), 40).T, rng)
    shared = problem.split(flat).shared
    root = rng.normal(0, 0.1, shared.shape)
    shared[:] = root @ root.T
    return problem, flat


def in_neighbourhoods(form):
    """Samples that all lie apart, joined into five neighbourhoods."""
    problem, flat = at_few_places(form, places=40)
    if problem.decay_rows:
        vars(problem)["sites"] = problem.own_sites.merged(5)
    return problem, flat


LAYOUTS = [at_few_places, in_neighbourhoods]


@pytest.fixture
def structured(monkeypatch):
    """Hold even a small curvature by sample."""
    monkeypatch.setattr("driftscape.models.admixture.target._MOST_DENSE", 0)


@pytest.mark.parametrize("factor", [True, False], ids=["factor", "matrix"])
@pytest.mark.parametrize("layout", LAYOUTS)
@pytest.mark.parametrize("form", FORMS, ids=str)
def test_score_and_gradients_are_those_of_the_dense_route(form, layout, factor, monkeypatch):
    monkeypatch.setattr("driftscape.models.admixture.problem.factor_is_cheaper", lambda *sizes: factor)
    problem, flat = layout(form)
    assert len(problem.geometry.place) == 40 and bool(problem.geometry.root.size) == factor
    layers, eta, w, shared = problem.split(flat)
    results = []
    for route, geometry in ((score, problem.geometry_by(False)), (score_by_place, problem.geometry)):
        geometry = geometry._replace(shared=shared)
        value, d_w, d_layers, d_eta = route(w, layers, eta, geometry, new_workspace(geometry, problem.clusters))
        results.append(np.concatenate([[value], (d_w - d_w[0]).ravel(), d_layers[problem.rows].ravel(), d_eta]))
    tolerance = 1e-7 if factor else 1e-5  # the matrix is held in single precision
    np.testing.assert_allclose(*results, rtol=tolerance, atol=tolerance)
    assert results[1][0] == pytest.approx(problem.score(flat))


def as_matrix(curvature):
    return np.array([curvature.times(direction) for direction in np.eye(len(curvature.diagonal()))])


@pytest.mark.parametrize("layout", LAYOUTS)
@pytest.mark.parametrize("form", FORMS, ids=str)
def test_the_information_is_that_of_the_dense_route(form, layout, structured):
    problem, flat = layout(form)
    target = AdmixtureTarget(problem, flat, 25.0, "sample")
    point = target.encode(flat)
    found, expected = target.information(point), 25 * information(target.tangents(point))
    np.testing.assert_allclose(as_matrix(found), expected, rtol=1e-6, atol=1e-7)
    np.testing.assert_allclose(found.diagonal(), expected.diagonal(), rtol=1e-6, atol=1e-7)
    own = len(found.shared) + 40 * np.arange(found.blocks.shape[1])
    np.testing.assert_allclose(found.blocks[0], expected[np.ix_(own, own)], rtol=1e-6, atol=1e-7)


@pytest.mark.parametrize("form", FORMS, ids=str)
def test_steps_and_whitening_suit_the_dense_curvature(form, structured, monkeypatch):
    monkeypatch.setattr("driftscape.inference.curvature._MOST_DIRECTIONS", 200)
    monkeypatch.setattr("driftscape.inference.curvature._WORTH_A_DIRECTION", 0.0)
    problem, flat = at_few_places(form)
    target = AdmixtureTarget(problem, flat, 2000.0, "sample")
    point = target.encode(flat)
    barrier = (point - target.lower) ** -2 + (target.upper - point) ** -2
    curvature, gradient = target.curvature(point), target.density(point)[1]
    precision = as_matrix(curvature) + np.diag(barrier)
    step = newton_step(plus_diagonal(curvature, barrier), gradient)
    assert step @ gradient == pytest.approx(np.linalg.solve(precision, gradient) @ gradient, rel=1e-3)
    assert log_determinant(plus_diagonal(curvature, barrier)) == pytest.approx(np.linalg.slogdet(precision)[1], abs=0.1)

    map_, size = fit_whitening(target, point[None], curvature), len(point)
    moved = np.array([to_point(target, map_, 1e-6 * x)[0].point for x in np.vstack([np.eye(size), np.zeros(size)])])
    slopes = (moved[:-1] - moved[-1]) / 1e-6
    variances = np.linalg.eigvalsh(slopes @ precision @ slopes.T)
    assert variances.min() > 0.98 and variances.max() < 1.02

    x = 0.3 * np.random.default_rng(1).normal(size=size)
    np.testing.assert_allclose(to_whitened(target, map_, to_point(target, map_, x)[0].point[None])[0], x, atol=1e-6)
    expected = finite_differences(lambda moved: whitened_density(target, map_, moved)[0], x)
    np.testing.assert_allclose(whitened_density(target, map_, x)[1], expected, rtol=1e-3, atol=1e-2)


def test_the_gradient_of_the_posterior():
    problem, flat = at_few_places({"clusters": 4})
    target = AdmixtureTarget(problem, flat, 25.0, "sample")
    point = target.encode(flat)
    expected = finite_differences(lambda moved: target.density(moved)[0], point)
    np.testing.assert_allclose(target.density(point)[1], expected, rtol=1e-4, atol=1e-4)


def test_samples_that_lie_apart_take_the_dense_route():
    rng = np.random.default_rng(0)
    data = data_of(rng.binomial(6, 0.4, (40, 25)), 6, rng.random((40, 2)))
    assert not len(ds.Admixture(data).problem.geometry.place)


@pytest.mark.slow
def test_neighbourhoods_keep_the_exact_ancestries_and_say_so(monkeypatch):
    scenario = individuals(3, 90, 90, 1500)
    data = data_of(scenario.counts, scenario.sizes, np.column_stack([scenario.x, scenario.y]))
    monkeypatch.setattr("driftscape.models.admixture.problem.neighbourhood_count", lambda *sizes: 20)
    rough, exact = (ds.Admixture(data, exact=exact).fit(random_seed=1, progress=False) for exact in (False, True))
    assert any("90 places were joined into 20 neighbourhoods" in text for text in rough.record["notices"])
    assert exact.record["approximation_shift"] is None and 0 < rough.record["approximation_shift"] < 0.02
    assert (rough.ancestry()["mean"] - exact.ancestry()["mean"]).abs().max() < 0.02


@pytest.mark.slow
def test_many_samples_at_few_loci_keep_their_structure():
    scenario = individuals(3, 600, 20, 60)
    data = data_of(scenario.counts, scenario.sizes, np.column_stack([scenario.x, scenario.y]))
    fit = ds.Admixture(data).fit(random_seed=1, quick=True, progress=False)
    first = fit.ancestry().query("cluster == 1")["mean"]
    assert abs(np.corrcoef(first, scenario.truth["w"][:, 0])[0, 1]) > 0.9
    assert fit.summary("mu_sum")["mean"].item() > 0.02
