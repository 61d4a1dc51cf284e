"""Limits on the size of input, so that a damaged or absurd file is refused at once."""

from driftscape.errors import InputError, require_at_most

MAX_SAMPLES = 200_000
MAX_PLOIDY = 1_000
MAX_ALLELES = 1_000
"""At one locus."""
MAX_COUNT = 1_000_000_000
"""Gene copies or reads in one cell."""
MAX_LINE_CHARACTERS = 64_000_000
MAX_TABLE_CELLS = 200_000_000
"""In a file that is held in memory whole. Streamed formats have no limit on loci."""
MAX_DISTANCE_ROWS = 10_000
MAX_EXPANSION = 200
"""How many times its own size a compressed file may unpack to, once past ``FREE_EXPANSION_BYTES``."""
FREE_EXPANSION_BYTES = 16_000_000
MAX_WHOLE_FILE_BYTES = 2_000_000_000
"""An R file or a workbook, unpacked."""


def require_cells(cells: int, place: str) -> None:
    """Refuse data that would not fit in memory."""
    require_at_most(cells, MAX_TABLE_CELLS, "cells", place, "Use PLINK bed or VCF, which are streamed.")


def require_plausible_expansion(unpacked: int, packed: int, place: str) -> None:
    """Refuse a compressed file that unpacks to far more than real data do."""
    if unpacked > max(FREE_EXPANSION_BYTES, MAX_EXPANSION * packed):
        raise InputError(
            f"{place} unpacks to more than {MAX_EXPANSION} times its size, which is past the limit. "
            "If it does hold real data, unpack it first."
        )
