"""The Poisson log-likelihood of events in exposure: person-time, expected events or an offset."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import special

from survform.core.arrays import FloatArray, sum_by, weighted_gram
from survform.core.errors import SurvformError
from survform.core.linalg import row_variances
from survform.core.newton import Evaluation, total
from survform.core.parallel.partitions import add
from survform.core.saving import saved_as
from survform.formula.evaluation.response import Outcome
from survform.formula.evaluation.surv import refuse_rows
from survform.formula.input.columns import MAX_CODES, is_factor
from survform.formula.sample.sample import Sample
from survform.mortality.expected_hazard import ExpectedHazard
from survform.mortality.rate_table import RateTable
from survform.rates.cells import Matrix, Pooling, covariates, distinct_rows

EXPECTED = "expected"  # among a sample's extras
LARGEST_TABLE = 2**21  # numbers that a partition sends to the client


class Cells(NamedTuple):
    """Weighted events and exposure for each row of a design, and the likelihood's constant."""

    x: Matrix
    events: FloatArray
    exposure: FloatArray
    constant: float


@saved_as("PoissonTotals")
class Totals(NamedTuple):
    """What a first look at the rows finds."""

    events: float
    size: float  # person-time or expected events
    exposure: float
    fractions: int  # counts that are not whole numbers
    overrun: FloatArray


@saved_as("PoissonLikelihood")
@dataclass(frozen=True)
class Likelihood:
    """How the rows of a sample, or of one partition, enter the likelihood."""

    rates: RateTable | None
    shift: FloatArray

    def size(self, sample: Sample) -> FloatArray:
        """Each row's person-time or expected events; 1 for a count."""
        if isinstance(sample.response, Outcome):
            return np.ones(len(sample))
        if self.rates is None:
            return sample.times.exit - sample.times.start
        return with_expected(sample, self.rates).extras[EXPECTED]

    def exposure(self, sample: Sample) -> FloatArray:
        """What multiplies exp(x'b) in each row's mean."""
        size = self.size(sample)
        if sample.offset is None:
            return size
        advice = "An offset is on the log scale, as in offset(log(pyears))."
        refuse_rows(np.abs(sample.offset) > 600, sample.labels, "The offset is too large", advice)
        return size * np.exp(sample.offset)

    def totals(self, sample: Sample) -> Totals:
        """Check the rows and sum them."""
        events, weights, overrun = sample.response.events, sample.row_weights, np.zeros(0)
        label = sample.design.response.label
        refuse_rows(events < 0, sample.labels, f"The count {label} is negative")
        if self.rates is not None:
            sample = with_expected(sample, self.rates)
            overrun = ExpectedHazard(sample, self.rates).overrun(*_spans(sample))
        fractions = np.count_nonzero(events % 1) if isinstance(sample.response, Outcome) else 0
        sums = [float(weights @ v) for v in (events, self.size(sample), self.exposure(sample))]
        return Totals(sums[0], sums[1], sums[2], int(fractions), overrun)

    def cells(self, sample: Sample, always: bool = False) -> Cells:
        """The rows summed by their covariates."""
        weights, pooling = sample.row_weights, Pooling(sample, always=always)
        events = weights * sample.response.events
        sums = pooling.sum(events), pooling.sum(weights * self.exposure(sample))
        return Cells(Matrix(pooling.rows, self.shift), *sums, log_constant(sample))

    def of_cells(self, sample: Sample, function: Callable[..., Any], *args: Any) -> Any:
        """A function of one partition's cells."""
        return function(self.cells(sample), *args)

    def table(self, sample: Sample) -> tuple[Cells, ...]:
        """A partition's cells if they are a small table of categories, and not patients' rows."""
        if any(not is_factor(c) and len(pd.unique(c)) > MAX_CODES for c in covariates(sample)):
            return ()
        cells = self.cells(sample)
        return (cells,) if len(cells.events) * len(self.shift) <= LARGEST_TABLE else ()

    def merged(self, tables: Sequence[tuple[Cells, ...]]) -> tuple[Cells, ...]:
        """The table of several partitions, if each has one."""
        if not all(tables):
            return ()
        x, events, exposure, constant = zip(*(table[0] for table in tables), strict=True)
        codes, rows = distinct_rows(np.vstack([part.rows for part in x]))
        sums = [sum_by(codes, np.concatenate(parts), len(rows)) for parts in (events, exposure)]
        cells = Cells(Matrix(rows, self.shift), sums[0], sums[1], sum(constant))
        return (cells,) if rows.size <= LARGEST_TABLE else ()

    def fitted(self, sample: Sample, z: FloatArray) -> FloatArray:
        """The mean number of events in each row."""
        return self.exposure(sample) * np.exp(Matrix(sample, self.shift) @ z)

    def scores(self, sample: Sample, z: FloatArray) -> FloatArray:
        """Each row's weighted part of the score."""
        events, exposure, weights = (
            sample.response.events,
            self.exposure(sample),
            sample.row_weights,
        )
        scores = np.empty((len(sample), len(z)))
        for rows, x in Matrix(sample, self.shift):
            residual = events[rows] - exposure[rows] * np.exp(x @ z)
            scores[rows] = x * (weights[rows] * residual)[:, None]
        return scores


def log_constant(sample: Sample) -> float:
    """The part of the log-likelihood that no coefficient changes."""
    weights, events = sample.row_weights, sample.response.events
    constant = 0.0 if sample.offset is None else (weights * events) @ sample.offset
    if isinstance(sample.response, Outcome):
        constant -= weights @ special.gammaln(events + 1)
    return float(constant)


def _spans(sample: Sample) -> tuple[Any, FloatArray, FloatArray]:
    return np.arange(len(sample)), sample.times.start, sample.times.exit


def with_expected(sample: Sample, rates: RateTable) -> Sample:
    """The sample with each row's expected events among its extras, so that refits have them."""
    if EXPECTED in sample.extras:
        return sample
    expected = ExpectedHazard(sample, rates).expected(*_spans(sample))
    return replace(sample, extras=sample.extras | {EXPECTED: expected})


def evaluate(cells: Cells, z: FloatArray) -> Evaluation:
    """The log-likelihood with its derivatives."""

    def block(rows: slice, x: FloatArray) -> Evaluation:
        eta, events = x @ z, cells.events[rows]
        mean = cells.exposure[rows] * np.exp(eta)
        return Evaluation(events @ eta - mean.sum(), (events - mean) @ x, weighted_gram(x, mean))

    found = total(block(*part) for part in cells.x)
    return found._replace(loglike=found.loglike + cells.constant)


def information_slope(cells: Cells, z: FloatArray, cov: FloatArray) -> FloatArray:
    """The gradient of trace(cov @ information): the sum of each cell's x times its leverage."""
    return add(
        [(cells.exposure[rows] * np.exp(x @ z) * row_variances(x, cov)) @ x for rows, x in cells.x]
    )


def moments(cells: Cells) -> tuple[FloatArray, FloatArray]:
    """X'X and X'1, over the cells that say anything."""
    counts = ((cells.exposure > 0) | (cells.events > 0)).astype(float)
    return add([(weighted_gram(x, counts[rows]), counts[rows] @ x) for rows, x in cells.x])


def departures(events: FloatArray, mean: FloatArray, kind: str) -> FloatArray:
    """Each count's term of the deviance, or of Pearson's chi-square."""
    with np.errstate(divide="ignore", invalid="ignore"):
        terms = (
            2 * special.kl_div(events, mean) if kind == "deviance" else (events - mean) ** 2 / mean
        )
    return np.where(events == mean, 0, np.maximum(terms, 0))


def check_exposure(totals: Totals, rates: RateTable | None) -> None:
    """Refuse data in which no event could have happened."""
    if not totals.exposure > 0:
        what = "There is no person-time" if rates is None else "No events are expected"
        raise SurvformError(f"{what} in these rows, so there is nothing to fit.")
