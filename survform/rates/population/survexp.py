"""`survexp`: a cohort's expected survival at a population's rates, and its relative survival."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, Literal

import numpy as np
import pandas as pd

from survform.core.arrays import FloatArray, IntArray
from survform.core.display import Displayed, Section
from survform.core.errors import check_option, collected_warnings, strict_keywords, warn
from survform.core.saving import saved
from survform.curves.confidence_intervals import ConfType
from survform.curves.estimators.survfit import kaplan_meier
from survform.curves.reading import SPECIALS, curve_groups, reaching
from survform.curves.results import Curves
from survform.curves.runs import quotient
from survform.curves.shapes import Shape
from survform.curves.steps import Steps, each_with, take
from survform.curves.uncertainty import CurveErrors
from survform.formula.arguments import PerRow
from survform.formula.evaluation.design import Accepts
from survform.formula.input.groups import with_levels
from survform.formula.input.weights import Survey
from survform.formula.prepare import prepare
from survform.formula.sample.sample import Sample
from survform.plots.base import GREY, drawn
from survform.rates.population.expected_hazard import ExpectedHazard, mapped_columns, report_overrun
from survform.rates.population.rate_table import RateTable

if TYPE_CHECKING:
    from matplotlib.axes import Axes

SURVEXP = Accepts("survexp", specials=SPECIALS, joins=True)


@saved
@dataclass(frozen=True)
class Expected(CurveErrors):
    """Ederer's second method: the hazard is the mean population rate of those still at risk.

    The steps hold that mean from each time at which it changes, and its integral up to there.
    """

    steps: Steps

    @classmethod
    def of(cls, sample: Sample, lives: ExpectedHazard, group: IntArray, start: float) -> "Expected":
        """The mean rate of each group's rows after `start`."""
        rows = np.flatnonzero(sample.times.exit > start)
        entry, exit = np.maximum(sample.times.start[rows], start), sample.times.exit[rows]
        size, weights = int(group.max()) + 1, sample.row_weights[rows]
        none = np.zeros(size)
        # At each change: the group, the time, and the gain in rate, in weight and in people.
        changes: list[tuple[Any, ...]] = [(np.arange(size), none + start, none, none, none)]
        for block, pieces, rate in lives.stretches(rows, entry, exit):
            own, weight = group[rows[block]][pieces.rows], weights[block][pieces.rows]
            first, last = np.roll(pieces.last, 1), pieces.last
            rate *= weight * lives.years
            time = pieces.entry / lives.years
            time[first] = entry[block]
            changes.append((own, time, rate - np.roll(rate, 1) * ~first, weight * first, first))
            changes.append((own[last], exit[block], -rate[last], -weight[last], -1.0 * last[last]))
        group, time, *gains = (np.concatenate(column) for column in zip(*changes, strict=True))
        order = np.argsort(time)
        order = order[np.argsort(group[order], kind="stable")]
        steps = Steps({"group": group[order], "time": time[order]}, size)
        rate, weight, people = (steps.runs.cumsum(gain[order]) for gain in gains)
        rate = quotient(rate, weight * (people > 0))
        gained = steps.runs.previous(rate, 0) * (steps.time - steps.runs.previous(steps.time, 0))
        steps.columns |= {"rate": rate, "cumhaz": steps.runs.cumsum(gained)}
        return cls(steps)

    def cumhaz(self, group: IntArray, time: FloatArray) -> FloatArray:
        """The expected cumulative hazard, for pairs of a group and a time."""
        steps, rows = self.steps, self.steps.rows_at(group, time)
        since = take(steps["rate"], rows, 0) * (time - steps.time[rows])
        return take(steps["cumhaz"], rows, 0) + since

    def __call__(self, group: IntArray, time: FloatArray) -> dict[str, FloatArray]:
        return {"cumhaz": self.cumhaz(group, time), "cumhaz_se": np.zeros(len(time))}

    def covariance(self, first: int, second: int, times: FloatArray) -> FloatArray:
        """The population's rates are taken as known."""
        return np.zeros(len(times))

    def sum_covariance(
        self, first: int, second: int, times: FloatArray, weights: FloatArray
    ) -> float:
        """Likewise."""
        return 0.0


@saved
@dataclass(frozen=True)
class Relative(CurveErrors):
    """Observed over expected survival, whose errors are those of the observed."""

    observed: Shape
    errors: CurveErrors
    expected: Expected

    def __call__(self, group: IntArray, time: FloatArray) -> dict[str, FloatArray]:
        values, scale = self.observed.at(group, time), np.exp(self.expected.cumhaz(group, time))
        return {"survival": values["survival"] * scale, "se": values["se"] * scale}

    def covariance(self, first: int, second: int, times: FloatArray) -> FloatArray:
        """That of the observed curves, rescaled."""
        both = sum(self.expected.cumhaz(np.full(len(times), g), times) for g in (first, second))
        return self.errors.covariance(first, second, times) * np.exp(both)


@saved
class SurvExp(Displayed):
    """Observed, expected and relative survival; `survexp` makes them.

    Attributes
    ----------
    observed, expected, relative : Curves
        The Kaplan-Meier estimate, Ederer's second expectation, and their ratio.
    n_dropped : int
        Rows left out for missing values.

    Examples
    --------
    >>> import survform as sf
    >>> rates = sf.RateTable({"age": [0], "rate": [0.1]}, clocks=["age"])
    >>> cohort = {"years": [1, 3], "dead": [1, 0]}
    >>> result = sf.survexp("Surv(years, dead) ~ 1", cohort, rates=rates, rmap={"age": 60})
    >>> result.summary_frame(times=2)[["observed", "expected", "relative"]].round(3)
       observed  expected  relative
    0       0.5     0.819     0.611
    """

    def __init__(
        self, observed: Curves, expected: Expected, formula: str, notes: list[str]
    ) -> None:
        self.observed, self.n_dropped = observed, observed.n_dropped
        self._formula, self._notes, shape = formula, notes, observed.record.shape
        table = _grid(observed.record.steps, shape.start, shape.end)
        # A smooth curve is 1 at its start, so that must come before the deaths at time 0.
        common: dict[str, Any] = {
            "start": np.nextafter(shape.start, -np.inf),
            "end": shape.end,
            "notes": notes,
        }
        common |= {"conf_type": observed.conf_type, "alpha": observed.alpha}
        common["df_design"] = observed.record.df_design
        common |= {"time_label": observed.record.time_label, "n_dropped": self.n_dropped}

        def curves(name: str, function: Expected | Relative) -> Curves:
            return Curves(
                table,
                observed.groups,
                function=function,
                errors=function,
                bounded=function is expected,
                title=f"{name} survival (Ederer II): {formula}",
                label=f"{name} survival",
                **common,
            )

        self.expected = curves("Expected", expected)
        self.relative = curves("Relative", Relative(shape, observed.record.errors, expected))

    @property
    def conf_type(self) -> ConfType:
        """The scale on which limits are symmetric."""
        return self.observed.conf_type

    @property
    def alpha(self) -> float:
        """Limits are at level 1 - alpha."""
        return self.observed.alpha

    def summary_frame(self, times: Any = None) -> pd.DataFrame:
        """The three curves at the times where someone leaves, or at chosen `times`.

        Returns
        -------
        DataFrame
            The grouping columns and `time, at_risk, events, observed, expected, relative, se,
            lower, upper`. The last three belong to `relative`.
        """
        groups = self.observed.groups
        observed, expected, relative = (
            curves.summary_frame(times).iloc[:, groups.shape[1] :]
            for curves in (self.observed, self.expected, self.relative)
        )
        steps = self.observed.record.steps
        if times is None:
            group = steps.group[steps["listed"]] if "listed" in steps else steps.group
        else:
            group = np.arange(steps.size).repeat(np.size(times))
        columns = {name: observed[name] for name in ("time", "at_risk", "events")}
        columns |= {"observed": observed["survival"], "expected": expected["survival"]}
        columns |= {"relative": relative["survival"]}
        return with_levels(
            groups, group, columns | dict(relative[["se", "lower", "upper"]].items())
        )

    def plot(
        self, ax: "Axes | None" = None, *, kind: Literal["survival", "relative"] = "survival"
    ) -> "Axes":
        """Draw observed survival with the expected as dashed lines, or else relative survival."""
        check_option("kind", kind, ("survival", "relative"))
        if kind == "relative":
            ax = self.relative.plot(ax)
            ax.axhline(1, color=GREY, linewidth=0.8, linestyle="--")
            return ax
        ax = self.observed.plot(ax, censor_marks=False)
        shape = self.expected.record.shape
        for group, end in enumerate(shape.end):
            time = np.linspace(shape.start, end, 200)
            survival = shape.at(np.full(len(time), group), time)["survival"]
            ax.plot(time, survival, "--", color=drawn(ax).latest[group]["color"], linewidth=1.2)
        ax.set_title("Solid: observed. Dashed: expected.", loc="left", fontsize=9, color=GREY)
        return ax

    def _sections(self) -> list[Section]:
        shape = self.observed.record.shape
        last = shape.end.max()
        step = 10 ** np.floor(np.log10(max(last - shape.start, 1e-300) / 2))
        step *= next(k for k in (1, 2, 5) if (last - shape.start) / (k * step) <= 6)
        times = step * np.arange(np.floor(shape.start / step) + 1, np.floor(last / step) + 1)
        table = self.summary_frame(times if last > shape.start else last).dropna(subset="expected")
        level = f"{100 * (1 - self.observed.alpha):g}% limits of relative survival."
        title = f"Expected and relative survival (Ederer II): {self._formula}"
        return [title, table.reset_index(drop=True), level, *self._notes]


def _grid(steps: Steps, start: float, ends: FloatArray) -> dict[str, Any]:
    """The observed curves' times, and for drawing also the instant before each and even ones."""
    group, share = each_with(steps.size, np.linspace(0, 1, 50, endpoint=False))
    before = np.maximum(steps.time - 1e-9 * (np.abs(steps.time) + ends.max() - start), start)
    listed = steps["listed"] if "listed" in steps else np.ones(len(before), dtype=bool)
    grid = pd.DataFrame(
        {
            "group": np.concatenate([steps.group, steps.group, group]),
            "time": np.concatenate([steps.time, before, start + share * (ends[group] - start)]),
            "listed": np.concatenate([listed, np.zeros(len(before) + len(group), dtype=bool)]),
        }
    )
    grid = grid.drop_duplicates(["group", "time"]).sort_values(["group", "time"])
    return {name: grid[name].to_numpy() for name in grid}


@strict_keywords
def survexp(
    formula: str,
    data: Any,
    rates: RateTable,
    rmap: Mapping[str, Any],
    *,
    weights: Any = None,
    id: PerRow | None = None,
    survey: Survey | None = None,
    subset: Any = None,
    missing: str = "drop",
    start_time: float | None = None,
    conf_type: Literal["log", "plain"] = "log",
    alpha: float = 0.05,
    timefix: bool = True,
) -> SurvExp:
    """Expected survival at a population's rates, and relative survival, by Ederer's second method.

    Parameters
    ----------
    formula : str
        As in `survfit`, with death from any cause as the event. If the response has plain
        numbers they must be years.
    data : DataFrame
    rates, rmap
        As in `smr`.
    weights, id, survey, subset, missing, start_time, alpha, timefix
        As in `survfit`.
    conf_type : {"log", "plain"}
        The scale on which limits are symmetric.

    Returns
    -------
    SurvExp

    Examples
    --------
    >>> import survform as sf
    >>> nickel = sf.datasets.load("nickel")
    >>> rates = sf.RateTable(sf.datasets.load("nickel_rates"), rate="other", per=1e6)
    >>> rmap = {"age": "agein", "year": "dob + agein"}
    >>> result = sf.survexp("Surv(ageout - agein, icd > 0) ~ 1", nickel, rates=rates, rmap=rmap)
    >>> result.summary_frame(times=20)[["observed", "expected", "relative"]].round(2)
       observed  expected  relative
    0      0.54       0.7      0.78
    """
    check_option("conf_type", conf_type, ("log", "plain"))
    who = {"weights": weights, "id": id, "survey": survey}
    options = who | {"subset": subset, "missing": missing, "timefix": timefix}
    sample = prepare(formula, data, SURVEXP, columns=mapped_columns(rates, rmap, data), **options)
    with collected_warnings() as messages:
        observed = kaplan_meier(sample, conf_type, alpha, start_time, None)
        sample, start, notes = reaching(sample, start_time)
    for message in dict.fromkeys(messages):
        warn(message)
    lives, times = ExpectedHazard(sample, rates), sample.times
    expected = Expected.of(sample, lives, curve_groups(sample).codes, start)
    overrun = lives.overrun(np.arange(len(sample)), np.maximum(times.start, start), times.exit)
    notes += report_overrun(rates, overrun)
    return SurvExp(observed, expected, sample.design.formula, notes)
