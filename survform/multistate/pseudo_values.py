"""Pseudo-values, and regression on them: effects on a risk or a restricted mean.

A subject's pseudo-value is the estimate plus n times the subject's influence on it. That is the
infinitesimal jackknife, which needs no refits.
"""

from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property
from typing import Any, Literal, Self, get_args

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from statsmodels.genmod.families import links

from survform.core.arrays import FloatArray, IntArray, sum_by, weighted_gram
from survform.core.errors import SurvformError, check_option, check_size, listed, strict_keywords
from survform.core.newton import Evaluation
from survform.core.saving import saved
from survform.curves.steps import as_times
from survform.formula.arguments import Data, Level, Missing, PerRow, RowWeights, row_options
from survform.formula.call import as_function
from survform.formula.evaluation.design import Accepts
from survform.formula.evaluation.surv import refuse_rows
from survform.formula.input.groups import Groups
from survform.formula.input.weights import Survey
from survform.formula.prepare import complete
from survform.formula.sample.matrices import centre, without_aliased
from survform.formula.sample.sample import Sample, require_events
from survform.inference.model import LikelihoodModel
from survform.inference.prediction import new_rows
from survform.metrics.results import ValidatingResults
from survform.multistate.fitting import are_counts, state_estimator
from survform.multistate.histories import START, entered, find_state, read_histories

Kind = Literal["survival", "rmst", "incidence"]
Link = Literal["identity", "log", "logit", "cloglog"]

PSEUDO = Accepts("pseudo", specials=("strata",))
LINKS = {
    "identity": links.Identity,
    "log": links.Log,
    "logit": links.Logit,
    "cloglog": links.CLogLog,
}
RATIOS = {"survival": "survival ratio", "incidence": "risk ratio", "rmst": "mean time ratio"}


def pseudo_values(
    sample: Sample, groups: Groups, times: FloatArray, kind: Kind, cause: Any
) -> tuple[IntArray, FloatArray]:
    """The row with which each subject begins, and its pseudo-values within its group."""
    check_option("kind", kind, get_args(Kind))
    state, start = _state(sample, kind, cause), sample.times.start
    first, subject = sample.first_rows, sample.subject
    refuse_rows(
        start[first] > start.min(),
        lambda late: sample.labels(first[late]),
        "Pseudo-values are biased by delayed entry, as",
        "If a subject has several rows, name the subjects with id=. Otherwise use standardize() "
        "of a coxph() or statecox() fit.",
    )
    weights, group = sample.row_weights[first], groups.codes[first]
    refuse_rows(
        (groups.codes != group[subject]) | (sample.row_weights != weights[subject]),
        sample.labels,
        "A pseudo-value needs one group and one weight for each subject, but they change",
    )
    estimator = state_estimator(sample, groups, counts=False)[0]
    last = pd.Series(sample.times.exit).groupby(groups.codes).max().to_numpy()
    final = estimator.probability[estimator.opens - 1][:, np.unique(estimator.origin)]
    end = last[np.roll(final.any(axis=1), -1)].min(initial=np.inf)
    if not len(times) or times.min() <= estimator.start or times.max() > end:
        raise SurvformError(
            f"at= must hold times after the start, {estimator.start:g}, and up to the last "
            f"follow-up{' of every group' * (len(groups) > 1)}, {end:.15g}."
        )
    size = (len(sample) + estimator.at_risk.size) * estimator.n_states
    check_size(5.0 * size * len(times), "These pseudo-values", "Give at= fewer times.")
    influence = estimator.influence(times, kind == "rmst")[:, state :: estimator.n_states]
    scale = sum_by(group, weights, len(groups))[group] / weights
    values = estimator.values(times, kind == "rmst")[group, :, state]
    values += sum_by(subject, influence, len(first)) * scale[:, None]
    return np.sort(first), values[np.argsort(first)]


def _state(sample: Sample, kind: Kind, cause: Any) -> int:
    """The state whose probability is wanted."""
    states = list(sample.times.causes)
    if cause is not None and kind == "survival":
        raise SurvformError('cause= does not apply to kind="survival". Use kind="incidence".')
    if cause is None and kind != "incidence" and "state" not in sample.extras:
        return states.index(START)
    if cause is None and len(states) == 2 and "state" not in sample.extras:
        return 1 - states.index(START)
    if cause is None:
        others = listed([state for state in states if state != START], 10)
        raise SurvformError(
            f'Say with cause= which of {others} is meant, and use kind="incidence" or "rmst".'
        )
    return find_state(states, cause, "cause")


@strict_keywords
def pseudo(
    formula: str,
    data: Data,
    at: ArrayLike,
    kind: Kind = "survival",
    *,
    cause: Level | None = None,
    id: PerRow | None = None,
    state: PerRow | None = None,
    absorbing: Level | Sequence[Level] | None = None,
    weights: RowWeights | None = None,
    survey: Survey | None = None,
    subset: PerRow | None = None,
    missing: Missing = "drop",
    timefix: bool = True,
) -> pd.DataFrame:
    """Each subject's pseudo-values: stand-ins for an outcome that censoring hides in some.

    Parameters
    ----------
    formula : str
        A response as in `survfit`, `cuminc` or `statefit`. The values are computed within the
        groups that any terms form, as they should be if censoring differs between those.
    data : DataFrame
    at : float or list
    kind : {"survival", "rmst", "incidence"}
        Having had no event by each time; the time without one until then; or having had one.
    cause : optional
        The cause or the state that "incidence" is the probability of. With "rmst", the time lost
        to that cause, or spent in that state.
    id, state, absorbing, weights, survey, subset, missing, timefix
        As in `statefit`.

    Returns
    -------
    DataFrame
        A column for each time, and a row for each subject with the label of its first row.

    References
    ----------
    Parner, E. T., Andersen, P. K. and Overgaard, M. (2023). Regression models for censored
    time-to-event data using infinitesimal jack-knife pseudo-observations, with applications to
    left-truncation. Lifetime Data Analysis 29, 654-671.

    Examples
    --------
    >>> import survform as sf
    >>> values = sf.pseudo("Surv(days, dc != 2) ~ 1", sf.datasets.load("melanoma"), at=[1000, 2000])
    >>> values.mean().round(3).tolist()
    [0.838, 0.719]
    """
    sample = read_histories(formula, data, PSEUDO, state, absorbing, **row_options(locals()))
    first, values = pseudo_values(
        sample, sample.groups(strata=True), as_times(at, "at"), kind, cause
    )
    return pd.DataFrame(values, sample.labels(first), pd.Index(np.atleast_1d(at), name="time"))


@saved
class PseudoRegResults(ValidatingResults):
    """A fitted regression on pseudo-values. With a link other than the identity it has `ratios`.

    Examples
    --------
    >>> import survform as sf
    >>> melanoma = sf.datasets.load("melanoma")
    >>> fit = sf.pseudoreg("Surv(days, dc != 2) ~ sex", melanoma, 1826, "incidence", "log").fit()
    >>> fit.ratios()["ratio"].round(2).tolist()
    [1.72]
    """

    model: "PseudoReg"

    def _own_sample(self) -> Sample:
        if np.ptp((sample := super()._own_sample()).extras["origin"]):
            raise SurvformError(
                "This is a model of being in one of several states, and not of the risk of a first "
                "event. Fit it to one row for each subject, with the time to that event."
            )
        return sample

    def _checked_cause(self, at: float, cause: Any) -> Any:
        self._own_sample()  # only the rows tell whether the outcome is a first event
        if self.model.kind == "rmst":
            raise SurvformError(
                'kind="rmst" predicts a time, and not a risk. Use concordance() without at=, or fit '
                'with kind="incidence".'
            )
        if not np.isclose(self.model.at, at, atol=0).any():
            raise SurvformError(
                f"A model of pseudo-values predicts the risk only at its own times, and not at={at:g}. "
                f"Give one of {listed(self.model.at.tolist(), 12)}."
            )
        return super()._checked_cause(at, cause)

    def _risk_by(self, data: Any, at: float, cause: Any) -> FloatArray:
        """The fitted probability, within 0 and 1."""
        model, rows = self.model, new_rows(self.record, data)
        slopes, later = np.split(self.record.params, [rows.exog.shape[1]])
        shift = np.append(0, later)[np.abs(model.at - at).argmin()]
        value = np.clip(LINKS[model.link]().inverse(rows.exog @ slopes + shift), 0, 1)
        of_survival = model.kind == "survival" and model.link != "cloglog"
        return rows.with_gaps(1 - value if of_survival else value)


@saved
class PseudoReg(LikelihoodModel):
    """Least squares for pseudo-values on the scale of a link. `pseudoreg` makes it.

    Examples
    --------
    >>> import survform as sf
    >>> sf.pseudoreg("Surv(days, dc != 2) ~ sex", sf.datasets.load("melanoma"), [1000, 2000]).exog_names
    ['Intercept', 'sex', 'time[T.2000]']
    """

    accepts = Accepts("pseudoreg", specials=("strata", "cluster"), intercept="formula")
    results_class = PseudoRegResults
    title = "Regression on pseudo-values"
    not_a_likelihood = "pseudo-values are fitted by estimating equations. Use Wald tests."
    caches = ("_table",)

    def __init__(
        self,
        sample: Sample,
        at: ArrayLike,
        kind: Kind = "survival",
        link: Link = "identity",
        cause: Level | None = None,
        robust: bool | None = None,
    ) -> None:
        check_option("link", link, LINKS)
        check_option("kind", kind, get_args(Kind))
        if kind == "rmst" and link not in ("identity", "log"):
            raise SurvformError(f'link="{link}" is for a probability. Use "identity" or "log".')
        require_events(sample)
        sample, self.at = without_aliased(sample), np.unique(as_times(at, "at"))
        self.kind, self.link, self.cause = kind, link, cause
        self.of_counts = are_counts(sample, robust)
        names = sample.design.coding.names + [f"time[T.{time:.10g}]" for time in self.at[1:]]
        options = {"at": at, "kind": kind, "link": link, "cause": cause, "robust": robust}
        super().__init__(sample, names=names, robust=True, options=options)
        self.design = replace(self.design, notes=sample.design.notes)  # no causes are pooled
        ratios = {"log": RATIOS[kind], "logit": "odds ratio", "cloglog": "hazard ratio"}
        self.ratio_name, self.basis = ratios.get(link), self._table[-1]
        self.n_events = int(self._counted(sample).n_events)

    @classmethod
    def from_formula(
        cls,
        formula: str,
        data: Data,
        at: ArrayLike,
        kind: Kind = "survival",
        link: Link = "identity",
        *,
        cause: Level | None = None,
        id: PerRow | None = None,
        state: PerRow | None = None,
        absorbing: Level | Sequence[Level] | None = None,
        weights: RowWeights | None = None,
        survey: Survey | None = None,
        subset: PerRow | None = None,
        missing: Missing = "drop",
        timefix: bool = True,
        robust: bool | None = None,
    ) -> Self:
        """Set up a regression of a risk or a restricted mean; `.fit()` gives the results.

        Parameters
        ----------
        formula : str
            A response as in `pseudo`, and the covariates, which are read from each subject's first
            row. Censoring must not depend on them, except through the groups of `strata()`, within
            which the pseudo-values are computed.
        data, at, kind, cause, id, state, absorbing, weights, survey, subset, missing, timefix
            As in `pseudo`. Several times share the coefficients, with an intercept for each.
        link : {"identity", "log", "logit", "cloglog"}
            The coefficients are differences, or the logs of ratios, of odds ratios, or of hazard
            ratios; for one of several causes, of subdistribution hazard ratios.
        robust : bool, optional
            The variance is always a sandwich. True reads whole weights as sampling weights.

        Returns
        -------
        PseudoReg

        References
        ----------
        Andersen, P. K., Klein, J. P. and Rosthøj, S. (2003). Generalised linear models for
        correlated pseudo-observations, with applications to multi-state models. Biometrika 90, 15-27.

        Examples
        --------
        >>> import survform as sf
        >>> melanoma = sf.datasets.load("melanoma")
        >>> model = sf.pseudoreg("Surv(days, dc != 2) ~ sex + age", melanoma, 1826, "incidence")
        >>> model.fit().summary_frame().loc["sex", ["coef", "se"]].round(2).tolist()
        [0.14, 0.07]
        """
        sample = read_histories(
            formula, data, cls.accepts, state, absorbing, **row_options(locals())
        )
        return cls(complete(sample, cls.accepts), at, kind, link, cause, robust)

    @cached_property
    def _table(self) -> tuple[IntArray, FloatArray, FloatArray, FloatArray, FloatArray]:
        """For each subject and time: the row, the value, the weight, the design. Then its basis."""
        sample, count = self.sample, len(self.at)
        groups = sample.strata or Groups.of({}, len(sample))
        first, values = pseudo_values(sample, groups, self.at, self.kind, self.cause)
        if np.ptp(values, axis=0).min() < 1e-10:
            raise SurvformError("At one of the times in at=, every subject has the same outcome.")
        if self.link == "cloglog" and self.kind == "survival":
            values = 1 - values
        rows, later = first.repeat(count), np.tile(np.eye(count)[:, 1:], (len(first), 1))
        exog, basis = centre(np.hstack([sample.exog[rows], later]), self.names)
        # In units of the values' variance, the search stops as it does for a log-likelihood.
        return rows, values.ravel(), sample.row_weights[rows] / values.var(), exog, basis

    def _counted(self, sample: Sample) -> Sample:
        """Follow-up ends at the last of `at`, and only the outcome that is modelled is an event."""
        times, last = sample.times, self.at[-1]
        if self.cause is None:
            event = times.event & (sample.extras["origin"] == list(times.causes).index(START))
        else:
            event = entered(sample) == find_state(times.causes, self.cause, "cause")
        event &= times.exit <= last + sample.design.tolerance
        exit = np.minimum(times.exit, np.maximum(times.start, last))
        return replace(sample, response=replace(times, exit=exit, event=event))

    def counted_rows(self) -> Sample | None:
        return None if self.rows is None else self._counted(self.rows)

    def _residuals(self, z: FloatArray) -> tuple[FloatArray, FloatArray]:
        """The values less their means, and the slopes of those in the linear predictor."""
        link, linear = LINKS[self.link](), self._table[3] @ z
        with np.errstate(all="ignore"):
            return self._table[1] - link.inverse(linear), link.inverse_deriv(linear)

    def evaluate(self, z: FloatArray) -> Evaluation:
        (residual, slope), (weights, exog) = self._residuals(z), self._table[2:4]
        score, information = (
            (weights * residual * slope) @ exog,
            weighted_gram(exog, weights * slope**2),
        )
        return Evaluation(float(-weights @ residual**2 / 2), score, information)

    def score_rows(self, z: FloatArray) -> FloatArray:
        (residual, slope), (rows, _, weights, exog, _) = self._residuals(z), self._table
        return sum_by(rows, exog * (weights * residual * slope)[:, None], len(self.sample))

    def starting_values(self) -> FloatArray:
        _, values, weights, exog, _ = self._table
        level = LINKS[self.link]()(np.average(values, weights=weights))
        return np.linalg.solve(exog.T @ exog, exog.sum(axis=0) * level)

    def variance(self, counts: bool = False) -> Any:
        return super().variance(self.of_counts)

    def facts(self) -> dict[str, str]:
        of = "" if self.cause is None else f" of {self.cause}"
        at = ", ".join(f"{time:g}" for time in self.at)
        return {"Outcome": f"{self.kind}{of} at {at}", "Link": self.link}


pseudoreg = as_function(PseudoReg.from_formula, "pseudoreg")
