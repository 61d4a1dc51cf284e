import os
import signal
import threading
import time

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from distributed import Client, LocalCluster
from examples import arrays_of, data_of, simulated

import driftscape as ds
from driftscape.comparison import cluster
from driftscape.comparison.workers import Jobs


def compare(data=None, max_clusters=3, **options):
    usual = {"fit_chosen": False, "random_seed": 1, "progress": False}
    return ds.compare(data, max_clusters, **usual | options)


@pytest.fixture(scope="module")
def two():
    return compare(simulated().data, fit_chosen=True, quick=True)


def test_two_clusters_are_found_and_keep_their_colours(two):
    assert (two.chosen["clusters"], two.chosen["spatial"]) == (2, True)
    assert two.answer()[0].startswith("2 populations, with isolation by distance")
    assert two.table["weight"].sum() == pytest.approx(1, abs=1e-4)
    w = two.scores["w"]
    final = two.fit.ancestry().query("cluster == 1")["mean"]
    np.testing.assert_allclose(w.sel(model="spatial, K = 2", cluster=1), final)
    for model in ("nonspatial, K = 2", "spatial, K = 3"):
        assert np.corrcoef(final, w.sel(model=model, cluster=1))[0, 1] > 0.5


@pytest.mark.slow
def test_a_gradient_is_one_cluster_even_with_each_locus_repeated():
    counts, sizes, sites = arrays_of(simulated(1).data)
    repeated = data_of(counts.repeat(20, axis=1), sizes.repeat(20, axis=1), sites, contigs=np.arange(1000).repeat(20))
    plain, linked = compare(simulated(1).data, 2), compare(repeated, 2)
    assert (
        plain.chosen == linked.chosen == {"clusters": 1, "spatial": True, "temporal": False, "model": "spatial, K = 1"}
    )
    assert linked.gain == pytest.approx(plain.gain, rel=0.5)
    assert any("assumed unlinked" in text for text in ds.Admixture(simulated(1).data).notices)


def test_random_mating_has_no_structure():
    data = ds.simulate.admixture(clusters=1, side=4, loci=750, m=0, m_inf=1, deme_size=10**6, random_seed=1).data
    result = compare(data, 2)
    assert result.answer()[0].startswith("No structure was found:")
    assert result.chosen["model"] == "nonspatial, K = 1"


def made_up(gains, noise=0.01):
    """A comparison whose models have these gains a block, at a level where a plain exponential underflows."""
    names = list(gains)
    elpd = -900 + np.array(list(gains.values()))[:, None] + np.random.default_rng(0).normal(0, noise, (len(names), 40))
    traits = {
        "kind": ("model", ["admixture"] * len(names)),
        "clusters": ("model", [int(name[1]) for name in names]),
        "spatial": ("model", [name[0] == "s" for name in names]),
        "temporal": ("model", [False] * len(names)),
        "contribution": (("model", "cluster"), [[0.999, 0.001] if name == "s3" else [0.5, 0.5] for name in names]),
    }
    return ds.Comparison(
        xr.Dataset(
            {"elpd": (("model", "block"), elpd), **traits},
            {"model": names},
            {"rule": "share", "limited": 1, "cut_short": 0, "set_aside": "[]", "share": 0.95},
        )
    )


@pytest.mark.parametrize(
    ("gains", "noise", "chosen"),
    [
        ({"n1": 0, "n2": 31, "s1": 97.5, "s2": 100}, 0.01, "s1"),
        ({"n1": 0, "n2": 94, "s1": 73, "s2": 99.8, "s3": 100}, 0.01, "s2"),
        ({"n1": 0, "n2": 100, "s1": 73, "s2": 100.1}, 1, "n2"),
        ({"n1": 0, "s1": 9, "s2": 10}, 8, "s1"),
        ({"n1": 0, "s1": 0.1, "s2": 0.1}, 3, "n1"),
    ],
)
def test_the_rule_with_the_users_own_share(gains, noise, chosen):
    assert made_up(gains, noise).chosen["model"] == chosen


def test_weights_do_not_overflow_and_a_slight_cluster_is_flagged():
    result = made_up({"n1": 0, "s2": 99, "s3": 102})
    assert result.table.loc["s3", "weight"] > 0.99
    assert result.table.loc["s3", "difference"] == 0
    assert result.table.loc["s2", "difference"] == pytest.approx(-120, abs=1)
    assert "under 1% of the covariance in these models: s3" in result.answer()[1]


def test_the_users_own_models_are_scored_on_the_same_folds(two):
    data = simulated().data
    result = compare(models=[ds.Admixture(data, 2, max_alpha2=1), ds.Admixture(data, 1)])
    assert list(result.table.index) == ["nonspatial, K = 1", "spatial, K = 2", "spatial, K = 1"]
    ours, theirs = (
        each.scores["elpd"].sel(model="spatial, K = 2") / each.scores.attrs["effective_share"] for each in (result, two)
    )
    np.testing.assert_allclose(ours, theirs)
    with pytest.raises(ds.InputError, match="different data"):
        compare(models={"a": ds.Admixture(data), "b": ds.Admixture(simulated(seed=2).data)})


@pytest.mark.slow
def test_scores_over_the_posterior_are_near_those_at_the_mode():
    data = simulated(1).data
    assert compare(data, 1, folds=2, posterior=True).gain == pytest.approx(compare(data, 1, folds=2).gain, rel=0.1)


@pytest.mark.slow
def test_an_interrupted_comparison_resumes_to_the_same_table(two, tmp_path, monkeypatch):
    keep, kept = Jobs._keep, []

    def interrupting(self, job, result):
        keep(self, job, result)
        kept.append(job)
        if len(kept) == 12:
            raise KeyboardInterrupt

    monkeypatch.setattr(Jobs, "_keep", interrupting)
    with pytest.raises(KeyboardInterrupt):
        compare(simulated().data, folder=tmp_path, cores=1)
    assert len(list(tmp_path.glob("*.json"))) == 12
    pd.testing.assert_frame_equal(compare(simulated().data, folder=tmp_path).table, two.table, check_exact=True)
    assert len(kept) == len(set(kept)) == 36


@pytest.mark.slow
def test_a_killed_worker_changes_nothing(two, tmp_path):
    options = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "threads_per_worker": 1}
    with LocalCluster(n_workers=2, **options) as cluster, Client(cluster, set_as_default=False) as client:
        victim, finished_then = next(iter(client.run(os.getpid).values())), []

        def kill():
            deadline = time.monotonic() + 300
            while len(list(tmp_path.glob("[!.]*.json"))) < 3 and time.monotonic() < deadline:
                time.sleep(0.005)
            os.kill(victim, signal.SIGKILL)
            finished_then.append(len(list(tmp_path.glob("[!.]*.json"))))

        killer = threading.Thread(target=kill, daemon=True)
        killer.start()
        result = compare(simulated().data, client=cluster.scheduler_address, folder=tmp_path)
        killer.join()
    assert 3 <= finished_then[0] < 36
    pd.testing.assert_frame_equal(result.table, two.table, check_exact=True)


@pytest.mark.slow
def test_a_comparison_that_runs_out_of_time_gives_what_it_completed_and_resumes(two, tmp_path, monkeypatch):
    data, run = simulated().data, Jobs.run

    def until_the_second_k(jobs, client, clock, *more, **options):
        def keep(job, result):
            Jobs._keep(jobs, job, result)
            if len(jobs.complete) >= 4:
                clock.minutes = 0

        jobs._keep = keep
        run(jobs, client, clock, *more, **options)

    with monkeypatch.context() as patch:
        patch.setattr(Jobs, "run", until_the_second_k)
        cut = compare(data, folder=tmp_path, fit_chosen=True, cores=1)
    assert cut.structure == "undecided" and not cut.fit.converged
    assert cut.fit.answer()[0].startswith("No answer yet: the time ran out after K = 2.")
    assert sorted(cut.table["clusters"][cut.contest.admixture()]) == [1, 1, 2, 2]
    xr.testing.assert_equal(compare(data, folder=tmp_path).scores["elpd"], two.scores["elpd"])


def test_without_any_time_there_is_still_a_result(tmp_path):
    result = compare(simulated().data, fit_chosen=True, max_minutes=1e-6)
    assert result.facts()["cut_short"] and list(result.table.index) == ["nonspatial, K = 1"]
    assert "before any models could be compared" in result.answer()[0]


def test_workers_of_another_version_or_with_too_little_memory_are_refused(monkeypatch):
    local = {"n_workers": 1, "threads_per_worker": 1, "host": "127.0.0.1", "dashboard_address": "127.0.0.1:0"}
    with LocalCluster(**local, memory_limit="3GB") as workers, Client(workers, set_as_default=False) as client:
        with monkeypatch.context() as patch, pytest.raises(ds.InputError, match=r"needs about 5.0 GB"):
            patch.setattr("driftscape.comparison.comparing.worker_bytes", lambda *size: 5e9)
            compare(simulated().data, 1, client=client)
        monkeypatch.setattr(cluster, "__version__", "9.9")
        with pytest.raises(ds.InputError, match=r"A Dask worker has driftscape .*, and this is 9.9"):
            compare(simulated().data, 1, client=client)


@pytest.mark.parametrize(("free", "expected"), [(100e9, 8), (3.5e9, 3), (1e8, 1)])
def test_local_workers_are_as_many_as_the_memory_holds(monkeypatch, free, expected):
    monkeypatch.setattr(cluster, "available_memory", lambda: free)
    assert cluster.worker_count(8, 1e9) == expected
