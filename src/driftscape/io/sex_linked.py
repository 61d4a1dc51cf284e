"""Leaving out sex chromosomes and organelles, which drift faster than other loci and make clusters of the sexes."""

import re
from collections.abc import Collection
from functools import partial

import numpy as np
import pandas as pd
from scipy.special import chdtri

from driftscape.data.chunk import Chunk
from driftscape.data.counts import AlleleCounts
from driftscape.data.panel import Linkage, Panel, spread_out
from driftscape.data.request import Request
from driftscape.words import counted, listing

_NAMED = re.compile(
    r"(?:(?:chr(?:om(?:osome)?)?|super|scaffold|lg|group)[._ -]?)?"
    r"(?P<name>[XYZW][1-5]?|XY|PAR[12]|MT?|mtDNA|mito\w*|Pt|Pltd|cp(?:DNA)?|chloroplast\w*|plastid\w*)"
    r"(?:_(?:\w+_)?(?:random|alt|fix|unloc\w*))?"
    r"|NC_0(?:00023|00024|12920)(?:\.\d+)?",  # RefSeq's human X, Y and mitochondrion
    re.IGNORECASE,
)
_CODES = {"23", "24", "25", "26", "90", "91"}
"""Human X, Y, their shared part and the mitochondrion, as PLINK and EIGENSTRAT number them."""
_CODED_FORMATS = ("plink", "ped", "pgen", "eigenstrat")
_SEXES = {"m": 1, "male": 1, "1": 1, "f": 0, "female": 0, "2": 0, "0": np.nan}

_FEWEST_OF_A_SEX, _FEWEST_LOCI = 5, 100
_FALSE_ALARM = 0.01  # for all loci together
_SHARE_OF_CONTIG = 0.1
"""With so many of its loci following sex, the whole contig does. Fewer may be a small region of an autosome."""
_MOST_LOCI = 0.25
"""A sex chromosome is a small part of a genome. What parts more loci than this is a species or a clone."""
_FEWEST_ALIKE, _LARGE_CONTIG, _MOST_COMPARED = 10, 50, 2000
_RARER_SEX = 0.2
"""A smaller share of the samples is likelier to be a family, or the carriers of a rare haplotype."""


def without_sex_linked(data: AlleleCounts, request: Request) -> AlleleCounts:
    """Leave out the contigs with the usual names and codes, and then the loci that follow sex."""
    if request.keep_sex_linked:
        return data
    if named := _named(data):
        data = _without(data, named, set(), f"on {listing(named, 6)}, which are named as sex chromosomes or organelles")
    if data.reads or request.has_pool_sizes or data.census.variable_loci < _FEWEST_LOCI:
        return data
    sexes, how = _stated_sexes(data.samples), "follow the samples' sex"
    if sexes is None and (sexes := _apparent_sexes(data)) is not None:
        how = (
            f"part the samples as a sex chromosome would, {listing(data.samples.index[sexes == 1], 3)} from "
            f"{listing(data.samples.index[sexes == 0], 3)}"
        )
    if sexes is None:
        return data
    contigs, loci = _following(data, sexes)
    where = f"on {listing(contigs)}" if contigs else f"such as {listing(sorted(loci)[:2])}"
    return _without(data, contigs, loci, f"{where}, which {how}") if contigs or loci else data


def _without(data: AlleleCounts, contigs: Collection[str], loci: Collection[str], which: str) -> AlleleCounts:
    left = data.transformed(partial(_other_loci, contigs=frozenset(contigs), loci=frozenset(loci)))
    if not left.census.variable_loci:
        return data.relabelled(f"All variable loci are {which}. They were kept, and tell only their own history.")
    return left.relabelled(
        f"Left out {data.census.loci - left.census.loci:,} of {counted(data.census.loci, 'locus', 'loci')}, {which}. "
        "--keep-sex-linked keeps them."
    )


def _other_loci(chunk: Chunk, contigs: frozenset[str], loci: frozenset[str]) -> Chunk:
    pairs = zip(chunk.contigs, chunk.loci, strict=True)
    return chunk.select_loci(np.array([contig not in contigs and locus not in loci for contig, locus in pairs], bool))


def _named(data: AlleleCounts) -> list[str]:
    contigs = data.census.variable_by_contig
    named = []
    for contig in contigs:
        if not (found := _NAMED.fullmatch(contig)):
            continue
        # Beside IX, X is ten. Beside L, or V and U, a letter is one of an alphabet.
        name = (found["name"] or "").upper()
        siblings = {"X": ["IX", "XI"], "M": ["L", "N"]}.get(name, []) + ["U"] * (len(name) == 1 and name != "M")
        start = contig[: found.start("name")]
        if not any(start + spelt in contigs for sibling in siblings for spelt in (sibling, sibling.lower())):
            named.append(contig)
    # A species with a higher number, as the dog has, shows that the codes are autosomes.
    numbered = [contig for contig in contigs if contig.isdecimal() and int(contig[:9]) > 22]
    lettered = any(contig.upper() in ("X", "Z") for contig in named)
    if _CODES.issuperset(numbered) and data.origin and data.origin.format in _CODED_FORMATS and not lettered:
        named += numbered
    return named


def _stated_sexes(samples: pd.DataFrame) -> np.ndarray | None:
    """One for males, zero for females, and NaN for the rest."""
    for column in samples.columns:
        if str(column).strip().lower() in ("sex", "gender"):
            codes = samples[column].map(lambda cell: str(cell).strip().lower().removesuffix(".0"))
            known = _SEXES if codes.eq("2").any() else _SEXES | {"0": 0}
            sexes = codes.map(known).to_numpy(float)
            if min((sexes == 0).sum(), (sexes == 1).sum()) >= _FEWEST_OF_A_SEX:
                return sexes
    return None


def _apparent_sexes(data: AlleleCounts) -> np.ndarray | None:
    """Two large sets of diploids that differ in heterozygosity at a part of the genome, and are alike elsewhere."""
    census = data.census
    if len(data.samples) < 4 * _FEWEST_OF_A_SEX or (census.called_copies > 2 * census.typed_loci).any():
        return None
    panel = Panel.of(data)
    panel = panel.of_rows(panel.weights == 2)
    mixed, paired = panel.frequencies == 0.5, panel.sizes > 1
    for rows, sexes in (*_one_sex_heterozygous(panel, mixed, paired), *_one_sex_homozygous(panel, mixed, paired)):
        rarer = min((sexes == 0).mean(), (sexes == 1).mean())
        if rarer >= _RARER_SEX and rows.mean() < _MOST_LOCI and _ordinary(panel.of_rows(~rows), sexes):
            return sexes
    return None


def _one_sex_heterozygous(panel: Panel, mixed: np.ndarray, paired: np.ndarray) -> list[tuple[np.ndarray, np.ndarray]]:
    """Where X and Y differ, every male is heterozygous and no sample has the Y's allele twice."""
    share = mixed.sum(axis=1) / np.maximum(paired.sum(axis=1), 1)
    homozygous = [(paired & (panel.frequencies == end)).any(axis=1) for end in (0, 1)]
    rows = np.flatnonzero((np.abs(share - 0.5) <= 0.5 - _RARER_SEX) & (homozygous[0] != homozygous[1]))
    rows = rows[spread_out(len(rows), _MOST_COMPARED)]
    # A chance haplotype is shared by a few neighbouring loci, which are too few to sway a fit.
    least = max(_FEWEST_ALIKE, 0.3 * np.sqrt(len(mixed)))
    if len(rows) < least:
        return []
    signs, known = ((2 * mixed[rows] - 1) * paired[rows]).astype(np.float32), paired[rows].astype(np.float32)
    shared = known @ known.T
    alike = (signs @ signs.T >= 0.8 * shared) & (shared >= 3 * _FEWEST_OF_A_SEX)
    best = alike[alike.sum(axis=1).argmax()]
    votes = signs[best].sum(axis=0)
    found = np.isin(np.arange(len(mixed)), rows[best]), np.where(votes == 0, np.nan, votes > 0)
    return [found] if best.sum() >= least else []


def _one_sex_homozygous(panel: Panel, mixed: np.ndarray, paired: np.ndarray) -> list[tuple[np.ndarray, np.ndarray]]:
    """A male has no heterozygote on the X. Among inbred samples, any chromosome may be like that."""
    codes, _ = pd.factorize(panel.contigs)
    large = [codes == code for code in np.flatnonzero(np.bincount(codes) >= _LARGE_CONTIG)]
    if len(large) < 3:
        return []
    rates = mixed.sum(axis=0) / np.maximum(paired.sum(axis=0), 1)
    expected = np.array([paired[rows].sum(axis=0) * rates for rows in large])
    blank = np.array([mixed[rows].sum(axis=0) for rows in large]) < expected / 10
    sexes = np.where(expected >= _FEWEST_OF_A_SEX, blank, np.nan)
    best = int((sexes == 1).sum(axis=1).argmax())
    return [(large[best], sexes[best])] if (np.delete(sexes, best, axis=0) == 1).mean() < _RARER_SEX / 10 else []


def _ordinary(rest: Panel, sexes: np.ndarray) -> bool:
    """Whether the other loci show neither two populations nor long haplotypes, which might part them by chance."""
    contrasts = _contrasts(rest.frequencies, rest.typed, sexes)
    if contrasts.mean() > 2:  # twice that of sets drawn at random
        return False
    linkage = Linkage.of(rest.of_rows(contrasts < chdtri(1, _FALSE_ALARM)))
    return bool((linkage.r2 > 0.8).sum(axis=1).max(initial=0) < _FEWEST_ALIKE)


def _contrasts(values: np.ndarray, known: np.ndarray, sexes: np.ndarray) -> np.ndarray:
    """For each row, the squared difference between the sexes, over its variance if sex were dealt at random."""
    sets = np.column_stack([sexes == 0, sexes == 1]).astype(np.float32)
    values = (values * known).astype(np.float32)
    sizes, sums, squares = (part @ sets for part in (known.astype(np.float32), values, values**2))
    total = np.maximum(sizes.sum(axis=1), 2)
    mean = sums.sum(axis=1) / total
    variance = (squares.sum(axis=1) - total * mean**2) * sizes.prod(axis=1) / (total * (total - 1))
    return (sums[:, 1] - sizes[:, 1] * mean) ** 2 / np.maximum(variance, 1e-3)


def _following(data: AlleleCounts, sexes: np.ndarray) -> tuple[list[str], set[str]]:
    """The contigs, and the single loci elsewhere, whose frequencies or heterozygotes differ between the sexes."""
    sets, parts = np.column_stack([sexes == 0, sexes == 1]).astype(np.float32), []
    for chunk in data.chunks():
        chunk = chunk.select_loci(chunk.observed_alleles > 1)
        if not len(chunk.loci):
            continue
        sizes, mixed = chunk.sizes.repeat(chunk.n_alleles, axis=0), chunk.by_locus(chunk.counts > 0) > 1
        by_allele = _contrasts(chunk.counts / np.maximum(sizes, 1), sizes > 0, sexes)
        part = {"frequency": np.maximum.reduceat(by_allele, chunk.offsets[:-1]), "locus": chunk.loci}
        part |= {"heterozygotes": _contrasts(mixed, chunk.sizes > 0, sexes), "contig": chunk.contigs}
        for name, marks in (("mixed", mixed), ("typed", chunk.sizes > 0)):
            part[f"{name}0"], part[f"{name}1"] = (marks.astype(np.float32) @ sets).T
        parts.append(pd.DataFrame(part))
    table = pd.concat(parts)
    # Where the sexes were caught in different places, they differ at all loci. That sets the scale.
    scores = table[["frequency", "heterozygotes"]]
    scores = scores / np.maximum(scores.clip(upper=scores.quantile(1 - _MOST_LOCI) * 4, axis=1).mean(), 1)
    table["follows"] = scores.max(axis=1) > chdtri(1, _FALSE_ALARM / len(table))
    contigs = table.drop(columns="locus").assign(loci=1).groupby("contig", sort=False).sum()
    # On the X, one sex has nearly none of the heterozygotes that its share elsewhere would give it.
    seen, typed = contigs[["mixed0", "mixed1"]].to_numpy(), contigs[["typed0", "typed1"]].to_numpy()
    usual = typed * seen.sum(axis=0) / np.maximum(typed.sum(axis=0), 1)
    expected = seen.sum(axis=1, keepdims=True) * usual / np.maximum(usual.sum(axis=1, keepdims=True), 1e-9)
    # Linked loci count as one, so the evidence is the number of samples that would have had a heterozygote.
    carriers = np.minimum(expected / np.sqrt(contigs[["loci"]].to_numpy()), sets.sum(axis=0))
    lacking = ((seen < expected / 5) & (carriers > np.log(len(contigs) / _FALSE_ALARM))).any(axis=1)
    whole = (lacking | (contigs["follows"] >= _SHARE_OF_CONTIG * contigs["loci"])) & (contigs.index != "")
    elsewhere = table["follows"] & ~table["contig"].isin(contigs.index[whole]) & ~table["locus"].duplicated(keep=False)
    return list(contigs.index[whole]), set(table["locus"][elsewhere])
