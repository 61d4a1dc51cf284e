"""The lattice field's likelihood, by whichever route the data allow."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple, Self

import numpy as np
from scipy.special import expit, gammaln

from driftscape.errors import InputError
from driftscape.geo.habitat import Habitat
from driftscape.geo.lags import LagTable, Pairs, by_mode
from driftscape.models.demes.target import Likelihood, RateTarget
from driftscape.stats.direct import MAX_UNITS, Direct
from driftscape.stats.frequencies import Rows

MAX_RAGGED_CELLS = 10_000


@dataclass(frozen=True, eq=False)
class Periodogram:
    """Each block's summed power in each mode, and the sampling noise there. The mean, mode 0, is left out."""

    power: np.ndarray
    noise: np.ndarray
    block_loci: np.ndarray
    name = "spectral"

    @classmethod
    def of(cls, pieces: Iterable[Rows], blocks: int, habitat: Habitat) -> Self:
        power, noise, block_loci = np.zeros((blocks, habitat.demes)), np.zeros(habitat.demes), np.zeros(blocks)
        for rows in pieces:
            power += (rows.blocks == np.arange(blocks)[:, None]) @ habitat.transform(rows.values) ** 2
            noise += rows.weights @ rows.noise
            block_loci += np.bincount(rows.blocks, rows.weights, blocks)
        noise /= block_loci.sum()
        if np.ptp(noise) > 1e-12 and habitat.kind != "island":
            table, demes = LagTable(habitat), np.arange(habitat.demes)
            noise = table.pull_back(Pairs.of(table, demes, demes).pull_back(noise))[0].real
        else:
            noise[:] = noise.mean()
        return cls(power[:, 1:], noise[1:], block_loci)

    @cached_property
    def loci(self) -> float:
        return float(self.block_loci.sum())

    @cached_property
    def mean_power(self) -> np.ndarray:
        return (self.power.sum(axis=0) / self.loci).clip(1e-300)

    @cached_property
    def gamma_excess(self) -> float:
        """By how much the log-density of the mean power exceeds that of the contrasts, whatever the variances."""
        half = self.loci / 2
        return float(np.sum(half * np.log(2 * np.pi * half) - gammaln(half) + (half - 1) * np.log(self.mean_power)))

    def by_block(self, drift: np.ndarray) -> np.ndarray:
        """The two parts of each block's deviance: its determinant's, and its sum of squares."""
        variance = drift + self.noise
        return np.array([self.block_loci * np.log(2 * np.pi * variance).sum(), self.power @ (1 / variance)])

    def select(self, blocks: np.ndarray) -> "Periodogram":
        """The loci of the blocks in a mask."""
        return Periodogram(self.power * blocks[:, None], self.noise, self.block_loci * blocks)


@dataclass(frozen=True, eq=False)
class FieldRoute:
    """Scores the variance of each mode of a habitat, and a nugget, against the values at its sampled ``demes``.

    ``scales`` multiplies each mode's variance, for the heterozygosity of the demes that it moves.
    ``excess`` is a fixed covariance, added on the direct route.
    """

    habitat: Habitat
    demes: np.ndarray
    data: Periodogram | Direct
    pairs: Pairs | None
    scales: np.ndarray
    excess: np.ndarray | float = 0.0

    @classmethod
    def of(
        cls,
        pieces: Iterable[Rows],
        blocks: int,
        habitat: Habitat,
        demes: np.ndarray,
        names: list[str],
        *,
        design: np.ndarray | None = None,
        in_memory: bool = True,
        source: str = "the data",
        diversity: np.ndarray | None = None,
        spectral: bool = True,
    ) -> Self:
        """Take the spectral route if the map is complete and evenly sampled, or complete and too large for another.

        ``diversity`` is the relative heterozygosity of every deme, which the rows' noise already allows for.
        """
        diversity = np.ones(habitat.demes) if diversity is None else diversity
        scales = by_mode(habitat, diversity)
        if habitat.kind == "open":
            raise InputError("Open edges belong to the STAR model. For a lattice field use a window.")
        if spectral and habitat.has_transform and design is None and len(demes) == habitat.demes:
            noises = (rows.noise / diversity for rows in pieces)
            spans = np.array([[noise.min(), noise.max()] for noise in noises])
            if np.isfinite(spans).all() and (np.ptp(spans) < 1e-12 or len(demes) > MAX_UNITS):
                return cls(habitat, demes, Periodogram.of(pieces, blocks, habitat), None, scales)
        if len(demes) > MAX_UNITS or habitat.demes > MAX_RAGGED_CELLS:
            raise InputError(
                f"{source}: {len(demes):,} sampled of {habitat.demes:,} cells are too many. With empty cells, missing "
                f"loci, covariates or a window, the limits are {MAX_UNITS:,} and {MAX_RAGGED_CELLS:,}. Use a larger "
                "`--spacing` or, if every cell is sampled, `--max-locus-missing 0`."
            )
        direct = Direct.of(pieces, blocks, names, design=design, in_memory=in_memory, source=source)
        return cls(habitat, demes, direct, Pairs.of(LagTable(habitat), demes[:, None], demes), scales)

    @property
    def name(self) -> str:
        return self.data.name

    @cached_property
    def table(self) -> LagTable:
        return LagTable(self.habitat)

    @cached_property
    def _sampled_modes(self) -> np.ndarray:
        return self.habitat.eigenmodes[1][self.demes]

    def drift(self, variances: np.ndarray, nugget: float = 0.0) -> np.ndarray:
        """The covariance of the true frequencies, as the route takes it: by mode, or between the sampled demes."""
        variances = variances * self.scales
        if self.pairs is None:
            return variances[1:] + nugget
        if self.habitat.is_network:  # whose table has every pair of demes, sampled or not
            matrix = (self._sampled_modes * variances) @ self._sampled_modes.T
        else:
            matrix = self.pairs(self.table(variances[None]))
        matrix.flat[:: len(matrix) + 1] += nugget
        return matrix + self.excess

    def pull_back(self, gradient: np.ndarray) -> tuple[np.ndarray, float]:
        """Turn a gradient in the direct route's ``drift`` into one in the modes' variances, and one in the nugget."""
        assert self.pairs is not None
        if self.habitat.is_network:
            return ((gradient @ self._sampled_modes) * self._sampled_modes).sum(axis=0) * self.scales, gradient.trace()
        return self.table.pull_back(self.pairs.pull_back(gradient))[0].real * self.scales, gradient.trace()

    def select(self, blocks: np.ndarray) -> "FieldRoute":
        """The loci of the blocks in a mask."""
        return replace(self, data=self.data.select(blocks))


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
        from driftscape.models.lattice.pymc_model import compiled_density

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
