"""Stepping-stone data with a natural frequency spectrum, in the designs that the lattice and STAR studies use."""

from typing import Any

import numpy as np
import pandas as pd
from genealogies import snp_counts
from study import Study, show_recovery

import driftscape as ds
from driftscape.io.filters import filter_data
from driftscape.simulate.drift import grid_neighbours
from driftscape.theory.rates import nearest_neighbours

FILTERS = {"unfiltered": 0.0, "MAF 0.05": 0.05}


def stepping_stones(
    seed,
    shape=(7, 7),
    deme_size=25,
    m=0.08,
    times=(0,),
    copies=(2, 2),
    unsampled=0.0,
    missing=0.0,
    depth=None,
    eastward=0.0,
    leak=1.0,
    margin=0,
    trees=1200,
    snps=4000,
) -> tuple[ds.AlleleCounts, dict[str, Any]]:
    """Data and their truth.

    A share ``unsampled`` of the possible samples is not taken, and a share ``missing`` of the calls fails. With a
    ``depth``, samples are pools read about so many times. ``eastward`` tilts the flow along x, from 0 to 1. The two
    halves of the map exchange migrants at ``leak`` times the usual rate. A ``margin`` of demes is never sampled.
    """
    rng, cells = np.random.default_rng(seed), np.indices(shape).reshape(len(shape), -1).T
    stencil = dict(nearest_neighbours(np.ones(len(shape))))
    stencil = {offset: share * (1 - eastward * offset[0]) for offset, share in stencil.items()}
    east = cells[:, 0] >= shape[0] / 2
    rates = m * grid_neighbours(shape, "bounded", stencil).toarray() * np.where(east[:, None] != east, leak, 1)
    inside = np.flatnonzero(((cells >= margin) & (cells < np.subtract(shape, margin))).all(axis=1))
    demes, when = np.tile(inside, len(times)), np.repeat(times, len(inside))
    taken = np.sort(rng.permutation(len(demes))[round(unsampled * len(demes)) :])
    demes, when, pools = demes[taken], when[taken], rng.integers(*copies, size=len(taken), endpoint=True)
    counts = snp_counts(rates, deme_size, demes, when, pools, rng, trees, snps)
    sizes = np.broadcast_to(pools[:, None], counts.shape)
    if depth:
        sizes = rng.poisson(depth * rng.gamma(4, 1 / 4, snps), counts.shape)
        counts = rng.binomial(sizes, counts / pools[:, None])
    # Some loci and some samples fail far more often than others.
    typed = rng.random(counts.shape) >= missing * rng.uniform(0, 2, snps) * rng.uniform(0.5, 1.5, (len(demes), 1))
    data = ds.AlleleCounts.from_arrays(
        counts * typed,
        sizes * typed,
        coordinates=np.pad(cells[demes], ((0, 0), (0, 2 - len(shape)))),
        planar=True,
        times=when if len(times) > 1 else None,
        pool_sizes=pools if depth else None,
    )
    return data, {"N": deme_size, "m": m, "Nm": deme_size * m}


def with_filter(data: ds.AlleleCounts, min_maf: float) -> ds.AlleleCounts:
    """As ``--min-maf`` leaves them; all of them if it is zero."""
    return filter_data(data, min_maf=min_maf or None)


def show_natural(study: Study, found: pd.DataFrame, names: list[str]) -> None:
    """A table for each filter, from rows that hold a result under each, and the pass marks of some quantities."""
    for name in FILTERS:
        own = pd.DataFrame(found[name].tolist()).assign(scenario=found["scenario"])
        table = show_recovery(study, f"Coalescent SNPs, {name}", own)
        for quantity in names:
            ratio, held = table[f"{quantity} ratio"], table.loc["all", f"{quantity} held"]
            study.mark(f"{quantity} is within 10% on average in every row", ((ratio - 1).abs() < 0.1).all())
            study.mark("its 90% intervals hold in 85% or more", held >= 0.85)
        study.mark("85% or more pass the check", table.loc["all", "check passed"] >= 0.85)
