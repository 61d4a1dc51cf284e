"""The migration map. This PyMC model is its one definition, and is what the sampler runs."""

from itertools import product
from typing import TYPE_CHECKING, Any

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt

from driftscape.models.migration.patterns import matern_spreads
from driftscape.ops.migration import CompactProduct, migration_covariance
from driftscape.ops.wishart import ProjectedWishart

if TYPE_CHECKING:
    from driftscape.models.migration.model import MigrationMap

PER_MIGRANT = 4 / np.sqrt(3)
"""The conductance of a hexagon's edge at which genes spread as among square demes that each take one migrant."""
_EDGE = 0.1
_MOST_HABITAT = 12.0  # cells' worth: a margin of a tenth of the span then stands for more than a whole span


def habitat_of(linked: Any) -> Any:
    """How many cells' worth of habitat a cell stands for: one at zero."""
    return _MOST_HABITAT / (1 + (_MOST_HABITAT - 1) * np.e**-linked)


def pymc_model(migration: "MigrationMap", loci: float) -> pm.Model:
    cells, summed, patterns = migration.cells, migration.summed, migration.patterns
    shares = migration.shares
    with pm.Model(coords={name: labels for name, labels in migration.coords.items() if len(labels)}) as model:
        given = {name: prior.to_pymc(name, *migration.axes(name)) for name, prior in migration.priors.items()}
        own_scale = pm.Data("own_scale", migration.own_scale)
        weights = pm.Normal("pattern_weight", dims="pattern")
        spreads = matern_spreads(
            pm.Data("roughness", patterns.roughness), given["variation"], 1 + given["extra_length"]
        )
        # Reading the patterns is much of a step's cost. pm.Data would double their size.
        vectors = pytensor.shared(patterns.vectors.astype(np.float32), name="patterns")
        model.register_data_var(vectors)
        u = pt.log(PER_MIGRANT * given["Nm"]) + CompactProduct()(vectors, spreads * weights)
        if "effect" in given:
            unmapped = pm.Data("allowances", migration.allowances) * pm.Normal("resemblance", dims="band")
            u += pt.dot(migration.design, given["effect"] + unmapped)
        # Nm_inf is given for the whole habitat, so that its prior suits any size of cell.
        leak = 16 * given["Nm_inf_total"] / pm.Data("cells", float(len(cells))) * np.ones(len(cells))
        if migration.margin.size:
            habitat = habitat_of(pt.dot(migration.margin, pm.Normal("edge", dims="edge_part")))
            u, leak = u + pt.log(habitat), leak * habitat

        # Cells may be smaller than the real demes, and would then differ too much from their neighbours. So half of
        # the variance that a cell has given its neighbours is taken out, and the free terms put back what is there.
        touched = np.flatnonzero(shares.any(axis=0))
        own = -0.5 / (leak[touched] + _total_conductance(u, cells.adjacency[touched], touched))
        drift = migration_covariance(cells.edges, u, leak, shares)
        drift += _shared_out(own, shares[:, touched])
        if len(shared := migration.coords["shared_cell"]):
            members = (migration.sample_cells[:, None] == shared).astype(float)
            drift += pt.dot(members * pm.HalfNormal("local_drift", own_scale, dims="shared_cell"), members.T)
        if "environment" in given:
            drift += pt.dot(given["environment"], migration.likeness.reshape(len(migration.likeness), -1) / 4).reshape(
                summed.matrix.shape
            )
        if migration.own_variable == "nugget":
            nuggets = pm.HalfNormal("nugget", own_scale, dims="sample")
        else:
            nuggets = _nuggets_from_variances(drift, own_scale, summed.noise.clip(1e-3 * migration.own_scale))
        ProjectedWishart(
            "covariance",
            drift + np.eye(len(shares)) * nuggets,
            loci,
            observed=summed.matrix,
            dims=("sample", "other_sample"),
        )
    return model


def _shared_out(variances: Any, shares: np.ndarray) -> Any:
    """``shares @ diag(variances) @ shares.T``, from the few pairs of samples that have a cell in common."""
    pairs = [(a, b, cell) for cell, own in enumerate(shares.T) for a, b in product(np.flatnonzero(own), repeat=2)]
    (first, second, cells), count = np.array(pairs).T, len(shares)
    terms = variances[cells] * (shares[first, cells] * shares[second, cells])
    return pt.zeros(count**2)[first * count + second].inc(terms).reshape((count, count))


def _nuggets_from_variances(drift: Any, scale: Any, noise: np.ndarray) -> Any:
    """The nuggets are half-normal, with a soft edge that lies below the sampling noise."""
    # As data, these numbers are no part of the compiled code, which then serves other samples too.
    count, edge = pm.Data("samples", float(len(noise))), pm.Data("nugget_edge", _EDGE * noise.min())
    explained = (drift * (np.eye(len(noise)) - 2 / count)).sum(axis=0) + drift.sum() / count**2
    return (
        pm.SkewNormal("variance", alpha=scale / edge, mu=explained + 3 * edge, sigma=scale, dims="sample") - explained
    )


def _total_conductance(u: Any, neighbours: Any, sampled: np.ndarray) -> Any:
    """Summed over the edges of each sampled cell. ``neighbours`` holds their rows of the adjacency matrix."""
    counts = np.diff(neighbours.indptr)
    present = np.arange(counts.max()) < counts[:, None]
    table = np.zeros(present.shape, int)
    table[present] = neighbours.indices
    root = pt.exp(u / 2)
    return root[sampled] * (root[table] * present).sum(axis=1)
