"""A comparison in words."""

from typing import TYPE_CHECKING

from driftscape.admixture.wording import SLIGHT_CONTRIBUTION
from driftscape.comparison.decision import CLEAR_GAIN, SLIGHT_GAIN
from driftscape.comparison.divisions import Level

if TYPE_CHECKING:
    from driftscape.comparison.result import Comparison

_CLOSE_SHARE = 0.02
_POOLS_DIFFER = 0.01
CAPTIONS = {
    "comparison": (
        "Which model predicts best?",
        "Each model's gain on held-out loci over having no structure, as a share of the best model's gain. "
        "Bars are two standard errors of the difference from the best. A ring marks the chosen model, or two that tie.",
    ),
    "ancestry_by_k": (
        "Ancestry under each model",
        "Each model with more than one cluster, with samples in one order and colours matched. "
        "Under each bar is every cluster's share of the covariance.",
    ),
}
TABLE_NOTE = (
    "The difference is in held-out elpd from the best model, whose own is therefore zero. "
    "The share is of the best model's gain over no structure, and the weight is from stacking."
)


def answer(result: "Comparison") -> list[str]:
    if result.cut_short:
        return [_cut_short(result)]
    if not result.others:
        return _of_admixture(result)
    yours = " ".join(_against_ours(result, name) for name in result.others)
    return [yours, *_of_admixture(result)] if len(result.admixture_table) > 1 else [yours]


def _against_ours(result: "Comparison", name: str) -> str:
    best = result.curves.best
    lead, error = result.margin(name, best)
    how = "about as well as" if abs(lead) <= 2 * error else "better than" if lead > 0 else "worse than"
    return (
        f'The model "{name}" predicts held-out loci {how} the best admixture model ({best}): its score is '
        f"{'higher' if lead >= 0 else 'lower'} by {abs(lead):,.1f}, with a standard error of {error:,.1f}."
    )


def _of_admixture(result: "Comparison") -> list[str]:
    failure = result.fit.failed_check if result.fit else ""
    if not result.structured:
        return [" ".join(filter(None, [*_no_structure(result), failure]))]
    headline = _undecided(result) if result.structure == "undecided" else [_finding(result), *_levels(result)]
    if result.still_rising:
        headline.append(_still_rising(result))
    support = [*_support(result), *_cautions(result)]
    if result.structure == "undecided" and (rivals := result.decision.rivals):
        lead, error = result.curves.margin(*rivals)
        support.insert(
            0,
            f"The models ({rivals[0]}) and ({rivals[1]}) differ by {abs(lead):,.1f} in elpd, with a standard error of "
            f"{error:,.1f}.",
        )
    if mapped := result.migration_map:
        how = f"{'better' if mapped['lead'] >= 0 else 'worse'} than the model ({mapped['over']})"
        support.append(
            f"One population with barriers predicts {how} by {abs(mapped['lead']):,.1f} "
            f"(standard error {mapped['se']:,.1f})."
        )
        if mapped["as_good"]:
            how_well = "at least as well" if mapped["lead"] >= 0 else "nearly as well"
            headline.append(
                f"A gradient with barriers explains these data {how_well} as the clusters do: they may be parts "
                "of one range, cut by barriers that few genes cross. driftscape migration maps those."
            )
    return [" ".join(filter(None, [*headline, failure])), " ".join(support)]


def _cut_short(result: "Comparison") -> str:
    if len(result.admixture_table) == 1:
        reached = "before any models could be compared"
    else:
        reached = f"after K = {result.admixture_table['clusters'].max()}. The best so far is ({result.chosen['model']})"
    return (
        f"No answer yet: the time ran out {reached}. Finished fits are kept: run it again, with a "
        "larger --max-minutes, and it carries on."
    )


def _no_structure(result: "Comparison") -> list[str]:
    sentences = [
        "No structure was found: none of these models predicts held-out loci clearly better than one population "
        "without isolation by distance. Weak structure may need more loci to show."
    ]
    if (fst := result.scores.attrs.get("fst_between_pools", 0)) > _POOLS_DIFFER:
        sentences = [
            f"No structure was found among the pools, but each may be a population of its own: FST between them is "
            f"about {fst:.2g}, and no two are more alike than any others. A cluster needs two samples to show, so "
            "compare the individuals, or smaller pools."
        ]
    if result.admixture_table["clusters"].max() == 1:
        sentences.append("No model with clusters was tried.")
    if not result.admixture_table["spatial"].any():
        sentences.append("No spatial model was tried.")
    return sentences


def _finding(result: "Comparison") -> str:
    chosen, table = result.chosen, result.admixture_table
    clusters = chosen["clusters"]
    decay = " and ".join(word for word, used in (("distance", chosen["spatial"]), ("time", chosen["temporal"])) if used)
    if clusters > 1 and decay:
        sharp = [len(level.groups) for level in result.divisions if not _is_blurred(result, level)]
        return f"{max(sharp, default=clusters)} populations, with isolation by {decay} inside them."
    if clusters > 1 and table["spatial"][table["clusters"] == clusters].any():
        return f"{clusters} populations, with no clear isolation by distance inside them."
    if clusters > 1 and table["spatial"].any():
        return f"{clusters} populations; isolation by distance inside them was not tried."
    if clusters > 1:
        return f"{clusters} clusters; but no spatial model was tried, so they may be a gradient."
    if not decay:
        return "No clear structure: a richer model predicts a little better, but not by enough to be chosen."
    if table["clusters"].max() == 1:
        return f"There is isolation by {decay}; no model with clusters was tried."
    if _clearly_better(result):
        return f"Mostly one gradient: isolation by {decay} explains these data, though clusters add a little to it."
    return f"One gradient: isolation by {decay} explains these data without distinct populations."


def _clearly_better(result: "Comparison") -> str | None:
    """The best model with more clusters than the chosen one, among those that beat it by two standard errors."""
    curves, chosen = result.curves, result.chosen
    larger = [name for name in curves.names if curves.clusters(name) > chosen["clusters"]]
    return max((name for name in larger if curves.beats(name, chosen["model"])), key=curves.share, default=None)


def _is_blurred(result: "Comparison", level: Level) -> bool:
    return level.is_blurred(result.scores["w"].sel(model=result.chosen["model"]).to_numpy())


def _levels(result: "Comparison") -> list[str]:
    sentences: list[str] = []
    for level in result.divisions:
        if len(result.divisions) == 1:
            text = f"FST between them is {'about ' if len(level.groups) > 2 else ''}{level.fst:.2g}"
        else:
            groups = " | ".join("+".join(map(str, group)) for group in level.groups)
            which = "A weaker one gives" if sentences else "The main division gives"
            text = f"{which} {len(level.groups)} groups (clusters {groups}), at FST {level.fst:.2g}"
        if _is_blurred(result, level):
            text += ", but most samples lie between these, so the boundaries are gradual"
        sentences.append(f"{text}.")
    return sentences


def _undecided(result: "Comparison") -> list[str]:
    assert result.decision.rivals is not None
    curves, (gradient, clustered) = result.curves, result.decision.rivals
    error = curves.margin(clustered, gradient)[1]
    if 2 * error > SLIGHT_GAIN * 2 * curves.gain:
        cure = "More loci would decide it, and so might samples from between the groups."
    else:
        cure = "More loci would not decide it, but samples from between the groups, or from more places in each, would."
    return [
        f"Undecided: the data cannot tell one gradient from {curves.clusters(clustered)} populations. Both predict "
        "loci that they were not fitted to about equally well.",
        cure,
        f"The figures show both, and the details below are of ({result.chosen['model']}).",
    ]


def _still_rising(result: "Comparison") -> str:
    most = int(result.admixture_table["clusters"].max())
    if result.scores.attrs.get("limited", 1):
        return (
            f"The fit is still rising at {most} clusters, the most tried, so there may be more: raise --max-clusters."
        )
    return "The fit is still rising: further clusters explain a little more, but none adds a clear division."


def _support(result: "Comparison") -> list[str]:
    chosen, table, curves = result.chosen, result.admixture_table, result.curves
    clusters, name = chosen["clusters"], chosen["model"]
    sentences = [f"This model ({name}) makes {curves.share(name):.1%} of the best model's gain on held-out loci."]
    fewer = table[table["clusters"] < clusters]
    if len(fewer) and result.scores.attrs.get("rule", "share") == "share":
        reached = fewer["share"].max()
        close = ", which is close to" if reached > result.share - _CLOSE_SHARE else ", short of"
        sentences.append(
            f"With fewer clusters the best share is {reached:.1%}{close} the {100 * result.share:g}% asked for."
        )
    elif len(fewer):
        sentences.append(f"With fewer clusters the best share is {fewer['share'].max():.1%}.")
    twins = table[(table["clusters"] == clusters) & (table["spatial"] != chosen["spatial"])]
    if len(twins):
        twin = twins["elpd"].idxmax()
        lead, error = curves.margin(name, twin)
        sentences.append(
            f"It predicts {'better' if lead >= 0 else 'worse'} than the model ({twin}) by {abs(lead):,.1f} in elpd "
            f"(standard error {error:,.1f})."
        )
    if better := _clearly_better(result):
        lead, error = curves.margin(better, name)
        sentences.append(
            f"The model ({better}) does predict better, by {lead:,.1f} (standard error {error:,.1f}): with many loci, "
            "extra clusters also soak up edges and uneven density. What counts as enough is a convention, so look at "
            "the whole curve."
        )
    return sentences


def _cautions(result: "Comparison") -> list[str]:
    scores, sentences = result.scores, []
    if "scattered" in scores:
        sentences += [
            f"Cluster {k} serves two groups that live apart and are not close relatives (FST {fst:.2g}): they may be "
            "separate populations."
            for k, fst in scores["scattered"].sel(model=result.chosen["model"]).to_series().dropna().items()
        ]
    if fall := scores.attrs.get("diversity_fall"):
        sentences.append(
            f"Heterozygosity falls by {fall:.0%} towards the {scores.attrs['diversity_falls_towards']}, as it does "
            "along a range expansion, into thinner habitat, or away from where a SNP panel was designed. An expansion "
            "can leave sectors that are real clusters."
        )
    slight = result.contributions().min(axis=1).loc[lambda least: least < SLIGHT_CONTRIBUTION]
    if len(slight) and scores.attrs.get("rule", "share") == "share":
        sentences.append(f"A cluster gives under 1% of the covariance in these models: {'; '.join(slight.index)}.")
    return sentences


def methods(result: "Comparison") -> str:
    scores = result.scores
    where = "averaged over posterior draws" if scores.attrs["posterior"] else "at its best mode"
    if scores.attrs.get("rule", "share") == "share":
        rule = (
            f"We chose the smallest number of clusters that made {100 * result.share:g}% of the best model's gain over "
            "a model without structure, or came within two standard errors of the best"
        )
    else:
        rule = (
            f"We inferred unconnected populations if a nonspatial model made {100 * result.share:g}% of the best "
            "model's gain over a model without structure, or came within two standard errors of the best, and one "
            "spatial cluster did not. Otherwise we added spatial clusters while each gained two standard errors and "
            f"{CLEAR_GAIN:.0%} of that gain ({SLIGHT_GAIN:.1%} where many samples were pure)"
        )
    return (
        f"We compared {scores.sizes['model']} models with up to {int(scores['clusters'].max())} clusters by "
        f"{scores.attrs['folds']}-fold cross-validation over {scores.sizes['block']} blocks of loci, scoring each "
        f"{where}. {rule}, and kept isolation by distance if it gained two standard errors. The chosen model was then "
        "fitted to all loci."
    )
