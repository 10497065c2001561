"""Summing follow-up into the cells of a table, a block of people at a time.

The episodes of a cohort are never held all at once. Each is given the number of its cell by
arithmetic, and the formula is evaluated once for each cell.
"""

import ast
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import sparse

from survform.core.arrays import FloatArray, IntArray, sum_by
from survform.core.episodes import split_in_blocks
from survform.core.errors import check_size, warn
from survform.core.parallel.partitions import add
from survform.core.saving import saved
from survform.curves.reading import time_label, weight_notes
from survform.formula.evaluation.response import Times
from survform.formula.evaluation.surv import DAYS
from survform.formula.input.groups import Groups
from survform.formula.sample.covariate_patterns import find_patterns, vectors
from survform.formula.sample.episodes import report_outside
from survform.formula.sample.omitted import Omitted
from survform.formula.sample.sample import Sample
from survform.formula.sample.term_checks import check_timed
from survform.formula.syntax.expression import Expression
from survform.inference.summary import pooled_causes
from survform.inference.variance import Matrix, Variance, is_robust, robust_note

SPECIALS = ("strata", "after", "tcut")


class Reference(NamedTuple):
    """A reference population: some rows' `ExpectedHazard`, and the notes on its `overrun`."""

    hazard: Callable[[Sample], Any]
    report_overrun: Callable[[FloatArray], list[str]]


@saved
class Totals(NamedTuple):
    """Weighted sums for each group, and then one for all that lies outside the breaks."""

    n: FloatArray
    time: FloatArray
    events: FloatArray
    expected: FloatArray
    rows_outside: int
    overrun: FloatArray


@saved
@dataclass(frozen=True)
class Contributions:
    """Each row's weighted events in each group, and its person-time or expected events."""

    events: sparse.csr_array
    divisor: sparse.csr_array
    variance: Variance

    def influence(self, by_events: Matrix, by_divisor: Matrix) -> Any:
        """On estimates with these derivatives in the groups' sums, of shape (groups, estimates)."""
        return self.events @ by_events + self.divisor @ by_divisor

    def se(self, by_events: Matrix, by_divisor: Matrix) -> FloatArray:
        """The robust standard errors of such estimates."""
        influence = self.influence(by_events, by_divisor)
        return np.sqrt(np.maximum(self.variance.between(influence, influence), 0))


@saved
@dataclass(frozen=True)
class Tabulation:
    """The groups with their sums, and what a result says of where they came from."""

    groups: pd.DataFrame
    totals: Totals
    orders: dict[str, pd.Index]  # the levels of each column of `groups`
    clocks: dict[str, str]  # the columns that are bands of a tcut(), with a label for an axis
    formula: str
    notes: tuple[str, ...]
    n_dropped: int
    unit: str
    counted: bool  # whether the events are Poisson counts
    rows: Contributions | None = None  # for a robust variance
    df_design: int | None = None

    @property
    def time(self) -> FloatArray:
        return self.totals.time[:-1]

    @property
    def events(self) -> FloatArray:
        return self.totals.events[:-1]

    def factor(self, name: str) -> pd.Categorical:
        """A column of the groups, with its levels in order."""
        levels = self.orders[name]
        return pd.Categorical.from_codes(levels.get_indexer(self.groups[name]), levels)


class Grid:
    """Every pattern of the fixed terms that occurs, crossed with every band of every clock."""

    def __init__(self, sample: Sample) -> None:
        self.sample, terms = sample, sample.time_terms.values()
        self.patterns = find_patterns(_fixed_columns(sample), len(sample))
        self.shape = (len(self.patterns.examples), *(len(t.clock.breaks) + 1 for t in terms))
        # The first and the last band of a tcut() are outside its breaks.
        self.inside = (slice(None), *(slice(1, -1) if t.levels else slice(None) for t in terms))
        size = math.prod(self.shape)
        check_size(20.0 * size, f"A table of {size:,} cells", "Use wider bands, or cut().")

    def groups(self) -> Groups:
        """The group of each cell inside the breaks."""
        sample = self.sample
        axes = [np.arange(size)[part] for size, part in zip(self.shape, self.inside, strict=True)]
        pattern, *bands = (axis.ravel() for axis in np.meshgrid(*axes, indexing="ij"))
        rows, terms = self.patterns.examples[pattern], sample.time_terms
        cells = replace(
            sample,
            response=Times(None, sample.times.exit[rows], sample.times.event[rows]),
            weights=None,
            extras={},
            owner=rows,
            bands={key: terms[key].column(band) for key, band in zip(terms, bands, strict=True)},
        )
        check_timed(cells)
        return cells.groups(strata=True)

    def lookup(self, groups: Groups) -> IntArray:
        """The group of every cell; one past the last for those outside the breaks."""
        lookup = np.full(self.shape, len(groups))
        lookup[self.inside] = groups.codes.reshape(lookup[self.inside].shape)
        return lookup.ravel()


def _fixed_columns(sample: Sample) -> list[Any]:
    values = []
    for expression in sample.design.expressions:
        if expression.uses.timed:
            values += [v for k, v in sample.frame.columns.items() if k in expression.uses.direct]
        else:
            values.append(sample.column(expression))
    return [column for value in values for column in vectors(value)]


def _cell_groups(sample: Sample) -> Groups:
    return Grid(sample).groups()


def _part(
    sample: Sample, groups: Groups, rates: Reference | None, kept: list[Any] | None
) -> tuple[Totals, Groups]:
    """The sums of some rows, and their own groups, which know the order of each term's levels."""
    grid = Grid(sample)
    return _totals(grid, groups, rates, kept), Groups.union([grid.groups()])


def _combine(parts: Sequence[tuple[Totals, Groups]]) -> tuple[Totals, Groups]:
    return add([part[0] for part in parts]), Groups.union([part[1] for part in parts])


def _totals(grid: Grid, groups: Groups, rates: Reference | None, kept: list[Any] | None) -> Totals:
    """The sums. `kept` gains each episode's row, group, events, and what divides those."""
    sample, times, size = grid.sample, grid.sample.times, len(groups) + 1
    lookup, start = grid.lookup(groups), times.start
    population = None if rates is None else rates.hazard(sample)
    # An expression of a clock may put several of a person's bands into one group.
    merged = np.bincount(groups.codes).max() > 1
    sums, rows_outside = np.zeros((4, size)), 0
    overrun = np.zeros(0 if population is None else len(population.clocks))
    entry = np.where(times.exit == 0, -np.inf, start) if times.entry is None else start
    clocks = [term.clock for term in sample.time_terms.values()]
    for block, pieces in split_in_blocks(entry, times.exit, clocks, sample.design.tolerance, size):
        cell = grid.patterns.codes[block][pieces.rows]
        for band, width in zip(pieces.bands, grid.shape[1:], strict=True):
            cell *= width
            cell += band
        group, begin = lookup[cell], pieces.entry
        begin = np.maximum(begin, 0) if times.entry is None else begin
        weights = None if sample.weights is None else sample.weights[block][pieces.rows]
        once = (
            np.unique(pieces.rows * size + group, return_index=True)[1] if merged else slice(None)
        )
        dying = np.flatnonzero(pieces.last)[times.event[block]]
        sums[0] += _count(group, once, weights, size)
        divisor = _weighted(pieces.exit - begin, weights)
        sums[1] += sum_by(group, divisor, size)
        sums[2] += _count(group, dying, weights, size)
        inside: Any = slice(None)
        if group.max() == size - 1:
            inside = group < size - 1
            rows_outside += int((sum_by(pieces.rows, inside, block.stop - block.start) == 0).sum())
        if population is not None:
            spans = pieces.rows[inside] + block.start, begin[inside], pieces.exit[inside]
            expected = _weighted(
                population.expected(*spans), None if weights is None else weights[inside]
            )
            sums[3] += sum_by(group[inside], expected, size)
            overrun += population.overrun(*spans)
            divisor[inside] = expected
        if kept is not None:
            rows, events = pieces.rows + block.start, np.zeros(len(group))
            events[dying] = 1
            kept.append((rows, group, _weighted(events, weights), divisor))
    return Totals(sums[0], sums[1], sums[2], sums[3], rows_outside, overrun)


def _weighted(values: FloatArray, weights: FloatArray | None) -> FloatArray:
    return values if weights is None else values * weights


def _count(group: IntArray, chosen: Any, weights: FloatArray | None, size: int) -> Any:
    return np.bincount(group[chosen], None if weights is None else weights[chosen], size)


def _by_row(sample: Sample, kept: list[Any], size: int) -> tuple[FloatArray, Contributions]:
    """The weighted number of subjects in each group and outside, and what each row adds to them."""
    rows, group, *sums = (np.concatenate(column) for column in zip(*kept, strict=True))
    once = ~pd.Index(sample.subject[rows] * (size + 1) + group).duplicated()
    n = sum_by(group[once], sample.row_weights[rows[once]], size + 1)
    shape = len(sample), size + 1
    events, divisor = (sparse.csr_array((v, (rows, group)), shape)[:, :-1] for v in sums)
    return n, Contributions(events, divisor, Variance.of(sample))


def tabulate(sample: Sample, rates: Reference | None, robust: bool | None) -> Tabulation:
    """People, person-time, events and expected events of rows that have not been cut."""
    if robust or sample.design.role("cluster"):
        sample.in_memory("robust=True" if robust else "cluster()")
    robust, rows = is_robust(sample, robust), None
    kept: Any = [] if isinstance(sample, Sample) and (robust or sample.id) else None
    groups, (totals, seen) = sample.sum_by_groups(
        _cell_groups, _part, rates, kept, combine=_combine
    )
    if kept:
        n, rows = _by_row(sample, kept, len(groups))
        totals = totals._replace(n=n)
    gone, design = totals.rows_outside, sample.design
    reasons = {"wholly outside the breaks": gone} if gone else {}
    omitted = sample.omitted + Omitted(gone, reasons, totals.time[-1], totals.events[-1])
    report_outside(omitted, sample.nobs - gone)
    notes = omitted.notes + ([] if rates is None else rates.report_overrun(totals.overrun))
    notes += pooled_causes(sample)
    if robust and rows is not None:
        row, cell = rows.divisor.nonzero()
        some = totals.events[cell] > 0  # the other cells have no confidence interval
        notes += [*weight_notes(sample), robust_note(sample, Groups(cell[some], groups), row[some])]
    elif robust:
        notes.append(
            "The weights are not whole numbers, so the events are not Poisson counts. With a Dask "
            "DataFrame only poisson() has robust confidence intervals and tests for them."
        )
        warn(notes[-1])
    orders = {name: _level_order(seen, name) for name in groups}
    clocks = {f.label: clock_label(f, sample) for f in design.side.factors if f.function == "tcut"}
    # As categories the bands keep their order when the table is itself analysed.
    bands = {name: pd.Categorical(groups[name], orders[name], True) for name in clocks}
    unit = next((name for name, days in DAYS.items() if days == design.days), "")
    return Tabulation(
        groups.assign(**bands),
        totals,
        orders,
        clocks,
        design.formula,
        tuple(notes),
        omitted.rows,
        unit,
        counted=not robust,
        rows=rows if robust else None,
        df_design=sample.df_design,
    )


def _level_order(groups: Groups, name: str) -> pd.Index:
    """The levels of one column that occur, in order and with its reference first."""
    order = groups.orders[list(groups.levels).index(name)]
    reference = {name: (groups.references or {}).get(name)}
    alone = Groups.of({name: pd.Categorical(groups.levels[name], order)}, len(groups), reference)
    return pd.Index(alone.levels[name])


def clock_label(call: Expression, sample: Sample) -> str:
    """What a tcut() measures, for the axis of a plot."""
    node: Any = call.node
    value = Expression.of([*node.args, *(k.value for k in node.keywords if k.arg == "value")][0])
    if not value.uses.names:
        return time_label(sample.design)
    if isinstance(value.node, ast.UnaryOp):
        return f"Time since {value.label.removeprefix('-')}"
    return f"{value.label} + time"
