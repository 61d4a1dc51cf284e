"""A table from wherever the user keeps it."""

import os
from typing import Any

import pandas as pd

from driftscape.data.files import InputFile
from driftscape.data.request import FilePath, Request
from driftscape.data.table import Table, read_table, table_from_frame
from driftscape.io import r_objects


def open_source(source: Any, request: Request) -> Any:
    """A path as a file, or as a DataFrame if it holds an R table. Anything else stays as it is."""
    if not isinstance(source, str | os.PathLike):
        return source
    file = InputFile(source, request)
    if not r_objects.is_r_file(file):
        return file
    found = r_objects.only_object(file, r_objects.load_objects(file), [r_objects.is_tabular], "data frame or matrix")
    return r_objects.as_frame(found)


def load_table(source: FilePath | pd.DataFrame, name: str, request: Request) -> Table:
    """Read delimited text, a workbook or an R table, or take a DataFrame and call it ``name``."""
    if isinstance(source, pd.DataFrame):
        return table_from_frame(source, name, request)
    file = InputFile(source, request)
    opened = open_source(source, request)
    return table_from_frame(opened, file.name, request) if isinstance(opened, pd.DataFrame) else read_table(file)
