"""What only a distribution predicts: its hazard, its means and its natural parameters."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from scipy import integrate, special

from survform.core.arrays import FloatArray, IntArray
from survform.core.display import critical_value
from survform.core.errors import SurvformError
from survform.core.jets import Jet, Number, value_of
from survform.parametric.distributions.base import CERTAIN, Distribution
from survform.parametric.whole_line import unconditional
from survform.prediction.hazard import FOREVER, Values, padded
from survform.prediction.individual import LOG_RANGE, crossing
from survform.prediction.smooth import SmoothSubjects

INVERSE_LINKS: dict[str, Callable[[Any], Any]] = {
    "": np.array,
    "log": np.exp,
    "logit": special.expit,
}


def time_at(family: Distribution, cumhaz: Any, predictors: Any) -> FloatArray:
    """When the cumulative hazard reaches a level; infinite if it never does."""
    shape = np.broadcast(cumhaz, *predictors).shape
    return crossing(lambda time: family.cumhaz(time, *predictors), cumhaz, shape)


def restricted_mean(family: Distribution, times: FloatArray, *predictors: Number) -> Number:
    """The area under each survival curve up to each time."""
    median = time_at(family, np.log(2), [value_of(p) for p in predictors])
    limit = np.clip(times, 0, FOREVER) + np.zeros_like(median)
    pivot = np.minimum(median, limit)
    early, late = (_area(family, predictors, pivot, r) for r in (-40.0, np.log(limit / pivot)))
    return early + late


def mean(family: Distribution, _: FloatArray, *predictors: Number) -> Number:
    """The mean; infinite if some never have the event, or the tail is too heavy."""
    if (log_mean := family._log_mean(*predictors)) is not None:
        return np.exp(log_mean)
    far, plain = np.full((1, 1), np.exp(LOG_RANGE)), [value_of(p) for p in predictors]
    median = time_at(family, np.log(2), plain)
    endless = np.isinf(median) | (far * np.exp(-family.cumhaz(far, *plain)) > 1e-9 * median)
    area = restricted_mean(family, np.where(endless, 1.0, far), *predictors)
    return np.where(endless, np.inf, area)


def _area(family: Distribution, predictors: Any, pivot: FloatArray, reach: Any) -> Number:
    """The area between the pivot and exp(reach) times it, integrated over log time."""
    order = isinstance(predictors[0], Jet)
    reach, keys = np.nan_to_num(reach), range(len(predictors) * order)
    far = family.cumhaz(pivot * np.exp(reach), *map(value_of, predictors))
    size = np.nan_to_num(np.maximum(np.exp(reach - far), 1), nan=1.0)

    def heights(share: float) -> FloatArray:
        # The cube crowds the points towards the pivot, where the curve falls fastest.
        growth = np.exp(reach * share**3)
        cumhaz = family.cumhaz(pivot * growth, *predictors)
        height = np.exp(-value_of(cumhaz)) * growth * (3 * share**2 * np.abs(reach) / size)
        parts = np.array([height, *(-height * cumhaz.first.get(k, 0.0) for k in keys)])
        return np.where(value_of(cumhaz) < CERTAIN, np.nan_to_num(parts), 0)

    areas = integrate.quad_vec(heights, 0, 1, 1e-11, 1e-10, "max", limit=200, points=(0.1, 0.3))[0]
    value, *slopes = areas * pivot * size
    return Jet(value, dict(enumerate(slopes)), None) if order else value


def hazard(family: Distribution, times: FloatArray, *predictors: Number) -> Number:
    """The hazard, which is 0 before the origin."""
    return np.where(times >= 0, np.exp(family.log_hazard(times, *predictors)), 0.0)


def density(family: Distribution, times: FloatArray, *predictors: Number) -> Number:
    """The density of the time of the event."""
    value = np.exp(family._log_density(times, *predictors))
    return np.where((times >= 0) & (times < FOREVER), value, 0.0)


QUANTITIES = {"hazard": hazard, "density": density, "mean": mean, "rmst": restricted_mean}


def predicted(
    family: Distribution,
    which: str,
    subjects: SmoothSubjects,
    who: IntArray,
    times: FloatArray,
    errors: bool,
) -> Values:
    """One of the `QUANTITIES`, from the episode that holds each time."""
    if family.origin < 0:
        return unconditional(family, which, subjects, who, times, errors)
    if which != "hazard" and not subjects.constant:
        remedy = (
            "the hazard times survival" if which == "density" else "the rmst() of survfit(newdata)"
        )
        raise SurvformError(
            f'which="{which}" needs covariates that do not change with time. Use {remedy}.'
        )
    times = np.minimum(times, FOREVER)
    piece = subjects.holding(who, times)
    found = subjects.of_pieces(partial(QUANTITIES[which], family, times), piece, errors)
    entry, exit = padded(subjects.entry)[piece], padded(subjects.exit)[piece]
    held = ((times > entry) | (entry == 0)) & (times <= exit)
    return found._replace(value=np.where(held, found.value, np.nan))


@np.errstate(all="ignore")
def natural_parameters(
    family: Distribution, subjects: SmoothSubjects, alpha: float, df_design: int | None
) -> pd.DataFrame:
    """The table `estimate, se, lower, upper`, by subject and then by parameter."""
    piece, cells = subjects.holding(np.arange(len(subjects)), np.ones((1, 1))), []
    natural = family._natural(*(predictor.value for predictor in subjects.predictors))
    for name, (_, link) in natural.items():
        found = subjects.of_pieces(lambda *p, name=name: family._natural(*p)[name][0], piece, True)
        value = found.value[:, 0]
        se = found.se(subjects.cov)[:, 0] + 0 * value
        margin = critical_value(alpha, df_design) * se
        estimate, lower, upper = INVERSE_LINKS[link]([value, value - margin, value + margin])
        slope = {"": 1, "log": estimate, "logit": estimate * (1 - estimate)}[link]
        cells.append([estimate, slope * se, lower, upper])
    index = pd.Index(list(natural) * len(subjects), name="parameter")
    columns = ["estimate", "se", "lower", "upper"]
    return pd.DataFrame(np.transpose(cells, (2, 0, 1)).reshape(-1, 4), index, columns)
