"""The weighted risk sets of Fine and Gray's model, with no row for each pair of a subject and a time.

A subject who had a competing event at T stays at risk at each later t, with the weight
K(t) / K(T), where K is the chance of being under observation. That is a factor of the time and a
factor of the row, so sums over these risk sets are running sums, as Cox's are.
"""

from dataclasses import dataclass, replace

import numpy as np

from survform.core.arrays import BoolArray, FloatArray, IntArray, sum_by
from survform.core.errors import SurvformError
from survform.core.risksets import EventTimes, RiskSets
from survform.cox.likelihood import RiskSetSums
from survform.cox.weighted_sets import WeightedSets
from survform.formula.evaluation.response import Times
from survform.formula.input.columns import take
from survform.formula.sample.sample import Sample

# The key, among a sample's extras, of the time of each row's competing event; inf if it has none.
COMPETING = "time of the competing event"


def extended(sample: Sample, cause: int) -> Sample:
    """Make one cause the event, and follow those with another until the last such event.

    This comes before after() and tcut() cut the rows, so that their clocks keep running.
    """
    times = sample.times
    assert times.cause is not None
    event = times.cause == cause
    competing = times.event & ~event
    exit = np.where(competing, np.maximum(times.exit, times.exit[event].max()), times.exit)
    entry = times.entry
    if entry is None and sample.time_terms and (times.exit == 0).any():
        entry = np.full(len(exit), -np.inf)  # the instant 0 counts, though its exits have moved on
    return replace(
        sample,
        response=Times(entry, exit, event),
        extras=sample.extras | {COMPETING: np.where(competing, times.exit, np.inf)},
    )


@dataclass(frozen=True)
class FollowUp:
    """The rows of an `extended` sample as they were observed: up to any competing event.

    Attributes
    ----------
    entry, exit : arrays
        An episode that lies after the competing event has no length.
    competing : array
        The time of the subject's competing event, or inf.
    failed, censored : bool arrays
        The rows that end in an event of any cause, and in the subject's censoring.
    """

    sample: Sample
    entry: FloatArray | None
    exit: FloatArray
    competing: FloatArray
    failed: BoolArray
    censored: BoolArray
    weights: FloatArray
    strata: IntArray | None

    @classmethod
    def of(cls, sample: Sample) -> "FollowUp":
        times, competing = sample.times, np.asarray(sample.extras[COMPETING])
        exit = np.minimum(times.exit, competing)
        entry = None if times.entry is None else np.minimum(times.entry, competing)
        failed = times.event | ((exit == competing) & (entry is None or entry < exit))
        last = np.bincount(sample.last_rows, minlength=len(sample)) > 0
        censored = last & ~times.event & (competing == np.inf)
        weights = sample.row_weights
        strata = None if sample.strata is None else sample.strata.codes
        return cls(sample, entry, exit, competing, failed, censored, weights, strata)

    def _sets(self, ending: BoolArray) -> RiskSets:
        """The risk sets at the times when some rows end."""
        size = len(self.sample.strata_levels)
        times = EventTimes.of(self.exit[ending], take(self.strata, ending), size)
        return RiskSets.of(self.entry, self.exit, ending, self.strata, times)

    def _by_failures(self) -> tuple[EventTimes, FloatArray]:
        """K at each time of failure, as the number at risk over all-cause survival just before.

        This is Geskus's (2011) product of the curves of censoring and of entry, with failures
        before censorings at a tie. So written, it is the same however a subject's rows are cut.
        """
        sets = self._sets(self.failed)
        at_risk = sets.total(self.weights)
        emptied = sets.total(np.ones(len(self.weights))) == sets.times.count
        steps = np.log1p(-np.where(emptied, 0, sets.dying(self.weights) / at_risk))
        segments = sets.times.segments
        self._check_survivors(sets, emptied)
        return sets.times, at_risk * np.exp(steps - segments.cumsum(steps))

    def _check_survivors(self, sets: RiskSets, emptied: BoolArray) -> None:
        """Refuse a weight that is infinite, because survival fell to 0 before others entered."""
        running, event = sets.times.segments.cumsum, self.sample.times.event
        competed = running(sets.dying((self.failed & ~event).astype(float))) > 0
        events = sets.dying(event.astype(float))
        if (bad := emptied & competed & (running(events, reverse=True) > events)).any():
            raise SurvformError(
                f"At time {sets.times.time[bad][0]:g} everyone at risk has an event, although "
                "others enter later, so the weights of finegray are infinite. Start the follow-up "
                "later, where enough are at risk."
            )

    def _by_censorings(self) -> tuple[EventTimes, FloatArray]:
        """K at each time of failure, as Kaplan and Meier's curve of censoring just before it.

        Those who fail at a time count among those who could be censored then, as in cmprsk.
        """
        sets = self._sets(self.failed | self.censored)
        share = sets.dying(self.weights * self.censored) / sets.total(self.weights)
        steps = np.log1p(-np.where(share < 1 - 1e-12, share, 0))  # nothing follows a share of 1
        return sets.times, np.exp(sets.times.segments.cumsum(steps) - steps)

    def risk_sets(self, geskus: bool) -> WeightedSets:
        """The subdistribution's risk sets, with the weights of either method."""
        grid, observed = self._by_failures() if geskus else self._by_censorings()
        times, rows = self.sample.event_times(), self.sample.times
        own = RiskSets.of(self.entry, self.exit, rows.event, self.strata, times)
        since = self.exit if rows.entry is None else np.maximum(rows.entry, self.exit)
        lingering = RiskSets.of(since, rows.exit, np.zeros_like(rows.event), self.strata, times)
        stays = lingering.first < lingering.stop
        row_factor = np.zeros(len(stays))
        row_factor[stays] = (
            1 / observed[grid.after(self.competing[stays], take(self.strata, stays)) - 1]
        )
        time_factor = observed[grid.after(times.time, times.stratum) - 1]
        return WeightedSets(
            times, own.first, own.stop, own.event, lingering, row_factor, time_factor
        )

    def censoring_scores(self, state: RiskSetSums) -> FloatArray:
        """Each row's effect on the score through the curve of censoring: Fine and Gray's psi.

        A censoring at u changes the weights of the pairs of a competing event before u and an
        event time from u on. Those pairs are all the pairs of the competing events before u, less
        all the pairs of the event times before u.
        """
        model, steps, sets = state.likelihood, state.steps, state.likelihood.sets
        assert isinstance(sets, WeightedSets)
        risk, hazard = model.weighted(state.risk), steps.hazard
        by_row = model.x * sets.lingering_sums(hazard)[:, None]
        by_row -= sets.lingering_sums(steps.hazard_mean, hazard)
        s0, s1 = sets.lingering_totals(risk, model.x)
        by_time = s1 * hazard[:, None] - s0[:, None] * steps.hazard_mean

        ends = self._sets(self.failed | self.censored)
        grid, stays = ends.times, sets.row_factor > 0
        competed = grid.after(self.competing[stays], take(self.strata, stays)) - 1
        changes = sum_by(competed, by_row[stays] * risk[stays, None], len(grid))
        changes[grid.after(sets.times.time, sets.times.stratum) - 1] -= by_time
        at_risk = ends.total(self.weights)
        effect = (grid.segments.cumsum(changes) - changes) / at_risk[:, None]
        censoring = ends.dying(self.weights * self.censored) / at_risk
        scores = -ends.accumulate(effect * censoring[:, None])
        scores[self.censored] += effect[ends.stop[self.censored] - 1]
        return scores
