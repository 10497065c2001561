"""The checks of estimated weights: balance, overlap and spread."""

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from survform.core.arrays import FloatArray
from survform.plots.base import COLORS, GREY, axes, line_style, literal

if TYPE_CHECKING:
    from matplotlib.axes import Axes

ABOVE: dict[str, Any] = {"loc": "lower center", "bbox_to_anchor": (0.5, 1), "frameon": False}


def draw_balance(table: pd.DataFrame, ax: "Axes | None" = None) -> "Axes":
    """Love's plot of `smd_before` and `smd_after` in size, with the worst column at the top."""
    table = table.abs().sort_values("smd_before")
    ax, y = axes(ax, (6.4, 1.5 + 0.28 * len(table))), np.arange(len(table))
    ax.axvline(0.1, color=GREY, linewidth=0.8, linestyle="--")
    ax.hlines(y, table["smd_before"], table["smd_after"], color="#CCCCCC", linewidth=0.8)
    ax.plot(table["smd_before"], y, "o", color=COLORS[1], mfc="white", label="Before weighting")
    ax.plot(table["smd_after"], y, "o", color=COLORS[0], clip_on=False, label="After weighting")
    ax.set_yticks(y, [literal(name) for name in table.index])
    ax.set(xlim=(0, None), ylim=(-0.6, len(y) - 0.4), xlabel="Absolute standardized difference")
    ax.legend(ncols=2, **ABOVE)
    return ax


def draw_overlap(
    rows: pd.DataFrame, names: Sequence[str], title: str, ax: "Axes | None" = None
) -> "Axes":
    """Each `group`'s histogram of `score`: filled for the weights `before`, a line for `after`."""
    ax, edges = axes(ax), np.histogram_bin_edges(rows["score"], 20)
    for group, part in rows.groupby("group"):
        style, name = line_style(group), literal(names[group])
        before, after = (
            np.histogram(part["score"], edges, weights=100 * w / w.sum())[0]
            for w in (part["before"], part["after"])
        )
        ax.stairs(before, edges, fill=True, alpha=0.3, color=style["color"], label=name)
        ax.stairs(after, edges, linewidth=1.5, label=f"{name}, weighted", **style)
    ax.set(xlabel=literal(f"Probability of {title} = {names[-1]}"), ylabel="Percent of the group")
    ax.legend(title=literal(title), ncols=min(len(names), 4), **ABOVE)
    return ax


def draw_spread(weights: Mapping[str, FloatArray], title: str, ax: "Axes | None" = None) -> "Axes":
    """For each group, the range, quartiles, median and mean of its weights."""
    ax, x = axes(ax), np.arange(len(weights))
    low, q1, median, q3, high = np.transpose(
        [np.quantile(w, [0, 0.25, 0.5, 0.75, 1]) for w in weights.values()]
    )
    ax.vlines(x, low, high, color=COLORS[0], linewidth=1, label="Range")
    ax.vlines(x, q1, q3, color=COLORS[5], linewidth=9, label="Quartiles")
    ax.plot(x, median, "_", color="black", markersize=9, label="Median")
    ax.plot(x, [w.mean() for w in weights.values()], ".", color=COLORS[1], label="Mean")
    ax.set_xticks(x, [literal(name) for name in weights])
    ax.tick_params("x", rotation=45 * (sum(map(len, weights)) > 50))
    ax.set(xlim=(-0.6, len(x) - 0.4), xlabel=literal(title), ylabel="Weight")
    if high.max() > 20 * low.min():
        ax.set_yscale("log")
        ax.yaxis.set_major_formatter("{x:g}")
    ax.legend(ncols=4, **ABOVE)
    return ax
