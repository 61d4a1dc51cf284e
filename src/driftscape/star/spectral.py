"""The spectral route: a complete grid at every time, filtered mode by mode. Its cost does not grow with the loci."""

from collections.abc import Iterable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple, Self

import numpy as np

from driftscape.demes.habitat import Habitat
from driftscape.demes.rows import Rows
from driftscape.star.dynamics import NotStationary, Rates

_PIECE = 25_000  # values filtered at once, so that they stay in the processor's cache


def mean_modes(habitat: Habitat) -> tuple[np.ndarray, np.ndarray]:
    """Which modes a locus's mean enters, and by how much. Only open edges give more than one."""
    ones = habitat.transform(np.ones(habitat.demes))
    return np.abs(ones) > 1e-9, ones[np.abs(ones) > 1e-9]


class _Piece(NamedTuple):
    """Some modes, with few columns that have the loci's own products. The arrays are as the graph takes them."""

    modes: np.ndarray
    values: np.ndarray
    partners: np.ndarray
    ones: np.ndarray
    mean_precision: np.ndarray

    @classmethod
    def of(cls, modes: np.ndarray, columns: np.ndarray, ones: np.ndarray) -> Self:
        """``columns`` has the shape (modes, times, columns)."""
        values, partners = columns.T.real, columns.T.imag
        if partners.any():
            values, partners = np.concatenate([values, partners]), np.concatenate([partners, -values])
        # The prior of a mean is flat. Where no mean enters, a precision of one adds nothing.
        return cls(modes, values.copy(), partners.copy(), ones, np.array(0.0 if ones.any() else 1.0))


def _roots(scatter: np.ndarray) -> np.ndarray:
    values, vectors = np.linalg.eigh(scatter if scatter.imag.any() else scatter.real)
    return vectors * np.sqrt(values.clip(0))[..., None, :]


@dataclass(frozen=True, eq=False)
class ModeFilter:
    """Each block's products across times: ``apart`` within each mode, and ``joint`` among those that hold the mean."""

    apart: np.ndarray
    joint: np.ndarray
    coupled: np.ndarray
    ones: np.ndarray
    noise: np.ndarray
    times: np.ndarray
    block_loci: np.ndarray
    name = "spectral"

    @classmethod
    def of(cls, pieces: Iterable[Rows], blocks: int, habitat: Habitat, times: np.ndarray) -> Self:
        """The units of the rows run over times, and within them over demes."""
        (coupled, ones), count = mean_modes(habitat), len(times)
        apart = np.zeros((blocks, int((~coupled).sum()), count, count), complex)
        joint, noise = np.zeros((blocks, *[len(ones) * count] * 2)), np.zeros(count)
        block_loci = np.zeros(blocks)
        for rows in pieces:
            noise += rows.weights @ rows.noise.reshape(-1, count, habitat.demes).mean(axis=2)
            block_loci += np.bincount(rows.blocks, rows.weights, blocks)
            for block in np.unique(rows.blocks):
                modes = habitat.fourier(rows.values[rows.blocks == block].reshape(-1, count, habitat.demes)).T
                own, shared = modes[~coupled], modes[coupled].real.reshape(-1, modes.shape[-1])
                apart[block] += own @ own.conj().transpose(0, 2, 1)
                joint[block] += shared @ shared.T
        return cls(apart, joint, coupled, ones, noise / block_loci.sum(), (times - times[0]).astype(float), block_loci)

    @cached_property
    def _pieces(self) -> list[_Piece]:
        chosen, count = self.block_loci > 0, len(self.times)
        joint = _roots(self.joint[chosen].sum(axis=0)).reshape(len(self.ones), count, -1)
        pieces = [_Piece.of(np.flatnonzero(self.coupled), joint, self.ones)]
        modes, apart = np.flatnonzero(~self.coupled), _roots(self.apart[chosen].sum(axis=0))
        size = max(_PIECE // count**2, 8)
        for start in range(0, len(modes), size):
            some = slice(start, start + size)
            pieces.append(_Piece.of(modes[some], apart[some], np.zeros(len(modes[some]))))
        return pieces

    @property
    def _constant(self) -> float:
        """The part of a locus's deviance that no rate changes."""
        units = len(self.coupled) * len(self.times)
        return (units - 1) * np.log(2 * np.pi) - np.log(units)

    def score(self, rates: Rates, eigenvalues: np.ndarray) -> tuple[float, Rates]:
        """The log-likelihood of the contrasts, and its gradient."""
        from driftscape.star.spectral_graph import compiled_density

        density, loci = compiled_density(), np.array(self.block_loci.sum())
        given = np.array([rates.drift, rates.stay, rates.nugget, *rates.moves])
        value, gradient = -loci * self._constant / 2, np.zeros(len(given))
        for modes, *arrays in self._pieces:
            own = eigenvalues[:, modes]
            part, slope = density(given, own.real.copy(), own.imag.copy(), *arrays, self.noise, self.times, loci)
            value, gradient = value + part, gradient + slope
        if not np.isfinite(value):
            raise NotStationary
        return float(value), Rates(gradient[0], gradient[1], gradient[3:], nugget=gradient[2])

    def by_block(self, factors: np.ndarray, variances: np.ndarray, nugget: float) -> np.ndarray:
        """The two parts of each block's deviance: its determinant's, and its sum of squares."""
        count, later = len(self.times), self.times[:, None] - self.times
        carried = factors[:, None, None] ** np.abs(later)
        covariances = variances[:, None, None] * np.where(later >= 0, carried, carried.conj())
        covariances = covariances + np.diag(self.noise + nugget)
        precisions, log_determinant = np.linalg.inv(covariances), np.linalg.slogdet(covariances)[1].sum()
        joint = np.einsum("kl,kst->kslt", np.eye(len(self.ones)), precisions[self.coupled].real).reshape(
            self.joint.shape[1:]
        )
        pull = joint @ (mean := np.repeat(self.ones, count))
        joint = joint - np.outer(pull, pull) / (pull @ mean)
        squares = np.tensordot(self.apart, precisions[~self.coupled].conj(), 3).real + np.tensordot(self.joint, joint)
        fixed = log_determinant + np.log(pull @ mean) + self._constant
        return np.array([self.block_loci * fixed, squares * (self.block_loci > 0)])

    def select(self, blocks: np.ndarray) -> Self:
        """The loci of the blocks in a mask."""
        return replace(self, block_loci=self.block_loci * blocks)
