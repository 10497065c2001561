"""The counts of each group and interval: all that a life table or a GSK model needs of the rows."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from survform.core.arrays import FloatArray, IntArray, sum_by
from survform.core.errors import SurvformError, check_size, listed, warn
from survform.core.saving import saved, saved_as
from survform.core.segments import Segments
from survform.core.times import count_up_to, snap
from survform.curves.reading import check_table_weights, weight_notes
from survform.curves.runs import quotient
from survform.formula.evaluation.functions import checked_breaks
from survform.formula.evaluation.response import Counts
from survform.formula.evaluation.surv import refuse_rows
from survform.formula.input.groups import Groups
from survform.formula.sample.grouped_checks import table_order
from survform.formula.sample.plausibility import doubt_weights
from survform.formula.sample.sample import Sample
from survform.inference.variance import Variance, is_robust, robust_note

RESPONSES = ("right", "counting", "grouped")
FRACTIONAL = (
    "Some weights are not whole numbers. In a Grouped() table or with Dask they count as "
    "frequencies, so the standard errors do not hold for sampling or inverse-probability weights."
)


@saved
@dataclass(frozen=True)
class Exits:
    """The rows behind the counts, for a robust variance: each one's cell in `count_exits`."""

    cell: IntArray
    weights: FloatArray
    breaks: FloatArray
    variance: Variance
    df_design: int | None


@saved_as("Tally")
@dataclass(frozen=True)
class IntervalCounts:
    """Life-table rows, sorted by group and time. Groups need not share their intervals.

    Attributes
    ----------
    levels : DataFrame
        One row for each group.
    group : int array
        The group of each interval.
    counts : Counts
    notes : tuple of str
        What a reader should know of how the counts were made.
    rows : Exits or None
        If the variance is robust. All groups then have the same intervals.
    """

    levels: pd.DataFrame
    group: IntArray
    counts: Counts
    notes: tuple[str, ...] = ()
    rows: Exits | None = None

    @classmethod
    def of_exits(
        cls, levels: pd.DataFrame, breaks: FloatArray, exits: FloatArray
    ) -> "IntervalCounts":
        """From the sums of `count_exits`."""
        size, intervals = len(levels), len(breaks) - 1
        at_risk = exits.sum(axis=2)[:, ::-1].cumsum(axis=1)[:, :0:-1]
        withdrawn, died = exits[:, :-1].reshape(-1, 2).T
        start, end = np.tile(breaks[:-1], size), np.tile(breaks[1:], size)
        counts = Counts(start, end, at_risk.ravel(), died, withdrawn)
        return cls(levels, np.arange(size).repeat(intervals), counts)

    @cached_property
    def segments(self) -> Segments:
        """The run of intervals of each group."""
        return Segments.of(self.group, len(self.levels))

    @property
    def first(self) -> IntArray:
        """The position of each group's first interval."""
        return self.segments.bounds[:-1]

    @property
    def last(self) -> IntArray:
        """The position of each group's last interval."""
        return self.segments.bounds[1:] - 1

    @property
    def origins(self) -> FloatArray:
        """The time at which each group's table starts."""
        return self.counts.start[self.first]

    @property
    def sizes(self) -> FloatArray:
        """The number of patients in each group."""
        return self.counts.at_risk[self.first]

    @property
    def alive(self) -> FloatArray:
        """The number who are followed to the end of each interval."""
        counts = self.counts
        alive = counts.at_risk - counts.died - counts.withdrawn
        return np.where(alive > 1e-12 * counts.at_risk, alive, 0)  # fractions leave rounding

    @property
    def df_design(self) -> int | None:
        """A survey's degrees of freedom."""
        return None if self.rows is None else self.rows.df_design

    def of_people(self) -> "IntervalCounts":
        """The counts without any sampling weights."""
        if (rows := self.rows) is None:
            return self
        exits = np.bincount(rows.cell, minlength=2 * len(self.levels) * len(rows.breaks))
        return self.of_exits(
            self.levels, rows.breaks, exits.reshape(len(self.levels), -1, 2).astype(float)
        )

    def risk_covariance(self) -> FloatArray:
        """The robust covariance of q = died / effective, in all groups and intervals.

        Its derivative is (1 - q) / effective in a death, and -q / effective in the part of an
        interval that someone survives: a half if withdrawn in it, and all of it if followed on.
        """
        rows, counts, groups = self.rows, self.counts, len(self.levels)
        assert rows is not None
        n, width = len(rows.cell), len(rows.breaks)
        size = 2 * groups * width
        what = f"The robust variance of {groups:,} groups in {width - 1:,} intervals"
        check_size(4.0 * size**2, what, "Use fewer groups or breaks.")
        effective = (counts.at_risk - counts.withdrawn / 2).reshape(groups, 1, -1)
        q = quotient(counts.died.reshape(groups, 1, -1), effective)
        ahead = np.arange(width).repeat(2)[:, None] - np.arange(width - 1)
        died = (ahead == 0) & (np.arange(2 * width) % 2 == 1)[:, None]
        exposed = (ahead > 0) + (ahead == 0) * (1 + died) / 2
        slopes = sparse.block_diag(quotient(died - q * exposed, effective), format="csr")
        influence = sparse.csr_array((rows.weights, (np.arange(n), rows.cell)), (n, size))
        return slopes.T @ rows.variance.covariance(influence) @ slopes

    def labels(self, groups: IntArray) -> list[str]:
        """The names of the first few of some groups, for a message."""
        return Groups(groups, self.levels.iloc[groups[:6]]).labels

    def uneven_start(self) -> str:
        """A sentence on the tables that start later than others, if there are any."""
        origins = self.origins
        if not len(late := np.flatnonzero(origins > origins.min())):
            return ""
        return (
            f"The table of the group {listed(self.labels(late))} starts at {origins[late[0]]:g}, "
            f"and another at {origins.min():g}. Look for a first row that is absent, or was "
            "dropped for a missing count."
        )

    def merged(self, into: IntArray, levels: pd.DataFrame) -> "IntervalCounts":
        """The counts when each group is added to the group `into` of `levels`."""
        group = into[self.group]
        rows, counts = _added(group, self.counts)
        return IntervalCounts(levels, group[rows], counts)

    def resampled(self, rng: np.random.Generator) -> "IntervalCounts":
        """The counts of as many patients, drawn with replacement within each group."""
        counts, group = self.counts, self.group
        if (counts.table()[:, 2:] % 1).any() or self.rows is not None:
            raise SurvformError(
                "bootstrap() draws patients, so the counts must be whole numbers, "
                "and not sums of the weights of survey= or other sampling weights."
            )
        place = np.arange(len(group)) - self.first[group]
        exits = np.zeros((len(self.levels), place.max() + 2, 2))
        exits[group, place] = np.column_stack([counts.withdrawn, counts.died])
        exits[:, -1, 0] = self.alive[self.last]
        shares = exits.reshape(len(exits), -1) / self.sizes[:, None]
        drawn = rng.multinomial(self.sizes.astype(np.int64), shares).reshape(exits.shape)
        at_risk = drawn.sum(axis=2)[:, ::-1].cumsum(axis=1)[:, ::-1][group, place].astype(float)
        withdrawn, died = drawn[group, place].T.astype(float)
        return replace(self, counts=Counts(counts.start, counts.end, at_risk, died, withdrawn))


def count_exits(sample: Sample, groups: Groups, breaks: FloatArray) -> FloatArray:
    """The withdrawals and deaths of each group and interval; additive over blocks of rows.

    The shape is (groups, intervals + 1, 2). The extra interval holds all who reach the last break.
    """
    shape = (len(groups), len(breaks), 2)
    what = f"A life table of {len(groups):,} groups and {len(breaks) - 1:,} intervals"
    check_size(20 * len(groups) * len(breaks), what, "Use fewer groups or breaks.")
    cell = _exit_cells(sample, groups, breaks)
    return np.bincount(cell, sample.weights, np.prod(shape)).astype(float).reshape(shape)


def _exit_cells(sample: Sample, groups: Groups, breaks: FloatArray) -> IntArray:
    times, tolerance = sample.times, sample.design.tolerance
    if times.entry is not None:
        refuse_rows(
            times.start > breaks[0] + tolerance,
            sample.labels,
            f"A life table follows everyone from its first break, {breaks[0]:g}, but entry is later",
            "For delayed entry use survfit(), pyears() or coxph(). If a subject's follow-up is "
            "merely cut into rows, give id=.",
        )
    interval = count_up_to(breaks, snap(times.exit, breaks, tolerance)) - 1
    refuse_rows(
        interval < 0,
        sample.labels,
        f"Follow-up ends before the first break, {breaks[0]:g},",
        "Start the breaks earlier, or leave those rows out with subset=.",
    )
    return (groups.codes * len(breaks) + interval) * 2 + times.event


def tally_of(
    sample: Sample,
    grouping: Callable[[Sample], Groups],
    breaks: Any,
    caller: str,
    robust: bool | None,
    pool: bool = False,
) -> IntervalCounts:
    """Count patients between the breaks, or check the counts of a published table.

    With `pool`, several published tables that fall in one group are added up.
    """
    doubt_weights(sample, robust)
    grouped = sample.design.response.kind == "grouped"
    if asked := "robust=True" if robust else "cluster()" * bool(sample.design.role("cluster")):
        if grouped:
            raise SurvformError(f"{asked} needs a row for each person, and not a Grouped() table.")
        sample.in_memory(asked)
    if grouped:
        if breaks is not None:
            raise SurvformError("breaks= does not apply to Grouped(), which has its own intervals.")
        tally = _published(sample, grouping(sample), pool)
    else:
        breaks = table_breaks(breaks, caller)
        levels, exits = sample.sum_by_groups(grouping, count_exits, breaks)
        tally = IntervalCounts.of_exits(levels, breaks, exits)
    if tally.origins.any():
        starts = listed((f"{start:g}" for start in np.unique(tally.origins)), quote=False)
        note = f"Survival is conditional on reaching the start of the table: {starts}."
        tally = replace(tally, notes=(*tally.notes, note))
    if not is_robust(sample, robust):
        return tally
    if grouped or not isinstance(sample, Sample):
        warn(FRACTIONAL)
        return replace(tally, notes=(*tally.notes, FRACTIONAL))
    groups = grouping(sample)
    cell, variance = _exit_cells(sample, groups, breaks), Variance.of(sample)
    rows = Exits(cell, sample.row_weights, breaks, variance, sample.df_design)
    notes = (*tally.notes, *weight_notes(sample), robust_note(sample, groups))
    return replace(tally, notes=notes, rows=rows)


def table_breaks(breaks: Any, caller: str) -> FloatArray:
    """The boundaries of the intervals; only the last may be infinite."""
    if breaks is None:
        raise SurvformError(
            f"{caller} needs breaks= with a Surv() response: the boundaries of the intervals, such as "
            "breaks=[0, 1, 2, 5]."
        )
    values = checked_breaks(breaks, caller)
    if np.isinf(values[0]):
        raise SurvformError(f"The first break of {caller} must be finite: it is usually 0.")
    return values


def _published(sample: Sample, groups: Groups, pool: bool) -> IntervalCounts:
    counts = sample.counts
    if sample.weights is not None:
        scaled = sample.weights * counts.table()[:, 2:].T
        counts = Counts(counts.start, counts.end, *scaled)
    if pool:
        rows, added = _added(groups.codes, counts)
        if len(rows) < len(sample) and _carries_over(sample.take(rows), groups.codes[rows], added):
            note = "Tables that fall in one group were added up; groups= keeps them apart."
            return IntervalCounts(groups.levels, groups.codes[rows], added, (note,))
    order = table_order(sample, groups.codes)
    check_table_weights(sample, groups.codes)
    return IntervalCounts(groups.levels, groups.codes[order], counts.take(order))


def _carries_over(sample: Sample, group: IntArray, counts: Counts) -> bool:
    """Whether the sums form life tables. If not, the error should show the rows as given."""
    try:
        table_order(replace(sample, response=counts), group)
    except SurvformError:
        return False
    return True


def _added(group: IntArray, counts: Counts) -> tuple[IntArray, Counts]:
    """One row for each distinct group and interval, in order, and the sums of their counts."""
    order = np.lexsort((counts.end, counts.start, group))
    keys = np.column_stack([group, counts.start, counts.end])[order]
    new = np.append(True, (keys[1:] != keys[:-1]).any(axis=1))
    rows = order[new]
    sums = sum_by(np.cumsum(new) - 1, counts.table()[order, 2:], len(rows))
    return rows, Counts(counts.start[rows], counts.end[rows], *sums.T)
