"""How results print, and the one class for the result of a chi-square test."""

import html
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, TypeAlias

import numpy as np
import pandas as pd
from scipy import special

from survform.core.errors import strict_keywords
from survform.core.saving import Enveloped, saved

Section: TypeAlias = str | pd.DataFrame


def format_pvalue(pvalue: float) -> str:
    """A P value as a journal prints it."""
    return "<0.0001" if pvalue < 0.0001 else f"{pvalue:.4f}"


def stated(pvalue: float) -> str:
    """A P value in a sentence or a title."""
    return f"P = {format_pvalue(pvalue)}".replace("= <", "< ")


def format_number(value: float) -> str:
    """Four significant digits, without an exponent for counts and person-years."""
    return f"{value:.0f}" if 1e4 <= abs(value) + 0.5 < 1e12 else f"{value:.4g}"


def format_ratio(ratio: float, lower: float, upper: float) -> str:
    """A ratio with its confidence interval, as in "1.27 (1.09-1.48)"; nothing for NaN."""

    def number(value: float) -> str:
        if value == np.inf:
            return "\N{INFINITY}"
        return f"{value:.2f}" if 0.1 <= value < 100 else f"{value:.{2 if value < 1 else 3}g}"

    if np.isnan(lower) and np.isnan(upper):
        return "" if np.isnan(ratio) else number(ratio)
    texts = [number(value) for value in (ratio, lower, upper)]
    if 0.1 <= ratio < 100 and 0 < (width := upper - lower) < 0.03:
        digits = min(int(np.ceil(np.log10(3 / width))), 9)  # enough to tell the limits apart
        texts = [f"{value:.{digits}f}" for value in (ratio, lower, upper)]
    between = " to " if "e" in texts[1] + texts[2] else "-"
    return f"{texts[0]} ({texts[1]}{between}{texts[2]})"


class Displayed(Enveloped):
    """A result that prints, as text and as HTML, the sentences and tables of `_sections`."""

    def __init_subclass__(cls) -> None:
        super().__init_subclass__()
        strict_keywords(cls)

    def _sections(self) -> list[Section]:
        """The title, then what follows it. A table's index is shown unless it only counts rows."""
        return [type(self).__name__]

    def __repr__(self) -> str:
        sections = self._sections()
        return "\n".join(s if isinstance(s, str) else s.to_string(**_style(s)) for s in sections)

    def _repr_html_(self) -> str:
        title, *rest = self._sections()
        parts = [
            f"<p>{html.escape(s)}</p>" if isinstance(s, str) else s.to_html(border=0, **_style(s))
            for s in rest
        ]
        return "\n".join(
            [f"<div><p><strong>{html.escape(str(title))}</strong></p>", *parts, "</div>"]
        )


class Tabulated(Displayed):
    """A result whose numbers are in one tidy DataFrame, its `table`."""

    def summary_frame(self: Any) -> pd.DataFrame:
        """Return the result as a tidy table.

        Returns
        -------
        DataFrame
            A copy of `table`, so changing it leaves the result as it was.

        Examples
        --------
        >>> import survform as sf
        >>> melanoma = sf.datasets.load("melanoma")
        >>> sf.pyears("Surv(days / 365.25, dc != 2) ~ sex", melanoma).summary_frame().round(3)
           sex    n   pyears  events   rate  lower  upper
        0    1  126  787.441      35  0.044  0.031  0.062
        1    2   79  420.838      36  0.086  0.060  0.118
        """
        return self.table.copy()


class OneTest(Displayed):
    """A result that is one hypothesis test, with a `name`, `statistic`, `df` and `pvalue`."""

    def summary_frame(self: Any) -> pd.DataFrame:
        """Return the test as a table of one row, which `pd.concat` can stack with other tests.

        Returns
        -------
        DataFrame
            The columns `statistic, df, pvalue`, indexed by the name of the test. `df` is NaN if
            the statistic has no degrees of freedom.

        Examples
        --------
        >>> import survform as sf
        >>> test = sf.survdiff("Surv(months, relapse) ~ arm", sf.datasets.load("rhabdomyosarcoma"))
        >>> test.summary_frame().round(3)
                       statistic  df  pvalue
        test
        Log-rank test     11.097   2   0.004
        """
        df = np.nan if self.df is None else self.df
        return one_test(self.name, statistic=self.statistic, df=df, pvalue=self.pvalue)


def one_test(name: str, **columns: float) -> pd.DataFrame:
    """The row of one test."""
    return pd.DataFrame(columns, pd.Index([name], name="test"))


def _style(table: pd.DataFrame) -> dict[str, Any]:
    return {
        "index": not isinstance(table.index, pd.RangeIndex),
        "float_format": format_number,
        "formatters": {"pvalue": format_pvalue},
        "max_rows": 60,
    }


def chi2_pvalue(statistic: Any, df: Any, df_design: int | None = None) -> Any:
    """The upper tail of chi-square; NaN with no degrees of freedom.

    A survey's variance has `df_design` degrees of freedom of its own, so the tail is that of
    Hotelling's T^2: Korn and Graubard's (1990) adjusted Wald test, and Student's t if `df` is 1.
    """
    statistic, df = np.maximum(statistic, 0), np.where(np.asarray(df) > 0, df, np.nan)
    # Near 0 effective df any statistic would seem large. R's floor is the same.
    df = np.maximum(df, 0.5)
    if df_design is None:
        return special.chdtrc(df, statistic) + 0 * df  # older scipy gives 1 for a NaN df
    left = np.where(df <= df_design, df_design - df + 1, np.nan)
    return special.fdtrc(df, left, statistic * left / (df * df_design))


def critical_value(alpha: float, df_design: int | None = None) -> float:
    """The multiple of a standard error that gives a confidence interval at level 1 - alpha.

    It is Student's t with a survey's degrees of freedom, and else normal.
    """
    if df_design is None:
        return normal_quantile(alpha)
    return float(-special.stdtrit(df_design, alpha / 2))


def normal_quantile(alpha: float) -> float:
    """The normal deviate that is passed, on either side, with probability alpha."""
    return float(-special.ndtri(alpha / 2))


@saved
@dataclass(frozen=True, repr=False)
class ChiSquareTest(OneTest):
    """The result of a chi-square test.

    Attributes
    ----------
    statistic : float
    df : int or float
        The degrees of freedom.
    name : str
        What was tested.
    df_design : int or None
        A survey's degrees of freedom, which the P value allows for.

    Examples
    --------
    >>> ChiSquareTest(3.8415, 1, "Lack of fit")
    Lack of fit: chi-square 3.841 on 1 df, P = 0.0500
    """

    statistic: float
    df: float
    name: str = "Test"
    df_design: int | None = None

    @property
    def pvalue(self) -> float:
        """The probability of a larger statistic under the hypothesis."""
        return float(chi2_pvalue(self.statistic, self.df, self.df_design))

    def _sections(self) -> list[Section]:
        p = stated(self.pvalue)
        return [f"{self.name}: chi-square {format_number(self.statistic)} on {self.df} df, {p}"]


def tabulate_tests(
    tests: Mapping[str, tuple[float, float]], name: str = "test", df_design: int | None = None
) -> pd.DataFrame:
    """A row of `statistic, df, pvalue` for each named pair of a statistic and its df."""
    statistic = np.array([test[0] for test in tests.values()], dtype=float)
    df = np.array([test[1] for test in tests.values()], dtype=None if tests else int)
    columns = {"statistic": statistic, "df": df, "pvalue": chi2_pvalue(statistic, df, df_design)}
    return pd.DataFrame(columns, index=pd.Index(list(tests), name=name))
