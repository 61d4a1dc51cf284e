"""Matching the names in one file to those in another, which a pipeline may have changed on the way."""

import re
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from functools import partial

import numpy as np

_FILE_ENDINGS = re.compile(
    r"(?:[._-](?:bam|cram|sam|fq|fastq|fa|fasta|fsa|gz|cel|vcf|gvcf|g(?=\.vcf)|sort|sorted|dedup|markdup|rmdup|rg"
    r"|realigned|merged|filtered|trimmed))+$"
)
_PUNCTUATION = re.compile(r"[\W_]+")
_MOST_ENDINGS = 6  # as in a.trimmed.sorted.dedup.bam

type Spelling = Callable[[str], str]


def match_names(wanted: Sequence[str] | np.ndarray, offered: Sequence[str] | np.ndarray) -> tuple[np.ndarray, str]:
    """Each name's first position in ``offered`` (or -1), and what had to be ignored, if anything.

    A name that is not offered as it stands takes a near miss, but only if no other name on either side could.

    >>> match_names(["bam/Oak-1.bam", "elm"], ["elm", "oak_1"])[0].tolist()
    [1, 0]
    """
    first = {name: row for row, name in reversed(list(enumerate(offered))) if name}
    ours = dict.fromkeys(wanted)
    partner = {name: name for name in ours if name in first}
    ignored: dict[str, None] = {}
    for what, spelling in _SPELLINGS.items():
        taken = set(partner.values())
        if len(partner) == len(ours) or len(taken) == len(first):
            break
        theirs = _told_apart(list(first), spelling)
        for spelt, name in _told_apart(list(ours), spelling).items():
            if name not in partner and spelt in theirs and theirs[spelt] not in taken:
                partner[name], ignored[what] = theirs[spelt], None
    if not partner:
        partner = next(_without_shared_ending(list(ours), list(first)), {})
        ignored = {"an ending that all the names share": None} if partner else {}
    rows = np.array([first[partner[name]] if name in partner else -1 for name in wanted], int)
    return rows, "; ".join(ignored)


def counts_up(names: Sequence[str] | np.ndarray, prefix: str = "") -> bool:
    """Whether these are only the numbers of rows, from 0 or 1, after a prefix that matches this pattern."""
    found = [re.fullmatch(rf"(?:{prefix})(0|[1-9]\d{{0,8}})", name) for name in names]
    numbers = [int(number[1]) for number in found if number]
    return numbers in (list(range(len(names))), list(range(1, len(names) + 1)))


def _told_apart(names: list[str], spelling: Spelling) -> dict[str, str]:
    """The names by their spelling, without those that it confuses."""
    spelt = [spelling(name) for name in names]
    tally = Counter(spelt)
    return {key: name for key, name in zip(spelt, names, strict=True) if key and tally[key] == 1}


def _loose(name: str) -> str:
    return "_".join(name.casefold().split())


def _unpunctuated(name: str) -> str:
    """Between two digits a mark stays, as 1-11 is not 11-1. R puts an X before a name that starts with a digit."""
    marked = _PUNCTUATION.sub("_", re.sub(r"^X(?=\d+\D)", "", name).casefold())
    return re.sub(r"(?<!\d)_|_(?!\d)", "", marked)


def _bare(name: str) -> str:
    """Without a folder and file endings, and once where PLINK has written it twice."""
    file = re.split(r"[/\\]", name)[-1].casefold()
    stem = _FILE_ENDINGS.sub("", file)
    if stem == file and not stem[:1].isalpha():
        stem = name  # A/12 is a name, and not a file in a folder.
    half = len(stem) // 2
    doubled = len(stem) % 2 == 1 and stem[:half] == stem[half + 1 :] and not stem[half].isalnum()
    return _unpunctuated(stem[:half] if doubled else stem)


_SPELLINGS = {"case and spaces": _loose, "punctuation": _unpunctuated, "folders, file endings and doubling": _bare}


def _without_shared_ending(ours: list[str], theirs: list[str]) -> Iterator[dict[str, str]]:
    """Partners for our names, once the names on one side have lost an ending such as _S12_L001."""
    for shortened, other in ((ours, theirs), (theirs, ours)):
        for parts in range(1, _MOST_ENDINGS + 1):
            ending = re.compile(rf"(?:[._-][^\W_]+){{{parts}}}$")
            found = [ending.search(name) for name in shortened]
            # The number after a letter may differ, as a sequencer's does.
            forms = {re.sub(r"(?<=[A-Za-z])\d+", "", end[0]) for end in found if end}
            if len(shortened) < 2 or not all(found) or len(forms) > 1:
                break
            whole = _told_apart(other, _bare)
            short = _told_apart(shortened, partial(_cut, ending))
            if pairs := [(name, whole[spelt]) for spelt, name in short.items() if spelt in whole]:
                yield dict(pairs) if shortened is ours else {our: their for their, our in pairs}


def _cut(ending: re.Pattern[str], name: str) -> str:
    return _bare(ending.sub("", name))
