"""Outlines and rasters as a GIS, R or Google Earth saves them, and habitats that are thin, wide or far round."""

import json
import re
import zipfile

import numpy as np
import pandas as pd
import pytest
import shapely
from examples import data_of
from pyproj import Transformer
from shapely.geometry import mapping

import driftscape as ds
from driftscape.geo import hexagons
from driftscape.geo.cells import lay_cells, with_distances_within
from driftscape.geo.projection import Projection
from driftscape.geo.rasters import covariates_of
from driftscape.models.migration.figures import _on_globe

SITES = np.mgrid[20:21.01:0.2, 46:46.81:0.2].reshape(2, -1).T
CORNERS = [(19.9, 45.9), (21.1, 45.9), (21.1, 46.9), (19.9, 46.9)]
BOX = shapely.Polygon(CORNERS)
KML = (
    '<kml xmlns="http://www.opengis.net/kml/2.2"><Document><Folder><name>sites</name><Placemark><Point><coordinates>'
    "20,46,0</coordinates></Point></Placemark></Folder><Folder><name>range</name><Placemark><Polygon><outerBoundaryIs>"
    f"<LinearRing><coordinates>{' '.join(f'{x},{y},0' for x, y in [*CORNERS, CORNERS[0]])}</coordinates></LinearRing>"
    "</outerBoundaryIs></Polygon></Placemark></Folder></Document></kml>"
)


def sampled_at(places, planar=False):
    counts = np.random.default_rng(0).binomial(20, 0.4, (len(places), 60))
    return data_of(counts, 20, np.array(places, float), planar=planar)


DATA = sampled_at(SITES)


def cells_of(data=DATA, within=None):
    return lay_cells(data, within, None, 250, 6000, finest=1000)


def steps(cells):
    return shapely.linestrings(cells.coordinates[cells.edges])


def write_layer(path, shape, layer):
    import pyogrio

    pyogrio.raw.write(
        path, shapely.to_wkb([shape]), [], [], layer=layer, geometry_type=shape.geom_type, crs="EPSG:4326"
    )


def write_raster(path, values, west=19.6, north=47.2, pixel=None, crs="EPSG:4326", nodata=None, **attributes):
    import rasterio

    pixel = pixel or 1.8 / values.shape[1]
    about = {"height": len(values), "width": values.shape[1], "count": 1, "dtype": values.dtype, "nodata": nodata}
    with rasterio.open(
        path, "w", crs=crs, transform=rasterio.Affine(pixel, 0, west, 0, -pixel, north), **about
    ) as file:
        file.write(values, 1)
        for name, value in attributes.items():
            setattr(file, name, (value,))
    return path


def layers(*sources, **options):
    return covariates_of(sources, cells_of(), DATA, **options)


def heights(size=90):
    row, column = np.indices((size, size)) / size
    return (500 + 300 * np.sin(5 * row) + 400 * column).astype("float32")


def patches(codes):
    return np.random.default_rng(1).choice(codes, (30, 30)).repeat(3, axis=0).repeat(3, axis=1)


def test_outlines_from_other_tools_give_the_same_cells(tmp_path):
    import pyogrio

    (tmp_path / "earth.txt").write_text("".join(f"{x},{y},0\n" for x, y in CORNERS))
    (tmp_path / "r.txt").write_text('"V1" "V2"\n' + "".join(f'"{i}" {x} {y}\n' for i, (x, y) in enumerate(CORNERS, 1)))
    (tmp_path / "clockwise.json").write_text(json.dumps(mapping(BOX.reverse())))
    (tmp_path / "path.json").write_text(json.dumps(mapping(shapely.LineString(BOX.exterior))))
    with zipfile.ZipFile(tmp_path / "range.kmz", "w") as packed:
        packed.writestr("doc.kml", KML)
    write_layer(tmp_path / "styled.gpkg", BOX, "habitat")
    write_layer(tmp_path / "styled.gpkg", shapely.Point(20, 46), "sites")
    pyogrio.raw.write(tmp_path / "styled.gpkg", None, [np.array(["habitat"], object)], ["name"], layer="layer_styles")
    expected = cells_of(within=BOX)
    for path in tmp_path.iterdir():
        cells = cells_of(within=path)
        np.testing.assert_allclose(cells.centres, expected.centres, atol=1e-6)
        assert ("left out" in " ".join(cells.notices)) == (path.suffix == ".txt")
    write_layer(tmp_path / "styled.gpkg", BOX.buffer(1), "county")
    with pytest.raises(ds.InputError, match=r"habitat.*county"):
        cells_of(within=tmp_path / "styled.gpkg")


def test_layers_without_a_system_are_in_that_of_the_samples(tmp_path):
    metres = np.column_stack(Transformer.from_crs(4326, 32634, always_xy=True).transform(*SITES.T))
    genotypes = pd.DataFrame(np.random.default_rng(0).integers(3, size=(30, 40))).add_prefix("snp")
    genotypes.assign(sample=[f"v{i}" for i in range(30)], x=metres[:, 0], y=metres[:, 1]).to_csv(
        tmp_path / "voles.csv", index=False
    )
    data = ds.read(tmp_path / "voles.csv", crs="EPSG:32634")
    outline = [(410e3, 5085e3), (510e3, 5085e3), (510e3, 5195e3), (410e3, 5195e3)]
    eastings = np.tile(np.arange(30.0), (30, 1))
    x, y = np.mgrid[400e3:520e3:5e3, 5075e3:5205e3:5e3].reshape(2, -1)
    rasters = [
        write_raster(tmp_path / "east.asc", eastings, 400e3, 5215e3, 5e3, None),
        pd.DataFrame({"x": x, "y": y, "north": y}),
    ]
    model = ds.MigrationMap(data, within=outline, rasters=rasters)
    assert len(model.cells) * hexagons.AREA * model.cells.spacing**2 == pytest.approx(100 * 110, rel=0.1)
    for name, axis in zip(("east", "north"), model.cells.centres.T, strict=True):
        assert np.corrcoef(model.covariates.values[name], axis)[0, 1] > 0.99
    assert sum("taken to be in EPSG:32634" in notice for notice in model.notices) == 3


def test_a_long_side_is_read_the_way_that_holds_the_samples():
    wide = shapely.box(-100, 30, 100, 60)
    assert cells_of(within=wide).sampled == 30
    pacific = sampled_at(np.column_stack([(SITES[:, 0] + 339.5) % 360 - 180, SITES[:, 1]]))
    assert cells_of(pacific, wide).sampled == 30


@pytest.mark.parametrize("centre", [(20, 46), (180, -17), (0, 90), (0, -90), (40, -89.9)])
def test_written_cells_wind_anticlockwise_and_stay_within_the_date_line(centre):
    for ring in Projection(centre).restore(
        hexagons.covering(np.zeros(2), np.zeros(2), 50)[:, None] + 50 * hexagons.CORNERS
    ):
        for part in shapely.get_parts(_on_globe(ring)):
            assert part.exterior.is_ccw and np.abs(part.bounds).max() <= 180


@pytest.mark.parametrize("longitude", [20.43, 20.5, 20.57, 20.595])
def test_no_step_crosses_a_narrow_channel(longitude):
    channel = shapely.LineString([(longitude, 45.8), (longitude, 46.75)])
    cells = cells_of(within=BOX - channel.buffer(0.0005, cap_style="flat"))
    assert not shapely.intersects(steps(cells), channel).any() and not cells.notices
    south = SITES[:, 1] < 46.7
    assert ((cells.coordinates[cells.of_samples, 0] > longitude) == (SITES[:, 0] > longitude))[south].all()


def test_a_river_far_narrower_than_a_cell_is_followed():
    along = np.linspace(0, 1, 200)
    river = shapely.LineString(np.column_stack([100 * along, 20 * np.sin(12 * along)]))
    data = sampled_at(shapely.get_coordinates(river.interpolate(np.linspace(0, 1, 12), normalized=True)), planar=True)
    cells = cells_of(data, river.buffer(0.02))
    assert cells.sampled == 12 and len(cells) < 400 and not cells.notices + cells.warnings
    assert shapely.length(steps(cells)).max() < 2.1 * cells.spacing


def test_default_cells_part_the_sites_and_keep_within_the_limits():
    assert cells_of(within=shapely.box(10, 40, 32, 54)).sampled == 30
    assert cells_of(sampled_at([*SITES, (25, 49)])).sampled > 22
    plot = sampled_at(np.indices((24, 24)).reshape(2, -1).T, planar=True)
    assert 400 < ds.MigrationMap(plot).cells.sampled <= 500
    with pytest.raises(ds.InputError, match="576 sampled cells") as refusal:
        ds.MigrationMap(plot, spacing=0.7)
    assert ds.MigrationMap(plot, spacing=float(re.findall(r"\d\.?\d*", str(refusal.value))[-1])).cells.sampled > 400


@pytest.mark.slow
def test_seas_are_joined_by_their_straits():
    data = sampled_at([(-5.2, 53.6), (12, 40), (15, 43), (25, 39), (-5.5, 52.5)])
    cells = cells_of(data, "sea")
    assert (
        not cells.warnings
        and np.linalg.norm(np.diff(cells.centres[cells.edges], axis=1), axis=-1).max() < 2.1 * cells.spacing
    )
    assert shapely.intersects(steps(cells), shapely.LineString([(-5.6, 35), (-5.6, 37)])).any()
    assert not shapely.intersects(steps(cells), shapely.box(0, 44.5, 7, 48)).any()


@pytest.mark.slow
def test_the_way_from_the_irish_sea_to_italy_is_by_gibraltar():
    data = sampled_at([(-5.2, 53.6), (12, 40), (15, 43), (25, 39)])
    assert with_distances_within(data, "sea").places.distances()[0, 1] == pytest.approx(3900, rel=0.1)


def test_canals_do_not_part_the_continents():
    cells = cells_of(sampled_at([(-80.5, 8.4), (-79, 9.1), (-78, 8.5), (-82, 8.5)]), "land")
    assert not cells.notices + cells.warnings


def test_islands_are_joined_where_no_way_by_land_exists():
    cells = cells_of(sampled_at([(-2, 52), (0, 52), (2, 49), (4, 50), (-8, 53)]), "land")
    assert "3 pieces" in " ".join(cells.notices + cells.warnings)


def test_a_packed_raster_has_its_true_values(tmp_path):
    packed = write_raster(tmp_path / "packed.tif", (10 * heights()).astype("uint16"), scales=0.1, offsets=-273.15)
    found = layers(packed, write_raster(tmp_path / "plain.tif", heights()))
    assert found.spreads["packed"] == pytest.approx(found.spreads["plain"], rel=1e-3)


@pytest.mark.parametrize("code", [-9999, -32768, 65535])
def test_a_usual_gap_code_is_a_gap(code, tmp_path):
    values = heights()
    values[30:45, 30:50] = code
    found = layers(write_raster(tmp_path / "a.tif", values), write_raster(tmp_path / "b.tif", values, nodata=code))
    np.testing.assert_allclose(found.values["a"], found.values["b"])
    assert sum(f"{code} lies far" in notice for notice in found.notices) == 1


def test_another_far_value_is_named_and_can_be_declared(tmp_path):
    values = heights()
    values[30:45, 30:50] = -7777
    path = write_raster(tmp_path / "a.tif", values)
    assert "-7777 lies far" in layers(path).warnings[0]
    found = layers(path, write_raster(tmp_path / "b.tif", values, nodata=-7777), no_data=[-7777])
    np.testing.assert_allclose(found.values["a"], found.values["b"])


def test_classes_are_told_from_quantities_or_asked_about(tmp_path):
    legend = patches([10, 11, 20, 30, 40, 50, 60, 61, 70, 90, 100, 110, 120, 130, 150, 180, 190, 200, 210, 220])
    stray = patches([10, 20, 30, 40]).astype("float32")
    stray[40:44, 40:44] = 10.4
    for values, count in [(legend.astype("uint8"), 13), (stray, 3)]:
        found = layers(write_raster(tmp_path / "cover.tif", values))
        assert len(found.values) == count and "taken to hold classes" in found.notices[0]
    found = layers(write_raster(tmp_path / "warmth.tif", (heights() / 30).astype("int16")))
    assert list(found.values) == ["warmth"] and "taken as a quantity" in found.notices[0]
    unclear = write_raster(tmp_path / "zone.tif", patches(np.arange(1, 25)).astype("uint8"))
    with pytest.raises(ds.InputError, match="could be classes or a quantity"):
        layers(unclear)
    assert len(layers(unclear, classes=["zone"]).values) == 13
    assert list(layers(unclear, quantities=["zone"]).values) == ["zone"]
    with pytest.raises(ds.InputError, match="zones"):
        layers(unclear, classes=["zones"])


@pytest.mark.parametrize("size", [4, 9, 16])
def test_a_coarse_map_of_whole_amounts_is_a_quantity_and_one_of_codes_is_not(size, tmp_path):
    north, east = np.indices((size, size)) / size
    rain = (300 + 80 * np.sin(9 * north) + 500 * np.exp(-(((east - 0.5) / 0.1) ** 2)) + 20 * east).astype("int16")
    table = pd.DataFrame({"longitude": 19.8 + 1.8 * east.ravel(), "latitude": 47 - 1.5 * north.ravel()})
    for source in (write_raster(tmp_path / "rain.tif", rain), table.assign(rain=rain.ravel())):
        assert list(layers(source).values) == ["rain"]
    cover = write_raster(tmp_path / "cover.tif", (10 * (np.indices((size, size)).sum(axis=0) % 3)).astype("uint8"))
    assert "taken to hold classes" in layers(cover).notices[0]


@pytest.mark.parametrize("form", ["zeros", "no data", "a class", "table"])
def test_a_thin_road_shows_in_every_cell_that_it_crosses(form, tmp_path):
    size = 400 if form == "table" else 2400
    road = np.zeros((size, size), "uint8")
    road[:, size // 2] = 1
    if form == "table":
        north, east = (np.indices(road.shape).reshape(2, -1) + 0.5) * 1.8 / size
        source = pd.DataFrame({"longitude": 19.6 + east, "latitude": 47.2 - north, "road": road.ravel()})
    else:
        road[: size // 3] += 2 * (form == "a class") * (1 - road[: size // 3])
        source = write_raster(tmp_path / "road.tif", road, nodata=0 if form == "no data" else None)
    found, cells = layers(source), cells_of()
    shown = found.values["road=1" if form == "a class" else "road"]
    line = cells.projection.flatten(np.linspace([20.5 + 0.9 / size, 45], [20.5 + 0.9 / size, 48], 50))
    shapes = shapely.polygons(cells.centres[:, None] + cells.spacing * hexagons.CORNERS)
    lengths = shapely.length(shapely.intersection(shapes, shapely.LineString(line)))
    assert np.corrcoef(shown, lengths)[0, 1] > 0.99 and (shown[lengths > 1] > shown.min()).all()


def test_a_raster_of_the_world_is_read_across_the_date_line(tmp_path):
    data = sampled_at([(179, -17), (-179, -17), (178, -15), (-178, -19), (179.5, -18)])
    eastings = np.tile(np.arange(-179.9, 180, 0.2) % 360, (100, 1))
    cells = cells_of(data)
    found = covariates_of([write_raster(tmp_path / "east.tif", eastings, -180, -5, 0.2)], cells, data)
    assert np.corrcoef(found.values["east"], cells.coordinates[:, 0] % 360)[0, 1] > 0.999


def test_rasters_from_r_are_named_after_their_files(tmp_path):
    paths = [write_raster(tmp_path / f"{name}.tif", heights(), descriptions="layer") for name in ("forest", "rain")]
    paths += [write_raster(tmp_path / f"{name}.tif", heights(), descriptions="mean") for name in ("sun", "wind")]
    header = {"nrows": 90, "ncols": 90, "xmin": 19.6, "ymin": 45.4, "xmax": 21.4, "ymax": 47.2}
    header |= {"projection": "+proj=longlat +ellps=WGS84", "datatype": "FLT4S", "byteorder": "little", "nbands": 1}
    (tmp_path / "old.grd").write_text("[general] \n" + "".join(f"{key}= {value} \n" for key, value in header.items()))
    heights().tofile(tmp_path / "old.gri")
    found = layers(*paths, tmp_path / "old.grd")
    assert list(found.values) == ["forest", "rain", "sun", "wind", "old"]
    np.testing.assert_allclose(found.values["old"], found.values["rain"], atol=1e-6)
