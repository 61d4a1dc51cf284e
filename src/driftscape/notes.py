"""What users are told: notes with a kind, findings, and options spelt as the caller would write them.

A message marks each option with backticks, as in "Try `--pool-by site`". It is saved so, and spelt out when shown.
"""

import re
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Literal, Self

_OPTION = re.compile(r"`((?:fit )?--?[A-Za-z][\w-]*)(?: ([^`]*))?`")
_SWITCHES = {
    *("anisotropic", "correlated", "drop_relatives", "exact", "keep_failed", "keep_sex_linked", "loci_in_rows"),
    *("one_per_contig", "original", "overwrite", "pass_only", "planar", "quick", "reads", "skip_invalid", "temporal"),
}
_RENAMED = {
    "fit --nonspatial": "spatial=False",
    "--nonspatial": "spatial=False",
    "--no-temporal": "temporal=False",
    "--loci-in-columns": "loci_in_rows=False",
    "--scheduler": "client=",
    "--raster": "rasters=",
    "--out": "folder=",
    "-K": "clusters=",
}

_on_command_line = False

type Kind = Literal["relatives", "linked_block", "missingness", "drifted_site", "hybrids", "place"]


@contextmanager
def command_line(active: bool = True) -> Iterator[None]:
    """Inside, on every thread, options are spelt as flags."""
    global _on_command_line
    before, _on_command_line = _on_command_line, active
    try:
        yield
    finally:
        _on_command_line = before


def for_caller(message: str) -> str:
    """The message with its options as flags while a command is running, and otherwise as Python's keywords.

    >>> with command_line(False):
    ...     print(for_caller("Try `--quick`, `--pool-by site` or `--ploidy 4`, and raise `--max-minutes`."))
    Try quick=True, pool_by="site" or ploidy=4, and raise max_minutes=.
    """
    return _OPTION.sub(lambda found: found[0][1:-1] if _on_command_line else _as_keyword(*found.groups("")), message)


def _as_keyword(flag: str, value: str) -> str:
    name = flag.lstrip("-").replace("-", "_")
    if value[:1].isalpha() and not (value.isupper() and value.isalpha() and len(value) != 2):
        value = f'"{value}"'  # what is left bare is a number, or a placeholder such as TABLE
    return _RENAMED.get(flag, f"{name}={True if name in _SWITCHES else value}")


class Note(str):
    """A message as its reader sees it. Code tells notes apart by their ``kind``, never by their words."""

    kind: str
    marked: str

    def __new__(cls, text: str, kind: str = "") -> Self:
        marked = text.marked if isinstance(text, Note) else text
        note = super().__new__(cls, for_caller(marked))
        note.marked, note.kind = marked, kind or (text.kind if isinstance(text, Note) else "")
        return note

    def about(self, subject: object) -> "Note":
        return Note(f"{subject}: {self.marked}", self.kind)


def of_kind(notes: Iterable[str], *kinds: str) -> list[Note]:
    return [note for note in map(Note, notes) if note.kind in kinds]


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
        object.__setattr__(self, "text", Note(self.text, self.kind))
