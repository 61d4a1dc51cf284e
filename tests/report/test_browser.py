"""The report in a real browser: its first screen, what the pointer shows, and stepping through K."""

import html
import json
import os
import re
import shutil
import subprocess

import numpy as np
import pandas as pd
import pytest
from examples import simulated

import driftscape as ds

pytestmark = pytest.mark.slow
EVERY_FORMAT = True
HOSTILE = '</script><img src=x onerror="document.body.append(document.createElement(`b`))">'
PROBE = """<script>addEventListener("load", () => {
  const page = document.documentElement, said = document.getElementById("tip");
  const point = (element, x, y) => {
    const box = element.getBoundingClientRect();
    const place = { clientX: box.left + x * box.width, clientY: box.top + y * box.height };
    element.dispatchEvent(new PointerEvent("pointermove", place));
    return said.hidden ? null : said.textContent;
  };
  const image = name => document.querySelector(`img[data-figure="${name}"]`);
  const hovered = Object.fromEntries(JSON.parse(document.getElementById("regions").textContent).map(
    ([name, regions]) => [name, regions.map(([x, y]) => point(image(name), x, y))]));
  const canvas = document.querySelector("canvas");
  const steps = [...document.querySelectorAll("#steps button")].map(button => {
    button.click();
    return [button.textContent, canvas.toDataURL(), point(canvas, 0.01, 0.5)];
  });
  const first = document.getElementById("first");
  document.title = JSON.stringify({
    overflow: page.scrollWidth - page.clientWidth,
    injected: document.querySelectorAll("b").length,
    broken: [...document.images].filter(one => !one.naturalWidth).length,
    fetched: performance.getEntriesByType("resource").length,
    below: first.querySelector("img").getBoundingClientRect().bottom - innerHeight,
    first: first.textContent, outside: point(image("map"), 0.001, 0.001), hovered, steps,
  });
})</script>"""


def probed(report, folder, size):
    browser = shutil.which("chromium") or shutil.which("google-chrome")
    if browser is None:
        (pytest.fail if os.environ.get("CI") else pytest.skip)("Chromium is not installed")
    page = folder / "page.html"
    page.write_text(report.read_text(encoding="utf-8") + PROBE, encoding="utf-8")
    flags = ["headless", "disable-gpu", "disable-quic", "no-first-run", "disable-background-networking", "dump-dom"]
    flags += ["disable-component-update", "disable-sync", f"window-size={size}", f"user-data-dir={folder / 'profile'}"]
    if hasattr(os, "geteuid") and os.geteuid() == 0:
        flags.append("no-sandbox")
    command = [browser, *(f"--{flag}" for flag in flags), page.as_uri()]
    shown = subprocess.run(command, capture_output=True, text=True, encoding="utf-8", timeout=120).stdout
    return json.loads(html.unescape(re.search("<title>(.*?)</title>", shown, re.DOTALL)[1]))


@pytest.fixture(scope="module")
def compared(tmp_path_factory):
    data, folder = simulated().data, tmp_path_factory.mktemp("compared")
    samples = data.samples.assign(population=np.where(data.samples["x"] < 2, "<b>West</b>", "East"))
    data = data.relabelled(samples=samples.set_axis(pd.Index([HOSTILE, *samples.index[1:]], name="sample")))
    fit = ds.compare(data, 2, folds=2, quick=True, migration_map=False, cores=1, random_seed=1, progress=False).fit
    fit.write(folder)
    return fit, folder


@pytest.mark.parametrize("size", ["1280,900", "500,1000"])
def test_the_first_screen_the_pointer_and_the_steps(compared, tmp_path, size):
    fit, folder = compared
    seen = probed(folder / "report.html", tmp_path, size)
    assert [seen[key] for key in ("overflow", "injected", "broken", "fetched", "outside")] == [0, 0, 0, 0, None]
    assert seen["below"] < 0 and "2 populations" in seen["first"]
    assert not re.search("elpd|nugget|best model's gain|R-hat", seen["first"])

    own = fit.ancestry().query("cluster == 1").iloc[0]
    said = f"{HOSTILE} (<b>West</b>)\nCluster 1: {own['mean']:.0%} ({own.lower:.0%} to {own.upper:.0%})"
    for figure in ("map", "ancestry"):
        assert len(set(seen["hovered"][figure])) == len(fit.samples)
        assert sum(text.startswith(said) for text in seen["hovered"][figure]) == 1
    assert [text.split("\n")[0].endswith("(East)") for text in seen["hovered"]["ancestry"]] == [False] * 8 + [True] * 8

    names, pictures, texts = zip(*seen["steps"], strict=True)
    assert names == ("nonspatial, K = 2", "spatial, K = 2 (chosen)") and pictures[0] != pictures[1]
    assert [" to " in text for text in texts] == [False, True]


def test_the_files_for_other_programs(compared):
    fit, folder = compared
    means = fit.ancestry()["mean"].to_numpy().reshape(-1, 2)
    np.testing.assert_allclose(np.loadtxt(folder / "ancestry.Q"), means, atol=1e-6)
    by_group = pd.read_csv(folder / "clusters_by_group.csv").set_index("group")
    assert by_group.loc["East", "cluster_1"] == pytest.approx(means[(fit.groups == "East").to_numpy(), 0].mean())
    assert by_group[["pure_1", "pure_2", "admixed"]].sum(axis=1).tolist() == [8, 8]
    assert {path.suffix for path in (folder / "figures").glob("map.*")} == {".png", ".pdf", ".svg"}
    assert "&lt;b&gt;West&lt;/b&gt;" in (folder / "figures" / "ancestry.svg").read_text(encoding="utf-8")
