"""Wald inference on any vector of estimates, from one data set or by Rubin's rules from several."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any, Self

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from scipy import special

from survform.core.arrays import FloatArray
from survform.core.display import chi2_pvalue, normal_quantile
from survform.core.linalg import independent_columns, inverse, quadratic_form, row_variances
from survform.core.saving import saved

MOST_DF = 1e9  # beyond this t is normal, and scipy's loses digits


@saved
@dataclass(frozen=True)
class Wald:
    """Estimates that are normal with a known covariance, or with a survey's on `df_design` df.

    Each method takes linear combinations of them, as `rows` of shape (combinations, estimates).
    """

    estimate: FloatArray
    cov: FloatArray
    df_design: int | None = field(default=None, kw_only=True)

    def df(self, rows: FloatArray) -> FloatArray:
        """The degrees of freedom of each combination's t distribution."""
        return np.full(len(rows), np.inf if self.df_design is None else self.df_design)

    def se(self, rows: FloatArray) -> FloatArray:
        """The standard error of each combination."""
        return np.sqrt(_variances(rows, self.cov))

    def margin(self, rows: FloatArray, alpha: float) -> FloatArray:
        """Half the width of each combination's confidence interval."""
        df = self.df(rows)
        t = -special.stdtrit(np.minimum(df, MOST_DF), alpha / 2)
        return np.where(df > MOST_DF, normal_quantile(alpha), t) * self.se(rows)

    def pvalues(self, rows: FloatArray, offset: Any = 0.0) -> FloatArray:
        """For each combination, plus a known offset, the two-sided P value against 0."""
        with np.errstate(invalid="ignore", divide="ignore"):
            t = -np.abs(offset + rows @ self.estimate) / self.se(rows)
        df = self.df(rows)
        return 2 * np.where(
            df > MOST_DF, special.ndtr(t), special.stdtr(np.minimum(df, MOST_DF), t)
        )

    def test(self, rows: FloatArray, values: Any = 0.0) -> dict[str, float]:
        """The joint test that the combinations have these values: `statistic, df, pvalue`."""
        statistic, df = quadratic_form(rows @ self.estimate - values, _projected(rows, self.cov))
        pvalue = float(chi2_pvalue(statistic, df, self.df_design))
        return {"statistic": statistic if df else np.nan, "df": df, "pvalue": pvalue}

    def tests(self, hypotheses: Mapping[str, FloatArray], name: str = "test") -> pd.DataFrame:
        """A row for each named hypothesis that some combinations are all 0."""
        found = [self.test(rows) for rows in hypotheses.values()]
        columns = list(self.test(np.zeros((0, len(self.estimate)))))
        return pd.DataFrame(found, pd.Index(list(hypotheses), name=name), columns)


@saved
@dataclass(frozen=True)
class Rubin(Wald):
    """The mean of m imputations' estimates, with the covariance within + (1 + 1/m) between.

    Attributes
    ----------
    added : array
        The part of `cov` that the missing values add.
    m : int
    df_complete : float
        The degrees of freedom, had nothing been missing.

    References
    ----------
    Barnard, J. and Rubin, D. B. (1999). Small-sample degrees of freedom with multiple imputation.
    Biometrika 86, 948-955.

    Li, K. H., Raghunathan, T. E. and Rubin, D. B. (1991). Large-sample significance levels from
    multiply imputed data. Journal of the American Statistical Association 86, 1065-1073.

    Reiter, J. P. (2007). Small-sample degrees of freedom for multi-component significance tests
    with multiple imputation for missing data. Biometrika 94, 502-508.
    """

    added: FloatArray
    m: int
    df_complete: float

    @classmethod
    def of(cls, estimates: ArrayLike, covariances: ArrayLike, df_complete: float = np.inf) -> Self:
        """Pool estimates (m, p) with their covariances (m, p, p), or only their variances (m, p)."""
        estimates, within = np.asarray(estimates, dtype=float), np.asarray(covariances).mean(axis=0)
        m, mean = len(estimates), estimates.mean(axis=0)
        between = (estimates - mean).T @ (estimates - mean) / (m - 1)
        added = (1 + 1 / m) * between
        within = np.diag(within) if within.ndim == 1 else within
        return cls(mean, within + added, added, m, float(df_complete))

    def _share(self, rows: FloatArray) -> FloatArray:
        """The share of each combination's variance that is due to the missing values."""
        total = _variances(rows, self.cov)
        return _variances(rows, self.added) / np.where(total > 0, total, 1)

    @property
    def _df_observed(self) -> float:
        return self.df_complete * (1 - 2 / (self.df_complete + 3))

    def df(self, rows: FloatArray) -> FloatArray:
        share = self._share(rows)
        with np.errstate(divide="ignore", invalid="ignore"):
            return 1 / (share**2 / (self.m - 1) + 1 / (self._df_observed * (1 - share)))

    def missing_information(self, rows: FloatArray) -> FloatArray:
        """The fraction of each combination's information that is missing."""
        share = self._share(rows)
        return share + (1 - share) * 2 / (self.df(rows) + 3)

    def test(self, rows: FloatArray, values: Any = 0.0) -> dict[str, float]:
        """The F test known as D1: `statistic, df, df_denom, pvalue`. With 1 df it is the t test."""
        distance, within = rows @ self.estimate - values, _projected(rows, self.cov - self.added)
        chi2, k = quadratic_form(distance, within)
        if not k or np.isnan(chi2):
            return {"statistic": np.nan, "df": k, "df_denom": np.nan, "pvalue": np.nan}
        kept = rows[np.flatnonzero(independent_columns(within))]
        # The mean relative increase in variance: m imputations cannot estimate all of `added`.
        spread = inverse(_projected(kept, self.cov - self.added)) @ _projected(kept, self.added)
        increase = float(np.trace(spread)) / k
        statistic = chi2 / (k * (1 + increase))
        denominator = self.df(kept)[0] if k == 1 else self._df_joint(k, max(increase, 1e-12))
        pvalue = special.fdtrc(k, min(denominator, MOST_DF), statistic)
        return {"statistic": statistic, "df": k, "df_denom": denominator, "pvalue": pvalue}

    def _df_joint(self, k: int, increase: float) -> float:
        """Reiter's degrees of freedom; where they are undefined, those of Li and others."""
        t, observed = k * (self.m - 1), self._df_observed
        if t <= 4:
            return min(t * (1 + 1 / k) * (1 + 1 / increase) ** 2 / 2, observed)
        a = increase * t / (t - 2)
        two, four = observed - 2 * (1 + a), observed - 4 * (1 + a)
        if not 0 < four < np.inf:
            return min(4 + (t - 4) * (1 + 1 / a) ** 2, observed)
        series = (
            two / ((1 + a) ** 2 * four)
            + (8 * two / four + 4) / ((1 + a) * four)
            + 4 / (two * four)
            + (16 * two / four + 8) / four**2
        )
        return 4 + 1 / (1 / four + a**2 * series / (t - 4))


def _projected(rows: FloatArray, cov: FloatArray) -> FloatArray:
    """R V R', to which an estimate that no row uses adds nothing, even if its variance is NaN."""
    used = rows.any(axis=0)
    return rows[:, used] @ cov[np.ix_(used, used)] @ rows[:, used].T


def _variances(rows: FloatArray, cov: FloatArray) -> FloatArray:
    """The diagonal of that; NaN only in the rows that use such an estimate."""
    lost = np.isnan(np.diag(cov))
    variances = row_variances(rows, np.where(lost | lost[:, None], 0, cov))
    return np.where(rows[:, lost].any(axis=1), np.nan, variances)
