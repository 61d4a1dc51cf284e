import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from click.testing import CliRunner
from examples import all_figures_show_data, arrays_of, data_of
from shared_data import shared_path
from slow_demes import (
    check_likelihood,
    check_pymc,
    contrast_density,
    panel,
    shift,
    somewhere,
    star_covariance,
    with_columns,
)

import driftscape as ds
from driftscape.cli import main
from driftscape.clock import Clock

RAGGED = {"missing": 0.2, "copies": (10, 40)}
CASES = {
    "torus": ({}, {"habitat": "torus", "reach": 2, "nugget": "free"}),
    "bounded": ({}, {"habitat": "bounded", "migration": "axes"}),
    "open": ({}, {"habitat": "open", "migration": "isotropic", "scale": "arcsine"}),
    "graph": ({}, {"habitat": "graph"}),
    "directional": (RAGGED, {"habitat": "bounded", "nugget": "free"}),
    "open, longer": (RAGGED, {"habitat": "open", "lag_classes": [1, 1.5]}),
    "dormant": (RAGGED, {"habitat": "torus", "order": 2, "deme_sizes": "area"}),
    "window": (RAGGED, {"habitat": "window"}),
    "irregular": (RAGGED, {"habitat": "irregular"}),
    "lag classes": (RAGGED, {"habitat": "irregular", "lag_classes": "1,2"}),
    "own classes": (RAGGED, {"habitat": "torus", "migration": {"down": [(1, 0), (1, 1)], "up": [(-1, 0)]}}),
}


def model_of(name, **more):
    design, options = CASES[name]
    data = panel(**design).data
    return ds.STAR(
        with_columns(data, area=1 + data.samples["x"]), effective_loci=7, **{"nugget": "none", **options}, **more
    )


@pytest.mark.parametrize("name", CASES)
def test_every_route_has_the_right_gradient_and_they_agree(name):
    usual = model_of(name)
    routes, linked = list(usual.structure.costs(usual.pattern)), somewhere(usual)
    assert len(routes) == (1 if name == "window" else 2 if CASES[name][0] else 3)
    for route in routes:
        model = model_of(name, route=route)
        by_block, selected = check_likelihood(model)
        assert by_block == pytest.approx(selected)
        assert model.likelihood(model.rates(linked))[0] == pytest.approx(
            usual.likelihood(usual.rates(linked))[0], rel=1e-10
        )


@pytest.mark.parametrize("name", [pytest.param(name, marks=[pytest.mark.slow] * (name != "window")) for name in CASES])
def test_the_sampled_density_is_the_pymc_models(name):
    check_pymc(model_of(name))


@pytest.mark.parametrize("name", ["torus", "bounded", "directional", "open, longer", "dormant", "own classes"])
def test_the_likelihood_is_that_of_dense_contrasts(name):
    model = model_of(name)
    linked, eye = somewhere(model), np.eye(12)
    rates = model._named_rates(linked)
    step = rates.stay * eye
    for rate, offsets in zip(rates.moves, model.pattern.offsets, strict=True):
        step = step + rate * np.mean([shift((3, 4), offset, model.kind) for offset in offsets], axis=0)
    drift = np.append(
        rates.drift / (np.ones(12) if model.structure.sizes is None else model.structure.sizes), np.zeros(12)
    )
    step = np.block([[step, rates.dormancy * eye], [eye, 0 * eye]])
    covariance = star_covariance(step, drift, model.panel.demes, model.panel.times)
    values, noise, _ = model.frequencies.all_rows()
    assert model.likelihood(model.rates(linked))[0] == pytest.approx(
        contrast_density(values, covariance, noise + rates.nugget)
    )


def test_loci_with_their_own_holes_agree_by_filter_and_direct():
    data = panel(loci=5).data
    counts, sizes, places = arrays_of(data)
    typed = np.random.default_rng(0).random(sizes.shape) > 0.3
    holed = data_of(counts * typed, sizes * typed, places, times=data.samples["time"])
    models = [ds.STAR(holed, route=route) for route in ("filter", "direct")]
    first, second = (model.likelihood(model.rates(somewhere(models[0]))) for model in models)
    assert [first[0], *first[1]] == pytest.approx([second[0], *second[1]])


@pytest.fixture(scope="module")
def simulation():
    return panel((4, 4), (3, 4, 6, 11), 1200, flow=(0, -0.8), m=0.12, m_inf=0.04, deme_size=60, **RAGGED)


@pytest.fixture(scope="module")
def fit(simulation):
    names = next(simulation.data.chunks()).loci[:40].tolist()
    return ds.STAR(simulation.data, map_loci=names).fit(random_seed=1, progress=False)


@pytest.mark.slow
def test_wright_fisher_rates_and_direction_are_recovered(fit):
    assert fit.converged and fit.directed and not fit.warnings
    assert fit.summary()["mean"][["N", "m", "m_inf"]].tolist() == pytest.approx([60, 0.12, 0.04], rel=0.15)
    assert fit.flow == pytest.approx([0, -0.048], abs=0.01) and "towards the south" in fit.answer()[1]
    assert fit.comparison["elpd"].idxmax() == "directional"
    check = fit.record["last_time_check"]
    assert check["refitted"] and 0.87 < check["coverage"] < 0.93 and check["error_over_locus_mean"] < 1


@pytest.mark.slow
def test_filled_cells_hold_the_true_frequencies(fit, simulation):
    table, truth = fit.frequencies(), simulation.frequencies[:40].ravel()
    held = (table["lower"] <= truth) & (truth <= table["upper"])
    assert 0.85 < held[table["observed"].isna()].mean() < 0.95
    widths = fit.forecasts().eval("width = upper - lower").groupby("time")["width"].mean()
    assert widths.index.tolist() == [12, 21] and widths[12] < widths[21]


def test_forecasts_hold_the_true_future(simulation):
    past = simulation.data.select_samples(simulation.data.samples["time"] < 11)
    names = next(past.chunks()).loci[:100].tolist()
    table = ds.STAR(past, forecast=5, map_loci=names).fit(random_seed=1, quick=True, progress=False).forecasts()
    truth = simulation.frequencies[:100, -1].ravel()
    assert 0.86 < ((table["lower"] <= truth) & (truth <= table["upper"])).mean() < 0.94


@pytest.mark.slow
def test_no_direction_is_claimed_where_there_is_none():
    model = ds.STAR(panel((5, 5), (0, 1, 3), 600, habitat="torus").data, habitat="torus")
    fit = model.fit(random_seed=1, progress=False)
    assert fit.converged and fit.record["route"] == "spectral" and "no clear direction" in fit.answer()[1]
    assert model.yule_walker().deme_size == pytest.approx(100, rel=0.3)
    assert model.yule_walker("plain").deme_size < 30

    assert "by chance" not in fit.answer()[1]
    flow = fit.idata["posterior"]["flow_x"].values
    flow += 2.2 * flow.std() - flow.mean()  # zero is outside its 90% interval, and inside the 99% region
    assert fit.interval("flow_x")[0] > 0 and fit.direction == "none" and "named only at 99%" in fit.answer()[1]


@pytest.mark.slow
def test_dormancy_is_recovered():
    data = panel((8,), (0, 1, 2, 3, 5), 1500, dormancy=0.3, copies=200, deme_size=50).data
    fit = ds.STAR(data, order=2, migration="isotropic").fit(random_seed=1, quick=True, progress=False)
    assert fit.summary()["mean"][["N", "m", "dormancy"]].tolist() == pytest.approx([50, 0.1, 0.3], rel=0.15)


def test_rare_alleles_do_not_break_the_standardised_scale():
    data = panel((10,), (0, 1, 2, 4, 7), 2500, pool=(0.05, 0.1), copies=20).data
    fit = ds.STAR(data, migration="isotropic").fit(random_seed=1, quick=True, progress=False)
    assert fit.summary()["mean"][["N", "m"]].tolist() == pytest.approx([100, 0.1], rel=0.2)


@pytest.mark.slow
def test_one_time_gives_only_what_it_can(tmp_path):
    data = panel((4, 4), (7,), 800).data
    check_pymc(model := ds.STAR(data))
    fit = model.fit(random_seed=1, progress=False)
    assert fit.converged and list(fit.summary().index) == ["Nm", "Nm_inf"] and "cannot be estimated" in fit.answer()[0]
    assert fit.interval("Nm")[1] == pytest.approx(10, rel=0.25)
    fit.write(tmp_path)
    assert not (tmp_path / "forecasts.csv").exists()
    with pytest.raises(ds.InputError, match="One sampling time shows no direction"):
        ds.STAR(data, migration="directional")


def test_times_are_rounded_to_generations_with_a_notice():
    data = panel().data
    model = ds.STAR(with_columns(data, time=2000 + 1.1 * data.samples["time"]))
    assert model.panel.distinct_times.tolist() == [0, 1, 4] and "rounded to whole generations" in model.notices[0]


@pytest.mark.parametrize(
    ("change", "options", "message"),
    [
        (lambda table: table.drop(columns="time"), {}, "no sampling times.*driftscape lattice"),
        (lambda table: table.assign(time=table["time"].mask(table["x"] > 1)), {}, "time is missing for"),
        (lambda table: table.assign(time=table["time"] / 100), {}, "--generation-time"),
        (lambda table: table, {"habitat": "window", "order": 2}, "A window takes neither"),
        (lambda table: table, {"habitat": "graph", "migration": "axes"}, "no directions"),
        (lambda table: table, {"lag_classes": [0.2]}, "no two demes"),
        (lambda table: table, {"forecast": "soon"}, "numbers above 0"),
        (lambda table: table, {"route": "spectral"}, "direct or filter does"),
        (lambda table: table, {"spacing": 0.01}, "past the limit"),
    ],
)
def test_what_cannot_be_fitted_is_refused(change, options, message):
    data = panel().data
    with pytest.raises(ds.InputError, match=message):
        ds.STAR(data.relabelled(samples=change(data.samples)), **options)


@pytest.mark.slow
def test_the_command_writes_everything(tmp_path):
    panel((6,), (0, 1, 3), 200).save(tmp_path)
    done = CliRunner().invoke(main, ["star", str(tmp_path / "counts.csv"), "--out", str(tmp_path / "fit"), "--quiet"])
    assert done.exit_code == 0 and done.output.splitlines()[-1].startswith("Converged")
    summary = json.loads((tmp_path / "fit" / "summary.json").read_text())
    assert summary["figures"][:6] == ["demes", "stencil", "correlogram", "map", "forecast", "traces"]
    assert {"N", "m", "m_inf", "flow_x"} <= set(pd.read_csv(tmp_path / "fit" / "parameters.csv")["parameter"])
    assert len(pd.read_csv(tmp_path / "fit" / "forecasts.csv")) == 12 * 2 * 6


def test_a_saved_fit_of_format_1_opens():
    fit = ds.load(Path(__file__).parents[2] / "saved" / "star-format-1.nc")
    assert isinstance(fit, ds.STARFit) and "towards the east" in fit.answer()[1]
    assert fit.summary()["mean"]["N"] == pytest.approx(100, rel=0.3)
    assert len(fit.forecasts()) == 24 and all_figures_show_data(fit)


@pytest.mark.slow
def test_snails_in_ponds_are_irregular_sites():
    model = ds.STAR(ds.read(shared_path("drepanotrema/dd.genind.RData")))
    assert model.kind == "irregular" and (len(model.layout.names), len(model.panel.demes)) == (25, 42)
    fit = model.fit(random_seed=1, quick=True, progress=False)
    assert all_figures_show_data(fit)


@pytest.mark.parametrize(("pooled", "large"), [(False, False), (True, False), (True, True)])
def test_inbreeding_is_measured_in_individuals_and_gets_a_nugget_in_pools(pooled, large, monkeypatch):
    if large:
        monkeypatch.setattr("driftscape.models.star.model._TRIED", 0)
    simulation, rng = panel(loci=300, times=(0, 1, 2, 4)), np.random.default_rng(0)
    p = np.repeat(simulation.frequencies.reshape(300, -1).T, 15, axis=0)
    genotypes = np.where(rng.random(p.shape) < 0.5, 2 * rng.binomial(1, p), rng.binomial(2, p))
    table = simulation.data.samples.iloc[np.repeat(np.arange(48), 1 if pooled else 15)]
    counts, copies = (genotypes.reshape(48, 15, -1).sum(axis=1), 30) if pooled else (genotypes, 2)
    data = data_of(counts, copies, table[["x", "y"]].to_numpy(), times=table["time"].to_numpy())
    model = ds.STAR(data, migration="isotropic")
    assert model.frequencies.inbreeding == pytest.approx(0 if pooled else 0.5, abs=0.02)
    assert model.nugget == ("free" if pooled else "none")
    assert np.exp(model._trial().mode(Clock())[0][0]) == pytest.approx(100, rel=0.3)
