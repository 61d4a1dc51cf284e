"""Is the map of migration right, are its effects real, and how long does it take?"""

import itertools
import time
from dataclasses import replace

import numpy as np
import pandas as pd
from genealogies import snp_counts
from scipy.interpolate import RegularGridInterpolator
from study import Study, real_data

import driftscape as ds
from driftscape.progress import Progress
from driftscape.sampling.clock import Clock, single_threaded_blas
from driftscape.simulate.landscapes import migration_pattern, migration_rates, sampled_demes
from driftscape.wishart.observed import contrast_precision

SHAPE, SEED = (16, 12), 3000
QUIETLY = {"random_seed": 7, "progress": False}


def at(places, field):
    return RegularGridInterpolator([np.arange(side) for side in SHAPE], field)(places.clip(0, np.subtract(SHAPE, 1)))


def landscape(engine, field, clumped, seed):
    if engine == "Wright-Fisher":
        return ds.simulate.migration(pattern=field, clumped=clumped, random_seed=seed).data
    rng = np.random.default_rng(seed)
    demes, sizes = sampled_demes(SHAPE, 60, clumped, rng), np.full(60, 20)
    counts = snp_counts(migration_rates(field, 0.1), 25, demes, np.zeros(60, int), sizes, rng, 500, 4000)
    places = np.column_stack(np.unravel_index(demes, SHAPE)).astype(float)
    return ds.AlleleCounts.from_arrays(counts, 20, coordinates=places, planar=True)


def field_of(pattern, seed):
    """One of the simulator's patterns, or a shape that does not run straight along an axis."""
    x, y = (np.indices(SHAPE).T - np.subtract(SHAPE, 1) / 2).T
    shapes = {
        "slanting corridor": np.log(5) * (np.abs(0.8 * y - 0.6 * x) <= 1),
        "barrier with a gap": np.log(0.1) * ((np.abs(x) <= 1) & (np.abs(y - 1) > 1)),
        "curved barrier": np.log(0.1) * (np.abs(np.hypot(x + 6, y) - 6) <= 1),
    }
    if pattern in shapes:
        return shapes[pattern] - shapes[pattern].mean()
    return migration_pattern(pattern, SHAPE, np.random.default_rng(seed))


def mapped(engine, pattern, clumped, seed):
    field = field_of(pattern, seed)
    fit = ds.MigrationMap(landscape(engine, field, clumped, seed)).fit(quick=True, cores=1, **QUIETLY)
    table = fit.migration()
    truth = at(table[["x", "y"]].to_numpy(), field) / np.log(10)
    table, among = table.assign(truth=truth - truth.mean()), fit.idata["cells"]["among_samples"].to_numpy() > 0
    return {
        "engine": engine,
        "pattern": pattern,
        "correlation": table["mean"][among].corr(table["truth"][among]) if pattern != "uniform" else None,
        "held": table["truth"].between(table["lower"], table["upper"])[among].mean(),
        "barrier": any(feature.kind == "barrier" for feature in fit.features),
        "uneven": fit.evenness == "uneven",
        "grain": any("run one way" in notice for notice in fit.record["notices"]),
    }


def maps(study):
    patterns = ("barrier", "corridor", "smooth", "uniform")
    cases = itertools.product(range(SEED, SEED + 3), ("Wright-Fisher", "coalescent"), patterns, (False, True))
    found = study.run(mapped, [(*case, 10 * seed + case[-1]) for seed, *case in cases], parallel=True)
    table = found.astype({"correlation": float}).groupby(["engine", "pattern"]).mean()
    study.show("Means of six quick fits each, half of them with clumped sampling", table.round(2))
    study.mark("the map correlates with the truth at 0.85", table["correlation"].min() >= 0.85)
    study.mark("90% intervals hold 85%", table["held"].min() >= 0.85)
    study.mark("at most 1 uniform set in 10 has a barrier", found.query("pattern == 'uniform'").barrier.mean() <= 0.1)


def shapes(study):
    patterns = ("slanting corridor", "barrier with a gap", "curved barrier")
    cases = itertools.product(range(SEED, SEED + 2), patterns, (False, True))
    found = study.run(mapped, [("Wright-Fisher", *case, 10 * seed + case[-1]) for seed, *case in cases], parallel=True)
    study.show("Means of four quick fits each", found.drop(columns="engine").groupby("pattern").mean().round(2))


def with_covariates(seed):
    rng, effect = np.random.default_rng(seed), 0.5
    true, irrelevant, unmapped, climate = (migration_pattern("smooth", SHAPE, rng) / 0.8 for _ in range(4))
    data = landscape("Wright-Fisher", effect * true + 0.5 * unmapped, False, seed)
    data = data.relabelled(samples=data.samples.assign(climate=at(data.samples[["x", "y"]].to_numpy(), climate)))
    places = np.mgrid[-2:18:0.25, -2:14:0.25].reshape(2, -1).T
    layers = {"true": at(places, true), "irrelevant": at(places, irrelevant)}
    raster = pd.DataFrame(places, columns=["x", "y"]).assign(**layers)
    fit = ds.MigrationMap(data, rasters=raster, environment="climate").fit(quick=True, cores=1, **QUIETLY)
    effects = fit.effects()
    return {
        "irrelevant raster called": effects.clear["irrelevant"],
        "irrelevant environment called": fit.effects("environment").clear["climate"],
        "true effect held": effects.lower["true"]
        <= effect * fit.record["band_spreads"]["true"]
        <= effects.upper["true"],
    }


def covariates(study):
    shares = study.run(with_covariates, [(seed,) for seed in range(SEED, SEED + 40)], parallel=True).mean()
    study.show("Shares of 40 landscapes with unmapped variation", shares.to_frame("share"))
    study.mark("what is irrelevant is called in at most 15%", shares.filter(like="irrelevant").max() <= 0.15)
    study.mark("a true effect's interval holds in 85%", shares["true effect held"] >= 0.85)


def timed(spacing, quick):
    began = time.perf_counter()
    fit = ds.MigrationMap(real_data("wolves"), spacing=spacing).fit(quick=quick, max_minutes=10, **QUIETLY)
    seconds = round(time.perf_counter() - began)
    ended = {key: fit.record[key] for key in ("converged", "ess_min", "r_hat_max")}
    return {"cells": len(fit.centres), "quick": quick, "seconds": seconds, **ended}


def halves():
    """Fit to alternate blocks of loci and score on the rest, on the admixture model's scale, both ways round."""
    data, maps, scores = real_data("wolves"), [], []
    sums = ds.covariance(data).blocks
    for half in (0, 1):
        odd = np.arange(len(sums.block_loci)) % 2 == half
        model = ds.MigrationMap.for_comparison(data, None, None)
        model.summed = replace(model.summed, blocks=sums.select(odd))
        fitting = model._fitting()
        with single_threaded_blas():
            found = fitting.search(1, Clock(), Progress(False))
        precision, log_determinant = contrast_precision(fitting.target(found).covariance(found["mode"]))
        scores.append(-(log_determinant + np.vdot(precision, sums.select(~odd).observed.matrix)) / 2)
        maps.append(fitting.model.log_migration(fitting.free_variables(found["mode"])))
    return {"cells": len(maps[0]), "score": scores[0], "the other way": scores[1], "r": np.corrcoef(maps)[0, 1]}


def sampled(pattern):
    """A full fit, against the truth and against the quick one."""
    field = migration_pattern(pattern, SHAPE, np.random.default_rng(SEED))
    model = ds.MigrationMap(landscape("Wright-Fisher", field, False, SEED))
    quick, fit = (model.fit(quick=quick, max_minutes=3, **QUIETLY) for quick in (True, False))
    rough, full = (one.migration()[fit.idata["cells"]["among_samples"].to_numpy() > 0] for one in (quick, fit))
    return {
        "pattern": pattern,
        "cells": len(fit.centres),
        "seconds": fit.record["seconds"],
        "converged": fit.converged,
        "correlation with quick": full["mean"].corr(rough["mean"]),
        "quick interval over full": ((rough.upper - rough.lower) / (full.upper - full.lower)).median(),
    }


def sampling(study):
    study.show("A full fit of a simulated barrier", study.run(sampled, [("barrier",)]).round(2))


def prediction(study):
    found = study.run(halves, [()])
    study.show("The wolves, fitted to one half of the loci and scored on the other", found)
    study.mark("the mean held-out score is -18.80 or better", (found.score + found["the other way"])[0] / 2 >= -18.80)
    study.mark("the two halves' maps agree at 0.8", found.r[0] >= 0.8)


def growth(study):
    found = study.run(timed, [(spacing, True) for spacing in (90, 60)])
    study.show("Quick fits of the wolves on finer cells", found)


def wolves(study):
    ds.MigrationMap(real_data("wolves")).fit(quick=True, **QUIETLY)  # compiling is no part of any time
    found = study.run(timed, [(None, True), (None, False)])
    study.show("The wolves", found)
    study.mark("a quick fit takes under 30 s", found.seconds[0] < 30)
    study.mark("a full fit converges in 3 minutes", found.converged[1] and found.seconds[1] < 180)


if __name__ == "__main__":
    Study("migration", __doc__).main(
        {"maps": maps, "covariates": covariates, "prediction": prediction, "wolves": wolves},
        {"shapes": shapes, "sampling": sampling, "growth": growth},
    )
