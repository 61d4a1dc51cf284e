"""The user's own names for sets of samples: their groups, and their sites."""

from collections.abc import Iterable, Iterator

import numpy as np
import pandas as pd

from driftscape.data.places import Places
from driftscape.data.roles import COORDINATES, find_column
from driftscape.data.rows import cell_text
from driftscape.words import listing

NO_GROUP = "(no group)"
_SITE_HEADINGS = (
    "site",
    "site id",
    "site name",
    "site code",
    "population",
    "locality",
    "location",
    "station",
    "place",
    "sampling site",
    "collection site",
    "site number",
    "plot",
)
_MEASURED = (*COORDINATES, "time", "ploidy", "pool_size", "pooled_samples")
_MOST_JOINED = 3  # labels in the name of one site; more make no readable name


def groups_of(samples: pd.DataFrame, column: str | None) -> pd.Series | None:
    """Each sample's group. Without a ``column`` it is the population, if some samples share one and not all do."""
    if column is None and "population" in samples and 1 < samples["population"].nunique() < len(samples):
        column = "population"
    return samples[column].map(cell_text).replace("", NO_GROUP) if column in samples else None


def site_keys(places: Places) -> np.ndarray:
    """For each sample, a row or a number that is the same only for samples of one site."""
    if places.coordinates is None:
        return (places.distances() == 0).argmax(axis=1)
    points = places.coordinates.copy()
    if places.geographic:
        points[:, 0] = points[:, 0].round(9) % 360
    return points.round(9) + 0.0


def numbered_groups(keys: pd.DataFrame) -> np.ndarray:
    """Equal rows get one number, in order of first appearance."""
    return keys.groupby(list(keys.columns), sort=False, dropna=False).ngroup().to_numpy()


def named_sites(samples: pd.DataFrame, places: Places) -> pd.Series:
    """The name of each sample's site."""
    sites = numbered_groups(pd.DataFrame(site_keys(places)))
    names = names_of_sets(samples, sites) or after_first_samples(samples, sites)
    return pd.Series(np.array(names, object)[sites], samples.index, name="site")


def site_columns(samples: pd.DataFrame) -> list[str]:
    """The columns whose headings say that they name sites. Any other may be private, as a landowner's name is."""
    found = (find_column(wanted, list(samples.columns)) for wanted in _SITE_HEADINGS)
    return list(dict.fromkeys(filter(None, found)))


def near_copies(samples: pd.DataFrame, named: Iterable[str | None]) -> Iterator[str]:
    """A warning for each column of sites, or ``named`` one, whose labels a slip of typing seems to have split."""
    chosen = (find_column(name, list(samples.columns)) for name in named if name)
    for column in dict.fromkeys([*site_columns(samples), *filter(None, chosen)]):
        labels = samples[column].map(cell_text).drop_duplicates()
        spellings = labels.map(lambda label: "".join(label.casefold().split()))
        if len(alike := sorted(labels[spellings.duplicated(keep=False)], key=str.casefold)):
            yield f'In "{column}", {listing(alike)} differ only in case or spaces, but were kept apart.'


def names_of_sets(samples: pd.DataFrame, sets: np.ndarray) -> list[str] | None:
    """The user's own name for each numbered set of samples, if the table has any that tell the sets apart."""
    return _naming(samples, sets)[1]


def _naming(samples: pd.DataFrame, sets: np.ndarray) -> tuple[str | None, list[str] | None]:
    """The column that names the sets, and their names."""
    if sets.max() + 1 == len(samples):
        return None, list(samples.index[np.argsort(sets)])
    labelled = {column: samples[column].map(cell_text).groupby(sets).unique() for column in site_columns(samples)}
    for most in (1, _MOST_JOINED):
        for column, labels in labelled.items():
            names = labels.map(" + ".join)
            if labels.map(len).max() <= most and names.is_unique and names.ne("").all():
                return column, list(names)
    for column, labels in labelled.items():  # several sets lie in one population
        if labels.map(len).max() == 1 and (names := labels.str[0]).ne("").all() and names.nunique() > 1:
            repeats = names.groupby(names).cumcount() + 1
            names = names.mask(names.duplicated(keep=False), names + " #" + repeats.astype(str))
            if names.is_unique:
                return column, list(names)
    return None, None


def used_columns(samples: pd.DataFrame, places: Places | None, group: str | None, named: Iterable[str]) -> list[str]:
    """The columns that models read, that name the sites and groups, or that were ``named``. The rest are private."""
    groups = groups_of(samples, group)
    used = {*_MEASURED, None if groups is None else groups.name}
    used |= {find_column(name, list(samples.columns)) for name in named}
    if places is not None:
        used.add(_naming(samples, numbered_groups(pd.DataFrame(site_keys(places))))[0])
    return [column for column in samples if column in used]


def after_first_samples(samples: pd.DataFrame, sets: np.ndarray) -> list[str]:
    first = samples.index.to_series().groupby(sets).agg(["first", "size"])
    return [name if size == 1 else f"{name} and {size - 1} more" for name, size in first.to_numpy()]


def numbered_names(sets: np.ndarray, word: str) -> list[str]:
    count = sets.max() + 1
    return [f"{word}_{number:0{len(str(count))}}" for number in range(1, count + 1)]
