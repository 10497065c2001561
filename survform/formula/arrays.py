"""Models built from arrays go through the formula layer too, and so obey the same rules."""

from typing import Any, cast

import numpy as np
import pandas as pd

from survform.core.errors import SurvformError
from survform.formula.evaluation.design import Accepts
from survform.formula.evaluation.request import warn_if_reordered
from survform.formula.input.source import Source
from survform.formula.prepare import prepare
from survform.formula.sample.partitioned import PartitionedSample
from survform.formula.sample.sample import Sample
from survform.formula.syntax.parse import MAX_TERMS
from survform.formula.syntax.spelling import quote

RESPONSES = {
    1: ("Surv", "time"),
    2: ("Surv", "time", "event"),
    3: ("Surv", "entry", "exit", "event"),
    5: ("Grouped", "start", "end", "at_risk", "died", "withdrawn"),
}


def as_sample(
    endog: Any, exog: Any, accepts: Accepts, specials: dict[str, Any], **options: Any
) -> Sample:
    """The sample for a model's constructor; `endog` may be one already.

    Parameters
    ----------
    endog : array of shape (n, k), or Sample
        The columns (time, event), (entry, exit, event), or the five of a life table. One column
        is a plain response where the model takes one.
    exog : array of shape (n, p), DataFrame or None
        An array's columns are named x1, x2, ... No intercept is added; a first column of ones
        is taken as one.
    specials : dict
        An array, or None, for each of strata, cluster and offset.
    **options
        As for `read_sample`.
    """
    if isinstance(endog, PartitionedSample):
        return cast(Sample, endog)
    if isinstance(endog, Sample):
        return endog
    if isinstance(endog, str):
        raise SurvformError(
            f"The class takes arrays. For a formula, call {accepts.name}(formula, data)."
        )
    given, covariates = _Table(endog), _Table(exog)
    if given.shape[1] not in RESPONSES:
        raise SurvformError(
            "endog must have the columns (time, event) or (entry, exit, event), but has the "
            f"shape {given.shape}."
        )
    function, *parts = RESPONSES[given.shape[1]]
    if len(parts) == 1 and "plain" in accepts.responses:
        function, parts = "", ["y"]

    columns = {name: covariates[name] for name in covariates.names}
    terms = list(map(quote, columns))
    ones = bool(columns) and bool((next(iter(columns.values())) == 1).all())
    if len(terms) > MAX_TERMS:  # too many to name
        terms = [terms[0], f". - {terms[0]}"] if ones else ["."]
    if ones or (not columns and accepts.intercept == "formula"):
        terms[:1] = ["1"]
    elif accepts.intercept == "formula":
        terms.insert(0, "0")

    labelled = covariates if covariates.labelled else given
    for name, values in {"endog": endog, **specials}.items():
        if labelled.labelled:
            warn_if_reordered(values, labelled, name)

    def add(name: str, values: Any) -> str:
        while name in columns:
            name += "_"
        columns[name] = values
        return name

    response = ", ".join(
        add(part, given[name]) for part, name in zip(parts, given.names, strict=True)
    )
    for role, values in specials.items():
        if values is not None:
            table = _Table(values)
            terms.append(f"{role}({', '.join(add(role, table[name]) for name in table.names)})")
    data = Source(columns).frame().set_axis(labelled.index)
    left = f"{function}({response})" if function else response
    return prepare(f"{left} ~ {' + '.join(terms) or 1}", data, accepts, **options)


class _Table(Source):
    """Any array as named columns."""

    def __init__(self, values: Any) -> None:
        self.labelled = isinstance(values, pd.Series | pd.DataFrame)
        super().__init__(named_columns(values))
        self.shape = (len(self), len(self.names))


def named_columns(values: Any) -> Any:
    """A table as it is, and a bare array with its columns named x1, x2, ..."""
    if values is None or isinstance(values, dict) or hasattr(values, "columns"):
        return pd.DataFrame() if values is None else values
    if isinstance(values, pd.Series):
        return values.to_frame("x1" if values.name is None else values.name)
    if np.ndim(values) not in (1, 2):
        raise SurvformError(
            f"An array must have one or two dimensions, not the shape {np.shape(values)}."
        )
    return pd.DataFrame(values).rename(columns=lambda c: c if isinstance(c, str) else f"x{c + 1}")
