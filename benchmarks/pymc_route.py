"""What does it cost to fit the PyMC graph in place of our own code? Run it alone, on an otherwise idle machine."""

import json
import os
import subprocess
import sys
import tempfile
import time
from functools import partial

import numpy as np
from study import Study, best_time, real_data

import driftscape as ds
from driftscape.sampling.clock import single_threaded_blas


def star(loci):
    return ds.STAR(ds.simulate.star(shape=(6, 6), loci=loci, random_seed=1000).data, migration="isotropic")


MODELS = {
    "admixture, 16 pools, K = 2": lambda: ds.Admixture(ds.simulate.admixture(side=4, loci=1000, random_seed=1000).data),
    "lattice, spectral": lambda: ds.Lattice(ds.simulate.lattice(random_seed=1000).data),
    "STAR, spectral": partial(star, 200),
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
    # A fit of STAR spends most of its time on forecasts and rival models, which ds.fit does not make.
    kept = found.ratio[found.engine == "tuned"].drop("STAR, spectral")
    study.mark("our own code is kept only where the graph takes over 1.5 times as long", (kept > 1.5).all())


def star_gradients(loci):
    model = star(loci)
    with single_threaded_blas():
        own, point = model._fitting().trial()
        graph, start = ds.CustomModel(model.to_pymc())._fitting().trial()
        assert np.isfinite(own.density(point)[0] + graph.density(start)[0])
        own, graph = (best_time(partial(target.density, at), 10) for target, at in ((own, point), (graph, start)))
    return {"loci": loci, "own code (ms)": 1e3 * own, "graph (ms)": 1e3 * graph, "ratio": graph / own}


def gradients(study):
    found = study.run(star_gradients, [(200,), (2000,)])
    study.show("One gradient of STAR's spectral density", found.round(2))
    study.mark("the graph takes over 1.5 times as long", (found.ratio > 1.5).all())


def wolves(study):
    found = study.run(timed, [("the wolves, with a long tail",)]).set_index("model")
    study.show("Seconds from starting Python to a fit, compiling included", found)
    study.mark("it converges in two minutes", found.converged.all() and found["graph, first time"].max() < 120)


if __name__ == "__main__":
    Study("pymc_route", __doc__).main({"wolves": wolves, "families": families, "gradients": gradients})
