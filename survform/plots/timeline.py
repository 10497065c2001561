"""A line for each subject along one axis of time, with marks for how it ended and was sampled."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from survform.plots.base import GREY, axes, drawn, literal
from survform.plots.curves import FONT_SIZE, MOST_IN_LEGEND, wrapped
from survform.plots.fitted import add_note

if TYPE_CHECKING:
    from matplotlib.axes import Axes

MOST_NAMED = 60
EVENT_MARKERS = "oX^vP*"
MARKS: dict[str, dict[str, Any]] = {
    "Censored": {"marker": "o", "markerfacecolor": "white", "color": GREY},
    "Control": {"marker": "s", "markerfacecolor": "none", "color": "black"},
}


def draw_timeline(
    lines: pd.DataFrame,
    marks: pd.DataFrame,
    names: Sequence[str],
    legend: tuple[Sequence[str], str],
    titles: dict[str, str],
    ax: "Axes | None" = None,
) -> "Axes":
    """Draw `lines` of `line, y, start, stop, subcohort`, and `marks` of `kind, y, time, set`.

    `y` is a position among the `names`, from the top. Marks that share a `set` are joined.
    """
    ax = axes(ax, (7.6, float(np.clip(1.2 + 0.16 * len(names), 3, 9))))
    labels, size = drawn(ax).add(legend[0]), float(np.clip(300 / len(names), 1.5, 5.5))
    if len(chosen := lines[lines["subcohort"]]):
        ax.hlines(*_spans(chosen), color="#F0E442", linewidth=1.5 * size, label="Subcohort")
    for position, part in lines.groupby("line"):
        label = wrapped(labels[position]) if 1 < len(labels) <= MOST_IN_LEGEND else "_nolegend_"
        ax.hlines(*_spans(part), linewidth=size / 3.5, label=label, **drawn(ax).latest[position])
    sets = marks.groupby("set").agg(time=("time", "first"), low=("y", "min"), high=("y", "max"))
    ax.vlines(sets["time"], sets["low"], sets["high"], color=GREY, linewidth=0.6, linestyle=":")
    for k, (kind, part) in enumerate(marks.groupby("kind", sort=False)):
        style = MARKS.get(kind, {"marker": EVENT_MARKERS[k % len(EVENT_MARKERS)], "color": "black"})
        ax.plot(part["time"], part["y"], ls="none", markersize=size, label=wrapped(kind), **style)
    named = np.arange(len(names) if len(names) <= MOST_NAMED else 0)
    ax.set_yticks(named, [literal(names[k]) for k in named.tolist()], fontsize=FONT_SIZE - 1)
    ax.set(ylim=(len(names), -1), xlabel=literal(titles["x"]), ylabel=literal(titles["y"]))
    ax.legend(
        title=wrapped(legend[1]) or None,
        loc="upper left",
        bbox_to_anchor=(1.01, 1),
        frameon=False,
        fontsize=FONT_SIZE,
        title_fontsize=FONT_SIZE,
        markerscale=5.5 / size,
    ).set_alignment("left")
    return add_note(ax, titles["note"])


def _spans(lines: pd.DataFrame) -> list[Any]:
    return [lines[name] for name in ("y", "start", "stop")]
