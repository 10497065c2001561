"""Cox's partial likelihood for start-stop rows, with Efron's or Breslow's rule for ties.

It is computed in three stages: sums over rows for each event time (`TimeSums`), arithmetic on
those alone (`Steps`), and sums over rows again (`RiskSetSums`). No p x p matrix is formed per time:
the S2 part of the information is X' diag(expected events) X.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from survform.core.arrays import BoolArray, FloatArray, IntArray, expand, row_blocks, weighted_gram
from survform.core.newton import Evaluation, OutOfRange, total
from survform.core.parallel.threads import in_order
from survform.core.risksets import EventTimes, RiskSets, Rows, Scatter, Sums
from survform.prediction.baseline import Baseline

# Risk scores are rescaled only when their logs pass this, and then kept below exp(LOG_CEILING).
LOG_RANGE, LOG_CEILING = 100.0, 300.0
MAX_BANDS = 50
MAX_TIED = 60_000  # events that Efron's rule takes at once, so that they stay in the cache


@dataclass(frozen=True)
class Ties:
    """The event times at which Efron's rule applies, and the fractions j / d that it removes."""

    at: IntArray
    count: IntArray

    @classmethod
    def of(cls, times: EventTimes, efron: bool) -> "Ties":
        """None of them, under Breslow's rule."""
        at = np.flatnonzero((times.count > 1) & efron)
        return cls(at, times.count[at])

    @cached_property
    def fraction(self) -> FloatArray:
        """j / d, for each event of each tied time."""
        owner, j = expand(self.count)
        return j / self.count[owner]

    @cached_property
    def _events(self) -> int:
        return int(self.count.sum())

    @cached_property
    def _starts(self) -> IntArray:
        return self.count.cumsum() - self.count

    @cached_property
    def _blocks(self) -> list[tuple["Ties", slice]]:
        """Runs of the tied times with about MAX_TIED events, and where they stand among all."""
        starts = np.unique(np.cumsum(self.count) // MAX_TIED, return_index=True)[1]
        runs = map(slice, starts, [*starts[1:], None])
        return [(Ties(self.at[run], self.count[run]), run) for run in runs]

    def moments(self, share: FloatArray) -> FloatArray:
        """The means of log u, u, u^2, f u, f u^2 and f^2 u^2, where u = 1 / (1 - f share)."""
        if self._events <= MAX_TIED:
            return self._moments(share)
        return np.hstack([*in_order(lambda run: run[0]._moments(share[run[1]]), self._blocks)])

    def _moments(self, share: FloatArray) -> FloatArray:
        u = 1 / (1 - self.fraction * share.repeat(self.count))
        fu = self.fraction * u
        terms = np.log(u), u, u * u, fu, fu * u, fu * fu
        return np.array([np.add.reduceat(term, self._starts) for term in terms]) / self.count

    def mean(self, values: FloatArray) -> FloatArray:
        """The mean of a value over the events of each tied time."""
        return np.add.reduceat(values, self._starts) / self.count


class TimeSums(NamedTuple):
    """Sums for each event time. Those of different rows add."""

    events: FloatArray  # weights of the events
    s0: FloatArray  # weight x risk, over the risk set
    s1: FloatArray  # weight x risk x X, over the risk set
    tied0: FloatArray  # s0 and s1 over the events alone, at the tied times
    tied1: FloatArray


class Steps:
    """What happens at each event time.

    With d events tied, Efron's j-th risk set has lost the fraction f = j / d of each of them, so
    its total is S0 / u, where u = 1 / (1 - f tied0 / S0), and its mean of X is u (M - f N), where
    M = S1 / S0 and N = tied1 / S0. Five means over j are all that is needed: those of u, f u,
    u^2, f u^2 and f^2 u^2. Without ties, or under Breslow's rule, u is 1 and f is 0.

    Attributes
    ----------
    hazard : array (times,)
        The step of the cumulative hazard, for a risk score of 1.
    efron_correction : array (times,)
        The part of that step which a row with its event there is spared.
    log_denominator : float
        The sum over events of the log of their risk sets' totals.
    """

    def __init__(self, sums: TimeSums, ties: Ties) -> None:
        self.events, self.s0, self.tied = sums.events, sums.s0, ties.at
        self.mean = np.divide(sums.s1, sums.s0[:, None], out=sums.s1)
        self.log_denominator = float(sums.events @ np.log(sums.s0))
        self._u, self._uu = sums.events.copy(), sums.events.copy()
        self.efron_correction = np.zeros(len(sums.s0))
        s0, events = sums.s0[ties.at], sums.events[ties.at]
        self._tied_mean = sums.tied1 / s0[:, None]
        self._fu = self.fuu = self.ffuu = events
        if len(ties.at):
            moments = events * ties.moments(sums.tied0 / s0)
            self.log_denominator -= float(moments[0].sum())
            self._u[ties.at], self._uu[ties.at], self._fu, self.fuu, self.ffuu = moments[1:]
            self.efron_correction[ties.at] = self._fu / s0
        self.hazard = self._u / sums.s0

    def hazards_only(self) -> "Steps":
        """A light copy for a worker, with only what `RiskSetSums.expected` reads."""
        light = object.__new__(Steps)
        light.hazard, light.efron_correction, light.tied = (
            self.hazard,
            self.efron_correction,
            self.tied,
        )
        return light

    def _less_tied(
        self, of_all: FloatArray, of_tied: FloatArray, divisor: FloatArray
    ) -> FloatArray:
        mixed = self.mean * (of_all / divisor)[:, None]
        mixed[self.tied] -= self._tied_mean * (of_tied / divisor[self.tied])[:, None]
        return mixed

    @property
    def event_mean(self) -> FloatArray:
        """The mean of X that the events at each time are compared with, of shape (times, p)."""
        return self._less_tied(self._u, self._fu, self.events)

    @cached_property
    def hazard_mean(self) -> FloatArray:
        """The hazard step times the mean of X: minus the step's derivative in beta."""
        return self._less_tied(self._uu, self.fuu, self.s0)

    @property
    def efron_correction_mean(self) -> FloatArray:
        """The same for Efron's correction."""
        fuu = np.zeros(len(self.s0))
        fuu[self.tied] = self.fuu
        return self._less_tied(fuu, self.ffuu, self.s0)

    @property
    def hazard_variance(self) -> FloatArray:
        """The variance of each hazard step, were beta known."""
        return self._uu / self.s0 / self.s0

    @property
    def relief_variance(self) -> FloatArray:
        """The part of `hazard_variance` that a row with its event there has no share in."""
        spared = np.zeros(len(self.s0))
        spared[self.tied] = self.fuu / self.s0[self.tied] ** 2
        return spared

    def baseline(self, times: EventTimes, means: FloatArray, shift: FloatArray) -> Baseline:
        """The steps as the baseline of rows from whose X these means were taken."""
        return Baseline(times, self.hazard, self.hazard_variance, self.hazard_mean, means, shift)

    def outer(self, factor: FloatArray | None = None) -> FloatArray:
        """The sum over events of mean x mean', each time multiplied by its `factor`."""
        outer = weighted_gram(self.mean, self._uu if factor is None else self._uu * factor)
        if len(self.tied):
            scale = 1.0 if factor is None else factor[self.tied]
            cross = (self.mean[self.tied].T * (self.fuu * scale)) @ self._tied_mean
            outer += weighted_gram(self._tied_mean, self.ffuu * scale) - cross - cross.T
        return outer


@dataclass(frozen=True)
class PartialLikelihood:
    """The partial likelihood of some rows.

    Attributes
    ----------
    x : array (n, p)
        Row-major, and not far from 0 within any stratum: see `centring`.
    sets : RiskSets
    weights, offset : arrays or None
    strata : int array or None
    efron : bool
    """

    x: FloatArray
    sets: RiskSets
    weights: FloatArray | None = None
    offset: FloatArray | None = None
    strata: IntArray | None = None
    efron: bool = True

    @cached_property
    def ties(self) -> Ties:
        return Ties.of(self.sets.times, self.efron)

    def weighted(self, values: FloatArray) -> FloatArray:
        """The values of the rows times their weights."""
        return values if self.weights is None else values * self.weights

    @cached_property
    def observed(self) -> FloatArray:
        """Each row's weighted event."""
        return self.weighted(self.sets.event.astype(float))

    @cached_property
    def _events(self) -> FloatArray:
        return self.sets.dying(self.observed)

    @cached_property
    def _exits(self) -> Scatter:
        """Each row at its last event time, but for the tied events, which have bins after those.

        Those that are not at risk themselves, as in some case-cohort methods, come last.
        """
        sets, at, times = self.sets, self.ties.at, len(self.sets.times)
        by_stop = np.arange(-1, times).repeat(2)  # without an event, and with one
        by_stop[2 * at + 3] = np.arange(times, times + len(at))
        bins, size = by_stop.take(2 * sets.stop + sets.event), times + 2 * len(at)
        absent = np.flatnonzero(sets.first >= sets.stop)
        bins[absent] = np.where(bins[absent] >= times, bins[absent] + len(at), size)
        return Scatter(bins, size)

    def linear(self, beta: FloatArray) -> FloatArray:
        """The log of each row's risk score."""
        eta = self.x @ beta
        return eta if self.offset is None else eta + self.offset

    def time_sums(self, risk: FloatArray) -> TimeSums:
        """The first stage, from each row's risk score."""
        risk, at, times = self.weighted(risk), self.ties.at, len(self.sets.times)
        if not len(at):
            return TimeSums(self._events, *self.sets.totals(risk, self.x), risk[:0], self.x[:0])

        def apart(sums: FloatArray) -> Sums:  # one pass over X serves both
            tied = sums[times : times + len(at)]
            sums[at] += tied
            return sums[:times], tied + sums[times + len(at) :]

        (s0, tied0), (s1, tied1) = apart(self._exits(risk)), apart(self._exits(risk, self.x))
        return TimeSums(self._events, *self.sets.totals(risk, self.x, (s0, s1)), tied0, tied1)

    def _scaled(self, beta: FloatArray) -> tuple[FloatArray, FloatArray]:
        """Log risk scores less a constant for each stratum, which cancels, and those constants."""
        eta, shift = self.linear(beta), np.zeros(self.sets.times.n_strata)
        if max(eta.max(), -eta.min()) <= LOG_RANGE:
            return eta, shift
        strata = np.zeros(len(eta), dtype=np.intp) if self.strata is None else self.strata
        high, low = np.full(len(shift), eta.min()), np.full(len(shift), eta.max())
        np.maximum.at(high, strata, eta)
        np.minimum.at(low, strata, eta)
        shift = high - np.clip((high - low) / 2, 0, LOG_CEILING)
        return eta - shift[strata], shift

    def _in_range(self, eta: FloatArray) -> BoolArray:
        """The event times whose risk sets are not lost beside their stratum's greatest score."""
        if eta.min() > -LOG_CEILING:
            return np.ones(len(self.sets.times), dtype=bool)
        return self.sets.total((eta > -LOG_CEILING).astype(float)) > 0.5

    def at(self, beta: FloatArray) -> "RiskSetSums":
        """Everything about the model at these coefficients."""
        eta, shift = self._scaled(beta)
        if not (eta.min() > -LOG_CEILING or self._in_range(eta).all()):
            raise OutOfRange(
                "The risk scores differ by more than a float can hold, so this cannot be computed. "
                "Look for an infinite coefficient, or transform a covariate with extreme values."
            )
        risk = np.exp(eta)
        return RiskSetSums(self, eta, risk, Steps(self.time_sums(risk), self.ties), shift)

    def at_times(self, chosen: BoolArray) -> tuple["PartialLikelihood", IntArray]:
        """The factors of the likelihood at some event times, and the rows that they involve."""
        sets, rows = self.sets.only(chosen)
        return self.take(rows, sets), rows

    def shifted(self, linear: FloatArray, x: FloatArray | None = None) -> "PartialLikelihood":
        """With more offset, and perhaps other columns, but the same sums over events."""
        offset = linear if self.offset is None else linear + self.offset
        other = replace(self, offset=offset, x=self.x if x is None else x)
        vars(other).update(
            ties=self.ties, observed=self.observed, _events=self._events, _exits=self._exits
        )
        return other

    def of_rows(self, rows: IntArray) -> "PartialLikelihood":
        """The likelihood that some rows have by themselves. The event times' numbers serve as times."""
        sets, strata = self.sets, None if self.strata is None else self.strata[rows]
        entry, exit = sets.first[rows].astype(float), sets.stop[rows].astype(float)
        return self.take(rows, RiskSets.of(entry, exit, sets.event[rows], strata))

    def take(self, rows: Rows, sets: RiskSets) -> "PartialLikelihood":
        """The likelihood of some rows, which have these risk sets."""
        columns = (None if v is None else v[rows] for v in (self.weights, self.offset, self.strata))
        x = self.x[rows] if isinstance(rows, slice) else self.x.take(rows, axis=0)
        return PartialLikelihood(x, sets, *columns, self.efron)  # type: ignore[call-arg,arg-type]

    def bands(self, beta: FloatArray) -> Iterator[tuple["RiskSetSums", IntArray]]:
        """For risk scores too far apart for one scale: groups of event times that can share one."""
        rest, rows = self.at_times(np.ones(len(self.sets.times), dtype=bool))
        for _ in range(MAX_BANDS):
            near = rest._in_range(rest._scaled(beta)[0] - 1)
            if not near.any():
                break
            band, inside = rest.at_times(near)
            yield band.at(beta), rows[inside]
            if near.all():
                return
            rest, inside = rest.at_times(~near)
            rows = rows[inside]
        raise OutOfRange("The risk scores differ by more than can be computed with.")

    def information_at_zero(self) -> tuple[FloatArray, FloatArray]:
        """With its diagonal before the means are taken out. A search from 0 reuses the work."""
        state = self.at(np.zeros(self.x.shape[1]))
        rows = state.row_sums()
        vars(self)["_at_zero"] = value = less_denominators(rows, state.steps)
        return value.information, rows.information.diagonal()

    def evaluate(self, beta: FloatArray) -> Evaluation:
        """The log partial likelihood, its score and its information."""
        if (known := vars(self).pop("_at_zero", None)) and not beta.any():
            return known
        try:
            return self.at(beta).evaluation()
        except OutOfRange:
            return total(state.evaluation() for state, _ in self.bands(beta))

    def score_rows(self, beta: FloatArray) -> FloatArray:
        """Each row's weighted score residual."""
        try:
            residuals = self.at(beta).score_residuals()
        except OutOfRange:
            residuals = np.zeros(self.x.shape)
            for state, rows in self.bands(beta):
                residuals[rows] += state.score_residuals()
        if self.weights is not None:
            residuals *= self.weights[:, None]
        return residuals


@dataclass(frozen=True)
class RiskSetSums:
    """The rows of a partial likelihood at given coefficients.

    `risk` is exp(`eta`), and `eta` is x'b + offset less the `shift` of the row's stratum.
    """

    likelihood: PartialLikelihood
    eta: FloatArray
    risk: FloatArray
    steps: Steps
    shift: FloatArray

    def expected(self, factor: FloatArray | None = None) -> FloatArray:
        """Each row's cumulative hazard, unweighted, with each time's step times its `factor`."""
        sets, steps = self.likelihood.sets, self.steps
        hazard, correction = steps.hazard, steps.efron_correction
        if factor is not None:
            hazard, correction = hazard * factor, correction * factor
        cumulative = sets.accumulate(hazard, steps.hazard)
        if len(steps.tied):
            cumulative -= np.concatenate([correction, np.zeros(1)])[sets.dying.bins]
        cumulative *= self.risk
        return cumulative

    def row_sums(self) -> Evaluation:
        """The parts of the likelihood and its derivatives that are sums over rows."""
        model = self.likelihood
        expected = model.weighted(self.expected())
        score = np.dot(model.observed - expected, model.x)  # unlike @, it lets go of the GIL
        return Evaluation(float(model.observed @ self.eta), score, weighted_gram(model.x, expected))

    def evaluation(self) -> Evaluation:
        """The log partial likelihood, its score and its information."""
        return less_denominators(self.row_sums(), self.steps)

    def score_residuals(self) -> FloatArray:
        """The integral of x - mean against each row's martingale, unweighted; shape (n, p)."""
        x, sets, steps = self.likelihood.x, self.likelihood.sets, self.steps
        residuals = sets.accumulate(steps.hazard_mean, steps.hazard)
        martingale, own, none = (
            sets.event - self.expected(),
            sets.dying.bins,
            np.zeros((1, x.shape[1])),
        )
        event_mean = np.vstack([steps.event_mean, none])
        efron_correction_mean = (
            np.vstack([steps.efron_correction_mean, none]) if len(steps.tied) else None
        )
        for rows in row_blocks(*x.shape):
            block = residuals[rows]
            if efron_correction_mean is not None:
                block -= efron_correction_mean.take(own[rows], axis=0)
            block *= self.risk[rows, None]
            block += x[rows] * martingale[rows, None]
            block -= event_mean.take(own[rows], axis=0)
        return residuals

    def hazard_influence(self, sums: FloatArray) -> FloatArray:
        """Each row's influence, with beta held fixed, on steps @ `sums`; shape (n, sums).

        A step is events / S0. So an event adds its weight over S0, and a row at risk takes away
        its weighted risk times events / S0^2, which is the step's variance.
        """
        model, steps = self.likelihood, self.steps
        sets, dying = model.sets, np.flatnonzero(model.sets.event)
        influence = sets.accumulate(sums * -steps.hazard_variance[:, None], steps.hazard)
        influence *= self.risk[:, None]
        when = sets.stop[dying] - 1
        own = (steps.hazard / steps.events)[when] + self.risk[dying] * steps.relief_variance[when]
        influence[dying] += own[:, None] * sums[when]
        if model.weights is not None:
            influence *= model.weights[:, None]
        return influence


def less_denominators(rows: Evaluation, steps: Steps) -> Evaluation:
    """Complete the sums over rows with the parts that are sums over event times."""
    return Evaluation(
        rows.loglike - steps.log_denominator, rows.score, rows.information - steps.outer()
    )
