"""The infinitesimal jackknife of a curve at all its times at once, in n log n.

The influence of a cluster on a curve is a combination of a few integrals of the form
I(t) = sum over s <= t of jump(s) dM(s), where M is the cluster's martingale. Each equals
a - b C(t), where C is the running sum of jump x hazard and the cluster's state (a, b) changes
only when one of its rows enters or leaves. So the sum over clusters of the products of states is
a running sum of those changes, and no clusters x times array is needed.
"""

from dataclasses import dataclass, replace
from itertools import combinations_with_replacement

import numpy as np
from scipy import sparse

from survform.core.arrays import FloatArray, IntArray, sum_by
from survform.core.saving import saved
from survform.core.segments import Segments
from survform.curves.counts import Counts, Places, Rows
from survform.curves.runs import quotient
from survform.inference.variance import Squares, Variance


@saved
@dataclass(frozen=True)
class Jackknife:
    """The rows behind some counts. `jumps`, everywhere, has the shape (cells, causes, integrals)."""

    places: Places
    status: IntArray
    weights: FloatArray
    sampling: Variance

    @classmethod
    def of(cls, rows: Rows, places: Places, variance: Variance) -> "Jackknife":
        """The weights take up any counts of the variance."""
        weights = variance.scaled(np.ones(len(rows.exit)) if rows.weights is None else rows.weights)
        return cls(places, rows.status.astype(np.intp), weights, replace(variance, counts=None))

    def _changes(self, counts: Counts, jumps: FloatArray) -> tuple[FloatArray, FloatArray]:
        """What each row adds to `a` on entering and on leaving."""
        running, exit = counts.runs.cumsum(drift(counts, jumps)), self.places.exit
        own = jumps[exit, self.status - 1] * (self.status > 0)[:, None]
        leaving = (own - running[exit]) * self.weights[:, None]
        if self.places.entry is None:
            return np.zeros_like(leaving), leaving
        return running[self.places.entry] * self.weights[:, None], leaving

    def totals(self, counts: Counts, jumps: FloatArray) -> sparse.csc_array:
        """One integral over all time: each row's influence, in the column of its group."""
        influence = np.add(*self._changes(counts, jumps))[:, 0]
        places = np.arange(len(influence)), counts.group[self.places.exit]
        return sparse.csc_array((influence, places), (len(influence), counts.n_groups))

    def variance(self, counts: Counts, jumps: FloatArray, factors: FloatArray) -> FloatArray:
        """At each cell, the variance of the sum of the integrals times their `factors` there."""
        runs, n = counts.runs, len(self.weights)
        running = runs.cumsum(drift(counts, jumps))
        basis = np.column_stack([factors, -(factors * running).sum(axis=1)])
        entering, leaving = self._changes(counts, jumps)
        changes = np.block([[entering.T, leaving.T], [self.weights, -self.weights]])
        entry, exit = self.places.entry, self.places.exit
        cells = np.concatenate([runs.starts[counts.group[exit]] if entry is None else entry, exit])

        def reached(change: FloatArray, state: int) -> FloatArray:
            # Products with b end at 0, so summing them from the end keeps the tail's digits.
            return -runs.later_sums(change) if state == len(changes) - 1 else runs.cumsum(change)

        def squared(part: Squares) -> FloatArray:
            at, units, before, after = _states(counts, cells, changes, part.units)
            total = np.zeros(len(basis))
            for i, j in combinations_with_replacement(range(len(changes)), 2):
                change = after[i] * after[j] - before[i] * before[j]
                if part.factor is not None:
                    change *= part.factor[units]
                products = reached(sum_by(at, change, len(basis)), j)
                total += (1 if i == j else 2) * basis[:, i] * basis[:, j] * products
            return total

        def projected(z: FloatArray) -> FloatArray:
            places, total = (cells, np.tile(np.arange(n), 2)), np.zeros((len(basis), z.shape[1]))
            for i, change in enumerate(changes):
                by_cell = sparse.coo_array((change, places), (len(basis), n)) @ z
                total += basis[:, [i]] * reached(by_cell, i)
            return total

        return self.sampling.pointwise(squared, projected)


def _states(
    counts: Counts, cells: IntArray, changes: FloatArray, units: IntArray | None
) -> tuple[IntArray, IntArray, FloatArray, FloatArray]:
    """For each entry and exit: its cell, its unit, and the unit's (a, b) before and after it."""
    n = len(cells) // 2
    if units is None:
        before = np.hstack([np.zeros_like(changes[:, :n]), changes[:, :n]])
        return cells, np.tile(np.arange(n), 2), before, before + changes
    units = np.tile(units, 2)
    order = np.argsort(units * len(counts.time) + cells)
    cells, units, changes = cells[order], units[order], changes.take(order, axis=1)
    new = (np.diff(units, prepend=-1) != 0) | (np.diff(counts.group[cells], prepend=-1) != 0)
    runs = Segments(np.append(np.flatnonzero(new), 2 * n))
    after = np.array([runs.cumsum(change) for change in changes])
    return cells, units, np.where(new, 0, np.roll(after, 1, axis=1)), after


def drift(counts: Counts, jumps: FloatArray) -> FloatArray:
    """The mean jump of those at risk in each cell."""
    hazards = quotient(counts.exits[:, 1:], counts.at_risk[:, None])
    return np.einsum("mc,mcj->mj", hazards, jumps)


def multinomial_variance(counts: Counts, jumps: FloatArray, factors: FloatArray) -> FloatArray:
    """What `Jackknife.variance` comes to for independent subjects followed from the start."""
    mean, variance = drift(counts, jumps), np.zeros(len(factors))
    for i, j in combinations_with_replacement(range(factors.shape[1]), 2):
        products = (counts.exits[:, 1:] * jumps[:, :, i] * jumps[:, :, j]).sum(axis=1)
        total = counts.runs.cumsum(products - counts.at_risk * mean[:, i] * mean[:, j])
        variance += (1 if i == j else 2) * factors[:, i] * factors[:, j] * total
    return np.maximum(variance, 0)
