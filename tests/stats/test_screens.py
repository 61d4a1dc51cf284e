"""Each screen on planted faults, on data without them, and on real data."""

import json
import pickle
import warnings
from functools import cache
from itertools import combinations

import numpy as np
import pytest
import scenarios
from examples import data_of, quick_fit
from findings import crossed
from shared_data import shared_path

import driftscape as ds
from driftscape.data import panel, relatives
from driftscape.data.relatives import drop_relatives
from driftscape.notes import Finding
from driftscape.stats.screening import in_brief, screen, without_linked_blocks


@cache
def made(name, **options):
    return getattr(scenarios, name)(1, **options)


def named(data):
    """The positions of the samples of each finding, by kind."""
    found = {}
    for finding in screen(data):
        found.setdefault(finding.kind, []).append(data.samples.index.get_indexer(finding.samples).tolist())
    return found


def microsatellites(rng, samples, loci, alleles=10):
    """The two gene copies of each sample at each locus."""
    frequencies = rng.dirichlet(np.ones(alleles), loci)
    return np.stack([rng.choice(alleles, (samples, 2), p=own) for own in frequencies], axis=1)


def from_copies(copies):
    return data_of(np.eye(copies.max() + 1)[copies].sum(axis=2), None)


def pools(rng, loci=600, drift=0.0):
    """The frequencies of a 4 x 4 grid, where the sixth site has drifted, and their places."""
    frequencies = np.clip(rng.uniform(0.1, 0.9, loci) + rng.normal(0, 0.04, (16, loci)), 0.01, 0.99)
    if drift:
        frequencies[5] = rng.beta(*(np.array([frequencies[5], 1 - frequencies[5]]) * (1 / drift - 1)))
    return frequencies, np.column_stack(np.divmod(np.arange(16), 4)).astype(float)


@pytest.mark.parametrize(
    ("name", "options"),
    [
        ("stepping_stone", {"nm": np.inf}),
        ("stepping_stone", {"side": 3, "individuals": 5}),
        ("expansion", {}),
        ("many_populations", {}),
        ("many_populations", {"clusters": 2, "fst": 0.8}),
        ("hierarchy", {"sympatric": True}),
        ("no_pure_samples", {}),
    ],
)
def test_clean_data_give_no_finding(name, options):
    data = made(name, **options).data()
    assert screen(data) == ()
    assert without_linked_blocks(data) is data


@pytest.mark.parametrize("missing", [0, 0.4])
def test_each_family_is_one_finding_and_one_of_it_is_kept(missing):
    scenario = made("siblings", nm=np.inf)
    typed = np.random.default_rng(1).random(scenario.counts.shape) >= missing
    data = scenario._replace(counts=scenario.counts * typed, sizes=2 * typed).data()
    groups = [np.flatnonzero(scenario.truth["group"] == family).tolist() for family in (1, 2, 3)]
    assert named(data) == {"relatives": groups}
    kept = drop_relatives(data)
    assert len(kept.samples) == 49
    assert "3 families" in kept.notices[-1] and "removed 9 samples" in kept.notices[-1]
    assert {f"s{group[data.census.typed_loci[group].argmax()]}" for group in groups} <= set(kept.samples.index)
    assert screen(kept) == ()


def test_kinship_is_that_of_king():
    rng = np.random.default_rng(1)
    genotypes, typed = rng.binomial(2, 0.4, (6, 200)), rng.random((6, 200)) > 0.2
    own = panel.Panel.of(data_of(genotypes * typed, 2 * typed))
    distance, noise = relatives._Pairs(own, reads=False).compare(np.arange(6))
    for i, j in combinations(range(6), 2):
        first, second = genotypes[[i, j]][:, typed[i] & typed[j]]
        fewer, more = sorted([(first == 1).sum(), (second == 1).sum()])
        both, opposite = ((first == 1) & (second == 1)).sum(), (abs(first - second) == 2).sum()
        king = (both - 2 * opposite) / (2 * fewer) + 0.5 - (fewer + more) / (4 * fewer)
        assert 0.5 - distance[i, j] / (4 * noise[i, j]) == pytest.approx(king, abs=1e-4)


def test_duplicates_with_errors_haploid_clones_and_copied_pools():
    scenario = made("duplicates", nm=np.inf)
    found = screen(scenario.data())
    planted = {f"s{i}" for i in np.flatnonzero(scenario.truth["group"])}
    assert {name for finding in found for name in finding.samples} == planted
    assert len(found) == 3 and all("duplicates" in finding.text for finding in found)
    rng = np.random.default_rng(1)
    for copies in (1, 4, 30):
        counts = rng.binomial(copies, rng.uniform(0.1, 0.9, 300), (20, 300))
        counts[7, 3:] = counts[2, 3:]
        assert named(data_of(counts, copies)) == {"relatives": [[2, 7]]}


def test_microsatellites_show_duplicates_with_few_loci_and_offspring_with_many():
    rng = np.random.default_rng(1)
    few, many = microsatellites(rng, 300, 12), microsatellites(rng, 30, 150)
    few[9] = few[200]
    many[3, :, 0] = many[4, :, 1]
    assert named(from_copies(few)) == {"relatives": [[9, 200]]}
    assert named(from_copies(many)) == {"relatives": [[3, 4]]}
    assert screen(from_copies(microsatellites(rng, 300, 5, alleles=2))) == ()  # where many match by chance


@pytest.mark.parametrize("mapped", [True, False])
def test_a_block_is_named_and_set_aside_also_when_screened_on_some_loci(mapped, monkeypatch):
    monkeypatch.setattr(panel, "_MOST_ALLELES", 1500)
    scenario = made("inversion", nm=np.inf, mapped=mapped)
    data = scenario.data()
    (finding,) = screen(data)
    inside = np.flatnonzero((scenario.counts == scenario.truth["group"][:, None]).all(axis=0))
    planted = {f"locus_{position + 1}" for position in inside}
    assert planted <= set(finding.loci) and len(finding.loci) <= 1.1 * len(planted)
    assert ("in a row" in finding.text) == mapped
    rest = pickle.loads(pickle.dumps(without_linked_blocks(data)))
    assert rest.census.loci == data.census.loci - len(finding.loci)
    assert [(one.kind, one.loci) for one in screen(rest)] == [("linked_block", finding.loci)]
    assert "set aside" in rest.warnings[-1]


def test_a_run_that_follows_the_populations_is_still_a_block():
    scenario = made("many_populations", clusters=2, fst=0.02)
    counts = scenario.counts.copy()
    counts[:, 1000:1200] = 2 * scenario.truth["w"][:, :1]
    (finding,) = screen(scenario._replace(counts=counts).data())
    assert finding.kind == "linked_block" and {"locus_1001", "locus_1200"} <= set(finding.loci)


@pytest.mark.parametrize("inverted", [False, True])
def test_markers_chosen_to_tell_populations_apart_are_no_block(inverted):
    rng = np.random.default_rng(1)
    counts = rng.binomial(2, 0.5, (100, 96))
    counts[:, :15] = (rng.binomial(2, 0.4, 100) if inverted else 2 * (np.arange(100) < 40))[:, None]
    assert [finding.kind for finding in screen(data_of(counts, 2))] == (["linked_block"] if inverted else [])


@pytest.mark.parametrize("false_sites", [0, 0.05])
def test_a_poor_batch_is_named(false_sites):
    scenario = made("batches", nm=np.inf, false_sites=false_sites)
    assert named(scenario.data()) == {"missingness": [np.flatnonzero(scenario.truth["group"]).tolist()]}


@pytest.mark.parametrize("bias", [0, 0.15])
def test_shallow_pools_are_named_only_if_they_differ(bias):
    rng = np.random.default_rng(1)
    frequencies, _ = pools(rng)
    shallow = np.arange(16)[:, None] % 2 == 1
    depth = rng.poisson(np.where(shallow, 15, 60), frequencies.shape)
    reads = rng.binomial(depth, rng.binomial(40, frequencies) / 40 * (1 - bias * shallow))
    found = named(data_of(reads, depth, pool_sizes=np.full(16, 40)))
    assert found == ({"missingness": [list(range(1, 16, 2))]} if bias else {})


@pytest.mark.parametrize("drift", [0, 0.3])
def test_a_drifted_site_among_pools_and_among_scattered_individuals(drift):
    rng = np.random.default_rng(1)
    frequencies, places = pools(rng, drift=drift)
    assert named(data_of(rng.binomial(20, frequencies), 20, places)) == ({"drifted_site": [[5]]} if drift else {})
    site = np.repeat(np.arange(16), 4)
    individuals = data_of(rng.binomial(2, frequencies[site]), 2, places[site] + rng.normal(0, 0.01, (64, 2)))
    assert named(individuals) == ({"drifted_site": [[20, 21, 22, 23]]} if drift else {})


@pytest.mark.parametrize("fst", [0.15, 0.6])
def test_crosses_are_hybrids_and_not_each_others_relatives(fst):
    scenario = crossed(1, fst)
    assert named(scenario.data()) == {"hybrids": [sorted([*scenario.truth["f1"], *scenario.truth["backcrosses"]])]}


def test_first_crosses_stand_out_in_a_hybrid_zone():
    scenario = made("secondary_contact", nm=None)
    (found,) = named(scenario.data())["hybrids"]
    assert set(scenario.truth["f1"]) <= set(found) and len(found) <= 6


def test_any_small_data_can_be_screened():
    rng = np.random.default_rng(1)
    for _ in range(150):
        samples, loci = rng.choice([1, 2, 3, 5, 13, 30]), rng.choice([1, 2, 6, 45, 90])
        sizes = rng.choice([1, 2, 2, 4, 50]) * (rng.random((samples, loci)) > rng.choice([0, 0.3, 0.9]))
        sizes[:, 0] = np.maximum(sizes[:, 0], 1)
        counts = rng.binomial(sizes, rng.choice([0, 0.02, 0.5], loci))[rng.integers(samples, size=samples)]
        data = data_of(np.minimum(counts, sizes), sizes, rng.integers(3, size=(samples, 2)))
        with warnings.catch_warnings(action="error"):
            assert all(set(finding.samples) <= set(data.samples.index) for finding in screen(data))
            assert len(drop_relatives(data).samples) >= 1


def test_the_replicated_lizards_are_found():
    found = screen(ds.read(shared_path("horned_lizards/HornedLizard_VCF.rda")))
    replicates = {name for finding in found if finding.kind == "relatives" for name in finding.samples[1:]}
    assert replicates == {"E_89_1027B", "S_05_829B", "W_45_10195B", "W_66_941B", "W_66_941C"}


def test_many_findings_of_one_kind_are_counted():
    assert in_brief([Finding("relatives", str(i)) for i in range(9)])[2:] == [
        "2",
        'There are 6 more findings of the kind "relatives". The report and summary.json name them all.',
    ]


def test_findings_reach_the_fit_and_its_files(tmp_path, monkeypatch):
    monkeypatch.setattr(ds.AdmixtureFit, "figures", lambda self: [])
    data = made("inversion", nm=np.inf).data()
    quick_fit(data, 1, spatial=False).write(tmp_path)
    (finding,) = ds.load(tmp_path).findings
    assert finding == screen(data)[0]
    summary = json.loads((tmp_path / "summary.json").read_text())
    assert summary["findings"] == [
        {"kind": "linked_block", "text": finding.text, "samples": [], "loci": list(finding.loci)}
    ]
    assert finding.text in summary["warnings"]
    assert finding.loci[50] in (tmp_path / "report.html").read_text(encoding="utf-8")
    data.to_frame().to_csv(tmp_path / "counts.csv", index=False)
    assert screen(ds.read(tmp_path / "counts.csv", drop_loci=tmp_path / "findings" / "linked_block.txt")) == ()


def test_a_fit_saved_without_findings_has_none(request):
    fit = ds.load(request.config.rootpath / "tests" / "saved" / "lattice-format-1.nc")
    assert fit.findings == () and fit.facts()["findings"] == []
