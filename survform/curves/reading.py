"""From a sample to the rows that curves are counted from, and what to tell the user about them."""

from typing import Any

import numpy as np
import pandas as pd

from survform.core.arrays import IntArray
from survform.core.errors import SurvformError, listed, warn
from survform.curves.counts import Counts, Rows
from survform.curves.groups import group_labels
from survform.curves.steps import as_times
from survform.formula.evaluation.design import Design
from survform.formula.evaluation.surv import DAYS, refuse_rows
from survform.formula.input.groups import Groups
from survform.formula.sample.sample import Sample

SPECIALS = ("strata", "cluster", "after", "tcut")
WEIGHTED = "The numbers at risk and of events are weighted."


def curve_groups(sample: Sample) -> Groups:
    """The groups that each get a curve."""
    return sample.groups(strata=True)


def rows_of(sample: Sample, groups: Groups, by_cause: bool = False) -> Rows:
    """The arrays that `Counts` takes; without `by_cause`, all causes are one."""
    times = sample.times
    entry, status, n_causes = times.entry, times.event, 1
    if entry is not None:  # follow-up that includes the instant 0 starts just before it
        entry = np.where(entry == -np.inf, -np.finfo(float).tiny, entry)
    if by_cause and times.cause is not None:
        status, n_causes = times.cause + 1, len(times.causes)  # type: ignore[assignment]
    return Rows(entry, times.exit, status, sample.weights, groups.codes, len(groups), n_causes)


def check_table_weights(sample: Sample, table: IntArray) -> None:
    """Refuse weights that would keep the rows of a Grouped() table from adding up."""
    if sample.weights is None:
        return
    usual = np.empty(table.max() + 1)
    usual[table] = sample.weights
    refuse_rows(
        sample.weights != usual[table],
        sample.labels,
        "A weight multiplies a whole Grouped() table, but differs from the rest of its table",
        "Give all the intervals of a table one weight.",
    )


def changes_group(sample: Sample) -> bool:
    """Whether a grouping term depends on time."""
    return any(f.uses.clocks for f in sample.design.side.factors if f.function != "strata")


def weight_notes(sample: Sample) -> list[str]:
    """The note by which tables and plots know that their counts are sums of weights."""
    return [WEIGHTED] * sample.first(lambda s: s.weights is not None)


def reaching(sample: Sample, start_time: float | None) -> tuple[Sample, float, list[str]]:
    """The rows that last until `start_time`, the time at which curves start, and notes on both."""
    notes = [*weight_notes(sample), *sample.omitted.notes]
    if start_time is None:
        return sample, float(sample.sum(lambda s: s.times.start.min(), combine=min)), notes
    if np.ndim(start_time):
        raise SurvformError(f"start_time={start_time!r} must be one time.")
    start = float(as_times(start_time, "start_time")[0])
    earliest, last = (
        start - sample.design.tolerance,
        sample.sum(lambda s: s.times.exit.max(), combine=max),
    )
    if last < earliest:
        raise SurvformError(f"start_time={start:g} is past the last follow-up, {last:g}.")
    reached = sample.where(lambda s: s.times.exit >= earliest)
    before, after = (group_labels(s.group_levels(curve_groups)) for s in (sample, reached))
    if len(after) < len(before):
        names = listed(pd.Index(before).difference(after, sort=False), quote=False)
        warn(f"There is no curve for {names}, where nobody is followed until start_time={start:g}.")
    notes = [f"Conditional on reaching time {start:g}.", *notes]
    return reached, min(start, reached.sum(lambda s: s.times.exit.min(), combine=min)), notes


def warn_of_empty_risk_sets(counts: Counts, groups: pd.DataFrame) -> None:
    """With delayed entry, everyone at risk may leave before the next subject enters."""
    if counts.entered is None:
        return
    runs = counts.runs
    to_come = runs.cumsum(counts.entered, reverse=True) > 0
    all_died = (counts.events > 0) & (counts.survivors == 0) & to_come
    all_left = (runs.following(counts.at_risk, 1) == 0) & to_come
    problems = [
        (all_died, "everyone at risk has an event, so survival falls to 0 and stays there"),
        (all_left, "nobody is left at risk, so events before the next entry are missed"),
    ]
    for cells, problem in problems:
        if cells.any():
            cell = np.flatnonzero(cells)[0]
            group = counts.group[cell]
            label = group_labels(groups.iloc[[group]])[0]
            others = len(np.unique(counts.group[cells])) - 1
            where = f" in {label}" if len(groups) > 1 else ""
            where += f" (and at some time in {others} more)" if others else ""
            warn(
                f"At time {counts.time[cell]:g}{where}, {problem}, although others enter later. "
                "Use start_time= to start where enough are at risk."
            )
            return


def time_label(design: Design) -> str:
    """A label for the time axis."""
    parts = design.response.parts
    if design.days is not None:
        unit = next(name for name, days in DAYS.items() if days == design.days)
        since = parts["origin"].label if "origin" in parts and parts["origin"].uses.names else ""
        return f"Time since {since} ({unit})" if since else f"Time ({unit})"
    name = parts["exit"].label if "exit" in parts else "time"
    if name.lower() in DAYS:
        return f"Time ({name.lower()})"
    return "Time" if name.lower() in ("time", "t", "stop", "exit", "futime") else name


def described(sample: Sample, name: str, notes: list[str]) -> dict[str, Any]:
    """What every set of curves prints about its origin."""
    return {
        "title": f"{name}: {sample.design.formula}",
        "notes": notes,
        "time_label": time_label(sample.design),
        "n_dropped": sample.omitted.rows,
        "df_design": sample.df_design,
    }
