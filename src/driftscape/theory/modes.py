"""Migration as one autoregression for each wave number, the way back to lags, and partial correlations."""

import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass

import numpy as np
from scipy import fft

from driftscape.errors import InputError, require_at_most, require_choice
from driftscape.theory.rates import Stencil, stencil_arrays

MAX_MODES = 2**23
MAX_TIME_LAG = 100_000

# Doubling the torus squares its error, so two that agree to this leave the larger right to about 1e-12.
_AGREEMENT = 1e-6

MAX_CONDITIONING_CELLS = 1_500


@dataclass(frozen=True)
class Modes:
    """All shares of a deme: ``shares[s, i]`` comes from ``offsets[i]``, ``s + 1`` generations back."""

    offsets: np.ndarray
    shares: np.ndarray

    @classmethod
    def of(cls, stencil: Stencil, m_inf: float, dormancy: float | Stencil = 0.0) -> "Modes":
        """Complete a stencil with the share that stays at home."""
        axes = stencil_arrays(stencil)[0].shape[1]
        home = (0,) * axes
        older = dict(dormancy) if isinstance(dormancy, Mapping) else {home: dormancy}
        if moved := {offset: share for offset, share in older.items() if offset != home}:
            stencil_arrays(moved, axes)
        recent = {**stencil, home: 1 - m_inf - sum(stencil.values()) - sum(older.values())}
        if not math.isfinite(recent[home]):
            raise InputError(f"m_inf and dormancy must be numbers; got {m_inf} and {dormancy}.")
        offsets = list({**recent, **older})
        return cls(np.array(offsets, int), np.array([[one.get(b, 0.0) for b in offsets] for one in (recent, older)]))

    @property
    def axes(self) -> int:
        """The number of spatial axes."""
        return self.offsets.shape[1]

    def eigenvalues(self, shape: Sequence[int]) -> np.ndarray:
        """Each generation's multiplier of each wave on a torus, in the layout of ``rfftn``."""
        if math.prod(shape) > MAX_MODES:
            raise InputError(
                f"This needs a torus of more than {MAX_MODES:,} demes, which is past the limit. "
                "Use a larger m_inf, shorter lags or a smaller shape."
            )
        kernel = np.zeros((2, *shape))
        for offset, shares in zip(self.offsets, self.shares.T, strict=True):
            kernel[:, *(-offset % shape)] += shares
        return fft.rfftn(kernel, axes=range(1, kernel.ndim))

    def radius(self) -> float:
        """The largest factor by which any wave is multiplied in a generation, in the long run."""
        if (self.shares >= 0).all():  # then the flat wave is the slowest to fade
            first, second = self.shares.sum(axis=1).astype(complex)
        else:
            first, second = self.eigenvalues([2 ** (18 // self.axes)] * self.axes)
        root = np.sqrt(first**2 + 4 * second)
        return float(np.maximum(np.abs(first + root), np.abs(first - root)).max() / 2)

    def require_stationary(self) -> None:
        """Refuse rates under which variance grows without end."""
        if not (radius := self.radius()) < 1 - 1e-14:
            raise InputError(
                f"These rates are not stationary: some spatial pattern is multiplied by {radius:.6g} in each "
                "generation, and must shrink. Keep every rate at least 0, m_inf above 0, and their sum at most 1."
            )

    def responses(self, shape: Sequence[int], steps: np.ndarray) -> Iterator[np.ndarray]:
        """What is left of a unit shock to each wave after each of these rising numbers of generations."""
        first, second = self.eigenvalues(shape)
        return _advance(first, second, np.ones_like(first), first, steps)

    def covariances(self, shape: Sequence[int], steps: np.ndarray) -> Iterator[np.ndarray]:
        """Each wave's stationary covariance at each of these rising time lags, under unit shocks."""
        first, second = self.eigenvalues(shape)
        adjacent = (first + second * first.conj()) / (1 - np.abs(second) ** 2)
        variance = 1 / ((1 - np.abs(second) ** 2) * (1 - np.abs(adjacent) ** 2))
        return _advance(first, second, variance, variance * adjacent, steps)

    def at_lags(
        self,
        spectra: Callable[[Sequence[int], np.ndarray], Iterator[np.ndarray]],
        lags: np.ndarray,
        steps: np.ndarray,
        shape: Sequence[int] | None,
    ) -> np.ndarray:
        """Transform ``responses`` or ``covariances`` back, on a torus or, with no shape, the infinite lattice."""
        distinct = np.unique(steps)

        def on_torus(sides: Sequence[int]) -> tuple[np.ndarray, float]:
            found, largest = np.zeros(steps.shape), 0.0
            for step, spectrum in zip(distinct, spectra(sides, distinct), strict=True):
                field = fft.irfftn(spectrum, sides)
                found[steps == step] = field[*(lags[steps == step] % sides).T]
                largest = max(largest, np.abs(field).max())
            return found, largest

        if shape is not None:
            if len(shape) != self.axes or not all(side >= 1 and side % 1 == 0 for side in shape):
                raise InputError(f"shape must give whole numbers of demes along {self.axes} axes; got {shape!r}.")
            return on_torus([int(side) for side in shape])[0]
        sides, coarse = self._first_sides(lags, int(distinct.max(initial=0))), np.full(steps.shape, np.inf)
        while True:
            fine, largest = on_torus(sides)
            if (np.abs(fine - coarse) <= _AGREEMENT * largest).all():
                return fine
            sides, coarse = [2 * side for side in sides], fine

    def _first_sides(self, lags: np.ndarray, steps: int) -> list[int]:
        """A torus too wide for flow or a long step to carry genes round to a lag, which doubling could miss."""
        sizes = np.abs(self.shares).sum(axis=0)
        carried = np.abs(self.shares.sum(axis=0) @ self.offsets) * steps + 4 * np.sqrt(sizes @ self.offsets**2 * steps)
        reach = np.abs(lags).reshape(-1, self.axes).max(axis=0, initial=0) + np.abs(self.offsets).max(axis=0) + carried
        return [2 ** math.ceil(math.log2(2 * extent + 1)) for extent in reach]


def _advance(
    first: np.ndarray, second: np.ndarray, now: np.ndarray, following: np.ndarray, steps: np.ndarray
) -> Iterator[np.ndarray]:
    """Terms of the sequence that begins ``now, following`` and continues by the autoregression."""
    if not second.any():
        yield from (now * first**step for step in steps)
        return
    for gap in np.diff(steps, prepend=0):
        for _ in range(gap):
            now, following = following, first * following + second * now
        yield now


def earlier_cells(offset: np.ndarray, time_lag: int, reach: np.ndarray, conditioning: str) -> np.ndarray:
    """The cells that enter a partial correlation, as rows of (generations back, offset on each axis).

    The present cell is first. ``"parents"`` adds all within ``reach``; ``"epperson"`` those from 0 to ``offset``.
    """
    require_choice("conditioning", conditioning, ("parents", "epperson"))
    low, high = (-reach, reach) if conditioning == "parents" else (np.minimum(offset, 0), np.maximum(offset, 0))
    sides = (time_lag, *(high - low + 1).tolist())
    count = int(np.prod(sides, dtype=float))
    require_at_most(count, MAX_CONDITIONING_CELLS, "cells", "Partial correlation", "Use a shorter reach or time lag.")
    block = np.indices(sides).reshape(len(sides), -1).T + np.array([1, *low])
    return np.vstack([np.zeros(len(sides), int), block])


def partials(covariance: Callable[[np.ndarray, np.ndarray], np.ndarray], cells: np.ndarray) -> np.ndarray:
    """The partial correlation of the first cell with each cell, given all the others.

    ``covariance`` takes lags, axes last, and time lags from 0. The result is NaN unless it is positive definite.
    """
    later_by = cells[None, :, 0] - cells[:, None, 0]
    lags = (cells[:, None, 1:] - cells[None, :, 1:]) * np.where(later_by < 0, -1, 1)[..., None]
    matrix = covariance(lags, np.abs(later_by))
    if np.isfinite(matrix).all():
        values, vectors = np.linalg.eigh(matrix)
        if values[0] > 1e-13 * values[-1]:
            scaled = vectors / np.sqrt(values)
            lengths = np.linalg.norm(scaled, axis=1)
            return -(scaled @ scaled[0]) / (lengths * lengths[0])
    return np.full(len(cells), np.nan)
