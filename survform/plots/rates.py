"""Rates or ratios with confidence intervals, along the levels of a term, and the Lexis diagram."""

import textwrap
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import pandas as pd

from survform.core.arrays import FloatArray
from survform.plots.base import GREY, axes, drawn, literal, plain_log_ticks
from survform.plots.curves import FONT_SIZE, MOST_IN_LEGEND, wrapped
from survform.plots.room import make_room

if TYPE_CHECKING:
    from matplotlib.axes import Axes

MOST_TICKS = 16


class Scale(NamedTuple):
    """An axis of a Lexis diagram: its label, and where its breaks are with their names."""

    label: str
    breaks: FloatArray
    names: Sequence[str]


def draw_rates(
    points: pd.DataFrame,
    levels: Sequence[str],
    labels: Sequence[str],
    legend_title: str,
    *,
    xlabel: str,
    ylabel: str,
    joined: bool,
    log: bool,
    null: float | None = None,
    ax: "Axes | None" = None,
) -> "Axes":
    """Draw a table of `line, place, estimate, lower, upper`; both are positions among the names.

    On a log scale an estimate of 0 is an arrow at the foot.
    """
    ax = axes(ax, _figure_size(labels, 4.4))
    record = drawn(ax)
    before, labels = len(record.labels), record.add(labels)
    known = record.tables.setdefault("levels", [])  # an earlier plot has placed its own
    known += pd.Index(levels).difference(known, sort=False).tolist()
    points = points.assign(place=pd.Index(known).get_indexer(levels)[points["place"]])
    values = np.append(points[["estimate", "lower", "upper"]].to_numpy(), null or np.nan)
    values = values[values > 0] if (values > 0).any() else np.ones(1)
    floor, top = (values.min() / 1.3, values.max() * 1.3) if log else (0, values.max() * 1.05)
    spacing = min(0.1, 0.6 / len(record.labels))
    for position, line in points.sort_values("place").groupby("line"):
        style, estimate = dict(record.latest[position]), line["estimate"].to_numpy()
        x = line["place"].to_numpy() + spacing * (before + position - (len(labels) - 1) / 2)
        sunk = (estimate == 0) & log
        ax.vlines(x, np.maximum(line["lower"], floor), line["upper"], style["color"], linewidth=1)
        style["linestyle"] = style["linestyle"] if joined else "none"
        marks: dict[str, Any] = {"marker": "o", "markersize": 4, "clip_on": False}
        ax.plot(
            x, np.where(sunk, np.nan, estimate), label=wrapped(labels[position]), **marks, **style
        )
        if sunk.any():
            ax.plot(x[sunk], np.full(sunk.sum(), floor), "v", color=style["color"], clip_on=False)
    if null is not None:
        ax.axhline(null, color=GREY, linewidth=0.8, linestyle="--")
    ax.set(yscale="log" if log else "linear", xlim=(-0.5, len(known) - 0.5))
    record.show(ax, "y", floor, top)
    if log:
        plain_log_ticks(ax.yaxis, ax.get_ylim()[1] / ax.get_ylim()[0])
    _name_ticks(ax, np.arange(len(known)), known)
    return _finish(ax, xlabel, ylabel, legend_title)


def draw_lexis(
    lives: pd.DataFrame,
    x: Scale,
    y: Scale,
    labels: Sequence[str],
    legend_title: str,
    note: str,
    ax: "Axes | None" = None,
) -> "Axes":
    """Draw a table of `line, x0, y0, x1, y1, event` on the grid of two clocks' breaks."""
    ax = axes(ax, _figure_size(labels, 5.6))
    labels = drawn(ax).add(labels)
    faint = min(max(150 / len(lives), 0.3), 1)
    for position, part in lives.groupby("line"):
        style, gap = drawn(ax).latest[position], np.full(len(part), np.nan)
        path = (np.column_stack([part[f"{c}0"], part[f"{c}1"], gap]).ravel() for c in "xy")
        ax.plot(*path, linewidth=0.7, alpha=faint, **style)
        ax.plot([], [], label=wrapped(labels[position]), **style)
        ended = part[part["event"]]
        ax.plot(ended["x1"], ended["y1"], "o", color=style["color"], markersize=3, zorder=3)
    for axis, scale in ((ax.xaxis, x), (ax.yaxis, y)):
        low, high = axis.get_view_interval()
        near = np.abs(scale.breaks - (low + high) / 2) <= 0.75 * (high - low)
        if near.any():
            breaks, names = scale.breaks[near], np.array(scale.names)[near]
            named = np.arange(len(names)) % (len(names) // MOST_TICKS + 1) == 0
            axis.set_ticks(breaks, np.where(named, names, ""))
            axis.grid(color="#dddddd", linewidth=0.7)
    if max(map(len, x.names), default=0) * min(len(x.names), MOST_TICKS) > 60:
        ax.tick_params(axis="x", labelrotation=90)
    ax.set_axisbelow(True)
    ax.set_title(note, loc="left", fontsize=FONT_SIZE, color=GREY)
    return _finish(ax, x.label, y.label, legend_title)


def _figure_size(labels: Sequence[str], height: float) -> tuple[float, float]:
    longest = min(max(map(len, labels)), 26)
    return 6.4 + (0.07 * longest + 0.6) * (1 < len(labels) <= MOST_IN_LEGEND), height


def _name_ticks(ax: "Axes", places: Any, names: Sequence[str]) -> None:
    """Level names that are upright while they fit side by side."""
    step = len(names) // (2 * MOST_TICKS) + 1
    room = 70 // len(names[::step])
    upright = all(len(word) < room for name in names for word in name.replace(", ", ",_").split())
    texts = [literal(textwrap.fill(name, room if upright else 26)) for name in names[::step]]
    tilt: dict[str, Any] = {"rotation": 45, "ha": "right", "rotation_mode": "anchor"}
    ax.set_xticks(places[::step], texts, fontsize=FONT_SIZE, **({} if upright else tilt))


def _finish(ax: "Axes", xlabel: str, ylabel: str, title: str) -> "Axes":
    ax.set(xlabel=literal(xlabel), ylabel=literal(ylabel))
    if 1 < len(drawn(ax).labels) <= MOST_IN_LEGEND:
        ax.legend(
            title=wrapped(title) or None,
            loc="upper left",
            bbox_to_anchor=(1.01, 1),
            frameon=False,
            fontsize=FONT_SIZE,
            title_fontsize=FONT_SIZE,
        ).set_alignment("left")
    make_room(ax)
    return ax
