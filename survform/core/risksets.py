"""Who is at risk at each event time, and sums over those risk sets.

The event times of all strata are numbered once, by stratum and then by time. A row is at risk at
a range of those numbers, so a sum over every risk set is a scatter and a running sum.
"""

import copy
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import pairwise
from typing import Any

import numpy as np
from scipy import sparse

from survform.core.arrays import BoolArray, FloatArray, IntArray, row_blocks
from survform.core.saving import saved
from survform.core.segments import Segments, covering_sums, interval_sums
from survform.core.times import count_up_to, distinct

# A difference this many times smaller than its terms is summed again without subtraction.
CANCELLATION = 1e6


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

    def __call__(self, weights: FloatArray, x: FloatArray | None = None) -> FloatArray:
        """The sums in each bin of the weights, or of the weights times the rows of x."""
        if x is None:
            return np.bincount(self.bins, weights, self.size + 1)[:-1].astype(float, copy=False)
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

    def by_strata(self, strata: IntArray, size: int) -> list[tuple["RiskSets", Any, IntArray]]:
        """Runs of whole strata with about `size` rows: the risk sets, rows and strata of each.

        A run with no event is left out. Its rows are a slice if the strata are in order.
        """
        times = self.times
        before = np.append(0, np.cumsum(np.bincount(strata, minlength=times.n_strata)))
        lows, run = np.unique(before[:-1] // size, return_index=True, return_inverse=True)[1:]
        run = run.astype(np.min_scalar_type(len(lows)))[strata]
        order = None if (run[1:] >= run[:-1]).all() else np.argsort(run, kind="stable")
        runs = []
        for low, high in pairwise([*lows, times.n_strata]):
            span, (a, b) = slice(before[low], before[high]), times.segments.bounds[[low, high]]
            rows = span if order is None else order[span]
            if a < b:
                own = EventTimes(
                    times.time[a:b], times.stratum[a:b] - low, times.count[a:b], high - low
                )
                sets = RiskSets(own, self.first[rows] - a, self.stop[rows] - a, self.event[rows])
                runs.append((sets, rows, strata[rows] - low))
        return runs

    @cached_property
    def _leaving(self) -> Scatter:
        """Each row at its last event time."""
        size = len(self.times)
        return Scatter(np.where(self.first < self.stop, self.stop - 1, size), size)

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
        size = len(self.times)
        return Scatter(np.where(self.event, self.stop - 1, size), size)

    def total(self, weights: FloatArray) -> FloatArray:
        """The sum of non-negative weights over each risk set."""
        return self.totals(weights, None)[0]

    def totals(self, weights: FloatArray, x: FloatArray | None) -> tuple[FloatArray, FloatArray]:
        """S0 and S1: the sums over each risk set of non-negative weights, and of weights times x."""
        running = self.times.segments.cumsum
        s0 = running(self._leaving(weights), reverse=True)
        s1 = np.empty((len(s0), 0)) if x is None else self._leaving(weights, x)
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
        sums = np.take(running, self._leaving.bins, axis=0)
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
