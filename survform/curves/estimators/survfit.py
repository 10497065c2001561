"""`survfit` and `cuminc`: curves from a formula."""

from dataclasses import replace
from typing import Any, Literal, get_args

import numpy as np

from survform.core.errors import SurvformError, check_option, strict_keywords
from survform.curves.confidence_intervals import CONF_TYPES, ConfType
from survform.curves.counts import Counts, Rows
from survform.curves.estimators.aalen_johansen import aalen_johansen, as_states
from survform.curves.estimators.cumulative_incidence import CumulativeIncidence
from survform.curves.estimators.jackknife import Jackknife
from survform.curves.estimators.kaplan_meier import Greenwood, Robust
from survform.curves.estimators.nelson_aalen import HazardCounts
from survform.curves.estimators.turnbull_curves import turnbull_curves
from survform.curves.reading import (
    SPECIALS,
    curve_groups,
    described,
    reaching,
    rows_of,
    warn_of_empty_risk_sets,
)
from survform.curves.results import Curves
from survform.formula.arguments import Data, PerRow, RowWeights, row_options
from survform.formula.evaluation.design import Accepts
from survform.formula.input.groups import Groups
from survform.formula.input.weights import Survey
from survform.formula.prepare import prepare
from survform.formula.sample.plausibility import doubt_weights
from survform.formula.sample.sample import Sample
from survform.formula.sample.subjects import ROWS_AS_SUBJECTS
from survform.inference.summary import pooled_causes
from survform.inference.variance import Variance, is_robust, robust_note

Method = Literal["kaplan-meier", "nelson-aalen", "fleming-harrington"]
SURVFIT = Accepts("survfit", ("right", "counting", "interval"), SPECIALS, dask="times", joins=True)
CUMINC = Accepts("cuminc", ("right", "counting"), SPECIALS, joins=True, final_events=True)


@strict_keywords
def survfit(
    formula: str,
    data: Data,
    *,
    weights: RowWeights | None = None,
    id: PerRow | None = None,
    survey: Survey | None = None,
    subset: PerRow | None = None,
    missing: str = "drop",
    method: Method = "kaplan-meier",
    conf_type: ConfType = "log",
    alpha: float = 0.05,
    start_time: float | None = None,
    robust: bool | None = None,
    timefix: bool = True,
) -> Curves:
    """Kaplan-Meier curves, or Turnbull's for interval- and left-censored times.

    Parameters
    ----------
    formula : str
        A `Surv()` response, and terms whose combinations each get a curve; `~ 1` gives one.
        `cluster()`, `after()` and `tcut()` may be used, and `strata()` forms groups too.
    data : DataFrame
    weights : str or array, optional
        Whole numbers are frequencies. Others are sampling weights, and make the standard errors
        robust.
    id : str or array, optional
        What joins the rows of one subject. They must not overlap.
    survey : Survey, optional
        Sampling weights and their design, for design-based standard errors.
    subset : str or mask, optional
        The rows to use, such as "age >= 50".
    missing : {"drop", "raise"}
        Whether a row with a missing value is left out, or is an error.
    method : {"kaplan-meier", "nelson-aalen", "fleming-harrington"}
        The last two give exp(-cumhaz), as R's `stype=2`; Fleming and Harrington's cumulative
        hazard takes tied events in turn, as `ctype=2`.
    conf_type : {"log", "log-log", "plain", "logit", "arcsin"}
        The scale on which the confidence intervals are symmetric.
    alpha : float
        The confidence intervals have the level 1 - alpha.
    start_time : float, optional
        Make the curves conditional on reaching this time.
    robust : bool, optional
        Use jackknife standard errors in place of Greenwood's. By default they are used with
        `cluster()`, sampling weights, or several events of one subject.
    timefix : bool
        Whether times that differ only by rounding are tied.

    Returns
    -------
    Curves

    References
    ----------
    Fleming, T. R. and Harrington, D. P. (1984). Nonparametric estimation of the survival
    distribution in censored data. Communications in Statistics 13, 2469-2486.

    Examples
    --------
    >>> import survform as sf
    >>> trial = sf.datasets.load("rhabdomyosarcoma")
    >>> curves = sf.survfit("Surv(months, relapse) ~ arm", trial)
    >>> curves.summary_frame(times=24)[["arm", "at_risk", "survival", "se"]].round(3)
       arm  at_risk  survival     se
    0   IA        5     0.508  0.135
    1   IB       10     0.816  0.096
    2  IIA       11     1.000  0.000
    """
    check_option("conf_type", conf_type, CONF_TYPES)
    sample = prepare(formula, data, SURVFIT, **row_options(locals()))
    return kaplan_meier(sample, conf_type, alpha, start_time, robust, method)


def kaplan_meier(
    sample: Sample,
    conf_type: ConfType,
    alpha: float,
    start_time: float | None,
    robust: bool | None,
    method: Method = "kaplan-meier",
) -> Curves:
    """`survfit` of rows that have been read."""
    doubt_weights(sample, robust)
    robust = is_robust(sample, robust)
    check_option("method", method, get_args(Method))
    if sample.design.response.kind == "interval":
        if method != "kaplan-meier":
            raise SurvformError(
                f'method="{method}" needs exact or right-censored times. Leave it out, for '
                "Turnbull's estimate."
            )
        sample.in_memory("Turnbull's estimator")
        return turnbull_curves(sample, conf_type, alpha, start_time, robust)
    sample, start, notes = reaching(sample, start_time)
    if robust:
        sample.in_memory(
            "A curve's robust standard error (from cluster(), fractional weights or robust=True)"
        )
        groups = curve_groups(sample)
        rows, levels = rows_of(sample, groups), groups.levels
        counts, places = Counts.of(rows)
        people = _people(sample, rows)
        errors: Greenwood = Robust(counts, Jackknife.of(rows, places, Variance.of(sample)))
    else:
        levels, counts = sample.sum_by_groups(curve_groups, _counted, combine=Counts.combine)
        errors, people = Greenwood(counts), {}
    warn_of_empty_risk_sets(counts, levels)
    if method != "kaplan-meier":
        turns = np.ones(len(counts.time))
        if method == "fleming-harrington":  # as in R, and as Efron's rule, a row has one turn
            turns = sample.sum_by_groups(curve_groups, _rows_counted, combine=Counts.combine)[
                1
            ].events
        errors = replace(errors, counts=HazardCounts.from_counts(counts, turns))
    plain = f"{'Greenwood' if method == 'kaplan-meier' else 'Aalen'}'s standard errors."
    notes = [robust_note(sample, groups) if robust else plain, *notes]
    notes += pooled_causes(sample)
    return Curves(
        counts.table() | errors.estimates() | people,
        levels,
        errors=errors,
        start=start,
        conf_type=conf_type,
        alpha=alpha,
        **described(sample, f"{method.title()} estimate", notes),
    )


@strict_keywords
def cuminc(
    formula: str,
    data: Data,
    *,
    weights: RowWeights | None = None,
    id: PerRow | None = None,
    survey: Survey | None = None,
    subset: PerRow | None = None,
    missing: str = "drop",
    conf_type: ConfType = "log",
    alpha: float = 0.05,
    start_time: float | None = None,
    robust: bool | None = None,
    timefix: bool = True,
) -> CumulativeIncidence:
    """The Aalen-Johansen estimate of the cumulative incidence of competing causes.

    Parameters
    ----------
    formula : str
        A response such as `Surv(time, status, censored=0)`, whose other codes are the causes, and
        terms as in `survfit`. `strata()` forms curves too, and stratifies Gray's test. If a subject
        has several rows, give `id=`.
    data, weights, id, survey, subset, missing, conf_type, alpha, start_time, timefix
        As in `survfit`.
    robust : bool, optional
        The standard errors are always the jackknife's. True reads whole weights as sampling
        weights, and False reads fractional ones as frequencies.

    Returns
    -------
    CumulativeIncidence

    References
    ----------
    Aalen, O. O. and Johansen, S. (1978). An empirical transition matrix for non-homogeneous Markov
    chains based on censored observations. Scandinavian Journal of Statistics 5, 141-150.

    Examples
    --------
    >>> import survform as sf
    >>> melanoma = sf.datasets.load("melanoma")
    >>> sf.cuminc("Surv(days, dc, censored=2) ~ sex", melanoma).test().round(3)
           statistic  df  pvalue
    cause
    1          5.814   1   0.016
    3          0.854   1   0.355
    """
    check_option("conf_type", conf_type, CONF_TYPES)
    sample = prepare(formula, data, CUMINC, **row_options(locals()))
    doubt_weights(sample, robust)
    robust = is_robust(sample, robust)
    causes = (1,) if sample.times.cause is None else sample.times.causes
    if not causes:
        raise SurvformError(f"{sample.design.response.label} has no events, and so no causes.")
    sample, start, notes = reaching(sample, start_time)
    groups = sample.groups(strata=True)
    rows = rows_of(sample, groups, by_cause=True)
    counts, places = Counts.of(rows)
    warn_of_empty_risk_sets(counts, groups.levels)
    jackknife = states = None
    if robust or rows.entry is not None:
        variance = Variance.of(sample, counts=not robust)
        jackknife = Jackknife.of(rows, places, variance)
        states = as_states(counts, rows, variance, start)
    if sample.design.response.kind == "counting" and sample.cluster is None and sample.id is None:
        notes = [ROWS_AS_SUBJECTS, *notes]
    compared = _compared(sample, groups)
    notes = [robust_note(sample, groups), *notes] if robust else notes
    return CumulativeIncidence(
        counts,
        aalen_johansen(counts, jackknife),
        groups.levels,
        causes,
        compared=compared,
        states=states,
        robust=robust,
        **_people(sample, rows) if robust else {},
        untestable=_why_untestable(sample, robust, compared[0].max() + 1),
        conf_type=conf_type,
        alpha=alpha,
        start=start,
        **described(sample, "Cumulative incidence", notes),
    )


def _people(sample: Sample, rows: Rows) -> dict[str, Any]:
    """With survey= or estimated weights, a plot counts the people at risk and not their weight."""
    return {"people": Counts.of(replace(rows, weights=None))[0].at_risk} if sample.sampling else {}


def _counted(sample: Sample, groups: Groups) -> Counts:
    return Counts.without_places(rows_of(sample, groups))


def _rows_counted(sample: Sample, groups: Groups) -> Counts:
    return Counts.of(replace(rows_of(sample, groups), weights=None))[0]


def _compared(sample: Sample, curves: Groups) -> tuple[Any, Any]:
    """The group and the stratum of each curve."""
    if sample.strata is None:
        return np.arange(len(curves)), np.zeros(len(curves), dtype=np.intp)
    example = np.empty(len(curves), dtype=np.intp)
    example[curves.codes] = np.arange(len(sample))
    return sample.groups().codes[example], sample.strata.codes[example]


def _why_untestable(sample: Sample, robust: bool, n_groups: int) -> str:
    if n_groups < 2:
        return "Gray's test compares groups, but there is only one. Add a term to the formula."
    if not sample.times.event.any():
        return "Gray's test needs events, but there are none."
    if sample.fractional_weights and not robust:
        return "Gray's test needs the robust variance for these weights. Leave out robust=False."
    if sample.design.timed:
        return "Gray's test needs groups that are fixed at entry, not after() or tcut()."
    return ""
