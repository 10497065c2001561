"""A baseline hazard of steps: all that its predictions need, and no patient rows."""

from dataclasses import dataclass, replace
from functools import cached_property, reduce

import numpy as np
import pandas as pd

from survform.core.arrays import FloatArray, IntArray, expand, sum_by
from survform.core.linalg import row_variances
from survform.core.risksets import EventTimes
from survform.core.saving import saved
from survform.core.times import count_passed
from survform.curves.runs import quotient
from survform.formula.input.groups import with_levels
from survform.formula.sample.sample import Sample

# The steps' errors are correlated in up to so many groups, while rows x groups stays small.
FEWEST_GROUPS, MOST_GROUPS, MOST_NUMBERS = 32, 500, 2**22


@saved
@dataclass(frozen=True)
class Dependence:
    """The errors of steps that are correlated, with each other and with the coefficients.

    That is so under any robust variance, in a sampled cohort, and with frailties. The steps fall
    into groups of neighbours. Each has its own `variance`, and a share of its group's further
    error. So the covariance is exact between the ends of groups, and with few steps everywhere.

    Attributes
    ----------
    variance, groups : arrays (times,)
    cov : array (p + groups, p + groups)
        That of the coefficients, and of the groups' further errors were the coefficients known.
    """

    variance: FloatArray
    groups: IntArray
    cov: FloatArray

    @classmethod
    def of_totals(cls, variance: FloatArray, groups: IntArray, cov: FloatArray) -> "Dependence":
        """From the covariance of the groups' whole errors, which include the steps' own."""
        own = np.bincount(groups, variance)
        return cls(variance, groups, cov - np.diag(np.append(np.zeros(len(cov) - len(own)), own)))


def membership(groups: IntArray) -> FloatArray:
    """A row for each step, with 1 in the column of its group."""
    return np.eye(groups[-1] + 1)[groups]


@saved
@dataclass(frozen=True)
class Baseline:
    """The hazard steps of a subject whose X is `means` and whose offset is `shift`, by stratum.

    Attributes
    ----------
    times : EventTimes
    hazard, variance : arrays (times,)
        Each step, by Breslow's estimator or Efron's form of it, and its variance were beta known.
    hazard_mean : array (times, parameters)
        Minus the derivative of each step in beta, and then in the errors of a `Dependence`.
    means : array (strata, p)
    shift : array (strata,)
    start : float
        When follow-up starts.
    end : array (strata,), optional
        When it ends, past which nothing is predicted; by default at the last event of all.
    opening : array (strata,), optional
        Each stratum's first entry.
    """

    times: EventTimes
    hazard: FloatArray
    variance: FloatArray
    hazard_mean: FloatArray
    means: FloatArray
    shift: FloatArray
    start: float = 0.0
    end: FloatArray | None = None
    opening: FloatArray | None = None

    def followed(self, sample: Sample) -> "Baseline":
        """The baseline with the start and the ends of a sample's follow-up."""
        reach = sample.sum(_reach, combine=lambda parts: reduce(np.maximum, parts))
        opening = 0.0 - reach[0]
        return replace(self, start=float(opening.min()), end=reach[1], opening=opening)

    @property
    def ends(self) -> FloatArray:
        """The last time at which each stratum's hazard is known."""
        return np.full(len(self.shift), self.times.time.max()) if self.end is None else self.end

    def grouped(self, n_rows: int, most: int = MOST_GROUPS) -> IntArray:
        """The group of each step, for a `Dependence`. No group spans strata, if those are few."""
        size, stratum = len(self.times), self.times.stratum
        count = int(np.clip(MOST_NUMBERS // n_rows, FEWEST_GROUPS, most))
        groups = np.arange(size) if size <= count else np.arange(size) * count // size
        if self.times.n_strata <= count:
            groups = groups + stratum
        return np.cumsum(np.diff(groups, prepend=groups[0]) > 0)

    def with_dependence(self, dependence: Dependence, usual: "Baseline") -> "Baseline":
        """The baseline with those errors, which are of the steps of the `usual` estimator."""
        variance, groups = dependence.variance, dependence.groups
        # Another estimator's step moves with the usual one, by the ratio of their variances.
        ratio = 1.0 if usual is self else self.variance / usual.variance
        shares = quotient(variance, sum_by(groups, variance, groups[-1] + 1)[groups])
        further = -membership(groups) * np.nan_to_num(ratio * shares)[:, None]
        slopes = np.hstack([self.hazard_mean, further])
        return replace(self, variance=variance * ratio**2, hazard_mean=slopes)

    def reached(self, times: FloatArray, stratum: IntArray) -> IntArray:
        """For pairs of a time and a stratum, the number of the stratum's first later event time."""
        events = self.times
        if events.n_strata == 1:
            return events.after(times.ravel(), None).reshape(times.shape)
        if len(times) > 1:
            times, stratum = np.broadcast_arrays(times, stratum)
            return events.after(times.ravel(), stratum.ravel()).reshape(times.shape)
        used, row = np.unique(stratum, return_inverse=True)
        first, stop = events.segments.bounds[used], events.segments.bounds[used + 1]
        owner, step = expand(stop - first)
        table = count_passed(owner, events.time[first[owner] + step], len(used), times[0])
        return (table + first[:, None])[row.reshape(stratum.shape), np.arange(times.shape[1])]

    def _running(self, steps: FloatArray) -> FloatArray:
        times = self.times
        sums = np.zeros((len(times) + times.n_strata, *steps.shape[1:]))
        sums[np.arange(len(times)) + times.stratum + 1] = times.segments.cumsum(steps)
        return sums

    @cached_property
    def cumulative(self) -> FloatArray:
        """Sums of the steps: row k + s holds those of stratum s before event time number k."""
        return self._running(self.hazard)

    @cached_property
    def cumulative_errors(self) -> tuple[FloatArray, FloatArray]:
        """The same sums of `variance` and of `hazard_mean`."""
        return self._running(self.variance), self._running(self.hazard_mean)

    def at_zero(
        self, beta: FloatArray, cov: FloatArray, strata: pd.DataFrame | None
    ) -> pd.DataFrame:
        """The cumulative hazard at covariates 0, with Tsiatis's (1981) standard error."""
        running, stratum = self.times.segments.cumsum, self.times.stratum
        cumulative, gradient = running(self.hazard), running(self.hazard_mean)
        with np.errstate(over="ignore", invalid="ignore"):
            gradient[:, : len(beta)] += self.means[stratum] * cumulative[:, None]
            se = np.sqrt(row_variances(gradient, cov, running(self.variance)))
            risk = np.exp(-(self.means @ beta + self.shift))[stratum]
            cumhaz, se = risk * cumulative, risk * se
        table = {"time": self.times.time, "cumhaz": cumhaz, "se": se, "survival": np.exp(-cumhaz)}
        return with_levels(pd.DataFrame() if strata is None else strata, stratum, table)


def _reach(sample: Sample) -> FloatArray:
    """Minus the first entry, and the last exit, of each stratum: parts combine by maximum."""
    times, reach = sample.times, np.full((2, len(sample.strata_levels)), -np.inf)
    for extremes, values in zip(reach, (-times.start, times.exit), strict=True):
        if sample.strata is None:
            extremes[0] = values.max()
        else:
            np.maximum.at(extremes, sample.strata.codes, values)
    return reach
