"""Aalen and Johansen's probabilities of being in each state, with each row's influence on them.

At each event time p becomes p (I + dA), where dA[a, b] is the share of those in state a who go to
b, and each row of dA sums to 0. A row of weight w in state a moves that step by
w p[a] / Y[a] (dN - dA[a]), and later steps carry the change forward as they do p itself.
"""

from dataclasses import dataclass
from functools import cached_property
from itertools import combinations_with_replacement
from typing import NamedTuple

import numpy as np
from scipy import sparse

from survform.core.arrays import BoolArray, FloatArray, IntArray, row_blocks, sum_by
from survform.core.errors import check_size
from survform.core.risksets import EventTimes, RiskSets
from survform.core.saving import saved
from survform.core.segments import Segments
from survform.curves.estimators.recurrences import backward, range_products, recurrence
from survform.curves.runs import quotient
from survform.curves.steps import ROUNDING
from survform.inference.variance import Squares, Variance

MOST_NUMBERS = 2**22  # influences that are held at once


class StateEstimates(NamedTuple):
    """Arrays (groups, times, states). `covariance` is with a reference group, if one was named."""

    value: FloatArray
    variance: FloatArray
    covariance: FloatArray


def step_weights(
    time: FloatArray, following: FloatArray, start: float, times: FloatArray, area: bool
) -> FloatArray:
    """How a step function's value at `times`, or its area from `start`, weighs each step."""
    time, following = time[:, None], following[:, None]
    if area:
        return np.maximum(np.minimum(following, times) - np.maximum(time, start), 0)
    times = times + ROUNDING * np.abs(times)
    return ((time <= times) & (times < following)).astype(float)


@saved
@dataclass(frozen=True)
class AalenJohansen:
    """Rows in the state `origin` on (entry, exit], who then go `to` a state, or are censored (-1).

    The probabilities begin as the shares of the states among each group's `initial` rows. A row
    that is to be passed over has its entry at its exit.

    References
    ----------
    Aalen, O. O. and Johansen, S. (1978). An empirical transition matrix for non-homogeneous Markov
    chains based on censored observations. Scandinavian Journal of Statistics 5, 141-150.
    """

    entry: FloatArray | None
    exit: FloatArray
    origin: IntArray
    to: IntArray
    weights: FloatArray
    group: IntArray
    initial: BoolArray
    n_states: int
    start: float
    variance: Variance

    @cached_property
    def sets(self) -> RiskSets:
        """The steps. Each group opens with one that lies before all time, and holds its start."""
        event, size = self.to >= 0, int(self.group.max()) + 1
        opening = min(self.start, self.exit.min())
        opening -= 1 + abs(opening)
        time = np.append(self.exit[event], np.full(size, opening))
        times = EventTimes.of(time, np.append(self.group[event], np.arange(size)), size)
        check_size(
            8.0 * len(times) * self.n_states**2,
            f"Following {self.n_states:,} states through {len(times):,} times",
            "The status must be a code for the state, with few values.",
        )
        entry = np.full(len(event), -np.inf) if self.entry is None else self.entry
        return RiskSets.of(np.maximum(entry, opening), self.exit, event, self.group, times)

    @property
    def opens(self) -> IntArray:
        """The first step of each group."""
        return self.sets.times.segments.bounds[:-1]

    @cached_property
    def at_risk(self) -> FloatArray:
        """The weight in each state just before each step."""
        states = range(self.n_states)
        return np.column_stack([self.sets.total(self.weights * (self.origin == s)) for s in states])

    @cached_property
    def matrices(self) -> FloatArray:
        """I + dA at each step; 0 where a group opens, so that nothing reaches it from the last."""
        size, moved = self.n_states, np.flatnonzero((self.to >= 0) & (self.to != self.origin))
        cell = ((self.sets.stop[moved] - 1) * size + self.origin[moved]) * size + self.to[moved]
        counts = sum_by(cell, self.weights[moved], self.at_risk.size * size).reshape(-1, size, size)
        staying = self.at_risk - counts.sum(axis=2)
        counts[:, range(size), range(size)] = np.where(
            self.at_risk > 0, staying * (staying > 1e-12 * self.at_risk), 1
        )
        counts /= counts.sum(axis=2, keepdims=True)
        counts[self.opens] = 0
        return counts

    @cached_property
    def _starters(self) -> FloatArray:
        """The weight that each group starts with in each state."""
        cell, size = self.group * self.n_states + self.origin, len(self.opens) * self.n_states
        return sum_by(cell, self.weights * self.initial, size).reshape(-1, self.n_states)

    @cached_property
    def probability(self) -> FloatArray:
        """The probabilities after each step, of shape (steps, states)."""
        added = np.zeros(self.at_risk.shape)
        added[self.opens] = self._starters / self._starters.sum(axis=1, keepdims=True)
        found = recurrence(self.matrices, added[:, None])[:, 0]
        return found / found.sum(axis=1, keepdims=True)  # so that what is certain is exactly 1

    @cached_property
    def _share(self) -> FloatArray:
        """The probability that each unit of weight at risk carries."""
        share = quotient(np.roll(self.probability, 1, axis=0), self.at_risk)
        share[self.opens] = 0
        return share

    @property
    def _drift(self) -> FloatArray:
        """What is expected of a unit of weight in each state at each step: p / Y times dA."""
        return self._share[:, :, None] * (self.matrices - np.eye(self.n_states))

    def _weights(self, times: FloatArray, area: bool) -> FloatArray:
        time = self.sets.times.time.copy()
        following = np.roll(time, -1)
        time[self.opens], following[self.opens - 1] = -np.inf, np.inf
        return step_weights(time, following, self.start, times, area)

    def values(self, times: FloatArray, area: bool) -> FloatArray:
        """The probabilities at some times, or the areas up to them: (groups, times, states)."""
        parts = self._weights(times, area)[:, :, None] * self.probability[:, None]
        return np.add.reduceat(parts, self.opens)

    def influence(self, times: FloatArray, area: bool) -> FloatArray:
        """Each row's influence on its own group's `values`, of shape (rows, times * states)."""
        sets, origin, size = self.sets, self.origin, self.n_states
        added = self._weights(times, area)[:, None, :, None] * np.eye(size)[:, None]
        # What a unit of probability in each state after each step is worth to the values.
        worth = backward(self.matrices, added.reshape(len(added), size, -1))
        expected = sets.times.segments.cumsum(self._drift @ worth)
        influence = expected[sets.first - 1, origin] - expected[sets.stop - 1, origin]
        rows = np.flatnonzero(sets.event)
        step, left = sets.stop[rows] - 1, origin[rows]
        gain = worth[step, self.to[rows]] - worth[step, left]
        influence[rows] += self._share[step, left, None] * gain
        if ((self._starters > 0).sum(axis=1) > 1).any():
            rows, worth = np.flatnonzero(self.initial), worth[self.opens]
            gain = worth - self.probability[self.opens, None] @ worth
            gain /= self._starters.sum(axis=1)[:, None, None]
            influence[rows] += gain[self.group[rows], origin[rows]]
        influence *= self.weights[:, None]
        return influence

    def estimates(
        self, times: FloatArray, area: bool = False, reference: int | None = None
    ) -> StateEstimates:
        """The `values` with their variances."""
        shape = (len(self.opens), len(times), self.n_states)
        value, variance, covariance = np.zeros((3, *shape))
        if not area and reference is None and len(times) * len(self.opens) > 20:
            group, time = np.indices(shape[:2]).reshape(2, -1)
            step = self.sets.times.after((times + ROUNDING * np.abs(times))[time], group) - 1
            step = np.maximum(step, self.opens[group]).reshape(shape[:2])
            return StateEstimates(self.probability[step], self.every_variance[step], covariance)
        width = max(len(self.exit), self.at_risk.size, MOST_NUMBERS // 100) * self.n_states
        for some in row_blocks(len(times), width, MOST_NUMBERS):
            value[:, some] = self.values(times[some], area)
            influence = self.influence(times[some], area)
            n, size = influence.shape
            columns = (self.group[:, None] * size + np.arange(size)).ravel()
            spread = influence.ravel(), columns, np.arange(n + 1) * size
            own = (
                sparse.csr_array(spread, shape=(n, shape[0] * size)) if shape[0] > 1 else influence
            )
            variance[:, some] = self.variance.between(own, own).reshape(shape[0], -1, shape[2])
            if reference is not None and self.variance.correlated:
                base = own[:, np.tile(reference * size + np.arange(size), shape[0])]
                covariance[:, some] = self.variance.between(own, base).reshape(
                    shape[0], -1, shape[2]
                )
        return StateEstimates(value, np.maximum(variance, 0), covariance)

    def curves(self) -> tuple[IntArray, FloatArray, FloatArray]:
        """The group, the time and the probabilities of every step."""
        times = self.sets.times
        return times.stratum, np.maximum(times.time, self.start), self.probability

    def listing(self) -> tuple[IntArray, FloatArray, FloatArray, FloatArray]:
        """The `curves` at their event times, and the variances."""
        steps = np.delete(np.arange(len(self.probability)), self.opens)
        group, time, value = self.curves()
        return group[steps], time[steps], value[steps], self.every_variance[steps]

    @cached_property
    def every_variance(self) -> FloatArray:
        """The variances of `probability`, found with no array of rows by steps."""
        variance = self.variance.pointwise(self._squared, self._projected)
        return variance.reshape(self.probability.shape) * (self.probability % 1 > 0)

    def _jumps(self) -> FloatArray:
        """What a unit of each row's weight does to the probabilities by its own transition."""
        share, unit = self._share[self.sets.stop - 1, self.origin], np.eye(self.n_states)
        return (share * self.sets.event)[:, None] * (unit[self.to] - unit[self.origin])

    def _surprises(self) -> FloatArray:
        """What a unit of each `initial` row's weight does to them at the start."""
        group, own = self.group[self.initial], np.eye(self.n_states)[self.origin[self.initial]]
        return (own - self.probability[self.opens[group]]) / self._starters.sum(axis=1)[group, None]

    def _projected(self, loadings: FloatArray) -> FloatArray:
        """The sums over rows of the influence at every step times each of some loadings."""
        sets, weights, states = self.sets, self.variance.scaled(self.weights), range(self.n_states)
        at_risk = [sets.totals(weights * (self.origin == s), loadings)[1] for s in states]
        added = -np.stack(at_risk, axis=2) @ self._drift
        for state, jump, surprise in zip(states, self._jumps().T, self._surprises().T, strict=True):
            added[:, :, state] += sets.dying(weights * jump, loadings)
            first = loadings[self.initial] * (weights[self.initial] * surprise)[:, None]
            added[self.opens, :, state] += sum_by(self.group[self.initial], first, len(self.opens))
        return recurrence(self.matrices, added).swapaxes(1, 2).reshape(-1, loadings.shape[1])

    def _squared(self, part: Squares) -> FloatArray:
        """The sum over some units of their squared influences, at every step.

        A unit's influence is R - b D. Here b is its weight in each state, D carries forward the
        sum of the drifts, and R carries forward what it gained as its rows entered and left. So
        the sum over units of the products of (R, b) is carried forward too, and changes only then.
        """
        size, steps = self.n_states, len(self.matrices)
        carried = recurrence(self.matrices, self._drift)
        step, factor, before, after = self._unit_changes(carried, part)
        variance, total = np.empty((steps, size)), np.zeros((2 * size, 2 * size))
        bounds = np.searchsorted(step, np.arange(steps + 1))
        for some in row_blocks(steps, total.size, MOST_NUMBERS // 4):
            count, own = some.stop - some.start, slice(bounds[some.start], bounds[some.stop])
            added, matrices = np.zeros((2, count, *total.shape))
            for i, j in combinations_with_replacement(range(2 * size), 2):
                change = after[i, own] * after[j, own] - before[i, own] * before[j, own]
                added[:, i, j] = added[:, j, i] = sum_by(
                    step[own] - some.start, change * factor[own], count
                )
            matrices[:, :size, :size] = self.matrices[some]
            matrices[self.matrices[some].any(axis=(1, 2)), size:, size:] = np.eye(size)
            added[0] += matrices[0].T @ total @ matrices[0]
            products = recurrence(matrices, added, both_sides=True)
            mix = np.hstack([np.broadcast_to(np.eye(size), carried[some].shape), -carried[some]])
            variance[some], total = (mix * (products @ mix)).sum(axis=1), products[-1]
        return variance.ravel()

    def _unit_changes(
        self, carried: FloatArray, part: Squares
    ) -> tuple[IntArray, FloatArray, FloatArray, FloatArray]:
        """The steps, in order, after which a unit's (R, b) changes; its factor; and it before and after."""
        sets, origin, size, unit = self.sets, self.origin, self.n_states, np.eye(self.n_states)
        n, units, weights = len(origin), part.units, self.variance.scaled(self.weights)
        step = np.concatenate([sets.first - 1, sets.stop - 1, self.opens[self.group[self.initial]]])
        row = np.concatenate([np.arange(n), np.arange(n), np.flatnonzero(self.initial)])
        keys, place = np.unique(
            (row if units is None else units[row]) * len(carried) + step, return_inverse=True
        )

        def summed(some: slice, values: FloatArray) -> FloatArray:
            return sum_by(place[some], values * weights[row[some], None], len(keys))

        entering, leaving, opening = slice(n), slice(n, 2 * n), slice(2 * n, None)
        gains = summed(entering, carried[step[entering], origin])
        gains += summed(leaving, self._jumps() - carried[step[leaving], origin])
        gains += summed(opening, self._surprises())
        arrivals = summed(entering, unit[origin]) - summed(leaving, unit[origin])

        owner, step = np.divmod(keys, len(carried))
        later = np.flatnonzero((np.diff(owner) == 0) & (np.diff(sets.times.stratum[step]) == 0)) + 1
        before, after = np.zeros((2 * size, len(keys))), np.vstack([gains.T, arrivals.T])
        # Whole units at a time, so that the matrices between their changes take little room.
        begins = np.append(np.delete(np.arange(len(keys)), later), len(keys))
        for block in row_blocks(len(begins) - 1, size**2, MOST_NUMBERS // 2):
            low, high = begins[block.start], begins[block.stop]
            own = later[slice(*np.searchsorted(later, [low, high]))]
            between = np.zeros((high - low, size, size))
            between[own - low] = range_products(self.matrices, step[own - 1] + 1, step[own])
            after[:size, low:high] = recurrence(between, gains[low:high, None])[:, 0].T
        after[size:] = Segments(begins).cumsum(arrivals).T
        before[:size, later] = after[:size, later] - gains[later].T
        before[size:, later] = after[size:, later - 1]
        order = np.argsort(step)
        factor = np.ones(len(keys)) if part.factor is None else part.factor[owner[order]]
        return step[order], factor, before[:, order], after[:, order]
