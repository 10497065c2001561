"""Firth's (1993) penalty: half the log determinant of the information, added to a log-likelihood.

The penalized likelihood has a finite maximum even under separation. Tests and profiles hold some
parameters fixed but keep the penalty of the whole model (Heinze and Schemper, 2001).
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from survform.core.arrays import FloatArray
from survform.core.errors import SurvformError
from survform.core.labels import LabelMap
from survform.core.linalg import independent_columns, inverse
from survform.core.newton import Evaluation, Optimum, OutOfRange, maximize
from survform.inference import hypotheses
from survform.inference.penalties.base import Cost, Likelihood, Penalty
from survform.inference.results import Results
from survform.inference.summary import Summary

SCORING_STEPS = 12
STEP = 2e-5  # of numerical derivatives, in standard errors
WALD_NOTE = (
    "The confidence intervals and P values of the coefficients are Wald's, which are poor in "
    'sparse data. ratios("profile") gives those of the penalized likelihood.'
)


@dataclass(frozen=True)
class Firth(Penalty):
    """Minus half the log determinant of the information.

    It adds no curvature, because the variance is that of the plain information.

    Attributes
    ----------
    slope : callable
        Given parameters and a matrix V, the gradient of trace(V @ information) with V held fixed.
    ordinary : array
        The diagonal of the information where it is of ordinary size.
    """

    slope: Callable[[FloatArray, FloatArray], FloatArray]
    ordinary: FloatArray

    def cost(self, z: FloatArray, plain: Evaluation) -> Cost | None:
        if not len(z):
            return None
        information = plain.information
        if not (plain.is_finite() and independent_columns(information, self.ordinary).all()):
            raise OutOfRange("The information vanishes here, so Firth's penalty is infinite.")
        return Cost(
            -np.linalg.slogdet(information)[1] / 2, -self.slope(z, inverse(information)) / 2, 0.0
        )

    def search(self, likelihood: Likelihood, start: FloatArray, **options: Any) -> Optimum:
        """The information is nearly the curvature unless events are very few.

        Only then is the true curvature, from differences of the score, worth its cost.
        """

        def evaluate(z: FloatArray) -> Evaluation:
            return self.penalize(likelihood(z), z)

        def with_curvature(z: FloatArray) -> Evaluation:
            value = evaluate(z)
            axes = _axes(inverse(value.information))
            changes = [value.score - evaluate(z + STEP * axis).score for axis in axes]
            curvature = np.linalg.solve(axes, changes) / STEP
            return value._replace(information=(curvature + curvature.T) / 2)

        maxiter = options.pop("maxiter", 100)
        found = maximize(evaluate, start, maxiter=min(maxiter, SCORING_STEPS), **options)
        if not found.converged and (left := maxiter - found.iterations):
            again = maximize(with_curvature, found.params, maxiter=left, **options)
            iterations = found.iterations + again.iterations
            found = replace(again, value=evaluate(again.params), iterations=iterations)
        return replace(found, infinite=np.zeros(len(start), dtype=bool))


def _axes(cov: FloatArray) -> FloatArray:
    """Rows of one standard error each, whose outer products sum to `cov`."""
    try:
        return np.asarray(np.linalg.cholesky(cov).T, dtype=float)
    except np.linalg.LinAlgError:
        raise OutOfRange("The information is singular here.") from None


def slope_by_differences(evaluate: Likelihood, z: FloatArray, cov: FloatArray) -> FloatArray:
    """`Firth.slope` for a likelihood with no third derivative of its own.

    That derivative is symmetric in its three axes, so one difference for each axis of `cov` will do.
    """
    changes = [
        (evaluate(z + STEP * axis).information - evaluate(z - STEP * axis).information) @ axis
        for axis in _axes(cov)
    ]
    return np.sum(changes, axis=0) / (2 * STEP)


def check_firth(robust: bool, penalized: bool) -> None:
    """Refuse what Firth's penalty does not go with, in any model."""
    if penalized:
        raise SurvformError("firth=True cannot be combined with pspline() or ridge(). Use one.")
    if robust:
        raise SurvformError(
            "firth=True cannot have a robust variance, which robust=True, cluster(), survey=, "
            "weights that are not whole numbers and repeated events of one id= ask for: it "
            "is far too small in sparse data."
        )


class FirthResults(Results):
    """What a fit with Firth's penalty does differently; it goes before the model's own results.

    The penalty changes with the terms and their units, so two models' `llf` cannot be compared.
    """

    @property
    def aic(self) -> float:
        """Not available for a penalized likelihood."""
        raise _no_criterion("AIC")

    @property
    def bic(self) -> float:
        """Not available for a penalized likelihood."""
        raise _no_criterion("BIC")

    def _criteria(self) -> dict[str, str]:
        return {"Log-likelihood": "", "Penalized log-likelihood": f"{self.llf:.3f}"}

    def _summary_tests(self) -> pd.DataFrame:
        names = {"Likelihood ratio": "Penalized likelihood ratio", "Score": "Penalized score"}
        return super()._summary_tests().rename(index=names)

    def summary(
        self, alpha: float = 0.05, *, title: str | None = None, labels: LabelMap = None
    ) -> Summary:
        """The fit as a paper reports it, with a note on which tests to trust."""
        found = super().summary(alpha, title=title, labels=labels)
        found.add_extra_txt(WALD_NOTE)
        return found

    def _gain_over(self, smaller: Results) -> float:
        names, kept = self.model.names, set(smaller.model.names)
        offsets = [fit.model.design.role("offset") for fit in (self, smaller)]
        if not kept <= set(names) or offsets[0] != offsets[1]:
            raise SurvformError(
                "With firth=True the smaller model must be the larger with some terms left out. "
                "Write the larger as the smaller's terms plus others."
            )
        zero = [k for k, name in enumerate(names) if name not in kept]
        return hypotheses.test_zero(self.record, zero, "lr")[0]


def _no_criterion(name: str) -> SurvformError:
    return SurvformError(
        f"{name} is not available with firth=True, whose penalty depends on the units of the "
        'terms. Use the penalized likelihood-ratio test: anova(), or "lr" in test_terms() and stepwise().'
    )
