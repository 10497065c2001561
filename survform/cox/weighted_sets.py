"""Risk sets in which some rows linger, with a weight that changes with time: Fine and Gray's."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from survform.core.arrays import BoolArray, FloatArray, IntArray
from survform.core.risksets import EventTimes, RiskSets, Sums


@dataclass(frozen=True)
class WeightedSets(RiskSets):
    """Ordinary risk sets, and the `lingering` ones of rows after their competing event.

    There a row's weight is its `row_factor` times the event time's `time_factor`.
    """

    lingering: RiskSets
    row_factor: FloatArray
    time_factor: FloatArray

    @cached_property
    def _own(self) -> RiskSets:
        return RiskSets(self.times, self.first, self.stop, self.event)

    def lingering_totals(
        self, weights: FloatArray, x: FloatArray | None
    ) -> tuple[FloatArray, FloatArray]:
        """The lingering rows' part of `totals`."""
        s0, s1 = self.lingering.totals(weights * self.row_factor, x)
        return s0 * self.time_factor, s1 * self.time_factor[:, None]

    def lingering_sums(self, steps: FloatArray, guide: FloatArray | None = None) -> FloatArray:
        """The lingering rows' part of `accumulate`."""
        guide = None if guide is None else guide * self.time_factor
        sums = self.lingering.accumulate((steps.T * self.time_factor).T, guide)
        return (sums.T * self.row_factor).T

    def totals(
        self, weights: FloatArray, x: FloatArray | None, leaving: Sums | None = None
    ) -> Sums:
        own, lingering = self._own.totals(weights, x, leaving), self.lingering_totals(weights, x)
        return own[0] + lingering[0], own[1] + lingering[1]

    def accumulate(self, steps: FloatArray, guide: FloatArray | None = None) -> FloatArray:
        return self._own.accumulate(steps, guide) + self.lingering_sums(steps, guide)

    def of_rows(self, rows: IntArray) -> "WeightedSets":
        """The sets that some rows have by themselves, with the weights that they have among all."""
        times, late, event = self.times, self.lingering, self.event[rows]
        count = np.bincount(self.stop[rows][event] - 1, minlength=len(times))
        rank, kept = np.append(0, np.cumsum(count > 0)), count > 0
        times = EventTimes(times.time[kept], times.stratum[kept], count[kept], times.n_strata)
        ends = rank[[end[rows] for end in (self.first, self.stop, late.first, late.stop)]]
        late = RiskSets(times, ends[2], ends[3], late.event[rows])
        factors = self.row_factor[rows], self.time_factor[kept]
        return WeightedSets(times, ends[0], ends[1], event, late, *factors)

    def only(self, chosen: BoolArray) -> tuple["WeightedSets", IntArray]:
        rank, times = np.append(0, np.cumsum(chosen)), self._own.only(chosen)[0].times
        ends = rank[[self.first, self.stop, self.lingering.first, self.lingering.stop]]
        rows = np.flatnonzero((ends[0] < ends[1]) | (ends[2] < ends[3]))
        first, stop, *late = ends[:, rows]
        event = self.event[rows] & chosen[self.stop[rows] - 1]
        lingering = RiskSets(times, late[0], late[1], self.lingering.event[rows])
        factors = self.row_factor[rows], self.time_factor[chosen]
        return WeightedSets(times, first, stop, event, lingering, *factors), rows
