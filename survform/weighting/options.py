"""What `ipw` and `ipcw` share: sampling weights, trimming, and the warnings."""

from dataclasses import replace
from typing import Any, TypeAlias

import numpy as np
import pandas as pd

from survform.core.arrays import FloatArray
from survform.core.display import format_number
from survform.core.errors import SurvformError, check_option, collected_warnings, warn
from survform.formula.input.columns import numbers
from survform.formula.input.source import Source
from survform.formula.input.weights import EstimatedWeights
from survform.formula.prepare import read_columns
from survform.formula.sample.sample import Sample
from survform.weighting.results import Weights, effective_size

Trim: TypeAlias = float | tuple[float, float] | None


def check_options(stabilize: Any, trim: Any, weights: Any, survey: Any) -> None:
    """Refuse what neither `ipw` nor `ipcw` can use."""
    if not isinstance(stabilize, str):
        check_option("stabilize", stabilize, (True, False))
    if isinstance(weights, EstimatedWeights):
        raise SurvformError("To combine estimated weights, make each by itself, and multiply them.")
    if weights is not None and survey is not None:
        raise SurvformError("Give the sampling weights once: in survey=, or as weights=.")
    if trim is not None:
        _quantiles(trim)


def _quantiles(trim: Any) -> FloatArray:
    given = np.asarray(trim)
    if given.dtype.kind in "iuf" and given.shape in ((), (2,)):
        low, high = given if given.ndim else (given, 1 - given)
        if 0 <= low < high <= 1:
            return np.array([low, high], dtype=float)
    raise SurvformError(
        f"trim={trim!r} gives no range of quantiles. trim=0.01 holds the weights between their "
        "1st and 99th percentiles, and trim=(0, 0.99) caps the large ones only."
    )


def weights_from(
    logs: FloatArray, base: FloatArray, sample: Sample, trim: Trim, doubt: str, **fields: Any
) -> Weights:
    """The weights with these logarithms: trimmed, and with a warning if there is a `doubt`."""
    found = Weights(
        values=pd.Series(np.exp(logs), sample.index, name="weight"),
        base=base,
        surveyed=sample.surveyed,
        **fields,
    )
    values, notes = found.values, [*found.notes, *sample.omitted.notes]
    rows = np.flatnonzero(values.notna()) if found.time is not None else sample.rows
    if trim is not None:
        low, high = np.quantile(values.iloc[rows], _quantiles(trim))
        values = values.clip(low, high)
        moved = (values < found.values) | (values > found.values)
        limits = " and ".join(map(format_number, (low, high)))
        notes.append(f"{moved.iloc[rows].sum():,} weights were trimmed, to lie between {limits}.")
        if found.slopes is not None:
            found.slopes[moved.to_numpy()] = 0  # the limits count as fixed
    own = values.iloc[rows]
    heaviest, share = own.max() / own.sum(), effective_size(own) / len(own)
    if not doubt and (share < 0.05 or heaviest > max(0.05, 15 / len(own))):
        doubt = (
            f"one row has {heaviest:.0%} of all the weight, and the effective sample size is "
            f'{share:.0%} of the rows. Look at plot("weights"), and consider trim=.'
        )
    if doubt:
        notes.append(f"Positivity is in doubt: {doubt}")
        warn(notes[-1])
    if sample.weighted and not sample.fractional_weights and (sample.row_weights != 1).any():
        warn(
            "weights= are taken as sampling weights, so standard errors will count each row as one "
            "person. If they are numbers of people, repeat the rows; if not, use survey=."
        )
    return replace(found, values=values if sample.surveyed else values * base, notes=tuple(notes))


def base_weights(source: Source, weights: Any, survey: Any) -> FloatArray:
    """The sampling weight of each of the input's rows; NaN if it stands for nobody."""
    given = weights if survey is None else survey.weights
    if given is None:
        return np.ones(len(source))
    with collected_warnings():
        found = numbers(read_columns(source, {"given": given}).extras["given"], "The weight")
    return np.where(found > 0, found, np.nan)
