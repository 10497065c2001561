"""Curves of a ratio against an exposure, over the exposure's distribution."""

from collections.abc import Mapping
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from survform.core.arrays import FloatArray
from survform.core.errors import import_extra
from survform.core.labels import labelled, level_label
from survform.plots.base import GREY, axes, drawn, literal
from survform.plots.curves import FONT_SIZE

if TYPE_CHECKING:
    from matplotlib.axes import Axes

HISTOGRAM_HEIGHT = 0.14  # as a share of the axes
WIDEST_BAND = np.log(4)  # how far beyond the curves the axis follows a confidence band


def dose_response(
    table: pd.DataFrame,
    *,
    ref: float,
    pvalues: Mapping[str, float],
    histogram: tuple[FloatArray, FloatArray] | None,
    points: bool,
    ylabel: str,
    labels: Mapping[str, str] | None,
    ax: "Axes | None",
) -> "Axes":
    """Draw a table of any modifiers, the exposure and `ratio, lower, upper`, in that order."""
    ax = axes(ax)
    *modifiers, variable = table.columns[:-3]
    numbers = table.iloc[:, -4:].to_numpy(dtype=float)
    names = [
        ", ".join(
            f"{labelled(name, labels)}: {level_label(name, value, labels)}"
            for name, value in zip(modifiers, row, strict=False)
        )
        for row in table.itertuples(index=False)
    ]
    group, titles = pd.factorize(np.array(names, dtype=object))
    record = drawn(ax)
    for k, title in enumerate(record.add(list(titles))):
        own, style = numbers[group == k], record.latest[k]
        x, ratio, lower, upper = own[np.argsort(own[:, 0])].T
        if points:
            x = x + (k - (len(titles) - 1) / 2) * np.ptp(x) / 60
            ax.vlines(x, lower, upper, color=style["color"], linewidth=1.2)
            ax.plot(x, ratio, "o", color=style["color"], label=literal(title))
        else:
            ax.fill_between(x, lower, upper, color=style["color"], alpha=0.18, linewidth=0)
            ax.plot(x, ratio, linewidth=1.8, label=literal(title), **style)
    if points:
        ax.set_xticks(np.unique(numbers[:, 0]))
    ax.axhline(1, color=GREY, linewidth=0.8, linestyle="--", zorder=1)
    ax.plot([ref], [1], "o", color="black", markersize=4)
    if histogram is not None:
        shares, edges = histogram
        heights = HISTOGRAM_HEIGHT * shares / (shares.max() or 1)
        ax.stairs(
            heights, edges, fill=True, color="#CCCCCC", zorder=0, transform=ax.get_xaxis_transform()
        )
    _log_axis(ax, numbers[:, 1:], below=0.04 + 1.3 * HISTOGRAM_HEIGHT * (histogram is not None))
    text = "\n".join(f"P {name} {_pvalue(p)}" for name, p in pvalues.items())
    if len(record.labels) == len(titles):  # a second plot on these axes would write over it
        ax.text(0.03, 0.98, literal(text), transform=ax.transAxes, va="top", fontsize=FONT_SIZE)
    if modifiers:
        ax.legend(
            loc="lower left", bbox_to_anchor=(0, 1), ncols=2, frameon=False, fontsize=FONT_SIZE
        )
    ax.set(xlabel=literal(labelled(variable, labels)), ylabel=ylabel)
    return ax


def _pvalue(p: float) -> str:
    return "< 0.001" if p < 0.001 else f"= {p:.3f}" if p < 0.1 else f"= {p:.2f}"


def _log_axis(ax: "Axes", ratios: FloatArray, below: float) -> None:
    """A log axis of plain numbers, with room for the histogram below and the P values above."""
    ticker = import_extra("matplotlib.ticker", "plot")
    logs = np.log(np.clip(ratios, 1e-12, 1e12))
    low, high = np.fmin.reduce(logs, initial=0), np.fmax.reduce(logs, initial=0)
    bottom, top = max(low[1], low[0] - WIDEST_BAND), min(high[2], high[0] + WIDEST_BAND)
    span = max(top - bottom, 0.01)
    ax.set_yscale("log")
    drawn(ax).show(ax, "y", np.exp(bottom - below * span), np.exp(top + 0.12 * span))
    wide = np.divide(*ax.get_ylim()[::-1])
    ticks = ticker.LogLocator(subs=(1, 2, 5) if wide < 3000 else (1,))
    ax.yaxis.set_major_locator(ticks if wide > 8 else ticker.MaxNLocator(7, steps=[1, 2, 5, 10]))
    ax.yaxis.set_major_formatter(ticker.StrMethodFormatter("{x:g}"))
    ax.yaxis.set_minor_locator(ticker.NullLocator())
