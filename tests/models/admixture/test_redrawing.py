"""Sweeps that redraw each sample's ancestry must keep the posterior that the dense density gives."""

import numpy as np
import pytest
from examples import data_of

import driftscape as ds
from driftscape.models.admixture.estimates import LEAST_PURITY
from driftscape.models.admixture.search import first_guess
from driftscape.models.admixture.target import AdmixtureTarget, redrawn, worth_redrawing


def small_target(clusters, loci):
    rng = np.random.default_rng(0)
    sites = [[0, 0], [0, 0], [0, 0], [3, 1], [3, 1], [2, 5]]
    frequencies = rng.beta(0.4, 0.4, (2, 200))[[0, 0, 1, 1, 0, 1]]
    model = ds.Admixture(data_of(rng.binomial(4, frequencies), 4, sites), clusters, effective_loci=loci)
    start = first_guess(model.problem, rng.dirichlet(np.ones(clusters), 6).T, rng)
    target = AdmixtureTarget(model.problem, start, loci, "sample")
    target.data.update(stiffness=4.0, nearness=0.05, purity=0.3)
    return target, start


def dense_weight(target, flat):
    w, terms = target.problem.split(flat).w, target.terms
    shortfall = (LEAST_PURITY - (terms.references * w).sum(axis=1)).clip(0)
    spike = np.log1p(terms.purity * terms.nearness / (w + terms.nearness) ** 2).sum()
    return terms.loci * target.problem.score(flat) + spike - terms.stiffness * (shortfall**2).sum() / 2


@pytest.mark.parametrize(("clusters", "neighbourhoods"), [(2, 2), (3, None)])
def test_sweeps_agree_with_plain_metropolis_on_the_dense_density(clusters, neighbourhoods, monkeypatch):
    monkeypatch.setattr("driftscape.models.admixture.problem.neighbourhood_count", lambda *sizes: neighbourhoods)
    target, start = small_target(clusters, loci=3.0)
    problem, rng = target.problem, np.random.default_rng(1)
    assert problem.approximate == bool(neighbourhoods)
    flat, weight, plain = start, dense_weight(target, start), []
    for sample in rng.integers(6, size=30_000):
        proposal = flat.copy()
        problem.split(proposal).w[:, sample] = rng.dirichlet(np.ones(clusters))
        if np.log(rng.random()) < (proposed := dense_weight(target, proposal)) - weight:
            flat, weight = proposal, proposed
        plain.append(flat)
    swept = [flat := redrawn(problem, target.terms, flat, rng) for _ in range(2000)]

    def likeness(draws):
        w = problem.split(np.array(draws)).w
        return np.einsum("dki,dkj->ij", w, w) / len(w)

    assert np.ptp(likeness(plain)[np.triu_indices(6, 1)]) > 0.25
    np.testing.assert_allclose(likeness(swept), likeness(plain), atol=0.035)


def test_only_many_samples_with_few_loci_are_redrawn():
    rng = np.random.default_rng(0)
    data = data_of(rng.binomial(2, 0.5, (120, 50)), 2, rng.random((6, 2)).repeat(20, axis=0))
    problem = ds.Admixture(data, 2).problem
    assert worth_redrawing(problem, 50)
    assert not worth_redrawing(problem, 5000)
    assert not worth_redrawing(small_target(2, 50.0)[0].problem, 50)
