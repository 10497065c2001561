"""From the caller's data to complete, checked rows: the input rules, in one place."""

import math
from collections.abc import Mapping
from dataclasses import replace
from functools import reduce
from typing import Any

import numpy as np
import pandas as pd

from survform.core.arrays import BoolArray, FloatArray
from survform.core.errors import SurvformError, listed, warn
from survform.core.times import near_ties
from survform.formula.evaluation.design import Design
from survform.formula.evaluation.evaluate import Evaluator, Memory
from survform.formula.evaluation.functions import Coded, as_level
from survform.formula.evaluation.request import Request
from survform.formula.evaluation.response import Intervals, Response
from survform.formula.evaluation.surv import ResponseReader, empty_rows, refuse_rows
from survform.formula.evaluation.time_terms import read_time_term
from survform.formula.input.columns import Column, Frame, is_factor, is_missing, numbers
from survform.formula.input.source import Source
from survform.formula.sample.omitted import Omitted
from survform.formula.sample.sample import Sample
from survform.formula.syntax.expression import Expression

# An expression with one of these may give a missing value on purpose.
MAY_BE_MISSING = ("NA", "nan", "None", "ifelse", "where", "map", "mask", "replace")
SURVEY_WEIGHTS = "survey weights"  # their key among a request's arguments


class Reader:
    """Reads a request from some rows, dropping the incomplete ones and counting why."""

    def __init__(self, request: Request, source: Source, learning: bool) -> None:
        self.request, self.index, self.learning = request, source.index, learning
        self.design = request.design
        self.positions = np.arange(len(source))
        self.omitted = Omitted()
        self.trimmed: set[Expression] = set()  # the expressions that have made rows missing
        self.unmatched: dict[tuple[Any, str], str] = {}  # words that no level of a column equals
        self.frame = Frame({}, len(source))
        names = dict.fromkeys(name for e in request.expressions for name in request.names(e))
        self.frame.add_all(
            (name, request.arrays[name] if name in request.arrays else source.values(name))
            for name in names
            if name in request.arrays or name in self.design.columns
        )

    def labels(self, mask: BoolArray) -> pd.Index:
        return self.index[self.positions[mask]]

    def read(self) -> Sample:
        """The sample, not yet cut into episodes."""
        self._given = self.chosen = self.frame
        self._check_rows_left()
        self._subset()
        self.chosen = self.frame  # with the incomplete rows
        self._drop_incomplete()
        # Whenever rows go, start again, so that transforms learn from the final rows only.
        while (sample := self._attempt()) is None:
            if self.learning:
                self.request.forget()
        if self.learning:
            for message in self.unmatched.values():
                warn(message)
        return sample

    def _keep(self, keep: BoolArray) -> None:
        self.frame, self.positions = self.frame.take(keep), self.positions[keep]

    def _drop(self, masks: Mapping[str, BoolArray], missing: bool = True) -> bool:
        """Drop the rows in any of the masks, and say whether there were any."""
        masks = {reason: mask for reason, mask in masks.items() if mask.any()}
        if not masks:
            return False
        if missing and self.request.missing == "raise":
            name, mask = next(iter(masks.items()))
            refuse_rows(mask, self.labels, f"{name} is missing", 'missing="drop" leaves them out.')
        gone = np.logical_or.reduce(list(masks.values()))
        reasons = {f"missing {k}" if missing else k: int(mask.sum()) for k, mask in masks.items()}
        self.omitted += Omitted(int(gone.sum()), reasons)
        self._keep(~gone)
        return True

    def _subset_memory(self) -> Memory:
        """A condition is about all the rows, so the terms must not inherit what it learns."""
        return Memory(self.design.memory.variables)

    def _subset(self) -> None:
        expression = self.request.arguments.get("subset")
        if expression is None:
            return
        evaluator = Evaluator(self.frame, self._subset_memory(), True, unmatched=self.unmatched)
        chosen = evaluator.vector(expression)
        if chosen.dtype.kind != "b":
            raise SurvformError(
                f"subset= must be true or false in each row, but holds {listed(chosen, 3)}. "
                'Write a condition, such as subset="sex == 1".'
            )
        unknown = is_missing(chosen)
        self._drop({f"subset {expression.label}".replace("subset subset", "subset"): unknown})
        self._keep(np.asarray(chosen[~unknown], dtype=bool))

    def _drop_incomplete(self) -> None:
        request = self.request
        exempt = [
            request.arguments[name]
            for name in ("subset", *request.optional)
            if name in request.arguments
        ]
        strict = request.expressions
        for expression in (*exempt, *self.design.response.open_ended):
            if expression in strict:
                strict.remove(expression)
        masks = {}
        for name in dict.fromkeys(n for e in strict for n in e.uses.names if n in e.uses.required):
            column, label = self.frame.columns.get(name), name.rstrip("=")
            if column is None or isinstance(column, pd.DataFrame) or column.dtype.kind == "i":
                continue
            if column.dtype.kind == "f" and math.isfinite(column.sum()):
                continue
            if column.dtype.kind == "f":
                infinite = np.isinf(column).reshape(len(column), -1).any(axis=1)
                refuse_rows(
                    infinite, self.labels, f"{label} is infinite", "Correct them, or make them NaN."
                )
            masks[label] = is_missing(column)
        gone = np.logical_or.reduce(list(masks.values()))
        for name in sorted(
            {n for e in strict for n in e.uses.conditional} & self.frame.columns.keys()
        ):
            masks.setdefault(name, is_missing(self.frame.columns[name]) & gone)
        self._drop(masks)

    def _attempt(self) -> Sample | None:
        """The sample; or None, if more rows had to be dropped."""
        request, design = self.request, self.design
        self._check_rows_left()
        evaluator = Evaluator(self.frame, design.memory, self.learning, unmatched=self.unmatched)
        extras = {k: evaluator.vector(e) for k, e in request.arguments.items() if k != "subset"}
        strict = {request.arguments[k]: v for k, v in extras.items() if k not in request.optional}
        if self._drop_undefined(strict):
            return None
        weights = self._weights(extras)
        if weights is not None and self._drop({"weight 0": weights == 0}, missing=False):
            return None

        response = Response()
        if request.response:
            extras.pop("id", None)  # it is read from the frame, as a cluster is
            found = self._response(evaluator)
            if found is None:
                return None
            response, design = found

        ready = (
            term for term in request.terms if not (term.uses.timed or term in request.postponed)
        )
        known = {term: self._with_reference(term, evaluator.column(term)) for term in ready}
        if self._drop_undefined(known):
            return None
        calls = {key: call for term in request.terms for key, call in term.uses.clocks.items()}
        origin = design.response.parts.get("origin")
        time_terms = {
            key: read_time_term(call, evaluator, design.days, origin)
            for key, call in calls.items()
            if key not in request.given_clocks
        }
        for term in time_terms.values():
            if term.kind == "tcut":
                refuse_rows(
                    ~np.isfinite(term.clock.value), self.labels, f"{term.label} is undefined"
                )
        parts = (self.omitted, self.index, self.frame, self.positions)
        id = request.arguments.get("id")
        return Sample(
            design, response, weights, extras, *parts, time_terms=time_terms, id=id, known=known
        )

    def _with_reference(self, term: Expression, value: Any) -> Any:
        """Check a factor's reference. One that only dropped rows hold is unused, not misspelt."""
        if not isinstance(value, Coded) or value.ref is None:
            return value
        try:
            as_level(value.ref, value.factor.categories, f"In {term.label}, the reference")
        except SurvformError as error:
            given = [self._given.columns[n] for n in term.uses.names if n in self._given.columns]
            if len(given) == 1 and value.ref in pd.Index(given[0]):
                return replace(value, factor=value.factor.add_categories([value.ref]))
            if self.learning:
                raise
            self.unmatched[term.label, str(value.ref)] = str(error)  # another partition may have it
        return value

    def _weights(self, extras: dict[str, Column]) -> FloatArray | None:
        """Take weights= and a survey's weights out of the extras, and give their product."""
        found = []
        for key in (key for key in ("weights", SURVEY_WEIGHTS) if key in extras):
            name = self.request.arguments[key].label
            found.append(weights := numbers(extras.pop(key), name))
            refuse_rows(~np.isfinite(weights), self.labels, f"The weight ({name}) is not finite")
            refuse_rows(weights < 0, self.labels, f"The weight ({name}) is negative")
        if len(found) == 2 and np.array_equal(found[0], weights) and (weights != 1).any():
            raise SurvformError(
                "weights= multiplies the survey's weights, but is the same, so it would square "
                "them. Leave out weights=."
            )
        return reduce(np.multiply, found) if found else None

    def _response(self, evaluator: Evaluator) -> tuple[Response, Design] | None:
        spec = self.design.response
        reader = ResponseReader(spec, evaluator, self.labels)
        columns = reader.columns()
        closed = {
            spec.parts[k]: v for k, v in columns.items() if spec.parts[k] not in spec.open_ended
        }
        if self._drop_undefined(closed):
            return None
        if "left" in columns:
            unbounded = is_missing(columns["left"]) & is_missing(columns["right"])
            if self._drop({"both bounds": unbounded}):
                return None
        response, tolerance = reader.read(columns), 0.0
        if self.request.timefix:
            old, new, tolerance = self._near_ties(response)
            response = response.moved(old, new)
        empty = empty_rows(response, spec, self.labels)
        if empty is not None and empty.any():
            bound = "upper bound" if isinstance(response, Intervals) else "exit"
            warn(
                f"{empty.sum()} rows, with {response.events[empty].sum():.0f} events, are dropped "
                f"because their entry equals their {bound}, so they are never at risk: "
                f"{listed(self.labels(empty))}. To keep them, put their {bound} a little later, "
                "such as by half a day."
            )
            self._drop({"entry equal to exit": empty}, missing=False)
            return None
        return response, replace(self.design, days=reader.days, tolerance=tolerance)

    def _near_ties(self, response: Response) -> tuple[FloatArray, FloatArray, float]:
        return near_ties(response.distinct_times())

    def _check_rows_left(self) -> None:
        if not self.frame.n and self.learning:
            raise no_rows(self.omitted, len(self.index), *self.unmatched.values())

    def _drop_undefined(self, values: Mapping[Expression, Any]) -> bool:
        """Drop rows that an expression made missing on purpose; refuse log(0) and its like."""
        masks: dict[str, Any] = {}
        for expression, value in values.items():
            value = value.factor if isinstance(value, Coded) else value
            if value is self.frame.columns.get(expression.label):
                continue  # a bare column, checked already
            lacking = np.zeros(self.frame.n, dtype=bool)
            for name in sorted(expression.uses.conditional & self.frame.columns.keys()):
                mask = is_missing(self.frame.columns[name]) & is_missing(value)
                masks[name], lacking = masks.get(name, False) | mask, lacking | mask
            masks[expression.label] = gaps = check_finite(expression, value, self.labels, lacking)
            if gaps.any():
                self._note_trimming(expression, int(gaps.sum()), is_factor(value))
        return self._drop(masks)

    def _note_trimming(self, expression: Expression, rows: int, banded: bool) -> None:
        if self.learning and expression in self.trimmed:
            raise SurvformError(
                f"{expression.label} makes more rows missing each time that some are dropped, "
                "because it depends on all the rows together. Compute it as a column first."
            )
        self.trimmed.add(expression)
        if banded and "cut" in expression.uses.functions:
            hint = " A value on the outermost open break is kept by include.lowest=TRUE."
            warn(
                f"{rows} row{'s lie' if rows > 1 else ' lies'} outside the breaks of "
                f"{expression.label}, and count{'s' * (rows == 1)} as missing."
                + hint
                * ("include_lowest=T" not in expression.code.replace(" ", ""))
            )


def no_rows(omitted: Omitted, given: int, *hints: str) -> SurvformError:
    """The error when none of the given rows is left."""
    why = " ".join(omitted.notes) or ("subset= selects none." if given else "")
    return SurvformError(" ".join(["There are no rows to analyse.", why, *hints]).strip())


def check_finite(
    expression: Expression, value: Column, labels: Any, lacking: Any = False
) -> BoolArray:
    """Refuse infinite and undefined numbers, and mark the values that are missing by design.

    The rows that are `lacking` a column's value are counted elsewhere.
    """
    gaps = is_missing(value) & np.logical_not(lacking)
    if value.dtype.kind == "f":
        uses = expression.uses
        bad = np.isinf(value).any(axis=tuple(range(1, value.ndim)))
        if uses.timed or not (
            uses.dotted or uses.tolerated or any(w in expression.code for w in MAY_BE_MISSING)
        ):
            bad |= gaps
        message = f"{expression.label} is infinite or undefined"
        refuse_rows(bad, labels, message, "Is it the log of 0 or less, or a division by 0?")
    return gaps
