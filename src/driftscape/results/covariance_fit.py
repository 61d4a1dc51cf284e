"""What the results of all models of a covariance between samples share: their checks against the data."""

from collections.abc import Callable
from functools import cached_property
from typing import TYPE_CHECKING, Any, NotRequired, TypedDict

import numpy as np
import xarray as xr

from driftscape.results.fit import Fit
from driftscape.results.record import Record
from driftscape.results.tree import log_likelihood_group
from driftscape.wishart.adequacy import LEVEL, WORTH_SAYING
from driftscape.wishart.block_scores import BlockScores
from driftscape.wishart.blocks import BlockSums
from driftscape.wishart.centring import centred
from driftscape.wishart.information import loci_without_a_model

if TYPE_CHECKING:
    from matplotlib.axes import Axes

    from driftscape.sampling.clock import Clock
    from driftscape.sampling.outcome import Outcome

_FEWEST_SCORED, _SCORING_WORK = 200, 1e9  # draws; and those times the cube of the samples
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


class Checked(TypedDict):
    odd_samples: list[dict[str, Any]]
    predictive_check: NotRequired[dict[str, Any] | None]


class CovarianceRecord(Record, Checked):
    pass


def scored_by_block(
    outcome: "Outcome", sums: BlockSums, covariance: Callable[[np.ndarray], np.ndarray], clock: "Clock"
) -> dict[str, xr.Dataset]:
    """The group ``log_likelihood``: each block's gain over independent samples, on a scale that the data alone set.

    The fit's own effective loci would not do: ``az.compare`` would then favour the model that counts the most.
    """
    scores, n, loci = BlockScores(sums), len(sums.names), loci_without_a_model(sums)
    unstructured = scores(np.diag(sums.observed.matrix.diagonal().clip(1e-9)))

    def gains(parameters: np.ndarray) -> np.ndarray:
        return (scores(covariance(parameters)) - unstructured) * loci / sums.loci

    return log_likelihood_group(
        outcome, max(_FEWEST_SCORED, _SCORING_WORK / (n**3 + 60**3)), "covariance", gains, clock
    )


class CovarianceFit(Fit):
    """A fit to the covariance between samples."""

    record: CovarianceRecord

    @property
    def odd_samples(self) -> list[dict[str, Any]]:
        """The samples that the model explains badly, worst first, each with the reason in words."""
        return self.record["odd_samples"]

    @cached_property
    def explained(self) -> float:
        """The share of the variation in covariance between pairs of samples that the model explains."""
        observed = self.idata["observed_data"]["covariance"].to_numpy()
        pairs = np.tril_indices(len(observed), -1)
        gaps = (observed - centred(self.idata["fitted"]["covariance"].to_numpy()))[pairs]
        return max(0.0, float(1 - np.mean(gaps**2) / observed[pairs].var()))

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
