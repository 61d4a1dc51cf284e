"""The error that users are meant to read, and helpers for wording it."""

from collections.abc import Iterable


class InputError(ValueError):
    """Input that cannot be used. The message names the place and the cure."""


def listing(names: Iterable[object], most: int = 5) -> str:
    """Quote the first few names for a message, and count the rest."""
    quoted = [f'"{name}"' for name in names]
    rest = f" and {len(quoted) - most:,} more" if len(quoted) > most else ""
    return ", ".join(quoted[:most]) + rest


def counted(number: int, singular: str, plural: str | None = None) -> str:
    """Write a number with its noun: ``1 locus``, ``2,000 loci``."""
    return f"{number:,} {singular if number == 1 else plural or singular + 's'}"


def with_unit(number: str, unit: str) -> str:
    """A written number and its unit: ``1 map unit``, ``2 map units``."""
    return f"{number} {unit.replace('units', 'unit') if number == '1' else unit}"


def require_choice(name: str, value: object, choices: Iterable[str]) -> None:
    """Refuse a misspelt option, listing the valid ones."""
    if value not in tuple(choices):
        raise InputError(f"{name} must be one of {', '.join(choices)}; got {value!r}.")
