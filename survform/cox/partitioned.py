"""The partial likelihood of a Dask DataFrame: the same three stages, summed over partitions.

Each evaluation is two passes. The first sums S0 and S1 for each event time; the second sends the
hazard steps back and sums the score and the information.
"""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from typing import Any

import numpy as np

from survform.core.arrays import BoolArray, FloatArray, IntArray, sum_by
from survform.core.errors import SurvformError
from survform.core.newton import Evaluation, maximize
from survform.core.partitions import add
from survform.core.risksets import EventTimes
from survform.cox import setup
from survform.cox.likelihood import (
    PartialLikelihood,
    RiskSetSums,
    Steps,
    Ties,
    TimeSums,
    less_denominators,
)
from survform.formula.dask.scan import too_many_times
from survform.formula.sample.partitioned import PartitionedSample
from survform.formula.sample.sample import Sample
from survform.inference.variance import Influence
from survform.prediction.baseline import Baseline, membership

MAX_CELLS = 20_000_000  # event times x (columns + 2): what one partition sends in a pass
LOG_WALL = 600.0  # a risk set whose log is beyond this is about to overflow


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

    def time_sums(self, sample: Sample, beta: FloatArray) -> TimeSums:
        likelihood = self.likelihood(sample)
        return likelihood.time_sums(np.exp(likelihood.linear(beta)))

    def state(self, sample: Sample, beta: FloatArray, steps: Steps) -> RiskSetSums:
        likelihood = self.likelihood(sample)
        eta = likelihood.linear(beta)
        return RiskSetSums(likelihood, eta, np.exp(eta), steps, np.zeros(len(self.shift)))

    def row_sums(self, sample: Sample, beta: FloatArray, steps: Steps) -> Evaluation:
        return self.state(sample, beta, steps).row_sums()

    def score_rows(self, sample: Sample, beta: FloatArray, steps: Steps) -> FloatArray:
        residuals = self.state(sample, beta, steps).score_residuals()
        return residuals if sample.weights is None else residuals * sample.weights[:, None]


def _inventory(sample: Sample) -> tuple[EventTimes, Any]:
    """A partition's event times, and its sums of X and of the offset."""
    codes, size = None if sample.strata is None else sample.strata.codes, len(sample.strata_levels)
    offset = np.zeros(len(sample)) if sample.offset is None else sample.offset
    offsets = np.array([offset.sum()]) if codes is None else sum_by(codes, offset, size)
    return sample.event_times(), (*setup.column_moments(sample.exog, codes, size), offsets)


def _pooled(parts: Sequence[tuple[EventTimes, Any]]) -> tuple[EventTimes, Any]:
    times, moments = EventTimes.union([part[0] for part in parts]), add([part[1] for part in parts])
    if len(times) > (limit := MAX_CELLS // (len(moments[1]) + 2)):
        raise too_many_times("coxph", f"more than {limit:,} event times, counting each stratum's")
    return times, moments


def _own_estimate(sample: Sample, efron: bool) -> tuple[FloatArray | None] | None:
    """One partition's own fit, if it has events; None within the tuple if that is no good."""
    if not sample.n_events:
        return None
    likelihood = setup.partial_likelihood(sample, efron)[0]
    if sample.n_events < 50 * likelihood.x.shape[1] or not setup.estimable(likelihood).all():
        return (None,)
    optimum = maximize(likelihood.evaluate, np.zeros(likelihood.x.shape[1]), maxiter=15)
    return (optimum.params if optimum.converged else None,)


@dataclass(frozen=True)
class PartitionedLikelihood:
    """Stands in for a `PartialLikelihood` whose rows are on workers."""

    sample: PartitionedSample
    efron: bool
    # At 0 and at the pilot estimate, which the fit asks for again.
    _known: dict[bytes, Evaluation] = field(default_factory=dict)

    @cached_property
    def layout(self) -> Layout:
        times, (sums, squares, counts, offsets) = self.sample.sum(_inventory, combine=_pooled)
        return Layout(
            times,
            setup.centring(sums, squares, counts),
            offsets / np.maximum(counts, 1),
            self.efron,
        )

    def steps(self, beta: FloatArray) -> Steps:
        layout = self.layout
        return Steps(self.sample.sum(layout.time_sums, beta), Ties.of(layout.times, self.efron))

    def _sums(self, beta: FloatArray) -> tuple[Evaluation, Steps]:
        steps = self.steps(beta)
        return self.sample.sum(self.layout.row_sums, beta, steps.hazards_only()), steps

    def evaluate(self, beta: FloatArray) -> Evaluation:
        """The log partial likelihood, its score and its information."""
        if (known := self._known.get(beta.tobytes())) is not None:
            return known
        with np.errstate(all="ignore"):
            rows, steps = self._sums(beta)
            value = less_denominators(rows, steps)
            extreme = np.abs(np.log(steps.s0)).max() > LOG_WALL
        if extreme and beta.any() and value.is_finite() and value.loglike > self._null.loglike:
            raise SurvformError(
                "The risk scores differ by more than can be summed over a Dask DataFrame. Look for an "
                "infinite coefficient, or transform a covariate with extreme values."
            )
        return value

    def _remembered(self, beta: FloatArray) -> Evaluation:
        return self._known.setdefault(beta.tobytes(), self.evaluate(beta))

    @property
    def _null(self) -> Evaluation:
        return self._remembered(np.zeros(len(self.sample.design.coding.columns)))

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

    def pilot_estimate(self) -> FloatArray | None:
        """Coefficients from one partition, if it has many events and full rank, and they suit all."""
        _ = self.layout  # refuses too many event times before anything is fitted
        pilot = self.sample.first(_own_estimate, self.efron)[0]
        if pilot is None:
            return None
        value = self._remembered(pilot)
        return pilot if value.is_finite() and value.loglike >= self._null.loglike else None

    def estimable(self) -> BoolArray:
        """Which columns vary, independently of the earlier ones, within the risk sets."""
        zero = np.zeros(len(self.sample.design.coding.columns))

        def sums(centre: bool) -> tuple[Evaluation, Steps]:
            if not centre:
                return self._sums(zero)
            totals, _, counts, _ = self.sample.sum(_inventory, combine=_pooled)[1]
            other = replace(self)
            vars(other)["layout"] = replace(
                self.layout, means=totals / np.maximum(counts, 1)[:, None]
            )
            return other._sums(zero)

        return setup.varying_columns(sums, self.sample.nobs)
