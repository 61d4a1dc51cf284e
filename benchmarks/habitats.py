"""With no options, is Nm right wherever the habitat ends, along a coast, and in selfers?"""

from typing import Any

import numpy as np
import pandas as pd
from study import Study, show_recovery
from surveys import DESIGNS, block, survey

import driftscape as ds

MAIN, OTHERS = list(DESIGNS)[:5], list(DESIGNS)[5:]
DATED = {"nm": 3.0, "deme_size": 30, "times": (0, 2, 7)}
STAR_DESIGNS = {
    "whole habitat": lambda rng: survey(rng, (4, 4), block((4, 4)), 5, **DATED),
    "window": lambda rng: survey(rng, (9, 9), block((4, 4), (2, 3)), 5, **DATED),
    "selfer": lambda rng: survey(rng, (4, 4), block((4, 4)), 5, inbreeding=0.8, **DATED),
}


def recovered(fit: ds.Fit, truth: dict[str, float], name: str, label: str) -> dict[str, Any]:
    lower, middle, upper = np.divide(fit.interval(name), truth[name])
    return {f"{label} ratio": middle, f"{label} held": lower <= 1 <= upper, f"{label} width": upper - lower}


def lattice(design: str, seed: int, full: bool) -> dict[str, Any]:
    found = DESIGNS[design](np.random.default_rng(seed))
    model, dimensions = ds.Lattice(found.data()), found.truth["dimensions"]
    truth = {"Nm": found.truth["Nm"] / (model.step_length if dimensions == 1 else 1)}
    fit = model.fit(random_seed=seed, quick=True, cores=1, progress=False)
    row = {"scenario": design, **recovered(fit, truth, "Nm", "quick"), "check passed": fit.adequate}
    row |= {"goes on": model.extent["goes_on"], "right dimensions": len(model.habitat.shape) == dimensions}
    if full:
        fit = model.fit(random_seed=seed, cores=1, progress=False)
        row |= {**recovered(fit, truth, "Nm", "full"), "converged": fit.converged}
    return row


def cases(designs: list[str], count: int, full: int) -> list[tuple[str, int, bool]]:
    """So many data sets of each design, of which the first get a ``full`` fit too."""
    return [(name, 7000 + 100 * list(DESIGNS).index(name) + n, n < full) for n in range(count) for name in designs]


def main(study: Study) -> None:
    found = study.run(lattice, cases(MAIN, 16, 4), parallel=True)
    both = found.dropna().infer_objects()
    table = show_recovery(study, "Quick fits", found.dropna(axis=1))
    study.mark("Nm is within 10% on average in every row", ((table["quick ratio"] - 1).abs() < 0.1).all())
    study.mark("its 90% intervals hold in 85 to 97%", 0.85 <= table.loc["all", "quick held"] <= 0.97)
    show_recovery(study, "Those that were also fitted in full", both)
    gaps = both["full ratio"] / both["quick ratio"] - 1
    study.show("Full over quick Nm, less one", pd.DataFrame({"mean": [gaps.mean()], "largest": gaps.abs().max()}))
    study.mark("every full fit converged", both["converged"].all())


def others(study: Study) -> None:
    show_recovery(study, "Quick fits of harder designs", study.run(lattice, cases(OTHERS, 8, 0), parallel=True))


def dated(design: str, seed: int) -> dict[str, Any]:
    found = STAR_DESIGNS[design](np.random.default_rng(seed))
    fit = ds.STAR(found.data()).fit(random_seed=seed, quick=True, cores=1, progress=False)
    rates = recovered(fit, found.truth, "N", "N") | recovered(fit, found.truth, "m", "m")
    return {"scenario": design, **rates, "goes on": fit.record["goes_on"], "check passed": fit.adequate}


def star(study: Study) -> None:
    chosen = [(name, 7000 + 100 * index + n) for n in range(4) for index, name in enumerate(STAR_DESIGNS)]
    table = show_recovery(study, "Quick STAR fits", study.run(dated, chosen, parallel=True))
    ratios = table[["N ratio", "m ratio"]]
    study.mark("N and m are within 10% on average in every row", ((ratios - 1).abs() < 0.1).all(axis=None))


if __name__ == "__main__":
    Study("habitats", __doc__).main({"main": main, "others": others, "star": star})
