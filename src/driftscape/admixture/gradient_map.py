"""One population on a map: how its genes change from place to place."""

from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.colors import Normalize
from scipy import linalg

from driftscape.data.groups import named_sites
from driftscape.data.places import Places
from driftscape.drawing.frames import Frame, require_coordinates
from driftscape.drawing.hovering import name_regions
from driftscape.drawing.maps import base_map
from driftscape.drawing.style import COLOURS, INK
from driftscape.drawing.surfaces import keep_to_habitat, nearness
from driftscape.wishart.centring import centred
from driftscape.wishart.observed import leading_eigenvectors

if TYPE_CHECKING:
    from driftscape.admixture.result import AdmixtureFit

_PIXELS, _CURVE_POINTS = 130, 200


def main_axis(covariance: np.ndarray) -> np.ndarray:
    """Each sample's place on the leading pattern of a covariance, in standard deviations.

    A sample's own variance is taken down to its greatest covariance, or a noisy one would be a pattern of its own.
    """
    between = covariance - np.diag(np.full(len(covariance), np.inf))
    np.fill_diagonal(between, between.max(axis=1))
    scores = leading_eigenvectors(centred(between), 1)[1][:, 0]
    return scores * np.sign((scores**3).sum() or 1) / scores.std()


def gradient_map(fit: "AdmixtureFit", ax: Axes | None) -> Axes:
    """Sites coloured by the main axis of variation, over its smooth surface. Without a gradient, plain dots."""
    ax, points, frame = base_map(fit.places, ax)
    assert fit.places is not None
    sites, names = pd.factorize(np.asarray(named_sites(fit.samples, fit.places))[fit.fitted_rows])
    first = fit.fitted_rows[np.unique(sites, return_index=True)[1]]
    points, size = points[first], float(np.clip(3500 / len(first), 12, 130))
    name_regions(ax, points, list(names))
    if not (fit.record["settings"]["spatial"] and fit.decays(1)):
        ax.scatter(points[:, 0], points[:, 1], size / 2, COLOURS[0], edgecolors="white", linewidths=0.5, zorder=3)
        return ax
    scores = pd.Series(main_axis(fit.idata["observed_data"]["covariance"].to_numpy())).groupby(sites).mean().to_numpy()
    scale = ScalarMappable(Normalize(scores.min(), scores.max()), "viridis")
    if fit.places.own_distances is None:  # otherwise the model says nothing of places between the sites
        across, up = np.linspace(frame.low, frame.high, _PIXELS).T
        pixels = np.stack(np.meshgrid(across, up), axis=-1)
        colours = scale.to_rgba(_kriged(fit, sites, first, scores, frame, pixels))
        colours[..., 3] = 0.7 * nearness(frame, pixels, points)
        extent = frame.low[0], frame.high[0], frame.low[1], frame.high[1]
        surface = ax.imshow(
            colours, origin="lower", extent=extent, aspect=ax.get_aspect(), interpolation="bilinear", zorder=0.5
        )
        keep_to_habitat(ax, surface, frame, points)
    ax.scatter(points[:, 0], points[:, 1], size, scale.to_rgba(scores), edgecolors=INK, linewidths=0.5, zorder=3)
    label = "Main axis of genetic variation (standard deviations)"
    ax.figure.colorbar(scale, ax=ax, location="bottom", shrink=0.6, label=label)
    return ax


def _kriged(
    fit: "AdmixtureFit", sites: np.ndarray, first: np.ndarray, scores: np.ndarray, frame: Frame, pixels: np.ndarray
) -> np.ndarray:
    """The best guess at each pixel, given the sites' scores and the fitted decay with distance."""
    places = Places(require_coordinates(fit.places)[first], frame.geographic)
    steps = np.linspace(0, 1, _CURVE_POINTS) ** 2 * 1.5 * frame.sides.max()
    curve = fit.decay(1, steps).mean(axis=0)
    own = pd.Series(fit.idata["fitted"]["covariance"].to_numpy().diagonal() - curve[0]).groupby(sites)
    noise = (own.mean() / own.size()).to_numpy().clip(0.01 * curve[0] + 1e-12)
    covariance = np.interp(places.distances(), steps, curve) + np.diag(noise)
    by_scores, by_ones = linalg.solve(covariance, np.column_stack([scores, np.ones(len(scores))]), assume_a="sym").T
    mean = by_scores.sum() / by_ones.sum()
    weights = by_scores - mean * by_ones
    return mean + np.array(
        [np.interp(places.distances_from(frame.restore(row)), steps, curve) @ weights for row in pixels]
    )
