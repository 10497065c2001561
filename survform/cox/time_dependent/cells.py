"""Where the columns that change with time are computed: a cell for each row, or group, and time.

Any values of the cells make a matrix of event times by rows, which is 0 where a row is not at risk.
The likelihood needs only products with such matrices.
"""

from abc import ABC, abstractmethod
from typing import Any

import numpy as np
import pandas as pd

from survform.core.arrays import FloatArray, IntArray, expand, sum_by
from survform.core.risksets import EventTimes, RiskSets
from survform.cox.ties.pairs import Pairs, sizes
from survform.formula.evaluation.functions import Coded
from survform.formula.sample.sample import Sample

POOLED_CELLS = 2**23  # groups are used only while their sums hold no more numbers than this, or X


class Cells(ABC):
    """The cells of some event times.

    Attributes
    ----------
    times : EventTimes
    rows : int array
        The rows that are at risk at any of those times.
    dying, deaths : int arrays
        The positions in `rows` of those that have their event there, and their cells.
    time : int array
        The number of each cell's time.
    z : array (changing columns, cells)
        Less `centre`, (times, changing columns): the values of someone who dies at that time.
    """

    times: EventTimes
    rows: IntArray
    dying: IntArray
    deaths: IntArray
    time: IntArray

    def _read(self, sample: Sample, rows: IntArray, used: Any = slice(None)) -> None:
        """Compute the changing columns in the cells that are used, from a row for each."""
        time = self.time[used]
        values = sample.continuous_at(rows, self.times.time.take(time))
        self.z = np.zeros((values.shape[1], len(self.time)))
        self.z[:, used] = values.T
        self.centre = np.empty((len(self.times), values.shape[1]))
        self.centre[self.time[self.deaths]] = self.z[:, self.deaths].T
        self.z[:, used] -= self.centre.take(time, axis=0).T

    @abstractmethod
    def in_cells(self, of_rows: FloatArray) -> FloatArray:
        """The sum in each cell of positive values of its rows."""

    @abstractmethod
    def over_rows(self, of_cells: FloatArray, risk: FloatArray, x: FloatArray | None = None) -> Any:
        """The matrix of the cells' values times `risk`, or times `risk` x."""

    @abstractmethod
    def over_times(self, of_cells: FloatArray, of_times: FloatArray) -> FloatArray:
        """The transposed matrix of the cells' values times a vector or a matrix."""


class RowCells(Cells):
    """A cell for each row at each time of a block at which it is at risk."""

    def __init__(self, sample: Sample, pairs: Pairs) -> None:
        self.pairs, self.times, self.time = pairs, pairs.times, pairs.time
        self.rows, self.dying, self.deaths = pairs.rows, pairs.dying, pairs.deaths
        self._read(sample, pairs.spread(pairs.rows))

    def in_cells(self, of_rows: FloatArray) -> FloatArray:
        return self.pairs.spread(of_rows)

    def over_rows(self, of_cells: FloatArray, risk: FloatArray, x: FloatArray | None = None) -> Any:
        return self.pairs.matrix(of_cells) @ (risk if x is None else risk[:, None] * x)

    def over_times(self, of_cells: FloatArray, of_times: FloatArray) -> FloatArray:
        return self.pairs.matrix(of_cells, transposed=True) @ of_times


class GroupCells(Cells):
    """A cell at each time for each group of rows whose changing columns are always equal.

    A group is at risk from `first` up to `stop`. Its cells are like the event times of a stratum,
    so sums in them are running sums, and the work does not grow with rows x times.
    """

    def __init__(
        self, sample: Sample, sets: RiskSets, group: IntArray, first: IntArray, stop: IntArray
    ) -> None:
        self.times, self.rows = sets.times, np.flatnonzero(sets.first < sets.stop)
        owner, step = expand(stop - first)
        self.time = first[owner] + step
        offset = (np.cumsum(stop - first) - stop)[group]
        self.sets = RiskSets(
            EventTimes(self.times.time[self.time], owner, np.zeros_like(owner), len(first)),
            sets.first[self.rows] + offset,
            sets.stop[self.rows] + offset,
            sets.event[self.rows],
        )
        self.dying = np.flatnonzero(self.sets.event)
        self.deaths = self.sets.stop[self.dying] - 1
        member, used = np.empty(len(first), dtype=np.intp), sizes(self.sets) > 0
        member[group] = self.rows
        self._read(sample, member[owner[used]], used)

    @classmethod
    def of(cls, sample: Sample, sets: RiskSets) -> "GroupCells | None":
        """None if there are so many groups that they would save nothing."""
        rows = np.flatnonzero(sets.first < sets.stop)
        group = _groups(sample, rows, sets.times.stratum[sets.first[rows]])
        first, stop = np.full(group.max() + 1, len(sets.times)), np.zeros(group.max() + 1, np.intp)
        np.minimum.at(first, group, sets.first[rows])
        np.maximum.at(stop, group, sets.stop[rows])
        cells, pairs = (stop - first).sum(), (sets.stop - sets.first).sum()
        if 10 * cells > pairs or cells * sample.exog.shape[1] > max(POOLED_CELLS, sample.exog.size):
            return None
        return cls(sample, sets, group, first, stop)

    def in_cells(self, of_rows: FloatArray) -> FloatArray:
        return self.sets.total(of_rows)

    def over_rows(self, of_cells: FloatArray, risk: FloatArray, x: FloatArray | None = None) -> Any:
        s0, s1 = self.sets.totals(risk, x)
        terms = s0 * of_cells if x is None else s1 * of_cells[:, None]
        return sum_by(self.time, terms, len(self.times))

    def over_times(self, of_cells: FloatArray, of_times: FloatArray) -> FloatArray:
        return self.sets.accumulate((of_times[self.time].T * of_cells).T)


def _groups(sample: Sample, rows: IntArray, strata: IntArray) -> IntArray:
    """Number some rows alike if they share a stratum and all that the changing columns read."""
    inputs: list[Any] = []
    owners = rows if sample.owner is None else sample.owner[rows]
    for factor in sample.design.coding.keeping(sample.design.continuous).factors:
        if not factor.uses.continuous:
            value = sample.value(factor)
            inputs.append((value.factor if isinstance(value, Coded) else value)[rows])
            continue
        columns = sample.frame.columns
        inputs += [columns[name][owners] for name in columns if name in factor.uses.direct]
        for key in factor.uses.clocks:
            band = sample.bands.get(key)
            inputs.append(
                sample.time_terms[key].clock.value[owners] if band is None else band[rows]
            )
    group = pd.factorize(strata)[0]
    for column in (c for value in inputs for c in (value.T if value.ndim == 2 else [value])):
        codes, levels = pd.factorize(column, use_na_sentinel=False)
        group = pd.factorize(group * len(levels) + codes)[0]
    return group
