"""Tests of a parametric fit to ungrouped, right-censored times.

Under the model the Cox-Snell residuals are censored unit exponentials. On their scale s, with Y(s)
at risk, dM = dN - Y ds is a martingale, and each statistic rests on integrals of a weight against
it. Estimating the parameters takes from an integral its regression on the score, which is the
integral of the slope of the log hazard.
"""

from dataclasses import dataclass
from typing import Any, Literal, Self, get_args

import numpy as np
from scipy import optimize, special

from survform.core.arrays import FloatArray, IntArray, expand, sum_by, weighted_gram
from survform.core.display import OneTest, Section, chi2_pvalue, format_number, stated
from survform.core.errors import SurvformError, check_option
from survform.core.linalg import inverse, quadratic_form
from survform.core.saving import saved
from survform.formula.sample.sample import Sample
from survform.parametric.distributions.base import Distribution
from survform.parametric.followup import FollowUp
from survform.parametric.layout import Covariates, Layout

Method = Literal["hollander-proschan", "hyde", "koziol-green"]
PERIODS = 3  # of Hyde's test, when the parameters are estimated
GRID = 200  # points at which the covariance of the Kaplan-Meier curve is taken
NODES, GOLDEN = 8000, (np.sqrt(5) - 1) / 2  # of the quadrature over the rows' follow-up
FEWEST_EVENTS = 5  # for each estimated parameter


@saved
@dataclass(frozen=True, repr=False)
class GoodnessOfFit(OneTest):
    """A test of a parametric fit to ungrouped times.

    Attributes
    ----------
    name : str
        The name of the test.
    statistic : float
        Hollander and Proschan's z, which is positive if lives are longer than the model has
        them; Hyde's chi-square; or Koziol and Green's psi-square.
    pvalue : float
    df : int or None
        The degrees of freedom, if the statistic is a chi-square.

    Examples
    --------
    >>> import survform as sf
    >>> fit = sf.survreg("Surv(days, cens) ~ age", sf.datasets.load("stanford")).fit()
    >>> list(fit.goodness_of_fit("hyde").summary_frame())
    ['statistic', 'df', 'pvalue']
    """

    name: str
    statistic: float
    pvalue: float
    df: int | None = None

    def _sections(self) -> list[Section]:
        p = stated(self.pvalue)
        df = f" on {self.df} df" if self.df else ""
        return [f"{self.name}: {format_number(self.statistic)}{df}, {p}"]


@dataclass(frozen=True)
class Process:
    """The residuals, in pieces between `edges` in which `at_risk` stays the same.

    `events` fall at the pieces' ends. `slopes` sums the log hazard's gradient over the `expected`
    events, and `bread` inverts its sum of squares; both are None if the parameters were given.
    """

    edges: FloatArray
    at_risk: FloatArray
    events: FloatArray
    expected: FloatArray
    slopes: FloatArray | None = None
    bread: FloatArray | None = None

    @classmethod
    @np.errstate(all="ignore")
    def of(cls, sample: Sample, layout: Layout, params: FloatArray, estimated: bool) -> Self:
        """The process of a fit's rows."""
        follow, x, family = FollowUp.of(sample), Covariates.of(sample), layout.family
        entry, exit, _ = follow.cumulative_hazards(family, layout.predictors(params, x, 0))
        edges, place = np.unique(np.append(entry, exit), return_inverse=True)
        (first, last), weights, size = place.reshape(2, -1), follow.counted, len(edges)
        at_risk = np.cumsum(sum_by(first, weights, size) - sum_by(last, weights, size))[:-1]
        events = sum_by(np.maximum(last - 1, 0), weights * follow.event, size - 1)
        if not estimated:
            return cls(edges, at_risk, events, at_risk * np.diff(edges))
        # Points spread evenly over each row's range: more where it is among the last at risk.
        count = 1 + NODES // len(exit) + NODES // 40 // (size - last)
        rows, node = expand(count)
        mass = ((exit - entry) / count)[rows]
        level = entry[rows] + (node + (rows + 1) * GOLDEN % 1) * mass
        x, mass = x.take(rows), mass * weights[rows]
        time = _time_at(level, family, layout.predictors(params, x, 0), follow.take(rows))
        jet = family.log_hazard(time, *layout.predictors(params, x, 1))
        slopes = np.nan_to_num(layout.gradient(jet, x)) @ layout.basis
        piece = np.clip(np.searchsorted(edges, level) - 1, 0, size - 2)
        expected, cross = (
            sum_by(piece, values, size - 1) for values in (mass, slopes * mass[:, None])
        )
        return cls(
            edges,
            at_risk,
            events,
            expected,
            cross,
            np.nan_to_num(inverse(weighted_gram(slopes, mass))),
        )

    def covariance(self, weight: FloatArray, group: IntArray) -> FloatArray:
        """That of the integrals of a weight against dM, over groups of pieces."""
        size = group.max() + 1
        cov = np.diag(sum_by(group, weight**2 * self.expected, size))
        if self.slopes is None or self.bread is None:
            return cov
        cross = sum_by(group, weight[:, None] * self.slopes, size)
        return cov - cross @ self.bread @ cross.T

    @property
    def kaplan_meier(self) -> FloatArray:
        """The residuals' survival at each edge."""
        return np.cumprod(np.append(1, 1 - self.events / self.at_risk))


def _time_at(
    level: FloatArray, family: Distribution, predictors: Any, rows: FollowUp
) -> FloatArray:
    """When each row's cumulative hazard reaches a level within its follow-up, by bisection."""
    high = rows.left
    width = high - max(rows.origin, min(high.min(), 0) - 50 * np.ptp(high))
    for k in range(1, 36):
        trial = high - width / 2**k
        high = np.where(family.cumhaz(trial, *predictors) >= level, trial, high)
    return high


def goodness_of_fit(
    sample: Sample, layout: Layout, params: FloatArray, method: Method, estimated: bool
) -> GoodnessOfFit:
    """The body of `SurvRegResults.goodness_of_fit`, for ungrouped times."""
    check_option("method", method, get_args(Method))
    if sample.design.response.kind not in ("right", "counting"):
        raise SurvformError(
            f'method="{method}" needs exact or right-censored times, not '
            f"{sample.design.response.label}. A Grouped() table is tested without method=; for "
            'intervals there is plot(kind="cox-snell").'
        )
    if FollowUp.of(sample).delayed and method != "hyde":
        raise SurvformError(
            f'method="{method}" needs everybody followed from the origin, in one row. With delayed '
            'entry or covariates that change, use method="hyde".'
        )
    process = Process.of(sample, layout, params, estimated)
    if estimated and process.events.sum() < FEWEST_EVENTS * len(params):
        raise SurvformError(
            f"goodness_of_fit() needs {FEWEST_EVENTS} events for each of the {len(params)} "
            f"parameters, but there are {process.events.sum():g}. Fit fewer terms."
        )
    return TESTS[method](process)


def _hollander_proschan(process: Process) -> GoodnessOfFit:
    """C is the chance that a time from the model outlasts one from the Kaplan-Meier curve."""
    model, curve = np.exp(-process.edges), process.kaplan_meier
    at_risk = process.at_risk
    if process.slopes is None:
        # Past the last time the curve follows the model, or a censored one would bias C upwards.
        excess = model[1:] @ -np.diff(curve) + curve[-1] * model[-1] / 2 - 0.5
        variance = -np.diff(model**4) @ (1 / at_risk) / 16
    else:
        # A fit leaves so little of C - 1/2 that its terms of second order, and the last few at
        # risk, would decide the test. The rest is the integral of S^2 / 2Y against dM.
        used = at_risk >= min(10, at_risk[0] / 4)
        weight = used * model[1:] ** 2 / (2 * at_risk)
        excess = weight @ process.events + used @ np.diff(model**2) / 4
        variance = process.covariance(weight, np.zeros(len(weight), dtype=np.intp))[0, 0]
    z = float(-excess / np.sqrt(variance))
    return GoodnessOfFit("Hollander and Proschan's z", z, float(chi2_pvalue(z * z, 1)))


def _hyde(process: Process) -> GoodnessOfFit:
    """Observed less expected events. A fit makes the totals agree, so then periods are compared."""
    events, size = process.events, 1 if process.slopes is None else PERIODS
    period = np.minimum(size * (np.cumsum(events) - events) // events.sum(), size - 1).astype(int)
    excess = np.bincount(period, events - process.at_risk * np.diff(process.edges))
    rows = np.eye(len(excess))
    if size > 1:
        rows = (rows - np.bincount(period, events)[:, None] / events.sum())[:-1]
    cov = process.covariance(np.ones(len(events)), period)
    statistic, df = quadratic_form(rows @ excess, rows @ cov @ rows.T)
    return GoodnessOfFit("Hyde's chi-square", statistic, float(chi2_pvalue(statistic, df)), df)


def _koziol_green(process: Process) -> GoodnessOfFit:
    """n times the integral, over the model's distribution, of its squared distance from the curve."""
    model, curve, n = np.exp(-process.edges), process.kaplan_meier[:-1], process.at_risk[0]
    statistic = float(n * ((model[:-1] - curve) ** 3 - (model[1:] - curve) ** 3).sum() / 3)
    # The distance is S times the running integral of dM / Y: a Gaussian process, in the limit.
    share = (1 - model[1:]) / (1 - model[-1])
    group = np.unique(np.ceil(GRID * share), return_inverse=True)[1]
    steps = process.covariance(1 / process.at_risk, group)
    mass = np.bincount(group, -np.diff(model**3) / 3)
    root = np.sqrt(n * (mass + np.append(mass[1:], 0)) / 2)
    weights = np.linalg.eigvalsh(steps.cumsum(axis=0).cumsum(axis=1) * np.outer(root, root))
    return GoodnessOfFit("Koziol and Green's psi-square", statistic, _tail(statistic, weights))


def _tail(x: float, weights: FloatArray) -> float:
    """The chance that a weighted sum of squared normals exceeds x, by the saddlepoint (Kuonen, 1999)."""
    x, weights = x / weights.max(), np.maximum(weights / weights.max(), 0)
    s = optimize.brentq(
        lambda s: (weights / (1 - 2 * s * weights)).sum() - x, -len(weights) / x, 0.5 - 0.25 / x
    )
    s = s if abs(s) > 1e-4 else 1e-4  # the formula is 0 / 0 at the mean
    tilted = weights / (1 - 2 * s * weights)
    w = np.sign(s) * np.sqrt(2 * s * tilted.sum() + np.log1p(-2 * s * weights).sum())
    return float(special.ndtr(-w - np.log(s * np.sqrt(2 * tilted @ tilted) / w) / w))


TESTS = {"hollander-proschan": _hollander_proschan, "hyde": _hyde, "koziol-green": _koziol_green}
