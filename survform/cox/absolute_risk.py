"""Absolute risk from relative risks and a baseline: what Cox's model and its relatives share."""

from functools import cached_property
from typing import Any, Literal, get_args

import numpy as np
import pandas as pd

from survform.core.arrays import FloatArray, IntArray, sum_by
from survform.core.errors import SurvformError, check_option, warn
from survform.core.linalg import inverse
from survform.core.risksets import EventTimes
from survform.formula.evaluation.design import Design
from survform.formula.input.groups import with_levels
from survform.formula.sample.sample import Sample
from survform.inference.variance import Influence
from survform.prediction.baseline import Baseline, Dependence
from survform.prediction.results import PredictingResults
from survform.prediction.stepped import BaselineHazard

Method = Literal["breslow", "kalbfleisch-prentice", "product-limit", "logistic", "piecewise"]


class AbsoluteRiskResults(PredictingResults):
    """The results of a model whose hazard is a baseline of steps times exp(x'b).

    All that is used is `_baseline`, which by default is the model's `baseline(z)`, its
    `_dependence`, the coefficients of the design's columns with their covariance, and the design.
    """

    _caveat = ""  # of a fit from an earlier release, on the standard errors that it came with

    @cached_property
    def _baseline(self) -> Baseline:
        baseline: Baseline = self.model.baseline(self.record.z)
        return baseline.followed(self.model.sample) if baseline.end is None else baseline

    def _other_baseline(self, method: str) -> Baseline:
        raise SurvformError(f'method="{method}" is not available for {type(self.model).__name__}.')

    @property
    def _risk_design(self) -> Design:
        """The design that new rows are read with; its strata are those of the baseline."""
        return self.model.design

    def _joint_influence(self, groups: IntArray) -> Influence:
        """Each row's influence on the coefficients, and then on each group of steps."""
        model, bread = self.model, inverse(self.record.information)
        scores, steps = model.scores(self.record.z), model.hazard_influence(self.record.z, groups)
        return lambda sample: np.hstack([scores(sample) @ bread, steps(sample)])

    def _influence(self) -> Influence:
        assert self._dependence is not None
        return self._joint_influence(self._dependence.groups)

    @cached_property
    def _dependence(self) -> Dependence | None:
        """None if the steps are independent, as they are under the model."""
        if not self.model.robust:
            return None
        sample, baseline, variance = self.model.sample, self._baseline, self.model.variance()
        groups, own = baseline.grouped(sample.nobs), baseline.variance
        if variance.counts is None:  # an event of sampling weight w adds w^2 to its step's, not w
            own = own * np.divide(*sample.sum(_event_weights, baseline.times))
        width = len(self.record.z) + groups[-1] + 1
        cov = variance.over(sample, self._joint_influence(groups), width)
        return Dependence.of_totals(own, groups, cov)

    def _hazard(self, errors: bool = True, method: str | None = None) -> BaselineHazard:
        if method in ("logistic", "piecewise"):
            raise SurvformError(
                f'method="{method}" is for baseline_hazard() alone. For its curves, use '
                f"{'discrete_hazard()' if method == 'logistic' else 'poisson() with tcut()'}."
            )
        return self._steps(errors, method or "breslow")

    def _steps(self, errors: bool, method: str) -> BaselineHazard:
        check_option("method", method, get_args(Method))
        usual = method in ("breslow", "piecewise")
        baseline = self._baseline if usual else self._other_baseline(method)
        cov = self.record.cov
        if errors and self._caveat and self.model.robust:
            warn(self._caveat)
        if errors and (dependence := self._dependence) is not None:
            baseline, cov = baseline.with_dependence(dependence, self._baseline), dependence.cov
        span = baseline.start, float(baseline.ends.max()), float(baseline.ends.max())
        return BaselineHazard(self._risk_design, cov, *span, baseline, self.record.params)

    def _curve_text(self) -> dict[str, Any]:
        robust = self.model.robust and self._dependence is not None
        return {
            "notes": ["The standard errors are robust."] * robust
            + [self._caveat] * bool(self._caveat)
        }

    def baseline_hazard(self, method: Method = "breslow") -> pd.DataFrame:
        """Estimate the cumulative baseline hazard at each event time of each stratum.

        The baseline is the hazard of a subject whose covariates and offset are all 0.

        Parameters
        ----------
        method : {"breslow", "kalbfleisch-prentice", "product-limit", "logistic", "piecewise"}
            Breslow's estimator takes Efron's form if the fit does. The next three are product
            limits, whose `cumhaz` is minus the log of `survival`: Kalbfleisch and Prentice's,
            Breslow's (1979, equation 20), and that of `ties="discrete"` (1975, equation 10).
            "piecewise" adds `start` and the constant `rate` from then to `time` (equation 12).

        Returns
        -------
        DataFrame
            The strata's columns, then `time, cumhaz, se, survival`. `se` is that of `cumhaz`,
            and includes the uncertainty of the coefficients.

        References
        ----------
        Breslow, N. E. (1975). Analysis of survival data under the proportional hazards model.
        International Statistical Review 43, 45-57.

        Breslow, N. (1979). Statistical methods for censored survival data. Environmental Health
        Perspectives 32, 181-192.

        Examples
        --------
        >>> import survform as sf
        >>> fit = sf.coxph("Surv(days, dc != 2) ~ C(sex)", sf.datasets.load("melanoma")).fit()
        >>> fit.baseline_hazard().head(1).round(4)
           time  cumhaz      se  survival
        0  10.0  0.0036  0.0036    0.9964
        """
        hazard = self._steps(True, method)
        baseline, times = hazard.baseline, hazard.baseline.times
        table = baseline.at_zero(hazard.beta, hazard.cov, hazard.design.strata)
        if method != "piecewise":
            return table
        first, cumhaz = np.diff(times.stratum, prepend=-1) > 0, table.iloc[:, -3].to_numpy()
        opening = baseline.start if baseline.opening is None else baseline.opening[times.stratum]
        start = np.where(first, opening, np.roll(times.time, 1))
        with np.errstate(divide="ignore", invalid="ignore"):  # of events at time 0
            rate = (cumhaz - np.where(first, 0, np.roll(cumhaz, 1))) / (times.time - start)
        columns = {"start": start, "time": times.time, "rate": rate}
        columns |= dict(
            zip(("cumhaz", "se", "survival"), table.iloc[:, -3:].to_numpy().T, strict=True)
        )
        return with_levels(table.iloc[:, :-4], np.arange(len(table)), columns)


def _event_weights(sample: Sample, times: EventTimes) -> FloatArray:
    """Over the events at each time, the sum of the squared weights and that of the weights."""
    event, weights = sample.times.event, sample.row_weights
    strata = None if sample.strata is None else sample.strata.codes[event]
    at = times.after(sample.times.exit[event], strata) - 1
    return np.array([sum_by(at, weights[event] ** power, len(times)) for power in (2, 1)])
