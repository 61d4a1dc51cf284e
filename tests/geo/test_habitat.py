"""Outlines, coasts and rasters, up to the point of fitting."""

import json

import numpy as np
import pandas as pd
import pytest
import shapely
from click.testing import CliRunner
from examples import data_of

import driftscape as ds
from driftscape.cli import main
from driftscape.geo.cells import with_distances_within

BAY = [(0, 0), (10, 0), (10, 10), (6, 10), (6, 2), (4, 2), (4, 10), (0, 10)]
AROUND_THE_BAY = [(2, 9), (8, 9), (1, 1), (9, 1), (2, 5), (8, 5)]


def sampled_at(places, planar=True):
    counts = np.random.default_rng(0).binomial(20, 0.4, (len(places), 60))
    return data_of(counts, 20, np.array(places, float), planar=planar)


def test_every_form_of_an_outline_gives_the_same_cells(tmp_path):
    import pyogrio

    polygon, data = shapely.Polygon(BAY), sampled_at(AROUND_THE_BAY)
    (tmp_path / "bay.geojson").write_text(shapely.to_geojson(polygon))
    pd.DataFrame(BAY, columns=["x", "y"]).to_csv(tmp_path / "bay.csv", index=False)
    for name in ("bay.shp", "bay.gpkg"):
        shapes = shapely.to_wkb([polygon])
        pyogrio.raw.write(tmp_path / name, shapes, [], [], geometry_type="Polygon", crs="EPSG:32633")
    expected = ds.MigrationMap(data, within=polygon).cells
    assert not shapely.intersects_xy(shapely.box(4.3, 2.3, 5.7, 10), *expected.coordinates.T).any()
    for within in (BAY, *(tmp_path / f"bay.{suffix}" for suffix in ("geojson", "csv", "shp", "gpkg"))):
        np.testing.assert_allclose(ds.MigrationMap(data, within=within).cells.centres, expected.centres)


def test_distances_go_round_a_bay_and_stay_straight_along_its_side():
    distances = with_distances_within(sampled_at(AROUND_THE_BAY), BAY).places.distances()
    assert distances[0, 1] == pytest.approx(2 * np.hypot(2, 7) + 2, rel=0.15)
    assert distances[0, 4] == pytest.approx(4, rel=0.15)


def test_the_sea_way_round_florida_is_long():
    places = [(-83.2, 28.8), (-80.5, 29.0), (-82.5, 26.0), (-79.8, 26.0), (-81.0, 24.2)]
    data = sampled_at(places, planar=False)
    assert with_distances_within(data, "sea").places.distances()[0, 1] > 2.5 * data.places.distances()[0, 1]
    with pytest.raises(ds.InputError, match="well outside"):
        ds.MigrationMap(data, within="land")


def test_cells_span_the_date_line():
    model = ds.MigrationMap(sampled_at([(179, -17), (-179, -17), (178, -15), (-178, -19), (179.5, -18)], planar=False))
    assert (np.abs(model.cells.coordinates[:, 0]) > 176).all()


@pytest.mark.parametrize(
    ("within", "words"),
    [
        ([(0, 0), (10, 10), (10, 0), (0, 10)], "crosses itself"),
        ([(20, 20), (30, 20), (30, 30)], "well outside"),
        (shapely.MultiPolygon([shapely.box(0, 0, 3, 10), shapely.box(7, 0, 10, 10)]), "is in pieces"),
        (shapely.LineString(BAY), "no polygon"),
        ("nowhere.geojson", "nowhere.geojson"),
    ],
)
def test_a_bad_outline_is_refused_before_fitting(within, words):
    with pytest.raises(ds.InputError, match=words):
        ds.MigrationMap(sampled_at(AROUND_THE_BAY), within=within)


def test_broken_geojson_is_named(tmp_path):
    (tmp_path / "bay.json").write_text(json.dumps({"type": "Polygon"})[:-1])
    with pytest.raises(ds.InputError, match=r"bay\.json is not valid GeoJSON"):
        ds.MigrationMap(sampled_at(AROUND_THE_BAY), within=tmp_path / "bay.json")


def test_a_raster_is_read_the_right_way_up_and_must_cover_the_samples(tmp_path):
    import rasterio

    def written(west):
        heights = np.add.outer(np.arange(160.0)[::-1], np.zeros(160))
        about = {"width": 160, "height": 160, "count": 1, "dtype": "float64"}
        placed = rasterio.Affine(0.1, 0, west, 0, -0.1, 13)
        with rasterio.open(tmp_path / "height.tif", "w", transform=placed, **about) as raster:
            raster.write(heights, 1)
        return tmp_path / "height.tif"

    model = ds.MigrationMap(sampled_at(AROUND_THE_BAY), rasters=written(-3))
    assert np.corrcoef(model.covariates.values["height"], model.cells.coordinates[:, 1])[0, 1] > 0.999
    with pytest.raises(ds.InputError, match=r"height\.tif does not cover 3 samples"):
        ds.MigrationMap(sampled_at(AROUND_THE_BAY), rasters=written(5))


@pytest.fixture(scope="module")
def horseshoe():
    """A line of demes that is bent round the bay, so that its two ends are near only as the crow flies."""
    data = ds.simulate.lattice(shape=(15,), loci=1500, m=0.2, m_inf=0.005, random_seed=1).data
    shore = shapely.LineString([(3, 9.5), (3, 1), (7, 1), (7, 9.5)])
    x, y = shapely.get_coordinates(shore.interpolate(np.linspace(0, 1, 15), normalized=True)).T
    return data.relabelled(samples=data.samples.assign(x=x, y=y))


@pytest.mark.slow
def test_a_gradient_round_a_bay_needs_no_clusters_within_it(horseshoe):
    options = {"folds": 2, "fit_chosen": False, "migration_map": False, "cores": 1, "random_seed": 1, "progress": False}
    straight, within = (
        ds.compare(horseshoe, 2, within=outline, effective_loci=1000, **options) for outline in (None, BAY)
    )
    assert within.structure == "gradient"
    assert within.table.elpd[within.baseline] == pytest.approx(straight.table.elpd[straight.baseline])
    assert within.table.elpd["spatial, K = 1"] > straight.table.elpd["spatial, K = 1"] + 100


@pytest.mark.parametrize("command", ["fit -K 1", "lattice --spacing 1.5"])
@pytest.mark.slow
def test_commands_fit_better_within_the_habitat(horseshoe, command, tmp_path):
    horseshoe.to_frame().to_csv(tmp_path / "counts.csv", index=False)
    pd.DataFrame(BAY, columns=["x", "y"]).to_csv(tmp_path / "bay.csv", index=False)
    words = [*command.split(), str(tmp_path / "counts.csv"), "--within", str(tmp_path / "bay.csv")]
    assert CliRunner().invoke(main, [*words, "--quick", "--out", str(tmp_path / "out")]).exit_code == 0
    within = ds.load(tmp_path / "out")
    model = ds.Admixture(horseshoe, 1) if command.startswith("fit") else ds.Lattice(horseshoe, spacing=1.5)
    straight = model.fit(quick=True, random_seed=1, progress=False)
    if command.startswith("fit"):
        assert within.score > straight.score + 0.1
    else:
        assert within.record["check"]["ratio"] < straight.record["check"]["ratio"] / 1.5
