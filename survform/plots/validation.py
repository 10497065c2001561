"""Calibration, decision and ROC curves. Each joins any that its axes already hold."""

from typing import TYPE_CHECKING, Any

import pandas as pd

from survform.core.arrays import FloatArray
from survform.plots.base import GREY, axes, drawn, literal
from survform.plots.curves import FONT_SIZE

if TYPE_CHECKING:
    from matplotlib.axes import Axes

SQUARE = (5.2, 5.0)
GUIDE: dict[str, Any] = {"color": GREY, "linewidth": 0.8, "zorder": 1}


def _line(ax: "Axes", x: Any, y: Any, band: pd.DataFrame | None, name: str, corner: Any) -> None:
    record = drawn(ax)
    (label,), (style,) = record.add([name]), record.latest
    if band is not None:
        color = style["color"]
        ax.fill_between(x, band["lower"], band["upper"], color=color, alpha=0.15, linewidth=0)
    marker = "o" if len(x) < 5 else None
    ax.plot(x, y, linewidth=1.8, marker=marker, label=literal(label), **style)
    ax.legend(frameon=False, fontsize=FONT_SIZE, loc=corner)


def calibration(
    table: pd.DataFrame,
    name: str,
    at: float,
    histogram: tuple[FloatArray, FloatArray] | None,
    ax: "Axes | None",
) -> "Axes":
    """Draw `predicted, observed, lower, upper`; the first curve gets the histogram of its risks."""
    ax = axes(ax, SQUARE)
    if not drawn(ax).labels and histogram is not None:
        ax.plot([0, 1], [0, 1], linestyle="--", **GUIDE)
        heights, place = 0.1 * histogram[0] / histogram[0].max(), ax.get_xaxis_transform()
        ax.stairs(heights, histogram[1], fill=True, color="#CCCCCC", zorder=0, transform=place)
        ax.set(xlabel=f"Predicted risk by time {at:g}", ylabel=f"Observed risk by time {at:g}")
    _line(ax, table["predicted"], table["observed"], table, name, "upper left")
    top = min(1.1 * table[["predicted", "observed"]].to_numpy().max(), 1)
    for axis in "xy":
        drawn(ax).show(ax, axis, 0, top)
    return ax


def net_benefit(table: pd.DataFrame, name: str, ax: "Axes | None") -> "Axes":
    """Draw `threshold, net_benefit, lower, upper, treat_all`."""
    ax, table = axes(ax), table.sort_values("threshold")
    first, x = not drawn(ax).labels, table["threshold"]
    ax.plot(x, table["treat_all"], linestyle="--", label="Treat all" if first else None, **GUIDE)
    if first:
        ax.axhline(0, label="Treat none", **GUIDE)
        ax.set(xlabel="Threshold of risk", ylabel="Net benefit")
    _line(ax, x, table["net_benefit"], table, name, "upper right")
    top = max(table[["upper", "treat_all"]].to_numpy().max(), 0.001)
    drawn(ax).show(ax, "y", -0.15 * top, 1.05 * top)
    return ax


def roc(table: pd.DataFrame, name: str, ax: "Axes | None") -> "Axes":
    """Draw `threshold, sensitivity, specificity`."""
    ax, table = axes(ax, SQUARE), table.sort_values("threshold")
    if not drawn(ax).labels:
        ax.plot([0, 1], [0, 1], linestyle="--", **GUIDE)
        ax.set(xlabel="1 - specificity", ylabel="Sensitivity", xlim=(0, 1), ylim=(0, 1.01))
    _line(ax, 1 - table["specificity"], table["sensitivity"], None, name, "lower right")
    return ax
