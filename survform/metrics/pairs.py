"""Concordant and discordant pairs, counted for every row in n log n."""

from dataclasses import replace

import numpy as np
import pandas as pd

from survform.core.arrays import BoolArray, FloatArray, IntArray, sum_by
from survform.core.risksets import RiskSets
from survform.formula.input.columns import take


def pair_counts(
    sets: RiskSets, eta: FloatArray, weights: FloatArray | None, strata: IntArray | None
) -> FloatArray:
    """For each row, the weight of its partners: all, concordant less discordant, and of equal risk.

    A pair is an event and a row that is at risk then and outlives it.
    """
    weights = np.ones(len(eta)) if weights is None else weights
    strata = np.zeros(len(eta), dtype=np.intp) if strata is None else strata
    rank, shared = _ranks(eta, strata, sets.times.n_strata)
    tied = np.zeros(len(eta))
    if sets.event[shared].any():
        rows, groups = np.flatnonzero(shared), pd.factorize(rank[shared])[0]
        # The numbers of the event times serve as times, and each value of the risk as a stratum.
        entry, exit = sets.first[rows].astype(float), sets.stop[rows].astype(float)
        alike = RiskSets.of(entry, exit, sets.event[rows], groups)
        tied[rows] = np.add(*_partners(alike, weights[rows]))
    outliving, outlived = _partners(sets, weights)
    lower = _lower_partners(sets, rank, weights, strata)
    return np.stack([outliving + outlived, 2 * lower - outliving + outlived + tied, tied])


def crossed_counts(
    sets: RiskSets,
    time_factor: FloatArray,
    partners: RiskSets,
    row_factor: FloatArray,
    eta: FloatArray,
    weights: FloatArray,
    strata: IntArray | None = None,
) -> FloatArray:
    """`pair_counts` for the events of `sets` with the rows that `partners` has at risk then.

    A pair's weight is multiplied by the factors of its time and of its partner.
    """
    rows, found = crossed_roles(sets, time_factor, partners, row_factor, eta, weights, strata)
    return sum_by(rows, found.T, len(eta)).T


def crossed_roles(
    sets: RiskSets,
    time_factor: FloatArray,
    partners: RiskSets,
    row_factor: FloatArray,
    eta: FloatArray,
    weights: FloatArray,
    strata: IntArray | None = None,
) -> tuple[IntArray, FloatArray]:
    """The terms of `crossed_counts`, and the row of each: first the events, then the partners."""
    events, others = np.flatnonzero(sets.event), np.flatnonzero(row_factor)
    rows, at = np.append(events, others), sets.stop[events] - 1
    # Here an event is at risk at its own time only, so it outlives no other.
    first, stop = np.append(at, partners.first[others]), np.append(at + 1, partners.stop[others])
    factor = np.append(time_factor[at], row_factor[others])
    mixed = RiskSets(sets.times, first, stop, np.arange(len(rows)) < len(events))
    found = pair_counts(mixed, eta[rows], weights[rows] * factor, take(strata, rows)) * factor
    return rows, found


def concordance_of(counts: FloatArray, weights: FloatArray) -> tuple[float, FloatArray]:
    """The concordance from `pair_counts`, and each row's influence on it; NaN with no pairs."""
    pairs, net = counts[:2] @ weights  # each pair was counted at both its rows
    if pairs <= 0:
        return np.nan, weights * np.nan
    return float(0.5 + net / pairs / 2), weights * (counts[1] - net / pairs * counts[0]) / pairs


def _ranks(eta: FloatArray, strata: IntArray, n_strata: int) -> tuple[IntArray, BoolArray]:
    """Ranks from 1 by stratum and then by risk, equal where both are; and which are shared."""
    order = np.argsort(eta)
    if n_strata > 1:
        shift = len(eta).bit_length()
        order = order[np.sort(strata[order] << shift | np.arange(len(eta))) & (2**shift - 1)]
    new = np.ones(len(eta) + 1, dtype=bool)
    new[1:-1] = np.diff(eta[order]) != 0
    if n_strata > 1:
        new[1:-1] |= np.diff(strata[order]) != 0
    rank, shared = np.empty(len(eta), dtype=np.intp), np.zeros(len(eta), dtype=bool)
    rank[order] = np.cumsum(new[:-1])
    shared[order[~(new[:-1] & new[1:])]] = True
    return rank, shared


def _partners(sets: RiskSets, weights: FloatArray) -> tuple[FloatArray, FloatArray]:
    """The weight of the rows that outlive each row's event, and of the events that it outlives."""
    surviving = replace(sets, stop=sets.stop - sets.event)
    outliving = np.append(surviving.total(weights), 0)[sets.dying.bins]
    return outliving, surviving.accumulate(sets.dying(weights))


def _lower_partners(
    sets: RiskSets, rank: IntArray, weights: FloatArray, strata: IntArray
) -> FloatArray:
    """Among partners of lower risk: those who outlive the row, less those whom it outlives.

    An event of equal risk counts as lower than those who outlive it.
    """
    n, bounds, size = len(rank), sets.times.segments.bounds, sets.times.n_strata
    # A late entrant is the row from the start, less a copy that ends at its entry.
    late = np.flatnonzero(sets.first > bounds[strata])
    # Each stratum begins with two weightless probes for each time, a survivor and an event. Their
    # sums are the constants that `_earlier_sums` leaves.
    probes = np.repeat(np.arange(size), 2 * (np.diff(bounds) + 1))
    number, is_event = np.divmod(np.arange(len(probes)), 2)
    lowest = np.full(size, n + 1)
    np.minimum.at(lowest, strata, rank)
    stratum = np.concatenate([strata, strata[late], probes])
    stop = np.concatenate([sets.stop - sets.event, sets.first[late], number - probes])
    place = np.concatenate([2 * rank, 2 * rank[late], 2 * lowest[probes] - 1])
    weight = np.concatenate([weights, -weights[late], np.zeros(len(probes))])
    event = np.concatenate([sets.event, np.zeros(len(late), dtype=bool), is_event == 1])

    time, sums = stop - bounds[stratum], np.empty(len(stop))
    order = np.argsort(place << int(time.max()).bit_length() | time)
    sums[order] = _earlier_sums(time[order], weight[order], event[order])
    sums -= sums[n + len(late) :][2 * (stop + stratum) + event]
    sums[late] -= sums[n : n + len(late)]
    return sums[:n]


def _earlier_sums(time: IntArray, weight: FloatArray, event: BoolArray) -> FloatArray:
    """Over earlier items: if the item is an event those of greater time, less events of smaller time.

    The sums are right but for a constant for each kind of item. Two times differ first at one bit, so each
    bit in turn parts the items stably in two, and each part takes a running sum of the other.
    """
    shift = len(time).bit_length() + 1
    item = time << shift | np.arange(len(time)) << 1 | event
    sums, steps, running = np.zeros(len(time)), np.arange(len(time)), np.zeros(len(time) + 1)
    for bit in reversed(range(int(time.max()).bit_length())):
        is_high = item & (1 << shift + bit) != 0
        low, high = np.flatnonzero(~is_high), np.flatnonzero(is_high)
        order, cut = np.concatenate([low, high]), len(low)
        item, weight, sums = item.take(order), weight.take(order), sums.take(order)
        dies = item[:cut] & 1
        np.cumsum(weight[cut:], out=running[1 : len(high) + 1])
        sums[:cut] += running.take(low - steps[:cut]) * dies
        np.cumsum(weight[:cut] * dies, out=running[1 : cut + 1])
        sums[cut:] -= running.take(high - steps[: len(high)])
    result = np.empty(len(time))
    result[(item & (2**shift - 1)) >> 1] = sums
    return result
