"""The elastic net's maximum, by proximal Newton steps on the few columns that are in play.

Coordinate descent would be a Python loop over columns. Instead each step solves its quadratic
problem exactly, by Cholesky's method on the coefficients that are not 0. The information is the
dear part, so it is kept from step to step, and from alpha to alpha, while it serves.

References
----------
Lee, J. D., Sun, Y. and Saunders, M. A. (2014). Proximal Newton-type methods for minimizing
composite functions. SIAM Journal on Optimization 24, 1420-1443.
"""

from dataclasses import dataclass
from typing import Protocol, Self

import numpy as np

from survform.core.arrays import FloatArray, IntArray
from survform.core.newton import MAX_HALVINGS, Evaluation, OutOfRange, newton_step
from survform.inference.penalties.base import Cost, Penalty

MAX_STEPS = 200
DAMPING = 1e-9  # keeps a step finite where columns repeat; it does not move the maximum
SLOW = 0.02  # the information is renewed when a step leaves this share of the last one's gain
SPARE = 30  # columns in play beyond those that are needed now


class LinearLikelihood(Protocol):
    """A log-likelihood, less that of the saturated model, as a function of each row's x'b."""

    @property
    def size(self) -> float:
        """What a deviance is averaged over: the events or the rows, weighted."""

    @property
    def saturated(self) -> float:
        """The log-likelihood of the saturated model."""

    def residuals(self, linear: FloatArray) -> tuple[float, FloatArray]:
        """The log-likelihood, and its derivative in each row's x'b."""

    def information(self, linear: FloatArray, x: FloatArray) -> FloatArray:
        """The information on the coefficients of some columns."""

    def take(self, rows: IntArray) -> Self:
        """The likelihood of some rows."""


@dataclass(frozen=True)
class ElasticNet(Penalty):
    """The sum of lasso |b| + ridge b^2 / 2. The gradient leaves out the lasso, which has none at 0."""

    lasso: FloatArray
    ridge: FloatArray

    def value(self, b: FloatArray) -> float:
        """The penalty alone."""
        return float(self.lasso @ np.abs(b) + self.ridge @ b**2 / 2)

    def cost(self, z: FloatArray, plain: Evaluation) -> Cost:
        return Cost(self.value(z), self.ridge * z, np.diag(self.ridge))

    def step(self, plain: Evaluation, b: FloatArray) -> tuple[FloatArray, float]:
        """Where the penalized quadratic approximation is greatest, and how far that is, squared."""
        _, score, information = self.penalize(plain, b)
        information.flat[:: len(b) + 1] += DAMPING * (information.diagonal() + DAMPING)
        target = lasso_maximum(score, information, self.lasso, b)
        return target, float((target - b) @ information @ (target - b))


def lasso_maximum(
    score: FloatArray, information: FloatArray, lasso: FloatArray, start: FloatArray
) -> FloatArray:
    """The maximum of score'd - d'(information)d / 2 - lasso'|b|, where d = b - start.

    With the signs of b fixed that is a linear system. Go towards its solution until a coefficient
    reaches 0, and drop that one; on arrival, admit those whose slope outweighs their penalty. Every
    move is uphill, so no set of signs comes twice (Osborne, Presnell and Turlach, 2000).
    """
    b, slope, free = start.copy(), score.copy(), lasso == 0
    signs, admit = np.sign(b), True
    for attempt in range(20 * len(b) + 2):
        if admit:
            entering = (signs == 0) & ~free & (np.abs(slope) > lasso * (1 + 1e-10))
            if attempt and not entering.any():
                break
            signs[entering] = np.sign(slope[entering])
        at = np.flatnonzero((signs != 0) | free)
        move = np.zeros(len(b))
        move[at] = newton_step((slope - lasso * signs)[at], information[at][:, at])
        crossing = np.flatnonzero(((b + move) * signs < 0) & ~free)
        reach = -b[crossing] / move[crossing]
        share, admit = reach.min(initial=1), not len(crossing)
        b += share * move
        slope -= share * (information @ move)
        stopped = crossing[reach <= share]
        b[stopped] = signs[stopped] = 0
    return b


class Descent:
    """The fit to some rows, which follows alpha down its path.

    Parameters
    ----------
    columns : array (p, n)
        The design of all the rows, transposed; the folds share it.
    rows : int array or slice
        Those of the `likelihood`.
    likelihood : LinearLikelihood
    unit : ElasticNet
        The penalty at alpha = 1, on the scale of the log-likelihood.
    start : array (p,)
    """

    def __init__(
        self,
        columns: FloatArray,
        rows: IntArray | slice,
        likelihood: LinearLikelihood,
        unit: ElasticNet,
        start: FloatArray,
    ) -> None:
        self.rows, self.likelihood, self._axes = rows, likelihood, None
        shrunk = unit.ridge > 0
        if not unit.lasso.any() and shrunk.sum() > columns.shape[1]:
            # A ridge estimate lies in the span of the rows, so n rotated columns stand for all.
            spread = np.sqrt(unit.ridge[shrunk])[:, None]
            axes, rotated = np.linalg.qr(columns[shrunk] / spread)
            self._axes, start = (shrunk, axes / spread), start[~shrunk]
            ridge = np.append(np.zeros(len(start)), np.ones(len(rotated)))
            columns, unit = np.vstack([columns[~shrunk], rotated]), ElasticNet(0 * ridge, ridge)
            start = np.append(start, np.zeros(len(rotated)))
        self.columns, self.unit = columns, unit
        self._playing, self._information = np.zeros(0, dtype=np.intp), np.zeros((0, 0))
        self._arrive(start, *self._evaluate(start))

    @property
    def coefficients(self) -> FloatArray:
        """The estimates, for the columns that were given."""
        if self._axes is None:
            return self._b
        shrunk, axes = self._axes
        b = np.empty(len(shrunk))
        b[~shrunk], b[shrunk] = self._b[: -axes.shape[1]], axes @ self._b[-axes.shape[1] :]
        return b

    def _evaluate(self, b: FloatArray) -> tuple[FloatArray, float, FloatArray]:
        used = np.flatnonzero(b)
        linear = b[used] @ self.columns[used] if 4 * len(used) < len(b) else b @ self.columns
        try:
            with np.errstate(all="ignore"):
                return linear, *self.likelihood.residuals(linear[self.rows])
        except OutOfRange:
            return linear, -np.inf, linear

    def _arrive(self, b: FloatArray, linear: FloatArray, loglike: float, own: FloatArray) -> None:
        residuals = np.zeros(len(linear))
        residuals[self.rows] = own
        self._b, self.linear, self.loglike = b, linear, loglike
        self.score = self.columns @ residuals

    def _renew(self, needed: FloatArray) -> None:
        """Put in play the needed columns and the nearest to being so, and take their information."""
        pull = np.abs(self.score) / np.where(needed, 1, self.unit.lasso)
        order = np.argsort(np.where(needed, -np.inf, -pull))
        self._playing = np.sort(order[: int(1.1 * needed.sum()) + SPARE])
        x = np.ascontiguousarray(self.columns[self._playing].T[self.rows])
        self._information = self.likelihood.information(self.linear[self.rows], x)

    def move_to(self, alpha: float, tolerance: float) -> bool:
        """Fit at this alpha, until a step would gain less than `tolerance`; False if that fails."""
        penalty = ElasticNet(alpha * self.unit.lasso, alpha * self.unit.ridge)
        previous, stale = np.inf, False
        for _ in range(MAX_STEPS):
            needed = (self._b != 0) | (np.abs(self.score) >= penalty.lasso)
            if stale or needed.sum() > needed[self._playing].sum():
                self._renew(needed)
            at, target = self._playing, self._b.copy()
            target[at], gain = ElasticNet(penalty.lasso[at], penalty.ridge[at]).step(
                Evaluation(self.loglike, self.score[at], self._information), self._b[at]
            )
            if gain <= tolerance:
                return True
            floor = self.loglike - penalty.value(self._b) - 1e-12 * abs(self.loglike) - tolerance
            stale, previous = gain > SLOW * previous, gain
            for _ in range(MAX_HALVINGS):
                found = self._evaluate(target)
                if found[1] - penalty.value(target) >= floor:
                    break
                target, stale = (target + self._b) / 2, True
            else:
                return False
            self._arrive(target, *found)
        return False
