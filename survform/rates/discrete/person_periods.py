"""Person-periods: a row for each interval in which a person, or a row of a life table, is at risk."""

from dataclasses import replace

import numpy as np

from survform.core.arrays import FloatArray, IntArray, sum_by
from survform.core.episodes import Clock, split
from survform.core.errors import SurvformError, warn
from survform.curves.runs import quotient
from survform.formula.evaluation.response import Counts, Times
from survform.formula.evaluation.surv import refuse_rows
from survform.formula.input.columns import take
from survform.formula.sample.covariate_patterns import find_patterns
from survform.formula.sample.episodes import read_at, report_outside
from survform.formula.sample.grouped_checks import check_counts
from survform.formula.sample.omitted import Omitted
from survform.formula.sample.sample import Sample
from survform.formula.sample.term_checks import check_timed
from survform.rates.cells import covariates

# How much of an interval is survived by one who is censored inside it.
SHARES = {"half": 0.5, "full": 1.0, "none": 0.0}
INTERVAL, SURVIVED = "interval", "survived"  # among a sample's extras


def table_breaks(sample: Sample) -> FloatArray:
    """The boundaries of a life table's intervals, which must be the same for all its groups."""
    counts = sample.counts
    breaks = np.unique([counts.start, counts.end])
    wide = np.searchsorted(breaks, counts.end) > np.searchsorted(breaks, counts.start) + 1
    remedy = "All groups need the same intervals: merge the narrower ones."
    refuse_rows(wide, sample.labels, "The interval spans a boundary of another row's", remedy)
    return breaks


def person_periods(sample: Sample, breaks: FloatArray, withdrawals: str) -> Sample:
    """Rows within one interval each, with its number and how many survive it as extras."""
    share = SHARES[withdrawals]
    if isinstance(sample.response, Counts):
        if sample.design.timed:
            raise SurvformError(
                "discrete_hazard cannot use after(), tcut() or tt() with Grouped(). For an effect "
                "that changes with the interval, use the column of its start, as in x:C(start)."
            )
        check_counts(sample)
        counts = sample.counts
        survived = np.maximum(counts.at_risk - counts.died - (1 - share) * counts.withdrawn, 0)
        interval = np.searchsorted(breaks, counts.start)
        return replace(sample, extras={INTERVAL: interval, SURVIVED: survived})

    sample = _cut(sample, breaks)
    times, interval, slack = sample.times, sample.extras[INTERVAL], sample.design.tolerance
    early = times.exit < breaks[interval + 1] - slack
    late = (times.start > breaks[interval] + slack) & (sample.design.response.kind == "counting")
    if withdrawals == "full":
        remedy = 'withdrawals="full" has no rule for that: use "half", or put a break there.'
        refuse_rows(late, sample.labels, "Follow-up begins inside an interval", remedy)
    # One who enters inside an interval lacks what one who leaves there has, so that a row which
    # is cut in two counts as it did whole.
    survived = np.where(early, share * (times.exit > times.start), 1) * ~times.event - share * late
    sample = replace(sample, extras={INTERVAL: interval, SURVIVED: survived})
    if sample.design.timed:
        sample = read_at(sample, just_after(breaks, slack)[interval])
        report_outside(sample.omitted, len(sample))
        ends = breaks[sample.extras[INTERVAL] + 1]
        sample = replace(sample, now=ends)
        check_timed(replace(sample, response=replace(sample.times, exit=ends)))
    return sample


def without_debts(sample: Sample, cell: IntArray) -> Sample:
    """The person-periods, with no fewer than 0 survivors among those alike in `cell` and covariates.

    One who enters inside an interval and dies there has less than none. If nobody alike makes that
    up, the likelihood grows without bound with this person's hazard, so the debt is forgiven.
    """
    survived = sample.extras[SURVIVED]
    if survived.min() >= 0:
        return sample
    offset = [] if sample.offset is None else [sample.offset]
    alike, examples = find_patterns([cell, *offset, *covariates(sample)], len(sample))
    credit, debt = (
        sum_by(alike, sample.row_weights * np.maximum(side, 0), len(examples))
        for side in (survived, -survived)
    )
    covered = np.minimum(quotient(credit, debt), 1)[alike]
    survived = np.where(survived < 0, survived * covered, survived)
    return replace(sample, extras=sample.extras | {SURVIVED: survived})


def just_after(breaks: FloatArray, tolerance: float) -> FloatArray:
    """When after() and tcut() are read in each interval: later would use what is not yet known."""
    return breaks[:-1] + 2 * tolerance + 1e-12 * np.abs(breaks[np.isfinite(breaks)]).max() + 1e-290


def _cut(sample: Sample, breaks: FloatArray) -> Sample:
    """The follow-up cut at the breaks, less what lies outside them."""
    times, clock = sample.times, Clock(np.zeros(len(sample)), breaks)
    pieces = split(times.start, times.exit, [clock], sample.design.tolerance)
    rows, interval = pieces.rows, pieces.bands[0] - 1
    event = times.event[rows] & pieces.last
    periods = replace(
        sample,
        response=Times(pieces.entry, pieces.exit, event, causes=times.causes),
        weights=take(sample.weights, rows),
        extras={INTERVAL: interval},
        owner=rows,
    )
    inside = (interval >= 0) & (interval < len(breaks) - 1)
    if inside.all():
        return periods
    if not inside.any():
        raise SurvformError(
            f"All the follow-up lies outside the breaks, {breaks[0]:g} to {breaks[-1]:g}. They are in "
            "the response's unit of time."
        )
    kept = periods.take(inside)
    events, gone = periods.n_events - kept.n_events, sample.nobs - kept.nobs
    note = (
        f"Follow-up outside the breaks, {breaks[0]:g} to {breaks[-1]:g}, is left out, with "
        f"{events:,.0f} events."
    )
    if events or gone:
        warn(note)
    omitted = sample.omitted + Omitted(gone, {"wholly outside the breaks": gone} if gone else {})
    design = replace(sample.design, notes=(*sample.design.notes, note))
    return replace(kept, omitted=omitted, design=design)
