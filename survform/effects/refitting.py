"""The calls that give a fit again, for the analyses that refit it on other rows or terms."""

from dataclasses import replace
from typing import Any

import numpy as np

from survform.core.errors import SurvformError, called_function, collected_warnings
from survform.effects.ratios import members
from survform.formula.call import Call, mask, variables_of
from survform.formula.input.source import Source
from survform.formula.sample.sample import Sample
from survform.inference.results import Results


def calls_of(fit: Any, data: Any = None) -> list[Call]:
    """A call for each imputed data set, or the one. The first is checked to give its fit.

    The others may not, since `pool` gives them the knots of the first.
    """
    fits = members(fit)
    frames = data if isinstance(data, list | tuple) else [data] * len(fits)
    if len(frames) != len(fits):
        raise SurvformError(f"data= has {len(frames)} frames, but there are {len(fits)} fits.")
    return [_checked(fits[0], frames[0]), *map(_call, fits[1:], frames[1:])]


def _call(fit: Results, data: Any) -> Call:
    call = fit.model.call or _rebuilt(fit, data)
    return call if data is None else replace(call, data=data)


def _checked(fit: Results, data: Any) -> Call:
    problem = "They give other estimates."
    if fit.model.call is None and getattr(fit.model.rows, "sampling", None) is not None:
        problem = "A saved fit cannot give its survey= or its estimated weights to another."
    try:
        call = _call(fit, data)
        with collected_warnings():
            # AIC is so flat at its least that the penalty it chooses depends a little on the start.
            warm = fit.converged and not fit.model.smoothing
            again = call.again().fit(fit.params if warm else None)
        finite = ~fit.record.infinite
        if again.params.index.equals(fit.params.index) and all(
            np.allclose(a[finite], b[finite], rtol=1e-3, atol=1e-6, equal_nan=True)
            for a, b in [(again.params, fit.params), (again.bse, fit.bse)]
        ):
            return call
    except (SurvformError, TypeError) as error:
        problem = str(error)
    raise SurvformError(
        f"{called_function()} refits the model, but its formula and data no longer give this fit. "
        f"Fit it again from the formula, here, and use that fit. {problem}"
    )


def _rebuilt(fit: Results, data: Any) -> Call:
    """A fit that was loaded, or chosen by `stepwise`, still has the columns that it used."""
    model = fit.model
    options, sample = dict(model.options), model.rows
    if data is None:
        sample = model.sample
        data = sample.data()
        options |= _of_input_rows(sample)
    elif isinstance(sample, Sample) and len(Source(data)) == len(sample.index):
        own, used = _of_input_rows(sample), mask(sample)
        if own or used.sum() + model.omitted.rows < len(used):
            # A row outside the fit takes its neighbour's values, which are never read.
            options |= {name: values[used.cumsum() - 1] for name, values in own.items()}
            options["subset"] = used
    return Call(
        type(model).from_formula, str(model.formula), data, options, variables_of(model.design)
    )


def _of_input_rows(sample: Sample) -> dict[str, Any]:
    """`weights=` and `id=`, for the rows of the input that the sample holds."""
    found = {"weights": sample.weights, "id": None if sample.id is None else sample.subject}
    return {name: values[sample.firsts] for name, values in found.items() if values is not None}
