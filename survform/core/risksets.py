"""Who is at risk at each event time, and sums over those risk sets.

The event times of all strata are numbered once, by stratum and then by time. A row is at risk at
a range of those numbers, so a sum over every risk set is a scatter and a running sum.
"""

import copy
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import sparse

from survform.core.arrays import BoolArray, FloatArray, IntArray, row_blocks
from survform.core.parallel.threads import in_order
from survform.core.saving import saved
from survform.core.segments import Segments, covering_sums, interval_sums
from survform.core.times import count_up_to, distinct

Rows = IntArray | slice
Sums = tuple[FloatArray, FloatArray]

# A difference this many times smaller than its terms is summed again without subtraction.
CANCELLATION = 1e6
FEW_CELLS = 6_000  # are summed in less time than scipy takes to check its arguments


@saved
@dataclass(frozen=True)
class EventTimes:
    """The distinct event times of each stratum, and the number of events at each."""

    time: FloatArray
    stratum: IntArray
    count: IntArray
    n_strata: int

    @classmethod
    def of(cls, time: FloatArray, strata: IntArray | None, n_strata: int = 1) -> "EventTimes":
        """Number the times at which the given events happen."""
        pooled, count = distinct(time)
        if strata is None:
            return cls(pooled, np.zeros(len(pooled), dtype=np.intp), count, 1)
        width = len(pooled) + 1
        keys, count = distinct(strata * width + count_up_to(pooled, time))  # type: ignore[arg-type]
        stratum, rank = np.divmod(keys.astype(np.intp), width)
        return cls(pooled[rank - 1], stratum, count, n_strata)

    @classmethod
    def union(cls, parts: Sequence["EventTimes"]) -> "EventTimes":
        """The event times of several parts of the data, whose strata are numbered alike."""
        time, stratum, count = (
            np.concatenate([getattr(part, name) for part in parts])
            for name in ("time", "stratum", "count")
        )
        pooled = cls.of(time, stratum, parts[0].n_strata)
        count = np.bincount(pooled.after(time, stratum) - 1, count, len(pooled))
        return replace(pooled, count=count.astype(np.intp))

    def __len__(self) -> int:
        return len(self.time)

    @cached_property
    def segments(self) -> Segments:
        """The run of event times that belongs to each stratum."""
        return Segments.of(self.stratum, self.n_strata)

    @cached_property
    def _keys(self) -> tuple[FloatArray, IntArray]:
        pooled = distinct(self.time)[0]
        return pooled, self.stratum * (len(pooled) + 1) + count_up_to(pooled, self.time)

    def after(self, time: FloatArray, strata: IntArray | None) -> IntArray:
        """The number of the first event time after each time; past its stratum's last if none."""
        if strata is None or self.n_strata == 1:
            return count_up_to(self.time, time)
        pooled, keys = self._keys
        wanted = strata * (len(pooled) + 1) + count_up_to(pooled, time)
        return count_up_to(keys, wanted)  # type: ignore[arg-type]


@saved
class Scatter:
    """Adds each row into one of `size` bins; a row sent to bin `size` is passed over."""

    def __init__(self, bins: IntArray, size: int) -> None:
        self.bins, self.size = bins, size

    @cached_property
    def _matrix(self) -> sparse.csc_array:
        n = len(self.bins)
        assert not n or self.bins.min() >= 0  # scipy would write out of bounds
        structure = (np.empty(n), self.bins, np.arange(n + 1))
        return sparse.csc_array(structure, shape=(self.size + 1, n))

    @cached_property
    def _cells(self) -> dict[int, IntArray]:
        """By the number of columns of x, where each of its elements is added in a flat table."""
        return {}

    def __call__(self, weights: FloatArray, x: FloatArray | None = None) -> FloatArray:
        """The sums in each bin of the weights, or of the weights times the rows of x."""
        if x is None:
            return np.bincount(self.bins, weights, self.size + 1)[:-1].astype(float, copy=False)
        if x.ndim == 2 and 0 < x.size <= FEW_CELLS:
            p = x.shape[1]
            if p not in self._cells:
                self._cells[p] = np.add.outer(self.bins * p, np.arange(p)).ravel()
            sums = np.bincount(self._cells[p], x.ravel() * weights.repeat(p), (self.size + 1) * p)
            return sums.reshape(-1, p)[:-1]  # type: ignore[return-value]
        matrix = copy.copy(self._matrix)
        matrix.data = weights
        return (matrix @ x)[:-1]


@saved
@dataclass(frozen=True)
class RiskSets:
    """Row i is at risk at the event times numbered first[i] <= k < stop[i].

    A row with an event has it at number stop[i] - 1.
    """

    times: EventTimes
    first: IntArray
    stop: IntArray
    event: BoolArray

    @classmethod
    def of(
        cls,
        entry: FloatArray | None,
        exit: FloatArray,
        event: BoolArray,
        strata: IntArray | None = None,
        times: EventTimes | None = None,
    ) -> "RiskSets":
        """The risk sets entry < t <= exit, at the rows' own event times or at the given ones."""
        if times is None and strata is None:
            times = EventTimes.of(exit[event], None)
        elif times is None:
            assert strata is not None
            times = EventTimes.of(exit[event], strata[event], int(strata.max()) + 1)
        if entry is not None:
            first = times.after(entry, strata)
        elif strata is not None:
            first = times.segments.bounds[strata]
        else:
            first = np.zeros(len(exit), dtype=np.intp)
        return cls(times, first, times.after(exit, strata), event)

    def only(self, chosen: BoolArray) -> tuple["RiskSets", IntArray]:
        """The risk sets of some event times, and the rows that are in any of them."""
        rank, times = np.concatenate([[0], np.cumsum(chosen)]), self.times
        first, stop = rank[self.first], rank[self.stop]
        rows = np.flatnonzero(first < stop)
        kept = EventTimes(
            times.time[chosen], times.stratum[chosen], times.count[chosen], times.n_strata
        )
        event = self.event[rows] & chosen[self.stop[rows] - 1]
        return RiskSets(kept, first[rows], stop[rows], event), rows

    def take(self, rows: Rows) -> "RiskSets":
        """Some of the rows, at all the event times."""
        return RiskSets(self.times, self.first[rows], self.stop[rows], self.event[rows])

    def cuts(self, size: int) -> IntArray:
        """Bounds of ranges of event times in each of which about `size` rows leave.

        With late entry, a stratum is never cut.
        """
        step, times = max(size // 256, 1), self.times
        cuts = np.sort(self.stop[::step])[:: -(-size // step)]
        cuts = cuts[1:][cuts[1:] < len(times)]
        if self._waiting is not None:
            cuts = times.segments.bounds[times.stratum[cuts]]
        return np.unique([0, *cuts, len(times)])

    def spans(self, cuts: IntArray) -> list[tuple["RiskSets", Rows, bool]]:
        """For each range of event times: the risk sets of the rows that leave in it, those rows,
        and whether it begins within a stratum. The rows are a slice if they are in order."""
        times, number = self.times, np.arange(len(cuts) - 1, dtype=np.min_scalar_type(len(cuts)))
        span = np.append(number[0], number.repeat(np.diff(cuts)))[self.stop]
        order = None if (span[1:] >= span[:-1]).all() else np.argsort(span, kind="stable")
        ends = np.searchsorted(span, number, "right", sorter=order)

        def of_span(k: int) -> tuple["RiskSets", Rows, bool]:
            (a, b), rows = cuts[k : k + 2], slice(ends[k - 1] if k else 0, ends[k])
            taken = rows if order is None else order[rows]
            own, stratum = self.take(taken), times.stratum[a:b] - times.stratum[a]
            within = EventTimes(times.time[a:b], stratum, times.count[a:b], stratum[-1] + 1)
            sets = RiskSets(within, np.maximum(own.first - a, 0), own.stop - a, own.event)
            return sets, taken, bool(a and times.stratum[a - 1] == times.stratum[a])

        return list(in_order(of_span, range(len(number))))

    def _last(self, counted: BoolArray) -> Scatter:
        """The counted rows, each at its last event time."""
        size = len(self.times)
        bins = self.stop - (size + 1)
        bins *= counted  # np.where takes twice as long on a mask with no pattern
        bins += size
        return Scatter(bins, size)

    @cached_property
    def _leaving(self) -> Scatter:
        return self._last(self.first < self.stop)

    @cached_property
    def _waiting(self) -> Scatter | None:
        """Each late entrant at the last event time before its entry; None if there is none."""
        size = len(self.times)
        opens = np.zeros(size + 1, dtype=bool)
        opens[self.times.segments.bounds] = True
        late = ~opens[self.first] & (self.first < self.stop)
        return Scatter(np.where(late, self.first - 1, size), size) if late.any() else None

    @cached_property
    def dying(self) -> Scatter:
        """Sums over the rows that have their event at each event time."""
        return self._last(self.event)

    def total(self, weights: FloatArray) -> FloatArray:
        """The sum of non-negative weights over each risk set."""
        return self.totals(weights, None)[0]

    def totals(
        self, weights: FloatArray, x: FloatArray | None, leaving: Sums | None = None
    ) -> Sums:
        """S0 and S1: the sums over each risk set of non-negative weights, and of weights times x.

        `leaving` has those sums over the rows that leave at each time, if they are known.
        """
        running = self.times.segments.cumsum
        s0, s1 = leaving or (
            self._leaving(weights),
            np.empty((len(self.times), 0)) if x is None else self._leaving(weights, x),
        )
        s0 = running(s0, reverse=True)
        if self._waiting is None:
            return s0, running(s1, reverse=True, out=s1)
        absent = running(self._waiting(weights), reverse=True)
        s0 -= absent
        if x is None:
            x = np.empty((len(weights), 0))
        else:
            s1 -= self._waiting(weights, x)
        running(s1, reverse=True, out=s1)
        if (doubtful := absent > CANCELLATION * s0).any():
            few, rows = self.only(doubtful)
            terms = np.column_stack([weights[rows], weights[rows, None] * x[rows]])
            exact = covering_sums(few.first, few.stop, terms, len(few.times))
            s0[doubtful], s1[doubtful] = exact[:, 0], exact[:, 1:]
        return s0, s1

    def accumulate(self, steps: FloatArray, guide: FloatArray | None = None) -> FloatArray:
        """For each row, the sum of `steps`, (times,) or (times, p), over its own event times.

        `guide` holds the sizes of the steps, to find the rows that lose digits; the default
        is the sum of their absolute values.
        """

        def padded(values: FloatArray) -> FloatArray:
            running = np.zeros((len(values) + 1, *values.shape[1:]))
            self.times.segments.cumsum(values, out=running[:-1])
            return running

        running = padded(steps)
        sums = running.take(self._leaving.bins, axis=0)
        if self._waiting is None:
            return sums
        for block in row_blocks(len(sums), running[0].size):
            sums[block] -= np.take(running, self._waiting.bins[block], axis=0)
        if guide is None:
            guide = np.abs(steps) if steps.ndim == 1 else np.abs(steps).sum(axis=1)
        size = padded(guide)
        if (size[:-1] > CANCELLATION * guide).any():
            before = size[self._waiting.bins]
            rows = np.flatnonzero(before > CANCELLATION * (size[self._leaving.bins] - before))
            sums[rows] = interval_sums(self.first[rows], self.stop[rows], steps)
        return sums
