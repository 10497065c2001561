"""Arithmetic, comparison and logic on columns, with R's meaning: missing stays missing."""

import ast
import operator
from collections.abc import Callable
from difflib import get_close_matches
from typing import Any

import numpy as np
import pandas as pd

from survform.core.arrays import as_floats
from survform.core.errors import SurvformError, collected_warnings, listed, suggestion
from survform.formula.input.columns import clean, decoded, is_factor, numbers, on_one_clock
from survform.formula.input.misread import ISO_DATE

ARITHMETIC: dict[type, Callable[[Any, Any], Any]] = {
    ast.Add: operator.add,
    ast.Sub: operator.sub,
    ast.Mult: operator.mul,
    ast.Div: operator.truediv,
    ast.FloorDiv: operator.floordiv,
    ast.Mod: operator.mod,
    ast.Pow: operator.pow,
    ast.MatMult: operator.matmul,
}
COMPARISONS: dict[type, Callable[[Any, Any], Any]] = {
    ast.Eq: operator.eq,
    ast.NotEq: operator.ne,
    ast.Lt: operator.lt,
    ast.LtE: operator.le,
    ast.Gt: operator.gt,
    ast.GtE: operator.ge,
}
DAY = np.timedelta64(86_400_000_000, "us")


def is_temporal(value: Any) -> bool:
    """Whether the value is a date or a duration, or a column of them."""
    kind = getattr(getattr(value, "dtype", None), "kind", "")
    return kind in ("M", "m") or hasattr(value, "isoformat") or hasattr(value, "total_seconds")


def is_text(value: Any) -> bool:
    """Whether the value is a string, or a column whose levels are strings."""
    if isinstance(value, pd.Series) and is_factor(value.array):
        return value.array.categories.inferred_type == "string"
    return isinstance(value, str)


def numeric(value: Any) -> Any:
    """An operand as floats, so that nothing overflows and True + True is 2."""
    if isinstance(value, pd.Series):
        if value.dtype == np.float64 or is_temporal(value):
            return value
        name = str(value.name or "The expression")
        return pd.Series(numbers(clean(value, name), name), name=value.name, copy=False)
    if isinstance(value, str):
        if ISO_DATE.fullmatch(value):
            return pd.Timestamp(value)
        return np.float64(value)
    if is_temporal(value) or isinstance(value, pd.DataFrame):
        return value
    return as_floats(value)[()]


def _is_duration(value: Any) -> bool:
    kind = getattr(getattr(value, "dtype", None), "kind", "")
    return kind == "m" or hasattr(value, "total_seconds")


def _with_days(op: type, left: Any, right: Any, counting: bool) -> tuple[Any, Any]:
    """The operands, where a plain number meets a date or a duration and so speaks of days."""
    if is_temporal(left) == is_temporal(right):
        return left, right
    time, number = (left, right) if is_temporal(left) else (right, left)
    if op in (ast.Add, ast.Sub):
        days = np.asarray(number) * DAY
        number = pd.Series(days) if np.ndim(number) else pd.Timedelta(days)
    elif counting and _is_duration(time) and op in (ast.Mult, ast.Div, ast.FloorDiv):
        # Half a duration is a duration, but a seventh or less is a count of weeks, months or years.
        share = np.abs(number if op is ast.Mult else 1 / number)
        if not np.any(share > 1 / 6.99):
            time = time / DAY
    return (time, number) if is_temporal(left) else (number, time)


def arithmetic(op: type, left: Any, right: Any, counting: bool = True) -> Any:
    """left op right. Without `counting`, even a small part of a duration is a duration."""
    first, second = on_one_clock(numeric(left), numeric(right))
    result = ARITHMETIC[op](*_with_days(op, first, second, counting))
    # Whole constants stay whole, for arguments such as df=k + 1.
    if type(left) is int and type(right) is int and abs(result) < 2**53 and result % 1 == 0:
        return int(result)
    return result.rename(None) if isinstance(result, pd.Series) else result


def _unless_missing(result: Any, *operands: Any) -> Any:
    if isinstance(result, pd.Series):
        for operand in operands:
            if isinstance(operand, pd.Series) and operand.hasnans:
                result = result.astype("boolean").mask(operand.isna())
    return result


def as_held(values: Any, column: Any) -> Any:
    """Words as a column of text holds them: its bytes were decoded when it was read."""
    if not isinstance(column, pd.Series) or not is_text(column):
        return values
    if isinstance(values, list | tuple | set):
        return [as_held(value, column) for value in values]
    lacking = isinstance(values, str | bytes) and values not in column.array.categories
    return decoded(values) if lacking else values


def compare(op: type, left: Any, right: Any) -> Any:
    """left op right; text meets a number or a date as a number or a date."""
    if op in (ast.In, ast.NotIn):
        found = is_in(left, right)
        return found if op is ast.In else negate(found)
    left, right = (_cleaned(operand) for operand in (left, right))
    left, right = as_held(left, right), as_held(right, left)
    if not (is_text(left) and is_text(right)):
        whole = _is_whole(left) and _is_whole(right)
        left, right = on_one_clock(*map(_exact if whole else numeric, (left, right)))
        if is_temporal(left) != is_temporal(right):
            raise SurvformError("A date or a duration cannot be compared with a number.")
    elif isinstance(left, pd.Series) and isinstance(right, pd.Series):
        left, right = left.astype(object), right.astype(object)
    return _unless_missing(COMPARISONS[op](left, right), left, right)


def _is_whole(value: Any) -> bool:
    if isinstance(value, pd.Series) and is_factor(value.array):
        return value.array.categories.inferred_type == "integer"
    return isinstance(value, int | np.integer) or getattr(value, "dtype", None) == np.int64


def _exact(value: Any) -> Any:
    """Whole numbers with every digit, which an identifier needs."""
    if isinstance(value, pd.Series) and is_factor(value.array):
        levels = np.append(value.array.categories.to_numpy(dtype=object), np.nan)
        return pd.Series(levels[value.array.codes], dtype=object)
    return value


def _cleaned(value: Any) -> Any:
    if np.ndim(value) == 1 and getattr(value, "dtype", None) not in (np.float64, np.int64):
        with collected_warnings():  # given already, when the column was read
            return pd.Series(clean(value, "The expression"), name=getattr(value, "name", None))
    return value


def is_in(column: Any, values: Any) -> Any:
    """Whether each row is one of the values."""
    column = pd.Series(_cleaned(column))
    values = np.asarray(values) if getattr(values, "dtype", None) == np.float32 else values
    values = list(values) if pd.api.types.is_list_like(values) else [values]
    values = as_held(values, column)
    if is_text(column) and all(isinstance(value, str) for value in values):
        return _unless_missing(column.isin(values), column)
    if _is_whole(column) and all(map(_is_whole, values)):
        return _unless_missing(_exact(column).isin(np.array(values, dtype=object)), column)
    found, *values = on_one_clock(*map(numeric, (column, *values)))
    return _unless_missing(found.isin(values), column)


def unmatched(column: pd.Series, values: Any) -> dict[tuple[Any, str], str]:
    """Messages on the words that no row holds, if no word is found or a level comes close."""
    words = as_held(list(values) if pd.api.types.is_list_like(values) else [values], column)
    if not is_text(column) or not all(isinstance(word, str) for word in words):
        return {}
    levels = column.array.categories
    others = [level.strip().lower() for level in levels[:1000].difference(words)]
    absent = [word for word in words[:1000] if word not in levels]
    return {
        (column.name, word): f"{column.name or 'The expression'} is compared with {word!r}, which "
        f"no row holds: it has {listed(levels, 8)}.{suggestion(word, levels[:1000])}"
        for word in absent
        if len(absent) == len(words) or get_close_matches(word.strip().lower(), others, cutoff=0.8)
    }


def logical(value: Any) -> Any:
    """An operand as true, false or missing; any number but 0 is true."""
    if np.ndim(value) == 0:
        return bool(value)
    value = pd.Series(value)
    return value if value.dtype.kind == "b" else compare(ast.NotEq, value, 0)


def negate(value: Any) -> Any:
    """Logical not."""
    value = logical(value)
    return not value if isinstance(value, bool) else ~value


def indicator(column: Any, name: str, place: str, advice: Callable[[Any], str]) -> Any:
    """A complete column of 0/1 or booleans as booleans; `advice` gets a value to suggest."""
    if column.dtype.kind == "b":
        return np.asarray(column, dtype=bool)
    try:
        values = column if column.dtype.kind == "i" else numbers(column, name)
        true = values == 1
        if (true | (values == 0)).all():
            return true
        found = [int(v) if v % 1 == 0 else v for v in np.unique(values)[:7].tolist()]
    except SurvformError:
        found = pd.Series(column).drop_duplicates().sort_values().head(7).tolist()
    raise SurvformError(
        f"{place} must be 0/1 or boolean, but {name} holds {listed(found)}. {advice(found)}"
    )
