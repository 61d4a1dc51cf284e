"""Allele calls gathered row by row, for the formats that name each gene copy."""

from collections import defaultdict
from collections.abc import Iterable, Sequence
from itertools import count

import numpy as np

from driftscape.data import limits
from driftscape.data.files import InputFile
from driftscape.data.request import Request, plain_code
from driftscape.errors import InputError, counted, listing


class Calls:
    """Rows of allele names, held as numbers."""

    def __init__(self, file: InputFile) -> None:
        self.file = file
        self._numbers: defaultdict[str, int] = defaultdict(count().__next__)
        self._rows: list[np.ndarray] = []
        self._cells = 0

    def add(self, alleles: Sequence[str]) -> None:
        """Append a row."""
        self._cells += len(alleles)
        limits.require_cells(self._cells, self.file.name)
        self._rows.append(np.fromiter(map(self._numbers.__getitem__, alleles), np.int32, len(alleles)))

    def array(self, loci: int, ploidy: int) -> np.ndarray:
        """The calls, shape (samples, loci, ploidy), from rows that have each locus's copies side by side."""
        if not self._rows:
            raise InputError(f"{self.file.name} has no genotypes.")
        return np.stack(self._rows).reshape(-1, loci, ploidy)

    def alleles(self, conventions: Iterable[str]) -> list[str | None]:
        """The allele that each number stands for, or None if it is missing."""
        tally = sum((np.bincount(row, minlength=len(self._numbers)) for row in self._rows), np.zeros(1, int))
        return allele_names(list(self._numbers), tally, conventions, self.file.name, self.file.request)


def allele_names(
    cells: Sequence[str], tally: np.ndarray, conventions: Iterable[str], place: str, request: Request
) -> list[str | None]:
    """Each distinct cell as an allele, or None if it is blank or a missing code, which is then reported."""
    codes = {code.lower() for code in conventions}
    names: list[str | None] = []
    for cell in cells:
        name = plain_code(cell).upper()
        # 091 and 91 are one fragment length, whether or not a spreadsheet has been at the file.
        name = (name.lstrip("0") or "0") if name.isdecimal() else name
        names.append(
            None if request.is_missing(cell) or name.lower() in codes | request.missing_codes else name
        )
    gaps = [index for index, name in enumerate(names) if name is None and tally[index]]
    if gaps:
        request.note(
            f"{place}: took {listing(cells[index] for index in gaps)} as missing "
            f"({counted(int(tally[gaps].sum()), 'gene copy', 'gene copies')})."
        )
    return names
