"""Curves over time, with confidence intervals, censoring marks and a table of numbers at risk."""

import textwrap
from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, Any, Literal, NamedTuple

import numpy as np
import pandas as pd

from survform.core.arrays import FloatArray
from survform.core.errors import import_extra
from survform.plots.base import DASHES, axes, drawn, literal
from survform.plots.room import make_room

if TYPE_CHECKING:
    from matplotlib.axes import Axes

LABEL_WIDTH = 26  # characters
FONT_SIZE, ROW_HEIGHT = 9, 12  # points
MOST_IN_LEGEND = 24


class AtRisk(NamedTuple):
    """The numbers at risk: `numbers(times)` has a row for each group and a column for each time."""

    numbers: Callable[[FloatArray], FloatArray]
    span: tuple[float, float]
    times: FloatArray | None  # None for round ones
    weighted: bool


def round_times(start: float, end: float) -> FloatArray:
    """About six round numbers between two times."""
    ticker = import_extra("matplotlib.ticker", "plot")
    times = ticker.MaxNLocator(8, steps=[1, 2, 5, 10]).tick_values(start, end)
    return times[(times >= start) & (times <= end)]


def draw_curves(
    lines: pd.DataFrame,
    labels: Sequence[str],
    legend_title: str = "",
    *,
    xlabel: str,
    ylabel: str,
    steps: bool = True,
    scale: Literal["probability", "from-zero", "log-time", "free"] = "probability",
    kinds: Sequence[str] = (),
    at_risk: AtRisk | None = None,
    ax: "Axes | None" = None,
) -> "Axes":
    """Draw curves from a table of `line, time, estimate`, and optionally `lower, upper, marked`.

    `line` is a position in `labels`, or with `kinds` in their pairs. Each group has a colour and
    each kind a dash, but the kinds of a lone group have colours.
    """
    legend = _paired(labels, kinds)
    beside = len(legend) > 6 or sum(label.count("\n") for label in legend) > 1
    ax = axes(ax, _figure_size(legend, beside, None if at_risk is None else labels))
    record = drawn(ax)
    ours = bool(record.limits) or not ax.has_data()
    if len(labels) == 1 and kinds:
        legend = [wrapped(name) for name in record.add(kinds)]
        earlier = len(record.tables.get("at risk", ()))
        names = [labels[0] + f" ({earlier + 1})" * bool(earlier)]
        styles, colors = record.latest, [{"color": "black"}]
    else:
        names, colors = record.add(labels), record.latest
        dashes = [{"linestyle": DASHES[k % len(DASHES)]} for k in range(len(kinds))] or [{}]
        legend, styles = _paired(names, kinds), [c | dash for c in colors for dash in dashes]
    for position, line in lines.groupby("line"):
        _draw_line(ax, line, legend[position], styles[position], steps)
    ax.set(xlabel=literal(xlabel), ylabel=literal(ylabel))
    if scale == "log-time":
        _log_time(ax)
    elif ours and scale != "free":
        _frame(ax, lines, scale)
    if 1 < max(len(legend), len(record.labels)) <= MOST_IN_LEGEND:
        place = {"loc": "upper left", "bbox_to_anchor": (1.01, 1)} if beside else {"loc": "best"}
        title = wrapped(legend_title) or None
        ax.legend(
            title=title, frameon=False, fontsize=FONT_SIZE, title_fontsize=FONT_SIZE, **place
        ).set_alignment("left")
    if at_risk is not None:
        record.tables.setdefault("at risk", []).append((at_risk, names, colors))
    if "at risk" in record.tables:
        _draw_risk_table(ax)
    if beside or at_risk is not None:
        make_room(ax)
    return ax


def wrapped(label: str) -> str:
    """A label in short lines, to be drawn as it is written."""
    return literal(textwrap.fill(label, LABEL_WIDTH))


def _paired(labels: Sequence[str], kinds: Sequence[str]) -> list[str]:
    pairs = [f"{label}, {kind}" for label in labels for kind in kinds]
    return [wrapped(label) for label in pairs or labels]


def _figure_size(
    labels: list[str], beside: bool, tabulated: Sequence[str] | None
) -> tuple[float, float]:
    """Room for the legend and the table, so that they take none from the curves."""
    longest = 0.07 * min(max(map(len, labels)), LABEL_WIDTH)
    width = 6.4 + (longest + 0.6 if beside and len(labels) <= MOST_IN_LEGEND else 0)
    if tabulated is None:
        return width, 4.4
    return width + max(longest - 0.6, 0), 4.4 + _table_rows(tabulated)[-1] / 72


def _draw_line(
    ax: "Axes", line: pd.DataFrame, label: str, style: dict[str, Any], steps: bool
) -> None:
    time, estimate = line["time"].to_numpy(), line["estimate"].to_numpy()
    drawstyle = "steps-post" if steps else "default"
    ax.plot(time, estimate, label=label, drawstyle=drawstyle, linewidth=1.5, **style)
    if "lower" in line:
        lower, upper = line["lower"].to_numpy(), line["upper"].to_numpy()
        span = time
        if steps:  # both ends of every step, so that the last one with limits keeps its width
            span, lower, upper = time.repeat(2)[1:], lower.repeat(2)[:-1], upper.repeat(2)[:-1]
        ax.fill_between(span, lower, upper, color=style["color"], alpha=0.15, linewidth=0)
    if "marked" in line and line["marked"].any():
        marked = line["marked"].to_numpy(dtype=bool)
        ax.plot(time[marked], estimate[marked], "|", color=style["color"], markersize=6)


def _frame(ax: "Axes", lines: pd.DataFrame, scale: str) -> None:
    start, end = lines["time"].min(), lines["time"].max()
    if end > start:
        drawn(ax).show(ax, "x", start, end + 0.02 * (end - start))
    heights = lines.filter(["estimate", "upper"]).to_numpy(dtype=float)
    highest = heights[np.isfinite(heights)].max(initial=0)
    top = 1.02 if scale == "probability" and highest <= 1 else 1.05 * highest or 0.05
    drawn(ax).show(ax, "y", 0, top)


def _log_time(ax: "Axes") -> None:
    """A log axis whose ticks are plain numbers."""
    ticker = import_extra("matplotlib.ticker", "plot")
    ax.set_xscale("log")
    low, high = ax.get_xlim()
    ticks = ticker.LogLocator(subs=(1, 2, 5) if high / low < 1000 else (1,))
    ax.xaxis.set_major_locator(ticks if high / low > 10 else ticker.MaxNLocator(6))
    ax.xaxis.set_major_formatter(ticker.StrMethodFormatter("{x:g}"))
    ax.xaxis.set_minor_formatter(ticker.NullFormatter())


def _table_rows(labels: Sequence[str]) -> FloatArray:
    """How many points below the axis label each row starts, and then where the table ends."""
    heights = [wrapped(label).count("\n") + 1 for label in labels]
    return 4 + np.cumsum([ROW_HEIGHT + 2, *(ROW_HEIGHT * np.array(heights) + 1)])


def _draw_risk_table(ax: "Axes") -> None:
    """Text tied to the axis itself, so that it stays aligned at any size and under any limits.

    The table is written anew for all the curves on the axes, whose times may reach further now.
    """
    record = drawn(ax)
    tables = record.tables
    for text in set(tables.get("texts", ())) & set(ax.texts):
        text.remove()
    parts, texts = [part for part, _, _ in tables["at risk"]], []
    chosen = [part.times for part in parts if part.times is not None]
    spans = np.array([part.span for part in parts])
    times = chosen[-1] if chosen else round_times(spans.min(), spans.max())
    counts = np.vstack([part.numbers(times) for part in parts])
    mixed = len({part.weighted for part in parts}) > 1
    groups = [
        (name + " (weighted)" * (mixed and part.weighted), style["color"])
        for part, names, styles in tables["at risk"]
        for name, style in zip(names, styles, strict=True)
    ]
    rows = _table_rows([name for name, _ in groups])
    framed = record.limits.get("x") == ax.get_xlim()
    ax.set_xticks(times)
    if framed:  # the ticks may have widened the axis
        record.limits["x"] = ax.get_xlim()
    # The first number is centred on the axis, so the labels keep clear of half its width.
    indent = -8 - 0.3 * FONT_SIZE * len(f"{counts.max(initial=0):.0f}")

    def write(text: str, x: float, units: str, offset: tuple[float, float], **style: Any) -> Any:
        style |= {"xycoords": (units, ax.xaxis.label), "annotation_clip": False}
        style |= {"va": "top", "fontsize": FONT_SIZE}
        texts.append(ax.annotate(text, (x, 0), offset, textcoords="offset points", **style))
        return texts[-1]

    heading = "Number at risk" + " (weighted)" * all(part.weighted for part in parts)
    write(heading, 0, "axes fraction", (indent + 8, -4), fontweight="bold")
    numbers, tables["texts"] = [], texts
    for (label, color), row, depth in zip(groups, counts, rows, strict=False):
        if len(groups) > 1:
            write(wrapped(label), 0, "axes fraction", (indent, -depth), ha="right", color=color)
        for time, count in zip(times, row, strict=True):
            numbers.append(write(f"{count:.0f}", time, "data", (0, -depth), ha="center"))

    def hide_those_off_the_axis(changed: "Axes") -> None:
        low, high = sorted(changed.get_xlim())
        for number in numbers:
            number.set_visible(low <= number.xy[0] <= high)

    ax.callbacks.connect("xlim_changed", hide_those_off_the_axis)
