"""The report: one page that needs nothing else."""

import base64
import math
import re
from typing import Any

import jinja2
import numpy as np

_FIRST_DOUBTS, _TELLING_LETTERS = 3, 30


def _cell(value: object) -> str:
    if isinstance(value, bool | np.bool_):
        return "yes" if value else "no"
    if value is None or (isinstance(value, float) and not math.isfinite(value)):
        return "-"
    if isinstance(value, float):
        return f"{value:,.0f}" if abs(value) >= 1000 else f"{value:.4g}"
    return str(value)


def _first_sentence(text: str) -> str:
    """A full stop inside quotation marks is part of a name."""
    found = re.match(r'(?:"[^"]*"|[^"])*?\.(?= [A-Z-]|$)', text)
    return found[0] if found else text


def _main_doubts(warnings: list[str]) -> list[str]:
    """The first sentence of the first few kinds of warning. A kind differs only in its names and numbers."""
    kinds: dict[str, list[str]] = {}
    for sentence in map(_first_sentence, warnings):
        kinds.setdefault(re.sub(r'"[^"]*"|[^a-z"]', "", sentence)[:_TELLING_LETTERS], []).append(sentence)
    return [f"{first} ({len(rest)} more like it.)" if rest else first for first, *rest in kinds.values()][
        :_FIRST_DOUBTS
    ]


def render(template: str, **content: Any) -> str:
    """A page of ``pages/``, filled with plain data. Every value is escaped, since names come from users' files."""
    loader = jinja2.PackageLoader(__package__, "pages")
    environment = jinja2.Environment(loader=loader, autoescape=True, undefined=jinja2.StrictUndefined, trim_blocks=True)
    environment.filters |= {"cell": _cell, "base64": lambda image: base64.b64encode(image).decode()}
    environment.filters |= {"first_sentence": _first_sentence, "main_doubts": _main_doubts}
    return environment.get_template(template).render(**content)
