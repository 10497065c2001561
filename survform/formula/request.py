"""What an analysis reads: its expressions, and whether each name is a column or a variable."""

import ast
import builtins
from collections import ChainMap
from collections.abc import Collection, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd

from survform.core.errors import SurvformError, caller, check_option, suggestion, warn
from survform.core.partitions import is_dask
from survform.formula.design import Design
from survform.formula.expression import Expression
from survform.formula.functions import FALLBACKS, FUNCTIONS
from survform.formula.source import Source
from survform.formula.spelling import point_at
from survform.formula.vocabulary import SPECIALS, SWITCHES


@dataclass
class Request:
    """What to read: the terms' expressions, the response, and the arguments of the call.

    `arguments` has "weights", "subset" and any further columns, each as an expression; an array
    that was passed for one of them stands in `arrays` under the name that its expression reads.
    """

    design: Design
    terms: Sequence[Expression]
    response: bool = True
    arguments: dict[str, Expression] = field(default_factory=dict)
    arrays: dict[str, Any] = field(default_factory=dict)
    optional: Collection[str] = ()
    missing: str = "drop"
    timefix: bool = True
    given_clocks: Collection[str] = ()  # time terms whose values are columns of the data
    postponed: Collection[Expression] = ()  # terms that are read but cannot be evaluated yet

    def add(self, name: str, value: Any, source: Source) -> None:
        """Take an argument that is a column's name, an expression or an array."""
        if isinstance(value, str):
            self.arguments[name] = Expression.parse(value, source.names)
        elif value is not None:
            _refuse_dask(value, f"{name}=")
            if not hasattr(value, "__len__") or np.shape(value) != (len(source),):
                raise SurvformError(
                    f"{name}= must name a column or hold one value for each of the "
                    f"{len(source)} rows, but has the shape {np.shape(value)}."
                )
            warn_if_reordered(value, source, f"{name}=")
            self.arguments[name] = Expression(f"Q('{name}=')", name)
            self.arrays[f"{name}="] = value

    @property
    def expressions(self) -> list[Expression]:
        """Everything that will be evaluated."""
        spec = self.design.response
        parts = [*spec.parts.values(), *spec.settings.values()] if self.response else []
        clocks = {key for term in self.terms for key in term.uses.clocks} - set(self.given_clocks)
        if "origin" in spec.parts and any(key.startswith(SWITCHES) for key in clocks):
            parts.append(spec.parts["origin"])
        return [*parts, *self.terms, *self.arguments.values()]

    def names(self, expression: Expression) -> list[str]:
        """The names that an expression reads from the data."""
        uses = expression.uses
        if uses.clocks and all(key in self.given_clocks for key in uses.clocks):
            return [name for name in uses.names if name in uses.direct]
        return list(uses.names)

    def forget(self) -> None:
        """Rows have gone, so knots and the like are to be learnt again from those that are left.

        What may have chosen those rows stays, or trimming would go on from the trimmed data.
        """
        memory = self.design.memory
        deciding = {
            ast.unparse(node)
            for expression in self.expressions
            if expression.trims or expression not in self.terms
            for node in ast.walk(expression.node)
            if node is not expression.node  # the outermost basis only describes its rows
        }
        memory.states = {key: state for key, state in memory.states.items() if key in deciding}
        if deciding.isdisjoint(memory.summaries):
            memory.summaries.clear()

    def bind(self, source: Source) -> None:
        """Find each name among the columns or the caller's variables, and copy the variables."""
        check_option("missing", self.missing, ("drop", "raise"))
        check_option("timefix", self.timefix, (True, False))
        frame = caller()[0]
        variables = ChainMap(frame.f_locals, frame.f_globals)
        memory = self.design.memory
        columns: dict[str, None] = {}
        for expression in (*self.expressions, *self.design.side.role("frailty")):
            uses = expression.uses
            for name in uses.functions - FUNCTIONS.keys() - {*SPECIALS, "Q"}:
                if callable(variables.get(name)):
                    memory.capture(name, variables[name])
                elif not callable(FALLBACKS.get(name)):
                    advice = suggestion(name, [*SPECIALS, *FUNCTIONS])
                    raise SurvformError(f"There is no function {name}().{advice}{self._spot(name)}")
            for name in (*uses.names, *uses.settings):
                is_setting = name not in uses.names
                if name in self.arrays and name.endswith("="):
                    continue
                if name not in source:
                    _refuse_dask(variables.get(name), name)
                if name in source and not is_setting:
                    columns[name] = None
                elif name in variables and not is_setting and _has_rows(variables[name], source):
                    warn_if_reordered(variables[name], source, name)
                    self.arrays[name], columns[name] = variables[name], None
                elif name in variables and _can_stand(
                    variables[name], name, expression, is_setting
                ):
                    memory.capture(name, variables[name])
                elif not _can_stand(
                    (FALLBACKS | FUNCTIONS).get(name, builtins), name, expression, is_setting, True
                ):
                    name = uses.dotted.get(name, name)
                    advice = " Time is t only inside tt()." if name == "t" else source.advice(name)
                    raise SurvformError(
                        f"The data have no column {name!r}.{advice}{self._spot(name)}"
                    )
        self.design = replace(self.design, columns=tuple(columns))

    def _spot(self, name: str) -> str:
        return point_at(self.design.formula, name) if name in self.design.formula else ""


def _refuse_dask(value: Any, name: str) -> None:
    if is_dask(value):
        raise SurvformError(f"{name} is a Dask collection. Make it a column of the data.")


def _has_rows(value: Any, source: Source) -> bool:
    shape = (len(value),) if isinstance(value, list) else getattr(value, "shape", ())
    return isinstance(shape, tuple) and shape[:1] == (len(source),)


def _can_stand(
    value: Any, name: str, expression: Expression, is_setting: bool, ours: bool = False
) -> bool:
    """Whether a variable can be what the name means, and is not a missing column's namesake."""
    if value is builtins:
        return False
    if is_setting or name in expression.uses.dotted:
        return True
    if expression.label == name:
        return (
            expression.code == name
            and not ours
            and not callable(value)
            and not hasattr(value, "__spec__")
        )
    return not ours or not callable(value) or name in ("int", "float", "str", "bool")


def warn_if_reordered(value: Any, source: Source, name: str) -> None:
    """Warn of labelled values whose position and label would pair them with different rows."""
    index = value.index if isinstance(value, pd.Series | pd.DataFrame) else source.index
    if not index.equals(source.index) and index.isin(source.index).all():
        warn(
            f"{name} has the data's row labels in another order, and is used by position. To match "
            "by label, make it a column of the data."
        )
