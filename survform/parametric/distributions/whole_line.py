"""Distributions of the time itself, which may then have either sign."""

from collections.abc import Sequence

import numpy as np
from scipy import special

from survform.core.arrays import FloatArray
from survform.core.jets import Number, chain, value_of
from survform.core.saving import saved
from survform.parametric.distributions.base import Natural
from survform.parametric.distributions.families import (
    LocationScale,
    Loglogistic,
    Lognormal,
    Weibull,
)


class WholeLine(LocationScale):
    """T = linear + scale * W, where W has this `mean` and about this `sd`."""

    origin = -np.inf
    mean, sd = 0.0, 1.0

    def _standardized(self, time: FloatArray, *predictors: Number) -> Number:
        return (time - predictors[0]) * np.exp(-predictors[1])

    def _log_stretch(self, time: FloatArray, log_scale: Number) -> Number:
        return log_scale

    def start(self, location: float, scale: float) -> Sequence[float]:
        """From the mean and the standard deviation of the times."""
        return location - self.mean * scale / self.sd, np.log(scale / self.sd)

    def quantile(self, shares: FloatArray) -> FloatArray:
        """The quantiles of W."""
        raise NotImplementedError

    def _natural(self, *predictors: Number) -> Natural:
        return {"mu": (predictors[0], ""), "sigma": (predictors[1], "log")}


@saved
class Gaussian(WholeLine):
    """W is standard normal: with left censoring, the tobit model."""

    name = "Gaussian"
    _cumhaz_of, _log_density_of = Lognormal._cumhaz_of, Lognormal._log_density_of

    def quantile(self, shares: FloatArray) -> FloatArray:
        return special.ndtri(shares)


@saved
class Logistic(WholeLine):
    """W is standard logistic."""

    name, sd = "logistic", np.pi / np.sqrt(3)
    _cumhaz_of, _log_density_of = Loglogistic._cumhaz_of, Loglogistic._log_density_of

    def quantile(self, shares: FloatArray) -> FloatArray:
        return special.logit(shares)


@saved
class ExtremeValue(WholeLine):
    """W is the log of a unit exponential, so exp(T) is Weibull."""

    name, mean, sd = "extreme-value", -np.euler_gamma, np.pi / np.sqrt(6)
    _log_hazard_of = Weibull._log_hazard_of

    def quantile(self, shares: FloatArray) -> FloatArray:
        return np.log(-np.log1p(-shares))


@saved
class StudentT(WholeLine):
    """W has Student's distribution, on given degrees of freedom."""

    def __init__(self, df: float) -> None:
        self.df, self.name = df, f"t({df:g})"

    def _log_density_of(self, w: Number, *shape: Number) -> Number:
        constant = special.betaln(self.df / 2, 0.5) + np.log(self.df) / 2
        return -(self.df + 1) / 2 * np.log1p(np.square(w) / self.df) - constant

    def _cumhaz_of(self, w: Number, *shape: Number) -> Number:
        at = value_of(w)
        tail = special.stdtr(self.df, -np.abs(at))
        cumhaz = -np.where(at > 0, np.log(tail), np.log1p(-tail))
        hazard = np.exp(self._log_density_of(at) + cumhaz)
        slope = hazard * (hazard - (self.df + 1) * at / (self.df + at * at))
        return chain(cumhaz, [w], [hazard], {(0, 0): slope})

    def quantile(self, shares: FloatArray) -> FloatArray:
        return special.stdtrit(self.df, shares)
