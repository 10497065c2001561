"""The first passes over a Dask DataFrame: check every partition, and learn one design from all."""

import re
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd

from survform.core.arrays import FloatArray
from survform.core.errors import SurvformError, collected_warnings, warn
from survform.core.parallel.partitions import (
    Partitions,
    add,
    has_known_categories,
    is_dask,
    size_of,
)
from survform.core.risksets import EventTimes
from survform.core.times import TIE_TOLERANCE, near_ties
from survform.formula.dask.pooled_transforms import learn_transforms
from survform.formula.dask.row_wise import check_episodes, check_row_wise
from survform.formula.evaluation.coding import Shape
from survform.formula.evaluation.design import Accepts, Design
from survform.formula.evaluation.evaluate import Memory, packed, unpacked
from survform.formula.evaluation.functions import Coded
from survform.formula.evaluation.request import Request
from survform.formula.evaluation.response import Times
from survform.formula.input.columns import (
    Column,
    Frame,
    as_factor,
    clean,
    is_factor,
    is_missing,
    local,
    used_levels,
)
from survform.formula.input.groups import Groups, locate, merged_levels
from survform.formula.input.source import Source
from survform.formula.sample.episodes import report_outside
from survform.formula.sample.matrices import code_sides, shape_of
from survform.formula.sample.omitted import Omitted
from survform.formula.sample.partitioned import PartitionedSample, PartitionReader, Recipe
from survform.formula.sample.plausibility import Tally, report, tally
from survform.formula.sample.reader import no_rows
from survform.formula.sample.sample import Sample, group_name
from survform.formula.sample.term_checks import check_terms
from survform.formula.syntax.expression import Expression
from survform.formula.syntax.parse import arguments
from survform.formula.syntax.vocabulary import CONTINUOUS

MAX_TIMES = 2_000_000
MAX_REPEATS = 3  # of one warning, from different partitions


@dataclass(frozen=True)
class Scan:
    """What some partitions hold: totals, and one example of each level. `times` is None if too many."""

    omitted: Omitted
    given: int
    warnings: tuple[str, ...]
    times: FloatArray | None = field(default_factory=lambda: np.empty(0))
    time_sizes: tuple[float, int] = (0.0, 0)
    moved: bool = False
    # nobs, events, partitions with fractional weights, and the signature.
    totals: tuple[Any, ...] | None = None
    days: frozenset[float | None] = frozenset()
    columns: dict[str, Any] = field(default_factory=dict)
    text: frozenset[str] = frozenset()
    factors: dict[Expression, Any] = field(default_factory=dict)
    strata: Groups | None = None
    unmatched: dict[tuple[Any, str], str] = field(default_factory=dict)
    doubts: Tally = field(default_factory=Tally)
    largest: tuple[int, int] = (0, 0)
    events: EventTimes | None = None  # numbered by `strata`; None if not asked for, or too many

    @classmethod
    def of(cls, frame: pd.DataFrame, recipe: Recipe, coded: bool, timed: bool) -> "Scan":
        """Read and check one partition."""
        with collected_warnings() as messages:
            reader = PartitionReader(recipe, frame)
            sample = reader.rows()
            _check_expressions(recipe, reader.all_rows, sample)
            doubts = tally("rows", reader, sample)
            if sample is not None:
                sample = recipe.episodes(sample)
        scan = cls(
            reader.omitted if sample is None else sample.omitted,
            len(frame),
            tuple(messages),
            doubts=doubts,
        )
        finite = np.abs(reader.times[np.isfinite(reader.times)])
        scan = replace(
            scan, times=reader.times, time_sizes=(finite.sum(), len(finite)), moved=reader.moved
        )
        if sample is None or not len(sample):
            return scan
        design = sample.design
        factors = [f for side in design.sides.values() for f in side.factors] if coded else []
        if recipe.split:
            check_episodes(sample)
        strata = Groups.union([sample.strata]) if recipe.split and sample.strata else None
        events = None
        if timed and isinstance(sample.response, Times):
            events = _renumbered(sample.event_times(), sample.strata, strata)
        return replace(
            scan,
            totals=(
                sample.nobs,
                sample.n_events,
                int(sample.fractional_weights),
                sample.signature(),
            ),
            days=frozenset([design.days]),
            unmatched=reader.unmatched,
            columns={
                name: _example(sample.frame.columns[name]) for name in _factor_columns(sample)
            },
            text=frozenset(sample.frame.text),
            factors={factor: _example(sample.value(factor)) for factor in factors},
            strata=strata,
            largest=(size_of(frame), len(sample)),
            events=events,
        )

    @classmethod
    def combine(cls, parts: Sequence["Scan"]) -> "Scan":
        """What the parts hold together."""
        times: Any = [part.times for part in parts]
        times = None if any(t is None for t in times) else np.unique(np.concatenate(times))
        full = [part for part in parts if part.totals is not None]
        own = [part.strata for part in full if part.strata is not None]
        strata, events = Groups.union(own) if own else None, None
        if (
            len(found := [(p.events, p.strata) for p in full if p.events is not None])
            == len(full)
            > 0
        ):
            events = EventTimes.union([_renumbered(*each, strata) for each in found])
        return cls(
            add([part.omitted for part in parts]),
            sum(part.given for part in parts),
            _few([message for part in parts for message in part.warnings]),
            None if times is None or len(times) > MAX_TIMES else times,
            add([part.time_sizes for part in parts]),
            any(part.moved for part in parts),
            add([part.totals for part in full]) if full else None,
            frozenset().union(*(part.days for part in full)),
            _pooled([part.columns for part in full]),
            frozenset().union(*(part.text for part in full)),
            _pooled([part.factors for part in full]),
            strata,
            {
                word: message
                for part in full[:1]
                for word, message in part.unmatched.items()
                if all(word in other.unmatched for other in full)
            },
            add([part.doubts for part in parts]),
            (max(part.largest[0] for part in parts), max(part.largest[1] for part in parts)),
            None if events is None or len(events) > MAX_TIMES else events,
        )


def _renumbered(events: EventTimes, own: Groups | None, strata: Groups | None) -> EventTimes:
    """Event times of some strata, numbered as among more. `EventTimes.union` puts them in order."""
    if own is None or strata is None:
        return events
    codes = locate(strata.levels, {name: own.levels[name].to_numpy() for name in own.levels}).codes
    return replace(events, stratum=codes[events.stratum], n_strata=len(strata))


def _factor_columns(sample: Sample) -> set[str]:
    """The columns whose levels the checks of text look at: all factors but identifiers."""
    design = sample.design
    used = {*design.response.parts.values(), *design.expressions} - set(design.role("cluster"))
    names = {name for expression in used for name in expression.uses.names}
    return {name for name in names if is_factor(sample.frame.columns.get(name))}


def _example(value: Any) -> Any:
    """Each level that occurs once, or else a row of zeros: all that coding needs to know."""
    if isinstance(value, Coded):
        return Coded(_example(value.factor), packed(value.contrast), value.ref)
    if is_factor(value) or value.dtype.kind == "b":
        factor = as_factor(value)
        return pd.Categorical.from_codes(np.flatnonzero(used_levels(factor)), factor.categories)
    return np.zeros((1, *value.shape[1:]), dtype=local(value[:1]).dtype)


def _unpacked(example: Any) -> Any:
    return (
        replace(example, contrast=unpacked(example.contrast))
        if isinstance(example, Coded)
        else example
    )


def _pooled(parts: Sequence[dict[Any, Any]]) -> dict[Any, Any]:
    """The examples of several partitions as one."""
    pooled = {}
    for key in dict.fromkeys(key for part in parts for key in part):
        name, examples = getattr(key, "label", key), [part[key] for part in parts if key in part]
        plain = [example.factor if isinstance(example, Coded) else example for example in examples]
        if len({is_factor(example) for example in plain}) > 1:
            raise SurvformError(f"{name} holds numbers in some partitions and text in others.")
        pooled[key] = examples[0]
        if is_factor(plain[0]):
            levels = merged_levels([example.categories for example in plain], name)
            seen = np.unique(np.concatenate([levels.get_indexer(np.asarray(e)) for e in plain]))
            factor = pd.Categorical.from_codes(seen, levels)
            pooled[key] = (
                replace(examples[0], factor=factor) if isinstance(examples[0], Coded) else factor
            )
    return pooled


def _few(messages: list[str]) -> tuple[str, ...]:
    """The distinct messages, and only a few of those that differ in their numbers alone."""
    kinds: dict[str, list[str]] = {}
    for message in dict.fromkeys(messages):
        kinds.setdefault(re.sub(r"\d+", "", message)[:40], []).append(message)
    return tuple(message for kind in kinds.values() for message in kind[:MAX_REPEATS])


def _check_expressions(recipe: Recipe, all_rows: Frame, sample: Sample | None) -> None:
    """Try the subset on a partition's rows, and all else on those in use."""
    request, memory = recipe.request, recipe.request.design.memory
    subset = [e for name, e in request.arguments.items() if name == "subset"]
    check_row_wise(subset, all_rows, Memory(memory.variables), recipe.blanks)
    if sample is not None:
        plain = [e for e in request.expressions if not e.uses.timed and e not in subset]
        for call in request.design.time_terms.values():
            plain += map(Expression.of, (*call.args, *(k.value for k in call.keywords)))
        check_row_wise(plain, sample.frame, memory, recipe.blanks)


def _blanks(meta: pd.DataFrame, partitions: Partitions) -> dict[str, Column]:
    """A missing value for each column of text or objects, of the kind that its other values have."""
    waiting = [
        str(name)
        for name, dtype in meta.dtypes.items()
        if dtype.kind in "OU" and not has_known_categories(dtype)
    ]
    blanks: dict[str, Column] = {}
    while waiting and (found := partitions.first(_own_blanks, waiting)):
        blanks |= found
        waiting = [name for name in waiting if name not in found]
    return blanks


def _own_blanks(frame: pd.DataFrame, names: list[str]) -> dict[str, Column] | None:
    with collected_warnings():
        columns = {name: clean(Source(frame)[name], name) for name in names}
    return {
        k: _blank(column) for k, column in columns.items() if not is_missing(column).all()
    } or None


def _blank(column: Column) -> Column:
    if is_factor(column):
        levels = column.categories
        dtype = "string" if levels.inferred_type == "string" else levels.dtype
        return pd.Categorical.from_codes([-1], pd.Index([], dtype=dtype))
    if column.dtype.kind == "b":
        return pd.array([None], dtype="boolean")
    if not isinstance(column, np.ndarray):
        return pd.array([None], dtype=column.dtype)
    return np.array([None], dtype=column.dtype if column.dtype.kind in "Mm" else float)


def with_arguments(data: Any, arguments: dict[str, Any]) -> tuple[Any, dict[str, Any]]:
    """Make a Dask Series that was given as an argument a column; an array cannot be one."""
    named = {}
    for name, value in arguments.items():
        if is_dask(value):
            data, value = data.assign(**{f"({name})": value}), f"({name})"
        elif value is not None and not isinstance(value, str):
            raise SurvformError(
                f"With a Dask DataFrame, {name}= must be a column's name, an expression or a Dask Series."
            )
        named[name] = value
    return data, named


def read_partitions(
    request: Request, data: Any, accepts: Accepts, split: bool
) -> PartitionedSample:
    """Check all partitions, and give them one design: with its codings, if they are `split`."""
    design = request.design
    used = {
        function
        for e in (*design.expressions, *design.side.specials)
        for function in e.uses.functions
    }
    refused = [f"{name}()" for name in (*CONTINUOUS, "frailty") if name in used]
    if refused := refused + ["Grouped()"] * (design.response.kind == "grouped"):
        raise SurvformError(
            f"{refused[0]} is not supported with a Dask DataFrame. Pass data.compute()."
        )
    data = data[[name for name in data.columns if str(name) in design.columns]]
    partitions = Partitions(data)
    recipe = learn_transforms(Recipe(request, blanks=_blanks(data._meta, partitions)), partitions)
    recipe, coded = replace(recipe, split=split), split and accepts.intercept is not None
    timed = split and accepts.dask == "times"
    scan = partitions.sum(Scan.of, recipe, coded, timed, combine=Scan.combine)
    if scan.times is None and accepts.dask == "times":
        raise too_many_times(accepts.name, f"more than {MAX_TIMES:,} distinct times")
    if scan.times is not None:
        ties = near_ties(scan.times)
    else:  # nothing compares one row's time with another's, so only the tolerance matters
        ties = (
            np.empty(0),
            np.empty(0),
            TIE_TOLERANCE * scan.time_sizes[0] / scan.time_sizes[1],
        )
    grid = None
    if accepts.dask == "times" and scan.times is not None:
        grid = np.setdiff1d(scan.times, ties[0])
    recipe = replace(recipe, ties=ties, grid=grid if design.time_terms else None)
    if scan.moved or len(ties[0]) or (split and request.design.time_terms):
        scan = partitions.sum(Scan.of, recipe, coded, timed, combine=Scan.combine)

    if scan.totals is None:
        if scan.omitted.outside:
            report_outside(scan.omitted, 0)
        raise no_rows(scan.omitted, scan.given)
    if len(scan.days) > 1:
        raise SurvformError(f"{request.design.response.label} has dates in some partitions only.")
    design = replace(request.design, days=next(iter(scan.days)), tolerance=ties[2])
    _report(scan, design, accepts, len(partitions))
    _report_unmatched(scan.unmatched, design, partitions)
    shapes = {factor: _shape(factor, scan) for factor in scan.factors}
    if coded:
        design = replace(design, codings=code_sides(design, shapes, accepts))
    if scan.strata is not None:
        design = replace(design, strata=scan.strata.levels)
    nobs, events, fractional, signature = scan.totals
    totals = scan.omitted, nobs, events, fractional > 0, signature
    sample = PartitionedSample(
        design, partitions, recipe, *totals, shapes, scan.largest, scan.events
    )
    sample.store.wanted = coded  # a model's passes begin now, and end with its fit
    return sample


def _shape(factor: Expression, scan: Scan) -> Shape:
    """A factor's width or levels over all partitions."""
    value = _unpacked(scan.factors[factor])
    if factor.function == "strata" and scan.strata and len(parts := arguments(factor)) > 1:
        # The joined names do not sort as their parts do.
        levels = scan.strata.levels
        orders = dict(zip(levels, scan.strata.orders, strict=True))
        columns = {k: pd.Categorical(levels[k], orders[k]) for k in map(group_name, parts)}
        rows = Groups.of(columns, len(levels)).levels.itertuples(index=False)
        value = value.set_categories([", ".join(map(str, row)) for row in rows])
    if isinstance(value, Coded) and (factor.label, str(value.ref)) in scan.unmatched:
        value = replace(value, factor=value.factor.add_categories([value.ref]))
    return shape_of(factor, value)


def _report_unmatched(
    unmatched: dict[tuple[Any, str], str], design: Design, partitions: Partitions
) -> None:
    """Warn of words, and refuse reference levels, that not even the rows left out hold."""
    references = {e.label: e.uses.names for e in design.expressions if e.function}
    for (name, word), message in unmatched.items():
        columns = [c for c in design.columns if c in references.get(name, [name])]
        if columns and partitions.first(_holds, columns, word):
            continue
        message += " Those are one partition's levels, and no other has it either."
        if name in references:
            raise SurvformError(message)
        warn(message)


def _holds(frame: pd.DataFrame, names: list[str], word: str) -> bool | None:
    with collected_warnings():
        factors = [as_factor(clean(Source(frame)[name], name)) for name in names]
    return any(word in factor.categories.astype(str) for factor in factors) or None


def _report(scan: Scan, design: Design, accepts: Accepts, n_partitions: int) -> None:
    """The checks and warnings that a pandas frame would have had, on the levels of all partitions."""
    pooled = tuple(f"Levels of {name} differ" for name in scan.columns)  # clean() says it below
    for message in scan.warnings:
        if not message.startswith(pooled):
            warn(f"In one of the {n_partitions} partitions: {message}")
    columns = {name: clean(pd.Series(levels), name) for name, levels in scan.columns.items()}
    check_terms(design, Frame(columns, 0, columns.keys() & scan.text), accepts)
    report(scan.doubts)
    assert scan.totals is not None
    if "censored" in design.response.settings and scan.totals[0] == scan.totals[1]:
        warn(f"No row of {design.response.label} is censored: is the code in censored= right?")
    report_outside(scan.omitted, scan.totals[0])


def too_many_times(name: str, found: str) -> SurvformError:
    """The refusal of a time scale so fine that the sums would be as large as the data."""
    return SurvformError(
        f"With a Dask DataFrame, {name} keeps sums for each time, and these data have {found}. "
        "Round the times, for example to whole days."
    )
