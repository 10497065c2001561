"""Conditional logistic regression: Cox's discrete likelihood, with one time in each matched set."""

from dataclasses import replace
from functools import cached_property
from typing import Any, Literal, Self, get_args

import numpy as np
from numpy.typing import ArrayLike

from survform.core.arrays import FloatArray, IntArray
from survform.core.errors import SurvformError, check_option, warn
from survform.core.risksets import EventTimes, RiskSets
from survform.core.saving import saved
from survform.cox.likelihood import PartialLikelihood
from survform.cox.model import CoxPH
from survform.cox.setup import partial_likelihood
from survform.formula.arguments import Columns, Data, PerRow, RowWeights, row_options
from survform.formula.arrays import as_sample
from survform.formula.call import as_function
from survform.formula.evaluation.design import Accepts
from survform.formula.evaluation.operators import indicator
from survform.formula.evaluation.response import Outcome, Times
from survform.formula.input.groups import Groups
from survform.formula.input.source import Source
from survform.formula.input.weights import Survey
from survform.formula.prepare import prepare
from survform.formula.sample.sample import Sample
from survform.formula.syntax.vocabulary import PENALIZED
from survform.inference.bootstrap import draw_units
from survform.inference.variance import Variance
from survform.regularized.results import RegularizedResults
from survform.sampling.cohort import one_each
from survform.sampling.matched.results import (
    ConditionalLogitResults,
    FirthConditionalLogitResults,
)
from survform.sampling.nested.sampled_sets import POOL, check_risk_columns, risk_columns

Ties = Literal["discrete", "efron", "breslow"]


@saved
class RegularizedConditionalLogitResults(RegularizedResults, ConditionalLogitResults):
    """A conditional logistic model fitted by `fit_regularized`."""


@saved
class ConditionalLogit(CoxPH):
    """Conditional logistic regression, from arrays. `clogit` makes it from a formula.

    Parameters
    ----------
    endog : array of shape (n,)
        1 for a case and 0 for a control.
    exog : array or DataFrame of shape (n, p)
    strata : array of shape (n,)
        The matched sets.
    cluster, offset, weights, id, at_risk, time, pool : arrays of shape (n,), optional
    survey : Survey, optional
        Whose columns are arrays.
    end, missing, ties, robust, firth
        As in `clogit`.

    Examples
    --------
    >>> import survform as sf
    >>> case, exposed = [1, 0] * 4, [1, 0] * 3 + [0, 1]
    >>> model = sf.ConditionalLogit(case, exposed, strata=[0, 0, 1, 1, 2, 2, 3, 3])
    >>> model.fit().ratios()["ratio"].round(6).to_dict()
    {'x1': 3.0}
    """

    accepts = Accepts(
        "clogit",
        responses=("plain",),
        specials=("strata", "cluster", "offset", *PENALIZED),
        intercept="implied",
    )
    regularized_class = RegularizedConditionalLogitResults
    results_class = ConditionalLogitResults  # type: ignore[assignment]
    title = "Conditional logistic regression"
    caches = (*CoxPH.caches, "sets")  # type: ignore[assignment]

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
        at_risk: PerRow | None = None,
        time: ArrayLike | None = None,
        pool: ArrayLike | None = None,
        end: float | None = None,
        missing: Literal["drop", "raise"] = "drop",
        ties: Ties = "discrete",
        robust: bool | None = None,
        firth: bool = False,
    ) -> None:
        if isinstance(ties, str) and ties == "exact":
            raise SurvformError('What R calls "exact" is ties="discrete", the default.')
        check_option("ties", ties, get_args(Ties))
        if at_risk is not None and time is None:
            raise SurvformError("at_risk= needs time=, the time of each set's case.")
        specials = {"strata": strata, "cluster": cluster, "offset": offset}
        columns = {"at_risk": at_risk, "time": time, POOL + "pool": pool}
        who = {"weights": weights, "id": id, "survey": survey}
        options = who | {"missing": missing, "columns": columns, "optional": columns}
        sample = as_sample(endog, exog, self.accepts, specials, **options)
        if isinstance(sample.response, Outcome):  # and not a sample that a model has checked
            sample = _as_follow_up(sample)
            _check_sets(sample, ties)
            check_risk_columns(sample, end)
        super().__init__(sample, ties=ties, robust=robust, firth=firth)
        self.options["end"] = self.end_of_study = end
        if firth:
            self.results_class = FirthConditionalLogitResults
        self.ratio_name = "hazard ratio" if "at_risk" in sample.extras else "odds ratio"

    @classmethod
    def from_formula(  # type: ignore[override]
        cls,
        formula: str,
        data: Data,
        *,
        at_risk: PerRow | None = None,
        time: PerRow | None = None,
        pool: str | list[str] | None = None,
        end: float | None = None,
        ties: Ties = "discrete",
        robust: bool | None = None,
        firth: bool = False,
        weights: RowWeights | None = None,
        id: PerRow | None = None,
        survey: Survey | None = None,
        subset: PerRow | None = None,
        missing: Literal["drop", "raise"] = "drop",
    ) -> Self:
        """Set up conditional logistic regression for matched sets; `.fit()` gives the results.

        Parameters
        ----------
        formula : str
            Such as "case ~ smoker + log(dose) + strata(set)". It may have offset(), and a
            cluster() of whole sets.
        data : DataFrame
        at_risk : str, optional
            For absolute risk from a nested case-control sample: the size of each set's full risk
            set. The next three options belong to it.
        time : str, optional
            The time of each set's case; by default the column `time`.
        pool : str or list of str, optional
            The columns that were matched on, whose groups each have a baseline. For the sets of
            `sample_ncc` they are known.
        end : float, optional
            When follow-up ended. Nothing is predicted past it; the default is the last case's time.
        ties : {"discrete", "efron", "breslow"}
            For sets with several cases: the exact conditional likelihood, or an approximation.
        robust : bool, optional
            The sandwich variance, with sets as the independent units.
        firth : bool
            Firth's penalty, which keeps the estimates finite.
        weights : str or array, optional
            The number of like people that a row stands for in its set.
        id, survey, subset, missing
            As in `coxph`.

        Returns
        -------
        ConditionalLogit

        References
        ----------
        Breslow, N. E. and Day, N. E. (1980). Statistical Methods in Cancer Research, volume I: The
        Analysis of Case-Control Studies. IARC.

        Langholz, B. and Borgan, O. (1997). Estimation of absolute risk from nested case-control
        data. Biometrics 53, 767-774.

        Examples
        --------
        >>> import survform as sf
        >>> melanoma = sf.datasets.load("melanoma")
        >>> sets = sf.sample_ncc("Surv(days, dc == 1) ~ 1", melanoma, controls="all")
        >>> sf.clogit("case ~ C(sex) + strata(set)", sets).fit().ratios().round(2)
                     ratio  lower  upper  pvalue
        C(sex)[T.2]   1.94   1.15   3.26    0.01
        """
        if not isinstance(formula, str):
            prepare(formula, data, cls.accepts)  # for its message
        source = Source(data, "clogit")
        columns = risk_columns(source, at_risk, time, pool)
        options = row_options(locals())
        sample = prepare(formula, data, cls.accepts, columns=columns, optional=columns, **options)
        if "sampling_weight" in source and "at_risk" in source and sample.offset is None:
            warn(
                "These sets were counter-matched, so the ratios are biased unless the formula has "
                "+ offset(log(sampling_weight))."
            )
        return cls(sample, end=end, ties=ties, robust=robust, firth=firth)

    @cached_property
    def sets(self) -> Groups:
        """The matched sets. In a bootstrap sample, one that is drawn twice counts as two."""
        sample = self.sample
        assert sample.strata is not None
        if sample.draws is None:
            return sample.strata
        return Groups.of({"draw": sample.draws, "set": sample.strata.codes}, len(sample))

    @cached_property
    def centred(self) -> tuple[PartialLikelihood, FloatArray]:
        sample = self.sample
        if sample.draws is not None:
            sample = replace(sample)
            vars(sample)["strata"] = self.sets
        return partial_likelihood(sample, self.ties == "efron", _risk_sets(self.sets, sample))

    @property
    def _units(self) -> IntArray:
        """The independent unit of each row: its set, unless sets lie within clusters or subjects."""
        sample, sets = self.sample, self.sets.codes
        if sample.cluster is not None:
            return sample.cluster
        crossover = sample.id is not None and _constant_within(sets, sample.subject)
        return sample.subject if crossover else sets

    def arrays(self) -> tuple[FloatArray, FloatArray]:
        return self.sample.times.events, self.sample.exog

    def variance(self, counts: bool = False) -> Variance:
        return Variance.of(self.sample) if self.sample.sampling else Variance(self._units)

    def without_data(self) -> Self:
        bare = super().without_data()
        bare.design = replace(self.design, strata=None)  # a set's name may be a patient's
        return bare

    def resample(self, rng: np.random.Generator) -> Sample:
        if self.sample.weights is not None and not self.robust:
            raise SurvformError(
                "bootstrap() draws whole sets, so it needs a row for each person, and not weights= "
                "that are counts."
            )
        size = int(self._units.max()) + 1
        return draw_units(self.sample, self._units, rng.integers(size, size=size))


def _risk_sets(sets: Groups, sample: Sample) -> RiskSets:
    """One time for each set that has a case; there is nothing to sort or to search."""
    case = sample.times.event
    count = np.bincount(sets.codes.compress(case), minlength=len(sets))
    used, stop = np.flatnonzero(count), np.cumsum(np.sign(count))
    times = EventTimes(np.ones(len(used)), used, count[used], len(sets))
    first, stop = np.array([stop - np.sign(count), stop]).take(sets.codes, axis=1)
    return RiskSets(times, first, stop, case)


def _as_follow_up(sample: Sample) -> Sample:
    """Everyone is followed to time 1, when the cases have their event."""
    label = sample.design.response.label
    case = indicator(
        sample.outcome,
        label,
        "The response",
        lambda found: (
            "Say which value marks a case: " + " or ".join(f"{label} == {v} ~ ..." for v in found)
        ),
    )
    followed = replace(sample, response=Times(None, np.ones(len(case)), case))
    vars(followed)["strata"] = sample.strata
    return followed


def _check_sets(sample: Sample, ties: Ties) -> None:
    if sample.strata is None:
        raise SurvformError("clogit needs the matched sets, as in case ~ x + strata(set).")
    sets, size = sample.strata.codes, len(sample.strata)
    cases = np.bincount(sets.compress(sample.times.event), minlength=size)
    if not ((cases > 0) & (cases < np.bincount(sets))).any():
        raise SurvformError(
            f"None of the {size} sets has both a case and a control, so there is nothing to compare."
        )
    if sample.cluster is not None and not _constant_within(sets, sample.cluster):
        raise SurvformError(
            "cluster() must keep each set whole, since a set's rows are not independent. A person "
            "who is in several sets of a nested case-control sample needs no cluster()."
        )
    if (sampling := sample.sampling) is not None and sampling.replicates is None:
        if not _constant_within(sets, sample.units):
            raise SurvformError(
                "A set's rows are not independent, so the psu= of survey= must keep each set whole, "
                "as must cluster() with estimated weights=. The sets themselves will do."
            )
    elif sample.recurrent and sample.cluster is None and not _constant_within(sets, sample.subject):
        raise SurvformError(
            "By id=, someone is the case of several sets, which are then not independent. Add a "
            "cluster() that holds such sets together."
        )
    weights = sample.weights
    counted = weights is not None and ties == "discrete" and not sample.fractional_weights
    if counted and _constant_within(sets, weights) and np.any(weights != 1):
        warn(
            "The weights are the same throughout each set, and repeat its rows within that one set. "
            'If they count like sets with one case each, as in a table of pairs, use ties="breslow".'
        )


def _constant_within(sets: IntArray, values: Any) -> bool:
    return bool((one_each(sets, values)[sets] == values).all())


clogit = as_function(ConditionalLogit.from_formula, "clogit")
