"""From curves to the tidy tables that their plots are drawn from."""

from functools import partial
from typing import TYPE_CHECKING, Any, Literal, get_args

import numpy as np
import pandas as pd

from survform.core.arrays import FloatArray
from survform.core.errors import SurvformError, check_option, check_size
from survform.core.labels import LabelMap, time_axis
from survform.curves.bands import BAND_METHODS
from survform.curves.groups import legend_labels
from survform.curves.reading import WEIGHTED
from survform.curves.record import CurveRecord
from survform.curves.shapes import AT_START, Smooth, Values
from survform.curves.steps import Steps, as_times, each_with
from survform.plots.curves import AtRisk, draw_curves

if TYPE_CHECKING:
    from matplotlib.axes import Axes


Kind = Literal["survival", "failure", "cumhaz", "log-log"]

# Beyond these numbers of curves or marks, a default would only clutter the picture.
MOST_SHADED, MOST_TABULATED, MOST_MARKS = 4, 8, 500


def plot_survival(
    curves: CurveRecord,
    ax: "Axes | None",
    kind: Kind,
    limits: Any,
    marks: Any,
    at_risk: Any,
    labels: LabelMap,
) -> "Axes":
    """The body of `Curves.plot`."""
    check_option("kind", kind, get_args(Kind))
    check_option("limits", limits, [None, True, False, *BAND_METHODS])
    steps, start, loglog = curves.steps, curves.shape.start, kind == "log-log"
    if limits is None:
        limits = steps.size <= MOST_SHADED and not loglog
    lines = _lines(curves, kind, limits)
    lines["marked"] = _marked(steps, marks)
    if loglog:
        lines = lines[(lines["time"] > 0) & np.isfinite(lines["estimate"])]
        if at_risk is not None and at_risk is not False:
            raise SurvformError(
                'at_risk has no place under kind="log-log", whose axis is log time.'
            )
    else:
        first = AT_START["survival"] if kind == "survival" else 0.0
        lines = from_start(lines, steps.size, start, first)
    titles = {
        "survival": curves.label,
        "failure": "Cumulative probability of the event",
        "cumhaz": "Cumulative hazard",
        "log-log": "log(-log survival)",
    }
    return draw_curves(
        lines if limits else lines.drop(columns=["lower", "upper"]),
        *legend_labels(curves.groups, labels),
        xlabel=time_axis(curves.time_label, labels),
        ylabel=titles[kind],
        steps=not isinstance(curves.shape, Smooth),
        scale="log-time" if loglog else "probability" if kind == "survival" else "from-zero",
        at_risk=None if loglog else _risk_table(curves, at_risk),
        ax=ax,
    )


def plot_incidence(
    result: CurveRecord,
    every_cause: list[Any],
    estimates: tuple[FloatArray, FloatArray],
    ax: "Axes | None",
    cause: Any,
    limits: Any,
    at_risk: Any,
    labels: LabelMap,
) -> "Axes":
    """The body of `CumulativeIncidence.plot`; the incidence and its error have a column by cause."""
    check_option("limits", limits, [None, True, False])
    causes = every_cause if cause is None else list(cause) if np.ndim(cause) else [cause]
    for each in causes or [cause]:
        check_option("cause", each, every_cause)
    steps, start, parts = result.steps, result.shape.start, []
    for position, column in enumerate(map(every_cause.index, causes)):
        incidence, se = (values[:, column] for values in estimates)
        lower, upper = result.limits({"survival": incidence, "se": se})
        part = {"line": steps.group * len(causes) + position, "time": steps.time}
        parts.append(pd.DataFrame(part | {"estimate": incidence, "lower": lower, "upper": upper}))
    size = steps.size * len(causes)
    lines = from_start(pd.concat(parts), size, start, 0.0)
    shaded = size <= MOST_SHADED if limits is None else limits
    names, title = legend_labels(result.groups, labels)
    kinds, heading = (
        legend_labels(pd.DataFrame({"cause": causes}), labels) if len(causes) > 1 else ([], "")
    )
    title = ", ".join(filter(None, [title * (steps.size > 1 or not kinds), heading]))
    picked = len(causes) == 1 < len(every_cause)
    return draw_curves(
        lines if shaded else lines.drop(columns=["lower", "upper"]),
        names,
        title,
        xlabel=time_axis(result.time_label, labels),
        ylabel="Cumulative incidence" + (f" (cause {causes[0]})" if picked else ""),
        scale="from-zero",
        kinds=kinds,
        at_risk=_risk_table(result, at_risk),
        ax=ax,
    )


def _lines(curves: CurveRecord, kind: Kind, limits: Any) -> pd.DataFrame:
    steps = curves.steps
    if limits not in BAND_METHODS:
        lower, upper = curves.limits(steps.columns)
    elif kind == "cumhaz":
        raise SurvformError(f'limits={limits!r} is a band for survival, not for kind="cumhaz".')
    else:
        rows, *edges = curves.band(limits)
        lower, upper = (_held(steps, rows, edge) for edge in edges)
    values = steps["survival"], lower, upper
    if kind == "cumhaz":
        values = _cumhaz_with_limits(steps.columns, curves)
    elif kind != "survival":
        with np.errstate(divide="ignore", invalid="ignore"):
            turned = [1 - v if kind == "failure" else np.log(-np.log(v)) for v in values]
        values = turned[0], turned[2], turned[1]
    columns = dict(zip(["estimate", "lower", "upper"], values, strict=True))
    return pd.DataFrame({"line": steps.group, "time": steps.time} | columns)


def _held(steps: Steps, rows: Any, values: FloatArray) -> FloatArray:
    """A band's edge carried over the censorings between the event times that it covers."""
    edge = pd.Series(values, index=rows).reindex(range(len(steps.time))).groupby(steps.group)
    return np.where(edge.bfill().notna(), edge.ffill(), np.nan)


def _cumhaz_with_limits(
    values: Values, curves: CurveRecord
) -> tuple[FloatArray, FloatArray, FloatArray]:
    """The confidence limits of exp(-H) on the curves' own scale, carried back to H."""
    survival = np.exp(-values["cumhaz"])
    with np.errstate(divide="ignore", invalid="ignore"):
        lower, upper = curves.limits({"survival": survival, "se": survival * values["cumhaz_se"]})
        return values["cumhaz"], -np.log(upper), -np.log(lower)


def _marked(steps: Steps, marks: Any) -> Any:
    check_option("censor_marks", marks, [None, True, False])
    if "censored" not in steps:
        if marks:
            raise SurvformError("censor_marks=True needs censoring times, which these curves lack.")
        return False
    censored = steps["censored"] > 0
    return censored & bool(censored.sum() <= MOST_MARKS if marks is None else marks)


def from_start(lines: pd.DataFrame, size: int, start: float, value: float) -> pd.DataFrame:
    """The lines, each with a first point at the start of time."""
    point = {"time": start, "estimate": value, "lower": value, "upper": value, "marked": False}
    first = pd.DataFrame({"line": np.arange(size)} | point)
    later = lines[lines["time"] >= start]
    return pd.concat([first[lines.columns], later]).sort_values("line", kind="stable")


def _risk_table(curves: CurveRecord, at_risk: Any) -> AtRisk | None:
    steps, start = curves.steps, curves.shape.start
    if at_risk is None:
        at_risk = "at_risk" in steps and steps.size <= MOST_TABULATED
    if at_risk is False:
        return None
    if "at_risk" not in steps:
        raise SurvformError("at_risk needs numbers at risk, which these curves lack.")
    times = None if at_risk is True else as_times(at_risk, "at_risk")
    cells = steps.size * (8 if times is None else len(times))
    # matplotlib takes some 20 kB to lay out each.
    check_size(2500.0 * cells, f"Drawing {cells:,} numbers at risk", "Use at_risk=False.")
    weighted = WEIGHTED in curves.notes or bool((steps["at_risk"] % 1 > 0).any())
    if "people" in steps:
        counted = {"group": steps.group, "time": steps.time, "at_risk": steps["people"]}
        steps, weighted = Steps(counted, steps.size), False
    return AtRisk(partial(_at_risk, steps, start), (start, steps.time.max()), times, weighted)


def _at_risk(steps: Steps, start: float, times: FloatArray) -> FloatArray:
    group, time = each_with(steps.size, times)
    counts = steps.at_risk(group, time)
    # Nobody is at risk at the instant of entry, but under the origin belong those who start there.
    opening = steps.at_risk(group, time + 1e-12 * (abs(start) + np.ptp(steps.time)))
    return np.where((time == start) & (counts == 0), opening, counts).reshape(steps.size, -1)
