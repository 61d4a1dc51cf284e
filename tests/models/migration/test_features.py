"""Telling what a range expansion leaves from a barrier, and the habitat's margin."""

import numpy as np
import pytest
import shapely
from scipy.spatial.distance import cdist

import driftscape as ds
from driftscape.models.migration.estimates import Expansion
from driftscape.models.migration.model import habitat_of

SITES = np.indices((7, 7)).reshape(2, -1).T.astype(float)
NOISE = 0.02 * np.random.default_rng(0).normal(size=len(SITES))


def test_a_steady_fall_that_the_map_leaves_unexplained_is_an_expansion():
    diversity = 1.2 - 0.05 * np.hypot(*SITES.T) + NOISE
    found = Expansion.shown_by(SITES, diversity, diversity)
    assert found.richest == 0 and found.fall == pytest.approx(0.05 * np.hypot(6, 6) / 1.2, abs=0.03)
    assert Expansion.shown_by(SITES, diversity, np.ones(len(SITES))) is None


@pytest.mark.parametrize("diversity", [1 + NOISE, 1.2 - 0.4 * (SITES[:, 0] > 3) + NOISE], ids=["level", "a step"])
def test_other_patterns_of_diversity_are_no_expansion(diversity):
    assert Expansion.shown_by(SITES, diversity, diversity) is None


@pytest.mark.parametrize(("added", "could"), [(0.2, True), (0.5, False)])
def test_founders_part_two_places_by_no_more_than_they_have_lost(added, could):
    expansion, north = Expansion(SITES, 0.05 * SITES[:, 0], 0), SITES[:, 1] > 3
    differences = 0.1 * np.log1p(cdist(SITES, SITES)) + added * (north[:, None] != north)
    assert expansion.could_leave(shapely.box(-1, 3.3, 7, 3.7), differences) == could


def test_only_the_margin_of_a_habitat_without_an_outline_can_end():
    data = ds.simulate.migration(shape=(8, 6), sites=48, loci=50, random_seed=1).data
    model = ds.MigrationMap(data)
    habitat = habitat_of(model.problem.margin @ np.full(model.problem.margin.shape[1], -1.0))
    np.testing.assert_allclose(habitat[shapely.intersects_xy(shapely.box(0, 0, 7, 5), *model.cells.centres.T)], 1)
    assert habitat.min() < 0.01
    assert not ds.MigrationMap(data, within=shapely.box(-1, -1, 8, 6)).problem.margin.size
