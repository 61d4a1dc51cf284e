"""The samples of ``AlleleCounts.from_arrays``, held to the same checks as a samples table."""

from collections.abc import Iterable
from typing import Any

import numpy as np
import pandas as pd

from driftscape.data.chunk import as_numbers, in_sample_order, require_length
from driftscape.data.distance_matrix import checked_distances, names_both_ways
from driftscape.data.join import join_all, read_sheet
from driftscape.data.request import Request
from driftscape.data.roles import role_of
from driftscape.data.sample_columns import describe_samples, find_gaps, named_samples, sample_index, settle_columns
from driftscape.data.table import table_from_frame
from driftscape.errors import InputError
from driftscape.words import listing


def samples_from_arrays(
    shape: tuple[int, ...],
    labels: pd.Index | None,
    samples: Any,
    coordinates: Any,
    times: Any,
    pool_sizes: Any,
    distances: Any,
    name: str,
    request: Request,
) -> tuple[pd.DataFrame, np.ndarray | None]:
    """The samples table and distances for counts of this shape, whose rows may have ``labels``."""
    count = shape[0]
    is_table = isinstance(samples, pd.DataFrame)
    if samples is not None and not is_table:
        if isinstance(samples, str) or not isinstance(samples, Iterable):
            raise InputError("samples must be a list of names or a DataFrame. Files go to driftscape.read.")
        labels = pd.Index(list(samples))
    if samples is not None and (labels is None or not is_table):
        require_length(samples, count, "samples", shape)
    names = named_samples(count) if labels is None else [str(label) for label in labels]
    frame = pd.DataFrame(index=sample_index(names, name))
    if is_table:
        # The arrays' own order is the contract here, so the join has nothing to announce.
        sheet = read_sheet(table_from_frame(samples, "samples", request))
        frame, (joined,) = join_all(frame, [sheet], Request() if labels is None else request, labels is not None)
        if not joined.found.all():
            raise InputError(f"samples has no row for {listing(frame.index[~joined.found])}.")

    given, names = {}, list(frame.index)
    if coordinates is not None:
        coordinates = in_sample_order(coordinates, names, "coordinates")
        given.update(_coordinate_columns(coordinates, request.planar, shape))
        frame = frame.drop(columns=["longitude", "latitude", "x", "y"], errors="ignore")
    for column, what, values in (("time", "times", times), ("pool_size", "pool_sizes", pool_sizes)):
        if values is not None:
            numbers = as_numbers(in_sample_order(values, names, what), what)
            given[column] = np.full(count, numbers) if numbers.ndim == 0 else numbers.ravel()
            require_length(given[column], count, what, shape)
    if given:
        described = describe_samples(table_from_frame(pd.DataFrame(given), name, request), names)
        frame = frame.assign(**{column: described[column].to_numpy() for column in described})
    if distances is not None:
        distances = in_sample_order(names_both_ways(distances), names, "distances")
        distances = in_sample_order(distances, names, "distances", axis=1)
        distances = checked_distances(as_numbers(distances, "distances"), names, "distances", request)
    for lacking, what in find_gaps(frame, distances):
        raise InputError(f"{name}: there is no {what} for {listing(frame.index[lacking])}.")
    return settle_columns(frame), distances


def _coordinate_columns(coordinates: Any, planar: bool, shape: tuple[int, ...]) -> dict[str, np.ndarray]:
    points = as_numbers(coordinates, "coordinates")
    points = points[:, None] if points.ndim == 1 else points
    if points.ndim != 2 or points.shape[1] > 2:
        raise InputError(f"coordinates has shape {points.shape}, but it needs ({shape[0]}, 2).")
    require_length(points, shape[0], "coordinates", shape)
    if points.shape[1] == 1:
        return {"x": points[:, 0], "y": np.zeros(len(points))}
    roles = [role_of(str(heading)) or "" for heading in getattr(coordinates, "columns", ())]
    if set(roles) not in ({"longitude", "latitude"}, {"x", "y"}):
        # One heading that is known is enough to show the order.
        turned = bool(roles) and (roles[0] in ("latitude", "y") or roles[1] in ("longitude", "x"))
        roles = (["x", "y"] if planar else ["longitude", "latitude"])[:: -1 if turned else 1]
    return dict(zip(roles, points.T, strict=True))
