"""A samples table: what its columns mean, and which of them may name the samples."""

import re
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from driftscape.data.names import counts_up, match_names
from driftscape.data.request import BLANKS
from driftscape.data.roles import PLACE_ROLES, SAMPLE_ROLES, role_of
from driftscape.data.sample_columns import describe_samples
from driftscape.data.table import Table
from driftscape.data.values import is_number, parse_degrees
from driftscape.errors import InputError


@dataclass(frozen=True)
class Sheet:
    """A samples table: its columns, and those that might name the samples, the likeliest first."""

    name: str
    frame: pd.DataFrame
    keys: dict[str, np.ndarray]
    has_names: bool
    """Whether the keys are names even if they match nothing, unlike measurements or the numbers of rows."""


def read_sheet(table: Table, samples: Sequence[str] = ()) -> Sheet:
    """Interpret a table as a samples table. The names of the ``samples`` help where it has no header."""
    if _starts_with_a_sample(table, samples):
        cells = np.vstack([np.array(table.written, object), table.cells])
        lines, widths = np.r_[table.lines[0] - 1, table.lines], np.r_[len(table.written), table.widths]
        table = replace(table, written=[""] * len(table.written), cells=cells, lines=lines, widths=widths)
    if not _has_headings(table):
        table = _with_usual_headings(replace(table, written=[""] * len(table.written)), samples)
    keys = _keys(table)
    names = next(iter(keys.values()), np.array([f"number {row + 1}" for row in range(len(table))]))
    frame = describe_samples(table.only(h for h in table.headings if h != table.roles.get("sample")), names)
    return Sheet(table.name, frame, keys, _has_names(table, keys))


def names_in(table: Table) -> np.ndarray | None:
    """The names that a samples table seems to hold, as far as can be told before the data are read."""
    if _has_headings(table):
        keys = _keys(table)
        return next(iter(keys.values())) if _has_names(table, keys) else None
    return None if any(map(is_number, table.cells[:, 0])) else table.cells[:, 0]


def _starts_with_a_sample(table: Table, samples: Sequence[str]) -> bool:
    """The first row of a population map is all words, and so may have passed for a header."""
    if not table.has_header or len(table.written) > 3 or table.roles.keys() - {"population"}:
        return False
    first = [name for name in table.written[:2] if name not in table.cells]
    return bool((match_names(first, samples)[0] >= 0).any())


def _has_headings(table: Table) -> bool:
    """R's own headings say no more than none."""
    return not all(re.fullmatch(r"([VX]\d)?", heading) for heading in table.written)


def _has_names(table: Table, keys: dict[str, np.ndarray]) -> bool:
    def are_names(heading: str, cells: np.ndarray) -> bool:
        filled = [cell for cell in cells if cell.lower() not in BLANKS]
        decimals = all(map(is_number, filled)) and not all(map(str.isdecimal, filled))
        return heading in table.roles.values() or not (decimals or (heading == "column 1" and counts_up(cells)))

    return table.request.roles.get("sample") != "" and any(are_names(*key) for key in keys.items())


def _keys(table: Table) -> dict[str, np.ndarray]:
    roles = table.roles
    taken = {roles[role] for role in SAMPLE_ROLES if role in roles and role != "population"}
    others = [heading for heading in table.headings if heading not in taken]
    if "sample" in table.declared:
        others = [roles["sample"]]
    elif table.request.roles.get("sample") == "":
        # That is meant for the table that has no names. Numbers may agree by chance, but words do not.
        others = [heading for heading in others if not all(map(is_number, table.cells[:20, table.positions[heading]]))]
    # Beyond the usual headings and the first column, only words can be names.
    usual = [
        heading for heading in (roles.get("sample"), table.headings[0], roles.get("population")) if heading in others
    ]
    cells = {heading: table.cells[:, table.positions[heading]] for heading in others}
    return {
        heading: cells[heading]
        for heading in dict.fromkeys([*usual, *others[:30]])
        if heading
        and (heading in usual or role_of(heading) == "sample" or not all(map(is_number, cells[heading][:20])))
    }


def _with_usual_headings(table: Table, samples: Sequence[str]) -> Table:
    """Head a table of places, or a population map, by what its columns hold."""
    request, columns = table.request, list(table.cells.T)
    numbered = [table.column(table.roles[role]) for role in table.declared if role in SAMPLE_ROLES]
    for_places = [table.column(table.roles[role]) for role in table.declared if role in PLACE_ROLES]
    # Numbers in --columns that point at words are meant for another table.
    if numbered and (len(request.sheets) == 1 or all(any(map(is_number, column)) for column in for_places)):
        return table
    pair = ["x", "y"] if request.planar or request.crs else ["longitude", "latitude"]
    only_places = pair[0] == "x" and len(request.sheets) < 2
    numeric = [_holds_numbers(column) for column in columns]
    matched = [int((match_names(samples, column)[0] >= 0).sum()) for column in columns[:2]]
    whole = all(cell.removeprefix("-").isdecimal() for column in columns[-2:] for cell in column)
    if len(columns) == 1:
        written = ["x"] if numeric[0] and request.planar else ["sample"]
    elif len(columns) == 2 and 2 * matched[1] > len(samples) and matched[1] > matched[0] and not numeric[0]:
        written = ["population", "sample"]
    elif len(columns) == 2:
        named = 2 * matched[0] > len(samples) and not only_places
        written = pair if all(numeric) and not named else ["sample", "population"]
    elif len(columns) == 3 and 2 * matched[1] > len(samples) and matched[1] > matched[0] and not numeric[1]:
        written = ["family", "sample", "population"]
    elif len(columns) == 3:
        groups = whole and not only_places and all(counts_up(sorted(set(column), key=int)) for column in columns[1:])
        written = ["sample", *pair] if all(numeric[1:]) and not groups else ["sample", "population", "group"]
    else:
        raise InputError(
            f"{table.name} has {len(columns)} columns and no header. Add one, or number the columns, "
            "as in --columns sample=1,longitude=3,latitude=4."
        )
    taken = f"{table.name} has no header, so its columns were taken as {', '.join(written)}."
    request.note(taken)
    first = len(columns) - 1
    if "longitude" in written and (doubt := _doubt_about_degrees(columns[-2], whole, first)):
        request.warn(f"{taken} {doubt} To confirm them, give --columns longitude={first},latitude={first + 1}.")
    if "group" in written and all(numeric[1:]):
        request.note(f"If {table.name} holds places, give --planar or --columns longitude=2,latitude=3.")
    return replace(table, written=written)


def _holds_numbers(column: np.ndarray) -> bool:
    filled = [cell for cell in column if cell.lower() not in BLANKS]
    return 2 * sum(map(is_number, filled)) >= len(filled)


def _doubt_about_degrees(longitudes: np.ndarray, whole: bool, first: int) -> str:
    """Why bare numbers might not be longitude and latitude; nothing if they show that they are."""
    if whole:
        return "They are all whole numbers: if they number populations, add a header, and if they are x, y, --planar."
    if any(map(_cannot_be_latitude, longitudes)):
        return ""
    return f"If latitude comes first, give --columns latitude={first},longitude={first + 1}."


def _cannot_be_latitude(cell: str) -> bool:
    try:
        return abs(parse_degrees(cell, "NS")) > 90
    except ValueError:
        return is_number(cell)
