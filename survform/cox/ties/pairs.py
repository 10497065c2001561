"""The members of each risk set, listed for a block of event times at once."""

import copy
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise

import numpy as np
from scipy import sparse

from survform.core.arrays import FloatArray, IntArray
from survform.core.risksets import EventTimes, RiskSets
from survform.cox.likelihood import PartialLikelihood
from survform.formula.input.columns import take

BLOCK_PAIRS = 2**17


@dataclass(frozen=True)
class Pairs:
    """Each pair of a row and an event time at which it is at risk, ordered by row.

    Attributes
    ----------
    times : EventTimes
        Those of the block.
    rows : int array
        The rows that are at risk at any of them.
    bounds : int array
        The pairs of rows[i] are those from bounds[i] up to bounds[i + 1].
    time : int array
        The number of each pair's time within the block.
    dying : int array
        The positions in `rows` of those that have their event in the block, at their last pair.
    """

    times: EventTimes
    rows: IntArray
    bounds: IntArray
    time: IntArray
    dying: IntArray

    @classmethod
    def of(cls, sets: RiskSets, start: int, end: int) -> "Pairs":
        """The pairs at the event times numbered from `start` up to `end`."""
        rows = np.flatnonzero((sets.first < end) & (sets.stop > start) & (sets.first < sets.stop))
        first, stop = np.maximum(sets.first[rows], start), np.minimum(sets.stop[rows], end)
        bounds = np.concatenate([[0], np.cumsum(stop - first)])
        time = np.arange(bounds[-1]) + np.repeat(first - start - bounds[:-1], stop - first)
        whole, block = sets.times, slice(start, end)
        times = EventTimes(
            whole.time[block], whole.stratum[block], whole.count[block], whole.n_strata
        )
        dying = np.flatnonzero(sets.event[rows] & (sets.stop[rows] <= end))
        return cls(times, rows, bounds, time, dying)

    @cached_property
    def deaths(self) -> IntArray:
        """The pairs that are events."""
        return self.bounds[self.dying + 1] - 1

    def spread(self, values: np.ndarray) -> np.ndarray:
        """From a value for each of `rows` to one for each pair."""
        return np.repeat(values, np.diff(self.bounds), axis=0)

    @cached_property
    def _patterns(self) -> tuple[sparse.csc_array, sparse.csr_array]:
        structure = np.zeros(len(self.time), dtype=bool), self.time, self.bounds
        pattern = sparse.csc_array(structure, shape=(len(self.times), len(self.rows)))
        return pattern, pattern.T

    def matrix(self, values: np.ndarray, transposed: bool = False) -> sparse.sparray:
        """The values of the pairs, as a matrix of times by `rows`."""
        matrix = copy.copy(self._patterns[transposed])  # scipy would check the pattern anew
        matrix.data = values
        return matrix

    def apart(self, whole: PartialLikelihood, x: FloatArray | None = None) -> PartialLikelihood:
        """The block's likelihood with a row for each pair, and each time a stratum of its own."""
        rows, size = self.spread(self.rows), len(self.times)
        event = np.zeros(len(rows), dtype=bool)
        event[self.deaths] = True
        times = EventTimes(self.times.time, np.arange(size), self.times.count, size)
        return PartialLikelihood(
            whole.x[rows] if x is None else x,
            RiskSets(times, self.time, self.time + 1, event),
            take(whole.weights, rows),
            take(whole.offset, rows),
            self.time,
            whole.efron,
        )


def sizes(sets: RiskSets) -> IntArray:
    """The number of rows in each risk set."""
    size = len(sets.times) + 1
    change = np.bincount(sets.first, minlength=size) - np.bincount(sets.stop, minlength=size)
    return np.cumsum(change)[:-1]


def block_limits(sets: RiskSets) -> list[tuple[int, int]]:
    """Runs of event times. Finding a run's rows reads them all, so it has more pairs than that."""
    counts = sizes(sets)
    block = (np.cumsum(counts) - counts) // max(BLOCK_PAIRS, 2 * len(sets.event))
    starts = np.flatnonzero(np.diff(block, prepend=-1))
    return list(pairwise([*starts.tolist(), len(counts)]))


def pair_blocks(sets: RiskSets) -> Iterator[Pairs]:
    """All pairs, in blocks whose size does not grow with the number of event times."""
    return (Pairs.of(sets, *limits) for limits in block_limits(sets))


def stacks(counts: IntArray, cells: int) -> Iterator[tuple[IntArray, IntArray, np.ndarray]]:
    """Lay consecutive runs of like length side by side, about `cells` elements at a time.

    Yields the runs, the positions of their elements with shape (runs, longest), and which of those
    are real. The padding repeats a run's last element.
    """
    starts, size_class = np.cumsum(counts) - counts, np.ceil(4 * np.log2(counts))
    for size in np.unique(size_class):
        alike = np.flatnonzero(size_class == size)
        for runs in np.array_split(alike, min(counts[alike].sum() // cells + 1, len(alike))):
            step, length = np.arange(counts[runs].max()), counts[runs, None]
            yield runs, starts[runs, None] + np.minimum(step, length - 1), step < length
