"""From a GSK formula to its rows, and to a design with a row for each group and time."""

from dataclasses import replace
from typing import Any

import numpy as np

from survform.core.arrays import FloatArray
from survform.core.errors import SurvformError, listed, warn
from survform.core.parallel.partitions import is_dask
from survform.formula.evaluation.design import Accepts, Design
from survform.formula.input.source import Source
from survform.formula.prepare import design_columns, plan, prepare, read_sample
from survform.formula.sample.matrices import with_codings
from survform.formula.sample.reader import Reader, Request
from survform.formula.sample.sample import Sample
from survform.formula.syntax.spelling import quote
from survform.lifetables.gsk.grouping import GIVEN, Grouping
from survform.lifetables.tally import RESPONSES

ACCEPTS = Accepts("gsk", RESPONSES, ("offset",), intercept="formula")
GROUPING = replace(ACCEPTS, intercept=None, dask="rows", joins=True)
TIME = "t"
SMOOTHS = ("ns", "rcs", "bs", "cr", "cc", "poly")


def uses_time(design: Design) -> bool:
    """Whether `t` stands on the right-hand side."""
    return any(TIME in expression.uses.names for expression in design.expressions)


def response_uses_time(design: Design) -> bool:
    """Whether the response reads a column that is named `t`."""
    return any(TIME in part.uses.names for part in design.response.parts.values())


def read_rows(
    formula: str, data: Any, groups: Any, n_times: int, **options: Any
) -> tuple[Design, Sample]:
    """The formula as parsed, and the rows with all that it reads but `t`."""
    names = [] if groups is None else [groups] if isinstance(groups, str) else groups
    if not isinstance(names, list | tuple) or not all(isinstance(name, str) for name in names):
        raise SurvformError(f"groups= must name one or more columns, not {groups!r:.80}.")
    columns = {GIVEN + name: name for name in names}
    if not isinstance(formula, str):
        read_sample(formula, data, GROUPING)  # refuses it, as every function does
    source = Source(data._meta if is_dask(data) else data, ACCEPTS.name)
    named = {name: options[name] for name in ("weights", "id") if isinstance(options[name], str)}
    request = plan(
        formula, source, ACCEPTS, named | columns, {}, spare=design_columns(options["survey"])
    )
    design = request.design
    if uses_time(design):
        _check_time(design, source, n_times)
    if uses_time(design) or any(e.function in SMOOTHS for e in design.expressions):
        request.check_removed(design.side, source, known=[TIME])
        formula = _grouping_formula(design, source)
    rows = prepare(formula, data, GROUPING, columns=columns, **options)
    if rows.design.whole_column:
        raise SurvformError(
            f"{listed(rows.design.whole_column, quote=False)} depends on all the rows together, "
            "so it cannot be computed for a group. Make it a column of the data."
        )
    return design, rows


def _check_time(design: Design, source: Source, n_times: int) -> None:
    shadowed = TIME in source and not response_uses_time(design)
    rename = " To use the data's own column t, rename it." * shadowed
    if n_times == 1:
        raise SurvformError(
            f"t in a gsk formula is the time in at=, which has one value only. Give several, such "
            f"as at=[1, 3, 5].{rename}"
        )
    if shadowed:
        warn(f"t in a gsk formula is the time in at=.{rename}")


def _grouping_formula(design: Design, source: Source) -> str:
    """The formula with its splines and its expressions of `t` replaced by their columns."""
    parts = []
    for expression in design.expressions:
        names = expression.uses.names
        columns = [quote(name) for name in names if name != TIME and name in source]
        if TIME in names or (expression.function in SMOOTHS and columns):
            parts += columns
        elif expression in design.side.factors:
            parts.append(expression.spelling)
        else:
            parts.append(f"offset({expression.spelling})")
    return f"{design.response.label} ~ {' + '.join(parts) or 1}"


def cell_sample(design: Design, rows: Sample, grouping: Grouping, at: FloatArray) -> Sample:
    """The coded design of each group at each time.

    Splines and centring learn from these rows, so that patients and their counts give one fit.
    What formed the groups, such as the limits of `cut(age, 3)`, stays as the patients taught it.
    """
    memory = replace(rows.design.memory, states=dict(grouping.states))
    design = replace(rows.design, sides=design.sides, memory=memory)
    examples = grouping.examples(rows)
    cells = examples.iloc[np.arange(len(examples)).repeat(len(at))].reset_index(drop=True)
    source = Source(cells.assign(**{TIME: np.tile(at, len(examples))}))
    request = Request(design, design.expressions, response=False)
    request.bind(source)
    sample = Reader(request, source, learning=True).read()
    if len(sample) < len(cells):
        raise SurvformError(
            f"The formula has no value at some of the times in at=. {sample.omitted.notes[0]}"
        )
    return with_codings(replace(sample, omitted=rows.omitted), ACCEPTS)
