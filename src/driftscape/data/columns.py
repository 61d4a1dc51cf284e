"""Columns of a table as numbers, with a message that names the cell when one is not."""

from collections.abc import Callable, Sequence

import numpy as np
import pandas as pd

from driftscape.data import values
from driftscape.data.request import BLANKS
from driftscape.data.table import Table
from driftscape.words import counted


def distinct(cells: np.ndarray) -> tuple[np.ndarray, list[str]]:
    """Number the distinct cells in order of appearance, so that each is interpreted only once."""
    codes, found = pd.factorize(cells.ravel())
    return codes.reshape(cells.shape), list(found)


def convert(
    table: Table, headings: Sequence[str], parse: Callable[[str], float], *, lenient: bool = False
) -> np.ndarray:
    """Apply ``parse`` to the cells of some columns. Blanks become NaN, as do bad cells if ``lenient``."""
    codes, cells = distinct(table.block(headings))
    numbers = np.full(len(cells), np.nan)
    bad = []
    for index, cell in enumerate(cells):
        if cell.lower() in BLANKS:
            continue
        try:
            numbers[index] = parse(cell)
        except ValueError as problem:
            if not lenient:
                row, column = np.argwhere(codes == index)[0]
                raise table.error(row, f'"{cell[:40]}" in column "{headings[column]}" {problem}') from None
            bad.append(index)
    if bad:
        example = "" if table.request.blur else f', such as "{cells[bad[0]][:40]}"'  # it may be a mistyped place
        table.request.note(
            f"{table.name}: took {counted(int(np.isin(codes, bad).sum()), 'unreadable cell')} in "
            f'"{headings[0]}" as blank{example}.'
        )
    return numbers[codes]


def decimal_mark(table: Table, headings: Sequence[str], whole: bool = False, quietly: bool = False) -> str | None:
    """The mark that some columns show, or else the rest of their table; None if 1,234 could be read either way."""
    cells = pd.unique(table.block(headings).ravel())
    if mark := table.request.decimal or next(values.shown_marks(cells), None):
        return mark
    doubtful = [cell for cell in cells if ("." in cell or "," in cell) and values.is_number(cell)]
    if not doubtful or table.separator == ",":
        return "."
    if len(elsewhere := set(values.shown_marks(pd.unique(table.uncut.ravel())))) == 1:
        return elsewhere.pop()
    commas = any("," in cell for cell in doubtful)
    if table.separator != ";":
        return None if commas else "."
    # Where cells are parted by semicolons, a comma is the decimal mark, and a point may part thousands.
    if commas or (whole and any(map(str.isdecimal, cells))):
        return ","
    if not quietly:
        table.request.warn(
            f'{table.name}: the point in column "{headings[0]}" was taken '
            f"{'to part thousands' if whole else 'as a decimal mark'}, though it could be either. "
            'Give --decimal "," if it parts thousands, or else --decimal ".".'
        )
    return "," if whole else "."


def with_plain_numbers(table: Table, heading: str) -> np.ndarray:
    """The cells of a column of any kind. If they are mostly numbers, those get a decimal point and no other mark."""
    column = table.cells[:, table.positions[heading]]
    codes, cells = distinct(column)
    filled = [cell for cell in cells if cell.lower() not in BLANKS]
    if 2 * sum(map(values.is_number, filled)) <= len(filled):
        return column
    mark = decimal_mark(table.take(table.widths > table.positions[heading]), [heading], quietly=True)

    def plain(cell: str) -> str:
        try:
            return values.plain_number(cell, mark) if mark else cell
        except ValueError:
            return cell

    return np.array([plain(cell) for cell in cells], object)[codes]


def numbers(
    table: Table,
    headings: Sequence[str],
    *,
    whole: bool = False,
    genetic: bool = False,
    gap_codes: bool = False,
    lenient: bool = False,
) -> np.ndarray:
    """Columns as numbers, shape (rows, columns).

    Declared missing codes apply if the columns are ``genetic``. With ``gap_codes`` only those such as -999 do,
    since 0 or -9 may be a real place or time.
    """
    request = table.request
    mark = decimal_mark(table, headings, whole)

    def parse(cell: str) -> float:
        if request.missing_codes and (genetic or (gap_codes and "999" in cell)) and request.is_missing(cell):
            return np.nan
        if mark is None and "," in cell:
            raise ValueError('could have a decimal comma or a thousands separator. Give --decimal "," or ".".')
        number = values.parse_number(cell, mark or ".")
        if whole and not number.is_integer():
            raise ValueError("is not a whole number.")
        return number

    return convert(table, headings, parse, lenient=lenient)
