"""The validated rows of one analysis."""

import ast
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from survform.core.arrays import BoolArray, FloatArray, IntArray, row_blocks, sum_by
from survform.core.errors import SurvformError
from survform.core.risksets import EventTimes, RiskSets
from survform.core.saving import saved
from survform.formula.evaluation.coding import Coding
from survform.formula.evaluation.design import MAIN, Design
from survform.formula.evaluation.evaluate import Evaluator
from survform.formula.evaluation.functions import Coded
from survform.formula.evaluation.response import Counts, Intervals, Outcome, Response, Times
from survform.formula.evaluation.surv import refuse_rows
from survform.formula.evaluation.time_terms import TimeTerm
from survform.formula.input.columns import Column, Frame, as_factor, numbers, take
from survform.formula.input.groups import Groups, locate, match_levels
from survform.formula.sample.omitted import Omitted
from survform.formula.sample.sampling import Sampling
from survform.formula.syntax.expression import Expression, column_name
from survform.formula.syntax.parse import arguments
from survform.formula.syntax.vocabulary import CUTTING


@saved
@dataclass(frozen=True)
class Sample:
    """Validated arrays with one element for each row of the analysis.

    Where after() or tcut() has cut the follow-up, a row of the analysis is an episode, and
    `rows` says which row of the input it came from. Nothing here shares memory with the input.

    Attributes
    ----------
    design : Design
    response : Response
        Also, with its type, `times`, `intervals`, `counts` or `outcome`.
    weights : array or None
        Positive.
    extras : dict
        Further clean columns that the function asked for.
    omitted : Omitted
    index : Index
        The labels of all the input's rows.
    frame, positions
        The columns in use of the complete input rows, and where those rows stood in the input.
    owner : int array or None
        The row of `frame` that each episode belongs to; None if nothing was cut.
    time_terms, bands
        By the text of each after(), since() and tcut(): its clock, and its value in each episode.
    now : array or None
        The time at which tt() and since() are read, if it is not the exit.
    draws : int array or None
        In a bootstrap sample, the draw that each row belongs to; it replaces the cluster.
    id : Expression or None
        What joins a subject's rows. Without it each row of the input is a subject.
    sampling : Sampling or None
        A survey's design, or the estimation of the weights.
    """

    design: Design
    response: Response
    weights: FloatArray | None
    extras: dict[str, Column]
    omitted: Omitted
    index: pd.Index
    frame: Frame
    positions: IntArray
    owner: IntArray | None = None
    time_terms: dict[str, TimeTerm] = field(default_factory=dict)
    bands: dict[str, Column] = field(default_factory=dict)
    now: FloatArray | None = None
    draws: IntArray | None = None
    id: Expression | None = None
    sampling: Sampling | None = None
    # The values of expressions on `frame`, kept so that each is computed once.
    known: dict[Expression, Any] = field(default_factory=dict, repr=False)

    def __len__(self) -> int:
        return self.frame.n if self.owner is None else len(self.owner)

    def __getstate__(self) -> dict[str, Any]:
        return {name: getattr(self, name) for name in self.__dataclass_fields__} | {"known": {}}

    @property
    def times(self) -> Times:
        assert isinstance(self.response, Times)
        return self.response

    @property
    def intervals(self) -> Intervals:
        assert isinstance(self.response, Intervals)
        return self.response

    @property
    def counts(self) -> Counts:
        assert isinstance(self.response, Counts)
        return self.response

    @property
    def outcome(self) -> FloatArray:
        assert isinstance(self.response, Outcome)
        return self.response.values

    @property
    def rows(self) -> IntArray:
        """The position in the input of each row."""
        return self._spread(self.positions)

    def labels(self, rows: Any = slice(None)) -> pd.Index:
        """The input's labels of some rows, for results and messages."""
        return self.index[self.rows[rows]]

    @cached_property
    def firsts(self) -> BoolArray:
        """Which rows begin a row of the input."""
        starts = np.ones(len(self), dtype=bool)
        if self.owner is not None:
            starts[1:] = self.owner[1:] != self.owner[:-1]
            if self.draws is not None:
                starts[1:] |= self.draws[1:] != self.draws[:-1]
        return starts

    @property
    def nobs(self) -> int:
        """The number of input rows in use."""
        return len(self) if self.owner is None else int(self.firsts.sum())

    @property
    def n_events(self) -> float:
        """The number of events, unweighted."""
        return self.response.n_events

    @property
    def n_clusters(self) -> int | None:
        """The number of clusters, if there is a cluster() term."""
        return None if self.cluster is None else int(self.cluster.max()) + 1

    def arrays(self) -> tuple[FloatArray, FloatArray]:
        """The response and the main design matrix, as statsmodels' `endog` and `exog`."""
        return self.response.table(), self.exog

    def signature(self) -> FloatArray:
        """Numbers that two samples share if they hold the same follow-up, however it is cut."""
        return self.response.totals(self.weights)

    @property
    def row_weights(self) -> FloatArray:
        """The weights, which are 1 if none were given."""
        return np.ones(len(self)) if self.weights is None else self.weights

    @property
    def input_row(self) -> IntArray:
        """For each row, the number in range(nobs) of the input row that it came from."""
        return np.cumsum(self.firsts) - 1

    @cached_property
    def subjects(self) -> Groups:
        """The values of id=. In a bootstrap sample, one that is drawn twice counts as two."""
        assert self.id is not None
        draws = {} if self.draws is None else {"(draw)": self.draws}
        return Groups.of({self.id.label: self.column(self.id)} | draws, len(self))

    @property
    def subject(self) -> IntArray:
        """For each row, the number of its subject in range(n_subjects)."""
        return self.input_row if self.id is None else self.subjects.codes

    @property
    def n_subjects(self) -> int:
        """The number of values of id=, or without it of input rows."""
        return self.nobs if self.id is None else len(self.subjects)

    @cached_property
    def in_order(self) -> IntArray:
        """The rows sorted by subject, and then by time."""
        if self.id is None:
            return np.arange(len(self))
        response = self.response
        time = response.left if isinstance(response, Intervals) else getattr(response, "exit", None)
        return np.lexsort([self.subject] if time is None else [time, self.subject])

    @property
    def first_rows(self) -> IntArray:
        """The row with which each subject begins."""
        return self.in_order[np.diff(self.subject[self.in_order], prepend=-1) > 0]

    @property
    def last_rows(self) -> IntArray:
        """The row with which each subject ends."""
        return self.in_order[np.diff(self.subject[self.in_order], append=self.n_subjects) > 0]

    @property
    def recurrent(self) -> bool:
        """Whether id= shows a subject with several events."""
        return self.id is not None and bool(
            np.bincount(self.subject, self.response.events).max() > 1
        )

    def by_input_row(self, values: FloatArray, columns: Any = None) -> pd.Series | pd.DataFrame:
        """Values summed over the episodes of each input row in use, with the input's labels."""
        if self.owner is not None:
            values = sum_by(self.input_row, values, self.nobs)
        index = self.labels(self.firsts)
        return (
            pd.Series(values, index) if values.ndim == 1 else pd.DataFrame(values, index, columns)
        )

    def with_gaps(self, values: FloatArray) -> FloatArray:
        """One value a row as an array over all the input's rows, NaN where a row was dropped."""
        if len(self) == len(self.index):
            return values
        full = np.full((len(self.index), *values.shape[1:]), np.nan)
        full[self.rows] = values
        return full

    def data(self) -> pd.DataFrame:
        """The clean columns of the input rows in use, one row each, to alter and apply anew."""
        rows = slice(None) if self.owner is None else self.owner[self.firsts]
        columns = {name: take(self.frame.columns[name], rows) for name in self.design.columns}
        return pd.DataFrame(columns, index=self.labels(self.firsts))

    def take(self, rows: Any) -> "Sample":
        """Some rows, by position, mask or slice. The design stays as it is."""
        changes: dict[str, Any] = {
            "response": self.response.take(rows),
            "extras": {name: take(column, rows) for name, column in self.extras.items()},
            "bands": {key: column[rows] for key, column in self.bands.items()},
            **{name: take(getattr(self, name), rows) for name in ("weights", "now", "draws")},
        }
        if self.owner is not None:
            return replace(self, owner=self.owner[rows], **changes)
        return replace(
            self,
            frame=self.frame.take(rows),
            positions=self.positions[rows],
            time_terms={key: term.take(rows) for key, term in self.time_terms.items()},
            known={key: _take_value(value, rows) for key, value in self.known.items()},
            **changes,
        )

    def blocks(self, size: int) -> Iterator["Sample"]:
        """The rows in blocks, for sums that must keep memory flat."""
        return (self.take(rows) for rows in row_blocks(len(self), 1, size))

    def _spread(self, column: Any) -> Any:
        """From the rows of `frame` to those of the analysis."""
        return column if self.owner is None else _take_value(column, self.owner)

    def value(self, expression: Expression) -> Column | Coded:
        """The value of one of the formula's expressions in each row."""
        if expression.function == "strata":
            columns = {a.label: self.column(a) for a in arguments(expression)}
            if len(columns) == 1:
                return as_factor(*columns.values())
            groups = Groups.of(columns, len(self))
            names = [", ".join(map(str, row)) for row in groups.levels.itertuples(index=False)]
            return pd.Categorical.from_codes(groups.codes, names)
        if expression.function in CUTTING and expression.uses.clocks:
            return self.bands[next(iter(expression.uses.clocks))]
        if expression.uses.timed:
            return self.timed_value(expression, slice(None), self._now)
        if (value := self.known.get(expression)) is None:
            value = Evaluator(self.frame, self.design.memory).column(expression)
            self.known[expression] = value
        return self._spread(value)

    @property
    def _now(self) -> FloatArray | None:
        return self.now if self.now is not None else getattr(self.response, "exit", None)

    def timed_value(
        self, expression: Expression, rows: Any, time: Any, learning: bool = False
    ) -> Any:
        """The value of an expression in some rows, each at its own time."""
        uses = expression.uses
        at = (
            np.arange(self.frame.n)[rows]
            if self.owner is None and isinstance(rows, slice)
            else rows
        )
        at = at if self.owner is None else self.owner[rows]
        columns = {k: take(v, at) for k, v in self.frame.columns.items() if k in uses.direct}
        clocks = {
            key: self.bands[key][rows]
            if key in self.bands
            else self.time_terms[key].clock.value[at]
            for key in uses.clocks
        }
        evaluator = Evaluator(Frame(columns, len(at)), self.design.memory, learning, clocks, time)
        return evaluator.column(expression)

    def column(self, expression: Expression) -> Column:
        """The value of an expression as one plain column."""
        value = self.value(expression)
        value = value.factor if isinstance(value, Coded) else value
        if value.ndim > 1:
            raise SurvformError(
                f"{expression.label} has several columns, so it cannot form groups."
            )
        return value

    def coded(self, expression: Expression, coding: Coding, value: Any) -> Any:
        """A factor's numbers, or its codes among the fitted levels."""
        value = value.factor if isinstance(value, Coded) else value
        if expression in coding.levels:
            return match_levels(value, coding.levels[expression], expression.label)
        return numbers(value, expression.label)

    def matrix(self, side: str = MAIN) -> FloatArray:
        """The design matrix of a side; tt() and since() are read at the exit."""
        coding = self.design.codings[side]
        values = {f: self.coded(f, coding, self.value(f)) for f in coding.factors}
        return coding.matrix(values, len(self))

    @cached_property
    def exog(self) -> FloatArray:
        """The main design matrix, row-major and read-only."""
        exog = self.matrix()
        exog.flags.writeable = False
        return exog

    def continuous_at(self, rows: IntArray, time: FloatArray) -> FloatArray:
        """The design's `continuous` columns, for pairs of a row and a time."""
        coding = self.design.coding.keeping(self.design.continuous)
        values = {}
        for factor in coding.factors:
            if factor.uses.continuous:
                value = self.timed_value(factor, rows, time)
            else:
                value = _take_value(self.value(factor), rows)
            values[factor] = self.coded(factor, coding, value)
            defined = (
                values[factor] >= 0 if factor in coding.levels else np.isfinite(values[factor])
            )
            if not defined.all():
                bad = ~defined.reshape(len(rows), -1).all(axis=1)
                message = f"{factor.label} is infinite or undefined at time {time[bad][0]:g}"
                refuse_rows(bad, lambda mask: self.labels(rows[mask]), message)
        return coding.matrix(values, len(rows))

    @cached_property
    def offset(self) -> FloatArray | None:
        """The sum of the offset() terms."""
        offsets = [numbers(self.column(e), e.label) for e in self.design.role("offset")]
        return np.sum(offsets, axis=0) if offsets else None

    @cached_property
    def strata(self) -> Groups | None:
        """The combinations of all strata() terms, numbered as in the fit."""
        return self.strata_among(self.design.strata)

    def strata_among(self, levels: pd.DataFrame | None) -> Groups | None:
        """The strata, numbered as the given levels or else as those that occur."""
        columns = {group_name(e): self.column(e) for e in self.design.role("strata")}
        if not columns:
            return None
        return Groups.of(columns, len(self)) if levels is None else locate(levels, columns)

    @cached_property
    def cluster(self) -> IntArray | None:
        """Each row's cluster(), numbered from 0 without gaps."""
        found = self._identifier("cluster")
        return None if found is None else found.codes

    @cached_property
    def frailty(self) -> Groups | None:
        """The groups of the frailty() term."""
        return self._identifier("frailty")

    def _identifier(self, role: str) -> Groups | None:
        columns = {
            group_name(e): self.column(e) if self.draws is None else self.draws
            for e in self.design.role(role)
        }
        return Groups.of(columns, len(self)) if columns else None

    @property
    def units(self) -> IntArray | None:
        """The independent unit of each row, its cluster or subject; None if each is its own."""
        if self.sampling is not None:
            return self.sampling.units[self.rows]
        if self.cluster is not None:
            return self.cluster
        return None if self.owner is None and self.id is None else self.subject

    @property
    def strata_levels(self) -> pd.DataFrame:
        """The levels of each stratum; with no strata() there is one, which has no columns."""
        return pd.DataFrame(index=range(1)) if self.strata is None else self.strata.levels

    def event_times(self) -> EventTimes:
        """The distinct event times of each stratum."""
        exit, events, strata = self.times.exit, np.flatnonzero(self.times.event), self.strata
        if strata is None:
            return EventTimes.of(exit[events], None)
        return EventTimes.of(exit[events], strata.codes[events], len(strata))

    def risk_sets(self, times: EventTimes | None = None) -> RiskSets:
        """The rows' risk sets, at their own event times or at those of all partitions."""
        own, strata = self.times, None if self.strata is None else self.strata.codes
        return RiskSets.of(
            own.entry, own.exit, own.event, strata, self.event_times() if times is None else times
        )

    def where(self, keep: Callable[["Sample"], BoolArray]) -> "Sample":
        """The rows that a function marks."""
        return self.take(keep(self))

    def in_memory(self, what: str) -> None:
        """A `PartitionedSample` refuses here, by name, what needs all the rows at once."""

    def unit_products(
        self, scores: Callable[..., FloatArray], *args: Any, width: int = 0
    ) -> FloatArray:
        """The sum over independent units of u u', where u sums the rows of `scores(self, *args)`."""
        rows, units = scores(self, *args), self.units
        if units is not None:
            rows = sum_by(units, rows, int(units.max()) + 1)
        return rows.T @ rows

    def sum(self, function: Callable[..., Any], *args: Any, combine: Any = None) -> Any:
        """`function(self, *args)`. A `PartitionedSample` adds it over its partitions instead."""
        return function(self, *args)

    def first(self, function: Callable[..., Any], *args: Any) -> Any:
        """`function(self, *args)`. A `PartitionedSample` takes the first partition with an answer."""
        return function(self, *args)

    def group_levels(self, grouping: Callable[["Sample"], Groups]) -> pd.DataFrame:
        """The levels of some groups."""
        return grouping(self).levels

    def sum_by_groups(
        self,
        grouping: Callable[["Sample"], Groups],
        function: Callable[..., Any],
        *args: Any,
        combine: Any = None,
    ) -> tuple[pd.DataFrame, Any]:
        """The levels of some groups, and `function(self, groups, *args)`; likewise."""
        groups = grouping(self)
        return groups.levels, function(self, groups, *args)

    @property
    def weighted(self) -> bool:
        """Whether weights were given."""
        return self.weights is not None

    @property
    def fractional_weights(self) -> bool:
        """Whether the weights are no counts: a survey's, estimated, or not all whole numbers."""
        if self.sampling is not None:
            return True
        return self.weights is not None and bool((self.weights % 1).any())

    @property
    def df_design(self) -> int | None:
        """A survey's degrees of freedom."""
        return None if self.sampling is None else self.sampling.df

    @property
    def surveyed(self) -> bool:
        """Whether survey= was given."""
        return self.df_design is not None

    def grouping(self, strata: bool = False) -> dict[str, Column]:
        """By name, the columns of the factors in the terms, and with `strata` of the strata too."""
        side = self.design.side
        factors = [factor for factor in side.factors if factor.function != "strata"]
        factors += self.design.role("strata") if strata else []
        names = [group_name(factor) for factor in factors]
        names = [f.label if names.count(n) > 1 else n for f, n in zip(factors, names, strict=True)]
        return {name: self.column(factor) for name, factor in zip(names, factors, strict=True)}

    def groups(self, strata: bool = False) -> Groups:
        """The observed combinations of `grouping`; a reference level comes first."""
        columns = self.grouping(strata)
        factors = [factor for factor in self.design.side.factors if factor.function != "strata"]
        references = {
            name: self.value(factor).ref
            for name, factor in zip(columns, factors, strict=False)
            if factor.function in ("C", "factor", "relevel")
        }
        return Groups.of(columns, len(self), references)


def _take_value(value: Any, rows: Any) -> Any:
    return (
        replace(value, factor=value.factor[rows]) if isinstance(value, Coded) else take(value, rows)
    )


def require_events(sample: Sample) -> None:
    """Refuse data with nothing to fit."""
    if not sample.n_events:
        label = sample.design.response.label
        raise SurvformError(f"There are no events in {label}, so there is nothing to fit.")


def group_name(expression: Expression) -> str:
    """The column's own name for C(column), and else the label."""
    node = expression.node
    if (
        expression.function in ("C", "factor", "relevel")
        and isinstance(node, ast.Call)
        and node.args
    ):
        return column_name(node.args[0]) or expression.label
    return expression.label
