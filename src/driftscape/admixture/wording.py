"""An admixture fit in words: its answer, its captions and its methods."""

from typing import TYPE_CHECKING

from driftscape.admixture.references import LEAST_PURITY
from driftscape.modelling.steadying import HEAVY_TAILS
from driftscape.results.wording import RIBATET, counting_in_words, priors_in_words
from driftscape.wishart.tails import DEGREES_OF_FREEDOM
from driftscape.words import counted, listing, rounded

if TYPE_CHECKING:
    from driftscape.admixture.result import AdmixtureFit

SLIGHT_CONTRIBUTION = 0.01
_MOSTLY_PURE = 3.0  # the learnt purity

_CAPTIONS = {
    "map": (
        "Map",
        "Each pie is a sample, or a site if samples are many, and its colours are the clusters that its genes come "
        "from. A pie that was moved to stay visible has a line to its place.",
    ),
    "ancestry": (
        "Ancestry",
        "Each bar is a sample. Black lines are 90% intervals of the boundaries between its clusters.",
    ),
    "covariance": (
        "Covariance against distance",
        "Each point is a pair of samples, in its group's colour if both are of one. A curve is the covariance between "
        "pure samples of one cluster, with its 90% band. Centring hides the overall height, and with two clusters how "
        "it is split between them, so read the shapes.",
    ),
}
_GRADIENT = (
    "The gradient",
    "Places of a similar colour are genetically alike in the strongest pattern of the data. Dots are the sites. The "
    "surface between them is a smooth guess, which fades far from them. The pattern's direction follows the shape of "
    "the sampled area, and need not be a route of migration.",
)
NOTES = {
    "Clusters by group": "Each group's mean share from each cluster; how many of its samples draw over 90% on each "
    "(pure); and how many on none (admixed).",
    "Modes": "Local optima found by the search. The score is the log-likelihood per locus; higher is better. "
    "Samples differ from the sampled mode by at least 0.15 in ancestry.",
    "Ancestry": "Each sample's share from each cluster, with its 90% interval.",
}


def captions(fit: "AdmixtureFit") -> dict[str, tuple[str, str]]:
    if fit.clusters > 1:
        return _CAPTIONS
    return _CAPTIONS | {"map": _GRADIENT if fit.record["settings"]["spatial"] else ("Map", "Dots are the sites.")}


def headline(fit: "AdmixtureFit") -> str:
    """The first words on a model that the user chose."""
    if fit.clusters > 1:
        return (
            f"{_members(fit)} You asked for {fit.clusters} clusters, and a gradient can be cut into clusters too: "
            "driftscape compare tells whether they are populations."
        )
    if not fit.record["settings"]["spatial"]:
        return "The samples were taken to be one population, alike at any distance. driftscape compare tests that."
    assert fit.places is not None
    fall = fit.fall_with_distance(1)
    found = (
        "hardly more alike than distant ones" if fall.faint else "more alike than distant ones: isolation by distance"
    )
    return (
        f"Taken as one population, near samples are {found}. Distinct populations would look like a gradient here too; "
        "driftscape compare tells the two apart."
    )


def _members(fit: "AdmixtureFit") -> str:
    pure, samples = fit.members(), len(fit.samples)
    each = ", ".join(f"{count:,} from cluster {k}" for k, count in enumerate(pure, 1))
    admixed = counted(samples - sum(pure), "is admixed", "are admixed")
    return f"Of {samples:,} samples, {sum(pure):,} draw over 90% of their genes on one cluster ({each}), and {admixed}."


def answer(fit: "AdmixtureFit", members: bool = False) -> list[str]:
    """The details. With ``members``, they say how many samples are pure."""
    data = fit.record["data"]
    paragraphs = [
        f"The model ({fit.record['label']}) was fitted to {counted(data['samples'], 'sample')} and "
        f"{counted(data['loci'], 'locus', 'loci')}, worth about {fit.effective_loci:,.0f} independent ones."
    ]
    if members and fit.clusters > 1:
        paragraphs[0] += f" {_members(fit)}"
    if fit.references:
        paragraphs.append(_relative_to(fit))
    if fit.record["settings"]["spatial"]:
        paragraphs.append(" ".join(_decay(fit, k) for k in range(fit.clusters)))
    if fit.record["settings"]["temporal"]:
        halves = [f"{b:,.3g} ({a:,.3g} to {c:,.3g})" for a, b, c in fit.half_lives()]
        paragraphs.append(
            f"Generations in which the covariance that decays is halved, by cluster: {'; '.join(halves)}."
        )
    return paragraphs


def _relative_to(fit: "AdmixtureFit") -> str:
    """Say what a share of 100% means, and for which clusters that is in doubt."""
    each = "; ".join(f"cluster {k + 1}: {listing(names, 2)}" for k, names in enumerate(fit.references))
    text = f"Ancestries are relative to the purest samples of each cluster, which are taken to be nearly pure ({each})."
    if (fit.record["purity"] or 0) >= _MOSTLY_PURE:
        return text
    return (
        f"{text} The data cannot show that they are: if they are admixed too, every sample is more admixed than shown."
    )


def _decay(fit: "AdmixtureFit", k: int) -> str:
    assert fit.places is not None
    fall = fit.fall_with_distance(k + 1)
    where = f"In cluster {k + 1}, covariance" if fit.clusters > 1 else "Covariance"
    span = f"between {rounded(fall.near)} and {rounded(fall.far)} {fit.places.unit}"
    if fall.faint:
        return f"{where} hardly falls {span}: there is little isolation by distance."
    interval = f" (90% interval {fall.lower:.2g} to {fall.upper:.2g})" if fall.upper > fall.lower else ""
    return f"{where} falls by {fall.middle:.2g}{interval} {span}."


def methods(fit: "AdmixtureFit") -> tuple[str, list[str]]:
    settings, data = fit.record["settings"], fit.record["data"]
    text = (
        f"We fitted the spatial admixture model of Bradburd, Coop and Ralph (2018) to the standardised allelic "
        f"covariance of {data['samples']:,} samples at {data['loci']:,} loci ({fit.record['label']}; nugget: "
        f"{settings['nugget']}), with a Wishart likelihood on the contrasts between samples. Its degrees of freedom "
        f"were {fit.effective_loci:,.0f} effective loci, {counting_in_words(fit)}. Priors, with distances and "
        f"times divided by their standard deviations, were: {priors_in_words(fit)}."
    )
    if fit.references:
        text += f" The purest samples of each cluster, at least a fifth of it, were held to a mean of {LEAST_PURITY:g}."
    if fit.record.get("purity"):
        text += f" The prior's purity was estimated at {fit.record['purity']:g}."
    if "neighbourhoods" in settings:
        text += (
            f" The likelihood was approximated by joining the places into {settings['neighbourhoods']} neighbourhoods."
        )
    if "shared" in fit.idata["fitted"]:
        text += " The covariance between clusters was held at its maximum-likelihood estimate."
    if any(notice.startswith(HEAVY_TAILS) for notice in fit.record["notices"]):
        text += f" Loci were weighted as under a multivariate t with {DEGREES_OF_FREEDOM:g} degrees of freedom."
    return text, [
        "Bradburd GS, Coop GM, Ralph PL (2018). Inferring continuous and discrete population genetic structure "
        "across space. Genetics 210: 33-52.",
        RIBATET,
    ]
