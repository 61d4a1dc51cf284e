"""Tables that could be read in two ways: the data decide, or there is a warning, or the option is asked for."""

import numpy as np
import pandas as pd
import pytest
import writers
from writers import locus_names, make_panel, observed

from driftscape import InputError, read


def shape(data):
    return len(data.samples), data.census.loci, data.census.called_copies.sum()


def warned(data, words):
    return any(words in warning for warning in data.warnings)


CALLS = ["0/0 1/1 0/1", "0/1 NA 1/1", "1/1 0/1 0/0", "0/1 0/1 0/0", "0/0 0/0 0/1"]


@pytest.mark.parametrize("options", [{}, {"loci_in_rows": True}])
@pytest.mark.parametrize("rows", [CALLS, ["0 2 1", "1 NA 2", "2 1 0", "1 1 0", "0 0 1"]])
def test_columns_about_the_loci_turn_a_table(file, rows, options):
    body = "".join(f"{n} {row} s{n % 2}_{n}40 s{n % 2} {n}40 neutral\n" for n, row in enumerate(rows, 1))
    data = read(file("oak1 oak2 elm1 tag scaffold bp class\n" + body), **options)
    assert list(data.samples.index) == ["oak1", "oak2", "elm1"] and shape(data) == (3, 5, 28)
    assert data.census.variable_by_contig.keys() == {"s0", "s1"}
    assert options or any("one row a locus" in notice for notice in data.notices)


def test_a_table_that_shows_no_direction(file):
    def table(label):
        return file("oak1 oak2 elm1\n" + "".join(f"{label.format(n)} {row}\n" for n, row in enumerate(CALLS, 1)))

    with pytest.raises(InputError, match="--loci-in-rows or --loci-in-columns"):
        read(table("{}"))
    assert shape(read(table("{}"), loci_in_rows=True)) == shape(read(table("rs{}"))) == (3, 5, 28)
    assert shape(read(table("{}"), samples=pd.DataFrame({"x": [1, 2, 3], "y": 0}))) == (3, 5, 28)
    assert warned(read(table("t{}")), "--loci-in-rows")
    assert warned(read(file("ID,oak,elm\n" + "".join(f"TP{n},{n % 3},1\n" for n in range(400)))), "--loci-in-rows")
    assert not warned(read(table("t{}"), loci_in_rows=False), "--loci-in-rows")


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("sample,mA,mB,mC\np1,AAAA,AAAB,ABBB\np2,AAAA,AABB,BBBB\np3,AAAB,ABBB,AABB\np4,AB,AB,AA", (4, 3, 42)),
        ("sample,mA,mB,mC\nf1,AA,00,CT\nf2,AG,00,CC\nf3,GG,00,TT\nf4,AG,CT,CT\nf5,AA,00,CC", (5, 3, 22)),
        ("sample,mA,mB\nf1,00,00\nf2,AG,00\nf3,00,CC\nf4,00,CT\nf5,GG,00", (4, 2, 8)),
        ("id,tA,tA.1,tB,tB.1\nf1,ACGTTAGCAT,ACGTTAGCAT,AC,GT\nf2,ACGTTAGCAT,ACCTTAGCGT,AC,AC", (2, 2, 8)),
        ("id,tA,tA.1\nf1,ACGTTAGCAT,ACGTTAGCAT\nf2,ACGTTAGCAT,ACCTTAGCGT", (2, 1, 4)),
        ("tB.1,tB,tA.1,tA,id\nGT,AC,ACGTT,ACGTT,f1\nAC,AC,ACCTT,ACGTT,f2", (2, 2, 8)),
        ("id,M A,M B,M C\na,0,1,2\nb,1,1,0", (2, 3, 12)),
        ("Details,Values,,\nid,mA,mB,mC\na,0,1,2\nb,1,1,0", (2, 3, 12)),
        ("ind,La,Mb\nv1,11.0,\nv2,12.0,34.0", (2, 2, 6)),
        ("id,sexe,rs1,rs2,rs3\na,M,AA,CT,GG\nb,F,AG,CC,GT\nc,M,GG,CC,TT", (3, 3, 18)),
        ("Pop,La,Mb,Nc\n1,44,34,34\n1,44,44,33\n2,34,44,34\n2,44,NA,33", (4, 3, 22)),
        ("ind,La,Mb\nv1,101,102\nv2,102,303\nv3,202,103", (3, 2, 12)),
        ("locus,a,b,c,REF,ALT\ns1,AG,AA,GG,A,G\ns2,CT,CC,TT,C,T", (3, 2, 12)),
        ("i1,i2,i3,marker\n0,1,2,m1\n1,1,0,m2\n2,2,1,m3\n0,0,1,m4", (3, 4, 24)),
        ("id,State,mA,mB,mC\nf1,OR,AA,CC,CT\nf2,OR,AG,CC,CC\nf3,NV,GG,CT,TT", (3, 3, 18)),
        ("id,Pgm,Adh\nf1,FF,FS\nf2,FS,SS\nf3,SS,FF", (3, 2, 12)),
        ("ind,pop,La,Mb,Nc,Pd\nv1,A,11,12,34,22\nv2,A,12,22,33,24\nv3,B,22,11,44,NA\nv4,B,12,12,34,44", (4, 4, 30)),
        ("ind,La,Mb\nv1,101,1012\nv2,102,1212\nv3,202,1010\nv4,303,1012", (4, 2, 16)),
        ("id,strata,plate,c1_100,c2_250,c3_900\na,1,1,0,1,2\nb,1,2,1,0,1\nc,2,1,2,1,0\nd,2,2,1,2,0", (4, 3, 24)),
        ("id,L_a,L_b,M_a,M_b\na,1.28E+02,128,124,124\nb,1.24E+02,128,120,128", (2, 2, 8)),
        ("id,a.1,a.2,b.1,b.2\nu,1,3,0,0\nv,3,3,2,4\nw,0,0,4,4", (3, 2, 8)),
        ("id,La,Mb\nqueen,100/104,90/92\nd1,100,92\nd2,104,90\nd3,104,92", (4, 2, 10)),
    ],
)
def test_every_locus_is_found_and_nothing_else(file, text, expected):
    data = read(file(text))
    assert shape(data) == expected and not warned(data, "input.txt")
    assert not any("E" in allele for allele in next(data.chunks()).alleles)


@pytest.mark.parametrize("options", [{}, {"rows_per_sample": 1}])
def test_genotypes_in_digits_after_a_population(file, options):
    text = "up 0102 0303 0105\nup 0101 0304 0505\nup 0202 0404 0101\ndown 0102 0304 0000\ndown 0101 0303 0105\n"
    data = read(file(text), **options)
    assert shape(data) == (5, 3, 28) and list(data.samples["population"]) == ["up"] * 3 + ["down"] * 2


def test_two_digits_may_be_one_allele(file):
    path = file("ind,La,Mb\nv1,14,21\nv2,15,23\nv3,14,31\n")
    assert warned(read(path), "--format alleles --ploidy 1")
    assert shape(read(path, format="alleles", ploidy=1)) == (3, 2, 6)


def test_columns_paired_without_a_sign_are_a_warning(file):
    path = file("id,La,Mb,Nc,Pd\n" + "".join(f"v{n},{120 + n % 2},{150 + n % 3},{180 + n % 2},211\n" for n in range(8)))
    assert warned(read(path, format="alleles"), "--ploidy 1 reads haploids")
    assert warned(read(path, format="alleles", ploidy=2), "share no allele")
    assert shape(read(path, format="alleles", ploidy=1)) == (8, 4, 32)


def test_facts_and_loci_that_may_be_mistaken_are_a_warning(file):
    odd_end = file("id,infected,c1_100,c2_250,c3_900\na,1,0,1,2\nb,0,1,0,1\n")
    assert warned(read(odd_end), 'counted "infected" among the loci')
    assert locus_names(read(odd_end, sample_columns="infected")) == ["c1_100", "c2_250", "c3_900"]
    assert warned(read(file("id,Pgm,Pat,Adh\na,0,1,2\nb,1,0,1\n")), 'left out "Pat"')


@pytest.mark.parametrize("cell", ["n/d", "#DIV/0!", "1.3E+02"])
def test_one_odd_cell_does_not_split_the_loci(file, cell):
    path = file(f"sample,Ms1_a,Ms1_b,Ms2_a,Ms2_b\na,{cell},128,124,124\nb,124,128,120,128\nc,120,128,124,132\n")
    with pytest.raises(InputError, match=r'line 2 \("a"\), column "Ms1_a"'):
        read(path)
    assert shape(read(path, missing=cell)) == (3, 2, 11)


def test_centred_dosages(file):
    text = "id,mA,mB,mC\na,-1,0,1\nb,0,-1,0\nc,1,0,-1\nd,0,1,{}\n"
    assert next(read(file(text.format("NA"))).chunks()).counts[::2].sum(axis=1).tolist() == [4, 4, 3]
    with pytest.raises(InputError, match="--missing NA if it is a homozygote, or --missing -1"):
        read(file(text.format(0)))
    assert shape(read(file(text.format(0)), missing="NA")) == (4, 3, 24)
    assert shape(read(file(text.format(0)), missing=-1)) == (4, 3, 18)


def test_a_row_of_recessive_alleles_makes_bands(file):
    data = read(file("L1 L2 L3\n1 1 9\n" + "a 1 2 1 3\na 1 2 1 4\nb 1 1 1 3\nb 1 2 1 3\nc 2 1 2 4\nc 2 1 2 4\n"))
    assert observed(data) == [[(0, 0, 1), (1, 1, 0)], [(0, 0, 1), (1, 1, 0)], [(1, 0, 2), (1, 2, 0)]]
    assert any("recessive alleles, seen at 2 loci" in notice for notice in data.notices)


def test_frequencies_cannot_show_what_n_counts(file):
    path = file("pop,N,snp1,snp2\na,10,0.25,0.5\nb,10,0.15,1\n")
    assert warned(read(path), "gene copies, not individuals")
    assert not warned(read(path, columns="size=N"), "gene copies, not individuals")


def drawn_reads(diploids=0):
    """Six samples, of which all but the last few have one allele written twice."""
    panel = make_panel(seed=3, loci=120)
    panel.calls[: 6 - diploids, :, 1] = panel.calls[: 6 - diploids, :, 0]
    return panel, (panel.calls[:, :, 0] >= 0).sum(axis=1)


@pytest.mark.parametrize(
    "write",
    [
        writers.vcf,
        writers.bed,
        writers.eigenstrat,
        writers.dosages,
        writers.allele_columns,
        writers.structure,
        writers.genepop,
    ],
)
def test_pseudo_haploids_count_one_copy(tmp_path, write):
    panel, typed = drawn_reads(diploids=2)
    path = write(panel, tmp_path)
    data = read(path)
    np.testing.assert_array_equal(data.census.called_copies, typed * [1, 1, 1, 1, 2, 2])
    assert warned(data, '4 samples had no heterozygote among many variable loci: "ind0"')
    np.testing.assert_array_equal(read(path, ploidy=2).census.called_copies, 2 * typed)


@pytest.mark.parametrize("write", [writers.vcf, writers.eigenstrat, writers.dosages])
def test_haploids_that_are_stated_need_no_evidence(tmp_path, write):
    panel, _ = drawn_reads()
    panel.calls, panel.loci = panel.calls[:, :6], panel.loci[:6]
    path, typed = write(panel, tmp_path), (panel.calls[:, :, 0] >= 0).sum()
    assert read(path).census.called_copies.sum() == 2 * typed
    for options in ({"ploidy": 1}, {"samples": pd.DataFrame({"sample": panel.names, "ploidy": 1})}):
        data = read(path, **options)
        assert data.census.called_copies.sum() == typed and set(data.samples["ploidy"]) == {1}
        assert not any(
            "ploidy" in sentence for sentence in (*data.warnings, *data.notices) if "replaced" not in sentence
        )


@pytest.mark.parametrize("write", [writers.count_table, writers.treemix])
def test_drawn_reads_count_once_in_a_file_of_counts_too(tmp_path, write):
    panel, typed = drawn_reads(diploids=2)
    path = write(panel, tmp_path)
    np.testing.assert_array_equal(read(path).census.called_copies, typed * [1, 1, 1, 1, 2, 2])
    np.testing.assert_array_equal(read(path, ploidy=2).census.called_copies, 2 * typed)
    data = read(path, ploidy=1)
    np.testing.assert_array_equal(data.census.called_copies, typed * [1, 1, 1, 1, 2, 2])
    assert not warned(data, "--ploidy") and not any("no effect" in notice for notice in data.notices)


def test_a_ploidy_of_one_leaves_heterozygotes_alone(tmp_path):
    data = read(writers.vcf(drawn_reads(diploids=6)[0], tmp_path), ploidy=1)
    assert set(data.samples["ploidy"]) == {2} and warned(data, 'not applied to "ind0"')
