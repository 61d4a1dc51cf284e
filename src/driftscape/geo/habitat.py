"""Habitats: which demes neighbour which, and the modes in which their frequencies are independent."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike
from scipy import fft, linalg, sparse
from scipy.sparse.csgraph import connected_components
from scipy.spatial.distance import cdist

from driftscape.errors import InputError, require_choice
from driftscape.words import counted, listing

GRIDS = ("bounded", "torus", "open", "window")
MAX_CELLS, MAX_SIDE, MAX_GRAPH = 512**2, 2048, 2000
_WINDOW_MARGIN = 64  # more waves than the lags need, which resolve long correlations


@dataclass(frozen=True, eq=False)
class Habitat:
    """Demes and their neighbours. Demes of a grid are numbered in C order.

    Parameters
    ----------
    kind
        ``"bounded"`` (a migrant with no deme to come from stays at home), ``"torus"`` (edges wrap round),
        ``"open"`` (it comes from the outside pool), ``"window"`` (a block of an endless grid), or ``"island"``
        (every deme neighbours every other). For any other network use ``Habitat.graph``.
    shape
        Demes along each of one to three axes; for islands, their number.
    offsets
        On a torus or window, the steps that migrants take, in demes, each without its opposite. By default one an axis.
    weights, sizes
        Set by ``Habitat.graph``.
    margins
        For each axis of a bounded grid, the unsampled demes that lie before and after it, up to the habitat's edges.
    land
        Which demes of a bounded grid are habitat, if some are not, shape (demes,). They must form one piece.

    Examples
    --------
    >>> Habitat("torus", (3, 4)).demes
    12
    """

    kind: str
    shape: tuple[int, ...]
    offsets: Sequence[tuple[int, ...]] | None = None
    weights: np.ndarray | None = None
    sizes: np.ndarray | None = None
    margins: Sequence[tuple[int, int]] | None = None
    land: np.ndarray | None = None

    def __post_init__(self) -> None:
        require_choice("The kind of habitat", self.kind, (*GRIDS, "island", "graph"))
        shape = tuple(int(side) for side in np.atleast_1d(self.shape))
        object.__setattr__(self, "shape", shape)
        if not 1 <= len(shape) <= (3 if self.kind in GRIDS else 1) or min(shape) < 1 or self.demes < 2:
            raise InputError(f"A {self.kind} habitat cannot have shape {shape}: it needs at least 2 demes.")
        if self.demes > MAX_CELLS or (self.kind in GRIDS and max(shape) > MAX_SIDE):
            raise InputError(f"Shape {shape} is past the limit of {MAX_CELLS:,} demes, or {MAX_SIDE:,} along an axis.")
        if self.kind == "graph" and self.weights is None:
            raise InputError("A graph needs its edges: use Habitat.graph(weights).")
        if self.offsets is not None and (self.kind not in ("torus", "window") or self.steps.shape[1:] != (len(shape),)):
            raise InputError("offsets are for a torus or a window, and need one number for each axis.")
        if self.margins is not None:
            if self.kind != "bounded" or np.shape(self.margins) != (len(shape), 2) or np.min(self.margins) < 0:
                raise InputError("margins are for a bounded grid, and need two numbers, at least 0, for each axis.")
            object.__setattr__(self, "margins", self.margins if np.any(self.margins) else None)
        if self.land is not None and (self.kind != "bounded" or self.margins or self.land.shape != (self.demes,)):
            raise InputError("land is for a bounded grid without margins, and needs a value for each deme.")

    @classmethod
    def graph(cls, weights: Any, *, sizes: ArrayLike | None = None, names: Sequence[str] | None = None) -> Self:
        """Demes joined by edges.

        Parameters
        ----------
        weights
            Symmetric, shape (demes, demes): the relative number of migrants that each pair of demes exchanges.
        sizes
            The relative size of each deme, shape (demes,), if they differ.
        names
            The demes' names, for messages.
        """
        shape = np.shape(weights)
        if len(shape) != 2 or shape[0] != shape[1] or shape[0] > MAX_GRAPH:
            raise InputError(f"A graph needs a square matrix of at most {MAX_GRAPH:,} demes; got shape {shape}.")
        matrix = sparse.csr_array(weights).toarray().astype(float)
        np.fill_diagonal(matrix, 0)
        if not (np.isfinite(matrix).all() and matrix.min() >= 0 and np.allclose(matrix, matrix.T)):
            raise InputError("The weights of a graph must be at least 0, and the same in both directions.")
        pieces, piece = connected_components(sparse.csr_array(matrix))
        if pieces > 1:
            apart = np.flatnonzero(piece != np.bincount(piece).argmax())
            raise InputError(
                f"The graph falls into {pieces} pieces: {counted(len(apart), 'deme')} "
                f"({listing(apart if names is None else np.array(names)[apart])}) cannot reach the largest. "
                "Add edges, use a larger `--spacing`, or fit each piece alone with `--where`."
            )
        relative = None if sizes is None else np.asarray(sizes, float)
        if relative is not None and not (relative.shape == shape[:1] and (np.isfinite(relative) * relative > 0).all()):
            raise InputError(f"sizes must be one number above 0 for each of the {shape[0]} demes.")
        return cls("graph", shape[:1], None, matrix, relative)

    @property
    def demes(self) -> int:
        """The number of demes."""
        return math.prod(self.shape)

    @property
    def has_transform(self) -> bool:
        """Whether an orthonormal transform makes the demes independent."""
        return self.kind != "window" and self.sizes is None and self.margins is None and self.land is None

    @property
    def is_network(self) -> bool:
        """Whether the modes are the ``eigenmodes``, and not waves."""
        return self.kind == "graph" or self.land is not None

    @property
    def full_shape(self) -> tuple[int, ...]:
        """The shape with any margins."""
        return self.shape if self.margins is None else tuple(np.add(self.shape, np.sum(self.margins, axis=1)).tolist())

    @property
    def steps(self) -> np.ndarray:
        """The offset of each class of edge, shape (classes, axes)."""
        return np.eye(len(self.shape), dtype=int) if self.offsets is None else np.array(self.offsets, int)

    @property
    def degree(self) -> float:
        """The total weight of the edges of an average deme, counting any that a border cuts."""
        if self.weights is not None:
            return float(self.weights.sum() / self.demes)
        return 4.0 if self.kind == "island" else 2.0 * len(self.steps)

    @cached_property
    def axis_waves(self) -> list[tuple[np.ndarray, np.ndarray]]:
        """For each axis of a grid, each mode's wave number, in radians a deme, and its weight in an average."""
        waves = []
        for side in self.full_shape:
            count = 2 * side + _WINDOW_MARGIN if self.kind == "window" else side
            index, weights = np.arange(count), np.full(count, 1 / count)
            if self.kind == "window":  # crowded near zero, where the spectrum peaks
                even = 2 * np.pi * (index + 0.5) / count - np.pi
                waves.append((even - np.sin(even), weights * (1 - np.cos(even))))
            elif self.kind == "open":
                waves.append((np.pi * (index + 1) / (side + 1), weights))
            else:
                waves.append((np.pi * index / side * (2 if self.kind == "torus" else 1), weights))
        return waves

    def phases(self, offsets: np.ndarray) -> np.ndarray:
        """The phase of every mode of a grid at each offset, in radians, shape (offsets, modes)."""
        waves = np.meshgrid(*(numbers for numbers, _ in self.axis_waves), indexing="ij")
        return np.asarray(offsets) @ np.reshape(waves, (len(waves), -1))

    @cached_property
    def mode_weights(self) -> np.ndarray:
        """The weight of each mode in an average over them, shape (modes,)."""
        if self.kind != "window":
            return np.full(self.roughness.shape[1], 1 / self.roughness.shape[1])
        return np.prod(np.meshgrid(*(weights for _, weights in self.axis_waves), indexing="ij"), axis=0).ravel()

    @cached_property
    def roughness(self) -> np.ndarray:
        """The eigenvalues of half the Laplacian, shape (classes of edge, modes)."""
        if self.is_network:
            return self.eigenmodes[0][None]
        if self.kind == "island":
            return 2 * self.demes / (self.demes - 1) * (np.arange(self.demes) > 0)[None]
        return 2 * np.sin(self.phases(self.steps) / 2) ** 2

    @cached_property
    def eigenmodes(self) -> tuple[np.ndarray, np.ndarray]:
        """A network's eigenvalues, shape (modes,), and its modes, shape (demes, modes).

        A deme that is not ``land`` takes the values of the nearest that is, so that maps have no holes.
        """
        weights, rows = self.weights, np.arange(self.demes)
        if self.land is not None:
            cells = np.indices(self.shape).reshape(len(self.shape), -1).T
            weights = (cdist(cells[self.land], cells[self.land]) == 1) * 1.0
            rows = cdist(cells, cells[self.land]).argmin(axis=1)
        assert weights is not None
        laplacian = np.diag(weights.sum(axis=1)) - weights
        values, vectors = linalg.eigh(laplacian / 2, None if self.sizes is None else np.diag(self.sizes))
        values[0] = 0
        return values, vectors[rows]

    def precisions(self, theta1: ArrayLike, theta2: float) -> np.ndarray:
        """Each mode's precision in a lattice field, shape (modes,), in the unit of the thetas.

        ``theta1`` is one number, or one for each class of edge.
        """
        return theta2 + np.broadcast_to(theta1, len(self.roughness)) @ self.roughness

    def transform(self, fields: np.ndarray) -> np.ndarray:
        """The real, orthonormal transform of fields, shape (..., demes). Mode 0 is constant, unless edges are open.

        On a torus it is Hartley's: the real part of the Fourier transform less its imaginary part.
        """
        if self.kind == "torus":
            waves = self.fourier(fields)
            return waves.real - waves.imag
        return self.fourier(fields)

    def fourier(self, fields: np.ndarray) -> np.ndarray:
        """As ``transform``, but complex on a torus, where flow with a direction turns the phase of each mode."""
        if not self.has_transform:
            raise InputError("Only a whole grid, or a graph of equal demes, has a transform: use the covariance.")
        if self.kind == "graph":
            return fields @ self.eigenmodes[1]
        grids, axes = fields.reshape(-1, *self.shape), tuple(range(1, len(self.shape) + 1))
        if self.kind == "open":
            return fft.dstn(grids, 1, axes=axes, norm="ortho").reshape(fields.shape)
        return (fft.fftn if self.kind == "torus" else fft.dctn)(grids, axes=axes, norm="ortho").reshape(fields.shape)

    def restore(self, modes: np.ndarray) -> np.ndarray:
        """The inverse of ``transform``."""
        if self.kind == "graph":
            return modes @ self.eigenmodes[1].T
        if self.kind in ("torus", "open"):
            return self.transform(modes)
        axes = tuple(range(1, len(self.shape) + 1))
        return fft.idctn(modes.reshape(-1, *self.shape), axes=axes, norm="ortho").reshape(modes.shape)

    def arrivals(self, offset: Sequence[int]) -> np.ndarray:
        """The matrix (demes, demes) that gives each deme of a grid the genes of the deme at an offset from it."""
        homes = np.indices(self.shape).reshape(len(self.shape), -1)
        sources = homes + np.array(offset)[:, None]
        outside = ((sources < 0) | (sources >= np.array(self.shape)[:, None])).any(axis=0) & (self.kind != "torus")
        matrix = np.zeros((self.demes, self.demes))
        columns = np.ravel_multi_index(tuple(np.where(outside, homes, sources)), self.shape, mode="wrap")
        matrix[np.arange(self.demes), columns] = ~outside if self.kind == "open" else 1
        return matrix

    def __repr__(self) -> str:
        return f"Habitat({self.kind}, {' x '.join(map(str, self.shape))})"
