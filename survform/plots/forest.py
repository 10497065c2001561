"""The forest plot: ratios on a log axis, beside aligned columns of text."""

import textwrap
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from survform.core.arrays import FloatArray
from survform.core.display import format_pvalue, format_ratio
from survform.core.errors import SurvformError, import_extra
from survform.core.labels import LabelMap, labelled, level_label
from survform.plots.base import COLORS, GREY, axes, drawn, literal
from survform.plots.fitted import add_note
from survform.plots.room import make_room

if TYPE_CHECKING:
    from matplotlib.axes import Axes

FONT_SIZE = 9
SMALLEST = 4  # the size to which text shrinks in a narrow panel
GAP = 1.2  # between columns, in units of the font's size
LABEL_WIDTH = 36  # characters
WIDEST = 1e3  # a ratio or limit beyond this, or its inverse, may run off the axis


def forest(
    table: pd.DataFrame,
    *,
    xlabel: str,
    ax: "Axes | None" = None,
    alpha: float | None = None,
    note: str = "",
    columns: Mapping[str, str] | None = None,
    labels: LabelMap = None,
    log: bool = True,
    null: bool = True,
) -> "Axes":
    """Draw ratios with their confidence intervals on a log axis, and print them beside it.

    `table` has `term, level, ratio, lower, upper, reference`, and may have `pvalue`. `level` is ""
    for a numeric term. A limit that is off the axis, such as 0 or infinity, ends in an arrow.
    `alpha` puts the confidence level in their heading. A column `section` makes blocks, each
    with its heading and colour. `columns` gives the headings of the table's own columns of text,
    which replace the ratio and P; those before "estimate" stand to the left of the axis.
    Without `log`, the column `ratio` holds differences, and the axis is linear. `null` marks the
    value of no effect.
    """
    if table.empty:
        if not note:
            raise SurvformError("There are no ratios to plot: the model has no covariates.")
        ax = axes(ax, (6.4, 1))
        if not ax.has_data():
            ax.set_axis_off()
        return add_note(ax, note)
    kind, scale = ("Ratio", "log") if log else ("Estimate", "linear")
    if columns is None:
        level = "" if alpha is None else f"{100 * (1 - alpha):g}% "
        columns = {"estimate": f"{kind} ({level}CI)"}
        table = table.assign(estimate=[_estimate_text(row, log) for row in table.itertuples()])
        if "pvalue" in table:
            columns["p"], pvalues = "P", table["pvalue"].astype(float)
            table["p"] = ["" if np.isnan(p) else format_pvalue(p) for p in pvalues]
    pairs = zip(table["term"], table["level"], strict=True)
    table = table.assign(
        level=[level_label(term, level, labels) for term, level in pairs],
        term=[labelled(term, labels) for term in table["term"]],
        section=table.get("section", ""),
    )
    fits = [(table, xlabel, columns, note)]
    if ax is not None and "forest" in drawn(ax).tables:  # drawn again, with these rows beneath
        if ax.get_xscale() != scale:
            raise SurvformError("Ratios and differences cannot share an axis. Give another ax=.")
        fits[:0] = drawn(ax).tables["forest"]
        ax.clear()
    tables, xlabels, headings, notes = zip(*fits, strict=True)
    table = pd.concat([t.assign(block=f"{k} " + t["section"]) for k, t in enumerate(tables)])
    table = table.assign(block=pd.factorize(table["block"])[0])
    xlabel, note = " or ".join(dict.fromkeys(xlabels)), " ".join(filter(None, dict.fromkeys(notes)))
    columns = {name: text for some in headings for name, text in some.items()}
    if len({some["estimate"] for some in headings}) > 1:
        columns["estimate"] = f"{kind} (CI)"
    texts = {name: [columns[name], *table[name].fillna("")] for name in columns}

    names, bold, places, at = _layout(table)
    bottom = places[-1] + 0.7 + 0.3 * names[-1].count("\n")
    widths = {name: _width(column) + GAP for name, column in texts.items()}
    room = _width(names) + sum(widths.values())
    height = 1.0 + 0.24 * (bottom + 1) + 0.5 * bool(note)
    ax = axes(ax, (max(2.4 + room * FONT_SIZE / 72, 6.4), height))
    across, down = _panel(ax)
    size = np.clip(min(0.7 * across / room, 0.8 * (down - 50) / (bottom + 1)), SMALLEST, FONT_SIZE)

    low, high = _range(table, log)
    ax.set(xscale=scale, xlim=(low, high), ylim=(bottom, -0.3))
    ax.set_xlabel(literal(xlabel), fontsize=size + 1)
    if null:
        ax.axvline(int(log), color=GREY, linewidth=0.8, linestyle="--")
    for block, rows in table.groupby("block").indices.items():
        _draw_estimates(ax, table.iloc[rows], at[rows], COLORS[block % len(COLORS)], low, high)
    drawn(ax).tables["forest"] = fits
    _ticks(ax, low, high, log, roomy=across - size * room > 16 * size)
    ax.tick_params(axis="x", labelsize=size)
    ax.spines[["left", "top", "right"]].set_visible(False)

    left = list(columns)[: list(columns).index("estimate")]
    edge = -sum(widths[name] for name in left) - GAP
    _write_names(ax, names, bold, places, size, -edge * size)
    for name in columns:
        edge = 0 if name == "estimate" else edge
        start, edge = edge + GAP, edge + widths[name]
        offset, align = (start, "left") if name == "estimate" else (edge, "right")
        # A test of a whole factor stands by its heading: beside a level it would be misread.
        rows = places[np.searchsorted(places, at) - 1] if name == "interaction" else at
        _write_column(ax, texts[name], rows, int(name not in left), size * offset, align, size)
    add_note(ax, note, 48)
    make_room(ax)
    return ax


def _layout(table: pd.DataFrame) -> tuple[list[str], list[int], FloatArray, FloatArray]:
    """Every label, which are bold, their heights, and those of the table's rows.

    A factor gets a heading, unless it is all that its section holds.
    """
    labels: list[str] = []
    bold, rows = [], []
    for _, block in table.groupby("block"):
        section = block["section"].iloc[0]
        alone = section and table["term"].nunique() == 1
        if section:
            bold.append(len(labels))
            labels.append(_wrapped(section))
        previous = None
        for term, level in zip(block["term"], block["level"], strict=True):
            if level and term != previous and not alone:
                bold += [len(labels)] * (not section)
                labels.append(_wrapped(term))
            rows.append(len(labels))
            labels.append(_wrapped(level, indent="    ") if level else _wrapped(term))
            previous = term if level else None
    heights = np.array([1 + 0.6 * label.count("\n") for label in labels])
    places = np.cumsum(heights) - heights / 2
    return labels, bold, places, places[rows]


def _wrapped(label: str, indent: str = "") -> str:
    lines = textwrap.fill(label, LABEL_WIDTH, initial_indent=indent, subsequent_indent=indent)
    return literal(lines)


def _width(texts: list[str]) -> float:
    """The width of the longest line, in units of the font's size; the first text may be bold."""

    def of(text: str) -> float:
        return max(sum(0.36 if c in " .,()-iljtfr" else 0.65 for c in s) for s in text.split("\n"))

    return max(1.12 * of(texts[0]), *map(of, texts))


def _panel(ax: "Axes") -> FloatArray:
    """The width and height, in points, of the axes' share of the figure."""
    size = np.asarray(ax.figure.bbox.size) * 72 / ax.figure.dpi
    if (cell := ax.get_subplotspec()) is None:
        return size
    grid: Any = cell.get_gridspec()
    ratios = (grid.get_width_ratios(), cell.colspan), (grid.get_height_ratios(), cell.rowspan)
    return size * [sum(parts[k] for k in span) / sum(parts) for parts, span in ratios]


def _estimate_text(row: Any, log: bool) -> str:
    if row.reference:
        return f"{log:d} (reference)"
    if log or np.isnan(row.ratio):
        return format_ratio(row.ratio, row.lower, row.upper) or "not estimable"
    width = row.upper - row.lower  # the digits are those that show it to three figures
    digits = f".{max(2 - int(np.floor(np.log10(width))), 0)}f" if 1e-6 < width < 1e9 else ".4g"
    return f"{row.ratio:{digits}} ({row.lower:{digits}}, {row.upper:{digits}})"


def _range(table: pd.DataFrame, log: bool) -> tuple[float, float]:
    """The ends of the axis, which a diverging estimate must not stretch."""
    values = table[["ratio", "lower", "upper"]].to_numpy(dtype=float)
    if not log:
        shown = np.append(values[np.isfinite(values)], 0)
        margin = 0.08 * np.ptp(shown) or 1
        return float(shown.min() - margin), float(shown.max() + margin)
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


def _ticks(ax: "Axes", low: float, high: float, log: bool, roomy: bool) -> None:
    ticker = import_extra("matplotlib.ticker", "plot")
    if not log or high / low < 6:
        ticks = ticker.MaxNLocator(5 if roomy else 3, steps=[1, 2, 2.5, 5, 10]).tick_values(
            low, high
        )
    else:
        subs = (1, 2, 5) if high / low < (300 if roomy else 30) else (1,)
        ticks = ticker.LogLocator(subs=subs, numticks=7).tick_values(low, high)
    ticks = ticks[(ticks >= low) & (ticks <= high)]
    ax.set_xticks(ticks, [f"{tick:.8g}" for tick in ticks])
    ax.xaxis.set_minor_locator(ticker.NullLocator())


def _write_names(
    ax: "Axes", names: list[str], bold: list[int], places: FloatArray, size: float, pad: float
) -> None:
    """Start all labels at one edge, so that a factor's levels show their indent."""
    ax.set_yticks(places, names, fontsize=size)
    labels = ax.get_yticklabels()
    for k, label in enumerate(labels):
        weight = "bold" if k in bold else "normal"
        label.set(horizontalalignment="left", verticalalignment="center", fontweight=weight)
    widest = max(label.get_window_extent().width for label in labels) * 72 / ax.figure.dpi
    ax.tick_params(axis="y", length=0, pad=widest + pad)


def _write_column(
    ax: "Axes", texts: list[str], at: FloatArray, side: int, offset: float, align: str, size: float
) -> None:
    """A heading and its cells, so many points from the left (0) or right (1) side of the axes."""
    style: dict[str, Any] = {"textcoords": "offset points", "ha": align, "fontsize": size}
    heading, *cells = map(literal, texts)
    ax.annotate(heading, (side, 1), (offset, 0), "axes fraction", fontweight="bold", **style)
    for text, y in zip(cells, at, strict=True):
        ax.annotate(text, (side, y), (offset, 0), ("axes fraction", "data"), va="center", **style)
