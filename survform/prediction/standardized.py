"""Directly adjusted curves, with the error that comes from having sampled their subjects.

A subject's influence on the mean is its share times its survival less the mean. It is computed at
some times only; between those it is a smooth function of the mean curve itself.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from scipy.interpolate import make_interp_spline

from survform.core.arrays import FloatArray, IntArray
from survform.core.errors import check_size
from survform.core.saving import saved
from survform.curves.steps import each_with
from survform.curves.uncertainty import CurveErrors
from survform.prediction.averages import Means, SmoothMeans, SteppedMeans
from survform.prediction.hazard import Hazard
from survform.prediction.individual import cumhaz, evaluate, listing
from survform.prediction.paths import Paths

# From the subjects' influences on some estimates: the covariance of those, and that of the
# parameters with them, or None if the two are independent.
Sampling = Callable[[FloatArray], tuple[FloatArray, FloatArray | None]]
FEWEST_KNOTS, MOST_KNOTS, MOST_NUMBERS = 8, 200, 2**22


@saved
@dataclass(frozen=True)
class Standardized(CurveErrors):
    """Mean curves, and the covariance of the errors that sampling the subjects leaves in them.

    Attributes
    ----------
    knots : list of arrays
        For each curve, the rising risks 1 - S at which those errors are known; none if the
        subjects count as fixed.
    cov : array (all knots, all knots)
    cross : array (parameters, all knots) or None
    """

    means: Means
    knots: Sequence[FloatArray] = ()
    cov: FloatArray | None = None
    cross: FloatArray | None = None

    def _columns(self, curve: int) -> slice:
        first = sum(map(len, self.knots[:curve]))
        return slice(first, first + len(self.knots[curve]))

    @cached_property
    def _splines(self) -> list[Any]:
        """What each knot's error adds to a curve's at any risk. At risk 0 there is none."""
        return [
            make_interp_spline(np.append(0, at), np.eye(len(at) + 1)[:, 1:], k=min(len(at), 2))
            if len(at)
            else None
            for at in self.knots
        ]

    def _mixing(self, curve: int, times: FloatArray) -> FloatArray:
        if not len(knots := self.knots[curve]):
            return np.zeros((len(times), 0))
        return self._splines[curve](np.minimum(1 - self.means.survival(curve, times), knots[-1]))

    def _added(self, first: int, second: int, times: FloatArray, sums: FloatArray | None) -> Any:
        """What the sampling adds to a covariance: at each time, or of sums with these weights."""
        if self.cov is None:
            return 0.0

        def summed(values: FloatArray) -> FloatArray:
            return values if sums is None else sums @ values

        a = summed(self._mixing(first, times))
        b = a if first == second else summed(self._mixing(second, times))
        added = ((a @ self.cov[self._columns(first), self._columns(second)]) * b).sum(axis=-1)
        if self.cross is not None:
            for curve, other, mixing in ((first, second, b), (second, first, a)):
                gradient = summed(self.means.slopes(curve, times))
                added += ((gradient @ self.cross[:, self._columns(other)]) * mixing).sum(axis=-1)
        return added

    def covariance(self, first: int, second: int, times: FloatArray) -> FloatArray:
        return self.means.covariance(first, second, times) + self._added(first, second, times, None)

    def sum_covariance(
        self, first: int, second: int, times: FloatArray, weights: FloatArray
    ) -> float:
        fixed = self.means.sum_covariance(first, second, times, weights)
        return fixed + float(self._added(first, second, times, weights))

    def values(self, group: IntArray, time: FloatArray) -> dict[str, FloatArray]:
        """The estimates for pairs of a curve and a time."""
        survival, variance = np.empty((2, len(time)))
        for curve in np.unique(group):
            own = group == curve
            survival[own] = self.means.survival(curve, time[own])
            variance[own] = self.covariance(curve, curve, time[own])
        values = {"survival": survival, "se": np.sqrt(np.maximum(variance, 0)) * (survival > 0)}
        if isinstance(self.means, SmoothMeans):  # it is 0 only for want of digits
            values["cumhaz"] = 0 - np.log(np.where(survival > 0, survival, np.nan))
        return values


def mean_curves(
    hazard: Hazard,
    settings: Sequence[Paths],
    shares: FloatArray,
    end: float,
    sampling: Sampling | None,
) -> dict[str, Any]:
    """The mean of the subjects under each setting, up to `end`, as the arguments of `Curves`."""
    means: Means
    if smooth := hazard.jumps is None:
        means, times = SmoothMeans.of(hazard, settings, shares, end), listing(hazard, settings[0])
        times = times[times <= end]
    else:
        means = SteppedMeans.of(hazard, settings, shares, end)
        times = means.times
    curves = Standardized(means)
    if sampling is not None:
        beyond = np.minimum(times[-1] * 2 ** np.arange(0.125, 30, 0.125), end) if smooth else []
        curves = _sampled(curves, hazard, settings, shares, (times, beyond), sampling)
    group, time = each_with(len(settings), times)
    table = {"group": group, "time": time}
    if smooth:
        return {"table": table, "function": curves.values, "errors": curves, "end": end}
    return {"table": table | curves.values(group, time), "errors": curves, "end": end}


def _sampled(
    curves: Standardized,
    hazard: Hazard,
    settings: Sequence[Paths],
    shares: FloatArray,
    candidates: tuple[FloatArray, Any],
    sampling: Sampling,
) -> Standardized:
    """The curves with the errors of sampling, at knots within follow-up and, if any, beyond it."""
    room = min(MOST_NUMBERS / len(shares), 1600) / len(settings)
    count = int(np.clip(room, FEWEST_KNOTS, MOST_KNOTS))
    width = float(count * len(settings))
    check_size(
        3 * width * (width + len(shares)),
        f"The standard errors of {len(settings):,} standardized curves",
        'Give at= fewer values, or take the subjects as fixed with target="sample".',
    )
    knots, influences, times = [], [], np.concatenate(candidates)
    for curve, paths in enumerate(settings):
        risks = np.maximum.accumulate(1 - curves.means.survival(curve, times))
        chosen = np.flatnonzero(np.diff(risks, prepend=0) > 1e-7 * risks[-1])
        if len(chosen) > count:  # even in the risk, and three in four within follow-up
            followed = max(risks[len(candidates[0]) - 1], 1e-300)
            way = (3 * np.minimum(risks / followed, 1) + risks / risks[-1])[chosen]
            chosen = chosen[np.unique(np.searchsorted(way, np.linspace(0, way[-1], count + 1)[1:]))]
        survival = np.nan_to_num(np.exp(-evaluate(cumhaz, hazard, paths, times[chosen], False)[0]))
        influences.append(shares[:, None] * (survival - shares @ survival))
        knots.append(risks[chosen])
    cov, cross = sampling(np.hstack(influences))
    return replace(curves, knots=knots, cov=cov, cross=cross)
