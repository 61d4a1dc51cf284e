"""Expected values come from closed forms, from Imhof's integrals, and from Monte Carlo."""

import numpy as np
import pytest
from scipy import integrate, stats

import driftscape as ds
from driftscape.models.lattice.tools import total_variation


def torus_and_island(side):
    waves = 1 - np.cos(2 * np.pi * np.arange(side) / side)
    contrasts = 2 * side**2 / (side**2 - 1) * (np.arange(side**2) > 0)
    return 0.5 + 3 * np.add.outer(waves, waves).ravel(), 0.5 + 3 * contrasts


def test_a_torus_against_an_island():
    assert total_variation(*torus_and_island(4)) == pytest.approx((0.41020420, 0.7560739065, 0.8508022130), abs=1e-8)


@pytest.mark.parametrize(
    ("modes", "ratio"), [(1, 4), (1, 1e-8), (1, 1 + 1e-6), (2, 0.3), (7, 2), (5000, 1.01), (5000, 0.9), (65536, 1.0001)]
)
def test_a_common_ratio_has_a_closed_form(modes, ratio):
    crossing = modes * np.log(ratio) / (ratio - 1)
    expected = abs(stats.chi2.cdf(crossing * ratio, modes) - stats.chi2.cdf(crossing, modes))
    assert total_variation(np.ones(modes), np.full(modes, ratio))[0] == pytest.approx(expected, abs=1e-9)


def test_imhofs_integrals_give_the_same():
    ratios = np.random.default_rng(1).lognormal(0.1, 0.4, 30)

    def above(weights):
        def integrand(u):
            phase = (np.arctan(weights * u).sum() - np.log(ratios).sum() * u) / 2
            return np.sin(phase) / (u * np.prod(1 + (weights * u) ** 2) ** 0.25)

        return integrate.quad(integrand, 0, 100, limit=500, epsabs=1e-11)[0] / np.pi

    expected = above(ratios - 1) - above(1 - 1 / ratios)
    assert total_variation(np.ones(30), ratios)[0] == pytest.approx(expected, abs=1e-8)


@pytest.mark.parametrize(
    "logs",
    [[0.7, -0.7], np.linspace(-0.03, 0.04, 2000), [2.0, *np.linspace(-2e-3, 0, 2000)]],
    ids=["even", "many", "mixed"],
)
def test_against_monte_carlo(logs):
    ratios = np.exp(logs)
    squares = np.random.default_rng(2).standard_normal((min(200_000, 8_000_000 // len(ratios)), len(ratios))) ** 2
    log_ratio = (np.sum(logs) - squares @ (ratios - 1)) / 2
    found = total_variation(np.ones(len(ratios)), ratios)
    for value, draws in zip(found, [(1 - np.exp(log_ratio)).clip(0), -log_ratio, np.exp(log_ratio / 2)], strict=True):
        assert abs(value - draws.mean()) < 4 * stats.sem(draws)
    assert total_variation(ratios, np.ones(len(ratios)))[0] == pytest.approx(found[0], abs=1e-9)


def test_equal_fields_and_utterly_different_ones():
    torus, island = torus_and_island(128)
    assert total_variation(torus, torus) == (0, 0, 1)
    assert total_variation(torus, island).total_variation == 1


@pytest.mark.parametrize(("b", "message"), [([1, 2, 3], "each mode"), ([0, 1], "above 0"), ([np.nan, 1], "finite")])
def test_bad_precisions_are_refused(b, message):
    with pytest.raises(ds.InputError, match=message):
        total_variation([1, 2], b)
