"""From the draws of the model to the ancestry that is reported: of every sample, and with all its doubt."""

from typing import TYPE_CHECKING

import numpy as np
import xarray as xr

from driftscape.inference.outcome import Outcome
from driftscape.models.admixture.describing import evenly
from driftscape.models.admixture.given_others import drawn_ancestry, kriging_weights, misfits_of_fitted
from driftscape.models.admixture.purity import IMPURITY, diluted
from driftscape.models.admixture.target import AdmixtureTarget
from driftscape.results.tree import places_group
from driftscape.stats.blocks import standardised

if TYPE_CHECKING:
    from driftscape.models.admixture.model import Admixture

_DRAWS, _MOST_SETS, _OPERATIONS = (
    400,
    40,
    2e10,
)  # of ancestry; of parameters behind them; and the work that those may take


def reported_groups(
    tree: xr.DataTree, model: "Admixture", target: AdmixtureTarget, outcome: Outcome, towards: np.ndarray, seed: int
) -> dict[str, xr.Dataset]:
    """The groups of a fit's tree that change. For ``towards``, see ``purity.dilution``."""
    problem, names, rng = target.problem, list(model.data.samples.index), np.random.default_rng([seed, 4])
    flat = outcome.draws.parameters.reshape(-1, outcome.draws.parameters.shape[-1])
    groups = {name: tree[name].to_dataset() for name in ("posterior", "ess", "r_hat") if name in tree.children}
    posterior, prior = groups["posterior"], problem.priors.ancestry
    steps = posterior.sizes["chain"], posterior.sizes["draw"]

    def sets(operations: float) -> np.ndarray:
        return evenly(flat, int(np.clip(_OPERATIONS / operations, 1, _MOST_SETS)))

    def drawn(misfits: np.ndarray, loci: np.ndarray) -> tuple[np.ndarray, ...]:
        both = drawn_ancestry(misfits, loci, prior, _DRAWS // len(misfits), rng)
        return tuple(np.resize(draws, (*steps, *draws.shape[1:])) for draws in both)

    if outcome.source == "laplace" and problem.has_references and "w" not in problem.priors.own:
        # A normal curve cannot say that a sample is either pure or a tenth admixed.
        misfits = np.array([misfits_of_fitted(problem, draw) for draw in sets(10 * problem.n**3)])
        posterior["w"] = posterior["w"].copy(data=drawn(misfits, np.array(target.loci))[0])
    if model.aside:
        groups = {
            name: group.reindex(sample=names) if "sample" in group.dims else group for name, group in groups.items()
        } | places_group(model.data.places, names)
        posterior, rows = groups["posterior"], [one.sample for one in model.aside]
        census = model.data.census
        some = sets(problem.n * (3 * problem.n**2 + len(rows) * problem.clusters * census.free_alleles))
        w, errors = drawn(_misfits_of_aside(model, some), target.loci * census.typed_loci[rows] / census.loci)
        if "w" in posterior:
            w[:, :, [one.reason == "unlike" for one in model.aside]] = np.nan
            posterior["w"][:, :, rows] = w
        if "eta" in posterior and "sample" in posterior["eta"].dims:
            posterior["eta"][:, :, rows] = errors
    if len(towards):
        impurity = rng.beta(*IMPURITY, (*steps, len(towards)))
        posterior["w_relative"] = posterior["w"]
        posterior["w"] = posterior["w"].copy(data=diluted(posterior["w"].to_numpy(), impurity, towards))
        posterior["impurity"] = ("chain", "draw", "unsure_cluster"), impurity
        groups["posterior"] = posterior.assign_coords(unsure_cluster=towards.argmin(axis=1) + 1)
    return groups


def _misfits_of_aside(model: "Admixture", draws: np.ndarray) -> np.ndarray:
    """For each draw, the misfits of the samples that were set aside, on the loci that each is typed at."""
    data, aside, problem = model.data, model.aside, model.problem.without_approximation()
    rows = np.array([one.sample for one in aside])
    fitted = np.setdiff1d(np.arange(len(data.samples)), rows)
    distances, lags = np.zeros((2, len(rows), len(fitted)))
    if model.spatial and data.places:
        homes = [one.like if one.reason == "migrant" else one.sample for one in aside]
        distances = data.places.distances()[np.ix_(homes, fitted)] / model.distance_scale
    if model.temporal:
        times = data.samples["time"].to_numpy(float)
        lags = np.abs(times[rows, None] - times[fitted]) / model.time_scale
    weights = []
    for draw in draws:
        own, precision = kriging_weights(problem, draw, distances, lags)
        for index, one in enumerate(aside):
            if one.reason == "relative":  # or it would be drawn to its own family, by what only they share
                kin = np.searchsorted(fitted, one.like)
                own[:, index] -= own[:, index, kin, None] * precision[kin] / precision[kin, kin]
        weights.append(own.transpose(1, 0, 2))
    # A gap counts as the mean of its locus, which would shrink every prediction.
    stacked = np.array(weights) * data.census.loci / data.census.typed_loci[fitted]
    misfits = np.zeros((*stacked.shape[:3], problem.clusters))
    for chunk in data.chunks():
        loci = np.flatnonzero(chunk.observed_alleles > 1)
        genes, seen = standardised(chunk, loci).T, chunk.observed_alleles[loci]
        typed = (chunk.sizes[loci][:, rows] > 0).repeat(np.where(seen == 2, 1, seen), axis=0).T
        for misfit, own in zip(misfits, stacked, strict=True):
            predicted = (own.reshape(-1, len(fitted)) @ genes[fitted]).reshape(*own.shape[:2], -1)
            errors = (genes[rows, None] - predicted) * typed[:, None]
            misfit += errors @ errors.mT
    return misfits / (data.census.typed_loci[rows] * problem.sums.loci / data.census.loci)[:, None, None]
