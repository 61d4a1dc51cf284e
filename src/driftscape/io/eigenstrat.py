"""EIGENSTRAT: a geno file, as text or packed, with its ind and snp files."""

import re
from collections.abc import Iterator
from itertools import batched

import numpy as np
import pandas as pd

from driftscape.data import limits
from driftscape.data.chunk import UNNAMED_ALLELES, Chunk, Store, loci_per_chunk
from driftscape.data.counts import AlleleCounts
from driftscape.data.files import InputFile
from driftscape.data.sample_columns import named_samples, sample_index
from driftscape.errors import InputError
from driftscape.io.snps import PackedGenotypes, Variant, dosage_chunks
from driftscape.words import counted

_PACKED_HEADER = re.compile(rb"(T?)GENO +(\d{1,30}) +(\d{1,30}) ")
_LEAST_RECORD_BYTES = 48


def is_packed(file: InputFile) -> bool:
    """Whether the file has the header of the packed form."""
    return bool(_PACKED_HEADER.match(file.start))


def is_eigenstrat(file: InputFile) -> bool:
    """Whether the file is packed, or starts with unbroken lines of 0, 1, 2 and 9."""
    if is_packed(file):
        return True
    return bool(file.head) and all(re.fullmatch(r"[0129]{2,}", line.strip()) for line in file.head[:2])


def read_eigenstrat(file: InputFile) -> AlleleCounts:
    """Read either form; the packed one is streamed from disk. LEA's bare geno file is read too."""
    packed = _PACKED_HEADER.match(file.start)
    if not packed and not file.beside(".ind") and not file.beside(".snp"):
        file.request.note(f"{file.name} has no ind and snp files beside it, so samples and loci were numbered.")
        names = sample_index(named_samples(len("".join(file.head[:1]).strip())), file.name)
        store = Store(_text_chunks(file, None, len(names)))
        return AlleleCounts(pd.DataFrame({"ploidy": 2}, names), store, file.name, named=False)
    individuals, snps = file.companion(".ind"), file.companion(".snp")
    samples = _samples(individuals)
    if not packed:
        data = AlleleCounts(samples, Store(_text_chunks(file, snps, len(samples))), file.name)
    elif packed[1]:
        raise InputError(f"{file.name} is transposed (TGENO). Rewrite it with convertf as PACKEDANCESTRYMAP.")
    else:
        for stated, listed, noun, other in (
            (int(packed[2]), len(samples), "samples", individuals),
            (int(packed[3]), sum(1 for _ in snps.words()), "SNPs", snps),
        ):
            if stated != listed:
                raise InputError(f"The header of {file.name} has {stated:,} {noun}, but {other.name} lists {listed:,}.")
        record = max(_LEAST_RECORD_BYTES, -(-len(samples) // 4))
        copies = ((0, 1, 2, 0), (2, 1, 0, 0))
        source = PackedGenotypes(file, snps, _variants, len(samples), record, record, copies, (6, 4, 2, 0))
        data = AlleleCounts(samples, source, file.name)
    if (ignored := (samples["population"] == "Ignore").to_numpy()).any():
        file.request.note(f'Left out {counted(int(ignored.sum()), "sample")} marked "Ignore" in {individuals.name}.')
    return data.select_samples(~ignored)


def _samples(file: InputFile) -> pd.DataFrame:
    rows = []
    for line, words in file.words():
        if len(words) != 3:
            raise file.error(line, f"expected a name, a sex and a population, but found {counted(len(words), 'word')}.")
        rows.append(words)
        limits.require_at_most(len(rows), limits.MAX_SAMPLES, "samples", file.name)
    if not rows:
        raise InputError(f"{file.name} lists no samples.")
    names, sexes, populations = zip(*rows, strict=True)
    return pd.DataFrame({"population": populations, "sex": sexes, "ploidy": 2}, sample_index(names, file.name))


def _variants(file: InputFile) -> Iterator[Variant]:
    for line, words in file.words():
        if len(words) not in (4, 6):
            raise file.error(line, "expected a name, a chromosome, two positions and optionally two alleles.")
        first, second = words[4:] or UNNAMED_ALLELES
        yield words[0], "" if words[1] == "0" else words[1], first, second


def _text_chunks(file: InputFile, snps: InputFile | None, n_samples: int) -> Iterator[Chunk]:
    variants = _variants(snps) if snps else None
    done = 0
    for batch in batched(file.lines(), loci_per_chunk(n_samples)):
        rows, names = [], []
        for line, text in batch:
            rows.append(text.strip())
            if len(rows[-1]) != n_samples or rows[-1].strip("0129"):
                raise file.error(line, f"expected {n_samples:,} digits, each 0, 1, 2 or 9. Is the line cut short?")
            done += 1
            variant = next(variants, None) if variants else (f"locus_{done}", "", *UNNAMED_ALLELES)
            if variant is None:
                raise file.error(line, "there are more lines of genotypes than of the snp file.")
            names.append(variant)
        digits = np.frombuffer("".join(rows).encode(), np.int8).reshape(len(rows), -1) - ord("0")
        yield from dosage_chunks(names, 2 - digits)
    if variants and next(variants, None):
        raise InputError(f"{file.name} ends after line {done:,}, before the snp file does. Is it cut short?")
