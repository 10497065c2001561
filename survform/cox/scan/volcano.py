"""The picture of a scan."""

from collections.abc import Mapping
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from survform.core.errors import SurvformError, strict_keywords
from survform.core.labels import check_labels, labelled
from survform.plots.base import COLORS, GREY, axes, literal

if TYPE_CHECKING:
    from matplotlib.axes import Axes


@strict_keywords
def volcano(
    table: pd.DataFrame,
    ax: "Axes | None" = None,
    *,
    alpha: float = 0.05,
    top: int = 5,
    labels: Mapping[str, str] | None = None,
) -> "Axes":
    """Draw the P values of a scan against its log hazard ratios.

    Parameters
    ----------
    table : DataFrame
        From `scan`. Rows without an estimate are left out.
    ax : Axes, optional
        The axes to draw on. By default a new figure is made.
    alpha : float
        The false discovery rate, below which points are coloured.
    top : int
        How many of those are named, from the smallest P value up.
    labels : dict, optional
        Words for the exposures and outcomes.

    Returns
    -------
    Axes

    References
    ----------
    Cui, X. and Churchill, G. A. (2003). Statistical tests for differential expression in cDNA
    microarray experiments. Genome Biology 4, 210.

    Examples
    --------
    >>> import survform as sf
    >>> table = sf.scan("Surv(days, dc != 2) ~ 1", sf.datasets.load("melanoma"), ["sex", "age"])
    >>> sf.volcano(table).get_xlabel()
    'Log hazard ratio'
    """
    check_labels(labels)
    columns = ["coef", "pvalue", "qvalue"]
    if not isinstance(table, pd.DataFrame) or not set(columns) <= set(table):
        raise SurvformError("volcano() takes the table that scan() returns.")
    if not isinstance(top, int | np.integer) or top < 0:
        raise SurvformError(f"top={top!r} must be a whole number, 0 or more.")
    table = table[columns].dropna().sort_values("pvalue")
    if table.empty:
        raise SurvformError('There are no estimates to draw. Scan with method="wald" or "lr".')
    table["height"] = -np.log10(table["pvalue"].clip(lower=np.finfo(float).tiny))
    ax, below = axes(ax), table["qvalue"] < alpha
    found, rest = table[below], table[~below]
    ax.axvline(0, color=GREY, linestyle=":", linewidth=1)
    ax.scatter(rest["coef"], rest["height"], s=14, color="0.7")
    ax.scatter(found["coef"], found["height"], s=14, color=COLORS[1], label=f"q < {alpha:g}")
    for key, row in found.head(top).iterrows():
        name = ", ".join(labelled(str(part), labels) for part in np.atleast_1d(np.array(key)))
        point, inward = (row["coef"], row["height"]), "right" if row["coef"] > 0 else "left"
        ax.annotate(literal(name), point, xytext=(0, 4), textcoords="offset points", ha=inward)
    ax.margins(0.08)
    ax.set(xlabel="Log hazard ratio", ylabel=r"$-\log_{10} P$")
    ax.legend(frameon=False, loc="lower left", bbox_to_anchor=(0, 1))  # not to pass for a point
    return ax
