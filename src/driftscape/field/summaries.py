"""The few numbers that the answer of a Beta field quotes."""

from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
from scipy import stats

from driftscape.field.checks import FALSE_DISCOVERIES

if TYPE_CHECKING:
    from driftscape.field.result import BetaFieldFit


BACKGROUND_LOCI = 20
"""With so many loci, their median effect shows what shared history alone does."""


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
