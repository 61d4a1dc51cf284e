"""SPAGeDi: six numbers, distance intervals, headings, and one line for each individual until END."""

import re
from collections.abc import Iterator
from itertools import islice

import numpy as np
import pandas as pd

from driftscape.data.counts import AlleleCounts
from driftscape.data.files import InputFile
from driftscape.data.roles import role_of
from driftscape.data.rows import Row
from driftscape.data.sample_columns import described_samples
from driftscape.errors import InputError
from driftscape.io.calls import Coder, split_cells
from driftscape.words import counted

_GENOTYPE = re.compile(r"\d+(?:[-/,.:| ]+\d+)*", re.ASCII)
_QUOTED_SENTENCE = re.compile(r'"[^"]*[A-Za-z] (?:[^"]|"")*"')
# The number -2 stands for latitude and longitude in degrees.
_AXES = {0: [], 1: ["x"], 2: ["x", "y"], 3: ["x", "y", "z"], -2: ["latitude", "longitude"]}


def _is_comment(text: str) -> bool:
    """SPAGeDi's examples start one with //, and the files that it writes itself with /* or an open quote."""
    quoted = text.startswith('"') and (text.count('"') % 2 == 1 or bool(_QUOTED_SENTENCE.fullmatch(text)))
    return quoted or text.lstrip('" ').startswith(("//", "/*"))


def _rows(file: InputFile) -> Iterator[Row]:
    for line, text in file.lines():
        cells = [cell.strip('" ') for cell in text.strip().split("\t" if "\t" in text.strip() else None)]
        if not _is_comment(text.strip()):
            yield line, cells


def _is_header(cells: list[str]) -> bool:
    return len(cells) == 6 and all(re.fullmatch(r"-?\d{1,9}", cell) for cell in cells) and int(cells[2]) in _AXES


def is_spagedi(file: InputFile) -> bool:
    """Whether six numbers are followed by the distance intervals, and then by headings that fit them."""
    rows = [cells for _, cells in islice(_rows(file), 3)]
    if len(rows) < 3 or not _is_header(rows[0]) or not rows[2][0][:1].isalpha():
        return False
    _, n_categories, n_axes, n_loci, _, _ = map(int, rows[0])
    return _is_comment(file.head[0].strip()) or len(rows[2]) == 1 + bool(n_categories) + abs(n_axes) + n_loci


def read_spagedi(file: InputFile) -> AlleleCounts:
    """Read the genotypes, with the categories as populations, and the coordinates."""
    rows = _rows(file)
    top = list(islice(rows, 3))
    if len(top) < 3 or not _is_header(top[0][1]):
        raise InputError(f"{file.name} does not start as SPAGeDi does: six numbers, distance intervals and headings.")
    n_individuals, n_categories, n_axes, n_loci, digits, ploidy = map(int, top[0][1])
    if digits < 1 or ploidy < 1:
        raise InputError(f"{file.name} is a SPAGeDi file of dominant markers, which is not read. Export it as GenAlEx.")
    first_axis = 2 if n_categories else 1
    leading = first_axis + abs(n_axes)
    coder, lines, starts, headings = Coder(file.name), [], [], top[2][1]
    for line, cells in [top[2], *islice(rows, max(n_individuals, 0))]:
        if len(cells) != leading + n_loci or n_loci < 1:
            raise file.error(
                line,
                f"found {counted(len(cells), 'cell')}, but the first line promises {n_individuals:,} individuals with "
                f"{leading + n_loci:,} each. Is the line cut short, or a number wrong?",
            )
        if cells is not headings:
            coder.add(cells[leading:])
            lines.append(line)
            starts.append(cells[:leading])
    line, end = next(rows, (line, [""]))
    if end[0].upper() != "END":
        raise file.error(line, f"expected END after {counted(n_individuals, 'individual')}. Is the file cut short?")
    if next(rows, None):
        file.request.note(f"{file.name}: what follows END was not read. A matrix of distances goes with --distances.")

    codes, cells = coder.finish()
    genotypes = [["0"] if file.request.is_missing(cell) else _alleles(cell, min(digits, 9)) for cell in cells]
    for row, column in np.argwhere(np.array([not 0 < len(alleles) <= ploidy for alleles in genotypes])[codes])[:1]:
        raise file.error(
            lines[row],
            f'locus "{headings[leading + column]}": "{cells[codes[row, column]][:20]}" is not a genotype of up to '
            f"{counted(ploidy, 'allele')} with {counted(digits, 'digit')} each.",
        )
    axes = _axes(n_axes, headings[first_axis:leading], [cells[first_axis:] for cells in starts])
    if n_axes == 3:
        file.request.note(f"{file.name}: the third coordinate is not used in distances.")
    frame = pd.DataFrame(starts, columns=["sample", "population"][:first_axis] + axes)
    samples = described_samples([frame.iloc[:, 1:]], list(frame.iloc[:, 0]), file)
    return split_cells(codes, genotypes, file.name, file.request).to_counts(samples, headings[leading:], ["0"])


def _axes(n_axes: int, headings: list[str], points: list[list[str]]) -> list[str]:
    """What the coordinates are. Planar ones are often headed Lat and Long, so those headings need degrees below."""
    roles = [role_of(heading) or "" for heading in headings]
    if sorted(roles) == ["latitude", "longitude"]:
        largest = pd.DataFrame(points).apply(pd.to_numeric, errors="coerce").abs().max()
        too_large = (largest > [90 if role == "latitude" else 360 for role in roles]).any()
        return ["y" if role == "latitude" else "x" for role in roles] if too_large and n_axes > 0 else roles
    return roles if n_axes > 0 and sorted(roles) == ["x", "y"] else _AXES[n_axes]


def _alleles(cell: str, digits: int) -> list[str]:
    """The alleles of a genotype, or none if it is not one. Zeros on the left only pad a lower ploidy."""
    if not _GENOTYPE.fullmatch(cell):
        return []
    if not cell.isdecimal():
        return [allele for allele in re.findall(r"\d+", cell) if allele.strip("0")] or ["0"]
    cell = cell.lstrip("0") or "0"
    return re.findall("." * digits, cell.zfill(len(cell) + -len(cell) % digits))
