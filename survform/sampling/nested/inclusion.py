"""Each person's chance of being in a nested case-control sample, for re-using its controls."""

from collections.abc import Mapping
from datetime import timedelta
from typing import Any, Literal

import numpy as np
import pandas as pd
from scipy import special

from survform.core.arrays import BoolArray, FloatArray, IntArray, weighted_gram
from survform.core.errors import SurvformError, check_option, strict_keywords
from survform.core.linalg import independent_columns
from survform.core.newton import Evaluation, maximize
from survform.formula.arguments import Data, PerRow
from survform.formula.evaluation.design import Accepts
from survform.formula.evaluation.surv import refuse_rows
from survform.formula.input.columns import as_factor
from survform.formula.input.source import Source
from survform.formula.prepare import prepare
from survform.formula.sample.sample import Sample
from survform.sampling.cohort import (
    any_row,
    flag,
    read_matched,
    refuse_weights,
    report_dropped,
    sampled_rows,
)
from survform.sampling.nested.sampler import checked_controls
from survform.sampling.pools import CaliperPools, Pools, log_missed

MAX_LEVELS = 200
SAME_DESIGN = "Give the data, formula, caliper= and subset= that the sample was drawn with."


@strict_keywords
def ncc_weights(
    formula: str,
    data: Data,
    sampled: PerRow | Data,
    *,
    controls: int | Literal["all"] | None = None,
    method: Literal["samuelsen", "logistic"] = "samuelsen",
    caliper: Mapping[str, float | timedelta] | None = None,
    predictors: str | None = None,
    other_cases: PerRow | None = None,
    id: PerRow | None = None,
    weights: None = None,
    subset: PerRow | None = None,
    missing: Literal["drop", "raise"] = "drop",
    timefix: bool = True,
) -> pd.DataFrame:
    """Turn a nested case-control sample into a weighted cohort, for any endpoint or time scale.

    Fit the result with `coxph(..., weights="weight", robust=True)`, and with `id=` if
    people have several rows.

    Parameters
    ----------
    formula, data, caliper
        The whole cohort and its matching, as they were for `sample_ncc`.
    sampled : DataFrame, str or boolean array
        The result of `sample_ncc`; or the column that marks everyone who was drawn as a control.
    controls : int or "all", optional
        The number for each case. Samuelsen's method needs it where `sampled` is a column.
    method : {"samuelsen", "logistic"}
        The probabilities that follow from the risk sets, or those of a logistic regression of
        being sampled among the people who could have been.
    predictors : str, optional
        The right-hand side of that regression. By default it has the times of entry and exit,
        each matching term as a factor, and the calipers' variables.
    other_cases : str or boolean array, optional
        The cases of another endpoint, if all of them were measured too. They get weight 1.
    id : str, optional
        The person, for start-stop rows.
    weights : None
        Not accepted: each person is drawn as one.
    subset, missing, timefix
        As in `coxph`.

    Returns
    -------
    DataFrame
        The data's rows for the cases and the controls, once each, with `probability` and its
        inverse, `weight`. A column of the data with one of these names gains a `_`, with a warning.

    References
    ----------
    Samuelsen, S. O. (1997). A pseudolikelihood approach to analysis of nested case-control studies.
    Biometrika 84, 379-394.

    Examples
    --------
    >>> import survform as sf
    >>> melanoma, design = sf.datasets.load("melanoma"), "Surv(days, dc != 2) ~ sex"
    >>> sets = sf.sample_ncc(design, melanoma, controls=1, seed=1)
    >>> cohort = sf.ncc_weights(design, melanoma, sets)
    >>> fit = sf.coxph("Surv(days, dc == 1) ~ sex + ulc", cohort, weights="weight").fit()
    >>> fit.n_events, fit.cov_type
    (57, 'robust')
    """
    refuse_weights(weights, "ncc_weights")
    check_option("method", method, ("samuelsen", "logistic"))
    if predictors is not None and method != "logistic":
        raise SurvformError('predictors= belongs to method="logistic".')
    is_table = isinstance(sampled, dict) or hasattr(sampled, "columns")
    columns = {"sampled": None if is_table else sampled, "other_cases": other_cases}
    options: dict[str, Any] = {"id": id, "subset": subset, "missing": missing, "timefix": timefix}
    sample, _, pools = read_matched("ncc_weights", formula, data, caliper, columns, **options)
    report_dropped(sample)
    if is_table:
        drawn, counts = _read_sets(Source(sampled), sample, pools, controls)
    elif sampled is None or (controls is None and method == "samuelsen"):
        raise SurvformError(
            "ncc_weights needs the result of sample_ncc; or the column that marks the controls, "
            "and controls=, their number for each case."
        )
    else:
        drawn = flag(sample, "sampled")
        counts = np.full(len(pools.cases), 1 if controls is None else checked_controls(controls))

    person = sample.subject
    certain = any_row(person, sample.times.event | flag(sample, "other_cases"))
    taken = certain | any_row(person, drawn)
    missed = np.bincount(person, pools.sum_over_pools(log_missed(pools.sizes, counts)))
    probability = np.where(certain, 1, -np.expm1(missed))
    never = (taken & (probability <= 0))[person]
    refuse_rows(never, sample.labels, "A control was in no case's risk set", SAME_DESIGN)
    if method == "logistic" and (eligible := ~certain & (probability > 0)).any():
        x = _predictors(sample, pools, person, data, predictors)
        probability[eligible] = _logistic(x[eligible], taken[eligible])

    positions, first = np.unique(sample.rows[taken[person]], return_index=True)
    probability = probability[person[taken[person]][first]]
    added = {"probability": probability, "weight": 1 / probability}
    return sampled_rows(data, sample, positions, added)


def _read_sets(
    sets: Source, sample: Sample, pools: Pools, controls: Any
) -> tuple[BoolArray, IntArray]:
    """From the result of `sample_ncc`: the rows that were drawn, and each case's controls."""
    if "sampling_weight" in sets:
        raise SurvformError(
            "ncc_weights() needs controls that were drawn at random, and these were counter-matched. "
            "Use clogit() with offset(log(sampling_weight))."
        )
    if controls is not None:
        raise SurvformError("controls= is not needed: the sets say how many each case has.")
    row, case, at_risk = (sets[name].to_numpy() for name in ("row", "case", "at_risk"))
    number, case = pd.factorize(sets["set"])[0], case == 1
    place = pd.Index(sample.rows[pools.cases]).get_indexer(row[case])
    if not np.array_equal(np.sort(place), np.arange(len(pools.cases))):
        raise SurvformError(
            f"The {case.sum()} cases of the sample are not the {len(pools.cases)} of "
            f"{sample.design.response.label}. {SAME_DESIGN}"
        )
    if (at_risk[case] != pools.sizes[place]).any() or not np.isin(row, sample.rows).all():
        raise SurvformError(f"The sample was drawn from other risk sets than these. {SAME_DESIGN}")
    counts = np.empty(len(place), dtype=np.intp)
    counts[place] = np.bincount(number)[number[case]] - 1
    return np.isin(sample.rows, row), counts


def _predictors(
    sample: Sample, pools: Pools, person: IntArray, data: Any, predictors: str | None
) -> FloatArray:
    """The design matrix of the logistic model: a row for each person, from their last one."""
    times = sample.times
    order, ends = np.lexsort((times.exit, person)), np.cumsum(np.bincount(person))
    first, last = order[np.append(0, ends[:-1])], order[ends - 1]
    if predictors is not None:
        chosen = np.isin(np.arange(len(sample.index)), sample.rows)
        formula = f"{sample.design.response.label} ~ {str(predictors).strip().removeprefix('~')}"
        accepts = Accepts("predictors=", intercept="implied")
        given = prepare(formula, data, accepts, subset=chosen, missing="raise", timefix=False)
        return given.exog[np.searchsorted(given.rows, sample.rows[last])]
    columns = [times.start[first], times.exit[last]]
    columns += [values[last] for values in pools.values] if isinstance(pools, CaliperPools) else []
    for column in sample.grouping(strata=True).values():
        factor = as_factor(column)
        if (size := len(factor.categories)) > MAX_LEVELS:
            raise SurvformError(
                f"A matching term has {size} levels, too many for the logistic model. Give "
                'predictors=, or use method="samuelsen".'
            )
        columns.append(factor.codes[last, None] == np.arange(size))
    return np.column_stack(columns)


def _logistic(x: FloatArray, y: BoolArray) -> FloatArray:
    """The fitted probabilities. They are sound also where a level was sampled whole."""
    if y.all() or not y.any():
        return y.astype(float)
    x = np.column_stack([np.ones(len(x)), (x - x.mean(axis=0)) * (np.ptp(x, axis=0) > 0)])
    x = x[:, independent_columns(x.T @ x)]

    def evaluate(beta: FloatArray) -> Evaluation:
        eta = x @ beta
        p = special.expit(eta)
        loglike = special.log_expit(np.where(y, eta, -eta)).sum()
        return Evaluation(float(loglike), (y - p) @ x, weighted_gram(x, p * (1 - p)))

    return special.expit(x @ maximize(evaluate, np.zeros(x.shape[1])).params)
