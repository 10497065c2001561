"""Evaluating expressions on a frame, and remembering what they learnt from the fitted data."""

import ast
import copy
import importlib
import operator
from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import lru_cache, partial, reduce
from types import ModuleType
from typing import Any

import numpy as np
import pandas as pd

from survform.core.arrays import FloatArray
from survform.core.errors import SurvformError, suggestion
from survform.core.saving import saved
from survform.formula.evaluation import operators
from survform.formula.evaluation.functions import (
    FALLBACKS,
    FUNCTIONS,
    LOGICALS,
    Coded,
    check_width,
    ifelse,
)
from survform.formula.evaluation.stateful import StatefulTransform
from survform.formula.input.columns import Column, Frame, clean
from survform.formula.syntax.expression import Expression, called, column_name
from survform.formula.syntax.vocabulary import CUTTING

ACCESSORS = ("dt", "str", "cat", "values", "iloc")
FLAGS = ("right", "include_lowest", "na_rm", "raw", "center", "scale", "include_intercept")
ROW_WISE = (*FUNCTIONS.values(), np.where, np.round, np.clip)
ROW_WISE_METHODS = ("isin", "between", "clip", "fillna", "isna", "notna", "abs", "round")

key_of = lru_cache(maxsize=2**16)(ast.unparse)


@saved
@dataclass(frozen=True)
class ModuleName:
    """Stands for a module, which cannot be pickled."""

    name: str


@saved
@dataclass(frozen=True)
class ContrastParts:
    """Stands for one of patsy's contrasts, which refuse to be pickled."""

    kind: type
    attributes: dict[str, Any]


def packed(value: Any) -> Any:
    """The value, or something that stands for it and can be pickled."""
    if type(value).__module__ == "patsy.contrasts":
        return ContrastParts(type(value), copy.deepcopy(vars(value)))
    return ModuleName(value.__name__) if isinstance(value, ModuleType) else value


def unpacked(value: Any) -> Any:
    """What was `packed`."""
    if isinstance(value, ContrastParts):
        contrast: Any = object.__new__(value.kind)
        vars(contrast).update(value.attributes)
        return contrast
    return importlib.import_module(value.name) if isinstance(value, ModuleName) else value


@saved
@dataclass
class Memory:
    """All that an expression needs besides its columns.

    Attributes
    ----------
    variables : dict
        Copies of the caller's variables.
    states : dict
        What each stateful transform learnt, by the text of its call.
    summaries : dict
        Means, quantiles and the like of the fitted data, by the text of their call.
    opaque : set
        Codes of expressions that call a function not known to work row by row.
    """

    variables: dict[str, Any] = field(default_factory=dict)
    states: dict[str, dict[str, Any]] = field(default_factory=dict)
    summaries: dict[str, Any] = field(default_factory=dict)
    opaque: set[str] = field(default_factory=set)

    def capture(self, name: str, value: Any) -> None:
        """Keep a variable as it is now."""
        if isinstance(value, list | dict | set | np.ndarray | pd.Series | pd.DataFrame):
            value = copy.deepcopy(value)
        self.variables[name] = packed(value)

    def variable(self, name: str) -> Any:
        """A captured variable, or else one of ours."""
        value = self.variables[name] if name in self.variables else (FALLBACKS | FUNCTIONS)[name]
        return unpacked(value)


@dataclass
class Evaluator:
    """Evaluates expressions on the rows of a frame.

    With `learning`, transforms that have no state yet learn it from these rows. `clocks` holds
    the value of each after(), tcut() and since() call, and `time` that of `t` inside tt().
    """

    frame: Frame
    memory: Memory
    learning: bool = False
    clocks: Mapping[str, Column] = field(default_factory=dict)
    time: FloatArray | None = None
    unmatched: dict[tuple[Any, str], str] = field(default_factory=dict)
    counting: bool = True  # whether a duration divided by 7 or more is a plain number
    _in_tt: bool = False
    _opaque: bool = False

    def raw(self, expression: Expression) -> Any:
        """The value, whatever it is."""
        self._opaque = False
        try:
            with np.errstate(all="ignore"):
                value = self.visit(expression.node)
        except SurvformError:
            raise
        except Exception as error:
            reason = getattr(error, "message", None) or f"{type(error).__name__}: {error}"
            raise SurvformError(f"{expression.label} cannot be computed: {reason}") from error
        if self._opaque and self.learning:
            self.memory.opaque.add(expression.code)
        return value

    def column(self, expression: Expression, constant: bool = False) -> Column | Coded:
        """The value as a clean column, a matrix or a coded factor; `constant` allows one value."""
        name = column_name(expression.node)
        if name is not None and getattr(self.frame.columns.get(name), "ndim", 0) == 1:
            return self.frame.columns[name]
        value, label, n = self.raw(expression), expression.label, self.frame.n
        if isinstance(value, Coded) and len(value.factor) == n:
            return value
        if constant and pd.api.types.is_scalar(value):
            return clean([value], label).repeat(n)
        shape = getattr(value, "shape", (len(value),) if isinstance(value, list) else ())
        if not isinstance(shape, tuple) or shape[:1] != (n,) or len(shape) > 2:
            raise SurvformError(
                f"{label} must have a value for each of the {n} rows, but is {value!r:.60}."
            )
        if len(shape) == 1:
            return clean(value, label)
        try:
            return np.array(value, dtype=float)
        except (TypeError, ValueError):
            raise SurvformError(f"{label} has several columns, so they must be numeric.") from None

    def vector(self, expression: Expression, constant: bool = True) -> Column:
        """The value as one clean column."""
        value = self.column(expression, constant)
        value = value.factor if isinstance(value, Coded) else value
        if value.shape[1:] not in ((), (1,)):
            raise SurvformError(f"{expression.label} must be one column, not {value.shape[1]}.")
        return value[:, 0] if value.ndim == 2 else value

    def visit(self, node: ast.AST) -> Any:
        """The value of a node of the syntax tree."""
        match node:
            case ast.Constant(value):
                return value
            case ast.Name(name):
                return pd.Series(self.time) if name == "t" and self._in_tt else self._lookup(name)
            case ast.Call():
                return self._remembered(node, self._call)
            case ast.BinOp(left, op, right) if type(op) in operators.ARITHMETIC:
                return operators.arithmetic(
                    type(op), self._number(left), self._number(right), self.counting
                )
            case ast.UnaryOp(ast.Not() | ast.Invert(), operand):
                return operators.negate(self._plain(operand))
            case ast.UnaryOp(op, operand):
                sign = -1 if isinstance(op, ast.USub) else 1
                return operators.arithmetic(ast.Mult, sign, self._number(operand))
            case ast.BoolOp(op, values):
                join = operator.and_ if isinstance(op, ast.And) else operator.or_
                return reduce(join, (operators.logical(self._plain(v)) for v in values))
            case ast.Compare(left, ops, others) if not {ast.Is, ast.IsNot} & set(map(type, ops)):
                sides = [self._plain(side) for side in (left, *others)]
                if isinstance(ops[0], ast.Eq | ast.NotEq | ast.In | ast.NotIn):
                    self.note_unmatched(*sides[:2])
                    self.note_unmatched(*sides[1::-1])
                return reduce(
                    operator.and_, map(operators.compare, map(type, ops), sides, sides[1:])
                )
            case ast.IfExp(test, yes, no):
                return ifelse(self._plain(test), self._plain(yes), self._plain(no))
            case ast.List(items) | ast.Tuple(items) if not any(
                isinstance(item, ast.Starred) for item in items
            ):
                found = [self.visit(item) for item in items]
                return found if isinstance(node, ast.List) else tuple(found)
            case ast.Attribute():
                return self._attribute(node)
            case ast.Subscript(whole, key):
                return self._remembered(node, lambda _: self._plain(whole)[self.visit(key)])
            case ast.Slice(lower, upper, step):
                return slice(*(part and self.visit(part) for part in (lower, upper, step)))
            case ast.Lambda() | ast.ListComp() | ast.Dict() | ast.Set() | ast.List() | ast.Tuple():
                return self._python(node)
        raise SurvformError(f"{key_of(node)} has no meaning in a formula.")

    def _plain(self, node: ast.AST) -> Any:
        value = self.visit(node)
        return pd.Series(value.factor) if isinstance(value, Coded) else value

    def _number(self, node: ast.AST) -> Any:
        if isinstance(value := self.visit(node), Coded):
            raise SurvformError(
                f"{key_of(node)} is a factor, which takes no arithmetic. For an effect at each "
                f"level write an interaction, such as {key_of(node)}:x or {key_of(node)}:tt(log(t))."
            )
        return value

    def _lookup(self, name: str) -> Any:
        if name not in self.frame.columns:
            return self.memory.variable(name)
        column = self.frame.columns[name]
        # A copy, because a function of the caller's might write to its argument.
        return pd.Series(column, name=name, copy=True) if column.ndim == 1 else column.copy()

    def _attribute(self, node: ast.Attribute) -> Any:
        owner = self._plain(node.value)
        if isinstance(owner, pd.Series) and node.attr not in ACCESSORS:
            name = f"{owner.name}.{node.attr}"
            raise SurvformError(
                f"The data have no column {name!r}.{suggestion(name, [owner.name])}"
            )
        return getattr(owner, node.attr)

    def _python(self, node: ast.expr) -> Any:
        uses = Expression(key_of(node), "").uses
        names = {name: self._lookup(name) for name in uses.names}
        names |= {name: self._function(name) for name in uses.functions}
        self._opaque |= not self.frame.columns.keys().isdisjoint(uses.names)
        return eval(key_of(node), names)

    def _function(self, name: str) -> Any:
        return FUNCTIONS[name] if name in FUNCTIONS else self.memory.variable(name)

    def _remembered(self, node: ast.expr, compute: Any) -> Any:
        """A summary of the fitted data, such as a mean, keeps its value on new data."""
        key = key_of(node)
        if key in self.memory.summaries:
            return self.memory.summaries[key]
        was_opaque = self._opaque
        value = compute(node)
        # There may be as many quantiles as rows.
        if self.learning and (called(node) == "quantile" or _is_summary(value, self.frame.n)):
            self._opaque = was_opaque
            if not self.frame.columns.keys().isdisjoint(Expression(key, "").uses.names):
                self.memory.summaries[key] = value
        return value

    def _call(self, node: ast.Call) -> Any:
        name, key = called(node), key_of(node)
        if (quoted := column_name(node)) is not None:
            return self._lookup(quoted)
        if name == "since":
            return pd.Series(np.maximum(self.time + self.clocks[key], 0))
        if name in CUTTING:
            return pd.Series(self.clocks[key])
        if name == "tt":
            return self._timed(node)

        function = self._callee(node.func)
        configured = name in ("C", "factor", "relevel", "I", "as_numeric", "as_integer")
        args = [
            self._argument(a, i > 0 and name is not None, configured)
            for i, a in enumerate(node.args)
        ]
        options = {
            str(k.arg): self._argument(k.value, name is not None, False) for k in node.keywords
        }
        for k in node.keywords:  # include.lowest=T, though the time be a column named T
            word = column_name(k.value)
            if k.arg in FLAGS and word in LOGICALS and word not in self.memory.variables:
                options[k.arg] = LOGICALS[word]
        learner = getattr(function, "__patsy_stateful_transform__", function)
        if isinstance(learner, type) and hasattr(learner, "memorize_chunk"):
            return self._transform(key, learner, args, options)
        if isinstance(function, np.ufunc):
            if len(args) > function.nin:  # numpy would write the result into the next one
                raise SurvformError(f"{key} has too many arguments: it takes {function.nin}.")
            args = [operators.numeric(argument) for argument in args]
        elif not any(function is known for known in ROW_WISE):
            self._opaque |= getattr(node.func, "attr", "") not in ROW_WISE_METHODS
        if function is np.where and len(args) == 3:
            function = ifelse
        return function(*args, **options)

    def _callee(self, node: ast.expr) -> Any:
        if isinstance(node, ast.Name):
            return self._function(node.id)
        if not isinstance(node, ast.Attribute):
            return self.visit(node)
        if node.attr == "decode" and getattr(node.value, "attr", "") == "str":
            text = self._plain(node.value.value)  # type: ignore[attr-defined]
            return lambda *_, **__: text  # bytes were decoded when they were read
        is_numpy = isinstance(node.value, ast.Name) and node.value.id == "np"
        owner = np if is_numpy else self._plain(node.value)
        if isinstance(owner, pd.Series) and node.attr == "isin":
            return partial(self._is_in, owner)
        return getattr(owner, node.attr)

    def _is_in(self, column: pd.Series, values: Any) -> Any:
        self.note_unmatched(column, values)
        return operators.is_in(column, values)

    def note_unmatched(self, column: Any, values: Any) -> None:
        """Keep a message for each word that a text column is compared with, and seems misspelt."""
        if isinstance(column, pd.Series) and not isinstance(values, pd.Series):
            self.unmatched |= operators.unmatched(column, values)

    def _argument(self, node: ast.expr, may_be_setting: bool, keep_coding: bool) -> Any:
        if may_be_setting and isinstance(node, ast.Name) and node.id in FUNCTIONS:
            shadowed = node.id in self.frame.columns or node.id in self.memory.variables
            if not shadowed:
                return FUNCTIONS[node.id]
        return self.visit(node) if keep_coding else self._plain(node)

    def _timed(self, node: ast.Call) -> Any:
        if len(node.args) != 1 or node.keywords:
            raise SurvformError("tt() takes one expression, such as tt(age * log(t)).")
        outside, self._in_tt = self._in_tt, True
        try:
            return operators.numeric(self._plain(node.args[0]))
        finally:
            self._in_tt = outside

    def _transform(self, key: str, learner: type, args: list[Any], options: dict[str, Any]) -> Any:
        if args and np.ndim(args[0]) == 1:
            args[0] = operators.numeric(args[0])
            if operators.is_temporal(args[0]):
                raise SurvformError(f"{key} needs numbers, not dates or durations.")
            known = np.isfinite(np.asarray(args[0]))
            if known.any() and not known.all() and not issubclass(learner, StatefulTransform):
                # One NaN would spoil all that patsy's transforms learn.
                part = np.asarray(
                    self._transform(key, learner, [args[0][known], *args[1:]], options)
                )
                whole = np.full((len(known), *part.shape[1:]), np.nan)
                whole[known] = part
                return whole
        transform = learner()
        if key in self.memory.states:
            vars(transform).update(self.memory.states[key])
        elif not self.learning:
            raise SurvformError(f"{key} learns from a whole column, so it must stand in a term.")
        else:
            check_width(key, learner, args, options)
            transform.memorize_chunk(*args, **options)
            transform.memorize_finish()
            self.memory.states[key] = vars(transform)
        if learner.__name__ == "BS":
            _check_inside(key, transform._all_knots, args[0])
        return transform.transform(*args, **options)


def _check_inside(key: str, knots: FloatArray, x: Any) -> None:
    if np.min(x) < knots[0] or np.max(x) > knots[-1]:
        raise SurvformError(
            f"{key} is defined from {knots[0]:g} to {knots[-1]:g} only, and the values run from "
            f"{np.min(x):g} to {np.max(x):g}. Fit with a wider lower_bound= and upper_bound=, or "
            "with ns(), which is linear outside its knots."
        )


def _is_summary(value: Any, n: int) -> bool:
    if isinstance(value, np.ndarray | pd.Series | list):
        return np.shape(value)[:1] != (n,)
    return pd.api.types.is_scalar(value)
