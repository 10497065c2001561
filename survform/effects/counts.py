"""The people, events and person-time behind a fit, as sums over its sample."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from survform.core.arrays import FloatArray, IntArray
from survform.formula.evaluation.response import Counts, Outcome, Response, Times
from survform.formula.input.groups import match_levels
from survform.formula.sample.sample import Sample
from survform.formula.syntax.expression import Expression
from survform.inference.contrasts import restriction
from survform.inference.model import LikelihoodModel

Levels = Mapping[Expression, tuple[Any, ...]]
COLUMNS = ["n", "events", "pyears", "rate"]


def rows_of(model: LikelihoodModel) -> Sample | None:
    """The people's rows, if they are still known. A model of groups has its data read again."""
    if not _is_of_groups(model.rows):
        return model.counted_rows()
    if model.call is None:
        return None
    return model.call.read(model.design.response.label, inputs(model))


def inputs(model: LikelihoodModel) -> list[str]:
    """The expressions that a model reads from its data. In one of groups, t is its own time."""
    grouped = _is_of_groups(model.rows)
    return [e.spelling for e in model.design.expressions if not (grouped and "t" in e.uses.names)]


def _is_of_groups(sample: Sample | None) -> bool:
    return isinstance(sample, Sample) and type(sample.response) is Response


def is_weighted(model: LikelihoodModel, sample: Sample | None) -> bool:
    """Whether there are weights that are not numbers of like people."""
    if sample is None or not sample.weighted:
        return False
    return sample.fractional_weights or (model.robust and model.variance().counts is None)


def tally(model: LikelihoodModel, levels: Levels) -> dict[Expression | None, pd.DataFrame]:
    """`n, events, pyears, rate` at each level of some factors, and under None in all.

    Weights that are counts multiply all of these. Sampling weights enter only the rate, so that
    the others say how much was observed. What the rows cannot tell is NaN.
    """
    if (sample := rows_of(model)) is not None:
        return of_sample(sample, is_weighted(model, sample), levels)
    sizes = {None: 1} | {factor: len(own) for factor, own in levels.items()}
    tables = {key: pd.DataFrame(np.nan, range(size), COLUMNS) for key, size in sizes.items()}
    return tables | {None: tables[None].assign(events=model.n_events)}


def of_term(model: LikelihoodModel, term: str, coded: bool) -> pd.DataFrame:
    """The counts of a term with a `restriction`, in its own rows: by level if it is `coded`."""
    within = restriction(model.design, term)
    assert within is not None
    coding, (kind, marks) = model.design.coding, within
    factor = next(column.parts[0][0] for column in coding.columns if column.term == term)
    levels = {factor: coding.levels[factor]} if coded else {}
    if (sample := model.rows) is None:
        return pd.DataFrame(np.nan, range(len(levels[factor]) if coded else 1), COLUMNS)
    own = sample.take(marks[sample.column(kind).codes] > 0)
    return of_sample(own, is_weighted(model, sample), levels)[factor if coded else None]


def of_sample(
    sample: Sample, sampled: bool, levels: Levels | None = None
) -> dict[Expression | None, pd.DataFrame]:
    """The same for any sample, whose weights are `sampled` or else counts."""
    sums = sample.sum(_sums, levels or {}, sampled)
    with np.errstate(invalid="ignore", divide="ignore"):
        tables = [np.column_stack([s[:, :3], s[:, 3] / s[:, 4]]) for s in sums]
    keys = [None, *(levels or {})]
    return {key: pd.DataFrame(t, columns=COLUMNS) for key, t in zip(keys, tables, strict=True)}


def _sums(sample: Sample, levels: Levels, sampled: bool) -> tuple[FloatArray, ...]:
    events, time, person = sample.response.events, _person_time(sample), _person(sample)
    copies = None if sampled else sample.weights
    rows = [a if copies is None else a * copies for a in (events, time)]
    rows += [events * sample.row_weights, time * sample.row_weights] if sampled else []
    tallied = isinstance(sample.response, Counts) or events.max() > 1

    def by(codes: IntArray | None, size: int) -> FloatArray:
        n: Any
        totals: list[Any]
        if codes is None and person is None:  # plain sums, which are quicker
            n, totals = [len(sample) if copies is None else copies.sum()], [[a.sum()] for a in rows]
        else:
            codes = np.zeros(len(sample), dtype=np.intp) if codes is None else codes
            # A person counts once at each level that they reach.
            first = slice(None) if person is None else ~pd.Index(person * size + codes).duplicated()
            n = np.bincount(codes[first], None if copies is None else copies[first], size)
            totals = [np.bincount(codes, values, size) for values in rows]
        return np.column_stack([np.where(tallied, np.nan, n), *totals[:2], *totals[-2:]])

    def at_levels(factor: Expression) -> FloatArray:
        size = len(levels[factor])
        if factor not in sample.design.side.factors:
            return np.full((size, 5), np.nan)
        codes = match_levels(sample.column(factor), levels[factor], factor.label)
        return by(codes.astype(np.intp), size)

    return by(None, 1), *map(at_levels, levels)


def _person(sample: Sample) -> IntArray | None:
    """Each row's person; None if each row is one."""
    if "person" in sample.extras:
        return sample.extras["person"]
    return None if sample.owner is None and sample.id is None else sample.subject


def _person_time(sample: Sample) -> FloatArray:
    """Each row's follow-up. That of a sample chosen by its outcome would give no true rate."""
    response = sample.response
    if isinstance(response, Outcome) and sample.offset is not None:
        return np.exp(sample.offset)
    chosen = sample.design.response.kind == "plain" or "case" in sample.extras
    if isinstance(response, Times) and not chosen:
        return response.exit - response.start
    return np.full(len(sample), np.nan)


def counts_rows(sample: Sample | None) -> bool:
    """Whether people seem to have several start-stop rows, with no `id=` to say which."""
    if sample is None or sample.design.response.kind != "counting":
        return False
    if sample.first(lambda part: "person" in part.extras or part.id is not None):
        return False
    if sample.n_clusters is not None:
        return sample.n_clusters < sample.nobs
    return bool(sample.sum(_continued) > 0.15 * sample.nobs)


def _continued(sample: Sample) -> int:
    times = sample.times
    return int(((times.start[1:] == times.exit[:-1]) & sample.firsts[1:]).sum())
