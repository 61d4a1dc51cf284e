"""The covariance between places on a graph with a conductance on each edge, and its gradient.

With ``A`` the Laplacian plus the leak, and the places' blends as the columns of ``S``, the covariance is
``S' inverse(A) S``. Its negative is what is left of ``[[A, S], [S', 0]]`` once every cell is eliminated. That is done
patch by patch, as ``dissection.Dissection`` sets out, and the gradient retraces those steps.
"""

import numpy as np

from driftscape.compiled import kernel

_CELLS, _NODES, _PARENT, _MATRIX, _RIM, _ENTRIES, _SOLUTION = range(7)


@kernel
def _room_for(patches: np.ndarray) -> np.ndarray:
    return np.zeros((patches[:, _MATRIX] + patches[:, _NODES] ** 2).max())


@kernel
def _matrix(room: np.ndarray, patch: np.ndarray) -> np.ndarray:
    nodes = patch[_NODES]
    return room[patch[_MATRIX] : patch[_MATRIX] + nodes**2].reshape((nodes, nodes))


@kernel
def _solution(solutions: np.ndarray, patch: np.ndarray) -> np.ndarray:
    cells, rim = patch[_CELLS], patch[_NODES] - patch[_CELLS]
    return solutions[patch[_SOLUTION] : patch[_SOLUTION] + cells * rim].reshape((cells, rim))


@kernel
def _eliminate(matrix: np.ndarray, cells: int, solution: np.ndarray) -> np.ndarray:
    """Fill in how the first nodes follow the others, and return what that takes from the others' matrix."""
    beside = matrix[:cells, cells:].copy()
    for pivot in range(cells):
        row, inverse = matrix[pivot, pivot + 1 :], 1 / matrix[pivot, pivot]
        for k in range(len(row)):
            row[k] *= inverse
        for other in range(cells):
            if other != pivot:
                changed, factor = matrix[other, pivot + 1 :], matrix[other, pivot]
                for k in range(len(row)):
                    changed[k] -= factor * row[k]
    for i in range(cells):
        row = matrix[i, cells:]
        for k in range(len(row)):
            solution[i, k] = row[k]
    return beside.T @ solution


@kernel
def covariance_of_places(
    terms: np.ndarray, patches: np.ndarray, rims: np.ndarray, entries: np.ndarray, factors: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The covariance; and for its gradient, how the cells of each patch follow its rim."""
    room, solutions = _room_for(patches), np.empty(patches[-1, _SOLUTION])
    for number in range(len(patches) - 1):
        patch = patches[number]
        matrix, cells = _matrix(room, patch), patch[_CELLS]
        for e in range(patch[_ENTRIES], patches[number + 1, _ENTRIES]):
            matrix[entries[e, 0], entries[e, 1]] += factors[e] * terms[entries[e, 2]]
        taken = _eliminate(matrix, cells, _solution(solutions, patch))
        parent, rim = _matrix(room, patches[patch[_PARENT]]), rims[patch[_RIM] :]
        for i in range(len(taken)):
            row, into = matrix[cells + i, cells:], parent[rim[i]]
            for j in range(len(taken)):
                into[rim[j]] += row[j] - taken[i, j]
        matrix.fill(0.0)
    return -_matrix(room, patches[-1]), solutions


@kernel
def pull_back(
    by_covariance: np.ndarray,
    solutions: np.ndarray,
    patches: np.ndarray,
    rims: np.ndarray,
    entries: np.ndarray,
    factors: np.ndarray,
) -> np.ndarray:
    """From the gradient in the covariance of the places, that in each term."""
    room, by_term = _room_for(patches), np.zeros(entries[:, 2].max() + 1)
    places = _matrix(room, patches[-1])
    for i in range(len(places)):
        for j in range(len(places)):
            places[i, j] = -(by_covariance[i, j] + by_covariance[j, i]) / 2
    for number in range(len(patches) - 2, -1, -1):
        patch = patches[number]
        matrix, cells, solution = _matrix(room, patch), patch[_CELLS], _solution(solutions, patch)
        parent, rim = _matrix(room, patches[patch[_PARENT]]), rims[patch[_RIM] :]
        on_rim = np.empty((solution.shape[1], solution.shape[1]))
        for i in range(len(on_rim)):
            row, given = matrix[cells + i, cells:], parent[rim[i]]
            for j in range(len(on_rim)):
                on_rim[i, j] = row[j] = given[rim[j]]
        across = solution @ on_rim
        within = across @ solution.T
        for i in range(cells):
            for j in range(cells):
                matrix[i, j] = within[i, j]
            for j in range(len(on_rim)):
                matrix[i, cells + j] = matrix[cells + j, i] = -across[i, j]
        for e in range(patch[_ENTRIES], patches[number + 1, _ENTRIES]):
            mirrored = 1 if entries[e, 1] < cells else 2  # the rim's rows have no entries of their own
            by_term[entries[e, 2]] += mirrored * factors[e] * matrix[entries[e, 0], entries[e, 1]]
    return by_term


@kernel
def compact_product(matrix: np.ndarray, vector: np.ndarray, transposed: bool) -> np.ndarray:
    """``matrix @ vector`` or ``vector @ matrix`` in double precision, where the matrix is stored in single."""
    out = np.zeros(matrix.shape[1] if transposed else len(matrix))
    for i in range(len(matrix)):
        row, total = matrix[i], 0.0
        if transposed:
            weight = vector[i]
            for k in range(len(row)):
                out[k] += weight * row[k]
        else:
            for k in range(len(row)):
                total += row[k] * vector[k]
            out[i] = total
    return out
