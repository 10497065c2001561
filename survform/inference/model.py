"""The base of every model: a statsmodels GenericLikelihoodModel with analytic derivatives."""

from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property
from typing import TYPE_CHECKING, Any, ClassVar, Protocol, Self, TypeVar, cast

import numpy as np
import pandas as pd
from statsmodels.base.model import GenericLikelihoodModel

from survform.core.arrays import FloatArray, IntArray
from survform.core.errors import (
    SurvformError,
    called_function,
    check_option,
    listed,
    strict_keywords,
    warn,
)
from survform.core.linalg import inverse
from survform.core.newton import Evaluation, Optimum
from survform.core.saving import Enveloped
from survform.formula.arguments import Columns, Numbers
from survform.formula.call import Call, recording
from survform.formula.evaluation.design import Accepts, Design
from survform.formula.sample.matrices import with_terms
from survform.formula.sample.omitted import Omitted
from survform.formula.sample.partitioned import keeping
from survform.formula.sample.plausibility import doubt_weights
from survform.formula.sample.sample import Sample
from survform.inference.bootstrap import default_resample
from survform.inference.nesting import spans
from survform.inference.optimizers import METHODS, statsmodels_search
from survform.inference.penalties.base import Penalty
from survform.inference.penalties.smoothing import Smoothing
from survform.inference.summary import pooled_causes
from survform.inference.variance import Influence, Variance, doubt_clusters, is_robust

if TYPE_CHECKING:
    from survform.inference.results import Results


OwnResults = TypeVar("OwnResults", covariant=True)


class Fittable(Protocol[OwnResults]):
    """A model as `fit` sees it, so that a type checker takes the results from `results_class`."""

    @property
    def results_class(self) -> type[OwnResults]: ...


class LikelihoodModel(Enveloped, GenericLikelihoodModel):
    """What all models share: the fit, the variance, and statsmodels' interface.

    A subclass gives `evaluate` and `score_rows`. Both work in the model's own coordinates z,
    where params = `basis` @ z; the basis is the identity unless columns were centred.

    Parameters
    ----------
    sample : Sample or None
        None for a model that has no rows of data; it then gives `arrays`, `names` and `terms`.
    names : list of str, optional
        The parameters; by default the design's columns. A design's column keeps its own name.
    robust : bool or None
        As the user gave it.
    options : dict
        The constructor's keywords that make the same model from another sample.
    """

    accepts: ClassVar[Accepts]
    results_class: type["Results"]
    title = ""
    ratio_name: str | None = "hazard ratio"  # None if exp(coef) means nothing
    firth_available = False
    not_a_likelihood = ""  # the reason, if the objective allows no LR test nor AIC
    caches: tuple[str, ...] = ()  # cached properties that hold rows, to rebuild and never save
    n_subjects: int | None = None  # with id=
    df_design: int | None = None  # with survey=
    call: Call | None = None  # how `from_formula` made it; None in a saved or derived model
    smoothing: Smoothing | None = None  # of pspline() and ridge(), in the model of a fit

    def __init_subclass__(cls) -> None:
        super().__init_subclass__()
        if method := vars(cls).get("from_formula"):
            cls.from_formula = classmethod(recording(method.__func__))  # type: ignore[method-assign, assignment]
        strict_keywords(cls)

    def __init__(
        self,
        sample: Sample | None,
        *,
        names: Sequence[str] | None = None,
        robust: bool | None = None,
        options: dict[str, Any] | None = None,
    ) -> None:
        self.rows, self.options = sample, options or {}
        self.design: Design = None if sample is None else sample.design  # type: ignore[assignment]
        self.names = list(self.design.coding.names if names is None else names)
        self.basis = np.eye(len(self.names))
        self.omitted = Omitted() if sample is None else sample.omitted
        self.data_removed = False
        self.n_clusters: int | None = None
        self.robust = bool(robust)
        if sample is not None:
            self.nobs, self.n_events = sample.nobs, _whole(sample.n_events)
            if pooled := pooled_causes(sample):
                self.design = replace(self.design, notes=(*self.design.notes, *pooled))
            self.n_clusters = sample.n_clusters
            self.robust = is_robust(sample, robust)
            if self.n_clusters == 1:
                raise SurvformError("cluster() has one value only, so there is no robust variance.")
            self._note_subjects(sample)
            if doubt_weights(sample, robust) and "robust" in self.options:
                self.options["robust"] = False  # so that refits do not warn again
            doubt_clusters(self.n_clusters, len(self.names))
        self._attach()

    def _note_subjects(self, sample: Sample) -> None:
        """Keep what is to be said of id=, survey= and estimated weights."""
        if sample.id is not None:
            self.n_subjects = sample.n_subjects
        if sample.sampling is not None and self.robust:
            notes = tuple(dict.fromkeys((*self.design.notes, *sample.sampling.notes)))
            self.design = replace(self.design, notes=notes)
        if sample.surveyed:
            self.df_design = sample.df_design
            self.not_a_likelihood = (
                "with survey= the weighted likelihood is not that of the data. Use Wald tests and "
                "confidence intervals."
            )

    def _attach(self) -> None:
        """Run statsmodels' own constructor, with none of its rank or constant detection."""
        endog, exog = (np.empty(0), np.empty((0, 1))) if self.data_removed else self.arrays()
        super().__init__(endog, exog, hasconst=False)
        self.data.xnames, self.data.ynames = list(self.names), self._response_name
        self.nparams, self.k_constant = len(self.names), int("Intercept" in self.names)
        if self.data_removed:
            self.endog = self.exog = None

    def initialize(self) -> None:
        """Nothing to do: the rank was settled when the design was made."""

    # What a subclass gives.

    def evaluate(self, z: FloatArray) -> Evaluation:
        """The log-likelihood, score and information."""
        raise SurvformError(f"{type(self).__name__} has no likelihood.")

    def score_rows(self, z: FloatArray) -> FloatArray:
        """Each row's weighted part of the score, of shape (rows, parameters)."""
        raise SurvformError(f"{type(self).__name__} has no score for single rows.")

    @property
    def penalty(self) -> Penalty:
        """What is subtracted from the log-likelihood."""
        return self.smoothing or Penalty()

    @property
    def plain(self) -> bool:
        """Whether, under any linear constraints, the fit is the nearest peak of `evaluate`.

        Its `covariance` must then be the inverse information, or a sandwich around that.
        """
        return type(self.penalty) is Penalty

    def tuned(self, start: FloatArray) -> tuple[Self, FloatArray]:
        """The model whose penalty has the strength that the formula asks for, and a start."""
        if self.smoothing or self.design is None or not self.design.penalties:
            return self, start
        smoothing, start = Smoothing.of(self.design, self.names, self.robust).tuned(
            self.evaluate, start
        )
        return self.altered(smoothing=smoothing), start

    def starting_values(self) -> FloatArray:
        """Where the search starts."""
        return np.zeros(len(self.names))

    def arrays(self) -> tuple[FloatArray, FloatArray]:
        """statsmodels' endog and exog."""
        return self.sample.arrays()

    def facts(self) -> dict[str, str]:
        """What the summary says of the model; an empty value hides one of the standard facts."""
        return {}

    @property
    def terms(self) -> dict[str, list[int]]:
        """The parameters of each term. They are 0 under the global null; the others stay free."""
        position = {name: k for k, name in enumerate(self.names)}
        coding = self.design.coding
        names = coding.names
        return {
            term: [position[names[j]] for j in columns] for term, columns in coding.terms.items()
        }

    @property
    def ratio_params(self) -> list[int]:
        """The parameters whose exponentials are ratios."""
        return self.tested

    def counted_rows(self) -> Sample | None:
        """The rows, with the events and the follow-up that a table is to count."""
        return self.rows

    def with_sample(self, sample: Sample) -> Self:
        """The same model on other rows, or with other terms."""
        return type(self)(sample, **self.options)  # type: ignore[arg-type]

    def with_terms(self, terms: list[str]) -> Self:
        """The same model on the same rows, with only some of its terms."""
        return self.with_design(with_terms(self.sample, terms, self.accepts))

    def with_design(self, sample: Sample) -> Self:
        """The same model on its own sample, whose design has other columns."""
        return self.with_sample(sample)

    def resample(self, rng: np.random.Generator) -> Sample:
        """One bootstrap sample."""
        return default_resample(self.sample, rng, self.robust)

    def nests(self, smaller: "LikelihoodModel") -> bool:
        """Whether the smaller model is this one with linear constraints."""
        return spans(self, smaller)

    def comparable(self) -> dict[str, Any]:
        """What two fits must share for their likelihoods to be compared."""
        return {"model": type(self).__name__}

    def covariance(self, z: FloatArray, information: FloatArray) -> FloatArray:
        """The covariance of z: the inverse information, or the sandwich around it."""
        bread = inverse(information)
        if not self.robust:
            return bread
        score_cov = self.score_covariance(z)
        if self.smoothing:
            score_cov = self.smoothing.with_bias(score_cov, bread)
        return bread @ score_cov @ bread

    def scores(self, z: FloatArray) -> Influence:
        """`score_rows` as a function of the sample; with Dask, of each partition."""
        return lambda _: self.score_rows(z)

    def variance(self, counts: bool = False) -> Variance:
        """How the rows were sampled. With `counts`, weights are numbers of like rows."""
        return Variance.of(self.sample, counts)

    # What follows from those.

    def penalized(self, z: FloatArray) -> Evaluation:
        """What is maximized, with its score and information."""
        return self.penalty.penalize(self.evaluate(z), z)

    def altered(self, **fields: Any) -> Self:
        """A copy with some other fields, which shares the rows and the caches."""
        twin = object.__new__(type(self))
        twin.__dict__.update(vars(self) | fields)
        return twin

    def score_covariance(self, z: FloatArray) -> FloatArray:
        """The middle of the sandwich."""
        return self.variance().over(self.rows, self.scores(z), len(z))  # type: ignore[arg-type]

    @property
    def sample(self) -> Sample:
        if self.rows is None:
            why = (
                "were removed by remove_data()" if self.data_removed else "this model was not given"
            )
            raise SurvformError(f"{called_function()} needs the rows of the data, which {why}.")
        return self.rows

    @property
    def _response_name(self) -> str:
        return "y" if self.design is None else self.design.response.label

    @property
    def label(self) -> str:
        """What tells this model from others of its kind, in a table of fits."""
        return "" if self.design is None else self.design.side.text

    @property
    def tested(self) -> list[int]:
        return [position for positions in self.terms.values() for position in positions]

    @cached_property
    def inverse_basis(self) -> FloatArray:
        return np.asarray(np.linalg.inv(self.basis), dtype=float)

    @property
    def formula(self) -> str | None:
        """The formula as text."""
        return None if self.design is None else self.design.formula

    @property
    def df_model(self) -> int:
        """The number of parameters that the global tests test."""
        return len(self.tested)

    @property
    def df_resid(self) -> float:
        """The number of subjects less that of parameters; or a survey's degrees of freedom."""
        return self.df_design or (self.n_subjects or self.nobs) - len(self.names)

    def coordinates(self, params: Any, name: str = "params") -> FloatArray:
        """A user's parameters in the model's coordinates; a Series is matched by name."""
        if isinstance(params, dict):
            params = pd.Series(params)
        if isinstance(params, pd.Series) and params.index.inferred_type == "string":
            params = params[self.names] if set(params.index) == set(self.names) else []
        values = np.atleast_1d(np.asarray(params, dtype=float))
        if values.shape != (len(self.names),):
            raise SurvformError(f"{name} must hold a value for each of {listed(self.names, 12)}.")
        return self.inverse_basis @ values

    def loglike(self, params: Numbers) -> float:
        """The log-likelihood at `params`."""
        return self.penalized(self.coordinates(params)).loglike

    def nloglike(self, params: Numbers) -> float:
        """Minus the log-likelihood at `params`."""
        return -self.loglike(params)

    def score(self, params: Numbers) -> FloatArray:
        """The gradient of the log-likelihood, of shape (p,)."""
        return self.penalized(self.coordinates(params)).score @ self.inverse_basis

    def score_obs(self, params: Numbers) -> FloatArray:
        """Each row's (or episode's) weighted score residual, of shape (n, p); they sum to `score`."""
        return self.score_rows(self.coordinates(params)) @ self.inverse_basis

    def information(self, params: Numbers) -> FloatArray:
        """The observed information, of shape (p, p)."""
        return (
            self.inverse_basis.T
            @ self.penalized(self.coordinates(params)).information
            @ self.inverse_basis
        )

    def hessian(self, params: Numbers) -> FloatArray:
        """The second derivatives of the log-likelihood, of shape (p, p)."""
        return -self.information(params)

    def loglikeobs(self, params: Numbers) -> FloatArray:
        """Not available where the log-likelihood is not a sum over independent rows."""
        raise SurvformError(
            f"{type(self).__name__} has no loglikeobs(); use loglike() or score_obs()."
        )

    def hessian_factor(
        self, params: Numbers, scale: float | None = None, observed: bool = True
    ) -> FloatArray:
        """Not available: the Hessian is not X' diag(w) X."""
        raise SurvformError(f"{type(self).__name__} has no hessian_factor(); use hessian().")

    def predict(self, params: Numbers, newdata: Columns | None = None) -> pd.Series:
        """The linear predictor at `params`."""
        return self.fit(params, maxiter=0).predict(newdata)

    @strict_keywords
    def fit(
        self: Fittable[OwnResults],
        start_params: Numbers | None = None,
        method: str = "newton",
        maxiter: int | None = None,
        disp: bool = False,
    ) -> OwnResults:
        """Maximize the likelihood.

        Parameters
        ----------
        start_params : array or Series, optional
            Where the search for the estimates starts.
        method : str
            "newton", with step halving, or one of statsmodels' optimisers, such as "bfgs".
        maxiter : int, optional
            The default is 100 for Newton's method. With 0 the model is evaluated at the start.
        disp : bool
            Print how the search ended.

        Returns
        -------
        Results

        Examples
        --------
        >>> import survform as sf
        >>> model = sf.coxph("Surv(days, dc != 2) ~ C(sex)", sf.datasets.load("melanoma"))
        >>> round(model.fit().llf, 2), round(model.fit([0], maxiter=0).llf, 2)
        (-346.73, -350.49)
        """
        check_option("method", method, ("newton", *METHODS))
        if maxiter is not None and not (isinstance(maxiter, int | np.integer) and maxiter >= 0):
            raise SurvformError(f"maxiter={maxiter!r} must be a whole number, 0 or more.")
        model: Any = self
        with keeping(model.rows):
            if start_params is None:
                start = model.starting_values()
            else:
                start = model.coordinates(start_params, "start_params")
            model, near = model.tuned(start)
            if method == "newton" or maxiter == 0 or not len(start):
                start = start if maxiter == 0 and len(start) == len(near) else near
                optimum = model.maximize(start, 100 if maxiter is None else maxiter)
            else:
                optimum = statsmodels_search(model.penalized, near, method, maxiter)
            results: Any = model.results_class(model, optimum)
        if maxiter != 0:
            for problem in model.problems(optimum):
                warn(problem)
                results.record.notes.append(problem)
        elif not optimum.converged:
            results.record.notes.append("Evaluated at the given parameters, which were not fitted.")
        if disp:
            print(f"Log-likelihood {results.llf:.6f}; converged: {results.converged}.")
        return cast(OwnResults, results)

    def fit_regularized(self, *args: Any, **options: Any) -> Any:
        """Not available for this model. The lasso is for `coxph` and `poisson`."""
        raise SurvformError(
            f"fit_regularized() is not available for {self.accepts.name}. It is for coxph() "
            "without frailty(), finegray(), clogit(), statecox() and poisson()."
        )

    def search(self, start: FloatArray, **options: Any) -> Optimum:
        """Newton's method on this model's objective, free or constrained."""
        with keeping(self.rows):
            return self.penalty.search(self.evaluate, start, **options)

    def maximize(self, start: FloatArray, maxiter: int) -> Optimum:
        return self.search(start, maxiter=maxiter)

    def problems(self, optimum: Optimum) -> list[str]:
        """What the user must be told about how the search ended."""
        if optimum.infinite.any():
            names = listed(
                (n for n, bad in zip(self.names, optimum.infinite, strict=True) if bad), 10, False
            )
            remedies = ["use firth=True"] * self.firth_available + ["merge levels or drop the term"]
            if not (self.not_a_likelihood or self.robust):
                remedies.append('use the "lr" tests and "profile" confidence intervals')
            return [
                f"The coefficient of {names} is infinite: the likelihood keeps rising, as when a "
                "level has no events or a covariate separates them. Its estimate, Wald test and "
                f"confidence interval mean nothing: {', or '.join(remedies)}."
            ]
        if not optimum.converged:
            return [
                f"The fit did not converge in {optimum.iterations} iterations, so its numbers are "
                "not estimates. Raise maxiter=, look for extreme covariate values, or simplify the model."
            ]
        return []

    def constrained(
        self, fixed: Sequence[int] | IntArray, values: Any, near: FloatArray
    ) -> Optimum:
        """The maximum with the parameters at positions `fixed` held at `values`."""
        fixed = np.asarray(fixed, dtype=np.intp)
        free = np.setdiff1d(np.arange(len(near)), fixed)
        solve = np.linalg.inv(self.basis[np.ix_(fixed, fixed)])
        directions = np.eye(len(near))[:, free]
        directions[fixed] = -solve @ self.basis[np.ix_(fixed, free)]
        start = directions @ near[free]
        start[fixed] += solve @ np.broadcast_to(values, len(fixed))
        optimum = self.search(start, directions=directions)
        return replace(optimum, converged=optimum.converged or bool(optimum.infinite.any()))

    def without_data(self) -> Self:
        """A copy that holds no rows."""
        bare = type(self).__new__(type(self))
        bare.__setstate__(self.__getstate__() | {"rows": None, "data_removed": True})
        return bare

    def __getstate__(self) -> dict[str, Any]:
        rebuilt = (
            "data",
            "endog",
            "exog",
            "_data_attr",
            "_init_keys",
            "inverse_basis",
            *self.caches,
        )
        return {k: v for k, v in vars(self).items() if k not in rebuilt and k != "call"}

    def __setstate__(self, state: dict[str, Any]) -> None:
        self.__dict__.update(state)
        self._attach()

    def __repr__(self) -> str:
        return (
            f"<{type(self).__name__}: {self.formula or 'from arrays'}; call .fit() for the results>"
        )


def _whole(count: float) -> Any:
    return int(count) if count == int(count) else float(count)
