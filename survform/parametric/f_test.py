"""Cox's (1953) F test that two exponential samples have one rate."""

from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy import special

from survform.core.arrays import FloatArray, sum_by
from survform.core.display import Displayed, Section, format_number, one_test, stated
from survform.core.errors import SurvformError, listed, strict_keywords
from survform.core.saving import saved
from survform.curves.groups import group_labels
from survform.formula.arguments import Data, PerRow, RowWeights
from survform.formula.evaluation.design import Accepts
from survform.formula.input.groups import Groups, with_levels
from survform.formula.prepare import prepare
from survform.formula.sample.sample import Sample

ACCEPTS = Accepts("cox_f_test", dask="rows")


@saved
@dataclass(frozen=True, repr=False)
class FTest(Displayed):
    """The result of `cox_f_test`.

    Attributes
    ----------
    table : DataFrame
        The grouping columns and `n, events, time, rate`.
    statistic : float
        The second group's rate over the first's, which is the first's mean over the second's.
    df : pair of numbers
        Twice the events of the first group, and of the second.
    pvalue : float
        Twice the smaller tail.
    lower, upper : float
        The confidence interval of the rate ratio, at the level 1 - `alpha`.
    n_dropped : int
        The number of rows left out for missing values.

    Examples
    --------
    >>> import survform as sf
    >>> sf.cox_f_test("Surv(days, dc != 2) ~ sex", sf.datasets.load("melanoma")).df
    (70.0, 72.0)
    """

    table: pd.DataFrame
    statistic: float
    df: tuple[float, float]
    pvalue: float
    lower: float
    upper: float
    alpha: float
    n_dropped: int
    _notes: tuple[str, ...]

    def summary_frame(self) -> pd.DataFrame:
        """Return the test as a table of one row.

        Returns
        -------
        DataFrame
            `statistic, df, df_denom, pvalue` are the F test. `ratio, lower, upper` are the rate
            ratio, which equals the statistic, and its confidence interval.

        Examples
        --------
        >>> import survform as sf
        >>> melanoma = sf.datasets.load("melanoma")
        >>> sf.cox_f_test("Surv(days, dc != 2) ~ sex", melanoma).summary_frame().round(2)
                      statistic    df  df_denom  pvalue  ratio  lower  upper
        test
        Cox's F test       1.92  70.0      72.0    0.01   1.92   1.21   3.08
        """
        test = {"statistic": self.statistic, "df": self.df[0], "df_denom": self.df[1]}
        ratio = {"ratio": self.statistic, "lower": self.lower, "upper": self.upper}
        return one_test("Cox's F test", **test, pvalue=self.pvalue, **ratio)

    def _sections(self) -> list[Section]:
        ratio, lower, upper = map(format_number, (self.statistic, self.lower, self.upper))
        p = stated(self.pvalue)
        return [
            "Cox's F test of two exponential samples",
            self.table,
            f"F = {ratio} on {self.df[0]:.0f} and {self.df[1]:.0f} df, {p}",
            f"Rate ratio, second to first: {ratio} ({100 - 100 * self.alpha:g}% confidence "
            f"interval {lower} to {upper})",
            *self._notes,
        ]


@strict_keywords
def cox_f_test(
    formula: str,
    data: Data,
    *,
    weights: RowWeights | None = None,
    id: PerRow | None = None,
    subset: PerRow | None = None,
    missing: str = "drop",
    alpha: float = 0.05,
) -> FTest:
    """Test that two groups with exponential survival have the same rate.

    The test is exact without censoring, or if each group is stopped at a set number of events.

    Parameters
    ----------
    formula : str
        A right-censored `Surv()` response, and a term with two levels.
    data : DataFrame or Dask DataFrame
    weights : str or array, optional
        Whole numbers, which count as repeated rows.
    id : str or array, optional
        The subject, who must have one row only.
    subset : str or boolean array, optional
        The rows to use, such as "age >= 50".
    missing : {"drop", "raise"}
        Whether a row with a missing value is left out, or is an error.
    alpha : float
        The confidence intervals have the level 1 - alpha.

    Returns
    -------
    FTest

    References
    ----------
    Cox, D. R. (1953). Some simple approximate tests for Poisson variates. Biometrika 40, 354-360.

    Examples
    --------
    >>> import survform as sf
    >>> test = sf.cox_f_test("Surv(days, dc != 2) ~ sex", sf.datasets.load("melanoma"))
    >>> round(test.statistic, 2)
    1.92
    """
    sample = prepare(formula, data, ACCEPTS, weights=weights, id=id, subset=subset, missing=missing)
    if sample.fractional_weights:
        raise SurvformError(
            "cox_f_test() counts events, so weights= must be whole numbers. With sampling weights "
            'use survreg(dist="exponential").'
        )
    levels, sums = sample.sum_by_groups(Sample.groups, _sums)
    n, events, time = sums.T
    if len(levels) != 2 or not sums.all():
        raise SurvformError(
            "cox_f_test() needs two groups that both have events and follow-up, but found "
            f"{listed(group_labels(levels), quote=False)}, with {listed(events.astype(int))} events. "
            'Choose two with subset=, or use survreg(dist="exponential").'
        )
    rate, df = events / time, (2 * float(events[0]), 2 * float(events[1]))
    ratio = float(rate[1] / rate[0])
    pvalue = 2 * min(special.fdtr(*df, ratio), special.fdtrc(*df, ratio))
    lower, upper = (ratio / special.fdtri(*df, [1 - alpha / 2, alpha / 2])).tolist()
    columns = {"n": n.astype(int), "events": events.astype(int), "time": time, "rate": rate}
    table, omitted = with_levels(levels, np.arange(2), columns), sample.omitted
    return FTest(
        table, ratio, df, float(pvalue), lower, upper, alpha, omitted.rows, tuple(omitted.notes)
    )


def _sums(sample: Sample, groups: Groups) -> FloatArray:
    times = sample.times
    rows = np.column_stack([np.ones(len(sample)), times.events, times.exit - times.start])
    return sum_by(
        groups.codes,
        rows if sample.weights is None else rows * sample.weights[:, None],
        len(groups),
    )
