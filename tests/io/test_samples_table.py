"""The samples table: how it may be written, how it is joined, and what is refused."""

import datetime

import numpy as np
import openpyxl
import pandas as pd
import pytest

from driftscape import InputError, read

COUNTS = pd.DataFrame({"sample": ["a", "b", "c"], "locus": "snp", "count": [1, 2, 3], "size": 10})
PLACES = [[-3.5, 50.25], [4.75, -10.5], [120.0, 0.125]]


def places(table, **options):
    return read(COUNTS, samples=table, **options).samples[["longitude", "latitude"]].to_numpy().tolist()


@pytest.mark.parametrize(
    "text",
    [
        "sample,longitude,latitude\na,-3.5,50.25\nb,4.75,-10.5\nc,120,0.125\n",
        "LAT,Long.,Sample ID\n0.125,120,c\n50.25,-3.5,a\n-10.5,4.75,b\n",
        "Name;Longitude (°E);Latitude (°N)\r\na;-3,5;50,25\r\n;;\r\nb;4,75;-10,5\r\nc;120;0,125\r\n;;\r\n",
        'id,lon,lat\na,"-3,5","50,25"\nb,"4,75","-10,5"\nc,120,"0,125"\n',
        "id lon lat\na -3,5 50,25\nb 4,75 -10,5\nc 120 0,125\n",
        "Field season 2024, all sites\n\nid\tlon\tlat\tnote\n"
        "a\t-3.5\t50.25\tby a road\nb\t4.75\t-10.5\t\nc\t120\t0.125\t\n",
        "sep=;\nid;lon;lat\na;-3.5;50.25\nb;4.75;-10.5\nc;120;0.125\n",
        "#id lon lat\n# a comment\na -3.5 50.25\nb 4.75 -10.5\nc 120 0.125\n",
        'id,lon,lat\na,3°30\'W,50°15\'N\nb,E 4 45.0,10.5 S\nc,120E,"0°7\'30""N"\n',
        "id,lon,lat\na,356.5,50:15:00\nb,4.75,\u221210.5\nc,1.2e2,0d7m30sN\n",
        "id,lon,lat\n,degrees,degrees\nA,-3.5,50.25\nB,4.75,-10.5\nC,120,0.125\nTotal,121.25,39.875\n",
        '"lon" "lat"\n"b" 4.75 -10.5\n"a" -3.5 50.25\n"c" 120 0.125\n',
        '"","lon","lat"\n"1",-3.5,50.25\n"2",4.75,-10.5\n"3",120,0.125\n',
        "row,plant,lon,lat\n1,c,120,0.125\n2,b,4.75,-10.5\n3,a,-3.5,50.25\n4,spare,0,0\n",
        "tree,GPS_lon,EW,GPS_lat,NS\na,3.5,W,50.25,N\nb,4.75,E,10.5,S\nc,120,E,0.125,N\n",
        "id,Longitude (E/W),Latitude (N/S)\na,-3.5,50.25\nb,4.75,-10.5\nc,120,0.125\n",
        "V1,V2\n-3.5,50.25\n4.75,-10.5\n120,0.125",
        "Sample and population data\nid lon lat\na -3.5 50.25\nb 4.75 -10.5\nc 120 0.125",
        "b 4.75 -10.5\na -3.5 50.25\nc 120 0.125",
        "-3.5\t50.25\n4.75\t-10.5\n120\t0.125",
        "-3,5;50,25\n4,75;-10,5\n120,0;0,125",
    ],
)
def test_ways_of_writing_the_same_places(file, text):
    assert places(file(text)) == PLACES


def test_a_workbook_with_a_title_dates_and_two_sheets(tmp_path):
    book = openpyxl.Workbook()
    book.active.append(["Read me first"])
    sheet = book.create_sheet("Sites")
    for row in [["Our sites"], [], [None, "Sample", "Lon", "Lat", "Date"]]:
        sheet.append(row)
    for name, place, year in zip("abc", PLACES, (2000, 2004, 2010), strict=True):
        sheet.append([None, name, *place, datetime.date(year, 1, 1)])
    book.save(tmp_path / "sites.xlsx")
    assert places(f"{tmp_path}/sites.xlsx::Sites") == places(tmp_path / "sites.xlsx") == PLACES
    assert list(read(COUNTS, samples=f"{tmp_path}/sites.xlsx::Sites", generation_time=2).samples["time"]) == [
        1000,
        1002,
        1005,
    ]
    with pytest.raises(InputError, match=r'no sheet "Other"; it has "Sheet", "Sites"'):
        places(f"{tmp_path}/sites.xlsx::Other")


def test_bare_columns_are_announced_and_can_be_numbered(file):
    path = file("50.25 -3.5\n-10.5 4.75\n0.125 120\n")
    assert places(path, columns="latitude=1,longitude=2") == PLACES
    data = read(COUNTS, samples=path, planar=True)
    assert list(data.samples["y"]) == [-3.5, 4.75, 120]
    assert "taken as x, y" in data.notices[0] and "order of the data" in data.notices[1]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (
            "id,lon,lat\na,1,2\nb,10,112.4\nc,1,2",
            r'line 3: latitude 112.4 for sample "b" is outside.*swapped',
        ),
        ("id,lon,lat\na,1,2\nb,4426941,2\nc,1,2", r"line 3: longitude .* --missing 4426941"),
        ("id,lon,lat\na,4426900,2\nb,4426941,2\nc,1,2", r"line 2: longitude .* --crs, or --planar"),
        ("id,lon,lat\na,1,2\nb,10,\nc,1,2", r'no latitude for 1 sample: "b"'),
        ("id,lon,lat\na,50N,3W\nb,1,2\nc,1,2", r"line 2: .*hemisphere N.*swapped"),
        ("id,lon,lat\na,1,50°75'N\nb,1,2\nc,1,2", r"line 2: .*minutes"),
        ("id,lon,lat\na,1,2\nb,1,2\nc,1", r"line 4: .*cut short"),
        ("id,lon,lat\na,1,2\nb,1,5,2,5\nc,1,2", r"line 3: .*separator"),
        ("id,lon,lat\na,1,2\nb,1,2\nd,1,2", r'no row for 1 sample: "c"'),
        ("id,lon,lat\nx,1,2\ny,1,2\nz,1,2", r'"a", "b", "c".* has "x", "y", "z"'),
        ("id,lon,lat\na,1,2\nb,1,2\nc,1,2\nb,3,4", r'differing rows for "b"'),
        ("id,lon,lon_min,lat,lat_min\na,1,30,2,0\nb,1,0,2,0\nc,1,0,2,0", "in one column"),
        ("id,lon,height\na,1,2\nb,1,2\nc,1,2", r"no latitude.*--columns"),
        ("id,lon,lat,lat\na,1,2,3\nb,1,2,3\nc,1,2,3", r"could each be latitude"),
        ("id\tx\ty\na\t1,250\t2\nb\t1,500\t2\nc\t1\t2", r"line 2: .*--decimal"),
        ("1 2\n" * 6, r"6 rows, but the data have 3 samples.*two rows for each"),
        ("f a 1 2\nf b 1 2\nf c 1 2", r"no header.*--columns"),
        ('id,lon,lat\n"a,1,2\nb,1,2\nc,1,2', r"line 2: a quotation mark"),
        ("id,lon,lat\n", r"no rows"),
    ],
)
def test_faults_are_named(file, text, message):
    with pytest.raises(InputError, match=message):
        read(COUNTS, samples=file(text))


def test_hemispheres_in_the_headings(file):
    assert places(file("id,Longitude (°W),Lat S\na,1,2\nb,3,4\nc,5,6")) == [[-1, -2], [-3, -4], [-5, -6]]


def test_a_population_map_without_a_header(file):
    data = read(COUNTS, samples=file("b\tsouth\na\tnorth\nc\tsouth\n"), pool_by="population")
    assert data.samples["pooled_samples"].to_dict() == {"north": 1, "south": 2}


def test_skip_invalid_drops_and_says_so(file):
    data = read(COUNTS, samples=file("id,lon,lat\na,1,2\nb,unknown,2\n"), skip_invalid=True)
    assert list(data.samples.index) == ["a"]
    assert sum("left out" in notice for notice in data.notices) == 2


def test_names_that_look_like_numbers_or_gaps_stay_distinct(file):
    counts = file("sample,locus,count,size\n4,s,1,9\n04,s,2,9\nNA,s,3,9\n4.0,s,4,9\n", "counts.csv")
    data = read(counts, samples=file("sample,x,y\nNA,3,0\n4.0,4,0\n04,2,0\n4,1,0\n"))
    assert data.samples["x"].to_dict() == {"4": 1, "04": 2, "NA": 3, "4.0": 4}


def test_accents_match_however_they_are_stored(file):
    table = pd.DataFrame({"sample": ["A\u030are\u00a02"], "x": [7]})
    assert read(file("sample,locus,count,size\n\u00c5re 2,s,1,2"), samples=table).samples["x"].item() == 7


def test_a_table_of_populations_is_joined_by_population(file):
    counts = COUNTS.assign(pop=["1", "2", "1"])
    assert list(read(counts, samples=file("site,x,y\n2,20,0\n1,10,0\n")).samples["x"]) == [10, 20, 10]
    assert list(read(counts, samples=file("10 0\n20 0\n"), planar=True).samples["x"]) == [10, 20, 10]
    with pytest.raises(InputError, match="No sample of the data"):
        read(counts, samples=file("sample,x,y\n1,1,0\n2,2,0\n3,3,0\n"))


@pytest.mark.parametrize(
    ("cells", "options", "expected"),
    [
        (["1.250,5", "2,5", "3"], {}, [1250.5, 2.5, 3]),
        (["1,250.5", "2.5", "1 000"], {}, [1250.5, 2.5, 1000]),
        (["1,250", "2,500", "3"], {"decimal": ","}, [1.25, 2.5, 3]),
        (["1,250", "2,500", "3"], {"decimal": "."}, [1250, 2500, 3]),
    ],
)
def test_positions_along_a_line_with_any_separators(file, cells, options, expected):
    table = file("id\tx\n" + "".join(f"{name}\t{cell}\n" for name, cell in zip("abc", cells, strict=True)))
    assert read(COUNTS, samples=table, **options).places.coordinates.tolist() == [[x, 0] for x in expected]


@pytest.mark.parametrize(
    ("dates", "options"),
    [
        (["2001-01-01", "2001-03-15", "2003-01-01"], {}),
        (["1/1/2001", "15/3/2001", "1/1/2003"], {}),
        (["1/1/2001", "3/15/2001", "1/1/2003"], {}),
        (["1 Jan 2001", "March 2001", "2003"], {}),
        (["36892", "36965", "37622"], {}),
    ],
)
def test_dates_become_generations(dates, options):
    table = pd.DataFrame({"sample": list("abc"), "date": dates})
    times = read(COUNTS, samples=table, generation_time=0.5, **options).samples["time"]
    np.testing.assert_allclose(times - times.min(), [0, 0.4, 4])


def test_ambiguous_dates_need_an_order_and_those_of_one_year_are_one_time():
    table = pd.DataFrame({"sample": list("abc"), "date": ["01/02/2024", "03/02/2024", "01/02/2024"]})
    assert "time" not in read(COUNTS, samples=table).samples
    with pytest.raises(InputError, match="--date-order"):
        read(COUNTS, samples=table, generation_time=1)
    days = [
        np.ptp(read(COUNTS, samples=table, generation_time=1 / 366, date_order=order).samples["time"])
        for order in ("dmy", "mdy")
    ]
    np.testing.assert_allclose(days, [2, 60])


def test_a_gap_in_the_years_stops_only_those_who_asked_for_times():
    table = pd.DataFrame({"sample": list("abc"), "year": [2001, None, 2003]})
    data = read(COUNTS, samples=table)
    assert "time" not in data.samples and any("Times are not used" in warning for warning in data.warnings)
    with pytest.raises(InputError, match='no time for 1 sample: "b"'):
        read(COUNTS, samples=table, generation_time=2)


@pytest.mark.parametrize(
    ("heading", "dates", "times"),
    [
        ("date", ["01/02/1980", "03/07/1980", "01/02/2020"], [1980, 1980, 2020]),
        ("Collection_Date", ["1980-05-01", "1980-06-01", "2020-05-01"], [1980, 1980, 2020]),
        ("Date (BP)", [5000, 5000, 1000], [-5000, -5000, -1000]),
        ("date", ["2019-11-20", "2020-01-05", "2020-03-01"], []),
        ("date", ["spring", "1980-06-01", "2020-05-01"], []),
        ("date", ["", "", ""], []),
    ],
)
def test_dates_of_several_years_are_times_without_an_option(heading, dates, times):
    table = pd.DataFrame({"sample": list("abc"), heading: dates})
    assert list(read(COUNTS, samples=table).samples.get("time", [])) == times
    assert "time" not in read(COUNTS, samples=table, columns="time=").samples


def test_dates_do_not_displace_the_times_of_another_table():
    dates = pd.DataFrame({"sample": list("abc"), "date": ["1980-05-01", "1980-06-01", "2020-05-01"]})
    years = pd.DataFrame({"sample": list("abc"), "year": [1, 2, 3]})
    for data in (read(COUNTS, samples=[dates, years]), read(COUNTS.merge(years), samples=dates)):
        assert list(data.samples["time"]) == [1, 2, 3]


def test_the_date_line_and_the_pole():
    def distances(longitudes, latitude):
        return read(COUNTS, samples=pd.DataFrame({"lon": longitudes, "lat": latitude})).places.distances()

    np.testing.assert_allclose(distances([178, 179, -179], 10), distances([178, 179, 181], 10))
    np.testing.assert_allclose(distances([178, 179, -179], 10), distances([0, 1, 3], 10))
    side = 6371 * np.cos(np.radians(80)) * np.sqrt(3)
    np.testing.assert_allclose(distances([0, 120, 240], 80), side * (1 - np.eye(3)))


MATRIX = [[0, 1.5, 4], [1.5, 0, 2], [4, 2, 0]]


@pytest.mark.parametrize(
    "text",
    [
        "0 1.5 4\n1.5 0 2\n4 2 0",
        ",c,a,b\nc,0,4,2\na,4,0,1.5\nb,2,1.5,0",
        "km,a,b,c\nc,4,2,0\na,0,1.5,4\nb,1.5,0,2",
        '"a" "b" "c"\n"a" 0 1.5 4\n"b" 1.5 0 2\n"c" 4 2 0',
        "b;a;c\n0;1,5;2\n1,5;0;4\n2;4;0",
        "River km\n\n,a,b,c\na,0,,\nb,1.5,0,\nc,4,2,0",
        ",a,b,c\na,,1.5,4\nb,,,2\nc,,,",
        "3\na\nb 1.5\nc 4 2",
        "0\n1.5 0\n4 2 0",
        "1e-4 1.5001 4\n1.4999 1e-4 2\n4 2 0",
    ],
)
def test_ways_of_writing_the_same_distances(file, text):
    np.testing.assert_allclose(read(COUNTS, distances=file(text)).places.distances(), MATRIX)


@pytest.mark.parametrize(
    ("matrix", "message"),
    [
        ([[0, 1, np.nan], [1, 0, 2], [np.nan, 2, 0]], r'no distance \(to "c".*"a"'),
        ([[0, 1, 4], [3, 0, 2], [4, 2, 0]], "symmetric"),
        ([[1, 0.2, 0.4], [0.2, 1, 0.2], [0.4, 0.2, 1]], "similarities"),
        ([[0, -1, 4], [-1, 0, 2], [4, 2, 0]], "not a distance"),
        ([[0, 1], [1, 0]], "2 rows, but the data have 3 samples"),
        ([[0, 1, 2], [1, 0, 2]], "square"),
    ],
)
def test_faulty_distances(matrix, message):
    with pytest.raises(InputError, match=message):
        read(COUNTS, distances=np.array(matrix))


def test_distances_follow_selection_and_pooling():
    table = pd.DataFrame({"sample": list("abc"), "group": ["u", "u", "v"]})
    assert read(COUNTS, samples=table, distances=MATRIX, where="sample!=b").distances.tolist() == [
        [0, 4],
        [4, 0],
    ]
    assert read(COUNTS, samples=table, distances=MATRIX, pool_by="group").distances.tolist() == [
        [0, 3],
        [3, 0],
    ]


def test_a_list_of_pairs_is_not_taken_for_a_matrix(file):
    with pytest.raises(InputError, match="like a list of pairs"):
        read(COUNTS, distances=file("from,to,km\na,b,1\na,c,4\nb,a,1\nb,c,2\n"))
