"""The Cox models of all transitions as one: a row for each transition that a row is at risk of.

The stacked rows have a further column that names the transition. It is a stratum, and a factor of
every column of the design, so likelihood, variance and predictions need know nothing of states.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from survform.core.arrays import BoolArray, FloatArray, IntArray
from survform.core.errors import SurvformError, check_option, listed, warn
from survform.core.saving import saved
from survform.core.times import near_ties
from survform.formula.evaluation.coding import Coding, DesignColumn, code
from survform.formula.evaluation.design import MAIN, Accepts
from survform.formula.evaluation.response import Times
from survform.formula.evaluation.surv import ResponseSpec
from survform.formula.prepare import complete
from survform.formula.sample.matrices import shape_of
from survform.formula.sample.sample import Sample
from survform.formula.syntax.expression import Expression
from survform.formula.syntax.parse import Side, term_name
from survform.multistate.histories import entered, find_state, transition_table

ROW = Expression.column("(row)")


@saved
@dataclass(frozen=True)
class Graph:
    """The states and the transitions that occur.

    Attributes
    ----------
    counts : DataFrame
        As `StateCurves.transitions`.
    pairs : int array (transitions, 2)
    column : str
        The name of the stacked rows' column of `names`.
    reset : bool
        Whether the clock starts anew in each state.
    initial : array (states,)
        The shares at the start.
    end : float
        The last follow-up.
    """

    counts: pd.DataFrame
    pairs: IntArray
    column: str
    reset: bool
    initial: FloatArray
    end: float

    @classmethod
    def of(cls, sample: Sample, reset: bool) -> "Graph":
        """That of the rows of `read_histories`."""
        counts, times, column = transition_table(sample), sample.times, "transition"
        while column in sample.frame.columns:
            column += "_"
        first = times.exit[times.event].min(initial=times.exit.max())
        weights = sample.row_weights * (times.exit >= first)
        weights *= times.entry is None or times.entry < first
        initial = np.bincount(sample.extras["origin"], weights, len(counts)) / weights.sum()
        pairs = np.argwhere(counts.to_numpy()[:, :-1])
        return cls(counts, pairs, column, reset, initial, float(times.exit.max()))

    @property
    def states(self) -> list[Any]:
        return self.counts.index.tolist()

    @property
    def names(self) -> list[str]:
        """Such as "well -> ill"."""
        return [f"{self.states[a]} -> {self.states[b]}" for a, b in self.pairs]

    def find(self, pair: Any, option: str) -> int | None:
        """The position of a transition (origin, to); None if the two states never make one."""
        if not isinstance(pair, tuple | list) or len(pair) != 2:
            example = tuple(self.states[k] for k in self.pairs[0])
            raise SurvformError(f"{option} names a transition as {example!r}, not as {pair!r}.")
        wanted = [find_state(self.states, state, f"{option}: state") for state in pair]
        return next(iter(np.flatnonzero((self.pairs == wanted).all(axis=1)).tolist()), None)


def stacked(sample: Sample, graph: Graph, accepts: Accepts) -> Sample:
    """The rows, cut into episodes, with the transition as a column and as the first stratum."""
    rows, kind = np.nonzero(sample.extras["origin"][:, None] == graph.pairs[:, 0])
    event = entered(sample)[rows] == graph.pairs[kind, 1]
    if sample.id is None:  # the copies of a row must stay one subject
        frame = replace(sample.frame, columns=sample.frame.columns | {ROW.label: sample.rows})
        sample = replace(sample, id=ROW, frame=frame)
    sample = sample.take(rows)
    times = Times(sample.times.entry, sample.times.exit, event)
    if graph.reset and times.entry is not None:
        began = sample.extras["since"]
        times = Times(times.entry - began, times.exit - began, event)
        if sample.design.tolerance:  # the subtraction has rounded
            times = times.moved(*near_ties(times.distinct_times())[:2])
    design, column = sample.design, pd.Categorical.from_codes(kind, graph.names)
    stratum = Expression.parse(f"strata({graph.column})", (graph.column,))
    side = replace(design.side, specials=(stratum, *design.side.specials))
    design = replace(design, sides={MAIN: side}, columns=(*design.columns, graph.column))
    frame = replace(sample.frame, columns=sample.frame.columns | {graph.column: column})
    return complete(replace(sample, design=design, frame=frame, response=times), accepts)


def by_transition(sample: Sample, graph: Graph, sides: Sequence[Side], shared: Any) -> Sample:
    """The stacked sample with columns for each transition's own terms, and then for shared ones."""
    factor, names = Expression.column(graph.column), graph.names
    sharing = _sharing(shared, graph, sides)
    shapes = {f: shape_of(f, sample.value(f)) for side in sides for f in side.factors}
    own: list[DesignColumn] = []
    common: dict[str, tuple[DesignColumn, FloatArray]] = {}
    levels: dict[Expression, tuple[Any, ...]] = {factor: tuple(names)}
    for k, (side, only) in enumerate(zip(sides, np.eye(len(names)), strict=True)):
        coding = code(side.terms, shapes, "implied")
        levels |= coding.levels
        for column in coding.columns:
            if column.term in sharing and sharing[column.term][k]:
                common.setdefault(column.name, (column, np.zeros(len(names))))[1][k] = 1
            else:
                name, term = (f"{names[k]}: {text}" for text in (column.name, column.term))
                own.append(DesignColumn(name, term, (*column.parts, (factor, only))))
    own += [replace(c, parts=(*c.parts, (factor, among))) for c, among in common.values()]
    design = replace(sample.design, codings={MAIN: Coding(tuple(own), levels)})
    return replace(sample, design=design)


def _sharing(shared: Any, graph: Graph, sides: Sequence[Side]) -> dict[str, BoolArray]:
    """For each shared term, the transitions that share it."""
    terms = {"".join(name.split()): name for s in sides for name in map(term_name, s.terms)}
    if not isinstance(shared, Mapping):
        shared = dict.fromkeys(shared if pd.api.types.is_list_like(shared) else [shared])
    sharing = {}
    for text, pairs in shared.items():
        term = terms.get("".join(str(text).split()), text)
        check_option("shared", term, terms.values())
        has = np.array([term in map(term_name, side.terms) for side in sides])
        if pairs is not None:
            found = [graph.find(pair, "shared=") for pair in pairs]
            among = np.array([k in found for k in range(len(has))])
            if lacking := [n for n, bad in zip(graph.names, among & ~has, strict=True) if bad]:
                raise SurvformError(
                    f"shared= gives {term} to {listed(lacking)}, whose terms lack it."
                )
            has = among
        sharing[term] = has
    return sharing


def sides_of(graph: Graph, usual: Side, own: Mapping[Any, Side]) -> list[Side]:
    """The right-hand side of each transition."""
    sides = [usual] * len(graph.pairs)
    for pair, side in own.items():
        if (position := graph.find(pair, "terms=")) is None:
            warn(f"The transition {pair!r} of terms= never occurs in these rows: its hazard is 0.")
        else:
            sides[position] = side
    return sides


def one_transition(sample: Sample, graph: Graph, position: int) -> tuple[Sample, list[int]]:
    """A transition's rows under its own plain design, and its columns in the stacked design."""
    design, prefix = sample.design, f"{graph.names[position]}: "
    factor = Expression.column(graph.column)
    found = {k: c for k, c in enumerate(design.coding.columns) if np.take(c.parts[-1][1], position)}
    columns = tuple(
        DesignColumn(c.name.removeprefix(prefix), c.term.removeprefix(prefix), c.parts[:-1])
        for c in found.values()
    )
    levels = {f: names for f, names in design.coding.levels.items() if f != factor}
    side = replace(design.side, specials=design.side.specials[1:]).keeping(
        [c.term for c in columns]
    )
    design = replace(
        design,
        response=_entering(design.response, graph.states[graph.pairs[position, 1]]),
        sides={MAIN: side},
        codings={MAIN: Coding(columns, levels)},
        columns=design.columns[:-1],
        strata=None,
    )
    rows = replace(sample.take(sample.column(factor).codes == position), design=design)
    if rows.strata is not None:
        rows = replace(rows, design=replace(design, strata=rows.strata.levels))
    return rows, list(found)


def _entering(response: ResponseSpec, state: Any) -> ResponseSpec:
    """The response with entry into one state as its event, for summaries and for new rows."""
    if "censored" not in response.settings:
        return response
    status = response.parts["event"]
    event = Expression(f"({status.code}) == {state!r}", f"{status.spelling} == {state!r}")
    parts, times = response.parts | {"event": event}, ("entry", "exit", "event")
    settings = {name: value for name, value in response.settings.items() if name != "censored"}
    words = [parts[name].spelling for name in times if name in parts]
    words += [f"{k}={v.spelling}" for k, v in (parts | settings).items() if k not in times]
    return replace(response, label=f"Surv({', '.join(words)})", parts=parts, settings=settings)
