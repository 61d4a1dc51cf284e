"""Putting the counts of several species, each with its own samples and loci, in one data set."""

from collections.abc import Iterator, Mapping
from dataclasses import replace
from functools import partial

import numpy as np
import pandas as pd

from driftscape.data.chunk import Chunk
from driftscape.data.counts import AlleleCounts
from driftscape.errors import InputError
from driftscape.modelling.model import require_counts
from driftscape.words import listing

SPECIES = "species"


def join_species(parts: Mapping[str, AlleleCounts]) -> AlleleCounts:
    """One data set, whose samples table names each sample's species. A locus is missing in the other species."""
    for part in parts.values():
        require_counts(part)
        part.require_pool_sizes()
    if len(parts) < 2:
        raise InputError("Give the counts of at least two species, or one data set without a dictionary.")
    kinds = {
        (part.places and part.places.coordinate_unit, part.distances is None, "pool_size" in part.samples)
        for part in parts.values()
    }
    if len(kinds) > 1:
        raise InputError(
            f"The species {listing(parts)} must all have longitude and latitude, or all x and y; and must all be "
            "sequenced pools, or none."
        )
    tables = [
        part.samples.assign(**{SPECIES: str(name)}).rename(index=f"{name}: ".__add__) for name, part in parts.items()
    ]
    notices = tuple(f"{name}: {notice}" for name, part in parts.items() for notice in part.notices)
    source = " and ".join(dict.fromkeys(part.name for part in parts.values()))
    distances = next(iter(parts.values())).distances  # the model refuses any
    warnings = tuple(f"{name}: {warning}" for name, part in parts.items() for warning in part.warnings)
    chunks, blur = partial(_chunks, list(parts.values())), max(part.blur or 0 for part in parts.values())
    return AlleleCounts(pd.concat(tables), chunks, source, notices, distances, warnings=warnings, blur=blur or None)


def _chunks(parts: list[AlleleCounts]) -> Iterator[Chunk]:
    ends = np.cumsum([len(part.samples) for part in parts])
    for part, end in zip(parts, ends, strict=True):
        for chunk in part.chunks():
            yield replace(chunk, counts=np.pad(chunk.counts, [(0, 0), (end - len(part.samples), ends[-1] - end)]))
