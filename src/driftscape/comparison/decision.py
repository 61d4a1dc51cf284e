"""The rule: from held-out scores to an answer, and to the models that are worth fitting next."""

from dataclasses import dataclass
from typing import Literal

from driftscape.comparison.contest import Contest

type Structure = Literal["none", "sites", "gradient", "uneven", "populations", "undecided"]

_SATURATED = 3  # up to so many sites, their own drifts can give any differences between them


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
    connected, populations = _connected(contest), _populations(contest)
    if connected.structure == "sites" and not (populations and not contest.favoured(contest.sites, populations)):
        populations = _sites_as_populations(contest) or populations
    sites = contest.scores.attrs.get("sites", _SATURATED + 1)
    if populations and contest.clusters(populations) == sites <= _SATURATED:
        return Decision("undecided", populations, (contest.plain_gradient, populations))
    if populations:
        return Decision("populations", populations)
    if connected.structure in ("gradient", "uneven") and (level := _level_with(contest, connected)):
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
    chosen, curve = None, contest.curve()
    for clusters, name in curve.items():
        if clusters == 1 or not all(contest.beats(name, one) for one in (contest.baseline, contest.plain_gradient)):
            continue
        if _parted_by_gaps(contest, name, chosen):
            chosen = name
        elif _beyond_any_range(contest, name, chosen):
            fewer = range(contest.clusters(chosen) + 1 if chosen else 2, clusters + 1)
            chosen = next(curve[k] for k in fewer if k in curve and not contest.beats(name, curve[k]))
    return chosen


def _parted_by_gaps(contest: Contest, name: str, fewer: str | None) -> bool:
    traits, flat = contest.traits[name], contest.curve(spatial=False)
    twin = flat.get(contest.clusters(name))
    if contest.clusters(name) >= contest.scores.attrs.get("sites", float("inf")):
        return False
    if not traits["spatial"] and contest.beats(contest.uneven, name):
        return False  # enough clusters without decay can imitate any range, one site at a time
    outstanding = traits.get("outstanding", False) and not contest.far_ahead(contest.gradient, name)
    if not (outstanding or contest.beats(name, contest.gradient)):
        return False  # the clusters may be only sites that have drifted
    if fewer is None:
        return contest.has_gaps(name)
    if traits.get("fewest_sites", 2) < 2:  # a family or a small pond differs clearly too, but explains little
        return contest.has_gaps(name) and contest.far_ahead(name, contest.curve().get(contest.clusters(name) - 1, fewer))
    if contest.has_gaps(name) and contest.favoured(name, fewer):
        return True
    # Decay over a short range lets one cluster serve two groups, and then only the models without decay show the gain.
    before = flat.get(contest.clusters(name) - 1)
    shown = twin and before and contest.has_gaps(twin) and contest.beats(twin, before)
    return bool(shown) and not contest.favoured(fewer, name)


def _beyond_any_range(contest: Contest, name: str, fewer: str | None) -> bool:
    """Whether clusters that meet or mix predict better than any connected range does."""
    if contest.admixture(spatial=True) and not (
        contest.admixture(contest.clusters(name), True) or contest.has_gaps(name)
    ):
        return False
    if fewer is not None:
        return contest.far_ahead(name, fewer) and contest.favoured(name, contest.uneven)
    large = contest.margin(name, contest.uneven)[0] >= contest.numbers.large_share * contest.gain
    # An expansion leaves sectors that no range at equilibrium imitates.
    if "diversity_fall" in contest.scores.attrs or contest.uneven == contest.gradient:
        return large and contest.beats(name, contest.uneven)
    return contest.beats(name, contest.uneven) or (large and contest.favoured(name, contest.uneven))


def _distinct_sites(contest: Contest) -> int:
    """How many sites there are, if they differ enough to be called populations; otherwise zero."""
    attributes = contest.scores.attrs
    return int(attributes["sites"]) if attributes.get("fst_between_sites", 0) >= contest.numbers.distinct_fst else 0


def _sites_as_populations(contest: Contest) -> str | None:
    name = contest.curve(spatial=False).get(_distinct_sites(contest))
    return name if name and contest.has_gaps(name) and not contest.far_ahead(contest.sites, name) else None


def _level_with(contest: Contest, connected: Decision) -> str | None:
    """A model with clusters that predicts as well as the connected range, and is a reading of its own."""
    for clusters, name in contest.curve().items():
        if (
            clusters > 1
            and not contest.favoured(connected.model, name)
            and "diversity_fall" not in contest.scores.attrs
        ):
            separate = contest.has_gaps(name) and not contest.traits[name]["spatial"]
            merely_sites = clusters >= contest.scores.attrs.get("sites", float("inf"))
            if not merely_sites and (separate or contest.far_ahead(name, contest.gradient)):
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
    chosen, wanted = contest.clusters(decision.model), []
    if _connected(contest).structure == "sites":
        wanted.append((_distinct_sites(contest), False))
    if decision.structure == "populations" or contest.share(contest.gradient) < 1 - contest.numbers.large_share:
        top = max(clusters for clusters in flat if clusters == 1 or all(k in flat for k in range(1, clusters)))
        step = contest.margin(flat[top], flat.get(top - 1, flat[top]))[0]
        within_reach = step * (most - top) >= contest.margin(contest.best, flat[top])[0]
        if top > 1 and contest.favoured(flat[top], flat[top - 1]) and within_reach:
            wanted += [(top + 1, False), (top + 2, False)]  # two keep two workers busy
        elif contest.beats(contest.best, decision.model) or chosen == max(graded):
            top = max(clusters for clusters in graded if all(k in graded for k in range(1, clusters)))
            wanted.append((chosen, True))
            if (chosen >= top - 1 > 0 and contest.has_gaps(graded[top])) or contest.far_ahead(
                graded[top], graded[top - 1]
            ):
                wanted += [(top + 1, True), (top + 1, False)]
        parted = [clusters for clusters, name in flat.items() if contest.has_gaps(name)]
        if parted and contest.beats(contest.best, flat[parted[-1]]) and parted[-1] < contest.scores.attrs["sites"] / 2:
            wanted.append((parted[-1], True))
    tried = {(clusters, False) for clusters in flat} | {(clusters, True) for clusters in graded}
    return [model for model in dict.fromkeys(wanted) if 0 < model[0] <= most and model not in tried]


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
