"""The Kaplan-Meier and Nelson-Aalen estimates from counts, with Greenwood's or a robust variance."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from survform.core.arrays import FloatArray, IntArray, sum_by
from survform.core.errors import SurvformError
from survform.core.saving import saved
from survform.curves.counts import Counts
from survform.curves.estimators.jackknife import Jackknife
from survform.curves.runs import quotient
from survform.curves.shapes import Shape
from survform.curves.steps import Steps, take
from survform.curves.uncertainty import CurveErrors


@saved
@dataclass(frozen=True)
class Greenwood(CurveErrors):
    """Kaplan-Meier curves of independent subjects, which the counts alone determine."""

    counts: Counts

    def estimates(self) -> dict[str, Any]:
        """Survival and the cumulative hazard in each cell, with their standard errors."""
        counts = self.counts
        log_variance, cumhaz_variance = self._variances()
        return {
            "survival": counts.survival,
            "se": np.where(counts.survival > 0, counts.survival * np.sqrt(log_variance), np.nan),
            "cumhaz": counts.cumhaz,
            "cumhaz_se": np.sqrt(cumhaz_variance),
        }

    def _variances(self) -> list[FloatArray]:
        """Those of log S (Greenwood, 1926) and of the cumulative hazard (Aalen, 1978)."""
        counts = self.counts
        return [counts.runs.cumsum(quotient(counts.hazard, number)) for number in counts.divisors]

    def _area_ahead(self, shape: Shape, tau: float) -> FloatArray:
        """The area under the curve from each cell to tau: what an error in its hazard moves."""
        return self.counts.runs.cumsum(shape.widths(tau) * self.counts.survival, reverse=True)

    def covariance(self, first: int, second: int, times: FloatArray) -> FloatArray:
        """Asked only of two different curves."""
        return np.zeros(len(times))

    def area_covariance(
        self, shape: Shape, first: IntArray, second: IntArray, tau: float
    ) -> FloatArray:
        counts = self.counts
        terms = self._area_ahead(shape, tau) ** 2 * quotient(counts.hazard, counts.divisors[0])
        return np.where(first == second, sum_by(counts.group, terms, counts.n_groups)[first], 0)

    def band_sizes(self) -> FloatArray:
        return np.maximum.reduceat(self.counts.at_risk, self.counts.runs.starts)

    def reversed(self) -> dict[str, FloatArray]:
        if (entered := self.counts.entered) is not None and entered[self.counts.time != 0].any():
            raise SurvformError(
                "median_followup() needs one row for each subject, followed from time 0, but these "
                "curves have entry times. Use survfit() with the length of follow-up as the time."
            )
        turned = self._turned()
        return turned.counts.table() | turned.estimates()

    def _turned(self) -> "Greenwood":
        own = self.counts
        turned = Counts(own.group, own.time, own.n_groups, own.exits[:, ::-1], None, None)
        return replace(self, counts=turned)


@saved
@dataclass(frozen=True)
class Robust(Greenwood):
    """The same curves with jackknife standard errors, for clusters and for sampling weights."""

    jackknife: Jackknife

    def _variances(self) -> list[FloatArray]:
        counts, ones = self.counts, np.ones((len(self.counts.time), 1))
        jumps = (quotient(1.0, n)[:, None, None] for n in counts.divisors)
        return [self.jackknife.variance(counts, jump, ones) for jump in jumps]

    def _between(self, effect: FloatArray, first: Any, second: Any) -> FloatArray:
        """The covariance of two statistics, from the effect on them of each cell's log hazard."""
        jumps = quotient(effect, self.counts.divisors[0])[:, None, None]
        influence = self.jackknife.totals(self.counts, jumps)
        return self.jackknife.sampling.between(influence[:, first], influence[:, second])

    def covariance(self, first: int, second: int, times: FloatArray) -> FloatArray:
        counts, result = self.counts, np.zeros(len(times))
        if not self.jackknife.sampling.correlated:
            return result
        steps, every = Steps(counts.table(), counts.n_groups), np.arange(counts.n_groups)
        for i, time in enumerate(times):
            rows = steps.rows_at(every, np.full(len(every), time))
            passed = np.arange(len(counts.time)) <= rows[counts.group]
            effect = take(counts.survival, rows, 1)[counts.group] * passed
            result[i] = self._between(effect, [first], [second])[0]
        return result

    def area_covariance(
        self, shape: Shape, first: IntArray, second: IntArray, tau: float
    ) -> FloatArray:
        return self._between(self._area_ahead(shape, tau), first, second)

    def band_sizes(self) -> FloatArray:
        return CurveErrors.band_sizes(self)

    def _turned(self) -> "Robust":
        jackknife = replace(self.jackknife, status=1 - self.jackknife.status)
        return Robust(super()._turned().counts, jackknife)
