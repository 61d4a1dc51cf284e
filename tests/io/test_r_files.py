"""Objects in R's files."""

import gzip

import numpy as np
import pandas as pd
import pytest
import r_writer
import rdata
import writers
import xarray as xr
from r_writer import FUNCTION, Object, frame, matrix
from rdata.conversion.to_r import DEFAULT_CLASS_MAP, build_r_object
from rdata.parser import RObjectType
from writers import counts_of, locus_names, make_panel, observed

from driftscape import InputError, read


def r_frame(**columns):
    frame = pd.DataFrame(columns)
    return frame.astype(
        {
            name: "Int32" if kind.kind == "i" else float if kind.kind == "f" else "category"
            for name, kind in frame.dtypes.items()
        }
    )


def r_matrix(values, rows, columns):
    return xr.DataArray(np.array(values, float), coords={"rows": rows, "columns": columns})


@pytest.fixture
def save_r(tmp_path):
    def as_r(value, converter):
        names = [np.array(value.coords[dimension].to_numpy(), str) for dimension in value.dims]
        attributes = converter.convert_to_r_attributes({"dim": np.array(value.shape, np.int32), "dimnames": names})
        return build_r_object(RObjectType.REAL, value=value.to_numpy().ravel("F"), attributes=attributes)

    def save(name, value):
        constructors = {**DEFAULT_CLASS_MAP, xr.DataArray: as_r}
        write = rdata.write_rds if name.endswith(".rds") else rdata.write_rda
        write(tmp_path / name, value, constructor_dict=constructors)
        return tmp_path / name

    return save


def test_a_construct_list(save_r):
    parts = {
        "allele.frequencies": r_matrix([[0.25, 1, 0.5], [0.1, np.nan, 0.3], [0, 0.5, 1]], list("abc"), list("stu")),
        "coords": r_matrix([[3, 50], [0, 50], [1, 50]], list("cab"), ["Lon", "Lat"]),
        "geoDist": np.array([[0.0, 9, 1], [9, 0, 9], [1, 9, 0]]),
    }
    for path in (save_r("list.rds", parts), save_r("side_by_side.RData", parts)):
        data = read(path)
        assert next(data.chunks()).sizes.tolist() == [[4, 10, 2], [4, 0, 2], [4, 10, 2]]
        assert list(data.samples["longitude"]) == [0, 1, 3]
        assert data.distances.tolist() == parts["geoDist"].tolist()
    assert counts_of(read(path, sizes=20))[0] == [5, 2, 0]


def test_a_genind_that_lacks_a_slot(save_r):
    slots = {"tab": r_matrix([[2, 0], [1, 1]], ["a", "b"], ["s.100", "s.104"]), "type": np.array(["codom"])}
    with pytest.raises(InputError, match=r"missing.*loc\.fac"):
        read(save_r("broken.rds", slots))
    (chunk,) = read(save_r("whole.rds", {**slots, "loc.fac": pd.Categorical(["s", "s"])})).chunks()
    assert (list(chunk.alleles), chunk.counts.tolist()) == (["100", "104"], [[2, 1], [0, 1]])


def test_r_data_frames_are_chosen_by_name(save_r):
    counts = r_frame(sample=["a", "b"], locus="s", count=[1, 2], size=4)
    path = save_r("both.rda", {"counts": counts, "sites": r_frame(sample=["b", "a"], x=[2.0, 1.0])})
    with pytest.raises(InputError, match=r"both\.rda::counts"):
        read(path)
    assert list(read(f"{path}::counts", samples=f"{path}::sites").samples["x"]) == [1, 2]


def test_damaged_r_files(save_r, file):

    whole = gzip.decompress(save_r("one.rds", r_frame(sample=["a"], count=[1], size=[2])).read_bytes())
    for end in range(8, len(whole), 37):
        with pytest.raises(InputError, match="cut short"):
            read(file(whole[:end], "cut.rds"))


def test_genpop_and_the_old_genind_of_frequencies(save_r):
    slots = {"type": np.array(["codom"]), "loc.fac": pd.Categorical(["s", "s"])}
    genpop = {"tab": r_matrix([[30, 2], [5, 9]], ["N", "S"], ["s.1", "s.2"]), "class": np.array(["genpop"])}
    assert counts_of(read(save_r("genpop.rds", slots | genpop))) == [[30, 5], [2, 9]]
    old = {
        "tab": r_matrix([[1, 0], [0.5, 0.5]], ["1", "2"], ["s.1", "s.2"]),
        "ind.names": np.array(["a", "b"]),
    }
    data = read(save_r("old.rds", slots | old))
    assert (list(data.samples.index), counts_of(data)) == (["a", "b"], [[2, 1], [0, 1]])


@pytest.mark.parametrize("ploidy", [1, 2, 4])
@pytest.mark.parametrize("seed", range(4))
def test_a_genlight_reads_back(tmp_path, seed, ploidy):
    panel = make_panel(seed, samples=5, loci=6 + 5 * seed, ploidy=ploidy)
    data = read(r_writer.rds(tmp_path / "gl.rds", r_writer.genlight(panel)))
    assert counts_of(data)[1::2] == panel.counts(1).T.tolist()
    assert observed(data) == panel.expected()
    assert (list(data.samples.index), locus_names(data)) == (panel.names, panel.loci)
    assert list(data.samples["population"]) == [f"P{pop}" for pop in panel.populations]
    assert data.samples.loc["ind1", ["longitude", "latitude"]].tolist() == [11, 51]


def test_a_genlight_with_a_stated_ploidy_and_coordinates_without_headings(tmp_path):
    panel = make_panel(samples=3, missing=0)
    panel.calls[1] = [0, 1]
    value = r_writer.genlight(panel)
    value.attributes["ploidy"] = [2, 1, 2]
    value.attributes["other"] = {"latlon": matrix([[50.0, 10.0], [51.0, 11.0], [52.0, 12.0]])}
    path = r_writer.rds(tmp_path / "gl.rds", value)
    assert list(read(path).samples["ploidy"]) == [2, 1, 2]
    data = read(path, ploidy=2)
    assert observed(data) == panel.expected()
    assert list(data.samples["latitude"]) == [50, 51, 52]


def test_a_genlight_does_not_take_adegenets_guess_for_a_ploidy(tmp_path):
    panel = make_panel(samples=4, missing=0)
    panel.calls[1], panel.calls[3] = [0, 1], -1
    value = r_writer.genlight(panel)
    for individual, guess in zip(value.attributes["gen"], [2, 1, 2, r_writer.NA], strict=True):
        individual.attributes["ploidy"] = [guess]
    data = read(r_writer.rds(tmp_path / "gl.rds", value))
    assert counts_of(data)[::2] == panel.counts(0)[:3].T.tolist()
    assert list(data.samples["ploidy"]) == [2, 2, 2]


def test_a_compiled_function_that_defines_another_is_passed_over(tmp_path):
    path = r_writer.rda(tmp_path / "work.RData", f=r_writer.COMPILED, d=frame(COUNTS))
    assert counts_of(read(path)) == counts_of(read(r_writer.rds(tmp_path / "d.rds", frame(COUNTS))))


@pytest.mark.parametrize("seed", range(4))
def test_a_vcfr_reads_back(tmp_path, seed):
    panel = make_panel(seed, alleles=2 + seed)
    lines = writers.vcf(panel, tmp_path).read_text().splitlines()
    header, *records = (line.split("\t") for line in lines if not line.startswith("##"))
    cells = [[None if cell in (".", "./.", ".|.") else cell for cell in record] for record in records]
    slots = {
        "meta": [line for line in lines if line.startswith("##")],
        "fix": matrix([row[:8] for row in cells], ["CHROM", *header[1:8]]),
        "gt": matrix([row[8:] for row in cells], header[8:]),
    }
    data = read(r_writer.rda(tmp_path / "calls.rda", calls=Object(None, {**slots, "class": ["vcfR"]})))
    assert observed(data) == panel.expected()
    assert (list(data.samples.index), locus_names(data)) == (panel.names, panel.loci)


COUNTS = {"sample": ["a", "b", "c"], "locus": ["s"] * 3, "count": [1, 2, 3], "size": [10] * 3}


@pytest.mark.parametrize(
    ("values", "attributes", "dates"),
    [
        ([18262.0, np.nan, 18628.0], {"class": ["Date"]}, ["2020-01-01", "", "2021-01-01"]),
        (
            [1577833200.0, 1590962400.0, 1609455600.0],
            {"class": ["POSIXct", "POSIXt"], "tzone": ["Europe/Berlin"]},
            ["2020-01-01", "2020-06-01", "2021-01-01"],
        ),
    ],
)
def test_dates_are_as_r_prints_them(tmp_path, values, attributes, dates):
    path = r_writer.rds(tmp_path / "counts.rds", frame({**COUNTS, "date": Object(values, attributes)}))
    assert list(read(path).samples["date"]) == dates


def test_dates_in_an_r_samples_table_become_times(tmp_path):
    sites = frame({"sample": ["a", "b", "c"], "date": Object([0.0, 730.0, 730.0], {"class": ["Date"]})})
    data = read(pd.DataFrame(COUNTS), samples=r_writer.rds(tmp_path / "dates.rds", sites), generation_time=1)
    assert list(data.samples["time"]) == [1970, 1972, 1972]


@pytest.mark.parametrize("rows", [["103", "101", "102"], [103, 101, 102]])
def test_row_names_that_are_numbers_are_names(tmp_path, rows):
    path = r_writer.rds(tmp_path / "frame.rds", frame({"s": [0, 1, 2], "t": [1, 1, 0], "u": [2, 0, 0]}, rows))
    data = read(path, samples=pd.DataFrame({"sample": [101, 102, 103], "x": [1, 2, 3]}))
    assert data.samples["x"].to_dict() == {"103": 3, "101": 1, "102": 2}
    assert counts_of(data)[0] == [0, 1, 2]


def test_row_numbers_left_over_from_a_subset_are_not_a_locus(tmp_path):
    path = r_writer.rds(tmp_path / "frame.rds", frame({"id": ["a", "b"], "s": [0, 1], "t": [1, 2]}, [2, 1]))
    assert (list(read(path).samples.index), locus_names(read(path))) == (["a", "b"], ["s", "t"])


def test_a_function_in_a_workspace_is_passed_over_and_named(tmp_path):
    path = r_writer.rda(tmp_path / "work.RData", f=FUNCTION, odd=Object([1], {"dim": [2, 2]}), d=frame(COUNTS))
    assert counts_of(read(path)) == counts_of(read(f"{path}::d")) == [[1, 2, 3], [9, 8, 7]]
    with pytest.raises(InputError, match='"f" is a function'):
        read(f"{path}::f")


def test_strings_are_read_as_the_lines_of_a_file(tmp_path):
    panel = make_panel()
    lines = writers.genepop(panel, tmp_path).read_text().splitlines()
    path = r_writer.rda(tmp_path / "newts.rda", newts={"genepop": lines, "ponds": ["east", "west"]})
    with pytest.raises(InputError, match=r"as in newts\.rda::genepop"):
        read(path)
    assert observed(read(f"{path}::genepop")) == panel.expected()
    with pytest.raises(InputError, match='"ponds" is a vector of text') as error:
        read(f"{path}::ponds")
    assert "::" not in str(error.value)
