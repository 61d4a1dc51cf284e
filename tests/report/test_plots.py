import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from examples import arrays_of, data_of, quick_fit, simulated
from scipy.spatial.distance import pdist

import driftscape as ds
from driftscape.models.admixture.figures import separated


@pytest.fixture(autouse=True)
def close_figures():
    yield
    plt.close("all")


@pytest.fixture(scope="module")
def pacific():
    counts, sizes, sites = arrays_of(simulated().data)
    samples = pd.DataFrame(
        {
            "sample": [f"s{i}" for i in range(15)] + ["$\\bad$"],
            "longitude": np.array([178, 179, -179, -178])[sites[:, 0].astype(int)],
            "latitude": -16 - sites[:, 1] - np.arange(16) / 100,
            "region": list("ABCA") * 4,
        }
    )
    return quick_fit(data_of(counts, sizes, samples=samples))


def labels(ax):
    return [label.get_text() for label in ax.get_xticklabels()]


@pytest.mark.parametrize("name", ["ancestry_bars", "ancestry_map", "covariance", "predictive", "residuals"])
def test_figures_draw_on_the_axes_given(pacific, name):
    _, ax = plt.subplots()
    assert getattr(ds.plots, name)(pacific, ax=ax) is ax
    ax.figure.canvas.draw()
    assert ax.has_data()


def test_traces_show_every_chain(fit):
    _, axes = plt.subplots(2)
    assert [len(ax.lines) for ax in fit.plot_traces(ax=axes)] == [4, 4]


def test_bars_carry_the_right_names_after_saving(pacific, tmp_path):
    pacific.save(tmp_path / "fit.nc")
    ax = ds.load(tmp_path / "fit.nc").plot_ancestry(sort_by="latitude")
    order = pacific.samples.sort_values("latitude").index
    assert labels(ax) == [name.replace("$", r"\$") for name in order]
    first = pacific.ancestry().query("cluster == 1").set_index("sample")["mean"]
    np.testing.assert_allclose(ax.patches[0].get_data().values, first[order])


def test_groups_come_in_the_order_asked(pacific):
    assert labels(pacific.plot_ancestry(group_by="region", groups=["C", "A", "B"])) == ["C", "A", "B"]
    with pytest.raises(ds.InputError, match='No sample has "D"'):
        pacific.plot_ancestry(group_by="region", groups=["D"])


def test_a_map_across_the_date_line_stays_together(pacific):
    ax = pacific.plot_map()
    assert np.ptp(ax.get_xlim()) < 8
    assert len(ax.collections[0].get_paths()) > 3  # the islands of Fiji


def test_pies_at_one_place_are_moved_apart():
    moved = separated(np.full((12, 2), 0.5), 0.03, np.ones(2))
    assert pdist(moved).min() > 0.058
    assert np.abs(moved - 0.5).max() < 0.2
