"""The weighted log-rank scores, and three estimates of their covariance."""

from dataclasses import dataclass, replace
from typing import Literal

import numpy as np
from scipy import sparse

from survform.core.arrays import FloatArray, IntArray, sum_by, weighted_gram
from survform.core.linalg import quadratic_form
from survform.core.risksets import RiskSets
from survform.core.saving import saved, saved_as
from survform.curves.logrank.risk_tables import Tables
from survform.curves.runs import quotient
from survform.inference.variance import Variance

Method = Literal["logrank", "gehan", "tarone-ware", "peto", "fleming-harrington"]
VarianceName = Literal["hypergeometric", "permutation", "robust"]


@saved_as("RankSubjects")
@dataclass(frozen=True)
class Subjects:
    """The rows behind the tables, which only the robust variance needs."""

    sets: RiskSets
    group: IntArray
    weights: FloatArray
    sampling: Variance
    df_design: int | None = None

    def of_groups(self, groups: list[int]) -> "Subjects":
        """The same rows, of which only those in two groups, now 0 and 1, have any weight."""
        weights = self.weights * np.isin(self.group, groups)
        return replace(self, group=(self.group == groups[1]).astype(np.intp), weights=weights)


@saved
@dataclass(frozen=True)
class RankTest:
    """One member of the family: how death times are weighted, and which variance is used."""

    method: Method = "logrank"
    rho: float = 0.0
    gamma: float = 0.0
    variance: VarianceName = "hypergeometric"

    def weights(self, tables: Tables) -> FloatArray:
        """The weight of each death time, from the pooled groups of its stratum."""
        at_risk, deaths, runs = tables.all_at_risk, tables.all_deaths, tables.runs
        if self.method == "peto":
            return runs.product_limit(deaths / (at_risk + 1))
        if self.method == "fleming-harrington":
            before = runs.previous(runs.product_limit(pooled_hazard(tables)), 1)
            return before**self.rho * (1 - before) ** self.gamma
        return at_risk ** {"logrank": 0, "gehan": 1, "tarone-ware": 0.5}[self.method]

    def scores(self, tables: Tables, subjects: Subjects | None) -> tuple[FloatArray, FloatArray]:
        """The weighted sums of observed less expected deaths, and their covariance."""
        weights = self.weights(tables)
        scores = weights @ tables.deaths - (weights * pooled_hazard(tables)) @ tables.at_risk
        if subjects is not None:
            return scores, _robust_cov(tables, weights, subjects)
        if self.variance == "permutation":
            return scores, _permutation_cov(tables, weights)
        return scores, _multinomial(tables.at_risk, weights**2 * spread(tables))


def pooled_hazard(tables: Tables) -> FloatArray:
    """The share of all at risk who die at each time."""
    return np.minimum(quotient(tables.all_deaths, tables.all_at_risk), 1)


def spread(tables: Tables) -> FloatArray:
    """D (N - D) / (N - 1), the factor of each table's hypergeometric covariance."""
    at_risk, deaths = tables.all_at_risk, tables.all_deaths
    return quotient(deaths * (at_risk - deaths), at_risk - 1)


def _multinomial(numbers: FloatArray, factors: FloatArray) -> FloatArray:
    """The sum over rows of factor x (diag(p) - p p'), where p are the shares of the groups."""
    cov = -weighted_gram(numbers, quotient(factors, numbers.sum(axis=1) ** 2))
    # Rows sum to 0, which gives the diagonal without a subtraction that could lose a small group.
    np.fill_diagonal(cov, 0)
    np.fill_diagonal(cov, -cov.sum(axis=1))
    return (cov + cov.T) / 2 + 0.0


def _permutation_cov(tables: Tables, weights: FloatArray) -> FloatArray:
    """That of the sums of the subjects' scores, when labels are shuffled within each stratum."""
    runs, deaths, size = tables.runs, tables.all_deaths, tables.sizes.sum(axis=1)
    passed = runs.cumsum(weights * pooled_hazard(tables))
    censored = tables.all_at_risk - deaths - runs.following(tables.all_at_risk, 0)
    squares = deaths * (weights - passed) ** 2 + censored * passed**2
    total = sum_by(tables.times.stratum, squares, len(size))
    return _multinomial(tables.sizes, quotient(total * size, size - 1))


def _robust_cov(tables: Tables, weights: FloatArray, subjects: Subjects) -> FloatArray:
    """That of the rows' score residuals, which are their influences (Lin and Wei, 1989)."""
    sets, own = subjects.sets, (np.arange(len(subjects.group)), subjects.group)
    shares = quotient(tables.at_risk, tables.all_at_risk[:, None])
    steps = weights * pooled_hazard(tables)
    residuals = sets.accumulate(steps[:, None] * shares)
    died = sets.stop[sets.event] - 1
    residuals[sets.event] -= weights[died, None] * shares[died]
    # A row's residuals sum to 0 over the groups, so that of its own group follows from the rest.
    residuals[own] = 0
    residuals[own] = -residuals.sum(axis=1)
    residuals *= subjects.weights[:, None]
    return subjects.sampling.covariance(residuals)


def chi_square(scores: FloatArray, cov: FloatArray) -> tuple[float, int]:
    """U' V^- U and its degrees of freedom, for scores that sum to 0.

    Each set of groups that are ever at risk together loses its largest, so that the rank does
    not rest on a tolerance.
    """
    from scipy.sparse.csgraph import connected_components

    linked = connected_components(sparse.csr_matrix(cov != 0), directed=False)[1]
    order = np.argsort(-np.diag(cov), kind="stable")
    kept = np.delete(order, np.unique(linked[order], return_index=True)[1])
    return quadratic_form(scores[kept], cov[np.ix_(kept, kept)])


def mantel_haenszel(tables: Tables) -> tuple[float, float]:
    """The second of two groups against the first, and the standard error of its logarithm.

    The variance is that of Robins, Breslow and Greenland (1986).
    """
    (c, a), (d, b) = tables.deaths.T, (tables.at_risk - tables.deaths).T
    r, s, p, q = (quotient(v, tables.all_at_risk) for v in (a * d, b * c, a + d, b + c))
    top, bottom = r.sum(), s.sum()
    with np.errstate(divide="ignore", invalid="ignore"):
        variance = p @ r / top**2 + (p @ s + q @ r) / (top * bottom) + q @ s / bottom**2
        return top / bottom, np.sqrt(variance / 2)
