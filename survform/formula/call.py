"""The call that made a model, to make it again with other terms or on some of the rows."""

import functools
import inspect
from collections.abc import Callable, Iterable
from dataclasses import dataclass, field, replace
from typing import Any, cast

import numpy as np
import pandas as pd

from survform.core.arrays import BoolArray
from survform.core.errors import Checked, collected_warnings, strict_keywords
from survform.formula.arguments import row_options
from survform.formula.evaluation.design import Accepts, Design
from survform.formula.evaluation.scope import pinned
from survform.formula.prepare import read_sample
from survform.formula.sample.sample import Sample
from survform.formula.syntax.vocabulary import SPECIALS

ANYTHING = Accepts(
    "This", ("right", "counting", "interval", "grouped", "plain"), tuple(SPECIALS), dask="rows"
)


@dataclass(frozen=True)
class Call:
    """A function such as `coxph` with its arguments. It refers to the data, and is never saved."""

    function: Callable[..., Any]
    formula: str
    data: Any
    options: dict[str, Any]
    variables: dict[str, Any] = field(default_factory=dict)  # the caller's, as the formula saw them

    def again(self, formula: str | None = None, **options: Any) -> Any:
        """The model, with another formula or other options."""
        with pinned(self.variables):
            return self.function(formula or self.formula, self.data, **self.options | options)

    def read(self, response: str, terms: Iterable[str]) -> Sample:
        """The rows that are complete in these terms, as they are before any model arranges them."""
        options = row_options(self.options | {"missing": "drop"})
        with pinned(self.variables), collected_warnings():  # the model has given them
            formula = f"{response} ~ {' + '.join(terms) or 1}"
            return read_sample(formula, self.data, ANYTHING, **options)

    def within(self, rows: BoolArray | str) -> "Call":
        """The call on some of its rows: a mask of them, or a condition to add to `subset=`."""
        if isinstance(rows, str) and (given := self.options.get("subset")) is not None:
            if not isinstance(given, str):  # a Dask Series
                return replace(self, data=self.data[given], options=self.options | {"subset": rows})
            rows = f"({given}) & ({rows})"
        return replace(self, options=self.options | {"subset": rows})


def mask(sample: Sample, chosen: Any = slice(None)) -> BoolArray:
    """Which rows of the input a sample holds, or some of its rows."""
    found = np.zeros(len(sample.index), dtype=bool)
    found[sample.rows[chosen]] = True
    return found


def variables_of(design: Design) -> dict[str, Any]:
    """The caller's variables that a formula used."""
    return {name: design.memory.variable(name) for name in design.memory.variables}


def recording(from_formula: Callable[..., Any]) -> Callable[..., Any]:
    """Make a class's `from_formula` leave its `call` on the model."""
    names = list(inspect.signature(from_formula).parameters)[3:]

    @functools.wraps(from_formula)
    def _recorded(cls: Any, formula: str, data: Any, *args: Any, **options: Any) -> Any:
        model = from_formula(cls, formula, data, *args, **options)
        options |= zip(names, args, strict=False)
        data = data.copy(deep=False) if isinstance(data, pd.DataFrame) else data
        model.call = Call(cls.from_formula, formula, data, options, variables_of(model.design))
        return model

    return _recorded


def as_function(from_formula: Checked, name: str) -> Checked:
    """A model's `from_formula` as a function with a name of its own, which `help` and errors show."""

    @functools.wraps(from_formula)
    def _function(*args: Any, **options: Any) -> Any:
        return from_formula(*args, **options)

    _function.__name__ = _function.__qualname__ = name
    model = from_formula.__self__  # type: ignore[attr-defined]
    signature = inspect.signature(from_formula).replace(return_annotation=model)
    _function.__annotations__ = from_formula.__annotations__ | {"return": model}
    # statsmodels' MICE asks `coxph` for `from_formula`, as it does `CoxPH`.
    vars(_function).update(__signature__=signature, from_formula=from_formula)
    return cast(Checked, strict_keywords(_function))
