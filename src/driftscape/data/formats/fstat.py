"""FSTAT: four numbers, the loci, and then one line for each individual after its population's number."""

from itertools import islice

import pandas as pd

from driftscape.data import limits
from driftscape.data.counts import AlleleCounts
from driftscape.data.files import InputFile
from driftscape.data.formats.calls import Coder
from driftscape.data.formats.digits import digit_calls
from driftscape.data.sample_columns import named_samples, sample_index
from driftscape.errors import InputError
from driftscape.words import counted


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
    limits.require_at_most(n_populations, limits.MAX_SAMPLES, "populations", f"{file.name}, line {line}")
    limits.require_at_most(n_loci, limits.MAX_TABLE_CELLS, "loci", f"{file.name}, line {line}")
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
