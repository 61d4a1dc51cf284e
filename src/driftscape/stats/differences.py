"""How often two gene copies differ, within and between sets of samples. Heterozygosity and FST follow from it."""

from dataclasses import dataclass
from typing import Any, NamedTuple, Self

import numpy as np
from scipy import sparse, stats

from driftscape.data.chunk import Chunk, are_fractions
from driftscape.data.counts import AlleleCounts

FEWEST_BLOCKS = 5
_MOST_COPIES_OF_ONE = 2


class Ratio(NamedTuple):
    """A ratio of sums over loci, with its 90% interval. All are NaN where there are no data."""

    value: np.ndarray
    lower: np.ndarray
    upper: np.ndarray


def jackknifed(above: np.ndarray, below: np.ndarray, least: float = 0) -> Ratio:
    """From sums by block, on the first axis. The interval comes from leaving out each block in turn.

    All three are kept between the ``least`` that is possible and one.
    """
    with np.errstate(all="ignore"):
        value, blocks = above.sum(axis=0) / below.sum(axis=0), (below > 0).sum(axis=0)
        without = np.where(below > 0, (above.sum(axis=0) - above) / (below.sum(axis=0) - below), 0)
        deviations = np.where(below > 0, without - without.sum(axis=0) / blocks, 0)
        error = np.sqrt((blocks - 1) / blocks * (deviations**2).sum(axis=0))
    students = stats.t.ppf(0.95, np.arange(len(above) + 1) - 1)[blocks]
    half = np.where(blocks >= FEWEST_BLOCKS, students * error, np.nan)
    return Ratio(*np.clip([value, value - half, value + half], least, 1))


def holds_individuals(data: AlleleCounts) -> bool:
    census, samples = data.census, data.samples
    if data.reads or ("pooled_samples" in samples and samples["pooled_samples"].max() > 1):
        return False
    return "ploidy" in samples or bool((census.called_copies <= _MOST_COPIES_OF_ONE * census.typed_loci).all())


@dataclass(frozen=True, eq=False)
class Differences:
    """Sums over the loci of each block, which is the first axis.

    Attributes
    ----------
    within, between
        For two sets, at the loci typed in both: the chance that two copies from the first differ, and that one from
        each does. A set counts as typed where it has two copies.
    typed
        The number of those loci, for each set.
    heterozygous, called
        For each set: how heterozygous its individuals are, and the number of their genotypes.
    """

    within: np.ndarray
    between: np.ndarray
    typed: np.ndarray
    heterozygous: np.ndarray
    called: np.ndarray

    @classmethod
    def of(cls, data: AlleleCounts, members: Any, blocks: int = 1) -> Self:
        """``members`` marks the samples of each set, shape (sets, samples). Blocks are runs of neighbouring loci."""
        members, count = sparse.csr_array(members, dtype=float), members.shape[0]
        sums = cls(*np.zeros((2, blocks, count, count)), *np.zeros((3, blocks, count)))
        pool_sizes = data.samples["pool_size"].to_numpy(float) if "pool_size" in data.samples else None
        individuals, before = holds_individuals(data), 0
        ploidy = data.samples["ploidy"].to_numpy(float) if individuals and "ploidy" in data.samples else None
        for chunk in data.chunks():
            block = (before + np.arange(len(chunk.loci))) * blocks // data.census.loci
            before += len(chunk.loci)
            counts = chunk.counts @ members.T
            sizes = chunk.by_locus(counts)
            pairs, differing = sizes * (sizes - 1), sizes**2 - chunk.by_locus(counts**2)
            if pool_sizes is not None:  # two reads may be of one gene copy
                pairs -= (chunk.sizes * (chunk.sizes - 1.0) / pool_sizes) @ members.T
            typed = (pairs > 1e-9).astype(float)
            diversity = typed * differing / pairs.clip(1e-9)
            if ploidy is not None and chunk.counts.dtype.kind == "f" and are_fractions(chunk.sizes).any():
                diversity = sums._add_shallow(chunk, block, members, ploidy, differing, pairs)
            elif individuals:
                sums._add_genotypes(chunk, block, members)
            frequencies = counts * (typed / sizes.clip(1e-9)).repeat(chunk.n_alleles, axis=0)
            sums._add_pairs(chunk, block, frequencies, diversity, typed)
        return sums

    def _add_pairs(
        self, chunk: Chunk, block: np.ndarray, frequencies: np.ndarray, diversity: np.ndarray, typed: np.ndarray
    ) -> None:
        for index in np.unique(block):
            first, last = np.searchsorted(block, [index, index + 1])
            loci, alleles = slice(first, last), frequencies[chunk.offsets[first] : chunk.offsets[last]]
            self.within[index] += diversity[loci].T @ typed[loci]
            self.between[index] += typed[loci].T @ typed[loci] - alleles.T @ alleles
            self.typed[index] += typed[loci].sum(axis=0)

    def _add_genotypes(self, chunk: Chunk, block: np.ndarray, members: Any) -> None:
        counts, sizes = chunk.counts.astype(np.float32), chunk.sizes.astype(np.float32)
        called = sizes > 1
        differing = called * (sizes**2 - chunk.by_locus(counts**2)) / np.maximum(sizes * (sizes - 1), 1)
        if chunk.counts.dtype.kind == "f" and (counts != counts.round()).any():
            differing[:] = np.nan  # expected dosages hide their heterozygotes
        indices, starts = np.unique(block, return_index=True)
        for index, own in zip(indices, map(slice, starts, [*starts[1:], None]), strict=True):
            self.heterozygous[index] += members @ differing[own].sum(axis=0, dtype=float)
            self.called[index] += members @ called[own].sum(axis=0)

    def _add_shallow(
        self,
        chunk: Chunk,
        block: np.ndarray,
        members: Any,
        ploidy: np.ndarray,
        differing: np.ndarray,
        pairs: np.ndarray,
    ) -> np.ndarray:
        """Add the observed heterozygosity, and return the expected, both as the whole genotypes would give them.

        Few reads show few pairs of copies within individuals, which differ less often where there is inbreeding. So
        those pairs get the share that they have among whole genotypes.
        """
        own_pairs = (chunk.sizes * (chunk.sizes - 1)) @ members.T
        own_differing = (chunk.sizes**2 - chunk.by_locus(chunk.counts**2)) @ members.T
        shown, others = own_pairs > 1e-9, pairs - own_pairs
        observed, called = own_differing / own_pairs.clip(1e-9), shown * ((chunk.sizes > 0) @ members.T.astype(float))
        np.add.at(self.heterozygous, block, called * observed)
        np.add.at(self.called, block, called)
        copies = members @ ploidy
        share = members @ (ploidy * (ploidy - 1)) / np.maximum(copies * (copies - 1), 1)
        share = np.where(others > 1e-6, shown * share, 1)
        return share * observed * shown + (1 - share) * (differing - own_differing) / others.clip(1e-6)

    def fst(self) -> Ratio:
        """Hudson's, as a ratio of averages (Bhatia and others 2013)."""
        between = np.where(self.between > 1e-9, self.between, 0)
        return jackknifed(between - (self.within + self.within.mT) / 2, between, least=-1)

    def expected_heterozygosity(self) -> Ratio:
        """Nei's (1978), which is unbiased."""
        return jackknifed(self.within.diagonal(axis1=1, axis2=2), self.typed)

    def observed_heterozygosity(self) -> Ratio:
        return jackknifed(self.heterozygous, self.called)
