"""Cox's proportional hazards model."""

from dataclasses import replace
from functools import cached_property
from typing import Any, ClassVar, Literal, Self, cast, get_args

import numpy as np

from survform.core.arrays import BoolArray, FloatArray, IntArray
from survform.core.errors import SurvformError, called_function, check_option, listed
from survform.core.newton import Evaluation, Optimum
from survform.core.saving import saved
from survform.cox.frailty.distributions import term_options
from survform.cox.frailty.model import SharedFrailty
from survform.cox.likelihood import PartialLikelihood
from survform.cox.partitioned import PartitionedLikelihood
from survform.cox.regularized import LinearPartialLikelihood, RegularizedCoxPHResults
from survform.cox.results import CoxPHResults
from survform.cox.setup import estimable, partial_likelihood, pilot_estimate
from survform.cox.ties.rules import (
    EXACT,
    Likelihood,
    TieMethod,
    check_weights,
    has_survivor,
    with_ties,
)
from survform.cox.time_dependent.likelihood import TimedLikelihood, check_changing_terms
from survform.formula.arguments import Columns, Data, PerRow, RowWeights, row_options
from survform.formula.arrays import as_sample
from survform.formula.call import as_function
from survform.formula.evaluation.design import Accepts
from survform.formula.input.weights import Survey
from survform.formula.prepare import prepare
from survform.formula.sample.matrices import leave_out
from survform.formula.sample.partitioned import PartitionedSample, keeping
from survform.formula.sample.sample import Sample, require_events
from survform.formula.syntax.vocabulary import PENALIZED
from survform.inference.penalties.base import Penalty
from survform.inference.penalties.firth import Firth, FirthResults, check_firth
from survform.inference.variance import Influence
from survform.prediction.baseline import Baseline, membership
from survform.regularized.descent import LinearLikelihood
from survform.regularized.model import Regularizable, defers_rank
from survform.regularized.results import RegularizedResults


@saved
class FirthCoxPHResults(FirthResults, CoxPHResults):
    """A Cox model fitted with Firth's penalty."""


@saved
class CoxPH(Regularizable):
    """Cox's proportional hazards model, from arrays. `coxph` makes it from a formula.

    Parameters
    ----------
    endog : array of shape (n, 2) or (n, 3)
        The columns (time, event) or (entry, exit, event).
    exog : array or DataFrame of shape (n, p)
    strata, cluster, offset, weights, id : arrays of shape (n,), optional
    survey : Survey, optional
        Whose columns are arrays.
    missing, timefix, ties, robust, firth
        As in `coxph`.

    Examples
    --------
    >>> import numpy as np
    >>> import survform as sf
    >>> melanoma = sf.datasets.load("melanoma")
    >>> endog = np.column_stack([melanoma["days"], melanoma["dc"] != 2])
    >>> sf.CoxPH(endog, melanoma[["sex"]]).fit().params.round(3).to_dict()
    {'sex': 0.656}
    """

    accepts = Accepts(
        "coxph",
        specials=(
            "strata",
            "cluster",
            "offset",
            "frailty",
            "after",
            "tcut",
            "since",
            "tt",
            *PENALIZED,
        ),
        intercept="implied",
        dask="times",
    )
    results_class = CoxPHResults
    regularized_class: ClassVar[type[RegularizedResults] | None] = RegularizedCoxPHResults
    title = "Cox proportional hazards model"
    caches = ("centred", "remote", "timed_likelihood", "objective", "penalty")

    def __init__(
        self,
        endog: Columns,
        exog: Columns | None = None,
        *,
        strata: Columns | None = None,
        cluster: Columns | None = None,
        offset: Columns | None = None,
        weights: RowWeights | None = None,
        id: PerRow | None = None,
        survey: Survey | None = None,
        missing: Literal["drop", "raise"] = "drop",
        timefix: bool = True,
        ties: TieMethod = "efron",
        robust: bool | None = None,
        firth: bool = False,
    ) -> None:
        if isinstance(ties, str) and ties == "exact":
            raise SurvformError(
                'ties="exact" is ambiguous. Write "discrete" for what R calls exact, or "marginal" '
                "for what SAS calls EXACT."
            )
        check_option("ties", ties, get_args(TieMethod))
        check_option("firth", firth, (False, True))
        specials = {"strata": strata, "cluster": cluster, "offset": offset}
        sample = as_sample(endog, exog, self.accepts, specials, **row_options(locals()))
        require_events(sample)
        self.ties, self.firth, self.rows = ties, bool(firth), sample
        _check_rows(sample, ties, self.firth)
        if ties in EXACT and not has_survivor(self.centred[0]).any():
            raise SurvformError(
                f'Everyone at risk has the event together, so ties="{ties}" has nothing to compare.'
            )
        deferred = defers_rank(sample)
        self._pilot = None if deferred else self._pilot_estimate()
        if self._pilot is None and not deferred and not (keep := self._estimable()).all():
            why = "they are collinear with earlier columns, or constant within strata or risk sets"
            sample = leave_out(sample, keep, why)
            for cache in self.caches:
                self.__dict__.pop(cache, None)
        options = {"ties": ties, "robust": robust, "firth": firth}
        super().__init__(sample, robust=robust, options=options)
        self.firth_available = not (self.robust or self.remote)
        if firth:
            check_firth(self.robust, bool(self.design.penalties))
            self.results_class = FirthCoxPHResults

    @classmethod
    def from_formula(
        cls,
        formula: str,
        data: Data,
        *,
        weights: RowWeights | None = None,
        id: PerRow | None = None,
        survey: Survey | None = None,
        subset: PerRow | None = None,
        missing: Literal["drop", "raise"] = "drop",
        timefix: bool = True,
        ties: TieMethod = "efron",
        robust: bool | None = None,
        firth: bool = False,
    ) -> Self:
        """Set up Cox's proportional hazards model; `.fit()` gives the results.

        Parameters
        ----------
        formula : str
            Such as "Surv(entry, exit, event) ~ sex + C(stage) + strata(centre)". Terms may
            change with time: after(x), since(x), tcut(value, breaks) and tt(x * log(t)).
            frailty(id, dist="gamma") adds a shared frailty.
        data : DataFrame
        weights : str or array, optional
            Case weights. Whole numbers count as repeated rows; others make the variance robust.
        id : str or array, optional
            What joins the rows of one subject. They must not overlap.
        survey : Survey, optional
            Sampling weights and their design, for a design-based variance.
        subset : str or boolean array, optional
            The rows to use, such as "age >= 50".
        missing : {"drop", "raise"}
            Whether a row with a missing value is dropped or refused.
        timefix : bool
            Treat times that differ only by rounding as tied.
        ties : {"efron", "breslow", "discrete", "marginal"}
            "discrete" is Cox's logistic likelihood, R's "exact" and SAS's DISCRETE. "marginal" is
            Kalbfleisch and Prentice's, SAS's EXACT. Both need weights that are whole numbers.
        robust : bool, optional
            Lin and Wei's sandwich variance. By default it is used with `cluster()`, with weights
            that are not whole numbers, and where a subject of `id` has several events.
        firth : bool
            Firth's penalty, which keeps the estimates finite when a level has no events.

        Returns
        -------
        CoxPH
            Or SharedFrailty, with frailty().

        References
        ----------
        Cox, D. R. (1972). Regression models and life-tables. Journal of the Royal Statistical
        Society B 34, 187-220.

        Efron, B. (1977). The efficiency of Cox's likelihood function for censored data. Journal of
        the American Statistical Association 72, 557-565.

        Therneau, T. M. and Grambsch, P. M. (2000). Modeling Survival Data: Extending the Cox Model.
        Springer.

        Examples
        --------
        >>> import survform as sf
        >>> melanoma = sf.datasets.load("melanoma")
        >>> fit = sf.coxph("Surv(days, dc != 2) ~ C(sex) + age + strata(ulc)", melanoma).fit()
        >>> fit.ratios().round(2)
                     ratio  lower  upper  pvalue
        C(sex)[T.2]   1.53   0.96   2.46    0.08
        age           1.02   1.01   1.04    0.00
        """
        sample = prepare(formula, data, cls.accepts, **row_options(locals()))
        if not sample.design.role("frailty"):
            return cls(sample, ties=ties, robust=robust, firth=firth)
        if firth:
            raise SurvformError("firth=True cannot be combined with frailty(). Leave out one.")
        options = {"ties": ties, "robust": robust, **term_options(sample.design)}
        return cast(Self, SharedFrailty(sample, **options))

    @cached_property
    def centred(self) -> tuple[PartialLikelihood, FloatArray]:
        return partial_likelihood(self.sample, efron=self.ties in ("efron", "marginal"))

    @property
    def likelihood(self) -> PartialLikelihood:
        """The rows in their risk sets, with the exact rules' nearest approximation in their place."""
        if self.timed_likelihood:
            design = self.sample.design
            terms = dict.fromkeys(c.term for c in design.coding.keeping(design.continuous).columns)
            raise SurvformError(
                f"{called_function()} is not available with tt() or since(), as in "
                f"{listed(terms, quote=False)}. It is with effects that change in steps, by after() "
                "or tcut()."
            )
        return self.centred[0]

    @cached_property
    def remote(self) -> PartitionedLikelihood | None:
        """The likelihood of a Dask DataFrame, which stands in for `likelihood`."""
        if isinstance(self.sample, PartitionedSample):
            return PartitionedLikelihood(self.sample, self.ties == "efron")
        return None

    @cached_property
    def timed_likelihood(self) -> TimedLikelihood | None:
        """The likelihood with tt() or since(), which stands in for `likelihood`."""
        if any(self.sample.design.continuous):
            return TimedLikelihood.of(self.sample, self.centred[0], self.ties)
        return None

    @cached_property
    def objective(self) -> Likelihood:
        """The likelihood of rows in memory that is maximized, before any penalty."""
        return self.timed_likelihood or with_ties(self.likelihood, self.ties)

    @cached_property
    def penalty(self) -> Penalty:
        if not self.firth:
            return super().penalty
        ordinary = self.evaluate(np.zeros(len(self.names))).information.diagonal()
        return Firth(self.objective.information_slope, ordinary)

    def _pilot_estimate(self) -> FloatArray | None:
        """A start from some of many rows. If there is one, every column can be estimated."""
        if self.remote or self.timed_likelihood or self._silent_times:
            return None
        return pilot_estimate(self.likelihood)

    @property
    def _silent_times(self) -> bool:
        return self.ties in EXACT and not has_survivor(self.likelihood).all()

    def _estimable(self) -> BoolArray:
        if other := self.remote or self.timed_likelihood:
            return other.estimable()
        likelihood = self.likelihood
        if self._silent_times:
            likelihood = likelihood.at_times(has_survivor(likelihood))[0]
        return estimable(likelihood)

    def evaluate(self, z: FloatArray) -> Evaluation:
        return (self.remote or self.objective).evaluate(z)

    def search(self, start: FloatArray, **options: Any) -> Optimum:
        if not self.remote:
            return super().search(start, **options)
        with keeping(self.sample):
            return self.remote.search(self.penalty, start, **options)

    def linear_likelihood(self) -> tuple[LinearLikelihood, None]:
        base = self.likelihood
        if self.firth or (self.ties in EXACT and base.sets.dying(base.observed).max() > 1):
            option = "firth=True" if self.firth else f'ties="{self.ties}"'
            raise SurvformError(
                f"fit_regularized() cannot be combined with {option}. Leave it out."
            )
        return LinearPartialLikelihood(replace(base, x=base.x[:, :0])), None

    def scores(self, z: FloatArray) -> Influence:
        return self.remote.scores(z) if self.remote else super().scores(z)

    def score_rows(self, z: FloatArray) -> FloatArray:
        return self.objective.score_rows(z)

    def starting_values(self) -> FloatArray:
        if self.remote:
            return self.remote.start
        return np.zeros(len(self.names)) if self._pilot is None else self._pilot

    def baseline(self, beta: FloatArray) -> Baseline:
        if self.remote:
            return self.remote.baseline(beta)
        likelihood, means = self.centred
        if self.timed_likelihood:
            return self.timed_likelihood.baseline(beta, means)
        state = likelihood.at(beta)
        return state.steps.baseline(likelihood.sets.times, means, state.shift)

    def hazard_influence(self, beta: FloatArray, groups: IntArray) -> Influence:
        """Each row's influence, with beta held fixed, on the sum of each group of steps."""
        if self.remote:
            return self.remote.hazard_influence(beta, groups)
        if timed := self.timed_likelihood:
            return lambda _: timed.hazard_influence(beta, membership(groups))
        return lambda _: self.likelihood.at(beta).hazard_influence(membership(groups))

    def comparable(self) -> dict[str, Any]:
        strata = sorted(expression.label for expression in self.design.role("strata"))
        return super().comparable() | {"ties": self.ties, "strata": strata, "firth": self.firth}

    def facts(self) -> dict[str, str]:
        strata = self.design.strata
        return {
            "Ties": self.ties.capitalize(),
            "Strata": "" if strata is None else str(len(strata)),
            "Penalty": "Firth" if self.firth else "",
        }


def _check_rows(sample: Sample, ties: TieMethod, firth: bool) -> None:
    """Refuse the rows that the options or the changing terms cannot work with."""
    if firth:
        sample.in_memory("firth=True")
    if ties in EXACT:
        sample.in_memory(f'ties="{ties}"')
        check_weights(sample.fractional_weights, ties)
    if any(expression.uses.continuous for expression in sample.design.expressions):
        sample.in_memory("tt() or since()")
        check_changing_terms(sample)


coxph = as_function(CoxPH.from_formula, "coxph")
