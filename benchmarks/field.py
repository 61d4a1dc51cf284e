"""Does the Beta field recover what made the data, predict held-out sites, and converge in time?"""

import time
from typing import Any

import numpy as np
import pandas as pd
from scipy import linalg, optimize, special, stats
from study import DATA, Study

import driftscape as ds

COVERAGE = 0.85
SCENARIOS = {
    "5 loci": {"sites": 25, "loci": 5},
    "5 loci, 4 copies": {"sites": 25, "loci": 5, "copies": 4},
    "1 locus, nugget": {"sites": 50, "loci": 1, "nugget": 0.15},
    "mosaic": {"sites": 25, "loci": 5, "construction": "mosaic"},
    "two species": {"sites": 30, "loci": 1, "species": 2, "copies": 100},
}
REPLICATES = {"5 loci": 25, "5 loci, 4 copies": 12, "1 locus, nugget": 30, "mosaic": 12, "two species": 35}
DRAWS = 1000


def fitted(data: ds.AlleleCounts, seed: int, **options: Any) -> ds.BetaFieldFit:
    return ds.BetaField(data, **options).fit(random_seed=seed, cores=1, max_minutes=5, progress=False)


def against(fit: ds.BetaFieldFit, truth: dict[str, float]) -> dict[str, Any]:
    rows = []
    for name, value in truth.items():
        for _, row in fit.summary(name).iterrows():
            rows.append([name, value, row["mean"], bool(row.lower <= value <= row.upper)])
    return {"converged": fit.converged, "rows": rows}


def recover(scenario: str, seed: int) -> dict[str, Any]:
    """Truths are spread evenly over plausible values, and not drawn from the priors."""
    rng = np.random.default_rng([seed, 0])
    truth = {"F": np.exp(rng.uniform(*np.log([0.03, 0.4]))), "range": np.exp(rng.uniform(*np.log([10, 60])))}
    species = "species" if "species" in SCENARIOS[scenario] else None
    if species:
        truth["correlation"] = rng.uniform(-0.8, 0.8)
    data = ds.simulate.field(**SCENARIOS[scenario], **truth, random_seed=seed).data
    return against(fitted(data, seed, species=species), truth)


def drifted(seed: int) -> dict[str, Any]:
    """Wright-Fisher demes on a line, where theory gives F and an exponential correlation."""
    size, m, m_inf, rng = 60, 0.2, 0.004, np.random.default_rng([seed, 1])
    pool = rng.uniform(0.2, 0.8, 5)
    demes = ds.simulate.wright_fisher(
        pool, ds.simulate.grid_neighbours((120,)), deme_size=size, m=m, m_inf=m_inf, random_seed=rng
    )
    where = np.sort(rng.choice(np.arange(15, 105), 30, replace=False))
    data = ds.AlleleCounts.from_arrays(rng.binomial(40, demes[where]), 40, coordinates=where[:, None], planar=True)
    truth = {"F": ds.theory.fst(size, [m], m_inf), "range": ds.theory.beta.range_from_dispersal(m**0.5, m_inf)[0]}
    return against(fitted(data, seed), truth)


def recovery(study: Study) -> None:
    cases = [(name, seed) for name, count in REPLICATES.items() for seed in range(count)]
    fits = pd.concat(
        [
            study.run(recover, cases, parallel=True).assign(scenario=[name for name, _ in cases]),
            study.run(drifted, [(seed,) for seed in range(12)], parallel=True).assign(scenario="Wright-Fisher"),
        ]
    )
    rows = pd.DataFrame(
        [[fit.scenario, *row] for fit in fits.itertuples() for row in fit.rows],
        columns=["scenario", "parameter", "truth", "mean", "covered"],
    )
    rows["ratio"] = (rows["mean"] / rows.truth).where(rows.parameter != "correlation")
    groups = rows.groupby(["scenario", "parameter"], sort=False)
    table = groups.agg(intervals=("covered", "size"), coverage=("covered", "mean"), median_ratio=("ratio", "median"))
    table["r_with_truth"] = groups.apply(lambda g: g["mean"].corr(g.truth) if np.ptp(g.truth) else np.nan)
    study.show("Coverage of 90% intervals", table.round(2))
    study.mark(f"all {len(fits)} fits converge ({fits.converged.sum()} do)", fits.converged.all())
    for name, share in (
        rows[~rows.scenario.isin(["mosaic", "Wright-Fisher"])].groupby("parameter").covered.mean().items()
    ):
        study.mark(
            f"under the model, {name} is covered at least {COVERAGE:.0%} of the time ({share:.1%})", share >= COVERAGE
        )


def logit_gaussian(ones: np.ndarray, sizes: np.ndarray, distances: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Frequencies at the last sites, given counts at the first, under a Gaussian process on the logit.

    It has the Beta field's exponential correlation, nugget and priors on those. Its three parameters are drawn
    by importance sampling of their Laplace marginal, and the field from its exact posterior given them.
    """
    n, centre = len(ones), np.array([0, np.log(np.median(distances[distances > 0]) / 2), -3])
    spread = np.array([1, 1, 1.5])

    def laplace(x: np.ndarray) -> tuple[float, np.ndarray, np.ndarray, np.ndarray]:
        sd, reach, nugget = np.exp(x[0]), np.exp(x[1]), special.expit(x[2])
        kernel = 1.8**2 + sd**2 * ((1 - nugget) * np.exp(-distances / reach) + nugget * np.eye(len(distances)))
        own, t = kernel[:n, :n], special.logit((ones + 0.5) / (sizes + 1))
        for _ in range(50):
            p, before = special.expit(t), t
            noise = 1 / (sizes * p * (1 - p))
            factor = linalg.cho_factor(own + np.diag(noise), check_finite=False)
            weights = linalg.cho_solve(factor, t + (ones - sizes * p) * noise, check_finite=False)
            t = t + (own @ weights - t).clip(-2, 2)
            if np.abs(t - before).max() < 1e-5:
                break
        evidence = ones @ t - sizes @ np.logaddexp(0, t) - weights @ t / 2
        evidence += np.log(noise).sum() / 2 - np.log(factor[0].diagonal()).sum()
        return evidence - (((x - centre) / spread) ** 2).sum() / 2, kernel, t, noise

    best = optimize.minimize(lambda x: -laplace(x)[0], centre, method="BFGS", options={"eps": 1e-4, "gtol": 1e-2})
    proposal = stats.multivariate_t(best.x, 1.3 * best.hess_inv, df=6, seed=rng)
    points = proposal.rvs(150)
    found = [laplace(x) for x in points]
    weights = special.softmax(np.array([each[0] for each in found]) - proposal.logpdf(points))
    draws = []
    for (_, kernel, mode, noise), count in zip(found, rng.multinomial(DRAWS // 20, weights), strict=True):
        if count:
            own, cross = kernel[:n, :n], kernel[:n, n:]
            t = elliptical(ones, sizes, own, mode, noise, 20 * count, rng)
            reach = np.linalg.solve(own, cross)
            sd = np.sqrt(kernel.diagonal()[n:] - (cross * reach).sum(axis=0))
            draws.append(special.expit(t @ reach + sd * rng.normal(size=(len(t), len(sd)))))
    return np.vstack(draws)


def elliptical(
    ones: np.ndarray,
    sizes: np.ndarray,
    prior: np.ndarray,
    mode: np.ndarray,
    noise: np.ndarray,
    draws: int,
    rng: np.random.Generator,
) -> np.ndarray:
    """Logits from their exact posterior, by elliptical slice sampling about the Laplace approximation."""
    root = np.linalg.cholesky(np.linalg.inv(np.linalg.inv(prior) + np.diag(1 / noise)))
    p = special.expit(mode)

    def excess(d: np.ndarray) -> float:
        return sizes @ (p * d - np.logaddexp(0, mode + d)) + (d * d / noise).sum() / 2

    here, kept = root @ rng.normal(size=len(mode)), []
    for step in range(200 + 10 * draws):
        other, level = root @ rng.normal(size=len(mode)), excess(here) + np.log(rng.random())
        angle = rng.uniform(0, 2 * np.pi)
        low, high = angle - 2 * np.pi, angle
        while excess(trial := here * np.cos(angle) + other * np.sin(angle)) < level:
            low, high = (angle, high) if angle < 0 else (low, angle)
            angle = rng.uniform(low, high)
        here = trial
        if step >= 200 and step % 10 == 0:
            kept.append(mode + here)
    return np.array(kept)


def malaria() -> ds.AlleleCounts:
    columns = "locus=mutation,count=present,size=tested"
    return ds.read(DATA / "malaria_markers/sulphadoxine.rda", columns=columns, loci="dhps 540E")


def antirrhinum() -> ds.AlleleCounts:
    data = ds.read(DATA / "antirrhinum/parents_2012_genotypes.csv", samples=DATA / "antirrhinum/GPS_positions.csv")
    return data.select_loci([name for chunk in data.chunks() for name in chunk.loci if name.startswith("ros_assembly")])


def one_locus(source: str, seed: int) -> ds.AlleleCounts:
    rng = np.random.default_rng([seed, 2])
    if source == "malaria":
        return malaria()
    if source == "Beta field":
        return ds.simulate.field(sites=90, loci=1, F=0.3, mean=0.25, random_seed=seed).data
    if source == "logit-Gaussian":
        places = rng.uniform(0, 100, (90, 2))
        correlation = np.exp(-np.linalg.norm(places[:, None] - places, axis=-1) / 25)
        p = special.expit(-1.5 + 1.6 * rng.multivariate_normal(np.zeros(90), correlation))
    else:
        neighbours, where = ds.simulate.grid_neighbours((15, 15)), rng.choice(225, 90, replace=False)
        p = ds.simulate.wright_fisher(np.array([0.3]), neighbours, deme_size=10, m=0.3, m_inf=0.01, random_seed=rng)
        p, places = p[where, 0], np.column_stack(np.divmod(where, 15))
    return ds.AlleleCounts.from_arrays(rng.binomial(40, p)[:, None], 40, coordinates=places, planar=True)


def hold_out(source: str, seed: int) -> dict[str, Any]:
    """A third of the sites are left out, and their counts predicted. Malaria's three seeds are three folds."""
    data, rng = one_locus(source, seed), np.random.default_rng([seed, 3])
    chunk, places = next(data.chunks()), data.places
    held = np.random.default_rng(0).permutation(len(data.samples)) % 3 == seed % 3
    ones, sizes, order = chunk.counts[0].astype(float), chunk.sizes[0].astype(float), np.argsort(held, kind="stable")
    fit = fitted(data.select_samples(~held), seed)
    pooled = ones[~held].sum(), (sizes - ones)[~held].sum()
    predictions = {
        "Beta field": fit.predictive_draws(places.coordinates[held], draws=DRAWS, random_seed=seed).to_numpy()[:, 0],
        "logit-Gaussian": logit_gaussian(ones[~held], sizes[~held], places.distances()[np.ix_(order, order)], rng),
        "one frequency": rng.beta(1 + pooled[0], 1 + pooled[1], (DRAWS, 1)).repeat(held.sum(), axis=1),
    }
    c, n, rows = ones[held], sizes[held], []
    for name, p in predictions.items():
        density = special.logsumexp(stats.binom.logpmf(c, n, p), axis=0) - np.log(len(p))
        below, through = (stats.binom.cdf(k, n, p).mean(axis=0) for k in (c - 1, c))
        rank = rng.uniform(below, np.maximum(through, below))  # randomised, as counts are discrete
        rows.append([name, density.tolist(), np.mean((p.mean(axis=0) - c / n) ** 2), np.mean(abs(rank - 0.5) < 0.45)])
    return {"source": source, "converged": fit.converged, "rows": rows}


def held_out(study: Study) -> None:
    sources = {"Beta field": 6, "logit-Gaussian": 6, "Wright-Fisher": 6, "malaria": 3}
    fits = study.run(
        hold_out, [(name, seed) for name, count in sources.items() for seed in range(count)], parallel=True
    )
    rows = pd.DataFrame(
        [[fit.source, *row] for fit in fits.itertuples() for row in fit.rows],
        columns=["data", "model", "density", "squared", "covered"],
    )
    table = {}
    for (source, model), group in rows.groupby(["data", "model"], sort=False):
        own = np.concatenate(group.density.tolist())
        gaps = own - np.concatenate(rows.density[(rows.data == source) & (rows.model == "Beta field")].tolist())
        table[source, model] = (
            own.mean(),
            gaps.mean(),
            stats.sem(gaps),
            group.squared.mean() ** 0.5,
            group.covered.mean(),
        )
    shown = pd.DataFrame(table, ["log score", "less Beta field", "se", "RMSE", "90% coverage"]).T
    study.show("Counts at held-out sites; the log score is for one site", shown.round(3))
    study.mark(f"all {len(fits)} fits converge", fits.converged.all())
    study.mark("the field beats one frequency", (shown.xs("one frequency", level=1)["less Beta field"] < 0).all())


def discoveries(source: str, seed: int) -> dict[str, Any]:
    """Forty loci at 20 sites. The covariate does nothing, except at the first four loci of the last source."""
    rng = np.random.default_rng([seed, 4])
    truth = ds.simulate.field(sites=20, loci=40, nugget=0.1, random_seed=seed)
    samples, logits = truth.data.samples.copy(), special.logit(np.clip(truth.truth["frequencies"], 1e-6, 1 - 1e-6))
    samples["warmth"] = stats.zscore(samples["x"] + rng.normal(0, 20, 20))
    if source == "two lineages":  # which live on either side of a step in warmth
        logits = logits + np.outer(samples["warmth"] > 0, rng.normal(0, 1, 40))
    real = 4 * (source == "four effects")
    logits[:, :real] += 1.5 * samples[["warmth"]].to_numpy()
    data = ds.AlleleCounts.from_arrays(rng.binomial(40, special.expit(logits)), 40, samples=samples)
    fit = ds.BetaField(data, covariates="warmth").fit(random_seed=seed, quick=True, cores=1, progress=False)
    effects = fit.effects()
    false, true = effects["clear"][real:].sum(), effects["clear"][:real].sum()
    return {
        "source": source,
        "false intervals": (effects["lower"] * effects["upper"] > 0)[real:].sum(),
        "false effects": false,
        "false discovery rate": false / max(false + true, 1),
        "true effects": true,
        "any outlier": fit.outliers()["outlier"].any(),
    }


def many_tests(study: Study) -> None:
    cases = [(source, seed) for source in ("no effect", "two lineages", "four effects") for seed in range(5000, 5020)]
    table = study.run(discoveries, cases, parallel=True).groupby("source", sort=False).mean()
    study.show("Means over 20 sets of 40 loci", table.round(3))
    study.mark("few discoveries are false", table["false discovery rate"].mean() <= 0.1)


def timed(name: str) -> dict[str, Any]:
    data, options = {
        "30 sites, 30 loci": lambda: (ds.simulate.field(sites=30, loci=30, random_seed=1).data, {}),
        "300 sites, 1 locus": lambda: (ds.simulate.field(sites=300, loci=1, random_seed=1).data, {}),
        "malaria": lambda: (malaria(), {}),
        "snapdragons": lambda: (antirrhinum(), {"spacing": 200}),
    }[name]()
    fitted(ds.simulate.field(sites=5, loci=1, random_seed=1).data, 1)  # compiles
    began = time.perf_counter(), time.process_time()
    fit = ds.BetaField(data, **options).fit(random_seed=1, progress=False)
    seconds = {"seconds": time.perf_counter() - began[0], "cpu_seconds": time.process_time() - began[1]}
    return {"data": name, "converged": fit.converged, "draws": fit.record["draws"]["made"], **seconds}


def speed(study: Study) -> None:
    fits = study.run(timed, [("30 sites, 30 loci",), ("300 sites, 1 locus",)])
    study.show("Default fits on all cores", fits.round())
    study.mark("each converges in under 3 minutes", (fits.converged & (fits.seconds < 180)).all())


def real(study: Study) -> None:
    fits = study.run(timed, [("malaria",), ("snapdragons",)])
    study.show("Real data, on all cores", fits.round())
    study.mark("both converge", fits.converged.all())


if __name__ == "__main__":
    Study("field", __doc__).main(
        {"recovery": recovery, "held-out": held_out, "many-tests": many_tests, "speed": speed, "real": real}
    )
