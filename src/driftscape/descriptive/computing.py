"""Working out the basic statistics, as the groups that a saved fit holds."""

import json

import numpy as np
import pandas as pd
import xarray as xr
from scipy import sparse

from driftscape.data.counts import AlleleCounts
from driftscape.data.groups import named_sites
from driftscape.data.places import Places, unwrap_longitudes
from driftscape.descriptive.components import principal_components
from driftscape.descriptive.differences import FEWEST_BLOCKS, Differences, holds_individuals
from driftscape.sampling.clock import single_threaded_blas
from driftscape.words import counted

MAX_SETS = 400
_BLOCKS = 20


def basic_groups(data: AlleleCounts) -> dict[str, xr.Dataset]:
    """``basics`` holds the principal components and the notices, and ``by_site`` and ``by_group`` the rest."""
    partitions, notices = _partitions(data)
    with single_threaded_blas():
        groups = {f"by_{kind}": _described(data, labels) for kind, labels in partitions.items()}
        components = principal_components(data)
    overall = xr.Dataset(coords={"sample": list(data.samples.index)}) if components is None else components
    if data.groups is not None:
        overall["group"] = "sample", data.groups.to_numpy(str)
    if partitions and data.census.loci < FEWEST_BLOCKS:
        notices.append(f"With fewer than {FEWEST_BLOCKS} loci, heterozygosity and FST have no intervals.")
    if partitions and "time" in data.samples and data.samples["time"].nunique() > 1:
        notices.append("Heterozygosity and FST take all sampling times together.")
    return {"basics": overall.assign_attrs(name=data.name, notices=json.dumps(notices)), **groups}


def _partitions(data: AlleleCounts) -> tuple[dict[str, pd.Series], list[str]]:
    """The samples' sites and groups, as far as they can be used; and what to say of them."""
    if data.reads and "pool_size" not in data.samples:
        return {}, [
            "Heterozygosity and FST need the gene copies in each pool, since reads repeat them. Give --pool-size."
        ]
    places = data.places
    given = {"site": None if places is None else named_sites(data.samples, places), "group": data.groups}
    if given["site"] is None and not holds_individuals(data):
        given["site"] = data.samples.index.to_series()
    found = {kind: labels for kind, labels in given.items() if labels is not None}
    if len(found) == 2 and np.array_equal(*(pd.factorize(labels)[0] for labels in found.values())):
        found = {"site": found["group"]}
    notices = [] if found else ["Heterozygosity and FST need sites or groups. Give --samples, or --groups."]
    if len(found) == 2 and holds_individuals(data) and found["site"].value_counts().median() == 1:
        del found["site"]
        notices.append("Most sites hold one individual, so heterozygosity and FST are by group alone.")
    for kind, labels in list(found.items()):
        sizes = labels.value_counts()
        if len(sizes) > MAX_SETS:
            del found[kind]
            notices.append(
                f"Heterozygosity and FST by {kind} were left out: {len(sizes):,} are past the limit of {MAX_SETS}. "
                "Give --groups with fewer, or pool by --cell-size."
            )
        elif holds_individuals(data) and (alone := int((sizes == 1).sum())):
            notices.append(
                f"{counted(alone, f'{kind} holds', f'{kind}s hold')} one individual. There, inbreeding lowers the "
                "expected heterozygosity and raises FST."
            )
    return found, notices


def _described(data: AlleleCounts, labels: pd.Series) -> xr.Dataset:
    sets, names = pd.factorize(labels)
    members = sparse.csr_array((np.ones(len(sets)), (sets, np.arange(len(sets)))))
    differences = Differences.of(data, members, min(_BLOCKS, data.census.loci))
    pooled = data.samples["pooled_samples"] if "pooled_samples" in data.samples else np.ones(len(sets))
    group = xr.Dataset(
        {
            "samples": ("name", (members @ pooled).astype(int)),
            "expected": (("point", "name"), np.array(differences.expected_heterozygosity())),
            "observed": (("point", "name"), np.array(differences.observed_heterozygosity())),
            "fst": (("point", "name", "other_name"), np.array(differences.fst())),
        },
        {"point": ["value", "lower", "upper"], "name": names.to_numpy(str), "other_name": names.to_numpy(str)},
    )
    if (groups := data.groups) is not None:
        own = groups.groupby(sets)
        group["group"] = "name", own.first().where(own.nunique() == 1, "").to_numpy(str)
    if places := data.places:
        group["distance"] = ("name", "other_name"), _between_middles(places, members / members.sum(axis=1)[:, None])
        group.attrs["unit"] = places.unit
    return group


def _between_middles(places: Places, shares: sparse.csr_array) -> np.ndarray:
    if places.own_distances is not None or places.coordinates is None:
        return shares @ (shares @ places.distances()).T
    points = places.coordinates.copy()
    if places.geographic:
        points[:, 0] = unwrap_longitudes(points[:, 0])
    return Places(shares @ points, places.geographic).distances()
