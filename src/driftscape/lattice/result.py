"""The result of a lattice fit."""

from functools import cached_property
from typing import TYPE_CHECKING, Any, NotRequired

import pandas as pd

from driftscape.demes.result import DemeFacts, DemeFit, DemeRecord
from driftscape.demes.wording import with_check
from driftscape.lattice import wording
from driftscape.results.parts import Figure, ReportTable

if TYPE_CHECKING:
    from matplotlib.axes import Axes

    from driftscape.demes.extent import Extent

_LEVEL = 0.025


class LatticeFacts(DemeFacts):
    island_test: dict[str, Any] | None
    habitat: NotRequired["Extent | None"]
    step: float
    extent: float | None


class LatticeRecord(DemeRecord, LatticeFacts):
    pass


class LatticeFit(DemeFit):
    """Numbers of migrants, smoothed maps and checks, from ``Lattice.fit``."""

    outputs = (*DemeFit.outputs, "fit_tests.csv")
    pictures = ("misfit", "correlation")
    record: LatticeRecord

    @cached_property
    def stepping_stones(self) -> bool | None:
        """Whether stepping stones beat islands: by two standard errors on held-out loci, or else by a test."""
        if self.record["island_test"] is None:
            return None
        if self.comparison is None:
            return self.record["island_test"]["p_value"] < _LEVEL
        lead, error = self.margin(*wording.RIVALS)
        return lead > 2 * error

    @property
    def supported(self) -> bool:
        """Whether the data, and not the prior, give Nm."""
        return not self.vague("Nm") and (self.record["settings"]["habitat"] == "island" or bool(self.stepping_stones))

    def fit_tests(self) -> pd.DataFrame | None:
        """Tests of joint normality, with simulated p-values; None if there were too few loci."""
        if "normality" not in self.idata.children:
            return None
        return self.idata["normality"].to_dataset()[["statistic", "p_value"]].to_dataframe().reset_index()

    def effects(self) -> pd.DataFrame | None:
        """Each covariate's effect on each mapped allele, on the model's scale; None without covariates."""
        group = self.idata["frequencies"].to_dataset()
        return group[["effect", "effect_sd"]].to_dataframe().reset_index() if "effect" in group else None

    def tables(self) -> dict[str, pd.DataFrame]:
        tests = self.fit_tests()
        return super().tables() | ({} if tests is None else {"fit_tests.csv": tests})

    def report_tables(self) -> list[ReportTable]:
        tables, tests, effects = super().report_tables(), self.fit_tests(), self.effects()
        if effects is not None:
            tables.append(
                ReportTable("Covariates", "Effects on the model's scale, for one unit of each covariate.", effects)
            )
        if tests is not None:
            caption = (
                "Loci are the replicates, and p-values are simulated. Allele counts are never exactly Gaussian, so "
                "with many loci small values are usual; the estimates need only the covariance to be right."
            )
            by_deme = self.idata["normality"]["by_deme"].to_pandas().rename_axis("deme").reset_index()
            tables += [ReportTable("Tests of normality", caption, tests), ReportTable("Normality by deme", "", by_deme)]
        return tables

    def facts(self) -> dict[str, Any]:
        own = {"stepping_stones": self.stepping_stones, "supported": self.supported}
        rivals = {"island_test": self.record["island_test"], "habitat": self.record.get("habitat")}
        return {**super().facts(), **own, **rivals}

    def _doubts(self) -> list[str]:
        return wording.doubts(self)

    def _paragraphs(self) -> list[str]:
        return with_check(self, wording.answer(self))

    def methods(self) -> tuple[str, list[str]]:
        return wording.methods(self)

    def figures(self) -> list[Figure]:
        mappable, groups = self.deme_places is not None, self.idata.children
        drawn = {
            "misfit": mappable and "misfit" in groups and self.plot_misfit,
            "demes": mappable and self.plot_demes,
            "correlation": "correlation" in groups and self.plot_correlation,
            "map": mappable and self.plot_map,
            "spectrum": self.plot_spectrum,
            "normality": "normality" in groups and self.plot_normality,
        }
        return self._figures(drawn, wording.CAPTIONS)

    def plot_correlation(self, **options: Any) -> "Axes":
        """Correlation against distance; see ``driftscape.plots.lattice_correlation``."""
        from driftscape.lattice.figures import lattice_correlation

        return lattice_correlation(self, **options)

    def plot_spectrum(self, **options: Any) -> "Axes":
        """Observed over fitted variance, by scale; see ``driftscape.plots.spectrum``."""
        from driftscape.lattice.figures import spectrum

        return spectrum(self, **options)

    def plot_normality(self, **options: Any) -> "Axes":
        """The Mahalanobis Q-Q plot; see ``driftscape.plots.normality``."""
        from driftscape.lattice.figures import normality

        return normality(self, **options)
