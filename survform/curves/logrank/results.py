"""The result of `survdiff`: observed and expected deaths, and the tests that follow from them."""

from collections.abc import Mapping, Sequence
from itertools import combinations
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from survform.core.arrays import FloatArray, sum_by
from survform.core.display import (
    ChiSquareTest,
    OneTest,
    Section,
    chi2_pvalue,
    normal_quantile,
    stated,
    tabulate_tests,
)
from survform.core.errors import SurvformError, check_option, check_size
from survform.core.labels import LabelMap, joint_levels
from survform.core.saving import saved
from survform.curves.groups import by_level, find_group, group_index, group_labels
from survform.curves.logrank.risk_tables import Tables
from survform.curves.logrank.scores import (
    RankTest,
    Subjects,
    chi_square,
    mantel_haenszel,
    pooled_hazard,
    spread,
)
from survform.curves.runs import quotient
from survform.formula.arguments import Level
from survform.formula.input.groups import with_levels
from survform.plots.forest import forest

if TYPE_CHECKING:
    from matplotlib.axes import Axes

ADJUSTMENTS = (
    *("bonferroni", "sidak", "holm", "holm-sidak", "simes-hochberg", "hommel"),
    *("fdr_bh", "fdr_by", "fdr_tsbh", "fdr_tsbky"),
)
NAMES = {
    "logrank": "Log-rank test",
    "gehan": "Gehan-Breslow test",
    "tarone-ware": "Tarone-Ware test",
    "peto": "Peto-Peto test",
    "fleming-harrington": "Fleming-Harrington test (rho={rho:g}, gamma={gamma:g})",
}


@saved
class SurvDiff(OneTest):
    """A comparison of survival between groups; `survdiff` makes it.

    Attributes
    ----------
    table : DataFrame
        The grouping columns and `n, observed, expected, ratio`. These are numbers of deaths,
        whatever the method.
    scores : Series
        Observed less expected deaths, weighted as the method says.
    cov : DataFrame
        The covariance of the scores.
    statistic, df, pvalue
        The chi-square test that all groups have the same survival.
    n_dropped : int
        Rows left out for missing values.

    Examples
    --------
    >>> import survform as sf
    >>> trial = sf.datasets.load("rhabdomyosarcoma")
    >>> sf.survdiff("Surv(months, relapse) ~ arm", trial, method="gehan").scores.round().tolist()
    [179.0, -68.0, -111.0]
    """

    def __init__(
        self,
        tables: Tables,
        test: RankTest,
        groups: pd.DataFrame,
        strata: pd.DataFrame,
        *,
        n: FloatArray | None = None,
        subjects: Subjects | None = None,
        correction: bool = False,
        changing: bool = False,
        formula: str = "",
        notes: Sequence[str] = (),
        n_dropped: int = 0,
    ) -> None:
        """`changing` says that subjects move between groups; if between strata, give their `n`."""
        self._tables, self._test, self._subjects = tables, test, subjects
        self._groups, self._strata = groups, strata
        self._correction, self._changing = correction, changing
        self._formula, self._notes, self.n_dropped = formula, list(notes), n_dropped
        scores, cov = test.scores(tables, subjects)
        index = group_index(groups)
        self.scores = pd.Series(scores, index, name="score")
        self.cov = pd.DataFrame(cov, index, index)
        self._observed = tables.deaths.sum(axis=0)
        self._expected = pooled_hazard(tables) @ tables.at_risk
        n = tables.sizes.sum(axis=0) if n is None else n
        columns = _observed_and_expected(n, self._observed, self._expected)
        self.table = with_levels(groups, np.arange(len(groups)), columns)
        self.statistic, self.df = chi_square(self._corrected(scores), cov)
        self.pvalue = float(chi2_pvalue(self.statistic, self.df, self._df_design))

    @property
    def name(self) -> str:
        """The name of the test, such as "Log-rank test"."""
        return NAMES[self._test.method].format(rho=self._test.rho, gamma=self._test.gamma)

    def tests(self, scores: Sequence[float] | Mapping[Any, float] | None = None) -> pd.DataFrame:
        """Test for any difference between the groups and, given their `scores`, for a trend.

        Parameters
        ----------
        scores : list or dict, optional
            A dose for each group, in the order of `table` or by level.

        Returns
        -------
        DataFrame
            `statistic, df, pvalue` in the rows `overall, overall_approx`, and with scores
            `trend, trend_approx, departure`. An approximation that does not hold is NaN.

        References
        ----------
        Breslow, N. E. (1975). Analysis of survival data under the proportional hazards model.
        International Statistical Review 43, 45-57.

        Tarone, R. E. (1975). Tests for trend in life table analysis. Biometrika 62, 679-682.

        Examples
        --------
        >>> import survform as sf
        >>> test = sf.survdiff("Surv(months, relapse) ~ arm", sf.datasets.load("rhabdomyosarcoma"))
        >>> test.tests(scores=[0, 1, 2]).loc["trend"].round(3).to_dict()
        {'statistic': 9.149, 'df': 1.0, 'pvalue': 0.002}
        """
        u, cov = self._corrected(self.scores.to_numpy()), self.cov.to_numpy()
        tables, expected = self._tables, self._expected
        logrank = self._test.method == "logrank"
        holds = not self._changing and self._test.variance == "hypergeometric"
        factors = self._test.weights(tables) ** 2 * quotient(spread(tables), tables.all_at_risk)
        bound = expected if logrank else factors @ tables.at_risk
        rows = {
            "overall": (self.statistic, self.df),
            "overall_approx": (quotient(u**2, bound).sum() if holds else np.nan, self.df),
        }
        if scores is not None:
            x = by_level(scores, self._groups, "scores")
            if not np.ptp(x):
                raise SurvformError(f"scores must differ between groups, but all are {x[0]:g}.")
            x = (x - x @ expected / expected.sum()) / np.ptp(x)
            if not x @ cov @ x > 1e-13 * np.square(x) @ np.diag(cov):
                raise SurvformError("scores must differ between groups that are at risk together.")
            trend = (x @ u) ** 2 / (x @ cov @ x)
            approximate = (x @ u) ** 2 / (x**2 @ expected) if holds and logrank else np.nan
            rest = max(self.statistic - trend, 0) if self.df > 1 else 0.0
            rows |= {"trend": (trend, 1), "trend_approx": (approximate, 1)}
            rows["departure"] = (rest, self.df - 1)
        return tabulate_tests(rows, df_design=self._df_design)

    def pairwise(self, method: str = "holm") -> pd.DataFrame:
        """Compare each pair of groups by the same test, on the data of those two alone.

        Parameters
        ----------
        method : str
            The correction for multiplicity, as statsmodels' `multipletests` names it: "holm",
            "bonferroni", "sidak", "holm-sidak", "simes-hochberg", "hommel", "fdr_bh", "fdr_by",
            "fdr_tsbh" or "fdr_tsbky".

        Returns
        -------
        DataFrame
            `group1, group2, statistic, df, pvalue, pvalue_adjusted`. A pair that is never at risk
            together has no test, and does not count in the correction.

        Examples
        --------
        >>> import survform as sf
        >>> test = sf.survdiff("Surv(months, relapse) ~ arm", sf.datasets.load("rhabdomyosarcoma"))
        >>> test.pairwise().round(3)
          group1 group2  statistic  df  pvalue  pvalue_adjusted
        0     IA     IB      5.605   1   0.018            0.036
        1     IA    IIA      7.325   1   0.007            0.020
        2     IB    IIA      0.786   1   0.375            0.375
        """
        from statsmodels.stats.multitest import multipletests

        check_option("method", method, ADJUSTMENTS)
        pairs = np.array(list(combinations(range(len(self._groups)), 2)))
        statistic, df = np.array([self._pair_test(list(pair)) for pair in pairs]).T
        pvalue = chi2_pvalue(statistic, df, self._df_design)
        adjusted, tested = np.full(len(df), np.nan), df > 0
        adjusted[tested] = multipletests(pvalue[tested], method=method)[1]
        single = self._groups.shape[1] == 1
        labels = group_index(self._groups) if single else pd.Index(group_labels(self._groups))
        columns = {"group1": labels.take(pairs[:, 0]), "group2": labels.take(pairs[:, 1])}
        columns |= {"statistic": np.where(tested, statistic, np.nan), "df": df.astype(int)}
        return pd.DataFrame(columns | {"pvalue": pvalue, "pvalue_adjusted": adjusted})

    def rate_ratios(self, reference: Level | None = None, alpha: float = 0.05) -> pd.DataFrame:
        """Estimate each group's event rate relative to that of a reference group.

        Parameters
        ----------
        reference : optional
            The group that the others are compared with; by default the first.
        alpha : float
            The confidence intervals have the level 1 - alpha.

        Returns
        -------
        DataFrame
            The grouping columns; `ratio, lower, upper`, the ratio of the two values of O/E; and
            `mh_ratio, mh_lower, mh_upper`, Mantel and Haenszel's estimate. The reference has ratios
            of 1 and no confidence intervals. Neither depends on the test's `method`.

        References
        ----------
        Mantel, N. and Haenszel, W. (1959). Statistical aspects of the analysis of data from
        retrospective studies of disease. Journal of the National Cancer Institute 22, 719-748.

        Examples
        --------
        >>> import survform as sf
        >>> test = sf.survdiff("Surv(months, relapse) ~ arm", sf.datasets.load("rhabdomyosarcoma"))
        >>> test.rate_ratios().round(2)
           arm  ratio  lower  upper  mh_ratio  mh_lower  mh_upper
        0   IA   1.00    NaN    NaN      1.00       NaN       NaN
        1   IB   0.23   0.07   0.80      0.20      0.05      0.83
        2  IIA   0.10   0.03   0.39      0.05      0.00      0.75
        """
        if self._test.variance == "robust":
            raise SurvformError(
                "rate_ratios() has no robust confidence intervals, which cluster() and sampling "
                "weights need. Use coxph() with the same formula and weights."
            )
        base, every = find_group(self._groups, reference), np.arange(len(self._groups))
        pairs = (self._tables.of_groups([base, g]) for g in every.tolist())
        with np.errstate(divide="ignore", invalid="ignore"):
            mh, mh_se, alone, se = np.array(
                [(*mantel_haenszel(pair), *_relative_death_rate(pair)) for pair in pairs]
            ).T
            relative = self._observed / self._expected
            # Other groups add to E but say nothing of the pair, so the interval is the pair's own.
            estimates = {"": (relative / relative[base], alone, se), "mh_": (mh, mh, mh_se)}
            columns = {}
            for prefix, (ratio, own, error) in estimates.items():
                limited = (every != base) & (ratio * own > 0) & np.isfinite(ratio * own)
                factor = np.exp(normal_quantile(alpha) * np.where(limited, error, np.nan))
                columns[f"{prefix}ratio"] = np.where(every == base, 1, ratio)
                columns[f"{prefix}lower"] = np.minimum(ratio, own / factor)
                columns[f"{prefix}upper"] = np.maximum(ratio, own * factor)
        return with_levels(self._groups, every, columns)

    def plot(
        self,
        ax: "Axes | None" = None,
        *,
        reference: Level | None = None,
        alpha: float = 0.05,
        labels: LabelMap = None,
    ) -> "Axes":
        """Draw each group's rate ratio, from `rate_ratios`, as a forest plot.

        The survival curves themselves are drawn by `survfit(formula, data).plot()`.

        Parameters
        ----------
        ax : Axes, optional
            The axes to draw on. By default a new figure is made.
        reference : optional
            The group that the others are compared with; by default the first.
        alpha : float
            The confidence intervals have the level 1 - alpha.
        labels : dict, optional
            Words for columns and levels, as in {"sex": "Sex", "sex=1": "Women"}.

        Returns
        -------
        Axes

        Examples
        --------
        >>> import survform as sf
        >>> trial = sf.datasets.load("rhabdomyosarcoma")
        >>> sf.survdiff("Surv(months, relapse) ~ arm", trial).plot().get_xlabel()
        'Rate ratio (O/E)'
        """
        groups, ratios = self._groups, self.rate_ratios(reference, alpha)
        rows = ratios.iloc[:, -6:-3].set_axis(["ratio", "lower", "upper"], axis=1)
        rows["reference"] = np.arange(len(groups)) == find_group(groups, reference)
        rows["term"], rows["level"] = joint_levels(groups, labels)
        note = f"{self.name}: {stated(self.pvalue)}"
        return forest(rows, xlabel="Rate ratio (O/E)", alpha=alpha, note=note, ax=ax)

    def by_stratum(self) -> pd.DataFrame:
        """Tabulate the observed and expected events of each group in each stratum.

        Returns
        -------
        DataFrame
            The stratum columns, the grouping columns and `n, observed, expected, ratio`.

        Examples
        --------
        >>> import survform as sf
        >>> melanoma = sf.datasets.load("melanoma")
        >>> sf.survdiff("Surv(days, dc != 2) ~ sex + strata(ulc)", melanoma).by_stratum().round(1)
           ulc  sex   n  observed  expected  ratio
        0    1    1  47        24      27.7    0.9
        1    1    2  43        24      20.3    1.2
        2    2    1  79        11      15.9    0.7
        3    2    2  36        12       7.1    1.7
        """
        tables = self._tables
        observed, expected = (
            sum_by(tables.times.stratum, values, len(self._strata)).ravel()
            for values in (tables.deaths, self._expected_by_time())
        )
        columns = _observed_and_expected(tables.sizes.ravel(), observed, expected)
        return self._long(np.arange(len(self._strata)), columns)

    def by_time(self) -> pd.DataFrame:
        """Tabulate the numbers at risk, observed and expected in each group at each event time.

        Returns
        -------
        DataFrame
            The stratum columns, the grouping columns and `time, at_risk, observed, survived,
            expected, weight`. For a `Grouped` response, `time` is the end of the interval.

        Examples
        --------
        >>> import survform as sf
        >>> test = sf.survdiff("Surv(months, relapse) ~ arm", sf.datasets.load("rhabdomyosarcoma"))
        >>> test.by_time().head(3).round(2)
           arm  time  at_risk  observed  survived  expected  weight
        0   IA   2.0       15         1        14      0.35     1.0
        1   IB   2.0       17         0        17      0.40     1.0
        2  IIA   2.0       11         0        11      0.26     1.0
        """
        tables, size = self._tables, len(self._groups)
        check_size(
            12.0 * tables.at_risk.size, "This table", "Use fewer groups, or round the times."
        )
        columns = {
            "time": tables.times.time.repeat(size),
            "at_risk": _counted(tables.at_risk.ravel()),
            "observed": _counted(tables.deaths.ravel()),
            "survived": _counted((tables.at_risk - tables.deaths).ravel()),
            "expected": self._expected_by_time().ravel(),
            "weight": self._test.weights(tables).repeat(size),
        }
        return self._long(tables.times.stratum, columns)

    @property
    def _df_design(self) -> int | None:
        return self._subjects.df_design if self._subjects else None

    def _expected_by_time(self) -> FloatArray:
        return pooled_hazard(self._tables)[:, None] * self._tables.at_risk

    def _long(self, strata: Any, columns: dict[str, Any]) -> pd.DataFrame:
        size = len(self._groups)
        inner = with_levels(self._groups, np.tile(np.arange(size), len(strata)), columns)
        return with_levels(self._strata, strata.repeat(size), dict(inner.items()))

    def _corrected(self, scores: FloatArray) -> FloatArray:
        return np.sign(scores) * np.maximum(np.abs(scores) - 0.5, 0) if self._correction else scores

    def _pair_test(self, pair: list[int]) -> tuple[float, int]:
        subjects = self._subjects.of_groups(pair) if self._subjects else None
        scores, cov = self._test.scores(self._tables.of_groups(pair), subjects)
        return chi_square(self._corrected(scores), cov)

    def _sections(self) -> list[Section]:
        details = [f"{self._test.variance} variance"] + ["continuity correction"] * self._correction
        result = ChiSquareTest(
            self.statistic, self.df, f"With {' and '.join(details)}", self._df_design
        )
        return [f"{self.name}: {self._formula}", self.table, repr(result), *self._notes]


def _relative_death_rate(pair: Tables) -> tuple[float, float]:
    """The second group's O/E over the first's, and the standard error of its logarithm."""
    expected = pooled_hazard(pair) @ pair.at_risk
    first, second = pair.deaths.sum(axis=0) / expected
    return second / first, np.sqrt((1 / expected).sum())


def _counted(values: FloatArray) -> Any:
    return values if (values % 1).any() else values.astype(np.int64)


def _observed_and_expected(n: Any, observed: FloatArray, expected: FloatArray) -> dict[str, Any]:
    ratio = observed / np.where(expected > 0, expected, np.nan)
    return {"n": _counted(n), "observed": _counted(observed), "expected": expected, "ratio": ratio}
