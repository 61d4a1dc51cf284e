"""Telling from their headings which neighbouring columns hold the alleles of one locus."""

import re
from collections.abc import Sequence

_SUFFIXED = re.compile(r"(.*?)[._\- ]?(?:allele|al|(?<=[._\- ])a)?[._\- ]?(\d+|[a-z])", re.IGNORECASE)
_FIRST = {"1": "123456789", "0": "0123456789", "a": "abcdefghi"}


def allele_groups(headings: Sequence[str]) -> list[tuple[str, range]]:
    """Each locus and its columns, for headings such as ``L, ""``; ``L, L``; ``L, L.1``; ``L_a, L_b``."""
    groups, start = [], 0
    while start < len(headings):
        name, end = _group_at(headings, start)
        groups.append((name, range(start, end)))
        start = end
    return groups


def _split(heading: str) -> tuple[str, str]:
    found = _SUFFIXED.fullmatch(heading) if len(heading) < 200 else None
    return (found[1], found[2].lower()) if found else ("", "")


def _group_at(headings: Sequence[str], start: int) -> tuple[str, int]:
    first, end = headings[start], start + 1
    again = (
        re.compile(rf"(?:{re.escape(first)}(?:[._\-]\d|[._\- ]?b)?)?")
        if headings[end : end + 1] and headings[end].startswith(first)
        else None
    )
    while end < len(headings) and (not headings[end] or (again and again.fullmatch(headings[end]))):
        end += 1
    if end > start + 1:
        return first, end
    stem, suffix = _split(first)
    for expected in _FIRST.get(suffix, "")[1:] if stem else "":
        if end == len(headings) or _split(headings[end]) != (stem, expected):
            break
        end += 1
    return (stem if end > start + 1 else first), end
