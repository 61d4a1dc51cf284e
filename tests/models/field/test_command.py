import json

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from click.testing import CliRunner
from examples import data_of
from shared_data import shared_path

import driftscape as ds
from driftscape.cli import main
from driftscape.cli.running import Invocation


def run(*arguments):
    return CliRunner().invoke(main, list(map(str, arguments)), catch_exceptions=False)


@pytest.mark.slow
def test_from_simulation_to_report_and_mapped_again(tmp_path):
    assert run("simulate", "field", "--sites", 12, "--loci", 1, "--F", 0.3, "--out", tmp_path).exit_code == 0
    assert json.loads((tmp_path / "truth.json").read_text())["F"] == 0.3
    command, out = ("field", tmp_path / "counts.csv", "--out", tmp_path / "fit", "--cores", 1), tmp_path / "fit"
    result = run(*command)
    assert result.exit_code == 0
    assert result.stdout.splitlines()[-1].startswith("Converged")
    summary = json.loads((out / "summary.json").read_text())
    assert summary["figures"][:6] == ["map", "uncertainty", "exceedance", "correlation", "predictive", "traces"]
    assert pd.read_csv(out / "parameters.csv")["parameter"].tolist()[:2] == ["F", "range"]
    table, raster = pd.read_csv(out / "predictions.csv"), xr.load_dataset(out / "predictions.nc", engine="h5netcdf")
    row = table.iloc[777]
    assert raster["mean"].sel(x=row.x, y=row.y, method="nearest").item() == pytest.approx(row["mean"], abs=1e-6)

    (tmp_path / "places.csv").write_text("Name;X;Y\n=well;10;20\nfarm;30;40\n")
    again = run(*command, "--predict", tmp_path / "places.csv", "--threshold", 0.2, "--resolution", 20)
    assert "already holds this analysis" in again.stderr
    table = pd.read_csv(out / "predictions.csv")
    assert table["place"].tolist() == ["'=well", "farm"]
    expected = ds.load(out).predict([[10, 20], [30, 40]], threshold=0.2)["exceedance"]
    assert table["exceedance"].tolist() == pytest.approx(expected.tolist())


@pytest.mark.parametrize(
    ("headings", "origin", "options", "table"),
    [
        ("Laenge,Breite", (-117, 36), ["--columns", "longitude=Laenge,latitude=Breite"], "Laenge,Breite\nA,-117,36"),
        ("Laenge,Breite", (-117, 36), ["--columns", "longitude=Laenge,latitude=Breite"], "lon,lat\nA,-117,36"),
        ("x,y", (500_000, 3_983_948), ["--crs", "EPSG:32611"], "x,y\nA,500000,3983948"),
        ("x,y", (500_000, 3_983_948), ["--crs", "EPSG:32611"], "lon,lat\nA,-117,36"),
    ],
)
def test_places_to_predict_are_read_with_the_options_of_the_data(
    tmp_path, monkeypatch, headings, origin, options, table
):
    step = 10_000 if "--crs" in options else 0.1
    rows = [f"s{i},L,{5 + 3 * i},40,{origin[0] + step * (i % 3)},{origin[1] + step * (i // 3)}" for i in range(6)]
    (tmp_path / "counts.csv").write_text("\n".join([f"sample,locus,count,size,{headings}", *rows]))
    (tmp_path / "places.csv").write_text(f"name,{table}\n")
    mappings = []
    monkeypatch.setattr(Invocation, "run", lambda self, *arguments: mappings.append(self.mapping))
    run("field", tmp_path / "counts.csv", "--predict", tmp_path / "places.csv", *options, "--out", tmp_path / "fit")
    assert mappings[0]["places"]["index"] == ["A"]
    assert mappings[0]["places"]["data"][0] == pytest.approx([-117, 36], abs=1e-4)


@pytest.mark.parametrize(
    "options", [("--threshold", 2), ("--resolution", 1e-4), ("--predict", "absent.csv"), ("--nugget", "lots")]
)
def test_a_bad_option_is_refused_before_fitting(tmp_path, options):
    ds.simulate.field(sites=5, loci=1, random_seed=1).save(tmp_path)
    assert run("field", tmp_path / "counts.csv", "--out", tmp_path / "fit", *options).exit_code == 2
    assert not (tmp_path / "fit").exists()


def test_a_map_across_the_date_line_with_awkward_names(tmp_path):
    places = np.array([[178, -17], [179, -18], [-179, -16], [-178, -19.0]])
    data = data_of([[1], [5], [30], [38]], 40, places, planar=False, loci=["<b>$\\x$</b>"])
    fit = ds.BetaField(data).fit(random_seed=1, quick=True, progress=False)
    fit.set_mapping(resolution=25)
    fit.write(tmp_path)
    assert "<b>" not in (tmp_path / "report.html").read_text(encoding="utf-8")
    assert len(json.loads((tmp_path / "summary.json").read_text())["figures"]) == 7
    raster = xr.load_dataset(tmp_path / "predictions.nc", engine="h5netcdf")
    assert raster["longitude"].attrs["units"] == "degrees_east"
    assert raster[raster["mean"].attrs["grid_mapping"]].attrs["grid_mapping_name"] == "latitude_longitude"
    assert np.ptp(raster["longitude"].to_numpy()) < 5
    west, east = raster["mean"].sel(longitude=[178, 182], method="nearest").mean(["locus", "latitude"])
    assert west < 0.4 < east
    assert pd.read_csv(tmp_path / "predictions.csv")["longitude"].abs().between(177, 180).all()


def test_a_malaria_marker():
    columns = "locus=mutation,count=present,size=tested"
    data = ds.read(shared_path("malaria_markers/sulphadoxine.rda"), columns=columns, loci="dhps 540E")
    fit = ds.BetaField(data, spacing=500).fit(random_seed=1, quick=True, progress=False)
    east, west = fit.predict([[33, 0], [-5, 12]])["mean"]  # Uganda, and Burkina Faso
    assert east > 0.5 and west < 0.1


@pytest.mark.slow
def test_the_snapdragon_cline():
    files = [shared_path(f"antirrhinum/{name}.csv") for name in ("parents_2012_genotypes", "GPS_positions")]
    data = ds.read(files[0], samples=files[1], loci="ros_assembly_567004,ros_assembly_715001")
    with pytest.raises(ds.InputError, match="--spacing"):
        ds.BetaField(data)
    table = ds.BetaField(data, spacing=200).fit(random_seed=1, quick=True, progress=False).frequencies()
    large = table[table["size"] > 50]
    assert (large["mean"] - large["count"] / large["size"]).abs().max() < 0.1
    assert np.ptp(large.query("locus == 'ros_assembly_567004'")["mean"]) > 0.3
