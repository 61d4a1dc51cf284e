"""How smooth the map is, and whether it has a grain, judged with the likelihood taken to be quadratic."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import linalg
from scipy.optimize import minimize

from driftscape.migration.grain import Grain, Grains
from driftscape.migration.patterns import matern_spreads
from driftscape.modelling.priors import Prior
from driftscape.sampling.clock import Clock

_DIRECTIONS, _FIRST_STRETCH, _STRETCHES = 6, 2.0, (3.0, 5.0)
_WORTH_A_GRAIN = 4.0  # in log evidence, which also pays for the choice among directions


class Smoothing(NamedTuple):
    """The logarithms of the variation and of the extra length, and minus the log of their evidence and prior."""

    linked: np.ndarray
    loss: float


def spreads_at(roughness: np.ndarray, linked: np.ndarray) -> np.ndarray:
    return matern_spreads(roughness, np.exp(linked[..., :1]), 1 + np.exp(linked[..., 1:]))


@dataclass(frozen=True, eq=False)
class PatternEvidence:
    """The log-likelihood of the patterns' coefficients ``c`` is ``pull @ c - c @ precision @ c / 2``."""

    precision: np.ndarray
    pull: np.ndarray
    roughness: np.ndarray
    priors: Sequence[Prior]

    def _factor(self, spreads: np.ndarray) -> np.ndarray:
        matrix = self.precision * np.outer(spreads, spreads) + 1.000001 * np.eye(len(spreads))
        return linalg.cholesky(matrix, lower=True, check_finite=False)

    def loss(self, linked: np.ndarray) -> float:
        factor = self._factor(spreads := spreads_at(self.roughness, linked))
        explained = linalg.solve_triangular(factor, spreads * self.pull, lower=True, check_finite=False)
        prior = sum(prior.density(value)[0] for prior, value in zip(self.priors, linked, strict=True))
        return float(np.log(factor.diagonal()).sum() - explained @ explained / 2 - prior)

    def weights(self, linked: np.ndarray) -> np.ndarray:
        """The likeliest coefficients, each over its spread."""
        spreads = spreads_at(self.roughness, linked)
        return linalg.cho_solve((self._factor(spreads), True), spreads * self.pull)

    def best_smoothing(self, near: np.ndarray) -> Smoothing:
        bounds = [
            (max(value - 1.5, prior.walls[0] + 0.01), min(value + 1.0, prior.walls[1] - 0.01))
            for value, prior in zip(near, self.priors, strict=True)
        ]
        options = {"eps": 1e-4, "gtol": 0.1, "maxiter": 8}
        found = minimize(self.loss, near, method="L-BFGS-B", bounds=bounds, options=options)
        return Smoothing(found.x, float(found.fun))

    def along(self, grains: Grains, grain: Grain) -> "PatternEvidence":
        """The same, for the patterns of a grain."""
        roughness, mixtures = grains.mixtures(grain)
        return PatternEvidence(mixtures.T @ self.precision @ mixtures, self.pull @ mixtures, roughness, self.priors)

    def best_grain(self, grains: Grains, near: np.ndarray, clock: Clock) -> tuple[Grain, Smoothing] | None:
        """None unless one is far likelier than no grain."""
        plain = self.best_smoothing(near)
        angles = np.pi * np.arange(_DIRECTIONS) / _DIRECTIONS
        losses = clock.map(lambda angle: self.along(grains, Grain(_FIRST_STRETCH, angle)).loss(plain.linked), angles)
        angle = float(np.angle(-np.exp(2j * angles) @ losses) / 2)  # where the wave through them is lowest
        best = Grain(), plain
        for stretch in (_FIRST_STRETCH, *_STRETCHES):
            found = self.along(grains, Grain(stretch, angle)).best_smoothing(best[1].linked)
            if found.loss > best[1].loss - 1:
                break
            best = Grain(stretch, angle), found
        return best if plain.loss - best[1].loss > _WORTH_A_GRAIN else None
