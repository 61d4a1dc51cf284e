"""Arlequin's project files: a profile of settings, and a block of genotypes or haplotypes for each population."""

import re
from collections.abc import Iterator
from dataclasses import dataclass, field
from itertools import batched

import pandas as pd

from driftscape.data import limits
from driftscape.data.chunk import numbered_loci
from driftscape.data.counts import AlleleCounts
from driftscape.data.files import InputFile, Line
from driftscape.data.sample_columns import label_samples
from driftscape.errors import InputError, require_at_most
from driftscape.io.calls import Calls, Coder
from driftscape.words import counted

_SETTING = re.compile(r"""(\w+)\s*=\s*(?:"([^"]*)"|'([^']*)'|([^\s#]*))(.*)""")
_ENTRY = re.compile(r"(\S+)\s+(\d{1,9})\s+(\S.*)")
# Bases that are not known, beside the file's own code for a gap.
_UNKNOWN_BASES = list("NRYSWKMBDHV")


@dataclass
class _Population:
    name: str
    size: str | None
    lines: list[Line] = field(default_factory=list)


def is_arlequin(file: InputFile) -> bool:
    """Whether the file starts with a profile, below any comments."""
    first = next((text for _, text in file.lines() if not text.lstrip().startswith("#")), "")
    return first.strip().lower().startswith("[profile]")


def read_arlequin(file: InputFile) -> AlleleCounts:
    """Read microsatellite, standard, DNA or RFLP data. Loci have no names in this format."""
    settings, populations = _sections(file)
    _require_readable(settings, file)
    ploidy = 2 if settings.get("genotypicdata") == "1" else 1
    coder, names, groups, n_loci = Coder(file.name), list[str](), [], 0
    for population in populations:
        before = len(names)
        for line, name, copies, rows in _entries(file, population, ploidy, settings):
            n_loci = n_loci or len(rows[0])
            if any(len(row) != n_loci for row in rows):
                raise file.error(line, f'"{name}" does not have {counted(n_loci, "locus", "loci")}, as the first has.')
            require_at_most(len(names) + copies, limits.MAX_SAMPLES, "samples", f"{file.name}, line {line:,}")
            # One entry stands for all the individuals that have its genotype.
            for _ in range(copies):
                coder.add([allele for genotype in zip(*rows, strict=True) for allele in genotype])
                names.append(name)
                groups.append(population.name)
        if population.size not in (None, str(len(names) - before)):
            file.request.warn(
                f'{file.name}: "{population.name}" has {counted(len(names) - before, "individual")}, '
                f"but its SampleSize is {population.size}."
            )
    codes, cells = coder.finish()
    kind = settings.get("datatype", "").upper()
    gaps = [settings.get("missingdata", "?"), *{"DNA": _UNKNOWN_BASES, "MICROSAT": ["0", "-9"]}.get(kind, [])]
    if kind == "DNA" and ploidy == 1:
        file.request.warn(
            f"{file.name}: each site of the sequences counts as a locus. If they are one gene, as of mitochondria, "
            "the sites share one history, and intervals will be too narrow."
        )
    samples = label_samples(pd.DataFrame({"population": groups}), names, file.name, file.request)
    calls = Calls(codes.reshape(len(names), n_loci, ploidy), cells, file.name, file.request)
    return calls.to_counts(samples, numbered_loci(n_loci), gaps)


def _sections(file: InputFile) -> tuple[dict[str, str], list[_Population]]:
    """The settings under their names in lower case, and the lines between the braces of each SampleData."""
    settings: dict[str, str] = {}
    populations: list[_Population] = []
    inside, line = False, 0
    for line, text in file.lines():
        if not inside and (setting := _SETTING.match(text.strip())):
            key = setting[1].lower()
            settings[key] = setting[2] or setting[3] or setting[4] or ""
            if key == "sampledata":
                name = settings.pop("samplename", str(len(populations) + 1))
                populations.append(_Population(name, settings.pop("samplesize", None)))
                inside, text = True, text.partition("=")[2]
                if settings[key].upper() == "EXTERN":
                    raise file.error(line, "this Arlequin project keeps its data in other files. Paste them into it.")
        if inside:
            data, brace, _ = text.partition("#")[0].partition("}")
            if "=" in data:
                raise file.error(line, 'expected "}" at the end of the data above.')
            if data := data.strip().removeprefix("{").strip():
                populations[-1].lines.append((line, data))
            inside = not brace
    stated = settings.get("nbsamples", "")
    if inside or (stated.isdecimal() and len(populations) < int(stated[:9])):
        raise file.error(line, f"the file ends before the data of its {stated} populations do. Is it cut short?")
    return settings, populations


def _require_readable(settings: dict[str, str], file: InputFile) -> None:
    for unread, what in (
        (settings.get("datatype", "").upper() == "FREQUENCY", "the frequencies of haplotypes at a single locus"),
        (settings.get("frequency", "").upper() == "REL", "relative frequencies"),
        ("hapllist" in settings, "a separate list of haplotypes"),
    ):
        if unread:
            raise InputError(f"{file.name} is an Arlequin project with {what}, which is not read. Export GENEPOP.")
    if settings.get("recessivedata") == "1":
        file.request.warn(f"{file.name} declares a recessive allele, but its genotypes were counted as written.")


def _entries(
    file: InputFile, population: _Population, ploidy: int, settings: dict[str, str]
) -> Iterator[tuple[int, str, int, list[list[str]]]]:
    """Each entry's line, name and number of individuals, and a row of alleles for each gene copy."""
    for lines in batched(population.lines, ploidy):
        line, text = lines[0]
        entry = _ENTRY.fullmatch(text)
        if entry is None or len(lines) < ploidy:
            second = ", and the second copies on the next line" if ploidy == 2 else ""
            raise file.error(line, f"expected a name, a number of individuals and the alleles{second}.")
        rows = [entry[3], *(text for _, text in lines[1:])]
        yield line, entry[1], int(entry[2]), [_alleles(row, settings) for row in rows]


def _alleles(text: str, settings: dict[str, str]) -> list[str]:
    separator = settings.get("locusseparator", "WHITESPACE").upper()
    if len(separator) == 1:
        text = text.replace(separator, " ")
    by_letter = separator == "NONE" or settings.get("datatype", "").upper() in ("DNA", "RFLP")
    return list("".join(text.split())) if by_letter else text.split()
