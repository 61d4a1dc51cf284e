"""Does the comparison of models find the true number of clusters?"""

import time
from typing import Any

from study import Study, real_data

import driftscape as ds
from driftscape.sampling.clock import available_cores

NULLS: dict[str, dict[str, Any]] = {
    "random mating": {"clusters": 1, "m": 0.0, "m_inf": 1.0, "deme_size": 1_000_000},
    "islands, 2 clusters": {"clusters": 2, "m": 0.0, "m_inf": 0.1},
    "islands, 3 clusters": {"clusters": 3, "m": 0.0, "m_inf": 0.1},
}


def choice(name: str, settings: dict[str, Any], seed: int) -> dict[str, Any]:
    data = ds.simulate.admixture(random_seed=seed, **settings).data
    result = ds.compare(data, 4, fit_chosen=False, random_seed=seed, cores=1, progress=False)
    nonspatial = ds.Comparison(result.scores.isel(model=~result.scores["spatial"].to_numpy()))
    return {
        "data": name,
        "true_K": settings["clusters"],
        "K": result.chosen["clusters"],
        "spatial": result.chosen["spatial"],
        "structured": result.structured,
        "nonspatial_K": nonspatial.chosen["clusters"],
    }


def _listed(values: Any) -> str:
    return " ".join(map(str, values))


def simulated(study: Study) -> None:
    cases = [
        (
            "linked" if seed % 2 else "unlinked",
            {"clusters": k, "linkage": 5 if seed % 2 else 1, "copies": 4 if seed >= 6 else 20},
            100 * k + seed,
        )
        for seed in range(10)
        for k in (1, 2, 3)
    ]
    found = study.run(choice, cases, parallel=True)
    study.show(
        "Stepping-stone clusters", found.groupby(["true_K", "data"])[["K", "nonspatial_K", "spatial"]].agg(_listed)
    )
    right = found.true_K == found.K
    study.mark(f"the true K in at least 27 of 30 ({right.sum()})", right.sum() >= 27)
    study.mark("isolation by distance is never called clusters", right[found.true_K == 1].all())
    print(f"Nonspatial models alone find the true K in {(found.nonspatial_K == found.true_K).sum()} of 30")


def nulls(study: Study) -> None:
    found = study.run(choice, [(name, NULLS[name], seed) for seed in range(3) for name in NULLS], parallel=True)
    study.show("Without isolation by distance", found.groupby("data")[["K", "spatial", "structured"]].agg(_listed))
    mating = found.data == "random mating"
    study.mark("no structure in one random-mating population", not found.structured[mating].any())
    study.mark("nonspatial on islands", not found.spatial[~mating].any())


def real_comparison(name: str) -> dict[str, Any]:
    began = time.perf_counter()
    result = ds.compare(real_data(name), 4, random_seed=1, cores=available_cores(), processes=True, progress=False)
    assert result.fit is not None
    return {
        "data": name,
        "chosen": result.chosen["model"],
        "converged": result.fit.converged,
        "seconds": round(time.perf_counter() - began),
        "text": repr(result),
    }


def real(study: Study) -> None:
    found = study.run(real_comparison, [("wolves",), ("poplar sites",)]).set_index("data")
    print(*found.pop("text"), sep="\n\n")
    study.show("Real data to K = 4, with the final fit", found)
    study.mark("the wolves take under 10 minutes", found.seconds["wolves"] < 600)


if __name__ == "__main__":
    Study("choosing", __doc__).main({"simulated": simulated, "nulls": nulls, "real": real})
