"""The forest plot of a model's ratios."""

import re
import textwrap
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from survform.core.arrays import FloatArray
from survform.core.display import format_pvalue
from survform.core.errors import SurvformError, import_extra
from survform.plots.base import COLORS, GREY, axes, drawn, literal
from survform.plots.fitted import add_note
from survform.plots.room import make_room

if TYPE_CHECKING:
    from matplotlib.axes import Axes

FONT_SIZE = 9
CHARACTER = 0.62 * FONT_SIZE  # the width of a digit, in points
LABEL_WIDTH = 36  # characters
CODING = re.compile(r"\b(?:C|factor)\(([\w.]+)(?:, *ref *=[^()]*)?\)")  # C(sex, ref=2) reads as sex
BREAKS = re.compile(r"\b(t?cut\([^,()]+), *(?:\[[^][]*\]|seq\([^()]*\))\)")  # the levels show them
WIDEST = 1e3  # a ratio or limit beyond this, or its inverse, may run off the axis


def forest(
    table: pd.DataFrame,
    *,
    xlabel: str,
    ax: "Axes | None" = None,
    alpha: float | None = None,
    note: str = "",
) -> "Axes":
    """Draw ratios with their limits on a log axis, and print them beside it.

    `table` has the columns `term, level, ratio, lower, upper, pvalue, reference`. `level` is ""
    for a numeric term. A limit that is off the axis, such as 0 or infinity, ends in an arrow.
    `alpha` puts the level of the limits in their heading.
    """
    if table.empty:
        if not note:
            raise SurvformError("There are no ratios to plot: the model has no covariates.")
        ax = axes(ax, (6.4, 1))
        if not ax.has_data():
            ax.set_axis_off()
        return add_note(ax, note)
    fits = [(table, xlabel, alpha, note)]
    if ax is not None and "forest" in drawn(ax).tables:  # drawn again, with these rows beneath
        fits[:0] = drawn(ax).tables["forest"]
        ax.clear()
    tables, xlabels, alphas, notes = zip(*fits, strict=True)
    table = pd.concat([t.assign(color=COLORS[k % len(COLORS)]) for k, t in enumerate(tables)])
    xlabel, note = " or ".join(dict.fromkeys(xlabels)), " ".join(filter(None, dict.fromkeys(notes)))
    alpha = alpha if len(set(alphas)) == 1 else None
    labels, places, at = _layout(table)
    texts = [_estimate_text(row) for row in table.itertuples()]
    heading = "Ratio (CI)" if alpha is None else f"Ratio ({100 * (1 - alpha):g}% CI)"
    label_room = max(len(line) for label in labels for line in label.split("\n")) * CHARACTER
    text_room = (max(map(len, [*texts, heading])) + 1) * CHARACTER
    bottom = places[-1] + 0.7 + 0.3 * labels[-1].count("\n")
    ax = axes(
        ax, (4.2 + (label_room + text_room) / 72, 1.0 + 0.26 * (bottom + 1) + 0.5 * bool(note))
    )

    low, high = _range(table)
    ax.set(xscale="log", xlim=(low, high), ylim=(bottom, -0.3), xlabel=literal(xlabel))
    ax.axvline(1, color=GREY, linewidth=0.8, linestyle="--")
    for color, rows in table.groupby("color").indices.items():
        _draw_estimates(ax, table.iloc[rows], at[rows], color, low, high)
    drawn(ax).tables["forest"] = fits
    _ratio_ticks(ax, low, high)
    ax.set_yticks(places, labels, fontsize=FONT_SIZE)
    _align_left(ax)
    ax.spines[["left", "top", "right"]].set_visible(False)

    pvalues = ["" if np.isnan(p) else format_pvalue(p) for p in table["pvalue"].astype(float)]
    _write_column(ax, heading, texts, at, 10, "left")
    _write_column(ax, "P", pvalues, at, 10 + text_room + 7 * CHARACTER, "right")
    add_note(ax, note, 48)
    make_room(ax)
    return ax


def _layout(table: pd.DataFrame) -> tuple[list[str], FloatArray, FloatArray]:
    """Every label and its height, and the heights of the table's rows; a factor gets a heading."""
    labels, is_row, previous = [], [], None
    for term, level, color in table[["term", "level", "color"]].map(str).to_numpy():
        if level and (term, color) != previous:
            labels.append(_wrapped(BREAKS.sub(r"\1)", CODING.sub(r"\1", term))))
            is_row.append(False)
        labels.append(_wrapped(level, indent="    ") if level else _wrapped(term))
        is_row.append(True)
        previous = (term, color) if level else None
    heights = np.array([1 + 0.6 * label.count("\n") for label in labels])
    places = np.cumsum(heights) - heights / 2
    return labels, places, places[is_row]


def _wrapped(label: str, indent: str = "") -> str:
    lines = textwrap.fill(label, LABEL_WIDTH, initial_indent=indent, subsequent_indent=indent)
    return literal(lines)


def _number(value: float) -> str:
    if value == np.inf:
        return "\N{INFINITY}"
    return f"{value:.2f}" if 0.1 <= value < 100 else f"{value:.{2 if value < 1 else 3}g}"


def _estimate_text(row: Any) -> str:
    if row.reference:
        return "1 (reference)"
    if np.isnan(row.ratio):
        return "not estimable"
    if np.isnan(row.lower) and np.isnan(row.upper):
        return _number(row.ratio)
    if 0.1 <= row.ratio < 100 and 0 < (width := row.upper - row.lower) < 0.03:
        digits = min(int(np.ceil(np.log10(3 / width))), 9)  # enough to tell the limits apart
        return f"{row.ratio:.{digits}f} ({row.lower:.{digits}f}, {row.upper:.{digits}f})"
    return f"{_number(row.ratio)} ({_number(row.lower)}, {_number(row.upper)})"


def _range(table: pd.DataFrame) -> tuple[float, float]:
    """The ends of the axis, which a diverging estimate must not stretch."""
    values = table[["ratio", "lower", "upper"]].to_numpy(dtype=float)
    with np.errstate(divide="ignore", invalid="ignore"):
        logs = np.log(values)
        precise = logs[:, 2] - logs[:, 1] < np.log(WIDEST)
    shown = np.append(logs[(np.abs(logs) < np.log(WIDEST)) | precise[:, None]], 0)
    margin = 0.08 * np.ptp(shown) or 0.7
    return float(np.exp(shown.min() - margin)), float(np.exp(shown.max() + margin))


def _draw_estimates(
    ax: "Axes", table: pd.DataFrame, at: FloatArray, color: Any, low: float, high: float
) -> None:
    ratio, lower, upper = table[["ratio", "lower", "upper"]].to_numpy(dtype=float).T
    reference = table["reference"].to_numpy(dtype=bool)
    style: dict[str, Any] = {"color": color, "linestyle": "", "markersize": 5, "clip_on": False}
    ax.hlines(at, np.clip(lower, low, high), np.clip(upper, low, high), color, linewidth=1.4)
    inside = ~reference & (ratio >= low) & (ratio <= high)
    ax.plot(ratio[inside], at[inside], marker="s", **style)
    ax.plot(ratio[reference], at[reference], marker="s", markerfacecolor="white", **style)
    for end, marker, off in [
        (low, "<", np.fmin(lower, ratio) < low),
        (high, ">", np.fmax(upper, ratio) > high),
    ]:
        ax.plot(np.full(off.sum(), end), at[off], marker=marker, **style)
    for line in ax.lines[-4:]:  # an empty unclipped line would claim the corner of the figure
        line.set_in_layout(False)


def _ratio_ticks(ax: "Axes", low: float, high: float) -> None:
    ticker = import_extra("matplotlib.ticker", "plot")
    if high / low < 6:
        ticks = ticker.MaxNLocator(5, steps=[1, 2, 2.5, 5, 10]).tick_values(low, high)
    else:
        subs = (1, 2, 5) if high / low < 300 else (1,)
        ticks = ticker.LogLocator(subs=subs, numticks=7).tick_values(low, high)
    ticks = ticks[(ticks >= low) & (ticks <= high)]
    ax.set_xticks(ticks, [f"{tick:.8g}" for tick in ticks])
    ax.xaxis.set_minor_locator(ticker.NullLocator())


def _align_left(ax: "Axes") -> None:
    """Start all labels at one edge, so that a factor's levels show their indent."""
    labels = ax.get_yticklabels()
    widest = max(label.get_window_extent().width for label in labels) * 72 / ax.figure.dpi
    for label in labels:
        label.set(horizontalalignment="left", verticalalignment="center")
    ax.tick_params(axis="y", length=0, pad=widest + 10)


def _write_column(
    ax: "Axes", heading: str, texts: list[str], at: FloatArray, offset: float, align: str
) -> None:
    style: dict[str, Any] = {"textcoords": "offset points", "ha": align, "fontsize": FONT_SIZE}
    ax.annotate(heading, (1, 1), (offset, 0), "axes fraction", fontweight="bold", **style)
    for text, height in zip(texts, at, strict=True):
        ax.annotate(text, (1, height), (offset, 0), ("axes fraction", "data"), va="center", **style)
