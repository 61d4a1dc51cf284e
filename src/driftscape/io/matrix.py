"""A wide table: which way it lies, which columns hold genotypes or counts, and what the others say."""

import re
from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd

from driftscape.data.chunk import Names, numbered_loci
from driftscape.data.join import names_in
from driftscape.data.names import counts_up, match_names
from driftscape.data.request import BLANKS, split_names
from driftscape.data.roles import SAMPLE_ROLES, find_column, require_column, role_of, squeeze
from driftscape.data.sample_columns import describe_samples, label_samples, named_samples, sample_index
from driftscape.data.table import Table, distinct, numbers
from driftscape.data.values import is_number
from driftscape.errors import InputError
from driftscape.words import counted, listing

_SUFFIXED = re.compile(r"(.*?)[._\- ]?(?:allele|al|(?<=[._\- ])a)?[._\- ]?(\d+|[a-z])", re.IGNORECASE)
_SERIES = ("12345678", "01234567", "abcdefgh")
_AGAIN = re.compile(r"([._\-]\d|[._\- ]?b)?")
_ABOUT_SAMPLES = re.compile(
    r"(sex|gender|age|altitude|elevation|alt|elev|phenotype|fid|pat|mat|family|site|region|locality|location|species"
    r"|subspecies|country|group|cluster|strata|stratum|subpop|subpopulation|cohort|treatment|replicate|plot|transect"
    r"|plate|well|batch|lane|library|weight|length|month|day|notes?|comments?)(id|no|number|name|code)?"
)
_ABOUT_LOCI = re.compile(r"pos|position|bp|chr|chrom|chromosome|scaffold|contig|maf|strand|snpid|rsid|snpname")

_LOCUS = re.compile(r"(rs|ss|ax-)\d+(_\w+)?|.*(snp|chr|scaffold|contig|locus|marker)[\W_]?\d.*|.+:\d+.*", re.IGNORECASE)
_PERHAPS_LOCUS = re.compile(r"(l|loc|m|mk|ms|sat|msat|ssr)[\W_]?\d+.*|.*\d_\d{3,}", re.IGNORECASE)
_INDIVIDUAL = re.compile(r".*(sample|indiv|specimen|plant|tree|animal|bird|fish|line|strain|accession|taxa).*")
_MOST_COMPARED = 2000
_USUAL_SAMPLES = 300  # more rows than this, and than the columns, are more likely loci
_TURN = "`--loci-in-rows` or `--loci-in-columns`"

_LEADS_LOCI = re.compile(r"pos|position|bp|cm|\(c\)m|ref|alt|alleles|major|minor|counted|strand|id|name|qccode")
_SEPARATED = r"(?!\d+/\d+/\d{4}$)[\w.\-*]+(?:[/|:][\w.\-*]+)+"
_CLEAR_CALL = re.compile(rf"[ABCDGTIN]+|[acgtn]+|[RYSWKM]|{_SEPARATED}")
_CALL = re.compile(rf"[A-Za-z]{{1,2}}|{_CLEAR_CALL.pattern}")
_STRAY_FACTS = 3
"""So many columns of numbers at either end may be facts, with columns of words between them and the values."""
GAP = re.compile(r"0+|-\d+")
"""Codes that mark a gap among calls in letters."""


def about_samples(heading: str) -> bool:
    """Whether a heading is usual for a column that names or describes samples."""
    return role_of(heading) in ("sample", "zone", *SAMPLE_ROLES) or bool(_ABOUT_SAMPLES.fullmatch(squeeze(heading)))


def surely_about_loci(heading: str) -> bool:
    """Whether a heading describes loci, and could hardly be the name of a sample."""
    return bool(_ABOUT_LOCI.fullmatch(squeeze(heading)))


def allele_groups(headings: Sequence[str]) -> list[tuple[str, list[int]]]:
    """Each locus and its columns, for headings such as ``L, ""``; ``L, L``; ``L, L.1``; ``L_a, L_b``."""
    groups, start = [], 0
    by_stem: defaultdict[str, dict[str, int]] = defaultdict(dict)
    while start < len(headings):
        first, end = headings[start], start + 1
        if first and end < len(headings) and headings[end] and _continues(headings[end], first):
            first = headings[end]  # The order is L.1, L.
        while end < len(headings) and _continues(first, headings[end]):
            end += 1
        found = _SUFFIXED.fullmatch(first) if end == start + 1 and len(first) < 200 else None
        if found and found[1] and found[2].lower() not in by_stem[found[1]]:
            by_stem[found[1]][found[2].lower()] = start
        else:
            groups.append((first, list(range(start, end))))
        start = end
    for stem, columns in by_stem.items():
        suffixes = sorted(columns)
        if len(suffixes) > 1 and any(suffixes == list(series[: len(suffixes)]) for series in _SERIES):
            groups.append((stem, [columns[suffix] for suffix in suffixes]))
        else:
            groups += [(headings[column], [column]) for column in columns.values()]
    return sorted(groups, key=lambda group: min(group[1]))


def _continues(first: str, heading: str) -> bool:
    return not heading or (heading.startswith(first) and bool(_AGAIN.fullmatch(heading, len(first))))


def has_loci_in_rows(table: Table) -> bool:
    """Decide by the surest sign in the table and say so. Without a sign, warn or stop."""
    request, (n_rows, n_columns) = table.request, table.cells.shape
    for turned, sign in _signs(table):
        if turned or not table.has_header:
            request.note(f"{table.name} was read as one row a {'locus' if turned else 'sample'}, since {sign}.")
        return turned
    first = table.cells[:, 0]
    unnamed_rows = counts_up(first) or len(set(first)) < n_rows
    if table.has_header and n_rows > n_columns and unnamed_rows:
        raise InputError(
            f"{table.name} has {n_rows:,} rows and {n_columns:,} columns, and nothing shows which are the samples. "
            f"Give {_TURN}."
        )
    request.warn(
        f"{table.name} was read as one row a sample ({n_rows:,} rows, {n_columns:,} columns), but nothing in it shows "
        f"that. {_TURN} settles it."
    )
    return False


def _signs(table: Table) -> Iterator[tuple[bool, str]]:
    """Each sign of whether the rows are loci, the surest first."""
    request, (n_rows, n_columns) = table.request, table.cells.shape
    headings, first = table.written if table.has_header else [], table.cells[:, 0]
    locus = table.roles.get("locus")
    if "sample" not in table.roles and role_of(table.headings[0]) in ("locus", "contig"):
        yield True, f'it starts with "{table.headings[0]}"'
    if locus and ("locus" in table.declared or ("sample" not in table.roles and _are_names(table.column(locus)))):
        yield True, f'"{locus}" names its rows'
    for names in (names for sheet in request.sheets if (names := names_in(sheet)) is not None):
        across, down = (
            int((match_names(list(side[:_MOST_COMPARED]), names)[0] >= 0).sum()) for side in (headings, first)
        )
        if across > min(n_columns, len(names), _MOST_COMPARED) / 2 and (across > down or counts_up(first)):
            yield True, "it has the samples as its columns"
        if down > min(n_rows, len(names), _MOST_COMPARED) / 2 and not counts_up(first):
            yield False, "its rows have the names of the samples"
    # ID and name head the names of loci as often as those of samples.
    of_samples = [h for h in headings if about_samples(h) and squeeze(h) not in ("id", "name", "label", "alt")]
    of_loci = [heading for heading in headings if surely_about_loci(heading)]
    if _mostly(_LOCUS, headings) != _mostly(_LOCUS, first):
        yield _mostly(_LOCUS, first), f"its {'rows' if _mostly(_LOCUS, first) else 'columns'} are named like loci"
    if len(of_loci) > len(of_samples):
        yield True, f'"{of_loci[0]}" is about loci'
    many_rows = n_rows > max(_USUAL_SAMPLES, n_columns)
    if (
        of_samples
        or "sample" in table.declared
        or ("sample" in table.roles and not many_rows)
        or request.sample_columns is not None
    ):
        yield False, "it has columns about samples"
    paired = sum(len(columns) for _, columns in allele_groups(headings) if len(columns) == 2)
    if headings and (
        (paired > 2 and 2 * paired > n_columns)
        or _mostly(_PERHAPS_LOCUS, headings)
        or _INDIVIDUAL.fullmatch(squeeze(headings[0]))
    ):
        yield False, "its headings are those of loci"
    labelled = not is_number(first[0]) and first[0].lower() not in BLANKS
    n_values = n_columns - (labelled or counts_up(first))
    for sheet in request.sheets:
        if (len(sheet) == n_rows) != (len(sheet) == n_values):
            yield len(sheet) == n_values, f"{sheet.name} has {len(sheet):,} rows"
    if not table.has_header and max(n_rows, n_values) > max(5000, 20 * min(n_rows, n_values)):
        yield n_rows > n_values, f"it has {n_rows:,} rows and {n_values:,} columns"


def _are_names(cells: np.ndarray) -> bool:
    return len(set(cells)) == len(cells) > 3 and not any(map(is_number, cells[:20]))


def _mostly(pattern: re.Pattern[str], names: Sequence[str] | np.ndarray) -> bool:
    some = names[:_MOST_COMPARED]
    return 2 * sum(bool(pattern.fullmatch(name[:200])) for name in some) > len(some)


@dataclass(frozen=True)
class Matrix:
    """The columns ``headings`` of a table hold its values; ``label`` names its rows, if any does."""

    table: Table
    headings: list[str]
    label: str | None
    loci_in_rows: bool

    @cached_property
    def coded(self) -> tuple[np.ndarray, list[str]]:
        """The values as indices into their distinct texts, in the table's own orientation."""
        return distinct(self.table.block(self.headings))

    def by_sample(self, values: np.ndarray) -> np.ndarray:
        """Turn values in the table's orientation into shape (samples, loci)."""
        return values.T if self.loci_in_rows else values

    def numbers(self) -> np.ndarray:
        """The values, shape (samples, loci), with NaN for gaps."""
        return self.by_sample(numbers(self.table, self.headings, genetic=True))

    def place(self, sample: int, locus: int) -> str:
        """The line and column of a value, for a message."""
        row, column = (locus, sample) if self.loci_in_rows else (sample, locus)
        name = f' ("{self.table.column(self.label)[row]}")' if self.label else ""
        heading = self.headings[column]
        return f"{self.table.place(row)}{name}, " + (f'column "{heading}"' if self.table.has_header else heading)

    @property
    def names(self) -> tuple[Names | None, Names | None]:
        """The names of the samples and of the loci, where the table gives them."""
        rows = self.table.column(self.label) if self.label else None
        written = [self.table.written[self.table.positions[heading]] for heading in self.headings]
        columns = written if any(written) else None
        return (columns, rows) if self.loci_in_rows else (rows, columns)

    @property
    def named(self) -> bool:
        """Whether the samples have names, and not just the numbers of their rows."""
        names = self.names[0]
        if names is None or self.loci_in_rows or self.label != "column 1":
            return names is not None
        return not counts_up(names)

    def from_sheet(self, role: str) -> np.ndarray:
        """A column of numbers in a samples table, for each sample; NaN where there is none."""
        count, ours = self.shape[0], self.names[0]
        for sheet in self.table.request.sheets:
            if role in sheet.roles:
                values = numbers(sheet, [sheet.meant(role)], whole=True)[:, 0]
                if ours is not None and self.named and (theirs := names_in(sheet)) is not None:
                    return np.append(values, np.nan)[match_names(ours, theirs)[0]]
                if len(sheet) == count:
                    return values
        return np.full(count, np.nan)

    @property
    def shape(self) -> tuple[int, int]:
        """Samples and loci."""
        rows, columns = len(self.table), len(self.headings)
        return (columns, rows) if self.loci_in_rows else (rows, columns)

    def samples(self) -> pd.DataFrame:
        """The samples, with whatever the other columns say about them."""
        table, names = self.table, self.names[0]
        names = named_samples(self.shape[0]) if names is None else names
        if self.loci_in_rows:
            return pd.DataFrame(index=sample_index(names, table.name))
        others = set(table.headings) - {*self.headings, self.label, table.roles.get("size")}
        return label_samples(describe_samples(table.only(others), names), names, table.name, table.request)

    def loci(self) -> tuple[Names, Names | None]:
        """The names and contigs of the loci, where each takes one row or column."""
        self._doubt_ends()
        names, contig = self.names[1], self.table.roles.get("contig") if self.loci_in_rows else None
        contigs = self.table.column(contig) if contig else None
        if names is None:
            return numbered_loci(self.shape[1]), contigs
        # Pairs of columns with one heading are alleles, and "." is no name.
        twice = pd.DataFrame({"name": names, "contig": contigs}).duplicated().to_numpy() & ~np.isin(names, list(BLANKS))
        if 0 < 4 * twice.sum() <= len(names):
            self.table.request.warn(
                f"{self.table.name} has the loci {listing(np.asarray(names)[twice])} more than once, and each counts. "
                "Remove any copies."
            )
        return names, contigs

    def _doubt_ends(self) -> None:
        """Before or after a series of numbered headings, plain words are more likely facts than values."""
        numbered = np.flatnonzero([any(map(str.isdigit, heading)) for heading in self.headings])
        if 2 * len(numbered) > len(self.headings) > len(numbered) and (np.diff(numbered) == 1).all():
            odd = [*self.headings[: numbered[0]], *self.headings[numbered[-1] + 1 :]]
            self.table.request.warn(
                f"{self.table.name}: counted {listing(odd)} among the {'samples' if self.loci_in_rows else 'loci'}, "
                "though named unlike the others. `--sample-columns` sets columns aside."
            )


def find_matrix(table: Table, loci_in_rows: bool | None = None) -> Matrix:
    """Part the values of a table from its labels and other columns."""
    request, roles = table.request, table.roles
    numeric, calls, filled = _kinds(table)
    if loci_in_rows is None:
        loci_in_rows = has_loci_in_rows(table) if request.loci_in_rows is None else request.loci_in_rows
    if loci_in_rows:
        label = roles.get("locus")
        known = {label, roles.get("contig"), *_about_loci(table)}
    else:
        label = roles.get("sample")
        known = {label, roles.get("size"), *table.declared.values(), *filter(about_samples, table.written)}
    named = {
        require_column(name, table.headings, "`--sample-columns`")
        for name in split_names(request.sample_columns)
        # A second matrix, of sizes, need not have them.
        if request.sizes is None or find_column(name, table.headings)
    }
    known |= named
    first = table.headings[0]
    if (
        label is None
        and first != roles.get("contig")
        and _names_rows(
            table, first in known and not squeeze(first).endswith("name"), numeric[0], calls[0], bool(calls[1:].any())
        )
    ):
        label = first
    free = np.array(
        [not known & {*pair} and pair[0] != label for pair in zip(table.headings, table.written, strict=True)]
    )
    kind = numeric if (numeric & ~calls & free).sum() > (calls & ~numeric & free).sum() else calls
    kind = kind if (kind & free).any() else numeric
    # A column that is empty throughout is a locus only if it has a heading, or lies among the loci.
    spacer = ~filled & np.array([not name for name in table.written]) & (table.cells == "").all(axis=0)
    values = free & (kind | (~filled & ~spacer))
    if not (values & filled).any():
        raise InputError(
            f"{table.name} has no columns of genotypes or counts; it has {listing(table.headings, 12)}. "
            "A table of places goes with `--samples`. Otherwise give `--format` or `--columns`."
        )
    headings = np.array(table.headings, object)
    for index in np.flatnonzero(free & ~values & ~spacer) if label is None else ():
        if len(set(table.cells[:, index])) == len(table):
            label = table.headings[index]
            request.note(f'{table.name}: took the names of its rows from "{label}".')
            break
    aside = ~values & ~spacer & np.array([heading != label and heading not in named for heading in headings])
    _report_columns(table, values, aside, free, "samples" if loci_in_rows else "loci")
    return Matrix(table, list(headings[values]), label, loci_in_rows)


def _kinds(table: Table) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Mark the columns that mostly hold numbers, those that mostly hold calls or gaps, and those not empty."""
    codes, cells = distinct(table.cells)
    present = np.array([not table.request.is_missing(cell) for cell in cells])
    filled = present[codes].sum(axis=0)

    def number(test: Callable[[str], object]) -> np.ndarray:
        return (present & [bool(test(cell)) for cell in cells])[codes].sum(axis=0)

    numeric = (2 * number(lambda cell: is_number(cell) and ":" not in cell) >= filled) & (filled > 0)
    ungapped = filled - number(GAP.fullmatch)
    calls, clear = ((2 * number(form.fullmatch) >= ungapped) & (filled > 0) for form in (_CALL, _CLEAR_CALL))
    clear &= number("F".__eq__) == 0
    # Among bases, other letters are a sex or a state; without bases they are alleles, such as fast and slow.
    return numeric, clear if 2 * (clear & ~numeric).sum() > (calls & ~numeric).sum() else calls, filled > 0


def _report_columns(table: Table, values: np.ndarray, aside: np.ndarray, free: np.ndarray, what: str) -> None:
    """Say what was set aside. Facts stand before or after the values, so one among them may be a value that is lost."""
    request, headings = table.request, np.array(table.headings, object)
    if (unlike := aside & free).any():
        request.note(
            f"{table.name}: {counted(int(unlike.sum()), 'column')} did not hold genotypes or counts: "
            f"{listing(headings[unlike])}."
        )
    before = np.cumsum(values)
    depth = np.minimum(before, values.sum() - before)
    usual = set(table.cells[:200, values].ravel()) - {""} if (aside & (depth > 0)).any() else set()
    lost = [
        table.headings[index]
        for index in np.flatnonzero(aside & (depth > 0))
        if depth[index] > _STRAY_FACTS or np.mean([cell in usual for cell in table.cells[:200, index]]) > 0.25
    ]
    if lost:
        request.warn(
            f"{table.name}: left out {listing(lost)}, in the midst of the {what}. Mend the heading or the cells, "
            "or name columns that hold other facts with `--sample-columns`."
        )


def _about_loci(table: Table) -> list[str]:
    """The columns that describe the loci. CM or ALT does so only before the samples, as it may be one of them."""
    leading: list[str] = []
    for index, heading in enumerate(table.headings[:12]):
        cells = table.cells[:50, index]
        holds_values = any(is_number(cell) or re.fullmatch(rf"[ACGT]{{2}}|{_SEPARATED}", cell) for cell in cells)
        if _LEADS_LOCI.fullmatch(heading.lower()):
            leading = table.headings[: index + 1]
        elif index and role_of(heading) not in ("locus", "contig") and holds_values:
            break
    alleles = [heading for heading in table.headings if heading.lower() in ("ref", "alt")]
    found = list(
        dict.fromkeys([*leading, *(alleles if len(alleles) == 2 else ()), *filter(surely_about_loci, table.headings)])
    )
    if found:
        table.request.note(f"{table.name}: took {listing(found, 12)} as about the loci, and not as samples.")
    return found


def _names_rows(table: Table, known: bool, numeric: bool, call: bool, other_calls: bool) -> bool:
    """Whether the first column, whose heading does not say so, names the rows."""
    column, heading = table.cells[:, 0], table.headings[0]
    different = len(set(column)) == len(column)
    if known:
        return different and role_of(heading) in (None, "population") and squeeze(heading) not in ("pos", "position")
    if table.has_header and not table.written[0]:
        return True
    if numeric:
        if not different or not all(map(str.isdecimal, column)):
            return False
        serial = (np.diff([int(cell[:18]) for cell in column]) == 1).all() and (
            len(column) > 3 or table.name.endswith(".012")
        )
        # Dosages have one digit, so longer numbers that never repeat are names.
        dosages = all(
            len(cell.lstrip("-")) == 1 or not is_number(cell) for cell in pd.unique(table.cells[:, 1:].ravel())
        )
        return bool(serial) or (
            table.has_header and dosages and max(map(len, column)) > 1 and table.request.sizes is None
        )
    return not (call and other_calls) or (different and not any(mark in column[0] for mark in "/|") and len(column) > 4)
