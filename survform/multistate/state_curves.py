"""The probability of being in each state, from `statefit` or from a `statecox` fit."""

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any, Protocol

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from survform.core.arrays import BoolArray, FloatArray, IntArray
from survform.core.display import Displayed, Section, critical_value
from survform.core.errors import SurvformError, check_option, check_size, listed
from survform.core.labels import LabelMap, label_of, time_axis
from survform.core.saving import saved
from survform.curves.confidence_intervals import CONF_TYPES, ConfType, probability_limits
from survform.curves.contrasts import contrast_columns
from survform.curves.estimators.state_probabilities import StateEstimates
from survform.curves.groups import find_group, group_labels, legend_labels
from survform.curves.steps import ROUNDING, as_times
from survform.formula.arguments import Level
from survform.formula.input.groups import with_levels
from survform.multistate.histories import find_state
from survform.plots.curves import draw_curves
from survform.plots.states import draw_diagram, draw_stacks

if TYPE_CHECKING:
    from matplotlib.axes import Axes


class StateEstimator(Protocol):
    """What gives the probabilities. Every array has the states along its last axis."""

    @property
    def start(self) -> float:
        """When the curves begin."""

    def curves(self) -> tuple[IntArray, FloatArray, FloatArray]:
        """The group, the time and the probabilities of every step, from the start."""

    def listing(self) -> tuple[IntArray, FloatArray, FloatArray, FloatArray]:
        """The same at the times of a default table, and the variances."""

    def estimates(
        self, times: FloatArray, area: bool = False, reference: int | None = None
    ) -> StateEstimates:
        """The probabilities at some times, or the areas up to them."""


@saved
class StateCurves(Displayed):
    """The probability of being in each state at each time, for one group or several.

    `statefit` makes it, and so do the `statefit` and `standardize` of a `statecox` fit.

    Attributes
    ----------
    groups : DataFrame
        A row for each set of curves.
    states : list
        The names of the states.
    transitions : DataFrame
        How often each state (a row) was left for each other (a column), unweighted, and how many
        subjects were last seen in it.
    n_dropped : int
        Rows left out for missing values.

    Examples
    --------
    >>> import survform as sf
    >>> fit = sf.statefit("Surv(days, dc, censored=2) ~ 1", sf.datasets.load("melanoma"))
    >>> fit.summary_frame(1826)[["state", "probability"]].round(3)
       state  probability
    0  start        0.732
    1      1        0.224
    2      3        0.044
    """

    def __init__(
        self,
        estimator: StateEstimator,
        groups: pd.DataFrame,
        transitions: pd.DataFrame,
        ends: FloatArray,
        *,
        conf_type: ConfType,
        alpha: float,
        title: str,
        notes: Sequence[str],
        time_label: str,
        n_dropped: int,
        df_design: int | None = None,
    ) -> None:
        """`ends` has each group's last follow-up."""
        check_option("conf_type", conf_type, CONF_TYPES)
        self.groups, self.transitions, self.n_dropped = groups, transitions, n_dropped
        self.states, self.conf_type, self.alpha = transitions.index.tolist(), conf_type, alpha
        self._estimator, self._ends, self._df_design = estimator, ends, df_design
        self._title, self._notes, self._time_label = title, list(notes), time_label

    def _known(self, times: FloatArray) -> BoolArray:
        """By group and time: within the follow-up, or when all are in states that nobody leaves."""
        known = times - ROUNDING * np.abs(times) <= self._ends[:, None]
        if not known.all():
            group, _, value = self._estimator.curves()
            last = value[np.append(np.diff(group) > 0, True)]
            known |= (last @ self.transitions.to_numpy().sum(axis=1) == 0)[:, None]
        return known

    def _table(self, group: IntArray, columns: Mapping[str, Any]) -> pd.DataFrame:
        """Columns of shape (rows, states) as a tidy table, by group and then by state."""
        state, row = np.divmod(
            np.argsort(np.tile(group, len(self.states)), kind="stable"), len(group) or 1
        )
        tidy = {name: v[row, state] if v.ndim > 1 else v[row] for name, v in columns.items()}
        names = pd.Index(self.states).take(state)
        return with_levels(self.groups, group[row], {"state": names} | tidy)

    def _at(
        self, times: FloatArray, area: bool = False, reference: int | None = None
    ) -> StateEstimates:
        size = 20.0 * len(self.groups) * len(times) * len(self.states)
        check_size(size, "This table", "Ask for fewer times.")
        known = self._known(times)[:, :, None]
        found = self._estimator.estimates(times, area, reference)
        return StateEstimates(*(np.where(known, part, np.nan) for part in found))

    def _with_intervals(self, value: FloatArray, variance: FloatArray) -> dict[str, FloatArray]:
        se = np.sqrt(variance) * (value % 1 != 0)
        lower, upper = probability_limits(
            value, critical_value(self.alpha, self._df_design) * se, self.conf_type
        )
        return {"probability": value, "se": se, "lower": lower, "upper": upper}

    def summary_frame(self, times: ArrayLike | None = None) -> pd.DataFrame:
        """Tabulate the probability of being in each state, with confidence intervals.

        Parameters
        ----------
        times : float or list, optional
            When to read the curves. The default is the times of the transitions, or for a model
            with many of them an even selection.

        Returns
        -------
        DataFrame
            The grouping columns and `state, time, probability, se, lower, upper`, by group, state
            and time. Past the last follow-up they are NaN, unless everyone has been absorbed.

        Examples
        --------
        >>> import survform as sf
        >>> curves = sf.statefit("Surv(days, dc, censored=2) ~ sex", sf.datasets.load("melanoma"))
        >>> curves.summary_frame(1826).query("state == 'start'").round(2)
           sex  state    time  probability    se  lower  upper
        0    1  start  1826.0         0.79  0.04   0.72   0.87
        3    2  start  1826.0         0.64  0.05   0.54   0.76
        """
        if times is None:
            group, time, value, variance = self._estimator.listing()
        else:
            times = as_times(times)
            value, variance = (v.reshape(-1, len(self.states)) for v in self._at(times)[:2])
            group, place = np.divmod(np.arange(len(value)), len(times) or 1)
            time = times[place]
        return self._table(group, {"time": time} | self._with_intervals(value, variance))

    def _tau(self, tau: float) -> FloatArray:
        times, start = as_times(tau, "tau"), self._estimator.start
        if np.ndim(tau) or times[0] <= start:
            raise SurvformError(f"tau={tau!r} must be one time after the start, {start:g}.")
        if (short := ~self._known(times)[:, 0] & ~np.isnan(self._ends)).any():
            where = f" of {listed(group_labels(self.groups[short]), quote=False)}"
            raise SurvformError(
                f"tau={tau:g} is past the last follow-up{where * (len(short) > 1)}, where nothing "
                f"is estimated. Choose a tau of at most {self._ends[short].min():.15g}."
            )
        return times

    def rmst(self, tau: float) -> pd.DataFrame:
        """Estimate the mean time spent in each state from the start until `tau`.

        Parameters
        ----------
        tau : float
            The time up to which the mean is taken. It may not be past the last follow-up.

        Returns
        -------
        DataFrame
            The grouping columns and `state, rmst, se, lower, upper`.

        Examples
        --------
        >>> import survform as sf
        >>> curves = sf.statefit("Surv(days, dc, censored=2) ~ sex", sf.datasets.load("melanoma"))
        >>> curves.rmst(1826).query("state == 'start'").round()
           sex  state    rmst    se   lower   upper
        0    1  start  1643.0  37.0  1570.0  1717.0
        3    2  start  1463.0  64.0  1337.0  1588.0
        """
        mean, variance, _ = (part[:, 0] for part in self._at(self._tau(tau), area=True))
        margin = critical_value(self.alpha, self._df_design) * np.sqrt(variance)
        columns = {"rmst": mean, "se": np.sqrt(variance)}
        columns |= {"lower": mean - margin, "upper": mean + margin}
        return self._table(np.arange(len(mean)), columns)

    def compare(self, times: ArrayLike, reference: Level | None = None) -> pd.DataFrame:
        """Estimate the difference and the ratio of each state's probability between groups.

        Parameters
        ----------
        times : float or list
            When the probabilities are compared.
        reference : optional
            The group that the others are compared with; by default the first.

        Returns
        -------
        DataFrame
            The grouping columns, `state, time`, `difference, se, lower, upper, pvalue` and
            `ratio, ratio_lower, ratio_upper, ratio_pvalue`.

        Examples
        --------
        >>> import survform as sf
        >>> fit = sf.statefit("Surv(days, dc, censored=2) ~ sex", sf.datasets.load("melanoma"))
        >>> fit.compare(1826)["difference"].round(2).tolist()
        [-0.15, 0.14, 0.01]
        """
        return self._compared(as_times(times), False, reference)

    def compare_rmst(self, tau: float, reference: Level | None = None) -> pd.DataFrame:
        """Estimate the difference and the ratio between groups of the mean time in each state.

        Parameters
        ----------
        tau : float
            The time up to which the mean is taken. It may not be past the last follow-up.
        reference : optional
            The group that the others are compared with; by default the first.

        Returns
        -------
        DataFrame
            The grouping columns, `state`, `difference, se, lower, upper, pvalue` and `ratio,
            ratio_lower, ratio_upper, ratio_pvalue`.

        Examples
        --------
        >>> import survform as sf
        >>> curves = sf.statefit("Surv(days, dc, censored=2) ~ sex", sf.datasets.load("melanoma"))
        >>> curves.compare_rmst(1826)[["sex", "state", "difference", "se"]].round()
           sex  state  difference    se
        0    2  start      -181.0  74.0
        1    2      1       161.0  65.0
        2    2      3        20.0  43.0
        """
        return self._compared(self._tau(tau), True, reference)

    def _compared(self, times: FloatArray, area: bool, reference: Any) -> pd.DataFrame:
        if len(self.groups) < 2:
            raise SurvformError("A comparison needs two groups or more, but there is only one.")
        base = find_group(self.groups, reference)
        others = np.delete(np.arange(len(self.groups)), base)
        value, variance, cov = self._at(times, area, base)
        pairs = value[others], value[base], variance[others], variance[base], cov[others]
        contrasts = contrast_columns(*pairs, self.alpha, self._df_design)
        columns = {} if area else {"time": np.tile(times, len(others))}
        columns |= {name: v.reshape(-1, len(self.states)) for name, v in contrasts.items()}
        return self._table(others.repeat(len(times)), columns)

    def plot(
        self,
        ax: "Axes | None" = None,
        *,
        state: Level | Sequence[Level] | None = None,
        limits: bool | None = None,
        labels: LabelMap = None,
    ) -> "Axes":
        """Draw the probabilities: stacked, with a panel for each group, or those of one `state`.

        Parameters
        ----------
        ax : Axes, optional
            A stack of several groups divides its room.
        state : optional
            One state or a list of them, to draw as curves with a colour for each group.
        limits : bool, optional
            With `state`, shade the confidence intervals. By default, up to four curves are.
        labels : dict, optional
            Words for states, columns and levels, as in {"ill": "Relapse", "sex=1": "Women"}.

        Returns
        -------
        Axes
            Of several panels, the first.

        Examples
        --------
        >>> import survform as sf
        >>> curves = sf.statefit("Surv(days, dc, censored=2) ~ sex", sf.datasets.load("melanoma"))
        >>> curves.plot(state=1).has_data()
        True
        """
        check_option("limits", limits, [None, True, False])
        names, groups = self._named(labels), self.groups
        group, time, value = self._estimator.curves()
        last = np.flatnonzero(np.append(np.diff(group) > 0, True))
        steps = pd.DataFrame(np.vstack([value, value[last]]))
        steps["group"], steps["time"] = np.append(group, group[last]), np.append(time, self._ends)
        if state is None:
            if limits:
                raise SurvformError("A stack has no room for limits=True. Choose a state=.")
            titles = legend_labels(groups, labels)[0] if groups.shape[1] else [""]
            return draw_stacks(steps, names, titles, time_axis(self._time_label, labels), ax)
        given: Any = state
        asked = list(given) if np.ndim(given) else [given]
        chosen = [find_state(self.states, name, "state") for name in asked or [state]]
        lines = steps.melt(["group", "time"], chosen, "state", "estimate")
        if len(groups) * len(chosen) <= 4 if limits is None else limits:
            lines = self._shaded(lines)
        lines["line"] = lines["group"] * len(chosen) + lines["state"].map(chosen.index)
        return draw_curves(
            lines,
            *legend_labels(groups, labels),
            xlabel=time_axis(self._time_label, labels),
            ylabel="Probability" + f" of being in {names[chosen[0]]}" * (len(chosen) == 1),
            scale="from-zero",
            kinds=[names[k] for k in chosen] if len(chosen) > 1 else (),
            ax=ax,
        )

    def _shaded(self, lines: pd.DataFrame) -> pd.DataFrame:
        """With intervals, whose variances are interpolated between the times that are listed."""
        group, time, _, variance = self._estimator.listing()
        parts = []
        for (own, state), line in lines.groupby(["group", "state"]):
            listed_at = np.append(self._estimator.start, time[group == own])
            between = np.interp(
                line["time"], listed_at, np.append(0, variance[group == own, state])
            )
            found = self._with_intervals(line["estimate"].to_numpy(), between)
            parts.append(line.assign(lower=found["lower"], upper=found["upper"]))
        return pd.concat(parts)

    def plot_transitions(self, ax: "Axes | None" = None, *, labels: LabelMap = None) -> "Axes":
        """Draw the states as boxes, and the transitions as arrows with their numbers.

        Parameters
        ----------
        ax : Axes, optional
            The axes to draw on. By default a new figure is made.
        labels : dict, optional
            Words for the states, as in {"ill": "Relapse"}.

        Returns
        -------
        Axes

        Examples
        --------
        >>> import survform as sf
        >>> curves = sf.statefit("Surv(days, dc, censored=2) ~ sex", sf.datasets.load("melanoma"))
        >>> ax = curves.plot_transitions(labels={"start": "Alive"})
        """
        return draw_diagram(self.transitions.to_numpy(), self._named(labels), ax)

    def _named(self, labels: LabelMap) -> list[str]:
        return [label_of(state, labels, label_of(str(state), labels)) for state in self.states]

    def _sections(self) -> list[Section]:
        group, _, value = self._estimator.curves()
        last = value[np.append(np.diff(group) > 0, True)]
        columns = {"time": self._ends} | dict(zip(map(str, self.states), last.T, strict=True))
        return [
            self._title,
            self.transitions,
            "Probabilities at the last follow-up:",
            with_levels(self.groups, np.arange(len(last)), columns),
            *self._notes,
        ]
