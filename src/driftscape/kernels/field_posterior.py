"""The Beta field's posterior and its gradient, as the optimiser and the sampler call them."""

from typing import NamedTuple

import numpy as np

from driftscape.compiled import kernel
from driftscape.kernels.beta import log_expit
from driftscape.kernels.correlation import (
    Basis,
    CellPairs,
    SurfaceValues,
    factorise,
    fill,
    gather,
    pull_table,
    tabulate,
    through_factor,
)
from driftscape.kernels.field_cells import Anchors, Tallies, make_cells

LKJ_SHAPE = 2.0
F, RANGE, NUGGET, SMOOTHNESS, INBREEDING, CORRELATION, MEAN, COEFFICIENT, TOP = range(9)


class Form(NamedTuple):
    """Where the parameters lie in a point, and their default priors."""

    starts: np.ndarray  # of each of the above; one that is fixed has no length
    fixed: np.ndarray  # the values of those of the first five that are
    factors: int
    centres: np.ndarray  # of a normal prior on each coordinate of the top
    precisions: np.ndarray
    uniform: np.ndarray  # 1 where the coordinate is the logit of a uniform
    loci: np.ndarray  # of each cell
    covariates: np.ndarray  # of each column of cells
    longest: float  # the range up to which the basis is accurate


@kernel
def _rows(point: np.ndarray, form: Form) -> tuple[np.ndarray, np.ndarray]:
    """Rows of unit length whose products are the correlations between loci, and their lengths before that.

    They are those of a unit lower triangle that holds the sinh of the coordinates; or loadings on factors,
    beside an identity.
    """
    at, factors = form.starts[CORRELATION], form.factors
    loci = form.starts[COEFFICIENT] - form.starts[MEAN] if at < form.starts[MEAN] else 1
    rows, lengths = np.zeros((loci, factors + loci)), np.ones(loci)
    for i in range(loci):
        rows[i, factors + i] = 1.0
        for j in range(factors or i):
            rows[i, j] = point[at] if factors else np.sinh(point[at])
            lengths[i] = np.hypot(lengths[i], rows[i, j])
            at += 1
        for j in range(factors + loci):
            rows[i, j] /= lengths[i]
    return rows, lengths


@kernel
def values_of(point: np.ndarray, form: Form, groups: int) -> SurfaceValues:
    starts, own = form.starts, np.empty((5, groups))
    for k in range(5):
        for g in range(groups):
            own[k, g] = form.fixed[k]
            if starts[k] < starts[k + 1]:
                x = point[starts[k] + g]
                own[k, g] = np.exp(x if k in (RANGE, SMOOTHNESS) else log_expit(x))
    rows = _rows(point, form)[0]
    omega = np.zeros((len(rows), len(rows)))
    for i in range(len(rows)):
        for j in range(len(rows)):
            for k in range(rows.shape[1]):
                omega[i, j] += rows[i, k] * rows[j, k]
    means = point[starts[MEAN] : starts[COEFFICIENT]]
    coefficient = point[starts[COEFFICIENT] : starts[TOP]].reshape((len(means), form.covariates.shape[1]))
    return SurfaceValues(own[F], own[RANGE], own[NUGGET], own[SMOOTHNESS], own[INBREEDING], omega, means, coefficient)


@kernel
def _between_loci(point: np.ndarray, form: Form, by_omega: np.ndarray, gradient: np.ndarray) -> float:
    """The log prior of the correlations. Adds its gradient, and that which comes through them."""
    rows, lengths = _rows(point, form)
    at, total, power = form.starts[CORRELATION], 0.0, len(rows) + 2 * LKJ_SHAPE - 1
    for i in range(len(rows)):
        by_row, along = np.zeros(rows.shape[1]), 0.0
        for j in range(len(rows)):
            for k in range(len(by_row)):
                by_row[k] += (by_omega[i, j] + by_omega[j, i]) * rows[j, k]
                along += (by_omega[i, j] + by_omega[j, i]) * rows[j, k] * rows[i, k]
        if not form.factors:
            total -= power * np.log(lengths[i])
            along += power
        for k in range(form.factors or i):
            x, by_entry = point[at], (by_row[k] - along * rows[i, k]) / lengths[i]
            total += -x * x / 2 if form.factors else np.log(np.cosh(x))
            gradient[at] += by_entry - x if form.factors else by_entry * np.cosh(x) + np.tanh(x)
            at += 1
    return total


@kernel
def _shapes(values: SurfaceValues, form: Form, groups: np.ndarray) -> np.ndarray:
    """Alpha, beta and the inbreeding of each cell."""
    out, last, mean, rest = np.empty((3, len(form.loci), form.loci.shape[1])), np.inf, 0.0, 0.0
    for r in range(len(form.loci)):
        for i in range(form.loci.shape[1]):
            locus = form.loci[r, i]
            logit, strength = values.logit_mean[locus], 1 / values.F[groups[locus]] - 1
            for c in range(form.covariates.shape[1]):
                logit += values.coefficient[locus, c] * form.covariates[i, c]
            if logit != last:
                last, mean, rest = logit, 1 / (1 + np.exp(-logit)), 1 / (1 + np.exp(logit))
            out[0, r, i], out[1, r, i], out[2, r, i] = (
                strength * mean,
                strength * rest,
                values.inbreeding[groups[locus]],
            )
    return out


@kernel
def density(
    point: np.ndarray,
    form: Form,
    basis: Basis,
    pairs: CellPairs,
    anchors: Anchors,
    tallies: Tallies,
    with_gradient: bool,
) -> tuple[float, np.ndarray, np.ndarray]:
    """The log-density with the default priors, its gradient, and the logit of each cell."""
    starts, gradient, (copies, n), groups = form.starts, np.zeros(len(point)), form.loci.shape, pairs.groups.max() + 1
    values = values_of(point, form, groups)
    table = tabulate(values, basis)
    factor, inverse = fill(pairs, table, values.omega, np.bool_(True)), np.empty((n, n))
    if not (values.range.max() < form.longest and factorise(factor, inverse)):
        return -np.inf, gradient, np.full((copies, n), np.nan)
    shapes, z = _shapes(values, form, pairs.groups), point[starts[TOP] :].reshape((copies, n))
    cells = make_cells(z, factor, shapes[0], shapes[1], shapes[2], anchors, tallies)
    if not with_gradient:
        return np.nan, gradient, cells.logits
    through_factor(factor, inverse, cells.left, cells.right, cells.diagonal)
    by_table, by_omega = gather(pairs, table, values.omega, factor)
    total = cells.total + _between_loci(point, form, by_omega, gradient)
    by_group = pull_table(values, basis, by_table)
    for k in (RANGE, NUGGET, SMOOTHNESS):
        for g in range(starts[k + 1] - starts[k]):
            gradient[starts[k] + g] = by_group[k - RANGE, g]
    for r in range(copies):
        for i in range(n):
            locus, alpha, beta, f = form.loci[r, i], shapes[0, r, i], shapes[1, r, i], shapes[2, r, i]
            by_alpha, by_beta = cells.slopes[1, r, i], cells.slopes[2, r, i]
            by_logit = (by_alpha - by_beta) * alpha * beta / (alpha + beta)
            gradient[starts[TOP] + r * n + i] = cells.slopes[0, r, i]
            gradient[starts[F] + pairs.groups[locus]] -= by_alpha * alpha + by_beta * beta
            if starts[INBREEDING] < starts[CORRELATION]:
                gradient[starts[INBREEDING] + pairs.groups[locus]] += cells.slopes[3, r, i] * f * (1 - f)
            gradient[starts[MEAN] + locus] += by_logit
            for c in range(form.covariates.shape[1]):
                gradient[starts[COEFFICIENT] + locus * form.covariates.shape[1] + c] += by_logit * form.covariates[i, c]
    for j in range(starts[TOP]):
        x, gap = point[j], point[j] - form.centres[j]
        total += form.uniform[j] * (2 * log_expit(x) - x) - form.precisions[j] * gap * gap / 2
        gradient[j] -= form.uniform[j] * np.tanh(x / 2) + form.precisions[j] * gap
    return total, gradient, cells.logits
