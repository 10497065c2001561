"""The best sets of terms of each size, by the score test: SAS's SELECTION=SCORE."""

from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from survform.core.arrays import FloatArray
from survform.core.errors import SurvformError, collected_warnings, strict_keywords, warn
from survform.core.linalg import independent_columns, inverse, quadratic_form
from survform.formula.syntax.parse import term_name
from survform.inference import hypotheses
from survform.inference.model import LikelihoodModel
from survform.inference.record import Fit
from survform.inference.results import Results
from survform.inference.selection import check_selectable

MOST_TERMS = 30
Terms = tuple[str, ...]


@strict_keywords
def best_subsets(
    model: LikelihoodModel | Results, size: ArrayLike | None = None, *, best: int = 1
) -> pd.DataFrame:
    """Find the sets of terms that have the largest score statistic, for each number of terms.

    The statistic is that of the test against the model without terms, so no subset is fitted.
    Whole terms move, and an interaction comes only with the terms that it contains.

    Parameters
    ----------
    model : a model or its fit
        The largest model. All subsets use its rows and its columns.
    size : int or list of int, optional
        The numbers of terms; by default all.
    best : int
        How many models of each size to list.

    Returns
    -------
    DataFrame
        `terms` (a list), `size`, `score` and its `df`, by size and then by falling score. The
        score favours terms of many columns, and grows with the size.

    References
    ----------
    Furnival, G. M. and Wilson, R. W. (1974). Regressions by leaps and bounds. Technometrics 16,
    499-511.

    Examples
    --------
    >>> import survform as sf
    >>> melanoma = sf.datasets.load("melanoma")
    >>> model = sf.coxph("Surv(days, dc != 2) ~ sex + age + ulc + thick", melanoma)
    >>> sf.best_subsets(model, size=2)["terms"].tolist()
    [['ulc', 'thick']]
    """
    full = model.model if isinstance(model, Results) else model
    if not isinstance(full, LikelihoodModel) or full.design is None:
        raise SurvformError(
            "best_subsets() takes a model with a formula, such as coxph(formula, data)."
        )
    columns = full.terms
    factors = {term_name(t): set(t) for t in full.design.side.terms if term_name(t) in columns}
    check_selectable(model, factors)
    if not 0 < len(factors) <= MOST_TERMS:
        raise SurvformError(
            f"best_subsets() searches among 1 to {MOST_TERMS} terms, and the model has "
            f"{len(factors)}. For more there is stepwise()."
        )
    sizes = np.arange(1, len(factors) + 1) if size is None else np.ravel(size)
    if sizes.dtype.kind not in "iu" or not np.isin(sizes, range(1, len(factors) + 1)).all():
        raise SurvformError(
            f"size={size!r} must be a number of terms from 1 to {len(factors)}, or a list of them."
        )
    if not isinstance(best, int | np.integer) or best < 1:
        raise SurvformError(f"best={best!r} must be a whole number, 1 or more.")
    with collected_warnings():  # the largest model need not converge
        fit = model if isinstance(model, Results) else full.fit()
    fit.record.require_likelihood("The score test of best_subsets()", independent=False)
    if fit.model.smoothing:
        raise SurvformError(
            "pspline() and ridge() are not supported by best_subsets(). Use stepwise()."
        )
    score, information, cov, null = _efficient_score(
        fit.record, [k for term in factors for k in columns[term]]
    )

    def statistic(terms: Terms) -> float:
        at = np.array([k for term in terms for k in columns[term]])
        if not independent_columns(information[np.ix_(at, at)]).all():
            return np.nan
        return quadratic_form(score[at], cov[np.ix_(at, at)])[0]

    if np.isnan(largest := statistic(tuple(factors))):
        warn(
            "Some subsets have no score statistic, and are passed over: without terms, the "
            'information is not positive. stepwise(model, criterion="lr") does not need it.'
        )
    elif not fit.model.robust and largest > 5 * max(lr := 2 * (fit.llf - null), len(score)):
        warn(
            f"The score statistic of all the terms is {largest:,.0f}, but the likelihood-ratio "
            f"statistic only {lr:,.0f}, so the scores may rank the subsets badly. "
            'stepwise(model, criterion="lr") does not use them.'
        )
    rows = [
        ([term for term in factors if term in terms], k, value, sum(len(columns[t]) for t in terms))
        for k, found in _search(statistic, factors, sorted({*sizes.tolist()}), best).items()
        for value, terms in found
    ]
    return pd.DataFrame(rows, columns=["terms", "size", "score", "df"])


def _efficient_score(
    fit: Fit, tested: list[int]
) -> tuple[FloatArray, FloatArray, FloatArray, float]:
    """Under the null: the net score, its information and its variance, and the log-likelihood."""
    model, null = fit.model, hypotheses.under_null(fit, tested)
    loglike, score, information = null.value
    free = np.setdiff1d(np.arange(len(score)), tested)
    net = np.eye(len(score))
    net[:, free] -= information[:, free] @ np.nan_to_num(inverse(information[np.ix_(free, free)]))
    middle = model.score_covariance(null.params) if model.robust else information
    return net @ score, net @ information @ net.T, net @ middle @ net.T, loglike


def _search(
    statistic: Callable[[Terms], float], factors: dict[str, set[Any]], sizes: list[int], best: int
) -> dict[int, list[tuple[float, Terms]]]:
    """Branch and bound: no set has a larger statistic than one that contains it."""
    found: dict[int, list[tuple[float, Terms]]] = {size: [] for size in sizes}
    margins = {t: {s for s in factors if factors[s] < factors[t]} for t in factors}

    def beats(value: float, size: int) -> bool:
        return size in found and (len(found[size]) < best or not value <= found[size][-1][0])

    def visit(kept: Terms, open_: Terms, value: float) -> None:
        """The set of all these terms, and those that lack some of the open ones."""
        terms, size = kept + open_, len(kept) + len(open_)
        if beats(value, size) and value >= 0 and all(margins[t] <= {*terms} for t in terms):
            found[size] = sorted([*found[size], (value, terms)], reverse=True)[:best]
        if size == 1 or not any(beats(value, k) for k in range(len(kept), size)):
            return
        without = {t: statistic(tuple(s for s in terms if s != t)) for t in open_}
        # The largest branches lack the strongest terms. They come last, and are mostly cut off.
        order = tuple(sorted(open_, key=without.__getitem__))
        for j in reversed(range(len(order))):
            visit(kept + order[:j], order[j + 1 :], without[order[j]])

    visit((), tuple(factors), statistic(tuple(factors)))
    return found
