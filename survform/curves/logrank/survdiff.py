"""`survdiff`: the log-rank family of tests from a formula."""

from dataclasses import replace
from typing import Any, Literal, get_args

import numpy as np
import pandas as pd

from survform.core.arrays import FloatArray, IntArray
from survform.core.errors import SurvformError, check_option, check_size, strict_keywords, warn
from survform.core.risksets import EventTimes, RiskSets
from survform.curves.groups import group_labels
from survform.curves.logrank.results import SurvDiff
from survform.curves.logrank.risk_tables import Tables, count_at, count_at_risk, count_deaths
from survform.curves.logrank.scores import Method, RankTest, Subjects, VarianceName, pooled_hazard
from survform.curves.reading import SPECIALS, changes_group, check_table_weights, weight_notes
from survform.formula.arguments import Data, PerRow, RowWeights, row_options
from survform.formula.evaluation.design import Accepts
from survform.formula.input.groups import Groups
from survform.formula.input.weights import Survey
from survform.formula.prepare import prepare
from survform.formula.sample.grouped_checks import table_order
from survform.formula.sample.plausibility import SURVEY, doubt_weights
from survform.formula.sample.sample import Sample
from survform.inference.summary import pooled_causes
from survform.inference.variance import Variance, is_robust

SURVDIFF = Accepts("survdiff", ("right", "counting", "grouped"), SPECIALS, dask="times", joins=True)

Withdrawals = Literal["half", "full", "none"]
NOT_AT_RISK = {"half": 0.5, "full": 0.0, "none": 1.0}


@strict_keywords
def survdiff(
    formula: str,
    data: Data,
    *,
    weights: RowWeights | None = None,
    id: PerRow | None = None,
    survey: Survey | None = None,
    subset: PerRow | None = None,
    missing: str = "drop",
    method: Method = "logrank",
    rho: float | None = None,
    gamma: float | None = None,
    variance: VarianceName | None = None,
    correction: bool = False,
    withdrawals: Withdrawals | None = None,
    timefix: bool = True,
) -> SurvDiff:
    """Test that groups have the same survival.

    Parameters
    ----------
    formula : str
        A `Surv()` or `Grouped()` response, and terms whose combinations are the groups.
        `strata()`, `cluster()`, `after()` and `tcut()` may be used.
    data, weights, id, survey, subset, missing, timefix
        As in `survfit`.
    method : {"logrank", "gehan", "tarone-ware", "peto", "fleming-harrington"}
        The weight of a death time: 1, the number at risk, its square root, Peto's estimate of
        survival, or S^rho (1 - S)^gamma.
    rho, gamma : float, optional
        The powers of "fleming-harrington"; one that is left out is 0.
    variance : {"hypergeometric", "permutation", "robust"}, optional
        By default hypergeometric, and robust where `survfit` is. With `survey` that is the
        design-based test.
    correction : bool
        Apply a continuity correction of 1/2 to the log-rank test of two groups.
    withdrawals : {"half", "full", "none"}, optional
        With `Grouped()`, for how much of their last interval the withdrawn are at risk; by
        default half.

    Returns
    -------
    SurvDiff

    References
    ----------
    Mantel, N. (1966). Evaluation of survival data and two new rank order statistics arising in its
    consideration. Cancer Chemotherapy Reports 50, 163-170.

    Harrington, D. P. and Fleming, T. R. (1982). A class of rank test procedures for censored
    survival data. Biometrika 69, 553-566.

    Examples
    --------
    >>> import survform as sf
    >>> sf.survdiff("Surv(months, relapse) ~ arm", sf.datasets.load("rhabdomyosarcoma"))
    Log-rank test: Surv(months, relapse) ~ arm
    arm  n  observed  expected  ratio
     IA 15         8     3.113   2.57
     IB 17         3     4.988 0.6015
    IIA 11         1     3.899 0.2565
    With hypergeometric variance: chi-square 11.1 on 2 df, P = 0.0039
    """
    test = _rank_test(method, rho, gamma)
    check_option("variance", variance, [None, *get_args(VarianceName)])
    check_option("correction", correction, [True, False])
    check_option("withdrawals", withdrawals, [None, *NOT_AT_RISK])
    sample = prepare(formula, data, SURVDIFF, **row_options(locals()))
    test = replace(test, variance=_variance(sample, variance))
    notes, subjects, n = (
        [*pooled_causes(sample), *sample.omitted.notes],
        None,
        None,
    )
    if sample.design.response.kind == "grouped":
        groups, strata = sample.groups(), sample.strata or Groups.of({}, len(sample))
        levels, tables = (
            groups.levels,
            _tables_of_counts(sample, groups, strata, withdrawals or "half"),
        )
        notes = [f"Withdrawals: {withdrawals or 'half'} of their last interval at risk.", *notes]
    elif withdrawals is not None:
        raise SurvformError("withdrawals applies only to a Grouped() response.")
    else:
        times = sample.event_times()
        levels, (*counts, n) = sample.sum_by_groups(Sample.groups, _count_rows, times)
        tables = Tables(times, *counts)
    _check_comparable(sample, levels)
    if correction and (len(levels) != 2 or method != "logrank" or test.variance == "robust"):
        raise SurvformError(
            'correction=True applies only to method="logrank" with two groups, and not with a '
            "robust variance."
        )
    if test.variance == "robust":
        weights = sample.row_weights
        notes += [*weight_notes(sample), *(sample.sampling.notes if sample.sampling else ())]
        subjects = Subjects(
            sample.risk_sets(tables.times),
            sample.groups().codes,
            weights,
            Variance.of(sample),
            sample.df_design,
        )
    _warn_of_vanishing_weights(tables, test)
    result = SurvDiff(
        tables,
        test,
        levels,
        sample.strata_levels,
        n=n,
        subjects=subjects,
        correction=bool(correction),
        changing=changes_group(sample),
        formula=sample.design.formula,
        notes=notes,
        n_dropped=sample.omitted.rows,
    )
    if not result.df:
        raise SurvformError(
            "The groups cannot be compared: no event time with any weight has two of them at risk "
            "in one stratum, and someone who survives it."
        )
    return result


def _rank_test(method: Method, rho: float | None, gamma: float | None) -> RankTest:
    check_option("method", method, get_args(Method))
    for name, power in {"rho": rho, "gamma": gamma}.items():
        if power is None:
            continue
        if method != "fleming-harrington":
            raise SurvformError(
                f'{name} belongs to method="fleming-harrington", not to {method!r}.'
            )
        if not isinstance(power, int | float | np.number) or not 0 <= power < np.inf:
            raise SurvformError(f"{name}={power!r} must be a number, 0 or more.")
    if method == "fleming-harrington" and rho is None and gamma is None:
        raise SurvformError(
            'method="fleming-harrington" needs its powers: rho=1 stresses early differences, and '
            "gamma=1 late ones."
        )
    return RankTest(method, rho or 0, gamma or 0)


def _check_comparable(sample: Sample, levels: pd.DataFrame) -> None:
    if len(levels) < 2:
        found = (
            f"the data have only {group_labels(levels)[0]}"
            if levels.size
            else "the formula names none"
        )
        raise SurvformError(f"survdiff compares two groups or more, but {found}.")
    if not sample.n_events:
        raise SurvformError(
            f"{sample.design.response.label} has no events, so there is nothing to test."
        )


def _variance(sample: Sample, asked: VarianceName | None) -> VarianceName:
    """The variance to use, if the data allow it."""
    kind = sample.design.response.kind
    advice = SURVEY.replace("robust=True", 'variance="robust"')
    doubt_weights(sample, asked, advice.replace("robust=False", '"hypergeometric"'))
    variance = asked or ("robust" if is_robust(sample) else "hypergeometric")
    if variance != "robust" and is_robust(sample) and kind != "grouped":
        raise SurvformError(
            f"variance={variance!r} does not hold with cluster(), survey=, fractional weights or "
            'repeated events. Use variance="robust".'
        )
    if kind == "grouped" and (variance != "hypergeometric" or is_robust(sample)):
        raise SurvformError(
            "A Grouped() table has only the hypergeometric variance, so it takes no other "
            "variance=, no cluster() and no fractional weights."
        )
    if variance == "robust":
        sample.in_memory("The robust variance of survdiff (for cluster() or fractional weights)")
    if variance == "permutation":
        entries = sample.sum(
            lambda s: [s.times.start.min(), s.times.start.max()], combine=np.concatenate
        )
        if sample.design.timed or np.ptp(entries) > 0:
            raise SurvformError(
                'variance="permutation" needs one row for each subject, all followed from the same '
                "time, so it takes no delayed entry, after() or tcut()."
            )
    return variance


def _subjects_by(sample: Sample, cell: IntArray, size: int) -> FloatArray:
    """The weighted number of subjects who spend any time in each cell."""
    rows: Any = slice(None)
    if sample.owner is not None or sample.id is not None:
        rows = ~pd.Index(sample.subject * size + cell).duplicated()
    weights = None if sample.weights is None else sample.weights[rows]
    return np.bincount(cell[rows], weights, size).astype(float)


def _count_rows(sample: Sample, groups: Groups, times: EventTimes) -> tuple[Any, ...]:
    """The arrays of `Tables`; and the size of each group, if subjects can move."""
    size, sets = len(groups), sample.risk_sets(times)
    what = f"Comparing {size:,} groups in {times.n_strata:,} strata"
    check_size(3.0 * size * times.n_strata, what, "Use fewer groups.")
    cell = groups.codes if sample.strata is None else sample.strata.codes * size + groups.codes
    return (
        count_at_risk(sets, groups.codes, size, sample.weights),
        count_deaths(sets, groups.codes, size, sample.weights),
        _subjects_by(sample, cell, times.n_strata * size).reshape(-1, size),
        _subjects_by(sample, groups.codes, size) if sample.design.timed or sample.id else None,
    )


def _tables_of_counts(
    sample: Sample, groups: Groups, strata: Groups, withdrawals: Withdrawals
) -> Tables:
    """Each interval of a life table is one 2 x r table (Mantel, 1966)."""
    counts, size = sample.counts, len(groups)
    table = strata.codes * size + groups.codes
    order = table_order(sample, table)
    check_table_weights(sample, table)
    _check_same_intervals(sample, strata)
    weights = sample.row_weights
    sets = RiskSets.of(counts.start, counts.end, counts.died > 0, strata.codes)
    times = sets.times
    place = np.where(sets.first < sets.stop, sets.first + 1, 0)
    exposed = counts.at_risk - NOT_AT_RISK[withdrawals] * counts.withdrawn
    at_risk, deaths = (
        count_at(place, len(times), groups.codes, size, weights * v) for v in (exposed, counts.died)
    )
    first = order[np.diff(table[order], prepend=-1) != 0]
    sizes = np.bincount(table[first], (weights * counts.at_risk)[first], len(strata) * size)
    return Tables(times, at_risk, deaths, sizes.reshape(-1, size).astype(float))


def _check_same_intervals(sample: Sample, strata: Groups) -> None:
    counts = sample.counts
    stratum, start, end = np.unique([strata.codes, counts.start, counts.end], axis=1)
    clash = np.flatnonzero((stratum[1:] == stratum[:-1]) & (start[1:] < end[:-1]))
    if len(clash):
        first, second = (f"[{start[i]:g}, {end[i]:g})" for i in (clash[0], clash[0] + 1))
        raise SurvformError(
            f"The groups must share their intervals, but {first} overlaps {second}. "
            "Merge intervals until they agree."
        )


def _warn_of_vanishing_weights(tables: Tables, test: RankTest) -> None:
    if test.method != "fleming-harrington":
        return
    early = (pooled_hazard(tables) == 1) & (tables.runs.later_sums(tables.all_deaths) > 0)
    if early.any():
        warn(
            f"Everyone at risk at time {tables.times.time[early][0]:g} has an event, so the pooled "
            "survival in the weights is 0 for all who enter later. Start follow-up later, or use "
            "another method."
        )
