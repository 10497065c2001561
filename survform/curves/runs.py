"""Products, shifts and searches within the runs of an array that is sorted by group."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from survform.core.arrays import BoolArray, FloatArray, IntArray
from survform.core.saving import saved
from survform.core.segments import Segments


@saved
class Runs(Segments):
    """The runs of sorted `codes` in range(size); a run may be empty."""

    def __init__(self, codes: IntArray, size: int) -> None:
        super().__init__(np.searchsorted(codes, np.arange(size + 1)))
        self.starts, self.stops = self.bounds[:-1], self.bounds[1:]

    def product_limit(self, hazard: FloatArray) -> FloatArray:
        """The running product of 1 - hazard."""
        with np.errstate(divide="ignore"):
            return np.exp(self.cumsum(np.log1p(-hazard)))

    def previous(self, values: NDArray[Any], first: Any) -> FloatArray:
        """The row before each row; `first` at the start of a run."""
        result = np.empty_like(values, dtype=float)
        result[1:] = values[:-1]
        result[self.starts[self.starts < self.stops]] = first
        return result

    def following(self, values: NDArray[Any], last: Any) -> FloatArray:
        """The row after each row; `last` at the end of a run."""
        result = np.empty_like(values, dtype=float)
        result[:-1] = values[1:]
        result[self.stops[self.starts < self.stops] - 1] = last
        return result

    def later_sums(self, values: FloatArray) -> FloatArray:
        """The sum of the rows after each row."""
        return self.following(self.cumsum(values, reverse=True), 0)

    def first(self, mask: BoolArray) -> IntArray:
        """The first row of each run where the mask holds, or -1."""
        rows = np.append(np.flatnonzero(mask), len(mask))
        found = rows[np.searchsorted(rows, self.starts)]
        return np.where(found < self.stops, found, -1)

    def search(self, values: FloatArray, run: IntArray, sought: FloatArray) -> IntArray:
        """For each query, the first row of its run with a value not below `sought`, or its stop.

        `values` ascend within each run.
        """
        low, high = self.starts[run], self.stops[run]
        for _ in range(int((self.stops - self.starts).max(initial=0)).bit_length()):
            middle = (low + high) // 2
            below = (low < high) & (values.take(middle, mode="clip") < sought)
            low, high = np.where(below, middle + 1, low), np.where(below, high, middle)
        return low


def quotient(top: Any, bottom: Any) -> FloatArray:
    """top / bottom, and 0 where the bottom is not positive: an empty risk set adds nothing."""
    return top / np.where(bottom > 0, bottom, np.inf)
