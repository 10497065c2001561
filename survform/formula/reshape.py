"""Start-stop rows to look at or export: `survsplit` and `tmerge`."""

from collections.abc import Sequence
from typing import Any, Literal

import numpy as np
import pandas as pd

from survform.core.arrays import IntArray, expand
from survform.core.errors import SurvformError, collected_warnings, listed, strict_keywords, warn
from survform.core.risksets import EventTimes
from survform.core.times import distinct, snap
from survform.formula.arguments import Data, PerRow, RowWeights, row_options
from survform.formula.evaluation.design import Accepts
from survform.formula.evaluation.evaluate import Evaluator
from survform.formula.evaluation.operators import is_text
from survform.formula.evaluation.response import Times
from survform.formula.evaluation.surv import in_units, refuse_rows
from survform.formula.input.columns import Column, as_factor, clean, is_missing, numbers
from survform.formula.input.groups import spelling
from survform.formula.input.source import Source
from survform.formula.prepare import prepare
from survform.formula.sample.sample import Sample


@strict_keywords
def survsplit(
    formula: str,
    data: Data,
    *,
    weights: RowWeights | None = None,
    id: PerRow | None = None,
    subset: PerRow | None = None,
    missing: Literal["drop", "raise"] = "drop",
    timefix: bool = True,
) -> pd.DataFrame:
    """Cut follow-up into the episodes that `after()` and `tcut()` make.

    Every function does this by itself; use this one to see or to export the episodes.

    Parameters
    ----------
    formula : str
        A `Surv()` response and any terms.
    data : DataFrame
    weights, id, subset, missing, timefix
        As in `coxph`. Weights that are not a column are returned as `weights`.

    Returns
    -------
    DataFrame
        One row an episode, under the label of the row it came from: the data's columns, then
        `entry, exit, event` (and `cause`, for a coded status) in place of the response's own
        columns, then each `after()` and `tcut()` under its own name. Another column that has one
        of those four names gains a trailing `_`.

    Examples
    --------
    >>> import survform as sf
    >>> data = {"days": [10, 4], "dead": [1, 1], "wait": [3, None]}
    >>> sf.survsplit("Surv(days, dead) ~ after(wait)", data)
       wait  entry  exit  event  after(wait)
    0   3.0    0.0   3.0      0            0
    0   3.0    3.0  10.0      1            1
    1   NaN    0.0   4.0      1            0
    """
    accepts = Accepts("survsplit", specials=("strata", "cluster", "offset", "after", "tcut"))
    sample = prepare(formula, data, accepts, **row_options(locals()))
    if instant := int((sample.times.start == sample.times.exit).sum()):
        warn(
            f"{instant} rows end at time 0, and become episodes (0, 0], which a model of start-stop "
            "rows drops. Put the time terms in the model's own formula to keep them."
        )
    source = Source(data)
    added = {sample.time_terms[key].label: column for key, column in sample.bands.items()}
    if weights is not None and not (isinstance(weights, str) and weights in source):
        added["weights"] = sample.weights
    return _episode_frame(sample, source, sample.rows, sample.times, added)


@strict_keywords
def tmerge(
    formula: str,
    data: Data,
    visits: Data,
    *,
    id: str,
    time: str,
    columns: Sequence[str] | None = None,
    subset: PerRow | None = None,
    missing: Literal["drop", "raise"] = "drop",
    timefix: bool = True,
) -> pd.DataFrame:
    """Make start-stop rows from a table of visits, carrying each value forward.

    A value measured at time s holds for t > s, until a later visit has one. Before a subject's
    first value it is that of the column of the same name in `data`, or missing.

    Parameters
    ----------
    formula : str
        The follow-up, such as "Surv(days, dead) ~ 1".
    data : DataFrame
        One row a subject, or start-stop rows, such as an earlier result.
    visits : DataFrame
        One row a visit, in any order.
    id : str
        The column of both tables that identifies the subject.
    time : str
        The column of `visits` with their time: on the scale of the response's columns, so dates
        for a dated response.
    columns : list of str, optional
        The columns of `visits` to carry forward. The default is all the others.
    subset, missing, timefix
        As in `coxph`; they apply to `data`, and `missing` also to a visit's id and time.

    Returns
    -------
    DataFrame
        As from `survsplit`, with the visits' columns last.

    Examples
    --------
    >>> import survform as sf
    >>> people = {"id": [1, 2], "days": [10, 4], "dead": [1, 0]}
    >>> visits = {"id": [1, 1, 2], "day": [0, 6, 0], "sbp": [120, 150, 135]}
    >>> sf.tmerge("Surv(days, dead) ~ 1", people, visits, id="id", time="day")
       id  entry  exit  event  sbp
    0   1    0.0   6.0      0  120
    0   1    6.0  10.0      1  150
    1   2    0.0   4.0      0  135
    """
    source, seen = Source(data, "tmerge"), Source(visits, "tmerge")
    names = [name for name in seen.names if name not in (id, time)] if columns is None else columns
    names = [names] if isinstance(names, str) else names
    seen = _placed(seen, (id, time), names, missing)
    _ = source[id]  # it must be a column, and no expression
    sample = prepare(formula, data, Accepts("tmerge"), **row_options(locals()))
    subject, visit_subject, n_subjects = _subjects(sample, source, seen, id)
    when = _visit_times(sample, seen, time, subject, visit_subject)
    order = np.flatnonzero(visit_subject >= 0)
    order = order[np.lexsort((when[order], visit_subject[order]))]
    repeated = np.zeros(len(seen), dtype=bool)
    repeated[order[1:]] = (np.diff(when[order]) == 0) & (np.diff(visit_subject[order]) == 0)
    refuse_rows(
        repeated, seen.index.__getitem__, "A subject has two visits at one time", "Merge them."
    )

    # Each subject's visits are numbered like a stratum's event times.
    grid = EventTimes(
        when[order], visit_subject[order], np.ones(len(order), dtype=np.intp), n_subjects
    )
    times = sample.times
    first = grid.after(times.start, subject)
    inside = np.maximum(grid.after(np.nextafter(times.exit, -np.inf), subject) - first, 0)
    row, step = expand(inside + 1)
    latest, last = first[row] + step - 1, step == inside[row]
    cuts = np.append(grid.time, np.nan)
    episodes = Times(
        np.where(step == 0, times.start[row], cuts[latest]),
        np.where(last, times.exit[row], cuts[latest + 1]),
        times.event[row] & last,
        None if times.cause is None else np.where(last, times.cause[row], -1),
        times.causes,
    )
    latest[latest < grid.segments.bounds[subject[row]]] = -1
    carried = {}
    for name in names:
        measured = seen[name].mask(is_missing(clean(seen[name], name)))  # blank text is no value
        values = measured.iloc[order].groupby(grid.stratum).ffill().reset_index(drop=True)
        carried[name] = values.reindex(latest).reset_index(drop=True)
        if name in source:
            baseline = source[name].iloc[sample.rows[row]].reset_index(drop=True)
            carried[name] = (
                carried[name].astype(object).mask(carried[name].isna(), baseline).infer_objects()
            )
    added = {name: values.array for name, values in carried.items()}
    return _episode_frame(sample, source, sample.rows[row], episodes, added)


def _placed(seen: Source, keys: Sequence[str], names: Sequence[str], missing: str) -> Source:
    """The visits that have a subject and a time. A melted wide table has many that have not."""
    lost = np.zeros(len(seen), dtype=bool)
    with collected_warnings():  # given when the columns are read for use
        for key in keys:
            lost |= is_missing(clean(seen[key], key))
            if missing == "raise":
                message = f"{key} is missing among the visits"
                refuse_rows(
                    lost, seen.index.__getitem__, message, 'missing="drop" leaves them out.'
                )
        if not lost.any():
            return seen
        held = lost & np.any([~is_missing(clean(seen[name], name)) for name in names], axis=0)
    if held.any():
        warn(
            f"{held.sum()} visits hold a value, but are left out because their {' or '.join(keys)} "
            f"is missing: rows {listed(seen.index[held])}."
        )
    return Source(seen.frame()[~lost])


def _identifiers(column: Column) -> Any:
    """Identifiers as objects that are equal whether they were written as 7, 7.0 or "7"."""
    factor = as_factor(column)
    return np.array([*map(spelling, factor.categories), None], dtype=object)[factor.codes]


def _subjects(
    sample: Sample, source: Source, seen: Source, id: str
) -> tuple[IntArray, IntArray, int]:
    """Number the subjects of the rows and of the visits; -1 for a visit that is not needed."""
    own, theirs = clean(source[id], id), clean(seen[id], id)
    given = np.asarray(theirs)
    if own.dtype != theirs.dtype and not (is_text(pd.Series(own)) and is_text(pd.Series(theirs))):
        own, theirs = _identifiers(own), _identifiers(theirs)
    subject, known = pd.factorize(np.asarray(own)[sample.rows])
    strangers = ~pd.Index(np.asarray(theirs)).isin(np.asarray(own))
    if strangers.any():
        found = listed(pd.unique(given[strangers]))
        warn(
            f"{strangers.sum()} visits are left out, because their {id} is not in the data: {found}."
        )
    return subject, pd.Index(known).get_indexer(np.asarray(theirs)), len(known)


def _visit_times(
    sample: Sample, seen: Source, name: str, subject: IntArray, visit_subject: IntArray
) -> Any:
    """The visits on the analysis time scale."""
    design, when = sample.design, clean(seen[name], name)
    origin = None
    if "origin" in design.response.parts:
        origins = Evaluator(sample.frame, design.memory).vector(design.response.parts["origin"])
        origin = origins[np.unique(subject, return_index=True)[1]]
        refuse_rows(
            origin[subject] != origins, sample.labels, "The origin differs within a subject"
        )
        origin = origin[visit_subject]
    when = in_units(when, name, design.days, origin)
    if origin is not None and design.days is None:
        when = when - numbers(origin, "origin")
    own_times = np.concatenate([sample.times.start, sample.times.exit])
    return snap(when, distinct(own_times)[0], design.tolerance)


def _episode_frame(
    sample: Sample, source: Source, rows: IntArray, times: Times, added: dict[str, Any]
) -> pd.DataFrame:
    """The data's rows beside their episodes, without the columns that the episodes outdate."""
    design = sample.design
    response: dict[str, Any] = {
        "entry": times.start,
        "exit": times.exit,
        "event": times.event.astype(int),
    }
    if times.cause is not None:
        response["cause"] = pd.Categorical.from_codes(times.cause, list(times.causes))
    parts = design.response.parts
    stale = {name for role in parts.keys() - {"origin"} for name in parts[role].uses.names}
    needed = [*design.expressions, *([parts["origin"]] if "origin" in parts else [])]
    stale -= {name for expression in needed for name in expression.uses.names} - response.keys()
    frame = source.frame()
    frame = frame.loc[:, [name not in stale and name not in added for name in source.names]]
    spare = {name: f"{name}_" for name in response}
    if taken := [name for name in response if name in added or {name, spare[name]} <= set(frame)]:
        raise SurvformError(
            f"The episodes need the column names {listed(taken)}: rename the data's."
        )
    return frame.rename(columns=spare).iloc[rows].assign(**response, **added)
