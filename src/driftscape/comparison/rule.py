"""The rule: from held-out scores to an answer, and to the models that are worth fitting next."""

from dataclasses import dataclass
from typing import Literal, NamedTuple

import numpy as np
import xarray as xr

from driftscape.inference.held_out import ADDED_NOISE, lead
from driftscape.results.scores import STANDARD_ERRORS

type Structure = Literal["none", "sites", "gradient", "uneven", "populations", "undecided"]

_SATURATED = 3  # up to so many sites, their own drifts can give any differences between them
_ALWAYS_TRIED = 5  # clusters without decay; more are fitted only if a gap has shown by then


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


@dataclass(frozen=True)
class Decision:
    """The kind of structure, and the model that stands for it. If undecided, ``rivals`` are the two readings."""

    structure: Structure
    model: str
    rivals: tuple[str, str] | None = None

    @property
    def attributes(self) -> dict[str, str]:
        """As it is saved with the scores, so that a later rule does not change an answer that was given."""
        return {"structure": self.structure, "chosen": self.model, "rivals": "|".join(self.rivals or ())}


def decide(contest: Contest) -> Decision:
    """Apply the rule, or the plain one if the scores carry the user's own ``share``."""
    if "structure" in (saved := contest.scores.attrs):
        first, _, second = saved["rivals"].partition("|")
        return Decision(saved["structure"], saved["chosen"], (first, second) if first else None)
    if saved["rule"] == "share":
        return _by_share(contest, float(contest.scores.attrs["share"]))
    connected = _connected(contest)
    if connected.structure == "sites" and (each := _sites_as_populations(contest)):
        if contest.site_count <= _SATURATED:
            return Decision("undecided", each, (contest.plain_gradient, each))
        return Decision("populations", each)
    if populations := _populations(contest):
        return Decision("populations", populations)
    if connected.structure in ("gradient", "uneven") and (level := _level_with(contest, connected.model)):
        return Decision("undecided", level if contest.has_gaps(level) else connected.model, (connected.model, level))
    return connected


def _connected(contest: Contest) -> Decision:
    """The simplest explanation without clusters that a richer one does not beat."""
    pool, sites, gradient, uneven = contest.baseline, contest.sites, contest.gradient, contest.uneven
    unplaced = contest.best_of([pool, sites])
    if contest.far_ahead(uneven, gradient) and contest.beats(uneven, unplaced):
        return Decision("uneven", uneven)
    if contest.beats(gradient, unplaced):
        return Decision("gradient", contest.plain_gradient)
    # One pool needs evidence of its own: FST between the sites must not be clearly above zero.
    fst, error = (contest.scores.attrs.get(name, 0.0) for name in ("fst_between_sites", "fst_error"))
    above_zero = fst / (contest.numbers.standard_errors * error) if error > 0 and sites != pool else 0.0
    differ = contest.beats(sites, pool) or above_zero > 2
    if contest.favoured(gradient, unplaced):
        return Decision("undecided", contest.plain_gradient, (sites if differ else pool, contest.plain_gradient))
    if differ:
        return Decision("sites", sites)
    return Decision("undecided", pool, (pool, sites)) if above_zero > 1 else Decision("none", pool)


def _populations(contest: Contest) -> str | None:
    """The model with the most clusters that are all real divisions."""
    chosen, curve = None, list(contest.curve().values())
    for rank, name in enumerate(curve[1:], 1):
        fewer = contest.best_of(curve[:rank])
        above_one = contest.beats(name, contest.baseline) and contest.beats(name, contest.plain_gradient)
        if above_one and (_parted_by_gaps(contest, name, fewer) or _beyond_any_range(contest, name, fewer)):
            chosen = name
    return chosen


def _parted_by_gaps(contest: Contest, name: str, fewer: str) -> bool:
    traits, flat = contest.traits[name], contest.curve(spatial=False)
    # Enough clusters can imitate any range, one site at a time, and a gap in the sampling leaves one in ancestry.
    clear = contest.has_gaps(name) and contest.beats(name, fewer)
    outstanding = traits["spatial"] and clear and contest.far_ahead(name, contest.gradient)
    if traits["clusters"] >= contest.site_count or (contest.beats(contest.uneven, name) and not outstanding):
        return False
    # A family or a small pond differs clearly too, but explains little.
    if traits.get("local_clusters", 0) > contest.traits[fewer].get("local_clusters", 0):
        return contest.has_gaps(name) and contest.far_ahead(name, fewer)
    if contest.has_gaps(name) and contest.favoured(name, fewer):
        return True
    # Decay over a short range lets one cluster serve two groups, and then only the models without decay show the gain.
    twin, before = flat.get(traits["clusters"]), flat.get(traits["clusters"] - 1)
    shown = twin and before and contest.has_gaps(twin) and contest.beats(twin, before)
    return bool(shown) and traits["clusters"] > 2 and not contest.favoured(fewer, name)


def _beyond_any_range(contest: Contest, name: str, fewer: str) -> bool:
    """Whether clusters that meet or mix predict better than any connected range does."""
    clusters = contest.clusters(name)
    if contest.admixture(spatial=True) and not (contest.admixture(clusters, spatial=True) or contest.has_gaps(name)):
        return False  # without decay, they may only be cutting up a gradient
    large = contest.margin(name, contest.uneven)[0] >= contest.numbers.large_share * contest.gain
    ahead = contest.beats(name, contest.uneven) or (large and contest.favoured(name, contest.uneven))
    if ahead and clusters == 2:
        return True
    graded = contest.best_of(contest.admixture(spatial=True) or [name])
    return contest.far_ahead(name, fewer) and (ahead or contest.beats(graded, contest.uneven))


def _distinct_sites(contest: Contest) -> int:
    """How many sites there are, if they differ enough to be called populations; otherwise zero."""
    return contest.site_count * (contest.scores.attrs.get("fst_between_sites", 0) >= contest.numbers.distinct_fst)


def _sites_as_populations(contest: Contest) -> str | None:
    name = contest.curve(spatial=False).get(_distinct_sites(contest))
    return name if name and contest.has_gaps(name) and not contest.far_ahead(contest.sites, name) else None


def _level_with(contest: Contest, connected: str) -> str | None:
    """A model with clusters that predicts as well as the connected range, and is a reading of its own."""
    if "diversity_fall" in contest.scores.attrs:  # an expansion leaves sectors that no range at equilibrium imitates
        return None
    for clusters, name in contest.curve().items():
        if contest.traits[name]["spatial"]:  # clusters with decay can follow an uneven range, so they must lead it
            level = contest.favoured(name, contest.uneven) and contest.beats(name, contest.gradient)
        else:
            own = contest.has_gaps(name) or contest.favoured(name, contest.gradient)
            level = own and not contest.favoured(connected, name)
        if level and 1 < clusters < contest.site_count:
            return name
    return None


def _by_share(contest: Contest, share: float) -> Decision:
    if not contest.beats(contest.best, contest.baseline):
        return Decision("none", contest.baseline)
    enough = [name for name in contest.names if contest.share(name) >= share or not contest.beats(contest.best, name)]
    name = contest.curve()[min(map(contest.clusters, enough))]
    if contest.clusters(name) > 1:
        return Decision("populations", name)
    return Decision("gradient" if contest.traits[name]["spatial"] else "none", name)


def next_models(contest: Contest, most: int) -> list[tuple[int, bool]]:
    """What is worth fitting next, as (clusters, spatial); nothing once K no longer helps."""
    decision, flat, graded = decide(contest), contest.curve(spatial=False), contest.curve(spatial=True)
    wanted = [(_distinct_sites(contest), False)] if _connected(contest).structure == "sites" else []
    if decision.structure == "populations" or contest.share(contest.gradient) < 1 - contest.numbers.large_share:
        wanted += _more_without_decay(contest, flat, most) or _more_with_decay(contest, decision, graded)
        parted = [clusters for clusters, name in flat.items() if contest.has_gaps(name)]
        if parted and contest.beats(contest.best, flat[parted[-1]]) and parted[-1] < contest.site_count / 2:
            wanted.append((parted[-1], True))
        if (one_more := contest.clusters(decision.model) + 1) in parted and contest.traits[decision.model]["spatial"]:
            wanted.append((one_more, True))
    tried = {(clusters, False) for clusters in flat} | {(clusters, True) for clusters in graded}
    return [model for model in dict.fromkeys(wanted) if 0 < model[0] <= most and model not in tried]


def _unbroken(curve: dict[int, str]) -> int:
    """The largest K below which none is missing."""
    return max(clusters for rank, clusters in enumerate(curve, 1) if clusters == rank)


def _more_without_decay(contest: Contest, flat: dict[int, str], most: int) -> list[tuple[int, bool]]:
    top = _unbroken(flat)
    last, before = flat[top], flat.get(top - 1, flat[top])
    within_reach = contest.margin(last, before)[0] * (most - top) >= contest.margin(contest.best, last)[0]
    promising = contest.far_ahead(last, before) and any(map(contest.has_gaps, flat.values()))
    rising = contest.favoured(last, before) and (top < _ALWAYS_TRIED or contest.has_gaps(last) or promising)
    return [(top + 1, False), (top + 2, False)] if rising and within_reach and top < most else []  # for two workers


def _more_with_decay(contest: Contest, decision: Decision, graded: dict[int, str]) -> list[tuple[int, bool]]:
    chosen, top = contest.clusters(decision.model), _unbroken(graded)
    if (
        decision.structure == "populations"
        and chosen != max(graded)
        and not contest.beats(contest.best, decision.model)
    ):
        return []
    last, before = graded[top], graded.get(top - 1, graded[top])
    rising = contest.far_ahead(last, before) or (chosen >= top - 1 and contest.has_gaps(last))
    return [(chosen, True), *([(top + 1, True), (top + 1, False)] if rising else [])]


def still_rising(contest: Contest, decision: Decision) -> bool:
    """Whether the largest K that was tried still predicted better than any smaller."""
    curve = contest.curve()
    if decision.structure not in ("populations", "undecided") or len(curve) < 2:
        return False
    *smaller, last = curve.values()
    if contest.beats(last, contest.best_of(smaller)):
        return True
    flat = list(contest.curve(spatial=False).values())
    return (
        bool(contest.scores.attrs["limited"])
        and len(flat) > 1
        and contest.has_gaps(flat[-1])
        and contest.beats(flat[-1], flat[-2])
    )
