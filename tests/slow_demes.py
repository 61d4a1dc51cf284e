"""Dense, plain versions of the lattice and STAR models, and small data sets for their tests."""

import functools
import runpy
from pathlib import Path

import numpy as np
from examples import finite_differences
from scipy import linalg, stats

import driftscape as ds


def shift(shape, offset, kind):
    """The matrix that takes each cell's genes from the cell at an offset, cell by cell."""
    matrix = np.zeros((np.prod(shape),) * 2)
    for row, cell in enumerate(np.ndindex(shape)):
        source = np.add(cell, offset)
        if kind == "torus" or ((source >= 0) & (source < shape)).all():
            matrix[row, np.ravel_multi_index(source % shape, shape)] = 1
        elif kind == "bounded":
            matrix[row, row] = 1
    return matrix


def lattice_covariance(kind, shape, theta1, theta2, offsets=None, land=None):
    if kind == "window":
        wide = tuple(side + 2 * (60 if len(shape) == 1 else 13) for side in shape)
        inner = np.ravel_multi_index(np.indices(shape).reshape(len(shape), -1), wide)
        return lattice_covariance("torus", wide, theta1, theta2, offsets)[np.ix_(inner, inner)]
    eye = np.eye(np.prod(shape))
    if kind == "island":
        return np.linalg.inv(theta2 * eye + theta1 * 2 / (len(eye) - 1) * (len(eye) * eye - 1))
    offsets = np.eye(len(shape), dtype=int) if offsets is None else np.array(offsets)
    halves = [eye - (shift(shape, offset, kind) + shift(shape, -offset, kind)) / 2 for offset in offsets]
    if land is not None:
        halves = [half * np.outer(land, land) for half in halves]
        halves = [half - np.diag(half.sum(axis=1)) for half in halves]
    return np.linalg.inv(theta2 * eye + np.tensordot(np.broadcast_to(theta1, len(halves)), halves, 1))


def star_covariance(step, drift, demes, times):
    stationary = linalg.solve_discrete_lyapunov(step, np.diag(drift))
    carried = {gap: np.linalg.matrix_power(step, gap) @ stationary for gap in range(np.ptp(times) + 1)}
    units = list(zip(demes, times, strict=True))
    return np.array([[carried[t - s][i, j] if t >= s else carried[s - t][j, i] for j, s in units] for i, t in units])


def contrast_density(values, covariance, noise, design=None, weights=1.0):
    """Summed over rows, each with its own missing cells and noise, and counted by the weight that scales it."""
    total = 0.0
    for row, own, weight in zip(
        values, np.broadcast_to(noise, values.shape), weights * np.ones(len(values)), strict=True
    ):
        at = np.flatnonzero(np.isfinite(row))
        basis = linalg.null_space(np.ones((1, len(at))) if design is None else design[at].T)
        matrix = basis.T @ (covariance[np.ix_(at, at)] + np.diag(own[at])) @ basis
        total += weight * stats.multivariate_normal(cov=matrix).logpdf(row[at] @ basis / np.sqrt(weight))
    return total


@functools.cache
def one_map(shape=(4, 5), loci=60, seed=1, **options):
    return ds.simulate.lattice(shape=shape, loci=loci, random_seed=seed, **{"m_inf": 0.05, **options})


@functools.cache
def panel(shape=(3, 4), times=(0, 1, 4), loci=40, seed=1, **options):
    return ds.simulate.star(shape=shape, times=times, loci=loci, random_seed=seed, **{"m_inf": 0.05, **options})


def with_columns(data, **columns):
    return data.relabelled(samples=data.samples.assign(**columns))


def somewhere(model, seed=0):
    """Linked parameters near the data's own, with nothing special about them."""
    start = model.starts()[-1]
    return start + np.random.default_rng(seed).normal(0, 0.3, len(start))


def check_likelihood(model):
    """Its gradient in the rates, and its value block by block. Returns that of some blocks, found in two ways."""
    linked, likelihood = somewhere(model), model.likelihood
    rates, kept = model.rates(linked), np.arange(model.frequencies.blocks) % 3 > 0
    value, gradient = likelihood(rates)
    numeric = finite_differences(lambda moved: likelihood(model.rates(moved))[0], linked, 1e-5)
    chained = finite_differences(lambda moved: model.rates(moved) @ gradient, linked, 1e-5)
    np.testing.assert_allclose(chained, numeric, rtol=2e-5, atol=2e-4)
    deviances = likelihood.by_block(rates).sum(axis=0)
    np.testing.assert_allclose(-deviances.sum() / 2, value, rtol=1e-8)
    return -deviances[kept].sum() / 2, likelihood.select(kept)(rates)[0]


def check_pymc(model):
    """The sampler's density is that of ``to_pymc``, in coordinates that can be undone, and has the right gradient."""
    pymc_model, linked = model.to_pymc(), somewhere(model)
    logp, target = pymc_model.compile_logp(mode="FAST_COMPILE"), model.target(model.locus_weight)
    point = target.encode(linked)
    np.testing.assert_allclose(target.decode(point), linked, atol=1e-9)
    numeric = finite_differences(lambda moved: target.density(moved)[0], point, 1e-5)
    np.testing.assert_allclose(target.density(point)[1], numeric, rtol=2e-5, atol=2e-4)
    volume = np.linalg.slogdet(finite_differences(target.decode, point, 1e-6))[1]
    expected = logp({value.name: x for value, x in zip(pymc_model.value_vars, linked, strict=True)})
    np.testing.assert_allclose(target.density(point)[0] - volume, expected, rtol=0, atol=1e-5)


def script(name):
    """The model builder of one of the scripts in models/."""
    return runpy.run_path(str(Path(__file__).parents[1] / "models" / f"{name}.py"))["build"]
