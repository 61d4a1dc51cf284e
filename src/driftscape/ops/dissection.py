"""An order in which to eliminate the cells of a graph, so that only small dense matrices arise (nested dissection).

A line of cells cuts the habitat in two, each half is cut again, and so on. The smallest patches are eliminated first,
and each line after the patches that it separates. The samples' places are further nodes, which are never eliminated.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse
from scipy.sparse.csgraph import connected_components, dijkstra

_SMALL_PATCH = 14  # cells


class Dissection(NamedTuple):
    """What the kernels need to know of a graph. A *patch* is a set of cells that are eliminated together.

    Its *rim* is the nodes that are then left beside it. Its matrix has a row for each of its cells, and then for each
    node of the rim.

    Attributes
    ----------
    patches
        A row for each, and a last one for the places: how many cells it has, how many nodes with the rim, and which
        later patch takes over the rim. Then where its matrix, its ``rims``, its ``entries`` and its solution start.
    rims
        For each node of a rim, its row in the patch that takes it over.
    entries
        In the rows of each patch's own cells: the row, the column, and the term that is added there. The terms are
        the edges' conductances, the cells' leaks, and one.
    factors
        What multiplies the term of each entry.
    """

    patches: np.ndarray
    rims: np.ndarray
    entries: np.ndarray
    factors: np.ndarray


@dataclass(eq=False)
class _Patch:
    cells: np.ndarray
    rim: np.ndarray
    parent: "_Patch | None"

    @property
    def nodes(self) -> np.ndarray:
        return np.concatenate([self.cells, self.rim])

    @property
    def start(self) -> int:
        """A matrix is needed only until its parent has taken it over, so sisters use the same room in turn."""
        return 0 if self.parent is None else self.parent.start + len(self.parent.nodes) ** 2


def dissection(edges: np.ndarray, blends: np.ndarray) -> Dissection:
    """For places that are ``blends`` of the cells, shape (places, cells)."""
    (count, size), (rows, columns, terms, factors) = blends.shape, _entries(edges, blends)
    joined = sparse.csr_array((np.ones(len(rows)), (rows, columns)), shape=(size + count,) * 2)
    places = _Patch(np.empty(0, int), size + np.arange(count), None)
    patches = [*_patches(joined, np.arange(size), places), places]
    numbers = {patch: number for number, patch in enumerate(patches)}
    turn = np.full(size + count, len(patches))
    for patch in patches:
        turn[patch.cells] = numbers[patch]

    table, rims, entries, chosen, filled = [], [], [], [], np.zeros(3, int)
    for number, patch in enumerate(patches):
        parent, nodes = patch.parent or patch, patch.nodes
        own = np.flatnonzero((turn[rows] == number) & (turn[columns] >= number))
        table.append([len(patch.cells), len(nodes), numbers[parent], patch.start, *filled])
        rims.append(_positions(patch.rim, parent.nodes))
        entries.append(np.column_stack([_positions(rows[own], nodes), _positions(columns[own], nodes), terms[own]]))
        chosen.append(own)
        filled += [len(patch.rim), len(own), len(patch.cells) * len(patch.rim)]
    return Dissection(
        np.array(table),
        np.concatenate(rims).astype(np.uint32),
        np.vstack(entries).astype(np.uint32),
        factors[np.concatenate(chosen)],
    )


def _entries(edges: np.ndarray, blends: np.ndarray) -> list[np.ndarray]:
    """The cells' rows of ``[Laplacian + leak, blends']``: each entry's row, column, term and factor."""
    (a, b), each, cells, (places, corners) = (
        edges.T,
        np.arange(len(edges)),
        np.arange(blends.shape[1]),
        blends.nonzero(),
    )
    kinds: list[tuple[ArrayLike, ...]] = [
        (a, a, each, 1.0),
        (b, b, each, 1.0),
        (a, b, each, -1.0),
        (b, a, each, -1.0),
        (cells, cells, len(edges) + cells, 1.0),
        (corners, len(cells) + places, len(edges) + len(cells), blends[places, corners]),
    ]
    return [np.concatenate(part) for part in zip(*(np.broadcast_arrays(*kind) for kind in kinds), strict=True)]


def _patches(joined: sparse.csr_array, cells: np.ndarray, parent: _Patch) -> list[_Patch]:
    """Those of some cells, in the order of elimination."""
    count, pieces = connected_components(joined[cells][:, cells], directed=False)
    found = []
    for piece in (cells[pieces == number] for number in range(count)):
        cut = piece if len(piece) <= _SMALL_PATCH else piece[_line_across(joined[piece][:, piece])]
        patch = _Patch(cut, np.setdiff1d(joined[piece].indices, piece), parent)
        if len(cut) < len(piece):
            found += _patches(joined, np.setdiff1d(piece, cut), patch)
        found.append(patch)
    return found


def _line_across(joined: sparse.csr_array) -> np.ndarray:
    """Which cells lie half way from one far end of a piece."""
    end = dijkstra(joined, indices=0, unweighted=True).argmax()
    steps = dijkstra(joined, indices=end, unweighted=True)
    return steps == np.sort(steps)[len(steps) // 2]


def _positions(nodes: np.ndarray, among: np.ndarray) -> np.ndarray:
    order = np.argsort(among)
    return order[np.searchsorted(among, nodes, sorter=order)]
