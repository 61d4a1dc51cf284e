"""The readers, one for each format, and the choice between them."""

from collections.abc import Callable
from dataclasses import dataclass

import pandas as pd

from driftscape.data.counts import AlleleCounts
from driftscape.data.files import InputFile
from driftscape.data.formats import count_table, plink, vcf
from driftscape.data.formats.any_table import load_table
from driftscape.data.request import FilePath, Request


@dataclass(frozen=True)
class Format:
    read: Callable
    may_be_reads: bool = False


FORMATS = {
    "plink": Format(plink.read_bed),
    "vcf": Format(vcf.read_vcf, True),
    "counts": Format(count_table.read_count_table, True),
}


def read_counts(data: FilePath | pd.DataFrame, request: Request) -> tuple[AlleleCounts, str]:
    """Read the data, and name their format."""
    if not isinstance(data, pd.DataFrame):
        file = InputFile(data, request)
        if plink.is_bed(file):
            return plink.read_bed(file), "plink"
        if vcf.is_vcf(file):
            return vcf.read_vcf(file), "vcf"
    return count_table.read_count_table(load_table(data, "the table", request)), "counts"
