"""Kalbfleisch and Prentice's (1973) baseline, which without covariates is Kaplan and Meier's curve."""

from dataclasses import replace

import numpy as np

from survform.core.arrays import sum_by
from survform.cox.likelihood import RiskSetSums
from survform.prediction.baseline import Baseline


def product_limit(baseline: Baseline, state: RiskSetSums) -> Baseline:
    """The baseline with each step h chosen so that exp(-h r) is the chance to survive that time.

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
