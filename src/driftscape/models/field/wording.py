"""A Beta field fit in words: its answer, its captions and its methods."""

from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
from scipy import stats

from driftscape.data.chunk import UNNAMED_ALLELES
from driftscape.models.field.checks import FALSE_DISCOVERIES
from driftscape.results.fit import priors_in_words
from driftscape.words import counted, listing, rounded

if TYPE_CHECKING:
    from driftscape.models.field.result import BetaFieldFit

BACKGROUND_LOCI = 20
"""With so many loci, their median effect shows what shared history alone does."""

MOST_MAPS = 12
_MOST_SAID = 4
_AT_THE_RATE = f"at a false discovery rate of {FALSE_DISCOVERIES:.0%}"
_NO_PROOF = (
    "A correlation between surfaces is no proof of coevolution, epistasis or linkage: shared history, barriers or "
    "environment give one too. It is not linkage disequilibrium within a site, and its sign turns with the allele "
    "that is counted."
)
_BENJAMINI = (
    "Benjamini Y, Hochberg Y (1995). Controlling the false discovery rate: a practical and powerful approach to "
    "multiple testing. Journal of the Royal Statistical Society B 57: 289-300."
)
LAYERS = {
    "mean": "Mean frequency",
    "sd": "Standard deviation of the frequency",
    "lower": "Lower end of the 90% interval",
    "upper": "Upper end of the 90% interval",
    "exceedance": "Probability that the frequency is above {:g}",
}
NOTES = {
    "Effects": "The change in the logit of a locus's mean for a unit of a covariate, or a generation, with its 90% "
    f"interval. Among many, some intervals leave out zero by chance: rely on those that are clear {_AT_THE_RATE}.",
    "Between loci": f"The correlation of two surfaces at one place, nugget included, with 90% intervals. {_NO_PROOF}",
    "Screen for outlier loci": "Differentiation is the variance of a locus's sample frequencies over p(1 - p). "
    "Roughness is the share of it that lies between nearest neighbours. A tail is the share of simulated surfaces "
    f"with a higher value. Outliers are named {_AT_THE_RATE}. This is a screen, not a test of selection.",
}


def _discoveries(scores: np.ndarray) -> dict[str, np.ndarray]:
    """Benjamini and Hochberg's rule, for estimates in units of their standard deviation."""
    q = stats.false_discovery_control(2 * stats.norm.sf(np.abs(scores.ravel())))
    return {"q_value": q, "clear": q <= FALSE_DISCOVERIES}


def effects(fit: "BetaFieldFit") -> pd.DataFrame:
    posterior = fit.idata["posterior"]
    if "coefficient" not in posterior or posterior.sizes["draw"] < 2:
        return pd.DataFrame()
    table = fit.summary("coefficient")[["mean", "sd", "lower", "upper"]]
    table.index = pd.MultiIndex.from_product([posterior[dim].to_index() for dim in ("locus", "covariate")])
    scores = (table["mean"] / table["sd"]).to_numpy().reshape(len(fit.loci), -1)
    if len(scores) >= BACKGROUND_LOCI:  # genomic control (Devlin and Roeder 1999)
        scores = scores / (np.median(np.abs(scores), axis=0) / stats.norm.ppf(0.75)).clip(1)
    return table.assign(**_discoveries(scores)).reset_index()


def between_loci(fit: "BetaFieldFit") -> pd.DataFrame:
    """The correlations of distinct surfaces at one place."""
    if not fit.record["settings"]["correlated"]:
        return pd.DataFrame()
    table = fit.correlations().query("distance == 0 and locus != other_locus").drop(columns="distance")
    if fit.idata["posterior"].sizes["draw"] < 2:
        return table
    draws = np.arctanh(fit.idata["posterior"]["correlation"].to_numpy().clip(-0.9999, 0.9999))  # nearer to normal
    return table.assign(**_discoveries(draws.mean(axis=(0, 1)) / draws.std(axis=(0, 1))))


def correlation_nearby(fit: "BetaFieldFit", k: int) -> tuple[float, float, float]:
    """A short distance between sites, and there the latent and the frequency correlation of the loci of group ``k``."""
    distances = fit.sites.distances()
    own = np.array(fit.loci)[fit.idata["cells"]["group_index"].to_numpy() == k]
    curves = fit.correlations().query("locus == other_locus and distance > 0")
    curve = curves[curves["locus"].isin(own)].groupby("distance")[["latent", "frequency"]].mean()
    near = float(np.quantile(distances[distances > 0], 0.1))
    latent, frequency = (np.interp(near, curve.index, curve[name]) for name in curve)
    return near, float(latent), float(frequency)


def most_varied(fit: "BetaFieldFit") -> tuple[str, pd.DataFrame]:
    """The locus whose frequency differs most between sites, and its fitted frequencies."""
    sampled = fit.frequencies().query("size > 0").groupby("locus", sort=False)
    spans = sampled["mean"].agg(["min", "max"])
    widest = (spans["max"] - spans["min"]).idxmax()
    sites = sampled.get_group(widest)
    return widest, sites


def outside_band(fit: "BetaFieldFit") -> tuple[int, int]:
    """How many summaries of the counts lie outside the 90% band of their replicas, and how many there are."""
    outside = total = 0
    for name in ("variogram", "spectrum"):
        seen = fit.idata["observed_data"][name].to_numpy()
        lower, upper = np.quantile(fit.idata["posterior_predictive"][name].to_numpy()[0], [0.05, 0.95], axis=0)
        outside, total = outside + int(((seen < lower) | (seen > upper)).sum()), total + len(seen)
    return outside, total


def captions(fit: "BetaFieldFit") -> dict[str, tuple[str, str]]:
    some = f" Outliers and then the first loci are shown, {MOST_MAPS} in all." if len(fit.loci) > MOST_MAPS else ""
    others = set(fit.record["settings"]["covariates"]) - {"x", "y", "longitude", "latitude"}
    held = f" The map holds {listing(sorted(others))} at the mean over the sites." if others else ""
    if fit.last_time is not None:
        held += f" The map is for {fit.time_scale.label(fit.last_time)}; a circle is its site's latest sample."
    return {
        "map": (
            "Allele frequency",
            "The expected frequency in a population at each place. Circles are the sample frequencies, larger for "
            f"more gene copies. The map fades where the sites tell little, and it nears the overall mean.{held}{some}",
        ),
        "uncertainty": (
            "Uncertainty",
            "The posterior standard deviation of that frequency. It is small near sites, and where an allele is "
            "nearly absent or fixed.",
        ),
        "exceedance": (
            f"Where is the frequency above {fit.threshold:g}?",
            "The posterior probability at each place, taken alone. --threshold changes the frequency.",
        ),
        "correlation": (
            "Correlation against distance",
            "Solid lines are the correlation of frequencies, with 90% bands; dashed lines that of the latent Gaussian "
            "field, to which the range refers. Loci that share a range are averaged. A start below one is the nugget. "
            "At most four ranges are drawn, and of pairs of loci the two strongest; correlations.csv has all.",
        ),
        "predictive": (
            "Does the model reproduce the data?",
            "Left: half the squared difference between the sample frequencies of two sites, over p(1 - p). Right: how "
            "rare the rarer allele is in a sample. Blue holds 90% of new surfaces simulated from the fit; points "
            "outside it are a pattern that the model misses.",
        ),
    }


def _estimate(middle: float, lower: float, upper: float, unit: str = "", digits: int = 3) -> str:
    interval = f" ({rounded(lower, digits)} to {rounded(upper, digits)})" if upper > lower else ""
    return f"{rounded(middle, digits)}{unit}{interval}"


def answer(fit: "BetaFieldFit") -> list[str]:
    data, posterior = fit.record["data"], fit.idata["posterior"]
    groups = posterior["group"].to_numpy().tolist() if "group" in posterior.coords else [None]
    opening = (
        f"The Beta field ({fit.record['label']}) was fitted to {counted(data['loci'], 'locus', 'loci')} at "
        f"{counted(data['sites'], 'site')}. Brackets are 90% intervals."
    )
    paragraphs = [_variation(fit, k, name) for k, name in enumerate(groups[:_MOST_SAID])]
    paragraphs[0] = f"{opening} {paragraphs[0]}"
    paragraphs[-1] += " The table of parameters has the rest." if len(groups) > _MOST_SAID else ""
    paragraphs.insert(0, _frequencies(fit))
    if len(effects := fit.effects()):
        paragraphs.append(_effects(fit, effects))
    if len(pairs := between_loci(fit)):
        group = dict(zip(fit.loci, fit.idata["cells"]["group_index"].to_numpy(), strict=True))
        across = pairs["locus"].map(group) != pairs["other_locus"].map(group)
        by_species = fit.record["settings"]["species"] and not fit.record["settings"]["separate"]
        paragraphs.append(_between(pairs[across], "pairs across species") if by_species else _between(pairs, "pairs"))
    return [*paragraphs, _adequacy(fit)]


def _variation(fit: "BetaFieldFit", k: int, group: str | None) -> str:
    def said(name: str, unit: str = "") -> str:
        row = fit.summary(name).iloc[k]
        return _estimate(row["mean"], row.lower, row.upper, unit)

    unit, (near, latent, frequency) = fit.sites.unit, correlation_nearby(fit, k)
    text = (
        f"{'F' if group is None else f'For {listing([group])}, F'}, the variance between places as a share of the most "
        f"possible, is {said('F')}, and the range is {said('range', f' {unit}')}. At {rounded(near, 2)} {unit} apart, "
        f"frequencies have a correlation of {frequency:.2f} ({latent:.2f} on the latent scale)."
    )
    names = {
        "nugget": "The nugget, a site's own share of the variance,",
        "smoothness": "The smoothness",
        "inbreeding": "Inbreeding within sites",
    }
    return " ".join(
        [text, *(f"{words} is {said(name)}." for name, words in names.items() if name in fit.parameter_names)]
    )


def _frequencies(fit: "BetaFieldFit") -> str:
    widest, sites = most_varied(fit)
    allele = sites["allele"].iloc[0]
    name = (f'allele "{allele}" at ' if allele != UNNAMED_ALLELES[0] else "") + f'"{widest}"'
    subject = f"The frequency of {name}{(' varies most, and' if len(fit.loci) > 1 else '')}"
    low, high = (rounded(value, 2) for value in (sites["mean"].min(), sites["mean"].max()))
    text = f"{subject} runs from {low} to {high} over its {len(sites):,} sites."
    if "time" in sites and sites["time"].nunique() > 1:
        first, last = sites["time"].min(), sites["time"].max()
        span = f"from {fit.time_scale.label(first)} to {fit.time_scale.number(last)}"
        text = f"{subject} runs from {low} to {high} over {len(sites):,} visits to sites, {span}."
    if sites["lower"].isna().any():
        return text
    return (
        f"{text} With 95% probability it is above {fit.threshold:g} at {(sites['lower'] > fit.threshold).sum():,} of "
        f"them, and below at {(sites['upper'] < fit.threshold).sum():,}."
    )


def _effects(fit: "BetaFieldFit", effects: pd.DataFrame) -> str:
    clear = effects[effects["clear"]].sort_values("q_value", kind="stable")
    each = [
        f'"{row.locus}" by {_estimate(row["mean"], row.lower, row.upper)} for '
        + ("a generation" if row.covariate == "time" else f'a unit of "{row.covariate}"')
        for _, row in clear[:_MOST_SAID].iterrows()
    ]
    beyond = " beyond those of the other loci" if len(fit.loci) >= BACKGROUND_LOCI else ""
    of_what = f"of {listing(effects['covariate'].unique())} on the mean"
    text = (
        f"Of {len(effects):,} effects {of_what}, {len(clear) or 'none'} {'are' if len(clear) > 1 else 'is'} "
        f"clear{beyond} {_AT_THE_RATE}."
        if len(effects) > 1
        else f"There is {'a' if each else 'no'} clear effect {of_what}."
    )
    return f"{text} The logit changes at {'; at '.join(each)}. See effects.csv." if each else text


def _between(pairs: pd.DataFrame, noun: str) -> str:
    row = pairs.loc[pairs["frequency"].abs().idxmax()]
    frequency, latent = (
        _estimate(row[name], row[f"{name}_lower"], row[f"{name}_upper"], digits=2) for name in ("frequency", "latent")
    )
    text = (
        f'At one place the frequencies of "{row["locus"]}" and "{row["other_locus"]}" have a correlation of '
        f"{frequency}; on the latent scale it is {latent}."
    )
    if len(pairs) > 1 and pairs["latent_lower"].notna().all():
        clear = int(pairs["clear"].sum())
        text += f" That is the strongest of {len(pairs):,} {noun}, of which {clear:,} are clear {_AT_THE_RATE}."
    return f"{text} {_NO_PROOF}"


def doubts(fit: "BetaFieldFit") -> list[str]:
    outside, total = outside_band(fit)
    # A tenth lie outside by chance, and neighbouring classes of distance do so together.
    return ["The model misses some pattern in the counts, so read the maps as an outline."] * (outside > total / 3)


def _adequacy(fit: "BetaFieldFit") -> str:
    outside, total = outside_band(fit)
    reading = "so the model misses some pattern" if doubts(fit) else "so they show no clear misfit"
    return (
        f"Of {total} summaries of the counts, {outside} lay outside the 90% band of surfaces simulated from the fit, "
        f"{reading}. The range describes the pattern; it is not a dispersal distance."
    )


def methods(fit: "BetaFieldFit") -> tuple[str, list[str]]:
    settings, data = fit.record["settings"], fit.record["data"]
    binned = f" (cells of side {settings['spacing']:g} {fit.sites.unit})" if settings["spacing"] else ""
    likelihood = "binomial" if settings["inbreeding"] == 0 else "that of the genotypes, with inbreeding"
    covariates = ", ".join(settings["covariates"])
    regressed = f"The logit of each mean was linear in {covariates}, each standardised for its prior."
    sentences = [
        f"We modelled the allele frequencies of {counted(data['loci'], 'locus', 'loci')} at {data['sites']:,} "
        f"sites{binned} as Beta random fields (Week 2021), with Beta marginals joined by a Gaussian copula with Matern "
        f"correlation ({fit.record['label']}). The likelihood was {likelihood}.",
        regressed if settings["covariates"] else "",
        "The logit of each mean had a linear trend in time." if settings.get("trend") else "",
        f"Effects and outliers were named {_AT_THE_RATE} (Benjamini and Hochberg 1995)." if data["loci"] > 1 else "",
        *(notice for notice in fit.record["notices"] if notice.startswith("Reads were scaled")),
        ("Surfaces were joined by a cross-Matern that is valid at any ranges." if settings["correlated"] else ""),
        f"Priors, with distances in {fit.sites.unit}, were: {priors_in_words(fit)}.",
    ]
    cited = ["Week (2021). All of the correlations. Unpublished working note."]
    return " ".join(filter(None, sentences)), cited + ([_BENJAMINI] if data["loci"] > 1 else [])
