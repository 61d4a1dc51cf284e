"""Samples tables, and their join to the samples of the data: by name, by a column such as population, or by order."""

import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from driftscape.data.names import counts_up, match_names
from driftscape.data.request import BLANKS, Request
from driftscape.data.roles import COORDINATES, PLACE_ROLES, SAMPLE_ROLES, TIME_ROLES, role_of
from driftscape.data.sample_columns import describe_samples
from driftscape.data.table import Table
from driftscape.data.values import is_number, parse_degrees
from driftscape.errors import InputError
from driftscape.words import counted, listing

_MEASURED = (*COORDINATES, "time", "ploidy", "pool_size")


@dataclass(frozen=True)
class Sheet:
    """A samples table: its columns, and those that might name the samples, the likeliest first."""

    name: str
    frame: pd.DataFrame
    keys: dict[str, np.ndarray]
    has_names: bool
    """Whether the keys are names even if they match nothing, unlike measurements or the numbers of rows."""


def read_sheet(table: Table, samples: Sequence[str] = ()) -> Sheet:
    """Interpret a table as a samples table. The names of the ``samples`` help where it has no header."""
    if _starts_with_a_sample(table, samples):
        cells = np.vstack([np.array(table.written, object), table.cells])
        lines, widths = np.r_[table.lines[0] - 1, table.lines], np.r_[len(table.written), table.widths]
        table = replace(table, written=[""] * len(table.written), cells=cells, lines=lines, widths=widths)
    if not _has_headings(table):
        table = _with_usual_headings(replace(table, written=[""] * len(table.written)), samples)
    keys = _keys(table)
    names = next(iter(keys.values()), np.array([f"number {row + 1}" for row in range(len(table))]))
    frame = describe_samples(table.only(h for h in table.headings if h != table.roles.get("sample")), names)
    return Sheet(table.name, frame, keys, _has_names(table, keys))


def names_in(table: Table) -> np.ndarray | None:
    """The names that a samples table seems to hold, as far as can be told before the data are read."""
    if _has_headings(table):
        keys = _keys(table)
        return next(iter(keys.values())) if _has_names(table, keys) else None
    return None if any(map(is_number, table.cells[:, 0])) else table.cells[:, 0]


def _starts_with_a_sample(table: Table, samples: Sequence[str]) -> bool:
    """The first row of a population map is all words, and so may have passed for a header."""
    if not table.has_header or len(table.written) > 3 or table.roles.keys() - {"population"}:
        return False
    first = [name for name in table.written[:2] if name not in table.cells]
    return bool((match_names(first, samples)[0] >= 0).any())


def _has_headings(table: Table) -> bool:
    """R's own headings say no more than none."""
    return not all(re.fullmatch(r"([VX]\d)?", heading) for heading in table.written)


def _has_names(table: Table, keys: dict[str, np.ndarray]) -> bool:
    def are_names(heading: str, cells: np.ndarray) -> bool:
        filled = [cell for cell in cells if cell.lower() not in BLANKS]
        decimals = all(map(is_number, filled)) and not all(map(str.isdecimal, filled))
        return heading in table.roles.values() or not (decimals or (heading == "column 1" and counts_up(cells)))

    return table.request.roles.get("sample") != "" and any(are_names(*key) for key in keys.items())


def _keys(table: Table) -> dict[str, np.ndarray]:
    roles = table.roles
    taken = {roles[role] for role in SAMPLE_ROLES if role in roles and role != "population"}
    others = [heading for heading in table.headings if heading not in taken]
    if "sample" in table.declared:
        others = [roles["sample"]]
    elif table.request.roles.get("sample") == "":
        # That is meant for the table that has no names. Numbers may agree by chance, but words do not.
        others = [heading for heading in others if not all(map(is_number, table.cells[:20, table.positions[heading]]))]
    # Beyond the usual headings and the first column, only words can be names.
    usual = [
        heading for heading in (roles.get("sample"), table.headings[0], roles.get("population")) if heading in others
    ]
    cells = {heading: table.cells[:, table.positions[heading]] for heading in others}
    return {
        heading: cells[heading]
        for heading in dict.fromkeys([*usual, *others[:30]])
        if heading
        and (heading in usual or role_of(heading) == "sample" or not all(map(is_number, cells[heading][:20])))
    }


def _with_usual_headings(table: Table, samples: Sequence[str]) -> Table:
    """Head a table of places, or a population map, by what its columns hold."""
    request, columns = table.request, list(table.cells.T)
    numbered = [table.column(table.roles[role]) for role in table.declared if role in SAMPLE_ROLES]
    for_places = [table.column(table.roles[role]) for role in table.declared if role in PLACE_ROLES]
    # Numbers in --columns that point at words are meant for another table.
    if numbered and (len(request.sheets) == 1 or all(any(map(is_number, column)) for column in for_places)):
        return table
    pair = ["x", "y"] if request.planar or request.crs else ["longitude", "latitude"]
    only_places = pair[0] == "x" and len(request.sheets) < 2
    numeric = [_holds_numbers(column) for column in columns]
    matched = [int((match_names(samples, column)[0] >= 0).sum()) for column in columns[:2]]
    whole = all(cell.removeprefix("-").isdecimal() for column in columns[-2:] for cell in column)
    if len(columns) == 1:
        written = ["x"] if numeric[0] and request.planar else ["sample"]
    elif len(columns) == 2 and 2 * matched[1] > len(samples) and matched[1] > matched[0] and not numeric[0]:
        written = ["population", "sample"]
    elif len(columns) == 2:
        named = 2 * matched[0] > len(samples) and not only_places
        written = pair if all(numeric) and not named else ["sample", "population"]
    elif len(columns) == 3 and 2 * matched[1] > len(samples) and matched[1] > matched[0] and not numeric[1]:
        written = ["family", "sample", "population"]
    elif len(columns) == 3:
        groups = whole and not only_places and all(counts_up(sorted(set(column), key=int)) for column in columns[1:])
        written = ["sample", *pair] if all(numeric[1:]) and not groups else ["sample", "population", "group"]
    else:
        raise InputError(
            f"{table.name} has {len(columns)} columns and no header. Add one, or number the columns, "
            "as in `--columns sample=1,longitude=3,latitude=4`."
        )
    taken = f"{table.name} has no header, so its columns were taken as {', '.join(written)}."
    request.note(taken)
    first = len(columns) - 1
    if "longitude" in written and (doubt := _doubt_about_degrees(columns[-2], whole, first)):
        request.warn(f"{taken} {doubt} To confirm them, give `--columns longitude={first},latitude={first + 1}`.")
    if "group" in written and all(numeric[1:]):
        request.note(f"If {table.name} holds places, give `--planar` or `--columns longitude=2,latitude=3`.")
    return replace(table, written=written)


def _holds_numbers(column: np.ndarray) -> bool:
    filled = [cell for cell in column if cell.lower() not in BLANKS]
    return 2 * sum(map(is_number, filled)) >= len(filled)


def _doubt_about_degrees(longitudes: np.ndarray, whole: bool, first: int) -> str:
    """Why bare numbers might not be longitude and latitude; nothing if they show that they are."""
    if whole:
        return "They are all whole numbers: if they number populations, add a header, and if they are x, y, `--planar`."
    if any(map(_cannot_be_latitude, longitudes)):
        return ""
    return f"If latitude comes first, give `--columns latitude={first},longitude={first + 1}`."


def _cannot_be_latitude(cell: str) -> bool:
    try:
        return abs(parse_degrees(cell, "NS")) > 90
    except ValueError:
        return is_number(cell)


@dataclass(frozen=True)
class Joined:
    """Which samples a table had a row for, and a sentence or two on the names that were left over."""

    table: str
    found: np.ndarray
    left_over: str


@dataclass(frozen=True)
class _Match:
    """The row for each sample (or -1), from comparing the labels called ``ours`` with the column ``heading``."""

    ours: str
    heading: str
    wanted: list[str]
    offered: list[str]
    rows: np.ndarray
    ignored: str

    @property
    def found(self) -> int:
        return int((self.rows >= 0).sum())


def join_all(
    samples: pd.DataFrame, sheets: list[Sheet], request: Request, named: bool
) -> tuple[pd.DataFrame, list[Joined]]:
    """Add the columns of every sheet to the samples. Samples that are not ``named`` take a sheet's names.

    The sheet that names most samples goes first, so a table of sites waits for the population map.
    """
    waiting, joins, own = list(sheets), [], set(samples.columns)
    while waiting:
        matches = [_best_match(samples, sheet, request, named) for sheet in waiting]
        ranks = [_urgency(sheet, match, len(samples)) for sheet, match in zip(waiting, matches, strict=True)]
        turn = ranks.index(max(ranks))
        sheet, match = waiting.pop(turn), matches[turn]
        if match:
            rows, left_over = match.rows, _announce(match, sheet, request)
        else:
            rows, left_over = _rows_without_a_match(samples, sheet, request, named), ""
            names = next(iter(sheet.keys.values()), ())
            if not named and sheet.has_names and len(set(names)) == len(names) == len(samples) and all(names):
                samples, named = samples.set_axis(pd.Index(names, name="sample", dtype=object)), True
        added = sheet.frame.reindex(rows).set_axis(samples.index)
        if match and match.ours in samples and match.ours == (role_of(match.heading) or match.heading):
            added = added.drop(columns=match.ours, errors="ignore")
        samples = _with_columns(samples, added, own, sheet.name, request)
        own -= set(added.columns)
        joins.append(Joined(sheet.name, rows >= 0, left_over))
    return samples, joins


def _urgency(sheet: Sheet, match: _Match | None, samples: int) -> tuple[bool, int, bool, bool]:
    # Populations numbered 1, 2, 3 also match samples numbered so, until a population map says otherwise.
    sure = match is not None and not (match.ours == "name" and role_of(match.heading) == "population")
    return sure, match.found if match else 0, len(sheet.frame) == samples, sheet.has_names


def labellings(samples: pd.DataFrame) -> Iterator[tuple[str, list[str]]]:
    """The ways in which another file may refer to the samples: by name, or by a column such as population."""
    yield "name", list(samples.index)
    if "time" in samples and all("@" in name for name in samples.index):
        yield "name", [name.rpartition("@")[0] for name in samples.index]
    columns = [column for column in samples.columns if column not in _MEASURED]
    for column in sorted(columns, key=lambda column: column not in ("label", "population"))[:30]:
        yield column, ["" if pd.isna(value) else str(value) for value in samples[column]]


def rows_in_order(samples: pd.DataFrame, count: int, reason: str, place: str, request: Request) -> np.ndarray:
    """The row for each sample where names cannot be compared: one row a sample, or one a population."""
    if count == len(samples):
        request.note(f"{reason}, so its rows were taken in the order of the data.")
        return np.arange(count)
    held = counted(len(samples), "sample")
    if "population" in samples:
        rows, populations = pd.factorize(samples["population"])
        if count == len(populations):
            request.note(f"{reason}, so its rows were taken as the populations, in the order of the data.")
            return rows
        held += f" in {counted(len(populations), 'population')}"
    hint = "It needs one row for each, in their order."
    if count == 2 * len(samples):
        hint = "Does it have two rows for each individual? It needs one."
    elif request.numbered_populations:
        hint += " Or name the individuals after their population, as in Bay_1, Bay_2."
    raise InputError(f"{place} has {counted(count, 'row')}, but the data have {held}. {reason}. {hint}")


def _rows_without_a_match(samples: pd.DataFrame, sheet: Sheet, request: Request, named: bool) -> np.ndarray:
    count = len(sheet.frame)
    if not sheet.has_names:
        return rows_in_order(samples, count, f"{sheet.name} has no sample names", sheet.name, request)
    words = (key for key in sheet.keys.items() if not all(map(str.isdecimal, key[1])))
    heading, names = next(words, next(iter(sheet.keys.items())))
    if named and not (request.numbered_populations and (count != len(samples) or samples["population"].is_unique)):
        raise InputError(
            f"No sample of the data ({listing(samples.index, 3)}) is named in {sheet.name}, whose column "
            f'"{heading}" has {listing(names, 3)}. Make the names agree, or give `--columns sample=NAME` (no NAME '
            "joins by order). If those are sites, give the population of each sample in another `--samples` table. "
            "If the data have one column a sample, give `--loci-in-rows`."
        )
    reason = f"The data have no {'population' if named else 'sample'} names to compare with {sheet.name}"
    rows = rows_in_order(samples, count, reason, sheet.name, request)
    unit = "sample" if count == len(samples) else "population"
    pairs = ", ".join(f'{unit} {number} is "{name}"' for number, name in enumerate(names[:3], 1))
    pairs += " and so on" if count > 3 else ""
    request.warn(
        f"{reason}, so nothing checks that its rows are in the order of the data: {pairs}. If that is wrong, sort the "
        f"table, or name the {unit}s in the data. A table takes a column or a row of names, and a sync file a first "
        'line such as "#chr pos ref NAME NAME".'
    )
    return rows


def _with_columns(
    samples: pd.DataFrame, added: pd.DataFrame, own: set[str], name: str, request: Request
) -> pd.DataFrame:
    """A sheet's columns replace those of the same meaning, which are the data's ``own`` or another sheet's."""
    replaced = [column for column in samples.columns if column in added]
    if any(column in added for column in COORDINATES):
        replaced += [column for column in COORDINATES if column in samples and column not in added]
    changed = [column for column in replaced if column not in added or not samples[column].equals(added[column])]
    if ours := [column for column in changed if column in own]:
        request.note(f"{name} replaced the data's own {', '.join(ours)}.")
    if others := [column for column in changed if column not in own]:
        say = request.warn if set(others) & {*_MEASURED, "population"} else request.note
        say(f"Two samples tables differ in {', '.join(others)}, and {name} was followed. Keep each column in one.")
    return pd.concat([samples.drop(columns=replaced), added], axis=1)


def _best_match(samples: pd.DataFrame, sheet: Sheet, request: Request, named: bool) -> _Match | None:
    def rank(match: _Match) -> tuple[int, bool, bool]:
        return (
            match.found,
            len(set(match.offered)) == len(match.offered),
            match.ours in (match.heading, role_of(match.heading)),
        )

    keys = {heading: _with_times(list(names), samples, sheet) for heading, names in sheet.keys.items()}
    best = None
    for ours, labels in labellings(samples):
        for heading, (offered, times) in keys.items():
            wanted = [f"{label}{time}" for label, time in zip(labels, times, strict=True)]
            if ours == "name" or _may_stand_in(ours, wanted, heading, offered, request):
                match = _Match(ours, heading, wanted, offered, *match_names(wanted, offered))
                if match.found and (best is None or rank(match) > rank(best)):
                    best = match
        of_samples = best and best.ours == "name" and role_of(best.heading) != "population"
        if best and of_samples and 2 * best.found >= len(samples) and "label" not in samples:
            break
    if best is None or best.found == len(samples):
        return best
    # Numbers of rows, on either side, may agree with a few names by chance.
    surely_names = sheet.has_names or (2 * best.found > len(samples) and not counts_up(best.offered))
    return best if surely_names and (named or best.ours != "name") else None


def _with_times(names: list[str], samples: pd.DataFrame, sheet: Sheet) -> tuple[list[str], list[str]]:
    """A name with a row for each of its times is told apart by them. Also returns what that adds to each sample's."""
    shared = [column for column in sheet.frame if column in samples and role_of(column) in TIME_ROLES]
    if not shared or len(set(names)) == len(names):
        return names, [""] * len(samples)
    theirs, ours = (
        [f" at {time if isinstance(time, str) else format(time, '.10g')}" for time in frame[shared[0]]]
        for frame in (sheet.frame, samples)
    )
    return [name + time for name, time in zip(names, theirs, strict=True)], ours


def _may_stand_in(ours: str, wanted: list[str], heading: str, offered: list[str], request: Request) -> bool:
    """Whether a column of the data, such as the population, can be joined to a column of the sheet."""
    role, groups = role_of(heading), len(set(wanted))
    if ours == "population" and request.numbered_populations:
        return bool(request.roles.get("population")) or (role == "population" and len(offered) == groups)
    if ours == "population" and (role == "population" or not any(map(str.isdecimal, offered))):
        return True
    if len(set(offered)) < len(offered):
        return False
    # Populations numbered 1, 2, 3 must not be matched to individuals numbered likewise.
    of_individuals = role == "sample" or (role != "population" and len(offered) >= len(wanted))
    return not of_individuals or len(offered) <= groups or (ours == "label" and 2 * groups > len(wanted))


def _announce(match: _Match, sheet: Sheet, request: Request) -> str:
    """Say how the sheet was joined, and return what was left over on either side."""
    _refuse_conflicting_rows(match, sheet, request)
    used = {match.offered[row] for row in match.rows if row >= 0}
    spare = [name for name in dict.fromkeys(match.offered) if name not in used]
    sentence = f'Joined {counted(match.found, "sample")} by {match.ours} to column "{match.heading}" of {sheet.name}'
    if match.ignored:
        pairs = ((name, match.offered[row]) for name, row in zip(match.wanted, match.rows, strict=True) if row >= 0)
        ours, theirs = next(pair for pair in pairs if pair[0] != pair[1])
        sentence += f', ignoring {match.ignored} ("{ours}" is "{theirs}")'
    request.note(sentence + (f"; {counted(len(spare), 'row')} there matched no sample." if spare else "."))
    by_serial = counts_up(match.offered) and role_of(match.heading) != "population" and match.heading != match.ours
    if match.ours != "name" and by_serial and spare and not request.roles.get("population"):
        request.warn(
            f'The data\'s {match.ours} numbers were matched to "{match.heading}" of {sheet.name}, which may only '
            f'number its rows. If they do mean the same, give `--columns "population={match.heading}"`.'
        )
    lacking = dict.fromkeys(name for name, row in zip(match.wanted, match.rows, strict=True) if row < 0)
    left_over = f" It lacks the {match.ours} {listing(lacking)}." if match.ours != "name" else ""
    return left_over + (f" Its unused rows are {listing(spare)}." if spare else "")


def _refuse_conflicting_rows(match: _Match, sheet: Sheet, request: Request) -> None:
    names = pd.Series(match.offered, dtype=object)
    repeated = names.duplicated(keep=False) & names.isin(names[match.rows[match.rows >= 0]])
    if not repeated.any():
        return
    versions = sheet.frame[repeated].groupby(names[repeated], sort=False).nunique(dropna=False) > 1
    if versions.any(axis=None):
        differing = versions.columns[versions.any()]
        cure = "Keep one row for each."
        if any(role_of(column) in TIME_ROLES for column in differing):
            cure = "Keep one row for each, or give each sample its time in the data or in another `--samples` table."
        raise InputError(
            f"{sheet.name} has differing rows for {listing(versions.index[versions.any(axis=1)])}, "
            f"in {listing(differing)}. {cure}"
        )
    request.note(f"{sheet.name} repeats the rows of {listing(versions.index)}; the copies were ignored.")
