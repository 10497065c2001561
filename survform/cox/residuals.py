"""The residuals of a Cox model (Therneau and Grambsch, 2000, chapter 4)."""

from typing import Any, Literal, get_args

import numpy as np
import pandas as pd
from scipy import special

from survform.core.arrays import FloatArray, sum_by
from survform.core.errors import check_option
from survform.core.linalg import inverse
from survform.cox.diagnostics.residual_process import (
    factors,
    require_simple_ties,
    require_terms,
    schoenfeld,
)
from survform.cox.record import CoxFit
from survform.formula.sample.sample import Sample
from survform.inference.residuals import INFLUENCE, influence, is_weighted, with_weights

Kind = Literal[
    "martingale",
    "deviance",
    "cox-snell",
    "score",
    "schoenfeld",
    "scaled-schoenfeld",
    "dfbeta",
    "dfbetas",
]


def residuals(fit: CoxFit, kind: Kind, weighted: bool | None) -> Any:
    """The body of `CoxPHResults.residuals`."""
    check_option("kind", kind, get_args(Kind))
    weighted, sample = is_weighted(kind, weighted), fit.model.sample
    sample.in_memory("residuals()")
    if kind in ("martingale", "deviance", "cox-snell"):
        expected = sum(
            state.expected() if rows is None else sum_by(rows, state.expected(), len(sample))
            for state, rows in factors(fit)
        )
        return with_weights(sample, from_expected(sample, np.asarray(expected), kind), weighted)
    require_terms(fit, f'residuals("{kind}")')
    if kind in INFLUENCE:
        return influence(fit, kind, weighted)
    return _by_event(fit, kind, sample.weights if weighted else None)


def from_expected(sample: Sample, expected: FloatArray, kind: str) -> pd.Series:
    """What compares the events of an input row, over all its episodes, with those expected."""
    total, events = (sample.by_input_row(values) for values in (expected, sample.times.events))
    if kind == "cox-snell":
        return total.rename(kind)
    values = events.to_numpy() - total.to_numpy()
    if kind == "deviance":
        deviance = -2 * (values + special.xlogy(events.to_numpy(), total.to_numpy()))
        values = np.sign(values) * np.sqrt(np.maximum(deviance, 0))
    return pd.Series(values, events.index, name=kind)


def _by_event(fit: CoxFit, kind: str, weights: FloatArray | None) -> pd.DataFrame:
    require_simple_ties(fit, f'residuals("{kind}")')
    sample, parts = fit.model.sample, []
    for state, repeated in factors(fit):
        rows, _, values = schoenfeld(state)
        parts.append((rows if repeated is None else repeated[rows], values))
    rows, values = map(np.concatenate, zip(*parts, strict=True))
    if weights is not None:
        values *= weights[rows, None]
    if kind == "scaled-schoenfeld":
        events = (
            len(rows)
            if sample.weights is None or weights is not None
            else sample.weights[rows].sum()
        )
        values = fit.params + events * values @ inverse(fit.information)
    return pd.DataFrame(values, pd.Index(sample.times.exit[rows], name="time"), fit.names)
