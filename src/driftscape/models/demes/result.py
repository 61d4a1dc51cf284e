"""The words, tables and figures that the results of the lattice and STAR models share."""

from typing import TYPE_CHECKING, Any, ClassVar

import numpy as np
import pandas as pd

from driftscape.models.demes.estimates import DOUBT, DemeEstimates
from driftscape.report import ReportTable
from driftscape.results.fit import Fit, counting_in_words, priors_in_words
from driftscape.stats.frequencies import INBRED
from driftscape.stats.information import MIN_BLOCKS
from driftscape.words import listing, rounded

if TYPE_CHECKING:
    from matplotlib.axes import Axes


DEME_CAPTIONS: dict[str, tuple[str, str]] = {
    "misfit": (
        "Where the model fails",
        "The pattern of allele frequencies that the model explains worst. Demes at opposite ends of the scale differ "
        "more than even migration allows. A sharp change between neighbours marks a barrier, or the border of two "
        "populations.",
    ),
    "demes": (
        "Demes and sites",
        "Dots are the sampling sites. Shaded demes hold samples; the rest were not sampled, but carry migrants.",
    ),
    "map": (
        "Smoothed frequency",
        "The first mapped allele, by default the one that varies most: its estimated frequency, and the width of "
        "its 90% interval. The map fades far from the samples. frequencies.csv has more alleles.",
    ),
}
MEDIANS_NOTE = "The answer in words gives medians, which a long tail moves less."
COMPARISON_NOTE = (
    "Each model's log-likelihood on loci that it was not fitted to, less the best model's, with the standard "
    "error of that difference and the stacking weight."
)
MISFIT_WARNING = "The model failed its check against the data: do not quote its rates as those of the population."


class DemeFit(DemeEstimates):
    """The result of a model of demes."""

    outputs: ClassVar[tuple[str, ...]] = (*Fit.outputs, "frequencies.csv", "comparison.csv")

    def in_words(self, name: str, unit: str = "") -> str:
        """A quantity's median and interval."""
        lower, middle, upper = map(rounded, self.interval(name))
        spread = f" (90% interval {lower} to {upper})" if self.record["source"] != "mode" else ""
        return f"{middle}{unit and ' '}{unit}{spread}"

    def tables(self) -> dict[str, pd.DataFrame]:
        tables = {**super().tables(), "frequencies.csv": self.frequencies()}
        return tables if self.comparison is None else {**tables, "comparison.csv": self.comparison.reset_index()}

    def report_tables(self) -> list[ReportTable]:
        tables = [table._replace(caption=f"{table.caption} {MEDIANS_NOTE}") for table in super().report_tables()]
        if self.comparison is None:
            return tables
        frame = self.comparison.drop(columns="elpd").reset_index()
        return [*tables, ReportTable("Model comparison", COMPARISON_NOTE, frame)]

    def facts(self) -> dict[str, Any]:
        checked = {
            "adequate": self.adequate,
            "check": self.record["check"],
            "inbreeding": self.record["inbreeding"],
        }
        return super().facts() | {"route": self.record["route"], "unit": self.record["unit"]} | checked

    def plot_map(self, **options: Any) -> np.ndarray:
        """A smoothed frequency and its uncertainty; see ``driftscape.plots.frequency_map``."""
        from driftscape.models.demes.figures import frequency_map

        return frequency_map(self, **options)

    def plot_misfit(self, **options: Any) -> "Axes":
        """The pattern by which the model failed its check; see ``driftscape.plots.misfit_map``."""
        from driftscape.models.demes.figures import misfit_map

        return misfit_map(self, **options)

    def plot_demes(self, **options: Any) -> "Axes":
        """The demes over the sites; see ``driftscape.plots.deme_map``."""
        from driftscape.models.demes.figures import deme_map

        return deme_map(self, **options)


def _failure(check: dict[str, Any]) -> str:
    """What went wrong in a check, and what would do that."""
    if "coverage" in check:
        return (
            f"Only {check['coverage']:.0%} of the last frequencies fell in their 90% forecast intervals. Selection, a "
            "change of rates or extinction would do that."
        )
    broad = "A barrier, a cline or distinct populations would do that; driftscape compare looks for populations."
    if "scale_ratio" in check:
        return f"At one spatial scale, demes have {check['scale_ratio']:.2g} times the variance expected. {broad}"
    found = f"On held-out loci, one pattern has {check['ratio']:.1f} ± {check['error']:.1f} times the variance expected"
    if "samples" in check:
        return (
            f"{found}. It lies mostly in one deme, that of {listing(check['samples'], 3)}. A small or isolated site, "
            "relatives, or samples of another population would do that."
        )
    if check["over_time"]:
        return (
            f"{found}. It lies mostly between sampling times. Recolonisation, selection or a change of genotyping "
            "would do that."
        )
    return f"{found}. {broad}"


def with_check(fit: DemeFit, paragraphs: list[str]) -> list[str]:
    """An answer with the result of its check: first if that failed, and otherwise last."""
    check = fit.record["check"]
    if check is None:
        return paragraphs
    if not check["passed"]:
        headline = "The model does not fit these data, so the rates below are averages that may hold nowhere."
        return [f"{headline} {_failure(check)}", *paragraphs]
    passed = (
        "The check found no clear barrier or other misfit. The pattern that looked worst at some loci has "
        f"{check['ratio']:.2f} ± {check['error']:.2f} times the variance expected at the others."
    )
    return [*paragraphs, passed]


def edges_in_words(goes_on: float) -> str:
    """What the data say of the habitat's edges, given the probability that it goes on beyond the samples."""
    if DOUBT < goes_on < 1 - DOUBT:
        return "The data cannot tell whether the habitat ends at the samples or goes on; the intervals allow for both."
    return f"The data show that the habitat {'goes on beyond' if goes_on > 0.5 else 'ends near'} the outer samples."


def inbreeding_in_words(fit: DemeFit, counts: str) -> list[str]:
    """What inbreeding does to the meaning of a quantity that ``counts`` individuals."""
    inbreeding = fit.record["inbreeding"]
    if inbreeding <= INBRED:
        return []
    return [
        f"Individuals are inbred (F = {inbreeding:.2f}), which is allowed for. So {counts} is an effective number, of "
        f"outbred diploids: if selfing is the cause, it stands for {1 + inbreeding:.1f} times as many individuals."
    ]


def lead_in_words(lead: float, error: float) -> str:
    return f"is {'higher' if lead >= 0 else 'lower'} by {rounded(abs(lead))} ± {rounded(error)}"


def loci_and_priors(fit: Fit) -> str:
    """The end of a methods paragraph."""
    data, counting = fit.record["data"], counting_in_words(fit)
    if data["blocks"] < MIN_BLOCKS and counting.startswith("estimated"):
        counting = "by their heterozygosities"
    return (
        "Each locus had its own unknown mean, and binomial sampling noise was modelled. The "
        f"{data['loci']:,} loci counted as {fit.effective_loci:,.0f}, {counting}. "
        f"The priors were: {priors_in_words(fit)}."
    )
