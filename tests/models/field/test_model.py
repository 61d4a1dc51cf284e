from pathlib import Path

import depth
import numpy as np
import pandas as pd
import pymc as pm
import pytest
from examples import arrays_of, data_of
from scipy import special, stats
from scipy.spatial.distance import cdist

import driftscape as ds
from driftscape.models.field.prediction import Surfaces
from driftscape.theory import beta

SITES = np.array([[0, 0], [10, 0], [0, 20.0]])


def fitted(data, quick=False, draws=250, **options):
    return ds.BetaField(data, **options).fit(random_seed=1, cores=1, quick=quick, draws=draws, progress=False)


def covers(fit, name, value):
    """Whether a value is within three posterior standard deviations."""
    table = fit.summary(name)
    return (np.abs(table["mean"] - value) < 3 * table["sd"]).all()


@pytest.mark.slow
def test_the_sampler_finds_the_posterior_that_quadrature_gives():
    pinned = {"mean": 0.4, "F": 1 / 6, "range": 25}
    priors = {name: pm.Uniform.dist(0.999 * value, 1.001 * value) for name, value in pinned.items()}
    fit = fitted(data_of([[3], [5], [9]], [[10], [12], [14]], SITES), draws=500, nugget=0, priors=priors)
    assert fit.converged
    assert fit.frequencies()["mean"].tolist() == pytest.approx([0.3681715157, 0.4111984568, 0.5656852477], abs=0.008)


def test_it_recovers_the_truth(field_fit, surfaces):
    assert field_fit.converged
    assert covers(field_fit, "F", 0.2) and covers(field_fit, "range", 30)
    assert field_fit.summary("F")["sd"].item() < 0.06
    table, truth = field_fit.frequencies(), surfaces.truth["frequencies"].T.ravel()
    assert ((table.lower < truth) & (truth < table.upper)).mean() == pytest.approx(0.9, abs=0.07)
    assert (table["size"] == 0).any()
    assert any("have no counts" in notice for notice in field_fit.record["notices"])


@pytest.mark.slow
def test_it_recovers_wright_fisher_drift_on_a_line():
    rng = np.random.default_rng(1)
    demes = ds.simulate.wright_fisher(
        rng.uniform(0.3, 0.7, 5), ds.simulate.grid_neighbours((80,)), deme_size=60, m=0.2, m_inf=0.004, random_seed=rng
    )
    where = np.arange(10, 70, 3)
    fit = fitted(data_of(rng.binomial(60, demes[where]), 60, where[:, None]))
    assert covers(fit, "F", ds.theory.fst(60, [0.2], 0.004))
    assert covers(fit, "range", beta.range_from_dispersal(0.2**0.5, 0.004)[0])


def test_predictions_against_plain_kriging(field_fit):
    new, sites = np.array([[50, 50], [52, 50], [500, 500.0]]), field_fit.sites.coordinates
    rng, draws = np.random.default_rng(0), []
    posterior, cells = field_fit.idata["posterior"], field_fit.idata["cells"]
    own = sites[cells["site_index"]]
    columns = [posterior[name].to_numpy().ravel() for name in ("F", "range", "nugget")]
    logits = posterior["logit_frequency"].to_numpy().reshape(-1, 6, 25)[:, 1]
    for F, reach, nugget, m, t in zip(*columns, posterior["mean"][..., 1].values.ravel(), logits, strict=True):
        shapes, everywhere = beta.shapes(m, F), np.vstack([own, new])
        K = (1 - nugget) * np.exp(-cdist(everywhere, everywhere) / reach) + nugget * np.eye(28)
        weights = np.linalg.solve(K[:25, :25], K[:25, 25:])
        w = special.ndtri(special.betainc(*shapes, special.expit(t)))
        latent = rng.multivariate_normal(w @ weights, K[25:, 25:] - K[25:, :25] @ weights, 10)
        draws.append(special.betaincinv(*shapes, special.ndtr(latent)))
    draws = np.vstack(draws)
    found = field_fit.predict(new, threshold=0.4).query("locus == @field_fit.loci[1]")
    expected = [draws.mean(0), draws.std(0), *np.quantile(draws, [0.05, 0.95], axis=0), (draws > 0.4).mean(0)]
    assert found[["mean", "sd", "lower", "upper", "exceedance"]].T.to_numpy() == pytest.approx(
        np.array(expected), abs=0.02
    )
    joint = field_fit.predictive_draws(new, draws=1000, random_seed=1)[:, 1]
    assert np.corrcoef(joint.T) == pytest.approx(np.corrcoef(draws.T), abs=0.1)


def test_the_grid_agrees_with_places_and_sites_with_themselves(field_fit):
    grid = field_fit.predict_grid(resolution=5)
    corner = grid.isel(x=3, y=11)
    assert np.diff(grid["x"]) == pytest.approx(5)
    exact = Surfaces(field_fit, 200).summaries(np.array([[corner["x"], corner["y"]]]), np.empty((1, 0)), 0.5)
    assert corner.to_dataarray().to_numpy() == pytest.approx(exact[..., 0], abs=5e-4)
    at_sites = field_fit.predict(field_fit.samples.reset_index())
    assert at_sites["place"].tolist() == field_fit.frequencies()["sample"].tolist()
    assert at_sites["mean"].to_numpy() == pytest.approx(field_fit.frequencies()["mean"], abs=0.01)


def test_both_correlations_are_reported(field_fit):
    row = field_fit.correlations([20]).iloc[0]
    F, reach, nugget = (field_fit.idata["posterior"][name].to_numpy().ravel() for name in ("F", "range", "nugget"))
    latent = (1 - nugget) * np.exp(-20 / reach)
    shapes = beta.shapes(field_fit.idata["posterior"]["mean"][..., 0].to_numpy().ravel(), F)
    assert row["latent"] == pytest.approx(latent.mean(), abs=0.015)
    gap = (latent - beta.frequency_correlation(latent, *shapes)).mean()
    assert row["latent"] - row["frequency"] == pytest.approx(gap, rel=0.15)


@pytest.mark.slow
def test_two_species_at_their_own_sites():
    data = ds.simulate.field(sites=35, loci=1, copies=200, species=2, correlation=-0.9, range=40, random_seed=4).data
    parts = {
        name: data.select_samples(data.samples["species"] == f"species{k + 1}").select_loci([f"locus_{k + 1}"])
        for k, name in enumerate(["host", "parasite"])
    }
    fit = fitted(parts)
    assert fit.converged
    assert {"F[host]", "range[parasite]"} < set(fit.summary().index)
    assert fit.summary("correlation")["upper"].item() < 0
    assert "no proof of coevolution" in " ".join(fit.answer())
    assert len(fit.frequencies()) == 70
    host = fit.frequencies().iloc[:35]
    found = fit.predict(host[["x", "y"]])
    assert found["mean"][:35].to_numpy() == pytest.approx(host["mean"], abs=0.005)
    assert np.corrcoef(found["mean"][35:], host["mean"])[0, 1] < -0.5


@pytest.mark.slow
def test_a_covariate_in_the_users_units():
    rng = np.random.default_rng(1)
    places, height = rng.uniform(0, 100, (40, 2)), rng.uniform(500, 1500, 40)
    mean = special.expit(0.003 * (height - 1000))[:, None]
    p = ds.simulate.copula_surfaces(places, mean=mean, F=0.03, range=20, random_seed=rng)
    samples = pd.DataFrame(
        {"sample": [f"s{i}" for i in range(40)], "x": places[:, 0], "y": places[:, 1], "height": height}
    )
    fit = fitted(ds.AlleleCounts.from_arrays(rng.binomial(200, p), 200, samples=samples), covariates="height")
    assert covers(fit, "coefficient", 0.003) and fit.summary("coefficient")["sd"].item() < 4e-4
    found = fit.predict(pd.DataFrame({"x": 900, "y": 900, "height": [500, 1500]}))["mean"]
    assert found.tolist() == pytest.approx(special.expit([-1.5, 1.5]), abs=0.08)
    with pytest.raises(ds.InputError, match="height"):
        fit.predict([[1, 2]])


def test_inbreeding_is_estimated_where_there_are_genotypes():
    data = ds.simulate.field(sites=12, loci=3, copies=60, inbreeding=0.4, random_seed=1).data
    fit = fitted(data, quick=True)
    assert covers(fit, "inbreeding", 0.4) and fit.summary("inbreeding")["sd"].item() < 0.05
    assert "360 samples make 12 sites" in " ".join(fit.record["notices"])
    assert ds.BetaField(data.pool_by("site")).settings["inbreeding"] == 0


@pytest.mark.slow
def test_shallow_reads_are_not_taken_for_inbreeding_or_drift():
    genotypes, places = depth.demes(1, fis=0, fst=0, loci=20)
    reads = depth.sequence(genotypes, 2, np.random.default_rng(1))
    fit = fitted(depth.from_file("GT:DP:PL", reads, places), quick=True)
    assert fit.record["settings"]["inbreeding"] == 0 and fit.summary("F")["mean"].item() < 0.04


@pytest.mark.slow
def test_models_with_and_without_inbreeding_are_scored_on_the_same_data():
    data = ds.simulate.field(sites=6, loci=2, copies=60, inbreeding=0.5, random_seed=1).data
    none, nearly_none, some = (
        fitted(data, quick=True, inbreeding=f).idata["log_likelihood"]["count"].mean(("chain", "draw")).sum().item()
        for f in (0, 1e-6, 0.5)
    )
    assert none == pytest.approx(nearly_none, abs=0.5) and some > none + 10


def test_a_sweep_is_mapped_at_the_last_time(tmp_path):
    rng = np.random.default_rng(1)
    places = rng.uniform(0, 100, (14, 2))[[*range(14), *range(8)]]  # six sites are not visited again
    years = np.repeat([2000, 2020], [14, 8])
    table = pd.DataFrame({"sample": [f"s{k}" for k in range(22)], "x": places[:, 0], "y": places[:, 1], "year": years})
    table = table.assign(locus="kdr", count=rng.binomial(100, np.where(years == 2000, 0.1, 0.8)), size=100)
    fitted(ds.read(table), quick=True).save(tmp_path / "fit.nc")
    fit = ds.load(tmp_path / "fit.nc")
    assert fit.predict(np.vstack([places, [50, 50]]))["mean"].to_numpy() == pytest.approx(0.8, abs=0.08)
    assert fit.frequencies().groupby("year")["mean"].mean().tolist() == pytest.approx([0.1, 0.8], abs=0.04)
    assert fit.effects()["clear"].item() and covers(fit, "coefficient", special.logit([0.1, 0.8]) @ [-0.05, 0.05])
    assert fit.record["data"]["sites"] == 14
    assert not ds.BetaField(ds.read(table), covariates="year").settings["trend"]
    assert ds.BetaField(ds.read(table, columns="time=")).survey.sizes.shape == (1, 14)


def test_a_cline_whose_ends_were_sampled_in_two_summers_stays_a_cline():
    rng = np.random.default_rng(1)
    places = rng.uniform(0, 100, (20, 2))
    p = special.expit((places[:, 0] - 50) / 15)
    fit = fitted(data_of(rng.binomial(100, p)[:, None], 100, places, times=1.0 * (p > 0.5)), quick=True)
    assert np.abs(fit.predict(places)["mean"] - p).mean() < 0.05


def test_many_dates_are_put_into_periods():
    rng = np.random.default_rng(1)
    data = data_of(rng.binomial(2, 0.5, (400, 1)), 2, rng.uniform(0, 9, (20, 2)).repeat(20, 0), times=rng.random(400))
    assert 70 < len(ds.BetaField(data).survey.sites) <= 80
    assert len(ds.BetaField(data, nugget="none").survey.sites) == 20


def test_shared_history_makes_no_discoveries_and_a_real_effect_does():
    rng = np.random.default_rng(1)
    places = rng.uniform(0, 100, (16, 2))
    logits = np.outer(places[:, 0] > 50, rng.normal(0, 0.7, 30)) + rng.normal(0, 0.2, (16, 30))
    logits[:, 0] = (places[:, 0] - 50) / 10
    effects = fitted(data_of(rng.binomial(60, special.expit(logits)), 60, places), True, covariates="x").effects()
    assert (effects["lower"] * effects["upper"] > 0).sum() > 6
    assert np.flatnonzero(effects["clear"]).tolist() == [0]


def test_the_screen_finds_a_cline_among_drifting_loci():
    counts, sizes, places = arrays_of(ds.simulate.field(sites=20, loci=15, F=0.04, random_seed=1).data)
    counts[:, 6] = (40 * special.expit((places[:, 0] - 50) / 12)).round()
    table = fitted(data_of(counts, sizes, places), quick=True).outliers()
    assert table.query("outlier")["locus"].tolist() == [table["locus"][6]]


def test_a_fixed_locus_is_left_out_unless_there_is_no_other(surfaces):
    counts, sizes, places = arrays_of(surfaces.data)
    names = [f"L{k}" for k in range(7)]
    plain = ds.BetaField(data_of(counts, sizes, places, loci=names[:6]))
    more = ds.BetaField(
        data_of(np.column_stack([counts, sizes[:, 0]]), np.column_stack([sizes, sizes[:, 0]]), places, loci=names)
    )
    assert more.identity == plain.identity
    assert 'Left out 1 locus that did not vary: "L6".' in more.notices
    absent = fitted(data_of(np.zeros((8, 1)), 100, places[:8]))
    assert absent.converged
    assert absent.frequencies()["upper"].max() < 0.02
    assert "No variation was seen" in " ".join(absent.warnings)


def test_recoding_times_bins_and_reads_are_said():
    counts = np.array([[[1, 6, 3]], [[2, 8, 0]], [[0, 5, 5]], [[4, 4, 2]]])
    places = np.vstack([SITES, SITES[:1]])
    model = ds.BetaField(data_of(counts, None, places, alleles=[["A", "C", "T"]], times=[0, 0, 0, 5]))
    assert (model.survey.tallies.ones.tolist(), model.survey.sizes.tolist()) == ([[6, 8, 5, 4]], [[10, 10, 10, 10]])
    assert model.survey.loci["allele"].item() == "C"
    assert all(words in " ".join(model.notices) for words in ("commonest", "trend in time", "make 3 sites"))
    binned = ds.BetaField(data_of([[1], [2], [3], [4]], 10, np.vstack([SITES, [1, 1]])), spacing=5)
    assert binned.survey.tallies.ones.tolist() == [[5, 2, 3]]
    assert "cells of side 5 map units" in binned.notices[-1]
    pooled = ds.BetaField(data_of([[10], [50], [90]], 100, SITES, pool_sizes=[20] * 3))
    variance = stats.binom(20, 0.3).expect(lambda k: (k / 20 - 0.3) ** 2 + k / 20 * (1 - k / 20) / 100)
    assert pooled.survey.sizes == pytest.approx(0.3 * 0.7 / variance)


def random_counts(sites, loci):
    rng = np.random.default_rng(0)
    return data_of(rng.integers(1, 9, (sites, loci)), 10, rng.uniform(0, 100, (sites, 2)))


@pytest.mark.parametrize(
    ("size", "options", "words"),
    [
        ((5, 3000), {}, "3,000 loci.*--loci.*lattice"),
        ((1200, 1), {}, "1,200 sites.*--spacing"),
        ((200, 100), {}, "20,000 frequencies.*--loci"),
        ((200, 10), {"correlated": True}, "Correlated surfaces take at most"),
        ((2, 1), {}, "2 sites"),
        ((5, 1), {"spacing": 1000}, "smaller --spacing"),
        ((5, 1), {"spacing": -1}, "--spacing must be above 0"),
        ((5, 1), {"correlated": True}, "two loci"),
        ((5, 2), {"factors": 2}, "factors"),
        ((5, 1), {"smoothness": 9}, "0.25 to 5"),
        ((5, 1), {"nugget": "shared"}, '"free" or a number'),
        ((5, 1), {"inbreeding": "free"}, "diploid individuals"),
        ((5, 1), {"covariates": "height"}, 'no column "height"'),
        ((5, 1), {"priors": {"xi": None}}, "range"),
        ((5, 1), {"smoothness": "free", "priors": {"smoothness": pm.Gamma.dist(2, 2)}}, "outside 0.25 to 5"),
    ],
)
def test_bad_input_is_refused(size, options, words):
    with pytest.raises(ds.InputError, match=words):
        ds.BetaField(random_counts(*size), **options)


def test_coordinates_are_needed():
    with pytest.raises(ds.InputError, match="--samples"):
        ds.BetaField(data_of([[1], [2], [3]], 10))


def test_a_saved_fit_of_the_first_format_opens():
    fit = ds.load(Path(__file__).parents[2] / "saved" / "field-format-1.nc")
    assert isinstance(fit, ds.BetaFieldFit)
    assert {"F", "range"} < set(fit.summary().index)
    assert fit.predict([[50, 50]])["mean"].between(0, 1).all()
    assert fit.answer() and fit.methods()[0]


def test_the_allele_is_named_and_can_be_chosen():
    counts = np.array([[[7, 1]], [[6, 2]], [[8, 0]]])
    data = data_of(counts, None, SITES, loci=["kdr"], alleles=[["A", "T"]])
    assert "kdr: A" in ds.BetaField(data).notices[-1]
    for alleles in ("T", ["kdr=T"]):
        assert ds.BetaField(data, alleles=alleles).survey.tallies.ones.tolist() == [[1, 2, 0]]
    fit = fitted(data, quick=True, alleles="T")
    assert 'allele "T" at "kdr"' in fit.answer()[0] and fit.rasters()["predictions.nc"]["allele"].item() == "T"
    with pytest.raises(ds.InputError, match='it has "A", "T"'):
        ds.BetaField(data, alleles="kdr=G")


def test_each_species_has_its_own_allele_and_needs_three_sites():
    counts = np.array([[[6, 2, 0, 0]]] * 3 + [[[0, 0, 1, 7]]] * 3)
    data = data_of(counts, None, np.vstack([SITES, SITES + 1]))
    model = ds.BetaField(data.relabelled(samples=data.samples.assign(kind=list("aaabbb"))), species="kind")
    assert model.survey.tallies.ones.sum(axis=1).tolist() == [18, 21]
    with pytest.raises(ds.InputError, match='species "b" at 1 site'):
        ds.BetaField(data.relabelled(samples=data.samples.assign(kind=list("aaaaab"))), species="kind")


def test_a_fit_stopped_before_any_draw_claims_no_certainty():
    fit = ds.BetaField(data_of([[3], [5], [9]], 12, SITES)).fit(random_seed=1, max_minutes=1e-6, progress=False)
    assert fit.predict(SITES)[["sd", "lower", "upper", "exceedance"]].isna().all(axis=None)
    assert "uncertainty" not in [figure.name for figure in fit.figures()]


def test_longitude_is_no_covariate_across_the_date_line():
    data = data_of([[3], [5], [9]], 12, np.array([[178, 0], [179.5, 1], [-179, 0]]), planar=False)
    with pytest.raises(ds.InputError, match="wraps round"):
        ds.BetaField(data, covariates="longitude")
