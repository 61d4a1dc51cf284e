import json
import subprocess
import sys
from pathlib import Path

import arviz as az
import numpy as np
import pandas as pd
import pytest
from examples import ancestry_error, arrays_of, data_of, quick_fit, simulated
from markupsafe import escape
from matplotlib.figure import Figure

import driftscape as ds
from driftscape.files import atomic, write_table
from driftscape.loading import FAMILIES
from driftscape.results.tree import FORMAT_VERSION
from driftscape.stats.covariance import sums_of
from driftscape.stats.information import loci_without_a_model


def test_summaries_agree_with_arviz(fit):
    ours = fit.summary("alpha2")
    theirs = az.summary(fit.idata, var_names=["alpha2"], ci_prob=0.9, ci_kind="eti", round_to="none")
    assert list(ours.index) == ["alpha2[1]", "alpha2[2]"]
    np.testing.assert_allclose(ours, theirs[["mean", "sd", "eti90_lb", "eti90_ub", "ess_bulk", "r_hat"]], rtol=1e-3)


def test_arviz_compares_models_on_one_scale_whatever_loci_they_count():
    few, many = (quick_fit(simulated().data, 1, effective_loci=loci).idata for loci in (500, 1000))
    best = [float(tree["log_likelihood"]["covariance"].sum("block").median()) for tree in (few, many)]
    assert best[0] == pytest.approx(best[1], rel=0.02)


def test_that_scale_counts_repeated_loci_once():
    counts, sizes, places = arrays_of(simulated().data)
    once, thrice = (
        loci_without_a_model(sums_of(data_of(counts.repeat(times, 1), sizes.repeat(times, 1), places)))
        for times in (1, 3)
    )
    assert 700 < once <= 1000 and thrice == pytest.approx(once, rel=0.15)


SAVED = sorted((Path(__file__).parents[1] / "saved").glob("*.nc"))


def test_a_saved_fit_opens_whole(fit, tmp_path):
    fit.save(tmp_path / "fit.nc")
    loaded = ds.load(tmp_path)
    assert loaded.idata.equals(fit.idata)
    assert loaded.record == fit.record
    assert repr(loaded) == repr(fit)


@pytest.mark.parametrize("family", ["admixture", "lattice", "star", "field"])
def test_every_family_prints_summarises_and_maps_alike(family):
    fit = ds.load(Path(__file__).parents[1] / "saved" / f"{family}-format-1.nc")
    assert " ".join(repr(fit).split()).startswith(fit.verdict)
    assert max(map(len, repr(fit).splitlines())) <= 100
    assert f"<th>{fit.summary().index[0]}</th>" in fit._repr_html_()
    assert fit.facts()["answer"] == fit.answer()
    assert {*fit.tables(), *fit.rasters()} <= set(fit.outputs)
    ax = Figure().subplots()
    assert np.ravel(fit.plot_map(ax=ax, **{"loci": fit.loci[0]} if family == "field" else {})).tolist() == [ax]


def test_decay_starts_at_alpha0_and_has_fallen_by_e_at_the_range(fit):
    draws = fit.idata["posterior"].to_dataset().sel(cluster=2)
    first = fit.decay(2, [0, draws["range"][0, 0]])[0]
    assert first == pytest.approx(draws["alpha0"][0, 0].item() * np.exp([0, -1]))
    with pytest.raises(ds.InputError, match="cluster 0"):
        fit.decay(0, [1])


def test_a_fit_of_format_1_opens(tmp_path):
    fit = ds.load(Path(__file__).parents[1] / "saved" / "admixture-format-1.nc")
    assert fit.comparison.chosen["clusters"] == 2
    assert fit.ancestry().groupby("sample")["mean"].sum().tolist() == pytest.approx([1] * 9)
    fit.write(tmp_path)
    assert len(json.loads((tmp_path / "summary.json").read_text())["figures"]) == 8 and fit.basics is None


def test_a_comparison_of_format_1_keeps_the_rule_that_it_was_made_with():
    fit = ds.load(Path(__file__).parents[1] / "saved" / "admixture-format-1.nc")
    facts = fit.facts()
    assert (facts["structure"], facts["levels"], facts["findings"]) == ("populations", [2], [])
    assert "95% asked for" in fit.answer()[1]


@pytest.mark.parametrize(
    ("family", "begins", "key"),
    [
        ("admixture", "2 populations", "references"),
        ("lattice", "Each deme", "check"),
        ("star", "A deme holds", "direction"),
    ],
)
def test_a_fit_of_format_2_opens(family, begins, key):
    fit = ds.load(Path(__file__).parents[1] / "saved" / f"{family}-format-2.nc")
    assert fit.record["format_version"] == 2
    assert fit.answer()[0].startswith(begins)
    assert fit.facts()[key]


def test_every_family_and_every_format_has_a_saved_fit():
    families, _, formats = zip(*(path.stem.split("-") for path in SAVED), strict=True)
    assert set(families) == set(FAMILIES) and set(map(int, formats)) == set(range(1, FORMAT_VERSION + 1))


def test_a_comparison_of_format_2_keeps_its_answer_and_one_of_format_3_names_it():
    old, new = (ds.load(Path(__file__).parents[1] / "saved" / f"admixture-format-{n}.nc") for n in (2, 3))
    assert old.comparison.chosen["model"] == old.record["label"] and old.comparison.structure == "populations"
    assert new.comparison.scores.attrs["structure"] == new.facts()["structure"] == "populations"


@pytest.mark.parametrize("path", SAVED, ids=lambda path: path.stem)
def test_a_saved_fit_gives_its_tables_and_its_page(path):
    fit = ds.load(path)
    assert path.stem == f"{fit.record['family']}-format-{fit.record['format_version']}"
    assert fit.tables()["parameters.csv"]["mean"].notna().all() and fit.picture
    assert str(escape(fit.answer()[1])) in fit.page()


def test_other_files_are_refused(fit, tmp_path):
    (tmp_path / "text.nc").write_text("not a fit")
    with pytest.raises(ds.InputError, match="not a saved driftscape fit"):
        ds.load(tmp_path / "text.nc")
    newer = type(fit)(fit.idata.copy())
    newer.amend(format_version=99)
    newer.save(tmp_path / "newer.nc")
    with pytest.raises(ds.InputError, match="newer driftscape"):
        ds.load(tmp_path / "newer.nc")


def test_out_of_time_gives_the_mode_and_says_so_first():
    fit = ds.Admixture(simulated().data).fit(random_seed=1, max_minutes=1e-6, progress=False)
    assert not fit.converged
    assert repr(fit).startswith("NOT CONVERGED")
    assert fit.ancestry()["mean"].notna().all()
    assert fit.ancestry()["lower"].isna().all()


def test_the_quick_method_is_labelled_and_near_the_full_fit(fit):
    quick = quick_fit(simulated().data)
    assert not quick.converged
    assert quick.warnings[0].startswith("QUICK APPROXIMATION")
    assert ancestry_error(quick, fit.ancestry()["mean"].to_numpy().reshape(-1, 2)) < 0.02


def test_a_failed_write_keeps_the_old_file(tmp_path):
    (tmp_path / "a.txt").write_text("old")
    with pytest.raises(ZeroDivisionError), atomic(tmp_path / "a.txt") as partial:
        partial.write_text("half")
        raise ZeroDivisionError
    assert [path.read_text() for path in tmp_path.iterdir()] == ["old"]


def test_formulas_stay_text_in_tables(tmp_path):
    write_table(tmp_path / "t.csv", pd.DataFrame({"sample": ["=1+1", "@x", "-2", "a"], "mean": [-1.5] * 4}))
    assert (tmp_path / "t.csv").read_text().split() == ["sample,mean", "'=1+1,-1.5", "'@x,-1.5", "-2,-1.5", "a,-1.5"]


def test_importing_the_package_and_the_command_loads_nothing_slow():
    code = "import sys, driftscape.cli; print([m for m in ('numpy', 'pymc', 'numba') if m in sys.modules])"
    assert subprocess.run([sys.executable, "-c", code], capture_output=True, text=True).stdout.strip() == "[]"
