"""From each row's influence on some estimates to their covariance.

A row's influence is its weight times the derivative of the estimate in that weight. To first order
an estimate's error is the sum of the influences, so its variance depends only on how the rows were
sampled. Coefficients, baselines, curves, tests and averages all get their robust variance here.

Every kind of sampling gives a covariance of one form,

    the sum, over the units of each of `squares`, of factor x total total'  +  (Z'U)' M (Z'U),

where U holds the influences, and Z, the `loadings`, has a few columns. An estimator that can give
these two parts at all its times at once (see `Variance.pointwise`) thus works under every kind.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, NamedTuple, Self, TypeAlias

import numpy as np
from scipy import linalg, sparse

from survform.core.arrays import FloatArray, IntArray, row_blocks, sum_by, weighted_gram
from survform.core.errors import SurvformError, check_option, listed, warn
from survform.core.saving import saved
from survform.formula.input.groups import Groups
from survform.formula.sample.sample import Sample
from survform.formula.sample.sampling import Sampling

# The influences of the rows of a sample, or of one Dask partition: (rows, estimates).
Influence = Callable[[Sample], FloatArray]
Matrix: TypeAlias = FloatArray | sparse.sparray
FEW = 5  # fewer clusters than this cannot show a variance


def is_robust(sample: Sample, asked: bool | None = None) -> bool:
    """Whether the variance is to come from influences, and not from a model: R's rule.

    By default it does with clusters, with weights that are not counts, and where a subject has
    several events.
    """
    check_option("robust", asked, (None, True, False))
    said = "survey=" if sample.surveyed else "cluster()" if sample.design.role("cluster") else ""
    if asked is None:
        return bool(said) or sample.fractional_weights or sample.recurrent
    if said and not asked:
        raise SurvformError(
            f"robust=False contradicts {said}, and would ignore it. Leave out one of the two."
        )
    return bool(asked)


def doubt_clusters(n_clusters: int | None, n_params: int = 0) -> None:
    """Warn of clusters that are too few to show a variance."""
    if n_clusters is not None and n_clusters < max(FEW, n_params + 1):
        warn(
            f"cluster() has {n_clusters} values only, too few for a robust variance: its "
            "standard errors will be much too small. Consider strata() or a term instead."
        )


def _doubt_groups(sample: Sample, groups: Groups, rows: IntArray | slice) -> None:
    """Warn of groups within one cluster: their influences sum to 0 there, and so does the variance."""
    if (units := sample.units) is None or not (sample.surveyed or (sample.n_clusters or 0) >= FEW):
        return
    units, some = units[rows], np.full(len(groups), -1)
    some[groups.codes] = units
    alone = some >= 0
    alone[groups.codes[units != some[groups.codes]]] = False
    if alone.any():
        names = listed(Groups(groups.codes, groups.levels[alone]).labels, 3)
        warn(
            f"Only one {'primary unit' if sample.surveyed else 'cluster'} has rows for {names}, so "
            "the robust standard errors there are 0 and the confidence intervals and tests are "
            "wrong. Use wider groups" + ", or leave out cluster()" * (not sample.surveyed) + "."
        )


def robust_note(
    sample: Sample, groups: Groups | None = None, rows: IntArray | slice = slice(None)
) -> str:
    """A sentence on where robust standard errors come from, after any warning of too few clusters.

    Each of the `groups` has estimates of its own. Their codes are those of the sample's `rows`.
    """
    doubt_clusters(sample.n_clusters)
    if groups is not None:
        _doubt_groups(sample, groups, rows)
    units = f" from {sample.n_clusters:,} clusters" if sample.n_clusters else ""
    if not units and sample.id is not None:
        units = f" from {sample.n_subjects:,} subjects"
    sentences = [] if sample.surveyed else [f"Robust standard errors{units}."]
    return " ".join(sentences + list(sample.sampling.notes if sample.sampling else ()))


class Squares(NamedTuple):
    """Units whose squared totals enter a variance: each row's unit, and each unit's factor.

    Without `units` each row is its own, and without a `factor` that is 1.
    """

    units: IntArray | None
    factor: FloatArray | None = None

    def totals(self, influence: Matrix) -> Any:
        """The influence of each unit."""
        if self.units is None:
            return influence
        n, size = len(self.units), int(self.units.max()) + 1
        size = size if self.factor is None else len(self.factor)
        if sparse.issparse(influence):
            return sparse.csr_array((np.ones(n), (self.units, np.arange(n))), (size, n)) @ influence
        return sum_by(self.units, influence, size)

    def weighted(self, totals: Matrix) -> Any:
        """Each unit's total times its factor."""
        return totals if self.factor is None else sparse.diags_array(self.factor) @ totals


@saved
@dataclass(frozen=True)
class Variance:
    """Independent units: rows, subjects, clusters or matched sets.

    Influences have the shape (rows, estimates), and may be sparse.

    Attributes
    ----------
    units : int array or None
        The unit of each row, numbered from 0. With None each row is its own.
    counts : array or None
        The weights, if a row of weight w stands for w independent units and not for one.
    loadings, middle : arrays (rows, k) and (k, k), or None
        Z and M of the further term, from replicate weights or estimated weights.

    References
    ----------
    Lin, D. Y. and Wei, L. J. (1989). The robust inference for the Cox proportional hazards model.
    Journal of the American Statistical Association 84, 1074-1078.
    """

    units: IntArray | None = None
    counts: FloatArray | None = None
    loadings: FloatArray | None = None
    middle: FloatArray | None = None

    @staticmethod
    def of(sample: Sample, counts: bool = False) -> "Variance":
        """The variance that a sample's own structure calls for."""
        if not isinstance(sample, Sample):
            return Partitioned(sample=sample, counted=counts)
        if sample.sampling is None or (counts and not sample.surveyed):
            return Variance(sample.units, sample.weights if counts else None)
        return _of_all_rows(sample.sampling).take(sample.rows)

    @property
    def squares(self) -> list[Squares]:
        """The sums of squares in the variance."""
        return [Squares(self.units)]

    @property
    def correlated(self) -> bool:
        """Whether estimates that share no row can still have a covariance."""
        return self.loadings is not None or any(s.units is not None for s in self.squares)

    def take(self, rows: IntArray) -> Self:
        """That of some rows, when the others have no influence. A row may come as several pieces."""
        by_row = ("units", "counts", "loadings", "strata")
        return replace(
            self, **{k: v[rows] for k, v in vars(self).items() if k in by_row and v is not None}
        )

    def scaled(self, influence: Matrix) -> Any:
        """With `counts`, a row is w units, each with 1 / w of its influence."""
        if self.counts is None:
            return influence
        return sparse.diags_array(1 / np.sqrt(self.counts)) @ influence

    def totals(self, influence: FloatArray) -> FloatArray:
        """The influence of each unit."""
        return Squares(self.units).totals(self.scaled(influence))

    def covariance(self, influence: Matrix) -> FloatArray:
        """The covariance of the estimates."""
        influence, cov = self.scaled(influence), np.zeros((influence.shape[1],) * 2)
        for part in self.squares:
            totals = part.totals(influence)
            if part.factor is None or sparse.issparse(totals):
                cov = cov + totals.T @ part.weighted(totals)
            else:
                cov += weighted_gram(totals, part.factor)
        if self.loadings is not None:
            projected = influence.T @ self.loadings
            cov += projected @ self.middle @ projected.T
        return np.asarray(cov)

    def between(self, first: Matrix, second: Matrix) -> FloatArray:
        """The covariance of each column of `first` with the same column of `second`."""
        first, second, cov = self.scaled(first), self.scaled(second), np.zeros(first.shape[1])
        for part in self.squares:
            cov += np.ravel((part.totals(first) * part.weighted(part.totals(second))).sum(axis=0))
        if self.loadings is not None:
            cov += (first.T @ self.loadings @ self.middle * (second.T @ self.loadings)).sum(axis=1)
        return cov

    def pointwise(
        self,
        squared: Callable[[Squares], FloatArray],
        projected: Callable[[FloatArray], FloatArray],
    ) -> FloatArray:
        """The variances of so many estimates that their influences U, `scaled`, are never formed.

        `squared(part)` is the sum over its units of factor x total^2, for each estimate, and
        `projected(z)` is U'z.
        """
        variance: Any = sum(squared(part) for part in self.squares)
        if (z := self.loadings) is not None and self.middle is not None:
            for block in row_blocks(z.shape[1], len(z), 2**22):
                variance += (projected(z[:, block]) * projected(z @ self.middle[:, block])).sum(1)
        return np.maximum(variance, 0)

    def over(self, sample: Sample, influence: Influence, width: int) -> FloatArray:
        """The covariance of `width` estimates whose influences are computed where the rows are."""
        return self.covariance(influence(sample))

    def with_estimated_weights(self, slopes: FloatArray, influence: FloatArray) -> Self:
        """The variance when the weights depend on parameters g that these rows estimate.

        `slopes` is D, the derivative of each row's log weight in g, and `influence` is S, each
        row's on g. The estimates move with g by A = D'U, so their whole influence is U + S A. If
        the covariance is U'QU, that adds A'S'QS A + A'(QS)'U + U'(QS) A: two more blocks of Z.
        """
        mixed = np.zeros_like(influence)  # QS
        for part in self.squares:
            mixed += part.weighted(part.totals(influence))[part.units]
        if self.loadings is not None and self.middle is not None:
            mixed += self.loadings @ (self.middle @ (self.loadings.T @ influence))
        unit = np.eye(slopes.shape[1])
        loadings, middle = (
            [slopes, mixed],
            np.block([[influence.T @ mixed, unit], [unit, 0 * unit]]),
        )
        if self.loadings is not None:
            loadings, middle = [self.loadings, *loadings], linalg.block_diag(self.middle, middle)
        return replace(self, loadings=np.hstack(loadings), middle=middle)


@dataclass(frozen=True, kw_only=True)
class Partitioned(Variance):
    """The rows of a Dask DataFrame, whose clusters may be spread over any partitions."""

    sample: Sample
    counted: bool = False  # whether the weights are `counts`

    def scaled(self, influence: Matrix) -> Any:
        self.sample.in_memory("This robust variance")

    def over(self, sample: Sample, influence: Influence, width: int) -> FloatArray:
        def scaled(part: Sample) -> FloatArray:
            return Variance(counts=part.weights).scaled(influence(part))

        return sample.unit_products(scaled if self.counted else influence, width=width)


@saved
@dataclass(frozen=True, kw_only=True)
class Stratified(Variance):
    """A fixed number of units drawn within each stratum, so only their spread there counts.

    Attributes
    ----------
    strata : int array
        The stratum of each row.
    drawn : array (strata,)
        The number of units drawn, including any that have no rows here. If it is infinite the
        stratum's totals are not centred.
    factor : array (strata,)
        What multiplies the sum of squares: (1 - sampling fraction) n / (n - 1), or the like.

    References
    ----------
    Binder, D. A. (1992). Fitting Cox's proportional hazards models from survey data. Biometrika
    79, 139-147.
    """

    strata: IntArray
    drawn: FloatArray
    factor: FloatArray

    @property
    def squares(self) -> list[Squares]:
        """The squares about a stratum's mean are those of its units, less its total's over n."""
        factor = self.factor[self.strata]
        if self.units is not None:
            by_row, factor = factor, np.zeros(int(self.units.max()) + 1)
            factor[self.units] = by_row
        return [Squares(self.units, factor), Squares(self.strata, -self.factor / self.drawn)]


@saved
@dataclass(frozen=True)
class Replicated(Variance):
    """Replicate weights: to first order a replicate moves an estimate by (w_r / w - 1)'U.

    References
    ----------
    Rust, K. F. and Rao, J. N. K. (1996). Variance estimation for complex surveys using replication
    techniques. Statistical Methods in Medical Research 5, 283-310.
    """

    @property
    def squares(self) -> list[Squares]:
        return []


def _of_all_rows(sampling: Sampling) -> Variance:
    """The variance of all the input's rows, in the analysis or not."""
    variance = Variance(sampling.units)
    if (strata := sampling.strata) is not None:
        variance = Stratified(sampling.units, **strata._asdict())
    if (replicates := sampling.replicates) is not None:
        scale = replicates.scale
        centring = np.eye(len(scale)) - (scale > 0) / (scale > 0).sum()
        variance = Replicated(loadings=replicates.changes, middle=weighted_gram(centring, scale))
    if sampling.slopes is None or sampling.influence is None:
        return variance
    return variance.with_estimated_weights(sampling.slopes, sampling.influence)
