"""Principal components of the samples, scaled as by Patterson, Price and Reich (2006)."""

import numpy as np
import xarray as xr
from scipy.sparse.linalg import svds

from driftscape.data.counts import AlleleCounts
from driftscape.data.panel import Panel

_COMPONENTS, _MOST_DECOMPOSED = 4, 500


def principal_components(data: AlleleCounts) -> xr.Dataset | None:
    """Each sample's ``score``, and the ``share`` of the variance of each component; None if the data are too few.

    A missing call counts as the mean. Of many loci, an even selection is used.
    """
    panel = Panel.of(data)
    count = min(_COMPONENTS, len(data.samples) - 1, len(panel.loci) - 1)
    if count < 2:
        return None
    spread = np.sqrt(2 * panel.means * (1 - panel.means) / panel.weights).clip(1e-6)
    scaled = (panel.deviations() / spread[:, None]).T
    if len(scaled) <= _MOST_DECOMPOSED:
        squares, vectors = np.linalg.eigh((scaled @ scaled.T).astype(float))
    else:
        vectors, values, _ = svds(scaled, count, tol=1e-4, rng=np.random.default_rng(0))
        squares = values**2
    order, loci = np.argsort(-squares)[:count], len(panel.starts)
    scores = vectors[:, order] * np.sqrt(squares[order].clip(0) / loci)
    scores *= np.where((scores**3).sum(axis=0) < 0, -1, 1)  # the sign is arbitrary, so make it repeatable
    shares = squares[order] / max(np.square(scaled).sum(dtype=float), 1e-300)
    return xr.Dataset(
        {"score": (("sample", "component"), scores), "share": ("component", shares)},
        {"sample": list(data.samples.index), "component": np.arange(1, count + 1)},
        {"loci": loci},
    )
