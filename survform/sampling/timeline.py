"""`timeline`: each subject's follow-up as a line, and the sampling of a cohort."""

from typing import TYPE_CHECKING, Any, Literal

import numpy as np
import pandas as pd

from survform.core.errors import SurvformError, strict_keywords
from survform.core.labels import LabelMap, label_of
from survform.curves.groups import legend_labels
from survform.curves.reading import time_label
from survform.formula.arguments import Data, PerRow
from survform.formula.evaluation.design import Accepts
from survform.formula.input.source import Source
from survform.formula.prepare import prepare
from survform.formula.sample.sample import Sample
from survform.plots.timeline import draw_timeline
from survform.sampling.cohort import flag

if TYPE_CHECKING:
    from matplotlib.axes import Axes

TIMELINE = Accepts("timeline", specials=("strata", "after", "tcut"))
SET_COLUMNS = ("set", "case", "time", "row")
MOST_LINES = 300


@strict_keywords
def timeline(
    formula: str,
    data: Data,
    ax: "Axes | None" = None,
    *,
    sampled: PerRow | Data | None = None,
    id: str | None = None,
    sort: bool = True,
    labels: LabelMap = None,
    subset: PerRow | None = None,
    missing: Literal["drop", "raise"] = "drop",
    timefix: bool = True,
) -> "Axes":
    """Draw a line for each subject, from entry to the event or the censoring.

    Parameters
    ----------
    formula : str
        The terms colour the lines, and `after()` changes the colour along one. With `censored=`,
        each cause has a mark of its own.
    data : DataFrame
        A cohort, or the result of `sample_ncc` or `sample_case_cohort`, whose controls or
        subcohort are then marked. Of more than 300 subjects, evenly spaced ones are drawn.
    ax : Axes, optional
        The axes to draw on. By default a new figure is made.
    sampled : DataFrame or str, optional
        To show a sample within its whole cohort: what either sampler drew from `data`, or the
        column that marks a subcohort.
    id : str, optional
        The column that joins one subject's rows, and names the line.
    sort : bool
        Order the lines by group and then by exit; otherwise as in the data.
    labels : dict, optional
        The text for each column.
    subset, missing, timefix
        As in `coxph`.

    Returns
    -------
    Axes

    References
    ----------
    Breslow, N. (1979). Statistical methods for censored survival data. Environmental Health
    Perspectives 32, 181-192, Figure 1.

    Examples
    --------
    >>> import survform as sf
    >>> ax = sf.timeline("Surv(days, dc != 2) ~ 1", sf.datasets.load("melanoma").head(12))
    >>> ax.get_legend_handles_labels()[1]
    ['Event', 'Censored']
    """
    data, sets, subcohort = _sampling(Source(data, "timeline").frame(), sampled)
    options: dict[str, Any] = {"subset": subset, "missing": missing, "timefix": timefix}
    sample = prepare(formula, data, TIMELINE, columns={"id": id, "subcohort": subcohort}, **options)
    groups, times = sample.groups(strata=True), sample.times
    lines = pd.DataFrame({"who": sample.subject, "line": groups.codes, "row": sample.rows})
    lines = lines.assign(start=times.start, stop=times.exit, subcohort=flag(sample, "subcohort"))
    lines = lines.assign(name=sample.labels() if sample.id is None else sample.column(sample.id))
    lines = lines.assign(kind=_endings(sample, labels)).sort_values("stop", kind="stable")

    ends = {key: (key, "last") for key in ("stop", "name")}
    subjects = lines.groupby("who").agg(line=("line", "first"), row=("row", "min"), **ends)
    everyone = subjects.sort_values(["line", "stop", "row"] if sort else "row")
    shown = everyone.iloc[:: -(-len(everyone) // MOST_LINES)]
    lines = lines.assign(y=shown.index.get_indexer(lines["who"])).query("y >= 0")
    marks = lines[(lines["kind"] != "Censored") | ~lines.duplicated("who", keep="last")]
    marks = marks.assign(time=marks["stop"], set=np.nan)
    marks = marks.sort_values("kind", key=lambda kind: kind == "Censored", kind="stable")
    if sets is not None:
        members = sets.merge(lines[["row", "y"]].drop_duplicates(), on="row")
        members["kind"] = members["case"].map({0: "Control"})
        marks = pd.concat([marks, members])
    titles = {
        "x": label_of(
            sample.design.response.parts["exit"].label, labels, time_label(sample.design)
        ),
        "y": label_of(id or "Subject", labels),
        "note": f"{len(shown):,} of the {len(everyone):,} subjects" * (len(shown) < len(everyone)),
    }
    legend = legend_labels(groups.levels, labels)
    return draw_timeline(lines, marks, [str(name) for name in shown["name"]], legend, titles, ax)


def _endings(sample: Sample, labels: LabelMap) -> Any:
    """How each row ends, in words."""
    times = sample.times
    if times.cause is None:
        return np.where(times.event, "Event", "Censored")
    status = sample.design.response.parts["event"].label
    names = [label_of(f"{status}={cause}", labels) for cause in times.causes]
    return np.array([*names, "Censored"])[times.cause]


def _sampling(data: pd.DataFrame, sampled: Any) -> tuple[pd.DataFrame, pd.DataFrame | None, Any]:
    """The subjects' rows; any matched sets, with positions among those; and any subcohort."""
    if sampled is None and {*SET_COLUMNS, "at_risk"} <= {*data}:
        # The sets repeat people, and have renamed the columns that were in their way.
        sets, own = data[list(SET_COLUMNS)], {f"{n}_": n for n in SET_COLUMNS if f"{n}_" in data}
        data = data[~sets["row"].duplicated().to_numpy()]
        positions = pd.Index(data["row"]).get_indexer(sets["row"])
        data = data.drop(columns=list(own.values())).rename(columns=own)
        return data, sets.assign(row=positions), None
    if sampled is None:
        return data, None, "subcohort" if {"subcohort", "cohort_size"} <= {*data} else None
    if not isinstance(sampled, pd.DataFrame):
        return data, None, sampled
    if {*SET_COLUMNS} <= {*sampled} and (rows := sampled["row"]).isin(range(len(data))).all():
        if data.index[rows].equals(sampled.index):
            return data, sampled[list(SET_COLUMNS)], None
    elif "subcohort" in sampled and data.index.is_unique and sampled.index.isin(data.index).all():
        return data, None, data.index.isin(sampled.index[sampled["subcohort"].astype(bool)])
    raise SurvformError(
        "sampled= must be what sample_ncc() or sample_case_cohort() drew from these data, with "
        "their row labels, or the name of a column that marks the subcohort."
    )
