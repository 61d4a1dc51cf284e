import itertools
from functools import cache

import numpy as np
import pytest

import driftscape as ds
from driftscape import star
from driftscape.theory import spacetime

LINE = {(-1,): 0.0405, (1,): 0.081}
PLANE = {(-1, 0): 0.02, (1, 0): 0.01, (0, -1): 0.01, (0, 1): 0.04}
FLOW = {(-1,): 0.12, (1,): 0.04}
NOISE = 1 / (4 * 100 + 2)


@cache
def drifted(edges="torus"):
    """Anscombe values about the known mean: 16 demes of 100, generations 0 to 6, 100 copies, a tenth missing."""
    rng = np.random.default_rng(1)
    neighbours = ds.simulate.grid_neighbours((16,), edges, FLOW)
    p = ds.simulate.wright_fisher(
        np.full(3000, 0.5), neighbours, deme_size=100, m=0.16, m_inf=0.06, times=range(7), random_seed=rng
    )
    values = np.arcsin(np.sqrt((rng.binomial(100, p.transpose(2, 0, 1)) + 3 / 8) / 100.75)) - np.pi / 4
    return np.where(rng.random(values.shape) < 0.1, np.nan, values)


def ring_classes(edges):
    return [ds.simulate.grid_neighbours((16,), edges, {offset: 1}) for offset in FLOW]


@pytest.mark.parametrize("periodic", [False, True])
@pytest.mark.parametrize("gaps", [(3, 3, 4, 2), (3, 4, 2)], ids=["by locus", "shared"])
def test_the_correlogram_is_the_mean_product_of_pairs(periodic, gaps):
    rng, times = np.random.default_rng(2), [4, 0, 1]
    values, noise = np.where(rng.random(gaps) < 0.3, np.nan, rng.normal(5, 1, (3, 3, 4, 2))), rng.random((3, 4, 2))
    centred = values - np.nanmean(values, axis=(1, 2, 3), keepdims=True)
    products = {}
    for (t, x, y), (s, dx, dy) in itertools.product(np.ndindex(3, 4, 2), np.ndindex(3, 5, 5)):
        u, v = ((x - dx + 2) % 4, (y - dy + 2) % 2) if periodic else (x - dx + 2, y - dy + 2)
        if 0 <= u < 4 and 0 <= v < 2 and 0 <= times[t] - times[s] <= 3:
            pair = centred[:, t, x, y] * centred[:, s, u, v] - noise[t, x, y] * ((t, x, y) == (s, u, v))
            products.setdefault((times[t] - times[s], dx - 2, dy - 2), []).extend(pair[~np.isnan(pair)])
    found = star.correlogram(values, times, reach=2, max_lag=3, noise=noise, periodic=periodic)
    assert found.dims == ("lag", "dx", "dy") and found.lag.values.tolist() == [0, 1, 3]
    wanted = [products.get(key, []) for key in found.to_series().index]
    assert found.pairs.values.ravel().tolist() == [len(one) for one in wanted]
    np.testing.assert_allclose(found.values.ravel(), [np.mean(one) if one else np.nan for one in wanted], atol=1e-12)


def test_the_correlogram_of_drift_is_the_theorys():
    found = star.correlogram(drifted(), range(7), noise=NOISE, periodic=True, centre=False)
    exact = spacetime.correlogram(FLOW, 0.06, deme_size=100, max_lag=6, shape=[16])
    assert found.values == pytest.approx(exact.values, abs=0.025 * exact.max().item())
    assert found.sel(lag=3, dx=1) > 1.15 * found.sel(lag=3, dx=-1)


@pytest.mark.parametrize("method", ["subtracted", "shifted", "plain"])
@pytest.mark.parametrize("stencil", [LINE, PLANE, {(-2,): 0.03, (1,): 0.05}])
@pytest.mark.parametrize("lags", [[0, 1, 2], [0, 3, 4, 7]])
def test_exact_covariances_return_the_rates(method, stencil, lags):
    exact = spacetime.correlogram(stencil, 0.01, deme_size=80, reach=8, max_lag=7, shape=[64] * len(min(stencil)))
    found = star.yule_walker(exact.sel(lag=lags), method=method, offsets=list(stencil) if (-2,) in stencil else None)
    assert found.stencil == pytest.approx(stencil, abs=1e-8)
    assert found[1:4] == pytest.approx((sum(stencil.values()), 0.01, 80))
    assert ["shortest gap, 3 generations" in text for text in found.warnings] == [True] * (lags[1] > 1)


def test_noise_ruins_only_the_plain_estimate():
    noisy = spacetime.correlogram(spacetime.nearest_neighbours(0.1), 0.01, deme_size=200)
    noisy.loc[0, 0] += 1 / 82
    assert star.yule_walker(noisy, method="plain", noise=1 / 82).m_inf == pytest.approx(0.43, abs=0.005)
    assert star.yule_walker(noisy, noise=1 / 82)[1:4] == pytest.approx((0.1, 0.01, 200))
    assert star.yule_walker(noisy, method="shifted")[1:4] == pytest.approx((0.1, 0.01, 200))


@pytest.mark.parametrize(
    ("method", "times"), [("subtracted", range(7)), ("shifted", range(7)), ("subtracted", [0, 3, 6])]
)
def test_rates_are_recovered_from_wright_fisher_samples(method, times):
    options = {"noise": NOISE, "method": method, "centre": False}
    on_a_ring = star.yule_walker(drifted()[:, times], times, periodic=True, **options)
    with_edges = star.yule_walker_classes(drifted("bounded")[:, times], times, ring_classes("bounded"), **options)
    for rates, found in ((list(on_a_ring.stencil.values()), on_a_ring), (with_edges.rates, with_edges)):
        assert rates == pytest.approx([0.12, 0.04], abs=0.01)
        assert (found.m_inf, found.deme_size) == pytest.approx((0.06, 100), rel=0.1)
        assert len(found.warnings) == (times[1] > 1)


def test_lag_classes_on_complete_values_are_least_squares():
    values, classes = np.random.default_rng(3).normal(size=(20, 4, 16)).cumsum(axis=1), ring_classes("open")
    design = np.array([(values[:, :-1] @ one.T).ravel() for one in [np.eye(16), *(one.toarray() for one in classes)]])
    shares, squares = np.linalg.lstsq(design.T, values[:, 1:].ravel())[:2]
    found = star.yule_walker_classes(values, range(4), classes, method="plain", centre=False)
    assert found.rates == pytest.approx(shares[1:])
    assert (found.m_inf, found.deme_size) == pytest.approx((1 - shares.sum(), design.shape[1] / (8 * squares[0])))


def test_impossible_estimates_are_reported_and_not_clipped():
    found = star.yule_walker(spacetime.correlogram({(-1,): -0.02, (1,): 0.1}, 0.05, deme_size=50))
    assert found.stencil[-1,] == pytest.approx(-0.02)
    assert len(found.warnings) == 1 and "from (-1,) is -0.02" in found.warnings[0]
    excessive = star.yule_walker(spacetime.correlogram(FLOW, 0.06, deme_size=50), noise=0.7 / (8 * 50))
    assert excessive.deme_size < 0
    assert "not stationary" in str(excessive.warnings) and "deme_size has no meaning" in str(excessive.warnings)
    assert "No noise was given" in str(star.yule_walker(drifted()[:300], range(7)).warnings)


def test_a_line_may_be_a_grid_one_cell_wide():
    line, strip = (star.yule_walker(values, range(7)) for values in (drifted()[:50], drifted()[:50, :, :, None]))
    assert strip[1:4] == pytest.approx(line[1:4]) and list(strip.stencil) == [(-1, 0), (1, 0)]


@pytest.mark.parametrize("conditioning", ["parents", "epperson"])
def test_partials_of_exact_covariances_are_the_theorys(conditioning):
    options = {"reach": 1, "conditioning": conditioning}
    found = star.partial_correlations(spacetime.correlogram(PLANE, 0.05, deme_size=80, shape=[32, 32]), **options)
    for (lag, *offset), value in found.partial.to_series().items():
        exact = spacetime.partial_correlation(offset, lag, PLANE, 0.05, shape=[32, 32], **options)
        assert value == pytest.approx(exact, abs=1e-9)


def test_bootstrap_bands_cover_the_true_partials():
    exact = star.partial_correlations(spacetime.correlogram(FLOW, 0.06, deme_size=100, reach=4, shape=[16])).partial
    options = {"noise": NOISE, "periodic": True, "centre": False, "bootstrap": 100, "random_seed": 4}
    parts = [star.partial_correlations(part, range(7), **options) for part in np.split(drifted(), 15)]
    assert 0.8 < np.mean([(part.lower < exact) & (exact < part.upper) for part in parts]) < 0.97
    assert all(part.lower.sel(lag=1, from_x=-1) > 0 for part in parts)


def test_partials_at_a_lag_that_was_not_sampled_are_nan():
    found = star.partial_correlations(drifted()[:200, [0, 1, 5]], [0, 1, 5], bootstrap=5, random_seed=1).to_dataarray()
    assert np.isfinite(found.sel(lag=1)).all() and np.isnan(found.sel(lag=2)).all()


SMALL = np.random.default_rng(5).normal(size=(5, 2, 4))


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: star.correlogram(SMALL[0], [0, 1]), r"\(loci, times, \*grid\)"),
        (lambda: star.correlogram(SMALL, [0, 1.5]), "whole numbers"),
        (lambda: star.correlogram(SMALL, [1, 1]), "twice"),
        (lambda: star.correlogram(SMALL, [0, 1], noise=[1, 2, 3]), "broadcast"),
        (lambda: star.correlogram(SMALL, [0, 1], noise=-1), "at least 0"),
        (lambda: star.correlogram(SMALL, [0, 1], reach=10**8), "past the limit"),
        (lambda: star.yule_walker(SMALL), "times must be"),
        (lambda: star.yule_walker(SMALL[:, :1], [0]), "One sampling time"),
        (lambda: star.yule_walker(SMALL, [0, 1], method="shifted"), "three or more"),
        (lambda: star.yule_walker(SMALL[..., :2], [0, 1]), "some have none"),
        (lambda: star.yule_walker(SMALL, [0, 1], offsets=[(1, 0)]), "each of the grid's 1"),
        (lambda: star.yule_walker(0 * SMALL, [0, 1]), "do not vary"),
        (lambda: star.yule_walker_classes(SMALL, [0, 1], [np.ones((4, 4))]), "divide each row"),
        (lambda: star.yule_walker_classes(SMALL * [1, 1, 1, np.nan], [0, 1], [np.ones((4, 4)) / 4]), "No site"),
        (lambda: star.partial_correlations(SMALL, [0, 1], order=0), "order from 1"),
    ],
)
def test_bad_input_is_refused(call, message):
    with pytest.raises(ds.InputError, match=message):
        call()


def test_estimates_print_a_line_for_each_rate_and_warning():
    by_offset = star.YuleWalker({(-1,): 0.123456}, 0.123456, 0.02, 100.04, ("Rough.",))
    by_class = star.ClassRates((0.123456,), *by_offset[1:])
    head = "Yule-Walker estimate: m = 0.123, m_inf = 0.02, deme_size = 100"
    assert repr(by_offset).splitlines() == [head, "  from (-1,): 0.123", "  Rough."]
    assert repr(by_class).splitlines() == [head, "  from class 1: 0.123", "  Rough."]
