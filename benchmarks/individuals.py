"""Hundreds or thousands of individuals, from command to report. Run it alone, on an otherwise idle machine.

The parts "real" and "sites" take about twenty minutes together. The others are long, and run only when named.
"""

import json
import os
import re
import resource
import shutil
import subprocess
import sys
import tempfile
import time
from contextlib import suppress
from pathlib import Path

import numpy as np
import pandas as pd
import psutil
from landscapes import individuals, write_plink
from study import DATA, REAL, Study

SEED = 1000
_UNITS = {"s": 1, "min": 60, "h": 3600}


def measured(command, environment=None):
    """Run a command. Returns what it wrote to standard error, its seconds, and the peak memory of all its processes."""
    with tempfile.TemporaryFile("w+") as log:
        began, peak = time.perf_counter(), 0
        process = psutil.Popen(command, stdout=subprocess.DEVNULL, stderr=log, env=environment)
        while process.poll() is None:
            with suppress(psutil.Error):
                peak = max(peak, sum(one.memory_info().rss for one in (process, *process.children(recursive=True))))
            time.sleep(0.2)
        log.seek(0)
        said = log.read()
    if process.returncode:
        raise RuntimeError(said)
    return said, time.perf_counter() - began, peak / 1e9


def command(data, words, source=None):
    """``data`` is the name of a real set, or the individuals, places, loci and populations of a simulated one.

    ``source`` is the ``src`` folder of another version to run.
    """
    with tempfile.TemporaryDirectory() as name:
        folder, truth = Path(name), None
        if isinstance(data, str):
            files = [str(DATA / REAL[data][0]), "--samples", str(DATA / REAL[data][1])]
        else:
            scenario = individuals(SEED, *data)
            files, truth = write_plink(scenario, folder), scenario.truth["w"]
        arguments = [*words.split(), *files, "--seed", str(SEED), "--out", str(folder / "out")]
        environment = source and os.environ | {"PYTHONPATH": source}
        said, seconds, memory = measured([sys.executable, "-m", "driftscape", *arguments], environment)
        summary = json.loads((folder / "out" / "summary.json").read_text())
        w = pd.read_csv(folder / "out" / "ancestry.csv")["mean"].to_numpy()
    w = w.reshape(-1, summary["settings"]["clusters"])
    number, unit, expected_memory = re.search(r"Expect about ([\d.]+) (\w+) and ([\d.]+) GB", said).groups()
    error = np.nan
    if truth is not None and truth.shape == w.shape:
        w = w[:, (truth.T @ w / np.linalg.norm(w, axis=0)).argmax(axis=1)]
        error = np.sqrt(np.mean((w - truth) ** 2))
    label = data if isinstance(data, str) else "{:,} at {:,} places, {:,} loci:".format(*data)
    return {
        "case": f"{label} {words}",
        "K": w.shape[1],
        "converged": summary["converged"],
        "seconds": round(seconds),
        "expected": float(number) * _UNITS[unit],
        "GB": round(memory, 1),
        "expected GB": float(expected_memory),
        "RMSE": round(error, 3),
        "w": w,
        "log": said,
    }


def table(study, title, cases, limits, gigabytes):
    found = study.run(command, cases).set_index("case")
    study.show(title, found.drop(columns=["w", "log"]).assign(limit=limits).dropna(axis=1, how="all"))
    for (case, row), limit in zip(found.iterrows(), limits, strict=True):
        fits = row.converged and row.seconds < limit and gigabytes > row.GB
        study.mark(f"{case} converges in {limit:,} s and {gigabytes} GB", fits)
    ratios = pd.concat([found.expected / found.seconds, found["expected GB"] / found.GB])
    study.mark("every estimate is within a factor of three", ratios.between(1 / 3, 3).all())
    return found


def fastmixture(name):
    def cpu_seconds():
        return sum(resource.getrusage(resource.RUSAGE_CHILDREN)[:2])

    with tempfile.TemporaryDirectory() as folder:
        stem, before = (DATA / REAL[name][0]).with_suffix(""), cpu_seconds()
        options = ["--bfile", str(stem), "--K", "2", "--threads", "2", "--out", f"{folder}/q"]
        seconds = measured(["fastmixture", *options])[1]
    return {"data": name, "seconds": round(seconds, 1), "CPU seconds": round(cpu_seconds() - before, 1)}


def real(study):
    cases = [
        ("wolves", "fit -K 2"),
        ("wolves", "compare"),
        *(("poplars", w) for w in ("fit -K 2", "fit -K 3", "compare")),
    ]
    table(study, "Real data", cases, [30, 180, 180, 360, 600], 4)
    if shutil.which("fastmixture"):
        found = study.run(fastmixture, [("wolves",), ("poplars",)]).set_index("data")
        study.show("fastmixture's point estimate at K = 2", found)
    else:
        print("fastmixture is not on the path, so it was not timed.")


def against(study):
    """This version and that of ``--source`` take turns. Compile both first."""
    cases = [(name, words) for words in ("fit -K 2", "compare") for name in ("wolves", "poplars")]
    found = study.run(command, [(*case, source) for case in cases for source in (None, study.options.source)])
    ours, theirs = (found.iloc[first::2].set_index("case")[["K", "converged", "seconds", "GB"]] for first in (0, 1))
    ratio = (ours.seconds / theirs.seconds).round(2)
    study.show("Against another version", ours.join(theirs, rsuffix=" there").assign(ratio=ratio))


def sites(study):
    cases = [((1500, 40, loci, 3), "compare --max-clusters 4 --max-minutes 15") for loci in (100, 10_000)]
    table(study, "Three populations at 40 sites", cases, [900, 900], 4)


def apart(study):
    cases = [
        ((1000, 1000, 3000, 2), "fit -K 2"),
        *(((400, 400, 3000, 2), f"fit -K 2{how}") for how in ("", " --exact")),
    ]
    found = table(study, "Every individual at a place of its own", cases, [900, 900, 1800], 4)
    gap = np.abs(np.subtract(*found.w.iloc[1:]))
    print(f"Mean ancestries differ from the exact route's by {gap.mean():.4f} on average, and {gap.max():.4f} at most.")
    study.mark("no mean ancestry is 0.02 from the exact route's", gap.max() < 0.02)


def limit(study):
    cases = [((count, 300, 3000, 2), "fit -K 2 --max-minutes 60") for count in (500, 5000)]
    table(study, "Up to the limit", cases, [3600, 3600], 8)


if __name__ == "__main__":
    individually = Study("individuals", __doc__)
    individually.parser.add_argument("--source", help="for against: the src folder of another version")
    individually.main({"real": real, "sites": sites}, {"apart": apart, "limit": limit, "against": against})
