"""The result of `cuminc`: the cumulative incidence of each cause, and Gray's test."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from survform.core.arrays import FloatArray, IntArray
from survform.core.display import (
    Displayed,
    Section,
    critical_value,
    tabulate_tests,
)
from survform.core.errors import SurvformError, check_size
from survform.core.labels import LabelMap
from survform.core.saving import saved
from survform.curves.confidence_intervals import ConfType, probability_limits
from survform.curves.counts import Counts, Rows
from survform.curves.drawing import plot_incidence
from survform.curves.estimators.aalen_johansen import as_states
from survform.curves.estimators.state_probabilities import AalenJohansen
from survform.curves.logrank.gray import gray_tests, robust_gray_tests
from survform.curves.record import CurveRecord
from survform.curves.shapes import Shape
from survform.curves.steps import Steps, as_times, each_with, take
from survform.curves.uncertainty import CurveErrors
from survform.formula.arguments import Level
from survform.formula.input.groups import with_levels

if TYPE_CHECKING:
    from matplotlib.axes import Axes


@saved
class CumulativeIncidence(Displayed):
    """The probability of having had each competing event by each time, from `cuminc`.

    Attributes
    ----------
    groups : DataFrame
        A row for each set of curves.
    causes : list
        The codes of the causes.
    n_dropped : int
        Rows left out for missing values.

    Examples
    --------
    >>> import survform as sf
    >>> melanoma = sf.datasets.load("melanoma")
    >>> sf.cuminc("Surv(days, dc, censored=2) ~ sex", melanoma).causes
    [1, 3]
    """

    _df_design: int | None = None
    _robust = False
    _states: AalenJohansen | None = None  # the rows, where the counts do not give the variance

    def __init__(
        self,
        counts: Counts,
        estimates: tuple[FloatArray, FloatArray],
        groups: pd.DataFrame,
        causes: Sequence[Any],
        *,
        compared: tuple[IntArray, IntArray],
        untestable: str,
        conf_type: ConfType,
        alpha: float,
        start: float,
        title: str,
        notes: Sequence[str],
        time_label: str,
        n_dropped: int,
        df_design: int | None = None,
        people: FloatArray | None = None,
        states: AalenJohansen | None = None,
        robust: bool = False,
    ) -> None:
        """`compared` is each curve's group and stratum in the test, unless it is `untestable`."""
        self.groups, self.causes, self.n_dropped = groups, list(causes), n_dropped
        self._counts, (self._incidence, self._se) = counts, estimates
        self._compared, self._untestable, self._states = compared, untestable, states
        self._conf_type, self._alpha, self._df_design = conf_type, alpha, df_design
        self._robust = robust
        self._title, self._notes, self._time_label = title, list(notes), time_label
        self._steps = steps = Steps(counts.table() | {"survival": counts.survival}, len(groups))
        steps.columns |= {} if people is None else {"people": people}
        self._shape = Shape(steps, start, steps.time[steps.last])

    @property
    def conf_type(self) -> ConfType:
        """The scale on which the confidence intervals are symmetric."""
        return self._conf_type

    @property
    def alpha(self) -> float:
        """The confidence intervals have the level 1 - alpha."""
        return self._alpha

    def summary_frame(self, times: ArrayLike | None = None) -> pd.DataFrame:
        """Tabulate the cumulative incidence of each cause, with confidence intervals.

        Parameters
        ----------
        times : float or list, optional
            When to read the curves; by default at each time of an event or a censoring.

        Returns
        -------
        DataFrame
            The grouping columns and `cause, time, incidence, se, lower, upper`, by group, cause
            and time. Past the last follow-up they are NaN, unless everyone has failed.

        Examples
        --------
        >>> import survform as sf
        >>> curves = sf.cuminc("Surv(days, dc, censored=2) ~ sex", sf.datasets.load("melanoma"))
        >>> curves.summary_frame(1826).round(2)
           sex  cause    time  incidence    se  lower  upper
        0    1      1  1826.0       0.17  0.03   0.12   0.25
        1    1      3  1826.0       0.04  0.02   0.02   0.09
        2    2      1  1826.0       0.31  0.05   0.22   0.43
        3    2      3  1826.0       0.05  0.02   0.02   0.13
        """
        steps, n_causes = self._steps, len(self.causes)
        if times is None:
            rows = np.flatnonzero(steps["events"] + steps["censored"] > 0)
            group, time = steps.group[rows], steps.time[rows]
            check_size(12.0 * len(rows) * n_causes, "This table", "Give times=.")
            known = np.ones(len(rows), dtype=bool)
        else:
            times = as_times(times)
            check_size(
                8.0 * steps.size * len(times) * n_causes, "This table", "Ask for fewer times."
            )
            group, time = each_with(steps.size, times)
            rows, known = steps.rows_at(group, time), self._shape.known(group, time)
        cause, place = np.divmod(
            np.argsort(np.tile(group, n_causes), kind="stable"), len(rows) or 1
        )
        cell = np.where(rows[place] < 0, -1, rows[place] * n_causes + cause)
        incidence, se = (
            np.where(known[place], take(values.ravel(), cell, 0), np.nan)
            for values in (self._incidence, self._se)
        )
        lower, upper = self._limits(incidence, se)
        columns = {"cause": pd.Index(self.causes).take(cause), "time": time[place]}
        columns |= {"incidence": incidence, "se": se, "lower": lower, "upper": upper}
        return with_levels(self.groups, group[place], columns)

    def rmst(self, tau: float) -> pd.DataFrame:
        """Estimate the mean time lost to each cause until `tau`, which is the area under its curve.

        Parameters
        ----------
        tau : float
            The time up to which the mean is taken. It may not be past the last follow-up.

        Returns
        -------
        DataFrame
            The grouping columns and `cause, rmst, se, lower, upper`. To compare groups, use
            `compare_rmst` of `statefit`, which takes the same formula.

        Examples
        --------
        >>> import survform as sf
        >>> incidence = sf.cuminc("Surv(days, dc, censored=2) ~ 1", sf.datasets.load("melanoma"))
        >>> incidence.rmst(1826)["rmst"].round().tolist()
        [196.0, 56.0]
        """
        shape, counts, times = self._shape, self._counts, as_times(tau, "tau")
        if np.ndim(tau) or times[0] <= shape.start:
            raise SurvformError(f"tau={tau!r} must be one time after the start, {shape.start:g}.")
        if (short := ~shape.known(np.arange(len(self.groups)), times[0])).any():
            raise SurvformError(
                f"tau={tau:g} is past the last follow-up of a group, where nothing is estimated. "
                f"Choose a tau of at most {shape.end[short].min():.15g}."
            )
        robust = any(note.startswith("Robust") for note in self._notes)
        if self._states is None and (robust or counts.entered is not None):
            raise SurvformError(
                "rmst() needs rows that this saved result lacks. Call cuminc() again."
            )
        states = self._states or as_states(counts, None, None, shape.start)
        mean, variance = (part[:, 0, 1:].ravel() for part in states.estimates(times, True)[:2])
        margin = critical_value(self._alpha, self._df_design) * np.sqrt(variance)
        group, cause = np.divmod(np.arange(len(mean)), len(self.causes))
        columns = {
            "cause": pd.Index(self.causes).take(cause),
            "rmst": mean,
            "se": np.sqrt(variance),
        }
        return with_levels(
            self.groups, group, columns | {"lower": mean - margin, "upper": mean + margin}
        )

    def test(self, rho: float = 0) -> pd.DataFrame:
        """Test that the groups have the same cumulative incidence, by Gray's test.

        The test is stratified by any `strata()`. It is robust or design-based where the standard
        errors of the curves are.

        Parameters
        ----------
        rho : float
            Times are weighted by (1 - incidence) to this power; above 0, early ones count more.

        Returns
        -------
        DataFrame
            `statistic, df, pvalue`, with a row for each cause.

        References
        ----------
        Gray, R. J. (1988). A class of K-sample tests for comparing the cumulative incidence of a
        competing risk. Annals of Statistics 16, 1141-1154.

        Examples
        --------
        >>> import survform as sf
        >>> curves = sf.cuminc("Surv(days, dc, censored=2) ~ sex", sf.datasets.load("melanoma"))
        >>> curves.test().round(3)
               statistic  df  pvalue
        cause
        1          5.814   1   0.016
        3          0.854   1   0.355
        """
        if self._untestable:
            raise SurvformError(self._untestable)
        if not isinstance(rho, int | float | np.number) or not 0 <= rho < np.inf:
            raise SurvformError(f"rho={rho!r} must be a number, 0 or more.")
        if self._robust and (own := self._states) is not None:
            sizes = len(self.groups), len(self.causes)
            rows = Rows(own.entry, own.exit, np.maximum(own.to, 0), own.weights, own.group, *sizes)
            tests = robust_gray_tests(rows, own.variance, *self._compared, rho)
        else:
            tests = gray_tests(self._counts, *self._compared, rho)
        return tabulate_tests(dict(zip(self.causes, tests, strict=True)), "cause", self._df_design)

    def plot(
        self,
        ax: "Axes | None" = None,
        *,
        cause: Level | Sequence[Level] | None = None,
        limits: bool | None = None,
        at_risk: bool | ArrayLike | None = None,
        labels: LabelMap = None,
    ) -> "Axes":
        """Draw the curves, with a colour for each group and a dash for each cause.

        Parameters
        ----------
        ax : Axes, optional
            The axes to draw on. By default a new figure is made.
        cause : optional
            One cause or a list of them; by default all.
        limits : bool, optional
            Shade the pointwise confidence intervals. By default that is done for up to four curves.
        at_risk : bool or list of times, optional
            The table of numbers at risk; by default it is there for up to eight groups.
        labels : dict, optional
            Words for columns and levels, as in {"sex": "Sex", "sex=1": "Women"}.

        Returns
        -------
        Axes

        Examples
        --------
        >>> import survform as sf
        >>> curves = sf.cuminc("Surv(days, dc, censored=2) ~ sex", sf.datasets.load("melanoma"))
        >>> curves.plot(cause=1).has_data()
        True
        """
        text = "Cumulative incidence", self._time_label, self._notes
        parts = self._steps, self._shape, CurveErrors(), self.groups
        record = CurveRecord(*parts, *text, self._conf_type, self._alpha, True, self._df_design)
        return plot_incidence(
            record, self.causes, (self._incidence, self._se), ax, cause, limits, at_risk, labels
        )

    def _limits(self, incidence: FloatArray, se: FloatArray) -> tuple[FloatArray, FloatArray]:
        return probability_limits(
            incidence, critical_value(self._alpha, self._df_design) * se, self._conf_type
        )

    def _sections(self) -> list[Section]:
        steps = self._steps
        group, cause = each_with(steps.size, np.arange(len(self.causes)))  # type: ignore
        incidence, se = self._incidence[steps.last].ravel(), self._se[steps.last].ravel()
        lower, upper = self._limits(incidence, se)
        events = np.add.reduceat(self._counts.exits[:, 1:], steps.runs.starts).ravel()
        columns = {"cause": pd.Index(self.causes).take(cause), "events": events}
        columns |= {"time": self._shape.end[group], "incidence": incidence}
        table = with_levels(self.groups, group, columns | {"lower": lower, "upper": upper})
        level = f"{100 * (1 - self._alpha):g}% confidence intervals on the {self._conf_type} scale"
        return [self._title, table, f"At the last follow-up, with {level}.", *self._notes]
