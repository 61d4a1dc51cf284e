"""The conventions and corner cases of single formats."""

import gzip
import sys
from collections import Counter

import numpy as np
import pandas as pd
import pytest
import writers
from hypothesis import given, settings
from hypothesis import strategies as st
from writers import counts_of, locus_names, make_panel, observed, vcf_text

from driftscape import InputError, read
from driftscape.io.vcf_counting import Cells


@settings(max_examples=60, derandomize=True, deadline=None, database=None)
@given(
    st.lists(
        st.tuples(st.integers(-1, 3), st.lists(st.text("01/:,.é", max_size=24), min_size=3, max_size=3)),
        min_size=1,
    )
)
def test_vcf_fields_agree_with_splitting(records):
    codes, texts = Cells([], ["\t".join(cells) for _, cells in records], 3).distinct(
        np.array([at for at, _ in records])
    )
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
    data = read(path, keep_failed=True)
    assert counts_of(data) == [[0, 1, 1], [0, 0, 2], [1, 0, 1], [0, 0, 0], [1, 0, 0], [1, 2, 0], [0, 0, 0]]
    assert list(data.samples["ploidy"]) == [1, 2, 4]
    assert len([notice for notice in data.notices if "half-missing" in notice or "FILTER" in notice]) == 2
    assert locus_names(read(path)) == ["1:1", "1:3"]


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


@pytest.mark.parametrize(("write", "loci"), [(writers.bed, ".bim"), (writers.ped, ".map")])
def test_plink_leaves_out_negative_positions(tmp_path, write, loci):
    panel = make_panel()
    path = write(panel, tmp_path)
    rows = [line.split() for line in path.with_suffix(loci).read_text().splitlines()]
    rows[1][3] = "-5"
    path.with_suffix(loci).write_text(writers.text(rows))
    data = read(path)
    assert observed(data) == panel.expected()[:1] + panel.expected()[2:]
    assert any("left out 1 locus at a negative position" in notice for notice in data.notices)


@pytest.mark.parametrize(
    ("write", "suffix", "column", "codes", "left_out"),
    [
        (writers.bed, ".bim", 0, ["1", "1", "23", "24", "26"], True),
        (writers.eigenstrat, ".snp", 1, ["1", "1", "23", "24", "90"], True),
        (writers.ped, ".map", 0, ["1", "1", "X", "Y", "MT"], True),
        (writers.bed, ".bim", 0, ["1", "1", "23", "24", "38"], False),
    ],
)
def test_codes_of_sex_chromosomes_are_left_out(tmp_path, write, suffix, column, codes, left_out):
    path = write(make_panel(), tmp_path)
    rows = [line.split() for line in path.with_suffix(suffix).read_text().splitlines()]
    for row, code in zip(rows, codes, strict=True):
        row[column] = code
    path.with_suffix(suffix).write_text(writers.text(rows))
    assert read(path).census.loci == (2 if left_out else 5)
    assert read(path, keep_sex_linked=True).census.loci == 5
    assert read(path, drop_contigs=",".join(codes[2:])).census.loci == 2


def test_pgen_by_prefix_with_files_that_do_not_fit_and_without_its_library(tmp_path, monkeypatch):
    panel = make_panel()
    path = writers.pgen(panel, tmp_path)
    assert counts_of(read(tmp_path / "data"))[1::2] == panel.counts(1).T.tolist()
    path.with_suffix(".psam").write_text("#IID\na\nb\n")
    with pytest.raises(InputError, match="with 2 samples and 5 loci"):
        read(path)
    monkeypatch.setitem(sys.modules, "pgenlib", None)
    with pytest.raises(InputError, match=r"pip install .driftscape\[pgen\]"):
        read(path)


@pytest.mark.parametrize("trimmed", [False, True])
@pytest.mark.parametrize("two_rows", [False, True])
def test_dart_counts_the_snp_allele(tmp_path, two_rows, trimmed):
    panel = make_panel()
    data = read(writers.dart(panel, tmp_path, two_rows, trimmed))
    assert counts_of(data)[1::2] == panel.counts(1).T.tolist()
    assert list(next(data.chunks()).alleles[:2]) == ["A", "G"]


def test_dart_in_a_workbook_and_its_bands(tmp_path, file):
    panel = make_panel()
    pd.read_csv(writers.dart(panel, tmp_path), header=None).to_excel(tmp_path / "r.xlsx", header=False, index=False)
    assert observed(read(tmp_path / "r.xlsx")) == panel.expected()
    bands = read(file("*,*,*,A1,A2\nCloneID,CallRate,Reproducibility,a,b\n501,1,1,0,1\n502,0.5,1,-,1\n"))
    assert counts_of(bands) == [[1, 0], [0, 1], [0, 0], [0, 1]]


def test_dart_recoded_as_dosages_is_doubted_and_the_advice_works(tmp_path):
    panel = make_panel(samples=12, missing=0)
    panel.calls[1:, 2] = 1
    rows = ([f"{500 + index}|F|0-9:A>G-9:A>G", *row] for index, row in enumerate(panel.counts(1).T))
    path = writers.save(tmp_path / "recoded.csv", writers.text([["AlleleID", *panel.names], *rows], ","))
    assert any("--format dosages --loci-in-rows" in warning for warning in read(path).warnings)
    assert observed(read(path, format="dosages", loci_in_rows=True)) == panel.expected()


def test_new_formats_with_their_columns_moved_do_not_pass_for_plain_tables(tmp_path):
    def turned_round(path, separator):
        path.write_text(
            writers.text((line.split(separator)[::-1] for line in path.read_text().splitlines()), separator)
        )
        return path

    panel = make_panel()
    for write, name in ((writers.beagle, "Beagle"), (writers.stacks, "Stacks")):
        with pytest.raises(InputError, match=name):
            read(turned_round(write(panel, tmp_path), "\t"))
    data = read(turned_round(writers.dart(panel, tmp_path, trimmed=True), ","))
    assert any("DArT's own code" in warning for warning in data.warnings)


@pytest.mark.parametrize("header", [False, True])
def test_beagle_as_a_spreadsheet_saves_it(tmp_path, header):
    panel = make_panel()
    path = writers.beagle(panel, tmp_path, header)
    text = path.read_text().replace("0.000106", "1.06E-04").replace(".", ",").replace("\t", ";")
    path.write_text("Redstarts;;;\n" + text)
    assert observed(read(path)) == panel.expected()


def test_012_joins_by_the_names_beside_it(tmp_path):
    panel = make_panel()
    path = writers.vcftools(panel, tmp_path)
    sites = pd.DataFrame({"sample": panel.names[::-1], "x": range(6)})
    data = read(tmp_path / "out.012.indv", samples=sites)
    assert list(data.samples["x"]) == [5, 4, 3, 2, 1, 0]
    assert (locus_names(data)[:2], set(data.census.variable_by_contig)) == (["c0:10", "c1:11"], {"c0", "c1"})
    (tmp_path / "out.012.indv").write_text("a\nb\n")
    with pytest.raises(InputError, match=r"6 rows, but its \.indv file names 2"):
        read(path)
    (tmp_path / "out.012.pos").write_text("c\t1\n")
    with pytest.raises(InputError, match="does not fit 1 site"):
        read(path)


def test_stacks_gaps_and_loci_that_do_not_vary(file):
    rows = ["# Catalog Locus ID\tCnt\ta\tb\tc", "3\t2\tAC/GT\t-\tNC/GT", "8\t3\tN/N\tA/C/G\tT/T"]
    data = read(file("\n".join([*rows, "9\t2\tconsensus\tconsensus\t-"])))
    assert observed(data) == [[(1, 0, 0), (1, 0, 0)], [(0, 0, 2)], [(2, 2, 0)]]
    assert any("took 3 genotypes" in notice for notice in data.notices)


def test_spagedi_with_degrees_and_mixed_ploidy(file):
    text = "3\t2\t-2\t1\t2\t4\n0\nInd\tCat\tA\tB\ts\na\tP\t50\t10\t102\nb\tQ\t51\t11\t1010203\nc\tQ\t52\t12\t200\nEND\n"
    data = read(file(text))
    assert counts_of(data) == [[1, 2, 0], [1, 1, 1], [0, 1, 0]]
    assert data.samples.loc["b", ["population", "longitude", "latitude", "ploidy"]].tolist() == ["Q", 11, 51, 4]


@pytest.mark.parametrize(("first", "columns"), [(50, ["longitude", "latitude"]), (-1335, ["x", "y"])])
def test_spagedi_headed_lat_and_long_has_degrees_only_if_they_can_be(file, first, columns):
    data = read(file(f"2\t0\t2\t1\t2\t1\t\t\n0\nInd\tLat\tLong\ts\na\t{first}\t10\t9\nb\t51\t11\t13\nEND\n"))
    assert data.samples.loc["a", columns].tolist() == [10, first]


def test_genetix_with_fewer_populations_than_it_announces(file):
    data = read(file("1 E:\\cats.gtx\n2  nombre de pop\ns\n2 091 101\n1\n2\n  N 1 091101\n  N 2 101101"))
    assert (list(data.samples.index), counts_of(data)) == (["N 1", "N 2"], [[1, 0], [1, 2]])
    assert any("ends after 1 of the 2 populations" in warning for warning in data.warnings)


ARLEQUIN = '[Profile]\nNbSamples=1\nDataType=STANDARD\nGenotypicData=0\n[Data]\nSampleName="P"\nSampleSize=3\n'


def test_an_arlequin_entry_stands_for_several_individuals(file):
    data = read(file(ARLEQUIN + "SampleData={\nh1 2 A 0\nh2 1 B 1 }\n"))
    assert counts_of(data) == [[1, 1, 0], [0, 0, 1], [1, 1, 0], [0, 0, 1]]
    short = read(file(ARLEQUIN + "SampleData={\nh1 1 A 0\nh2 1 B 1 }\n"))
    assert any("SampleSize is 3" in warning for warning in short.warnings)


@pytest.mark.parametrize(
    ("content", "kind"),
    [
        (gzip.compress(b"BAM\x01\0\0\0\0", mtime=0), "aligned reads"),
        ("@read1\nACGT\n+\nIIII\n", "FASTQ"),
        (">a\nACGTACGT\n>b\nACGTACGA\n", "FASTA"),
        ("#NEXUS\nbegin data;\n", "NEXUS"),
        ("2 12\na ACGTACGTACGT\nb ACGTACGTACGA\n", "PHYLIP"),
        ("[loci]=2\n\n[populations]=2\n", "BayeScan"),
        (b"\x14" + bytes(15) + b"bgen", "BGEN"),
        (b"\x28\xb5\x2f\xfd\0\0", "zstd"),
        (ARLEQUIN.replace("STANDARD", "FREQUENCY") + "SampleData={\nh1 3\n}", "an Arlequin project"),
        ("1\t0\t0\t1\t0\t2\n0\nInd\ts\na\t1\nEND\n", "dominant markers"),
        ("AlleleID,a,b\n5|F|0--9:A>G,14,30\n5|F|0-9:A>G-9:A>G,11,0\n", "read counts"),
    ],
)
def test_a_sound_file_that_is_not_read_is_named(file, content, kind):
    with pytest.raises(InputError, match=kind) as error:
        read(file(content))
    assert not any(word in str(error.value) for word in ("damaged", "cut short"))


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
        ("AlleleID,a\n5|F|0--9:A>G,1\n6|F|0-9:A>G-9:A>G,1\n", "line 2: expected the row of a reference allele"),
        ("Catalog ID\tCnt\ta\tb\n1\t2\tAC/GT\tAC/G", "line 2: .* shorter than the others"),
        ("1\n1\ns\n1 101\nP\n1\na 101101\nb 101101\n", "line 8: the file goes on"),
        ("1\n1\ns\n1 101\nP\n2\na 101101\n", 'ends where GENETIX has an individual of "P"'),
        ("1\t0\t0\t1\t3\t2\n0\nInd\ts\na\t101101\nb\t101101\nEND\n", "line 5: expected END"),
        ("marker allele1 allele2 a a a\ns 0 1 0.5 0.2 0.1\n", 'line 2: .*"a" do not sum to 1'),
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
