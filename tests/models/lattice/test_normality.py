import numpy as np
import pytest
from scipy import special, stats

import driftscape as ds
from driftscape.lattice import box_cox
from driftscape.models.lattice import tools as normality

ROW, COLUMN = np.arange(1, 13)[:, None], np.arange(1, 4)
FIXTURE = (ROW**2 * COLUMN + 3 * ROW * COLUMN**2 + COLUMN) % 17 / 17


def correlated(rng, replicates, demes):
    return 3 + rng.standard_normal((replicates, demes)).cumsum(axis=1)


def test_the_fixture():
    table = normality.normality_tests(FIXTURE, simulations=1)
    assert list(table.columns) == ["test", "statistic", "p_value", "p_textbook"]
    assert table.statistic[:3].tolist() == pytest.approx([1.6089779717, 11.3633335224, 0.2320191041], abs=1e-8)
    assert normality.deme_tests(FIXTURE, simulations=1).dagostino_d[0] == pytest.approx(0.2796986996, abs=1e-8)


@pytest.mark.parametrize("shape", [(300, 3), (300, 20)])
def test_the_statistics_follow_their_definitions(shape):
    fields = correlated(np.random.default_rng(1), *shape)
    centred = fields - fields.mean(axis=0)
    g = centred @ np.linalg.inv(np.cov(fields.T, ddof=0)) @ centred.T
    ks = stats.kstest(g.diagonal() * 299 / 300, stats.chi2(shape[1]).cdf)
    w = stats.shapiro(g[g.diagonal().argmax()])
    table = normality.normality_tests(fields, simulations=1)
    assert table.statistic.tolist() == pytest.approx([np.mean(g**3), np.mean(g.diagonal() ** 2), ks[0], w[0]])
    assert table.p_textbook[2:].tolist() == pytest.approx([ks[1], w[1]])
    assert normality.mahalanobis_quantiles(fields)[1] == pytest.approx(np.sort(g.diagonal()) * 299 / 300)


def test_the_joint_tests_have_their_size():
    rng = np.random.default_rng(2)
    tables = [normality.normality_tests(correlated(rng, 40, 12), simulations=9, random_seed=rng) for _ in range(250)]
    simulated, textbook = (np.array([table[name] for table in tables]) for name in ("p_value", "p_textbook"))
    three_errors = 3 * np.sqrt(0.2 * 0.8 / 250)
    assert np.mean(simulated <= 0.2, axis=0) == pytest.approx([0.2] * 4, abs=three_errors)
    skewness, kurtosis, ks, outlying = np.mean(textbook <= 0.2, axis=0)
    assert kurtosis == pytest.approx(0.2, abs=three_errors)
    assert 0 < skewness < 0.2 and ks < 0.2 and outlying > 0.8


def test_the_tests_of_each_deme_have_their_size():
    table = normality.deme_tests(np.random.default_rng(3).normal(2, 3, (200, 1500)), simulations=1499, random_seed=4)
    rejected = (table.filter(regex="^p_") <= 0.1).mean()
    assert rejected.tolist() == pytest.approx([0.1] * 8, abs=3 * np.sqrt(2 * 0.1 * 0.9 / 1500))


@pytest.mark.parametrize(("pool", "deme_size", "normal"), [(0.5, 2000, True), (0.08, 15, False)])
def test_wright_fisher_fields_are_normal_only_under_weak_drift(pool, deme_size, normal):
    grid = ds.simulate.grid_neighbours((3, 3), "torus")
    fields = ds.simulate.wright_fisher(
        np.full(400, pool), grid, deme_size=deme_size, m=0.1, m_inf=0.05, random_seed=5
    ).T
    joint = normality.normality_tests(fields, simulations=199, random_seed=6).p_value
    single = normality.deme_tests(fields, simulations=199, random_seed=6)[["p_shapiro_wilk", "p_skewness"]].median()
    assert [p > 0.01 for p in [*joint, *single]] == [normal] * 6


def test_quantiles_lie_on_the_diagonal_even_with_few_replicates():
    rng = np.random.default_rng(7)
    expected, observed = np.mean([normality.mahalanobis_quantiles(correlated(rng, 30, 16)) for _ in range(40)], axis=0)
    assert observed == pytest.approx(expected, rel=0.06)
    assert normality.mahalanobis_quantiles(correlated(rng, 30, 16), reference="chi2")[0][-1] > 1.3 * observed[-1]
    expected, observed = normality.deme_quantiles(rng.normal(2, 3, (50, 1000)))
    assert np.median(observed, axis=1) == pytest.approx(expected, abs=0.06)


def test_box_cox_for_one_deme_agrees_with_scipy():
    p = np.random.default_rng(8).beta(7, 3, 200)
    power = stats.boxcox_normmax(p, method="mle")
    ratio = 2 * (stats.boxcox_llf(power, p) - stats.boxcox_llf(1, p))
    found = box_cox(p)
    assert found.powers == pytest.approx([power], abs=1e-5)
    assert found[1:] == pytest.approx((stats.boxcox_llf(power, p), ratio, stats.chi2.sf(ratio, 1)))
    assert box_cox([0, 1, *p], copies=25) == box_cox([0.02, 0.98, *p])


def test_box_cox_for_a_pair_recovers_both_powers():
    normal = np.random.default_rng(9).multivariate_normal([0, 0], [[0.2, 0.1], [0.1, 0.15]], 3000)
    odds = special.inv_boxcox(normal, [0, 0.5])
    found = box_cox(odds / (1 + odds), odds=True, null=0)
    assert found.powers == pytest.approx([0, 0.5], abs=0.1)
    assert found.p_value < 1e-6
    spread = np.linalg.det(np.cov(special.boxcox(odds, found.powers).T, ddof=0))
    jacobian = np.sum((np.array(found.powers) - 1) * np.log(odds))
    assert found.log_likelihood == pytest.approx(jacobian - 1500 * np.log(spread))
    assert box_cox(special.expit(normal), odds=True, null=0).p_value > 0.01


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: normality.normality_tests(FIXTURE[:4]), "3 demes need at least 5 replicates"),
        (lambda: normality.mahalanobis_quantiles(FIXTURE - FIXTURE.mean(axis=1, keepdims=True)), "leave one deme out"),
        (lambda: normality.normality_tests(FIXTURE * [1, np.nan, 1]), "missing"),
        (lambda: normality.normality_tests(FIXTURE, simulations=0), "simulations"),
        (lambda: normality.normality_tests(np.random.default_rng(0).random((3000, 60)), simulations=10**5), "limit"),
        (lambda: normality.deme_tests(FIXTURE * [1, 0, 1]), 'column "1"'),
        (lambda: box_cox([0, 0.2, 0.3, 0.4, 0.5]), "give copies"),
        (lambda: box_cox([0.3] * 9), "does not vary"),
        (lambda: box_cox(FIXTURE), "of a pair"),
    ],
)
def test_bad_fields_are_refused(call, message):
    with pytest.raises(ds.InputError, match=message):
        call()
