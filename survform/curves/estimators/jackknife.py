"""The infinitesimal jackknife of a curve at all its times at once, in n log n.

The influence of a cluster on a curve is a combination of a few integrals of the form
I(t) = sum over s <= t of jump(s) dM(s), where M is the cluster's martingale. Each equals
a - b C(t), where C is the running sum of jump x hazard and the cluster's state (a, b) changes
only when one of its rows enters or leaves. So the sum over clusters of the products of states is
a running sum of those changes, and no clusters x times array is needed.
"""

from dataclasses import dataclass
from itertools import combinations_with_replacement

import numpy as np
from scipy import sparse

from survform.core.arrays import FloatArray, IntArray, sum_by
from survform.core.saving import saved
from survform.core.segments import Segments
from survform.curves.counts import Counts, Places, Rows
from survform.curves.runs import quotient


@saved
@dataclass(frozen=True)
class Jackknife:
    """The rows behind some counts. `jumps`, everywhere, has the shape (cells, causes, integrals)."""

    places: Places
    status: IntArray
    weights: FloatArray
    cluster: IntArray | None

    @classmethod
    def of(
        cls, rows: Rows, places: Places, cluster: IntArray | None, frequencies: bool = False
    ) -> "Jackknife":
        """With `frequencies`, a row of weight w counts in a variance w times, not w squared."""
        weights = np.ones(len(rows.exit)) if rows.weights is None else rows.weights
        scale = np.sqrt(weights) if frequencies else weights
        return cls(places, rows.status.astype(np.intp), scale, cluster)

    def _changes(self, counts: Counts, jumps: FloatArray) -> tuple[FloatArray, FloatArray]:
        """What each row adds to `a` on entering and on leaving."""
        running, exit = counts.runs.cumsum(drift(counts, jumps)), self.places.exit
        own = jumps[exit, self.status - 1] * (self.status > 0)[:, None]
        leaving = (own - running[exit]) * self.weights[:, None]
        if self.places.entry is None:
            return np.zeros_like(leaving), leaving
        return running[self.places.entry] * self.weights[:, None], leaving

    def totals(self, counts: Counts, jumps: FloatArray) -> sparse.csr_array:
        """One integral over all time, for each group (a row) and cluster (a column)."""
        influence = np.add(*self._changes(counts, jumps))[:, 0]
        cluster = np.arange(len(influence)) if self.cluster is None else self.cluster
        return sparse.csr_array((influence, (counts.group[self.places.exit], cluster)))

    def variance(self, counts: Counts, jumps: FloatArray, factors: FloatArray) -> FloatArray:
        """At each cell, the variance of the sum of the integrals times their `factors` there."""
        running = counts.runs.cumsum(drift(counts, jumps))
        basis = np.column_stack([factors, -(factors * running).sum(axis=1)])
        cells, before, after = self._states(counts, jumps)
        variance, last = np.zeros(len(basis)), basis.shape[1] - 1
        for i, j in combinations_with_replacement(range(last + 1), 2):
            change = sum_by(cells, after[i] * after[j] - before[i] * before[j], len(basis))
            # Products with b end at 0, so summing them from the end keeps the tail's digits.
            total = -counts.runs.later_sums(change) if j == last else counts.runs.cumsum(change)
            variance += (1 if i == j else 2) * basis[:, i] * basis[:, j] * total
        return np.maximum(variance, 0)

    def _states(self, counts: Counts, jumps: FloatArray) -> tuple[IntArray, FloatArray, FloatArray]:
        """For each entry and exit: its cell, and the cluster's (a, b) before and after it."""
        entering, leaving = self._changes(counts, jumps)
        changes = np.block([[entering.T, leaving.T], [self.weights, -self.weights]])
        entry, exit = self.places.entry, self.places.exit
        if entry is None:
            entry = counts.runs.starts[counts.group[exit]]
        cells, n = np.concatenate([entry, exit]), len(exit)
        if self.cluster is None:
            before = np.hstack([np.zeros_like(changes[:, :n]), changes[:, :n]])
            return cells, before, before + changes
        cluster = np.tile(self.cluster, 2)
        order = np.argsort(cluster * len(counts.time) + cells)
        cells, cluster, changes = cells[order], cluster[order], changes.take(order, axis=1)
        new = (np.diff(cluster, prepend=-1) != 0) | (np.diff(counts.group[cells], prepend=-1) != 0)
        runs = Segments(np.append(np.flatnonzero(new), 2 * n))
        after = np.array([runs.cumsum(change) for change in changes])
        return cells, np.where(new, 0, np.roll(after, 1, axis=1)), after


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
