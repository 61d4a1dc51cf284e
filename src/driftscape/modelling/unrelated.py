"""Leaving relatives out of a model of places, in which their likeness would pass for drift or for migration."""

import numpy as np

from driftscape.data.counts import AlleleCounts
from driftscape.findings import families_of
from driftscape.words import counted, listing

_FEWEST_LEFT = 4


def one_of_each_family(data: AlleleCounts, generations: np.ndarray | None = None) -> AlleleCounts:
    """The data with only the best typed sample of each family, and a notice; the same object if there is none.

    Given the samples' ``generations``, a family keeps one in each: descent is what a model of time describes.
    """
    kept = np.ones(len(data.samples), bool)
    for family in families_of(data):
        members = np.array(family.members)
        when = 0 * members if generations is None or family.duplicates else generations[members]
        kept[np.delete(members, np.unique(when, return_index=True)[1])] = False
    if kept.all() or kept.sum() < _FEWEST_LEFT:
        return data
    others = counted(int((~kept).sum()), "duplicate or close relative", "duplicates or close relatives")
    return data.select_samples(kept).relabelled(
        f"The model was fitted to one sample of each family{'' if generations is None else ' in a generation'}, "
        f"without {others}: {listing(data.samples.index[~kept])}."
    )
