"""Checks of a model, a panel for each: a trend, a path among simulated ones, or a histogram."""

import textwrap
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from survform.core.arrays import FloatArray
from survform.core.errors import import_extra
from survform.plots.base import COLORS, GREY, axes, drawn, literal

if TYPE_CHECKING:
    from matplotlib.axes import Axes

MOST_PANELS, MOST_POINTS = 12, 2000


def panels(count: int, ax: "Axes | None") -> list["Axes"]:
    """The caller's axes, or a new figure with so many."""
    if ax is not None or count == 1:
        return [axes(ax)]
    columns = 2 if count in (2, 4) else 3
    rows = -(-count // columns)
    pyplot = import_extra("matplotlib.pyplot", "plot")
    figure = pyplot.figure(figsize=(3.7 * columns, 3 * rows), layout="constrained")
    made = [figure.add_subplot(rows, columns, k + 1) for k in range(count)]
    for panel in made:
        panel.spines[["top", "right"]].set_visible(False)
    return made


def label(ax: "Axes", name: str, result: str, xlabel: str, ylabel: str) -> None:
    """Say what a panel shows, and its test."""
    ax.set_title(literal(f"{textwrap.fill(name, 36)}\n{result}"), fontsize=10, loc="left")
    ax.set(xlabel=literal(textwrap.fill(xlabel, 40)), ylabel=ylabel)


def draw_trend(
    ax: "Axes", trend: pd.DataFrame, constant: float, points: tuple[FloatArray, FloatArray] | None
) -> None:
    """A curve `x, coef, lower, upper` against a constant, over an even sample of the points."""
    if points is not None:
        step = len(points[0]) // MOST_POINTS + 1
        ax.plot(*(v[::step] for v in points), ".", color=GREY, alpha=0.4, markersize=3)
    ax.axhline(0, color=GREY, linewidth=0.6)
    drawn(ax).add(["trend", "constant"])
    color, other = (style["color"] for style in drawn(ax).latest)
    ax.axhline(constant, color=other, linestyle="--", linewidth=1.2)
    ax.fill_between(trend["x"], trend["lower"], trend["upper"], color=color, alpha=0.2, lw=0)
    ax.plot(trend["x"], trend["coef"], color=color, linewidth=1.8)


def mark_times(ax: "Axes", x: FloatArray, time: FloatArray) -> None:
    """Label an axis of transformed time, `x`, with round values of the rising `time`."""
    near = np.interp(np.linspace(x[0], x[-1], 11)[1::2], x, time)
    digits = -np.floor(np.log10(np.maximum(np.gradient(near), 1e-300) / 2)).astype(int)
    marks = np.unique([round(t, d) for t, d in zip(near.tolist(), digits.tolist(), strict=True)])
    marks = marks[(marks >= time[0]) & (marks <= time[-1])]
    ax.set_xticks(np.interp(marks, time, x), [f"{mark:.10g}" for mark in marks])


def draw_process(ax: "Axes", x: FloatArray, observed: FloatArray, simulated: FloatArray) -> None:
    """An observed path over simulated ones, which are the columns of `simulated`."""
    ax.plot(x, simulated, color=GREY, alpha=0.35, linewidth=0.6, drawstyle="steps-post")
    drawn(ax).add(["observed"])
    ax.plot(x, observed, color=drawn(ax).latest[0]["color"], linewidth=1.8, drawstyle="steps-post")


def draw_histogram(ax: "Axes", values: FloatArray, interval: FloatArray) -> None:
    """The finite values, with dashed lines at the ends of an interval."""
    ax.hist(values[np.isfinite(values)], "sqrt", color=COLORS[0], alpha=0.6)
    for end in interval[np.isfinite(interval)]:
        ax.axvline(end, color=COLORS[1], linestyle="--", linewidth=1.2)
    ax.locator_params(axis="x", nbins=5)
