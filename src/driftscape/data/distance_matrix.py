"""The user's own distances between samples."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from driftscape.data import limits
from driftscape.data.arrays import as_numbers
from driftscape.data.columns import numbers
from driftscape.data.files import InputFile
from driftscape.data.join import labellings, match_names, rows_in_order
from driftscape.data.request import Request
from driftscape.data.rows import cell_text, read_rows
from driftscape.data.table import Table
from driftscape.data.values import is_number
from driftscape.errors import InputError, counted, listing

_ROUNDING = 1e-3
"""Asymmetry, or a diagonal, up to this share of the largest distance is put down to rounding."""


def distances_for(samples: pd.DataFrame, source: Any, request: Request) -> np.ndarray:
    """Distances between the samples from a file, a DataFrame or an array; NaN where there is none."""
    names: list[str] | None = None
    if isinstance(source, InputFile):
        place = source.name
        matrix, names = _read_matrix(source)
    else:
        place, matrix = "distances", as_numbers(source, "distances")
        if isinstance(source, pd.DataFrame) and not isinstance(source.columns, pd.RangeIndex):
            names = [cell_text(name) for name in source.columns]
            if not isinstance(source.index, pd.RangeIndex):
                matrix = _in_column_order(matrix, [cell_text(name) for name in source.index], names, place)
    matrix = checked_distances(
        matrix, names or [f"row {row + 1}" for row in range(len(np.atleast_1d(matrix)))], place, request
    )
    limits.require_at_most(
        len(samples), limits.MAX_DISTANCE_ROWS, "samples with distances", place, "Use coordinates."
    )
    if names is None:
        rows = rows_in_order(samples, len(matrix), place, request)
    else:
        matches = [(ours, match_names(wanted, names)[0]) for ours, wanted in labellings(samples)]
        ours, rows = max(matches, key=lambda match: (match[1] >= 0).sum())
        if (rows < 0).all():
            raise InputError(
                f"No sample of the data ({listing(samples.index, 3)}) is named in {place} ({listing(names, 3)})."
            )
        request.note(f"Distances come from {place}, matched by {ours}.")
    distances = np.pad(matrix, (0, 1), constant_values=np.nan)[np.ix_(rows, rows)]
    np.fill_diagonal(distances, 0)
    return distances


def checked_distances(matrix: np.ndarray, names: Sequence[str], place: str, request: Request) -> np.ndarray:
    """A symmetric matrix with a zero diagonal. One triangle is enough; other gaps stay NaN."""
    if matrix.shape != (len(names), len(names)):
        raise InputError(
            f"{place} has shape {matrix.shape}, but it must be square, {len(names):,} by {len(names):,}."
        )
    matrix = matrix.copy()
    above = np.triu(np.ones(matrix.shape, bool), 1)
    for empty, other in ((above, above.T), (above.T, above)):
        if not np.nan_to_num(matrix[empty]).any() and np.nan_to_num(matrix[other]).any():
            matrix[empty] = matrix.T[empty]
            request.note(f"{place} has one triangle of distances, which was mirrored.")
    tolerance = _ROUNDING * np.max(matrix, where=np.isfinite(matrix), initial=0)
    diagonal = np.eye(len(matrix), dtype=bool)
    for bad, problem in (
        (np.isinf(matrix) | ((matrix < 0) & ~diagonal), "is not a distance"),
        (diagonal & (np.abs(matrix) > tolerance), "should be zero. Are these similarities?"),
        (
            np.abs(np.nan_to_num(matrix) - np.nan_to_num(matrix.T)) * ~np.isnan(matrix + matrix.T)
            > tolerance,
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
        request.note(
            f"{place}: evened out rounding of up to {change:.2g} on the diagonal or between the triangles."
        )
    return tidy


def _in_column_order(matrix: np.ndarray, rows: list[str], columns: list[str], place: str) -> np.ndarray:
    if len(set(rows)) < len(rows):
        raise InputError(
            f"{place} has more than one row for {listing(pd.Index(rows)[pd.Index(rows).duplicated()])}."
        )
    if sorted(rows) != sorted(columns):
        raise InputError(
            f"{place}: its rows and columns differ in {listing(sorted(set(rows) ^ set(columns)))}."
        )
    return matrix[pd.Index(rows).get_indexer(columns)]


def _read_matrix(file: InputFile) -> tuple[np.ndarray, list[str] | None]:
    """A square or lower-triangular matrix, with names along the top, down the side, both or neither."""
    stream, separator = read_rows(file)
    rows = []
    for line, cells in stream:
        limits.require_at_most(len(cells) - 1, limits.MAX_DISTANCE_ROWS, "columns", file.name)
        while not cells[-1]:
            cells.pop()
        if not cells[0].startswith("#"):
            rows.append((line, cells))
    # A title, or PHYLIP's count, stands alone on its line. So does the zero that starts a triangle.
    while (
        rows
        and len(rows[0][1]) == 1
        and rows[0][1][0].strip("0.,")
        and (
            len(rows) < 3
            or len(rows[1][1]) > 2
            or len(rows[1][1]) == len(rows[-1][1])
            or is_number(rows[0][1][0])
        )
    ):
        del rows[0]
    if len(rows) < 2:
        raise InputError(f"{file.name} does not hold a matrix of distances.")
    top, side = rows[0][1], [cells[0] for _, cells in rows[1:]]
    header = None
    if (
        not top[0]
        or (sorted(top[-len(side) :]) == sorted(side) and top[0].strip("0.,"))
        or (not any(map(is_number, top)) and len(top) > 1)
    ):
        header, rows = top[-len(side) :], rows[1:]
    count = len(rows)
    labelled = max(len(cells) for _, cells in rows) > count or not is_number(rows[-1][1][0] or "0")
    labelled = labelled or (header is not None and sorted(header) == sorted(side))
    grid = np.full((count, count), "", object)
    for index, (line, cells) in enumerate(rows):
        if len(cells) - labelled > count:
            raise file.error(
                line,
                f"{counted(len(cells) - labelled, 'distance')} in a matrix of {count:,} rows; it must be square.",
            )
        grid[index, : len(cells) - labelled] = cells[labelled:]
    lines = np.array([line for line, _ in rows])
    table = Table(file.name, file.request, [""] * count, grid, lines, np.full(count, count), separator)
    if header is not None and len(header) == count:
        table = replace(table, written=header)
    matrix = numbers(table, table.headings)
    names = [cells[0] for _, cells in rows] if labelled else header
    if names is not None:
        matrix = _in_column_order(matrix, names, header or names, file.name)
    return matrix, header or names
