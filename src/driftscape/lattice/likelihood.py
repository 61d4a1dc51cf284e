"""The lattice likelihood in numbers of migrants, and the coordinates in which it is sampled."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.special import expit

from driftscape.demes.target import Likelihood, RateTarget
from driftscape.lattice.periodogram import Periodogram
from driftscape.lattice.routes import FieldRoute


class Spectrum(NamedTuple):
    """The field at some parameters. ``level`` is the log of the modes' typical variance."""

    theta1: np.ndarray
    theta2: float
    variances: np.ndarray
    level: float
    nugget: float


class LatticeLikelihood(Likelihood):
    """Its parameters are the logarithms of Nm, Nm_inf, the nugget's ratio if there is one, and any axis weights.

    An island model has only Nm. The nugget is its ratio times the geometric mean of the modes' variances.
    If the habitat is ``uncertain``, the last is the log of the true Nm and Nm_inf over those that fit in this one.
    """

    def __init__(self, route: FieldRoute, *, island: bool, nugget: bool, uncertain: bool = False) -> None:
        self.route, self.island, self.nugget, self.uncertain = route, island, nugget and not island, uncertain
        habitat = route.habitat
        self.roughness, self.per_migrant = habitat.roughness, 32 * len(habitat.roughness) / habitat.degree
        weights = habitat.mode_weights * (habitat.roughness.sum(axis=0) > 0)
        self.mode_weights = weights / weights.sum()

    def apparent(self, linked: np.ndarray) -> np.ndarray:
        """The parameters as they are in this habitat, from a vector of all."""
        if not self.uncertain:
            return linked
        return linked[:-1] - linked[-1] * (np.arange(len(linked) - 1) < 2)

    def _with_factor(self, gradient: np.ndarray) -> np.ndarray:
        return np.append(gradient, -gradient[:2].sum()) if self.uncertain else gradient

    def shares(self, linked: np.ndarray) -> np.ndarray:
        """Of the migrants that move along each axis."""
        given = linked[..., 2 + self.nugget : linked.shape[-1] - self.uncertain]
        weights = np.exp(given) if given.shape[-1] else np.ones((*linked.shape[:-1], len(self.roughness)))
        return weights / weights.sum(axis=-1, keepdims=True)

    def spectrum(self, linked: np.ndarray) -> Spectrum:
        shares, linked = self.shares(linked), self.apparent(linked)
        theta1 = self.per_migrant * np.exp(linked[0]) * shares * (not self.island)
        theta2 = 16 * np.exp(linked[0 if self.island else 1])
        variances = 1 / (theta2 + theta1 @ self.roughness)
        level = self.mode_weights @ np.log(variances)
        return Spectrum(theta1, theta2, variances, level, np.exp(level + linked[2]) if self.nugget else 0.0)

    def pull_back(self, linked: np.ndarray, at: Spectrum, by_log_variances: np.ndarray, by_ratio: float) -> np.ndarray:
        """The gradient in the parameters, from those in the log variances and the log ratio."""
        by_precisions = -by_log_variances * at.variances
        by_theta1, by_theta2 = at.theta1 * (self.roughness @ by_precisions), at.theta2 * by_precisions.sum()
        if self.island:
            return np.array([by_theta2])
        by_weights = by_theta1 - by_theta1.sum() * at.theta1 / at.theta1.sum()
        gradient = np.array([by_theta1.sum(), by_theta2, *([by_ratio] if self.nugget else []), *by_weights])
        return self._with_factor(gradient[: len(linked) - self.uncertain])

    def slots(self, parameters: int) -> tuple[np.ndarray, np.ndarray]:
        """The graph's rates as they are where this model has no parameter, and the place of each that it has."""
        used = np.flatnonzero([not self.island, True, self.nugget, *[True] * len(self.roughness)])
        return np.r_[np.zeros(3), np.ones(len(self.roughness))], used[: parameters - self.uncertain]

    def __call__(self, linked: np.ndarray) -> tuple[float, np.ndarray]:
        if isinstance(self.route.data, Periodogram):
            return self._by_graph(linked, self.route.data)
        at = self.spectrum(linked)
        value, gradient = self.route.data.score(self.route.drift(at.variances, at.nugget))
        by_variances, by_nugget = self.route.pull_back(gradient)
        by_ratio = by_nugget * at.nugget
        return value, self.pull_back(linked, at, by_variances * at.variances + by_ratio * self.mode_weights, by_ratio)

    def _by_graph(self, linked: np.ndarray, data: Periodogram) -> tuple[float, np.ndarray]:
        from driftscape.lattice.spectral_graph import compiled_density

        rates, slots = self.slots(len(linked))
        rates[slots] = np.exp(self.apparent(linked))
        field = self.roughness, np.array(self.per_migrant), self.mode_weights, self.route.scales
        value, gradient = compiled_density()(rates, *field, data.noise, data.mean_power, np.array(data.loci))
        return float(value) - data.gamma_excess, self._with_factor((gradient * rates)[slots])

    def by_block(self, linked: np.ndarray) -> np.ndarray:
        at = self.spectrum(linked)
        return self.route.data.by_block(self.route.drift(at.variances, at.nugget))


class LatticeTarget(RateTarget):
    """Samples the log of the typical variance, nugget included, and the log of Nm_inf over Nm.

    The data fix the first whatever else they leave open, so the posterior has no thin, bent ridge. The change of
    coordinates keeps volumes.
    """

    likelihood: LatticeLikelihood

    def _total(self, linked: np.ndarray) -> tuple[float, Spectrum]:
        at = self.likelihood.spectrum(linked)
        return at.level + (np.logaddexp(0, linked[2]) if self.likelihood.nugget else 0), at

    def mixed(self, linked: np.ndarray) -> np.ndarray:
        return np.concatenate([[self._total(linked)[0], linked[1] - linked[0]], linked[2:]])

    def unmixed(self, mixed: np.ndarray) -> tuple[np.ndarray, Callable[[np.ndarray], np.ndarray]]:
        unscaled, likelihood = np.concatenate([[0], mixed[1:]]), self.likelihood
        total, at = self._total(unscaled)

        def pull_back(gradient: np.ndarray) -> np.ndarray:
            by_scale, by_ratio = gradient[:2].sum(), expit(mixed[2]) if likelihood.nugget else 0.0
            gradient = gradient + by_scale * likelihood.pull_back(unscaled, at, likelihood.mode_weights, by_ratio)
            return np.concatenate([[-by_scale], gradient[1:]])

        return unscaled + (total - mixed[0]) * (np.arange(len(mixed)) < 2), pull_back
