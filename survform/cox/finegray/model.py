"""Fine and Gray's model for the cumulative incidence of one of several competing causes."""

from dataclasses import replace
from functools import cached_property
from typing import Any, Literal, Self

import numpy as np
import pandas as pd

from survform.core.arrays import FloatArray, IntArray
from survform.core.errors import SurvformError, check_option, collected_warnings, warn
from survform.core.newton import Evaluation
from survform.core.saving import saved
from survform.cox.finegray.results import FineGrayResults, RegularizedFineGrayResults
from survform.cox.finegray.subdistribution import COMPETING, FollowUp, extended
from survform.cox.likelihood import PartialLikelihood
from survform.cox.regularized import LinearPartialLikelihood
from survform.cox.setup import estimable, partial_likelihood
from survform.formula.arguments import Columns, Data, Level, PerRow, RowWeights, row_options
from survform.formula.arrays import as_sample, named_columns
from survform.formula.call import as_function
from survform.formula.evaluation.design import Accepts
from survform.formula.input.weights import Survey
from survform.formula.prepare import complete, read_sample
from survform.formula.sample.matrices import leave_out
from survform.formula.sample.sample import Sample, require_events
from survform.formula.sample.subjects import ROWS_AS_SUBJECTS
from survform.formula.syntax.vocabulary import PENALIZED
from survform.inference.bootstrap import resample
from survform.inference.variance import Influence, Variance, is_robust
from survform.prediction.baseline import Baseline, membership
from survform.regularized.descent import LinearLikelihood
from survform.regularized.model import Regularizable, defers_rank

Method = Literal["geskus", "fine-gray"]


@saved
class FineGray(Regularizable):
    """Fine and Gray's model, from arrays. `finegray` makes it from a formula.

    Parameters
    ----------
    endog : array of shape (n, 2) or (n, 3)
        The columns (time, status) or (entry, exit, status). A status of 0 is a censoring, and
        every other number is a cause.
    exog : array or DataFrame of shape (n, p)
    strata, cluster, offset, weights, id : arrays of shape (n,), optional
    survey : Survey, optional
        Whose columns are arrays.
    cause, missing, timefix, ties, method
        As in `finegray`.

    Examples
    --------
    >>> import numpy as np
    >>> import survform as sf
    >>> melanoma = sf.datasets.load("melanoma")
    >>> endog = np.column_stack([melanoma["days"], melanoma["dc"].replace(2, 0)])
    >>> sf.FineGray(endog, melanoma[["sex"]], cause=1).fit().params.round(3).to_dict()
    {'sex': 0.637}
    """

    accepts = Accepts(
        "finegray",
        specials=("strata", "cluster", "offset", "after", "tcut", *PENALIZED),
        intercept="implied",
        final_events=True,
    )
    results_class = FineGrayResults
    regularized_class = RegularizedFineGrayResults
    title = "Fine-Gray model of the subdistribution hazard"
    ratio_name = "subhazard ratio"
    not_a_likelihood = (
        "finegray solves a weighted estimating equation, whose objective is not a likelihood. "
        "Use Wald tests and confidence intervals."
    )
    caches = ("centred",)
    timed_likelihood = None  # there is no tt(), so Cox's residuals read `likelihood` alone

    def __init__(
        self,
        endog: Columns,
        exog: Columns | None = None,
        *,
        cause: Level | None = None,
        strata: Columns | None = None,
        cluster: Columns | None = None,
        offset: Columns | None = None,
        weights: RowWeights | None = None,
        id: PerRow | None = None,
        survey: Survey | None = None,
        missing: Literal["drop", "raise"] = "drop",
        timefix: bool = True,
        ties: Literal["efron", "breslow"] = "efron",
        method: Method = "geskus",
    ) -> None:
        check_option("ties", ties, ("efron", "breslow"))
        check_option("method", method, ("geskus", "fine-gray"))
        specials = {"strata": strata, "cluster": cluster, "offset": offset}
        options = row_options(locals())
        sample = (
            endog if isinstance(endog, Sample) else _from_arrays(endog, exog, specials, options)
        )
        if COMPETING not in sample.extras:
            cause, sample = _for_cause(sample, cause)
        if not sample.n_events:
            raise SurvformError(
                f"There are no events of cause {cause!r}, so there is nothing to fit."
            )
        if method == "fine-gray" and _entries_differ(sample):
            raise SurvformError(
                'method="fine-gray" has no form for entry times that differ. Use method="geskus", '
                "the default."
            )
        self.cause, self.ties, self.method, self.rows = cause, ties, method, sample
        if not defers_rank(sample) and not (keep := estimable(self.likelihood)).all():
            why = "they are collinear with earlier columns, or constant within strata or risk sets"
            sample = leave_out(sample, keep, why)
            del self.centred
        self._n_competing = int(FollowUp.of(sample).failed.sum() - sample.n_events)
        super().__init__(
            sample, robust=True, options={"cause": cause, "ties": ties, "method": method}
        )

    @classmethod
    def from_formula(
        cls,
        formula: str,
        data: Data,
        *,
        cause: Level | None = None,
        weights: RowWeights | None = None,
        id: PerRow | None = None,
        survey: Survey | None = None,
        subset: PerRow | None = None,
        missing: Literal["drop", "raise"] = "drop",
        timefix: bool = True,
        ties: Literal["efron", "breslow"] = "efron",
        method: Method = "geskus",
    ) -> Self:
        """Set up Fine and Gray's model for one cause; `.fit()` gives the results.

        Parameters
        ----------
        formula : str
            Such as "Surv(time, status, censored=0) ~ sex + age": the other codes are the causes.
            `strata()` gives each stratum its own baseline and its own curve of censoring. If a
            subject has several rows, give `id=`.
        data : DataFrame
        cause : optional
            The code of the cause to model; by default the first, as in R.
        weights : str or array, optional
            Whole numbers count as repeated rows. Others, and any with `cluster()`, are sampling
            weights.
        id, survey
            As in `coxph`.
        subset : str or boolean array, optional
            The rows to use, such as "age >= 50".
        missing : {"drop", "raise"}
            Whether a row with a missing value is left out, or is an error.
        timefix : bool
            Treat times that differ only by rounding as tied.
        ties : {"efron", "breslow"}
            The approximation for tied event times.
        method : {"geskus", "fine-gray"}
            "geskus" is R survival's: it allows entry times, and its robust variance takes the
            weights of censoring as known. "fine-gray" with `ties="breslow"` is cmprsk's crr,
            whose variance allows for their estimation.

        Returns
        -------
        FineGray

        References
        ----------
        Fine, J. P. and Gray, R. J. (1999). A proportional hazards model for the subdistribution of
        a competing risk. Journal of the American Statistical Association 94, 496-509.

        Geskus, R. B. (2011). Cause-specific cumulative incidence estimation and the Fine and Gray
        model under both left truncation and right censoring. Biometrics 67, 39-49.

        Examples
        --------
        >>> import survform as sf
        >>> melanoma = sf.datasets.load("melanoma")
        >>> fit = sf.finegray("Surv(days, dc, censored=2) ~ C(sex)", melanoma, cause=1).fit()
        >>> fit.ratios().round(2)
                     ratio  lower  upper  pvalue
        C(sex)[T.2]   1.89   1.13   3.17    0.02
        """
        sample = read_sample(formula, data, cls.accepts, **row_options(locals()))
        return cls(sample, cause=cause, ties=ties, method=method)

    @cached_property
    def centred(self) -> tuple[PartialLikelihood, FloatArray]:
        sets = FollowUp.of(self.sample).risk_sets(geskus=self.method == "geskus")
        return partial_likelihood(self.sample, self.ties == "efron", sets)

    @property
    def likelihood(self) -> PartialLikelihood:
        return self.centred[0]

    @property
    def _counted(self) -> bool:
        """Whether a row of weight w stands for w independent subjects."""
        return self.sample.weighted and not is_robust(self.sample)

    def evaluate(self, z: FloatArray) -> Evaluation:
        return self.likelihood.evaluate(z)

    def linear_likelihood(self) -> tuple[LinearLikelihood, None]:
        return LinearPartialLikelihood(replace(self.likelihood, x=self.likelihood.x[:, :0])), None

    def score_rows(self, z: FloatArray) -> FloatArray:
        likelihood = self.likelihood
        rows = likelihood.score_rows(z)
        if self.method == "fine-gray":
            follow_up = FollowUp.of(self.sample)
            rows += follow_up.censoring_scores(likelihood.at(z)) * follow_up.weights[:, None]
        return rows

    def variance(self, counts: bool = False) -> Variance:
        return super().variance(self._counted)

    def hazard_influence(self, beta: FloatArray, groups: IntArray) -> Influence:
        return lambda _: self.likelihood.at(beta).hazard_influence(membership(groups))

    def resample(self, rng: np.random.Generator) -> Sample:
        return resample(self.sample, rng, weights_are_counts=self._counted)

    def baseline(self, beta: FloatArray) -> Baseline:
        likelihood, means = self.centred
        state = likelihood.at(beta)
        baseline = state.steps.baseline(likelihood.sets.times, means, state.shift)
        sample = self.sample
        observed = replace(sample.times, exit=FollowUp.of(sample).exit)
        return baseline.followed(replace(sample, response=observed))

    def facts(self) -> dict[str, str]:
        strata = self.design.strata
        return {
            "Cause": str(self.cause),
            "Competing events": str(self._n_competing),
            "Method": self.method.title(),
            "Ties": self.ties.capitalize(),
            "Strata": "" if strata is None else str(len(strata)),
        }


def _from_arrays(
    endog: Any, exog: Any, specials: dict[str, Any], options: dict[str, Any]
) -> Sample:
    """The sample of a response whose last column holds codes, with 0 for censoring."""
    if isinstance(endog, str) or np.ndim(endog) != 2 or np.shape(endog)[1] not in (2, 3):
        raise SurvformError(
            "endog must have the columns (time, status) or (entry, exit, status). For a formula, "
            "call finegray(formula, data)."
        )
    table = pd.DataFrame(named_columns(endog))
    codes = table.iloc[:, -1]
    if not pd.api.types.is_numeric_dtype(codes):
        raise SurvformError("The status in endog must be numbers: 0 for a censoring, or a cause.")
    table = table.iloc[:, :-1].assign(failed=codes.astype(float).abs().pipe(np.sign))
    sample = as_sample(table, exog, FineGray.accepts, specials, **options)
    status = codes.to_numpy(float, na_value=np.nan)[sample.rows]
    cause, causes = pd.factorize(np.where(status == 0, np.nan, status), sort=True)
    names = tuple(int(code) if code % 1 == 0 else float(code) for code in causes)
    return replace(sample, response=replace(sample.times, cause=cause, causes=names))


def _entries_differ(sample: Sample) -> bool:
    """Whether some subject starts late, or again after a gap."""
    times, order = sample.times, sample.in_order
    gaps = (np.diff(sample.subject[order]) == 0) & (times.start[order[1:]] > times.exit[order[:-1]])
    return bool(np.ptp(times.start[sample.first_rows]) or gaps.any())


def _for_cause(sample: Sample, cause: Any) -> tuple[Any, Sample]:
    """The code of the cause, and the rows `extended` for it, cut and coded."""
    times, response = sample.times, sample.design.response
    if times.cause is None:
        raise SurvformError(
            f"finegray needs a status that tells the causes apart, and {response.label} does not. "
            "Give the codes, and say which means censoring: Surv(time, status, censored=0)."
        )
    require_events(sample)
    causes = [times.causes[k] for k in np.unique(times.cause[times.event])]
    cause = causes[0] if cause is None else cause
    check_option("cause", cause, causes)
    position = times.causes.index(cause)
    with collected_warnings() as messages:
        sample = complete(extended(sample, position), FineGray.accepts)
    if sample.omitted.outside:
        raise SurvformError(
            "finegray needs breaks of tcut() that cover all the follow-up, which after a competing "
            f"event runs on to time {times.exit[times.cause == position].max():g}. Widen the "
            "first or the last break."
        )
    for message in messages:
        warn(message)
    if _entries_differ(sample) and sample.cluster is None and sample.id is None:
        note = ROWS_AS_SUBJECTS
        sample = replace(sample, design=replace(sample.design, notes=(*sample.design.notes, note)))
    return times.causes[position], sample


finegray = as_function(FineGray.from_formula, "finegray")
