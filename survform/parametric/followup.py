"""Every kind of response as one: an event in (left, right], given none by the time of entry."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from survform.core.arrays import BoolArray, FloatArray, IntArray
from survform.formula.evaluation.response import Counts, Intervals, Response
from survform.formula.sample.sample import Sample


@dataclass(frozen=True)
class FollowUp(Response):
    """An event at `left` if the bounds are equal; a censoring at `left` if `right` is infinite.

    `source` is the row of the sample. A row of a life table gives two: its deaths, and those who
    outlive the interval, among whom each withdrawal counts as a half.
    """

    entry: FloatArray | None
    left: FloatArray
    right: FloatArray
    weights: FloatArray | None
    source: IntArray

    @classmethod
    def of(cls, sample: Sample) -> Self:
        """The follow-up of a sample's rows."""
        response, source = sample.response, np.arange(len(sample))
        if isinstance(response, Counts):
            return cls._of_table(response, sample.weights)
        if isinstance(response, Intervals):
            return cls(response.entry, response.left, response.right, sample.weights, source)
        times = sample.times
        entry = None if times.entry is None else times.start
        return cls(
            entry, times.exit, np.where(times.event, times.exit, np.inf), sample.weights, source
        )

    @classmethod
    def _of_table(cls, table: Counts, weights: FloatArray | None) -> Self:
        outliving = table.at_risk - table.died - table.withdrawn / 2
        counts = np.array([table.died, outliving]) * (1 if weights is None else weights)
        # An interval without an end says nothing of when anyone died.
        alive, source = np.nonzero((counts > 0) & np.isfinite(table.end))
        start, end = table.start[source], table.end[source]
        left, right = np.where(alive, end, start), np.where(alive, np.inf, end)
        return cls(start, left, right, counts[alive, source], source)

    @property
    def event(self) -> BoolArray:
        """Whether each row has an event."""
        return self.right < np.inf

    @property
    def middle(self) -> FloatArray:
        """The time of the event or the censoring; of an interval, its middle."""
        return np.where(self.event, (self.left + self.right) / 2, self.left)

    @property
    def last(self) -> FloatArray:
        """The last time at which each row may have been at risk."""
        return np.where(self.event, self.right, self.left)

    @property
    def counted(self) -> FloatArray:
        """The weights, which are 1 where none were given."""
        return np.ones(len(self.left)) if self.weights is None else self.weights

    @property
    def delayed(self) -> bool:
        """Whether any row enters after the origin."""
        return self.entry is not None and bool((self.entry > 0).any())

    def event_table(self) -> tuple[FloatArray, FloatArray]:
        """The distinct positive event times, and the weight at each.

        A left-censored time counts at its bound: nothing is known of the shape before that.
        """
        rows, time = self.event & (self.right > 0), np.where(self.left > 0, self.middle, self.right)
        times, cell = np.unique(time[rows], return_inverse=True)
        return times, np.bincount(cell, self.counted[rows]).astype(float)
