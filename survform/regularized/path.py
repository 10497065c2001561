"""The elastic net over a path of alphas, and their cross-validation."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
import pandas as pd

from survform.core.arrays import BoolArray, FloatArray, IntArray
from survform.core.errors import SurvformError
from survform.core.linalg import independent_columns
from survform.core.newton import Evaluation, Optimum, maximize
from survform.core.parallel.progress import progress
from survform.regularized.descent import Descent, ElasticNet, LinearLikelihood

# Squared distances from the maximum in standard errors, were all weights 1.
ON_THE_WAY, IN_A_FOLD, EXACT = 1e-2, 1e-6, 1e-16
N_ALPHAS = 100
STRIDE = 0.75  # the ratio of alphas on the way to a given one
PATIENCE = 10  # alphas that are tried past the best


class Point(NamedTuple):
    """The fit at one alpha, with coefficients on the data's scale."""

    alpha: float
    params: FloatArray
    converged: bool


@dataclass(frozen=True)
class Problem:
    """Minimize -loglike / n + alpha (l1_wt |b| + (1 - l1_wt) b^2 / 2) over the `penalized` b.

    Attributes
    ----------
    x : array (rows, p)
    likelihood : LinearLikelihood
    weights : array (rows,)
        Each row's part of n, and of the columns' variances.
    penalized : bool array (p,)
    l1_wt : float
    standardize : bool
        Whether the penalty is on the coefficients of columns with variance 1.
    intercept : float or None
        Where the intercept starts, if the first column is one.
    centre : bool
        Whether an intercept or a baseline pays for moving the columns.
    """

    x: FloatArray
    likelihood: LinearLikelihood
    weights: FloatArray
    penalized: BoolArray
    l1_wt: float
    standardize: bool
    intercept: float | None
    centre: bool

    @cached_property
    def _scaled(self) -> tuple[FloatArray, FloatArray, FloatArray]:
        """The transposed design at variance 1, with the means and scales that were taken out."""
        shares, constant = self.weights / self.weights.sum(), np.ptp(self.x, axis=0) == 0
        means = np.where(constant, self.x[0], shares @ self.x)
        columns = np.ascontiguousarray(self.x.T - means[:, None])
        scales = np.where(constant, 1, np.sqrt(columns**2 @ shares))
        if not np.isfinite(scales).all():
            raise SurvformError("The design matrix is too large to square. Rescale its columns.")
        kept = np.full(len(means), not self.centre)
        kept[0] |= self.intercept is not None
        columns[kept] += means[kept, None]
        columns /= scales[:, None]
        return columns, means * ~kept, scales

    @cached_property
    def null(self) -> Optimum:
        """The fit of the unpenalized columns alone, where every path starts."""
        x = np.ascontiguousarray(self._scaled[0][~self.penalized].T)

        def evaluate(b: FloatArray) -> Evaluation:
            loglike, residuals = self.likelihood.residuals(x @ b)
            return Evaluation(loglike, residuals @ x, self.likelihood.information(x @ b, x))

        start = np.zeros(x.shape[1])
        start[:1] = self.intercept or 0
        information = evaluate(start).information
        if not independent_columns(information, np.full(len(start), np.trace(information))).all():
            raise SurvformError(
                "The columns without a penalty are collinear or constant, so they cannot all be "
                "estimated. Name fewer terms in unpenalized=, and keep alpha above 0."
            )
        return maximize(evaluate, start)

    def descent(self, rows: IntArray | None = None) -> Descent:
        """The fit to some rows, or to all. As in glmnet, they have their own n and variances."""
        columns, _, scales = self._scaled
        spread = np.ones(len(scales)) if self.standardize else 1 / scales
        if rows is not None and self.standardize:
            shares = np.bincount(rows, self.weights[rows], len(self.x)) / self.weights[rows].sum()
            variance = np.einsum("ji,ji,i->j", columns, columns, shares) - (columns @ shares) ** 2
            spread = np.sqrt(np.where(variance > 1e-10, variance, 1))
        part = slice(None) if rows is None else rows
        size, start = self.weights[part].sum() * self.penalized, np.zeros(len(scales))
        unit = ElasticNet(size * self.l1_wt * spread, size * (1 - self.l1_wt) * spread**2)
        start[~self.penalized] = self.null.params
        likelihood = self.likelihood if rows is None else self.likelihood.take(rows)
        return Descent(columns, part, likelihood, unit, start)

    @cached_property
    def greatest_alpha(self) -> float:
        """The least alpha that keeps every penalized coefficient at 0; for a ridge, nearly at 0."""
        columns, _, scales = self._scaled
        score = columns @ self.likelihood.residuals(self.null.params @ columns[~self.penalized])[1]
        pull = np.abs(score if self.standardize else score * scales)[self.penalized]
        greatest = pull.max(initial=0) / self.weights.sum() / max(self.l1_wt, 1e-3)
        return float(greatest * (1 + 1e-9)) or 1.0

    def alphas(self) -> FloatArray:
        """glmnet's path: evenly down the log scale, and less far if columns outnumber rows."""
        least = 1e-2 if len(self.x) < self.penalized.sum() else 1e-4
        return self.greatest_alpha * np.geomspace(1, least, N_ALPHAS)

    def follow(self, fit: Descent, alphas: FloatArray, tolerance: float) -> Iterator[bool]:
        """Move a fit to each alpha in turn, and say whether it converged there."""
        last, scale = self.greatest_alpha, self.weights.mean()
        for alpha in alphas:
            while alpha and (last := last * STRIDE) > alpha:
                fit.move_to(last, ON_THE_WAY * scale)
            last = min(alpha, self.greatest_alpha)
            yield fit.move_to(alpha, max(tolerance * scale, 1e-22 * abs(fit.loglike)))

    def _point(self, fit: Descent, alpha: float, converged: bool) -> Point:
        _, means, scales = self._scaled
        params = fit.coefficients / scales
        if self.intercept is not None:
            params[0] -= means @ params
        return Point(float(alpha), params, converged)

    def at(self, alpha: float) -> Point:
        """The fit at one alpha."""
        fit = self.descent()
        return self._point(fit, alpha, next(self.follow(fit, np.array([alpha]), EXACT)))

    def cross_validate(
        self, folds: IntArray, alphas: FloatArray | None
    ) -> tuple[list[Point], pd.DataFrame]:
        """The fit at each alpha, and the table `deviance, se`. Our own alphas may end early.

        A fold's deviance is that of all the rows less that of the others, at the others' estimate
        (Verweij and van Houwelingen, 1993). Unlike its own, that keeps the risk sets whole.
        """
        grid = self.alphas() if alphas is None else alphas
        fits = [self.descent(np.flatnonzero(folds != k)) for k in range(folds.max() + 1)]
        sizes = self.likelihood.size - np.array([fit.likelihood.size for fit in fits])
        told = sizes > 1e-9 * self.likelihood.size
        whole = self.descent()
        walks = zip(*(self.follow(fit, grid, IN_A_FOLD) for fit in (whole, *fits)), strict=True)
        points, table, gains, start = [], [], [], whole.loglike
        for alpha, converged in zip(progress(grid, "Cross-validating"), walks, strict=True):
            lost = 2 * np.array([f.loglike - self.likelihood.residuals(f.linear)[0] for f in fits])
            mean = lost.sum() / sizes.sum()
            variance = np.average((lost[told] / sizes[told] - mean) ** 2, weights=sizes[told])
            points.append(self._point(whole, alpha, all(converged)))
            table.append((mean, np.sqrt(variance / (told.sum() - 1))))
            gains.append(whole.loglike - start)
            if alphas is None and _finished(gains, table):
                break
        return points, pd.DataFrame(table, columns=["deviance", "se"])


def _finished(gains: list[float], table: list[tuple[float, float]]) -> bool:
    """Whether the fit has stopped changing, or is far past its best and only overfits."""
    best = table.index(min(table))
    overfits = len(table) - best > PATIENCE and table[-1][0] > table[best][0] + 2 * table[best][1]
    return overfits or (len(gains) > PATIENCE and gains[-1] - gains[-5] < 1e-3 * gains[-1])
