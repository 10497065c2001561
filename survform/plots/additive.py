"""A cumulative coefficient of an additive hazards model."""

from typing import TYPE_CHECKING

from survform.core.arrays import FloatArray
from survform.plots.base import COLORS, GREY

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def draw_cumulative(
    ax: "Axes", time: FloatArray, coef: FloatArray, margin: FloatArray, slope: float | None
) -> None:
    """Steps with their confidence interval, against the line that a constant effect would give."""
    ax.axhline(0, color=GREY, linewidth=0.6)
    if slope is not None:
        ax.plot(time[[0, -1]], [0, slope * (time[-1] - time[0])], "--", color=COLORS[1], lw=1.2)
    ax.fill_between(
        time, coef - margin, coef + margin, step="post", color=COLORS[0], alpha=0.2, lw=0
    )
    ax.plot(time, coef, color=COLORS[0], linewidth=1.5, drawstyle="steps-post")
