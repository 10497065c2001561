"""From each row's influence on some estimates to their covariance.

A row's influence is its weight times the derivative of the estimate in that weight. To first order
an estimate's error is the sum of the influences, so its variance depends only on how the rows were
sampled. Coefficients, baselines, curves and averages all get their robust variance here.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from survform.core.arrays import FloatArray, IntArray, sum_by, weighted_gram
from survform.formula.sample.sample import Sample

# The influences of the rows of a sample, or of one Dask partition: (rows, estimates).
Influence = Callable[[Sample], FloatArray]


@dataclass(frozen=True)
class Variance:
    """Independent units: rows, subjects, clusters or matched sets.

    Attributes
    ----------
    units : int array or None
        The unit of each row, numbered from 0. With None each row is its own.
    counts : array or None
        The weights, if a row of weight w stands for w independent units and not for one.

    References
    ----------
    Lin, D. Y. and Wei, L. J. (1989). The robust inference for the Cox proportional hazards model.
    Journal of the American Statistical Association 84, 1074-1078.
    """

    units: IntArray | None = None
    counts: FloatArray | None = None

    @staticmethod
    def of(sample: Sample, counts: bool = False) -> "Variance":
        """The variance that a sample's own structure calls for."""
        if not isinstance(sample, Sample):
            return Partitioned(sample=sample)
        return Variance(sample.units, sample.weights if counts else None)

    def totals(self, influence: FloatArray) -> FloatArray:
        """The influence of each unit."""
        if self.counts is not None:  # w units, each with influence 1 / w of the row's
            influence = influence / np.sqrt(self.counts)[:, None]
        if self.units is None:
            return influence
        return sum_by(self.units, influence, int(self.units.max()) + 1)

    def covariance(self, influence: FloatArray) -> FloatArray:
        """The covariance of the estimates, from influences of shape (rows, estimates)."""
        totals = self.totals(influence)
        return totals.T @ totals

    def over(self, sample: Sample, influence: Influence, width: int) -> FloatArray:
        """The same for `width` estimates whose influences are computed where the rows are."""
        return self.covariance(influence(sample))


@dataclass(frozen=True, kw_only=True)
class Partitioned(Variance):
    """The rows of a Dask DataFrame, whose clusters may be spread over any partitions."""

    sample: Sample

    def covariance(self, influence: FloatArray) -> FloatArray:
        self.sample.in_memory("This robust variance")
        return influence

    def over(self, sample: Sample, influence: Influence, width: int) -> FloatArray:
        return sample.unit_products(influence, width=width)


@dataclass(frozen=True, kw_only=True)
class Stratified(Variance):
    """A fixed number of units drawn within each stratum, so only their spread there counts.

    Attributes
    ----------
    strata : int array
        The stratum of each row.
    drawn : array (strata,)
        The number of units drawn, including any that have no rows here.
    factor : array (strata,)
        What multiplies the sum of squares: (1 - sampling fraction) n / (n - 1), or the like.
    """

    strata: IntArray
    drawn: FloatArray
    factor: FloatArray

    def covariance(self, influence: FloatArray) -> FloatArray:
        totals, strata = self.totals(influence), self.strata
        if self.units is not None:
            strata = np.zeros(len(totals), dtype=np.intp)
            strata[self.units] = self.strata
        sums = sum_by(strata, totals, len(self.drawn))
        return weighted_gram(totals, self.factor[strata]) - weighted_gram(
            sums, self.factor / self.drawn
        )
