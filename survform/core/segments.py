"""Running sums within strata, and sums over intervals, that lose no digits to their neighbours."""

from collections.abc import Iterator
from functools import cached_property
from itertools import pairwise

import numpy as np

from survform.core.arrays import BLOCK_CELLS, FloatArray, IntArray, row_blocks, sum_by
from survform.core.saving import saved

# Runs with this many numbers each are summed in turn; shorter ones are stacked and summed together.
LONG_RUN = 2000


@saved
class Segments:
    """Consecutive runs of positions, such as the event times of each stratum.

    Parameters
    ----------
    bounds : int array
        Run s covers the positions from bounds[s] up to, but not including, bounds[s + 1].
    """

    def __init__(self, bounds: IntArray) -> None:
        self.bounds = bounds

    @classmethod
    def of(cls, sorted_codes: IntArray, size: int) -> "Segments":
        """The runs of each code in range(size)."""
        return cls(np.concatenate([[0], np.bincount(sorted_codes, minlength=size).cumsum()]))

    @cached_property
    def _all_single(self) -> bool:
        return bool(np.diff(self.bounds).max() <= 1)

    @cached_property
    def _layout(self) -> tuple[list[IntArray], IntArray]:
        """Runs of like length stacked as padded rows, and each position's place in the stacks."""
        lengths, total = np.diff(self.bounds), self.bounds[-1]
        size_class = np.where(lengths > 0, np.ceil(3 * np.log2(np.maximum(lengths, 1))), -1)
        stacks = []
        for size in np.unique(size_class[lengths > 0]):
            runs = np.flatnonzero(size_class == size)
            step = np.arange(lengths[runs].max())
            stacks.append(
                np.where(step < lengths[runs, None], self.bounds[runs, None] + step, total)
            )
        flat = np.concatenate([stack.ravel() for stack in stacks])
        place = np.empty(total + 1, dtype=np.intp)
        place[flat] = np.arange(len(flat))
        return stacks, place[:total]

    def cumsum(
        self, values: FloatArray, reverse: bool = False, out: FloatArray | None = None
    ) -> FloatArray:
        """Running sums down the first axis, starting afresh in each run; `out` may be `values`."""
        way = slice(None, None, -1 if reverse else 1)
        sums = np.empty(values.shape) if out is None else out
        if not values.size:
            return sums
        if len(self.bounds) <= 2 or values.size >= LONG_RUN * len(self.bounds):
            for start, stop in pairwise(self.bounds.tolist()):
                _cumsum_in_blocks(values[start:stop][way], sums[start:stop][way])
            return sums
        if self._all_single:  # as in matched sets
            sums[...] = values
            return sums
        stacks, place = self._layout
        stacked, start = np.empty((sum(s.size for s in stacks), *values.shape[1:])), 0
        for stack in stacks:
            part = stacked[start : start + stack.size].reshape(*stack.shape, *values.shape[1:])
            np.take(values.astype(float, copy=False), stack, axis=0, out=part, mode="clip")
            part[stack == len(values)] = 0
            np.cumsum(part[:, way], axis=1, out=part[:, way])
            start += stack.size
        return np.take(stacked, place, axis=0, out=sums, mode="clip")


def _cumsum_in_blocks(values: FloatArray, out: FloatArray) -> None:
    """numpy sums one column at a time, so give it blocks of rows that stay in cache."""
    if values.ndim == 1 or values.size <= BLOCK_CELLS:
        values.cumsum(axis=0, out=out)
        return
    for rows in row_blocks(len(values), values[0].size):
        block = np.array(values[rows], dtype=float)
        if rows.start:
            block[0] += out[rows.start - 1]
        np.cumsum(block, axis=0, out=out[rows])


def _dyadic_pieces(first: IntArray, stop: IntArray) -> Iterator[tuple[int, IntArray, IntArray]]:
    """Cut each interval [first, stop) into aligned blocks of 2**level: level, interval, block."""
    owner, level = np.arange(len(first)), 0
    while (live := first < stop).any():
        owner, first, stop = owner[live], first[live], stop[live]
        left, right = first % 2 == 1, stop % 2 == 1
        yield level, owner[left], first[left]
        yield level, owner[right], stop[right] - 1
        first, stop, level = (first + 1) // 2, stop // 2, level + 1


def covering_sums(first: IntArray, stop: IntArray, values: FloatArray, size: int) -> FloatArray:
    """At each position, the sum of `values` over the intervals that cover it, by addition only."""
    sums = np.zeros((size, *values.shape[1:]))
    for level, owner, block in _dyadic_pieces(first, stop):
        sums += sum_by(block, values[owner], (size >> level) + 1)[np.arange(size) >> level]
    return sums


def interval_sums(first: IntArray, stop: IntArray, values: FloatArray) -> FloatArray:
    """The sum of values[first:stop] for each interval, by addition only."""
    sums = np.zeros((len(first), *values.shape[1:]))
    for level, owner, block in _dyadic_pieces(first, stop):
        sums[owner] += np.add.reduceat(values, np.arange(0, len(values), 2**level), axis=0)[block]
    return sums
