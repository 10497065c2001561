"""How the errors of curves are correlated, over time and between curves.

Standard errors at single times are in a curve's table. The restricted mean and every comparison
need more, and get it from the `errors` given to `Curves`.
"""

from abc import abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from survform.core.arrays import FloatArray, IntArray
from survform.core.errors import SurvformError
from survform.core.saving import saved

if TYPE_CHECKING:
    from survform.curves.shapes import Shape


@saved
class CurveErrors:
    """Override what is known; the rest is refused by name. `first` may equal `second`."""

    def covariance(self, first: int, second: int, times: FloatArray) -> FloatArray:
        """cov(S_first(t), S_second(t)) at each of the times, which may be in any order."""
        raise SurvformError(
            "compare_survival() needs the covariance between curves, which these curves do not "
            "have. summary_frame() gives the confidence intervals of each."
        )

    def sum_covariance(
        self, first: int, second: int, times: FloatArray, weights: FloatArray
    ) -> float:
        """cov(sum of w S_first(t), sum of w S_second(t)), over ascending times with weights w."""
        raise SurvformError(
            "rmst() and compare_rmst() need the covariance of a curve over time, which these "
            "curves do not have. summary_frame() gives survival at chosen times."
        )

    def area_covariance(
        self, shape: "Shape", first: IntArray, second: IntArray, tau: float
    ) -> FloatArray:
        """The covariance of the areas up to tau, for each pair of curves."""
        times, weights = shape.quadrature(tau)
        pairs = zip(first.tolist(), second.tolist(), strict=True)
        return np.array([self.sum_covariance(a, b, times, weights) for a, b in pairs])

    def band_sizes(self) -> FloatArray:
        """The size of each group, if log S(t) has independent increments, as a band requires."""
        raise SurvformError(
            "band() holds only for Kaplan-Meier curves with Greenwood's variance, whose increments "
            "are independent. summary_frame() gives pointwise confidence intervals."
        )

    def reversed(self) -> dict[str, FloatArray]:
        """The table of the curves in which censoring is the event."""
        raise SurvformError(
            "median_followup() needs the censoring times of right-censored data, which these "
            "curves do not have. Use survfit() with Surv(time, event)."
        )


class Linearized(CurveErrors):
    """The errors of curves that are functions of parameters with covariance `cov`."""

    cov: FloatArray

    @abstractmethod
    def slopes(self, curve: int, times: FloatArray) -> FloatArray:
        """The derivatives of a curve by the parameters, of shape (times, parameters)."""

    def covariance(self, first: int, second: int, times: FloatArray) -> FloatArray:
        return ((self.slopes(first, times) @ self.cov) * self.slopes(second, times)).sum(axis=1)

    def sum_covariance(
        self, first: int, second: int, times: FloatArray, weights: FloatArray
    ) -> float:
        left, right = (weights @ self.slopes(curve, times) for curve in (first, second))
        return float(left @ self.cov @ right)


@saved
@dataclass(frozen=True)
class DeltaMethod(Linearized):
    """The same, from a function.

    `gradient(group, time)` takes two arrays of length n and gives the derivatives of survival,
    of shape (n, p).
    """

    gradient: Callable[[IntArray, FloatArray], FloatArray]
    cov: FloatArray

    def slopes(self, curve: int, times: FloatArray) -> FloatArray:
        return self.gradient(np.full(len(times), curve), times)
