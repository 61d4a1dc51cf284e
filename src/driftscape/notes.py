"""What users are told: findings, and options named as the caller would write them.

Messages are written with the flags, and pass through ``for_caller`` on their way out.
"""

import re
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Literal

SWITCHES = [
    "anisotropic",
    "correlated",
    "drop-relatives",
    "exact",
    "keep-failed",
    "keep-sex-linked",
    "loci-in-rows",
    "one-per-contig",
    "original",
    "overwrite",
    "pass-only",
    "planar",
    "quick",
    "reads",
    "skip-invalid",
    "temporal",
]
WITH_VALUES = [
    "alleles",
    "blur",
    "cell-size",
    "classes",
    "columns",
    "contigs",
    "cores",
    "covariates",
    "crs",
    "date-order",
    "decimal",
    "deme-sizes",
    "dimensions",
    "distances",
    "drop-contigs",
    "drop-loci",
    "drop-samples",
    "edges",
    "encoding",
    "environment",
    "extra-columns",
    "folds",
    "forecast",
    "format",
    "generation-time",
    "groups",
    "habitat",
    "inbreeding",
    "lag-classes",
    "loci",
    "map-loci",
    "max-clusters",
    "max-locus-missing",
    "max-minutes",
    "max-sample-missing",
    "migration",
    "min-depth",
    "min-maf",
    "missing",
    "no-data",
    "nugget",
    "order",
    "ploidy",
    "pool-by",
    "pool-size",
    "power",
    "quantities",
    "reach",
    "resolution",
    "rows-per-sample",
    "sample-columns",
    "samples",
    "sizes",
    "smoothness",
    "spacing",
    "species",
    "threshold",
    "vcf-field",
    "where",
    "within",
]
_RENAMED = {
    "fit --nonspatial": "spatial=False",
    "--nonspatial": "spatial=False",
    "--loci-in-columns": "loci_in_rows=False",
    "--scheduler": "client=",
    "--raster": "rasters=",
    "--out": "folder=",
    "-K": "clusters=",
}
_CHOICES = [
    "site",
    "grid",
    "free",
    "shared",
    "none",
    "window",
    "island",
    "graph",
    "bounded",
    "directional",
    "land",
    "sea",
    "dmy",
    "mdy",
    "comma",
    "point",
    "genotypes",
    "counts",
    "count-matrix",
    "frequencies",
    "structure",
    "dart",
]
_VALUE = rf""""[^"]*"|'[^']*'|-?\d+(?:\.\d+)?\b|[\w-]+=[\w=,-]*\w|[A-Z][\w:]*\b|(?:{"|".join(_CHOICES)})(?![\w-])"""
_OPTION = re.compile(
    rf"""(?<![\w"/-])(?:(?P<renamed>{"|".join(_RENAMED)})|--(?P<switch>{"|".join(SWITCHES)})"""
    rf"""|--(?P<name>{"|".join(WITH_VALUES)})(?![\w-])(?: (?P<value>{_VALUE}))?)(?![\w-])"""
)

_on_command_line = False

type Kind = Literal["relatives", "linked_block", "missingness", "drifted_site", "hybrids", "place"]


@contextmanager
def command_line(active: bool = True) -> Iterator[None]:
    """Inside, on every thread, messages keep their flags."""
    global _on_command_line
    before, _on_command_line = _on_command_line, active
    try:
        yield
    finally:
        _on_command_line = before


def for_caller(message: str) -> str:
    """The message with its options as Python's keywords, unless a command is running.

    >>> with command_line(False):
    ...     print(for_caller("Try --quick, --pool-by site or --ploidy 4, and raise --max-minutes."))
    Try quick=True, pool_by="site" or ploidy=4, and raise max_minutes=.
    """
    return message if _on_command_line else _OPTION.sub(_as_keyword, message)


def _as_keyword(found: re.Match[str]) -> str:
    if found["renamed"]:
        return _RENAMED[found["renamed"]]
    if found["switch"]:
        return f"{found['switch'].replace('-', '_')}=True"
    value = found["value"] or ""
    if value[:1].isalpha() and not (value.isupper() and value.isalpha() and len(value) != 2):
        value = f'"{value}"'  # what is left bare is a number, or a placeholder such as TABLE
    return f"{found['name'].replace('-', '_')}={value}"


@dataclass(frozen=True)
class Finding:
    """One entry of ``findings`` in ``summary.json``.

    Attributes
    ----------
    kind
        Which screen found it.
    text
        What was found and what to do about it, in sentences.
    samples, loci
        The names of those concerned.
    """

    kind: Kind
    text: str
    samples: tuple[str, ...] = ()
    loci: tuple[str, ...] = ()

    def __post_init__(self) -> None:
        object.__setattr__(self, "text", for_caller(self.text))
