"""Count tables, genotype tables and matrices: their missing codes, layouts and faults."""

import numpy as np
import openpyxl
import pandas as pd
import pytest
import writers
from writers import locus_names, make_panel, observed

from driftscape import InputError, read

HEADER = "sample,locus,count,size\n"


def said(data, words):
    return any(words in notice for notice in (*data.notices, *data.warnings))


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (HEADER + "a,s,1,4\nb,s,5,4", r'line 3: sample "b", locus "s", the count 5 of 4 is above its size'),
        (HEADER + "a,s,1,4\nb,s,-9,4", r"line 3: .*negative.*--missing"),
        (HEADER + "a,s,0.25,4\nb,s,1,4", r'line 2: "0.25" in column "count" is not a whole number'),
        (HEADER + "a,s,1,4\nb,s,one,4", r'line 3: "one"'),
        (HEADER + "a,s,1,4\nb,s,1,", r"line 3: .*has no size"),
        (HEADER + "a,s,1,4\nb,s,1,1e12", r"line 3: .*past the limit"),
        (HEADER + "a,s,1,4\nb,s,1,4\na,s,2,4", r"line 4: .*already counted on line 2"),
        (HEADER + "a,s,1,4\n,s,1,4", r'line 3: "sample" is blank'),
        (HEADER + "a,s,0,0\nb,s,NA,4", r"every cell is missing"),
        ("sample,locus,count\na,s,1", r"no size column.*--columns size=NAME"),
        ("sample,locus,present,size\na,s,1,2", r"no count column.*--columns count=NAME"),
        ("sample,locus,freq,size\na,s,1,4\nb,s,2,4", r"line 3: the frequency 2 is outside"),
        (
            "sample,locus,count,size,x,y\na,s,1,4,0,0\na,t,1,4,5,0",
            r'line 3: sample "a" has x 5 here and 0 above',
        ),
        ("sample,locus,allele,count,size\na,s,A,3,4\na,s,T,3,4", r"line 2: .*alleles sum to 6"),
        ("sample,lon,lat\na,1,2\nb,2,3", r"goes with --samples"),
        ("id,s,t\na,0,1\nb,2,9", r'line 3 \("b"\), column "t": 9 is above the ploidy of 2.*--missing 9'),
        ("id,s,t\na,0,1\nb,2,x\nc,1,1", r'line 3: "x" in column "t"'),
        ("id,s,t\na,0.5,1\nb,0.25,0", r"--sizes"),
        ("id,n,s,t\na,8,0.5,1\nb,8,0.25,2", r"line 3 .*the frequency 2 is outside 0 to 1"),
        ("id,c1_1,c1_2,c2_1,c2_2\na,0,1,2,1\nb,1,1,0,0", r"--format dosages or --format alleles"),
        ("id,s_a,s_b,t_a,t_b\na,100,104,98,98\nb,100,fail,98,96", r'line 3 .*"fail" is not an allele'),
        ("id,s_a,s_b,t_a,t_b\na,0,0,1,1\nb,1,1,2,2", r'"0" could be an allele or mark a gap'),
    ],
)
def test_faults_are_named(file, text, message):
    with pytest.raises(InputError, match=message):
        read(file(text))


@pytest.mark.parametrize(
    ("gap", "declared"),
    [("NA", None), ("", None), (".", None), ("-9", None), ("-9.0", -9), ("9", 9), ("9", "9"), ("x", ["X"])],
)
def test_any_missing_code_in_dosages(tmp_path, gap, declared):
    panel = make_panel()
    data = read(writers.dosages(panel, tmp_path, gap), missing=declared)
    assert observed(data) == panel.expected()
    assert said(data, f"{(panel.calls[:, :, 0] < 0).sum()} genotypes")


@pytest.mark.parametrize(
    ("gap", "declared"), [("0", None), ("000", None), ("-9", None), ("?", None), ("9", 9), ("0", "0")]
)
def test_any_missing_code_beside_fragment_lengths(tmp_path, gap, declared):
    panel = make_panel(alleles=7)
    data = read(writers.allele_columns(panel, tmp_path, gap=gap), missing=declared)
    assert observed(data) == panel.expected()
    assert {"100", "120"} <= set(next(data.chunks()).alleles)


def test_zero_is_an_allele_when_it_forms_heterozygotes(file):
    assert observed(read(file("id,s_a,s_b\na,0,1\nb,0,0"))) == [[(1, 0), (1, 2)]]


def test_a_column_of_t_stays_an_allele_and_letters_may_be_iupac(file):
    (chunk,) = read(file("id,s,s,u,u\na,T,T,A,C\nb,T,T,a,a")).chunks()
    assert list(chunk.alleles) == ["T", "A", "C"]
    assert observed(read(file("id,s,u\nfirst,T,M\nsecond,N,A"))) == [[(2, 0)], [(1, 0), (1, 2)]]
    assert observed(read(file("id,s,u\nfirst,T,M\nsecond,-9,A"))) == [[(2, 0)], [(1, 0), (1, 2)]]


def test_columns_of_a_locus_need_not_be_neighbours(file):
    data = read(file("id,s_1,t_1,s_2,t_2\na,100,200,104,200\nb,100,204,100,208"))
    assert locus_names(data) == ["s", "t"]
    assert observed(data) == [[(1, 0), (1, 2)], [(0, 1), (0, 1), (2, 0)]]


def test_genotypes_as_six_digits(file):
    data = read(file("id,s,t\na,100104,098098\nb,000000,098102"))
    assert list(next(data.chunks()).alleles) == ["100", "104", "98", "102"]


def test_numbered_snps_are_dosages_and_other_columns_are_kept(file):
    data = read(
        file("ID,sex,habitat,depth_m,snp1,snp2\na,F,wet wood,12.5,0,1\nb,M,meadow,3,2,1"),
        sample_columns="depth_m",
    )
    assert locus_names(data) == ["snp1", "snp2"]
    assert list(data.samples["habitat"]) == ["wet wood", "meadow"]


@pytest.mark.parametrize(
    ("text", "name"),
    [
        ("FID IID PAT MAT SEX PHENOTYPE s_A t_G\nf a 0 0 1 -9 0 1\nf b 0 0 2 -9 2 NA\n", "plink.raw"),
        ("CHR SNP (C)M POS COUNTED ALT a CM\n1 s 0 10 A G 0 2\n1 t 0 20 C T 1 NA\n", "plink.traw"),
        ("0\t0\t1\n1\t2\t-1\n", "vcftools.012"),
        ('"s" "t"\n"a" 0 1\n"b" 2 NA\n', "from_r.txt"),
        ("id,1,2\n101,0,1\n102,2,\n", "numbered.csv"),
        ("plant,snpA,snpB\n101,0,1\n205,2,\n", "lettered.csv"),
        (
            "rs# alleles chrom pos strand center QCcode a b\ns A/G 1 1 + NA NA AA GG\nt C/T 1 2 + NA NA CT NN\n",
            "hmp",
        ),
        ("sample,chrom,pos,ref_count,alt_count\na,1,5,2,0\na,1,9,1,1\nb,1,5,0,2\n", "long.csv"),
    ],
)
def test_tables_that_other_programs_write(file, text, name):
    assert observed(read(file(text, name))) == [[(0, 2), (2, 0)], [(1, 0), (1, 0)]]


def test_sizes_in_the_samples_table(file):
    data = read(file("id,s\na,0.1\nb,0.3"), samples=pd.DataFrame({"id": ["b", "a"], "size": [20, 10]}))
    assert observed(data) == [[(1, 6), (9, 14)]]


def test_conditions_wait_for_a_join_by_order(file):
    places = file("1 0\n2 0\n3 0\n", "places.txt")
    for text in ("id,sex,s\na,F,0\nb,M,1\nc,F,2", "id,sex,locus,count,size\na,F,s,0,2\nb,M,s,1,2\nc,F,s,2,2"):
        assert read(file(text), samples=places, planar=True, where="sex=F").samples["x"].to_dict() == {
            "a": 1,
            "c": 3,
        }


def test_mixed_ploidy_dosages(file):
    expected = [[(0, 1, 1), (1, 1, 3)]]
    assert observed(read(file("id,ploidy,s\na,1,1\nb,2,1\nc,4,3"))) == expected
    path = file("id,s\na,1\nb,1\nc,3")
    assert observed(read(path, samples=pd.DataFrame({"id": list("cba"), "ploidy": [4, 2, 1]}))) == expected
    with pytest.raises(InputError, match="3 is above the ploidy of 2"):
        read(path)


def test_a_sample_or_locus_missing_throughout(file):
    data = read(file("id,x,y,s,t,u\na,1,0,0,NA,1\nb,2,0,NA,NA,NA\nc,3,0,2,NA,1"))
    assert data.samples["x"].to_dict() == {"a": 1, "c": 3}
    assert data.census.variable_loci == 2
    assert said(data, '"b"') and said(data, "1 locus missing in every sample")


def test_a_repeated_name_is_reported(file):
    data = read(file("id,s,t\na,0,1\nb,1,1\na,2,0"))
    assert list(data.samples.index) == ["a", "b", "a#2"]
    assert said(data, 'already used ("a")')


def test_a_transposed_table_is_turned_by_the_names_of_the_samples(file):
    places = pd.DataFrame({"sample": ["a", "b", "c"], "x": [1, 2, 3]})
    data = read(file(",a,b,c\ns,0,0.5,1\nt,0.25,0,0"), samples=places, sizes=4)
    assert observed(data) == [[(0, 2, 4), (4, 2, 0)], [(1, 0, 0), (3, 4, 4)]]
    assert said(data, "samples as its columns")


def test_sizes_are_matched_by_name_or_refused_by_shape(file):
    counts = file(",s,t,u\na,1,2,3\nb,0,4,1", "counts.csv")
    expected = [[4, 6], [5, 7], [9, 8]]
    assert next(read(counts, sizes=file(",t,s,u\nb,7,6,8\na,5,4,9")).chunks()).sizes.tolist() == expected
    assert next(read(counts, sizes=file("sample,size\nb,6\na,4")).chunks()).sizes.tolist() == [[4, 6]] * 3
    with pytest.raises(InputError, match=r"2 samples by 3 loci, but input.txt has 3 by 2.*transposed"):
        read(counts, sizes=file("4 6\n5 7\n9 8"))
    with pytest.raises(InputError, match=r'line 3 \("b"\), column "t": the count 4 of 3'):
        read(counts, sizes=3)


def test_frequencies_that_are_not_whole_counts_are_kept_exactly(file):
    data = read(file("id,s,t\na,0.3,1\nb,0.85,0"), sizes=2)
    np.testing.assert_allclose(next(data.chunks()).counts[0], [0.6, 1.7])
    np.testing.assert_allclose(next(read(data.to_frame()).chunks()).counts, next(data.chunks()).counts)


@pytest.mark.parametrize("write", [writers.count_table, writers.dosages, writers.allele_columns, writers.genalex])
def test_workbooks_and_other_separators(tmp_path, file, write):
    panel = make_panel()
    text = write(panel, tmp_path).read_text()
    book = openpyxl.Workbook()
    for line in text.splitlines():
        book.active.append([int(cell) if cell.isdecimal() else cell or None for cell in line.split(",")])
    book.save(tmp_path / "book.xlsx")
    semicolons = file(text.replace(",", ";").replace(".", ","), "semicolons.csv")
    titled = file("Genotypes\n\n" + text.replace(",", "\t").upper(), "titled.tsv")
    for path in (tmp_path / "book.xlsx", semicolons, titled):
        assert observed(read(path)) == panel.expected(), path.name


def test_thousands_separators_in_counts(file):
    for text in (
        HEADER + 'a,s,"1,200","2,000"\nb,s,3,40',
        HEADER.replace(",", ";") + "a;s;1.200;2.000\nb;s;3;40",
    ):
        assert observed(read(file(text))) == [[(800, 37), (1200, 3)]]


def test_a_survey_table_through_columns_and_where():
    survey = pd.DataFrame(
        [
            ["1", "2", "2001", "76T", "10", "4"],
            ["1", "2", "2001", "76T", "20", "5"],
            ["1", "2", "2005", "76T", "8", "8"],
            ["3", "4", "0", "76T", "8", "1"],
            ["3", "4", "2001", "86Y", "5", "7"],
        ],
        columns=["lon", "lat", "study start", "marker type", "tested", "present"],
    )
    columns = "locus=marker type,count=present,size=tested,time=study start"
    data = read(survey, columns=columns, loci="76T", where="study start=1990..2010")
    assert list(data.samples["time"]) == [2001, 2005]
    assert observed(data) == [[(9, 8), (21, 0)]]
    with pytest.raises(InputError, match=r"row 5: .*7 of 5.*--skip-invalid"):
        read(survey, columns=columns)
    assert said(read(survey, columns=columns, skip_invalid=True), "Left out 1 row")
    with pytest.raises(InputError, match='has a column "begun"'):
        read(survey, columns=columns.replace("study start", "begun"), loci="76T")


def test_a_site_sampled_twice_is_two_samples(file):
    data = read(file("sample,time,locus,count,size\npond,0,s,1,4\npond,5,s,3,4"))
    assert data.samples["time"].to_dict() == {"pond@0": 0, "pond@5": 5}


def test_copies_that_no_allele_row_covers_are_another_allele(file):
    (chunk,) = read(file("sample,locus,allele,count,size\na,s,T,1,4\nb,s,T,0,6")).chunks()
    assert list(chunk.alleles) == ["T", "other"]
    assert chunk.counts.tolist() == [[1, 0], [3, 6]]


def test_reads_need_pool_sizes_only_for_a_fit(file):
    path = file("sample,locus,count,depth\na,s,10,40\nb,s,3,50")
    with pytest.raises(InputError, match="--pool-size"):
        read(path).require_pool_sizes()
    data = read(path, samples=pd.DataFrame({"sample": ["b", "a"], "Pool size": [None, 20]}), pool_size=60)
    data.require_pool_sizes()
    assert list(data.samples["pool_size"]) == [20, 60]


def test_contigs_from_a_column_or_a_table(file):
    path = file("sample,locus,block,count,size\na,s,one,1,4\na,t,two,1,4\na,u,two,1,4")
    assert read(path).census.variable_by_contig == {"one": 1, "two": 2}
    table = pd.DataFrame({"marker": ["u", "t", "s"], "chrom": ["p", "q", "q"]})
    assert list(next(read(path, contigs=table).chunks()).contigs) == ["q", "q", "p"]
    with pytest.raises(InputError, match='no row for the loci "s"'):
        read(path, contigs=table[:2])


CALLS = "id,rs10,rs22,rs35,rs47\na,TT,AC,{},GG\nb,TA,CC,CC,GT\nc,AA,AA,AC,TT\n"


@pytest.mark.parametrize("gap", ["-1", "-99", "00", "??"])
def test_a_gap_among_letters_does_not_pair_the_loci(file, gap):
    data = read(file(CALLS.format(gap)))
    assert (data.census.loci, data.census.called_copies.tolist()) == (4, [6, 8, 8])


@pytest.mark.parametrize(
    ("text", "word"),
    [
        (CALLS, "9"),
        (CALLS, "fail"),
        (CALLS, "NC"),
        (CALLS, "xx"),
        ("id,La,Mb,rs35\na,AA,AB,{}\nb,AB,BB,BB\n", "NC"),
        ("id,La,Mb,rs35\na,100/102,90/92,{}\nb,100/100,90/90,80/82\n", "missing"),
    ],
)
def test_a_word_among_calls_is_not_counted(file, text, word):
    path = file(text.format(word))
    with pytest.raises(InputError, match=rf'line 2 \("a"\), column "rs35": "{word}" is not a genotype'):
        read(path)
    assert read(path, missing=word).to_xarray()["size"].sel(locus="rs35")[:2].to_numpy().tolist() == [0, 2]


def test_half_calls_are_not_no_call_codes(file):
    data = read(file("id,La,Mb,rs35\na,AA,NT,NC\nb,AG,TT,CG\n"))
    assert data.census.called_copies.tolist() == [4, 6]


def test_polyploid_calls_in_letters_are_not_words(file):
    data = read(file("id,rs10,rs22\na,AAAB,AAAA\nb,AA,AA\nc,ABCD,AAAA\n"))
    assert data.samples["ploidy"].tolist() == [4, 2, 4]


def test_zero_beside_a_declared_code_is_announced(file):
    path = file("id,L1_a,L1_b,L2_a,L2_b\na,100,120,0,0\nb,999,999,130,132\n")
    assert said(read(path, missing=999), 'took "0" as an allele')
    assert read(path, missing="999,0").census.called_copies.tolist() == [2, 2]


def test_a_ploidy_that_the_counts_do_not_follow_is_reported(file):
    sheet = pd.DataFrame({"population": ["P", "Q"], "ploidy": [2, 4]})
    with pytest.raises(InputError, match=r'"c" a ploidy of 4, but input\.txt was counted with 2'):
        read(file("id,pop,rs10,rs22\na,P,1,0\nb,P,1,2\nc,Q,2,1\n"), samples=sheet)
    calls = file("id,pop,rs10,rs22\na,P,A/A,C/G\nb,P,A/T,C/C\nc,Q,T/T,C/G\n")
    assert said(read(calls, samples=sheet), '"c" a ploidy of 4')


def test_single_letters_are_announced_as_haploid(file):
    assert said(read(file("id,rs10,rs22\na,A,T\nb,A,A\n")), "haploid")
