"""Pohar Perme's estimator, in which each patient counts as one over their expected survival.

With Y the weighted number at risk and D the weighted deaths, net survival falls by the share D / Y
at each death. In between it rises by the weighted mean population rate, whose integral is the
change in log Y. Nothing is approximated on a grid, so the patients are kept, and followed anew to
any times that are asked for.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from survform.core.arrays import FloatArray, IntArray, expand, row_blocks
from survform.core.saving import saved
from survform.curves.reading import curve_groups
from survform.curves.runs import quotient
from survform.curves.shapes import Shape, Values, complete
from survform.curves.steps import ROUNDING, each_with
from survform.curves.uncertainty import CurveErrors
from survform.formula.sample.sample import Sample
from survform.inference.variance import Variance
from survform.mortality.expected_hazard import ExpectedHazard
from survform.mortality.rate_table import RateTable
from survform.rates.population.weighted_sums import Cohort, WeightedSums

LARGEST = 2**22  # influences that are held at once
EXACT_INFLUENCES, EXACT_TIMES = 2**19, 24  # behind the robust standard errors of a whole table


@saved
@dataclass(frozen=True)
class Patients:
    """The rows behind net survival, from time `start` on."""

    sample: Sample
    rates: RateTable
    start: float
    robust: bool

    @cached_property
    def cohort(self) -> Cohort:
        """The rows in their groups and in the rate table."""
        sample, times = self.sample, self.sample.times
        entry = np.full(len(sample), -np.inf) if times.entry is None else times.entry
        lives = ExpectedHazard(sample, self.rates)
        return Cohort(lives, curve_groups(sample).codes, (entry, times.exit), self.start)

    @cached_property
    def variance(self) -> Variance:
        """How the rows were sampled. Unless it is robust, weights are counts and deaths independent."""
        return Variance.of(self.sample) if self.robust else Variance(counts=self.sample.weights)

    def by_curve(self, influence: FloatArray, curve: IntArray, size: int) -> Any:
        """Spread each column over `size` columns, with each row's influence in that of its curve."""
        n, width = influence.shape
        columns = curve[:, None] * width + np.arange(width)
        layout = influence.ravel(), columns.ravel(), width * np.arange(n + 1)
        return sparse.csr_array(layout, (n, size * width))


class NetSums(WeightedSums):
    """The estimator in each cell."""

    def __init__(self, patients: Patients, group: Any = (), time: Any = ()) -> None:
        super().__init__(patients.cohort, 1, group, time)
        self.patients, self.event = patients, patients.sample.times.event
        self.died = self.leaving * self.event
        self.deaths = self.total(self.exit, self.died)
        anyone = self.covering(np.ones(len(self.exit))) > self.total(self.exit, self.event)
        self.survivors = np.maximum(self.before - self.deaths, 0) * anyone
        self.hazard = quotient(self.deaths, self.deaths + self.survivors)
        rise = self.runs.cumsum(self.growth)
        self.survival = self.runs.product_limit(self.hazard) * np.exp(rise)
        self.cumhaz = self.runs.cumsum(self.hazard) - rise

    def cumhaz_variance(self) -> FloatArray:
        """Pohar Perme's: the sum of the squared weights of the dead, over Y squared."""
        squares = self.total(self.exit, self.patients.variance.scaled(self.died) ** 2)
        return self.runs.cumsum(quotient(squares, self.before**2))

    def moving(self, effect: FloatArray, product: bool = True) -> FloatArray:
        """The influences on statistics that move by `effect` with each cell's step in log S.

        Without `product` the steps are those of minus the cumulative hazard.
        """
        robust = self.patients.robust
        jump = quotient(effect, (self.survivors if robust and product else self.before)[:, None])
        own = -self.died[:, None] * jump[self.exit]
        if not robust:  # what remains is known before each death, and so adds no variance
            return own
        before = jump * self.hazard[:, None] + quotient(effect, self.before[:, None])
        return own + self.influence(before, -quotient(effect, self.opening[:, None]))


@saved
@dataclass(frozen=True)
class PoharPerme(CurveErrors):
    """Curves that are weighted means of the groups' net survival.

    Each group belongs to one `curve`, with a `share` of it. That is 1 unless they are standardized.
    """

    patients: Patients
    curve: IntArray
    share: FloatArray

    @property
    def size(self) -> int:
        """The number of curves."""
        return int(self.curve.max()) + 1

    def estimates(self, curve: IntArray, time: FloatArray, errors: bool = True) -> Values:
        """For pairs of a curve and a time; without `errors`, not even robust ones are robust."""
        members = np.bincount(self.curve)
        pair, place = expand(members[curve])
        group = np.argsort(self.curve, kind="stable")[
            (members.cumsum() - members)[curve][pair] + place
        ]
        sums = NetSums(self.patients, group, time[pair])
        part, variance = self.share[group] * sums.survival[sums.asked], sums.cumhaz_variance()
        values: dict[str, Any] = {"survival": np.bincount(pair, part)}
        values["se"] = np.sqrt(np.bincount(pair, part**2 * variance[sums.asked]))
        if members.max() == 1:
            values["cumhaz"] = sums.cumhaz[sums.asked]
            values["cumhaz_se"] = np.sqrt(variance[sums.asked])
        if errors and self.patients.robust:
            times, at = np.unique(time, return_inverse=True)
            values |= {name: se[curve, at] for name, se in self._robust(times).items()}
        values["se"][values["survival"] == 0] = np.nan
        return values

    def table(self, curve: IntArray, time: FloatArray) -> tuple[Values, FloatArray | None]:
        """The same at all times; and the only times with an exact robust variance, if some lack it.

        Each costs a pass over the rows. In between, Pohar Perme's variance is scaled to agree.
        """
        most = max(EXACT_INFLUENCES // len(self.patients.sample), EXACT_TIMES)
        if not self.patients.robust or len(np.unique(time)) <= most:
            return self.estimates(curve, time), None
        values = self.estimates(curve, time, errors=False)
        knots = np.linspace(self.patients.start, time.max(), most + 1)[1:]
        plain = self.estimates(*each_with(self.size, knots), errors=False)
        for name, se in self._robust(knots).items():
            ratio = pd.DataFrame(quotient(se, plain[name].reshape(se.shape)))
            ratio = ratio.where(ratio > 0).bfill(axis=1).ffill(axis=1).fillna(1).to_numpy()
            values[name] *= ratio[curve, np.searchsorted((knots[1:] + knots[:-1]) / 2, time)]
        return values, knots

    def _robust(self, times: FloatArray) -> Values:
        """The standard errors, of shape (curves, times)."""
        sums, variance = self._followed(times), self.patients.variance
        names = ["se", "cumhaz_se"][: 1 + (self.size == len(self.curve))]
        errors = {name: np.empty((self.size, len(times))) for name in names}
        for block in row_blocks(len(times), max(len(sums.time), len(sums.exit)), LARGEST):
            weights = np.equal.outer(np.arange(len(times)), np.arange(len(times))[block])
            for name, se in errors.items():
                influence = self._influence(sums, weights, name == "se")
                se[:, block] = variance.between(influence, influence).reshape(self.size, -1)
        return {name: np.sqrt(np.maximum(squares, 0)) for name, squares in errors.items()}

    def _followed(self, times: FloatArray) -> NetSums:
        return NetSums(self.patients, *each_with(len(self.curve), times))

    def _influence(self, sums: NetSums, weights: Any, survival: bool = True) -> Any:
        """On each curve's sums over the times asked for, with `weights` of shape (times, sums)."""
        slope = np.tile(weights, (len(self.curve), 1)).astype(float)
        if survival:
            slope *= (self.share[sums.group] * sums.survival)[sums.asked, None]
        effect = sums.runs.cumsum(sums.total(sums.asked, slope), reverse=True)
        curve = self.curve[sums.cohort.group]
        return self.patients.by_curve(sums.moving(effect, survival), curve, self.size)

    def covariance(self, first: int, second: int, times: FloatArray) -> FloatArray:
        if first != second and not self.patients.variance.correlated:
            return np.zeros(len(times))
        influence = self._influence(self._followed(times), np.eye(len(times)))
        a, b = (influence[:, k * len(times) : (k + 1) * len(times)] for k in (first, second))
        return self.patients.variance.between(a, b)

    def area_covariance(
        self, shape: Shape, first: IntArray, second: IntArray, tau: float
    ) -> FloatArray:
        times, weights = shape.quadrature(tau)
        influence = self._influence(self._followed(times), weights[:, None])
        return self.patients.variance.between(influence[:, first], influence[:, second])


@saved
@dataclass(frozen=True)
class Rising(Shape):
    """Curves that fall only at the rows of their table, and rise smoothly in between."""

    estimator: PoharPerme

    def values(self, group: IntArray, time: FloatArray) -> Values:
        return complete(self.estimator.estimates(group, time + ROUNDING * np.abs(time)))

    def quadrature(self, tau: float) -> tuple[FloatArray, FloatArray]:
        edges = np.union1d(self.steps.time, np.linspace(self.start, tau, 1000))
        edges = edges[(edges >= self.start) & (edges <= tau)]
        return (edges[:-1] + edges[1:]) / 2, np.diff(edges)

    def restricted_mean(self, tau: float) -> FloatArray:
        times, weights = self.quadrature(tau)
        values = self.estimator.estimates(*each_with(self.steps.size, times), errors=False)
        return self.start + values["survival"].reshape(self.steps.size, -1) @ weights
