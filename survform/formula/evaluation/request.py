"""What an analysis reads: its expressions, and whether each name is a column or a variable."""

import ast
import builtins
from collections.abc import Collection, Iterator, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd

from survform.core.equivalents import equivalent
from survform.core.errors import SurvformError, check_option, listed, suggestion, warn
from survform.core.parallel.partitions import is_dask
from survform.formula.evaluation.design import Design
from survform.formula.evaluation.evaluate import Memory
from survform.formula.evaluation.functions import FALLBACKS, FUNCTIONS, LOGICALS, VECTORS
from survform.formula.evaluation.scope import Scope
from survform.formula.input.source import Source
from survform.formula.syntax.expression import Expression, called, column_name, describe
from survform.formula.syntax.parse import Side, Term, term_name
from survform.formula.syntax.spelling import ambiguous, point_at, quote
from survform.formula.syntax.vocabulary import SPECIALS, SWITCHES

OWN_FUNCTIONS = frozenset([*FUNCTIONS, *SPECIALS, "Q"])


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
            # The outermost basis only describes its rows, and cut() is given its breaks.
            if node is not expression.node and called(node) != "cut"
        }
        memory.states = {key: state for key, state in memory.states.items() if key in deciding}
        if deciding.isdisjoint(memory.summaries) and not memory.states:
            memory.summaries.clear()

    def bind(self, source: Source) -> None:
        """Find each name among the columns or the caller's variables, and copy the variables."""
        check_option("missing", self.missing, ("drop", "raise"))
        check_option("timefix", self.timefix, (True, False))
        variables = Scope()
        columns: dict[str, None] = {}
        for expression in (*self.expressions, *self.design.side.role("frailty")):
            columns |= dict.fromkeys(self._bind(expression, source, variables))
            _warn_of_indexing(expression, self.design.memory.variables)
        outside = tuple(name for name in columns if name not in source)
        self.design = replace(self.design, columns=tuple(columns), outside=outside)
        if self.response:
            texts = [self.design.formula, *(side.text for side in self.design.sides.values())]
            for name in ambiguous(" ~ ".join(texts), source.names):
                warn(
                    f"The data have a column {name!r}, but in the formula its signs are read as "
                    f"operators. For the column write {quote(name)}; if the operators are meant, "
                    "space them otherwise."
                )
            for side in self.design.sides.values():
                self.check_removed(side, source)

    def _bind(self, expression: Expression, source: Source, variables: Scope) -> Iterator[str]:
        """Bind one expression's names, and give those that have a value for each row."""
        uses, memory = expression.uses, self.design.memory
        for name in uses.functions - OWN_FUNCTIONS:
            if callable(variables.get(name)):
                memory.capture(name, variables.get(name))
            elif not callable(FALLBACKS.get(name)):
                advice = equivalent(f"{name}()") or suggestion(name, [*SPECIALS, *FUNCTIONS])
                raise SurvformError(f"There is no function {name}().{advice}{self._spot(name)}")
        for name in (*uses.names, *uses.settings):
            is_setting = name not in uses.names
            if name in self.arrays and name.endswith("="):
                continue
            if name in source and not is_setting:
                yield name
                continue
            value = variables.get(name)
            _refuse_dask(value, name)
            if not is_setting and _has_rows(value, source):
                warn_if_reordered(value, source, name)
                self.arrays[name] = value
                yield name
            elif name in variables and _can_stand(value, name, expression, is_setting):
                memory.capture(name, value)
            elif not _can_stand(
                (FALLBACKS | FUNCTIONS).get(name, builtins), name, expression, is_setting, True
            ):
                raise self._unknown(uses.dotted.get(name, name), source)

    def check_removed(self, side: Side, source: Source, known: Collection[str] = ()) -> None:
        """What follows a minus is never read, but a slip there would leave a term in the model."""
        if not side.removed:
            return
        trial = replace(self, design=replace(self.design, memory=Memory()), arrays={})
        for factor in (factor for term in side.removed for factor in term):
            if factor.uses.names.keys() & known:
                continue
            if not list(trial._bind(factor, source, Scope())) and column_name(factor.node):
                raise self._unknown(factor.label, source)

        def columns(term: Term) -> set[str]:
            return {name for factor in term for name in factor.uses.names if name in source}

        for term in side.idle:
            if kept := [term_name(t) for t in side.terms if columns(t) == columns(term)]:
                warn(
                    f"- {term_name(term)} takes nothing away, since there is no such term. The "
                    f"model has {listed(kept, quote=False)}: to remove a term, spell it the same."
                )

    def _unknown(self, name: str, source: Source) -> SurvformError:
        if "." in name and (advice := equivalent(f"{name}()")):
            return SurvformError(f"There is no function {name}().{advice}{self._spot(name)}")
        advice = " Time is t only inside tt()." if name == "t" else source.advice(name)
        return SurvformError(f"The data have no column {name!r}.{advice}{self._spot(name)}")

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
    if ours and name in LOGICALS and not _is_logical(name, expression):
        return False
    if expression.label == name:
        return (
            expression.code == name
            and not ours
            and not callable(value)
            and not hasattr(value, "__spec__")
        )
    return not ours or not callable(value) or name in ("int", "float", "str", "bool")


def _is_logical(name: str, expression: Expression) -> bool:
    """Whether T or F stands only where R's TRUE or FALSE would, and so is no missing column."""
    places: list[ast.expr] = []
    for node in ast.walk(expression.node):
        if isinstance(node, ast.Compare) and isinstance(node.ops[0], ast.Eq | ast.NotEq):
            places += node.comparators
        elif isinstance(node, ast.Call):
            places += [keyword.value for keyword in node.keywords]
            if called(node) in ("c", "ifelse", "scale"):
                places += node.args[called(node) != "c" :]
    return all(node in places for node in ast.walk(expression.node) if column_name(node) == name)


def _warn_of_indexing(expression: Expression, variables: Collection[str]) -> None:
    """R counts from 1. An index that R has no use for, such as [0] or [:, 1], is Python's."""
    for node in ast.walk(expression.node) if "[" in expression.code else ():
        if not isinstance(node, ast.Subscript):
            continue
        name, index = called(node.value), node.slice
        first = index.lower if isinstance(index, ast.Slice) else index
        pythons = first is None or isinstance(first, ast.Tuple) or ast.unparse(first) == "0"
        if name in VECTORS and name not in variables and not pythons:
            warn(
                f"In {describe(node)}, [ ] counts from 0 as in Python, and not from 1 as in R: [1] "
                "is the second value. Write the value itself, such as quantile(x, 0.5) for the median."
            )


def warn_if_reordered(value: Any, source: Source, name: str) -> None:
    """Warn of labelled values whose position and label would pair them with different rows."""
    index = value.index if isinstance(value, pd.Series | pd.DataFrame) else source.index
    if not index.equals(source.index) and index.isin(source.index).all():
        warn(
            f"{name} has the data's row labels in another order, and is used by position. To match "
            "by label, make it a column of the data."
        )
