"""The Aalen-Johansen estimate of the cumulative incidence of competing causes.

It is the special case of `AalenJohansen` in which only one state is ever left. The product of
matrices then has a closed form, which gives curves and standard errors several times as fast.
"""

import numpy as np

from survform.core.arrays import FloatArray
from survform.curves.counts import Counts, Rows
from survform.curves.estimators.jackknife import Jackknife, multinomial_variance
from survform.curves.estimators.state_probabilities import AalenJohansen
from survform.curves.runs import quotient
from survform.inference.variance import Variance


def aalen_johansen(counts: Counts, jackknife: Jackknife | None) -> tuple[FloatArray, FloatArray]:
    """The incidence and its standard error, with a row for each cell and a column for each cause.

    The influence on F(t) is the sum over s <= t of S(s-) dM_cause / Y - (F(t) - F(s)) dM / (Y - d).
    `jackknife` may be None for independent subjects followed from the start.
    """
    by_cause = counts.exits[:, 1:]
    share = quotient(counts.runs.previous(counts.survival, 1), counts.at_risk)
    incidence = np.minimum(counts.runs.cumsum(share[:, None] * by_cause), 1)
    inverse, variance = quotient(1.0, counts.survivors), np.empty_like(incidence)
    variance_of = multinomial_variance if jackknife is None else jackknife.variance
    for cause, own in enumerate(incidence.T):
        jumps = np.empty((*by_cause.shape, 2), order="F")
        jumps[:, :, 0], jumps[:, :, 1] = (own * inverse)[:, None], inverse[:, None]
        jumps[:, cause, 0] += share
        variance[:, cause] = variance_of(counts, jumps, np.stack([np.ones(len(own)), -own]).T)
    # Once everyone has failed from one cause, what remains of its variance is rounding.
    certain = (counts.survival == 0)[:, None] & (incidence == incidence.sum(axis=1)[:, None])
    return np.where(certain, 1, incidence), np.sqrt(np.where(certain, 0, variance))


def as_states(
    counts: Counts, rows: Rows | None, variance: Variance | None, start: float
) -> AalenJohansen:
    """Competing risks as several states: all begin in state 0, and cause k is state k.

    Independent subjects who are followed from the start need no `rows`: the counts stand for them.
    """
    if rows is None or variance is None:
        cell, status = np.nonzero(counts.exits)
        weights = counts.exits[cell, status]
        rows = Rows(None, counts.time[cell], status, weights, counts.group[cell], counts.n_groups)
        variance = Variance(counts=weights)
    n, to = len(rows.exit), np.where(rows.status > 0, rows.status, -1)
    weights = np.ones(n) if rows.weights is None else rows.weights
    origin, everyone, size = (
        np.zeros(n, dtype=np.intp),
        np.ones(n, dtype=bool),
        counts.exits.shape[1],
    )
    return AalenJohansen(
        rows.entry, rows.exit, origin, to, weights, rows.group, everyone, size, start, variance
    )
