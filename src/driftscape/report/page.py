"""The report: one page that needs nothing else."""

import base64
import math
from importlib.resources import files

import jinja2
import numpy as np

from driftscape.results.fit import Figure, Fit

_CITATIONS = [
    "Abril-Pla O and others (2023). PyMC: a modern, and comprehensive probabilistic programming framework in "
    "Python. PeerJ Computer Science 9: e1516.",
    "Hoffman MD, Gelman A (2014). The No-U-Turn sampler. Journal of Machine Learning Research 15: 1593-1623.",
    "Kumar R, Carroll C, Hartikainen A, Martin O (2019). ArviZ: a unified library for exploratory analysis of "
    "Bayesian models in Python. Journal of Open Source Software 4: 1143.",
    "Vehtari A, Gelman A, Simpson D, Carpenter B, Bürkner P-C (2021). Rank-normalization, folding, and "
    "localization: an improved R-hat. Bayesian Analysis 16: 667-718.",
]


def _cell(value: object) -> str:
    if isinstance(value, bool | np.bool_):
        return "yes" if value else "no"
    if value is None or (isinstance(value, float) and not math.isfinite(value)):
        return "-"
    if isinstance(value, float):
        return f"{value:,.0f}" if abs(value) >= 1000 else f"{value:.4g}"
    return str(value)


def _inference(fit: Fit) -> str:
    record, versions = fit.record, fit.record["versions"]
    draws = record["draws"]
    if record["source"] == "laplace":
        how = "The posterior was not sampled: intervals come from a Laplace approximation."
    elif record["source"] == "mode":
        how = "The run stopped before sampling, and only the best mode found is reported."
    else:
        how = (
            f"We ran {draws['chains']} chains of the No-U-Turn sampler (Hoffman and Gelman 2014) in nutpie "
            f"{versions['nutpie']}, each with {draws['warm_up']:,} warm-up draws and {draws['made']:,} draws, of "
            f"which {draws['kept']:,} were kept. By rank-normalised R-hat and bulk effective sample size "
            f"(Vehtari and others 2021) they {'converged' if fit.converged else 'did not converge'}."
        )
    return (
        f"{how} Intervals are equal-tailed at 90%. We used driftscape {versions['driftscape']} with seed "
        f"{record['seed']}, PyMC {versions['pymc']} (Abril-Pla and others 2023), ArviZ {versions['arviz']} "
        f"(Kumar and others 2019) and Python {versions['python']}."
    )


def render(fit: Fit, figures: list[tuple[Figure, bytes]], failures: list[str]) -> str:
    """The page's HTML. Every value is escaped, since names come from users' files."""
    environment = jinja2.Environment(autoescape=True, undefined=jinja2.StrictUndefined, trim_blocks=True)
    environment.filters["cell"] = _cell
    template = environment.from_string((files(__package__) / "page.html").read_text(encoding="utf-8"))
    methods, citations = fit.methods()
    return template.render(
        fit=fit,
        record=fit.record,
        warnings=fit.record["warnings"] + failures,
        figures=[(figure, base64.b64encode(image).decode()) for figure, image in figures],
        tables=fit.report_tables(),
        methods=f"{methods} {_inference(fit)}",
        citations=sorted(citations + _CITATIONS),
    )
