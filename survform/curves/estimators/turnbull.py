"""Turnbull's nonparametric maximum likelihood estimate for interval-censored data.

It is found as a cumulative hazard, a sum of jumps h >= 0. A subject known to outlive some jumps,
and to die in one of a later run of them with sum x, adds -(the first jumps) + log(1 - exp(-x)) to
the log-likelihood. That is concave in h, also with delayed entry, so the conditions of Karush,
Kuhn and Tucker certify the maximum.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import sparse

from survform.core.arrays import FloatArray, IntArray, sum_by
from survform.core.errors import SurvformError
from survform.curves.runs import quotient

TOLERANCE, MOST_ITERATIONS = 1e-9, 500

# Standard errors of more jumps than this are found only where the information is tridiagonal.
MOST_JUMPS = 5000


@dataclass(frozen=True)
class Turnbull:
    """The curve falls within each (left, right], or at `right` if the two are equal.

    If they were asked for, the rows' influences on `survival` are `scores @ slopes.T`.
    """

    left: FloatArray
    right: FloatArray
    survival: FloatArray
    se: FloatArray
    events: FloatArray
    converged: bool
    scores: sparse.csr_array
    slopes: FloatArray


@dataclass(frozen=True)
class Likelihood:
    """Deaths of weight `weights` among the jumps first <= j < stop; `outliving` pass each jump."""

    first: IntArray
    stop: IntArray
    weights: FloatArray
    outliving: FloatArray

    @classmethod
    def of(
        cls, first: IntArray, stop: IntArray, weights: FloatArray, outliving: FloatArray
    ) -> "Likelihood":
        """With equal runs merged."""
        width = len(outliving) + 1
        keys, position = np.unique(first * width + stop, return_inverse=True)
        return cls(keys // width, keys % width, sum_by(position, weights, len(keys)), outliving)

    def on(self, kept: Any) -> "Likelihood":
        """The likelihood of the kept jumps, when the others are 0."""
        rank = np.append(0, np.cumsum(kept))
        return self.of(rank[self.first], rank[self.stop], self.weights, self.outliving[kept])

    def within(self, jumps: FloatArray) -> FloatArray:
        """The sum of the jumps in each run."""
        total = np.append(0, np.cumsum(jumps))
        single = self.stop - self.first == 1  # exact times, whose small jumps keep their digits
        return np.where(single, jumps[self.first], total[self.stop] - total[self.first])

    def over(self, values: FloatArray) -> FloatArray:
        """At each jump, the sum of the values of the runs that hold it."""
        return covering(self.first, self.stop, values, len(self.outliving))

    def value(self, jumps: FloatArray) -> float:
        """The log-likelihood."""
        with np.errstate(divide="ignore"):
            dying = np.log(-np.expm1(-np.maximum(self.within(jumps), 0)))
        return float(self.weights @ dying - self.outliving @ jumps)

    def slopes(self, jumps: FloatArray) -> tuple[FloatArray, FloatArray]:
        """The gradient, and minus the second derivative with respect to each run's sum."""
        within = self.within(jumps)
        odds = np.exp(-within) / -np.expm1(-within)
        return self.over(self.weights * odds) - self.outliving, self.weights * odds * (1 + odds)


def covering(first: IntArray, stop: IntArray, values: FloatArray, size: int) -> FloatArray:
    """At each position, the sum of the values of the ranges first <= j < stop that hold it."""
    return np.cumsum(sum_by(first, values, size + 1) - sum_by(stop, values, size + 1))[:-1]


def turnbull(
    entry: FloatArray | None,
    left: FloatArray,
    right: FloatArray,
    weights: FloatArray,
    robust: bool = False,
) -> Turnbull:
    """The estimate from deaths in (left, right], at an exact time where they are equal."""
    entry = np.full(len(left), -np.inf) if entry is None else entry
    lower, upper, (since, first, stop) = _innermost(entry, np.maximum(left, entry), right)
    size, dies = len(upper), np.isfinite(right)
    anyone = covering(since, first, np.ones(len(first)), size) > 0
    outliving = np.where(anyone, covering(since, first, weights, size), 0)
    possible = covering(first[dies], stop[dies], np.ones(dies.sum()), size) > 0
    # A jump that nobody is known to outlive is infinite, and explains every death that spans it.
    infinite = possible & ~anyone
    passed = np.append(0, np.cumsum(infinite))
    rest = dies & (passed[first] == passed[stop])
    jumps, variance, converged = np.where(infinite, np.inf, 0), np.zeros(size), True
    scores, slopes = sparse.csr_array((len(left), 0)), np.zeros((size, 0))
    if rest.any():
        free = covering(first[rest], stop[rest], np.ones(rest.sum()), size) > 0
        likelihood = Likelihood(first[rest], stop[rest], weights[rest], outliving).on(free)
        jumps[free], converged = maximise(likelihood)
        found = free & (jumps > 0)
        reduced = likelihood.on(found[free])
        variance[found] = _cumhaz_variance(reduced, jumps[found])
        if robust:
            places = np.append(0, np.cumsum(found))[np.array([since, first, stop])]
            scores, inverse = _influences(reduced, jumps[found], places, weights, rest)
            slopes = inverse[np.cumsum(found)]
    survival = np.exp(-np.cumsum(jumps))
    before = np.append(1, survival)
    share = quotient(weights[dies], before[first[dies]] - before[stop[dies]])
    events = -np.diff(before) * covering(first[dies], stop[dies], share, size)
    se = np.where(survival > 0, survival * np.sqrt(variance), np.nan)
    falls = (jumps > 0) & (before[:-1] > 0)
    columns = lower[falls], upper[falls], survival[falls], se[falls], events[falls]
    return Turnbull(*columns, converged, scores, -survival[falls, None] * slopes[falls])


def _innermost(entry: FloatArray, left: FloatArray, right: FloatArray) -> tuple[Any, Any, Any]:
    """The intervals that can hold mass, and how many lie before each entry, left and right.

    Each runs from a left end to a right end or an entry that follows it at once (Frydman, 1994).
    """
    n = len(left)
    times, rank = np.unique(np.concatenate([entry, left, right]), return_inverse=True)
    # At one time, the left end of an exact death comes first, then closing ends, then open ones.
    order = np.concatenate([np.ones(n), np.where(left == right, 0, 2), np.ones(n)]).astype(np.intp)
    keys = 3 * rank + order
    ends = np.unique(keys)
    opens = ends % 3 != 1
    inner = np.flatnonzero(opens[:-1] & ~opens[1:])
    closing = ends[inner + 1]
    positions = np.searchsorted(closing, keys, "right").reshape(3, n)
    return times[ends[inner] // 3], times[closing // 3], positions


def maximise(likelihood: Likelihood) -> tuple[FloatArray, bool]:
    """The jumps at the maximum, and whether the optimality conditions hold there.

    An EM step brings every jump to its scale, a convex-minorant step finds those that are 0, and
    a Newton step on the others gives the last digits.
    """
    size = len(likelihood.outliving)
    exposed = likelihood.outliving + likelihood.over(likelihood.weights)
    jumps = np.full(size, 1 / size)
    for _ in range(MOST_ITERATIONS):
        jumps = jumps * (1 + likelihood.slopes(jumps)[0] / exposed)
        jumps = _climb(likelihood, jumps, _minorant_step(likelihood, jumps))
        positive = jumps > 0
        reduced = likelihood.on(positive)
        jumps[positive] = _climb(reduced, jumps[positive], _newton_step(reduced, jumps[positive]))
        slope = likelihood.slopes(jumps)[0] / exposed
        # A jump that is nothing but the rounding of a 0 would show as a step of the curve.
        tiny = jumps < TOLERANCE * likelihood.weights.min() / likelihood.weights.sum() * 100
        if np.where(tiny, slope, np.abs(slope)).max() < TOLERANCE:
            return np.where(tiny, 0, jumps), True
    return jumps, False


def _climb(likelihood: Likelihood, jumps: FloatArray, step: FloatArray) -> FloatArray:
    """Halve the step, with negative jumps set to 0, until the likelihood does not fall."""
    current = likelihood.value(jumps)
    for halving in range(30):
        trial = np.maximum(jumps + step / 2**halving, 0)
        if likelihood.value(trial) >= current - 1e-14 * abs(current):
            return trial
    return jumps


def _minorant_step(likelihood: Likelihood, jumps: FloatArray) -> FloatArray:
    """A diagonal Newton step in the cumulative hazard, kept rising (Groeneboom and Wellner)."""
    from scipy.optimize import isotonic_regression

    slope, curvature = likelihood.slopes(jumps)
    ends = np.concatenate([likelihood.first, likelihood.stop])
    diagonal = sum_by(ends, np.tile(curvature, 2), len(jumps) + 1)[1:]
    diagonal = np.maximum(diagonal, 1e-6 * likelihood.weights.min())
    target = np.cumsum(jumps) - np.diff(slope, append=0) / diagonal
    cumhaz = np.maximum(isotonic_regression(target, weights=diagonal).x, 0)
    return np.diff(cumhaz, prepend=0) - jumps


def _newton_step(likelihood: Likelihood, jumps: FloatArray) -> FloatArray:
    """By conjugate gradients, as a product with the information costs only two running sums."""
    from scipy.sparse.linalg import LinearOperator, cg

    slope, curvature = likelihood.slopes(jumps)
    diagonal = np.maximum(likelihood.over(curvature), 1e-6 * likelihood.weights.min())

    def product(v: FloatArray) -> FloatArray:
        return likelihood.over(curvature * likelihood.within(v)) + 1e-9 * diagonal * v

    information = LinearOperator((len(jumps), len(jumps)), product, dtype=float)
    return cg(information, slope, rtol=1e-6, maxiter=300, M=sparse.diags(1 / diagonal))[0]


def check_steps(size: int) -> None:
    """Robust standard errors need a full matrix of steps x steps."""
    if size > MOST_JUMPS:
        raise SurvformError(
            f"Turnbull's estimate has over {MOST_JUMPS:,} steps, too many for the robust standard "
            "errors that cluster(), survey= and sampling weights need. Round the times."
        )


def _influences(
    likelihood: Likelihood, jumps: FloatArray, places: IntArray, weights: FloatArray, dies: Any
) -> tuple[sparse.csr_array, FloatArray]:
    """The rows' scores for the cumulative hazard, and its inverse information from the start on.

    `places` counts the jumps before each row's entry, left end and right end.
    """
    check_steps(len(jumps))
    known, diagonal, links = _information(likelihood, jumps)
    cumhaz, odds = np.append(0, np.cumsum(jumps)), np.zeros(len(weights))
    odds[dies] = 1 / np.expm1(cumhaz[places[2, dies]] - cumhaz[places[1, dies]])
    values = weights * np.array([np.ones(len(odds)), -1 - odds, odds])
    cells = np.tile(np.arange(len(odds)), 3), places.ravel()
    scores = sparse.csr_array((values.ravel(), cells), shape=(len(odds), len(cumhaz)))
    inverse = np.zeros((len(cumhaz), len(known)))
    inverse[known] = np.linalg.inv(np.diag(diagonal) - links.toarray())
    return scores[:, known], inverse


def _information(likelihood: Likelihood, jumps: FloatArray) -> tuple[IntArray, FloatArray, Any]:
    """Which cumulative hazards are determined; their information is a diagonal less the links."""
    from scipy.sparse.csgraph import connected_components

    size, curvature = len(jumps), likelihood.slopes(jumps)[1]
    first, stop = likelihood.first, likelihood.stop
    links = sparse.csr_array((curvature, (first, stop)), shape=(size + 1, size + 1))
    links = links + links.T
    # With delayed entry, a value that no chain of deaths links to the start is not determined.
    component = connected_components(sparse.csr_matrix(links), directed=False)[1]
    known = np.flatnonzero(component == component[0])[1:]
    return known, np.ravel(links.sum(axis=1))[known], links[known, :][:, known]


def _cumhaz_variance(likelihood: Likelihood, jumps: FloatArray) -> FloatArray:
    """The diagonal of the inverse observed information of the cumulative hazard at the jumps."""
    from scipy import linalg

    known, diagonal, links = _information(likelihood, jumps)
    variance = np.full(len(jumps) + 1, np.nan)
    if len(known) > 1 and not sparse.triu(links, 2).nnz:
        variance[known] = _tridiagonal_inverse(diagonal, -links.diagonal(1))
    elif 0 < len(known) <= MOST_JUMPS:
        factor = linalg.cholesky(np.diag(diagonal) - links.toarray(), overwrite_a=True)
        root = linalg.lapack.dtrtri(factor, overwrite_c=True)[0]
        variance[known] = np.einsum("ij,ij->i", root, root)
    return variance[1:]


def _tridiagonal_inverse(diagonal: FloatArray, beside: FloatArray) -> FloatArray:
    """The diagonal of the inverse, from the pivots of elimination downwards and upwards."""
    from scipy.linalg import cholesky_banded

    down, up = (
        cholesky_banded([np.append(0, beside[::way]), diagonal[::way]])[1, ::way] ** 2
        for way in (1, -1)
    )
    return 1 / (down + up - diagonal)
