"""Each group's survival at some times, and its covariance (Koch, Tolley and Johnson, 1971)."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any, Literal

import numpy as np
import pandas as pd
from scipy import sparse

from survform.core.arrays import BoolArray, FloatArray, IntArray, sum_by
from survform.core.errors import SurvformError, check_option, check_size, listed
from survform.core.saving import saved
from survform.core.times import distinct, snap
from survform.curves.runs import quotient
from survform.formula.input.groups import with_levels
from survform.lifetables.gsk.covariance import block_diagonal
from survform.lifetables.gsk.responses import FEW_OUTCOMES, FEW_SUBJECTS, Responses, checked_add
from survform.lifetables.gsk.scales import SCALES
from survform.lifetables.tally import IntervalCounts

Variance = Literal["multinomial", "greenwood"]
FEW_ON_LOG_SCALE = 35
MOST_BIAS = 0.4  # standard errors, at which a 95% confidence interval covers 93%
LOG_BIAS = (
    "On the log scale their fitted survival is biased upwards, and its confidence intervals miss "
    'too often: use scale="cloglog".'
)
MERGE = "Merge groups (a number makes a group of each value unless it is cut)"


@saved
@dataclass(frozen=True)
class Settings:
    """Which functions of the life tables are modelled. `single`: `at` was not a list."""

    at: FloatArray
    single: bool
    scale: str
    variance: str
    add: float
    window: float | None = None

    @classmethod
    def checked(
        cls, at: Any, scale: str, variance: str, add: Any, window: Any = None
    ) -> "Settings":
        """From the user's options."""
        check_option("scale", scale, SCALES)
        check_option("variance", variance, ("multinomial", "greenwood"))
        try:
            times = np.array(at, ndmin=1)
        except ValueError:
            times = np.empty(0)
        usable = times.ndim == 1 and len(times) and times.dtype.kind in "iuf"
        if not usable or not np.isfinite(times).all() or len(set(times)) < len(times):
            raise SurvformError(
                "at= must be the time at which survival is modelled, such as at=5, or a list of "
                f"different ones, not {at!r:.80}."
            )
        if window is not None and not (isinstance(window, int | float | np.number) and window > 0):
            raise SurvformError(f"window={window!r} must be a length of time, such as window=3.")
        options = scale, variance, checked_add(add), None if window is None else float(window)
        return cls(np.sort(times).astype(float), not np.ndim(at), *options)


def log_survival(cells: FloatArray, variance: str) -> FloatArray:
    """log p and its variance, for intervals with the counts (alive, died, withdrawn).

    p = (alive + withdrawn / 2) / (alive + died + withdrawn / 2) does not change when the counts
    are scaled, so its multinomial variance is the sum of each count times its squared slope.
    """
    alive, died, withdrawn = cells.T
    surviving = alive + withdrawn / 2
    effective = surviving + died
    with np.errstate(divide="ignore", invalid="ignore"):
        greenwood = died / (surviving * effective)
        multinomial = (alive + withdrawn / 4) * greenwood**2 + died / effective**2
        log_p = np.log1p(-died / effective)
    return np.column_stack([log_p, greenwood if variance == "greenwood" else multinomial])


@saved
class SurvivalRates(Responses):
    """Survival of each group at each time, the times varying fastest.

    A period runs from one time of `at` to the next, and the first from the start of the tables.
    The start of a window ends a period too. Periods are independent, and log S is their sum, so
    the covariance at two times is the variance of the periods that they share.
    """

    def __init__(self, tally: IntervalCounts, settings: Settings, tolerance: float) -> None:
        self.tally, self.settings, self.tolerance = tally, settings, tolerance
        self.ends, covers = _periods_of_windows(tally, settings, tolerance)
        self.n_times = len(covers)
        shape = (len(tally.levels), len(self.ends))
        what = f"The covariance of {shape[0]:,} groups at {shape[1]:,} times"
        check_size(10 * shape[0] * shape[1] ** 2, what, "Use fewer groups or times.")
        if tally.rows is not None and (settings.add or settings.variance == "greenwood"):
            raise SurvformError(
                'add= and variance="greenwood" are for counts of patients, and do not go with the '
                "robust variance of survey= or sampling weights."
            )
        people = tally.of_people()
        cells, period, last = self._periods(people)
        deaths = sum_by(period, cells[:, 1], len(last)).reshape(shape)
        survivors = (cells[last] @ [1, 0, 0.5]).reshape(shape)
        degenerate = ((deaths == 0) | (survivors == 0)) & covers.any(axis=0)
        outcomes = np.minimum(deaths, survivors)
        if settings.window:  # which may hold a period without deaths
            outcomes = np.minimum(
                deaths @ covers.T, survivors[:, covers.cumsum(axis=1).argmax(axis=1)]
            )
        if not settings.add and not outcomes.all():
            self._refuse_degenerate(degenerate, survivors)
        degenerate &= bool(settings.add)
        cells[last[degenerate.ravel()], :2] += settings.add

        if people is not tally:
            cells, period, last = self._periods(tally)
        steps = sum_by(period, log_survival(cells, settings.variance), len(last))
        log_p, variance = np.where(covers.any(axis=0), steps.T.reshape(2, *shape), 0)
        log_s, scale = log_p @ covers.T, SCALES[settings.scale]
        slopes = scale.slope(log_s)[:, :, None] * covers
        blocks = (slopes * variance[:, None, :]) @ slopes.transpose(0, 2, 1)
        cov = block_diagonal(blocks) if tally.rows is None else self._robust_covariance(slopes)
        values, self.df_design = scale.value(log_s).ravel(), tally.df_design
        super().__init__(values, cov, self._labels(), settings.scale)
        self.subjects, total = float(people.sizes.sum()), float(deaths.sum())
        self.deaths = int(total) if total.is_integer() else total
        self._remark(degenerate, people.sizes, outcomes)

    def _robust_covariance(self, by_period: FloatArray) -> sparse.csr_array:
        """From that of each interval's q, whose log(1 - q) add up to their period's log p."""
        counts, groups = self.tally.counts, len(by_period)
        effective = counts.at_risk - counts.withdrawn / 2
        by_q = -quotient(effective, effective - counts.died).reshape(groups, 1, -1)
        period = np.searchsorted(self.ends, counts.end[: by_q.shape[2]])
        slopes = block_diagonal(by_period @ (period == np.arange(len(self.ends))[:, None]) * by_q)
        return sparse.csr_array(slopes @ self.tally.risk_covariance() @ slopes.T)

    def _periods(self, tally: IntervalCounts) -> tuple[FloatArray, IntArray, IntArray]:
        """The counts of the intervals in use, the period of each, and the last of each period.

        A period after a group's last death is given one interval with no one in it.
        """
        counts, size = tally.counts, len(self.ends)
        rows = np.flatnonzero((counts.at_risk > 0) & (counts.end <= self.ends[-1]))
        group, end = tally.group[rows], counts.end[rows]
        cells = np.column_stack([tally.alive, counts.died, counts.withdrawn])[rows]
        known_until = np.full(len(tally.levels), -np.inf)
        np.maximum.at(known_until, group, np.where(cells[:, 0] + cells[:, 2] > 0, end, np.inf))
        if len(lost := np.flatnonzero(known_until < self.ends[-1])):
            raise SurvformError(
                f"No one is followed into the last interval before {self.ends[-1]:g} in the group "
                f"{self._named(lost)}, so its survival is unknown. {MERGE}, choose an earlier "
                "at=, or leave the group out with subset=."
            )
        period = group * size + np.searchsorted(self.ends, end)
        empty = np.flatnonzero(np.bincount(period, minlength=len(known_until) * size) == 0)
        period, cells = np.append(period, empty), np.vstack([cells, np.zeros((len(empty), 3))])
        last = np.zeros(len(known_until) * size, dtype=np.intp)
        np.maximum.at(last, period, np.arange(len(period)))
        return cells, period, last

    def _named(self, groups: IntArray) -> str:
        return listed(self.tally.labels(groups))

    def _refuse_degenerate(self, bad: BoolArray, survivors: FloatArray) -> None:
        group, k = np.argwhere(bad)[0]
        start = self.ends[k - 1] if k else self.tally.counts.start[0]
        problem = f"no deaths in [{start:g}, {self.ends[k]:g})"
        if survivors[group, k] == 0:
            problem = f"no survivors at {self.ends[k]:g}"
        others = np.flatnonzero(bad.any(axis=1))[1:]
        also = f" No deaths or no survivors also in {self._named(others)}." if len(others) else ""
        raise SurvformError(
            f"The group {self._named(np.array([group]))} has {problem}, so the covariance is "
            f"singular.{also} {MERGE}, choose another at=, or ask for a correction: add=0.5 gives "
            "such a group half a death and half a survivor."
        )

    def _remark(self, corrected: BoolArray, sizes: FloatArray, outcomes: FloatArray) -> None:
        tally, names = self.tally, listed(self.tally.levels.columns, 20, quote=False)
        if names:
            self.notes.append(f"The groups are formed by {names}.")
        if window := self.settings.window:
            self.notes.append(
                f"Survival is from {window:g} before each time, among those alive then."
            )
        self.notes += tally.notes
        if len(groups := np.flatnonzero(corrected.any(axis=1))):
            self.notes.append(
                f"{self.settings.add:g} was added to the deaths and to the survivors of "
                f"{len(groups)} of the groups, which lacked one or the other: {self._named(groups)}."
            )
        logged = self.scale == "log"
        few = FEW_ON_LOG_SCALE if logged else FEW_SUBJECTS
        small = (sizes < few) | (outcomes < FEW_OUTCOMES).any(axis=1)
        if len(groups := np.flatnonzero(small)):
            when = " between two times" if self.n_times > 1 else ""
            self.warnings.append(
                f"Small groups ({len(groups)} of {len(small)}), with fewer than {few} "
                f"patients, or {FEW_OUTCOMES} deaths{when}, or {FEW_OUTCOMES} survivors: "
                f"{self._named(groups)}. The tests and confidence intervals are approximations "
                "for large groups." + f" {LOG_BIAS}" * logged
            )

    def design_warnings(self, n_params: int) -> list[str]:
        """On the log scale a group that happens to do well also gets more weight.

        That adds (1 - leverage) / (1 - S) - 1/2 to each group's score, so the bias of a typical
        fitted value, in standard errors, grows with the number of groups for each parameter.
        """
        if self.scale != "log" or self.warnings:
            return self.warnings
        last = slice(self.n_times - 1, None, self.n_times)
        risk, weight = -np.expm1(self.values[last]), 1 / self.cov.diagonal()[last]
        leverage = n_params / len(self.values)
        bias = np.sum((1 - leverage) / risk - 0.5) / np.sqrt(leverage * len(risk) * weight.sum())
        many = f"The {len(risk):,} groups are small for their number. {LOG_BIAS}"
        return [many] if bias > MOST_BIAS else []

    def _labels(self) -> pd.Index:
        keys = self.table({})
        return as_index(keys.iloc[:, :-1] if self.settings.single and keys.shape[1] > 1 else keys)

    def table(self, columns: dict[str, FloatArray]) -> pd.DataFrame:
        levels, at = self.tally.levels, self.settings.at
        group = np.arange(len(levels)).repeat(len(at))
        return with_levels(levels, group, {"time": np.tile(at, len(levels))} | columns)

    def facts(self) -> dict[str, str]:
        settings = self.settings
        variance = "Greenwood" if settings.variance == "greenwood" else "multinomial"
        return {
            "Variance": variance if self.tally.rows is None else "robust",
            "Patients": f"{self.subjects:.10g}",
            "Deaths": f"{self.deaths:.10g}",
            "Groups": f"{len(self.tally.levels)}",
            "Survival at": listed((f"{time:g}" for time in settings.at), 4, quote=False),
            "Scale": SCALES[settings.scale].label,
        }

    def why_singular(self, functions: IntArray) -> str:
        if self.df_design is not None and self.df_design < len(functions):
            return (
                f"survey= has {self.df_design} degrees of freedom, too few for the covariance of "
                f"{len(functions)} survival rates. Use fewer groups or times."
            )
        return (
            f"The group {self._named(np.unique(functions // self.n_times))} has next to no deaths "
            "between two times, so the covariance is singular. Choose times further apart."
        )

    def resampled(self, rng: np.random.Generator) -> Callable[[], Responses]:
        return partial(SurvivalRates, self.tally.resampled(rng), self.settings, self.tolerance)


def as_index(keys: pd.DataFrame) -> pd.Index:
    """Labels with a level for each column."""
    if keys.shape[1] > 1:
        return pd.MultiIndex.from_frame(keys)
    return pd.Index(keys.iloc[:, 0]) if keys.shape[1] else keys.index


def _periods_of_windows(
    tally: IntervalCounts, settings: Settings, tolerance: float
) -> tuple[FloatArray, BoolArray]:
    """The end of each period, and which periods make up the survival at each time."""
    at = _matching_breaks(tally, settings.at, tolerance)
    starts = np.full(len(at), origin := tally.counts.start[0])
    if settings.window:
        breaks = distinct(tally.counts.start)[0]
        starts = snap(at - settings.window, breaks, tolerance + 1e-12 * settings.window)
        if (odd := ~np.isin(starts, breaks)).any():
            raise SurvformError(
                f"With window={settings.window:g}, the window that ends at {at[odd][0]:g} starts at "
                f"{starts[odd][0]:g}, which is not a break: {listed(breaks, 25)}."
            )
    ends = _matching_breaks(tally, np.union1d(at, starts[starts > origin]), tolerance)
    return ends, (starts[:, None] < ends) & (ends <= at[:, None])


def _matching_breaks(tally: IntervalCounts, at: FloatArray, tolerance: float) -> FloatArray:
    """The breaks that the times stand for. All tables must start together and break there."""
    counts = tally.counts
    if uneven := tally.uneven_start():
        raise SurvformError(f"Survival must be counted from the same time. {uneven}")
    breaks = distinct(counts.end[np.isfinite(counts.end)])[0]
    ends = snap(at, breaks, tolerance)
    if len(odd := at[~np.isin(ends, breaks) | (np.diff(ends, prepend=-np.inf) == 0)]):
        raise SurvformError(
            f"at={odd[0]:g} must be one of the breaks that end an interval: "
            f"{listed((f'{end:g}' for end in breaks), 25, quote=False) or 'there is none'}."
        )
    following = np.append(ends, np.inf)[np.searchsorted(ends, counts.start, "right")]
    if len(rows := np.flatnonzero(following < counts.end)):
        row = rows[0]
        raise SurvformError(
            f"at={following[row]:g} must be one of the breaks of every group, but lies inside the "
            f"interval [{counts.start[row]:g}, {counts.end[row]:g}) of the group "
            f"{listed(tally.labels(tally.group[rows[:1]]))}."
        )
    return ends
