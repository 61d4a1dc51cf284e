"""The numbers of a STAR fit."""

from typing import Any

import numpy as np
import pandas as pd
from scipy import stats

from driftscape.errors import InputError
from driftscape.models.demes.estimates import DemeEstimates, DemeFacts, DemeRecord
from driftscape.stats.information import MIN_BLOCKS


class STARFacts(DemeFacts):
    times: list[float]
    revisited: float
    last_time_check: dict[str, Any] | None
    rival_habitat: str | None
    rival_flow: list[float] | None
    goes_on: float | None


class STARRecord(DemeRecord, STARFacts):
    pass


class STAREstimates(DemeEstimates):
    """The flow of genes, whether it has a direction, and forecasts."""

    flow_certainty = 0.99

    record: STARRecord

    @property
    def remembered(self) -> float:
        """The share of a deme's genes that stay in it between the two closest sampling times."""
        kept = 1 - self.interval("m")[1] - self.interval("m_inf")[1]
        return float(max(kept, 0) ** np.diff(self.record["times"]).min())

    @property
    def flow_axes(self) -> list[str]:
        """Which of ``flow_x`` and ``flow_y`` were modelled."""
        return [name for name in ("flow_x", "flow_y") if name in self.parameter_names]

    @property
    def flow(self) -> np.ndarray | None:
        """The net movement of genes along x and y, in km or map units a generation; None if it was not modelled."""
        posterior = self.idata["posterior"]
        means = [float(posterior[name].mean()) if name in self.flow_axes else 0.0 for name in ("flow_x", "flow_y")]
        return np.array(means) if self.flow_axes else None

    @property
    def _flow_excludes_zero(self) -> bool:
        """Whether having no net flow lies outside the posterior's 99% region."""
        draws = np.array([self.idata["posterior"][name].to_numpy().ravel() for name in self.flow_axes])
        if draws.size <= len(draws):
            return False
        spread, mean = np.atleast_2d(np.cov(draws)), draws.mean(axis=1)
        distance = mean @ np.linalg.pinv(spread, 1e-9) @ mean
        return bool(distance > stats.chi2.ppf(self.flow_certainty, np.linalg.matrix_rank(spread, rtol=1e-9)))

    @property
    def directional_lead(self) -> tuple[float, float] | None:
        """How much better directional migration predicts held-out loci than the best without, and the error of that."""
        if self.comparison is None:
            return None
        return self.margin("directional", str(self.comparison["elpd"].drop("directional").idxmax()))

    @property
    def direction(self) -> str | None:
        """Whether genes flow one way: ``"clear"``, ``"none"`` or ``"undecided"``; None if that was not looked for.

        It is clear if the net flow is not zero, held-out loci agree, and the model passed its check: a barrier can
        fake a flow. There is none if neither the net flow nor held-out loci show one.
        """
        lead, error = self.directional_lead or (0.0, 0.0)
        if self.record["source"] == "mode" or (self.flow is None and self.comparison is None):
            return None
        if self._flow_excludes_zero:
            agreed = lead >= 0 and self.adequate is not False
            return "clear" if agreed and self.record["data"]["blocks"] >= MIN_BLOCKS else "undecided"
        return "undecided" if lead > 2 * error else "none"

    @property
    def directed(self) -> bool:
        """Whether the ``direction`` is clear."""
        return self.direction == "clear"

    def forecasts(self) -> pd.DataFrame:
        """The frequency of each mapped allele in every deme at the forecast times, with its 90% interval."""
        if "forecasts" not in self.idata.children:
            raise InputError("With one sampling time the pace of change is unknown, so there are no forecasts.")
        return self._predictions("forecasts")
