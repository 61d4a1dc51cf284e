"""Calls without reads, genotype likelihoods and dosages."""

from itertools import product

import depth
import numpy as np
import pandas as pd
import pytest
from scipy.stats import binom
from writers import counts_of, vcf_text

from driftscape import AlleleCounts, InputError, basics, read
from driftscape.data.relatives import families
from driftscape.io.likelihoods import genotypes, shown_genotypes
from driftscape.stats.blocks import block_sums
from driftscape.stats.frequencies import Frequencies
from driftscape.stats.screening import screen

JOINT = vcf_text(
    "G . . . GT:AD:DP 1/1:0,9:9 0/1:2,1:3 0/0:0,0:0",
    "G . . . GT:AD 0/1:5,4 0/0:0,0 0/0:2,0",
    "G . . . GT:DP 0/1:. 0/0 ./.:0",
    samples="a b c",
)


def second_allele(data):
    """Its frequency in each genotype, or -1."""
    (chunk,) = data.chunks()
    return np.where(chunk.sizes > 0, chunk.counts[1::2] / np.maximum(chunk.sizes, 1), -1).round(6).tolist()


def test_calls_without_reads_are_missing_unless_kept(file):
    data = read(file(JOINT), vcf_field="GT")
    assert counts_of(data) == [[0, 1, 0], [2, 1, 0], [1, 0, 2], [1, 0, 0], [1, 2, 0], [1, 0, 0]]
    assert any("took 2 calls with no reads" in notice and "--min-depth 0" in notice for notice in data.notices)
    assert read(file(JOINT), min_depth=0).census.called_copies.tolist() == [6, 6, 4]
    assert read(file(JOINT), min_depth=3).census.called_copies.tolist() == [6, 4]


def test_a_least_depth_that_leaves_nothing_or_has_nothing_to_go_by(file):
    with pytest.raises(InputError, match="--min-depth 0"):
        read(file(vcf_text("G . . . GT:DP 0/1:0 1/1:0")))
    data = read(file(vcf_text("G . . . GT 0/1 1/1")), min_depth=5)
    assert any("neither DP nor AD" in warning for warning in data.warnings)


def test_a_least_depth_for_pools_and_for_genotypes_without_reads(file):
    pools = file("2R 1 A 9:2:0:0:0:0 1:2:0:0:0:0\n2R 2 A 4:0:0:0:0:0 5:5:0:0:0:0\n")
    assert counts_of(read(pools, min_depth=5)) == [[9, 0], [2, 0], [0, 5], [0, 5]]
    data = read(file("sample,s,t\na,0,1\nb,2,1\n"), min_depth=5)
    assert any("--min-depth has no effect" in warning for warning in data.warnings)


def test_what_failed_a_filter_is_left_out_unless_kept(file):
    path = file(
        vcf_text("G . PASS . GT:FT 0/1:LowGQ 1/1:PASS", "G . . . GT:FT 0/1:. 0/0", "G . ExcessHet . GT 0/1 0/1")
    )
    assert counts_of(read(path)) == counts_of(read(path, pass_only=True)) == [[0, 0], [0, 2], [1, 2], [1, 0]]
    assert all(any(f"left out 1 {what}" in text for text in read(path).notices) for what in ("call", "record"))
    assert read(path, keep_failed=True).census.called_copies.tolist() == [6, 6]
    with pytest.raises(InputError, match=r"no records that pass their FILTER. .*keep.failed"):
        read(file(vcf_text("G . LowQual . GT 0/1 0/1")))


def test_a_masked_call_stays_missing_unless_its_likelihoods_are_asked_for(file):
    path = file(vcf_text(*["G . . . GT:PL 0/1:50,30,0 ./.:0,30,90", "G . . . GT:PL ./.:50,0,50 0/0:0,30,90"] * 12))
    assert counts_of(read(path))[:4] == [[0, 0], [2, 0], [0, 2], [0, 0]]
    assert read(path, vcf_field="PL").census.missing_fraction == 0


@pytest.mark.parametrize("cell", ["1/2", "0/x"])
def test_an_invalid_record_can_be_skipped(file, cell):
    path = file(
        vcf_text("G . . . GT 0/1 0/0", f"G . . . GT 0/1 {cell}", "G . . . GT 1/1 0/1", f"G . . . GT {cell} 0/0")
    )
    with pytest.raises(InputError, match=r"line 4: .*skip.invalid"):
        read(path)
    data = read(path, skip_invalid=True)
    assert counts_of(data) == [[1, 2], [1, 0], [0, 1], [2, 1]]
    assert any("2 invalid records" in notice and "line 4" in notice for notice in data.notices)


def test_genotypes_are_in_the_order_of_the_specification():
    names = ["".join(np.repeat(list("ABC"), copies)) for copies in genotypes(3, 3)]
    assert " ".join(names) == "AAA AAB ABB BBB AAC ABC BBC ACC BCC CCC"


@pytest.mark.parametrize(("reads", "error"), list(product([1, 2, 3, 4, 8, 20], [1e-4, 1e-3, 1e-2])))
def test_the_expected_frequency_is_the_genotypes_at_any_depth(reads, error):
    chances = binom.pmf(np.arange(reads + 1)[:, None], reads, [error, 0.5, 1 - error])
    copies, _ = shown_genotypes(chances)
    expected = (copies[:, 1] / copies.sum(axis=1)) @ chances
    assert expected[1] == pytest.approx(0.5, abs=1e-12)
    # A wrong read passes for the second allele of a heterozygote, until there are enough to outvote it.
    assert expected[0] == pytest.approx(1 - expected[2], abs=1e-12)
    assert expected[0] <= min(max(reads / 2, 1), 4) * error * 1.001


@pytest.mark.parametrize("start", ["", "c1_100 0 2 "])
def test_beagle_without_a_header_is_not_a_matrix_of_frequencies(file, start):
    rows = ["0.80 0.20 0.00 0.33 0.33 0.33", "0.00 0.33 0.67 0.10 0.90 0.00"]
    data = read(file("".join(f"{start}{row}\n" for row in rows)), sizes=2)
    assert second_allele(data) == [[0, -1], [1, 0.5]]
    assert any("of 4 genotypes, 1 show nothing" in notice for notice in data.notices)


def test_posterior_probabilities_in_a_beagle_file_are_doubted(file):
    data = read(file("marker alleleA alleleB a a a b b b\n" + "rs1 A G 0.64 0.32 0.04 0 0.6 0.4\n" * 40))
    assert any("posterior" in warning for warning in data.warnings)


def test_likelihoods_in_a_vcf_without_calls(file):
    data = read(
        file(vcf_text("G . . . PL:DP 0,6,50:2 20,0,20:2", "G . . . DS:PL 1.9:50,6,0 0.3:0,3,30", "G . . . PL . 0,0,0"))
    )
    assert second_allele(data) == [[0, 0.5], [1, 0], [-1, -1]]
    with pytest.raises(InputError, match=r'line 3: PL "0,6,50,9" of sample "b" does not have one likelihood'):
        read(file(vcf_text("G,T . . . PL . 0,6,50,9")))


@pytest.mark.parametrize("cells", ["GT:PL 0/1:30,3,0 0/0:0,6,50", "GT:AD 0/1:0,1 0/0:2,0"])
def test_calls_that_lean_on_a_prior_give_way_to_the_reads(file, cells):
    leaning = file(vcf_text(f"G . . . {cells}"))
    np.testing.assert_allclose(counts_of(read(leaning)), [[0, 4 / 3], [1, 0]], atol=0.1)
    assert counts_of(read(leaning, vcf_field="GT")) == [[1, 2], [1, 0]]


def test_imputed_calls_are_counted_as_written(file):
    data = read(file(vcf_text(*["G . . . GT:DP 0/1:1 0/0:2"] * 12)))
    assert counts_of(data)[:2] == [[1, 2], [1, 0]]
    assert any("heterozygotes from one read" in warning for warning in data.warnings)


def test_deep_calls_stay_whole_and_odd_depths_are_no_fault(file):
    data = read(file(vcf_text(*["G . . . GT:DP:AD 0/1:30:9 0/1:20:8"] * 99, "G . . . GT:DP:AD:PL 0/1:3:1:x 1/1:2:2:.")))
    assert counts_of(data)[-2:] == [[1, 0], [1, 2]]
    assert not data.notices


def test_dosages_become_genotypes_unless_their_field_is_named(file):
    path = file(vcf_text("G . . . DS 0.002 1.999 1.001 0.75 0", "G . . . DS 2 0.001 1 1.25 2", samples="a b c d e"))
    assert second_allele(read(path)) == [[0, 1, 0.5, 0], [1, 0, 0.5, 1]]  # d has only the average
    np.testing.assert_allclose(counts_of(read(path, vcf_field="DS"))[1], [0.002, 1.999, 1.001, 0.75, 0])
    with pytest.raises(InputError, match="from 0 to 2"):
        read(file(vcf_text("G . . . DS 0.6 3")))


@pytest.fixture(scope="module")
def inbred_demes():
    genotypes, places = depth.demes(5000, fis=0.3, fst=0.1, loci=2500)
    truth = AlleleCounts.from_arrays(genotypes.T, 2, samples=places, planar=True)
    return depth.sequence(genotypes, 2, np.random.default_rng(5000)), places, truth


@pytest.mark.parametrize("source", depth.FIELDS)
def test_fis_and_fst_at_two_reads_are_those_of_the_genotypes(inbred_demes, source):
    reads, places, truth = inbred_demes
    errors = depth.described(depth.from_file(source, reads, places)) - depth.described(truth)
    assert (np.abs(errors) < [0.03, 0.005, 0.01]).all()


def test_the_models_see_no_drift_in_shallow_reads():
    genotypes, places = depth.demes(5001, fis=0, fst=0, loci=1500)
    data = depth.from_file("GT:DP", depth.sequence(genotypes, 2, np.random.default_rng(5001)), places)
    assert Frequencies(data, np.arange(40) // 10).heterozygosity == pytest.approx(1, abs=0.005)
    sums = block_sums(data)
    own, shared = sums.covariance.diagonal().mean(), sums.covariance[~np.eye(40, dtype=bool)].mean()
    whole = block_sums(AlleleCounts.from_arrays(genotypes.T, 2)).covariance
    assert (own - shared) / sums.noise.mean() == pytest.approx((whole.trace() / 40 * 40 / 39) / 0.5, rel=0.02)


@pytest.mark.parametrize(("reads", "found"), [(1, []), (6, [{0, 1}, {2, 3}])])
def test_shallow_reads_make_no_relatives_and_moderate_ones_hide_none(reads, found):
    rng, (genotypes, places) = np.random.default_rng(5002), depth.demes(5002, fis=0, fst=0, loci=2500)
    genotypes[:, 1] = genotypes[:, 0]
    genotypes[:, 3] = rng.binomial(1, genotypes[:, 2] / 2) + rng.binomial(1, genotypes.mean(axis=1) / 2)
    data = depth.from_file("GT:DP", depth.sequence(genotypes, reads, rng), places)
    assert [set(family.members) for family in families(data)] == found


def test_shallow_reads_raise_no_alarm():
    genotypes, places = depth.demes(4, fis=0, fst=0, loci=3000)
    assert not screen(depth.from_file("GT:DP", depth.sequence(genotypes, 7, np.random.default_rng(5005)), places))


def test_shallow_calls_read_back_from_their_table():
    genotypes, places = depth.demes(5006, fis=0, fst=0.1, loci=100)
    data = depth.from_file("GT:DP", depth.sequence(genotypes, 2, np.random.default_rng(5006)), places)
    np.testing.assert_allclose(depth.described(read(data.to_frame(), planar=True)), depth.described(data))


def test_shallow_tetraploids(file):
    rng = np.random.default_rng(5003)
    genotypes = rng.binomial(4, rng.uniform(0.1, 0.9, (1500, 1)), (1500, 12))
    reads, shares = 1 + rng.poisson(5, genotypes.shape), np.linspace(0.001, 0.999, 5)
    calls = binom.pmf(rng.binomial(reads, shares[genotypes])[..., None], reads[..., None], shares).argmax(axis=2)
    cells = np.array(["/".join("0" * (4 - k) + "1" * k) for k in range(5)])[calls] + ":" + reads.astype(str)
    names = [f"s{k}" for k in range(12)]
    path = file(vcf_text(*(f"G . . . GT:DP {' '.join(row)}" for row in cells), samples=" ".join(names)))
    fis, fst, _ = depth.described(read(path, samples=pd.DataFrame({"sample": names, "x": np.arange(12) // 4, "y": 0})))
    assert abs(fis) < 0.03 and abs(fst) < 0.005


def test_components_place_shallow_and_poorly_typed_samples_with_their_own():
    genotypes, places = depth.demes(5004, fis=0, fst=0.15, loci=2500)
    poor = np.arange(40) % 2 == 0
    data = depth.from_file(
        "GT:DP", depth.sequence(genotypes, np.where(poor, 0.3, 8), np.random.default_rng(5004)), places
    )
    scores = basics(data).components()[["PC1", "PC2", "PC3"]].groupby([poor, np.arange(40) // 10]).mean()
    # Only a quarter of their calls are there. So few scatter this ratio by about 0.1.
    assert np.linalg.norm(scores.loc[True]) / np.linalg.norm(scores.loc[False]) == pytest.approx(1, abs=0.2)


@pytest.mark.parametrize("source", ["Beagle", "GT:PL", "DS"])
def test_shallow_and_deep_samples_differ_between_populations_alike(file, source):
    rng = np.random.default_rng(1000)
    side, shallow = np.arange(40) % 2, np.arange(40) < 20
    frequencies = np.clip(rng.uniform(0.2, 0.8, (1000, 1)) + rng.normal(0, 0.2, (1000, 2)), 0, 1)
    truth = rng.binomial(2, frequencies[:, side])
    reads = depth.sequence(truth, np.where(shallow, 1, 4), rng)
    (chunk,) = read(file(depth.file_text(source, reads, [f"s{number}" for number in range(40)]))).chunks()
    typed = chunk.sizes > 0
    gap = np.where(side, 0.5, -0.5) * np.diff(frequencies) * typed
    found = chunk.counts[1::2] / np.maximum(chunk.sizes, 1) - frequencies.mean(axis=1, keepdims=True)
    slopes = [(found * gap)[:, group].sum() / (gap**2)[:, group].sum() for group in (shallow, ~shallow)]
    assert slopes[0] / slopes[1] == pytest.approx(1, abs=0.1)
    assert slopes[0] == pytest.approx(1, abs=0.06)
