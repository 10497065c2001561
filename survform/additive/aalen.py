"""Aalen's estimator: at each event time, least squares of the events on the covariates at risk."""

from dataclasses import dataclass

import numpy as np

from survform.core.arrays import FloatArray, row_blocks, sum_by
from survform.core.errors import SurvformError, check_size
from survform.core.risksets import RiskSets
from survform.core.saving import saved
from survform.formula.sample.sample import Sample

SINGULAR = 1e-10  # the least ratio of the extreme eigenvalues of a design that can be inverted


@saved
@dataclass(frozen=True)
class Increments:
    """The steps of the cumulative coefficients; arrays (times, 1 + columns), the intercept first.

    `precision` is 1 over the diagonal of (X'X)^-1. Nothing is known from the time `end` on, and
    `skipped` event times before it have no step.
    """

    time: FloatArray
    step: FloatArray
    variance: FloatArray
    precision: FloatArray
    start: float
    end: float
    skipped: int


class LeastSquares:
    """The regressions at the event times where the design has full rank and `nmin` are at risk.

    They are made on standardized columns z, and `basis` turns their coefficients into those of x.
    """

    def __init__(self, sample: Sample, nmin: int, counts: bool) -> None:
        x, weights, every = sample.exog, sample.row_weights, sample.risk_sets()
        size, scale = x.shape[1] + 1, x.std(axis=0)
        check_size(4.0 * len(every.times) * size**2, "Aalen's model", "Use fewer columns.")
        z = np.column_stack([np.ones(len(x)), (x - x.mean(axis=0)) / scale])
        self.basis = np.diag(np.append(1, 1 / scale))
        self.basis[0, 1:] = -x.mean(axis=0) / scale
        gram = np.stack([every.totals(weights, z * column[:, None])[1] for column in z.T], axis=1)
        spread = np.linalg.eigvalsh(gram)
        usable = spread[:, 0] > SINGULAR * spread[:, -1]
        usable &= every.total(weights if counts else np.ones(len(x))) >= nmin
        if not usable.any():
            raise SurvformError(
                f"At no event time are nmin={nmin} at risk, with covariates that vary independently. "
                "Use fewer terms, or a smaller nmin=. A tcut() of time itself is such a covariate."
            )
        last, times = np.flatnonzero(usable)[-1], every.times.time
        end = np.append(times, np.nextafter(sample.times.exit.max(), np.inf))[last + 1]
        self.span = float(sample.times.start.min()), float(end)
        self.skipped, self.n_rows = int((~usable[:last]).sum()), len(x)
        self.sets: RiskSets
        self.sets, self.rows = every.only(usable)
        self.z, self.weights, inverse = (
            z[self.rows],
            weights[self.rows],
            np.linalg.inv(gram[usable]),
        )
        self.solver = self.basis @ inverse
        self.own_step = np.einsum("kij,kj->ki", inverse, self.sets.dying(self.weights, self.z))
        self.dying = np.flatnonzero(self.sets.event)
        self.when = self.sets.stop[self.dying] - 1
        self.jumps = np.empty((len(self.dying), size))  # what a unit of each event adds
        for some in row_blocks(len(self.dying), size**2):
            solver, own = self.solver[self.when[some]], self.z[self.dying[some]]
            self.jumps[some] = np.einsum("eij,ej->ei", solver, own)

    def increments(self) -> Increments:
        """The steps, with the variance that the model implies."""
        time, squares = self.sets.times.time, self.jumps**2 * self.weights[self.dying, None]
        variance = sum_by(self.when, squares, len(time))
        precision = 1 / np.einsum("kij,ij->ki", self.solver, self.basis)
        steps = self.own_step @ self.basis.T
        return Increments(time, steps, variance, precision, *self.span, self.skipped)

    def influence(self, factors: FloatArray) -> FloatArray:
        """Each row's influence on the sum over time of each coefficient's step times its factor.

        At each time it is (X'X)^-1 x times the row's residual, dN - x'dB.
        """
        own = np.zeros(self.z.shape)
        own[self.dying] = self.jumps * factors[self.when]
        for j, k in np.ndindex(self.solver.shape[1:]):
            steps = self.own_step * (factors[:, j] * self.solver[:, j, k])[:, None]
            own[:, j] -= self.z[:, k] * np.einsum("ij,ij->i", self.sets.accumulate(steps), self.z)
        return sum_by(self.rows, own * self.weights[:, None], self.n_rows)
