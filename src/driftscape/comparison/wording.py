"""A comparison in words."""

from typing import TYPE_CHECKING

from driftscape.admixture.wording import SLIGHT_CONTRIBUTION

if TYPE_CHECKING:
    from driftscape.comparison.result import Comparison

_CLOSE_SHARE = 0.02


def answer(result: "Comparison") -> list[str]:
    chosen, table = result.chosen, result.table
    if not result.structured:
        untried = [" No model with clusters was tried."] * bool(table["clusters"].max() == 1)
        untried += [" No spatial model was tried."] * (not table["spatial"].any())
        return [
            "No structure was found: none of these models predicts held-out loci clearly better than one population "
            f"without isolation by distance. Weak structure may need more loci to show.{''.join(untried)}"
        ]
    clusters, row = chosen["clusters"], table.loc[chosen["model"]]
    decay = " and ".join(["distance"] * chosen["spatial"] + ["time"] * chosen["temporal"])
    if clusters > 1 and decay:
        finding = f"{clusters} clusters, with isolation by {decay} inside them."
    elif clusters > 1 and table["spatial"][table["clusters"] == clusters].any():
        finding = f"{clusters} clusters, with no clear isolation by distance inside them."
    elif clusters > 1:
        finding = f"{clusters} clusters; but no spatial model with as many was tried, so they may be a gradient."
    elif decay:
        finding = f"One gradient: isolation by {decay} explains these data without distinct clusters."
        if table["clusters"].max() == 1:
            finding = f"There is isolation by {decay}; no model with clusters was tried."
    else:
        finding = "No clear structure: a richer model predicts a little better, but not by enough to be chosen."
    support = f"This model ({chosen['model']}) makes {row['share']:.1%} of the best model's gain on held-out loci."
    return [f"{finding} {support}", " ".join(_doubts(result))]


def _doubts(result: "Comparison") -> list[str]:
    chosen, table = result.chosen, result.table
    clusters, row, doubts = chosen["clusters"], table.loc[chosen["model"]], []
    fewer = table[(table["clusters"] < clusters)]
    if len(fewer):
        reached = fewer["share"].max()
        close = ", which is close to" if reached > result.share - _CLOSE_SHARE else ", short of"
        doubts.append(
            f"With fewer clusters the best share is {reached:.1%}{close} the {100 * result.share:g}% asked for."
        )
    twins = table[(table["clusters"] == clusters) & (table["spatial"] != chosen["spatial"])]
    if len(twins):
        twin = twins["elpd"].idxmax()
        lead, error = result.margin(chosen["model"], twin)
        doubts.append(
            f"It predicts {'better' if lead >= 0 else 'worse'} than the model ({twin}) by {abs(lead):,.1f} in elpd "
            f"(standard error {error:,.1f})."
        )
    best = table["elpd"].idxmax()
    if table.loc[best, "clusters"] > clusters and -row["difference"] > 2 * row["difference_se"]:
        doubts.append(
            f"The best model ({best}) does predict better, by {-row['difference']:,.1f} (standard error "
            f"{row['difference_se']:,.1f}): with many loci, extra clusters also soak up small departures from "
            "the model. The share that counts as enough is a convention, so look at the whole curve."
        )
    if clusters == table["clusters"].max():
        doubts.append("This is the largest K that was tried, so there may be more clusters: raise --max-clusters.")
    slight = result.contributions().min(axis=1).loc[lambda least: least < SLIGHT_CONTRIBUTION]
    if len(slight):
        doubts.append(f"A cluster gives under 1% of the covariance in these models: {'; '.join(slight.index)}.")
    return doubts


def methods(result: "Comparison") -> str:
    scores = result.scores
    where = "averaged over posterior draws" if scores.attrs["posterior"] else "at its best mode"
    return (
        f"We compared {scores.sizes['model']} models with up to {int(scores['clusters'].max())} clusters by "
        f"{scores.attrs['folds']}-fold cross-validation over {scores.sizes['block']} blocks of loci, scoring each "
        f"{where}. We chose the smallest number of clusters that made {100 * result.share:g}% of the best model's gain "
        "over a model without structure, or came within two standard errors of the best, and kept isolation by "
        "distance if it gained two standard errors. The chosen model was then fitted to all loci."
    )
