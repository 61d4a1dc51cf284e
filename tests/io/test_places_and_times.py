"""Projections, codes for a gap, the brackets of headings, times that count back, and the checks of places."""

import numpy as np
import pandas as pd
import pytest

from driftscape import AlleleCounts, InputError, read


def described(columns, /, **options):
    table = pd.DataFrame(columns)
    names = [f"s{row}" for row in range(len(table))]
    counts = pd.DataFrame({"sample": names, "locus": "snp", "count": 1, "size": 10})
    return read(counts, samples=table.assign(sample=names), **options)


def warned(data, words):
    return any(words in warning for warning in data.warnings)


# On its central meridian a zone has the easting 500,000, and 45 degrees of latitude are 0.9996 of their arc.
NORTHING_45 = 0.9996 * 4_984_944.378


@pytest.mark.parametrize(
    ("heading", "zones", "latitudes"),
    [
        ("zone", ["10T", "", "11T"], [45, 45, 45]),
        ("zone", ["10t", "10t", "11t"], [45, 45, 45]),
        ("Zone_UTM", ["10N", "10N", "11N"], [45, 45, 45]),
        ("UTM zone", ["10N", "10S", "11S"], [45, -45, -45]),
        ("zone", ["10 north", "10G", "11 south"], [45, -45, -45]),
    ],
)
def test_utm_zones_become_degrees(heading, zones, latitudes):
    northings = [NORTHING_45 if latitude > 0 else 1e7 - NORTHING_45 for latitude in latitudes]
    data = described({"Easting": 500_000, "Northing": northings, heading: zones})
    np.testing.assert_allclose(data.places.coordinates, np.column_stack([[-123, -123, -117], latitudes]), atol=1e-6)
    assert any('"10 north"' in notice for notice in data.notices) and not warned(data, "UTM")


@pytest.mark.parametrize("letters", [{"Hemisphere": "S"}, {"band": "G"}])
def test_the_letter_of_a_zone_in_a_column_of_its_own(letters):
    data = described({"Easting": 500_000, "Northing": 1e7 - NORTHING_45, "zone": [10, 11], **letters})
    np.testing.assert_allclose(data.places.coordinates, [[-123, -45], [-117, -45]], atol=1e-6)


@pytest.mark.parametrize(
    "columns",
    [
        {"X (longitude)": -3.5, "Y (lat)": -8.5},
        {"Longitude (X)": -3.5, "Latitude (Y)": -8.5},
        {"LongW": 3.5, "LatS": 8.5},
    ],
)
def test_headings_that_say_more_of_degrees(columns):
    data = described({**columns, "note": ["a"]})
    assert data.places.geographic and data.places.coordinates.tolist() == [[-3.5, -8.5]]
    assert not warned(data, "--columns")


def test_an_s_among_other_bands_is_a_band():
    data = described({"Easting": 500_000, "Northing": [4_000_000, 4_500_000], "zone": ["10S", "11T"]})
    assert (data.samples["latitude"] > 32).all() and not warned(data, "band")


def test_one_zone_stays_planar_until_asked_and_other_zones_are_not_utm():
    columns = {"UTM_East": [500_000, 501_000], "UTM_North": NORTHING_45}
    assert not described({**columns, "zone": "10T"}).places.geographic
    assert not described({**columns, "zone": ["upper", "lower"]}).places.geographic
    with pytest.raises(InputError, match="--crs UTM if those are UTM zones, and --columns zone= if"):
        described({**columns, "zone": [1, 2]})
    assert not described({**columns, "zone": [1, 2]}, columns="zone=").places.geographic
    for zone, crs in (({"zone": "10T"}, "utm"), ({}, "UTM 10N"), ({}, "EPSG:32610"), ({}, 32610)):
        np.testing.assert_allclose(described({**columns, **zone}, crs=crs).places.coordinates[0], [-123, 45], atol=1e-6)


def test_zones_in_a_count_table():
    table = pd.DataFrame({"sample": list("aabb"), "locus": list("stst"), "count": 1, "size": 4})
    data = read(table.assign(easting=500_000, northing=NORTHING_45, zone=["10T", "", "11T", ""]))
    np.testing.assert_allclose(data.samples["longitude"], [-123, -117])


@pytest.mark.parametrize(
    ("columns", "options", "message"),
    [
        ({"x": [5e5], "y": 5e6}, {"crs": "nowhere"}, "is not known"),
        ({"x": [5e5], "y": 5e6}, {"crs": "UTM 10"}, "add the hemisphere"),
        ({"x": [5e5], "y": 5e6}, {"crs": "UTM"}, "no column of zones"),
        ({"x": [5e5], "y": 5e6}, {"crs": 32610, "planar": True}, "Give one"),
        ({"x": [5e5], "y": 5e6}, {"crs": 4326}, "are no place"),
        ({"x": 5e5, "y": 5e6, "zone": ["10T", "11T"]}, {"crs": 32610}, "--crs UTM"),
        ({"x": 5e5, "y": 5e6, "zone": ["10T", "11T", "1OT"]}, {}, 'row 3: "1OT" is not a UTM zone'),
        ({"lon": [-123.5], "lat": 45.5}, {"crs": 32610}, "Leave out --crs"),
        ({"height": [5]}, {"crs": 32610}, "needs x and y"),
        ({"x (km)": [1, 2], "y (m)": 5}, {}, "different units"),
        ({"Pool size (individuals)": [20]}, {}, "has to be gene copies"),
    ],
)
def test_faults_are_named(columns, options, message):
    with pytest.raises(InputError, match=message):
        described(columns, **options)


def test_places_outside_their_projection_are_a_warning():
    assert warned(described({"x": [5e6], "y": 5e5}, crs=32610), '"s0" fall outside')


@pytest.mark.parametrize(
    ("heading", "cell"),
    [
        ("lat_lon", "50.5 N 10.25 W"),
        ("lat_lon", "50.5, -10.25"),
        ("Lat/Long", "50,5; -10,25"),
        ("lat_lon", "10°15'W 50°30'N"),
        ("LatLong", "N 50 30 W 10 15"),
        ("lon_lat", "POINT (-10.25 50.5)"),
    ],
)
def test_one_column_with_both_degrees(heading, cell):
    assert described({heading: [cell]}).places.coordinates.tolist() == [[-10.25, 50.5]]
    role = "lon_lat" if heading == "lon_lat" else "lat_lon"
    assert described({"GPS": [cell]}, columns=f"{role}=GPS").places.coordinates.tolist() == [[-10.25, 50.5]]


def test_places_in_a_structure_file(file):
    path = file(
        "".join(f"{name} 1 {x} 50.5 {a} 200 150 160\n" for name, x in (("a", 10.5), ("b", 14.5)) for a in (101, 103))
    )
    (advice,) = (notice for notice in read(path).notices if "are places" in notice)
    assert "--columns longitude=3,latitude=4" in advice
    data = read(path, columns="longitude=3,latitude=4")
    assert data.places.coordinates.tolist() == [[10.5, 50.5], [14.5, 50.5]] and data.census.loci == 4


@pytest.mark.parametrize(
    ("axes", "code", "missing"), [(("lon", "lat"), -999, None), (("lon", "lat"), 888, 888), (("x", "y"), -9999, -9999)]
)
def test_a_code_for_a_gap_is_no_place(axes, code, missing):
    columns = {axis: [-9, code, 0.5] for axis in axes}
    with pytest.raises(InputError, match=r'for 1 sample: "s1".*--skip-invalid'):
        described(columns, missing=missing)
    assert list(described(columns, missing=[-9, missing], skip_invalid=True).samples.index) == ["s0", "s2"]


def test_skip_invalid_does_not_hide_swapped_columns():
    with pytest.raises(InputError, match="swapped"):
        described({"lon": [50, 51, 52], "lat": [-85, -88, -95]}, skip_invalid=True)


@pytest.mark.parametrize(
    ("heading", "cells", "options", "gap"),
    [
        ("Date (BP)", [5000, 1000], {"generation_time": 25}, 160),
        ("Date (BP)", [45000, 12000], {"generation_time": 1}, 33_000),
        ("Date mean in BP", [5000, 1000], {"generation_time": 25}, 160),
        ("Mean BP", [5000, 1000], {"generation_time": 25, "columns": "year=Mean BP"}, 160),
        ("Age (cal yr BP)", [5000, 1000], {"generation_time": 25}, 160),
        ("yearsBP", [5000, 1000], {"generation_time": 25}, 160),
        ("Age (ka)", [5, 1], {"generation_time": 25}, 160),
        ("Time (years BP)", [5000, 120], {}, 4880),
        ("Year (B.C.E.)", [300, 100], {}, 200),
        ("generations_ago", [30, 0], {}, 30),
        ("Year (BC)", [300, 100], {}, 200),
        ("Year (BC/AD)", [-300, 100], {}, 400),
        ("time (generations ago)", [30, 0], {"generation_time": 25}, 30),
        ("Time (months)", [0, 24], {"generation_time": 0.5}, 4),
        ("Date (mm/dd/yyyy)", ["01/02/2023", "02/02/2023"], {"generation_time": 1 / 365}, 31),
        ("time", [-300, -100], {}, 200),
    ],
)
def test_the_heading_says_how_time_runs(heading, cells, options, gap):
    data = described({heading: cells}, **options)
    assert np.diff(data.samples["time"]) == pytest.approx([gap])
    assert not warned(data, heading)
    assert any("counts back" in notice for notice in data.notices) == (
        str(cells[0]) != "01/02/2023" and cells[0] > cells[1]
    )


@pytest.mark.parametrize(
    ("columns", "role", "heading"),
    [
        ({"Longitude (rad)": [0.1, 0.2], "Latitude": 1.5}, "longitude", "Longitude (rad)"),
        ({"Time (since founding)": [1, 2]}, "time", "Time (since founding)"),
        ({"Year (x1000)": [1, 2]}, "year", "Year (x1000)"),
    ],
)
def test_a_bracket_is_read_or_warned_of(columns, role, heading):
    assert warned(described(columns), f'--columns "{role}={heading}" confirms it')
    assert not warned(described(columns, columns=f"{role}={heading}"), heading)


def test_ages_under_a_bare_date_heading_are_doubted():
    assert warned(described({"Date": [12000, 45000]}, generation_time=1), "add BP to the heading")


@pytest.mark.parametrize("times", [["0915", "1040", "0830"], ["9:15", "10:40", "8:30"], [915, 1040, 830]])
def test_the_time_of_day_is_no_generation(times):
    columns = {"lon": [10, 10, 14], "lat": 50, "Date": ["2021-06-03", "2021-06-03", "2022-06-03"], "Time": times}
    data = described(columns, pool_by="site")
    assert "time" not in data.samples and list(data.samples["pooled_samples"]) == [2, 1]
    assert np.diff(described(columns, generation_time=1).samples["time"]) == pytest.approx([0, 1])


def test_what_only_might_be_the_time_of_day_is_a_warning():
    columns = {"Date": ["2021-06-03", "2022-06-03"], "Time": [915, 1040]}
    assert warned(described(columns), "reads as a time of day")
    assert not warned(described(columns, columns="time=Time"), "time of day")
    assert "time" not in described(columns, columns="time=").samples


def grid(count=12):
    return {"lon": -122.5 - 0.11 * np.arange(count), "lat": 45.5 + 0.2 * (np.arange(count) % 4)}


def test_places_are_checked_before_pooling():
    columns = {**grid(), "pop": list("AAAABBBBCCCC")}
    assert not described(columns, pool_by="pop").findings
    columns["lon"][3] *= -1
    data = described(columns, pool_by="pop")
    assert [(finding.kind, finding.samples) for finding in data.findings] == [("place", ("s3",))]
    assert all(finding.text in data.warnings for finding in data.findings)


@pytest.mark.parametrize("slip", [[-1, 1], [1, -1], "swap"])
def test_a_whole_site_among_few_may_be_wrong(slip):
    sites = np.array([[-70.5, 42.0], [-71.0, 42.4], [-71.6, 41.8], [-70.9, 41.5]])
    sites[0] = sites[0, ::-1] if slip == "swap" else sites[0] * slip
    points = np.repeat(sites, 3, axis=0)
    assert described({"lon": points[:, 0], "lat": points[:, 1]}).findings[0].samples == ("s0", "s1", "s2")


def test_a_warning_goes_when_its_cause_does():
    points = np.column_stack(list(grid().values()))
    points[3, 0] *= -1
    data = AlleleCounts.from_arrays(np.eye(12), 2, coordinates=points)
    assert warned(data, '"sample_4"')
    cured = data.select_samples(np.arange(12) != 3)
    assert not cured.findings and not cured.warnings
    one_locus = described({**grid(), "pop": "A"})
    assert warned(one_locus, "little information") and not warned(one_locus.pool_by("pop"), "little information")


def test_x_and_y_that_could_be_degrees():
    columns = dict(zip("xy", grid().values(), strict=True))
    assert warned(described(columns), "taken as planar")
    assert not warned(described(columns, planar=True), "planar")
    assert not warned(described({"x": [0.1, 0.5, 0.9], "y": [0.2, 0.9, 0.4]}), "planar")


def test_points_between_semicolons_may_part_thousands(file):
    path = file("sample;locus;count;size;Year (BP)\na;s;1;4;5.000\nb;s;1;4;900\n")
    assert warned(read(path), '--decimal ","')
    assert list(read(path, decimal=",").samples["time"]) == [-5000, -900]
