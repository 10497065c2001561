"""The third derivative of Efron's and Breslow's likelihoods, which Firth's penalty needs."""

import numpy as np

from survform.core.arrays import FloatArray, expand, row_blocks
from survform.core.linalg import row_variances
from survform.cox.likelihood import RiskSetSums


def information_slope(state: RiskSetSums, cov: FloatArray) -> FloatArray:
    """The gradient of trace(cov @ information), with `cov` held fixed.

    With q = x' cov x, an event whose risk set has the mean m adds
    E[q x] - E[q] m - 2 E[x x'] cov m + 2 (m' cov m) m. The first three are sums over rows.
    """
    likelihood, steps = state.likelihood, state.steps
    x, sets = likelihood.x, likelihood.sets
    means = sets.accumulate(steps.hazard_mean, steps.hazard)
    if len(steps.tied):
        means[sets.event] -= steps.efron_correction_mean[sets.stop[sets.event] - 1]
    means *= likelihood.weighted(state.risk)[:, None]
    expected = likelihood.weighted(state.expected())
    slope = 2 * _cubed_means(state, cov)
    for rows in row_blocks(*x.shape):
        turned = x[rows] @ cov
        q, mixed = (np.einsum("ij,ij->i", turned, v[rows]) for v in (x, means))
        slope += (expected[rows] * q - 2 * mixed) @ x[rows] - q @ means[rows]
    return slope


def _cubed_means(state: RiskSetSums, cov: FloatArray) -> FloatArray:
    """The sum over events of (m' cov m) m; under Efron's rule each tied event has its own m."""
    likelihood, steps = state.likelihood, state.steps
    mean, events, count = steps.mean, steps.events, likelihood.sets.times.count
    if len(steps.tied):
        risk, dying = likelihood.weighted(state.risk), likelihood.sets.dying
        time, j = expand(count)
        gone = j / count[time] / steps.s0[time]
        mean = mean[time] - gone[:, None] * dying(risk, likelihood.x)[time]
        mean /= 1 - (gone * dying(risk)[time])[:, None]
        events = (events / count)[time]
    return (events * row_variances(mean, cov)) @ mean
