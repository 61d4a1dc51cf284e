"""Turning the draws of a Beta field into its result: quantities, checks and warnings."""

from typing import TYPE_CHECKING

import numpy as np
import xarray as xr

from driftscape.clock import Clock
from driftscape.inference.outcome import Outcome
from driftscape.models.describing import Description, log_likelihood_group
from driftscape.models.field.checks import FALSE_DISCOVERIES, CellScores, predictive_groups
from driftscape.models.field.prediction import evenly, overlaps
from driftscape.models.field.problem import BY_GROUP, coords_of, dims_of, free_variables
from driftscape.models.field.result import FieldFacts
from driftscape.results.tree import DataSize, places_group
from driftscape.words import counted, listing, rounded

if TYPE_CHECKING:
    from driftscape.models.field.model import BetaField

_ADVICE = {
    "range": "Sites that nearly coincide slow the range down: bin them with --spacing.",
    "nugget": "The nugget and a short range can stand in for each other: fix it with --nugget.",
    "smoothness": "The data may say little of the smoothness: fix it with --smoothness.",
}
_REPLICAS = 600
_FEWEST_SCORED, _MOST_SCORES = 200, 500_000
_FEW_LOCI = 3


def quantities(model: "BetaField", parameters: np.ndarray) -> dict[str, np.ndarray]:
    """What is reported, in the user's units, from flat parameters (chains, draws, parameters)."""
    problem, lead = model.problem, parameters.shape[:2]
    found = {name: prior.value(parameters[..., problem.spans[name]]) for name, prior in problem.priors.items()}
    if problem.groups == 1:
        found |= {name: found[name][..., 0] for name in BY_GROUP if name in found}
    if "coefficient" in found:
        found["coefficient"] = found["coefficient"].reshape(*lead, problem.loci, -1) / model.survey.spreads
    if problem.between:
        draws = map(problem.values, parameters.reshape(-1, parameters.shape[-1]))
        pairs = np.triu_indices(problem.loci, 1)
        latent = [(values.omega * overlaps(values, problem.layout.groups))[pairs] for values in draws]
        found["correlation"] = np.reshape(latent, (*lead, -1))
    return found | {"logit_frequency": problem.logits(parameters).reshape(*lead, -1)}


def describe(model: "BetaField", outcome: Outcome, seed: int, clock: Clock) -> Description:
    survey, problem, layout = model.survey, model.problem, model.problem.layout
    loci, sites = list(survey.loci.index), list(survey.sites.index)
    flat = outcome.draws.parameters.reshape(-1, outcome.draws.parameters.shape[-1])
    draws = [problem.values(flat[index]) for index in evenly(len(flat), _REPLICAS)]
    groups = predictive_groups(problem, survey, draws, np.random.default_rng([seed, 3]))
    groups["cells"] = xr.Dataset(
        {
            "locus_index": (("row", "column"), layout.loci),
            "site_index": ("column", layout.sites),
            "group_index": ("locus", layout.groups),
            "allele": ("locus", survey.loci["allele"].to_numpy(str)),
            "covariates": (("sample", "covariate"), survey.covariates.to_numpy(float)),
            "spreads": ("covariate", survey.spreads),
        },
        {"locus": loci, "sample": sites},
    ).drop_vars(["covariates", "spreads"] if survey.covariates.empty else [])
    notices = list(model.notices)
    if len(loci) > 1 and not problem.between:
        notices.append(
            "Loci are taken as independent, with one F and one range. Linked loci make intervals too narrow."
        )
    reported = quantities(model, outcome.draws.parameters)
    free = free_variables(problem, outcome.draws.parameters)
    most = max(_FEWEST_SCORED, _MOST_SCORES / problem.sizes.size)
    groups |= log_likelihood_group(outcome, most, "count", CellScores(problem), clock, "cell")
    return Description(
        family="field",
        label=model.label,
        data=DataSize(
            name=model.data.name, samples=len(model.data.samples), sites=survey.distinct_sites, loci=len(loci)
        ),
        settings=model.settings,
        samples=survey.sites,
        effective_loci=len(loci),
        notices=notices,
        warnings=[
            *model.warnings,
            *_data_warnings(model),
            *_range_warnings(model, np.array([values.range for values in draws])),
            *_outlier_warnings(groups["screen"]),
        ],
        own_record=FieldFacts(mapping={}),
        quantities=reported,
        unreported={name: values for name, values in free.items() if name not in reported},
        dims=dims_of(problem),
        coords=coords_of(model),
        advice=_ADVICE,
        groups={**groups, **places_group(survey.places, sites)},
    )


def _data_warnings(model: "BetaField") -> list[str]:
    tallies, problem, warnings = model.survey.tallies, model.problem, []
    fixed = (tallies.ones.sum(axis=1) == 0) | (tallies.zeros.sum(axis=1) == 0)
    if fixed.any():
        warnings.append(
            f"No variation was seen at {listing(model.survey.loci.index[fixed])}. The map only bounds how common the "
            "unseen allele could be, and the counts say little of F or the range."
        )
    elif problem.loci < _FEW_LOCI * problem.groups:
        warnings.append(
            "A surface is one draw of the field, so with few loci F, the range and the mean are loosely known, and "
            "their priors matter. The frequencies near sampled sites depend on them much less."
        )
    return warnings


def _range_warnings(model: "BetaField", ranges: np.ndarray) -> list[str]:
    distances, unit = model.survey.places.distances(), model.survey.places.unit
    nearest, furthest = np.median(np.where(distances > 0, distances, np.inf).min(axis=1)), distances.max()
    warnings = []
    for name, middle in zip(model.group_names, np.median(ranges, axis=0), strict=True):
        subject = f'The range of "{name}"' if len(model.group_names) > 1 else "The range"
        if middle < nearest / 2:
            warnings.append(
                f"{subject} is below the usual gap between sites ({rounded(nearest)} {unit}). Read it as an upper "
                "limit; between sites the map is little more than the mean."
            )
        elif middle > furthest / 2:
            warnings.append(
                f"{subject} is long beside the sampled area ({rounded(furthest)} {unit} across), as a "
                "cline or a rare allele makes it. The range and F then rise together, and both are extrapolations."
            )
    return warnings


def _outlier_warnings(screen: xr.Dataset) -> list[str]:
    flagged = screen["locus"].to_numpy()[screen["outlier"].to_numpy() > 0]
    if not len(flagged):
        return []
    return [
        f"{counted(len(flagged), 'locus is', 'loci are')} unlike surfaces simulated from the fit: {listing(flagged)}. "
        f"That is at a false discovery rate of {FALSE_DISCOVERIES:.0%}, but no test of selection; see outliers.csv."
    ]
