"""Kalbfleisch and Prentice's marginal likelihood: the chance that the tied deaths come first.

With a = log(risk score / the survivors' total), that chance is the integral over s of
exp(s - e^s) times the product, over the dead, of 1 - exp(-e^(a + s)). The integrand is smooth and
log-concave, so the trapezoid rule gives it to rounding error. The survivors enter only through
sums over risk sets, so the work is in proportion to the rows.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from survform.core.arrays import FloatArray, IntArray, sum_by, weighted_gram
from survform.core.newton import Evaluation, OutOfRange, total
from survform.core.risksets import RiskSets
from survform.cox.likelihood import PartialLikelihood
from survform.cox.ties.pairs import pair_blocks, stacks
from survform.inference.penalties.firth import slope_by_differences

STACK_ROWS = 2**10
NEGLIGIBLE = 38.0  # minus the log of what is lost to rounding


@dataclass(frozen=True)
class MarginalTies:
    """The marginal likelihood of risk sets that all have a survivor. Weights count rows."""

    base: PartialLikelihood

    @cached_property
    def survivors(self) -> RiskSets:
        """The risk sets without those who die there."""
        sets = self.base.sets
        return replace(sets, stop=sets.stop - sets.event, event=np.zeros_like(sets.event))

    @cached_property
    def dead(self) -> list[tuple[IntArray, IntArray, FloatArray]]:
        """Stacks of event times, with the rows of their dead and those rows' weights."""
        sets = self.base.sets
        rows = np.flatnonzero(sets.event)
        rows = rows[np.argsort(sets.stop[rows], kind="stable")]
        return [
            (times, rows[at], real * self.base.observed[rows[at]])
            for times, at, real in stacks(sets.times.count, STACK_ROWS)
        ]

    def _races(self, beta: FloatArray) -> Iterator[tuple["Race", IntArray]]:
        """One race for all times; or, if one scale cannot hold the risk scores, a scale for each."""
        try:
            yield Race(self, beta), np.arange(len(self.base.x))
        except OutOfRange:
            for pairs in pair_blocks(self.base.sets):
                yield Race(MarginalTies(pairs.apart(self.base)), beta), pairs.spread(pairs.rows)

    def evaluate(self, beta: FloatArray) -> Evaluation:
        """The log-likelihood, its score and its information."""
        return total(race.evaluation() for race, _ in self._races(beta))

    def score_rows(self, beta: FloatArray) -> FloatArray:
        """Each row's weighted score residual."""
        size = len(self.base.x)
        return sum(sum_by(rows, race.score_rows(), size) for race, rows in self._races(beta))  # type: ignore[return-value]

    def information_slope(self, beta: FloatArray, cov: FloatArray) -> FloatArray:
        """The gradient of trace(cov @ information), with `cov` held fixed."""
        return slope_by_differences(self.evaluate, beta, cov)


class Race:
    """The dead against the survivors at each event time, at given coefficients.

    Attributes
    ----------
    risk : array (n,)
        Weight times risk score, on the scale of `s0`.
    s0, mean : arrays (times,) and (times, p)
        The survivors' total risk score and their mean of x.
    pull, bend : arrays (n,)
        For the dead, the mean of the first derivative in a of the integrand's log, and of minus
        the second.
    """

    def __init__(self, ties: MarginalTies, beta: FloatArray) -> None:
        self.base, self.survivors = base, survivors = ties.base, ties.survivors
        eta = _below_survivors(base.linear(beta), survivors, base.strata)
        self.risk = base.weighted(np.exp(np.minimum(eta, 0)))
        self.s0, s1 = survivors.totals(self.risk, base.x)
        if not (np.isfinite(eta).all() and self.s0.min() > 1e-200):
            raise OutOfRange("The risk scores differ by more than can be computed with.")
        self.mean = s1 / self.s0[:, None]
        self.pull, self.bend = np.zeros((2, len(eta)))
        self.loglike, self.between = 0.0, np.zeros((len(beta), len(beta)))
        for times, rows, weights in ties.dead:
            self._integrate(times, rows, weights, eta[rows] - np.log(self.s0[times, None]))

    def _integrate(
        self, times: IntArray, rows: IntArray, weights: FloatArray, a: FloatArray
    ) -> None:
        """Add a stack of times. The axes are (times, nodes, dead)."""
        s = _nodes(a, weights)
        logs, first, second = _early(a[:, None] + s[:, :, None])
        height = s - np.exp(s) + (logs @ weights[:, :, None])[:, :, 0]
        top = height.max(axis=1)
        mix = np.exp(height - top[:, None])
        area = mix.sum(axis=1)
        mix /= area[:, None]
        self.loglike += float((top + np.log(area * (s[:, -1] - s[:, 0]) / (s.shape[1] - 1))).sum())
        pull, bend = ((mix[:, None] @ values)[:, 0] for values in (first, second))
        real = weights > 0
        self.pull[rows[real]], self.bend[rows[real]] = (
            (weights * pull)[real],
            (weights * bend)[real],
        )
        contrast = (self.base.x[rows] - self.mean[times, None]) * weights[:, :, None]
        deviation = (first - pull[:, None]) @ contrast
        self.between += weighted_gram(deviation.reshape(mix.size, len(self.between)), mix.ravel())

    def evaluation(self) -> Evaluation:
        """The log-likelihood, its score and its information."""
        x, sets = self.base.x, self.base.sets
        pull = sets.dying(self.pull)
        contrast = x[sets.event] - self.mean[sets.stop[sets.event] - 1]
        expected = self.risk * self.survivors.accumulate(pull / self.s0)
        information = weighted_gram(x, expected) - weighted_gram(self.mean, pull)
        information += weighted_gram(contrast, self.bend[sets.event]) - self.between
        return Evaluation(self.loglike, self.pull[sets.event] @ contrast, information)

    def score_rows(self) -> FloatArray:
        """Each row's part of the score, about the mean of x that the information weights."""
        x, sets = self.base.x, self.base.sets
        pull, bend = sets.dying(self.pull), sets.dying(self.bend)
        centre = pull[:, None] * self.mean + sets.dying(self.bend, x)
        centre /= np.maximum(pull + bend, 1e-300)[:, None]
        hazard = pull / self.s0
        residuals = self.survivors.accumulate(hazard[:, None] * centre, hazard)
        residuals -= self.survivors.accumulate(hazard)[:, None] * x
        residuals *= self.risk[:, None]
        contrast = x[sets.event] - centre[sets.stop[sets.event] - 1]
        residuals[sets.event] += self.pull[sets.event, None] * contrast
        return residuals


def _below_survivors(eta: FloatArray, survivors: RiskSets, strata: IntArray | None) -> FloatArray:
    """Log risk scores less the greatest of any survivor in the stratum."""
    alive = survivors.first < survivors.stop
    if strata is None:
        return eta - eta[alive].max()
    top = np.full(survivors.times.n_strata, eta.min())
    np.maximum.at(top, strata[alive], eta[alive])
    return eta - top[strata]


def _early(log_hazard: FloatArray) -> tuple[FloatArray, FloatArray, FloatArray]:
    """log(1 - exp(-hazard)), its derivative in the log hazard, and minus its second derivative."""
    bounded = np.clip(log_hazard, -50, 6)
    hazard = np.exp(bounded)
    chance = -np.expm1(-hazard)
    ratio = hazard / chance
    first = ratio * np.exp(-hazard)
    return np.log(chance) + np.minimum(log_hazard - bounded, 0), first, first * (ratio - 1)


def _nodes(a: FloatArray, weights: FloatArray) -> FloatArray:
    """For each time, equally spaced values of s that cover all of the integrand that counts."""

    def profile(s: FloatArray) -> tuple[FloatArray, FloatArray, FloatArray]:
        logs, first, second = ((weights * v).sum(axis=1) for v in _early(a + s[:, None]))
        return s - np.exp(s) + logs, 1 - np.exp(s) + first, np.exp(s) + second

    deaths = weights.sum(axis=1)
    low, high = np.zeros(len(a)), np.log1p(deaths)
    mode = high
    for _ in range(100):  # Newton's method, or bisection where that leaves the bracket
        top, slope, curvature = profile(mode)
        if not (far := slope**2 > 0.01 * curvature).any():
            break
        low, high = np.where(slope > 0, mode, low), np.where(slope < 0, mode, high)
        newton = mode + slope / curvature
        inside = (low < newton) & (newton < high)
        mode = np.where(far, np.where(inside, newton, (low + high) / 2), mode)
    width, ends = curvature**-0.5, []
    for side in (-1, 1):
        end = mode + side * 4 * width
        for _ in range(3):  # by concavity, each of Newton's steps lands beyond the true end
            height, slope, _ = profile(end)
            end = end + (top - NEGLIGIBLE - height) / slope
        ends.append(end)
    # The last of many deaths cuts the integrand off more sharply than its peak shows.
    step = np.minimum(0.4 * width, 0.3 / (1 + np.log(deaths)))
    return np.linspace(ends[0], ends[1], int(((ends[1] - ends[0]) / step).max()) + 2, axis=1)
