"""The field with uneven migration, for PyMC models."""

from typing import Any

import numpy as np
import pytensor.tensor as pt

from driftscape.errors import InputError
from driftscape.migration.dissection import dissection
from driftscape.migration.ops import GraphCovariance
from driftscape.wishart.distribution import ProjectedWishart


def migration_covariance(edges: np.ndarray, log_conductance: Any, leak: Any, cells: np.ndarray) -> Any:
    """The covariance between samples when migration varies over a graph of cells, as a PyTensor matrix.

    It is the inverse of ``Laplacian(conductance) + diag(leak)``, at the samples' cells. An edge's conductance is the
    geometric mean of those of its two cells. It has first derivatives only, and no form for JAX.

    Parameters
    ----------
    edges
        The pairs of cells that exchange migrants, shape (edges, 2). Cells are numbered from zero.
    log_conductance
        One value for each cell. On the scale of ``driftscape.Lattice``, an edge carries ``conductance / 16`` migrants.
    leak
        The pull towards the mean; on that scale, ``16 Nm_inf``. One value, or one for each cell.
    cells
        The cell of each sample. Or, for samples that lie between cells, their shares in each: shape (samples, cells).
    """
    edges, cells = np.asarray(edges), np.asarray(cells)
    if edges.ndim != 2 or edges.shape[1] != 2 or (edges[:, 0] == edges[:, 1]).any() or edges.min() < 0:
        raise InputError("edges must have shape (edges, 2), and each must join two different cells.")
    size = int(edges.max()) + 1
    if cells.shape[1] != size if cells.ndim == 2 else cells.min() < 0 or cells.max() >= size:
        raise InputError(f"Every sample must lie in one of the {size:,} cells that the edges join.")
    blends = (cells if cells.ndim == 2 else cells[:, None] == np.arange(size)).astype(float)
    if (blends < 0).any() or not np.allclose(blends.sum(axis=1), 1):
        raise InputError("Each sample's shares in the cells must be positive and sum to one.")
    places, index = np.unique(blends, axis=0, return_inverse=True)
    root = pt.exp(pt.as_tensor(log_conductance) / 2)
    terms = pt.concatenate([root[edges[:, 0]] * root[edges[:, 1]], leak * np.ones(size), np.ones(1)])
    between: Any = GraphCovariance()(terms, *dissection(edges, places))
    return between[0].ravel()[(index[:, None] * len(places) + index).ravel()].reshape((len(index), len(index)))


class MigrationField:
    """The covariance between samples over many loci, when migration varies over a graph of cells.

    It is a ``ProjectedWishart`` about ``migration_covariance``, whose arguments it takes, plus ``local``.

    Parameters
    ----------
    local
        What else the samples share, shape (samples, samples), with each sample's own variance on the diagonal.
    loci
        The number of independent loci.

    Examples
    --------
    >>> import pymc as pm
    >>> with pm.Model() as model:
    ...     u = pm.Normal("u", 3, 1, shape=3)
    ...     y = MigrationField("y", [[0, 1], [1, 2]], u, 0.1, [0, 1, 2], 0.01 * np.eye(3), 500, observed=np.eye(3) / 20)
    >>> model.free_RVs
    [u]
    """

    def __new__(
        cls, name: str, edges: Any, log_conductance: Any, leak: Any, cells: Any, local: Any, loci: Any, **options: Any
    ) -> Any:
        return ProjectedWishart(
            name, migration_covariance(edges, log_conductance, leak, cells) + local, loci, **options
        )

    @classmethod
    def dist(
        cls, edges: Any, log_conductance: Any, leak: Any, cells: Any, local: Any, loci: Any, **options: Any
    ) -> Any:
        """The unnamed distribution, for ``pm.draw`` and ``pm.logp``."""
        return ProjectedWishart.dist(migration_covariance(edges, log_conductance, leak, cells) + local, loci, **options)
