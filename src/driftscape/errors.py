"""The error that users are meant to read."""

from collections.abc import Iterable

from driftscape.notes import for_caller


class InputError(ValueError):
    """Input that cannot be used. The message names the place and the cure."""

    def __str__(self) -> str:
        return for_caller(super().__str__())


def require_choice(name: str, value: object, choices: Iterable[str]) -> None:
    """Refuse a misspelt option, listing the valid ones."""
    if value not in tuple(choices):
        raise InputError(f"{name} must be one of {', '.join(choices)}; got {value!r}.")


def require_at_most(number: int, limit: int, what: str, place: str, cure: str = "") -> None:
    """Refuse a number of things that is past its limit."""
    if number > limit:
        raise InputError(
            f"{place}: {number:,} {what} is past the limit of {limit:,}. "
            + (cure or "Is the file damaged, or in another format?")
        )
