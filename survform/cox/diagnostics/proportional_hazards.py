"""Grambsch and Therneau's (1994) check of proportional hazards: the score test of x times g(t)."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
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
from survform.inference.variance import is_robust

Transform: TypeAlias = Literal["km", "rank", "identity", "log"] | Callable[[FloatArray], Any]
State = Callable[[Sample], RiskSetSums]  # the rows of a sample or a partition, at the estimates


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
    require_terms(fit, "check_ph()")
    exact = has_exact_ties(fit)
    if robust and frail:
        raise SurvformError("check_ph(robust=True) does not apply to a frailty() fit.")
    if exact and (robust or sample.surveyed):
        require_simple_ties(fit, "A robust check_ph()")
    state_of: State
    if remote := getattr(model, "remote", None):
        times, steps, sets = remote.times, remote.steps(fit.z), None
        state_of = partial(remote.layout.state, beta=fit.z, steps=steps)
    else:
        state = frail or model.likelihood.at(fit.z)
        state_of, steps, sets = lambda _: state, state.steps, state.likelihood.sets
        times = sets.times
        if frail or exact:  # as in R, the test is that of these sums, at the fit's estimates
            fit = replace(fit, information=state.evaluation().information)
    g = transformed(sample, times.time, sets, transform)
    if sample.surveyed:
        robust = is_robust(sample, robust)
    # Fine and Gray's variance is always robust, but independent subjects need no robust test.
    if robust is None and model.robust and (not model.not_a_likelihood or is_robust(sample, None)):
        warn(
            "check_ph() gives R's test, which takes rows as independent and weights as counts, but "
            "this fit has a robust variance. robust=True allows for clusters and sampling weights; "
            "robust=False keeps R's test without this warning."
        )
    centred, counts = g - np.average(g, weights=steps.events), None
    (cross, own), observed = sample.sum(_row_sums, state_of, centred, bool(remote))
    if remote:  # the mean residual at each time gives the same tests and the same smooth
        at, weights = np.arange(len(times)), steps.events
        residuals = observed / weights[:, None] - steps.event_mean
        counts = times.count if sample.sum(_fractional_events) else weights
    else:
        rows, at, residuals = schoenfeld(state)
        weights = state.likelihood.observed[rows]
    scores = [weights * (not exact), weights * centred[at]] @ residuals
    information = cross - steps.outer(centred), own - steps.outer(centred**2)
    tests = _Tests(fit, state_of, centred, scores, information, bool(robust))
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
    params = pd.Series(fit.params, fit.names, copy=True)
    return PHCheck(
        tabulate_tests({name: tests.of(k) for name, k in tested.items()}, "term", sample.df_design),
        transform if isinstance(transform, str) else getattr(transform, "__name__", "function"),
        Scaled(params, times.time[at], g[at], weights, residuals, variance, counts),
        by_column["pvalue"],
        bool(robust),
        time_label(sample.design),
    )


class _Tests:
    """The score for the coefficients of x g(t), and its variance, both with beta estimated."""

    def __init__(
        self,
        fit: CoxFit,
        state_of: State,
        g: FloatArray,
        scores: FloatArray,
        information: tuple[FloatArray, FloatArray],
        robust: bool,
    ) -> None:
        cross, own = information  # the sums over event times of the information times g, and g^2
        slope = cross @ np.nan_to_num(inverse(fit.information))
        self.score = scores[1] - slope @ scores[0]  # the second is 0 at an unpenalized maximum
        self.cov = own - slope @ cross
        # A column that already changes as g does has nothing left to test.
        self.testable = np.diag(self.cov) > 1e-9 * np.diag(fit.information) * np.mean(g * g)
        self.testable &= ~fit.infinite
        self.reference = np.diag(own)
        self.score_cov = self.cov
        if robust:
            parts = partial(_score_parts, state_of, g, slope)
            self.score_cov = fit.model.variance().over(fit.model.sample, parts, len(slope))

    def of(self, columns: list[int]) -> tuple[float, int]:
        """The statistic for some columns, and its degrees of freedom."""
        at = np.array(columns, dtype=np.intp)[self.testable[columns]]
        at = at[independent_columns(self.cov[np.ix_(at, at)], self.reference[at])]
        if not len(at):
            return np.nan, 0
        return quadratic_form(self.score[at], self.score_cov[np.ix_(at, at)])


def _row_sums(sample: Sample, state_of: State, g: FloatArray, by_time: bool) -> tuple[Any, Any]:
    """The rows' parts of the information times g and g^2; and `by_time`, the events' sums of X."""
    state = state_of(sample)
    model = state.likelihood
    grams = tuple(weighted_gram(model.x, model.weighted(state.expected(f))) for f in (g, g * g))
    return grams, model.sets.dying(model.observed, model.x) if by_time else None


def _fractional_events(sample: Sample) -> int:
    return int(np.count_nonzero(sample.row_weights[sample.times.event] % 1))


def _score_parts(state_of: State, g: FloatArray, slope: FloatArray, sample: Sample) -> FloatArray:
    """Each row's part of the score."""
    state = state_of(sample)
    rows, at, residuals = schoenfeld(state)
    parts = -expected_slope(state, g) - state.score_residuals() @ slope.T
    parts[rows] += g[at, None] * residuals
    if sample.weights is not None:
        parts *= sample.weights[:, None]
    return parts


def transformed(
    sample: Sample, time: FloatArray, sets: RiskSets | None, transform: Transform
) -> FloatArray:
    """g(t) at each event time; strata share it. `sets` are the fit's, if they are at hand."""
    if not callable(transform):
        check_option("transform", transform, ("km", "rank", "identity", "log"))
    # Whole weights stand for repeated rows. As in R, others have no part in a scale of time.
    counted = not sample.fractional_weights
    if transform == "km":  # one less the survival of all rows together, just before each time
        pooled = EventTimes.of(time, None)
        dying, at_risk = sample.sum(_dying_and_at_risk, pooled, sets, counted)
        g = 1 - np.append(1, np.cumprod(1 - dying / at_risk))[pooled.after(time, None) - 1]
    elif transform == "rank":
        if sample.design.response.kind == "counting" or sample.design.timed:
            # A row that another partition continues would count as an exit.
            sample.in_memory('check_ph("rank") with entry times, after() or tcut()')
        g = sample.sum(_ranks, time, counted) + 0.5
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


def _counts(sample: Sample, counted: bool) -> FloatArray:
    return sample.row_weights if counted else np.ones(len(sample))


def _dying_and_at_risk(
    sample: Sample, pooled: EventTimes, sets: RiskSets | None, counted: bool
) -> tuple[FloatArray, FloatArray]:
    times, counts = sample.times, _counts(sample, counted)
    # R leaves out Fine and Gray's weights.
    if sets is None or sets.times.n_strata > 1 or type(sets) is not RiskSets:
        sets = RiskSets.of(times.entry, times.exit, times.event, None, pooled)
    return sets.dying(counts), sets.total(counts)


def _ranks(sample: Sample, time: FloatArray, counted: bool) -> FloatArray:
    """The exits before each time and half of those at it, but where a row was merely cut."""
    rows, cut = cuts(sample, counts := _counts(sample, counted))
    exit, leaving = np.append(sample.times.exit, sample.times.exit[rows]), np.append(counts, -cut)
    distinct, position = np.unique(exit, return_inverse=True)
    passed = np.append(0, np.cumsum(sum_by(position, leaving, len(distinct))))
    return (passed[distinct.searchsorted(time)] + passed[distinct.searchsorted(time, "right")]) / 2
