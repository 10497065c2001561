"""Arrays that carry their first and second derivatives through numpy's functions.

A distribution is written as a plain formula. Run on jets, the same formula gives its exact
derivatives by the chain rule, so nobody differentiates by hand and nothing is differenced.
"""

from collections.abc import Callable, Mapping, Sequence
from typing import Any, TypeAlias

import numpy as np
from numpy.lib.mixins import NDArrayOperatorsMixin
from scipy import special

from survform.core.errors import SurvformError

Number: TypeAlias = Any  # a float, an array or a Jet
ONE = 1.0  # recognised by identity, to save a multiplication


class Jet(NDArrayOperatorsMixin):
    """A value, with `first[i]` and `second[i, j]` for i <= j; a derivative that is absent is 0.

    `second` is None where only first derivatives are wanted.
    """

    __slots__ = ("first", "second", "value")

    def __init__(
        self, value: Any, first: dict[int, Any], second: dict[tuple[int, int], Any] | None
    ) -> None:
        self.value, self.first, self.second = value, first, second

    def __array_ufunc__(self, ufunc: Any, method: str, *inputs: Any, **options: Any) -> Any:
        values = [value_of(x) for x in inputs]
        if ufunc in COMPARISONS:
            return ufunc(*values)
        if method != "__call__" or (ufunc not in UNARY and ufunc not in BINARY):
            raise _unknown(ufunc.__name__)
        result = ufunc(*values)  # `out` is passed over, so x += y makes a new jet
        if ufunc in BINARY:
            return chain(result, inputs, *BINARY[ufunc](*inputs, result))
        slope, curvature = UNARY[ufunc](values[0], result)
        return chain(result, inputs, [slope], {} if curvature is None else {(0, 0): curvature})

    def __float__(self) -> float:
        raise _unknown("the math module")

    def __array__(self, *args: Any, **options: Any) -> Any:
        raise _unknown("a function that takes only arrays, as in scipy.stats,")

    def __array_function__(self, function: Any, types: Any, args: Any, options: Any) -> "Jet":
        if function is not np.where:
            raise _unknown(function.__name__)
        condition, *choices = args
        yes, no = (x if isinstance(x, Jet) else Jet(x, {}, {}) for x in choices)

        def pick(a: Mapping[Any, Any], b: Mapping[Any, Any]) -> dict[Any, Any]:
            return {k: np.where(condition, a.get(k, 0.0), b.get(k, 0.0)) for k in {*a, *b}}

        second = None if yes.second is None or no.second is None else pick(yes.second, no.second)
        return Jet(np.where(condition, yes.value, no.value), pick(yes.first, no.first), second)


def variables(values: Sequence[Any], order: int) -> list[Number]:
    """The values as the variables of derivatives up to an order: 0, 1 or 2."""
    if order == 0:
        return list(values)
    return [Jet(v, {k: ONE}, {} if order == 2 else None) for k, v in enumerate(values)]


def value_of(x: Number) -> Any:
    """A number without its derivatives."""
    return x.value if isinstance(x, Jet) else x


def chain(
    value: Any,
    arguments: Sequence[Number],
    slopes: Sequence[Any],
    curvatures: Mapping[tuple[int, int], Any],
) -> Number:
    """The chain rule: a function's value and its derivatives by its own arguments, as a jet."""
    jets = {a: x for a, x in enumerate(arguments) if isinstance(x, Jet)}
    if not jets:
        return value
    first: dict[int, Any] = {}
    for a, jet in jets.items():
        for i, derivative in jet.first.items():
            _add(first, i, _times(slopes[a], derivative))
    if any(jet.second is None for jet in jets.values()):
        return Jet(value, first, None)
    second: dict[tuple[int, int], Any] = {}
    for a, jet in jets.items():
        for pair, derivative in (jet.second or {}).items():
            _add(second, pair, _times(slopes[a], derivative))
    for (a, b), curvature in curvatures.items():
        for i, left in jets[a].first.items() if a in jets and b in jets else ():
            scaled = _times(curvature, left)
            for j, right in jets[b].first.items():
                if a != b or i <= j:
                    term = _times(scaled, right)
                    _add(second, (min(i, j), max(i, j)), 2 * term if a != b and i == j else term)
    return Jet(value, first, second)


def _times(a: Any, b: Any) -> Any:
    return b if a is ONE else a if b is ONE else a * b


def _add(sums: dict[Any, Any], key: Any, term: Any) -> None:
    sums[key] = sums[key] + term if key in sums else term


def _unknown(name: str) -> SurvformError:
    known = ", ".join(sorted(function.__name__ for function in (*UNARY, *BINARY, np.where)))
    return SurvformError(
        f"A distribution cannot apply {name} to its parameters, because the derivatives "
        f"would not be known. Write it with: {known}."
    )


def _log_ndtr(x: Any, y: Any) -> tuple[Any, Any]:
    mills = np.sqrt(2 / np.pi) / special.erfcx(-x / np.sqrt(2))
    return mills, -mills * (x + mills)


def _ndtr(x: Any, y: Any) -> tuple[Any, Any]:
    density = np.exp(-x * x / 2) / np.sqrt(2 * np.pi)
    return density, -x * density


def _divide(a: Number, b: Number, y: Any) -> tuple[list[Any], dict[tuple[int, int], Any]]:
    inverse = 1 / value_of(b)
    return [inverse, -y * inverse], {(0, 1): -(inverse**2), (1, 1): 2 * y * inverse**2}


def _power(a: Number, b: Number, y: Any) -> tuple[list[Any], dict[tuple[int, int], Any]]:
    base, power = value_of(a), value_of(b)
    log = np.log(base) if isinstance(b, Jet) else 0.0
    curvatures = {(1, 1): y * log**2}
    if not isinstance(a, Jet):
        return [0.0, y * log], curvatures
    lower = base ** (power - 1.0)
    curvatures[0, 0] = power * (power - 1) * base ** (power - 2.0)
    return [power * lower, y * log], curvatures | {(0, 1): lower * (1 + power * log)}


def _logaddexp(a: Number, b: Number, y: Any) -> tuple[list[Any], dict[tuple[int, int], Any]]:
    shares = [np.exp(value_of(x) - y) for x in (a, b)]
    both = shares[0] * shares[1]
    return shares, {(0, 0): both, (0, 1): -both, (1, 1): both}


# The first and second derivative, from the argument x and the result y.
UNARY: dict[Any, Callable[[Any, Any], tuple[Any, Any]]] = {
    np.negative: lambda x, y: (-1.0, None),
    np.positive: lambda x, y: (ONE, None),
    np.exp: lambda x, y: (y, y),
    np.expm1: lambda x, y: (np.exp(x),) * 2,
    np.log: lambda x, y: (1 / x, -1 / x**2),
    np.log1p: lambda x, y: (1 / (1 + x), -1 / (1 + x) ** 2),
    np.sqrt: lambda x, y: (0.5 / y, -0.25 / (x * y)),
    np.square: lambda x, y: (2 * x, 2.0),
    np.sin: lambda x, y: (np.cos(x), -y),
    special.expit: lambda x, y: (y * (1 - y), y * (1 - y) * (1 - 2 * y)),
    special.gammaln: lambda x, y: (special.digamma(x), special.polygamma(1, x)),
    special.log_ndtr: _log_ndtr,
    special.ndtr: _ndtr,
}
BINARY: dict[Any, Callable[..., tuple[list[Any], dict[tuple[int, int], Any]]]] = {
    np.add: lambda a, b, y: ([ONE, ONE], {}),
    np.subtract: lambda a, b, y: ([ONE, -1.0], {}),
    np.multiply: lambda a, b, y: ([value_of(b), value_of(a)], {(0, 1): ONE}),
    np.divide: _divide,
    np.power: _power,
    np.logaddexp: _logaddexp,
}
COMPARISONS = (np.less, np.less_equal, np.greater, np.greater_equal)
