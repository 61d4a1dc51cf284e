"""The report: one page that needs nothing else."""

import base64
import math
import re
from typing import Any, NamedTuple

import jinja2
import numpy as np

from driftscape.report.parts import Figure
from driftscape.results.basics import Basics
from driftscape.results.fit import Fit

_FIRST_DOUBTS, _TELLING_LETTERS = 3, 30
_PYMC = (
    "Abril-Pla O and others (2023). PyMC: a modern, and comprehensive probabilistic programming framework in "
    "Python. PeerJ Computer Science 9: e1516."
)
_ARVIZ = (
    "Martin OA, Abril-Pla O, Deklerk J, Axen SD, Carroll C, Hartikainen A, Vehtari A (2026). ArviZ: a modular and "
    "flexible library for exploratory analysis of Bayesian models. Journal of Open Source Software 11(119): 9889."
)
_SAMPLING = [
    "Hoffman MD, Gelman A (2014). The No-U-Turn sampler: adaptively setting path lengths in Hamiltonian Monte Carlo. "
    "Journal of Machine Learning Research 15: 1593-1623.",
    "Seyboldt A, Carlson EL, Carpenter B (2026). Preconditioning Hamiltonian Monte Carlo by minimizing Fisher "
    "Divergence. arXiv:2603.18845.",
    "Vehtari A, Gelman A, Simpson D, Carpenter B, Bürkner P-C (2021). Rank-normalization, folding, and "
    "localization: an improved R-hat for assessing convergence of MCMC. Bayesian Analysis 16: 667-718.",
]


class Drawn(NamedTuple):
    """A figure with its PNG image, and what to say of its parts under the pointer."""

    figure: Figure
    image: bytes
    regions: list[list[Any]]


def _cell(value: object) -> str:
    if isinstance(value, bool | np.bool_):
        return "yes" if value else "no"
    if value is None or (isinstance(value, float) and not math.isfinite(value)):
        return "-"
    if isinstance(value, float):
        return f"{value:,.0f}" if abs(value) >= 1000 else f"{value:.4g}"
    return str(value)


def _inference(fit: Fit) -> tuple[str, list[str]]:
    """What really ran, and the works to cite for it."""
    record, versions = fit.record, fit.record["versions"]
    draws, cited = record["draws"], [_ARVIZ]
    if record["source"] == "laplace":
        how = "The posterior was not sampled: intervals come from a Laplace approximation."
    elif record["source"] == "mode":
        how = "The run stopped before sampling, and only the best mode found is reported."
    else:
        cited += _SAMPLING
        how = (
            f"We ran {draws['chains']} chains of the No-U-Turn sampler (Hoffman and Gelman 2014) in nutpie "
            f"{versions['nutpie']} (Seyboldt and others 2026), each with {draws['warm_up']:,} warm-up draws and "
            f"{draws['made']:,} draws, of "
            f"which {draws['kept']:,} were kept. By rank-normalised R-hat and bulk effective sample size "
            f"(Vehtari and others 2021) they {'converged' if fit.converged else 'did not converge'}."
        )
    density = f"driftscape's own code, with Numba {versions['numba']} and NumPy {versions['numpy']}"
    if record.get("engine") == "pymc":
        density = f"PyMC {versions['pymc']} (Abril-Pla and others 2023) and PyTensor {versions['pytensor']}"
        cited.append(_PYMC)
    return (
        f"{how} Intervals are equal-tailed at 90%. We used driftscape {versions['driftscape']} with seed "
        f"{record['seed']}, ArviZ {versions['arviz']} (Martin and others 2026) and Python {versions['python']}. "
        f"The log-density was computed by {density}."
    ), cited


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


def _page(template: str, **content: Any) -> str:
    """Every value is escaped, since names come from users' files."""
    loader = jinja2.PackageLoader(__package__, "pages")
    environment = jinja2.Environment(loader=loader, autoescape=True, undefined=jinja2.StrictUndefined, trim_blocks=True)
    environment.filters |= {"cell": _cell, "base64": lambda image: base64.b64encode(image).decode()}
    return environment.get_template(template).render(**content)


def render(fit: Fit, drawn: list[Drawn], failures: list[str]) -> str:
    """The HTML of a fit's report."""
    basics, picture, warnings = fit.basics, fit.picture, fit.cautions + failures
    methods, citations = zip(*([basics.methods()] if basics else []), fit.methods(), _inference(fit), strict=True)
    before_model = {figure.name for figure in basics.figures()} if basics else set()
    others = [one for one in drawn if one.figure.name != picture]
    return _page(
        "fit.html",
        name=fit.record["data"]["name"],
        fit=fit,
        record=fit.record,
        answer=fit.answer(),
        finding=_first_sentence(fit.answer()[0]),
        warnings=warnings,
        doubts=_main_doubts(warnings),
        drawn=drawn,
        picture=[one for one in drawn if one.figure.name == picture],
        basics=basics,
        basic_figures=[one for one in others if one.figure.name in before_model],
        figures=[one for one in others if one.figure.name not in before_model],
        steps=fit.steps(),
        methods=" ".join(methods).strip(),
        citations=sorted({text for cited in citations for text in cited}),
    )


def render_basics(basics: Basics, drawn: list[Drawn], failures: list[str]) -> str:
    """The HTML of a report without a model."""
    methods, citations = basics.methods()
    content = {"drawn": drawn, "failures": failures, "methods": methods, "citations": citations}
    return _page("basics.html", name=basics.name, basics=basics, **content)
