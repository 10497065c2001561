"""The results of a discrete-time hazard model."""

from dataclasses import replace
from functools import cached_property
from typing import TYPE_CHECKING, Any, Literal, get_args

import numpy as np
import pandas as pd

from survform.core.arrays import FloatArray, IntArray
from survform.core.display import ChiSquareTest
from survform.core.errors import SurvformError, check_option
from survform.core.linalg import row_variances
from survform.core.newton import Optimum
from survform.core.saving import saved
from survform.curves.runs import Runs
from survform.formula.input.groups import with_levels
from survform.inference.prediction import Prediction
from survform.inference.residuals import INFLUENCE, influence, is_weighted, with_weights
from survform.inference.results import Results
from survform.prediction.hazard import Hazard
from survform.prediction.population import Population
from survform.prediction.results import Query, refuse_start
from survform.rates.discrete.links import LINKS
from survform.rates.discrete.person_periods import SURVIVED
from survform.rates.discrete.prediction import IntervalHazard
from survform.rates.poisson.likelihood import departures
from survform.rates.results import CellResults

if TYPE_CHECKING:
    from survform.rates.discrete.model import DiscreteHazard

Residual = Literal["martingale", "score", "dfbeta", "dfbetas"]


@saved
class DiscreteHazardResults(CellResults):
    """A fitted discrete-time model. `predict` also gives the "hazard" of each interval.

    Examples
    --------
    >>> import survform as sf
    >>> table = sf.datasets.load("kidney_cancer")
    >>> fit = sf.discrete_hazard("Grouped(start, end, at_risk, died, withdrawn) ~ 1", table).fit()
    >>> fit.survfit().summary_frame(times=5)[["survival", "se"]].round(3)
       survival    se
    0     0.442  0.06
    """

    model: "DiscreteHazard"
    _own_quantities = ("hazard",)

    def __init__(self, model: "DiscreteHazard", optimum: Optimum) -> None:
        super().__init__(model, optimum)
        self._notes += model.notes

    @cached_property
    def _signature(self) -> FloatArray:
        """Other intervals, or another rule for withdrawals, make other data."""
        model = self.model
        counts = [len(model.breaks), model.deaths.sum(), model.survivors.sum()]
        return np.append(model.sample.signature(), counts)

    def _on_common_rows(self, fits: tuple[Results, ...]) -> tuple[Results, ...]:
        """More terms leave fewer people alike, and so forgive more: see `without_debts`."""
        if not all(isinstance(f, DiscreteHazardResults) and not f.model.data_removed for f in fits):
            return fits
        samples = [fit.model.sample for fit in fits]
        rules = {(fit.model.withdrawals, *fit.model.breaks) for fit in fits}
        rows = [sample.response.table() for sample in samples]
        if len(rules) > 1 or not all(np.array_equal(rows[0], own) for own in rows):
            return fits
        common = np.max([sample.extras[SURVIVED] for sample in samples], axis=0)
        return tuple(
            fit
            if np.array_equal(sample.extras[SURVIVED], common) or not fit.converged
            else fit.model.with_sample(
                replace(sample, extras=sample.extras | {SURVIVED: common})
            ).fit()
            for fit, sample in zip(fits, samples, strict=True)
        )

    @property
    def hessv(self) -> FloatArray:
        """The Hessian at the estimates."""
        return self.model.hessian(self.record.params)

    def baseline_hazard(self, alpha: float = 0.05) -> pd.DataFrame:
        """Estimate the chance of the event in each interval for those who reach it, at covariates 0.

        Parameters
        ----------
        alpha : float
            The confidence intervals have the level 1 - alpha.

        Returns
        -------
        DataFrame
            The strata's columns; `start, end`; `events` and `effective`, the number at risk under
            the rule for withdrawals; `hazard, lower, upper`; and `survival, se` at the `end`,
            from the first interval with anyone at risk.

        Examples
        --------
        >>> import survform as sf
        >>> fit = sf.DiscreteHazard(sf.datasets.load("kidney_cancer")).fit()
        >>> fit.baseline_hazard()["hazard"].round(3).tolist()
        [0.403, 0.097, 0.066, 0.121, 0.0]
        """
        model, cell = self.model, np.arange(len(self.model.has_intercept))
        stratum, interval = np.divmod(cell, len(model.breaks) - 1)
        gain = self._gains(cell, np.zeros((len(cell), len(model.shift))), 0.0)
        runs = Runs(stratum, len(model.strata_levels))
        begun = runs.cumsum(model.deaths + model.survivors) > 0
        running = runs.cumsum(np.where(begun[:, None], gain, 0))
        survival = np.where(begun, np.exp(-running[:, 0]), np.nan)
        columns = {
            "start": model.breaks[interval],
            "end": model.breaks[interval + 1],
            "events": model.deaths,
            "effective": model.deaths + model.survivors,
            "hazard": -np.expm1(-gain[:, 0]),
        }
        for name, limit in zip(("lower", "upper"), self.conf_int(alpha).to_numpy().T, strict=True):
            chance = np.exp(LINKS[model.link].logs(limit[model.intercepts]).p)
            columns[name] = np.where(model.has_intercept, chance, np.nan)
        se = survival * np.sqrt(row_variances(running[:, 1:], self.record.cov))
        return with_levels(model.strata_levels, stratum, columns | {"survival": survival, "se": se})

    def goodness_of_fit(self, method: Literal["deviance", "pearson"] = "deviance") -> ChiSquareTest:
        """Test the model against one with a free chance in every cell.

        With `Grouped()` the cells are the rows, and else the combinations of an interval and the
        covariates. Intervals without an intercept take no part.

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
        >>> melanoma = sf.datasets.load("melanoma")
        >>> formula = "Surv(days, dc != 2) ~ C(sex)"
        >>> model = sf.discrete_hazard(formula, melanoma, breaks=[0, 999, 1999, 5999])
        >>> model.fit().goodness_of_fit().df
        2
        """
        self._check_test_of_fit(method)
        sample, grouped = self.model.sample, self.model.design.response.kind == "grouped"
        cells = self.model.trials(pooled=not grouped)
        logs, size = cells.logs(self.record.z), cells.died + cells.survived
        used = size > 0
        events, survivors = (size * np.exp(logs.p))[used], (size * np.exp(logs.q))[used]
        terms = departures(cells.died[used], events, method)
        terms += departures(np.maximum(cells.survived[used], 0), survivors, method)
        repeated = grouped and not sample.fractional_weights
        rows = sample.row_weights[used] if repeated else np.ones(len(terms))
        return self._test_of_fit(method, terms.sum(), rows.sum(), rows[events < rows].sum())

    def residuals(self, kind: Residual = "martingale", *, weighted: bool | None = None) -> Any:
        """Compute a residual for each row of the input, summed over its intervals.

        Parameters
        ----------
        kind : {"martingale", "score", "dfbeta", "dfbetas"}
            "martingale" is the events less their fitted mean.
        weighted : bool, optional
            Multiply by the weights; by default only "dfbeta" and "dfbetas" are.

        Returns
        -------
        Series or DataFrame
            All but "martingale" have a column for each parameter.

        Examples
        --------
        >>> import survform as sf
        >>> melanoma = sf.datasets.load("melanoma")
        >>> model = sf.discrete_hazard("Surv(days, dc != 2) ~ age", melanoma, breaks=[0, 999, 5999])
        >>> model.fit().residuals("dfbeta").shape
        (205, 3)
        """
        check_option("kind", kind, get_args(Residual))
        weighted = is_weighted(kind, weighted)
        if kind in INFLUENCE:
            return influence(self.record, kind, weighted)
        sample, rows = self.model.sample, self.model.trials(pooled=False)
        fitted = (rows.died + rows.survived) * np.exp(rows.logs(self.record.z).p)
        values = sample.by_input_row((rows.died - fitted) / sample.row_weights)
        return with_weights(sample, values.rename(kind), weighted)

    def _gains(self, cell: IntArray, x: FloatArray, offset: Any) -> FloatArray:
        """-log(1 - p) with its derivatives, for rows in the given strata and intervals."""
        model, size = self.model, len(self.record.params) - x.shape[1]
        intercept, free = model.intercepts[cell], model.has_intercept[cell]
        logs = LINKS[model.link].logs(
            self.record.params[intercept] + offset + x @ self.record.params[size:]
        )
        fixed = np.select([model.deaths > 0, model.survivors > 0], [np.inf, 0], np.nan)[cell]
        gains = np.zeros((len(cell), 1 + len(self.record.params)))
        gains[:, 0] = np.where(free, -logs.q, fixed)
        gains[free, 1 + intercept[free]] = -logs.slope_q[free]
        gains[free, 1 + size :] = -logs.slope_q[free, None] * x[free]
        return gains

    def _hazard(self, errors: bool = True, method: str | None = None) -> IntervalHazard:
        check_option("method", method, [None])
        model, breaks = self.model, self.model.breaks
        known = (model.deaths + model.survivors).reshape(-1, len(breaks) - 1) > 0
        seen = np.flatnonzero(known.any(axis=0))
        span = breaks[seen[0]], breaks[seen[-1] + 1], breaks[seen[-1] + 1]
        own: Any = breaks, known, model.by_interval, self._gains
        return IntervalHazard(model.design, self.record.cov, *span, *own)

    def _inputs(self, hazard: Hazard) -> list[str]:
        return [name for name in super()._inputs(hazard) if name not in self.model.by_interval]

    def _population(self) -> Population:
        if self.model.design.response.kind == "grouped":
            raise SurvformError(
                "standardize() averages over subjects, and the rows of a Grouped() table are not. "
                "Give data= a row for each group, and weights= its size."
            )
        return super()._population()

    def _answer(self, query: Query) -> Prediction:
        if query.which in ("linear", "risk"):
            if query.newdata is None and not self.model.design.timed:
                # One value a row, and not one a person-period.
                query = query._replace(newdata=self._new_rows(None))
        elif query.times is None and query.which != "quantile":
            query = query._replace(times=self.model.breaks[1:].tolist())
        return super()._answer(query)

    def _own_prediction(self, query: Query) -> Prediction:
        refuse_start(query)
        hazard = self._hazard()
        return replace(self._evaluated(hazard.chance, hazard, query), _scale="logit")
