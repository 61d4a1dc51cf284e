"""Do the intervals of the admixture model hold?"""

from functools import partial
from typing import Any

import numpy as np
import pandas as pd
import scenarios as nature
from scipy import stats
from scipy.spatial.distance import pdist, squareform
from study import Study, real_data, shared_history

import driftscape as ds
from driftscape.clock import Clock, single_threaded_blas
from driftscape.inference.target import matching
from driftscape.models.admixture.problem import AdmixtureProblem, Parameters
from driftscape.models.admixture.purity import unchecked_draws
from driftscape.models.admixture.search import find_modes
from driftscape.stats.adequacy import replicate
from driftscape.stats.blocks import BlockSums

SCENARIOS: dict[str, dict[str, Any]] = {
    "pools": {},
    "individuals": {"copies": 2},
    "pools, linked": {"linkage": 5},
    "individuals, linked": {"copies": 2, "linkage": 5},
    "pools, 40% missing": {"missing": 0.4},
    "few pure": {"sharpness": 3.0},
}
ZONES = {
    "two random-mating populations": partial(nature.secondary_contact, nm=None),
    "two with gradients inside": nature.secondary_contact,
    "three in a row": nature.three_way_contact,
}
RANK_SAMPLES, RANK_LOCI, RANK_DRAWS, RANK_BINS = 8, 60, 49, 10


def _against(draws: np.ndarray, truth: np.ndarray) -> dict[str, float]:
    """Set draws of ancestry (draws, clusters, samples) against the truth."""
    draws = draws[:, matching(draws.mean(axis=0)[None], truth)[0]]
    lower, upper = np.quantile(draws, [0.05, 0.95], axis=0)
    mixed = (truth > 0.02) & (truth < 0.98)
    covered = ((lower <= truth) & (truth <= upper))[mixed]
    return {"covered": covered.sum(), "of": covered.size, "rmse": np.sqrt(np.mean((draws.mean(axis=0) - truth) ** 2))}


def _history(scenario: str, seed: int) -> tuple[ds.AlleleCounts, np.ndarray]:
    """The data, and the true ancestry as (samples, clusters)."""
    if scenario in SCENARIOS:
        simulation = ds.simulate.admixture(clusters=3 if seed % 3 == 0 else 2, random_seed=seed, **SCENARIOS[scenario])
        return simulation.data, simulation.truth["ancestry"]
    made = ZONES[scenario](seed) if scenario in ZONES else shared_history("ghost", seed)
    return made.data(), made.truth["w"]


def intervals(scenario: str, seed: int) -> dict[str, Any]:
    data, truth = _history(scenario, seed)
    model, results = ds.Admixture(data, truth.shape[1]), {}
    for method in ("quick", "full"):
        fit = model.fit(random_seed=seed, quick=method == "quick", cores=1, max_minutes=2, progress=False)
        w = np.nan_to_num(fit.idata["posterior"]["w"].to_numpy())
        results[method] = _against(w.reshape(-1, *w.shape[2:]).transpose(0, 2, 1), truth.T)
    return {"scenario": scenario, "converged": fit.converged, "results": results}


def coverage(study: Study) -> None:
    names, first = [*SCENARIOS, *ZONES, "nobody pure"], study.options.first_seed
    cases = [(name, first + 100 * index + seed) for seed in range(3) for index, name in enumerate(names)]
    sets = study.run(intervals, cases, parallel=True)
    rows = pd.DataFrame(
        {"scenario": one.scenario, "method": method, **result}
        for one in sets.itertuples()
        for method, result in one.results.items()
    )
    kinds = np.where(rows.scenario.isin(["few pure", "nobody pure"]), "all with few pure", "all with many pure")
    groups = pd.concat([rows, rows.assign(scenario=kinds)]).groupby(["scenario", "method"], sort=False)
    covered = (groups.covered.sum() / groups["of"].sum()).unstack(sort=False)
    study.show("Coverage of 90% intervals, for true ancestries from 0.02 to 0.98", covered.round(3))
    study.show("RMSE of ancestry", groups.rmse.mean().unstack(sort=False).round(3))
    print(f"{sets.converged.sum()} of {len(sets)} full fits converged within two minutes on one core")
    overall = covered.loc[sorted(set(kinds))].to_numpy()
    study.mark("coverage is from 85% to 97%", ((overall >= 0.85) & (overall <= 0.97)).all())


def _label_free(problem: AdmixtureProblem, flat: np.ndarray) -> dict[str, float]:
    layers, eta, w, _ = problem.split(flat)
    own = w[:, 0].argmax()  # the first sample's main cluster
    covariance = problem.covariance(flat)
    return {
        **dict(zip(("alpha0", "alphaD", "alpha2"), layers[:3, own], strict=True)),
        "mu_sum": layers[4].sum(),
        "eta": eta[0],
        "w": w[own, 0],
        "w of another": w[own, 1],
        "covariance": covariance[0, 1],
        "log-likelihood": problem.score(flat),
    }


def ranks_under_the_model(seed: int) -> dict[str, Any]:
    import pymc as pm

    rng, n = np.random.default_rng(seed), RANK_SAMPLES
    distances = pdist(rng.random((n, 2)))
    layers = np.abs(rng.normal(size=(5, 2)))
    layers[2], layers[3] = rng.uniform(0, 2, 2), 0
    w = pm.draw(ds.distributions.Ancestry.dist(2, size=n), random_seed=rng, mode="FAST_COMPILE").T
    truth = Parameters(layers, np.abs(rng.normal(size=n)), w).flat()

    def problem_of(covariance: np.ndarray) -> AdmixtureProblem:
        loci = np.array([RANK_LOCI])
        sums = BlockSums(
            tuple(map(str, range(n))), RANK_LOCI * covariance[None], np.full((1, n, n), loci), np.ones((1, n)), loci
        )
        return AdmixtureProblem(sums, 2, squareform(distances / distances.std()), original=True)

    with single_threaded_blas():
        problem = problem_of(replicate(problem_of(np.eye(n)).covariance(truth), RANK_LOCI, rng))
        modes = find_modes(problem, rng, Clock(cores=1), starts=4)
        draws = unchecked_draws(problem, modes, RANK_LOCI, 500, seed)
    thinned = pd.DataFrame(_label_free(problem, draw) for draw in draws[:: len(draws) // RANK_DRAWS][:RANK_DRAWS])
    return (thinned < pd.Series(_label_free(problem, truth))).sum().to_dict()


def ranks(study: Study) -> None:
    found = study.run(ranks_under_the_model, [(seed,) for seed in range(200)], parallel=True)
    counts = found.apply(lambda column: np.bincount(column * RANK_BINS // (RANK_DRAWS + 1), minlength=RANK_BINS)).T
    p_values = counts.apply(lambda row: stats.chisquare(row).pvalue, axis=1)
    study.show("Simulation-based calibration: ranks of the truth, in tenths", counts.assign(p=p_values.round(3)))
    study.mark(
        "ranks are uniform (each p above 0.05, after Bonferroni's correction)", p_values.min() > 0.05 / len(counts)
    )


def wolf_half(parity: int) -> dict[str, Any]:
    data = real_data("wolves")
    half = data.select_loci(contigs=[name for name in data.census.variable_by_contig if int(name) % 2 == parity])
    fit = ds.Admixture(half, 2).fit(random_seed=1, cores=1, progress=False)
    first = fit.idata["posterior"]["w"].to_numpy()[..., 0].reshape(-1, len(data.samples))
    return {
        "converged": fit.converged,
        "warned": any(text.startswith("Other modes") for text in fit.warnings),
        "draws": first[np.linspace(0, len(first) - 1, 1000).astype(int)].round(4),
    }


def _agreement(fits: pd.DataFrame) -> dict[str, float]:
    odd, even = (np.array(draws) for draws in fits.draws)
    correlation = np.corrcoef(odd.mean(axis=0), even.mean(axis=0))[0, 1]
    even = 1 - even if correlation < 0 else even
    (odd_low, odd_high), (even_low, even_high), (low, high) = (
        np.quantile(draws, [0.05, 0.95], axis=0) for draws in (odd, even, odd - even)
    )
    return {
        "fits that converged": fits.converged.sum(),
        "fits that warned of close modes": fits.warned.sum(),
        "90% interval of the difference holds zero": np.mean((low <= 0) & (high >= 0)),
        "90% intervals overlap": np.mean((odd_low <= even_high) & (even_low <= odd_high)),
        "correlation of the means": abs(correlation),
    }


def halves(study: Study) -> None:
    table = pd.Series(_agreement(study.run(wolf_half, [(1,), (0,)], parallel=True))).to_frame("value")
    study.show("Ancestry of the wolves from odd and from even chromosomes", table.round(3))


if __name__ == "__main__":
    calibration = Study("calibration", __doc__)
    calibration.parser.add_argument("--first-seed", type=int, default=40000)
    calibration.main({"coverage": coverage, "ranks": ranks, "halves": halves})
