"""Turning the draws of an admixture fit into its result: modes, checks and warnings."""

from dataclasses import asdict, replace
from typing import TYPE_CHECKING, Any

import numpy as np
import xarray as xr

from driftscape.admixture.checking import against_data, decay_evidence, evenly, log_likelihood, predictive_check
from driftscape.admixture.covariance_kernels import ALPHA0
from driftscape.admixture.neighbourhoods import TOLERATED_SHIFT, largest_shift
from driftscape.admixture.priors import Priors
from driftscape.admixture.problem import AdmixtureProblem, Parameters
from driftscape.admixture.quantities import ADVICE, Quantities, free_variables
from driftscape.admixture.result import AdmixtureFacts
from driftscape.admixture.search import DIFFERENT_ANCESTRY, Mode, ascend
from driftscape.admixture.target import AdmixtureTarget
from driftscape.admixture.wording import SLIGHT_CONTRIBUTION
from driftscape.findings import families_of
from driftscape.results.odd_samples import odd_sample_warnings, odd_samples
from driftscape.results.record import DataSize
from driftscape.results.tree import Description, places_group
from driftscape.sampling.clock import Clock
from driftscape.sampling.labels import matching
from driftscape.sampling.outcome import Outcome
from driftscape.words import listing

if TYPE_CHECKING:
    from driftscape.admixture.model import Admixture

_MOST_MODES = 5
_CLOSE_SCORE, _CLOSE_LOG_LIKELIHOOD = 0.01, 20.0
_PURE, _MANY_MEMBERS, _PRESSING = 0.85, 0.1, 0.97


def describe(
    model: "Admixture",
    target: AdmixtureTarget,
    quantities: Quantities,
    outcome: Outcome,
    modes: list[Mode],
    towards: np.ndarray,
    seed: int,
    clock: Clock,
) -> Description:
    problem, places, loci = model.problem, model.shaping.places, target.loci
    names = list(problem.sums.names)
    coords = {"sample": names, "cluster": np.arange(1, problem.clusters + 1)}
    flat = outcome.draws.parameters.reshape(-1, outcome.draws.parameters.shape[-1])
    mean = problem.split(flat.mean(axis=0))
    distances = None if places is None else places.distances()
    fitted, misfit, groups = against_data(problem, flat, distances, np.random.default_rng([seed, 3]))
    contributions = np.mean([problem.contributions(draw) for draw in evenly(flat, 100)], axis=0)
    groups["fitted"] = xr.Dataset(
        {
            "covariance": (("sample", "other_sample"), fitted.astype(problem.sums.products.dtype, copy=False)),
            "misfit": ("sample", misfit),
            "level": ("cluster", problem.levels(mean.flat())),
            "contribution": ("cluster", contributions),
        },
        {**coords, "other_sample": names},
    )
    if problem.shares_drift:
        groups["fitted"]["shared"] = xr.DataArray(
            mean.shared, {"cluster": coords["cluster"], "other_cluster": coords["cluster"]}
        )
    check = predictive_check(problem, flat, loci, families_of(model.data) if model.original else [])
    shift, approximated, too_rough = _approximation(target, flat, outcome.finished)
    mode_w = problem.split(np.array([mode.parameters for mode in modes[:_MOST_MODES]])).w
    mode_w = np.take_along_axis(mode_w, matching(mode_w, mean.w)[..., None], axis=1)
    groups["modes"] = xr.Dataset(
        {"w": (("mode", "sample", "cluster"), mode_w.transpose(0, 2, 1))},
        {**coords, "mode": np.arange(1, len(mode_w) + 1)},
    )
    listed = _list_modes(modes, mode_w, mean.w, names, loci, problem.has_references)
    related = {member for family in families_of(model.data) if model.original for member in family.members}
    odd = odd_samples(names, misfit, problem.sums.observed.matrix - fitted, mean.w, places, related)
    everyone = model.data.samples.index
    groups |= log_likelihood(problem, outcome, clock)
    own = AdmixtureFacts(
        score=modes[0].score,
        modes=listed,
        odd_samples=odd,
        predictive_check=asdict(check) if check else None,
        references=[[names[i] for i in np.flatnonzero(own)] for own in target.references],
        purity=target.problem.priors.ancestry.purity if problem.priors.learns_purity else None,
        approximation_shift=shift,
        set_aside=[
            {"sample": everyone[one.sample], "reason": one.reason, "like": everyone[one.like]} for one in model.aside
        ],
        dilution=towards.tolist(),
        decay_evidence=[] if problem.distances is None else decay_evidence(problem, mean.w).tolist(),
    )
    reported = quantities(outcome.draws.parameters)
    free = free_variables(problem, outcome.draws.parameters)
    return Description(
        family="admixture",
        label=model.label,
        data=DataSize(
            name=model.data.name, samples=len(everyone), loci=problem.sums.loci, blocks=len(problem.sums.block_loci)
        ),
        settings=model.settings,
        samples=model.data.samples,
        effective_loci=loci,
        notices=[*model.notices, *approximated],
        warnings=[
            *model.warnings,
            *too_rough,
            *_mode_warnings(listed),
            *_bound_warnings(problem, modes[0], loci),
            *_cluster_warnings(problem, flat, contributions),
            *odd_sample_warnings(odd),
        ],
        own_record=own,
        quantities=reported,
        unreported={name: values for name, values in free.items() if name not in reported},
        dims=quantities.dims,
        coords=coords,
        advice=ADVICE,
        groups={**groups, **places_group(places, names)},
    )


def _approximation(
    target: AdmixtureTarget, flat: np.ndarray, finished: bool
) -> tuple[float | None, list[str], list[str]]:
    """The estimated error of joining places into neighbourhoods, with the notice and any warning that it calls for."""
    problem = target.problem
    if not problem.approximate:
        return None, [], []
    notice = (
        f"The {problem.own_sites.count:,} places were joined into {problem.sites.count} neighbourhoods, which "
        "approximates the likelihood; --exact avoids that, at many times the cost."
    )
    if problem.clusters == 1 or not finished:
        return None, [notice], []
    shift = largest_shift(target, evenly(flat, 200))
    size = f"The exact likelihood would move no mean ancestry by more than about {shift:.3f}."
    if shift <= TOLERATED_SHIFT:
        return shift, [f"{notice} {size}"], []
    return (
        shift,
        [notice],
        [
            f"Joining places into neighbourhoods may have moved some ancestries by {shift:.2f}. "
            "Use --exact, or pool near samples with --cell-size."
        ],
    )


def differing(w: np.ndarray, other: np.ndarray, names: list[str], least: float) -> list[str]:
    """Samples whose ancestry differs by ``least``, or by half the largest difference if that is 0."""
    change = np.abs(w - other).max(axis=0)
    return [names[i] for i in np.argsort(-change) if change[i] >= (least or change.max() / 2)]


def _list_modes(
    modes: list[Mode], mode_w: np.ndarray, reported: np.ndarray, names: list[str], loci: float, from_best: bool
) -> list[dict[str, Any]]:
    """Each mode's score, and the samples in which it differs from the one that the draws describe."""
    nearest = 0 if from_best else int(((mode_w - reported) ** 2).sum(axis=(1, 2)).argmin())
    listed = []
    for index, (mode, w) in enumerate(zip(modes, mode_w, strict=False)):
        gap = modes[0].score - mode.score
        listed.append(
            {
                "score": mode.score,
                "log_likelihood_below_best": gap * loci,
                "times_found": mode.found,
                "sampled": index == nearest,
                "close": gap < max(_CLOSE_SCORE, _CLOSE_LOG_LIKELIHOOD / loci),
                "samples_that_differ": differing(w, mode_w[nearest], names, DIFFERENT_ANCESTRY),
            }
        )
    return listed


def _mode_warnings(listed: list[dict[str, Any]]) -> list[str]:
    warnings = []
    own = next(mode for mode in listed if mode["sampled"])
    if own is not listed[0]:
        warnings.append(
            f"The draws lie nearest the mode with score {own['score']:.4f}, where the posterior has its mass once "
            f"the priors are counted; the best score is {listed[0]['score']:.4f}."
        )
    rivals = [mode for mode in listed if mode["close"] and mode is not own]
    if rivals:
        each = "; ".join(
            f"score {mode['score']:.4f}, differing in {listing(mode['samples_that_differ'], 3)}" for mode in rivals
        )
        warnings.append(
            f"Other modes fit nearly as well ({each}). The draws describe one mode, not an average of "
            "them, so treat the ancestry of these samples as less sure than its intervals say."
        )
    return warnings


def _bound_warnings(problem: AdmixtureProblem, mode: Mode, loci: float) -> list[str]:
    """Say if ``alpha0 + mu < 1`` holds the fit back: it is at that bound, or would pass it if set free."""
    if not problem.bounded:
        return []
    free = replace(problem, nugget="free", priors=Priors(top_alpha2=problem.priors.top_alpha2))
    layers, _, w, _ = problem.split(mode.parameters)
    nuggets = (problem.covariance(mode.parameters) - problem.drift(mode.parameters)).diagonal()
    freed = ascend(free, Parameters(layers, nuggets, w, free.no_shared_drift).flat(), Clock(), ((0.1, 15, 0.5),))
    heights = [problem.split(m.parameters).layers[ALPHA0] + problem.levels(m.parameters) for m in (mode, freed)]
    if np.max(heights) < _PRESSING:
        return []
    return [
        f"alpha0 + mu presses against 1, the bound that the {problem.nugget} nugget sets. Use --nugget free, "
        f"which gains at least {max(freed.score - mode.score, 0) * loci:,.0f} in log-likelihood."
    ]


def _cluster_warnings(problem: AdmixtureProblem, flat: np.ndarray, contributions: np.ndarray) -> list[str]:
    w = problem.split(flat).w
    warnings = []
    # What parts two populations can be charged to either, so one that many samples belong to may seem to give nothing.
    populous = (w.mean(axis=0) > _PURE).mean(axis=1) > _MANY_MEMBERS
    for k, purest in enumerate(w.mean(axis=0).max(axis=1) if problem.clusters > 1 else ()):
        if contributions[k] < SLIGHT_CONTRIBUTION and not (problem.shares_drift or populous[k]):
            warnings.append(
                f"Cluster {k + 1} gives only {contributions[k]:.1%} of the covariance: fewer clusters may do."
            )
        if purest < _PURE:
            warnings.append(
                f"No sample is nearly pure for cluster {k + 1} (the most is {purest:.0%}), so the priors set the "
                "scale of its ancestries. Their order is more reliable than their size."
            )
    return warnings
