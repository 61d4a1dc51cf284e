"""What the studies share: resumable results, real data, and tables with pass marks."""

import argparse
import json
import multiprocessing
import runpy
import sys
import timeit
from collections.abc import Callable, Iterable
from concurrent.futures import ProcessPoolExecutor, as_completed
from pathlib import Path
from typing import Any

import pandas as pd

import driftscape as ds
from driftscape.clock import available_cores
from driftscape.files import plain, write_json

DATA = Path(__file__).resolve().parents[2] / "shared" / "data"
WOLVES = ("wolves/wolvesadmix_corrected.bed", "wolves/wolvesadmix_corrected.coord", None)
REAL = {
    "wolves": WOLVES,
    "poplar sites": ("poplars/poplar.bed", "poplars/poplar.coord", "site"),
    "poplars": ("poplars/poplar.bed", "poplars/poplar.coord", None),
    "Sceloporus": ("sceloporus/sceloporus.vcf", "sceloporus/Scelop.coord", None),
    "Palythoa": ("palythoa/Ptuberculosa_filtered_SNPs.vcf", "palythoa/ind_coordinates.csv", None),
    "horned lizards": ("horned_lizards/HornedLizard_VCF.rda", "horned_lizards/HornedLizard_Pop.rda", None),
    "swallowtails": ("swallowtails/swallowtails.rda", "swallowtails/swallowtails_loc.csv", None),
    "warblers": ("wilsons_warblers/wiwa-snp-genotypes.csv", None, None),
}


def real_data(name: str) -> ds.AlleleCounts:
    genotypes, places, pool_by = REAL[name]
    if name == "warblers":  # only the breeding birds were sampled at home
        return ds.read(DATA / genotypes, where=["Stage=B"])
    return ds.read(DATA / genotypes, samples=DATA / places, pool_by=pool_by)


def shared_history(name: str, seed: int) -> Any:
    """A scenario of the ``histories.py`` that lies beside the real data."""
    from scenarios import Scenario

    return Scenario(*runpy.run_path(str(DATA.parent / "histories.py"))[name](seed))


def best_time(function: Callable[[], Any], calls: int) -> float:
    """Seconds for one call, in the best of three rounds."""
    return min(timeit.repeat(function, number=calls, repeat=3)) / calls


def recovery(fit: ds.Fit, truth: dict[str, Any], names: list[str]) -> dict[str, Any]:
    """For each quantity, its mean over the truth, and whether its interval holds the truth."""
    found: dict[str, Any] = {"converged": fit.converged}
    for name, row in fit.summary(names).iterrows():
        found |= {f"{name} ratio": row["mean"] / truth[name], f"{name} held": row.lower <= truth[name] <= row.upper}
    return found


def show_recovery(study: "Study", title: str, found: pd.DataFrame) -> pd.DataFrame:
    """Means by scenario, and over all."""
    table = found.groupby("scenario", sort=False).mean()
    table.loc["all"] = found.drop(columns="scenario").mean()
    study.show(f"{title}: means of {len(found)} fits", table.round(3))
    return table


class Study:
    """A command with parts. Each finished case is saved, so a stopped study carries on."""

    def __init__(self, name: str, description: str | None) -> None:
        self.folder = Path(__file__).parent / "results" / name
        self.parser = argparse.ArgumentParser(description=description)
        self.parser.add_argument("--afresh", action="store_true", help="forget the saved cases of these parts")
        self.missed = False

    def main(self, usual: dict[str, Callable[["Study"], None]], long: dict[str, Any] | None = None) -> None:
        parts = usual | (long or {})
        explained = f"any of {', '.join(parts)}; by default {', '.join(usual) if long else 'all'}"
        self.parser.add_argument("parts", nargs="*", metavar="PART", help=explained)
        self.options = self.parser.parse_args()
        if unknown := set(self.options.parts) - set(parts):
            self.parser.error(f"no such part: {', '.join(unknown)}")
        # Compiling is no part of any time.
        ds.Admixture(ds.simulate.admixture(side=3, loci=100, random_seed=1).data).fit(quick=True, progress=False)
        for name in self.options.parts or usual:
            parts[name](self)
        sys.exit(int(self.missed))

    def run(
        self, function: Callable[..., dict[str, Any]], cases: Iterable[tuple], parallel: bool = False
    ) -> pd.DataFrame:
        """A row for each case. Leave ``parallel`` off for anything timed."""
        self.folder.mkdir(parents=True, exist_ok=True)
        path = self.folder / f"{function.__name__}.json"
        keyed = {json.dumps(case): case for case in cases}
        saved = json.loads(path.read_text()) if path.exists() else {}
        done = {key: result for key, result in saved.items() if not (self.options.afresh and key in keyed)}
        left = [key for key in keyed if key not in done]

        def keep(key: str, result: dict[str, Any]) -> None:
            done[key] = plain(result)
            write_json(path, done)
            print(f"{function.__name__} {key}", file=sys.stderr, flush=True)

        if parallel and left:
            with ProcessPoolExecutor(available_cores(), multiprocessing.get_context("spawn")) as pool:
                futures = {pool.submit(function, *keyed[key]): key for key in left}
                for future in as_completed(futures):
                    keep(futures[future], future.result())
        else:
            for key in left:
                keep(key, function(*keyed[key]))
        return pd.DataFrame([done[key] for key in keyed])

    def show(self, title: str, table: pd.DataFrame) -> None:
        print(f"\n{title}\n{table.to_string(float_format=lambda value: f'{value:.6g}')}", flush=True)

    def mark(self, claim: str, holds: Any) -> None:
        print(f"{'PASS' if holds else 'MISS'}: {claim}", flush=True)
        self.missed |= not holds
