"""What a model gives the prediction layer: its cumulative hazard for given rows, with derivatives.

A `Hazard` holds the estimates and no rows. It turns new data into `Paths`, and those into
`Subjects`, whose time is cut into pieces of constant covariates. A subject's cumulative hazard is
what it had gained before the piece that holds the time, plus what it gains within that piece.
"""

from abc import ABC, abstractmethod
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from survform.core.arrays import BoolArray, FloatArray, IntArray
from survform.core.errors import SurvformError, warn
from survform.core.linalg import row_variances
from survform.core.times import count_passed
from survform.curves.runs import Runs
from survform.formula.evaluation.design import Design
from survform.formula.input.source import Source
from survform.formula.prepare import apply_design
from survform.prediction.paths import Episodes, Paths, Spans, rounded_up

FOREVER = 1e100  # stands in for an infinite time, at which formulas give 0 times infinity


class Term(NamedTuple):
    """A part of a gradient: slope[i, t] * matrix[row[i, t]], in some columns."""

    slope: Any
    matrix: Any  # dense or sparse
    row: IntArray  # (subjects, times), or (subjects, 1) if it is the same at all times
    columns: slice = slice(None)


class Values(NamedTuple):
    """A quantity for some subjects at some times, with its gradient in factors.

    `noise` is the variance that a baseline's steps add, apart from that of the parameters.
    """

    value: FloatArray
    terms: list[Term]
    noise: Any = 0.0

    def gradient(self, size: int) -> FloatArray:
        """The derivatives by the parameters, of shape (subjects, times, size)."""
        gradient = np.zeros((*self.value.shape, size))
        for slope, matrix, row, columns in self.terms:
            x = matrix[row.ravel()]
            x = (x.toarray() if sparse.issparse(x) else x).reshape(*row.shape, matrix.shape[1])
            gradient[..., columns] += np.asarray(slope)[..., None] * x
        return gradient

    def se(self, cov: FloatArray) -> FloatArray:
        """The standard errors, by the delta method."""
        return np.sqrt(row_variances(self.gradient(len(cov)), cov, self.noise))

    def total_gradient(self, weights: FloatArray, size: int) -> FloatArray:
        """The weighted sum of the gradients over the subjects, of shape (times, size)."""
        n, width = weights.shape
        total = np.zeros((width, size))
        for slope, matrix, row, columns in self.terms:
            factor = weights * slope
            factor[~np.isfinite(factor)] = 0  # an overflow, where survival is 0
            if row.shape[1] == 1:
                x = matrix[row[:, 0]]
                x = x if sparse.issparse(x) else np.where(np.isfinite(x), x, 0)
                total[:, columns] += factor.T @ x
                continue
            places = (factor.T.ravel(), row.T.ravel(), np.arange(width + 1) * n)
            # Without a copy, dropping the zeros would shift `row`, which other terms share.
            summing = sparse.csr_array(places, shape=(width, matrix.shape[0]), copy=True)
            summing.eliminate_zeros()
            part = summing @ matrix
            total[:, columns] += part.toarray() if sparse.issparse(part) else part
        return total


@dataclass(frozen=True)
class Subjects(ABC):
    """Subjects under a fitted model. Times come as a row for each subject, or one row for all.

    Attributes
    ----------
    subject : int array (pieces,)
        Ascending; a subject's pieces are in order of time.
    end : array (subjects,)
        As in `Paths`.
    cov : array
        The covariance of the parameters that the gradients are in.
    """

    subject: IntArray
    end: FloatArray
    cov: FloatArray

    def __len__(self) -> int:
        return len(self.end)

    @cached_property
    def runs(self) -> Runs:
        """The pieces of each subject."""
        return Runs(self.subject, len(self))

    @abstractmethod
    def cumhaz(self, who: IntArray, times: FloatArray, errors: bool) -> Values:
        """The cumulative hazards, with their gradients if `errors`. Past `end` they mean nothing."""

    def steps(self) -> tuple[IntArray, FloatArray] | None:
        """The subject and the time of every jump, if the hazard is one of jumps."""
        return None

    def shared_noise(self, first: int, second: int) -> tuple[FloatArray, FloatArray]:
        """When two subjects take the same step of a baseline, and the covariance that it adds."""
        return np.empty(0), np.empty(0)

    def known(self, who: IntArray, times: FloatArray) -> BoolArray:
        """Which times are within the reach of each subject's prediction."""
        return times <= rounded_up(self.end[who, None])

    def piece(self, who: IntArray, times: FloatArray, opens: FloatArray) -> IntArray:
        """Each subject's last piece that `opens` at or before each time; or else its first.

        A subject without pieces gets the number of pieces, so arrays are read `padded`.
        """
        first, stop = self.runs.starts[who, None], self.runs.stops[who, None]
        if (stop - first <= 1).all():
            passed: Any = 1
        elif len(times) == 1 < len(who) and (np.diff(who) == 1).all():
            own = slice(first[0, 0], stop[-1, 0])  # all share the times, so nothing is searched
            passed = count_passed(self.subject[own] - who[0], opens[own], len(who), times[0])
        else:
            who, times = np.broadcast_arrays(who[:, None], np.nextafter(times, np.inf))
            passed = self.runs.search(opens, who, times) - first
        return np.where(first < stop, first + np.maximum(passed - 1, 0), len(self.subject))

    def before(self, gains: FloatArray) -> FloatArray:
        """For each piece, the sum of the gains of the subject's earlier pieces."""
        if (self.runs.stops - self.runs.starts <= 1).all():
            return np.zeros(gains.shape)
        return self.runs.previous(self.runs.cumsum(gains), 0)


def padded(values: Any, fill: Any = 0) -> Any:
    """The values of the pieces, and one more for the subjects who have none."""
    if sparse.issparse(values):
        return sparse.csr_array(sparse.vstack([values, sparse.csr_array((1, values.shape[1]))]))
    return np.concatenate([values, np.full((1, *values.shape[1:]), fill, dtype=values.dtype)])


@dataclass(frozen=True)
class Hazard(ABC):
    """A fitted hazard.

    Attributes
    ----------
    design : Design
        That which new rows are read with.
    cov : array
        The covariance of the parameters.
    start : float
        Where curves start by default.
    last : float
        The end of follow-up, up to which curves are listed and drawn.
    end : float
        Where curves end.
    """

    design: Design
    cov: FloatArray
    start: float
    last: float
    end: float

    @property
    def jumps(self) -> FloatArray | None:
        """The times at which the cumulative hazard jumps; None if it is continuous."""
        return None

    @abstractmethod
    def subjects(self, paths: Paths) -> Subjects:
        """The subjects who follow these paths."""

    def pieces(self, paths: Paths) -> float:
        """About how many pieces a subject has."""
        return len(paths.subject) / max(len(paths), 1) + 1

    def blocks(self, paths: Paths, width: float, errors: bool) -> Iterator[tuple[slice, Subjects]]:
        """The subjects in blocks that have room for `width` numbers each."""
        size = len(self.cov) if errors else len(self.design.coding.columns)
        for block, part in paths.blocks(width + self.pieces(paths) * (size + 1)):
            yield block, self.subjects(part)

    def starts(self, times: FloatArray) -> FloatArray:
        """The times that the user gave as start_time=, if curves can start there."""
        if times.min() < 0:
            raise SurvformError(f"start_time={times.min():g} must be 0 or later.")
        if times.max() >= self.end:
            raise SurvformError(
                f"start_time={times.max():g} is not before the last follow-up, {self.end:g}."
            )
        return times

    def episodes(self, newdata: Any, strata: bool, spans: Spans | None) -> Episodes:
        """New rows through all time, cut where after() or tcut() changes."""
        sample = apply_design(self.design, newdata, strata=strata, until=FOREVER)
        exit = np.where(sample.times.exit < FOREVER, sample.times.exit, np.inf)
        return within(Episodes(sample, sample.rows, sample.times.start, exit), spans)

    def paths(
        self,
        newdata: Any,
        start: FloatArray | None = None,
        spans: Spans | None = None,
        strata: IntArray | None = None,
    ) -> Paths:
        """Each row of new data as a subject, or with `spans` the rows of each path.

        `start` is one time, or one for each subject; `strata` stands in for the rows' own.
        """
        size = len(Source(newdata, "Prediction") if spans is None else spans.names)
        begin = np.broadcast_to(self.start if start is None else self.starts(start), size)
        episodes = self.episodes(newdata, strata is None, spans)
        sample, subject = episodes.sample, episodes.row
        complete = np.zeros(size, dtype=bool)
        if spans is None:
            complete[self.complete(episodes)] = True
        else:
            self.check_gaps(spans)
            subject, begin = spans.subject[subject], np.maximum(begin, spans.begin)
            complete[subject] = True
        if strata is not None:
            stratum = strata[episodes.row]
        else:
            stratum = np.zeros_like(subject) if sample.strata is None else sample.strata.codes
        return Paths.of(self.observed(episodes, stratum), subject, stratum, begin, complete)

    def complete(self, episodes: Episodes) -> IntArray:
        """The rows of the new data that have no missing value."""
        return episodes.sample.positions

    def observed(self, episodes: Episodes, stratum: IntArray) -> Episodes:
        """The episodes, ending where their stratum's hazard is last known."""
        return episodes

    def check_gaps(self, spans: Spans) -> None:
        """Say that a path's rows leave a gap."""
        if len(spans.broken):
            warn(f"{spans.complaint(spans.broken)} The curve ends at the gap.")


def within(episodes: Episodes, spans: Spans | None) -> Episodes:
    """The part of each episode in which its row of a path holds."""
    if spans is None:
        return episodes
    entry = np.maximum(episodes.entry, spans.entry[episodes.row])
    exit = np.minimum(episodes.exit, spans.exit[episodes.row])
    return episodes._replace(entry=entry, exit=exit).take(entry < exit)
