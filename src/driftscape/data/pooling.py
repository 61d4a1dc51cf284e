"""Grouping samples into pools, and describing the pools."""

from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy import sparse

from driftscape.data.groups import names_of_sets, numbered_groups, numbered_names, site_keys
from driftscape.data.places import EARTH_RADIUS_KM, Places, unwrap_longitudes
from driftscape.data.request import BLANKS, split_names
from driftscape.data.roles import COORDINATES, find_column, require_column
from driftscape.data.rows import cell_text
from driftscape.data.sample_columns import sample_index, unique_names
from driftscape.data.time_scale import TimeScale
from driftscape.errors import InputError
from driftscape.words import counted, listing


@dataclass(frozen=True)
class Pools:
    """``members`` is a 0/1 matrix of shape (pools, samples); the rest describe the pools."""

    members: sparse.csr_array
    samples: pd.DataFrame
    distances: np.ndarray | None
    notices: list[str]


def make_pools(
    samples: pd.DataFrame,
    distances: np.ndarray | None,
    by: str | Iterable[str],
    cell_size: float | None,
    scale: TimeScale,
) -> Pools:
    """Group the samples by site, by grid cell or by columns, in order of first appearance."""
    places = Places.from_samples(samples, distances)
    columns = [by] if isinstance(by, str) and by in samples else split_names(by)
    if not columns:
        raise InputError("--pool-by needs site, grid or the name of a column.")
    if (columns == ["grid"]) != (cell_size is not None):
        raise InputError("--pool-by grid and --cell-size go together: give both, or only --cell-size.")
    if columns == ["site"] and places is None and not find_column("site", list(samples.columns)):
        raise InputError("--pool-by site needs coordinates. Give --samples TABLE, or pool by a column.")
    if cell_size is not None or (columns == ["site"] and places is not None):
        keys = pd.DataFrame(site_keys(places) if places and cell_size is None else _cells(places, cell_size or 0))
        how = "site" if cell_size is None or places is None else f"cells of {cell_size:g} {places.coordinate_unit}"
        sites, dated = numbered_groups(keys), "time" in samples and samples["time"].nunique() > 1
        if dated:
            keys["time"], how = samples["time"].to_numpy(), f"{how} and time"
        groups = numbered_groups(keys)
        names = _names_of_pools(samples, groups, sites, scale, columns[0].replace("grid", "cell"))
    else:
        columns = [require_column(name, list(samples.columns), "--pool-by") for name in columns]
        keys, how = samples[columns].map(cell_text), ", ".join(columns)
        blank = keys.map(lambda cell: cell == "" or (cell.lower() in BLANKS and cell != "NA")).any(axis=1)
        if blank.any():
            raise InputError(f"--pool-by: {how} is blank for {listing(samples.index[blank])}. Fill it in.")
        groups = numbered_groups(keys)
        names = unique_names(["_".join(row) for row in keys.drop_duplicates().to_numpy()])
    count = len(samples)
    members = sparse.csr_array((np.ones(count, np.int32), (groups, np.arange(count))))
    notices = [f"Pooled {counted(count, 'sample')} by {how} into {len(names):,}."]
    pooled = _describe(samples, groups, notices).set_axis(sample_index(names, "--pool-by"))
    if distances is not None:
        shares = members / members.sum(axis=1)[:, None]
        if (distances[groups[:, None] == groups] > 0).any():
            notices.append("The distance between two pools is the mean distance between their members.")
        distances = np.asarray(shares @ (shares @ distances).T)
        distances = (distances + distances.T) / 2
        np.fill_diagonal(distances, 0)
    return Pools(members, pooled, distances, notices)


def _cells(places: Places | None, size: float) -> np.ndarray:
    if places is None or places.coordinates is None:
        raise InputError("Pooling by a grid needs coordinates. Give --samples TABLE.")
    if not size > 0:
        raise InputError(f"--cell-size must be positive; got {size}.")
    if not places.geographic:
        return np.floor(places.coordinates / size)
    # Bands of latitude, each cut into cells that are as wide as the band is tall.
    step = np.degrees(size / EARTH_RADIUS_KM)
    band = np.floor(places.coordinates[:, 1] / step)
    shrink = np.cos(np.radians(np.clip((band + 0.5) * step, -90, 90)))
    return np.column_stack([np.floor(unwrap_longitudes(places.coordinates[:, 0]) * shrink / step), band])


def _names_of_pools(
    samples: pd.DataFrame, pools: np.ndarray, sites: np.ndarray, scale: TimeScale, word: str
) -> list[str]:
    """The user's own names if a column has them, with the time where a site has several pools; otherwise numbers."""
    if 1 <= sites.max() < pools.max() < len(samples) - 1 and (names := names_of_sets(samples, sites)):
        first = np.unique(pools, return_index=True)[1]
        times = samples["time"].to_numpy()[first]
        return unique_names(
            [f"{names[site]} {scale.number(time)}" for site, time in zip(sites[first], times, strict=True)]
        )
    return names_of_sets(samples, pools) or numbered_names(pools, word)


def _describe(samples: pd.DataFrame, groups: np.ndarray, notices: list[str]) -> pd.DataFrame:
    """Keep the columns that are constant within pools; average places and times; add up sizes."""
    grouped = samples.groupby(groups)
    constant = grouped.nunique(dropna=False).max() == 1
    pooled = {}
    for column in samples.columns.drop(["ploidy", "pooled_samples"], errors="ignore"):
        if column == "pool_size":
            pooled[column] = grouped[column].sum()
        elif constant[column]:
            pooled[column] = grouped[column].first()
        elif column == "longitude":
            means = pd.Series(unwrap_longitudes(samples[column].to_numpy())).groupby(groups).mean()
            pooled[column] = means.where(means <= 180, means - 360)
        elif column in (*COORDINATES, "time"):
            pooled[column] = grouped[column].mean()
    if any(not constant.get(column, True) for column in COORDINATES):
        notices.append("Each pool is placed at the mean position of its members.")
    if not constant.get("time", True):
        notices.append("Some pools mix sampling times, and were given their mean. Add time to --pool-by to part them.")
    pooled["pooled_samples"] = grouped.size()
    return pd.DataFrame(pooled)
