"""Lin, Wei and Ying's (1993) checks: cumulative residuals, against paths simulated under the model.

A simulated path multiplies each independent part of the data by a normal deviate, and then takes
away what the baseline and the coefficients would absorb were they estimated again.

A path with very many points is simulated at a few thousand of them, and compared with the observed
path at the same ones. So the test keeps its size, and each simulation's sums stay in the cache.
"""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from survform.core.arrays import FloatArray, IntArray, row_blocks
from survform.core.errors import SurvformError, check_option, check_size
from survform.core.linalg import inverse
from survform.core.parallel.progress import progress
from survform.core.parallel.threads import in_order
from survform.core.risksets import Scatter
from survform.core.segments import Segments
from survform.cox.diagnostics.cumulative_residuals_results import Assessment, Process
from survform.cox.diagnostics.residual_process import (
    LARGE_BLOCK,
    expected_by_time,
    expected_slope,
    linear_predictor,
    over_rows,
    over_times,
    require_simple_ties,
    require_terms,
    schoenfeld,
)
from survform.cox.likelihood import RiskSetSums
from survform.cox.record import CoxFit
from survform.curves.reading import time_label
from survform.formula.sample.sample import Sample

KEPT_PATHS, KEPT_POINTS = 20, 1000
GRID = 5000  # the most points at which a path is simulated
BLOCK, FEWEST = 2**19, 8  # rows x simulations at once; but enough simulations to fill a cache line


class Axis:
    """Running sums along a variable, read at its distinct values or at some `points` among them."""

    def __init__(self, values: FloatArray, points: FloatArray | None = None) -> None:
        if points is None:
            self.values, position = np.unique(values, return_inverse=True)
        else:
            self.values, position = points, np.searchsorted(points, values)
        self._scatter, self._ones = Scatter(position, len(self.values)), np.ones(len(values))

    def cumulate(self, terms: FloatArray, weights: FloatArray | None = None) -> FloatArray:
        """For each column, the weighted sum of the terms at or below each value."""
        sums = self._scatter(self._ones if weights is None else weights, terms)
        return Segments(np.array([0, len(sums)])).cumsum(sums, out=sums)

    def grid(self, expected: FloatArray) -> IntArray:
        """The points to simulate: all, or if they are many, at even steps of the expected events."""
        if len(self.values) <= GRID:
            return np.arange(len(self.values))
        grown = np.cumsum(self._scatter(expected))
        even = np.searchsorted(grown, np.linspace(0, grown[-1], GRID, endpoint=False)[1:])
        return np.union1d(even, len(grown) - 1)

    def shown(self, observed: FloatArray) -> IntArray:
        """The points that a plot needs: an even sample, and the peak."""
        even = np.linspace(0, len(observed) - 1, min(KEPT_POINTS, len(observed))).astype(np.intp)
        return np.union1d(even, np.abs(observed).argmax())


@dataclass(frozen=True)
class Processes:
    """The paths of a fit's residuals, as linear functions of a multiplier for each row.

    With `robust` a multiplier acts on the row's whole martingale, and else on its event alone.
    The scores are read at `times`, by default at every event time.
    """

    state: RiskSetSums
    cov: FloatArray
    forms: list[Axis]
    robust: bool
    times: FloatArray | None = None

    @cached_property
    def clock(self) -> Axis:
        return Axis(self.state.likelihood.sets.times.time, self.times)

    @cached_property
    def _events(self) -> tuple[IntArray, Axis, FloatArray]:
        """The rows of the events, their times, and their weighted Schoenfeld residuals."""
        model, (rows, at, residuals) = self.state.likelihood, schoenfeld(self.state)
        weighted = np.asfortranarray(residuals * model.observed[rows, None])
        return rows, Axis(model.sets.times.time[at], self.times), weighted

    @cached_property
    def _means(self) -> tuple[FloatArray, FloatArray]:
        return self.state.steps.hazard_mean, self.state.steps.efron_correction_mean

    @cached_property
    def _martingale(self) -> FloatArray:
        model = self.state.likelihood
        return model.observed - model.weighted(self.state.expected())

    @cached_property
    def _slope(self) -> FloatArray:
        """The derivative in beta of each row's weighted expected events."""
        return self.state.likelihood.weighted(expected_slope(self.state).T).T

    def _compensator(self, j: int, values: FloatArray, sums: Any) -> FloatArray:
        """By time: the sum over rows of `values` x expected events x (column j less its mean)."""
        hazard_mean, efron_correction_mean = self._means
        own = expected_by_time(self.state, values * self.state.likelihood.x[:, [j]])
        return own - hazard_mean[:, [j]] * sums[0] + efron_correction_mean[:, [j]] * sums[1]

    @cached_property
    def _information(self) -> list[FloatArray]:
        """For each coefficient, its row of the information as that has grown by each time."""
        x = self.state.likelihood.x
        sums = over_times(self.state, x)
        return [self.clock.cumulate(self._compensator(j, x, sums)) for j in range(x.shape[1])]

    def _residuals(self, multipliers: FloatArray, change: FloatArray) -> FloatArray:
        """The rows' multiplied martingale residuals, less what the baseline and beta would absorb."""
        state, model, steps = self.state, self.state.likelihood, self.state.steps
        excess = model.sets.dying(model.observed, multipliers)
        if self.robust:
            excess -= expected_by_time(state, multipliers)
        share = excess / steps.events[:, None]
        sums = over_rows(
            state, steps.hazard[:, None] * share, steps.efron_correction[:, None] * share
        )
        own = self._martingale if self.robust else model.observed
        for rows in row_blocks(len(sums), sums.shape[1], LARGE_BLOCK):
            absorbed = sums[rows]
            if model.weights is not None:
                absorbed *= model.weights[rows, None]
            absorbed += self._slope[rows] @ change
            np.subtract(own[rows, None] * multipliers[rows], absorbed, out=absorbed)
        return sums

    def _scores(self, multipliers: FloatArray) -> list[FloatArray]:
        """Each coefficient's multiplied score, as it has grown by each time."""
        rows, clock, residuals = self._events
        own = multipliers.take(rows, axis=0)
        scores = [clock.cumulate(own, column) for column in residuals.T]
        if self.robust:
            sums = over_times(self.state, multipliers)
            for j, score in enumerate(scores):
                score -= self.clock.cumulate(self._compensator(j, multipliers, sums))
        return scores

    def paths(self, multipliers: FloatArray) -> Iterator[FloatArray]:
        """For multipliers (n, k), the paths (points, k): along each form, then of each score."""
        scores = self._scores(multipliers)
        change = self.cov @ np.array([score[-1] for score in scores])
        if self.forms:
            residuals = self._residuals(multipliers, change)
            yield from (axis.cumulate(residuals) for axis in self.forms)
        for j, score in enumerate(scores):
            yield (score - self._information[j] @ change) * np.sqrt(self.cov[j, j])

    def observed(self) -> list[FloatArray]:
        """The paths of the data themselves. Short of the maximum, they take the step to it."""
        plain = replace(self, robust=False) if self.robust else self
        return [path[:, 0] for path in plain.paths(np.ones((len(self._martingale), 1)))]


def assess(fit: CoxFit, form: Any, nsim: int, seed: Any) -> Assessment:
    """The body of `CoxPHResults.assess`."""
    model, sample = fit.model, fit.model.sample
    sample.in_memory("assess()")
    require_terms(fit, "assess()")
    require_simple_ties(fit, "assess()")
    if not isinstance(nsim, int | np.integer) or nsim < 1:
        raise SurvformError(f"nsim={nsim!r} must be a whole number, 1 or more.")
    if sample.surveyed:
        raise SurvformError("assess() cannot simulate the sampling of survey=. Use check_ph().")
    if fit.infinite.any():
        raise SurvformError("assess() needs finite coefficients. Merge levels, or use firth=True.")
    state, names = model.likelihood.at(fit.z), model.names
    check_size(
        len(state.steps.hazard) * float(len(names)) ** 2,
        f"assess() of {len(names)} coefficients at {len(state.steps.hazard):,} event times",
        "Use check_ph(), or round the times.",
    )
    check_size(4.0 * nsim * len(names), f"{nsim:,} simulations", "Give a smaller nsim.")
    forms = _variables(fit, form)
    whole = Processes(
        state, inverse(fit.information), list(map(Axis, forms.values())), model.robust
    )
    axes, observed = [*whole.forms, *[whole.clock] * len(names)], whole.observed()
    statistic = _peaks((path[:, None] for path in observed), len(forms))[:, 0]

    expected = state.likelihood.weighted(state.expected())
    grids = [axis.grid(expected) for axis in whole.forms]
    grids += [whole.clock.grid(state.steps.events)] * len(names)
    points = [axis.values[grid] for axis, grid in zip(axes, grids, strict=True)]
    coarse = replace(whole, forms=list(map(Axis, forms.values(), points)), times=points[-1])
    shown = [axis.shown(path) for axis, path in zip(axes, observed, strict=True)]
    nearest = list(map(np.searchsorted, grids, shown))
    peaks, kept = _simulate(coarse, sample, nearest, nsim, np.random.default_rng(seed))
    reached = _peaks((path[at, None] for path, at in zip(observed, grids, strict=True)), len(forms))
    pvalue = ((peaks >= reached).sum(axis=1) + 1) / (nsim + 1)
    pvalue[peaks.max(axis=1) < 1e-7] = np.nan  # the model fits such a path exactly
    table = pd.DataFrame(
        {
            "check": ["form"] * len(forms) + ["ph"] * (len(names) + 1),
            "term": [*forms, *names, "GLOBAL"],
            "statistic": statistic,
            "df": np.nan,
            "pvalue": pvalue,
        }
    )
    drawn = [
        Process(axis.values[at], path[at], simulated)
        for axis, path, at, simulated in zip(axes, observed, shown, kept, strict=True)
    ]
    return Assessment(table, int(nsim), drawn, time_label(sample.design))


def _peaks(paths: Iterable[FloatArray], n_forms: int) -> FloatArray:
    """The supremum of each path, and last that of the sum of the scores' absolute values."""
    peaks, total = [], np.zeros(1)
    for k, path in enumerate(paths):
        size = np.abs(path)
        peaks.append(size.max(axis=0))
        if k >= n_forms:
            total = total + size
    return np.array([*peaks, total.max(axis=0)])


def _simulate(
    processes: Processes, sample: Sample, shown: list[IntArray], nsim: int, rng: np.random.Generator
) -> tuple[FloatArray, list[FloatArray]]:
    """The peaks of `nsim` simulations, and the shown points of the first few."""
    n = len(sample)
    if processes.robust:
        units = np.arange(n) if sample.units is None else sample.units
    else:
        units = np.where(sample.times.event, np.cumsum(sample.times.event), 0)
    size = units.max() + 1
    # Many deviates are drawn on the threads, so each simulation then has a stream of its own.
    seeds = rng.integers(2**63, size=nsim) if size > GRID else None

    def simulate(block: slice) -> tuple[FloatArray, list[FloatArray]]:
        deviates = np.empty((block.stop - block.start, size))
        for k, row in enumerate(deviates, block.start):
            (rng if seeds is None else np.random.default_rng(seeds[k])).standard_normal(out=row)
        multipliers = np.ascontiguousarray(deviates.T).take(units, axis=0)
        if sample.weights is not None and not processes.robust:
            multipliers /= np.sqrt(sample.weights[:, None])  # the mean of w deviates
        paths, room = list(processes.paths(multipliers)), max(KEPT_PATHS - block.start, 0)
        kept = [path[at, :room] for path, at in zip(paths, shown, strict=True)]
        return _peaks(paths, len(processes.forms)), kept

    blocks = list(row_blocks(nsim, 1, max(BLOCK // n, FEWEST)))
    done = map(simulate, blocks) if seeds is None else in_order(simulate, blocks)
    peaks, kept = zip(*progress(done, "Simulating", len(blocks)), strict=True)
    return np.hstack(peaks), [np.hstack(parts) for parts in zip(*kept, strict=True)]


def _variables(fit: CoxFit, form: Any) -> dict[str, FloatArray]:
    """What to cumulate the martingale residuals over: numeric columns, and the linear predictor."""
    sample, coding = fit.model.sample, fit.design.coding
    numeric = [factor for factor in coding.factors if factor not in coding.levels]
    found = {}
    for name in (name for factor in numeric for name in factor.uses.names):
        column = sample.frame.columns.get(name)
        direct = any(name in factor.uses.direct for factor in numeric)
        if (
            direct
            and isinstance(column, np.ndarray)
            and column.dtype.kind in "if"
            and column.ndim == 1
        ):
            values = column if sample.owner is None else column[sample.owner]
            found[name] = np.where(np.isnan(values), np.inf, values)
    found["linear predictor"] = linear_predictor(sample.exog, fit.params, sample.offset)
    if form is None:
        if len(coding.names) == 1 and len(found) > 1:
            del found["linear predictor"]
        return {name: values for name, values in found.items() if _has_three_values(values)}
    wanted = list(form) if np.ndim(form) else [form]
    for name in wanted:
        check_option("form", name, found)
    return {name: found[name] for name in wanted}


def _has_three_values(values: FloatArray) -> bool:
    return bool(((values.min() < values) & (values < values.max())).any())
