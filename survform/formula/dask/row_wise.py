"""Refusing expressions that look beyond their own row, since a partition holds only some rows."""

import copy
from collections.abc import Collection, Iterable
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from survform.core.errors import SurvformError, listed
from survform.formula.evaluation.evaluate import Evaluator, Memory
from survform.formula.evaluation.functions import Coded
from survform.formula.input.columns import Column, Frame, is_factor
from survform.formula.sample.sample import Sample
from survform.formula.sample.term_checks import check_timed
from survform.formula.syntax.expression import Expression

PROBED = 199  # rows; a number that no list of breaks or quantiles is likely to have


def check_row_wise(
    expressions: Iterable[Expression], frame: Frame, memory: Memory, undeclared: Collection[str]
) -> None:
    """Refuse what gives a row another value among other rows, as a mean or a rank does.

    The `undeclared` columns may have other categories in other partitions.
    """
    if frame.n:
        some = frame.take(np.linspace(0, frame.n - 1, PROBED).astype(np.intp))
        refuse_other_rows(
            [e.label for e in expressions if not _is_row_wise(e, some, memory, undeclared)]
        )


def check_episodes(sample: Sample) -> None:
    """`check_timed`, which also refuses what is not known to work episode by episode."""
    memory = copy.deepcopy(sample.design.memory)
    check_timed(replace(sample, design=replace(sample.design, memory=memory)))
    timed = [e for e in sample.design.expressions if e.uses.timed]
    refuse_other_rows([*memory.summaries, *(e.label for e in timed if e.code in memory.opaque)])


def refuse_other_rows(labels: list[str]) -> None:
    """Refuse these expressions, if there are any."""
    if labels:
        raise SurvformError(
            f"{listed(labels, quote=False)} depends on other rows than its own, which is not supported "
            "with a Dask DataFrame. Compute it first, and put the number or the column in the formula."
        )


def _is_row_wise(
    expression: Expression, some: Frame, memory: Memory, undeclared: Collection[str]
) -> bool:
    learnt = copy.deepcopy(memory)
    Evaluator(some, learnt, learning=True).raw(expression)
    if learnt.summaries:
        return False
    learns = learnt.states.keys() != memory.states.keys()
    suspect = learns or expression.code in learnt.opaque or ".codes" in expression.code
    if not suspect or some.columns.keys().isdisjoint(expression.uses.names):
        return True
    few = np.arange(some.n)[::-4]

    def last_values(frame: Frame) -> Any:
        try:
            value = Evaluator(frame, copy.deepcopy(memory), learning=True).column(expression, True)
        except SurvformError:
            return None
        return np.asarray((value.factor if isinstance(value, Coded) else value)[-len(few) :])

    alone = last_values(some.take(few))
    among = last_values(some.take(np.append(np.arange(some.n), few)))
    # A column may be constant within each partition, so other partitions' rows are made up.
    twice = some.take(np.tile(few, 2))
    columns = {k: _first_half_moved(v, k in undeclared) for k, v in twice.columns.items()}
    moved = last_values(replace(twice, columns=columns))
    return _agree(alone, among) and (moved is None or _agree(alone, moved))


def _first_half_moved(column: Column, undeclared: bool) -> Column:
    if is_factor(column):
        return column.set_categories(["(other)", *column.categories]) if undeclared else column
    if column.dtype.kind not in "if":
        return column
    return column + (np.arange(len(column)) < len(column) // 2)


def _agree(one: Any, other: Any) -> bool:
    if one is None or other is None or one.shape != other.shape:
        return False
    if one.dtype.kind in "if" and other.dtype.kind in "if":
        return np.allclose(one, other, rtol=1e-10, atol=0, equal_nan=True)
    return pd.DataFrame(one).astype(str).equals(pd.DataFrame(other).astype(str))
