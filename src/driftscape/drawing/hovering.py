"""What the report says when the pointer rests on a part of a figure."""

from collections.abc import Sequence
from typing import Any
from weakref import WeakKeyDictionary

import numpy as np
from matplotlib.axes import Axes
from numpy.typing import ArrayLike

_MOST_REGIONS, _POINT_INCHES = 6000, 0.07
_regions: WeakKeyDictionary[Axes, tuple[np.ndarray, ArrayLike | None, Sequence[str]]] = WeakKeyDictionary()


def name_regions(ax: Axes, centres: np.ndarray, texts: Sequence[str], halves: ArrayLike | None = None) -> None:
    """Give each of some boxes a text. ``halves`` is half of their width and height; by default that of a marker."""
    if len(texts) <= _MOST_REGIONS:
        _regions[ax] = centres, halves, texts


def named_regions(figure: Any) -> list[list[Any]]:
    """Of a figure that has been drawn: each box's centre and halves, as shares from the top left, and its text."""
    found: list[list[Any]] = []
    for ax in figure.axes:
        if ax in _regions:
            centres, halves, texts = _regions[ax]
            to_shares = (ax.transData + figure.transFigure.inverted()).transform
            middles = to_shares(centres)
            sizes = (
                _POINT_INCHES / figure.get_size_inches() if halves is None else to_shares(centres + halves) - middles
            )
            boxes = np.column_stack([middles[:, 0], 1 - middles[:, 1], np.abs(np.broadcast_to(sizes, middles.shape))])
            found += [
                [*box, text] for box, text in zip(boxes.round(5).tolist(), texts, strict=True) if np.isfinite(box).all()
            ]
    return found
