"""Many Cox models at once, a column for each, which differ by one exposure and its missing rows.

No model's information matrix is formed. Near the fit of the covariates alone it is close to that
fit's, which is the identity once the covariates X are whitened. So quasi-Newton steps from there
need only scores, which for all the models together are a few matrix products. The variance of an
exposure z is 1 / min (z - Xc)' I (z - Xc) over c, and the same search finds that from products
with the information I.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple, TypeVar

import numpy as np

from survform.core.arrays import BoolArray, FloatArray, IntArray
from survform.core.risksets import RiskSets, Scatter
from survform.cox.likelihood import PartialLikelihood

MAX_STEPS = 40
Kept = TypeVar("Kept")


def dots(a: FloatArray, b: FloatArray) -> FloatArray:
    """The product of each column of `a` with the same column of `b`."""
    return np.einsum("ij,ij->j", a, b)


def climb(
    evaluate: Callable[[FloatArray], tuple[FloatArray, FloatArray, Kept]],
    start: tuple[FloatArray, FloatArray, Kept],
    curvature: FloatArray,
    tolerance: FloatArray | float,
) -> tuple[FloatArray, FloatArray, Kept]:
    """Maximize k concave functions side by side, from 0, by the method of BFGS.

    `evaluate` takes parameters (q, k), and gives values (k,), gradients (q, k), and anything else
    that is to be kept; `start` is its answer at 0. The Hessians are about -`curvature` times the
    identity. A function is left alone once a step promises less than `tolerance` of its value.
    Returns the parameters, the maxima (NaN where none was found), and what was kept there.
    """
    value, score, kept = start
    params, length, unit = np.zeros(score.shape), np.ones(len(value)), np.eye(len(score))
    inverse = unit / curvature[:, None, None]
    for count in range(MAX_STEPS + 1):
        step = np.einsum("kij,jk->ik", inverse, score)
        gain = dots(step, score)
        moving = gain > tolerance * np.abs(value)
        if count == MAX_STEPS or not moving.any():
            break
        step *= moving * length
        new_value, new_score, kept = evaluate(params + step)
        finite = np.isfinite(new_value + new_score.sum(axis=0))
        uphill = finite & (new_value >= value - 1e-11 * np.abs(value))
        s, y = step.T[:, :, None], np.where(uphill, score - new_score, 0).T[:, None, :]
        bend = np.where(y @ s > 0, y @ s, np.inf)
        turn = unit - s * y / bend
        inverse = turn @ inverse @ turn.swapaxes(1, 2) + s * s.swapaxes(1, 2) / bend
        params, length = params + step * uphill, np.where(uphill, 1, length / 4)
        value, score = np.where(uphill, new_value, value), np.where(uphill, new_score, score)
    return params, np.where(moving, np.nan, value + gain / 2), kept


@dataclass(frozen=True)
class Shared:
    """What the models share: the fit of the covariates, with its rows in `order`, events first.

    `x` is whitened, `risk` is weight x risk score, and `observed` holds the events' weights.
    """

    order: IntArray
    sets: RiskSets
    x: FloatArray
    risk: FloatArray
    observed: FloatArray
    hazard: FloatArray
    efron: bool

    @classmethod
    def of(cls, likelihood: PartialLikelihood, params: FloatArray) -> "Shared":
        sets, state = likelihood.sets, likelihood.at(params)
        order = np.lexsort((sets.stop, ~sets.event))
        sets = RiskSets(sets.times, sets.first[order], sets.stop[order], sets.event[order])
        whitening = np.linalg.inv(np.linalg.cholesky(state.evaluation().information)).T
        x, risk = likelihood.x[order] @ whitening, likelihood.weighted(state.risk)[order]
        observed = likelihood.observed[order[sets.event]]
        return cls(order, sets, x, risk, observed, state.steps.hazard, len(state.steps.tied) > 0)

    @cached_property
    def events(self) -> slice:
        return slice(len(self.observed))

    @cached_property
    def when(self) -> IntArray:
        """The number of each event's time."""
        return self.sets.stop[self.events] - 1

    @cached_property
    def risk_x(self) -> FloatArray:
        return self.risk[:, None] * self.x

    @cached_property
    def _by_time(self) -> tuple[Scatter, FloatArray]:
        return Scatter(self.when, len(self.sets.times)), np.ones(len(self.when))

    def by_time(self, values: FloatArray, weights: FloatArray | None = None) -> FloatArray:
        """The sums at each time of the events' values."""
        scatter, ones = self._by_time
        return scatter(ones if weights is None else weights, values)

    def each_event(self, values: FloatArray) -> FloatArray:
        """The values of the times, for each of their events."""
        return values.take(self.when, axis=0)

    @cached_property
    def complete(self) -> "Batch":
        """One column, which serves for any models that have all the rows."""
        return self.batch(np.ones((len(self.x), 1), dtype=bool))

    def batch(self, present: BoolArray) -> "Batch":
        """The models that have these rows, (n, k), at the shared coefficients."""
        relative = present.astype(float)
        counted = relative[self.events]
        count, before = self.by_time(counted), np.cumsum(counted, axis=0)
        each = counted / self.each_event(np.maximum(count, 1))
        before -= self.each_event(np.cumsum(count, axis=0) - count + 1)
        weight = self.each_event(self.by_time(counted, self.observed)) * each
        return Batch(self, counted * self.observed[:, None], weight, before * each, relative)


class Adjustment(NamedTuple):
    """Exposures less the parts that the covariates explain, with their scores and information."""

    z: FloatArray
    score: FloatArray
    information: FloatArray


class Batch:
    """Models at given coefficients. Each event has a term of its own in the partial likelihood.

    Parameters
    ----------
    observed, weight : arrays (events, k)
        Each event's weight, and the mean weight of the events at its time; 0 if it is missing.
    fraction : array (events, k)
        The share of the tied events that Efron's rule takes out of its risk set.
    relative : array (n, k)
        Each row's risk score over that of the shared fit; 0 if it is missing.
    """

    def __init__(
        self,
        shared: Shared,
        observed: FloatArray,
        weight: FloatArray,
        fraction: FloatArray,
        relative: FloatArray,
    ) -> None:
        self.shared, self.observed, self.weight = shared, observed, weight
        self.fraction, self.relative = fraction, relative
        self.totals = self._gather(relative)
        np.copyto(self.totals, 1, where=weight == 0)  # a missing event's risk set may be empty
        self.hazard = weight / self.totals
        self.expected = self._spread(self.hazard)  # a row's expected events, over its shared risk

    def _gather(self, values: FloatArray) -> FloatArray:
        """For each event, the sum over its risk set of the shared risk times `values`."""
        shared, events = self.shared, self.shared.events
        sums = shared.each_event(shared.sets.totals(shared.risk, values)[1])
        if shared.efron:
            tied = shared.each_event(shared.by_time(values[events], shared.risk[events]))
            sums -= np.multiply(tied, self.fraction, out=tied)
        return sums

    def _spread(self, terms: FloatArray) -> FloatArray:
        """The transpose: for each row, its relative risk times its sum of the events' terms."""
        shared = self.shared
        sums = shared.sets.accumulate(shared.by_time(terms), shared.hazard)
        if shared.efron:
            sums[shared.events] -= shared.each_event(shared.by_time(terms * self.fraction))
        sums *= self.relative
        return sums

    @property
    def share(self) -> FloatArray:
        """Of the events: roughly that of the covariates' information too."""
        return np.einsum("ij->j", self.weight) / self.shared.observed.sum()

    def maximum(self, z: FloatArray | None = None) -> tuple[FloatArray, FloatArray, "Batch"]:
        """The changes in the coefficients, the gains in log-likelihood, and the models there.

        With `z` each model gains its column, whose information must be 1 and none of it shared.
        """
        shared, p = self.shared, self.shared.x.shape[1]
        k = self.relative.shape[1] if z is None else z.shape[1]
        observed = np.broadcast_to(np.dot(shared.x[shared.events].T, self.observed), (p, k))
        if z is not None:
            observed = np.vstack([observed, dots(z[shared.events], self.observed)])
            risk_z = z * shared.risk[:, None]

        def value(params: FloatArray, batch: Batch) -> tuple[FloatArray, FloatArray, Batch]:
            expected = np.broadcast_to(np.dot(shared.risk_x.T, batch.expected), (p, k))
            if z is not None:
                expected = np.vstack([expected, dots(risk_z, batch.expected)])
            loglike = dots(observed, params) - dots(self.weight, np.log(batch.totals))
            return loglike, observed - expected, batch

        def evaluate(params: FloatArray) -> tuple[FloatArray, FloatArray, Batch]:
            eta = shared.x @ params[:p]
            if z is not None:
                eta += z * params[p]
            relative = np.multiply(np.exp(eta, out=eta), self.relative, out=eta)
            return value(params, Batch(shared, self.observed, self.weight, self.fraction, relative))

        start = value(np.zeros(observed.shape), self)
        # With an outlier in z, its information is off by about the distance left in standard errors.
        tolerance = 1e-14 if z is None else 1e-17
        params, loglike, batch = climb(evaluate, start, np.broadcast_to(self.share, k), tolerance)
        return params, loglike - start[0], batch

    def _informed(self, z: FloatArray) -> tuple[FloatArray, FloatArray]:
        """Each event's mean of z; and u, for which w' I z is the sum of shared risk x u x w."""
        mean = self._gather(self.relative * z)
        mean /= self.totals
        u = self.expected * z
        u -= self._spread(self.hazard * mean)
        return mean, u

    def adjusted(self, z: FloatArray, tolerance: FloatArray | float) -> Adjustment:
        """The columns z, less their regression on the covariates within the risk sets."""
        shared = self.shared

        def value(left: FloatArray) -> tuple[FloatArray, FloatArray, tuple[FloatArray, FloatArray]]:
            mean, u = self._informed(left)
            slope = np.dot(shared.risk_x.T, u)
            return np.dot(shared.risk, np.multiply(u, left, out=u)) / -2, slope, (left, mean)

        share = np.broadcast_to(self.share, z.shape[1])
        _, least, (left, mean) = climb(
            lambda c: value(z - shared.x @ c), value(z), share, tolerance
        )
        score = dots(self.observed, left[shared.events]) - dots(self.weight, mean)
        return Adjustment(left, score, -2 * least)

    def score_rows(self, z: FloatArray) -> FloatArray:
        """Each row's weighted score residual for the columns z, in the rows' former order."""
        shared, (mean, u) = self.shared, self._informed(z)
        events = shared.by_time(self.weight)
        mean = shared.by_time(self.weight * mean) / np.where(events > 0, events, 1)
        u *= -shared.risk[:, None]
        u[shared.events] += self.observed * (z[shared.events] - shared.each_event(mean))
        residuals = np.empty(u.shape)
        residuals[shared.order] = u
        return residuals
