"""Clusters or a gradient, and how many: the comparison from data to final fit."""

from collections.abc import Mapping, Sequence
from contextlib import ExitStack
from pathlib import Path
from typing import TYPE_CHECKING, Any

import xarray as xr

from driftscape.admixture.cost import comparison_forecast, worker_bytes
from driftscape.admixture.fitting import AdmixtureFitting
from driftscape.admixture.model import require_clusters, require_data
from driftscape.admixture.result import AdmixtureFit
from driftscape.comparison.barriers import NotScored, map_scores
from driftscape.comparison.candidates import standard_candidates, users_candidates
from driftscape.comparison.chosen_fit import ChosenFit
from driftscape.comparison.cluster import connected
from driftscape.comparison.decision import ADEQUATE
from driftscape.comparison.diversity import diversity_fall
from driftscape.comparison.divisions import fst_between_pools
from driftscape.comparison.folds import deal_folds, untested_pairs
from driftscape.comparison.gathering import gathered, matched_modes
from driftscape.comparison.others import other_scores
from driftscape.comparison.result import Comparison
from driftscape.comparison.rising import next_models
from driftscape.comparison.workers import Jobs
from driftscape.data.counts import AlleleCounts
from driftscape.errors import InputError
from driftscape.landscape.paths import with_distances_within
from driftscape.landscape.regions import Within
from driftscape.modelling.forecast import Forecast
from driftscape.progress import Progress
from driftscape.results.scores import FOLDS
from driftscape.sampling.clock import Clock, available_cores
from driftscape.sampling.run import Plan, seed_from
from driftscape.words import counted

if TYPE_CHECKING:
    from distributed import Client


def compare(
    data: AlleleCounts | None = None,
    max_clusters: int | None = None,
    *,
    models: Sequence[Any] | Mapping[str, Any] | None = None,
    nugget: str = "free",
    temporal: bool = False,
    priors: Mapping[str, Any] | None = None,
    effective_loci: float | None = None,
    original: bool = False,
    exact: bool = False,
    within: Within | None = None,
    migration_map: bool = True,
    folds: int = FOLDS,
    share: float | None = None,
    posterior: bool = False,
    fit_chosen: bool = True,
    quick: bool = False,
    random_seed: int | None = None,
    max_minutes: float = 30.0,
    cores: int | None = None,
    client: "Client | str | None" = None,
    processes: bool = False,
    folder: str | Path | None = None,
    progress: bool | Progress = True,
) -> Comparison:
    """Score models on held-out blocks of loci, choose one, and fit it to all loci.

    Parameters
    ----------
    data, max_clusters
        Spatial and nonspatial models with 1 to ``max_clusters`` clusters are compared. By default K
        rises for as long as that helps.
    models
        Your own models of one data set, in place of those. A dict gives them names. Beside ``Admixture`` models, it
        may hold PyMC models of ``driftscape.covariance(data)``, bare or as a ``CustomModel``. Those get a row in the
        table and a sentence in the answer, and the final fit is still of the best ``Admixture``.
    nugget, temporal, priors, effective_loci, original, exact, within
        As for ``Admixture``. With ``temporal``, each model is tried with and without time.
    migration_map
        Whether, if the answer has clusters, to score a gradient with barriers on the same folds.
    folds
        Into how many parts the blocks of loci are dealt.
    share
        In place of the default rule, choose the smallest K that makes this share of the best model's gain.
    posterior
        Average each score over posterior draws, in place of scoring at the mode. It is much slower.
    fit_chosen, quick
        Whether to make the final fit, and whether by a Laplace approximation.
    max_minutes
        The time budget of the comparison and the final fit together. If it runs out first, the table has the K that
        were completed, and the answer is undecided.
    random_seed
        The same seed gives the same table on any number of workers.
    client
        A Dask client, or a scheduler's address. By default a local cluster of ``cores`` is started.
    processes
        Give that local cluster processes, not threads. It is faster, but a script must then keep
        its work under ``if __name__ == "__main__":``.
    folder
        Where each finished fit is kept, so that a stopped comparison can carry on.
    """
    clock, progress, seed = Clock(max_minutes, cores), Progress.of(progress), seed_from(random_seed)
    if share is not None and not 0 < share <= 1:
        raise InputError(f"share must be above 0 and at most 1; got {share}.")
    if models is None:
        if data is None:
            raise InputError("compare needs data, from driftscape.read, or models of your own.")
        form = {"nugget": nugget, "effective_loci": effective_loci, "original": original, "exact": exact}
        expected = forecast(data, max_clusters, form, folds, cores, quick or not fit_chosen)
        expected.announce(progress, max_minutes)
        clock.reserve(expected.closing_seconds)
        candidates = standard_candidates(
            with_distances_within(data, within), max_clusters, temporal, priors or {}, form
        )
    elif within is not None:
        raise InputError("With models of your own, give within= to each of them.")
    else:
        candidates = users_candidates(data, models)
    first = next(iter(candidates.compared.values()))
    dealt = deal_folds(first.problem.sums, folds, first.data.name)
    kept = None if folder is None else Path(folder)
    jobs = Jobs(list(candidates.compared.values()), dealt, seed, posterior, kept)
    rule = {"rule": "divisions", "share": ADEQUATE} if share is None else {"rule": "share", "share": share}
    with clock.paused():
        AdmixtureFitting(first).compile(progress)
    with ExitStack() as stack:
        connection = None
        while True:
            if not (jobs.finished or clock.stopped):
                if connection is None:
                    needed = worker_bytes(first.problem.n, max(model.clusters for model in jobs.models))
                    connection = stack.enter_context(connected(client, cores, processes, needed))
                jobs.run(connection, clock, progress, local=client is None)
            jobs.finish_baseline()
            scores = gathered(candidates, jobs).assign_attrs(rule)
            if not (jobs.finished and candidates.rises and (more := next_models(scores, candidates.most_clusters))):
                break
            jobs.add(candidates.add(more))

    if candidates.others:
        others = jobs.worth * other_scores(candidates.others, dealt, seed, clock, progress)
        scores = scores.assign(other_elpd=others) if len(others) else scores
        scores = scores.assign_attrs(cut_short=int(not jobs.finished or len(others) < len(candidates.others)))
    limited = not candidates.rises or int(scores["clusters"].max()) == candidates.most_clusters
    scores = scores.assign_attrs(limited=int(limited), **diversity_fall(candidates.data))
    if (groups := candidates.data.groups) is not None:
        scores["group"] = "sample", groups.to_numpy(str)
    if jobs.finished and not Comparison(scores).structured:
        scores = scores.assign_attrs(fst_between_pools=fst_between_pools(candidates.data))
    result = Comparison(scores)
    notices = list(candidates.notices)
    if (
        migration_map
        and models is None
        and not result.cut_short
        and result.decision.structure in ("populations", "undecided")
    ):
        try:
            scores["map_elpd"] = "block", jobs.worth * map_scores(first, within, dealt, clock, progress, kept)
            result = Comparison(scores)
        except NotScored as reason:
            notices.append(f"A gradient with barriers was not tried: {reason}")
    progress.step(f"{'Chosen' if not result.cut_short else 'The time ran out. Best so far'}: {result.chosen['model']}")
    if not fit_chosen:
        return result
    name = result.chosen["model"]
    modes = matched_modes(jobs, list(candidates.compared).index(name))
    if untested := untested_pairs(first.problem.sums, dealt):
        notices.append(
            f"{counted(untested, 'pair')} of samples share no locus within some held-out fold. There they were "
            "scored on their training covariance, which slightly favours larger models."
        )
    final = candidates.final(name, modes, notices)
    checkpoint = kept / "checkpoint.npz" if kept else None
    fit = AdmixtureFitting(final).run(
        final.data, lambda: final.identity, Plan(seed), clock, progress, quick, checkpoint
    )
    fit.idata["comparison"] = xr.DataTree(_showing(scores, name, fit))
    return ChosenFit(fit.idata).comparison


def forecast(
    data: AlleleCounts, max_clusters: int | None, form: Mapping[str, Any], folds: int, cores: int | None, quick: bool
) -> Forecast:
    """What the standard comparison of models of this ``form`` will cost."""
    require_data(data)
    require_clusters(data, 1 if max_clusters is None else max_clusters)
    grouped, exact, cores = not form.get("original"), form.get("exact", False), cores or available_cores()
    return comparison_forecast(data, max_clusters, grouped=grouped, exact=exact, cores=cores, quick=quick, folds=folds)


def _showing(scores: xr.Dataset, name: str, fit: AdmixtureFit) -> xr.Dataset:
    """The scores with the final fit's ancestry in its model's panel, so that the two show one solution."""
    scores = scores.copy(deep=True)
    if fit.clusters > 1:
        w = fit.idata["posterior"]["w"].mean(("chain", "draw"))
        scores["w"].loc[{"model": name, "cluster": w["cluster"]}] = w.to_numpy()
    return scores
