"""The lattice field's likelihood, by whichever route the data allow."""

from collections.abc import Iterable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple, Self

import numpy as np

from driftscape.errors import InputError
from driftscape.geo.habitat import Habitat
from driftscape.geo.lags import LagTable, Pairs, by_mode
from driftscape.models.demes.search import Named, shares
from driftscape.stats.direct import MAX_UNITS, Direct
from driftscape.stats.frequencies import Rows

MAX_RAGGED_CELLS = 10_000  # a map holds a covariance for each of these with each sampled cell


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

    def score(self, drift: np.ndarray) -> tuple[float, np.ndarray]:
        """The log-likelihood, and its gradient in each mode's variance."""
        variance = drift + self.noise
        ratio = self.mean_power / variance
        return -self.loci * (np.log(2 * np.pi * variance) + ratio).sum() / 2, self.loci * (ratio - 1) / variance / 2

    def by_block(self, drift: np.ndarray) -> np.ndarray:
        """The two parts of each block's deviance: its determinant's, and its sum of squares."""
        variance = drift + self.noise
        return np.array([self.block_loci * np.log(2 * np.pi * variance).sum(), self.power @ (1 / variance)])

    def select(self, blocks: np.ndarray) -> "Periodogram":
        """The loci of the blocks in a mask."""
        return Periodogram(self.power * blocks[:, None], self.noise, self.block_loci * blocks)


@dataclass(frozen=True, eq=False)
class FieldRoute:
    """The likelihood of the values at a habitat's sampled ``demes``. Its rates are a nugget and each mode's variance.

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
        """Turn a gradient in ``drift`` into one in the modes' variances, and one in the nugget."""
        if self.pairs is None:
            return np.append(0, gradient) * self.scales, gradient.sum()
        if self.habitat.is_network:
            return ((gradient @ self._sampled_modes) * self._sampled_modes).sum(axis=0) * self.scales, gradient.trace()
        return self.table.pull_back(self.pairs.pull_back(gradient))[0].real * self.scales, gradient.trace()

    def __call__(self, rates: np.ndarray) -> tuple[float, np.ndarray]:
        value, gradient = self.data.score(self.drift(rates[1:], rates[0]))
        by_variances, by_nugget = self.pull_back(gradient)
        return value, np.append(by_nugget, by_variances)

    def by_block(self, rates: np.ndarray) -> np.ndarray:
        return self.data.by_block(self.drift(rates[1:], rates[0]))

    def drift_between(self, rates: np.ndarray, units: np.ndarray) -> np.ndarray:
        pairs = Pairs.of(self.table, self.demes[units, None], self.demes[units])
        return pairs(self.table(rates[None, 1:] * self.scales)) + rates[0] * np.eye(len(units))

    def select(self, blocks: np.ndarray) -> Self:
        return replace(self, data=self.data.select(blocks))


class Spectrum(NamedTuple):
    """The field at some parameters. ``typical`` is the geometric mean of the modes' variances."""

    theta1: Any
    theta2: Any
    variances: Any
    typical: Any
    nugget: Any


class FieldLinks(NamedTuple):
    """Turns Nm, Nm_inf, and any nugget's ratio and weights of axes into a field. Islands have only Nm.

    A ``habitat_factor`` is the true Nm and Nm_inf over those that fit in this habitat, if that is uncertain.
    """

    roughness: Any
    per_migrant: Any
    mode_weights: Any

    @classmethod
    def of(cls, habitat: Habitat) -> Self:
        weights = habitat.mode_weights * (habitat.roughness.sum(axis=0) > 0)
        return cls(habitat.roughness, 32 / habitat.degree, weights / weights.sum())

    def spectrum(self, free: Named, xp: Any = np) -> Spectrum:
        factor, axes, by_axis = free.get("habitat_factor", 1.0), self.roughness.shape[0], shares(free, xp)
        near, far = (free["Nm"], free["Nm_inf"]) if "Nm_inf" in free else (0.0, free["Nm"])
        theta1 = self.per_migrant * near / factor * (xp.ones(axes) if by_axis is None else axes * by_axis)
        theta2 = 16 * far / factor
        variances = 1 / (theta2 + (theta1[:, None] * self.roughness).sum(axis=0))
        typical = xp.exp((self.mode_weights * xp.log(variances)).sum())
        return Spectrum(theta1, theta2, variances, typical, free.get("nugget_ratio", 0.0) * typical)

    def rates(self, free: Named, xp: Any = np) -> Any:
        at = self.spectrum(free, xp)
        return xp.concatenate([at.nugget[None], at.variances])

    def _log_variance(self, linked: Named, xp: Any) -> Any:
        at = self.spectrum({name: xp.exp(value) for name, value in linked.items()}, xp)
        return xp.log(at.typical + at.nugget)

    def mixed(self, linked: Named) -> Named:
        """The log of the typical variance, nugget included, and the log of Nm_inf over Nm."""
        return linked | {"Nm": self._log_variance(linked, np), "Nm_inf": linked["Nm_inf"] - linked["Nm"]}

    def unmixed(self, mixed: Named, xp: Any = np) -> Named:
        if "Nm_inf" not in mixed:
            return mixed
        log_migrants = self._log_variance(mixed | {"Nm": 0 * mixed["Nm"]}, xp) - mixed["Nm"]
        return mixed | {"Nm": log_migrants, "Nm_inf": mixed["Nm_inf"] + log_migrants}
