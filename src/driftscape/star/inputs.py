"""Checking the STAR model's options, and turning data into its generations, habitat and panel."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from driftscape.data.counts import AlleleCounts
from driftscape.data.request import split_names
from driftscape.demes import layout as layouts
from driftscape.demes.frequencies import Frequencies, inbreeding_within
from driftscape.demes.habitat import Habitat
from driftscape.demes.model import NUGGETS
from driftscape.demes.scales import SCALES, Transform
from driftscape.errors import InputError, require_choice
from driftscape.star.patterns import MIGRATIONS
from driftscape.star.routes import ROUTES, DemeTimes
from driftscape.words import counted, listing

HABITATS = ("bounded", "open", "torus", "window", "graph", "irregular")
MAX_DEMES, MAX_GENERATIONS = 2500, 1_000_000
_USUAL_CELLS, _MOST_HORIZONS = 100, 12


def require_options(
    habitat: str | None,
    migration: Any,
    reach: int,
    lag_classes: Any,
    order: int,
    scale: str,
    nugget: str,
    route: str | None,
) -> None:
    """Refuse what is wrong whatever the data."""
    require_choice("scale", scale, SCALES[:2])
    require_choice("nugget", nugget, ("auto", *NUGGETS))
    optional = {"habitat": (habitat, HABITATS), "route": (route, ROUTES), "migration": (migration, MIGRATIONS)}
    for name, (value, choices) in optional.items():
        if value is not None and not (name == "migration" and isinstance(value, Mapping)):
            require_choice(name, value, choices)
    if order not in (1, 2) or reach not in (1, 2, 3, 4):
        raise InputError(f"order must be 1 or 2, and reach from 1 to 4; got {order} and {reach}.")
    if reach > 1 and (lag_classes is not None or isinstance(migration, Mapping)):
        raise InputError("--reach does not go with lag classes, or with classes of your own. Give one of them.")


def horizons(forecast: Any) -> np.ndarray:
    """The whole generations ahead at which to forecast."""
    ahead = np.unique(np.ceil(numbers((1, 10) if forecast is None else forecast, "--forecast")))
    if len(ahead) > _MOST_HORIZONS or ahead[-1] > MAX_GENERATIONS:
        raise InputError(f"--forecast takes up to {_MOST_HORIZONS} times, within {MAX_GENERATIONS:,} generations.")
    return ahead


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


def lay_out(
    data: AlleleCounts, kind: str | None, spacing: float | None, dimensions: int | None, edges: Any, sizes: str | None
) -> tuple[layouts.DemeLayout, Habitat | None]:
    """The demes and, unless they are irregular, their habitat."""
    if dimensions not in (None, 1, 2):
        raise InputError(f"--dimensions must be 1 or 2; got {dimensions}.")
    if edges is not None and kind != "graph":
        raise InputError("--edges needs --habitat graph.")
    if kind == "graph" or (kind == "irregular" and spacing is None):
        layouts.require_no_dimensions(dimensions)
    if kind == "graph":
        return layouts.graph_of(data, spacing, edges, sizes, _USUAL_CELLS)
    if kind is None and spacing is None and dimensions is None:
        kind = "bounded" if layouts.lie_on_grid(data, MAX_DEMES) else "irregular"
    if kind == "irregular":
        cells = None if spacing is None else layouts.on_grid(data, spacing, dimensions, usual_cells=_USUAL_CELLS)
        return layouts.at_sites(data) if cells is None else layouts.occupied(cells), None
    layout = layouts.on_grid(data, spacing, dimensions, usual_cells=_USUAL_CELLS, most_cells=MAX_DEMES)
    assert layout.grid is not None
    return layout, Habitat(kind or "bounded", layout.grid.shape)


def relative_sizes(data: AlleleCounts, layout: layouts.DemeLayout, column: str | None) -> np.ndarray | None:
    """Each deme's size over the mean, which unsampled demes are given."""
    if column is None:
        return None
    sizes = layouts.deme_column(data, layout, column, "--deme-sizes")
    if not np.nanmin(sizes) > 0:
        raise InputError(f'--deme-sizes: every "{column}" must be above 0.')
    return np.nan_to_num(sizes / np.nanmean(sizes), nan=1.0)


def panel_of(
    data: AlleleCounts, layout: layouts.DemeLayout, times: np.ndarray, first_time: float, scale: str
) -> DemeTimes:
    """Sum the samples of each deme in each generation."""
    keys, units = np.unique(np.column_stack([times, layout.demes]), axis=0, return_inverse=True)
    transform = None if scale == SCALES[0] else Transform(scale)
    inbreeding = inbreeding_within(data, units.ravel()) or 0.0
    frequencies = Frequencies(data, units.ravel(), transform, one_time=not times.any(), inbreeding=inbreeding)
    names = [f"{layout.names[deme]} at {data.time_scale.label(first_time + time)}" for time, deme in keys]
    return DemeTimes(frequencies, keys[:, 1], keys[:, 0], names)


def numbers(given: Any, option: str) -> list[float]:
    """Positive numbers from a list, or from text with commas between."""
    try:
        values = [float(item) for item in (split_names(given) if isinstance(given, str) else np.atleast_1d(given))]
    except (TypeError, ValueError):
        values = []
    if not values or not all(0 < value < np.inf for value in values):
        raise InputError(f"{option} must be numbers above 0, with commas between; got {given!r}.")
    return values
