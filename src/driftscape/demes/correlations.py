"""Observed and fitted correlations between units, in classes of pairs."""

from collections.abc import Callable

import numpy as np
from scipy import sparse

from driftscape.demes.rows import Rows

_MOST_VALUES = 8_000_000


def some_pairs(
    units: int, most: int, apart: Callable[[int], np.ndarray], rng: np.random.Generator
) -> tuple[np.ndarray, np.ndarray]:
    """All pairs of units or, if there are over ``most``, a choice with enough near ones."""
    first, second = np.triu_indices(units, 1) if units * (units - 1) / 2 <= most else np.empty((2, 0), int)
    if not len(first):
        first = np.repeat(rng.integers(units, size=most // 50), 50)
        ranks = np.exp(rng.uniform(0, np.log(units), (most // 50, 50))).astype(int)
        orders = (np.lexsort([rng.random(units), apart(unit)]) for unit in first[::50])
        second = np.concatenate([order[own] for order, own in zip(orders, ranks, strict=True)])
    return first[first != second], second[first != second]


def distance_classes(distances: np.ndarray, count: int) -> np.ndarray:
    """Classes that widen with distance, numbered from zero."""
    edges = np.linspace(distances.min() ** 0.5, distances.max() ** 0.5, count + 1)[1:-1] ** 2
    return np.unique(np.searchsorted(edges, distances.round(9)), return_inverse=True)[1]


def correlations(
    rows: Rows,
    first: np.ndarray,
    second: np.ndarray,
    classes: np.ndarray,
    covariance: np.ndarray,
    variance: np.ndarray,
    **others: np.ndarray,
) -> dict[str, np.ndarray]:
    """For each class: the ``observed`` correlation, its ``error``, the ``fitted`` one, and the means of ``others``.

    The data show only differences between units, so the pairs' fitted ``variance`` sets the level of both.
    """
    rows = rows.take(slice(0, None, -(-len(rows.values) * len(first) // _MOST_VALUES)))
    values, noise = rows.values, rows.noise * rows.weights[:, None]
    gaps = ((values[:, first] - values[:, second]) ** 2 - noise[:, first] - noise[:, second]) / 2
    weights = rows.weights @ np.isfinite(gaps)
    members = sparse.csr_array((np.ones(len(classes)), (np.arange(len(classes)), classes)))
    members = members[:, np.flatnonzero(weights @ members)]
    sums, typed = np.nan_to_num(gaps) @ members, np.isfinite(gaps) @ members * rows.weights[:, None]

    def mean(pairs: np.ndarray) -> np.ndarray:
        return (weights * pairs) @ members / typed.sum(axis=0)

    observed, scale = sums.sum(axis=0) / typed.sum(axis=0), mean(variance)
    error = np.sqrt(((sums - typed * observed) ** 2).sum(axis=0)) / typed.sum(axis=0)
    # Chance, or a model that does not fit, can take an estimate past what a correlation can be.
    found = {"observed": (1 - observed / scale).clip(-1, 1), "error": error / scale, "fitted": mean(covariance) / scale}
    return found | {name: mean(pairs) for name, pairs in others.items()}
