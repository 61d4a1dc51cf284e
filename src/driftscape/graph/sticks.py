"""Shares that sum to one, as the places at which a stick is broken."""

import numpy as np

from driftscape.graph import kernels
from driftscape.graph.variables import FreeVariable


class Sticks:
    """Each row's shares are broken off from the smallest up, as they are in ``typical``. The largest is the rest."""

    def __init__(self, variable: FreeVariable, typical: np.ndarray) -> None:
        self.variable, count = variable, variable.shape[-1]
        order = np.argsort(typical[variable.span].reshape(-1, count), axis=1, kind="stable")
        self._places = order + count * np.arange(len(order))[:, None]
        self.size = len(order) * (count - 1)

    def shares(self, breaks: np.ndarray) -> np.ndarray:
        return kernels.shares_of(breaks, self._places)

    def breaks(self, shares: np.ndarray) -> np.ndarray:
        ordered = shares[self._places]
        return (ordered / (np.cumsum(ordered[:, ::-1], axis=1)[:, ::-1] + 1e-300))[:, :-1].ravel()

    def pull_back(self, breaks: np.ndarray, by_share: np.ndarray) -> np.ndarray:
        return kernels.by_breaks(breaks, self._places, by_share)

    def log_jacobian(self, breaks: np.ndarray) -> tuple[float, np.ndarray]:
        return kernels.log_jacobian(breaks, self._places)
