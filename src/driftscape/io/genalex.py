"""GenAlEx and SPAGeDi: a row of totals, a row of titles or distances, the headings, and a row for each individual."""

import re
from collections.abc import Iterator
from dataclasses import replace
from itertools import chain, islice

import numpy as np
import pandas as pd

from driftscape.data import limits
from driftscape.data.counts import AlleleCounts
from driftscape.data.files import InputFile
from driftscape.data.request import plain_code
from driftscape.data.roles import SAMPLE_ROLES, role_of
from driftscape.data.rows import Row, read_rows
from driftscape.data.sample_columns import describe_samples, described_samples, label_samples
from driftscape.data.table import Table, distinct, table_from_rows
from driftscape.data.values import is_number
from driftscape.errors import InputError, require_at_most
from driftscape.io.calls import Calls, Coder, allele_name, split_cells
from driftscape.words import counted

_GENOTYPE = re.compile(r"\d+(?:[-/,.:| ]+\d+)*", re.ASCII)
_QUOTED_SENTENCE = re.compile(r'"[^"]*[A-Za-z] (?:[^"]|"")*"')
# The number -2 stands for latitude and longitude in degrees.
_AXES = {0: [], 1: ["x"], 2: ["x", "y"], 3: ["x", "y", "z"], -2: ["latitude", "longitude"]}


def _totals(cells: list[str]) -> list[int]:
    """The numbers of loci, samples and populations, and the populations' sizes, if the row has them."""
    filled = [plain_code(cell) for cell in cells if cell]
    if len(filled) < 3 or not all(cells[:3]) or not all(cell.isdecimal() and len(cell) < 30 for cell in filled):
        return []
    return [int(cell) for cell in filled]


def _find_totals(head: list[Row]) -> int | None:
    for index, (_, cells) in enumerate(head[:-2]):
        below = [row for _, row in head[index + 1 : index + 3]]
        if (totals := _totals(cells)) and any(row[0] and not is_number(row[0]) for row in below):
            adds_up = sum(totals[3 : 3 + totals[2]]) == totals[1] and min(totals[:3]) > 0
            if adds_up or any(role_of(row[1]) == "population" for row in below if len(row) > 1):
                return index
        if sum(map(bool, cells)) > 3:
            break
    return None


def is_genalex(file: InputFile) -> bool:
    """Whether the file opens with GenAlEx's totals."""
    return _find_totals(list(islice(read_rows(file)[0], 8))) is not None


def read_genalex(file: InputFile) -> AlleleCounts:
    """Read codominant, haploid or binary data, and the coordinates to the right of them."""
    table, n_loci = _read_body(file)
    ploidy = _ploidy(table, n_loci)
    end = 2 + n_loci * ploidy
    if end > len(table.written):
        raise InputError(
            f"{file.name}: the first row promises {counted(n_loci, 'locus', 'loci')}, "
            f"but there are only {len(table.written) - 2:,} columns for alleles."
        )
    after = table.written[end:]
    if after and after[0] and not role_of(after[0]) and all(map(str.isdecimal, table.cells[:, end])):
        table.request.note(
            f'{file.name}: "{after[0]}" comes after the {n_loci} loci promised, so it is not read as one.'
        )
    # Two columns of numbers without headings, to the right of the genotypes, are X and Y.
    filled = [index for index in range(end, len(table.written)) if table.cells[:, index].any()]
    written = ["sample", "population", *table.written[2:]]
    if len(filled) == 2 and not any(after) and all(map(is_number, table.cells[0, filled])):
        written[filled[0]], written[filled[1]] = "x", "y"
        table.request.note(f"{file.name}: took the two last columns as planar x and y.")
    loci = [name or f"locus_{number}" for number, name in enumerate(written[2:end:ploidy], 1)]
    # A locus may be called X or ID, so its heading must not claim a role.
    table = replace(table, written=[*written[:2], *[""] * (end - 2), *written[end:]]).filtered()

    codes, cells = distinct(table.block(table.headings[2:end]))
    missing = ["0", "-1", "-9"]
    if ploidy == 1 and {allele_name(cell) for cell in cells if not table.request.is_missing(cell)} <= {
        "0",
        "1",
        "-1",
    }:
        missing.remove("0")
        table.request.note(
            f"{file.name} is binary: 0 is an absent band, not a gap, and each individual counts as one copy. "
            "For dominant markers the frequencies are those of bands, not of alleles."
        )
    names = table.column("sample")
    samples = describe_samples(table.only(["population", *table.headings[end:]]), names)
    calls = Calls(codes.reshape(len(table), n_loci, ploidy), cells, file.name, file.request)
    return calls.to_counts(label_samples(samples, names, file.name, file.request), loci, missing)


def _read_body(file: InputFile) -> tuple[Table, int]:
    rows, separator = read_rows(file)
    head = list(islice(rows, 8))
    start = _find_totals(head)
    if start is None:
        raise InputError(f"{file.name}: GenAlEx starts with the numbers of loci, samples and populations.")
    n_loci, n_samples, *_ = _totals(head[start][1])
    place = f"{file.name}, line {head[start][0]}"
    require_at_most(n_samples, limits.MAX_SAMPLES, "samples", place)
    limits.require_cells(n_samples * n_loci, place)
    if not n_loci:
        raise InputError(f"{place}: the file says that it has no loci.")
    start = _find_headings(head, start)
    written = head[start][1]
    width = max(len(cells) for _, cells in head[start:])
    written = [written[0] or "sample", *written[1:], *[""] * (width - len(written))]
    table = table_from_rows(file, written, chain(head[start + 1 :], rows), separator)
    if len(table) != n_samples:
        raise table.error(
            -1,
            f"the file has {counted(len(table), 'sample')}, but its first row promises {n_samples:,}. "
            "Is it cut short? If not, correct that number.",
        )
    return table, n_loci


def _find_headings(head: list[Row], totals: int) -> int:
    for index in range(totals + 1, len(head)):
        if role_of([*head[index][1], ""][1]) == "population":
            return index
    # The row of titles may be empty, and then it is not among the rows.
    line, cells = head[totals + 1]
    return totals + (1 if line == head[totals][0] + 2 and any(cells[2:3]) else 2)


def _ploidy(table: Table, n_loci: int) -> int:
    """Columns for each locus: only the first has its name, unless all have."""
    if table.request.ploidy is not None:
        return table.request.ploidy
    written = table.written[2:]
    used = [bool(name or table.cells[:, index].any()) for index, name in enumerate(written, 2)]
    ends = (
        index
        for index, name in enumerate(written)
        if index >= n_loci and (not used[index] or role_of(name) in SAMPLE_ROLES)
    )
    span = next(ends, len(written))
    named = np.flatnonzero([bool(name) for name in written[:span]])
    return int(named[1]) if n_loci > 1 and len(named) > 1 and named[1] > 1 else max(1, span // n_loci)


def _is_comment(text: str) -> bool:
    """SPAGeDi's examples start one with //, and the files that it writes itself with /* or an open quote."""
    quoted = text.startswith('"') and (text.count('"') % 2 == 1 or bool(_QUOTED_SENTENCE.fullmatch(text)))
    return quoted or text.lstrip('" ').startswith(("//", "/*"))


def _spagedi_rows(file: InputFile) -> Iterator[Row]:
    for line, text in file.lines():
        cells = [cell.strip('" ') for cell in text.strip().split("\t" if "\t" in text.strip() else None)]
        if not _is_comment(text.strip()):
            yield line, cells


def _is_header(cells: list[str]) -> bool:
    return len(cells) == 6 and all(re.fullmatch(r"-?\d{1,9}", cell) for cell in cells) and int(cells[2]) in _AXES


def is_spagedi(file: InputFile) -> bool:
    """Whether six numbers are followed by the distance intervals, and then by headings that fit them."""
    rows = [cells for _, cells in islice(_spagedi_rows(file), 3)]
    if len(rows) < 3 or not _is_header(rows[0]) or not rows[2][0][:1].isalpha():
        return False
    _, n_categories, n_axes, n_loci, _, _ = map(int, rows[0])
    return _is_comment(file.head[0].strip()) or len(rows[2]) == 1 + bool(n_categories) + abs(n_axes) + n_loci


def read_spagedi(file: InputFile) -> AlleleCounts:
    """Read the genotypes, with the categories as populations, and the coordinates."""
    rows = _spagedi_rows(file)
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
        file.request.note(f"{file.name}: what follows END was not read. A matrix of distances goes with `--distances`.")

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
