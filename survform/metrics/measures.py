"""Discrimination, calibration and net benefit of predicted risks, each with the rows' influences."""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from survform.core.arrays import BoolArray, FloatArray, IntArray, sum_by, weighted_gram
from survform.core.linalg import inverse
from survform.core.newton import Evaluation, maximize
from survform.core.saving import saved
from survform.formula.evaluation.restricted_spline import default_knots, restricted_basis
from survform.metrics.horizon import Horizon
from survform.metrics.pairs import concordance_of

# Each with the range of its values.
MEASURES = dict.fromkeys(("harrell", "uno", "auc", "brier"), (0.0, 1.0)) | {
    "scaled_brier": (-np.inf, 1.0),
    "oe": (0.0, np.inf),
    "slope": (-np.inf, np.inf),
}
MANY_EVENTS = 100  # with so many, the calibration curve has four knots and not three


class Estimates(NamedTuple):
    """Some estimates (k,), and each row's influence on them (rows, k)."""

    value: FloatArray
    influence: FloatArray


def cloglog(risk: FloatArray) -> FloatArray:
    """log(-log(1 - risk)), on which scale a proportional hazards model is linear."""
    return np.log(-np.log1p(-risk))


@saved
@dataclass(frozen=True)
class Scored:
    """Outcomes, and the predicted risk of each."""

    outcome: Horizon
    risk: FloatArray

    def measures(self) -> Estimates:
        """All of `MEASURES`."""
        outcome, risk, weights = self.outcome, self.risk, self.outcome.weights
        harrell, uno = (
            concordance_of(outcome.pair_counts(risk, u), weights) for u in (False, True)
        )
        means = self.mean(np.column_stack([outcome.cases, (outcome.cases - risk) ** 2]))
        (observed, brier), (on_observed, on_brier) = means.value, means.influence.T
        null = observed * (1 - observed)  # the Brier score of one risk for all
        on_scaled = (brier * (1 - 2 * observed) / null * on_observed - on_brier) / null
        if outcome.entry is None:
            expected = np.average(risk, weights=weights) or np.nan
            on_expected = weights * (risk - expected) / weights.sum()
        else:  # those who live to enter have lower risks than the cohort
            mean = self.mean(risk[:, None])
            expected, on_expected = mean.value[0] or np.nan, mean.influence[:, 0]
        ratio = observed / expected
        line = self._regression(cloglog(risk[self.inside])[:, None])
        values, influences = zip(
            harrell,
            uno,
            self._auc(),
            (brier, on_brier),
            (1 - brier / null, on_scaled),
            (ratio, (on_observed - ratio * on_expected) / expected),
            (line.value[1], line.influence[:, 1]),
            strict=True,
        )
        return Estimates(np.array(values), np.column_stack(influences))

    def mean(self, values: FloatArray | BoolArray, among: BoolArray | None = None) -> Estimates:
        """The means of columns that are known only for those whose outcome is."""
        shares = self.outcome.shares
        if among is not None:
            shares = shares * among / (shares @ among)
        mean = shares @ values
        return Estimates(mean, self.outcome.influence(shares[:, None] * (values - mean)))

    @cached_property
    def _by_risk(self) -> tuple[FloatArray, IntArray, FloatArray]:
        """The distinct risks, each row's, and the shares (2, risks) of cases and controls at each."""
        levels, rank = np.unique(self.risk, return_inverse=True)
        cell = rank + len(levels) * ~self.outcome.cases
        return levels, rank, sum_by(cell, self.outcome.shares, 2 * len(levels)).reshape(2, -1)

    def _auc(self) -> tuple[float, FloatArray]:
        _, rank, shares = self._by_risk
        totals, cases = shares.sum(axis=1), self.outcome.cases
        below = (np.cumsum(shares, axis=1) - shares / 2) / totals[:, None]
        auc = shares[0] @ below[1] / totals[0]
        # Each row's share of the other kind that it is rightly ordered with.
        right = np.where(cases, below[1, rank], 1 - below[0, rank])
        direct = self.outcome.shares / np.where(cases, *totals) * (right - auc)
        return auc, self.outcome.influence(direct[:, None])[:, 0]

    def positives(self, thresholds: FloatArray) -> FloatArray:
        """The shares (2, thresholds) of all subjects who are true positives, and false ones."""
        levels, _, shares = self._by_risk
        above = np.cumsum(np.pad(shares, [(0, 0), (0, 1)])[:, ::-1], axis=1)[:, ::-1]
        return above[:, np.searchsorted(levels, thresholds)]

    def net_benefit(self, thresholds: FloatArray) -> Estimates:
        """True positives, less false positives times the odds of the threshold."""
        gain = np.where(self.outcome.cases[:, None], 1, -thresholds / (1 - thresholds))
        return self.mean(gain * (self.risk[:, None] >= thresholds))

    def sensitivity(self, thresholds: FloatArray) -> Estimates:
        """The share of cases whose risk reaches each threshold."""
        return self.mean(self.risk[:, None] >= thresholds, self.outcome.cases)

    def specificity(self, thresholds: FloatArray) -> Estimates:
        """The share of controls whose risk is below each threshold."""
        return self.mean(self.risk[:, None] < thresholds, ~self.outcome.cases)

    @cached_property
    def inside(self) -> BoolArray:
        """The rows whose risk is neither 0 nor 1, and so has a `cloglog`."""
        return (self.risk > 0) & (self.risk < 1)

    @property
    def n_knots(self) -> int:
        """Of the calibration curve."""
        return 4 if self.outcome.cases.sum() >= MANY_EVENTS else 3

    def calibration(self, predicted: FloatArray, n_knots: int | None = None) -> Estimates:
        """The `cloglog` of the observed risk at some predicted ones, by a restricted cubic spline."""
        x = cloglog(self.risk[self.inside])
        knots = default_knots(x, n_knots or self.n_knots)
        fitted, wanted = (
            restricted_basis(values, knots) if len(knots) > 2 else values[:, None]
            for values in (x, cloglog(predicted))
        )
        curve, rows = self._regression(fitted), np.insert(wanted, 0, 1, axis=1)
        return Estimates(rows @ curve.value, curve.influence @ rows.T)

    @np.errstate(all="ignore")
    def _regression(self, columns: FloatArray) -> Estimates:
        """Binomial regression of the outcome, with the link `cloglog`; NaN if it has no solution."""
        outcome, x = self.outcome, np.insert(columns, 0, 1, axis=1)
        cases, shares = outcome.cases[self.inside], outcome.shares[self.inside] * len(x)
        direct = np.zeros((len(self.risk), x.shape[1]))

        def terms(beta: FloatArray) -> tuple[FloatArray, FloatArray, FloatArray]:
            """Each row's log-likelihood, and its first and minus its second derivative in x'b."""
            hazard = np.exp(np.clip(x @ beta, -600, 600))
            risk = -np.expm1(-hazard)
            odds = hazard * (1 - risk) / risk
            of_case, of_control = (np.log(risk), odds, odds * (hazard + odds - 1)), (-1, -1, 1)
            return tuple(  # type: ignore[return-value]
                shares * np.where(cases, case, sign * hazard)
                for case, sign in zip(of_case, of_control, strict=True)
            )

        def evaluate(beta: FloatArray) -> Evaluation:
            loglike, first, second = terms(beta)
            return Evaluation(loglike.sum(), first @ x, weighted_gram(x, second))

        known = shares > 0
        if cases.any() and not cases[known].all() and np.ptp(x[known, 1]) > 0:
            start = np.append(cloglog(shares @ cases / shares.sum()), np.zeros(x.shape[1] - 1))
            found = maximize(evaluate, start)
            if found.converged and not found.infinite.any():
                scores = x * terms(found.params)[1][:, None]
                direct[self.inside] = scores @ inverse(found.value.information)
                return Estimates(found.params, outcome.influence(direct))
        return Estimates(np.full(x.shape[1], np.nan), direct + np.nan)
