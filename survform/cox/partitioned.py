"""The partial likelihood of a Dask DataFrame: the same three stages, summed over partitions.

One pass gives the sums for each event time, and so the log-likelihood and the score. The
information needs the hazard steps that follow from those sums, which would take a second pass. But
near a point that has been evaluated, the steps can be foreseen from their derivatives, and sent
with the first. The second pass is made only if they turn out wrong, and exactness is asked for.
"""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from survform.core.arrays import BoolArray, FloatArray, IntArray, sum_by, weighted_gram
from survform.core.errors import SurvformError
from survform.core.newton import Evaluation, Optimum, OutOfRange, maximize
from survform.core.risksets import EventTimes
from survform.cox import setup
from survform.cox.likelihood import (
    PartialLikelihood,
    RiskSetSums,
    Steps,
    Ties,
)
from survform.formula.dask.scan import too_many_times
from survform.formula.sample.partitioned import PartitionedSample
from survform.formula.sample.sample import Sample
from survform.inference.penalties.base import Penalty
from survform.inference.variance import Influence
from survform.prediction.baseline import Baseline, membership

MAX_CELLS = 20_000_000  # event times x (columns + 2): what one partition sends in a pass
LOG_WALL = 600.0  # a risk set whose log is beyond this is about to overflow
FAR_OFFSET = 20.0  # a stratum's mean offset, beyond which it is subtracted
FORESEEN = 1e-9  # the relative error in hazard steps that still gives the information exactly
MANY_ROWS, ROUGH_STEPS = 100_000, 12  # for a search with rough information


@dataclass(frozen=True)
class Layout:
    """What all partitions share: the event times, and the means that are taken from X and offset."""

    times: EventTimes
    means: FloatArray | None
    shift: FloatArray
    efron: bool

    def likelihood(self, sample: Sample) -> PartialLikelihood:
        """A partition's rows in the risk sets of all."""
        strata = None if sample.strata is None else sample.strata.codes
        sets = sample.risk_sets(self.times)
        x = sample.exog if self.means is None else setup.centred(sample.exog, strata, self.means)
        offset = sample.offset
        if offset is not None:
            offset = offset - self.shift[0 if strata is None else strata]
        return PartialLikelihood(x, sets, sample.weights, offset, strata, self.efron)

    def sums(
        self, sample: Sample, timed: Sequence[FloatArray], known: Sequence[tuple[FloatArray, Steps]]
    ) -> tuple[Any, ...]:
        """A pass: `TimeSums` at some coefficients, X' diag(expected) X at some with given steps."""
        model = self.likelihood(sample)
        grams = []
        for beta, steps in known:
            expected = self._state(model, beta, steps).expected()
            grams.append(weighted_gram(model.x, model.weighted(expected)))
        return tuple(model.time_sums(np.exp(model.linear(beta))) for beta in timed), tuple(grams)

    def _state(self, model: PartialLikelihood, beta: FloatArray, steps: Steps) -> RiskSetSums:
        eta = model.linear(beta)
        return RiskSetSums(model, eta, np.exp(eta), steps, np.zeros(len(self.shift)))

    def state(self, sample: Sample, beta: FloatArray, steps: Steps) -> RiskSetSums:
        """A partition's rows under the hazard steps of all."""
        return self._state(self.likelihood(sample), beta, steps)

    def score_rows(self, sample: Sample, beta: FloatArray, steps: Steps) -> FloatArray:
        residuals = self.state(sample, beta, steps).score_residuals()
        return residuals if sample.weights is None else residuals * sample.weights[:, None]


class Totals(NamedTuple):
    """Sums over rows that do not depend on the coefficients, with X and offset as in a `Layout`."""

    moments: tuple[FloatArray, FloatArray, FloatArray]  # as `setup.centring` takes them
    offsets: FloatArray  # by stratum
    observed: FloatArray  # X over the events, weighted
    observed_offset: float


def _opening(sample: Sample, layout: Layout, betas: Sequence[FloatArray]) -> tuple[Totals, Any]:
    """The first pass under a layout: its totals, and the `TimeSums` at some coefficients."""
    model, size = layout.likelihood(sample), layout.times.n_strata
    offset = np.zeros(len(sample)) if model.offset is None else model.offset
    totals = Totals(
        setup.column_moments(model.x, model.strata, size),
        np.array([offset.sum()]) if model.strata is None else sum_by(model.strata, offset, size),
        model.observed @ model.x,
        float(model.observed @ offset),
    )
    return totals, tuple(model.time_sums(np.exp(model.linear(beta))) for beta in betas)


class Pilot(NamedTuple):
    """One partition's fit: its information for each event, and X's means if they are far from 0."""

    params: FloatArray
    information: FloatArray
    means: FloatArray | None


def _own_estimate(sample: Sample, efron: bool) -> tuple[Pilot | None] | None:
    """One partition's own fit, if it has events; None within the tuple if that is no good."""
    if not sample.n_events:
        return None
    likelihood, means = setup.partial_likelihood(sample, efron)
    if sample.n_events < 50 * likelihood.x.shape[1]:
        return (None,)
    if (start := setup.pilot_estimate(likelihood)) is None:
        if not setup.estimable(likelihood).all():
            return (None,)
        start = np.zeros(likelihood.x.shape[1])
    optimum = maximize(likelihood.evaluate, start, maxiter=15)
    information = optimum.value.information / likelihood.observed.sum()
    pilot = Pilot(optimum.params, information, sample.exog.mean(axis=0) if means.any() else None)
    return (pilot if optimum.converged else None,)


@dataclass
class Point:
    """The exact steps at some coefficients, and the information there once it is known exactly."""

    beta: FloatArray
    steps: Steps
    information: FloatArray | None = None

    def foresee(self, beta: FloatArray) -> Steps:
        """The hazards at other coefficients, whose logs are right to first order."""
        steps, change = self.steps, beta - self.beta
        guess, tied = steps.hazards_only(), steps.tied
        guess.hazard = steps.hazard * np.exp(-(steps.hazard_mean @ change) / steps.hazard)
        spared = guess.efron_correction = steps.efron_correction.copy()
        spared[tied] *= np.exp(-(steps.efron_correction_mean[tied] @ change) / spared[tied])
        return guess


class PartitionedLikelihood:
    """Stands in for a `PartialLikelihood` whose rows are on workers."""

    def __init__(self, sample: PartitionedSample, efron: bool) -> None:
        self.sample, self.efron = sample, efron
        self.zero = np.zeros(len(sample.design.coding.columns))
        self.times = sample.event_times()
        if len(self.times) > (limit := MAX_CELLS // (len(self.zero) + 2)):
            raise too_many_times(
                "coxph", f"more than {limit:,} event times, counting each stratum's"
            )
        self.ties = Ties.of(self.times, efron)
        self.pilot: Pilot | None = sample.first(_own_estimate, efron)[0]
        # The pilot's centring nearly always serves, and then this pass is also the first iteration.
        means = self.pilot and self.pilot.means
        size = self.times.n_strata
        means = None if means is None else np.tile(means, (size, 1))
        self._open(Layout(self.times, means, np.zeros(size), efron))
        shift = self.totals.offsets / np.maximum(self.totals.moments[2], 1)
        if setup.centring(*self.totals.moments) is not None or np.abs(shift).max() > FAR_OFFSET:
            self._open(replace(self.layout, means=self._means(), shift=shift))

    def _means(self) -> FloatArray:
        """Those of X in each stratum."""
        sums, _, counts = self.totals.moments
        means = sums / np.maximum(counts, 1)[:, None]
        return means if self.layout.means is None else means + self.layout.means

    @np.errstate(all="ignore")
    def _open(self, layout: Layout) -> None:
        betas = [self.zero] + ([self.pilot.params] if self.pilot else [])
        self.layout, (self.totals, sums) = layout, self.sample.sum(_opening, layout, betas)
        points = [Point(b, Steps(s, self.ties)) for b, s in zip(betas, sums, strict=True)]
        self.null, self.latest = points[0], points[-1]
        if not self._loglike(self.latest) >= self._loglike(self.null) or self._extreme(self.latest):
            self.latest = self.null  # what suits one partition may be absurd for the others
        self.start = self.latest.beta

    def _loglike(self, point: Point) -> float:
        linear = float(self.totals.observed @ point.beta) + self.totals.observed_offset
        return linear - point.steps.log_denominator

    def _extreme(self, point: Point) -> bool:
        return bool(np.abs(np.log(point.steps.s0)).max() > LOG_WALL)

    def _evaluation(self, point: Point, information: FloatArray) -> Evaluation:
        score = self.totals.observed - point.steps.events @ point.steps.event_mean
        value = Evaluation(self._loglike(point), score, information)
        better = value.is_finite() and value.loglike > self._loglike(self.null)
        if better and self._extreme(point):
            raise SurvformError(
                "The risk scores differ by more than can be summed over a Dask DataFrame. Look for an "
                "infinite coefficient, or transform a covariate with extreme values."
            )
        return value

    def _known(self, beta: FloatArray) -> Point | None:
        return next((p for p in (self.null, self.latest) if np.array_equal(p.beta, beta)), None)

    def _visit(self, beta: FloatArray) -> tuple[Point, FloatArray]:
        """In one pass: the steps at these coefficients, and the information, perhaps roughly."""
        point, null = self._known(beta), self.null
        if point is not None and point.information is not None:
            return point, point.information
        guess = self.latest.foresee(beta) if point is None else point.steps.hazards_only()
        known = [(beta, guess)]
        if null.information is None and point is not null:  # for the score test, at little cost
            known.append((null.beta, null.steps.hazards_only()))
        sums, grams = self.sample.sum(self.layout.sums, [] if point else [beta.copy()], known)
        if len(grams) > 1:
            null.information = grams[1] - null.steps.outer()
        point = point or Point(beta.copy(), Steps(sums[0], self.ties))
        steps = point.steps
        # With each time's part multiplied by this, the information is still a sum of covariances.
        factor = guess.hazard / steps.hazard
        information = (grams[0] - steps.outer(factor)) / np.average(factor, weights=steps.events)
        mismatch = (guess.efron_correction - factor * steps.efron_correction) / steps.hazard
        if np.ptp(factor) < FORESEEN * factor.min() and np.abs(mismatch).max() < FORESEEN / 100:
            point.information = information
        if point is not null and np.isfinite(self._loglike(point)):
            self.latest = point
        return point, information

    @np.errstate(all="ignore")
    def evaluate(self, beta: FloatArray) -> Evaluation:
        """The log partial likelihood, its score and its information."""
        point, information = self._visit(beta)
        if point.information is None and np.isfinite(self._loglike(point)):
            information = self._visit(beta)[1]
        return self._evaluation(point, information)

    def rough(self, beta: FloatArray) -> Evaluation:
        """The same in one pass at most, with an information that is good enough to search by."""
        point = self._known(beta)
        if (
            point
            and point.information is None
            and self.pilot
            and np.array_equal(beta, self.pilot.params)
        ):
            return self._evaluation(point, self.pilot.information * point.steps.events.sum())
        return self._evaluation(*self._visit(beta))

    def search(self, penalty: Penalty, start: FloatArray, **options: Any) -> Optimum:
        """Newton's method, whose last evaluation is exact. It has usually been made on the way."""
        # Few rows are soon read, and take the very steps that they would in memory.
        if self.sample.nobs >= MANY_ROWS and options.get("maxiter", np.inf) > ROUGH_STEPS:
            with suppress(OutOfRange):
                near = penalty.search(self.rough, start, **options | {"maxiter": ROUGH_STEPS})
                # A search that ran away is made again, for the exact one to see it run.
                if near.converged and near.iterations:
                    last, step = self.latest, near.params - self.latest.beta
                    slight = (
                        step @ near.value.information @ step < FORESEEN**2 * last.steps.events.sum()
                    )
                    end = penalty.search(
                        self.evaluate, last.beta if slight else near.params, **options
                    )
                    return replace(end, iterations=near.iterations + end.iterations)
        return penalty.search(self.evaluate, start, **options)

    def steps(self, beta: FloatArray) -> Steps:
        """What happens at each event time."""
        if (point := self._known(beta)) is None:
            sums = self.sample.sum(self.layout.sums, [beta], [])[0][0]
            point = self.latest = Point(beta.copy(), Steps(sums, self.ties))
        return point.steps

    def scores(self, beta: FloatArray) -> Influence:
        """The weighted score residual of each row of a partition."""
        return partial(self.layout.score_rows, beta=beta, steps=self.steps(beta))

    def hazard_influence(self, beta: FloatArray, groups: IntArray) -> Influence:
        """Each row's influence on the sums of the baseline's steps in these groups."""
        layout, steps = self.layout, self.steps(beta)
        return lambda sample: layout.state(sample, beta, steps).hazard_influence(membership(groups))

    def baseline(self, beta: FloatArray) -> Baseline:
        """The hazard steps at these coefficients."""
        layout = self.layout
        means = np.zeros((len(layout.shift), len(beta))) if layout.means is None else layout.means
        return self.steps(beta).baseline(layout.times, means, layout.shift)

    def estimable(self) -> BoolArray:
        """Which columns vary, independently of the earlier ones, within the risk sets."""
        if self.pilot:
            return np.ones(len(self.zero), dtype=bool)

        def sums(centre: bool) -> tuple[FloatArray, FloatArray]:
            if centre:
                self._open(replace(self.layout, means=self._means()))
            information, steps = self.evaluate(self.zero).information, self.null.steps
            return information, np.diag(information + steps.outer())

        return setup.varying_columns(sums, self.sample.nobs)
