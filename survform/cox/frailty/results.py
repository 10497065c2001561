"""The results of a frailty model."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import TYPE_CHECKING, Any, Literal

import numpy as np
import pandas as pd
from scipy import optimize

from survform.core.arrays import FloatArray
from survform.core.display import ChiSquareTest, chi2_pvalue, format_number, normal_quantile
from survform.core.errors import SurvformError, check_option
from survform.core.newton import Optimum
from survform.core.saving import saved
from survform.cox.absolute_risk import AbsoluteRiskResults
from survform.cox.diagnostics.checks import RiskSetChecks
from survform.cox.diagnostics.refusals import WithoutCoxChecks
from survform.cox.frailty.likelihood import GREATEST_VARIANCE, FrailtyOptimum
from survform.cox.likelihood import RiskSetSums
from survform.cox.residuals import from_expected
from survform.inference.prediction import Prediction
from survform.inference.residuals import is_weighted, with_weights
from survform.prediction.baseline import FEWEST_GROUPS, Baseline, Dependence, membership
from survform.prediction.individual import cumhaz
from survform.prediction.results import Query, refuse_start

if TYPE_CHECKING:
    from survform.cox.frailty.model import SharedFrailty


@saved
@dataclass(frozen=True, repr=False)
class BoundaryTest(ChiSquareTest):
    """The test that a variance is 0, which is the edge of its range (Self and Liang, 1987).

    Examples
    --------
    >>> import survform as sf
    >>> melanoma = sf.datasets.load("melanoma")
    >>> fit = sf.coxph("Surv(days, dc != 2) ~ C(ulc) + frailty(year)", melanoma).fit()
    >>> fit.frailty_test().df
    1
    """

    @property
    def pvalue(self) -> float:
        """Half the tail of chi-square; 1 for a statistic of 0."""
        return 1.0 if self.statistic == 0 else float(chi2_pvalue(self.statistic, self.df)) / 2


@saved
class SharedFrailtyResults(RiskSetChecks, WithoutCoxChecks, AbsoluteRiskResults):
    """A fitted frailty model. Its hazard ratios compare rows of the same cluster.

    Its predictions are for a frailty of 1, but for `predict(which="marginal")`, which is the mean
    survival over all frailties.

    Attributes
    ----------
    frailty_variance : float
        The variance of a gamma frailty, or of the log of a gaussian one.

    Examples
    --------
    >>> import survform as sf
    >>> melanoma = sf.datasets.load("melanoma")
    >>> fit = sf.coxph("Surv(days, dc != 2) ~ C(ulc) + frailty(id)", melanoma).fit()
    >>> round(fit.frailty_variance, 2)
    2.67
    """

    model: "SharedFrailty"
    _kind = "a frailty() fit"
    _own_quantities = ("marginal",)

    def __init__(self, model: "SharedFrailty", optimum: Optimum) -> None:
        assert isinstance(optimum, FrailtyOptimum)
        super().__init__(model, optimum)
        self._theta = optimum.theta
        # With one row to a cluster these describe patients, so they go with the data.
        self._effects: tuple[FloatArray, FloatArray] | None = optimum.effects, optimum.effects_se

    @property
    def frailty_variance(self) -> float:
        """The variance of a gamma frailty, or of the log of a gaussian one."""
        return self._theta

    @property
    def df_modelwc(self) -> int:
        """The number of coefficients, and one for an estimated variance."""
        return len(self.record.params) + (self.model.frailty_term.theta is None)

    @property
    def _bic_size(self) -> float:
        return self.n_events

    def _profile(self, theta: float) -> float:
        """The log-likelihood at another variance, with the coefficients fitted anew."""
        start = self.record.z if self.converged else self.model.starting_values()
        return self.model.penalized_likelihood.solve(start, theta).loglike

    @cached_property
    def _without_frailty(self) -> float:
        return self._profile(0.0)

    def _require_estimate(self, what: str) -> None:
        if self.model.frailty_term.theta is not None:
            raise SurvformError(
                f"{what} needs an estimated variance. Leave theta= or df= out of frailty()."
            )
        if not self._fitted:
            raise SurvformError(f"{what} needs a fit that has converged.")

    @property
    def _fitted(self) -> bool:
        return self.converged or bool(self.record.infinite.any())

    def frailty_test(self) -> ChiSquareTest:
        """The likelihood-ratio test that the frailty variance is 0.

        A variance cannot be negative, so the P value is half the tail of chi-square on 1 df.

        Returns
        -------
        ChiSquareTest
            With `statistic`, `df` and `pvalue`.

        References
        ----------
        Self, S. G. and Liang, K.-Y. (1987). Asymptotic properties of maximum likelihood estimators
        and likelihood ratio tests under nonstandard conditions. Journal of the American Statistical
        Association 82, 605-610.

        Examples
        --------
        >>> import survform as sf
        >>> melanoma = sf.datasets.load("melanoma")
        >>> sf.coxph("Surv(days, dc != 2) ~ C(ulc) + frailty(id)", melanoma).fit().frailty_test()
        No frailty (half the tail): chi-square ...
        """
        self._require_estimate("frailty_test()")
        gain = max(2 * (self.llf - self._without_frailty), 0.0) if self._theta else 0.0
        return BoundaryTest(gain, 1, "No frailty (half the tail)")

    def frailty_conf_int(self, alpha: float = 0.05) -> tuple[float, float]:
        """Find the profile-likelihood confidence interval for the variance of a gamma frailty.

        Parameters
        ----------
        alpha : float
            The confidence intervals have the level 1 - alpha.

        Returns
        -------
        tuple of float
            The lower and the upper confidence limit.

        Examples
        --------
        >>> import survform as sf
        >>> melanoma = sf.datasets.load("melanoma")
        >>> fit = sf.coxph("Surv(days, dc != 2) ~ C(ulc) + frailty(year)", melanoma).fit()
        >>> [round(limit, 2) for limit in fit.frailty_conf_int()]
        [0.0, 0.17]
        """
        self.record.require_likelihood("frailty_conf_int()")
        self._require_estimate("frailty_conf_int()")
        floor = self.llf - normal_quantile(alpha) ** 2 / 2

        def height(theta: float) -> float:
            return self._profile(theta) - floor

        def crossing(low: float, high: float) -> float:
            return float(optimize.brentq(height, low, high, xtol=1e-8 * high))

        lower = 0.0 if self._without_frailty >= floor else crossing(0, self._theta)
        inside, outside = self._theta, 2 * self._theta + 0.01
        while height(outside) > 0:
            if outside > GREATEST_VARIANCE:
                return lower, np.inf
            inside, outside = outside, 3 * outside
        return lower, crossing(inside, outside)

    def frailties(self, alpha: float = 0.05) -> pd.DataFrame:
        """The estimated frailty of each cluster: the factor by which it multiplies the hazard.

        Parameters
        ----------
        alpha : float
            The confidence intervals have the level 1 - alpha.

        Returns
        -------
        DataFrame
            The cluster's column, then `events, effect, se, frailty, lower, upper`. `effect` is the
            log of `frailty`, and the confidence intervals are Wald's on that scale.

        Examples
        --------
        >>> import survform as sf
        >>> melanoma = sf.datasets.load("melanoma")
        >>> fit = sf.coxph("Surv(days, dc != 2) ~ C(ulc) + frailty(year)", melanoma).fit()
        >>> list(fit.frailties())
        ['year', 'events', 'effect', 'se', 'frailty', 'lower', 'upper']
        """
        groups = self.model.sample.frailty
        assert groups is not None and self._effects is not None
        effect, se = self._effects
        margin = normal_quantile(alpha) * se
        events = np.bincount(groups.codes[self.model.sample.times.event], minlength=len(groups))
        columns = {"events": events, "effect": effect, "se": se, "frailty": np.exp(effect)}
        limits = {"lower": np.exp(effect - margin), "upper": np.exp(effect + margin)}
        return groups.attach(np.arange(len(groups)), columns | limits)

    @property
    def _state(self) -> RiskSetSums:
        """The partial likelihood at the estimates, with the effects as an offset."""
        problem = self.model.penalized_likelihood
        assert self._effects is not None
        return problem.state(self.record.z, self._effects[0])

    def _with_effects(self) -> RiskSetSums:
        self.model.sample.in_memory("This check")
        return self._state

    def residuals(
        self,
        kind: Literal["martingale", "deviance", "cox-snell"] = "martingale",
        *,
        weighted: bool | None = None,
    ) -> pd.Series:
        """Compute the residuals of a Cox fit, with each row's frailty in its expected events.

        Parameters
        ----------
        kind : {"martingale", "deviance", "cox-snell"}
            Each is as in `CoxPHResults.residuals`.
        weighted : bool, optional
            Multiply the residuals by the case weights.

        Returns
        -------
        Series
            With the labels of the input's rows.

        Examples
        --------
        >>> import survform as sf
        >>> melanoma = sf.datasets.load("melanoma")
        >>> fit = sf.coxph("Surv(days, dc != 2) ~ C(ulc) + frailty(year)", melanoma).fit()
        >>> len(fit.residuals())
        205
        """
        check_option("kind", kind, ("martingale", "deviance", "cox-snell"))
        weighted, sample = is_weighted(kind, weighted), self.model.sample
        return with_weights(sample, from_expected(sample, self._state.expected(), kind), weighted)

    @cached_property
    def _baseline(self) -> Baseline:
        state, model = self._state, self.model
        steps = state.steps.baseline(state.likelihood.sets.times, model.centred[1], state.shift)
        return steps.followed(model.sample)

    @cached_property
    def _dependence(self) -> Dependence | None:
        """The steps share the errors of the effects, and those of their variance."""
        if not self._theta:
            return None
        problem, state, baseline = self.model.penalized_likelihood, self._state, self._baseline
        groups = baseline.grouped(len(state.risk), most=FEWEST_GROUPS)
        sums, likelihood = membership(groups), state.likelihood
        # A cluster's effect raises S0 by its rows' weighted risk, and so lowers each step.
        exposure = likelihood.sets.accumulate(sums * baseline.variance[:, None], baseline.hazard)
        loadings = -problem.clusters.sum(exposure * likelihood.weighted(state.risk)[:, None])
        assert self._effects is not None
        curvature: Any = problem.evaluate(np.append(self.record.z, self._effects[0]), self._theta)[
            2
        ]
        slope = self._moved_by_variance(sums)
        cov = curvature.covariance_with(loadings) + np.outer(slope, slope)
        return Dependence(baseline.variance, groups, cov)

    def _moved_by_variance(self, sums: FloatArray) -> FloatArray:
        """What one standard error of the frailty variance does to beta and to the steps' sums."""
        problem, step = self.model.penalized_likelihood, self._theta / 10
        if self.model.frailty_term.theta is not None or not self.converged or step < 1e-4:
            return np.zeros(len(self.record.z) + sums.shape[1])
        low, high = (problem.solve(self.record.z, self._theta + h) for h in (-step, step))
        steps = [problem.state(at.beta, at.effects).steps.hazard for at in (low, high)]
        beta = high.beta - low.beta
        change = np.append(beta, (steps[1] - steps[0] + self._baseline.hazard_mean @ beta) @ sums)
        fall = 2 * self.llf - low.loglike - high.loglike  # the information, times step^2
        return change / (2 * np.sqrt(fall)) if fall > 0 else 0 * change

    def _own_prediction(self, query: Query) -> Prediction:
        refuse_start(query)
        if query.errors:
            raise SurvformError(
                'get_prediction(which="marginal") is not available. predict() gives the estimates, '
                "and a fit with cluster() in place of frailty() has confidence intervals."
            )
        found, theta = self._evaluated(cumhaz, self._hazard(False), query), self._theta
        value, law = found.record.values, self.model.frailty_term.law
        return replace(found, _values=law.survival(value, theta) if theta else np.exp(-value))

    def _curve_text(self) -> dict[str, Any]:
        return {"notes": ["For a frailty of 1."]}

    def _summary_tests(self) -> pd.DataFrame:
        tests = super()._summary_tests()
        if self.model.frailty_term.theta is not None or not self._fitted:
            return tests
        test = self.frailty_test()
        row = {"statistic": [test.statistic], "df": [test.df], "pvalue": [test.pvalue]}
        own = pd.DataFrame(row, ["Frailty variance, likelihood ratio"])
        return pd.concat([tests, own]) if len(tests) else own

    def _facts(self) -> dict[str, str]:
        term = self.model.frailty_term
        fixed = f" (for {term.df:g} df)" if term.df else " (fixed)" * (term.theta is not None)
        return super()._facts() | {"Frailty variance": format_number(self._theta) + fixed}

    def _keep(self) -> None:
        super()._keep()
        _ = self._without_frailty

    def remove_data(self) -> None:
        """Forget the rows of the data, and the effects of the clusters."""
        super().remove_data()
        self._effects = None
