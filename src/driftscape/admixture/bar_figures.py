"""Ancestry as stacked bars."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Literal

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.patches import Patch

from driftscape.data.groups import groups_of
from driftscape.drawing.groups import label_runs
from driftscape.drawing.hovering import name_regions
from driftscape.drawing.style import COLOURS, INK, axes_for, cluster_keys, legend_above, literal
from driftscape.errors import InputError, require_choice
from driftscape.words import listing, with_interval

if TYPE_CHECKING:
    from driftscape.admixture.result import AdmixtureFit

_MOST_NAMES = 120
_NO_CLUSTER = "Fits no cluster"


def ancestry_draws(fit: "AdmixtureFit") -> np.ndarray:
    """Ancestry, shape (draws, samples, clusters)."""
    if fit.clusters == 1:
        return np.ones((1, len(fit.samples), 1))
    w = fit.idata["posterior"]["w"].to_numpy()
    return w.reshape(-1, *w.shape[2:])


def by_ancestry(w: np.ndarray) -> np.ndarray:
    """A key that groups samples by their main cluster, and grades each group towards the next."""
    return np.nan_to_num(w.argmax(axis=1) * len(w.T) + w @ np.arange(w.shape[1]), nan=np.inf)


def grouped(order: np.ndarray, labels: np.ndarray, first: Sequence[object] | None = None) -> np.ndarray:
    """An order of the samples, with each group brought together. Groups come as in the data, after any ``first``."""
    wanted = [str(value) for value in first or ()]
    if unknown := set(wanted) - set(labels):
        raise InputError(f"No sample has {listing(sorted(unknown))} as its group.")
    rank = {value: index for index, value in enumerate(dict.fromkeys([*wanted, *labels]))}
    return order[np.argsort([rank[value] for value in labels[order]], kind="stable")]


def ancestry_texts(names: Sequence[str], draws: np.ndarray) -> list[str]:
    """Each name with its ancestries and their 90% intervals, from draws of shape (draws, names, clusters)."""
    points = np.stack([draws.mean(axis=0), *np.quantile(draws, [0.05, 0.95], axis=0)], axis=-1)
    return [
        "\n".join(
            [name, *(f"Cluster {k}: {with_interval(*share, form='.0%')}" for k, share in enumerate(own.tolist(), 1))]
        )
        if np.isfinite(own).all()
        else f"{name}\n{_NO_CLUSTER}"
        for name, own in zip(names, points, strict=True)
    ]


def named_with_groups(fit: "AdmixtureFit") -> list[str]:
    groups = fit.groups
    return list(fit.samples.index) if groups is None else [f"{name} ({group})" for name, group in groups.items()]


def keys_for(w: np.ndarray) -> list[Patch]:
    """The legend of ancestries (samples, clusters). A sample that fits no cluster is left white."""
    blank = [Patch(facecolor="white", edgecolor=INK, lw=0.4, label=_NO_CLUSTER)] if np.isnan(w).any() else []
    return [*cluster_keys(range(w.shape[1])), *blank]


def stack_bars(ax: Axes, w: np.ndarray, floor: float = 0.0, height: float = 1.0) -> None:
    tops = floor + height * np.column_stack([np.zeros(len(w)), np.nan_to_num(w).cumsum(axis=1)])
    for k in range(w.shape[1]):
        ax.stairs(
            tops[:, k + 1],
            np.arange(len(w) + 1) - 0.5,
            baseline=tops[:, k],
            fill=True,
            color=COLOURS[k],
            lw=0,
        )


def ancestry_bars(
    fit: "AdmixtureFit",
    *,
    ax: Axes | None = None,
    sort_by: str | None = "ancestry",
    group_by: str | Literal[False] | None = None,
    groups: Sequence[object] | None = None,
    intervals: bool = True,
) -> Axes:
    """A bar for each sample, with the 90% interval of each boundary between clusters.

    Parameters
    ----------
    sort_by
        ``"ancestry"``, a column of the samples table such as ``"latitude"``, or None for the data's order.
    group_by, groups
        A column of the samples table, and the order of its values. Values left out come last. By default the
        groups are those of the data; ``False`` leaves the bars ungrouped.
    """
    draws, samples = ancestry_draws(fit), fit.samples
    w, n = draws.mean(axis=0), len(samples)
    order = np.arange(n)
    if sort_by is not None:
        require_choice("sort_by", sort_by, ["ancestry", *samples.columns])
        key = pd.Series(by_ancestry(w) if sort_by == "ancestry" else samples[sort_by].to_numpy())
        order = key.sort_values(kind="stable").index.to_numpy()
    if group_by:
        require_choice("group_by", group_by, samples.columns)
    labels = groups_of(samples, group_by) if group_by else fit.groups if group_by is None else None
    if labels is not None:
        order = grouped(order, labels.to_numpy(), groups)

    ax = axes_for(ax, float(np.clip(2 + 0.1 * n, 6, 12)), 4.0)
    stack_bars(ax, w[order])
    if n <= _MOST_NAMES:
        ax.vlines(np.arange(1, n) - 0.5, 0, 1, color="white", lw=0.5)
    if intervals and len(draws) > 1:
        lower, upper = np.quantile(draws.cumsum(axis=2)[:, order, :-1], [0.05, 0.95], axis=0)
        offsets = np.linspace(-0.3, 0.3, w.shape[1] + 1)[1:-1]
        across = np.arange(n)[:, None] + offsets
        width = np.clip(150 / n, 0.05, 1.3)  # or among a thousand samples they would hide the bars
        ax.vlines(across.ravel(), lower.ravel(), upper.ravel(), color=INK, lw=width)
    if labels is not None:
        label_runs(ax, labels.to_numpy()[order], 0, 1)
    elif n <= _MOST_NAMES:
        names = [literal(name) for name in samples.index[order]]
        ax.set_xticks(range(n), names, rotation=90, fontsize=np.clip(640 / n, 5.5, 9))
    else:
        ax.set(xticks=[], xlabel=f"{n:,} samples" + (f", by {literal(sort_by)}" if sort_by else ""))
    ax.tick_params(axis="x", length=0)
    texts = ancestry_texts(named_with_groups(fit), draws)
    name_regions(ax, np.column_stack([np.arange(n), np.full(n, 0.5)]), [texts[i] for i in order], [0.5, 0.5])
    ax.set(xlim=(-0.5, n - 0.5), ylim=(0, 1), ylabel="Ancestry")
    legend_above(ax, keys_for(w))
    return ax
