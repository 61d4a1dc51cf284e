"""GENEPOP: a title, the loci, and then the individuals of each population after a line "Pop"."""

import os
import re
from collections.abc import Iterator
from itertools import islice

import numpy as np
import pandas as pd

from driftscape.data import limits
from driftscape.data.counts import AlleleCounts
from driftscape.data.files import InputFile, Line
from driftscape.data.formats.calls import Coder
from driftscape.data.formats.digits import digit_calls
from driftscape.data.sample_columns import describe_samples, label_samples
from driftscape.data.table import table_from_frame
from driftscape.errors import InputError
from driftscape.words import counted

_POP = re.compile(r'\s*"?pop"?(?:\s+[^,]*|[\s,;]*)', re.IGNORECASE)
_INDIVIDUAL = re.compile(r'.*,["\s]*\d+(?:\s+\d+)*\s*')
_POSITION = re.compile(r"([-+]?\d+\.?\d*(?:e[-+]?\d+)?)\s+([-+]?\d+\.?\d*(?:e[-+]?\d+)?)(?:\s.*)?", re.IGNORECASE)
_MOST_LOCI = 2_000_000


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
        limits.require_at_most(len(above), _MOST_LOCI, "loci", file.name)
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
