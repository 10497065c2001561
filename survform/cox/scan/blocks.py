"""The rows of a scan for a block of numeric exposures, which are fitted together."""

import ast
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from survform.core.arrays import BoolArray, FloatArray
from survform.core.display import chi2_pvalue, critical_value
from survform.cox.scan.batch import Shared
from survform.formula.sample.sample import Sample
from survform.formula.syntax.expression import called
from survform.inference.variance import Variance, is_robust

# An exposure with this share of the information that its spread promises may be collinear, and one
# that loses all but this share on the way to its estimate may separate: `coxph` is to decide.
COLLINEAR, FLATTENED = 1e-6, 1e-4


class Row(NamedTuple):
    """What a scan finds for one exposure. `low` and `high` are the confidence limits of `coef`."""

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
    known = ~np.isnan(values)
    if sample.weights is None and sample.n_subjects == len(sample):
        return float(values[known].std(ddof=1))
    values, subject, weights = values[known], sample.subject[known], sample.row_weights[known]
    counts = sample.sampling is None and not (weights % 1).any()
    rows = np.bincount(subject)
    weights /= rows[subject]
    n = weights.sum() if counts else np.count_nonzero(rows)
    squares = (values - np.average(values, weights=weights)) ** 2
    return float(np.sqrt(np.average(squares, weights=weights) * n / (n - 1)))


def _has_given_knots(call: str) -> bool:
    """Whether a transform is such as rcs(x, [1, 2, 3]), which learns nothing from the rows."""
    node = ast.parse(call, mode="eval").body
    knots = node.args[1:2] if isinstance(node, ast.Call) and called(node) in ("rcs", "cut") else []
    return any(isinstance(given, ast.List) and len(given.elts) > 1 for given in knots)


@dataclass(frozen=True)
class Adjusted:
    """The fitted covariates, with the options of the scan. `scaled` are given per their SD."""

    sample: Sample
    shared: Shared
    robust: bool | None
    method: str
    scaled: frozenset[str]
    alpha: float

    @cached_property
    def _learnt(self) -> bool:
        """Whether fewer rows could give the covariates other knots or means."""
        memory = self.sample.design.memory
        return bool(memory.summaries or memory.opaque) or not all(
            map(_has_given_knots, memory.states)
        )

    @cached_property
    def _variance(self) -> Variance | None:
        return Variance.of(self.sample) if is_robust(self.sample, self.robust) else None

    def _is_alike(self, present: BoolArray) -> bool:
        """Whether `coxph` would make the same model of these rows, and not warn of few clusters."""
        sample, complete = self.sample, present.all()
        if self._learnt and not complete:
            return False
        if self._variance is None:
            return True
        if sample.surveyed:  # its degrees of freedom count the units that are left
            units = sample.units
            return units is not None and bool(np.bincount(units, present)[units].all())
        if sample.cluster is not None:
            return (
                np.count_nonzero(np.bincount(sample.cluster, present)) > self.shared.x.shape[1] + 5
            )
        return bool(complete) or is_robust(sample.take(np.flatnonzero(present)), self.robust)

    def rows(self, block: dict[str, FloatArray]) -> dict[str, Row]:
        """The row of each exposure, but for those in any doubt, which need a fit of their own."""
        with np.errstate(all="ignore"):  # a column that goes wrong becomes NaN, and harms no other
            return self._rows(block)

    def _rows(self, block: dict[str, FloatArray]) -> dict[str, Row]:
        sample, order = self.sample, self.shared.order
        columns, units, counts = [], [], {}
        for name, values in block.items():
            present = ~np.isnan(values)
            events = np.count_nonzero(present & sample.times.event)
            if not events or not self._is_alike(present):
                continue
            known = values if present.all() else values[present]
            deviations = known - (centre := known.mean())
            spread = np.sqrt(np.dot(deviations, deviations) / len(known))
            if 1e-10 * abs(centre) + 1e-100 < spread < 1e100:
                scaled = name in self.scaled and self.method != "score"
                columns.append((values.take(order) - centre) * (1 / spread))
                units.append((standard_deviation(values, sample) if scaled else 1) / spread)
                counts[name] = int(np.count_nonzero(present & sample.firsts)), int(events)
        if not columns:
            return {}
        coef, variance, statistic = self._fit(np.column_stack(columns))
        found = [chi2_pvalue(statistic, 1, sample.df_design)]
        if self.method != "score":
            coef, se = coef * units, np.sqrt(variance) * units
            margin = critical_value(self.alpha, sample.df_design) * se
            found += [coef, se, coef - margin, coef + margin]
        rows = zip(counts, np.transpose(found), strict=True)
        return {name: Row(*counts[name], *row) for name, row in rows if np.isfinite(row).all()}

    def _fit(self, z: FloatArray) -> tuple[FloatArray, FloatArray, FloatArray]:
        """For standardized columns: the coefficients, their variances, and the chi-squares."""
        shared, gaps = self.shared, np.isnan(z)
        batch, coef, gain = shared.complete, np.zeros(z.shape[1]), np.zeros(z.shape[1])
        if incomplete := gaps.any():
            np.copyto(z, 0, where=gaps)
            batch = shared.batch(~gaps)
            if self.method != "wald":  # these compare with the covariates alone, on the same rows
                _, gain, batch = batch.maximum()
        # An error in the adjustment enters the information squared, but the score residuals as it is.
        tolerance = 1e-7 if self._variance is None else 1e-15
        if self.method == "score":
            # With all the rows the covariates' information is the identity, so one step is exact.
            exact = not incomplete and self._variance is None
            first = last = batch.adjusted(z, np.inf if exact else tolerance)
        else:
            first = batch.adjusted(z, 0.05)
            unit = np.sqrt(batch.share / first.information)
            params, more, batch = batch.maximum(first.z * unit)
            coef, gain = params[-1] * unit, np.where(np.isnan(gain), np.nan, more)
            last = batch.adjusted(first.z, tolerance)
        sound = np.isfinite(gain) & (first.information > COLLINEAR * batch.weight.sum(axis=0))
        sound &= last.information > FLATTENED * first.information
        variance = 1 / np.where(sound, last.information, np.nan)
        coef = coef + last.score * variance  # one of Newton's steps
        if self._variance is not None:
            influence = batch.score_rows(last.z) * variance
            variance = self._variance.between(influence, influence)
        return coef, variance, 2 * gain if self.method == "lr" else coef**2 / variance
