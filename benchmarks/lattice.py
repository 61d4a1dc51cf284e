"""Is the lattice field accurate, calibrated and quick? Run the timed parts alone, on an otherwise idle machine."""

import time
from collections.abc import Callable
from typing import Any

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
import scenarios
from stones import FILTERS, show_natural, stepping_stones, with_filter
from study import Study, best_time, recovery, show_recovery

import driftscape as ds
from driftscape.clock import single_threaded_blas

RAGGED = {"shape": (10, 10), "missing": 0.2, "copies": (4, 60), "loci": 1000, "m_inf": 0.02}
SCENARIOS: dict[str, dict[str, Any]] = {
    "Nm 4": {"deme_size": 100, "m": 0.04},
    "Nm 1, Fst 0.15": {"deme_size": 40, "m": 0.025},
    "Nm 20, m 0.2": {"deme_size": 100, "m": 0.2},
    "rare alleles": {"deme_size": 100, "m": 0.04, "pool": (0.02, 0.15)},
    "50 loci": {"deme_size": 100, "m": 0.04, "loci": 50},
    "a line of 60": {"deme_size": 100, "m": 0.1, "shape": (60,)},
}


MSPRIME = {"Nm 2, one individual a deme": {"nm": 2.0}, "Nm 1, five individuals a deme": {"nm": 1.0, "individuals": 5}}
NATURAL: dict[str, dict[str, Any]] = {
    "Nm 0.5, 6 x 6": {"shape": (6, 6), "deme_size": 100, "m": 0.005, "copies": (4, 4)},
    "Nm 10, ragged": {"shape": (8, 5), "deme_size": 100, "m": 0.1, "copies": (4, 30), "unsampled": 0.2},
    "a line of 20, Nm 5": {"shape": (20,), "deme_size": 100, "m": 0.05, "copies": (6, 6)},
    "30% of calls missing": {"deme_size": 50, "m": 0.06, "copies": (4, 4), "missing": 0.3},
    "pools read 30 times": {"shape": (5, 5), "deme_size": 100, "m": 0.04, "copies": (30, 30), "depth": 30},
    "500 SNPs, 10 x 10": {"shape": (10, 10), "deme_size": 50, "m": 0.08, "copies": (4, 4), "trees": 250, "snps": 500},
}
BROKEN: dict[str, Callable[[int], ds.AlleleCounts]] = {
    "a barrier that passes 10%": lambda seed: stepping_stones(seed, shape=(8, 6), leak=0.1)[0],
    "a barrier that passes 30%": lambda seed: stepping_stones(seed, shape=(8, 6), leak=0.3)[0],
    "two populations, FST 0.05": lambda seed: scenarios.many_populations(seed, 2, 0.05, radius=0.5).data(),
    "six populations, FST 0.15": lambda seed: scenarios.many_populations(seed).data(),
}


def coalescent(scenario: str, seed: int) -> dict[str, Any]:
    if scenario in MSPRIME:
        simulated = scenarios.stepping_stone(seed, **MSPRIME[scenario])
        data, truth = simulated.data(), simulated.truth
    else:
        data, truth = stepping_stones(seed, **NATURAL[scenario])
    found: dict[str, Any] = {"scenario": scenario}
    for name, min_maf in FILTERS.items():
        fit = ds.Lattice(with_filter(data, min_maf)).fit(random_seed=seed, cores=1, progress=False)
        found[name] = {**recovery(fit, truth, ["Nm"]), "check passed": fit.adequate}
    return found


def natural(study: Study) -> None:
    names = [*MSPRIME, *NATURAL]
    cases = [(name, 5000 + 100 * index + seed) for seed in range(4) for index, name in enumerate(names)]
    show_natural(study, study.run(coalescent, cases, parallel=True), ["Nm"])


def broken(scenario: str, seed: int) -> dict[str, Any]:
    fit = ds.Lattice(BROKEN[scenario](seed)).fit(random_seed=seed, quick=True, cores=1, progress=False)
    return {"scenario": scenario, "check failed": not fit.adequate, "ratio": fit.record["check"]["ratio"]}


def misfit(study: Study) -> None:
    cases = [(name, 7000 + 100 * index + seed) for seed in range(3) for index, name in enumerate(BROKEN)]
    table = show_recovery(study, "Data that break the model", study.run(broken, cases, parallel=True))
    study.mark("90% or more fail the check", table.loc["all", "check failed"] >= 0.9)


def recovered(seed: int, **design: Any) -> dict[str, Any]:
    simulation = ds.simulate.lattice(**{**RAGGED, **design}, random_seed=seed)
    fit = ds.Lattice(simulation.data).fit(random_seed=seed, cores=1, progress=False)
    return {**recovery(fit, simulation.truth, ["Nm", "Nm_inf"]), "check passed": fit.adequate}


def wright_fisher(scenario: str, seed: int) -> dict[str, Any]:
    return {"scenario": scenario, **recovered(seed, **SCENARIOS[scenario])}


def coverage(study: Study) -> None:
    cases = [(name, 3000 + 100 * index + seed) for seed in range(5) for index, name in enumerate(SCENARIOS)]
    table = show_recovery(study, "Wright-Fisher grids", study.run(wright_fisher, cases, parallel=True))
    study.mark("Nm is within 10% on average in every row", ((table["Nm ratio"] - 1).abs() < 0.1).all())
    study.mark("its 90% intervals hold in 85% or more", table.loc["all", "Nm held"] >= 0.85)
    study.mark("and so do those of Nm_inf", table.loc["all", "Nm_inf held"] >= 0.85)


def one_cell_range(seed: int) -> dict[str, Any]:
    return recovered(seed, shape=(12, 12), loci=14_000, m=0.1, m_inf=0.05)


def short_range(study: Study) -> None:
    found = study.run(one_cell_range, [(seed,) for seed in range(4000, 4012)], parallel=True)
    study.show("Much data, and a correlation length under one cell: means of 12 fits", found.mean().round(3).to_frame())
    study.mark("the 90% intervals of Nm hold in 85% or more", found["Nm held"].mean() >= 0.85)


def gradient(side: int) -> dict[str, Any]:
    habitat, theta, values = ds.Habitat("bounded", (side, side)), pt.dvector(), pt.dvector()
    line = np.diag(np.r_[1, np.full(side - 2, 2), 1]) - np.eye(side, k=1) - np.eye(side, k=-1)
    laplacian = pytensor.shared(np.kron(line, np.eye(side)) + np.kron(np.eye(side), line))
    densities = {
        "spectral": ds.distributions.LatticeField.dist(habitat, theta[0], theta[1]),
        "dense": pm.MvNormal.dist(tau=theta[1] * pt.eye(side**2) + theta[0] * laplacian / 2),
    }
    point, seconds, answers = (np.array([3, 0.5]), np.random.default_rng(0).normal(size=side**2)), {}, []
    with single_threaded_blas():
        for name, density in densities.items():
            logp = pm.logp(density, values)
            function = pm.compile([theta, values], [logp, *pt.grad(logp, [theta, values])])
            answers.append(np.hstack(function(*point)))
            seconds[name] = best_time(lambda function=function: function(*point), 200 if name == "spectral" else 1)
    np.testing.assert_allclose(*answers, rtol=1e-6, atol=1e-6)
    return {**seconds, "ratio": seconds["dense"] / seconds["spectral"]}


def speed(study: Study) -> None:
    found = study.run(gradient, [(64,)])
    study.show("Seconds for the log-density of 64 x 64 demes, with its gradient in the rates and the field", found)
    study.mark("the spectral one is at least 1,000 times faster", found.ratio[0] >= 1000)


def timed(side: int, loci: int, ragged: bool) -> dict[str, Any]:
    design = {"missing": 0.2, "copies": (4, 60)} if ragged else {}
    simulation = ds.simulate.lattice(shape=(side, side), loci=loci, m=0.1, m_inf=0.05, random_seed=1, **design)
    began = time.perf_counter()
    fit = ds.Lattice(simulation.data).fit(random_seed=1, progress=False)
    facts = {"route": fit.record["route"], "converged": fit.converged, "seconds": round(time.perf_counter() - began)}
    return {"side": side, "loci": loci, **facts, "Nm ratio": fit.interval("Nm")[1] / simulation.truth["Nm"]}


def scale(study: Study) -> None:
    found = study.run(timed, [(256, 100, False), (20, 5000, True)])
    study.show("Whole fits, from counts to maps and checks", found)
    study.mark("each converges in under 2 minutes", (found.converged & (found.seconds < 120)).all())


if __name__ == "__main__":
    accuracy = {"natural": natural, "misfit": misfit, "coverage": coverage, "short-range": short_range}
    Study("lattice", __doc__).main({**accuracy, "speed": speed, "scale": scale})
