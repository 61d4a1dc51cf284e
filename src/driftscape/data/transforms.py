"""Changes made to chunks as they stream by, and their export as a table."""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import replace

import numpy as np
import pandas as pd
from scipy import sparse

from driftscape.data.chunk import Chunk
from driftscape.data.roles import SAMPLE_ROLES, role_of
from driftscape.data.sample_columns import unique_names


def apply(source: Callable[[], Iterable[Chunk]], change: Callable[[Chunk], Chunk]) -> Iterator[Chunk]:
    """Stream the changed chunks, leaving out those that have no locus left."""
    return (chunk for chunk in map(change, source()) if len(chunk.loci))


def take_samples(chunk: Chunk, rows: np.ndarray) -> Chunk:
    """Keep the samples at these positions."""
    return replace(chunk, counts=chunk.counts.take(rows, axis=1))


def take_loci(chunk: Chunk, attribute: str, names: frozenset[str]) -> Chunk:
    """Keep the loci whose name, or contig, is one of these."""
    return chunk.select_loci(np.array([name in names for name in getattr(chunk, attribute)], bool))


def add_samples(chunk: Chunk, members: sparse.csr_array) -> Chunk:
    """Sum the samples of each pool."""
    wide = np.int32 if chunk.counts.dtype == np.int8 else np.promote_types(chunk.counts.dtype, np.int64)
    return replace(chunk, counts=np.ascontiguousarray((members.astype(wide) @ chunk.counts.T).T))


def count_table(chunks: list[Chunk], samples: pd.DataFrame, every_allele: bool, unsized_reads: bool) -> pd.DataFrame:
    """One row for each sample and locus, or each sample and allele, with missing cells of size zero."""
    whole = Chunk.concatenate(chunks)
    loci, contigs, n_alleles, counts = whole.loci, whole.contigs, whole.n_alleles, whole.counts
    every_allele = every_allele or bool((n_alleles != 2).any())
    locus = np.repeat(np.arange(len(loci)), n_alleles if every_allele else 1)
    counts = (counts if every_allele else counts[::2]).T.ravel()
    sizes = whole.sizes[locus].T.ravel().round().astype(np.int64)
    sample = np.repeat(np.arange(len(samples)), len(locus))
    table = {
        "sample": samples.index.to_numpy()[sample],
        "locus": np.tile(np.array(unique_names(loci), object)[locus], len(samples)),
    }
    if every_allele:
        table["allele"] = np.tile(whole.alleles, len(samples))
    if (counts % 1).any():
        table["frequency"] = counts / np.maximum(sizes, 1)
    else:
        table["count"] = counts.astype(np.int64)
    table["depth" if unsized_reads else "size"] = sizes
    if (contigs != "").any():
        table["contig"] = np.tile(contigs[locus], len(samples))
    for column in samples.columns:
        # A sample's "depth" or "block" must not be read back as a column about loci.
        clashes = role_of(str(column)) not in (None, "sample", *SAMPLE_ROLES)
        table[f"{column} of sample" if clashes else column] = samples[column].to_numpy()[sample]
    return pd.DataFrame(table)
