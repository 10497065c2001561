"""The rows that id= joins into subjects: what they must obey, and undoing their cuts."""

from dataclasses import replace
from typing import Any

import numpy as np

from survform.core.arrays import BoolArray, FloatArray, IntArray
from survform.core.errors import SurvformError, listed
from survform.formula.evaluation.design import Accepts
from survform.formula.evaluation.functions import Coded
from survform.formula.evaluation.response import Counts, Intervals, Times
from survform.formula.input.columns import is_factor, is_missing
from survform.formula.sample.sample import Sample

ROWS_AS_SUBJECTS = "Standard errors take each row as a subject. If one has several, give id=."
FINAL = (
    "{name} takes each event as final, so its result is not the probability of a state. Keep "
    "each subject's rows up to the first event only, or use statefit() or statecox()."
)


def refuse_subjects(sample: Sample, rows: Any, problem: str, remedy: str) -> None:
    """Raise an error that names the subjects of some rows, if there are any."""
    if len(subjects := np.unique(sample.subject[rows])):
        assert sample.id is not None
        names = listed(sample.subjects.levels.iloc[subjects, 0])
        count = f"{len(subjects):,} subject{'s' * (len(subjects) > 1)}"
        raise SurvformError(f"{problem}, for {count}: {sample.id.label} {names}. {remedy}")


def _neighbours(sample: Sample) -> tuple[IntArray, IntArray]:
    """The pairs of a row and the same subject's next."""
    order = sample.in_order
    same = np.diff(sample.subject[order]) == 0
    return order[:-1][same], order[1:][same]


def _span(response: Times | Intervals) -> tuple[FloatArray, FloatArray]:
    """From when to when each row's subject is followed; -inf is from the origin."""
    if isinstance(response, Times):
        end = response.exit
    else:
        end = np.where(np.isfinite(response.right), response.right, response.left)
    return np.full(len(end), -np.inf) if response.entry is None else response.entry, end


def check_subjects(sample: Sample, accepts: Accepts) -> None:
    """Refuse rows that cannot be one person's."""
    response = sample.response
    if isinstance(response, Counts):
        raise SurvformError("id= joins a subject's rows, and a Grouped() table has no subjects.")
    if sample.n_subjects == len(sample):
        return
    earlier, later = _neighbours(sample)
    if isinstance(response, Times | Intervals):
        start, end = _span(response)
        remedy = "A subject is at risk in one row at a time: write Surv(entry, exit, event)."
        if response.entry is not None:
            remedy = "A subject is at risk in one row at a time: correct or drop those rows."
        if "cluster" in accepts.specials:
            remedy += (
                " If the rows are meant to be at risk together, as two eyes or gap times are, "
                "write cluster() in the formula in place of id=."
            )
        refuse_subjects(sample, later[start[later] < end[earlier]], "Follow-up overlaps", remedy)
    if accepts.final_events:
        after, remedy = later[response.events[earlier] > 0], FINAL.format(name=accepts.name)
        refuse_subjects(sample, after, "Rows go on from an event", remedy)
    if not any(e.uses.timed for e in sample.design.role("cluster")) and sample.cluster is not None:
        check_nested(sample, sample.cluster, "cluster()")


def check_nested(sample: Sample, units: IntArray, name: str) -> None:
    """Refuse a subject whose rows are in several independent units."""
    moved = units != units[sample.first_rows][sample.subject]
    remedy = "Those are independent, so each must hold whole subjects."
    refuse_subjects(sample, moved, f"{name} changes between rows", remedy)


def joined(sample: Sample) -> Sample:
    """One row for each run of a subject's rows in which nothing happens and no term changes."""
    times = sample.response
    if not isinstance(times, Times) or times.entry is None:
        return sample
    earlier, later = _neighbours(sample)
    cut = ~times.event[earlier] & (times.exit[earlier] == times.entry[later])
    timed = (name for e in sample.design.expressions if e.uses.timed for name in e.uses.direct)
    columns = [*sample.known.values(), *sample.extras.values(), sample.weights]
    columns += [sample.frame.columns.get(name) for name in timed]
    columns += [term.clock.value for term in sample.time_terms.values()]
    for column in (column for column in columns if column is not None):
        cut &= _alike(column.factor if isinstance(column, Coded) else column, earlier, later)
    begins, ends = np.ones((2, len(sample)), dtype=bool)
    begins[later[cut]] = ends[earlier[cut]] = False
    order, entry = sample.in_order, times.entry.copy()
    entry[order[ends[order]]] = times.entry[order[begins[order]]]
    from_origin = not entry[ends].any()
    return replace(sample, response=replace(times, entry=None if from_origin else entry)).take(ends)


def _alike(column: Any, first: IntArray, second: IntArray) -> BoolArray:
    values, missing = column.codes if is_factor(column) else column, is_missing(column)
    same = np.array(missing[first] & missing[second])
    known = ~missing[first] & ~missing[second]
    equal = np.asarray(values[first[known]] == values[second[known]], dtype=bool)
    same[known] = equal.all(axis=tuple(range(1, equal.ndim)))
    return same
