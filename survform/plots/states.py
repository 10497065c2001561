"""Several states: their probabilities in a stack, and a diagram of the transitions."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray
from scipy.sparse import csgraph

from survform.core.errors import SurvformError
from survform.plots.base import GREY, axes, line_style, literal
from survform.plots.curves import FONT_SIZE, wrapped
from survform.plots.panels import MOST_PANELS

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def draw_stacks(
    steps: pd.DataFrame,
    states: Sequence[str],
    titles: Sequence[str],
    xlabel: str,
    ax: "Axes | None",
) -> "Axes":
    """A panel for each `group`, from its `time` and a column for each state, the last at the foot."""
    if len(titles) > MOST_PANELS:
        raise SurvformError(f"{len(titles)} groups are too many to stack. Choose a state=.")
    rows = -(-len(titles) // 3)
    columns = -(-len(titles) // rows)
    panels = [axes(ax, (max(3.3 * columns + 1.3, 6.4), max(2.8 * rows, 4)))]
    if len(titles) > 1:
        place, figure = panels[0].get_subplotspec(), panels[0].figure
        if place is None:
            raise SurvformError("These axes cannot be divided into panels. Choose a state=.")
        grid = place.subgridspec(rows, columns)
        panels[0].set_subplotspec(grid[0])
        panels += [figure.add_subplot(grid[k]) for k in range(1, len(titles))]
    order = range(len(states))[::-1]
    style: dict[str, Any] = {"colors": [line_style(k)["color"] for k in order], "alpha": 0.75}
    style |= {"labels": [wrapped(states[k]) for k in order], "step": "post", "linewidth": 0}
    span = steps["time"].min(), steps["time"].max()
    for k, (panel, (_, own)) in enumerate(zip(panels, steps.groupby("group"), strict=True)):
        panel.stackplot(own["time"], own[list(order)].to_numpy().T, **style)
        panel.set(xlabel=literal(xlabel), ylabel="Probability" * (k % columns == 0), ylim=(0, 1))
        panel.set_xlim(*span if span[0] < span[1] else ())
        panel.set_title(literal(titles[k]), fontsize=10, loc="left")
        panel.spines[["top", "right"]].set_visible(False)
    handles = panels[0].get_legend_handles_labels()[0][::-1]
    beside: dict[str, Any] = {"loc": "upper left", "bbox_to_anchor": (1.01, 1)}
    panels[columns - 1].legend(handles=handles, frameon=False, fontsize=FONT_SIZE, **beside)
    return panels[0]


def draw_diagram(counts: NDArray[Any], states: Sequence[str], ax: "Axes | None") -> "Axes":
    """Boxes and arrows, from the numbers who go from each state to each, and then are censored.

    The states stand round an ellipse, where no arrow can pass through a third box.
    """
    ax, size = axes(ax), len(states)
    moves = counts[:, :size]
    reached = np.isfinite(csgraph.shortest_path(moves > 0, "D")).sum(axis=0)
    rank = np.argsort(np.argsort(reached, kind="stable"))
    angle = np.pi * (0.5 + (1 - 2 * rank) / size)
    spots = np.column_stack([np.cos(angle), np.sin(angle)])
    boxes = []
    for k, name in enumerate(states):
        lines = [wrapped(name)] + [f"{counts[k, size]:,} censored"] * bool(counts[k].any())
        lines += [f"{moves[k, k]:,} re-entries"] * bool(moves[k, k])
        box = {"boxstyle": "round,pad=0.6", "fc": "white", "ec": line_style(k)["color"], "lw": 2}
        x, y = spots[k]
        boxes.append(ax.text(x, y, "\n".join(lines), ha="center", va="center", bbox=box))
    for a, b in np.argwhere((moves > 0) & ~np.eye(size, dtype=bool)):
        # A pair of arrows is parted by moving each to its own right.
        way = spots[b] - spots[a]
        aside = np.array([way[1], -way[0]]) / np.hypot(*way) * 0.07 * bool(moves[b, a])
        arrow = {"arrowstyle": "-|>", "color": GREY, "shrinkA": 3, "shrinkB": 3}
        arrow |= {"patchA": boxes[a].get_bbox_patch(), "patchB": boxes[b].get_bbox_patch()}
        ax.annotate("", spots[b] + aside, spots[a] + aside, arrowprops=arrow, zorder=4)
        along = 0.35 if size % 2 == 0 else 0.5 - 0.05 * bool(moves[b, a])  # clear of crossings
        number: dict[str, Any] = {"bbox": {"fc": "white", "ec": "none", "pad": 1.5}, "zorder": 5}
        x, y = spots[a] + aside + along * way
        ax.text(x, y, f"{moves[a, b]:,}", ha="center", va="center", fontsize=FONT_SIZE, **number)
    low, high = spots.min(axis=0) - 0.35, spots.max(axis=0) + 0.35
    ax.set(xlim=(low[0], high[0]), ylim=(low[1], high[1]))
    ax.set_axis_off()
    return ax
