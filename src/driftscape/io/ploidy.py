"""Samples that are written as diploid but hold one gene copy at a locus, as when one read was drawn for each."""

from dataclasses import replace
from functools import partial

import numpy as np

from driftscape.data.chunk import Chunk
from driftscape.data.counts import AlleleCounts
from driftscape.data.panel import Panel, spread_out
from driftscape.data.request import Request
from driftscape.words import counted, listing

_SURELY_EXPECTED = 25
"""An outbred diploid in which so many heterozygotes are expected never has none."""
_LIKELY_EXPECTED = 5
"""Enough for a sample with few loci, once others have shown how the file was made."""
_LOW = 0.2
"""Under this share of the usual heterozygosity lie selfers and depleted populations, which reach down to none."""
_TOO_FEW_TO_MISS = 10
"""A sample that is expected to have fewer heterozygotes may have none, as they come in linked runs."""
_STRAYS = 0.1
"""A few odd genomes among hundreds, such as the Neanderthals in a panel of ancient people, make no range."""
_MOST_COMPARED = 500


def count_once(data: AlleleCounts, request: Request) -> AlleleCounts:
    """Count one copy at each locus of the diploids that have no heterozygote among many, or are said to be haploid."""
    if data.reads or request.has_pool_sizes or request.ploidy not in (None, 1):
        return data
    census = data.census
    diploid = (census.called_copies > census.typed_loci) & (census.called_copies <= 2 * census.typed_loci)
    homozygous = _homozygous(data, diploid)
    stated = np.full(len(homozygous), request.ploidy == 1)
    if "ploidy" in data.samples:
        stated |= data.samples["ploidy"].to_numpy() == 1
    names = data.samples.index
    if (found := _drawn_once(data, homozygous & ~stated, diploid & ~homozygous, request)).any():
        request.warn(
            f"{counted(int(found.sum()), 'sample')} had no heterozygote among many variable loci: "
            f"{listing(names[found])}. Each was counted as one gene copy (--ploidy 1), as is right for "
            "pseudo-haploid calls, haploids and inbred lines. --ploidy 2 keeps two."
        )
    if (told := homozygous & stated).any():
        request.note(f"Counted one gene copy for each homozygote of {counted(int(told.sum()), 'haploid sample')}.")
    doubled = ~homozygous & (census.called_copies > census.typed_loci)
    if request.ploidy == 1 and doubled.any():
        say = request.note if told.any() else request.warn
        say(f"--ploidy 1 was not applied to {listing(names[doubled])}, whose calls are not all homozygous.")
    once = found | told
    if not once.any():
        return data
    samples = data.samples
    if "ploidy" in samples:
        samples = samples.assign(ploidy=samples["ploidy"].mask(once, 1))
    return data.transformed(partial(_one_copy, once=once), samples=samples)


def _homozygous(data: AlleleCounts, among: np.ndarray) -> np.ndarray:
    """Mark the samples that have no heterozygote."""
    left = among.copy()
    for chunk in data.chunks() if left.any() else ():
        # In a homozygote one allele has all the copies.
        sizes = np.repeat(chunk.sizes, chunk.n_alleles, axis=0)
        left &= ~((chunk.counts > 0) & ((chunk.counts < sizes) | (sizes > 2))).any(axis=0)
        if not left.any():
            break
    return left


def _drawn_once(data: AlleleCounts, homozygous: np.ndarray, others: np.ndarray, request: Request) -> np.ndarray:
    """Mark the homozygous samples, if neither chance, inbreeding nor a loss of diversity explains them."""
    nobody = np.zeros_like(homozygous)
    if not homozygous.any():
        return nobody
    seen, expected = _heterozygotes(data)
    sure = homozygous & (expected >= _SURELY_EXPECTED)
    if not sure.any():
        return nobody
    if (others := others & (expected >= _LIKELY_EXPECTED)).any():
        shares = seen[others] / expected[others]
        low = shares < max(_LOW * np.quantile(shares, 0.75), _TOO_FEW_TO_MISS / np.median(expected[sure]))
        if low.sum() >= _STRAYS * min(sure.sum(), others.sum()) or _depleted(data, sure):
            request.note(
                f"{counted(int(sure.sum()), 'sample')} without a heterozygote stayed diploid, as others show that "
                f"inbreeding or a loss of diversity explains it: {listing(data.samples.index[sure])}."
            )
            return nobody
    return homozygous & (expected >= _LIKELY_EXPECTED)


def _heterozygotes(data: AlleleCounts) -> np.ndarray:
    """Each sample's heterozygotes, and those that random mating among all samples would give it."""
    sums = np.zeros((2, len(data.samples)))
    for chunk in data.chunks():
        copies = chunk.counts.sum(axis=1, dtype=float)
        totals, squares = (np.add.reduceat(values, chunk.offsets[:-1]) for values in (copies, copies**2))
        shows = 2 - 2 / np.maximum(chunk.sizes, 1)  # the chance that both copies were read
        sums[0] += (chunk.by_locus(chunk.counts > 0) > 1).sum(axis=0)
        sums[1] += (1 - squares / np.maximum(totals, 1) ** 2) @ shows
    return sums


def _depleted(data: AlleleCounts, homozygous: np.ndarray) -> bool:
    """Whether most of these samples are nearly the same as another, so that there was little to be heterozygous for."""
    panel, rows = Panel.of(data), np.flatnonzero(homozygous)
    rows = rows[spread_out(len(rows), _MOST_COMPARED)]
    frequencies, typed, weights = panel.frequencies, panel.typed.astype(np.float32), panel.weights[:, None]
    own, own_typed = frequencies[:, rows] * weights, typed[:, rows] * weights
    differing = (own.T @ (typed - frequencies) + (own_typed - own).T @ frequencies) / 2
    usual = (own_typed.T * panel.means * (1 - panel.means)) @ typed
    alike = (differing < _LOW * usual) & (usual >= _TOO_FEW_TO_MISS)
    alike[np.arange(len(rows)), rows] = False
    return bool(alike.any(axis=1).mean() > 0.5)


def _one_copy(chunk: Chunk, once: np.ndarray) -> Chunk:
    return replace(chunk, counts=np.where(once, np.minimum(chunk.counts, 1), chunk.counts))
