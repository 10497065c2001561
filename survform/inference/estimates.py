"""Estimates with a covariance: statsmodels' own members, made right for our models."""

import itertools
import sys
from collections.abc import Callable, Iterable, Sequence
from functools import cached_property, lru_cache
from types import SimpleNamespace
from typing import Any, NoReturn

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from statsmodels.base.model import GenericLikelihoodModelResults, LikelihoodModelResults
from statsmodels.stats import contrast

from survform.core.arrays import FloatArray
from survform.core.display import chi2_pvalue
from survform.core.errors import SurvformError, check_option, strict_keywords
from survform.core.linalg import inverse, quadratic_form
from survform.core.newton import Optimum
from survform.formula.arguments import Hypothesis, Numbers
from survform.formula.evaluation.coding import constraints
from survform.inference.record import FitRecord, Model, of_parameters


@lru_cache(maxsize=16)
def _as_index(names: tuple[str, ...]) -> pd.Index:
    """Kept, since in a loop of small fits pandas takes a twentieth of the time to make it."""
    return pd.Index(names, dtype=str)


@strict_keywords
class Estimates(GenericLikelihoodModelResults):
    """Parameters, their covariance, and the Wald tests that need nothing else."""

    scale = 1.0

    def __init__(self, model: Model, optimum: Optimum) -> None:
        self.model: Any = model
        self._z, self._information = optimum.params, optimum.value.information
        self._llf, self._infinite = float(optimum.value.loglike), optimum.infinite
        self._params = model.basis @ optimum.params
        self._cov = of_parameters(model, model.covariance(self._z, self._information))
        self.converged = bool(optimum.converged)
        self.mle_retvals = {"converged": self.converged, "iterations": optimum.iterations}
        self._notes: list[str] = []

    @property
    def record(self) -> FitRecord[Any]:
        """The estimates as bare arrays, with the model: for authors of diagnostics and effects."""
        optimum = self._z, self._information, self._llf, self.converged, self._infinite
        return FitRecord(self.model, self._params, self._cov, *optimum, self._notes)

    @cached_property
    def _index(self) -> pd.Index:
        return _as_index(tuple(self.model.names)).copy(deep=True)  # pandas 2 lets it be written to

    def _series(self, values: FloatArray) -> pd.Series:
        return pd.Series(np.array(values, dtype=float), self._index.view(), copy=False)

    @property
    def params(self) -> pd.Series:
        """The estimates of the parameters."""
        return self._series(self._params)

    @property
    def bse(self) -> pd.Series:
        """The standard errors of the estimates."""
        return self._series(np.sqrt(np.maximum(np.diag(self._cov), 0)))

    @property
    def tvalues(self) -> pd.Series:
        """The z statistics."""
        return self.params / self.bse

    @property
    def pvalues(self) -> pd.Series:
        """The two-sided P values of the z statistics."""
        return self._series(chi2_pvalue(self.tvalues.to_numpy() ** 2, 1, self.df_design))

    @property
    def llf(self) -> float:
        """The log-likelihood at the estimates, without the penalty of pspline() or ridge()."""
        smoothing = self.model.smoothing
        return self._llf + smoothing.value(self._z) if smoothing else self._llf

    @property
    def nobs(self) -> int:
        """The number of rows of the input that were used."""
        return self.model.nobs

    @property
    def n_subjects(self) -> int | None:
        """The number of subjects, if `id=` was given."""
        return self.model.n_subjects

    @property
    def df_design(self) -> int | None:
        """With `survey=`, the degrees of freedom of the t and F distributions of its Wald tests."""
        return self.model.df_design

    @property
    def df_model(self) -> float:
        """The number of parameters that the global tests test; effective, if some are penalized."""
        return (
            self.record.degrees(self.model.tested) if self.model.smoothing else self.model.df_model
        )

    @property
    def df_resid(self) -> float:
        """The number of subjects less that of parameters; or a survey's degrees of freedom."""
        return self.model.df_resid

    @property
    def df_modelwc(self) -> float:
        """The number of all parameters; effective, if some are penalized."""
        return self.record.degrees(range(len(self._params)))

    @property
    def k_constant(self) -> int:
        """1 if there is an intercept."""
        return self.model.k_constant

    @property
    def endog(self) -> Any:
        """The model's response."""
        return self.model.endog

    @property
    def exog(self) -> Any:
        """The model's design matrix."""
        return self.model.exog

    @property
    def cov_type(self) -> str:
        """The kind of variance: "nonrobust", "robust", "cluster" or "survey"."""
        if self.df_design:
            return "survey"
        if not self.model.robust:
            return "nonrobust"
        return "robust" if self.model.n_clusters is None else "cluster"

    @property
    def use_t(self) -> bool:
        """Whether intervals and P values are by Student's t, as they are only with `survey=`."""
        return self.df_design is not None

    @use_t.setter
    def use_t(self, value: bool) -> None:
        _refuse_f("use_t=True", value and not self.use_t)

    @property
    def normalized_cov_params(self) -> pd.DataFrame:
        """The inverse of the information: the model-based covariance, also for a robust fit."""
        names = self.model.names
        return pd.DataFrame(of_parameters(self.model, inverse(self._information)), names, names)

    @property
    def _results(self) -> LikelihoodModelResults:
        """The bare arrays, where statsmodels expects to find them behind a wrapper."""
        if len(self._params) == 1 and sys._getframe(1).f_globals["__name__"].endswith(".mice"):
            raise SurvformError(
                "statsmodels' MICE cannot pool a model with one parameter. The fits are made, "
                "though. If the MICE object is called imp, Rubin's rules are:\n"
                "    b, se = np.array([[f.params.item(), f.bse.item()] for f in imp.results_list]).T\n"
                "    coef, se = b.mean(), np.sqrt(np.mean(se**2) + (1 + 1 / len(b)) * b.var(ddof=1))"
            )
        bare = LikelihoodModelResults(self.model, self._params.copy(), self._cov.copy())
        bare.df_resid = self.df_design or self.df_resid
        return bare

    def cov_params(
        self,
        r_matrix: Hypothesis | None = None,
        column: ArrayLike | None = None,
        other: ArrayLike | None = None,
    ) -> Any:
        """Return the covariance matrix of the estimates, or of linear combinations of them.

        Parameters
        ----------
        r_matrix : array, optional
            Give the covariance of `r_matrix @ params`.
        column : optional
            Give that of these parameters only.
        other : array, optional
            With `r_matrix`, give the covariance of `r_matrix @ params` with `other @ params`.

        Returns
        -------
        DataFrame or array

        Examples
        --------
        >>> import survform as sf
        >>> fit = sf.coxph("Surv(days, dc != 2) ~ sex + age", sf.datasets.load("melanoma")).fit()
        >>> fit.cov_params().shape
        (2, 2)
        """
        if r_matrix is None and column is None and other is None:
            return pd.DataFrame(self._cov, self.model.names, self.model.names, copy=True)
        names = self.model.names
        if column is not None and np.asarray(column).dtype.kind in "UO":
            for name in np.ravel(column).tolist():
                check_option("column", name, names)
            column = np.vectorize(names.index)(column)
        return self._results.cov_params(r_matrix, column, other=other)

    def t_test(
        self, r_matrix: Hypothesis, cov_p: ArrayLike | None = None, use_t: bool | None = None
    ) -> Any:
        """Estimate and test linear combinations, each by itself, with z statistics.

        Parameters
        ----------
        r_matrix : str, array or pair of arrays
            Such as "age = 0.02" or "C(g)[T.b] - C(g)[T.c]".
        cov_p : array, optional
            Another covariance of the parameters.
        use_t : False or None
            True is refused: this option is statsmodels'.

        Returns
        -------
        statsmodels ContrastResults
            With `effect`, `sd`, `pvalue` and `conf_int()`.

        Examples
        --------
        >>> import survform as sf
        >>> fit = sf.coxph("Surv(days, dc != 2) ~ sex + age", sf.datasets.load("melanoma")).fit()
        >>> fit.t_test("10 * age = 0").effect.round(2).tolist()
        [0.26]
        """
        _refuse_f("use_t=True", use_t and not self.use_t)
        pair = constraints(r_matrix, self.model.names)
        return self._results.t_test(
            pair, None if cov_p is None else np.asarray(cov_p), use_t=self.use_t
        )

    def wald_test(
        self,
        r_matrix: Hypothesis,
        cov_p: ArrayLike | None = None,
        use_f: bool | None = None,
        scalar: bool = True,
    ) -> Any:
        """Test linear hypotheses jointly, by chi-square.

        Parameters
        ----------
        r_matrix : str, array or pair of arrays
            Such as "age40 = 0, age65 = 0".
        cov_p : array, optional
            Another covariance of the parameters.
        use_f : False or None
            True is refused: this option is statsmodels'.
        scalar : bool
            With False the statistic is a 1 x 1 array, as in older statsmodels.

        Returns
        -------
        statsmodels ContrastResults
            With `statistic`, `df` and `pvalue`.

        Examples
        --------
        >>> import survform as sf
        >>> fit = sf.coxph("Surv(days, dc != 2) ~ age + thick", sf.datasets.load("melanoma")).fit()
        >>> fit.wald_test("age = 0, thick = 0").df
        2
        """
        _refuse_f("use_f=True", use_f)
        rows, values = constraints(r_matrix, self.model.names)
        used = rows.any(axis=0)
        cov = (self._cov if cov_p is None else np.asarray(cov_p))[np.ix_(used, used)]
        if np.linalg.matrix_rank(np.column_stack([rows, values])) > np.linalg.matrix_rank(rows):
            raise SurvformError(f"The parts of the hypothesis {r_matrix!r} contradict each other.")
        found, df = quadratic_form(
            rows @ self._params - values, rows[:, used] @ cov @ rows[:, used].T
        )
        if (smoothing := self.model.smoothing) and df > 1 and smoothing.touches(rows):
            df = smoothing.degrees(self.record.model_cov, rows)
        statistic = found if scalar else np.array([[found]])
        test = contrast.ContrastResults(
            chi2=statistic, df_denom=df, statistic=statistic, distribution="chi2", distargs=(df,)
        )
        test.df, test.pvalue = df, float(chi2_pvalue(found, df, self.df_design))
        return test

    def wald_test_terms(
        self,
        skip_single: bool = False,
        extra_constraints: Iterable[tuple[str, Hypothesis]] | None = None,
        combine_terms: list[str] | None = None,
        scalar: bool = True,
    ) -> Any:
        """Test each term by Wald's test, as statsmodels does; `test_terms` gives a plain DataFrame.

        Parameters
        ----------
        skip_single, extra_constraints, combine_terms, scalar
            As in statsmodels.

        Returns
        -------
        statsmodels WaldTestResults

        Examples
        --------
        >>> import survform as sf
        >>> fit = sf.coxph("Surv(days, dc != 2) ~ sex + age", sf.datasets.load("melanoma")).fit()
        >>> list(fit.wald_test_terms().table.index)
        ['sex', 'age']
        """
        unit, terms = np.eye(len(self._params)), self.model.terms
        tests = {term: unit[at] for term, at in terms.items() if len(at) > 1 or not skip_single}
        for word in combine_terms or ():
            tests[word] = unit[[k for term, at in terms.items() if word in term for k in at]]
        tests |= dict(extra_constraints or ())
        found = [self.wald_test(rows, scalar=scalar) for rows in tests.values()]
        rows = [(test.statistic, test.pvalue, test.df) for test in found]
        table = pd.DataFrame(rows, list(tests), ["statistic", "pvalue", "df_constraint"])
        return contrast.WaldTestResults(None, "chi2", None, table=table)

    def t_test_pairwise(
        self,
        term_name: str,
        method: str = "hs",
        alpha: float = 0.05,
        factor_labels: Sequence[str] | None = None,
    ) -> Any:
        """Compare each pair of a factor's levels, with statsmodels' corrections for multiplicity.

        Parameters
        ----------
        term_name : str
            The factor, as the formula writes it.
        method : str
            The correction, as statsmodels' `multipletests` names it; "hs" is Holm-Sidak.
        alpha : float
            The confidence intervals have the level 1 - alpha.
        factor_labels : list of str, optional
            Names for the levels.

        Returns
        -------
        statsmodels MultiCompResult
            Its `result_frame` has a row for each pair.

        Examples
        --------
        >>> import survform as sf
        >>> cohort = sf.datasets.load("rotterdam")
        >>> fit = sf.coxph("Surv(dtime, death) ~ C(size)", cohort).fit()
        >>> len(fit.t_test_pairwise("C(size)").result_frame)
        3
        """
        design, names = self.model.design, self.model.names
        factors = {} if design is None else {f.label: f for f in design.coding.levels}
        check_option("term_name", term_name, [term for term in self.model.terms if term in factors])
        levels = design.coding.levels[factors[term_name]]
        columns = [column for column in design.coding.columns if column.term == term_name]
        if len(columns) < len(levels) - 1:
            raise SurvformError(f"Some levels of {term_name} could not be estimated, nor compared.")
        at_level = np.zeros((len(levels), len(names)))
        for column in columns:
            at_level[:, names.index(column.name)] = column.parts[0][1]
        labels = levels if factor_labels is None else factor_labels
        if len(labels) != len(levels):
            raise SurvformError(
                f"factor_labels= must name the {len(levels)} levels of {term_name}."
            )
        pairs = list(itertools.combinations(range(len(levels)), 2))
        rows = np.array([at_level[b] - at_level[a] for a, b in pairs])
        titles = [f"{labels[b]}-{labels[a]}" for a, b in pairs]
        frame = contrast.t_test_multi(self, rows, method, alpha, contrast_names=titles)
        frame = getattr(frame, "result_frame", frame)
        return SimpleNamespace(
            effects=self.t_test(rows),
            contrasts=rows,
            contrast_labels=titles,
            term=term_name,
            result_frame=frame,
        )

    def f_test(
        self, r_matrix: Hypothesis, cov_p: ArrayLike | None = None, invcov: ArrayLike | None = None
    ) -> NoReturn:
        """Not available, because the tests are chi-square. Use `wald_test`."""
        raise SurvformError("f_test() does not apply: the tests are chi-square. Use wald_test().")

    def get_nlfun(self, fun: Callable[[FloatArray], ArrayLike]) -> Any:
        """Apply the delta method to a nonlinear function of the parameters.

        Parameters
        ----------
        fun : callable
            From the array of parameters to the quantities of interest.

        Returns
        -------
        statsmodels NonlinearDeltaCov
            With `predicted()`, `se_vectorized()` and `conf_int()`.

        Examples
        --------
        >>> import survform as sf
        >>> fit = sf.coxph("Surv(days, dc != 2) ~ sex + age", sf.datasets.load("melanoma")).fit()
        >>> fit.get_nlfun(lambda b: b[:1] / b[1:]).predicted().round().tolist()
        [21.0]
        """
        from statsmodels.stats._delta_method import NonlinearDeltaCov

        return NonlinearDeltaCov(fun, self._params.copy(), self._cov.copy())

    def initialize(self, model: object, params: Numbers) -> NoReturn:
        """Not available, because results are read-only."""
        raise SurvformError("Results are read-only. Use model.fit(params, maxiter=0).")

    @property
    def score_obsv(self) -> FloatArray:
        """Each row's score residual."""
        return self.model.score_obs(self._params)

    @property
    def hessv(self) -> FloatArray:
        """The Hessian at the estimates."""
        return -self.model.inverse_basis.T @ self._information @ self.model.inverse_basis

    @property
    def covjac(self) -> FloatArray:
        """The inverse of the outer product of the independent units' scores."""
        return of_parameters(self.model, inverse(self.model.score_covariance(self._z)))

    @property
    def covjhj(self) -> FloatArray:
        """The sandwich covariance."""
        bread = inverse(self._information)
        return of_parameters(self.model, bread @ self.model.score_covariance(self._z) @ bread)

    @property
    def bsejac(self) -> FloatArray:
        """The standard errors of `covjac`."""
        return np.sqrt(np.diag(self.covjac))

    @property
    def bsejhj(self) -> FloatArray:
        """The standard errors of `covjhj`."""
        return np.sqrt(np.diag(self.covjhj))


def _refuse_f(option: str, wanted: bool | None) -> None:
    if wanted:
        raise SurvformError(
            f"{option} does not apply: the tests are z and chi-square, never t or F."
        )
