"""The results of Poisson regression: rates, tests of fit and predictions."""

from dataclasses import dataclass
from functools import cached_property, partial
from typing import TYPE_CHECKING, Any, Literal, get_args

import numpy as np
import pandas as pd

from survform.core.arrays import BoolArray, FloatArray, linear_predictor, sum_by
from survform.core.display import ChiSquareTest, critical_value
from survform.core.errors import (
    SurvformError,
    called_function,
    check_option,
    check_size,
    checked_per,
)
from survform.core.linalg import row_variances
from survform.core.newton import Optimum
from survform.core.saving import saved
from survform.formula.evaluation.coding import Coding
from survform.formula.input.columns import as_factor
from survform.formula.input.groups import with_levels
from survform.formula.sample.sample import Sample, group_name
from survform.formula.syntax.expression import Expression
from survform.inference import prediction
from survform.inference.prediction import Prediction
from survform.inference.residuals import INFLUENCE, influence, is_weighted, with_weights
from survform.metrics.lives import read_lives
from survform.mortality.excess import (
    CURVE_TEXT,
    expected_deaths,
    refuse_excess,
    with_expected_total,
)
from survform.mortality.expected_hazard import ExpectedHazard
from survform.prediction.paths import Episodes, Spans
from survform.prediction.results import Query, refuse_start
from survform.prediction.smooth import SmoothHazard, constant_rate, linear_predictors
from survform.rates.poisson.likelihood import Likelihood, departures
from survform.rates.results import CellResults

if TYPE_CHECKING:
    from survform.rates.poisson.model import PoissonRates

Residual = Literal["martingale", "deviance", "pearson", "score", "dfbeta", "dfbetas"]


@dataclass(frozen=True)
class PiecewiseHazard(SmoothHazard):
    """A rate that is constant in each episode, and unknown in bands that had no person-time."""

    def episodes(self, newdata: Any, strata: bool, spans: Spans | None) -> Episodes:
        episodes = super().episodes(newdata, strata, spans)
        return episodes.take(_in_fitted_bands(episodes.sample))


@saved
class PoissonRatesResults(CellResults):
    """A fitted Poisson model. `predict` also gives the "rate".

    Examples
    --------
    >>> import survform as sf
    >>> fit = sf.poisson("Surv(days / 365.25, dc != 2) ~ C(sex)", sf.datasets.load("melanoma")).fit()
    >>> fit.predict({"sex": [1, 2]}, which="rate").round(4).tolist()
    [0.0444, 0.0855]
    """

    model: "PoissonRates"
    _own_quantities = ("rate",)

    def __init__(self, model: "PoissonRates", optimum: Optimum) -> None:
        super().__init__(model, optimum)
        self._notes += model.notes

    @cached_property
    def _signature(self) -> FloatArray:
        """The likelihood of an SMR leaves out a term of its rate table, so tables must agree."""
        own, model = with_expected_total(self.model.sample), self.model
        return own if model.rates is None else np.append(own, model.totals.size)

    def baseline_rates(
        self, by: str | list[str] | None = None, per: float = 1, alpha: float = 0.05
    ) -> pd.DataFrame:
        """The rate in each band, with numeric terms at 0 and factors at their reference level.

        Parameters
        ----------
        by : str or list, optional
            The factors whose levels are listed; by default the `tcut` terms.
        per : float
            Give rates per so much person-time.
        alpha : float
            The confidence intervals have the level 1 - alpha.

        Returns
        -------
        DataFrame
            A column for each factor, and `rate, lower, upper`. With `rates=`, `smr` for `rate`.

        Examples
        --------
        >>> import survform as sf
        >>> formula = "Surv(days / 365.25, dc != 2) ~ C(sex) + tcut(0, [0, 5, 99])"
        >>> fit = sf.poisson(formula, sf.datasets.load("melanoma")).fit()
        >>> fit.baseline_rates(per=1000).round(1)
          tcut(0, [0, 5, 99])  rate  lower  upper
        0              (0, 5]  47.0   32.8   67.2
        1             (5, 99]  38.3   22.7   64.8
        """
        if checked_per(per) != 1 and self.model.rates is not None:
            raise SurvformError("per= does not apply with rates=, where the baseline is an SMR.")
        coding = self.model.design.coding
        named = {group_name(factor): factor for factor in coding.levels}
        chosen: Any = by if pd.api.types.is_list_like(by) else [by]
        if by is None:
            chosen = [name for name, factor in named.items() if "tcut" in factor.uses.functions]
        for name in chosen:
            check_option("by", name, named)
        levels, x = _crossed(coding, {name: named[name] for name in chosen})
        margin = critical_value(alpha, self.df_design) * np.sqrt(row_variances(x, self.record.cov))
        with np.errstate(over="ignore"):
            rate, lower, upper = per * np.exp(x @ self.record.params + np.outer([0, -1, 1], margin))
        columns = {"rate" if self.model.rates is None else "smr": rate}
        return with_levels(levels, np.arange(len(x)), columns | {"lower": lower, "upper": upper})

    def goodness_of_fit(self, method: Literal["deviance", "pearson"] = "deviance") -> ChiSquareTest:
        """Test the model against one with a free rate in every cell.

        With counts the cells are the rows. With follow-up they are the combinations of the
        model's covariates and bands that have person-time.

        Parameters
        ----------
        method : {"deviance", "pearson"}
            The likelihood-ratio statistic, or Pearson's chi-square.

        Returns
        -------
        ChiSquareTest

        Examples
        --------
        >>> import survform as sf
        >>> formula = "Surv(days, dc != 2) ~ C(sex) + C(ulc) + tcut(0, [0, 1500, 9999])"
        >>> sf.poisson(formula, sf.datasets.load("melanoma")).fit().goodness_of_fit().df
        4
        """
        self._check_test_of_fit(method)
        refuse_excess(self.model, "goodness_of_fit()")
        model, sample = self.model, self.model.sample
        if model.of_counts:
            whole = not sample.fractional_weights
            return self._test_of_fit(
                method, *sample.sum(_misfit, model.likelihood, self.record.z, method, whole)
            )
        cells = model.cells
        if cells is None or isinstance(sample, Sample):
            sample.in_memory("goodness_of_fit() with a continuous covariate")
            cells = model.likelihood.cells(sample, always=True)
        used = cells.exposure > 0
        mean = (cells.exposure * np.exp(cells.x @ self.record.z))[used]
        statistic = departures(cells.events[used], mean, method).sum()
        return self._test_of_fit(method, statistic, len(mean), int((mean < 1).sum()))

    def residuals(self, kind: Residual = "martingale", *, weighted: bool | None = None) -> Any:
        """Compute a residual for each row of the input, summed over its episodes.

        Parameters
        ----------
        kind : {"martingale", "deviance", "pearson", "score", "dfbeta", "dfbetas"}
            "martingale" is the events less their fitted mean.
        weighted : bool, optional
            Multiply by the weights; by default only "dfbeta" and "dfbetas" are.

        Returns
        -------
        Series or DataFrame
            "score", "dfbeta" and "dfbetas" have a column for each parameter.

        Examples
        --------
        >>> import survform as sf
        >>> fit = sf.poisson("Surv(days, dc != 2) ~ age", sf.datasets.load("melanoma")).fit()
        >>> fit.residuals("dfbeta").shape
        (205, 2)
        """
        check_option("kind", kind, get_args(Residual))
        weighted, sample = is_weighted(kind, weighted), self.model.sample
        sample.in_memory("residuals()")
        if kind in INFLUENCE:
            return influence(self.record, kind, weighted)
        events = sample.by_input_row(sample.response.events)
        fitted = self.model.likelihood.fitted(sample, self.record.z)
        mean = sample.by_input_row(fitted + expected_deaths(sample))
        values = events - mean
        if kind != "martingale":
            values = np.sign(values) * np.sqrt(departures(events, mean, kind))
        return with_weights(sample, values.rename(kind), weighted)

    def _curve_text(self) -> dict[str, Any]:
        return super()._curve_text() | (CURVE_TEXT if self.model.population else {})

    def _own_prediction(self, query: Query) -> Prediction:
        refuse_start(query)
        newdata, times, errors = query.newdata, query.times, query.errors
        if self.model.rates is not None:
            raise SurvformError('With rates= the model is one for the SMR: which="risk" gives it.')
        if not self.model.of_counts:
            return prediction.linear(self.record, newdata, "risk", times, errors)
        if times is not None:
            raise SurvformError("times= does not apply to counts: give the band as a covariate.")
        rows = prediction.new_rows(self.record, newdata, only=self.model.design.coding.factors)
        rate = rows.with_gaps(np.exp(rows.exog @ self.record.params))
        se = (
            rate * rows.with_gaps(np.sqrt(row_variances(rows.exog, self.record.cov)))
            if errors
            else None
        )
        return Prediction(rate, se, rows.index, None, "log")

    def _hazard(self, errors: bool = True, method: str | None = None) -> PiecewiseHazard:
        check_option("method", method, [None])
        model = self.model
        if model.of_counts:
            raise SurvformError(
                f"Survival, as from {called_function()}, needs a Surv() response. With counts, "
                'predict which="rate".'
            )
        if model.rates is not None:
            raise SurvformError(
                f"Survival, as from {called_function()}, is not available with rates=, where the "
                "model is one for the SMR. Use excess=True for net survival, or fit without rates=."
            )
        return self._piecewise()

    def _piecewise(self) -> PiecewiseHazard:
        model = self.model
        first, last = model.span
        span, predictors = (
            (max(first, 0), last, last),
            partial(linear_predictors, self.record.params),
        )
        return PiecewiseHazard(model.design, self.record.cov, *span, constant_rate, predictors)

    def _risk_by(self, data: Any, at: float, cause: Any) -> FloatArray:
        """With rates=, the risk of death from any cause."""
        if (table := self.model.options.get("rates")) is None:
            return super()._risk_by(data, at, cause)
        lives = read_lives(self.model, data := self._new_rows(data))
        population = ExpectedHazard(lives, table)
        if self.model.population is not None:
            spans = np.arange(len(lives)), np.zeros(len(lives)), np.full(len(lives), at)
            expected = lives.with_gaps(population.expected(*spans))
            return -np.expm1(-expected - self.predict(data, "cumhaz", at).to_numpy())
        paths = self._piecewise().paths(data, None)
        if (paths.complete & (paths.begin > 0)).any():
            raise SurvformError(
                "The risk from time 0 needs the SMR from then on, but the fit's follow-up or its "
                "bands start later. Count time from entry, and let tcut() cover it all."
            )
        life = pd.Index(lives.rows).get_indexer(pd.Index(paths.subject))
        entry, exit = np.maximum(paths.entry, 0), np.minimum(paths.exit, at)
        used = (life >= 0) & (entry < exit)
        linear = linear_predictor(paths.sample.exog, self.record.params, paths.sample.offset)
        cumhaz = np.exp(linear[used]) * population.expected(life[used], entry[used], exit[used])
        risk = lives.with_gaps(-np.expm1(-sum_by(life[used], cumhaz, len(lives))))
        return np.where(paths.complete & (at <= paths.end), risk, np.nan)


def _misfit(sample: Sample, likelihood: Likelihood, z: FloatArray, method: str, whole: bool) -> Any:
    """Of rows that are counts: the statistic, their number, and how many expect little.

    Weights that are `whole` numbers count as repeated rows.
    """
    mean = likelihood.fitted(sample, z)
    statistic = sample.row_weights @ departures(sample.outcome, mean, method)
    rows = sample.row_weights if whole else np.ones(len(sample))
    return statistic, rows.sum(), rows @ (mean < 1)


def _in_fitted_bands(sample: Sample) -> BoolArray:
    """The episodes in bands that had person-time in the fit."""
    known = np.ones(len(sample), dtype=bool)
    for factor, levels in sample.design.coding.levels.items():
        if "tcut" in factor.uses.functions:
            known &= as_factor(sample.column(factor)).isin(levels)
    return known


def _crossed(coding: Coding, factors: dict[str, Expression]) -> tuple[pd.DataFrame, FloatArray]:
    """All combinations of some factors' levels, and their design with all else at its base."""
    shape = [len(coding.levels[factor]) for factor in factors.values()]
    n = int(np.prod(shape, dtype=float))
    check_size(n * (len(coding.columns) + len(shape)), "This table", "Name fewer factors in by=.")
    codes = dict(zip(factors.values(), np.indices(shape).reshape(len(shape), n), strict=True))
    values = {}
    for factor in coding.factors:
        choices: Any = [choice for c in coding.columns for f, choice in c.parts if f == factor]
        if factor in coding.levels:  # the reference is the level that no column marks
            values[factor] = np.full(n, np.abs(choices).sum(axis=0).argmin())
        else:
            values[factor] = np.zeros((n, max(choices) + 1))
    levels = {name: pd.Index(coding.levels[f]).take(codes[f]) for name, f in factors.items()}
    return pd.DataFrame(levels, index=range(n)), coding.matrix(values | codes, n)
