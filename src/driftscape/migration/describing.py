"""Turning the draws of a migration map into its result."""

from typing import TYPE_CHECKING

import numpy as np
import shapely
import xarray as xr

from driftscape.graph.checking import against_data
from driftscape.graph.target import GraphTarget
from driftscape.landscape.regions import sites_of
from driftscape.migration.inputs import DriftCovariance
from driftscape.migration.pymc_model import habitat_of
from driftscape.migration.result import MigrationFacts
from driftscape.migration.unexplained import unexplained_pairs
from driftscape.results.record import DataSize
from driftscape.results.tree import Description, places_group
from driftscape.sampling.clock import Clock
from driftscape.sampling.outcome import Outcome

if TYPE_CHECKING:
    from driftscape.migration.model import MigrationMap

_ADVICE = "Strong barriers are slow to sample. A larger --spacing gives fewer cells, and --quick does not sample."
_DIMS = {
    "effect": ("band",),
    "resemblance": ("band",),
    "edge": ("edge_part",),
    "environment": ("environment_column",),
    "nugget": ("sample",),
    "variance": ("sample",),
    "local_drift": ("shared_cell",),
    "pattern_weight": ("pattern",),
    "log10_migration": ("cell",),
}


def describe(
    model: "MigrationMap",
    target: GraphTarget,
    quantities: dict[str, np.ndarray],
    free: dict[str, np.ndarray],
    outcome: Outcome,
    seed: int,
    clock: Clock,
) -> Description:
    summed, cells, places = model.summed, model.cells, sites_of(model.summed.data)
    assert isinstance(summed, DriftCovariance)
    groups, checked, odd = against_data(
        target, outcome, summed.data.relabelled(distances=None), summed.blocks, seed, clock
    )
    fitted = groups["fitted"]["covariance"].to_numpy()
    groups["observed_data"]["heterozygosity"] = "sample", summed.heterozygosity
    groups["observed_data"]["noise"] = "sample", summed.noise
    groups["cells"] = _cells_group(model, free)
    pairs = (
        unexplained_pairs(fitted, summed.blocks, model.sample_cells, cells, places.distances())
        if outcome.finished
        else []
    )
    own = MigrationFacts(
        **checked,
        habitat=cells.habitat,
        projection=cells.projection.centre and list(cells.projection.centre),
        band_spreads=model.covariates.spreads,
        environment_spreads=dict(zip(model.environment, model.environment_spreads, strict=True)),
        unexplained_pairs=pairs,
    )
    return Description(
        family="migration",
        label=model.label,
        data=DataSize(
            name=model.data.name,
            samples=len(model.data.samples),
            loci=summed.loci,
            blocks=len(summed.blocks.block_loci),
            demes=len(np.unique(model.sample_cells)),
        ),
        settings=model.settings,
        samples=summed.data.samples,
        effective_loci=float(target.evidence.weights[0]),
        notices=[*model.notices, *model.grain.notices(cells)],
        warnings=[*model.warnings, *odd],
        own_record=own,
        quantities=quantities,
        unreported={name: values for name, values in free.items() if name not in quantities},
        dims={name: _DIMS.get(name, ()) for name in (*quantities, *free)},
        coords=model.coords,
        advice=dict.fromkeys(quantities, _ADVICE),
        groups={**groups, **places_group(places, summed.names)},
        engine="pymc",
    )


def _cells_group(model: "MigrationMap", free: dict[str, np.ndarray]) -> xr.Dataset:
    cells, sampled = model.cells, np.unique(model.sample_cells)
    around = shapely.MultiPoint(cells.centres[sampled]).convex_hull.buffer(0.3 * cells.spacing)
    edge = np.median(free["edge"], axis=(0, 1)) if "edge" in free else np.empty(0)
    return xr.Dataset(
        {
            "centre": (("cell", "axis"), cells.centres),
            "edges": (("edge", "end"), cells.edges),
            "among_samples": ("cell", shapely.intersects_xy(around, *cells.centres.T).astype(np.int8)),
            "habitat": ("cell", habitat_of(model.margin @ edge).clip(max=1)),
            "cell_of_sample": ("sample", model.sample_cells),
        },
        {"cell": np.arange(len(cells)), "sample": model.summed.names},
    )
