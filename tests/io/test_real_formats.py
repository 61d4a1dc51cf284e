"""The real vcfR, genlight, DArT and Beagle files read with the counts that their sources state."""

from collections import Counter

import numpy as np
import pandas as pd
import pytest
from shared_data import shared_path
from writers import counts_of

from driftscape import read


@pytest.mark.parametrize(
    ("file", "shape", "copies", "second_allele"),
    [
        ("horned_lizards/HornedLizard_VCF.rda", (72, 343), 49_392, 8_205),
        ("platypus_genlight/platypus.gl.rda", (81, 1_000), 150_196, 26_367),
        ("palythoa/Ptuberculosa_filtered_SNPs.vcf", (72, 2_833), 284_740, 17_740),
    ],
)
def test_counts(file, shape, copies, second_allele):
    data = read(shared_path(file), keep_sex_linked=True)
    assert (len(data.samples), data.census.loci, data.census.called_copies.sum()) == (*shape, copies)
    assert np.sum(counts_of(data)[1::2]) == second_allele


@pytest.mark.parametrize(
    ("file", "table", "populations", "sites"),
    [
        ("horned_lizards/HornedLizard_VCF.rda", "horned_lizards/HornedLizard_Pop.rda", [17, 35, 20], 31),
        ("platypus_genlight/platypus.gl.rda", None, [23, 17, 41], 30),
    ],
)
def test_populations_and_places(file, table, populations, sites):
    samples = read(shared_path(file), samples=table and shared_path(table)).samples
    assert samples["population"].value_counts().sort_index().tolist() == populations
    assert len(samples[["longitude", "latitude"]].drop_duplicates()) == sites


def test_the_bean_report_agrees_with_its_own_frequencies():
    path = shared_path("bean_dart/DArTSeq_CB_snp.csv")
    data, report = read(path), pd.read_csv(path, skiprows=6, usecols=["FreqHets", "FreqHomSnp"])
    reference, snp = (np.array(counts_of(data)[allele::2]) for allele in (0, 1))
    assert (snp.shape, reference.sum() + snp.sum(), snp.sum()) == ((5_753, 94), 1_016_430, 290_613)
    typed = (reference + snp > 0).sum(axis=1)
    np.testing.assert_allclose((snp == 1).sum(axis=1) / typed, report["FreqHets"], atol=1e-5)
    np.testing.assert_allclose((snp == 2).sum(axis=1) / typed, report["FreqHomSnp"], atol=1e-5)


def test_the_redstarts_flat_likelihoods_are_missing():
    stem = "redstarts_beagle/amre.breeding.ind85."
    groups = pd.read_csv(shared_path(f"{stem}reference_k5.IDs.txt"), sep="\t", names=["site", "population"])
    data = read(shared_path(f"{stem}ds_2x.sites-filter.top_50_each.beagle.gz"), samples=groups[["population"]])
    assert (len(data.samples), data.census.loci, len(data.census.variable_by_contig)) == (85, 449, 297)
    assert data.census.typed_loci.sum() == 38_165 - 6_324
    assert sorted(Counter(data.samples["population"]).values()) == [13, 14, 15, 20, 23]
