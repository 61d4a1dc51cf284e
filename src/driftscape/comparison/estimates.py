"""The numbers of a comparison: its table, the model that it chose, and how the populations nest."""

import json
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from driftscape.comparison.divisions import Level, nested_levels
from driftscape.comparison.rule import Contest, Decision, decide, still_rising
from driftscape.errors import InputError
from driftscape.inference.held_out import lead
from driftscape.models.admixture.result import AdmixtureFit
from driftscape.results.scores import elpd_data, ranking


class Standings:
    """What follows from a comparison's scores."""

    def __init__(self, scores: xr.Dataset, fit: AdmixtureFit | None = None) -> None:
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
        return Standings(self.scores.drop_dims("other")).table if self.others else self.table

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
        return bool(self.scores.attrs["cut_short"])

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
        return json.loads(self.scores.attrs["set_aside"])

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
