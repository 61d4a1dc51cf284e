"""Do FIS, FST, ancestry and migration stay right when reads are few, and does depth make a cluster?"""

import tempfile
from functools import reduce
from itertools import product
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import scenarios
from scipy.stats import binom
from study import Study

import driftscape as ds

DEPTHS = (1.0, 4.0)
WRONG_READS = 0.002
"""The share of reads that show the site's other allele."""
SOURCES = ("genotypes", "GT:PL", "GT:DP", "DS")
AS_WRITTEN = " as written"
"""Marks the fault that the others must avoid."""
LANDSCAPES = {
    "random mating": lambda seed: scenarios.stepping_stone(seed, nm=np.inf),
    "one gradient": scenarios.stepping_stone,
    "two populations": lambda seed: scenarios.secondary_contact(seed, nm=None),
}


FIELDS = ("GT:DP:PL", "GT:PL", "GT:AD", "GT:DP", "Beagle", "DS")


class Reads(NamedTuple):
    """Arrays of shape (sites, samples), and for the likelihoods (sites, samples, 3)."""

    total: np.ndarray
    second: np.ndarray
    likelihoods: np.ndarray
    frequencies: np.ndarray
    """Of each site, as a caller would estimate them."""

    def at(self, sites: np.ndarray) -> "Reads":
        return Reads(*(part[sites] for part in self))


def sequence(genotypes: np.ndarray, depths: Any, rng: np.random.Generator, wrong: float = WRONG_READS) -> Reads:
    total, chances = rng.poisson(depths, genotypes.shape), np.array([wrong, 0.5, 1 - wrong])
    second = rng.binomial(total, chances[genotypes])
    likelihoods = chances ** second[..., None] * (1 - chances) ** (total - second)[..., None]
    frequencies = np.full(len(genotypes), 0.3)
    for _ in range(30):
        frequencies = (posterior(likelihoods, frequencies) @ [0, 0.5, 1]).mean(axis=1)
    return Reads(total, second, likelihoods / likelihoods.sum(axis=2, keepdims=True), frequencies)


def posterior(likelihoods: np.ndarray, frequencies: np.ndarray) -> np.ndarray:
    weights = likelihoods * binom.pmf([0, 1, 2], 2, frequencies[:, None, None])
    return weights / weights.sum(axis=2, keepdims=True)


def file_text(source: str, reads: Reads, names: list[str]) -> str:
    """A Beagle file, or a VCF with these fields. Dosages, and calls beside PL, lean on the allele frequencies."""
    likelihoods = reads.likelihoods
    if source == "Beagle":
        header = ["marker", "allele1", "allele2", *np.repeat(names, 3)]
        rows = [[f"1_{k}", "0", "1", *(f"{value:.6f}" for value in row.ravel())] for k, row in enumerate(likelihoods)]
        return "".join("\t".join(row) + "\n" for row in [header, *rows])
    chances = posterior(likelihoods, reads.frequencies)
    best = (chances if "PL" in source else likelihoods).argmax(axis=2)
    phred = np.minimum(-10 * np.log10(likelihoods / likelihoods.max(axis=2, keepdims=True)), 255).round().astype(int)
    numerals = np.arange(256).astype(str).astype(object)
    fields = {
        "GT": lambda: np.array(["0/0", "0/1", "1/1", "./."], object)[np.where(reads.total, best, 3)],
        "DP": lambda: numerals[reads.total],
        "AD": lambda: numerals[reads.total - reads.second] + "," + numerals[reads.second],
        "PL": lambda: numerals[phred[..., 0]] + "," + numerals[phred[..., 1]] + "," + numerals[phred[..., 2]],
        "DS": lambda: np.char.mod("%.3f", chances @ [0, 1, 2]).astype(object),
    }
    cells = reduce(lambda left, right: left + ":" + right, (fields[key]() for key in source.split(":")))
    header = ["#CHROM", "POS", "ID", "REF", "ALT", "QUAL", "FILTER", "INFO", "FORMAT", *names]
    rows = [["1", str(k + 1), ".", "A", "C", ".", ".", ".", source, *row] for k, row in enumerate(cells)]
    return "##fileformat=VCFv4.2\n" + "".join("\t".join(row) + "\n" for row in [header, *rows])


def from_file(source: str, reads: Reads, samples: pd.DataFrame) -> ds.AlleleCounts:
    """Write the file and read it. A source such as "DS as written" names its field, so that depth is ignored."""
    keys, as_written, _ = source.partition(AS_WRITTEN)
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "sites.txt"
        path.write_text(file_text(keys, reads, list(samples.index)))
        return ds.read(path, samples=samples, planar=True, vcf_field=keys[:2] if as_written else None)


def demes(seed: int, fis: float, fst: float, loci: int = 4000, rare: bool = False) -> tuple[np.ndarray, pd.DataFrame]:
    """Genotypes of shape (loci, samples) from four demes of ten, and their places. ``rare`` makes most SNPs rare."""
    rng, deme = np.random.default_rng(seed), np.arange(40) // 10
    frequencies = (0.02 * 25 ** rng.random((loci, 1)) if rare else rng.uniform(0.1, 0.9, (loci, 1))).repeat(4, axis=1)
    if fst:
        frequencies = rng.beta(frequencies * (1 / fst - 1), (1 - frequencies) * (1 / fst - 1))
    first, second = rng.random((2, loci, 40)) < frequencies[:, deme]
    places = pd.DataFrame(
        {"x": deme // 2 * 500, "y": deme % 2 * 500}, pd.Index([f"s{k}" for k in range(40)], name="sample")
    )
    return first * 1 + np.where(rng.random(first.shape) < fis, first, second), places


def described(data: ds.AlleleCounts) -> np.ndarray:
    """Mean FIS, FST and expected heterozygosity."""
    found = ds.basics(data)
    sites = found.heterozygosity()
    return np.array([sites["fis"].mean(), found.fst()["fst"].mean(), sites["expected"].mean()])


def errors(fis: float, fst: float, rare: bool, seed: int) -> dict[str, Any]:
    """What each kind of file at 2x gives, less what the true genotypes give."""
    genotypes, places = demes(seed, fis, fst, rare=rare)
    truth = described(ds.AlleleCounts.from_arrays(genotypes.T, 2, samples=places, planar=True))
    reads = sequence(genotypes, 2, np.random.default_rng([seed, 1]))
    found = {source: described(from_file(source, reads, places)) - truth for source in (*FIELDS, f"GT:DP{AS_WRITTEN}")}
    return {f"{name} {source}": own[k] for source, own in found.items() for k, name in enumerate(("FIS", "FST", "He"))}


def sequenced(landscape: str, source: str, seed: int) -> tuple[ds.AlleleCounts, scenarios.Scenario, np.ndarray]:
    """The data as read from a file, their truth, and a mask of the shallow half of the samples."""
    scenario, rng = LANDSCAPES[landscape](seed), np.random.default_rng([seed, 1])
    shallow = rng.permutation(len(scenario.x)) % 2 == 0
    reads = sequence(scenario.counts.T, np.where(shallow, *DEPTHS), rng)
    common = np.minimum(reads.frequencies, 1 - reads.frequencies) >= 0.05
    data = scenario._replace(counts=scenario.counts[:, common], sizes=scenario.sizes[:, common]).data()
    if source != "genotypes":
        data = from_file(source, reads.at(common), data.samples[["x", "y"]])
    return data, scenario, shallow


def choice(landscape: str, source: str, seed: int) -> dict[str, Any]:
    data, scenario, _ = sequenced(landscape, source, seed)
    result = ds.compare(data, fit_chosen=False, migration_map=False, random_seed=seed, cores=1, progress=False)
    return {
        "data": landscape,
        "source": source,
        "structure": result.structure,
        "K": result.chosen["clusters"],
        "true_K": int(scenario.truth["clusters"]),
    }


def recovery(source: str, seed: int) -> dict[str, Any]:
    data, scenario, shallow = sequenced("two populations", source, seed)
    fit = ds.Admixture(data, 2, spatial=False).fit(quick=True, random_seed=seed, cores=1, progress=False)
    found, truth = fit.ancestry().query("cluster == 1")["mean"].to_numpy(), scenario.truth["w"][:, 0]
    if np.corrcoef(found, truth)[0, 1] < 0:
        found = 1 - found
    result: dict[str, Any] = {"source": source}
    for depth, members in zip(DEPTHS, (shallow, ~shallow), strict=True):
        result[f"error at {depth:g}x"] = np.abs(found - truth)[members].mean()
        result[f"slope at {depth:g}x"] = np.polyfit(truth[members], found[members], 1)[0]
    return result


def seeds(study: Study, times: int = 1) -> range:
    return range(study.options.first_seed, study.options.first_seed + times * study.options.seeds)


def statistics(study: Study) -> None:
    found = study.run(errors, product((0, 0.3), (0, 0.1), (False, True), seeds(study)))
    worst = found.abs().max()
    table = worst.set_axis(pd.MultiIndex.from_tuples(name.split(" ", 1) for name in worst.index)).unstack(0)
    study.show(f"The largest error at 2x in {len(found)} data sets", table.round(4))
    for source in FIELDS:
        study.mark(
            f"{source}: FIS within 0.03 and FST within 0.005", (table.loc[source, ["FIS", "FST"]] < [0.03, 0.005]).all()
        )


def drift(source: str, seed: int) -> dict[str, Any]:
    """The lattice's Nm on a stepping stone at 2x, over that from the true genotypes at the same SNPs."""
    scenario = scenarios.strip(seed, columns=4, rows=4, individuals=3)
    reads = sequence(scenario.counts.T, 2, np.random.default_rng([seed, 1]))
    common = np.minimum(reads.frequencies, 1 - reads.frequencies) >= 0.05
    data = scenario._replace(counts=scenario.counts[:, common], sizes=scenario.sizes[:, common]).data()
    if source != "genotypes":
        data = from_file(source, reads.at(common), data.samples[["x", "y"]])
    fit = ds.Lattice(data).fit(quick=True, random_seed=seed, cores=1, progress=False)
    return {"source": source, "seed": seed, "Nm": fit.summary(["Nm"])["mean"].iloc[0]}


def migration(study: Study) -> None:
    found = study.run(drift, product((*SOURCES, f"GT:DP{AS_WRITTEN}"), seeds(study)))
    table = found.pivot(index="seed", columns="source", values="Nm")
    ratios = table.div(table["genotypes"], axis=0)
    study.show("Nm at 2x, over that from the true genotypes", ratios.round(2))
    study.mark("within 15% on average", (ratios[list(SOURCES)].mean() - 1).abs().max() < 0.15)


def clusters(study: Study) -> None:
    sources = ("Beagle", "DS")
    cases = [(landscape, source, seed) for seed in seeds(study) for landscape in LANDSCAPES for source in sources]
    found = study.run(choice, cases)
    listed = found.groupby(["data", "source"], sort=False)[["K", "structure"]]
    study.show("What the comparison concludes", listed.agg(lambda values: " ".join(map(str, values))))
    for source in sources:
        own = found[found.source == source]
        study.mark(f"{source}: the true K in all {len(own)}", (own.true_K == own.K).all())


def ancestry(study: Study) -> None:
    found = study.run(
        recovery, [(source, seed) for seed in seeds(study, 2) for source in (*SOURCES, f"DS{AS_WRITTEN}")]
    )
    table = found.groupby("source", sort=False).mean()
    study.show("Ancestry against the truth: mean absolute error, and slope", table.round(3))
    for source, row in table.loc[list(SOURCES[1:])].iterrows():
        alike = abs(row["slope at 1x"] - row["slope at 4x"]) < 0.05
        study.mark(
            f"{source}: slopes within 0.05 of each other, and errors under 0.05",
            alike and row.filter(like="error").max() < 0.05,
        )


if __name__ == "__main__":
    study = Study("depth", __doc__)
    study.parser.add_argument("--seeds", type=int, default=3, help="data sets of each kind; twice as many for ancestry")
    study.parser.add_argument("--first-seed", type=int, default=5000)
    study.main({"statistics": statistics, "migration": migration, "clusters": clusters, "ancestry": ancestry})
