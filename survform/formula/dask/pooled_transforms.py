"""Stateful transforms learnt from all partitions, by moments and exact quantiles."""

import ast
import copy
import inspect
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any

import numpy as np

from survform.core.arrays import FloatArray
from survform.core.errors import SurvformError
from survform.core.parallel.partitions import Partitions
from survform.formula.dask.row_wise import refuse_other_rows
from survform.formula.evaluation.evaluate import Evaluator
from survform.formula.evaluation.functions import FUNCTIONS, Polynomial, check_width
from survform.formula.evaluation.restricted_spline import HEAP, SMALL, knot_shares
from survform.formula.evaluation.stateful import whole_df
from survform.formula.input.columns import Frame, numbers, take
from survform.formula.sample.partitioned import Recipe
from survform.formula.sample.sample import Sample
from survform.formula.syntax.expression import Expression, called

DIGIT = 16  # bits of a float that one pass of the selection settles
SIGN = np.uint64(2**63)
Weighted = tuple[FloatArray, FloatArray | None]


def _sortable(x: FloatArray) -> Any:
    """The bits of each float as an integer, in the order of the floats."""
    bits = np.ascontiguousarray(x).view(np.uint64)
    return np.where(bits >= SIGN, ~bits, bits | SIGN)


@dataclass
class PooledColumn:
    """A numeric expression over the complete rows of all partitions, optionally within bounds."""

    partitions: Partitions
    recipe: Recipe
    expression: Expression
    bounds: tuple[float, float] = (-np.inf, np.inf)

    def sum(self, function: Callable[[FloatArray], Any], combine: Any = None) -> Any:
        """The sum over partitions of a function of their values."""
        expression, (low, high) = self.expression, self.bounds

        def of_values(sample: Sample) -> Any:
            x = numbers(sample.column(expression), expression.label)
            x = x[np.isfinite(x) & (x >= low) & (x <= high)]
            return function(x) if len(x) else None

        found = self.partitions.sum(self.recipe.apply, of_values, combine=combine)
        if found is None:
            raise SurvformError(f"There are no rows with a value of {expression.label}.")
        return found

    @cached_property
    def extent(self) -> FloatArray:
        """The least and the greatest value."""
        return self.sum(
            lambda x: [x.min(), x.max()], lambda ends: np.array([np.min(ends), np.max(ends)])
        )

    @cached_property
    def moments(self) -> tuple[int, float, float]:
        """The count, the mean, and the sum of squares about it."""
        n, total = self.sum(lambda x: (len(x), x.sum()))
        return n, total / n, self.sum(lambda x: ((x - total / n) ** 2).sum())

    def quantiles(self, shares: FloatArray) -> FloatArray:
        """numpy's quantiles, from order statistics that are found 16 bits a pass."""
        if not len(shares):
            return shares
        position = shares * (self.sum(len) - 1)
        ranks = np.concatenate([np.floor(position), np.ceil(position)])
        low, high = order_statistics(self.sum, lambda x: [(x, None)], ranks[None]).reshape(2, -1)
        return low + (high - low) * (position % 1)


def order_statistics(
    total: Callable[..., Any], columns: Callable[[Any], list[Weighted]], ranks: FloatArray
) -> FloatArray:
    """In each of some columns, the first values whose running weight passes a row of `ranks`.

    `total` sums a function over the parts, and `columns` gives a part's values and their weights.
    """
    prefixes, left = np.zeros(ranks.shape, dtype=np.uint64), ranks.astype(float)
    for shift in range(64 - DIGIT, -1, -DIGIT):
        starts = [np.unique(own) for own in prefixes]
        for k, counts in enumerate(total(partial(_digit_counts, columns, starts, shift))):
            below = np.cumsum(counts, axis=1)[np.searchsorted(starts[k], prefixes[k])]
            last = (below < below[:, -1:]).sum(axis=1)  # which rounded weights might pass
            digits = np.minimum((below <= left[k, :, None]).sum(axis=1), last)
            left[k] -= np.where(digits > 0, below[np.arange(len(digits)), digits - 1], 0)
            prefixes[k] = prefixes[k] << np.uint64(DIGIT) | digits.astype(np.uint64)
    return np.where(prefixes >= SIGN, prefixes ^ SIGN, ~prefixes).view(float)


def _digit_counts(
    columns: Callable[[Any], list[Weighted]], starts: list[Any], shift: int, part: Any
) -> tuple[Any, ...]:
    """The weight of each next digit, among the values whose earlier digits are each of the starts."""
    found = []
    for (x, weights), prefixes in zip(columns(part), starts, strict=True):
        leading, digit = np.divmod(_sortable(x) >> np.uint64(shift), np.uint64(2**DIGIT))
        chosen = [np.flatnonzero(leading == prefix) for prefix in prefixes]
        counts = [
            np.bincount(digit[at].astype(np.intp), take(weights, at), 2**DIGIT) for at in chosen
        ]
        found.append(np.array(counts))
    return tuple(found)


def _learn_from(transform: Any, x: Any, **options: Any) -> None:
    transform.memorize_chunk(np.asarray(x, dtype=float), **options)
    transform.memorize_finish()


def _cut(transform: Any, x: PooledColumn, **options: Any) -> None:
    _learn_from(transform, x.extent if np.ndim(options["breaks"]) == 0 else [], **options)


def _center(transform: Any, x: PooledColumn) -> None:
    _learn_from(transform, [x.moments[1]])


def _standardize(transform: Any, x: PooledColumn, **_: Any) -> None:
    n, mean, squares = x.moments
    vars(transform).update(
        current_n=n, current_mean=np.array([mean]), current_M2=np.array([squares])
    )


def _scale(transform: Any, x: PooledColumn, center: Any = True, scale: Any = True) -> None:
    n, mean, squares = x.moments
    center = mean if center is True else float(center)
    spread = np.sqrt((squares + n * (mean - center) ** 2) / (n - 1))
    _learn_from(transform, [0, 1], center=center, scale=spread if scale is True else scale)


def _poly(transform: Polynomial, x: PooledColumn, degree: int = 1, raw: bool = False) -> None:
    transform.recur(x.sum, degree, raw)


def _ns(
    transform: Any, x: PooledColumn, df: Any = None, knots: Any = None, boundary_knots: Any = None
) -> None:
    ends = x.extent if boundary_knots is None else boundary_knots
    if knots is None:
        shares = np.linspace(0, 1, whole_df(1 if df is None else df, "df") + 1)[1:-1]
        knots = replace(x, bounds=tuple(ends)).quantiles(shares)
    _learn_from(transform, ends, df=df, knots=knots, boundary_knots=ends)


def _pspline(transform: Any, x: PooledColumn, **options: Any) -> None:
    _learn_from(transform, x.extent, **options)


def _rcs(transform: Any, x: PooledColumn, knots: Any = 5) -> None:
    if np.ndim(knots):
        return _learn_from(transform, [], knots=knots)
    found, ends = x.quantiles(knot_shares(knots)), x.extent
    n, *tied = x.sum(lambda values: (len(values), *(values == ends[:, None]).sum(axis=1)))
    distinct = x.sum(lambda values: len(np.unique(values[:10_000])), max)
    if n >= SMALL and max(tied) / n < HEAP and distinct > knots + 2 and np.diff(found).all():
        return _learn_from(transform, [], knots=found)
    return _learn_from(transform, x.sum(np.copy, np.concatenate), knots=knots)  # the rules for ties


def _bs(transform: Any, x: PooledColumn, **options: Any) -> None:
    if options.get("knots") is None and options.get("df") is not None:
        inner = (
            whole_df(options["df"], "df")
            - options.get("degree", 3)
            - options.get("include_intercept", False)
        )
        options["knots"] = x.quantiles(np.linspace(0, 1, max(inner, 0) + 2)[1:-1])
    _learn_from(transform, x.extent, **options)


LEARNERS: dict[str, Callable[..., None]] = {
    learner.__name__.lstrip("_"): learner
    for learner in (_cut, _center, _standardize, _scale, _poly, _ns, _rcs, _bs, _pspline)
}


def _stateful_calls(node: ast.AST) -> Iterator[ast.Call]:
    """The calls of stateful transforms, each after those inside it."""
    for child in ast.iter_child_nodes(node):
        yield from _stateful_calls(child)
    if isinstance(node, ast.Call) and called(node) in (*LEARNERS, "cr", "cc", "te", "ridge"):
        yield node


def learn_transforms(recipe: Recipe, partitions: Partitions) -> Recipe:
    """Give every stateful transform in the terms its state.

    As in memory, they learn again when a term makes rows missing, unless they chose those rows.
    """
    request, memory = recipe.request, recipe.request.design.memory
    if subset := request.arguments.get("subset"):
        learning = [call for call in _stateful_calls(subset.node) if called(call) != "cut"]
        refuse_other_rows([Expression.of(call).label for call in learning])
    calls, fixed = {}, {}  # the second have their breaks given, and are outside the terms
    for argument in (e for name, e in request.arguments.items() if name != "subset"):
        for call in _stateful_calls(argument.node):
            _check_learnable(call, argument, request.design.columns)
            breaks = [*call.args[1:], *(k.value for k in call.keywords if k.arg == "breaks")][:1]
            if called(call) != "cut" or any(isinstance(b, ast.Constant) for b in breaks):
                refuse_other_rows([Expression.of(call).label])
            fixed[ast.unparse(call)] = call
    _learn(fixed, recipe, partitions)
    for term in request.terms:
        for call in _stateful_calls(term.node):
            _check_learnable(call, term, request.design.columns)
            calls[ast.unparse(call)] = call
    while calls:
        before_terms = replace(recipe, request=replace(request, postponed=request.terms))
        _learn(fixed | calls, before_terms, partitions)
        if not partitions.sum(_rows_lost, before_terms, recipe):
            break
        recipe = replace(recipe, superseded=(*recipe.superseded, copy.deepcopy(memory)))
        request.forget()
    return recipe


def _rows_lost(frame: Any, before: Recipe, after: Recipe) -> int:
    return (before.apply(frame, len) or 0) - (after.apply(frame, len) or 0)


def _check_learnable(call: ast.Call, term: Expression, columns: tuple[str, ...]) -> None:
    label = Expression.of(call).label
    if term.uses.timed:
        raise SurvformError(
            f"{label} is not supported with a Dask DataFrame inside {term.label}, which changes with "
            "time. Write an interaction, such as after(wait):center(x), or compute the column first."
        )
    options = [Expression.of(node) for node in (*call.args[1:], *(k.value for k in call.keywords))]
    from_data = any(name in columns for option in options for name in option.uses.names)
    if called(call) not in LEARNERS or from_data or not call.args:
        raise SurvformError(
            f"{label} is not supported with a Dask DataFrame. Use one of {', '.join(LEARNERS)} "
            "on an expression of columns, with settings that do not depend on the data."
        )


def _learn(calls: dict[str, ast.Call], recipe: Recipe, partitions: Partitions) -> None:
    memory = recipe.request.design.memory
    constants = Evaluator(Frame({}, 0), memory)

    def settings(call: ast.Call, transform: Any) -> dict[str, Any]:
        values = [constants.raw(Expression.of(argument)) for argument in call.args[1:]]
        named = {str(k.arg): constants.raw(Expression.of(k.value)) for k in call.keywords}
        signature = inspect.signature(getattr(transform, "learn", transform.memorize_chunk))
        return dict(list(signature.bind(None, *values, **named).arguments.items())[1:])

    for key, call in calls.items():
        if key in memory.states:
            continue
        name, whole = str(called(call)), Expression.of(call)
        transform = getattr(FUNCTIONS[name], "__patsy_stateful_transform__", FUNCTIONS[name])()
        column = PooledColumn(partitions, recipe, Expression.of(call.args[0]))
        try:
            options = settings(call, transform)
            check_width(whole.label, type(transform), [], options)
            LEARNERS[name](transform, column, **options)
        except SurvformError:
            raise
        except (TypeError, ValueError) as error:
            raise SurvformError(f"{whole.label} cannot be computed: {error}") from error
        memory.states[key] = vars(transform)
