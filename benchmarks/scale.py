"""How does the admixture fit scale? Run it alone, on an otherwise idle machine."""

import subprocess
import sys
import tempfile
import time
from pathlib import Path
from typing import Any

import numpy as np
from study import Study, real_data

import driftscape as ds
from driftscape.inference.target import matching

REDUCE = """
import sys, time
import driftscape as ds
from driftscape.stats.covariance import sums_of
began = time.perf_counter()
sums_of(ds.read(sys.argv[1]))
peak = next(line for line in open("/proc/self/status") if line.startswith("VmHWM"))
print(time.perf_counter() - began, int(peak.split()[1]) / 1024)
"""


def reduction(samples: int, loci: int) -> dict[str, Any]:
    rng = np.random.default_rng(0)
    with tempfile.TemporaryDirectory() as folder:
        bed = Path(folder) / "large.bed"
        bed.with_suffix(".fam").write_text("".join(f"s{i} s{i} 0 0 0 -9\n" for i in range(samples)))
        bed.with_suffix(".bim").write_text("".join(f"{1 + 20 * i // loci} m{i} 0 {i + 1} A C\n" for i in range(loci)))
        bed.write_bytes(b"\x6c\x1b\x01" + rng.bytes(loci * (samples // 4)))  # a quarter of the calls are missing
        printed = subprocess.run([sys.executable, "-c", REDUCE, bed], check=True, capture_output=True, text=True).stdout
    seconds, megabytes = map(float, printed.split())
    return {"loci": loci, "seconds": round(seconds, 1), "peak_MB": round(megabytes)}


def streaming(study: Study) -> None:
    found = study.run(reduction, [(500, 250_000), (500, 1_000_000)]).set_index("loci")
    study.show("A PLINK file of 500 samples, read and reduced to block sums", found)
    study.mark(
        "a million loci take under a minute and 2 GB", found.seconds.iloc[-1] < 60 and found.peak_MB.iloc[-1] < 2000
    )
    study.mark(
        "memory grows by under a tenth for four times the loci", found.peak_MB.iloc[-1] < 1.1 * found.peak_MB.iloc[0]
    )


def timed(name: str, clusters: int, quick: bool, side: int = 6, loci: int = 4000) -> dict[str, Any]:
    if name == "simulated":
        data = ds.simulate.admixture(clusters=clusters, side=side, loci=loci, m_inf=0.1, random_seed=1).data
    else:
        data = real_data(name)
    began = time.perf_counter()
    fit = ds.Admixture(data, clusters).fit(random_seed=1, quick=quick, progress=False)
    seconds = round(time.perf_counter() - began)
    columns = fit.ancestry()[["mean", "lower", "upper"]].to_numpy().T.reshape(3, -1, clusters)
    size = {"data": name, "N": len(data.samples), "K": clusters, "L": data.census.loci}
    return {**size, "quick": quick, "converged": fit.converged, "seconds": seconds, "ancestry": columns}


def growth(study: Study) -> None:
    shapes = [(2, 6, 4000), (2, 6, 40_000), (3, 6, 4000), (2, 9, 4000), (2, 12, 4000)]
    found = study.run(timed, [("simulated", k, False, side, loci) for k, side, loci in shapes])
    study.show("Full fits of simulated data", found[["N", "K", "L", "converged", "seconds"]])


def _errors(study: Study, names: list[str]) -> Any:
    """Quick and full fits at K = 2, with the quick one's errors in ancestry."""
    rough, full = (study.run(timed, [(name, 2, quick) for name in names]).set_index("data") for quick in (True, False))
    table = full[["N", "converged", "seconds"]].assign(quick_seconds=rough.seconds)
    for name in names:
        ours, exact = np.array(rough.ancestry[name]), np.array(full.ancestry[name])
        ours = ours[..., matching(ours[0].T[None], exact[0].T)[0]]
        table.loc[name, "rms_error"] = np.sqrt(np.mean((ours[0] - exact[0]) ** 2))
        table.loc[name, "largest_error"] = np.abs(ours[0] - exact[0]).max()
        table.loc[name, "width_ratio"] = np.median((ours[2] - ours[1]) / (exact[2] - exact[1]))
    return table.round(3)


def quick(study: Study) -> None:
    table = _errors(study, ["poplar sites", "wolves", "poplars"])
    study.show("Full fits, and the quick method against them", table)
    study.mark(
        "the single poplars converge in 30 minutes", table.converged["poplars"] and table.seconds["poplars"] < 1800
    )
    study.mark("their quick fit takes under 3 minutes", table.quick_seconds["poplars"] < 180)


if __name__ == "__main__":
    Study("scale", __doc__).main({"streaming": streaming, "growth": growth, "quick": quick})
