"""What the results of the lattice and STAR models share."""

from functools import cached_property
from typing import TYPE_CHECKING, Any, ClassVar, NotRequired, TypedDict

import numpy as np
import pandas as pd

from driftscape.data.places import Places
from driftscape.demes.wording import COMPARISON_NOTE, MEDIANS_NOTE
from driftscape.results.fit import Fit
from driftscape.results.parts import ReportTable
from driftscape.results.record import Record
from driftscape.results.scores import margin, ranking
from driftscape.words import rounded

if TYPE_CHECKING:
    from matplotlib.axes import Axes

VAGUE = 10.0
"""An interval that spans more than this factor is no estimate."""


class DemeFacts(TypedDict):
    route: str
    unit: str
    check: NotRequired[dict[str, Any] | None]
    inbreeding: NotRequired[float]


class DemeRecord(Record, DemeFacts):
    pass


class DemeFit(Fit):
    """The result of a model of demes."""

    outputs: ClassVar[tuple[str, ...]] = (*Fit.outputs, "frequencies.csv", "comparison.csv")
    record: DemeRecord

    @property
    def deme_places(self) -> Places | None:
        """Where every deme is, sampled or not."""
        demes = self.idata["demes"]
        return Places(demes["coordinates"].to_numpy(), "longitude" in demes["axis"]) if "coordinates" in demes else None

    @cached_property
    def comparison(self) -> pd.DataFrame | None:
        """This model and its rivals on held-out loci, through ``arviz.compare``; None with too few loci."""
        return ranking(self.idata["held_out"].to_dataset()["elpd"]) if "held_out" in self.idata.children else None

    @property
    def adequate(self) -> bool | None:
        """Whether the model passed its check against the data; None if there were too few loci to make it."""
        check = self.record.get("check")
        return None if check is None else check["passed"]

    def margin(self, model: str, over: str) -> tuple[float, float]:
        """How much better one model of the ``comparison`` predicts than another, and the standard error of that."""
        return margin(self.idata["held_out"].to_dataset()["elpd"], model, over)

    def interval(self, name: str) -> tuple[float, float, float]:
        """The 5%, 50% and 95% points of a quantity."""
        lower, middle, upper = np.quantile(self.idata["posterior"][name], [0.05, 0.5, 0.95])
        return float(lower), float(middle), float(upper)

    def vague(self, name: str) -> bool:
        """Whether the interval of a positive quantity spans more than a factor of ten, or there is none."""
        lower, _, upper = self.interval(name)
        return upper > VAGUE * lower or self.record["source"] == "mode"

    def in_words(self, name: str, unit: str = "") -> str:
        """A quantity's median and interval."""
        lower, middle, upper = map(rounded, self.interval(name))
        spread = f" (90% interval {lower} to {upper})" if self.record["source"] != "mode" else ""
        return f"{middle}{unit and ' '}{unit}{spread}"

    def _predictions(self, group: str) -> pd.DataFrame:
        predictions = self.idata[group].to_dataset().drop_dims("covariate", errors="ignore")
        table = predictions.to_dataframe(list(predictions["mean"].dims)).reset_index().dropna(subset="mean")
        demes = self.idata["demes"]
        places = demes["coordinates"].to_pandas() if "coordinates" in demes else pd.DataFrame(index=demes["deme"])
        table = table.join(places, on="deme")
        given = self.time_scale.heading if "time" in table and self.time_scale.per_generation != 1 else None
        if given:
            given = f"{given} as given" if given in table else given
            table[given] = table["time"] * self.time_scale.per_generation
        first = [name for name in ("locus", "allele", "time", "deme", *places.columns) if name in table]
        return table[
            first
            + [name for name in ("observed", "mean", "lower", "upper") if name in table]
            + ([given] if given else [])
        ]

    def frequencies(self) -> pd.DataFrame:
        """The smoothed frequency of each mapped allele in every deme, with its 90% interval and what was observed."""
        return self._predictions("frequencies")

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
            "check": self.record.get("check"),
            "inbreeding": self.record.get("inbreeding"),
        }
        return super().facts() | {"route": self.record["route"], "unit": self.record["unit"]} | checked

    def plot_map(self, **options: Any) -> np.ndarray:
        """A smoothed frequency and its uncertainty; see ``driftscape.plots.frequency_map``."""
        from driftscape.demes.figures import frequency_map

        return frequency_map(self, **options)

    def plot_misfit(self, **options: Any) -> "Axes":
        """The pattern by which the model failed its check; see ``driftscape.plots.misfit_map``."""
        from driftscape.demes.figures import misfit_map

        return misfit_map(self, **options)

    def plot_demes(self, **options: Any) -> "Axes":
        """The demes over the sites; see ``driftscape.plots.deme_map``."""
        from driftscape.demes.figures import deme_map

        return deme_map(self, **options)
