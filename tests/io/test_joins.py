"""Several samples tables, names that nearly agree, and joins that nothing can check."""

import numpy as np
import pandas as pd
import pytest

from driftscape import InputError, read
from driftscape.data.names import match_names

TREES = ["oak1", "oak2", "elm1", "elm2"]
POPMAP = "oak1\tnorth\noak2\tnorth\nelm1\tsouth\nelm2\tsouth\n"
SNAILS = "snails\nL1,L2\nPop\n31CV, 0101 0102\n32CV, 0102 0101\nPop\n7BY, 0202 0102\n9BY, 0102 0202\n"


def counts(names=TREES):
    return pd.DataFrame({"sample": names, "locus": "snp", "count": range(len(names)), "size": 10})


def warned(data, words):
    return any(words in warning for warning in data.warnings)


@pytest.mark.parametrize(
    "sites",
    [
        "population,longitude,latitude\nsouth,14,46\nnorth,10,50\n",
        "Site,Lat,Long\nSouth,46,14\nEast,0,1\nNorth,50,10\n",
        "name,lon,lat\nsouth,14,46\neast,1,0\nnorth,10,50\n",
        "south 14.0 46.0\nnorth 10.0 50.0\n",
        "10.0 50.0\n14.0 46.0\n",
        "sample,longitude,latitude\noak1,10,50\noak2,10,50\nelm1,14,46\nelm2,14,46\n",
    ],
)
@pytest.mark.parametrize("order", [1, -1])
def test_samples_join_to_populations_and_populations_to_places(file, sites, order):
    samples = read(counts(), samples=[file(POPMAP, "popmap.txt"), file(sites, "sites.csv")][::order]).samples
    assert list(samples["population"]) == ["north", "north", "south", "south"]
    assert samples[["longitude", "latitude"]].to_numpy().tolist() == [[10, 50], [10, 50], [14, 46], [14, 46]]


def test_numbered_samples_in_numbered_populations(file):
    tables = [file("pop,x,y\n1,10,0\n2,20,0\n3,30,0\n4,40,0\n", "sites.csv"), file("1 1\n2 1\n3 4\n4 4\n", "popmap")]
    assert list(read(counts(list("1234")), samples=tables).samples["x"]) == [10, 10, 40, 40]


def test_sites_within_populations_are_joined_by_site():
    popmap = pd.DataFrame({"id": TREES, "pop": list("PPQQ"), "site": list("abcc")})
    sites = pd.DataFrame({"site": list("abc"), "pop": list("PPQ"), "x": [1, 2, 3], "y": 0})
    assert list(read(counts(), samples=[popmap, sites]).samples["x"]) == [1, 2, 3, 3]


def test_columns_apply_to_the_table_that_has_them(file):
    tables = [file(POPMAP, "popmap"), file("50.5 10.5\n46.5 14.5\n", "sites")]
    data = read(counts(), samples=tables, columns="latitude=1,longitude=2")
    assert list(data.samples["longitude"]) == [10.5, 10.5, 14.5, 14.5] and not warned(data, "no header")


def test_a_population_without_a_site_is_named_with_the_unused_rows(file):
    tables = [file(POPMAP, "popmap"), file("pop,x,y\nnorth,1,2\nsud,3,4\n", "sites.csv")]
    with pytest.raises(
        InputError, match=r'sites.csv has no row for 2 samples: "elm1", "elm2".*"south".*unused rows are "sud"'
    ):
        read(counts(), samples=tables)
    assert list(read(counts(), samples=tables, skip_invalid=True).samples.index) == ["oak1", "oak2"]


def test_tables_that_disagree_are_a_warning():
    first, second = (pd.DataFrame({"sample": TREES, "x": [1, 2, 3, x], "y": 0}) for x in (4, 5))
    assert warned(read(counts(), samples=[first, second]), "differ in x, and samples table 2 was followed")
    assert not warned(read(counts(), samples=[first, first]), "differ")


def test_sites_sampled_at_several_times(file):
    popmap = file("sample,pop,year\noak1,north,1990\noak2,north,2020\nelm1,south,1990\nelm2,south,2020\n", "popmap")
    moved = file("pop,year,x,y\nsouth,2020,4,0\nsouth,1990,3,0\nnorth,1990,1,0\nnorth,2020,2,0\n", "moved.csv")
    fixed = file("pop,x,y\nsouth,3,0\nnorth,1,0\n", "fixed.csv")
    for sites, x in ((moved, [1, 2, 3, 4]), (fixed, [1, 1, 3, 3])):
        samples = read(counts(), samples=[sites, popmap], pool_by="site", generation_time=10).samples
        assert list(samples["x"]) == x and list(samples["time"]) == [199, 202, 199, 202]
    series = counts(["north", "north", "south", "south"]).assign(year=[1990, 2020] * 2)
    assert list(read(series, samples=moved).samples["x"]) == [1, 2, 3, 4]
    assert read(series, samples=fixed).samples["x"]["south@2020"] == 3
    with pytest.raises(InputError, match=r'differing rows for "south", "north".*give each sample its time'):
        read(counts(), samples=[file(POPMAP), moved])


@pytest.mark.parametrize(
    ("names", "text", "expected"),
    [
        (TREES, "oak1 1 1\noak2 2 1\nelm1 3 2\nelm2 4 2\n", "1234"),
        (TREES, "oak1 a west\noak2 a west\nelm1 b east\nelm2 c east\n", "aabc"),
        (TREES, "oak1 a\noak2 b\nelm1 c\nelm2 c\n", "abcc"),
        (TREES, "a OAK1\nb oak2\nc elm1\nc elm2\n", "abcc"),
        (TREES, "f oak1 a\nf oak2 a\ng elm1 b\ng elm2 b\n", "aabb"),
        (["101", "102", "103", "104"], "101 1\n102 1\n103 2\n104 2\n", "1122"),
    ],
)
def test_population_numbers_are_not_degrees(file, names, text, expected):
    data = read(counts(names), samples=file(text))
    assert data.places is None and list(data.samples["population"]) == list(expected)


@pytest.mark.parametrize(
    ("text", "doubt"),
    [
        ("oak1 3 1\noak2 3 1\nelm1 7 2\nelm2 9 2\n", "whole numbers"),
        ("10.5 50.5\n" * 4, "If latitude comes first"),
        ("-1.105e2 50.5\n" * 4, None),
        ("10.5E 50.5N\n" * 4, None),
    ],
)
def test_bare_degrees_are_confirmed_or_doubted(file, text, doubt):
    said = [warning for warning in read(counts(), samples=file(text)).warnings if "no header" in warning]
    assert [doubt in warning for warning in said] == [True] * bool(doubt)
    for advice in said:
        confirmed = read(counts(), samples=file(text), columns=advice.split()[-1].rstrip("."))
        assert confirmed.places.geographic and not warned(confirmed, "no header")


@pytest.mark.parametrize(
    "spelling",
    [
        "{0}_{0}",
        "bam/{0}.bam",
        "C:\\runs\\{0}.sorted.dedup.bam",
        "{0}.1.fq.gz",
        "{0}_S{1}_L001",
        "{0}.trimmed_ok",
    ],
)
@pytest.mark.parametrize("side", [1, -1])
def test_names_that_a_pipeline_changed(spelling, side):
    ours, theirs = [[spelling.format(name, number) for number, name in enumerate(TREES)], TREES][::side]
    data = read(counts(ours), samples=pd.DataFrame({"sample": theirs[::-1], "x": [4, 3, 2, 1], "y": 0}))
    assert list(data.samples["x"]) == [1, 2, 3, 4]
    assert any("ignoring" in notice and f'"{ours[0]}" is "{theirs[0]}"' in notice for notice in data.notices)


@pytest.mark.parametrize(
    ("ours", "theirs", "rows"),
    [
        (["Liz_01", "Liz_02", "Liz_03"], ["Liz-03", "Liz_01", "liz.02"], [1, 2, 0]),
        (["X12a.b"], ["12a-b"], [0]),
        (["a_1", "a-1"], ["a.1"], [-1, -1]),
        (["run1/a.bam", "run2/a.bam"], ["a"], [-1, -1]),
        (["a", "a.bam"], ["a"], [0, -1]),
        (["1-11", "4"], ["11-1", "04"], [-1, -1]),
        (["A/1", "B/2"], ["1", "2"], [-1, -1]),
        (["a_F1", "b_F1"], ["a_F2", "b_F2"], [-1, -1]),
        (["Bay_1", "Cove_2"], ["Bay", "Cove"], [-1, -1]),
    ],
)
def test_a_near_miss_must_be_one_to_one(ours, theirs, rows):
    assert match_names(ours, theirs)[0].tolist() == rows


def test_names_on_one_side_only_are_a_warning_whose_advice_works(file):
    sites = "c1\t100\tA\t24:16:0:0:0:0\t31:9:0:0:0:0\nc1\t200\tA\t13:27:0:0:0:0\t25:15:0:0:0:0\n"
    sheet = file("sample,x,y,pool_size\nbridge,0,0,60\nweir,30,30,60\n", "sheet.csv")
    data = read(file(sites), samples=sheet)
    assert warned(data, 'sample 1 is "bridge", sample 2 is "weir"') and warned(data, "#chr pos ref NAME NAME")
    named = read(file("#chr pos ref weir bridge\n" + sites), samples=sheet)
    assert named.samples["x"].to_dict() == {"weir": 30, "bridge": 0} and not warned(named, "order")


def test_numbers_made_up_for_genepop_blocks_are_not_names(file):
    snails, rows = file(SNAILS), ["no,site,lat,long", "1,Arch,50,-5", "2,Bay,51,-4", "3,Cove,52,-3"]
    with pytest.raises(InputError, match=r"3 rows, but the data have 4 samples in 2 populations.*Bay_1, Bay_2"):
        read(snails, samples=file("\n".join(rows), "sites.csv"))
    data = read(snails, samples=file("\n".join([rows[0], rows[3], rows[2]]), "sites.csv"))
    assert list(data.samples["latitude"]) == [52, 52, 51, 51] and warned(data, 'population 1 is "Cove"')
    named = SNAILS.replace("31CV", "Cove_1").replace("32CV", "Cove_2").replace("7BY", "Bay_1").replace("9BY", "Bay_2")
    data = read(file(named), samples=file("\n".join(rows), "sites.csv"))
    assert list(data.samples["latitude"]) == [52, 52, 51, 51] and not warned(data, "order")


def test_population_numbers_matched_to_a_serial_column_are_a_warning(file):
    data, sites = counts().assign(pop=[1, 1, 2, 2]), file("no,x,y\n1,1,0\n2,2,0\n3,3,0\n")
    assert warned(read(data, samples=sites), '--columns "population=no"')
    assert not warned(read(data, samples=sites, columns="population=no"), "--columns")


@pytest.mark.parametrize("numbered", [False, True])
def test_distances_under_the_headings_that_r_makes_up(file, numbered):
    matrix = pd.DataFrame([[0, 5, 40, 42], [5, 0, 36, 38], [40, 36, 0, 3], [42, 38, 3, 0]], list("1234"))
    matrix.columns = ["V1", "V2", "V3", "V4"]
    for source in (file(matrix.to_csv(index=numbered)), matrix if numbered else matrix.reset_index(drop=True)):
        data = read(counts(), distances=source)
        np.testing.assert_array_equal(data.distances, matrix)
        assert any("order of the data" in notice for notice in data.notices)
    assert read(counts(["V4", "V3", "V2", "V1"]), distances=file(matrix.to_csv(index=False))).distances[0, 1] == 3
