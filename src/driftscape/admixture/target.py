"""The admixture posterior, in the form that the shared optimiser and sampler take."""

import threading
from typing import Any, Literal, Self

import numpy as np

from driftscape.admixture import chart_kernels, posterior_kernels
from driftscape.admixture.chart import box, chart_for, encode
from driftscape.admixture.covariance_kernels import ALPHA0, ALPHA2, ALPHAD, ALPHAT, MU, Workspace
from driftscape.admixture.labels import matching, reordered
from driftscape.admixture.problem import LAYER_NAMES, Parameters, Problem
from driftscape.compiled import c_function
from driftscape.sampling.kernels import Whitening
from driftscape.sampling.native import DENSITY_SIGNATURE
from driftscape.sampling.target import Leading, Target
from driftscape.wishart.information import Tangents, information

type Purpose = Literal["mode", "centre", "sample"]

# Wall widths and log floors. Shapes are sampled nearly as logarithms; an amplitude has unit spread.
_HEAD = {ALPHA0: (1.5, 10.0), ALPHAD: (2.0, 0.003), ALPHA2: (1.0, 0.02), ALPHAT: (2.0, 0.003)}
_MOST_ROOM = 0.02  # of the loci: more would pull the covariance of a mode below that of the data


class AdmixtureTarget(Target):
    """The density of one problem, in coordinates that suit ``draws`` (flat parameters, one row each).

    For ``purpose="sample"`` it is the posterior. A joint mode of that shrinks all ancestries towards
    their middle, as it ignores how much room they have when spread out; so ``"centre"`` adds a term
    for that room. ``"mode"`` also leaves out the prior on ancestry and the Jacobian, so that its
    optimum is as good as the likelihood's.
    """

    def __init__(self, problem: Problem, draws: np.ndarray, loci: float, purpose: Purpose) -> None:
        self.problem, self.loci, self.purpose = problem, loci, purpose
        self.chart, spreads = chart_for(problem, problem.split(np.atleast_2d(draws)))
        self.lower, self.upper = box(problem, self.chart)
        head = np.reshape([_HEAD[row] for row in problem.head_rows], (-1, 2)).T.repeat(problem.clusters, axis=1)
        self.leading = Leading(head[0].copy(), head[1].copy(), self.chart.levels, spreads)
        priors, searching = problem.priors, purpose == "mode"
        self._own = {name: prior for name, prior in priors.own.items() if not (searching and name == "w")}
        half_normal = [row in problem.rows and row != ALPHA2 for row in range(5)] + [True]
        room = 0.0 if purpose == "sample" else problem.n * (problem.clusters - 1) / 2
        self.terms = posterior_kernels.Terms(
            float(loci),
            float(not searching),
            min(room, _MOST_ROOM * loci) if searching else room,
            np.array(half_normal, float) * [name not in priors.own for name in (*LAYER_NAMES, "eta")],
            0.0 if searching or "w" in priors.own else float(priors.ancestry.purity),
            float(priors.ancestry.nearness),
        )
        self._threads = threading.local()

    def _workspace(self) -> Workspace:
        n, clusters = self.problem.n, self.problem.clusters
        pairs = n * (n - 1) // 2
        square, by_pair = (n, n), (clusters, pairs)
        return Workspace(np.zeros(square), np.zeros(square), np.zeros(by_pair), np.zeros(by_pair), np.zeros(pairs))

    def density(self, point: np.ndarray) -> tuple[float, np.ndarray]:
        if not hasattr(self._threads, "space"):
            self._threads.space = self._workspace()
        values = chart_kernels.decode(point, self.chart)
        own, extra = self._own_priors(values) if self._own else (0.0, np.empty(0))
        value, gradient = posterior_kernels.density(
            point, values, extra, self.chart, self.terms, self.problem.geometry, self._threads.space
        )
        return (value + own if np.isfinite(value + own) else -np.inf), gradient

    def _own_priors(self, values: chart_kernels.Values) -> tuple[float, np.ndarray]:
        total, flat = 0.0, np.zeros(values.layers.size + values.eta.size + values.w.size)
        for name, prior in self._own.items():
            entries, slot = (self._entries(name, p) for p in (values, self.problem.split(flat)))
            value, slot[...] = prior(entries)
            total += value
        return total, flat

    def _entries(self, name: str, parameters: Any) -> np.ndarray:
        if name == "w":
            return parameters.w.T
        return parameters.eta[: self.problem.nuggets] if name == "eta" else parameters.layers[LAYER_NAMES.index(name)]

    def native(self, map_: Whitening) -> tuple[Any, tuple, Any] | None:
        if self._own:
            return None
        arguments = (map_, self.chart, self.terms, self.problem.geometry, self._workspace())
        return (
            c_function(posterior_kernels.whitened, DENSITY_SIGNATURE),
            arguments,
            posterior_kernels.ARGUMENTS,
        )

    def features(self, point: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return chart_kernels.features(point, self.chart)

    def decode(self, point: np.ndarray) -> np.ndarray:
        values = chart_kernels.decode(point, self.chart)
        return Parameters(values.layers, values.eta, values.w).flat()

    def encode(self, parameters: np.ndarray) -> np.ndarray:
        return self.inside(encode(self.chart, self.problem.split(parameters)), 1e-13)

    def adapted(self, draws: np.ndarray) -> Self:
        return type(self)(self.problem, draws, self.loci, self.purpose)

    def aligned(self, draws: np.ndarray, reference: np.ndarray) -> np.ndarray:
        split = self.problem.split(draws)
        return reordered(split, matching(split.w, self.problem.split(reference).w)).flat()

    def curvature(self, point: np.ndarray) -> np.ndarray:
        return self.loci * information(self.tangents(point)) + self.prior_precision(point)

    def prior_precision(self, point: np.ndarray) -> np.ndarray:
        """What the priors add to the curvature, leaving out the walls."""
        problem, priors = self.problem, self.problem.priors
        slopes, _ = chart_kernels.layer_slopes(point, self.chart)
        size = slopes.shape[-1]
        diagonal = np.full(len(point), priors.precision("w"))
        diagonal[:size], diagonal[size : size + problem.nuggets] = 1e-6, priors.precision("eta")
        matrix = np.diag(diagonal)
        for row in problem.rows:
            matrix[:size, :size] += priors.precision(LAYER_NAMES[row]) * slopes[row].T @ slopes[row]
        return matrix

    def tangents(self, point: np.ndarray) -> Tangents:
        """The covariance, and its derivative in each coordinate."""
        problem, chart, n = self.problem, self.chart, self.problem.n
        w, layers, eta, _, nugget_scale = chart_kernels.decode(point, chart)
        slopes, eta_slopes = chart_kernels.layer_slopes(point, self.chart)
        dense, drift = np.zeros((slopes.shape[-1], n, n)), np.zeros((n, n))
        by_share = np.empty((problem.clusters, n, n))
        for k, layer in enumerate(layers.T):
            power, decay = problem.decay(layer)
            both = np.outer(w[k], w[k])
            by_share[k] = (layer[ALPHA0] * decay + layer[MU]) * w[k]
            drift += by_share[k] * w[k][:, None]
            by_row = {ALPHA0: both * decay, MU: both}
            if problem.distances is not None:
                falling = -layer[ALPHA0] * by_row[ALPHA0] * power
                by_row[ALPHAD] = falling * (layer[ALPHA2] / layer[ALPHAD])
                by_row[ALPHA2] = falling * (problem.log_distances + np.log(layer[ALPHAD]))
            if problem.lags is not None:
                by_row[ALPHAT] = -layer[ALPHA0] * by_row[ALPHA0] * problem.lags
            for row, derivative in by_row.items():
                for index in np.flatnonzero(slopes[row, k]):
                    dense[index] += slopes[row, k, index] * derivative

        each, room = np.arange(n), np.ones(n)
        if problem.bounded:
            room = 1 - drift.diagonal()
            absorbed = chart.scaled_nuggets and chart.nuggets == n
            passed_on = 1 - problem.sums.noise - (0 if absorbed else eta)
            dense[:, each, each] *= passed_on
            by_share[:, each, each] *= passed_on
        rows = [np.diag(room / nugget_scale / 2)] if chart.nuggets == n else []
        if chart.nuggets == 1:
            # The slight effect of each w on a scaled shared nugget is left out.
            dense[:, each, each] += np.outer(eta_slopes, room)
            dense = np.concatenate([dense, np.diag(room / nugget_scale)[None]])
        return Tangents(problem.with_nugget(drift, eta), dense, rows + self._by_break(point, w, by_share))

    def _by_break(self, point: np.ndarray, w: np.ndarray, by_share: np.ndarray) -> list[np.ndarray]:
        order, each = self.chart.order, np.arange(self.problem.n)
        breaks = point[len(point) - order[1:].size :].reshape(order[1:].shape)
        later, left, rows = by_share[order[-1], each], w[order[-1], each], []
        for cluster, share in zip(order[-2::-1], breaks[::-1], strict=True):
            step = by_share[cluster, each] - later
            left = left + w[cluster, each]
            rows.append(left[:, None] * step)
            later = later + share[:, None] * step
        return rows[::-1]
