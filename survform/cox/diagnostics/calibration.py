"""Breslow's (1979) Figure 3: Kaplan-Meier beside the model's curves, by group of prognostic score."""

from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from survform.core.arrays import BoolArray, FloatArray, IntArray, sum_by
from survform.core.display import Displayed, Section
from survform.core.errors import SurvformError, check_size
from survform.core.labels import LabelMap
from survform.core.risksets import Scatter
from survform.core.saving import saved
from survform.cox.diagnostics.residual_process import (
    cuts,
    expected_by_time,
    linear_predictor,
    require_terms,
)
from survform.cox.likelihood import RiskSetSums
from survform.cox.record import CoxFit
from survform.curves.counts import Counts
from survform.curves.estimators.jackknife import Jackknife
from survform.curves.estimators.kaplan_meier import Greenwood, Robust
from survform.curves.reading import rows_of, time_label, warn_of_empty_risk_sets, weight_notes
from survform.curves.results import Curves
from survform.curves.runs import quotient
from survform.formula.arguments import PerRow
from survform.formula.input.groups import Groups
from survform.formula.sample.sample import Sample
from survform.plots.base import drawn
from survform.prediction.paths import rounded_up

if TYPE_CHECKING:
    from matplotlib.axes import Axes


@saved
@dataclass(frozen=True, repr=False, eq=False)
class Calibration(Displayed):
    """Observed and predicted survival in groups of rising prognostic score, from `calibration`.

    Attributes
    ----------
    table : DataFrame
        `group, n` (its rows), `lowest, highest` (its scores), and the `observed` and `expected`
        events.
    observed, predicted : Curves
        Each group's Kaplan-Meier curve, and the curve that the model predicts for it.

    Examples
    --------
    >>> import survform as sf
    >>> fit = sf.coxph("Surv(days, dc != 2) ~ age + thick", sf.datasets.load("melanoma")).fit()
    >>> list(fit.calibration(3).summary_frame(1826))
    ['group', 'time', 'at_risk', 'observed', 'lower', 'upper', 'predicted']
    """

    table: pd.DataFrame
    observed: Curves
    predicted: Curves
    _notes: list[str]

    def summary_frame(self, times: ArrayLike | None = None) -> pd.DataFrame:
        """Tabulate observed and predicted survival, with a row for each group and time.

        Parameters
        ----------
        times : float or list, optional
            By default, every time at which there is an event.

        Returns
        -------
        DataFrame
            `group, time, at_risk`; the Kaplan-Meier estimate `observed`, with its confidence
            interval `lower, upper`; and the model's `predicted` survival.

        Examples
        --------
        >>> import survform as sf
        >>> fit = sf.coxph("Surv(days, dc != 2) ~ sex + age", sf.datasets.load("melanoma")).fit()
        >>> fit.calibration(2).summary_frame(1826).round(2)
           group    time  at_risk  observed  lower  upper  predicted
        0      1  1826.0       66      0.81   0.74   0.89       0.82
        1      2  1826.0       56      0.65   0.56   0.75       0.64
        """
        if times is None:
            times = np.unique(self.observed.summary_frame().query("events > 0")["time"])
        table = self.observed.summary_frame(times).rename(columns={"survival": "observed"})
        table = table[["group", "time", "at_risk", "observed", "lower", "upper"]]
        return table.assign(predicted=self.predicted.summary_frame(times)["survival"])

    def plot(
        self,
        ax: "Axes | None" = None,
        *,
        limits: bool = False,
        at_risk: PerRow | None = None,
        labels: LabelMap = None,
    ) -> "Axes":
        """Draw each group's Kaplan-Meier curve, with the model's prediction as a dashed line.

        Parameters
        ----------
        ax : Axes, optional
            The axes to draw on. By default a new figure is made.
        limits : bool
            Shade the confidence intervals of the Kaplan-Meier curves.
        at_risk : bool or list of times, optional
            Whether to show the numbers at risk, or at which times, as in `Curves.plot`.
        labels : dict, optional
            Words for columns and levels, as in {"sex": "Sex", "sex=1": "Women"}.

        Returns
        -------
        Axes

        Examples
        --------
        >>> import survform as sf
        >>> fit = sf.coxph("Surv(days, dc != 2) ~ sex + age", sf.datasets.load("melanoma")).fit()
        >>> fit.calibration(3).plot().get_ylabel()
        'Survival probability'
        """
        ax = self.observed.plot(
            ax, limits=limits, censor_marks=False, at_risk=at_risk, labels=labels
        )
        start = self.predicted.record.shape.start
        legend: Any = ax.get_legend()
        for line in [*ax.lines[-len(self.table) :], *(legend.get_lines() if legend else [])]:
            line.set_linestyle("-")  # here dashes mean the model, however many groups there are
        for group, curve in self.predicted.summary_frame().groupby("group"):
            points = np.append(start, curve["time"]), np.append(1, curve["survival"])
            color = drawn(ax).latest[group - 1]["color"]
            ax.plot(*points, color=color, linestyle="--", linewidth=1.1, drawstyle="steps-post")
        ax.set_title("Kaplan-Meier (solid) and model (dashed), by prognostic score", fontsize=10)
        return ax

    def _sections(self) -> list[Section]:
        return [
            "Events in groups of prognostic score (x'b less its mean)",
            self.table,
            *self._notes,
        ]


def calibration(fit: CoxFit, groups: Any, start_time: float | None, alpha: float) -> Calibration:
    """The body of `CoxPHResults.calibration`."""
    sample = fit.model.sample
    sample.in_memory("calibration()")
    require_terms(fit, "calibration()")
    state, model = fit.model.likelihood.at(fit.z), fit.model.likelihood
    start = float(sample.times.start.min()) if start_time is None else start_time
    reached, counted = (rounded_up(t) >= start for t in (sample.times.exit, model.sets.times.time))
    sample = sample if reached.all() else sample.take(reached)
    score, codes = _grouped(
        sample, linear_predictor(sample.exog, fit.params, sample.offset), groups
    )
    size = int(codes.max()) + 1
    check_size(4.0 * size * len(sample), f"Calibration in {size:,} groups", "Use fewer groups.")
    levels = pd.DataFrame({"group": np.arange(1, size + 1)})
    rows = rows_of(sample, Groups(codes, levels))
    counts, places = Counts.of(rows)
    warn_of_empty_risk_sets(counts, levels)
    errors = Greenwood(counts)
    if fit.model.robust:
        errors = Robust(counts, Jackknife.of(rows, places, fit.model.variance()))
    common: dict[str, Any] = {
        "start": min(start, float(sample.times.exit.min())),
        "notes": [] if start_time is None else [f"Conditional on reaching time {start:g}."],
        "alpha": alpha,
        "df_design": sample.df_design,
        "time_label": time_label(sample.design),
    }
    common["notes"] += weight_notes(sample)
    observed = Curves(
        counts.table() | errors.estimates(),
        levels,
        errors=errors,
        title="Kaplan-Meier estimate",
        **common,
    )
    scores = pd.Series(score).groupby(codes)
    table = levels.assign(
        n=pd.Series(sample.subject).groupby(codes).nunique(),
        lowest=scores.min(),
        highest=scores.max(),
        observed=sum_by(codes, model.observed[reached], size),
        expected=sum_by(
            codes, model.weighted(state.expected(counted.astype(float)))[reached], size
        ),
    )
    members = np.zeros((len(reached), size))
    members[reached, codes] = 1
    predicted = Curves(
        _predicted(state, members, counted, observed), levels, title="Predicted survival", **common
    )
    return Calibration(table, observed, predicted, common["notes"])


def _grouped(sample: Sample, eta: FloatArray, groups: Any) -> tuple[FloatArray, IntArray]:
    """The scores less their mean, and their groups numbered from 0. A cut row counts once."""
    weights = np.ones(len(sample)) if sample.weights is None else sample.weights.copy()
    rows, cut = cuts(sample, weights)
    weights[rows] -= cut
    score, given = eta - np.average(eta, weights=weights), np.asarray(groups)
    if given.ndim == 0 and given.dtype.kind in "iu" and groups > 0:
        breaks, position = np.unique(score, return_inverse=True)
        if len(breaks) > groups:
            passed = np.cumsum(np.bincount(position, weights))
            breaks = breaks[np.searchsorted(passed, passed[-1] * np.arange(1, groups) / groups)]
    elif given.ndim == 1 and given.dtype.kind in "iuf" and pd.Index(given).is_monotonic_increasing:
        breaks = given
    else:
        raise SurvformError(
            f"groups={groups!r} must be a number of groups, or rising scores at which to cut, such "
            "as [-0.5, 0, 0.5]."
        )
    return score, np.unique(np.searchsorted(breaks, score), return_inverse=True)[1]


def _predicted(
    state: RiskSetSums, members: FloatArray, counted: BoolArray, observed: Curves
) -> dict[str, Any]:
    """Kaplan-Meier's formula with the events that the model expects among those at risk."""
    steps, end = observed.record.steps, observed.record.shape.end
    time, position = np.unique(
        np.append(state.likelihood.sets.times.time[counted], end), return_inverse=True
    )
    by_stratum = expected_by_time(state, members)[counted]
    expected = Scatter(position[: -steps.size], len(time))(np.ones(len(by_stratum)), by_stratum).T
    group, at = np.mgrid[: steps.size, : len(time)]
    at_risk = steps.at_risk(group.ravel(), time[at].ravel()).reshape(expected.shape)
    survival = np.cumprod(1 - np.clip(quotient(expected, at_risk), 0, 1), axis=1)
    known = time <= end[:, None]
    return {"group": group[known], "time": time[at][known], "survival": survival[known]}
