"""What the results of the lattice and STAR models share."""

from collections.abc import Mapping
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
import xarray as xr

from driftscape.data.places import Places
from driftscape.errors import counted
from driftscape.results.fit import Fit, Table, plots
from driftscape.results.scores import compared, ranking
from driftscape.results.tree import build_tree, places_group, sample_columns
from driftscape.wishart.information import MIN_BLOCKS

if TYPE_CHECKING:
    from driftscape.demes.habitat import Habitat
    from driftscape.demes.model import DemeModel
    from driftscape.sampling.outcome import Outcome

VAGUE = 10.0
"""An interval that spans more than this factor is no estimate."""
RIBATET = (
    "Ribatet M, Cooley D, Davison AC (2012). Bayesian inference from composite likelihoods, with an "
    "application to spatial extremes. Statistica Sinica 22: 813-845."
)
DEME_CAPTIONS = {
    "demes": (
        "Demes and sites",
        "Dots are the sampling sites. Shaded demes hold samples; the rest were not sampled, but carry migrants.",
    ),
    "map": (
        "Smoothed frequency",
        "The first mapped allele, by default the one that varies most: its estimated frequency, and the width of "
        "its 90% interval. Far from the samples the estimate is the overall mean. frequencies.csv has more alleles.",
    ),
}
_ADVICE = "The data may hold too little structure for this model: try a larger --spacing, or more loci."


class DemeFit(Fit):
    """The result of a model of demes."""

    @property
    def deme_places(self) -> Places | None:
        """Where every deme is, sampled or not."""
        demes = self.idata["demes"]
        return Places(demes["coordinates"].to_numpy(), "longitude" in demes["axis"]) if "coordinates" in demes else None

    @cached_property
    def comparison(self) -> pd.DataFrame | None:
        """This model and its rivals on held-out loci, through ``arviz.compare``; None with too few loci."""
        return ranking(self.idata["held_out"].to_dataset()["elpd"]) if "held_out" in self.idata.children else None

    def margin(self, model: str, over: str) -> tuple[float, float]:
        """How much better one model of the ``comparison`` predicts than another, and the standard error of that."""
        row = compared(self.idata["held_out"].to_dataset()["elpd"], over).loc[model]
        return float(row["elpd_diff"]), float(row["dse"])

    def interval(self, name: str) -> tuple[float, float, float]:
        """The 5%, 50% and 95% points of a quantity."""
        lower, middle, upper = np.quantile(self.idata["posterior"][name], [0.05, 0.5, 0.95])
        return float(lower), float(middle), float(upper)

    def vague(self, name: str) -> bool:
        """Whether the interval of a positive quantity spans more than a factor of ten, or there is none."""
        lower, _, upper = self.interval(name)
        return upper > VAGUE * lower or self.record["source"] == "mode"

    def in_words(self, name: str, unit: str = "") -> str:
        """A quantity's median and interval."""
        lower, middle, upper = map(rounded, self.interval(name))
        spread = f" (90% interval {lower} to {upper})" if self.record["source"] != "mode" else ""
        return f"{middle}{unit and ' '}{unit}{spread}"

    def _predictions(self, group: str) -> pd.DataFrame:
        predictions = self.idata[group].to_dataset().drop_dims("covariate", errors="ignore")
        table = predictions.to_dataframe(list(predictions["mean"].dims)).reset_index().dropna(subset="mean")
        demes = self.idata["demes"]
        places = demes["coordinates"].to_pandas() if "coordinates" in demes else pd.DataFrame(index=demes["deme"])
        table = table.join(places, on="deme")
        first = [name for name in ("locus", "allele", "time", "deme", *places.columns) if name in table]
        return table[first + [name for name in ("observed", "mean", "lower", "upper") if name in table]]

    def frequencies(self) -> pd.DataFrame:
        """The smoothed frequency of each mapped allele in every deme, with its 90% interval and what was observed."""
        return self._predictions("frequencies")

    def tables(self) -> dict[str, pd.DataFrame]:
        tables = {**super().tables(), "frequencies.csv": self.frequencies()}
        return tables if self.comparison is None else {**tables, "comparison.csv": self.comparison.reset_index()}

    def report_tables(self) -> list[Table]:
        if self.comparison is None:
            return super().report_tables()
        caption = (
            "Each model's log-likelihood on loci that it was not fitted to, less the best model's, with the standard "
            "error of that difference and the stacking weight."
        )
        return [*super().report_tables(), Table("Model comparison", caption, self.comparison.iloc[:, 1:].reset_index())]

    def counting(self) -> str:
        """How loci were counted, and the priors, for the methods."""
        settings, data = self.record["settings"], self.record["data"]
        how = "as set by the user" if settings["effective_loci"] else "the nominal number"
        if not settings["effective_loci"] and data["blocks"] >= MIN_BLOCKS:
            how = f"estimated from {counted(data['blocks'], 'block')} of loci (Ribatet, Cooley and Davison 2012)"
        priors = "; ".join(f"{name} ~ {text}" for name, text in settings["priors"].items())
        return (
            f"Each locus had its own unknown mean, and binomial sampling noise was modelled. The {data['loci']:,} "
            f"loci counted as {self.effective_loci:,.0f}, {how}. The priors were: {priors}."
        )

    def plot_map(self, **options: Any) -> Any:
        """A smoothed frequency and its uncertainty; see ``driftscape.plots.frequency_map``."""
        return plots().frequency_map(self, **options)

    def plot_demes(self, **options: Any) -> Any:
        """The demes over the sites; see ``driftscape.plots.deme_map``."""
        return plots().deme_map(self, **options)


def rounded(value: float) -> str:
    """Three significant digits, without an exponent for ordinary sizes."""
    return f"{float(f'{value:.3g}'):,.0f}" if 100 <= abs(value) < 1e9 else f"{value:.3g}"


def lead_in_words(lead: float, error: float) -> str:
    return f"is {'higher' if lead >= 0 else 'lower'} by {rounded(abs(lead))} ± {rounded(error)}"


def some_draws(outcome: "Outcome", count: int) -> np.ndarray:
    """Linked parameters from all along the chains."""
    flat = outcome.draws.parameters.reshape(-1, outcome.draws.parameters.shape[-1])
    return flat[np.unique(np.linspace(0, len(flat) - 1, count).astype(int))]


def deme_tree(
    model: "DemeModel[Any]", habitat: "Habitat | None", outcome: "Outcome", seed: int,
    groups: Mapping[str, xr.Dataset], **record: Any,
) -> xr.DataTree:  # fmt: skip
    """The tree of a fit, with a family's own ``groups`` and entries of the ``record``."""
    frequencies, data = model.frequencies, model.data
    quantities, warnings = model.quantities(outcome.draws.parameters), list(model.warnings)
    if frequencies.blocks < MIN_BLOCKS and model.effective_loci is None:
        warnings.append(
            f"With {counted(frequencies.variable_loci, 'variable locus', 'variable loci')}, chance and selection at "
            "single loci cannot be averaged out, and the intervals may be too narrow. The model takes every locus "
            "to be neutral: at a selected one, its rates describe that locus and are not those of the population."
        )
    sizes = {"samples": len(data.samples), "loci": frequencies.loci, "blocks": frequencies.blocks}
    places = {"demes": model.layout.to_dataset(habitat), **places_group(data.places, list(data.samples.index))}
    return build_tree(
        outcome, quantities, dims=dict.fromkeys(quantities, ()), coords={}, advice=dict.fromkeys(quantities, _ADVICE),
        groups={**groups, **places},
        record={
            "label": model.label,
            "data": {"name": data.name, "demes": len(np.unique(model.layout.demes)), **sizes},
            "settings": model.settings,
            "seed": seed,
            "effective_loci": model.locus_weight * frequencies.loci,
            "route": model.likelihood.route.name,
            "unit": model.layout.unit,
            "notices": model.notices,
            "warnings": warnings,
            "sample_columns": sample_columns(data.samples),
            **record,
        },
    )  # fmt: skip
