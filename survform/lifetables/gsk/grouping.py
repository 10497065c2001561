"""How the rows of a GSK model fall into groups: by one rule, which all partitions share."""

import ast
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, TypeAlias

import numpy as np
import pandas as pd

from survform.formula.evaluation.evaluate import Memory, key_of
from survform.formula.evaluation.functions import Coded
from survform.formula.input.columns import Column, as_factor, take, used_levels
from survform.formula.input.groups import Groups
from survform.formula.sample.sample import Sample
from survform.formula.syntax.expression import Expression

# The distinct values of a column and of an expression of it; None if it merges some of them.
Values: TypeAlias = tuple[set[Any], set[Any]] | None
GIVEN = "groups="  # marks the columns of that argument among a sample's extras


@dataclass(frozen=True)
class Grouping:
    """Called with some rows, gives the combinations of the right-hand side and of `groups=`.

    Attributes
    ----------
    by_columns : set of Expression
        Those whose columns form the groups. The others merge values of their columns, as `cut`
        does, and form the groups themselves.
    states : dict
        What the expressions that form groups have learnt from the rows, such as limits of `cut`.
    """

    by_columns: frozenset[Expression]
    states: dict[str, Any]

    @classmethod
    def of(cls, rows: Sample) -> "Grouping":
        """The rule for a formula and its rows."""
        by_columns, doubtful, states = rows.first(_sorted_by_kind)
        if doubtful:
            values = rows.sum(_distinct_values, doubtful, combine=_pooled_values)
            by_columns += [
                expression
                for expression, found in zip(doubtful, values, strict=True)
                if found is not None and len(found[0]) == len(found[1])
            ]
        return cls(frozenset(by_columns), states)

    def __call__(self, rows: Sample) -> Groups:
        columns: dict[str, Column] = {}
        for expression in rows.design.expressions:
            if expression in self.by_columns:
                columns |= _columns(rows, expression)
            else:
                columns[expression.label] = _value(rows, expression)
        columns |= {name.removeprefix(GIVEN): column for name, column in rows.extras.items()}
        return Groups.of(columns, len(rows))

    def examples(self, rows: Sample) -> pd.DataFrame:
        """The right-hand columns of one row of each group, in the order of the groups."""
        return rows.sum_by_groups(self, _examples, combine=_one_of_each)[1]


def _value(rows: Sample, expression: Expression) -> Column:
    value = rows.value(expression)
    return value.factor if isinstance(value, Coded) else value


def _columns(rows: Sample, expression: Expression) -> dict[str, Column]:
    known = rows.frame.columns
    return {name: known[name] for name in expression.uses.names if name in known}


def _states(expression: Expression, memory: Memory) -> dict[str, Any]:
    calls = (key_of(node) for node in ast.walk(expression.node) if isinstance(node, ast.Call))
    return {key: memory.states[key] for key in calls if key in memory.states}


def _sorted_by_kind(rows: Sample) -> tuple[list[Expression], list[Expression], dict[str, Any]]:
    """The expressions that group by their columns, those that may, and the states to keep."""
    by_columns, doubtful = [], []
    states: dict[str, Any] = {}
    for expression in rows.design.expressions:
        value, learnt = _value(rows, expression), _states(expression, rows.design.memory)
        is_number = isinstance(value, np.ndarray) and value.dtype.kind in "if"
        if not is_number:
            states |= learnt
        if value.ndim > 1 or (is_number and learnt):
            by_columns.append(expression)
        elif len(own := _columns(rows, expression)) == 1 and expression.label not in own:
            doubtful.append(expression)
    return by_columns, doubtful, states


def _distinct(column: Column) -> pd.Index:
    factor = as_factor(column)
    return factor.categories[used_levels(factor)]


def _distinct_values(rows: Sample, expressions: list[Expression]) -> list[Values]:
    found: list[Values] = []
    for expression in expressions:
        (column,) = _columns(rows, expression).values()
        before, after = _distinct(column), _distinct(_value(rows, expression))
        merges = len(before) != len(after) or pd.isna(column).any()
        found.append(None if merges else (set(before), set(after)))
    return found


def _pooled_values(parts: Sequence[list[Values]]) -> list[Values]:
    def pooled(same: tuple[Any, ...]) -> Any:
        return None if None in same else tuple(set().union(*s) for s in zip(*same, strict=True))

    return [pooled(same) for same in zip(*parts, strict=True)]


def _examples(rows: Sample, groups: Groups) -> pd.DataFrame:
    chosen = np.full(len(groups), -1)
    chosen[groups.codes] = np.arange(len(rows))
    present = np.flatnonzero(chosen >= 0)
    columns = {
        name: take(column, chosen[present])
        for expression in rows.design.expressions
        for name, column in _columns(rows, expression).items()
        if name in rows.design.columns
    }
    return pd.DataFrame(columns, index=present)


def _one_of_each(parts: Sequence[pd.DataFrame]) -> pd.DataFrame:
    stacked = pd.concat(parts)
    return stacked[~stacked.index.duplicated()].sort_index()
