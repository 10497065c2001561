"""The distributions of a frailty, and the options of the frailty() term.

A cluster's effect b is the log of its frailty. Each distribution is a penalty on b, and a rule
that turns the penalized partial likelihood into one for the variance theta (Therneau, Grambsch
and Pankratz, 2003; Ripatti and Palmgren, 2000).
"""

import ast
from dataclasses import dataclass, fields
from typing import Any, NamedTuple

import numpy as np
from scipy import special

from survform.core.arrays import BoolArray, FloatArray, row_blocks
from survform.core.errors import SurvformError, check_option, suggestion
from survform.core.newton import Evaluation
from survform.core.saving import saved
from survform.cox.frailty.information import Curvature
from survform.formula.evaluation.design import Design
from survform.formula.evaluation.evaluate import Evaluator
from survform.formula.input.columns import Frame
from survform.formula.syntax.expression import Expression
from survform.inference.penalties.base import Cost, Penalty


class Effects(NamedTuple):
    """The clusters at the maximum of the penalized likelihood, and which coefficients were fitted."""

    b: FloatArray
    events: FloatArray
    curvature: Curvature
    estimated: BoolArray

    @property
    def variances(self) -> FloatArray:
        return self.curvature.effect_variances(self.estimated)


@dataclass(frozen=True)
class Gamma(Penalty):
    """Frailties with mean 1 and variance theta. They can be integrated out exactly."""

    theta: float
    exact = True

    def cost(self, z: FloatArray, plain: Evaluation) -> Cost:
        slope = np.expm1(z)
        return Cost(((slope - z) / self.theta).sum(), slope / self.theta, np.exp(z) / self.theta)

    def correction(self, at: Effects) -> float:
        """The marginal log-likelihood less the penalized partial one."""
        shape, events = 1 / self.theta, at.events
        rest = _stirling(shape + events)[0] - _stirling(shape)[0] - np.log1p(events / shape) / 2
        return float(rest.sum())

    def slope(self, at: Effects) -> float:
        """The derivative in log theta of the profile of the marginal log-likelihood."""
        shape, events, b = 1 / self.theta, at.events, at.b
        rest = _stirling(shape + events)[1] - _stirling(shape)[1]
        rest += events / (2 * shape * (shape + events))
        return shape * float((np.expm1(b) - b - rest).sum())

    @staticmethod
    def survival(cumhaz: FloatArray, theta: float) -> FloatArray:
        """The mean over frailties z of exp(-z cumhaz)."""
        return np.exp(-np.log1p(theta * cumhaz) / theta)


@dataclass(frozen=True)
class Gaussian(Penalty):
    """Effects with mean 0 and variance theta, integrated out by Laplace's approximation."""

    theta: float
    exact = False

    def cost(self, z: FloatArray, plain: Evaluation) -> Cost:
        return Cost(float(z @ z) / 2 / self.theta, z / self.theta, np.full(len(z), 1 / self.theta))

    def correction(self, at: Effects) -> float:
        """Laplace's approximation to the marginal log-likelihood, less the penalized partial one."""
        return -float(at.curvature.log_determinant + len(at.b) * np.log(self.theta)) / 2

    def slope(self, at: Effects) -> float:
        """The REML equation: 0 where theta is the mean of b^2 + var(b)."""
        return float(((at.b**2 + at.variances) / self.theta - 1).sum()) / 2

    @staticmethod
    def survival(cumhaz: FloatArray, theta: float) -> FloatArray:
        """The mean over frailties z of exp(-z cumhaz), by the trapezoid rule."""
        nodes = np.linspace(-7, 7, 2 * int(18 * max(np.sqrt(theta), 1)) + 1)
        weights, frailties = special.softmax(-(nodes**2) / 2), np.exp(np.sqrt(theta) * nodes)
        flat, mean = cumhaz.ravel(), np.empty(cumhaz.size)
        for rows in row_blocks(len(flat), len(nodes)):
            mean[rows] = 1 + np.expm1(-np.outer(flat[rows], frailties)) @ weights
        return np.maximum(mean, 0).reshape(cumhaz.shape)


Law = type[Gamma] | type[Gaussian]
LAWS: dict[str, Law] = {"gamma": Gamma, "gaussian": Gaussian}


def _stirling(x: FloatArray | float) -> tuple[FloatArray, FloatArray]:
    """What Stirling's formula leaves of log Gamma(x), and its derivative.

    Written so, the gamma likelihood keeps its digits as theta goes to 0.
    """
    rest = special.gammaln(x) - (x - 0.5) * np.log(x) + x - np.log(2 * np.pi) / 2
    slope = special.digamma(x) - np.log(x) + 0.5 / x
    y = 1 / x / x
    return (
        np.where(x < 30, rest, (1 / 12 - y * (1 / 360 - y * (1 / 1260 - y / 1680))) / x),
        np.where(x < 30, slope, -y * (1 / 12 - y * (1 / 120 - y * (1 / 252 - y / 240)))),
    )


@saved
@dataclass(frozen=True)
class FrailtyTerm:
    """The options of `frailty(id, dist="gamma", theta=None, sparse=None, df=None)`."""

    dist: str = "gamma"
    theta: float | None = None
    sparse: bool | None = None
    df: float | None = None

    def __post_init__(self) -> None:
        check_option("dist", self.dist, LAWS)
        check_option("sparse", self.sparse, (None, True, False))
        theta = self.theta
        if theta is not None and not (
            isinstance(theta, int | float | np.number) and 0 <= theta < np.inf
        ):
            raise SurvformError(f"In frailty(), theta={theta!r} must be a variance, 0 or more.")
        if self.df is not None and not (
            isinstance(self.df, int | float | np.number) and self.df > 0
        ):
            raise SurvformError(f"In frailty(), df={self.df!r} must be a number above 0.")

    @property
    def law(self) -> Law:
        return LAWS[self.dist]


def term_options(design: Design) -> dict[str, Any]:
    """The options that a formula gives its frailty(), by name."""
    calls = [term.node for term in design.side.role("frailty")]
    given = {str(k.arg): k.value for c in calls if isinstance(c, ast.Call) for k in c.keywords}
    known = [field.name for field in fields(FrailtyTerm)]
    for name in given:
        if name not in known:
            advice = suggestion(name[:5], known) or f" It takes: {', '.join(known)}."
            raise SurvformError(f"frailty() has no option {name!r}.{advice}")
    read = Evaluator(Frame({}, 0), design.memory).raw
    return {name: read(Expression.of(value)) for name, value in given.items()}
