"""GenAlEx: a row of totals, a row of titles, the headings, and then one row for each individual."""

from dataclasses import replace
from itertools import chain, islice

import numpy as np

from driftscape.data import limits
from driftscape.data.counts import AlleleCounts
from driftscape.data.files import InputFile
from driftscape.data.request import plain_code
from driftscape.data.roles import SAMPLE_ROLES, role_of
from driftscape.data.rows import Row, read_rows
from driftscape.data.sample_columns import describe_samples, label_samples
from driftscape.data.table import Table, distinct, table_from_rows
from driftscape.data.values import is_number
from driftscape.errors import InputError
from driftscape.io.calls import Calls, allele_name
from driftscape.words import counted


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
    limits.require_at_most(n_samples, limits.MAX_SAMPLES, "samples", place)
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
