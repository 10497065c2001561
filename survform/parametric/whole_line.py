"""Predictions from a distribution on the whole line, which has no time at which all are alive."""

from dataclasses import dataclass, fields, replace
from functools import partial
from typing import Any

import numpy as np

from survform.core.arrays import FloatArray, IntArray
from survform.core.errors import SurvformError, called_function, warn
from survform.core.jets import Number
from survform.core.saving import saved
from survform.parametric.distributions.base import Distribution, FixedScale
from survform.prediction.hazard import FOREVER, Values
from survform.prediction.paths import Paths
from survform.prediction.smooth import SmoothHazard, SmoothSubjects

NOTABLE = 0.01  # a share of times below 0 that a curve should not hide


@saved
def cumhaz_from_zero(
    family: Distribution, time: FloatArray, *predictors: Number, everybody: bool = False
) -> Number:
    """The cumulative hazard of those who reach time 0, or of everybody."""
    cumhaz = family.cumhaz(time, *predictors)
    return cumhaz if everybody else cumhaz - family.cumhaz(np.zeros(1), *predictors)


class _Everybody(Paths):
    """Subjects who need not have reached time 0."""


@dataclass(frozen=True)
class ConditionalHazard(SmoothHazard):
    """Curves begin at 1: they are conditional on a start, or else of max(T, 0), and drop at once."""

    def paths(self, newdata: Any, start: FloatArray | None = None, *args: Any, **kw: Any) -> Paths:
        paths = super().paths(newdata, start, *args, **kw)
        if start is not None:
            return paths
        paths = _Everybody(**{field.name: getattr(paths, field.name) for field in fields(paths)})
        who = np.flatnonzero(paths.complete)[:, None]
        early = self.subjects(paths).cumhaz(who, np.full((1, 1), np.finfo(float).tiny), False).value
        if len(who) and (share := -np.expm1(-early).mean()) > NOTABLE:
            warn(
                f"The model puts {share:.0%} of these subjects' times below 0, and "
                f"{called_function()} counts them as events just after 0. start_time=0 leaves them "
                "out; predict() gives survival and quantiles at times of either sign."
            )
        return paths

    def subjects(self, paths: Paths) -> SmoothSubjects:
        function = partial(self.function, everybody=isinstance(paths, _Everybody))
        return replace(super().subjects(paths), function=function)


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
