"""Numeric exposures added, one at a time, to a Cox model that has been read, sorted and fitted.

One evaluation of the likelihood with a block of exposures, all at 0, holds each one's score and
information. That is its score test, and the first of the Newton steps to its own maximum.
"""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from survform.core.arrays import FloatArray, IntArray
from survform.core.display import chi2_pvalue, critical_value
from survform.core.linalg import independent_columns, inverse
from survform.core.newton import Evaluation, OutOfRange, maximize
from survform.cox.likelihood import PartialLikelihood
from survform.formula.sample.sample import Sample, group_name
from survform.inference.variance import Variance, is_robust

# A column left with this share of its sum of squares may be collinear: `coxph` is to decide.
DOUBTFUL = 1e-8


class Row(NamedTuple):
    """What a scan finds for one exposure. `low` and `high` are the limits of `coef`."""

    n: int = 0
    events: int = 0
    pvalue: float = np.nan
    coef: float = np.nan
    se: float = np.nan
    low: float = np.nan
    high: float = np.nan
    problem: str = ""


def standard_deviation(values: FloatArray, sample: Sample) -> float:
    """That of a column, in which each subject counts as its weight, however many rows it has."""
    subject = sample.subject
    weights = sample.row_weights / np.bincount(subject)[subject]
    n = sample.n_subjects if sample.fractional_weights else weights.sum()
    squares = (values - np.average(values, weights=weights)) ** 2
    return float(np.sqrt(np.average(squares, weights=weights) * n / (n - 1)))


@dataclass(frozen=True)
class Adjusted:
    """The fitted covariates, with the options of the scan."""

    sample: Sample
    likelihood: PartialLikelihood
    params: FloatArray
    robust: bool | None
    method: str
    scale: bool
    alpha: float

    def rows(self, block: dict[str, FloatArray]) -> dict[str, Row]:
        """The row of each exposure, but for those in any doubt, which need a fit of their own."""
        if not block:
            return {}
        base, p = self.likelihood, len(self.params)
        z = np.array(list(block.values()))
        gaps = np.isnan(z)
        z[gaps] = 0
        z -= (z.sum(axis=1) / np.maximum(len(base.x) - gaps.sum(axis=1), 1))[:, None]
        z[gaps] = 0
        wide = np.empty((len(base.x), p + len(z)))
        wide[:, :p], wide[:, p:] = base.x, z.T
        squares = np.einsum("ij,ij->j", wide, wide) * base.observed.mean()
        joint, zero = base.shifted(np.zeros(len(wide)), wide), np.append(self.params, [0] * len(z))
        null = joint.evaluate(zero)
        robust = is_robust(self.sample, self.robust)
        scores = joint.score_rows(zero) if robust and self.method == "score" else None
        x, found = wide[:, : p + 1].copy(), {}
        for k, name in enumerate(block):
            at, incomplete = np.append(np.arange(p), p + k), gaps[k].any()
            if incomplete or self.method != "score":
                x[:, p] = z[k]
            own = base.shifted(np.zeros(len(x)), x)
            try:
                if incomplete:
                    row = self._incomplete(own, np.flatnonzero(~gaps[k]), squares[at])
                else:
                    value = Evaluation(null.loglike, null.score[at], null.information[at][:, at])
                    own_scores = None if scores is None else scores[:, at]
                    row = self._row(own, value, squares[at], robust, own_scores)
            except OutOfRange:
                continue
            if row is not None:
                found[name] = row
        return found

    def _incomplete(
        self, likelihood: PartialLikelihood, rows: IntArray, squares: FloatArray
    ) -> Row | None:
        """On fewer rows, unless those would give other knots or means, or a survey other df."""
        design = self.sample.design
        plain = all(group_name(term) in design.columns for term in design.expressions)
        learnt = design.memory.states or design.memory.summaries or design.memory.opaque
        if not plain or learnt or self.sample.surveyed:
            return None
        if not likelihood.sets.event[rows].any():
            return None
        likelihood, start = likelihood.of_rows(rows), np.append(self.params, 0)
        value = likelihood.evaluate(start)
        if self.method != "wald":  # these compare with the covariates alone, on the same rows
            free = np.eye(len(start))[:, :-1]
            null = maximize(likelihood.evaluate, start, directions=free, initial=value)
            if not null.converged:
                return None
            start, value = null.params, likelihood.evaluate(null.params)
        fewer = replace(self, sample=self.sample.take(rows), params=start[:-1])
        robust = is_robust(fewer.sample, self.robust)
        scores = likelihood.score_rows(start) if robust and self.method == "score" else None
        return fewer._row(likelihood, value, squares, robust, scores)

    def _row(
        self,
        likelihood: PartialLikelihood,
        null: Evaluation,
        squares: FloatArray,
        robust: bool,
        scores: FloatArray | None,
    ) -> Row | None:
        """From the likelihood with the exposure as its last column, and its value with that at 0."""
        sample, value = self.sample, null
        few_clusters = sample.n_clusters is not None and sample.n_clusters < len(squares) + 5
        if few_clusters or not null.is_finite():
            return None
        if not independent_columns(null.information, squares, DOUBTFUL).all():
            return None
        if self.method != "score":
            optimum = maximize(likelihood.evaluate, np.append(self.params, 0), initial=null)
            if not optimum.converged:
                return None
            value, scores = optimum.value, likelihood.score_rows(optimum.params) if robust else None
        bread = inverse(value.information)[-1]
        variance = bread[-1]
        if scores is not None:
            variance = Variance.of(sample).covariance(scores @ bread[:, None])[0, 0]
        if not variance > 0:
            return None
        coef = bread @ null.score if self.method == "score" else optimum.params[-1]
        gain = 2 * (value.loglike - null.loglike)
        pvalue = chi2_pvalue(
            gain if self.method == "lr" else coef**2 / variance, 1, sample.df_design
        )
        counts = sample.nobs, int(sample.n_events), float(pvalue)
        if self.method == "score":
            return Row(*counts)
        unit = standard_deviation(likelihood.x[:, -1], sample) if self.scale else 1.0
        coef, se = coef * unit, np.sqrt(variance) * unit
        margin = critical_value(self.alpha, sample.df_design) * se
        return Row(*counts, coef, se, coef - margin, coef + margin)
