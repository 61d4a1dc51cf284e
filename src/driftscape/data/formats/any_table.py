"""A table from wherever the user keeps it."""

import pandas as pd

from driftscape.data.files import InputFile
from driftscape.data.request import FilePath, Request
from driftscape.data.table import Table, read_table, table_from_frame


def load_table(source: FilePath | pd.DataFrame, name: str, request: Request) -> Table:
    """Read delimited text, a workbook or an R table, or take a DataFrame and call it ``name``."""
    if isinstance(source, pd.DataFrame):
        return table_from_frame(source, name, request)
    file = InputFile(source, request)
    return read_table(file)
