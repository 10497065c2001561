"""Harrell's restricted cubic spline, with the knots and the scaling of R's rms."""

from typing import Any

import numpy as np

from survform.core.arrays import FloatArray
from survform.core.errors import SurvformError, listed, warn

MOST_KNOTS = 200
HEAP = 0.05  # an end value with this share of the rows is a heap, as non-drinkers are
SMALL = 100  # with fewer rows, the outer knots are the fifth values from each end


def knot_shares(count: Any) -> FloatArray:
    """The quantiles at which so many knots lie."""
    if count not in range(3, MOST_KNOTS + 1):
        raise SurvformError(
            f"rcs() takes a number of knots from 3 to {MOST_KNOTS}, or a list of three knots or "
            f"more, and not {count!r:.60}."
        )
    outer = 0.1 if count == 3 else 0.05 if count < 7 else 0.025
    return np.linspace(outer, 1 - outer, int(count))


def default_knots(x: FloatArray, count: Any) -> FloatArray:
    """Knots at fixed quantiles. A heap at either end gets its neighbour as knot, and is set aside."""
    outer, x = knot_shares(count)[0], np.sort(x[np.isfinite(x)])
    values, counts = np.unique(x, return_counts=True)
    if len(values) <= count + 2:
        return values[1:-1]
    heaps = counts / len(x) >= HEAP
    low, high = heaps[[0, -1]] & ~heaps[1:-1].any()
    x = x[(x > values[1] if low else True) & (x < values[-2] if high else x == x)]
    free = int(count) - int(low) - int(high)
    shares = np.linspace(0.5 if free < 3 else outer, 1 - outer, free)
    knots = np.quantile(x, shares)
    if len(np.unique(knots)) < min(free, 3):
        knots = np.quantile(x, np.linspace(outer, 1 - outer, 2 * free))
    if 5 <= len(x) < SMALL and free > 1:
        knots[0] = knots[0] if low else x[4]
        knots[free - 1] = knots[free - 1] if high else x[-5]
    return np.unique([*knots, *values[[1, -2]][[low, high]]])


def checked_knots(x: FloatArray, knots: Any) -> FloatArray:
    """The knots that were given, or so many from the data."""
    if np.ndim(knots):
        found = np.unique(np.asarray(knots, dtype=float))
        if len(found) < 3 or not np.isfinite(found).all():
            raise SurvformError(f"rcs() needs three different knots or more, not {listed(knots)}.")
        return found
    found = default_knots(x, knots)
    if len(found) < 3:
        raise SurvformError(
            "rcs() cannot place three different knots, because too many values are equal. Give "
            "them, as in rcs(x, [1, 2, 4]), or use C(x)."
        )
    if len(found) != knots:
        warn(
            f"rcs() has {len(found)} knots and not {knots}, because many values are equal: "
            f"{listed((f'{knot:g}' for knot in found), 10, False)}. To choose them, give a list."
        )
    return found


def restricted_basis(x: FloatArray, knots: FloatArray) -> FloatArray:
    """x, and for each knot but the last two a cubic that is 0 before it and linear after the last."""
    width = knots[-1] - knots[0]
    inside = np.minimum(x, knots[-1])[:, None]  # beyond it the cubes would cancel, and lose digits
    past = np.maximum(inside - knots[:-1], 0)
    powers = past * past * (past + 3 * (x[:, None] - inside))
    ratio = (knots[-1] - knots[:-2]) / (knots[-1] - knots[-2])
    return np.column_stack([x, (powers[:, :-1] - ratio * powers[:, -1:]) / width**2])
