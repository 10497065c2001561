"""Grambsch and Therneau's (1994) check of proportional hazards: the score test of x times g(t)."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any, Literal, TypeAlias

import numpy as np
import pandas as pd

from survform.core.arrays import FloatArray, sum_by, weighted_gram
from survform.core.display import tabulate_tests
from survform.core.errors import SurvformError, check_option, warn
from survform.core.linalg import independent_columns, inverse, quadratic_form
from survform.core.risksets import EventTimes, RiskSets
from survform.cox.diagnostics.proportional_hazards_results import PHCheck, Scaled
from survform.cox.diagnostics.residual_process import (
    cuts,
    expected_slope,
    has_exact_ties,
    require_simple_ties,
    require_terms,
    schoenfeld,
)
from survform.cox.likelihood import RiskSetSums
from survform.cox.record import CoxFit
from survform.curves.reading import time_label
from survform.formula.sample.sample import Sample
from survform.inference.variance import Variance, is_robust

Transform: TypeAlias = Literal["km", "rank", "identity", "log"] | Callable[[FloatArray], Any]


def check_ph(
    fit: CoxFit,
    transform: Transform,
    terms: bool,
    robust: bool | None,
    frail: RiskSetSums | None = None,
) -> PHCheck:
    """The body of `check_ph`. `frail` has the estimated frailties, which count as known."""
    check_option("terms", terms, (True, False))
    check_option("robust", robust, (None, True, False))
    model, sample = fit.model, fit.model.sample
    sample.in_memory("check_ph()")
    require_terms(fit, "check_ph()")
    state, exact = frail or model.likelihood.at(fit.z), has_exact_ties(fit)
    if robust and frail:
        raise SurvformError("check_ph(robust=True) does not apply to a frailty() fit.")
    if exact and (robust or sample.surveyed):
        require_simple_ties(fit, "A robust check_ph()")
    if frail or exact:  # as in R, the test is that of these sums, at the fit's estimates
        fit = replace(fit, information=state.evaluation().information)
    g = transformed(sample, state.likelihood.sets, transform)
    if sample.surveyed:
        robust = is_robust(sample, robust)
    # Fine and Gray's variance is always robust, but independent subjects need no robust test.
    if robust is None and model.robust and (not model.not_a_likelihood or is_robust(sample, None)):
        warn(
            "check_ph() gives R's test, which takes rows as independent and weights as counts, but "
            "this fit has a robust variance. robust=True allows for clusters and sampling weights; "
            "robust=False keeps R's test without this warning."
        )
    rows, at, residuals = schoenfeld(state)
    weights = state.likelihood.observed[rows]
    centred = g - np.average(g, weights=state.steps.events)
    scores = [weights * (not exact), weights * centred[at]] @ residuals
    tests = _Tests(fit, state, centred, scores, bool(robust))
    columns = {name: [k] for k, name in enumerate(model.names)}
    by_column = tabulate_tests(
        {name: tests.of(k) for name, k in columns.items()}, "term", sample.df_design
    )
    tested = {
        f"{name}_" if name == "GLOBAL" else name: k
        for name, k in (model.terms if terms else columns).items()
    } | {"GLOBAL": list(range(len(columns)))}
    events, cov = weights.sum(), inverse(fit.information)
    residuals = residuals @ (events * cov)
    residuals += fit.params
    variance = events * np.diag(fit.cov if robust and model.robust else cov)
    time = state.likelihood.sets.times.time[at]
    return PHCheck(
        tabulate_tests({name: tests.of(k) for name, k in tested.items()}, "term", sample.df_design),
        transform if isinstance(transform, str) else getattr(transform, "__name__", "function"),
        Scaled(
            pd.Series(fit.params, fit.names, copy=True), time, g[at], weights, residuals, variance
        ),
        by_column["pvalue"],
        bool(robust),
        time_label(sample.design),
    )


class _Tests:
    """The score for the coefficients of x g(t), and its variance, both with beta estimated."""

    def __init__(
        self,
        fit: CoxFit,
        state: RiskSetSums,
        g: FloatArray,
        scores: FloatArray,
        robust: bool,
    ) -> None:
        cross, own = _information(state, g), _information(state, g * g)
        slope = cross @ np.nan_to_num(inverse(fit.information))
        self.score = scores[1] - slope @ scores[0]  # the second is 0 at an unpenalized maximum
        self.cov = own - slope @ cross
        # A column that already changes as g does has nothing left to test.
        self.testable = np.diag(self.cov) > 1e-9 * np.diag(fit.information) * np.mean(g * g)
        self.testable &= ~fit.infinite
        self.reference = np.diag(own)
        self.score_cov = self.cov
        if robust:
            self.score_cov = _score_variance(
                fit.model.sample, fit.model.variance(), state, g, slope
            )

    def of(self, columns: list[int]) -> tuple[float, int]:
        """The statistic for some columns, and its degrees of freedom."""
        at = np.array(columns, dtype=np.intp)[self.testable[columns]]
        at = at[independent_columns(self.cov[np.ix_(at, at)], self.reference[at])]
        if not len(at):
            return np.nan, 0
        return quadratic_form(self.score[at], self.score_cov[np.ix_(at, at)])


def _information(state: RiskSetSums, factor: FloatArray) -> FloatArray:
    """The sum over event times of the information times a factor."""
    model = state.likelihood
    return weighted_gram(model.x, model.weighted(state.expected(factor))) - state.steps.outer(
        factor
    )


def _score_variance(
    sample: Sample, variance: Variance, state: RiskSetSums, g: FloatArray, slope: FloatArray
) -> FloatArray:
    """The variance of the score from its parts in each cluster."""
    rows, at, residuals = schoenfeld(state)
    parts = -expected_slope(state, g) - state.score_residuals() @ slope.T
    parts[rows] += g[at, None] * residuals
    if sample.weights is not None:
        parts *= sample.weights[:, None]
    return variance.covariance(parts)


def transformed(sample: Sample, sets: RiskSets, transform: Transform) -> FloatArray:
    """g(t) at each event time; strata share it."""
    time = sets.times.time
    if not callable(transform):
        check_option("transform", transform, ("km", "rank", "identity", "log"))
    # Whole weights stand for repeated rows. As in R, others have no part in a scale of time.
    counts = (
        np.ones(len(sample))
        if sample.weights is None or sample.fractional_weights
        else sample.weights
    )
    if transform == "km":
        g = _kaplan_meier(sample, sets, counts)
    elif transform == "rank":
        g = _ranks(sample, time, counts)
    else:
        function: Any = {"identity": np.array, "log": np.log}.get(str(transform), transform)
        with np.errstate(divide="ignore", invalid="ignore"):
            g = np.asarray(function(time.copy()))
    if g.shape != time.shape or g.dtype.kind not in "biuf":
        raise SurvformError("transform= must be a function that gives one number for each time.")
    g = g.astype(np.float64)
    if not np.isfinite(g).all():
        raise SurvformError(
            f"transform= is infinite or undefined at the event time {time[~np.isfinite(g)][0]:g}. "
            'Use transform="km" or "rank".'
        )
    if np.ptp(g) == 0:
        raise SurvformError(
            "check_ph() needs events at two different (transformed) times at least."
        )
    return g


def _kaplan_meier(sample: Sample, sets: RiskSets, counts: FloatArray) -> FloatArray:
    """One less the survival of all rows together, just before each event time."""
    times, time = sample.times, sets.times.time
    if (
        sets.times.n_strata > 1 or type(sets) is not RiskSets
    ):  # R leaves out Fine and Gray's weights
        sets = RiskSets.of(times.entry, times.exit, times.event, None, EventTimes.of(time, None))
    survival = np.cumprod(1 - sets.dying(counts) / sets.total(counts))
    return 1 - np.append(1, survival)[sets.times.after(time, None) - 1]


def _ranks(sample: Sample, time: FloatArray, counts: FloatArray) -> FloatArray:
    """The midranks of the event times among all exits, but those where a row was merely cut."""
    rows, cut = cuts(sample, counts)
    exit, leaving = np.append(sample.times.exit, sample.times.exit[rows]), np.append(counts, -cut)
    distinct, position = np.unique(exit, return_inverse=True)
    number = sum_by(position, leaving, len(distinct))
    return (np.cumsum(number) - (number - 1) / 2)[np.searchsorted(distinct, time)]
