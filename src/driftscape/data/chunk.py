"""A run of neighbouring loci: the unit in which allele counts are streamed."""

from collections.abc import Sequence
from dataclasses import dataclass, fields
from functools import cached_property

import numpy as np
from scipy import sparse

CHUNK_CELLS = 4_000_000
"""Readers aim at this many cells (loci times samples) in one chunk."""


def are_fractions(values: np.ndarray) -> np.ndarray:
    """Mark what is not whole, beyond the rounding of a file."""
    return np.abs(values - values.round()) > 0.011


@dataclass(frozen=True)
class Chunk:
    """Counts of every allele at some loci.

    Attributes
    ----------
    loci, contigs
        Name and chromosome of each locus. The contig is ``""`` where it is unknown.
    n_alleles
        Number of rows of ``counts`` that each locus takes, at least one.
    alleles
        Name of each row of ``counts``.
    counts
        Gene copies (reads, for sequenced pools), shape (alleles, samples), of any numeric type.
        A call from few reads has the copies that it is worth, a fraction.
        A missing cell is zero in all of its locus's rows.
    """

    loci: np.ndarray
    contigs: np.ndarray
    n_alleles: np.ndarray
    alleles: np.ndarray
    counts: np.ndarray

    @classmethod
    def concatenate(cls, chunks: Sequence["Chunk"]) -> "Chunk":
        """One chunk with the loci of several."""
        return cls(*(np.concatenate([getattr(chunk, part.name) for chunk in chunks]) for part in fields(cls)))

    @cached_property
    def offsets(self) -> np.ndarray:
        """First row of each locus in ``counts``, and then the number of rows."""
        return np.concatenate([[0], np.cumsum(self.n_alleles)]).astype(np.int64)

    @cached_property
    def sizes(self) -> np.ndarray:
        """Gene copies typed, shape (loci, samples); zero where missing."""
        return self.by_locus(self.counts)

    def by_locus(self, values: np.ndarray) -> np.ndarray:
        """Sum values with a row for each allele over the alleles of each locus."""
        wide = np.promote_types(values.dtype, np.int32)
        if (self.n_alleles == 2).all():
            return np.add(values[::2], values[1::2], dtype=wide)
        return sparse.csr_array((np.ones(len(values), wide), np.arange(len(values)), self.offsets)) @ values

    @cached_property
    def observed_alleles(self) -> np.ndarray:
        """Number of alleles seen at each locus; the locus is variable if it is above one."""
        seen = np.concatenate([[0], np.cumsum(self.counts.any(axis=1))])
        return np.diff(seen[self.offsets])

    def select_loci(self, keep: np.ndarray) -> "Chunk":
        """Keep the loci where the boolean mask ``keep`` is true."""
        if keep.all():
            return self
        rows = np.repeat(keep, self.n_alleles)
        return Chunk(self.loci[keep], self.contigs[keep], self.n_alleles[keep], self.alleles[rows], self.counts[rows])
