"""How fast is the admixture fit? Run it alone, on an otherwise idle machine."""

import subprocess
import sys
import tempfile
import time
import timeit
from typing import Any

import numpy as np
from scipy.linalg import blas, lapack
from study import Study, real_data

import driftscape as ds
from driftscape.clock import available_cores, single_threaded_blas
from driftscape.inference.whitening import fit_whitening
from driftscape.models.admixture.search import first_guess
from driftscape.models.admixture.target import AdmixtureTarget


def gradient_cost(name: str) -> dict[str, Any]:
    problem, rng = ds.Admixture(real_data(name), 3).problem, np.random.default_rng(0)
    start = first_guess(problem, rng.dirichlet(np.ones(3), problem.n).T, rng)
    target = AdmixtureTarget(problem, start, 3000.0, "sample")
    point = target.encode(start)
    step = target.step_function(fit_whitening(target, point[None], target.curvature(point)))
    x = 0.1 * rng.normal(size=len(point))
    assert np.isfinite(step(x)[0])
    covariance, root = np.asfortranarray(problem.covariance(start)), np.asfortranarray(problem.sums.observed.root)
    work, product, square = (np.empty_like(covariance) for _ in range(3))

    def floor() -> None:
        work[...] = covariance
        lapack.dpotrf(work, clean=0, overwrite_a=1)
        lapack.dpotri(work, overwrite_c=1)
        blas.dsymm(1.0, work, root, c=product, overwrite_c=1)
        blas.dsyrk(1.0, product, c=square, overwrite_c=1)

    number = max(5, int(3e8 / problem.n**3))
    with single_threaded_blas():
        pairs = [[timeit.timeit(f, number=number) for f in (lambda: step(x), floor)] for _ in range(15)]
    ours, least = np.median(pairs, axis=0) / number * 1e6
    return {"N": problem.n, "gradient_us": round(ours), "floor_us": round(least), "ratio": round(ours / least, 2)}


def gradient(study: Study) -> None:
    found = study.run(gradient_cost, [("poplar sites",), ("wolves",), ("poplars",)]).set_index("N")
    study.show("A whole gradient at K = 3, against LAPACK's dpotrf, dpotri, dsymm and dsyrk", found)
    study.mark("at most twice the floor for the wolves and the poplars", (found.ratio.iloc[1:] <= 2).all())


def _plain_model(model: ds.Admixture, loci: float) -> Any:
    """The same posterior, with the likelihood through PyTensor's own Cholesky factor and gradient."""
    import pymc as pm
    import pytensor.tensor as pt
    from scipy.linalg import null_space

    problem, clusters = model.problem, model.clusters
    basis = null_space(np.ones((1, problem.n)))
    with pm.Model() as plain:
        w = ds.distributions.Ancestry("w", clusters, shape=(problem.n, clusters))
        layers = {name: pm.HalfNormal(name, shape=clusters) for name in ("alpha0", "alphaD", "mu")}
        layers["alpha2"] = pm.Uniform("alpha2", 0, 2, shape=clusters)
        drift = ds.distributions.admixture_covariance(w, **layers, distances=problem.distances)
        factor = pt.linalg.cholesky(basis.T @ (drift + pt.diag(pm.HalfNormal("eta", shape=problem.n))) @ basis)
        whitened = pt.linalg.solve_triangular(factor, basis.T @ problem.sums.observed.root, lower=True)
        pm.Potential("likelihood", -loci * (pt.log(pt.diag(factor)).sum() + (whitened**2).sum() / 2))
    return plain


def against_plain(name: str, clusters: int) -> dict[str, Any]:
    import nutpie

    from driftscape.inference.diagnosis import diagnose
    from driftscape.inference.target import matching

    model = ds.Admixture(real_data(name), clusters)
    began = time.process_time()
    fit = model.fit(random_seed=1, progress=False)
    ours = time.process_time() - began
    compiled = nutpie.compile_pymc_model(_plain_model(model, fit.effective_loci))
    with single_threaded_blas():
        began = time.process_time()
        posterior = nutpie.sample(compiled, chains=4, draws=250, cores=available_cores(), seed=1, progress_bar=False)[
            "posterior"
        ]
        plain = time.process_time() - began
    # The plain chains get their labels aligned too, and are judged on the quantities that we report.
    w = posterior["w"].to_numpy()
    stacked = w.reshape(-1, *w.shape[2:]).transpose(0, 2, 1)
    orders = matching(stacked, fit.idata["posterior"]["w"].mean(("chain", "draw")).to_numpy().T).reshape(
        4, -1, clusters
    )
    draws = {name: np.take_along_axis(posterior[name].to_numpy(), orders, 2) for name in ("alpha0", "alphaD", "alpha2")}
    draws |= {"w": np.take_along_axis(w, orders[:, :, None], 3), "eta": posterior["eta"].to_numpy()}
    ess, plain_ess = fit.record["ess_min"], diagnose(draws, frozenset(), 0, 1).ess_min
    return {
        "data": f"{name}, K = {clusters}",
        "ess": round(ess),
        "cpu_seconds": round(ours),
        "plain_ess": round(plain_ess, 1),
        "plain_cpu_seconds": round(plain),
        "ratio": round(ess / ours / (plain_ess / plain)),
    }


def efficiency(study: Study) -> None:
    found = study.run(against_plain, [("poplar sites", 3), ("wolves", 2)]).set_index("data")
    study.show("Lowest ESS per CPU second, against plain PyMC (whose compilation is not counted)", found)
    study.mark("at least 50 times plain PyMC", (found.ratio >= 50).all())


def demo_seconds(repeat: int) -> dict[str, Any]:
    with tempfile.TemporaryDirectory() as folder:
        began = time.perf_counter()
        subprocess.run([sys.executable, "-m", "driftscape", "demo", "--out", folder], check=True, capture_output=True)
        return {"seconds": round(time.perf_counter() - began, 1)}


def demo(study: Study) -> None:
    found = study.run(demo_seconds, [(1,)])
    study.show("The demo, from command to results, once compiled", found)
    study.mark("it takes under 2 minutes", found.seconds[0] < 120)


if __name__ == "__main__":
    Study("speed", __doc__).main({"gradient": gradient, "demo": demo, "efficiency": efficiency})
