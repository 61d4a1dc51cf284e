"""Rows of text cells, from delimited text, a workbook or a DataFrame."""

import csv
import datetime
import io
import re
import sys
import warnings
import zipfile
from collections import Counter
from collections.abc import Iterable, Iterator
from functools import partial
from itertools import chain, islice
from typing import Any

import numpy as np
import pandas as pd

from driftscape.data import limits
from driftscape.data.files import InputFile, Line, plain_text
from driftscape.data.values import is_number
from driftscape.errors import InputError, require_at_most
from driftscape.words import listing

type Row = tuple[int, list[str]]
"""A row's line number and its cells, trimmed."""

WHITESPACE = " "
_WORKBOOK_ROWS = 1 << 20
_WORD = re.compile(r'"((?:[^"]|"")*)"(?!\S)|(\S+)')


def is_workbook(file: InputFile) -> bool:
    """Whether the file is a zip archive, as xlsx is, or an old Excel file."""
    return file.start.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0"))


def read_rows(file: InputFile, separator: str = "") -> tuple[Iterator[Row], str]:
    """The rows that are not empty, and their separator (``""`` for a workbook)."""
    if is_workbook(file):
        rows, separator = _workbook_rows(file), ""
    else:
        lines = file.lines()
        head = list(islice(lines, 60))
        if head and (declared := re.fullmatch(r'"?sep=(.)"?[,;\s]*', head[0][1], re.IGNORECASE)):
            separator, head = declared[1], head[1:]
        else:
            separator = separator or _find_separator([text for _, text in head])
        rows = _split(chain(head, lines), separator, file)
    return _within_limit(rows, file.name), separator


def cell_text(value: Any) -> str:
    """Write a typed cell as a text file would have it."""
    if isinstance(value, str):
        return plain_text(str(value)).strip()
    if value is None or pd.isna(value) is True:
        return ""
    if isinstance(value, float | np.floating):
        return str(int(value)) if value.is_integer() else repr(float(value))
    if isinstance(value, datetime.date):
        return value.isoformat()[:10]
    return str(value)


def _within_limit(rows: Iterable[Row], name: str) -> Iterator[Row]:
    total = 0
    for row in rows:
        total += len(row[1])
        if total > limits.MAX_TABLE_CELLS:
            limits.require_cells(total, name)
        if any(row[1]):
            yield row


def _find_separator(lines: list[str]) -> str:
    lines = [line[:100_000] for line in lines if not line.startswith("#")] or lines
    bare = [re.sub(r'"[^"]*"', "q", line) for line in lines]
    words = [line.split() for line in bare]

    def agreement(widths: Iterable[int]) -> int:
        return max(Counter(width for width in widths if width > 1).values(), default=0)

    # Later lines decide which separators are in the running, since a title may have any of them.
    body = bare[len(bare) // 2 :]
    used = [mark for mark in "\t;|," if 2 * sum(mark in line for line in body) > len(body)]
    scores = {mark: agreement(line.count(mark) + 1 for line in bare) for mark in used}
    best = max(scores, key=lambda mark: scores[mark], default=WHITESPACE)
    if best == WHITESPACE:
        return best
    by_spaces = agreement(map(len, words))
    if best == "\t":
        aligned = by_spaces > scores[best] and not any(line.endswith("\t") for line in body)
        return WHITESPACE if aligned and by_spaces >= len(bare) - 1 else best
    # Names such as "scaffold;HRSCAF=18" hold the mark, and only spaces set the numbers apart.
    numbers_apart = is_number(words[-1][-1]) and not any(is_number(cell.strip()) for cell in bare[-1].split(best))
    if best != "," and by_spaces == len(bare) and numbers_apart:
        return WHITESPACE
    # Spaces between cells that themselves hold the mark: decimal commas, or calls such as 0|1.
    cell = re.compile(rf"[-+]?\w+{re.escape(best)}\w+")
    inside = all(cell.fullmatch(word) for line in words[len(bare) // 2 :] for word in line if best in word)
    several = any(sum(best in word for word in line) > 1 for line in words) or by_spaces > scores[best]
    numbers = best != "," or not re.search(r"[^\W\d],|,[^\W\d]", " ".join(body))
    return WHITESPACE if inside and several and numbers and by_spaces >= scores[best] else best


def _split(lines: Iterator[Line], separator: str, file: InputFile) -> Iterator[Row]:
    for number, text in lines:
        if '"' not in text:
            cells = text.split(None if separator == WHITESPACE else separator)
        elif separator == WHITESPACE:
            cells = [word or quoted.replace('""', '"') for quoted, word in _WORD.findall(text)]
        else:
            cells = _split_quoted(number, text, lines, separator, file)
        # Genotypes repeat, so sharing their strings keeps a large table small.
        yield number, list(map(sys.intern, map(str.strip, cells)))


def _split_quoted(number: int, text: str, lines: Iterator[Line], separator: str, file: InputFile) -> list[str]:
    def continued() -> Iterator[str]:
        yield text + " "
        for _, more in islice(lines, 20):
            yield more + " "
        raise file.error(number, "a quotation mark is opened and never closed.")

    try:
        return next(csv.reader(continued(), delimiter=separator, skipinitialspace=True))
    except csv.Error as error:
        raise file.error(number, f"the row cannot be split into cells ({error}).") from None


def _workbook_rows(file: InputFile) -> Iterator[Row]:
    import openpyxl

    content = io.BytesIO(file.content())
    try:
        unpacked = sum(member.file_size for member in zipfile.ZipFile(content).infolist())
        limits.require_plausible_expansion(unpacked, file.path.stat().st_size, file.name)
        require_at_most(unpacked, limits.MAX_WHOLE_FILE_BYTES, "bytes", file.name)
        with warnings.catch_warnings(action="ignore"):
            sheet = _choose_sheet(openpyxl.load_workbook(content, read_only=True, data_only=True).worksheets, file)
        sheet.reset_dimensions()
        width, rows = 0, sheet.iter_rows(values_only=True)
        for number, values in enumerate(iter(partial(_next_quietly, rows), None), 1):
            require_at_most(number, _WORKBOOK_ROWS, "rows", file.name)
            # A workbook does not store the empty cells at the end of a row.
            width = max(width, len(values))
            yield number, [*map(cell_text, values), *[""] * (width - len(values))]
    except InputError:
        raise
    except Exception as error:  # openpyxl lets through whatever its XML and zip readers raise.
        raise InputError(
            f"{file.name} is not an xlsx workbook that can be read ({error}). "
            "Unpack it if it is an archive, or save it as xlsx or CSV."
        ) from None


def _next_quietly(rows: Iterator[Any]) -> Any:
    """openpyxl warns, as it comes to them, of the parts of a sheet that it could not save again."""
    with warnings.catch_warnings(action="ignore"):
        return next(rows, None)


def _choose_sheet(sheets: list[Any], file: InputFile) -> Any:
    titles = [sheet.title for sheet in sheets]
    if file.item is not None:
        if file.item not in titles:
            raise InputError(f'{file.name} has no sheet "{file.item}"; it has {listing(titles, 12)}.')
        return sheets[titles.index(file.item)]
    tables = [sheet for sheet in sheets if _holds_table(sheet)] or sheets[:1]
    if len(tables) > 1:
        file.request.note(
            f'{file.name} has the sheets {listing(titles)}; "{tables[0].title}" was read. '
            f"Write {file.name}::SHEET for another."
        )
    return tables[0]


def _holds_table(sheet: Any) -> bool:
    """Whether a sheet has more than notes: two rows of at least two cells."""
    sheet.reset_dimensions()
    rows = sheet.iter_rows(max_row=50, values_only=True)
    return sum(sum(value is not None for value in row) > 1 for row in rows) > 1
