"""The terms that run with time: after(), since() and tcut()."""

import ast
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from survform.core.arrays import FloatArray, IntArray
from survform.core.episodes import Clock
from survform.core.errors import KeywordError, SurvformError
from survform.core.saving import saved
from survform.formula.evaluation.evaluate import Evaluator
from survform.formula.evaluation.functions import band_labels, checked_breaks
from survform.formula.evaluation.surv import in_units
from survform.formula.input.columns import Column, clean, is_dated, local, numbers
from survform.formula.syntax.expression import Expression, called, describe

EPOCH = np.datetime64("1970-01-01", "us")


@saved
@dataclass(frozen=True)
class TimeTerm:
    """One call of after(), since() or tcut(), with its clock for each row."""

    kind: str
    label: str
    clock: Clock
    levels: tuple[str, ...] = ()

    def take(self, rows: Any) -> "TimeTerm":
        """The term for some rows."""
        return TimeTerm(self.kind, self.label, self.clock.take(rows), self.levels)

    def column(self, band: IntArray) -> Column:
        """The term's value in each band of its clock; missing outside the breaks of a tcut()."""
        if self.kind == "after":
            return band.astype(np.int64)
        codes = np.append(np.arange(-1, len(self.levels)), -1).astype(np.int32)[band]
        return pd.Categorical.from_codes(codes, list(self.levels), ordered=True, validate=False)


def read_time_term(
    node: ast.Call, evaluator: Evaluator, days: float | None, origin: Expression | None
) -> TimeTerm:
    """Evaluate the arguments of a call; `days` and `origin` describe the response's time scale."""
    kind, label = str(called(node)), describe(node)
    names = ("value", "breaks") if kind == "tcut" else ("x",)
    given = dict(zip(names, node.args, strict=False)) | {k.arg: k.value for k in node.keywords}
    if set(given) != set(names) or len(node.args) + len(node.keywords) != len(names):
        raise KeywordError(f"{label} must be written {kind}({', '.join(names)}).")
    argument = Expression.of(given[names[0]])
    if argument.uses.timed:
        raise SurvformError(f"The argument of {label} cannot itself depend on time.")
    value = evaluator.vector(argument)
    if kind == "tcut":
        breaks = evaluator.raw(Expression.of(given["breaks"]))
        return TimeTerm(kind, label, *cut_clock(value, breaks, days, label))
    start = evaluator.vector(origin) if origin is not None else None
    change = in_units(value, argument.label, days, start)
    if start is not None and not is_dated(start):
        change = change - numbers(start, "origin")  # x is on the scale of the response's columns
    clock = Clock(np.where(np.isnan(change), -np.inf, -change), np.zeros(1), switch=True)
    return TimeTerm(kind, label, clock)


def cut_clock(
    value: Column, breaks: Any, days: float | None, label: str
) -> tuple[Clock, tuple[str, ...]]:
    """The clock that reads `value` at time 0, and the names of its bands.

    A clock that reads dates takes dates as breaks, or calendar years.
    """
    if not is_dated(value):
        limits = checked_breaks(breaks, label)
        return Clock(in_units(value, label, days), limits), tuple(band_labels(limits))
    reading = in_units(value, label, days, EPOCH)
    assert days is not None
    given = clean(list(breaks), label) if pd.api.types.is_list_like(breaks) else np.empty(0)
    if is_dated(given):
        limits = checked_breaks(in_units(given, label, days, EPOCH), label)
        names = band_labels([str(date) for date in local(given).astype("M8[D]")])
    else:
        years = checked_breaks(breaks, label)
        limits, names = _days_since_epoch(years) / days, band_labels(years)
    return Clock(reading, limits), tuple(names)


def _days_since_epoch(years: FloatArray) -> FloatArray:
    """Decimal calendar years, in which 1980 is 1 January 1980."""
    finite = np.where(np.isfinite(years), years, 1970)
    whole = (np.floor(finite) - 1970).astype("M8[Y]")
    first, following = (
        year.astype("M8[D]").astype(float) for year in (whole, whole + np.timedelta64(1, "Y"))
    )
    return np.where(np.isfinite(years), first + finite % 1 * (following - first), years)
