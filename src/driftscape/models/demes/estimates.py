"""The numbers that the results of the lattice and STAR models share."""

from functools import cached_property
from typing import Any, NotRequired, TypedDict

import numpy as np
import pandas as pd

from driftscape.data.places import Places
from driftscape.results.estimates import Record
from driftscape.results.fit import Fit
from driftscape.results.scores import margin, ranking

VAGUE = 10.0
"""An interval that spans more than this factor is no estimate."""

DOUBT = 0.1
"""The probability from which another reading of the habitat counts, and is mentioned."""


class DemeFacts(TypedDict):
    route: str
    unit: str
    check: dict[str, Any] | None
    inbreeding: NotRequired[float]


class DemeRecord(Record, DemeFacts):
    pass


class DemeEstimates(Fit):
    """The demes of a fit, its intervals, its check and its smoothed frequencies."""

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
        check = self.record["check"]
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


class Extent(TypedDict):
    """What was found.

    Attributes
    ----------
    margins, outline
        Of the likeliest habitat: the cells beyond each side of the grid, and whether it follows the samples' outline.
    goes_on
        The probability that the habitat goes on beyond the samples, at some side.
    shift, error
        The mean and standard deviation of log Nm over the habitats, less its own.
    rival
        If a line and a plane were both tried, the ``probability``, ``Nm`` and ``spacing`` of the one not taken.
    """

    margins: list[list[int]]
    outline: bool
    goes_on: float
    shift: float
    error: float
    rival: dict[str, float] | None
