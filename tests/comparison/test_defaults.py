"""Data on which a comparison or a fit must be right with no options."""

import numpy as np
import pytest
import random_histories
from examples import all_figures_show_data, data_of, quick_fit

import driftscape as ds
from driftscape.models.admixture.describing import decay_evidence
from driftscape.stats.aside import set_aside


def compare(data, **options):
    return ds.compare(data, **{"fit_chosen": False, "random_seed": 1, "cores": 1, "progress": False} | options)


def drifted(rng, fst, populations, loci):
    p = rng.uniform(0.1, 0.9, loci)
    return rng.beta(p * (1 / fst - 1), (1 - p) * (1 / fst - 1), (populations, loci))


def test_one_population_sampled_twice_is_not_two():
    rng = np.random.default_rng(1)
    when = np.repeat([0, 1], 15)
    counts = rng.binomial(2, drifted(rng, 0.05, 2, 800)[when])
    data = data_of(counts, 2, rng.uniform(0, 100, (30, 2)), times=1980 + 40 * when)
    result = compare(data, max_clusters=2)
    assert result.structure == "none" and result.chosen["temporal"]
    assert result.answer()[0].startswith("One population, whose allele frequencies drifted between time 1980 and 2020")
    assert ds.Admixture(data, 1).temporal and not ds.Admixture(data, 1, temporal=False).temporal


def test_populations_visited_in_different_years_are_still_populations():
    rng = np.random.default_rng(2)
    where = np.repeat([0, 1], 15)
    counts = rng.binomial(2, drifted(rng, 0.1, 2, 800)[where])
    data = data_of(counts, 2, rng.uniform(0, 80, (30, 2)) + 100 * where[:, None], times=2010 + 5 * where)
    assert compare(data, max_clusters=2).answer()[0].startswith("2 populations")


def test_islands_differ_whatever_their_distance(tmp_path):
    rng = np.random.default_rng(3)
    site = np.arange(7).repeat(6)
    data = data_of(rng.binomial(2, drifted(rng, 0.02, 7, 1000)[site]), 2, rng.random((7, 2))[site])
    fit = compare(data, max_clusters=2, fit_chosen=True, quick=True).fit
    assert fit.answer()[0].startswith("The 7 sites differ from each other (FST about 0.0")
    assert fit.facts()["chosen"] == {"model": "sites differ", "clusters": 1, "spatial": False}
    assert fit.picture == "fst" and not fit.failed_check
    fit.save(tmp_path / "fit.nc")
    assert ds.load(tmp_path).answer() == fit.answer()


@pytest.mark.slow
def test_a_partial_barrier_is_one_uneven_range_and_opens_with_its_map(tmp_path):
    data = ds.simulate.migration(pattern="smooth", random_seed=1).data
    fit = compare(data, fit_chosen=True, quick=True).fit
    assert fit.facts()["structure"] == "uneven" and fit.picture == "migration"
    fit.write(tmp_path)
    assert (tmp_path / "migration.csv").exists() and all_figures_show_data(ds.load(tmp_path))


def test_a_family_takes_no_cluster_and_is_placed_in_its_own_population():
    rng = np.random.default_rng(1)
    p, side = drifted(rng, 0.04, 2, 2000), np.repeat([0, 1], 15)
    siblings = sum(rng.binomial(1, parent / 2, (8, 2000)) for parent in rng.binomial(2, p[0], (2, 2000)))
    places = rng.uniform(0, 80, (38, 2)) + 100 * np.r_[side, [0] * 8][:, None]
    fit = quick_fit(data_of(np.vstack([rng.binomial(2, p[side]), siblings]), 2, places))
    w = fit.ancestry()["mean"].to_numpy().reshape(-1, 2)
    west = w[:, w[0].argmax()]
    assert west[:15].min() > 0.8 and west[15:30].max() < 0.2 and west[30:].min() > 0.7
    assert [one["reason"] for one in fit.set_aside] == ["relative"] * 7
    assert "7 duplicates or close relatives" in fit.answer()[0]


def test_a_migrant_is_named_and_an_outgroup_fits_no_cluster():
    rng = np.random.default_rng(4)
    p, side = drifted(rng, 0.1, 2, 1500), np.r_[[0] * 15, [1] * 15, 0]
    outsider = 2 * (rng.random(1500) < 0.5)
    places = rng.uniform(0, 40, (32, 2)) + 100 * np.r_[side[:30], 1, 0][:, None]
    counts = np.vstack([rng.binomial(2, p[side]), outsider])
    private = np.zeros((32, 500), int)
    private[-1] = 2
    fit = quick_fit(data_of(np.hstack([counts, private]), 2, places, samples=[f"s{i}" for i in range(32)]))
    assert {one["sample"]: one["reason"] for one in fit.set_aside} == {"s30": "migrant", "s31": "unlike"}
    w = fit.ancestry()["mean"].to_numpy().reshape(-1, 2)
    assert w[30, w[0].argmax()] > 0.9 and np.isnan(w[31]).all()
    assert "fits no cluster" in fit.answer()[0] and all_figures_show_data(fit)


@pytest.mark.parametrize("seed", [6054, 6076, 6091])
def test_migrants_show_along_a_weak_gradient(seed):
    history = random_histories.draw(seed)
    found = [one.sample for one in set_aside(history.scenario.data())[0] if one.reason == "migrant"]
    assert found == sorted(history.about["migrants"])


def test_loci_that_tell_populations_apart_do_not_hide_families():
    history = random_histories.draw(6099)
    assert history.about["young"] - 1 <= len(set_aside(history.scenario.data())[0]) <= history.about["young"]


def test_intervals_allow_that_nobody_is_pure():
    rng = np.random.default_rng(7)
    truth = rng.permutation(np.linspace(0.2, 0.8, 40))
    p = np.column_stack([truth, 1 - truth]) @ drifted(rng, 0.3, 2, 3000)
    fit = quick_fit(data_of(rng.binomial(10, p), 10, rng.random((40, 2))))
    lower, upper = (fit.ancestry()[end].to_numpy().reshape(-1, 2) for end in ("lower", "upper"))
    held = ((lower <= truth[:, None]) & (truth[:, None] <= upper)).mean(axis=0)
    assert fit.unsure_clusters == [1, 2] and held.max() > 0.85


def test_an_island_of_little_diversity_is_not_taken_for_clones():
    rng = np.random.default_rng(5)
    mainland = drifted(rng, 0.05, 1, 1000)[0]
    island = np.where(rng.random(1000) < 0.02, 0.5, rng.random(1000) < mainland)
    data = data_of(rng.binomial(2, np.array([mainland] * 24 + [island] * 8)), 2)
    assert not ds.Admixture(data, 2, spatial=False).aside


def noise(seed):
    rng = np.random.default_rng(seed)
    return data_of(rng.binomial(2, rng.uniform(0.2, 0.8, 300), (20, 300)), 2, rng.random((20, 2)))


def test_noise_is_not_called_isolation_by_distance():
    assert quick_fit(noise(0), 1).answer()[0].startswith("No clear isolation by distance")
    evidence = [decay_evidence(ds.Admixture(noise(seed), 1).problem, np.ones((1, 20)))[0] for seed in range(30)]
    assert abs(np.mean(evidence)) < 0.5 and np.std(evidence) == pytest.approx(1, abs=0.3)


def test_mixed_groups_and_a_gappy_sample_do_not_stop_a_comparison():
    rng = np.random.default_rng(6)
    site = np.arange(8).repeat(6)
    sizes = 2 * (rng.random((48, 30)) > 0.05)
    sizes[7, 2:] = sizes[20, :2] = 0
    counts = rng.binomial(sizes, drifted(rng, 0.3, 2, 30)[site // 4])
    data = data_of(counts, sizes, np.column_stack([site, site % 2]), samples=[f"s{i}" for i in range(48)])
    data = data.relabelled(samples=data.samples.assign(form=rng.choice(["dark", "pale"], 48)), group_column="form")
    fit = compare(data, max_clusters=2, fit_chosen=True, quick=True).fit
    assert [(one["sample"], one["reason"]) for one in fit.set_aside] == [("s7", "few calls")]
    assert fit.ancestry()["mean"].notna().all() and set(fit.groups) == {"dark", "pale"}
