"""Ancestry as pies on a map."""

from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection, PolyCollection
from scipy.spatial import KDTree

from driftscape.admixture.bar_figures import ancestry_draws, ancestry_texts, keys_for, named_with_groups
from driftscape.admixture.gradient_map import gradient_map
from driftscape.data.groups import named_sites
from driftscape.drawing.hovering import name_regions
from driftscape.drawing.maps import base_map
from driftscape.drawing.style import COLOURS, INK, legend_above
from driftscape.words import counted

if TYPE_CHECKING:
    from driftscape.admixture.result import AdmixtureFit

_MOST_PIES = 150


def separated(points: np.ndarray, radius: float, corner: np.ndarray) -> np.ndarray:
    """Push circles apart until they hardly overlap, inside the box from the origin to ``corner``."""
    moved = points + np.random.default_rng(0).normal(0, 0.02 * radius, points.shape)
    for _ in range(400):
        first, second = KDTree(moved).query_pairs(2 * radius, output_type="ndarray").T
        if not len(first):
            break
        apart = moved[first] - moved[second]
        length = np.linalg.norm(apart, axis=1, keepdims=True) + 1e-12
        push = apart / length * (2.08 * radius - length) * 0.3
        np.add.at(moved, first, push)
        np.add.at(moved, second, -push)
        moved = moved.clip(radius, corner - radius)
    return moved


def _pies(fit: "AdmixtureFit", by_site: bool | None) -> tuple[np.ndarray, list[str], np.ndarray]:
    """For each pie: a sample at its place, its name, and its draws (draws, pies, clusters)."""
    assert fit.places is not None
    draws, (sites, names) = ancestry_draws(fit), pd.factorize(named_sites(fit.samples, fit.places))
    if not (len(sites) > _MOST_PIES and len(names) <= len(sites) / 2 if by_site is None else by_site):
        return np.arange(len(sites)), named_with_groups(fit), draws
    _, first, sizes = np.unique(sites, return_index=True, return_counts=True)
    placed = np.isfinite(draws[0, :, 0])
    counted_in = [(sites == site) & (placed | ~placed[sites == site].any()) for site in range(len(names))]
    means = np.stack([draws[:, own].mean(axis=1) for own in counted_in], axis=1)
    return (
        first,
        [f"{name} (mean of {counted(size, 'sample')})" for name, size in zip(names, sizes, strict=True)],
        means,
    )


def ancestry_map(
    fit: "AdmixtureFit",
    *,
    ax: Axes | None = None,
    radius: float | None = None,
    spread: bool = True,
    by_site: bool | None = None,
) -> Axes:
    """A pie of mean ancestry at each sample's place. With one cluster, the gradient in place of the pies.

    Parameters
    ----------
    radius
        Of a pie, as a share of the map's longer side. By default it suits the number of pies.
    spread
        Move overlapping pies apart, with a line to each one's true place.
    by_site
        Draw one pie for each site. By default that is done if over 150 samples share their sites.
    """
    if fit.clusters == 1:
        return gradient_map(fit, ax)
    ax, points, _ = base_map(fit.places, ax)
    shown, names, draws = _pies(fit, by_site)
    points, w = points[shown], draws.mean(axis=0)
    low, high = np.transpose([ax.get_xlim(), ax.get_ylim()])
    # Work in units of the longer side, in which a circle is round.
    stretch = np.array([1.0, float(ax.get_aspect())])
    stretch /= ((high - low) * stretch).max()
    radius = radius or float(np.clip(0.15 / np.sqrt(len(w)), 0.004, 0.035))
    true = (points - low) * stretch
    centres = separated(true, radius, (high - low) * stretch) if spread else true
    far = np.linalg.norm(centres - true, axis=1) > radius
    leaders = np.stack([points[far], centres[far] / stretch + low], axis=1)
    ax.add_collection(LineCollection(list(leaders), colors=INK, linewidths=0.4, alpha=0.6, zorder=2))
    ax.plot(*points[far].T, ".", color=INK, ms=2, zorder=4)

    def arc(start: float, stop: float) -> np.ndarray:
        angles = 2 * np.pi * np.linspace(start, stop, 3 + int(40 * (stop - start)))
        return radius * np.column_stack([np.sin(angles), np.cos(angles)])

    edges = np.column_stack([np.zeros(len(w)), np.nan_to_num(w).cumsum(axis=1)])
    for k in range(w.shape[1]):
        slices = [np.vstack([[0, 0], arc(*edge[k : k + 2])]) + at for edge, at in zip(edges, centres, strict=True)]
        shapes = [shape / stretch + low for shape in slices]
        ax.add_collection(PolyCollection(shapes, facecolors=COLOURS[k], linewidths=0, zorder=3))
    fills = np.where(np.isnan(w[:, 0]), "white", "none").tolist()
    rims = [(arc(0, 1) + at) / stretch + low for at in centres]
    ax.add_collection(PolyCollection(rims, facecolors=fills, edgecolors=INK, linewidths=0.4, zorder=3))
    name_regions(ax, centres / stretch + low, ancestry_texts(names, draws), radius / stretch)
    legend_above(ax, keys_for(w))
    return ax
