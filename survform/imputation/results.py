"""The fits of one model to several imputations, as one fit."""

import copy
from collections.abc import Iterable, Mapping
from typing import Any, Literal, NoReturn

import numpy as np
import pandas as pd
from statsmodels.base.model import LikelihoodModelResults
from statsmodels.stats.contrast import ContrastResults

from survform.core.arrays import FloatArray
from survform.core.display import format_pvalue
from survform.core.errors import SurvformError, called_function, check_option, strict_keywords
from survform.core.labels import LabelMap
from survform.core.saving import saved
from survform.curves.results import Curves
from survform.effects.results import EffectResults, comparisons
from survform.formula.arguments import Hypothesis
from survform.formula.evaluation.coding import constraints
from survform.formula.sample.sample import Sample
from survform.imputation.alignment import aligned
from survform.imputation.curves import pooled_curves
from survform.inference.comparison import effective_size
from survform.inference.contrasts import Difference
from survform.inference.pooling import Rubin, Wald
from survform.inference.prediction import Prediction, as_survival
from survform.inference.summary import Summary, coefficients
from survform.metrics.results import ValidatingResults


class NotPooled(SurvformError, AttributeError):
    """What each imputation's fit has, but Rubin's rules do not give."""


def _not_pooled(what: str) -> NotPooled:
    remedy = "Wald's tests and confidence intervals"
    if what == "survfit":
        remedy = 'get_prediction(newdata, "survival", times) or standardize()'
    return NotPooled(
        f"{what} is not available for pooled fits. Use {remedy}, or look at each imputation's own "
        "fit in .fits."
    )


def _absent(fit: Any) -> NoReturn:
    raise AttributeError  # which `__getattr__` explains


@saved
class PooledResults(ValidatingResults):
    """Several imputations' fits, combined by Rubin's rules. Tests are t and F.

    Attributes
    ----------
    params, bse, tvalues, pvalues : Series
    df, fmi : Series
        Each coefficient's degrees of freedom, and its fraction of missing information.
    fits : list
        The fit of each imputation.

    Examples
    --------
    >>> import survform as sf
    >>> melanoma = sf.datasets.load("melanoma")
    >>> melanoma["age"] = melanoma.age.where(melanoma.id % 5 > 0)
    >>> formula = "Surv(days, dc != 2) ~ age + sex"
    >>> fits = [sf.coxph(formula, rows).fit() for rows in sf.impute(formula, melanoma, 5, seed=1)]
    >>> list(sf.pool(fits).summary_frame())
    ['coef', 'se', 't', 'df', 'pvalue', 'lower', 'upper', 'fmi']
    """

    _not_a_cohort = "the rows of pooled fits differ by imputation"

    def __init__(self, fits: list[EffectResults], df_complete: float, notes: list[str]) -> None:
        self.fits = fits
        # Without rows, so that nothing can answer from the first imputation alone.
        self.model = fits[0].model.without_data()
        self.model.not_a_likelihood = (
            "pooled fits have no likelihood. Use Wald's tests and intervals."
        )
        records = [fit.record for fit in fits]
        self._rubin = Rubin.of([r.params for r in records], [r.cov for r in records], df_complete)
        self._params, self._cov = self._rubin.estimate, self._rubin.cov
        self._z, self._llf = self.model.inverse_basis @ self._params, np.nan
        self._information = np.full_like(self._cov, np.nan)
        self._infinite = np.any([r.infinite for r in records], axis=0)
        self.converged = all(r.converged for r in records)
        self._notes = list(dict.fromkeys([*notes, *(note for r in records for note in r.notes)]))

    def __getattr__(self, name: str) -> NoReturn:
        if name != "fits" and name[:2] != "__" and name in dir(vars(self).get("fits", [None])[0]):
            raise _not_pooled(called_function() if name[0] == "_" else name)
        raise AttributeError(f"'PooledResults' object has no attribute {name!r}")

    llf = llnull = _signature = normalized_cov_params = hessv = property(_absent)  # type: ignore[assignment]

    use_t = True  # type: ignore[assignment]

    @property
    def _wald(self) -> Rubin:
        return self._rubin

    @property
    def _each(self) -> FloatArray:
        return np.eye(len(self.record.params))

    def _samples(self) -> list[Sample]:
        return [fit.model.rows for fit in self.fits if fit.model.rows is not None]

    def _combined(self, refits: list[Any]) -> Any:
        return pool(refits)

    def _difference(self, a: Any, b: Any, time: Any) -> Difference:
        return comparisons(self.fits[0]).difference(a, b, time)

    @property
    def df(self) -> pd.Series:
        """Barnard and Rubin's degrees of freedom."""
        return self._series(self._rubin.df(self._each))

    @property
    def fmi(self) -> pd.Series:
        """The fraction of the information on each coefficient that is missing."""
        return self._series(self._rubin.missing_information(self._each))

    @property
    def pvalues(self) -> pd.Series:
        """The two-sided P values of the t tests."""
        return self._series(self._rubin.pvalues(self._each))

    def _limits(self, positions: list[int], alpha: float, method: str) -> FloatArray:
        check_option("method", method, ("wald", "profile"))
        if method == "profile":
            self.record.require_likelihood("The profile likelihood")
        margin = self._rubin.margin(self._each[positions], alpha)
        return self.record.params[positions, None] + margin[:, None] * [-1, 1]

    def summary_frame(self, alpha: float = 0.05) -> pd.DataFrame:
        """Tabulate the pooled coefficients, with their standard errors and confidence intervals.

        Parameters
        ----------
        alpha : float
            The confidence intervals have the level 1 - alpha.

        Returns
        -------
        DataFrame
            `coef, se, t, df, pvalue, lower, upper`, and the fraction of missing information `fmi`.

        References
        ----------
        Barnard, J. and Rubin, D. B. (1999). Small-sample degrees of freedom with multiple
        imputation. Biometrika 86, 948-955.

        Examples
        --------
        >>> import survform as sf
        >>> melanoma = sf.datasets.load("melanoma")
        >>> melanoma["age"] = melanoma.age.where(melanoma.id % 5 > 0)
        >>> formula = "Surv(days, dc != 2) ~ age + sex"
        >>> frames = sf.impute(formula, melanoma, 5, seed=1)
        >>> fit = sf.pool([sf.coxph(formula, frame).fit() for frame in frames])
        >>> fit.summary_frame()["coef"].round(1).to_dict()
        {'age': 0.0, 'sex': 0.6}
        """
        table = super().summary_frame(alpha).rename(columns={"z": "t"})
        table.insert(3, "df", self.df)
        return table.assign(fmi=self.fmi)

    def global_tests(self) -> pd.DataFrame:
        """Test that all terms have no effect, by Wald's F test.

        Returns
        -------
        DataFrame
            `statistic, df, df_denom, pvalue` in the one row `wald`.

        Examples
        --------
        >>> import survform as sf
        >>> melanoma = sf.datasets.load("melanoma")
        >>> melanoma["age"] = melanoma.age.where(melanoma.id % 5 > 0)
        >>> formula = "Surv(days, dc != 2) ~ age + sex"
        >>> frames = sf.impute(formula, melanoma, 5, seed=1)
        >>> fit = sf.pool([sf.coxph(formula, frame).fit() for frame in frames])
        >>> list(fit.global_tests())
        ['statistic', 'df', 'df_denom', 'pvalue']
        """
        return self._rubin.tests({"wald": self._each[self.model.tested]})

    def test_terms(self, method: Literal["wald", "lr", "score"] = "wald") -> pd.DataFrame:
        """Test each term of the formula by Wald's F test, with all the others in the model.

        Parameters
        ----------
        method : {"wald"}
            Pooled fits have no likelihood, and so no other test.

        Returns
        -------
        DataFrame
            `statistic, df, df_denom, pvalue`, with a row for each term.

        Examples
        --------
        >>> import survform as sf
        >>> melanoma = sf.datasets.load("melanoma")
        >>> melanoma["age"] = melanoma.age.where(melanoma.id % 5 > 0)
        >>> formula = "Surv(days, dc != 2) ~ age + sex"
        >>> frames = sf.impute(formula, melanoma, 5, seed=1)
        >>> fit = sf.pool([sf.coxph(formula, frame).fit() for frame in frames])
        >>> list(fit.test_terms())
        ['statistic', 'df', 'df_denom', 'pvalue']
        """
        check_option("method", method, ("wald", "lr", "score"))
        if method != "wald":
            self.record.require_likelihood(f'method="{method}"')
        terms = {term: self._each[at] for term, at in self.model.terms.items()}
        return self._rubin.tests(terms, "term")

    def wald_test(self, r_matrix: Hypothesis, scalar: bool = True) -> Any:  # type: ignore[override]
        """Test linear hypotheses jointly, by an F test that allows for the imputation.

        Parameters
        ----------
        r_matrix : str, array or pair of arrays
            The hypotheses, such as "age = 0, sex = 0".
        scalar : bool
            With False the statistic is a 1 x 1 array, as in older statsmodels.

        Returns
        -------
        statsmodels ContrastResults
            With `statistic`, `df`, `df_denom` and `pvalue`.

        References
        ----------
        Li, K. H., Raghunathan, T. E. and Rubin, D. B. (1991). Large-sample significance levels from
        multiply imputed data. Journal of the American Statistical Association 86, 1065-1073.

        Examples
        --------
        >>> import survform as sf
        >>> melanoma = sf.datasets.load("melanoma")
        >>> melanoma["age"] = melanoma.age.where(melanoma.id % 5 > 0)
        >>> formula = "Surv(days, dc != 2) ~ age + sex"
        >>> frames = sf.impute(formula, melanoma, 5, seed=1)
        >>> fit = sf.pool([sf.coxph(formula, frame).fit() for frame in frames])
        >>> fit.wald_test("age = 0, sex = 0").df
        2
        """
        found = self._rubin.test(*constraints(r_matrix, self.model.names))
        statistic = found["statistic"] if scalar else np.array([[found["statistic"]]])
        test = ContrastResults(F=statistic, df_num=found["df"], df_denom=found["df_denom"])
        test.df, test.pvalue = found["df"], found["pvalue"]
        return test

    f_test = wald_test  # type: ignore[assignment]

    def wald_test_terms(self, *args: Any, **options: Any) -> NoReturn:
        """Not available for pooled fits. Use `test_terms`."""
        raise SurvformError("wald_test_terms() gives chi-square tests. Use test_terms().")

    def t_test(self, r_matrix: Hypothesis) -> Any:  # type: ignore[override]
        """Estimate and test linear combinations, each with its own degrees of freedom.

        Parameters
        ----------
        r_matrix : str, array or pair of arrays
            The hypotheses, such as "age = 0.02".

        Returns
        -------
        statsmodels ContrastResults
            With `effect`, `sd`, `pvalue` and `conf_int()`.

        Examples
        --------
        >>> import survform as sf
        >>> melanoma = sf.datasets.load("melanoma")
        >>> melanoma["age"] = melanoma.age.where(melanoma.id % 5 > 0)
        >>> formula = "Surv(days, dc != 2) ~ age + sex"
        >>> frames = sf.impute(formula, melanoma, 5, seed=1)
        >>> fit = sf.pool([sf.coxph(formula, frame).fit() for frame in frames])
        >>> fit.t_test("10 * age = 0").effect.round(1).tolist()
        [0.3]
        """
        rows, values = constraints(r_matrix, self.model.names)
        bare = LikelihoodModelResults(self.model, self.record.params, self.record.cov)
        bare.df_resid = np.minimum(self._rubin.df(rows), 1e9)
        return bare.t_test((rows, values), use_t=True)

    def _prediction(self, newdata: Any, which: str, times: Any, errors: bool) -> Prediction:
        check_option("which", which, ("linear", "risk", "survival", "cumhaz"))
        if newdata is None:
            raise SurvformError(
                "Pooled fits need new data to predict for: theirs differ by imputation."
            )
        if which in ("linear", "risk"):
            return super()._prediction(newdata, which, times, errors)
        found = [fit.get_prediction(newdata, "cumhaz", times).record for fit in self.fits]
        values, se = np.array([(record.values, record.errors) for record in found]).swapaxes(0, 1)
        with np.errstate(divide="ignore", invalid="ignore"):  # pooled on the scale of log(-log S)
            logs = np.log(values)
            variance = ((se / values) ** 2).mean(0) + (1 + 1 / len(found)) * logs.var(0, ddof=1)
            value = np.exp(logs.mean(axis=0))
        error = np.where(value == 0, 0, value * np.sqrt(variance))
        cumhaz = Prediction(value, error, found[0].rows, found[0].columns, "log")
        return cumhaz if which == "cumhaz" else as_survival(cumhaz)

    def _log_risk_ratios(self, at: Any, times: Any, options: Any) -> tuple[FloatArray, Wald]:
        tables = [fit.attributable_fraction(at, times, **options) for fit in self.fits]
        left, se = np.array([(1 - t["fraction"], t["se"]) for t in tables]).swapaxes(0, 1)
        pooled = Rubin.of(np.log(left), (se / left) ** 2, self._rubin.df_complete)
        return tables[0]["time"].to_numpy(), pooled

    def standardize(
        self, at: Mapping[str, Any] | pd.DataFrame | None = None, **options: Any
    ) -> Curves:
        """Average the imputations' standardized curves, with standard errors by Rubin's rules.

        It takes the arguments of each fit's own `standardize`. The confidence intervals are
        normal ones, or a survey's, so use 20 imputations or more.

        Parameters
        ----------
        at, **options
            As in each fit's own `standardize`.

        Returns
        -------
        Curves

        Examples
        --------
        >>> import survform as sf
        >>> melanoma = sf.datasets.load("melanoma")
        >>> melanoma["age"] = melanoma.age.where(melanoma.id % 5 > 0)
        >>> formula = "Surv(days, dc != 2) ~ age + sex"
        >>> fit = sf.pool(sf.coxph(formula, d).fit() for d in sf.impute(formula, melanoma, seed=1))
        >>> fit.standardize({"sex": [1, 2]}).compare_risk(1826)["difference"].round(1).tolist()
        [0.1]
        """
        fits: list[Any] = self.fits
        if not hasattr(fits[0], "standardize"):
            raise SurvformError("standardize() averages predicted curves, and this model has none.")
        parts = [fit.standardize(at, **options) for fit in fits]
        if not isinstance(parts[0], Curves):
            raise _not_pooled("standardize() of several states")
        return pooled_curves(parts, f"Standardized survival: {self.model.formula}")

    def bootstrap(self, *args: Any, **options: Any) -> NoReturn:
        """Not available for pooled fits: each bootstrap sample would have to be imputed anew."""
        raise _not_pooled("bootstrap()")

    def summary(
        self, alpha: float = 0.05, *, title: str | None = None, labels: LabelMap = None
    ) -> Summary:
        """Summarize the pooled fit, with each coefficient's fraction of missing information.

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

        Examples
        --------
        >>> import survform as sf
        >>> melanoma = sf.datasets.load("melanoma")
        >>> melanoma["age"] = melanoma.age.where(melanoma.id % 5 > 0)
        >>> formula = "Surv(days, dc != 2) ~ age + sex"
        >>> frames = sf.impute(formula, melanoma, 5, seed=1)
        >>> fit = sf.pool([sf.coxph(formula, frame).fit() for frame in frames])
        >>> "fmi" in fit.summary().as_text()
        True
        """
        model, test = self.model, self.global_tests().iloc[0]
        facts: dict[str, Any] = {
            "Rows": self.nobs,
            "Events": self.n_events,
            "Imputations": len(self.fits),
        }
        facts |= {"Converged": "yes" if self.converged else "no"}
        frame = self.summary_frame(alpha).rename(columns={"t": "z"})
        ratios = self.ratios(alpha=alpha) if model.ratio_name else frame.iloc[:0]
        cells = coefficients(self.record, frame, ratios, alpha, labels)
        for row, fmi in zip(cells, ["fmi", *map("{:.2f}".format, self.fmi)], strict=True):
            row.append(fmi)
        cells[0][3:5] = "t", "P>|t|"
        numbers = (
            f"{test.statistic:.3f}",
            f"{test.df:.0f}, {test.df_denom:.0f}",
            format_pvalue(test.pvalue),
        )
        tables = [cells] * bool(len(self.record.params))
        tables += [[["Test", "F", "df", "P"], ["Wald", *numbers]]] * bool(test.df)
        notes = [*model.omitted.notes, *(model.design.notes if model.design else ()), *self._notes]
        notes.append("Pooled by Rubin's rules. fmi is the fraction of missing information.")
        shown = {name: str(value) for name, value in facts.items()}
        return Summary(title or model.title, model.formula or "", shown, tables, notes)

    def remove_data(self) -> None:
        """Forget the rows of every imputation."""
        self.fits = [copy.copy(fit) for fit in self.fits]
        for fit in self.fits:
            fit.remove_data()


@strict_keywords
def pool(fits: Iterable[Any], *, df_complete: float | None = None) -> PooledResults:
    """Combine the fits of one model to each imputed frame, by Rubin's rules.

    Where knots, centres or quantiles were learnt from an imputed column, the fits are made again
    with those of the first, so that each coefficient means the same in all.

    Parameters
    ----------
    fits : list of results
        The fit to each of the frames that `impute` gave.
    df_complete : float, optional
        The degrees of freedom had nothing been missing. As in R's mice it is the number of events
        (for a partial likelihood) or of rows, less that of parameters; but below that of clusters.
        For a survey it is the design's.

    Returns
    -------
    PooledResults

    References
    ----------
    Rubin, D. B. (1987). Multiple Imputation for Nonresponse in Surveys. Wiley.

    Examples
    --------
    >>> import survform as sf
    >>> melanoma = sf.datasets.load("melanoma")
    >>> melanoma["age"] = melanoma.age.where(melanoma.id % 5 > 0)
    >>> formula = "Surv(days, dc != 2) ~ age + sex"
    >>> fits = [sf.coxph(formula, rows).fit() for rows in sf.impute(formula, melanoma, 5, seed=1)]
    >>> sf.pool(fits).ratios()["ratio"].round(1).tolist()
    [1.0, 1.8]
    """
    fits, notes = aligned(fits)
    if df_complete is None:
        size, clusters = min(effective_size(fit) for fit in fits), fits[0].model.n_clusters
        df_complete = max(min(size - len(fits[0].params), (clusters or np.inf) - 1), 1)
        df_complete = fits[0].df_design or df_complete
    elif not isinstance(df_complete, int | float | np.number) or not df_complete > 0:
        raise SurvformError(f"df_complete={df_complete!r} must be a positive number, or np.inf.")
    return PooledResults(fits, df_complete, notes)
