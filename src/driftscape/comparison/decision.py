"""The rule: from held-out scores to an answer, and to the models that are worth fitting next."""

from dataclasses import dataclass
from itertools import pairwise
from typing import Literal

from driftscape.comparison.contest import Contest

type Structure = Literal["none", "sites", "gradient", "uneven", "populations", "undecided"]

_SATURATED = 3  # up to so many sites, their own drifts can give any differences between them
_ALWAYS_TRIED = 5  # clusters without decay; more are fitted only if a gap has shown by then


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
    chosen = None
    for fewer, name in pairwise(contest.curve().values()):
        above_one = contest.beats(name, contest.baseline) and contest.beats(name, contest.plain_gradient)
        if above_one and (_parted_by_gaps(contest, name, fewer) or _beyond_any_range(contest, name, fewer)):
            chosen = name
    return chosen


def _parted_by_gaps(contest: Contest, name: str, fewer: str) -> bool:
    traits, flat = contest.traits[name], contest.curve(spatial=False)
    # Enough clusters can imitate any range, one site at a time.
    if traits["clusters"] >= contest.site_count or (not traits["spatial"] and contest.beats(contest.uneven, name)):
        return False
    if traits.get("fewest_sites", 2) < 2:  # a family or a small pond differs clearly too, but explains little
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
        separate = contest.has_gaps(name) and not contest.traits[name]["spatial"]
        level = 1 < clusters < contest.site_count and not contest.favoured(connected, name)
        if level and (separate or contest.far_ahead(name, contest.gradient)):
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
        bool(contest.scores.attrs.get("limited"))
        and len(flat) > 1
        and contest.has_gaps(flat[-1])
        and contest.beats(flat[-1], flat[-2])
    )
