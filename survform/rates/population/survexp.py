"""`survexp`: a cohort's expected survival at a population's rates, and its relative survival."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, Literal

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from survform.core.arrays import FloatArray, IntArray
from survform.core.display import Displayed, Section
from survform.core.errors import (
    SurvformError,
    check_option,
    collected_warnings,
    strict_keywords,
    warn,
)
from survform.core.labels import LabelMap
from survform.core.saving import saved
from survform.curves.confidence_intervals import ConfType
from survform.curves.estimators.survfit import kaplan_meier
from survform.curves.reading import SPECIALS, curve_groups, reaching
from survform.curves.results import Curves
from survform.curves.runs import quotient
from survform.curves.shapes import Shape
from survform.curves.steps import Steps, each_with, take
from survform.curves.uncertainty import CurveErrors
from survform.formula.arguments import Data, PerRow, RowWeights, row_options
from survform.formula.evaluation.design import Accepts
from survform.formula.evaluation.surv import in_units, refuse_rows
from survform.formula.input.groups import with_levels
from survform.formula.input.weights import Survey
from survform.formula.prepare import prepare
from survform.formula.sample.sample import Sample
from survform.mortality.expected_hazard import ExpectedHazard, mapped_columns, report_overrun
from survform.mortality.rate_table import RateTable
from survform.plots.base import GREY, drawn
from survform.rates.population.weighted_sums import Cohort, WeightedSums

if TYPE_CHECKING:
    from matplotlib.axes import Axes

Method = Literal["ederer2", "ederer1", "hakulinen"]
METHODS = {"ederer2": "Ederer II", "ederer1": "Ederer I", "hakulinen": "Hakulinen"}
EVEN_TIMES = 4000
SURVEXP = Accepts("survexp", specials=SPECIALS, joins=True)


@saved
@dataclass(frozen=True)
class Expected(CurveErrors):
    """Expected survival, whose hazard is a mean of the rows' population rates.

    The steps hold that mean from each time at which it changes, and its integral up to there.
    """

    steps: Steps

    @classmethod
    def of(cls, sample: Sample, lives: ExpectedHazard, group: IntArray, start: float) -> "Expected":
        """Ederer's second method: the mean rate of each group's rows at risk, after `start`."""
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

    @classmethod
    def of_cohort(cls, cohort: Cohort) -> "Expected":
        """The mean over potential follow-up, weighted by expected survival.

        That drifts as the frail die out, so the steps hold its exact averages between fine times.
        They include those at which rates change: all of a small cohort's, and any that many share.
        """
        lives, rows = cohort.lives, np.arange(len(cohort.exit))
        block, pieces, _ = next(
            lives.stretches(rows, np.full(len(rows), cohort.start), cohort.exit)
        )
        group, time = each_with(
            cohort.size, np.linspace(cohort.start, cohort.exit.max(), EVEN_TIMES)
        )
        group = np.append(group, cohort.group[block][pieces.rows])
        sums = WeightedSums(cohort, -1, group, np.append(time, pieces.exit / lives.years))
        runs = sums.runs
        width = runs.following(sums.time, -np.inf) - np.maximum(sums.time, cohort.start)
        rate = quotient(runs.following(-sums.growth, 0), width)
        columns = {"group": sums.group, "time": sums.time, "rate": rate}
        return cls(Steps(columns | {"cumhaz": runs.cumsum(-sums.growth)}, cohort.size))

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
    """Observed over expected survival, whose sampling error is that of the observed."""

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
        The Kaplan-Meier estimate, expected survival, and their ratio.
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

    _method = METHODS["ederer2"]

    def __init__(
        self, observed: Curves, expected: Expected, formula: str, notes: list[str], method: Method
    ) -> None:
        self._method = METHODS[method]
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
                title=f"{name} survival ({self._method}): {formula}",
                label=f"{name} survival",
                **common,
            )

        self.expected = curves("Expected", expected)
        self.relative = curves("Relative", Relative(shape, observed.record.errors, expected))

    @property
    def conf_type(self) -> ConfType:
        """The scale on which the confidence intervals are symmetric."""
        return self.observed.conf_type

    @property
    def alpha(self) -> float:
        """The confidence intervals have the level 1 - alpha."""
        return self.observed.alpha

    def summary_frame(self, times: ArrayLike | None = None) -> pd.DataFrame:
        """Tabulate observed, expected and relative survival.

        Parameters
        ----------
        times : float or list, optional
            When to read the curves; by default at each time of a death or a censoring.

        Returns
        -------
        DataFrame
            The grouping columns and `time, at_risk, events, observed, expected, relative, se,
            lower, upper`. The last three belong to `relative`.

        Examples
        --------
        >>> import survform as sf
        >>> melanoma = sf.datasets.load("melanoma")
        >>> rates = sf.RateTable({"age": [0, 60], "rate": [0.005, 0.04]}, clocks=["age"])
        >>> formula = "Surv(days / 365.25, dc != 2) ~ sex"
        >>> result = sf.survexp(formula, melanoma, rates=rates, rmap={"age": "age"})
        >>> result.summary_frame(5)[["sex", "observed", "expected", "relative"]].round(2)
           sex  observed  expected  relative
        0    1      0.79      0.92      0.86
        1    2      0.64      0.91      0.71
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
        self,
        ax: "Axes | None" = None,
        *,
        kind: Literal["survival", "relative"] = "survival",
        labels: LabelMap = None,
    ) -> "Axes":
        """Draw observed and expected survival, or relative survival.

        Parameters
        ----------
        ax : Axes, optional
            The axes to draw on. By default a new figure is made.
        kind : {"survival", "relative"}
            With "survival", the expected curves are dashed lines beside the observed ones.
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
        >>> sf.survexp(formula, melanoma, rates=rates, rmap={"age": "age"}).plot().get_ylabel()
        'Survival probability'
        """
        check_option("kind", kind, ("survival", "relative"))
        if kind == "relative":
            ax = self.relative.plot(ax, labels=labels)
            ax.axhline(1, color=GREY, linewidth=0.8, linestyle="--")
            return ax
        ax = self.observed.plot(ax, censor_marks=False, labels=labels)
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
        level = f"{100 * (1 - self.observed.alpha):g}% confidence intervals of relative survival."
        title = f"Expected and relative survival ({self._method}): {self._formula}"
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


def _potential(lives: ExpectedHazard, group: IntArray, start: float, method: Method) -> FloatArray:
    """Until when each row counts in the expected survival of Ederer's first method or Hakulinen's."""
    sample, times = lives.sample, lives.sample.times
    refuse_rows(
        times.start > start,
        sample.labels,
        f"method={method!r} follows one cohort from time {start:g}, but follow-up begins later",
        'Use method="ederer2", or netsurv(). If these rows continue others, give id=.',
    )
    last = pd.Series(times.exit).groupby(group).transform("max").to_numpy()
    if method == "ederer1":
        return last
    if "potential" in sample.extras:
        until = in_units(sample.extras["potential"], "potential", sample.design.days)
        message = "potential, the time at which follow-up would have ended, is before the exit"
        refuse_rows(until < times.exit * (1 - 1e-9), sample.labels, message)
    elif (dates := lives.dates) is not None:
        until = np.max(dates / lives.years + times.exit) - dates / lives.years
    else:
        raise SurvformError(
            'method="hakulinen" needs the time at which the follow-up of the dead would have ended, '
            "and the rate table has no calendar to find it from. Give it as potential=."
        )
    return np.where(times.event, np.clip(until, times.exit, last), times.exit)


@strict_keywords
def survexp(
    formula: str,
    data: Data,
    rates: RateTable,
    rmap: Mapping[str, Any],
    *,
    method: Method = "ederer2",
    potential: PerRow | None = None,
    weights: RowWeights | None = None,
    id: PerRow | None = None,
    survey: Survey | None = None,
    subset: PerRow | None = None,
    missing: str = "drop",
    start_time: float | None = None,
    conf_type: Literal["log", "plain"] = "log",
    alpha: float = 0.05,
    timefix: bool = True,
) -> SurvExp:
    """Expected survival at a population's rates, and relative survival.

    Parameters
    ----------
    formula : str
        As in `survfit`, with death from any cause as the event. If the response has plain
        numbers they must be years.
    data : DataFrame
    rates, rmap
        As in `smr`.
    method : {"ederer2", "ederer1", "hakulinen"}
        For how long each person's match in the population counts: while the person is at risk,
        for ever, or until the person was or would have been censored. For net survival use `netsurv`.
    potential : str or array, optional
        For "hakulinen", the time at which each death would have been censored: a number on the
        response's scale, or a duration. By default it is the last date in anyone's follow-up.
    weights, id, survey, subset, missing, start_time, alpha, timefix
        As in `survfit`.
    conf_type : {"log", "plain"}
        The scale on which the confidence intervals are symmetric.

    Returns
    -------
    SurvExp

    References
    ----------
    Ederer, F., Axtell, L. M. and Cutler, S. J. (1961). The relative survival rate: a statistical
    methodology. National Cancer Institute Monograph 6, 101-121.

    Hakulinen, T. (1982). Cancer survival corrected for heterogeneity in patient withdrawal.
    Biometrics 38, 933-942.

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
    options = row_options(locals())
    check_option("method", method, METHODS)
    columns = mapped_columns(rates, rmap, data)
    if potential is not None:
        if method != "hakulinen":
            raise SurvformError('potential= is used only by method="hakulinen".')
        columns["potential"] = str(potential) if np.isscalar(potential) else potential
    sample = prepare(formula, data, SURVEXP, columns=columns, **options)
    with collected_warnings() as messages:
        observed = kaplan_meier(sample, conf_type, alpha, start_time, None)
        sample, start, notes = reaching(sample, start_time)
    for message in dict.fromkeys(messages):
        warn(message)
    lives, times = ExpectedHazard(sample, rates), sample.times
    group, until = curve_groups(sample).codes, times.exit
    if method == "ederer2":
        expected = Expected.of(sample, lives, group, start)
    else:
        until = _potential(lives, group, start, method)
        spans = np.full(len(until), -np.inf), until
        expected = Expected.of_cohort(Cohort(lives, group, spans, start, origin=start))
    overrun = lives.overrun(np.arange(len(sample)), np.maximum(times.start, start), until)
    notes += report_overrun(rates, overrun)
    return SurvExp(observed, expected, sample.design.formula, notes, method)
