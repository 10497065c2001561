"""A cumulative hazard that jumps: a baseline of steps times exp(x'b), or a jump for each interval.

With a baseline, the variance of a cumulative hazard has two parts (Tsiatis, 1981): the sum of
risk^2 times each step's own variance, and g' cov g for its gradient g in the parameters.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from numpy.polynomial import chebyshev
from scipy import sparse

from survform.core.arrays import FloatArray, IntArray, expand, row_blocks
from survform.core.errors import SurvformError, warn
from survform.core.saving import saved
from survform.formula.prepare import apply_design
from survform.prediction.baseline import Baseline
from survform.prediction.hazard import Hazard, Subjects, Term, Values, padded, within
from survform.prediction.paths import BLOCK, Episodes, Paths, Spans, rounded_up

# Survival is so smooth in the log risk that this many points interpolate a unit of it to 1e-11.
NODES = 14


@saved
@dataclass(frozen=True)
class JumpSubjects(Subjects):
    """A piece is one jump at `time`. Its row of `gain` has the size, and then the gradient."""

    time: FloatArray
    gain: FloatArray

    @cached_property
    def _running(self) -> FloatArray:
        return padded(self.runs.cumsum(self.gain))

    def steps(self) -> tuple[IntArray, FloatArray]:
        finite = np.isfinite(self.time)
        return self.subject[finite], self.time[finite]

    def cumhaz(self, who: IntArray, times: FloatArray, errors: bool) -> Values:
        times = rounded_up(times)
        piece = self.piece(who, times, self.time)
        piece = np.where(padded(self.time)[piece] <= times, piece, len(self.time))
        terms = [Term(1.0, self._running[:, 1:], piece)] * errors
        return Values(self._running[:, 0][piece], terms)


@saved
@dataclass(frozen=True)
class BaselineSubjects(Subjects):
    """A piece covers the baseline's event times numbered first <= k < stop, one at least.

    Its `x` is less the baseline's means, and its `risk` multiplies the baseline's steps.
    """

    baseline: Baseline
    first: IntArray
    stop: IntArray
    x: FloatArray
    risk: FloatArray

    @cached_property
    def _pieces(self) -> tuple[Any, ...]:
        """The stratum, first, stop and risk of each, padded."""
        stratum = self.baseline.times.stratum[self.first]
        return padded(stratum), padded(self.first), padded(self.stop), padded(self.risk)

    def _gain(self, running: FloatArray, scale: FloatArray) -> FloatArray:
        """What each whole piece adds of one of the baseline's running sums."""
        stratum = self._pieces[0][:-1]
        return ((running[self.stop + stratum] - running[self.first + stratum]).T * scale).T

    @cached_property
    def _base(self) -> FloatArray:
        return padded(self.before(self._gain(self.baseline.cumulative, self.risk)))

    @cached_property
    def _base_errors(self) -> tuple[FloatArray, FloatArray, FloatArray]:
        """Before each piece: the steps' variance, and the gradient. Then x, padded."""
        baseline, low = self.baseline, self.first + self._pieces[0][:-1]
        variance, slopes = baseline.cumulative_errors
        gain = -self._gain(slopes, self.risk)
        gain[:, : self.x.shape[1]] += self._gain(baseline.cumulative, self.risk)[:, None] * self.x
        gradient = self.before(gain) + self.risk[:, None] * slopes[low]
        noise = self.before(self._gain(variance, self.risk**2))
        return padded(noise), padded(gradient), padded(self.x)

    @np.errstate(invalid="ignore", over="ignore")
    def cumhaz(self, who: IntArray, times: FloatArray, errors: bool) -> Values:
        baseline, times = self.baseline, rounded_up(times)
        piece = self.piece(who, times, baseline.times.time[self.first])
        stratum, first, stop, risk = (values[piece] for values in self._pieces)
        low, high = (
            first + stratum,
            np.clip(baseline.reached(times, stratum), first, stop) + stratum,
        )
        begun = high > low
        own = np.where(begun, risk * (baseline.cumulative[high] - baseline.cumulative[low]), 0)
        value = self._base[piece] + own
        if not errors:
            return Values(value, [])
        (variance, slopes), (noise, gradient, x) = baseline.cumulative_errors, self._base_errors
        terms = [
            Term(own, x, piece, slice(0, x.shape[1])),
            Term(begun * 1.0, gradient, piece),
            Term(np.where(begun, -risk, 0), slopes, high),
        ]
        own_noise = np.where(begun, risk**2 * (variance[high] - variance[low]), 0)
        return Values(value, terms, noise[piece] + own_noise)

    def _steps(self, pieces: slice) -> tuple[IntArray, IntArray]:
        """The piece, and the number of the event time, of each step in some pieces."""
        owner, step = expand(self.stop[pieces] - self.first[pieces])
        return owner + pieces.start, self.first[pieces][owner] + step

    def steps(self) -> tuple[IntArray, FloatArray]:
        piece, step = self._steps(slice(0, len(self.subject)))
        return self.subject[piece], self.baseline.times.time[step]

    def shared_noise(self, first: int, second: int) -> tuple[FloatArray, FloatArray]:
        (a, own), (b, other) = (
            self._steps(slice(*self.runs.bounds[k : k + 2])) for k in (first, second)
        )
        _, i, j = np.intersect1d(own, other, assume_unique=True, return_indices=True)
        i, j = np.sort(i), j[np.argsort(i)]
        variance = np.nan_to_num(self.baseline.variance[own[i]])  # NaN where S falls to 0
        return self.baseline.times.time[own[i]], self.risk[a[i]] * self.risk[b[j]] * variance

    def panels(self) -> tuple[IntArray, FloatArray]:
        """A number for each piece's event times and unit of log risk, and its place in that unit."""
        unit, inside = np.divmod(np.log(np.clip(self.risk, 1e-300, 1e300)), 1)
        span = self.first * (len(self.baseline.times) + 1) + self.stop
        return span * 2048 + unit.astype(np.intp) + 1024, inside

    def moments(self, shares: FloatArray, panels: IntArray) -> FloatArray:
        """In each of these panels, the sums of share x (1, x) x each Chebyshev polynomial."""
        keys, inside = self.panels()
        panel = np.searchsorted(panels, keys)
        sums = np.zeros((NODES, len(panels), self.x.shape[1] + 1))
        for rows in row_blocks(len(panel), NODES, BLOCK):
            terms = np.column_stack([np.ones(rows.stop - rows.start), self.x[rows]])
            terms *= shares[self.subject[rows], None]
            bins = (panel[rows], np.arange(len(terms) + 1))
            for j, value in enumerate(chebyshev.chebvander(2 * inside[rows] - 1, NODES - 1).T):
                sums[j] += sparse.csc_array((value, *bins), (len(panels), len(terms))) @ terms
        return sums


@dataclass(frozen=True)
class BaselineHazard(Hazard):
    """A baseline times exp(x'beta + offset)."""

    baseline: Baseline
    beta: FloatArray

    @property
    def jumps(self) -> FloatArray:
        return np.unique(self.baseline.times.time)

    @property
    def continuous(self) -> bool:
        """Whether tt() or since() changes the covariates at every event time."""
        return any(self.design.continuous)

    def pieces(self, paths: Paths) -> float:
        times = self.baseline.times
        return super().pieces(paths) + self.continuous * np.diff(times.segments.bounds).max()

    def starts(self, times: FloatArray) -> FloatArray:
        if times.max() > self.end:
            raise SurvformError(
                f"start_time={times.max():g} must not be past the last follow-up, {self.end:g}."
            )
        return np.maximum(times, self.start)

    def episodes(self, newdata: Any, strata: bool, spans: Spans | None) -> Episodes:
        origin = self.start if self.start < 0 else -np.inf  # from 0, that instant included
        sample = apply_design(self.design, newdata, strata=strata, until=self.end, entry=origin)
        assert sample.times.entry is not None
        return within(Episodes(sample, sample.rows, sample.times.entry, sample.times.exit), spans)

    def observed(self, episodes: Episodes, stratum: IntArray) -> Episodes:
        return episodes._replace(exit=np.minimum(episodes.exit, self.baseline.ends[stratum]))

    def check_gaps(self, spans: Spans) -> None:
        if len(spans.broken):
            raise SurvformError(spans.complaint(spans.broken))

    def paths(self, *args: Any, **options: Any) -> Paths:
        """With a warning where a stratum is first entered after events in others."""
        paths, opening = super().paths(*args, **options), self.baseline.opening
        if opening is None or opening.max() == self.start:
            return paths
        opening = opening[paths.stratum]
        unseen = [paths.entry, np.minimum(paths.exit, opening)]
        before, after = np.searchsorted(self.jumps, unseen, "right")
        followed = paths.exit <= paths.end[paths.subject]
        if len(late := opening[(after > before) & (opening > self.start) & followed]):
            warn(
                f"Some strata have nobody at risk until as late as time {late.max():g}. As in R, "
                "their hazard counts as 0 until they do, which overstates survival. Use start_time= "
                "to start where all are followed."
            )
        return paths

    def ranges(self, paths: Paths) -> tuple[IntArray, IntArray, IntArray]:
        """The episodes that hold event times, and the numbers first <= k < stop of those."""
        first, stop = (
            self.baseline.times.after(t, paths.stratum) for t in (paths.entry, paths.exit)
        )
        rows = np.flatnonzero((first < stop) & (paths.exit <= paths.end[paths.subject]))
        return rows, first[rows], stop[rows]

    def stand_ins(self, panels: IntArray, sums: FloatArray) -> tuple[BaselineSubjects, FloatArray]:
        """A few subjects, with their shares, from the `moments` of many who each have one piece.

        They lie at Chebyshev nodes in each unit of log risk, and so have the same mean curve.
        """
        span, unit = np.divmod(panels, 2048)
        first, stop = np.divmod(np.tile(span, NODES), len(self.baseline.times) + 1)
        nodes = chebyshev.chebpts1(NODES)
        weights = np.tensordot(np.linalg.inv(chebyshev.chebvander(nodes, NODES - 1)).T, sums, 1)
        weights = weights.reshape(-1, sums.shape[2])
        share = np.where(weights[:, 0] == 0, 1e-300, weights[:, 0])
        x, risk = weights[:, 1:] / share[:, None], np.exp(unit - 1024 + (nodes[:, None] + 1) / 2)
        own = np.arange(len(first)), np.full(len(first), self.end), self.cov
        return BaselineSubjects(*own, self.baseline, first, stop, x, risk.ravel()), share

    def subjects(self, paths: Paths) -> BaselineSubjects:
        sample, baseline, (rows, first, stop) = paths.sample, self.baseline, self.ranges(paths)
        if self.continuous:
            owner, step = expand(stop - first)
            rows, first = rows[owner], first[owner] + step
            stop = first + 1
        x, stratum = sample.exog[rows], paths.stratum[rows]
        if self.continuous and len(rows):
            x[:, self.design.continuous] = sample.continuous_at(rows, baseline.times.time[first])
        x -= baseline.means[stratum]
        offset = 0 if sample.offset is None else sample.offset[rows]
        log_risk = x @ self.beta + offset - baseline.shift[stratum]
        with np.errstate(over="ignore"):
            risk = np.exp(log_risk)
        own = paths.subject[rows], paths.end, self.cov
        return BaselineSubjects(*own, baseline, first, stop, x, risk)
