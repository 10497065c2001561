"""Checks of a sample's terms that need all its rows to have been read."""

from dataclasses import replace
from typing import Any

import numpy as np

from survform.core.errors import SurvformError
from survform.formula.columns import (
    Frame,
    check_text_term,
    is_factor,
    numbers,
    warn_of_missing_codes,
)
from survform.formula.design import Design
from survform.formula.evaluate import Evaluator
from survform.formula.expression import column_name
from survform.formula.functions import Coded
from survform.formula.reading import check_finite
from survform.formula.sample import Sample
from survform.formula.vocabulary import CUTTING


def check_timed(sample: Sample) -> None:
    """Evaluate the expressions that depend on time, so that they learn and are checked."""
    for expression in sample.design.expressions:
        if expression.uses.timed and expression.function not in CUTTING:
            value = sample.timed_value(expression, slice(None), sample.times.exit, learning=True)
            value = value.factor if isinstance(value, Coded) else value
            if check_finite(expression, value, sample.labels).any():
                raise SurvformError(f"{expression.label} is missing in some episodes.")


def check_text(design: Design, frame: Frame) -> None:
    """Refuse text that was meant as numbers or dates, where it would become a factor."""
    for factor in (factor for side in design.sides.values() for factor in side.factors):
        node = factor.node
        name = column_name(node.args[0] if factor.function == "I" else node)  # type: ignore[attr-defined]
        if name in frame.text:
            check_text_term(frame.columns[name], name)
        if (
            name in frame.columns
            and frame.columns[name].ndim == 1
            and frame.columns[name].dtype.kind == "M"
        ):
            numbers(frame.columns[name], name)
    for offset in design.role("offset"):
        if offset.label in frame.text:
            numbers(frame.columns[offset.label], offset.label)
    used = (*design.response.parts.values(), *design.expressions)
    for name in sorted(frame.text.intersection(name for e in used for name in e.uses.names)):
        warn_of_missing_codes(frame.columns[name], name)


def with_whole_column(sample: Sample) -> Sample:
    """Note the expressions, such as a rank, that give a row another value among other rows."""
    memory, found = sample.design.memory, []
    rows = np.arange(sample.frame.n)[::-3][:50]
    for expression, value in sample.known.items():
        if expression.code not in memory.opaque:
            continue
        try:
            again = Evaluator(sample.frame.take(rows), memory).column(expression)
        except SurvformError:
            again = None
        if not _same(value, again, rows):
            found.append(expression.label)
    if not found:
        return sample
    return replace(sample, design=replace(sample.design, whole_column=tuple(found)))


def _same(value: Any, again: Any, rows: Any) -> bool:
    value, again = (v.factor if isinstance(v, Coded) else v for v in (value, again))
    if again is None or is_factor(value) != is_factor(again):
        return False
    first, second = np.asarray(value[rows]), np.asarray(again)
    if first.shape == second.shape and first.dtype.kind == "f":
        return np.allclose(first, second, rtol=1e-10, atol=0)
    return np.array_equal(first, second)
