"""The default rule, on curves that are made up after those of known scenarios."""

import numpy as np
import pytest
import xarray as xr
from driftscape.comparison.rising import next_models

import driftscape as ds
from driftscape.comparison.divisions import nested_levels


def made_up(shares, noise=0.01, pure=1.0, **more):
    """Models are named n (nonspatial) or s (spatial) and their K; a value is a share in percent, or that and purity."""
    shares = {"n1": 0, **shares}
    gains, purities = np.transpose([value if isinstance(value, tuple) else (value, pure) for value in shares.values()])
    scatter = np.random.default_rng(0).normal(size=(len(shares), 40))
    variables = {
        "elpd": (("model", "block"), gains[:, None] + noise * (scatter - scatter.mean(axis=1, keepdims=True))),
        "pure": ("model", purities),
        "clusters": ("model", [int(name[1:]) for name in shares]),
        "spatial": ("model", [name[0] == "s" for name in shares]),
        "temporal": ("model", [False] * len(shares)),
        "contribution": (("model", "cluster"), np.full((len(shares), 4), 0.25)),
    }
    return ds.Comparison(xr.Dataset(variables | more, {"model": list(shares)}, {"share": 0.99, "rule": "divisions"}))


@pytest.mark.parametrize(
    ("shares", "noise", "structure", "chosen"),
    [
        ({"n2": 36, "n3": 64, "s1": 100, "s2": 99, "s3": 98}, 0.01, "gradient", "s1"),
        ({"n2": 25, "n3": 49, "s1": 98.2, "s2": (100, 0.2), "s3": (99.7, 0.2)}, 0.01, "gradient", "s1"),  # edges
        ({"n2": 75, "n3": 88, "s1": 98.4, "s2": (100, 0.45), "s3": 99.8}, 0.01, "populations", "s2"),  # a hybrid zone
        ({"n2": 47, "n3": 100, "n4": 99.9, "s1": 96, "s2": 99.5, "s3": 100}, 0.01, "populations", "n3"),
        ({"n2": 99.2, "n3": 100, "n4": 100, "s1": 77, "s2": 99.5, "s3": 100}, 0.01, "populations", "n3"),  # nested
        ({"n2": 98.9, "n3": 99.1, "s1": 59, "s2": 100, "s3": 99.9}, 0.01, "populations", "s2"),
        ({"n2": 48, "n7": (99.2, 0.6), "s1": 71, "s2": 92, "s3": (100, 0.4)}, 0.01, "populations", "s3"),
        ({"n2": 64, "s1": 68, "s2": 94, "s3": (98.4, 0.4), "s4": (100, 0.3)}, 0.01, "populations", "s3"),
        ({"n2": 97, "n3": 95, "s1": 100, "s2": 99}, 20, "undecided", "n2"),
        ({"n2": 40, "s1": 92, "s2": (100, 0.5)}, 30, "undecided", "s1"),
        ({"n2": 0.1, "s1": 0.2, "s2": 0.1}, 3, "none", "n1"),
        ({"n2": 0.005, "s1": 0.0}, 0.0001, "none", "n1"),  # a cluster that shrank to nothing
    ],
)
def test_the_rule(shares, noise, structure, chosen):
    result = made_up(shares, noise)
    assert (result.structure, result.chosen["model"]) == (structure, chosen)
    assert bool(result.levels) == (structure == "populations")


def test_a_tie_says_what_would_decide_it():
    assert "More loci would decide it" in made_up({"n2": 97, "s1": 100}, 20).answer()[0]
    assert "samples from between the groups" in made_up({"n2": 99.9, "s1": 100}).answer()[0]


def test_clusters_that_predict_better_are_never_denied():
    answer = made_up({"n2": 25, "s1": 98.2, "s2": (100, 0.2)}).answer()
    assert answer[0].startswith("Mostly one gradient")
    assert "does predict better" in answer[1]


@pytest.mark.parametrize(
    ("rises", "power", "structure"), [(True, 1, "gradient"), (False, 1, "populations"), (False, 0.2, "undecided")]
)
def test_places_that_tie_with_a_gradient_are_judged_by_their_distances(rises, power, structure):
    apart = np.abs(np.arange(4.0)[:, None] - np.arange(4)) ** power
    pairs = ("model", "cluster", "other_cluster")
    result = made_up(
        {"n4": 99.8, "s1": 100},
        w=(("model", "sample", "cluster"), [np.eye(4)] * 2 + [np.where(np.arange(4), np.nan, np.ones((4, 4)))]),
        apart=(pairs, [apart] * 3),
        fst=(pairs, [0.05 * apart if rises else 0.1 * (apart > 0)] * 3),
    )
    assert result.structure == structure


def test_k_rises_while_it_helps_and_a_curve_cut_short_says_so():
    cut_short = made_up({"n2": 19, "n3": 39, "s1": 90, "s2": 98, "s3": 100})
    assert next_models(cut_short.scores, 12) == [(4, False), (5, False)]
    assert next_models(cut_short.scores, 3) == []
    assert cut_short.still_rising
    assert "still rising" in cut_short.answer()[0]
    gradient = made_up({"n2": 70, "n3": 87, "s1": 100, "s2": 99, "s3": 99}, pure=0.3)
    assert next_models(gradient.scores, 12) == []
    assert not gradient.still_rising


def test_a_division_that_most_samples_straddle_is_not_counted_among_the_populations():
    cline = np.linspace(0.2, 0.8, 20)
    w = np.vstack([np.column_stack([cline, 1 - cline, 0 * cline]), np.tile([0, 0, 1], (5, 1))])
    fst = np.array([[0, 0.04, 0.4], [0.04, 0, 0.4], [0.4, 0.4, 0]])
    result = made_up(
        {"s1": 68, "s2": 94, "s3": 100},
        w=(("model", "sample", "part"), [w] * 4),
        fst=(("model", "part", "other_part"), [fst] * 4),
    )
    assert result.levels == [2, 3]
    assert result.answer()[0].startswith("2 populations")
    assert "at FST 0.04, but most samples lie between these" in result.answer()[0]


def test_splits_of_equal_depth_are_one_level():
    assert [len(level.groups) for level in nested_levels(0.15 * (1 - np.eye(6)))] == [6]
    pairs = np.where(np.arange(4)[:, None] % 2 == np.arange(4) % 2, 0.05, 0.3) * (1 - np.eye(4))
    deep, shallow = nested_levels(pairs)
    assert (deep.groups, len(shallow.groups)) == ([[1, 3], [2, 4]], 4)
    assert (deep.fst, shallow.fst) == pytest.approx((0.3, 0.05))
