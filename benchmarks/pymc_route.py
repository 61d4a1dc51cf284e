"""What does it cost to fit the PyMC graph in place of our own code? Run it alone, on an otherwise idle machine."""

import json
import os
import subprocess
import sys
import tempfile
import time

from study import Study, real_data

import driftscape as ds

MODELS = {
    "admixture, 16 pools, K = 2": lambda: ds.Admixture(ds.simulate.admixture(side=4, loci=1000, random_seed=1000).data),
    "lattice, spectral": lambda: ds.Lattice(ds.simulate.lattice(random_seed=1000).data),
    "STAR, spectral": lambda: ds.STAR(
        ds.simulate.star(shape=(6, 6), habitat="torus", loci=200, random_seed=1000).data,
        habitat="torus",
        migration="isotropic",
    ),
    "Beta field": lambda: ds.BetaField(ds.simulate.field(sites=12, loci=3, copies=200, random_seed=1000).data),
}


def long_tail():
    """A curve of decay that the package does not have, for the wolves."""
    import pymc as pm
    import pytensor.tensor as pt

    summed = ds.covariance(real_data("wolves"))
    with pm.Model() as model:
        sill, reach, power = pm.HalfNormal("sill"), pm.LogNormal("reach"), pm.LogNormal("power")
        nuggets = pt.diag(pm.HalfNormal("eta", shape=len(summed.names)))
        expected = sill * (1 + summed.distances / reach) ** -power + nuggets
        ds.distributions.ProjectedWishart("covariance", expected, summed.loci, observed=summed.matrix)
    return model, summed


def in_this_process(name, route):
    options = {"random_seed": 1000, "progress": False}
    if name not in MODELS:
        fit = ds.fit(*long_tail(), **options)
    else:
        fit = MODELS[name]().fit(**options) if route == "model.fit()" else ds.fit(MODELS[name]().to_pymc(), **options)
    print(json.dumps({"converged": fit.converged, "fitting": fit.record["seconds"], "engine": fit.record["engine"]}))


def timed(name):
    """Each route in a new process: the graph first with nothing of it compiled, and then again."""
    row = {"model": name, "converged": True}
    with tempfile.TemporaryDirectory() as cache:
        environment = {**os.environ, "PYTENSOR_FLAGS": f"base_compiledir={cache}"}
        for route in ("model.fit()", "graph, first time", "graph, again") if name in MODELS else ("graph, first time",):
            began, code = time.perf_counter(), f"import pymc_route; pymc_route.in_this_process({name!r}, {route!r})"
            done = subprocess.run(
                [sys.executable, "-c", code], cwd=sys.path[0], env=environment, check=True, capture_output=True
            )
            found = json.loads(done.stdout)
            row |= {route: round(time.perf_counter() - began, 1), f"{route}: fitting alone": found["fitting"]}
            row.setdefault("engine", found["engine"])
            row["converged"] &= found["converged"]
    return row


def families(study):
    found = study.run(timed, [(name,) for name in MODELS]).set_index("model")
    found["ratio"] = (found["graph, again"] / found["model.fit()"]).round(1)
    study.show("Seconds from starting Python to a fit", found.drop(columns="graph, first time: fitting alone"))
    study.mark("all converge", found.converged.all())
    kept = found.ratio[found.engine == "tuned"]
    study.mark("our own code is kept only where the graph takes over 1.5 times as long", (kept > 1.5).all())


def wolves(study):
    found = study.run(timed, [("the wolves, with a long tail",)]).set_index("model")
    study.show("Seconds from starting Python to a fit, compiling included", found)
    study.mark("it converges in two minutes", found.converged.all() and found["graph, first time"].max() < 120)


if __name__ == "__main__":
    Study("pymc_route", __doc__).main({"wolves": wolves, "families": families})
