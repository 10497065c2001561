"""The built-in distributions. Times are t, and `linear` is x'b plus any offset."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from scipy import special

from survform.core.arrays import FloatArray
from survform.core.jets import Number
from survform.core.saving import saved
from survform.parametric.distributions.base import Distribution, Metric, Natural
from survform.parametric.distributions.special_functions import (
    LOG_ROOT_TWO_PI,
    exp_remainder,
    gengamma_cumhaz,
    gengamma_log_density,
)

# The median of the standard extreme-value distribution, and its quartiles' distance.
WEIBULL_MEDIAN, WEIBULL_SPREAD = -0.3665, 1.5725


@saved
class Exponential(Distribution):
    """A constant hazard."""

    name = "exponential"
    _allows_zero = True

    def __init__(self, metric: Metric = "aft") -> None:
        self.metric = metric

    def log_hazard(self, time: Any, *predictors: Number) -> Number:
        return predictors[0] if self.metric == "ph" else -predictors[0]

    def cumhaz(self, time: FloatArray, *predictors: Number) -> Number:
        return time * np.exp(self.log_hazard(time, *predictors))

    def _log_mean(self, *predictors: Number) -> Number:
        return -self.log_hazard(None, *predictors)

    def _contains(self, other: Distribution) -> bool:
        return isinstance(other, Exponential)


class LocationScale(Distribution):
    """log T = linear + scale * W. A subclass gives the distribution of W."""

    parameters: tuple[str, ...] = ("log(scale)",)

    def _cumhaz_of(self, w: Number, *shape: Number) -> Number:
        return np.exp(w)

    def _log_density_of(self, w: Number, *shape: Number) -> Number:
        return w - np.exp(w)

    def _log_hazard_of(self, w: Number, *shape: Number) -> Number:
        return self._log_density_of(w, *shape) + self._cumhaz_of(w, *shape)

    def _standardized(self, time: FloatArray, *predictors: Number) -> Number:
        return (np.log(time) - predictors[0]) * np.exp(-predictors[1])

    def _log_stretch(self, time: FloatArray, log_scale: Number) -> Number:
        """The log of dt / dw."""
        return log_scale + np.log(time)

    def cumhaz(self, time: FloatArray, *predictors: Number) -> Number:
        return self._cumhaz_of(self._standardized(time, *predictors), *predictors[2:])

    def log_hazard(self, time: FloatArray, *predictors: Number) -> Number:
        w = self._standardized(time, *predictors)
        return self._log_hazard_of(w, *predictors[2:]) - self._log_stretch(time, predictors[1])

    def _log_density(self, time: FloatArray, *predictors: Number) -> Number:
        w = self._standardized(time, *predictors)
        return self._log_density_of(w, *predictors[2:]) - self._log_stretch(time, predictors[1])

    def _natural(self, *predictors: Number) -> Natural:
        linear, log_scale = predictors[:2]
        return {
            "lambda": (-linear, "log"),
            "gamma": (-log_scale, "log"),
            "mu": (linear, ""),
            "sigma": (log_scale, "log"),
        }


@saved
class Weibull(LocationScale):
    """W has the extreme-value distribution: S = exp(-(lambda t)^gamma)."""

    name = "Weibull"

    def _log_hazard_of(self, w: Number, *shape: Number) -> Number:
        return w

    def start(self, location: float, scale: float) -> Sequence[float]:
        return location, np.log(scale)

    def _log_mean(self, *predictors: Number) -> Number:
        return predictors[0] + special.gammaln(1 + np.exp(predictors[1]))

    def _contains(self, other: Distribution) -> bool:
        return isinstance(other, Exponential | Weibull | ProportionalWeibull)


@saved
class ProportionalWeibull(Distribution):
    """The Weibull distribution as H = exp(linear) t^shape."""

    name, metric, parameters = "Weibull", "ph", ("log(shape)",)
    _unit_bound = True

    def cumhaz(self, time: FloatArray, *predictors: Number) -> Number:
        linear, log_shape = predictors
        return np.exp(linear + np.exp(log_shape) * np.log(time))

    def log_hazard(self, time: FloatArray, *predictors: Number) -> Number:
        linear, log_shape = predictors
        return linear + log_shape + np.expm1(log_shape) * np.log(time)

    def start(self, location: float, scale: float) -> Sequence[float]:
        return -location / scale, -np.log(scale)

    def _accelerated(self, linear: Number, log_shape: Number) -> tuple[Number, Number]:
        return -linear * np.exp(-log_shape), -log_shape

    def _log_mean(self, *predictors: Number) -> Number:
        return Weibull()._log_mean(*self._accelerated(*predictors))

    def _natural(self, *predictors: Number) -> Natural:
        return Weibull()._natural(*self._accelerated(*predictors))

    def _contains(self, other: Distribution) -> bool:
        return Weibull()._contains(other)


@saved
class Lognormal(LocationScale):
    """W is standard normal."""

    name = "lognormal"

    def _cumhaz_of(self, w: Number, *shape: Number) -> Number:
        return -special.log_ndtr(-w)

    def _log_density_of(self, w: Number, *shape: Number) -> Number:
        return -0.5 * np.square(w) - LOG_ROOT_TWO_PI

    def start(self, location: float, scale: float) -> Sequence[float]:
        return location + WEIBULL_MEDIAN * scale, np.log(scale * WEIBULL_SPREAD / 1.349)

    def _log_mean(self, *predictors: Number) -> Number:
        return predictors[0] + np.exp(2 * predictors[1]) / 2


@saved
class Loglogistic(LocationScale):
    """W is standard logistic: S = 1 / (1 + (lambda t)^gamma)."""

    name = "log-logistic"

    def _cumhaz_of(self, w: Number, *shape: Number) -> Number:
        return np.logaddexp(w, 0.0)

    def _log_density_of(self, w: Number, *shape: Number) -> Number:
        return w - 2 * np.logaddexp(w, 0.0)

    def start(self, location: float, scale: float) -> Sequence[float]:
        return location + WEIBULL_MEDIAN * scale, np.log(scale * WEIBULL_SPREAD / 2.197)

    def _log_mean(self, *predictors: Number) -> Number:
        angle = np.pi * np.exp(predictors[1])
        return np.where(angle < np.pi, predictors[0] + np.log(angle / np.sin(angle)), np.inf)


@saved
class GeneralizedGamma(LocationScale):
    """Prentice's form: Weibull at shape 1, lognormal at 0, and gamma where shape equals scale."""

    name, parameters = "generalized gamma", ("log(scale)", "shape")

    def _cumhaz_of(self, w: Number, *shape: Number) -> Number:
        return gengamma_cumhaz(w, *shape)

    def _log_density_of(self, w: Number, *shape: Number) -> Number:
        return gengamma_log_density(w, *shape)

    def start(self, location: float, scale: float) -> Sequence[float]:
        return *Weibull().start(location, scale), 1.0

    def _starts(self, location: float, scale: float) -> list[Sequence[float]]:
        return [self.start(location, scale), (*Lognormal().start(location, scale), 0.0)]

    def _log_mean(self, *predictors: Number) -> Number:
        # Tilting the density by exp(scale * w) gives another of the family, and so its integral.
        linear, log_scale, q = predictors
        scale = np.exp(log_scale)
        tilt = scale * q
        near = tilt * tilt < 1e-6
        safe = np.where(near, 1.0, tilt)
        series = 1 - tilt * (1 / 2 - tilt * (1 / 3 - tilt * (1 / 4 - tilt / 5)))
        peak = scale * np.where(near, series, np.log1p(safe) / safe)
        height = scale * peak + gengamma_log_density(peak, q)
        width = -0.5 * np.log1p(tilt) - gengamma_log_density(0.0, q / np.sqrt(1 + tilt))
        return np.where(tilt > -1, linear + height + width, np.inf)

    def _natural(self, *predictors: Number) -> Natural:
        linear, log_scale, q = predictors
        return {"mu": (linear, ""), "sigma": (log_scale, "log"), "shape": (q, "")}

    def _contains(self, other: Distribution) -> bool:
        return Weibull()._contains(other) or isinstance(other, Lognormal | Gamma | GeneralizedGamma)


@saved
class Gamma(Distribution):
    """T = exp(linear) G, where G has the gamma distribution with rate 1."""

    name, parameters = "gamma", ("log(shape)",)

    def cumhaz(self, time: FloatArray, *predictors: Number) -> Number:
        linear, log_shape = predictors
        q = np.exp(-log_shape / 2)
        return gengamma_cumhaz((np.log(time) - linear - log_shape) / q, q)

    def log_hazard(self, time: FloatArray, *predictors: Number) -> Number:
        return self._log_density(time, *predictors) + self.cumhaz(time, *predictors)

    def _log_density(self, time: FloatArray, *predictors: Number) -> Number:
        log_x, shape = self._standardized(time, *predictors), np.exp(predictors[1])
        return shape * log_x - np.exp(log_x) - special.gammaln(shape) - np.log(time)

    def start(self, location: float, scale: float) -> Sequence[float]:
        log_mean = special.gammaln(1 + scale)
        shape = 1 / np.expm1(special.gammaln(1 + 2 * scale) - 2 * log_mean)
        shape = max(
            shape, min(1 / scale, 1)
        )  # a long-tailed Weibull's moments are far off the data
        return location + min(log_mean, 0) - np.log(shape), np.log(shape)

    def _log_mean(self, *predictors: Number) -> Number:
        return predictors[0] + predictors[1]

    def _standardized(self, time: FloatArray, *predictors: Number) -> Number:
        return np.log(time) - predictors[0]

    def _natural(self, *predictors: Number) -> Natural:
        return {"lambda": (-predictors[0], "log"), "gamma": (predictors[1], "log")}

    def _contains(self, other: Distribution) -> bool:
        return isinstance(other, Exponential | Gamma)


@saved
class Gompertz(Distribution):
    """h = exp(linear + shape * t). With a negative shape, some never have the event."""

    name, metric, parameters = "Gompertz", "ph", ("shape",)
    _allows_zero = True

    def cumhaz(self, time: FloatArray, *predictors: Number) -> Number:
        linear, shape = predictors
        return time * np.exp(linear) * exp_remainder(shape * time, 1)

    def log_hazard(self, time: FloatArray, *predictors: Number) -> Number:
        return predictors[0] + predictors[1] * time

    def _natural(self, *predictors: Number) -> Natural:
        return {"lambda": (predictors[0], ""), "gamma": (predictors[1], "")}

    def _contains(self, other: Distribution) -> bool:
        return isinstance(other, Exponential | Gompertz)
