"""Expected values come from dense Gaussian algebra, confirmed by a second route."""

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from examples import finite_differences
from scipy import stats
from slow_demes import script, shift, star_covariance

import driftscape as ds
from driftscape.data.places import Places
from driftscape.distributions import STARField
from driftscape.geo.layout import DemeLayout
from driftscape.models.star.describing import Forecaster, predict
from driftscape.models.star.dynamics import DenseDynamics, Modal, Pattern, Rates, site_pattern
from driftscape.models.star.likelihood import deviances, run_filter

COUNTS = np.array([[[8, 11, 13, 9], [10, 12, 12, 7], [13, 9, 10, 6]], [[4, 6, 3, 7], [5, 4, 6, 8], [2, 5, 7, 9]]])
EVEN, RAGGED = np.full((2, 2, 3, 4), 20.0)
RAGGED[:, 0, 1], RAGGED[:, 2, 3], RAGGED[:, 1, 2], RAGGED[1, 0, 0] = 30, 12, np.nan, np.nan
DEMES, TIMES = np.tile(np.arange(4), 3), np.repeat([0, 1, 4], 4)
SIDES, RING = Pattern(["west", "east"], [np.array([[-1]]), np.array([[1]])]), ds.Habitat("torus", (4,))
FLOW, EQUAL = Rates(1 / 400, 0.75, np.array([0.05, 0.15])), Rates(1 / 400, 0.75, np.array([0.1, 0.1]))
UNEQUAL = DenseDynamics(SIDES, ds.Habitat("bounded", (4,)), np.array([1, 2, 0.5, 1]), 1)


def anscombe(sizes):
    values = np.arcsin(np.sqrt((COUNTS + 3 / 8) / (sizes + 3 / 4)))
    return values.reshape(2, 12), 1 / (4 * sizes.reshape(2, 12) + 2)


def direct(dynamics, rates, sizes):
    covariance, total = dynamics.covariance(rates, dynamics.lagged(DEMES[:, None], TIMES[:, None], DEMES, TIMES)), 0
    for values, noise in zip(*anscombe(sizes), strict=True):
        at = np.isfinite(values)
        own = covariance[np.ix_(at, at)] + np.diag(noise[at]) + 0.3**2
        total += stats.multivariate_normal(cov=own).logpdf(values[at] - np.pi / 4)
    return total


def filtered(dynamics, rates, sizes):
    total = 0
    for values, noise in zip(*anscombe(sizes), strict=True):
        at = np.isfinite(values)
        steps, log_determinant = run_filter(
            dynamics.evolution(rates), DEMES[at], TIMES[at], noise[at], values[at] - np.pi / 4
        )
        _, (squares,), (across, own) = deviances(steps, log_determinant)
        mean_part = np.log(1 + 0.09 * own) + across**2 / own / (1 + 0.09 * own)
        total -= (at.sum() * np.log(2 * np.pi) + log_determinant + squares + mean_part) / 2
    return total


def spectral(habitat, m, mean_sd=0.3, m_inf=0.05, size=50):
    field = STARField.dist(habitat, [0, 1, 4], size, m, m_inf, mu=np.pi / 4, mean_sd=mean_sd, noise=1 / 82)
    return pm.logp(field, anscombe(EVEN)[0].reshape(2, 3, 4)).sum()


@pytest.mark.parametrize(
    ("kind", "m", "mean_sd", "expected"),
    [
        ("torus", {(-1,): 0.05, (1,): 0.15}, 0.3, 15.0662221039),
        ("torus", {(-1,): 0.05, (1,): 0.15}, 0, 14.1223209744),
        ("torus", {(-1,): 0.05, (1,): 0.15}, np.inf, 14.8440468626),
        ("torus", {(-1,): 0.15, (1,): 0.05}, 0.3, 14.5014233207),
        ("bounded", 0.2, 0.3, 15.4840357569),
        ("open", 0.2, 0.3, 15.1695858506),
    ],
)
def test_the_distribution(kind, m, mean_sd, expected):
    assert spectral(ds.Habitat(kind, (4,)), m, mean_sd).eval(mode="FAST_COMPILE") == pytest.approx(expected, abs=1e-8)


def test_its_gradient():
    x = pt.dvector()
    gradient = pt.grad(spectral(RING, {(-1,): x[0], (1,): x[1]}, m_inf=x[2], size=x[3]), x)
    expected = [-4.87840439, 0.15797427, -0.69237571, 0.00748345]
    assert gradient.eval({x: [0.05, 0.15, 0.05, 50]}, mode="FAST_COMPILE") == pytest.approx(expected, abs=1e-6)


@pytest.mark.parametrize(
    ("kind", "rates", "sizes", "expected"),
    [
        ("torus", FLOW, EVEN, 15.0662221039),
        ("torus", FLOW, RAGGED, 8.6806883743),
        ("bounded", EQUAL, EVEN, 15.4840357569),
        ("open", EQUAL, EVEN, 15.1695858506),
        ("window", FLOW, EVEN, 15.6201561536),
    ],
)
def test_modes_matrices_and_the_filter(kind, rates, sizes, expected):
    habitat = ds.Habitat(kind, (4,))
    both = Pattern(["near"], [np.array([[-1], [1]])])
    pattern, own = (SIDES, rates) if rates is FLOW else (both, rates._replace(moves=np.array([0.2])))
    found = [direct(Modal(habitat, pattern.eigenvalues(habitat)), own, sizes)]
    if kind != "window":
        found += [route(DenseDynamics(SIDES, habitat, None, 1), rates, sizes) for route in (direct, filtered)]
    assert found == pytest.approx([expected] * len(found), abs=1e-8)


@pytest.mark.parametrize("route", [direct, filtered])
def test_unequal_demes_and_irregular_sites(route):
    assert route(UNEQUAL, FLOW, RAGGED) == pytest.approx(9.7348084964, abs=1e-8)
    layout = DemeLayout(np.arange(4), list("abcd"), Places(np.array([[0, 0], [1, 0], [0, 2], [3, 1.0]])))
    sites = DenseDynamics(site_pattern(layout, "isotropic", None, "sites"), None, None, 1)
    assert route(sites, Rates(1 / 400, 0.75, np.array([0.2]), length=1.5), RAGGED) == pytest.approx(
        8.5352193841, abs=1e-8
    )


def test_a_forecast():
    among, cross, own = Forecaster(UNEQUAL, DEMES, TIMES, np.arange(4), np.full(4, 6)).covariances(FLOW)
    values, noise = (part[0] for part in anscombe(RAGGED))
    # The prior on the mean is one more observation of it, which shares nothing else with the rest.
    covariances = [np.pad(among, (0, 1)), np.pad(cross, ((0, 1), (0, 0))), own]
    found = predict(covariances, np.append(values, np.pi / 4)[None], np.append(noise, 0.09))
    assert found.mean[0] == pytest.approx([0.8052460754, 0.7813800921, 0.7717937976, 0.7556916688], abs=1e-8)
    assert found.variance**0.5 == pytest.approx([0.0829080380, 0.0648007264, 0.1047596952, 0.0958296251], abs=1e-8)


@pytest.mark.parametrize(("kind", "m"), [("torus", {(-1, 0): 0.3, (1, 1): 0.1}), ("open", [0.3, 0.1])])
def test_draws_have_the_dense_covariance(kind, m):
    stencil = m if kind == "torus" else {(1, 0): 0.15, (-1, 0): 0.15, (0, 1): 0.05, (0, -1): 0.05}
    step = 0.5 * np.eye(9) + sum(rate * shift((3, 3), offset, kind) for offset, rate in stencil.items())
    expected = star_covariance(step, np.full(9, 1 / 8), np.tile(np.arange(9), 3), np.repeat([0, 1, 3], 9))
    expected += 0.05 * np.eye(27) + 0.2**2
    field = STARField.dist(ds.Habitat(kind, (3, 3)), [0, 1, 3], 1, m, 0.1, mu=2, mean_sd=0.2, noise=0.05, size=20_000)
    draws = pm.draw(field, random_seed=1, mode="FAST_COMPILE")
    np.testing.assert_allclose(np.cov(draws.reshape(-1, 27).T), expected, atol=0.012)
    found = pm.logp(field, draws)[:3].eval(mode="FAST_COMPILE")
    assert found == pytest.approx(stats.multivariate_normal(np.full(27, 2), expected).logpdf(draws[:3].reshape(3, 27)))


def test_as_a_latent_field():
    with pm.Model() as model:
        field = STARField("z", RING, [0, 2], 5, {(1,): pm.Beta("m", 1, 4)}, 0.1)
        pm.Binomial("counts", 10, logit_p=field, observed=np.arange(8).reshape(2, 4))
    logp, dlogp = model.compile_logp(mode="FAST_COMPILE"), model.compile_dlogp(mode="FAST_COMPILE")
    assert model.initial_point()["z"].shape == (2, 4)

    def named(x):
        return {"m_logodds__": x[0], "z": x[1:].reshape(2, 4)}

    point = np.random.default_rng(0).normal(0, 0.3, 9)
    assert dlogp(named(point)) == pytest.approx(finite_differences(lambda x: logp(named(x)), point), abs=1e-5)


@pytest.mark.slow
def test_the_script_has_the_packages_density():
    data = ds.simulate.star(shape=(5,), habitat="torus", times=(0, 1, 3), loci=30, m_inf=0.1, random_seed=1).data
    model = ds.STAR(data, habitat="torus", effective_loci=30)
    values, times, noise = model.gridded()
    logp, gaps = script("star")(values, times, noise.mean()).compile_logp(mode="FAST_COMPILE"), []
    for linked in np.array([[4, -2, -3, 0.2, -0.5], [5, -1, -2, -1, 1]]):
        priors = sum(
            stats.norm(prior.mean, prior.sd).logpdf(x) for prior, x in zip(model.priors.values(), linked, strict=True)
        )
        point = {
            "N_log__": linked[0],
            "m_logodds__": linked[1],
            "m_inf_share_logodds__": linked[2],
            "weights_log__": linked[3:],
        }
        gaps.append(logp(point) - model.likelihood(model.rates(linked))[0] - priors)
    assert gaps[0] == pytest.approx(gaps[1], abs=1e-7)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ((RING, [0, 0.5], 50, 0.1, 0.1), "whole generations"),
        ((RING, [0, 1], 50, 0.1, 0), "stationary"),
        ((RING, [0, 1], 50, 0.95, 0.1), "stationary"),
        ((ds.Habitat("bounded", (4,)), [0, 1], 50, {(1,): 0.1}, 0.1), "no direction"),
    ],
)
def test_bad_arguments_are_refused(arguments, message):
    with pytest.raises(ds.InputError, match=message):
        STARField.dist(*arguments)
