"""Loci with two named alleles, and diploid genotypes of two bits each."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from itertools import batched

import numpy as np

from driftscape.data.chunk import Chunk, loci_per_chunk, strings
from driftscape.data.files import InputFile
from driftscape.errors import InputError
from driftscape.words import counted

type Variant = tuple[str, str, str, str]
"""A locus's name, its contig and its two alleles."""


def variant_chunk(variants: Iterable[Variant], counts: np.ndarray) -> Chunk:
    """A chunk from two rows of counts for each locus."""
    names = strings(variants)  # type: ignore[arg-type]
    return Chunk(names[:, 0], names[:, 1], np.full(len(names), 2), names[:, 2:].ravel(), counts)


def dosage_chunks(variants: Sequence[Variant], dosages: np.ndarray, ploidy: int | np.ndarray = 2) -> Iterator[Chunk]:
    """Chunks from the copies of the second allele, shape (loci, samples), which are negative where missing."""
    step = loci_per_chunk(dosages.shape[1])
    for start in range(0, len(dosages), step):
        second = dosages[start : start + step, None]
        counts = np.concatenate([ploidy - second, second], axis=1) * (second >= 0)
        yield variant_chunk(variants[start : start + step], counts.reshape(-1, dosages.shape[1]))


@dataclass(frozen=True)
class PackedGenotypes:
    """Streams the genotypes from disk beside the list of their loci, holding neither in memory.

    Attributes
    ----------
    variants
        Lists the locus of each record, or None for one to leave out.
    copies
        Copies of the first and of the second allele, for each of the four codes.
    shifts
        Where in a byte its four samples lie.
    """

    file: InputFile
    variant_file: InputFile
    variants: Callable[[InputFile], Iterator[Variant | None]]
    n_samples: int
    header_bytes: int
    record_bytes: int
    copies: tuple[tuple[int, ...], tuple[int, ...]]
    shifts: tuple[int, ...]

    def __call__(self) -> Iterator[Chunk]:
        codes = (np.arange(256)[:, None] >> np.array(self.shifts)) & 3
        # One look-up gives the four samples of a byte.
        first, second = (np.array(copies, np.int8)[codes].view(np.int32).ravel() for copies in self.copies)
        step = loci_per_chunk(4 * self.record_bytes)
        blocks = self.file.blocks(step * self.record_bytes, skip=self.header_bytes)
        done = 0
        for variants in batched(self.variants(self.variant_file), step):
            block = next(blocks, b"")
            if len(block) < len(variants) * self.record_bytes:
                raise self._mismatch(f"ends within record {done + len(block) // self.record_bytes + 1:,}")
            done += len(variants)
            if len(block) > len(variants) * self.record_bytes:
                raise self._mismatch(f"goes on after record {done:,}")
            records = np.frombuffer(block, np.uint8).reshape(len(variants), -1)
            if None in variants:
                records = records[[variant is not None for variant in variants]]
            if len(records):
                counts = np.stack([first.take(records), second.take(records)], axis=1).view(np.int8)
                yield variant_chunk(filter(None, variants), counts.reshape(2 * len(records), -1)[:, : self.n_samples])
        if next(blocks, b""):
            raise self._mismatch(f"goes on after record {done:,}")

    def _mismatch(self, problem: str) -> InputError:
        return InputError(
            f"{self.file.name} {problem}, "
            f"so it does not fit {counted(self.n_samples, 'sample')} and the loci of "
            f"{self.variant_file.name}. Is one of the files cut short, or from another data set?"
        )
