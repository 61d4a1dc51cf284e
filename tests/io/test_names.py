"""Sites, groups and times keep the names that the user gave them."""

import numpy as np
import pandas as pd
import pytest

import driftscape as ds


def table(**columns):
    samples = pd.DataFrame({"sample": list("abcdefgh"), "x": np.repeat([0, 1, 2, 3], 2), "y": 0, **columns})
    return samples.merge(pd.DataFrame({"locus": ["one", "two"], "count": [1, 0], "size": 2}), how="cross")


@pytest.mark.parametrize(
    ("columns", "names"),
    [
        ({"Locality": np.repeat(["Tjörn", "Mere", "Loch", "Tarn"], 2)}, ["Tjörn", "Mere", "Loch", "Tarn"]),
        ({"site": np.repeat([12, 7, 30, 4], 2)}, ["12", "7", "30", "4"]),
        ({"population": list("AABBCDEE")}, ["A", "B", "C + D", "E"]),
        ({"population": list("AAAABBCC")}, ["A #1", "A #2", "B", "C"]),
        ({"sex": list("MFMFMFMF")}, ["site_1", "site_2", "site_3", "site_4"]),
    ],
)
def test_pools_are_named_by_the_users_column(columns, names):
    assert ds.read(table(**columns), pool_by="site").samples.index.tolist() == names


def test_a_site_that_was_sampled_twice_has_the_years_in_its_names():
    given = table(x=np.repeat([0, 1], 4), site=np.repeat(["Bay", "Cape"], 4), year=[2019, 2019, 2021, 2021] * 2)
    data = ds.read(given, pool_by="site", generation_time=0.5)
    assert data.samples.index.tolist() == ["Bay 2019", "Bay 2021", "Cape 2019", "Cape 2021"]
    assert data.samples["time"].max() == 4042 and data.time_scale.label(4042) == "year 2021"


def test_times_that_count_back_are_shown_so():
    data = ds.read(table(**{"Date (ka BP)": np.repeat([5, 1.5], 4)}), generation_time=25)
    assert [data.time_scale.number(time) for time in data.samples["time"].unique()] == ["5", "1.5"]


@pytest.mark.slow
def test_star_maps_and_tables_have_the_users_years():
    counts = ds.simulate.star(shape=(3, 3), times=(0, 2), loci=60, random_seed=1).data.to_frame()
    counts["year"] = 2020 + counts.pop("time") / 2
    model = ds.STAR(ds.read(counts, generation_time=0.5), migration="isotropic")
    fit = model.fit(quick=True, random_seed=1, progress=False)
    assert fit.frequencies()["year"].unique().tolist() == [2020, 2021]
    assert "year 2021" in " ".join(ax.get_xlabel() for ax in fit.plot_map()[0].figure.axes)


def test_groups_default_to_the_population_and_must_survive_pooling():
    given = table(population=list("AAAABBBB"), sex=list("MFMFMFMF"))
    assert ds.read(given).groups.tolist() == list("AAAABBBB")
    assert ds.read(given, groups="Sex").groups.tolist() == list("MFMFMFMF")
    assert ds.read(table(population=list("ABCDEFGH"))).groups is None
    with pytest.raises(ds.InputError, match='differ in "sex"'):
        ds.read(given, groups="sex", pool_by="site")
