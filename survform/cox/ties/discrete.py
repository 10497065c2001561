"""Cox's discrete likelihood: the chance that these d died, given that d of the risk set did.

Let the members die independently, with odds proportional to their risk scores and scaled so that
d deaths are expected. The likelihood is P(these died) / P(d died). The denominator is a Fourier
coefficient of the product of (1 - p + p z) round the unit circle. No factor exceeds 1 and d is the
likeliest count, so nothing can overflow or cancel, and some 15 points of the circle give it to
rounding error however many are tied. Where few of a large set die, `power_sums` is quicker.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.special import expit

from survform.core.arrays import BoolArray, FloatArray, IntArray, weighted_gram
from survform.core.newton import Evaluation, OutOfRange, total
from survform.cox.likelihood import PartialLikelihood
from survform.cox.ties import power_sums
from survform.cox.ties.pairs import pair_blocks, sizes, stacks

STACK_ROWS, OVERLAP = 2**12, 5
KEPT_PAIRS = 2**22  # the members of the risk sets are listed only once, if they are no more
NEGLIGIBLE = 38.0  # minus the log of what is lost to rounding


class Stack(NamedTuple):
    """Risk sets side by side. Each array has shape (sets, members); padding has weight 0."""

    rows: IntArray
    died: BoolArray
    weights: FloatArray


@dataclass(frozen=True)
class DiscreteTies:
    """The discrete likelihood of risk sets that all have a survivor. Weights count rows."""

    base: PartialLikelihood

    def _listed(self) -> Iterator[Stack]:
        weights = self.base.weights
        for pairs in pair_blocks(self.base.sets):
            died = np.zeros(len(pairs.time), dtype=bool)
            died[pairs.deaths] = True
            by_time = pairs.matrix(died).tocsr()
            for _, at, real in stacks(np.diff(by_time.indptr).astype(np.intp), STACK_ROWS):
                rows = pairs.rows[by_time.indices[at]]
                yield Stack(
                    rows, by_time.data[at], real * (1.0 if weights is None else weights[rows])
                )

    @cached_property
    def _pairs(self) -> int:
        return int(sizes(self.base.sets).sum())

    @cached_property
    def _kept(self) -> list[Stack] | None:
        return list(self._listed()) if self._pairs <= KEPT_PAIRS else None

    def _draws(self, beta: FloatArray) -> Iterator["Draw"]:
        eta, x, counted = self.base.linear(beta), self.base.x, self.base.weights is not None
        if not np.isfinite(eta).all():
            raise OutOfRange("The risk scores are not finite.")
        for stack in self._kept or self._listed():
            yield Draw(stack, eta[stack.rows], x.take(stack.rows, axis=0), counted)

    def evaluate(self, beta: FloatArray) -> Evaluation:
        """The log-likelihood, its score and its information."""
        base = self.base
        # The recursion pays where each row is in many risk sets.
        if (
            self._pairs < OVERLAP * len(base.x)
            or not (quick := power_sums.converges(base, beta)).any()
        ):
            return self._by_circle(beta)
        parts = [power_sums.evaluate(base.at_times(quick)[0], beta)]
        if not quick.all():
            parts.append(DiscreteTies(base.at_times(~quick)[0])._by_circle(beta))
        return total(parts)

    def _by_circle(self, beta: FloatArray) -> Evaluation:
        return total(draw.evaluation() for draw in self._draws(beta))

    def residuals(self, beta: FloatArray) -> FloatArray:
        """Each row's weighted deaths less those expected."""
        residuals = np.zeros(len(self.base.x))
        for draw in self._draws(beta):
            np.add.at(residuals, draw.stack.rows, draw.residuals())
        return residuals

    def score_rows(self, beta: FloatArray) -> FloatArray:
        """Each row's weighted score residual, about the mean of x that the information weights."""
        residuals = np.zeros(self.base.x.shape)
        for draw in self._draws(beta):
            np.add.at(residuals, draw.stack.rows, draw.residuals()[:, :, None] * draw.x)
        return residuals

    def information_slope(self, beta: FloatArray, cov: FloatArray) -> FloatArray:
        """The gradient of trace(cov @ information), with `cov` held fixed."""
        return np.sum([draw.third_cumulant(cov) for draw in self._draws(beta)], axis=0)


class Draw:
    """The distribution of who dies in each set of a stack, given how many do.

    At the point z of the circle, a member "dies" with the complex chance p z / (1 - p + p z), and
    the moments of the true distribution are the means over z of the moments that this gives.
    Arrays have the axes (sets, points, members, columns), or some of them.
    """

    def __init__(self, stack: Stack, eta: FloatArray, x: FloatArray, counted: bool) -> None:
        self.stack, weights = stack, stack.weights
        deaths = (weights * stack.died).sum(axis=1)
        self.log_odds = _log_odds(eta, weights, deaths)
        p, q = expit(self.log_odds) * (weights > 0), expit(-self.log_odds)
        q[weights == 0] = 1
        self.p, self.q, self.variance = p, q, weights * p * q
        spread = self.variance.sum(axis=1)
        self.x = x - (self.variance[:, None] @ x) / np.maximum(spread, 1e-300)[:, None, None]

        angle, share = _circle(spread, np.maximum(deaths, weights.sum(axis=1) - deaths))
        self.z = np.exp(1j * angle)
        factors = self.z[:, :, None] * p[:, None] + q[:, None]
        if counted:  # the modulus from log1p, since a large count magnifies any rounding
            shrink = 4 * np.sin(angle / 2)[:, :, None] ** 2 * (p * q)[:, None]
            logs = np.log1p(-shrink) / 2 + 1j * np.angle(factors)
            product = np.exp((logs @ weights[:, :, None])[:, :, 0])
        else:
            product = factors.prod(axis=2)
        terms = share * product * np.exp(-1j * angle * deaths[:, None])
        self.chance = terms.real.sum(axis=1)
        self.mix = terms / self.chance[:, None]
        self.inverse = np.reciprocal(factors, out=factors)

        # How far the dead's sum of x lies from the sum of p x: at each point, and on average.
        moved = self.inverse @ (self.variance[:, :, None] * self.x) * (self.z - 1)[:, :, None]
        self.excess = self._mean(moved)
        self.deviation = moved - self.excess[:, None]

    def _mean(self, values: np.ndarray, factor: np.ndarray | float = 1.0) -> FloatArray:
        """The mean over the circle of values times a factor for each point."""
        return ((self.mix * factor)[:, None] @ values)[:, 0].real

    @property
    def _surprise(self) -> FloatArray:
        """Each member's deaths less p."""
        return self.stack.weights * np.where(self.stack.died, self.q, -self.p)

    def _flat(self, values: np.ndarray) -> np.ndarray:
        return values.reshape(values.shape[0] * values.shape[1], values.shape[2])

    def evaluation(self) -> Evaluation:
        """The log-likelihood, its score and its information."""
        against = np.where(self.stack.died, -self.log_odds, self.log_odds)
        loglike = -np.vdot(self.stack.weights, np.logaddexp(0, against)) - np.log(self.chance).sum()
        x, deviation = self._flat(self.x), self._flat(self.deviation)
        within = weighted_gram(x, (self.variance * self._mean(self.inverse**2, self.z)).ravel())
        between = ((deviation.T * self.mix.ravel()) @ deviation).real
        score = self._surprise.ravel() @ x - self.excess.sum(axis=0)
        return Evaluation(float(loglike), score, within + between)

    def residuals(self) -> FloatArray:
        """Each member's deaths less those expected."""
        return self._surprise - self.variance * self._mean(self.inverse, self.z - 1)

    def third_cumulant(self, cov: FloatArray) -> FloatArray:
        """The third cumulant of the dead's sum of x, contracted with `cov` on two of its axes."""
        z, deviation, turned = self.z[:, :, None], self.deviation, self.x @ cov
        length = (turned * self.x).sum(axis=2)[:, None]
        second = self.variance[:, None] * z * self.inverse**2
        skew = (self.q[:, None] - self.p[:, None] * z) * self.inverse
        of_members = self._mean(second * (skew * length + 2 * deviation @ turned.swapaxes(1, 2)))
        of_points = (second * length).sum(axis=2) + (deviation @ cov * deviation).sum(axis=2)
        return of_members.ravel() @ self._flat(self.x) + self._mean(deviation, of_points).sum(
            axis=0
        )


def _log_odds(eta: FloatArray, weights: FloatArray, deaths: FloatArray) -> FloatArray:
    """eta plus, for each set, a constant at which about `deaths` are expected."""
    eta, size = eta - eta.max(axis=1, keepdims=True), weights.sum(axis=1)
    low = np.log(deaths / (size - deaths))
    high = low - eta.min(axis=1)
    level = low - np.log((weights * np.exp(eta)).sum(axis=1) / size)
    for _ in range(200):  # Newton's method, or bisection where that leaves the bracket
        p = expit(eta + level[:, None])
        excess = (weights * p).sum(axis=1) - deaths
        if not (far := np.abs(excess) > 0.25).any():
            return eta + level[:, None]
        low, high = np.where(excess < 0, level, low), np.where(excess > 0, level, high)
        newton = level - excess / np.maximum((weights * p * (1 - p)).sum(axis=1), 1e-100)
        inside = (low < newton) & (newton < high)
        level = np.where(far, np.where(inside, newton, (low + high) / 2), level)
    raise OutOfRange("The risk scores differ by more than can be computed with.")


def _circle(variance: FloatArray, reach: FloatArray) -> tuple[FloatArray, FloatArray]:
    """Angles on the upper half of the circle, and their shares, of shape (sets, points).

    With m equally spaced points, a count is confused only with those m away. So m must pass the
    `reach` of the count, or else its tails. It is odd, because a factor can vanish at z = -1. The
    product is below exp(-variance (1 - cos angle)), so with many deaths most points are left out.
    """
    m = np.minimum(reach + 1, np.ceil(9 + 9 * np.sqrt(variance))) // 2 * 2 + 1
    widest = np.arccos(1 - NEGLIGIBLE / np.maximum(variance, NEGLIGIBLE / 2))
    k = np.arange(int((widest * m / (2 * np.pi)).max()) + 1)
    m = np.maximum(m, 2 * len(k) - 1)[:, None]
    return 2 * np.pi * k / m, np.where(k > 0, 2, 1) / m
