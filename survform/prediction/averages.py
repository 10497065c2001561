"""The mean of many subjects' predicted curves, tabulated once so that it holds none of their rows.

With a baseline, the event times are divided into cells within which no subject's risk changes:
without terms that depend on time, a cell is a stratum. The mean curve depends on the steps only
through each cell's cumulative hazard (Gail and Byar, 1986; Zhang and others, 2007).
"""

from abc import abstractmethod
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple, Self, cast

import numpy as np
import pandas as pd
from numpy.polynomial import chebyshev
from scipy import sparse

from survform.core.arrays import BoolArray, FloatArray, IntArray, row_blocks, sum_by
from survform.core.errors import check_size
from survform.core.parallel.partitions import add
from survform.core.parallel.progress import progress
from survform.core.saving import saved, saved_as
from survform.core.segments import Segments
from survform.curves.runs import quotient
from survform.curves.uncertainty import Linearized
from survform.prediction.baseline import Baseline
from survform.prediction.cohort import Cohort, Part
from survform.prediction.hazard import Subjects
from survform.prediction.paths import BLOCK, rounded_up
from survform.prediction.stepped import NODES as NODES_OF_RISK
from survform.prediction.stepped import BaselineHazard, BaselineSubjects

Blocks = Iterable[tuple[Subjects, FloatArray]]  # some subjects, and their shares

# Subjects x times, up to which a mean of steps is taken at every event time; past that, between
# times that are spread evenly over the events, it is interpolated. Its standard error costs more.
EFFORT, ERROR_EFFORT, MOST_CELLS, FEWEST_TIMES, MOST_TIMES = 1e8, 4e7, 2**21, 48, 20_000
FEWEST_CONDENSED = 700  # subjects, for stand-ins to be worth finding
NODES, TOLERANCE = 18, 1e-10
PANEL_EFFORT = 2e6  # subjects x panels, beyond which a panel may hold a few subjects' changes
# The first panels' edges, in log time from the end of follow-up.
EDGES = np.array([-128, -32, -12, -6, -3, -1.5, 0, 1.5, 3, 6, 12, 32, 128])


class Means(Linearized):
    """The mean curves of one population under several settings, with its covariates held fixed."""

    @abstractmethod
    def survival(self, curve: int, times: FloatArray) -> FloatArray:
        """One of the curves."""


@dataclass(frozen=True)
class Cells:
    """Cell c holds the event times numbered bounds[c] <= k < bounds[c + 1]."""

    baseline: Baseline
    bounds: IntArray

    @property
    def strata(self) -> IntArray:
        """The stratum of each cell."""
        return self.baseline.times.stratum[self.bounds[:-1]]

    def variance(self, times: FloatArray) -> FloatArray:
        """That of each cell's steps up to each of the times, of shape (cells, times)."""
        first, stop, stratum = self.bounds[:-1, None], self.bounds[1:, None], self.strata[:, None]
        high = np.clip(self.baseline.reached(rounded_up(times)[None], stratum), first, stop)
        running = self.baseline.cumulative_errors[0]
        return running[high + stratum] - running[first + stratum]

    def add_changes(
        self, total: FloatArray, subjects: BaselineSubjects, who: slice, alive: FloatArray
    ) -> None:
        """Add how much the sum of risk x `alive` changes from one cell of a stratum to the next."""
        own = slice(subjects.runs.bounds[who.start], subjects.runs.bounds[who.stop])
        cell = np.searchsorted(self.bounds, [subjects.first[own], subjects.stop[own]])
        strata, risk = np.append(self.strata, -1), np.nan_to_num(subjects.risk[own], posinf=0)
        change = np.append(risk, -risk * (strata[cell[1]] == strata[cell[0]]))
        used, place = np.unique(np.minimum(cell.ravel(), len(total) - 1), return_inverse=True)
        places = place, np.tile(subjects.subject[own] - who.start, 2)
        total[used] += sparse.csr_array((change, places), (len(used), len(alive))) @ alive


@saved_as("MeanCurve")
class Average(NamedTuple):
    """A mean curve, its gradient in the parameters, and minus that in each cell's hazard."""

    survival: FloatArray  # (times,)
    gradient: FloatArray  # (times, parameters)
    loading: FloatArray  # (cells, times)


@np.errstate(all="ignore")  # an infinite risk has survival 0, and no error
def average(blocks: Blocks, times: FloatArray, size: int, cells: Cells | None = None) -> Average:
    """The mean at some times, with its derivatives by `size` parameters: all of them, or none."""
    dead, gradient = np.zeros(len(times)), np.zeros((len(times), size))
    loading = np.zeros((0 if cells is None else len(cells.bounds) - 1, len(times)))
    for subjects, shares in progress(blocks, "Averaging"):
        for who in row_blocks(len(subjects), len(times), BLOCK // 4):
            found = subjects.cumhaz(np.arange(who.start, who.stop), times[None], size > 0)
            alive = np.exp(-found.value)
            alive[np.isnan(alive)] = 0  # left out, or an overflow far in the tail
            dead += shares[who] @ (1 - alive)
            alive *= shares[who, None]
            gradient -= found.total_gradient(alive, size)
            if cells is not None and isinstance(subjects, BaselineSubjects):
                cells.add_changes(loading, subjects, who, alive)
    if cells is not None:
        loading = Segments.of(cells.strata, cells.baseline.times.n_strata).cumsum(loading)
    return Average(np.clip(1 - dead, 0, 1), gradient, loading)


def _averages(
    part: Part, curves: Iterable[int], times: FloatArray, size: int, cells: Cells | None = None
) -> tuple[Average, ...]:
    """What some subjects add to some of the mean curves."""
    hazard, shares = part.hazard, part.shares
    blocks = (hazard.blocks(part.paths(curve), 1, size > 0) for curve in curves)
    return tuple(average(((s, shares[at]) for at, s in b), times, size, cells) for b in blocks)


def _pooled(parts: Sequence[tuple[Average, ...]]) -> tuple[Average, ...]:
    """It is their risks, 1 - S, that add."""
    risks = add([tuple(a._replace(survival=1 - a.survival) for a in part) for part in parts])
    return tuple(a._replace(survival=np.maximum(1 - a.survival, 0)) for a in risks)


class Spread(NamedTuple):
    """How subjects lie on a baseline."""

    pieces: float  # of all, under the first setting
    members: FloatArray  # the share of each stratum, likewise
    is_bound: BoolArray  # the event times at which somebody's risk changes
    panels: list[IntArray]  # under each setting, if stand-ins may take the subjects' place

    @classmethod
    def of(cls, part: Part, condense: bool) -> Self:
        """That of one part."""
        hazard, first = cast(BaselineHazard, part.hazard), part.paths(0)
        events = hazard.baseline.times
        is_bound = np.full(len(events) + 1, hazard.continuous)
        is_bound[events.segments.bounds] = True
        for paths in part.every:
            is_bound[np.concatenate(hazard.ranges(paths)[1:])] = True
        return cls(
            hazard.pieces(first) * len(first),
            sum_by(first.stratum, part.shares[first.subject], events.n_strata),
            is_bound,
            [np.unique(hazard.subjects(paths).panels()[0]) for paths in part.every if condense],
        )

    @classmethod
    def combine(cls, parts: Sequence[Self]) -> Self:
        """That of all the parts."""
        each = zip(*(part.panels for part in parts), strict=True)
        pieces, members, is_bound = add([part[:3] for part in parts])
        return cls(pieces, members, is_bound, [np.unique(np.concatenate(p)) for p in each])


def _moments(part: Part, panels: dict[int, IntArray]) -> tuple[FloatArray, ...]:
    subjects = cast(BaselineHazard, part.hazard).subjects
    return tuple(subjects(part.paths(k)).moments(part.shares, own) for k, own in panels.items())


@saved
@dataclass(frozen=True)
class SteppedMeans(Means):
    """Mean curves that fall at `times`.

    Attributes
    ----------
    levels : array (curves, times)
    place : array (times,)
        Where each time lies among those of `curves` and `variance`, which may be fewer.
    curves : list of Average
    variance : array (cells, some times)
    """

    times: FloatArray
    levels: FloatArray
    place: FloatArray
    curves: list[Average]
    variance: FloatArray
    cov: FloatArray

    @classmethod
    def of(cls, cohort: Cohort) -> Self:
        """Average each setting's subjects, at every jump up to the cohort's end."""
        hazard, start, end, n = cohort.hazard, cohort.start, cohort.end, cohort.census.n
        assert hazard.jumps is not None
        times, every = np.union1d(hazard.jumps, end), range(cohort.n_curves)
        times = times[(rounded_up(times) >= start) & (times <= end) & np.isfinite(times)]
        times = times if len(times) else np.array([start])
        cells, clock, size = None, times, len(hazard.cov)
        fine = coarse = _spread(len(times), np.inf)
        panels: dict[int, IntArray] = {}
        if isinstance(hazard, BaselineHazard):
            condense = not hazard.design.timed and n >= FEWEST_CONDENSED
            spread = cohort.sum(Spread.of, condense, combine=Spread.combine)
            cells = Cells(hazard.baseline, np.flatnonzero(spread.is_bound))
            clock = _clock(hazard.baseline, spread.members, start, times)
            panels = {
                k: own for k, own in enumerate(spread.panels) if len(own) * NODES_OF_RISK <= n / 2
            }
            most = max(len(panels[k]) * NODES_OF_RISK if k in panels else n for k in every) or 1
            cost = most * (1 + (size + spread.pieces / n) / 20)
            fine = _spread(len(times), EFFORT / most)
            coarse = _spread(len(times), min(ERROR_EFFORT / cost, MOST_CELLS / len(cells.bounds)))
        n_cells = 1 if cells is None else len(cells.bounds)
        check_size(
            len(every) * (20.0 * len(times) + max(MOST_CELLS, n_cells * FEWEST_TIMES) / 8),
            f"standardize() of {len(every):,} curves at {len(times):,} event times",
            "Give at= fewer values.",
        )
        sums = cohort.sum(_moments, panels) if panels else ()
        few = {
            k: cast(BaselineHazard, hazard).stand_ins(panels[k], own)
            for k, own in zip(panels, sums, strict=True)
        }

        def averages(*args: Any) -> list[Average]:
            rest = [k for k in every if k not in few]
            others = iter(cohort.sum(_averages, rest, *args, combine=_pooled) if rest else ())
            return [average([few[k]], *args) if k in few else next(others) for k in every]

        curves = averages(times[coarse], size, cells)
        levels = curves if len(fine) == len(coarse) else averages(times[fine], 0)
        return cls(
            times,
            np.array([_between(clock, fine, level.survival) for level in levels]),
            _between(clock, coarse, np.arange(len(coarse), dtype=float)),
            curves,
            np.zeros((0, len(coarse))) if cells is None else cells.variance(times[coarse]),
            hazard.cov,
        )

    def _rows(self, times: FloatArray) -> IntArray:
        return np.searchsorted(self.times, rounded_up(times), "right") - 1

    def _mixing(self, times: FloatArray) -> sparse.csr_array:
        """The matrix that takes values at the times of `curves` to any times."""
        rows, size = self._rows(times), self.variance.shape[1]
        low, part = np.divmod(self.place[rows], 1)
        columns = np.minimum(np.column_stack([low, low + 1]).astype(np.intp), size - 1)
        weights = np.column_stack([1 - part, part]) * (rows >= 0)[:, None]
        places = weights.ravel(), columns.ravel(), 2 * np.arange(len(rows) + 1)
        return sparse.csr_array(places, shape=(len(rows), size))

    def survival(self, curve: int, times: FloatArray) -> FloatArray:
        return np.append(self.levels[curve], 1)[self._rows(times)]

    def slopes(self, curve: int, times: FloatArray) -> FloatArray:
        return self._mixing(times) @ self.curves[curve].gradient

    def covariance(self, first: int, second: int, times: FloatArray) -> FloatArray:
        a, b = self.curves[first], self.curves[second]
        steps = np.einsum("ct,ct,ct->t", a.loading, b.loading, self.variance)
        return self._mixing(times) @ (steps + ((a.gradient @ self.cov) * b.gradient).sum(axis=1))

    def sum_covariance(
        self, first: int, second: int, times: FloatArray, weights: FloatArray
    ) -> float:
        own, added = weights @ self._mixing(times), np.diff(self.variance, prepend=0)
        for curve in (first, second):  # a step moves the curve at all later times
            added *= np.cumsum((self.curves[curve].loading * own)[:, ::-1], axis=1)[:, ::-1]
        return float(added.sum()) + super().sum_covariance(first, second, times, weights)


def _clock(baseline: Baseline, members: FloatArray, start: float, times: FloatArray) -> FloatArray:
    """A rising scale of time on which the mean curve is nearly straight: the mean baseline."""
    steps, events = baseline.hazard, baseline.times
    strata = quotient(members, np.bincount(events.stratum, steps, events.n_strata))
    inside = (rounded_up(events.time) >= start) & (events.time <= times[-1])
    at = np.searchsorted(times, events.time[inside])
    return np.cumsum(np.bincount(at, (steps * strata[events.stratum])[inside], len(times)) + 1e-12)


def _spread(size: int, count: float) -> IntArray:
    """About `count` positions, the first and the last among them; closer together early on."""
    if size <= (count := np.clip(count, FEWEST_TIMES, MOST_TIMES)):
        return np.arange(size)
    return np.unique(np.rint(np.linspace(0, 1, int(count)) ** 1.3 * (size - 1))).astype(np.intp)


def _between(clock: FloatArray, known: IntArray, values: FloatArray) -> FloatArray:
    return values if len(known) == len(clock) else np.interp(clock, clock[known], values)


@saved
@dataclass(frozen=True)
class Panels:
    """Functions as piecewise Chebyshev series; `series` has the shape (panels, nodes, functions)."""

    low: FloatArray
    high: FloatArray
    series: FloatArray

    @classmethod
    def fit(
        cls, function: Callable[[FloatArray], FloatArray], edges: FloatArray, most: int
    ) -> Self:
        """Halve panels until their last coefficients are negligible, or `most` are still rough."""
        nodes = chebyshev.chebpts1(NODES)
        to_series = np.linalg.inv(chebyshev.chebvander(nodes, NODES - 1))
        low, high, size, done = edges[:-1], edges[1:], 0.0, []
        while len(low):
            points = low[:, None] + (high - low)[:, None] * (nodes + 1) / 2
            series = to_series @ function(points.ravel()).reshape(len(low), NODES, -1)
            size = np.maximum(size, np.abs(series).max(axis=(0, 1)))
            rough = (np.abs(series[:, -2:]) > TOLERANCE * size).any(axis=(1, 2))
            rough &= (high - low > 1e-7) & (rough.sum() < most)
            done.append((low[~rough], high[~rough], series[~rough]))
            middle = (low + high)[rough] / 2
            low, high = np.append(low[rough], middle), np.append(middle, high[rough])
        low, high, series = map(np.concatenate, zip(*done, strict=True))
        order = np.argsort(low)
        return cls(low[order], high[order], series[order])

    def __call__(self, points: FloatArray) -> FloatArray:
        points = np.clip(points, self.low[0], self.high[-1])
        panel = np.minimum(np.searchsorted(self.high, points), len(self.high) - 1)
        within = 2 * (points - self.low[panel]) / (self.high - self.low)[panel] - 1
        terms = chebyshev.chebvander(within, self.series.shape[1] - 1)
        return np.einsum("ij,ijk->ik", terms, self.series[panel])


@saved
@dataclass(frozen=True)
class SmoothMeans(Means):
    """Continuous mean curves, each with its gradient as `Panels` in log time, or else in time."""

    panels: list[Panels]
    cov: FloatArray
    log_time: bool = True

    @classmethod
    def of(cls, cohort: Cohort, changes: Sequence[pd.Series]) -> Self:
        """Average each setting's subjects; `changes` counts the times at which their covariates do."""
        hazard, start = cohort.hazard, cohort.start
        most = int(np.clip(PANEL_EFFORT / cohort.census.n, 30, 2000))
        edges = np.log(max(hazard.last, 2 * start)) + EDGES
        span = max(np.log(max(start, 1e-300)), edges[0]), min(np.log(cohort.end), edges[-1])
        panels = []
        for curve, counts in enumerate(changes):
            # A change of covariates bends the curve, so the commonest changes are edges too.
            common = np.log(counts[counts.index > start].nlargest(most).index.to_numpy())
            own = np.unique(np.clip(np.concatenate([edges, common, span]), *span))
            panels.append(Panels.fit(partial(_in_log_time, cohort, curve), own, min(most, 200)))
        return cls(panels, hazard.cov)

    def _read(self, curve: int, times: FloatArray) -> FloatArray:
        return self.panels[curve](np.log(np.maximum(times, 1e-300)) if self.log_time else times)

    def survival(self, curve: int, times: FloatArray) -> FloatArray:
        survival = self._read(curve, times)[:, 0]
        return np.minimum(survival, 1) * (survival > 10 * TOLERANCE)

    def slopes(self, curve: int, times: FloatArray) -> FloatArray:
        return self._read(curve, times)[:, 1:]


def _in_log_time(cohort: Cohort, curve: int, log_times: FloatArray) -> FloatArray:
    size = len(cohort.hazard.cov)
    [mean] = cohort.sum(_averages, [curve], np.exp(log_times), size, combine=_pooled)
    return np.column_stack(mean[:2])
