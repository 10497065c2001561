"""Who has had the event by a given time, with weights that make up for those censored before it."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple, Self

import numpy as np

from survform.core.arrays import BoolArray, FloatArray, IntArray, sum_by
from survform.core.errors import SurvformError, check_option, listed, warn
from survform.core.risksets import RiskSets
from survform.core.saving import saved
from survform.core.times import count_up_to
from survform.formula.evaluation.surv import refuse_rows
from survform.formula.sample.sample import Sample
from survform.metrics.entry import Observation
from survform.metrics.pairs import crossed_counts, pair_counts


class Censoring(NamedTuple):
    """The rows that are censored before the horizon, and how many such times each row outlasts.

    At each of those times: the weight that is censored, and the weight that stays.
    """

    lost: BoolArray
    outlasted: IntArray
    leaving: FloatArray
    staying: FloatArray


@saved
@dataclass(frozen=True)
class Horizon:
    """Subjects' follow-up. `failed` marks events of any cause, and `event` those of interest.

    `entry` is None if all are followed from time 0.

    References
    ----------
    Gerds, T. A. and Schumacher, M. (2006). Consistent estimation of the expected Brier score in
    general survival models with right-censored event times. Biometrical Journal 48, 1029-1040.
    """

    time: FloatArray
    failed: BoolArray
    event: BoolArray
    weights: FloatArray
    at: float
    entry: FloatArray | None = None

    @classmethod
    def of(cls, sample: Sample, at: float, cause: Any) -> Self:
        """The outcomes of a sample. Without a `cause`, every event counts."""
        times, label = sample.times, sample.design.response.label
        further = np.ones(len(sample), dtype=bool)
        further[slice(None) if sample.id is None else sample.last_rows] = False
        refuse_rows(
            further,
            sample.labels,
            "Validation takes one risk and one spell for each subject, but a subject comes back "
            "after a gap, or with another risk or weight,",
            "Count time from the moment of prediction, and give validate() one row for each subject, "
            "with the risk from then on.",
        )
        refuse_rows(
            times.start < 0,
            sample.labels,
            "Validation judges risks from time 0, but follow-up starts before then",
            "Count time from the moment of prediction.",
        )
        goes_on = (times.start[1:] == times.exit[:-1]) & ~times.event[:-1] & (times.start[1:] > 0)
        if sample.id is None and 2 * goes_on.sum() > np.count_nonzero(times.start):
            warn(
                f"{goes_on.sum():,} rows start where the row before ends, but each counts as a new "
                "subject who enters late. If they are one subject's rows, give id= its column."
            )
        event = times.event
        if cause is not None:
            if times.cause is None:
                raise SurvformError(
                    f"cause= needs a status that tells the causes apart, and {label} does not. Give "
                    "the codes, and say which means censoring: Surv(time, status, censored=0)."
                )
            check_option("cause", cause, times.causes)
            event = times.cause == times.causes.index(cause)
        entry = times.entry if times.start.any() else None
        return cls(times.exit, times.event, event, sample.row_weights, at, entry)

    def checked(self) -> Self:
        """Itself, if there are subjects with and without the event at the horizon."""
        if not self.cases.any():
            first = listed(np.sort(self.time[self.event])[:1].tolist())
            advice = f" The first is at {first}: give a later at=." if first else ""
            raise SurvformError(f"There are no events by at={self.at:g}.{advice}")
        through = (self.time > self.at) | ((self.time == self.at) & ~self.failed)
        if not through.any():
            raise SurvformError(
                f"Nobody is followed to at={self.at:g} without an event: the last time is "
                f"{self.time.max():g}. Give an earlier at=, in the unit of the times."
            )
        if not (through & self.entered).any():
            raise SurvformError(
                f"Nobody is under observation at at={self.at:g} without an event: all who are "
                "followed longer enter then or later. Give an at= at which many are at risk."
            )
        if self._observation:
            self._observation.check()
        return self

    def take(self, rows: Any, weights: FloatArray) -> Self:
        """Some subjects, with other weights."""
        arrays = {name: getattr(self, name)[rows] for name in ("time", "failed", "event")}
        entry = None if self.entry is None else self.entry[rows]
        return replace(self, weights=weights[rows], entry=entry, **arrays)

    @property
    def entered(self) -> BoolArray:
        """Who comes under observation before the horizon. The others take no part."""
        return np.ones(len(self.time), dtype=bool) if self.entry is None else self.entry < self.at

    @cached_property
    def _observation(self) -> Observation | None:
        """With delayed entry, what takes the place of G."""
        if self.entry is None:
            return None
        lost = self.censoring.lost
        return Observation.of(self.entry, self.time, self.failed, lost, self.weights, self.at)

    @cached_property
    def cases(self) -> BoolArray:
        """Who has had the event by the horizon. All others are controls, or were censored."""
        return self.event & (self.time <= self.at)

    @cached_property
    def censoring(self) -> Censoring:
        """The parts of the Kaplan-Meier curve of censoring. At one time, events come first."""
        time, weights = self.time, self.weights
        lost, last = ~self.failed & (time < self.at), ~self.failed & (time == self.at)
        # As in R, those censored at the horizon itself are lost, unless the study closes then.
        if weights[last].sum() <= weights[(time > self.at) & self.entered].sum():
            lost |= last
        times = np.unique(time[lost])
        outlasted = count_up_to(times, np.nextafter(time, -np.inf))
        leaving = sum_by(outlasted, weights * lost, len(times) + 1)[:-1]
        return Censoring(lost, outlasted, leaving, _beyond(outlasted, weights, len(times)))

    @cached_property
    def followed(self) -> FloatArray:
        """G: each row's chance of staying uncensored until its exit, or through the horizon."""
        _, outlasted, leaving, staying = self.censoring
        return np.append(1, np.cumprod(staying / (staying + leaving)))[outlasted]

    @cached_property
    def shares(self) -> FloatArray:
        """Each row's weight over G, or 0 if its outcome is unknown. They add up to 1."""
        kept, total = ~self.censoring.lost, self.weights.sum()
        if self._observation:
            return self.weights / total * self._observation.inverse
        return np.divide(self.weights / total, self.followed, out=np.zeros(len(kept)), where=kept)

    def influence(self, direct: FloatArray) -> FloatArray:
        """The whole influences on estimates, from their derivatives (rows, k) in the log `shares`.

        At a censoring time, log(1 / G) rises by log(staying + leaving) - log(staying) for all who
        stay, so each row moves the estimates through those two sums as well.
        """
        if self._observation:
            return direct + self._observation.slopes(direct) * self.weights[:, None]
        lost, outlasted, leaving, staying = self.censoring
        moved = _beyond(outlasted, direct, len(leaving)) / (staying + leaving)[:, None]
        zero = np.zeros((1, direct.shape[1]))
        through = -np.vstack([zero, np.cumsum(moved * (leaving / staying)[:, None], 0)])[outlasted]
        through[lost] += moved[outlasted[lost]]
        return direct + through * self.weights[:, None]

    @cached_property
    def _sets(self) -> RiskSets:
        return RiskSets.of(self.entry, self.time, self.cases)

    def pair_counts(self, risk: FloatArray, uno: bool) -> FloatArray:
        """Harrell's pairs up to the horizon, or Uno's, which have the weight 1 / G(event)^2.

        A row whose competing event came first is a partner too, with G(event) / G(its exit) besides.
        """
        sets, weights = self._sets, self.weights
        competing = self.failed & ~self.event & (self.time < self.at)
        if self._observation:
            return self._observation.pair_counts(sets, competing, risk, uno)
        followed = np.empty(len(sets.times))
        followed[sets.stop[sets.event] - 1] = self.followed[sets.event]
        if uno:
            factor, alive = followed**-2.0, replace(sets, stop=sets.stop - sets.event)
            counts = crossed_counts(sets, factor, alive, np.ones(len(risk)), risk, weights)
        else:
            factor, counts = 1.0, pair_counts(sets, risk, weights, None)  # type: ignore[assignment]
        if competing.any():
            after = replace(sets, first=sets.stop, stop=np.full(len(risk), len(followed)))
            own = np.divide(1, self.followed, out=np.zeros(len(risk)), where=competing)
            counts += crossed_counts(sets, factor * followed, after, own, risk, weights)
        return counts


def _beyond(outlasted: IntArray, values: FloatArray, size: int) -> FloatArray:
    """For each censoring time, the sum over the rows that outlast it."""
    return np.cumsum(sum_by(outlasted, values, size + 1)[:0:-1], axis=0)[::-1]
