"""The user's own distances between samples."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from driftscape.data import limits
from driftscape.data.chunk import as_numbers
from driftscape.data.files import InputFile
from driftscape.data.join import labellings, rows_in_order
from driftscape.data.names import counts_up, match_names
from driftscape.data.request import Request
from driftscape.data.rows import Row, cell_text, read_rows
from driftscape.data.table import Table, numbers
from driftscape.data.values import is_number
from driftscape.errors import InputError, require_at_most
from driftscape.words import counted, listing

_NO_NAME = "[VXvx]"
"""What R puts before the number of a column that has no name."""
_ROUNDING = 1e-3
"""Asymmetry, or a diagonal, up to this share of the largest distance is put down to rounding."""


def distances_for(samples: pd.DataFrame, source: Any, request: Request) -> np.ndarray:
    """Distances between the samples from a file, a DataFrame or an array; NaN where there is none."""
    names: list[str] | None = None
    if isinstance(source, InputFile):
        place = source.name
        matrix, names = _read_matrix(source)
    else:
        source = names_both_ways(source)
        place, matrix = "distances", as_numbers(source, "distances")
        if isinstance(source, pd.DataFrame) and not isinstance(source.columns, pd.RangeIndex):
            names = [cell_text(name) for name in source.columns]
            if not isinstance(source.index, pd.RangeIndex):
                side = [cell_text(name) for name in source.index]
                matrix = _in_column_order(matrix, side, names, place)
                names = side if _says_nothing(names, side) else names
    matrix = checked_distances(
        matrix, names or [f"row {row + 1}" for row in range(len(np.atleast_1d(matrix)))], place, request
    )
    require_at_most(len(samples), limits.MAX_DISTANCE_ROWS, "samples with distances", place, "Use coordinates.")
    rows = _rows_by_name(samples, names, place, request) if names else None
    if rows is None:
        rows = rows_in_order(samples, len(matrix), f"{place} has no sample names", place, request)
    distances = np.pad(matrix, (0, 1), constant_values=np.nan)[np.ix_(rows, rows)]
    np.fill_diagonal(distances, 0)
    return distances


def _rows_by_name(samples: pd.DataFrame, names: list[str], place: str, request: Request) -> np.ndarray | None:
    """Each sample's row, or None if the names are only the numbers that R and pandas give to a bare matrix."""
    matches = [
        (ours, match_names(wanted, names)[0])
        for ours, wanted in labellings(samples)
        if not (ours == "population" and request.numbered_populations and len(set(wanted)) != len(names))
    ]
    ours, rows = max(matches, key=lambda match: (match[1] >= 0).sum())
    # A column that repeats a few of those numbers, such as a plate's, does not name the rows.
    if counts_up(names, f"{_NO_NAME}?") and ((rows < 0).all() or len(names) == len(samples) > len(set(rows))):
        return None
    if (rows < 0).all():
        raise InputError(
            f"No sample of the data ({listing(samples.index, 3)}) is named in {place} ({listing(names, 3)}). "
            "Make the names agree, or remove them to take the rows in the order of the data."
        )
    request.note(f"Distances come from {place}, matched by {ours}.")
    return rows


def names_both_ways(matrix: Any) -> Any:
    """A square DataFrame with names along one side only, with them along both; anything else as it is."""
    if isinstance(matrix, pd.DataFrame) and matrix.shape[0] == matrix.shape[1]:
        for axis in (0, 1):
            if isinstance(matrix.axes[axis], pd.RangeIndex) and not pd.api.types.is_integer_dtype(
                matrix.axes[1 - axis]
            ):
                return matrix.set_axis(matrix.axes[1 - axis], axis=axis)
    return matrix


def checked_distances(matrix: np.ndarray, names: Sequence[str], place: str, request: Request) -> np.ndarray:
    """A symmetric matrix with a zero diagonal. One triangle is enough; other gaps stay NaN."""
    if matrix.shape != (len(names), len(names)):
        raise InputError(f"{place} has shape {matrix.shape}, but it must be square, {len(names):,} by {len(names):,}.")
    matrix = matrix.copy()
    above = np.triu(np.ones(matrix.shape, bool), 1)
    for empty, other in ((above, above.T), (above.T, above)):
        if not (matrix[empty] > 0).any() and not (matrix[empty] < 0).any() and (matrix[other] > 0).any():
            matrix[empty] = matrix.T[empty]
            request.note(f"{place} has one triangle of distances, which was mirrored.")
    finite = np.where(np.isfinite(matrix), matrix, np.nan)
    tolerance = _ROUNDING * np.nan_to_num(finite).max(initial=0)
    diagonal = np.eye(len(matrix), dtype=bool)
    for bad, problem in (
        (np.isinf(matrix) | ((matrix < 0) & ~diagonal), "is not a distance"),
        (diagonal & (np.abs(matrix) > tolerance), "should be zero. Are these similarities?"),
        (
            np.abs(finite - finite.T) > tolerance,
            "differs from the way back. Make the matrix symmetric",
        ),
    ):
        for row, column in np.argwhere(bad)[:1]:
            raise InputError(
                f'{place}: {matrix[row, column]:g}, from "{names[row]}" to "{names[column]}", {problem}'
                + ("" if problem.endswith("?") else ".")
            )
    tidy = (matrix + matrix.T) / 2
    np.fill_diagonal(tidy, 0)
    if (change := np.nan_to_num(np.abs(tidy - matrix)).max()) > 0:
        request.note(f"{place}: evened out rounding of up to {change:.2g} on the diagonal or between the triangles.")
    return tidy


def _says_nothing(columns: list[str], rows: list[str]) -> bool:
    """Whether the columns have R's V1, V2, ..., and the rows something else."""
    return len(rows) == len(columns) and counts_up(columns, _NO_NAME) and not set(rows) & set(columns)


def _in_column_order(matrix: np.ndarray, rows: list[str], columns: list[str], place: str) -> np.ndarray:
    if len(set(rows)) < len(rows):
        raise InputError(f"{place} has more than one row for {listing(pd.Index(rows)[pd.Index(rows).duplicated()])}.")
    if _says_nothing(columns, rows):
        return matrix
    order = match_names(columns, rows)[0]
    if sorted(order) != list(range(len(rows))):
        odd = sorted(set(rows) ^ set(columns))
        cause = f"differ in {listing(odd)}" if odd else "have a blank or repeated name"
        raise InputError(f"{place}: its rows and columns {cause}.")
    return matrix[order]


def _read_matrix(file: InputFile) -> tuple[np.ndarray, list[str] | None]:
    """A square or triangular matrix, with names along the top, down the side, both or neither."""
    rows, separator = _matrix_rows(file)
    top, side = rows[0][1], [cells[0] for _, cells in rows[1:]]
    header = None
    # A bare matrix also has its first column along the top, but after a zero.
    from_zero = len(top) > len(side) and is_number(top[0])
    named_both_ways = sorted(top[-len(side) :]) == sorted(side) and len(side) > 1 and not from_zero
    if not top[0] or named_both_ways or (len(top) > 1 and not any(map(is_number, top))):
        header, rows = top[-len(side) :], rows[1:]
    count = len(rows)
    widest = max(len(cells) for _, cells in rows)
    labelled = named_both_ways or widest > count or not is_number(rows[-1][1][0] or "0")
    grid = np.full((count, count), "", object)
    for index, (line, cells) in enumerate(rows):
        values = cells[1:] if labelled else cells
        if len(values) > count:
            raise file.error(line, f"{counted(len(values), 'distance')} in {count:,} rows; the matrix must be square.")
        grid[index, : len(values)] = values
    lines = np.array([line for line, _ in rows])
    written = header if header and len(header) == count else [""] * count
    table = Table(file.name, file.request, written, grid, lines, np.full(count, count), separator)
    matrix = numbers(table, table.headings)
    names = [cells[0] for _, cells in rows] if labelled else header
    if names is not None:
        matrix = _in_column_order(matrix, names, header or names, file.name)
    return matrix, names if header is None or _says_nothing(header, names or []) else header


def _is_title(rows: list[list[str]]) -> bool:
    """Whether the first row is a title or PHYLIP's count, and not the tip of a triangle."""
    first = rows[0]
    if first == [str(len(rows) - 1)]:
        return True
    short = len(first) == 1 or (len(first) == 2 and len(rows[-1]) > 4)
    return short and [len(rows[1]), len(rows[2])] != [len(first) + 1, len(first) + 2]


def _matrix_rows(file: InputFile) -> tuple[list[Row], str]:
    stream, separator = read_rows(file)
    rows = []
    for line, cells in stream:
        while not cells[-1]:
            cells.pop()
        if not cells[0].startswith("#"):
            rows.append((line, cells))
        require_at_most(max(len(cells), len(rows)) - 2, limits.MAX_DISTANCE_ROWS, "rows or columns", file.name)
    while len(rows) > 2 and _is_title([cells for _, cells in rows]):
        file.request.note(f"{file.name}: skipped line {rows.pop(0)[0]}, above the matrix.")
    if len(rows) < 2:
        raise InputError(f"{file.name} does not hold a matrix of distances.")
    if len(rows) > 4 and all(len(cells) == 3 for _, cells in rows):
        raise InputError(
            f"{file.name} has {len(rows):,} rows of three cells, like a list of pairs. "
            "Pivot it into a matrix with a row and a column for each sample."
        )
    return rows, separator
