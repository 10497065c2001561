"""A fit beside what was observed: the Kaplan-Meier curve, or the counts of a life table."""

from dataclasses import dataclass
from typing import Any, Self

import numpy as np
import pandas as pd
from scipy import special

from survform.core.arrays import FloatArray, row_blocks
from survform.core.display import ChiSquareTest
from survform.core.errors import SurvformError, called_function
from survform.curves.estimators.survfit import survfit
from survform.formula.input.groups import Groups, with_levels
from survform.formula.sample.sample import Sample
from survform.parametric.distributions.base import Distribution
from survform.parametric.followup import FollowUp, cumhaz_at
from survform.parametric.layout import Covariates
from survform.parametric.record import ParametricFit
from survform.prediction.population import model_inputs

MOST_TIMES = 300  # at which a fitted curve is computed; it is interpolated between them


def nonparametric(follow: FollowUp, exact: bool) -> pd.DataFrame:
    """The table of Kaplan and Meier's estimate if times are `exact`, and else of Turnbull's."""
    if follow.origin < 0:  # the estimates need positive times, and depend only on their order
        shift = 2 * np.abs(follow.finite_times).max()
        table = nonparametric(follow.shifted(shift), exact)
        return table.assign(time=table["time"] - shift)
    data: dict[str, Any] = {
        "left": follow.left,
        "right": follow.right,
        "time": follow.last,
        "event": follow.event,
    }
    response = "time, event" if exact else 'left, right, type="interval2"'
    if follow.delayed:
        data["entry"], response = follow.entry, f"{response}, entry=entry"
    return survfit(
        f"Surv({response}) ~ 1", data, weights=follow.weights, robust=False
    ).summary_frame()


@dataclass(frozen=True)
class FittedRows:
    """The follow-up of a fit's rows, with a column of `predictors` for each."""

    family: Distribution
    follow: FollowUp
    predictors: FloatArray
    kind: str  # of response

    @classmethod
    def of(cls, fit: ParametricFit) -> Self:
        """All the rows of a fit."""
        sample, layout = fit.model.sample, fit.model.layout
        follow = FollowUp.of(sample)
        predictors = np.broadcast_arrays(*layout.predictors(fit.params, Covariates.of(sample), 0))
        kind = sample.design.response.kind
        return cls(layout.family, follow, np.array(predictors)[:, follow.source], kind)

    def take(self, rows: Any) -> "FittedRows":
        """Some of the rows."""
        return FittedRows(self.family, self.follow.take(rows), self.predictors[:, rows], self.kind)

    @property
    def start(self) -> float:
        """The first entry; on the whole line without any, the first time."""
        if self.follow.origin < 0:
            return float(self.follow.finite_times.min())
        return 0.0 if self.follow.entry is None else float(self.follow.entry.min())

    def observed(self) -> pd.DataFrame:
        """The estimate that assumes no distribution. A life table's deaths fall at the intervals' ends."""
        return nonparametric(self.follow, exact=self.kind != "interval")

    @np.errstate(all="ignore")
    def fitted(self, times: FloatArray) -> FloatArray:
        """What that estimate should be under the model, at rising times after the first entry."""
        if self.follow.delayed:
            return self._among_those_at_risk(times)
        frame = pd.DataFrame(self.predictors.T).assign(weight=self.follow.counted)
        distinct = frame.groupby(list(frame)[:-1], sort=False).sum().reset_index().to_numpy().T
        total = np.zeros(len(times))
        for rows in row_blocks(distinct.shape[1], len(times)):
            *predictors, weights = distinct[:, rows, None]
            total += weights[:, 0] @ np.exp(-cumhaz_at(self.family, times, predictors))
        return total / distinct[-1].sum()

    def _among_those_at_risk(self, times: FloatArray) -> FloatArray:
        """The product of the mean chances of living through each step, as a product limit has it."""
        follow, edges = self.follow, np.append(self.start, times)
        assert follow.entry is not None
        exit, weights = follow.middle if self.kind == "interval" else follow.last, follow.counted
        living, present = np.zeros((2, len(times)))
        for rows in row_blocks(len(exit), len(times)):
            stay = np.diff(np.clip(edges, follow.entry[rows, None], exit[rows, None]), axis=1)
            steps = np.diff(cumhaz_at(self.family, edges, self.predictors[:, rows, None]), axis=1)
            living += weights[rows] @ np.where(stay > 0, stay * np.exp(-steps), 0)
            present += weights[rows] @ stay
        return np.cumprod(np.where(present > 0, living / present, 1.0), dtype=float)

    def root_squared_gap(self) -> float:
        """The root of the sum of squared distances between the two, at a life table's breaks."""
        table = self.observed()
        gaps = self.fitted(table["time"].to_numpy()) - table["survival"].to_numpy()
        return float(np.sqrt(np.nansum(gaps**2)))

    def largest_gap(self) -> float:
        """The largest distance between the two, wherever the observed curve is determined.

        Beyond the last event it rests on a few subjects, or none, and would decide the gap alone.
        """
        table = self.observed()
        table = table[table["time"] <= self.follow.right[self.follow.event].max()]
        time, observed = table["time"].to_numpy(), table["survival"].to_numpy()
        grid = time[np.unique(np.linspace(0, len(time) - 1, MOST_TIMES).round().astype(int))]
        fitted = np.interp(time, grid, self.fitted(grid))
        gaps = np.abs(fitted - observed)
        if self.kind in ("right", "counting"):  # just before a step, too
            gaps = np.maximum(gaps, np.abs(fitted - np.append(1, observed[:-1])))
        return float(np.nanmax(gaps))


def covariate_groups(sample: Sample, names: list[str] | None = None) -> Groups:
    """The combinations of some columns of the model; by default of all that it predicts from."""
    columns = sample.frame.columns
    names = [n for n in model_inputs(sample.design) if n in columns] if names is None else names
    rows = slice(None) if sample.owner is None else sample.owner
    return Groups.of({name: columns[name][rows] for name in names}, len(sample))


def _cells(fit: ParametricFit) -> tuple[pd.DataFrame, pd.DataFrame]:
    """The life table pooled over rows with the same covariates and interval, and those covariates."""
    sample, layout = fit.model.sample, fit.model.layout
    if not fit.model.grouped:
        raise SurvformError(
            f"{called_function()} needs a Grouped() response, not {sample.design.response.label}. "
            'Subjects are compared with a fit by goodness_of_fit(method="koziol-green"), and by '
            'plot(kind="survival").'
        )
    counts, groups = sample.counts, covariate_groups(sample)
    predictors = layout.predictors(fit.params, Covariates.of(sample), 0)
    before, after = (
        cumhaz_at(layout.family, time, predictors)
        for time in (counts.start, np.where(counts.end < np.inf, counts.end, counts.start))
    )
    effective = counts.at_risk - counts.withdrawn / 2
    sums = {"at_risk": counts.at_risk, "effective": effective, "observed": counts.died}
    cells = pd.DataFrame(sums | {"given": -effective * np.expm1(before - after)})
    cells = cells.mul(1 if sample.weights is None else sample.weights, axis=0)
    cells = cells.assign(group=groups.codes, start=counts.start, end=counts.end)
    cells = cells[(cells["end"] < np.inf) & (cells["effective"] > 0)]
    return cells.groupby(["group", "start", "end"]).sum().reset_index(), groups.levels


@np.errstate(all="ignore")
def expected_counts(fit: ParametricFit) -> pd.DataFrame:
    """The body of `SurvRegResults.expected_counts`."""
    cells, levels = _cells(fit)
    # The model would have left more or fewer at risk than there were, by this factor an interval.
    drift = (cells["effective"] - cells["given"]) / (cells["effective"] - cells["observed"])
    follows = (cells["group"].diff() == 0) & (cells["start"] == cells["end"].shift())
    follows &= np.isfinite(drift.shift())
    factor = drift.shift().where(follows, 1).groupby((~follows).cumsum()).cumprod()
    columns = {name: cells[name] for name in ("start", "end", "at_risk", "observed")}
    columns |= {"expected": cells["given"] * factor, "conditional": cells["given"]}
    return with_levels(levels, cells["group"].to_numpy(), columns)


@np.errstate(all="ignore")
def lack_of_fit(fit: ParametricFit) -> ChiSquareTest:
    """The body of `SurvRegResults.goodness_of_fit`."""
    cells = _cells(fit)[0]
    fit.require_likelihood("goodness_of_fit()")
    size, died, expected = (cells[name].to_numpy() for name in ("effective", "observed", "given"))
    terms = special.rel_entr(died, expected) + special.rel_entr(size - died, size - expected)
    return ChiSquareTest(
        max(2 * float(terms.sum()), 0), max(len(cells) - len(fit.params), 0), "Lack of fit"
    )
