"""The columns of a design matrix: patsy chooses and names them, and we fill them in."""

import ast
import itertools
import math
import operator
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import lru_cache, reduce
from typing import Any

import numpy as np
import patsy
from patsy.builtins import C, Treatment

from survform.core.arrays import FloatArray, row_blocks
from survform.core.errors import SurvformError, check_size, listed, suggestion
from survform.core.parallel.threads import for_each
from survform.core.saving import saved
from survform.formula.syntax.expression import Expression
from survform.formula.syntax.parse import Term, arguments, term_name

MAX_LEVELS = 2_000
FILLED_CELLS = 2**19  # that a thread fills at a time


@dataclass(frozen=True)
class Shape:
    """What patsy needs to know of a factor: its width, or else its levels and contrast."""

    width: int = 0
    levels: tuple[Any, ...] = ()
    contrast: Any = None
    reference: int | None = None

    def example(self) -> Any:
        """A single row of this kind, so that patsy never meets the data."""
        if self.width:
            return np.zeros((1, self.width))
        contrast = self.contrast
        if self.reference is not None:
            contrast = Treatment(self.levels[self.reference])
        return C([self.levels[0]], contrast, list(self.levels))


@saved
@dataclass(frozen=True)
class DesignColumn:
    """A product: of each numeric factor one column, and of each categorical a value per level."""

    name: str
    term: str
    parts: tuple[tuple[Expression, int | FloatArray], ...]


@saved
@dataclass(frozen=True)
class Coding:
    """The columns of a design matrix, and the levels of its categorical factors."""

    columns: tuple[DesignColumn, ...]
    levels: Mapping[Expression, tuple[Any, ...]]

    @property
    def names(self) -> list[str]:
        """The name of each column."""
        return [column.name for column in self.columns]

    @property
    def terms(self) -> dict[str, list[int]]:
        """The positions of each term's columns, without the intercept."""
        terms: dict[str, list[int]] = {}
        for position, column in enumerate(self.columns):
            if column.parts:
                terms.setdefault(column.term, []).append(position)
        return terms

    @property
    def factors(self) -> list[Expression]:
        """The expressions that the columns are made of."""
        return list(dict.fromkeys(factor for c in self.columns for factor, _ in c.parts))

    def keeping(self, keep: Iterable[Any]) -> "Coding":
        """Only the columns marked true."""
        return replace(self, columns=tuple(itertools.compress(self.columns, keep)))

    def matrix(self, values: Mapping[Expression, Any], n: int) -> FloatArray:
        """The design matrix, from each factor's numbers or its codes among the levels."""
        p = len(self.columns)
        check_size(
            n * p, f"A design of {n:,} rows and {p:,} columns", "Use fewer columns or strata()."
        )
        matrix = np.empty((n, p))

        def fill(rows: slice) -> None:
            # Filling a block by columns and transposing it in cache beats writing with a stride.
            block = np.empty((p, rows.stop - rows.start))
            for target, column in zip(block, self.columns, strict=True):
                parts = [_part(values[factor][rows], choice) for factor, choice in column.parts]
                target[:] = reduce(operator.mul, parts) if parts else 1
            matrix[rows] = block.T

        for_each(fill, row_blocks(n, min(p, 256), FILLED_CELLS))
        return matrix


def _part(value: Any, choice: int | FloatArray) -> FloatArray:
    """One column of a numeric factor, or the value of each row's level."""
    if isinstance(choice, int):
        return value if value.ndim == 1 else value[:, choice]
    return choice.take(value)


@dataclass(frozen=True)
class _Factor:
    """An evaluated expression, by patsy's protocol for factors."""

    expression: Expression
    origin = None

    def name(self) -> str:
        return self.expression.label

    def memorize_passes_needed(self, state: Any, environment: Any) -> int:
        return 0

    def eval(self, state: Any, shapes: Mapping[Expression, Shape]) -> Any:
        return shapes[self.expression].example()


def code(terms: Sequence[Term], shapes: Mapping[Expression, Shape], intercept: str) -> Coding:
    """Let patsy code the terms. The intercept is "shown", "absent", or "implied" by a baseline."""
    for factor, shape in shapes.items():
        if len(shape.levels) > MAX_LEVELS:
            raise SurvformError(
                f"{factor.label} has {len(shape.levels):,} levels, and a factor may have "
                f"{MAX_LEVELS:,}. To adjust for it use strata() or frailty(); if it is a number, "
                "convert it with pd.to_numeric."
            )
    for term in terms:
        width = math.prod(shapes[factor].width or len(shapes[factor].levels) for factor in term)
        if width > 5 * MAX_LEVELS:
            raise SurvformError(f"{term_name(term)} has {width:,} cells, too many. Use strata().")
    simple = all(shape.contrast is None for shape in shapes.values())
    # The levels' text is in the key because 1 == True, but they are named differently.
    key = tuple(terms), tuple(shapes.items()), intercept, repr([s.levels for s in shapes.values()])
    return _cached_code(*key) if simple else _code(*key)


def _is_analysis_time(factor: Expression) -> bool:
    """Whether it is a `tcut` whose clock reads the same for everyone, as tcut(0, breaks) does."""
    call = factor.node
    if factor.function != "tcut" or not isinstance(call, ast.Call) or not call.args:
        return False
    value = call.args[0]
    return isinstance(value.operand if isinstance(value, ast.UnaryOp) else value, ast.Constant)


def _ridge_names(factor: Expression, numbered: list[str], earlier: list[DesignColumn]) -> list[str]:
    """R's ridge(a) and ridge(b) for ridge(a, b), where those tell the columns apart."""
    names = [f"ridge({argument.label})" for argument in arguments(factor)]
    distinct = len(set(names) - {column.name for column in earlier}) == len(names) == len(numbered)
    return names if distinct else numbered


def _code(terms: Sequence[Term], pairs: Any, intercept: str, _: str) -> Coding:
    shapes = dict(pairs)
    # A baseline per stratum is a main effect that the coding of interactions must know of.
    hidden: list[Term] = [(factor,) for factor in shapes if factor.function == "strata"]
    # So is a function of time alone.
    hidden += [(f,) for f in shapes if f.function == "tt" and not (f.uses.names or f.uses.clocks)]
    if intercept == "implied":
        hidden += [(factor,) for factor in shapes if _is_analysis_time(factor)]
    if intercept != "absent":
        hidden.insert(0, ())
    coded = {term: patsy.Term(map(_Factor, term)) for term in [*hidden, *terms]}
    try:
        (info,) = patsy.design_matrix_builders(
            [list(coded.values())], lambda: iter([shapes]), patsy.EvalEnvironment([])
        )
    except Exception as error:
        reason = getattr(error, "message", error)
        raise SurvformError(f"The contrasts of the formula cannot be used: {reason}") from error

    columns = [DesignColumn("Intercept", "Intercept", ())] if intercept == "shown" else []
    column_names = info.column_names
    for term in terms:
        names = iter(column_names[info.term_slices[coded[term]]])
        if term[0].function == "ridge":
            names = iter(_ridge_names(term[0], list(names), columns))
        for subterm in info.term_codings[coded[term]]:
            choices: list[list[Any]] = []
            for factor in subterm.factors:
                contrast = subterm.contrast_matrices.get(factor)
                options = (
                    range(shapes[factor.expression].width)
                    if contrast is None
                    else contrast.matrix.T.copy()
                )
                choices.append([(factor.expression, option) for option in options])
            for parts in itertools.product(*choices[::-1]):  # the first factor varies fastest
                columns.append(DesignColumn(next(names), term_name(term), parts[::-1]))
    return Coding(
        tuple(columns), {f: shape.levels for f, shape in shapes.items() if not shape.width}
    )


_cached_code = lru_cache(maxsize=32)(_code)


def constraints(hypothesis: Any, names: Sequence[str]) -> tuple[FloatArray, FloatArray]:
    """R and q of the hypothesis R b = q, from text such as "a = 0, b = c", a matrix or a pair."""
    try:
        found = patsy.DesignInfo(list(names)).linear_constraint(hypothesis)
    except (patsy.PatsyError, ValueError, AssertionError) as error:
        advice = ""
        if (origin := getattr(error, "origin", None)) is not None:
            advice = suggestion(origin.code[origin.start :].split("=")[0].strip(), names)
        raise SurvformError(
            f"The hypothesis {hypothesis!r} cannot be read: {getattr(error, 'message', error)}."
            f"{advice} The parameters are {listed(names, 12)}."
        ) from None
    return found.coefs, found.constants[:, 0]
