"""Checks of a sample's terms that need all its rows to have been read."""

import re
from collections import Counter
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from survform.core.errors import SurvformError, collected_warnings, listed, warn
from survform.formula.evaluation.design import Accepts, Design
from survform.formula.evaluation.evaluate import Evaluator
from survform.formula.evaluation.functions import Coded
from survform.formula.input.columns import MAX_CODES, Frame, clean, is_factor, numbers, read_levels
from survform.formula.input.misread import (
    WITH_UNIT,
    is_near_number,
    means_missing,
    remedy,
    rows_to_skip,
)
from survform.formula.input.source import Source
from survform.formula.sample.plausibility import doubt
from survform.formula.sample.reader import Reader, check_finite
from survform.formula.sample.sample import Sample
from survform.formula.syntax.expression import column_name
from survform.formula.syntax.spelling import quote
from survform.formula.syntax.vocabulary import CUTTING


def check_timed(sample: Sample) -> None:
    """Evaluate the expressions that depend on time, so that they learn and are checked."""
    for expression in sample.design.expressions:
        if expression.uses.timed and expression.function not in CUTTING:
            value = sample.timed_value(expression, slice(None), sample.times.exit, learning=True)
            value = value.factor if isinstance(value, Coded) else value
            if check_finite(expression, value, sample.labels).any():
                raise SurvformError(f"{expression.label} is missing in some episodes.")


def check_rows(reader: Reader, sample: Sample, source: Source, accepts: Accepts) -> None:
    """Refuse misread text, and warn of what is implausible, in rows that are all in memory."""
    check_terms(sample.design, sample.frame, accepts, source)
    doubt("rows", reader, sample)
    doubt("sample", sample, accepts)


def check_terms(
    design: Design, frame: Frame, accepts: Accepts, source: Source | None = None
) -> None:
    """Refuse text that was meant as numbers or dates, where it would become a factor.

    Without a `source`, the frame has one example of each level.
    """
    for factor in (factor for side in design.sides.values() for factor in side.factors):
        node = factor.node
        name = column_name(node.args[0] if factor.function == "I" else node)  # type: ignore[attr-defined]
        if name in frame.text:
            _check_text(frame.columns[name], name, source)
        if (
            name in frame.columns
            and frame.columns[name].ndim == 1
            and frame.columns[name].dtype.kind == "M"
        ):
            numbers(frame.columns[name], name)
    for offset in design.role("offset"):
        if offset.label in frame.text:
            numbers(frame.columns[offset.label], offset.label)
    doubt("terms", design, frame, accepts)


def _check_text(column: pd.Categorical, name: str, source: Source | None) -> None:
    _, odd, n_levels = read_levels(column)
    n_clean = n_levels - len(odd)
    if odd and not _is_mostly_numbers(column, odd, n_clean, counted=source is not None):
        return
    given = None
    if source is not None and name in source:
        with collected_warnings():
            given = clean(source[name], name)
        odd = odd or read_levels(given)[1]  # perhaps in a row of units, dropped for its blank event
    as_codes = f"If they are categories, write C({quote(name)})."
    if odd and (n_clean < n_levels or n_levels > MAX_CODES):
        raise SurvformError(
            f"{name} is text, but mostly numbers or dates: it holds {listed(odd)}. "
            f"{remedy(odd, name, given)} {as_codes}"
        )
    if n_levels > MAX_CODES:
        raise SurvformError(
            f"{name} holds {n_levels} different numbers as text. For a numeric term use "
            f"pd.to_numeric(data[{name!r}]). {as_codes}"
        )
    if odd and n_levels > 2 and rows_to_skip(odd, given):
        warn(
            f"{name} is a factor only because a row that is not in use holds {listed(odd)}. "
            f"{remedy(odd, name, given)} {as_codes}"
        )


def _is_mostly_numbers(column: pd.Categorical, odd: list[Any], n_clean: int, counted: bool) -> bool:
    """Whether text with some odd values is a measurement, and not a few codes such as 3, 4 and 4S."""
    words, n_levels = [str(word).strip() for word in odd], n_clean + len(odd)
    n_near = sum(map(is_near_number, words))
    if n_levels <= MAX_CODES and not n_near:
        if not (counted and n_clean):
            return False
        rows = column.value_counts()
        if all(rows[w] > 1 or re.fullmatch(r"\d+[A-Za-z]{1,2}", w) for w in odd):
            return False
    n_words = sum(not means_missing(word) for word in words) - n_near
    units = Counter(found.groups() for word in words if (found := WITH_UNIT.fullmatch(word)))
    many = n_clean + max(units.values(), default=0) > MAX_CODES
    return n_clean + n_near > max(n_words, n_levels / 2 - 0.5) or many


def with_whole_column(sample: Sample) -> Sample:
    """Note the expressions, such as a rank, that give a row another value among other rows."""
    memory, found = sample.design.memory, []
    rows = np.array(range(sample.frame.n)[::-3][:50], dtype=np.intp)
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
