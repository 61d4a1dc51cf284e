"""Relatives never shape a model of places."""

from itertools import pairwise

import numpy as np
import pytest
from examples import data_of

import driftscape as ds
from driftscape.stats.aside import one_of_each_family


def survey(brood, loci=1500):
    """Two diploids at each of 3 x 3 sites at two times; then a ``brood`` of the first one's offspring."""
    rng = np.random.default_rng(0)
    places, times = np.tile(np.indices((3, 3)).reshape(2, -1).T, (4, 1)), np.repeat([0, 2], 18)
    pool = rng.uniform(0.3, 0.7, loci)
    strangers = rng.binomial(2, pool + rng.normal(0, 0.04, (4, 9, loci)).reshape(36, loci))
    offspring = rng.binomial(1, strangers[0] / 2, (6, loci)) + rng.binomial(1, pool, (6, loci))
    counts, rows = np.vstack([strangers, offspring[:brood]]), [*range(36), *[0] * brood]
    return data_of(counts, 2, places[rows].astype(float), times=times[rows])


@pytest.mark.parametrize(
    ("family", "options", "values"),
    [
        (ds.Lattice, {"habitat": "bounded"}, lambda model: model.frequencies.all_rows().values),
        (ds.STAR, {"habitat": "bounded", "nugget": "none"}, lambda model: model.frequencies.all_rows().values),
        (ds.MigrationMap, {}, lambda model: model.summed.matrix),
    ],
)
def test_a_brood_changes_nothing_but_a_notice(family, options, values):
    alone, with_brood = (family(survey(brood), **options) for brood in (0, 6))
    np.testing.assert_allclose(values(with_brood), values(alone))
    assert "without 6 duplicates or close relatives" in " ".join(with_brood.notices)
    assert "relatives" not in " ".join(alone.notices)


def test_the_field_counts_a_clone_once():
    genotypes, rows = np.random.default_rng(0).binomial(2, 0.5, (12, 200)), np.array([*range(12), 0, 0])
    model = ds.BetaField(data_of(genotypes[rows], 2, np.column_stack(np.divmod(rows, 4)).astype(float)))
    assert (model.survey.sizes == 2).all() and "without 2 duplicates" in " ".join(model.notices)


def test_a_family_keeps_one_in_each_generation_and_a_genotype_one_in_all():
    data = survey(3)
    assert len(one_of_each_family(data, np.r_[[0] * 37, 1, 1]).samples) == 37
    genotypes = np.random.default_rng(0).binomial(2, 0.5, (12, 300))
    recaptured = data_of(genotypes[[*range(12), 0]], 2)
    assert len(one_of_each_family(recaptured, np.arange(13)).samples) == 12


@pytest.mark.slow
@pytest.mark.parametrize("family", [ds.Lattice, ds.STAR])
@pytest.mark.parametrize("habitat", [None, "graph"])
def test_a_site_that_holds_only_a_relative_stays_a_deme_and_the_family_is_reported(family, habitat, tmp_path):
    data = survey(1)
    data = data.relabelled(samples=data.samples.assign(x=[*data.samples["x"][:-1], 3.0]))
    names = data.samples.index[[*range(9), -1]]
    edges = tmp_path / "edges.csv"
    edges.write_text("from,to\n" + "".join(f"{one},{other}\n" for one, other in pairwise(names)))
    options = {"habitat": habitat, "edges": edges} if habitat else {}
    fit = family(data, **options).fit(random_seed=1, quick=True, cores=1, progress=False)
    assert fit.record["data"]["samples"] == 36 and fit.frequencies()["x"].max() == pytest.approx(3)
    assert [finding.kind for finding in fit.findings].count("relatives") == 1
    assert len(fit.basics.components()) == 37
