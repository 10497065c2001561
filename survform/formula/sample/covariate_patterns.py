"""Finding the rows that are alike, so that their follow-up can be summed."""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np
import pandas as pd

from survform.core.arrays import IntArray
from survform.formula.evaluation.functions import Coded
from survform.formula.input.columns import Column, is_factor


class Patterns(NamedTuple):
    """The pattern of each row, and one row of each pattern."""

    codes: IntArray
    examples: IntArray


def vectors(value: Column | Coded) -> list[Column]:
    """The one or more plain columns of an expression's value."""
    value = value.factor if isinstance(value, Coded) else value
    return [value] if value.ndim == 1 else list(np.asarray(value).T)


def find_patterns(columns: Iterable[Column], n: int) -> Patterns:
    """The distinct rows of some columns, in no particular order."""
    codes, size = np.zeros(n, dtype=np.intp), 1
    for column in columns:
        if is_factor(column):
            own, levels = column.codes, column.categories
        else:
            own, levels = pd.factorize(column)
        codes *= len(levels) + 1
        codes += own
        codes += 1  # a missing value, coded -1, is a value like any other
        size *= len(levels) + 1
        if size > 4 * n:
            codes, found = pd.factorize(codes)
            size = len(found)
    examples = np.full(size, -1)
    examples[codes] = np.arange(n)
    occurs = examples >= 0
    return Patterns((np.cumsum(occurs) - 1)[codes], examples[occurs])
