"""Reading the left-hand side: Surv(), Grouped() or a plain expression."""

import ast
from contextlib import suppress
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd

from survform.core.arrays import BoolArray, FloatArray
from survform.core.errors import KeywordError, SurvformError, check_option, listed, suggestion, warn
from survform.core.saving import saved
from survform.formula.evaluation.evaluate import Evaluator
from survform.formula.evaluation.operators import indicator, is_in
from survform.formula.evaluation.response import Counts, Intervals, Outcome, Response, Times
from survform.formula.input.columns import (
    Column,
    as_factor,
    is_dated,
    is_factor,
    is_missing,
    numbers,
    on_one_clock,
    used_levels,
)
from survform.formula.syntax.expression import Expression

DAYS = {"days": 1.0, "weeks": 7.0, "months": 365.25 / 12, "years": 365.25}
SURV_KEYWORDS = ("time", "time2", "event", "entry", "censored", "origin", "unit", "type")
GROUPED = ("start", "end", "at_risk", "died", "withdrawn")
TIMES = ("entry", "exit", "left", "right")


def refuse_rows(bad: BoolArray, labels: Any, message: str, remedy: str = "") -> None:
    """Raise an error that names the first of the bad rows. `labels(mask)` gives their labels."""
    if count := int(np.count_nonzero(bad)):
        where = f"{count} row{'s' * (count > 1)}: {listed(labels(bad))}"
        raise SurvformError(f"{message} in {where}. {remedy}".strip())


def in_units(column: Column, name: str, days: float | None, origin: Column = None) -> FloatArray:
    """Numbers as they are; durations, and dates from their origin, in units of so many days."""
    if column.dtype.kind not in "Mm":
        return numbers(column, name)
    if days is None:
        raise SurvformError(
            f"{name} holds dates or durations, but the times in the response are plain numbers of "
            "an unknown unit. Give both as dates, or both as numbers."
        )
    if is_dated(column):
        if origin is None or not is_dated(origin):
            raise SurvformError(
                f"{name} holds dates, so Surv() needs the date at which time is 0. Give origin= a "
                "column of dates (birth for age, entry for time on study) or one date."
            )
        column, origin = on_one_clock(column, origin)
        column = np.asarray(column - origin)
    return column / np.timedelta64(1, "D") / days


@saved
@dataclass(frozen=True)
class ResponseSpec:
    """The left-hand side: its kind, and the expression that plays each part."""

    label: str
    kind: str  # "right", "counting", "interval", "grouped" or "plain"
    parts: dict[str, Expression]
    settings: dict[str, Expression] = field(default_factory=dict)
    lowest: float = 0.0  # of the times, and so the open lower bound of an interval

    @classmethod
    def of(cls, response: Expression) -> "ResponseSpec":
        """Sort the arguments of Surv() or Grouped() into their parts."""
        node, function = response.node, response.function
        if function not in ("Surv", "Grouped"):
            if function and (near := suggestion(function, ("Surv", "Grouped"))):
                raise SurvformError(f"{function}() is not a response.{near}")
            return cls(response.label, "plain", {"values": response})
        assert isinstance(node, ast.Call)
        given = [Expression.of(argument) for argument in node.args]
        named = {str(k.arg): Expression.of(k.value) for k in node.keywords}
        known = SURV_KEYWORDS if function == "Surv" else GROUPED
        for name in named.keys() - set(known):
            advice = suggestion(name, known) or f" It takes {', '.join(known)}."
            raise KeywordError(f"{function}() has no option {name!r}.{advice}")
        if function == "Surv":
            return cls._surv(response.label, given, named)
        parts = dict(zip(GROUPED, given, strict=False)) | named
        if len(parts) != 5 or len(given) + len(named) != 5:
            raise SurvformError(f"{response.label} must be Grouped({', '.join(GROUPED)}).")
        return cls(response.label, "grouped", parts)

    @classmethod
    def _surv(
        cls, label: str, given: list[Expression], named: dict[str, Expression]
    ) -> "ResponseSpec":
        given = given + [named.pop(name) for name in ("time", "time2", "event") if name in named]
        settings = {str(name): named.pop(name) for name in ("censored", "unit") if name in named}
        type_ = getattr(named.pop("type").node, "value", "?") if "type" in named else "right"
        check_option("type", type_, ("right", "counting", "left", "interval2"))
        roles = {
            ("right", 1): ("exit",),
            ("right", 2): ("exit", "event"),
            ("right", 3): ("entry", "exit", "event"),
            ("counting", 3): ("entry", "exit", "event"),
            ("left", 2): ("right", "event"),
            ("interval2", 2): ("left", "right"),
        }.get((type_, len(given)))
        if roles is None or ("entry" in roles and "entry" in named):
            raise SurvformError(
                f"{label} has the wrong arguments. Write Surv(time, event), Surv(entry, exit, "
                'event), Surv(left, right, type="interval2") or Surv(time, event, type="left").'
            )
        parts = dict(zip(roles, given, strict=True)) | named
        if "censored" in settings and roles[-2:] != ("exit", "event"):
            raise SurvformError(f"censored= has no meaning in {label}: it codes right censoring.")
        kind = "interval" if "right" in parts else "counting" if "entry" in parts else "right"
        return cls(label, kind, parts, settings)

    @property
    def open_ended(self) -> list[Expression]:
        """The bounds that may be missing or infinite."""
        names = ("left", "right") if "left" in self.parts else ("end",)
        return [self.parts[name] for name in names if name in self.parts]


@dataclass
class ResponseReader:
    """Evaluates and checks a response. `labels(mask)` names rows; `days` is the unit, if dated."""

    spec: ResponseSpec
    evaluator: Evaluator
    labels: Any
    days: float | None = None

    def columns(self) -> dict[str, Column]:
        """The value of each part."""
        parts = self.spec.parts
        for role in {"exit", "event"} & parts.keys():
            names = parts[role].uses.names
            if names and self.evaluator.frame.columns.keys().isdisjoint(names):
                raise SurvformError(f"{parts[role].label} in {self.spec.label} is not a column.")
        return {role: self.evaluator.vector(part) for role, part in parts.items()}

    def read(self, columns: dict[str, Column]) -> Response:
        """The validated response."""
        if self.spec.kind == "plain":
            return Outcome(self._finite("values", numbers(columns["values"], self.spec.label)))
        if self.spec.kind == "grouped":
            counts = {role: numbers(columns[role], self._name(role)) for role in GROUPED}
            end = counts.pop("end")
            counts = {role: self._finite(role, values) for role, values in counts.items()}
            return Counts(end=np.where(np.isnan(end), np.inf, end), **counts)
        times = self._times(columns)
        return self._intervals(times, columns) if "right" in times else self._right(times, columns)

    def _name(self, role: str) -> str:
        return self.spec.parts[role].label

    def _finite(self, role: str, values: FloatArray) -> FloatArray:
        message = f"{self._name(role)} in {self.spec.label} is infinite or undefined"
        refuse_rows(~np.isfinite(values), self.labels, message)
        return values

    def _divided(self, role: str) -> bool:
        """Whether a number is a part of a duration. Beside another duration, it is days too."""
        part, found = self.spec.parts[role], False
        with suppress(SurvformError):
            evaluator = replace(self.evaluator, learning=False, counting=False)
            found = evaluator.vector(part).dtype.kind == "m"
        if found and self.evaluator.learning:
            warn(
                f"{part.label} is read as days, since {self.spec.label} has an undivided duration "
                "too. If the division was to change the unit, divide every time alike, or divide "
                "none and give unit=."
            )
        return found

    def _times(self, columns: dict[str, Column]) -> dict[str, FloatArray]:
        roles = [role for role in TIMES if role in columns]
        origin, settings = columns.get("origin"), self.spec.settings
        if origin is not None and not is_dated(origin):
            origin = self._finite("origin", numbers(origin, self._name("origin")))
        if any(columns[role].dtype.kind in "Mm" for role in roles):
            unit = self.evaluator.raw(settings["unit"]) if "unit" in settings else "days"
            check_option("unit", unit, DAYS)
            self.days = DAYS[unit]
        times = {}
        for role in roles:
            column, name = columns[role], self._name(role)
            if column.dtype.kind == "b":
                raise SurvformError(
                    f"{name} in {self.spec.label} is true or false, where a time is needed. "
                    "The time comes before the event: are the arguments swapped?"
                )
            if self.days and origin is None and column.dtype.kind == "f" and self._divided(role):
                times[role] = column / self.days
                continue
            times[role] = in_units(column, name, self.days, origin)
            is_number = column.dtype.kind not in "Mm"
            dated = self.days is not None or (origin is not None and is_dated(origin))
            if (
                is_number
                and dated
                and self.spec.parts[role].uses.names
                and not is_missing(column).all()
            ):
                raise SurvformError(
                    f"{self.spec.label} mixes dates or durations with plain numbers ({name}). "
                    "Make them all one or the other; pd.to_datetime makes dates."
                )
            if origin is not None and column.dtype.kind != "M" and not (is_number and dated):
                if not is_number:
                    raise SurvformError(f"{name} holds durations, which take no origin=.")
                times[role] = times[role] - origin
        if "unit" in settings and self.days is None:
            raise SurvformError(
                f"unit= converts dates and durations, but {self.spec.label} has plain numbers. "
                "If they are in that unit already, as a duration divided by 365.25 is, leave unit= "
                "out; else divide them, as in Surv(days / 365.25, event). If they are a spreadsheet's "
                'day numbers, use pd.to_datetime(..., unit="D", origin="1899-12-30"), or "1960-01-01" '
                "for SAS's and Stata's; if dates such as 20200131, pass parse_dates= and "
                "date_format= to pd.read_csv."
            )
        return times

    def _right(self, times: dict[str, FloatArray], columns: dict[str, Column]) -> Times:
        exit, entry = self._finite("exit", times["exit"]), times.get("entry")
        if entry is None:
            message = f"The time {self._name('exit')} is negative"
            refuse_rows(exit < self.spec.lowest, self.labels, message)
        else:
            self._finite("entry", entry)
        if "event" not in columns:
            return Times(entry, exit, np.ones(len(exit), dtype=bool))
        if "censored" not in self.spec.settings:
            return Times(entry, exit, self._event(columns["event"], exit))
        status = as_factor(columns["event"])
        codes = self.evaluator.raw(self.spec.settings["censored"])
        used = used_levels(status)
        levels = pd.Series(status.categories[used], name=self._name("event"))
        is_cause = ~is_in(levels, codes).to_numpy(dtype=bool)
        if not is_cause.all():
            self.evaluator.note_unmatched(pd.Series(status, name=levels.name), codes)
        elif self.evaluator.learning:
            warn(
                f"No row of {self.spec.label} is censored: {self._name('event')} holds "
                f"{listed(levels)}, and never {codes!r}."
            )
        recode = np.full(len(used), -1)
        recode[np.flatnonzero(used)[is_cause]] = np.arange(is_cause.sum())
        cause = recode[status.codes]
        return Times(entry, exit, cause >= 0, cause, tuple(levels[is_cause].tolist()))

    def _event(self, column: Column, time: FloatArray) -> BoolArray:
        parts = self.spec.parts
        event = parts["event"].spelling
        last = "exit" if "exit" in parts else "right"

        def written(event: str, time: str = parts[last].spelling) -> str:
            """The whole response, so that it can be pasted."""
            named = {
                k: v for k, v in (parts | self.spec.settings).items() if k not in (last, "event")
            }
            entry = [named.pop("entry").spelling] if self.spec.kind == "counting" else []
            options = [f"{name}={value.spelling}" for name, value in named.items()]
            options += ['type="left"'] * (last == "right")
            return f"Surv({', '.join([*entry, time, event, *options])})"

        def advice(found: list[Any]) -> str:
            if np.isin(time, (0, 1)).all() and not is_factor(column):
                return f"Are the arguments swapped? Write {written(parts[last].spelling, event)}."
            if len(found) > 6 and not is_factor(column):
                return "With two arguments the second is the event; else write Surv(entry, exit, event)."
            if len(found) != 2:  # any guess at the codes might be pasted
                return (
                    f"Say which value is the event, {written(f'{event} == ...')}, or which is the "
                    f"censoring: {written(f'{event}, censored=...')}."
                )
            either = " or ".join(written(f"{event} == {value!r}") for value in found)
            return f"Say which value is the event: {either}."

        return indicator(column, self._name("event"), f"The event in {self.spec.label}", advice)

    def _intervals(self, times: dict[str, FloatArray], columns: dict[str, Column]) -> Intervals:
        entry, right, lowest = times.get("entry"), times["right"], self.spec.lowest
        if "left" in times:
            left = times["left"]
        else:
            exact = self._event(columns["event"], self._finite("right", right))
            left = np.where(exact, right, lowest)
        left = np.where(np.isnan(left) | (left == -np.inf), lowest, left)
        right = np.where(np.isnan(right), np.inf, right)
        place = f"bound of {self.spec.label}"
        refuse_rows(
            (left < lowest) | (right < lowest) | (right == -np.inf),
            self.labels,
            f"A {place} is negative",
        )
        refuse_rows(left == np.inf, self.labels, f"The lower {place} is infinite")
        if entry is not None:
            start = np.maximum(self._finite("entry", entry), lowest)
            left = np.where((left == lowest) & (right > lowest), start, left)
        return Intervals(entry, left, right)


def empty_rows(response: Response, spec: ResponseSpec, labels: Any) -> BoolArray | None:
    """Refuse times that are out of order, and mark the rows with no follow-up at all."""
    if isinstance(response, Times) and response.entry is not None:
        exit, entry = spec.parts["exit"].label, spec.parts["entry"].label
        refuse_rows(
            response.exit < response.entry, labels, f"The exit {exit} is before the entry {entry}"
        )
        return response.exit == response.entry
    if isinstance(response, Intervals):
        entry_time = spec.lowest if response.entry is None else response.entry
        early = (response.left < entry_time) | (response.right < entry_time)
        refuse_rows(early, labels, f"A bound of {spec.label} is before the entry")
        refuse_rows(
            response.right < response.left, labels, f"The bounds of {spec.label} are reversed"
        )
        if response.entry is not None:
            return response.right == response.entry
    return None
