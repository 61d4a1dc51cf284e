"""Expected values come from FFTs on large tori, quadrature, and iterating the covariance recursion."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy import special

import driftscape as ds
from driftscape import theory
from driftscape.simulate import grid_neighbours, wright_fisher

PUBLISHED = Path(__file__).parents[1] / "published"
JUMPS = {(1,): 0.03, (-1,): 0.03, (3,): 0.02, (-3,): 0.02}
DIAGONAL = {(1, 0): 0.02, (-1, 0): 0.02, (0, 1): 0.01, (0, -1): 0.01, (1, 1): 0.02, (-1, -1): 0.02}


@pytest.mark.parametrize(
    ("m", "m_inf", "c0", "correlations"),
    [
        (0.1, 0.01, 0.0894789260, {1: 0.6259024522, 2: 0.4020875017, 10: 0.0115661459}),
        (0.1, 4e-5, 0.0056489979, {1: 0.9706265386, 10: 0.7525234896, 50: 0.2427662559}),
        ([0.05] * 2, 0.01, 0.1431895838, {(1, 0): 0.3418520860, (1, 1): 0.2027246326, (5, 3): 0.0070574629}),
        ([0.08, 0.02], 0.01, 0.1293894967, {(1, 0): 0.4652285275, (0, 1): 0.2128200687, (5, 3): 0.0060958203}),
        ([0.05] * 2, 4e-5, 0.0624126124, {(1, 0): 0.6716777970, (10, 0): 0.2215489008, (50, 0): 0.0226293289}),
        ([0.4] * 2, 0.1, 0.7493828621, {(1, 0): 0.1061322645, (1, 1): 0.1501977182, (2, 0): 0.0973294107}),
        ([0.04, 0.04, 0.02], 0.01, 0.1661998608, {(1, 0, 0): 0.2398587300, (2, 1, 1): 0.0235051151}),
        ([0.04, 0.04, 0.02], 0.01, 0.1661998608, {(0, 0, 1): 0.1415251121}),
        ([0.1 / 3] * 3, 4e-5, 0.1294092941, {(1, 0, 0): 0.3189692783, (10, 0, 0): 0.0190023099}),
    ],
)
def test_the_infinite_lattice(m, m_inf, c0, correlations):
    assert 1 / theory.covariance(np.zeros(np.size(m)), m, m_inf).item() == pytest.approx(c0, abs=1e-9)
    assert theory.correlation(list(correlations), m, m_inf) == pytest.approx(list(correlations.values()), abs=1e-9)


def test_closed_forms_also_where_m_inf_is_tiny():
    m, m_inf = 0.1, 1e-11
    r2 = np.sqrt(m_inf * (m_inf + 2 * m))
    line = (m / (m + m_inf + r2)) ** 5000 / (2 * r2)
    assert theory.covariance(5000, m, m_inf) == pytest.approx(line, rel=1e-8)
    squares = np.array([(1 + 0.01 / 0.16) * (1 + 0.01 / 0.04), (1 - 1.99 / 0.16) * (1 - 1.99 / 0.04)])
    plane = np.sum(special.ellipk(1 / squares) / np.sqrt(squares)) / (2 * np.pi * 0.04)
    assert theory.covariance([0, 0], [0.08, 0.02], 0.01) == pytest.approx(plane, rel=1e-10)


def test_an_axis_without_migration_drops_out():
    expected = [theory.correlation(3, 0.1, 0.01), 0]
    assert theory.correlation([[3, 0], [3, 1]], [0.1, 0], 0.01) == pytest.approx(expected)
    assert theory.fst(100, 0, 0.001) == pytest.approx(1 / 1.4, rel=0.002)


def test_windows_and_islands():
    assert theory.window_variance([4, 3], [0.08, 0.02], 0.01) == pytest.approx(0.7559657155, abs=1e-9)
    assert theory.window_variance([10], 0.1, 0.01) == pytest.approx(0.6468181415, abs=1e-9)
    assert theory.island_covariance(10, 0.1, 0.01) == pytest.approx((8.9802252109, 4.5856701189), abs=1e-9)


@pytest.mark.parametrize(
    ("shape", "own", "adjacent"), [((8,), 0.1943723583, 0.1266961419), ((6, 6), 0.1282419416, 0.0468679782)]
)
def test_a_torus(shape, own, adjacent):
    by_lag = theory.torus_covariance(shape, [0.1 / len(shape)] * len(shape), 0.01).ravel()
    assert by_lag[:2] / (49 + by_lag[0]) == pytest.approx([own, adjacent], abs=1e-9)


@pytest.mark.parametrize(
    ("shape", "expected"), [((8,), (0.2755790631, 0.1780736228)), ((6, 6), (0.2142025665, 0.0916136258))]
)
def test_a_bounded_grid(shape, expected):
    found = theory.exact_covariance(grid_neighbours(shape), deme_size=25, m=0.1, m_inf=0.01)
    assert found[0, :2] == pytest.approx(expected, abs=1e-9)


def test_longer_steps_agree_with_the_same_ring_as_a_graph():
    ring = sum(share * np.roll(np.eye(12), offset, axis=1) for offset, share in JUMPS.items()) / 0.1
    by_lag = theory.torus_covariance([12], JUMPS, 0.01)
    graph = theory.exact_covariance(ring, deme_size=25, m=0.1, m_inf=0.01)
    np.testing.assert_allclose(graph[0], by_lag / (49 + by_lag[0]), atol=1e-10)


def test_one_way_flow_agrees_with_simulation():
    river, rates = np.eye(4)[[0, 0, 1, 2]], {"deme_size": 20, "m": 0.2, "m_inf": 0.05}
    deviations = wright_fisher(np.full(6000, 0.4), river, generations=120, random_seed=1, **rates) - 0.4
    products = deviations[:, None] * deviations / 0.24
    errors = (products.mean(axis=2) - theory.exact_covariance(river, **rates)) / (products.std(axis=2) / np.sqrt(6000))
    assert np.abs(errors).max() < 4


def test_the_marginal_and_the_order_of_events():
    exact = theory.fst(25, 0.1, 0.01)
    assert theory.fst(25, 0.1, 0.01, order="kimura-weiss") == pytest.approx(1 / (1 + 50 * 0.0894789260))
    assert exact == pytest.approx(1 / (1 + 49 * 0.0894789260))
    assert theory.marginal(0.3, 25, 0.1, 0.01).stats() == pytest.approx((0.3, 0.21 * exact))


@pytest.mark.parametrize(
    ("axes", "ratios"), [(1, [1.0015, 1.0015, 1.0014]), (2, [0.987, 0.998, 1.0]), (3, [0.922, 0.986, 0.999])]
)
def test_how_good_the_approximations_are(axes, ratios):
    m, lags = [0.1 / axes] * axes, np.outer([1, 5, 50], np.eye(axes)[0]).squeeze()
    exact = theory.correlation(lags, m, 4e-5)
    assert theory.approximate.correlation(lags, m, 4e-5) / exact == pytest.approx(ratios, abs=6e-4)
    assert theory.approximate.variance(m, 4e-5) == pytest.approx(theory.covariance(0 * lags, m, 4e-5)[0], rel=0.04)
    assert 1 - theory.approximate.neighbour_correlation(m, 4e-5) == pytest.approx(1 - exact[0], rel=0.05)


def test_the_approximation_with_its_own_variance_in_three_dimensions():
    m, lags = [0.1 / 3] * 3, np.outer([1, 2, 5, 10, 50], [1, 0, 0])
    ratios = theory.approximate.correlation(lags, m, 4e-5, exact_variance=False) / theory.correlation(lags, m, 4e-5)
    assert ratios == pytest.approx([0.950, 0.949, 1.016, 1.026, 1.030], abs=6e-4)
    assert theory.correlation_length(m, 4e-5) == pytest.approx([np.sqrt(0.1 / (6 * 4e-5))] * 3)
    assert 1 / theory.variance([1e-6] * 3, 1e-20) == pytest.approx(3.956776e-6, rel=1e-5)  # Watson's integral


@pytest.mark.parametrize(
    "row", list(pd.read_csv(PUBLISHED / "kimura_weiss_text_values.csv").itertuples()), ids=lambda row: row.quantity
)
def test_the_figures_in_kimura_and_weisss_text(row):
    m = [row.m_1 / row.dimension] * row.dimension
    if row.quantity == "C0_over_axis_rate":
        found, tolerance = 1 / theory.variance(m, row.m_inf) / m[0], 0.04
    elif row.quantity == "one_minus_r1":
        found, tolerance = 1 - theory.correlation([1, 0, 0], m, row.m_inf), 0.03
    else:
        found, tolerance = theory.differentiation_threshold(m, row.m_inf), 0.12
    assert found == pytest.approx(row.recomputed, rel=1e-5)
    assert found >= row.published if row.dimension == 1 else found == pytest.approx(row.published, rel=tolerance)


def test_kimura_and_weisss_figure_3():
    rows = pd.read_csv(PUBLISHED / "kimura_weiss_figure3_recomputed.csv")
    found = np.array(
        [theory.correlation(np.outer(rows.distance, np.eye(d)[0]), [0.1 / d] * d, 4e-5).ravel() for d in (1, 2, 3)]
    )
    assert found == pytest.approx(rows[["r_1d", "r_2d", "r_3d"]].to_numpy().T, abs=1e-8)
    assert (np.diff(found[:, 1:], axis=0) < 0).all()


def test_the_two_terms_and_the_gaussian_field():
    assert theory.covariance_terms([0, 0], [0.08, 0.02], 0.01) == pytest.approx((7.4638001247, 0.2648024691), abs=1e-9)
    waves = 1 - np.cos(2 * np.pi * np.fft.fftfreq(128))
    field = np.fft.ifft2(1 / (16 * 25 * (0.01 + 0.08 * waves[:, None] + 0.02 * waves))).real
    assert theory.covariance_terms([3, 1], [0.08, 0.02], 0.01)[0] / (8 * 25) == pytest.approx(field[3, 1])


@pytest.mark.parametrize("axes", [1, 2, 3])
def test_the_identity_for_adjacent_demes(axes):
    m = [0.3 / axes] * axes
    smooth, alternating = theory.covariance_terms(np.zeros(axes), m, 0.02)
    expected = 1 - (1.98 * alternating - 0.02 * smooth) / (0.3 * (smooth + alternating))
    assert theory.correlation(np.eye(axes)[0], m, 0.02) == pytest.approx(expected)


@pytest.mark.parametrize(("shape", "expected"), [((8,), 0.1912283011), ((6, 6), 0.1260002731)])
def test_kimura_and_weisss_order_of_events_on_a_torus(shape, expected):
    m = [0.1 / len(shape)] * len(shape)
    assert theory.fst(25, m, 0.01, order="kimura-weiss", shape=shape) == pytest.approx(expected, abs=1e-9)


@pytest.mark.parametrize(("shape", "cell", "expected"), [((8,), 3, 0.1938602185), ((6, 6), 14, 0.1287863638)])
def test_the_middle_of_a_bounded_grid(shape, cell, expected):
    found = theory.exact_covariance(grid_neighbours(shape), deme_size=25, m=0.1, m_inf=0.01)
    assert found[cell, cell] == pytest.approx(expected, abs=1e-9)


def test_longer_steps_on_the_infinite_lattice():
    assert theory.covariance([0, 7], JUMPS, 0.01) == pytest.approx(theory.torus_covariance([512], JUMPS, 0.01)[[0, 7]])
    nearest, lags = theory.spacetime.nearest_neighbours([0.08, 0.02]), [[0, 0], [5, 3]]
    assert theory.covariance(lags, nearest, 0.01) == pytest.approx(
        theory.covariance(lags, [0.08, 0.02], 0.01), abs=1e-9
    )


def test_the_dispersal_variance_sets_the_decay_at_long_range():
    assert theory.dispersal_variance(DIAGONAL, 0.01) == pytest.approx([0.08, 0.06])
    near, far = theory.correlation([100, 200], JUMPS, 1e-4)
    assert theory.correlation_length(JUMPS, 1e-4) == pytest.approx([100 / np.log(near / far)], rel=1e-3)
    lags = [[12, 12], [12, -12], [20, 0]]
    exact = theory.correlation(lags, DIAGONAL, 4e-4)
    assert theory.approximate.correlation(lags, DIAGONAL, 4e-4) == pytest.approx(exact, rel=0.01)


def test_scattered_sites():
    block = np.argwhere(np.ones((4, 3)))
    assert theory.scattered_variance(block, [0.08, 0.02], 0.01) == pytest.approx(0.7559657155, abs=1e-9)
    assert theory.scattered_variance([3, 13], 0.1, 0.01) == pytest.approx((1 - 0.0115661459) / 2, abs=1e-9)
    assert theory.window_variance([4, 3], DIAGONAL, 0.01) == pytest.approx(
        theory.scattered_variance(block, DIAGONAL, 0.01)
    )


def test_kimura_and_weisss_marginal():
    strength = 4 * 25 * (0.01 + 0.1 * (1 - 0.6259024522))
    assert theory.marginal(0.3, 25, 0.1, 0.01, form="kimura-weiss").args == pytest.approx(
        (0.3 * strength, 0.7 * strength)
    )


def test_mutation_and_selection_against_the_full_recursion():
    def change(p, m_inf=0, mutation=(0, 0), overdominance=(0, 0), selection=0):
        own, mixed, other = 1 - overdominance[0] - 2 * selection, 1 - selection, 1 - overdominance[1]
        selected = p * (p * own + (1 - p) * mixed) / (p**2 * own + 2 * p * (1 - p) * mixed + (1 - p) ** 2 * other)
        return selected - p + m_inf * (0.5 - p) - mutation[0] * p + mutation[1] * (1 - p)

    for forces in (
        {"m_inf": 0.01, "mutation": (0.002, 0.001)},
        {"overdominance": (0.003, 0.001)},
        {"selection": 0.002, "mutation": (0, 1e-6)},
    ):
        m_inf, pool = theory.linear_pressure(**forces)
        assert abs(change(pool, **forces)) < 0.002 * m_inf * pool
        assert (change(pool - 1e-6, **forces) - change(pool + 1e-6, **forces)) / 2e-6 == pytest.approx(m_inf, rel=0.002)
    with pytest.raises(ds.InputError, match="above 0"):
        theory.linear_pressure()


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ((1, 0.1, 0), "m_inf above 0"),
        (([1, 2, 3], [0.1, 0.1], 0.01), "each of the 2"),
        ((1.5, 0.1, 0.01), "whole"),
        ((1, {(1,): 0.1}, 0.01), "its opposite"),
    ],
)
def test_bad_arguments_are_refused(arguments, message):
    with pytest.raises(ds.InputError, match=message):
        theory.correlation(*arguments)
