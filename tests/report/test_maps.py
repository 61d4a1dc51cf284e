"""What maps show: a gradient, the habitat, and the poles."""

import matplotlib.pyplot as plt
import numpy as np
import pytest
from matplotlib.collections import LineCollection

import driftscape as ds
from driftscape.data.places import Places
from driftscape.report.maps import Frame, base_map, keep_to_habitat, nearness
from driftscape.report.style import COLOURS, named_regions


@pytest.fixture(autouse=True)
def closed():
    yield
    plt.close("all")


@pytest.fixture(scope="module")
def gradient():
    data = ds.simulate.lattice(shape=(9, 3), loci=400, m_inf=0.01, random_seed=1).data
    return ds.Admixture(data, 1).fit(quick=True, random_seed=1, progress=False)


def colour_at(ax, point):
    ax.figure.canvas.draw()
    pixels, (x, y) = np.asarray(ax.figure.canvas.buffer_rgba()), ax.transData.transform(point)
    return pixels[len(pixels) - int(y), int(x), :3] / 255


def test_one_cluster_is_mapped_as_a_gradient(gradient):
    ax = gradient.plot_map()
    along = gradient.samples["x"].to_numpy()
    assert abs(np.corrcoef(along, ax.collections[-1].get_facecolors()[:, 1])[0, 1]) > 0.9
    surface = ax.images[0].get_array()
    assert abs(surface[65, 25, 1] - surface[65, -25, 1]) > 0.4 and surface[0, 0, 3] < surface[65, 65, 3]


def test_the_curve_of_one_cluster_runs_through_its_points(gradient):
    observed, curve = gradient.plot_covariance().lines
    gaps = observed.get_ydata() - np.interp(observed.get_xdata(), *curve.get_data())
    assert abs(gaps.mean()) < 0.05 * np.ptp(observed.get_ydata())


@pytest.mark.parametrize(
    ("sites", "painted"),
    [
        ([[-6, 40], [-2, 41], [-4, 38], [1, 43]], [True, False]),
        ([[-11, 40], [-5, 45], [3, 38], [-8, 35]], [False, True]),
    ],
)
def test_a_surface_keeps_to_the_land_or_to_the_sea(sites, painted):
    ax, points, frame = base_map(Places(np.array(sites, float), True), None)
    keep_to_habitat(ax, ax.pcolormesh([-20, 20], [30, 50], [[1]], cmap="autumn", zorder=3), frame, points)
    madrid, off_valencia = [-3.7, 40.4], [0.8, 39.6]
    assert [colour_at(ax, place)[2] < 0.1 for place in (madrid, off_valencia)] == painted


def test_a_surface_fades_far_from_the_sites():
    sites = np.array([[0.0, 0], [1, 0], [0, 1], [20, 20], [21, 20]])
    assert nearness(Frame.about(Places(sites)), np.array([[0.5, 0.5], [10, 10]]), sites).tolist() == [1, 0]


@pytest.mark.parametrize("side", [1, -1])
def test_sites_around_a_pole_keep_their_distances(side):
    places = Places(np.array([[-170, 75], [170, 76], [-60, 80], [15, 78], [100, 74]], float) * [1, side], True)
    ax, points, frame = base_map(places, None)
    np.testing.assert_allclose(Places(points).distances(), places.distances(), rtol=0.03)
    assert ax.get_aspect() == 1 and any(land for land, _ in frame.shores)


def test_rivers_and_borders_are_drawn_where_they_help():
    def layers(span):
        ax = base_map(Places(np.array([[7.0, 47.0], [7 + span, 47 + span / 2]]), True), None)[0]
        return sum(bool(one.get_segments()) for one in ax.collections if isinstance(one, LineCollection))

    assert [layers(span) for span in (0.3, 6, 70)] == [0, 2, 1]


def test_the_pointers_regions_lie_on_their_pies(fit):
    ax = fit.plot_map()
    ax.figure.canvas.draw()
    shares, to_data = fit.ancestry().set_index(["sample", "cluster"])["mean"], ax.transData.inverted()
    checked = 0
    for x, y, width, _, text in named_regions(ax.figure):
        for cluster in np.flatnonzero(shares[text.split("\n")[0]] > 0.9):
            point = to_data.transform(ax.figure.transFigure.transform([x + width / 2, 1 - y]))
            np.testing.assert_allclose(colour_at(ax, point), plt.matplotlib.colors.to_rgb(COLOURS[cluster]), atol=0.02)
            checked += 1
    assert checked >= 2
