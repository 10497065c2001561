"""Baselines that are product limits: without covariates, each is Kaplan and Meier's curve."""

from dataclasses import replace

import numpy as np
from scipy import special

from survform.core.arrays import FloatArray, row_blocks, sum_by
from survform.cox.likelihood import RiskSetSums
from survform.prediction.baseline import Baseline


def product_limit(baseline: Baseline, state: RiskSetSums) -> Baseline:
    """Kalbfleisch and Prentice's (1973), in which exp(-h r) is the chance to survive a step h.

    h solves: the sum over the events of w r / (exp(h r) - 1) equals the sum of w r over the
    survivors. Its variance and its derivative in beta follow from differentiating that equation.
    Where nobody survives, h is infinite.
    """
    model, sets = state.likelihood, state.likelihood.sets
    surviving = replace(sets, stop=sets.stop - sets.event)
    s0, s1 = surviving.totals(model.weighted(state.risk), model.x)
    fatal, size = s0 <= 0, len(s0)
    s0[fatal] = 1.0
    rows = np.flatnonzero(sets.event)
    at, weight, risk = sets.stop[rows] - 1, model.observed[rows], state.risk[rows]

    # The log of the left side is convex, so Newton's method climbs from this lower bound.
    hazard = sum_by(at, weight, size) / (s0 + sum_by(at, weight * risk, size) / 2)
    for _ in range(100):
        with np.errstate(over="ignore"):
            odds = risk / np.expm1(hazard[at] * risk)
        slope = odds * (odds + risk)
        left, information = sum_by(at, weight * odds, size), sum_by(at, weight * slope, size)
        step = np.log(left / s0) * left / information
        hazard += step
        if (np.abs(step) <= 1e-12 * hazard).all():
            break
    own = sum_by(at, (weight * (odds - hazard[at] * slope))[:, None] * model.x[rows], size)
    return replace(
        baseline,
        hazard=np.where(fatal, np.inf, hazard),
        variance=np.where(fatal, np.nan, 1 / information),
        hazard_mean=(s1 - own) / information[:, None],
    )


@np.errstate(all="ignore")
def product_at_zero(baseline: Baseline, state: RiskSetSums, beta: FloatArray) -> Baseline:
    """Breslow's (1979, equation 20): at covariates 0, the chance to survive a time is 1 - d / S0."""
    model, stratum = state.likelihood, baseline.times.stratum
    s0, s1 = model.sets.totals(model.weighted(state.risk), model.x)
    step, risk = model.sets.dying(model.observed) / s0, _risk_at_zero(baseline, beta)
    surviving = 1 - step * risk
    surviving[surviving < 1e-12] = np.nan
    slope = (step / surviving)[:, None] * (s1 / s0[:, None] + baseline.means[stratum])
    return _from_zero(baseline, -np.log(surviving) / risk, step / s0 / surviving, slope)


@np.errstate(all="ignore")
def logistic(baseline: Baseline, state: RiskSetSums, beta: FloatArray) -> Baseline:
    """Breslow's (1975, equation 10), in which a row's odds of the event are exp(a) times its risk.

    At each time, a makes the events expected equal those observed. No running sum gives that.
    """
    model, sets = state.likelihood, state.likelihood.sets
    weights, log_risk = model.weighted(np.ones(len(state.risk))), np.log(state.risk)
    events, size = sets.dying(model.observed), len(sets.times)
    fatal = sets.total(np.ones(len(weights))) == sets.times.count
    odds = events / sets.total(weights * state.risk)
    information, mean = np.empty(size), np.empty((size, len(beta)))
    for block in row_blocks(size, len(weights), 2**20):
        rows = np.flatnonzero((sets.first < block.stop) & (sets.stop > block.start))
        at = np.arange(size)[block, None]
        present = weights[rows] * ((sets.first[rows] <= at) & (at < sets.stop[rows]))
        # The expected number is concave in the odds, so Newton's method climbs from a lower bound.
        for _ in range(200):
            chance = special.expit(np.log(odds[block, None]) + log_risk[rows])
            spread = present * chance * (1 - chance)
            information[block] = spread.sum(axis=1)
            step = (events[block] - (present * chance).sum(axis=1)) / information[block]
            odds[block] *= 1 + np.where(fatal[block], 0, step)
            if (fatal[block] | (np.abs(step) < 1e-11)).all():
                break
        mean[block] = spread @ model.x[rows] / information[block, None]
    risk = _risk_at_zero(baseline, beta)
    hazard, share = np.where(fatal, np.nan, np.log1p(odds * risk) / risk), odds / (1 + odds * risk)
    slope = share[:, None] * (mean + baseline.means[baseline.times.stratum])
    return _from_zero(baseline, hazard, share**2 / information, slope)


def _risk_at_zero(baseline: Baseline, beta: FloatArray) -> FloatArray:
    """At each step, the risk of covariates 0 against that of the baseline's own subject."""
    return np.exp(-(baseline.means @ beta + baseline.shift))[baseline.times.stratum]


def _from_zero(
    baseline: Baseline, hazard: FloatArray, variance: FloatArray, slope: FloatArray
) -> Baseline:
    """From steps at covariates 0 and their errors, all divided by that risk. A step of NaN is fatal."""
    fatal = np.isnan(hazard)
    slope = slope - hazard[:, None] * baseline.means[baseline.times.stratum]
    return replace(
        baseline,
        hazard=np.where(fatal, np.inf, hazard),
        variance=np.where(fatal, np.nan, variance),
        hazard_mean=np.where(fatal[:, None], 0, slope),
    )
