import numpy as np
import pytest
import xarray as xr
from examples import data_of, finite_differences, simulated, slow_score

import driftscape as ds
from driftscape.inference.held_out import ADDED_NOISE, HeldOut, deal_folds, lead
from driftscape.models.connected import Connected, _Posterior, neighbours
from driftscape.results.scores import margin
from driftscape.stats.blocks import block_sums


def test_held_out_scores_are_the_log_likelihoods_of_the_blocks_with_noise_added():
    sums = block_sums(simulated().data)
    held, covariance = np.arange(40) % 5 == 0, np.eye(16) / 4 + 0.1
    noise = ADDED_NOISE * sums.covariance.diagonal().mean() * np.eye(16)
    expected = [
        loci * slow_score(covariance + noise, products / loci + noise)
        for products, loci in zip(sums.products[held], sums.block_loci[held], strict=True)
    ]
    np.testing.assert_allclose(HeldOut(sums, held, noisy=False)(covariance), expected)
    np.testing.assert_allclose(HeldOut(sums, held, noisy=True)(covariance + noise), expected)


def test_a_model_that_expects_no_variance_pays_a_bounded_price():
    scores = HeldOut(block_sums(simulated().data), np.arange(40) % 5 == 0, noisy=False)
    assert scores(1e-12 * np.eye(16)).sum() == pytest.approx(scores(1e-8 * np.eye(16)).sum(), rel=1e-4)


def test_a_pair_whose_shared_loci_are_all_held_out_can_still_be_trained_on():
    sizes = np.full((4, 10), 4)
    sizes[0, [1, 2, 3, 4]] = sizes[1, [6, 7, 8, 9]] = 0  # these two share only loci 0 and 5
    sums = block_sums(data_of(np.minimum(sizes, np.arange(40).reshape(4, 10) % 3 + 1), sizes))
    training = HeldOut(sums, deal_folds(sums, 5, "data") == 0, noisy=False).training
    assert training.covariance[0, 1] == pytest.approx(sums.covariance[0, 1])
    with pytest.raises(ds.InputError, match="at least 5"):
        deal_folds(sums.select(np.arange(4)), 2, "data")


def test_the_lead_and_its_error_are_those_of_arviz():
    scores = np.random.default_rng(0).normal(size=(2, 40))
    labelled = xr.DataArray(scores, {"model": ["a", "b"], "block": range(40)})
    assert lead(*scores) == pytest.approx(margin(labelled, "a", "b"))


@pytest.mark.parametrize("kind", ["sites", "gradient", "uneven"])
def test_the_gradient_and_information_of_each_connected_model(kind):
    rng = np.random.default_rng(0)
    data = data_of(rng.binomial(10, 0.5, (12, 200)), 10, rng.random((6, 2)).repeat(2, axis=0))
    target = _Posterior(Connected(kind, data.places.distances(), rng.random(12)), block_sums(data))
    point = target.start + rng.normal(0, 0.05, len(target.start))
    slopes = finite_differences(lambda x: target.density(x)[0], point)
    np.testing.assert_allclose(target.density(point)[1], slopes, atol=1e-4)
    target.observed = sum(term.covariance for term in target.terms(point))  # the information is then the curvature
    bends = finite_differences(lambda x: target.density(x)[1], point)
    np.testing.assert_allclose(target.curvature(point), -bends, atol=1e-4)


def test_neighbours_follow_a_bent_line():
    angles = np.linspace(0, 4, 9)
    points = np.column_stack([np.sin(angles), np.cos(angles)])
    joined = neighbours(np.linalg.norm(points[:, None] - points, axis=2))
    assert joined[range(8), range(1, 9)].all()
    assert not joined[range(7), range(2, 9)].any()
