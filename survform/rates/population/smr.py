"""`smr`: observed against expected deaths, Breslow's relative death rate."""

from collections.abc import Mapping
from dataclasses import replace
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from survform.core.display import Section, chi2_pvalue, tabulate_tests
from survform.core.errors import SurvformError, called_function, listed, strict_keywords, warn
from survform.core.labels import LabelMap
from survform.core.linalg import quadratic_form
from survform.core.saving import saved
from survform.curves.groups import by_level, find_group, group_labels
from survform.formula.arguments import Data, Level, Numbers, PerRow, RowWeights, row_options
from survform.formula.evaluation.design import Accepts
from survform.formula.input.groups import with_levels
from survform.formula.input.weights import Survey
from survform.formula.prepare import read_sample
from survform.formula.sample.plausibility import doubt_weights
from survform.mortality.expected_hazard import ExpectedHazard, mapped_columns, report_overrun
from survform.mortality.rate_table import RateTable
from survform.rates.person_years.event_table import EventTable
from survform.rates.person_years.exact_intervals import (
    conditional_limits,
    conditional_pvalue,
    ratio,
)
from survform.rates.person_years.tabulation import SPECIALS, Reference, Tabulation, tabulate

if TYPE_CHECKING:
    from matplotlib.axes import Axes

MORTALITY = Accepts("smr", specials=(*SPECIALS, "cluster"), dask="rows", joins=True)


@saved
class SMR(EventTable):
    """Standardized mortality ratios; `smr` makes them.

    Attributes
    ----------
    table : DataFrame
        The grouping columns and `pyears, observed, expected, smr, lower, upper, statistic, pvalue`.
        The confidence intervals are exact, and the test of SMR = 1 is Breslow's (O - E)^2 / E. With
        a robust variance both are Wald's, for log SMR.
    outside : Series
        The `pyears` and `events` that lie outside the breaks of a `tcut`.
    n_dropped : int
        Rows left out, for missing values or because they lie wholly outside the breaks.

    Examples
    --------
    >>> import survform as sf
    >>> rates = sf.RateTable({"age": [0], "rate": [0.01]}, clocks=["age"])
    >>> cohort = {"years": [20, 30], "dead": [1, 0], "age": [50, 40]}
    >>> result = sf.smr("Surv(years, dead) ~ 1", cohort, rates=rates, rmap={"age": "age"})
    >>> result.table[["observed", "expected", "smr"]]
       observed  expected  smr
    0         1       0.5  2.0
    """

    _overlapping = False

    def __init__(self, cells: Tabulation, alpha: float) -> None:
        self._expected = expected = cells.totals.expected[:-1]
        super().__init__(cells, expected, alpha)
        statistic = ratio((cells.events - expected) ** 2, expected * cells.counted)
        sums = {"pyears": cells.time, "observed": self._counts(cells.events), "expected": expected}
        tests = {"statistic": statistic, "pvalue": chi2_pvalue(statistic, 1)}
        if cells.rows is not None:
            z, pvalue = self._wald(self._estimate, self._log_se())
            tests = {"statistic": z**2, "pvalue": pvalue}
        self.table = self._tidy(sums | {"smr": self._estimate} | self._limits | tests)
        if (impossible := (expected == 0) & (cells.events > 0)).any():
            names = listed(group_labels(cells.groups[impossible]), quote=False)
            warn(f"There is no SMR for {names}, where there are events but none is expected.")

    def compare(self, reference: Level | None = None) -> pd.DataFrame:
        """Estimate the ratio of each group's SMR to that of a reference group.

        Parameters
        ----------
        reference : optional
            The group that the others are compared with; by default the first.

        Returns
        -------
        DataFrame
            The grouping columns; `ratio, lower, upper, exact_pvalue`, from the exact conditional
            distribution; and `z`, Breslow's standardized difference (1975, equation 5), with its
            square as `statistic, df, pvalue`. The variance of `z` is that for SMRs of 1, so prefer
            the exact test where they are far from it. With a robust variance the confidence
            intervals and `z` are Wald's, and there is no exact test.

        References
        ----------
        Breslow, N. E. (1975). Analysis of survival data under the proportional hazards model.
        International Statistical Review 43, 45-57.

        Examples
        --------
        >>> import survform as sf
        >>> melanoma = sf.datasets.load("melanoma")
        >>> rates = sf.RateTable({"age": [0, 60], "rate": [0.005, 0.04]}, clocks=["age"])
        >>> formula = "Surv(days / 365.25, dc != 2) ~ sex"
        >>> result = sf.smr(formula, melanoma, rates=rates, rmap={"age": "age"})
        >>> result.compare()[["sex", "ratio", "lower", "upper"]].round(2)
           sex  ratio  lower  upper
        0    2   1.61   0.98   2.64
        """
        self._require_groups()
        groups, observed, expected = self._cells.groups, self._cells.events, self._expected
        base = find_group(groups, reference)
        others = np.delete(np.arange(len(groups)), base)
        expected = np.where(expected > 0, expected, np.nan)
        own, size = observed[others], expected[others] / expected[base]
        lower, upper = conditional_limits(own, observed[base], self._alpha)
        with np.errstate(divide="ignore", invalid="ignore"):
            estimate = own / observed[base] / size
            z = np.log(estimate) / np.sqrt(1 / expected[others] + 1 / expected[base])
        z[np.isinf(z)] = np.nan  # the log of no events
        columns = {"ratio": estimate, "lower": lower / size, "upper": upper / size}
        columns["exact_pvalue"] = conditional_pvalue(own, observed[base], size / (1 + size))
        pvalue = chi2_pvalue(z**2, 1)
        if self._cells.rows is not None:
            unit = np.eye(len(groups))
            se = self._log_se(unit[:, others] - unit[:, [base]])
            columns |= self._around(estimate, se, self._alpha) | {"exact_pvalue": np.nan * se}
            z, pvalue = self._wald(estimate, se)
        columns |= {"z": z, "statistic": z**2, "df": np.ones(len(z), int), "pvalue": pvalue}
        return with_levels(groups, others, columns)

    def tests(self, scores: Numbers | None = None) -> pd.DataFrame:
        """Test that all groups have the same SMR and, given their `scores`, test for a trend.

        Parameters
        ----------
        scores : list or dict, optional
            A dose for each group, in the order of `table` or by level.

        Returns
        -------
        DataFrame
            `statistic, df, pvalue` in the row `overall`, and with scores in `trend` and
            `departure`. Groups in which no event is expected take no part.

        References
        ----------
        Breslow, N. E. and Day, N. E. (1987). Statistical Methods in Cancer Research, volume II: The
        Design and Analysis of Cohort Studies. IARC.

        Examples
        --------
        >>> import survform as sf
        >>> melanoma = sf.datasets.load("melanoma")
        >>> rates = sf.RateTable({"age": [0, 60], "rate": [0.005, 0.04]}, clocks=["age"])
        >>> formula = "Surv(days / 365.25, dc != 2) ~ sex"
        >>> sf.smr(formula, melanoma, rates=rates, rmap={"age": "age"}).tests().round(3)
                 statistic  df  pvalue
        test
        overall      4.072   1   0.044
        """
        self._require_groups()
        used = self._expected > 0
        observed, expected = self._cells.events[used], self._expected[used]
        if not observed.any():
            raise SurvformError("tests() needs events, but there are none.")
        fitted = expected * observed.sum() / expected.sum()
        overall, df = ((observed - fitted) ** 2 / fitted).sum(), len(fitted) - 1
        cov = None
        if (each := self._cells.rows) is not None:  # that of observed less fitted events
            slopes = np.eye(len(used))[:, used] - used[:, None] * fitted / fitted.sum()
            influence = each.influence(slopes, -slopes * observed.sum() / expected.sum())
            cov = each.variance.covariance(influence)
            overall, df = quadratic_form((observed - fitted)[1:], cov[1:, 1:])
        rows = {"overall": (overall, df)}
        if scores is not None:
            x = by_level(scores, self._cells.groups, "scores")[used]
            if not np.ptp(x):
                raise SurvformError("scores must differ between groups that have expected events.")
            x -= x @ fitted / fitted.sum()
            trend = (x @ (observed - fitted)) ** 2 / (x**2 @ fitted if cov is None else x @ cov @ x)
            rows |= {"trend": (trend, 1), "departure": (max(overall - trend, 0) * (df > 1), df - 1)}
        return tabulate_tests(rows, df_design=self._cells.df_design)

    def rolling(self, window: int = 3, *, over: str | None = None) -> "SMR":
        """The SMRs in overlapping windows of bands, such as years 0-3, 1-4 and 2-5: a smoother curve.

        Parameters
        ----------
        window : int
            The number of neighbouring bands in each.
        over : str, optional
            The column of a `tcut`; by default the first.

        Returns
        -------
        SMR
            With `table` and `plot()`. Its windows share events, so they cannot be compared.

        References
        ----------
        Breslow, N. E. (1975). Analysis of survival data under the proportional hazards model.
        International Statistical Review 43, 45-57, section 2.

        Examples
        --------
        >>> import survform as sf
        >>> rates = sf.RateTable({"age": [0], "rate": [0.1]}, clocks=["age"])
        >>> cohort = {"years": [0.5, 3], "dead": [1, 1]}
        >>> formula = "Surv(years, dead) ~ tcut(0, [0, 1, 2, 3])"
        >>> sf.smr(formula, cohort, rates, {"age": 60}).rolling(2).table["smr"].tolist()
        [4.0, 5.0]
        """
        cells, name = self._cells, self._column("over", over, True)
        if name not in cells.clocks or self._overlapping:
            raise SurvformError(
                "rolling() joins the bands of a term such as tcut(0, seq(0, 10, 1)), which must not "
                f"overlap already. {name} is not one."
            )
        bands = cells.orders[name]
        if not isinstance(window, int | np.integer) or not 1 <= window <= len(bands):
            raise SurvformError(f"window={window!r} must be a number of bands, 1 to {len(bands)}.")
        pairs = zip(bands, bands[window - 1 :], strict=False)
        spans = pd.Index([f"{a.split(', ')[0]}, {b.split(', ')[1]}" for a, b in pairs])
        codes = {key: cells.factor(key).codes.astype(np.intp) for key in cells.groups}
        first = codes[name][:, None] - np.arange(window)  # of each window that holds a cell
        cell, lag = np.nonzero((first >= 0) & (first < len(spans)))
        keys = {key: code[cell] for key, code in codes.items()} | {name: first[cell, lag]}
        _, example, into = np.unique(
            np.column_stack(list(keys.values())), axis=0, return_index=True, return_inverse=True
        )
        groups = cells.groups.iloc[cell[example]].reset_index(drop=True)
        groups[name] = pd.Categorical.from_codes(keys[name][example], spans)
        sums: dict[str, Any] = {
            key: np.append(np.bincount(into.ravel(), values[cell]), values[-1])
            for key, values in cells.totals._asdict().items()
            if key in ("n", "time", "events", "expected")
        }
        changes = {"totals": cells.totals._replace(**sums), "orders": cells.orders | {name: spans}}
        result = SMR(replace(cells, groups=groups, **changes), self._alpha)  # type: ignore[arg-type]
        result._overlapping = window > 1
        return result

    def plot(
        self,
        ax: "Axes | None" = None,
        *,
        x: str | None = None,
        log: bool = True,
        labels: LabelMap = None,
    ) -> "Axes":
        """Draw the SMRs with their confidence intervals, along the levels of one term.

        Each combination of the other terms has a line.

        Parameters
        ----------
        ax : Axes, optional
            The axes to draw on. By default a new figure is made.
        x : str, optional
            The grouping column along the axis; by default the first `tcut`.
        log : bool
            Use a log scale. An SMR of 0 is then an arrow at the foot of the plot.
        labels : dict, optional
            Words for columns and levels, as in {"sex": "Sex", "sex=1": "Women"}.

        Returns
        -------
        Axes

        Examples
        --------
        >>> import survform as sf
        >>> melanoma = sf.datasets.load("melanoma")
        >>> rates = sf.RateTable({"age": [0, 60], "rate": [0.005, 0.04]}, clocks=["age"])
        >>> formula = "Surv(days / 365.25, dc != 2) ~ sex"
        >>> sf.smr(formula, melanoma, rates=rates, rmap={"age": "age"}).plot().get_xlabel()
        'sex'
        """
        return self._draw(ax, x, log, "Observed / expected (SMR)", 1.0, labels)

    def _require_groups(self) -> None:
        self._require_counts()
        if self._overlapping:
            raise SurvformError(
                f"{called_function()} needs independent groups, and overlapping windows share their "
                "events. Call it before rolling()."
            )
        if np.count_nonzero(self._expected) < 2:
            raise SurvformError(
                f"{called_function()} needs two or more groups with expected events. Add a term "
                "to the formula; the test that an SMR is 1 is in the table."
            )

    def _sections(self) -> list[Section]:
        cells = self._cells
        limits = f"{self._level.capitalize()}; the test of SMR = 1 has 1 df."
        unit = f" Person-time is in {cells.unit}." if cells.unit else ""
        return [f"Standardized mortality: {cells.formula}", self.table, limits + unit, *cells.notes]


@strict_keywords
def smr(
    formula: str,
    data: Data,
    rates: RateTable,
    rmap: Mapping[str, Any],
    *,
    weights: RowWeights | None = None,
    id: PerRow | None = None,
    survey: Survey | None = None,
    subset: PerRow | None = None,
    missing: str = "drop",
    alpha: float = 0.05,
    robust: bool | None = None,
    timefix: bool = True,
) -> SMR:
    """Compare a cohort's events with those expected at a population's rates.

    Parameters
    ----------
    formula : str
        As in `pyears`. If the response has plain numbers they must be years.
    data : DataFrame
        It may be a Dask DataFrame.
    rates : RateTable
        The rates of the reference population.
    rmap : dict
        For each dimension of the table, a column or an expression. That of a clock is its
        reading at analysis time 0: years, a duration or a date.
    weights, id, survey, subset, missing, alpha, robust, timefix
        As in `pyears`.

    Returns
    -------
    SMR

    References
    ----------
    Breslow, N. E. (1975). Analysis of survival data under the proportional hazards model.
    International Statistical Review 43, 45-57.

    Breslow, N. E. and Day, N. E. (1987). Statistical Methods in Cancer Research, volume II: The
    Design and Analysis of Cohort Studies. IARC.

    Examples
    --------
    >>> import survform as sf
    >>> nickel = sf.datasets.load("nickel")
    >>> lung = sf.RateTable(sf.datasets.load("nickel_rates"), rate="lung", per=1e6)
    >>> formula = "Surv(agein, ageout, icd.isin([162, 163])) ~ 1"
    >>> result = sf.smr(formula, nickel, rates=lung, rmap={"age": "0", "year": "dob"})
    >>> result.table[["observed", "expected", "smr"]].round(2)
       observed  expected   smr
    0       137     27.54  4.98
    """
    options = row_options(locals())
    columns = mapped_columns(rates, rmap, data)
    sample = read_sample(formula, data, MORTALITY, columns=columns, **options)
    doubt_weights(sample, robust)
    reference = Reference(partial(ExpectedHazard, table=rates), partial(report_overrun, rates))
    return SMR(tabulate(sample, reference, robust), alpha)
