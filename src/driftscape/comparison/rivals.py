"""The explanations without clusters, scored on the same samples and folds as the admixture models."""

from typing import NamedTuple

import numpy as np

from driftscape.admixture.model import Admixture
from driftscape.modelling.connected import MOST_CONNECTED, Connected, Kind
from driftscape.progress import Progress
from driftscape.sampling.clock import Clock, single_threaded_blas

_FEWEST_SITES: dict[Kind, int] = {"sites": 2, "gradient": 3, "uneven": 4}  # with fewer, the one before can do as much


class ScoredRival(NamedTuple):
    model: Connected
    blocks: np.ndarray


def rivals_of(like: Admixture, dealt: np.ndarray, clock: Clock, progress: Progress) -> list[ScoredRival]:
    """From the simplest to the richest; none if the time runs out."""
    data = like.shaping
    assert data.places is not None
    if len(data.samples) > MOST_CONNECTED:
        return []
    times = data.samples["time"].to_numpy(float) if like.temporal else None
    models = [Connected(kind, data.places.distances(), times) for kind in _FEWEST_SITES]
    with single_threaded_blas(), progress.working("Scoring sites that differ, a gradient and an uneven range"):
        rivals = [
            ScoredRival(model, model.scored(like.problem.sums, dealt, clock))
            for model in models
            if model.sites.max() + 1 >= _FEWEST_SITES[model.kind]
        ]
    return [] if clock.stopped else rivals
