"""Predictions for single subjects: at chosen times, as quantiles, or as whole curves."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from survform.core.arrays import FloatArray, IntArray, row_blocks
from survform.core.errors import check_size
from survform.core.saving import saved_as
from survform.curves.shapes import FLAT
from survform.curves.steps import each_with
from survform.curves.uncertainty import CurveErrors
from survform.prediction.hazard import Hazard, Subjects, Values
from survform.prediction.paths import BLOCK, Paths, rounded_up

LOG_RANGE = 128.0  # times are sought between the exponentials of minus and plus this
GRID_POINTS = 101  # at which smooth curves are listed and drawn
MOST_CHANGES = 200  # of the covariates, that are listed as well

# A quantity for some subjects, at each of the times or shares in a row.
Quantity = Callable[[Any, IntArray, FloatArray, bool], Values]


@np.errstate(all="ignore")
def evaluate(
    quantity: Quantity, hazard: Hazard, paths: Paths, at: FloatArray, errors: bool
) -> tuple[FloatArray, FloatArray | None]:
    """A quantity for every subject, and its standard error if wanted, a block at a time."""
    values = np.empty((len(paths), len(at)))
    se = np.empty_like(values) if errors else None
    for block, subjects in hazard.blocks(paths, len(at) * (1 + errors * len(hazard.cov)), errors):
        found = quantity(subjects, np.arange(len(subjects)), at[None], errors)
        values[block] = found.value
        if se is not None:
            se[block] = np.where(np.isfinite(found.value), found.se(hazard.cov), np.nan)
    return values, se


def cumhaz(subjects: Subjects, who: IntArray, times: FloatArray, errors: bool) -> Values:
    """The cumulative hazard; NaN where it is not known."""
    found = subjects.cumhaz(who, times, errors)
    return found._replace(value=np.where(subjects.known(who, times), found.value, np.nan))


def crossing(cumhaz: Callable[[FloatArray], FloatArray], level: Any, shape: Any) -> FloatArray:
    """When a continuous cumulative hazard reaches a level, by bisection; inf if it never does."""
    log_time = np.zeros(shape)
    for step in LOG_RANGE / 2.0 ** np.arange(1, 54):
        reached = cumhaz(np.exp(log_time))
        # A formula that breaks down does so in a far tail.
        late = np.where(np.isnan(reached), log_time > 0, reached >= level)
        log_time += np.where(late, -step, step)
    return np.where(log_time > LOG_RANGE - 1, np.inf, np.exp(log_time))


def quantile(
    hazard: Hazard, subjects: Subjects, who: IntArray, shares: FloatArray, errors: bool
) -> Values:
    """The time by which each share have had the event; NaN if that is past the curve's end."""
    end, shape = np.minimum(subjects.end, hazard.end)[who, None], (len(who), shares.shape[1])

    def height(times: FloatArray) -> FloatArray:
        return subjects.cumhaz(who, np.minimum(times, end), False).value

    if (jumps := hazard.jumps) is not None:
        # As for `Curves`: the middle of a stretch in which the curve rests at the level.
        jumps = jumps[np.isfinite(jumps)]
        reached, passed = (
            _first_jump(height, jumps, -np.log(1 - shares + slack), shape)
            for slack in (FLAT, -FLAT)
        )
        last = np.where(np.isfinite(end), end, jumps[-1:].sum())
        return Values((reached + np.where(np.isnan(passed), last, passed)) / 2, [])
    time = crossing(height, -np.log1p(-shares), shape)
    time[~subjects.known(who, time) | (time > end)] = np.nan
    if not errors:
        return Values(time, [])
    # H stays at its level, so its change by a parameter is made up by a change in time.
    later, earlier = (subjects.cumhaz(who, time * (1 + h), False).value for h in (1e-6, -1e-6))
    rate = (later - earlier) / (2e-6 * time)
    terms = subjects.cumhaz(who, time, True).terms
    return Values(time, [term._replace(slope=-term.slope / rate) for term in terms])


def _first_jump(
    height: Callable[[FloatArray], FloatArray], jumps: FloatArray, level: FloatArray, shape: Any
) -> FloatArray:
    """The first of the jumps at which the cumulative hazard has reached a level, or NaN."""
    times = np.append(jumps, np.nan)
    low, high = np.zeros(shape, dtype=np.intp), np.full(shape, len(jumps))
    for _ in range(len(jumps).bit_length()):
        middle = (low + high) // 2
        below = (low < high) & ~(height(jumps.take(middle, mode="clip")) >= level)
        low, high = np.where(below, middle + 1, low), np.where(below, high, middle)
    return times[low]


@saved_as("PredictedCurves")
@dataclass(frozen=True)
class SubjectCurves(CurveErrors):
    """Curves share the parameters, and the steps of a baseline if they share a stratum."""

    subjects: Subjects

    @np.errstate(all="ignore")
    def values(self, group: IntArray, time: FloatArray) -> dict[str, FloatArray]:
        """The estimates for pairs of a subject and a time."""
        subjects, (value, se) = self.subjects, np.empty((2, len(time)))
        for rows in row_blocks(len(time), len(subjects.cov), BLOCK):
            found = cumhaz(subjects, group[rows], time[rows, None], True)
            value[rows], se[rows] = found.value[:, 0], found.se(subjects.cov)[:, 0]
        se[np.isnan(value)] = np.nan
        survival = np.exp(-value)
        # An overflow leaves no doubt, but a product limit that reaches 0 has no standard error.
        certain = (survival == 0) & (np.isfinite(value) | ~np.isnan(se))
        return {"cumhaz": value, "cumhaz_se": se, "se": np.where(certain, 0, survival * se)}

    @np.errstate(all="ignore")
    def _curve(self, subject: int, times: FloatArray) -> tuple[FloatArray, FloatArray]:
        """A subject's survival at some times, and minus its gradient."""
        found = self.subjects.cumhaz(np.array([subject]), times[None], True)
        survival, gradient = np.exp(-found.value[0]), found.gradient(len(self.subjects.cov))[0]
        return survival, np.where(survival[:, None] == 0, 0, survival[:, None] * gradient)

    def covariance(self, first: int, second: int, times: FloatArray) -> FloatArray:
        (a, a_slope), (b, b_slope) = self._curve(first, times), self._curve(second, times)
        when, added = self.subjects.shared_noise(first, second)
        shared = np.append(0, np.cumsum(added))[np.searchsorted(when, rounded_up(times), "right")]
        return a * b * shared + ((a_slope @ self.subjects.cov) * b_slope).sum(axis=1)

    def sum_covariance(
        self, first: int, second: int, times: FloatArray, weights: FloatArray
    ) -> float:
        (a, a_slope), (b, b_slope) = self._curve(first, times), self._curve(second, times)
        when, added = self.subjects.shared_noise(first, second)
        at = np.searchsorted(rounded_up(times), when)
        for survival in (a, b):  # a step moves the curve at all later times
            added = added * np.append(np.cumsum((weights * survival)[::-1])[::-1], 0)[at]
        return float(added.sum() + weights @ a_slope @ self.subjects.cov @ (weights @ b_slope))


def listing(hazard: Hazard, start: float, exits: FloatArray) -> FloatArray:
    """The times at which smooth curves are listed: an even grid, and where covariates change."""
    last = hazard.last if hazard.last > start else 2 * start
    changes = np.unique(exits[exits < last])
    grid = np.linspace(start, last, GRID_POINTS)
    return np.union1d(grid, changes) if len(changes) <= MOST_CHANGES else grid


def whole_curves(hazard: Hazard, paths: Paths) -> dict[str, Any]:
    """Every subject's curve, as the arguments of `Curves`."""
    jumps, every = hazard.jumps, np.arange(len(paths))
    size = GRID_POINTS if jumps is None else len(jumps)
    check_size(
        len(paths) * (24.0 * size + 4 * hazard.pieces(paths) * len(hazard.cov)),
        f"The whole curves of {len(paths):,} rows",
        'Use predict(newdata, which="survival", times=...) or which="quantile" for many rows.',
    )
    curves, end = SubjectCurves(hazard.subjects(paths)), np.minimum(paths.end, hazard.end)
    if (steps := curves.subjects.steps()) is None:
        group, time = each_with(len(paths), listing(hazard, paths.start, paths.exit))
        more = paths.begin  # where a curve leaves 1
    else:
        group, time = steps
        bare = np.bincount(group[time <= end[group]], minlength=len(paths)) == 0
        # One more row carries a curve to its end, or stands for a curve that has no steps.
        more = np.where(np.isfinite(end), end, np.where(bare, paths.start, np.inf))
    listed = time <= end[group]
    group, time = np.append(group[listed], every), np.append(time[listed], more)
    order = np.lexsort((time, group))
    group, time = group[order], time[order]
    new = np.append(True, (np.diff(group) > 0) | (time[1:] > time[:-1])) & np.isfinite(time)
    table = {"group": group[new], "time": time[new]}
    if steps is None:
        return {"table": table, "function": curves.values, "errors": curves, "end": end}
    return {"table": table | curves.values(group[new], time[new]), "errors": curves, "end": end}
