"""The fit of the model that a comparison chose. It carries the comparison, whose answer comes first."""

from functools import cached_property
from typing import Any

import pandas as pd

from driftscape.admixture import wording as admixture_wording
from driftscape.admixture.result import AdmixtureFit
from driftscape.comparison import wording
from driftscape.comparison.result import Comparison
from driftscape.migration.result import MigrationFit
from driftscape.results.parts import Figure, ReportTable

MAP = "migration_map"
_PICTURES = {"none": "components", "sites": "fst", "uneven": "fst", "undecided": "components"}


class ChosenFit(AdmixtureFit):
    outputs = (*AdmixtureFit.outputs, "comparison.csv", "comparison_details.csv", "migration.csv", "barriers.csv")

    @cached_property
    def comparison(self) -> Comparison:
        return Comparison(self.idata["comparison"].to_dataset(), self)

    @cached_property
    def migration_fit(self) -> MigrationFit | None:
        """The quick map of migration, if the answer is an uneven range."""
        return MigrationFit(self.idata[MAP].copy()) if MAP in self.idata.children else None

    @property
    def _stands_in(self) -> bool:
        """Whether this is an even gradient, fitted in place of a winner that has no posterior."""
        return self.comparison.chosen["model"] not in self.comparison.contest.admixture()

    @property
    def failed_check(self) -> str:
        return "" if self._stands_in else super().failed_check

    @property
    def picture(self) -> str:
        wanted = "migration" if self.migration_fit else _PICTURES.get(self.comparison.structure)
        drawn = [figure.name for figure in self.figures() + (self.basics.figures() if self.basics else [])]
        return wanted if wanted in drawn else super().picture

    @property
    def _advice(self) -> str:
        return "so read it as an outline"

    def tables(self) -> dict[str, pd.DataFrame]:
        tables = super().tables() | self.comparison.tables()
        if mapped := self.migration_fit:
            tables |= {"migration.csv": mapped.migration(), "barriers.csv": mapped.barriers()}
        return tables

    def report_tables(self) -> list[ReportTable]:
        own = ReportTable("Model comparison", wording.TABLE_NOTE, self.comparison.brief.reset_index())
        return [own, *super().report_tables()]

    def facts(self) -> dict[str, Any]:
        return super().facts() | self.comparison.facts()

    def _paragraphs(self) -> list[str]:
        if self.comparison.cut_short:
            return self.comparison.answer()
        first, *rest = self.comparison.answer()
        if self.migration_fit:
            rest.insert(0, wording.of_map(self.migration_fit))
        if self._stands_in:
            return [first, *rest, wording.STAND_IN]
        return [first, *rest, *admixture_wording.answer(self, members=True), self._adequacy]

    def steps(self) -> dict[str, Any] | None:
        from driftscape.comparison.figures import steps

        return steps(self.comparison, self)

    def methods(self) -> tuple[str, list[str]]:
        text, citations = super().methods()
        return f"{self.comparison.methods()} {text}", citations

    def figures(self) -> list[Figure]:
        compared, own = self.comparison, []
        if self.migration_fit:
            own.append(self.migration_fit.figures()[0])
        if len(compared.table) > 1:
            own.append(Figure("comparison", *wording.CAPTIONS["comparison"], compared.plot))
        if compared.scores.sizes["cluster"] > 1:
            own.append(Figure("ancestry_by_k", *wording.CAPTIONS["ancestry_by_k"], compared.plot_ancestry))
        return own + super().figures()
