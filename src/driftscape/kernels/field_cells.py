"""The density of the latent field in partly centred coordinates, and its gradient.

Cells are made one at a time. Given those before it, a cell's normal score has a Gaussian prior, which is
multiplied by a Gaussian stand-in for what the counts say of it (``Anchors``). The sampler's coordinate is
the standardised distance from the middle of that product. Large counts so give the centred form and small
ones the non-centred. The stand-in only chooses coordinates: the density has the exact likelihood.

Arrays of cells have a row for each independent copy of the field.
"""

from typing import NamedTuple

import numpy as np

from driftscape.compiled import kernel
from driftscape.kernels.beta import log_expit, quantile, score, shapes_of


class Anchors(NamedTuple):
    """A log-likelihood ``pull * d - precision * d ** 2 / 2``, with d the distance from ``logit``."""

    logit: np.ndarray
    precision: np.ndarray
    pull: np.ndarray


class Tallies(NamedTuple):
    """Copies of the allele and of the others; and, among them, diploid homozygotes and heterozygotes."""

    ones: np.ndarray
    zeros: np.ndarray
    both: np.ndarray
    neither: np.ndarray
    mixed: np.ndarray


class CellTerms(NamedTuple):
    """The cells' log-density and logits, and its gradients."""

    total: float
    logits: np.ndarray
    slopes: np.ndarray  # in z, alpha, beta and inbreeding
    # With L the factor, L' times the gradient in L has twice this diagonal, and ``left' right`` below it.
    left: np.ndarray
    right: np.ndarray
    diagonal: np.ndarray


@kernel
def _likelihood(t: float, f: float, tallies: Tallies, r: int, i: int) -> tuple[float, float, float]:
    """A cell's log-likelihood up to a constant, and its slopes in the logit and in the inbreeding."""
    log_p = log_expit(t)
    p, ones, zeros = np.exp(log_p), tallies.ones[r, i], tallies.zeros[r, i]
    if f == 0:
        return ones * log_p + zeros * (log_p - t), ones - (ones + zeros) * p, 0.0
    q, both, neither, mixed = 1 - p, tallies.both[r, i], tallies.neither[r, i], tallies.mixed[r, i]
    ones, zeros, again_one, again_zero = ones - both, zeros - neither, p + f * q, q + f * p
    value = ones * log_p + zeros * (log_p - t) + both * np.log(again_one) + neither * np.log(again_zero)
    by_t = ones * q - zeros * p + p * q * (1 - f) * (both / again_one - neither / again_zero)
    return value + mixed * np.log1p(-f), by_t, both * q / again_one + neither * p / again_zero - mixed / (1 - f)


@kernel
def make_cells(
    z: np.ndarray,
    factor: np.ndarray,
    alpha: np.ndarray,
    beta: np.ndarray,
    inbreeding: np.ndarray,
    anchors: Anchors,
    tallies: Tallies,
) -> CellTerms:
    """Make the cells from their coordinates and the Cholesky factor of their correlation, and go back for slopes."""
    copies, n = z.shape
    total, logits, slopes = 0.0, np.empty(z.shape), np.empty((4, copies, n))
    u, by_u, diagonal, kept = np.empty(z.shape), np.zeros(z.shape), np.zeros(n), np.empty((n, 9))
    for r in range(copies):
        shapes, made = shapes_of(alpha[r, 0], beta[r, 0]), u[r]
        for i in range(n):
            if alpha[r, i] != shapes.a or beta[r, i] != shapes.b:
                shapes = shapes_of(alpha[r, i], beta[r, i])
            at, row, prior = score(anchors.logit[r, i], shapes), factor[i], 0.0
            for j in range(i):
                prior += row[j] * made[j]
            precision, pull = anchors.precision[r, i] * at.slope**2, anchors.pull[r, i] * at.slope
            shrink = 1 / (1 + row[i] ** 2 * precision)
            made[i] = row[i] * (precision * (at.w - prior) + pull) * shrink + z[r, i] * np.sqrt(shrink)
            logits[r, i], by_w, by_a, by_b = quantile(prior + row[i] * made[i], at, shapes)
            value, by_t, slopes[3, r, i] = _likelihood(logits[r, i], inbreeding[r, i], tallies, r, i)
            total += value + (np.log(shrink) - made[i] ** 2) / 2
            slopes[1, r, i], slopes[2, r, i] = by_t * by_a, by_t * by_b
            kept[i, 0], kept[i, 1], kept[i, 2], kept[i, 3] = by_t * by_w, precision, pull, at.w - prior
            kept[i, 4], kept[i, 5], kept[i, 6] = shrink, at.w_by_a, at.w_by_b
            kept[i, 7] = shapes.by_a - at.log_p - at.w * at.w_by_a  # of the log of the anchor's slope
            kept[i, 8] = shapes.by_b - at.log_p + at.t - at.w * at.w_by_b
        later = by_u[r]
        for i in range(n - 1, -1, -1):
            row, sd = factor[i], factor[i, i]
            by_w, precision, pull, gap, shrink = kept[i, 0], kept[i, 1], kept[i, 2], kept[i, 3], kept[i, 4]
            by_made, force = later[i] - made[i] + sd * by_w, precision * gap + pull
            slopes[0, r, i] = by_made * np.sqrt(shrink)
            by_force = by_made * sd * shrink
            by_spread = -shrink * (1 + z[r, i] * slopes[0, r, i] + 2 * by_force * force) / 2
            by_sd = by_w * made[i] + by_made * force * shrink + 2 * by_spread * sd * precision
            by_log_slope = 2 * precision * (by_force * gap + by_spread * sd * sd) + by_force * pull
            slopes[1, r, i] += by_force * precision * kept[i, 5] + by_log_slope * kept[i, 7]
            slopes[2, r, i] += by_force * precision * kept[i, 6] + by_log_slope * kept[i, 8]
            by_prior = by_w - by_force * precision
            diagonal[i] += (later[i] * made[i] + sd * by_sd) / 2
            for j in range(i + 1):
                later[j] += row[j] * by_prior
    return CellTerms(total, logits, slopes, by_u, u, diagonal)
