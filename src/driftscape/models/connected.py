"""The explanations that need no clusters: sites that differ, a gradient, and a range whose migration varies.

Each adds a term to the covariance of the one before. The last is a network of neighbouring sites with a rate for every
link: a coarse map of migration, which is fitted in moments and follows rivers and coasts of any shape.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import Literal, NamedTuple

import numpy as np

from driftscape.clock import Clock
from driftscape.data.places import sites_among
from driftscape.inference.climb import climb
from driftscape.inference.held_out import added_noise, cross_validated, with_noise
from driftscape.inference.target import Target
from driftscape.stats.blocks import BlockSums, contrast_precision

type Kind = Literal["sites", "gradient", "uneven"]

MOST_CONNECTED = 500
"""Samples, or groups of them: the work grows as their cube."""

# The standard deviations of logarithms: sites' drifts and links' rates about their means, and all about their starts.
_AMONG_SITES, _AMONG_LINKS, _ABOUT_START = 1.0, 1.5, 4.0
_STAGES = ((0.01, 60, 0.02),)  # of ``climb``: straight to the mode, since few parameters lie near a bound


def neighbours(distances: np.ndarray) -> np.ndarray:
    """Gabriel's graph of distinct places: two are neighbours if no other lies in the circle that they span."""
    squares = distances**2
    return np.array([(row + squares).min(axis=1) >= row * (1 - 1e-9) for row in squares])


class _Term(NamedTuple):
    """Part of a covariance, and its derivatives: some whole matrices, and then ``sign * v v'`` for each column v."""

    covariance: np.ndarray
    dense: list[np.ndarray]
    columns: np.ndarray
    sign: float = 1.0


def _total(terms: list[_Term]) -> np.ndarray:
    return np.sum([term.covariance for term in terms], axis=0)


@dataclass(frozen=True, eq=False)
class Connected:
    """One such explanation of some samples. With ``times``, the range as a whole and each site also drift in time."""

    kind: Kind
    distances: np.ndarray
    times: np.ndarray | None = None

    @property
    def label(self) -> str:
        return {"sites": "sites differ", "gradient": "gradient", "uneven": "uneven range"}[self.kind]

    @cached_property
    def sites(self) -> np.ndarray:
        return sites_among(self.distances)

    @cached_property
    def _members(self) -> np.ndarray:
        """A column for each site that has several samples. The drift of any other is part of its sample's nugget."""
        return (self.sites[:, None] == np.flatnonzero(np.bincount(self.sites) > 1)).astype(float)

    @cached_property
    def links(self) -> tuple[np.ndarray, np.ndarray]:
        """The two sites of each link, shape (2, links), and its length over the median's."""
        first = np.unique(self.sites, return_index=True)[1]
        apart = self.distances[np.ix_(first, first)]
        ends = np.array(np.nonzero(np.triu(neighbours(apart), 1)))
        return ends, apart[tuple(ends)] / np.median(apart[tuple(ends)])

    @cached_property
    def _log_distances(self) -> np.ndarray:
        return np.log((self.distances / self.distances.mean()).clip(1e-300))

    def start(self, observed: np.ndarray) -> dict[str, np.ndarray]:
        """Each term's parameters, all logarithms but the shape of the gradient, on the scale of the data."""
        variances = observed.diagonal().clip(1e-3 * observed.diagonal().mean())
        drift = np.log(np.sqrt(np.mean(observed[np.triu_indices(len(observed), 1)] ** 2)) + 1e-3 * variances.mean())
        start = {"nuggets": np.log(0.7 * variances), "sites": np.full(self._members.shape[1], drift - 1)}
        if self.kind == "sites":
            start["places"] = np.array([drift])
        else:
            start["gradient"] = np.array([drift + (self.kind == "gradient"), 0.0, 0.8])
        if self.kind == "uneven":
            start["links"] = np.r_[-drift - 1 - np.log(self.sites.max() + 1), -drift - np.log(self.links[1])]
        if self.times is not None:
            start["times"] = np.full(2, drift - 1)
        return start

    def term(self, name: str, values: np.ndarray) -> _Term:
        n = len(self.distances)
        if name in ("nuggets", "sites"):
            columns = (np.eye(n) if name == "nuggets" else self._members) * np.exp(values / 2)
            return _Term(columns @ columns.T, [], columns)
        if name == "places":  # a gradient of no range, which would otherwise win where two islands lie side by side
            alike = np.exp(values[0]) * (self.distances == 0)
            return _Term(alike, [alike], np.empty((n, 0)))
        if name == "gradient":
            logs = self._log_distances + values[1]
            power = np.exp(values[2] * logs)
            curve = np.exp(values[0] - power)
            return _Term(curve, [curve, -curve * power * values[2], -curve * power * logs], np.empty((n, 0)))
        if name == "times":
            assert self.times is not None
            since = (self.times - self.times.min()) / np.ptp(self.times)
            shared = np.minimum.outer(since, since)  # drift is a random walk
            walks = [np.exp(values[0]) * shared, np.exp(values[1]) * shared * (self.sites[:, None] == self.sites)]
            return _Term(walks[0] + walks[1], walks, np.empty((n, 0)))
        (first, second), leak, rates, count = self.links[0], np.exp(values[0]), np.exp(values[1:]), self.sites.max() + 1
        flows = np.zeros((count, count))
        flows[first, second] = flows[second, first] = rates
        # The constant only lowers what all samples share, which no score sees, and keeps the inverse well conditioned.
        spread = np.linalg.inv(np.diag(flows.sum(axis=1) + leak) - flows + rates.mean() / count)[self.sites]
        columns = (spread[:, first] - spread[:, second]) * np.sqrt(rates)
        return _Term(spread[:, self.sites], [-leak * spread @ spread.T], columns, -1.0)

    def scored(self, sums: BlockSums, dealt: np.ndarray, clock: Clock) -> np.ndarray:
        """Each block's nominal score, at the mode of the loci outside its fold."""
        whole = _Posterior(self, with_noise(sums, added_noise(sums)))
        mode = climb(whole, whole.start, _STAGES, clock)

        def fitted_to(training: BlockSums) -> np.ndarray:
            target = _Posterior(self, training)
            return _total(target.terms(climb(target, mode, _STAGES, clock)))

        return cross_validated(sums, dealt, fitted_to, True, clock)


class _Posterior(Target):
    def __init__(self, model: Connected, sums: BlockSums) -> None:
        self.model, self.observed, self.loci = model, sums.observed.matrix, sums.loci
        parts = model.start(self.observed)
        self.start, ends = np.concatenate(list(parts.values())), np.cumsum([len(part) for part in parts.values()])
        self.spans = {name: slice(end - len(parts[name]), end) for name, end in zip(parts, ends, strict=True)}
        self.lower, self.upper = self.start - 25, self.start + 25
        self.prior = np.eye(len(self.start)) / _ABOUT_START**2
        for name, skipped, spread in (("sites", 0, _AMONG_SITES), ("links", 1, _AMONG_LINKS)):
            if count := len(parts.get(name, ())[skipped:]):
                own = slice(self.spans[name].start + skipped, self.spans[name].stop)
                self.prior[own, own] = (np.eye(count) - 1 / count) / spread**2 + 1 / (count * _ABOUT_START) ** 2
        if "gradient" in parts:  # no gradient at equilibrium falls more steeply than with a shape of one
            shape = self.spans["gradient"].stop - 1
            self.lower[shape], self.upper[shape] = 0.05, 1.0

    def terms(self, point: np.ndarray) -> list[_Term]:
        return [self.model.term(name, point[span]) for name, span in self.spans.items()]

    def density(self, point: np.ndarray) -> tuple[float, np.ndarray]:
        terms, by_prior = self.terms(point), self.prior @ (point - self.start)
        precision, log_determinant = contrast_precision(_total(terms))
        if not np.isfinite(log_determinant):
            return -np.inf, np.zeros(len(point))
        product = precision @ self.observed
        slope = self.loci * (product @ precision - precision) / 2
        gradient = [
            np.r_[[np.vdot(slope, part) for part in term.dense], term.sign * (columns * (slope @ columns)).sum(axis=0)]
            for term, columns in ((term, term.columns) for term in terms)
        ]
        value = -(self.loci * (log_determinant + np.trace(product)) + by_prior @ (point - self.start)) / 2
        return float(value), np.concatenate(gradient) - by_prior

    def curvature(self, point: np.ndarray) -> np.ndarray:
        terms = self.terms(point)
        precision = contrast_precision(_total(terms))[0]
        columns = np.hstack([term.columns for term in terms])
        signs = np.concatenate([np.full(term.columns.shape[1], term.sign) for term in terms])
        dense = np.reshape([part for term in terms for part in term.dense], (-1, *precision.shape))
        is_dense = np.concatenate(
            [np.arange(len(term.dense) + term.columns.shape[1]) < len(term.dense) for term in terms]
        )
        weighted, sandwiches = precision @ columns, precision @ dense
        mixed = (weighted * (dense @ weighted)).sum(axis=-2) * signs
        fisher = np.block(
            [
                [np.einsum("aij,bji->ab", sandwiches, sandwiches), mixed],
                [mixed.T, (columns.T @ weighted) ** 2 * np.outer(signs, signs)],
            ]
        )
        order = np.argsort(np.argsort(~is_dense, kind="stable"))
        return self.loci * fisher[np.ix_(order, order)] / 2 + self.prior
