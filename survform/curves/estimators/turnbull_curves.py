"""Turnbull's estimates of each group, as curves."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import linalg, sparse

from survform.core.arrays import FloatArray, IntArray
from survform.core.errors import SurvformError, warn
from survform.core.saving import saved, saved_as
from survform.curves.confidence_intervals import ConfType
from survform.curves.estimators.turnbull import MOST_JUMPS, Turnbull, check_steps, turnbull
from survform.curves.groups import group_labels
from survform.curves.reading import described
from survform.curves.results import Curves
from survform.curves.shapes import Shape
from survform.curves.steps import Steps
from survform.curves.uncertainty import CurveErrors
from survform.formula.evaluation.response import Intervals
from survform.formula.sample.sample import Sample
from survform.inference.variance import Variance, robust_note


@saved
class Unrelated(CurveErrors):
    """Turnbull's curves, of which we know only that the groups are independent."""

    def covariance(self, first: int, second: int, times: FloatArray) -> FloatArray:
        return np.zeros(len(times))

    def area_covariance(
        self, shape: Shape, first: IntArray, second: IntArray, tau: float
    ) -> FloatArray:
        raise SurvformError(
            "rmst() and compare_rmst() are not defined for Turnbull's estimate, which does not say "
            "where in an interval the curve falls. Fit survreg() and use the curves of that model."
        )


@saved_as("RelatedTurnbull")
@dataclass(frozen=True)
class Related(Unrelated):
    """Turnbull's curves with a robust variance: `cov` is that of survival in the rows of `steps`."""

    steps: Steps
    cov: FloatArray

    def covariance(self, first: int, second: int, times: FloatArray) -> FloatArray:
        a, b = (self.steps.rows_at(np.full(len(times), k), times) for k in (first, second))
        return np.where((a < 0) | (b < 0), 0, self.cov[a, b])


def turnbull_curves(
    sample: Sample, conf_type: ConfType, alpha: float, start_time: float | None, robust: bool
) -> Curves:
    """The curves of an interval-censored sample."""
    if start_time is not None:
        raise SurvformError(
            "start_time is not supported with interval censoring, where it is not always known "
            "who reached that time."
        )
    groups = sample.groups(strata=True)
    weights = sample.row_weights
    members = np.split(np.argsort(groups.codes), np.cumsum(np.bincount(groups.codes))[:-1])
    tables, estimates = [], []
    for code, (label, rows) in enumerate(zip(group_labels(groups.levels), members, strict=True)):
        own = sample.intervals.take(rows)
        estimate = turnbull(own.entry, own.left, own.right, weights[rows], robust)
        estimates.append(estimate)
        _warn(
            estimate,
            own,
            f"Turnbull's estimate for {label}" if len(groups) > 1 else "Turnbull's estimate",
        )
        tables.append(_table(estimate, own, code))
    notes = [
        f"{weights.sum():,.12g} subjects, {weights @ sample.intervals.events:,.12g} with an event.",
        "Each fall is shown at the end of the interval (earliest, time] in which it happens.",
        *sample.omitted.notes,
    ]
    table = {name: np.concatenate([table[name] for table in tables]) for name in tables[0]}
    errors = Unrelated()
    if robust:
        sizes = [len(own["time"]) for own in tables]
        cov = _covariance(estimates, sizes, Variance.of(sample).take(np.concatenate(members)))
        table["se"] = np.where(np.isnan(table["se"]), np.nan, np.sqrt(np.maximum(np.diag(cov), 0)))
        errors = Related(Steps(dict(table), len(groups)), cov)
        notes = [
            robust_note(sample, groups),
            *notes,
            *["The numbers are weighted."] * sample.weighted,
        ]
    entry = sample.intervals.entry
    return Curves(
        table,
        groups.levels,
        errors=errors,
        start=0.0 if entry is None else entry.min(),
        conf_type=conf_type,
        alpha=alpha,
        **described(sample, "Turnbull's estimate", notes),
    )


def _covariance(estimates: list[Turnbull], sizes: list[int], variance: Variance) -> FloatArray:
    """That of survival in all the rows of the groups' tables. A last row repeats the last fall."""
    check_steps(sum(sizes))
    scores = sparse.csr_array(sparse.block_diag([estimate.scores for estimate in estimates]))
    blocks = (
        np.pad(e.slopes, ((1, 0), (0, 0)))[np.minimum(np.arange(size) + 1, len(e.slopes))]
        for e, size in zip(estimates, sizes, strict=True)
    )
    slopes = linalg.block_diag(*blocks)
    return slopes @ variance.covariance(scores) @ slopes.T


def _table(estimate: Turnbull, own: Intervals, code: int) -> dict[str, Any]:
    """A row for each fall, and one for the last time at which anyone was seen alive."""
    table = {"time": estimate.right, "earliest": estimate.left, "events": estimate.events}
    table |= {"survival": estimate.survival, "se": estimate.se}
    end = own.left.max()
    if not len(estimate.right) or (end > estimate.right[-1] and estimate.survival[-1] > 0):
        last = {"time": end, "earliest": np.nan, "events": 0}
        last |= {
            "survival": np.append(1, estimate.survival)[-1],
            "se": np.append(0, estimate.se)[-1],
        }
        table = {name: np.append(values, last[name]) for name, values in table.items()}
    return table | {"group": np.full(len(table["time"]), code)}  # type: ignore[dict-item]


def _warn(estimate: Turnbull, own: Intervals, name: str) -> None:
    if not estimate.converged:
        warn(f"{name} did not converge, so it is not the maximum of the likelihood.")
    if not len(estimate.right):
        return
    if (
        own.entry is not None
        and estimate.survival[-1] == 0
        and own.entry.max() >= estimate.right[-1]
    ):
        warn(
            f"{name} falls to 0 at time {estimate.right[-1]:g}, which nobody at risk is known to "
            "outlive, although others enter later. Use subset= to leave out the earliest entrants."
        )
    unknown = np.isnan(estimate.se) & (estimate.survival > 0)
    if unknown.any() and len(unknown) > MOST_JUMPS:
        warn(
            f"{name} has over {MOST_JUMPS:,} steps, too many for standard errors. Round the times."
        )
    elif unknown.any():
        warn(
            f"{name} is not unique at time {estimate.right[unknown][0]:g}: with these entry times, "
            "other values fit as well. Such steps have no standard error."
        )
