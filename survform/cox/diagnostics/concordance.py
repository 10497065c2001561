"""Concordance in the risk sets of a partial likelihood, whose predictor may change with time."""

import numpy as np

from survform.core.arrays import linear_predictor, sum_by
from survform.cox.likelihood import RiskSetSums
from survform.cox.record import CoxFit
from survform.metrics.concordance import Concordance, from_counts
from survform.metrics.pairs import pair_counts


def own_concordance(fit: CoxFit, frail: RiskSetSums | None) -> Concordance:
    """That of the fitted rows. As in R, the estimated frailties in `frail` are part of the risk."""
    model, sample = fit.model, fit.model.sample
    if not frail and model.timed_likelihood:
        counts = np.zeros((len(sample), 3))
        for part, rows in model.timed_likelihood.parts():
            eta = linear_predictor(part.x, fit.z, part.offset)
            found = pair_counts(part.sets, eta, part.weights, part.strata)
            counts += sum_by(rows, found.T, len(sample))
        return from_counts(counts.T, sample, model.robust)
    sets, weights = model.centred[0].sets, sample.weights
    offset = frail.likelihood.offset if frail else sample.offset
    eta = linear_predictor(sample.exog, fit.params, offset)
    strata = None if sample.strata is None else sample.strata.codes
    return from_counts(pair_counts(sets, eta, weights, strata), sample, model.robust)
