"""The results that every model shares."""

import copy
from collections.abc import Callable
from functools import cached_property
from typing import TYPE_CHECKING, Any, Literal, Self

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from survform.core import saving
from survform.core.arrays import FloatArray
from survform.core.display import chi2_pvalue, critical_value, tabulate_tests
from survform.core.errors import SurvformError, check_option, strict_keywords
from survform.core.labels import LabelMap
from survform.core.newton import Optimum
from survform.core.parallel.progress import progress
from survform.formula.arguments import Columns, Data, File, Seed
from survform.formula.sample.partitioned import PartitionedSample
from survform.inference import bootstrap, contrasts, hypotheses, prediction, summary
from survform.inference.comparison import Comparable
from survform.inference.penalties.smoothing import SmoothedWald
from survform.inference.pooling import Wald

if TYPE_CHECKING:
    from matplotlib.axes import Axes

    from survform.inference.model import LikelihoodModel

Limits = Literal["wald", "profile"]


@saving.saved
@strict_keywords
class Results(saving.Enveloped, Comparable):
    """A fitted model: statsmodels' members, and the tests and tables of a paper.

    Attributes
    ----------
    params, bse, tvalues, pvalues : Series
        The coefficients, their standard errors, z statistics and P values.
    llf, llnull, aic, bic : float
        The log-likelihood with and without the terms, and the information criteria.
    nobs, n_events, n_dropped : int
        The numbers of rows used, of events, and of rows left out.
    converged : bool
        Whether the estimates were found. It is False also when a coefficient is infinite.

    Examples
    --------
    >>> import survform as sf
    >>> melanoma = sf.datasets.load("melanoma")
    >>> isinstance(sf.coxph("Surv(days, dc != 2) ~ age", melanoma).fit(), sf.Results)
    True
    """

    model: "LikelihoodModel"

    def __init_subclass__(cls) -> None:
        super().__init_subclass__()
        strict_keywords(cls)

    @property
    def n_events(self) -> int:
        """The number of events, unweighted."""
        return self.model.n_events

    @property
    def n_dropped(self) -> int:
        """The number of rows left out; `summary()` says why."""
        return self.model.omitted.rows

    @cached_property
    def _null(self) -> Optimum:
        return hypotheses.under_null(self.record, self.model.tested)

    @property
    def llnull(self) -> float:
        """The log-likelihood without the terms."""
        return float(self._null.value.loglike)

    def _limits(self, positions: list[int], alpha: float, method: str) -> FloatArray:
        check_option("method", method, ("wald", "profile"))
        if method == "wald":
            margin = critical_value(alpha, self.df_design) * self.bse.to_numpy()[positions]
            return self.record.params[positions, None] + margin[:, None] * [-1, 1]
        self.record.require_likelihood("The profile likelihood")
        if not self.converged and not self.record.infinite.any():
            raise SurvformError("The profile likelihood needs a fit that has converged.")
        limits = [
            [hypotheses.profile_limit(self.record, position, side, alpha) for side in (-1, 1)]
            for position in progress(positions, "Profiling")
        ]
        return np.reshape(limits, (-1, 2))

    def conf_int(self, alpha: float = 0.05, *, method: Limits = "wald") -> pd.DataFrame:
        """Compute confidence intervals for the parameters.

        Parameters
        ----------
        alpha : float
            The confidence intervals have the level 1 - alpha.
        method : {"wald", "profile"}
            Wald's intervals, or those of the profile likelihood, which are better with few events.

        Returns
        -------
        DataFrame
            The lower and upper limits, in columns named 0 and 1 as in statsmodels.

        References
        ----------
        Venzon, D. J. and Moolgavkar, S. H. (1988). A method for computing profile-likelihood-based
        confidence intervals. Applied Statistics 37, 87-94.

        Examples
        --------
        >>> import survform as sf
        >>> fit = sf.coxph("Surv(days, dc != 2) ~ C(sex)", sf.datasets.load("melanoma")).fit()
        >>> fit.conf_int(method="profile").round(2)
                        0     1
        C(sex)[T.2]  0.19  1.12
        """
        limits = self._limits(list(range(len(self.record.params))), alpha, method)
        return pd.DataFrame(limits, index=self.model.names)

    def summary_frame(self, alpha: float = 0.05) -> pd.DataFrame:
        """Tabulate the coefficients, with their standard errors and confidence intervals.

        Parameters
        ----------
        alpha : float
            The confidence intervals have the level 1 - alpha.

        Returns
        -------
        DataFrame
            `coef, se, z, pvalue, lower, upper`, with a row for each parameter. For hazard ratios
            and the like, use `ratios`.

        Examples
        --------
        >>> import survform as sf
        >>> fit = sf.coxph("Surv(days, dc != 2) ~ C(sex)", sf.datasets.load("melanoma")).fit()
        >>> fit.summary_frame().round(3)
                      coef     se     z  pvalue  lower  upper
        C(sex)[T.2]  0.656  0.238  2.761   0.006   0.19  1.122
        """
        limits = self.conf_int(alpha)
        columns = {"coef": self.params, "se": self.bse, "z": self.tvalues, "pvalue": self.pvalues}
        return pd.DataFrame(columns | {"lower": limits[0], "upper": limits[1]})

    def _require_ratios(self, what: str) -> None:
        if self.model.ratio_name is None:
            raise SurvformError(
                f"{what} does not apply: this model's coefficients are not logs of ratios. "
                "Use summary_frame() or t_test()."
            )

    def ratios(self, method: Limits = "wald", alpha: float = 0.05) -> pd.DataFrame:
        """Tabulate the hazard, rate, odds or time ratios, with their confidence intervals.

        Parameters
        ----------
        method : {"wald", "profile"}
            With profile-likelihood intervals, the P values are those of the likelihood-ratio test.
        alpha : float
            The confidence intervals have the level 1 - alpha.

        Returns
        -------
        DataFrame
            `ratio, lower, upper, pvalue`, with a row for each coefficient of the terms.

        Examples
        --------
        >>> import survform as sf
        >>> fit = sf.coxph("Surv(days, dc != 2) ~ C(sex)", sf.datasets.load("melanoma")).fit()
        >>> fit.ratios().round(3)
                     ratio  lower  upper  pvalue
        C(sex)[T.2]  1.927   1.21   3.07   0.006
        """
        self._require_ratios("ratios()")
        return contrasts.ratio_table(*self._coefficients(method, alpha))

    def _coefficients(
        self, method: Limits, alpha: float
    ) -> tuple[FloatArray, FloatArray, Any, Any]:
        """The terms' coefficients, with their confidence intervals, P values and names."""
        at = self.model.ratio_params
        limits, pvalues = self._limits(at, alpha, method), self.pvalues.to_numpy()[at]
        if method == "profile":
            pvalues = chi2_pvalue([hypotheses.test_zero(self.record, [k], "lr")[0] for k in at], 1)
        return self.record.params[at], limits, pvalues, self.params.index[at]

    def contrast(
        self, a: Data, b: Data, *, time: ArrayLike | None = None, alpha: float = 0.05
    ) -> pd.DataFrame:
        """Estimate the ratio between two settings of the covariates, `a` against `b`.

        The covariates may enter the model through any transform or interaction.

        Parameters
        ----------
        a, b : dict or DataFrame
            The covariates that differ, and any that interact with them. A covariate that only
            one of them gives is the same in both. Lists give one ratio each.
        time : float or list, optional
            When, if the effect changes with time. A list gives a row for each.
        alpha : float
            The confidence intervals have the level 1 - alpha.

        Returns
        -------
        DataFrame
            `ratio, lower, upper, pvalue`.

        Examples
        --------
        >>> import survform as sf
        >>> melanoma = sf.datasets.load("melanoma")
        >>> fit = sf.coxph("Surv(days, dc != 2) ~ log(thick) + age", melanoma).fit()
        >>> fit.contrast({"thick": 400}, {"thick": 100}).round(2)
           ratio  lower  upper  pvalue
        0   2.43   1.67   3.53     0.0
        """
        self._require_ratios("contrast()")
        return self._difference(a, b, time).ratios(self._wald, alpha)

    def _difference(self, a: Any, b: Any, time: Any) -> contrasts.Difference:
        """The log ratios between two settings, as functions of the parameters."""
        return contrasts.difference(self.model.design, self.model.names, a, b, time)

    @property
    def _wald(self) -> Wald:
        """What gives confidence intervals and tests for combinations of the parameters."""
        fit = self.record
        if smoothing := self.model.smoothing:
            return SmoothedWald(
                fit.params, fit.cov, smoothing, fit.model_cov, df_design=self.df_design
            )
        return Wald(fit.params, fit.cov, df_design=self.df_design)

    @property
    def edf(self) -> pd.Series:
        """Each term's effective degrees of freedom; without a penalty, its number of columns."""
        fit = self.record
        return pd.Series({term: fit.degrees(at) for term, at in fit.terms.items()}, dtype=float)

    def penalized_terms(self) -> pd.DataFrame:
        """Test each pspline() and ridge() term, by Wald's test on its effective degrees of freedom.

        Returns
        -------
        DataFrame
            `term, theta, test, statistic, df, pvalue`. The tests are `overall`, and for a spline
            `linear` and `nonlinear`.

        Examples
        --------
        >>> import survform as sf
        >>> fit = sf.coxph("Surv(days, dc != 2) ~ pspline(age)", sf.datasets.load("melanoma")).fit()
        >>> fit.penalized_terms().set_index("test")["df"].round(2).to_dict()
        {'overall': 4.0, 'linear': 1.0, 'nonlinear': 3.0}
        """
        if not isinstance(wald := self._wald, SmoothedWald):
            raise SurvformError("The formula has no pspline() or ridge(). Use test_terms().")
        return wald.smoothing.tests(wald)

    @cached_property
    def _global_tests(self) -> dict[str, hypotheses.Test]:
        tested = self.model.tested
        wald = {"wald": hypotheses.wald(self.record, tested)}
        if self.model.not_a_likelihood:
            return wald
        return {
            "lr": hypotheses.likelihood_ratio(self.record, tested, self._null),
            "score": hypotheses.score(self.record, tested, self._null),
        } | wald

    def global_tests(self) -> pd.DataFrame:
        """Test that all terms have no effect, by the likelihood-ratio, score and Wald tests.

        With a robust variance the score and Wald tests are robust. The likelihood-ratio test
        never is: as in R it is shown, and assumes independent rows.

        Returns
        -------
        DataFrame
            `statistic, df, pvalue` in the rows `lr`, `score` and `wald`.

        Examples
        --------
        >>> import survform as sf
        >>> fit = sf.coxph("Surv(days, dc != 2) ~ C(sex)", sf.datasets.load("melanoma")).fit()
        >>> fit.global_tests().round(3)
               statistic  df  pvalue
        test
        lr         7.511   1   0.006
        score      7.896   1   0.005
        wald       7.621   1   0.006
        """
        return tabulate_tests(self._global_tests, df_design=self.df_design)

    def test_terms(self, method: Literal["wald", "lr", "score"] = "wald") -> pd.DataFrame:
        """Test each term of the formula, with all the others in the model (type 3).

        Parameters
        ----------
        method : {"wald", "lr", "score"}
            Wald's test, the likelihood-ratio test or the score test.

        Returns
        -------
        DataFrame
            `statistic, df, pvalue`, with a row for each term.

        Examples
        --------
        >>> import survform as sf
        >>> melanoma = sf.datasets.load("melanoma")
        >>> fit = sf.coxph("Surv(days, dc != 2) ~ C(sex) + ns(age, 3)", melanoma).fit()
        >>> fit.test_terms("lr")["df"].to_dict()
        {'C(sex)': 1, 'ns(age, 3)': 3}
        """
        check_option("method", method, ("wald", "lr", "score"))
        if method != "wald":
            name = "likelihood-ratio" if method == "lr" else method
            self.record.require_likelihood(f"The {name} test", independent=method == "lr")
        terms = progress(self.model.terms.items(), "Testing terms")
        return tabulate_tests(
            {term: hypotheses.test_zero(self.record, at, method) for term, at in terms},
            "term",
            self.df_design,
        )

    def _prediction(
        self, newdata: Any, which: str, times: Any, errors: bool
    ) -> prediction.Prediction:
        """A model that predicts more than the linear predictor extends this."""
        check_option("which", which, ("linear", "risk"))
        return prediction.linear(self.record, newdata, which, times, errors)

    def predict(
        self, newdata: Columns | None = None, which: str = "linear", times: ArrayLike | None = None
    ) -> Any:
        """Predict for new rows, or for the fitted ones.

        Parameters
        ----------
        newdata : DataFrame, optional
            A row with a missing value gets NaN.
        which : str
            "linear" is x'b plus any offset, not centred, and "risk" its exponential. The
            manual lists what else each model predicts, such as "survival" and "cumhaz".
        times : float or list, optional
            The times at which to predict, for a quantity that depends on time.

        Returns
        -------
        Series or DataFrame
            With the rows' labels; a list of times gives a column for each.

        Examples
        --------
        >>> import survform as sf
        >>> fit = sf.coxph("Surv(days, dc != 2) ~ C(sex)", sf.datasets.load("melanoma")).fit()
        >>> fit.predict({"sex": [1, 2]}, which="risk").round(3).tolist()
        [1.0, 1.927]
        """
        return self._prediction(newdata, which, times, errors=False).predicted

    def get_prediction(
        self, newdata: Columns | None = None, which: str = "linear", times: ArrayLike | None = None
    ) -> prediction.Prediction:
        """Predict as `predict` does, with standard errors and confidence intervals.

        Parameters
        ----------
        newdata, which, times
            As in `predict`.

        Returns
        -------
        Prediction
            With `summary_frame()` and `plot()`.

        Examples
        --------
        >>> import survform as sf
        >>> fit = sf.coxph("Surv(days, dc != 2) ~ C(sex)", sf.datasets.load("melanoma")).fit()
        >>> fit.get_prediction({"sex": 2}, which="risk").summary_frame().round(3)
           predicted     se  lower  upper
        0      1.927  0.458   1.21   3.07
        """
        found = self._prediction(newdata, which, times, errors=True)
        return prediction.titled(found.with_df(self.df_design), self.record, newdata, which)

    def bootstrap(
        self, nrep: int = 200, *, statistic: Callable[[Any], Any] | None = None, seed: Seed = None
    ) -> bootstrap.Bootstrap:
        """Bootstrap the fit: refit it to samples that are drawn with replacement.

        Whole clusters are drawn if there are any, and otherwise subjects.

        A subject with several start-stop rows needs `id=`. With `survey=`, primary units are drawn
        within strata, by Rao and Wu's rescaled bootstrap.

        Parameters
        ----------
        nrep : int
            The number of bootstrap samples.
        statistic : callable, optional
            From a fit to a number, array, dict, Series or DataFrame; by default the parameters.
            Knots and levels stay those of this fit.
        seed : int or numpy Generator, optional
            Give one to make the random draws repeatable.

        Returns
        -------
        Bootstrap
            It unpacks, as statsmodels' does, into `mean, std, results`.

        References
        ----------
        Efron, B. and Tibshirani, R. J. (1993). An Introduction to the Bootstrap. Chapman and Hall.

        Rao, J. N. K. and Wu, C. F. J. (1988). Resampling inference with complex survey data.
        Journal of the American Statistical Association 83, 231-241.

        Examples
        --------
        >>> import survform as sf
        >>> fit = sf.coxph("Surv(days, dc != 2) ~ age", sf.datasets.load("melanoma")).fit()
        >>> fit.bootstrap(20, seed=1).results.shape
        (20, 1)
        >>> def risks(fit):
        ...     return 1 - fit.predict({"age": [40, 70]}, "survival", times=1826)
        >>> fit.bootstrap(20, statistic=risks, seed=1).summary_frame().shape
        (2, 4)
        """
        return bootstrap.bootstrap(self.record, nrep, seed, statistic, self)

    def _facts(self) -> dict[str, str]:
        """What the summary says of the model and of this fit."""
        return self.model.facts()

    def _criteria(self) -> dict[str, str]:
        """What the summary shows after the log-likelihood."""
        return {"AIC": f"{self.aic:.3f}"}

    def _summary_tests(self) -> pd.DataFrame:
        """The tests at the foot of the summary, indexed by their names in words."""
        kind = " (robust)" if self.model.robust else ""
        names = {"lr": "Likelihood ratio", "score": f"Score{kind}", "wald": f"Wald{kind}"}
        tests = self.global_tests()
        # Far from the estimates the information may not be positive, and there is no score test.
        tests = tests[tests["statistic"].notna() | (tests.index != "score")].rename(index=names)
        if self.model.smoothing:
            own = self.penalized_terms()
            tests = pd.concat(
                [own.set_axis(own["term"] + ", " + own["test"])[tests.columns], tests]
            )
        return tests if self.df_model else tests.iloc[:0]

    def summary(
        self, alpha: float = 0.05, *, title: str | None = None, labels: LabelMap = None
    ) -> summary.Summary:
        """Summarize the fit: its counts, coefficients, ratios and tests.

        Parameters
        ----------
        alpha : float
            The confidence intervals have the level 1 - alpha.
        title : str, optional
            A heading in place of the model's name.
        labels : dict, optional
            Words for columns and levels, as in {"sex": "Sex", "sex=1": "Women"}.

        Returns
        -------
        Summary
            It prints as a table, and has `as_text()`, `as_html()` and `as_latex()`.

        Examples
        --------
        >>> import survform as sf
        >>> fit = sf.coxph("Surv(days, dc != 2) ~ C(sex)", sf.datasets.load("melanoma")).fit()
        >>> "C(sex)[T.2]" in fit.summary().as_text()
        True
        """
        model, tests, own = self.model, self._summary_tests(), self._facts()
        variance = {"nonrobust": "model-based", "robust": "robust", "survey": "design-based"}.get(
            self.cov_type
        )
        counts = {"Subjects": self.n_subjects or "", "Rows": self.nobs, "Events": self.n_events}
        counts["Dropped rows"] = self.n_dropped
        facts = {name: str(count) for name, count in counts.items()}
        facts |= {"Variance": variance or f"robust, {model.n_clusters} clusters"} | own
        if not model.not_a_likelihood:
            facts |= {"Log-likelihood": f"{self.llf:.3f}"} | self._criteria()
        facts |= {"Converged": "yes" if self.converged else "no"} | own
        frame = self.summary_frame(alpha)
        ratios = self.ratios(alpha=alpha) if model.ratio_name else frame.iloc[:0]
        table = summary.coefficients(self.record, frame, ratios, alpha, labels)
        return summary.summarize(self.record, title, facts, table, tests)

    def plot(
        self,
        ax: "Axes | None" = None,
        *,
        method: Limits = "wald",
        alpha: float = 0.05,
        labels: LabelMap = None,
    ) -> "Axes":
        """Draw a forest plot of the ratios, with each factor's reference level.

        A model whose coefficients are differences, and not logs of ratios, has them drawn as they
        are, on a linear axis.

        Parameters
        ----------
        ax : Axes, optional
            The axes to draw on. If they hold a forest plot already, this one is added below it.
        method : {"wald", "profile"}
            How the confidence intervals and P values are found, as in `ratios`.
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
        >>> fit = sf.coxph("Surv(days, dc != 2) ~ C(sex)", sf.datasets.load("melanoma")).fit()
        >>> fit.plot().get_xlabel()
        'Hazard ratio'
        """
        from survform.plots.forest import forest

        if log := bool(self.model.ratio_name):
            table = self.ratios(method, alpha)
        else:
            coef, limits, pvalues, names = self._coefficients(method, alpha)
            columns = {"ratio": coef, "lower": limits[:, 0], "upper": limits[:, 1]}
            table = pd.DataFrame(columns | {"pvalue": pvalues}, names)
        table, note = contrasts.forest_table(self.record, table)
        name = (self.model.ratio_name or "coefficient").capitalize()
        return forest(table, xlabel=name, alpha=alpha, note=note, ax=ax, labels=labels, log=log)

    def _keep(self) -> None:
        """Compute and cache what must outlive the rows; a subclass adds its own."""
        _ = self._global_tests, self._null, self._signature

    def remove_data(self) -> None:
        """Forget the rows of the data. Tables, Wald tests and predictions for new rows remain.

        Examples
        --------
        >>> import survform as sf
        >>> fit = sf.coxph("Surv(days, dc != 2) ~ sex + age", sf.datasets.load("melanoma")).fit()
        >>> fit.remove_data()
        >>> fit.ratios()["ratio"].round(2).to_dict()
        {'sex': 1.74, 'age': 1.03}
        """
        if not self.model.data_removed:
            self._keep()
            self.model = self.model.without_data()

    def save(self, fname: File, remove_data: bool = False) -> None:
        """Write the fit to a file that every later release can `load`.

        Parameters
        ----------
        fname : path or binary file
            Where to write it.
        remove_data : bool
            Leave the patients' rows out of the file. The fit in memory keeps them.

        Examples
        --------
        >>> import survform as sf
        >>> fit = sf.coxph("Surv(days, dc != 2) ~ sex + age", sf.datasets.load("melanoma")).fit()
        >>> import io
        >>> fit.save(io.BytesIO(), remove_data=True)
        """
        saved = copy.copy(self)
        if remove_data:
            saved.remove_data()
        saving.write(saved, fname)

    @classmethod
    def load(cls, fname: File) -> Any:
        """Read a saved fit. The file is a pickle, which can run code: load only what you trust.

        Parameters
        ----------
        fname : path or binary file
            What `save` wrote.

        Returns
        -------
        Results

        Examples
        --------
        >>> import io
        >>> import survform as sf
        >>> fit = sf.coxph("Surv(days, dc != 2) ~ age", sf.datasets.load("melanoma")).fit()
        >>> file = io.BytesIO()
        >>> fit.save(file, remove_data=True)
        >>> sf.CoxPHResults.load(io.BytesIO(file.getvalue())).n_events
        71
        """
        fit = saving.read(fname)
        if not isinstance(fit, Results):
            raise SurvformError(f"The file holds a {type(fit).__name__}, not a survform fit.")
        return fit

    def _to_save(self) -> Self:
        if not isinstance(self.model.rows, PartitionedSample):
            return self
        bare = copy.copy(self)  # the rows are elsewhere
        bare.remove_data()
        return bare

    def _irreplaceable(self, name: str) -> bool:
        return self.model.data_removed and name != "_index"

    def __repr__(self) -> str:
        return self.summary().as_text()

    def _repr_html_(self) -> str:
        return self.summary().as_html()
