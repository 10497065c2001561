"""The people from whom each case's controls are drawn, and the drawing of them.

A pool is a risk set, narrowed by any calipers. It includes its case, and any case tied with it.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from survform.core.arrays import BoolArray, FloatArray, IntArray, expand, sum_by
from survform.core.errors import check_size
from survform.core.risksets import EventTimes, RiskSets

# Cases are compared with their candidates in blocks of about this many pairs.
BLOCK_PAIRS = 2**19
# The log of a chance that is 0 to rounding, yet can be added to others and subtracted again.
NEVER = -40.0


def distinct_ranks(
    sizes: IntArray, wanted: int, rng: np.random.Generator
) -> tuple[IntArray, IntArray]:
    """A simple random sample of `wanted` from each range(size), or all of it: which, and the rank."""
    small, large = np.flatnonzero(sizes <= 2 * wanted), np.flatnonzero(sizes > 2 * wanted)
    owner, rank = expand(sizes[small])
    shuffled = rank[np.lexsort((rng.random(len(owner)), owner))]
    owner, shuffled = small[owner[rank < wanted]], shuffled[rank < wanted]

    # Repeats are drawn again. That favours no rank, and each round at least halves their number.
    drawn = rng.integers(sizes[large, None], size=(len(large), wanted))
    unsettled = np.arange(len(large))
    while len(unsettled):
        drawn[unsettled] = ordered = np.sort(drawn[unsettled], axis=1)
        row, column = np.nonzero(ordered[:, 1:] == ordered[:, :-1])
        drawn[unsettled[row], column] = rng.integers(sizes[large[unsettled[row]]])
        unsettled = unsettled[np.unique(row)]
    return np.append(owner, np.repeat(large, wanted)), np.append(shuffled, drawn)


def log_missed(sizes: IntArray, controls: IntArray) -> FloatArray:
    """The log of the chance that one member of a pool is not among its case's controls."""
    share = controls / np.maximum(sizes - 1, 1)
    return np.log1p(-share, out=np.full(len(sizes), NEVER), where=share < 1)


class RiskSetIndex:
    """Finds the r-th member of the risk set at each of some times, without listing the sets.

    This is an interval tree in arrays. A row's level is that of the smallest aligned block of
    2**level times that holds all of its own, so it spans that block's middle. The members of
    one level are therefore a run of the rows sorted by their first time if the time is in the
    block's left half, and else a run of the rows sorted by their last.
    """

    def __init__(self, sets: RiskSets, at: IntArray) -> None:
        rows = np.flatnonzero(sets.first < sets.stop)
        first, last = sets.first[rows], sets.stop[rows] - 1
        levels = np.arange(len(sets.times).bit_length() + 1)
        width = 1 << levels[-1]
        level = np.frexp(first ^ last)[1].astype(np.intp)
        keys = np.append(level * width + first, (level + len(levels)) * width + last)
        order = np.argsort(keys, kind="stable")
        self._rows, keys = np.tile(rows, 2)[order], keys[order]

        at, block = at[:, None], 1 << levels
        start, right = at - at % block, at % block >= block / 2
        base = (levels + right * len(levels)) * width
        self._starts = np.searchsorted(keys, base + np.where(right, at, start))
        stops = np.searchsorted(keys, base + np.where(right, start + block, at + 1))
        self._lengths = (stops - self._starts).ravel()
        self._ends = np.cumsum(self._lengths)
        self._before = (self._ends - self._lengths)[:: len(levels)]

    def member(self, which: IntArray, rank: IntArray) -> IntArray:
        """The row with each rank in the risk set at the time `at[which]`."""
        place = self._before[which] + rank
        run = np.searchsorted(self._ends, place, "right")
        return self._rows[self._starts.ravel()[run] + place - self._ends[run] + self._lengths[run]]


@dataclass(frozen=True)
class Pools:
    """The pool of each of the rows `cases`."""

    sets: RiskSets
    cases: IntArray

    @cached_property
    def at(self) -> IntArray:
        """The number of each case's time."""
        return self.sets.stop[self.cases] - 1

    @cached_property
    def sizes(self) -> IntArray:
        """The number in each pool."""
        return self.sets.total(np.ones(len(self.sets.event)))[self.at].astype(np.intp)

    def draw(self, controls: int, rng: np.random.Generator) -> tuple[IntArray, IntArray]:
        """For each control, the number of its case and its own row."""
        which, rank = self._ranks(controls, rng)
        # The last member has no rank, and stands in whenever the case itself is drawn.
        everyone = np.arange(len(self.cases))
        found = self._members(np.append(which, everyone), np.append(rank, self.sizes - 1))
        rows, spare = found[: len(which)], found[len(which) :]
        return which, np.where(rows == self.cases[which], spare[which], rows)

    def draw_by_level(
        self, level: IntArray, number: int, rng: np.random.Generator
    ) -> tuple[IntArray, IntArray, FloatArray]:
        """As `draw`, but so that a set has `number` rows of each level, its case among them.

        Also, by case and level, how many members of the pool each of those rows stands for.
        """
        drawn, weights = [], []
        for code in range(level.max() + 1):
            # The rows of other levels are at risk at no time.
            sets = replace(
                self.sets, first=np.where(level == code, self.sets.first, self.sets.stop)
            )
            pools, own = replace(self, sets=sets), level[self.cases] == code
            weights.append(pools.sizes / np.clip(pools.sizes, 1, number))
            wanted = min(number, int(pools.sizes.max()))
            which, rank = distinct_ranks(pools.sizes * ~own, wanted, rng)
            drawn.append((which, pools._members(which, rank)))
            if own.any() and number > 1:
                which, rows = replace(pools, cases=self.cases[own]).draw(number - 1, rng)
                drawn.append((np.flatnonzero(own)[which], rows))
        which, rows = map(np.concatenate, zip(*drawn, strict=True))
        return which, rows, np.column_stack(weights)

    def _ranks(self, controls: int, rng: np.random.Generator) -> tuple[IntArray, IntArray]:
        total = int(np.minimum(self.sizes - 1, controls).sum())
        check_size(20 * total, f"A sample of {total:,} controls", "Ask for fewer controls=.")
        return distinct_ranks(self.sizes - 1, min(controls, int(self.sizes.max())), rng)

    def _members(self, which: IntArray, rank: IntArray) -> IntArray:
        return RiskSetIndex(self.sets, self.at).member(which, rank)

    def sum_over_pools(self, values: FloatArray) -> FloatArray:
        """For each row, the sum of the cases' values over the pools that it is in."""
        return self.sets.accumulate(sum_by(self.at, values, len(self.sets.times)))


@dataclass(frozen=True)
class CaliperPools(Pools):
    """Pools of those whose `values` are each within its width of the case's.

    Sorted by matching group and the first value, a case's candidates are a window of the rows.
    """

    groups: IntArray
    values: tuple[FloatArray, ...]
    widths: tuple[float, ...]

    @cached_property
    def _order(self) -> IntArray:
        return np.lexsort((self.values[0], self.groups))

    def _windows(self) -> Iterator[tuple[IntArray, slice]]:
        """Blocks of neighbouring cases, and the sorted rows that their windows cover."""
        value, groups, order = self.values[0], self.groups, self._order
        grid = EventTimes(value[order], groups[order], order, int(groups.max()) + 1)
        which = np.lexsort((value[self.cases], groups[self.cases]))
        centre, group = value[self.cases[which]], groups[self.cases[which]]
        low = grid.after(np.nextafter(centre - self.widths[0], -np.inf), group)
        high = grid.after(centre + self.widths[0], group)
        start = 0
        while start < len(which):
            spans = high[start : start + 1024] - low[start]
            pairs = spans * np.arange(1, len(spans) + 1)
            stop = start + max(int(np.searchsorted(pairs, BLOCK_PAIRS)), 1)
            yield which[start:stop], slice(low[start], high[stop - 1])
            start = stop

    def _blocks(self) -> Iterator[tuple[IntArray, IntArray, BoolArray]]:
        """Some cases, their candidates' rows, and which of those are in each case's pool."""
        order = self._order
        first, stop = (k[order].astype(np.int32) for k in (self.sets.first, self.sets.stop))
        sorted_values = [value[order] for value in self.values]
        for which, window in self._windows():
            at = self.at[which, None].astype(np.int32)
            inside = (first[window] <= at) & (at < stop[window])
            for value, theirs, width in zip(self.values, sorted_values, self.widths, strict=True):
                centre = value[self.cases[which], None]
                inside &= theirs[window] >= centre - width
                inside &= theirs[window] <= centre + width
            yield which, order[window], inside

    @cached_property
    def sizes(self) -> IntArray:
        sizes = np.empty(len(self.cases), dtype=np.intp)
        for which, _, inside in self._blocks():
            sizes[which] = inside.sum(axis=1, dtype=np.int32)
        return sizes

    def _members(self, which: IntArray, rank: IntArray) -> IntArray:
        order, counts = (
            np.argsort(which, kind="stable"),
            np.bincount(which, minlength=len(self.cases)),
        )
        starts, found = np.cumsum(counts) - counts, np.empty(len(which), dtype=np.intp)
        for some, rows, inside in self._blocks():
            case, within = expand(counts[some])
            wanted, sizes = order[starts[some][case] + within], self.sizes[some]
            place = (np.cumsum(sizes) - sizes)[case] + rank[wanted]
            found[wanted] = rows[np.flatnonzero(inside)[place] % len(rows)]
        return found

    def sum_over_pools(self, values: FloatArray) -> FloatArray:
        sums = np.zeros(len(self.groups))
        for which, rows, inside in self._blocks():
            sums[rows] += values[which] @ inside
        return sums
