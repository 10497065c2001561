"""Every kind of response as one: an event in (left, right], given none by the time of entry."""

from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np

from survform.core.arrays import BoolArray, FloatArray, IntArray
from survform.formula.evaluation.response import Counts, Intervals, Response
from survform.formula.sample.sample import Sample
from survform.parametric.distributions.base import Distribution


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
    origin: float = 0.0  # which is also the lower bound of a left-censored time

    @classmethod
    def of(cls, sample: Sample) -> Self:
        """The follow-up of a sample's rows."""
        response, source = sample.response, np.arange(len(sample))
        rest = sample.weights, source, sample.design.response.lowest
        if isinstance(response, Counts):
            return replace(cls._of_table(response, sample.weights), origin=rest[2])
        if isinstance(response, Intervals):
            return cls(response.entry, response.left, response.right, *rest)
        times = sample.times
        entry = None if times.entry is None else times.start
        return cls(entry, times.exit, np.where(times.event, times.exit, np.inf), *rest)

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
        left = np.where(self.left > -np.inf, self.left, self.last)
        return np.where(self.event, (left + self.right) / 2, left)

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
        return self.entry is not None and bool((self.entry > self.origin).any())

    def cumulative_hazards(self, family: Distribution, predictors: Any) -> list[FloatArray]:
        """Each row's cumulative hazard at its entry, and at its lower and upper bounds."""
        entry = np.full(len(self.left), self.origin) if self.entry is None else self.entry
        return [cumhaz_at(family, time, predictors) for time in (entry, self.left, self.right)]

    @property
    def finite_times(self) -> FloatArray:
        """The distinct entries and bounds."""
        times = self.distinct_times()
        return times[np.isfinite(times)]

    def shifted(self, shift: float) -> Self:
        """The follow-up so much later, on a scale that starts at 0."""
        entry = None if self.entry is None else np.maximum(self.entry + shift, 0)
        left = np.maximum(self.left + shift, 0)
        return replace(self, entry=entry, left=left, right=self.right + shift, origin=0.0)

    def event_table(self) -> tuple[FloatArray, FloatArray]:
        """The distinct positive event times, and the weight at each.

        A left-censored time counts at its bound: nothing is known of the shape before that.
        """
        rows, time = self.event & (self.right > 0), np.where(self.left > 0, self.middle, self.right)
        times, cell = np.unique(time[rows], return_inverse=True)
        return times, np.bincount(cell, self.counted[rows]).astype(float)


def cumhaz_at(family: Distribution, time: FloatArray, predictors: Any) -> FloatArray:
    """The cumulative hazard, also at the origin and at infinity, where formulas break down."""
    inner = (time > family.origin) & (time < np.inf)
    found = family.cumhaz(np.where(inner, time, 1), *predictors)
    return np.where(inner, found, np.where(time == np.inf, np.inf, 0))
