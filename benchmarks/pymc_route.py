"""What does a model of your own cost, against ours? Run it alone, on an otherwise idle machine."""

import json
import runpy
import subprocess
import sys
import time
from pathlib import Path

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from study import Study, real_data

import driftscape as ds

SCRIPT = Path(__file__).parents[1] / "models" / "admixture.py"


def pools():
    return ds.simulate.admixture(side=4, loci=1000, random_seed=1000).data


def from_the_script(data):
    """Our model as a user would write it, with references and a start from a quick fit."""
    summed, rough = ds.covariance(data), ds.Admixture(data).fit(quick=True, random_seed=1, progress=False)
    pure = np.column_stack([data.samples.index.isin(names) for names in rough.references])
    model = runpy.run_path(str(SCRIPT))["build"](summed.matrix, summed.distances, summed.loci, 2, pure)
    return ds.CustomModel(model, summed, starts={"w": rough.idata["posterior"]["w"].mean(("chain", "draw")).to_numpy()})


def long_tail(data):
    """A curve of decay that the package does not have."""
    summed = ds.covariance(data)
    with pm.Model() as model:
        sill, reach, power = pm.HalfNormal("sill"), pm.LogNormal("reach"), pm.LogNormal("power")
        nuggets = pt.diag(pm.HalfNormal("eta", shape=len(summed.names)))
        expected = sill * (1 + summed.distances / reach) ** -power + nuggets
        ds.distributions.ProjectedWishart("covariance", expected, summed.loci, observed=summed.matrix)
    return ds.CustomModel(model, summed)


MODELS = {
    "pools: ours": lambda: ds.Admixture(pools()),
    "pools: to_pymc": lambda: ds.CustomModel(ds.Admixture(pools()).to_pymc()),
    "pools: the script": lambda: from_the_script(pools()),
    "wolves: ours": lambda: ds.Admixture(real_data("wolves"), 1),
    "wolves: a long tail": lambda: long_tail(real_data("wolves")),
}


def in_this_process(name, quick):
    fit = MODELS[name]().fit(random_seed=1000, quick=quick, cores=1, progress=False)
    print(json.dumps({"converged": fit.converged, "seconds": round(time.process_time(), 1)}))


def timed(name):
    """Processor seconds from starting Python to a fit. A quick fit compiles the model first."""
    for quick in (True, False):
        code = f"import pymc_route; pymc_route.in_this_process({name!r}, {quick})"
        done = subprocess.run([sys.executable, "-c", code], cwd=sys.path[0], check=True, capture_output=True)
    return {"model": name, **json.loads(done.stdout)}


def against_ours(study):
    found = study.run(timed, [(name,) for name in MODELS]).set_index("model")
    ours = found.seconds[[f"{name.split(':')[0]}: ours" for name in found.index]].to_numpy()
    found["ratio"] = (found.seconds / ours).round(1)
    study.show("Processor seconds from starting Python to a fit", found)
    study.mark("all converge", found.converged.all())
    study.mark("the model from to_pymc takes at most twice as long as ours", found.ratio["pools: to_pymc"] <= 2)
    study.mark("so do the models written by hand", (found.ratio <= 2).all())


if __name__ == "__main__":
    Study("pymc_route", __doc__).main({"against_ours": against_ours})
