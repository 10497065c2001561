"""The partial likelihood when tt() or since() makes a covariate change at every event time.

Those columns are computed in cells, a block of times at once. The others stay one to a row.
"""

import ast
from collections.abc import Callable, Iterable, Iterator
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from survform.core.arrays import BoolArray, FloatArray, IntArray, sum_by, weighted_gram
from survform.core.errors import SurvformError, listed
from survform.core.linalg import independent_columns
from survform.core.newton import Evaluation, OutOfRange, total
from survform.core.parallel.progress import progress
from survform.cox.likelihood import (
    LOG_RANGE,
    PartialLikelihood,
    Steps,
    Ties,
    TimeSums,
    less_denominators,
)
from survform.cox.ties.pairs import Pairs, block_limits
from survform.cox.ties.rules import EXACT, Product, TieMethod, has_survivor, with_ties
from survform.cox.time_dependent.cells import Cells, GroupCells, RowCells
from survform.formula.sample.sample import Sample
from survform.formula.syntax.expression import called
from survform.formula.syntax.vocabulary import CLOCKS
from survform.prediction.baseline import Baseline

KEPT_NUMBERS = 2**24  # so many are kept between evaluations; the other blocks are computed anew


@dataclass(frozen=True)
class TimedLikelihood:
    """The likelihood of a sample that has `continuous` columns.

    Attributes
    ----------
    sample : Sample
    base : PartialLikelihood
        Of the other columns alone.
    ties : str
    """

    sample: Sample
    base: PartialLikelihood
    ties: TieMethod

    @classmethod
    def of(cls, sample: Sample, at_exit: PartialLikelihood, ties: TieMethod) -> "TimedLikelihood":
        """From the likelihood that has every column as it stands at the row's exit."""
        fixed = np.ascontiguousarray(at_exit.x[:, ~np.array(sample.design.continuous)])
        return cls(sample, replace(at_exit, x=fixed), ties)

    @cached_property
    def changing(self) -> BoolArray:
        """Which columns change with time."""
        return np.array(self.sample.design.continuous)

    def joined(self, fixed: FloatArray, z: FloatArray) -> FloatArray:
        """The two kinds of column, in the design's order."""
        joined = np.empty((*z.shape[:-1], len(self.changing)))
        joined[..., ~self.changing], joined[..., self.changing] = fixed, z
        return joined

    def _block(self, limits: tuple[int, int]) -> RowCells:
        return RowCells(self.sample, Pairs.of(self.base.sets, *limits))

    @cached_property
    def _kept(self) -> tuple[list[RowCells], list[tuple[int, int]]]:
        """The first blocks, and the limits of the others."""
        limits, kept, room = block_limits(self.base.sets), [], KEPT_NUMBERS
        for block in map(self._block, limits):
            kept.append(block)
            room -= block.z.size + block.time.size + 2 * block.rows.size
            if room < 0:
                break
        return kept, limits[len(kept) :]

    def _blocks(self) -> Iterator[RowCells]:
        kept, others = self._kept
        yield from kept
        if others:
            yield from map(self._block, progress(others, "Event times"))

    @cached_property
    def _grouped(self) -> GroupCells | None:
        return GroupCells.of(self.sample, self.base.sets)

    def _cells(self) -> Iterable[Cells]:
        return [self._grouped] if self._grouped else self._blocks()

    def _states(self, beta: FloatArray) -> Iterator["TimedSums"]:
        """The quick way; it raises OutOfRange if the risk scores need rescaling."""
        fixed = self.base.linear(beta[~self.changing])
        for cells in self._cells():
            yield TimedSums(self, cells, fixed[cells.rows], np.dot(beta[self.changing], cells.z))

    def _apart(self, block: RowCells) -> PartialLikelihood:
        x = self.joined(block.pairs.spread(self.base.x[block.rows]), block.z.T)
        return block.pairs.apart(self.base, x)

    def parts(self) -> Iterator[tuple[PartialLikelihood, IntArray]]:
        """The factors of the likelihood, in order of stratum and time, with their rows.

        Each has a row for each pair, and each event time as a stratum within which x is centred.
        """
        return ((self._apart(block), block.pairs.spread(block.rows)) for block in self._blocks())

    def _product(self) -> Product:
        """The slow way, which serves any rule for ties and any risk scores."""
        factors = ((with_ties(part, self.ties), rows) for part, rows in self.parts())
        return Product(factors, len(self.base.x))

    def evaluate(self, beta: FloatArray) -> Evaluation:
        """The log-likelihood, its score and its information."""
        if self.ties not in EXACT:
            with suppress(OutOfRange):
                return total(less_denominators(s.row_sums(), s.steps) for s in self._states(beta))
        return self._product().evaluate(beta)

    def score_rows(self, beta: FloatArray) -> FloatArray:
        """Each row's weighted score residual."""
        if self.ties not in EXACT:
            with suppress(OutOfRange):
                residuals = np.zeros((len(self.base.x), len(beta)))
                for state in self._states(beta):
                    residuals[state.cells.rows] += state.score_rows()
                return residuals
        return self._product().score_rows(beta)

    def information_slope(self, beta: FloatArray, cov: FloatArray) -> FloatArray:
        """The gradient of trace(cov @ information), with `cov` held fixed."""
        return self._product().information_slope(beta, cov)

    def estimable(self) -> BoolArray:
        """Which columns vary, independently of the earlier ones, within the risk sets."""
        if self.ties in EXACT and not (informative := has_survivor(self.base)).all():
            base, rows = self.base.at_times(informative)
            return replace(self, sample=self.sample.take(rows), base=base).estimable()
        information = squares = np.zeros((len(self.changing),) * 2)
        for cells in self._cells():
            state = TimedSums(self, cells, np.zeros(len(cells.rows)), np.zeros(len(cells.time)))
            sums = state.row_sums().information
            information, squares = information + sums - state.steps.outer(), squares + sums
        return independent_columns(information, np.diag(squares))

    def _at_zero(self, beta: FloatArray, part: Callable[..., Any]) -> list[Any]:
        """`part(cells, state, centre, scale)` of each block, whose steps are at `centre`.

        `scale` takes them to where the changing columns are 0.
        """

        def rescaled(cells: Cells, state: Any, shift: FloatArray | float) -> Any:
            centre = self.joined(np.zeros(1), cells.centre)
            with np.errstate(over="ignore", invalid="ignore"):
                return part(cells, state, centre, np.exp(-(centre @ beta + shift)))

        try:
            return [rescaled(state.cells, state, 0.0) for state in self._states(beta)]
        except OutOfRange:
            scaled = ((block, self._apart(block).at(beta)) for block in self._blocks())
            return [rescaled(block, state, state.shift) for block, state in scaled]

    def baseline(self, beta: FloatArray, means: FloatArray) -> Baseline:
        """The hazard steps where the fixed columns are at `means` and the changing ones at 0."""

        def part(_: Cells, state: Any, centre: FloatArray, scale: FloatArray) -> Any:
            steps = state.steps
            slope = (steps.hazard_mean + steps.hazard[:, None] * centre) * scale[:, None]
            return steps.hazard * scale, steps.hazard_variance * scale**2, slope

        hazard, variance, slope = map(np.concatenate, zip(*self._at_zero(beta, part), strict=True))
        means = np.where(self.changing, 0, means)
        return Baseline(self.base.sets.times, hazard, variance, slope, means, np.zeros(len(means)))

    def hazard_influence(self, beta: FloatArray, sums: FloatArray) -> FloatArray:
        """As `RiskSetSums.hazard_influence`, for the steps of `baseline`."""
        times, influence = self.base.sets.times, np.zeros((len(self.base.x), sums.shape[1]))

        def part(cells: Any, state: Any, _: FloatArray, scale: FloatArray) -> None:
            at = times.after(cells.times.time, cells.times.stratum) - 1
            if not at[0]:  # the blocks may be gone through a second time
                influence[:] = 0
            own = state.hazard_influence(sums[at] * scale[:, None])
            if isinstance(state, TimedSums):
                influence[cells.rows] += own
            else:
                influence[:] += sum_by(cells.pairs.spread(cells.rows), own, len(influence))

        self._at_zero(beta, part)
        return influence


class TimedSums:
    """Some cells at given coefficients. A risk score is the row's `risk` times its cell's `factor`."""

    def __init__(
        self, model: TimedLikelihood, cells: Cells, of_rows: FloatArray, of_cells: FloatArray
    ) -> None:
        if not all(max(eta.max(), -eta.min()) <= LOG_RANGE for eta in (of_rows, of_cells)):
            raise OutOfRange("The risk scores are too far apart for one scale.")
        base, dying, deaths, size = model.base, cells.dying, cells.deaths, len(cells.times)
        self.joined, self.cells, self.x = model.joined, cells, base.x.take(cells.rows, axis=0)
        self.risk, self.factor = np.exp(of_rows), np.exp(of_cells)
        if base.weights is not None:
            self.risk *= base.weights[cells.rows]
        # For each death: its weight, time, columns, log risk score and weighted risk score.
        self.observed, self.when = base.observed[cells.rows[dying]], cells.time[deaths]
        self.dead = self.joined(self.x[dying], cells.z[:, deaths].T)
        self.eta = of_rows[dying] + of_cells[deaths]
        self.own = self.risk[dying] * self.factor[deaths]

        self.tilted, ties = cells.z * self.factor, Ties.of(cells.times, base.efron)
        s1 = np.column_stack([cells.over_rows(column, self.risk) for column in self.tilted])
        sums = TimeSums(
            sum_by(self.when, self.observed, size),
            cells.over_rows(self.factor, self.risk),
            self.joined(cells.over_rows(self.factor, self.risk, self.x), s1),
            sum_by(self.when, self.own, size)[ties.at],
            sum_by(self.when, self.own[:, None] * self.dead, size)[ties.at],
        )
        self.steps = Steps(sums, ties)

    def _expected(self) -> tuple[FloatArray, FloatArray]:
        """Each row's expected events, and its integral of z against them; before Efron's correction."""
        events, *z = (
            self.risk * self.cells.over_times(values, self.steps.hazard)
            for values in (self.factor, *self.tilted)
        )
        return events, np.column_stack(z)

    def row_sums(self) -> Evaluation:
        """The parts of the likelihood and its derivatives that are sums over rows."""
        cells, x, joined, (events, z) = self.cells, self.x, self.joined, self._expected()
        of_cells = cells.in_cells(self.risk) * self.steps.hazard.take(cells.time)
        cross, squares = x.T @ z, (self.tilted * of_cells) @ cells.z.T
        gram = joined(joined(weighted_gram(x, events), cross).T, joined(cross.T, squares).T)
        spared = self.own * self.steps.efron_correction[self.when]
        score = (self.observed + spared) @ self.dead - joined(events @ x, z.sum(axis=0))
        gram -= weighted_gram(self.dead, spared)
        return Evaluation(float(self.observed @ self.eta), score, gram)

    def score_rows(self) -> FloatArray:
        """Each row's weighted score residual."""
        steps, when, (events, z) = self.steps, self.when, self._expected()
        residuals = self.risk[:, None] * self.cells.over_times(self.factor, steps.hazard_mean)
        residuals -= self.joined(events[:, None] * self.x, z)
        spared = steps.efron_correction[when, None] * self.dead - steps.efron_correction_mean[when]
        observed = self.observed[:, None] * (self.dead - steps.event_mean[when])
        residuals[self.cells.dying] += observed + self.own[:, None] * spared
        return residuals

    def hazard_influence(self, sums: FloatArray) -> FloatArray:
        """As `RiskSetSums.hazard_influence`, for the rows of the cells."""
        steps, when = self.steps, self.when
        spread = self.cells.over_times(self.factor, sums * steps.hazard_variance[:, None])
        own = self.observed * (steps.hazard / steps.events)[when]
        own += self.own * steps.relief_variance[when]
        influence = -self.risk[:, None] * spread
        influence[self.cells.dying] += own[:, None] * sums[when]
        return influence


def check_changing_terms(sample: Sample) -> None:
    """Refuse a tt() that does not read the time, or that reads other rows than its own."""
    for factor in sample.design.coding.factors:
        if any(map(_timeless, ast.walk(factor.node))):
            raise SurvformError(
                f"{factor.label} does not say how it changes with time. Write the function of t "
                "inside tt(), as in tt(age * log(t))."
            )
    if any(sample.design.continuous):
        _check_own_row(sample)


def _timeless(node: ast.AST) -> bool:
    """Whether this is a tt() with no time in it, such as R's tt(x)."""
    names = {part.id for part in ast.walk(node) if isinstance(part, ast.Name)}
    return called(node) == "tt" and names.isdisjoint(("t", *CLOCKS))


def _check_own_row(sample: Sample) -> None:
    """A value must not depend on the block that it is computed in, so try the extreme rows alone."""
    design, exit = sample.design, sample.times.exit
    whole = sample.exog[:, design.continuous]
    extremes = np.r_[whole.argmin(axis=0), whole.argmax(axis=0), exit.argmin(), exit.argmax()]
    tolerance, differ = 1e-9 * np.abs(whole).max(axis=0), np.zeros(whole.shape[1], dtype=bool)
    for row in np.unique(extremes):
        try:
            alone = sample.continuous_at(np.full(2, row), np.full(2, exit[row]))[0]
        except SurvformError:  # as when it divides by a standard deviation
            differ[:] = True
            break
        differ |= np.abs(alone - whole[row]) > tolerance
    if differ.any():
        names = np.array(design.coding.names)[design.continuous][differ]
        raise SurvformError(
            f"{listed(names, quote=False)} depends on all the rows together, as a rank, or a mean "
            "or maximum of t, does. Inside tt() a value may depend only on its own row and on t: "
            "compute a rank as a column first, and write a summary of t as a number."
        )
