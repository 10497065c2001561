"""What is added to fitted curves to judge them by: the observed curves, a scale, the diagonal."""

import textwrap
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from survform.core.arrays import FloatArray
from survform.plots.base import GREY, drawn, literal
from survform.plots.curves import FONT_SIZE

if TYPE_CHECKING:
    from matplotlib.axes import Axes

MOST_POINTS = 500


def add_note(ax: "Axes", note: str, width: int = 80) -> "Axes":
    """Write a remark above the axes."""
    ax.set_title(literal(textwrap.fill(note, width)), loc="left", fontsize=FONT_SIZE, color=GREY)
    return ax


def add_observed(ax: "Axes", observed: pd.DataFrame, name: str, steps: bool) -> "Axes":
    """Draw a table of `line, time, estimate` as thin steps or as points, in the lines' colours."""
    for position, line in observed.groupby("line"):
        color = drawn(ax).latest[position]["color"]
        if steps:
            ax.step(
                line["time"], line["estimate"], where="post", color=color, linewidth=0.8, alpha=0.7
            )
        else:
            some = line.iloc[:: len(line) // MOST_POINTS + 1]
            ax.plot(some["time"], some["estimate"], "o", color=color, markersize=3.5, alpha=0.7)
    return add_note(ax, f"Lines: fitted. {'Steps' if steps else 'Points'}: {name}.")


def label_shares(ax: "Axes", heights: FloatArray, shares: FloatArray) -> "Axes":
    """Mark the vertical axis with the probabilities that lie at these heights."""
    low, high = ax.get_ylim()
    shown = (heights >= low) & (heights <= high)
    shown &= np.diff(heights, prepend=-np.inf) > (high - low) / 30
    ax.set_yticks(heights[shown], [f"{100 * share:g}%" for share in shares[shown]])
    return ax


def add_diagonal(ax: "Axes") -> "Axes":
    """Draw the line on which the curves should lie."""
    ax.axline((0, 0), slope=1, color=GREY, linewidth=1, linestyle="--", zorder=1)
    return add_note(ax, "Under the model the steps follow the dashed line.")
