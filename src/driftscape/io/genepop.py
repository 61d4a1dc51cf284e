"""GENEPOP, FSTAT and GENETIX: individuals listed by population, with genotypes as runs of digits."""

import os
import re
from collections.abc import Iterator
from itertools import islice

import numpy as np
import pandas as pd

from driftscape.data import limits
from driftscape.data.counts import AlleleCounts
from driftscape.data.files import InputFile, Line
from driftscape.data.sample_columns import describe_samples, label_samples, named_samples, sample_index
from driftscape.data.table import table_from_frame
from driftscape.errors import InputError, require_at_most
from driftscape.io.calls import Coder, digit_calls
from driftscape.words import counted

_POP = re.compile(r'\s*"?pop"?(?:\s+[^,]*|[\s,;]*)', re.IGNORECASE)
_INDIVIDUAL = re.compile(r'.*,["\s]*\d+(?:\s+\d+)*\s*')
_POSITION = re.compile(r"([-+]?\d+\.?\d*(?:e[-+]?\d+)?)\s+([-+]?\d+\.?\d*(?:e[-+]?\d+)?)(?:\s.*)?", re.IGNORECASE)
_MOST_LOCI = 2_000_000


# A remark may follow the number.
_NUMBER = re.compile(r"\s*(\d{1,9})(?:\s+[^\d\s].*|\s*)")
_DIGITS = 3


def is_genepop(file: InputFile) -> bool:
    """Whether a line "Pop" comes after the loci and before an individual."""
    lines = (text for _, text in islice(file.lines(), 1, _MOST_LOCI))
    rows = 0
    for text in lines:
        if _POP.fullmatch(text):
            return len(text.split()) == 1 or bool(_INDIVIDUAL.fullmatch(next(lines, "")[:200].rstrip()))
        # Only names of loci come first, so many lines of several cells belong to a table.
        rows += len(re.findall(r"[^\s,;]+", text[:100])) > 2
        if rows > 200:
            break
    return False


def read_genepop(file: InputFile) -> AlleleCounts:
    """Read the file. Names of the form "x y" give planar coordinates, as in GENEPOP itself."""
    lines = file.lines()
    above: list[str] = []
    for line, text in lines:
        if not above and line > 1:
            above.append("")  # The title is blank.
        if above and _POP.fullmatch(text):
            break
        above.append(text)
        require_at_most(len(above), _MOST_LOCI, "loci", file.name)
    else:
        raise InputError(f'{file.name} has no line "Pop", which GENEPOP needs before each population.')
    coder, loci = Coder(file.name), list[str]()
    starts, groups, labels = [], [], []
    for line, group, label, genotypes in _individuals(file, lines):
        if not loci:
            loci = _loci(above, len(genotypes))
            if loci and above[0].strip().startswith(loci[0]) and len(loci) > len(_loci(above, -1)):
                file.request.note(f'{file.name} seems to have no title, so "{loci[0]}" was taken as a locus.')
        if len(genotypes) != len(loci):
            raise file.error(
                line,
                f'"{label}" has {counted(len(genotypes), "genotype")}, but the file lists '
                f"{counted(len(loci), 'locus', 'loci')}. Is the line cut short, or a comma missing?",
            )
        coder.add(genotypes)
        starts.append(line)
        groups.append(group)
        labels.append(label)

    def error(row: int, column: int, problem: str) -> InputError:
        return file.error(starts[row], f'locus "{loci[column]}": {problem}')

    calls = digit_calls(*coder.finish(), error, file.name, file.request)
    samples = _describe(pd.Series(labels, dtype=object), pd.factorize(np.array(groups))[0], file)
    if file.request.blur:  # blanks are numbered
        labels = ["" if _POSITION.fullmatch(label) else label for label in labels]
    return calls.to_counts(label_samples(samples, labels, file.name, file.request), loci, ["0"])


def _loci(above: list[str], genotypes: int) -> list[str]:
    """The names below the title, which may be blank or take more than one line."""

    def names(lines: list[str], separators: str) -> list[str]:
        return [name for text in lines for part in re.split(separators, text) if (name := part.strip('"; \t'))]

    usual = names(above[1:], ",")
    others = [names(above[2:], ","), names(above[1:], r"[,\s]"), names(above, ",")]
    if above[0] and len(above) > 1 and " " not in above[1].strip():
        del others[0]  # One word below the title is a locus, and not more of the title.
    return next((found for found in (usual, *others) if len(found) == genotypes), usual)


def _individuals(file: InputFile, lines: Iterator[Line]) -> Iterator[tuple[int, int, str, list[str]]]:
    """Each individual's line, population, name and genotypes, which may run on over further lines."""
    group, line = 0, 0
    current: tuple[int, int, str, list[str]] | None = None
    for line, text in lines:
        is_pop = bool(_POP.fullmatch(text))
        if current and (is_pop or "," in text):
            yield current
            current = None
        if is_pop:
            group += 1
        elif "," in text:
            label, _, genotypes = text.rstrip(", \t").rpartition(",")
            current = (
                line,
                group,
                " ".join(label.strip('" \t').split()),
                genotypes.replace('"', " ").split(),
            )
        elif current:
            current[3].extend(text.split())
        else:
            raise file.error(line, "expected a name, a comma and then the genotypes.")
    if current:
        yield current
    elif line:
        raise file.error(line, 'no individual follows the last "Pop". Is the file cut short?')


def _describe(labels: pd.Series, groups: np.ndarray, file: InputFile) -> pd.DataFrame:
    members = labels.groupby(groups)
    last = members.last()
    shared = members.agg(lambda names: names.iloc[0] if names.nunique() == 1 else _stem(list(names)))
    positioned = all(_POSITION.fullmatch(label) for label in last)
    file.request.numbered_populations = positioned or not (shared.is_unique and all(shared))
    names = (last.index + 1).astype(str) if file.request.numbered_populations else shared
    samples = pd.DataFrame({"population": np.asarray(names, object)[groups]})
    if positioned:
        own = all(_POSITION.fullmatch(label) for label in labels)
        points = np.array([label.split()[:2] for label in (labels if own else last.to_numpy()[groups])], float)
        whose = "each individual" if own else "the last individual of each population"
        file.request.note(f"{file.name}: took planar x and y from the name of {whose}, as GENEPOP does.")
        # By way of a table, so that --columns can say that they are degrees.
        table = table_from_frame(samples.assign(x=points[:, 0], y=points[:, 1]), file.name, file.request)
        return describe_samples(table, list(labels))
    if last.is_unique and list(last) != list(names):
        # GENEPOP's own name for a population, by which a table of places may know it.
        samples["last_individual"] = last.to_numpy()[groups]
    return samples


def _stem(names: list[str]) -> str:
    """What names such as Bay_01 and Bay_02 have in common, without the numbering."""
    prefix = os.path.commonprefix(names)  # noqa: RUF071 (these are not paths)
    return re.sub(r"[-_. ]+\d*$|(?<=\D)\d*$|^\d+$", "", prefix)


def _is_header(words: list[str]) -> bool:
    return len(words) == 4 and all(word.isdecimal() and len(word) < 30 for word in words) and words[3] in "123"


def is_fstat(file: InputFile) -> bool:
    """Whether four numbers are followed by the name of a locus."""
    rows = [words for _, words in islice(file.words(), 2)]
    return len(rows) == 2 and _is_header(rows[0]) and (len(rows[1]) == 1 or not rows[1][0].isdecimal())


def read_fstat(file: InputFile) -> AlleleCounts:
    """Read the file. Individuals have no names in this format."""
    rows = file.words()
    line, header = next(rows, (1, []))
    if not _is_header(header):
        raise file.error(line, "FSTAT starts with the numbers of populations, loci, alleles and digits (1 to 3).")
    n_populations, n_loci, _, digits = map(int, header)
    require_at_most(n_populations, limits.MAX_SAMPLES, "populations", f"{file.name}, line {line}")
    require_at_most(n_loci, limits.MAX_TABLE_CELLS, "loci", f"{file.name}, line {line}")
    loci = [" ".join(words) for _, words in islice(rows, n_loci)]
    coder, lines, populations = Coder(file.name), [], []
    for line, words in rows:
        if len(words) != n_loci + 1 or not words[0].isdecimal():
            raise file.error(
                line,
                f"expected a population's number and {counted(n_loci, 'genotype')}, but found "
                f"{counted(len(words), 'word')}. Is the line cut short, or the header wrong?",
            )
        coder.add(words[1:])
        lines.append(line)
        populations.append(words[0].lstrip("0") or "0")

    def error(row: int, column: int, problem: str) -> InputError:
        return file.error(lines[row], f'locus "{loci[column]}": {problem}')

    calls = digit_calls(*coder.finish(), error, file.name, file.request, digits)
    if len(set(populations)) < n_populations and str(n_populations) not in populations:
        raise file.error(
            line,
            f"the file ends after {len(set(populations))} of its {n_populations} populations. Is it cut short?",
        )
    samples = pd.DataFrame({"population": populations}, sample_index(named_samples(len(lines)), file.name))
    return calls.to_counts(samples, loci, ["0"]).relabelled(named=False)


def is_genetix(file: InputFile) -> bool:
    """Whether two numbers are followed by a locus's name, and by the number of its alleles with their list."""
    if len(file.head) < 4 or not all(map(_NUMBER.fullmatch, file.head[:2])):
        return False
    alleles = file.head[3].split()
    listed = len(alleles) > 1 and alleles[0] == str(len(alleles) - 1)
    return all(map(str.isdecimal, alleles)) and (listed or file.plain_path.suffix.lower() == ".gtx")


def read_genetix(file: InputFile) -> AlleleCounts:
    """Read the file. Each allele has three digits."""
    lines = file.lines()

    def take(what: str) -> Line:
        if (found := next(lines, None)) is None:
            raise InputError(f"{file.name} ends where GENETIX has {what}. Is it cut short?")
        return found[0], found[1].strip()

    def number(what: str) -> int:
        line, text = take(what)
        if not (found := _NUMBER.fullmatch(text)):
            raise file.error(line, f"expected {what}. Does a number further up not fit the lines below it?")
        return int(found[1])

    n_loci, n_populations = number("the number of loci"), number("the number of populations")
    loci = []
    for _ in range(n_loci):
        loci.append(take("the name of a locus")[1])
        line, text = take("the alleles of a locus")
        if not all(map(str.isdecimal, text.split())):
            raise file.error(line, f'expected the number of alleles at "{loci[-1][:40]}", and their list.')
    coder, rows, names, populations = Coder(file.name), [], [], []
    found = 0
    for _, text in islice(lines, n_populations):
        population, found = text.strip(), found + 1
        for _ in range(number(f'the number of individuals in "{population[:40]}"')):
            line, text = take(f'an individual of "{population[:40]}"')
            words = text.split()
            # A name may have spaces in it.
            name = words[: len(words) - n_loci] if len(words) > n_loci else []
            if not name or (len(name) > 1 and re.fullmatch(r"\d{6}", name[-1])):
                raise file.error(line, f"expected a name and {counted(n_loci, 'genotype')}. Is the line cut short?")
            coder.add(words[len(name) :])
            rows.append(line)
            names.append(" ".join(name))
            populations.append(population)
    if found < n_populations:
        file.request.warn(f"{file.name} ends after {found:,} of the {n_populations:,} populations that it announces.")
    if extra := next(lines, None):
        raise file.error(extra[0], "the file goes on after its last population. Is one of its numbers too small?")

    def error(row: int, column: int, problem: str) -> InputError:
        return file.error(rows[row], f'locus "{loci[column]}": {problem}')

    if not loci:
        raise InputError(f"{file.name} has no loci.")
    calls = digit_calls(*coder.finish(), error, file.name, file.request, _DIGITS)
    samples = label_samples(pd.DataFrame({"population": populations}), names, file.name, file.request)
    return calls.to_counts(samples, loci, ["0"])
