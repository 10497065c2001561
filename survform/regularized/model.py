"""`fit_regularized`, for the models that give their likelihood as a function of x'b."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, ClassVar, Literal, Self

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from survform.core.arrays import FloatArray, IntArray
from survform.core.errors import (
    SurvformError,
    check_option,
    collected_warnings,
    listed,
    strict_keywords,
)
from survform.core.newton import Evaluation, Optimum
from survform.core.saving import saved
from survform.formula.evaluation.coding import Coding
from survform.formula.evaluation.design import MAIN
from survform.formula.sample.matrices import with_codings
from survform.formula.sample.sample import Sample
from survform.inference.model import LikelihoodModel
from survform.regularized.descent import LinearLikelihood
from survform.regularized.folds import assign_folds, checked_folds
from survform.regularized.path import Point, Problem
from survform.regularized.results import RegularizedResults

MOST_CHECKED = 2_000  # columns among which a search for the collinear ones is still quick


@saved
@dataclass(frozen=True)
class Regularization:
    """The checked arguments of `fit_regularized`, and all the columns that it chooses from."""

    coding: Coding
    alpha: float | None  # None for cross-validation
    l1_wt: float
    standardize: bool
    unpenalized: tuple[str, ...]
    folds: int | IntArray
    rule: str
    alphas: FloatArray | None
    seed: Any


@saved
@dataclass(frozen=True)
class RegularizedEstimate:
    """What the search found, for all the columns. `problem` says why it is no estimate."""

    alpha: float
    params: FloatArray
    problem: str
    path: pd.DataFrame | None = None
    path_params: FloatArray | None = None


def defers_rank(sample: Sample) -> bool:
    """Whether a model keeps collinear columns: always under a penalty, and until `fit` if many.

    More columns than rows are surely collinear, and are most likely meant for `fit_regularized`.
    """
    design = sample.design
    if design.keeps_collinear is not None or not isinstance(sample, Sample):
        return bool(design.keeps_collinear)
    return len(design.coding.columns) > max(20, 0.9 * len(sample))


def shared_weights(sample: Sample) -> FloatArray:
    """Each subject's weight, shared among its episodes, so that cutting it changes no penalty."""
    return sample.row_weights / np.bincount(sample.subject)[sample.subject]


def _recoded(sample: Sample, coding: Coding, keeps_collinear: bool = True) -> Sample:
    codings = sample.design.codings | {MAIN: coding}
    design = replace(sample.design, codings=codings, keeps_collinear=keeps_collinear)
    return replace(sample, design=design)


class Regularizable(LikelihoodModel):
    """A model that gives `linear_likelihood`, and so has `fit_regularized`.

    A regularized fit's model has only the columns that were selected, so new data need no others.
    Its `with_sample` has them all again, and that model's `fit` repeats the whole selection.
    """

    regularized_class: ClassVar[type[RegularizedResults] | None] = None
    regularization: Regularization | None = None
    estimate: RegularizedEstimate | None = None

    def linear_likelihood(self) -> tuple[LinearLikelihood, float | None]:
        """The likelihood of the sample's rows, and the start of its intercept if it has one."""
        raise NotImplementedError

    @strict_keywords
    def fit_regularized(
        self,
        alpha: float | Literal["cv"] = "cv",
        L1_wt: float = 1.0,
        standardize: bool = True,
        unpenalized: str | Sequence[str] = (),
        *,
        folds: int | ArrayLike | None = None,
        rule: Literal["min", "1se"] | None = None,
        alphas: ArrayLike | None = None,
        seed: int | np.random.Generator = 0,
    ) -> RegularizedResults:
        """Fit the lasso or the elastic net. There may be more columns than rows.

        It minimizes -loglike / n + alpha (L1_wt |b| + (1 - L1_wt) b^2 / 2), summed over the
        penalized coefficients, where n is the weighted number of rows, or with id= of subjects.

        Parameters
        ----------
        alpha : float or "cv"
            The strength of the penalty: glmnet's lambda. "cv" chooses it by cross-validation.
        L1_wt : float
            From 1 for the lasso to 0 for ridge regression: glmnet's alpha.
        standardize : bool
            Penalize the coefficients of columns with variance 1. `params` are on the data's scale
            either way.
        unpenalized : list of str
            Terms or columns that are not shrunk. An intercept never is.
        folds : int or array, optional
            The number of folds, by default 10; or the fold of each row of the data. Subjects and
            clusters stay whole, and the events are spread evenly.
        rule : {"min", "1se"}, optional
            The alpha of least deviance (the default), or the greatest whose deviance is within one
            standard error of that.
        alphas : array, optional
            Those to try. By default they fall from the least that selects nothing, and end once
            the fit stops changing or the deviance is far past its minimum.
        seed : int or numpy Generator
            For the folds.

        Returns
        -------
        RegularizedResults

        References
        ----------
        Simon, N., Friedman, J., Hastie, T. and Tibshirani, R. (2011). Regularization paths for
        Cox's proportional hazards model via coordinate descent. Journal of Statistical Software
        39(5), 1-13.

        Examples
        --------
        >>> import survform as sf
        >>> melanoma = sf.datasets.load("melanoma")
        >>> model = sf.coxph("Surv(days, dc != 2) ~ sex + age + ulc + thick + year", melanoma)
        >>> model.fit_regularized(0.12).selected
        ['age', 'ulc', 'thick']
        """
        sample = self.sample
        sample.in_memory("fit_regularized()")
        if self.regularized_class is None:
            return super().fit_regularized()
        if sample.design.penalties:
            raise SurvformError(
                "fit_regularized() cannot be combined with pspline() or ridge(). Write ns(x, 4) or "
                "the plain columns; L1_wt=0 is ridge regression."
            )
        validated = isinstance(alpha, str) and alpha == "cv"
        if not (validated or _is_within(alpha, np.finfo(float).max)):
            raise SurvformError(
                f'alpha={alpha!r:.60} must be one number, 0 or more, or "cv". To compare several, '
                "give alphas=."
            )
        if not _is_within(L1_wt, 1):
            raise SurvformError(f"L1_wt={L1_wt!r} must be from 0 (ridge) to 1 (the lasso).")
        check_option("standardize", standardize, (True, False))
        check_option("rule", rule, (None, "min", "1se"))
        for name, value in {"folds": folds, "rule": rule, "alphas": alphas}.items():
            if value is not None and not validated:
                raise SurvformError(f'{name}= applies only to alpha="cv", not to alpha={alpha}.')
        if self.regularization is not None:
            sample = _recoded(sample, self.regularization.coding)
        elif left_out := [note for note in sample.design.notes if note.startswith("Left out")]:
            notes = tuple(note for note in sample.design.notes if note not in left_out)
            with collected_warnings():  # a penalty tells collinear columns apart
                sample = replace(sample, design=replace(sample.design, notes=notes))
                sample = with_codings(sample, self.accepts)
        coding = sample.design.coding
        free = (unpenalized,) if isinstance(unpenalized, str) else tuple(unpenalized)
        for name in free:
            check_option("unpenalized", name, dict.fromkeys([*coding.terms, *coding.names]))
        settings = Regularization(
            coding,
            None if validated else float(alpha),
            float(L1_wt),
            standardize,
            free,
            checked_folds(10 if folds is None else folds, sample),
            rule or "min",
            None if alphas is None else _checked_alphas(alphas),
            seed,
        )
        return self._on(_recoded(sample, coding), settings).fit()

    def _on(self, sample: Sample, settings: Regularization) -> Self:
        with collected_warnings():  # this model has given them
            model = super().with_sample(sample)
        return model.altered(regularization=settings)

    def with_sample(self, sample: Sample) -> Self:
        if (settings := self.regularization) is None:
            return super().with_sample(sample)
        if sample.design.coding.names != self.names:  # other terms
            settings = replace(settings, coding=sample.design.coding)
        return self._on(_recoded(sample, settings.coding), settings)

    def tuned(self, start: FloatArray) -> tuple[Self, FloatArray]:
        if self.estimate is not None:
            return self, np.linalg.solve(
                self.basis, self.estimate.params[self.estimate.params != 0]
            )
        if self.regularization is not None:
            return self._selected(self.regularization)
        if self.rows is None or self.design.penalties or not defers_rank(self.sample):
            return super().tuned(start)
        if len(self.names) > MOST_CHECKED:
            raise SurvformError(
                f"{len(self.names):,} coefficients cannot be estimated from {self.nobs:,} rows "
                "without a penalty. Use fit_regularized()."
            )
        model = self.with_sample(_recoded(self.sample, self.design.coding, False))
        return model, model.starting_values()

    def _selected(self, settings: Regularization) -> tuple[Self, FloatArray]:
        """The model of the columns that are selected, and their coefficients."""
        estimate = self._estimate(settings)
        chosen = estimate.params != 0
        model = self._on(_recoded(self.sample, settings.coding.keeping(chosen)), settings)
        reason = "a regularized fit has no valid tests. Judge it by validate() or cross-validation."
        model = model.altered(
            estimate=estimate, results_class=self.regularized_class, not_a_likelihood=reason
        )
        params = estimate.params[chosen]
        # Centring moves only the intercept.
        return model, 2 * params - model.basis @ params

    def _estimate(self, settings: Regularization) -> RegularizedEstimate:
        sample, columns = self.sample, settings.coding.columns
        likelihood, intercept = self.linear_likelihood()
        free = {"Intercept", *settings.unpenalized}
        penalized = np.array([free.isdisjoint((c.name, c.term)) for c in columns], dtype=bool)
        if not penalized.any():
            raise SurvformError("fit_regularized() has no term to penalize. Use fit().")
        problem = Problem(
            sample.exog,
            likelihood,
            shared_weights(sample),
            penalized & (settings.alpha != 0),
            settings.l1_wt,
            settings.standardize,
            intercept,
            centre=intercept is not None or self.accepts.intercept == "implied",
        )
        if not problem.null.converged:
            names = np.array(self.names)[~problem.penalized]
            names = names[problem.null.infinite] if problem.null.infinite.any() else names
            raise SurvformError(
                f"Without a penalty {listed(names, 10, False)} has no finite coefficient, as when a "
                "level has no events. Penalize it too, or merge levels."
            )
        if settings.alpha is not None:
            point = problem.at(settings.alpha)
            return RegularizedEstimate(point.alpha, point.params, _failure([point]))
        folds = assign_folds(sample, settings.folds, settings.seed)
        points, table = problem.cross_validate(folds, settings.alphas)
        path_params = np.array([point.params for point in points])
        table.insert(0, "alpha", [point.alpha for point in points])
        table.insert(1, "nonzero", (path_params[:, penalized] != 0).sum(axis=1))
        best = int(table["deviance"].argmin())
        if settings.rule == "1se":
            near = table["deviance"] <= table["deviance"][best] + table["se"][best]
            best = int(near.argmax())
        point = problem.at(points[best].alpha)
        path_params[best] = point.params
        failure = _failure([*points, point])
        return RegularizedEstimate(point.alpha, point.params, failure, table, path_params)

    @property
    def plain(self) -> bool:
        return self.regularization is None and super().plain

    def maximize(self, start: FloatArray, maxiter: int) -> Optimum:
        if self.estimate is None:
            return super().maximize(start, maxiter)
        likelihood, size = self.linear_likelihood()[0], len(start)
        loglike = likelihood.residuals(self.sample.exog @ (self.basis @ start))[0]
        unknown = np.broadcast_to(np.nan, (size, size))
        value = Evaluation(loglike + likelihood.saturated, unknown.diagonal(), unknown)
        converged = bool(maxiter) and not self.estimate.problem
        return Optimum(start, value, 0, converged, np.zeros(size, dtype=bool))

    def penalized(self, z: FloatArray) -> Evaluation:
        if self.regularization is not None:
            raise SurvformError(
                "The lasso has no derivatives at 0. Use the model that it came from."
            )
        return super().penalized(z)

    def covariance(self, z: FloatArray, information: FloatArray) -> FloatArray:
        return super().covariance(z, information) if self.estimate is None else information

    def problems(self, optimum: Optimum) -> list[str]:
        if self.estimate is None:
            return super().problems(optimum)
        return [self.estimate.problem] * bool(self.estimate.problem)


def _failure(points: Sequence[Point]) -> str:
    failed = [point.alpha for point in points if not point.converged]
    if not failed:
        return ""
    return (
        f"The fit did not converge at alpha={max(failed):.3g}, so its numbers there are not "
        "estimates. Use a greater alpha or a smaller L1_wt, or look for extreme covariate values."
    )


def _is_within(value: Any, most: float) -> bool:
    return isinstance(value, int | float | np.number) and bool(0 <= value <= most)


def _checked_alphas(alphas: ArrayLike) -> FloatArray:
    values = np.atleast_1d(alphas)
    if (
        values.dtype.kind not in "iuf"
        or not values.size
        or not (np.isfinite(values) & (values > 0)).all()
    ):
        raise SurvformError(f"alphas={alphas!r:.60} must be numbers above 0.")
    return np.unique(values.astype(float))[::-1]
