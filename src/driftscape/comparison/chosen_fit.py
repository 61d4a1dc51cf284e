"""The fit of the model that a comparison chose. It carries the comparison, whose answer comes first."""

from functools import cached_property
from typing import Any

import pandas as pd

from driftscape.admixture import wording as admixture_wording
from driftscape.admixture.result import AdmixtureFit
from driftscape.comparison import wording
from driftscape.comparison.result import Comparison
from driftscape.results.parts import Figure, ReportTable


class ChosenFit(AdmixtureFit):
    @cached_property
    def comparison(self) -> Comparison:
        return Comparison(self.idata["comparison"].to_dataset(), self)

    @property
    def _advice(self) -> str:
        return "so read it as an outline"

    def tables(self) -> dict[str, pd.DataFrame]:
        return super().tables() | self.comparison.tables()

    def report_tables(self) -> list[ReportTable]:
        own = ReportTable("Model comparison", wording.TABLE_NOTE, self.comparison.brief.reset_index())
        return [own, *super().report_tables()]

    def facts(self) -> dict[str, Any]:
        return super().facts() | self.comparison.facts()

    def _paragraphs(self) -> list[str]:
        if self.comparison.cut_short:
            return self.comparison.answer()
        return [*self.comparison.answer(), *admixture_wording.answer(self, members=True), self._adequacy]

    def steps(self) -> dict[str, Any] | None:
        from driftscape.comparison.figures import steps

        return steps(self.comparison, self)

    def methods(self) -> tuple[str, list[str]]:
        text, citations = super().methods()
        return f"{self.comparison.methods()} {text}", citations

    def figures(self) -> list[Figure]:
        compared, own = self.comparison, []
        if len(compared.table) > 1:
            own.append(Figure("comparison", *wording.CAPTIONS["comparison"], compared.plot))
        if compared.scores.sizes["cluster"] > 1:
            own.append(Figure("ancestry_by_k", *wording.CAPTIONS["ancestry_by_k"], compared.plot_ancestry))
        return own + super().figures()
