"""Where the subjects of a validation stand in the rate table of a fit with rates=."""

from dataclasses import replace
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from survform.core.errors import SurvformError, listed
from survform.formula.call import variables_of
from survform.formula.evaluation.scope import pinned
from survform.formula.input.source import Source
from survform.formula.prepare import read_columns
from survform.formula.sample.sample import Sample


def rmap_columns(model: Any) -> dict[str, str]:
    """For each dimension of any rate table, its name among a sample's extras."""
    table = model.options.get("rates")
    return {} if table is None else {k: f"rmap[{k}]" for k in (*table.clocks, *table.factors)}


def read_lives(model: Any, data: Any) -> Sample:
    """The rows that have all of rmap=, with that as their extras."""
    source, wanted = Source(data, "Prediction"), {}
    rmap = {} if model.call is None else model.call.options.get("rmap", {})
    for name, key in rmap_columns(model).items():
        value = key if key in source else rmap.get(name)
        wanted[key] = str(value) if isinstance(value, str | Real) else None
    if absent := [key for key, value in wanted.items() if value is None]:
        raise SurvformError(
            "The fit's rmap= cannot be applied to new rows, since it was given as arrays, or the fit "
            f"was saved or has lost its data. Give the new data its values, as columns {listed(absent, 10)}."
        )
    with pinned(variables_of(model.design)):
        lives = read_columns(source, wanted)
    known = ~np.any([pd.isna(lives.extras[key]) for key in wanted], axis=0)
    return replace(lives.take(known), design=model.design)
