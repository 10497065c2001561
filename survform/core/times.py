"""Near-ties and the ranking of times: the one place where times are compared."""

from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from survform.core.arrays import FloatArray, IntArray, row_blocks
from survform.core.parallel.threads import in_order

# Times closer than this share of the mean distinct time are tied, as in R survival.
TIE_TOLERANCE = float(np.sqrt(np.finfo(float).eps))
BLOCK_TIMES = 250_000


def whole_numbers(values: FloatArray) -> tuple[IntArray, int] | None:
    """The values less their minimum, and that minimum, if they can index a short table."""
    if len(values) < 1000:
        return None
    low, high = values.min(), values.max()
    if not (-1e15 < low <= high < 1e15 and high - low <= 4 * len(values)):
        return None
    if values.dtype.kind == "i":
        return (values - low).astype(np.intp, copy=False), int(low)
    if (values[:100] % 1).any():
        return None
    whole = values.astype(np.intp)
    if not (whole == values).all():
        return None
    whole -= int(low)
    return whole, int(low)


def distinct(values: FloatArray) -> tuple[FloatArray, IntArray]:
    """The sorted distinct values, and how often each occurs."""
    whole = whole_numbers(values)
    if whole is None:
        return np.unique(values, return_counts=True)
    counts = np.bincount(whole[0])
    found = np.flatnonzero(counts)
    return (found + whole[1]).astype(values.dtype), counts[found]


def count_up_to(grid: FloatArray, values: FloatArray) -> IntArray:
    """How many points of the sorted grid are at or below each value."""
    whole = whole_numbers(values)
    if whole is not None:
        shifted, low = whole
        return np.searchsorted(grid, np.arange(low, low + shifted.max() + 1), "right")[shifted]
    if len(grid) < 1000:
        return np.searchsorted(grid, values, "right")

    def searched(block: FloatArray) -> IntArray:
        # Searching a long grid in order is several times faster than at random.
        order, counts = np.argsort(block), np.empty(len(block), dtype=np.intp)
        counts[order] = np.searchsorted(grid, block[order], "right")
        return counts

    return _by_blocks(searched, values)


def _by_blocks(function: Callable[[FloatArray], NDArray[Any]], values: FloatArray) -> NDArray[Any]:
    """A function of each value, on threads."""
    if len(values) <= BLOCK_TIMES:
        return function(values)
    blocks = [values[rows] for rows in row_blocks(len(values), 1, BLOCK_TIMES)]
    return np.concatenate([*in_order(function, blocks)])


def near_ties(times: FloatArray) -> tuple[FloatArray, FloatArray, float]:
    """Of sorted distinct times, those that are to move, where to, and the tolerance."""
    times = times[np.isfinite(times)]
    if not len(times):
        return times, times, 0.0
    tolerance = TIE_TOLERANCE * float(np.abs(times).mean())
    moves = np.concatenate([[False], times[1:] - times[:-1] <= tolerance])
    smallest = np.maximum.accumulate(np.where(moves, -np.inf, times))
    return times[moves], smallest[moves], tolerance


def move_times(times: FloatArray, old: FloatArray, new: FloatArray) -> FloatArray:
    """The times with each of `old` replaced by its partner in `new`."""
    if not len(old):
        return times
    index = pd.Index(old)
    index.get_indexer(old[:1])  # builds its hash table, before the threads share it

    def moved(block: FloatArray) -> FloatArray:
        found = index.get_indexer(block)
        return np.where(found >= 0, new[found], block)

    return _by_blocks(moved, times)


def snap(values: FloatArray, times: FloatArray, tolerance: float) -> FloatArray:
    """Move each value that is within the tolerance of one of the sorted times onto it."""
    if not len(times) or not tolerance:
        return values
    below = times[np.maximum(count_up_to(times, values + tolerance) - 1, 0)]
    with np.errstate(invalid="ignore"):
        return np.where(np.abs(values - below) <= tolerance, below, values)


def count_passed(owner: IntArray, marks: FloatArray, size: int, times: FloatArray) -> IntArray:
    """How many of each owner's marks are at or before each time, of shape (size, times)."""
    order, width = np.argsort(times, kind="stable"), len(times) + 1
    place = owner * width + np.searchsorted(times[order], marks)
    counts = np.bincount(place, minlength=size * width).reshape(size, width)
    return counts.cumsum(axis=1)[:, np.argsort(order, kind="stable")]
