"""Does the comparison give the right answer on natural data: a gradient or populations, and how many?

Seeds under 8000 were used to tune the rule. Reported figures come from the seeds that this study uses by default.
"""

from collections.abc import Callable, Collection
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
import random_histories
import scenarios as nature
from study import REAL, Study, real_data, shared_history

import driftscape as ds

type Maker = Callable[[int], nature.Scenario]

ISOLATED: dict[str, Maker] = {
    "2 isolated, FST 0.03": partial(nature.many_populations, clusters=2, fst=0.03),
    "2 isolated, FST 0.1": partial(nature.many_populations, clusters=2, fst=0.1),
    "3 isolated, FST 0.3": partial(nature.many_populations, clusters=3, fst=0.3),
    "4 isolated, unequal": nature.unequal_populations,
    "4 isolated, unequal pools": partial(nature.unequal_populations, individuals=5),
    "5 isolated, one site each": partial(nature.many_populations, clusters=5, radius=0.0),
    "6 isolated, FST 0.15": nature.many_populations,
    "8 isolated, FST 0.1, touching": partial(nature.many_populations, clusters=8, fst=0.1, radius=0.5),
}
POPULATIONS: dict[str, Maker] = {
    **ISOLATED,
    "2 isolated, gradients inside": nature.structured_populations,
    "3 isolated, gradients inside": partial(nature.structured_populations, clusters=3),
    "nested, ((A, B), C)": nature.hierarchy,
    "nested, A and B together": partial(nature.hierarchy, sympatric=True),
    "nested, ((A, B), (C, D))": nature.two_pairs,
    "2 in contact": partial(nature.secondary_contact, nm=None),
    "2 in contact, gradients inside": nature.secondary_contact,
    "3 in contact": nature.three_way_contact,
    "3 isolated, 12 microsatellites": nature.microsatellites,
}
GRADIENTS: dict[str, Maker] = {
    "square": nature.stepping_stone,
    "square of 5 x 5, pools": partial(nature.stepping_stone, side=5, individuals=5),
    "strip": nature.strip,
    "river": partial(nature.strip, columns=30, rows=1),
    "ten sites of six": nature.few_sites,
    "deme size varies fourfold": nature.size_gradient,
    "gap in the sampling": nature.uneven_sampling,
    "three sib families": nature.siblings,
    "12 microsatellites": partial(nature.microsatellites, clusters=1),
}
UNSTRUCTURED: dict[str, Maker] = {
    "random mating": partial(nature.stepping_stone, nm=np.inf),
    "random mating, sib families": partial(nature.siblings, nm=np.inf),
    "random mating, inversion": partial(nature.inversion, nm=np.inf),
}
TRUTHS = {"populations": POPULATIONS, "connected": GRADIENTS, "none": UNSTRUCTURED}
HISTORIES: dict[str, tuple[str, Collection[int]]] = {
    "broods": ("none", []),
    **dict.fromkeys(["coast", "river", "selfer", "translocated", "ponds", "radial_expansion"], ("connected", ())),
    "marine_islands": ("sites", [5, 6]),
    "peripheral": ("connected", [3]),
    "ghost": ("populations", [2]),
    "outgroup": ("populations", [3, 4]),
    "species_panel": ("populations", range(3, 8)),
    "island_endemic": ("populations", [4]),
}
_QUIETLY: dict[str, Any] = {"cores": 1, "progress": False}


def _answer(result: ds.Comparison) -> str:
    """The kind of structure, or the number of populations in the first sentence."""
    return result.answer()[0].split()[0] if result.structure == "populations" else result.structure


def verdict(answer: str, kind: str, populations: Collection[int]) -> str:
    """Whether an answer is right of a ``kind`` of structure, for which some numbers of ``populations`` are."""
    accepted = {"connected": ["gradient", "uneven"]}.get(kind, [kind]) + [str(count) for count in populations]
    return "undecided" if answer == "undecided" else "right" if answer in accepted else "wrong"


def drawn_history(seed: int) -> dict[str, Any]:
    history = random_histories.draw(seed)
    answer = _answer(ds.compare(history.scenario.data(), fit_chosen=False, random_seed=seed, **_QUIETLY))
    counts = [history.populations] if history.kind == "populations" else []
    found = {"seed": seed, "truth": history.kind, "answer": answer, "verdict": verdict(answer, history.kind, counts)}
    return found | {"populations": history.populations, "markers": history.about["markers"]}


def drawn(study: Study) -> None:
    first = study.options.first_seed
    found = study.run(drawn_history, [(seed,) for seed in range(first, first + study.options.draws)], parallel=True)
    counted = found.answer.str.isdigit()
    said = found.answer.mask(counted, np.where(found.verdict == "right", "the right K", "another K"))
    study.show("Truth against answer", pd.crosstab(found.truth, said))
    study.show("By markers", pd.crosstab(found.markers, found.verdict))
    study.show("Not right", found[found.verdict != "right"].set_index("seed"))
    right, wrong = ((found.verdict == kind).mean() for kind in ("right", "wrong"))
    study.mark(f"right in at least 90% ({right:.1%})", right >= 0.9)
    study.mark(f"wrong in at most 3% ({wrong:.1%})", wrong <= 0.03)


def named_history(name: str, seed: int) -> dict[str, Any]:
    answer = _answer(ds.compare(shared_history(name, seed).data(), fit_chosen=False, random_seed=seed, **_QUIETLY))
    kind, counts = HISTORIES[name]
    if name == "outgroup" and seed % 2 == 0:  # two outsiders are a population
        counts = [4]
    return {"history": name, "answer": answer, "verdict": verdict(answer, kind, counts)}


def histories(study: Study) -> None:
    found = study.run(named_history, [(name, seed) for seed in _seeds(study) for name in HISTORIES], parallel=True)
    study.show("Answers by seed", found.groupby("history", sort=False).agg(" ".join))
    study.mark(f"all {len(found)} are right", (found.verdict == "right").all())


def _seeds(study: Study) -> range:
    return range(study.options.first_seed, study.options.first_seed + study.options.seeds)


def choice(truth: str, name: str, seed: int) -> dict[str, Any]:
    scenario = TRUTHS[truth][name](seed)
    result = ds.compare(scenario.data(), fit_chosen=False, random_seed=seed, **_QUIETLY)
    counts = [int(scenario.truth["clusters"])] if truth == "populations" else []
    answer = _answer(result)
    return {"truth": truth, "scenario": name, "answer": answer, "right": verdict(answer, truth, counts) == "right"}


def natural(study: Study) -> None:
    cases = [(truth, name, seed) for seed in _seeds(study) for truth, makers in TRUTHS.items() for name in makers]
    found = study.run(choice, cases, parallel=True)
    study.show("Answers by seed", found.groupby(["truth", "scenario"], sort=False)[["answer"]].agg(" ".join))
    right = found.right[found.truth != "none"]
    study.mark(f"at most two with structure are not right ({right.sum()} of {len(right)} are)", (~right).sum() <= 2)


def real_comparison(name: str, without: int | None = None) -> dict[str, Any]:
    data = real_data(name)
    if without is not None:
        data = data.select_samples(np.arange(len(data.samples)) != without)
    result = ds.compare(data, fit_chosen=False, random_seed=1, **_QUIETLY)
    return {"data": name, "answer": _answer(result), "chosen": result.chosen["model"], "text": repr(result)}


def real(study: Study) -> None:
    found = study.run(real_comparison, [(name,) for name in REAL if name != "poplar sites"], parallel=True)
    print(*found.pop("text"), sep="\n\n")
    study.show("Real data by default", found.set_index("data"))


def lizards(study: Study) -> None:
    dropped = [None, *np.random.default_rng(study.options.first_seed).choice(72, 5, replace=False).tolist()]
    found = study.run(real_comparison, [("horned lizards", one) for one in dropped], parallel=True)
    study.show("All horned lizards, and without one", found[["answer", "chosen"]].assign(without=dropped))
    study.mark("the answer stays as it was", found.answer.nunique() == 1)


if __name__ == "__main__":
    choosing = Study("choosing", __doc__)
    choosing.parser.add_argument("--first-seed", type=int, default=8000)
    choosing.parser.add_argument("--seeds", type=int, default=3, help="data sets for each scenario")
    choosing.parser.add_argument("--draws", type=int, default=150, help="random histories")
    choosing.main({"drawn": drawn, "histories": histories, "natural": natural, "real": real, "lizards": lizards})
