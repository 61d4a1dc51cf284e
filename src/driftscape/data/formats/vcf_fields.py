"""The fields in the samples' cells of a VCF: finding them without a loop over cells, and what each counts."""

import re
from collections.abc import Callable, Sequence
from functools import lru_cache, partial
from itertools import count
from math import comb
from typing import NamedTuple

import numpy as np
import pandas as pd

from driftscape.data import limits
from driftscape.data.formats.likelihoods import shown_genotypes

_TAB, _COLON = 9, 58
_WORD_BYTES = 8
_MASKS = np.array([(1 << 8 * length) - 1 for length in range(_WORD_BYTES + 1)], np.uint64)
_CALL = re.compile(r"[/|]?(?:\d{1,9}|\.)(?:[/|](?:\d{1,9}|\.))*", re.ASCII)
_DEPTHS = re.compile(r"(?:\d{1,9}|\.)(?:,(?:\d{1,9}|\.))*", re.ASCII)
_MALFORMED = "is malformed. The file may be damaged or cut short"


class Counted(NamedTuple):
    """The count of each allele, the ploidy, and the reads where the field tells them."""

    counts: np.ndarray
    ploidy: np.ndarray
    reads: np.ndarray | None = None


class FieldError(ValueError):
    """A text of a field that cannot be counted."""

    def __init__(self, text: str, problem: str) -> None:
        self.text, self.problem = text, problem


@lru_cache(maxsize=256)
def _position(keys: str, field: str) -> int:
    names = keys.split(":")
    return names.index(field) if field in names else -1


class Cells:
    """The samples' cells in a batch of records.

    Parameters
    ----------
    keys
        The FORMAT column of each record.
    records
        The sample columns of each record, ``n_samples`` of them, joined by tabs.
    """

    def __init__(self, keys: Sequence[str], records: Sequence[str], n_samples: int) -> None:
        self._keys, self._n_samples = keys, n_samples
        self._text = "\t".join(["", *records, "\0" * _WORD_BYTES]).encode()
        data = np.frombuffer(self._text, np.uint8)
        self._marks = np.flatnonzero((data == _TAB) | (data == _COLON))
        self._tabs = np.flatnonzero(data[self._marks] == _TAB)

    def positions(self, field: str) -> np.ndarray:
        """Where the field stands in each record's cells, or -1."""
        return np.array([_position(keys, field) for keys in self._keys])

    def distinct(self, positions: np.ndarray, among: np.ndarray | None = None) -> tuple[np.ndarray, list[str]]:
        """The distinct texts of a field, and which of them each cell has, shape (records, samples).

        The text is ``""`` where the position is negative, or where the cell has dropped its trailing fields.
        It is also so for the cells that are not ``among`` those wanted.
        """
        text, marks, tabs = self._text, self._marks, self._tabs
        position = np.repeat(positions, self._n_samples)
        before = tabs[:-1] + position
        present = (position >= 0) & (before < tabs[1:])
        if among is not None:
            present &= among.ravel()
        before[~present] = 0
        starts = marks[before] + 1
        lengths = (marks[before + 1] - starts) * present

        # A text of up to eight bytes is its own key, as one integer.
        words = np.ndarray(len(text) - _WORD_BYTES + 1, "<u8", text, strides=1)
        long = np.flatnonzero(lengths > _WORD_BYTES)
        spans = zip(starts[long].tolist(), (starts[long] + lengths[long]).tolist(), strict=True)
        long_codes, long_texts = pd.factorize(np.array([text[start:end] for start, end in spans], object))
        lengths[long] = 0
        codes, keys = pd.factorize(words[starts] & _MASKS[lengths])
        codes[long] = len(keys) + long_codes
        texts = [*(int(key).to_bytes(_WORD_BYTES, "little").rstrip(b"\0") for key in keys), *long_texts]
        return codes.reshape(len(positions), -1), [field.decode() for field in texts]

    def values(self, positions: np.ndarray, meaning: Callable[[str], int]) -> np.ndarray:
        """What the field of each cell means, shape (records, samples)."""
        if (positions < 0).all():
            return np.full((len(positions), self._n_samples), meaning(""))
        codes, texts = self.distinct(positions)
        return np.array([meaning(text) for text in texts])[codes]


def total_reads(depths: str) -> int:
    """DP, or the sum of AD; negative if it is unknown."""
    known = [int(depth[:9]) for depth in depths.split(",") if depth.isdecimal()]
    return sum(known) if known else -1


def _count_calls(texts: Sequence[str], n_alleles: int) -> Counted:
    # An ALT of "." keeps a row too, since valid files call that allele.
    counts, ploidy = np.zeros((len(texts), max(n_alleles, 2)), np.int16), np.zeros(len(texts), np.int16)
    for row, text in enumerate(texts):
        if text and not _CALL.fullmatch(text):
            raise FieldError(text, _MALFORMED)
        parts = re.findall(r"\d+|\.", text)
        if len(parts) > limits.MAX_PLOIDY:
            raise FieldError(text, f"has gene copies past the limit of {limits.MAX_PLOIDY:,}")
        called = [int(part) for part in parts if part != "."]
        if max(called, default=0) >= counts.shape[1]:
            raise FieldError(text, "names an allele that is not in ALT")
        np.add.at(counts[row], called, 1)
        ploidy[row] = len(parts)
    return Counted(counts, ploidy)


def _count_reads(texts: Sequence[str], n_alleles: int) -> Counted:
    counts = np.zeros((len(texts), n_alleles), np.int32)
    for row, text in enumerate(texts):
        if text and not _DEPTHS.fullmatch(text):
            raise FieldError(text, _MALFORMED)
        depths = [int(depth) if depth.isdecimal() else 0 for depth in text.split(",")]
        if any(depths):
            if len(depths) != n_alleles:
                raise FieldError(text, "does not have one depth for each allele, REF included")
            counts[row] = depths
    return Counted(counts, np.zeros(len(texts), np.int16))


def _numbers(text: str) -> list[float]:
    """The numbers of a field; none if any is missing."""
    parts = text.lower().split(",")
    try:
        return [] if not text or "." in parts or "nan" in text.lower() else [float(part) for part in parts]
    except ValueError:
        raise FieldError(text, _MALFORMED) from None


def _count_likelihoods(texts: Sequence[str], n_alleles: int, to_log10: float) -> Counted:
    counts, ploidy = np.zeros((len(texts), n_alleles), np.int16), np.zeros(len(texts), np.int16)
    reads, numbers = np.zeros(len(texts), np.int8), [_numbers(text) for text in texts]
    lengths = np.array([len(values) for values in numbers])
    for length in np.unique(lengths[lengths > 1]):
        rows = np.flatnonzero(lengths == length)
        sizes = ((copies, comb(n_alleles + copies - 1, copies)) for copies in count(1))
        copies, size = next(pair for pair in sizes if pair[1] >= length or pair[0] == limits.MAX_PLOIDY)
        if size != length:
            raise FieldError(texts[rows[0]], "does not have one likelihood for each genotype")
        likelihoods = _likelihoods([numbers[row] for row in rows], to_log10)
        counts[rows], reads[rows] = shown_genotypes(likelihoods, n_alleles, copies)
        ploidy[rows] = copies
    return Counted(counts, ploidy, reads)


def _likelihoods(numbers: Sequence[list[float]], to_log10: float) -> np.ndarray:
    logs = np.clip(to_log10 * np.array(numbers), -1e9, 1e9)
    return 10 ** (logs - logs.max(axis=1, keepdims=True))


def triples(cells: Cells, field: str, among: np.ndarray) -> np.ndarray:
    """The three likelihoods of each of these cells that has three."""
    codes, texts = cells.distinct(cells.positions(field), among)
    numbers = [_numbers(text) for text in texts]
    three = np.array([len(values) == 3 for values in numbers])
    table = _likelihoods([values if len(values) == 3 else [0, 0, 0] for values in numbers], LIKELIHOODS[field])
    return table[codes[three[codes]]]


def _count_dosages(texts: Sequence[str], n_alleles: int) -> Counted:
    counts = np.zeros((len(texts), max(n_alleles, 2)))
    for row, text in enumerate(texts):
        if dosages := _numbers(text):
            if len(dosages) != counts.shape[1] - 1 or min(dosages) < 0 or sum(dosages) > 2.01:
                raise FieldError(text, "is not a diploid's dosage, from 0 to 2, for each allele in ALT")
            counts[row] = [max(2 - sum(dosages), 0), *dosages]
    return Counted(counts, np.full(len(texts), 2, np.int16))


LIKELIHOODS = {"PL": -0.1, "GL": 1.0}
"""The factor that makes each a logarithm to the base ten."""

COUNTERS: dict[str, Callable[[Sequence[str], int], Counted]] = {
    "GT": _count_calls,
    **{field: partial(_count_likelihoods, to_log10=factor) for field, factor in LIKELIHOODS.items()},
    "DS": _count_dosages,
    "AD": _count_reads,
}
"""How to count each field, given the number of alleles that the record lists. The best source comes first."""
