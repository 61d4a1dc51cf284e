"""Is the STAR model accurate, calibrated and quick? Run the timed parts alone, on an otherwise idle machine."""

import time
from typing import Any

import numpy as np
from stones import FILTERS, show_natural, stepping_stones, with_filter
from study import Study, best_time, recovery, show_recovery

import driftscape as ds
from driftscape.clock import single_threaded_blas

RAGGED = {"shape": (5, 5), "times": (0, 1, 3, 8, 12), "missing": 0.3, "copies": (10, 60), "loci": 500, "m_inf": 0.03}
SCENARIOS: dict[str, dict[str, Any]] = {
    "eastward": {"deme_size": 100, "m": 0.1, "flow": (0.6, 0)},
    "south-westward, N 30": {"deme_size": 30, "m": 0.2, "flow": (-0.5, -0.5)},
    "no direction": {"deme_size": 100, "m": 0.06},
    "a river, rare alleles": {"deme_size": 100, "m": 0.1, "flow": (0.7,), "shape": (24,), "pool": (0.03, 0.15)},
}
NATURAL: dict[str, dict[str, Any]] = {
    "ragged, N 100, m 0.05": {"shape": (4, 4), "deme_size": 100, "m": 0.05, "copies": (10, 60), "unsampled": 0.25},
    "eastward, N 30, m 0.1": {"shape": (5, 3), "deme_size": 30, "m": 0.1, "copies": (20, 20), "eastward": 0.6},
    "a river, N 50, m 0.15": {"shape": (10,), "deme_size": 50, "m": 0.15, "copies": (20, 20), "eastward": 0.5},
    "two times, N 40, m 0.03": {"shape": (4, 4), "deme_size": 40, "m": 0.03, "copies": (16, 16), "times": (0, 5)},
}
TIMES = (0, 2, 7)


def coalescent(scenario: str, seed: int) -> dict[str, Any]:
    design = {"times": TIMES, **NATURAL[scenario]}
    data, truth = stepping_stones(seed, **design)
    found: dict[str, Any] = {"scenario": scenario}
    for name, min_maf in FILTERS.items():
        fit = ds.STAR(with_filter(data, min_maf)).fit(random_seed=seed, cores=1, progress=False)
        eastward = fit.directed and fit.flow[0] > np.cos(np.pi / 8) * np.linalg.norm(fit.flow)
        right = eastward if "eastward" in design else fit.direction == "none"
        found[name] = {**recovery(fit, truth, ["N", "m"]), "direction right": right, "check passed": fit.adequate}
    return found


def natural(study: Study) -> None:
    cases = [(name, 5000 + 100 * index + seed) for seed in range(3) for index, name in enumerate(NATURAL)]
    show_natural(study, study.run(coalescent, cases, parallel=True), ["N", "m"])


def barrier(leak: float, seed: int) -> dict[str, Any]:
    data, _ = stepping_stones(seed, shape=(4, 4), m=0.1, times=TIMES, copies=(10, 20), leak=leak)
    fit = ds.STAR(data).fit(random_seed=seed, quick=True, cores=1, progress=False)
    return {"scenario": f"passes {leak:.1%}", "check failed": not fit.adequate, "direction claimed": fit.directed}


def misfit(study: Study) -> None:
    leaks = (0.3, 0.1, 0.005)  # the last all but makes two populations
    cases = [(leak, 2000 + 100 * index + seed) for seed in range(3) for index, leak in enumerate(leaks)]
    table = show_recovery(study, "A barrier across the map", study.run(barrier, cases, parallel=True))
    study.mark("90% or more fail the check", table.loc["all", "check failed"] >= 0.9)


def wright_fisher(scenario: str, seed: int) -> dict[str, Any]:
    simulation = ds.simulate.star(**{**RAGGED, **SCENARIOS[scenario]}, random_seed=seed)
    model, truth = ds.STAR(simulation.data), simulation.truth
    fit, flow = model.fit(random_seed=seed, cores=1, progress=False), np.array([*truth["flow"], 0][:2])
    aligned = flow @ fit.flow > np.cos(np.pi / 8) * np.linalg.norm(flow) * np.linalg.norm(fit.flow)
    found = {"direction right": fit.directed and aligned if flow.any() else not fit.directed}
    for method in ("plain", "subtracted"):
        moments = model.yule_walker(method)
        found |= {f"{method} YW N": moments.deme_size / truth["N"], f"{method} YW m": moments.m / truth["m"]}
    found["forecasts held"] = fit.record["last_time_check"]["coverage"]
    found["check passed"] = fit.adequate
    return {"scenario": scenario, **recovery(fit, truth, ["N", "m", "m_inf"]), **found}


def coverage(study: Study) -> None:
    cases = [(name, 3000 + 100 * index + seed) for seed in range(3) for index, name in enumerate(SCENARIOS)]
    table = show_recovery(study, "Ragged Wright-Fisher panels", study.run(wright_fisher, cases, parallel=True))
    study.mark("N and m are within 15% on average", ((table[["N ratio", "m ratio"]] - 1).abs() < 0.15).all(axis=None))
    study.mark("the direction, or its absence, is right in 95%", table.loc["all", "direction right"] >= 0.95)
    study.mark("their 90% intervals hold in 85% or more", (table.loc["all", ["N held", "m held"]] >= 0.85).all())


def _whole_grid() -> ds.simulate.Simulation:
    return ds.simulate.star(shape=(16, 16), times=(0, 1, 2, 4, 5, 7, 10, 11, 15, 20), m_inf=0.04, random_seed=1)


def gradient() -> dict[str, Any]:
    data, seconds, answers = _whole_grid().data, {}, []
    with single_threaded_blas():
        for route in ("spectral", "filter"):
            model = ds.STAR(data, migration="axes", route=route)
            likelihood, point = model.likelihood, model.rates(np.array([4.6, -2.2, -3.1, 0.1, -0.1]))
            answers.append(np.hstack(likelihood(point)))
            seconds[route] = best_time(lambda f=likelihood, x=point: f(x), 50 if route == "spectral" else 1)
    np.testing.assert_allclose(*answers, rtol=1e-6)
    return {**seconds, "ratio": seconds["filter"] / seconds["spectral"]}


def speed(study: Study) -> None:
    found = study.run(gradient, [()])
    study.show("Seconds for the likelihood and its gradient: 16 x 16 demes, 10 times, 1,000 loci", found)
    study.mark("the spectral route is at least 100 times faster", found.ratio[0] >= 100)


def timed(ragged: bool) -> dict[str, Any]:
    design = {"missing": 0.2, "copies": (10, 60), "flow": (0.6, 0), "random_seed": 1}
    data = (ds.simulate.star(**design) if ragged else _whole_grid()).data
    began = time.perf_counter()
    fit = ds.STAR(data).fit(random_seed=1, progress=False)
    facts = {"route": fit.record["route"], "converged": fit.converged, "seconds": round(time.perf_counter() - began)}
    return {"model": fit.record["label"], "times": len(fit.record["times"]), **facts}


def scale(study: Study) -> None:
    found = study.run(timed, [(False,), (True,)])
    study.show("Whole fits of 1,000 loci, from counts to forecasts and comparisons", found)
    study.mark("they converge in under 1 and 3 minutes", (found.converged & (found.seconds < [60, 180])).all())


if __name__ == "__main__":
    accuracy = {"natural": natural, "misfit": misfit, "coverage": coverage}
    Study("star", __doc__).main({**accuracy, "speed": speed, "scale": scale})
