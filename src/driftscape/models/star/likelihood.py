"""The STAR likelihood, by the quickest exact route: a dense Kalman filter, or one for each mode of a complete grid."""

from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator
from copy import copy
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple, Self

import numpy as np
import pytensor.tensor as pt
from scipy import linalg

from driftscape.geo.habitat import Habitat
from driftscape.inference.step import compiled_once, reusable_function
from driftscape.models.demes.search import Named, shares
from driftscape.models.star.dynamics import DenseDynamics, Dynamics, Evolution, Modal, NotStationary, Rates
from driftscape.ops.demes import deviance_parts, modes_of
from driftscape.stats.direct import MAX_UNITS, Direct, RowBatch, row_batches
from driftscape.stats.frequencies import Frequencies, Rows

_PIECE = 25_000  # values filtered at once, so that they stay in the processor's cache

ROUTES = ("spectral", "filter", "direct")
MAX_STATE = 1024  # a gradient takes some 130 times its cube in operations
SLOW = 1e9
"""Costs are rough counts of arithmetic operations in a gradient. At this one, a fit takes a few minutes."""
_CALL, _MOST_JOINT, _MOST_SUMS = 3e6, 1000, 3e7  # the cost of Python's own work; and two limits on memory


class FilterStep(NamedTuple):
    """One sampling time of the filter. ``state`` and ``excess``, over the stationary covariance, are from before it."""

    gap: int
    demes: np.ndarray
    state: np.ndarray
    excess: np.ndarray
    precision: np.ndarray
    gain: np.ndarray
    errors: np.ndarray
    weighted: np.ndarray


def run_filter(
    evolution: Evolution, demes: np.ndarray, times: np.ndarray, noise: np.ndarray, values: np.ndarray
) -> tuple[list[FilterStep], float]:
    """Filter columns of values (units, columns), with a last column of ones; also give the log-determinant."""
    columns, stationary = np.column_stack([values, np.ones(len(values))]), evolution.stationary
    state, excess = np.zeros((len(stationary), columns.shape[1])), np.zeros_like(stationary)
    steps, log_determinant, distinct = [], 0.0, np.unique(times)
    for time, gap in zip(distinct, np.diff(distinct, prepend=distinct[0]).tolist(), strict=True):
        now, before = times == time, (state, excess)
        if gap:
            carry = evolution.power(gap)
            state, excess = carry @ state, carry @ excess @ carry.T
        across = (stationary + excess)[:, demes[now]]
        factor = linalg.cholesky(across[demes[now]] + np.diag(noise[now]), lower=True, check_finite=False)
        precision = linalg.cho_solve((factor, True), np.eye(len(factor)), check_finite=False)
        gain, errors = across @ precision, columns[now] - state[demes[now]]
        steps.append(FilterStep(gap, demes[now], *before, precision, gain, errors, precision @ errors))
        state, excess = state + gain @ errors, excess - gain @ across.T
        log_determinant += 2 * np.log(factor.diagonal()).sum()
    return steps, log_determinant


def deviances(steps: list[FilterStep], log_determinant: float) -> tuple[float, np.ndarray, np.ndarray]:
    """A locus's fixed deviance; each column's sum of squares about its best mean; and its product with ones."""
    units = sum(len(step.demes) for step in steps)
    with_ones = np.sum([step.weighted[:, -1] @ step.errors for step in steps], axis=0)
    squares = np.sum([(step.weighted * step.errors).sum(axis=0) for step in steps], axis=0)
    fixed = log_determinant + np.log(with_ones[-1] / units) + (units - 1) * np.log(2 * np.pi)
    return fixed, (squares - with_ones**2 / with_ones[-1])[:-1], with_ones


def _backward(
    evolution: Evolution, steps: list[FilterStep], with_ones: np.ndarray, loci: float, by_powers: dict[int, np.ndarray]
) -> tuple[np.ndarray, float]:
    """Add to the gradients in the powers of the step; return those in the stationary covariance and the noise."""
    # With the best means taken out, a column for their uncertainty gives the gradient of the rest.
    mixture = np.append(-with_ones[:-1] / with_ones[-1], np.sqrt(loci / with_ones[-1]) - 1)

    def centred(columns: np.ndarray) -> np.ndarray:
        return columns + columns[:, -1:] * mixture

    by_state, by_excess = np.zeros_like(steps[0].state), np.zeros_like(evolution.stationary)
    by_stationary, by_noise = np.zeros_like(by_excess), 0.0
    for step in reversed(steps):
        weighted, spread = centred(step.weighted), by_excess @ step.gain
        through_gain = by_state @ weighted.T
        by_total = (weighted @ weighted.T - loci * step.precision) / 2 + step.gain.T @ (spread - through_gain)
        by_covariance = np.zeros_like(by_excess)
        by_covariance[:, step.demes] = through_gain - 2 * spread
        by_covariance[np.ix_(step.demes, step.demes)] += by_total
        by_covariance = (by_covariance + by_covariance.T) / 2
        by_state[step.demes] += weighted - step.gain.T @ by_state
        by_stationary, by_excess, by_noise = (
            by_stationary + by_covariance,
            by_excess + by_covariance,
            by_noise + by_total.trace(),
        )
        if step.gap:
            carry = evolution.power(step.gap)
            carried = by_excess @ carry
            by_powers[step.gap] += by_state @ centred(step.state).T + 2 * carried @ step.excess
            by_state, by_excess = carry.T @ by_state, carry.T @ carried
    return by_stationary, by_noise


@dataclass(frozen=True, eq=False)
class DenseFilter:
    """Batches of loci at units with these ``demes`` and ``times``."""

    batches: tuple[RowBatch, ...]
    demes: np.ndarray
    times: np.ndarray
    name = "filter"

    @cached_property
    def _columns(self) -> list[np.ndarray]:
        """The loci, or fewer columns with the same products."""
        return [np.linalg.qr(b.values, "r").T if len(b.values) > len(b.units) else b.values.T for b in self.batches]

    def _runs(
        self, evolution: Evolution, nugget: float, columns: list[np.ndarray]
    ) -> Iterator[tuple[RowBatch, list[FilterStep], float]]:
        for batch, values in zip(self.batches, columns, strict=True):
            yield (
                batch,
                *run_filter(evolution, self.demes[batch.units], self.times[batch.units], batch.noise + nugget, values),
            )

    def score(self, evolution: Evolution, nugget: float) -> tuple[float, np.ndarray, np.ndarray, float]:
        """The log-likelihood of the contrasts, and its gradients in the step, each deme's drift, and the nugget."""
        value, by_noise, by_stationary = 0.0, 0.0, np.zeros_like(evolution.stationary)
        by_powers: dict[int, np.ndarray] = defaultdict(lambda: np.zeros_like(evolution.step))
        for batch, steps, log_determinant in self._runs(evolution, nugget, self._columns):
            fixed, squares, with_ones = deviances(steps, log_determinant)
            own, slope = _backward(evolution, steps, with_ones, batch.loci, by_powers)
            value, by_stationary, by_noise = (
                value - (batch.loci * fixed + squares.sum()) / 2,
                by_stationary + own,
                by_noise + slope,
            )
        return value, *evolution.pull_back(by_powers, by_stationary), by_noise

    def by_block(self, evolution: Evolution, nugget: float) -> np.ndarray:
        """The two parts of each block's deviance: its determinant's, and its sum of squares."""
        parts = []
        for batch, steps, log_determinant in self._runs(evolution, nugget, [batch.values.T for batch in self.batches]):
            fixed, squares, _ = deviances(steps, log_determinant)
            parts.append([batch.block_loci * fixed, np.bincount(batch.blocks, squares, batch.count)])
        return np.sum(parts, axis=0)

    def select(self, blocks: np.ndarray) -> "DenseFilter":
        """The loci of the blocks in a mask."""
        return DenseFilter(
            tuple(some for batch in self.batches if (some := batch.select(blocks)).loci), self.demes, self.times
        )


def mean_modes(habitat: Habitat) -> tuple[np.ndarray, np.ndarray]:
    """Which modes a locus's mean enters, and by how much. Only open edges give more than one."""
    ones = habitat.transform(np.ones(habitat.demes))
    return np.abs(ones) > 1e-9, ones[np.abs(ones) > 1e-9]


@compiled_once
def _mode_filter() -> Callable[..., Any]:
    """The log-density of loci whose products are those of some columns, but for a constant; and its gradient.

    The rates are the drift, the share that stays, the nugget and the moves. One compilation serves every grid.
    """
    rates, ones, noise, times = pt.dvectors("rates", "ones", "noise", "times")
    eigenvalues, (values, partners) = pt.dmatrices("real", "imaginary"), pt.dtensor3s("values", "partners")
    mean_precision, loci = pt.dscalars("mean_precision", "loci")
    modes = modes_of(rates[0], rates[1], rates[3:], *eigenvalues)
    log_determinant, squares = deviance_parts(values, partners, ones, modes, noise + rates[2], times, mean_precision)
    total = -(loci * log_determinant + squares.sum()) / 2
    inputs = [rates, *eigenvalues, values, partners, ones, mean_precision, noise, times, loci]
    return reusable_function(inputs, [total, pt.grad(total, rates)])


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
        density, loci = _mode_filter(), np.array(self.block_loci.sum())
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
        weighted = joint @ (mean := np.repeat(self.ones, count))
        joint = joint - np.outer(weighted, weighted) / (weighted @ mean)
        squares = np.tensordot(self.apart, precisions[~self.coupled].conj(), 3).real + np.tensordot(self.joint, joint)
        fixed = log_determinant + np.log(weighted @ mean) + self._constant
        return np.array([self.block_loci * fixed, squares * (self.block_loci > 0)])

    def select(self, blocks: np.ndarray) -> Self:
        """The loci of the blocks in a mask."""
        return replace(self, block_loci=self.block_loci * blocks)


@dataclass(frozen=True, eq=False)
class DemeTimes:
    """The frequencies at units, each a deme at a time (in generations), in order of time and then of deme."""

    frequencies: Frequencies
    demes: np.ndarray
    times: np.ndarray
    names: list[str]

    def before(self, time: int) -> "DemeTimes":
        kept = self.times < time
        return DemeTimes(self.frequencies.of_units(kept), self.demes[kept], self.times[kept], self.names[: kept.sum()])

    @cached_property
    def distinct_times(self) -> np.ndarray:
        return np.unique(self.times)

    @property
    def one_time(self) -> bool:
        """Whether there is only one sampling time, which shows Nm and Nm_inf but not N or a direction."""
        return len(self.distinct_times) == 1

    @cached_property
    def evenness(self) -> tuple[bool, bool]:
        """Whether no locus is missing anywhere, and whether all samples of each time are then of one size."""
        if not all(np.isfinite(rows.values).all() for rows in self.frequencies):
            return False, False
        level = self.frequencies.sample.noise[0, np.searchsorted(self.times, self.times)]
        return True, all(np.abs(rows.noise - level).max() < 1e-12 for rows in self.frequencies)

    @cached_property
    def direct(self) -> Direct:
        own = self.frequencies
        return Direct.of(own, own.blocks, self.names, in_memory=own.in_memory, source=own.data.name)

    @cached_property
    def batches(self) -> list[RowBatch] | None:
        own = self.frequencies
        return row_batches(own.all_rows(), own.blocks, None, exact=False) if own.in_memory else None

    def costs(self, habitat: Habitat | None, modal: bool, state: int) -> dict[str, float]:
        """The cost of each route that these data allow, for a state of this size."""
        units, times, costs = len(self.demes), len(self.distinct_times), {}
        gaps = len(np.unique(np.abs(self.distinct_times[:, None] - self.distinct_times)))
        matrices = state <= MAX_STATE and (habitat is None or habitat.kind != "window")
        if units <= MAX_UNITS and (modal or matrices):
            costs["direct"] = 2.2 * units**3 + 200 * units**2 + (0 if modal else (130 + 6 * gaps) * state**3)
        if matrices and self.batches:
            widths = sum(22 * state + 14 * min(batch.values.shape) for batch in self.batches)
            costs["filter"] = 130 * state**3 + times * (widths * state**2 + _CALL * len(self.batches))
        if modal and habitat and habitat.has_transform and units == times * habitat.demes and self.evenness[0]:
            fits = len(mean_modes(habitat)[1]) * times <= _MOST_JOINT and 40 * units * times <= _MOST_SUMS
            if fits and (self.evenness[1] or min(costs.values(), default=np.inf) > SLOW):
                costs["spectral"] = min([300.0 * units * times, *costs.values()]) / 2
        return costs

    def route(self, name: str, habitat: Habitat | None) -> Any:
        if name == "direct":
            return self.direct
        if name == "filter":
            return DenseFilter(tuple(self.batches or ()), self.demes, self.times)
        assert habitat is not None
        return ModeFilter.of(self.frequencies, self.frequencies.blocks, habitat, self.distinct_times)


class RateLinks(NamedTuple):
    """Turns free variables into rates.

    They are N, m, and m_inf as a share of what m leaves; and any of: dormancy as a share of what is left again, a
    kernel's length, the nugget over ``noise``, and a weight for each class of migrants.
    ``offset`` is 4 on the linear scale, where drift adds ``1 / (8 N - 4)`` of the heterozygosity within demes.
    """

    offset: Any
    noise: Any

    def named(self, free: Named, xp: Any = np) -> Rates:
        """The rates; with leading axes if the free variables have them."""
        home, asleep = (1 - free["m"]) * (1 - free["m_inf_share"]), free.get("dormancy_share", 0.0)
        moves = free["m"][..., None] * (1.0 if (by_class := shares(free, xp)) is None else by_class)
        length, nugget = free.get("kernel_length", 0.0), free.get("nugget_ratio", 0.0) * self.noise
        return Rates(1 / (8 * free["N"] - self.offset), home * (1 - asleep), moves, home * asleep, length, nugget)

    def rates(self, free: Named, xp: Any = np) -> Any:
        return self.named(free, xp).flat(xp)

    def mixed(self, linked: Named) -> Named:
        """Beside m, about the logarithms of N m and of m_inf / m."""
        return _shifted(linked, 1, np)

    def unmixed(self, mixed: Named, xp: Any = np) -> Named:
        return _shifted(mixed, -1, xp)


def _shifted(values: Named, sign: int, xp: Any) -> Named:
    log_m = -xp.log1p(xp.exp(-values["m"]))
    return values | {"N": values["N"] + sign * log_m, "m_inf_share": values["m_inf_share"] - sign * values["m"]}


class STARLikelihood:
    """Of the values in a ``panel``, by a ``route``. It takes ``Rates.flat``."""

    def __init__(self, dynamics: Dynamics, route: Any, panel: DemeTimes) -> None:
        self.dynamics, self.route, self.name = dynamics, route, route.name
        self.demes, self.times = panel.demes, panel.times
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

    def __call__(self, flat: np.ndarray, /) -> tuple[float, np.ndarray]:
        if not flat[0] > 0:  # under half a diploid
            raise NotStationary
        value, gradient = self.score(Rates.of(flat))
        return value, gradient.flat()

    def by_block(self, flat: np.ndarray, /) -> np.ndarray:
        rates = Rates.of(flat)
        if self.route.name == "direct":
            return self.route.by_block(self._drift(self.dynamics.table(rates, self.lagged.gaps)[0], rates))
        return self.route.by_block(*self._state(rates), rates.nugget)

    def select(self, blocks: np.ndarray) -> Self:
        some = copy(self)
        some.route = self.route.select(blocks)
        return some

    def drift_between(self, flat: np.ndarray, units: np.ndarray, /) -> np.ndarray:
        demes, times, rates = self.demes[units], self.times[units], Rates.of(flat)
        drift = self.dynamics.covariance(rates, self.dynamics.lagged(demes[:, None], times[:, None], demes, times))
        return drift + rates.nugget * np.eye(len(units))
