"""Curves: the one class of survival curves, whichever estimator or model they come from.

A model builds it as ``Curves(table, groups, ...)``.

``table``
    A DataFrame or a dict of arrays, sorted by ``group`` (a row number of ``groups``; leave it
    out for one curve) and then by ``time``. It has ``survival`` and ``se``, or ``cumhaz`` and
    ``cumhaz_se``, or all four; a missing pair follows from H = -log S. A curve is 1 before its
    first row and unknown after its last, so the end of follow-up should be a row, or be given
    as ``end``.

    ``at_risk``, ``events`` and ``censored`` are optional. With ``at_risk`` there must be a row
    wherever that number changes, entry times included; a boolean ``listed`` keeps such rows out
    of ``summary_frame()``. If those are sums of sampling weights, ``people`` has the number at
    risk that plots show.

``function``
    Makes the curves smooth. ``function(group, time)`` takes two arrays of one length, with
    every time after ``start``, and returns a mapping of the estimates named above. The table
    then needs only ``group`` and ``time``: the grid to list and draw on, which should hold every
    time at which the hazard jumps.

``errors``
    A `survform.curves.uncertainty.CurveErrors`, which knows how errors are correlated: its
    ``covariance`` serves ``compare_survival``, and its ``sum_covariance`` serves ``rmst`` and
    ``compare_rmst``. Where a parameter vector is the only source of error, use
    ``DeltaMethod(gradient, cov)``. What it does not know is refused by name.

Curves pickle if ``function`` and ``errors`` do: use methods of small classes or
``functools.partial``, not closures, and keep patient rows out of them.
"""

from collections.abc import Mapping, Sequence
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from survform.core.arrays import FloatArray, IntArray
from survform.core.display import Displayed, Section, critical_value
from survform.core.errors import SurvformError, check_option, check_size, listed
from survform.core.labels import LabelMap
from survform.core.saving import saved
from survform.curves.bands import BandMethod
from survform.curves.confidence_intervals import CONF_TYPES, ConfType
from survform.curves.contrasts import contrast_columns
from survform.curves.drawing import Kind, plot_survival
from survform.curves.groups import find_group, group_labels
from survform.curves.record import CurveRecord
from survform.curves.shapes import CurveFunction, Shape, Smooth, Values, complete
from survform.curves.steps import COUNTS, Steps, UncountedFrame, as_times, each_with
from survform.curves.uncertainty import CurveErrors
from survform.formula.arguments import Level
from survform.formula.input.groups import with_levels

if TYPE_CHECKING:
    from matplotlib.axes import Axes


@saved
class Curves(Displayed):
    """Survival curves with their standard errors, from `survfit` or from a fitted model.

    Parameters
    ----------
    table : DataFrame or dict of arrays
        `group, time, survival, se`, and optionally `cumhaz, cumhaz_se, at_risk, events, censored`.
    groups : DataFrame, optional
        A row for each curve: the grouping columns of every table.
    function, errors : optional
        The values of smooth curves, and the covariance of the estimates; see this class's module.
    start : float
        Where time begins.
    end : float or array, optional
        The last time at which each curve is known. By default it is that of its last row, and a
        smooth curve has no end.
    conf_type : {"log", "log-log", "plain", "logit", "arcsin"}
        The scale on which the confidence intervals are symmetric.
    alpha : float
        The confidence intervals have the level 1 - alpha.
    bounded : bool
        False if the curves may pass 1, as relative survival does.
    title, notes, label, time_label : str
        The first line and further lines in print; the labels of a plot's axes.
    n_dropped : int
        Rows left out for missing values.
    df_design : int, optional
        A survey's degrees of freedom, for intervals and tests by Student's t.

    Examples
    --------
    >>> import survform as sf
    >>> curve = sf.Curves({"time": [1, 2], "survival": [0.8, 0.4], "se": [0.1, 0.1]})
    >>> curve.summary_frame(times=[1.5])[["time", "survival", "se"]]
       time  survival   se
    0   1.5       0.8  0.1
    """

    _df_design: int | None = None

    def __init__(
        self,
        table: pd.DataFrame | Mapping[str, Any],
        groups: pd.DataFrame | None = None,
        *,
        function: CurveFunction | None = None,
        errors: CurveErrors | None = None,
        start: float = 0.0,
        end: ArrayLike | None = None,
        conf_type: ConfType = "log",
        alpha: float = 0.05,
        bounded: bool = True,
        title: str = "Survival curves",
        notes: Sequence[str] = (),
        label: str = "Survival probability",
        time_label: str = "Time",
        n_dropped: int = 0,
        df_design: int | None = None,
    ) -> None:
        check_option("conf_type", conf_type, CONF_TYPES if bounded else ["log", "plain"])
        self.groups = pd.DataFrame(index=[0]) if groups is None else groups.reset_index(drop=True)
        self.n_dropped, self._df_design = n_dropped, df_design
        self._conf_type, self._alpha, self._bounded = conf_type, alpha, bounded
        self._title, self._notes = title, list(notes)
        self._label, self._time_label = label, time_label
        self._errors = errors or CurveErrors()
        self._steps = steps = _read_table(table, len(self.groups))
        if end is None:
            end = steps.time[steps.last] if function is None else np.inf
        ends = np.broadcast_to(np.asarray(end, dtype=float), steps.size)
        if function is None:
            self._shape = Shape(steps, start, ends)
            steps.columns |= complete(steps.columns)
        else:
            self._shape = Smooth(steps, start, ends, function)
            steps.columns |= self._shape.values(steps.group, steps.time)

    @property
    def conf_type(self) -> ConfType:
        """The scale on which the confidence intervals are symmetric."""
        return self._conf_type

    @property
    def alpha(self) -> float:
        """The confidence intervals have the level 1 - alpha."""
        return self._alpha

    @property
    def record(self) -> CurveRecord:
        """The steps and their covariance as bare arrays, for authors of plots and estimators."""
        parts = self._steps, self._shape, self._errors, self.groups
        interval = self._conf_type, self._alpha, self._bounded, self._df_design
        return CurveRecord(*parts, self._label, self._time_label, self._notes, *interval)

    def summary_frame(self, times: ArrayLike | None = None) -> pd.DataFrame:
        """Tabulate survival, with standard errors, confidence intervals and the numbers at risk.

        Parameters
        ----------
        times : float or list, optional
            When to read the curves; by default at each time of an event or a censoring.

        Returns
        -------
        DataFrame
            The grouping columns, `time, at_risk, events, censored, survival, se, lower, upper,
            cumhaz, cumhaz_se`. With `times`, events and censorings are those since the time
            before, and estimates past the last follow-up are NaN unless the curve has reached 0.
            Counts that a model's curves lack are NaN, and are not printed. Turnbull's curve falls
            somewhere in (`earliest`, `time`], and lists that column too.

        Examples
        --------
        >>> import survform as sf
        >>> curves = sf.survfit("Surv(days, dc != 2) ~ sex", sf.datasets.load("melanoma"))
        >>> curves.summary_frame(1826)[["sex", "survival", "lower", "upper"]].round(2)
           sex  survival  lower  upper
        0    1      0.79   0.72   0.87
        1    2      0.64   0.54   0.76
        """
        steps = self._steps
        if times is None:
            rows = steps["listed"] if "listed" in steps else slice(None)
            group, time = steps.group[rows], steps.time[rows]
            values = {name: column[rows] for name, column in steps.columns.items()}
        else:
            times = as_times(times)
            check_size(12.0 * steps.size * len(times), "This table", "Ask for fewer times.")
            group, time = each_with(steps.size, times)
            values = self._shape.at(group, time) | steps.counts_at(times)
        lower, upper = self.record.limits(values)
        values |= {"time": time, "lower": lower, "upper": upper}
        names = ["time", *COUNTS, "survival", "se", "lower", "upper", "cumhaz", "cumhaz_se"]
        names += ["earliest"] if "earliest" in values else []
        table = with_levels(self.groups, group, {name: values.get(name, np.nan) for name in names})
        return table if any(name in steps for name in COUNTS) else UncountedFrame(table)

    def quantile(self, q: ArrayLike = 0.5) -> pd.DataFrame:
        """Estimate the median survival time, or any other quantile, with its confidence interval.

        Parameters
        ----------
        q : float or list
            The share who have had the event by that time; 0.5 gives the median.

        Returns
        -------
        DataFrame
            The grouping columns, `q` if it is a list, and `time, lower, upper`. These are the times
            at which the curve and its confidence limits fall to 1 - q, or NaN if they never do.

        References
        ----------
        Brookmeyer, R. and Crowley, J. (1982). A confidence interval for the median survival time.
        Biometrics 38, 29-41.

        Examples
        --------
        >>> import survform as sf
        >>> curves = sf.survfit("Surv(days, dc != 2) ~ sex", sf.datasets.load("melanoma"))
        >>> curves.quantile(0.2)
           sex    time   lower   upper
        0    1  1667.0  1252.0  3042.0
        1    2   793.0   629.0  1506.0
        """
        shares = np.atleast_1d(q)
        valid = shares.ndim == 1 and shares.size and shares.dtype.kind in "iuf"
        if not valid or not ((shares > 0) & (shares < 1)).all():
            raise SurvformError(f"q={q!r} must lie between 0 and 1: 0.5 gives the median.")
        group, each = each_with(self._steps.size, shares)
        columns = {"q": each} if np.ndim(q) else {}
        for name in ("time", "lower", "upper"):
            times = [self._shape.crossing(partial(self._line, name), 1 - p) for p in shares]
            columns[name] = np.column_stack(times).ravel()
        return with_levels(self.groups, group, columns)

    def rmst(self, tau: float) -> pd.DataFrame:
        """Estimate the restricted mean survival time, which is the area under the curve to `tau`.

        Parameters
        ----------
        tau : float
            The time up to which the mean is taken. It may not be past the last follow-up.

        Returns
        -------
        DataFrame
            The grouping columns and `rmst, se, lower, upper`.

        References
        ----------
        Royston, P. and Parmar, M. K. B. (2013). Restricted mean survival time: an alternative to
        the hazard ratio for the design and analysis of randomized trials with a time-to-event
        outcome. BMC Medical Research Methodology 13, 152.

        Examples
        --------
        >>> import survform as sf
        >>> curves = sf.survfit("Surv(days, dc != 2) ~ sex", sf.datasets.load("melanoma"))
        >>> curves.rmst(1826).round()
           sex    rmst    se   lower   upper
        0    1  1643.0  37.0  1570.0  1717.0
        1    2  1463.0  64.0  1337.0  1588.0
        """
        mean, variance = self._restricted_mean(tau)
        se = np.sqrt(np.maximum(variance, 0))
        margin = critical_value(self.alpha, self._df_design) * se
        columns = {"rmst": mean, "se": se, "lower": mean - margin, "upper": mean + margin}
        return with_levels(self.groups, np.arange(len(mean)), columns)

    def compare_rmst(self, tau: float, reference: Level | None = None) -> pd.DataFrame:
        """Estimate the difference and the ratio of restricted mean survival times between groups.

        Parameters
        ----------
        tau : float
            The time up to which the mean is taken. It may not be past the last follow-up.
        reference : optional
            The group that the others are compared with; by default the first.

        Returns
        -------
        DataFrame
            The grouping columns, `difference, se, lower, upper, pvalue` and
            `ratio, ratio_lower, ratio_upper, ratio_pvalue`.

        References
        ----------
        Royston, P. and Parmar, M. K. B. (2013). Restricted mean survival time: an alternative to
        the hazard ratio for the design and analysis of randomized trials with a time-to-event
        outcome. BMC Medical Research Methodology 13, 152.

        Examples
        --------
        >>> import survform as sf
        >>> curves = sf.survfit("Surv(days, dc != 2) ~ sex", sf.datasets.load("melanoma"))
        >>> curves.compare_rmst(1826)[["sex", "difference", "lower", "upper"]].round()
           sex  difference  lower  upper
        0    2      -181.0 -326.0  -35.0
        """
        others, base = self._pairs(reference, "compare_rmst")
        mean, variance = self._restricted_mean(tau)
        cov = self._errors.area_covariance(self._shape, others, np.full_like(others, base), tau)
        columns = contrast_columns(
            mean[others],
            mean[base],
            variance[others],
            variance[base],
            cov,
            self.alpha,
            self._df_design,
        )
        return with_levels(self.groups, others, columns)

    def compare_survival(self, times: ArrayLike, reference: Level | None = None) -> pd.DataFrame:
        """Estimate the difference and the ratio of survival between groups, at chosen times.

        Parameters
        ----------
        times : float or list
            When the curves are compared.
        reference : optional
            The group that the others are compared with; by default the first.

        Returns
        -------
        DataFrame
            The grouping columns, `time`, and the columns of `compare_rmst`.

        Examples
        --------
        >>> import survform as sf
        >>> curves = sf.survfit("Surv(days, dc != 2) ~ sex", sf.datasets.load("melanoma"))
        >>> curves.compare_survival(1826)[["sex", "difference", "lower", "upper"]].round(2)
           sex  difference  lower  upper
        0    2       -0.15  -0.28  -0.02
        """
        return self._compared(times, reference, "compare_survival")

    def compare_risk(self, time: ArrayLike, reference: Level | None = None) -> pd.DataFrame:
        """Estimate the risk difference and the risk ratio between groups.

        This is `compare_survival` for the risk of the event, 1 - S.

        Parameters
        ----------
        time : float or list
            The time by which the risks are compared.
        reference : optional
            The group that the others are compared with; by default the first.

        Returns
        -------
        DataFrame
            The grouping columns, `time`, `difference, se, lower, upper, pvalue` and `ratio,
            ratio_lower, ratio_upper, ratio_pvalue`.

        Examples
        --------
        >>> import survform as sf
        >>> curves = sf.survfit("Surv(days, dc != 2) ~ sex", sf.datasets.load("melanoma"))
        >>> curves.compare_risk(1826)[["sex", "difference", "ratio"]].round(2)
           sex  difference  ratio
        0    2        0.15   1.72
        """
        return self._compared(time, reference, "compare_risk")

    def _compared(self, times: ArrayLike, reference: Any, caller: str) -> pd.DataFrame:
        others, base = self._pairs(reference, caller)
        times = as_times(times)
        position, time = each_with(len(others), times)
        own = self._shape.at(others[position], time)
        other = self._shape.at(np.full_like(position, base), time)
        cov = np.zeros(len(time))
        uncertain = (own["se"] > 0) & (other["se"] > 0)  # so, after the start and before the end
        for index, curve in enumerate(others.tolist()):
            rows = uncertain & (position == index)
            if rows.any():
                cov[rows] = self._errors.covariance(curve, base, time[rows])
        a, b = (
            1 - v["survival"] if caller == "compare_risk" else v["survival"] for v in (own, other)
        )
        columns = contrast_columns(
            a, b, own["se"] ** 2, other["se"] ** 2, cov, self.alpha, self._df_design
        )
        return with_levels(self.groups, others[position], {"time": time} | columns)

    def band(
        self,
        method: BandMethod = "hall-wellner",
        start: float | None = None,
        end: float | None = None,
    ) -> pd.DataFrame:
        """Compute a simultaneous confidence band, which covers a whole Kaplan-Meier curve at once.

        The band is symmetric on the scale of `conf_type`.

        Parameters
        ----------
        method : {"hall-wellner", "equal-precision"}
            Hall and Wellner's band, or Nair's, whose width is proportional to the pointwise one.
        start, end : float, optional
            The band covers the event times between these, while the curve is above 0.

        Returns
        -------
        DataFrame
            The grouping columns and `time, survival, lower, upper`.

        References
        ----------
        Hall, W. J. and Wellner, J. A. (1980). Confidence bands for a survival curve from censored
        data. Biometrika 67, 133-143.

        Nair, V. N. (1984). Confidence bands for survival functions with censored data: a
        comparative study. Technometrics 26, 265-275.

        Examples
        --------
        >>> import survform as sf
        >>> curves = sf.survfit("Surv(days, dc != 2) ~ sex", sf.datasets.load("melanoma"))
        >>> list(curves.band())
        ['sex', 'time', 'survival', 'lower', 'upper']
        """
        rows, lower, upper = self.record.band(method, start, end)
        steps = self._steps
        columns = {"time": steps.time[rows], "survival": steps["survival"][rows]}
        limits = {"lower": lower, "upper": upper}
        return with_levels(self.groups, steps.group[rows], columns | limits)

    def median_followup(self) -> pd.DataFrame:
        """Estimate the median follow-up: the median time to censoring, by reverse Kaplan-Meier.

        Returns
        -------
        DataFrame
            The grouping columns and `time, lower, upper`.

        References
        ----------
        Schemper, M. and Smith, T. L. (1996). A note on quantifying follow-up in studies of failure
        time. Controlled Clinical Trials 17, 343-346.

        Examples
        --------
        >>> import survform as sf
        >>> curves = sf.survfit("Surv(days, dc != 2) ~ sex", sf.datasets.load("melanoma"))
        >>> curves.median_followup()
           sex    time   lower   upper
        0    1  2460.0  2209.0  3040.0
        1    2  2542.0  2102.0  3328.0
        """
        table = self._errors.reversed()
        return Curves(
            table,
            self.groups,
            conf_type=self.conf_type,
            alpha=self.alpha,
            df_design=self._df_design,
        ).quantile()

    def plot(
        self,
        ax: "Axes | None" = None,
        *,
        kind: Kind = "survival",
        limits: bool | BandMethod | None = None,
        censor_marks: bool | None = None,
        at_risk: bool | ArrayLike | None = None,
        labels: LabelMap = None,
    ) -> "Axes":
        """Draw the curves, with their confidence intervals and the numbers at risk.

        Parameters
        ----------
        ax : Axes, optional
            The axes to draw on. By default a new figure is made.
        kind : {"survival", "failure", "cumhaz", "log-log"}
            S, 1 - S, the cumulative hazard, or log(-log S) against log time.
        limits : bool or {"hall-wellner", "equal-precision"}, optional
            Shade the pointwise confidence intervals, or a simultaneous band. By default the
            intervals are shaded for up to four curves.
        censor_marks : bool, optional
            By default censorings are marked unless there are too many to tell apart.
        at_risk : bool or list of times, optional
            The table of numbers at risk; by default it is there for up to eight curves.
        labels : dict, optional
            Words for columns and levels, as in {"sex": "Sex", "sex=1": "Women"}.

        Returns
        -------
        Axes

        Examples
        --------
        >>> import survform as sf
        >>> curves = sf.survfit("Surv(days, dc != 2) ~ sex", sf.datasets.load("melanoma"))
        >>> curves.plot(labels={"sex=1": "Women", "sex=2": "Men"}).get_ylabel()
        'Survival probability'
        """
        return plot_survival(self.record, ax, kind, limits, censor_marks, at_risk, labels)

    def _line(self, name: str, values: Values) -> FloatArray:
        return values["survival"] if name == "time" else self.record.limits(values)[name == "upper"]

    def _restricted_mean(self, tau: float) -> tuple[FloatArray, FloatArray]:
        shape, every = self._shape, np.arange(self._steps.size)
        if np.ndim(tau) or as_times(tau, "tau")[0] <= shape.start:
            raise SurvformError(f"tau={tau!r} must be one time after the start, {shape.start:g}.")
        short = ~shape.known(every, tau)
        if short.any():
            where = f" of {listed(group_labels(self.groups[short]), quote=False)}"
            raise SurvformError(
                f"tau={tau:g} is past the last follow-up{where if len(every) > 1 else ''}, where "
                f"nothing is estimated. Choose a tau of at most {shape.end[short].min():.15g}."
            )
        return shape.restricted_mean(tau), self._errors.area_covariance(shape, every, every, tau)

    def _pairs(self, reference: Any, caller: str) -> tuple[IntArray, int]:
        if self._steps.size < 2:
            raise SurvformError(f"{caller}() needs two curves or more, but there is only one.")
        base = find_group(self.groups, reference)
        return np.delete(np.arange(self._steps.size), base), base

    def _sections(self) -> list[Section]:
        steps, median = self._steps, self.quantile()
        columns = {}
        if "events" in steps and "censored" in steps:
            events = np.add.reduceat(steps["events"], steps.runs.starts)
            censored = np.add.reduceat(steps["censored"], steps.runs.starts)
            columns = {"records" if "listed" in steps else "n": events + censored, "events": events}
        columns |= {"median": median["time"], "lower": median["lower"], "upper": median["upper"]}
        table = with_levels(self.groups, np.arange(steps.size), columns)
        level = f"{100 * (1 - self.alpha):g}% confidence intervals on the {self.conf_type} scale."
        return [self._title, table, level, *self._notes]


def _read_table(table: pd.DataFrame | Mapping[str, Any], size: int) -> Steps:
    columns = {name: np.asarray(table[name]) for name in table}
    if "time" not in columns:
        raise SurvformError(f"The table of Curves needs a column time, but has {listed(columns)}.")
    group = columns.setdefault("group", np.zeros(len(columns["time"]), dtype=np.intp))
    jump = np.diff(group, prepend=-1, append=size)
    rising = (jump[1:-1] == 1) | (np.diff(columns["time"]) > 0)
    if jump[0] != 1 or jump[-1] != 1 or jump.min() < 0 or jump.max() > 1 or not rising.all():
        raise SurvformError(
            f"The table of Curves must have rows for each group from 0 to {size - 1}, sorted by "
            "group and then by time, with no time twice in a group."
        )
    return Steps(columns, size)
