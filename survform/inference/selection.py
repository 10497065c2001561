"""Comparing nested fits, and choosing terms step by step."""

from collections.abc import Callable, Collection, Sequence
from dataclasses import dataclass
from functools import cache
from itertools import count, pairwise
from typing import Any, Literal

import numpy as np
import pandas as pd

from survform.core.display import Displayed, Section, chi2_pvalue, tabulate_tests
from survform.core.errors import (
    SurvformError,
    called_function,
    check_option,
    collected_warnings,
    strict_keywords,
    warn,
)
from survform.core.parallel.progress import progress
from survform.core.saving import saved
from survform.formula.syntax.parse import term_name
from survform.inference import hypotheses
from survform.inference.comparison import likelihood_ratio, on_same_rows
from survform.inference.model import LikelihoodModel
from survform.inference.results import Results


@strict_keywords
def anova(*fits: Results) -> pd.DataFrame:
    """Likelihood-ratio tests of nested fits, each against the one before it.

    Parameters
    ----------
    *fits : Results
        Fits of one kind to the same rows. With a single fit, its terms are added in turn.

    Returns
    -------
    DataFrame
        `llf, n_params, statistic, df, pvalue`; the first row has no test.

    References
    ----------
    Collett, D. (2015). Modelling Survival Data in Medical Research, third edition. Chapman and
    Hall.

    Examples
    --------
    >>> import survform as sf
    >>> melanoma = sf.datasets.load("melanoma")
    >>> linear = sf.coxph("Surv(days, dc != 2) ~ age", melanoma).fit()
    >>> spline = sf.coxph("Surv(days, dc != 2) ~ ns(age, 3)", melanoma).fit()
    >>> sf.anova(linear, spline)["df"].tolist()
    [0, 2]
    """
    fits = on_same_rows(fits, "anova()")
    for fit in fits:
        fit.record.require_likelihood("The likelihood-ratio test of anova()")
        if not fit.converged and not fit.record.infinite.any():
            raise SurvformError(
                f"anova() needs fits that converged, and {fit.model.formula} did not."
            )
    if len(fits) == 1:
        return _sequential(fits[0])
    llf = [fit.llf for fit in fits]
    gains = [_gain(*sorted(pair, key=lambda fit: fit.df_modelwc)) for pair in pairwise(fits)]
    names = [fit.model.label or f"model {k + 1}" for k, fit in enumerate(fits)]
    return _table(names, llf, [fit.df_modelwc for fit in fits], gains, "model")


def _gain(smaller: Results, larger: Results) -> float:
    ours, theirs = smaller.model.comparable(), larger.model.comparable()
    for key in ours | theirs:
        if ours.get(key) != theirs.get(key):
            raise SurvformError(
                f"anova() cannot compare fits that differ in their {key}: "
                f"{ours.get(key)} and {theirs.get(key)}."
            )
    if smaller.df_modelwc == larger.df_modelwc or not larger.model.nests(smaller.model):
        raise SurvformError(
            f"anova() needs nested fits, but {smaller.model.formula or 'one'} is not a special case "
            f"of {larger.model.formula or 'the other'} with fewer parameters. Compare their AIC instead."
        )
    return likelihood_ratio(larger, smaller)


def _sequential(fit: Results) -> pd.DataFrame:
    terms, rest = fit.model.terms, fit.model.tested
    llf, sizes, smoothing = [], [], fit.model.smoothing
    for positions in terms.values():
        null = hypotheses.under_null(fit.record, rest)
        llf.append(null.value.loglike + (smoothing.value(null.params) if smoothing else 0))
        sizes.append(fit.df_modelwc - fit.record.degrees(rest))
        rest = [k for k in rest if k not in positions]
    llf.append(fit.llf)
    return _table(["1", *terms], llf, [*sizes, fit.df_modelwc], 2 * np.diff(llf), "term")


def _table(
    names: list[str], llf: list[float], sizes: list[float], gains: Any, kind: str
) -> pd.DataFrame:
    tests = zip([np.nan, *np.maximum(gains, 0)], [0, *np.abs(np.diff(sizes))], strict=True)
    table = tabulate_tests({str(k): test for k, test in enumerate(tests)})
    table.insert(0, "llf", llf)
    table.insert(1, "n_params", sizes)
    return table.set_axis(pd.Index(names, name=kind))


@saved
@dataclass(frozen=True, repr=False)
class Selection(Displayed):
    """The model that `stepwise` chose, and the steps that led to it.

    Attributes
    ----------
    fit : Results
        The chosen model. Its P values and confidence intervals take no account of the selection.
    terms : list of str
        The terms that it has.
    steps : DataFrame
        `action, term, statistic, df, pvalue, aic`; the first row is the start.

    Examples
    --------
    >>> import survform as sf
    >>> model = sf.coxph("Surv(days, dc != 2) ~ ulc + id", sf.datasets.load("melanoma"))
    >>> sf.stepwise(model, direction="forward").steps["action"].tolist()[0]
    'start'
    """

    fit: Results
    terms: list[str]
    steps: pd.DataFrame

    def summary_frame(self) -> pd.DataFrame:
        """Return the steps of the selection as a tidy table.

        Returns
        -------
        DataFrame
            A copy of `steps`. The coefficients of the chosen model are in `fit.summary_frame()`.

        Examples
        --------
        >>> import survform as sf
        >>> model = sf.coxph("Surv(days, dc != 2) ~ ulc + year", sf.datasets.load("melanoma"))
        >>> sf.stepwise(model).summary_frame()["action"].tolist()
        ['start', 'drop']
        """
        return self.steps.copy()

    def _sections(self) -> list[Section]:
        return ["Stepwise selection", self.steps, f"Chosen: {self.fit.model.formula}"]


def check_selectable(given: Any, factors: Collection[str]) -> None:
    """Refuse a model or fit whose terms, those of its formula in `factors`, cannot be chosen among."""
    model = getattr(given, "model", given)
    if hasattr(given, "fits"):
        why = "for pooled fits. Choose the terms by test_terms()"
    elif getattr(model, "regularization", None):
        why = "after fit_regularized(), which has chosen already. Give it the model itself"
    elif hasattr(model, "graph") and len(factors) < len(model.terms):
        why = "for a model whose terms belong to transitions. Use it on a coxph() of each"
    else:
        return
    raise SurvformError(f"{called_function()} is not available {why}.")


@strict_keywords
def stepwise(
    model: LikelihoodModel | Results,
    *,
    direction: Literal["both", "forward", "backward"] = "both",
    criterion: Literal["aic", "lr", "score", "wald"] = "aic",
    enter: float | None = None,
    stay: float | None = None,
    keep: Sequence[str] = (),
) -> Selection:
    """Choose among a model's terms, one at a time, on that model's rows.

    Whole terms move. An interaction enters only after the terms it contains, and they stay while
    it does.

    Parameters
    ----------
    model : a model or its fit
        The largest model.
    direction : {"both", "forward", "backward"}
        "forward" starts with no terms. The others start with all, and "both" lets a dropped term
        return.
    criterion : {"aic", "lr", "score", "wald"}
        Take the step that lowers AIC most, or go by the P values of a test.
    enter, stay : float, optional
        With a test, the P values below which a term enters, and stays. Each defaults to the
        other, or to 0.05.
    keep : list of str
        Terms that are in every model.

    Returns
    -------
    Selection

    References
    ----------
    Collett, D. (2015). Modelling Survival Data in Medical Research, third edition. Chapman and
    Hall.

    Examples
    --------
    >>> import survform as sf
    >>> melanoma = sf.datasets.load("melanoma")
    >>> model = sf.coxph("Surv(days, dc != 2) ~ C(sex) + age + C(ulc) + thick", melanoma)
    >>> sf.stepwise(model, criterion="lr").terms
    ['age', 'C(ulc)', 'thick']
    """
    check_option("direction", direction, ("both", "forward", "backward"))
    check_option("criterion", criterion, ("aic", "lr", "score", "wald"))
    full = model.model if isinstance(model, Results) else model
    if not isinstance(full, LikelihoodModel) or full.design is None:
        raise SurvformError(
            "stepwise() takes a model with a formula, such as coxph(formula, data)."
        )
    if criterion == "aic" and (enter, stay) != (None, None):
        raise SurvformError(
            'enter= and stay= are P values: use them with criterion="lr", "score" or "wald".'
        )
    enter = enter if enter is not None else stay if stay is not None else 0.05
    stay = enter if stay is None else stay
    if not (0 < enter <= 1 and 0 < stay <= 1) or (direction == "both" and enter > stay):
        raise SurvformError(f"enter={enter} and stay={stay} must be P values, with enter <= stay.")
    factors = {term_name(t): set(t) for t in full.design.side.terms if term_name(t) in full.terms}
    check_selectable(model, factors)
    keep = [keep] if isinstance(keep, str) else keep
    for term in keep:
        check_option("keep", term, factors)
    fixed = frozenset(term for term in factors if any(factors[term] <= factors[k] for k in keep))

    problems: dict[frozenset[str], list[str]] = {}

    @cache
    def fit_of(terms: frozenset[str]) -> Results:
        with collected_warnings() as problems[terms]:
            return full.with_terms([term for term in factors if term in terms]).fit()

    search = _Search(fit_of, factors, fixed, direction, criterion, enter, stay)
    chosen, steps = search.run(fixed if direction == "forward" else frozenset(factors))
    for problem in problems[chosen]:
        warn(problem)
    return Selection(fit_of(chosen), [term for term in factors if term in chosen], steps)


@dataclass
class _Search:
    fit_of: Callable[[frozenset[str]], Results]
    factors: dict[str, set[Any]]
    fixed: frozenset[str]
    direction: str
    criterion: str
    enter: float
    stay: float

    def run(self, terms: frozenset[str]) -> tuple[frozenset[str], pd.DataFrame]:
        if self.criterion == "aic":
            _ = self.fit_of(terms).aic  # refuses, by name, a fit that has none
        if self.criterion != "wald":
            what = f"Selection by criterion={self.criterion!r}"
            self.fit_of(terms).record.require_likelihood(
                what, independent=self.criterion != "score"
            )
        steps, seen = [("start", "", np.nan, 0, np.nan, self._aic(terms))], {terms}
        for _ in progress(count(), "Selecting"):
            moves = [
                self._move(terms, term)
                for term in self._movable(terms)
                if terms ^ {term} not in seen
            ]
            moves = [move for move in moves if move[0] is not None]
            if not moves:
                break
            step = min(moves, key=lambda move: move[0])[1]
            terms ^= {step[1]}
            seen.add(terms)
            steps.append((*step, self._aic(terms)))  # type: ignore[arg-type]
        return terms, pd.DataFrame(
            steps, columns=["action", "term", "statistic", "df", "pvalue", "aic"]
        )

    def _aic(self, terms: frozenset[str]) -> float:
        fit = self.fit_of(terms)
        try:
            return fit.aic
        except SurvformError:
            return np.nan

    def _movable(self, terms: frozenset[str]) -> list[str]:
        parts, movable = self.factors, []
        for term in parts:
            if term not in terms:
                free = self.direction != "backward" and all(
                    t in terms for t in parts if parts[t] < parts[term]
                )
            else:
                free = (
                    self.direction != "forward"
                    and term not in self.fixed
                    and not any(parts[term] < parts[t] for t in terms)
                )
            movable += [term] * free
        return movable

    def _move(self, terms: frozenset[str], term: str) -> tuple[Any, tuple[Any, ...]]:
        """The rank of a step, lowest first and None if it is no gain, and its row of the table."""
        dropping, larger = term in terms, self.fit_of(terms | {term})
        if self.criterion == "aic":
            smaller = self.fit_of(terms - {term})
            statistic, df = (
                likelihood_ratio(larger, smaller),
                larger.df_modelwc - smaller.df_modelwc,
            )
        else:
            statistic, df = hypotheses.test_zero(
                larger.record, larger.model.terms.get(term, []), self.criterion
            )
        pvalue = float(chi2_pvalue(statistic, df))
        rank: Any
        if self.criterion == "aic":
            change = (statistic - 2 * df) * (1 if dropping else -1)
            rank = change if change < 0 else None
        elif dropping:  # as in SAS, terms leave before any enters
            rank = (0, -pvalue) if pvalue > self.stay else None
        else:
            rank = (1, pvalue, -statistic) if pvalue < self.enter else None
        return rank, ("drop" if dropping else "add", term, statistic, df, pvalue)
