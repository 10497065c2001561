"""Who has had the event by a given time, with weights that make up for those censored before it."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple, Self

import numpy as np

from survform.core.arrays import BoolArray, FloatArray, IntArray, sum_by
from survform.core.errors import SurvformError, check_option, listed
from survform.core.risksets import RiskSets
from survform.core.saving import saved
from survform.core.times import count_up_to
from survform.formula.evaluation.surv import refuse_rows
from survform.formula.sample.sample import Sample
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
    """Subjects followed from time 0. `failed` marks events of any cause, `event` those of interest.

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

    @classmethod
    def of(cls, sample: Sample, at: float, cause: Any) -> Self:
        """The outcomes of a sample. Without a `cause`, every event counts."""
        times, label = sample.times, sample.design.response.label
        refuse_rows(
            times.start != 0,
            sample.labels,
            "Validation follows each subject from time 0, with one risk, but follow-up starts later",
            "Count time from the moment of prediction, and give validate() one row for each subject, "
            "with the risk from then on.",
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
        return cls(times.exit, times.event, event, sample.row_weights, at)

    def checked(self) -> Self:
        """Itself, if there are subjects with and without the event at the horizon."""
        if not self.cases.any():
            first = listed(np.sort(self.time[self.event])[:1].tolist())
            advice = f" The first is at {first}: give a later at=." if first else ""
            raise SurvformError(f"There are no events by at={self.at:g}.{advice}")
        if not ((self.time > self.at) | ((self.time == self.at) & ~self.failed)).any():
            raise SurvformError(
                f"Nobody is followed to at={self.at:g} without an event: the last time is "
                f"{self.time.max():g}. Give an earlier at=, in the unit of the times."
            )
        return self

    def take(self, rows: Any, weights: FloatArray) -> Self:
        """Some subjects, with other weights."""
        arrays = {name: getattr(self, name)[rows] for name in ("time", "failed", "event")}
        return replace(self, weights=weights[rows], **arrays)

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
        if weights[last].sum() <= weights[time > self.at].sum():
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
        return np.divide(self.weights / total, self.followed, out=np.zeros(len(kept)), where=kept)

    def influence(self, direct: FloatArray) -> FloatArray:
        """The whole influences on estimates, from their derivatives (rows, k) in the log `shares`.

        At a censoring time, log(1 / G) rises by log(staying + leaving) - log(staying) for all who
        stay, so each row moves the estimates through those two sums as well.
        """
        lost, outlasted, leaving, staying = self.censoring
        moved = _beyond(outlasted, direct, len(leaving)) / (staying + leaving)[:, None]
        zero = np.zeros((1, direct.shape[1]))
        through = -np.vstack([zero, np.cumsum(moved * (leaving / staying)[:, None], 0)])[outlasted]
        through[lost] += moved[outlasted[lost]]
        return direct + through * self.weights[:, None]

    @cached_property
    def _sets(self) -> RiskSets:
        return RiskSets.of(None, self.time, self.cases)

    def pair_counts(self, risk: FloatArray, uno: bool) -> FloatArray:
        """Harrell's pairs up to the horizon, or Uno's, which have the weight 1 / G(event)^2.

        A row whose competing event came first is a partner too, with G(event) / G(its exit) besides.
        """
        sets, weights = self._sets, self.weights
        followed = np.empty(len(sets.times))
        followed[sets.stop[sets.event] - 1] = self.followed[sets.event]
        if uno:
            factor, alive = followed**-2.0, replace(sets, stop=sets.stop - sets.event)
            counts = crossed_counts(sets, factor, alive, np.ones(len(risk)), risk, weights)
        else:
            factor, counts = 1.0, pair_counts(sets, risk, weights, None)  # type: ignore[assignment]
        if (competing := self.failed & ~self.event & (self.time < self.at)).any():
            after = replace(sets, first=sets.stop, stop=np.full(len(risk), len(followed)))
            own = np.divide(1, self.followed, out=np.zeros(len(risk)), where=competing)
            counts += crossed_counts(sets, factor * followed, after, own, risk, weights)
        return counts


def _beyond(outlasted: IntArray, values: FloatArray, size: int) -> FloatArray:
    """For each censoring time, the sum over the rows that outlast it."""
    return np.cumsum(sum_by(outlasted, values, size + 1)[:0:-1], axis=0)[::-1]
