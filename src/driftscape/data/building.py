"""Making chunks out of what readers have in hand, and keeping them for later passes."""

import tempfile
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np

from driftscape.data import limits
from driftscape.data.chunk import CHUNK_CELLS, Chunk
from driftscape.errors import InputError

type Names = Sequence[str] | np.ndarray

UNNAMED_ALLELES = ("counted", "other")
MEMORY_BYTES = 256_000_000
"""Counts beyond this much wait in a temporary folder between passes."""


class Store:
    """Chunks that were parsed once. Calling it streams them again."""

    def __init__(self, chunks: Iterable[Chunk]) -> None:
        self._chunks: list[tuple[Chunk, Path | None]] = []
        self._folder: tempfile.TemporaryDirectory[str] | None = None
        held = 0
        for chunk in chunks:
            counts = compact(chunk.counts)
            held += counts.nbytes
            path = self._spill(counts) if held > MEMORY_BYTES else None
            self._chunks.append((replace(chunk, counts=counts if path is None else np.empty(0)), path))

    def _spill(self, counts: np.ndarray) -> Path:
        try:
            self._folder = self._folder or tempfile.TemporaryDirectory(prefix="driftscape-")
            path = Path(self._folder.name) / f"{len(self._chunks)}.npy"
            np.save(path, counts)
        except OSError as error:
            raise InputError(f"No room for temporary files ({error}). Set TMPDIR to a larger disk.") from None
        return path

    def __call__(self) -> Iterator[Chunk]:
        # Always a new Chunk, so that what a pass caches on it is not kept.
        for chunk, path in self._chunks:
            yield replace(chunk, counts=chunk.counts if path is None else np.load(path))


def compact(counts: np.ndarray) -> np.ndarray:
    """Whole counts in the smallest signed type that holds them; fractional ones as they are."""
    if counts.dtype == np.int8 or (counts.dtype.kind == "f" and (counts % 1).any()):
        return counts
    largest = counts.max(initial=0)
    kind = next((kind for kind, top in ((np.int8, 127), (np.int16, 32767)) if largest <= top), np.int64)
    return counts.astype(kind, copy=False)


def loci_per_chunk(samples: int) -> int:
    """How many loci to take at a time. The cap keeps their names small beside their counts."""
    return max(1, min(CHUNK_CELLS // max(samples, 1), 50_000))


def strings(names: Iterable[str]) -> np.ndarray:
    """Names as an array of objects, where one long name does not widen the others."""
    return np.array(list(names), dtype=object)


def numbered_loci(count: int, start: int = 0) -> np.ndarray:
    """Names for loci that have none."""
    return strings(f"locus_{number}" for number in range(start + 1, start + count + 1))


def make_chunk(counts: np.ndarray, loci: Names, contigs: Names | None, alleles: Sequence[Sequence[str]]) -> Chunk:
    """A chunk from its rows of counts and the names of each locus's alleles."""
    return Chunk(
        strings(loci),
        np.full(len(loci), "", object) if contigs is None else strings(contigs),
        np.fromiter(map(len, alleles), np.int64, len(alleles)),
        strings([name for names in alleles for name in names]),
        counts,
    )


def biallelic_chunks(
    counts: np.ndarray, sizes: np.ndarray, loci: Names, contigs: Names | None = None
) -> Iterator[Chunk]:
    """Chunks from counts of one allele and sizes, shape (loci, samples); NaN in either is missing."""
    step = loci_per_chunk(counts.shape[1])
    for start in range(0, len(counts), step):
        part = slice(start, start + step)
        both = np.stack([counts[part], sizes[part] - counts[part]], axis=1)
        both = np.where(np.isnan(both[:, 1:]), 0, both).reshape(-1, counts.shape[1])
        names = loci[part]
        yield make_chunk(both, names, None if contigs is None else contigs[part], [UNNAMED_ALLELES] * len(names))


def split_chunk(chunk: Chunk) -> Iterator[Chunk]:
    """Cut a chunk that holds a whole data set into chunks of the usual size."""
    step = loci_per_chunk(chunk.counts.shape[1])
    for start in range(0, len(chunk.loci), step):
        loci = slice(start, start + step)
        rows = slice(chunk.offsets[start], chunk.offsets[min(start + step, len(chunk.loci))])
        yield Chunk(
            chunk.loci[loci],
            chunk.contigs[loci],
            chunk.n_alleles[loci],
            chunk.alleles[rows],
            chunk.counts[rows],
        )


def call_chunks(
    calls: np.ndarray, alleles: Sequence[str | None], loci: Names, place: str, contigs: Names | None = None
) -> Iterator[Chunk]:
    """Chunks from allele calls, shape (samples, loci, copies), that index ``alleles``; None is missing.

    Each locus gets the alleles seen there, in sorted order, so the order of samples does not matter.
    """
    names = sorted({name for name in alleles if name is not None}, key=lambda name: (len(name), name))
    rank = {name: index for index, name in enumerate(names)}
    codes = np.array([-1 if name is None else rank[name] for name in alleles])
    n_samples, base = len(calls), len(names) + 1
    step = max(1, loci_per_chunk(n_samples) // 8)
    for start in range(0, len(loci), step):
        part = slice(start, start + step)
        block = codes[calls[:, part]]
        sample, locus, _ = np.nonzero(block >= 0)
        untyped = np.flatnonzero((block < 0).all(axis=(0, 2)))
        # An untyped locus still takes one row, for an allele without a name.
        keys, rows = np.unique(np.r_[locus * base + block[block >= 0], untyped * base + base - 1], return_inverse=True)
        n_alleles = np.bincount(keys // base)
        most = int(n_alleles.argmax())
        limits.require_at_most(n_alleles[most], limits.MAX_ALLELES, "alleles", f'{place}, locus "{loci[start + most]}"')
        limits.require_cells(len(keys) * n_samples, place)
        counts = np.bincount(rows[: len(sample)] * n_samples + sample, minlength=len(keys) * n_samples)
        yield Chunk(
            strings(loci[part]),
            np.full(len(n_alleles), "", object) if contigs is None else strings(contigs[part]),
            n_alleles,
            strings([*names, ""])[keys % base],
            counts.reshape(-1, n_samples),
        )
