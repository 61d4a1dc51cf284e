"""Turning the draws of a lattice or STAR fit into its tree."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from driftscape.demes.habitat import Habitat
from driftscape.demes.misfit import Misfit
from driftscape.demes.model import DemeModel
from driftscape.demes.predictive import log_likelihood, predictive_groups
from driftscape.demes.result import DemeFacts
from driftscape.results.record import DataSize
from driftscape.results.tree import Description, places_group
from driftscape.sampling.clock import Clock
from driftscape.sampling.outcome import Outcome
from driftscape.wishart.information import MIN_BLOCKS
from driftscape.words import counted

_ADVICE = "The data may hold too little structure for this model: try a larger --spacing, or more loci."


def some_draws(outcome: Outcome, count: int) -> np.ndarray:
    """Linked parameters from all along the chains."""
    flat = outcome.draws.parameters.reshape(-1, outcome.draws.parameters.shape[-1])
    return flat[np.unique(np.linspace(0, len(flat) - 1, count).astype(int))]


def described_misfit(
    model: DemeModel[Any], misfit: Misfit | None, demes: np.ndarray
) -> tuple[dict[str, Any] | None, dict[str, xr.Dataset]]:
    """The check for the record and, if it failed by a pattern in space, its map. ``demes`` holds each unit's."""
    if misfit is None:
        return None, {}
    check: dict[str, Any] = {"passed": misfit.passed, "ratio": misfit.ratio, "error": misfit.error}
    if misfit.passed:
        return check, {}
    pattern = pd.Series(misfit.pattern, demes[misfit.units])
    means, squares = pattern.groupby(level=0).mean(), (pattern**2).groupby(level=0).sum()
    if squares.max() > squares.sum() / 2:
        check["samples"] = model.frequencies.data.samples.index[model.layout.demes == squares.idxmax()].tolist()
    check["over_time"] = bool((means[pattern.index] ** 2).sum() < squares.sum() / 2)
    if check["over_time"]:
        return check, {}
    mapped = means.reindex(range(len(model.layout.names))).to_numpy()
    return check, {"misfit": xr.Dataset({"pattern": ("deme", mapped)}, {"deme": model.layout.names})}


def deme_description(
    family: str,
    model: DemeModel[Any],
    habitat: Habitat | None,
    outcome: Outcome,
    groups: Mapping[str, xr.Dataset],
    own_record: DemeFacts,
    warnings: list[str],
    seed: int,
    clock: Clock,
) -> Description:
    """What a fit holds, with a family's own ``groups``, record and ``warnings``."""
    frequencies, data = model.frequencies, model.frequencies.data
    own_record = own_record | {"inbreeding": frequencies.inbreeding}
    quantities, warnings = model.quantities(outcome.draws.parameters), [*warnings, *model.warnings]
    if frequencies.blocks < MIN_BLOCKS and model.effective_loci is None:
        warnings.append(
            f"With {counted(frequencies.variable_loci, 'variable locus', 'variable loci')}, chance and selection at "
            "single loci cannot be averaged out, and the intervals may be too narrow. The model takes every locus "
            "to be neutral: at a selected one, its rates describe that locus and are not those of the population."
        )
    demes = len(np.unique(model.layout.demes))
    places = {"demes": model.layout.to_dataset(habitat), **places_group(data.places, list(data.samples.index))}
    free = model.free_variables(outcome.draws.parameters)
    checks = predictive_groups(model, outcome, np.random.default_rng([seed, 5])) | log_likelihood(model, outcome, clock)
    return Description(
        family=family,
        label=model.label,
        data=DataSize(
            name=data.name, demes=demes, samples=len(data.samples), loci=frequencies.loci, blocks=frequencies.blocks
        ),
        settings=model.settings,
        samples=data.samples,
        effective_loci=model.locus_weight * frequencies.loci,
        notices=model.notices,
        warnings=warnings,
        own_record=own_record,
        quantities=quantities,
        unreported={name: values for name, values in free.items() if name not in quantities},
        dims=dict.fromkeys([*quantities, *free], ()),
        coords={},
        advice=dict.fromkeys(quantities, _ADVICE),
        groups={**groups, **checks, **places},
        engine=model.engine,
    )
