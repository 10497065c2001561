"""The results of a parametric survival model."""

from dataclasses import replace
from functools import cached_property, partial
from typing import TYPE_CHECKING, Any, Literal, get_args

import numpy as np
import pandas as pd

from survform.core.arrays import FloatArray
from survform.core.display import ChiSquareTest
from survform.core.errors import SurvformError, check_option, warn
from survform.core.labels import LabelMap
from survform.core.newton import Optimum
from survform.core.saving import saved
from survform.curves.groups import legend_labels
from survform.formula.arguments import Columns, PerRow
from survform.formula.input.groups import with_levels
from survform.inference.prediction import Prediction, as_survival, checked_times
from survform.inference.results import Limits
from survform.metrics.lives import read_lives
from survform.mortality.excess import CURVE_TEXT, refuse_excess, with_expected_total
from survform.mortality.expected_hazard import ExpectedHazard
from survform.parametric.diagnostics import drawing, observed
from survform.parametric.diagnostics.goodness_of_fit import GoodnessOfFit, Method, goodness_of_fit
from survform.parametric.diagnostics.residuals import Kind, residuals
from survform.parametric.distributions.families import GeneralizedGamma
from survform.parametric.layout import CONSTANT, CURE, Covariates
from survform.parametric.quantities import QUANTITIES, natural_parameters, predicted
from survform.parametric.whole_line import ConditionalHazard, cumhaz_from_zero
from survform.prediction.population import model_inputs
from survform.prediction.results import PredictingResults, Query, refuse_start
from survform.prediction.smooth import SmoothHazard, SmoothSubjects

if TYPE_CHECKING:
    from matplotlib.axes import Axes

    from survform.parametric.model import SurvReg

PlotKind = Literal["ratios", "survival", "hazard", "probability", "cox-snell"]
SHARED = ("survival", "cumhaz")
VAGUE_SHAPE = 5  # a standard error that spans every family within the generalized gamma
PLOT_OPTIONS = {"ratios": ("method", "alpha"), "hazard": ("by", "newdata", "alpha")}


@saved
class SurvRegResults(PredictingResults):
    """A fitted parametric survival model.

    `predict` also gives "hazard", "density" and "rmst" (the restricted mean), at `times`, and "mean". In the
    accelerated metric "risk" is a time, which falls as the risk rises, and it warns so.

    Examples
    --------
    >>> import survform as sf
    >>> fit = sf.survreg("Surv(days, dc != 2) ~ C(sex)", sf.datasets.load("melanoma")).fit()
    >>> fit.nobs, fit.n_events
    (205, 71)
    """

    model: "SurvReg"
    _own_quantities = tuple(QUANTITIES)

    def __init__(self, model: "SurvReg", optimum: Optimum) -> None:
        super().__init__(model, optimum)
        layout = model.layout
        if model.ratio_params and layout.sides[-1] == CURE:
            self._notes.append("The ratios are among those who are not cured.")
        if model.ratio_params and layout.base.parameters and len(layout.names[1]) > 1:
            self._notes.append("A ratio holds only between subjects who have the same shape.")
        if not all(layout.intercepts.values()):
            self._notes.append(
                "Without an intercept, each coefficient is tested against 0 and not against another "
                "group's, and the global tests are not tests that groups differ."
            )
        if model.grouped and np.isinf(model.sample.counts.end).any():
            self._notes.append(
                "An interval without an end is left out of the fit, with its events."
            )
        shaped = isinstance(layout.base, GeneralizedGamma) and self.converged
        if shaped and self.bse.iloc[layout.slices[2].start] > VAGUE_SHAPE:
            self._notes.append(
                "The data hardly determine the shape, so Wald confidence intervals mislead: "
                "use a smaller family."
            )

    @cached_property
    def _bic_size(self) -> float:  # type: ignore[override]
        """A life table's rows are intervals, so its subjects are counted instead."""
        if not self.model.grouped:
            return super()._bic_size
        counts, weights = self.model.sample.counts, self.model.sample.weights
        starting = counts.at_risk * (counts.start == counts.start.min())
        return float(starting.sum() if weights is None else weights @ starting)

    @cached_property
    def _signature(self) -> FloatArray:
        return with_expected_total(self.model.sample)

    def _keep(self) -> None:
        super()._keep()
        _ = self._bic_size

    def _hazard(self, errors: bool = True, method: str | None = None) -> SmoothHazard:
        check_option("method", method, [None])
        hazard, family = self._smooth_hazard(), self.model.layout.family
        if family.origin == 0:
            return hazard
        return replace(
            ConditionalHazard(**vars(hazard)), function=partial(cumhaz_from_zero, family)
        )

    def _smooth_hazard(self) -> SmoothHazard:
        """The family with each row's predictors, from which quantities of a single time follow."""
        layout, params = self.model.layout, self.record.params
        return SmoothHazard(
            self.model.design,
            self.record.cov,
            *(0.0, self._extent[1], np.inf),
            layout.family.cumhaz,
            lambda sample, strata: layout.with_matrices(params, Covariates.of(sample, strata)),
        )

    def _curve_text(self) -> dict[str, Any]:
        return {"notes": [f"{self.model.title}."]} | (CURVE_TEXT if self.model.population else {})

    def _answer(self, query: Query) -> Prediction:
        whole_line = self.model.layout.family.origin < 0
        if query.which == "risk" and whole_line:
            raise SurvformError('which="risk" does not apply to a linear model: use "linear".')
        if query.which == "risk" and self.model.metric == "aft":
            warn(
                'In an accelerated model which="risk" is exp(linear), a time: it is lower for those '
                'at higher risk. To rank subjects by risk use which="cumhaz" with times=; for hazard '
                'ratios, a model with metric="ph".'
            )
        timed = query.which in ("cumhaz", "hazard", "rmst") and query.times is not None
        if timed and np.isposinf(checked_times(query.times, 1)[0]).any():
            raise SurvformError(
                f'which="{query.which}" needs finite times=. Without a limit of time, which="mean" '
                'gives the mean and which="survival" the share who never have the event.'
            )
        shared = query.which == "quantile" or (query.which in SHARED and query.q is None)
        if whole_line and shared and query.start_time is None:
            found = self._own_prediction(query)
            return as_survival(found) if query.which == "survival" else found
        return super()._answer(query)

    def _risk_by(self, data: Any, at: float, cause: Any) -> FloatArray:
        """With rates=, the risk of death from any cause."""
        if (table := self.model.population) is None:
            return super()._risk_by(data, at, cause)
        lives = read_lives(self.model, data := self._new_rows(data))
        spans = np.arange(len(lives)), np.zeros(len(lives)), np.full(len(lives), at)
        expected = lives.with_gaps(ExpectedHazard(lives, table).expected(*spans))
        return -np.expm1(-expected - self.predict(data, "cumhaz", at).to_numpy())

    def _own_prediction(self, query: Query) -> Prediction:
        refuse_start(query)
        family = self.model.layout.family
        found = self._evaluated(
            partial(predicted, family, query.which), self._smooth_hazard(), query
        )
        signed = family.origin < 0 and query.which in ("quantile", "mean")
        return Prediction(*found.record) if signed else found

    def distribution_params(
        self, newdata: Columns | None = None, alpha: float = 0.05
    ) -> pd.DataFrame:
        """Estimate the distribution's parameters on their natural scale, with confidence intervals.

        `lambda` and `gamma` are those of Lee and Go (1997), such as S = exp(-(lambda t)^gamma) for
        the Weibull model in either metric; `mu` and `sigma` are the location and scale of log
        time; `cure` is the share who never have the event.

        Parameters
        ----------
        newdata : DataFrame or dict, optional
            By default all covariates and the offset are 0, in each stratum.
        alpha : float
            The confidence intervals have the level 1 - alpha.

        Returns
        -------
        DataFrame
            Indexed by parameter: the columns of the new data or the strata, if any, and
            `estimate, se, lower, upper`.

        Examples
        --------
        >>> import survform as sf
        >>> formula = "Grouped(start, end, at_risk, relapsed, withdrawn) ~ 1"
        >>> fit = sf.survreg(formula, sf.datasets.load("smoking_relapse"), cure="1").fit()
        >>> fit.distribution_params()["estimate"][["lambda", "gamma", "cure"]].round(3).tolist()
        [0.058, 0.618, 0.472]
        """
        if newdata is None:
            subjects, shown = self._at_zero()
        else:
            paths, shown = self._named_paths(self._smooth_hazard(), newdata)
            subjects = self._smooth_hazard().subjects(paths)
        if not subjects.constant:
            raise SurvformError(
                "distribution_params() needs the value of each after() or tcut() term, in a column "
                "of the new data that is named as the term."
            )
        table = natural_parameters(self.model.layout.family, subjects, alpha, self.df_design)
        row = np.repeat(np.arange(len(subjects)), len(table) // len(subjects))
        return with_levels(shown, row, dict(table.items())).set_axis(table.index)

    def _at_zero(self) -> tuple[SmoothSubjects, pd.DataFrame]:
        """A subject in each stratum, whose only columns that are not 0 are the intercepts."""
        layout, strata = self.model.layout, self.model.design.strata
        if not all(layout.intercepts.values()):
            raise SurvformError(
                "Without an intercept nobody has all covariates 0: give distribution_params() newdata."
            )
        shown = pd.DataFrame(index=[0]) if strata is None else strata
        matrices = {}
        for side, names in zip(layout.sides, layout.names, strict=True):
            matrices[side], count = np.zeros((len(shown), len(names))), layout.intercepts[side]
            matrices[side][:, :count] = np.eye(count) if count > 1 else 1
        matrices.pop(CONSTANT, None)
        predictors = layout.with_matrices(self.record.params, Covariates(len(shown), matrices))
        always = np.zeros(len(shown)), np.full(len(shown), np.inf)
        own = np.arange(len(shown)), always[1], self.record.cov
        return SmoothSubjects(*own, layout.family.cumhaz, predictors, *always), shown

    def residuals(self, kind: Kind = "martingale", *, weighted: bool | None = None) -> Any:
        """Compute residuals for the rows in use, with the input's labels and in its order.

        Parameters
        ----------
        kind : str
            "cox-snell" is the cumulative hazard over a row's follow-up, and "martingale" the event
            less that. "standardized" is (log t - x'b) / scale, or the log cumulative hazard in a
            proportional-hazards model. "deviance" is R's for `survreg`: positive for those who
            lived longer than predicted. "score", "dfbeta" and "dfbetas" have a column for each
            parameter.
        weighted : bool, optional
            Multiply by the weights; by default only "dfbeta" and "dfbetas" are.

        Returns
        -------
        Series or DataFrame
            As `kind` describes.

        References
        ----------
        Cox, D. R. and Snell, E. J. (1968). A general definition of residuals. Journal of the Royal
        Statistical Society B 30, 248-275.

        Examples
        --------
        >>> import survform as sf
        >>> fit = sf.survreg("Surv(days, dc != 2) ~ age", sf.datasets.load("melanoma")).fit()
        >>> round(float(fit.residuals("cox-snell").sum()), 6)
        71.0
        """
        return residuals(self.record, kind, weighted)

    def plot_residuals(
        self,
        kind: str = "martingale",
        against: PerRow | None = None,
        *,
        labels: LabelMap = None,
        ax: "Axes | None" = None,
    ) -> "Axes":
        """Draw residuals with a smooth, which is level if the model holds.

        Parameters
        ----------
        kind : str
            As in `residuals`. "cox-snell" without `against` draws their cumulative hazard, which
            should be the diagonal, and allows for interval censoring.
        against : str, Series or array, optional
            A column of the model, or a value for each row of the data. By default it is the linear
            predictor.
        labels : dict, optional
            Words for columns and levels, as in {"sex": "Sex", "sex=1": "Women"}.
        ax : Axes, optional
            The axes to draw on. By default a new figure is made.

        Returns
        -------
        Axes

        Examples
        --------
        >>> import survform as sf
        >>> fit = sf.survreg("Surv(days, dc != 2) ~ age", sf.datasets.load("melanoma")).fit()
        >>> fit.plot_residuals(against="age").get_xlabel()
        'age'
        """
        if kind == "cox-snell" and against is None:
            return self.plot(kind="cox-snell", by=[], ax=ax)
        return super().plot_residuals(kind, against, labels=labels, ax=ax)

    def expected_counts(self) -> pd.DataFrame:
        """The observed and expected events in each interval of a `Grouped()` table.

        Returns
        -------
        DataFrame
            The covariates, `start, end, at_risk, observed`; `expected`, for the cohort that starts
            the table; and `conditional`, for those who were still at risk.

        Examples
        --------
        >>> import survform as sf
        >>> formula = "Grouped(start, end, at_risk, relapsed, withdrawn) ~ 1"
        >>> fit = sf.survreg(formula, sf.datasets.load("smoking_relapse"), cure="1").fit()
        >>> fit.expected_counts()["expected"].round().tolist()[:4]
        [294.0, 115.0, 77.0, 57.0]
        """
        return observed.expected_counts(self.record)

    def goodness_of_fit(self, method: Method | None = None) -> ChiSquareTest | GoodnessOfFit:
        """Test the fitted distribution against the data.

        Parameters
        ----------
        method : {"hollander-proschan", "hyde", "koziol-green"}, optional
            For ungrouped times, a test of the Cox-Snell residuals. Its P value allows for the
            estimation of the parameters, unless they were given: `fit(params, maxiter=0)`.
            A `Grouped()` fit takes no method, and gets the likelihood-ratio test against a free
            risk in every interval.

        Returns
        -------
        GoodnessOfFit or ChiSquareTest
            With `statistic` and `pvalue`.

        References
        ----------
        Hollander, M. and Proschan, F. (1979). Testing to determine the underlying distribution
        using randomly censored data. Biometrics 35, 393-401.

        Hyde, J. (1977). Testing survival under right censoring and left truncation. Biometrika
        64, 225-230.

        Koziol, J. A. and Green, S. B. (1976). A Cramer-von Mises statistic for randomly censored
        data. Biometrika 63, 465-474.

        Examples
        --------
        >>> import survform as sf
        >>> formula = "Grouped(start, end, at_risk, died, withdrawn) ~ 1"
        >>> sf.survreg(formula, sf.datasets.load("kidney_cancer")).fit().goodness_of_fit().df
        3
        """
        refuse_excess(self.model, "goodness_of_fit()")
        if method is None:
            return observed.lack_of_fit(self.record)
        sample = self.model.sample
        sample.in_memory("goodness_of_fit()")
        self.record.require_likelihood("goodness_of_fit()")
        if not self.converged and self.mle_retvals["iterations"]:
            raise SurvformError("goodness_of_fit() needs a fit that converged: see its summary().")
        return goodness_of_fit(
            sample, self.model.layout, self.record.params, method, self.converged
        )

    def plot(
        self,
        ax: "Axes | None" = None,
        *,
        kind: PlotKind | None = None,
        by: str | list[str] | None = None,
        newdata: Columns | None = None,
        method: Limits = "wald",
        alpha: float = 0.05,
        labels: LabelMap = None,
    ) -> "Axes":
        """Draw the ratios, the fitted hazard, or a check of the fit.

        Parameters
        ----------
        ax : Axes, optional
            The axes to draw on. By default a new figure is made.
        kind : {"ratios", "survival", "hazard", "probability", "cox-snell"}, optional
            A forest plot; fitted over Kaplan-Meier curves; the hazard's shape; the curves on the
            family's probability paper; or the cumulative hazard of the Cox-Snell residuals. By
            default it is the first, or the second if there are no ratios or `by` is given.
        by : str or list of str, optional
            Columns of the model that form the groups. By default all do, if they make six or fewer.
        newdata : DataFrame or dict, optional
            Whose hazards to draw, in place of a typical subject of each group.
        method : {"wald", "profile"}
            How the confidence intervals of the ratios are found.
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
        >>> fit = sf.survreg("Surv(days, dc != 2) ~ C(sex)", sf.datasets.load("melanoma")).fit()
        >>> fit.plot(kind="survival").get_ylabel()
        'Survival probability'
        """
        if kind is None:
            curves: PlotKind = "hazard" if self.model.population else "survival"
            kind = "ratios" if self.model.ratio_params and by is None else curves
        check_option("kind", kind, get_args(PlotKind))
        given = {"by": by is not None, "newdata": newdata is not None}
        for name, used in (given | {"method": method != "wald", "alpha": alpha != 0.05}).items():
            if used and name not in PLOT_OPTIONS.get(kind, ("by",)):
                raise SurvformError(f'{name}= does not apply to kind="{kind}".')
        if all(given.values()):
            raise SurvformError('Give kind="hazard" by= or newdata=, not both.')
        if kind == "ratios":
            return super().plot(ax, method=method, alpha=alpha, labels=labels)
        if kind == "hazard":
            return self._hazard_plot(ax, by, newdata, alpha, labels)
        refuse_excess(self.model, f'plot(kind="{kind}")')
        return drawing.CHECKS[kind](self.record, ax, by, labels)

    def _hazard_plot(
        self, ax: "Axes | None", by: Any, newdata: Any, alpha: float, labels: LabelMap
    ) -> "Axes":
        if newdata is None and model_inputs(self.model.design):
            rows, legend, note = drawing.typical_subjects(self.model.sample, by, labels)
        else:
            rows = self._named_paths(self._smooth_hazard(), newdata)[1]
            legend, note = legend_labels(rows, labels), ""
        times = np.linspace(*self._extent, drawing.POINTS + 1)[1:]
        table = self.get_prediction(rows, "hazard", times).summary_frame(alpha)
        return drawing.hazard_plot(self.record, ax, table, legend, note, labels)
