"""The haplotypes of Stacks (populations.haplotypes.tsv): one row a RAD locus, one column a sample."""

import re
from itertools import dropwhile

import numpy as np
import pandas as pd

from driftscape.data.counts import AlleleCounts
from driftscape.data.files import InputFile
from driftscape.data.rows import read_rows
from driftscape.data.sample_columns import sample_index
from driftscape.data.table import distinct, table_from_rows
from driftscape.errors import InputError
from driftscape.io.calls import split_cells
from driftscape.words import counted

_HEADER = re.compile(r"\W*Catalog\W(?:Locus\W)?ID\W+Cnt\b", re.IGNORECASE)
_HAPLOTYPES = re.compile(r"consensus|[ACGTN]+(?:/[ACGTN]+)*", re.IGNORECASE)


def is_stacks(file: InputFile) -> bool:
    """Whether the file has the headings of either version of Stacks, even if some were moved or deleted."""
    headers = (text.lower() for text in file.head[:10] if re.search(r"\bcnt\b", text, re.IGNORECASE))
    return any("catalog" in text or text.startswith("cnt") for text in headers)


def read_stacks(file: InputFile) -> AlleleCounts:
    """Read each haplotype as an allele."""
    rows, separator = read_rows(file)
    rows = dropwhile(lambda row: not _HEADER.match(" ".join(row[1][:8])), rows)
    line, header = next(rows, (0, []))
    if not header:
        raise InputError(f'{file.name} needs the columns of Stacks in order: "Catalog Locus ID", "Cnt", the samples.')
    names = header[[cell.lower() for cell in header].index("cnt") + 1 :] if "cnt" in map(str.lower, header) else []
    if not names:
        raise file.error(line, 'expected the names of samples after "Cnt", with tabs between.')
    table = table_from_rows(file, ["Catalog Locus ID", "Cnt", *names], rows, separator)
    for row in np.flatnonzero(table.cells[:, 0] == "")[:1]:
        raise table.error(row, "the row has no locus ID.")
    codes, cells = distinct(table.block(table.headings[2:]))
    blank = np.array([file.request.is_missing(cell) for cell in cells])
    for row, column in np.argwhere((~blank & [not _HAPLOTYPES.fullmatch(cell) for cell in cells])[codes])[:1]:
        raise table.error(row, f'"{cells[codes[row, column]][:20]}" of "{names[column]}" is not a pair of haplotypes.')
    pairs = [_pair(cell.upper()) if not gap else [] for cell, gap in zip(cells, blank, strict=True)]
    lengths = np.array([[len(haplotype) for haplotype in pair] or [0, 0] for pair in pairs], np.int16)[codes]
    for row, column, _ in np.argwhere((lengths > 0) & (lengths < lengths.max(axis=(1, 2), keepdims=True)))[:1]:
        raise table.error(row, f'a haplotype of "{names[column]}" is shorter than the others. Is the row cut short?')
    if unknown := int((~blank & [not pair for pair in pairs])[codes].sum()):
        file.request.note(f"{file.name}: took {counted(unknown, 'genotype')} with an N or three haplotypes as missing.")
    samples = pd.DataFrame(index=sample_index(table.written[2:], file.name))
    return split_cells(codes.T, pairs, file.name, file.request).to_counts(samples, table.cells[:, 0], [])


def _pair(cell: str) -> list[str]:
    """Stacks 1 writes a homozygote's haplotype once, and both versions write "consensus" where nothing varies."""
    haplotypes = cell.split("/")
    if len(haplotypes) > 2 or ("N" in cell and cell != "CONSENSUS"):
        return []
    return haplotypes if len(haplotypes) == 2 else haplotypes * 2
