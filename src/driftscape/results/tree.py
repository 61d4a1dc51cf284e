"""What the ArviZ DataTree of a fit holds beside its draws: the record, the places and the samples table."""

import itertools
import json
from collections.abc import Iterable, Mapping
from typing import Any, Literal, NotRequired, TypedDict

import pandas as pd
import xarray as xr

from driftscape.data.groups import used_columns
from driftscape.data.places import OWN_UNIT, Places
from driftscape.data.request import split_names
from driftscape.notes import Note

type Engine = Literal["pymc", "tuned"]
"""What was sampled: the compiled graph of a PyMC model, or our own faster code for the same density."""


FORMAT_VERSION = 3
"""``loading.upgrade`` brings earlier formats up to it."""

RECORD = "driftscape"
"""The attribute of the tree that holds, as JSON, everything that is not an array."""

_COLUMN_SETTINGS = ("covariates", "deme_sizes", "environment", "species")


class DataSize(TypedDict):
    name: str
    samples: int
    loci: int
    blocks: NotRequired[int]
    demes: NotRequired[int]
    sites: NotRequired[int]


class DrawCounts(TypedDict):
    """Each but ``chains`` is for one chain."""

    chains: int
    warm_up: int
    made: int
    kept: int


class Record(TypedDict):
    """All of a fit that is not an array. Messages keep their options marked, and ``kinds`` has the kind of each.

    ``reading`` has those that came with the data, and ``analysis`` what a command was asked to do.
    """

    format_version: int
    family: str
    label: str
    data: DataSize
    settings: dict[str, Any]
    sample_columns: dict[str, Any]
    effective_loci: float
    converged: bool
    status: str
    source: str
    verdict: str
    ess_min: float | None
    r_hat_max: float | None
    divergences: int
    draws: DrawCounts
    seed: int
    seconds: float
    versions: dict[str, str]
    notices: list[str]
    warnings: list[str]
    kinds: dict[str, str]
    findings: list[dict[str, Any]]
    reported: list[str]
    engine: Engine
    groups: str | None
    time_scale: dict[str, Any]
    blur: float | None
    reading: dict[str, list[str]]
    analysis: dict[str, Any] | None


def saved_notes(notices: Iterable[str], warnings: Iterable[str]) -> dict[str, Any]:
    """The record's entries for some notes, none of them twice."""
    given = {"notices": list(map(Note, notices)), "warnings": list(map(Note, warnings))}
    texts = {key: list(dict.fromkeys(note.marked for note in notes)) for key, notes in given.items()}
    return texts | {"kinds": {note.marked: note.kind for notes in given.values() for note in notes if note.kind}}


def entry_labels(variable: xr.DataArray) -> list[str]:
    """A name for each entry of a quantity, such as ``alpha0[2]``."""
    axes = [variable[dim].to_numpy() for dim in variable.dims if dim not in ("chain", "draw")]
    if not axes:
        return [str(variable.name)]
    return [f"{variable.name}[{', '.join(map(str, index))}]" for index in itertools.product(*axes)]


def places_group(places: Places | None, names: list[str]) -> dict[str, xr.Dataset]:
    """The sampling places as the group ``constant_data``; ``places_in`` reads them back."""
    if places is None:
        return {}
    group = xr.Dataset(coords={"sample": names})
    if places.coordinates is not None:
        axes = ["longitude", "latitude"] if places.geographic else ["x", "y"]
        group["coordinates"] = xr.DataArray(places.coordinates, {"sample": names, "axis": axes})
    if places.own_distances is not None:
        group["distances"] = xr.DataArray(places.own_distances, {"sample": names, "other_sample": names})
        group.attrs["distance_unit"] = places.own_unit
    return {"constant_data": group}


def places_in(tree: xr.DataTree) -> Places | None:
    return places_of(tree["constant_data"].to_dataset() if "constant_data" in tree.children else None)


def places_of(group: xr.Dataset | None) -> Places | None:
    if group is None:
        return None
    coordinates, distances = (
        group[name].to_numpy() if name in group else None for name in ("coordinates", "distances")
    )
    geographic = coordinates is not None and "longitude" in group["axis"]
    return Places(coordinates, geographic, distances, OWN_UNIT if distances is None else group.attrs["distance_unit"])


def sample_columns(
    samples: pd.DataFrame, places: Places | None, settings: Mapping[str, Any], group: str | None = None
) -> dict[str, Any]:
    """What was used of the samples table, for the record. Its headings are the user's, which netCDF might refuse."""
    named = [name for key in _COLUMN_SETTINGS for name in split_names(settings.get(key))]
    used = samples[used_columns(samples, places, group, named)]
    return json.loads(used.to_json(orient="split", date_format="iso", double_precision=15))


class Checked(TypedDict):
    odd_samples: list[dict[str, Any]]
    predictive_check: dict[str, Any] | None


class CovarianceRecord(Record, Checked):
    pass
