"""What the plots share: axes, and labels that stay text and never collide."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd

from ..linalg.grids import Array

_LONGEST_LABEL = 18


def axes(ax: Any, height: float | None = None) -> Any:
    """Return `ax`, or those of a new figure, which is at least `height` inches tall."""
    if ax is not None:
        return ax
    try:
        import matplotlib.pyplot as plt
    except ImportError as error:
        raise ImportError("Plots need matplotlib: pip install matplotlib.") from error
    width, usual = plt.rcParams["figure.figsize"]
    return plt.subplots(figsize=(width, max(usual, height or 0.0)), layout="constrained")[1]


def text(label: Any) -> str:
    """Keep matplotlib from reading a name as mathematics, or hiding it from a legend."""
    if isinstance(label, pd.Timestamp) and label == label.normalize():
        label = label.date()
    shown = " ".join(map(str, label)) if isinstance(label, tuple) else str(label)
    return " " * shown.startswith("_") + shown.replace("$", r"\$")


def side_by_side(count: int) -> Array:
    """Return the offsets that set so many series next to each other around a tick."""
    return (np.arange(count) - (count - 1) / 2) * 0.6 / count


def label_ticks(axis: Any, labels: Any, places: Array | None = None, shorten: bool = True) -> None:
    """Label as many evenly spread places as the axis has room for; by default 0, 1, 2, ..."""
    is_vertical = axis.axis_name == "y"
    box = axis.axes.get_window_extent()
    inches = (box.height if is_vertical else box.width) / axis.figure.dpi
    step = int(np.ceil(len(labels) / max(inches / (0.16 if is_vertical else 0.2), 1)))
    shown = [text(label) for label in labels[::step]]
    if shorten:
        shown = [
            s if len(s) <= _LONGEST_LABEL else s[: _LONGEST_LABEL - 1].rstrip("\\") + "…"
            for s in shown
        ]
    places = np.arange(len(labels)) if places is None else places
    axis.set_ticks(places[::step], shown, fontsize=8, rotation=0 if is_vertical else 90)


def whole_ticks(ax: Any) -> None:
    """Put the ticks of the horizontal axis on whole numbers."""
    ax.xaxis.get_major_locator().set_params(integer=True)


def with_legend(ax: Any, title: str = "", columns: int = 2) -> Any:
    """Set the legend above the axes, and return the figure."""
    place = {"loc": "lower center", "bbox_to_anchor": (0.5, 1)}
    ax.legend(frameon=False, title=title or None, ncols=columns, **place)
    return ax.figure
