import mpmath
import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
import pytest
from examples import finite_differences
from scipy import special, stats
from scipy.spatial.distance import pdist, squareform

import driftscape as ds
from driftscape.kernels.beta import transform
from driftscape.models.field import prediction as copula
from driftscape.theory import beta

pytestmark = pytest.mark.usefixtures("plain_python")
DISTANCES = squareform(pdist([[0, 0], [10, 0], [0, 20.0]]))


@pytest.mark.parametrize("mode", ["FAST_COMPILE", pytest.param("NUMBA", marks=pytest.mark.slow)])
def test_the_quantile_and_its_derivatives(mode):
    inputs = pt.dscalars("w", "alpha", "beta")
    p = pt.sigmoid(ds.distributions.beta_logit(*inputs))
    value, *slopes = pytensor.function(inputs, [p, *pt.grad(p, inputs)], mode=mode)(0.7, 2, 3)
    assert value == pytest.approx(0.5496392264, abs=1e-8)
    assert slopes == pytest.approx([0.2334145041, 0.1229206186, -0.1067522411], abs=1e-6)


def test_scores_against_scipy_and_back_over_all_shapes():
    rng = np.random.default_rng(0)
    a, b = np.exp(rng.uniform(-8, 10, (2, 20_000)))
    w = 3 * rng.normal(size=len(a))
    t = copula.logits(w, a, b)
    assert copula.scores(t, a, b) == pytest.approx(w, abs=1e-8)
    held = (t < 0) & (t > -600) & (np.abs(w) < 5)
    assert special.ndtri(special.betainc(a, b, special.expit(t)))[held] == pytest.approx(w[held], abs=1e-7)
    assert np.isnan(copula.logits([0, 0, np.nan], [-1, 1, 1], [1, np.inf, 1])).all()


@pytest.mark.parametrize(("t", "a", "b"), [(-2000, 0.004, 3), (900, 0.02, 0.01), (-1.3, 2, 3), (-6, 40, 60), (2, 1, 1)])
def test_far_tails_and_derivatives_against_mpmath(t, a, b):
    def exact(t, a, b):
        tail = mpmath.betainc(*((a, b) if t < 0 else (b, a)), 0, 1 / (1 + mpmath.exp(abs(t))), regularized=True)
        return -mpmath.sign(t) * mpmath.sqrt(2) * mpmath.erfinv(2 * tail - 1)

    with mpmath.workdps(120):
        point, step = mpmath.matrix([t, a, b]), mpmath.mpf("1e-20")
        w = exact(*point)
        slopes = [float((exact(*(point + step * mpmath.eye(3)[:, k])) - w) / step) for k in range(3)]
    shapes = np.array([[a], [b]], float)
    assert transform(np.array([t], float), *shapes, False)[:, 0] == pytest.approx([float(w), *slopes], rel=1e-9)
    inverse = [t, 1 / slopes[0], -slopes[1] / slopes[0], -slopes[2] / slopes[0]]
    assert transform(np.array([float(w)]), *shapes, True)[:, 0] == pytest.approx(inverse, rel=1e-6)


def test_matern_with_free_and_fixed_smoothness():
    nu, xi = pt.dscalars("nu", "xi")
    free = ds.distributions.matern(10, xi, nu)
    evaluate = pytensor.function([nu, xi], [free, *pt.grad(free, [nu, xi])])
    for smoothness, value, *slopes in [
        (0.5, 0.6703200460, 0.4325692639, 0.0107251207),
        (0.8, 0.7623086662, 0.2146614334, 0.0108491270),
        (1.0, 0.7977058219, 0.1452423074, 0.0105476302),
        (1.5, 0.8466868623, 0.0647552994, 0.0096031383),
        (2.5, 0.8835453294, 0.0203060738, 0.0082615560),
    ]:
        found = evaluate(smoothness, 25)
        fixed = ds.distributions.matern(10, 25, smoothness).eval()
        assert [found[0], fixed, beta.matern(10, 25, smoothness)] == pytest.approx([value] * 3, abs=1e-8)
        assert found[1:] == pytest.approx(slopes, abs=1e-6)
    distances = np.array([0, 1e-3, 1, 30, 500])
    for limit in beta.SMOOTHNESS_LIMITS:
        found = ds.distributions.matern(distances, 25, limit).eval()
        assert found == pytest.approx(beta.matern(distances, 25, limit), abs=1e-8)


def test_cross_matern():
    found = ds.distributions.cross_matern(DISTANCES[:2, :2], 1.0, [10, 40], [0.5, 1.5]).eval()
    assert found == pytest.approx(np.array([[1, 0.2691018834], [0.2691018834, 1]]), abs=1e-8)


def three_sites(**options):
    return ds.distributions.BetaField.dist(0.4, 1 / 6, distances=DISTANCES, range=25, jitter=0, **options)


def test_the_density_at_three_sites():
    found = pm.logp(three_sites(), [[0.3, 0.45, 0.6], [0.3, 1.2, 0.6]]).eval()
    assert found == pytest.approx([1.1927063451, -np.inf], abs=1e-8)
    independent = pm.logp(three_sites(nugget=1), [0.3, 0.45, 0.6]).eval()
    assert independent == pytest.approx(stats.beta(2, 3).logpdf([0.3, 0.45, 0.6]).sum(), abs=1e-10)


def test_the_marginal_likelihood_and_posterior_at_three_sites():
    nodes, weights = special.roots_sh_legendre(36)
    p = np.stack(np.meshgrid(nodes, nodes, nodes), axis=-1).reshape(-1, 3)
    mass = np.einsum("i,j,k->ijk", weights, weights, weights).ravel() * np.exp(pm.logp(three_sites(), p).eval())
    mass *= stats.binom.pmf([3, 5, 9], [10, 12, 14], p).prod(axis=1)
    assert np.log(mass.sum()) == pytest.approx(-6.7263603485, abs=1e-8)
    assert mass @ p / mass.sum() == pytest.approx([0.3681715157, 0.4111984568, 0.5656852477], abs=1e-8)


def test_gradients_in_the_value_and_every_parameter():
    x = pt.vector("x", shape=(12,))
    field = ds.distributions.BetaField.dist(
        x[:2, None], x[2], distances=DISTANCES, range=x[3], smoothness=x[4], nugget=x[5]
    )
    total = pm.logp(field, x[6:].reshape((2, 3))).sum()
    evaluate = pm.compile([x], [total, pt.grad(total, x)], mode="FAST_COMPILE")
    point = np.array([0.3, 0.8, 0.2, 25, 0.9, 0.1, 0.3, 0.45, 0.01, 0.99, 0.7, 0.5])
    assert evaluate(point)[1] == pytest.approx(finite_differences(lambda x: evaluate(x)[0], point, 1e-7), rel=1e-5)


@pytest.mark.slow
def test_draws():
    draws = pm.draw(three_sites(nugget=0.2, shape=(4000, 3)), random_seed=1, mode="FAST_COMPILE")
    assert stats.kstest(draws[:, 2], stats.beta(2, 3).cdf).pvalue > 0.001
    latent = special.ndtri(stats.beta(2, 3).cdf(draws))
    assert np.corrcoef(latent.T) == pytest.approx(0.8 * np.exp(-DISTANCES / 25) + 0.2 * np.eye(3), abs=0.045)
    logits = ds.distributions.LogitBetaField.dist([[0.1], [0.9]], 0.01, correlation=np.eye(3))
    assert np.sign(pm.draw(logits, random_seed=1, mode="FAST_COMPILE")).tolist() == [[-1] * 3, [1] * 3]


def test_the_correlation_must_be_given_once():
    with pytest.raises(ds.InputError, match="either"):
        three_sites(correlation=np.eye(3))
