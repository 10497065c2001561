"""Sums over those at risk of each person's expected survival or its inverse, at all times at once.

A person's cumulative population hazard H(t) is linear while they stay in one cell of the rate
table. There exp(H(t)) = exp(H(c)) sum of (rate (t - c))^k / k!, which is a polynomial in t. So the
sum over people is a polynomial too, whose coefficients are running sums of what changes as someone
moves on to another cell. Time is cut into panels, each with its own centre c, that are so short
that a dozen terms reach rounding error. No people x times array is needed.
"""

from collections.abc import Iterator
from itertools import count, pairwise
from typing import Any, Literal

import numpy as np
from scipy import sparse

from survform.core.arrays import BLOCK_CELLS, FloatArray, IntArray, sum_by
from survform.core.segments import Segments
from survform.curves.counts import number_cells
from survform.curves.runs import Runs, quotient
from survform.mortality.expected_hazard import ExpectedHazard

NEGLIGIBLE = 1e-13  # a term of the series, against the first
MOST_FOR_CACHE = 12  # panels that are made only so that their cells fit in the processor's cache


class Cohort:
    """A sample's rows, in groups, followed on (entry, exit] with H counted from `origin`.

    An entry may come before `start`, which stands for being at risk at that very instant.
    """

    def __init__(
        self,
        lives: ExpectedHazard,
        group: IntArray,
        spans: tuple[FloatArray, FloatArray],
        start: float,
        origin: float = 0.0,
    ) -> None:
        self.lives, self.group, self.start, self.size = lives, group, start, int(group.max()) + 1
        self.entry, self.exit = np.maximum(spans[0], np.nextafter(start, -np.inf)), spans[1]
        self.weights, rows = lives.sample.row_weights, np.arange(len(group))
        begins, self.at_entry = np.maximum(self.entry, start), np.zeros(len(rows))
        if len(late := rows[begins > origin]):
            self.at_entry[late] = lives.expected(late, np.full(len(late), origin), begins[late])
        self.at_exit, highest = self.at_entry.copy(), 0.0
        for block, pieces, rate in lives.stretches(rows, begins, self.exit):
            self.at_exit[block] += np.bincount(pieces.rows, rate * (pieces.exit - pieces.entry))
            highest = max(highest, rate.max() * lives.years)
        self.panels = int(highest * (self.exit.max() - start)) + 1


class WeightedSums:
    """A cell for each group and time at which a row enters or leaves, or that is asked for.

    What is summed is exp(power H), or with a power of 0 H itself, times the rows' own weights.

    Attributes
    ----------
    group, time : arrays (cells,)
    entry, exit, asked : int arrays
        The cells of each row, and of each pair of a group and a time that was given.
    before : array (cells,)
        The sum over those at risk at each time.
    opening : array (cells,)
        The sum just after the cell before. The same people make `before`.
    """

    def __init__(
        self, cohort: Cohort, power: Literal[-1, 0, 1], group: Any = (), time: Any = ()
    ) -> None:
        self.cohort, self.power, n = cohort, power, len(cohort.group)
        cells, self.group, self.time = number_cells(
            np.concatenate([cohort.group, cohort.group, np.asarray(group, dtype=np.intp)]),
            cohort.size,
            np.concatenate([cohort.entry, cohort.exit, time]),
        )
        self.entry, self.exit, self.asked = np.split(cells, [n, 2 * n])
        self.runs = Runs(self.group, cohort.size)
        self.entering, self.leaving = (
            cohort.weights * (np.exp(power * hazard) if power else hazard)
            for hazard in (cohort.at_entry, cohort.at_exit)
        )
        self.before = np.zeros(len(self.time))
        for rows, inside, slots, runs, powers, terms in self._series():
            coefficient = runs.cumsum(terms.T @ cohort.weights[rows], reverse=True)
            self.before[inside] += coefficient[slots] * powers
        # Rounding must not leave anything behind where nobody is.
        self.before *= self.covering(np.ones(n)) > 0
        self.opening = self.before - self.total(self.exit, self.leaving)
        self.opening += self.total(self.entry, self.entering)
        self.opening = self.runs.previous(self.opening, 0) * (self.before != 0)

    def total(self, cells: IntArray, values: Any) -> FloatArray:
        """The sum in each cell."""
        return sum_by(cells, values, len(self.time))

    def covering(self, values: FloatArray) -> FloatArray:
        """The sum of the rows' fixed values over those at risk in each cell."""
        change = self.total(self.exit, values) - self.total(self.entry, values)
        return self.runs.cumsum(change, reverse=True)

    @property
    def growth(self) -> FloatArray:
        """The integral, since the cell before, of power times the weighted mean population rate.

        That is exactly the change in the log of the sum, as the derivative of exp(H) is rate exp(H).
        """
        return np.log1p(quotient(self.before - self.opening, self.opening))

    def influence(self, before: FloatArray, opening: FloatArray) -> FloatArray:
        """Each row's influence on statistics with these derivatives, of shape (cells, statistics)."""
        after = np.zeros_like(opening)
        after[:-1] = opening[1:]
        after[self.runs.stops - 1] = 0
        result, slopes = np.zeros((len(self.exit), before.shape[1])), before + after
        for rows, inside, slots, runs, powers, terms in self._series():
            running = np.zeros((terms.shape[1], slopes.shape[1]))
            running[slots] = slopes[inside] * powers[:, None]
            result[rows] += terms @ runs.cumsum(running, out=running)
        result *= self.cohort.weights[:, None]
        result += self.entering[:, None] * after[self.entry]
        return result - self.leaving[:, None] * after[self.exit]

    def _series(self) -> Iterator[tuple[IntArray, IntArray, IntArray, Segments, FloatArray, Any]]:
        """For each panel, block of rows and term: the coefficients as a matrix, rows x slots.

        A slot is a cell of the panel, or a spare one ahead of each group. A stretch of follow-up
        has its coefficient in the last slot that it covers, and minus that before the first.
        """
        cohort, years, hazard = self.cohort, self.cohort.lives.years, self.cohort.at_entry.copy()
        panels = max(cohort.panels, min(len(self.time) // BLOCK_CELLS, MOST_FOR_CACHE))
        edges = np.linspace(cohort.start, cohort.exit.max(), panels + 1)
        for panel, (low, high) in enumerate(pairwise(edges)):
            centre, width, floor = (low + high) / 2, high - low, low if panel else -np.inf
            within = (self.time > floor) & (self.time <= high)
            inside, rank = np.flatnonzero(within), np.cumsum(within)
            group, offset = self.group[inside], self.time[inside] - centre
            slots, each = np.arange(len(inside)) + group + 1, np.arange(cohort.size + 1)
            runs = Segments(np.searchsorted(group, each) + each)
            keys = 2 * width * group + offset
            present = np.flatnonzero((cohort.entry < high) & (cohort.exit > floor))
            spans = np.maximum(cohort.entry[present], low), np.minimum(cohort.exit[present], high)
            for block, pieces, rate in cohort.lives.stretches(present, *spans, len(inside)):
                rows, first = present[block], np.roll(pieces.last, 1)
                own, bounds = rows[pieces.rows], np.append(np.flatnonzero(first), len(first))
                # H at the end of each stretch, and then on its line at the centre.
                reached = np.cumsum(np.append(0, rate * (pieces.exit - pieces.entry)))
                value = (hazard[rows] - reached[bounds[:-1]])[pieces.rows] + reached[1:]
                hazard[rows] = value[pieces.last]
                rate, ends = rate * years, pieces.exit / years - centre
                value -= rate * ends

                earliest, latest = rank[self.entry[own]], rank[self.exit[own]]
                stop = np.searchsorted(keys, 2 * width * cohort.group[own] + ends, "right")
                stop = np.where(pieces.last, latest, np.clip(stop, earliest, latest))
                places = np.column_stack([stop, np.where(first, earliest, np.roll(stop, 1))])
                places += cohort.group[own, None]
                layout = np.empty(places.size), places.ravel(), 2 * bounds
                terms, powers = sparse.csr_array(layout, (len(rows), runs.bounds[-1])), np.ones(1)
                for term in self._terms(value.repeat(2), rate.repeat(2), width / 2):
                    terms.data = term
                    yield rows, inside, slots, runs, powers, terms
                    powers = powers * offset

    def _terms(self, value: FloatArray, rate: FloatArray, reach: float) -> Iterator[FloatArray]:
        """The coefficients of the powers of t - c, with alternating signs."""
        sign = np.tile([1.0, -1.0], len(value) // 2)
        if not self.power:
            yield from (sign * value, sign * rate)
            return
        term, size, largest = sign * np.exp(self.power * value), 1.0, rate.max() * reach
        for k in count(1):
            yield term
            if (size := size * largest / k) < NEGLIGIBLE:
                return
            term = term * rate
            term *= self.power / k
