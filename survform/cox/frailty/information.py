"""The information of coefficients and cluster effects together, with no clusters x clusters matrix.

The block of the effects is dense, since clusters share risk sets. But its product with a vector
takes one pass over the rows, so conjugate gradients solve with it; and its diagonal is a sum over
the stretches of time in which a cluster's members stay the same.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy.sparse.linalg import LinearOperator, cg

from survform.core.arrays import BoolArray, FloatArray, IntArray, row_blocks, sum_by
from survform.core.linalg import inverse, row_variances
from survform.core.newton import newton_step
from survform.core.risksets import EventTimes, RiskSets
from survform.cox.likelihood import RiskSetSums

# Up to this many clusters, their block may be formed for its determinant and its inverse's diagonal.
MOST_DENSE = 1000


@dataclass(frozen=True)
class Clusters:
    """The cluster of each row, numbered from 0, and the rows' risk sets."""

    codes: IntArray
    size: int
    sets: RiskSets

    def sum(self, values: FloatArray) -> FloatArray:
        """Sums over the rows of each cluster."""
        return sum_by(self.codes, values, self.size)

    @cached_property
    def stretches(self) -> tuple[RiskSets, IntArray, RiskSets]:
        """The stretches of event times in which a cluster has the same rows at risk.

        Returns the rows' risk sets with a stretch in place of each event time and a cluster in
        place of each stratum; the rows that those hold; and the event times of each stretch.
        """
        sets, codes = self.sets, self.codes
        first, stop = sets.first.astype(float), sets.stop.astype(float)
        ends = EventTimes.of(np.append(first, stop), np.tile(codes, 2), self.size)
        every = RiskSets.of(first, stop, sets.event, codes, ends)
        changes = np.bincount(every.first, minlength=len(ends) + 1)
        changes -= np.bincount(every.stop, minlength=len(ends) + 1)
        occupied = np.cumsum(changes)[:-1] > 0
        at, edges = np.flatnonzero(occupied), ends.time.astype(np.intp)
        spans = RiskSets(sets.times, edges[at - 1], edges[at], np.zeros(len(at), dtype=bool))
        return *every.only(occupied), spans


@dataclass(frozen=True)
class Curvature:
    """Minus the Hessian of the penalized partial likelihood in (beta, b).

    Attributes
    ----------
    state : RiskSetSums
    clusters : Clusters
    of_beta : array (p, p)
    expected : array (clusters,)
        Each cluster's expected events.
    sparse : bool
        Whether variances use only the diagonal of the effects' block, as R's do. Newton's steps
        never do.
    penalty : array (clusters,)
        The penalty's second derivatives.
    """

    state: RiskSetSums
    clusters: Clusters
    of_beta: FloatArray
    expected: FloatArray
    sparse: bool
    penalty: FloatArray | float = 0.0

    def __add__(self, penalty: FloatArray) -> "Curvature":
        """With a penalty's second derivatives in the effects."""
        return replace(self, penalty=penalty)

    def sum(self) -> float:
        """For the optimiser, a number that is finite if the information is."""
        return float(self.of_beta.sum() + self.expected.sum() + np.sum(self.penalty))

    def diagonal(self) -> FloatArray:
        """For the optimiser, the scale of what may run away to infinity; the effects cannot."""
        return np.append(self.of_beta.diagonal(), np.zeros(self.clusters.size))

    @cached_property
    def _risk(self) -> FloatArray:
        return self.state.likelihood.weighted(self.state.risk)

    @cached_property
    def _moments(self) -> FloatArray:
        """Rows u^2, f u^2 and f^2 u^2 of `Steps`, over S0^2; a last column of zeros."""
        steps = self.state.steps
        moments = np.zeros((3, len(steps.s0) + 1))
        moments[0, :-1] = steps.hazard_variance
        moments[1:, steps.tied] = np.array([steps.fuu, steps.ffuu]) / steps.s0[steps.tied] ** 2
        return moments

    def _shared(self, z: FloatArray) -> FloatArray:
        """For each cluster, the sum over events of its share of the risk set x the mean of z."""
        sets, steps, risk = self.clusters.sets, self.state.steps, self._risk
        uu, fuu, ffuu = self._moments[:, :-1, None]
        total = sets.totals(risk, z)[1]
        if not len(steps.tied):
            return self.clusters.sum(risk[:, None] * sets.accumulate(uu * total, steps.hazard))
        tied = sets.dying(risk, z)
        rows = sets.accumulate(uu * total - fuu * tied, steps.hazard)
        rows[sets.event] -= (fuu * total - ffuu * tied)[sets.stop[sets.event] - 1]
        return self.clusters.sum(risk[:, None] * rows)

    @cached_property
    def cross(self) -> FloatArray:
        """The block between effects and coefficients, of shape (clusters, p)."""
        model = self.state.likelihood
        expected = model.weighted(self.state.expected())
        return self.clusters.sum(expected[:, None] * model.x) - self._shared(model.x)

    def times(self, b: FloatArray) -> FloatArray:
        """The block of the effects times the columns of b."""
        return (self.expected + self.penalty)[:, None] * b - self._shared(b[self.clusters.codes])

    @cached_property
    def overlap(self) -> FloatArray:
        """For each cluster, the sum over events of the square of its share of the risk set."""
        within, rows, spans = self.clusters.stretches
        total, tied = within.total(self._risk[rows]), within.dying(self._risk[rows])
        uu, fuu, ffuu = self._moments
        last = spans.stop - 1
        squares = total**2 * spans.accumulate(uu[:-1])
        squares += tied * (tied * ffuu[last] - 2 * total * fuu[last])
        return sum_by(within.times.stratum, squares, self.clusters.size)

    def _solve(
        self, times: Callable[[FloatArray], FloatArray], right: FloatArray, tolerance: float
    ) -> FloatArray:
        """Conjugate gradients, on the scale where the block is nearly the identity."""
        scale, size = 1 / np.sqrt(self.expected + self.penalty), len(right)
        scaled = LinearOperator((size, size), lambda v: scale * times(scale * v), dtype=float)
        return scale * cg(scaled, scale * right, rtol=tolerance, maxiter=1000)[0]

    def _times_one(self, b: FloatArray) -> FloatArray:
        return self.times(b[:, None])[:, 0]

    def step(self, score: FloatArray, free: BoolArray) -> FloatArray:
        """Newton's step in the effects and the `free` coefficients, which are eliminated first."""
        p, cross, of_beta = len(free), self.cross[:, free], self.of_beta[np.ix_(free, free)]

        def reduced(b: FloatArray) -> FloatArray:
            return self._times_one(b) - cross @ newton_step(b @ cross, of_beta)

        step = np.zeros(len(score))
        right = score[p:] - cross @ newton_step(score[:p][free], of_beta)
        step[p:] = self._solve(reduced, right, 1e-5)
        step[:p][free] = newton_step(score[:p][free] - step[p:] @ cross, of_beta)
        return step

    @cached_property
    def _diagonal(self) -> FloatArray:
        return self.expected - self.overlap + self.penalty

    @cached_property
    def _dense(self) -> FloatArray | None:
        """The whole block of the effects, where it is wanted and small."""
        size = self.clusters.size
        if self.sparse or size > MOST_DENSE:
            return None
        unit, blocks = np.eye(size), row_blocks(size, len(self._risk), 2**20)
        return np.hstack([self.times(unit[:, columns]) for columns in blocks])

    @cached_property
    def _response(self) -> FloatArray:
        """Minus the derivative of the best effects in beta, of shape (clusters, p)."""
        if self.sparse:
            return self.cross / self._diagonal[:, None]
        response = np.empty_like(self.cross)
        for j, column in enumerate(self.cross.T):
            response[:, j] = self._solve(self._times_one, column, 1e-10)
        return response

    @cached_property
    def profile(self) -> FloatArray:
        """The information on beta that is left when the effects are estimated too."""
        left = self.of_beta - self.cross.T @ self._response
        return (left + left.T) / 2

    @property
    def sparse_error(self) -> float:
        """The greatest share by which `sparse` moves a standard error; NaN if it loses one."""
        if not self.sparse:
            return 0.0
        own, full = (np.diag(inverse(c.profile)) for c in (self, replace(self, sparse=False)))
        return float(np.abs(np.sqrt(own / full) - 1).max(initial=0))

    @property
    def log_determinant(self) -> float:
        """That of the block of the effects."""
        if self._dense is None:
            return float(np.log(self._diagonal).sum())
        return float(np.linalg.slogdet(self._dense)[1])

    def effect_variances(self, estimated: BoolArray) -> FloatArray:
        """The variance of each effect, with the uncertainty of the `estimated` coefficients."""
        own = 1 / self._diagonal if self._dense is None else np.diag(np.linalg.inv(self._dense))
        cov = np.nan_to_num(inverse(self.profile[np.ix_(estimated, estimated)]))
        return own + row_variances(self._response[:, estimated], cov)

    def covariance_with(self, loadings: FloatArray) -> FloatArray:
        """The covariance of beta and of the effects times `loadings`, from the whole information."""
        whole = replace(self, sparse=False)
        solved = np.column_stack([whole._solve(whole._times_one, c, 1e-8) for c in loadings.T])
        # An error in beta moves the effects by minus their response to it.
        slopes = np.vstack([np.eye(len(self.of_beta)), -solved.T @ whole.cross])
        cov = slopes @ np.nan_to_num(inverse(whole.profile)) @ slopes.T
        cov[len(self.of_beta) :, len(self.of_beta) :] += loadings.T @ solved
        return cov
