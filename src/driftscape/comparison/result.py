"""The result of a comparison: its table and answer, and the fit of the model that it chose."""

import json
from dataclasses import asdict
from functools import cached_property
from html import escape
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
import xarray as xr

from driftscape.comparison import wording
from driftscape.comparison.divisions import Level, nested_levels
from driftscape.comparison.rule import Contest, Decision, decide, still_rising
from driftscape.errors import InputError
from driftscape.inference.held_out import lead
from driftscape.models.admixture import result as admixture
from driftscape.models.admixture.result import AdmixtureFit
from driftscape.models.migration.result import MigrationFit
from driftscape.notes import for_caller
from driftscape.report.parts import Figure, ReportTable
from driftscape.results.scores import elpd_data, ranking

if TYPE_CHECKING:
    from matplotlib.axes import Axes

    from driftscape.models.admixture.result import AdmixtureFit

_COLUMNS = ["clusters", "spatial", "elpd", "se", "share", "weight", "model"]

MAP = "migration_map"
_PICTURES = {"none": "components", "sites": "fst", "uneven": "fst", "undecided": "components"}


class Comparison:
    """Held-out scores of several models, from ``driftscape.compare``.

    Attributes
    ----------
    scores
        By model: the ``elpd`` of each block of loci, ancestry ``w``, each cluster's ``contribution``, and the
        narrowest ``gap`` between clusters. Its attributes hold the numbers of the rule.
    fit
        The chosen model fitted to all loci, or None if that was not asked for. Saving it saves this too.
    """

    def __init__(self, scores: xr.Dataset, fit: "AdmixtureFit | None" = None) -> None:
        self.scores, self.fit = scores, fit
        self.contest = Contest(scores)

    def elpd(self, relative: bool = False) -> dict[str, Any]:
        """Each model's pointwise scores as an ArviZ ``ELPDData``; ``relative`` to each block's best, if asked."""
        return elpd_data(self._listed, relative)

    @cached_property
    def _listed(self) -> xr.DataArray:
        """The scores of our models, and then of the user's PyMC models."""
        if "other_elpd" not in self.scores:
            return self.scores["elpd"]
        return xr.concat([self.scores["elpd"], self.scores["other_elpd"].rename(other="model")], "model")

    @property
    def others(self) -> list[str]:
        """The names of your PyMC models."""
        return self.scores["other"].to_numpy().tolist() if "other_elpd" in self.scores else []

    @cached_property
    def table(self) -> pd.DataFrame:
        """A row a model: held-out ``elpd``, its ``difference`` from the best, ``share`` and stacking ``weight``.

        ``clusters``, ``spatial`` and ``temporal`` are missing for your PyMC models.
        """
        traits = self.scores[["clusters", "spatial", "temporal"]].to_dataframe()
        table = ranking(self._listed).join(traits.convert_dtypes() if self.others else traits)
        table["se"] = pd.Series({name: elpd.se for name, elpd in self.elpd().items()})
        gain = -table.loc[self.baseline, "difference"]
        table["share"] = 1 + table["difference"] / gain if gain > 0 else np.nan
        return table[
            ["clusters", "spatial", "temporal", "elpd", "se", "difference", "difference_se", "share", "weight"]
        ]

    @cached_property
    def admixture_table(self) -> pd.DataFrame:
        """The ``table`` as it would be without your PyMC models. The choice of K is made from it."""
        return Comparison(self.scores.drop_dims("other")).table if self.others else self.table

    @property
    def baseline(self) -> str:
        """The model without structure."""
        return self.contest.baseline

    @property
    def gain(self) -> float:
        """How much better the best model predicts than the model without structure, in elpd."""
        return self.contest.gain

    @property
    def structured(self) -> bool:
        """Whether the best model beats having no structure by two standard errors."""
        return self.contest.beats(self.contest.best, self.baseline)

    def margin(self, model: str, over: str) -> tuple[float, float]:
        """How much better one model predicts than another, and the standard error of that."""
        return lead(*self._listed.sel(model=[model, over]).to_numpy())

    @cached_property
    def decision(self) -> Decision:
        return decide(self.contest)

    @property
    def structure(self) -> str:
        """The answer: ``none``, ``sites``, ``gradient``, ``uneven``, ``populations`` or ``undecided``."""
        return "undecided" if self.cut_short else self.decision.structure

    @property
    def cut_short(self) -> bool:
        """Whether the time ran out before all the models were scored."""
        return bool(self.scores.attrs.get("cut_short", 0))

    @cached_property
    def chosen(self) -> dict[str, Any]:
        """The ``model`` that was chosen, with its ``clusters``, ``spatial`` and ``temporal``."""
        row = self.scores.sel(model=self.decision.model)
        return {
            "clusters": int(row["clusters"]),
            "spatial": bool(row["spatial"]),
            "temporal": bool(row["temporal"]),
            "model": self.decision.model,
        }

    @cached_property
    def still_rising(self) -> bool:
        """Whether the largest K that was tried still predicted better than the one before."""
        return bool(self.scores.attrs.get("still_rising", still_rising(self.contest, self.decision)))

    @cached_property
    def migration_map(self) -> dict[str, Any] | None:
        """The uneven range against the best model with clusters: its ``elpd``, its ``lead`` ``over`` that model, the
        ``se`` of that, and whether it is ``as_good``. None if either was not scored."""
        contest = self.contest
        clustered = [name for name in contest.admixture() if contest.clusters(name) > 1]
        if "map_elpd" not in self.scores and not (clustered and contest.uneven != contest.gradient):
            return None
        own = self.scores.get("map_elpd", self.scores["elpd"].sel(model=contest.uneven)).to_numpy()
        over = self.decision.model if self.decision.model in clustered else contest.best_of(clustered)
        ahead, error = lead(own, self.scores["elpd"].sel(model=over).to_numpy())
        as_good = ahead > -contest.numbers.standard_errors * error
        return {"elpd": float(own.sum()), "over": over, "lead": ahead, "se": error, "as_good": as_good}

    @property
    def set_aside(self) -> list[dict[str, str]]:
        """The samples that had no part in the comparison; see ``AdmixtureFit.set_aside``."""
        return json.loads(self.scores.attrs.get("set_aside", "[]"))

    def fst(self) -> pd.DataFrame:
        """Hudson's FST between every two chosen clusters, from the samples that draw about 80% or more on each."""
        if "fst" not in self.scores:
            raise InputError("This comparison was saved without FST. Run it again to get it.")
        labels = pd.RangeIndex(1, self.chosen["clusters"] + 1, name="cluster")
        values = self.scores["fst"].sel(model=self.chosen["model"]).to_numpy()
        return pd.DataFrame(values[: len(labels), : len(labels)], labels, labels)

    @cached_property
    def divisions(self) -> list[Level]:
        """How the populations nest, deepest first: each level's ``groups`` of clusters, and its ``fst``."""
        if self.structure != "populations" or "fst" not in self.scores:
            return []
        return nested_levels(self.fst().to_numpy())

    @property
    def levels(self) -> list[int]:
        """Each K at which a real division appears."""
        if self.structure != "populations":
            return []
        return [len(level.groups) for level in self.divisions] or [self.chosen["clusters"]]

    def contributions(self) -> pd.DataFrame:
        """Each cluster's share of the covariance (a column a cluster), at each model's best mode."""
        return self.scores["contribution"].to_pandas()  # type: ignore[return-value]

    def answer(self) -> list[str]:
        """The finding in words, with its doubt."""
        return [for_caller(paragraph) for paragraph in wording.answer(self)]

    def methods(self) -> str:
        """The comparison's part of a methods paragraph."""
        return wording.methods(self)

    def tables(self) -> dict[str, pd.DataFrame]:
        """The tables that a run writes, by file name."""
        details = self.table.join(self.contributions().add_prefix("contribution_")).reset_index()
        return {"comparison.csv": details[_COLUMNS], "comparison_details.csv": details}

    def facts(self) -> dict[str, Any]:
        """The comparison's part of ``summary.json``."""
        keys = ["model", "clusters", "spatial"] + (["temporal"] if self.scores["temporal"].any() else [])
        return {
            "chosen": {key: self.chosen[key] for key in keys},
            "structure": self.structure,
            "levels": self.levels,
            "divisions": [asdict(level) for level in self.divisions],
            "still_rising": self.still_rising,
            "cut_short": self.cut_short,
            "migration_map": self.migration_map,
        }

    def plot(self, **options: Any) -> "Axes":
        """The share curve; see ``driftscape.plots.comparison``."""
        from driftscape.comparison.figures import comparison

        return comparison(self, **options)

    def plot_ancestry(self, **options: Any) -> "Axes":
        """Ancestry under each model; see ``driftscape.plots.ancestry_by_k``."""
        from driftscape.comparison.figures import ancestry_by_k

        return ancestry_by_k(self, **options)

    @property
    def brief(self) -> pd.DataFrame:
        """The columns of the table that are worth reading."""
        return self.table[["difference", "difference_se", "share", "weight"]].round(3)

    def __repr__(self) -> str:
        return "\n".join([self.brief.to_string(), *self.answer()])

    def _repr_html_(self) -> str:
        return self.brief.to_html() + "".join(f"<p>{escape(text)}</p>" for text in self.answer())


class ChosenFit(AdmixtureFit):
    outputs = (*AdmixtureFit.outputs, "comparison.csv", "comparison_details.csv", "migration.csv", "barriers.csv")

    @cached_property
    def comparison(self) -> Comparison:
        return Comparison(self.idata["comparison"].to_dataset(), self)

    @cached_property
    def migration_fit(self) -> MigrationFit | None:
        """The quick map of migration, if the answer is an uneven range."""
        return MigrationFit(self.idata.children[MAP].copy()) if MAP in self.idata.children else None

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
        return [first, *rest, *admixture.answer(self, members=True), self._adequacy]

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
