"""Residuals against a covariate, with a smooth."""

from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from survform.core.arrays import FloatArray
from survform.plots.base import GREY, drawn, literal
from survform.plots.panels import MOST_POINTS

if TYPE_CHECKING:
    from matplotlib.axes import Axes

BINS, SPAN, FEW_VALUES = 200, 2 / 3, 6


def smooth(x: FloatArray, y: FloatArray, weights: FloatArray) -> tuple[FloatArray, FloatArray]:
    """Cleveland's local linear fit through the means in fine bins; of few values, those means.

    No outlier is played down, because it is the mean of skewed residuals that should be 0.
    """
    values, place = np.unique(x, return_inverse=True)
    place = place * min(BINS, len(values)) // len(values)
    mass = np.bincount(place, weights)
    x, y = (np.bincount(place, weights * v) / mass for v in (x, y))
    if len(x) <= FEW_VALUES:
        return x, y
    gap = x - x[:, None]
    order = np.argsort(np.abs(gap), axis=1)
    last = np.maximum((mass[order].cumsum(axis=1) < SPAN * mass.sum()).sum(axis=1), 2)
    reach = np.abs(x[order[np.arange(len(x)), last]] - x)[:, None]
    kernel = mass * np.clip(1 - np.abs(gap / reach) ** 3, 1e-3 * (np.abs(gap) <= reach), 1) ** 3
    s0, s1, s2 = ((kernel * gap**power).sum(axis=1, keepdims=True) for power in range(3))
    return x, kernel * (s2 - s1 * gap) / (s0 * s2 - s1**2) @ y


def draw_residuals(
    ax: "Axes", x: pd.Series, y: FloatArray, weights: FloatArray, titles: tuple[str, str]
) -> None:
    """Draw an even sample of the points, and the smooth of all. Any `x` but numbers is a factor."""
    known = x.notna().to_numpy() & np.isfinite(y)
    x, y, weights = x[known], y[known], weights[known]
    if numeric := x.dtype.kind in "iuf":
        place = x.to_numpy(float)
    else:
        place, levels = pd.factorize(x, sort=True)
        ax.set_xticks(range(len(levels)), [literal(level) for level in levels])
    step = len(y) // MOST_POINTS + 1
    ax.plot(place[::step], y[::step], ".", color=GREY, alpha=0.5, markersize=4)
    ax.axhline(0, color=GREY, linewidth=0.6)
    if numeric:
        trend = smooth(place, y, weights)
    else:
        trend = np.unique(place), np.bincount(place, weights * y) / np.bincount(place, weights)
    drawn(ax).add(["smooth"])
    style = "-" if numeric and len(trend[0]) > FEW_VALUES else "D"
    ax.plot(*trend, style, color=drawn(ax).latest[0]["color"], linewidth=1.8)
    ax.set(xlabel=literal(titles[0]), ylabel=literal(titles[1]))
