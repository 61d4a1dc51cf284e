"""Checking data for the STAR model: its generations, its habitat, and its lists of numbers."""

from contextlib import suppress
from typing import Any

import numpy as np

from driftscape.data.counts import AlleleCounts
from driftscape.data.request import split_names
from driftscape.demes import layout as layouts
from driftscape.demes.frequencies import Frequencies
from driftscape.demes.habitat import Habitat
from driftscape.errors import InputError, counted, listing

HABITATS = ("bounded", "open", "torus", "window", "graph", "irregular")
MAX_DEMES, MAX_GENERATIONS = 2500, 1_000_000
_USUAL_CELLS = 100


def generations(data: AlleleCounts) -> tuple[np.ndarray, float, list[str]]:
    """Each sample's whole generations since the first, the time of that first, and notices."""
    if "time" not in data.samples:
        raise InputError(
            f"{data.name} has no sampling times. Add a column time (generations), or year or date with "
            "--generation-time, to the samples table. For one map, use driftscape lattice."
            + "".join(f" {notice}" for notice in data.notices if " time" in notice)
        )
    times = data.samples["time"].to_numpy(float)
    if not np.isfinite(times).all():
        absent = listing(data.samples.index[~np.isfinite(times)])
        raise InputError(f"{data.name}: the time is missing for {absent}. Fill it in, or use --skip-invalid.")
    since = times - times.min()
    whole = np.floor(since + 0.5).astype(np.int64) if since.max() <= MAX_GENERATIONS else None
    if whole is None or (since.any() and not whole.any()):
        raise InputError(
            f"{data.name}: the times span {since.max():.3g} generations; it must be from 1 to {MAX_GENERATIONS:,}. "
            "If they are in another unit, give --generation-time."
        )
    notices = []
    if (shift := np.abs(whole - since).max()) > 1e-6:
        notices.append(
            f"Times were rounded to whole generations, by at most {shift:.2g}: {len(np.unique(times)):,} times "
            f"became {len(np.unique(whole)):,}."
        )
    return whole, float(times.min()), notices


def informative(data: AlleleCounts) -> AlleleCounts:
    """The data less any sample typed only at loci that do not vary, which would pass for a sampling time."""
    census = data.census
    if not census.variable_loci or census.typed_loci.min() > census.loci - census.variable_loci:
        return data
    typed = np.any([(chunk.sizes[chunk.observed_alleles > 1] > 0).any(axis=0) for chunk in data.chunks()], axis=0)
    if typed.all():
        return data
    names = data.samples.index[~typed]
    notice = f"Dropped {counted(len(names), 'sample')} typed at no variable locus: {listing(names)}."
    return data.select_samples(typed).relabelled(notice)


def inbreeding(frequencies: Frequencies) -> float:
    """How much less heterozygous samples are than the units that they are summed into; zero if that is not seen."""
    data = frequencies.data
    if len(data.samples) > len(frequencies.units) and "pool_size" not in data.samples:
        with suppress(InputError):  # haploid individuals
            within = Frequencies(data, np.arange(len(data.samples))).heterozygosity
            among = frequencies if frequencies.transform is None else Frequencies(data, frequencies.sample_units)
            return 1 - within / among.heterozygosity
    return 0.0


def lay_out(
    data: AlleleCounts, kind: str | None, spacing: float | None, dimensions: int | None, edges: Any, sizes: str | None
) -> tuple[str, layouts.Layout, Habitat | None]:
    """The kind of habitat, its demes and, unless they are irregular, the habitat."""
    if dimensions not in (None, 1, 2):
        raise InputError(f"--dimensions must be 1 or 2; got {dimensions}.")
    if edges is not None and kind != "graph":
        raise InputError("--edges needs --habitat graph.")
    if kind == "graph" or (kind == "irregular" and spacing is None):
        layouts.require_no_dimensions(dimensions)
    if kind == "graph":
        return kind, *layouts.graph_of(data, spacing, edges, sizes, _USUAL_CELLS)
    if kind is None and spacing is None and dimensions is None:
        kind = "bounded" if layouts.lie_on_grid(data, MAX_DEMES) else "irregular"
    if kind == "irregular":
        cells = None if spacing is None else layouts.on_grid(data, spacing, dimensions, usual_cells=_USUAL_CELLS)
        return kind, layouts.at_sites(data) if cells is None else layouts.occupied(cells), None
    layout = layouts.on_grid(data, spacing, dimensions, usual_cells=_USUAL_CELLS, most_cells=MAX_DEMES)
    assert layout.grid is not None
    return kind or "bounded", layout, Habitat(kind or "bounded", layout.grid.shape)


def numbers(given: Any, option: str) -> list[float]:
    """Positive numbers from a list, or from text with commas between."""
    try:
        values = [float(item) for item in (split_names(given) if isinstance(given, str) else np.atleast_1d(given))]
    except (TypeError, ValueError):
        values = []
    if not values or not all(0 < value < np.inf for value in values):
        raise InputError(f"{option} must be numbers above 0, with commas between; got {given!r}.")
    return values
