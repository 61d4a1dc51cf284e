"""Sex chromosomes and organelles are left out, and nothing else is."""

import numpy as np
import pandas as pd
import pytest

from driftscape import read

MALE = np.arange(40) % 2 == 1
NAMES = [f"s{k}" for k in range(40)]


def vcf(file, genotypes, contigs):
    calls = np.array(["0/0", "0/1", "1/1"])[genotypes]
    rows = [f"{contigs[k]}\t{k + 1}\t.\tA\tG\t.\t.\t.\tGT\t" + "\t".join(row) for k, row in enumerate(calls)]
    header = "\t".join(["#CHROM\tPOS\tID\tREF\tALT\tQUAL\tFILTER\tINFO\tFORMAT", *NAMES[: calls.shape[1]]])
    return file("\n".join([header, *rows, ""]))


def genome(seed, hemizygous=0, shared_with_y=0):
    """A thousand SNPs, of which the last are on the X."""
    rng = np.random.default_rng(seed)
    first, second = rng.random((2, 1000, 40)) < rng.uniform(0.1, 0.9, (1000, 1))
    genotypes = first * 1 + np.where((np.arange(1000)[:, None] >= 1000 - hemizygous) & MALE, first, second)
    genotypes[1000 - shared_with_y :] = MALE
    return genotypes


def contigs_left(data):
    return list(data.census.variable_by_contig)


@pytest.mark.parametrize(
    ("kept", "left_out"),
    [
        ("1 chr2 scaffold_7 Mt1 X12", "X chrY chrM MT Z SUPER_W Pt mitochondrion_genome chrX_KI27_random NC_000023.11"),
        ("chrIX chrX chrXI", "chrM"),
        ("L M N U V W X Y Z", "mtDNA"),
        ("I II III IV V", "X MtDNA"),
        ("22 23 24", ""),
    ],
)
def test_the_usual_names(file, kept, left_out):
    contigs = f"{kept} {left_out}".split()
    path = vcf(file, np.tile([0, 1], (len(contigs), 1)), contigs)
    data = read(path)
    assert contigs_left(data) == kept.split()
    assert any(f"Left out {len(left_out.split())} of" in notice for notice in data.notices) == bool(left_out)
    assert contigs_left(read(path, keep_sex_linked=True)) == contigs


def test_a_file_of_nothing_else_is_kept(file):
    data = read(vcf(file, np.array([[0, 2], [2, 0]]), ["MT", "MT"]))
    assert data.census.loci == 2 and any("only their own history" in notice for notice in data.notices)


@pytest.mark.parametrize(
    ("stated", "hemizygous", "shared_with_y"), [(s, *x) for s in (0, 1) for x in ((100, 0), (100, 30))]
)
def test_an_x_under_another_name(file, stated, hemizygous, shared_with_y):
    path = vcf(file, genome(1, hemizygous, shared_with_y), [f"LG{k // 100}" for k in range(1000)])
    sheet = pd.DataFrame({"sample": NAMES, "Sex": np.where(MALE, "male", "F")}) if stated else None
    data = read(path, samples=sheet)
    assert contigs_left(data) == [f"LG{k}" for k in range(9)] and data.census.loci == 900
    assert any('100 of 1,000 loci, on "LG9"' in notice for notice in data.notices)


@pytest.mark.parametrize("contigs", [["0"] * 1000, ["1"] * 1000, [f"tag{k}" for k in range(1000)]])
def test_sex_linked_loci_without_a_chromosome_of_their_own(file, contigs):
    assert read(vcf(file, genome(2, shared_with_y=25), contigs)).census.loci == 975


@pytest.mark.parametrize(
    "kind", ["one population", "sexes from two places", "hybrids", "a clone", "selfers", "long haplotypes"]
)
@pytest.mark.parametrize("stated", [False, True])
def test_what_is_not_sex_is_kept(file, kind, stated):
    rng, genotypes = np.random.default_rng(3), genome(3)
    if kind == "sexes from two places":
        genotypes = rng.binomial(2, rng.beta(*[np.full((1000, 2), 2)] * 2)[:, MALE * 1])
    elif kind == "hybrids":
        other = rng.beta(0.2, 0.2, (1000, 2))
        genotypes = rng.binomial(1, other[:, MALE * 0]) + rng.binomial(1, other[:, MALE * 1])
    elif kind == "a clone":
        genotypes[:, MALE] = genotypes[:, [1]]
    elif kind == "selfers":
        genotypes = np.where((rng.random((10, 40)) < 0.5).repeat(100, axis=0) & (genotypes == 1), 2, genotypes)
    elif kind == "long haplotypes":
        genotypes[:500] = np.vstack([MALE, genotypes[:19]]).repeat(25, axis=0)[:, rng.permutation(40)]
    sheet = pd.DataFrame({"sample": NAMES, "sex": 2 - MALE}) if stated else None
    assert read(vcf(file, genotypes, [f"LG{k // 100}" for k in range(1000)]), samples=sheet).census.loci == 1000
