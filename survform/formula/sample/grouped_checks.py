"""Checks that the counts of a published life table add up."""

import numpy as np

from survform.core.arrays import BoolArray, IntArray
from survform.core.errors import SurvformError
from survform.formula.input.columns import take
from survform.formula.input.groups import Groups
from survform.formula.sample.sample import Sample


def _refuse(sample: Sample, bad: BoolArray, problem: str) -> None:
    if not bad.any():
        return
    row, counts = np.flatnonzero(bad)[:1], sample.counts
    names = dict.fromkeys(name for e in sample.design.expressions for name in e.uses.names)
    columns = {
        k: take(v, row) for k, v in sample.frame.columns.items() if k in names and v.ndim == 1
    }
    group = f" of the group {Groups.of(columns, 1).labels[0]}" if columns else ""
    start, end, at_risk, died, withdrawn = counts.take(row).table()[0]
    raise SurvformError(
        f"In the interval [{start:g}, {end:g}){group} (row {sample.labels(row)[0]}: {at_risk:g} at "
        f"risk, {died:g} died, {withdrawn:g} withdrawn), {problem}."
    )


def check_counts(sample: Sample) -> None:
    """Refuse a row of a Grouped() table that is impossible in itself."""
    counts = sample.counts
    negative = np.minimum.reduce([counts.at_risk, counts.died, counts.withdrawn]) < 0
    _refuse(sample, negative, "a count is negative")
    _refuse(sample, counts.end <= counts.start, "the end is not after the start")
    _refuse(sample, counts.start < 0, "the start is negative")
    leaving = counts.died + counts.withdrawn
    _refuse(sample, leaving > counts.at_risk * (1 + 1e-9), "more leave than were at risk")


def table_order(sample: Sample, groups: IntArray) -> IntArray:
    """The order of the rows by group and time, after checking that each follows from the last."""
    order = np.lexsort((sample.counts.start, groups))
    counts = sample.counts.take(order)
    follows = groups[order][1:] == groups[order][:-1]

    def refuse(bad: BoolArray, problem: str) -> None:
        mask = np.zeros(len(order), dtype=bool)
        mask[order[1:]] = bad & follows
        _refuse(sample, mask, problem)

    refuse(
        counts.start[1:] < counts.end[:-1],
        "there is an overlap with the interval before. If the data hold several tables, put the "
        "columns that tell them apart in the formula",
    )
    refuse(counts.start[1:] > counts.end[:-1], "there is a gap since the interval before")
    remaining = (counts.at_risk - counts.died - counts.withdrawn)[:-1]
    refuse(
        np.abs(counts.at_risk[1:] - remaining) > 1e-9 * counts.at_risk[:-1],
        "the number at risk is not the number that the interval before leaves",
    )
    return order
