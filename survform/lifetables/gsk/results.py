"""The results of a GSK model."""

from functools import cached_property
from typing import TYPE_CHECKING, Any, Literal, NoReturn

import numpy as np
import pandas as pd

from survform.core.arrays import FloatArray
from survform.core.display import ChiSquareTest, tabulate_tests
from survform.core.errors import SurvformError, check_option
from survform.core.labels import LabelMap
from survform.core.newton import Optimum
from survform.core.saving import saved
from survform.curves.groups import group_labels, legend_labels, relabelled
from survform.effects.results import EffectResults
from survform.inference.contrasts import Difference, at_times
from survform.inference.prediction import Prediction
from survform.inference.results import Limits, Results
from survform.lifetables.gsk import prediction
from survform.lifetables.gsk.regrouping import check_same_functions, on_finest_groups
from survform.lifetables.gsk.survival_rates import SurvivalRates

if TYPE_CHECKING:
    from matplotlib.axes import Axes

    from survform.lifetables.gsk.model import GSK


@saved
class GSKResults(EffectResults):
    """A fitted GSK model. The likelihood-ratio, score and Wald tests all give the same number.

    Examples
    --------
    >>> import survform as sf
    >>> kidney = sf.datasets.load("kidney_cancer")
    >>> fit = sf.gsk("Grouped(start, end, at_risk, died, withdrawn) ~ 1", kidney, at=5).fit()
    >>> fit.summary_frame()[["coef", "se"]].round(3)
                coef     se
    Intercept -0.816  0.135
    """

    model: "GSK"

    def __init__(self, model: "GSK", optimum: Optimum) -> None:
        super().__init__(model, optimum)
        self._notes += model.responses.warnings

    @property
    def fittedvalues(self) -> pd.Series:
        """The fitted functions, on the scale of the model."""
        return prediction.fitted(self.record).predicted

    def goodness_of_fit(self) -> ChiSquareTest:
        """Test the model against the saturated one, by the weighted residual sum of squares.

        Returns
        -------
        ChiSquareTest
            With `statistic`, `df` and `pvalue`. A saturated model has 0 df and no P value.

        Examples
        --------
        >>> import survform as sf
        >>> sf.GSK([0.1, 0.5], [1, 1], cov=[0.01, 0.03]).fit().goodness_of_fit()
        Lack of fit: chi-square 4 on 1 df, P = 0.0455
        """
        # Parameters that were given, and not fitted, cost no degrees of freedom.
        df = int(self.df_resid) if self.converged else len(self.model.matrix)
        return ChiSquareTest(-2 * self.llf if df else 0.0, df, "Lack of fit", self.df_design)

    def residuals(self, kind: Literal["raw", "standardized"] = "raw") -> pd.Series:
        """Compute the observed less the fitted value, on the model's scale, for each group and time.

        Parameters
        ----------
        kind : {"raw", "standardized"}
            The second is divided by its own standard error, and is missing for a function that
            the model must fit exactly.

        Returns
        -------
        Series

        Examples
        --------
        >>> import survform as sf
        >>> fit = sf.GSK([0.1, 0.5], [1, 1], cov=[0.01, 0.03]).fit()
        >>> fit.residuals("standardized").round(3).tolist()
        [-2.0, 2.0]
        """
        check_option("kind", kind, ("raw", "standardized"))
        responses, fitted = self.model.responses, prediction.fitted(self.record)
        residuals = responses.values - fitted.record.values
        if kind == "standardized":
            observed = responses.cov.diagonal()
            variance = observed - np.square(fitted.se.to_numpy()) * self.converged
            residuals = residuals / np.sqrt(np.where(variance > 1e-9 * observed, variance, np.nan))
        return pd.Series(residuals, responses.index, name=kind)

    def _observed_and_fitted(self) -> tuple[Prediction, Prediction]:
        responses, fitted = self.model.responses, prediction.fitted(self.record)
        observed = Prediction(responses.values, np.sqrt(responses.cov.diagonal()), responses.index)
        observed, fitted = observed.with_df(self.df_design), fitted.with_df(self.df_design)
        if responses.scale is None:
            return observed, fitted
        as_survival = prediction.SurvivalPrediction.of
        return as_survival(observed, responses.scale), as_survival(fitted, responses.scale)

    def fitted_frame(self, alpha: float = 0.05) -> pd.DataFrame:
        """Tabulate observed and fitted survival, or the modelled functions if they are not survival.

        Parameters
        ----------
        alpha : float
            The confidence intervals have the level 1 - alpha.

        Returns
        -------
        DataFrame
            The grouping columns and `time`, then `observed, observed_se, fitted, fitted_se`, the
            confidence interval `lower, upper` of the fitted value, and `std_residual`.

        Examples
        --------
        >>> import survform as sf
        >>> kidney = sf.datasets.load("kidney_cancer")
        >>> fit = sf.gsk("Grouped(start, end, at_risk, died, withdrawn) ~ 1", kidney, at=5).fit()
        >>> fit.fitted_frame().iloc[:, :5].round(3)
           time  observed  observed_se  fitted  fitted_se
        0   5.0     0.442         0.06   0.442       0.06
        """
        observed, fitted = self._observed_and_fitted()
        lower, upper = fitted.conf_int(alpha).T
        return self.model.responses.table(
            {
                "observed": observed.record.values.copy(),
                "observed_se": observed.se.to_numpy(),
                "fitted": fitted.record.values,
                "fitted_se": fitted.se.to_numpy(),
                "lower": lower,
                "upper": upper,
                "std_residual": self.residuals("standardized").to_numpy(),
            }
        )

    def _difference(self, a: Any, b: Any, time: Any) -> Difference:
        """Here `time` is the `t` of the formula."""
        if time is not None:
            a, b, times = at_times(a, b, time)
            prediction.check_modelled(self.record, times)
            a, b = (prediction.with_time(setting, times) for setting in (a, b))
        return super()._difference(a, b, None)

    def survfit(self, *args: Any, **options: Any) -> NoReturn:
        """Not available for a GSK model, which is for survival at a few times and has no curve."""
        raise SurvformError(
            "survfit() is not available for a GSK model, which has no curve between its times. Use "
            'get_prediction(newdata, which="survival"), or lifetable() for the observed curves.'
        )

    def standardize(self, *args: Any, **options: Any) -> NoReturn:
        """Not available for a GSK model, which has no curves to average."""
        raise SurvformError(
            "standardize() is not available for a GSK model, which has no curves to average. Use "
            'coxph() or survreg(); or with scale="identity", t_test() of the mean row of the design.'
        )

    def plot(
        self,
        ax: "Axes | None" = None,
        *,
        kind: Literal["fit", "forest"] = "fit",
        method: Limits = "wald",
        alpha: float = 0.05,
        labels: LabelMap = None,
    ) -> "Axes":
        """Draw observed against fitted survival, or a forest plot of the ratios.

        Parameters
        ----------
        ax : Axes, optional
            The axes to draw on. By default a new figure is made.
        kind : {"fit", "forest"}
            Which of the two to draw. Observed survival is shown with its confidence intervals.
        method : {"wald", "profile"}
            In this model they give the same confidence intervals.
        alpha : float
            The confidence intervals have the level 1 - alpha.
        labels : dict, optional
            Words for columns and levels, as in {"sex": "Sex", "sex=1": "Women"}.

        Returns
        -------
        Axes

        Examples
        --------
        >>> import survform as sf
        >>> sf.GSK([0.1, 0.5], [1, 1], cov=[0.01, 0.03]).fit().plot().get_xlabel()
        'Fitted value'
        """
        from survform.plots.agreement import observed_against_fitted

        check_option("kind", kind, ("fit", "forest"))
        check_option("method", method, ("wald", "profile"))
        if kind == "forest":
            return super().plot(ax, method=method, alpha=alpha, labels=labels)
        responses = self.model.responses
        observed, fitted = self._observed_and_fitted()
        lower, upper = observed.conf_int(alpha).T
        points = pd.DataFrame(
            {
                "observed": observed.record.values,
                "lower": lower,
                "upper": upper,
                "fitted": fitted.record.values,
            }
        )
        if isinstance(responses, SurvivalRates):
            at, names = responses.settings.at, legend_labels(responses.tally.levels, labels)[0]
            points = points.assign(label=np.repeat(names, len(at)), time=np.tile(at, len(names)))
        else:
            points["label"] = group_labels(
                relabelled(responses.index.to_frame(index=False), labels), named=False
            )
        what = "value" if responses.scale is None else "survival"
        return observed_against_fitted(points, what=what, alpha=alpha, ax=ax)

    def _limits(self, positions: list[int], alpha: float, method: str) -> FloatArray:
        """The log-likelihood is quadratic, so at its maximum the profile intervals are Wald's."""
        exact = self.converged and method == "profile"
        return super()._limits(positions, alpha, "wald" if exact else method)

    def _prediction(self, newdata: Any, which: str, times: Any, errors: bool) -> Prediction:
        return prediction.predict(self.record, newdata, which, times)

    def _summary_tests(self) -> pd.DataFrame:
        lack = self.goodness_of_fit()
        tests = {"All terms": self._global_tests["wald"], lack.name: (lack.statistic, lack.df)}
        return tabulate_tests(
            {name: test for name, test in tests.items() if test[1]}, df_design=self.df_design
        )

    @property
    def _bic_size(self) -> float:
        return self.model.responses.subjects or len(self.model.matrix)

    @cached_property
    def _signature(self) -> FloatArray:
        return np.sort(self.model.responses.values)

    def _on_common_rows(self, fits: tuple[Any, ...]) -> tuple[Results, ...]:
        if len(fits) == 1 or not all(isinstance(fit, GSKResults) for fit in fits):
            return fits
        if all(isinstance(fit.model.responses, SurvivalRates) and fit.converged for fit in fits):
            return tuple(model.fit() for model in on_finest_groups([fit.model for fit in fits]))
        check_same_functions([fit.model for fit in fits])
        return fits
