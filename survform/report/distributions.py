"""The distribution of a variable in each group, and all that Table 1 says of it."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from itertools import combinations
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from survform.core.arrays import FloatArray, IntArray
from survform.core.display import chi2_pvalue
from survform.formula.input.columns import as_factor, is_factor, numbers
from survform.formula.input.groups import Groups, match_levels, merged_levels
from survform.formula.sample.sample import Sample
from survform.inference.pooling import Wald
from survform.inference.variance import Variance

VARIABLE = "variable "  # before the name of each among a sample's extra columns
QUARTILES = np.array([0.5, 0.25, 0.75])


@dataclass(frozen=True)
class Frequencies:
    """A variable's distinct values, and how much of each group has each. They add over partitions.

    Attributes
    ----------
    values : Index
    n, weight : arrays (values, groups)
        The people, and their weights. The two differ only under sampling weights.
    missing : array (groups,)
    factor : bool
    exact : bool
        False once the values have been `condensed`.
    """

    values: pd.Index
    n: FloatArray
    weight: FloatArray
    missing: FloatArray
    factor: bool
    exact: bool = True

    @classmethod
    def of(cls, sample: Sample, name: str, groups: Groups, sampled: bool) -> "Frequencies":
        """Those of one of the sample's extra columns."""
        column, size = sample.extras[name], len(groups)
        declared = is_factor(column) or column.dtype.kind == "b"
        factor = as_factor(column if declared else numbers(column, name.removeprefix(VARIABLE)))
        cells = (factor.codes.astype(np.intp) + 1) * size + groups.codes  # the missing come first
        n, weight = (
            np.bincount(cells, w, (len(factor.categories) + 1) * size)
            .reshape(-1, size)
            .astype(float)
            for w in (None if sampled else sample.weights, sample.weights)
        )
        return cls(factor.categories, n[1:], weight[1:], n[0], declared)

    @classmethod
    def merged(cls, parts: Sequence["Frequencies"], name: str) -> "Frequencies":
        """Those of several parts together."""
        values = merged_levels(
            [p.values for p in parts if len(p.values)] or [parts[0].values], name
        )
        n, weight = np.zeros((2, len(values), len(parts[0].missing)))
        for part in parts:
            at = values.get_indexer(part.values)
            n[at] += part.n
            weight[at] += part.weight
        missing, exact = np.sum([p.missing for p in parts], axis=0), all(p.exact for p in parts)
        return cls(values, n, weight, missing, any(p.factor for p in parts), exact)

    def condensed(self) -> "Frequencies":
        """Two values for each group, which keep its mean and variance, so that memory stays flat."""
        mean, spread = (np.nan_to_num(a) for a in self._moments(self.values.to_numpy(float)))
        values, at = np.unique(
            [mean - np.sqrt(spread), mean + np.sqrt(spread)], return_inverse=True
        )
        n, weight = np.zeros((2, len(values), len(mean)))
        for halves, whole in ((n, self.n), (weight, self.weight)):
            np.add.at(halves, (at.reshape(2, -1), np.arange(len(mean))), whole.sum(axis=0) / 2)
        return replace(self, values=pd.Index(values), n=n, weight=weight, exact=False)

    def keeping(self, used: Any) -> "Frequencies":
        """Some of the values."""
        return replace(self, values=self.values[used], n=self.n[used], weight=self.weight[used])

    def overall(self) -> "Frequencies":
        """The groups as one."""
        n, weight = (a.sum(axis=1, keepdims=True) for a in (self.n, self.weight))
        return replace(self, n=n, weight=weight, missing=self.missing.sum(keepdims=True))

    @property
    def categorical(self) -> bool:
        """Whether it has levels. Numbers that are all 0 or 1 do."""
        return self.factor or (len(self.values) > 0 and bool(self.values.isin([0, 1]).all()))

    @property
    def shares(self) -> FloatArray:
        """Each value's share of those in its group who have one; NaN if nobody does."""
        return _ratio(self.weight, self.weight.sum(axis=0))

    def _moments(self, x: FloatArray) -> tuple[FloatArray, FloatArray]:
        total = self.weight.sum(axis=0)
        mean = _ratio(x @ self.weight, total)
        return mean, _ratio(((x[:, None] - mean) ** 2 * self.weight).sum(axis=0), total)

    def moments(self) -> tuple[FloatArray, FloatArray]:
        """Each group's mean and variance. The scale of sampling weights does not matter."""
        (mean, spread), n = self._moments(self.values.to_numpy(float)), self.n.sum(axis=0)
        return mean, spread * _ratio(n, n - 1)

    def quartiles(
        self, sampled: bool, select: Callable[..., FloatArray] | None = None
    ) -> FloatArray:
        """The median and quartiles of each group, of shape (3, groups).

        They are numpy's, of the rows repeated by their counts. Under sampling weights they invert
        the distribution function, as R's svyquantile does. Where the values are not `exact`,
        `select` must do the work of `_passing`.
        """
        total, present = self.weight.sum(axis=0), self.n.any(axis=0)
        rank = np.outer(total * (1 - 1e-12) if sampled else total - 1, QUARTILES)
        ranks = np.hstack([rank, rank] if sampled else [np.floor(rank), np.ceil(rank)])
        found = np.full(ranks.shape, np.nan)
        found[present] = (select or self._passing)(np.flatnonzero(present), ranks[present])
        low, high = np.hsplit(found, 2)
        return (low + (high - low) * (rank % 1)).T

    def _passing(self, groups: IntArray, ranks: FloatArray) -> FloatArray:
        """In each of some groups, the first values whose running weight passes its row of ranks."""
        below = np.cumsum(self.weight[:, groups], axis=0).T
        at = [np.searchsorted(*pair, "right") for pair in zip(below, ranks, strict=True)]
        return self.values.to_numpy(float)[np.array(at, dtype=np.intp).reshape(ranks.shape)]

    def smd(self) -> float:
        """The absolute standardized difference, averaged over the pairs of groups.

        That of a factor is the Mahalanobis distance of its shares (Yang and Dalton, 2012).
        """
        if self.categorical:
            means = self.shares.T[:, 1:]
            covs = [np.diag(p) - np.outer(p, p) for p in means]
        else:
            mean, variance = self.moments()
            means, covs = mean[:, None], list(variance[:, None, None])

        def distance(a: int, b: int) -> float:
            gap, cov = means[a] - means[b], (covs[a] + covs[b]) / 2
            if np.isnan(cov).any():
                return np.nan
            solved = np.linalg.pinv(cov) @ gap if len(gap) else gap
            # The groups may differ where neither varies, as when each has a level of its own.
            return np.sqrt(max(gap @ solved, 0)) if np.allclose(cov @ solved, gap) else np.inf

        pairs = list(combinations(range(len(means)), 2))
        return float(np.mean([distance(*pair) for pair in pairs])) if pairs else np.nan

    @property
    def midranks(self) -> FloatArray:
        """The mean rank of each value, as a share of everyone."""
        weight = self.weight.sum(axis=1)
        return (np.cumsum(weight) - weight / 2) / weight.sum()

    def test(self, ranks: bool) -> tuple[float, str]:
        """The P value that the groups are alike, for independent people, and the test's name."""
        from scipy import stats

        table = self.n[:, self.n.any(axis=0)]
        n, k = table.sum(axis=0), table.shape[1]
        if min(table.shape) < 2:
            return np.nan, ""
        own = replace(self, n=table, weight=table)
        if self.categorical:
            found = stats.chi2_contingency(table)
            if found.expected_freq.min() >= 5:
                return found.pvalue, "the chi-square test"
            if table.shape == (2, 2):
                return stats.fisher_exact(table).pvalue, "Fisher's exact test"
            return found.pvalue, "the chi-square test with expected counts below 5"
        if ranks:
            mean = own._moments(own.midranks)[0]
            between = n @ (mean - 0.5) ** 2 * (1 - 1 / n.sum())
            statistic = between / own.overall()._moments(own.midranks)[1].item()
            return float(chi2_pvalue(statistic, k - 1)), "the Kruskal-Wallis test"
        mean, variance = own.moments()
        if not (variance > 0).all():
            return np.nan, ""
        precision = n / variance  # Welch (1951); with two groups it is his t test
        share = precision / precision.sum()
        excess = ((1 - share) ** 2 / (n - 1)).sum() / (k**2 - 1)
        statistic = precision @ (mean - share @ mean) ** 2 / ((k - 1) * (1 + 2 * (k - 2) * excess))
        return special.fdtrc(k - 1, 1 / (3 * excess), statistic), "Welch's test"

    def differences(
        self, sample: Sample, name: str, groups: pd.Index, ranks: bool, sampled: bool
    ) -> Wald:
        """Each group's means less the first's: of the values, their ranks or their indicators."""
        if self.categorical:
            scores = np.eye(len(self.values))[:, 1:]
        else:
            scores = (self.midranks if ranks else self.values.to_numpy(float))[:, None]
        total = self.weight.sum(axis=0)
        means = np.nan_to_num(self.shares).T @ scores
        present = np.eye(len(total))[total > 0]
        contrast, values = present[1:] - present[:1], self.values
        plain = not (self.categorical or ranks)

        def influence(part: Sample) -> FloatArray:
            group, factor = group_codes(part, groups), as_factor(part.extras[name])
            known = factor.codes >= 0
            if plain:  # the values may have been condensed
                value = np.append(factor.categories.to_numpy(float), 0)[factor.codes, None]
            else:
                value = scores[np.append(values.get_indexer(factor.categories), 0)[factor.codes]]
            share = known * part.row_weights / np.where(total > 0, total, 1)[group]
            own = (value - means[group]) * share[:, None]
            return (contrast.T[group, :, None] * own[:, None, :]).reshape(len(part), -1)

        estimate = (contrast @ means).ravel()
        if (sampling := getattr(sample, "sampling", None)) is not None:
            # Estimating weights cancels the very differences that they balance, and their variance
            # with them: the test would be of 0 / 0. So here they count as known.
            sample = replace(sample, sampling=replace(sampling, slopes=None, influence=None))
        variance = Variance.of(sample, counts=not sampled)
        return Wald(
            estimate, variance.over(sample, influence, len(estimate)), df_design=sample.df_design
        )


def group_codes(sample: Sample, groups: pd.Index) -> IntArray:
    """The position of each row's group."""
    return match_levels(sample.extras["group"], groups, "The group").astype(np.intp)


def _ratio(a: FloatArray, b: FloatArray) -> FloatArray:
    return a / np.where(b > 0, b, np.nan)
