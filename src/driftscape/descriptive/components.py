"""Principal components of the samples, scaled as by Patterson, Price and Reich (2006)."""

import numpy as np
import xarray as xr
from scipy.sparse.linalg import LinearOperator, eigsh

from driftscape.data.counts import AlleleCounts
from driftscape.data.panel import Panel

_COMPONENTS, _MOST_DECOMPOSED = 4, 500
_LEAST_COVERED = 0.05
"""A sample with fewer of the calls is left nearer the middle, since its noise could make a component."""


def principal_components(data: AlleleCounts) -> xr.Dataset | None:
    """Each sample's ``score``, and the ``share`` of the variance of each component; None if the data are too few.

    Each sample is placed by the calls that it has, weighed by their depth. Of many loci, an even selection is used.
    """
    panel = Panel.of(data)
    count = min(_COMPONENTS, len(data.samples) - 1, len(panel.loci) - 1)
    if count < 2:
        return None
    spread = np.sqrt(2 * panel.means * (1 - panel.means) / panel.weights).clip(1e-6)
    scaled, excess, total = _evened(panel, (panel.deviations() / spread[:, None]).T, spread)
    if len(scaled) <= _MOST_DECOMPOSED:
        squares, vectors = np.linalg.eigh((scaled @ scaled.T).astype(float) - np.diag(excess))
    else:

        def times(vector: np.ndarray) -> np.ndarray:
            return scaled @ (scaled.T @ vector) - excess * vector

        start = np.random.default_rng(0).normal(size=len(scaled)).astype(scaled.dtype)
        products = LinearOperator((len(scaled),) * 2, times, dtype=scaled.dtype)
        squares, vectors = eigsh(products, count, which="LA", v0=start, tol=1e-4)
    order, loci = np.argsort(-squares)[:count], len(panel.starts)
    scores = vectors[:, order] * np.sqrt(squares[order].clip(0) / loci)
    scores *= np.where((scores**3).sum(axis=0) < 0, -1, 1)  # the sign is arbitrary, so make it repeatable
    shares = squares[order].clip(0) / max(total, squares[order].clip(0).sum(), 1e-300)
    return xr.Dataset(
        {"score": (("sample", "component"), scores), "share": ("component", shares)},
        {"sample": list(data.samples.index), "component": np.arange(1, count + 1)},
        {"loci": loci},
    )


def _evened(panel: Panel, deviations: np.ndarray, spread: np.ndarray) -> tuple[np.ndarray, np.ndarray, float]:
    """Rows whose products are those that complete genotypes would give, the excess of their squares, and the total.

    Gaps and shallow reads would pull a sample to the middle, and stretching it back adds noise to its own square alone.
    """
    shallow = panel.shallow & (panel.sizes.max(axis=0) <= 2)
    weights = np.where(shallow, panel.sizes / 2, panel.typed).T
    covered = weights.mean(axis=1).clip(1e-6)
    # Gaps come together at some loci, so two samples share more calls than chance would give them.
    together = np.mean(weights.mean(axis=0) ** 2) / weights.mean() ** 2
    scaled = deviations * weights / (covered.clip(_LEAST_COVERED)[:, None] * np.sqrt(together))
    # A call that is worth m copies has the variance p (1 - p) / m.
    of_reads = shallow * (panel.means * (1 - panel.means) / spread**2 @ (panel.typed - weights.T)) / 2
    whole = (((weights * deviations**2).sum(axis=1) - of_reads) / covered).clip(0)
    return scaled, np.square(scaled).sum(axis=1) - whole, float(whole.sum(dtype=float))
