"""Observed values, with their confidence intervals, against those that a model fits."""

import textwrap
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from survform.core.errors import import_extra
from survform.plots.base import COLORS, GREY, axes, drawn, literal

if TYPE_CHECKING:
    from matplotlib.axes import Axes

MOST_LABELLED, MOST_WITH_LIMITS = 12, 200
LABEL_WIDTH = 24  # characters
MARKERS = "osD^vP*"


def observed_against_fitted(
    points: pd.DataFrame, *, what: str, alpha: float, ax: "Axes | None" = None
) -> "Axes":
    """Draw a table of `label, fitted, observed, lower, upper`, and optionally `time`.

    Intervals are left out where the points are too many, and labels where they would collide.
    """
    times = points["time"].unique() if "time" in points else np.zeros(1)
    ax = axes(ax, (6.4 if len(times) > 1 else 5.6, 5.0))
    record = drawn(ax)
    names = record.add([f"{time:g}" for time in times])
    few = len(points) <= MOST_WITH_LIMITS
    for position, time in enumerate(times):
        some = points[points["time"] == time] if len(times) > 1 else points
        color = _color(position, len(times)) or record.latest[position]["color"]
        if few:
            ax.vlines(some["fitted"], some["lower"], some["upper"], color=color, lw=1, alpha=0.6)
        marker = MARKERS[position] if len(times) <= len(MARKERS) else "o"
        style: dict[str, Any] = {
            "color": color,
            "markersize": 5 if few else 2,
            "label": names[position] if len(times) > 1 else None,
        }
        ax.plot(some["fitted"], some["observed"], marker, **style)

    shown = points[["fitted", "observed", *(["lower", "upper"] if few else [])]].to_numpy()
    low, high = np.nanmin(shown), np.nanmax(shown)
    span = (low - 0.05 * (high - low), high + 0.05 * (high - low))
    ax.plot(span, span, color=GREY, linewidth=0.8, linestyle="--", zorder=0)
    when = f" at {times[0]:g}" if "time" in points and len(times) == 1 else ""
    limits = f" ({100 * (1 - alpha):g}% CI)" if few else ""
    for axis in "xy":
        record.show(ax, axis, *span)
    ax.set(xlabel=f"Fitted {what}{when}", ylabel=f"Observed {what}{when}{limits}")
    if len(times) > 1:
        columns = -(-len(times) // 10)
        ax.legend(title="Time", frameon=False, fontsize=9, loc="upper left", ncols=columns)
    if len(points) <= MOST_LABELLED and points["label"].nunique() > 1:
        _label(ax, points, (low + high) / 2)
    return ax


def _color(position: int, count: int) -> Any:
    if count <= len(COLORS):
        return None
    return import_extra("matplotlib", "plot").colormaps["viridis"](0.9 * position / (count - 1))


def _label(ax: "Axes", points: pd.DataFrame, middle: float) -> None:
    """Name each point on the side with more room, or else the other, unless both are taken."""
    taken: list[Any] = []
    for point in points.itertuples():
        for side in (1, -1) if point.fitted < middle else (-1, 1):
            text = ax.annotate(
                literal(textwrap.fill(point.label, LABEL_WIDTH)),
                (point.fitted, point.observed),
                (6 * side, -3 * side),
                textcoords="offset points",
                ha="left" if side > 0 else "right",
                va="center",
                fontsize=8,
                in_layout=False,
            )
            box = text.get_window_extent()
            if not box.count_overlaps(taken) and ax.bbox.x0 <= box.x0 and box.x1 <= ax.bbox.x1:
                taken.append(box)
                break
            text.remove()
