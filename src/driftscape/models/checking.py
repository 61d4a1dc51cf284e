"""Setting the draws of any PyMC model of a covariance against its data."""

from dataclasses import asdict
from typing import NamedTuple

import numpy as np
import xarray as xr

from driftscape.clock import Clock
from driftscape.data.counts import AlleleCounts
from driftscape.inference.graph_target import GraphTarget
from driftscape.inference.outcome import Outcome
from driftscape.models.describing import scored_by_block
from driftscape.results.tree import Checked
from driftscape.stats.adequacy import (
    Check,
    DensePrecision,
    check_fit,
    observed_group,
    odd_sample_warnings,
    odd_samples,
    predictive_groups,
    sample_misfit,
)
from driftscape.stats.blocks import BlockSums
from driftscape.stats.information import Tangents
from driftscape.stats.screening import families_of

_MOST_TANGENT_VALUES = 3e7  # 240 MB; past that there is no predictive check


class Checks(NamedTuple):
    groups: dict[str, xr.Dataset]
    record: Checked
    warnings: list[str]


def against_data(
    target: GraphTarget, outcome: Outcome, data: AlleleCounts, sums: BlockSums, seed: int, clock: Clock
) -> Checks:
    flat, names, places = outcome.draws.parameters.reshape(-1, target.compiled.size), list(sums.names), data.places
    count = int(np.clip(2e7 / len(names) ** 2, 20, 100))
    valid = [draw for draw in flat[np.linspace(0, len(flat) - 1, count).astype(int)] if _is_valid(target, draw)]
    distances, rng = None if places is None else places.distances(), np.random.default_rng([seed, 3])
    fitted, groups = predictive_groups(map(target.covariance, valid), sums, distances, rng)
    groups["observed_data"] = groups["observed_data"].merge(observed_group(sums))
    misfit = sample_misfit(DensePrecision(fitted), fitted, sums)
    groups["fitted"] = xr.Dataset(
        {"covariance": (("sample", "other_sample"), fitted), "misfit": ("sample", misfit)},
        {"sample": names, "other_sample": names},
    )
    groups |= scored_by_block(outcome, sums, target.covariance, clock)
    related = {member for family in families_of(data) for member in family.members}
    odd = odd_samples(names, misfit, sums.observed.matrix - fitted, np.ones((1, len(names))), places, related)
    check = _predictive_check(target, valid, sums, clock) if outcome.finished else None
    record = Checked(odd_samples=odd, predictive_check=asdict(check) if check else None)
    return Checks(groups, record, odd_sample_warnings(odd))


def _is_valid(target: GraphTarget, parameters: np.ndarray) -> bool:
    """A Laplace approximation may reach a covariance that is not one."""
    return bool(np.isfinite(target.density(target.encode(parameters))[0]))


def _predictive_check(target: GraphTarget, draws: list[np.ndarray], sums: BlockSums, clock: Clock) -> Check | None:
    if len(target.lower) * len(sums.names) ** 2 > _MOST_TANGENT_VALUES:
        return None
    point = max(map(target.encode, draws), key=lambda point: target.density(point, 0.0)[0])
    here = target.covariance(target.decode(point))
    slopes = clock.map(
        lambda step: (target.covariance(target.decode(point + step)) - here) / step.sum(), np.diag(target.nudges(point))
    )
    return check_fit(Tangents(here, np.array(slopes)), sums)
