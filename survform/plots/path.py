"""A regularized fit along its path of alphas."""

from collections.abc import Mapping
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from survform.core.labels import check_labels, labelled
from survform.plots.base import COLORS, GREY, axes, line_style, literal, plain_log_ticks

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def _frame(path: pd.DataFrame, chosen: float, ylabel: str, ax: "Axes | None") -> "Axes":
    """Axes of log alpha, with the chosen one marked and the number of coefficients above."""
    ax = axes(ax)
    span = path["alpha"].min() / 1.3, path["alpha"].max() * 1.3
    ax.set(xscale="log", xlim=span, xlabel="Penalty (alpha)", ylabel=ylabel)
    plain_log_ticks(ax.xaxis, span[1] / span[0])
    ax.axvline(chosen, color=GREY, linestyle=":", linewidth=1)
    marked = path.iloc[:: len(path) // 8 + 1]
    top = ax.secondary_xaxis("top")
    top.set_xticks(marked["alpha"], marked["nonzero"])
    top.set_xticks([], minor=True)
    top.set_xlabel("Coefficients that are not 0")
    return ax


def deviance_path(path: pd.DataFrame, chosen: float, ax: "Axes | None") -> "Axes":
    """The cross-validated deviance, with one standard error on each side."""
    ax = _frame(path, chosen, "Cross-validated deviance (± 1 SE)", ax)
    alpha, deviance, se = path["alpha"], path["deviance"], path["se"]
    ax.fill_between(alpha, deviance - se, deviance + se, color=COLORS[0], alpha=0.15, linewidth=0)
    ax.plot(alpha, deviance, color=COLORS[0], marker=".")
    return ax


def coefficient_path(
    params: pd.DataFrame,
    path: pd.DataFrame,
    chosen: float,
    labels: Mapping[str, str] | None,
    ax: "Axes | None",
) -> "Axes":
    """A line for each coefficient that leaves 0. The first to do so have colours and names."""
    check_labels(labels)
    ax, params = _frame(path, chosen, "Coefficient", ax), params.loc[:, params.any()]
    order = params.columns[np.argsort(params.ne(0).to_numpy().argmax(axis=0), kind="stable")]
    ax.plot(params.index, params[order[len(COLORS) :]], color="0.8", linewidth=0.8)
    for k, name in enumerate(order[: len(COLORS)]):
        ax.plot(params[name], label=literal(labelled(name, labels)), **line_style(k))
    if len(order):
        ax.legend(frameon=False, loc="upper left", bbox_to_anchor=(1, 1))
    return ax
