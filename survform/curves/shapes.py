"""The two shapes of a curve, steps and smooth: values, crossing times and areas."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any, TypeAlias

import numpy as np

from survform.core.arrays import FloatArray, IntArray, sum_by
from survform.core.saving import saved
from survform.curves.steps import ROUNDING, Steps, each_with, take

Values: TypeAlias = dict[str, FloatArray]
CurveFunction: TypeAlias = Callable[[IntArray, FloatArray], Mapping[str, Any]]

AT_START = {"survival": 1.0, "se": 0.0, "cumhaz": 0.0, "cumhaz_se": 0.0}

# A curve this near to a level is at it; R's quantiles use the same.
FLAT = float(np.sqrt(np.finfo(float).eps))


def complete(given: Mapping[str, Any]) -> Values:
    """The four estimates, with H = -log S standing in for a missing pair."""
    values = {name: np.asarray(given[name], dtype=float) for name in AT_START if name in given}
    if "survival" not in values:
        values["survival"] = np.exp(-values["cumhaz"])
    survival = values["survival"]
    with np.errstate(divide="ignore", invalid="ignore"):
        if "se" not in values:
            values["se"] = survival * values.get("cumhaz_se", np.nan)
        if "cumhaz" not in values:
            values["cumhaz"] = 0 - np.log(survival)
        if "cumhaz_se" not in values:
            values["cumhaz_se"] = values["se"] / survival
    return values


@saved
@dataclass(frozen=True)
class Shape:
    """Right-continuous steps, which are 1 before their first row and known up to `end`."""

    steps: Steps
    start: float
    end: FloatArray

    def known(self, group: IntArray, time: Any) -> Any:
        """Whether each time is within follow-up, or its curve has already reached 0."""
        finished = self.steps["survival"][self.steps.last] == 0
        return (time - ROUNDING * np.abs(time) <= self.end[group]) | finished[group]

    def at(self, group: IntArray, time: FloatArray) -> Values:
        """The four estimates for each pair of a group and a time."""
        known = self.known(group, time)
        return {k: np.where(known, v, np.nan) for k, v in self.values(group, time).items()}

    def values(self, group: IntArray, time: FloatArray) -> Values:
        rows = self.steps.rows_at(group, time)
        return {name: take(self.steps[name], rows, first) for name, first in AT_START.items()}

    def crossing(self, line: Callable[[Values], FloatArray], level: float) -> FloatArray:
        """When a line (the curve or a limit) first falls to a level; mid-way if it rests there."""
        steps = self.steps
        height = line(steps.columns)
        reached = take(steps.time, steps.runs.first(height <= level + FLAT), np.nan)
        passed = take(steps.time, steps.runs.first(height < level - FLAT), np.nan)
        return (reached + np.where(np.isnan(passed), steps.time[steps.last], passed)) / 2

    def quadrature(self, tau: float) -> tuple[FloatArray, FloatArray]:
        """Times and weights whose weighted sum of S(t) is the area, but for a constant."""
        times = np.unique(self.steps.time[self.steps.time < tau])
        return times, np.diff(times, append=tau)

    def widths(self, tau: float) -> FloatArray:
        """For how long each row holds before tau."""
        until = np.minimum(self.steps.runs.following(self.steps.time, tau), tau)
        return np.maximum(until - self.steps.time, 0)

    def restricted_mean(self, tau: float) -> FloatArray:
        """The mean of min(T, tau): tau, less the area above the curve."""
        lost = self.widths(tau) * (1 - self.steps["survival"])
        return tau - sum_by(self.steps.group, lost, self.steps.size)


@saved
@dataclass(frozen=True)
class Smooth(Shape):
    """Continuous curves, whose table is only a grid to list and draw them on."""

    function: CurveFunction

    def values(self, group: IntArray, time: FloatArray) -> Values:
        values = {name: np.full(len(time), first) for name, first in AT_START.items()}
        begun = time > self.start
        if begun.any():
            inside = np.minimum(time, self.end[group])[begun]
            for name, column in complete(self.function(group[begun], inside)).items():
                values[name][begun] = column
        return values

    def _grid(self, until: float) -> FloatArray:
        """The table's times, with more that crowd towards the start, where a hazard may be wild."""
        shares = np.concatenate([2 ** -np.arange(0, 50, 0.5), np.linspace(0, 1, 33)])
        times = np.append(self.steps.time, self.start + (until - self.start) * shares)
        return np.unique(times[(times >= self.start) & (times <= until)])

    def crossing(self, line: Callable[[Values], FloatArray], level: float) -> FloatArray:
        size, reach = self.steps.size, self.steps.time.max()
        beyond = self.start + (reach - self.start) * 2 ** np.arange(0.25, 40, 0.25)
        grid = np.concatenate([self._grid(reach), beyond])
        group, time = each_with(size, grid)
        with np.errstate(all="ignore"):  # far beyond the data, a model may overflow
            below = (line(self.values(group, time)) <= level).reshape(size, -1)
        found = np.flatnonzero(below.any(axis=1))
        first = below.argmax(axis=1)[found]
        low, high = grid[np.maximum(first - 1, 0)], grid[first]
        for _ in range(52):
            middle = (low + high) / 2
            with np.errstate(all="ignore"):
                down = line(self.values(found, middle)) <= level
            low, high = np.where(down, low, middle), np.where(down, middle, high)
        result = np.full(size, np.nan)
        result[found] = high
        return result

    def quadrature(self, tau: float) -> tuple[FloatArray, FloatArray]:
        edges = self._grid(tau)
        nodes, weights = np.polynomial.legendre.leggauss(5)
        half = np.diff(edges)[:, None] / 2
        return (edges[:-1, None] + half * (nodes + 1)).ravel(), (half * weights).ravel()

    def restricted_mean(self, tau: float) -> FloatArray:
        times, weights = self.quadrature(tau)
        curves = (self.values(np.full(len(times), g), times) for g in range(self.steps.size))
        return self.start + np.array([values["survival"] @ weights for values in curves])
