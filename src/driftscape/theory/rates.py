"""Migration rates and lags: checked, with mutation and selection, and as one autoregression for each wave number."""

import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike
from scipy import fft

from driftscape.errors import InputError, require_at_most, require_choice
from driftscape.words import counted

type Stencil = Mapping[tuple[int, ...], float]
"""The share of a deme that arrives from each offset in a generation. The deme's own offset is left out."""

MAX_MODES = 2**23
MAX_TIME_LAG = 100_000

# Doubling the torus squares its error, so two that agree to this leave the larger right to about 1e-12.
_AGREEMENT = 1e-6

MAX_CONDITIONING_CELLS = 1_500


def require_deme_size(deme_size: float) -> None:
    """Refuse a deme of less than one diploid."""
    if not deme_size >= 1:
        raise InputError(f"deme_size must be at least 1; got {deme_size}.")


def axis_rates(m: ArrayLike, m_inf: float, axes: int | None = None) -> np.ndarray:
    """The rate along each axis, as an array."""
    if isinstance(m, Mapping):
        raise InputError("This function is for nearest neighbours: give one rate for each axis, not a stencil.")
    rates = np.atleast_1d(np.asarray(m, float))
    if axes not in (None, len(rates)):
        raise InputError(f"m must have {counted(axes or 0, 'rate')} here, one for each axis; got {m!r}.")
    if not (rates.ndim == 1 and (rates >= 0).all() and m_inf > 0 and rates.sum() + m_inf <= 1 + 1e-12):
        raise InputError(
            "m must be one rate of at least 0 for each axis, m_inf above 0, and all together at most 1; "
            f"got m = {m!r} and m_inf = {m_inf}."
        )
    return rates


def lag_vectors(lag: ArrayLike, axes: int) -> np.ndarray:
    """Lags with their axes last. On a line they are plain numbers."""
    lags = np.asarray(lag, float)
    lags = lags[..., None] if axes == 1 else lags
    if lags.shape[-1:] != (axes,):
        raise InputError(f"A lag needs one number for each of the {axes} axes; got shape {lags.shape}.")
    return lags


def whole_lags(lag: ArrayLike, axes: int) -> np.ndarray:
    """Lags as integers, with their axes last."""
    lags = lag_vectors(lag, axes)
    if not ((lags == lags.round()) & (np.abs(lags) < 1e15)).all():
        raise InputError("Lags must be whole numbers of demes; driftscape.theory.approximate takes any distance.")
    return lags.astype(int)


def nearest_neighbours(m: ArrayLike, lopsidedness: ArrayLike = 0.0) -> dict[tuple[int, ...], float]:
    """The stencil with rate ``m`` along each axis, in shares of a deme a generation.

    With ``lopsidedness`` 0, half comes from either side. At 1 all genes move up the axis, and at -1 down it.
    """
    rates = np.atleast_1d(np.asarray(m, float))
    leanings = np.broadcast_to(np.asarray(lopsidedness, float), rates.shape)
    return {
        tuple((step * unit).tolist()): float(rate * (1 - step * leaning) / 2)
        for unit, rate, leaning in zip(np.eye(len(rates), dtype=int), rates, leanings, strict=True)
        for step in (-1, 1)
    }


def stencil_arrays(stencil: Stencil, axes: int | None = None) -> tuple[np.ndarray, np.ndarray]:
    """A stencil's offsets, shape (entries, axes), and its shares."""
    try:
        offsets, shares = np.array(list(stencil), float), np.array(list(stencil.values()), float)
    except (AttributeError, TypeError, ValueError):
        offsets = shares = np.zeros(0)
    if offsets.ndim != 2 or shares.ndim != 1 or not np.isfinite(offsets.sum() + shares.sum()) or (offsets % 1).any():
        raise InputError(
            "A stencil maps offsets, tuples of whole numbers of one length, to shares, "
            f"as in {{(-1,): 0.04, (1,): 0.08}}; got {stencil!r}."
        )
    if axes not in (None, offsets.shape[1]):
        raise InputError(f"Each offset needs one number for each of the {axes} axes; got {offsets.shape[1]}.")
    if not offsets.any(axis=1).all():
        raise InputError("Leave the offset zero out of the stencil: what stays at home is whatever is left over.")
    return offsets.astype(int), shares


def symmetric_steps(m: ArrayLike | Stencil, m_inf: float) -> tuple[np.ndarray, np.ndarray]:
    """The offsets and shares of migration that is the same both ways, given by axis or as a stencil."""
    if not isinstance(m, Mapping):
        return stencil_arrays(nearest_neighbours(axis_rates(m, m_inf)))
    offsets, shares = stencil_arrays(m)
    axis_rates(shares, m_inf)
    if any(m.get(tuple(-offset), 0) != share for offset, share in zip(offsets, shares, strict=True)):
        raise InputError(
            "Each offset in m needs its opposite, with the same share. For one-way flow use theory.spacetime."
        )
    return offsets, shares


class Pressure(NamedTuple):
    """The share of a deme pulled back in each generation, and the frequency that it is pulled towards."""

    m_inf: float
    pool: float


def linear_pressure(
    m_inf: float = 0.0,
    pool: float = 0.5,
    *,
    mutation: tuple[float, float] = (0.0, 0.0),
    overdominance: tuple[float, float] = (0.0, 0.0),
    selection: float = 0.0,
) -> Pressure:
    """Fold mutation and selection into ``m_inf`` and ``pool``. Spatial data cannot tell these forces apart.

    Parameters
    ----------
    m_inf, pool
        Long-range migration alone, as a share a generation, and the allele's frequency in those migrants.
    mutation
        Rates a generation away from the allele, and towards it.
    overdominance
        Loss of fitness in the allele's homozygote, and in the other one. Linearised about the equilibrium.
    selection
        Loss of fitness for each copy of the allele, if it is rare and harmful. Linearised about zero.
    """
    (away, towards), (own, other) = mutation, overdominance
    if not all(0 <= value <= 1 for value in (m_inf, pool, away, towards, own, other, selection)):
        raise InputError("Rates, frequencies and selection coefficients must each lie from 0 to 1.")
    balance, equilibrium = (own * other / (own + other), other / (own + other)) if own + other else (0.0, 0.0)
    total = m_inf + away + towards + balance + selection
    if not 0 < total <= 1:
        raise InputError(f"Together these forces must give an m_inf above 0 and at most 1; got {total:g}.")
    return Pressure(total, (m_inf * pool + towards + balance * equilibrium) / total)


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
