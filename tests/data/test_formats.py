"""The conventions and corner cases of single formats."""

import gzip
import sys
from collections import Counter
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest
import rdata
import xarray as xr
from data import writers
from data.writers import locus_names, make_panel, observed
from hypothesis import given, settings
from hypothesis import strategies as st
from rdata.conversion.to_r import DEFAULT_CLASS_MAP, build_r_object
from rdata.parser import RObjectType

from driftscape import InputError, read
from driftscape.data.formats.vcf_fields import distinct_fields


def vcf_text(*records, samples="a b"):
    rows = [f"#CHROM POS ID REF ALT QUAL FILTER INFO FORMAT {samples}"]
    rows += [f"1 {position} . A {record}" for position, record in enumerate(records, 1)]
    return "##fileformat=VCFv4.3\n" + "\n".join(rows).replace(" ", "\t") + "\n"


def counts_of(data):
    return np.concatenate([chunk.counts for chunk in data.chunks()]).tolist()


@settings(max_examples=60, derandomize=True, deadline=None, database=None)
@given(
    st.lists(
        st.tuples(st.integers(-1, 3), st.lists(st.text("01/:,.é", max_size=24), min_size=3, max_size=3)),
        min_size=1,
    )
)
def test_vcf_fields_agree_with_splitting(records):
    codes, texts = distinct_fields(["\t".join(cells) for _, cells in records], np.array([at for at, _ in records]), 3)
    expected = [[(cell.split(":") + [""] * 4)[at] for cell in cells] for at, cells in records]
    assert np.array(texts, object)[codes].tolist() == expected


@pytest.mark.parametrize("ploidy", [1, 2, 6])
def test_vcf_and_bcf_agree_with_htslib(tmp_path, ploidy):
    cyvcf2 = pytest.importorskip("cyvcf2")
    panel = make_panel(samples=9, loci=12, alleles=5, ploidy=ploidy)
    panel.calls[3, :, 0] = -1
    path = writers.vcf(panel, tmp_path)
    reader = cyvcf2.VCF(str(path))
    writer = cyvcf2.Writer(str(tmp_path / "data.bcf"), reader, mode="wb")
    expected = []
    for record in reader:
        writer.write_record(record)
        expected += [(record.genotype.array()[:, :-1] == allele).sum(axis=1).tolist() for allele in range(5)]
    writer.close()
    if ploidy == 1:
        expected = [row[:3] + row[4:] for row in expected]
    assert counts_of(read(path)) == counts_of(read(tmp_path / "data.bcf")) == expected

    whole = (tmp_path / "data.bcf").read_bytes()
    for cut in (10, 28, len(whole) // 2):
        (tmp_path / "cut.bcf").write_bytes(whole[:-cut])
        with pytest.raises(InputError, match="cut short"):
            read(tmp_path / "cut.bcf")


def test_without_cyvcf2_vcf_is_read_and_bcf_says_what_to_do(file, monkeypatch):
    monkeypatch.setitem(sys.modules, "cyvcf2", None)
    assert counts_of(read(file(vcf_text("T . . . GT 0/1 1/1")))) == [[1, 0], [1, 2]]
    with pytest.raises(InputError, match="bcftools"):
        read(file(b"BCF\x02\x02\0\0\0\0"))


def test_vcf_with_mixed_ploidy_half_calls_and_failed_records(file):
    path = file(
        vcf_text(
            "T,G . PASS . GT 2 0/. 0/1/1/2",
            "T . q10 . DP:GT 5:1 3 2:.",
            ". . . . GT 0 0|0 ./././.",
            samples="a b c",
        )
    )
    data = read(path)
    assert counts_of(data) == [[0, 1, 1], [0, 0, 2], [1, 0, 1], [0, 0, 0], [1, 0, 0], [1, 2, 0], [0, 0, 0]]
    assert list(data.samples["ploidy"]) == [1, 2, 4]
    assert len([notice for notice in data.notices if "half-missing" in notice or "FILTER" in notice]) == 2
    assert locus_names(read(path, pass_only=True)) == ["1:1", "1:3"]


def test_vcf_read_depths(file):
    path = file(vcf_text("T . . . GT:AD 0/1:1200,3400 0/0:7,0", "T,G . . . GT:DP:AD 1/2:9:0,4,5 ./.:0:."))
    expected = [[1200, 7], [3400, 0], [0, 0], [4, 0], [5, 0]]
    assert counts_of(read(path, pool_size=50)) == counts_of(read(path, reads=True)) == expected
    assert counts_of(read(path, samples=pd.DataFrame({"id": ["a", "b"], "pool_size": 50}))) == expected
    assert read(path).census.called_copies.sum() == 6


@pytest.mark.parametrize(
    ("text", "options", "message"),
    [
        (
            vcf_text("T . . . GT 0/1 0/0", "T . . . GT 0/1 0/x"),
            {},
            'line 4: GT "0/x" of sample "b" is malformed',
        ),
        (vcf_text("T . . . GT 0/2 0/0"), {}, "line 3: .*not in ALT"),
        (vcf_text("T . . . GT 0/1 0/0 1/1"), {}, "line 3: the record has 12 columns"),
        (
            vcf_text("T . . . GT 0/1 0/0", "T . . . GT 0/1 0/1")[:-3],
            {},
            "line 4: the file ends inside the call",
        ),
        (vcf_text("T . . . GT 0/1 0/0", samples="a a"), {}, 'more than one sample "a"'),
        (vcf_text("T . . . GT:AD 0/1:4 0/0:5"), {"reads": True}, "line 3: .*one depth for each allele"),
        (vcf_text("T . . . GT 0/1 0/0"), {"reads": True}, "no AD field"),
        (vcf_text("T . . . GT 0/1 0/0") * 2, {}, "line 4: a header line"),
        (vcf_text()[:21], {}, "before its #CHROM line"),
    ],
)
def test_vcf_faults(file, text, options, message):
    with pytest.raises(InputError, match=message):
        read(file(text), **options)


@pytest.mark.parametrize(
    ("suffix", "change", "message"),
    [
        (".bed", lambda content: content[:-3], "ends within record 39"),
        (".bed", lambda content: content + b"\0\0", "goes on after record 40"),
        (".bed", lambda content: b"\x6c\x1b\x10" + content[3:], "--make-bed"),
        (".bim", lambda content: content[:-12], r"data.bim, line 40"),
        (".bim", lambda content: content[: content.rindex(b"\n", 0, -1)], "goes on after record 39"),
        (".fam", lambda content: content[: content.rindex(b"\n", 0, -1)], "other than the 6 samples"),
    ],
)
def test_plink_files_that_do_not_fit(tmp_path, suffix, change, message):
    path = writers.bed(make_panel(samples=7, loci=40), tmp_path)
    path.with_suffix(suffix).write_bytes(change(path.with_suffix(suffix).read_bytes()))
    with pytest.raises(InputError, match=message):
        read(path)


def test_plink_by_prefix_or_companion_and_with_one_absent(tmp_path):
    panel = make_panel()
    path = writers.bed(panel, tmp_path)
    assert observed(read(tmp_path / "data")) == observed(read(tmp_path / "data.fam")) == panel.expected()
    assert counts_of(read(path))[::2] == panel.counts(0).T.tolist()
    path.with_suffix(".bim").unlink()
    with pytest.raises(InputError, match=r"needs data\.bim"):
        read(path)


def test_eigenstrat_leaves_out_ignored_samples_and_checks_its_header(tmp_path):
    path = writers.eigenstrat(make_panel(), tmp_path, packed=True)
    individuals = path.with_suffix(".ind")
    individuals.write_text(individuals.read_text().replace("P2", "Ignore"))
    assert list(read(path).samples.index) == ["ind0", "ind1", "ind2"]
    individuals.write_text(individuals.read_text() + "extra U P1\n")
    with pytest.raises(InputError, match=r"has 6 samples, but data\.ind lists 7"):
        read(path)


FOUR = [[(0, 1, 2, 1), (2, 1, 0, 1)], [(0, 0, 1, 2), (2, 0, 1, 0)], [(0, 1, 1, 2), (2, 1, 1, 0)]]


@pytest.mark.parametrize(
    ("text", "options"),
    [
        ("a 1 1 1 1 1 1\nb 1 2 -9 -9 1 2\nc 2 2 1 2 2 1\nd 2 1 2 2 2 2", {}),
        ("a 1 1 1 1 1 1 1\nb 1 1 2 -9 -9 1 2\nc 2 2 2 1 2 2 1\nd 2 2 1 2 2 2 2", {}),
        ("s t u\n-1 10 10\na 1 1 1 1 1 1 1\nb 1 1 2 0 0 1 2\nc 2 2 2 1 2 2 1\nd 2 2 1 2 2 2 2", {}),
        ("a 1 1 1\na 1 1 1\nb 1 -9 1\nb 2 -9 2\nc 2 1 2\nc 2 2 1\nd 2 2 2\nd 1 2 2", {}),
        ("a 1 1 1 1\na 1 1 1 1\nb 1 1 -9 1\nb 1 2 -9 2\nc 2 2 1 2\nc 2 2 2 1\nd 2 2 2 2\nd 2 1 2 2", {}),
        ("a\t\t\t0 0 0\na\t\t\t0 0 0\nb 0 -9 0\nb 3 -9 3\nc 3 0 3\nc 3 3 0\nd 3 3 3\nd 0 3 3", {}),
        (
            "# Stacks v2\n\t\ts\tt\tu\na N 1 1 1\na N 1 1 1\n"
            "b N 1 0 1\nb N 4 0 4\nc S 4 1 4\nc S 4 4 1\nd S 4 4 4\nd S 1 4 4",
            {},
        ),
        (
            "1 1 1\n1 1 1\n1 -9 1\n2 -9 2\n2 1 2\n2 2 1\n2 2 2\n1 2 2",
            {"rows_per_sample": 2, "extra_columns": 0},
        ),
    ],
)
def test_four_individuals_in_structure_layouts(file, text, options):
    assert observed(read(file(text), **options)) == FOUR


def test_structure_asks_when_a_column_could_be_either(file):
    path = file("a 1 1 1 2\nb 1 1 2 2\nc 2 1 1 1\nd 2 1 2 1", "small.str")
    with pytest.raises(InputError, match="--extra-columns"):
        read(path)
    assert [read(path, extra_columns=extra).census.loci for extra in (1, 3)] == [2, 1]


@pytest.mark.parametrize("start", ["{n} {pop}", "# # # # # s{n}", "s{n} {pop} 0 0 0 0"])
def test_structure_with_numbers_for_labels_or_filler_columns(file, start):
    rows = [
        (1, 1, 120, 200),
        (1, 1, 122, 200),
        (2, 1, 120, 202),
        (2, 1, 120, 200),
        (3, 2, 124, 200),
        (3, 2, 120, 204),
    ]
    data = read(file("".join(f"{start.format(n=n, pop=pop)} {a} {b}\n" for n, pop, a, b in rows)))
    assert observed(data) == [[(0, 0, 1), (1, 0, 0), (1, 2, 1)], [(0, 0, 1), (0, 1, 0), (2, 1, 1)]]


def test_structure_with_half_an_individual(tmp_path):
    path = writers.structure(make_panel(), tmp_path, two_rows=True)
    path.write_text("\n".join(path.read_text().splitlines()[:-1]))
    with pytest.raises(InputError, match='line 12: "ind5" has 1 row'):
        read(path)


def test_genepop_conventions(file):
    text = "\nLocus 1\nmt, Locus 3\nPOP\nBay_01, 0102 03\n 100120\n"
    text += "Bay_02 , 0100 00 000000\npop\n, 0202 04 120120\n"
    data = read(file(text))
    assert locus_names(data) == ["Locus 1", "mt", "Locus 3"]
    assert observed(data) == [[(1, 0, 2), (1, 1, 0)], [(0, 0, 1), (1, 0, 0)], [(1, 0, 0), (1, 0, 2)]]


def test_genepop_coordinates_populations_and_lost_zeros(file):
    path = file("Title\ns\nPop\n1, 102\n10.5 -3, 1010\nPop\n1, 0\n20 4, 202\n")
    data = read(path, pool_by="site")
    assert data.places.coordinates.tolist() == [[10.5, -3], [20, 4]]
    assert observed(data) == [[(1, 0), (1, 2), (2, 0)]]
    assert read(path, columns="longitude=x,latitude=y").places.geographic
    named = read(file("Title\ns\nPop\nBay_1, 0101\nBay_2, 0102\nPop\nCape_1, 0202\nCape_2, 0102\n"))
    assert Counter(named.samples["population"]) == {"Bay": 2, "Cape": 2}


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("Title\ns\nt\nPop\na, 0101 0202\nb, 0101 02", 'line 6: locus "t": "02" has fewer digits'),
        ("Title\ns\nt\nPop\na, 0101 0202\nb, 0101 02O2", "line 6: .*not a genotype"),
        ("Title\ns\nPop\na, 0101\nPop\n", "line 5: no individual follows"),
        ("3 1 9 1\ns\n1 12\n2 22\n", "line 4: the file ends after 2 of its 3 populations"),
        (
            "1,3,1,3\nTitle,,,P\nId,Pop,s,\na,P,1,2\nb,P,2,2\n",
            "line 5: .*2 samples, but its first row promises 3",
        ),
        ("A B\n1,2 3,4\n1,2 3;4\n", 'line 3: "3;4" is not two counts'),
        ("2R 1 A 1:2:0:0:0:0\n2R 2 A 1:2:0:0:0\n", "line 2: .* is not six counts"),
        ("10 4 3 30\n2 9 50 1\n7 7 0 12\n", "--format alleles, baypass"),
    ],
)
def test_faults_in_text_formats(file, text, message):
    with pytest.raises(InputError, match=message):
        read(file(text))


def test_sync_names_its_bases_and_pools(file):
    data = read(
        file("#chr\tpos\tref\tup\tdown\n2R\t7\tA\t1:2:3:4:5:6\t.:.:.:.:.:.\n2R\t9\tA\t0:0:0:0:0:0\t0:0:0:8:0:0\n")
    )
    assert list(data.samples.index) == ["up", "down"]
    assert list(next(data.chunks()).alleles) == ["A", "T", "C", "G", "G"]
    assert any("11 reads of N or a deletion" in notice for notice in data.notices)


def test_samples_without_names_take_those_of_the_table(file):
    data = read(file("10 4 3 30\n2 9 50 1\n"), samples=pd.DataFrame({"pool": ["up", "down"], "pool_size": [40, 60]}))
    assert (data.origin.format, data.reads) == ("baypass", True)
    assert data.samples["pool_size"].to_dict() == {"up": 40, "down": 60}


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


def test_dates_in_an_r_data_frame(tmp_path):
    def with_attributes(value, converter):
        converted = converter.convert_to_r_object(value.content)
        attributes = converter.convert_to_r_attributes(value.attributes)
        return build_r_object(converted.info.type, value=converted.value, is_object=True, attributes=attributes)

    days = SimpleNamespace(content=np.array([0.0, 730.0]), attributes={"class": "Date"})
    labels = {"names": np.array(["sample", "date"]), "row.names": np.array([1, 2], np.int32)}
    frame = SimpleNamespace(content=[np.array(["a", "b"]), days], attributes={"class": "data.frame", **labels})
    rdata.write_rds(tmp_path / "dates.rds", frame, constructor_dict={SimpleNamespace: with_attributes})
    counts = pd.DataFrame({"sample": ["a", "b"], "locus": "s", "count": 1, "size": 2})
    assert list(read(counts, samples=tmp_path / "dates.rds", generation_time=1).samples["time"]) == [
        1970,
        1972,
    ]
