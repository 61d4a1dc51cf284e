"""The STAR likelihood in its parameters, by any route."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from scipy.special import expit

from driftscape.demes.target import Likelihood
from driftscape.star.dynamics import DenseDynamics, Dynamics, Modal, NotStationary, Rates
from driftscape.star.routes import DemeTimes


class RateLinks:
    """Turns linked parameters into rates.

    The first three are N, m, and m_inf as a share of what m leaves. Then come any of: dormancy as a share of what
    is left again, a kernel's length, the nugget over ``noise``, and a weight for each class of migrants.
    ``offset`` is 4 on the linear scale, where drift adds ``1 / (8 N - 4)`` of the heterozygosity within demes.
    """

    def __init__(self, names: Sequence[str], offset: float, noise: float) -> None:
        self.offset, self.noise = offset, noise
        self.index = {name: index for index, name in enumerate(names)}
        self.weights = [index for index, name in enumerate(names) if name.startswith("weight_")]

    def _optional(self, linked: np.ndarray, name: str) -> Any:
        return linked[..., self.index[name]] if name in self.index else -np.inf

    def __call__(self, linked: np.ndarray) -> Rates:
        """The rates; with leading axes if ``linked`` has them."""
        m, asleep = expit(linked[..., 1]), expit(self._optional(linked, "dormancy_share"))
        home = expit(-linked[..., 1]) * expit(-linked[..., 2])
        weights = np.exp(linked[..., self.weights]) if self.weights else np.ones((*linked.shape[:-1], 1))
        moves = np.expand_dims(m, -1) * weights / weights.sum(axis=-1, keepdims=True)
        length, nugget = (np.exp(self._optional(linked, name)) for name in ("kernel_length", "nugget_ratio"))
        drift = 1 / (8 * np.exp(linked[..., 0]) - self.offset)
        return Rates(drift, home * (1 - asleep), moves, home * asleep, length, nugget * self.noise)

    def pull_back(self, linked: np.ndarray, rates: Rates, by: Rates) -> np.ndarray:
        gradient, m = np.empty(len(linked)), rates.moves.sum()
        by_home, by_moves = by.stay * rates.stay + by.dormancy * rates.dormancy, by.moves * rates.moves
        gradient[0] = -by.drift * rates.drift**2 * 8 * np.exp(linked[0])
        gradient[1:3] = by_moves.sum() * (1 - m) - by_home * m, -by_home * expit(linked[2])
        gradient[self.weights] = (by_moves - by_moves.sum() * rates.moves / m)[: len(self.weights)]
        others = {
            "dormancy_share": (by.dormancy - by.stay) * rates.stay * rates.dormancy / (rates.stay + rates.dormancy),
            "kernel_length": by.length * rates.length,
            "nugget_ratio": by.nugget * rates.nugget,
        }
        for name in others.keys() & self.index.keys():
            gradient[self.index[name]] = others[name]
        return gradient


class STARLikelihood(Likelihood):
    def __init__(self, parameters: RateLinks, dynamics: Dynamics, route: Any, panel: DemeTimes) -> None:
        self.parameters, self.dynamics, self.route = parameters, dynamics, route
        if route.name == "direct":
            self.lagged = dynamics.lagged(panel.demes[:, None], panel.times[:, None], panel.demes, panel.times)

    def score(self, rates: Rates) -> tuple[float, Rates]:
        """The log-likelihood of the contrasts, and its gradient in the rates."""
        dynamics = self.dynamics
        if self.route.name == "direct":
            table, pull_back = dynamics.table(rates, self.lagged.gaps)
            value, gradient = self.route.score(self._drift(table, rates))
            return value, pull_back(self.lagged.pairs.pull_back(gradient))._replace(nugget=gradient.trace())
        if isinstance(dynamics, Modal):
            return self.route.score(rates, dynamics.eigenvalues)
        assert isinstance(dynamics, DenseDynamics)
        value, by_step, by_drift, by_nugget = self.route.score(dynamics.evolution(rates), rates.nugget)
        return value, dynamics.pull_back(rates, by_step, by_drift)._replace(nugget=by_nugget)

    def _drift(self, table: np.ndarray, rates: Rates) -> np.ndarray:
        matrix = self.lagged.pairs(table)
        matrix.flat[:: len(matrix) + 1] += rates.nugget
        return matrix

    def _state(self, rates: Rates) -> tuple[Any, ...]:
        assert isinstance(self.dynamics, Modal | DenseDynamics)
        return self.dynamics.modes(rates) if isinstance(self.dynamics, Modal) else (self.dynamics.evolution(rates),)

    def __call__(self, linked: np.ndarray) -> tuple[float, np.ndarray]:
        rates = self.parameters(linked)
        try:
            if rates.drift > 0:
                value, by_rates = self.score(rates)
                return value, self.parameters.pull_back(linked, rates, by_rates)
        except (NotStationary, np.linalg.LinAlgError):
            pass
        return -np.inf, np.zeros(len(linked))

    def by_block(self, linked: np.ndarray) -> np.ndarray:
        rates = self.parameters(linked)
        if self.route.name == "direct":
            return self.route.by_block(self._drift(self.dynamics.table(rates, self.lagged.gaps)[0], rates))
        return self.route.by_block(*self._state(rates), rates.nugget)
