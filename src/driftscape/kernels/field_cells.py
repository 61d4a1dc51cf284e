"""The latent field in partly centred coordinates, and the chain rule through them.

Cells are made one at a time. Given those before it, a cell's normal score has a Gaussian prior, which is
multiplied by a Gaussian stand-in for what the counts say of it (``Anchors``). The sampler's coordinate is
the standardised distance from the middle of that product. Large counts so give the centred form and small
ones the non-centred. The stand-in only chooses coordinates: the model has the exact likelihood.

Arrays of cells have a row for each independent copy of the field.
"""

from typing import NamedTuple

import numpy as np

from driftscape.compiled import kernel
from driftscape.kernels.beta import quantile, score, shapes_of
from driftscape.kernels.correlation import factorise, through_factor

_LOG_TWO_PI = 1.8378770664093453


class Anchors(NamedTuple):
    """A log-likelihood ``slope * d - precision * d ** 2 / 2``, with d the distance from ``logit``."""

    logit: np.ndarray
    precision: np.ndarray
    slope: np.ndarray


@kernel
def make_cells(*given: np.ndarray) -> tuple:
    """The logits at coordinates ``z``; each row's log-density in those coordinates; and what ``cell_slopes`` needs.

    The field's density times the Jacobian is that of the standard normals from which it is made.
    """
    z, correlation, alpha, beta, anchor_logit, anchor_precision, anchor_slope = given
    copies, n = z.shape
    factor, inverse = np.zeros((n, n)), np.empty((n, n))
    for i in range(n):
        for j in range(i):
            factor[i, j] = correlation[i, j]
    if not factorise(factor, inverse):
        factor[:] = np.nan
    logits, densities, normals, kept = np.empty(z.shape), np.zeros(copies), np.empty(z.shape), np.empty((copies, n, 11))
    for r in range(copies):
        shapes, made = shapes_of(alpha[r, 0], beta[r, 0]), normals[r]
        for i in range(n):
            if alpha[r, i] != shapes.a or beta[r, i] != shapes.b:
                shapes = shapes_of(alpha[r, i], beta[r, i])
            at, row, own, prior = score(anchor_logit[r, i], shapes), factor[i], kept[r, i], 0.0
            for j in range(i):
                prior += row[j] * made[j]
            precision, slope = anchor_precision[r, i] * at.slope**2, anchor_slope[r, i] * at.slope
            shrink = 1 / (1 + row[i] ** 2 * precision)
            made[i] = row[i] * (precision * (at.w - prior) + slope) * shrink + z[r, i] * np.sqrt(shrink)
            logits[r, i], own[0], own[1], own[2] = quantile(prior + row[i] * made[i], at, shapes)
            densities[r] += (np.log(shrink) - made[i] ** 2 - _LOG_TWO_PI) / 2
            own[3], own[4], own[5], own[6], own[7], own[8] = (
                precision,
                slope,
                at.w - prior,
                shrink,
                at.w_by_a,
                at.w_by_b,
            )
            own[9] = shapes.by_a - at.log_p - at.w * at.w_by_a  # of the log of the logit's slope at the anchor
            own[10] = shapes.by_b - at.log_p + at.t - at.w * at.w_by_b
    return logits, densities, factor, inverse, normals, kept


@kernel
def cell_slopes(*given: np.ndarray) -> tuple:
    """The gradients in the first four inputs of ``make_cells``."""
    z, _, _, _, _, _, _, factor, inverse, normals, kept, by_logits, by_densities = given
    copies, n = z.shape
    by_z, by_alpha, by_beta = np.empty(z.shape), np.empty(z.shape), np.empty(z.shape)
    # With L the factor, L' times the gradient in L has twice this diagonal, and ``by_normals' normals`` below it.
    by_normals, diagonal = np.zeros(z.shape), np.zeros(n)
    for r in range(copies):
        later, made, by_density = by_normals[r], normals[r], by_densities[r]
        for i in range(n - 1, -1, -1):
            row, sd, own, by_logit = factor[i], factor[i, i], kept[r, i], by_logits[r, i]
            by_w, precision, slope, gap, shrink = by_logit * own[0], own[3], own[4], own[5], own[6]
            by_made, force = later[i] - by_density * made[i] + sd * by_w, precision * gap + slope
            by_z[r, i], by_force = by_made * np.sqrt(shrink), by_made * sd * shrink
            by_spread = -shrink * (by_density + z[r, i] * by_z[r, i] + 2 * by_force * force) / 2
            by_sd = by_w * made[i] + by_made * force * shrink + 2 * by_spread * sd * precision
            by_log_slope = 2 * precision * (by_force * gap + by_spread * sd * sd) + by_force * slope
            by_alpha[r, i] = by_logit * own[1] + by_force * precision * own[7] + by_log_slope * own[9]
            by_beta[r, i] = by_logit * own[2] + by_force * precision * own[8] + by_log_slope * own[10]
            by_prior = by_w - by_force * precision
            diagonal[i] += (later[i] * made[i] + sd * by_sd) / 2
            for j in range(i + 1):
                later[j] += row[j] * by_prior
    by_correlation = factor.copy()
    through_factor(by_correlation, inverse.copy(), by_normals, normals, diagonal)
    return by_z, by_correlation, by_alpha, by_beta
