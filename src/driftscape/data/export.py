"""Allele counts as a table, or as labelled arrays."""

from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from driftscape.data.chunk import Chunk, are_fractions
from driftscape.data.roles import SAMPLE_ROLES, role_of
from driftscape.data.sample_columns import unique_names

if TYPE_CHECKING:
    import xarray as xr


def count_table(chunks: list[Chunk], samples: pd.DataFrame, every_allele: bool, unsized_reads: bool) -> pd.DataFrame:
    """One row for each sample and locus, or each sample and allele, with missing cells of size zero."""
    whole = Chunk.concatenate(chunks)
    loci, contigs, n_alleles, counts = whole.loci, whole.contigs, whole.n_alleles, whole.counts
    every_allele = every_allele or bool((n_alleles != 2).any())
    locus = np.repeat(np.arange(len(loci)), n_alleles if every_allele else 1)
    counts = (counts if every_allele else counts[::2]).T.ravel()
    sizes = whole.sizes[locus].T.ravel()
    sizes = sizes if are_fractions(sizes).any() else sizes.round().astype(np.int64)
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


def count_arrays(chunks: list[Chunk], samples: pd.DataFrame) -> "xr.Dataset":
    """Every allele's count, with zeros for the alleles that a locus lacks."""
    import xarray as xr  # slow to import, and reading does not need it

    whole = Chunk.concatenate(chunks)
    locus = np.repeat(np.arange(len(whole.loci)), whole.n_alleles)
    allele, most = np.arange(len(locus)) - whole.offsets[locus], whole.n_alleles.max()
    counts, names = (
        np.zeros((len(samples), len(whole.loci), most), whole.sizes.dtype),
        np.full((len(whole.loci), most), "", object),
    )
    counts[:, locus, allele], names[locus, allele] = whole.counts.T, whole.alleles
    return xr.Dataset(
        {"count": (("sample", "locus", "allele"), counts), "size": (("sample", "locus"), whole.sizes.T)},
        {
            "sample": samples.index.to_numpy(),
            "locus": unique_names(whole.loci),
            "contig": ("locus", whole.contigs),
            "allele_name": (("locus", "allele"), names),
        },
    )
