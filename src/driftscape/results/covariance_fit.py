"""What the results of all models of a covariance between samples share: their checks against the data."""

from typing import TYPE_CHECKING, Any

import numpy as np

from driftscape.data.places import Places
from driftscape.results.estimates import CovarianceEstimates
from driftscape.results.fit import Fit
from driftscape.stats.adequacy import LEVEL, WORTH_SAYING
from driftscape.stats.observed import centred
from driftscape.words import counted

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_LEAST_MISFIT, _TIMES_TYPICAL = 3.0, 3.0
_NEIGHBOURS, _NAMED = 4, 5
_FOREIGN, _AGREEING = 0.6, 0.3

CHECK_CAPTIONS = {
    "predictive": (
        "Does the model reproduce the data?",
        "Mean covariance in classes of distance, less what the model predicts. The band holds 90% of data sets "
        "simulated from the fit; points outside it are a pattern that the model misses.",
    ),
    "residuals": (
        "Residuals by sample",
        "How badly each sample's covariances fit, as a multiple of what chance gives. Named samples stand out: "
        "check their labels and places.",
    ),
}


def odd_samples(
    names: list[str], misfit: np.ndarray, residuals: np.ndarray, w: np.ndarray, places: Places | None, related: set[int]
) -> list[dict[str, Any]]:
    """Samples that stand out, worst first, each with the reason in words. ``w`` is (clusters, samples).

    The ``related`` are left out: they stand out for a reason that a finding has given.
    """
    distances = None if places is None else places.distances()
    reasons: dict[int, str] = {}
    residuals = centred(residuals)
    np.fill_diagonal(residuals, -np.inf)
    for i in np.flatnonzero(misfit > max(_LEAST_MISFIT, _TIMES_TYPICAL * np.median(misfit))).tolist():
        other = residuals[i].argmax()
        away = f", {distances[i, other]:,.4g} {places.unit} away" if places and distances is not None else ""
        reasons[i] = (
            f"fits badly ({misfit[i] / np.median(misfit):.1f} times the typical misfit): it is more like "
            f'"{names[other]}"{away and away + ","} than the model allows. '
            "Check its label and place; it may also be a migrant or a relative."
        )
    for i in range(len(names) if distances is not None and len(names) > 2 * _NEIGHBOURS else 0):
        assert distances is not None
        near = [j for j in np.argsort(distances[i], kind="stable")[: _NEIGHBOURS + 1] if j != i][:_NEIGHBOURS]
        local = w[:, near].mean(axis=1)
        if (w[:, i] - local).max() > _FOREIGN and np.ptp(w[:, near], axis=1).max() < _AGREEING:
            k = (w[:, i] - local).argmax()
            reasons[i] = (
                f"is {w[k, i]:.0%} cluster {k + 1}, where its nearest neighbours are {local[k]:.0%}. "
                "It may be a migrant, or have a wrong label or place."
            )
    worst_first = sorted(reasons.keys() - related, key=lambda i: (-misfit[i], i))
    return [{"sample": names[i], "misfit": misfit[i], "why": reasons[i]} for i in worst_first]


def odd_sample_warnings(odd: list[dict[str, Any]]) -> list[str]:
    warnings = [f'Sample "{sample["sample"]}" {sample["why"]}' for sample in odd[:_NAMED]]
    if len(odd) > _NAMED:
        warnings.append(f"summary.json names {counted(len(odd) - _NAMED, 'more sample')} like these.")
    return warnings


class CovarianceFit(CovarianceEstimates, Fit):
    """A fit to the covariance between samples."""

    @property
    def cautions(self) -> list[str]:
        return [self.failed_check, *super().cautions] if self.failed_check else super().cautions

    @property
    def failed_check(self) -> str:
        """A sentence if the fit fails its predictive check, and otherwise nothing."""
        check = self.record.get("predictive_check")
        if not check or check["passed"]:
            return ""
        share = f"about {check['unexplained']:.0%}"
        if check["at_least"] < 2 / 3 * check["unexplained"]:
            share += f" (perhaps as little as {check['at_least']:.0%})"
        return f"This model fails the predictive check: it leaves {share} of the structure unexplained, {self._advice}."

    @property
    def _advice(self) -> str:
        return "so read it as an outline"

    @property
    def _adequacy(self) -> str:
        text = f"The model explains {self.explained:.0%} of the variation in covariance between pairs of samples."
        if "predictive_check" not in self.record:
            return f"{text} This fit was saved without a predictive check; fit it again to get one."
        if (check := self.record["predictive_check"]) is None:
            return f"{text} No predictive check was made: it needs more pairs of samples than parameters, and 5 loci."
        reading = "so it passes the predictive check" if check["passed"] else "so some structure is left unexplained"
        if check["passed"] and check["p_value"] < LEVEL:
            reading = f"but under {WORTH_SAYING:.0%} of the structure is unexplained, so it passes the predictive check"
        return f"{text} Its squared residuals are {check['ratio']:.2f} times what chance gives, {reading}."

    def facts(self) -> dict[str, Any]:
        checked = {"odd_samples": self.odd_samples, "predictive_check": self.record.get("predictive_check")}
        return super().facts() | checked

    def plot_predictive(self, **options: Any) -> "Axes":
        """The posterior predictive check; see ``driftscape.plots.predictive``."""
        from driftscape.results.figures import predictive

        return predictive(self, **options)

    def plot_residuals(self, **options: Any) -> "Axes":
        """Misfit by sample; see ``driftscape.plots.residuals``."""
        from driftscape.results.figures import residuals

        return residuals(self, **options)
