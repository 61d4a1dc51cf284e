"""The held-out scores of all models, and the questions that the rule asks of them."""

from typing import NamedTuple

import numpy as np
import xarray as xr

from driftscape.modelling.held_out import ADDED_NOISE, lead
from driftscape.results.scores import STANDARD_ERRORS


class RuleNumbers(NamedTuple):
    """All the numbers of the rule. They are saved with the scores, and the manual explains each."""

    standard_errors: float = STANDARD_ERRORS  # a model that leads by half as many is favoured
    large_share: float = 0.03  # of the best gain: less is what edges and uneven density give to any flexible model
    gap: float = 7.0  # standard deviations of ancestry between two groups: twice that of an even spread, cut in two
    distinct_fst: float = 0.1  # from which sites that differ whatever their distance are called populations
    added_noise: float = ADDED_NOISE


class Contest:
    """A comparison's scores. Models are known by their names.

    Attributes
    ----------
    baseline
        One pool, which may drift in time.
    sites, gradient, uneven
        The explanations without clusters. Where one was not scored, the next simpler stands in for it.
    """

    def __init__(self, scores: xr.Dataset) -> None:
        self.scores, self.names = scores, [str(name) for name in scores["model"].to_numpy()]
        self.numbers = RuleNumbers(
            **{name: float(scores.attrs[name]) for name in RuleNumbers._fields if name in scores.attrs}
        )
        self._elpd = dict(zip(self.names, scores["elpd"].transpose("model", "block").to_numpy(), strict=True))
        traits = scores[[name for name, values in scores.items() if values.dims == ("model",)]]
        self.traits = traits.to_dataframe().to_dict("index")
        self.site_count = int(scores.attrs.get("sites", scores.sizes.get("sample", 1000)))
        self.best = self.best_of(self.names)
        self.baseline = self.simplest(self.admixture(1, spatial=False))
        self.gain = self.margin(self.best, self.baseline)[0]
        kinds = {traits["kind"]: name for name, traits in self.traits.items()}
        self.plain_gradient = self.simplest(self.admixture(1, spatial=True) or [self.baseline])
        self.sites = kinds.get("sites", self.baseline)
        self.gradient = kinds.get("gradient", self.plain_gradient)
        self.uneven = kinds.get("uneven", self.gradient)

    def admixture(self, clusters: int | None = None, spatial: bool | None = None) -> list[str]:
        """The admixture models, or those of one form."""
        return [
            name
            for name, traits in self.traits.items()
            if traits["kind"] == "admixture"
            and clusters in (None, traits["clusters"])
            and spatial in (None, traits["spatial"])
        ]

    def curve(self, spatial: bool | None = None) -> dict[int, str]:
        """The simplest admixture model that is not beaten at each K, in rising order."""
        tried = sorted({self.clusters(name) for name in self.admixture(spatial=spatial)})
        return {clusters: self.simplest(self.admixture(clusters, spatial)) for clusters in tried}

    def simplest(self, names: list[str]) -> str:
        """Of models with equally many clusters, that in which each decay, with distance or time, earns its place."""
        decays = {name: int(self.traits[name]["spatial"]) + int(self.traits[name]["temporal"]) for name in names}
        chosen, *richer = (
            self.best_of([name for name in names if decays[name] == count]) for count in sorted(set(decays.values()))
        )
        for name in richer:
            if self.beats(name, chosen):
                chosen = name
        return chosen

    def best_of(self, names: list[str]) -> str:
        return max(names, key=lambda name: self._elpd[name].sum())

    def clusters(self, name: str) -> int:
        return int(self.traits[name]["clusters"])

    def margin(self, name: str, over: str) -> tuple[float, float]:
        return lead(self._elpd[name], self._elpd[over])

    def beats(self, name: str, other: str, part: float = 1.0) -> bool:
        # Two models that have become one still differ a little, and with a tiny standard error: hence the one.
        ahead, error = self.margin(name, other)
        return bool(ahead > part * self.numbers.standard_errors * np.hypot(error, 1))

    def favoured(self, name: str, over: str) -> bool:
        return self.beats(name, over, 0.5)

    def far_ahead(self, name: str, over: str) -> bool:
        return self.beats(name, over) and self.margin(name, over)[0] >= self.numbers.large_share * self.gain

    def share(self, name: str) -> float:
        return self.margin(name, self.baseline)[0] / self.gain if self.gain > 0 else float("nan")

    def has_gaps(self, name: str) -> bool:
        """Whether a gap parts the members of every two of a model's clusters."""
        return bool(self.traits[name].get("gap", 0) >= self.numbers.gap)
