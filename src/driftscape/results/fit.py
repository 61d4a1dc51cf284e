"""A fitted model: an ArviZ DataTree with names, a verdict, summaries and files."""

import json
import textwrap
import zlib
from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from dataclasses import asdict
from html import escape
from pathlib import Path
from typing import Any, ClassVar
from warnings import warn

import numpy as np
import pandas as pd
import xarray as xr

from driftscape.data.counts import AlleleCounts
from driftscape.data.groups import groups_of
from driftscape.data.places import Places
from driftscape.data.time_scale import TimeScale
from driftscape.files import plain, write_netcdf
from driftscape.notes import Finding, for_caller
from driftscape.report.parts import Figure, ReportTable
from driftscape.results.basics import GROUPS, Basics
from driftscape.results.tree import RECORD, Record, entry_labels, places_in, sample_columns
from driftscape.words import counted, rounded

INTERVAL = 0.9
_PRINTED_WIDTH, _PRINTED_ROWS = 100, 20
_UNSAVED = "unused_columns"  # in the tree's encoding, which xarray does not write
_SUMMARY_KEYS = (
    "converged",
    "status",
    "verdict",
    "ess_min",
    "r_hat_max",
    "divergences",
    "effective_loci",
    "seconds",
)
_TRACES = (
    "Traces",
    "The quantities that mixed most slowly, a colour a chain. Converged chains overlap and show no trend.",
)

RIBATET = (
    "Ribatet M, Cooley D, Davison AC (2012). Bayesian inference from composite likelihoods, with an "
    "application to spatial extremes. Statistica Sinica 22: 813-845."
)


class Fit(ABC):
    """What every model's ``fit`` returns.

    Attributes
    ----------
    idata
        The ArviZ DataTree. Parameters are in the user's units.
    record
        Settings, seed, versions, verdict and warnings, as saved with the tree.
    outputs
        The files that ``write`` may make, beside the figures.
    """

    outputs: ClassVar[tuple[str, ...]] = ("fit.nc", "report.html", "summary.json", "parameters.csv")
    pictures: ClassVar[tuple[str, ...]] = ()  # the figures that may open the report, best first; else the first
    untraced: ClassVar[tuple[str, ...]] = ()  # quantities whose traces would only repeat another's

    def __init__(self, idata: xr.DataTree) -> None:
        self.idata = idata
        self.record: Record = json.loads(idata.attrs[RECORD])

    @property
    def converged(self) -> bool:
        """Whether the chains passed every check; see ``verdict``."""
        return self.record["converged"]

    @property
    def verdict(self) -> str:
        """Whether the fit converged and, if not, what is at fault and what to change."""
        return self.record["verdict"]

    @property
    def warnings(self) -> list[str]:
        """What to know before using the result, starting with the verdict if that is bad."""
        return self.cautions if self.converged else [self.verdict, *self.cautions]

    @property
    def cautions(self) -> list[str]:
        """The warnings, less the verdict."""
        # The first format saved its doubts among its warnings.
        doubts = self._doubts() if self.record["format_version"] > 1 else []
        return list(dict.fromkeys([*map(for_caller, doubts), *self.record["warnings"]]))

    def _doubts(self) -> list[str]:
        """What in the estimates themselves should hold a user back."""
        return []

    @property
    def findings(self) -> tuple[Finding, ...]:
        """What the screens found in the data, each with its ``kind``, ``text``, ``samples`` and ``loci``."""
        return tuple(
            Finding(entry["kind"], entry["text"], tuple(entry["samples"]), tuple(entry["loci"]))
            for entry in self.record.get("findings", ())
        )

    @property
    def effective_loci(self) -> float:
        """How many independent loci the data were taken to be worth."""
        return self.record["effective_loci"]

    @property
    def samples(self) -> pd.DataFrame:
        """The samples table, as it was when the model was fitted. Only the columns that were used are ever saved."""
        saved = pd.DataFrame(**self.record["sample_columns"]).rename_axis("sample")
        return saved.join(self.idata.encoding.get(_UNSAVED, saved[[]]))

    @property
    def fitted_rows(self) -> np.ndarray:
        """The positions in ``samples`` of those that shaped the model."""
        return np.arange(len(self.samples))

    @property
    def places(self) -> Places | None:
        """Where the samples were taken, if that was given."""
        return places_in(self.idata)

    @property
    def groups(self) -> pd.Series | None:
        """Each sample's group, from ``--groups`` or else its population; None if there are none."""
        return groups_of(self.samples, self.record.get("groups"))

    @property
    def time_scale(self) -> TimeScale:
        """Turns generations into the times that the user gave."""
        return TimeScale(**self.record.get("time_scale", {}))

    @property
    def basics(self) -> Basics | None:
        """Heterozygosity, FST and principal components of the data; None if the fit was saved without them."""
        held = {name: self.idata[name].to_dataset() for name in GROUPS if name in self.idata.children}
        return Basics(held) if held else None

    def label_as(self, data: AlleleCounts, basics: Basics) -> None:
        """Take the groups and the times of the data that were fitted, and their ``basics``. No estimate changes."""
        self.idata = self.idata.drop_nodes(GROUPS, errors="ignore")
        for name, group in basics.groups.items():
            self.idata[name] = xr.DataTree(group)
        self.amend(groups=data.group_column, time_scale=asdict(data.time_scale), blur=data.blur)
        if self.record["sample_columns"]["index"] == list(data.samples.index):  # some models fit pools of them
            used = sample_columns(data.samples, self.places, self.record["settings"], data.group_column)
            self.amend(sample_columns=used)
            self.idata.encoding[_UNSAVED] = data.samples.drop(columns=used["columns"])

    def take_remarks(self, data: AlleleCounts) -> None:
        """Take the data's name, notices and warnings, in place of those of an earlier reading of the same counts."""
        now = {"notices": data.notices, "warnings": data.warnings}
        before, record = self.record.get("reading", now), plain(self.record)
        own = {kind: [text for text in record[kind] if text not in before[kind]] for kind in now}
        said = {kind: list(dict.fromkeys([*now[kind], *own[kind]])) for kind in now}
        self.amend(reading=now, data={**record["data"], "name": data.name}, **said)

    def amend(self, **changes: Any) -> None:
        """Change entries of the record, in the tree too."""
        self.record = plain({**self.record, **changes})
        self.idata.attrs[RECORD] = json.dumps(self.record)

    def summary(self, var_names: Sequence[str] | str | None = None) -> pd.DataFrame:
        """Mean, standard deviation, equal-tailed 90% interval, bulk ESS and R-hat, a row an entry.

        By default, every parameter that has no table of its own.
        """
        import arviz_stats  # noqa: F401  (registers the accessor)

        names = self.parameter_names if var_names is None else [var_names] if isinstance(var_names, str) else var_names
        parts = []
        for name in names:
            draws = self.idata["posterior"].to_dataset()[name]
            blank = np.full(draws.shape[2:], np.nan)
            columns: dict[str, Any] = {
                "mean": draws.mean(("chain", "draw")),
                "sd": blank,
                "lower": blank,
                "upper": blank,
            }
            if draws.sizes["draw"] > 1:
                interval = draws.azstats.eti(prob=INTERVAL, dim=["chain", "draw"])
                columns["sd"] = draws.std(("chain", "draw"), ddof=1)
                columns |= {bound: interval.sel(ci_bound=bound) for bound in ("lower", "upper")}
            columns |= {key: self._diagnostic(key, name, blank) for key in ("ess", "r_hat")}
            parts.append(pd.DataFrame({key: np.ravel(value) for key, value in columns.items()}, entry_labels(draws)))
        return pd.concat(parts).rename_axis("parameter")

    def _diagnostic(self, group: str, name: str, blank: np.ndarray) -> Any:
        return self.idata[group].to_dataset().get(name, blank) if group in self.idata.children else blank

    @property
    def parameter_names(self) -> list[str]:
        """The quantities that ``summary`` lists by default."""
        return self.record.get("reported") or [str(name) for name in self.idata["posterior"].data_vars]

    @property
    def _overall_names(self) -> list[str]:
        return [name for name in self.parameter_names if "sample" not in self.idata["posterior"][name].dims]

    def tables(self) -> dict[str, pd.DataFrame]:
        """The tables that a run writes, by file name."""
        return {"parameters.csv": self.summary().reset_index()}

    def rasters(self) -> dict[str, xr.Dataset]:
        """The maps that a run writes as netCDF, by file name."""
        return {}

    def files(self) -> dict[str, bytes]:
        """Any other files that a run writes, by name."""
        return {}

    def steps(self) -> dict[str, Any] | None:
        """Ancestry under several models, if the report should let its reader step through them."""
        return None

    @property
    def picture(self) -> str:
        """The name of the figure that opens the report."""
        names = [figure.name for figure in self.figures()]
        return next((name for name in (*self.pictures, *names) if name in names), "")

    def report_tables(self) -> list[ReportTable]:
        """The tables that the report shows."""
        local = [name for name in self.parameter_names if name not in self._overall_names]
        parts = {"Parameters": self._overall_names, "By sample": local}
        caption = "Posterior means with 90% intervals, in the units of the data."
        return [
            ReportTable(title, caption, self.summary(names).reset_index()) for title, names in parts.items() if names
        ]

    def facts(self) -> dict[str, Any]:
        """The content of ``summary.json``."""
        record = dict(self.record)
        rest = {key: record[key] for key in ("notices", "draws", "settings", "seed", "versions")}
        said = {"answer": self.answer(), "warnings": self.warnings, "findings": self.record.get("findings", [])}
        return {**{key: record[key] for key in _SUMMARY_KEYS}, **said, **rest}

    def answer(self) -> list[str]:
        """The finding in words, a paragraph an entry."""
        return [for_caller(paragraph) for paragraph in self._paragraphs()]

    @abstractmethod
    def _paragraphs(self) -> list[str]:
        """The family's answer."""

    @abstractmethod
    def figures(self) -> list[Figure]:
        """The figures of the report."""

    @abstractmethod
    def methods(self) -> tuple[str, list[str]]:
        """The family's part of a methods paragraph, and the works that it cites."""

    def _figures(self, drawn: Mapping[str, Any], captions: Mapping[str, tuple[str, str]]) -> list[Figure]:
        """The figures whose entry in ``drawn`` is a function, and then the traces of any chains."""
        drawn = {**drawn, "traces": "sample_stats" in self.idata.children and self.plot_traces}
        captions = {**captions, "traces": _TRACES}
        return [Figure(name, *captions[name], draw) for name, draw in drawn.items() if callable(draw)]

    def plot_traces(self, **options: Any) -> np.ndarray:
        """Each chain's path; see ``driftscape.plots.traces``."""
        from driftscape.results.figures import traces

        return traces(self, **options)

    def save(self, path: str | Path) -> None:
        """Write the whole fit as netCDF, which ``driftscape.load`` and ArviZ read."""
        write_netcdf(path, self.idata)

    def write(self, folder: str | Path, *, overwrite: bool = False) -> None:
        """Write the fit, its tables, figures and report to a folder. A figure that fails is a warning.

        A folder that holds another analysis is refused, unless ``overwrite`` is true. Your own files are
        never replaced.
        """
        from driftscape.report.folder import locked, take_folder
        from driftscape.report.writing import write_results

        analysis = {"fit": zlib.crc32(json.dumps({**self.record, "seconds": 0}).encode())}
        with locked(Path(folder)):
            take_folder(Path(folder), analysis, self.outputs, overwrite)
            failures = write_results(self, Path(folder))
        for failure in failures:
            warn(failure, stacklevel=2)

    def _printed(self) -> list[str]:
        return [self.verdict, *self.answer(), *(f"Warning: {text}" for text in self.cautions)]

    def __repr__(self) -> str:
        return "\n\n".join(textwrap.fill(text, _PRINTED_WIDTH, break_on_hyphens=False) for text in self._printed())

    def _repr_html_(self) -> str:
        verdict, *paragraphs = map(escape, self._printed())
        page = f"<p><b>{verdict}</b></p>" + "".join(f"<p>{text}</p>" for text in paragraphs)
        if not self._overall_names:
            return page
        table = self.summary(self._overall_names)[["mean", "lower", "upper"]].rename_axis(None)
        return page + table.to_html(float_format=rounded, na_rep="-", max_rows=_PRINTED_ROWS)


def priors_in_words(fit: Fit) -> str:
    return "; ".join(f"{name} ~ {text}" for name, text in fit.record["settings"]["priors"].items())


def counting_in_words(fit: Fit) -> str:
    """Where the effective number of loci came from."""
    data = fit.record["data"]
    if fit.record["settings"]["effective_loci"]:
        return "as set by the user"
    if fit.effective_loci == data["loci"]:
        return "the nominal number"
    return f"estimated from {counted(data['blocks'], 'block')} of loci (Ribatet, Cooley and Davison 2012)"
