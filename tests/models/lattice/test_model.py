import gc
import json
from pathlib import Path

import cloudpickle
import numpy as np
import pandas as pd
import pymc as pm
import pytest
from click.testing import CliRunner
from examples import all_figures_show_data, arrays_of, data_of
from shared_data import shared_path
from slow_demes import (
    check_likelihood,
    check_pymc,
    contrast_density,
    lattice_covariance,
    one_map,
    somewhere,
    with_columns,
)

import driftscape as ds
from driftscape.cli import main
from driftscape.clock import Clock

RAGGED = {"missing": 0.2, "copies": (6, 40)}


def holey(loci=400, share=0.2, **options):
    counts, sizes, places = arrays_of(one_map(loci=loci, **options).data)
    typed = np.random.default_rng(0).random(sizes.shape) > share
    return data_of(counts * typed, sizes * typed, places)


def varied():
    data = one_map(**RAGGED).data
    return with_columns(data, height=np.sin(np.arange(len(data.samples))), area=np.arange(len(data.samples)) + 5)


def cut(keep, apart=False):
    """A part of a Gaussian field, which goes on beyond it unless the part is ``apart``."""
    cells, rng = np.indices((7, 9)).reshape(2, -1).T, np.random.default_rng(0)
    kept = keep(*cells.T)
    covariance = lattice_covariance("bounded", (7, 9), 100, 10, land=kept if apart else None)[np.ix_(kept, kept)]
    fields = rng.multivariate_normal(np.zeros(kept.sum()), covariance, 300).T
    return data_of(rng.binomial(400, np.sin(np.pi / 4 + fields) ** 2), 400, cells[kept])


MODELS = {
    "spectral": lambda **own: ds.Lattice(one_map().data, habitat="bounded", **own),
    "spectral, with uncertain edges": lambda **own: ds.Lattice(one_map(loci=200).data, **own),
    "margins": lambda **own: ds.Lattice(cut(lambda x, y: (x > 1) & (y > 2) & (y < 7)), **own),
    "outline": lambda **own: ds.Lattice(cut(lambda x, y: x + y < 7, apart=True), **own),
    "spectral torus, anisotropic": lambda **own: ds.Lattice(one_map().data, habitat="torus", anisotropic=True, **own),
    "ragged": lambda **own: ds.Lattice(varied(), **own),
    "window": lambda **own: ds.Lattice(varied(), habitat="window", anisotropic=True, nugget="none", **own),
    "island": lambda **own: ds.Lattice(varied(), habitat="island", **own),
    "graph": lambda **own: ds.Lattice(varied(), habitat="graph", deme_sizes="area", **own),
    "covariates": lambda **own: ds.Lattice(varied(), covariates="height", scale="probit", power=1.5, **own),
    "few loci with holes": lambda **own: ds.Lattice(holey(loci=6), **own),
    "cube": lambda **own: ds.Lattice(one_map((3, 2, 3), missing=0.1).data, dimensions=3, **own),
}


@pytest.mark.parametrize("name", MODELS)
def test_each_route_has_the_right_gradient(name):
    model = MODELS[name]()
    by_block, selected = check_likelihood(model)
    assert by_block == pytest.approx(selected)
    assert model.likelihood.name == ("spectral" if name.startswith("spectral") else "direct")


@pytest.mark.parametrize(
    "name",
    [pytest.param(name, marks=[pytest.mark.slow] * (name == "window" or "anisotropic" in name)) for name in MODELS],
)
def test_the_sampled_density_is_the_pymc_models(name):
    model = MODELS[name](effective_loci=200 if name in ("margins", "outline") or "edges" in name else 5)
    assert "habitat_factor" in model.priors or "edges" not in name
    check_pymc(model)


def test_the_pymc_model_replicates_its_data_refuses_others_and_can_be_pickled():
    model = ds.Lattice(one_map(loci=400).data, habitat="bounded")
    pickled, slowly = cloudpickle.dumps(model.to_pymc()), {"mode": "FAST_COMPILE"}
    gc.collect()
    plain = cloudpickle.loads(pickled)
    seen = plain.rvs_to_values[plain["covariance"]].data
    at_mode = pm.do(plain, dict(zip(model.priors, np.exp(model.mode(Clock())[0]), strict=True)))
    replicas = pm.draw(at_mode["covariance"], 50, random_seed=1, **slowly)
    assert 0.7 < np.std((seen - replicas.mean(axis=0)) / replicas.std(axis=0)) < 1.3
    with pytest.raises(AssertionError, match="Only the model's own data"):
        pm.logp(at_mode["covariance"], replicas[0]).eval(**slowly)


@pytest.mark.slow
def test_pymcs_own_sampler_and_prior_draws_run_on_the_pymc_model():
    model = ds.Lattice(one_map(loci=400).data, habitat="bounded", nugget="none")  # PyMC diverges on a nugget's ridge
    draws = pm.sample(1000, tune=300, chains=2, model=model.to_pymc(), random_seed=1, progressbar=False)["posterior"]
    interval = model.fit(random_seed=1, progress=False).interval("Nm")
    assert np.quantile(draws["Nm"], [0.05, 0.5, 0.95]) == pytest.approx(interval, rel=0.05)
    assert model.prior_predictive(5, random_seed=1)["prior_predictive"]["covariance"].shape == (1, 5, 20, 20)


@pytest.mark.parametrize("name", [name for name in MODELS if name != "graph"])
def test_the_likelihood_is_that_of_dense_contrasts(name, monkeypatch):
    monkeypatch.setattr(
        "driftscape.models.lattice.model.relative_diversity", lambda _, habitat, *__: np.ones(habitat.demes)
    )
    model = MODELS[name]()
    linked, rows = somewhere(model), model.frequencies.all_rows()
    at = model._spectrum(linked)
    habitat, cells = model.habitat, np.transpose(np.unravel_index(model.demes, model.habitat.shape))
    if name in ("margins", "outline"):
        assert (habitat.margins if name == "margins" else habitat.land) is not None
    covariance = lattice_covariance(habitat.kind, habitat.full_shape, at.theta1, at.theta2, land=habitat.land)
    demes = np.ravel_multi_index((cells + np.array(habitat.margins or [(0, 0)])[:, 0]).T, habitat.full_shape)
    covariance = covariance[np.ix_(demes, demes)] + at.nugget * np.eye(len(demes))
    assert model.likelihood(model.rates(linked))[0] == pytest.approx(
        contrast_density(rows.values, covariance, rows.noise, model.design, rows.weights),
        rel=1e-4 if name == "window" else 1e-9,
    )


@pytest.fixture(scope="module")
def simulation():
    return one_map((7, 6), 1500, m=0.08, m_inf=0.02, **RAGGED)


@pytest.fixture(scope="module")
def fit(simulation):
    return ds.Lattice(simulation.data).fit(random_seed=1, progress=False)


@pytest.mark.slow
def test_wright_fisher_migrants_are_recovered(fit):
    assert fit.converged and fit.supported and fit.stepping_stones and not fit.warnings
    means = fit.summary()["mean"]
    lower, middle, upper = fit.interval("Nm")
    assert lower < 8 < upper and middle == pytest.approx(8, rel=0.12)
    assert means["Nm_inf"] == pytest.approx(2, rel=0.2)
    assert means["correlation_length"] == pytest.approx(1, rel=0.15)
    assert fit.comparison["elpd"].idxmax() == "stepping stones"


def test_mapped_intervals_hold_the_true_frequencies(simulation):
    names = next(simulation.data.chunks()).loci[:40].tolist()
    table = ds.Lattice(simulation.data, map_loci=names).fit(random_seed=1, quick=True, progress=False).frequencies()
    truth = simulation.frequencies[:40].ravel()
    held = (table["lower"] <= truth) & (truth <= table["upper"])
    for unsampled in (True, False):
        assert 0.84 < held[table["observed"].isna() == unsampled].mean() < 0.96


def test_both_routes_smooth_alike(monkeypatch):
    def fitted():
        model = ds.Lattice(one_map(loci=200).data, habitat="bounded", effective_loci=1e7)
        return model.fit(random_seed=1, quick=True, progress=False)

    spectral = fitted()
    monkeypatch.setattr(ds.Habitat, "has_transform", False)
    direct = fitted()
    assert [fit.record["route"] for fit in (spectral, direct)] == ["spectral", "direct"]
    np.testing.assert_allclose(
        *(fit.frequencies()[["mean", "lower", "upper"]] for fit in (spectral, direct)), atol=1e-4
    )


@pytest.mark.slow
def test_islands_are_not_taken_for_stepping_stones():
    data = one_map((5, 5), 800, habitat="island", m=0.03, m_inf=0.02).data
    fit = ds.Lattice(data).fit(random_seed=1, progress=False)
    assert fit.converged and not fit.stepping_stones and not fit.supported
    assert "cannot support an estimate" in fit.answer()[0]
    islands = ds.Lattice(data, habitat="island").fit(random_seed=1, quick=True, progress=False)
    assert list(islands.summary().index) == ["Nm"] and islands.supported
    assert islands.interval("Nm")[1] == pytest.approx(5, rel=0.1)
    assert ds.Lattice(data, habitat="island").estimate().migrants["Nm"][0] == pytest.approx(5, rel=0.1)


def test_missing_calls_bias_nothing_and_cost_loci():
    whole, holed = (ds.Lattice(holey(1500, share, shape=(6, 6))) for share in (0, 0.3))
    assert type(holed.likelihood.data.batches[0]).__name__ == "PooledBatch"
    check_likelihood(holed)
    assert holed.estimate().migrants["Nm"][0] == pytest.approx(whole.estimate().migrants["Nm"][0], rel=0.08)
    assert holed.locus_weight < 0.7 * whole.locus_weight
    assert any("none is imputed" in text for text in holed.notices)


def test_repeated_loci_count_once():
    counts, sizes, places = arrays_of(one_map(loci=400).data)
    once, often = (ds.Lattice(data_of(*(np.repeat(a, n, axis=1) for a in (counts, sizes)), places)) for n in (1, 10))
    assert 0.5 < 10 * often.locus_weight / once.locus_weight < 2


def test_habitats_compare_through_arviz():
    data = one_map((6, 6), 600, habitat="torus", m=0.15, m_inf=0.02, copies=100).data
    table = ds.lattice.compare([ds.Lattice(data, habitat=kind) for kind in ("bounded", "torus", "window", "island")])
    assert table["elpd"].idxmax().startswith("torus") and table["weight"].max() > 0.8
    with pytest.raises(ds.InputError, match="one spacing, scale"):
        ds.lattice.compare([ds.Lattice(data), ds.Lattice(data, scale="arcsine")])


@pytest.mark.parametrize("scale", ["arcsine", "logit", "probit"])
def test_other_scales_agree_on_common_alleles(scale):
    data = one_map((6, 6), 400, deme_size=300, copies=400, pool=(0.3, 0.7)).data
    usual, other = (ds.Lattice(data, scale=name).estimate().migrants["Nm"][0] for name in ("standardised", scale))
    assert other == pytest.approx(usual, rel=0.05)


def test_rare_alleles_on_another_scale_get_a_warning():
    assert "overstates migration" in ds.Lattice(one_map(pool=(0.02, 0.05)).data, scale="arcsine").warnings[0]


def test_a_covariates_effect_is_taken_out():
    counts, sizes, places = arrays_of(one_map((6, 6), 300, pool=0.5, copies=200).data)
    rng = np.random.default_rng(0)
    height = rng.normal(size=36)
    tilted = data_of((counts + np.outer(height, 12 * rng.normal(size=300))).clip(0, 200).round(), sizes, places)
    plain, adjusted = (
        ds.Lattice(with_columns(tilted, height=height + 5e6), covariates=own) for own in (None, "height")
    )
    assert adjusted.estimate().migrants["Nm"][0] == pytest.approx(10, rel=0.25)
    assert plain.estimate().migrants["Nm"][0] < 5
    effects = adjusted.fit(random_seed=1, quick=True, progress=False).effects()
    assert (effects["effect"].abs() > 5 * effects["effect_sd"]).all()


@pytest.mark.slow
def test_a_users_prior_is_obeyed():
    model = ds.Lattice(one_map().data, priors={"Nm": pm.Uniform.dist(1, 3)})
    draws = model.fit(random_seed=1, progress=False).idata["posterior"]["Nm"]
    assert draws.median() > 2.5 and draws.max() < 3 and "Uniform(1" in repr(model)


@pytest.mark.slow
def test_the_command_writes_everything_and_rebuilds_it(tmp_path):
    run = CliRunner().invoke
    assert not run(main, ["simulate", "lattice", "--out", str(tmp_path), "--shape", "5,4", "--loci", "300"]).exit_code
    done = run(main, ["lattice", str(tmp_path / "counts.csv"), "--out", str(out := tmp_path / "fit"), "--quiet"])
    assert done.exit_code == 0 and done.output.splitlines()[-1].startswith("Converged")
    summary = json.loads((out / "summary.json").read_text())
    assert summary["figures"][:6] == ["demes", "correlation", "map", "spectrum", "normality", "traces"]
    assert {"Nm", "Nm_inf", "correlation_length"} <= set(pd.read_csv(out / "parameters.csv")["parameter"])
    before = {name: (out / name).read_text() for name in ("frequencies.csv", "comparison.csv", "fit_tests.csv")}
    for name in before:
        (out / name).unlink()
    assert run(main, ["report", str(out)]).exit_code == 0
    assert before == {name: (out / name).read_text() for name in before}


def test_a_fit_that_runs_out_of_time_still_answers(tmp_path):
    fit = ds.Lattice(one_map().data).fit(random_seed=1, max_minutes=1e-6, progress=False)
    assert fit.verdict.startswith("NOT CONVERGED") and "likelihood-ratio" in fit.answer()[-1]


def test_a_saved_fit_of_format_1_opens():
    fit = ds.load(Path(__file__).parents[2] / "saved" / "lattice-format-1.nc")
    assert isinstance(fit, ds.LatticeFit) and fit.stepping_stones and "Nm = " in fit.answer()[0]
    assert fit.summary()["mean"]["Nm"] == pytest.approx(10, rel=0.3)
    assert len(fit.frequencies()) == 12 and all_figures_show_data(fit)


def test_snails_along_a_shore_form_a_line():
    model = ds.Lattice(ds.read(shared_path("bembicium/PEL1600withCoord.txt")))
    assert model.habitat.shape == (32,) and model.layout.grid.spacing == pytest.approx(50) and len(model.demes) == 22
    assert not model.fit(random_seed=1, quick=True, progress=False).supported
