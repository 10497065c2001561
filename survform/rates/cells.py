"""What the Poisson and the discrete model share: a likelihood that is a sum over cells.

Episodes with the same covariates are summed into one cell. Where a measurement makes them all
differ, each is its own cell and the design matrix is made a block at a time.
"""

from collections.abc import Iterator, Sequence
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from survform.core.arrays import FloatArray, IntArray, row_blocks, sum_by
from survform.core.errors import SurvformError
from survform.core.linalg import independent_columns
from survform.formula.input.columns import Column
from survform.formula.sample.covariate_patterns import find_patterns, vectors
from survform.formula.sample.sample import Sample
from survform.inference.model import LikelihoodModel

LARGEST_KEPT = 2**24  # numbers in a design matrix that is made once
BLOCK = 2**20


class Matrix:
    """A design matrix less a shift of its columns, held whole only if it is small."""

    def __init__(self, rows: Sample | FloatArray, shift: FloatArray) -> None:
        self.rows, self.shift = rows, shift
        if isinstance(rows, Sample) and len(rows) * len(shift) <= LARGEST_KEPT:
            self.rows = rows.matrix() - shift

    def __iter__(self) -> Iterator[tuple[slice, FloatArray]]:
        """Blocks of rows with their place."""
        for block in row_blocks(len(self.rows), len(self.shift), BLOCK):
            if isinstance(self.rows, Sample):
                yield block, self.rows.take(block).matrix() - self.shift
            else:
                yield block, self.rows[block]

    def __matmul__(self, params: FloatArray) -> FloatArray:
        return np.concatenate([x @ params for _, x in self])


class Pooling:
    """Sums over the rows of a sample that are alike in its covariates, and in `also`."""

    def __init__(self, sample: Sample, also: Sequence[Column] = (), always: bool = False) -> None:
        self.rows = sample
        self._codes: IntArray | None = None
        self._examples: Any = slice(None)
        some = some_rows(sample)
        few_alike = len(sample) > len(some) and any(
            len(pd.unique(column)) > 0.9 * len(some) for column in covariates(some)
        )
        if always or not few_alike:
            self._codes, self._examples = find_patterns([*also, *covariates(sample)], len(sample))
            self.rows = sample.take(self._examples)

    def sum(self, values: FloatArray) -> FloatArray:
        """The total in each cell."""
        return values if self._codes is None else sum_by(self._codes, values, len(self.rows))

    def shared(self, values: Any) -> Any:
        """The value that the rows of each cell have in common."""
        return values[self._examples]


def covariates(sample: Sample) -> Iterator[Column]:
    """The columns that the design matrix is made from."""
    for factor in sample.design.coding.factors:
        yield from vectors(sample.value(factor))


def some_rows(sample: Sample) -> Sample:
    """A few thousand rows from all over the sample."""
    return sample.take(slice(None, None, len(sample) // 4000 + 1))


def estimable(gram: FloatArray, reference: FloatArray | None = None) -> Any:
    """Which columns of a design add something to those before them."""
    if not np.isfinite(gram).all():
        raise SurvformError(
            "The design matrix is infinite, or too large in value to square. Rescale its columns."
        )
    return independent_columns(gram, reference)


def distinct_rows(matrix: FloatArray) -> tuple[IntArray, FloatArray]:
    """Each row's number among the distinct rows of a matrix, and those rows."""
    codes, examples = find_patterns(matrix.T, len(matrix))
    return codes, matrix[examples]


class CellModel(LikelihoodModel):
    """A model whose `endog` and `exog`, with a row for each episode, are made only if asked for."""

    caches: tuple[str, ...] = ("cells",)

    def arrays(self) -> tuple[FloatArray, FloatArray]:
        return np.empty((0, 2)), np.empty((0, len(self.names)))

    def _attach(self) -> None:
        super()._attach()
        if not self.data_removed:
            del self.endog, self.exog

    @cached_property
    def endog(self) -> FloatArray:  # type: ignore[override]
        """The response of each episode."""
        return self.sample.response.table()

    @cached_property
    def exog(self) -> FloatArray:  # type: ignore[override]
        """The covariates of each episode."""
        return self.sample.exog
