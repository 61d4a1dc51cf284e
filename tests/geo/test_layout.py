import numpy as np
import pandas as pd
import pytest
from examples import data_of
from hypothesis import given, settings
from hypothesis import strategies as st

import driftscape as ds
from driftscape.data.places import Places
from driftscape.geo.layout import gabriel_edges
from driftscape.geo.projection import Projection
from driftscape.stats.frequencies import Frequencies, Transform

GRID = np.indices((4, 3)).reshape(2, -1).T * 1.0


def at(places, planar=True, **options):
    counts = np.random.default_rng(0).binomial(20, 0.4, (len(places), 12))
    return data_of(counts, 20, np.asarray(places, float), planar=planar, **options)


@settings(max_examples=40, deadline=None, derandomize=True)
@given(st.integers(0, 10**6), st.floats(1e-3, 1e4), st.floats(0, 0.08))
@pytest.mark.slow
def test_a_jittered_lattice_with_holes_is_found(seed, spacing, jitter):
    rng = np.random.default_rng(seed)
    cells = np.indices((7, 6)).reshape(2, -1).T
    cells = cells[(rng.random(42) > 0.2) | (cells[:, 0] == cells[:, 1]) | (cells[:, 1] == 5)]
    model = ds.Lattice(
        at((cells + rng.uniform(-jitter, jitter, cells.shape) + rng.normal(0, 50, 2)) * spacing), habitat="bounded"
    )
    assert model.habitat.shape == (7, 6) and model.layout.grid.spacing == pytest.approx(spacing, rel=0.05)
    assert model.layout.demes.tolist() == np.ravel_multi_index(cells.T, (7, 6)).tolist()


@pytest.mark.parametrize("start", [(10, 50), (178.5, -20), (358.5, 3)])
def test_a_grid_in_degrees_is_one_grid_even_across_the_date_line(start):
    places = GRID + start
    places[:, 0] = (places[:, 0] + 180) % 360 - 180
    model = ds.Lattice(at(places, planar=False))
    assert model.habitat.shape == (4, 3) and model.layout.demes.tolist() == list(range(12))
    np.testing.assert_allclose(model.layout.places.coordinates, places, atol=1e-6)


def test_a_ring_round_the_pole_keeps_its_distances():
    ring = np.column_stack([np.arange(-180, 180, 30.0), np.full(12, 80.0)])
    plane = Projection.for_grid(Places(ring, True))
    flat = plane.flatten(ring)
    np.testing.assert_allclose(Places(flat).distances(), Places(ring, True).distances(), rtol=0.01)
    assert Places(np.vstack([ring, plane.restore(flat)]), True).distances().diagonal(12).max() < 1e-3


@pytest.mark.parametrize(("north", "kind"), [(52.0, "eqc"), (75.0, "aeqd")])
def test_a_plane_keeps_distances_and_directions_from_its_centre_across_the_date_line(north, kind):
    plane = Projection.for_grid(Places(np.array([[179.0, 50.0], [-177.0, north]]), True))
    east, middle = plane.centre
    near = np.array([[east, middle], [east + 0.01, middle], [east, middle + 0.01]])
    expected = Places(near, True).distances()[0, 1:]
    assert plane.kind == kind
    np.testing.assert_allclose(plane.flatten(near)[1:], np.diag(expected), atol=1e-3)


def test_a_slanting_transect_is_laid_out_along_itself():
    places = np.outer([0, 1, 2, 4, 5, 8], [3, 4])
    line, strip = (ds.Lattice(at(places), dimensions=axes, habitat="window") for axes in (None, 2))
    assert (line.habitat.shape, strip.habitat.shape) == ((9,), (9, 1))
    assert line.layout.grid.spacing == pytest.approx(5)


@pytest.mark.parametrize("turn", [0.6, 2.0, 3.0])
def test_sites_on_a_curve_are_laid_out_along_it(turn):
    steps = np.array([0, 1, 3, 4, 7, 8, 10, 13, 14, 17, 18, 20])
    places = 100 / turn * np.column_stack([np.sin(turn * steps / 20), np.cos(turn * steps / 20)])
    layout = ds.Lattice(at(places), dimensions=1).layout
    assert layout.demes.tolist() == steps.tolist() and layout.grid.spacing == pytest.approx(5, rel=0.01)
    np.testing.assert_allclose(layout.points[layout.demes], places, atol=0.8)
    assert layout.apart(np.array([0]), np.array([20]))[0] == pytest.approx(100, rel=0.01)
    middles = layout.grid.corners().mean(axis=1)
    np.testing.assert_allclose((middles[1:] + middles[:-1]) / 2, layout.points, atol=0.8)


def test_scattered_sites_are_binned_whatever_their_order():
    places = np.random.default_rng(1).normal(size=(300, 2)) ** 3
    data = at(places)
    model, turned = ds.Lattice(data), ds.Lattice(data.select_samples(data.samples.index[::-1]))
    assert model.habitat.demes <= 600 and "chosen from the gaps" in model.notices[0]
    assert np.abs(model.layout.points[model.layout.demes] - places).max() <= model.layout.grid.spacing / 2 + 1e-9
    linked = np.zeros(len(model.priors))
    assert turned.likelihood(turned.rates(linked))[0] == pytest.approx(model.likelihood(model.rates(linked))[0])


def test_gabriel_edges_on_a_square_lattice_are_its_sides():
    distances = Places(GRID).distances()
    assert (gabriel_edges(distances) == (distances == 1)).all()


@pytest.mark.parametrize(
    "text",
    [
        "from,to,weight\na,b,1\nb,c,2.5\n",
        "weight,note,to,from\n1,x,b,a\n2.5,y,c,b\n",
        "\ufeffFrom;To;Weight\r\nb;a;1\r\nb;c;2,5\r\n",
        "a\tb\t1\nb\tc\t2.5",
    ],
)
def test_a_table_of_edges(tmp_path, text):
    (path := tmp_path / "edges.csv").write_text(text, encoding="utf-8", newline="")
    model = ds.Lattice(at([[0, 0], [1, 0], [2, 1]], samples=list("abc")), habitat="graph", edges=path)
    assert model.habitat.weights.tolist() == [[0, 1, 0], [1, 0, 2.5], [0, 2.5, 0]]


def three_populations(folder, lower_moves=0):
    """A table of counts in which each of three populations is sampled in three years."""
    rng, places = np.random.default_rng(0), {"upper": (0, 0), "middle": (4, 7), "lower": (12, 9)}
    rows = [
        (f"{name}{year}", name, 2000 + year, x + lower_moves * (name == "lower") * year, y, f"snp{locus}", count, 50)
        for locus in range(30)
        for year in (10, 13, 16)
        for (name, (x, y)), count in zip(places.items(), rng.binomial(50, 0.5, 3), strict=True)
    ]
    columns = ["sample", "population", "year", "x", "y", "locus", "count", "size"]
    pd.DataFrame(rows, columns=columns).to_csv(folder / "counts.csv", index=False)
    return folder / "counts.csv"


def test_edges_may_name_populations(tmp_path):
    data = ds.read(three_populations(tmp_path))
    (path := tmp_path / "edges.csv").write_text("from,to\nupper,middle\nmiddle,lower\n")
    by_sample = pd.DataFrame({"from": ["upper10", "middle10"], "to": ["middle10", "lower10"]})
    model, other = (ds.STAR(data, habitat="graph", edges=edges) for edges in (path, by_sample))
    assert (len(model.panel.demes), len(model.layout.names), len(model.panel.distinct_times)) == (9, 3, 3)
    assert model.habitat.weights.tolist() == [[0, 1, 0], [1, 0, 1], [0, 1, 0]] and model.identity == other.identity
    path.write_text("from,to\nupper,middle\nmiddle,lowest\n")
    with pytest.raises(ds.InputError, match=r'line 3: .*no sample or population "lowest".*populations "lower"'):
        ds.STAR(data, habitat="graph", edges=path)


def test_a_population_in_several_demes_is_no_end_of_an_edge(tmp_path):
    edges = pd.DataFrame({"from": ["upper", "middle"], "to": ["middle", "lower"]})
    with pytest.raises(ds.InputError, match='population "lower" lies in 3 demes'):
        ds.STAR(ds.read(three_populations(tmp_path, lower_moves=1)), habitat="graph", edges=edges)


@pytest.mark.parametrize(
    ("places", "options", "message"),
    [
        (GRID, {"spacing": 50}, "all fall in one cell.*span 3 map units"),
        (GRID * 0, {}, "all fall in one place"),
        (GRID, {"spacing": 1e-5}, "past the limit.*Try --spacing"),
        (GRID, {"spacing": 0.01}, "too many.*larger --spacing"),
        (np.vstack([GRID, GRID + 20]), {"habitat": "graph", "spacing": 1}, "2 pieces: 12 demes"),
        (GRID[:4], {"habitat": "graph", "edges": pd.DataFrame({"from": ["1"], "to": ["nobody"]})}, "no sample"),
        (GRID, {"edges": "edges.csv"}, "Add --habitat graph"),
        (GRID, {"dimensions": 3}, "column z"),
        (GRID, {"covariates": "rain"}, 'no column "rain"'),
        (GRID, {"map_loci": "absent"}, "no variable locus"),
        (GRID, {"power": 2}, "logit or probit only"),
        (GRID[::3], {"anisotropic": True}, "two or three axes"),
    ],
)
def test_what_cannot_be_laid_out_is_refused(places, options, message):
    with pytest.raises(ds.InputError, match=message):
        ds.Lattice(at(places), **options)


def test_several_alleles_give_the_products_of_all_alleles():
    rng = np.random.default_rng(0)
    counts = np.array([rng.multinomial(30, rng.dirichlet([8, 4, 2, 2], 3)) for _ in range(5)])
    frequencies = Frequencies(ds.AlleleCounts.from_arrays(counts), np.arange(5))
    shares, means = counts / 30, counts.mean(axis=0) / 30
    within = (1 - (shares**2).sum(axis=-1)).mean(axis=0) * 30 / 29
    plain = ((shares - means) / (2 * np.sqrt(within.sum() / 9))).reshape(5, -1)
    rows, pooled = frequencies.all_rows(), 1 - (means**2).sum(axis=-1)
    assert len(rows.values) == 9
    np.testing.assert_allclose(rows.values.T @ rows.values, plain @ plain.T, atol=1e-12)
    np.testing.assert_allclose(rows.weights.reshape(3, 3).sum(axis=1), 9 * pooled / pooled.sum())


@pytest.mark.parametrize("transform", [None, Transform("arcsine")])
@pytest.mark.parametrize("pooled", [False, True])
def test_without_drift_the_variance_is_the_stated_noise(transform, pooled):
    rng, sizes = np.random.default_rng(0), np.array([60, 120, 240] * 5)
    shares = np.broadcast_to([0.5, 0.3, 0.2], (15, 1500, 3))
    shares = rng.multinomial(80, shares) / 80 if pooled else shares
    data = ds.AlleleCounts.from_arrays(
        rng.multinomial(sizes[:, None], shares), pool_sizes=[80] * 15 if pooled else None
    )
    values, noise, _ = Frequencies(data, np.arange(15), transform).all_rows()
    assert np.mean((values[:, 3:] - values[:, :-3]) ** 2 / (2 * noise[:, 3:])) == pytest.approx(1, abs=0.04)


def test_loci_that_are_streamed_give_the_same_likelihood(monkeypatch):
    data = ds.simulate.lattice(shape=(3, 4), loci=50, missing=0.2, m_inf=0.1, random_seed=1).data
    held = (model := ds.Lattice(data, habitat="bounded")).likelihood(model.rates(np.zeros(3)))
    monkeypatch.setattr("driftscape.stats.frequencies.IN_MEMORY", 0)
    streamed = (model := ds.Lattice(data, habitat="bounded")).likelihood(model.rates(np.zeros(3)))
    assert [streamed[0], *streamed[1]] == pytest.approx([held[0], *held[1]])


def test_readings_of_one_site_are_merged_unless_a_spacing_is_given():
    places = np.repeat(GRID, 3, axis=0) * 10 + np.random.default_rng(0).normal(0, 0.02, (36, 2))
    data = at(places, times=np.tile([0, 1, 3], 12))
    for model in (ds.Lattice(data), ds.STAR(data), ds.STAR(data, habitat="irregular")):
        assert len(model.layout.names) == 12 and "taken to be one site" in model.notices[0]
    assert ds.Lattice(data, spacing=0.5).habitat.demes > 2000


def test_a_few_scattered_sites_are_no_grid():
    rng = np.random.default_rng(0)
    sets = [at(np.tile(rng.random((5, 2)), (2, 1)), times=np.repeat([0, 1], 5)) for _ in range(20)]
    assert {ds.STAR(data, nugget="none").kind for data in sets} == {"irregular"}


def test_sites_that_nearly_coincide_leave_a_gabriel_graph_whole():
    edges = gabriel_edges(Places(np.array([[0, 0], [0, 0.01], [10, 0.005], [20, 0]])).distances())
    assert ds.Habitat.graph(edges).demes == 4


def test_a_graph_knows_its_spacing_and_compares_with_the_grid():
    data = at(GRID * 10 + np.random.default_rng(0).normal(0, 0.3, GRID.shape))
    assert len({str(ds.Lattice(data, habitat="graph", spacing=side).identity) for side in (9.5, 9.6)}) == 2
    assert len(ds.lattice.compare([ds.Lattice(data), ds.Lattice(data, habitat="graph")])) == 2
