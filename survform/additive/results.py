"""The results of `aareg`: constant effects as parameters, and Aalen's cumulative coefficients."""

from contextlib import suppress
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from survform.additive.aalen import Increments, LeastSquares
from survform.core.arrays import FloatArray
from survform.core.display import critical_value, tabulate_tests
from survform.core.errors import SurvformError, check_option, check_size, warn
from survform.core.labels import LabelMap, labelled, time_axis
from survform.core.saving import saved
from survform.curves.reading import time_label
from survform.curves.steps import ROUNDING, as_times
from survform.inference.prediction import new_rows
from survform.metrics.results import ValidatingResults
from survform.plots.additive import draw_cumulative
from survform.plots.panels import MOST_PANELS, label, panels

if TYPE_CHECKING:
    from matplotlib.axes import Axes

    from survform.additive.model import AdditiveHazards

MOST_ROBUST = 25  # times at which a robust variance is computed by default


@saved
class AdditiveHazardsResults(ValidatingResults):
    """A fitted additive hazards model. `params` are further events for each unit of person-time.

    Examples
    --------
    >>> import survform as sf
    >>> fit = sf.aareg("Surv(days / 365.25, dc != 2) ~ C(sex)", sf.datasets.load("melanoma")).fit()
    >>> fit.params.round(3).to_dict()
    {'C(sex)[T.2]': 0.041}
    """

    model: "AdditiveHazards"

    def _least_squares(self) -> LeastSquares:
        return LeastSquares(self.model.sample, self.model.nmin, not self.model.robust)

    @cached_property
    def _increments(self) -> Increments:
        return self._least_squares().increments()

    @property
    def _terms(self) -> list[str]:
        return ["Intercept", *self.model.names]

    def _keep(self) -> None:
        super()._keep()
        with suppress(SurvformError):
            _ = self._increments

    def _robust(self, factors: list[FloatArray]) -> FloatArray:
        """The robust variances of some sums of the steps times factors."""
        rows, variance = self._least_squares(), self.model.variance()
        return np.array([np.diag(variance.covariance(rows.influence(own))) for own in factors])

    def cumulative(self, times: ArrayLike | None = None, alpha: float = 0.05) -> pd.DataFrame:
        """Aalen's cumulative coefficients, whose slopes are the effects on the hazard.

        Parameters
        ----------
        times : float or list, optional
            By default the event times; under a robust variance, an even selection of them.
        alpha : float
            The confidence intervals have the level 1 - alpha.

        Returns
        -------
        DataFrame
            `term, time, coef, se, lower, upper`. The intercept is the cumulative hazard at
            covariates 0. They are NaN once too few are at risk to estimate them.

        References
        ----------
        Aalen, O. O. (1989). A linear regression model for the analysis of life times. Statistics in
        Medicine 8, 907-925.

        Examples
        --------
        >>> import survform as sf
        >>> fit = sf.aareg("Surv(days, dc != 2) ~ sex", sf.datasets.load("melanoma")).fit()
        >>> fit.cumulative(1826).round(2)
                term    time  coef    se  lower  upper
        0  Intercept  1826.0  0.02  0.13  -0.22   0.27
        1        sex  1826.0  0.21  0.10   0.02   0.40
        """
        found, size = self._increments, len(self._terms)
        if found.skipped:
            warn(
                f"At {found.skipped:,} event times too few are at risk, or some covariate does not "
                "vary among them, so the cumulative coefficients leave those events out."
            )
        if times is None:
            count = min(len(found.time), MOST_ROBUST if self.model.robust else len(found.time))
            times = found.time[np.linspace(0, len(found.time) - 1, count).round().astype(int)]
        times = as_times(times)
        check_size(12.0 * size * len(times), "This table", "Ask for fewer times.")
        reached = np.searchsorted(found.time, times + ROUNDING * np.abs(times), "right")
        coef, variance = (
            np.vstack([np.zeros(size), steps.cumsum(axis=0)])[reached]
            for steps in (found.step, found.variance)
        )
        if self.model.robust:
            step = np.indices(found.step.shape)[0]
            variance = self._robust([(step < k) * 1.0 for k in reached]).reshape(-1, size)
        coef, se = (np.where(times < found.end, v.T, np.nan).ravel() for v in (coef, variance**0.5))
        margin = critical_value(alpha, self.model.df_design) * se
        columns = {"term": np.repeat(self._terms, len(times)), "time": np.tile(times, size)}
        columns |= {"coef": coef, "se": se, "lower": coef - margin, "upper": coef + margin}
        return pd.DataFrame(columns)

    def test_cumulative(self) -> pd.DataFrame:
        """Test that each covariate has no effect at any time, by Aalen's test.

        The statistic sums the steps of the cumulative coefficient, each weighted by its precision.

        Returns
        -------
        DataFrame
            `statistic, df, pvalue`, with a row for each test.

        References
        ----------
        Aalen, O. O. (1989). A linear regression model for the analysis of life times. Statistics in
        Medicine 8, 907-925.

        Examples
        --------
        >>> import survform as sf
        >>> fit = sf.aareg("Surv(days, dc != 2) ~ sex", sf.datasets.load("melanoma")).fit()
        >>> fit.test_cumulative().round(3)
                   statistic  df  pvalue
        term
        Intercept      0.034   1   0.854
        sex            6.613   1   0.010
        """
        found = self._increments
        variance = (found.variance * found.precision**2).sum(axis=0)
        if self.model.robust:
            variance = self._robust([found.precision])[0]
        statistics = (found.step * found.precision).sum(axis=0) ** 2 / variance
        tests = {term: (value, 1) for term, value in zip(self._terms, statistics, strict=True)}
        return tabulate_tests(tests, "term", self.model.df_design)

    def _prediction(self, newdata: Any, which: str, times: Any, errors: bool) -> Any:
        check_option("which", which, ["linear"])
        return super()._prediction(newdata, which, times, errors)

    def _risk_by(self, data: Any, at: float, cause: Any) -> FloatArray:
        """From Aalen's coefficients. A cumulative hazard that they put below 0 is no risk."""
        if self.model.design.timed:
            raise SurvformError(
                "An additive model's risks need covariates that keep their values. Fit it without "
                "tcut() and after(): Aalen's effects change with time by themselves."
            )
        found, rows = self._increments, new_rows(self.record, data)
        coef = found.step[found.time <= at * (1 + ROUNDING)].sum(axis=0)
        risk = -np.expm1(-np.maximum(coef[0] + rows.exog @ coef[1:], 0))
        return rows.with_gaps(risk if at < found.end else risk + np.nan)

    def plot(  # type: ignore[override]
        self,
        ax: "Axes | None" = None,
        *,
        term: str | None = None,
        alpha: float = 0.05,
        labels: LabelMap = None,
    ) -> "Axes":
        """Draw each cumulative coefficient, with the constant effect as a dashed line.

        Parameters
        ----------
        ax : Axes, optional
            The axes to draw on. They take one panel, so with several coefficients choose a `term`.
        term : str, optional
            A coefficient's name, or "Intercept". By default all the others are drawn.
        alpha : float
            The confidence intervals have the level 1 - alpha.
        labels : dict, optional
            Words for columns and levels, as in {"sex": "Sex", "sex=1": "Women"}.

        Returns
        -------
        Axes
            Of several panels, the first.

        Examples
        --------
        >>> import survform as sf
        >>> fit = sf.aareg("Surv(days, dc != 2) ~ sex", sf.datasets.load("melanoma")).fit()
        >>> fit.plot(term="sex").has_data()
        True
        """
        check_option("term", term, [None, *self._terms])
        terms = [term] if term else self._terms[1:] or self._terms
        if len(terms) > (MOST_PANELS if ax is None else 1):
            raise SurvformError(
                f"There is no room for all coefficients. Choose one: term={terms[0]!r}."
            )
        table, found, made = self.cumulative(alpha=alpha), self._increments, panels(len(terms), ax)
        time = np.append(found.start, found.time)
        for panel, name in zip(made, terms, strict=True):
            own = table[table["term"] == name]
            coef = np.append(0, found.step[:, self._terms.index(name)].cumsum())
            squares = np.interp(time, [time[0], *own["time"]], [0, *own["se"] ** 2])
            draw_cumulative(
                panel,
                time,
                coef,
                critical_value(alpha, self.model.df_design) * squares**0.5,
                self.params.get(name),
            )
            label(
                panel,
                labelled(name, labels),
                "",
                time_axis(time_label(self.model.design), labels),
                "Cumulative coefficient",
            )
        return made[0]
