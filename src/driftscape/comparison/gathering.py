"""Gathering the finished fits of a comparison into one labelled set of scores."""

from dataclasses import replace
from typing import Any

import numpy as np
import xarray as xr

from driftscape.clock import single_threaded_blas
from driftscape.comparison.candidates import Candidates, ScoredRival
from driftscape.comparison.divisions import cluster_fst, fewest_sites, narrowest_gap
from driftscape.comparison.workers import Jobs, modes_of
from driftscape.data.places import sites_among
from driftscape.models.admixture.problem import following, reordered
from driftscape.models.admixture.search import Mode


def _orders(jobs: Jobs) -> dict[int, np.ndarray]:
    """For each complete model, the order of clusters that follows a model before it, so that colours stay put."""
    orders: dict[int, np.ndarray] = {}
    earlier: list[tuple[bool, np.ndarray]] = []
    for index in sorted(jobs.complete, key=lambda i: (jobs.models[i].clusters, not jobs.models[i].spatial)):
        model = jobs.models[index]
        w, orders[index] = model.problem.split(np.array(jobs.done[index, None]["peak"])).w, np.arange(model.clusters)
        if earlier:
            guide = next((w for spatial, w in earlier[::-1] if spatial == model.spatial), earlier[-1][1])
            orders[index] = following(w, guide)
        if model.clusters > 1:
            earlier.append((model.spatial, w[orders[index]]))
    return dict(sorted(orders.items()))


def matched_modes(jobs: Jobs, index: int) -> list[Mode]:
    """A model's modes, with their clusters numbered as in the scores."""
    split, order = jobs.models[index].problem.split, _orders(jobs)[index]
    modes = modes_of(jobs.done[index, None])
    return [replace(mode, parameters=reordered(split(mode.parameters), order).flat()) for mode in modes]


def gathered(candidates: Candidates, jobs: Jobs, rivals: list[ScoredRival]) -> xr.Dataset:
    """By model, in the order of the table: held-out ``elpd``, ancestry ``w`` of every sample, and what describes it."""
    names, rows, compared = list(candidates.compared), {}, jobs.models[0].shaping
    sites = np.arange(len(compared.samples)) if compared.places is None else sites_among(compared.places.distances())
    for index, order in _orders(jobs).items():
        model, found, blocks = jobs.models[index], jobs.done[index, None], np.empty(len(jobs.dealt))
        for fold in range(jobs.folds):
            blocks[jobs.dealt == fold] = jobs.done[index, fold]
        peak = reordered(model.problem.split(np.array(found["peak"])), order)
        rows[names[index]] = {
            "kind": "admixture",
            **{trait: getattr(model, trait) for trait in ("clusters", "spatial", "temporal")},
            "score": found["modes"][0]["score"],
            "gap": narrowest_gap(peak.w, np.bincount(candidates.rows[candidates.shaping_rows])),
            "fewest_sites": fewest_sites(peak.w, sites),
            "elpd": jobs.worth * blocks,
            "w": peak.w.T[candidates.rows],
            "contribution": model.problem.contributions(peak.flat()),
        }
    if candidates.make:
        rows = dict(sorted(rows.items(), key=lambda row: (row[1]["spatial"], row[1]["clusters"])))
    pool = next(row for row in rows.values() if row["clusters"] == 1)
    for rival, blocks in rivals:
        own = {"kind": rival.kind, "spatial": rival.kind != "sites", "score": np.nan}
        rows[rival.label] = pool | own | {"elpd": jobs.worth * blocks}
    scores = xr.concat([_row(row) for row in rows.values()], "model", join="outer")
    scores["w"][:, [one.sample for one in candidates.aside if one.reason == "unlike"]] = np.nan
    return scores.assign_coords(
        model=list(rows), block=np.arange(len(jobs.dealt)), sample=list(candidates.data.samples.index)
    ).assign_attrs(folds=jobs.folds, worth=jobs.worth, posterior=int(jobs.posterior), cut_short=int(not jobs.finished))


def _row(row: dict[str, Any]) -> xr.Dataset:
    dims = {"elpd": ("block",), "w": ("sample", "cluster"), "contribution": ("cluster",)}
    variables = {name: (dims.get(name, ()), value) for name, value in row.items()}
    return xr.Dataset(variables, {"cluster": np.arange(1, row["clusters"] + 1)})


def with_fst(scores: xr.Dataset, candidates: Candidates, name: str) -> xr.Dataset:
    """The scores with the FST between the clusters of one model."""
    clusters = int(scores["clusters"].sel(model=name))
    fst = np.full((scores.sizes["model"], *(scores.sizes["cluster"],) * 2), np.nan)
    w = scores["w"].sel(model=name).to_numpy()[candidates.shaping_rows, :clusters]
    with single_threaded_blas():
        between = cluster_fst(candidates.shaping, w) if clusters > 1 else 0
    fst[scores.get_index("model").get_loc(name), :clusters, :clusters] = between
    return scores.assign(fst=(("model", "cluster", "other_cluster"), fst))
