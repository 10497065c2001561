"""The hazard of a discrete-time model, for the prediction layer: one jump for each interval."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from survform.core.arrays import BoolArray, FloatArray, IntArray
from survform.core.errors import SurvformError, check_size, listed
from survform.curves.steps import each_with
from survform.formula.input.source import Source
from survform.formula.prepare import apply_design
from survform.prediction.hazard import Hazard, Term, Values, padded
from survform.prediction.paths import Episodes, Paths, Spans, rounded_up
from survform.prediction.stepped import JumpSubjects
from survform.rates.discrete.person_periods import INTERVAL, just_after


@dataclass(frozen=True)
class IntervalHazard(Hazard):
    """An episode is a whole interval, with the covariates that hold just after its start.

    Attributes
    ----------
    known : bool array (strata, intervals)
        Where anyone was at risk.
    by_interval : DataFrame
        The columns of a life table that define each interval.
    gains : callable
        From the numbers of strata and intervals, X and the offset: -log(1 - p), and its gradient.
    """

    breaks: FloatArray
    known: BoolArray
    by_interval: pd.DataFrame
    gains: Callable[[IntArray, FloatArray, Any], FloatArray]

    @property
    def jumps(self) -> FloatArray:
        return self.breaks[1:][self.breaks[1:] > self.start]

    def starts(self, times: FloatArray) -> FloatArray:
        opening = self.breaks[:-1]
        nearest = opening[np.abs(opening - times[:, None]).argmin(axis=1)]
        if len(other := times[np.abs(nearest - times) > self.design.tolerance]):
            raise SurvformError(f"start_time={other[0]:g} must be one of {listed(opening, 12)}.")
        return nearest

    def paths(
        self,
        newdata: Any,
        start: FloatArray | None = None,
        spans: Spans | None = None,
        strata: IntArray | None = None,
    ) -> Paths:
        """Only whole intervals have a hazard, so a path that begins within one waits for the next."""
        if spans is not None:
            opening = self.breaks[:-1]
            later = np.searchsorted(opening, spans.entry - self.design.tolerance)
            entry = np.append(opening, np.nan)[later]
            spans = spans._replace(entry=np.where(np.isnan(entry), spans.entry, entry))
        return super().paths(newdata, start, spans, strata)

    def episodes(self, newdata: Any, strata: bool, spans: Spans | None) -> Episodes:
        rows, breaks = Source(newdata, "Prediction").frame().rename(columns=str), self.breaks
        intervals: Any = np.flatnonzero(self.known.any(axis=0))
        size = len(rows) * len(intervals) * (12.0 + rows.shape[1])
        check_size(size, f"Survival for {len(rows):,} rows", "Give fewer rows.")
        row, interval = each_with(len(rows), intervals)
        time = just_after(breaks, self.design.tolerance)[interval]
        if spans is not None:
            holds = (spans.entry[row] < time) & (time <= spans.exit[row])
            row, interval, time = row[holds], interval[holds], time[holds]
        timing = {name: values.loc[interval].array for name, values in self.by_interval.items()}
        sample = apply_design(
            self.design, rows.iloc[row].assign(**timing), strata=strata, time=time
        )
        row, interval = row[sample.rows], interval[sample.rows]
        sample = replace(sample, now=breaks[interval + 1], extras={INTERVAL: interval})
        return Episodes(sample, row, breaks[interval], breaks[interval + 1])

    def complete(self, episodes: Episodes) -> IntArray:
        return episodes.row

    def observed(self, episodes: Episodes, stratum: IntArray) -> Episodes:
        known = self.known[stratum, episodes.sample.extras[INTERVAL]]
        return episodes._replace(exit=np.where(known, episodes.exit, episodes.entry))

    def subjects(self, paths: Paths) -> JumpSubjects:
        later = (
            paths.exit > paths.begin[paths.subject]
        )  # an interval that ends at the start is past
        sample = paths.sample.take(later)
        cell = paths.stratum[later] * self.known.shape[1] + sample.extras[INTERVAL]
        gains = self.gains(cell, sample.exog, 0.0 if sample.offset is None else sample.offset)
        return JumpSubjects(paths.subject[later], paths.end, self.cov, paths.exit[later], gains)

    def chance(
        self, subjects: JumpSubjects, who: IntArray, times: FloatArray, errors: bool
    ) -> Values:
        """The chance of the event in the interval that holds each time, for those who reach it."""
        entry = rounded_up(self.breaks[np.searchsorted(self.breaks, subjects.time) - 1])
        piece, gain = subjects.piece(who, times, np.nextafter(entry, np.inf)), padded(subjects.gain)
        held = subjects.known(who, times) & (times > padded(entry, np.inf)[piece])
        value = np.where(held, -np.expm1(-gain[:, 0][piece]), np.nan)
        return Values(value, [Term(1 - value, gain[:, 1:], piece)])
