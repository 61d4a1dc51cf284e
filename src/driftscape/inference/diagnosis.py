"""Whether chains have converged, by the one definition that every model shares."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
from arviz_stats.base import array_stats

MIN_CHAINS = 4  # with the next two, the advice of Vehtari and others (2021)
MIN_ESS = 400
MAX_R_HAT = 1.01
MAX_LOCAL_R_HAT = 1.05
"""For quantities with a value for each sample or cell: among hundreds, chance alone passes 1.01."""
MAX_DIVERGENT_SHARE = 0.01  # what so few miss is small beside the 5% in each tail of an interval
MIN_DRAWS = 8  # ArviZ needs four in each half of a chain
_SCREENED, _STRETCHES = 40, 20  # entries and stretches of a first look, which can only put off the whole check


@dataclass(frozen=True)
class Diagnosis:
    """Bulk ESS and R-hat of each reported quantity; ``local`` names those held to the looser R-hat."""

    ess: dict[str, np.ndarray]
    r_hat: dict[str, np.ndarray]
    local: frozenset[str]
    chains: int
    draws: int
    divergences: int
    transitions: int

    @property
    def ess_min(self) -> float:
        return float(np.min([values.min() for values in self.ess.values()]))

    @property
    def r_hat_max(self) -> float:
        return float(np.max([values.max() for values in self.r_hat.values()]))

    @property
    def divergent(self) -> bool:
        return self.divergences >= MAX_DIVERGENT_SHARE * max(self.transitions, 1)

    def failing(self, name: str) -> np.ndarray:
        """Which entries of a quantity fall short. A NaN does."""
        limit = MAX_LOCAL_R_HAT if name in self.local else MAX_R_HAT
        return ~((self.ess[name] >= MIN_ESS) & (self.r_hat[name] <= limit))

    @property
    def mixed(self) -> bool:
        """Whether more draws would add nothing to the verdict."""
        return not (self.divergent or any(self.failing(name).any() for name in self.ess))

    @property
    def converged(self) -> bool:
        return self.mixed and self.chains >= MIN_CHAINS


def worst_entries(quantities: Mapping[str, np.ndarray]) -> dict[str, np.ndarray]:
    """Of each quantity, the entries whose means over stretches of draws vary most: a quick guess at the slowest."""
    worst = {}
    for name, values in quantities.items():
        chains, draws = values.shape[:2]
        worst[name] = values = values.reshape(chains, draws, -1)
        if values.shape[-1] > _SCREENED and draws >= _STRETCHES:
            length = draws // _STRETCHES
            means = values[:, : length * _STRETCHES].reshape(chains * _STRETCHES, length, -1).mean(axis=1)
            slowness = means.var(axis=0) / values.var(axis=(0, 1)).clip(1e-300)
            worst[name] = values[..., np.argsort(-slowness, kind="stable")[:_SCREENED]]
    return worst


def diagnose(
    quantities: Mapping[str, np.ndarray], local: frozenset[str], divergences: int, transitions: int
) -> Diagnosis:
    """Diagnose arrays of shape (chains, draws, ...), whose labels are already aligned."""
    chains, draws = next(iter(quantities.values())).shape[:2]
    ess, r_hat = {}, {}
    for name, values in quantities.items():
        ess[name], r_hat[name] = np.full((2, *values.shape[2:]), np.nan)
        if draws >= MIN_DRAWS:
            with np.errstate(all="ignore"):
                ess[name] = np.asarray(array_stats.ess(values, chain_axis=0, draw_axis=1, method="bulk"))
                parts = values if chains > 1 else values[0, draws % 2 :].reshape(2, -1, *values.shape[2:])
                r_hat[name] = np.asarray(array_stats.rhat(parts, chain_axis=0, draw_axis=1))
        if draws >= MIN_DRAWS and (fixed := (values == values[0, 0]).all(axis=(0, 1))).any() and not fixed.all():
            # Entries that the model fixes, such as the diagonal of a correlation matrix, have nothing to converge.
            ess[name], r_hat[name] = np.where(fixed, chains * draws, ess[name]), np.where(fixed, 1.0, r_hat[name])
    return Diagnosis(ess, r_hat, local, chains, draws, divergences, transitions)
