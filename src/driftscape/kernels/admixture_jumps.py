"""Metropolis moves of each sample's ancestry at one site, given every other sample.

The clusters' frequencies at the site have a Gaussian posterior: one ``covariance`` (clusters, clusters) for all
loci, and ``means`` with a column for each column of the observed covariance's root.
"""

from typing import NamedTuple

import numpy as np

from driftscape.compiled import kernel


class Terms(NamedTuple):
    """The data of the PyMC model that bear on one sample's ancestry."""

    loci: float
    purity: float
    nearness: float
    references: np.ndarray  # weights (clusters, samples) that average w over each cluster's reference samples
    stiffness: float


class Left(NamedTuple):
    """What the density of one sample's ancestry needs, with that sample left out of the frequencies."""

    nugget: float
    variance: np.ndarray  # a quadratic form in the ancestry, added to the nugget
    products: np.ndarray  # among the clusters' means and, last, the sample's own row of the root
    weights: np.ndarray  # of the sample among each cluster's references
    shortfalls: np.ndarray  # of the other references


@kernel
def _observe(share: np.ndarray, noise: float, row: np.ndarray, covariance: np.ndarray, means: np.ndarray) -> None:
    """Update the frequencies by one sample. With the sign of its ``noise`` turned, this takes the sample out."""
    clusters = len(share)
    gain, spread, surprise = np.zeros(clusters), noise, row.copy()
    for k in range(clusters):
        for other in range(clusters):
            gain[k] += covariance[k, other] * share[other]
        spread += share[k] * gain[k]
        for column in range(len(row)):
            surprise[column] -= share[k] * means[k, column]
    for k in range(clusters):
        for other in range(clusters):
            covariance[k, other] -= gain[k] * gain[other] / spread
        for column in range(len(row)):
            means[k, column] += gain[k] / spread * surprise[column]


@kernel
def _noise(share: np.ndarray, nugget: float, kept_back: np.ndarray) -> float:
    for k in range(len(share)):
        nugget += kept_back[k] * share[k] ** 2
    return nugget


@kernel
def _log_density(share: np.ndarray, left: Left, terms: Terms) -> float:
    clusters = len(share)
    variance, residual, prior, penalty = left.nugget, left.products[clusters, clusters], 1.0, 0.0
    for k in range(clusters):
        residual -= 2 * share[k] * left.products[k, clusters]
        for other in range(clusters):
            variance += share[k] * share[other] * left.variance[k, other]
            residual += share[k] * share[other] * left.products[k, other]
        prior *= 1 + terms.purity * terms.nearness / (share[k] + terms.nearness) ** 2
        penalty += max(left.shortfalls[k] - left.weights[k] * share[k], 0.0) ** 2
    return np.log(prior) - (terms.loci * (np.log(variance) + residual / variance) + terms.stiffness * penalty) / 2


@kernel
def _proposal_density(first: float, second: float, nearness: float) -> float:
    """Of the split of two clusters' ancestry, up to a factor: flat, or with a spike at either end."""
    return 1 + nearness * (first + second + nearness) * ((first + nearness) ** -2 + (second + nearness) ** -2)


@kernel
def _move(share: np.ndarray, left: Left, terms: Terms, uniforms: np.ndarray) -> None:
    """For each row of ``uniforms``, try a new split of the ancestry of two clusters."""
    clusters, nearness, current = len(share), terms.nearness, _log_density(share, left, terms)
    for step in range(len(uniforms)):
        pair, kind, place, chance = uniforms[step, 0], uniforms[step, 1], uniforms[step, 2], uniforms[step, 3]
        first, gap = divmod(int(pair * clusters * (clusters - 1)), clusters - 1)
        second = (first + 1 + gap) % clusters
        old_first, old_second = share[first], share[second]
        total = old_first + old_second
        # Either order of a pair is as likely, so a spike at one end serves for both.
        share[first] = place * total if kind < 1 / 3 else place * total * nearness / (nearness + (1 - place) * total)
        share[second] = total - share[first]
        proposed = _log_density(share, left, terms)
        back = _proposal_density(old_first, old_second, nearness)
        if np.log(chance * _proposal_density(share[first], share[second], nearness) / back) < proposed - current:
            current = proposed
        else:
            share[first], share[second] = old_first, old_second


@kernel
def redraw_site(
    samples: np.ndarray,
    w: np.ndarray,
    eta: np.ndarray,
    kept_back: np.ndarray,
    root: np.ndarray,
    covariance: np.ndarray,
    means: np.ndarray,
    terms: Terms,
    shortfalls: np.ndarray,
    uniforms: np.ndarray,
) -> None:
    """Move the site's ``samples`` in turn. Overwrites ``w`` (samples, clusters), the frequencies and ``shortfalls``."""
    clusters = len(covariance)
    variance, products = np.empty((clusters, clusters)), np.empty((clusters + 1, clusters + 1))
    weights = np.empty(clusters)
    for i in samples:
        share = w[i]
        _observe(share, -_noise(share, eta[i], kept_back), root[i], covariance, means)
        for k in range(clusters + 1):
            for other in range(k + 1):
                one, another = means[k] if k < clusters else root[i], means[other] if other < clusters else root[i]
                total = 0.0
                for column in range(len(one)):
                    total += one[column] * another[column]
                products[k, other] = products[other, k] = total
        for k in range(clusters):
            for other in range(clusters):
                variance[k, other] = covariance[k, other]
            variance[k, k] += kept_back[k]
            weights[k] = terms.references[k, i]
            shortfalls[k] += weights[k] * share[k]
        _move(share, Left(eta[i], variance, products, weights, shortfalls), terms, uniforms[i])
        for k in range(clusters):
            shortfalls[k] -= weights[k] * share[k]
        _observe(share, _noise(share, eta[i], kept_back), root[i], covariance, means)
