"""Residuals of a parametric fit, one for each row of the input."""

from typing import Any, Literal, get_args

import numpy as np
import pandas as pd

from survform.core.arrays import FloatArray, sum_by
from survform.core.errors import SurvformError, check_option
from survform.core.jets import Jet
from survform.formula.sample.sample import Sample
from survform.inference.residuals import INFLUENCE, influence, is_weighted, with_weights
from survform.mortality.excess import expected_deaths, refuse_excess
from survform.parametric.distributions.base import Cured
from survform.parametric.followup import FollowUp
from survform.parametric.layout import Covariates
from survform.parametric.record import ParametricFit

Kind = Literal["cox-snell", "martingale", "standardized", "deviance", "score", "dfbeta", "dfbetas"]


def residuals(fit: ParametricFit, kind: Kind, weighted: bool | None) -> Any:
    """The body of `SurvRegResults.residuals`."""
    check_option("kind", kind, get_args(Kind))
    weighted, sample = is_weighted(kind, weighted), fit.model.sample
    sample.in_memory("residuals()")
    if kind in INFLUENCE:
        return influence(fit, kind, weighted)
    if fit.model.grouped:
        raise SurvformError(
            f'residuals("{kind}") belong to subjects, and a Grouped() table has none. '
            "expected_counts() compares it with the fit."
        )
    if kind in ("deviance", "standardized"):
        refuse_excess(fit.model, f'residuals("{kind}")')
    with np.errstate(all="ignore"):
        values = _by_subject(fit, kind, sample)
    return with_weights(
        sample, pd.Series(values, sample.labels(sample.firsts), name=kind), weighted
    )


def _by_subject(fit: ParametricFit, kind: str, sample: Sample) -> FloatArray:
    if kind == "deviance":
        return _deviance(fit, sample)
    follow, layout = FollowUp.of(sample), fit.model.layout
    predictors = layout.predictors(fit.params, Covariates.of(sample), 0)
    if kind == "standardized":
        if sample.design.timed:
            raise SurvformError(
                'residuals("standardized") need covariates that do not change with time. Use '
                '"cox-snell".'
            )
        return layout.family._standardized(follow.middle, *predictors)
    entry, left, right = follow.cumulative_hazards(layout.family, predictors)
    # Within an interval, the mean of a unit exponential that is known to lie there (Farrington, 2000).
    width = np.where(follow.event, right - left, 0)
    within = np.where(width > 0, 1 - np.nan_to_num(width / np.expm1(width)), 0)
    expected = left + within - entry + expected_deaths(sample)
    return sum_by(
        sample.input_row, expected if kind == "cox-snell" else follow.event - expected, sample.nobs
    )


def _deviance(fit: ParametricFit, sample: Sample) -> FloatArray:
    """The signed root of twice what a subject would gain from a linear predictor of its own."""
    row, family = sample.input_row, fit.model.layout.family
    blocks = fit.model.local_likelihood.blocks
    own = [fit.model.layout.predictors(fit.z, block.covariates, 0) for block in blocks]

    def moved_by(shift: FloatArray) -> FloatArray:
        """Each subject's log-likelihood, with its first and second derivative by the shift."""
        rows = np.zeros((len(sample), 3))
        for block, (linear, *rest) in zip(blocks, own, strict=True):
            at = block.follow.source
            fixed = [Jet(value, {}, {}) for value in rest]
            jet = block.loglike(family, [Jet(linear + shift[row[at]], {0: 1.0}, {}), *fixed])
            rows[at, 0], rows[at, 1], rows[at, 2] = jet.value, jet.first[0], jet.second[0, 0]
        return sum_by(row, rows, sample.nobs).T

    follow, shift, trust = FollowUp.of(sample), np.zeros(sample.nobs), np.ones(sample.nobs)
    start = best = moved_by(shift)
    # A time that is only bounded on one side can be made certain, unless cure forbids the event.
    bounded = follow.event & (
        (follow.left > follow.origin) | (follow.right == follow.origin) | isinstance(family, Cured)
    )
    searching = sum_by(row, bounded, sample.nobs) > 0
    certain = ~searching
    for _ in range(200):
        step = np.clip(np.nan_to_num(best[1] / np.abs(best[2])), -trust, trust)
        searching &= step * best[1] > 1e-15
        if not searching.any():
            break
        trial = moved_by(shift + step * searching)
        better = searching & (trial[0] > best[0]) & np.isfinite(trial).all(axis=0)
        shift, best = shift + step * better, np.where(better, trial, best)
        trust = np.abs(step) * np.where(better, 2, 0.25)
    gain = np.where(certain, 0, best[0]) - start[0]
    longer = np.sign(start[1]) * (1 if family.metric == "aft" else -1)
    return longer * np.sqrt(2 * np.maximum(gain, 0))
