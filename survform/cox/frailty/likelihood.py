"""The penalized partial likelihood of a frailty model, and the search for its variance."""

from dataclasses import dataclass, replace
from functools import cache, cached_property
from typing import Any, cast

import numpy as np
from scipy import optimize

from survform.core.arrays import BoolArray, FloatArray
from survform.core.newton import Evaluation, Optimum, maximize
from survform.cox.frailty.distributions import Effects, Law
from survform.cox.frailty.information import Clusters, Curvature
from survform.cox.likelihood import PartialLikelihood, RiskSetSums

# A variance below the first counts as 0; one above the second has not converged.
LEAST_VARIANCE, GREATEST_VARIANCE = 1e-6, 1e3
FIRST_VARIANCE, STRIDE = 0.5, 4.0


@dataclass(frozen=True)
class Penalized:
    """A partial likelihood with an effect for each cluster. Its parameters are beta, then those.

    Attributes
    ----------
    likelihood : PartialLikelihood
    clusters : Clusters
    law : Law
    sparse : bool
        As in `Curvature`.
    estimated : bool array (p,)
        The coefficients of the model; the others are held at known values.
    moving : bool
        False to leave all the coefficients where they start.
    """

    likelihood: PartialLikelihood
    clusters: Clusters
    law: Law
    sparse: bool
    estimated: BoolArray
    moving: bool = True

    @cached_property
    def events(self) -> FloatArray:
        """The weighted events of each cluster."""
        return self.clusters.sum(self.likelihood.observed)

    def state(self, beta: FloatArray, effects: FloatArray) -> RiskSetSums:
        """The partial likelihood with the effects as an offset."""
        return self.likelihood.shifted(effects[self.clusters.codes]).at(beta)

    def evaluate(self, params: FloatArray, theta: float) -> Evaluation:
        """The penalized log-likelihood and its score, with a `Curvature` for its information."""
        beta, effects = np.split(params, [len(self.estimated)])
        state = self.state(beta, effects)
        plain = state.evaluation()
        expected = self.clusters.sum(self.likelihood.weighted(state.expected()))
        curvature: Any = Curvature(state, self.clusters, plain.information, expected, self.sparse)
        own = Evaluation(plain.loglike, self.events - expected, curvature)
        own = self.law(theta).penalize(own, effects)
        return own._replace(score=np.append(plain.score, own.score))

    def at(self, theta: float, start: FloatArray, maxiter: int) -> "Solution":
        """The best coefficients and effects at a given variance."""
        free, p = self.estimated & self.moving, len(self.estimated)
        if theta == 0:
            directions = np.eye(p)[:, free]
            cox = maximize(
                self.likelihood.evaluate, start[:p], directions=directions, maxiter=maxiter
            )
            padded = np.append(cox.params, np.zeros(self.clusters.size))
            return Solution(self, 0.0, replace(cox, params=padded))

        def evaluate(params: FloatArray) -> Evaluation:
            return self.evaluate(params, theta)

        def solve(score: FloatArray, curvature: Any) -> FloatArray:
            return cast(Curvature, curvature).step(score, free)

        optimum = maximize(evaluate, start, maxiter=maxiter, solve=solve)
        return Solution(self, theta, replace(optimum, value=evaluate(optimum.params)))

    def solve(
        self, beta: FloatArray, theta: float | None, maxiter: int = 100, df: float | None = None
    ) -> "Solution":
        """The fit from a start: at a given variance, at the one that gives `df`, or at its estimate."""
        start = np.append(beta, np.zeros(self.clusters.size))
        if theta is not None:
            return self.at(theta, start, maxiter)

        @cache
        def slope(log_theta: float) -> float:
            nonlocal start
            found = self.at(float(np.exp(log_theta)), start, maxiter)
            if found.optimum.converged:  # else an infinite coefficient would grow with each call
                start = found.optimum.params
            return found.slope if df is None else df - found.df

        near = float(np.log(FIRST_VARIANCE))
        stride = np.log(STRIDE) * (1 if slope(near) > 0 else -1)
        while slope(near + stride) * stride > 0:
            near += stride
            if near < np.log(LEAST_VARIANCE):
                return self.at(0.0, start, maxiter)
            if near > np.log(GREATEST_VARIANCE):
                last = self.at(float(np.exp(near)), start, maxiter)
                return replace(last, optimum=replace(last.optimum, converged=False), runaway=True)
        root = optimize.brentq(slope, near, near + stride, xtol=1e-8)
        found = self.at(float(np.exp(root)), start, maxiter)
        if df or not self.law.exact:
            return found
        return max(found, self.at(0.0, start, maxiter), key=lambda solution: solution.loglike)


@dataclass(frozen=True)
class Solution:
    """The maximum of the penalized likelihood at one variance; `runaway` if that kept rising."""

    problem: Penalized
    theta: float
    optimum: Optimum
    runaway: bool = False

    @property
    def beta(self) -> FloatArray:
        return self.optimum.params[: len(self.problem.estimated)]

    @property
    def effects(self) -> FloatArray:
        return self.optimum.params[len(self.problem.estimated) :]

    @property
    def curvature(self) -> Curvature:
        return cast(Curvature, self.optimum.value.information)

    @property
    def loglike(self) -> float:
        """The log-likelihood with the frailties integrated out."""
        own = self.optimum.value.loglike
        return own + self.problem.law(self.theta).correction(self._clusters) if self.theta else own

    @property
    def _clusters(self) -> Effects:
        return Effects(self.effects, self.problem.events, self.curvature, self.problem.estimated)

    @property
    def slope(self) -> float:
        """What is 0 at the estimate of the variance, and positive below it."""
        return self.problem.law(self.theta).slope(self._clusters)

    @property
    def df(self) -> float:
        """The effective degrees of freedom of the effects: their number less what is shrunk away."""
        return float((1 - self._clusters.variances * self.curvature.penalty).sum())

    def for_beta(self) -> "FrailtyOptimum":
        """The solution as a model of the coefficients alone sees it. It holds no rows."""
        optimum, p = self.optimum, len(self.beta)
        information, variances = optimum.value.information, np.zeros(len(self.effects))
        error = 0.0
        if self.theta:
            information, error = self.curvature.profile, self.curvature.sparse_error
            variances = self.curvature.effect_variances(self.problem.estimated)
        return FrailtyOptimum(
            self.beta,
            Evaluation(self.loglike, optimum.value.score[:p], information),
            optimum.iterations,
            optimum.converged,
            optimum.infinite[:p],
            self.theta,
            self.effects,
            np.sqrt(variances),
            self.runaway,
            error,
        )


@dataclass(frozen=True)
class FrailtyOptimum(Optimum):
    """The coefficients' optimum, with the variance and the cluster effects that go with it."""

    theta: float
    effects: FloatArray
    effects_se: FloatArray
    runaway: bool
    sparse_error: float
