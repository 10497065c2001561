"""The mean of many subjects' predicted curves, tabulated once so that it holds none of their rows.

With a baseline, the event times are divided into cells within which no subject's risk changes:
without terms that depend on time, a cell is a stratum. The mean curve depends on the steps only
through each cell's cumulative hazard (Gail and Byar, 1986; Zhang and others, 2007).
"""

from abc import abstractmethod
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple, Self

import numpy as np
from numpy.polynomial import chebyshev
from scipy import sparse

from survform.core.arrays import FloatArray, IntArray, row_blocks
from survform.core.errors import check_size
from survform.core.progress import progress
from survform.core.saving import saved, saved_as
from survform.core.segments import Segments
from survform.curves.runs import quotient
from survform.curves.uncertainty import Linearized
from survform.prediction.baseline import Baseline
from survform.prediction.hazard import Hazard, Subjects
from survform.prediction.paths import BLOCK, Paths, rounded_up
from survform.prediction.stepped import BaselineHazard, BaselineSubjects

Blocks = Iterable[tuple[Subjects, FloatArray]]  # some subjects, and their shares

# Subjects x times, up to which a mean of steps is taken at every event time; past that, between
# times that are spread evenly over the events, it is interpolated. Its standard error costs more.
EFFORT, ERROR_EFFORT, MOST_CELLS, FEWEST_TIMES, MOST_TIMES = 1e8, 4e7, 2**21, 48, 20_000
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

    @classmethod
    def of(cls, hazard: BaselineHazard, settings: Sequence[Paths]) -> Self:
        """The fewest cells in which nobody's risk changes."""
        events = hazard.baseline.times
        is_bound = np.full(len(events) + 1, hazard.continuous)
        is_bound[events.segments.bounds] = True
        for paths in settings:
            _, first, stop = hazard.ranges(paths)
            is_bound[first] = is_bound[stop] = True
        return cls(hazard.baseline, np.flatnonzero(is_bound))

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
    def of(cls, hazard: Hazard, settings: Sequence[Paths], shares: FloatArray, end: float) -> Self:
        """Average each setting's subjects, at every jump up to `end`."""
        assert hazard.jumps is not None
        start, times = settings[0].start, np.union1d(hazard.jumps, end)
        times = times[(rounded_up(times) >= start) & (times <= end) & np.isfinite(times)]
        times = times if len(times) else np.array([start])
        cells = Cells.of(hazard, settings) if isinstance(hazard, BaselineHazard) else None
        n_cells, size = 1 if cells is None else len(cells.bounds), len(hazard.cov)
        check_size(
            len(settings) * (20.0 * len(times) + max(MOST_CELLS, n_cells * FEWEST_TIMES) / 8),
            f"standardize() of {len(settings):,} curves at {len(times):,} event times",
            "Give at= fewer values.",
        )
        few = [_stand_ins(hazard, paths, shares) for paths in settings]
        n = max(len(shares if stand_ins is None else stand_ins[1]) for stand_ins in few)

        def blocks(k: int, errors: bool) -> Blocks:
            if (stand_ins := few[k]) is not None:
                return [stand_ins]
            return ((part, shares[at]) for at, part in hazard.blocks(settings[k], 1, errors))

        clock = _clock(hazard, settings[0], shares, times)
        cost = n * (1 + (size + hazard.pieces(settings[0])) / 20)
        fine = _spread(len(times), EFFORT / n if cells else np.inf)
        coarse = _spread(
            len(times), min(ERROR_EFFORT / cost, MOST_CELLS / n_cells) if cells else np.inf
        )
        curves = [average(blocks(k, True), times[coarse], size, cells) for k in range(len(few))]
        levels = [
            curve if len(fine) == len(coarse) else average(blocks(k, False), times[fine], 0)
            for k, curve in enumerate(curves)
        ]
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


def _stand_ins(hazard: Hazard, paths: Paths, shares: FloatArray) -> Any:
    if not isinstance(hazard, BaselineHazard) or hazard.design.timed or len(paths) < 700:
        return None
    return hazard.subjects(paths).condensed(shares)


def _clock(hazard: Hazard, paths: Paths, shares: FloatArray, times: FloatArray) -> FloatArray:
    """A rising scale of time on which the mean curve is nearly straight: the mean baseline."""
    if not isinstance(hazard, BaselineHazard):
        return times
    steps, events = hazard.baseline.hazard, hazard.baseline.times
    members = np.bincount(paths.stratum, shares[paths.subject], events.n_strata)
    strata = quotient(members, np.bincount(events.stratum, steps, events.n_strata))
    inside = (rounded_up(events.time) >= paths.start) & (events.time <= times[-1])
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
    def of(cls, hazard: Hazard, settings: Sequence[Paths], shares: FloatArray, end: float) -> Self:
        """Average each setting's subjects, up to `end`."""
        start, most = settings[0].start, int(np.clip(PANEL_EFFORT / len(shares), 30, 2000))
        edges = np.log(max(hazard.last, 2 * start)) + EDGES
        span = max(np.log(max(start, 1e-300)), edges[0]), min(np.log(end), edges[-1])
        panels = []
        for paths in settings:
            # A change of covariates bends the curve, so the commonest changes are edges too.
            changes, counts = np.unique(paths.exit[paths.exit > start], return_counts=True)
            common = np.log(changes[np.argsort(-counts, kind="stable")[:most]])
            blocks = [(part, shares[at]) for at, part in hazard.blocks(paths, 1, True)]
            own = np.unique(np.clip(np.concatenate([edges, common, span]), *span))
            function = partial(_in_log_time, blocks, len(hazard.cov))
            panels.append(Panels.fit(function, own, min(most, 200)))
        return cls(panels, hazard.cov)

    def _read(self, curve: int, times: FloatArray) -> FloatArray:
        return self.panels[curve](np.log(np.maximum(times, 1e-300)) if self.log_time else times)

    def survival(self, curve: int, times: FloatArray) -> FloatArray:
        survival = self._read(curve, times)[:, 0]
        return np.minimum(survival, 1) * (survival > 10 * TOLERANCE)

    def slopes(self, curve: int, times: FloatArray) -> FloatArray:
        return self._read(curve, times)[:, 1:]


def _in_log_time(blocks: Blocks, size: int, log_times: FloatArray) -> FloatArray:
    return np.column_stack(average(blocks, np.exp(log_times), size)[:2])
