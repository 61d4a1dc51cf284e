"""The labelled allele counts that every reader produces and every model accepts."""

from collections import Counter
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np
import pandas as pd

from driftscape.data.chunk import Chunk
from driftscape.data.places import Places


@dataclass(frozen=True)
class Census:
    """Totals over all loci. Arrays have one entry a sample."""

    loci: int
    variable_by_contig: dict[str, int]
    typed_loci: np.ndarray
    called_copies: np.ndarray


@dataclass(frozen=True, eq=False)
class AlleleCounts:
    """Allele counts of named samples at named loci, with their places and times.

    Attributes
    ----------
    samples
        One row a sample, indexed by name. Columns with a meaning: ``longitude, latitude`` (degrees)
        or ``x, y``; ``time`` (generations); ``ploidy``; ``population``; and ``pool_size`` (gene
        copies in a sequenced pool, whose counts are then reads). Others are kept as they are.
    source
        Returns the chunks of loci afresh at each call, so a large file need not fit in memory.
    name
        The file, or other origin, for messages.
    notices
        What was dropped, repaired or assumed, in sentences.
    distances
        The user's own distances between samples, used in place of coordinates.
    """

    samples: pd.DataFrame
    source: Callable[[], Iterable[Chunk]] = field(repr=False)
    name: str = "the data"
    notices: tuple[str, ...] = ()
    distances: np.ndarray | None = None

    def chunks(self) -> Iterator[Chunk]:
        """Stream the loci in file order."""
        return iter(self.source())

    @cached_property
    def census(self) -> Census:
        """Totals over all loci, counted once."""
        loci = 0
        variable: Counter[str] = Counter()
        typed, copies = np.zeros(len(self.samples), np.int64), np.zeros(len(self.samples))
        for chunk in self.chunks():
            loci += len(chunk.loci)
            variable.update(chunk.contigs[chunk.observed_alleles > 1].tolist())
            typed += np.count_nonzero(chunk.sizes, axis=0)
            copies += chunk.sizes.sum(axis=0)
        return Census(loci, dict(variable), typed, copies)

    @property
    def places(self) -> Places | None:
        """Where the samples were taken, or None if that was not given."""
        return Places.from_samples(self.samples, self.distances)
