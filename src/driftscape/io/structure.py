"""STRUCTURE, whose layout is kept in another file and so has to be worked out from this one."""

import re
from collections import Counter
from collections.abc import Iterator
from dataclasses import replace
from itertools import chain, groupby, islice

import numpy as np
import pandas as pd

from driftscape.data.chunk import numbered_loci
from driftscape.data.counts import AlleleCounts
from driftscape.data.files import InputFile
from driftscape.data.request import BLANKS
from driftscape.data.roles import role_of
from driftscape.data.rows import Row, read_rows
from driftscape.data.sample_columns import describe_samples, label_samples, named_samples
from driftscape.data.table import Table, distinct
from driftscape.data.values import is_number
from driftscape.errors import InputError
from driftscape.io.calls import Calls, Coder, allele_name, digit_calls, whole_genotypes
from driftscape.io.matrix import allele_groups
from driftscape.words import counted

_INTEGER = re.compile(r"-?\d{1,9}", re.ASCII)
_SUFFIXES = (".str", ".stru", ".struct", ".structure", ".ustr")
_LEADING = ("label", "population")
_MOST_EXTRA = 12  # columns before the alleles: STRUCTURE's own five, and some of the user's
_MOST_ROWS = 12
_SLIPS = 2  # odd rows that are blamed on typing, not on another layout
_SHORTEST_FRAGMENT = 50  # base pairs; smaller numbers are codes or repeats
_ENOUGH_TO_TELL = 12
"""With this many individuals, a locus is seldom sorted into blocks by chance."""
_SETTLE = "Give `--extra-columns N`, the number of columns before the first allele, the label included."


def _rows(file: InputFile) -> Iterator[Row]:
    for line, cells in read_rows(file)[0]:
        words = " ".join(cells).split()
        if words[:2] == ["#", "#"] and _INTEGER.fullmatch(words[-1]):
            # Files for fastStructure fill the columns that it ignores with #.
            yield line, [word for word in words if word != "#"]
        elif not words[0].startswith("#") or (words[0][1:].isalnum() and _INTEGER.fullmatch(words[-1])):
            yield line, words


def _is_allele(word: str) -> bool:
    return bool(_INTEGER.fullmatch(word) or _INTEGER.fullmatch(allele_name(word))) or word.lower() in BLANKS


def _count_headers(rows: list[list[str]]) -> int:
    """Marker names, recessive alleles and map distances come first, in rows unlike the rest."""
    widths = [len(words) for words in rows]
    width = max(widths[-3:], key=widths.count)
    return next((n for n, words in enumerate(rows[:4]) if len(words) == width and _is_allele(words[-1])), 0)


def is_structure(file: InputFile) -> bool:
    """Whether the file is labelled rows of whole numbers that are not one of the tables."""
    request = file.request
    if request.rows_per_sample is not None or request.extra_columns is not None:
        return True
    rows = [words for _, words in islice(_rows(file), 41)]
    if len(rows) < 2 or request.sizes is not None:
        return False
    headers = _count_headers(rows)
    body = rows[headers:]
    width = len(body[0])
    tally = Counter(word for words in body for word in words[max(1, min(_MOST_EXTRA, width // 2)) :])
    alleles = set(filter(_is_allele, tally))
    # A slip or two are reported with their line, and do not make it another format.
    if not alleles or sum(tally[word] for word in tally.keys() - alleles) > (_SLIPS if len(body) > 8 else 0):
        return False
    if file.plain_path.suffix.lower() in _SUFFIXES:
        return True
    header = next((words for words in reversed(rows[:headers]) if words[0] != "-1"), rows[0] if headers else [])
    roles = [role_of(word) for word in (header or rows[0][:1])[:20]]
    if any(len(words) != width for words in body[:2]) or sum(map(bool, roles)) > 2 or {"locus", "count"} & set(roles):
        return False
    # Under "Pop" a repeated number is a population, and not the rows of one individual.
    if roles[0] == "population" and len(header) == width:
        return False
    labels = [words[0] for words in body]
    numbered = all(map(_INTEGER.fullmatch, labels))
    if "IID" not in header and _in_equal_runs(labels):
        return not numbered or len(set(labels)) > 2 or "-9" in alleles or bool(header)
    dosages = "0" in alleles and all(word in ("0", "1", "2", "9") or not word.isdecimal() for word in alleles)
    if any(roles[:3]):
        return False
    if header:
        haploid = request.ploidy == 1 and not dosages
        return len(body) > 1 and width > (1 if haploid else 2) * len(header)
    in_order = labels == [str(number) for number in range(1, len(labels) + 1)]
    return not dosages and (in_order or not numbered or (len(set(labels)) == len(labels) and "-9" in alleles))


def _in_equal_runs(labels: list[str]) -> bool:
    """Whether each label is on the same few rows running; the last run may be unfinished."""
    runs = [len(list(run)) for _, run in groupby(labels)]
    usual = Counter(runs).most_common(1)[0][0]
    odd = sum(run != usual for run in runs[:-1]) + (runs[-1] > usual)
    return len(runs) > 1 and 1 < usual <= _MOST_ROWS and odd <= (_SLIPS if len(runs) > 8 else 0)


def read_structure(file: InputFile) -> AlleleCounts:
    """Read one row an individual or one a gene copy, with or without marker names and extra columns."""
    request = file.request
    stream = _rows(file)
    head = list(islice(stream, 9))
    if not head:
        raise InputError(f"{file.name} is empty.")
    n_headers = _count_headers([words for _, words in head])
    width = len(head[n_headers][1])
    headers = [words for _, words in head[:n_headers]]
    markers = _markers(headers, width)
    coder, lines = Coder(file.name), []
    for line, words in chain(head[n_headers:], stream):
        if len(words) != width:
            raise file.error(
                line, f"the row has {len(words):,} columns where the first has {width:,}. Is it cut short?"
            )
        coder.add(words)
        lines.append(line)
    codes, cells = coder.finish()
    texts = np.array(cells, object)
    whole = np.array([_is_allele(cell) or request.is_missing(cell) for cell in cells])

    if (extra := _before_genotypes(codes, texts, file)) is not None:
        request.note(f"{file.name} was read as one row an individual, and each value as two alleles.")

        def error(row: int, column: int, problem: str) -> InputError:
            return file.error(lines[row], problem)

        calls, n_rows = digit_calls(*distinct(texts[codes[:, extra:]]), error, file.name, request), 1
    else:
        n_rows = _rows_per_sample(list(texts[codes[:, 0]]), lines, file)
        stacked = codes.reshape(-1, n_rows, width)
        extra, across = _columns(stacked, texts, whole, markers, file)
        _report_slips(stacked[:, :, :extra], texts, lines[::n_rows], file)
        for row, column in np.argwhere(~whole[codes[:, extra:]])[:1]:
            raise file.error(
                lines[row],
                f'"{cells[codes[row, extra + column]][:20]}" is not an allele. If it marks a gap, give `--missing`.',
            )
        alleles = stacked[:, :, extra:].reshape(len(stacked), n_rows, -1, across).transpose(0, 2, 1, 3)
        calls = Calls(alleles.reshape(len(stacked), -1, n_rows * across), cells, file.name, request)
        request.note(
            f"{file.name} was read as {counted(n_rows, 'row')} an individual, {counted(across, 'column')} a locus, "
            f"after {counted(extra, 'other column')} ({', '.join(_LEADING[:extra]) or 'no label'}"
            f"{', ...' if extra > len(_LEADING) else ''}). `--rows-per-sample`, `--ploidy` and "
            "`--extra-columns` change that."
        )
        if across > 1:
            calls.check_pairing("Check `--ploidy` and `--extra-columns`.")
    n_loci, gaps = calls.codes.shape[1], calls.customary_gaps()
    recessive = _recessive(headers, n_loci)
    if recessive:
        calls = _as_bands(calls, recessive, gaps)
    samples = _describe(texts[codes[::n_rows, :extra]], np.array(lines[::n_rows]), file)
    loci = markers if len(markers) == n_loci and markers != recessive else numbered_loci(n_loci)
    return calls.to_counts(samples, loci, gaps).relabelled(named=extra > 0)


def _describe(leading: np.ndarray, lines: np.ndarray, file: InputFile) -> pd.DataFrame:
    """The samples, from the columns before the first allele. ``--columns`` may give those roles by number."""
    request, (count, extra) = file.request, leading.shape
    labels = leading[:, 0] if extra else named_samples(count)
    table = Table(file.name, request, [""] * extra, leading, lines, np.full(count, extra), " ")
    samples = describe_samples(table, labels)
    unused = [index for index in range(1, extra) if table.headings[index] not in table.declared.values()]
    for index in unused:
        samples["population" if index == 1 and "population" not in samples else table.headings[index]] = leading[
            :, index
        ]
    if extra == 1 and 2 * len(set(labels)) <= count:
        samples["population"] = labels
    decimal = [index + 1 for index in unused if any("." in cell and is_number(cell) for cell in leading[:, index])]
    if len(decimal) == 2 and not request.sheets:
        request.note(
            f"{file.name}: if columns {decimal[0]} and {decimal[1]} are places, "
            f"give `--columns longitude={decimal[0]},latitude={decimal[1]}`, or the other way round."
        )
    return label_samples(samples, labels, file.name, request)


def _before_genotypes(codes: np.ndarray, texts: np.ndarray, file: InputFile) -> int | None:
    """The number of columns before genotypes such as 0102, if the file has those in place of alleles."""

    def found(block: np.ndarray) -> list[str]:
        return [cell for cell in texts[np.unique(block)] if not file.request.is_missing(cell)]

    width, request = codes.shape[1], file.request
    later = found(codes[:, min(_MOST_EXTRA, width // 2) :])
    # An allele may have four digits too, but then none is a leading zero and few repeat their first two.
    doubled = sum(cell[:2] == cell[2:] for cell in later)
    marked = 10 * doubled > len(later) or any(len(cell) > 4 or (cell[0] == "0" and cell.strip("0")) for cell in later)
    if (
        request.rows_per_sample not in (None, 1)
        or request.ploidy not in (None, 2)
        or not (marked and whole_genotypes(later))
    ):
        return None
    if request.extra_columns is not None:
        return min(request.extra_columns, width - 1)
    others = [index for index in range(min(_MOST_EXTRA, width // 2)) if not whole_genotypes(found(codes[:, index]))]
    return max([0, *others]) + 1


def _recessive(headers: list[list[str]], n_loci: int) -> list[str]:
    """The recessive allele of each locus, from the row of numbers that follows the names of dominant markers."""
    rows = [words for words in headers if words[0] != "-1" and len(words) == n_loci]
    numbers = rows and all(map(_INTEGER.fullmatch, rows[-1]))
    return rows[-1] if numbers and (len(rows) > 1 or len(set(rows[-1])) < n_loci) else []


def _as_bands(calls: Calls, recessive: list[str], gaps: list[str]) -> Calls:
    """Where an individual may hide a recessive allele, only one copy is known: the one that shows."""
    names = np.array([allele_name(cell) for cell in calls.cells], object)
    hidden = np.array([allele_name(word) for word in recessive], object)
    shown = names[calls.codes] != hidden[:, None]
    dominant = ~shown.all(axis=(0, 2)) & ~np.isin(hidden, gaps)
    first = np.take_along_axis(calls.codes, shown.argmax(axis=2)[..., None], axis=2)
    one_allele = ((calls.codes == first) | ~shown).all(axis=2) & dominant
    bands = np.concatenate([first, np.full_like(calls.codes[..., 1:], len(names))], axis=2)
    calls.request.note(
        f"{calls.place} has a row of recessive alleles, seen at {counted(int(dominant.sum()), 'locus', 'loci')}. "
        "There an individual that shows one allele counts as one copy: the frequencies are those of bands."
    )
    return replace(calls, codes=np.where(one_allele[..., None], bands, calls.codes), cells=[*calls.cells, ""])


def _markers(headers: list[list[str]], width: int) -> list[str]:
    """The loci, from a row that may also head the other columns or name each column of a locus."""
    # Map distances start with -1; a title is a row of words above the names.
    rows = [words for words in headers if words[0] != "-1"]
    worded = [words for words in rows if not all(map(_is_allele, words))]
    names = (worded[-1:] or rows[:1] or [[]])[0]
    if not names and headers:
        return list(numbered_loci(len(headers[0])))
    while names and (role_of(names[0]) in ("sample", "population") or re.search("pop|flag|locdata", names[0].lower())):
        names = names[1:]
    groups = allele_groups(names)
    doubled = len(groups) > 1 and all(len(columns) == 2 for _, columns in groups) and 2 * len(groups) == len(names)
    return [name for name, _ in groups] if doubled and width <= 2 * len(names) else names


def _rows_per_sample(labels: list[str], lines: list[int], file: InputFile) -> int:
    n_rows = file.request.rows_per_sample
    runs = [len(list(run)) for _, run in groupby(labels)]
    if n_rows is None:
        n_rows = max(set(runs), key=lambda run: (runs.count(run), run))
        if n_rows > _MOST_ROWS or (
            n_rows > 1 and runs.count(n_rows) < len(runs) - max(_SLIPS if len(runs) > 8 else 1, len(runs) // 10)
        ):
            raise InputError(
                f"{file.name}: the labels do not show how many rows an individual has. Give `--rows-per-sample 1` or 2."
            )
        if n_rows > 2 and file.request.ploidy is None:
            file.request.warn(
                f"{file.name}: each label is on {n_rows} rows, which were taken as one individual. "
                f"`--ploidy {n_rows}` confirms that. If the labels are populations, give `--rows-per-sample 1` or 2."
            )
        start = 0
        for run in runs:
            if run % n_rows:
                raise file.error(
                    lines[start],
                    f'"{labels[start]}" has {counted(run, "row")} where the others have {n_rows}. '
                    "Is the file cut short, or a name misspelt?",
                )
            start += run
    if len(labels) % n_rows:
        raise file.error(lines[-1], f"the last individual has fewer than {n_rows} rows. Is the file cut short?")
    return n_rows


def _columns(
    stacked: np.ndarray, texts: np.ndarray, whole: np.ndarray, markers: list[str], file: InputFile
) -> tuple[int, int]:
    """The number of columns before the first allele, and of columns for each locus."""
    request, (_, n_rows, width) = file.request, stacked.shape
    extra = request.extra_columns
    if n_rows > 1 and request.ploidy not in (None, n_rows):
        raise InputError(
            f"{file.name} has {n_rows} rows an individual, which does not fit `--ploidy {request.ploidy}`."
        )
    across = 1 if n_rows > 1 else request.ploidy or 2
    if extra is None and markers:
        extra = width - across * len(markers)
    elif extra is None:
        # A column of words or decimals cannot be a locus; a stray one is a fault, reported with its line.
        worded = np.flatnonzero(whole[stacked[:, :, :_MOST_EXTRA]].mean(axis=(0, 1)) < 0.5)
        extra = max([0, *worded]) + 1
        extra += (width - extra) % across
        while extra + across < width and _describes_samples(stacked, texts, extra, across, file):
            extra += across
    if (
        not 0 <= extra < width
        or (width - extra) % across
        or (markers and width - extra != across * len(markers))
        or (request.extra_columns is None and extra > _MOST_EXTRA)
    ):
        named = f"{counted(len(markers), 'marker name')} and " if markers else ""
        raise InputError(
            f"{file.name} has {named}rows of {width:,} columns, "
            f"which does not fit {counted(across, 'column')} a "
            "locus. Give `--ploidy`, `--rows-per-sample` or `--extra-columns` to say how it is laid out."
        )
    if markers and request.extra_columns is None and _shifted(stacked, texts, extra, across):
        request.warn(
            f"{file.name} names {counted(len(markers), 'marker')}, so its alleles were taken to start in column "
            f"{extra + 1}, but the columns speak against that. Is a name lost, or split by a space? {_SETTLE}"
        )
    elif request.extra_columns is None and _labels_are_alleles(stacked, texts):
        request.warn(
            f"{file.name}: its first {counted(extra, 'column was', 'columns were')} taken as labels, but they look "
            "like the alleles beside them. If there are no labels, give `--extra-columns 0`."
        )
    return int(extra), across


def _labels_are_alleles(stacked: np.ndarray, texts: np.ndarray) -> bool:
    """Whether the first column has numbers that repeat, and that are as large as fragment lengths."""
    labels = [cell for cell in texts[stacked[:, 0, 0]] if not cell.startswith("-")]
    lengths = all(cell.isdecimal() and int(cell[:9]) > _SHORTEST_FRAGMENT for cell in labels)
    return lengths and len(list(groupby(labels))) > len(set(labels))


def _uneven(columns: np.ndarray) -> np.ndarray:
    """Mark the individuals whose rows differ."""
    return (columns != columns[:, :1]).reshape(len(columns), -1).any(axis=1)


def _few(marks: np.ndarray) -> bool:
    """Whether so few individuals are marked that they are slips of the hand."""
    return bool(marks.sum() <= max(_SLIPS if len(marks) > 8 else 0, len(marks) // 50))


def _report_slips(leading: np.ndarray, texts: np.ndarray, lines: list[int], file: InputFile) -> None:
    for column in range(1, leading.shape[2]):
        if (uneven := _uneven(leading[:, :, column])).any() and _few(uneven):
            slips = "; ".join(
                f'"{cells[0, 0]}" (line {line:,}) has {" and ".join(cells[:, column])}, and {cells[0, column]} was kept'
                for cells, line in zip(texts[leading[uneven][:5]], np.array(lines)[uneven], strict=False)
            )
            what = "population" if column == 1 else f"column {column + 1}"
            file.request.warn(
                f"{file.name}: the rows of {counted(int(uneven.sum()), 'individual')} differ in {what}. {slips}."
            )


def _shifted(stacked: np.ndarray, texts: np.ndarray, extra: int, across: int) -> bool:
    """Whether the last of the other columns holds alleles, or the first locus does not."""

    def fragments(block: np.ndarray) -> bool:
        numbers = [int(cell) for cell in texts[np.unique(block)] if cell.isdecimal() and int(cell)]
        return bool(numbers) and min(numbers) > _SHORTEST_FRAGMENT

    before, first = stacked[:, :, extra - 1], stacked[:, :, extra : extra + across]
    if extra > 1 and not _few(_uneven(before)):
        return True
    homozygous = (first == first[:, :1, :1]).all() and texts[first[0, 0, 0]] not in ("-9", "0")
    lengths = fragments(stacked[:, :, extra + across :])
    return lengths and ((extra > len(_LEADING) + 1 and fragments(before)) or (homozygous and not fragments(first)))


def _describes_samples(stacked: np.ndarray, texts: np.ndarray, start: int, across: int, file: InputFile) -> bool:
    """Whether the columns that would be the first locus are a population, a flag or the like."""
    uneven = _uneven(stacked[:, :, start : start + across])
    if not _few(uneven):
        return False
    columns = stacked[~uneven, :, start : start + across]
    values = [list(texts[column]) for column in columns[:, 0].T]
    own = {value for column in values for value in column}
    if not all(value.isdecimal() for value in own):
        return False
    # The loci at the far end show what alleles look like.
    later = stacked[:, :, start + across :]
    later = later[:, :, later.shape[2] // 2 :]
    alleles = [int(cell) for cell in texts[np.unique(later)] if cell.isdecimal() and int(cell)]
    numbers = [int(value) for value in own]
    if not alleles or min(numbers) > _SHORTEST_FRAGMENT:
        return False
    if min(alleles) > _SHORTEST_FRAGMENT:
        return max(numbers) < min(alleles)

    # Alleles are small numbers too. Populations come in blocks, and flags are 0 or 1.
    in_blocks = all(len(set(column)) == len(list(groupby(column))) for column in values)
    flags, new_values = set(values[-1]) <= {"0", "1"}, max(numbers) > max(alleles)
    twice_the_same = values[0] == values[-1] and len(own) > 1
    if across > 1 and not ((flags and new_values) or (in_blocks and (flags or twice_the_same))):
        return False
    # Among outbred individuals, a column without a heterozygote is unlikely to be a locus.
    outbred = across > 1 or (later != later[:, :1]).any(axis=(0, 1)).mean() >= 0.5
    many = len(stacked) >= _ENOUGH_TO_TELL
    if new_values and outbred and (start == 1 or in_blocks):
        return True
    if uneven.any() and not (in_blocks and outbred and len(own) > 1):
        return False  # a locus with few heterozygotes
    if in_blocks and (many or (across == 1 and outbred and (start == 1 or flags))):
        return True
    if not in_blocks and not (start == 1 and outbred and many):
        return False
    raise InputError(f"{file.name}: column {start + 1} could hold populations or alleles. {_SETTLE}")
