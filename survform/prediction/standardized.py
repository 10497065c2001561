"""Directly adjusted curves, with the error that comes from having sampled their subjects.

A subject's influence on the mean is its share times its survival less the mean. It is computed at
some times only; between those it is a smooth function of the mean curve itself.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any

import numpy as np
import pandas as pd
from scipy.interpolate import make_interp_spline

from survform.core.arrays import FloatArray, IntArray
from survform.core.errors import check_size
from survform.core.saving import saved
from survform.curves.steps import each_with
from survform.curves.uncertainty import CurveErrors
from survform.prediction.averages import Means, SmoothMeans, SteppedMeans
from survform.prediction.cohort import Cohort, Part
from survform.prediction.individual import listing

# From a part's influences on so many estimates: the covariance of those, and that of the
# parameters with them, or None if the two are independent.
Sampling = Callable[[Callable[[Part], FloatArray], int], tuple[FloatArray, FloatArray | None]]
FEWEST_KNOTS, MOST_KNOTS, MOST_NUMBERS = 8, 200, 2**22
MOST_CHANGES = 200_000  # the commonest times of change that Dask's partitions count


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


def _changes(part: Part) -> list[pd.Series]:
    """Under each setting, the number of episodes that end at each time."""
    return [pd.Series(paths.exit).value_counts().sort_index() for paths in part.every]


def _commonest(parts: Sequence[list[pd.Series]]) -> list[pd.Series]:
    pooled = (pd.concat(each).groupby(level=0).sum() for each in zip(*parts, strict=True))
    return [counts.nlargest(MOST_CHANGES).sort_index() for counts in pooled]


def mean_curves(cohort: Cohort, sampling: Sampling | None) -> dict[str, Any]:
    """The mean of the subjects under each setting, as the arguments of `Curves`."""
    means: Means
    end = cohort.end
    if smooth := cohort.hazard.jumps is None:
        changes = cohort.sum(_changes, combine=_commonest)
        means = SmoothMeans.of(cohort, changes)
        times = listing(cohort.hazard, cohort.start, changes[0].index.to_numpy())
        times = times[times <= end]
    else:
        means = SteppedMeans.of(cohort)
        times = means.times
    curves = Standardized(means)
    if sampling is not None:
        beyond = np.minimum(times[-1] * 2 ** np.arange(0.125, 30, 0.125), end) if smooth else []
        curves = _sampled(curves, cohort, (times, beyond), sampling)
    group, time = each_with(cohort.n_curves, times)
    table = {"group": group, "time": time}
    if smooth:
        return {"table": table, "function": curves.values, "errors": curves, "end": end}
    return {"table": table | curves.values(group, time), "errors": curves, "end": end}


def _means(part: Part, times: list[FloatArray]) -> tuple[FloatArray, ...]:
    return tuple(part.shares @ part.survival(curve, at) for curve, at in enumerate(times))


def _influences(times: list[FloatArray], means: Sequence[FloatArray], part: Part) -> FloatArray:
    gaps = [part.survival(curve, at) - means[curve] for curve, at in enumerate(times)]
    return part.shares[:, None] * np.hstack(gaps)


def _sampled(
    curves: Standardized, cohort: Cohort, candidates: tuple[FloatArray, Any], sampling: Sampling
) -> Standardized:
    """The curves with the errors of sampling, at knots within follow-up and, if any, beyond it."""
    size = cohort.n_curves
    room = min(MOST_NUMBERS / cohort.census.n, 1600) / size
    count = int(np.clip(room, FEWEST_KNOTS, MOST_KNOTS))
    width = float(count * size)
    check_size(
        3 * width * (width + len(cohort.part.population.rows)),
        f"The standard errors of {size:,} standardized curves",
        'Give at= fewer values, or take the subjects as fixed with target="sample".',
    )
    knots, at, times = [], [], np.concatenate(candidates)
    for curve in range(size):
        risks = np.maximum.accumulate(1 - curves.means.survival(curve, times))
        chosen = np.flatnonzero(np.diff(risks, prepend=0) > 1e-7 * risks[-1])
        if len(chosen) > count:  # even in the risk, and three in four within follow-up
            followed = max(risks[len(candidates[0]) - 1], 1e-300)
            way = (3 * np.minimum(risks / followed, 1) + risks / risks[-1])[chosen]
            chosen = chosen[np.unique(np.searchsorted(way, np.linspace(0, way[-1], count + 1)[1:]))]
        at.append(times[chosen])
        knots.append(risks[chosen])
    influences = partial(_influences, at, cohort.sum(_means, at))
    cov, cross = sampling(influences, sum(map(len, at)))
    return replace(curves, knots=knots, cov=cov, cross=cross)
