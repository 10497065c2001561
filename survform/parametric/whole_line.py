"""Predictions from a distribution on the whole line, which has no time at which all are alive."""

from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from survform.core.arrays import FloatArray, IntArray
from survform.core.errors import SurvformError, called_function
from survform.core.jets import Number
from survform.core.saving import saved
from survform.parametric.distributions.base import Distribution, FixedScale
from survform.prediction.hazard import FOREVER, Values
from survform.prediction.paths import Paths
from survform.prediction.smooth import SmoothHazard, SmoothSubjects


@saved
def cumhaz_from_zero(family: Distribution, time: FloatArray, *predictors: Number) -> Number:
    """The cumulative hazard of those who reach time 0."""
    return family.cumhaz(time, *predictors) - family.cumhaz(np.zeros(1), *predictors)


@dataclass(frozen=True)
class ConditionalHazard(SmoothHazard):
    """Curves begin at 1, so here they must be conditional on reaching some time."""

    def paths(self, newdata: Any, start: FloatArray | None = None, *args: Any, **kw: Any) -> Paths:
        if start is None:
            raise SurvformError(
                f"{called_function()} needs a time at which everybody is alive, and a distribution "
                "on the whole line has none. With start_time=0, curves are those of the subjects "
                'who reach time 0; predict(newdata, "survival", times=...) is for everybody.'
            )
        return super().paths(newdata, start, *args, **kw)


def unconditional(
    family: Distribution,
    which: str,
    subjects: SmoothSubjects,
    who: IntArray,
    at: FloatArray,
    errors: bool,
) -> Values:
    """A quantity at times of either sign, or a quantile at some shares."""
    if which == "rmst":
        raise SurvformError(
            f'which="rmst" is an area from time 0, and the {family.name} distribution has times '
            'below that. Use which="mean", or survfit(newdata, start_time=0).rmst(tau).'
        )
    piece = subjects.holding(who, np.ones((1, 1)))
    quantity = partial(_quantity, family, which, np.clip(at, -FOREVER, FOREVER))
    found = subjects.of_pieces(quantity, piece, errors)
    return found._replace(value=found.value + np.zeros(at.shape))


def _quantity(family: Any, which: str, at: FloatArray, *predictors: Number) -> Number:
    if isinstance(family, FixedScale):
        return _quantity(family.free, which, at, *predictors, family.log_scale)
    if which in ("mean", "quantile"):
        w = family.mean if which == "mean" else family.quantile(at)
        return predictors[0] + np.exp(predictors[1]) * w
    if which in ("hazard", "density"):
        return np.exp(
            (family.log_hazard if which == "hazard" else family._log_density)(at, *predictors)
        )
    return family.cumhaz(at, *predictors)
