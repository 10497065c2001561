"""The quadratic penalty of pspline() and ridge(): its weights, and the degrees of freedom it leaves.

With information H and penalty b'Sb / 2, the covariance is V = (H + S)^-1. It allows for the bias of
smoothing; the variance over samples is V H V = V - V S V. Their ratio counts degrees of freedom.

References
----------
Gray, R. J. (1992). Flexible methods for analyzing survival data using splines, with applications to
breast cancer prognosis. Journal of the American Statistical Association 87, 942-951.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Self

import numpy as np
import pandas as pd
from scipy import optimize

from survform.core.arrays import FloatArray, IntArray
from survform.core.display import chi2_pvalue
from survform.core.errors import SurvformError, warn
from survform.core.linalg import independent_columns, inverse
from survform.core.newton import Evaluation, newton_step
from survform.core.saving import saved, saved_as
from survform.formula.evaluation.design import Design
from survform.inference.penalties.base import Cost, Likelihood, Penalty
from survform.inference.pooling import Wald

REACH = 14.0  # how far the log of a weight may go from where it balances the information
MAX_ROUNDS, AIC_ROUNDS = 50, 10
UNSETTLED = 0.1  # degrees of freedom, which is R's tolerance


def _concave(plain: Evaluation) -> Evaluation:
    """With |H| for an information H that is indefinite, as an excess or cure model's may be."""
    information = np.nan_to_num(plain.information)
    scale = np.outer(
        *[np.sqrt(np.abs(information.diagonal()) + 1e-9 * np.abs(information).max())] * 2
    )
    values, vectors = np.linalg.eigh(information / np.where(scale > 0, scale, 1))
    if values[0] > -1e-5:
        return plain
    return plain._replace(information=vectors * np.abs(values) @ vectors.T * scale)


@saved
@dataclass(frozen=True)
class PenalizedTerm:
    """A term whose parameters, those `at` some positions, cost weight x |root @ b|^2 / 2.

    `df` is what the weight is chosen to give, 0 for the least AIC, or None if the weight was given.
    """

    name: str
    at: IntArray
    root: FloatArray
    weight: float
    df: float | None
    spline: bool

    @property
    def theta(self) -> float:
        """The weight as the formula would give it."""
        return self.weight / (1 + self.weight) if self.spline else self.weight

    def balance(self, information: FloatArray) -> float:
        """The log of a weight at which the penalty is about as strong as the data."""
        size = np.abs(information.diagonal()[self.at]).sum() or 1.0
        return float(np.log(size / (self.root**2).sum()))


@saved_as("QuadraticPenalty")
@dataclass(frozen=True)
class Smoothing(Penalty):
    """The penalty of all such terms, in a model of `size` parameters."""

    terms: tuple[PenalizedTerm, ...]
    size: int

    @classmethod
    def of(cls, design: Design, names: list[str], robust: bool) -> Self:
        """The penalized terms of a design. A weight that is still to be chosen is 0."""
        terms = []
        for factor, learnt in design.penalties.items():
            columns = [c.name for c in design.coding.columns if factor in dict(c.parts)]
            at, weight = np.array([names.index(name) for name in columns]), learnt["weight"]
            df, spline = None if weight else learnt["df"], factor.function == "pspline"
            if robust and df == 0:
                raise SurvformError(
                    f"AIC cannot choose the penalty of {factor.label}: it assumes independent rows "
                    "and counts for weights, but this fit has a robust variance. Give df=."
                )
            terms.append(PenalizedTerm(factor.label, at, learnt["root"], weight or 0, df, spline))
        return cls(tuple(terms), len(names))

    @cached_property
    def matrix(self) -> FloatArray:
        """S. Centring moves only intercepts, so it is the same in a model's own coordinates."""
        matrix = np.zeros((self.size, self.size))
        for term in self.terms:
            matrix[np.ix_(term.at, term.at)] = term.weight * term.root.T @ term.root
        return matrix

    def value(self, z: FloatArray) -> float:
        """The penalty alone. By its root it keeps its digits under a heavy weight."""
        return sum(term.weight * ((term.root @ z[term.at]) ** 2).sum() for term in self.terms) / 2

    def cost(self, z: FloatArray, plain: Evaluation) -> Cost:
        gradient = np.zeros(self.size)
        for term in self.terms:
            gradient[term.at] = term.weight * (term.root @ z[term.at]) @ term.root
        return Cost(self.value(z), gradient, self.matrix)

    def touches(self, rows: FloatArray) -> bool:
        """Whether some combinations of the parameters involve a penalized one."""
        return bool(rows[:, self.matrix.diagonal() > 0].any())

    def degrees(self, cov: FloatArray, rows: FloatArray) -> float:
        """The effective degrees of freedom of rows @ b, where `cov` is V."""
        moved = rows @ np.nan_to_num(cov)
        precision = inverse(moved @ rows.T)
        lost = np.nansum(precision * (moved @ self.matrix @ moved.T))
        return float(np.isfinite(precision.diagonal()).sum() - lost)

    def with_bias(self, score_cov: FloatArray, cov: FloatArray) -> FloatArray:
        """The middle of a sandwich plus S on its scale, which allows for bias as V does."""
        effect = np.nansum(cov * score_cov) / (self.size - np.nansum(cov * self.matrix))
        return score_cov + effect * self.matrix

    def _with(self, k: int, log_weight: float) -> Self:
        term = replace(self.terms[k], weight=float(np.exp(log_weight)))
        return replace(self, terms=(*self.terms[:k], term, *self.terms[k + 1 :]))

    def _df(self, k: int, plain: Evaluation) -> float:
        rows = np.eye(self.size)[self.terms[k].at]
        return self.degrees(inverse(plain.information + self.matrix), rows)

    def tuned(self, likelihood: Likelihood, z: FloatArray) -> tuple[Self, FloatArray]:
        """The penalty with its weights chosen, and a start near the maximum.

        Each round fits the model, and then chooses the weights with its information held fixed.
        """
        plain, penalty = likelihood(z), self
        self._check_identified(plain)
        chosen = [k for k, term in enumerate(self.terms) if term.df is not None]
        for k in chosen:
            penalty = penalty._with(k, self.terms[k].balance(plain.information))
        moves, reach = np.zeros(len(self.terms)), np.full(len(self.terms), 4 * REACH)
        unsettled = np.zeros(len(self.terms), dtype=bool)
        for turn in range(MAX_ROUNDS if chosen else 0):
            found = penalty.search(likelihood, z, initial=penalty.penalize(plain, z))
            if not (found.converged or found.infinite.any()):
                break
            # A coefficient that runs away starts afresh, so that the fit sees it run.
            plain, before, moves = likelihood(found.params), moves, np.zeros(len(moves))
            for k in chosen:
                if self.terms[k].df or turn < AIC_ROUNDS:
                    now = np.log(penalty.terms[k].weight)
                    move = penalty._best(k, plain, found.params) - now
                    aim = self.terms[k].df or penalty._with(k, now + move)._df(k, plain)
                    unsettled[k] = abs(penalty._df(k, plain) - aim) > UNSETTLED
                    if move * before[k] < 0 and abs(move) > abs(before[k]) / 2:  # it swings
                        reach[k] = abs(before[k]) / 2
                    moves[k] = np.clip(move, -reach[k], reach[k])
                    penalty = penalty._with(k, now + moves[k])
            z, plain = (found.params, plain) if found.converged else (z, likelihood(z))
            if np.abs(moves).max() < 1e-7:
                break
        for k in np.flatnonzero(unsettled).tolist():
            warn(
                f"The penalty of {self.terms[k].name} did not settle, so it is not the one asked for: "
                "the data say little about this curve. Give theta=, or use rcs()."
            )
        return penalty, z

    def _best(self, k: int, plain: Evaluation, z: FloatArray) -> float:
        """The log of one term's weight, were the log-likelihood quadratic around z."""
        term = self.terms[k]
        now = float(np.log(term.weight))
        low, high = term.balance(plain.information) + REACH * np.array([-1, 1])

        # An indefinite information gives the df now, and its concave form how they change.
        actual, plain = plain, _concave(plain)
        gap = self._df(k, actual) - self._df(k, plain)

        def df(log_weight: float) -> float:
            return self._with(k, log_weight)._df(k, plain)

        def half_aic(log_weight: float) -> float:
            step = newton_step(*self._with(k, log_weight).penalize(plain, z)[1:])
            return df(log_weight) - float(step @ (plain.score - plain.information @ step / 2))

        if not term.df:
            grid = np.linspace(low, high, 29)
            near = grid[np.argmin([half_aic(point) for point in grid])]
            best = optimize.minimize_scalar(half_aic, bounds=(near - 1, near + 1))
            return float(best.x) if best.fun < half_aic(now) - 1e-6 else now
        if not (least := df(high)) <= term.df <= (most := df(low)):
            raise SurvformError(
                f"{term.name} cannot have df={term.df:g}: these data allow it from {least:.3g} to "
                f"{most:.3g}. Give a df= in that range; a column with few values is better as C(x)."
            )
        target = np.clip(term.df - gap, least, most)
        return float(optimize.brentq(lambda w: df(w) - target, low, high, xtol=1e-10))

    def _check_identified(self, plain: Evaluation) -> None:
        """Refuse a spline whose straight line, which has no penalty, repeats other terms."""
        unit, splines = np.eye(self.size), [term for term in self.terms if term.spline]
        lines = [np.arange(1, len(term.at) + 1) @ unit[term.at] for term in splines]
        free = np.vstack(
            [unit[~np.isin(range(self.size), np.hstack([t.at for t in self.terms]))], *lines]
        )
        gram = free @ _concave(plain).information @ free.T
        for term, kept in zip(splines[::-1], independent_columns(gram)[::-1], strict=False):
            if not kept:
                raise SurvformError(
                    f"{term.name} holds a straight line, which the other terms or the strata hold "
                    "too. Leave out the plain term, or the spline."
                )

    def tests(self, wald: "SmoothedWald") -> pd.DataFrame:
        """Wald's tests of each term, and of a spline's `linear` and `nonlinear` parts."""
        tests, unit, model_cov = [], np.eye(self.size), wald.model_cov
        for term in self.terms:
            parts = {"overall": unit[term.at]}
            if term.spline:  # the slope by generalized least squares, and the second differences
                line = np.arange(1, len(term.at) + 1)
                pull = line @ inverse(model_cov[np.ix_(term.at, term.at)])
                parts["linear"] = (pull / (pull @ line) @ unit[term.at])[None]
                parts["nonlinear"] = term.root @ unit[term.at]
            facts = {"term": term.name, "theta": term.theta}
            tests += [facts | {"test": part} | wald.test(rows) for part, rows in parts.items()]
        return pd.DataFrame(tests)[["term", "theta", "test", "statistic", "df", "pvalue"]]


@dataclass(frozen=True)
class SmoothedWald(Wald):
    """Wald's inference under a penalty: a joint test has its effective degrees of freedom."""

    smoothing: Smoothing
    model_cov: FloatArray

    def test(self, rows: FloatArray, values: Any = 0.0) -> dict[str, float]:
        found = super().test(rows, values)
        if found["df"] < 2 or not self.smoothing.touches(rows):
            return found
        df = self.smoothing.degrees(self.model_cov, rows)
        return found | {
            "df": df,
            "pvalue": float(chi2_pvalue(found["statistic"], df, self.df_design)),
        }
