"""The log-likelihood of any distribution under any censoring and truncation.

Everything here is a sum over rows: the likelihoods of the parts of a sample, built with one
`Layout`, add up to that of the whole.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from typing import Any, NamedTuple, Self

import numpy as np

from survform.core.arrays import FloatArray, row_blocks
from survform.core.jets import Number
from survform.core.newton import Evaluation
from survform.core.parallel.partitions import add
from survform.core.saving import saved
from survform.formula.evaluation.design import MAIN
from survform.formula.sample.partitioned import PartitionedSample
from survform.formula.sample.sample import Sample
from survform.inference.variance import Influence
from survform.mortality.excess import PopulationTerm
from survform.parametric.distributions.base import Distribution
from survform.parametric.followup import FollowUp
from survform.parametric.layout import CONSTANT, Covariates, Layout

EXACT, RIGHT, LEFT, INTERVAL, SILENT = range(5)
BLOCK_ROWS = 8192  # so that a block's design and its derivatives stay in the processor's cache


@dataclass(frozen=True)
class Block:
    """Rows that are all censored in one way, and all enter late or all at the origin."""

    kind: int
    follow: FollowUp
    covariates: Covariates
    population: PopulationTerm | None = None

    def loglike(self, family: Distribution, predictors: list[Number]) -> Number:
        """Each row's unweighted log-likelihood."""
        rows, population = self.follow, self.population
        if population is not None:
            value = -family.cumhaz(rows.left, *predictors) - population.expected
            if self.kind == EXACT:
                value += population.log_hazard(family._hazard(rows.left, *predictors))
        elif self.kind == EXACT:
            value = family._log_density(rows.left, *predictors)
        elif self.kind == RIGHT:
            value = -family.cumhaz(rows.left, *predictors)
        else:
            left = rows.left if self.kind == INTERVAL else None
            value = family._log_between(left, rows.right, *predictors)
        return value if rows.entry is None else value + family.cumhaz(rows.entry, *predictors)


@saved
class Moments(NamedTuple):
    """The sums that starting values need."""

    totals: FloatArray  # weight of rows and of events, and person-time
    log_times: FloatArray  # over the events, the sums of 1, log t and its square; or see below
    grams: tuple[FloatArray, ...]  # for each predictor, X'X
    sums: tuple[FloatArray, ...]  # and X'1
    offset: FloatArray  # X' offset, of the main design


@dataclass(frozen=True)
class Likelihood:
    """The likelihood of some rows, as a function of the parameters of the centred columns."""

    layout: Layout
    blocks: list[Block]
    n_rows: int

    @classmethod
    def of(cls, sample: Sample, layout: Layout) -> Self:
        """The likelihood of a sample."""
        blocks = _blocks(FollowUp.of(sample), Covariates.of(sample), layout.shifts)
        whole = [replace(b, population=PopulationTerm.of(sample, b.follow.source)) for b in blocks]
        return cls(layout, whole, len(sample))

    def without_covariates(self, family: Distribution) -> "Likelihood":
        """The likelihood of one distribution for all the rows."""
        return replace(self, layout=Layout.constant(family))

    def terms(self, z: FloatArray, order: int) -> Iterator[tuple[Block, Any]]:
        """Each block with its rows' weighted log-likelihoods, and their derivatives to an order."""
        for block in self.blocks:
            predictors = self.layout.predictors(z, block.covariates, order)
            with np.errstate(all="ignore"):
                value = block.loglike(self.layout.family, predictors)
                value = value if block.follow.weights is None else value * block.follow.weights
            yield block, value

    @np.errstate(all="ignore")  # the search takes an overflow as a step too far
    def evaluate(self, z: FloatArray) -> Evaluation:
        """The log-likelihood, score and information."""
        layout = self.layout
        loglike, score, hessian = 0.0, np.zeros(len(z)), np.zeros((len(z), len(z)))
        for block, jet in self.terms(z, order=2):
            loglike += float(jet.value.sum())
            score += layout.total_gradient(jet, block.covariates)
            for (i, j), curvature in jet.second.items():
                part = block.covariates.cross(layout.sides[i], layout.sides[j], curvature)
                hessian[layout.slices[i], layout.slices[j]] += part
        value = Evaluation(loglike, score, -np.triu(hessian) - np.triu(hessian, 1).T)
        # NaN, unlike infinities of both signs, can be summed without a warning.
        return value if value.is_finite() else Evaluation(loglike, score * np.nan, hessian * np.nan)

    def loglike_rows(self, z: FloatArray) -> FloatArray:
        """The weighted log-likelihood of each row of the sample."""
        rows = np.zeros(self.n_rows)
        for block, value in self.terms(z, order=0):
            rows[block.follow.source] += value
        return rows

    def score_rows(self, z: FloatArray) -> FloatArray:
        """The weighted score of each row of the sample."""
        rows = np.zeros((self.n_rows, len(z)))
        for block, jet in self.terms(z, order=1):
            rows[block.follow.source] += self.layout.gradient(jet, block.covariates)
        return rows

    def scores(self, z: FloatArray) -> Influence:
        """The same, as a function of the sample."""
        return lambda _: self.score_rows(z)

    def moments(self) -> Moments | None:
        """The sums that starting values need; None if no row says anything."""
        return add([self._moments(block) for block in self.blocks] or [None])

    def _moments(self, block: Block) -> Moments:
        rows, x, sides = block.follow, block.covariates, self.layout.sides
        weights, time = rows.counted, rows.middle
        events = weights * rows.event
        exposure = weights @ (time if rows.entry is None else time - rows.entry)
        logged, log_time = events * (time > 0), np.log(np.where(time > 0, time, 1))
        if rows.origin < 0:  # on the whole line, those of the times themselves, and in all rows
            logged, log_time, exposure = weights, time, weights.sum()
        return Moments(
            np.array([weights.sum(), events.sum(), exposure]),
            np.array([logged.sum(), logged @ log_time, logged @ log_time**2]),
            tuple(x.cross(side, side, weights) for side in sides),
            tuple(x.cross(side, CONSTANT, weights)[:, 0] for side in sides),
            x.cross(MAIN, CONSTANT, weights * (0 if x.offset is None else x.offset))[:, 0],
        )


@dataclass(frozen=True)
class PartitionedLikelihood:
    """Stands in for a `Likelihood` whose rows are on workers; each call is one pass over them."""

    layout: Layout
    sample: PartitionedSample

    def without_covariates(self, family: Distribution) -> "PartitionedLikelihood":
        """The likelihood of one distribution for all the rows."""
        return replace(self, layout=Layout.constant(family))

    def evaluate(self, z: FloatArray) -> Evaluation:
        """The log-likelihood, score and information."""
        return self.sample.sum(_of_part, self.layout, Likelihood.evaluate, z)

    def moments(self) -> Moments | None:
        """The sums that starting values need."""
        return self.sample.sum(_of_part, self.layout, Likelihood.moments)

    def scores(self, z: FloatArray) -> Influence:
        """The weighted score of each row of a partition."""
        layout = self.layout
        return lambda sample: Likelihood.of(sample, layout).score_rows(z)


def _of_part(sample: Sample, layout: Layout, method: Callable[..., Any], *args: Any) -> Any:
    return method(Likelihood.of(sample, layout), *args)


def _blocks(
    follow: FollowUp, covariates: Covariates, shifts: dict[str, FloatArray]
) -> Iterator[Block]:
    """Sort the rows by kind, and store their centred designs by column."""
    open_left, censored = follow.left == follow.origin, ~follow.event
    cases = [follow.left == follow.right, open_left & censored, censored, open_left]
    kinds = np.select(cases, np.array([EXACT, SILENT, RIGHT, LEFT], np.int8), np.int8(INTERVAL))
    late = np.False_ if follow.entry is None else follow.entry > follow.origin
    for kind in (EXACT, RIGHT, LEFT, INTERVAL):
        for delayed in (False, True):
            found = np.flatnonzero((kinds == kind) & (late == delayed))
            for part in row_blocks(len(found), 1, BLOCK_ROWS):
                rows = follow.take(found[part])
                x = covariates.take(rows.source)
                for side, shift in shifts.items():
                    x.matrices[side] = np.subtract(x.matrices[side], shift, order="F")
                yield Block(kind, rows if delayed else replace(rows, entry=None), x)
