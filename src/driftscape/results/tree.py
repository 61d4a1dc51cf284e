"""Building the ArviZ DataTree of a fit, with its record and its verdict."""

import itertools
import json
import math
import platform
from collections.abc import Callable, Mapping, Sequence
from dataclasses import asdict, dataclass
from importlib.metadata import version
from typing import TYPE_CHECKING, Any, Literal, NotRequired, TypedDict

import numpy as np
import pandas as pd
import xarray as xr

from driftscape import __version__
from driftscape.data.groups import used_columns
from driftscape.data.places import OWN_UNIT, Places
from driftscape.data.request import split_names
from driftscape.files import plain
from driftscape.inference.run import STATISTICS
from driftscape.notes import Finding, for_caller
from driftscape.words import counted

if TYPE_CHECKING:
    from driftscape.clock import Clock
    from driftscape.inference.diagnosis import Diagnosis
    from driftscape.inference.outcome import Outcome

type Engine = Literal["pymc", "tuned"]
"""What was sampled: the compiled graph of a PyMC model, or our own faster code for the same density."""

_QUICK = (
    "QUICK APPROXIMATION, not a converged fit: the mode with a Laplace approximation, and no sampling. "
    "Its intervals are rough; run without --quick before you publish them."
)
_SOURCES = {
    "mode": "There are no usable draws yet, so the results are the best mode found, without intervals.",
    "warm-up": "The results rest on warm-up draws.",
}

FORMAT_VERSION = 3
"""``results.upgrade`` brings earlier formats up to it."""

RECORD = "driftscape"
"""The attribute of the tree that holds, as JSON, everything that is not an array."""

_COLUMN_SETTINGS = ("covariates", "deme_sizes", "environment", "species")
_LIBRARIES = ("pymc", "pytensor", "nutpie", "arviz", "numba", "numpy", "scipy")


class DataSize(TypedDict):
    name: str
    samples: int
    loci: int
    blocks: NotRequired[int]
    demes: NotRequired[int]
    sites: NotRequired[int]


class DrawCounts(TypedDict):
    """Each but ``chains`` is for one chain."""

    chains: int
    warm_up: int
    made: int
    kept: int


class Record(TypedDict):
    """Keys that are not required are absent from fits that earlier versions saved."""

    format_version: int
    family: str
    label: str
    data: DataSize
    settings: dict[str, Any]
    sample_columns: dict[str, Any]
    effective_loci: float
    converged: bool
    status: str
    source: str
    verdict: str
    ess_min: float | None
    r_hat_max: float | None
    divergences: int
    draws: DrawCounts
    seed: int
    seconds: float
    versions: dict[str, str]
    notices: list[str]
    warnings: list[str]
    findings: NotRequired[list[dict[str, Any]]]
    reported: NotRequired[list[str]]
    engine: NotRequired[Engine]
    groups: NotRequired[str | None]
    time_scale: NotRequired[dict[str, Any]]
    analysis: NotRequired[dict[str, Any]]
    blur: NotRequired[float | None]
    reading: NotRequired[dict[str, list[str]]]


def verdict(outcome: "Outcome", labels: Mapping[str, Sequence[str]], advice: Mapping[str, str]) -> str:
    """The verdict. ``labels`` names each entry of a quantity; ``advice`` says what may help it."""
    found = outcome.diagnosis
    if outcome.status == "quick":
        return _QUICK
    if found and outcome.status == "converged":
        return f"Converged: {_figures(found)}."
    if found and outcome.status == "too few chains":
        return f"NOT CONVERGED: that needs at least 4 chains. There are {_figures(found)}."
    interrupted = outcome.status == "interrupted"
    sentences = [
        "NOT CONVERGED: the fit was interrupted, and is incomplete."
        if interrupted
        else "NOT CONVERGED: the time ran out, and the fit is incomplete.",
        _SOURCES.get(outcome.source, ""),
    ]
    if found:
        sentences += [f"There are {_figures(found)}.", _faults(found, labels)]
    sentences.append("To carry on, run it again" + ("." if interrupted else " with a larger --max-minutes."))
    if found and not interrupted:
        failing = [name for name in found.ess if found.failing(name).any()]
        sentences += dict.fromkeys(advice[name] for name in failing if name in advice)
    return " ".join(filter(None, sentences))


def _figures(found: "Diagnosis") -> str:
    return (
        f"{counted(found.chains, 'chain')} of {found.draws:,} draws, lowest ESS {found.ess_min:,.0f}, "
        f"highest R-hat {found.r_hat_max:.3f}, {found.divergences:,} divergent"
    )


def _faults(found: "Diagnosis", labels: Mapping[str, Sequence[str]]) -> str:
    faults = []
    for name in sorted(found.ess, key=lambda name: found.ess[name].min()):
        failing = found.failing(name).ravel()
        if failing.any():
            ess, r_hat = found.ess[name].ravel(), found.r_hat[name].ravel()
            worst = np.flatnonzero(failing)[ess[failing].argmin()]
            more = f", and {failing.sum() - 1} more of {name}" if failing.sum() > 1 else ""
            faults.append(f"{labels[name][worst]} (ESS {ess[worst]:.0f}, R-hat {r_hat[worst]:.2f}{more})")
    if found.divergent:
        faults.append(f"{found.divergences / found.transitions:.1%} of draws diverged (the limit is 1%)")
    if found.chains < 4:
        faults.append("fewer than 4 chains")
    return f"At fault: {'; '.join(faults)}." if faults else ""


def entry_labels(variable: xr.DataArray) -> list[str]:
    """A name for each entry of a quantity, such as ``alpha0[2]``."""
    axes = [variable[dim].to_numpy() for dim in variable.dims if dim not in ("chain", "draw")]
    if not axes:
        return [str(variable.name)]
    return [f"{variable.name}[{', '.join(map(str, index))}]" for index in itertools.product(*axes)]


def places_group(places: Places | None, names: list[str]) -> dict[str, xr.Dataset]:
    """The sampling places as the group ``constant_data``; ``places_in`` reads them back."""
    if places is None:
        return {}
    group = xr.Dataset(coords={"sample": names})
    if places.coordinates is not None:
        axes = ["longitude", "latitude"] if places.geographic else ["x", "y"]
        group["coordinates"] = xr.DataArray(places.coordinates, {"sample": names, "axis": axes})
    if places.own_distances is not None:
        group["distances"] = xr.DataArray(places.own_distances, {"sample": names, "other_sample": names})
        group.attrs["distance_unit"] = places.own_unit
    return {"constant_data": group}


def places_in(tree: xr.DataTree) -> Places | None:
    return _places_of(tree["constant_data"].to_dataset() if "constant_data" in tree.children else None)


def _places_of(group: xr.Dataset | None) -> Places | None:
    if group is None:
        return None
    coordinates, distances = (
        group[name].to_numpy() if name in group else None for name in ("coordinates", "distances")
    )
    geographic = coordinates is not None and "longitude" in group["axis"]
    return Places(coordinates, geographic, distances, group.attrs.get("distance_unit", OWN_UNIT))


def sample_columns(
    samples: pd.DataFrame, places: Places | None, settings: Mapping[str, Any], group: str | None = None
) -> dict[str, Any]:
    """What was used of the samples table, for the record. Its headings are the user's, which netCDF might refuse."""
    named = [name for key in _COLUMN_SETTINGS for name in split_names(settings.get(key))]
    used = samples[used_columns(samples, places, group, named)]
    return json.loads(used.to_json(orient="split", date_format="iso", double_precision=15))


@dataclass(frozen=True, kw_only=True)
class Description:
    """What a family makes of its draws.

    Attributes
    ----------
    own_record
        The keys that the family adds to the ``Record``.
    quantities, unreported
        Draws of what is reported and diagnosed; and of the other free variables of the PyMC model.
    advice
        For each quantity, what may help if it does not converge.
    groups
        The family's own groups of the tree.
    """

    family: str
    label: str
    data: DataSize
    settings: dict[str, Any]
    samples: pd.DataFrame
    effective_loci: float
    notices: list[str]
    warnings: list[str]
    own_record: Mapping[str, Any]
    quantities: Mapping[str, np.ndarray]
    unreported: Mapping[str, np.ndarray]
    dims: Mapping[str, Sequence[str]]
    coords: Mapping[str, Any]
    advice: Mapping[str, str]
    groups: Mapping[str, xr.Dataset]
    engine: Engine = "tuned"


def _fit_for_arviz(groups: Mapping[str, xr.Dataset]) -> Mapping[str, xr.Dataset]:
    """ArviZ plots every observed variable against its replicas, as a distribution.

    So what has no replicas, or is one number, becomes a coordinate. It is still read by its name.
    """
    if "posterior_predictive" not in groups:
        return groups
    observed, replicas = groups["observed_data"], groups["posterior_predictive"]
    apart = [name for name in observed.data_vars if name not in replicas or not observed[name].ndim]
    return {
        **groups,
        "observed_data": observed.set_coords(apart),
        "posterior_predictive": replicas.set_coords([name for name in apart if name in replicas]),
    }


def build_tree(
    described: Description, outcome: "Outcome", seed: int, seconds: float, findings: Sequence[Finding]
) -> xr.DataTree:
    """Put the draws, their diagnosis and verdict, a family's groups and the record in one tree."""
    quantities, dims = {**described.quantities, **described.unreported}, described.dims
    draws, found = outcome.draws, outcome.diagnosis
    chains, kept = draws.parameters.shape[:2]
    steps = {"chain": np.arange(chains), "draw": np.arange(kept)}
    used = {dim: described.coords[dim] for name in quantities for dim in dims[name]}
    posterior = xr.Dataset(
        {name: (("chain", "draw", *dims[name]), values) for name, values in quantities.items()},
        {**steps, **used},
    )
    tree = {"posterior": posterior, **_fit_for_arviz(described.groups)}
    if found:
        columns = np.moveaxis(draws.statistics[:, :: draws.thinning], -1, 0)
        statistics = {
            name: (("chain", "draw"), column) for name, column in zip(STATISTICS.values(), columns, strict=True)
        }
        tree["sample_stats"] = xr.Dataset(statistics, steps)
        for name, kind in (("diverging", bool), ("n_steps", int)):
            tree["sample_stats"][name] = tree["sample_stats"][name].astype(kind)
        for group, values in (("ess", found.ess), ("r_hat", found.r_hat)):
            tree[group] = xr.Dataset({name: (dims[name], values[name]) for name in values})
            tree[group] = tree[group].assign_coords({dim: used[str(dim)] for dim in tree[group].dims})
    labels = {name: entry_labels(posterior[name]) for name in described.quantities}
    record = Record(
        format_version=FORMAT_VERSION,
        family=described.family,
        label=described.label,
        data=described.data,
        settings=described.settings,
        sample_columns=sample_columns(described.samples, _places_of(tree.get("constant_data")), described.settings),
        effective_loci=described.effective_loci,
        converged=outcome.status == "converged",
        status=outcome.status,
        source=outcome.source,
        verdict=for_caller(verdict(outcome, labels, described.advice)),
        ess_min=found.ess_min if found else None,
        r_hat_max=found.r_hat_max if found else None,
        divergences=found.divergences if found else 0,
        draws={"chains": chains, "warm_up": outcome.tuned, "made": draws.made, "kept": kept},
        seed=seed,
        seconds=round(seconds, 1),
        versions={"driftscape": __version__, "python": platform.python_version(), **_library_versions()},
        notices=[for_caller(text) for text in described.notices],
        warnings=list(dict.fromkeys(map(for_caller, described.warnings))),
        findings=[asdict(finding) for finding in findings],
        reported=list(described.quantities),
        engine=described.engine,
    )
    attributes = {RECORD: json.dumps(plain({**record, **described.own_record}))}
    return xr.DataTree.from_dict({"/": xr.Dataset(attrs=attributes), **tree})


def _library_versions() -> dict[str, str]:
    return {name: version(name) for name in _LIBRARIES}


def log_likelihood_group(
    outcome: "Outcome",
    most: float,
    name: str,
    score: Callable[[np.ndarray], np.ndarray],
    clock: "Clock",
    dim: str = "block",
) -> dict[str, xr.Dataset]:
    """ArviZ's pointwise log-likelihood, at about so many draws at ``most``. A run that was stopped gets none."""
    if not outcome.finished:
        return {}
    parameters = outcome.draws.parameters
    chains, draws = parameters.shape[:2]
    some = np.unique(np.linspace(0, draws - 1, min(draws, math.ceil(most / chains))).astype(int))
    values = np.array(clock.map(lambda chain: [score(draw) for draw in chain[some]], parameters))
    return {
        "log_likelihood": xr.Dataset({name: (("chain", "draw", dim), values)}, {"chain": range(chains), "draw": some})
    }
