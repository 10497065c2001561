"""Coefficients can be averaged only if they mean the same in every imputation."""

from collections.abc import Iterable, Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from survform.core.errors import SurvformError, listed
from survform.effects.results import EffectResults
from survform.formula.sample.sample import Sample


def aligned(given: Iterable[Any]) -> tuple[list[EffectResults], list[str]]:
    """The fits, made again where need be with the first one's knots and breaks; and a note if so."""
    fits = list(given) if isinstance(given, Iterable) else [given]
    for fit in fits:
        if not isinstance(fit, EffectResults) or hasattr(fit, "fits"):
            raise SurvformError(
                f"pool() takes a fit for each imputed frame, but was given a {type(fit).__name__}. "
                "Write sf.pool([sf.coxph(formula, frame).fit() for frame in frames])."
            )
        if fit.model.smoothing or getattr(fit.model, "regularization", None):
            raise SurvformError(
                "pool() cannot combine penalized fits, whose penalties and degrees of freedom differ "
                "between imputations. Write rcs(x, 4) for a smooth term, and use fit()."
            )
    if len(fits) < 2:
        raise SurvformError(f"pool() needs the fits of two imputations or more, not {len(fits)}.")
    first = fits[0].model
    learnt: dict[str, None] = {}
    for number, fit in enumerate(fits[1:], 2):
        ours, theirs = (
            {"formula": model.formula, "ratio": model.ratio_name} | model.comparable()
            for model in (first, fit.model)
        )
        for name in (name for name in ours if not _same(ours[name], theirs.get(name))):
            raise SurvformError(
                f"pool() takes fits of one model, but the {name} of fit {number} is "
                f"{theirs.get(name)}, and that of the first is {ours[name]}."
            )
        if differing := _learnt_otherwise(first.design, fit.model.design):
            learnt |= dict.fromkeys(differing)
            fit = fits[number - 1] = _refitted(fit, first, differing)
        if fit.model.names != first.names:
            odd = sorted({*fit.model.names} ^ {*first.names}) or first.names
            raise SurvformError(
                f"Fit {number} and the first differ in the coefficients {listed(odd)}, as when a "
                "level occurs in only some imputations. Merge rare levels, and fit again."
            )
    note = f"All fits use the first imputation's values of {listed(learnt, quote=False)}."
    return fits, [note] * bool(learnt)


def _learnt_otherwise(first: Any, other: Any) -> list[str]:
    """The knots, centres, quantiles and the like that two designs do not share."""
    if first is None:
        return []
    ours, theirs = (design.memory.states | design.memory.summaries for design in (first, other))
    return [key for key in ours if not _same(ours[key], theirs.get(key))]


def _same(a: Any, b: Any) -> bool:
    if isinstance(a, Mapping) and isinstance(b, Mapping):
        return a.keys() == b.keys() and all(_same(a[key], b[key]) for key in a)
    return np.array_equal(np.asarray(a, dtype=object), np.asarray(b, dtype=object))


def _refitted(fit: EffectResults, first: Any, differing: list[str]) -> EffectResults:
    model, remedy = fit.model, "Write the numbers in the formula, as in rcs(x, [1, 2, 4])."
    problem = (
        f"What {listed(differing, quote=False)} learnt from the data differs between imputations"
    )
    if not all(isinstance(m.rows, Sample) and m.rows.nobs == m.nobs for m in (first, model)):
        raise SurvformError(f"{problem}, and these fits cannot be made again. {remedy}")
    try:
        again = model.with_sample(replace(model.sample, design=first.sample.design, known={}))
        again.call = model.call
        return again.fit()
    except SurvformError as error:
        raise SurvformError(
            f"{problem}, and the first does not suit all: {error} {remedy}"
        ) from error
