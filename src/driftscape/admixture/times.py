"""Whether the sampling times say anything that the places do not.

Populations are often visited in different years. Were time always in the model, it would take the credit for them.
"""

import numpy as np

from driftscape.admixture.grouping import group_samples
from driftscape.data.counts import AlleleCounts
from driftscape.data.panel import spread_out
from driftscape.modelling.connected import MOST_CONNECTED, Connected
from driftscape.modelling.held_out import lead
from driftscape.modelling.steadying import steady_sums
from driftscape.results.scores import FOLDS, STANDARD_ERRORS
from driftscape.sampling.clock import Clock, single_threaded_blas

TIMES_UNUSED = "The sampling times explain nothing beyond what the places do, so the model leaves them out."
_NEIGHBOURS, _LEAST_LOCAL = 5, 0.25  # with less of their variance among neighbours, times only stand for regions


def times_matter(data: AlleleCounts) -> bool:
    """Whether drift in time helps the most flexible model of the places to predict held-out loci."""
    if "time" not in data.samples or data.samples["time"].nunique() < 2:
        return False
    data = grouping.data if (grouping := group_samples(data)) else data
    some = spread_out(len(data.samples), MOST_CONNECTED)
    sums, times = steady_sums(data)[0].of_samples(some), data.samples["time"].to_numpy(float)[some]
    distances = np.zeros((len(some),) * 2) if data.places is None else data.places.distances()[np.ix_(some, some)]
    if len(sums.block_loci) < FOLDS or not _vary_among_neighbours(times, distances):
        return False
    dealt, kind = np.arange(len(sums.block_loci)) % FOLDS, "uneven" if distances.any() else "sites"
    with single_threaded_blas():
        gain, error = lead(*(Connected(kind, distances, t).scored(sums, dealt, Clock()) for t in (times, None)))
    return bool(gain > STANDARD_ERRORS * np.hypot(error, 1))


def _vary_among_neighbours(times: np.ndarray, distances: np.ndarray) -> bool:
    near = distances <= np.sort(distances, axis=1)[:, [min(_NEIGHBOURS, len(times) - 1)]]
    return bool(np.mean((times - near @ times / near.sum(axis=1)) ** 2) > _LEAST_LOCAL * times.var() > 0)
