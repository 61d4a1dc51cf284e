"""Public names that load on first use, so that importing the package is quick."""

from collections.abc import Callable, Mapping, Sequence
from importlib import import_module
from typing import Any


def exports(
    package: str, homes: Mapping[str, Sequence[str]], modules: Sequence[str] = ()
) -> tuple[list[str], Callable[[str], Any], Callable[[], list[str]]]:
    """``__all__``, ``__getattr__`` and ``__dir__`` for a package, from the names in each module and its own modules."""
    home_of = {name: home for home, names in homes.items() for name in names}
    public = sorted([*home_of, *modules])

    def load(name: str) -> Any:
        if name in home_of:
            return getattr(import_module(home_of[name], package), name)
        if name in modules:
            return import_module(f".{name}", package)
        raise AttributeError(f"{package} has no {name!r}; it has {', '.join(public)}")

    return public, load, lambda: public
