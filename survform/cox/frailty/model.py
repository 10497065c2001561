"""Cox's model with a shared frailty: what `coxph` gives for a formula with frailty()."""

from collections.abc import Sequence
from dataclasses import asdict, replace
from functools import cached_property
from typing import Any, Literal, Self

import numpy as np

from survform.core.arrays import FloatArray, IntArray
from survform.core.errors import SurvformError, check_option
from survform.core.linalg import inverse
from survform.core.newton import Evaluation, Optimum
from survform.core.saving import saved
from survform.cox.frailty.distributions import FrailtyTerm, term_options
from survform.cox.frailty.information import Clusters, Curvature
from survform.cox.frailty.likelihood import FrailtyOptimum, Penalized
from survform.cox.frailty.results import SharedFrailtyResults
from survform.cox.likelihood import PartialLikelihood
from survform.cox.setup import estimable, partial_likelihood
from survform.formula.arguments import Columns, Data, Numbers, PerRow, RowWeights, row_options
from survform.formula.arrays import as_sample
from survform.formula.evaluation.design import Accepts
from survform.formula.prepare import prepare
from survform.formula.sample.matrices import leave_out
from survform.formula.sample.sample import Sample, require_events
from survform.inference.model import LikelihoodModel
from survform.inference.variance import Variance

# R keeps only the diagonal of the effects' information when there are more clusters than this.
FEW_CLUSTERS = 5
# That is a good approximation only while the clusters' mean `Curvature.overlap` is below this.
SMALL_OVERLAP = 0.4
# The share by which it may then move a standard error before the user is told.
TOLERATED = 0.1
NOTE = (
    "The standard errors take the frailty variance as known. The P value of its test is half that "
    "of chi-square."
)


@saved
class SharedFrailty(LikelihoodModel):
    """Cox's model with a shared frailty, from arrays. `coxph` makes it from a formula.

    Its log-likelihood is that of the coefficients with the frailties integrated out and their
    variance estimated anew. Its information takes that variance as known, as R's does.

    Parameters
    ----------
    endog : array of shape (n, 2) or (n, 3)
        The columns (time, event) or (entry, exit, event).
    exog : array or DataFrame of shape (n, p)
    frailty : array of shape (n,)
        The cluster of each row.
    strata, offset, weights, id : arrays of shape (n,), optional
    dist, theta, sparse, df
        As in the term frailty().
    missing, timefix, ties, robust
        As in `coxph`.

    References
    ----------
    Therneau, T. M., Grambsch, P. M. and Pankratz, V. S. (2003). Penalized survival models and
    frailty. Journal of Computational and Graphical Statistics 12, 156-175.

    Examples
    --------
    >>> import numpy as np
    >>> import survform as sf
    >>> melanoma = sf.datasets.load("melanoma")
    >>> endog = np.column_stack([melanoma["days"], melanoma["dc"] != 2])
    >>> fit = sf.SharedFrailty(endog, melanoma[["ulc"]], frailty=melanoma["id"]).fit()
    >>> round(fit.frailty_variance, 2)
    2.67
    """

    accepts = Accepts(
        "coxph with frailty()",
        specials=("strata", "offset", "frailty", "after", "tcut"),
        intercept="implied",
    )
    results_class = SharedFrailtyResults
    title = "Cox model with a shared frailty"
    plain = False  # the variance of the frailty is estimated too
    caches = ("centred", "penalized_likelihood")

    def __init__(
        self,
        endog: Columns,
        exog: Columns | None = None,
        *,
        frailty: Columns | None = None,
        strata: Columns | None = None,
        offset: Columns | None = None,
        weights: RowWeights | None = None,
        id: PerRow | None = None,
        dist: Literal["gamma", "gaussian"] = "gamma",
        theta: float | None = None,
        sparse: bool | None = None,
        df: float | None = None,
        missing: Literal["drop", "raise"] = "drop",
        timefix: bool = True,
        ties: Literal["efron", "breslow"] = "efron",
        robust: bool | None = None,
    ) -> None:
        specials = {"frailty": frailty, "strata": strata, "offset": offset}
        sample = as_sample(endog, exog, self.accepts, specials, **row_options(locals()))
        _check(sample, ties, robust)
        self.frailty_term, design = FrailtyTerm(dist, theta, sparse, df), sample.design
        if theta is not None and df is not None:
            raise SurvformError("frailty() takes theta= or df=, not both: each settles the other.")
        if theta is None and df is None and NOTE not in design.notes:
            sample = replace(sample, design=replace(design, notes=(*design.notes, NOTE)))
        self.ties, self.rows = ties, sample
        if not (keep := estimable(self.centred[0])).all():
            why = "they are collinear with earlier columns, or constant within strata or risk sets"
            sample = leave_out(sample, keep, why)
            del self.centred
        options = {"ties": ties, "robust": robust, **asdict(self.frailty_term)}
        super().__init__(sample, robust=False, options=options)
        assert sample.frailty is not None
        self._n_groups, self._sparse = len(sample.frailty), self.penalized_likelihood.sparse
        if not self.frailty_term.law.exact:
            self.not_a_likelihood = (
                "a gaussian frailty is fitted by approximate REML, which maximizes no likelihood "
                "that fits could be compared by. Use Wald tests and confidence intervals, or dist='gamma'."
            )

    @classmethod
    def from_formula(
        cls,
        formula: str,
        data: Data,
        *,
        weights: RowWeights | None = None,
        id: PerRow | None = None,
        subset: PerRow | None = None,
        missing: Literal["drop", "raise"] = "drop",
        timefix: bool = True,
        ties: Literal["efron", "breslow"] = "efron",
        robust: bool | None = None,
    ) -> Self:
        """Set up a shared frailty model, as `coxph` does for a formula that has a frailty() term.

        Parameters
        ----------
        formula, data, weights, id, subset, missing, timefix, ties, robust
            As in `coxph`.

        Returns
        -------
        SharedFrailty
        """
        sample = prepare(formula, data, cls.accepts, **row_options(locals()))
        return cls(sample, ties=ties, robust=robust, **term_options(sample.design))

    @cached_property
    def centred(self) -> tuple[PartialLikelihood, FloatArray]:
        return partial_likelihood(self.sample, efron=self.ties == "efron")

    @cached_property
    def penalized_likelihood(self) -> Penalized:
        likelihood, groups, term = self.centred[0], self.sample.frailty, self.frailty_term
        assert groups is not None
        clusters = Clusters(groups.codes, len(groups), likelihood.sets)
        problem = Penalized(likelihood, clusters, term.law, False, np.ones(len(self.names), bool))
        plain = replace(problem, likelihood=replace(likelihood, offset=None))
        null: Any = plain.evaluate(np.zeros(len(self.names) + len(groups)), 1.0).information
        _check_contrasts(null)
        return replace(problem, sparse=_small(null) if term.sparse is None else term.sparse)

    def tuned(self, start: FloatArray) -> tuple[Self, FloatArray]:
        """With df=, the variance that gives it; tests and intervals then take that as given."""
        term = self.frailty_term
        if term.df is None or term.theta is not None:
            return self, start
        found = (
            None
            if term.df >= self._n_groups - 1
            else self.penalized_likelihood.solve(start, None, df=term.df)
        )
        if found is None or found.runaway:
            raise SurvformError(
                f"No variance gives frailty() df={term.df:g} with these {self._n_groups} clusters. "
                "Give a smaller df=, or leave it out to estimate the variance."
            )
        return self.altered(frailty_term=replace(term, theta=found.theta)), start

    def maximize(self, start: FloatArray, maxiter: int) -> FrailtyOptimum:
        if maxiter:
            return self.penalized_likelihood.solve(
                start, self.frailty_term.theta, maxiter
            ).for_beta()
        found = (
            replace(self.penalized_likelihood, moving=False)
            .solve(start, self.frailty_term.theta)
            .for_beta()
        )
        return replace(found, iterations=0, converged=found.converged and not len(start))

    def evaluate(self, z: FloatArray) -> Evaluation:
        return self.tuned(self.starting_values())[0].maximize(z, 0).value

    def constrained(
        self, fixed: Sequence[int] | IntArray, values: Any, near: FloatArray
    ) -> Optimum:
        start, estimated = near.copy(), np.ones(len(near), dtype=bool)
        start[list(fixed)], estimated[list(fixed)] = values, False
        found = replace(self.penalized_likelihood, estimated=estimated).solve(
            start, self.frailty_term.theta
        )
        best = found.for_beta()  # a fit keeps the result, which must not hold the effects
        converged = best.converged or bool(best.infinite.any())
        return Optimum(best.params, best.value, best.iterations, converged, best.infinite)

    def score_rows(self, z: FloatArray) -> FloatArray:
        raise SurvformError(
            "A frailty() model has no score for single rows, nor a robust variance: the rows of a "
            "cluster are dependent. Use cluster() in place of frailty(), or bootstrap()."
        )

    def variance(self, counts: bool = False) -> Variance:
        assert self.sample.frailty is not None
        return Variance(self.sample.frailty.codes)

    def fit(
        self,
        start_params: Numbers | None = None,
        method: str = "newton",
        maxiter: int | None = None,
        disp: bool = False,
    ) -> SharedFrailtyResults:
        """Estimate the coefficients, the variance and the cluster effects.

        Parameters
        ----------
        start_params : array or Series, optional
            Where the search for the estimates starts.
        method : {"newton"}
        maxiter : int, optional
            The most steps at each trial variance; by default 100. With 0 the coefficients stay
            at the start, and only the variance and the effects are estimated.
        disp : bool
            Print how the search ended.

        Returns
        -------
        SharedFrailtyResults

        Examples
        --------
        >>> import survform as sf
        >>> melanoma = sf.datasets.load("melanoma")
        >>> sf.coxph("Surv(days, dc != 2) ~ C(ulc) + frailty(year)", melanoma).fit().converged
        True
        """
        if method != "newton":
            raise SurvformError(f'method={method!r} cannot fit a frailty(). Use method="newton".')
        return super().fit(start_params, method, maxiter, disp)

    def problems(self, optimum: Optimum) -> list[str]:
        assert isinstance(optimum, FrailtyOptimum)
        if optimum.runaway:
            return [
                f"The frailty variance keeps rising past {optimum.theta:,.0f}, so the numbers of "
                "this fit are not estimates. The clusters nearly determine the order of the events: "
                "use strata() or cluster() in place of frailty()."
            ]
        if optimum.converged and not optimum.sparse_error <= TOLERATED:
            return [
                f"The sparse approximation moves a standard error by more than {TOLERATED:.0%}, as "
                "the clusters are a large part of the risk sets. Write frailty(..., sparse=False)."
            ]
        return super().problems(optimum)

    def comparable(self) -> dict[str, Any]:
        design = self.design
        return super().comparable() | {
            "ties": self.ties,
            "strata": sorted(expression.label for expression in design.role("strata")),
            "frailty": (
                design.role("frailty")[0].label,
                self.frailty_term.dist,
                self.frailty_term.theta,
            ),
        }

    def facts(self) -> dict[str, str]:
        strata = self.design.strata
        return {
            "Variance": "model-based, " + ("sparse" if self._sparse else "full"),
            "Ties": self.ties.capitalize(),
            "Strata": "" if strata is None else str(len(strata)),
            "Frailty": f"{self.frailty_term.dist}, {self._n_groups} clusters",
        }


def _small(null: Curvature) -> bool:
    """Whether the clusters are many, and each a small part of the risk sets."""
    if null.clusters.size <= FEW_CLUSTERS:
        return False
    return bool(np.average(null.overlap, weights=null.expected) < SMALL_OVERLAP)


def _check_contrasts(null: Curvature) -> None:
    """Refuse clusters whose differences the rest of the model already holds."""
    b = np.random.default_rng(0).normal(size=null.clusters.size)  # arbitrary effects stand for all
    taken = b @ null.cross
    left = b @ (null.times(b[:, None])[:, 0] - null.penalty * b)
    if left - taken @ inverse(null.of_beta) @ taken < 1e-9 * (null.expected + 1) @ b**2:
        raise SurvformError(
            "The variance of frailty() cannot be estimated, as its clusters are never compared: "
            "there is only one in each stratum or risk set, or another term tells them all apart."
        )


def _check(sample: Sample, ties: str, robust: bool | None) -> None:
    """Refuse what a frailty model cannot honour."""
    sample.in_memory("frailty()")
    SharedFrailty.accepts.check(sample.design)
    if sample.frailty is None:
        raise SurvformError(
            "SharedFrailty needs each row's cluster: frailty= with arrays, or frailty(id) in a formula."
        )
    check_option("robust", robust, (None, True, False))
    if ties not in ("efron", "breslow"):
        raise SurvformError(f'frailty() takes ties="efron" or "breslow", not ties={ties!r}.')
    if robust or sample.surveyed:
        raise SurvformError(
            f"{'survey=' if sample.surveyed else 'robust=True'} cannot be combined with frailty(), "
            "which is itself the model of the dependence. For a robust variance, use cluster() or "
            "the survey's psu= in its place."
        )
    if robust is None and sample.fractional_weights:
        raise SurvformError(
            "Weights that are not whole numbers need a robust variance, which frailty() does not "
            "have. Use cluster() in its place, or robust=False to read the weights as counts."
        )
    require_events(sample)
