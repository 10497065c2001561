"""The Aalen-Johansen estimate of the cumulative incidence of competing causes."""

import numpy as np

from survform.core.arrays import FloatArray
from survform.curves.counts import Counts
from survform.curves.estimators.jackknife import Jackknife, multinomial_variance
from survform.curves.runs import quotient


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
