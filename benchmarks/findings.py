"""How often each screen finds what was planted, and how often it speaks of data without that fault.

One coalescent population is simulated for each seed, and its faults are planted in copies of it.
"""

from functools import lru_cache
from unittest.mock import patch

import numpy as np
import pandas as pd
import scenarios
from scenarios import Scenario
from study import Study

from driftscape.stats.screening import screen

KINDS = ["relatives", "linked_block", "missingness", "drifted_site", "hybrids"]


def crossed(seed, fst=0.15):
    """Two isolated populations, with two first crosses and two backcrosses in place of four of their samples."""
    rng, groups = np.random.default_rng(seed), np.arange(54) // 27
    chances, pure = np.repeat(np.eye(2)[groups][:, None], 2, axis=1), np.eye(2)
    planted = rng.choice(54, 4, replace=False)
    chances[planted[:2]] = pure
    chances[planted[2:]] = pure[0], pure.mean(axis=0)
    x, y = scenarios._scatter(rng, [(0, 0), (1, 0)], groups, 0.5)
    counts, w = scenarios._mixed(rng, x, y, chances, fst, None)
    return scenarios._scenario(counts, x, y, clusters=2, w=w, f1=planted[:2], backcrosses=planted[2:])


def old_inversion(seed, fst=0.7):
    """A run of 5% of the SNPs from two arrangements, each with its own variation, so that linkage is imperfect."""
    scenario, rng = scenarios.stepping_stone(seed), np.random.default_rng([seed, 1])
    arrangements = rng.random((49, 2)) < 0.4
    counts, _ = scenarios._mixed(rng, np.zeros(49), np.zeros(49), np.eye(2)[arrangements * 1], fst, None)
    scenario.counts[:, 2000:2200] = counts[:, :200]
    return scenario


def small_deme(seed, size=0.06):
    """A 4 x 4 grid of pools of five individuals, where one deme is ``size`` times as large as the others."""
    rng, (x, y) = np.random.default_rng(seed), scenarios._grid(4, 4)
    small = np.arange(16) == rng.integers(16)
    demography = scenarios._demography(scenarios.N * np.where(small, size, 1), scenarios._rates(x, y, 4.0))
    haplotypes, _ = scenarios._haplotypes(demography, np.repeat(np.arange(16), 5), rng)
    return scenarios._scenario(haplotypes.reshape(16, 10, -1).sum(axis=1), x, y, 10, group=small)


def with_gaps(seed):
    """Samples lack from none to half of their calls, at random."""
    scenario, rng = scenarios.stepping_stone(seed), np.random.default_rng([seed, 2])
    typed = rng.random(scenario.counts.shape) > rng.uniform(0, 0.5, (49, 1))
    return scenario._replace(counts=scenario.counts * typed, sizes=2 * typed)


def few_snps(seed):
    """A panel of about 150 common SNPs."""
    scenario = scenarios.filtered(scenarios.stepping_stone(seed))
    return scenario._replace(counts=scenario.counts[:, ::10], sizes=scenario.sizes[:, ::10])


def variant(function, **options):
    return lambda seed: function(seed, **options)


# For each kind of data: how it is made, and the finding that it calls for.
CASES = {
    "stepping stones": (scenarios.stepping_stone, None),
    "random gaps": (with_gaps, None),
    "150 SNPs": (few_snps, None),
    "declared pseudo-haploids": (variant(scenarios.pseudo_haploid, declared=True), None),
    "duplicates": (scenarios.duplicates, "relatives"),
    "inversion": (scenarios.inversion, "linked_block"),
    "scattered inversion": (variant(scenarios.inversion, mapped=False), "linked_block"),
    "old inversion": (old_inversion, "linked_block"),
    "batches": (scenarios.batches, "missingness"),
    "batches by region": (variant(scenarios.batches, by_region=True), "missingness"),
    "batches with paralogues": (variant(scenarios.batches, false_sites=0.05), "missingness"),
    "siblings": (scenarios.siblings, "relatives"),
    "random mating": (variant(scenarios.stepping_stone, nm=np.inf), None),
    "pools": (variant(scenarios.stepping_stone, side=4, individuals=5), None),
    "expansion": (scenarios.expansion, None),
    "deme sizes": (scenarios.size_gradient, None),
    "barrier": (scenarios.barrier, None),
    "uneven sampling": (scenarios.uneven_sampling, None),
    "two isolated": (variant(scenarios.many_populations, clusters=2, fst=0.6), None),
    "six isolated": (scenarios.many_populations, None),
    "hierarchy": (scenarios.hierarchy, None),
    "sympatric": (variant(scenarios.hierarchy, sympatric=True), None),
    "no pure samples": (scenarios.no_pure_samples, None),
    "island": (scenarios.island, "drifted_site"),
    "small deme": (small_deme, "drifted_site"),
    "crosses, FST 0.15": (crossed, "hybrids"),
    "crosses, FST 0.5": (variant(crossed, fst=0.5), "hybrids"),
    "hybrid zone": (variant(scenarios.secondary_contact, nm=None), "hybrids"),
    "two hybrid zones": (scenarios.three_way_contact, "hybrids"),
    "hybrid zone with gradients": (scenarios.secondary_contact, "hybrids"),
}
QUICK = [
    *("random mating", "two isolated", "six isolated", "hierarchy", "sympatric", "no pure samples", "small deme"),
    *("crosses, FST 0.15", "crosses, FST 0.5", "hybrid zone", "two hybrid zones"),
]
"""These take little time to simulate, and get four times as many seeds."""
_continuous = scenarios._continuous


@lru_cache(maxsize=1)
def _square(seed):
    return _continuous(np.random.default_rng(seed))


def make(name, seed) -> Scenario:
    """The scenario, on the seed's one stepping-stone square if it is built on that."""

    def shared(rng, nm=2.0, side=7, demes=None):
        usual = nm == 2 and side == 7 and (demes is None or len(demes) == 49)
        return _square(seed) if usual else _continuous(rng, nm, side, demes)

    with patch.object(scenarios, "_continuous", shared):
        return CASES[name][0](seed)


def planted(scenario, kind):
    """The samples that a finding of this kind should name."""
    truth = scenario.truth
    if kind == "hybrids":
        return truth["f1"]
    return np.flatnonzero(truth["group"] if "group" in truth else truth["w"][:, 1])


def judge(scenario, kind):
    findings = screen(scenario.data())
    own = [finding for finding in findings if finding.kind == kind]
    row = {"found": bool(own), "false alarm": len(own) < len(findings)}
    row |= {f"false {other}": other != kind and any(finding.kind == other for finding in findings) for other in KINDS}
    if kind == "linked_block":
        row["loci named"] = sum(len(finding.loci) for finding in own)
    elif kind:
        named = {int(name[1:]) for finding in own for name in finding.samples}
        wanted, backcrosses = set(planted(scenario, kind)), set(scenario.truth.get("backcrosses", ()))
        row |= {"share named": len(named & wanted) / len(wanted), "others named": len(named - wanted - backcrosses)}
        if backcrosses:
            row["backcrosses named"] = len(named & backcrosses) / len(backcrosses)
    return row


def screened(seed, name):
    return {"scenario": name, **judge(make(name, seed), CASES[name][1])}


def screens(study):
    first, seeds = study.options.first_seed, study.options.seeds
    cases = [(first + i, name) for i in range(4 * seeds) for name in (CASES if i < seeds else QUICK)]
    found = study.run(screened, cases)
    table = found.groupby("scenario", sort=False).mean()
    table.insert(0, "sets", found["scenario"].value_counts())
    table.insert(0, "planted", pd.Series({name: kind or "" for name, (_, kind) in CASES.items()}))
    study.show("Shares of the sets", table.round(2))
    kinds = found["scenario"].map(table["planted"])
    for kind in KINDS:
        own = found[kinds == kind]
        study.mark(f"{kind} is found in 90% of sets: {own['found'].sum()} of {len(own)}", own["found"].mean() >= 0.9)
        if kind != "linked_block":
            share = own["share named"].mean()
            study.mark(f"{kind} names 90% of the planted samples: {share:.0%}", share >= 0.9)
    for which, sets in (("clean sets", found[kinds == ""]), ("sets with another fault", found[kinds != ""])):
        alarms = sets["false alarm"]
        study.mark(
            f"at most a tenth of {which} get a false finding: {alarms.sum()} of {len(sets)}", alarms.mean() <= 0.1
        )


if __name__ == "__main__":
    study = Study("findings", __doc__)
    study.parser.add_argument("--seeds", type=int, default=12)
    study.parser.add_argument("--first-seed", type=int, default=1000, help="those under 1000 are for tuning")
    study.main({"screens": screens})
